"""A fitted decoder, and going on from one with new trials."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.devices import full_precision, in_threads, one_thread
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import widen
from bcinet.io import units
from bcinet.layers.gains import Gains
from bcinet.layers.networks import MLP
from bcinet.layers.recentre import Unadapted
from bcinet.layers.state import declared
from bcinet.models.decoder import Decoder, Member, assemble, initial_state, run_in_order
from bcinet.optimizers.base import Curves
from bcinet.training import adaptation
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import FoldData, chunks
from bcinet.training.members import member_label, train_end_to_end
from bcinet.training.mirror import follow_labels
from bcinet.training.plan import MemberPlan, StoredDecoder, Unfitted, make_plan
from bcinet.training.plug_ins import check_trained
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, come_in_blocks
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

# Trials of more values than this are worth several threads.
LARGE = 3e7


class Transferred(NamedTuple):
    """The members' plans, the results' `transfer` record, and the other people's trials."""

    plans: list[MemberPlan]
    record: dict[str, Any]
    learnt: Learnt


@dataclass
class Fitted:
    """A decoder, with the samples of the trials that it takes and the seconds that it decodes.

    `shared` is its front, if other decoders have the same one. They then share its test features.
    """

    decoder: Decoder
    span: range
    window: Interval
    feature_names: list[str]
    curves: Curves
    n_train: int
    unfitted: Unfitted
    transferred: Transferred | None = None
    shared: FittedFront | None = None

    @property
    def adapts(self) -> bool:
        return bool(self.decoder.start.numel())

    @torch.no_grad()
    def probabilities(
        self, trials: Trials, rows: np.ndarray | None = None, adapt: bool = True
    ) -> np.ndarray:
        """(rows, classes) for trials in the training trials' layout.

        A decoder that can `adapt` takes them in their order, and starts afresh at each recording.
        """
        rows = np.arange(len(trials)) if rows is None else rows
        decoder, device = self.decoder, self.decoder.start.device
        adapt, read = adapt and self.adapts, partial(chunks, trials, span=self.span, device=device)
        with one_thread(trials.x.size < LARGE), full_precision(device):
            if shared := self.shared:
                (member,), gains = decoder.members, cast(Gains, decoder.gains)
                x = shared.adapted(trials, rows, gains) if adapt else shared.of(trials, rows)
                # A user's head may write into its input.
                answers = [(member.weight * member.head(x.clone())).softmax(-1)]
            elif adapt:
                parts = (read(rows[part]) for part in adaptation.recordings(trials, rows))
                answers = [run_in_order(decoder.advance, decoder.start, part) for part in parts]
            else:
                answers = [decoder.frozen_logits(chunk).softmax(-1) for chunk in read(rows)]
            return torch.cat(answers).cpu().numpy()


@torch.no_grad()
def trainable_copy(decoder: Decoder) -> Decoder:
    """TorchScript copies its parameters by cloning, which autograd would record."""
    copied = copy.deepcopy(decoder)
    for parameter, original in zip(copied.parameters(), decoder.parameters(), strict=True):
        parameter.requires_grad_(original.requires_grad)
    return copied


# The step's ridge penalty on features of unit norm, and what each earlier trial adds to it.
_PENALTY, _FOR_EACH_TRIAL = 1.5, 0.03
# What other people taught counts as so many earlier trials.
_OTHER_PEOPLE = 100


def _output_weights(head: nn.Module, n_classes: int) -> list[nn.Parameter]:
    weights = [p for p in head.parameters() if p.dim() > 1 and len(p) == n_classes]
    return weights if getattr(head, "differentiable", True) else []


def can_update(stored: StoredDecoder) -> bool:
    n_classes = len(stored.metadata["classes"])
    return all(_output_weights(member.head, n_classes) for member in stored.decoder.members)


def _last_weights(head: nn.Module, n_classes: int) -> nn.Parameter:
    """The weights that give each class its logit."""
    if not (weights := _output_weights(head, n_classes)):
        raise InputError(
            f"The decoder's {type(head).__name__} has no last linear layer to update. Train anew "
            "on all the trials."
        )
    return weights[-1]


def _last_inputs(head: nn.Module, x: Tensor, n_classes: int) -> Tensor:
    """What the last weights multiply, (trials, inputs): the gradient of a class's logit."""
    if declared(head, "linear"):
        return x
    weights = _last_weights(head, n_classes).requires_grad_()
    with torch.enable_grad():
        rows = [torch.autograd.grad(head(trial)[0, 0], weights)[0][0] for trial in x.split(1)]
    return torch.stack(rows).flatten(1)


def _features(member: Member, data: FoldData, adapts: bool) -> Tensor:
    """What the head sees. An adaptive member then starts from where these trials have left it."""
    front: Any = member.front
    if not adapts:
        return data.apply(front)
    outputs, state = [], initial_state(front, data.scaler.matrix)
    for chunk in data.scaled(data.fold.train):
        features, state = front.step(chunk, state)
        outputs.append(features)
    if hasattr(front.recentre, "drift"):
        normalize, drift = front.normalize, front.recentre.drift(state)
        shift = (drift / normalize.gain).where(normalize.gain != 0, 0)
        normalize.offset = normalize.offset + shift.to(normalize.gain)
    return torch.cat(outputs)


