"""Running a protocol: from a data set to each scored trial's probabilities, with any search."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bcinet.caching import per_object
from bcinet.config.experiment import Experiment
from bcinet.data import leaks
from bcinet.data.folds import Fold, first_of_each_class, make_folds, run_numbers, whole
from bcinet.data.loading import input_hashes, usable
from bcinet.data.readers import sample_hashes
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials
from bcinet.errors import InputError
from bcinet.evaluation import continuation
from bcinet.evaluation.metrics import Dependence, note_dependence, score
from bcinet.evaluation.protocols import Cohort, HoldoutOrCrossValidation, UnservedError
from bcinet.evaluation.search import Search, needed_window, run_search
from bcinet.models.plan import cover, wanted_extent
from bcinet.models.recipes import Transfer
from bcinet.parts import is_built_in
from bcinet.progress import note
from bcinet.storage import file_hash
from bcinet.training.batch import Batch
from bcinet.training.decoders import Fitted, count_right, fit_decoders
from bcinet.training.transfer.fitting import refuse_known
from bcinet.values import Interval

FINAL = "final"


@dataclass
class Study:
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

    def learnt(self) -> Trials:
        """The trials by whose digests `init` knows what the decoder has seen."""
        return self.train

    def limited(self, count: int | None) -> "Study":
        """The same study on the first `count` training trials of each class."""
        if self.test is None or count is None:
            return replace(self, train_trials=count)
        rows = first_of_each_class(self.train.y, np.arange(len(self.train)), count)
        return replace(self, train=self.train.take(rows), train_trials=count)

    def _limited(self, fold: Fold) -> Fold:
        return fold._replace(train=first_of_each_class(self.train.y, fold.train, self.train_trials))

    def unchecked_folds(self) -> list[Fold]:
        """For a built-in protocol whose `folds` have passed on the same trials."""
        pairs = self.splitter.split(self.train)
        return [self._limited(Fold(train, test, n)) for n, (train, test) in enumerate(pairs)]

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
        return [self._limited(Fold(*pair, number)) for number, pair in enumerate(pairs)]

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
    # Further files of the run, by name: their columns and rows.
    tables: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    dependence: Dependence = field(default_factory=Dependence)

    @property
    def answers(self) -> np.ndarray:
        return self.probabilities.argmax(1) if self.predicted is None else self.predicted

    def scores(self) -> dict[str, Any]:
        return score(self.probabilities, self.trials.y, self.dependence)

    def interval(self, fold: int | None = None) -> tuple[float, float]:
        """The 95% interval of the accuracy, or of one fold's."""
        if fold is None:
            return self.scores()["accuracy_interval"]
        rows, blocks = self.fold == fold, self.dependence.blocks
        dependence = self.dependence._replace(blocks=None if blocks is None else blocks[rows])
        return dependence.interval((self.answers == self.trials.y)[rows])


def study_key(experiment: Experiment, data_set: DataSet, subject: str) -> Hashable:
    """Equal for single pipelines, without a search or `init`, that `prepare` treats alike."""
    recipe, protocol = experiment.recipe, experiment.protocol
    pipeline = recipe.members[0]
    return (
        *(repr(data_set), subject, protocol, experiment.protocol_name, experiment.train_trials),
        # A user's protocol may draw at random, and then draws for each run.
        object() if protocol.is_plug_in else None,
        wanted_extent(recipe),
        (pipeline.window, *(feature.window for feature in pipeline.features)),
    )


def _check_days(trials: Trials, window: Interval, data_set: DataSet) -> None:
    """What only shows once the trials are screened."""
    earlier = trials.y[trials.day != trials.day[-1]]
    if set(earlier) != set(trials.y):
        raise UnservedError("no day has usable trials of every class on the days before it.")
    chains = leaks.overlapping(trials, window) if data_set.strict else trials.number
    if len(set(zip(chains.tolist(), trials.day, strict=True))) > len(set(chains.tolist())):
        raise InputError(
            "Trials of different days share their signal, so the score would mean nothing. Check "
            "that no recording is given twice, and check dataset.days."
        )


