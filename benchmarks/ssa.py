"""What SSA costs where nothing drifts, what it wins back from drift, and its effect on real EEG."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import linalg, signal

from bcinet.config import compose
from bcinet.datasets.simulated import simulate
from bcinet.devices import limit_threads
from bcinet.functional.covariance import covariance
from bcinet.layers import SSA
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.trials import Trials
from bcinet.trials.folds import whole
from benchmarks.measure import device, row, timed
from benchmarks.recordings import data_sets, openbci_keys, splits

Pairs = list[tuple[Trials, Trials]]
# The simulated subjects who score over 70% within a day, and so have something to lose.
ABLE = (1, 3, 7, 8, 9)
PLANTED = 3
# SSA is measured against drift that nothing else follows.
FIXED = {"features": "csp", "adapt": False}
TIME = np.linspace(0, 1, 288)[:, None]


def _walk(rng: np.random.Generator, step: float) -> np.ndarray:
    return 10 * np.exp(rng.normal(0, step, (len(TIME), PLANTED)).cumsum(0))


# Other drift than the simulator's: each source's microvolts in each trial.
COURSES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "linear ramp, 0-40 µV": lambda rng: 40 * TIME,
    "quadratic ramp, 0-400 µV": lambda rng: 400 * TIME**2,
    "exponential ramp, 1-100 µV": lambda rng: 100**TIME,
    "steps, 2, 10 and 100 µV": lambda rng: np.array([2, 10, 100])[
        (rng.uniform(0.1, 0.4, PLANTED) < TIME).astype(int) + (TIME > 0.55)
    ],
    "random walk, 5% a trial": lambda rng: _walk(rng, 0.05),
    "random walk, 15% a trial": lambda rng: _walk(rng, 0.15),
    "random level every 12 trials": lambda rng: rng.lognormal(4, 0.8, (24, PLANTED)).repeat(12, 0),
    "onset after training, 100 µV": lambda rng: 100 * (TIME > 0.5),
}


def planted(subject: int, course: Callable[[np.random.Generator], np.ndarray]) -> Trials:
    """A simulated day with white noise sources that have random scalp patterns."""
    trials, rng = simulate(subject, 0), np.random.default_rng(subject)
    patterns = rng.standard_normal((len(trials.channels), PLANTED), dtype=np.float32)
    sizes = course(rng)[..., None].astype(np.float32)
    sources = rng.standard_normal((len(trials), PLANTED, trials.x.shape[-1]), dtype=np.float32)
    return replace(trials, x=trials.x + patterns @ (sizes * sources))


def halves(trials: Trials) -> tuple[Trials, Trials]:
    first, second = np.array_split(np.arange(len(trials)), 2)
    return trials.take(first), trials.take(second)


def score(keys: dict[str, Any], pairs: Pairs, seeds: int) -> tuple[float, float]:
    """The accuracy in %, and the mean number of sources that were removed."""
    right, removed = [], []
    for seed in range(seeds):
        unfitted = build_decoder(compose(FIXED | keys | {"seed": seed, "device": device()}))
        for train, test in pairs:
            (fitted,) = fit_decoders(unfitted, train, [whole(train)])
            right.append(fitted.probabilities(test).argmax(1) == test.y)
            layers = [layer for layer in fitted.decoder.modules() if isinstance(layer, SSA)]
            removed.append(sum(len(layer.removed_filters_) for layer in layers))
    return 100 * float(np.concatenate(right).mean()), float(np.mean(removed))


def compare(label: str, pairs: Pairs, seeds: int, kept: int | str | None, **keys: Any) -> None:
    """One row: without SSA, with the default, and with the paper's method if `kept` is given."""
    arms: list[dict[str, Any]] = [{}, {"preprocess": "ssa"}]
    if kept:
        arms.append({"preprocess": "ssa", "preprocess.n_stationary": kept})
    cells = []
    for head, repeats in (("mlp", seeds), ("lda", 1)):
        scores = [score(keys | arm | {"head": head}, pairs, repeats) for arm in arms]
        cells.append(f"{head} " + " / ".join(f"{accuracy:.1f}" for accuracy, _ in scores))
    row(f"  {label}", f"{', '.join(cells)}, {scores[1][1]:.1f} removed")


def on_simulated(seeds: int) -> None:
    print("SIMULATED, steady, subjects 1-9: none / auto / paper")
    days = [(simulate(subject, 0), simulate(subject, 1)) for subject in range(1, 10)]
    compare("within a day", [halves(first) for first, _ in days], seeds, "paper")
    compare("across days", days, seeds, "paper")
    kept = len(days[0][0].channels) - PLANTED
    print(f"SIMULATED, subjects {ABLE}: none / auto / the KL objective keeping {kept}")
    for drift in (0, PLANTED):
        days = [(simulate(subject, 0, drift), simulate(subject, 1, drift)) for subject in ABLE]
        compare(f"drift={drift}, within a day", [halves(first) for first, _ in days], seeds, kept)
        compare(f"drift={drift}, across days", days, seeds, kept)
    for name, course in COURSES.items():
        compare(name, [halves(planted(subject, course)) for subject in ABLE], seeds, kept)


def on_recordings(folder: Path, seeds: int) -> None:
    print("Real recordings: none / auto / paper")
    for name, keys in data_sets(folder).items():
        pairs = splits(folder, keys)
        compare(name, pairs, seeds, "paper")
        if keys["dataset"] == "physionet":
            compare(f"{name}, region=motor", pairs, seeds, "paper", region="motor")
    pairs = [pair for keys in openbci_keys(folder) for pair in splits(folder, keys)]
    compare("openbci", pairs, seeds, "paper")


def band_passed(trials: Trials) -> torch.Tensor:
    sections = signal.butter(4, (8, 30), "bandpass", fs=trials.sfreq, output="sos")
    filtered = replace(trials, x=signal.sosfiltfilt(sections, trials.x).astype(np.float32))
    return covariance(torch.from_numpy(filtered.crop(0.5, 3).x))


def lost_rhythms() -> None:
    """The share of the motor rhythms' sources that lies in what the paper's rule removes."""
    shares = []
    for subject in ABLE:
        (train, test), layer = halves(simulate(subject, 0)), SSA("paper")
        layer.fit_covariances(band_passed(train), torch.from_numpy(train.y))
        covariances = band_passed(test).double().numpy()
        mean, removed = covariances.mean(0), layer.removed_filters_
        for label in np.unique(test.y):
            # A class's source is the one that it weakens most, in trials that SSA has not seen.
            source = linalg.eigh(covariances[test.y == label].mean(0), mean)[1][:, 0]
            shared = removed @ mean @ source
            shares.append(shared @ np.linalg.solve(removed @ mean @ removed.T, shared))
    text = f"{np.mean(shares):.0%}, where chance is {6 / 22:.0%}"
    row("SIMULATED motor sources that paper removes", text)


def speed() -> None:
    generator = torch.Generator().manual_seed(0)
    for trials, channels in ((288, 22), (2000, 64), (2000, 128)):
        noise = (torch.randn(8, channels, 250, generator=generator) for _ in range(trials // 8))
        arguments = torch.cat([covariance(x) for x in noise]), torch.arange(trials) % 4
        seconds = timed(partial(SSA().fit_covariances, *arguments))[0]
        row(f"auto on covariances of {trials} trials x {channels} channels", f"{seconds:.3f} s")


def run(folder: Path, seeds: int) -> None:
    limit_threads(1)
    speed()
    lost_rhythms()
    on_recordings(folder, seeds)
    on_simulated(seeds)
