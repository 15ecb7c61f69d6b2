"""One fit's training trials, which are all that its layers are ever handed."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.data import channels
from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.fitting.plan import View
from bcinet.functional.linalg import widen
from bcinet.layers import Covariance
from bcinet.layers.input import Montage
from bcinet.settings import Settings

# Trials pass through the filters in pieces of this many values, which stay in the CPU's cache.
_VALUES_AT_ONCE = 2**19
_KEPT_BYTES = 2**26
_covariances: OrderedDict[Any, Tensor] = OrderedDict()


def fold_seed(seed: int, fold: int) -> int:
    return int(np.random.SeedSequence([seed, fold]).generate_state(1)[0])


def pieces(
    trials: Trials, rows: np.ndarray, span: range, device: torch.device, copies: int = 1
) -> Iterator[Tensor]:
    """The span of the given rows, a few trials at a time: fewer if each is to be copied."""
    step = (
        max(1, _VALUES_AT_ONCE // (copies * trials.x.shape[1] * len(span)))
        if device.type == "cpu"
        else 256
    )
    for first in range(0, len(rows), step):
        yield torch.from_numpy(trials.x[rows[first : first + step], :, span.start : span.stop]).to(
            device
        )


def fit_montage(settings: Settings, trials: Trials, rows: np.ndarray, span: range) -> Montage:
    wanted = settings.dataset.reference or ()
    if wanted == ("average",):
        reference = list(range(len(trials.channels)))
    else:
        remedy = "Give dataset.reference=average, or channels that dataset.channels keeps."
        reference = channels.find(wanted, trials.channels, "The recording", remedy)
    montage = Montage(len(trials.channels), reference)
    # Spread, flatness and duplicates show in a few dozen trials as well as in thousands.
    montage.fit(
        torch.from_numpy(trials.x[rows[:: max(1, len(rows) // 24)], :, span.start : span.stop])
    )
    return montage


class Source:
    def __init__(
        self, settings: Settings, trials: Trials, fold: Fold, span: range, device: torch.device
    ) -> None:
        self.trials, self.fold, self.span, self.device = trials, fold, span, device
        self.y = torch.from_numpy(trials.y[fold.train]).to(device)
        self.seed = fold_seed(settings.seed, fold.number)
        self.montage = fit_montage(settings, trials, fold.train, span).to(device)
        self.channels = [trials.channels[index] for index in self.montage.kept]

    @torch.no_grad()
    def apply(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of the scaled training trials. It must treat each trial alone."""
        chunks = pieces(self.trials, self.fold.train, self.span, self.device)
        return torch.cat([function(self.montage(chunk)) for chunk in chunks])

    @torch.no_grad()
    def covariances(self, view: View, summary: Covariance, mixing: Tensor) -> Tensor:
        """The training trials' covariances, after `mixing` (sources, scaled channels).

        Mixing commutes with filtering. So each trial's own covariance is computed once, and
        serves every fold and every later job on the same trials.
        """
        key = (
            self.trials.fingerprint,
            self.span,
            view,
            summary.delays,
            summary.lag,
            summary.segments,
            self.device,
        )
        if key not in _covariances:
            layers = nn.Sequential(*view.build(self.span), summary).to(self.device)
            chunks = pieces(self.trials, np.arange(len(self.trials)), self.span, self.device)
            _covariances[key] = torch.cat([layers(chunk - chunk[..., :1]) for chunk in chunks])
        _covariances.move_to_end(key)
        while (
            len(_covariances) > 1
            and sum(kept.nbytes for kept in _covariances.values()) > _KEPT_BYTES
        ):
            _covariances.popitem(last=False)
        matrix = torch.block_diag(*[widen(mixing @ self.montage.matrix)] * summary.delays)
        return (matrix @ widen(_covariances[key][self.fold.train]) @ matrix.T).float()
