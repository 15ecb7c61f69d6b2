"""The covariances that tangent members read, with each band filtered once for all of them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.data import channels
from bcinet.data.trials import SHORTEST_WINDOW, Trials
from bcinet.functional.covariance import covariance, delay_embed
from bcinet.functional.linalg import shrink
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.models.plan import FilteredWindow, MemberPlan
from bcinet.models.prior import View
from bcinet.training.fold_data import chunks
from bcinet.training.front import summary_for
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
    found = defaultdict(list)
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
            found[key].append(_Reading(number, picked, start, stop))
    return list(found.values())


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
    found = defaultdict(list)
    for readings in _by_bank(members, trials, names):
        filters = [members[reading.number].window.filter for reading in readings]
        bands = list(dict.fromkeys(band for own in filters for band in own.bands))
        bank: Any = replace(filters[0], bands=tuple(bands)).build()
        first, last = min(r.start for r in readings), max(r.stop for r in readings)
        before = bank.margin + getattr(bank, "lead", 0)
        crop = Crop(first - before - span.start, last + bank.margin - span.start, len(span))
        used = sorted({index for reading in readings for index in reading.channels})
        steps, mixing = nn.Sequential(crop, bank).to(device), scaler.matrix[used]
        for chunk in chunks(trials, rows, span, device):
            filtered, signals = steps(mixing @ (chunk - chunk[..., :1])), {}
            for (number, picked, start, stop), own in zip(readings, filters, strict=True):
                summary = members[number].summary
                step = summary.lag if thinned else 1
                if (key := (own.bands, step, *picked)) not in signals:
                    in_bank = list(map(bands.index, own.bands)) or [0]
                    x = torch.stack([filtered[:, band, :, ::step] for band in in_bank], 1)
                    places = torch.tensor(list(map(used.index, picked)), device=device)
                    signals[key] = x if picked == used else x.index_select(2, places)
                x = signals[key][..., (start - first) // step : (stop - first) // step]
                found[number].append(
                    covariance(delay_embed(x, summary.delays, summary.lag // step))
                )
    return {n: shrink(torch.cat(parts), members[n].shrinkage) for n, parts in found.items()}
