"""The channels' levels and faults in each file that trials come from."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcinet.caching import per_object
from bcinet.errors import listing
from bcinet.io import quality
from bcinet.progress import note
from bcinet.trials import Trials


class FileChannels(NamedTuple):
    """`levels` has each of the trials' channels' 8-30 Hz amplitude, in their unit.

    `faults` has a few words on each channel that is not good, such as "flat from 125 s". It also
    names those that were left out as marked bad.
    """

    levels: np.ndarray
    faults: dict[str, str]


def _files(trials: Trials) -> np.ndarray:
    """Files of one trial each count as one, under their folder's name."""
    files = set(trials.file)
    if len(files) <= max(len(trials) / 2, 2):
        return trials.file
    folder = os.path.commonpath([Path(file).absolute() for file in files])
    return np.full(len(trials), Path(folder).name, object)


@per_object
def by_file(trials: Trials) -> dict[str, FileChannels]:
    """Reads no label. Trials that do not know their file stand under an empty name."""
    if not len(trials):
        return {}
    levels, verdicts = quality.judge(trials.x, trials.sfreq)
    files, table = _files(trials), {}
    starts = np.array(
        [
            f"{-start:.0f} s" if np.isfinite(start) else f"trial {number}"
            for start, number in zip(trials.recorded[:, 0], trials.number, strict=True)
        ]
    )
    for file in dict.fromkeys(files):
        rows, sources = files == file, set(trials.file[files == file])
        known = {bad.channel: bad.why for bad in trials.bads if bad.file in sources}
        faults = {name: why for name, why in known.items() if why == quality.MARKED}
        faults |= quality.faults(
            verdicts[rows], trials.channels, starts[rows].tolist(), "trials", known
        )
        table[file] = FileChannels(np.median(levels[rows], axis=0), faults)
    return table


def note_faults(parts: Mapping[str, Trials], key: str = "dataset.bads") -> None:
    """Name each faulty channel with its files. A part's name stands for trials without a file."""
    places: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for part, trials in parts.items():
        for file, (_, faults) in by_file(trials).items():
            for name, words in faults.items():
                # The readers name those that they leave out.
                if name in trials.channels:
                    places[name][words].append(Path(file).name or part)
    for name, files in places.items():
        where = "; ".join(f"{words} in {listing(names, 3)}" for words, names in files.items())
        is_live = any(words.startswith((quality.NOISY, quality.QUIET)) for words in files)
        remedy = f" To do without it, list it in {key}." if is_live else ""
        note(f"{name} is {where}.{remedy}")


def note_missing(missing: np.ndarray, names: Sequence[str], trials: str) -> None:
    """Name the channels that a decoder replaces, in the (trials, channels) that are `missing`."""
    counts = zip(names, missing.sum(0), strict=True)
    if lost := [f"{name} in {count}" for name, count in counts if count]:
        note(
            f"The decoder goes on without {listing(lost, 16)} of the {len(missing)} {trials}, and "
            "estimates what is missing from the other channels."
        )
