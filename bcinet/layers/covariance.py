"""Covariances of band-passed trials, and the features that need nothing else."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import counted
from bcinet.functional import covariance as maths
from bcinet.functional.linalg import powm, shrink, widen
from bcinet.layers.selection import Pool
from bcinet.layers.state import Resizable, Shape, as_array, parse

_delays = values.whole(1, 100)
_segments = values.whole(1, 1000)


class Covariance(nn.Module):
    """Estimate each trial's spatial covariance in each band.

    It maps (..., bands, channels, times) to (..., bands * segments, n, n), where n is
    `delays * channels`. No mean is subtracted, since band-passed signals have none.

    Parameters
    ----------
    delays : int, default=1
        The number of time-shifted copies of the channels to stack, which lets the covariance
        describe the spectrum too. The default, 1, uses the channels as they are.
    lag : int, default=1
        The shift between successive copies, in samples.
    segments : int, default=1
        The number of equal parts of the window that each get a covariance. The default, 1, uses
        the whole window.

    References
    ----------
    - I. Carrara and T. Papadopoulo (2023). Classification of BCI-EEG based on augmented
      covariance matrix. arXiv:2302.04508.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[[1.0, -1.0], [2.0, -2.0]]])  # One band of two channels.
    >>> layers.Covariance()(x).tolist()
    [[[1.0, 2.0], [2.0, 4.0]]]
    """

    quadratic = True

    def __init__(self, delays: int = 1, lag: int = 1, segments: int = 1) -> None:
        super().__init__()
        self.delays = parse("delays", delays, _delays)
        self.lag = parse("lag", lag, values.whole(1 if self.delays > 1 else 0))
        self.segments = parse("segments", segments, _segments)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * segments, n, n)."""
        embedded = maths.delay_embed(x, self.delays, self.lag)
        return maths.covariance(maths.split_segments(embedded, self.segments))


