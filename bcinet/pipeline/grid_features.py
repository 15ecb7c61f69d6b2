"""CSP features for many windows, bands and folds, as tensor axes."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bcinet import layers
from bcinet.functional import filters
from bcinet.functional.covariance import stretches, window_covariances
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.training.fold_data import chunks, fit_scaler
from bcinet.training.plan import FilteredWindow, make_plan, span_of
from bcinet.training.unfitted import Pipeline, Unfitted, sets_only
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

# views[band candidate][window candidate]
Views = Sequence[Sequence[FilteredWindow]]
# What this route handles. A pipeline that sets anything else is fitted fold by fold.
_OF_PIPELINE = "features head optimizer hidden epochs bands window normalize criterion augment"
_OF_FEATURE = "name layer filter bands window shortest covariances"
_FILTERS = (layers.FIRFilter, layers.IIRFilter, layers.SincFilter, layers.DFTFilter)


def can_batch(pipeline: Pipeline) -> bool:
    """Whether the features are plain CSP, which needs nothing but covariances."""
    feature, *others = pipeline.features
    return (
        not others
        and sets_only(pipeline, _OF_PIPELINE.split())
        and sets_only(feature, _OF_FEATURE.split())
        and feature.layer is not None
        and feature.layer.factory is layers.CSP
        and feature.covariances
        and feature.filter.factory in _FILTERS
        # All folds share one scale here, which any other normalisation takes out again.
        and pipeline.normalize != "none"
    )


def _taps(view: FilteredWindow) -> Tensor:
    layer = view.filter.build()
    return (
        layer.current_taps() if isinstance(layer, layers.SincFilter) else layer.get_buffer("taps")
    )


class _FilterOnce:
    """Every band's finite filter runs once over the stretch that holds all the windows."""

    def __init__(self, views: Views, span: range, device: torch.device) -> None:
        taps = [_taps(row[0]) for row in views]
        margin = max(rows.shape[1] for rows in taps) // 2
        filter_bank = torch.cat([pad(rows, [margin - rows.shape[1] // 2] * 2) for rows in taps])
        start, stop = min(view.start for view in views[0]), max(view.stop for view in views[0])
        crop = Crop(start - margin - span.start, stop + margin - span.start, len(span))
        self.crop, self.width = crop.to(device), filter_bank.shape[1]
        self.gains = filters.response(filter_bank.to(device), stop - start + 2 * margin)
        self.windows = stretches([(view.start - start, view.stop - start) for view in views[0]])

    def __call__(self, x: Tensor) -> Tensor:
        filtered = filters.apply_response(self.crop(x), self.gains, self.width)
        return window_covariances(filtered, *self.windows)


class _OneSpectrum:
    """The DFT filter crops first. A window's one spectrum gives every band's covariance."""

    def __init__(self, views: Views, span: range, device: torch.device) -> None:
        band_filter = views[0][0].filter
        bands = torch.tensor(
            [band for row in views for band in row[0].filter.bands], dtype=torch.float32
        )
        self.windows = []
        for view in views[0]:
            times = view.stop - view.start
            mask = filters.dft_mask(bands, band_filter.sfreq, times, band_filter.notch or 0)
            used = mask.any(0).nonzero()[:, 0]
            # A band is a stretch of the used bins, each of which has a real and an imaginary part.
            limits = [
                (2 * int(bins[0]), 2 * int(bins[-1]) + 2)
                for bins in (row[used].nonzero() for row in mask)
            ]
            gains = torch.tensor([2 * (b - a) / times**2 for a, b in limits], device=device)
            crop = slice(view.start - span.start, view.stop - span.start)
            self.windows.append((crop, used.to(device), stretches(limits), gains[:, None, None]))

    def __call__(self, x: Tensor) -> Tensor:
        found = []
        for crop, used, bands, gains in self.windows:
            parts = torch.view_as_real(torch.fft.rfft(x[..., crop])[..., used]).flatten(-2)
            found.append(window_covariances(parts, *bands).transpose(0, 1) * gains)
        return torch.stack(found)


def cell_blocks(
    views: Views, cells: int, before_cue: bool, cue: int
) -> Iterator[tuple[range, list[int]]]:
    """Band and window candidates, at most `cells` together, splitting windows last."""
    windows = range(len(views[0]))
    # Where the cue bounds the span, a window that starts before it has another span.
    groups = [list(windows)] if before_cue else [[w for w in windows if views[0][w].start >= cue]]
    groups += [[w] for w in windows if w not in groups[0]]
    for group in filter(None, groups):
        n_bands = max(1, cells // len(group))
        for band in range(0, len(views), n_bands):
            for window in range(0, len(group), cells):
                yield range(band, min(band + n_bands, len(views))), group[window : window + cells]


def fold_labels(trials: Trials, folds: Sequence[Fold], device: torch.device) -> Tensor:
    """(folds, trials), with the label -1 for each trial that a fold does not train on."""
    rows = np.arange(len(trials))
    labels = [np.where(np.isin(rows, fold.train), trials.y, -1) for fold in folds]
    return torch.from_numpy(np.array(labels)).to(device)


@torch.no_grad()
def block_covariances(views: Views, trials: Trials, span: range, scaler: ChannelScaler) -> Tensor:
    """(windows, 1, trials, bands, n, n), with the bands of all the candidates side by side."""
    device, size, rows = scaler.matrix.device, len(scaler.kept), np.arange(len(trials))
    method = _OneSpectrum if views[0][0].filter.part.factory is layers.DFTFilter else _FilterOnce
    covariances_of = method(views, span, device)
    n_bands = sum(len(row[0].filter.bands) for row in views)
    # Bands lie outside trials in memory, so that sums over trials are plain matrix products.
    covariances = torch.empty(
        len(views[0]), 1, n_bands, len(rows), size, size, device=device
    ).transpose(2, 3)
    first = 0
    for chunk in chunks(trials, rows, span, device, copies=n_bands):
        covariances[:, 0, first : first + len(chunk)] = covariances_of(scaler(chunk))
        first += len(chunk)
    return covariances


@torch.no_grad()
def csp_features(
    candidates: Sequence[Sequence[Unfitted]], trials: Trials, folds: Sequence[Fold], memory_mb: int
) -> Iterator[tuple[int, int, Tensor]]:
    """For each band and window: their numbers, and the features (folds, trials, features).

    A fold's test trials get the label -1, which keeps them out of everything that is fitted.
    """
    views = [[make_plan(unfitted, trials).windows[0] for unfitted in row] for row in candidates]
    unfitted = candidates[0][0]
    pipeline, device = unfitted.members[0], unfitted.device
    feature = pipeline.features[0]
    assert feature.layer
    rows, n_classes = np.arange(len(trials)), len(trials.classes)
    y = fold_labels(trials, folds, device)
    widest = max(len(row[0].filter.bands) for row in views)
    # A cell holds a matrix for each trial, and some for each fold's filters and eigenproblems.
    cell_bytes = (
        4 * widest * len(trials.channels) ** 2 * (len(trials) + 24 * n_classes * len(folds))
    )
    cells = max(1, memory_mb * 2**20 // cell_bytes)

    for bands, windows in cell_blocks(views, cells, unfitted.before_cue, trials.sample(0)):
        block = [[views[band][window] for window in windows] for band in bands]
        span = span_of([view for row in block for view in row], trials, unfitted.before_cue)
        scaler = fit_scaler(unfitted.reference, trials, rows, span).to(device)
        covariances = block_covariances(block, trials, span, scaler)
        edges = [0, *accumulate(len(row[0].filter.bands) for row in block)]
        size = len(scaler.kept)

        csp = feature.layer.build(n_channels=size, n_classes=n_classes, n_bands=edges[-1])
        csp.fit(covariances, y)
        values = csp(covariances).unflatten(-1, (edges[-1], -1))
        del covariances
        for band, start, stop in zip(bands, edges, edges[1:], strict=False):
            of_band = values[..., start:stop, :].flatten(-2)
            normalize = layers.Normalize(of_band.shape[-1], pipeline.normalize).to(device)
            normalize.fit(of_band, y)
            for window, features in zip(windows, normalize(of_band), strict=True):
                yield band, window, features
