"""A self-paced run: fitting a decoder with its threshold, and replaying held-out signal."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.devices import full_precision, one_thread
from bcinet.errors import InputError, counted, listing
from bcinet.evaluation.metrics import Dependence, score
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.functional.linear import inverse_temperature
from bcinet.pipeline.build import build_decoder, build_protocol
from bcinet.pipeline.engine import fit_decoders
from bcinet.self_paced import learning, linear, scoring, sliding, threshold
from bcinet.self_paced.baseline import Baseline
from bcinet.self_paced.partition import SelfPacedPartition, first_trials, run_folds
from bcinet.self_paced.scoring import CommandMatcher, Replay, Verdict
from bcinet.self_paced.trigger import Tick, Timing, Trigger
from bcinet.self_paced.watch import Watch
from bcinet.self_paced.windows import Windows, as_rest, training_trials
from bcinet.storage.filenames import COMMANDS
from bcinet.storage.records import TradeOff
from bcinet.training.fitted import Fitted
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.continuous import GRACE, Run
from bcinet.trials.folds import whole

_INNER_FOLDS = 4
_COLUMNS = ("file", "fold", "time", "command", "outcome", "delay")
# The share of a replay that faults may take without a warning.
_TOLERATED_OUTAGE = 0.05


class _Scored(NamedTuple):
    """A held-out run's fold, that fold's threshold, the ticks, and what their commands meant."""

    fold: int
    threshold: float
    ticks: list[Tick]
    verdict: Verdict


def _check(runs: Sequence[Windows], needs_movements: bool) -> None:
    classes, pauses, (low, high) = (
        runs[0].sliding.classes,
        runs[0].sliding.pauses,
        runs[0].sliding.window,
    )
    y = np.concatenate([windows.y for windows in runs])
    sizes = np.bincount(y[y != UNLABELLED], minlength=len(classes))
    if not sizes[-1]:
        where = "a class named rest or the pauses" if pauses else "a class named rest"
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


class _LeftOut(NamedTuple):
    """A training run's logits at each hop, from a decoder that has not seen its labels."""

    run: Run
    times: np.ndarray
    logits: np.ndarray


