"""MATLAB files, old and v7.3: the structs of known toolboxes, or else any variables laid flat."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from struct import unpack, unpack_from
from typing import Any, BinaryIO

import numpy as np

from bcinet.errors import InputError, import_extra
from bcinet.io import cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.readers.arrays import from_arrays
from bcinet.io.recording import Markers, Recording, check_size, truncated

_COMPRESSED = 15
_HEADER = 128
# The bytes of a value, by the kind of its element.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
# So many bytes unpack to 4 MB at most.
_PIECE = 4096

Struct = Mapping[str, Any]

_GTEC_FLAGS = ("ARTIFACT", "REMOVE")


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(520)
    return b"\x89HDF" in (start[:4], start[512:516])


def check(path: Path, options: DatasetOptions) -> None:
    """Count the values that the file's own tags declare, before any is kept."""
    if is_hdf5(path):
        h5py = import_extra("h5py", "matlab", f"Reading the MATLAB v7.3 file {path}")
        sizes: list[int] = []
        with h5py.File(path) as content:
            content.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
        check_size(sum(sizes), path, options)
        return
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[126:])
        if not order:
            from scipy.io import whosmat

            check_size(sum(math.prod(shape) for _, shape, _ in whosmat(path)), path, options)
            return
        variables = list(_variables(file, order, path))
        # No value takes less than a byte.
        if sum(unpacked for *_, unpacked in variables) <= options.max_samples:
            return
        total = 0.0
        for kind, start, size, _ in variables:
            file.seek(start)
            for count in _counts(_pieces(file, size, kind == _COMPRESSED), order):
                check_size(total := total + count, path, options, "at least")


def _variables(file: BinaryIO, order: str, path: Path) -> Iterator[tuple[int, int, int, int]]:
    """Each one's kind, where its content starts, its bytes there, and its bytes unpacked."""
    while len(tag := file.read(8)) == 8:
        kind, size = unpack(f"{order}II", tag)
        start, unpacked = file.tell(), size
        if start + size > path.stat().st_size:
            raise truncated(path, "it ends in the middle of a variable")
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(4096), 8)
            unpacked = unpack(f"{order}II", tag)[1]
        yield kind, start, size, unpacked
        file.seek(start + size)


def _pieces(file: BinaryIO, size: int, is_packed: bool) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    for start in range(0, size, _PIECE):
        piece = file.read(min(_PIECE, size - start))
        yield unpacker.decompress(piece) if is_packed else piece


def _counts(pieces: Iterator[bytes], order: str) -> Iterator[float]:
    """The values in each element of a variable. An array's elements simply follow its tag."""
    content, place = b"", 0
    for piece in pieces:
        content, place = content[place:] + piece, max(place - len(content), 0)
        while place + 8 <= len(content):
            kind, size = unpack_from(f"{order}II", content, place)
            place += 8
            # Any other is an array, or so small that it lies within its tag.
            if kind in _WIDTHS:
                yield size / _WIDTHS[kind]
                place += size + -size % 8


def load(path: Path, options: DatasetOptions, names: Sequence[str] = ()) -> dict[str, Any]:
    """The variables, or those `names` among them, with structs as dicts and cells as lists."""
    check(path, options)
    if is_hdf5(path):
        reader = import_extra("pymatreader", "matlab", f"Reading the v7.3 file {path}")
        content = reader.read_mat(path, list(names) or None)
    else:
        from scipy.io import loadmat

        content = loadmat(path, simplify_cells=True, variable_names=names or None)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array under a dotted name. Cells and struct arrays of like items are stacked."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flatten(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else value.flat
        items = [dict(flatten(cell, name)) for cell in cells]
        for key in items[0] if items else ():
            if len({item[key].shape if key in item else None for item in items}) == 1:
                yield key, np.stack([item[key] for item in items])
    else:
        yield name, np.asarray(value)


