"""The default decoder, whose filters train with its head. All trials here are simulated."""

import copy

import numpy as np
import pytest
import torch
from scipy import signal

from bcinet.config import compose
from bcinet.layers import MLP
from bcinet.optimizers import Backprop, Genetic
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders, fit_many
from bcinet.training.features import fit_front
from bcinet.training.fold_data import FoldData
from bcinet.training.learnt import learnt_filters
from bcinet.training.members import start_heads
from bcinet.training.network import NetworkData
from bcinet.training.plan import make_plan
from bcinet.trials import Trials
from bcinet.trials.folds import whole

EIGHT = ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]
CAP = [
    *(f"{row}{place}" for row in ("F", "FC", "C", "CP", "P") for place in "z123456"),
    *("Fp1", "Fp2", "T7", "T8", "O1", "O2"),
]


def planted(seed, hertz=10, effect=0.5, counts=(30, 30), names=EIGHT, at=("C3", "C4"), when=(0, 4)):
    """Each class damps a rhythm at one channel, between these seconds."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat([0, 1], counts))
    x = rng.standard_normal((len(y), len(names), 640))
    sections = signal.butter(2, [hertz - 1.5, hertz + 1.5], "band", fs=128, output="sos")
    rhythm = 4 * signal.sosfilt(sections, rng.standard_normal((len(y), 2, 640)))
    rhythm[np.arange(len(y)), y, 64 + 128 * when[0] : 64 + 128 * when[1]] *= 1 - effect
    x[:, [names.index(name) for name in at]] += rhythm
    return Trials.of(x.astype(np.float32), y, ["left", "right"], 128, -0.5, names)


def fit(trials, **keys):
    return fit_decoders(build_decoder(compose(keys)), trials, [whole(trials)])[0]


def accuracy(fitted, trials):
    return (fitted.probabilities(trials, adapt=False).argmax(1) == trials.y).mean()


def untrained(counts=(20, 20), **keys):
    trials, unfitted = planted(0, counts=counts), build_decoder(compose(keys))
    plan = make_plan(unfitted, trials)
    front = fit_front(plan.members[0], FoldData(unfitted, trials, whole(trials), plan.span))
    shared = NetworkData(unfitted.members[0], front, 0)
    (head,) = start_heads(unfitted.members[0], shared.features, 2, [5])
    return shared.network(head), *shared.training_set[:2]


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({}, "learnable_csp"),
        ({"head": "rbf", "optimizer": "ga", "preprocess": "ssa"}, "learnable_csp"),
        ({"band": ["8-12", "12-30"], "filter.margin": 0.3, "augment": 1}, "learnable_csp"),
        ({"head": "lda"}, "csp"),
        ({"head._target_": "torch.nn.LazyLinear"}, "csp"),
        ({"csp.pairs": 2}, "csp"),
        ({"select.keep": 2}, "csp"),
        ({"filter": "causal"}, "csp"),
        ({"finetune": True}, "csp"),
        ({"search": "paper"}, "csp"),
        ({"experiment": "gamma_bands"}, "csp"),
    ],
)
def test_what_auto_chooses(keys, name):
    assert [feature.name for feature in build_decoder(compose(keys)).members[0].features] == [name]


@pytest.mark.parametrize("hertz", [10, 20, 33])
def test_the_weightiest_band_holds_a_planted_rhythm(hertz):
    fitted = fit(trials := planted(0, hertz), band="4-40")
    learnt = learnt_filters(fitted, trials)
    low, high = learnt.edges[learnt.weights.argmax()]
    assert low < hertz < high < low + 12
    assert learnt.weights.sum() == pytest.approx(1)
    # The first class damps the rhythm at C3.
    assert learnt.channels[learnt.patterns[learnt.weights.argmax(), 0].argmin()] == "C3"
    assert accuracy(fitted, planted(1, hertz)) > 0.9


def test_training_moves_a_band_onto_the_rhythm():
    trials, keys = planted(0, 17), {"band": "14-30", "learnable_csp.bank": 1}
    centres = []
    for epochs in (1, 200):
        learnt = learnt_filters(fit(trials, **keys, epochs=epochs), trials)
        centres.append(learnt.frequencies[learnt.responses[0].argmax()])
    assert centres[0] == pytest.approx(22, abs=0.5)
    assert centres[1] < 20.5


@pytest.mark.parametrize("when", [(0, 1), (3, 4)])
def test_the_weightiest_window_holds_the_effect(when):
    trials = planted(0, effect=0.8, when=when)
    learnt = learnt_filters(fit(trials), trials)
    assert (
        when[0] - 0.2
        < learnt.times[learnt.windows[learnt.window_weights.argmax()].argmax()]
        < when[1]
    )


def read_by(fitted, names):
    sizes = np.abs(fitted.decoder.filters_).sum(0)
    return {name for name, size in zip(names, sizes, strict=True) if size}


@pytest.mark.parametrize("names", [CAP, [f"ch{number + 1}" for number in range(len(CAP))]])
def test_a_large_cap_is_reduced_to_the_channels_that_matter_wherever_they_lie(names):
    train, test = (planted(seed, names=names, at=names[-2:]) for seed in (0, 1))
    fitted = fit(train)
    assert set(names[-2:]) < read_by(fitted, names)
    assert len(read_by(fitted, names)) <= 24
    assert accuracy(fitted, test) > 0.9


@pytest.mark.parametrize(("count", "places"), [(15, "z34"), (40, "z123456")])
def test_without_evidence_more_trials_read_more_of_the_sensorimotor_cortex(count, places):
    fitted = fit(planted(0, effect=0, counts=(count, count), names=CAP), epochs=1)
    assert read_by(fitted, CAP) == {row + place for row in ("FC", "C", "CP") for place in places}


def test_drift_between_files_of_their_own_classes_is_no_evidence_for_a_channel():
    y, files = np.arange(60) % 2 + 2 * (np.arange(60) // 30), np.repeat(["a", "b"], 30)
    x = planted(0, effect=0, names=CAP).x
    x[30:, CAP.index("T7")] *= 2
    trials = Trials.of(x, y, list("lrhf"), 128, -0.5, CAP, file=files)
    assert "T7" not in read_by(fit(trials, epochs=1, adapt=False), CAP)


def test_nothing_before_the_cue_is_read():
    fitted = fit(trials := planted(0), epochs=1)
    assert fitted.span.start == trials.sample(0)


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 512},
        {"batch_size": 16, "balance": True},
        {"batch_size": 3, "method": "adamw", "loss": "squared", "epochs": 1},
        {"batch_size": 512, "method": "sgd", "lr": 0.1},
    ],
)
def test_its_own_loop_takes_lightnings_steps(options):
    (network, x, y), options = untrained(counts=(28, 12)), {"epochs": 11} | options
    start, twin = copy.deepcopy(network), copy.deepcopy(network)
    curves = Backprop(**options).fit(network, x, y)
    expected = Backprop(trainer={"min_epochs": 1}, **options).fit(twin, x, y)
    np.testing.assert_allclose(curves["training loss"], expected["training loss"], atol=1e-4)
    for ours, theirs, first in zip(*(m.parameters() for m in (network, twin, start)), strict=True):
        torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=0)
        assert not ours.equal(first)


def test_the_genetic_algorithm_evolves_bands_windows_and_head_on_the_same_network():
    network, x, y = untrained()
    start = copy.deepcopy(network)
    model, fixed = copy.deepcopy(network).for_evolution(x)
    torch.testing.assert_close(model(fixed), network(x), atol=1e-4, rtol=0)
    curves = Genetic(epochs=10, population=20).fit(network, x, y)
    assert curves["best fitness"][-1] > curves["best fitness"][0]
    moved = [
        not a.equal(b)
        for a, b in zip(network.layer.trainable(), start.layer.trainable(), strict=True)
    ]
    assert moved == [True, False, True]


@pytest.mark.parametrize("keys", [{}, {"head": "rbf", "augment": 1}])
def test_networks_that_train_together_equal_those_that_train_alone(keys):
    train, test = planted(0, effect=0.25, counts=(12, 12)), planted(1, effect=0.25)
    test.x[20:, 2] *= 3
    grid = [
        keys | {"hidden": hidden, "epochs": epochs, "seed": seed}
        for hidden in (3, 8)
        for epochs, seed in ((6, 0), (10, 0), (10, 1))
    ]
    attempts = fit_many([build_decoder(compose(job)) for job in grid], train, [whole(train)])
    for job, attempt in zip(grid, attempts, strict=True):
        together, alone = attempt.result()[0], fit(train, **job)
        assert together.shared
        for adapt in (False, True):
            given, expected = (each.probabilities(test, adapt=adapt) for each in (together, alone))
            np.testing.assert_allclose(given, expected, atol=2e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"head": "rbf"},
        {"optimizer": "ga", "epochs": 10},
        {"features": "learnable_csp", "head": "lda"},
        {"features": ["learnable_csp", "hjorth"], "epochs": 20},
        {"features": "learnable_csp", "select.keep": 20, "epochs": 20},
        {"features": "learnable_csp", "filter": "none"},
        {"preprocess": "ssa", "preprocess.n_stationary": 7, "preprocess.restarts": 1},
        {"band": ["8-12", "12-30"], "window": "1-1.7"},
    ],
    ids=str,
)
def test_it_learns_with_other_parts(keys):
    fitted = fit(trials := planted(0, effect=0.7), **keys)
    assert accuracy(fitted, planted(1, effect=0.7)) > 0.9
    learnt = learnt_filters(fitted, trials)
    low, high = learnt.edges[learnt.weights.argmax()]
    assert low < 10 < high


@pytest.mark.parametrize("effect", [0, 0.2, 0.5])
def test_its_confidence_is_near_its_accuracy(effect):
    gaps = []
    for seed in range(3):
        test = planted(10 + seed, effect=effect, counts=(100, 100))
        fitted = fit(planted(seed, effect=effect))
        gaps.append(fitted.probabilities(test, adapt=False).max(1).mean() - accuracy(fitted, test))
    assert abs(np.mean(gaps)) < 0.08


@pytest.mark.parametrize(("effect", "counts"), [(0.25, (80, 16)), (0.4, (50, 8))])
def test_a_rare_class_gets_its_share_of_the_answers(effect, counts):
    test = planted(9, effect=effect, counts=(100, 100))
    fits = [fit(planted(seed, effect=effect, counts=counts)) for seed in range(3)]
    shares = [fitted.probabilities(test, adapt=False).argmax(1).mean() for fitted in fits]
    assert np.mean(shares) == pytest.approx(0.5, abs=0.1)


def test_the_weight_decay_falls_with_many_trials():
    decays = []
    for count in (100, 400, 1600):
        (head := MLP(3, 2)).start_behind_filters(torch.zeros(count, 3), torch.zeros(count))
        decays.append(head.weight_decay)
    assert decays == pytest.approx([0.15, 0.15, 0.0375])
