"""A self-paced run: fitting a decoder with its threshold, and replaying held-out signal."""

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
from bcinet.io import units
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.self_paced import scoring
from bcinet.self_paced.decoder import Commands, Tick, Timing
from bcinet.self_paced.partition import SelfPacedPartition, Windows, run_folds, training_trials
from bcinet.self_paced.scoring import CommandMatcher, Replay, Verdict
from bcinet.storage.filenames import COMMANDS
from bcinet.storage.records import TradeOff
from bcinet.training.fitted import Fitted
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.continuous import GRACE, Run
from bcinet.trials.folds import whole

_INNER_FOLDS = 4
_WINDOWS_AT_ONCE = 64
_COLUMNS = ("file", "fold", "time", "command", "outcome", "delay")
# The share of a replay that faults may take without a warning.
_TOLERATED_OUTAGE = 0.05
_ADVICE = (
    "Many people cannot drive a BCI at first. Check the electrodes around C3, Cz and C4, record "
    "more runs, imagine how the movement feels and not how it looks, or try a hand against the "
    "feet."
)


class _Scored(NamedTuple):
    """A held-out run's fold, that fold's threshold, the ticks, and what their commands meant."""

    fold: int
    threshold: float
    ticks: list[Tick]
    verdict: Verdict


def _fit(spec: RunSpec, runs: Sequence[Windows], name: str | None = None) -> tuple[Fitted, Trials]:
    unfitted, trials, sliding = build_decoder(spec), training_trials(runs), runs[0].sliding
    sizes, (low, high) = np.bincount(trials.y, minlength=len(trials.classes)), sliding.window
    if not sizes[-1]:
        where = "a class named rest or the pauses" if sliding.pauses else "a class named rest"
        raise InputError(
            f"The recordings hold no {high - low:g} s of rest, in {where}. Record some, or check "
            "dataset.events, commands.imagery and commands.pauses."
        )
    if not sizes.all() and not unfitted.init:
        raise InputError(
            f"No trial of {trials.classes[sizes.argmin()]} has {high:g} s of imagery that is free "
            "of faults. Check the recording and commands.imagery, or shorten the window."
        )
    return fit_decoders(unfitted, trials, [whole(trials)], [name])[0], trials


@torch.no_grad()
def _logits(fitted: Fitted, windows: Windows) -> torch.Tensor:
    """Of the sound windows. In batches they are the stream's, and come faster."""
    device, sound = fitted.decoder.start.device, np.flatnonzero(windows.are_sound)
    logits = [torch.zeros(0, len(windows.sliding.classes))]
    with one_thread(), full_precision(device):
        for first in range(0, len(sound), _WINDOWS_AT_ONCE):
            x = torch.from_numpy(windows.signals(sound[first : first + _WINDOWS_AT_ONCE]))
            logits.append(fitted.decoder.logits(x.to(device)).cpu())
    return torch.cat(logits)


def _left_out(
    spec: RunSpec, runs: Sequence[Run], windows_of: Callable[[Run], Windows]
) -> tuple[list[Replay], float]:
    """Each run as a decoder replays it that has not seen it, and the factor that calibrates."""
    pairs = []
    for train, test in run_folds(runs, _INNER_FOLDS, 1):
        fitted, _ = _fit(spec, list(map(windows_of, train)))
        pairs += [(windows, _logits(fitted, windows)) for windows in map(windows_of, test)]
    y = torch.from_numpy(np.concatenate([windows.y[windows.are_sound] for windows, _ in pairs]))
    known = y != UNLABELLED
    factor = float(inverse_temperature(torch.cat([z for _, z in pairs])[known], y[known]))
    replays = []
    for windows, logits in pairs:
        probabilities = np.full((len(windows.ends), logits.shape[1]), np.nan, np.float32)
        probabilities[windows.are_sound] = (factor * logits).softmax(1).numpy()
        replays.append(Replay(windows.run, windows.times, probabilities))
    return replays, factor


