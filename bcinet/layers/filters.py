"""Zero-phase band filters and banks.

Each takes (..., channels, times) to (..., bands, channels, times - 2 * margin). `margin` counts
the samples it needs on each side of an output sample. `bands` is a list of (low, high) in Hz,
and `notch` a mains frequency to remove, or several.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import InputError
from bcinet.functional import filters
from bcinet.layers.state import parse, plain

Bands = Sequence[tuple[float, float]]
Notch = float | Sequence[float] | None

_IIR_FAMILIES = {"butterworth": "butter", "elliptic": "ellip"}


def check_bands(bands: Bands, sfreq: float) -> np.ndarray:
    """The bands as an array (bands, 2), if each rises and lies below the Nyquist frequency."""
    try:
        edges = np.asarray(bands, dtype=float).reshape(-1, 2)
    except (TypeError, ValueError):
        edges = np.empty((0, 2))
    if not len(edges):
        raise InputError(f"bands={bands} is not allowed. Give pairs in Hz, such as [(8, 30)].")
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
    return max(2, int(parse("margin", seconds, values.limited(values.positive, 3600)) * sfreq))


def check_order(order: int) -> int:
    """The order of an IIR design."""
    return parse("order", order, values.whole(1, 100))


def check_notch(hertz: Notch) -> list[float]:
    """The mains frequencies. A 0 is none."""
    given = parse("notch", plain(hertz) or 0, values.several(values.number(0)))
    return [float(frequency) for frequency in dict.fromkeys(given) if frequency]


def _nulled(taps: Tensor, notch: list[float]) -> Tensor:
    """Taps that pass no offset, and no mains at any of `notch` cycles a sample."""
    # Each null moves those near it a little, and less in every round.
    for _ in range(1 if len(notch) < 2 else 16):
        for cycles in notch:
            taps = filters.null_taps(taps, cycles) if cycles > 0 else taps
    return filters.null_taps(taps, 0.0)


class Unfiltered(nn.Module):
    """Take the place of a band filter, and remove only each channel's mean over time.

    It maps (..., channels, times) to (..., 1, channels, times). The new axis is the one band
    that the layers after a filter expect.

    Attributes
    ----------
    margin
        Always 0: the output is as long as the input.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> layers.Unfiltered()(torch.tensor([[1.0, 2.0, 6.0]])).tolist()
    [[[-2.0, -1.0, 3.0]]]
    """

    linear = True

    def __init__(self) -> None:
        super().__init__()
        self.margin = 0

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., 1, channels, times)."""
        return (x - x.mean(-1, keepdim=True)).unsqueeze(-3)

    def describe(self) -> str:
        """Return no words for `methods.md`, which then says that there was no filter."""
        return ""


class DFTFilter(nn.Module):
    """Band-pass signals by zeroing the DFT bins outside each band.

    It maps (..., channels, times) to (..., bands, channels, times). It needs no signal beyond the
    window, but treats the window as periodic, so the output rings near its ends.

    Parameters
    ----------
    bands : list of (float, float)
        The pass bands, as (low, high) pairs in Hz, each above 0 and below the Nyquist frequency.
    sfreq : float
        The sampling rate in Hz.
    notch : float or list of float, optional
        A mains frequency in Hz, or several. The bins within 1 Hz of each are zeroed too. None, the
        default, adds no notch.

    Attributes
    ----------
    margin
        Always 0: the output is as long as the input.

    References
    ----------
    - M. Mirnaziri, M. Rahimi, S. Alavikakhaki and R. Ebrahimpour (2013). Using combination of mu,
      beta and gamma bands in classification of EEG signals. Basic and Clinical Neuroscience.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> phase = 2 * torch.pi * torch.arange(128)[None] / 128
    >>> mu, mains = (10 * phase).sin(), (50 * phase).sin()
    >>> torch.allclose(layers.DFTFilter([(8, 12)], sfreq=128)(mu + mains), mu, atol=1e-4)
    True
    """

    linear = True
    masks_bins = True
    further: list[float]
    bands: Tensor

    def __init__(self, bands: Bands, sfreq: float, notch: Notch = None) -> None:
        super().__init__()
        sfreq = parse("sfreq", sfreq, values.positive)
        self.register_buffer("bands", torch.tensor(check_bands(bands, sfreq)).float())
        self.sfreq, self.margin = sfreq, 0
        # Stored decoders hold `notch` as one number.
        self.notch, *self.further = check_notch(notch) or [0.0]

    def edges(self) -> Tensor:
        """Return each band's lower and upper edge in Hz, as (bands, 2)."""
        return self.bands.clone()

    def mask(self, n_times: int) -> Tensor:
        """Return 1 for each bin that a band keeps and 0 for the others, as (bands, bins).

        Parameters
        ----------
        n_times : int
            The number of samples in the window.
        """
        notch = [self.notch] + self.further  # noqa: RUF005
        return filters.dft_mask(self.bands, self.sfreq, n_times, notch)

    def check_length(self, n_times: int) -> None:
        """Refuse a window in which a band would hold none of the DFT's bins.

        Parameters
        ----------
        n_times : int
            The number of samples in the window.
        """
        for (low, high), bins in zip(self.bands.tolist(), self.mask(n_times), strict=True):
            if not bins.any():
                raise InputError(
                    f"The band {low:g}-{high:g} Hz falls between the DFT's bins, which are "
                    f"{self.sfreq / n_times:.2g} Hz apart. Widen the band or the window."
                )

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., bands, channels, times)."""
        return filters.apply_mask(x, self.mask(x.shape[-1]))

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "a filter that zeroes the window's other DFT bins"


class FixedTaps(nn.Module):
    """Convolves with `taps` (bands, samples), which were designed for the `edges` (bands, 2)."""

    taps: Tensor

    def __init__(self, taps: Tensor, edges: np.ndarray, margin: int) -> None:
        super().__init__()
        self.register_buffer("taps", taps.float())
        self.margin = margin
        # Not a buffer: TorchScript would add even a non-persistent one to the state dict.
        self.band_edges: list[list[float]] = edges.tolist()

    def edges(self) -> Tensor:
        """Return the edges in Hz that the filter was designed for, as (bands, 2)."""
        return self.taps.new_tensor(self.band_edges)

    def current_taps(self) -> Tensor:
        """Return the impulse responses, as (bands, samples)."""
        return self.taps

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., bands, channels, times - 2 * margin)."""
        return filters.apply_taps(x, self.taps)


