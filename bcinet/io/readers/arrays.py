"""Recordings held as named arrays: .npz and .npy files, and the variables of MATLAB files."""

import math
import re
import zipfile
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import TIME, Recording, check_size, lie_past_the_end, truncated
from bcinet.io.rules.timing import UNIX_TIMES, in_seconds, rate_of

_FIRST_SAMPLE = "the samples in {} count from its signal's start: for MNE's, save first_samp too"

_Arrays = Mapping[str, np.ndarray]
_NUMBERS, _TEXTS, _ANY_SIZE = "fiub", "US", range(2**63)

_NAMES = {
    "labels": r"y|y_?\w+|labels?\w*|\w*_labels?|class(es|label)?|targets?|markers?|stim"
    r"|trig(gers?)?",
    "events": r"(\w+_)?events?(\.type)?|trialinfo|arr_1",
    "sfreq": r"sfreq|fs|srate|fsample|sr|sampl\w*_?(rate|freq\w*)",
    "channels": r"ch_?names|chan(nel)?s?(_?(names|labels))?|clab|electrodes|chanlocs\.labels",
    "tmin": r"tmin|xmin",
    "times": r"t|times?|time_?stamps?",
    "unit": r"units?",
    "positions": r"pos|positions?|onsets?|latency|cues?|samples",
    "run": r"runs?",
    "session": r"sessions?",
}


def _plainly_named(given: _Arrays) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays, and what was assumed about them."""
    arrays, remarks = dict(given), []
    for name in given:
        prefix = name.removesuffix("fsample")
        if prefix != name and {f"{prefix}trial", f"{prefix}label"} <= set(arrays):
            remarks += _fieldtrip(arrays, prefix)
    for name, value in list(arrays.items()):
        if value.ndim == 4 and value.shape.count(1) == 1:
            # Convolutional networks take trials as images of one colour.
            arrays[name] = value.squeeze()
        if (events := re.fullmatch(r"(.*\.|)(events?|y)", name)) and are_mne_events(value):
            first = arrays.get(f"{events[1]}first_samp")
            arrays[name] = value[:, 2]
            arrays[f"{name}.samples"] = value[:, 0] - (0 if first is None else first.item())
            if first is None and all(array.ndim < 3 for array in arrays.values()):
                remarks.append(_FIRST_SAMPLE.format(name))
    return arrays, remarks


def _fieldtrip(arrays: dict[str, np.ndarray], prefix: str) -> list[str]:
    """Its `label` names the channels, and each trial has a `time` of its own."""
    arrays[f"{prefix}ch_names"] = arrays.pop(f"{prefix}label")
    times, facts = arrays.get(f"{prefix}time"), arrays.get(f"{prefix}trialinfo")
    if times is not None and times.ndim == 2 and np.ptp(times[:, 0]) < 1e-6:
        arrays[f"{prefix}tmin"] = times[0, 0]
    if facts is None:
        return []
    arrays[f"{prefix}trialinfo"] = facts if facts.ndim < 2 else facts[:, 0]
    return ["its labels are taken from the first column of trialinfo"] if facts.ndim == 2 else []


def are_mne_events(value: np.ndarray) -> bool:
    """A row for each event: its sample, the code before it, and its code."""
    if value.dtype.kind not in "fiu" or value.ndim != 2 or value.shape[1] != 3 or len(value) < 4:
        return False
    samples, before, codes = value.T
    chained = (before == 0) | (before == np.r_[before[0], codes[:-1]])
    rising = (samples[1:] >= samples[:-1]).all() and samples[-1] > 1
    return bool((value % 1 == 0).all() and rising and chained.all())


def _members(path: Path) -> Iterator[tuple[str, IO[bytes], int]]:
    """Each array's name, its open file and its bytes."""
    if path.suffix.lower() == ".npy":
        yield "X", path.open("rb"), path.stat().st_size
    elif not zipfile.is_zipfile(path):
        raise truncated(path, "it is not a whole .npz archive")
    else:
        with zipfile.ZipFile(path) as archive:
            yield from ((m.filename[:-4], archive.open(m), m.file_size) for m in archive.infolist())


