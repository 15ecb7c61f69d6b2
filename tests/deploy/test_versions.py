"""A torch without TorchScript is named as the cause."""

import pytest
import torch

from bcinet import BCINetClassifier, InputError, StreamingDecoder, load
from bcinet.pipeline import engine
from tests.conftest import ROOT
from tests.support import signals


@pytest.mark.parametrize("name", ["script", "trace", "save", "load"])
def test_a_run_is_refused_before_it_trains(command, small, monkeypatch, name):
    monkeypatch.delattr(torch.jit, name)
    monkeypatch.setattr(engine, "fit_members", lambda *_: pytest.fail("it was trained"))
    command("train", *small, "head=lda", "export=pt2").refused(f"torch.jit.{name}", "torch<2.16")


@pytest.mark.parametrize("opener", [load, StreamingDecoder])
def test_a_sound_decoder_is_not_called_damaged(opener, monkeypatch):
    monkeypatch.delattr(torch.jit, "load")
    with pytest.raises(InputError, match=r"needs torch\.jit\.load, .*torch<2\.16"):
        opener(ROOT / "tests/stored/format_1")


def test_the_estimator_fits_and_says_why_it_cannot_save(monkeypatch):
    monkeypatch.delattr(torch.jit, "script")
    trials = signals.trials()
    model = BCINetClassifier(sfreq=128, head="lda").fit(trials.x, trials.y)
    with pytest.raises(InputError, match=r"needs torch\.jit\.script"):
        model.save("decoder.pt")