class _ZeroPhase(FixedTaps):
    def __init__(self, taps: np.ndarray, edges: np.ndarray, notch: Notch, sfreq: float) -> None:
        cycles = [hertz / sfreq for hertz in check_notch(notch)]
        super().__init__(_nulled(torch.from_numpy(taps), cycles), edges, taps.shape[-1] // 2)


class FIRFilter(_ZeroPhase):
    """Band-pass signals with zero-phase, Hamming-windowed FIR filters.

    It maps (..., channels, times) to (..., bands, channels, times - 2 * margin), where `margin`
    is the attribute, in samples. Nothing is padded, so the input must include that much signal on
    each side of the window of interest. A constant offset is removed exactly.

    Parameters
    ----------
    bands : list of (float, float)
        The pass bands, as (low, high) pairs in Hz, each above 0 and below the Nyquist frequency.
    sfreq : float
        The sampling rate in Hz.
    margin : float
        Half the filter's length, in seconds. A longer filter has steeper edges. The default, 0.5,
        gives transition bands about 3 Hz wide.
    notch : float or list of float, optional
        A mains frequency in Hz, or several, at which the gain is made zero. The default is none.

    Attributes
    ----------
    margin
        The number of samples that the output loses at each end.
    taps
        The impulse responses, (bands, 2 * margin + 1).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> bank = layers.FIRFilter([(8, 12), (13, 30)], sfreq=128)
    >>> bank.margin
    64
    >>> bank(torch.randn(5, 3, 384)).shape
    torch.Size([5, 2, 3, 256])
    >>> bank.edges().tolist()
    [[8.0, 12.0], [13.0, 30.0]]
    """

    linear = True
    convolves = True

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        margin: float = filters.SINC_MARGIN,
        notch: Notch = None,
    ) -> None:
        sfreq = parse("sfreq", sfreq, values.positive)
        edges = check_bands(bands, sfreq)
        taps = filters.fir_taps(edges, sfreq, _samples(margin, sfreq))
        super().__init__(taps, edges, notch, sfreq)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "a zero-phase Hamming-windowed FIR filter"


