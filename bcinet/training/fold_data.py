"""One fit's training trials, which are all that its layers are ever handed."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bcinet.caching import per_object
from bcinet.io import channels
from bcinet.layers.input import ChannelScaler
from bcinet.training.unfitted import Unfitted
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.folds import Fold, folds_between_runs, run_numbers

CALIBRATION_FOLDS = 3
# Trials pass through the filters in chunks of this many values, which stay in the CPU's cache.
_VALUES_AT_ONCE = 2**19
_TRIALS_AT_ONCE = 256
# Trials up to this size are copied to a GPU once, and larger ones a chunk at a time.
_RESIDENT_BYTES = 2**30


def fold_seed(seed: int, fold: int) -> int:
    return int(np.random.SeedSequence([seed, fold]).generate_state(1)[0])


def masked_labels(chosen: Iterable[tuple[np.ndarray, np.ndarray]], device: torch.device) -> Tensor:
    """(problems, trials) from each problem's labels and rows. All other rows get the label -1."""
    masked = []
    for y, rows in chosen:
        masked.append(np.full(len(y), UNLABELLED))
        masked[-1][rows] = y[rows]
    return torch.from_numpy(np.array(masked)).to(device)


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
        yield from (signals[part] for part in torch.as_tensor(rows, device=device).split(step))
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
    """A fold's training rows, in the `span` of samples that a decoder takes.

    `name` is what the fit's checkpoints and logs are called. A fit without one writes none.
    Unless a `scaler` is given, one is fitted when it is first needed.
    """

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
        self.reference, self.seed = unfitted.reference, fold_seed(unfitted.seed, fold.number)
        if scaler:
            self.scaler = scaler.to(self.device)

    @cached_property
    def y(self) -> Tensor:
        return torch.from_numpy(self.trials.y[self.fold.train]).to(self.device)

    @cached_property
    def scaler(self) -> ChannelScaler:
        return fit_scaler(self.reference, self.trials, self.fold.train, self.span).to(self.device)

    @property
    def channels(self) -> list[str]:
        """Those that the scaler keeps."""
        return [self.trials.channels[index] for index in self.scaler.kept]

    @cached_property
    def folds_between_runs(self) -> list[Fold]:
        """Folds of the training rows, where leaving one trial out would not hide its class."""
        training = self.trials.without_signals().take(self.fold.train)
        return folds_between_runs(training, CALIBRATION_FOLDS)

    def with_groups(self, fit: Callable[..., object]) -> Callable[..., object]:
        """A layer's `fit`, which is given each training trial's run if it takes `groups`."""
        if "groups" not in inspect.signature(fit).parameters:
            return fit
        runs = run_numbers(self.trials)[self.fold.train]
        return partial(fit, groups=torch.from_numpy(runs).to(self.device))

    def scaled(self, rows: np.ndarray) -> Iterator[Tensor]:
        return map(self.scaler, chunks(self.trials, rows, self.span, self.device))

    @torch.no_grad()
    def apply(self, function: Callable[[Tensor], Tensor], on_host: bool = False) -> Tensor:
        """`function` of the scaled training trials. It must treat each trial alone."""
        results = map(function, self.scaled(self.fold.train))
        return torch.cat([result.cpu() if on_host else result for result in results])
