"""The decoder and the protocol that really ran, as sentences for `methods.md`.

Each part words itself, in its `describe` method. This module puts those words into sentences, from
the fitted decoder, its folds and its searches. `[@key]` cites `references.yaml`. Only the topic
`FITTED` depends on what was learnt, so that a sweep can merge the others.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress, groupby, product
from operator import itemgetter
from typing import Any

import numpy as np
from torch import nn

from bcinet.config import RunSpec
from bcinet.errors import InputError, counted, in_words, listing
from bcinet.evaluation.diagnostics import band_edges, channels_read
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.evaluation.search import Search, describe, fitting_axes
from bcinet.io.options import notches
from bcinet.io.units import VOLTS
from bcinet.layers.learnable import Sources
from bcinet.layers.selection import CRITERION_WORDS
from bcinet.layers.state import declared
from bcinet.models.decoder import Member
from bcinet.parts import Part, dotted_name
from bcinet.pipeline.search_space import EVOLVED, search_space
from bcinet.report import methods
from bcinet.report.wording import each, seconds
from bcinet.storage.records import StoredResults
from bcinet.training import adaptation
from bcinet.training.fitted import Fitted
from bcinet.training.fold_data import missing
from bcinet.training.freezing import frozen_names
from bcinet.training.members import build_optimizer, distinct_members
from bcinet.training.plan import MemberPlan, Pipeline, StoredDecoder, make_plan
from bcinet.transfer import target

_SEARCHED = {"hidden": "width", "epochs": "number of epochs", "region": "channels"}
_MOST_CANDIDATES = 6
_MOST_FEATURES = 24
# What a search's cell holds beside the keys that were searched.
_OF_GENOMES = ("generation", "proxy")
_UPDATED = "Its last layers were updated by one ridge regression on its errors."
_TEMPERED = (
    "Behind learnable filters, the logits were scaled so that their mean confidence matched the "
    "cross-validated accuracy of a ridge regression within the training trials."
)
_CALIBRATED = "Logits were calibrated on held-out training trials."
_CALIBRATED_MEMBERS = (
    "Each member's logits, and then their weighted mean, were calibrated by a factor from held-out "
    "training trials."
)


def _options(values: Mapping[str, object]) -> str:
    given = ", ".join(f"{name} {value}" for name, value in values.items() if value is not None)
    return f" ({given})" if given else ""


def _own_class(part: Part) -> str:
    """A plug-in is given its keys as arguments, and a built-in class as options."""
    taken = {k: v for k, v in part.options.items() if part.takes(k) and not part.is_plug_in}
    return f"the class {dotted_name(part.target)}{_options({**taken, **part.arguments})}"


def _words(built: object, part: Part | None = None, **facts: object) -> str | None:
    """What an object's `describe` says, or None if its own class has no such method.

    The method is given those `facts`, and those options of the `part`, that it names.
    """
    describe = declared(built, "describe")
    # A function may have returned one of bcinet's layers, with other options than its own.
    if not callable(describe) or (part and type(built) is not part.factory):
        return None
    signature = inspect.signature(describe)
    given = {name: part.value(name) for name in signature.parameters if part and part.takes(name)}
    given |= {name: facts[name] for name in signature.parameters if name in facts}
    try:
        signature.bind(**given)
    except TypeError:
        # A plug-in's method of that name may be meant for something else.
        return None
    words = describe(**given)
    return words if isinstance(words, str) else None


def _phrase(built: object, part: Part, default: str = "{}", **facts: object) -> str:
    """A part's own words, or else its class and arguments in the `default` template."""
    words = _words(built, part, **facts)
    return default.format(_own_class(part)) if words is None else words


def _training(pipeline: Pipeline, member: Member, searched: Sequence[str], whole: bool) -> str:
    """With `whole`, the layers before the head were trained too."""
    facts = {"head": member.head, "searched": searched, "augment": pipeline.augment if whole else 0}
    part = pipeline.optimizer
    optimizer = build_optimizer(pipeline) if declared(part.factory, "describe") else None
    return _phrase(optimizer, part, "by {}", **facts)


