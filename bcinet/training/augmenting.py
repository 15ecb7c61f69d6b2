"""Augmenting a fit's training trials, with no part of a validation trial among them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.functional import augment
from bcinet.functional.labels import group_means
from bcinet.optimizers.base import TrainingSet, Transform, hold_back, validation_mask
from bcinet.training.plan import Augmentation, Pipeline

# In the order in which they apply.
AUGMENTATIONS = {
    "segments": Augmentation(
        augment.mix_segments,
        f"replacing a trial, with probability {{:g}}, by {augment.SEGMENTS} segments from trials "
        "of its class",
    ),
    "shift": Augmentation(
        augment.shift, "shifting each trial in time by up to {:g} s", in_seconds=True
    ),
}


def transforms(pipeline: Pipeline, sfreq: float, n_times: int) -> list[Transform]:
    """The pipeline's augmentations, for signals of this rate and length."""
    bound: list[Transform] = []
    for function, _, strength, in_seconds in pipeline.augmentations:
        if in_seconds and (samples := max(1, round(strength * sfreq))) >= n_times:
            raise InputError(
                f"augment_strength.shift={strength:g} would move a trial out of its "
                f"{n_times / sfreq:.3g} s. Give fewer seconds."
            )
        bound.append(partial(function, strength=samples if in_seconds else strength))
    return bound


class Copies(NamedTuple):
    """Recombined trials. `held` marks the real ones that gave no segment, since they validate."""

    x: Tensor
    y: Tensor
    held: Tensor | None

    def split(self, training_set: TrainingSet) -> TrainingSet:
        """Take the validation trials out of a set in which these follow the real trials."""
        if (weights := training_set.sample_weight) is not None:
            # A copy weighs what the trials of its class do on average.
            y = training_set.y.to(weights.device)
            means = group_means(weights, y[: len(weights)], int(y.max()) + 1)
            weights = torch.cat([weights, means[y[len(weights) :]]])
            training_set = training_set._replace(sample_weight=weights)
        if self.held is None:
            return training_set
        return hold_back(training_set, torch.cat([self.held, self.held.new_zeros(len(self.y))]))


def recombined(pipeline: Pipeline, x: Tensor, y: Tensor, seed: int) -> Copies:
    """`pipeline.augment` copies of the signals x (trials, channels, times) on the host."""
    held = None
    if pipeline.optimizer.says("holds_back_trials"):
        with seeded(seed):
            optimizer = pipeline.optimizer.build(epochs=pipeline.epochs, seed=seed)
        if optimizer.holds_back_trials():
            held = validation_mask(y, optimizer.validation, seed)
            x, y = x[~held], y[~held]
    return Copies(*augment.recombine(x, y, pipeline.augment, seed), held)
