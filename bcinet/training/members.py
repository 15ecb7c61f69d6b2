"""Fitting a decoder's members: their heads, any training end to end, and their weights."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.devices import seeded
from bcinet.errors import InputError, listing
from bcinet.functional.linear import inverse_temperature
from bcinet.io import channels
from bcinet.layers.input import feeds_network
from bcinet.layers.networks import MLP
from bcinet.layers.state import declared
from bcinet.models.decoder import Front, Member, initial_state, run_in_order
from bcinet.optimizers import joint, stacked
from bcinet.optimizers.base import (
    Curves,
    TrainingSet,
    Transform,
    check_gives_logits,
    has_parameters,
)
from bcinet.progress import note
from bcinet.training.adaptation import fit_recentre
from bcinet.training.augmenting import recombined, transforms
from bcinet.training.features import FittedFront, fit_front
from bcinet.training.fold_data import CALIBRATION_FOLDS, FoldData, Summaries
from bcinet.training.freezing import PartlyFrozen, check_freeze, frozen
from bcinet.training.network import NetworkData, is_one_network, start_behind_filters, temper
from bcinet.training.plan import Hidden, MemberPlan, Pipeline, Unfitted
from bcinet.training.plug_ins import (
    check_trained,
    checked_call,
    checked_module,
    is_untrained,
    starting_values,
)
from bcinet.trials.folds import Fold, make_folds


def build_optimizer(pipeline: Pipeline, seed: int = 0, epochs: int | None = None) -> Any:
    with seeded(seed):
        return pipeline.optimizer.build(epochs=epochs or pipeline.epochs, seed=seed)


def stage_name(*names: str) -> str:
    return "-".join(filter(None, names))


def _weighted(fit: Callable[..., Any], weights: Tensor | None, name: str) -> Callable[..., Any]:
    if weights is None:
        return fit
    if "sample_weight" not in inspect.signature(fit).parameters:
        raise InputError(f"{name} cannot weigh trials. Give its fit an argument sample_weight.")
    return partial(fit, sample_weight=weights)


def train(
    pipeline: Pipeline,
    model: nn.Module,
    training_set: TrainingSet,
    data: FoldData | None,
    stage: str = "",
    augment: Sequence[Transform] = (),
) -> Curves:
    """Run the pipeline's optimizer on one model. `stage` tells a fold's several fits apart."""
    optimizer = build_optimizer(pipeline, training_set.seed)
    if hasattr(optimizer, "for_fit"):
        folder, name, log = None, None, None
        if data and data.name:
            folder, name = data.folder, stage_name(data.name, stage)
            log = partial(data.log.for_fit, name) if data.log else None
        # A run that has a logger and no folder names its fits for that logger alone.
        name = None if log and not folder else name
        optimizer = optimizer.for_fit(
            folder, name, log=log, augment=augment, validation_trials=training_set.validation
        )
    x, y, device = training_set.x, training_set.y, next(model.parameters()).device
    if not getattr(optimizer, "minibatch", False):
        x, y = x.to(device), y.to(device)
    with seeded(training_set.seed, device), torch.enable_grad():
        fit = _weighted(optimizer.fit, training_set.sample_weight, pipeline.optimizer.name)
        curves = fit(model.train(), x, y)
    model.eval()
    return curves or {}


@torch.no_grad()
def _check_logits(head: nn.Module, pipeline: Pipeline, x: Tensor, n_classes: int) -> None:
    """This first call also gives lazy layers their shapes."""
    name, logits = pipeline.head.name, checked_call(head.eval(), pipeline.head, x, dims=(2,))
    if logits.shape[1] != n_classes:
        raise InputError(
            f"{name} gives {logits.shape[1]} outputs, and there are {n_classes} classes. Make it "
            "return a logit for each class: its constructor can take n_classes."
        )
    if logits.isnan().any():
        raise InputError(f"{name} returns NaN before any training. Check its forward method.")
    if pipeline.head.is_plug_in:
        check_gives_logits(head, name, x)


def _built(pipeline: Pipeline, device: torch.device, **facts: object) -> nn.Module:
    head = checked_module(pipeline.head.build(**facts), pipeline.head)
    return head if device.type == "cpu" else head.to(device)


def start_network(pipeline: Pipeline, fitted: FittedFront) -> nn.Module:
    x, data = fitted.features, fitted.data
    (_, n_channels, n_times), n_classes = x.shape, len(data.trials.classes)
    facts = {
        "n_channels": n_channels,
        "n_classes": n_classes,
        "n_times": n_times,
        "sfreq": data.trials.sfreq / getattr(fitted.front.branches[0].summary, "step", 1),
        "seed": data.seed,
        # braindecode's names
        "n_chans": n_channels,
        "n_outputs": n_classes,
    }
    with seeded(data.seed):
        network = _built(pipeline, data.device, **facts)
        for count in (1, 4):
            _check_logits(network, pipeline, x[:count].to(data.device), n_classes)
    return network


def start_heads(
    pipeline: Pipeline,
    training_set: TrainingSet,
    n_classes: int,
    widths: Sequence[Hidden],
    data: FoldData | None = None,
) -> list[nn.Module]:
    """A head of each width, fitted as far as its closed form goes."""
    x, y, seed = training_set.x, training_set.y, training_set.seed
    facts = {"n_features": x.shape[1], "n_classes": n_classes, "seed": seed}
    is_plug_in = pipeline.head.is_plug_in
    with seeded(seed):
        heads = [_built(pipeline, x.device, **facts, hidden=width) for width in widths]
        if fit_together := declared(heads[0], "fit_together"):
            fit_together(heads, x)
            return heads
        for head in heads:
            if callable(fit := getattr(head, "fit", None)):
                before = starting_values(head) if is_plug_in else {}
                if not pipeline.head_is_iterative:
                    fit = _weighted(fit, training_set.sample_weight, pipeline.head.name)
                # A user's head may write into its input, which other heads share.
                (data.with_groups(fit) if data else fit)(x.clone(), y.clone())
                if is_plug_in and not pipeline.head_is_iterative and is_untrained(head, before):
                    head.iterative = True  # type: ignore[assignment]
                    note(
                        f"{pipeline.head.name}'s fit leaves parameters unset, so the optimizer "
                        "trains it. To keep them as they are, give the class iterative = False."
                    )
            if is_plug_in:
                _check_logits(head, pipeline, x[:2], n_classes)
    return heads


def can_stack(pipeline: Pipeline) -> bool:
    """Whether the head and the optimizer both say that many such heads can train as one."""
    if not declared(pipeline.head.factory, "stackable"):
        return False
    optimizer = build_optimizer(pipeline)
    head = pipeline.head.build(n_features=1, n_classes=2, hidden=pipeline.hidden, seed=0)
    return hasattr(optimizer, "can_stack") and optimizer.can_stack(head)


def fit_heads(
    pipeline: Pipeline,
    training_sets: Sequence[TrainingSet],
    n_classes: int,
    folds: Sequence[FoldData] | None = None,
    stage: str = "",
) -> list[tuple[nn.Module, Curves]]:
    """A trained head for each training set. Where they can, they train as one stack."""
    pairs = list(zip_longest(training_sets, folds or ()))
    rows = [start_heads(pipeline, p, n_classes, [pipeline.hidden], data) for p, data in pairs]
    heads = [head for (head,) in rows]
    curves: list[Curves] = [{} for _ in training_sets]
    iterative = pipeline.head_is_iterative or any(getattr(h, "iterative", False) for h in heads)
    if iterative and has_parameters(heads[0]):
        if can_stack(pipeline) and all(p.sample_weight is None for p in training_sets):
            curves = stacked.fit_stacked(build_optimizer(pipeline), rows, training_sets)
        else:
            curves = [
                train(pipeline, head, p._replace(x=p.x.clone(), y=p.y.clone()), data, stage)
                for head, (p, data) in zip(heads, pairs, strict=True)
            ]
    return [(head.eval(), curve) for head, curve in zip(heads, curves, strict=True)]


_TRIALS_AT_ONCE = 32
# More networks with learnable filters would no longer fit a CPU's cache.
_NETWORKS_AT_ONCE = 4


class _TrainableEnd(nn.Module):
    """Each branch from its first trainable layer on, and then `rest`.

    Its input is flat, with a stretch for each branch, so that optimizers see a single tensor.
    """

    def __init__(
        self, branches: Sequence[nn.Module], shapes: list[torch.Size], rest: nn.Module
    ) -> None:
        super().__init__()
        self.branches, self.shapes, self.rest = nn.ModuleList(branches), shapes, rest

    def forward(self, x: Tensor) -> Tensor:
        inputs = x.split([shape.numel() for shape in self.shapes], dim=1)
        parts = zip(self.branches, inputs, self.shapes, strict=True)
        return self.rest(
            torch.cat([end(flat.unflatten(1, shape)) for end, flat, shape in parts], 1)
        )


@torch.no_grad()
def _in_chunks(layers: nn.Module, x: Tensor, device: torch.device) -> Tensor:
    return torch.cat([layers(chunk.to(device)).cpu() for chunk in x.split(_TRIALS_AT_ONCE)])


def _from_first_trainable(
    x: Sequence[Tensor], chains: list[list[nn.Module]], rest: nn.Module, device: torch.device
) -> tuple[Tensor, nn.Module]:
    """Run each branch's input through its chain's fixed start, and make a model of what is left."""
    inputs, ends = [], []
    for given, chain in zip(x, chains, strict=True):
        first = next((n for n, layer in enumerate(chain) if has_parameters(layer)), len(chain))
        inputs.append(_in_chunks(nn.Sequential(*chain[:first]), given, device))
        ends.append(nn.Sequential(*chain[first:]))
    model = _TrainableEnd(ends, [part.shape[1:] for part in inputs], rest)
    return torch.cat([part.flatten(1) for part in inputs], dim=1), model


def _end_to_end(
    pipeline: Pipeline,
    front: Front,
    head: nn.Module,
    data: FoldData,
    summaries: Sequence[Summaries],
) -> tuple[nn.Module, TrainingSet, list[Transform]]:
    """The model to train, what it reads, and what augments that.

    Where training starts at the feature layers, it reads their `summaries` and never the signals.
    """
    y, branches = data.y.cpu(), front.eval().branches
    earlier = nn.ModuleList([front.preprocess, *(branch.filter for branch in branches)])
    rest = nn.Sequential(front.select, front.normalize, head)
    needs_signals = has_parameters(earlier) or pipeline.augment or pipeline.augmentations
    if summaries and has_parameters(front) and not needs_signals:
        inputs = [cached.of(data.trials, data.fold.train) for cached in summaries]
        x, model = _from_first_trainable(inputs, [[b.feature] for b in branches], rest, data.device)
        return model, TrainingSet(x, y, data.seed, sample_weight=data.sample_weight), []
    x, sfreq = data.apply(nn.Identity(), on_host=True), data.trials.sfreq
    if copies := recombined(pipeline, x, y, data.seed) if pipeline.augment else None:
        x, y = torch.cat([x, copies.x]), torch.cat([y, copies.y])
    # A network's input is a signal too, and any other head's is past augmenting.
    is_network = feeds_network(front)
    if not has_parameters(front) and (is_network or not pipeline.augmentations):
        x, model = _in_chunks(front, x, data.device), head
        sfreq /= branches[0].summary.step if is_network else 1
    elif has_parameters(front.preprocess) or pipeline.augmentations:
        model = nn.Sequential(front, head)
    else:
        chains = [[front.pick, front.preprocess, *branch.children()] for branch in branches]
        x, model = _from_first_trainable([x] * len(chains), chains, rest, data.device)
    trials = TrainingSet(x, y, data.seed, sample_weight=data.sample_weight)
    return (
        model,
        copies.split(trials) if copies else trials,
        transforms(pipeline, sfreq, x.shape[-1]),
    )


def train_end_to_end(
    pipeline: Pipeline,
    front: Front,
    head: nn.Module,
    data: FoldData,
    stage: str,
    summaries: Sequence[Summaries] = (),
) -> Curves:
    """Train every parameter of the front and the head that is not frozen."""
    with frozen(pipeline.freeze, front, head) as still:
        model, trials, augment = _end_to_end(pipeline, front, head, data, summaries)
        if not has_parameters(model):
            return {}
        if pipeline.freeze:
            model = PartlyFrozen(model, still, pipeline.freeze)
        curves = train(pipeline, model, trials, data, stage, augment)
    # Re-centring needs trials in order, so it sat this out. Its mean has moved with the filters.
    if front.state_size:
        fit_recentre(front, data.apply(front), data)
    return curves


@dataclass
class FittedMember:
    member: Member
    names: list[str]
    curves: Curves
    # Its front, where that shares work with the fronts of other decoders.
    shared: FittedFront | None = None


def on_rows(model: Front | Member, data: FoldData, rows: np.ndarray) -> Tensor:
    """A front's features, or a member's logits, for these trials in order."""
    return run_in_order(model.step, initial_state(model, data.scaler.matrix), data.scaled(rows))


def on_test_rows(model: Front | Member, data: FoldData) -> Tensor:
    return on_rows(model, data, data.fold.test)


def labelled(curves: Curves, label: str) -> Curves:
    return {f"{name}, {label}": values for name, values in curves.items()}


def member_label(number: int, count: int) -> str:
    return f"member_{number}" if count > 1 else ""


@contextmanager
def _only_untrained(fitted: FittedFront) -> Iterator[None]:
    """Freezes the parameters that closed forms have set."""
    wanted = set(nn.ModuleList(fitted.untrained.values()).parameters())
    others = [p for p in fitted.front.parameters() if p.requires_grad and p not in wanted]
    for parameter in others:
        parameter.requires_grad_(False)
    yield
    for parameter in others:
        parameter.requires_grad_(True)


def _trained(plan: MemberPlan, fitted: FittedFront, label: str) -> tuple[FittedFront, Curves]:
    """The front, once an optimizer has trained the layers that have no closed form."""
    if plan.pipeline.finetune:
        return fitted, {}
    if any(getattr(branch.filter, "learns_bands", False) for branch in fitted.front.branches):
        progress.note("filter=learnable keeps the band as it is given, unless finetune=true.")
    if not fitted.untrained:
        return fitted, {}
    names = listing(type(layer).__name__ for layer in fitted.untrained.values())
    progress.note(f"The optimizer trains the parameters of {names} before the head is fitted.")
    front, data, stage = fitted.front, fitted.data, stage_name(label, "features")
    # They train through a linear head, so that any head can follow.
    sizes = fitted.features.shape[1], len(data.trials.classes)
    if is_one_network(fitted):
        shared = NetworkData(plan.pipeline, fitted, data.seed)
        network = shared.network(MLP(*sizes, hidden=(), seed=data.seed).to(data.device))
        curves = train(plan.pipeline, network, shared.training_set, data, stage)
        trained: dict[Hashable, nn.Module] = dict.fromkeys(
            fitted.untrained, network.layer.requires_grad_()
        )
    else:
        with seeded(data.seed):
            probe = nn.Linear(*sizes).to(data.device)
        with _only_untrained(fitted):
            curves = train_end_to_end(plan.pipeline, front, probe, data, stage, fitted.summaries)
        trained = {**fitted.untrained}
    # Later layers were trained on this very preprocessing, so it is not fitted again.
    kept = {"preprocess": front.preprocess, **trained}
    return fit_front(plan, data, kept), labelled(curves, "features")


def _finished(shared: NetworkData, network: joint.SpectralNetwork, curves: Curves) -> FittedMember:
    trained = shared.finish(network)
    return FittedMember(Member(trained.front, network.head).eval(), trained.names, curves, trained)


def _fit_jointly(
    pipeline: Pipeline, fitted: FittedFront, data: FoldData, label: str
) -> FittedMember:
    """Learnable filters train with their head, from the head's first step."""
    front, n_classes, widths = fitted.front, len(data.trials.classes), [pipeline.hidden]
    if is_one_network(fitted) and not pipeline.finetune:
        shared = NetworkData(pipeline, fitted, data.seed)
        network = shared.network(*start_heads(pipeline, shared.features, n_classes, widths, data))
        curves = train(pipeline, network, shared.training_set, data, label)
        return _finished(shared, network, curves)
    (head,) = start_heads(pipeline, training_set(fitted, data), n_classes, widths, data)
    start_behind_filters(head, training_set(fitted, data))
    check_freeze(pipeline.freeze, [(front, head)])
    with nullcontext() if pipeline.finetune else _only_untrained(fitted):
        curves = train_end_to_end(pipeline, front, head, data, label)
    temper(head.eval(), data.apply(front), fitted, bool(pipeline.optimizer.value("balance")))
    return FittedMember(Member(front, head).eval(), fitted.names, curves)