class SelfPaced:
    """A decoder of some runs, with some `windows` that it was fitted on.

    `commands` is what its metadata holds by that name. `validation` has the counts at its
    threshold, on the runs as they were left out in turn.
    """

    def __init__(
        self,
        spec: RunSpec,
        runs: list[Run],
        windows_of: Callable[[Run], Windows],
        fits: linear.LinearFits,
        name: str | None = None,
    ) -> None:
        self._unfitted, self._windows_of, self._fits = build_decoder(spec), windows_of, fits
        count, options, adapts = build_protocol(spec)[1], spec.commands, bool(spec.adapt)
        self._is_linear = linear.can_fit(self._unfitted) and (adapts or count == 0)
        if count is not None:
            runs = first_trials(runs, count) if count else list(map(as_rest, runs))
        self.n_trials = Counter(trial.name for run in runs for trial in run.trials)
        self.fitted, self.windows = self._fit(runs, name)
        layout = windows_of(runs[0]).sliding
        hop, seconds = layout.hop / layout.sfreq, layout.window.high - layout.window.low
        self.timing = Timing(hop, options.smoothing, options.dwell, options.refractory)
        self._baseline = Baseline(hop, seconds) if adapts else None
        self.commands: dict[str, Any] = self.timing._asdict() | {
            "false_per_minute": options.false_per_minute if options.threshold is None else None,
            "imagery": options.imagery,
            "pauses": options.pauses,
            "adapt": adapts,
            "learning": self._learning() if adapts and self._is_linear else None,
        }
        untaught = learning.untaught({"commands": self.commands, "classes": layout.classes})
        self._muted = list(map(layout.classes.index, untaught))
        with progress.muted():
            left_out = self._left_out(runs)
        if self.n_trials and not adapts:
            left_out = self._calibrated(left_out)
        replays = [Replay(run, times, self._probabilities(z)) for run, times, z in left_out]
        matchers = [CommandMatcher(replay, hop, options.pauses) for replay in replays]
        curve = scoring.trade_off(matchers, layout.classes, self.timing)
        n_movements = len(layout.classes) - 1
        at_rest = threshold.rates_at_rest(self.timing, seconds, n_movements) if adapts else None
        if (chosen := options.threshold) is None:
            chosen = threshold.best(curve, options.false_per_minute, at_rest)["threshold"]
        self.commands["threshold"] = chosen
        if at_rest is not None and (record := self.commands["learning"]):
            record["lowest"] = threshold.lowest(at_rest, options.false_per_minute)
        self.validation = min(curve, key=lambda point: abs(point["threshold"] - chosen))

    def _fit(self, runs: Sequence[Run], name: str | None = None) -> tuple[Fitted, Trials]:
        windows = list(map(self._windows_of, runs))
        _check(windows, needs_movements=bool(self.n_trials) and not self._unfitted.init)
        if not self._is_linear:
            trials = training_trials(windows)
            return fit_decoders(self._unfitted, trials, [whole(trials)], [name])[0], trials
        with one_thread(), full_precision(self._unfitted.device):
            return (
                self._fits.fit(windows)
                if self.n_trials
                else linear.unlearnt(self._unfitted, windows)
            )

    def _learning(self) -> dict[str, Any]:
        """What a decoder needs to go on learning."""
        stored, transferred = self._unfitted.init, self.fitted.transferred
        before = stored.metadata["commands"]["learning"] if stored else {"trials": {}, "taught": []}
        taught = {
            *before["taught"],
            *(transferred.record["classes"].values() if transferred else ()),
        }
        classes, trials = self.windows.classes, self.n_trials + Counter(before["trials"])
        return {
            "trials": {name: trials[name] for name in classes},
            "taught": [name for name in classes[:-1] if name in taught or self.n_trials[name]],
            "false": 0,
            "rest_minutes": 0.0,
        }

    def _left_out(self, runs: list[Run]) -> list[_LeftOut]:
        """A re-centred decoder needs none where they are too few, or have no labels."""
        if not self.n_trials:
            return [] if self._baseline else self._replayed(self.fitted, runs)
        if self._baseline and min(self.n_trials.values()) < _INNER_FOLDS:
            return []
        left_out: list[_LeftOut] = []
        for train, test in run_folds(runs, _INNER_FOLDS, 1):
            if self._is_linear:
                with one_thread():
                    left_out += map(_LeftOut._make, self._fits.left_out(train, test))
            else:
                left_out += self._replayed(self._fit(train)[0], test)
        return left_out

    def _replayed(self, fitted: Fitted, runs: Sequence[Run]) -> list[_LeftOut]:
        all_windows = map(self._windows_of, runs)
        return [_LeftOut(w.run, w.times, _logits(fitted, w, w.are_sound)) for w in all_windows]

    def _calibrated(self, left_out: list[_LeftOut]) -> list[_LeftOut]:
        """The decoder's logits get the same factor."""
        y = np.concatenate([self._windows_of(part.run).y for part in left_out])
        logits, known = np.concatenate([part.logits for part in left_out]), y != UNLABELLED
        factor = float(inverse_temperature(torch.tensor(logits[known]), torch.tensor(y[known])))
        for member in self.fitted.decoder.members:
            member.weight *= factor
        return [part._replace(logits=factor * part.logits) for part in left_out]

    def _probabilities(self, logits: np.ndarray) -> np.ndarray:
        if self._baseline:
            return self._baseline.probabilities(logits, self._muted)
        return torch.from_numpy(logits).softmax(1).numpy()

    def scored(self, run: Run, fold: int) -> _Scored:
        """The ticks that a live decoder gives, from many windows at once."""
        windows, classes = self._windows_of(run), self.windows.classes
        rows = self._probabilities(_logits(self.fitted, windows, windows.are_decoded))
        trigger = Trigger(self.timing, self.commands["threshold"], len(classes))
        times = (windows.ends / run.sfreq).tolist()
        ticks = [
            trigger.tick(classes, *hop) for hop in zip(times, rows, windows.faults, strict=True)
        ]
        metadata = {"classes": classes, "commands": self.commands}
        return _Scored(
            fold, self.commands["threshold"], ticks, scoring.judged_ticks(run, metadata, ticks)
        )


