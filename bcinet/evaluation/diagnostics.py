"""What a run's page shows besides scores, as plain data, so that the page can be rebuilt."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.caching import per_object
from bcinet.evaluation.scalp_maps import scalp_maps
from bcinet.functional.covariance import covariance
from bcinet.layers import CSP, Covariance, Select
from bcinet.layers.input import ChannelScaler
from bcinet.layers.learnable import Sources
from bcinet.layers.state import declared
from bcinet.models.decoder import Branch, Front, picked_by
from bcinet.models.patterns import band_edges
from bcinet.training.fitted import Fitted
from bcinet.training.fold_data import Summaries, chunks
from bcinet.training.learnt import LearntFilters
from bcinet.trials import Trials

_MOST_TRIALS = 96
_HIGHEST_HZ = 60
_MOST_SOURCES = 8
# The power over time is averaged over stretches of trials, of which there are at most so many.
_STRETCHES, _SHORTEST_STRETCH = 48, 3


def _rounded(values: Any) -> Any:
    array = np.nan_to_num(np.asarray(values, float))
    return np.reshape([float(f"{value:.4g}") for value in array.flat], array.shape).tolist()


def _unit_peaks(patterns: np.ndarray) -> np.ndarray:
    return patterns / np.take_along_axis(patterns, abs(patterns).argmax(1, keepdims=True), 1)


def _welch(x: np.ndarray, sfreq: float, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the power density, as from scipy.signal, which takes a second to load."""
    frames = sliding_window_view(x, length, axis=-1)[..., :: length - length // 2, :]
    taper = np.hanning(length + 1)[:-1]
    bins = np.fft.rfft((frames - frames.mean(-1, keepdims=True)) * taper)
    power = np.square(abs(bins)).mean(-2) / (sfreq * taper @ taper)
    power[..., 1 : (length + 1) // 2] *= 2
    return np.fft.rfftfreq(length, 1 / sfreq), power


@per_object
def _spectra(trials: Trials, window: tuple[float, float]) -> dict[str, Any]:
    """Each class's mean spectrum, at C3 and C4 or else at the two channels that differ most."""
    x = trials.x[..., trials.sample(window[0]) : trials.sample(window[1])]
    named = [trials.channels.index(name) for name in ("C3", "C4") if name in trials.channels]
    shown = named if len(named) == 2 else list(range(len(trials.channels)))
    decibels = []
    for label in range(len(trials.classes)):
        of_class = x[np.flatnonzero(trials.y == label)[:_MOST_TRIALS, None], shown].astype(float)
        hertz, power = _welch(of_class, trials.sfreq, min(round(trials.sfreq), x.shape[-1]))
        kept = (hertz > 0) & (hertz <= _HIGHEST_HZ)
        decibels.append(10 * np.log10(power.mean(0)[:, kept] + 1e-12 * power.mean() + 1e-300))
    contrast = np.ptp(decibels, axis=0)[:, hertz[kept] >= min(7, hertz[-1])].max(-1)
    best = np.sort(contrast.argsort()[-2:])
    return {
        "channels": [trials.channels[shown[index]] for index in best],
        "hertz": _rounded(hertz[kept]),
        "decibels": _rounded(np.array(decibels)[:, best]),
    }


def _taken_by(pick: torch.nn.Module, chosen: bool) -> list[int] | slice:
    if chosen and isinstance(pick, Sources):
        return pick.matrix.any(0).nonzero()[:, 0].tolist()
    return picked_by(pick)


def channels_read(front: Front, names: Sequence[str], chosen: bool = False) -> list[str]:
    """Of the `names` that the scaler keeps. With `chosen`, less those that training left out."""
    picked = np.array(names)[picked_by(front.pick)]
    if getattr(front.preprocess, "mixes_channels", False):
        return picked.tolist()
    read = {name for branch in front.branches for name in picked[_taken_by(branch.pick, chosen)]}
    return [name for name in names if name in read]


def _has_sources(branch: Branch) -> bool:
    return hasattr(branch.feature, "filter_names")


@torch.no_grad()
def _used_sources(
    front: Front, scaler: ChannelScaler, span: range, trials: Trials
) -> dict[Branch, np.ndarray]:
    """Which of each CSP's filters (bands, filters) reach the head."""
    csps = [branch for branch in front.branches if _has_sources(branch)]
    if not isinstance(front.select, Select):
        return {branch: np.ones(branch.feature.directions.shape[:2], bool) for branch in csps}
    (x,) = chunks(trials, np.arange(1), span, scaler.matrix.device)
    signals = front.preprocess(front.pick(scaler(x)))
    widths = [branch(signals).shape[-1] for branch in front.branches]
    kept = np.isin(np.arange(sum(widths)), front.select.indices.cpu().numpy())
    return {
        branch: mask.reshape(branch.feature.n_bands, branch.feature.segments, -1).max(1)
        for branch, mask in zip(front.branches, np.split(kept, np.cumsum(widths)[:-1]), strict=True)
        if branch in csps
    }


def separation(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The share of each column's variance that lies between the classes."""
    means = {label: values[y == label].mean(0) for label in np.unique(y)}
    return np.var([means[label] for label in y], axis=0) / (values.var(0) + 1e-30)


def _joint_covariances(front: Front, branch: Branch, x: torch.Tensor) -> torch.Tensor:
    """Of each band's sources and then the channels, for scaled trials."""
    scalp = branch.filtered(x)
    if isinstance(front.preprocess, torch.nn.Identity) or declared(front.preprocess, "linear"):
        # Mixing channels commutes with the filter.
        seen = branch.pick(front.preprocess(front.pick(scalp.flatten(0, 1))))
        seen = seen.unflatten(0, scalp.shape[:2])
    else:
        seen = branch.filtered(branch.pick(front.preprocess(front.pick(x))))
    return covariance(torch.cat([cast(CSP, branch.feature).filters() @ seen, scalp], dim=2))


def _joint_summaries(cached: Summaries, csp: CSP, scaler: ChannelScaler) -> Summaries:
    """What gives the same from the covariances that the engine has kept."""
    sources = csp.filters() @ cached.mixing
    mixing = torch.cat([sources, scaler.matrix.expand(len(sources), -1, -1)], dim=1)
    return cached._replace(summary=Covariance(), mixing=mixing)


@per_object
@torch.no_grad()
def _patterns(
    front: Front, scaler: ChannelScaler, span: range, trials: Trials, *cached: Summaries
) -> dict[str, Any] | None:
    """How the CSP sources that reach the head show on the scalp (Haufe et al. 2014).

    Without a selection they are each band's outermost. Over several bands, the best come first.
    `cached` has each branch's input, if the engine has kept them.
    """
    step = max(1, len(trials) // _MOST_TRIALS)
    # Every so many trials of each class, whatever the order of the classes.
    rows = np.sort(trials.y.argsort(kind="stable")[::step])
    device, n_channels = scaler.matrix.device, len(scaler.kept)
    summaries = dict(zip(front.branches, cached, strict=False))
    names, bands, patterns, scores = [], [], [], []
    for branch, used in _used_sources(front, scaler, span, trials).items():
        csp, edges = cast(CSP, branch.feature), band_edges(branch.filter)
        if used.all():
            used = used & (np.arange(used.shape[1]) % csp.pairs == 0)
        # A filter of the user's own may be built for the picked channels alone.
        if not used.any() or not declared(branch.filter, "linear"):
            continue
        if branch in summaries:
            joint = _joint_summaries(summaries[branch], csp, scaler).of(trials, rows)
        else:
            inputs = map(scaler, chunks(trials, rows, span, device))
            joint = torch.cat([_joint_covariances(front, branch, x) for x in inputs])
        in_bands, sources = (indices.tolist() for indices in np.nonzero(used))
        patterns += list(joint[:, in_bands, sources, -n_channels:].mean(0).cpu().numpy())
        powers = joint[:, in_bands, sources, sources].clamp_min(1e-30).log()
        scores += list(separation(powers.cpu().numpy(), trials.y[rows]))
        labels = csp.filter_names(list(trials.classes))
        for band, source in np.argwhere(used):
            hertz = "{:.3g}-{:.3g} Hz".format(*edges[band]) if edges else "unfiltered"
            names.append(f"{labels[source].removeprefix('CSP ').removesuffix(' 1')}, {hertz}")
            bands.append(edges[band] if edges else [0, trials.sfreq / 2])
    if not names:
        return None
    order = np.arange(len(names))
    if len(set(map(tuple, bands))) > 1:
        order = np.argsort(scores, kind="stable")[::-1][:_MOST_SOURCES]
    return {
        "names": [names[index] for index in order],
        "bands": _rounded(np.array(bands)[order]),
        "channels": [trials.channels[index] for index in scaler.kept],
        "values": _rounded(_unit_peaks(np.array(patterns)[order])),
    }


@per_object
def _used_bands(
    front: Front, scaler: ChannelScaler, span: range, trials: Trials
) -> list[tuple[float, ...]]:
    """Less those in which selection has kept none of a CSP's sources."""
    sources = _used_sources(front, scaler, span, trials)
    return [
        tuple(band)
        for branch in front.branches
        for number, band in enumerate(band_edges(branch.filter))
        if branch not in sources or sources[branch][number].any()
    ]


def _with_ssa(fitted: Fitted) -> Front | None:
    """The first front that has one. An SSA of an earlier release does not say what it removed."""
    fronts = (member.front for member in fitted.decoder.members)
    return next((f for f in fronts if hasattr(f.preprocess, "removed_filters_")), None)


def removed_sources(fitted: Fitted) -> int | None:
    front = _with_ssa(fitted)
    return len(front.preprocess.get_buffer("removed_filters")) if front else None


@per_object
@torch.no_grad()
def _removed(
    front: Front, scaler: ChannelScaler, span: range, trials: Trials
) -> dict[str, Any] | None:
    """The sources that SSA removed: their patterns, and their power in the first feature's band."""
    ssa: Any = front.preprocess
    branch, filters = front.branches[0], ssa.removed_filters[:_MOST_SOURCES]
    if not len(filters) or not declared(branch.filter, "linear"):
        return None
    inputs = chunks(trials, np.arange(len(trials)), span, filters.device)
    by_chunk = [
        branch.filtered(filters @ front.pick(scaler(x))).square().mean((1, 3)) for x in inputs
    ]
    power = torch.cat(by_chunk).cpu().numpy()
    count = max(1, min(_STRETCHES, len(trials) // _SHORTEST_STRETCH))
    means = np.array([part.mean(0) for part in np.array_split(power, count)]).T
    decibels = 10 * np.log10(means + 1e-12 * means.max())
    return {
        "channels": np.array(trials.channels)[scaler.kept][picked_by(front.pick)].tolist(),
        "patterns": _rounded(_unit_peaks(ssa.removed_patterns_[:_MOST_SOURCES])),
        "trials": [round(part.mean()) for part in np.array_split(trials.number, count)],
        "decibels": _rounded(decibels - np.median(decibels, axis=1, keepdims=True)),
    }


def _learnt(learnt: LearntFilters, classes: Sequence[str]) -> dict[str, Any]:
    order = np.argsort(-learnt.weights, kind="stable")
    by_band = ("edges", "weights", "responses", "patterns")
    whole = ("frequencies", "times", "windows", "window_weights")
    return {
        **{name: _rounded(getattr(learnt, name)[order]) for name in by_band},
        **{name: _rounded(getattr(learnt, name)) for name in whole},
        "classes": list(classes),
        "channels": list(learnt.channels),
    }


def learnt_bands(learnt: LearntFilters | None) -> list[dict[str, float]]:
    """As results.json has them, the weightiest first."""
    if learnt is None:
        return []
    weights = learnt.weights.astype(float) / learnt.weights.sum(dtype=float)
    bands = [
        {"low": round(low, 2), "high": round(high, 2), "weight": weight}
        for (low, high), weight in zip(learnt.edges.tolist(), weights.tolist(), strict=True)
    ]
    return sorted(bands, key=lambda band: -band["weight"])


def diagnose(
    fitted: Fitted, trials: Trials, learnt: LearntFilters | None = None, quick: bool = False
) -> dict[str, Any]:
    """`trials` are the ones that `fitted` was trained on.

    With `quick`, a single pipeline gets patterns only where other decoders share the work.
    """
    members, scaler = fitted.decoder.members, fitted.decoder.montage
    heaviest = sorted(members, key=lambda member: -member.weight)
    fronts = [member.front for member in heaviest if member.weight > 0]
    reading, with_ssa = (scaler, fitted.span, trials), _with_ssa(fitted)
    bands = {band for front in fronts for band in _used_bands(front, *reading)}
    patterns, cached = None, fitted.shared.summaries if fitted.shared else ()
    # A lone CSP's figure does not depend on the head, so a sweep's jobs share it.
    if len(members) == 1 and all(map(_has_sources, members[0].front.branches)):
        patterns = _patterns(members[0].front, *reading, *cached)
    if not patterns and (len(members) > 1 or not quick):
        patterns = scalp_maps(fitted, trials)
    return {
        "bands": _rounded(sorted(bands)),
        "curves": {name: _rounded(values) for name, values in fitted.curves.items() if len(values)},
        "spectra": _spectra(trials, fitted.window),
        "patterns": patterns and patterns | {"members": len(members)},
        "removed": _removed(with_ssa, *reading) if with_ssa else None,
        "learnt": _learnt(learnt, trials.classes) if learnt else None,
    }