def can_join(pipeline: Pipeline) -> bool:
    """Whether many such pipelines' learnable filters and heads can train as one."""
    head = partial(pipeline.head.build, n_features=1, n_classes=2, hidden=pipeline.hidden, seed=0)
    return can_stack(pipeline) and build_optimizer(pipeline).can_join(head())


def fit_many_jointly(
    plan: MemberPlan, data: FoldData, sizes: Sequence[tuple[Hidden, int]]
) -> dict[tuple[Hidden, int], FittedMember]:
    """A member for each width and number of epochs, less any that must be fitted alone."""
    pipeline, fitted, members = plan.pipeline, fit_front(plan, data), {}
    if not is_one_network(fitted):
        return {}
    shared, n_classes = NetworkData(pipeline, fitted, data.seed), len(data.trials.classes)
    (x, y, *_), every = shared.training_set, list(dict.fromkeys(width for width, _ in sizes))
    for first in range(0, len(every), _NETWORKS_AT_ONCE):
        widths = every[first : first + _NETWORKS_AT_ONCE]
        lengths = {epochs for width, epochs in sizes if width in widths}
        heads = start_heads(pipeline, shared.features, n_classes, widths, data)
        optimizer = build_optimizer(pipeline, data.seed, max(lengths))
        snapshots = joint.fit_snapshots(optimizer, list(map(shared.network, heads)), x, y, lengths)
        for (number, epochs), (network, curves) in snapshots.items():
            members[widths[number], epochs] = _finished(shared, network, curves)
    return members


