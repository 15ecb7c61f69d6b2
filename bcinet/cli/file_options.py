"""Options that say how to read a file, shared by bcinet-inspect and bcinet-predict."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from bcinet.config import compose
from bcinet.data.opening import open_recording
from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording
from bcinet.errors import InputError

_OPTIONS = {
    "events": (str, "the cues' codes and their classes: T1:left,T2:right"),
    "sfreq": (float, "samples a second, if the file does not say"),
    "tmin": (float, "a cut trial's first sample, in seconds from the cue"),
    "unit": (str, "V, mV or uV, if the file does not say"),
    "channels": (str, "names for unnamed channels, or the ones to use: C3,Cz,C4"),
    "signal": (str, "the variable or stream that holds the EEG"),
    "label": (str, "the variable, column, channel or stream that holds the cues"),
    "axes": (str, "the signal's axes in a MATLAB file: time,channel,trial"),
    "max_samples": (int, "the largest file to read, in samples over all channels"),
}


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (as bcinet-train's dataset keys)")
    for name, (kind, text) in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, help=text)
    group.add_argument(
        "--cues", type=Path, help="a table of onsets and labels, or a file of true labels"
    )


def given_keys(parsed: argparse.Namespace) -> dict[str, object]:
    given = {name: value for name in _OPTIONS if (value := getattr(parsed, name)) is not None}
    lists = {
        name: given[name].strip("[]").split(",") for name in ("channels", "axes") if name in given
    }
    return {f"dataset.{name}": value for name, value in (given | lists).items()}


def in_options(text: str) -> str:
    """The readers' messages name bcinet-train's keys. These commands have options for them."""

    def option(match: re.Match[str]) -> str:
        name = match[1].removeprefix("train_").replace("_", "-")
        return f"--{name}{' ' if match[2] else ''}"

    # A message about dataset.channels may mean training anew.
    names = "|".join([*(name for name in _OPTIONS if name != "channels"), "train_cues"])
    return re.sub(rf"dataset\.({names})\b(=?)", option, text)


@contextmanager
def keys_as_options() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(in_options(str(error))) from error


def open_file(
    path: Path,
    parsed: argparse.Namespace,
    label: str | None = None,
    events: dict[str, str] | None = None,
) -> tuple[Recording, DatasetOptions]:
    """`label` and `events` apply if the file has them, and the options name no others."""
    options = compose(given_keys(parsed)).dataset
    reading = replace(options, events=options.events or events or None)
    if label and not options.label:
        with suppress(InputError):
            return open_recording(path, replace(reading, label=label), parsed.cues), options
    return open_recording(path, reading, parsed.cues), options
