"""BCI2000's .dat files. MNE's reader leaves out the channels' names and gains, and most states."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from bcinet.io import units
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import text
from bcinet.io.recording import Recording, check_size, truncated

# The states in which BCI2000's own tasks put the class.
_CUES = ("StimulusCode", "TargetCode")
_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_STATE = re.compile(r"^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", re.M)
_PARAMETER = re.compile(r"^\S+ +\w+ +(\w+)= *(.*?)(?://.*)?$", re.M)
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.I)


def _layout(path: Path) -> tuple[int, np.dtype, int] | None:
    """The header's bytes, a sample's fields, and how many samples. None for a table."""
    with path.open("rb") as file:
        first = dict(re.findall(r"(\w+)= *(\S+)", file.readline(256).decode("latin-1")))
    if "HeaderLen" not in first:
        # Other programs give their tables this suffix.
        return None
    count = int(first["SourceCh"])
    states = int(first.get("StatevectorLen") or first["StateVectorLength"])
    kind = _TYPES[first.get("DataFormat", "int16")]
    frame = np.dtype([("x", kind, (count,)), ("s", "u1", (states,))])
    length, rest = divmod(path.stat().st_size - int(first["HeaderLen"]), frame.itemsize)
    if rest or length <= 0:
        raise truncated(path, "it ends in the middle of a sample")
    return int(first["HeaderLen"]), frame, length


def check(path: Path, options: DatasetOptions) -> None:
    if layout := _layout(path):
        _, frame, length = layout
        check_size(length * frame["x"].shape[0], path, options)
    else:
        text.check(path, options)


def read(path: Path, options: DatasetOptions) -> Recording:
    if not (layout := _layout(path)):
        return text.read(path, options)
    check(path, options)
    start, frame, _ = layout
    with path.open("rb") as file:
        header = file.read(start).decode("latin-1")
    frames, count = np.fromfile(path, frame, offset=start), frame["x"].shape[0]
    parameters = {name: value.split() for name, value in _PARAMETER.findall(header)}

    recording = Recording(path, frames["x"].T, _quantity(parameters["SamplingRate"][0]))
    if len(names := _items(parameters.get("ChannelNames", []))) == count:
        recording.channels = [unquote(name) for name in names]
    gains, offsets = (_items(parameters.get(f"SourceCh{n}", [])) for n in ("Gain", "Offset"))
    if len(gains) >= count and all(map(_QUANTITY.fullmatch, gains + offsets)):
        for row, gain, offset in zip(
            recording.signal, gains, offsets + ["0"] * count, strict=False
        ):
            row[:] = (row - _quantity(offset)) * _quantity(gain)
        recording.unit = "uV"
    for name, *place in _STATE.findall(header):
        if name in _CUES or name.lower() == (options.label or "").lower():
            recording.labels[name] = _state(frames["s"], *map(int, place))
        elif name == "SourceTime":
            # Milliseconds, in 16 bits.
            steps = np.diff(_state(frames["s"], *map(int, place))) % 2**16
            recording.stamps = np.r_[0, steps.cumsum()] / 1000
    return recording


def _items(words: list[str]) -> list[str]:
    """A list starts with its length, or with its items' labels in braces."""
    if words[:1] == ["{"]:
        count = words.index("}") - 1
        return words[count + 2 :][:count]
    return words[1:][: int(words[0])] if words and words[0].isdecimal() else []


def _quantity(word: str) -> float:
    """In Hz, or in microvolts."""
    if not (match := _QUANTITY.fullmatch(word)):
        raise ValueError(f"{word} is not a number")
    volts = units.VOLTS.get(units.parse(match[2].replace("mu", "u")), 1e-6)
    return float(match[1]) * (1000 if match[2] == "kHz" else volts / 1e-6)


def _state(vectors: np.ndarray, bits: int, byte: int, bit: int) -> np.ndarray:
    octets = vectors[:, byte : byte + (bit + bits + 7) // 8].astype(np.int64)
    return (octets @ 256 ** np.arange(octets.shape[1]) >> bit) & (2**bits - 1)
