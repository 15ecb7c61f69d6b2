"""Choosing and opening a run's data set."""

import os
from pathlib import Path

from bcinet import terminal
from bcinet.config.composition import replace
from bcinet.config.spec import RunSpec
from bcinet.datasets.base import DataSet
from bcinet.parts import locate


def data_folder(spec: RunSpec) -> Path:
    if given := spec.data_dir or os.environ.get("BCINET_DATA"):
        return Path(given).expanduser()
    import pooch

    return Path(pooch.os_cache("bcinet"))


def choose_name(spec: RunSpec) -> str:
    """The data set to use. With none named: files if any are given, else 2a if it is on disk."""
    options = spec.dataset
    if options._target_:
        return options.name
    if options.train or options.moabb:
        return "files" if options.train else "moabb"
    found = (data_folder(spec) / "bci4_2a").glob("A0[1-9][TE].*")
    return "bci4_2a" if any(path.suffix in (".mat", ".gdf") for path in found) else "simulated"


def with_data_set(spec: RunSpec) -> tuple[RunSpec, DataSet]:
    """The data set, and settings that name it. One that the user did not name is never fetched."""
    download = spec.download and bool(spec.dataset._target_)
    if not spec.dataset._target_:
        spec = replace(spec, {"dataset.name": choose_name(spec)})
    options = spec.dataset
    kind = locate(str(options._target_))
    return spec, kind(options.name, options, data_folder(spec) / options.name, download)


def open_data_set(spec: RunSpec) -> DataSet:
    return with_data_set(spec)[1]


def fallback_notice(spec: RunSpec) -> str | None:
    if spec.dataset.name != "auto" or choose_name(spec) != "simulated":
        return None
    words = ["dataset=bci4_2a"]
    words += [f"subject={spec.subject}"] * bool(spec.subject)
    words += [f"data_dir={spec.data_dir}"] * bool(spec.data_dir)
    return (
        f"SIMULATED data, since no dataset is named and {data_folder(spec)} has no bci4_2a. "
        f"To fetch the real set: {terminal.train_command(words)}"
    )