def _chosen(experiment: Experiment, protocol: Any, cohort: Cohort) -> tuple[Split, Interval, bool]:
    """The screened trials and their window, and whether more than the training part trains."""
    init, training_part = experiment.recipe.init, cohort.load().train
    split = Split(*protocol.select(cohort)) if hasattr(protocol, "select") else Split(training_part)
    by_day = getattr(protocol, "by_day", False)
    pooled = by_day or len(split.train) > len(training_part)
    if init:
        split = Split(*(continuation.in_layout(part, init) for part in split if part))
    window = needed_window(experiment, split.train)
    split = usable(split, window, cohort.data_set)
    if by_day:
        _check_days(split.train, window, cohort.data_set)
    if init:
        split = Split(*(continuation.in_classes(part, init) for part in split if part))
    return split, window, pooled


def _note_folds(study: Study) -> None:
    """Making the folds gives their notes. A user's protocol may draw at random, and is spared."""
    if not study.train_trials and not is_built_in(type(study.splitter)):
        return
    sizes = np.min([np.bincount(study.train.y[fit.train]) for fit in study.fits()], axis=0)
    if study.train_trials and sizes.min() < study.train_trials:
        rarest = study.train.classes[sizes.argmin()]
        note(
            f"protocol.train_trials={study.train_trials} is more than there are: {rarest} has only "
            f"{sizes.min()} to train on{' in a fold' if study.test is None else ''}."
        )


def _for_transfer(transfer: Transfer, split: Split, cohort: Cohort) -> Split:
    """Keeps the new person out of the others, and gives each training trial its day."""
    # A user's protocol may score someone else.
    scored = [split.test] if split.test and cohort.read[1:] and not transfer.stand_ins else []
    own = [cohort.pooled(), *scored]
    if transfer.prior:
        refuse_known(transfer.prior, own, input_hashes(cohort.data_set, cohort.subject).values())
    else:
        transfer.people.own = own
    if split.train.day.all() or cohort.read[1:]:
        return split
    (train,) = cohort.data_set.with_days([split.train], cohort.subject)
    return Split(train, split.test)


def prepare(experiment: Experiment, data_set: DataSet, subject: str) -> Study:
    recipe, name = experiment.recipe, experiment.protocol_name
    windows = experiment.search.axes.get("window", ()) if experiment.search else ()
    extent = cover(wanted_extent(variant, windows) for variant in experiment.variants)
    protocol = experiment.protocol.build(default_folds=data_set.folds, seed=recipe.seed)
    cohort = Cohort(data_set, subject, extent)
    try:
        split, window, pooled = _chosen(experiment, protocol, cohort)
    except UnservedError as error:
        protocol = HoldoutOrCrossValidation(default_folds=data_set.folds)
        split, window, pooled = _chosen(experiment, protocol, cohort)
        instead = "cv" if split.test is None else "holdout"
        note(f"protocol={name} gave way to protocol={instead}, since {error}")
        name = instead
    if name == "auto":
        name = "cv" if split.test is None else "holdout"
    if recipe.transfer:
        split = _for_transfer(recipe.transfer, split, cohort)
    others = [other for other in cohort.read if other != subject]
    inputs = {
        path: digest
        for person in (*others, subject)
        for path, digest in input_hashes(data_set, person).items()
    }
    files = data_set.inputs if others or pooled else data_set.training_inputs
    trainers = others or [subject]
    paths = [path for person in trainers for path in files(person)]
    trained_on = sample_hashes(paths)
    if recipe.init:
        scored_files = continuation.scored_files(inputs, paths, bool(split.test))
        continuation.check_unseen(split.test or split.train, scored_files, recipe.init)
    if recipe.transfer:
        inputs |= {str(path): file_hash(path) for path in recipe.transfer.files}
    study = Study(name, protocol, *split, data_set.folds, inputs, trained_on, trainers)
    study.window = window if data_set.strict else None
    study = study.limited(experiment.train_trials)
    _note_folds(study)
    return study


