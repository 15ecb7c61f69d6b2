"""What the data sets from Graz share: event codes, known hashes and MATLAB files."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from bcinet.data import cues, readers
from bcinet.data.fetch import Remote
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import matlab
from bcinet.data.readers.limits import too_large
from bcinet.data.recording import Recording
from bcinet.data.rules.samples import mark_saturation
from bcinet.data.sets.base import damaged
from bcinet.data.units import VOLTS
from bcinet.errors import InputError

TWO_HANDS = dict(list(cues.GRAZ_CLASSES.items())[:2])


@cache
def _hashes() -> dict[str, str]:
    return yaml.safe_load(Path(__file__).with_name("hashes.yaml").read_text(encoding="utf-8"))


def remote(folder: Path, url: str) -> Remote:
    name = url.rpartition("/")[2]
    return Remote(folder / name, url, _hashes().get(name))


def load_variables(path: Path, options: DatasetOptions, *names: str) -> list[Any]:
    try:
        content = matlab.load(path, options)
    except InputError:
        raise
    except MemoryError as error:
        raise too_large(path) from error
    except Exception as error:
        raise damaged(path, "MATLAB's format was expected") from error
    if missing := [name for name in names if name not in content]:
        raise damaged(path, f"it has no variable {missing[0]}")
    return [content[name] for name in names]


def read_gdf(path: Path, options: DatasetOptions, names: tuple[str, ...]) -> Recording:
    """The first channels in µV, named by position: the files' own names say little."""
    recording = readers.read(path, options)
    if len(recording.names) < len(names):
        raise damaged(path, f"it has {len(recording.names)} channels, not {len(names)}")
    recording.keep_channels(range(len(names)))
    recording.signal *= VOLTS.get(recording.unit, 1e-6) / 1e-6
    recording.channels, recording.unit = list(names), "uV"
    mark_saturation(recording.signal, recording.rate)
    return recording