def _observe(member: Member, x: Tensor, data: FoldData) -> None:
    """The member's patterns then follow the new trials, of which x is what its head sees."""
    cast(Any, member.front.normalize).observe(x, data.y)


def _gone_on(decoder: Decoder, data: FoldData) -> Decoder:
    """Once its members have learnt from new trials, it takes those trials' gains as they are."""
    gains = decoder.gains if isinstance(decoder.gains, Gains) else None
    if gains:
        adaptation.follow_gains(gains, data)
    parts = decoder.montage, list(decoder.members), decoder.n_times
    return assemble(*parts, gains, decoder.call_adapts).requires_grad_(False)


def _frozen(decoder: Decoder) -> Decoder:
    """It takes the decoder's layers."""
    for member in decoder.members:
        member.front.recentre = Unadapted()
        member.state_size = member.front.state_size = 0
    return assemble(decoder.montage, list(decoder.members), decoder.n_times)


def _has_narrowed(member: Member) -> bool:
    """Whether its hidden layer must take an update, and not its last.

    Behind learnable filters, the strong decay leaves an MLP's units only the old discriminants.
    """
    learns = any(declared(branch.feature, "learns_filters") for branch in member.front.branches)
    return learns and type(member.head) is MLP and len(member.head.hidden) == 1


@torch.no_grad()
def updated(decoder: Decoder, data: FoldData, n_earlier: int, transferred: bool) -> Decoder:
    """The decoder, changed in place by a ridge regression on its errors in the new trials.

    The more trials it has learnt from before, the smaller is the step.
    """
    members, n_classes = list(decoder.eval().members), len(data.trials.classes)
    adapts = not come_in_blocks(data.trials.y[data.fold.train])
    weights = [_last_weights(member.head, n_classes) for member in members]

    @torch.no_grad()
    def read(member: Member) -> tuple[Tensor, Tensor]:
        x = _features(member, data, adapts)
        _observe(member, x, data)
        inputs = x if _has_narrowed(member) else _last_inputs(member.head, x, n_classes)
        return member.weight * member.head(x), widen(inputs)

    logits, inputs = zip(*in_threads(read, members, data.device), strict=True)
    if transferred:
        follow_labels(members, logits, data)
    errors = one_hot(data.y, n_classes, inputs[0].dtype) - torch.stack(logits).sum(0).softmax(1)
    # A member without weight stays as it is, and the others share the step equally.
    moving = [row for row in zip(members, weights, inputs, strict=True) if row[0].weight > 1e-6]
    scales = [1 / (len(moving) * x.square().sum(1).mean().clamp_min(1e-30)) for _, _, x in moving]
    kernel = torch.stack([s * x @ x.T for s, (_, _, x) in zip(scales, moving, strict=True)]).sum(0)
    n_earlier += _OTHER_PEOPLE if transferred else 0
    kernel.diagonal().add_(_PENALTY + _FOR_EACH_TRIAL * n_earlier)
    # Near even odds, a softmax's slope is 1 / classes.
    dual = n_classes * torch.linalg.solve(kernel, errors)
    for scale, (member, weight, x) in zip(scales, moving, strict=True):
        step = scale / member.weight * dual.T @ x
        if _has_narrowed(member):
            # The hidden units are nearly linear, so this moves the logits by about that step.
            inverse = torch.linalg.pinv((weight - weight.mean(0)).cpu(), rtol=0.01).to(step)
            weight, step = member.head.layers()[0][0], inverse @ step
        weight.add_(step.view_as(weight).to(weight))
    return _gone_on(decoder, data)


def go_on(unfitted: Unfitted, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    """Train a copy of the stored decoder further. The trials may be in another unit."""
    assert unfitted.init
    plan, facts = make_plan(unfitted, trials), unfitted.init.metadata
    decoder = trainable_copy(unfitted.init.decoder).to(unfitted.device)
    # One whose plain call adapts is trained and scored that way, whatever the keys say.
    wanted = adaptation.memory_of(unfitted, fold) or (
        facts["transferred"] and unfitted.members[0].adapt_memory
    )
    decoder = decoder if wanted or decoder.call_adapts else _frozen(decoder)
    level = units.level(trials.x[fold.train], trials.sfreq)
    where = "The training trials' file"
    decoder.montage.rescale(
        units.conversion(trials.unit, level, facts["unit"], facts["level"], where)
    )
    data = FoldData(unfitted, trials, fold, plan.span, name, decoder.montage)
    for member in decoder.members:
        check_trained(member, data.scaled(fold.train))
    if unfitted.updates:
        decoder = updated(decoder, data, unfitted.init.n_train, facts["transferred"])
        return Fitted(decoder, plan.span, plan.window, [], {}, len(data.y), unfitted)
    if facts["transferred"]:
        progress.note(
            "Training init's layers, as these keys ask, can undo what the source subjects taught "
            "it. To keep that, give update=head."
        )
    curves = []
    for number, member in enumerate(decoder.members, start=1):
        label = member_label(number, len(decoder.members))
        curves.append(train_end_to_end(unfitted.members[0], member.front, member.head, data, label))
        _observe(member, data.apply(member.front), data)
    decoder = _gone_on(decoder, data)
    return Fitted(decoder, plan.span, plan.window, [], curves[0], len(data.y), unfitted)
