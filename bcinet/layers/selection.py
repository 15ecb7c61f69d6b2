"""Layers between features and a head: (..., trials, features) in and out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bcinet import values
from bcinet.functional import selection
from bcinet.functional.labels import one_hot
from bcinet.layers.state import Resizable, Shape, parse

_CRITERIA = {"fisher": selection.fisher, "mutual_information": selection.mutual_information}
CRITERION_WORDS = {"fisher": "Fisher's criterion", "mutual_information": "mutual information"}
# What each mode does to features, in the words of methods.md.
_MODES = {
    "standard": "standardised",
    "range": "scaled to the range from -1 to 1",
    "centre": "centred and divided by one common scale",
    "none": "",
}


class Pool(NamedTuple):
    """Features that compete with each other for `keep` places, or all stay if it is None."""

    members: Tensor
    keep: int | None = None
    criterion: str = "fisher"
    # The feature that each member brings along, and the class to score against the rest.
    partners: Tensor | None = None
    target: int | None = None


class Select(Resizable):
    """Keep the features that best separate the classes.

    It maps (..., features) to (..., kept features), in their original order. Each feature is
    scored on its own.

    Parameters
    ----------
    keep : int
        The number of features to keep. If there are fewer, all are kept.
    criterion : str, default="fisher"
        "fisher" (the default) scores the distance between class means over their pooled standard
        deviation. "mutual_information" scores the information about the class, from Parzen
        densities.

    Attributes
    ----------
    indices
        The positions of the kept features, ascending. Before `fit` they are the first `keep`.

    References
    ----------
    - K. K. Ang, Z. Y. Chin, C. Wang, C. Guan and H. Zhang (2012). Filter bank common spatial
      pattern algorithm on BCI Competition IV datasets 2a and 2b. Frontiers in Neuroscience 6.
    - M. A. Hassan, A. F. Ali and M. I. Eladawy (2008). Classification of the imagination of the
      left and right hand movements using EEG. CIBEC.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x, y = torch.rand(40, 5), torch.arange(40) % 2
    >>> x[:, 3] += 10 * y
    >>> select = layers.Select(keep=1)
    >>> select.fit(x, y)
    >>> select.indices.tolist()
    [3]
    """

    indices: Tensor

    def __init__(self, keep: int, criterion: str = "fisher") -> None:
        super().__init__()
        self.keep = parse("keep", keep, values.whole(0))
        self.criterion = parse("criterion", criterion, values.one_of(*_CRITERIA))
        self.register_buffer("indices", torch.arange(self.keep))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"indices": (None,)}

    def fit(self, x: Tensor, y: Tensor) -> None:
        """Score the features and choose the best.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0.
        """
        self._choose(x, y, [Pool(torch.arange(x.shape[-1]), self.keep, self.criterion)])

    @classmethod
    def fitted(cls, x: Tensor, y: Tensor, pools: Sequence[Pool]) -> "Select":
        """Return a layer that keeps the best features of each pool.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0.
        pools : list of Pool
            The groups of features that compete, each with its own `keep` and `criterion`.
        """
        layer = cls(0)
        layer._choose(x, y, pools)
        return layer

    @torch.no_grad()
    def _choose(self, x: Tensor, y: Tensor, pools: Sequence[Pool]) -> None:
        chosen = []
        for pool in pools:
            keep = parse("keep", pool.keep, values.optional(values.whole(0)))
            if keep is None:
                chosen.append(pool.members)
                continue
            criterion = parse("criterion", pool.criterion, values.one_of(*_CRITERIA))
            labels = y if pool.target is None else (y == pool.target).long()
            present, labels = labels.unique(return_inverse=True)
            scores = _CRITERIA[criterion](x[:, pool.members], labels, len(present))
            best = scores.cpu().argsort(descending=True, stable=True)[:keep]
            chosen.append(pool.members[best])
            if pool.partners is not None:
                chosen.append(pool.partners[best])
        self.indices = torch.cat(chosen).unique().to(x.device)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., features) to (..., kept features)."""
        return x.index_select(-1, self.indices)


