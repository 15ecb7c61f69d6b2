"""Building heads and networks, and training them on inputs that stay fixed."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.layers.state import declared
from bcinet.optimizers import stacked
from bcinet.optimizers.base import Curves, TrainingSet, check_gives_logits, has_parameters
from bcinet.progress import note
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import FoldData
from bcinet.training.plan import Hidden, Pipeline
from bcinet.training.plug_ins import checked_call, checked_module, is_untrained, starting_values


def build_optimizer(pipeline: Pipeline, seed: int = 0, epochs: int | None = None) -> Any:
    with seeded(seed):
        return pipeline.optimizer.build(epochs=epochs or pipeline.epochs, seed=seed)


def stage_name(*names: str) -> str:
    return "-".join(filter(None, names))


def train(
    pipeline: Pipeline,
    model: nn.Module,
    training_set: TrainingSet,
    data: FoldData | None,
    stage: str = "",
) -> Curves:
    """Run the pipeline's optimizer on one model. `stage` tells a fold's several fits apart."""
    optimizer = build_optimizer(pipeline, training_set.seed)
    if hasattr(optimizer, "for_fit"):
        name = data and data.name and stage_name(data.name, stage)
        optimizer = optimizer.for_fit(data.folder if data else None, name or None)
    x, y, device = training_set.x, training_set.y, next(model.parameters()).device
    if not getattr(optimizer, "minibatch", False):
        x, y = x.to(device), y.to(device)
    with seeded(training_set.seed, device), torch.enable_grad():
        curves = optimizer.fit(model.train(), x, y)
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
        if can_stack(pipeline):
            curves = stacked.fit_stacked(build_optimizer(pipeline), rows, training_sets)
        else:
            curves = [
                train(pipeline, head, p._replace(x=p.x.clone(), y=p.y.clone()), data, stage)
                for head, (p, data) in zip(heads, pairs, strict=True)
            ]
    return [(head.eval(), curve) for head, curve in zip(heads, curves, strict=True)]
