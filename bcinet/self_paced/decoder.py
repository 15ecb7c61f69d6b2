"""The public self-paced decoder: a stored one on a stream, which can go on learning."""

import copy
import tempfile
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bcinet import values
from bcinet.deploy.loading import SavedDecoder
from bcinet.deploy.stream import as_chunk
from bcinet.devices import one_thread
from bcinet.errors import InputError, listing
from bcinet.io import units
from bcinet.self_paced import learning, threshold, windows
from bcinet.self_paced.stream import Commands, Past
from bcinet.storage import staging
from bcinet.trials.continuous import GRACE, REST, Run

# Of a longer pause, only so many seconds before the cue are taken for rest.
_LONGEST_PAUSE = 8.0
# One trial holds one movement, and mostly noise. So each step learns from so many of the latest,
# and since a trial then serves that often, a step has so many times a fit's penalty.
_LATEST, _STIFFER = 10, 5


class CommandDecoder(Commands):
    """Turns a live signal into commands, with a self-paced decoder that can learn as it runs.

    Parameters
    ----------
    path : str or Path
        A run's folder, or a `decoder.pt`.
    threshold : float or None, default=None
        The evidence that a command needs. None, the default, is the one that training chose.

    Attributes
    ----------
    channels
        The names of the channels that a chunk must hold, in their order.
    sfreq
        The rate in Hz at which the chunks must be sampled.
    unit
        The training signal's unit. A signal in another of V, mV and µV is converted, with a
        warning.
    classes
        The classes, in the order of a tick's probabilities. The last is rest.
    missing
        The channels that the latest tick did without, since they had been faulty for 1 s.
    adapts
        Whether it re-centres its scores on the latest 30 s, which needs no label.
    can_learn
        Whether `learn` and `recentre` work. They do for the decoder of `experiment=live`.

    Examples
    --------
    The pretrained start needs only some quiet signal, which is simulated here.

    >>> import bcinet
    >>> raw = bcinet.simulate_raw(n_trials=4).pick(["C3", "Cz", "C4"])
    >>> quiet, later = raw.get_data(tmax=30), raw.get_data(tmin=30, tmax=40)
    >>> decoder = CommandDecoder.start(quiet, raw.ch_names, raw.info["sfreq"], unit="V")
    >>> decoder.classes
    ['left', 'right', 'rest']
    >>> commands = [tick.command for tick in decoder.push(later) if tick.command]
    """

    def __init__(self, path: str | Path, *, threshold: float | None = None) -> None:
        saved = SavedDecoder(path)
        if not saved.metadata.get("commands"):
            raise InputError(
                f"{saved.path} decodes cued trials, and cannot tell imagery from rest by itself. "
                "Train a self-paced decoder, with experiment=live."
            )
        self._metadata, self._training = saved.metadata, saved.training
        super().__init__(saved.rebuilt(), self._metadata)
        self._is_pinned = False
        if threshold is not None:
            self.threshold = threshold

    @property
    def threshold(self) -> float:
        """The threshold in use. `learn` moves it, unless you have given or set one."""
        return self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._threshold, self._is_pinned = values.fraction("threshold", value), True
        self._trigger.move(self._threshold)

    @classmethod
    def start(
        cls,
        quiet: ArrayLike,
        channels: Sequence[str],
        sfreq: float,
        movements: Sequence[str] = ("left", "right"),
        *,
        unit: str = "uV",
        simulated: bool = False,
    ) -> Self:
        """Return a decoder for a new subject, who has given no labelled trial.

        It commands the left and the right hand at once, from the pretrained start, if there are
        the channels C3 and C4. Any other movement is `untaught` until it has learnt three trials.

        Parameters
        ----------
        quiet : array-like, shape (n_channels, n_samples)
            About 30 s of rest. The decoder is centred on it.
        channels : list of str
            The names of its channels. The decoder's own `channels` are those that it reads.
        sfreq : float
            Its rate in Hz.
        movements : list of str, default=("left", "right")
            The names of the commands.
        unit : str, default="uV"
            Its unit: V, mV or uV.
        simulated : bool, default=False
            Whether it is simulated, which the decoder then says.
        """
        from bcinet.self_paced.starting import new_decoder

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "decoder.pt")
            path.write_bytes(new_decoder(quiet, channels, sfreq, movements, unit, simulated))
            return cls(path)

    @property
    def trials(self) -> dict[str, int]:
        """The number of each class's trials that it has learnt from, if it `can_learn`."""
        return dict(self._metadata["commands"]["learning"]["trials"]) if self.can_learn else {}

    def reset(self) -> None:
        """Forget the signal so far, and count the time from zero again. What was learnt stays."""
        super().reset()
        # When the last trial ended, and the latest trials' windows, each with its class.
        self._learnt_until = 0.0
        self._latest = deque[list[tuple[Tensor, str]]](maxlen=_LATEST - 1)

    def _check_can_learn(self) -> None:
        if not self.can_learn:
            raise InputError(
                "This decoder cannot learn as it runs. Train one with experiment=live and its own "
                "features, head and adapt, or go on from this one with init."
            )

    @torch.no_grad()
    def recentre(self, quiet: ArrayLike) -> None:
        """Centre it on a new session's signal, and `reset` it.

        Parameters
        ----------
        quiet : array-like
            About 30 s of rest, as (channels, samples) in the decoder's channels, rate and unit.
        """
        self._check_can_learn()
        signal = as_chunk(quiet, len(self.channels))
        run = Run(signal, self.sfreq, tuple(self.channels), self.unit, "The quiet signal", ())
        rest = windows.of_quiet(run, windows.Sliding.of(self.metadata))
        level = units.level(rest.run.signal, self.sfreq)
        self._module.montage.rescale(self._metadata["level"] / level)
        self._metadata["level"] = level
        with one_thread():
            batches = rest.summaries(self._module, rest.labelled(learning.STEP))
            learning.align(self._module, batches)
        self.reset()

    def _between(self, start: float, stop: float) -> list[Past]:
        slack = 0.5 / self.sfreq
        return [past for past in self._past if start - slack < past.tick.time < stop + slack]

    def _vectors(self, start: float, stop: float) -> list[Tensor]:
        """Of some of the decoded windows that end between two times."""
        known = [vector for _, vector in self._between(start, stop) if vector is not None]
        return known[:: max(1, round(learning.STEP / self.timing.hop))]

    @torch.no_grad()
    def learn(self, name: str, start: float, stop: float, *, pause: bool = True) -> bool:
        """Learn from one cued trial, and return whether it could.

        Call it once the trial's commands have come, a second after its end. The ticks that were
        given stay as they are, so each trial is scored before it is learnt from. It needs a whole
        window of sound imagery in the last 30 s, and one of rest to set against that: from a
        pause or a trial of rest, among the last ten trials since a `reset`.

        Parameters
        ----------
        name : str
            The movement that was cued, or rest.
        start : float
            When the cue came, in seconds as the ticks count them, within the last 30 s.
        stop : float
            When the imagery ended.
        pause : bool, default=True
            Whether the person rested between the previous trial and this one.
        """
        self._check_can_learn()
        if name not in self.classes:
            raise InputError(f"The decoder knows {listing(self.classes)}, and not {name}.")
        if not start < min(stop, self.time) or stop > self.time + GRACE:
            raise InputError(
                f"A trial from {start:g} to {stop:g} s cannot be learnt after {self.time:g} s of "
                "signal. Push its signal first, and give its times in seconds."
            )
        if start < self._learnt_until - self.timing.hop:
            raise InputError(
                f"A trial from {start:g} s overlaps the last one, which ended at "
                f"{self._learnt_until:g} s. Give each trial once, in their order."
            )
        since = max(self._learnt_until, start - _LONGEST_PAUSE) if pause else start
        self._learnt_until = stop
        low, high = self.metadata["window"]
        rest, cued = self._vectors(since + high - low, start), self._vectors(start + high, stop)
        trial = [(vector, REST) for vector in rest] + [(vector, name) for vector in cued]
        latest = [*chain(*self._latest, trial)]
        if not cued or all(label != REST for _, label in latest):
            return False
        self._latest.append(trial)
        self._move_threshold(name, since, start, stop)
        x = torch.cat([vector for vector, _ in latest])
        y = torch.tensor([self.classes.index(label) for _, label in latest])
        with one_thread():
            penalty = _STIFFER * learning.penalty(self._metadata)
            self._set_weights(learning.regressed(learning.weights(self._module), x, y, penalty))
        self._metadata["commands"]["learning"]["trials"][name] += 1
        self._training |= {"n_train": self._training["n_train"] + 1, "lists_all_trials": False}
        return True

    def _set_weights(self, weights: Tensor) -> None:
        """The baseline must hold what these weights make of the latest signal."""
        learning.set_weights(self._module, weights)
        known = {row: past.vector for row, past in enumerate(self._past) if past.vector is not None}
        self._logits[list(known)] = learning.logits(self._module, torch.cat([*known.values()]))

    def _move_threshold(self, name: str, since: float, start: float, stop: float) -> None:
        commands = self._metadata["commands"]
        if self._is_pinned or commands["false_per_minute"] is None or name in self.untaught:
            return
        at_rest = self._between(since + GRACE, start) + self._between(start, stop) * (name == REST)
        answers = [past.tick.command for past in self._between(start, stop + GRACE)]
        false = sum(bool(past.tick.command) for past in at_rest)
        minutes = sum(not past.tick.fault for past in at_rest) * self.timing.hop / 60
        is_missed = name != REST and not any(answers)
        self._threshold = threshold.follow(commands, false, minutes, is_missed)
        self._trigger.move(self._threshold)

    def save(
        self, path: str | Path, *, trained_on: Iterable[str] = (), simulated: bool = False
    ) -> None:
        """Write it as it is now, as a `decoder.pt` that every command opens.

        Parameters
        ----------
        path : str or Path
            The file to write. A threshold that you have given or set is not stored.
        trained_on : list of str, default=()
            The SHA-256 of each recording that it has learnt from, so that a score on one warns.
        simulated : bool, default=False
            Whether it has learnt from simulated signal.
        """
        from bcinet.deploy.export import repacked

        metadata, path = copy.deepcopy(self._metadata), Path(path)
        metadata["trained_on"] = list(dict.fromkeys([*metadata["trained_on"], *trained_on]))
        metadata["simulated"] |= simulated
        with staging.staged_folder(path.parent, patience=staging.PATIENCE) as stage:
            (stage / path.name).write_bytes(repacked(self._module, metadata, self._training))
