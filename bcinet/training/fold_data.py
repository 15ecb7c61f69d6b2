"""One fit's training trials, which are all that its layers are ever handed."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.caching import per_object
from bcinet.functional.linalg import widen
from bcinet.io import channels
from bcinet.layers import Covariance
from bcinet.layers.input import ChannelScaler
from bcinet.training.plan import FilteredWindow
from bcinet.training.unfitted import Unfitted
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, folds_between_runs, run_numbers

CALIBRATION_FOLDS = 3
# Trials pass through the filters in chunks of this many values, which stay in the CPU's cache.
_VALUES_AT_ONCE = 2**19
_TRIALS_AT_ONCE = 256
_KEPT_BYTES = 2**26
# Trials up to this size are copied to a GPU once, and larger ones a chunk at a time.
_RESIDENT_BYTES = 2**30
_covariances: OrderedDict[Any, Tensor] = OrderedDict()


def fold_seed(seed: int, fold: int) -> int:
    return int(np.random.SeedSequence([seed, fold]).generate_state(1)[0])


@per_object
def _on_device(trials: Trials, device: torch.device) -> Tensor:
    return torch.from_numpy(trials.x).to(device)


def chunks(
    trials: Trials, rows: np.ndarray, span: range, device: torch.device, copies: int = 1
) -> Iterator[Tensor]:
    """The span of the given rows, a few trials at a time: fewer if each is to be copied."""
    step = _TRIALS_AT_ONCE
    if device.type == "cpu":
        step = max(1, _VALUES_AT_ONCE // (copies * trials.x.shape[1] * len(span)))
    elif trials.x.nbytes <= _RESIDENT_BYTES:
        signals = _on_device(trials, device)[..., span.start : span.stop]
        yield from (signals[some] for some in torch.as_tensor(rows, device=device).split(step))
        return
    for first in range(0, len(rows), step):
        chunk = trials.x[rows[first : first + step], :, span.start : span.stop]
        yield torch.from_numpy(chunk).to(device)


def fit_scaler(
    reference: tuple[str, ...], trials: Trials, rows: np.ndarray, span: range
) -> ChannelScaler:
    if reference == ("average",):
        indices = list(range(len(trials.channels)))
    else:
        remedy = "Give dataset.reference=average, or channels that dataset.channels keeps."
        indices = channels.find(reference, trials.channels, "The recording", remedy)
    scaler = ChannelScaler(len(trials.channels), indices)
    # Spread, flatness and duplicates show in a few dozen trials as well as in thousands.
    few = rows[:: max(1, len(rows) // 24)]
    scaler.fit(torch.from_numpy(trials.x[few, :, span.start : span.stop]))
    return scaler


class FoldData:
    """`name` is what the fit's checkpoints and logs are called. A fit without one writes none."""

    def __init__(
        self,
        unfitted: Unfitted,
        trials: Trials,
        fold: Fold,
        span: range,
        name: str | None = None,
        scaler: ChannelScaler | None = None,
    ) -> None:
        self.trials, self.fold, self.span, self.name = trials, fold, span, name
        self.device, self.folder = unfitted.device, unfitted.folder
        self.y = torch.from_numpy(trials.y[fold.train]).to(self.device)
        self.seed = fold_seed(unfitted.seed, fold.number)
        self.scaler = scaler or fit_scaler(unfitted.reference, trials, fold.train, span)
        self.scaler.to(self.device)
        self.channels = [trials.channels[index] for index in self.scaler.kept]

    @cached_property
    def folds_between_runs(self) -> list[Fold]:
        """Folds of the training rows, where leaving one trial out would not hide its class."""
        training = self.trials.without_signals().take(self.fold.train)
        return folds_between_runs(training, CALIBRATION_FOLDS)

    def fit_layer(self, layer: nn.Module, x: Tensor) -> None:
        """Call a layer's `fit` if it has one, with each trial's run if it takes `groups`."""
        if not callable(fit := getattr(layer, "fit", None)):
            return
        if "groups" in inspect.signature(fit).parameters:
            runs = run_numbers(self.trials)[self.fold.train]
            fit(x, self.y, groups=torch.from_numpy(runs).to(self.device))
        else:
            fit(x, self.y)

    def scaled(self, rows: np.ndarray) -> Iterator[Tensor]:
        return map(self.scaler, chunks(self.trials, rows, self.span, self.device))

    @torch.no_grad()
    def apply(self, function: Callable[[Tensor], Tensor], on_host: bool = False) -> Tensor:
        """`function` of the scaled training trials. It must treat each trial alone."""
        results = map(function, self.scaled(self.fold.train))
        return torch.cat([result.cpu() if on_host else result for result in results])

    @torch.no_grad()
    def covariances(self, window: FilteredWindow, summary: Covariance, mixing: Tensor) -> Tensor:
        """The training trials' covariances, after `mixing` (sources, scaled channels).

        Mixing commutes with a linear filter. So each trial's own covariance is computed once, and
        serves every fold and every later job on the same trials.
        """
        embedding = summary.delays, summary.lag, summary.segments
        key = (self.trials.fingerprint, self.span, window, embedding, self.device)
        if key not in _covariances:
            layers = nn.Sequential(window.crop(self.span), window.filter.build(), summary)
            layers.to(self.device)
            every = chunks(self.trials, np.arange(len(self.trials)), self.span, self.device)
            _covariances[key] = torch.cat([layers(chunk - chunk[..., :1]) for chunk in every])
        _covariances.move_to_end(key)
        while (
            len(_covariances) > 1
            and sum(kept.nbytes for kept in _covariances.values()) > _KEPT_BYTES
        ):
            _covariances.popitem(last=False)
        matrix = torch.block_diag(*[widen(mixing @ self.scaler.matrix)] * summary.delays)
        return (matrix @ widen(_covariances[key][self.fold.train]) @ matrix.T).float()
