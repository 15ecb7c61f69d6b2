"""Patterns and importance find a planted source under a loud distractor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from pyriemann.tangentspace import TangentSpace
from scipy import linalg, signal

import bcinet
from bcinet import BCINetClassifier, InputError
from bcinet.layers import Normalize
from bcinet.layers.input import Standardize
from tests.conftest import ROOT
from tests.support import planted
from tests.support.planted import CHANNELS, cosine, field

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRAIN, TEST, SOURCE = planted.trials(), planted.trials(1, count=24), field("C3")
SMALL = {"model.temporal_filters": 4, "optimizer.lr": 0.03, "epochs": 40}
KINDS = {
    "default": {},
    "csp": {"features": "csp", "head": "lda"},
    "fbcsp": {"features": "fbcsp", "head": "lda"},
    "tangent": {"features": "tangent"},
    "bands": {"features": "tangent", "head": "ridge", "band": ["8-14", "14-30"]},
    "svm": {"features": "tangent", "head": "svm", "tangent.delays": 1},
    "ssa": {"features": "tangent", "head": "ridge", "preprocess": "ssa"},
    "finetune": {"features": "csp", "finetune": True, "epochs": 10},
    "best": {"experiment": "best", "epochs": 30},
    "eegnet": {"model": "eegnet", **SMALL},
    "shallow": {"model": "shallow", "model.spatial_filters": 8, **SMALL},
    "user's": {
        "model._target_": "tests.support.plugins.PowerNet",
        "band": "6-20",
        "optimizer.lr": 0.05,
        "epochs": 40,
    },
}


def with_drift(trials):
    """A further source, which grows louder and is for SSA to remove."""
    noise = np.random.default_rng(0).normal(size=trials.x[:, :1].shape)
    gains = np.geomspace(3, 100, len(trials))[:, None, None]
    return replace(trials, x=trials.x + gains * field("CP4")[:, None] * noise)


def classifier(trials=TRAIN, **keys):
    return BCINetClassifier(**planted.LAYOUT, options=keys).fit(trials.x, trials.y)


@cache
def fitted(kind):
    return classifier(with_drift(TRAIN) if kind == "ssa" else TRAIN, **KINDS[kind])


def weightiest(decoder):
    return decoder.patterns_[decoder.pattern_weights_.argmax()]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "user's"])
def test_the_weightiest_pattern_is_the_planted_source_and_its_filter_is_not(kind):
    decoder = fitted(kind).decoder_
    patterns, filters, names = decoder.patterns_, decoder.filters_, decoder.pattern_names_
    weights = decoder.pattern_weights_
    assert patterns.shape == filters.shape == (len(set(names)), len(CHANNELS))
    assert weights.sum() == pytest.approx(1)
    best = weights.argmax()
    assert cosine(patterns[best], SOURCE) > 0.9
    assert cosine(filters[best], SOURCE) < cosine(patterns[best], SOURCE) - 0.1
    low, high = map(float, names[best].split()[-2].split("-"))
    assert low <= 12 <= high
    assert " 0 low" in names[best]


def test_tangent_patterns_are_those_of_pyriemanns_class_means():
    keys = {"features": "tangent", "tangent.delays": 1, "tangent.shrinkage": 0, "filter": "none"}
    decoder = classifier(**keys, head="ridge", window="0-2").decoder_
    x = (TRAIN.x - TRAIN.x[..., :1]).astype(float)
    covariances = x @ x.swapaxes(1, 2)
    space = TangentSpace().fit(covariances)
    vectors = space.transform(covariances)
    contrast = vectors[TRAIN.y == 0].mean(0) - vectors[TRAIN.y == 1].mean(0)
    filters = linalg.eigh(space.inverse_transform(contrast[None])[0], space.reference_)[1]
    row = decoder.pattern_names_.index("tangent 0 low 1")
    assert cosine(decoder.filters_[row], filters[:, 0]) > 0.9
    assert cosine(decoder.patterns_[row], space.reference_ @ filters[:, 0]) > 0.97


def test_each_class_gets_its_own_source():
    trials = planted.trials(count=90, under=("C3", "CP4"))
    decoder = classifier(trials, features="tangent", head="ridge").decoder_
    rows = dict(zip(decoder.pattern_names_, decoder.patterns_, strict=True))
    assert cosine(rows["tangent 0 low 1, 8-30 Hz"], SOURCE) > 0.9
    assert cosine(rows["tangent 1 low 1, 8-30 Hz"], field("CP4")) > 0.9


def test_a_networks_spectrum_is_scipys():
    x = torch.from_numpy(planted.trials(distractor=0).x)
    x = x / x.square().mean((1, 2), keepdim=True).sqrt()
    (layer := Standardize(len(CHANNELS))).fit(x)
    scaled = layer(x).numpy()
    cross = signal.csd(scaled[:, :1], scaled, nperseg=64, detrend=False)[1].real.mean(0).T / 2
    expected = cross * np.r_[1, np.full(len(CHANNELS) - 1, 2**0.5)]
    np.testing.assert_allclose(layer.spectrum[1:-1, : len(CHANNELS)], expected[1:-1], 0.03, 0.01)


def test_no_member_of_an_ensemble_is_left_out():
    decoder = fitted("best").decoder_
    members = {name.partition(":")[0] for name in decoder.pattern_names_}
    assert members == {f"member {number + 1}" for number in range(len(decoder.members))}
    # Tangent rows come after those that earlier releases gave.
    is_tangent = ["tangent" in name for name in decoder.pattern_names_]
    assert is_tangent == sorted(is_tangent)


@pytest.mark.parametrize("keys", [{"head": "lda"}, {"head": "knn"}, {"select.keep": 5}], ids=str)
def test_a_channels_features_fall_where_the_source_is(keys):
    trials = planted.trials(distractor=0.5, hertz=10)
    decoder = classifier(trials, features="band_power", **keys).decoder_
    assert decoder.pattern_names_[decoder.pattern_weights_.argmax()].endswith("in 0, 8-12 Hz")
    assert CHANNELS[weightiest(decoder).argmin()] == "C3"
    assert cosine(weightiest(decoder), SOURCE) > 0.85


@pytest.mark.parametrize("kind", ["tangent", "shallow"])
def test_a_saved_decoder_has_the_same_patterns(kind):
    fitted(kind).save("decoder.pt")
    loaded, decoder = bcinet.load("decoder.pt"), fitted(kind).decoder_
    np.testing.assert_allclose(loaded.patterns_, decoder.patterns_, atol=1e-5)
    np.testing.assert_allclose(loaded.pattern_weights_, decoder.pattern_weights_, atol=1e-5)
    assert loaded.pattern_names_ == decoder.pattern_names_


def test_the_pretrained_start_has_patterns():
    model = BCINetClassifier(**planted.LAYOUT, transfer="pretrained")
    trials = planted.trials(count=40)
    decoder = model.fit(trials.x, np.array(["right", "left"])[trials.y]).decoder_
    assert cosine(weightiest(decoder), SOURCE) > 0.9


def test_patterns_follow_partial_fit():
    model = classifier(planted.trials(count=30), features="tangent", head="ridge")
    assert cosine(weightiest(model.decoder_), SOURCE) > 0.9
    moved = planted.trials(2, under=("CP4",))
    assert cosine(weightiest(model.partial_fit(moved.x, moved.y).decoder_), field("CP4")) > 0.9


def test_a_networks_patterns_follow_init():
    fitted("eegnet").save("decoder.pt")
    moved = planted.trials(2, under=("CP4",))
    further = classifier(moved, init="decoder.pt", epochs=40, **{"optimizer.lr": 0.03})
    assert cosine(weightiest(further.decoder_), field("CP4")) > 0.9


def test_an_earlier_network_says_why_it_has_no_patterns():
    decoder = bcinet.load(ROOT / "tests/stored/decoders_format_1/eegnet.pt")
    assert decoder.filters_.shape[1] == decoder.n_channels
    with pytest.raises(AttributeError, match=r"EEGNet was stored before.*Train it again"):
        _ = decoder.patterns_


def test_an_earlier_state_dict_loads_and_leaves_the_patterns_to_the_weights():
    decoder = classifier(features="tangent", head="ridge").decoder_
    state = decoder.state_dict()
    for name in ("class_means", "variance"):
        del state[f"members.0.front.normalize.{name}"]
    decoder.load_state_dict(state)
    assert not decoder.members[0].front.normalize.class_means.numel()
    assert cosine(weightiest(decoder), SOURCE) > 0.9


def test_a_part_without_patterns_is_named():
    with pytest.raises(AttributeError, match=r"PowerNet has none\. importance"):
        _ = fitted("user's").decoder_.patterns_
    decoder = classifier(features=["csp", "average_power"], head="lda").decoder_
    with pytest.warns(UserWarning, match="leaves a part.*AveragePower has none"):
        assert len(decoder.patterns_) == 6


@pytest.mark.parametrize("kind", ["default", "csp", "eegnet", "user's"])
def test_importance_peaks_at_the_planted_channel_and_frequency(kind):
    channels, by_channel, hertz, by_band = fitted(kind).decoder_.importance(TEST.x)
    assert channels[by_channel.argmax()] == "C3"
    assert by_channel[channels.index("Fz")] < 0.25 * by_channel.max()
    assert hertz[by_band.argmax()] == 12
    assert by_band[abs(hertz - 12) > 2].max() < 0.3 * by_band.max()


def test_a_channel_that_only_cancels_noise_gets_no_credit_though_the_decoder_needs_it():
    decoder = classifier(features="csp", head="lda", region=["C3", "Fz"]).decoder_
    permuted = TEST.x.copy()
    permuted[:, -1] = np.roll(permuted[:, -1], 1, axis=0)
    assert decoder.score(permuted, TEST.y) < decoder.score(TEST.x, TEST.y) - 0.25
    importance = dict(zip(*decoder.importance(TEST.x)[:2], strict=True))
    assert importance.pop("Fz") < 0.2 * importance.pop("C3")
    assert not any(importance.values())


def test_a_dead_channel_is_replaced_before_anything_is_swapped():
    x = TEST.x.copy()
    x[::2, CHANNELS.index("CP4")] = 0
    damaged, whole = (fitted("csp").decoder_.importance(given)[1] for given in (x, TEST.x))
    np.testing.assert_allclose(damaged / damaged.max(), whole / whole.max(), atol=0.1)


def test_importance_reaches_a_high_band_only_if_the_decoder_reads_it():
    trials = planted.trials(hertz=44)
    high = classifier(trials, features="csp", head="lda", band="38-47").decoder_.importance(
        trials.x
    )
    assert high.frequencies[high.frequency_importance.argmax()] == 44
    assert fitted("csp").decoder_.importance(TEST.x).frequencies[-1] == 40


def test_explaining_leaves_a_decoder_in_training_as_it_is():
    fitted("eegnet").save("decoder.pt")
    decoder = bcinet.load("decoder.pt").train()
    before = {name: value.clone() for name, value in decoder.state_dict().items()}
    np.testing.assert_allclose(decoder.pattern_weights_, fitted("eegnet").decoder_.pattern_weights_)
    decoder.importance(TEST.x[:8])
    assert decoder.training
    torch.testing.assert_close(decoder.state_dict(), before, rtol=0, atol=0)


def test_importance_needs_trials_that_differ():
    decoder = fitted("csp").decoder_
    with pytest.raises(InputError, match=r"got 3 trials\. Give 8 or more"):
        decoder.importance(TEST.x[:3])
    with pytest.raises(InputError, match="answers all these trials alike"):
        decoder.importance(TEST.x[:1].repeat(8, 0))


def test_statistics_follow_the_trials_that_a_layer_observes():
    x, y = torch.randn(400, 3, generator=torch.Generator().manual_seed(0)), torch.arange(400) % 2
    (layer := Normalize(3, "none")).fit(x[:40] + y[:40, None] * torch.eye(3)[0], y[:40])
    torch.testing.assert_close(layer.class_means[0], x[:40:2].mean(0))
    layer.observe(2 * x + 4 * y[:, None] * torch.eye(3)[2], y)
    np.testing.assert_allclose(layer.class_means.diff(dim=0)[0], [0, 0, 4], atol=0.5)
    np.testing.assert_allclose(layer.variance, 4, rtol=0.25)