def check(path: Path, options: DatasetOptions) -> None:
    """Refuse a .npy or .npz file whose headers show that it is too large, cut short or pickled."""
    total = 0.0
    for name, file, size in _members(path):
        with file:
            version = np.lib.format.read_magic(file)
            header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
            shape, _, dtype = header(file)
        if dtype.hasobject:
            raise InputError(
                f"{name} in {path} is an array of Python objects, and bcinet never unpickles. "
                "Save it as numbers or text: np.array(values, dtype=str)."
            )
        total += math.prod(shape) * max(1, dtype.itemsize / 8)
        check_size(total, path, options)
        if math.prod(shape) * dtype.itemsize > size:
            raise truncated(path, f"{name} is shorter than its header says")


def load(path: Path, options: DatasetOptions) -> dict[str, np.ndarray]:
    """A .npz file's arrays, or a .npy file's as X."""
    check(path, options)
    if path.suffix.lower() == ".npy":
        return {"X": np.load(path, allow_pickle=False)}
    with np.load(path, allow_pickle=False) as content:
        return dict(content)


def read(path: Path, options: DatasetOptions) -> Recording:
    arrays = load(path, options)
    shape = arrays["X"].shape if path.suffix.lower() == ".npy" else ()
    return from_arrays(arrays, path, options, fixed_order=len(shape) < 3 or shape[2] == max(shape))


def _find(
    arrays: _Arrays, role: str, kinds: str = "", sizes: Container[int] = _ANY_SIZE
) -> dict[str, np.ndarray]:
    """Those that are named for the role, and have one of NumPy's `kinds` and one of the `sizes`."""
    return {
        name: value
        for name, value in arrays.items()
        if re.fullmatch(rf"(.*\.)?({_NAMES[role]})", name, re.I)
        and (not kinds or value.dtype.kind in kinds)
        and value.size in sizes
    }


def _first(
    arrays: _Arrays, role: str, kinds: str = "", sizes: Container[int] = _ANY_SIZE
) -> np.ndarray | None:
    """The first that `_find` gives, as a vector."""
    return next((value.ravel() for value in _find(arrays, role, kinds, sizes).values()), None)


def _scalar(arrays: _Arrays, role: str) -> float | None:
    scalar = _first(arrays, role, _NUMBERS, [1])
    return None if scalar is None else float(scalar[0])


def _catalogue(arrays: _Arrays) -> str:
    return listing(f"{name} {value.shape}" for name, value in arrays.items())


def _named(arrays: _Arrays, name: str, key: str, path: Path) -> str:
    for candidate in arrays:
        if name in (candidate, candidate.rpartition(".")[2]):
            return candidate
    raise InputError(
        f"{path} has no variable {name}, which {key} names. It has: {_catalogue(arrays)}."
    )


def _signal_name(arrays: _Arrays, path: Path, options: DatasetOptions) -> str:
    if options.signal:
        return _named(arrays, options.signal, "dataset.signal", path)
    sizes = {n: a.size for n, a in arrays.items() if a.dtype.kind in _NUMBERS and a.ndim in (2, 3)}
    if not sizes:
        raise InputError(
            f"{path} has no array of signals, such as X (trials, channels, times). "
            f"It has: {_catalogue(arrays)}."
        )
    largest = max(sizes, key=sizes.__getitem__)
    rivals = [
        n for n in sizes if sizes[n] > sizes[largest] / 8 and arrays[n].ndim == arrays[largest].ndim
    ]
    if "X" in rivals or len(rivals) == 1:
        return "X" if "X" in rivals else largest
    raise InputError(
        f"{path} holds several signals: {listing(rivals)}. Choose one, like "
        f"dataset.signal={largest}. If each is one class, save them joined, with their labels."
    )


def _vector(value: np.ndarray) -> np.ndarray | None:
    """Labels as a vector; a one-hot matrix becomes 1, 2, ..."""
    value = np.atleast_1d(np.squeeze(value))
    if value.ndim == 2 and value.dtype.kind in _NUMBERS:
        value = value if value.shape[0] > value.shape[1] else value.T
        if np.isin(value, (0, 1)).all() and (value.sum(1) == 1).all():
            return value.argmax(1) + 1
    return value if value.ndim == 1 else None


