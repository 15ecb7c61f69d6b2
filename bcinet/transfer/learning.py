"""Learning a prior from the source people, one at a time, in memory that does not grow."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.devices import in_threads
from bcinet.errors import InputError
from bcinet.functional.covariance import covariance, delay_embed
from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import shrink
from bcinet.functional.transfer import aligned_vectors, group_ridge, places_in_vector
from bcinet.io import channels
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.progress import Noted
from bcinet.training.features import summary_for
from bcinet.training.fold_data import chunks, fit_scaler
from bcinet.training.plan import FilteredWindow, MemberPlan, Plan, Unfitted, wanted_extent
from bcinet.transfer.priors import Prior, View, carried
from bcinet.transfer.sources import Group, Tally, days_of
from bcinet.trials import SHORTEST_WINDOW, Trials
from bcinet.values import Interval


class TangentMember(NamedTuple):
    """A member that can start from a prior, as it reads the channels of one recording."""

    plan: MemberPlan
    view: View
    summary: layers.Covariance
    shrinkage: float

    @property
    def window(self) -> FilteredWindow:
        return self.plan.windows[0]


def tangent_member(plan: MemberPlan, names: Sequence[str]) -> TangentMember:
    (feature,), (window,) = plan.pipeline.features, plan.windows
    picked = tuple(names[index] for index in channels.in_region(names, plan.pipeline.region))
    summary: Any = summary_for(feature, window, len(picked))
    assert feature.layer
    # Without a filter, the one band is all that the signal holds.
    bands = window.filter.bands or (Interval(0, window.filter.sfreq / 2),)
    view = View(bands, window.window, picked, summary.delays, summary.lag / window.filter.sfreq)
    return TangentMember(plan, view, summary, feature.layer.value("shrinkage"))


class _Reading(NamedTuple):
    """One member's part of the signals that a filter bank gives."""

    number: int
    channels: list[int]
    start: int
    stop: int


def _by_bank(
    members: Sequence[TangentMember], trials: Trials, names: Sequence[str]
) -> list[list[_Reading]]:
    """Members whose filters differ in their bands alone share a bank, and so one transform."""
    banks = defaultdict(list)
    for number, member in enumerate(members):
        window, summary = member.window, member.summary
        start, stop = map(trials.sample, window.window)
        least = min(stop - start, round(SHORTEST_WINDOW * trials.sfreq))
        start, stop = max(start, 0), min(stop, trials.x.shape[-1])
        picked = [names.index(name) for name in member.view.channels if name in names]
        if picked and stop - start >= max(least, summary.delays * summary.lag + 1):
            # A filter without a margin reads its window as a whole.
            margins = window.margin, window.lead
            key = window.filter.part, margins, None if any(margins) else (start, stop)
            banks[key].append(_Reading(number, picked, start, stop))
    return list(banks.values())