def _augmenting_and_freezing(pipelines: Sequence[Pipeline], members: Sequence[Member]) -> str:
    """A stored decoder's members all train as the one pipeline says."""
    texts, some = [], " of some members" if len(pipelines) > 1 else ""
    for chosen in dict.fromkeys(pipeline.augmentations for pipeline in pipelines):
        words = in_words(step.words.format(step.strength) for step in chosen)
        texts.append(_sentence(f"Each training minibatch{some} was augmented by {{}}.", words))
    for patterns, pretrains in dict.fromkeys((p.freeze, p.pretrains) for p in pipelines):
        names = frozen_names(patterns, [(member.front, member.head) for member in members])
        stage = "Fine-tuning on the target subject" if pretrains else "Training end to end"
        texts.append(_sentence(f"{stage} left these layers{some} frozen: {{}}.", in_words(names)))
    return " ".join(filter(None, texts))


def _selection(pipeline: Pipeline, member: Member) -> str:
    """A feature may select within groups of its own."""
    grouped = next((feature for feature in pipeline.features if feature.keep), None)
    keep = pipeline.keep or (grouped and grouped.keep)
    if not keep or not _selects(member):
        return ""
    criterion = CRITERION_WORDS[pipeline.criterion or (grouped.criterion if grouped else "fisher")]
    where = partners = ""
    if grouped:
        where = f" in each group of {grouped.name}'s"
        layer = member.front.branches[pipeline.features.index(grouped)].feature
        partners = f", each with {layer.partner}" if hasattr(layer, "partner") else ""
    best = counted(keep, "feature")
    return f"At most the best {best}{where} were kept, by {criterion}{partners}."


def _selects(member: Member) -> bool:
    return not isinstance(member.front.select, nn.Identity)


def _signal(spec: RunSpec, metadata: dict[str, Any]) -> Iterator[str]:
    steps = []
    if rate := spec.dataset.resample:
        steps.append(f"resampled to {rate:g} Hz")
    if reference := metadata["reference"]:
        to = "the common average" if list(reference) == ["average"] else in_words(reference)
        steps.append(f"re-referenced to {to}")
    if tones := notches(metadata["notch"], metadata["sfreq"]):
        steps.append(f"notched at {' and '.join(f'{hertz:g}' for hertz in tones)} Hz")
    if steps:
        yield f"Signals were {in_words(steps)}."
    if step := spec.dataset.step:
        yield (
            f"Each cue's block gave a trial every {step:g} s, whose start stands for its cue, so "
            "the trials of a block are not independent."
        )
    if limit := spec.dataset.reject_above:
        unit = "µV" if metadata["unit"] in VOLTS else "of the file's units"
        yield f"Trials that swung by more than {limit:g} {unit} were rejected."


def _repair(fitted: Fitted, partition: Partition) -> str:
    parts = filter(None, (partition.train, partition.test))
    lost = np.vstack([missing(fitted.decoder.montage, trials, fitted.span) for trials in parts])
    names = in_words(compress(partition.train.channels, lost.sum(0).tolist()), "or")
    return _sentence(
        "Where a trial lacked {}, that signal was estimated from the other channels.", names
    )