class _SelfPaced:
    """A calibrated decoder of some runs, with the `windows` that it was fitted on.

    `commands` is what its metadata holds by that name. `validation` has the counts at its
    threshold, on the runs as they were left out in turn.
    """

    def __init__(
        self, spec: RunSpec, runs: list[Run], windows_of: Callable[[Run], Windows], name: str | None
    ) -> None:
        self.fitted, self.windows = _fit(spec, list(map(windows_of, runs)), name)
        with progress.muted():
            replays, factor = _left_out(spec, runs, windows_of)
        for member in self.fitted.decoder.members:
            member.weight *= factor
        options, sliding = spec.commands, windows_of(runs[0]).sliding
        hop = sliding.hop / sliding.sfreq
        self.timing = Timing(hop, options.smoothing, options.dwell, options.refractory)
        matchers = [CommandMatcher(replay, hop, options.pauses) for replay in replays]
        curve = scoring.trade_off(matchers, sliding.classes, self.timing)
        if (threshold := options.threshold) is None:
            threshold = scoring.best_threshold(curve, options.false_per_minute)["threshold"]
        self.validation = min(curve, key=lambda point: abs(point["threshold"] - threshold))
        self.commands = self.timing._asdict() | {
            "threshold": threshold,
            "false_per_minute": options.false_per_minute if options.threshold is None else None,
            "imagery": options.imagery,
            "pauses": options.pauses,
        }

    def scored(self, run: Run, fold: int) -> _Scored:
        """The run as a live decoder meets it."""
        windows = self.windows
        facts = {name: getattr(windows, name) for name in ("channels", "classes", "sfreq", "unit")}
        facts |= {"level": units.level(windows.x, windows.sfreq), "n_times": len(self.fitted.span)}
        decoder = Commands(self.fitted.decoder, facts | {"commands": self.commands})
        ticks = decoder.push(run.signal)
        return _Scored(fold, decoder.threshold, ticks, scoring.judged_ticks(run, decoder, ticks))


def _evaluate(spec: RunSpec, partition: SelfPacedPartition) -> tuple[_SelfPaced, list[_Scored]]:
    """The decoder of all the training runs, and each held-out run."""
    windows_of, scored = cache(lambda run: Windows(run, partition.sliding)), []
    count = getattr(partition.splitter, "folds", None) or partition.default_folds
    folds = [] if partition.test_runs else run_folds(partition.train_runs, count)
    fits = [*folds, (partition.train_runs, partition.test_runs)]
    with progress.track("Fitting and replaying", len(fits)) as advance:
        for number, (train, test) in enumerate(fits):
            name = FINAL if number == len(folds) else f"fold_{number}"
            decoder = _SelfPaced(spec, train, windows_of, name if spec.folder else None)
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


def _record(final: _SelfPaced, scored: Sequence[_Scored]) -> dict[str, Any]:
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
    final: _SelfPaced, scored: Sequence[_Scored], above_chance: bool, never_hit: Sequence[str]
) -> list[str]:
    warnings, verdicts = [], [run.verdict for run in scored]
    faults = scoring.outages(run.ticks for run in scored)
    total = sum(matcher.run.stop - matcher.run.start for matcher, _ in verdicts)
    if sum(faults.values()) > _TOLERATED_OUTAGE * total:
        outage = scoring.outage_in_words(faults, f"the {total:.0f} s that were replayed")
        warnings.append(
            f"{outage} Trials in that time count as missed. Record anew, or train without a faulty "
            "electrode."
        )
    if names := scoring.in_blocks(verdicts):
        warnings.append(scoring.blocked(names))
    if not above_chance:
        # What is wrong with the held-out recordings says nothing of the person.
        warnings.insert(0, scoring.AT_CHANCE if warnings else f"{scoring.AT_CHANCE} {_ADVICE}")
    elif never_hit:
        warnings.append(
            f"No trial of {listing(never_hit)} was a hit, so only the other movements work."
        )
    rate, minutes = final.commands["false_per_minute"], final.validation["rest_minutes"]
    if rate and rate * minutes < 1:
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
    validation = final.validation["hits"] / final.validation["trials"]
    fields = score(np.eye(len(classes), dtype=np.float32)[answers], y, dependence) | {
        "commands": record,
        "chance": record["chance_hits"] / len(y),
        "chance_limit": record["chance_limit"] / len(y),
        # Bits a minute, and rates over trials, assume a decision at every cue.
        **dict.fromkeys(("itr", "roc_auc", "false_positive_rate")),
        "n_train": len(partition.train),
        "taken": partition.taken,
        "warnings": _warnings(final, scored, record["above_chance"], never_hit),
        "validation_accuracy": validation if spec.validation else None,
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