def _evaluate(spec: RunSpec, partition: SelfPacedPartition) -> tuple[SelfPaced, list[_Scored]]:
    """The decoder of all the training runs, and each held-out run."""
    windows_of, scored = cache(lambda run: Windows(run, partition.sliding)), []
    count = getattr(partition.splitter, "folds", None) or partition.default_folds
    folds = [] if partition.test_runs else run_folds(partition.train_runs, count)
    fits, shared = (
        [*folds, (partition.train_runs, partition.test_runs)],
        linear.LinearFits(build_decoder(spec)),
    )
    with progress.track("Fitting and replaying", len(fits)) as advance:
        for number, (train, test) in enumerate(fits):
            name = FINAL if number == len(folds) else f"fold_{number}"
            decoder = SelfPaced(spec, train, windows_of, shared, name if spec.folder else None)
            scored += [decoder.scored(run, number) for run in test]
            advance(1)
    return decoder, scored


def _by_trial(scored: Sequence[_Scored], classes: Sequence[str]) -> tuple[np.ndarray, ...]:
    """Each trial's file, onset, fold, class, first command (or rest), and mean probabilities."""
    rows, files = [], []
    for fold, _, _, (matcher, judged) in scored:
        run, times, probabilities = matcher.replay
        files.append(run.file)
        is_decoded = ~np.isnan(probabilities[:, 0])
        for (start, stop, name), first in zip(matcher.trials, matcher.answers(judged), strict=True):
            inside = probabilities[(times > start) & (times <= stop) & is_decoded]
            mean = inside.mean(0) if len(inside) else np.eye(len(classes))[-1]
            rows.append((run.file, start, fold, classes.index(name), classes.index(first), mean))
    # A fold may hold a part of every file.
    rows.sort(key=lambda row: (files.index(row[0]), row[1]))
    return tuple(map(np.array, zip(*rows, strict=True)))


def _record(final: SelfPaced, scored: Sequence[_Scored]) -> dict[str, Any]:
    verdicts = [run.verdict for run in scored]
    matchers = [matcher for matcher, _ in verdicts]
    curve = scoring.trade_off(matchers, final.windows.classes, final.timing)
    return {
        **scoring.counts(verdicts),
        **scoring.against_chance(verdicts),
        "runs": [
            {"file": matcher.run.file, "start": matcher.run.start, "fold": fold}
            | {"threshold": threshold, **scoring.counts([(matcher, judged)])}
            for fold, threshold, _, (matcher, judged) in scored
        ],
        "validation": final.validation,
        "trade_off": {name: [point[name] for point in curve] for name in TradeOff.model_fields},
    }


def _warnings(
    final: SelfPaced, scored: Sequence[_Scored], above_chance: bool, never_hit: Sequence[str]
) -> list[str]:
    warnings, verdicts = [], [run.verdict for run in scored]
    faults = scoring.outages(run.ticks for run in scored)
    total = sum(matcher.run.stop - matcher.run.start for matcher, _ in verdicts)
    if sum(faults.values()) > _TOLERATED_OUTAGE * total:
        outage = scoring.outage_in_words(faults, f"the {total:.0f} s that were replayed")
        remedy = "Record anew, or train without a faulty electrode."
        if max(faults, key=faults.__getitem__) in Watch.ARTEFACTS:
            remedy = "Record anew, with a still face and a loose jaw."
        warnings.append(f"{outage} Trials in that time count as missed. {remedy}")
    if names := scoring.in_blocks(verdicts):
        warnings.append(scoring.blocked(names))
    if not above_chance:
        warnings.insert(0, scoring.AT_CHANCE)
    elif never_hit:
        warnings.append(
            f"No trial of {listing(never_hit)} was a hit, so only the other movements work."
        )
    rate, minutes = final.commands["false_per_minute"], final.validation["rest_minutes"]
    if rate and rate * minutes < 1 and not final.commands["adapt"]:
        warnings.append(
            f"The threshold was chosen on {minutes:.2g} minutes of rest, too few to show a rate of "
            f"{rate:g} false commands a minute. Record more rest."
        )
    return warnings


