"""Running a protocol: from a data set to each scored trial's probabilities, with any search."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.caching import per_object
from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set
from bcinet.datasets.base import DataSet, Split, input_hashes, usable
from bcinet.errors import InputError, listing
from bcinet.evaluation.metrics import Dependence, note_dependence, score
from bcinet.evaluation.protocols import Cohort, HoldoutOrCrossValidation, UnservedError
from bcinet.evaluation.search import Search, needed_window, run_search
from bcinet.io import cues
from bcinet.io.readers import sample_hashes
from bcinet.layers.state import declared
from bcinet.pipeline.build import build_decoder, build_protocol, train_trials
from bcinet.pipeline.engine import fit_decoders
from bcinet.pipeline.scoring import accuracy
from bcinet.pipeline.search_space import search_space, variants
from bcinet.progress import muted, note
from bcinet.storage import CsvTable, file_hash
from bcinet.training.adaptation import LaterFold
from bcinet.training.fitted import Fitted
from bcinet.training.fold_data import missing
from bcinet.training.plan import StoredDecoder, Transfer, Unfitted, cover, wanted_extent
from bcinet.trials import Trials, leaks
from bcinet.trials.align import pick_channels, resample, same_rate
from bcinet.trials.folds import Fold, first_of_each_class, make_folds, run_numbers, whole
from bcinet.trials.quality import note_missing
from bcinet.trials.stretches import recordings
from bcinet.values import Interval

# The name of the fit on all the training trials, whose decoder is exported.
FINAL = "final"


def _in_layout(trials: Trials, stored: StoredDecoder) -> Trials:
    """The trials in the decoder's channels and at its rate."""
    facts = stored.metadata
    remedy = f"init={stored.path} reads them. Give a recording that has them, or train anew."
    trials = pick_channels(trials, facts["channels"], "The recording", remedy)
    if not same_rate(trials.sfreq, facts["sfreq"]):
        note(f"The trials are resampled from {trials.sfreq:g} to init's {facts['sfreq']:g} Hz.")
    return resample(trials, facts["sfreq"])


def in_classes(trials: Trials, stored: StoredDecoder) -> Trials:
    """The labels as indices into the decoder's classes, which are matched by name."""
    classes = stored.metadata["classes"]
    if not set(trials.classes) <= set(classes):
        # An estimator's classes are the numbers of the events that it was fitted on.
        by_event = cues.mapped(trials.classes, stored.metadata["events"])
        trials = replace(trials, classes=tuple(by_event.get(n, n) for n in trials.classes))
    if unknown := [name for name in trials.classes if name not in classes]:
        raise InputError(
            f"init={stored.path} decodes {listing(classes)}, and the trials also hold "
            f"{listing(unknown)}. Choose or rename them with dataset.classes, or train anew."
        )
    # Screening may have left out a channel since the layout was checked.
    return _in_layout(trials, stored).relabel(classes)


def _check_unseen(scored: Trials, files: Set[str], stored: StoredDecoder) -> None:
    """Refuse to score a decoder on trials that it has learnt from. `files` are their digests."""
    remedy = (
        "Score another recording with dataset.test, or go on without a score through "
        "BCINetClassifier(init=...)."
    )
    stored.learnt.refuse(scored, f"init={stored.path}", remedy, files)
    if not stored.lists_all_trials:
        note(
            f"{stored.path} does not list its training trials. The score holds only if it has "
            "seen none of the scored ones."
        )


def checked_inputs(
    inputs: dict[str, str], training: Sequence[Path], split: Split, unfitted: Unfitted
) -> dict[str, str]:
    """The digests of a run's files, with the source subjects'. What `init` learnt is refused."""
    if unfitted.init:
        # Some decoders list a BrainVision recording by its header's digest.
        trained_on = {*sample_hashes(training), *map(file_hash, training)}
        scored = set(inputs.values()) - trained_on if split.test else trained_on
        _check_unseen(split.test or split.train, scored, unfitted.init)
    source = unfitted.transfer and unfitted.transfer.source
    return inputs | {str(path): file_hash(path) for path in (source.files if source else ())}


