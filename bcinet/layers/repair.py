"""Going on without an electrode: the layer that finds a missing channel, and stands in for it."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bcinet.io import quality
from bcinet.layers.state import Resizable, Shape

# The share of its own power that no regression may explain in a channel. It keeps the weights
# small where channels depend on each other, as after an average reference.
_RIDGE = 1e-3
# A channel is read if it is live in more than this share of the training trials.
_FEWEST = 0.35
# So many times its training level, a channel is missing if what it has gained is noise.
_LOUD = 3.0
# Where training trials lack channels themselves, the regression is fitted so often on the mended.
_ROUNDS = 10


def _typical(ratios: Tensor) -> Tensor:
    """The median of each row. Between two middle values, it is the nearest to 1."""
    ordered, count = ratios.sort(-1)[0], ratios.shape[-1]
    low, high = ordered[..., (count - 1) // 2], ordered[..., count // 2]
    return torch.minimum(low.clamp_min(1.0), high).unsqueeze(-1)


def _inverse_root(matrices: Tensor, identity: Tensor) -> Tensor:
    """By the Newton-Schulz iteration, since ONNX has no solver. They must be positive definite."""
    norms = matrices.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    root, inverse = matrices / norms, identity.expand_as(matrices)
    for _ in range(14):
        step = 1.5 * identity - 0.5 * (inverse @ root)
        root, inverse = root @ step, step @ inverse
    return inverse / norms.sqrt()


class Repair(Resizable):
    """Replaces the missing channels of each trial (..., channels, times), which has no offset.

    A channel is missing if it holds NaN, stands still, is loud with noise, or lies far from its
    training level and from the gain that the others share. It becomes its regression on the other
    channels, plus a fixed waveform with the spectrum of that regression's residual. Without that
    waveform, log powers would be too low and covariances singular.

    Trials that lack nothing, or everything, pass as they are. So do all until it is fitted.
    """

    # Each channel's training level. It is 0 for one that was mostly missing, and is never read.
    levels: Tensor
    probes: Tensor
    # The bounds (2, channels, 1) between which a frame's level needs no closer look.
    calm: Tensor
    # The residuals' levels, the inverse covariance in those units, and one period of the waveforms.
    residuals: Tensor
    precision: Tensor
    waveforms: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.far, self.still, self.loud = quality.FAR, quality.STILL, _LOUD
        self.shared = quality.SHARED
        for name in self._state_shapes():
            self.register_buffer(name, torch.zeros(0))

    def _state_shapes(self) -> dict[str, Shape]:
        names = "levels", "probes", "calm", "residuals", "precision", "waveforms"
        return dict.fromkeys(names, (..., None))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # A state dict from before this layer leaves it as it is.
        for name in self._state_shapes():
            state.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state, prefix, *args)

    def _in_band(self, x: Tensor) -> Tensor:
        """(..., channels, frames, probes)."""
        length = self.probes.shape[0]
        count = x.shape[-1] // length
        return x[..., : count * length].unflatten(-1, (count, length)) @ self.probes

    def frame_levels(self, x: Tensor) -> Tensor:
        """(..., channels, frames). They are NaN for a channel that lacks a sample."""
        levels = torch.linalg.vector_norm(self._in_band(x), 2, -1)
        # The frames may leave the last few samples out.
        total = x.sum(-1, keepdim=True)
        return levels + (total - total)

    def frames(self, x: Tensor) -> Tensor:
        """The `frame_levels`, with NaN also for a loud channel that has parted from the others.

        Noise ends its correlation with its regression on them, and a change of gain does not. A
        loud channel that shares its signal with another raised one gets the others' gain instead.
        """
        levels, read = self.frame_levels(x), self.levels > 0
        ratios = (
            (levels / torch.where(read, self.levels, 1.0).unsqueeze(-1)).square().mean(-1).sqrt()
        )
        sound = read & (ratios < math.inf)
        gain = _typical(torch.where(sound & (ratios > 0), ratios, 1.0))
        loud = sound & (ratios > self.loud * gain.clamp_min(1.0))
        parts = self._in_band(x).flatten(-2) / self.residuals.unsqueeze(-1)
        parts = torch.where(sound.unsqueeze(-1), parts, 0.0)
        others = torch.where(loud.unsqueeze(-1), 0.0, parts)
        expected = others - self.precision @ others
        shared = (parts * expected).sum(-1).square()
        shared = shared / (parts.square().sum(-1) * expected.square().sum(-1))
        usual = 1 - (self.residuals / torch.where(read, self.levels, 1.0)).square()
        # Where the others explain little in training, noise and gain look alike.
        noisy = loud & (usual > 0.25) & (shared < usual / 4)
        frames = torch.where(noisy.unsqueeze(-1), math.nan, levels)
        # What is loud in several channels alike is a source, which spatial filters can remove.
        unit = parts / torch.linalg.vector_norm(parts, 2, -1, keepdim=True).clamp_min(1e-30)
        raised = sound & (ratios > 0.5 * self.loud * gain.clamp_min(1.0))
        alike = ((unit @ unit.mT).abs() > self.shared) & raised.unsqueeze(-2)
        # Each is alike to itself.
        spared = loud & (alike.sum(-1) > 1)
        return torch.where(spared.unsqueeze(-1), levels * (gain / ratios).unsqueeze(-1), frames)

    def judged(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """From `frames`: which channels are missing, and the gain (..., 1) of the others."""
        read = self.levels > 0
        frames = frames / torch.where(read, self.levels, 1.0).unsqueeze(-1)
        whole = (frames < math.inf).all(-1)
        frames = torch.where((read & whole).unsqueeze(-1), frames, 0.0)
        # Where all the channels stand still, as in padding, no electrode is at fault.
        moving = frames.amax(-2, keepdim=True) > 10 * self.still
        ratios = frames.square().mean(-1).sqrt()
        dead = (ratios == 0) | ((frames < self.still) & moving).any(-1)
        gain = _typical(torch.where(ratios == 0, 1.0, ratios))
        far = (ratios > self.far * gain.clamp_min(1.0)) | (ratios < gain.clamp_max(1.0) / self.far)
        good = ~(dead | far)
        missing = ~good & read & good.any(-1, keepdim=True)
        return missing, _typical(torch.where(good, ratios, 1.0))

    def _filled(self, x: Tensor, missing: Tensor, gain: Tensor, waveforms: Tensor) -> Tensor:
        lost, scale = missing.unsqueeze(-1), self.residuals.unsqueeze(-1)
        x = torch.where(lost | (self.levels == 0).unsqueeze(-1), 0.0, x)
        identity = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
        among_lost = torch.where(lost & missing.unsqueeze(-2), self.precision, identity)
        root = _inverse_root(among_lost, identity) * lost
        period, times = waveforms.shape[-1], x.shape[-1]
        noise = (root @ waveforms).repeat([1] * (x.dim() - 1) + [times // period + 1])
        expected = -(root @ root @ self.precision) @ (x / scale)
        return x + scale * (expected + gain.unsqueeze(-1) * noise[..., :times])

    def passes(self, n_times: int) -> bool:
        """Whether all trials of so many samples pass: it is not fitted, or they fill no frame."""
        return self.levels.numel() == 0 or n_times < self.probes.shape[0]

    def overlapping(self, x: Tensor, starts: Iterable[int]) -> Tensor:
        """As `forward`, for the windows of one signal that begin at these samples.

        The waveform runs on with the signal. Begun anew in each, it would make the scores jitter.
        """
        if self.passes(x.shape[-1]):
            return x
        waveforms = torch.stack([self.waveforms.roll(-start, -1) for start in starts])
        return self._filled(x, *self.judged(self.frames(x)), waveforms)

    def forward(self, x: Tensor) -> Tensor:
        if self.passes(x.shape[-1]):
            return x
        frames = self.frame_levels(x)
        # A graph of torch.export's cannot branch on values, and always takes the long way.
        is_graph = torch.compiler.is_compiling()
        if not is_graph and torch.equal(frames.clamp(self.calm[0], self.calm[1]), frames):
            return x
        missing, gain = self.judged(self.frames(x))
        if is_graph:
            return self._filled(x, missing, gain, self.waveforms)
        damaged = missing.any(-1)
        mended = torch.where((self.levels == 0).unsqueeze(-1), 0.0, x)
        if bool(damaged.any()):
            mended[damaged] = self._filled(
                x[damaged], missing[damaged], gain[damaged], self.waveforms
            )
        return mended

    def rescale(self, factor: float) -> None:
        """Take signals that are so many times the ones that it was fitted on."""
        for name in ("levels", "calm", "residuals"):
            setattr(self, name, getattr(self, name) * factor)

    @torch.no_grad()
    def fit(self, x: Tensor, sfreq: float) -> None:
        """x is (trials, channels, times) on the CPU. It stays unfitted without a live channel."""
        levels, verdicts = quality.judge(x.numpy(), sfreq)
        live = torch.from_numpy((verdicts != quality.FLAT) & (verdicts != quality.RAILED))
        read = live.sum(0) > _FEWEST * live.any(1).sum()
        if not read.any():
            return
        usual = torch.from_numpy(levels).where(live, torch.nan).nanmedian(0).values
        self.levels = usual.where(read, 0).float()
        self.probes = torch.from_numpy(quality.probes(x.shape[-1], sfreq)).clone()
        top = torch.where(read, self.loud * self.levels, torch.inf)
        self.calm = torch.stack([self.levels / self.far, top]).unsqueeze(-1)
        missing, gain = self.judged(self.frame_levels(x))
        if live.all() and not missing.any():
            self._regress(x, live)
            return
        x, missing, gain = (values[live.any(1)] for values in (x, missing, gain))
        x = torch.where((missing | ~read).unsqueeze(-1), 0.0, x).nan_to_num(0, 0, 0)
        if 2 * (is_whole := ~missing.any(1)).sum() > len(x):
            self._regress(x[is_whole], ~missing[is_whole])
            return
        self._regress(x, ~missing)
        for _ in range(_ROUNDS):
            self._regress(self._filled(x, missing, gain, self.waveforms), ~missing)

    def _regress(self, x: Tensor, measured: Tensor) -> None:
        """The residuals' spectra come from the (trials, channels) that were `measured`."""
        read = self.levels > 0
        units = torch.where(read, self.levels, 1.0)
        parts = self._in_band(x).flatten(-2) / units.unsqueeze(-1)
        covariances = (parts @ parts.mT).double()
        # A loud trial must not outvote the rest.
        traces = covariances.diagonal(dim1=1, dim2=2).sum(1).clamp_min(1e-30)
        covariance = (covariances / traces[:, None, None]).mean(0) * read.sum()
        precision = torch.linalg.inv(covariance + torch.diag(torch.where(read, _RIDGE, 1.0)))
        spreads = precision.diagonal().rsqrt()
        self.residuals = (units * spreads).float()
        self.precision = (spreads[:, None] * precision * spreads).float()
        to_residuals = (spreads[:, None] * precision).float()

        # Log powers are unbiased at the geometric mean of the trials' sizes.
        sizes = torch.linalg.vector_norm(to_residuals @ parts, dim=-1).clamp_min(1e-15)
        shares = measured / measured.sum(0).clamp_min(1)
        weights = shares.sqrt() * (shares * sizes.log()).sum(0).exp() / sizes
        period = min(2 * len(self.probes), x.shape[-1])
        window = torch.hann_window(period)
        pieces = ((weights.unsqueeze(-1) * to_residuals / units) @ x).unfold(-1, period, period)
        spectra = torch.fft.rfft((pieces - pieces.mean(-1, True)).mul_(window))
        power = torch.view_as_real(spectra).square_().sum(0).sum(1).sum(-1)
        power *= period / (window.square().sum() * pieces.shape[2])
        phases = torch.rand(power.shape, generator=torch.Generator().manual_seed(0))
        self.waveforms = torch.fft.irfft(torch.polar(power.sqrt(), 2 * math.pi * phases), period)
