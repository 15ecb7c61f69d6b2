"""A band filter that reads no later sample, and can run on a stream."""

import torch
from torch import Tensor

from bcinet import values
from bcinet.functional import filters
from bcinet.layers.filters import Bands, FixedTaps, Notch, check_bands, check_notch, check_order
from bcinet.layers.state import parse


class CausalFilter(FixedTaps):
    """Band-pass signals with Butterworth filters that run forwards only.

    It maps (..., channels, times) to (..., bands, channels, times - lead), where `lead` is the
    attribute, in samples. The layer convolves with the filter's impulse response, cut to that
    length. So a window with its lead gives the same output as a stream of any length through
    `step`, and a spike is forgotten once the lead has passed. An offset and a steady drift are
    removed exactly.

    Parameters
    ----------
    bands : list of (float, float)
        The pass bands, as (low, high) pairs in Hz, each above 0 and below the Nyquist frequency.
    sfreq : float
        The sampling rate in Hz.
    order : int, default=4
        The order of the low-pass prototype, as in `scipy.signal.butter`.
    lead : float, optional
        Where the impulse response is cut, in seconds. None, the default, cuts it where 99.99% of
        its energy has passed, or at 2 s if that comes first.
    notch : float or list of float, optional
        A mains frequency in Hz, or several, at which the gain is made zero. The default is none.

    Attributes
    ----------
    lead
        The number of earlier samples that an output sample depends on.
    taps
        The impulse responses, (bands, lead + 1).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> bank, x = layers.CausalFilter([(8, 30)], sfreq=128, lead=0.5), torch.randn(3, 200)
    >>> first, state = bank.step(x[:, :150], bank.initial_state(x))
    >>> second, state = bank.step(x[:, 150:], state)
    >>> torch.allclose(second, bank(x)[..., -50:], atol=1e-5)
    True
    """

    linear = True
    convolves = True
    causal = True

    def __init__(
        self,
        bands: Bands,
        sfreq: float,
        order: int = 4,
        lead: float | None = None,
        notch: Notch = None,
    ) -> None:
        sfreq = parse("sfreq", sfreq, values.positive)
        order = check_order(order)
        lead = parse("lead", lead, values.optional(values.number(0.1, 10)))
        tones = check_notch(notch)
        edges = check_bands(bands, sfreq)
        samples = max(8, int(lead * sfreq)) if lead else None
        taps = filters.causal_taps(edges, sfreq, order, samples, tones)
        super().__init__(torch.from_numpy(taps), edges, margin=0)
        self.lead = taps.shape[-1] - 1

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., channels, times) to (..., bands, channels, times - lead)."""
        return filters.apply_taps(x, self.taps)

    def initial_state(self, x: Tensor) -> Tensor:
        """Return the state at the start of a stream, as if its first sample had always been there.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_channels, n_times)
            The stream's first chunk.
        """
        return x[..., :1].repeat_interleave(self.lead, dim=-1)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return a chunk as (..., bands, channels, times), and the state for the next one.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_channels, n_times)
            The next chunk of the stream.
        state : torch.Tensor
            What `initial_state` or the last call returned.
        """
        x = torch.cat([state, x], dim=-1)
        # In float32, an offset that has built up over an hour would swamp the band.
        return self.forward(x - x[..., :1]), x[..., x.shape[-1] - self.lead :]

    def describe(self, order: int, sfreq: float) -> str:
        """Return its words in `methods.md`."""
        return (
            f"a causal Butterworth filter of order {order}, whose response was cut at "
            f"{self.lead / sfreq:.2g} s"
        )
