"""Fitting a self-paced decoder with its threshold, and replaying signal through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.devices import full_precision, one_thread
from bcinet.errors import InputError
from bcinet.evaluation.partition import FINAL
from bcinet.functional.linear import inverse_temperature
from bcinet.io import units
from bcinet.io.recording import Recording
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.progress import note
from bcinet.self_paced.decoder import (
    Commands,
    Conformed,
    Tick,
    Timing,
    classes_of_cues,
    outage_in_words,
    outages,
)
from bcinet.self_paced.partition import (
    EXTENT,
    FEWEST_TRIALS,
    SelfPacedPartition,
    Windows,
    in_classes,
    run_folds,
    training_trials,
)
from bcinet.self_paced.scoring import (
    Command,
    CommandMatcher,
    Judged,
    Replay,
    best_threshold,
    trade_off,
)
from bcinet.training.fitted import Fitted
from bcinet.trials import UNLABELLED, Trials, continuous
from bcinet.trials.continuous import REST, Cued, Run
from bcinet.trials.folds import whole

_INNER_FOLDS = 4
_WINDOWS_AT_ONCE = 64


@dataclass
class SelfPaced:
    """A decoder, the `windows` that it was fitted on, and what its metadata holds as `commands`.

    `validation` has the counts at its threshold, on training runs that were left out in turn.
    """

    fitted: Fitted
    windows: Trials
    commands: dict[str, Any]
    validation: dict[str, Any]

    def engine(self) -> Commands:
        windows = self.windows
        facts = {"channels": windows.channels, "classes": windows.classes, "sfreq": windows.sfreq}
        facts |= {"unit": windows.unit, "level": units.level(windows.x, windows.sfreq)}
        facts |= {"n_times": len(self.fitted.span), "commands": self.commands}
        return Commands(self.fitted.decoder, facts)


class Scored(NamedTuple):
    """A held-out run with its fold, that fold's threshold, its commands and its faults' seconds."""

    replay: Replay
    fold: int
    threshold: float
    commands: list[Command]
    outages: dict[str, float]


def _as_replay(run: Run, ticks: Sequence[Tick], n_classes: int) -> tuple[Replay, list[Command]]:
    none = np.full(n_classes, np.nan, np.float32)
    rows = [none if tick.probabilities is None else tick.probabilities for tick in ticks]
    times = np.array([run.start + tick.time for tick in ticks])
    commands = [Command(run.start + tick.time, tick.command) for tick in ticks if tick.command]
    return Replay(run, times, np.array(rows).reshape(-1, n_classes)), commands


class _Fitter:
    def __init__(self, spec: RunSpec, partition: SelfPacedPartition) -> None:
        self.unfitted, self.sliding = build_decoder(spec), partition.sliding
        self.options = options = spec.commands
        hop = self.sliding.hop / self.sliding.sfreq
        self.timing = Timing(hop, options.smoothing, options.dwell, options.refractory)
        self._windows: dict[Run, Windows] = {}

    def windows(self, run: Run) -> Windows:
        return self._windows.setdefault(run, Windows(run, self.sliding))

    def _fit(self, runs: Sequence[Run], name: str | None = None) -> tuple[Fitted, Trials]:
        trials = training_trials([self.windows(run) for run in runs])
        sizes = np.bincount(trials.y, minlength=len(trials.classes))
        if not sizes[-1] or (not sizes.all() and not self.unfitted.init):
            self._refuse(trials.classes[len(sizes) - 1 - sizes[::-1].argmin()])
        return fit_decoders(self.unfitted, trials, [whole(trials)], [name])[0], trials

    def _refuse(self, name: str) -> None:
        low, high = self.sliding.window
        if name != REST:
            raise InputError(
                f"No trial of {name} has {high:g} s of imagery that is free of faults. Check the "
                "recording and commands.imagery, or shorten the window."
            )
        where = "a class named rest or the pauses" if self.sliding.pauses else "a class named rest"
        raise InputError(
            f"The recordings hold no {high - low:g} s of rest, in {where}. Record some, or check "
            "dataset.events, commands.imagery and commands.pauses."
        )

    @torch.no_grad()
    def _logits(self, fitted: Fitted, windows: Windows) -> torch.Tensor:
        """Of the sound windows. In batches they are the stream's, and come faster."""
        device, sound = fitted.decoder.start.device, np.flatnonzero(windows.are_sound)
        logits = [torch.zeros(0, len(self.sliding.classes))]
        with one_thread(), full_precision(device):
            for first in range(0, len(sound), _WINDOWS_AT_ONCE):
                x = torch.from_numpy(windows.signals(sound[first : first + _WINDOWS_AT_ONCE]))
                logits.append(fitted.decoder.logits(x.to(device)).cpu())
        return torch.cat(logits)

    def _left_out(self, runs: Sequence[Run]) -> tuple[list[Replay], float]:
        """Each run as a decoder replays it that has not seen it, and the factor that calibrates."""
        pairs = []
        for train, test in run_folds(runs, _INNER_FOLDS, 1):
            fitted, _ = self._fit(train)
            pairs += [
                (windows, self._logits(fitted, windows)) for windows in map(self.windows, test)
            ]
        y = torch.from_numpy(np.concatenate([windows.y[windows.are_sound] for windows, _ in pairs]))
        known = y != UNLABELLED
        factor = float(inverse_temperature(torch.cat([z for _, z in pairs])[known], y[known]))
        replays = []
        for windows, logits in pairs:
            probabilities = np.full((len(windows.ends), logits.shape[1]), np.nan, np.float32)
            probabilities[windows.are_sound] = (factor * logits).softmax(1).numpy()
            replays.append(Replay(windows.run, windows.times, probabilities))
        return replays, factor

    def fit(self, runs: Sequence[Run], name: str | None) -> SelfPaced:
        fitted, windows = self._fit(runs, name)
        with progress.muted():
            replays, factor = self._left_out(runs)
        for member in fitted.decoder.members:
            member.weight *= factor
        options = self.options
        curve = trade_off(replays, self.sliding.classes, self.timing, options.pauses)
        if (threshold := options.threshold) is None:
            point = best_threshold(curve, options.false_per_minute)
            threshold = point["threshold"]
        else:
            point = min(curve, key=lambda near: abs(near["threshold"] - threshold))
        commands = self.timing._asdict() | {
            "threshold": threshold,
            "false_per_minute": options.false_per_minute if options.threshold is None else None,
            "imagery": options.imagery,
            "pauses": options.pauses,
        }
        return SelfPaced(fitted, windows, commands, point)


