"""What a run's page shows besides scores, as plain data, so that the page can be rebuilt."""

from typing import Any

import numpy as np
import torch
from scipy import signal

from bcinet.data.trials import Trials
from bcinet.functional.covariance import covariance
from bcinet.layers import CSP
from bcinet.models.decoder import Branch, Front
from bcinet.parts import is_built_in
from bcinet.training.decoders import Fitted

_MOST_TRIALS = 96
_HIGHEST_HZ = 60


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.4g}"), [float])(
        np.nan_to_num(np.asarray(values))
    ).tolist()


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


@torch.no_grad()
def _patterns(
    fitted: Fitted, trials: Trials, front: Front, branch: Branch, csp: CSP
) -> dict[str, Any]:
    """How the first band's outermost CSP sources show on the scalp (Haufe et al. 2014)."""
    span, scaler = fitted.span, fitted.decoder.montage
    x = torch.from_numpy(
        trials.x[:: max(1, len(trials) // _MOST_TRIALS), :, span.start : span.stop]
    )
    x = scaler(x.to(scaler.matrix.device))
    seen = branch.filtered(branch.pick(front.preprocess(front.pick(x))))[:, 0]
    scalp = branch.filtered(x)[:, 0]
    sources = csp.filters()[0, :: csp.pairs] @ seen
    joint = covariance(torch.cat([sources, scalp], dim=1)).mean(0)
    patterns = joint[: sources.shape[1], sources.shape[1] :].cpu()
    patterns = patterns / patterns.gather(1, patterns.abs().argmax(1, keepdim=True))
    return {
        "names": [
            name.removeprefix("CSP ").removesuffix(" 1")
            for name in csp.filter_names(list(trials.classes))[:: csp.pairs]
        ],
        "channels": [trials.channels[index] for index in scaler.kept],
        "values": _rounded(patterns),
    }


def diagnose(fitted: Fitted, trials: Trials) -> dict[str, Any]:
    """`trials` are the ones that `fitted` was trained on."""
    bands: list[Any] = []
    patterns = None
    fronts = [layer for layer in fitted.decoder.modules() if isinstance(layer, Front)]
    branches = [(front, branch) for front in fronts for branch in front.branches]
    for front, branch in branches:
        if callable(edges := getattr(branch.filter, "edges", None)):
            bands += edges().tolist()
        # A filter of the user's own may be built for the picked channels alone.
        drawable = is_built_in(type(branch.filter))
        if isinstance(branch.feature, CSP) and drawable and patterns is None:
            patterns = _patterns(fitted, trials, front, branch, branch.feature)
    return {
        "bands": _rounded(sorted({tuple(band) for band in bands})),
        "curves": {name: _rounded(values) for name, values in fitted.curves.items() if len(values)},
        "spectra": _spectra(trials, fitted.window),
        "patterns": patterns,
    }
