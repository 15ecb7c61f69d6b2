"""A decoder's spatial filters, and how their sources show on the scalp (Haufe et al. 2014).

All is computed from the weights as they are now, and from what the layers kept of their training
trials. Each branch gives `Rows` over its own channels, which `rows_of` takes back to the input's.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from bcinet.devices import evaluating, one_thread
from bcinet.errors import in_words
from bcinet.layers import CSP, LearnableCSP, Select, Tangent
from bcinet.layers.input import Pick, feeds_network
from bcinet.layers.learnable import Sources, band_shapes
from bcinet.layers.state import as_array, declared
from bcinet.layers.temporal import ChannelFeatures

# A tangent space gives so many sources from each end of its eigenvalues.
_PAIRS = 3
# A network's source is made louder by this share of its amplitude, in so many trials of noise.
_LOUDER, _NOISE_TRIALS = 0.3, 4
_BEFORE = "was stored before bcinet 0.6.0, without the statistics that patterns need"
_REMEDY = "Train it again, or use importance(X), which explains any decoder."
_Band = tuple[float, float] | None


@dataclass(frozen=True)
class Rows:
    """The `filters` and `patterns` (rows, channels) of one branch of a member.

    The lists have an entry for each pattern. `weights` are shares in the variance of the logits.
    Where there are no patterns, `lack` says why. Those that are not `linear` show a feature's
    change on each channel, and no source's field.
    """

    filters: np.ndarray | None = None
    patterns: np.ndarray | None = None
    labels: Sequence[str] = ()
    bands: Sequence[_Band] = ()
    weights: Any = 0.0
    lack: str = ""
    linear: bool = True
    # Rows that a layer holds come first, then those of tangent spaces, and then the channels'.
    order: int = 0
    member: int = 0

    @property
    def names(self) -> list[str]:
        return [
            "{}, {:.3g}-{:.3g} Hz".format(label, *band) if band else label
            for label, band in zip(self.labels, self.bands, strict=True)
        ]


class _Readout(NamedTuple):
    """How a head reads features, as arrays (classes, features). Two classes need only the first.

    `slopes` are its weights, and `activations` their Haufe transform. That takes the features'
    covariance to be the class means' plus a diagonal, and `between` is the first part alone.
    """

    slopes: np.ndarray
    activations: np.ndarray
    between: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """Each feature's part in the variance of the logits."""
        return (self.slopes * self.activations).sum(0)


def _gradients(head: nn.Module, points: torch.Tensor) -> np.ndarray | None:
    """(classes, features): the mean over the points. None if the head has none."""
    if getattr(head, "differentiable", True):
        with suppress(RuntimeError), torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            # A user's head may write into its input.
            logits = head(points.clone()).mean(0)
            rows = [torch.autograd.grad(logit, points, retain_graph=True)[0] for logit in logits]
            return as_array(torch.stack(rows).sum(1))
    return None


def _readout(member: Any) -> _Readout | None:
    """In the features' own units, before they are normalised."""
    normalize = member.front.normalize
    gain, means = as_array(normalize.gain)[0], normalize.class_means
    if means.numel():
        variance = as_array(normalize.variance).clip(0)
    else:
        # Without statistics, the features are taken to be uncorrelated and of one size.
        means, variance = torch.zeros_like(normalize.gain), np.ones_like(gain)
    centre = means.mean(0, keepdim=True)
    contrasts = as_array(means - centre)
    slopes = _gradients(member.head, torch.cat([centre, (centre + means) / 2, means]))
    if slopes is None or not slopes.any():
        if not contrasts.any():
            return None
        # A head without slopes is taken to follow the nearest class mean.
        slopes = contrasts / (variance + 1e-6 * variance.mean() + 1e-30)
        slopes /= (slopes @ contrasts.T).std()
    slopes = (slopes - slopes.mean(0))[: 1 if len(slopes) == 2 else None]
    between = slopes @ contrasts.T @ contrasts / len(contrasts)
    size = np.divide(1, gain, out=np.zeros_like(gain), where=gain != 0)
    return _Readout(slopes * gain, (between + slopes * variance) * size, between * size)


def _noise(decoder: Any) -> torch.Tensor:
    """One scaled trial, to find the shapes of the layers' outputs."""
    shape = 1, len(decoder.montage.kept), decoder.n_times
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return noise.to(decoder.montage.matrix)


