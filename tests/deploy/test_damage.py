"""A damaged decoder or checkpoint is never used, wherever the damage falls."""

import io
import logging
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import bcinet
from bcinet import BCINetClassifier, InputError, StreamingDecoder, layers, storage
from bcinet.deploy.loading import SavedDecoder
from bcinet.optimizers import Backprop
from bcinet.storage import migrate
from tests.conftest import ROOT
from tests.support import signals

TRIALS = signals.trials()
ARRAYS = {"sfreq": 128, "tmin": -0.5, "ch_names": TRIALS.channels}
FORMAT_1 = (ROOT / "tests/stored/format_1/decoder.pt").read_bytes()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "decoder.pt"
    BCINetClassifier(**ARRAYS, head="lda").fit(TRIALS.x, TRIALS.y).save(path)
    return path.read_bytes()


def damaged(content, start, length=32):
    inverted = bytes(byte ^ 0xFF for byte in content[start : start + length])
    return content[:start] + inverted + content[start + length :]


def in_weights(content):
    members = storage.unpack(content)
    largest = max((member for name, member in members.items() if "/data/" in name), key=len)
    return damaged(content, content.index(largest) + 8)


@pytest.mark.parametrize("is_old", [False, True])
def test_32_damaged_bytes_are_refused_anywhere(whole, is_old):
    content = FORMAT_1 if is_old else whole
    for start in range(0, len(content) - 31, 31):
        Path("decoder.pt").write_bytes(damaged(content, start))
        with pytest.raises(InputError, match=r"decoder\.pt is damaged"):
            SavedDecoder(".")


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_a_decoder_that_is_cut_short_is_refused(whole, share):
    Path("decoder.pt").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match="is damaged"):
        SavedDecoder(".")


def test_one_bit_that_marks_a_tensor_as_a_folder_is_refused(whole):
    content = bytearray(whole)
    # In the directory, a member's attributes lie 8 bytes before its name.
    content[whole.rindex(b"archive/data/2") - 8] |= 0x10
    assert zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    Path("decoder.pt").write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        SavedDecoder(".")


@pytest.mark.parametrize("name", [migrate.METADATA, migrate.TRAINING, migrate.LAYERS])
@pytest.mark.parametrize("text", [None, b'{"format": 2, "dec', b"[]", b'{"format": 2}'])
def test_a_record_that_is_missing_or_incomplete_is_refused(whole, name, text):
    members = storage.unpack(whole) | {f"archive/extra/{name}": text}
    Path("decoder.pt").write_bytes(
        storage.pack({k: v for k, v in members.items() if v is not None})
    )
    with pytest.raises(InputError, match=r"decoder\.pt is damaged"):
        bcinet.load(".")


def test_every_way_in_refuses_damaged_weights(whole, command, evaluate, small):
    (path := Path("decoder.pt")).write_bytes(whole)
    further = BCINetClassifier(**ARRAYS, init=path, epochs=1).fit(TRIALS.x, TRIALS.y)
    # Decay on a disk changes neither a file's size nor its time.
    before = path.stat()
    path.write_bytes(in_weights(whole))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    for way_in in (bcinet.load, StreamingDecoder, lambda _: further.fit(TRIALS.x, TRIALS.y)):
        with pytest.raises(InputError, match="is damaged"):
            way_in(path)
    command("predict", path, "test.npz").refused("decoder.pt is damaged")
    assert "decoder.pt is damaged" in evaluate.refused(*small, "init=decoder.pt")


def test_damaged_checkpoints_are_not_resumed(caplog):
    caplog.set_level(logging.INFO, "bcinet")
    x, y = torch.from_numpy(TRIALS.x[:, 0, :20].copy()), torch.from_numpy(TRIALS.y)

    def fit(folder, epochs):
        network = layers.MLP(20, 2, seed=0)
        options = Backprop(epochs=epochs, callbacks=[ModelCheckpoint()], folder=folder, name="fit")
        options.fit(network, x, y)
        return network(x).detach()

    for epochs, before in ((2, 2), (3, 2)):
        fit(f"used{epochs}", before)
        for path in Path(f"used{epochs}/checkpoints/fit").iterdir():
            path.write_bytes(in_weights(path.read_bytes()))
        np.testing.assert_array_equal(fit(f"used{epochs}", epochs), fit(f"new{epochs}", epochs))
    assert "finished.pt is damaged" in caplog.text
    assert "Resuming" not in caplog.text
