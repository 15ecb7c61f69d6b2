"""What makes two fits the same fit, so that one may resume from the other's checkpoint.

Resuming any other fit could carry in what it learnt from this one's test trials.
"""

import hashlib
import inspect
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback
from lightning.pytorch import callbacks
from torch import Tensor

from bcinet.devices import seeded
from bcinet.parts import ORIGIN
from bcinet.sources import LIBRARIES, source_hashes
from bcinet.training.module import DecoderModule
from bcinet.training.trainer import max_epochs

if TYPE_CHECKING:
    from bcinet.training.backprop import Backprop

# Trainer arguments that only end a fit or show it, so that a checkpoint may resume under others.
_FREE_ARGUMENTS = (
    "max_epochs max_time logger log_every_n_steps enable_progress_bar enable_model_summary "
    "default_root_dir profiler"
)
# Callbacks that only watch a fit.
_WATCHERS = (
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
)


def _contents(value: Any, holders: tuple[int, ...] = ()) -> Any:
    """The plain values that an object holds, without the addresses that its repr would show."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, partial):
        inner = [value.func, value.args, value.keywords]
    elif inspect.isfunction(value):
        inner = [value.__code__.co_consts, inspect.getclosurevars(value).nonlocals]
    elif isinstance(value, dict):
        inner = list(value.items())
    elif isinstance(value, Callback):
        inner = [getattr(value, ORIGIN, None) or vars(value)]
    else:
        inner = list(value) if isinstance(value, list | tuple) else []
    holders += (id(value),)
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return name, [_contents(item, holders) for item in inner if id(item) not in holders]


def _source_hashes(parts: Iterable[Any]) -> list[str]:
    """Of the code of each user's class among the parts, and of its parents."""
    kinds = {kind for part in parts for kind in type(part).__mro__}
    # A new release of a library does not cost a fit its checkpoints.
    users = [kind for kind in kinds if kind.__module__.partition(".")[0] not in LIBRARIES]
    return sorted({digest for kind in users for digest in source_hashes(kind)})


@torch.no_grad()
def _first_logits(module: DecoderModule, x: Tensor) -> Tensor:
    """They show a change in code that has no file, as in a notebook."""
    like, modes = next(module.parameters(), x), [(m, m.training) for m in module.modules()]
    with seeded(0, like.device):
        logits = module.model.eval()(x[:2].to(like.device))
    for layer, training in modes:
        layer.training = training
    return logits


def fit_digest(options: "Backprop", module: DecoderModule, x: Tensor, y: Tensor) -> str:
    """Equal only for fits of the same code, starting weights, trials, labels and options."""
    steering = [c for c in options.callbacks if not isinstance(c, _WATCHERS)]
    described = [
        dict(module.hparams),
        [options.batch_size, options.seed, options.patience, options.validation],
        options.holds_back_trials(),
        {k: v for k, v in options.trainer.items() if k not in _FREE_ARGUMENTS.split()},
        str(module),
        [getattr(layer, ORIGIN, None) for layer in module.modules()],
        [_contents(part) for part in (options.scheduler, *steering)],
        _source_hashes([*module.modules(), *steering]),
    ]
    if options.scheduler or options.module or steering:
        # These may lay their work out over the whole fit, so it cannot be lengthened.
        described.append(max_epochs(options))
    digest = hashlib.sha256(str(described).encode())
    for tensor in (_first_logits(module, x), *module.parameters(), *module.buffers(), x, y):
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
