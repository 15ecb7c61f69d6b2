"""Fitting a decoder's members, and weighing them against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.errors import listing
from bcinet.functional.linear import inverse_temperature
from bcinet.io import channels
from bcinet.layers import SincFilter
from bcinet.models.decoder import Front, Member, initial_state, run_in_order
from bcinet.optimizers.base import Curves, TrainingSet
from bcinet.training.end_to_end import train_end_to_end, train_front
from bcinet.training.features import FittedFront, fit_front
from bcinet.training.fold_data import CALIBRATION_FOLDS, FoldData
from bcinet.training.heads import fit_heads, stage_name, start_network
from bcinet.training.plan import MemberPlan
from bcinet.training.plug_ins import check_trained
from bcinet.training.unfitted import Unfitted
from bcinet.trials.folds import make_folds


@dataclass
class FittedMember:
    member: Member
    names: list[str]
    curves: Curves


def on_rows(model: Front | Member, data: FoldData, rows: np.ndarray) -> Tensor:
    """A front's features, or a member's logits, for these trials in order."""
    return run_in_order(model.step, initial_state(model, data.scaler.matrix), data.scaled(rows))


def on_test_rows(model: Front | Member, data: FoldData) -> Tensor:
    return on_rows(model, data, data.fold.test)


def labelled(curves: Curves, label: str) -> Curves:
    return {f"{name}, {label}": values for name, values in curves.items()}


def member_label(number: int, count: int) -> str:
    return f"member_{number}" if count > 1 else ""


def trained_front(plan: MemberPlan, data: FoldData, label: str) -> tuple[FittedFront, Curves]:
    front = fit_front(plan, data)
    fixed = [
        branch.filter for branch in front.front.branches if isinstance(branch.filter, SincFilter)
    ]
    if fixed and not plan.pipeline.finetune:
        progress.note("filter=learnable keeps the band as it is given, unless finetune=true.")
    if not front.untrained or plan.pipeline.finetune:
        return front, {}
    names = listing(type(layer).__name__ for layer in front.untrained.values())
    progress.note(f"The optimizer trains the parameters of {names} before the head is fitted.")
    curves = train_front(plan.pipeline, front, data, stage_name(label, "features"))
    # Later layers were trained on this very preprocessing, so it is not fitted again.
    trained = {"preprocess": front.front.preprocess, **front.untrained}
    return fit_front(plan, data, trained), labelled(curves, "features")


def _fit_network(plan: MemberPlan, data: FoldData, label: str) -> FittedMember:
    fitted = fit_front(plan, data)
    front, network = fitted.front, start_network(plan.pipeline, fitted, data)
    del fitted
    curves = train_end_to_end(plan.pipeline, front, network, data, label)
    return FittedMember(Member(front, network).eval(), [], curves)


def fit_members(plan: MemberPlan, folds: Sequence[FoldData], label: str = "") -> list[FittedMember]:
    """One member of each fold's decoder."""
    if plan.pipeline.is_network:
        members = [_fit_network(plan, data, label) for data in folds]
    else:
        members = _fit_pipelines(plan, folds, label)
    for fitted, data in zip(members, folds, strict=True):
        check_trained(fitted.member, data.scaled(data.fold.train))
    return members


def _fit_pipelines(plan: MemberPlan, folds: Sequence[FoldData], label: str) -> list[FittedMember]:
    pipeline = plan.pipeline
    fronts = [trained_front(plan, data, label) for data in folds]
    training_sets = [
        TrainingSet(front.features, data.y, data.seed)
        for (front, _), data in zip(fronts, folds, strict=True)
    ]
    heads = fit_heads(pipeline, training_sets, len(folds[0].trials.classes), folds, label)
    members = []
    for (front, curves), (head, head_curves), data in zip(fronts, heads, folds, strict=True):
        curves = curves | head_curves
        if pipeline.finetune:
            tuned = train_end_to_end(
                pipeline, front.front, head, data, stage_name(label, "finetune")
            )
            curves |= labelled(tuned, "fine-tuning")
        members.append(FittedMember(Member(front.front, head).eval(), front.names, curves))
    return members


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
def _between_runs(plan: MemberPlan, member: Member, data: FoldData) -> Tensor:
    """The front has seen no label, so only the head is fitted again without each fold's runs."""
    x, folds = on_rows(member.front, data, data.fold.train), data.folds_between_runs
    training_sets = [TrainingSet(x[fold.train], data.y[fold.train], data.seed) for fold in folds]
    heads = fit_heads(plan.pipeline, training_sets, len(data.trials.classes))
    logits = torch.cat([head(x[fold.test]) for (head, _), fold in zip(heads, folds, strict=True)])
    return logits[np.concatenate([fold.test for fold in folds]).argsort()]


def held_out_logits(unfitted: Unfitted, plan: MemberPlan, member: Member, data: FoldData) -> Tensor:
    """Each training trial's logits from a fit that did not see its label."""
    left_out = getattr(member.head, "held_out", None)
    supervised = plan.pipeline.finetune or any(map(_learns_from_labels, member.front.modules()))
    if isinstance(left_out, Tensor) and not supervised:
        return _between_runs(plan, member, data) if data.folds_between_runs else left_out
    training = data.trials.take(data.fold.train)
    folds = data.folds_between_runs or make_folds(training, None, CALIBRATION_FOLDS)
    logits = fold_logits(plan, [FoldData(unfitted, training, fold, data.span) for fold in folds])
    return logits[np.concatenate([fold.test for fold in folds]).argsort()]


def shares_of(plans: Sequence[MemberPlan], device: torch.device) -> Tensor:
    """The members' given weights, which add up to 1."""
    weights = torch.tensor([plan.pipeline.weight for plan in plans], device=device)
    return weights / weights.sum()


def weigh(
    unfitted: Unfitted, plans: Sequence[MemberPlan], members: Sequence[Member], data: FoldData
) -> None:
    """Members' logits are averaged. Calibration scales each one's, and then their mean."""
    weights = shares_of(plans, data.device)
    if unfitted.calibrate:
        pairs = zip(plans, members, strict=True)
        logits = torch.stack([held_out_logits(unfitted, *pair, data) for pair in pairs])
        weights *= inverse_temperature(logits, data.y)
        weights *= inverse_temperature(torch.tensordot(weights, logits, dims=1), data.y)
    for member, weight in zip(members, weights.tolist(), strict=True):
        member.weight = weight


def distinct_members(plans: Sequence[MemberPlan], names: Sequence[str]) -> list[MemberPlan]:
    """Members that come to the same on these trials are fitted once, with their weights added."""
    found: list[MemberPlan] = []
    identities: list[object] = []
    for plan in plans:
        rest = replace(plan.pipeline, bands=None, window=None, region="all", weight=1.0)
        identity = (plan.windows, channels.in_region(names, plan.pipeline.region), rest)
        if identity in identities:
            index = identities.index(identity)
            weight = found[index].pipeline.weight + plan.pipeline.weight
            found[index] = replace(plan, pipeline=replace(plan.pipeline, weight=weight))
        else:
            identities.append(identity)
            found.append(plan)
    return found
