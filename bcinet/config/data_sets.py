"""Choosing and opening a run's data set."""

import os
from pathlib import Path

from bcinet.config.composition import replace
from bcinet.config.schema import Settings
from bcinet.data.sets.base import DataSet
from bcinet.parts import locate


def data_folder(settings: Settings) -> Path:
    if given := settings.data_dir or os.environ.get("BCINET_DATA"):
        return Path(given).expanduser()
    import pooch

    return Path(pooch.os_cache("bcinet"))


def choose_name(settings: Settings) -> str:
    """The data set to use. With none named: files if any are given, else 2a if it is on disk."""
    options = settings.dataset
    if options._target_:
        return options.name
    if options.train or options.moabb:
        return "files" if options.train else "moabb"
    found = (data_folder(settings) / "bci4_2a").glob("A0[1-9][TE].*")
    return "bci4_2a" if any(path.suffix in (".mat", ".gdf") for path in found) else "simulated"


def with_data_set(settings: Settings) -> tuple[Settings, DataSet]:
    """The data set, and settings that name it. One that the user did not name is never fetched."""
    download = settings.download and bool(settings.dataset._target_)
    if not settings.dataset._target_:
        settings = replace(settings, {"dataset.name": choose_name(settings)})
    options = settings.dataset
    kind = locate(str(options._target_))
    return settings, kind(options.name, options, data_folder(settings) / options.name, download)


def open_data_set(settings: Settings) -> DataSet:
    return with_data_set(settings)[1]
