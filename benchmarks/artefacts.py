"""What blinks, clenches and a faulty electrode do to commands, when planted on real signal."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal

from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.progress import muted
from bcinet.report.wording import tenths
from bcinet.self_paced import scoring
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.trials import continuous
from bcinet.trials.continuous import GRACE, Run

_ROWS, _COLUMNS = ("PO", "P", "CP", "C", "FC", "F"), "531z246"
_MOTOR_UNITS = 6
_HANDS, _MICROVOLTS = ("left_hand", "right_hand"), 1e-6
# The seconds after an artefact's onset in which commands are counted, and those of a fault.
_AFTER, _FAULTY = 2.5, ((25, 45), (80, 100))


def _places(channels: Sequence[str]) -> np.ndarray:
    """In steps of the 10-10 system from Cz: to the right, and to the front."""
    return np.array([(_COLUMNS.index(c[-1]) - 3, _ROWS.index(c[:-1]) - 3) for c in channels], float)


def blink(
    channels: Sequence[str], sfreq: float, rng: np.random.Generator, microvolts: float
) -> np.ndarray:
    """Of that size at Fp1 and Fp2. The FC row gets a quarter, and each next row half as much."""
    right, front = _places(channels).T
    closing, opening = (rng.uniform([0.07, 0.16], [0.11, 0.28]) * sfreq).astype(int)
    lid = np.r_[np.hanning(2 * closing)[:closing], np.hanning(2 * opening)[opening:]]
    return microvolts * np.outer(0.13 * 1.9**front * (1 - 0.02 * right**2), lid)


def clench(
    channels: Sequence[str],
    sfreq: float,
    rng: np.random.Generator,
    microvolts: float,
    seconds: float = 1.0,
    sides: Sequence[int] = (-1, 1),
) -> np.ndarray:
    """Noise above 25 Hz from each side's temporal muscle, of about that RMS at T7 or T8."""
    length, by_side = round(seconds * sfreq), []
    high_pass = signal.butter(2, min(25, sfreq / 4), "high", fs=sfreq, output="sos")
    for side in sides:
        units = rng.uniform([3.8, -1], [4.6, 2], (_MOTOR_UNITS, 2)) * [side, 1]
        gains = 0.57 / (1 + ((_places(channels)[:, None] - units) ** 2).sum(-1) / 3)
        # Each electrode also has muscle of its own.
        gains = np.c_[gains, np.diag(0.3 * np.linalg.norm(gains, axis=1))]
        noise = signal.sosfilt(high_pass, rng.normal(size=(gains.shape[1], length)))
        by_side.append(gains @ noise / noise.std())
    return microvolts * sum(by_side) * signal.windows.tukey(length, min(1, 0.2 / seconds))


def planted(x: np.ndarray, sfreq: float, artefact: np.ndarray, *onsets: float) -> np.ndarray:
    """A copy of the signal, with the artefact added at each of those seconds."""
    x = x.copy()
    for start in np.round(np.multiply(onsets, sfreq)).astype(int):
        x[:, start : start + artefact.shape[1]] += artefact[:, : x.shape[1] - start]
    return x


def _onsets(run: Run) -> list[float]:
    """In each pause, just after the time that counts for the trial before it."""
    return [trial.stop + GRACE + 0.1 for trial in run.trials[:-1]]


def _with_artefacts(make: Callable[..., np.ndarray], run: Run, **options: object) -> np.ndarray:
    x, rng = run.signal, np.random.default_rng(0)
    for onset in _onsets(run):
        artefact = _MICROVOLTS * make(run.channels, run.sfreq, rng, **options)
        x = planted(x, run.sfreq, artefact, onset)
    return x


def _with_railed_c3(run: Run) -> np.ndarray:
    x = run.signal.copy()
    for start, stop in _FAULTY:
        x[run.channels.index("C3"), round(start * run.sfreq) : round(stop * run.sfreq)] = 0.1875
    return x


_PLANTED: dict[str, Callable[[Run], np.ndarray]] = {
    "nothing": lambda run: run.signal,
    "a blink of 400 µV": partial(_with_artefacts, blink, microvolts=400),
    "a clench of 50 µV": partial(_with_artefacts, clench, microvolts=50),
    "a clench of 100 µV on the left": partial(_with_artefacts, clench, microvolts=100, sides=[-1]),
    "C3 railed for 20 s, twice": _with_railed_c3,
}


def _decoder_and_run(folder: Path, subject: int) -> tuple[CommandDecoder, Run]:
    """A decoder that has learnt the subject's run 4, and run 8."""
    keys = {"dataset": "physionet", "dataset.classes": list(_HANDS), "download": False}
    cued, _ = open_data_set(compose(keys | {"data_dir": str(folder)})).continuous(str(subject))
    names = continuous.chosen_classes(sorted(set(cued[0].classes.values())), _HANDS)
    first, second = (continuous.as_run(part, names, None) for part in cued[:2])
    quiet = first.signal[:, : round(30 * first.sfreq)]
    decoder = CommandDecoder.start(quiet, first.channels, first.sfreq, _HANDS, unit=first.unit)
    x, pushed = first.with_channels(decoder.channels, "").signal, 0
    for start, stop, name in first.trials:
        end = round((stop + GRACE) * first.sfreq)
        decoder.push(x[:, pushed:end])
        decoder.learn(name, start, stop)
        pushed = end
    return decoder, second.with_channels(decoder.channels, "")


def _replayed(decoder: CommandDecoder, run: Run) -> tuple[scoring.Verdict, list[float]]:
    """With the commands soon after the onsets, the seconds that were stopped, and all of them."""
    decoder.reset()
    ticks = decoder.push(run.signal)
    delays = np.subtract.outer([tick.time for tick in ticks if tick.command], _onsets(run))
    soon, stopped = ((delays > 0) & (delays <= _AFTER)).sum(), scoring.outages([ticks]).values()
    return scoring.judged_ticks(run, decoder.metadata, ticks), [soon, sum(stopped), decoder.time]


def run(folder: Path, seeds: int) -> None:
    """The artefacts are many, so one seed serves."""
    columns = ["planted", "commands after it", "hits", "wrong", "false a minute", "time stopped"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with muted():
        people = [_decoder_and_run(folder, subject) for subject in range(1, 15)]
        for name, plant in _PLANTED.items():
            replays = [_replayed(d, replace(run, signal=plant(run))) for d, run in people]
            counts = scoring.counts([verdict for verdict, _ in replays])
            soon, stopped, seconds = np.sum([figures for _, figures in replays], axis=0)
            cells = [name, f"{soon:.0f}", f"{counts['hits']} of {counts['trials']}"]
            cells += [str(counts["wrong"]), tenths(counts["false_per_minute"])]
            print(f"| {' | '.join(cells)} | {stopped / seconds:.1%} |", flush=True)
