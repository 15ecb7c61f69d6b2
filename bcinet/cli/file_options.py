"""Options that say how to read a file, shared by bcinet-inspect and bcinet-predict."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bcinet.config import compose
from bcinet.datasets import paths
from bcinet.errors import InputError, counted, listing
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import READERS, main_file

_OPTIONS = {
    "events": (str, "the cues' codes and their classes: T1:left,T2:right"),
    "sfreq": (float, "samples a second, if the file does not say"),
    "tmin": (float, "a cut trial's first sample, in seconds from the cue"),
    "step": (float, "seconds between the windows cut from a long block"),
    "unit": (str, "V, mV or uV, if the file does not say"),
    "channels": (str, "names for unnamed channels, or the ones to use: C3,Cz,C4"),
    "bads": (str, "channels to treat as bad, besides the file's own: Cz,FC2"),
    "signal": (str, "the variable or stream that holds the EEG"),
    "label": (str, "the variable, column, channel or stream that holds the cues"),
    "axes": (str, "the signal's axes: time,channel,trial"),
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
    listed = given.keys() & {"channels", "bads", "axes"}
    lists = {name: given[name].strip("[]").split(",") for name in listed}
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


def files_in(path: Path, subject: str = "") -> list[Path]:
    """The file itself, or the recordings in a folder. `subject` is for a BIDS folder."""
    if not path.is_dir():
        return [path]
    if not (files := paths.inside(path, subject)):
        raise InputError(
            f"{path} holds no recording. Its files must end in: {listing(READERS, 20)}."
        )
    return list(dict.fromkeys(map(main_file, files)))


def cue_files(parsed: argparse.Namespace, count: int) -> list[Path]:
    tables = files_in(parsed.cues) if parsed.cues else []
    if tables and len(tables) != count:
        raise InputError(
            f"--cues names {counted(len(tables), 'file')} for {counted(count, 'recording')}. "
            "Give a folder with one for each, in the same order."
        )
    return tables


def options_of(parsed: argparse.Namespace) -> DatasetOptions:
    return compose(given_keys(parsed)).dataset
