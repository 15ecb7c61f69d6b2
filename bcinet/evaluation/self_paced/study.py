"""What a self-paced run trains and tests on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bcinet.config.experiment import Experiment
from bcinet.data import channels, continuous, leaks, units
from bcinet.data.continuous import REST, UNKNOWN, Block, Cued, Run
from bcinet.data.loading import input_hashes
from bcinet.data.readers import sample_hashes
from bcinet.data.sets.base import DataSet
from bcinet.data.trials import Trials
from bcinet.errors import InputError, counted, listing
from bcinet.evaluation import continuation
from bcinet.evaluation.self_paced.windows import Sliding
from bcinet.evaluation.studies import Study
from bcinet.models.plan import make_plan
from bcinet.models.recipes import Recipe
from bcinet.progress import note
from bcinet.storage import file_hash
from bcinet.training.transfer.fitting import refuse_known

LONGEST_WINDOW = 2.0
# The seconds from a cue by which trials are told to be copies, and over which they are cut for it.
_COMPARED, EXTENT = (0.0, 2.0), (-0.5, 4.0)


@dataclass(kw_only=True)
class SelfPacedStudy(Study):
    """`train` and `test` hold the runs' cued trials, which only serve to describe them."""

    train_runs: list[Run]
    test_runs: list[Run]
    sliding: Sliding

    def learnt(self) -> Trials:
        """Cut at the cues, since a cropped copy of a run has other sliding windows."""
        return continuous.cued_trials(self.train_runs, self.sliding.classes, EXTENT)


def _runs(cued: Sequence[Cued], data_set: DataSet, imagery: float | None) -> list[Run]:
    options = data_set.options
    found = list(dict.fromkeys(name for own in cued for name in own.classes.values()))
    names = continuous.chosen_classes(found, options.classes)
    runs = [continuous.as_run(own, names, imagery, group) for group, own in enumerate(cued)]
    if options.channels:
        runs = [run.with_channels(options.channels, "Check dataset.channels.") for run in runs]
    return runs


def _channels_read(recipe: Recipe, names: Sequence[str]) -> list[str]:
    """The decoder takes no others, so that a fault on one of those stops no command."""
    if recipe.reference == ("average",):
        return list(names)
    remedy = "Check dataset.reference and the features."
    needed = [name for member in recipe.members for f in member.features for name in f.channels]
    rows = set(channels.find([*recipe.reference, *needed], names, "The recording", remedy))
    rows.update(*(channels.in_region(names, member.region) for member in recipe.members))
    return [names[row] for row in sorted(rows)]


def _aligned(runs: list[Run], recipe: Recipe, resample: float | None) -> list[Run]:
    first = runs[0]
    if stored := recipe.init:
        facts, remedy = stored.metadata, f"init={stored.path} reads them."
        names, sfreq, unit, level = (facts[key] for key in ("channels", "sfreq", "unit", "level"))
    else:
        names, remedy = _channels_read(recipe, first.channels), "Check dataset.channels."
        sfreq, unit = resample or first.sfreq, first.unit
        level = units.level(first.with_channels(names, remedy).signal, first.sfreq)
    runs = [run.with_channels(names, remedy).at_rate(sfreq).in_unit(unit, level) for run in runs]
    return runs if stored else continuous.without_flat_channels(runs)


def _classes(runs: Sequence[Run], order: Sequence[str], recipe: Recipe) -> tuple[str, ...]:
    held = {trial.name for run in runs for trial in run.trials}
    if not held:
        raise InputError(
            "The training recordings hold no trial of a movement. Check dataset.events and "
            "dataset.classes."
        )
    if not recipe.init:
        return (*(name for name in order if name in held), REST)
    known = tuple(recipe.init.metadata["classes"])
    if unknown := held - set(known):
        raise InputError(
            f"init={recipe.init.path} decodes {listing(known)}, and the recordings also hold "
            f"{listing(sorted(unknown))}. Choose among them with dataset.classes, or train anew."
        )
    return known


def in_classes(run: Run, classes: Sequence[str]) -> Run:
    """Trials of any other class are neither scored nor taken for rest."""
    if foreign := {trial.name for trial in run.trials} - set(classes):
        note(
            f"Not scored, since the decoder knows only {listing(classes)}: "
            f"{listing(sorted(foreign))} (dataset.events or --events maps them)."
        )
    blocks = (Block(a, b, name if name in classes else UNKNOWN) for a, b, name in run.blocks)
    return replace(run, blocks=tuple(blocks))


