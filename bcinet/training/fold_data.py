"""One fit's training trials, and the label-free stage that all the fits on them share.

It is computed once for each trial, and kept in the engine's cache for every fold, shuffle and job.
The cache outlives a fit, so it holds nothing that is handed to a caller, who may change a decoder.
"""

import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn
from torch.nn.functional import pad

from bcinet.caching import per_object
from bcinet.functional import filters
from bcinet.functional.covariance import stretches, window_covariances
from bcinet.functional.linalg import widen
from bcinet.io import channels
from bcinet.layers import Covariance
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.layers.state import declared
from bcinet.training.plan import FilteredWindow, Unfitted
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.folds import Fold, folds_between_runs, run_numbers

CALIBRATION_FOLDS = 3
# Trials pass through the filters in chunks of this many values, which stay in the CPU's cache.
_VALUES_AT_ONCE = 2**19
_TRIALS_AT_ONCE = 256
# Trials up to this size are copied to a GPU once, and larger ones a chunk at a time.
_RESIDENT_BYTES = 2**30
_TRIALS_FOR_REPAIR = 48


def fold_seed(seed: int, fold: int) -> int:
    return int(np.random.SeedSequence([seed, fold]).generate_state(1)[0])


def masked_labels(chosen: Iterable[tuple[np.ndarray, np.ndarray]], device: torch.device) -> Tensor:
    """(problems, trials) from each problem's labels and rows. All other rows get the label -1."""
    masked = []
    for y, rows in chosen:
        masked.append(np.full(len(y), UNLABELLED))
        masked[-1][rows] = y[rows]
    return torch.from_numpy(np.array(masked)).to(device)


@per_object
def _on_device(trials: Trials, device: torch.device) -> Tensor:
    return torch.from_numpy(trials.x).to(device)