def _protocol(partition: Partition, outcome: Outcome, adapts: bool) -> str:
    fitted, protocol = outcome.fitted, partition.splitter
    text = _words(
        protocol,
        train=partition.train,
        test=partition.test,
        scored=outcome.trials,
        fold=outcome.fold,
        train_trials=partition.train_trials,
    )
    if fitted.transferred and not fitted.n_train:
        what = "trials, fold by fold," if partition.test is None else "test trials"
        if partition.by_day:
            what = "later sessions"
        elif text is None:
            what = "chosen trials"
        elif getattr(protocol, "trains_on_others", False):
            what = "trials"
        return f"The subject's {what} were scored, and nothing was fitted on their labels."
    text = text or f"Trials were split by the class {dotted_name(type(protocol))}."
    if partition.train_trials:
        first = counted(partition.train_trials, "trial")
        text += f" Each fit used at most the first {first} a class."
        if partition.by_day:
            text += " The count ran through the sessions in order, and may omit later ones."
    if adapts or fitted.transferred or fitted.unfitted.init:
        return f"{text} No fit saw the label of a trial that it scored."
    return f"{text} Every step was fitted on training trials only."


def _shown(key: str, candidates: Iterable[object]) -> list[str]:
    return list(dict.fromkeys(str(describe(key, v)) for v in candidates if v is not None))


def _tried(search: Search) -> list[dict[str, list[str]]]:
    """For each stage that had a choice, the values that it scored of each key that varied."""
    stages: dict[int, dict[str, list[object]]] = defaultdict(lambda: defaultdict(list))
    for block in search.blocks:
        axes = {key: [value] for key, value in block.fixed.items()} | block.grid._asdict()
        for key in (key for key in axes if key not in _OF_GENOMES):
            stages[block.stage][key] += axes[key]
    shown = ({key: _shown(key, values) for key, values in s.items()} for s in stages.values())
    varied = ({key: values for key, values in stage.items() if values[1:]} for stage in shown)
    return list(filter(None, varied))


def _axis(key: str, shown: Sequence[str] = ()) -> str:
    name = _SEARCHED.get(key, key)
    if len(shown) > _MOST_CANDIDATES:
        return f"{name} (among {len(shown)} values, from {shown[0]} to {shown[-1]})"
    return f"{name} (among {in_words(shown)})" if shown[1:] else name


def _search(spec: RunSpec, partition: Partition, outcome: Outcome) -> str:
    space, search = search_space(spec), outcome.searches.get(FINAL)
    if not (space and search and (stages := _tried(search))):
        return "No setting was chosen by a search."
    tried = {key: values for stage in stages for key, values in stage.items()}
    how = "a grid search" + (", one stage after another," if stages[1:] else "")
    if evolution := space.evolution:
        how = (
            f"a genetic search of {evolution.population} genomes over "
            f"{counted(evolution.generations, 'generation')}"
        )
        if proxy := search.blocks[0].fixed.get("proxy"):
            how += f", which {proxy} scored,"
        if gridded := [key for key in tried if key not in EVOLVED]:
            how += f" and then a grid search for the {in_words(map(_axis, gridded))},"
        # Genomes draw from the candidates, and need not meet them all.
        axes = fitting_axes(space, partition.train)
        tried |= {key: _shown(key, axes.get(key, ())) for key in EVOLVED if key in tried}
    by_fold = ""
    if partition.test is None:
        by_fold = " Each fold made its own choice, and a value given above is the final decoder's."
    names = [_axis(*axis) for axis in tried.items()]
    return (
        f"The {in_words(names)} {'were' if names[1:] else 'was'} chosen by {how} with "
        f"cross-validation nested within the training trials.{by_fold}"
    )


def _sentence(template: str, words: str) -> str:
    return template.format(words) if words else ""


def _hertz(band_filter: nn.Module) -> list[str]:
    return [f"{low:.3g}-{high:.3g}" for low, high in band_edges(band_filter)]


def _channels(plan: MemberPlan, member: Member, names: Sequence[str]) -> str:
    read, pipeline = channels_read(member.front, names), plan.pipeline
    if len(read) == len(names):
        return "all"
    is_region = isinstance(pipeline.region, str) and pipeline.region != "all"
    if is_region and not any(feature.channels for feature in pipeline.features):
        return f"the {pipeline.region} ones ({in_words(read)})"
    return in_words(read)


