"""A genetic algorithm's first population, from class means and covariances. No gradient is used."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import eigh, widen
from bcinet.layers.networks import Dense
from bcinet.training.genome import Genome

# The share of the identity in a covariance.
SHRINKAGE = 0.5
# The spread of a hidden unit's input: small enough that an activation passes it nearly unbent.
HIDDEN_SPREAD = 0.5
# Logits that spread further only come from features that were fitted to the same trials.
WIDEST_LOGITS = 2.5
# Founders scale their logits by factors in this range, and selection finds the right one.
GAINS = (0.5, 1.5)


def _discriminants(x: Tensor, members: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Linear discriminants for each sample that holds each trial `counts` (samples, trials) times.

    x is (trials, features) and `members` (trials, classes) is one-hot. The class means are each
    sample's own, and the shrunk covariance is shared. Returns weights (samples, classes, features)
    and biases (samples, classes), whose scores sum to zero over the classes.
    """
    sizes = members.sum(0).clamp_min(1)
    centre = x.mean(0)
    x = x - centre
    residuals = x - members @ (members.T @ x / sizes[:, None])
    shares = members.T * counts[:, None]
    means = shares / shares.sum(-1, keepdim=True).clamp_min(1e-9) @ x
    # Where the classes are single points, the trials' whole spread sets the scale.
    ridge = SHRINKAGE * (residuals.square().mean() + 1e-3 * x.square().mean()) + 1e-30
    rows = residuals * ((1 - SHRINKAGE) / len(x)) ** 0.5
    wide = x.shape[1] > len(x)
    values, vectors = eigh(rows @ rows.T if wide else rows.T @ rows)
    inverse = vectors / (values.clamp_min(0) + ridge) @ vectors.T
    weights = (means - means @ rows.T @ inverse @ rows) / ridge if wide else means @ inverse
    biases = (sizes / len(x)).log() - (weights * (means / 2 + centre)).sum(-1)
    return weights - weights.mean(1, keepdim=True), biases - biases.mean(1, keepdim=True)


def _calibration(scores: Tensor, members: Tensor) -> Tensor:
    """The factor that makes centred scores (trials, classes) the log-odds of Gaussian classes."""
    means = members.T @ scores / members.sum(0).clamp_min(1)[:, None]
    return means.diagonal().mean() / (scores - members @ means).square().mean().clamp_min(1e-12)


class _Founding:
    """Sets each linear layer, just before it runs, from the class statistics of its input."""

    def __init__(self, genome: Genome, y: Tensor, size: int, rng: np.random.Generator) -> None:
        self.rng, self.y, self.n_classes = rng, y, int(y.max()) + 1
        self.population = genome.read().repeat(size, 1)
        views = genome.tensors(self.population).values()
        self.genes = {id(p.parameter): view for p, view in zip(genome.parts, views, strict=True)}
        # Rubin's Bayesian bootstrap, in which no class can go missing. Row 0 takes the trials as
        # they are.
        self.counts = rng.exponential(size=(size, len(y)))
        self.counts[0] = 1

    def set_layer(self, layer: Any, inputs: tuple[Tensor, ...], is_output: bool) -> None:
        if not inputs or inputs[0].shape != (len(self.y), layer.weight.shape[1]):
            return
        x = widen(inputs[0])

        def on_device(values: np.ndarray) -> Tensor:
            return torch.tensor(values, dtype=x.dtype).to(x.device)

        members = one_hot(self.y, self.n_classes, x.dtype)
        weights, biases = _discriminants(x, members, on_device(self.counts))
        if not is_output:
            # All founders give a unit the same mixture of the classes, so that they can mate.
            mixtures = self.rng.standard_normal((len(layer.weight), self.n_classes))
            left, _, right = np.linalg.svd(mixtures - mixtures.mean(1, keepdims=True), False)
            frame = on_device(left[:, : self.n_classes - 1] @ right[: self.n_classes - 1])
            weights, biases = frame @ weights, biases @ frame.T
        scores = (x - x.mean(0)) @ weights[0].T
        spread = scores.square().mean().sqrt().clamp_min(1e-6)
        factors = (HIDDEN_SPREAD / spread).view(1, 1)
        if is_output:
            gains = on_device(np.r_[1, self.rng.uniform(*GAINS, len(weights) - 1)])[:, None]
            factors = gains * torch.minimum(_calibration(scores, members), WIDEST_LOGITS / spread)
        found = (layer.weight, weights * factors[..., None]), (layer.bias, biases * factors)
        for parameter, values in found:
            self.genes[id(parameter)].copy_(values)
            parameter.copy_(values[0])


@torch.no_grad()
def founders_from_statistics(
    genome: Genome, x: Tensor, y: Tensor, size: int, rng: np.random.Generator
) -> Tensor | None:
    """Genomes whose linear layers hold the discriminants of bootstrap samples of the trials.

    A hidden layer spreads the classes' discriminants over its units, and the output layer takes
    them as they are. Every other gene keeps its value, and the model is left as it was.

    Parameters
    ----------
    genome
        The layout of the model's genes.
    x
        The model's input, (trials, ...).
    y
        Class numbers from 0, (trials,).
    size
        The number of genomes. The first is from all the trials, without resampling.
    rng
        Draws the samples.

    Returns
    -------
    The population (size, genes), or None if the model does not end in a trainable linear layer.
    """
    model, before = genome.model, genome.read()
    trained = {id(part.parameter) for part in genome.parts}
    linear = [
        layer
        for layer in model.modules()
        if isinstance(layer, nn.Linear | Dense) and {id(layer.weight), id(layer.bias)} <= trained
    ]
    if not linear or len(linear[-1].weight) != int(y.max()) + 1:
        return None
    founding = _Founding(genome, y, size, rng)
    if linear[-1] is model:
        founding.set_layer(model, (x,), is_output=True)
    else:
        hooks = [
            layer.register_forward_pre_hook(
                partial(founding.set_layer, is_output=layer is linear[-1])
            )
            for layer in linear
        ]
        try:
            model.forward(x)
        finally:
            for hook in hooks:
                hook.remove()
    genome.load(before)
    return None if founding.population[0].equal(before) else founding.population
