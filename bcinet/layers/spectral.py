"""Wavelet and Fourier features: (..., bands, channels, times) to (..., features)."""

import math

import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import InputError, suggestion
from bcinet.functional import features
from bcinet.functional.features import safe_log, safe_sqrt
from bcinet.layers.selection import Pool
from bcinet.layers.state import Resizable, Shape, parse
from bcinet.layers.temporal import ChannelFeatures

_WELCH_BANDS = {"alpha": (8.0, 12.0), "beta": (18.0, 25.0)}
# (centre frequency in Hz, eigenfrequency), from Hassan et al. 2008.
MORLET_WAVELETS = ((10.0, 10.0), (22.0, 6.0))
_IMPRECISE_DFT = "ONNX Runtime's DFT is too imprecise for it"


class _WaveletDetail(ChannelFeatures, Resizable):
    low_pass: Tensor
    high_pass: Tensor

    def __init__(self, kinds: list[str], wavelet: str, level: int) -> None:
        import pywt

        super().__init__(*kinds)
        name, known = str(wavelet).lower(), pywt.wavelist(kind="discrete")
        if name not in known:
            raise InputError(
                f"wavelet={wavelet} is not known.{suggestion(name, known)} Give a discrete "
                "wavelet of PyWavelets, such as haar, db4, sym8, coif3 or bior2.2."
            )
        self.level = parse("level", level, values.whole(1, 20))
        self.register_buffer("low_pass", torch.tensor(pywt.Wavelet(name).dec_lo))
        self.register_buffer("high_pass", torch.tensor(pywt.Wavelet(name).dec_hi))

    def _state_shapes(self) -> dict[str, Shape]:
        return {"low_pass": (None,), "high_pass": (None,)}

    def _squares(self, x: Tensor) -> Tensor:
        return features.wavelet_detail(x, self.low_pass, self.high_pass, self.level).square()


class WaveletEnergy(_WaveletDetail):
    """Compute the energy and entropy of one level of a discrete wavelet transform.

    It maps (..., bands, channels, times) to (..., bands * channels * 2). For detail coefficients
    c, the energy is Σc² and the entropy is −Σc² log c². The entropy depends on the signal's scale:
    it rises with the energy where c² is mostly below 1/e, and falls with it above that.

    Parameters
    ----------
    wavelet : str, default="db4"
        The name of a discrete wavelet in PyWavelets. The default is Daubechies 4.
    level : int, default=3
        The level of the decomposition whose detail coefficients are used. Level n covers about
        sfreq / 2^(n + 1) to sfreq / 2^n, so the default, 3, is 8-16 Hz at 128 samples a second.
    scale : str, default="fitted"
        "fitted" (the default) takes the input as it comes, which a decoder has brought to unit
        scale. "file" takes the logarithm at the recording's own values, as the paper does. Both
        features are then the paper's, divided by the square of `input_scale`.
    input_scale : float, default=1.0
        What the recording's values were divided by before this layer. A decoder supplies it.

    References
    ----------
    - R. Chatterjee and T. Bandyopadhyay (2016). EEG based motor imagery classification using SVM
      and MLP. International Conference on Computational Intelligence and Networks.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[[1.0, -1.0, 1.0, -1.0]]])  # Both Haar details have a square of 2.
    >>> [round(value, 2) for value in layers.WaveletEnergy("haar", level=1)(x).tolist()]
    [4.0, -2.77]
    """

    deterministic = True

    def __init__(
        self, wavelet: str = "db4", level: int = 3, scale: str = "fitted", input_scale: float = 1.0
    ) -> None:
        super().__init__(["wavelet energy", "wavelet entropy"], wavelet, level)
        input_scale = parse("input_scale", input_scale, values.positive)
        is_fitted = parse("scale", scale, values.one_of("fitted", "file")) == "fitted"
        # Added to the logarithm: squares of volts would vanish in float32.
        self.log_gain = 0.0 if is_fitted else 2 * math.log(input_scale)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * 2)."""
        squares = self._squares(x)
        entropy = -(squares * (safe_log(squares) + self.log_gain)).sum(-1)
        return torch.stack([squares.sum(-1), entropy], dim=-1).flatten(-3)

    def describe(self, wavelet: str) -> str:
        """Return its words in `methods.md`."""
        level = f"level {self.level} of a {wavelet} wavelet transform"
        return f"the energy and entropy of {level} [@chatterjee2016]"


class WaveletRMS(_WaveletDetail):
    """Compute the root mean square of one level of a discrete wavelet transform.

    It maps (..., bands, channels, times) to (..., bands * channels).

    Parameters
    ----------
    wavelet : str, default="db4"
        The name of a discrete wavelet in PyWavelets. The default is Daubechies 4.
    level : int, default=3
        The level of the decomposition whose detail coefficients are used. Level n covers about
        sfreq / 2^(n + 1) to sfreq / 2^n, so the default, 3, is 8-16 Hz at 128 samples a second.

    References
    ----------
    - R. Chatterjee and T. Bandyopadhyay (2016). EEG based motor imagery classification using SVM
      and MLP. International Conference on Computational Intelligence and Networks.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[[1.0, -1.0, 1.0, -1.0]]])
    >>> round(layers.WaveletRMS("haar", level=1)(x).item(), 3)
    1.414
    """

    deterministic = True

    def __init__(self, wavelet: str = "db4", level: int = 3) -> None:
        super().__init__(["wavelet RMS"], wavelet, level)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels)."""
        return safe_sqrt(self._squares(x).mean(-1)).flatten(-2)

    def describe(self, wavelet: str) -> str:
        """Return its words in `methods.md`."""
        level = f"level {self.level} of a {wavelet} wavelet transform"
        return f"the root mean square of {level} [@chatterjee2016]"