def _weights(plans: Sequence[MemberPlan], heads: Sequence[str]) -> str:
    """An ensemble's members in their order, in groups of one kind of feature, head and weight."""
    members = []
    for plan, head in zip(plans, heads, strict=True):
        pipeline, region = plan.pipeline, plan.pipeline.region
        names = in_words(feature.name for feature in pipeline.features)
        kind = head if pipeline.is_network else f"{names} features into {head}"
        bands = each(str(band) for window in plan.windows for band in window.filter.bands)
        region = region if isinstance(region, str) else "+".join(region)
        times = each(seconds(window.window) for window in plan.windows)
        row = f"region {region}", f"{bands} Hz" if bands else "no band", times
        members.append(((kind, pipeline.weight), row))
    texts = []
    for (kind, weight), group in groupby(members, itemgetter(0)):
        rows = [row for _, row in group]
        axes = [dict.fromkeys(column) for column in zip(*rows, strict=True)]
        which = "; ".join(map(", ".join, rows))
        if rows[1:] and rows == list(product(*axes)):
            crossed = "each combination of " if sum(len(axis) > 1 for axis in axes) > 1 else ""
            which = crossed + "; ".join(in_words(axis, "or") for axis in axes)
        apiece = " each" if rows[1:] else ""
        texts.append(f"{len(rows)} with {kind} had a weight of {weight:g}{apiece} ({which})")
    return f"Of the members, {in_words(texts)}."


def _has_parameters(layer: nn.Module) -> bool:
    """A fitted decoder's are all frozen."""
    return next(layer.parameters(), None) is not None


def _tuned(plan: MemberPlan, member: Member) -> str:
    """The layers that were trained with the head."""
    if plan.pipeline.trains_jointly and not plan.pipeline.finetune:
        pipeline = plan.pipeline
        is_alone = len(pipeline.features) == 1 and not _selects(member)
        stay = is_alone and pipeline.optimizer.takes("population")
        return f"bands, {'' if stay else 'spatial filters, '}time windows and classifier"
    if not plan.pipeline.finetune or plan.pipeline.is_network:
        return ""
    branches = member.front.branches
    layers = {
        "preprocessing": [member.front.preprocess],
        "band filters": [branch.filter for branch in branches],
        "feature layers": [branch.feature for branch in branches],
        "classifier": [member.head],
    }
    frozen = frozen_names(plan.pipeline.freeze, [(member.front, member.head)])
    stages = zip(("preprocess", "filter", "features", "head"), layers.items(), strict=True)
    return in_words(
        name
        for stage, (name, group) in stages
        if stage not in frozen and any(map(_has_parameters, group))
    )


def _sources(member: Member) -> Iterator[str]:
    """How the channels were reduced for learnable filters, if they were."""
    for pick in (b.pick for b in member.front.branches if isinstance(b.pick, Sources)):
        (count, given), chosen = pick.matrix.shape, int(pick.matrix.any(0).sum())
        if chosen < given:
            yield (
                "channels were chosen by their nearness to the sensorimotor cortex and by the "
                "evidence that their band power differed between the classes"
            )
        if count < chosen:
            yield f"the channels were mixed into the {count} sources that best suited CSP"


def _pace(pipeline: Pipeline, member: Member) -> str:
    """Of learnable filters under backprop."""
    layers = [b.feature for b in member.front.branches if hasattr(b.feature, "step_every")]
    if not layers or not pipeline.optimizer.takes("lr"):
        return ""
    return f"once in {layers[0].step_every} steps, at {layers[0].lr_scale:g} times the rate"


def _is_tempered(pipeline: Pipeline, member: Member) -> bool:
    output = getattr(member.head, "output", None)
    return pipeline.trains_jointly and isinstance(output, nn.Module) and _has_parameters(output)


def _described_members(fitted: Fitted, partition: Partition) -> list[tuple[MemberPlan, Member]]:
    """A pooled member and its twin, which learns from the new person alone, count as one."""
    members, trials = list(fitted.decoder.members), partition.train
    plans = distinct_members(make_plan(fitted.unfitted, trials).members, trials.channels)
    if fitted.transferred:
        plans = fitted.transferred.plans[: len(plans)]
    return list(zip(plans, members[-len(plans) :], strict=True))