def _labels(
    arrays: _Arrays, lengths: set[int], is_continuous: bool, path: Path, options: DatasetOptions
) -> np.ndarray | None:
    if options.label:
        candidates = {options.label: arrays[_named(arrays, options.label, "dataset.label", path)]}
    else:
        candidates = _find(arrays, "labels", sizes=_ANY_SIZE[2:])
        for name in _find(candidates, "channels"):
            del candidates[name]
        candidates = candidates or _find(arrays, "events", sizes=lengths)
    vectors = {n: v for n, value in candidates.items() if (v := _vector(value)) is not None}
    fitting = {name: vector for name, vector in vectors.items() if len(vector) in lengths}
    if "y" in fitting or len(fitting) == 1:
        return fitting.get("y", next(iter(fitting.values())))
    if fitting:
        raise InputError(
            f"{path} holds several lists of labels: {listing(fitting)}. "
            f"Choose one, like dataset.label={next(iter(fitting))}."
        )
    if not candidates or options.train_cues:
        return None
    if is_continuous:
        raise InputError(
            f"In {path}, the labels {_catalogue(candidates)} have no onsets, and there is not one "
            "for each sample. Save the onsets beside them, or give a table with dataset.train_cues."
        )
    raise InputError(
        f"In {path}, the labels {_catalogue(candidates)} do not give one label for each trial "
        f"({listing(sorted(lengths))}). Check them, or the order of the axes (dataset.axes)."
    )


def _sole_label(arrays: _Arrays, options: DatasetOptions) -> str:
    """A file of one trial may hold its class as a single value."""
    candidates = _find(arrays, "labels")
    if options.label:
        candidates = {n: v for n, v in arrays.items() if options.label in (n, n.rpartition(".")[2])}
    values = list(candidates.values())
    return cues.code_text(values[0].item()) if len(values) == 1 and values[0].size == 1 else ""


def _positions(arrays: _Arrays, n_times: int) -> np.ndarray | None:
    """The cues' onsets. Times that are fewer than the samples are those too."""
    onsets = _first(arrays, "positions", _NUMBERS)
    return _first(arrays, "times", _NUMBERS, range(2, n_times)) if onsets is None else onsets


def _arranged(
    signal: np.ndarray, n_trials: int | None, n_channels: int, path: Path, options: DatasetOptions
) -> tuple[np.ndarray, list[str]]:
    """The signal as ([trials,] channels, times), and what was assumed to get there."""
    wanted = ("trial", "channel", "time")[-signal.ndim :]
    if options.axes:
        if sorted(options.axes) != sorted(wanted):
            raise InputError(
                f"The signal in {path} has {signal.ndim} axes. Give dataset.axes as "
                f"{listing(wanted)} in its order."
            )
        return signal.transpose([options.axes.index(axis) for axis in wanted]), []
    free = sorted(range(signal.ndim), key=lambda axis: signal.shape[axis])
    order = []
    for name, size in (("trial", n_trials), ("channel", n_channels))[3 - signal.ndim :]:
        sizes = [signal.shape[axis] for axis in free]
        place = sizes.index(size) if size in sizes else 1 if name == "trial" else 0
        if sizes.count(sizes[place]) > 1:
            raise InputError(
                f"The signal in {path} has the shape {signal.shape}, so its axes cannot be told "
                f'apart. Give their order, like "dataset.axes=[{",".join(wanted)}]".'
            )
        order.append(free.pop(place))
    order += free
    layout = ", ".join(wanted[order.index(axis)] for axis in range(signal.ndim))
    return signal.transpose(order), [f"its axes {signal.shape} are read as {layout} (dataset.axes)"]