def _fit_network(plan: MemberPlan, data: FoldData, label: str) -> FittedMember:
    fitted = fit_front(plan, data)
    front, network = fitted.front, start_network(plan.pipeline, fitted)
    del fitted
    check_freeze(plan.pipeline.freeze, [(front, network)])
    pipeline = replace(plan.pipeline, freeze=()) if plan.pipeline.pretrains else plan.pipeline
    if pipeline.freeze:
        note("Without init, freeze keeps its layers as the network's constructor has set them.")
    curves = train_end_to_end(pipeline, front, network, data, label)
    return FittedMember(Member(front, network).eval(), [], curves)


def fit_members(
    plan: MemberPlan,
    folds: Sequence[FoldData],
    label: str = "",
    fronts: Sequence[FittedFront] = (),
    heads: Sequence[tuple[nn.Module, Curves]] = (),
) -> list[FittedMember]:
    """One member of each fold's decoder: its front, then its head, then any training of both.

    The folds' `fronts` and `heads` are given where they were fitted together with other decoders'.
    """
    pipeline, members = plan.pipeline, []
    if pipeline.is_network:
        members = [_fit_network(plan, data, label) for data in folds]
    elif pipeline.trains_jointly:
        for front, data in zip_longest(fronts, folds):
            members.append(_fit_jointly(pipeline, front or fit_front(plan, data), data, label))
    else:
        fronts = fronts or [fit_front(plan, data) for data in folds]
        fronts, curves = zip(*(_trained(plan, front, label) for front in fronts), strict=True)
        sets = list(map(training_set, fronts, folds))
        heads = heads or fit_heads(pipeline, sets, len(folds[0].trials.classes), folds, label)
        for front, earlier, (head, later), data in zip(fronts, curves, heads, folds, strict=True):
            if pipeline.finetune:
                stage = stage_name(label, "finetune")
                check_freeze(pipeline.freeze, [(front.front, head)])
                tuned = train_end_to_end(pipeline, front.front, head, data, stage, front.summaries)
                later = later | labelled(tuned, "fine-tuning")
            member = Member(front.front, head).eval()
            members.append(FittedMember(member, front.names, earlier | later))
    for fitted, data in zip(members, folds, strict=True):
        check_trained(fitted.member, data.scaled(data.fold.train))
    return members


