"""A run's `Results`, and their fields: what was asked for, what was read, and what was found."""

import copy
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import PrivateAttr

from bcinet import terminal
from bcinet.config import RunSpec, arguments
from bcinet.deploy import export
from bcinet.errors import InputError, counted, in_words, listing
from bcinet.evaluation import shifts
from bcinet.evaluation.alarms import alarms
from bcinet.evaluation.diagnostics import learnt_bands, removed_sources
from bcinet.evaluation.metrics import transfer_rate
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.evaluation.search import Search, describe
from bcinet.io.channels import REGIONS, in_region
from bcinet.models.decoder import Decoder
from bcinet.parts import dotted_name
from bcinet.progress import muted, note
from bcinet.report.display import HasPage
from bcinet.report.methods import sentences
from bcinet.runs import files
from bcinet.runs.files import Scored
from bcinet.storage import as_rows, filenames
from bcinet.storage.records import Cell, LearntBand, StoredResults
from bcinet.training.fitted import trainable_copy
from bcinet.transfer.target import notes_on
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.folds import come_in_blocks, runs_hold_own_classes
from bcinet.trials.leaks import Learnt

if TYPE_CHECKING:
    from bcinet.report.page import Item, Page

_MOST_NAMES = 500
_NOTABLE_LOSS = 0.03


