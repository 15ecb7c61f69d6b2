"""How a stored decoder was trained, and on which trials, so that `init` can go on from it."""

from typing import Any

from bcinet.deploy.saved import SavedDecoder
from bcinet.optimizers.backprop import Backprop
from bcinet.storage import FORMATS, DamagedFileError
from bcinet.training.fitted import Fitted
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

FILE = "training.json"
_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "batch_size", "scheduler")


def learnt_by(saved: SavedDecoder) -> Learnt:
    window, files = Interval(*saved.metadata["window"]), saved.metadata["trained_on"]
    try:
        return Learnt.from_stored(saved.record(FILE) or {}, window, files)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(saved.path, "its list of training trials is unreadable") from error


def inherited(fitted: Fitted) -> Learnt:
    """What a decoder knows without having been fitted on it: from `init`, or from other people."""
    learnt, earlier = Learnt(fitted.window), fitted.unfitted.init
    if earlier:
        learnt |= earlier.learnt
    return learnt | fitted.transferred.learnt if fitted.transferred else learnt


def provenance(fitted: Fitted, own: Learnt) -> dict[str, Any]:
    """The content of FILE, for a decoder that was fitted on its `own` trials."""
    pipeline, earlier = fitted.unfitted.members[0], fitted.unfitted.init
    training: dict[str, Any] = {}
    if earlier and fitted.unfitted.updates:
        training = earlier.training
    elif pipeline.optimizer.factory is Backprop:
        options = {name: pipeline.optimizer.value(name) for name in _OPTIONS}
        plain = {k: value for k, value in options.items() if isinstance(value, str | int | float)}
        training = {"epochs": pipeline.epochs, "optimizer": plain}
    return {
        "format": FORMATS[FILE],
        "training": training,
        "n_train": fitted.n_train + (earlier.n_train if earlier else 0),
        **(inherited(fitted) | own).stored(),
        "lists_all_trials": earlier.lists_all_trials if earlier else True,
    }
