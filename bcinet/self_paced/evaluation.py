"""A self-paced run: replaying held-out signal, and what the results say of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import listing
from bcinet.evaluation.metrics import Dependence, score
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.self_paced import scoring
from bcinet.self_paced.fitting import Fitting, SelfPaced
from bcinet.self_paced.partition import SelfPacedPartition, run_folds
from bcinet.self_paced.scoring import Verdict
from bcinet.self_paced.trigger import Tick, Timing
from bcinet.self_paced.watch import Watch
from bcinet.storage.filenames import COMMANDS
from bcinet.storage.records import TradeOff
from bcinet.trials.quality import note_missing

_COLUMNS = ("file", "fold", "time", "command", "outcome", "delay")
# The share of a replay that faults may take without a warning.
_TOLERATED_OUTAGE = 0.05


class _Scored(NamedTuple):
    """A held-out run's fold, that fold's threshold, the ticks, and what their commands meant."""

    fold: int
    threshold: float
    ticks: list[Tick]
    verdict: Verdict


def _evaluate(spec: RunSpec, partition: SelfPacedPartition) -> tuple[SelfPaced, list[_Scored]]:
    """The decoder of all the training runs, and each held-out run."""
    fitting, scored, lost = Fitting(spec, partition.sliding), [], []
    count = getattr(partition.splitter, "folds", None) or partition.default_folds
    folds = [] if partition.test_runs else run_folds(partition.train_runs, count)
    fits = [*folds, (partition.train_runs, partition.test_runs)]
    with progress.track("Fitting and replaying", len(fits)) as advance:
        for number, (train, test) in enumerate(fits):
            name = FINAL if number == len(folds) else f"fold_{number}"
            decoder = fitting.decoder(train, name if spec.folder else None)
            for run in test:
                ticks = decoder.ticks(windows := fitting.windows_of(run))
                lost.append(windows.lost[windows.are_decoded])
                verdict = scoring.judged_ticks(run, decoder.metadata, ticks)
                scored.append(_Scored(number, decoder.commands["threshold"], ticks, verdict))
            advance(1)
    note_missing(np.vstack(lost), decoder.windows.channels, "windows that were replayed")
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
    curve = scoring.trade_off(matchers, final.windows.classes, Timing.of(final.commands))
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
        # The ITR, and rates over trials, assume a decision at every cue.
        **dict.fromkeys(("itr", "roc_auc", "false_positive_rate")),
        "n_train": final.n_trials,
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
