"""Decoders of one structure share their compiled code, and each file is still checked."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch

from bcinet import InputError, storage
from bcinet.deploy import export, torchscript
from bcinet.models import jit
from tests.support import signals

TRIALS = signals.trials(count=24)


def test_a_file_holds_nothing_of_the_decoder_that_was_scripted_before_it():
    def stored(fitted):
        return torch.jit.load(io.BytesIO(export.export(fitted, TRIALS, {}, [])["decoder.pt"]))

    stored(signals.fit(TRIALS, epochs=2, hidden=3))
    keys = {"band": "8-14", "window": "1-2", "hidden": 7, "head.activation": "relu", "epochs": 2}
    fitted = signals.fit(TRIALS, **keys)
    loaded, fresh = stored(fitted), torch.jit.script(fitted.decoder)
    torch.testing.assert_close(loaded.state_dict(), fresh.state_dict(), rtol=0, atol=0)
    layers = zip(fitted.decoder.modules(), loaded.modules(), strict=True)
    plain = [
        (value, getattr(copy, name))
        for layer, copy in layers
        for name, value in vars(layer).items()
        if isinstance(value, int | float | str | list) and hasattr(copy, name)
    ]
    assert ("relu", "relu") in plain
    assert all(value == copied for value, copied in plain)


def test_an_attribute_of_another_type_gets_another_template():
    for n_stationary in ("auto", "paper", 4):
        keys = {"preprocess": "ssa", "preprocess.n_stationary": n_stationary, "head": "lda"}
        keys["preprocess.restarts"] = 1
        assert export.export(signals.fit(TRIALS, **keys), TRIALS, {}, [])


def test_an_export_must_give_the_probabilities_that_were_scored():
    fitted = signals.fit(TRIALS, head="lda")
    scored = fitted.probabilities(TRIALS)
    assert export.export(fitted, TRIALS, {}, [], scored=scored)
    with pytest.raises(InputError, match="probabilities differ"):
        export.export(fitted, TRIALS, {}, [], scored=scored + np.float32([0.01, -0.01]))


def test_an_archive_is_reloaded_unless_its_code_and_its_tensors_are_known(monkeypatch):
    loads, load, save = [], jit.load, jit.save
    monkeypatch.setattr(jit, "load", lambda content: loads.append(content) or load(content))
    torchscript._templates.clear()
    torchscript._archives.clear()
    first, second = (signals.fit(TRIALS, head="lda", band=band) for band in ("8-14", "8-30"))
    files = [export.export(fitted, TRIALS, {}, []) for fitted in (first, second, first)]
    assert len(loads) == 1
    assert files[0] == files[2] != files[1]

    def without_a_tensor(module):
        weight = second.decoder.members[0].head.weight.detach().numpy().tobytes()
        members = storage.unpack(save(module))
        return storage.pack({k: bytes(len(v)) if v == weight else v for k, v in members.items()})

    def with_other_code(module):
        members = storage.unpack(save(module))
        return storage.pack(
            {k: v.replace(b".softmax", b".log_softmax") for k, v in members.items()}
        )

    for faulty in (without_a_tensor, with_other_code):
        torchscript._archives.clear()
        monkeypatch.setattr(jit, "save", faulty)
        with pytest.raises(InputError, match="probabilities differ"):
            export.export(second, TRIALS, {}, [])


@pytest.mark.parametrize(
    "keys",
    [
        {"epochs": 2},
        {"epochs": 2, "head": "rbf", "adapt": True},
        {"head": "lda", "preprocess": "ssa", "preprocess.restarts": 1},
    ],
)
def test_an_archive_that_is_filled_in_equals_the_one_that_torch_saves(keys, monkeypatch):
    saves, save = [], jit.save
    monkeypatch.setattr(jit, "save", lambda module: saves.append(module) or save(module))
    torchscript._archives.clear()
    other = replace(TRIALS, x=3 * TRIALS.x[:, ::-1].copy())
    # Scaled features have a variance that may round to 1, and equal values change the layout.
    first, second = (signals.fit(trials, normalize="none", **keys) for trials in (TRIALS, other))
    earlier, filled = export.export(first, TRIALS, {}, []), export.export(second, other, {}, [])
    assert len(saves) == 1
    torchscript._archives.clear()
    assert earlier != filled == export.export(second, other, {}, [])
    assert len(saves) == 2