def training_set(front: FittedFront, data: FoldData) -> TrainingSet:
    return TrainingSet(front.features, data.y, data.seed, sample_weight=data.sample_weight)


def fold_logits(plan: MemberPlan, folds: Sequence[FoldData]) -> Tensor:
    """The logits for each fold's test trials, from a member fitted on its training trials."""
    pairs = zip(fit_members(plan, folds), folds, strict=True)
    return torch.cat([on_test_rows(fitted.member, data) for fitted, data in pairs])


def _learns_from_labels(layer: nn.Module) -> bool:
    trained = next(layer.parameters(recurse=False), None) is not None
    return getattr(
        layer, "supervised", hasattr(layer, "fit") or getattr(layer, "iterative", trained)
    )


@torch.no_grad()
def _head_logits(plan: MemberPlan, member: Member, data: FoldData, folds: list[Fold]) -> Tensor:
    """Like `fold_logits`, for a front that has seen no label: only the head is fitted again."""
    x = on_rows(member.front, data, data.fold.train)
    training_sets = [TrainingSet(x[fold.train], data.y[fold.train], data.seed) for fold in folds]
    heads = fit_heads(plan.pipeline, training_sets, len(data.trials.classes))
    return torch.cat([head(x[fold.test]) for (head, _), fold in zip(heads, folds, strict=True)])