class _WelchContrast(nn.Module):
    """The difference and the mean of two channels' alpha and beta power."""

    onnx_obstacle = _IMPRECISE_DFT
    masks: Tensor

    def __init__(self, sfreq: float, kind: str) -> None:
        super().__init__()
        sfreq = parse("sfreq", sfreq, values.number(1, above=True))
        # Half a second is the paper's 64 samples at 128 Hz.
        self.sfreq, self.length, self.kind = sfreq, round(sfreq / 2), kind
        bins = torch.fft.rfftfreq(self.length, 1 / sfreq, dtype=torch.float64)
        masks = [(bins > low - 1e-6) & (bins < high + 1e-6) for low, high in _WELCH_BANDS.values()]
        self.register_buffer("masks", torch.stack(masks, dim=-1).float())

    def _contrast(self, power: Tensor) -> Tensor:
        left, right = power[..., 0, :], power[..., 1, :]
        return torch.stack([right - left, (right + left) / 2], dim=-1).flatten(-3)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        """Return a name for each output feature, in order.

        Parameters
        ----------
        channels : list of str
            The names of the two input channels.
        bands : list of str
            A suffix for each band, such as " 8-12 Hz", or [""] for a single band.
        classes : list of str
            The names of the classes.
        """
        left, right = channels
        return [
            f"{contrast} {rhythm} {self.kind}{band}"
            for band in bands
            for rhythm in _WELCH_BANDS
            for contrast in (f"{right}−{left}", f"{left},{right} mean")
        ]


class AveragePower(_WelchContrast):
    """Contrast the alpha and beta power of two channels.

    It maps (..., bands, 2, times) to (..., bands * 4). The two channels are C3 and C4, in that
    order, and the signals must last at least half a second. The features are C4 − C3 and the mean
    of the two, first in 8-12 Hz and then in 18-25 Hz. Power comes from Welch's method, with
    half-second Hamming windows that overlap by half.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    References
    ----------
    - R. Chatterjee and T. Bandyopadhyay (2016). EEG based motor imagery classification using SVM
      and MLP. International Conference on Computational Intelligence and Networks.
    - P. Welch (1967). The use of the fast Fourier transform for the estimation of power spectra:
      a method based on time averaging over short, modified periodograms. IEEE Transactions on
      Audio and Electroacoustics 15.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> mu = (2 * torch.pi * 10 * torch.arange(256) / 128).sin()
    >>> x = torch.stack([2 * mu, 4 * mu])[None]  # Their powers are 2 and 8.
    >>> layers.AveragePower(sfreq=128)(x).round().tolist()
    [6.0, 5.0, 0.0, 0.0]
    """

    deterministic = True

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq, "average power")

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, 2, times) to (..., bands * 4)."""
        density = features.welch(x, self.sfreq, self.length)
        return self._contrast(density @ self.masks * (self.sfreq / self.length))

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "contrasts of C3's and C4's alpha and beta power [@chatterjee2016]"


class RelativePower(_WelchContrast):
    """Contrast the relative alpha and beta power of two channels.

    It maps (..., bands, 2, times) to (..., bands * 4). The two channels are C3 and C4, in that
    order, and the signals must last at least half a second. The features are those of
    `AveragePower`, with the power in 8-12 Hz and in 18-25 Hz taken as a percentage of the
    channel's total power.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    References
    ----------
    - R. Chatterjee and T. Bandyopadhyay (2016). EEG based motor imagery classification using SVM
      and MLP. International Conference on Computational Intelligence and Networks.
    - P. Welch (1967). The use of the fast Fourier transform for the estimation of power spectra:
      a method based on time averaging over short, modified periodograms. IEEE Transactions on
      Audio and Electroacoustics 15.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> mu = (2 * torch.pi * 10 * torch.arange(256) / 128).sin()
    >>> beta = (2 * torch.pi * 22 * torch.arange(256) / 128).sin()
    >>> layers.RelativePower(sfreq=128)(torch.stack([mu, beta])[None]).round().tolist()
    [-100.0, 50.0, 100.0, 50.0]
    """

    deterministic = True

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq, "relative power")

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, 2, times) to (..., bands * 4)."""
        density = features.welch(x, self.sfreq, self.length)
        total = density.sum(-1, keepdim=True).clamp_min(1e-20)
        return self._contrast(100 * (density @ self.masks) / total)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "contrasts of C3's and C4's relative alpha and beta power [@chatterjee2016]"


