"""The data sets, and the choice among them."""

import os
from pathlib import Path

from bcinet.data.sets.base import DataSet
from bcinet.data.sets.files import Files
from bcinet.data.sets.graz_early import CompetitionII, CompetitionIIIb
from bcinet.data.sets.graz_iv import Competition2a, Competition2b
from bcinet.data.sets.moabb import Moabb
from bcinet.data.sets.physionet import PhysioNet
from bcinet.data.sets.simulated import Simulated
from bcinet.settings import Settings
from bcinet.settings.values import one_of

DATA_SETS: dict[str, type[DataSet]] = {
    "bci4_2a": Competition2a,
    "bci4_2b": Competition2b,
    "bci2_iii": CompetitionII,
    "bci3_iiib": CompetitionIIIb,
    "physionet": PhysioNet,
    "files": Files,
    "moabb": Moabb,
    "simulated": Simulated,
}


def data_folder(settings: Settings) -> Path:
    if given := settings.data_dir or os.environ.get("BCINET_DATA"):
        return Path(given).expanduser()
    import pooch

    return Path(pooch.os_cache("bcinet"))


def choose_name(settings: Settings) -> str:
    """The data set to use. With none named: files if any are given, else 2a if it is on disk."""
    options = settings.dataset
    if options.name != "auto":
        return one_of(*DATA_SETS)("dataset", options.name)
    if options.train or options.moabb:
        return "files" if options.train else "moabb"
    found = (data_folder(settings) / "bci4_2a").glob("A0[1-9][TE].*")
    return "bci4_2a" if any(path.suffix in (".mat", ".gdf") for path in found) else "simulated"


def open_data_set(settings: Settings) -> DataSet:
    name = choose_name(settings)
    download = settings.download and settings.dataset.name != "auto"
    return DATA_SETS[name](name, settings.dataset, data_folder(settings) / name, download)
