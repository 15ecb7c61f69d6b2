"""Choosing and opening a run's data set."""

import os
from pathlib import Path

import platformdirs

from bcinet.config.spec import RunSpec
from bcinet.datasets.base import DataSet
from bcinet.parts import locate


def data_folder(spec: RunSpec) -> Path:
    if given := spec.data_dir or os.environ.get("BCINET_DATA"):
        return Path(given).expanduser()
    return platformdirs.user_cache_path("bcinet")


def choose_name(spec: RunSpec) -> str:
    """The data set to use. With none named: files if any are given, else 2a if it is on disk."""
    options = spec.dataset
    if options._target_:
        return options.name
    if options.train or options.moabb:
        return "files" if options.train else "moabb"
    files = (data_folder(spec) / "bci4_2a").glob("A0[1-9][TE].*")
    return "bci4_2a" if any(path.suffix in (".mat", ".gdf") for path in files) else "simulated"


def with_data_set(spec: RunSpec) -> RunSpec:
    """A spec that names its data set and holds it. One that was not named is never fetched."""
    if spec.data_set:
        return spec
    download = spec.download and bool(spec.dataset._target_)
    if not spec.dataset._target_:
        spec = spec.with_keys({"dataset.name": choose_name(spec)})
    options = spec.dataset
    kind = locate(str(options._target_))
    return spec.bound(
        data_set=kind(options.name, options, data_folder(spec) / options.name, download)
    )


def open_data_set(spec: RunSpec) -> DataSet:
    data_set = with_data_set(spec).data_set
    assert data_set
    return data_set
