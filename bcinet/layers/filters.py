"""Zero-phase band filters and banks.

Each takes (..., channels, times) to (..., bands, channels, times - 2 * margin). `margin` counts
the samples it needs on each side of an output sample. `bands` is a list of (low, high) in Hz,
and `notch` a mains frequency to remove.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional import design, filters

Bands = Sequence[tuple[float, float]]


def check_bands(bands: Bands, sfreq: float) -> np.ndarray:
    edges = np.asarray(bands, dtype=float).reshape(-1, 2)
    for low, high in edges:
        if not 0 < low < high:
            raise InputError(f"The band {low:g}-{high:g} Hz must rise, from above 0 Hz.")
        if high >= sfreq / 2:
            raise InputError(
                f"The band {low:g}-{high:g} Hz reaches the Nyquist frequency: at {sfreq:g} samples "
                f"a second, a signal holds less than {sfreq / 2:g} Hz. Lower the band."
            )
    return edges


def _samples(seconds: float, sfreq: float) -> int:
    return max(2, int(seconds * sfreq))


def _nulled(taps: Tensor, notch: float) -> Tensor:
    """Taps that pass no offset, and no mains at `notch` cycles a sample."""
    if notch > 0:
        taps = filters.null_taps(taps, notch)
    return filters.null_taps(taps, 0.0)


class DFTFilter(nn.Module):
    """Zeroes the DFT bins outside each band (Mirnaziri et al. 2013). It has no margin."""

    bands: Tensor

    def __init__(self, bands: Bands, sfreq: float, notch: float | None = None) -> None:
        super().__init__()
        self.register_buffer("bands", torch.tensor(check_bands(bands, sfreq)).float())
        self.sfreq, self.notch, self.margin = float(sfreq), float(notch or 0), 0

    def forward(self, x: Tensor) -> Tensor:
        mask = filters.dft_mask(self.bands, self.sfreq, x.shape[-1], self.notch)
        return filters.apply_mask(x, mask)


class _FixedTaps(nn.Module):
    taps: Tensor

    def __init__(self, taps: np.ndarray, sfreq: float, notch: float | None) -> None:
        super().__init__()
        self.register_buffer("taps", _nulled(torch.from_numpy(taps), (notch or 0) / sfreq).float())
        self.margin = taps.shape[-1] // 2

    def forward(self, x: Tensor) -> Tensor:
        return filters.apply_taps(x, self.taps)


class FIRFilter(_FixedTaps):
    """A Hamming-windowed FIR filter that reaches `margin` seconds each way."""

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        margin: float = design.SINC_MARGIN,
        notch: float | None = None,
    ) -> None:
        taps = design.fir_taps(check_bands(bands, sfreq), sfreq, _samples(margin, sfreq))
        super().__init__(taps, sfreq, notch)


class IIRFilter(_FixedTaps):
    """A "butterworth" or "elliptic" filter run forwards and backwards, cut to a finite margin.

    Without `margin` (seconds), it is cut where 99.99% of its energy has passed, or at 2 s.
    """

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        kind: str = "butterworth",
        order: int = 4,
        margin: float | None = None,
        notch: float | None = None,
    ) -> None:
        family = {"butterworth": "butter", "elliptic": "ellip"}[kind]
        samples = _samples(margin, sfreq) if margin else None
        taps = design.iir_taps(family, check_bands(bands, sfreq), sfreq, order, samples)
        super().__init__(taps, sfreq, notch)


class SincFilter(nn.Module):
    """A Hamming-windowed sinc filter with trainable edges, which `edges()` gives in Hz."""

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        margin: float = design.SINC_MARGIN,
        notch: float | None = None,
    ) -> None:
        super().__init__()
        low, high = torch.tensor(check_bands(bands, sfreq)).float().unbind(-1)
        self.log_low = nn.Parameter(low.log())
        self.log_width = nn.Parameter((high - low).log())
        self.sfreq, self.notch = float(sfreq), (notch or 0) / sfreq
        self.margin = _samples(margin, sfreq)
        # Training must not slide a band down into eye movements.
        self.lowest = min(0.9 * float(low.min()), 6.0)
        self.lr_scale = 0.5

    def edges(self) -> Tensor:
        low = self.log_low.exp().clamp(self.lowest, 0.499 * self.sfreq)
        high = (low + self.log_width.exp()).clamp_max(0.5 * self.sfreq)
        return torch.stack([low, high], dim=-1)

    def current_taps(self) -> Tensor:
        return _nulled(filters.sinc_taps(self.edges(), self.sfreq, self.margin), self.notch)

    def forward(self, x: Tensor) -> Tensor:
        return filters.apply_taps(x, self.current_taps())
