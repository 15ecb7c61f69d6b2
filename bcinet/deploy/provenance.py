"""How a stored decoder was trained, and on which trials, so that `init` can go on from it."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bcinet.caching import per_object
from bcinet.data.trials import Trials
from bcinet.storage import FORMAT
from bcinet.training.backprop import Backprop
from bcinet.training.decoders import Fitted

FILE = "training.json"
_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "batch_size", "scheduler")


def trial_digests(trials: Trials, metadata: Mapping[str, Any]) -> list[str]:
    """A short one-way digest of each trial's window. Its unit and its offset change nothing."""
    return _digests(trials, *map(trials.sample, metadata["window"]))


@per_object
def _digests(trials: Trials, start: int, stop: int) -> list[str]:
    rises = (np.diff(trial[:, start:stop]) > 0 for trial in trials.x)
    # Flat trials all look alike, and tell nothing apart.
    return [hashlib.sha256(np.packbits(r).data).hexdigest()[:16] for r in rises if r.any()]


def provenance(fitted: Fitted, trials: Trials, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The content of FILE, for a decoder that was fitted on `trials`."""
    pipeline, earlier = fitted.recipe.members[0], fitted.recipe.init
    training: dict[str, Any] = {}
    if earlier and fitted.recipe.updates:
        training = earlier.training
    elif pipeline.optimizer.factory is Backprop:
        options = {name: pipeline.optimizer.value(name) for name in _OPTIONS}
        plain = {k: value for k, value in options.items() if isinstance(value, str | int | float)}
        training = {"epochs": pipeline.epochs, "optimizer": plain}
    return {
        "format": FORMAT,
        "training": training,
        "n_train": fitted.n_train + (earlier.n_train if earlier else 0),
        "trials": sorted({*trial_digests(trials, metadata), *(earlier.seen if earlier else ())}),
        "lists_all_trials": earlier.lists_all_trials if earlier else True,
    }