def held_out_logits(unfitted: Unfitted, plan: MemberPlan, member: Member, data: FoldData) -> Tensor:
    """Each training trial's logits from a fit that did not see its label."""
    left_out, folds = getattr(member.head, "held_out", None), data.folds_between_runs
    supervised = plan.pipeline.finetune or any(map(_learns_from_labels, member.front.modules()))
    if supervised or not isinstance(left_out, Tensor):
        training = data.trials.take(data.fold.train)
        folds = folds or make_folds(training, None, CALIBRATION_FOLDS)
        logits = fold_logits(plan, [FoldData(unfitted, training, f, data.span) for f in folds])
    elif folds:
        logits = _head_logits(plan, member, data, folds)
    else:
        return left_out
    return logits[np.concatenate([fold.test for fold in folds]).argsort()]


def shares_of(plans: Sequence[MemberPlan], device: torch.device) -> Tensor:
    """The members' given weights, which add up to 1."""
    weights = torch.tensor([plan.pipeline.weight for plan in plans], device=device)
    return weights / weights.sum()


def weigh(
    unfitted: Unfitted, plans: Sequence[MemberPlan], members: Sequence[Member], data: FoldData
) -> None:
    """Members' logits are averaged. Calibration scales each one's, and then their mean.

    In an ensemble it leaves out the members with learnable filters, which temper themselves.
    """
    weights = shares_of(plans, data.device)
    numbers = [n for n, p in enumerate(plans) if not (plans[1:] and p.pipeline.trains_jointly)]
    if unfitted.calibrate and numbers:
        logits = torch.stack(
            [held_out_logits(unfitted, plans[n], members[n], data) for n in numbers]
        )
        share = weights[numbers].sum()
        labels = data.y, unfitted.balance, data.sample_weight
        scaled = weights[numbers] / share * inverse_temperature(logits, *labels)
        joined = torch.tensordot(scaled, logits, dims=1)
        weights[numbers] = share * scaled * inverse_temperature(joined, *labels)
    for member, weight in zip(members, weights.tolist(), strict=True):
        member.weight.fill_(weight)


def distinct_members(plans: Sequence[MemberPlan], names: Sequence[str]) -> list[MemberPlan]:
    """Members that come to the same on these trials are fitted once, with their weights added."""
    distinct: dict[Hashable, MemberPlan] = {}
    for plan in plans:
        rest = replace(plan.pipeline, bands=None, window=None, region="all", weight=1.0)
        key = plan.windows, tuple(channels.in_region(names, plan.pipeline.region)), rest
        if key in distinct:
            weight = distinct[key].pipeline.weight + plan.pipeline.weight
            plan = replace(plan, pipeline=replace(plan.pipeline, weight=weight))
        distinct[key] = plan
    return list(distinct.values())