def read(path: Path, options: DatasetOptions) -> Recording:
    content = load(path, options)
    match content.get("data"):
        case [{"X": _, "trial": _, "artifacts": _}, *_]:
            raise InputError(
                f"{path} is in the BNCI layout, which does not say when the cue came. Put it in a "
                "folder bci4_2a or bci4_2b inside data_dir, and use dataset=bci4_2a or "
                "dataset=bci4_2b."
            )
    # A toolbox's layout holds unless the options name variables of their own.
    for reader in () if options.signal else (_gtec, _openvibe, _biosig, _eeglab):
        if known := reader(content, path, options):
            if not options.label or options.label in [
                *known.sources,
                *known.markers,
                *known.columns,
            ]:
                return known
            break
    return from_arrays(dict(flatten(content)), path, options, fixed_order=False)


def _structs(content: Struct) -> Iterator[Struct]:
    """The file's variables and each struct among them, with their fields' names in lower case."""
    yield {name.lower(): value for name, value in content.items()}
    for value in content.values():
        if isinstance(value, dict):
            yield from _structs(value)


def _find(content: Struct, *fields: str) -> Struct | None:
    matching = [inner for inner in _structs(content) if set(fields) <= set(inner)]
    return matching[0] if len(matching) == 1 else None


def _texts(value: Any) -> list[str]:
    return cues.code_texts(np.ravel(np.array(value, object)))


def _name_channels(recording: Recording, value: Any) -> None:
    if len(names := _texts(value)) == len(recording.names) and all(names):
        recording.channels = names


def _continuous(samples: Any, path: Path, sfreq: Any) -> Recording:
    """From a row for each sample."""
    return Recording(path, np.atleast_2d(np.transpose(samples)), float(sfreq))


