"""Band filters, spatial filters and time windows that train together with a head."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import counted
from bcinet.functional import spectra
from bcinet.functional.covariance import log_csp, whitened_logs
from bcinet.functional.linalg import median
from bcinet.layers.filters import Bands, check_bands
from bcinet.layers.state import as_array, parse

# A frequency is amplified up to so many times the loudest, so an empty one stays quiet.
_MOST_GAIN = 1e4
_STEP_HZ = 0.1
# A Hann frame passes about a Gaussian of this deviation, in Hz for a frame of a second.
_FRAME_BLUR = 0.61


def _grid(bands: Bands, sfreq: float, n_times: int) -> spectra.Grid:
    sfreq = parse("sfreq", sfreq, values.positive)
    edges, n_times = check_bands(bands, sfreq), parse("n_times", n_times, values.whole(2))
    return spectra.Grid.of(float(edges.min()), float(edges.max()), sfreq, n_times)


class Sources(nn.Module):
    """Mixes (..., channels, times) into (..., sources, times).

    `patterns` (channels, sources) is how each source shows on the channels.
    """

    matrix: Tensor
    patterns: Tensor

    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.eye(n_channels))
        self.register_buffer("patterns", torch.eye(n_channels))

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix @ x


class CrossSpectra(nn.Module):
    """Estimate each trial's cross-spectra in successive stretches of time.

    It maps signals (trials, bands, channels, times) to (trials, stretches, frequencies, channels,
    channels), which is the real part of Welch's estimate. The frames are Hann windows of 0.75 s
    that overlap by two thirds, and a stretch averages about half a second of them. Signals that
    come in several bands are added up first. It learns nothing.

    Parameters
    ----------
    bands : list of (float, float)
        The pass bands in Hz, as pairs. The frequencies span them all, 1.33 Hz apart. A span of
        more than 53 Hz gets 40 frequencies, and shorter frames.
    sfreq : float
        The sampling rate in Hz.
    n_times : int
        The number of samples in a trial. A trial of more than 4.5 s gets eight longer stretches.

    Attributes
    ----------
    frequencies
        The frequencies in Hz, (frequencies,).

    References
    ----------
    - P. D. Welch (1967). The use of fast Fourier transform for the estimation of power spectra.
      IEEE Transactions on Audio and Electroacoustics 15(2).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> layer = layers.CrossSpectra([(8, 32)], sfreq=128, n_times=512)
    >>> x = (2 * torch.pi * 10 * torch.arange(512) / 128).sin().expand(5, 1, 3, 512)
    >>> layer(x).shape
    torch.Size([5, 7, 18, 3, 3])
    >>> round(float(layer.frequencies[layer(x)[0, 0, :, 0, 0].argmax()]))
    10
    """

    frequencies: Tensor
    basis: Tensor

    def __init__(self, bands: Bands, sfreq: float, n_times: int) -> None:
        super().__init__()
        grid = _grid(bands, sfreq, n_times)
        self.register_buffer("frequencies", grid.frequencies)
        self.hop, self.frames, self.stretches = grid.hop, grid.frames, grid.stretches
        self.register_buffer("basis", grid.basis(sfreq))

    def forward(self, x: Tensor) -> Tensor:
        """Map (trials, bands, channels, times) to (trials, stretches, frequencies, n, n)."""
        return spectra.cross_spectra(x.sum(1), self.basis, self.hop, self.frames, self.stretches)


class LearnableCSP(nn.Module):
    """Compute log powers through learnable bands, spatial filters and time windows.

    It maps the output of `CrossSpectra` to features (trials, bands * windows * filters). With S
    the cross-spectra of a trial, a feature is

        log(0.02 + sum over t and f of a(t) g(f) w' S(t, f) w)

    where g is a Gaussian over the frequencies, w one of that band's spatial filters, and a a
    Gaussian over time. A step of training therefore never touches the time series. The spectrum is
    first divided by its mean over the training trials, and a stretch that is more than 1.5 times
    as loud as their median is scaled down to that.

    `fit` starts the spatial filters from common spatial patterns. An optimizer then trains all
    three kinds of filter together with the head.

    Parameters
    ----------
    n_channels : int
        The number of channels.
    n_classes : int
        The number of classes.
    bands : list of (float, float)
        The pass bands in Hz that `CrossSpectra` was given. One band is tiled with Gaussians, which
        lie closest in mu and beta. Several bands start one Gaussian each.
    sfreq : float
        The sampling rate in Hz.
    n_times : int
        The number of samples in a trial.
    bank : int, optional
        The number of Gaussians that tile one band. None, the default, gives six for 8-30 Hz and
        eight for 4-40 Hz.
    filters : int, default=12
        The number of spatial filters in each band, shared among the classes if there are more than
        two. A class gets at least two, and no more than there are channels.
    windows : int, default=3
        The number of time windows.
    shrinkage : float, default=0.05
        How far each band's mean covariance moves towards a multiple of the identity before it
        whitens the channels, from 0 to 1.

    Attributes
    ----------
    directions
        The trainable filters in whitened space, (bands, filters, channels). Their length does not
        matter.
    band_moves, window_moves
        How far training has moved each Gaussian's centre and the logarithm of its deviation,
        (bands, 2) and (windows, 2).

    References
    ----------
    - H. Ramoser, J. Müller-Gerking and G. Pfurtscheller (2000). Optimal spatial filtering of
      single trial EEG during imagined hand movement. IEEE Transactions on Rehabilitation
      Engineering 8(4).
    - R. Mane, E. Chew, K. Chua, K. K. Ang, N. Robinson, A. P. Vinod, S.-W. Lee and C. Guan (2021).
      FBCNet: a multi-view convolutional neural network for brain-computer interface.
      arXiv:2104.01233.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x, y = torch.randn(20, 1, 4, 512), torch.arange(20) % 2
    >>> x[y == 0, :, 2] *= 2  # Channel 2 is louder in class 0.
    >>> timing = {"bands": [(8, 30)], "sfreq": 128, "n_times": 512}
    >>> spectra = layers.CrossSpectra(**timing)(x)
    >>> layer = layers.LearnableCSP(n_channels=4, n_classes=2, **timing)
    >>> layer.fit(spectra, y)
    >>> layer(spectra).shape  # 6 bands, 3 windows and 4 filters
    torch.Size([20, 72])
    >>> int(abs(layer.patterns_[0, 0]).argmax())
    2
    """

    learns_filters = True
    deterministic = True
    iterative = True
    summary = CrossSpectra
    # The filters of a band are as many as its channels, and most see only noise. Scaling each
    # feature would make those count as much as the few that vary with the class.
    scaling = "centre"
    __jit_unused_properties__: ClassVar = ["filters_", "patterns_"]
    __jit_ignored_attributes__: ClassVar = [*__jit_unused_properties__, "summary"]
    frequencies: Tensor
    times: Tensor
    band_starts: Tensor
    window_starts: Tensor
    flattening: Tensor
    levels: Tensor
    whitener: Tensor
    pairs: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        bands: Bands,
        sfreq: float,
        n_times: int,
        bank: int | None = None,
        filters: int = 12,
        windows: int = 3,
        shrinkage: float = 0.05,
    ) -> None:
        super().__init__()
        n_channels = parse("n_channels", n_channels, values.whole())
        self.n_classes = parse("n_classes", n_classes, values.whole(2))
        self.shrinkage = parse("shrinkage", shrinkage, values.fraction)
        grid, edges = _grid(bands, sfreq, n_times), check_bands(bands, sfreq)
        self.low, self.high = float(edges.min()), float(edges.max())
        self.seconds, self.frame = n_times / sfreq, grid.frame / sfreq
        self.register_buffer("frequencies", grid.frequencies)
        self.register_buffer("times", grid.centres() / sfreq)

        bank = parse("bank", bank, values.optional(values.whole(1, 100)))
        windows = min(parse("windows", windows, values.whole(1, 8)), len(self.times))
        self.register_buffer("band_starts", spectra.starting_bands(edges.tolist(), bank))
        self.register_buffer("window_starts", self.seconds * spectra.starting_windows(windows))
        self.band_moves = nn.Parameter(torch.zeros_like(self.band_starts))
        self.window_moves = nn.Parameter(torch.zeros_like(self.window_starts))

        problems = 1 if self.n_classes == 2 else self.n_classes
        wanted = math.ceil(parse("filters", filters, values.whole(1, 1000)) / problems)
        self.per_class, n_bands = min(max(wanted, 2), n_channels), len(self.band_starts)
        start = torch.eye(n_channels)[: self.per_class].repeat(n_bands, problems, 1)
        self.directions = nn.Parameter(start)
        self.register_buffer("whitener", torch.eye(n_channels).repeat(n_bands, 1, 1))
        self.register_buffer("flattening", torch.ones_like(self.frequencies))
        self.register_buffer("levels", torch.ones(n_channels))
        self.register_buffer("pairs", torch.triu_indices(n_channels, n_channels))
        self.loudest = 1.5
        # Filters soon fit noise, and cost far more than a head, so they take only every fifth step.
        self.step_every, self.lr_scale = 5, 0.3
        # A Gaussian moves so many times as fast as a spatial filter, in its starting deviations.
        self.pace = 6.0

    def _moved(self, starts: Tensor, moves: Tensor) -> Tensor:
        moves, deviations = self.pace * moves, starts[:, 1]
        centres = starts[:, 0] + deviations * moves[..., 0]
        return torch.stack([centres, deviations * moves[..., 1].clamp(-3, 3).exp()], dim=-1)

    def responses(self, moves: Tensor) -> Tensor:
        """Return the bands' weights, (..., bands, frequencies).

        Parameters
        ----------
        moves : torch.Tensor, shape (..., n_bands, 2)
            Values for `band_moves`.
        """
        return spectra.gaussians(self.frequencies, self._moved(self.band_starts, moves))

    def windows(self, moves: Tensor) -> Tensor:
        """Return the windows' weights, (..., windows, stretches).

        Parameters
        ----------
        moves : torch.Tensor, shape (..., n_windows, 2)
            Values for `window_moves`.
        """
        return spectra.gaussians(self.times, self._moved(self.window_starts, moves))

    def filters(self, directions: Tensor) -> Tensor:
        """Return the spatial filters, (..., bands, filters, channels).

        Parameters
        ----------
        directions : torch.Tensor, shape (..., n_bands, n_filters, n_channels)
            Values for `directions`.
        """
        return nn.functional.normalize(directions, dim=-1) @ self.whitener

    def tiles(self, band_moves: Tensor, window_moves: Tensor) -> Tensor:
        """Return each band in each window, as (..., bands * windows, stretches * frequencies).

        Parameters
        ----------
        band_moves : torch.Tensor, shape (..., n_bands, 2)
            Values for `band_moves`.
        window_moves : torch.Tensor, shape (..., n_windows, 2)
            Values for `window_moves`.
        """
        in_frequency = self.responses(band_moves).unsqueeze(-2).unsqueeze(-2)
        in_time = self.windows(window_moves).unsqueeze(-1).unsqueeze(-4)
        return (in_frequency * in_time).flatten(-2).flatten(-3, -2)

    def trainable(self) -> list[Tensor]:
        """Return the parameters in the order in which `log_powers` takes them."""
        return [self.band_moves, self.directions, self.window_moves]

    def _channel_powers(self, x: Tensor) -> Tensor:
        """(trials, stretches, channels), over the flattened spectrum."""
        return self.flattening @ x.diagonal(dim1=-2, dim2=-1)

    def _gains(self, x: Tensor) -> Tensor:
        """(trials, stretches, frequencies): they flatten the spectrum, and damp loud stretches."""
        level = (self._channel_powers(x) / self.levels).mean(-1, keepdim=True)
        return self.flattening * self.loudest / level.clamp_min(self.loudest)

    def covariances(self, x: Tensor) -> Tensor:
        """Return the covariances in each band and window, (trials, bands, windows, n, n).

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_stretches, n_frequencies, n_channels, n_channels)
            Cross-spectra.
        """
        tiles = self.tiles(self.band_moves, self.window_moves)
        sums = tiles * self._gains(x).flatten(1).unsqueeze(1) @ x.flatten(1, 2).flatten(2)
        return sums.unflatten(2, x.shape[3:]).unflatten(1, (self.band_moves.shape[0], -1))

    def forward(self, x: Tensor) -> Tensor:
        """Map cross-spectra to log powers, (trials, bands * windows * filters)."""
        filters = self.filters(self.directions)
        products = (filters.unsqueeze(-1) * filters.unsqueeze(-2)).flatten(-2)
        covariances = self.covariances(x).flatten(-2)
        return spectra.as_features(torch.einsum("nbwe,bke->bwkn", covariances, products))

    def entries(self, x: Tensor) -> Tensor:
        """Return all that training leaves fixed, as (stretches, frequencies, pairs, trials).

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_stretches, n_frequencies, n_channels, n_channels)
            Cross-spectra. Only one of each
            symmetric pair of channels is kept.
        """
        upper = self.pairs[0] * x.shape[-1] + self.pairs[1]
        by_pair = x.flatten(1).T.contiguous().view(*x.shape[1:3], -1, len(x)).index_select(2, upper)
        return by_pair.mul_(self._gains(x).movedim(0, -1).unsqueeze(2))

    def products(self, directions: Tensor) -> Tensor:
        """Return what each filter multiplies the `entries` by, as (..., bands, filters, pairs).

        Parameters
        ----------
        directions : torch.Tensor, shape (..., n_bands, n_filters, n_channels)
            Values for `directions`.
        """
        filters, rows, columns = self.filters(directions), self.pairs[0], self.pairs[1]
        products = filters.index_select(-1, rows) * filters.index_select(-1, columns)
        return products * (1 + (rows != columns).to(products.dtype))

    def log_powers(
        self, entries: Tensor, band_moves: Tensor, directions: Tensor, window_moves: Tensor
    ) -> Tensor:
        """Return what `forward` would with other parameters, as (..., trials, features).

        Parameters
        ----------
        entries : torch.Tensor
            What `entries` returned.
        band_moves : torch.Tensor, shape (..., n_bands, 2)
            Values for `band_moves`. Leading axes are separate networks, which
            all read the entries in one matrix product.
        directions : torch.Tensor, shape (..., n_bands, n_filters, n_channels)
            Values for `directions`.
        window_moves : torch.Tensor, shape (..., n_windows, 2)
            Values for `window_moves`.
        """
        sums = self.tiles(band_moves, window_moves) @ entries.flatten(0, 1).flatten(1)
        sums = sums.unflatten(-1, entries.shape[2:]).unflatten(-3, (band_moves.shape[-2], -1))
        return spectra.as_features(self.products(directions).unsqueeze(-3) @ sums)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        """Measure the spectrum, and start each band's filters from common spatial patterns.

        They are those of the classes' log-Euclidean means, with the largest log ratios first.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_stretches, n_frequencies, n_channels, n_channels)
            Training cross-spectra.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0.
        """
        spectrum = median(x.diagonal(dim1=-2, dim2=-1).mean((1, 3)))
        self.flattening = 1 / spectrum.clamp_min(spectrum.max() / _MOST_GAIN + 1e-30)
        levels = median(self._channel_powers(x).flatten(0, 1))
        self.levels = levels.clamp_min(levels.max() / _MOST_GAIN + 1e-30)
        logs, self.whitener = whitened_logs(self.covariances(x).mean(2), self.shrinkage)
        directions = log_csp(logs, y, self.n_classes)[1]
        self.directions.data = directions[:, :, : self.per_class].flatten(1, 2).contiguous()

    @property
    def filters_(self) -> np.ndarray:
        """The spatial filters as an array (bands, filters, channels), as MNE names them."""
        return as_array(self.filters(self.directions))

    @property
    def patterns_(self) -> np.ndarray:
        """How each filter's source shows on the channels: (bands, filters, channels).

        It is each channel's covariance with the source, in the band as `fit` saw it.
        """
        directions = as_array(nn.functional.normalize(self.directions, dim=-1))
        return directions @ np.linalg.pinv(as_array(self.whitener))

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        """Return a name for each output feature, in order.

        Parameters
        ----------
        channels : list of str
            Ignored, since a filter reads them all.
        bands : list of str
            Ignored, since training moves them.
        classes : list of str
            Ignored.
        """
        counts = len(self.band_moves), len(self.window_moves), self.directions.shape[1]
        return [f"band {b + 1} window {w + 1} filter {f + 1}" for b, w, f in np.ndindex(counts)]

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        n_bands, n_filters, n_channels = self.directions.shape
        return (
            f"the log powers of {counted(n_channels, 'source')} in "
            f"{counted(n_bands, 'learnt Gaussian band')} and "
            f"{counted(len(self.window_moves), 'learnt time window')}, from Welch's cross-spectra "
            f"of {self.frame:.2g} s frames [@welch1967], along "
            f"{counted(n_filters, 'spatial filter')} for each band that started from common "
            "spatial patterns [@ramoser2000]"
        )


def band_shapes(layer: LearnableCSP) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, each band's response at them with the frames' blur, and its edges."""
    count = min(round((layer.high - layer.low) / _STEP_HZ), 500)
    hertz = np.linspace(layer.low, layer.high, count + 1)
    distances = (as_array(layer.frequencies)[:, None] - hertz) * layer.frame / _FRAME_BLUR
    responses = as_array(layer.responses(layer.band_moves)) @ np.exp(-(distances**2) / 2)
    responses /= responses.max(1, keepdims=True)
    return hertz, responses, np.array([hertz[row >= 0.5][[0, -1]] for row in responses])
