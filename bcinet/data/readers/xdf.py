"""XDF files from the Lab Streaming Layer: one EEG stream, and marker streams."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues, units
from bcinet.data.options import DatasetOptions
from bcinet.data.readers.limits import check_size, truncated
from bcinet.data.recording import Recording
from bcinet.errors import InputError, import_extra, listing


def _check_chunks(path: Path) -> None:
    """pyxdf logs a cut chunk and goes on, which would lose trials in silence."""
    length = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise ValueError("it does not begin as an XDF file does")
        while width := file.read(1):
            size = int.from_bytes(file.read(width[0]), "little")
            if width[0] not in (1, 4, 8) or file.tell() + size > length:
                raise truncated(path, "it ends in the middle of a chunk")
            file.seek(size, 1)


def _field(node: Any, *names: str) -> Any:
    """A value in pyxdf's nested one-item lists, or an empty text."""
    for name in names:
        node = (node.get(name) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _eeg_stream(streams: list[dict[str, Any]], path: Path, wanted: str | None) -> dict[str, Any]:
    sampled = {
        _field(stream["info"], "name"): stream
        for stream in streams
        if float(_field(stream["info"], "nominal_srate")) > 0
        and isinstance(stream["time_series"], np.ndarray)
        and len(stream["time_stamps"]) > 1
    }
    typed = [
        name for name, s in sampled.items() if _field(s["info"], "type").lower() in ("eeg", "exg")
    ]
    choices = [name for name in sampled if name == wanted] if wanted else typed or list(sampled)
    if len(choices) != 1:
        raise InputError(
            f"{path} does not have one EEG stream to use. Its signal streams: {listing(sampled)}. "
            "Name one with dataset.signal."
        )
    return sampled[choices[0]]


def read(path: Path, options: DatasetOptions) -> Recording:
    pyxdf = import_extra("pyxdf", "xdf", f"Reading the XDF file {path}")
    check_size(path.stat().st_size / 4, path, options)
    _check_chunks(path)
    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    streams = pyxdf.load_xdf(str(path))[0]
    eeg = _eeg_stream(streams, path, options.signal)
    signal = np.ascontiguousarray(eeg["time_series"].T, dtype=np.float32)
    recording = Recording(path, signal, float(_field(eeg["info"], "nominal_srate")))
    described = (_field(eeg["info"], "desc", "channels") or {}).get("channel", [])
    if len(described) == len(signal) and all(_field(channel, "label") for channel in described):
        recording.channels = [_field(channel, "label") for channel in described]
        recording.unit = units.parse(_field(described[0], "unit"))
        kinds = [_field(channel, "type").upper() for channel in described]
        if "EEG" in kinds:
            pairs = zip(recording.channels, kinds, strict=True)
            recording.others = {name: kind for name, kind in pairs if kind not in ("EEG", "")}

    markers = [
        stream
        for stream in streams
        if not isinstance(stream["time_series"], np.ndarray)
        or float(_field(stream["info"], "nominal_srate")) == 0
    ]
    markers.sort(key=lambda stream: "marker" not in _field(stream["info"], "type").lower())
    for stream in markers:
        codes = [cues.code_text(sample[0]) for sample in stream["time_series"]]
        samples = _nearest_samples(eeg["time_stamps"], stream["time_stamps"], recording.rate)
        recording.sources[_field(stream["info"], "name")] = cues.Cues(codes, samples)
    return recording


def _nearest_samples(stamps: np.ndarray, times: np.ndarray, sfreq: float) -> np.ndarray:
    """Markers outside the stream land outside the signal, so that their trials are dropped."""
    inside = np.interp(times, stamps, np.arange(len(stamps)))
    beyond = (times - times.clip(stamps[0], stamps[-1])) * sfreq
    return np.round(inside + beyond).astype(int)