def _gtec(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """g.BSanalyze keeps trials, samples and channels, with a row of flags for each attribute."""
    if not (struct := _find(content, "data", "samplingfrequency", "pretrigger")):
        return None
    data = np.asarray(struct["data"])
    if data.ndim == 2 and struct.get("numberchannels") == 1:
        data = data[..., None]
    if data.ndim < 3:
        recording = _continuous(data, path, struct["samplingfrequency"])
        samples, _, kinds = np.reshape(struct.get("marker", []), (-1, 3)).T.astype(int)
        names = dict(enumerate(_texts(struct.get("markername", [])), 1))
        codes = [names.get(kind, str(kind)) for kind in kinds]
        recording.sources["marker"] = cues.Cues(codes, samples - 1)
    else:
        recording = Recording(path, data.swapaxes(1, 2), float(struct["samplingfrequency"]))
        recording.tmin = -float(struct["pretrigger"]) / recording.rate
        _gtec_classes(recording, _flags(struct, "attribute", len(data)), options)
        if options.tmin is None:
            recording.remarks.append(
                f"its trigger, {-recording.tmin:g} s into each trial, is taken for the cue "
                "(dataset.tmin)"
            )
    _name_channels(recording, struct.get("channelname", []))
    for flag, marked in _flags(struct, "channelattribute", len(recording.names)).items():
        if flag.upper() in ("BAD", "CUT"):
            recording.others |= dict.fromkeys(compress(recording.columns, marked), MARKED)
    return recording


def _flags(struct: Struct, field: str, count: int) -> dict[str, np.ndarray]:
    names, flags = _texts(struct.get(f"{field}name", [])), np.asarray(struct.get(field, []))
    if flags.size != len(names) * count:
        return {}
    return dict(zip(names, flags.reshape(len(names), count) != 0, strict=True))


def _gtec_classes(
    recording: Recording, flags: dict[str, np.ndarray], options: DatasetOptions
) -> None:
    bad = [flags.pop(name) for name in list(flags) if name.upper() in _GTEC_FLAGS]
    recording.flagged = np.any(bad, axis=0) if bad else None
    wanted = cues.mapped(list(flags), options.events or {})
    codes = np.full(len(recording.signal), "", object)
    # An attribute that cuts across the classes, such as a right answer, splits none of them.
    for name in sorted(flags, key=lambda name: (name not in wanted, not cues.movement(name))):
        if not any(codes[flags[name]]):
            codes[flags[name]] = name
    if any(codes):
        recording.sources["attribute"] = cues.Cues(codes.tolist())


def _openvibe(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """`stims` has a row for each event: its time in seconds, its code and its duration."""
    if not (struct := _find(content, "samples", "sampletime", "samplingfreq", "stims")):
        return None
    recording = _continuous(struct["samples"], path, struct["samplingfreq"])
    recording.stamps = np.ravel(struct["sampletime"]).astype(float)
    _name_channels(recording, struct.get("channelnames", []))
    if np.size(struct["stims"]):
        times, codes, *durations = np.atleast_2d(struct["stims"]).T.astype(float)
        recording.markers["stims"] = Markers(_texts(codes), times, *durations[:1])
    return recording


def biosig_header(content: Struct) -> Struct | None:
    return _find(content, "samplerate", "event") or _find(content, "samplerate", "trig")


def _biosig(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """`[s, h] = sload(...)` gives a row for each sample, and a header."""
    if not (header := biosig_header(content)):
        return None
    arrays = [value for value in content.values() if np.ndim(value) == 2]
    if not arrays and "s" not in content:
        raise InputError(
            f"{path} holds a BioSig header without its signal. Give the signal's file as the "
            "recording, and this one as dataset.train_cues."
        )
    if "s" not in content and len(arrays) > 1:
        return None
    samples = np.asarray(content["s"] if "s" in content else arrays[0])
    upright = samples.ndim < 2 or samples.shape[0] > samples.shape[1]
    recording = _continuous(samples if upright else samples.T, path, header["samplerate"])
    describe_biosig(recording, header)
    return recording


def describe_biosig(recording: Recording, header: Struct) -> None:
    """Its positions count from 1."""
    recording.sfreq = float(header["samplerate"])
    _name_channels(recording, header.get("label", []))
    recording.unit = units.parse([*_texts(header.get("physdim", [])), ""][0])
    event = header["event"] if isinstance(header.get("event"), dict) else {}
    scale = recording.rate / float(event.get("SampleRate") or recording.rate)
    samples = np.round((np.ravel(event.get("POS", [])) - 1.0) * scale).astype(int)
    events = cues.Cues(_texts(event.get("TYP", [])), samples)
    labels = [
        str(768 + int(label)) if np.isfinite(label) else cues.HIDDEN_CUE
        for label in np.ravel(header.get("classlabel", [])).astype(float)
    ]
    places = [index for index, code in enumerate(events.codes) if code in cues.GRAZ_CUES]
    starts = np.ravel(header.get("trig", [])).astype(int) - 1
    if labels and len(labels) == len(places):
        for place, label in zip(places, labels, strict=True):
            if events.codes[place] == cues.HIDDEN_CUE:
                events.codes[place] = label
    elif labels and not places and len(labels) == len(starts):
        events = cues.Cues(labels, starts)
        recording.remarks.append(
            "it has no cue events, so windows count from TRIG, which is each trial's start (window)"
        )
    recording.sources["EVENT"] = events


def _eeglab(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """It keeps channels, samples and epochs, and counts latencies from 1."""
    eeg = _find(content, "data", "srate", "chanlocs", "event")
    if not eeg or np.ndim(eeg["data"]) not in (2, 3):
        return None
    data = np.asarray(eeg["data"])
    signal = np.moveaxis(data, 2, 0) if data.ndim == 3 else data
    recording = Recording(path, signal, float(eeg["srate"]))
    _name_channels(recording, [place.get("labels", "") for place in records(eeg["chanlocs"])])
    describe_eeglab_channels(recording, eeg)
    if recording.is_cut:
        recording.tmin = float(eeg["xmin"]) if "xmin" in eeg else None
        eeglab_epoch_cues(recording, eeg, options)
    elif (markers := eeglab_markers(eeg, recording.rate, options, "events"))["events"].codes:
        recording.markers = markers
    return recording if recording.sources or recording.markers else None


def records(value: Any) -> list[dict[str, Any]]:
    """A struct array as dicts, however its reader laid it out."""
    if not isinstance(value, dict):
        return [item for item in np.ravel(np.array(value, object)) if isinstance(item, dict)]
    lists = [item for item in value.values() if isinstance(item, list)]
    if not lists or len(lists) < len(value):
        return [value]
    return [dict(zip(value, row, strict=True)) for row in zip(*lists, strict=True)]


def describe_eeglab_channels(recording: Recording, eeg: Struct) -> None:
    """MNE calls a channel of a type that it does not know EEG."""
    types = [place.get("type") for place in records(eeg.get("chanlocs", []))]
    kinds = [kind.strip().upper() if isinstance(kind, str) else "" for kind in types]
    if "EEG" in kinds and len(kinds) == len(recording.names):
        recording.state_types(kinds)


def _timed_events(eeg: Struct) -> list[dict[str, Any]]:
    events = records(eeg.get("event", []))
    return [e for e in events if np.size(e.get("latency", [])) == 1 and np.isfinite(e["latency"])]


def _code(event: Struct, field: str) -> str:
    value = event.get(field, "")
    code = cues.code_text(value) if np.size(value) else ""
    # Where types are numbers, this one marks a splice.
    return "boundary" if (field, code) == ("type", "-99") else code


def _field(events: list[dict[str, Any]], options: DatasetOptions) -> str:
    """`dataset.label` may name a field of the events that holds the class."""
    return options.label if options.label and events and options.label in events[0] else "type"


def eeglab_markers(
    eeg: Struct, sfreq: float, options: DatasetOptions, name: str
) -> dict[str, Markers]:
    """The events' types under `name`, and any other field that is asked for under its own."""
    events = sorted(_timed_events(eeg), key=lambda event: event["latency"])
    field, sources = _field(events, options), {}
    asked = {field: field} if field == options.label else {}
    for source, key in ({name: "type"} | asked).items():
        coded = [event for event in events if _code(event, key)]
        samples = np.array([event["latency"] for event in coded], float) - 1
        lengths = np.array([np.nansum(event.get("duration", 0)) for event in coded], float)
        codes = [_code(event, key) for event in coded]
        sources[source] = Markers(codes, samples / sfreq, lengths / sfreq)
    return sources


def eeglab_epoch_cues(recording: Recording, eeg: Struct, options: DatasetOptions) -> None:
    """Label each epoch by one event: the one that it is locked to, unless another is asked for."""
    count, length = len(recording.signal), recording.n_times
    zero = -(recording.tmin or 0) * recording.rate
    by_epoch: list[list[tuple[float, str]]] = [[] for _ in range(count)]
    field = _field(timed := _timed_events(eeg), options)
    for event in (event for event in timed if _code(event, field)):
        sample = float(event["latency"]) - 1
        is_stated = np.size(event.get("epoch", []))
        epoch = int(event["epoch"]) - 1 if is_stated else int(sample // length)
        if 0 <= epoch < count:
            by_epoch[epoch].append((sample - epoch * length - zero, _code(event, field)))
    if not any(by_epoch):
        return
    codes = [code for events in by_epoch for _, code in events]
    wanted = cues.mapped(codes, options.events or {})
    everywhere = set.intersection(*({code for _, code in events} for events in by_epoch if events))

    def fitness(event: tuple[float, str]) -> tuple[bool, bool, bool, float]:
        offset, code = event
        idle = code in everywhere or cues.is_housekeeping(code)
        return code not in wanted, abs(offset) > 1.5, idle, abs(offset)

    chosen = [min(events, key=fitness, default=(0.0, "")) for events in by_epoch]
    remarks: tuple[str, ...] = ()
    if late := [offset / recording.rate for offset, _ in chosen if abs(offset) > 1.5]:
        remarks = (
            f"in {len(late)} epochs the event comes {np.median(late):.3g} s from time zero, from "
            "which windows still count (dataset.tmin)",
        )
    # MNE joins an epoch's events into one name, which dataset.events may hold.
    if not any("/" in str(key) and not cues.holds(codes, key) for key in options.events or ()):
        name = field if field == options.label else "events"
        sources = {name: cues.Cues([code for _, code in chosen], remarks=remarks)}
        if options.label in recording.sources and options.label != "events":
            sources[options.label] = recording.sources[options.label]
        recording.sources = sources
