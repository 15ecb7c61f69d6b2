import numpy as np
import pytest
import torch
from torch import nn

from bcinet import BCINetClassifier, InputError, layers, load
from bcinet.config import compose
from bcinet.optimizers import Backprop, Genetic
from tests.support import signals

Y = torch.arange(90) % 3
X = torch.randn(90, 5, generator=torch.Generator().manual_seed(0)) + 2.5 * torch.eye(3, 5)[Y]


@pytest.mark.parametrize("kind", [layers.MLP, layers.RBF])
@pytest.mark.parametrize("fitness", ["loss", "accuracy"])
def test_evolution_learns_and_leaves_the_model_at_its_best(kind, fitness):
    network = kind(5, 3, 6, seed=0)
    best = Genetic(epochs=60, fitness=fitness, weight_decay=0).fit(network, X, Y)["best fitness"]
    accuracy, loss = (
        (network(X).argmax(1) == Y).float().mean(),
        nn.functional.cross_entropy(network(X), Y),
    )
    assert len(best) == 60
    assert best == sorted(best)
    assert accuracy > 0.85
    assert best[-1] == pytest.approx(
        (-loss if fitness == "loss" else accuracy).item(), abs=0.5 / 90
    )


def test_the_fitness_holds_the_penalty_that_backprop_descends():
    network = layers.MLP(5, 3, 6, seed=0)
    best = Genetic(epochs=5, weight_decay=0.2).fit(network, X, Y)["best fitness"][-1]
    penalty = 0.1 * sum(matrix.square().sum() for matrix, _ in network.layers())
    loss = nn.functional.cross_entropy(network(X), Y) + penalty
    assert best == pytest.approx(-loss.item(), rel=1e-5)


def test_a_generation_is_one_forward_pass():
    network, calls = layers.MLP(5, 3), []
    network.register_forward_hook(lambda *_: calls.append(1))
    Genetic(epochs=7).fit(network, X, Y)
    assert len(calls) == 8


def test_the_seed_fixes_the_result_and_global_generators_are_untouched():
    def evolved(seed):
        network = layers.MLP(5, 3, seed=0)
        Genetic(epochs=5, seed=seed).fit(network, X, Y)
        return network(X)

    np.random.seed(1)
    assert evolved(0).equal(evolved(0))
    assert not evolved(0).equal(evolved(1))
    assert np.random.random() == np.random.RandomState(1).random_sample()


def test_starting_from_backprop_is_never_worse_than_it():
    ours, theirs = layers.MLP(5, 3, seed=0), layers.MLP(5, 3, seed=0)
    Genetic(epochs=2, start="backprop", weight_decay=0).fit(ours, X, Y)
    Backprop(weight_decay=0).fit(theirs, X, Y)
    assert (
        nn.functional.cross_entropy(ours(X), Y) <= nn.functional.cross_entropy(theirs(X), Y) + 1e-6
    )


def accuracy(network, x, y):
    return (network(x).argmax(1) == y).float().mean().item()


def noisy(seed, count):
    """Four classes in 120 features, all of which share one loud source of noise."""
    generator, y = torch.Generator().manual_seed(seed), torch.arange(count) % 4
    common = 3 * torch.randn(count, 1, generator=generator)
    x = torch.randn(count, 120, generator=generator) + common + 0.6 * torch.eye(4).repeat(1, 30)[y]
    return x / 3.2, y


@pytest.mark.parametrize(
    "build",
    [
        lambda: layers.MLP(120, 4, (16, 12, 8), seed=0),
        lambda: layers.MLP(120, 4, 4, "sigmoid", seed=0),
        lambda: nn.Sequential(nn.Linear(120, 16), nn.ReLU(), nn.Dropout(), nn.Linear(16, 4)),
        lambda: nn.Linear(120, 4),
    ],
)
def test_a_start_from_statistics_classifies_new_trials_and_a_random_one_does_not(build):
    accuracies = {}
    for start in ("statistics", "random"):
        torch.manual_seed(0)
        Genetic(epochs=0, start=start, weight_decay=0).fit(network := build(), *noisy(0, 100))
        accuracies[start] = accuracy(network, *noisy(1, 400))
    assert accuracies["statistics"] > 0.7
    assert accuracies["random"] < 0.45


