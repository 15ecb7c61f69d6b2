"""What a self-paced run trains and tests on: its continuous runs, and their folds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bcinet.config import RunSpec
from bcinet.datasets.base import DataSet, Split, input_hashes
from bcinet.errors import InputError, counted, listing
from bcinet.evaluation.partition import Partition, checked_inputs
from bcinet.io import channels, units
from bcinet.io.readers import sample_hashes
from bcinet.pipeline.build import build_decoder, build_protocol
from bcinet.progress import note
from bcinet.self_paced.windows import Sliding
from bcinet.training.plan import Unfitted, make_plan
from bcinet.trials import Trials, align, continuous, leaks
from bcinet.trials.continuous import GRACE, REST, UNKNOWN, Block, Run
from bcinet.trials.quality import note_faults

# The runs to train on, and those to replay.
_RunFold = tuple[list[Run], list[Run]]


def _sizes(runs: Sequence[Run]) -> Counter[str]:
    return Counter(trial.name for run in runs for trial in run.trials)


def _by_groups(runs: Sequence[Run], count: int) -> list[_RunFold]:
    """A run of rest alone gives no score, so it is held out together with one that has trials."""
    groups = list(dict.fromkeys(run.group for run in runs if run.trials))
    resting = list(dict.fromkeys(run.group for run in runs if run.group not in groups))
    shares = np.array_split(groups, min(count, len(groups)))
    tests = ({*share.tolist(), *resting[n :: len(shares)]} for n, share in enumerate(shares))
    return [
        ([r for r in runs if r.group not in held_out], [r for r in runs if r.group in held_out])
        for held_out in tests
    ]


def _parts(run: Run, count: int) -> list[Run]:
    """A run is cut where a trial's time is up, and each part is a run that starts afresh."""
    trials = run.trials
    shares = np.array_split(np.arange(len(trials)), count)
    cuts = [run.start]
    for share in shares[:-1]:
        after = share[-1] + 1 if len(share) else len(trials)
        if after < len(trials):
            cuts.append(min(trials[after - 1].stop + GRACE, trials[after].start - 1 / run.sfreq))
    return [run.part(*ends, n) for n, ends in enumerate(pairwise([*cuts, run.stop]))]


def run_folds(runs: Sequence[Run], count: int, fewest: int = 2) -> list[_RunFold]:
    """Up to `count` folds of whole runs, or else of each run's consecutive parts.

    Each trains on `fewest` trials of every class or more.
    """
    sizes = _sizes(runs)
    for pieces in (runs, [part for run in runs for part in _parts(run, count)]):
        folds = _by_groups(pieces, count)
        if all(_sizes(train)[name] >= fewest for train, _ in folds for name in sizes):
            return folds
    rarest = min(sizes, key=sizes.__getitem__)
    raise InputError(
        f"There are too few trials of {rarest} to train on some, choose the threshold on others "
        "and score the rest. Record 10 of each class or more, in a mixed order."
    )


def first_trials(runs: Sequence[Run], count: int) -> list[Run]:
    """The runs until each class has had `count` trials. A class's later ones are left out."""
    sizes, seen, kept = _sizes(runs), Counter[str](), []
    for run in runs:
        later, stop = set(), run.stop
        for trial in run.trials:
            if all(seen[name] >= min(count, size) for name, size in sizes.items()):
                stop = min(stop, trial.start - 1 / run.sfreq)
            seen[trial.name] += 1
            later |= {trial} if seen[trial.name] > count else set()
        blocks = tuple(b._replace(name=UNKNOWN) if b in later else b for b in run.blocks)
        kept.append(replace(run, blocks=blocks).part(run.start, max(stop, run.start), run.group))
        if stop < run.stop:
            break
    return kept


_LONGEST_WINDOW = 2.0
# The seconds from a cue by which trials are told to be copies, and over which they are cut for it.
_COMPARED, EXTENT = (0.0, 2.0), (-0.5, 4.0)


@dataclass(kw_only=True)
class SelfPacedPartition(Partition):
    """`train` and `test` hold the runs' cued trials, which only serve to describe them."""

    train_runs: list[Run]
    test_runs: list[Run]
    sliding: Sliding

    def _sizes(self, trials: Trials) -> dict[str, int]:
        sizes = {name: size for name, size in super()._sizes(trials).items() if name != REST}
        if self.test is None or trials is not self.train or self.train_trials is None:
            return sizes
        return {name: min(size, self.train_trials) for name, size in sizes.items()}

    def learnt(self) -> Trials:
        """Cut at the cues, since a cropped copy of a run has other sliding windows."""
        return continuous.cued_trials(self.train_runs, self.sliding.classes, EXTENT)


def channels_read(unfitted: Unfitted, names: Sequence[str]) -> list[str]:
    """The decoder takes no others, so that a fault on one of those stops no command."""
    if unfitted.reference == ("average",):
        return list(names)
    remedy = "Check dataset.reference and the features."
    needed = [name for member in unfitted.members for f in member.features for name in f.channels]
    rows = set(channels.find([*unfitted.reference, *needed], names, "The recording", remedy))
    rows.update(*(channels.in_region(names, member.region) for member in unfitted.members))
    return [names[row] for row in sorted(rows)]


