"""The engine's stages for scores alone: many decoders under many labellings, as tensor axes.

No decoder is assembled where `batching` allows it, and every score equals that of `fit_many`'s.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import groupby, islice, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import layers, progress
from bcinet.devices import full_precision, in_threads, one_thread, seeded
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.io import channels
from bcinet.layers.networks import DEFAULT_HIDDEN
from bcinet.optimizers import stacked
from bcinet.optimizers.base import TrainingSet
from bcinet.parts import Part
from bcinet.pipeline.engine import Batching, batching, fit_many
from bcinet.training.adaptation import adapted_features, adapts, as_adapted
from bcinet.training.features import FittedFront, fit_front, front_key
from bcinet.training.fold_data import (
    FoldData,
    common_scaler,
    covariances_of,
    fold_seed,
    masked_labels,
)
from bcinet.training.members import build_optimizer, fit_heads, start_heads
from bcinet.training.plan import FilteredWindow, Hidden, Pipeline, Unfitted, make_plan, span_of
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.folds import Fold

MEMORY_MB = 256
# Beyond these sizes, a batch of features and a stack of heads no longer fit a CPU's cache, and are
# no faster for being larger.
_BATCH_BYTES, _STACK_BYTES = 2**24, 2**25
# Each network is also a Python object.
_NETWORK_BYTES = 2**14
# So many batches are shared among threads at a time.
_WAVE = 8


class Labelling(NamedTuple):
    """A label for each of the trials, and the folds over whose test rows a score is pooled."""

    y: np.ndarray
    folds: Sequence[Fold]


class Sizes(NamedTuple):
    """The widths and numbers of epochs to score each decoder at. None is the decoder's own."""

    hidden: Sequence[Hidden] = (None,)
    epochs: Sequence[int | None] = (None,)


class _Scores(NamedTuple):
    """Both arrays are (decoders, labellings, widths, epochs), and NaN for a refused decoder.

    `probability` is the mean one of the true class. It is NaN too where heads were only counted.
    """

    accuracy: np.ndarray
    probability: np.ndarray


class _Batch(NamedTuple):
    """Decoders with equally many features, and some of the folds, to be fitted as one.

    Each decoder has its number, its window's covariances and the rows of its channels in them.
    """

    decoders: list[tuple[int, Tensor, list[int]]]
    folds: slice