class Normalize(Resizable):
    """Shift and scale each feature by the statistics of the training trials.

    It maps (..., trials, features) to the same shape. A feature that was constant in training
    becomes 0.

    Parameters
    ----------
    n_features : int
        The number of input features.
    mode : str, default="standard"
        "standard" (the default) gives each feature mean 0 and standard deviation 1. "range" maps
        its training range onto -1 to 1. "centre" gives mean 0 and one scale for all features,
        which keeps their geometry. "none" changes nothing.

    Attributes
    ----------
    offset
        What is subtracted, (..., 1, features).
    gain
        What the difference is multiplied by, (..., 1, features).
    class_means, variance
        The outputs' class means (classes, features) and their variance within a class (features,),
        from which a decoder's patterns are made. They are empty after a fit of several problems.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[0.0], [4.0], [100.0]])
    >>> normalize = layers.Normalize(n_features=1)
    >>> normalize.fit(x, torch.tensor([0, 1, -1]))  # The last trial is left out.
    >>> normalize(x).flatten().tolist()
    [-1.0, 1.0, 49.0]
    """

    supervised = False
    offset: Tensor
    gain: Tensor
    class_means: Tensor
    variance: Tensor

    def __init__(self, n_features: int, mode: str = "standard") -> None:
        super().__init__()
        n_features = parse("n_features", n_features, values.whole(0))
        self.mode = parse("mode", mode, values.one_of(*_MODES))
        self.register_buffer("offset", torch.zeros(1, n_features))
        self.register_buffer("gain", torch.ones(1, n_features))
        for name in self._statistics():
            self.register_buffer(name, torch.zeros(0))

    def _statistics(self) -> tuple[str, ...]:
        return "class_means", "variance"

    def _state_shapes(self) -> dict[str, Shape]:
        return dict.fromkeys(["offset", "gain"], (..., 1, self.gain.shape[-1]))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        """Measure the offset and gain of each feature.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (..., n_trials)
            Labels. The output depends on them only in that the trials labelled -1
            are left out. Leading axes of `x` or `y` are separate problems, such as folds, and the
            fitted tensors gain those axes.
        """
        if self.mode != "none":
            self._fit_scale(x, y)
        self.class_means, self.variance = x.new_zeros(0), x.new_zeros(0)
        if x.dim() == 2 and y.dim() == 1:
            self.observe(self(x), y, memory=0)

    @torch.no_grad()
    def observe(self, x: Tensor, y: Tensor, memory: float = 10) -> None:
        """Move `class_means` and `variance` towards those of more trials. No output changes.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Its outputs for those trials.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0. A label of -1 leaves its trial out.
        memory : float, default=10
            The number of trials of each class for which the values so far count.
        """
        if not (count := max(int(y.max()) + 1, len(self.class_means))):
            return
        members, means = one_hot(y, count, x.dtype), x.mean(0).repeat(count, 1)
        variance, sizes = torch.ones_like(x[0]), members.sum(0).unsqueeze(1)
        if known := len(self.class_means):
            means[:known], variance = self.class_means, self.variance
        means += members.T @ (x - members @ means) / (sizes + memory).clamp_min(1)
        scatter = members.sum(1) @ ((x - members @ means).square() - variance)
        self.class_means, self.variance = means, variance + scatter / (sizes + memory).sum()

    def _fit_scale(self, x: Tensor, y: Tensor) -> None:
        used = (y >= 0).unsqueeze(-1)
        shares = (used / used.sum(-2, keepdim=True)).to(x.dtype).mT
        if self.mode == "range":
            top = x.where(used, -torch.inf).amax(-2, keepdim=True)
            bottom = x.where(used, torch.inf).amin(-2, keepdim=True)
            offset, spread = (top + bottom) / 2, (top - bottom) / 2
        else:
            offset = shares @ x
            variance = shares @ (x - offset).square()
            if self.mode == "centre":
                variance = variance.mean(-1, keepdim=True).expand_as(offset)
            spread = variance.sqrt()
        # What varies by rounding alone is silenced, not amplified.
        varies = spread > 1e-5 * offset.abs() + 1e-7
        self.offset, self.gain = offset, (1 / spread).where(varies, 0)

    def forward(self, x: Tensor) -> Tensor:
        """Shift and scale features (..., trials, features)."""
        return (x - self.offset) * self.gain

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return _MODES[self.mode]
