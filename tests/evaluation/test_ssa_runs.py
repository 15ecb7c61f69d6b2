"""SSA inside a whole run, on simulated trials."""

import json
from dataclasses import replace

import numpy as np
import pytest

import bcinet
from tests.support import signals

TRIALS = signals.trials(count=96, channels=12)
SSA = {"preprocess": "ssa", "preprocess.n_stationary": 2, "head": "lda"}


@pytest.mark.parametrize("keys", [{}, {"features": "hjorth"}, {"finetune": True, "epochs": 1}])
def test_the_region_applies_before_ssa(keys):
    motor = replace(TRIALS, x=TRIALS.x[:, :3], channels=TRIALS.channels[:3])
    picked, alone = (
        signals.fit(TRIALS, region="motor", **SSA | keys),
        signals.fit(motor, **SSA | keys),
    )
    np.testing.assert_allclose(picked.probabilities(TRIALS), alone.probabilities(motor), atol=0.02)
    assert picked.decoder.members[0].front.preprocess.projection.shape == (2, 3)


def test_a_stored_decoder_reads_the_region_alone(train):
    signals.save("trials.npz", TRIALS)
    run = train("dataset.train=trials.npz", "region=motor", *(f"{k}={v}" for k, v in SSA.items()))
    decoder = bcinet.load(run.folder)
    assert run.results["unused_keys"] == []
    assert run.results["ssa_removed"] == 1
    for rows in (decoder.filters_, decoder.patterns_):
        assert abs(rows).sum(0).nonzero()[0].tolist() == [0, 1, 2]


@pytest.mark.slow
def test_the_page_shows_a_planted_source_and_its_power_over_time(train):
    rng, pattern = np.random.default_rng(0), np.r_[np.zeros(9), 0.5, 1, 0.5]
    gains = np.geomspace(3, 100, len(TRIALS))[:, None, None]
    noise = pattern[:, None] * gains * rng.normal(size=(len(TRIALS), 1, TRIALS.x.shape[-1]))
    signals.save("trials.npz", replace(TRIALS, x=TRIALS.x + noise))
    run = train("dataset.train=trials.npz", "preprocess=ssa", "head=lda", "report=true")
    removed = json.loads((run.folder / "diagnostics.json").read_text())["removed"]
    np.testing.assert_allclose(removed["patterns"], [pattern], atol=0.1)
    assert np.corrcoef(removed["trials"], removed["decibels"][0])[0, 1] > 0.95
    assert "SSA removed 1 source" in run.out
    assert all(
        (run.folder / f"report_figures/ssa_{n}.svg").is_file() for n in ("patterns", "power")
    )
