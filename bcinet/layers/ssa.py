"""Stationary subspace analysis as a spatial projection."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from bcinet import values
from bcinet.errors import InputError
from bcinet.functional import ssa
from bcinet.functional.covariance import covariance
from bcinet.functional.linalg import widen
from bcinet.layers.state import Resizable, Shape, any_seed, as_array, parse
from bcinet.progress import note

# The paper of 2016 kept 16 sources of 22, with 24 epochs of 12 trials in 4 classes.
_SHARE_KEPT = 16 / 22
_EPOCHS = 24
_SHORTEST_EPOCH = 2
# The buffers that earlier releases did not store.
_DESCRIPTIONS = ("patterns", "removed_filters", "removed_patterns")


# The mean covariance, the projection, its patterns, and the filters of what it removes.
_Solution = tuple[Tensor, Tensor, Tensor, Tensor]


def _if_fitted(buffer: Tensor, attribute: str) -> np.ndarray:
    if not buffer.shape[1]:
        raise AttributeError(attribute)
    return as_array(buffer)


def _is_auto(value: object) -> bool:
    return str(value).lower() == "auto" or value == 0 or not values.is_given(value)


def _count_or_auto(key: str, value: object) -> int | None:
    return None if _is_auto(value) else values.whole(1, 10**6)(key, value)


def _count_or_rule(key: str, value: object) -> int | str | None:
    if str(value).lower() == "paper":
        return "paper"
    try:
        return None if _is_auto(value) else values.whole()(key, value)
    except InputError:
        raise InputError(
            f"{key}={value} is not allowed. Give auto, paper, or a whole number from 1 up."
        ) from None


class SSA(Resizable):
    """Remove the sources whose power drifts over a recording.

    Stationary subspace analysis maps (..., channels, times) to (..., kept, times). `fit` groups
    consecutive trials into epochs, and compares the epochs' covariances. A difference between
    classes is not mistaken for drift. Each output is the stationary part of one channel, which
    keeps a local rhythm in few outputs.

    Parameters
    ----------
    n_stationary : int or str or None, default="auto"
        "auto" (the default), None and 0 remove only sources that drift clearly, and by more than
        in shuffled trials. That may be none, and then the signals pass unchanged. A number keeps
        that many sources, below the rank of the signals: those in which the epochs' KL divergence
        from their mean is least. "paper" keeps 16 in every 22 in that way, or more if the epochs
        are too few to identify that many to remove.
    trials_per_epoch : int, optional
        The number of consecutive trials in an epoch. None (the default), "auto" and 0 aim at 24
        epochs. For a number or "paper", an epoch grows until it holds every class.
    restarts : int, default=5
        The number of starting points for minimising the KL divergence, which "auto" does not do.
        The first is a closed-form approximation, and the others are random.
    seed : int, default=0
        Seeds the shuffles and the random starting points.

    Attributes
    ----------
    projection
        The matrix that `forward` applies, (kept, channels). It is empty before `fit`.

    References
    ----------
    - P. von Bünau, F. C. Meinecke, F. C. Király and K.-R. Müller (2009). Finding stationary
      subspaces in multivariate time series. Physical Review Letters 103(21).
    - S. Haufe, F. Meinecke, K. Görgen, S. Dähne, J.-D. Haynes, B. Blankertz and F. Bießmann
      (2014). On the interpretation of weight vectors of linear models in multivariate
      neuroimaging. NeuroImage 87.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> _ = torch.manual_seed(0)
    >>> x, y = torch.randn(96, 8, 500), torch.arange(96) % 2
    >>> x[:, 2] *= torch.linspace(1, 5, 96).unsqueeze(1)  # Channel 2 drifts.
    >>> ssa = layers.SSA()
    >>> ssa.fit(x, y)
    >>> ssa(x).shape
    torch.Size([96, 7, 500])
    >>> abs(ssa.removed_patterns_).argmax(1).tolist()
    [2]
    """

    linear = True
    # Labels only keep it from removing a difference between classes.
    supervised = False
    mixes_channels = True
    # The first keeps TorchScript from compiling the properties, the second from evaluating them.
    __jit_unused_properties__: ClassVar = ["filters_", *(f"{name}_" for name in _DESCRIPTIONS)]
    __jit_ignored_attributes__: ClassVar = __jit_unused_properties__
    projection: Tensor
    patterns: Tensor
    removed_filters: Tensor
    removed_patterns: Tensor

    def __init__(
        self,
        n_stationary: int | str | None = "auto",
        trials_per_epoch: int | None = None,
        restarts: int = 5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        count_or_rule = values.limited(_count_or_rule, 10_000)
        self.n_stationary = parse("n_stationary", n_stationary, count_or_rule)
        self.trials_per_epoch = parse("trials_per_epoch", trials_per_epoch, _count_or_auto)
        self.restarts = parse("restarts", restarts, values.whole(1, 1000))
        self.seed = parse("seed", seed, any_seed)
        for name in ("projection", *_DESCRIPTIONS):
            self.register_buffer(name, torch.empty(0, 0))

    @property
    def filters_(self) -> np.ndarray:
        """The spatial filters as an array (kept, channels). It exists after `fit`."""
        return _if_fitted(self.projection, "filters_")

    @property
    def patterns_(self) -> np.ndarray:
        """How each stationary source shows on the channels: (kept, channels).

        These are the activation patterns of Haufe et al. 2014. They exist after `fit`, or after
        loading a state dict that holds them.
        """
        return _if_fitted(self.patterns, "patterns_")

    @property
    def removed_filters_(self) -> np.ndarray:
        """The filters of the removed sources: (removed, channels), strongest drift first.

        Each source has unit variance in the training trials. There are no rows if nothing was
        removed. They exist after `fit`, or after loading a state dict that holds them.
        """
        return _if_fitted(self.removed_filters, "removed_filters_")

    @property
    def removed_patterns_(self) -> np.ndarray:
        """How each removed source shows on the channels, in the rows of `removed_filters_`."""
        return _if_fitted(self.removed_patterns, "removed_patterns_")

    def unused_options(self) -> set[str]:
        """Return the names of the arguments that this `n_stationary` does not read."""
        return set() if self.n_stationary else {"restarts"}

    def _state_shapes(self) -> dict[str, Shape]:
        kept = self.n_stationary if isinstance(self.n_stationary, int) else None
        return {"projection": (kept, None), **dict.fromkeys(_DESCRIPTIONS, (None, None))}

    # State dicts from before a buffer existed load with it empty.
    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(projection := state_dict.get(prefix + "projection"), Tensor):
            for name in _DESCRIPTIONS:
                state_dict.setdefault(prefix + name, projection.new_empty(0, 0))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        """Find the stationary subspace.

        With a number or "paper", the signals need at least 3 independent channels, and removing d
        sources takes at least d + 2 epochs. With too little data, "auto" removes nothing.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_channels, n_times)
            Band-passed training trials in recording order.
        y : torch.Tensor
            Their labels, (trials,), which keep a difference between classes from being removed.
        """
        self.fit_covariances(covariance(x), y)

    @torch.no_grad()
    def fit_covariances(self, covariances: Tensor, y: Tensor) -> None:
        """Do as `fit` does, from the trials' covariances.

        Parameters
        ----------
        covariances : torch.Tensor, shape (n_trials, n_channels, n_channels)
            Those of band-passed training trials in recording order.
            The layer's tensors take their dtype and device.
        y : torch.Tensor, shape (n_trials,)
            The trials' labels.
        """
        if covariances.dim() != 3 or covariances.shape[:2] != (len(y), covariances.shape[2]):
            raise InputError(
                f"SSA got covariances of shape {tuple(covariances.shape)} for {len(y)} labels. "
                "Give one square matrix for each trial."
            )
        if not covariances.isfinite().all():
            raise InputError("SSA got values that are not finite. Leave out the trials with gaps.")
        find = self._by_count if self.n_stationary else self._by_test
        mean, projection, patterns, removed = find(widen(covariances), y.to(covariances.device))
        removed_patterns = removed @ mean
        # A source's sign is arbitrary, and solvers differ in it.
        signs = removed_patterns.gather(1, removed_patterns.abs().argmax(1, keepdim=True)).sign()
        self.projection, self.patterns, self.removed_filters, self.removed_patterns = (
            matrix.to(covariances.dtype, copy=True).contiguous()
            for matrix in (projection, patterns, signs * removed, signs * removed_patterns)
        )

    def _by_test(self, covariances: Tensor, y: Tensor) -> _Solution:
        mean = covariances.mean(0)
        whitening = ssa.whitener(mean)
        size = self.trials_per_epoch or max(_SHORTEST_EPOCH, round(len(y) / _EPOCHS))
        n_epochs, removed = len(y) // size, whitening[:0]
        if len(whitening) <= ssa.FEWEST_KEPT:
            note(
                f"SSA removes nothing from {len(whitening)} independent channels, since it "
                f"always keeps {ssa.FEWEST_KEPT}."
            )
        elif n_epochs < ssa.FEWEST_EPOCHS or size == 1:
            note(
                f"SSA removes nothing, since it needs {ssa.FEWEST_EPOCHS} epochs of 2 or more "
                f"trials to see drift, and {len(y)} trials make {n_epochs} of {size}."
            )
        else:
            white = whitening @ covariances @ whitening.T
            removed = ssa.drifting_sources(white, y, n_epochs, self.seed).T @ whitening
        return mean, *ssa.removing(removed, mean), removed

    def _by_count(self, covariances: Tensor, y: Tensor) -> _Solution:
        size = self.trials_per_epoch or max(len(y.unique()), round(len(y) / _EPOCHS))
        epochs = ssa.balanced_epochs(covariances, y, size)
        mean = epochs.mean(0)
        whitening = ssa.whitener(mean)
        count = self._sources(len(whitening), len(epochs), len(y), size)
        white = whitening @ epochs @ whitening.T
        kept = ssa.stationary_basis(white, count, self.restarts, self.seed)
        removed = ssa.by_drift(ssa.complement(kept), white)[0]
        return mean, *ssa.keeping(kept.T @ whitening, mean), removed.T @ whitening

    def _sources(self, rank: int, n_epochs: int, n_trials: int, size: int) -> int:
        if rank < 3:
            raise InputError(
                f"SSA needs at least 3 independent channels, and there are {rank}. "
                "Use preprocess=none."
            )
        # Covariances alone identify D - d non-stationary sources from D - d + 2 epochs.
        fewest = rank + 2 - n_epochs
        kept = self.n_stationary
        if kept == "paper":
            kept = min(max(round(rank * _SHARE_KEPT), fewest), rank - 1)
        if kept >= rank:
            raise InputError(
                f"preprocess.n_stationary={kept} would remove nothing from {rank} independent "
                f"channels. Give {rank - 1} or fewer."
            )
        if kept < fewest:
            other = f"raise preprocess.n_stationary to {fewest}, " if fewest < rank else ""
            raise InputError(
                f"SSA needs {rank - kept + 2} epochs to keep {kept} of {rank} sources, but "
                f"{n_trials} trials make {n_epochs} epochs of {size} or more with every class. "
                f"Lower preprocess.trials_per_epoch, {other}or use preprocess=none."
            )
        return kept

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., kept, times)."""
        return self.projection @ x

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        rule = f"kept {self.n_stationary} sources"
        if self.n_stationary is None:
            rule = "removed only the sources that clearly drifted"
        elif self.n_stationary == "paper":
            rule = "kept 16 of every 22 sources"
        return f"stationary subspace analysis [@bunau2009], which {rule}"