def _pipelines(
    fitted: Fitted, pairs: list[tuple[MemberPlan, Member]], names: list[str], searched: list[str]
) -> dict[str, str]:
    """`names` are the channels that the members were given."""
    unfitted, plans = fitted.unfitted, [plan for plan, _ in pairs]
    windows = [window for plan in plans for window in plan.windows]
    # An ensemble's members differ, so their options are alternatives.
    is_ensemble = len(pairs) > 1
    joint = "or" if is_ensemble else "and"

    def of_all(worded: Callable[[Pipeline, Member], str | None]) -> str:
        return each((worded(plan.pipeline, member) for plan, member in pairs), joint)

    def from_prior(pipeline: Pipeline) -> bool:
        return bool(unfitted.transfer and pipeline.takes_a_prior)

    def preprocessing(pipeline: Pipeline, member: Member) -> str | None:
        return _phrase(member.front.preprocess, pipeline.preprocess) if pipeline.preprocess else ""

    def head(pipeline: Pipeline, member: Member) -> str:
        if from_prior(pipeline):
            return "ridge regression from a prior"
        facts = {"searched": searched, "behind_filters": pipeline.trains_jointly}
        if (words := _words(member.head, pipeline.head, **facts)) is None:
            return _own_class(pipeline.head)
        return words + _options(pipeline.head.arguments) if pipeline.is_network else words

    def training(pipeline: Pipeline, member: Member) -> str:
        iterative = pipeline.head_is_iterative or getattr(member.head, "iterative", False)
        has_head = iterative and _has_parameters(member.head)
        if from_prior(pipeline) or not (has_head or pipeline.trains_end_to_end):
            return ""
        return _training(pipeline, member, searched, pipeline.trains_end_to_end)

    spans = list(dict.fromkeys(str(b) for window in windows for b in window.filter.bands))
    bands = "a band that the search chose" if "band" in searched else f"{each(spans, joint)} Hz"
    branches = [branch for _, member in pairs for branch in member.front.branches]
    phrases = (
        _phrase(branch.filter, window.filter.part, sfreq=window.filter.sfreq)
        for window, branch in zip(windows, branches, strict=True)
    )
    filters = each(phrases, joint)
    times = f"{each((seconds(window.window) for window in windows), joint)} after the cue"
    times = "a window that the search chose" if "window" in searched else times
    read = each((_channels(*pair, names) for pair in pairs), joint)
    features = [
        _phrase(branch.feature, feature.layer, "the output of {}", selects=bool(feature.keep))
        for plan, member in pairs
        for feature, branch in zip(plan.pipeline.features, member.front.branches, strict=True)
        if feature.layer
    ]
    heads = ["Ridge" if from_prior(p.pipeline) else p.pipeline.head.name for p in plans]
    calibrated = _CALIBRATED_MEMBERS if is_ensemble else _CALIBRATED
    if is_ensemble and any(jointly := [plan.pipeline.trains_jointly for plan in plans]):
        calibrated = (
            "" if all(jointly) else f"{calibrated} That left out those with learnable filters."
        )
    trained = "A classifier without a closed form" if is_ensemble else "It"
    averaged = f"The decoder averaged the logits of {len(pairs)} members."
    selections = dict.fromkeys(_selection(plan.pipeline, member) for plan, member in pairs)
    trained_first = any(name.endswith(", features") for name in fitted.curves)
    return {
        "ensemble": averaged if is_ensemble else "",
        "weights": _weights(plans, heads) if is_ensemble else "",
        "channels": _sentence(
            f"Of the channels, {'a member' if is_ensemble else 'the decoder'} read {{}}.",
            "" if read == "all" or "region" in searched else read,
        ),
        "preprocess": _sentence("Signals passed through {}.", of_all(preprocessing)),
        "sources": _sentence(
            "For the learnable filters, and by the training trials alone, {}.",
            ", and ".join(dict.fromkeys(text for _, m in pairs for text in _sources(m))),
        ),
        "filter": (
            f"Signals were band-passed to {bands} with {filters}."
            if spans
            else _sentence("Signals were filtered with {}.", filters) or "No filter was applied."
        ),
        "window": f"The decoder read {times}.",
        "features": _sentence("The features were {}.", each(features, joint)),
        "pretraining": _sentence(
            "Layers without a closed form were first trained through a linear classifier, {}.",
            _training(plans[0].pipeline, pairs[0][1], searched, True) if trained_first else "",
        ),
        "selection": " ".join(filter(None, selections)),
        "scaling": _sentence("Features were {}.", of_all(lambda _, m: _words(m.front.normalize))),
        "head": f"The classifier was {of_all(head)}.",
        "training": _sentence(f"{trained} was trained {{}}.", of_all(training)),
        "finetune": _sentence(
            "That training covered the {} together.", each((_tuned(*p) for p in pairs), joint)
        ),
        "augment": _augmenting_and_freezing([p.pipeline for p in plans], [m for _, m in pairs]),
        "pace": _sentence("The learnable filters were updated {}.", of_all(_pace)),
        "tempering": _TEMPERED if any(_is_tempered(p.pipeline, m) for p, m in pairs) else "",
        "calibrate": calibrated if unfitted.calibrate and not unfitted.transfer else "",
    }