def replayed(spec: RunSpec, partition: Partition) -> tuple[SelfPacedPartition, Outcome]:
    """The partition with the training windows as its trials, and the outcome of the replay."""
    assert isinstance(partition, SelfPacedPartition)
    final, scored = _evaluate(spec, partition)
    classes, record = partition.sliding.classes, _record(final, scored)
    file, onset, fold, y, answers, probabilities = _by_trial(scored, classes)
    cued = (partition.test or partition.train).without_signals()
    recorded = np.c_[-onset, np.full(len(y), np.inf)]
    cued = replace(cued, y=y, file=file.astype(object), recorded=recorded)
    rows = [
        [matcher.run.file, number, *judged.command, judged.outcome, judged.delay]
        for number, _, _, (matcher, commands) in scored
        for judged in commands
    ]
    never_hit = [classes[n] for n in np.setdiff1d(y, y[answers == y])]
    dependence = Dependence.of(cued, crossed=partition.test is None)
    validation = final.validation["hits"] / max(final.validation["trials"], 1)
    fields = score(np.eye(len(classes), dtype=np.float32)[answers], y, dependence) | {
        "commands": record,
        "chance": record["chance_hits"] / len(y),
        "chance_limit": record["chance_limit"] / len(y),
        # Bits a minute, and rates over trials, assume a decision at every cue.
        **dict.fromkeys(("itr", "roc_auc", "false_positive_rate")),
        "n_train": final.n_trials.total(),
        "adapted": final.commands["adapt"],
        "accuracy_frozen": None if final.commands["adapt"] else float((answers == y).mean()),
        # A command has no probability.
        "confidence": None,
        "taken": partition.taken,
        "warnings": _warnings(final, scored, record["above_chance"], never_hit),
        "validation_accuracy": validation
        if spec.validation and final.validation["trials"]
        else None,
    }
    outcome = Outcome(cued, fold, probabilities, final.fitted, predicted=answers, fields=fields)
    outcome.tables[COMMANDS], outcome.metadata["commands"] = (_COLUMNS, rows), final.commands
    windows = replace(final.windows, remarks=partition.train.remarks)
    return replace(partition, train=windows, test=None), outcome


def reworded(cued: dict[str, str], partition: Partition, outcome: Outcome) -> dict[str, str]:
    """The sentences of `methods.md`, from those that a `cued` decoder would have."""
    assert isinstance(partition, SelfPacedPartition)
    options, (low, high) = outcome.metadata["commands"], partition.sliding.window
    hop, smoothing, dwell, refractory = Timing.of(options)
    rest = "the pauses between trials and any cued rest" if options["pauses"] else "the cued rest"
    chosen = f"The threshold was {options['threshold']:g}."
    if (rate := options["false_per_minute"]) is not None:
        chosen = (
            "The probabilities were calibrated, and the threshold was chosen, on training signal "
            f"that was left out in turn, to keep the false commands to {rate:g} a minute of rest."
        )
    replayed = "The test recordings were"
    if not partition.test_runs:
        folds = counted(int(outcome.fold.max()) + 1, "fold")
        replayed = f"In {folds} of whole runs or consecutive parts of runs, the held-out signal was"
    kept = {topic: text for topic, text in cued.items() if topic not in ("protocol", "search")}
    return kept | {
        "window": (
            f"The decoder read the last {high - low:g} s, every {hop:.3g} s. It was trained "
            f"on sliding windows of the imagery from {low:g} s after the cue, and of {rest}."
        ),
        "commands": (
            f"A command was given once a movement's probability, smoothed over "
            f"{smoothing:g} s, had stayed above a threshold for {dwell:g} s, and no "
            f"other followed for {refractory:g} s. {chosen}"
        ),
        "protocol": (
            f"{replayed} replayed through the decoder without cues. A trial was a hit if its first "
            f"command, from the cue until {GRACE:g} s after the imagery, was right. A command "
            f"during {rest} was a false one."
        ),
    }