def _blocks(windows: Sequence[FilteredWindow], most: int) -> list[list[FilteredWindow]]:
    """The windows of a few filters at a time: at most so many pairs of a filter and a stretch."""
    filters = {f: n for n, f in enumerate(dict.fromkeys(window.filter for window in windows))}
    times = {t: n for n, t in enumerate(dict.fromkeys(window.window for window in windows))}
    blocks = defaultdict(list)
    for window in windows:
        row = filters[window.filter] // max(1, most // len(times))
        blocks[row, times[window.window] // most].append(window)
    return list(blocks.values())


@cache
def _n_features(part: Part, n_bands: int, n_channels: int, n_classes: int) -> int:
    layer = part.build(n_bands=n_bands, n_channels=n_channels, n_classes=n_classes)
    return layer(torch.eye(n_channels).expand(1, n_bands, -1, -1)).shape[-1]


class BatchedFront:
    """The features of decoders that differ only in band, window and channels, on many folds.

    A label of -1 keeps a fold's test trials out of all that is fitted.
    """

    def __init__(
        self, unfitted: Unfitted, trials: Trials, folds: Sequence[tuple[np.ndarray, Fold]]
    ) -> None:
        self.unfitted, self.trials, self.n_classes = unfitted, trials, len(trials.classes)
        self.y = masked_labels(((y, fold.train) for y, fold in folds), unfitted.device)
        part = unfitted.members[0].features[0].layer
        assert part
        self.part = part

    def batches(self, decoders: dict[int, Unfitted], memory_mb: int) -> Iterator[list[_Batch]]:
        """For each block of covariances, which takes half the memory, the batches that read it."""
        unfitted, trials, readers = self.unfitted, self.trials, defaultdict(list)
        for number, decoder in decoders.items():
            readers[make_plan(decoder, trials).windows[0]].append(number)
        widest = max(len(window.filter.bands) for window in readers) or 1
        most = max(1, memory_mb * 2**19 // (4 * widest * len(trials) * len(trials.channels) ** 2))
        # Where the cue bounds the span, a window that starts before it has a bound of its own.
        by_bound = defaultdict(list)
        for window in readers:
            by_bound[unfitted.before_cue or min(window.start, trials.sample(0))].append(window)
        for block in (block for alike in by_bound.values() for block in _blocks(alike, most)):
            span = span_of(block, trials, unfitted.before_cue)
            scaler = common_scaler(unfitted.reference, trials, span, unfitted.device)
            covariances = covariances_of(block, trials, span, scaler)
            names, by_shape = [trials.channels[index] for index in scaler.kept], defaultdict(list)
            for window in block:
                n_bands = covariances[window].shape[1]
                for number in readers[window]:
                    rows = channels.in_region(names, decoders[number].members[0].region)
                    shape = n_bands, _n_features(self.part, n_bands, len(rows), self.n_classes)
                    by_shape[shape].append((number, covariances[window], rows))
            room = _BATCH_BYTES if unfitted.device.type == "cpu" else memory_mb * 2**19
            yield [b for item in by_shape.items() for b in self._within(room, *item)]

    def _within(
        self, room: int, shape: tuple[int, int], decoders: list[tuple[int, Tensor, list[int]]]
    ) -> Iterator[_Batch]:
        """Batches of about `room` bytes. Each starts with the decoder of the most channels."""
        (n_bands, n_features), (n_folds, n_trials) = shape, self.y.shape
        decoders = sorted(decoders, key=lambda decoder: -len(decoder[2]))
        while decoders:
            matrix = len(decoders[0][2]) ** 2
            for_a_fold = 4 * n_features * (matrix + 4 * n_trials)
            count = max(1, room // (4 * n_bands * n_trials * matrix + n_folds * for_a_fold))
            step = max(1, room // for_a_fold)
            for first in range(0, n_folds, step):
                yield _Batch(decoders[:count], slice(first, first + step))
            del decoders[:count]

    @torch.no_grad()
    def __call__(self, batch: _Batch) -> Tensor:
        """(decoders, folds, trials, features). Several threads may call it at once."""
        (_, first, widest), y = batch.decoders[0], self.y[batch.folds]
        (n_trials, n_bands, *_), size = first.shape, len(widest)
        # Bands lie outside trials in memory, so that sums over trials are plain matrix products.
        x = first.new_empty(len(batch.decoders), 1, n_bands, n_trials, size, size).transpose(2, 3)
        for place, (_, covariances, rows) in zip(x[:, 0], batch.decoders, strict=True):
            if len(rows) < covariances.shape[-1]:
                index = torch.tensor(rows, device=x.device)
                covariances = covariances[..., index[:, None], index]
            if len(rows) < size:
                # Fewer channels are padded with silent ones, which a `batched` layer ignores.
                place.zero_()
            place[..., : len(rows), : len(rows)] = covariances
        layer = self.part.build(n_bands=n_bands, n_channels=size, n_classes=self.n_classes)
        layer.to(x.device).fit(x, y)
        features = layer(x).contiguous()
        normalize = layers.Normalize(features.shape[-1], self.unfitted.members[0].normalize)
        normalize.to(x.device).fit(features, y)
        return normalize(features)


def _network_bytes(pipeline: Pipeline, width: Hidden, training_set: TrainingSet) -> int:
    """Weights with their gradients and moments, and activations."""
    units = sum(width) if isinstance(width, tuple) else width or DEFAULT_HIDDEN
    batch_size = pipeline.optimizer.options.get("batch_size") or 0
    rows = max(batch_size, len(training_set.scored[1]) if training_set.scored else 0)
    return _NETWORK_BYTES + 4 * units * (5 * (training_set.x.shape[1] + 8) + 3 * rows)


def count_stacked(
    pipeline: Pipeline,
    sizes: Sizes,
    training_sets: Sequence[TrainingSet],
    n_classes: int,
    room: int = _STACK_BYTES,
) -> np.ndarray:
    """Right scored trials (sets, widths, epochs). One training gives every number of epochs."""
    epochs = np.array([count or build_optimizer(pipeline).epochs for count in sizes.epochs])
    optimizer = build_optimizer(pipeline, epochs=int(epochs.max()))
    widths = [width or pipeline.hidden for width in sizes.hidden]
    each = [len(training_sets) * _network_bytes(pipeline, w, training_sets[0]) for w in widths]
    stacks, counts = np.cumsum(each) // (room + 1), []
    for stack in np.unique(stacks):
        together = [widths[index] for index in np.flatnonzero(stacks == stack)]
        networks = [start_heads(pipeline, p, n_classes, together) for p in training_sets]
        counts.append(stacked.score_stacked(optimizer, networks, training_sets)[..., epochs - 1])
    return torch.cat(counts, dim=1).numpy()


def _totals(probabilities: Tensor, y: Tensor) -> Tensor:
    """(..., 2): the right answers, and the true classes' summed probability. -1 is not scored."""
    targets = one_hot(y, probabilities.shape[-1], probabilities.dtype)
    right = (probabilities.argmax(-1) == y).sum(-1)
    return torch.stack([right, (probabilities * targets).sum((-2, -1))], dim=-1)


def _sized(pipeline: Pipeline, hidden: Hidden, epochs: int | None) -> Pipeline:
    return replace(pipeline, hidden=hidden or pipeline.hidden, epochs=epochs or pipeline.epochs)


class _Head(NamedTuple):
    """What a head trains on and is scored on, with the numbers of its decoder and its fold."""

    decoder: int
    fold: int
    training_set: TrainingSet


class _Scorer:
    """Adds up each fold's totals, by whichever stages a group of decoders can share."""

    def __init__(
        self,
        n_decoders: int,
        trials: Trials,
        labellings: Sequence[Labelling],
        sizes: Sizes | None,
        memory_mb: int,
        advance: progress.Advance,
    ) -> None:
        self.trials, self.labellings, self.n_classes = trials, labellings, len(trials.classes)
        self.folds = [(y, fold) for y, folds in labellings for fold in folds]
        self.owners = np.repeat(np.arange(len(labellings)), [len(folds) for _, folds in labellings])
        self.only_counts, self.sizes = sizes is not None, sizes or Sizes()
        self.memory_mb, self.advance = memory_mb, advance
        self.totals = np.zeros((n_decoders, len(labellings), *map(len, self.sizes), 2), np.float32)
        # The pipeline whose adaptation follows the frozen fronts. All the folds then share rows.
        self.adapting: Pipeline | None = None

    def score(self, decoders: dict[int, Unfitted], can: Batching) -> None:
        """For decoders, by number, that differ only in band, window and channels."""
        first = next(iter(decoders.values()))
        with seeded(first.seed), full_precision(first.device):
            if can.shares_front and any(adapts(first.members[0], fold) for _, fold in self.folds):
                self._by_adapting(decoders, can)
            elif can.batches_head:
                self._by_closed_forms(first, decoders)
            elif can.batches_front:
                self._by_heads(decoders, can, self._batched_heads(first, decoders))
            # Only a fit shows whether a layer that promises no closed form has one.
            elif can.shares_front and not (front := self._front(first, 0)).untrained:
                self._by_heads(decoders, can, self._single_heads(decoders, [front]))
            else:
                self._by_decoders(decoders)

    def _by_adapting(self, decoders: dict[int, Unfitted], can: Batching) -> None:
        """Frozen fronts read the signals at their corrected gains, and their features adapt."""
        first = next(iter(decoders.values()))
        if not can.batches_front and self._front(first, 0).untrained:
            self._by_decoders(decoders)
            return
        by_rows = defaultdict(list)
        by_span: dict[range, dict[int, Unfitted]] = defaultdict(dict)
        for number, (_, fold) in enumerate(self.folds):
            by_rows[fold.train.tobytes(), fold.test.tobytes()].append(number)
        for number, decoder in decoders.items():
            frozen = replace(decoder.members[0], adapt_memory=None)
            by_span[make_plan(decoder, self.trials).span][number] = replace(
                decoder, members=(frozen,)
            )
        for numbers, (span, alike) in product(by_rows.values(), by_span.items()):
            part = copy(self)
            part.folds, part.owners = [self.folds[n] for n in numbers], self.owners[numbers]
            part.trials = as_adapted(first, self.trials, part.folds[0][1], span)
            part.adapting = first.members[0]
            part.score(alike, can)

    def _labelled(self, y: np.ndarray) -> Trials:
        return self.trials if y is self.trials.y else self.trials.with_labels(y)

    def _data(self, unfitted: Unfitted, number: int) -> FoldData:
        y, fold = self.folds[number]
        return FoldData(unfitted, self._labelled(y), fold, make_plan(unfitted, self.trials).span)

    def _front(self, unfitted: Unfitted, number: int) -> FittedFront:
        plan = make_plan(unfitted, self.trials).members[0]
        with one_thread():
            return fit_front(plan, self._data(unfitted, number))

    def _head(self, seed: int, decoder: int, number: int, x: Tensor, test: Tensor) -> _Head:
        y, fold = self.folds[number]
        labels = torch.from_numpy(y[np.concatenate(fold[:2])]).to(x.device)
        if self.adapting:
            x, test = adapted_features(self.adapting, self.trials, fold, x, labels[: len(x)], test)
        scored, seed = (test, labels[len(x) :]), fold_seed(seed, fold.number)
        return _Head(decoder, number, TrainingSet(x, labels[: len(x)], seed, scored))

    def _batched_heads(self, first: Unfitted, decoders: dict[int, Unfitted]) -> Iterator[_Head]:
        front = BatchedFront(first, self.trials, self.folds)
        for batches in front.batches(decoders, self.memory_mb):
            for start in range(0, len(batches), _WAVE):
                wave = batches[start : start + _WAVE]
                for batch, x in zip(wave, in_threads(front, wave, first.device), strict=True):
                    for row, column in product(range(x.shape[0]), range(x.shape[1])):
                        decoder, number = batch.decoders[row][0], batch.folds.start + column
                        train, test = (x[row, column, rows] for rows in self.folds[number][1][:2])
                        yield self._head(first.seed, decoder, number, train, test)

    def _single_heads(
        self, decoders: dict[int, Unfitted], fitted: list[FittedFront]
    ) -> Iterator[_Head]:
        """A front is fitted once for each key, so one that reads no label serves every shuffle.

        `fitted` holds the first of them.
        """
        for decoder, unfitted in decoders.items():
            plan, by_key = make_plan(unfitted, self.trials).members[0], defaultdict(list)
            for number in range(len(self.folds)):
                by_key[front_key(plan, self._data(unfitted, number))].append(number)
            for numbers in by_key.values():
                front = fitted.pop() if fitted else self._front(unfitted, numbers[0])
                for number in numbers:
                    with one_thread():
                        test = front.of(self.trials, self.folds[number][1].test)
                    yield self._head(unfitted.seed, decoder, number, front.features, test)

    def _by_closed_forms(self, first: Unfitted, decoders: dict[int, Unfitted]) -> None:
        front = BatchedFront(first, self.trials, self.folds)
        # Each fold's test rows and their labels. A shorter fold is padded with the label -1.
        rows = np.zeros((len(self.folds), max(len(fold.test) for _, fold in self.folds)), int)
        labels = np.full_like(rows, UNLABELLED)
        for number, (y, (_, test, _)) in enumerate(self.folds):
            rows[number, : len(test)], labels[number, : len(test)] = test, y[test]
        scored, answers = (torch.from_numpy(array).to(first.device) for array in (rows, labels))

        @torch.no_grad()
        def solve(batch: _Batch) -> Tensor:
            x = front(batch)
            if self.adapting:
                train, test, _ = fold = self.folds[0][1]
                parts = x[..., train, :], front.y[batch.folds, train], x[..., test, :]
                adapted = adapted_features(self.adapting, self.trials, fold, *parts)
                x[..., train, :], x[..., test, :] = adapted
            head = first.members[0].head.build(n_features=x.shape[-1], n_classes=self.n_classes)
            head.to(x.device).fit(x, front.y[batch.folds])
            logits = head(x).take_along_dim(scored[None, batch.folds, :, None], dim=-2)
            return _totals(logits.softmax(-1), answers[batch.folds])

        for batches in front.batches(decoders, self.memory_mb):
            for batch, x in zip(batches, in_threads(solve, batches, first.device), strict=True):
                numbers = np.array([number for number, _, _ in batch.decoders])
                places = numbers[:, None], self.owners[batch.folds]
                np.add.at(self.totals, places, x.cpu().numpy()[:, :, None, None])
                self.advance(x[..., 0].numel())

    def _by_heads(
        self, decoders: dict[int, Unfitted], can: Batching, heads: Iterator[_Head]
    ) -> None:
        room = min(self.memory_mb * 2**20, _STACK_BYTES)
        for first in heads:
            pipeline, like = decoders[first.decoder].members[0], first.training_set
            size = sum(_network_bytes(pipeline, width, like) for width in self.sizes.hidden)
            stack = [first, *islice(heads, room // (size + 3 * like.x.nbytes))]
            numbers, folds, sets = zip(*stack, strict=True)
            if can.stacks_heads and self.only_counts:
                right = count_stacked(pipeline, self.sizes, sets, self.n_classes, room)
                totals = np.stack([right, np.full_like(right, np.nan)], axis=-1)
            else:
                data = [self._data(decoders[head.decoder], head.fold) for head in stack]
                sized = (_sized(pipeline, *size) for size in product(*self.sizes))
                by_size = [self._of_heads(variant, sets, data) for variant in sized]
                totals = np.stack(by_size, axis=1).reshape(len(stack), *self.totals.shape[2:])
            np.add.at(self.totals, (np.array(numbers), self.owners[list(folds)]), totals)
            self.advance(len(stack))

    def _of_heads(
        self, pipeline: Pipeline, sets: Sequence[TrainingSet], folds: Sequence[FoldData]
    ) -> np.ndarray:
        """The totals (sets, 2) of heads that are never handed their scored trials."""
        totals = []
        unscored = [training_set._replace(scored=None) for training_set in sets]
        scored = [training_set.scored for training_set in sets if training_set.scored]
        with one_thread():
            heads = fit_heads(pipeline, unscored, self.n_classes, folds)
            with torch.no_grad():
                for (head, _), (x, y) in zip(heads, scored, strict=True):
                    totals.append(_totals(head(x.clone()).softmax(-1), y))
        return torch.stack(totals).cpu().numpy()

    def _by_decoders(self, decoders: dict[int, Unfitted]) -> None:
        labellings = enumerate(self.labellings)
        for (decoder, unfitted), (number, (y, folds)) in product(decoders.items(), labellings):
            trials = self._labelled(y)
            variants = [
                replace(unfitted, members=tuple(_sized(m, *size) for m in unfitted.members))
                for size in product(*self.sizes)
            ]
            places = np.ndindex(self.totals.shape[2:4])
            for place, attempt in zip(places, fit_many(variants, trials, folds), strict=True):
                for fitted, fold in zip(attempt.result(), folds, strict=True):
                    predicted = torch.from_numpy(fitted.probabilities(trials, fold.test))
                    totals = _totals(predicted, torch.from_numpy(y[fold.test]))
                    self.totals[decoder, number, *place] += totals.numpy()
            self.advance(len(folds))


def _all_but_the_axes(unfitted: Unfitted) -> object:
    """Equal for decoders that differ only in band, window and channels."""
    if unfitted.transfer or unfitted.init:
        return object()
    members = (replace(m, bands=None, window=None, region="all") for m in unfitted.members)
    return replace(unfitted, members=tuple(members))


def score_many(
    decoders: Sequence[Unfitted],
    trials: Trials,
    labellings: Sequence[Labelling],
    sizes: Sizes | None = None,
    memory_mb: int = MEMORY_MB,
    advance: progress.Advance = lambda done: None,
    refusals: list[InputError] | None = None,
) -> _Scores:
    """Cross-validate each decoder under each labelling.

    Parameters
    ----------
    decoders
        Neighbours that differ only in band, window and channels are scored together.
    trials
        Their labels are not read, since each labelling brings its own.
    labellings
        Such as the true labels with their folds, or shuffles of them.
    sizes
        If they are given, heads that train as a stack are only counted, after each epoch.
    memory_mb
        Bounds the covariances and the heads that are held at once.
    advance
        It is told of the fits that are done. Each decoder has one for each fold.
    refusals
        If it is given, a decoder's `InputError` is added to it and not raised.
    """
    scorer = _Scorer(len(decoders), trials, labellings, sizes, memory_mb, advance)
    for _, alike in groupby(enumerate(decoders), lambda pair: _all_but_the_axes(pair[1])):
        group = dict(alike)
        can = batching(group[min(group)])
        together = refusals is None or can.batches_head
        for part in [group] if together else ({number: group[number]} for number in group):
            try:
                scorer.score(part, can)
            except InputError as error:
                if refusals is None:
                    raise
                refusals.append(error)
                scorer.totals[list(part)] = np.nan
    scored = np.array([sum(len(fold.test) for fold in folds) for _, folds in labellings])
    return _Scores(*np.moveaxis(scorer.totals, -1, 0) / scored[:, None, None])


def accuracy(unfitted: Unfitted, trials: Trials, folds: Sequence[Fold]) -> float:
    """The share of the folds' test trials that the decoder gets right."""
    return score_many([unfitted], trials, [Labelling(trials.y, folds)]).accuracy.item()