def _class_name(layer: object) -> str:
    """A layer whose class cannot be imported stays as TorchScript."""
    name = getattr(layer, "original_name", type(layer).__name__)
    return "" if name == "Identity" else name


def _stored_head(member: Member) -> str:
    """A network keeps its words if they need no options, which a stored decoder may lack."""
    is_network = isinstance(member.front.branches[0].feature, nn.Identity)
    describe = declared(member.head, "describe") if is_network else None
    needs_nothing = callable(describe) and not inspect.signature(describe).parameters
    return (needs_nothing and _words(member.head)) or _class_name(member.head)


def _earlier_data(start: StoredDecoder) -> str:
    """A decoder holds no names of files or people, so those come from its run's results."""
    files, commands = len(start.metadata["trained_on"]), start.metadata.get("commands")
    unit = "labelled window" if commands and not commands["learning"] else "labelled trial"
    text = counted(start.n_train, unit) if start.n_train else "earlier trials"
    if start.metadata["transferred"]:
        # Its list of files holds theirs too.
        text = f"source subjects' trials and {text}" if start.n_train else "source subjects' trials"
    elif files:
        text += f" in {counted(files, 'file')}"
    text += ", some or all of them simulated" if start.metadata.get("simulated") else ""
    with suppress(InputError, OSError):
        results = StoredResults.read(start.path.parent)
        facts = ("trained_on", "level", "channels", "classes")
        if all(results.metadata.get(key) == start.metadata.get(key) for key in facts):
            text += f", last in a run on {methods.source([results])}"
            if results.transfer and results.transfer.credit:
                text += f" (the source subjects' came from {results.transfer.credit})"
    return text


