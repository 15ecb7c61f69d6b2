"""What is suspicious about a recording, and which keys training on it will need."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from bcinet.data import cues, units
from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording, cue_spacing
from bcinet.errors import listing

_VALUES_LOOKED_AT = 2**22
_SHORTEST_TRIAL = 1.0
_FEWEST_TRIALS = 3


class Advice(NamedTuple):
    """Keys to add to the command, and what must be settled before it can work."""

    keys: dict[str, Any]
    obstacles: list[str]


def signal_warnings(recording: Recording) -> list[str]:
    names, signal = np.array(recording.names), recording.signal
    found = []
    if missing := int(np.isnan(signal).any(-2).sum()):
        found.append(
            f"{missing} samples are missing or saturated: trials that hold them are dropped"
        )
    x = np.moveaxis(signal, -2, 0)[:, :: max(1, signal.size // _VALUES_LOOKED_AT)].reshape(
        len(names), -1
    )
    x = x[:, np.isfinite(x).all(0)].astype(float)
    if x.shape[1] < 2:
        return found
    offsets, spreads = x.mean(1), x.std(1)
    flat = spreads <= 1e-6 * np.median(spreads)
    if flat.any():
        found.append(f"flat channels, which training ignores: {listing(names[flat])}")
    if flat.all():
        return found
    live, x = names[~flat], (x - offsets[:, None])[~flat]
    correlation = np.atleast_2d(np.corrcoef(x))
    if (copied := np.tril(correlation > 1 - 1e-9, -1).any(1)).any():
        found.append(f"channels that duplicate another: {listing(live[copied])}")
    elif (rank := int((np.linalg.eigvalsh(correlation) > 1e-6).sum())) < len(live):
        found.append(
            f"rank {rank} of {len(live)}, as after an average reference or ICA: bcinet allows for "
            "it"
        )
    if (loud := spreads > 10 * np.median(spreads[~flat])).any():
        found.append(f"channels over ten times as loud as the rest: {listing(names[loud])}")
    if np.median(np.abs(offsets[~flat]) / spreads[~flat]) > 10:
        found.append("large DC offsets, which the filters remove")
    if recording.unit == units.UNKNOWN:
        found.append("the unit is not stated: training does not need it (dataset.unit records it)")
    return found


def _likeliest_cues(codes: list[str]) -> list[str]:
    counts = Counter(code for code in codes if not cues.is_housekeeping(code))
    markers = cues.trial_markers([code for code in codes if counts[code] > 1])
    return sorted(
        [code for code, n in counts.most_common() if n > 1 and code not in markers][:4],
        key=cues.natural_order,
    )


def advise(recording: Recording, options: DatasetOptions) -> tuple[dict[str, str], Advice]:
    """The class of each cue's code, and the advice."""
    keys: dict[str, Any] = {}
    obstacles = []
    if not recording.sfreq:
        keys["dataset.sfreq"] = "RATE"
        obstacles.append("The file does not state its sampling rate: put it in place of RATE.")
    found = recording.cues(options.events)
    classes = cues.classes_of([found], options.events)
    if not classes and cues.HIDDEN_CUE in found.codes:
        keys["dataset.train_cues"] = "LABELS"
        return {}, Advice(
            keys,
            [
                *obstacles,
                "Its cues are hidden (783): put the file of true labels in place of LABELS.",
            ],
        )
    classes = classes or {code: code for code in _likeliest_cues(found.codes)}
    sizes = Counter(classes[code] for code in found.codes if code in classes)
    if len(sizes) < 2:
        keys["dataset.train_cues"] = "TABLE"
        obstacles.append(
            "It has no repeated cues of two classes: put a table of onsets and labels in place "
            "of TABLE."
        )
        return classes, Advice(keys, obstacles)
    if recording.rivals(options.events):
        keys["dataset.label"] = recording.source(options.events)
    if not options.events and not recording.is_cut and not cues.are_graz(classes):
        keys["dataset.events"] = classes
    if rare := [name for name, size in sizes.items() if size < _FEWEST_TRIALS]:
        obstacles.append(f"These classes have too few trials to train and test: {listing(rare)}.")
    if recording.sfreq:
        length = recording.signal.shape[-1] / recording.rate + (recording.tmin or 0)
        length = length if recording.is_cut else cue_spacing(found, classes, recording.rate)
        if length < _SHORTEST_TRIAL:
            obstacles.append(
                f"A trial lasts only {length:.2g} s from its cue, too short for imagery."
            )
    return classes, Advice(keys, obstacles)