class CSP(Resizable):
    """Compute the log-variance along common spatial patterns.

    It maps covariances (..., trials, bands * segments, channels, channels) to features
    (..., trials, bands * segments * filters). Two classes give `2 * pairs` filters in each band:
    first those along which class 0 has its largest share of the variance, then those of its
    smallest. With more classes, each gets as many filters against the rest.

    `fit` solves for the filters in closed form, and an optimizer can go on training them. They
    are held in whitened space, where training is well conditioned. Rank-deficient signals, such
    as average-referenced ones, need no special care.

    Parameters
    ----------
    n_channels : int
        The number of channels.
    n_classes : int
        The number of classes.
    n_bands : int, default=1
        The number of bands in the input. Each gets its own filters.
    pairs : int, default=3
        The number of filters taken from each end of the eigenvalue spectrum. It is lowered to
        half the number of channels if it exceeds that.
    shrinkage : float, default=0.001
        How far the class covariances move towards a multiple of the identity, from 0 to 1.
    segments : int, default=1
        The `segments` of the `Covariance` layer before it. A band's segments share its filters.

    Attributes
    ----------
    directions
        The trainable filters in whitened space, (..., bands, filters, channels).
    whitener
        The whitening matrices, (..., bands, channels, channels).

    References
    ----------
    - H. Ramoser, J. Müller-Gerking and G. Pfurtscheller (2000). Optimal spatial filtering of
      single trial EEG during imagined hand movement. IEEE Transactions on Rehabilitation
      Engineering 8(4).
    - S. Haufe, F. Meinecke, K. Görgen, S. Dähne, J.-D. Haynes, B. Blankertz and F. Bießmann
      (2014). On the interpretation of weight vectors of linear models in multivariate
      neuroimaging. NeuroImage 87.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x, y = torch.randn(20, 1, 4, 200), torch.arange(20) % 2
    >>> x[y == 0, :, 2] *= 3  # Channel 2 is louder in class 0.
    >>> covariances = layers.Covariance()(x)
    >>> csp = layers.CSP(n_channels=4, n_classes=2, pairs=1)
    >>> csp.fit(covariances, y)
    >>> csp(covariances).shape
    torch.Size([20, 2])
    >>> int(abs(csp.patterns_[0, 0]).argmax())
    2
    """

    deterministic = True
    batched = True
    # What a selected feature brings along, in the words of methods.md.
    partner = "its partner from the other end of its CSP"
    # The first keeps TorchScript from compiling the properties, the second from evaluating them.
    __jit_unused_properties__: ClassVar = ["filters_", "patterns_"]
    __jit_ignored_attributes__: ClassVar = __jit_unused_properties__
    whitener: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        pairs: int = 3,
        shrinkage: float = 0.001,
        segments: int = 1,
    ) -> None:
        super().__init__()
        n_channels = parse("n_channels", n_channels, values.whole())
        self.n_classes = parse("n_classes", n_classes, values.whole(2))
        self.n_bands = parse("n_bands", n_bands, values.whole())
        self.pairs = min(parse("pairs", pairs, values.whole()), max(1, n_channels // 2))
        self.shrinkage = parse("shrinkage", shrinkage, values.fraction)
        self.segments = parse("segments", segments, _segments)
        self.n_problems = 1 if self.n_classes == 2 else self.n_classes
        shape = (self.n_bands, 2 * self.pairs * self.n_problems, n_channels)
        self.directions = nn.Parameter(torch.randn(shape) / n_channels**0.5)
        self.register_buffer("whitener", torch.eye(n_channels).repeat(self.n_bands, 1, 1))
        self.lr_scale = 0.1

    def _state_shapes(self) -> dict[str, Shape]:
        return {
            "directions": (..., *self.directions.shape[-3:]),
            "whitener": (..., *self.whitener.shape[-3:]),
        }

    def filters(self) -> Tensor:
        """Return the filters as a differentiable tensor, (..., bands, filters, channels)."""
        return self.directions @ self.whitener

    @property
    def filters_(self) -> np.ndarray:
        """The spatial filters as an array (..., bands, filters, channels), as MNE names them."""
        return as_array(self.directions) @ as_array(self.whitener)

    @property
    def patterns_(self) -> np.ndarray:
        """How each filter's source shows on the channels: (..., bands, filters, channels).

        These are the activation patterns of Haufe et al. 2014, which can be read as scalp maps
        where the filters cannot. They use the covariance that `fit` saw, after shrinkage. With
        more than two classes, each class's filters are a decomposition of their own.
        """
        # With the covariance C = R R', the patterns C F' (F C F')^-1 are R pinv(F R).
        root = np.linalg.pinv(as_array(self.whitener))
        whitened = self.filters_ @ root
        by_class = np.split(whitened, self.n_problems, axis=-2)
        inverses = np.concatenate([np.linalg.pinv(rows, 1e-6) for rows in by_class], axis=-1)
        return (root @ inverses).swapaxes(-1, -2)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        """Solve for the filters.

        Each covariance is divided by its trace first, so that loud trials do not dominate.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_bands * n_segments, n_channels, n_channels)
            Training covariances.
        y : torch.Tensor, shape (..., n_trials)
            Class numbers from 0. A label of -1 leaves its trial out. Leading axes
            of `x` or `y` are separate problems, such as folds, and the fitted tensors gain those
            axes.
        """
        if self.segments > 1:
            x = x.unflatten(-3, (self.n_bands, self.segments)).mean(-3)
        means = maths.class_covariances(x, y, self.n_classes)
        self.directions.data, whitener = maths.solve_csp(means, self.pairs, self.shrinkage)
        self.whitener = whitener.contiguous()

    def forward(self, x: Tensor) -> Tensor:
        """Map covariances to log-variances, (..., trials, bands * segments * filters)."""
        filters = self.filters()
        if self.segments > 1:
            filters = filters.repeat_interleave(self.segments, dim=-3)
        return maths.log_variance(x, filters).flatten(-2)

    def filter_names(self, classes: list[str]) -> list[str]:
        """Return a name for each of a band's filters, in order.

        Parameters
        ----------
        classes : list of str
            The names of the classes.
        """
        return [
            f"CSP {classes[problem]} {end} {rank + 1}"
            for problem in range(self.n_problems)
            for end in ("high", "low")
            for rank in range(self.pairs)
        ]

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        """Return a name for each output feature, in order.

        Parameters
        ----------
        channels : list of str
            The names of the input channels.
        bands : list of str
            A suffix for each band, such as " 8-12 Hz", or [""] for a single band.
        classes : list of str
            The names of the classes.
        """
        parts = (
            [f" part {part + 1}" for part in range(self.segments)] if self.segments > 1 else [""]
        )
        filters = self.filter_names(classes)
        return [f"{name}{band}{part}" for band in bands for part in parts for name in filters]

    def pools(self) -> list[Pool]:
        """Return the groups of features for `Select.fitted`, one for each class against the rest.

        Two classes make one group. A chosen filter brings along its partner from the other end of
        the eigenvalue spectrum.
        """
        numbers = torch.arange(self.n_bands * self.segments * self.n_problems * 2 * self.pairs)
        numbers = numbers.reshape(-1, self.n_problems, 2, self.pairs).transpose(0, 1)
        return [
            Pool(members.flatten(), partners=members.flip(1).flatten(), target=problem)
            for problem, members in enumerate(numbers)
        ]

    def describe(self, selects: bool = False) -> str:
        """Return its words in `methods.md`."""
        each = " for each class against the rest" if self.n_problems != 1 else ""
        cited = "[@ramoser2000; @ang2012]" if selects else "[@ramoser2000]"
        parts = f", in {self.segments} parts of the window" if self.segments > 1 else ""
        return (
            f"the log-variances along {counted(self.pairs, 'pair')} of common spatial patterns"
            f"{each} {cited}, with a shrinkage of {self.shrinkage:g}{parts}"
        )


class Tangent(Resizable):
    """Project covariances onto the tangent space at their geometric mean.

    It maps covariances (..., trials, bands, n, n) to features (..., trials, bands * n * (n + 1) /
    2), where n is `n_channels * delays`. A band's features are the upper triangle of the
    logarithm of its whitened covariance, weighted so that their norm is the Riemannian distance
    from the mean.

    Parameters
    ----------
    n_channels : int
        The number of channels.
    n_bands : int, default=1
        The number of bands in the input. Each gets its own mean.
    shrinkage : float, default=0.001
        How far each covariance moves towards a multiple of the identity, from 0 to 1.
        Rank-deficient signals, such as average-referenced ones, need more than 0.
    delays : int, default=1
        The `delays` of the `Covariance` layer before it.

    Attributes
    ----------
    whitener
        The inverse square root of each band's mean, (bands, n, n). It is the identity before
        `fit`.

    References
    ----------
    - A. Barachant, S. Bonnet, M. Congedo and C. Jutten (2012). Multiclass brain-computer
      interface classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering
      59(4).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> covariances = layers.Covariance()(torch.randn(20, 1, 4, 200))
    >>> tangent = layers.Tangent(n_channels=4)
    >>> tangent.fit(covariances)
    >>> tangent(covariances).shape
    torch.Size([20, 10])
    """

    deterministic = True
    takes_prior = True
    supervised = False
    # Distances between tangent vectors mean something, which scaling each one would undo.
    scaling = "centre"
    onnx_obstacle = "ONNX has no eigen-decomposition"
    whitener: Tensor

    def __init__(
        self, n_channels: int, n_bands: int = 1, shrinkage: float = 0.001, delays: int = 1
    ) -> None:
        super().__init__()
        n_channels = parse("n_channels", n_channels, values.whole())
        n_bands = parse("n_bands", n_bands, values.whole())
        self.shrinkage = parse("shrinkage", shrinkage, values.fraction)
        self.delays = parse("delays", delays, _delays)
        self.register_buffer("whitener", torch.eye(n_channels * self.delays).repeat(n_bands, 1, 1))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"whitener": (..., *self.whitener.shape[-3:])}

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        """Estimate the geometric mean, in two steps from the arithmetic one.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_bands, n, n)
            Training covariances. The mean is taken over the first axis.
        y : torch.Tensor, optional
            Ignored.
        """
        mean = maths.riemannian_mean(shrink(widen(x), self.shrinkage), steps=2)
        self.whitener = powm(mean, -0.5).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Map covariances to tangent vectors, (..., trials, bands * n * (n + 1) / 2)."""
        vectors = maths.tangent_vectors(shrink(widen(x), self.shrinkage), widen(self.whitener))
        return vectors.flatten(-2).to(x.dtype)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        """Return a name for each output feature, in order.

        Parameters
        ----------
        channels : list of str
            The names of the input channels.
        bands : list of str
            A suffix for each band, such as " 8-12 Hz", or [""] for a single band.
        classes : list of str
            The names of the classes.
        """
        rows = [f"{c}+{d}" if d else c for d in range(self.delays) for c in channels]
        pairs = [f"{row}×{column}" for i, row in enumerate(rows) for column in rows[i:]]
        return [f"{pair} tangent{band}" for band in bands for pair in pairs]

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        copies = f" of {self.delays} delayed copies of the channels" if self.delays != 1 else ""
        return f"the covariances{copies} in the tangent space at their mean [@barachant2012]"