def _continued(fitted: Fitted, names: list[str]) -> dict[str, str]:
    """The stored decoder, as its layers tell it, and what was done to it."""
    unfitted, members = fitted.unfitted, list(fitted.decoder.members)
    assert unfitted.init
    joint = "or" if members[1:] else "and"
    branches = [branch for member in members for branch in member.front.branches]
    bands = each((band for branch in branches for band in _hertz(branch.filter)), joint)
    read = {name for member in members for name in channels_read(member.front, names)}
    layers = [
        _sentence("preprocessing by {}", each(_class_name(m.front.preprocess) for m in members)),
        _sentence("a filter of {} Hz", bands),
        _sentence("{} features", each((_class_name(b.feature) for b in branches), joint)),
        f"{each(map(_stored_head, members), joint)} as the classifier",
    ]
    who = f"Its {len(members)} members" if members[1:] else "It"
    path, training = target.short_path(unfitted.init.path), _UPDATED
    if not unfitted.updates:
        training = f"It was trained further {_training(unfitted.members[0], members[0], (), True)}."
    return {
        "start": (
            f"The start was the stored decoder {path}, which had learnt from "
            f"{_earlier_data(unfitted.init)}."
        ),
        "head": f"{who} had {in_words(filter(None, layers))}.",
        "channels": _sentence(
            "Of the channels, the decoder read {}.",
            in_words(name for name in names if name in read) if len(read) < len(names) else "",
        ),
        "window": f"The decoder read {seconds(fitted.window)} after the cue.",
        "training": training,
        "augment": _augmenting_and_freezing(unfitted.members[:1], members),
    }


def _fitted(fitted: Fitted, names: list[str], searched: Sequence[str]) -> str:
    """What the final decoder has learnt that a reader would otherwise take from its spec."""
    members, facts = list(fitted.decoder.members), []
    if members[1:]:
        weights = in_words(f"{member.weight:.2g}" for member in members)
        order = "" if fitted.unfitted.init else ", in the order above"
        facts.append(f"the members' logits were multiplied by {weights}{order}")
    if fitted.transferred and fitted.transferred.record["labelled"]:
        trust = fitted.transferred.record["trust"]
        facts.append(f"the trust in the source subjects was {trust:.2f}, where 0 is none")
    # The search's winner names a list of channels, but not those of a region.
    if "region" in searched and isinstance(fitted.unfitted.members[0].region, str):
        read = each(name for member in members for name in channels_read(member.front, names))
        facts.append(f"the channels were {read}")
    offered, chosen = (
        dict.fromkeys(name for m in members for name in channels_read(m.front, names, learnt))
        for learnt in (False, True)
    )
    if len(chosen) < len(offered):
        facts.append(f"the kept channels were {in_words(chosen)}")
    filters = [branch.filter for member in members for branch in member.front.branches]
    learnt = [layer for layer in filters if getattr(layer, "learns_bands", False)]
    if bands := each(band for layer in learnt for band in _hertz(layer)):
        facts.append(f"the bands were {bands} Hz")
    if (kept := fitted.feature_names) and _selects(members[0]):
        facts.append(f"the {len(kept)} kept features were {listing(kept, _MOST_FEATURES)}")
    return _sentence("In the final decoder, {}.", "; ".join(facts))


def sentences(
    spec: RunSpec, partition: Partition, outcome: Outcome, metadata: dict[str, Any]
) -> dict[str, str]:
    """By topic, in the order of a paragraph. After a search, the decoder is the exported one."""
    fitted, unfitted = outcome.fitted, outcome.fitted.unfitted
    names = [partition.train.channels[index] for index in fitted.decoder.montage.kept]
    search = outcome.searches.get(FINAL)
    searched = [key for stage in _tried(search) for key in stage] if search else []
    topics = {"signal": " ".join(_signal(spec, metadata)), "repair": _repair(fitted, partition)}
    if unfitted.init:
        topics |= _continued(fitted, names)
    else:
        pairs = _described_members(fitted, partition)
        topics |= _pipelines(fitted, pairs, names, searched)
        if fitted.transferred:
            files = [path.replace("${subject}", "*") for path in spec.transfer.files or ()]
            topics |= target.describe(fitted, len(pairs), files)
    if outcome.adapted:
        topics["adapt"] = adaptation.describe(fitted.decoder)
    topics["protocol"] = _protocol(partition, outcome, outcome.adapted)
    topics["search"] = _search(spec, partition, outcome)
    topics[methods.FITTED] = _fitted(fitted, names, searched)
    return {topic: sentence for topic, sentence in topics.items() if sentence}
