"""The decoder and the protocol that really ran, as sentences for `methods.md`.

`[@key]` cites `report/references.yaml`. No sentence depends on the subject where it need not, so
that a sweep can merge them.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePath
from typing import Any, cast

from bcinet.config import Settings
from bcinet.config.experiment import Experiment
from bcinet.data.channels import Region, in_region
from bcinet.data.units import VOLTS
from bcinet.errors import counted, in_words, listing
from bcinet.evaluation.search import describe, fitting_axes
from bcinet.evaluation.studies import FINAL, Outcome, Study
from bcinet.layers.input import Pick
from bcinet.models.decoder import Branch, Member
from bcinet.models.plan import FilteredWindow, make_plan
from bcinet.models.recipes import Feature, Pipeline, Transfer
from bcinet.parts import Part, dotted_name
from bcinet.training.heads import build_optimizer
from bcinet.training.members import distinct_members
from bcinet.training.optimizer import decay_of
from bcinet.training.transfer.newcomer import UNLABELLED_TRIALS

_FILTERS = {
    "FIRFilter": "a zero-phase Hamming-windowed FIR filter",
    "SincFilter": "a zero-phase windowed sinc filter",
    "DFTFilter": "a filter that zeroes the window's other DFT bins",
}
_FEATURES = {
    "Statistical": "six statistics of each channel [@chatterjee2016]",
    "Hjorth": "the logarithms of Hjorth's parameters [@hjorth1970]",
    "Barlow": "the logarithms of Barlow's parameters [@goncharova1990]",
    "TimeDomain": "time-domain parameters [@vidaurre2009]",
    "LogPower": "each channel's log band power",
    "AveragePower": "contrasts of C3's and C4's alpha and beta power [@chatterjee2016]",
    "RelativePower": "contrasts of C3's and C4's relative alpha and beta power [@chatterjee2016]",
    "MorletSpectrum": "the spectra of Morlet amplitudes at 10 and 22 Hz [@hassan2008]",
}
_NETWORKS = {
    "EEGNet": "EEGNet [@lawhern2018]",
    "ShallowConvNet": "a shallow convolutional network [@schirrmeister2017]",
}
_SCALINGS = {
    "standard": "standardised",
    "range": "scaled to the range from -1 to 1",
    "centre": "centred and divided by one common scale",
}
# Lightning's arguments that change what is learnt.
_OF_TRAINER = (
    *("max_steps", "min_steps", "min_epochs", "max_time", "limit_train_batches", "overfit_batches"),
    *("fast_dev_run", "gradient_clip_val", "accumulate_grad_batches", "precision", "devices"),
)
_DESCENTS = {
    "adam": "Adam [@kingma2015]",
    "adamw": "AdamW [@loshchilov2019]",
    "sgd": "stochastic gradient descent",
}
_CRITERIA = {"fisher": "Fisher's criterion", "mutual_information": "mutual information"}
_SEARCHED = {"hidden": "width", "epochs": "number of epochs", "region": "channels"}
_SVM_DEFAULTS = {"gamma": "1 / features"}
_MOST_CANDIDATES = 6
_TUNED = "The band edges, spatial filters and classifier were trained together in this way."
_FROM_PRIOR = "ridge regression from a prior"
_UPDATED = "Its last layers were updated by one ridge regression on its errors."
_CALIBRATED = "Logits were calibrated on held-out training trials."


def _each(items: Iterable[str], joint: str = "and") -> str:
    return in_words(dict.fromkeys(filter(None, items)), joint)


def _options(part: Part) -> str:
    given = ", ".join(f"{k} {v}" for k, v in part.arguments.items() if v is not None)
    return f" ({given})" if given else ""


def _own_class(part: Part) -> str:
    return f"the class {dotted_name(part.target)}{_options(part)}"


def _filter(window: FilteredWindow) -> str:
    part = window.filter.part
    if part.name == "IIRFilter" and not part.is_plug_in:
        kind = str(part.value("kind")).replace("butter", "Butter")
        return f"a forward and backward {kind} filter of order {part.value('order')}"
    if window.lead and not part.is_plug_in:
        return (
            f"a causal Butterworth filter of order {part.value('order')}, whose response was cut "
            f"at {window.lead / window.filter.sfreq:.2g} s"
        )
    return _own_class(part) if part.is_plug_in else _FILTERS.get(part.name, "")


def _feature(feature: Feature, branch: Branch) -> str:
    part, layer = feature.layer, cast(Any, branch.feature)
    assert part
    if part.is_plug_in:
        return f"the output of {_own_class(part)}"
    if part.name == "CSP":
        each = " for each class against the rest" if layer.n_problems != 1 else ""
        parts = f", in {feature.segments} parts of the window" if feature.segments > 1 else ""
        cited = "[@ramoser2000]" if not feature.keep else "[@ramoser2000; @ang2012]"
        return (
            f"the log-variances along {counted(layer.pairs, 'pair')} of "
            f"common spatial patterns{each} {cited}, with a shrinkage of {layer.shrinkage:g}{parts}"
        )
    if part.name == "Tangent":
        copies = f" of {layer.delays} delayed copies of the channels" if layer.delays != 1 else ""
        return f"the covariances{copies} in the tangent space at their mean [@barachant2012]"
    if part.name.startswith("Wavelet"):
        what = "root mean square" if part.name == "WaveletRMS" else "energy and entropy"
        level = f"level {part.value('level')} of a {part.value('wavelet')} wavelet transform"
        return f"the {what} of {level} [@chatterjee2016]"
    return _FEATURES.get(part.name, _own_class(part))


def _head(pipeline: Pipeline, searched: Sequence[str]) -> str:
    part = pipeline.head
    if part.is_plug_in:
        return _own_class(part)
    if pipeline.is_network:
        return _NETWORKS.get(part.name, part.name) + _options(part)
    hidden = pipeline.hidden or part.value("hidden")
    units = " and ".join(map(str, hidden)) if isinstance(hidden, tuple | list) else hidden
    units = "a searched number of" if "hidden" in searched else units
    if part.name == "MLP":
        return f"a multilayer perceptron with {units} hidden {part.value('activation')} units"
    if part.name == "RBF":
        return f"a radial basis function network with {units} centres from k-means [@moody1989]"
    if part.name == "LDA":
        amount = part.value("shrinkage")
        if amount is None:
            return "linear discriminant analysis with an estimated shrinkage [@ledoit2004]"
        return f"linear discriminant analysis with a shrinkage of {amount}"
    if part.name == "SVM":
        unused = part.build(n_features=1, n_classes=2).unused_options()
        settings = [
            f"{'C' if name == 'c' else name} = {part.value(name) or _SVM_DEFAULTS.get(name, 0)}"
            for name in ("c", "nu", "gamma", "degree", "coef0")
            if name not in unused
        ]
        kernel = f"the {part.value('kernel')} kernel"
        return f"a support vector machine [@chang2011] with {in_words([kernel, *settings])}"
    if part.name == "KNN":
        return f"the vote of the {part.value('k')} nearest neighbours [@cover1967]"
    if penalty := part.value("penalty"):
        return f"ridge regression with a penalty of {penalty} times the features' total variance"
    return "ridge regression, whose penalty had the least leave-one-out error"


def _training(pipeline: Pipeline, member: Member, searched: Sequence[str], stored: bool) -> str:
    if not (stored or pipeline.trains_end_to_end or pipeline.head_is_iterative):
        return ""
    if pipeline.optimizer.is_plug_in:
        return f"by {_own_class(pipeline.optimizer)}"
    own = build_optimizer(pipeline)
    epochs = getattr(own, "trainer", {}).get("max_epochs", own.epochs)
    step = "generation" if pipeline.optimizer.name == "Genetic" else "epoch"
    length = f"a searched number of {step}s" if "epochs" in searched else counted(epochs, step)
    loss = "squared error" if own.loss == "squared" else "cross-entropy"
    decay = f"a weight decay of {decay_of(member.head, own.weight_decay):g}"
    if pipeline.optimizer.name == "Genetic":
        fitness = "accuracy" if own.fitness == "accuracy" else f"the {loss}"
        first = {"statistics": "class statistics", "random": "random weights"}
        return (
            f"by a genetic algorithm [@gad2024] for {length} of {own.population} "
            f"genomes, which started from {first.get(own.start, 'a network trained by backprop')}, "
            f"with {fitness} as fitness and {decay}"
        )
    details = [f"a learning rate of {own.lr:g}", decay, f"batches of {own.batch_size}"]
    details += [f"a momentum of {own.momentum:g}"] if own.method == "sgd" else []
    if own.scheduler:
        details.append(
            f"a {own.scheduler if isinstance(own.scheduler, str) else 'custom'} schedule"
        )
    if own.patience:
        details.append(
            f"a stop after {counted(own.patience, 'epoch')} without a gain on "
            f"{own.validation:.0%} of the training trials"
        )
    if pipeline.augment and (stored or pipeline.trains_end_to_end):
        details.append(f"{pipeline.augment} extra sets of trials, recombined from segments")
    details += [f"{key} = {own.trainer[key]}" for key in _OF_TRAINER if key in own.trainer]
    method = _DESCENTS.get(own.method, own.method)
    return f"on the {loss} by {method} for {length}, with {in_words(details)}"


def _ssa(pipeline: Pipeline) -> str:
    if not (part := pipeline.preprocess):
        return ""
    if part.is_plug_in:
        return _own_class(part)
    kept = part.value("n_stationary")
    rules = {"auto": "removed only the sources that clearly drifted"}
    rules["paper"] = "kept 16 of every 22 sources"
    rule = rules.get(str(kept), f"kept {kept} sources")
    return f"stationary subspace analysis [@bunau2009], which {rule}"


def _selection(pipeline: Pipeline) -> str:
    own = next((feature for feature in pipeline.features if feature.keep), None)
    if not (keep := pipeline.keep or (own and own.keep)) or pipeline.is_network:
        return ""
    criterion = _CRITERIA[pipeline.criterion or (own.criterion if own else "fisher")]
    where = f" in each group of {own.name}'s" if own else ""
    return f"The best {counted(keep, 'feature')}{where} were kept, by {criterion}."


def _signal(settings: Settings, metadata: dict[str, Any]) -> str:
    steps = []
    if rate := settings.dataset.resample:
        steps.append(f"resampled to {rate:g} Hz")
    if reference := metadata["reference"]:
        to = "the common average" if list(reference) == ["average"] else in_words(reference)
        steps.append(f"re-referenced to {to}")
    if (notch := metadata["notch"]) and notch < metadata["sfreq"] / 2:
        steps.append(f"notched at {notch:g} Hz")
    found = [f"Signals were {in_words(steps)}."] if steps else []
    if step := settings.dataset.step:
        found.append(
            f"Each cue's block gave a trial every {step:g} s, whose start stands for its cue, so "
            "the trials of a block are not independent."
        )
    if limit := settings.dataset.reject_above:
        unit = "µV" if metadata["unit"] in VOLTS else "of the file's units"
        found.append(f"Trials that swung by more than {limit:g} {unit} were rejected.")
    return " ".join(found)


def _protocol(study: Study, outcome: Outcome) -> str:
    # The first few trials may all come from the first day or subject.
    source = "the first trials of" if study.train_trials else "all"
    if outcome.fitted.transferred and not outcome.fitted.n_train:
        scored = {"cv": "trials, fold by fold,", "loso": "trials", "holdout": "test trials"}
        what = "later days" if study.by_day else scored.get(study.protocol, "chosen trials")
        return f"The subject's {what} were scored, and nothing was fitted on their labels."
    if study.by_day:
        text = f"Each scored day was predicted by a decoder trained on {source} the earlier days."
    elif study.protocol == "loso":
        text = (
            f"Each scored subject was predicted by a decoder trained on {source} the other "
            "subjects."
        )
    elif study.protocol == "holdout":
        text = "The decoder was trained on the training trials, and scored once on the test trials."
    elif study.protocol == "cv":
        text = (
            f"The decoder was scored by stratified {outcome.fold.max() + 1}-fold cross-validation "
            "without shuffling, which kept runs and blocks whole wherever there were enough."
        )
        if getattr(study.splitter, "trials", "") == "all":
            text += " Any test part of the data set was pooled with its training part."
    else:
        text = f"Trials were split by the class {dotted_name(type(study.splitter))}."
    if study.train_trials:
        text += f" Each fit used at most the first {counted(study.train_trials, 'trial')} a class."
        if study.by_day or study.protocol == "loso":
            units = "days" if study.by_day else "subjects"
            text += f" The count ran through the {units} in order, and may omit later ones."
    return f"{text} Every step was fitted on training trials only."


def _axis(key: str, candidates: Sequence[Any]) -> str:
    name, shown = _SEARCHED.get(key, key), [str(describe(key, value)) for value in candidates]
    if len(shown) > _MOST_CANDIDATES:
        return f"{name} (among {len(shown)} values, from {shown[0]} to {shown[-1]})"
    return f"{name} (among {in_words(shown)})" if shown[1:] else name


def _search(experiment: Experiment, study: Study, outcome: Outcome) -> str:
    if not (space := experiment.search):
        return "No setting was chosen by a search."
    names = [_axis(*axis) for axis in fitting_axes(space, study.train).items()]
    each = ""
    if study.test is None:
        each = " Each fold made its own choice, and a value given above is the final decoder's."
    how = "a grid search" + (", one stage after another," if len(space.stages) > 1 else "")
    if evolution := space.evolution:
        how = (
            f"a genetic search of {evolution.population} genomes over "
            f"{counted(evolution.generations, 'generation')}"
        )
        if proxy := outcome.searches[FINAL].blocks[0].fixed.get("proxy"):
            how += f", which {proxy} scored,"
    return (
        f"The {in_words(names)} {'were' if names[1:] else 'was'} chosen by {how} with "
        f"cross-validation nested within the training trials.{each}"
    )


def _region(region: Region) -> str:
    return f"the {region} ones" if isinstance(region, str) else in_words(region)


def _sentence(template: str, found: str) -> str:
    return template.format(found) if found else ""


def _pipelines(outcome: Outcome, study: Study, searched: Sequence[str]) -> dict[str, str]:
    recipe, members = outcome.fitted.recipe, list(outcome.fitted.decoder.members)
    plans = distinct_members(make_plan(recipe, study.train).members, study.train.channels)
    if transferred := outcome.fitted.transferred:
        # A pooled member's twin, which learns from the new person alone, is described with it.
        plans = transferred.plans[: len(plans)]
        members = members[: len(plans)]
    pipelines = [plan.pipeline for plan in plans]
    windows = [window for plan in plans for window in plan.windows]
    fitted = [branch for member in members for branch in member.front.branches]
    # An ensemble's members each have some of the settings.
    joint = "or" if len(members) > 1 else "and"

    def of_all(worded: Callable[[Pipeline], str]) -> str:
        return _each(map(worded, pipelines), joint)

    def head(pipeline: Pipeline) -> str:
        from_prior = recipe.transfer and pipeline.takes_a_prior
        return _FROM_PRIOR if from_prior else _head(pipeline, searched)

    spans = list(dict.fromkeys(str(b) for window in windows for b in window.filter.bands))
    bands = "a band that the search chose" if "band" in searched else f"{_each(spans, joint)} Hz"
    filters = _each(map(_filter, windows), joint)
    times = _each(("{:g} to {:g} s".format(*window.window) for window in windows), joint)
    times = "a window that the search chose" if "window" in searched else f"{times} after the cue"
    # A region of which the recording has too few channels takes them all.
    names = study.train.channels
    regions = [
        "all" if len(in_region(names, p.region)) == len(names) else _region(p.region)
        for p in pipelines
    ]
    limited = set(regions) != {"all"} or any(isinstance(branch.pick, Pick) for branch in fitted)
    wanted = [in_words(f.channels) for p in pipelines for f in p.features if f.channels]
    pairs = [
        pair
        for plan, member in zip(plans, members, strict=True)
        for pair in zip(plan.pipeline.features, member.front.branches, strict=True)
    ]
    features = [_feature(feature, branch) for feature, branch in pairs if feature.layer]
    scalings = of_all(lambda p: "" if p.is_network else _SCALINGS.get(p.normalize, ""))
    return {
        "ensemble": _sentence(
            "The decoder averaged the logits of {} members, which differed as follows.",
            str(len(members)) if len(members) > 1 else "",
        ),
        "channels": _sentence(
            "Of the channels, the decoder read {}.",
            _each(wanted or regions, joint) if limited and "region" not in searched else "",
        ),
        "preprocess": _sentence("Signals passed through {}.", of_all(_ssa)),
        "filter": (
            f"Signals were band-passed to {bands} with {filters}."
            if spans
            else _sentence("Signals were filtered with {}.", filters) or "No filter was applied."
        ),
        "window": f"The decoder read {times}.",
        "features": _sentence("The features were {}.", _each(features, joint)),
        "selection": " ".join(dict.fromkeys(filter(None, map(_selection, pipelines)))),
        "scaling": _sentence("Features were {}.", scalings),
        "head": f"The classifier was {of_all(head)}.",
        "training": _sentence(
            "It was trained {}.", of_all(lambda p: _training(p, members[0], searched, False))
        ),
        "finetune": _TUNED if any(p.finetune and not p.is_network for p in pipelines) else "",
        "calibrate": _CALIBRATED if recipe.calibrate and not recipe.transfer else "",
    }


def _transfer(
    transfer: Transfer, record: dict[str, Any], files: Sequence[str], has_networks: bool
) -> str:
    people = f"{record['n_people']} other people" if record["n_people"] > 1 else "one other person"
    if transfer.prior and transfer.prior.path:
        people += f" through the stored prior {'/'.join(transfer.prior.path.parts[-2:])}"
    elif files:
        people += (
            f" in {listing(PurePath(*PurePath(path).parts[-2:]).as_posix() for path in files)}"
        )
    text = (
        f"The decoder also learnt from {people}, on the channels and classes in common. Each day "
        "of each person was aligned on its own mean covariance "
    )
    if record["method"] == "prior":
        text += "[@zanini2018], and one ridge regression on the other people gave the prior."
        weighed = "The trust in the prior was"
    else:
        text += "[@he2020], and the aligned trials were pooled."
        if has_networks and transfer.labelled:
            text += (
                " The network was trained on the other people, and fine-tuned on the training "
                "trials for a third of the epochs, at a third of the learning rate."
            )
        weighed = (
            "Given two trials a class or more, a second decoder learnt from the training trials "
            "alone. Where the pool was large enough, its decoder was calibrated on left-out halves "
            "of it, and the weights of the two decoders were"
        )
    if transfer.labelled:
        return f"{text} {weighed} set from the training trials."
    text += " No label of the scored person was used."
    if transfer.stand_ins:
        return text
    return f"{text} At most their first {UNLABELLED_TRIALS} training trials served to align them."


def sentences(
    settings: Settings,
    experiment: Experiment,
    study: Study,
    outcome: Outcome,
    metadata: dict[str, Any],
) -> dict[str, str]:
    """By topic, in the order of a paragraph. After a search, the decoder is the exported one."""
    recipe = outcome.fitted.recipe
    found = {"signal": _signal(settings, metadata)}
    if recipe.init:
        how = _training(recipe.members[0], outcome.fitted.decoder.members[0], (), True)
        times = "{:g} to {:g} s".format(*outcome.fitted.window)
        found["head"] = f"A stored decoder, which read {times} after the cue, was the start."
        found["training"] = _UPDATED if recipe.updates else f"It was trained further {how}."
    else:
        found |= _pipelines(
            outcome, study, list(experiment.search.axes if experiment.search else ())
        )
    has_networks = any(member.is_network for member in recipe.members)
    if recipe.transfer and (transferred := outcome.fitted.transferred):
        files = [path.replace("${subject}", "*") for path in settings.transfer.files or ()]
        found["transfer"] = _transfer(recipe.transfer, transferred.record, files, has_networks)
    if metadata["adaptive"]:
        what = "Signals" if has_networks and recipe.transfer else "Features"
        found["adapt"] = f"{what} were re-centred on the earlier scored trials, without labels."
    found |= {"protocol": _protocol(study, outcome), "search": _search(experiment, study, outcome)}
    return {topic: sentence for topic, sentence in found.items() if sentence}