def _readouts(decoder: Any, member: Any) -> list[_Readout | None]:
    """Each branch's, with zeros for the features that are not selected."""
    front, readout = member.front, _readout(member)
    selects = isinstance(front.select, Select)
    if readout is None or (len(front.branches) == 1 and not selects):
        return [readout] * len(front.branches)
    signals = front.preprocess(front.pick(_noise(decoder)))
    ends = np.cumsum([branch(signals).shape[-1] for branch in front.branches])
    whole = np.zeros((len(readout), len(readout.slopes), ends[-1]))
    whole[..., front.select.indices.tolist() if selects else slice(None)] = readout
    return [_Readout(*part) for part in np.split(whole, ends[:-1], axis=-1)]


def band_edges(band_filter: nn.Module) -> list[list[float]]:
    edges = getattr(band_filter, "edges", None)
    return edges().tolist() if callable(edges) else []


def _bands(branch: Any, count: int, each: int) -> list[_Band]:
    """For `each` row of `count` bands in turn. A user's filter may not tell its edges."""
    edges = band_edges(branch.filter)
    bands: list[_Band] = [(low, high) for low, high in edges]
    return [
        band for band in (bands if len(bands) == count else [None] * count) for _ in range(each)
    ]


def _tendencies(effects: np.ndarray, classes: Sequence[str]) -> list[str]:
    """The class that each source's power tells most of, from effects (classes, sources)."""
    return [
        f"{classes[label]} {'high' if column[label] > 0 else 'low'}"
        for column, label in zip(effects.T, abs(effects).argmax(0), strict=True)
    ]


def _symmetric(vectors: np.ndarray) -> np.ndarray:
    """The matrices (..., n, n) of which `upper_triangle` makes these vectors."""
    size = int((2 * vectors.shape[-1]) ** 0.5)
    rows, columns = np.triu_indices(size)
    matrices = np.zeros((*vectors.shape[:-1], size, size))
    entries = vectors / np.where(rows == columns, 1, 2**0.5)
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


def _peaking_up(rows: np.ndarray) -> np.ndarray:
    return rows * np.sign(np.take_along_axis(rows, abs(rows).argmax(-1, keepdims=True), -1))


def _flat(layer: nn.Module, attribute: str) -> np.ndarray | None:
    rows = getattr(layer, attribute, None)
    return None if rows is None else np.asarray(rows).reshape(-1, np.shape(rows)[-1])


def _of_any_layer(layer: nn.Module, weight: float) -> Rows:
    """A user's layer says nothing of its rows, so they share its weight equally."""
    filters, patterns = _flat(layer, "filters_"), _flat(layer, "patterns_")
    name = getattr(layer, "original_name", type(layer).__name__)
    if patterns is None:
        return Rows(filters, weights=weight, lack=f"{name} has none")
    count = len(patterns)
    labels = [f"{name} {number + 1}" for number in range(count)]
    return Rows(filters, patterns, labels, [None] * count, np.full(count, weight / count))


def _of_csp(branch: Any, readout: _Readout | None, classes: Sequence[str]) -> Rows:
    layer, rows = branch.feature, _of_any_layer(branch.feature, 1.0)
    n_bands, n_filters = layer.directions.shape[:2]
    weights = rows.weights
    if readout:
        weights = readout.shares.reshape(n_bands, -1, n_filters).sum(1).ravel()
    if isinstance(layer, CSP):
        labels = layer.filter_names(list(classes)) * n_bands
        return replace(
            rows, labels=labels, bands=_bands(branch, n_bands, n_filters), weights=weights
        )
    labels = [f"filter {number + 1}" for number in range(n_filters)] * n_bands
    if readout:
        effects = readout.activations.reshape(-1, n_bands, len(layer.window_moves), n_filters)
        told = _tendencies(effects.sum(2).reshape(len(effects), -1), classes)
        labels = [f"{label} {tendency}" for label, tendency in zip(labels, told, strict=True)]
    edges = band_shapes(layer)[2].repeat(n_filters, 0).tolist()
    return replace(rows, labels=labels, bands=[(low, high) for low, high in edges], weights=weights)