class MorletSpectrum(ChannelFeatures):
    """Compute the spectrum of each channel's amplitude at 10 Hz and at 22 Hz.

    It maps (..., bands, channels, times) to (..., bands * channels * 2 * bins). Complex Morlet
    wavelets give the two amplitudes over time, and the features are the magnitudes of their
    `n_times // 2 + 1` DFT bins. They are many, so `Select` usually follows.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz, above 44.
    n_times : int
        The number of samples in the input.
    n_channels : int
        The number of channels.
    n_bands : int, default=1
        The number of bands in the input.

    References
    ----------
    - M. A. Hassan, A. F. Ali and M. I. Eladawy (2008). Classification of the imagination of the
      left and right hand movements using EEG. CIBEC.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> beta = (2 * torch.pi * 22 * torch.arange(256) / 128).sin()
    >>> morlet = layers.MorletSpectrum(sfreq=128, n_times=256, n_channels=1)
    >>> morlet.names(["C3"], [""], [])[morlet(beta[None, None]).argmax()]
    'C3 Morlet 22 Hz amplitude at 0.00 Hz'
    """

    deterministic = True
    onnx_obstacle = _IMPRECISE_DFT
    wavelets: Tensor

    def __init__(self, sfreq: float, n_times: int, n_channels: int, n_bands: int = 1) -> None:
        sfreq = parse("sfreq", sfreq, values.positive)
        n_times = parse("n_times", n_times, values.whole())
        n_channels = parse("n_channels", n_channels, values.whole())
        n_bands = parse("n_bands", n_bands, values.whole())
        if sfreq <= 2 * MORLET_WAVELETS[-1][0]:
            raise InputError(f"features=morlet needs more than 44 samples a second, not {sfreq:g}.")
        bins = n_times // 2 + 1
        super().__init__(
            *(
                f"Morlet {centre:g} Hz amplitude at {k * sfreq / n_times:.2f} Hz"
                for centre, _ in MORLET_WAVELETS
                for k in range(bins)
            )
        )
        self.bins, self.n_signals = bins, n_bands * n_channels * len(MORLET_WAVELETS)
        wavelets = [features.morlet_wavelet(f, w0, sfreq) for f, w0 in MORLET_WAVELETS]
        width = max(wavelet.shape[-1] for wavelet in wavelets)
        centred = [nn.functional.pad(w, [(width - w.shape[-1]) // 2] * 2) for w in wavelets]
        self.register_buffer("wavelets", torch.stack(centred).float())

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * 2 * bins)."""
        amplitude = features.morlet_amplitude(x, self.wavelets)
        return features.amplitude_spectrum(amplitude, self.bins).flatten(-4)

    def pools(self) -> list[Pool]:
        """Return the groups of features for `Select.fitted`: the bins of each amplitude signal."""
        return [Pool(bins) for bins in torch.arange(self.n_signals * self.bins).split(self.bins)]

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "the spectra of Morlet amplitudes at 10 and 22 Hz [@hassan2008]"
