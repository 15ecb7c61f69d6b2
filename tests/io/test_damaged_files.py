import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.support import signals, writers

X, ONSETS, Y = signals.continuous(count=8)
SUFFIXES = ["edf", "bdf", "gdf", "fif", "set", "vhdr", "xdf", "mat", "npz"]


def write(suffix):
    path, raw = Path(f"a_raw.{suffix}"), writers.raw(X, ONSETS, (Y + 769).astype(str))
    if suffix == "gdf":
        writers.gdf(path, X, 128, signals.CHANNELS, list(zip(ONSETS, Y + 769, strict=True)))
    elif suffix == "xdf":
        writers.xdf(path, X, ONSETS, (Y + 769).astype(str))
    elif suffix == "mat":
        scipy.io.savemat(path, {"x": signals.trials().x}, do_compression=True)
    elif suffix == "npz":
        signals.save(path, signals.trials())
    elif suffix == "csv":
        np.savetxt(path, X.T, delimiter=",")
    else:
        (raw.save if suffix == "fif" else raw.export)(path)
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("share", [0, 0.001, 0.6])
def test_an_empty_or_truncated_file_is_named(command, suffix, share):
    path = write(suffix)
    cut = path.with_suffix(".eeg") if suffix == "vhdr" else path
    cut.write_bytes(cut.read_bytes()[: int(share * cut.stat().st_size)])
    command("inspect", path).refused(path)


@pytest.mark.parametrize("suffix", [*SUFFIXES, "csv", "xlsx"])
@pytest.mark.parametrize(
    "content", [b"<!DOCTYPE html><html>", bytes(range(256)) * 20, b"MATLAB 5.0" + b"?" * 300]
)
def test_a_mislabelled_file_is_named(command, suffix, content):
    Path(f"a.{suffix}").write_bytes(content)
    command("inspect", f"a.{suffix}").refused(f"a.{suffix}")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(command):
    signals.save("a.npz", signals.trials(), y=np.array([Trap()] * 48))
    Path("b.npz").write_bytes(pickle.dumps(Trap()))
    command("inspect", "a.npz").refused("never unpickles")
    command("inspect", "b.npz").refused("a pickle")
    command("predict", "b.npz", "a.npz").refused("not a TorchScript decoder")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("suffix", [*SUFFIXES, "csv"])
def test_the_size_limit_holds_for_every_format(command, suffix):
    command("inspect", write(suffix), "--max-samples", 10000).refused("max-samples")


def test_a_header_that_claims_terabytes_takes_no_memory(command):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**3, 10**5)}
    )
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    command("inspect", "a.npz").refused("1e+13 samples")


def test_a_missing_reader_is_named(command, monkeypatch):
    path = write("xdf")
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    command("inspect", path).refused("pyxdf", ".[xdf]")