def evaluate(spec: RunSpec, partition: SelfPacedPartition) -> tuple[SelfPaced, list[Scored]]:
    """The decoder of all the training runs, and each held-out run as a live decoder met it."""
    fitter, scored = _Fitter(spec, partition), []
    count = getattr(partition.splitter, "folds", None) or partition.default_folds
    folds = [] if partition.test_runs else run_folds(partition.train_runs, count, FEWEST_TRIALS)
    fits = [*folds, (partition.train_runs, partition.test_runs)]
    with progress.track("Fitting and replaying", len(fits)) as advance:
        for number, (train, test) in enumerate(fits):
            name = FINAL if number == len(folds) else f"fold_{number}"
            decoder = fitter.fit(train, name if spec.folder else None)
            engine = decoder.engine()
            for run in test:
                engine.reset()
                ticks = engine.push(run.signal)
                replay, commands = _as_replay(run, ticks, len(engine.classes))
                scored.append(Scored(replay, number, engine.threshold, commands, outages(ticks)))
            advance(1)
    return decoder, scored


def replay(recording: Recording, decoder: Commands) -> list[Tick]:
    where, signal = str(recording.path), continuous.unbroken(recording)
    decoder.reset()
    ticks = Conformed(decoder, recording.names, recording.rate, recording.unit, where).push(signal)
    faults = outages(ticks)
    if all(tick.fault for tick in ticks):
        cause = max(faults, key=faults.__getitem__, default="it is shorter than one window")
        raise InputError(f"Nothing of {where} was decoded: {cause}. Check it with bcinet-inspect.")
    if faults:
        note(outage_in_words(faults, where))
    return ticks


def verdict(
    recording: Recording, decoder: Commands, ticks: list[Tick], events: dict[Any, Any] | None
) -> tuple[CommandMatcher, list[Judged], Trials] | None:
    """What each command meant, and the trials, if there are cues of the decoder's classes."""
    metadata, options = decoder.metadata, decoder.metadata["commands"]
    cues = recording.cues(events or metadata["events"] or None)
    if not (classes := classes_of_cues(cues, dict(metadata), events)):
        return None
    names = continuous.chosen_classes(list(dict.fromkeys(classes.values())), None)
    run = continuous.as_run(Cued(recording, cues, classes), names, options["imagery"])
    if not (run := in_classes(run, decoder.classes)).trials:
        return None
    replayed, commands = _as_replay(run, ticks, len(decoder.classes))
    matcher = CommandMatcher(replayed, decoder.timing.hop, options["pauses"])
    return matcher, matcher.judge(commands), continuous.cued_trials([run], decoder.classes, EXTENT)
