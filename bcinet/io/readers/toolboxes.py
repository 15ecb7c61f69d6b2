"""The structs of MATLAB toolboxes, whose layouts are known and need no guess."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.errors import InputError
from bcinet.io import cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import eeglab
from bcinet.io.recording import Markers, Recording

Struct = Mapping[str, Any]

_GTEC_FLAGS = ("ARTIFACT", "REMOVE")


def _structs(content: Struct) -> Iterator[Struct]:
    """The file's variables and each struct among them, with their fields' names in lower case."""
    yield {name.lower(): value for name, value in content.items()}
    for value in content.values():
        if isinstance(value, dict):
            yield from _structs(value)


def _find(content: Struct, *fields: str) -> Struct | None:
    found = [struct for struct in _structs(content) if set(fields) <= set(struct)]
    return found[0] if len(found) == 1 else None


def _texts(value: Any) -> list[str]:
    items = [value] if isinstance(value, str) else np.ravel(np.array(value, object))
    return [cues.code_text(item) if np.size(item) else "" for item in items]


def _name_channels(recording: Recording, value: Any) -> None:
    if len(names := _texts(value)) == len(recording.names) and all(names):
        recording.channels = names


def _continuous(samples: Any, path: Path, sfreq: Any) -> Recording:
    """From a row for each sample."""
    signal = np.ascontiguousarray(np.atleast_2d(np.transpose(samples)), np.float32)
    return Recording(path, signal, float(sfreq))


def read(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """None for a file of no known layout, or where the options name variables of their own."""
    readers: list[Callable[[Struct, Path, DatasetOptions], Recording | None]]
    readers = [_gtec, _openvibe, _biosig, _eeglab]
    if options.signal:
        return None
    found = next(filter(None, (reader(content, path, options) for reader in readers)), None)
    known = found and [*found.sources, *found.markers, *found.columns]
    return None if known and options.label and options.label not in known else found


def _gtec(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """g.BSanalyze keeps trials, samples and channels, with a row of flags for each attribute."""
    if not (own := _find(content, "data", "samplingfrequency", "pretrigger")):
        return None
    data = np.asarray(own["data"])
    if data.ndim == 2 and own.get("numberchannels") == 1:
        data = data[..., None]
    if data.ndim < 3:
        recording = _continuous(data, path, own["samplingfrequency"])
        rows, names = np.reshape(own.get("marker", []), (-1, 3)), _texts(own.get("markername", []))
        codes = [dict(enumerate(names, 1)).get(int(kind), str(int(kind))) for kind in rows[:, 2]]
        recording.sources["marker"] = cues.Cues(codes, rows[:, 0].astype(int) - 1)
    else:
        signal = np.ascontiguousarray(data.swapaxes(1, 2), np.float32)
        recording = Recording(path, signal, float(own["samplingfrequency"]))
        recording.tmin = -float(own["pretrigger"]) / recording.rate
        _gtec_classes(recording, _flags(own, "attribute", len(signal)), options)
        if options.tmin is None:
            recording.remarks.append(
                f"its trigger, {-recording.tmin:g} s into each trial, is taken for the cue "
                "(dataset.tmin)"
            )
    _name_channels(recording, own.get("channelname", []))
    for flag, marked in _flags(own, "channelattribute", len(recording.names)).items():
        if flag.upper() in ("BAD", "CUT"):
            recording.others |= dict.fromkeys(
                np.array(recording.columns)[marked].tolist(), "marked bad"
            )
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
    if not (own := _find(content, "samples", "sampletime", "samplingfreq", "stims")):
        return None
    recording = _continuous(own["samples"], path, own["samplingfreq"])
    recording.stamps = np.ravel(own["sampletime"]).astype(float)
    _name_channels(recording, own.get("channelnames", []))
    if np.size(own["stims"]):
        times, codes, *durations = np.atleast_2d(own["stims"]).T.astype(float)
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
    found = cues.Cues(_texts(event.get("TYP", [])), samples)
    labels = [
        str(768 + int(label)) if np.isfinite(label) else cues.HIDDEN_CUE
        for label in np.ravel(header.get("classlabel", [])).astype(float)
    ]
    places = [index for index, code in enumerate(found.codes) if code in cues.GRAZ_CUES]
    starts = np.ravel(header.get("trig", [])).astype(int) - 1
    if labels and len(labels) == len(places):
        for place, label in zip(places, labels, strict=True):
            found.codes[place] = (
                label if found.codes[place] == cues.HIDDEN_CUE else found.codes[place]
            )
    elif labels and not places and len(labels) == len(starts):
        found = cues.Cues(labels, starts)
        recording.remarks.append(
            "it has no cue events, so windows count from TRIG, which is each trial's start (window)"
        )
    recording.sources["EVENT"] = found


def _eeglab(content: Struct, path: Path, options: DatasetOptions) -> Recording | None:
    """It keeps channels, samples and epochs, and counts latencies from 1."""
    own = _find(content, "data", "srate", "chanlocs", "event")
    if not own or np.ndim(own["data"]) not in (2, 3):
        return None
    data = np.asarray(own["data"])
    signal = np.ascontiguousarray(np.moveaxis(data, 2, 0) if data.ndim == 3 else data, np.float32)
    recording = Recording(path, signal, float(own["srate"]))
    _name_channels(
        recording, [place.get("labels", "") for place in eeglab.records(own["chanlocs"])]
    )
    eeglab.describe_channels(recording, own)
    if recording.is_cut:
        recording.tmin = float(own["xmin"]) if "xmin" in own else None
        eeglab.epoch_cues(recording, own, options)
    elif (markers := eeglab.markers(own, recording.rate, options, "events"))["events"].codes:
        recording.markers = markers
    return recording if recording.sources or recording.markers else None
