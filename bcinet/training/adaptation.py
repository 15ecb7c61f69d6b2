"""What adapting to a later recording asks of training and of scoring.

Training evens out its own recordings' gains and days, and fits the layers that follow new trials.
Scoring starts those layers afresh at each recording.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from bcinet.caching import per_object
from bcinet.layers import Recentre
from bcinet.layers.gains import Gains
from bcinet.models.decoder import Decoder, Member, assemble
from bcinet.training.fold_data import FoldData, chunks
from bcinet.training.plan import Pipeline, Unfitted
from bcinet.trials import Trials
from bcinet.trials.folds import Fold
from bcinet.trials.stretches import recordings, stretches

# Adaptation's memory grows with the square of the trials that it takes at once.
AT_ONCE = 128
# A training day or recording is aligned alone from so many trials on.
_SHORTEST_DAY = 10
# So many trials show which channels depend on each other.
_EXAMPLES = 12
# Fits share their evened trials for as long as any of them holds those.
_evened: WeakValueDictionary[Hashable, Trials] = WeakValueDictionary()


class LaterFold(Fold):
    """A fold whose test rows are a later recording than its training rows."""


def adapts(pipeline: Pipeline, fold: Fold) -> bool:
    """Whether this fit will adapt. A fold without test rows is for recordings yet to come."""
    is_for_later = isinstance(fold, LaterFold) or not len(fold.test)
    return bool(pipeline.adapt_memory) and (pipeline.always_adapts or is_for_later)


def memory_of(unfitted: Unfitted, fold: Fold) -> float | None:
    """That of the first member that adapts in this fit."""
    return next((m.adapt_memory for m in unfitted.members if adapts(m, fold)), None)


def _with_every_class(parts: Sequence[np.ndarray], y: np.ndarray) -> list[np.ndarray]:
    """A stretch that lacks a class joins the next. Aligned alone, it would lose its classes."""
    whole, waiting, classes = list[np.ndarray](), np.zeros(0, int), set(y.tolist())
    for stretch in parts:
        waiting = np.r_[waiting, stretch]
        if len(waiting) >= _SHORTEST_DAY and set(y[waiting].tolist()) == classes:
            whole.append(waiting)
            waiting = waiting[:0]
    return [*whole[:-1], np.concatenate([*whole[-1:], waiting])]


@per_object
@torch.no_grad()
def _levels_within(
    trials: Trials, span: range, device: torch.device, passband: tuple[float, float]
) -> Tensor:
    layer = Gains(len(trials.channels), len(span), trials.sfreq, passband=passband).to(device)
    return torch.cat(list(map(layer.levels, chunks(trials, np.arange(len(trials)), span, device))))


def _levels(gains: Gains, trials: Trials, span: range) -> Tensor:
    """`gains.levels` of all the trials, which every fit with the same bands shares."""
    return _levels_within(trials, span, gains.reference.device, (gains.low, gains.high))


def _training_recordings(trials: Trials, rows: np.ndarray) -> list[np.ndarray]:
    return _with_every_class(recordings(trials, rows), trials.y[rows])


def _removes_sources(unfitted: Unfitted) -> bool:
    """Scaling single channels would move a noise source out of the direction that is removed."""
    return any(m.preprocess and m.preprocess.says("mixes_channels") for m in unfitted.members)


def fit_gains(
    unfitted: Unfitted, trials: Trials, rows: np.ndarray, span: range, memory: float
) -> Gains:
    device = unfitted.device
    gains = Gains(len(trials.channels), len(span), trials.sfreq, memory, trials.passband).to(device)
    parts = [torch.from_numpy(part).to(device) for part in _training_recordings(trials, rows)]
    examples = torch.cat(list(chunks(trials, rows[:: 1 + len(rows) // _EXAMPLES], span, device)))
    gains.fit(_levels(gains, trials, span)[rows], parts, examples, _removes_sources(unfitted))
    return gains


def follow_gains(gains: Gains, data: FoldData) -> None:
    """Make the gains of these trials the ones that need no correction."""
    levels = _levels(gains, data.trials, data.span)[data.fold.train]
    gains.reference = gains.reference + gains.change(levels).unsqueeze(-1)


def scaled(trials: Trials, rows: np.ndarray, factors: Tensor) -> Trials:
    """The trials with these rows multiplied. If that changes nothing, they keep their caches."""
    if (factors == 1).all():
        return trials
    every = np.ones((*trials.x.shape[:2], 1), np.float32)
    every[rows] = factors.cpu().numpy()
    return replace(trials, x=trials.x * every)


def evened(unfitted: Unfitted, trials: Trials, fold: Fold, span: range) -> Trials:
    """The trials that a fit learns from. If it adapts, its recordings get the same gains."""
    rows, device = fold.train, unfitted.device
    if not memory_of(unfitted, fold) or len(parts := _training_recordings(trials, rows)) == 1:
        return trials
    if known := _evened.get(
        key := (trials, rows.tobytes(), span, device, _removes_sources(unfitted))
    ):
        return known
    gains = fit_gains(unfitted, trials, rows, span, 1)
    levels = _levels(gains, trials, span)[rows]
    changes = torch.cat([gains.change(levels[part]).expand(len(part), -1) for part in parts])
    if not changes.any():
        return trials
    return _evened.setdefault(key, scaled(trials, rows, (-0.5 * changes).exp().unsqueeze(-1)))


def in_order(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    x: Tensor,
    parts: Sequence[np.ndarray],
    dim: int = 0,
) -> Tensor:
    """A layer's `step` over each recording of x, whose trials lie along `dim`."""
    outputs = []
    for recording in x.split([len(part) for part in parts], dim):
        state = start
        for chunk in recording.split(AT_ONCE, dim):
            output, state = step(chunk, state)
            outputs.append(output)
    return torch.cat(outputs, dim)