def _aligned(
    runs: list[Run], n_train: int, unfitted: Unfitted, resample: float | None
) -> list[Run]:
    """The first `n_train` runs are trained on, and alone choose the channels."""
    first = runs[0]
    if stored := unfitted.init:
        facts, remedy = stored.metadata, f"init={stored.path} reads them."
        names, sfreq, unit, level = (facts[key] for key in ("channels", "sfreq", "unit", "level"))
    else:
        names, remedy = channels_read(unfitted, first.channels), "Check dataset.channels."
        live = continuous.live_channels([r.with_channels(names, remedy) for r in runs[:n_train]])
        # A prior can do without a channel that it knows to be bad.
        runs, names = [run.without(sorted({*names} - {*live})) for run in runs], live
        sfreq, unit = resample or first.sfreq, first.unit
        level = units.level(first.with_channels(names, remedy).signal, first.sfreq)
    return [run.with_channels(names, remedy).at_rate(sfreq).in_unit(unit, level) for run in runs]


def _classes(runs: Sequence[Run], order: Iterable[str], unfitted: Unfitted) -> tuple[str, ...]:
    held = {trial.name for run in runs for trial in run.trials}
    if not held:
        raise InputError(
            "The training recordings hold no trial of a movement. Check dataset.events, "
            "dataset.train_cues and dataset.classes. Rest alone serves only with a decoder from "
            "source subjects: transfer=pretrained protocol.train_trials=0."
        )
    if not unfitted.init:
        return (*(name for name in order if name in held), REST)
    known = tuple(unfitted.init.metadata["classes"])
    if unknown := held - set(known):
        raise InputError(
            f"init={unfitted.init.path} decodes {listing(known)}, and the recordings also hold "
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


def sliding_of(spec: RunSpec, like: Trials) -> Sliding:
    """The decoder's span, where no trial's edge cuts it short."""
    x = np.zeros((0, len(like.channels), round(60 * like.sfreq)), np.float32)
    plan = make_plan(build_decoder(spec), replace(like, x=x, tmin=-30.0))
    if plan.window.high - plan.window.low > _LONGEST_WINDOW + 1e-9 or plan.window.low < 0:
        raise InputError(
            f"A self-paced decoder reads at most {_LONGEST_WINDOW:g} s, from the cue on, and this "
            f"one reads {plan.window} s. Give a window such as window=0-1.5."
        )
    hop, pauses = max(1, round(spec.commands.hop * like.sfreq)), spec.commands.pauses
    return Sliding(like.classes, like.sfreq, hop, len(plan.span), plan.window, pauses)


def prepare(spec: RunSpec, data_set: DataSet, subject: str) -> SelfPacedPartition:
    """Read the subject's continuous recordings, and refuse any that would make a score void."""
    unfitted, name = build_decoder(spec), spec.choice("protocol")
    splitter, train_trials = build_protocol(spec)
    protocol = splitter.build(default_folds=data_set.folds, seed=unfitted.seed)
    first, second = data_set.continuous(subject)
    if name == "holdout" and not second:
        raise InputError(
            f"dataset={data_set.name} has no test part for protocol=holdout. Use protocol=cv."
        )
    pooled = name == "cv" and protocol.trials == "all"
    if name == "cv":
        first, second = [*first, *second] if pooled else first, []
    cued, options = [*first, *second], data_set.options
    remarks = [
        f"{part.recording.path.name}: {doubt}."
        for part in cued
        for doubt in part.recording.doubts(options.events)
    ]
    for remark in remarks:
        note(remark)
    named = dict.fromkeys(name for part in cued for name in part.classes.values())
    names = continuous.chosen_classes(list(named), options.classes)
    imagery = spec.commands.imagery
    runs = [continuous.as_run(part, names, imagery, group) for group, part in enumerate(cued)]
    known = [[*run.channels, *(bad.channel for bad in run.bads)] for run in runs]
    align.check_bads(options.bads, (name for names in known for name in names))
    if options.channels:
        runs = [run.with_channels(options.channels, "Check dataset.channels.") for run in runs]
    runs = [run.without(options.bads or ()) for run in runs]
    runs = _aligned(runs, len(first), unfitted, options.resample)
    naming = runs if train_trials == 0 else runs[: len(first)]
    classes = _classes(naming, dict.fromkeys(names.values()), unfitted)
    runs = [in_classes(run, classes) for run in runs]
    train_runs, test_runs = runs[: len(first)], runs[len(first) :]
    for rarest, size in _sizes(train_runs).most_common()[-1:]:
        if size < (train_trials or 0):
            asked = f"protocol.train_trials={train_trials}"
            note(f"{asked} is more than there are: {rarest} has only {size}.")
    train = replace(continuous.cued_trials(train_runs, classes, EXTENT), remarks=tuple(remarks))
    test = continuous.cued_trials(test_runs, classes, EXTENT) if test_runs else None
    if test is not None and not len(test):
        raise InputError(
            f"The test recordings hold no trial of {listing(classes[:-1])}. Check dataset.events."
        )
    note_faults({"the training runs": train} | ({"the test runs": test} if test else {}))
    if len(train) and (repeated := len(leaks.guard(train, test, _COMPARED, 2).dropped)):
        raise InputError(
            f"The recordings hold {counted(repeated, 'trial')} twice, so the score would mean "
            "nothing. Give each recording once."
        )
    sliding, inputs = sliding_of(spec, train), input_hashes(data_set, subject)
    files = (data_set.inputs if pooled else data_set.training_inputs)(subject)
    if unfitted.transfer and (source := unfitted.transfer.source):
        source.keep_apart([continuous.cued_trials(runs, classes, EXTENT)], list(inputs.values()))
    inputs = checked_inputs(inputs, files, Split(train, test), unfitted)
    return SelfPacedPartition(
        *("holdout" if test_runs else "cv", protocol, train, test, data_set.folds),
        *(inputs, sample_hashes(files), [subject]),
        train_trials=train_trials,
        train_runs=train_runs,
        test_runs=test_runs,
        sliding=sliding,
    )
