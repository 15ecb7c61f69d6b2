"""A default window stops short of the next cue."""

import numpy as np
import pytest

import bcinet
from bcinet.training.plan import make_plan
from tests.support import signals, writers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def jittered(shortest, longest, seed=0):
    rng = np.random.default_rng(seed)
    onsets = np.round(
        128 * (2 + np.r_[0, rng.permutation(np.linspace(shortest, longest, 21))].cumsum())
    )
    x = rng.normal(0, 10, (6, int(onsets[-1]) + 768))
    return writers.raw(x, onsets, rng.permutation(["left", "right"] * 11))


@pytest.mark.parametrize("keys", [{}, {"experiment": "best"}], ids=["default", "best"])
@pytest.mark.parametrize(("gaps", "end"), [((3, 5), 3.2), ((2, 5), 3), ((4, 4), 4), ((4, 6), 4)])
def test_it_ends_at_a_low_quantile_of_the_gaps(keys, gaps, end):
    jittered(*gaps).save("a_raw.fif")
    trials = bcinet.read_trials("a_raw.fif")
    for part in (trials, trials.take(np.arange(0, 22, 3))):
        assert make_plan(signals.unfitted(keys), part).window.high == end
    assert make_plan(signals.unfitted(keys | {"window": "0-3.4"}), trials).window.high == 3.4


def test_only_the_training_cues_count_and_a_note_says_so():
    cut = bcinet.evaluate(jittered(3, 5), jittered(5, 6, 1), epochs=2)
    assert cut.decoder.metadata["window"] == [0, 3.2]
    assert any("cut to 0-3.2 s, since the next cue" in note for note in cut.notes)
    whole = bcinet.evaluate(jittered(5, 6), jittered(3, 5, 1), epochs=2)
    assert whole.decoder.metadata["window"] == [0, 4]