class Results(StoredResults, HasPage):
    """One run's scores, decoder and page, as `bcinet.evaluate` returns them.

    A notebook shows the top of the page. The attributes from `format` on are the fields of
    ``results.json``, whose ``decoder`` is `metadata` here, and `to_dict` lays them out as that file
    does. Rates run from 0 to 1, and what is undefined is None, or ``null`` in the file. A *record*
    has attributes, and is a mapping in the file.

    Attributes
    ----------
    decoder : torch.nn.Module
        The fitted decoder, on the CPU and with its `metadata`, as `bcinet.load` gives one. After
        ``cv`` or ``cross_session`` it is fitted again on all the trials.
    figure_names : list of str
        The names that `plot` takes.
    format : int
        The file's format version.
    dataset : str
        The data set's name, which is ``files`` for your own trials.
    subject : str
        The subject that was scored.
    protocol : str
        The protocol that ran, such as ``holdout`` or ``cv``.
    train_subjects : list of str
        The subjects whose trials were read for training.
    simulated : bool
        Whether the data were generated.
    adapted : bool
        Whether the decoder adapted while it was scored.
    accuracy : float
        The share of scored trials that were right. In a self-paced run, the share of hits.
    accuracy_interval : list of float, shape (2,)
        Wilson's 95% interval, for `n_independent` trials.
    accuracy_frozen : float | None
        The accuracy without adaptation, which equals `accuracy` where there was none. None for a
        self-paced run that re-centred, and for a run that adapted before release 0.4.0.
    balanced_accuracy : float
        The mean of the classes' accuracies.
    fold_accuracies : list of float, shape (n_folds,)
        Each fold's accuracy.
    n_independent : float
        The number of independent trials that the scored ones are worth.
    chance : float
        The commonest scored class's share. Where the scored trials lack one of the decoder's
        classes, it counts the answers that name that class as lost.
    chance_limit : float | None
        The significance threshold, which an accuracy must exceed to be above chance. None where no
        score can be told from chance or drift.
    confidence : float | None
        The mean probability of the class that was answered, which lies near `accuracy` if the
        probabilities are calibrated. None for a self-paced run, and before release 0.4.0.
    kappa : float
        Cohen's kappa.
    roc_auc : float | None
        The area under the ROC curve, as a mean over each class against the rest.
    false_positive_rate : float | None
        Such a mean too, which also counts a class that no scored trial has.
    classes : list of str, shape (n_classes,)
        The classes, in the order of the decoder's outputs.
    confusion : list of list of int, shape (n_classes, n_classes)
        The confusion matrix, with the true classes as rows. In a self-paced run, a missed trial
        counts as predicted ``rest``.
    itr : record | None
        The information transfer rate: ``bits_per_trial``, ``bits_per_minute``,
        ``seconds_per_trial``, and its ``assumption`` in words. A self-paced run has none.
    permutation_p : float | None
        The permutation test's p, if there was a test.
    permutations : record | None
        That test's ``count`` of shuffles, their distinct ``accuracies`` with the ``counts`` of
        each, and whether it kept ``blocks`` whole.
    commands : record | None
        Only for a self-paced decoder. Its counts are ``trials``, ``hits``, ``wrong``, ``missed``,
        ``false``, ``rest_minutes``, ``false_per_minute`` and ``median_delay``. ``chance_hits``,
        ``chance_limit``, ``p`` and ``above_chance`` compare them with guessing. Each of the
        ``runs`` has the counts too, with its ``file``, ``start``, ``fold`` and ``threshold``.
        ``validation`` has those by which the threshold was chosen, and ``trade_off`` those at every
        threshold.
    days : list of record | None
        Under ``cross_session``, each scored session: its name in ``day``, the sessions that it was
        ``trained_on``, ``n_train``, ``n_test``, ``accuracy``, ``accuracy_interval`` and ``chance``.
    validation_accuracy : float | None
        The score on training trials that a job returns to a sweeper. None where nothing reads it.
    search : record | None
        A search's ``winner``, its ``optimistic_accuracy``, the number of ``cells``, and the
        ``fold_winners``.
    warnings : list of str
        The run's warnings. One of a collapse onto one answer, or of far signal, comes first.
    notes : list of str
        Every note that the run gave, once and in order. A sweep's job also has those of the work
        that it shared.
    analyses : list of str
        The analyses that were made.
    artefact_checks : list of str | None
        After ``analysis=artefacts``, the checks that the data allowed.
    methods : dict of str to str
        The sentences of ``methods.md`` on the decoder and the protocol, by topic.
    n_train : int
        The number of training trials.
    n_test : int
        The number of scored trials.
    n_dropped : int
        The number of dropped trials.
    dropped : list of record
        Each dropped ``trial``, with its ``part`` and the ``reason``.
    taken : record
        What was read: the ``channels``, the rate ``sfreq``, the trials of each class in ``train``
        and ``test`` after any were dropped, their ``train_files`` and ``test_files``, and the
        ``remarks`` on what was guessed or left out. ``test`` is None in cross-validation.
    channel_levels : list of record
        For each ``file``, its ``part`` (``train`` or ``test``), each channel's typical 8-30 Hz
        amplitude in ``levels``, in the decoder's unit, and the bad channels' ``faults`` by name. A
        channel that is marked bad has no level. Without a test part, every file is ``train``.
    transfer : record | None
        After transfer, the ``method`` (``prior`` or ``pooled``), the source subjects as ``people``
        (a stored prior names none), ``n_people``, their ``n_trials``, and whether they were
        ``simulated``. ``channels`` and ``classes`` are those in common, ``own_channels`` and
        ``own_classes`` the target subject's alone, and ``left_over`` the sources' unmatched
        classes. ``by_position`` tells that channels had no names, and ``labelled`` that the
        target's labels were used. ``trust`` is the exported decoder's, and is negative where the
        labels showed the classes in ``mirrored`` to be swapped. ``credit`` names the authors and
        the licence of the pretrained start's data.
    learnt_bands : list of record
        The bands that the exported decoder learnt, the weightiest first: the ``low`` and ``high``
        edge in Hz at half power, and the ``weight``, which is its share in the decisions and sums
        to 1. Empty without ``learnable_csp``.
    ssa_removed : int | None
        The number of sources that the exported decoder's SSA removes, or None without SSA.
    features : list of str
        The features' names, for a single pipeline that has up to 500.
    metadata : dict
        The decoder's metadata: see the Notes.
    command : str
        The command that repeats the run.
    config : dict
        The resolved config.
    versions : dict of str to str
        The versions of bcinet, Python and the libraries.
    inputs : dict of str to str
        The SHA-256 of each file that was read.
    unused_keys : list of str
        The keys that were given, and had no effect.
    unwritten : dict of str to str
        Each file that could not be made, with the reason. Empty for a complete run.
    unfinished : list of str | None
        Only in a run that was stopped or is still going, the steps that had not finished.
    fingerprint : str
        What a resumed sweep compares before it reuses the run.
    files : list of str
        The files beside ``results.json``.
    device : str
        Where the run was computed.
    seconds : float
        The time that it took. A sweep's job counts a share of the fitting that it shared.

    Notes
    -----
    Each export carries `metadata` inside it, under the name ``bcinet.json``. Its keys are:

    ``format``, ``bcinet``
        The format version, and the release that wrote the file.
    ``channels``, ``sfreq``, ``unit``
        The input's channels in order, its rate, and its unit, which may be ``unknown``.
    ``tmin``, ``n_times``
        The input's span: its first sample in seconds from the cue, and its length in samples.
    ``trial_tmin``, ``trial_n_times``
        The span of the training trials as they were given, from which an array of that length takes
        its times. None in what earlier releases stored.
    ``window``
        The part of that span that is decoded. The rest is the filter's margin.
    ``classes``
        The outputs, in order.
    ``ignored_channels``
        The inputs whose own signal is not decoded, being flat, duplicated or the reference.
    ``level``
        The training data's typical 8-30 Hz amplitude, by which a missing unit is inferred.
    ``notch``, ``reference``
        A record of those keys. The decoder applies both itself.
    ``events``, ``label``, ``file_tmin``
        The codes that training mapped, and its ``dataset.label`` and ``dataset.tmin``, which
        ``bcinet-predict`` reuses.
    ``trained_on``
        The SHA-256 of its training files, source subjects' too, where they are known. A BrainVision
        recording is listed by its data file. ``bcinet-predict`` gives no score on one of them.
    ``commands``
        Only for a self-paced decoder: its ``threshold``, the other keys under ``commands``, and as
        ``adapt`` whether it re-centres. If it can learn as it runs, ``learning`` has each class's
        ``trials``, the movements that a fit or a start has ``taught``, the ``lowest`` threshold,
        and the ``false`` commands and ``rest_minutes`` of its cued runs.
    ``transferred``
        Whether it has learnt from source subjects, in which case ``init`` only updates its last
        layers by default.
    ``adaptive``
        Whether it has a ``step`` method.
    ``call_adapts``
        Whether its plain call adapts too, through the trials of a batch, as after ``adapt=true``.
        Otherwise that call is frozen.
    ``simulated``
        Whether it was trained on generated data.

    Examples
    --------
    >>> import bcinet
    >>> results = bcinet.evaluate(None, dataset="simulated", head="lda")
    >>> results.accuracy > results.chance_limit
    True
    >>> results.classes == results.decoder.metadata["classes"]
    True
    >>> results.figure_names[:3]
    ['accuracy', 'confusion', 'roc']
    """

    # None where a sweep has `reused` the run in its folder.
    _run: Scored | None = PrivateAttr(None)

    def __repr__(self) -> str:
        return f"<Results | {terminal.title(self)}\n {terminal.score(self)}>"

    __str__ = __repr__

    def _repr_html_(self) -> str | None:
        return None if self.reused else super()._repr_html_()

    def _page(self) -> "Page":
        from bcinet.report.run import run_page

        return run_page(self._scored.records(self))

    def _main_items(self, page: "Page") -> list["Item | None"]:
        return list(map(page.pictures.get, ("accuracy", "trade_off", "confusion")))

    @property
    def reused(self) -> bool:
        return self._run is None

    @property
    def _scored(self) -> Scored:
        assert self._run
        return self._run

    @cached_property
    def decoder(self) -> Decoder:
        # A copy, so that training it changes nothing that `save` writes.
        fitted, trained_on = self._scored.outcome.fitted, self._scored.partition.learnt()
        learnt = export.inherited(fitted) | Learnt(fitted.window).add(trained_on)
        return trainable_copy(fitted.decoder).cpu().described(copy.deepcopy(self.metadata), learnt)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the folder that ``bcinet-train`` writes, with the exported decoder and the page.

        The decoder is the one that was scored, even if `decoder` has been trained further since.

        Parameters
        ----------
        folder : path-like
            An earlier run there is replaced. A file that bcinet did not write never is.
        """
        run, path = self._scored, Path(folder).expanduser()
        files.check(path, run.spec, run.partition)
        run.export(self)
        files.write(path, run, self)
        check_complete(self, path)


class IncompleteRunError(InputError):
    """The run was scored, as its `results` say, but lacks some of its steps or files."""

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


def without_decoder(results: Results) -> tuple[StoredResults, list[Cell]]:
    """What a sweep's page needs of a run: its fields, and the final cells of any search."""
    rows = as_rows(*results._scored.tables[filenames.SEARCH]) if results.search else []
    final = (row for row in rows if row["outer_fold"] == FINAL)
    cells: list[Cell] = [{**row, "accuracy": float(row["accuracy"])} for row in final]
    return StoredResults.model_construct(**dict(results)), cells


