"""What a decoder will read: each feature's band, window and filter, and the span of them all."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from torch import nn

from bcinet import layers
from bcinet.data import channels
from bcinet.data.trials import Trials
from bcinet.errors import InputError
from bcinet.fitting.features import Feature, chosen_features
from bcinet.functional import design, filters
from bcinet.layers.filters import check_bands
from bcinet.layers.input import Crop
from bcinet.progress import note
from bcinet.settings import Interval, Settings, replace, values

# A preset's band or window is cut to fit the data, unless less than this much would be left.
_NARROWEST_BAND = 2.0
_SHORTEST_WINDOW = 0.5
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Filtering:
    kind: str
    bands: tuple[Interval, ...]
    sfreq: float
    order: int
    margin: float | None
    notch: float | None

    def build(self) -> nn.Module:
        if self.kind == "fft":
            return layers.DFTFilter(self.bands, self.sfreq, self.notch)
        if self.kind in ("fir", "learnable"):
            layer = layers.FIRFilter if self.kind == "fir" else layers.SincFilter
            return layer(self.bands, self.sfreq, self.margin or design.SINC_MARGIN, self.notch)
        return layers.IIRFilter(
            self.bands, self.sfreq, self.kind, self.order, self.margin, self.notch
        )


@lru_cache(maxsize=256)
def margin_samples(filtering: Filtering) -> int:
    margin = filtering.build().margin
    assert isinstance(margin, int)
    return margin


@dataclass(frozen=True)
class View:
    """A filter, and the samples of the trials from `start` to `stop` that it is to give."""

    filtering: Filtering
    window: Interval
    start: int
    stop: int

    @property
    def margin(self) -> int:
        return margin_samples(self.filtering)

    def build(self, span: range) -> list[nn.Module]:
        """The layers that take the span to the filtered window."""
        first, last = self.start - self.margin - span.start, self.stop + self.margin - span.start
        return [Crop(first, last, len(span)), self.filtering.build()]


@dataclass(frozen=True)
class MemberPlan:
    settings: Settings
    branches: list[tuple[Feature, View]]
    weight: float


@dataclass(frozen=True)
class Plan:
    """`span` is the samples that the decoder takes: its windows, and what there is of margins."""

    members: list[MemberPlan]
    span: range

    @property
    def views(self) -> list[View]:
        return [view for member in self.members for _, view in member.branches]

    @property
    def window(self) -> Interval:
        return cover([view.window for view in self.views])


def cover(intervals: list[Interval]) -> Interval:
    return Interval(min(part.low for part in intervals), max(part.high for part in intervals))


def _keys(member: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in member.items() if key != "weight"}


def member_settings(settings: Settings) -> list[Settings]:
    members = [
        replace(settings, _keys(member) | {"ensemble": None}) for member in settings.ensemble or ()
    ]
    return members or [settings]


def filter_kind(settings: Settings, feature: Feature) -> str:
    if settings.filter.name != "auto":
        return settings.filter.name
    return "learnable" if settings.finetune else feature.filter


def variants(settings: Settings) -> list[Settings]:
    """The settings, and the same with each candidate of `search.other`."""
    return [settings] + [
        replace(settings, {key: value})
        for key, candidates in (settings.search.other or {}).items()
        for value in values.several(values.anything)(f"search.other.{key}", candidates)
    ]


def wanted_reach(settings: Settings) -> Interval:
    """The seconds from the cue to cut from a continuous file. Like settings get the same."""
    wanted = [Interval(-0.5, 4.5)]
    for member in (own for variant in variants(settings) for own in member_settings(variant)):
        for feature in chosen_features(member):
            slow = filter_kind(member, feature) in ("butterworth", "elliptic")
            margin = member.filter.margin or (design.LONGEST_MARGIN if slow else design.SINC_MARGIN)
            windows = [member.window or feature.window, *(settings.search.window or ())]
            windows += [settings.window] if settings.window else []
            wanted += [Interval(low - margin, high + margin) for low, high in windows]
    return cover(wanted)


def _fitted_bands(bands: tuple[Interval, ...], sfreq: float) -> tuple[Interval, ...]:
    top = float(int(0.95 * sfreq / 2))
    fitted = tuple(
        Interval(low, min(high, top)) for low, high in bands if low + _NARROWEST_BAND <= top
    )
    if fitted and fitted != bands:
        note(f"At {sfreq:g} samples a second, bands end at {top:g} Hz.")
    return fitted or bands


def _fitted_window(window: Interval, trials: Trials) -> Interval:
    fitted = Interval(max(window.low, trials.tmin), min(window.high, trials.tmax))
    if fitted.high - fitted.low < _SHORTEST_WINDOW:
        return window
    if fitted != window:
        note(f"The window {window} s is cut to {fitted} s, which is what the trials hold.")
    return fitted


def _samples(window: Interval, trials: Trials) -> tuple[int, int]:
    start, stop = trials.sample(window.low), trials.sample(window.high)
    if start < 0 or stop > trials.x.shape[-1]:
        raise InputError(
            f"window={window} lies outside the trials, which run from {trials.tmin:g} to "
            f"{trials.tmax:.4g} s around the cue. Choose a window inside that."
        )
    return start, stop


def _view(settings: Settings, feature: Feature, trials: Trials, flexible: bool) -> View:
    """The features' own band and window yield to the data; with `flexible`, given ones do too."""
    bands, window = settings.band or feature.bands, settings.window or feature.window
    if flexible or not settings.band:
        bands = _fitted_bands(bands, trials.sfreq)
    if flexible or not settings.window:
        window = _fitted_window(window, trials)
    check_bands(bands, trials.sfreq)
    start, stop = _samples(window, trials)
    shortest = max(feature.shortest, _FEWEST_SAMPLES / trials.sfreq) * settings.csp.segments
    if stop - start < round(shortest * trials.sfreq) - 1:
        raise InputError(
            f"window={window} is too short for features={feature.name}. Make it {shortest:g} s or "
            "longer."
        )
    notch = settings.dataset.notch if (settings.dataset.notch or 0) < trials.sfreq / 2 else None
    kind, options = filter_kind(settings, feature), settings.filter
    filtering = Filtering(
        kind, bands, trials.sfreq, options.order or feature.order, options.margin, notch
    )
    if kind == "fft":
        _check_bins(filtering, stop - start)
    return View(filtering, window, start, stop)


