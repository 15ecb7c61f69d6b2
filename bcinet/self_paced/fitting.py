"""Fitting a self-paced decoder to some runs, and choosing its threshold on them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.devices import full_precision, one_thread
from bcinet.errors import InputError
from bcinet.functional.linear import inverse_temperature
from bcinet.pipeline.build import build_decoder, build_protocol
from bcinet.pipeline.engine import fit_decoders
from bcinet.self_paced import linear, scoring, sliding, threshold
from bcinet.self_paced.baseline import probabilities
from bcinet.self_paced.linear import LeftOut
from bcinet.self_paced.partition import first_trials, run_folds
from bcinet.self_paced.scoring import CommandMatcher, Replay
from bcinet.self_paced.trigger import Tick, Timing, Trigger
from bcinet.self_paced.windows import Sliding, Windows, as_rest, check_can_centre, training_trials
from bcinet.training.fitted import Fitted
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.continuous import REST, Run
from bcinet.trials.folds import whole

_INNER_FOLDS = 4


def _check(runs: Sequence[Windows], needs_movements: bool) -> None:
    classes, (low, high) = runs[0].sliding.classes, runs[0].sliding.window
    y = np.concatenate([windows.y for windows in runs])
    sizes = np.bincount(y[y != UNLABELLED], minlength=len(classes))
    if not sizes[-1]:
        where = "a class named rest" + " or the pauses" * runs[0].sliding.pauses
        raise InputError(
            f"The recordings hold no {high - low:g} s of rest, in {where}, that is free of faults. "
            "Record some, or check dataset.events, commands.imagery and commands.pauses."
        )
    if needs_movements and not sizes.all():
        raise InputError(
            f"No trial of {classes[sizes.argmin()]} has {high:g} s of imagery that is free "
            "of faults. Check the recording and commands.imagery, or shorten the window."
        )


@torch.no_grad()
def _logits(fitted: Fitted, windows: Windows, are_wanted: np.ndarray) -> np.ndarray:
    """(windows, classes), which are NaN for those that are not wanted."""
    decoder, rows = fitted.decoder, np.flatnonzero(are_wanted)
    logits = np.full((len(are_wanted), len(windows.sliding.classes)), np.nan, np.float32)
    with one_thread(), full_precision(decoder.start.device):
        batches = (sliding.features(decoder, batch) for batch in windows.summaries(decoder, rows))
        if parts := [sliding.logits(decoder, batch).cpu() for batch in batches]:
            logits[rows] = torch.cat(parts).numpy()
    return logits


class SelfPaced(NamedTuple):
    """A decoder of `n_trials` labelled trials, with some `windows` that it was fitted on.

    `metadata` has the fields of a stored decoder's that turn logits into commands. `validation` has
    the counts at its threshold, on the runs as they were left out in turn.
    """

    fitted: Fitted
    windows: Trials
    n_trials: int
    metadata: dict[str, Any]
    validation: dict[str, Any]

    @property
    def commands(self) -> dict[str, Any]:
        return dict(self.metadata["commands"])

    def ticks(self, windows: Windows) -> list[Tick]:
        """Those that it gives on a stream, computed from many windows at once."""
        commands, classes = self.commands, self.windows.classes
        rows = probabilities(self.metadata, _logits(self.fitted, windows, windows.are_decoded))
        trigger = Trigger(Timing.of(commands), commands["threshold"], len(classes))
        hops = zip((windows.ends / windows.run.sfreq).tolist(), rows, windows.faults, strict=True)
        return [trigger.tick(classes, *hop) for hop in hops]


class Fitting:
    """The fits of one spec, which share what is computed from a run."""

    def __init__(self, spec: RunSpec, layout: Sliding) -> None:
        self._unfitted, self._layout, self._options = build_decoder(spec), layout, spec.commands
        self._adapts, self._train_trials = bool(spec.adapt), build_protocol(spec)[1]
        is_linear = linear.serves(self._unfitted, self._adapts, self._train_trials != 0)
        self._linear = linear.LinearFits(self._unfitted) if is_linear else None
        self.windows_of = cache(lambda run: Windows(run, layout))

    def decoder(self, runs: Sequence[Run], name: str | None = None) -> SelfPaced:
        """`name` is what its checkpoints and logs are called."""
        if (count := self._train_trials) is not None:
            runs = first_trials(runs, count) if count else list(map(as_rest, runs))
        sizes = Counter(trial.name for run in runs for trial in run.trials)
        fitted, windows = self._fit(runs, name)
        with progress.muted():
            left_out = self._left_out(fitted, runs, sizes)
        if sizes and not self._adapts:
            left_out = self._calibrated(fitted, left_out)
        if self._linear:
            # Other fits go on counting windows, by which an update weighs what they have learnt.
            fitted = replace(fitted, n_train=sizes.total())
        metadata = {
            "classes": self._layout.classes,
            "window": self._layout.window,
            "commands": self._commands(fitted, sizes),
        }
        return SelfPaced(fitted, windows, sizes.total(), metadata, self._choose(metadata, left_out))

    def _fit(self, runs: Sequence[Run], name: str | None = None) -> tuple[Fitted, Trials]:
        windows, has_labels = list(map(self.windows_of, runs)), any(run.trials for run in runs)
        if not has_labels:
            check_can_centre(windows)
        _check(windows, needs_movements=has_labels and not self._unfitted.init)
        if not self._linear:
            trials = training_trials(windows)
            return fit_decoders(self._unfitted, trials, [whole(trials)], [name])[0], trials
        with one_thread(), full_precision(self._unfitted.device):
            if has_labels:
                return self._linear.fit(windows)
            fitted, examples = linear.unlearnt(self._unfitted, windows)
        if fitted.transferred and REST in fitted.transferred.record["own_classes"]:
            raise InputError(
                "The source subjects' trials or prior hold no rest, so without labels nothing "
                "tells it from imagery. Give transfer=pretrained or their continuous recordings, "
                "or leave out protocol.train_trials=0."
            )
        return fitted, examples

    def _left_out(self, fitted: Fitted, runs: Sequence[Run], sizes: Counter[str]) -> list[LeftOut]:
        """A re-centred decoder has a threshold without them, where the labels are too few."""
        if self._adapts and min(sizes.values(), default=0) < _INNER_FOLDS:
            return []
        if not sizes:
            return self._replayed(fitted, runs)
        left_out = []
        for train, test in run_folds(runs, _INNER_FOLDS, 1):
            if self._linear:
                left_out += self._linear.left_out(train, test)
            else:
                left_out += self._replayed(self._fit(train)[0], test)
        return left_out

    def _replayed(self, fitted: Fitted, runs: Sequence[Run]) -> list[LeftOut]:
        by_run = map(self.windows_of, runs)
        return [LeftOut(w.run, w.times, _logits(fitted, w, w.are_sound)) for w in by_run]

    def _calibrated(self, fitted: Fitted, left_out: list[LeftOut]) -> list[LeftOut]:
        """The decoder's logits get the same factor."""
        y = np.concatenate([self.windows_of(part.run).y for part in left_out])
        logits, known = np.concatenate([part.logits for part in left_out]), y != UNLABELLED
        factor = float(inverse_temperature(torch.tensor(logits[known]), torch.tensor(y[known])))
        for member in fitted.decoder.members:
            member.weight *= factor
        return [part._replace(logits=factor * part.logits) for part in left_out]

    def _commands(self, fitted: Fitted, sizes: Counter[str]) -> dict[str, Any]:
        """All but the threshold."""
        options, hop = self._options, self._layout.hop / self._layout.sfreq
        learns = self._adapts and self._linear
        return Timing(hop, options.smoothing, options.dwell, options.refractory)._asdict() | {
            "false_per_minute": options.false_per_minute if options.threshold is None else None,
            "imagery": options.imagery,
            "pauses": options.pauses,
            "adapt": self._adapts,
            "learning": linear.learning_record(fitted, self._layout.classes, sizes)
            if learns
            else None,
        }

    def _choose(self, metadata: dict[str, Any], left_out: Sequence[LeftOut]) -> dict[str, Any]:
        """Add the threshold to the metadata, and return the counts at it."""
        commands, classes, (low, high) = (
            metadata["commands"],
            metadata["classes"],
            metadata["window"],
        )
        timing, rate, at_rest = Timing.of(commands), self._options.false_per_minute, None
        replays = (Replay(run, times, probabilities(metadata, z)) for run, times, z in left_out)
        matchers = [CommandMatcher(replay, timing.hop, commands["pauses"]) for replay in replays]
        curve = scoring.trade_off(matchers, classes, timing)
        if self._adapts:
            at_rest = threshold.rates_at_rest(timing, high - low, len(classes) - 1)
            if commands["learning"]:
                commands["learning"]["lowest"] = threshold.lowest(at_rest, rate)
        if (chosen := self._options.threshold) is None:
            chosen = threshold.best(curve, rate, at_rest)["threshold"]
        commands["threshold"] = chosen
        return min(curve, key=lambda point: abs(point["threshold"] - chosen))