def typed_keys(spec: RunSpec) -> list[str]:
    return list(map(arguments.key_of, spec.overrides))


def _command(spec: RunSpec) -> str:
    """It names the data set and the subject, even where the run was left to find them."""
    subject, chosen = spec.subject or "", spec.choices["dataset"]
    pinned = {
        "dataset": spec.dataset.name if chosen == "auto" else chosen,
        "subject": subject if subject.isalnum() else arguments.quoted(subject),
    }
    rest = [word for word in spec.overrides if arguments.key_of(word) not in pinned]
    return terminal.shell_command(["bcinet-train", *map("=".join, pinned.items()), *rest])


def _storable(value: Any) -> Any:
    """From Python, a config may hold classes and objects. Their names stand for them."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_storable, value))
    return dotted_name(value if hasattr(value, "__qualname__") else type(value))


def as_asked(spec: RunSpec) -> dict[str, Any]:
    """How to repeat the run. Its `auto` keys are not yet settled."""
    return {"command": _command(spec), "config": _storable(spec.config)}


def _dropped(partition: Partition) -> list[dict[str, Any]]:
    nouns = {"train": "training trial" if partition.test else "trial", "test": "test trial"}
    dropped = [
        {"part": part, "trial": trial, "reason": reason}
        for part, trials in (("train", partition.train), ("test", partition.test))
        for trial, reason in sorted(trials.dropped if trials else ())
    ]
    for (part, reason), count in Counter((row["part"], row["reason"]) for row in dropped).items():
        note(f"Dropped {counted(count, nouns[str(part)])}: {reason}.")
    return dropped


def _days(partition: Partition, outcome: Outcome) -> list[dict[str, Any]]:
    right, days = outcome.answers == outcome.trials.y, []
    with muted():
        folds = partition.folds()
    for fold in folds:
        y = partition.train.y[fold.test]
        days.append(
            {
                "day": partition.train.day[fold.test[0]],
                "trained_on": list(dict.fromkeys(partition.train.day[fold.train])),
                "n_train": len(fold.train),
                "n_test": len(y),
                "accuracy": float(right[outcome.fold == fold.number].mean()),
                "accuracy_interval": outcome.interval(fold.number),
                "chance": float(np.bincount(y).max() / len(y)),
            }
        )
    return days


def _adaptation_warnings(outcome: Outcome) -> list[str]:
    """The scored labels are read for this warning alone, after every prediction is made."""
    in_order = outcome.trials.y[outcome.fold.argsort(kind="stable")]
    if outcome.frozen_accuracy < outcome.accuracy + _NOTABLE_LOSS:
        return []
    if not (come_in_blocks(in_order) or runs_hold_own_classes(outcome.trials)):
        return []
    return [
        "The scored trials' classes come in long blocks or in runs of their own, and adaptation "
        f"took some of that for drift: frozen, the decoder scores {outcome.frozen_accuracy:.1%}. "
        "Use adapt=false, or mix the classes."
    ]


def _warnings(partition: Partition, outcome: Outcome) -> list[str]:
    trials, fitted, probabilities = outcome.trials, outcome.fitted, outcome.probabilities
    record = fitted.transferred.record if fitted.transferred else None
    untaught = record["own_classes"] if record and not record["labelled"] else []
    y = np.where(np.isin(trials.classes, untaught)[trials.y], UNLABELLED, trials.y)
    causes, sizes = shifts.causes(partition, outcome), partition.taken["train"]
    warnings = alarms(
        probabilities,
        y,
        trials.classes,
        causes,
        adapted=outcome.adapted,
        sizes=sizes if fitted.n_train else {},
        # Folds of one recording share its codes, and may score below chance on noise.
        may_swap=bool(record or partition.test or partition.by_day),
    )
    if (y == UNLABELLED).any():
        warnings.append(
            f"The decoder cannot answer {in_words(untaught, 'or')}, which the source subjects did "
            "not teach it. Give it labelled trials (protocol.train_trials), or leave out what it "
            "lacks (dataset.classes)."
        )
    return warnings + _adaptation_warnings(outcome)


def _search(searches: Mapping[int | str, Search]) -> dict[str, Any]:
    winners = {
        name: {key: describe(key, value) for key, value in search.winner.items()}
        for name, search in searches.items()
    }
    return {
        "winner": winners.pop(FINAL),
        "optimistic_accuracy": searches[FINAL].accuracy,
        "cells": sum(block.accuracy.size for block in searches[FINAL].blocks),
        "fold_winners": list(winners.values()),
    }


def _with_idle_region(unused: list[str], spec: RunSpec, trials: Trials) -> list[str]:
    """Whether a region leaves any channel out shows only in the recording."""
    region, count = spec.region, len(trials.channels)
    is_named = region in REGIONS and region != "all"
    if not is_named or "region" in unused or "region" not in typed_keys(spec):
        return unused
    if len(in_region(trials.channels, region)) < count:
        return unused
    note(f"region={region} has no effect: all {count} channels are used.")
    return [*unused, "region"]


def _metadata(spec: RunSpec, partition: Partition, outcome: Outcome) -> dict[str, Any]:
    metadata = export.describe(outcome.fitted, partition.train, spec.dataset)
    metadata["trained_on"] = list(dict.fromkeys(metadata["trained_on"] + partition.trained_on))
    if ignored := metadata["ignored_channels"]:
        note(f"The decoder ignores flat, duplicated or reference channels: {listing(ignored)}.")
    return metadata | outcome.metadata


def _fields_of(
    spec: RunSpec, partition: Partition, outcome: Outcome, facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Of a run that has just been scored. `facts` are those that were known before."""
    fitted, dropped = outcome.fitted, _dropped(partition)
    metadata, scores = _metadata(spec, partition, outcome), outcome.scores()
    transfer = fitted.transferred.record if fitted.transferred else None
    for remark in notes_on(transfer) if transfer else ():
        note(remark)
    others = transfer["people"] if transfer and spec.transfer.name == "others" else []
    # From the cue, or from any earlier start of the window, to the last sample that is read.
    end = metadata["tmin"] + metadata["n_times"] / metadata["sfreq"]
    right, config = outcome.answers == outcome.trials.y, facts["config"]
    return {
        **facts,
        **scores,
        "dataset": spec.dataset.name,
        "subject": spec.subject,
        "protocol": partition.protocol,
        "simulated": metadata["simulated"],
        "adapted": outcome.adapted,
        "accuracy_frozen": outcome.frozen_accuracy,
        "itr": transfer_rate(scores, round(end - min(fitted.window.low, 0), 3)),
        "days": _days(partition, outcome) if partition.by_day else None,
        "warnings": [] if spec.self_paced else _warnings(partition, outcome),
        "fold_accuracies": [
            float(right[outcome.fold == fold].mean()) for fold in range(outcome.fold.max() + 1)
        ],
        "classes": list(partition.train.classes),
        "n_train": fitted.n_train,
        "train_subjects": list(dict.fromkeys([*partition.train_subjects, *others])),
        "transfer": transfer,
        "search": _search(outcome.searches) if outcome.searches else None,
        "features": fitted.feature_names if len(fitted.feature_names) <= _MOST_NAMES else [],
        "ssa_removed": removed_sources(fitted),
        "metadata": metadata,
        "taken": partition.taken,
        "channel_levels": [] if spec.self_paced else shifts.channel_levels(partition),
        "n_dropped": len(dropped),
        "dropped": dropped,
        "config": config | {"protocol": config["protocol"] | {"name": partition.protocol}},
        "unused_keys": _with_idle_region(facts["unused_keys"], spec, partition.train),
        "device": str(fitted.unfitted.device),
        "inputs": partition.inputs,
        **outcome.fields,
    }


def results_of(run: Scored, facts: Mapping[str, Any]) -> Results:
    """Of a run that has just been scored. `facts` are the fields that were known before."""
    spec, partition, outcome = run.spec, run.partition, run.outcome
    results = Results(**_fields_of(spec, partition, outcome, facts))
    results._run = run
    with files.spared(filenames.DIAGNOSTICS, results):
        results.learnt_bands = [LearntBand(**band) for band in learnt_bands(run.learnt)]
    with files.spared(filenames.METHODS, results):
        results.methods = sentences.sentences(spec, partition, outcome, results.metadata)
        if spec.self_paced:
            from bcinet.self_paced.sentences import reworded

            results.methods = reworded(results.methods, partition, outcome)
    return results


def check_complete(results: Results, folder: Path | None) -> None:
    """Raise if a step or a file could not be made."""
    if not (why := results.why_unwritten):
        return
    place = "this error's results"
    if folder:
        place = f"{folder}: {listing([filenames.RESULTS, *results.files])}"
    rest = f"The rest of the run, whose accuracy is {results.accuracy:.1%}, is in {place}."
    raise IncompleteRunError(f"{why} {rest}", results)
