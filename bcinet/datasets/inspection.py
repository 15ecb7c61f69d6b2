"""What recordings hold, what is suspicious about them, and which keys training will need."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.datasets.files import cut_recordings
from bcinet.errors import InputError, listing
from bcinet.io import cues, quality, units
from bcinet.io.opening import open_all
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Recording
from bcinet.progress import muted
from bcinet.trials import USUAL_EXTENT, cutting
from bcinet.trials.align import check_bads
from bcinet.trials.screening import screen, usual_window

_VALUES_LOOKED_AT = 2**22
_SHORTEST_TRIAL = 1.0
_FEWEST_TRIALS = 3
# Below this rate in Hz, the default band is empty.
_SLOWEST = 22
# The seconds that are judged at a time, and the rate in Hz at which, if the file states none.
_PIECE, _LIKELY_RATE = 4, 250


class Inspection(NamedTuple):
    """`recordings` describes each in plain values, and `shown` is the first that holds a cue.

    A run on them needs the further `keys`, and cannot work until what is `missing` is settled.
    """

    recordings: list[dict[str, Any]]
    shown: int
    keys: dict[str, object]
    missing: list[str]


def inspect(
    files: Sequence[Path], options: DatasetOptions, tables: Sequence[Path] = ()
) -> Inspection:
    """What the files hold. `tables` are their files of cues, if they have such."""
    recordings = open_all(files, options, tables)
    check_bads(options.bads, (name for each in recordings for name in (*each.names, *each.bads)))
    sources = [recording.cues(options.events) for recording in recordings]
    classes = cues.classes_of(sources, options.events)
    shown = next((i for i, source in enumerate(sources) if set(source.codes) & set(classes)), 0)
    classes, keys, missing = _advice(recordings[shown], cues.in_order(sources), classes, options)
    if not missing:
        events = classes if "dataset.events" in keys else options.events
        missing = _refusals(recordings, classes, replace(options, events=events))
    described = [_describe(recording, classes, options) for recording in recordings]
    return Inspection(described, shown, keys, missing)


def _channels(recording: Recording) -> tuple[list[float], dict[str, str]]:
    """Each channel's level and the faults, as training finds them in its trials."""
    x, sfreq = recording.signal, recording.sfreq or _LIKELY_RATE
    starts, pieces = [f"trial {number}" for number in range(len(x))], "trials"
    if not recording.is_cut:
        length = max(min(round(_PIECE * sfreq), recording.n_times), 1)
        x = x[:, : recording.n_times // length * length].reshape(len(x), -1, length).swapaxes(0, 1)
        starts = [f"{number * length / sfreq:.0f} s" for number in range(len(x))]
        pieces = f"stretches of {_PIECE} s"
    if x.shape[-1] < 3 or not len(x):
        return [0.0] * len(recording.names), {}
    levels, verdicts = quality.judge(x, sfreq)
    # A dropout of all the channels is no electrode's fault.
    verdicts[~levels.any(1) & levels.any()] = quality.GOOD
    faults = quality.faults(verdicts, recording.names, starts, pieces, recording.bads)
    return np.median(levels, axis=0).tolist(), faults


def _in_words(faults: dict[str, str]) -> list[str]:
    remarks = []
    for words in dict.fromkeys(faults.values()):
        what = f"channels that are {words}"
        if words in (quality.FLAT, quality.RAILED):
            what = f"{words} channels, which training ignores"
        remarks.append(f"{what}: {listing(name for name in faults if faults[name] == words)}")
    return remarks


def _signal_warnings(recording: Recording) -> list[str]:
    names, signal = np.array(recording.names), recording.signal
    doubts = []
    if missing := int(np.isnan(signal.max(-2)).sum()):
        doubts.append(
            f"{missing} samples are missing or saturated: their trials are dropped, unless an "
            "electrode is lost for long"
        )
    stride = max(1, signal.size // _VALUES_LOOKED_AT)
    x = np.moveaxis(signal, -2, 0)[:, ::stride].reshape(len(names), -1)
    x = x[:, np.isfinite(x).all(0)].astype(float)
    if x.shape[1] < 3:
        return doubts
    offsets, spreads = x.mean(1), x.std(1)
    flat = spreads <= 1e-6 * np.median(spreads)
    if flat.all():
        return [*doubts, "every channel is flat"]
    live, steps = names[~flat], np.diff(x[~flat])
    # Each moment counts alike, or an amplifier's swing at the start would be all that counts.
    steps /= np.array([[np.median(np.abs(row[row != 0]))] for row in steps])
    steps /= np.linalg.norm(steps, axis=0).clip(1e-300)
    correlation = np.atleast_2d(np.corrcoef(steps))
    if (copied := np.tril(correlation > 1 - 1e-9, -1).any(1)).any():
        doubts.append(f"channels that duplicate another: {listing(live[copied])}")
    elif (rank := int((np.linalg.eigvalsh(correlation) > 1e-6).sum())) < len(live):
        doubts.append(
            f"rank {rank} of {len(live)}, as after an average reference or ICA: bcinet allows for "
            "it"
        )
    if np.median(np.abs(offsets[~flat]) / spreads[~flat]) > 10:
        doubts.append("large DC offsets, which the filters remove")
    if recording.unit == units.UNKNOWN:
        doubts.append("the unit is not stated: training does not need it (dataset.unit records it)")
    return doubts


def _likeliest_cues(codes: list[str]) -> tuple[list[str], bool]:
    """The codes, and whether they can all be cues, of which a trial has one."""
    counts = Counter(code for code in codes if not cues.is_housekeeping(code))
    repeated = [code for code in codes if counts[code] > 1]
    trials = min((counts[code] for code in cues.trial_markers(repeated)), default=np.inf)
    bounds = cues.run_markers(repeated)
    likely = [
        code for code, n in counts.most_common() if 1 < n < 0.9 * trials and code not in bounds
    ]
    is_plain = len(likely) <= cues.MOST_CLASSES and sum(counts[c] for c in likely) < 1.2 * trials
    return sorted(likely[: cues.MOST_CLASSES], key=cues.natural_order), is_plain


def _describe(
    recording: Recording, classes: dict[str, str], options: DatasetOptions
) -> dict[str, Any]:
    """What the recording holds, in plain values."""
    events = recording.cues(options.events)
    present = set(events.codes)
    counts = {name: Counter(source.codes) for name, source in recording.sources.items()}
    levels, faults = _channels(recording)
    return {
        "path": str(recording.path),
        "files": list(map(str, recording.files)),
        "channels": recording.names,
        "named": recording.channels is not None,
        "left_out": recording.others,
        "levels": levels,
        "faults": faults,
        "sfreq": recording.sfreq or None,
        "unit": recording.unit,
        "n_samples": recording.n_times,
        "n_trials": len(recording.signal) if recording.is_cut else None,
        "tmin": recording.tmin,
        "breaks": list(map(int, recording.breaks)),
        "events": {
            name: {code: sizes[code] for code in sorted(sizes, key=cues.natural_order)}
            for name, sizes in counts.items()
        },
        "cue_source": recording.source(options.events),
        "classes": {code: name for code, name in classes.items() if code in present},
        "cues": dict(sorted(Counter(classes[c] for c in events.codes if c in classes).items())),
        "notes": [
            *recording.doubts(options.events),
            *_in_words(faults),
            *_signal_warnings(recording),
        ],
    }


def _refusals(
    recordings: list[Recording], classes: dict[str, str], options: DatasetOptions
) -> list[str]:
    """What would stop a run with the default window, as far as its trials go."""
    try:
        with muted():
            trials = cut_recordings(recordings, classes, USUAL_EXTENT, options, "train")
    except InputError as error:
        return [str(error)]
    if not (window := usual_window(trials)):
        return [
            f"Its trials run from {trials.tmin:g} to {trials.tmax:.3g} s around the cue: give a "
            "window within that, or mend dataset.tmin."
        ]
    trials = screen(trials, window, options, strict=True)
    sizes = np.bincount(trials.y, minlength=len(trials.classes))
    if sizes.min() >= 2:
        return []
    rarest = trials.classes[sizes.argmin()]
    return [f"Too few trials of {rarest} can be used (dropped: {trials.reasons})."]


def _advice(
    recording: Recording, codes: list[str], classes: dict[str, str], options: DatasetOptions
) -> tuple[dict[str, str], dict[str, object], list[str]]:
    """Each cue's class, the keys to add, and the obstacles. `codes` are all the recordings'."""
    keys: dict[str, object] = {}
    obstacles = []

    def ask(cause: str, wanted: str, key: str, placeholder: str) -> None:
        keys[f"dataset.{key}"] = placeholder
        obstacles.append(f"{cause}: put {wanted} in place of {placeholder}.")

    if not recording.sfreq:
        ask("The file does not state its sampling rate", "it", "sfreq", "RATE")
    events = recording.cues(options.events)
    if flaw := events.flaw:
        ask(flaw[0].upper() + flaw[1:], "a table of samples and labels", "train_cues", "TABLE")
        return classes, keys, obstacles
    if not classes and cues.HIDDEN_CUE in codes:
        ask("Its cues are hidden (783)", "the file of true labels", "train_cues", "LABELS")
        return {}, keys, obstacles
    if options.events and not classes:
        return {}, keys, [*obstacles, "It has none of the events that were asked for."]
    if not classes:
        likeliest, is_plain = _likeliest_cues(codes)
        classes = {code: code for code in likeliest}
        if not is_plain:
            obstacles.append("Not all of these events can be cues: keep those in dataset.events.")
    sizes = Counter(classes[code] for code in codes if code in classes)
    if len(sizes) < 2:
        if fields := recording.fields:
            ask("Its events show no two classes", f"one of {listing(fields)}", "label", "COLUMN")
        else:
            cause = "It has no repeated cues of two classes"
            ask(cause, "a table of onsets and labels", "train_cues", "TABLE")
        return classes, keys, obstacles
    if not options.events and (order := cues.phases(events, classes)):
        obstacles.append(cues.phases_remedy(order))
    if recording.rivals(options.events):
        keys["dataset.label"] = recording.source(options.events)
    if not (options.events or recording.is_cut or recording.files or cues.are_graz(classes)):
        keys["dataset.events"] = classes
    rare = [name for name, size in sizes.items() if size < _FEWEST_TRIALS]
    if rare and not options.step:
        obstacles.append(f"These classes have too few trials to train and test: {listing(rare)}.")
    if not recording.sfreq:
        return classes, keys, obstacles
    if recording.sfreq < _SLOWEST:
        obstacles.append(f"At {recording.sfreq:g} Hz it cannot hold the rhythms of imagery.")
    length = recording.n_times / recording.rate + (recording.tmin or 0)
    length = length if recording.is_cut else cutting.reach(recording, events, classes)[1]
    if length < _SHORTEST_TRIAL:
        obstacles.append(f"A trial lasts only {length:.2g} s from its cue, too short for imagery.")
    return classes, keys, obstacles
