"""bci2_iii from files and archives that were put in its folder by hand."""

import io
import tarfile
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.datasets import published
from bcinet.datasets.base import load_subject

SIGNALS, LABELS = "dataset_BCIcomp1.mat", "labels_data_set_iii.mat"
X = np.random.default_rng(0).normal(size=(2, 1152, 3, 4))
Y = np.array([1, 2, 2, 1])


def mat(**variables):
    buffer = io.BytesIO()
    savemat(buffer, variables)
    return buffer.getvalue()


FILES = {SIGNALS: mat(x_train=X[0], y_train=Y, x_test=X[1]), LABELS: mat(y_test=3 - Y)}


def packed(kind, members):
    buffer = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
    else:
        with tarfile.open(fileobj=buffer, mode=f"w:{kind}") as archive:
            for name, content in members.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def below(prefix):
    return {prefix + name: content for name, content in FILES.items()}


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


def load(tmp_path, files):
    for name, content in files.items():
        path = tmp_path / "bci2_iii" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    keys = {"dataset": "bci2_iii", "data_dir": str(tmp_path), "download": False}
    data_set, before = open_data_set(compose(keys)), set(tmp_path.rglob("*"))
    try:
        return load_subject(data_set, data_set.resolve(None), (0, 3))
    finally:
        assert set(tmp_path.rglob("*")) == before


ONLY_SIGNALS = {"dataset_BCIcomp1.zip": packed("zip", {SIGNALS: FILES[SIGNALS]})}
LAYOUTS = {
    "loose": FILES,
    "unpacked into a folder": below("dataset_BCIcomp1/"),
    "zip, with the labels beside it": ONLY_SIGNALS | {LABELS: FILES[LABELS]},
    "zip from macOS": {"a.ZIP": packed("zip", below("graz/") | {f"__MACOSX/._{SIGNALS}": b"x"})},
    "zip from Windows": {"a.zip": packed("zip", below("graz\\"))},
    "tar.gz": {"graz_data.tar.gz": packed("gz", FILES)},
    "tar.gz with a folder": {"a.tgz": packed("gz", below("./graz_data/"))},
    "tar.gz that a browser unzipped": {"a.tar.gz": packed("", FILES)},
    "names that lead outside": {"a.tar.gz": packed("gz", below("../"))},
    "beside a broken one": {"a.zip": b"PK", "b.zip": packed("zip", FILES)},
    "twice": {"a.zip": packed("zip", FILES), "a.tar.gz": packed("gz", FILES)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_trials(tmp_path, layout):
    for trials, x, y in zip(load(tmp_path, LAYOUTS[layout]), X, (Y, 3 - Y), strict=True):
        np.testing.assert_array_equal(trials.x, x.T.astype(np.float32))
        np.testing.assert_array_equal(trials.y, y - 1)


OTHER = {SIGNALS: mat(x_train=X[1])}
REFUSALS = {
    "nothing": ({}, f"{SIGNALS} is missing.*unconfirmed.*dataset_BCIcomp1.zip or a .tar.gz"),
    "no labels": (ONLY_SIGNALS, f"{LABELS} is missing"),
    "cut zip": ({"a.zip": packed("zip", FILES)[:9000]}, "a.zip .*cannot be unpacked"),
    "cut tar.gz": ({"a.tgz": packed("gz", FILES)[:9000]}, "a.tgz .*cannot be unpacked"),
    "changed zip": ({"a.zip": flipped(packed("zip", FILES))}, "cannot be unpacked"),
    "changed tar.gz": ({"a.tgz": flipped(packed("gz", FILES))}, "cannot be unpacked"),
    "login page": ({"a.zip": b"<html>Log in</html>"}, "a.zip .*web page"),
    "other content": ({"a.zip": packed("zip", FILES | OTHER)}, f"{SIGNALS} in .*a.zip .*y_train"),
    "two archives": ({"a.zip": packed("zip", FILES), "b.zip": packed("zip", OTHER)}, "different"),
    "two folders": (below("a/") | {f"b/{SIGNALS}": OTHER[SIGNALS]}, "different"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, case):
    files, cause = REFUSALS[case]
    with pytest.raises(InputError, match=cause):
        load(tmp_path, files)


def test_a_member_that_expands_hugely_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(published, "_MOST_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        load(tmp_path, {"a.zip": packed("zip", {SIGNALS: bytes(2**21)})})