def _sliding(experiment: Experiment, like: Trials) -> Sliding:
    """The decoder's span, where no trial's edge cuts it short."""
    assert experiment.commands
    x = np.zeros((0, len(like.channels), round(60 * like.sfreq)), np.float32)
    plan = make_plan(experiment.recipe, replace(like, x=x, tmin=-30.0))
    if plan.window.high - plan.window.low > LONGEST_WINDOW + 1e-9 or plan.window.low < 0:
        raise InputError(
            f"A self-paced decoder reads at most {LONGEST_WINDOW:g} s, from the cue on, and this "
            f"one reads {plan.window} s. Give a window such as window=0-1.5."
        )
    hop, pauses = max(1, round(experiment.commands.hop * like.sfreq)), experiment.commands.pauses
    return Sliding(like.classes, like.sfreq, hop, len(plan.span), plan.window, pauses)


def _guard(train: Trials, test: Trials | None) -> None:
    if repeated := len(leaks.guard(train, test, _COMPARED, 2).dropped):
        raise InputError(
            f"The recordings hold {counted(repeated, 'trial')} twice, so the score would mean "
            "nothing. Give each recording once."
        )


def _check_transfer(
    recipe: Recipe, runs: list[Run], classes: Sequence[str], files: Sequence[str]
) -> None:
    assert recipe.transfer
    own = [continuous.cued_trials(runs, classes, EXTENT)]
    if recipe.transfer.prior:
        refuse_known(recipe.transfer.prior, own, files)
    else:
        recipe.transfer.people.own = own


def prepare(experiment: Experiment, data_set: DataSet, subject: str) -> SelfPacedStudy:
    assert experiment.commands
    recipe, name = experiment.recipe, experiment.protocol_name
    protocol = experiment.protocol.build(default_folds=data_set.folds, seed=recipe.seed)
    first, second = data_set.continuous(subject)
    if name == "holdout" and not second:
        raise InputError(
            f"dataset={data_set.name} has no test part for protocol=holdout. Use protocol=cv."
        )
    pooled = name == "cv" and protocol.trials == "all"
    if name == "cv":
        first, second = [*first, *second] if pooled else first, []
    cued = [*first, *second]
    remarks = [
        f"{own.recording.path.name}: {doubt}."
        for own in cued
        for doubt in own.recording.doubts(data_set.options.events)
    ]
    for remark in remarks:
        note(remark)
    runs = _runs(cued, data_set, experiment.commands.imagery)
    runs = _aligned(runs, recipe, data_set.options.resample)
    found = list(dict.fromkeys(name for own in cued for name in own.classes.values()))
    order = continuous.chosen_classes(found, data_set.options.classes).values()
    classes = _classes(runs[: len(first)], list(dict.fromkeys(order)), recipe)
    runs = [in_classes(run, classes) for run in runs]
    train_runs, test_runs = runs[: len(first)], runs[len(first) :]
    train = replace(continuous.cued_trials(train_runs, classes, EXTENT), remarks=tuple(remarks))
    test = continuous.cued_trials(test_runs, classes, EXTENT) if test_runs else None
    if test is not None and not len(test):
        raise InputError(
            f"The test recordings hold no trial of {listing(classes[:-1])}. Check dataset.events."
        )
    _guard(train, test)
    sliding, inputs = _sliding(experiment, train), input_hashes(data_set, subject)
    files = data_set.inputs if pooled else data_set.training_inputs
    trained_on = sample_hashes(files(subject))
    if recipe.init:
        unseen = continuation.scored_files(inputs, files(subject), bool(test_runs))
        continuation.check_unseen(test or train, unseen, recipe.init)
    if recipe.transfer:
        _check_transfer(recipe, runs, classes, list(inputs.values()))
        inputs |= {str(path): file_hash(path) for path in recipe.transfer.files}
    return SelfPacedStudy(
        *("holdout" if test_runs else "cv", protocol, train, test, data_set.folds),
        *(inputs, trained_on, [subject]),
        train_runs=train_runs,
        test_runs=test_runs,
        sliding=sliding,
    )
