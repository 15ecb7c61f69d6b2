"""Fitting whole decoders, one for each fold, and predicting with them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bcinet import progress
from bcinet.data.folds import Fold, make_folds
from bcinet.data.trials import Trials
from bcinet.decoder import AdaptiveDecoder, Decoder, Front, Member, initial_state
from bcinet.devices import one_thread, resolve_device
from bcinet.fitting.finetune import finetune
from bcinet.fitting.front import fit_front
from bcinet.fitting.heads import fit_heads
from bcinet.fitting.parts import seeded
from bcinet.fitting.plan import MemberPlan, Plan, make_plan
from bcinet.fitting.source import Source, pieces
from bcinet.functional.linear import sharpness
from bcinet.layers import CSP, Ridge, Select
from bcinet.optimizers.problems import Problem
from bcinet.optimizers.protocol import Curves
from bcinet.settings import Settings

# Trials of more values than this are worth several threads.
_LARGE = 3e7
_CALIBRATION_FOLDS = 3


@dataclass
class Fitted:
    decoder: Decoder
    plan: Plan
    feature_names: list[str]
    curves: Curves
    n_train: int

    def probabilities(self, trials: Trials, rows: np.ndarray | None = None) -> np.ndarray:
        """For trials in the training trials' layout, taken in their order."""
        rows = np.arange(len(trials)) if rows is None else rows
        chunks = pieces(trials, rows, self.plan.span, self.decoder.start.device)
        with one_thread(trials.x.size < _LARGE):
            return run_in_order(self.decoder.advance, self.decoder.start, chunks).cpu().numpy()


@dataclass
class _FittedMember:
    member: Member
    names: list[str]
    curves: Curves


@torch.no_grad()
def run_in_order(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], state: Tensor, chunks: Iterator[Tensor]
) -> Tensor:
    outputs = []
    for chunk in chunks:
        output, state = step(chunk, state)
        outputs.append(output)
    return torch.cat(outputs)


def on_test_rows(model: Front | Member, source: Source) -> Tensor:
    """A front's features, or a member's logits, for the fold's test trials."""
    chunks = pieces(source.trials, source.fold.test, source.span, source.device)
    return run_in_order(
        model.step, initial_state(model, source.montage.matrix), map(source.montage, chunks)
    )


def _fit_members(plan: MemberPlan, sources: Sequence[Source]) -> list[_FittedMember]:
    fronts = [fit_front(plan, source) for source in sources]
    problems = [
        Problem(front.features, s.y, s.seed) for front, s in zip(fronts, sources, strict=True)
    ]
    heads = fit_heads(plan.settings, problems, len(sources[0].trials.classes))
    fitted = []
    for front, (head, curves), source in zip(fronts, heads, sources, strict=True):
        member = Member(front.front, head)
        if plan.settings.finetune:
            curves = curves | finetune(plan.settings, member, source)
        fitted.append(_FittedMember(member.eval(), front.names, curves))
    return fitted


def _held_out_logits(plan: MemberPlan, fitted: _FittedMember, source: Source) -> Tensor:
    """Each training trial's logits from a fit that did not see its label."""
    member = fitted.member
    supervised = any(isinstance(layer, CSP | Select) for layer in member.front.modules())
    if isinstance(member.head, Ridge) and not supervised and not plan.settings.finetune:
        return member.head.held_out
    own = source.trials.take(source.fold.train)
    folds = make_folds(own, None, _CALIBRATION_FOLDS)
    inner = [Source(plan.settings, own, fold, source.span, source.device) for fold in folds]
    logits = [
        on_test_rows(f.member, s) for f, s in zip(_fit_members(plan, inner), inner, strict=True)
    ]
    return torch.cat(logits)[np.concatenate([fold.test for fold in folds]).argsort()]


def _weigh(
    settings: Settings, plan: Plan, members: Sequence[_FittedMember], source: Source
) -> None:
    """Members' logits are averaged. Calibration scales each one's, and then their mean."""
    weights = torch.tensor([own.weight for own in plan.members], device=source.device)
    weights /= weights.sum()
    if settings.calibrate:
        pairs = zip(plan.members, members, strict=True)
        logits = torch.stack([_held_out_logits(own, fitted, source) for own, fitted in pairs])
        weights *= sharpness(logits, source.y)
        weights *= sharpness(torch.tensordot(weights, logits, dims=1), source.y)
    for fitted, weight in zip(members, weights.tolist(), strict=True):
        fitted.member.weight = weight


def fit_decoders(settings: Settings, trials: Trials, folds: Sequence[Fold]) -> list[Fitted]:
    """A decoder for each fold, fitted on that fold's training rows alone."""
    plan, device = make_plan(settings, trials), resolve_device(settings.device)
    heavy = trials.x.size >= _LARGE or any(member.settings.finetune for member in plan.members)
    with (
        one_thread(not heavy),
        seeded(settings.seed),
        progress.track("Fitting", len(plan.members)) as advance,
    ):
        sources = [Source(settings, trials, fold, plan.span, device) for fold in folds]
        by_member = []
        for member in plan.members:
            by_member.append(_fit_members(member, sources))
            advance(1)
        results = []
        for source, members in zip(sources, zip(*by_member, strict=True), strict=True):
            _weigh(settings, plan, members, source)
            kind = AdaptiveDecoder if any(m.member.state_size for m in members) else Decoder
            decoder = kind(source.montage, [m.member for m in members], len(plan.span))
            names = members[0].names if len(members) == 1 else []
            curves: Curves = next((m.curves for m in members if m.curves), {})
            results.append(
                Fitted(decoder.eval().requires_grad_(False), plan, names, curves, len(source.y))
            )
    return results