def _check_bins(filtering: Filtering, times: int) -> None:
    layer = layers.DFTFilter(filtering.bands, filtering.sfreq, filtering.notch)
    mask = filters.dft_mask(layer.bands, layer.sfreq, times, layer.notch)
    for band, bins in zip(filtering.bands, mask, strict=True):
        if not bins.any():
            raise InputError(
                f"The band {band} Hz falls between the DFT's bins, which are "
                f"{filtering.sfreq / times:.2g} Hz apart. Widen the band or the window."
            )


def _overlap(interval: Interval, bounds: Interval, least: float) -> tuple[Interval, ...]:
    shared = Interval(max(interval.low, bounds.low), min(interval.high, bounds.high))
    return (shared,) if shared == interval or shared.high - shared.low >= least else ()


def _bounded(member: Settings, whole: Settings) -> Settings:
    """An ensemble's own band and window bound those of its members."""
    changes: dict[str, Any] = {}
    if whole.band and member.band:
        bounds = cover(list(whole.band))
        changes["band"] = [b for own in member.band for b in _overlap(own, bounds, _NARROWEST_BAND)]
    if whole.window and member.window:
        changes["window"] = next(iter(_overlap(member.window, whole.window, _SHORTEST_WINDOW)), ())
    if empty := [key for key, value in changes.items() if not value]:
        raise InputError(f"No member of the ensemble lies within that {empty[0]}. Widen it.")
    return replace(member, changes)


def make_plan(settings: Settings, trials: Trials) -> Plan:
    """Members that come to the same on these trials are fitted once, with their weights added."""
    merged: dict[str, MemberPlan] = {}
    unfit = []
    if settings.ensemble:
        # Members yield to the data, but what was given for the whole must fit.
        if settings.band:
            check_bands(settings.band, trials.sfreq)
        if settings.window:
            _samples(settings.window, trials)
    for member, keys in zip(member_settings(settings), settings.ensemble or ({},), strict=True):
        features = chosen_features(member)
        weight = values.positive("ensemble's weight", keys.get("weight", 1))
        try:
            member = _bounded(member, settings) if settings.ensemble else member
            views = [
                _view(member, feature, trials, bool(settings.ensemble)) for feature in features
            ]
        except InputError as error:
            unfit.append(error)
            continue
        rest = {k: v for k, v in keys.items() if k not in ("band", "window", "region", "weight")}
        same = repr((views, channels.in_region(trials.channels, member.region), rest))
        weight += merged[same].weight if same in merged else 0
        merged[same] = MemberPlan(member, list(zip(features, views, strict=True)), weight)
    members = list(merged.values())
    if not members:
        raise unfit[0]
    if unfit:
        note(f"{len(unfit)} members of the ensemble do not fit, and are left out.")
    views = [view for member in members for _, view in member.branches]
    return Plan(members, span_of(views, trials, settings.filter.before_cue))


def span_of(views: list[View], trials: Trials, before_cue: bool) -> range:
    earliest = 0 if before_cue else min(trials.sample(0), *(view.start for view in views))
    start = max(min(view.start - view.margin for view in views), earliest, 0)
    return range(start, min(max(view.stop + view.margin for view in views), trials.x.shape[-1]))
