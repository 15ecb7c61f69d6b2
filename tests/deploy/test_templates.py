import io

import numpy as np
import pytest
import torch

from bcinet import InputError
from bcinet.deploy import export
from tests.support import signals

TRIALS = signals.trials()


def test_a_file_holds_nothing_of_the_decoder_that_was_scripted_before_it():
    def stored(fitted):
        return torch.jit.load(io.BytesIO(export.export(fitted, TRIALS, {}, [])["decoder.pt"]))

    stored(signals.fit(TRIALS, epochs=2, hidden=3))
    keys = {"band": "8-14", "window": "1-2", "hidden": 7, "head.activation": "relu", "epochs": 2}
    fitted = signals.fit(TRIALS, **keys)
    found, fresh = stored(fitted), torch.jit.script(fitted.decoder)
    torch.testing.assert_close(found.state_dict(), fresh.state_dict(), rtol=0, atol=0)
    layers = zip(fitted.decoder.modules(), found.modules(), strict=True)
    plain = [
        (value, getattr(copy, name))
        for layer, copy in layers
        for name, value in vars(layer).items()
        if isinstance(value, int | float | str | list) and hasattr(copy, name)
    ]
    assert ("relu", "relu") in plain and all(ours == theirs for ours, theirs in plain)


def test_an_attribute_of_another_type_gets_another_template():
    for n_stationary in ("auto", "paper", 4):
        keys = {"preprocess": "ssa", "preprocess.n_stationary": n_stationary, "head": "lda"}
        assert export.export(signals.fit(TRIALS, **keys), TRIALS, {}, [])


def test_an_export_must_give_the_probabilities_that_were_scored():
    fitted = signals.fit(TRIALS, head="lda")
    scored = fitted.probabilities(TRIALS)
    assert export.export(fitted, TRIALS, {}, [], scored=scored)
    with pytest.raises(InputError, match="probabilities differ"):
        export.export(fitted, TRIALS, {}, [], scored=scored + np.float32([0.01, -0.01]))