def test_breeding_improves_on_the_founders_without_a_gradient():
    network, grad_modes = layers.MLP(120, 4, seed=0), []
    network.output.register_forward_hook(lambda *_: grad_modes.append(torch.is_grad_enabled()))
    best = Genetic(epochs=30).fit(network, *noisy(0, 100))["best fitness"]
    assert best[-1] > best[0] + 0.02
    assert grad_modes
    assert not any(grad_modes)


def test_a_model_that_ends_in_no_linear_layer_starts_at_random():
    def evolved(start):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Unflatten(1, (5, 1)), nn.Conv1d(5, 3, 1), nn.Flatten())
        Genetic(epochs=25, start=start).fit(network, X, Y)
        return network

    assert evolved("statistics")(X).equal(evolved("random")(X))
    assert accuracy(evolved("random"), X, Y) > 0.85


def test_frozen_layers_stay_and_a_fit_never_ends_below_the_given_model():
    network = layers.MLP(5, 3, seed=0)
    Backprop(weight_decay=0).fit(network, X, Y)
    network.hidden.requires_grad_(False)
    hidden, loss = network.hidden[0].weight.clone(), nn.functional.cross_entropy(network(X), Y)
    Genetic(epochs=1, weight_decay=0).fit(network, X, Y)
    assert network.hidden[0].weight.equal(hidden)
    assert nn.functional.cross_entropy(network(X), Y) <= loss + 1e-6


@pytest.mark.parametrize("keys", [{"elite": 0}, {"population": 2, "elite": 1}, {"mutation": 0}])
def test_the_model_ends_at_the_best_genome_ever_seen(keys):
    network = layers.MLP(5, 3, seed=0).double()
    best = Genetic(epochs=6, weight_decay=0, **keys).fit(network, X.double(), Y)["best fitness"]
    assert best[-1] == pytest.approx(-nn.functional.cross_entropy(network(X.double()), Y).item())


@pytest.mark.slow
def test_a_stored_decoder_evolves_from_its_own_weights(train, small):
    keys = {"optimizer": "ga", "init": str(train(*small, "epochs=2").folder)}
    for given, expected in (({}, "random"), ({"optimizer.start": "statistics"}, "statistics")):
        assert signals.unfitted(keys | given).members[0].optimizer.value("start") == expected


def test_the_preset_keeps_what_the_paper_fixes():
    (pipeline,) = signals.unfitted({"experiment": "ssa_ga"}).members
    options = [pipeline.optimizer.value(name) for name in ("population", "fitness")]
    assert (*options, pipeline.epochs, len(pipeline.hidden)) == (30, "accuracy", 25, 3)
    assert pipeline.preprocess.value("n_stationary") == "paper"
    assert compose({"experiment": "ssa_ga", "preprocess": "none"}).parts["preprocess"] is None


def test_finetuning_evolves_filters_but_not_buffers():
    keys = {"optimizer": "ga", "epochs": 5, "optimizer.population": 12, "filter": "learnable"}
    fixed, tuned = (
        signals.fit(signals.trials(), finetune=on, **keys).decoder.members[0].front.branches[0]
        for on in (False, True)
    )
    assert not tuned.filter.edges().equal(fixed.filter.edges())
    assert not tuned.feature.directions.equal(fixed.feature.directions)
    assert tuned.feature.whitener.equal(fixed.feature.whitener)


@pytest.fixture
def stored():
    trials = signals.trials(depth=0.1)
    BCINetClassifier(sfreq=128, head="lda").fit(trials.x, trials.y).save("decoder.pt")
    decoder = load("decoder.pt")
    return decoder, torch.from_numpy(trials.x[..., : decoder.n_times]), torch.from_numpy(trials.y)


@pytest.mark.parametrize("start", ["statistics", "random"])
def test_a_loaded_decoder_is_scored_on_its_logits(stored, start):
    decoder, x, y = stored
    curves = Genetic(epochs=2, population=6, weight_decay=0, start=start).fit(decoder, x, y)
    loss = torch.nn.functional.cross_entropy(decoder.logits(x), y).item()
    assert -curves["best fitness"][-1] == pytest.approx(loss, abs=1e-3)


@pytest.mark.parametrize("kind", [Genetic, Backprop])
def test_no_optimizer_takes_probabilities_for_logits(stored, kind):
    decoder, x, y = stored
    for model in (torch.nn.Sequential(decoder), torch.jit.script(decoder)):
        with pytest.raises(InputError, match="returns probabilities"):
            kind(epochs=1).fit(model, x, y)