@torch.no_grad()
def covariances(
    members: Sequence[TangentMember],
    trials: Trials,
    rows: np.ndarray,
    span: range,
    scaler: ChannelScaler,
    thinned: bool = False,
) -> dict[int, Tensor]:
    """(rows, bands, n, n) by the member's number, on those of its channels that the trials have.

    A band needs no more samples than one in every lag, and `thinned` reads only those.
    """
    names, device = [trials.channels[index] for index in scaler.kept], scaler.matrix.device
    by_member = defaultdict(list)
    for readings in _by_bank(members, trials, names):
        filters = [members[reading.number].window.filter for reading in readings]
        bands = list(dict.fromkeys(band for band_filter in filters for band in band_filter.bands))
        bank: Any = replace(filters[0], bands=tuple(bands)).build()
        first, last = min(r.start for r in readings), max(r.stop for r in readings)
        before = bank.margin + getattr(bank, "lead", 0)
        crop = Crop(first - before - span.start, last + bank.margin - span.start, len(span))
        used = sorted({index for reading in readings for index in reading.channels})
        steps, mixing = nn.Sequential(crop, bank).to(device), scaler.matrix[used]
        for chunk in chunks(trials, rows, span, device):
            filtered, signals = steps(mixing @ (chunk - chunk[..., :1])), {}
            for (number, picked, start, stop), band_filter in zip(readings, filters, strict=True):
                summary = members[number].summary
                step = summary.lag if thinned else 1
                if (key := (band_filter.bands, step, *picked)) not in signals:
                    in_bank = list(map(bands.index, band_filter.bands)) or [0]
                    x = torch.stack([filtered[:, band, :, ::step] for band in in_bank], 1)
                    places = torch.tensor(list(map(used.index, picked)), device=device)
                    signals[key] = x if picked == used else x.index_select(2, places)
                x = signals[key][..., (start - first) // step : (stop - first) // step]
                by_member[number].append(
                    covariance(delay_embed(x, summary.delays, summary.lag // step))
                )
    return {n: shrink(torch.cat(parts), members[n].shrinkage) for n, parts in by_member.items()}


# The ridge penalty on vectors of unit norm. It is fixed, so a larger group is regularised less.
_PENALTY = 300.0
# People are dealt into so many parts, each of which tests the weights of the others.
_PARTS = 8
# With fewer people than this, each one's trials are dealt too.
_FEW_PEOPLE = 3
# A member's sums grow with the square of its features.
_MOST_FEATURES = 10_000
_TRIALS_AT_ONCE = 64
_CPU = torch.device("cpu")


class _Sums:
    """All that a ridge regression needs of one view's trials."""

    def __init__(self, view: View, n_classes: int) -> None:
        if view.n_features > _MOST_FEATURES:
            raise InputError(
                f"Transfer on {len(view.channels)} channels would need {view.n_features:,} tangent "
                "features. Keep fewer channels, with region or dataset.channels."
            )
        self.view = view
        self.seen: set[str] = set()
        self.gram = torch.zeros(view.n_features, view.n_features)
        self.sums = torch.zeros(_PARTS, view.n_features, n_classes)
        self.sizes = torch.zeros(_PARTS)

    def _embedded(self, x: Tensor, names: Sequence[str]) -> Tensor:
        """A person's vectors, with zeros for the channels that they lack."""
        view = self.view
        present = [index for index, name in enumerate(view.channels) if name in names]
        self.seen |= {view.channels[index] for index in present}
        if len(present) == len(view.channels):
            return x
        whole = x.new_zeros(len(x), len(view.bands), view.embedding.n_features)
        whole[..., places_in_vector(present, view.embedding)] = x.unflatten(
            1, (len(view.bands), -1)
        )
        return whole.flatten(1) * len(present) / len(view.channels)

    def add(self, day: Tensor, names: Sequence[str], y: Tensor, parts: Tensor) -> None:
        """One day's covariances. Every trial counts alike, however far out it lies."""
        x = aligned_vectors(day)[0]
        x = self._embedded(torch.nn.functional.normalize(x - x.mean(0), dim=1), names)
        labels = one_hot(y, self.sums.shape[-1], x.dtype)
        labels -= labels.mean(0)
        self.gram.addmm_(x.T, x)
        for part in parts.unique():
            self.sums[part] += x[parts == part].T @ labels[parts == part]
        self.sizes += parts.bincount(minlength=_PARTS)

    def solved(self) -> tuple[View, Tensor]:
        """On the channels that anybody had."""
        used = self.sizes > 0
        weights = group_ridge(self.gram, self.sums[used], self.sizes[used], _PENALTY).float()
        view = self.view._replace(channels=tuple(c for c in self.view.channels if c in self.seen))
        return view, carried(weights, self.view, view)


def scaler_for(unfitted: Unfitted, source: Trials, span: range) -> ChannelScaler:
    """Another person's own scale, in the new person's reference if they have its channels."""
    reference, known = unfitted.reference, {"average", *map(channels.key, source.channels)}
    if len(source.channels) < 2 or not known.issuperset(map(channels.key, reference)):
        reference = ()
    return fit_scaler(reference, source, np.arange(len(source)), span)


def _add_person(
    sums: Sequence[_Sums],
    members: Sequence[TangentMember],
    unfitted: Unfitted,
    plan: Plan,
    trials: Trials,
    parts: np.ndarray,
) -> None:
    earliest = 0 if unfitted.before_cue else trials.sample(min(0, plan.window.low))
    span = range(max(earliest, 0), trials.x.shape[-1])
    scaler = scaler_for(unfitted, trials, span)
    names = [trials.channels[index] for index in scaler.kept]
    shares = np.array_split(np.arange(len(trials)), -(-len(trials) // _TRIALS_AT_ONCE))
    by_share = in_threads(
        lambda rows: covariances(members, trials, rows, span, scaler, thinned=True), shares, _CPU
    )
    days, y, dealt = days_of(trials.day, trials.y), *map(torch.from_numpy, (trials.y, parts))

    def add(number: int) -> None:
        matrices = torch.cat([share.pop(number) for share in by_share])
        for rows in days:
            sums[number].add(matrices[rows], names, y[rows], dealt[rows])

    in_threads(add, list(by_share[0]), _CPU)


def _read_ahead(people: Iterator[Trials]) -> Iterator[Trials]:
    """Reading takes one core, so the next person is read while this one's sums are made."""
    with ThreadPoolExecutor(1) as reader:
        waiting = reader.submit(next, people, None)
        while (trials := waiting.result()) is not None:
            waiting = reader.submit(next, people, None)
            yield trials


@torch.no_grad()
def _learnt(
    group: Group, unfitted: Unfitted, plan: Plan, members: Sequence[TangentMember], like: Trials
) -> Prior:
    sums, tally = [_Sums(member.view, len(like.classes)) for member in members], Tally()
    people = group.read(like, plan.window, wanted_extent(unfitted), tally)
    for number, trials in enumerate(_read_ahead(people)):
        parts = np.full(len(trials), number % _PARTS)
        if len(group.people) < _FEW_PEOPLE:
            parts = _PARTS // 2 * number + np.arange(len(trials)) * (_PARTS // 2) // len(trials)
        elif not number:
            # All the others may yet be left out, and one part cannot test itself.
            parts[len(trials) // 2 :] = _PARTS - 1
        _add_person(sums, members, unfitted, plan, trials, parts)
    if not (filled := [view_sums for view_sums in sums if view_sums.seen]):
        raise InputError(
            "The other people have none of the channels that the decoder reads. Choose them with "
            "region, or give other people's recordings."
        )
    views, weights = zip(*in_threads(_Sums.solved, filled, _CPU), strict=True)
    known = [index for index, name in enumerate(like.classes) if name in tally.classes.values()]
    classes = tuple(like.classes[index] for index in known)
    return Prior(classes, like.channels, views, tuple(matrix[known] for matrix in weights), tally)


def learn_prior(
    group: Group, unfitted: Unfitted, plan: Plan, members: Sequence[TangentMember], like: Trials
) -> Prior:
    """For trials `like` these, whose signals and labels are not read. Every fold shares it."""
    views = tuple((m.view, m.window.filter, m.shrinkage) for m in members)
    key = views, like.classes, like.channels, unfitted.reference, unfitted.before_cue
    if key not in group.kept:
        group.kept[key] = Noted(lambda: _learnt(group, unfitted, plan, members, like))
    prior: Prior = group.kept[key].get()
    return prior
