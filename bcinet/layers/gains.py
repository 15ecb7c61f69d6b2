"""Undoing a change in each electrode's gain, before any layer has mixed the channels."""

import math

import torch
from torch import Tensor, nn

from bcinet.functional.linalg import eigh, widen
from bcinet.io import quality
from bcinet.layers.state import Resizable, Shape

# A gain moves all of so many bands in this range, in Hz. A rhythm moves a few of them.
_BANDS, _RANGE = 9, (6, 40)
# The seconds of a frame, whose spectrum is taken.
_FRAME = 0.5
# Training trials show how a level varies from so many on. Until then, it is by this much.
_FEWEST_TRIALS, _USUAL_SPREAD = 8, 0.3
# A change of gain is larger than so many of a trial's standard deviations.
_NOTABLE = 2.5
# Re-centring undoes a common gain without jitter, so up to this factor it is left to that.
_COMMON = 2.0
# No departure reaches this.
_NEVER = 1e3


def _dependent(x: Tensor) -> Tensor:
    """Which channels of (trials, channels, times) are mixtures of others, or part of one."""
    changes = widen(x.diff(dim=-1).nan_to_num(0, 0, 0)).transpose(0, 1).flatten(1)
    changes = nn.functional.normalize(changes, dim=1, eps=1e-30)
    sizes, directions = eigh(changes @ changes.T)
    return (directions.square() * (sizes < 1e-5)).sum(1) > 1e-4


class Gains(Resizable):
    """Scales each channel of (trials, channels, times) back to its training level.

    A trial's departure is the median over bands of the change in log power, which imagery hardly
    moves. The gain is that of the median departure of the latest trials, this one among them.
    One that the training trials' own scatter could explain is left alone, so most trials pass as
    they are. A channel that is dead or broken takes the gain of the others. So do those that are
    linearly dependent, as after an average reference, since scaling one would undo that.
    """

    # A frame's cosines and sines (samples, waves), and the band (waves, bands) of each.
    waves: Tensor
    bands: Tensor
    # The training trials' log powers (channels, bands).
    reference: Tensor
    # The least departures that are undone in a whole recording, and from trial to trial.
    notable: Tensor
    threshold: Tensor

    def __init__(
        self,
        n_channels: int,
        n_times: int,
        sfreq: float,
        memory: float = 50,
        passband: tuple[float, float] = _RANGE,
    ) -> None:
        super().__init__()
        # A median follows a step once that fills half of its trials.
        self.trials = 1 + 2 * int(min(memory, 50) / 5)
        self.state_size = (n_channels + 1) * (self.trials - 1)
        self.far = 2 * math.log(quality.FAR)
        length = n_times // max(round(n_times / (_FRAME * sfreq)), 1)
        cycles = torch.arange(1, length // 2 + 1)
        hertz = (cycles * sfreq / length).round()
        # What an earlier filter has removed from the training trials shows no gain.
        self.low, self.high = float(max(_RANGE[0], passband[0])), float(min(_RANGE[1], passband[1]))
        in_range = (hertz >= self.low) & (hertz <= min(self.high, 0.45 * sfreq))
        cycles = cycles[in_range] if in_range.any() else cycles
        turns = 2 * math.pi * torch.arange(length).unsqueeze(1) / length
        waves = torch.cat([(turns * cycles).cos(), (turns * cycles).sin()], 1) * (1 - turns.cos())
        count = min(_BANDS, len(cycles))
        numbers = torch.arange(len(cycles)) * count // len(cycles)
        self.register_buffer("waves", (waves - waves.mean(0)) / length)
        self.register_buffer("bands", torch.eye(count)[numbers.repeat(2)])
        self.register_buffer("reference", torch.zeros(n_channels, count))
        for name in ("notable", "threshold"):
            self.register_buffer(name, torch.full((n_channels + 1,), _NOTABLE * _USUAL_SPREAD))

    def _state_shapes(self) -> dict[str, Shape]:
        return dict.fromkeys(["waves", "bands", "reference", "notable", "threshold"], (..., None))

    def levels(self, x: Tensor) -> Tensor:
        """The log powers (trials, channels, bands), which are not finite without a signal."""
        length = self.waves.shape[0]
        # In float32, an offset would swamp the signal.
        parts = (x.unfold(-1, length, length) - x.narrow(-1, 0, 1).unsqueeze(-1)) @ self.waves
        return ((parts * parts).sum(-2) @ self.bands).log()

    def _departures(self, levels: Tensor) -> Tensor:
        """(trials, channels + 1): each channel's from the common one, and then that."""
        departures = (levels - self.reference).median(-1)[0].nan_to_num(0.0, 0.0, 0.0)
        # Of two middle values, an added zero picks the nearer to no change.
        padded = nn.functional.pad(departures, [0, 1 - departures.shape[1] % 2])
        common = padded.median(-1, keepdim=True)[0]
        apart = departures - common
        return torch.cat([apart * (apart.abs() < self.far), common], dim=1)

    def change(self, levels: Tensor) -> Tensor:
        """The change in log power (channels,) of a whole recording's trials."""
        medians = self._departures(levels).median(0).values
        notable = medians * (medians.abs() > self.notable)
        return notable[:-1] + notable[-1]

    @torch.no_grad()
    def fit(
        self, levels: Tensor, recordings: list[Tensor], examples: Tensor, only_common: bool = False
    ) -> None:
        """From the training trials' `levels`, each recording's rows, and a few of the trials."""
        known = levels.where(levels.isfinite(), torch.nan)
        self.reference = known.nanmedian(0).values.nan_to_num(-100.0)
        if len(levels) >= _FEWEST_TRIALS:
            parts = [self._departures(levels[rows]) for rows in recordings]
            scatter = torch.cat([part - part.median(0).values for part in parts])
            # A quantile sees through artefacts, and still counts a class that changes every band.
            spread = scatter.abs().sort(0).values[int(0.8 * len(scatter))] / 1.28
            # Few trials lie closer to their own median than new ones will.
            self.notable = _NOTABLE * (1 + _FEWEST_TRIALS / len(levels)) * spread.clamp_min(0.05)
        self.notable[:-1].masked_fill_(_dependent(examples) | only_common, _NEVER)
        self.threshold = self.notable.clone()
        self.threshold[-1].clamp_min_(2 * math.log(_COMMON))

    def initial_state(self) -> Tensor:
        """The latest trials' departures. Before any, far values of either sign cancel out."""
        far = widen(self.threshold).new_tensor([[_NEVER], [-_NEVER]])
        return far.repeat(self.trials // 2, len(self.threshold)).flatten()

    def factors(self, levels: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """What to multiply the next trials by, (trials, channels, 1), and the next state."""
        new = self._departures(levels)
        series = torch.cat([state.view(self.trials - 1, new.shape[1]).to(new.dtype), new])
        medians = series.unfold(0, self.trials, 1).median(-1)[0]
        # It fades in, since a jump at the threshold would shake the features.
        change = medians * (1 - (self.threshold / medians) ** 4).clamp_min(0)
        state = series[new.shape[0] :].flatten().to(state.dtype)
        apart, common = change.split([change.shape[1] - 1, 1], dim=1)
        return (-0.5 * (apart + common)).exp().unsqueeze(-1), state

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        factors, state = self.factors(self.levels(x), state)
        return x * factors, state
