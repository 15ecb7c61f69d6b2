"""Building and training heads on fixed features."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from bcinet.errors import InputError
from bcinet.fitting import parts
from bcinet.fitting.front import fit_layer, has_parameters
from bcinet.layers import MLP, RBF
from bcinet.layers.networks import place_centres
from bcinet.optimizers import Backprop, Optimizer
from bcinet.optimizers.problems import Problem
from bcinet.optimizers.protocol import Curves
from bcinet.settings import Settings

Hidden = int | tuple[int, ...] | None


def is_iterative(settings: Settings) -> bool:
    """Whether an optimizer trains the head: it has no `fit`, or `fit` only starts it."""
    head = parts.part_class(settings.head)
    return head is RBF or getattr(head, "iterative", not hasattr(head, "fit"))


def is_bankable(settings: Settings) -> bool:
    """Whether many such heads can train as one masked network."""
    return (
        parts.part_class(settings.head) in (MLP, RBF)
        and parts.part_class(settings.optimizer) is Backprop
    )


def own_hidden(settings: Settings) -> Hidden:
    return settings.hidden[0] if settings.hidden and len(settings.hidden) == 1 else settings.hidden


def build_optimizer(settings: Settings, seed: int) -> Any:
    logger = settings.optimizer.logger
    if isinstance(logger, dict):
        arguments = dict(logger)
        factory = parts.locate(arguments.pop("_target_", ""))
        try:
            logger = parts.build(factory, {}, arguments)
        except ImportError as error:
            package = factory.__name__.removesuffix("Logger").lower()
            raise InputError(
                f"optimizer.logger needs the package {package}. Install it, or use csv."
            ) from error
    return parts.build_part(settings.optimizer, epochs=settings.epochs, seed=seed, logger=logger)


def start_heads(
    settings: Settings, problem: Problem, n_classes: int, widths: Sequence[Hidden]
) -> list[Any]:
    """A head of each width, fitted as far as its closed form goes."""
    factory = parts.part_class(settings.head)
    offered = parts.options(settings.head) | {
        "n_features": problem.x.shape[1],
        "n_classes": n_classes,
        "seed": problem.seed,
    }
    with parts.seeded(problem.seed):
        heads = [
            parts.build(factory, offered | {"hidden": width}, settings.head.extra)
            for width in widths
        ]
        if problem.x.device.type != "cpu":
            heads = [head.to(problem.x.device) for head in heads]
        if factory is RBF:
            place_centres(heads, problem.x)
        else:
            for head in heads:
                fit_layer(head, problem.x, problem.y)
    return heads


def fit_heads(
    settings: Settings, problems: Sequence[Problem], n_classes: int
) -> list[tuple[nn.Module, Curves]]:
    """A trained head for each problem. Networks train together, with problems as a tensor axis."""
    rows = [
        start_heads(settings, problem, n_classes, [own_hidden(settings)]) for problem in problems
    ]
    curves: list[Curves] = [{} for _ in problems]
    if is_bankable(settings):
        curves = build_optimizer(settings, 0).fit_networks(rows, problems)
    elif is_iterative(settings) and has_parameters(rows[0][0]):
        for number, ((head,), problem) in enumerate(zip(rows, problems, strict=True)):
            with parts.seeded(problem.seed):
                optimizer: Optimizer = build_optimizer(settings, problem.seed)
                curves[number] = optimizer.fit(head, problem.x, problem.y) or {}
    return [(head.eval(), curve) for (head,), curve in zip(rows, curves, strict=True)]