@dataclass
class Partition:
    """What a run trains and tests on. Without `test`, the protocol's folds of `train` serve.

    `inputs` has the digest of each file that was read, and `trained_on` those of the files that
    hold training trials. A fit trains on the first `train_trials` of each class. Trials may
    overlap in `window`, if there is one.
    """

    protocol: str
    splitter: Any
    train: Trials
    test: Trials | None
    default_folds: int
    inputs: dict[str, str]
    trained_on: list[str]
    train_subjects: list[str]
    train_trials: int | None = None
    window: Interval | None = None

    @property
    def by_day(self) -> bool:
        return getattr(self.splitter, "by_day", False)

    @cached_property
    def taken(self) -> dict[str, Any]:
        """The trials as they were read and screened, before a decoder chose among the channels."""
        train, test = self.train, self.test
        return {
            "channels": list(train.channels),
            "sfreq": train.sfreq,
            "train": self._sizes(train),
            "test": self._sizes(test) if test else None,
            "train_files": list(dict.fromkeys(filter(None, train.file))),
            "test_files": list(dict.fromkeys(filter(None, test.file))) if test else [],
            "remarks": list(dict.fromkeys(train.remarks + (test.remarks if test else ()))),
        }

    def _sizes(self, trials: Trials) -> dict[str, int]:
        return {name: int((trials.y == label).sum()) for label, name in enumerate(trials.classes)}

    def learnt(self) -> Trials:
        """The trials by whose digests `init` knows what the decoder has seen."""
        return self.train

    def limited(self, count: int | None) -> "Partition":
        """The same partition with the first `count` training trials of each class."""
        if self.test is None or count is None:
            return replace(self, train_trials=count)
        rows = first_of_each_class(self.train.y, np.arange(len(self.train)), count)
        return replace(self, train=self.train.take(rows), train_trials=count)

    def _limited(self, fold: Fold) -> Fold:
        return fold._replace(train=first_of_each_class(self.train.y, fold.train, self.train_trials))

    def _fold(self, train: np.ndarray, test: np.ndarray, number: int) -> Fold:
        return self._limited((LaterFold if self.by_day else Fold)(train, test, number))

    def unchecked_folds(self) -> list[Fold]:
        """For a built-in protocol whose `folds` have passed on the same trials."""
        pairs = self.splitter.split(self.train)
        return [self._fold(train, test, n) for n, (train, test) in enumerate(pairs)]

    def folds(self) -> list[Fold]:
        if self.test is not None:
            return []
        name, rows = f"protocol={self.protocol}", np.arange(len(self.train))
        if not hasattr(self.splitter, "split"):
            raise InputError(f"{name} gave no test trials. Give its class a split(trials) method.")
        try:
            pairs = [(rows[train], rows[test]) for train, test in self.splitter.split(self.train)]
        except IndexError as error:
            raise InputError(f"{name} gave rows that are not there ({error}). Mend it.") from error
        if _splits_a_block(self.train, pairs):
            raise InputError(
                f"{name} would split the windows of one block between training and testing, so its "
                "score would say nothing of imagery. Each class needs two blocks or more: record "
                "them, or test on another recording with dataset.test."
            )
        scored = [row for _, test in pairs for row in test]
        faults = {
            "scores no trial in a fold": not pairs or not all(len(test) for _, test in pairs),
            "trains on a trial that it scores": any(np.isin(*pair).any() for pair in pairs),
            "scores a trial twice": len(set(scored)) < len(scored),
            "trains a fold without one of the classes": any(
                set(self.train.y[train]) != set(self.train.y) for train, _ in pairs
            ),
        }
        for fault in filter(faults.get, faults):
            raise InputError(f"{name} {fault}. Check the rows that its split method yields.")
        return [self._fold(*pair, number) for number, pair in enumerate(pairs)]

    def fits(self) -> list[Fold]:
        """The folds, and then all the training trials, for the decoder that is exported."""
        return [*self.folds(), self._limited(whole(self.train))]


