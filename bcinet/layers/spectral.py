"""Wavelet and Fourier features: (..., bands, channels, times) to (..., features)."""

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional import spectral
from bcinet.functional.temporal import safe_log, safe_sqrt
from bcinet.layers.selection import Pool
from bcinet.layers.temporal import ChannelFeatures

WELCH_BANDS = {"alpha": (8.0, 12.0), "beta": (18.0, 25.0)}
# (centre frequency in Hz, eigenfrequency), from Hassan et al. 2008.
MORLET_WAVELETS = ((10.0, 10.0), (22.0, 6.0))


class _WaveletDetail(ChannelFeatures):
    low_pass: Tensor
    high_pass: Tensor

    def __init__(self, kinds: list[str], wavelet: str, level: int) -> None:
        import pywt

        super().__init__(*kinds)
        self.level = level
        self.register_buffer("low_pass", torch.tensor(pywt.Wavelet(wavelet).dec_lo))
        self.register_buffer("high_pass", torch.tensor(pywt.Wavelet(wavelet).dec_hi))

    def _squares(self, x: Tensor) -> Tensor:
        return spectral.wavelet_detail(x, self.low_pass, self.high_pass, self.level).square()


class WaveletEnergy(_WaveletDetail):
    """Energy Σc² and entropy −Σc² log c² of one level's detail coefficients."""

    def __init__(self, wavelet: str = "db4", level: int = 3) -> None:
        super().__init__(["wavelet energy", "wavelet entropy"], wavelet, level)

    def forward(self, x: Tensor) -> Tensor:
        squares = self._squares(x)
        entropy = -(squares * safe_log(squares)).sum(-1)
        return torch.stack([squares.sum(-1), entropy], dim=-1).flatten(-3)


class WaveletRMS(_WaveletDetail):
    """The root mean square of one level's detail coefficients."""

    def __init__(self, wavelet: str = "db4", level: int = 3) -> None:
        super().__init__(["wavelet RMS"], wavelet, level)

    def forward(self, x: Tensor) -> Tensor:
        return safe_sqrt(self._squares(x).mean(-1)).flatten(-2)


class _WelchContrast(nn.Module):
    """The difference and the mean of two channels' alpha and beta power."""

    masks: Tensor

    def __init__(self, sfreq: float, kind: str) -> None:
        super().__init__()
        # Half a second is the paper's 64 samples at 128 Hz.
        self.sfreq, self.length, self.kind = float(sfreq), round(sfreq / 2), kind
        bins = torch.fft.rfftfreq(self.length, 1 / sfreq, dtype=torch.float64)
        masks = [(bins > low - 1e-6) & (bins < high + 1e-6) for low, high in WELCH_BANDS.values()]
        self.register_buffer("masks", torch.stack(masks, dim=-1).float())

    def _contrast(self, power: Tensor) -> Tensor:
        left, right = power[..., 0, :], power[..., 1, :]
        return torch.stack([right - left, (right + left) / 2], dim=-1).flatten(-3)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        left, right = channels
        return [
            f"{contrast} {rhythm} {self.kind}{band}"
            for band in bands
            for rhythm in WELCH_BANDS
            for contrast in (f"{right}−{left}", f"{left},{right} mean")
        ]


class AveragePower(_WelchContrast):
    """C4 − C3 and their mean, of Welch power in 8-12 and 18-25 Hz. Channels are (C3, C4)."""

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq, "average power")

    def forward(self, x: Tensor) -> Tensor:
        density = spectral.welch(x, self.sfreq, self.length)
        return self._contrast(density @ self.masks * (self.sfreq / self.length))


class RelativePower(_WelchContrast):
    """Like `AveragePower`, with each band's power in percent of the channel's whole power."""

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq, "relative power")

    def forward(self, x: Tensor) -> Tensor:
        density = spectral.welch(x, self.sfreq, self.length)
        total = density.sum(-1, keepdim=True).clamp_min(1e-20)
        return self._contrast(100 * (density @ self.masks) / total)


class MorletSpectrum(ChannelFeatures):
    """The DFT magnitudes of each channel's Morlet amplitude at 10 and 22 Hz (Hassan et al.)."""

    wavelets: Tensor

    def __init__(self, sfreq: float, n_times: int, n_channels: int, n_bands: int = 1) -> None:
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
        wavelets = [spectral.morlet_wavelet(f, w0, sfreq) for f, w0 in MORLET_WAVELETS]
        self.register_buffer("wavelets", spectral.centred_stack(wavelets).float())

    def forward(self, x: Tensor) -> Tensor:
        amplitude = spectral.morlet_amplitude(x, self.wavelets)
        return spectral.amplitude_spectrum(amplitude, self.bins).flatten(-4)

    def pools(self) -> list[Pool]:
        """Each amplitude signal keeps its own best bins."""
        return [Pool(bins) for bins in torch.arange(self.n_signals * self.bins).split(self.bins)]
