"""What a run's page shows besides scores, as plain data, so that the page can be rebuilt."""

from typing import Any

import numpy as np
import torch
from scipy import signal

from bcinet.caching import per_object
from bcinet.data.trials import Trials
from bcinet.functional.covariance import covariance
from bcinet.layers import CSP, SSA
from bcinet.layers.input import ChannelScaler
from bcinet.models.decoder import Front
from bcinet.models.spatial import picked_by
from bcinet.parts import is_built_in
from bcinet.training.decoders import Fitted
from bcinet.training.fold_data import chunks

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


@per_object
def _spectra(trials: Trials, window: tuple[float, float]) -> dict[str, Any]:
    """Each class's mean spectrum, at C3 and C4 or else at the two channels that differ most."""
    x = trials.x[..., trials.sample(window[0]) : trials.sample(window[1])]
    named = [trials.channels.index(name) for name in ("C3", "C4") if name in trials.channels]
    shown = named if len(named) == 2 else list(range(len(trials.channels)))
    decibels = []
    for label in range(len(trials.classes)):
        of_class = x[np.flatnonzero(trials.y == label)[:_MOST_TRIALS]][:, shown].astype(float)
        hertz, power = signal.welch(
            of_class, trials.sfreq, nperseg=min(round(trials.sfreq), x.shape[-1])
        )
        kept = (hertz > 0) & (hertz <= _HIGHEST_HZ)
        decibels.append(10 * np.log10(power.mean(0)[:, kept] + 1e-12 * power.mean() + 1e-300))
    contrast = np.ptp(decibels, axis=0)[:, hertz[kept] >= min(7, hertz[-1])].max(-1)
    best = np.sort(contrast.argsort()[-2:])
    return {
        "channels": [trials.channels[shown[index]] for index in best],
        "hertz": _rounded(hertz[kept]),
        "decibels": _rounded(np.array(decibels)[:, best]),
    }


@per_object
@torch.no_grad()
def _patterns(
    front: Front, scaler: ChannelScaler, span: range, trials: Trials
) -> dict[str, Any] | None:
    """How the first band's outermost CSP sources show on the scalp (Haufe et al. 2014)."""
    # A filter of the user's own may be built for the picked channels alone.
    drawable = (branch for branch in front.branches if is_built_in(type(branch.filter)))
    if not (branch := next((b for b in drawable if isinstance(b.feature, CSP)), None)):
        return None
    csp, rows = branch.feature, np.arange(len(trials))[:: max(1, len(trials) // _MOST_TRIALS)]
    joint = []
    for x in map(scaler, chunks(trials, rows, span, scaler.matrix.device)):
        scalp = branch.filtered(x)[:, 0]
        if isinstance(front.preprocess, SSA | torch.nn.Identity):
            # Mixing channels commutes with the filter.
            seen = branch.pick(front.preprocess(front.pick(scalp)))
        else:
            seen = branch.filtered(branch.pick(front.preprocess(front.pick(x))))[:, 0]
        sources = csp.filters()[0, :: csp.pairs] @ seen
        joint.append(covariance(torch.cat([sources, scalp], dim=1)))
    count = sources.shape[1]
    return {
        "names": [
            name.removeprefix("CSP ").removesuffix(" 1")
            for name in csp.filter_names(list(trials.classes))[:: csp.pairs]
        ],
        "channels": [trials.channels[index] for index in scaler.kept],
        "values": _rounded(_unit_peaks(torch.cat(joint).mean(0)[:count, count:].cpu().numpy())),
    }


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
    if not len(filters) or not is_built_in(type(branch.filter)):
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


def diagnose(fitted: Fitted, trials: Trials) -> dict[str, Any]:
    """`trials` are the ones that `fitted` was trained on."""
    fronts = [member.front for member in fitted.decoder.members]
    filters = [branch.filter for front in fronts for branch in front.branches]
    bands = [b for f in filters if callable(getattr(f, "edges", None)) for b in f.edges().tolist()]
    reading, with_ssa = (fitted.decoder.montage, fitted.span, trials), _with_ssa(fitted)
    return {
        "bands": _rounded(sorted({tuple(band) for band in bands})),
        "curves": {name: _rounded(values) for name, values in fitted.curves.items() if len(values)},
        "spectra": _spectra(trials, fitted.window),
        "patterns": next(filter(None, (_patterns(front, *reading) for front in fronts)), None),
        "removed": _removed(with_ssa, *reading) if with_ssa else None,
    }
