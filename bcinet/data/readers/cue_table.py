"""Cues kept beside a recording: a table of onsets and labels, or a list of labels alone."""

import re
from pathlib import Path

import numpy as np

from bcinet.data import cues
from bcinet.data.readers import matlab
from bcinet.data.readers.delimited import Table, is_number
from bcinet.data.recording import Recording
from bcinet.errors import InputError
from bcinet.settings.schema import DatasetSettings

_SECONDS = r"onset.*|time.*|sec.*|start.*"
_SAMPLES = r"sample.*|latency|pos.*|index"
_LABELS = (
    "trial_type",
    "label.*",
    "class.*",
    "event.*",
    "type",
    "description",
    "marker.*",
    "value",
    "code",
)


def _columns(path: Path, options: DatasetSettings) -> dict[str, list[str]]:
    if path.suffix.lower() == ".mat":
        arrays = dict(matlab.flatten(matlab.load(path, options)))
        return {
            name.lower(): [cues.code_text(v) for v in array.ravel()]
            for name, array in arrays.items()
        }
    table = Table.sniff(path)
    blocks = list(table.blocks(set(range(table.width))))
    columns = [
        [cues.code_text(cell) for block in blocks for cell in block[i]] for i in range(table.width)
    ]
    names = (table.headings() or [[]])[-1]
    if not names and re.fullmatch("|".join(_LABELS), columns[0][0].lower()):
        names, columns = [column[0] for column in columns], [column[1:] for column in columns]
    names = names if len(names) == len(columns) else [str(i) for i in range(len(columns))]
    return {
        name.lower(): column for name, column in zip(names, columns, strict=True) if any(column)
    }


def read_labels(path: Path, options: DatasetSettings) -> tuple[list[str], dict[str, list[str]]]:
    """The labels, and the table's other columns."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        columns = _columns(path, options)
        patterns = (re.escape(options.label.lower()), *_LABELS) if options.label else _LABELS
        named = [name for pattern in patterns for name in columns if re.fullmatch(pattern, name)]
        return columns.pop((named or list(columns)[-1:])[0]), columns
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} could not be read as a table of cues ({error}). Check the file."
        ) from error


def attach(recording: Recording, path: Path, options: DatasetSettings) -> None:
    """Make the table at `path` the recording's only source of cues."""
    labels, columns = read_labels(path, options)
    if recording.is_cut:
        if len(labels) != len(recording.signal):
            raise InputError(
                f"{path} holds {len(labels)} labels for the {len(recording.signal)} trials of "
                f"{recording.path}. Check that they belong together."
            )
        found = cues.Cues(labels)
    elif (samples := _samples(columns, recording, path)) is not None:
        found = cues.Cues(labels, samples)
    else:
        found = cues.reveal(recording.cues(), labels, str(path))
    recording.sources = {path.name: found}


def _samples(columns: dict[str, list[str]], recording: Recording, path: Path) -> np.ndarray | None:
    named = [
        name
        for pattern in (_SECONDS, _SAMPLES, "0")
        for name in columns
        if re.fullmatch(pattern, name)
    ]
    if not named:
        return None
    name = named[0]
    if wrong := [
        cell for cell in columns[name] if not (is_number(cell) and re.search(r"\d", cell))
    ]:
        raise InputError(
            f'In {path}, the onset "{wrong[0]}" is not a number. Give seconds or samples.'
        )
    values = np.array([cell.replace(",", ".") for cell in columns[name]], dtype=float)
    duration = recording.signal.shape[-1] / recording.rate
    if re.search(r"[(_\[ ]ms\b", name):
        return np.round(values / 1000 * recording.rate).astype(int)
    if (
        re.fullmatch(_SAMPLES, name)
        or "sample" in name
        or (name == "0" and np.median(values) > duration)
    ):
        return np.round(values).astype(int)
    if np.median(values) > duration:
        raise InputError(
            f"The onsets in {path} pass the recording's {duration:g} s. Give seconds from its "
            'start, or name the column "sample".'
        )
    return np.round(values * recording.rate).astype(int)