def _of_tangent(branch: Any, readout: _Readout | None, classes: Sequence[str]) -> Rows:
    """A class's activation is a symmetric matrix, whose eigenvectors q are whitened sources.

    With the whitener W, a source's filter is W q and its pattern W⁻¹ q. Over delayed copies that
    pattern is a waveform times a scalp map, which the leading singular vectors part.
    """
    if readout is None:
        return Rows(lack=f"Tangent {_BEFORE}", weights=1.0)
    whitener, delays = as_array(branch.feature.whitener)[:, None], branch.feature.delays
    n_bands, size = len(whitener), whitener.shape[-1]
    slopes, activations = (
        _symmetric(part.reshape(len(part), n_bands, -1).swapaxes(0, 1)) for part in readout[:2]
    )
    values, vectors = np.linalg.eigh(activations)
    ranks = range(min(_PAIRS, max(1, size // 2)))
    ends = [*(size - 1 - rank for rank in ranks), *ranks]
    values, vectors = values[..., ends], vectors[..., ends]
    weights = values * (vectors * (slopes @ vectors)).sum(-2)
    filters, patterns = (
        (matrix @ vectors).swapaxes(-1, -2).reshape(-1, delays, size // delays)
        for matrix in (whitener.swapaxes(-1, -2), np.linalg.pinv(whitener))
    )
    maps = _peaking_up(np.linalg.svd(patterns, full_matrices=False)[2][:, :1])
    waveforms = patterns @ maps.swapaxes(1, 2)
    labels = [
        f"tangent {name} {end} {rank + 1}"
        for name in classes[: len(readout.slopes)]
        for end in ("high", "low")
        for rank in ranks
    ]
    bands = _bands(branch, n_bands, len(labels))
    filters = (waveforms * filters).sum(1)
    return Rows(filters, maps[:, 0], labels * n_bands, bands, weights.ravel(), order=1)


def _of_channels(
    branch: Any, readout: _Readout | None, classes: Sequence[str], n_channels: int
) -> Rows:
    """Neighbouring channels' features correlate, so a diagonal would not do for their covariance.

    The part between the classes is the whole activation of a head that fits by least squares.
    """
    kinds = branch.feature.kinds
    if readout is None or not readout.between.any():
        # Either there are no statistics, or selection has kept none of these features.
        lack = f"{type(branch.feature).__name__} {_BEFORE}"
        return Rows(lack=lack if readout is None or readout.slopes.any() else "")
    count = len(readout.slopes)
    patterns, shares = (
        part.reshape(count, -1, n_channels, len(kinds)).transpose(1, 3, 0, 2)
        for part in (readout.between, readout.slopes * readout.activations)
    )
    labels = [f"{kind} in {name}" for kind in kinds for name in classes[:count]] * len(patterns)
    bands = _bands(branch, len(patterns), count * len(kinds))
    used = np.flatnonzero(patterns.any(-1))
    return Rows(
        patterns=patterns.reshape(-1, n_channels)[used],
        labels=[labels[row] for row in used],
        bands=[bands[row] for row in used],
        weights=shares.sum(-1).ravel()[used],
        linear=False,
        order=2,
    )


def _responses(kernels: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """(maps, frequencies, channels) of kernels (maps, channels, taps), at cycles a sample."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(kernels.shape[-1]), cycles))
    return (kernels @ waves).swapaxes(1, 2)


def _fields(spectrum: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each source's covariance with the channels, and its power, at each frequency."""
    fields = (responses.conj().swapaxes(0, 1) @ spectrum).swapaxes(0, 1)
    power = (responses * fields).sum(-1).real
    return fields, power.clip(1e-12 * power.max() + 1e-30)


def _effects(decoder: Any, member: Any, kernels: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """(maps, trials, classes): how the logits move when each map's source grows louder.

    The trials are noise with the training trials' cross-spectra.
    """
    example = member.front(_noise(decoder))
    n_times = example.shape[-1]
    cycles = np.fft.rfftfreq(n_times)
    nearest = np.round(cycles * 2 * (len(spectrum) - 1)).astype(int)
    values, vectors = np.linalg.eigh(spectrum)
    roots = (vectors * np.sqrt(values.clip(0) * n_times / 2)[:, None])[nearest]
    parts = np.random.default_rng(0).normal(size=(2, *roots.shape[:2], _NOISE_TRIALS))
    noise, responses = roots @ (parts[0] + 1j * parts[1]), _responses(kernels, cycles)

    def logits(bins: np.ndarray) -> np.ndarray:
        return as_array(member.head(torch.from_numpy(np.fft.irfft(bins.T, n_times)).to(example)))

    moved = [
        logits(noise + _LOUDER / power.max() * field[..., None] * (response[:, None] @ noise))
        for response, field, power in zip(
            responses, *_fields(spectrum[nearest], responses), strict=True
        )
    ]
    effects = np.array(moved) - logits(noise)
    return effects - effects.mean(-1, keepdims=True)


def _of_kernels(decoder: Any, member: Any, classes: Sequence[str], sfreq: float | None) -> Rows:
    """A map's pattern is the main direction of its output's cross-spectrum with the channels."""
    head, stored = member.head, member.front.normalize.spectrum
    filters, kernels = _flat(head, "filters_"), np.asarray(head.kernels_)
    if not stored.numel():
        return Rows(filters, weights=1.0, lack=f"{type(head).__name__} {_BEFORE}")
    spectrum = _symmetric(as_array(stored))
    cycles = np.linspace(0, 0.5, len(spectrum))
    fields, power = _fields(spectrum, _responses(kernels, cycles))
    # The channels' covariances with a source at all lags have the same main direction.
    patterns = _peaking_up(np.linalg.eigh((fields.swapaxes(1, 2) @ fields.conj()).real)[1][..., -1])
    if filters is not None and filters.shape == patterns.shape:
        patterns *= np.copysign(1, (filters * patterns).sum(1, keepdims=True))
    effects = _effects(decoder, member, kernels, spectrum)
    told = _tendencies(effects.mean(1).T[: 1 if effects.shape[-1] == 2 else None], classes)
    bands: list[_Band] = [None] * len(kernels)
    if sfreq:
        hertz = cycles * sfreq / member.front.branches[0].summary.step
        spans = (
            hertz[row >= row.max() / 2][[0, -1]] + hertz[1] * np.r_[-0.5, 0.5] for row in power
        )
        bands = [(max(round(low), 0), round(high)) for low, high in spans]
    labels = [f"map {number + 1} {tendency}" for number, tendency in enumerate(told)]
    weights = np.square(effects).mean((1, 2))
    return Rows(filters, patterns, labels, bands, weights / (weights.sum() or 1))


def _of_network(decoder: Any, member: Any, classes: Sequence[str], sfreq: float | None) -> Rows:
    if hasattr(member.head, "kernels_") and not hasattr(member.head, "patterns_"):
        rows = _of_kernels(decoder, member, classes, sfreq)
    else:
        rows = _of_any_layer(member.head, 1.0)
    scale = member.front.normalize.gain.flatten().cpu().numpy()
    # A network's channels are those of each band in turn, and each band gets a row of its own.
    width = member.front.branches[0].summary.n_channels
    if rows.filters is not None:
        rows = replace(rows, filters=(rows.filters * scale).reshape(-1, width))
    if rows.patterns is None:
        return rows
    patterns, count = (rows.patterns * (1 / scale)).reshape(-1, width), len(scale) // width
    if count == 1:
        return replace(rows, patterns=patterns)
    sizes = np.square(rows.patterns).reshape(-1, count, width).sum(-1) + 1e-30
    return replace(
        rows,
        patterns=patterns,
        labels=[label for label in rows.labels for _ in range(count)],
        bands=_bands(member.front.branches[0], count, 1) * len(sizes),
        weights=(rows.weights[:, None] * sizes / sizes.sum(1, keepdims=True)).ravel(),
    )


def _mixing(layer: nn.Module, count: int, attribute: str) -> np.ndarray | None:
    """The filters or patterns (outputs, `count` inputs) of a layer that picks or mixes channels."""
    if isinstance(layer, nn.Identity):
        return np.eye(count)
    if isinstance(layer, Pick):
        return np.eye(count)[layer.indices.tolist()]
    if isinstance(layer, Sources):
        return as_array(layer.matrix if attribute == "filters_" else layer.patterns.T)
    return _flat(layer, attribute)


def _before(front: Any, branch: Any, count: int, attribute: str) -> np.ndarray | None:
    """(the branch's channels, the `count` that the scaler keeps). None if a layer does not tell."""
    whole = np.eye(count)
    for layer in (front.pick, front.preprocess, branch.pick):
        if (mixing := _mixing(layer, len(whole), attribute)) is None:
            return None
        whole = mixing @ whole
    return whole


def channels_used(decoder: Any) -> np.ndarray:
    """Whether each of the channels that the scaler keeps reaches a member that has any weight."""
    used = np.zeros(count := len(decoder.montage.kept), bool)
    for front in (member.front for member in decoder.members if member.weight):
        for branch in front.branches:
            mixing: Any = _before(front, branch, count, "filters_")
            if mixing is None:
                # Preprocessing that does not tell may read all that it is given.
                mixing = _mixing(front.pick, count, "filters_")
            used |= mixing.any(0)
    return used


def _changes_channels(decoder: Any, front: Any, branch: Any) -> bool:
    """Whether a user's band filter gives other channels than it takes."""
    if declared(branch.filter, "linear"):
        return False
    x = branch.pick(front.preprocess(front.pick(_noise(decoder))))
    return branch.filtered(x).shape[2] != x.shape[1]


def _of_branches(
    decoder: Any, member: Any, classes: Sequence[str], sfreq: float | None
) -> Iterator[Rows]:
    """Over the input's channels."""
    front, scaler = member.front, decoder.montage
    is_network = feeds_network(front)
    readouts = [None] if is_network else _readouts(decoder, member)
    for branch, readout in zip(front.branches, readouts, strict=True):
        layer, rows = branch.feature, Rows(weights=1.0)
        to_filters, to_patterns = (
            _before(front, branch, len(scaler.kept), name) for name in ("filters_", "patterns_")
        )
        if _changes_channels(decoder, front, branch):
            rows = replace(rows, lack=f"{type(branch.filter).__name__} has none")
        elif is_network:
            rows = _of_network(decoder, member, classes, sfreq)
        elif isinstance(layer, CSP | LearnableCSP):
            rows = _of_csp(branch, readout, classes)
        elif isinstance(layer, Tangent):
            rows = _of_tangent(branch, readout, classes)
        elif not isinstance(layer, ChannelFeatures):
            rows = _of_any_layer(layer, readout.shares.sum() if readout else 1.0)
        elif to_patterns is not None:
            rows = _of_channels(branch, readout, classes, len(to_patterns))
            # A channel shows its sources' features by their shares in its power.
            to_patterns = to_patterns**2 / ((to_patterns**2).sum(0) + 1e-30)
        filters = patterns = None
        if rows.filters is not None and to_filters is not None:
            filters = rows.filters @ to_filters @ as_array(scaler.matrix)
        if to_patterns is None:
            rows = replace(rows, lack=f"{type(front.preprocess).__name__} has none")
        elif rows.patterns is not None:
            patterns = rows.patterns @ to_patterns @ np.eye(decoder.n_channels)[scaler.kept]
        yield replace(rows, filters=filters, patterns=patterns, weights=np.maximum(rows.weights, 0))


def rows_of(decoder: Any, classes: Sequence[str] = (), sfreq: float | None = None) -> list[Rows]:
    """Every branch's of every member. A member's weights add up to the size of its logits."""
    every = []
    with evaluating(decoder), one_thread():
        count = decoder.members[0](_noise(decoder)).shape[1] if not classes else 0
        classes = classes or [f"class {number}" for number in range(count)]
        for number, member in enumerate(decoder.members, start=1):
            parts = list(_of_branches(decoder, member, classes, sfreq))
            size = sum(np.sum(rows.weights) for rows in parts) ** 0.5
            factor = abs(float(member.weight)) / (size or 1)
            every += [replace(rows, weights=factor * rows.weights, member=number) for rows in parts]
    return sorted(every, key=lambda rows: rows.order)


def _described(decoder: Any) -> list[Rows]:
    return rows_of(decoder, decoder.metadata.get("classes", ()), decoder.metadata.get("sfreq"))


def filters(decoder: Any) -> np.ndarray:
    if not (every := [rows.filters for rows in _described(decoder) if rows.filters is not None]):
        raise AttributeError("This decoder has no filters_, since no layer has spatial filters.")
    return np.concatenate(every)


class Patterns(NamedTuple):
    values: np.ndarray
    names: list[str]
    weights: np.ndarray


def patterns(decoder: Any) -> Patterns:
    every = _described(decoder)
    lacks = in_words(dict.fromkeys(rows.lack for rows in every if rows.lack))
    remedy = _REMEDY if _BEFORE in lacks else "importance(X) explains any decoder."
    if not (every := [rows for rows in every if rows.patterns is not None]):
        raise AttributeError(f"This decoder has no patterns_, since its {lacks}. {remedy}")
    if lacks:
        message = f"patterns_ leaves a part of the decoder out, since its {lacks}. {remedy}"
        warnings.warn(message, stacklevel=3)
    names = [
        f"member {rows.member}: {name}" if len(decoder.members) > 1 else name
        for rows in every
        for name in rows.names
    ]
    weights = np.concatenate([rows.weights for rows in every]) + 1e-300
    values = np.concatenate([np.asarray(rows.patterns) for rows in every])
    return Patterns(values, names, weights / weights.sum())
