"""A self-paced run's results: what the replay of held-out signal gave."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bcinet.config import RunSpec
from bcinet.errors import counted, listing
from bcinet.evaluation.metrics import Dependence, score
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.self_paced import scoring
from bcinet.self_paced.decoder import Timing, outage_in_words
from bcinet.self_paced.fitting import Scored, SelfPaced, evaluate
from bcinet.self_paced.partition import SelfPacedPartition
from bcinet.self_paced.scoring import CommandMatcher
from bcinet.storage.filenames import COMMANDS
from bcinet.storage.records import TradeOff
from bcinet.trials.continuous import GRACE

_COLUMNS = ("file", "fold", "time", "command", "outcome", "delay")
# The share of a replay that faults may take without a warning.
_TOLERATED_OUTAGE = 0.05


def _by_trial(
    scored: Sequence[Scored], verdicts: scoring.Verdicts, classes: Sequence[str]
) -> tuple[np.ndarray, ...]:
    """Each trial's file, onset, fold, class, first command (or rest), and mean probabilities."""
    rows, names = [], [run.replay.run.file for run in scored]
    for run, (matcher, judged) in zip(scored, verdicts, strict=True):
        times, probabilities = run.replay.times, run.replay.probabilities
        for (start, stop, name), first in zip(matcher.trials, matcher.answers(judged), strict=True):
            inside = probabilities[
                (times > start) & (times <= stop) & ~np.isnan(probabilities[:, 0])
            ]
            mean = inside.mean(0) if len(inside) else np.eye(len(classes))[-1]
            labels = classes.index(name), classes.index(first)
            rows.append((run.replay.run.file, start, run.fold, *labels, mean))
    # A fold may hold a part of every file.
    rows.sort(key=lambda row: (names.index(row[0]), row[1]))
    return tuple(map(np.array, zip(*rows, strict=True)))


def _record(
    final: SelfPaced, scored: Sequence[Scored], verdicts: scoring.Verdicts, classes: Sequence[str]
) -> dict[str, Any]:
    replays, pauses = [run.replay for run in scored], final.commands["pauses"]
    curve = scoring.trade_off(replays, classes, Timing.of(final.commands), pauses)
    return {
        **scoring.counts(verdicts),
        **scoring.against_chance(verdicts),
        "runs": [
            {"file": run.replay.run.file, "start": run.replay.run.start, "fold": run.fold}
            | {"threshold": run.threshold, **scoring.counts([verdict])}
            for run, verdict in zip(scored, verdicts, strict=True)
        ],
        "validation": final.validation,
        "trade_off": {name: [point[name] for point in curve] for name in TradeOff.model_fields},
    }


def _flaws(scored: Sequence[Scored], verdicts: scoring.Verdicts) -> list[str]:
    """What is wrong with the held-out recordings, and so says nothing of the person."""
    faults: dict[str, float] = defaultdict(float)
    for fault, seconds in (pair for run in scored for pair in run.outages.items()):
        faults[fault] += seconds
    total, flaws = sum(run.replay.run.stop - run.replay.run.start for run in scored), []
    if sum(faults.values()) > _TOLERATED_OUTAGE * total:
        outage = outage_in_words(faults, f"the {total:.0f} s that were replayed")
        flaws.append(
            f"{outage} Trials in that time count as missed. Record anew, or train without a faulty "
            "electrode."
        )
    if names := scoring.in_blocks(verdicts):
        flaws.append(scoring.blocked(names))
    return flaws


def _warnings(
    record: dict[str, Any], final: SelfPaced, never_hit: Sequence[str], flaws: Sequence[str]
) -> list[str]:
    verdict = scoring.AT_CHANCE if flaws else f"{scoring.AT_CHANCE} {scoring.ADVICE}"
    warnings = [*([] if record["above_chance"] else [verdict]), *flaws]
    if record["above_chance"] and never_hit:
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


def replayed(spec: RunSpec, partition: Partition) -> tuple[SelfPacedPartition, Outcome]:
    """The partition with the training windows as its trials, and the outcome of the replay."""
    assert isinstance(partition, SelfPacedPartition)
    final, scored = evaluate(spec, partition)
    classes, options = partition.sliding.classes, final.commands
    matchers = [CommandMatcher(run.replay, options["hop"], options["pauses"]) for run in scored]
    verdicts = [(m, m.judge(run.commands)) for m, run in zip(matchers, scored, strict=True)]
    file, onset, fold, y, answers, probabilities = _by_trial(scored, verdicts, classes)
    cued = (partition.test or partition.train).without_signals()
    recorded = np.c_[-onset, np.full(len(y), np.inf)]
    cued = replace(cued, y=y, file=file.astype(object), recorded=recorded)
    rows = [
        [run.replay.run.file, run.fold, *judged.command, judged.outcome, judged.delay]
        for run, (_, commands) in zip(scored, verdicts, strict=True)
        for judged in commands
    ]
    record = _record(final, scored, verdicts, classes)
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
        "warnings": _warnings(record, final, never_hit, _flaws(scored, verdicts)),
        "validation_accuracy": validation if spec.validation else None,
    }
    outcome = Outcome(cued, fold, probabilities, final.fitted, predicted=answers, fields=fields)
    outcome.tables[COMMANDS], outcome.metadata["commands"] = (_COLUMNS, rows), options
    return replace(
        partition, train=replace(final.windows, remarks=partition.train.remarks), test=None
    ), outcome
