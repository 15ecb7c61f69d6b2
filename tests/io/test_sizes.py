"""A file past the limit is refused before it is read whole, and one within it is read."""

import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pytest
import scipy.io

from bcinet import InputError, storage
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.datasets.base import input_hashes
from bcinet.io import readers
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import cue_files
from tests.support import signals, writers

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def table(x, name, layout, delimiter=",", encoding="utf-8"):
    start = x[:, :1000].T
    lines = "".join(delimiter.join(layout % value for value in row) + "\r\n" for row in start)
    lines = lines.replace(".", ",") if delimiter == ";" else lines
    Path(name).write_text(lines * (x.shape[1] // 1000), encoding, newline="")


def eeglab_epochs(x, name):
    x.astype("<f4").T.tofile("samples.fdt")
    trials = x.shape[1] // 4000
    events = np.array(
        [("a", 4000.0 * i + 1, i + 1) for i in range(trials)],
        [("type", "O"), ("latency", "O"), ("epoch", "O")],
    )
    eeg = {"nbchan": len(x), "pnts": 4000, "trials": trials, "srate": 128.0, "data": "samples.fdt"}
    eeg |= {"xmin": 0.0, "xmax": 3999 / 128, "event": events, "chanlocs": np.zeros(0)}
    eeg["epoch"] = np.array([("a",)] * trials, [("eventtype", "O")])
    scipy.io.savemat(name, {"EEG": eeg}, appendmat=False)


def raw(x):
    return writers.raw(x, [200], ["a"])


def saved_epochs(x, name):
    mne.EpochsArray(1e-6 * x.reshape(-1, len(x), 1000), raw(x).info).save(name)


WRITERS = {
    "digits.csv": lambda x, name: table(x, name, "%d"),
    "long.txt": lambda x, name: table(x, name, "%.18e", " "),
    "commas.csv": lambda x, name: table(x, name, "%.1f", ";", "utf-16"),
    "rows.csv": lambda x, name: Path(name).write_text(("1,2," * (x.shape[1] // 2) + "\n") * 6),
    "a.npy": lambda x, name: np.save(name, x.astype("i1")),
    "a.npz": lambda x, name: np.savez_compressed(name, X=x),
    "bytes.mat": lambda x, name: scipy.io.savemat(name, {"x": x.astype("i1")}),
    "old.mat": lambda x, name: scipy.io.savemat(name, {"x": x.astype("i2")}, format="4"),
    "packed.mat": lambda x, name: scipy.io.savemat(name, {"s": {"x": x}}, do_compression=True),
    "new.mat": lambda x, name: writers.matlab_v73(Path(name), "s", {"x": x}),
    "epochs.set": eeglab_epochs,
    **dict.fromkeys(("a.edf", "a.set", "a.vhdr"), lambda x, name: raw(x).export(name)),
    **dict.fromkeys(("a_raw.fif", "a_raw.fif.gz"), lambda x, name: raw(x).save(name)),
    "a-epo.fif": saved_epochs,
    "a.gdf": lambda x, name: writers.gdf(Path(name), x, 128, signals.CHANNELS, [(9, 769)]),
    "a.xdf": lambda x, name: writers.xdf(Path(name), x, [200], ["a"]),
}


def samples(length):
    return np.tile(np.random.default_rng(0).integers(0, 9, (6, 1000)), length // 1000).astype(float)


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_counts_samples_whatever_room_they_take(name):
    x = samples(16_000)
    WRITERS[name](x, name)
    assert readers.read(Path(name), DatasetOptions(max_samples=100_000)).signal.size == x.size
    with pytest.raises(InputError, match=r"the limit is 9e\+04.*max_samples"):
        readers.read(Path(name), DatasetOptions(max_samples=90_000))
    # Before any reading, only a file that is long on disk is looked into.
    readers.check_limit(Path(name), DatasetOptions(max_samples=100_000))
    with pytest.raises(InputError, match="max_samples"):
        readers.check_limit(Path(name), DatasetOptions(max_samples=100))


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"a.xdf"}))
def test_a_file_past_the_limit_is_never_in_memory(name):
    x = samples(256_000)
    WRITERS[name](x, name)

    def refuse():
        with pytest.raises(InputError, match="max_samples"):
            readers.read(Path(name), DatasetOptions(max_samples=10_000))

    # The first time also imports the reader.
    refuse()
    tracemalloc.start()
    try:
        refuse()
        assert tracemalloc.get_traced_memory()[1] < x.size
    finally:
        tracemalloc.stop()


def test_it_is_not_digested_first_and_a_table_of_cues_has_the_limit_too(monkeypatch):
    table(samples(16_000), "a.csv", "%d")
    monkeypatch.setattr(storage, "_file_hash", None)
    data_set = open_data_set(compose({"dataset.train": "a.csv", "dataset.max_samples": 1000}))
    with pytest.raises(InputError, match="max_samples"):
        input_hashes(data_set, "1")
    with pytest.raises(InputError, match="max_samples"):
        cue_files.read(Path("a.csv"), data_set.options)