def from_arrays(
    given: _Arrays, path: Path, options: DatasetOptions, fixed_order: bool
) -> Recording:
    """With `fixed_order`, three axes are (trials, channels, times) by default."""
    arrays, remarks = _plainly_named(given)
    name = _signal_name(arrays, path, options)
    signal = arrays.pop(name)
    if signal.ndim not in (2, 3) or signal.dtype.kind not in _NUMBERS:
        raise InputError(
            f"{name} in {path} has the shape {signal.shape}. A signal has 2 or 3 axes of numbers."
        )
    is_fixed = fixed_order and signal.ndim == 3 and not options.axes
    texts = _first(arrays, "channels", _TEXTS)
    names = None if texts is None else cues.code_texts(texts)
    positions, sole = None, ""
    if signal.ndim == 3:
        lengths = set(signal.shape[:1] if is_fixed else signal.shape)
    elif (positions := _positions(arrays, max(signal.shape))) is None:
        lengths, sole = {max(signal.shape)}, _sole_label(arrays, options)
    else:
        lengths = {max(signal.shape), len(positions)}
    labels = None if sole else _labels(arrays, lengths, signal.ndim == 2, path, options)

    if not is_fixed:
        n_trials, n_channels = (
            None if labels is None else len(labels),
            len(names or options.channels or ()),
        )
        signal, assumed = _arranged(signal, n_trials, n_channels, path, options)
        remarks += assumed
    elif not names and signal.shape[1] > signal.shape[2]:
        remarks.append("it has more channels than samples: check dataset.axes")
    if names and len(names) != signal.shape[-2]:
        raise InputError(
            f"{path} names {len(names)} channels, but its signal {signal.shape} has "
            f"{signal.shape[-2]}. Check the names, or the order of the axes (dataset.axes)."
        )
    recording = Recording(path, signal, _scalar(arrays, "sfreq"), names, remarks=remarks)
    recording.tmin, recording.whole_label = _scalar(arrays, "tmin"), sole
    if (unit := _first(arrays, "unit", _TEXTS, _ANY_SIZE[1:])) is not None:
        recording.unit = units.parse(cues.code_text(unit[0]))
    if is_fixed and names:
        # This is bcinet's own form, whose X is the EEG.
        recording.stated = set(names)
    source = options.label or "labels"
    if recording.is_cut:
        _describe_trials(recording, arrays, labels, source)
        return recording
    _read_stamps(recording, signal, arrays)
    if labels is not None and positions is not None and len(labels) == len(positions):
        samples = _samples(recording, positions, 0 if fixed_order else 1, options)
        recording.sources[source] = cues.Cues(cues.code_texts(labels), samples)
    elif labels is not None:
        recording.labels[source] = labels
    return recording


def _describe_trials(
    recording: Recording, arrays: _Arrays, labels: np.ndarray | None, source: str
) -> None:
    """Give cut trials their labels, runs and sessions. A vector of times says where the cue is."""
    count = len(recording.signal)
    times = _first(arrays, "times", _NUMBERS, [recording.n_times])
    seconds = None if times is None else in_seconds(times.astype(float), recording.sfreq)
    if seconds is not None:
        recording.sfreq = recording.sfreq or rate_of(seconds)
        # Times that start at or after zero may count from the trial's start, not its cue.
        if recording.tmin is None and seconds[0] < 0:
            recording.tmin = float(seconds[0])
    if (runs := _first(arrays, "run", sizes=[count])) is not None:
        recording.run = np.unique(runs, return_inverse=True)[1]
    if (sessions := _first(arrays, "session", sizes=[count])) is not None:
        recording.session = np.unique(sessions, return_inverse=True)[1]
        recording.day = np.array(cues.code_texts(sessions), object)
    if labels is None:
        return
    if len(labels) != count:
        raise InputError(
            f"{recording.path} has {len(labels)} labels for {count} trials. Check dataset.axes."
        )
    recording.sources[source] = cues.Cues(cues.code_texts(labels))


def _read_stamps(recording: Recording, exact: np.ndarray, arrays: _Arrays) -> None:
    """The samples' times are a vector of their own, or one of the signal's rows."""
    vectors = _find(arrays, "times", _NUMBERS, [recording.n_times])
    rows = {} if exact.dtype.itemsize < 8 else dict(zip(recording.columns, exact, strict=True))
    timed = [name for name, row in rows.items() if UNIX_TIMES[0] < row[0] < UNIX_TIMES[1]]
    timed += [name for name in list(rows)[:1] if (np.diff(rows[name]) >= 0).all()]
    for name, times in (vectors | {name: rows[name] for name in timed}).items():
        if (seconds := in_seconds(times.ravel().astype(float), recording.sfreq)) is not None:
            recording.stamps = seconds
            recording.others |= {name: TIME} if name in rows else {}
            return


def _samples(
    recording: Recording, positions: np.ndarray, base: int, options: DatasetOptions
) -> np.ndarray:
    """Those of the cues. `base` is the number of the first sample: 1 in MATLAB."""
    samples, rate = np.round(positions).astype(int) - base, options.sfreq or recording.sfreq
    if rate and len(samples) > 2 and np.ptp(samples) <= recording.n_times / rate:
        recording.remarks.append("its onsets are read as seconds")
        samples = np.round(positions * rate).astype(int)
    if lie_past_the_end(samples, recording.n_times):
        late = (samples >= recording.n_times).sum()
        raise InputError(
            f"{late} of the {len(samples)} onsets in {recording.path} lie past its last sample. "
            "Save them as samples or seconds from its start; for MNE's, subtract raw.first_samp."
        )
    return samples