def _splits_a_block(trials: Trials, pairs: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Where `dataset.step` has cut several windows from each block, a block is a run."""
    if not np.isfinite(trials.lasts).any():
        return False
    runs = run_numbers(trials)
    return any(np.isin(runs[train], runs[test]).any() for train, test in pairs)


@dataclass
class Outcome:
    """The scored trials with their folds and probabilities, and the decoder to export."""

    trials: Trials
    fold: np.ndarray
    probabilities: np.ndarray
    fitted: Fitted
    # By outer fold, and FINAL for the exported decoder.
    searches: dict[int | str, Search] = field(default_factory=dict)
    # Each trial's answer, where that is not its likeliest class.
    predicted: np.ndarray | None = None
    dependence: Dependence = field(default_factory=Dependence)
    # What it adds to the run: CSV files by name, fields of the results, and the decoder's metadata.
    tables: dict[str, CsvTable] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    # Where the score adapted: the probabilities without that, and how often it started afresh.
    frozen: np.ndarray | None = None
    starts: int = 0

    @property
    def adapted(self) -> bool:
        return self.frozen is not None

    @property
    def frozen_accuracy(self) -> float:
        probabilities = self.probabilities if self.frozen is None else self.frozen
        return float(np.mean(probabilities.argmax(1) == self.trials.y))

    @property
    def answers(self) -> np.ndarray:
        return self.probabilities.argmax(1) if self.predicted is None else self.predicted

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.probabilities.argmax(1) == self.trials.y))

    def scores(self) -> dict[str, Any]:
        return score(self.probabilities, self.trials.y, self.dependence)

    def interval(self, fold: int | None = None) -> tuple[float, float]:
        """The 95% interval of the accuracy, or of one fold's."""
        if fold is None:
            return self.scores()["accuracy_interval"]
        rows, blocks = self.fold == fold, self.dependence.blocks
        dependence = self.dependence._replace(blocks=None if blocks is None else blocks[rows])
        return dependence.interval((self.answers == self.trials.y)[rows])


def _may_adapt(unfitted: Unfitted) -> bool:
    """Its training trials then need their sessions."""
    return any(member.adapt_memory for member in unfitted.members)


def partition_key(spec: RunSpec) -> Hashable:
    """Equal for runs that `prepare` gives the same partition."""
    unfitted, protocol = build_decoder(spec), build_protocol(spec)[0]
    # A user's protocol may draw at random, and then draws for each run.
    draws = not declared(protocol.factory, "deterministic")
    if draws or spec.self_paced or search_space(spec) or unfitted.init or unfitted.transfer:
        return object()
    windows = tuple(
        (member.window, *(feature.window for feature in member.features))
        for member in unfitted.members
    )
    chosen = (
        spec.subject,
        protocol,
        spec.choice("protocol"),
        train_trials(spec),
        _may_adapt(unfitted),
    )
    return open_data_set(spec).key, chosen, wanted_extent(unfitted), unfitted.window, windows


def _check_days(trials: Trials, window: Interval, data_set: DataSet) -> None:
    """What only shows once the trials are screened."""
    earlier = trials.y[trials.day != trials.day[-1]]
    if set(earlier) != set(trials.y):
        raise UnservedError("no session has usable trials of every class in the ones before it.")
    chains = leaks.overlapping(trials, window) if data_set.strict else trials.number
    if len(set(zip(chains.tolist(), trials.day, strict=True))) > len(set(chains.tolist())):
        raise InputError(
            "Trials of different sessions share their signal, so the score would mean nothing. "
            "Check that no recording is given twice, and check dataset.days."
        )


def _chosen(spec: RunSpec, protocol: object, cohort: Cohort) -> tuple[Split, Interval, bool]:
    """The screened trials and their window, and whether more than the training part trains."""
    init, training_part = build_decoder(spec).init, cohort.load().train
    split = Split(*protocol.select(cohort)) if hasattr(protocol, "select") else Split(training_part)
    by_day = getattr(protocol, "by_day", False)
    pooled = by_day or len(split.train) > len(training_part)
    if init:
        split = Split(*(_in_layout(part, init) for part in split if part))
    window = needed_window(spec, split.train)
    split = usable(split, window, cohort.data_set)
    if by_day:
        _check_days(split.train, window, cohort.data_set)
    if init:
        split = Split(*(in_classes(part, init) for part in split if part))
    return split, window, pooled


def _note_if_fewer(partition: Partition, count: int) -> None:
    sizes = np.min([np.bincount(partition.train.y[fit.train]) for fit in partition.fits()], axis=0)
    if sizes.min() < count:
        rarest = partition.train.classes[sizes.argmin()]
        note(
            f"protocol.train_trials={count} is more than there are: {rarest} has only "
            f"{sizes.min()} to train on{' in a fold' if partition.test is None else ''}."
        )


def _for_transfer(transfer: Transfer, split: Split, cohort: Cohort) -> Split:
    """Keeps the target subject out of the sources, and gives each training trial its session."""
    # A user's protocol may score someone else.
    scored = [split.test] if split.test and cohort.read[1:] and not transfer.stand_ins else []
    target = [cohort.pooled(), *scored]
    assert transfer.source
    transfer.source.keep_apart(target, input_hashes(cohort.data_set, cohort.subject).values())
    if split.train.day.all() or cohort.read[1:]:
        return split
    (train,) = cohort.data_set.with_days([split.train], cohort.subject)
    return Split(train, split.test)


def prepare(spec: RunSpec, data_set: DataSet, subject: str) -> Partition:
    """Read and screen the trials that the protocol chooses, and refuse any that would leak."""
    unfitted, name = build_decoder(spec), spec.choice("protocol")
    windows = space.axes.get("window", ()) if (space := search_space(spec)) else ()
    extent = cover(wanted_extent(variant, windows) for variant in variants(spec))
    protocol = build_protocol(spec)[0].build(default_folds=data_set.folds, seed=unfitted.seed)
    cohort = Cohort(data_set, subject, extent)
    try:
        split, window, pooled = _chosen(spec, protocol, cohort)
    except UnservedError as error:
        protocol = HoldoutOrCrossValidation(default_folds=data_set.folds)
        split, window, pooled = _chosen(spec, protocol, cohort)
        instead = "cv" if split.test is None else "holdout"
        note(f"protocol={name} gave way to protocol={instead}, since {error}")
        name = instead
    if name == "auto":
        name = "cv" if split.test is None else "holdout"
    if unfitted.transfer:
        split = _for_transfer(unfitted.transfer, split, cohort)
    elif _may_adapt(unfitted) and not (split.train.day.all() or cohort.read[1:]):
        with muted():
            split = Split(data_set.with_days([split.train], subject)[0], split.test)
    others = [other for other in cohort.read if other != subject]
    inputs: dict[str, str] = {}
    for person in (*others, subject):
        inputs |= input_hashes(data_set, person)
    files = data_set.inputs if others or pooled else data_set.training_inputs
    trainers = others or [subject]
    paths = [path for person in trainers for path in files(person)]
    inputs, trained_on = checked_inputs(inputs, paths, split, unfitted), sample_hashes(paths)
    partition = Partition(name, protocol, *split, data_set.folds, inputs, trained_on, trainers)
    partition.window = window if data_set.strict else None
    if count := train_trials(spec):
        partition = partition.limited(count)
        _note_if_fewer(partition, count)
    return partition


def fit_on(
    spec: RunSpec, trials: Trials, fold: Fold, name: str | None = FINAL, default_folds: int = 4
) -> tuple[Fitted, Search | None]:
    """One decoder from a fold's training rows, after a search on those rows if one is asked for."""
    search = None
    if space := search_space(spec):
        training = trials if len(fold.train) == len(trials) else trials.take(fold.train)
        search = run_search(space, training, default_folds)
    unfitted = search.unfitted if search else build_decoder(spec)
    return fit_decoders(unfitted, trials, [fold], [name])[0], search


@per_object
def _ties(scored: Trials, window: Interval | None, crossed: bool) -> Dependence:
    return Dependence.of(scored, leaks.overlapping(scored, window) if window else None, crossed)


def fit_names(fits: Sequence[Fold]) -> list[str]:
    """Of the folders in which a partition's `fits` keep their checkpoints and logs."""
    return [*(f"fold_{fold.number}" for fold in fits[:-1]), FINAL]


def outcome_of(partition: Partition, fits: Sequence[Fold], decoders: Sequence[Fitted]) -> Outcome:
    """Score the decoders of the partition's `fits`, of which the last is exported."""
    trials, folds, final = partition.train, fits[:-1], decoders[-1]
    if partition.test is not None:
        trials, folds = partition.test, [Fold(np.zeros(0, int), np.arange(len(partition.test)))]
    numbers, starts = np.full(len(trials), -1), 0
    probabilities, frozen = np.zeros((2, len(trials), len(trials.classes)), np.float32)
    for (_, test, number), fitted in zip(folds, decoders, strict=False):
        numbers[test] = number
        probabilities[test] = frozen[test] = fitted.probabilities(trials, test, adapt=False)
        if fitted.adapts:
            probabilities[test] = fitted.probabilities(trials, test)
            starts += len(recordings(trials, test))
    crossed = any((numbers[fold.train] > fold.number).any() for fold in folds)
    if len(rows := np.flatnonzero(numbers >= 0)) < len(trials):
        trials = trials.take(rows)
    note_missing(
        missing(final.decoder.montage, trials, final.span), trials.channels, "scored trials"
    )
    dependence = _ties(trials, partition.window, crossed)
    note_dependence(dependence, trials.y)
    outcome = Outcome(trials, numbers[rows], probabilities[rows], final, dependence=dependence)
    return replace(outcome, frozen=frozen[rows], starts=starts) if starts else outcome


def evaluate(spec: RunSpec, partition: Partition) -> Outcome:
    """Fit and score one decoder, after any search within each fold's training rows.

    Only a spec that has a folder writes checkpoints and logs.
    """
    train, fits = partition.train, partition.fits()
    names = fit_names(fits) if spec.folder else None
    if not search_space(spec):
        return outcome_of(partition, fits, fit_decoders(build_decoder(spec), train, fits, names))
    decoders, searches = [], dict[int | str, Search]()
    for fold, name in zip_longest(fits, names or ()):
        fitted, search = fit_on(spec, train, fold, name, partition.default_folds)
        assert search
        decoders.append(fitted)
        searches[FINAL if fold is fits[-1] else fold.number] = search
    return replace(outcome_of(partition, fits, decoders), searches=searches)


def validation_accuracy(spec: RunSpec, partition: Partition, outcome: Outcome) -> float:
    """The accuracy in cross-validation on the training trials that the run does not score.

    Where it scores them all, this is its own accuracy.
    """
    trials, transfer = partition.train, build_decoder(spec).transfer
    if transfer and transfer.stand_ins and not transfer.labelled:
        raise InputError(
            "Transfer has learnt from the very subjects who are the training trials of "
            "protocol=loso, so they give no validation score. Use protocol=cv."
        )
    if partition.test is None:
        if len(outcome.trials) == len(trials):
            return outcome.accuracy
        trials = trials.take(np.flatnonzero(~np.isin(trials.number, outcome.trials.number)))
    if stored := build_decoder(spec).init:
        _check_unseen(trials, set(partition.trained_on), stored)
    folds = make_folds(trials, None, partition.default_folds)
    if not search_space(spec):
        return accuracy(build_decoder(spec), trials, folds)
    right = 0
    for fold in folds:
        fitted, _ = fit_on(spec, trials, fold, None, partition.default_folds)
        answers = fitted.probabilities(trials, fold.test).argmax(1)
        right += int(np.sum(answers == trials.y[fold.test]))
    return right / len(trials)
