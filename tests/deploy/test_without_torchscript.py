"""On a torch without TorchScript, decoders are trained, stored and opened as plain data."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import bcinet
from bcinet import BCINetClassifier, InputError, StreamingDecoder
from bcinet.progress import collected
from tests.conftest import ROOT
from tests.support import live, plugins, signals

TRIALS = signals.trials(count=24)
SIGNAL = signals.continuous(seed=1)[0][:, :900]
# Torch's own modules still need it here, so it is gone only for everyone else.
WITHOUT = """
import sys, torch
jit = vars(torch).pop("jit")
def absent(name, others=torch.__getattr__):
    if name != "jit":
        return others(name)
    if sys._getframe(1).f_globals["__name__"].startswith(("bcinet", "__main__")):
        raise AttributeError(name)
    return jit
torch.__getattr__ = absent
assert not hasattr(torch, "jit")

import bcinet
from bcinet.cli import predict, train
files = "dataset.train=train.npz", "dataset.test=test.npz", "report=false", "download=false"
for keys in (["hydra.run.dir=first"], ["hydra.run.dir=second", "init=first"]):
    sys.argv = ["train", *files, "epochs=2", *keys]
    train.main()
sys.argv = ["predict", "second", "test.npz", "-o", "predicted.csv"]
predict.main()
"""


def remove_torchscript(monkeypatch):
    for name in ("script", "trace", "save", "load"):
        monkeypatch.delattr(torch.jit, name)


def fitted(**keys):
    model = BCINetClassifier(sfreq=128, tmin=-0.5, options={"epochs": 2} | keys)
    return model.fit(TRIALS.x, TRIALS.y)


def decoded(path):
    decoder = bcinet.load(path)
    start = TRIALS.sample(decoder.metadata["tmin"])
    return decoder(torch.from_numpy(TRIALS.x[..., start : start + decoder.n_times])).detach()


def test_one_module_names_it():
    pattern = re.compile(r"torch\.jit|from torch import .*\bjit\b")
    sources = (ROOT / "bcinet").rglob("*.py")
    naming = [path for path in sources if pattern.search(path.read_text("utf-8"))]
    assert naming == [ROOT / "bcinet/models/jit.py"]


@pytest.mark.slow
def test_a_process_imports_trains_goes_on_and_predicts(small):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "COLUMNS": "500"}
    words = [sys.executable, "-c", WITHOUT]
    ended = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert ended.returncode == 0, ended.stderr
    assert "stored as plain data alone" in ended.stdout
    tables = Path("predicted.csv"), Path("second/predictions.csv")
    np.testing.assert_allclose(*map(signals.stored_probabilities, tables), atol=1e-5)


@pytest.mark.parametrize(
    "keys",
    [{"adapt": True}, {"model._target_": "tests.support.plugins.OnlyTraceable"}],
    ids=str,
)
def test_files_pass_between_a_torch_that_has_it_and_one_that_has_not(keys, monkeypatch):
    (model := fitted(**keys)).save("both.pt")
    expected = [decision.probabilities for decision in StreamingDecoder("both.pt").push(SIGNAL)]

    def check(path):
        np.testing.assert_allclose(decoded(path), model.predict_proba(TRIALS.x), atol=1e-5)
        streamed = [decision.probabilities for decision in StreamingDecoder(path).push(SIGNAL)]
        np.testing.assert_allclose(streamed, expected, atol=1e-5)

    with monkeypatch.context() as patch, collected(notes := []):
        remove_torchscript(patch)
        check("both.pt")
        model.save("plain.pt")
    assert "torch.jit.load does not" in notes[-1]
    check("plain.pt")


def test_commands_are_the_same(self_paced, monkeypatch):
    volts = 1e-6 * live.cued(1)[0][:, :600]
    expected = bcinet.CommandDecoder(self_paced).push(volts)[-1].probabilities
    remove_torchscript(monkeypatch)
    last = bcinet.CommandDecoder(self_paced).push(volts)[-1]
    np.testing.assert_allclose(last.probabilities, expected, atol=1e-5)


@pytest.mark.parametrize(
    "folder", sorted(ROOT.glob("tests/stored/format_*")), ids=lambda path: path.name
)
def test_every_stored_decoder_opens(folder, monkeypatch):
    scripted = torch.jit.load(folder / "decoder.pt")
    x = 5 * torch.randn(8, scripted.n_channels, scripted.n_times)
    remove_torchscript(monkeypatch)
    torch.testing.assert_close(bcinet.load(folder)(x), scripted(x))


def test_the_plain_data_need_only_json_and_numpy_and_repeat_no_weights():
    (model := fitted(head="lda")).save("decoder.pt")
    with zipfile.ZipFile("decoder.pt") as archive:
        decoder = json.loads(archive.read("archive/extra/layers.json"))["decoder"]
        head = decoder["layers"]["members"]["layers"]["0"]["layers"]["head"]
        stored = head["state"]["weight"]
        weight = np.frombuffer(archive.read(f"archive/{stored['file']}"), stored["dtype"])
        assert not [name for name in archive.namelist() if name.startswith("archive/arrays/")]
    assert head["class"] == "LDA"
    expected = model.decoder_.members[0].head.weight.detach()
    np.testing.assert_array_equal(weight.reshape(stored["shape"]), expected)


def test_a_users_class_that_has_changed_or_gone_is_refused(monkeypatch):
    (model := fitted(**{"model._target_": "tests.support.plugins.PowerNet"})).save("decoder.pt")
    remove_torchscript(monkeypatch)
    np.testing.assert_allclose(decoded("."), model.predict_proba(TRIALS.x), atol=1e-5)
    forward = plugins.PowerNet.forward
    monkeypatch.setattr(plugins.PowerNet, "forward", lambda self, x: -forward(self, x))
    with pytest.raises(InputError, match=r"PowerNet in .* importable .*torch<2\.16"):
        bcinet.load(".")
    monkeypatch.setattr(plugins.PowerNet, "__init__", lambda self: None)
    with pytest.raises(InputError, match=r"PowerNet in .* cannot be built again"):
        StreamingDecoder(".")