class IIRFilter(_ZeroPhase):
    """Band-pass signals as an IIR filter run forwards and backwards would.

    The layer convolves with that filter's impulse response, cut to a finite length, so an output
    sample does not depend on where the signal starts.

    It maps (..., channels, times) to (..., bands, channels, times - 2 * margin), where `margin`
    is the attribute, in samples. Nothing is padded, so the input must include that much signal on
    each side of the window of interest. A constant offset is removed exactly.

    Parameters
    ----------
    bands : list of (float, float)
        The pass bands, as (low, high) pairs in Hz, each above 0 and below the Nyquist frequency.
    sfreq : float
        The sampling rate in Hz.
    kind : str, default="butterworth"
        "butterworth" (the default) or "elliptic". Each pass of the elliptic filter has 0.5 dB of
        ripple and attenuates by 40 dB.
    order : int, default=4
        The order of the low-pass prototype, as in `scipy.signal.iirfilter`.
    margin : float, optional
        Where the impulse response is cut on each side, in seconds. None, the default, and 0 both
        cut it where 99.99% of its energy has passed, or at 2 s if that comes first.
    notch : float or list of float, optional
        A mains frequency in Hz, or several, at which the gain is made zero. The default is none.

    Attributes
    ----------
    margin
        The number of samples that the output loses at each end.
    taps
        The impulse responses, (bands, 2 * margin + 1).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> phase = 2 * torch.pi * torch.arange(512)[None] / 128
    >>> beta, mains = (16 * phase).sin(), (50 * phase).sin()
    >>> bank = layers.IIRFilter([(8, 30)], sfreq=128, margin=1)
    >>> torch.allclose(bank(beta + mains), beta[:, 128:-128], atol=1e-3)
    True
    """

    linear = True
    convolves = True

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        kind: str = "butterworth",
        order: int = 4,
        margin: float | None = None,
        notch: Notch = None,
    ) -> None:
        sfreq = parse("sfreq", sfreq, values.positive)
        family = _IIR_FAMILIES[parse("kind", kind, values.one_of(*_IIR_FAMILIES))]
        order = check_order(order)
        margin = parse("margin", margin, values.optional(values.number(0)))
        samples = _samples(margin, sfreq) if margin else None
        edges = check_bands(bands, sfreq)
        taps = filters.iir_taps(family, edges, sfreq, order, samples)
        super().__init__(taps, edges, notch, sfreq)

    def describe(self, kind: str, order: int) -> str:
        """Return its words in `methods.md`."""
        family = kind.replace("butter", "Butter")
        return f"a forward and backward {family} filter of order {order}"


class SincFilter(nn.Module):
    """Band-pass signals with Hamming-windowed sinc filters whose edges are trainable.

    It maps (..., channels, times) to (..., bands, channels, times - 2 * margin), where `margin`
    is the attribute, in samples. Nothing is padded, so the input must include that much signal on
    each side of the window of interest. A constant offset is removed exactly.

    Training cannot move a lower edge below 6 Hz, or below 90% of the lowest initial edge if that
    is less. This keeps a band from sliding down into eye movements.

    Parameters
    ----------
    bands : list of (float, float)
        The initial pass bands, as (low, high) pairs in Hz, each above 0 and below the Nyquist
        frequency.
    sfreq : float
        The sampling rate in Hz.
    margin : float
        Half the filter's length, in seconds. A longer filter has steeper edges. The default, 0.5,
        gives transition bands about 3 Hz wide.
    notch : float or list of float, optional
        A mains frequency in Hz, or several, at which the gain is made zero. The default is none.

    Attributes
    ----------
    margin
        The number of samples that the output loses at each end.
    log_low
        The trainable logarithms of the lower edges in Hz, (bands,).
    log_width
        The trainable logarithms of the bandwidths in Hz, (bands,).

    References
    ----------
    - M. Ravanelli and Y. Bengio (2018). Speaker recognition from raw waveform with SincNet. IEEE
      Spoken Language Technology Workshop.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> sinc = layers.SincFilter([(8, 30)], sfreq=128)
    >>> sinc.edges().round().tolist()
    [[8.0, 30.0]]
    >>> sinc(torch.randn(5, 3, 384)).square().mean().backward()
    >>> sinc.log_width.grad.shape
    torch.Size([1])
    """

    linear = True
    convolves = True
    learns_bands = True
    # Its edges start at the given bands, so it needs no training to be of use.
    iterative = False
    further: list[float]

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        margin: float = filters.SINC_MARGIN,
        notch: Notch = None,
    ) -> None:
        super().__init__()
        sfreq = parse("sfreq", sfreq, values.positive)
        low, high = torch.tensor(check_bands(bands, sfreq)).float().unbind(-1)
        self.log_low = nn.Parameter(low.log())
        self.log_width = nn.Parameter((high - low).log())
        self.sfreq = sfreq
        # Stored decoders hold `notch` as one number.
        self.notch, *self.further = [hertz / sfreq for hertz in check_notch(notch) or [0.0]]
        self.margin = _samples(margin, sfreq)
        self.lowest = min(0.9 * float(low.min()), 6.0)
        self.lr_scale = 0.5

    def edges(self) -> Tensor:
        """Return each band's present lower and upper edge in Hz, as (bands, 2)."""
        low = self.log_low.exp().clamp(self.lowest, 0.499 * self.sfreq)
        high = (low + self.log_width.exp()).clamp_max(0.5 * self.sfreq)
        return torch.stack([low, high], dim=-1)

    def current_taps(self) -> Tensor:
        """Return the impulse responses at the present edges, as (bands, 2 * margin + 1)."""
        notch = [self.notch] + self.further  # noqa: RUF005
        return _nulled(filters.sinc_taps(self.edges(), self.sfreq, self.margin), notch)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., bands, channels, times - 2 * margin)."""
        return filters.apply_taps(x, self.current_taps())

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "a zero-phase windowed sinc filter"