@torch.no_grad()
def gain_factors(gains: Gains, trials: Trials, rows: np.ndarray, span: range) -> Tensor:
    """What the layer multiplies these rows by, (rows, channels, 1)."""
    levels = _levels(gains, trials, span)[rows]
    return in_order(gains.factors, gains.initial_state(), levels, recordings(trials, rows))


def centred_by_day(
    recentre: Recentre, x: Tensor, y: Tensor, trials: Trials, rows: np.ndarray
) -> Tensor:
    """Fit the layer on training features (..., rows, features), and take their days' drift out.

    Each day is adapted as a later one will be. Less its own mean, its trials would add up to zero,
    and a head that leaves one out would read its label off the others.
    """
    recentre.fit(x, y)
    days = _with_every_class(stretches(trials.day[rows], trials.session[rows]), trials.y[rows])
    if len(days) > 1:
        x = in_order(recentre.step, recentre.initial_state(), x, days, dim=-2)
        recentre.fit(x, y)
    return x


def fit_recentre(front: Any, x: Tensor, data: FoldData) -> None:
    """Fit a front's adaptation anew, if it has one, on what its head was trained on."""
    if front.state_size:
        front.recentre.fit(x, data.y)


@torch.no_grad()
def adapted_features(
    pipeline: Pipeline, trials: Trials, fold: Fold, x: Tensor, y: Tensor, test: Tensor
) -> tuple[Tensor, Tensor]:
    """A frozen front's training and test features, as the same front gives them if it adapts.

    Leading axes of the features and of the labels `y` are separate problems.
    """
    assert pipeline.adapt_memory
    recentre = Recentre(x.shape[-1], pipeline.adapt_memory).to(x.device)
    x, parts = centred_by_day(recentre, x, y, trials, fold.train), recordings(trials, fold.test)
    return x, in_order(recentre.step, recentre.initial_state(), test, parts, dim=-2)


def as_adapted(unfitted: Unfitted, trials: Trials, fold: Fold, span: range) -> Trials:
    """The signals that an adapting fit's front reads, in its training rows and its test rows."""
    training, memory = evened(unfitted, trials, fold, span), memory_of(unfitted, fold)
    assert memory
    gains = fit_gains(unfitted, training, fold.train, span, memory)
    return scaled(training, fold.test, gain_factors(gains, trials, fold.test, span))


def decoder_of(
    unfitted: Unfitted,
    data: FoldData,
    members: Sequence[Member],
    start: np.ndarray | slice = slice(None),
) -> Decoder:
    """The decoder of fitted members. If they adapt, it follows the electrodes' gains too.

    It expects those of the training trials at the positions `start`.
    """
    gains = None
    if any(member.state_size for member in members):
        memory = next(member.adapt_memory for member in unfitted.members if member.adapt_memory)
        gains = fit_gains(unfitted, data.trials, data.fold.train[start], data.span, memory)
    decoder = assemble(data.scaler, members, len(data.span), gains, unfitted.call_adapts)
    return decoder.requires_grad_(False)


def describe(decoder: Decoder) -> str:
    """The sentences of methods.md, for a score that adapted."""
    layers = [member.front.recentre for member in decoder.members if member.state_size]
    what = " and ".join(dict.fromkeys(layer.describe() for layer in layers))
    text = f"{what[0].upper()}{what[1:]} were re-centred on the earlier scored trials"
    if isinstance(decoder.gains, Gains):
        text += ", and each channel's gain was corrected from the latest ones"
    return f"{text}, without labels and afresh in each file, run and session."
