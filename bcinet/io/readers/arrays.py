"""Recordings held as named arrays: .npz and .npy files, and the variables of MATLAB files."""

import math
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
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


def _plainly_named(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays, and what was assumed about them."""
    arrays, remarks = dict(arrays), []
    for name in list(arrays):
        prefix = name.removesuffix("fsample")
        if prefix != name and {f"{prefix}trial", f"{prefix}label"} <= set(arrays):
            remarks += _fieldtrip(arrays, prefix)
    for name, value in list(arrays.items()):
        if value.ndim == 4 and value.shape.count(1) == 1:
            # Convolutional networks take trials as images of one colour.
            arrays[name] = value.squeeze()
        if re.fullmatch(r"(.*\.)?(events?|y)", name) and are_mne_events(value):
            arrays[name] = value[:, 2]
            first = arrays.get(re.sub(r"[^.]*$", "first_samp", name, count=1))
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


def check(path: Path, options: DatasetOptions) -> None:
    """Refuse a .npy or .npz file whose headers show that it is too large, cut short or pickled."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            _check_headers([("X", file, path.stat().st_size)], path, options)
        return
    if not zipfile.is_zipfile(path):
        raise truncated(path, "it is not a whole .npz archive")
    with zipfile.ZipFile(path) as archive:
        members = ((m.filename[:-4], archive.open(m), m.file_size) for m in archive.infolist())
        _check_headers(members, path, options)


def load(path: Path, options: DatasetOptions) -> dict[str, np.ndarray]:
    """A .npz file's arrays, or a .npy file's as X."""
    check(path, options)
    if path.suffix.lower() == ".npy":
        return {"X": np.load(path, allow_pickle=False)}
    with np.load(path, allow_pickle=False) as content:
        return dict(content)


def _check_headers(
    members: Iterable[tuple[str, IO[bytes], int]], path: Path, options: DatasetOptions
) -> None:
    total = 0.0
    for name, file, size in members:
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


def read_npz(path: Path, options: DatasetOptions) -> Recording:
    return from_arrays(load(path, options), path, options, fixed_order=True)


def read_npy(path: Path, options: DatasetOptions) -> Recording:
    arrays = load(path, options)
    shape = arrays["X"].shape
    return from_arrays(arrays, path, options, fixed_order=len(shape) < 3 or shape[2] == max(shape))


def _find(arrays: _Arrays, role: str, fits: Callable[[np.ndarray], bool]) -> dict[str, np.ndarray]:
    pattern = re.compile(rf"(.*\.)?({_NAMES[role]})", re.I)
    return {
        name: value for name, value in arrays.items() if pattern.fullmatch(name) and fits(value)
    }


def _first(arrays: _Arrays, role: str, fits: Callable[[np.ndarray], bool]) -> np.ndarray | None:
    return next(iter(_find(arrays, role, fits).values()), None)


def _is_numeric(value: np.ndarray) -> bool:
    return value.dtype.kind in "fiub"


def _scalar(arrays: _Arrays, role: str) -> float | None:
    scalar = _first(arrays, role, lambda value: value.size == 1 and _is_numeric(value))
    return None if scalar is None else float(scalar.item())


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
    sizes = {n: a.size for n, a in arrays.items() if _is_numeric(a) and a.ndim in (2, 3)}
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
    if value.ndim == 2 and _is_numeric(value):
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
        candidates = _find(arrays, "labels", lambda value: value.size > 1)
        for name in _find(candidates, "channels", lambda _: True):
            del candidates[name]
        candidates = candidates or _find(arrays, "events", lambda value: value.size in lengths)
    vectors = {n: v for n, value in candidates.items() if (v := _vector(value)) is not None}
    fitting = {name: vector for name, vector in vectors.items() if len(vector) in lengths}
    if "y" in fitting or len(fitting) == 1:
        return fitting.get("y", next(iter(fitting.values())))
    if fitting:
        raise InputError(
            f"{path} holds several lists of labels: {listing(fitting)}. "
            f"Choose one, like dataset.label={next(iter(fitting))}."
        )
    if candidates and not options.train_cues and is_continuous:
        raise InputError(
            f"In {path}, the labels {_catalogue(candidates)} have no onsets, and there is not one "
            "for each sample. Save the onsets beside them, or give a table with dataset.train_cues."
        )
    if candidates and not options.train_cues:
        raise InputError(
            f"In {path}, the labels {_catalogue(candidates)} do not give one label for each trial "
            f"({listing(sorted(lengths))}). Check them, or the order of the axes (dataset.axes)."
        )
    return None


def _sole_label(arrays: _Arrays, options: DatasetOptions) -> str:
    """A file of one trial may hold its class as a single value."""
    candidates = _find(arrays, "labels", lambda _: True)
    if options.label:
        candidates = {n: v for n, v in arrays.items() if options.label in (n, n.rpartition(".")[2])}
    values = list(candidates.values())
    return cues.code_text(values[0].item()) if len(values) == 1 and values[0].size == 1 else ""


def _positions(arrays: _Arrays, n_times: int) -> np.ndarray | None:
    """The cues' onsets. Times that are fewer than the samples are those too."""
    positions = _first(arrays, "positions", _is_numeric)
    if positions is not None:
        return positions
    return _first(arrays, "times", lambda value: _is_numeric(value) and 1 < value.size < n_times)


def _arranged(
    signal: np.ndarray,
    n_trials: int | None,
    n_channels: int | None,
    options: DatasetOptions,
    path: Path,
) -> tuple[np.ndarray, str | None]:
    """The signal as ([trials,] channels, times), and what was assumed to get there."""
    wanted = ("trial", "channel", "time")[-signal.ndim :]
    if options.axes:
        if sorted(options.axes) != sorted(wanted):
            raise InputError(
                f"The signal in {path} has {signal.ndim} axes. Give dataset.axes as "
                f"{listing(wanted)} in its order."
            )
        return signal.transpose([options.axes.index(axis) for axis in wanted]), None
    free = sorted(range(signal.ndim), key=lambda axis: signal.shape[axis])
    order = []
    for name, size in (("trial", n_trials), ("channel", n_channels))[3 - signal.ndim :]:
        matches = [axis for axis in free if signal.shape[axis] == size]
        if not matches:
            matches = free[1:2] if name == "trial" else free[:1]
        if [signal.shape[axis] for axis in free].count(signal.shape[matches[0]]) > 1:
            raise InputError(
                f"The signal in {path} has the shape {signal.shape}, so its axes cannot be told "
                f'apart. Give their order, like "dataset.axes=[{",".join(wanted)}]".'
            )
        order.append(matches[0])
        free.remove(matches[0])
    order += free
    layout = ", ".join(wanted[order.index(axis)] for axis in range(signal.ndim))
    return signal.transpose(order), f"its axes {signal.shape} are read as {layout} (dataset.axes)"


def from_arrays(
    arrays: _Arrays, path: Path, options: DatasetOptions, fixed_order: bool
) -> Recording:
    """With `fixed_order`, three axes are (trials, channels, times) by default."""
    arrays, remarks = _plainly_named(arrays)
    name = _signal_name(arrays, path, options)
    signal, rest = arrays[name], {key: value for key, value in arrays.items() if key != name}
    if signal.ndim not in (2, 3) or not _is_numeric(signal):
        raise InputError(
            f"{name} in {path} has the shape {signal.shape}. A signal has 2 or 3 axes of numbers."
        )
    fixed = fixed_order and signal.ndim == 3 and not options.axes
    texts = _first(rest, "channels", lambda value: value.dtype.kind in "US")
    names = None if texts is None else [cues.code_text(item) for item in texts.ravel()]
    positions = _positions(rest, max(signal.shape)) if signal.ndim == 2 else None
    lengths = set(signal.shape[:1] if fixed else signal.shape)
    if signal.ndim == 2:
        lengths = {max(signal.shape)} | ({positions.size} if positions is not None else set())
    sole = _sole_label(rest, options) if signal.ndim == 2 and positions is None else ""
    labels = None if sole else _labels(rest, lengths, signal.ndim == 2, path, options)

    remark = None
    if not fixed:
        n_trials = None if labels is None else len(labels)
        signal, remark = _arranged(
            signal, n_trials, len(names or options.channels or ()), options, path
        )
    if names and len(names) != signal.shape[-2]:
        raise InputError(
            f"{path} names {len(names)} channels, but its signal {signal.shape} has "
            f"{signal.shape[-2]}. Check the names, or the order of the axes (dataset.axes)."
        )
    recording = Recording(
        path, np.ascontiguousarray(signal, np.float32), _scalar(rest, "sfreq"), names
    )
    recording.tmin, recording.whole_label = _scalar(rest, "tmin"), sole
    recording.remarks = [*remarks, remark] if remark else remarks
    unit = _first(rest, "unit", lambda value: value.dtype.kind in "US" and value.size > 0)
    if unit is not None:
        recording.unit = units.parse(cues.code_text(unit.flat[0]))
    if fixed and not names and signal.shape[1] > signal.shape[2]:
        recording.remarks.append("it has more channels than samples: check dataset.axes")
    if fixed and names:
        # This is bcinet's own form, whose X is the EEG.
        recording.stated = set(names)
    if not recording.is_cut:
        _read_stamps(recording, signal, rest)
    else:
        _read_times(recording, rest)
        for role in ("run", "session"):
            if (groups := _first(rest, role, lambda value: value.size == len(signal))) is not None:
                setattr(recording, role, np.unique(groups.ravel(), return_inverse=True)[1])
                if role == "session":
                    recording.day = np.array(list(map(cues.code_text, groups.ravel())), object)
    if labels is None:
        return recording
    if not recording.is_cut and (positions is None or len(labels) != positions.size):
        recording.labels[options.label or "labels"] = labels
    else:
        recording.sources[options.label or "labels"] = _cues(
            recording, labels, positions, 0 if fixed_order else 1, options
        )
    return recording


def _read_times(recording: Recording, arrays: _Arrays) -> None:
    """A vector of a trial's times, in seconds or milliseconds, says where its cue is."""
    length = recording.signal.shape[-1]
    times = _first(arrays, "times", lambda value: value.size == length and _is_numeric(value))
    seconds = None if times is None else in_seconds(times.ravel().astype(float), recording.sfreq)
    if seconds is not None:
        recording.sfreq = recording.sfreq or rate_of(seconds)
        # Times that start at or after zero may count from the trial's start, not its cue.
        if recording.tmin is None and seconds[0] < 0:
            recording.tmin = float(seconds[0])


def _read_stamps(recording: Recording, exact: np.ndarray, arrays: _Arrays) -> None:
    """The samples' times are a vector of their own, or one of the signal's rows."""
    length = exact.shape[1]
    vectors = _find(arrays, "times", lambda value: value.size == length and _is_numeric(value))
    rows = {} if exact.dtype.itemsize < 8 else dict(zip(recording.columns, exact, strict=True))
    timed = [name for name, row in rows.items() if UNIX_TIMES[0] < row[0] < UNIX_TIMES[1]]
    timed += [name for name in list(rows)[:1] if (np.diff(rows[name]) >= 0).all()]
    for name, times in (vectors | {name: rows[name] for name in timed}).items():
        if (seconds := in_seconds(times.ravel().astype(float), recording.sfreq)) is not None:
            recording.stamps = seconds
            recording.others |= {name: TIME} if name in rows else {}
            return


def _cues(
    recording: Recording,
    labels: np.ndarray,
    positions: np.ndarray | None,
    base: int,
    options: DatasetOptions,
) -> cues.Cues:
    """`base` is the number of the first sample: 1 in MATLAB."""
    if recording.is_cut and len(labels) != len(recording.signal):
        raise InputError(
            f"{recording.path} has {len(labels)} labels for {len(recording.signal)} trials. "
            "Check dataset.axes."
        )
    if recording.is_cut:
        return cues.Cues([cues.code_text(label) for label in labels])
    assert positions is not None
    samples = np.round(positions.ravel()).astype(int) - base
    rate = options.sfreq or recording.sfreq
    if rate and len(samples) > 2 and np.ptp(samples) <= recording.signal.shape[-1] / rate:
        recording.remarks.append("its onsets are read as seconds")
        samples = np.round(positions.ravel() * rate).astype(int)
    if lie_past_the_end(samples, recording.signal.shape[-1]):
        late = (samples >= recording.signal.shape[-1]).sum()
        raise InputError(
            f"{late} of the {len(samples)} onsets in {recording.path} lie past its last sample. "
            "Save them as samples or seconds from its start; for MNE's, subtract raw.first_samp."
        )
    return cues.Cues([cues.code_text(label) for label in labels], samples)
