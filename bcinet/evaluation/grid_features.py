"""CSP features for many windows, bands and folds, as tensor axes."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bcinet import layers
from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.fitting.features import Feature
from bcinet.fitting.front import build_feature, normalize_mode
from bcinet.fitting.plan import View, span_of
from bcinet.fitting.source import fit_montage, pieces
from bcinet.functional import filters
from bcinet.functional.covariance import stretches, window_covariances
from bcinet.layers.input import Crop
from bcinet.settings import Settings

# views[band candidate][window candidate]
Views = Sequence[Sequence[View]]


def is_batchable(settings: Settings, features: Sequence[Feature]) -> bool:
    """Whether the features are plain CSP, which needs nothing but covariances."""
    plain = len(features) == 1 and features[0].layer is layers.CSP and not features[0].keep
    extras = (
        settings.preprocess._target_,
        settings.select.keep,
        settings.adapt,
        settings.csp.segments > 1,
        # All folds share one scale here, which any other normalisation takes out again.
        settings.normalize == "none",
    )
    return plain and not any(extras) and settings.region == "all"


def _taps(view: View) -> Tensor:
    layer = view.filtering.build()
    return (
        layer.current_taps() if isinstance(layer, layers.SincFilter) else layer.get_buffer("taps")
    )


class _FilterOnce:
    """Every band's finite filter runs once over the stretch that holds all the windows."""

    def __init__(self, views: Views, span: range, device: torch.device) -> None:
        taps = [_taps(row[0]) for row in views]
        margin = max(own.shape[1] for own in taps) // 2
        bank = torch.cat([pad(own, [margin - own.shape[1] // 2] * 2) for own in taps])
        start, stop = min(view.start for view in views[0]), max(view.stop for view in views[0])
        crop = Crop(start - margin - span.start, stop + margin - span.start, len(span))
        self.crop, self.width = crop.to(device), bank.shape[1]
        self.gains = filters.response(bank.to(device), stop - start + 2 * margin)
        self.windows = stretches([(view.start - start, view.stop - start) for view in views[0]])

    def __call__(self, x: Tensor) -> Tensor:
        filtered = filters.apply_response(self.crop(x), self.gains, self.width)
        return window_covariances(filtered, *self.windows)


class _OneSpectrum:
    """The DFT filter crops first. A window's one spectrum gives every band's covariance."""

    def __init__(self, views: Views, span: range, device: torch.device) -> None:
        filtering = views[0][0].filtering
        bands = torch.tensor(
            [band for row in views for band in row[0].filtering.bands], dtype=torch.float32
        )
        self.windows = []
        for view in views[0]:
            times = view.stop - view.start
            mask = filters.dft_mask(bands, filtering.sfreq, times, filtering.notch or 0)
            used = mask.any(0).nonzero()[:, 0]
            # A band is a stretch of the used bins, each of which has a real and an imaginary part.
            limits = [
                (2 * int(own[0]), 2 * int(own[-1]) + 2)
                for own in (row[used].nonzero() for row in mask)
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


def _blocks(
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


@torch.no_grad()
def csp_features(
    settings: Settings,
    feature: Feature,
    views: Views,
    trials: Trials,
    folds: Sequence[Fold],
    device: torch.device,
) -> Iterator[tuple[int, int, Tensor]]:
    """For each band and window: their numbers, and the features (folds, trials, features).

    A fold's test trials get the label -1, which keeps them out of everything that is fitted.
    """
    rows, n_classes = np.arange(len(trials)), len(trials.classes)
    y = torch.tensor(
        np.array([np.where(np.isin(rows, f.train), trials.y, -1) for f in folds]), device=device
    )
    widest = max(len(row[0].filtering.bands) for row in views)
    # A cell holds a matrix for each trial, and some for each fold's filters and eigenproblems.
    cell_bytes = (
        4 * widest * len(trials.channels) ** 2 * (len(trials) + 24 * n_classes * len(folds))
    )
    cells = max(1, settings.search.memory_mb * 2**20 // cell_bytes)

    for bands, windows in _blocks(views, cells, settings.filter.before_cue, trials.sample(0)):
        block = [[views[band][window] for window in windows] for band in bands]
        span = span_of([view for row in block for view in row], trials, settings.filter.before_cue)
        montage = fit_montage(settings, trials, rows, span).to(device)
        method = _OneSpectrum if block[0][0].filtering.kind == "fft" else _FilterOnce
        covariances_of = method(block, span, device)
        edges = [0, *accumulate(len(row[0].filtering.bands) for row in block)]
        size = len(montage.kept)
        # Bands lie outside trials in memory, so that sums over trials are plain matrix products.
        covariances = torch.empty(
            len(windows), 1, edges[-1], len(rows), size, size, device=device
        ).transpose(2, 3)
        first = 0
        for chunk in pieces(trials, rows, span, device, copies=edges[-1]):
            covariances[:, 0, first : first + len(chunk)] = covariances_of(montage(chunk))
            first += len(chunk)

        csp = build_feature(
            settings, feature, n_channels=size, n_classes=n_classes, n_bands=edges[-1]
        )
        assert isinstance(csp, layers.CSP)
        csp.fit(covariances, y)
        values = csp(covariances).unflatten(-1, (edges[-1], -1))
        del covariances
        for band, start, stop in zip(bands, edges, edges[1:], strict=False):
            own = values[..., start:stop, :].flatten(-2)
            normalize = layers.Normalize(own.shape[-1], normalize_mode(settings, [feature])).to(
                device
            )
            normalize.fit(own, y)
            for window, features in zip(windows, normalize(own), strict=True):
                yield band, window, features