def chunks(
    trials: Trials, rows: np.ndarray, span: range, device: torch.device, copies: int = 1
) -> Iterator[Tensor]:
    """The span of the given rows, a few trials at a time: fewer if each is to be copied."""
    step = _TRIALS_AT_ONCE
    if device.type == "cpu":
        step = max(1, _VALUES_AT_ONCE // (copies * trials.x.shape[1] * len(span)))
    elif trials.x.nbytes <= _RESIDENT_BYTES:
        signals = _on_device(trials, device)[..., span.start : span.stop]
        yield from (signals[part] for part in torch.as_tensor(rows, device=device).split(step))
        return
    for first in range(0, len(rows), step):
        chunk = trials.x[rows[first : first + step], :, span.start : span.stop]
        yield torch.from_numpy(chunk).to(device)


def fit_scaler(
    reference: tuple[str, ...], trials: Trials, rows: np.ndarray, span: range
) -> ChannelScaler:
    if reference == ("average",):
        indices = list(range(len(trials.channels)))
    else:
        remedy = "Give dataset.reference=average, or channels that dataset.channels keeps."
        indices = channels.find(reference, trials.channels, "The recording", remedy)
    scaler = ChannelScaler(len(trials.channels), indices)
    # Every so many trials might all be of one class, whose levels are not the usual ones.
    drawn = np.sort(np.random.default_rng(0).permutation(rows)[:_TRIALS_FOR_REPAIR])
    x = torch.from_numpy(trials.x[drawn, :, span.start : span.stop])
    scaler.repair.fit(x - x[..., :1], trials.sfreq)
    # Spread, flatness and duplicates show in a few dozen trials as well as in thousands.
    few = rows[:: max(1, len(rows) // 24)]
    scaler.fit(torch.from_numpy(trials.x[few, :, span.start : span.stop]))
    return scaler


class FoldData:
    """A fold's training rows, in the `span` of samples that a decoder takes.

    `name` is what the fit's checkpoints and logs are called. A fit without one writes none.
    Unless a `scaler` is given, one is fitted when it is first needed.
    """

    def __init__(
        self,
        unfitted: Unfitted,
        trials: Trials,
        fold: Fold,
        span: range,
        name: str | None = None,
        scaler: ChannelScaler | None = None,
    ) -> None:
        self.trials, self.fold, self.span, self.name = trials, fold, span, name
        self.device, self.folder, self.log = unfitted.device, unfitted.folder, unfitted.log
        self.reference, self.seed = unfitted.reference, fold_seed(unfitted.seed, fold.number)
        if scaler:
            self.scaler = scaler.to(self.device)

    @cached_property
    def y(self) -> Tensor:
        return torch.from_numpy(self.trials.y[self.fold.train]).to(self.device)

    @cached_property
    def sample_weight(self) -> Tensor | None:
        """With a mean of 1, or None if the trials weigh alike."""
        weights = self.trials.weight[self.fold.train]
        if (weights == weights[:1]).all():
            return None
        return torch.from_numpy(weights / weights.mean()).float().to(self.device)

    @cached_property
    def scaler(self) -> ChannelScaler:
        return fit_scaler(self.reference, self.trials, self.fold.train, self.span).to(self.device)

    @property
    def channels(self) -> list[str]:
        """Those that the scaler keeps."""
        return [self.trials.channels[index] for index in self.scaler.kept]

    @cached_property
    def folds_between_runs(self) -> list[Fold]:
        """Folds of the training rows, where leaving one trial out would not hide its class."""
        training = self.trials.without_signals().take(self.fold.train)
        return folds_between_runs(training, CALIBRATION_FOLDS)

    def with_groups(self, fit: Callable[..., object]) -> Callable[..., object]:
        """A layer's `fit`, which is given each training trial's run if it takes `groups`."""
        if "groups" not in inspect.signature(fit).parameters:
            return fit
        runs = run_numbers(self.trials)[self.fold.train]
        return partial(fit, groups=torch.from_numpy(runs).to(self.device))

    def scaled(self, rows: np.ndarray) -> Iterator[Tensor]:
        return map(self.scaler, chunks(self.trials, rows, self.span, self.device))

    @torch.no_grad()
    def apply(self, function: Callable[[Tensor], Tensor], on_host: bool = False) -> Tensor:
        """`function` of the scaled training trials. It must treat each trial alone."""
        results = map(function, self.scaled(self.fold.train))
        return torch.cat([result.cpu() if on_host else result for result in results])


_USUAL_BYTES = 2**26
# What a scaler is taken to hold.
_LAYER_BYTES = 2**15


class _Cache:
    """The least recently used entries make room. One that is larger than `size` is kept alone."""

    def __init__(self, size: int) -> None:
        self.entries: LRUCache[Hashable, Any] = LRUCache(
            size, lambda value: min(getattr(value, "nbytes", _LAYER_BYTES), size)
        )

    def get(self, key: Hashable) -> Any:
        return self.entries.get(key)

    def put(self, key: Hashable, value: Any) -> Any:
        self.entries[key] = value
        return value

    @contextmanager
    def resized(self, size: int) -> Iterator[None]:
        """Hold `size` bytes for a while, and afterwards what was held before."""
        before, self.entries = self.entries, _Cache(size).entries
        self.entries.update(before)
        try:
            yield
        finally:
            self.entries = before


cache = _Cache(_USUAL_BYTES)


def _key(window: FilteredWindow, trials: Trials, span: range) -> Hashable:
    """Margins are mirrored at the span's ends, so it counts only where it cuts them."""
    reads = max(window.reads.start, span.start), min(window.reads.stop, span.stop)
    return trials.fingerprint, window.filter, window.start, window.stop, reads


def missing(scaler: ChannelScaler, trials: Trials, span: range) -> np.ndarray:
    """(trials, channels): what the scaler replaces. It must not be changed."""
    known = _missing_of(scaler)
    if (key := (trials.fingerprint, span)) not in known:
        known[key] = _missing(scaler, trials, span)
    return known[key]


@per_object
def _missing_of(scaler: ChannelScaler) -> LRUCache[Hashable, np.ndarray]:
    return LRUCache(4)


@torch.no_grad()
def _missing(scaler: ChannelScaler, trials: Trials, span: range) -> np.ndarray:
    """The frames' levels serve every scaler, and clear most trials."""
    repair, device, lost = scaler.repair, scaler.matrix.device, np.zeros(trials.x.shape[:2], bool)
    if repair.passes(len(span)):
        return lost
    key = trials.fingerprint, span, device, len(repair.probes)
    if (frames := cache.get(key)) is None:
        every = chunks(trials, np.arange(len(trials)), span, device)
        frames = cache.put(key, torch.cat([repair.frame_levels(x - x[..., :1]) for x in every]))
    doubtful = (frames.clamp(*repair.calm) != frames).flatten(1).any(1).cpu().numpy()
    if doubtful.any():
        again = chunks(trials, np.flatnonzero(doubtful), span, device)
        lost[doubtful] = torch.cat([scaler.missing(x) for x in again]).cpu().numpy()
    return lost


class Summaries(NamedTuple):
    """What a `quadratic` summary gives for a linear filter's window, after a mixing of channels.

    Mixing commutes with both layers. So they run on the raw channels, whatever a fold's scaler and
    preprocessing are, and `mixing` (sources, raw channels) is applied to their output. Without
    delays, each band may have a mixing of its own. Only the trials in which the `scaler` replaces a
    channel are computed again.
    """

    window: FilteredWindow
    span: range
    summary: nn.Module
    mixing: Tensor
    scaler: ChannelScaler | None = None

    def _layers(self) -> nn.Module:
        steps = self.window.crop(self.span), self.window.filter.build(), self.summary
        return nn.Sequential(*steps).to(self.mixing.device)

    @torch.no_grad()
    def of(self, trials: Trials, rows: np.ndarray) -> Tensor:
        """(rows, ..., n, n), where n is the number of sources times the summary's delays."""
        device, summary = self.mixing.device, self.summary
        options = tuple(getattr(summary, name, None) for name in ("delays", "lag", "segments"))
        key: Any = _key(self.window, trials, self.span), device, type(summary), options
        if (raw := cache.get(key)) is None:
            layers = self._layers()
            every = chunks(trials, np.arange(len(trials)), self.span, device, copies=2)
            raw = cache.put(key, torch.cat([layers(chunk - chunk[..., :1]) for chunk in every]))
        raw, matrix = raw[rows], widen(self.mixing)
        if self.scaler and (damaged := missing(self.scaler, trials, self.span)[rows].any(1)).any():
            layers, again = self._layers(), chunks(trials, rows[damaged], self.span, device, 2)
            raw[np.flatnonzero(damaged)] = torch.cat([layers(self.scaler.mended(x)) for x in again])
        if (delays := raw.shape[-1] // matrix.shape[-1]) > 1:
            matrix = torch.block_diag(*[matrix] * delays)
        return (matrix @ widen(raw) @ matrix.mT).float()


# From scaled trials to covariances (windows, trials, every filter's bands, channels, channels).
_Covariances = Callable[[Tensor], Tensor]


def _by_convolution(
    bank: list[Any], windows: Sequence[FilteredWindow], span: range, device: torch.device
) -> _Covariances:
    """All the filters run as one, over the stretch that holds all the windows."""
    taps = [layer.current_taps() for layer in bank]
    after = max(layer.margin for layer in bank)
    padded = [pad(rows, [after - layer.margin, 0]) for rows, layer in zip(taps, bank, strict=True)]
    width = max(rows.shape[1] for rows in padded)
    joined = torch.cat([pad(rows, [0, width - rows.shape[1]]) for rows in padded])
    start, stop = min(window.start for window in windows), max(window.stop for window in windows)
    reads = range(start - (width - 1 - after), stop + after)
    crop = Crop(reads.start - span.start, reads.stop - span.start, len(span)).to(device)
    gains = filters.response(joined.to(device), len(reads))
    edges, shares = stretches([(window.start - start, window.stop - start) for window in windows])
    shares = shares.float().to(device)
    return lambda x: window_covariances(
        filters.apply_response(crop(x), gains, width), edges, shares
    )


def _by_spectrum(
    bank: list[Any], windows: Sequence[FilteredWindow], span: range, device: torch.device
) -> _Covariances:
    """A window's one spectrum gives every band's covariance, by Parseval's theorem."""
    plans = []
    for window in windows:
        times = window.stop - window.start
        mask = torch.cat([layer.mask(times) for layer in bank])
        used = mask.any(0).nonzero()[:, 0]
        # A band is a stretch of the used bins, each of which has a real and an imaginary part.
        bins = [row[used].nonzero() for row in mask]
        limits = [(2 * int(of_band[0]), 2 * int(of_band[-1]) + 2) for of_band in bins]
        edges, shares = stretches(limits)
        shares *= torch.tensor([[2 * (high - low) / times**2] for low, high in limits])
        crop = slice(window.start - span.start, window.stop - span.start)
        plans.append((crop, used.to(device), edges, shares.float().to(device)))

    def covariances(x: Tensor) -> Tensor:
        by_window = []
        for crop, used, edges, shares in plans:
            parts = torch.view_as_real(torch.fft.rfft(x[..., crop])[..., used]).flatten(-2)
            by_window.append(window_covariances(parts, edges, shares).transpose(0, 1))
        return torch.stack(by_window)

    return covariances


def common_scaler(
    reference: tuple[str, ...], trials: Trials, span: range, device: torch.device
) -> ChannelScaler:
    """One scaler for all the folds. It reads no label, and its scale must cancel later."""
    key = trials.fingerprint, reference, trials.channels, span, device
    return cache.get(key) or cache.put(
        key, fit_scaler(reference, trials, np.arange(len(trials)), span).to(device)
    )


@torch.no_grad()
def covariances_of(
    wanted: Sequence[FilteredWindow], trials: Trials, span: range, scaler: ChannelScaler
) -> dict[FilteredWindow, Tensor]:
    """Each window's covariances (trials, bands, channels, channels), each up to a scale.

    The windows have linear filters of one class. Where that class allows it, all are computed
    together, and each filter is kept in each of the windows.
    """
    device, rows, kind = scaler.matrix.device, np.arange(len(trials)), wanted[0].filter.part.factory
    convolves = declared(kind, "convolves")
    if len(wanted) == 1 or not (convolves or declared(kind, "masks_bins")):
        return {
            window: Summaries(window, span, Covariance(), scaler.matrix, scaler).of(trials, rows)
            for window in wanted
        }

    # What stands in for a missing channel depends on the whole span.
    montage = (
        *map(tuple, (scaler.reference, scaler.kept)),
        missing(scaler, trials, span).any() and span,
    )

    def key(window: FilteredWindow) -> Hashable:
        return _key(window, trials, span), device, montage

    known = {window: cache.get(key(window)) for window in wanted}
    if not (lacking := [window for window in wanted if known[window] is None]):
        return known
    by_filter = {window.filter: window for window in lacking}
    windows = list({window.window: window for window in lacking}.values())
    bank = [band_filter.build() for band_filter in by_filter]
    compute = (_by_convolution if convolves else _by_spectrum)(bank, windows, span, device)
    edges = [0, *accumulate(len(band_filter.bands) for band_filter in by_filter)]
    size, first = len(scaler.kept), 0
    block = torch.empty(len(windows), len(rows), edges[-1], size, size, device=device)
    for chunk in chunks(trials, rows, span, device, copies=edges[-1]):
        block[:, first : first + len(chunk)] = compute(scaler(chunk))
        first += len(chunk)
    for like, (low, high) in zip(by_filter.values(), pairwise(edges), strict=True):
        for when, values in zip(windows, block, strict=True):
            window = replace(like, window=when.window, start=when.start, stop=when.stop)
            known[window] = cache.put(key(window), values[:, low:high].clone())
    return known
