"""Transfer from many simulated people of 2a's size: its time and memory, a prior, an update."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bcinet import BCINetClassifier
from bcinet.datasets.simulated import DESYNCHRONISATION, simulate
from bcinet.trials import Trials, concatenate
from benchmarks.measure import device, row, timed, train

PEOPLE = (10, 100)


def person(number: int) -> list[Trials]:
    """Two days. There are nine simulated heads, so people share those, but never a day."""
    head = 1 + number % len(DESYNCHRONISATION)
    return [simulate(head, 2 * number + day).crop(-0.5, 4.5) for day in (0, 1)]


def save(path: Path, trials: Trials) -> None:
    labels = np.array(trials.classes)[trials.y]
    facts: dict[str, Any] = {"sfreq": trials.sfreq, "tmin": trials.tmin, "session": trials.session}
    np.savez(path, X=trials.x, y=labels, ch_names=trials.channels, **facts)


def in_python(prior: Path, days: list[Trials]) -> None:
    first, second = days
    y, later = (np.array(day.classes)[day.y] for day in days)
    layout: dict[str, Any] = {"sfreq": first.sfreq, "tmin": first.tmin, "ch_names": first.channels}
    classifier = BCINetClassifier(**layout, transfer=prior, device=device())
    for count in (len(first), 20):
        seconds, _ = timed(partial(classifier.fit, first.x[:count], y[:count]))
        row(f"fit from the prior, on {count} trials", f"{seconds:.2f} s (target: 2 s)")
    seconds, _ = timed(lambda: classifier.partial_fit(second.x[:48], later[:48]))
    row("partial_fit on a run of 48 trials", f"{seconds:.2f} s (target: 1 s)")
    classifier.save(prior.with_name("decoder.pt"))
    again = BCINetClassifier(**layout, init=prior.with_name("decoder.pt"), device=device())
    for label in ("init on that run", "the same, once its file has been read"):
        seconds, _ = timed(lambda: again.fit(second.x[48:96], later[48:96]), 1)
        row(label, f"{seconds:.2f} s (target: 1 s)")


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, days, written = Path(name), person(0), 0
        for day, file in zip(days, ("train.npz", "test.npz"), strict=True):
            save(folder / file, day)
        keys = [f"dataset.train={folder}/train.npz", f"dataset.test={folder}/test.npz"]
        keys += ["experiment=best", "protocol.train_trials=5", "report=false"]
        row("the command without transfer", train(*keys))
        for count in PEOPLE:
            for number in range(written + 1, count + 1):
                save(folder / f"person{number}.npz", concatenate(person(number)))
            others, written = f"transfer.files={folder}/person${{subject}}.npz", count
            cost = train(*keys, others, "export=prior", f"hydra.run.dir={folder}/run")
            row(f"from {count} people", f"{cost}{' (target: 180 s, 2 GB)' * (count == 100)}")
        prior = folder / "run" / "prior.pt"
        row("their prior", f"{prior.stat().st_size / 1e6:.2f} MB")
        row("the command from that prior", train(*keys, f"transfer.prior={prior}"))
        in_python(prior, days)
