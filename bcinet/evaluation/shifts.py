"""How a run's scored signal differs from its training signal. No label is read."""

from collections.abc import Sequence
from statistics import median
from typing import Literal

import numpy as np

from bcinet.caching import per_object
from bcinet.evaluation.alarms import Cause, level_causes, mixing_causes
from bcinet.evaluation.diagnostics import channels_read
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.io.quality import MARKED, probes
from bcinet.storage.records import ChannelLevels
from bcinet.trials import Trials
from bcinet.trials.quality import by_file

_MOST_TRIALS = 32


@per_object
def levels_of(trials: Trials, part: Literal["train", "test"]) -> list[ChannelLevels]:
    return [
        ChannelLevels(
            file=file,
            part=part,
            levels={
                name: float(f"{level:.4g}")
                for name, level in zip(trials.channels, levels, strict=True)
                # Its signal was set aside unmeasured.
                if level or not faults.get(name, "").startswith(MARKED)
            },
            faults=faults,
        )
        for file, (levels, faults) in by_file(trials).items()
    ]


def channel_levels(partition: Partition) -> list[ChannelLevels]:
    test = levels_of(partition.test, "test") if partition.test else []
    return [*levels_of(partition.train, "train"), *test]


@per_object
def _by_day(trials: Trials, scored_days: tuple[str, ...]) -> tuple[Trials, Trials]:
    is_scored = np.isin(trials.day, scored_days)
    return trials.take(~is_scored), trials.take(is_scored)


@per_object
def _correlations(trials: Trials) -> np.ndarray:
    """Between the channels at 8-30 Hz. Each trial counts alike."""
    x = trials.x[:: max(1, len(trials) // _MOST_TRIALS)]
    waves = probes(x.shape[-1], trials.sfreq)
    frames = (x - x[..., :1])[..., : x.shape[-1] // len(waves) * len(waves)]
    parts = (frames.reshape(-1, len(waves)) @ waves).reshape(*x.shape[:2], -1).astype(float)
    parts /= np.linalg.norm(parts, axis=-1, keepdims=True).clip(1e-300)
    return (parts @ parts.swapaxes(1, 2)).mean(0)


def _usual(files: Sequence[ChannelLevels], names: Sequence[str]) -> dict[str, float]:
    levels = {name: [f.levels[name] for f in files if f.levels.get(name)] for name in names}
    return {name: median(values) for name, values in levels.items() if values}


def causes(partition: Partition, outcome: Outcome) -> list[Cause]:
    """On the channels that the decoder reads. Without a test part, each file meets the median."""
    train, scored = partition.train, partition.test or partition.train
    decoder = outcome.fitted.decoder
    if partition.by_day:
        train, scored = _by_day(train, tuple(dict.fromkeys(outcome.trials.day)))
    kept = [train.channels[index] for index in decoder.montage.kept]
    read = {name for m in decoder.members for name in channels_read(m.front, kept, chosen=True)}
    names, trained = [name for name in kept if name in read], levels_of(train, "train")
    known = {name: fault for file in trained[::-1] for name, fault in file.faults.items()}
    changes = level_causes(_usual(trained, names), levels_of(scored, "test"), known)
    # A reference of the decoder's own undoes that of the recording.
    if scored is not train and not outcome.fitted.unfitted.reference:
        rows = np.ix_(*[[train.channels.index(name) for name in names]] * 2)
        changes += mixing_causes(_correlations(train)[rows], _correlations(scored)[rows])
    # Training has met both states of such an electrode, and another subject's signal must differ.
    unsteady = {name for name in known if any(name not in file.faults for file in trained)}
    is_other = getattr(partition.splitter, "trains_on_others", False)
    return [c._replace(is_far=False) if is_other or c.channel in unsteady else c for c in changes]