def fit_on(
    experiment: Experiment,
    trials: Trials,
    fold: Fold,
    name: str | None = FINAL,
    default_folds: int = 4,
) -> tuple[Fitted, Search | None]:
    """One decoder from a fold's training rows, after a search on those rows if one is asked for."""
    search = None
    if experiment.search:
        training = trials if len(fold.train) == len(trials) else trials.take(fold.train)
        search = run_search(experiment.search, training, default_folds)
    recipe = search.recipe if search else experiment.recipe
    return fit_decoders(recipe, trials, [fold], [name])[0], search


@per_object
def _ties(scored: Trials, window: Interval | None, crossed: bool) -> Dependence:
    return Dependence.of(scored, leaks.overlapping(scored, window) if window else None, crossed)


def _dependence(study: Study, scored: Trials, crossed: bool) -> Dependence:
    dependence = _ties(scored, study.window, crossed)
    note_dependence(dependence, scored.y)
    return dependence


def evaluate(
    experiment: Experiment, study: Study, batch: Batch | None = None, named: bool = True
) -> Outcome:
    """A `batch` for the study's fits takes over the work that it shares with other runs.

    Only fits that are `named` write checkpoints and logs.
    """
    train, test, fits = study.train, study.test, batch.folds if batch else study.fits()
    folds, predict = fits[:-1], batch.probabilities if batch else Fitted.probabilities
    names = [*(f"fold_{fold.number}" for fold in folds), FINAL]
    searches: dict[int | str, Search] = {}
    if experiment.search:
        decoders = []
        for fold, name in zip(fits, names, strict=True):
            fitted, search = fit_on(
                experiment, train, fold, name if named else None, study.default_folds
            )
            assert search
            decoders.append(fitted)
            searches[FINAL if name == FINAL else fold.number] = search
    elif batch:
        decoders = batch.fit(experiment.recipe, names)
    else:
        decoders = fit_decoders(experiment.recipe, train, fits, names if named else None)
    final = decoders.pop()
    if test is not None:
        outcome = Outcome(test, np.zeros(len(test), int), predict(final, test), final, searches)
        return replace(outcome, dependence=_dependence(study, test, crossed=False))
    numbers = np.full(len(train), -1)
    probabilities = np.zeros((len(train), len(train.classes)), np.float32)
    for fold, fitted in zip(folds, decoders, strict=True):
        numbers[fold.test] = fold.number
        probabilities[fold.test] = predict(fitted, train, fold.test)
    scored = np.flatnonzero(numbers >= 0)
    trials = train if len(scored) == len(train) else train.take(scored)
    outcome = Outcome(trials, numbers[scored], probabilities[scored], final, searches)
    crossed = any((numbers[fold.train] > fold.number).any() for fold in folds)
    return replace(outcome, dependence=_dependence(study, trials, crossed))


def validation_accuracy(experiment: Experiment, study: Study, outcome: Outcome) -> float:
    """The accuracy in cross-validation on the training trials that the run does not score.

    Where it scores them all, this is its own accuracy.
    """
    trials, transfer = study.train, experiment.recipe.transfer
    if transfer and transfer.stand_ins and not transfer.labelled:
        raise InputError(
            "Transfer has learnt from the very subjects who are the training trials of "
            "protocol=loso, so they give no validation score. Use protocol=cv."
        )
    if study.test is None:
        if len(outcome.trials) == len(trials):
            return float(np.mean(outcome.probabilities.argmax(1) == trials.y))
        trials = trials.take(np.flatnonzero(~np.isin(trials.number, outcome.trials.number)))
    if stored := experiment.recipe.init:
        continuation.check_unseen(trials, set(study.trained_on), stored)
    folds = make_folds(trials, None, study.default_folds)
    if experiment.search:
        decoders = [fit_on(experiment, trials, f, None, study.default_folds)[0] for f in folds]
    else:
        decoders = fit_decoders(experiment.recipe, trials, folds)
    return count_right(decoders, trials, folds) / len(trials)
