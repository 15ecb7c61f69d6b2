"""Signs that a score comes from the eyes or from muscles, and not from imagery."""

from typing import Any

import numpy as np
import torch

from bcinet.errors import in_words
from bcinet.evaluation.analyses.probes import Probes, Reading, covariances, fitted_csp, spectra
from bcinet.evaluation.analyses.subject import Subject
from bcinet.io import channels
from bcinet.trials import Trials
from bcinet.values import Interval

_SLOW, _RHYTHMS, _FAST = Interval(0.5, 4), Interval(8, 30), Interval(40, 100)
# Beside the rhythms' power density, less than this is only what a filter has left.
_FAINTEST_SLOW, _FAINTEST_FAST = 1e-2, 1e-4
_FEWEST_BINS = 2
# How often a probe may beat chance on noise.
_FALSE_ALARMS = 0.003
# A probe reads the class as well if it has this share of the score's lead over chance.
_AS_WELL = 0.8
_SUSPECTS = {
    "frontal": "the eyes or the forehead",
    "temporal": "the jaw or the neck",
    "occipital": "what the subject saw",
}


def _density(bins: np.ndarray) -> float:
    return float(np.median(abs(bins) ** 2)) if bins.shape[-1] >= _FEWEST_BINS else 0.0


def _pattern(trials: Trials, bins: np.ndarray) -> np.ndarray:
    """How the CSP source that best tells the classes apart shows on the scalp, with a peak of 1."""
    from sklearn.feature_selection import f_classif

    matrices = covariances(bins)
    csp = fitted_csp(matrices, torch.from_numpy(trials.y), len(trials.classes))
    best = np.nan_to_num(f_classif(csp(matrices).numpy(), trials.y)[0]).argmax()
    # As in the CSP itself, a loud trial weighs no more than the others.
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(1e-30)
    pattern = (matrices / traces[..., None, None]).mean((0, 1)).numpy() @ csp.filters_[0, best]
    return pattern / pattern[abs(pattern).argmax()]


def _of_pattern(subject: Subject, trials: Trials) -> tuple[dict[str, Any] | None, str, str]:
    """The pattern in the decoder's band and channels, with any warning and any note."""
    cannot = "analysis=artefacts cannot judge the scalp pattern, since"
    bins = spectra(trials, subject.window, subject.band)
    if not {channels.site(name) for name in trials.channels} & set(_SUSPECTS):
        return None, "", f"{cannot} the decoder reads no {in_words(_SUSPECTS, 'or')} electrode."
    if not bins.size or Probes(trials, subject.partition.default_folds).power(bins).p > 0.05:
        return None, "", f"{cannot} the accuracy of CSP and LDA is within luck of chance."
    pattern = _pattern(trials, bins)
    peak = trials.channels[pattern.argmax()]
    site, warning = channels.site(peak), ""
    if site in _SUSPECTS:
        warning = (
            f"The score may not be imagery: the pattern that best tells the classes apart is "
            f"{site}, and peaks at {peak}, which points to {_SUSPECTS[site]}. Try region=motor."
        )
    drawn = {"channels": list(trials.channels), "values": pattern.round(4).tolist()}
    return drawn | {"peak": peak, "band": subject.band}, warning, ""


def analyse(subject: Subject) -> dict[str, Any]:
    trials, window, score = subject.trials, subject.window, subject.accuracy
    probes = Probes(trials, subject.partition.default_folds)
    fast = Interval(_FAST.low, min(_FAST.high, 0.45 * trials.sfreq))
    slow, rhythms, high = (spectra(trials, window, band) for band in (_SLOW, _RHYTHMS, fast))
    readings: dict[str, Reading] = {}
    checks, warnings, notes = [], [], []

    def judge(where: str, found: dict[str, Reading], cause: str) -> None:
        readings.update(found)
        checks.append(where)
        best = max(found.values(), key=lambda reading: reading.accuracy)
        lead, wanted = best.accuracy - probes.chance, _AS_WELL * (score - probes.chance)
        if best.p <= _FALSE_ALARMS and lead >= wanted:
            warnings.append(
                f"A score on these trials may not be imagery: the class can be read {where} at "
                f"{best.accuracy:.1%}, where the decoder has {score:.1%}. That points to {cause}."
            )

    if _density(rhythms):
        readings[f"power at {_RHYTHMS} Hz"] = probes.power(rhythms)
    # The voltages themselves hold slow signal that a short window's spectrum cannot resolve.
    if slow.shape[-1] < _FEWEST_BINS or _density(slow) > _FAINTEST_SLOW * _density(rhythms):
        found = {"waveform below 4 Hz": probes.waveform(window)}
        found |= {"power below 4 Hz": probes.power(slow)} if _density(slow) else {}
        judge("below 4 Hz", found, "eye movements or to the cue's evoked potential")
    else:
        notes.append("analysis=artefacts cannot look below 4 Hz, which has been filtered out.")
    if _density(high) > _FAINTEST_FAST * _density(rhythms):
        judge("above 40 Hz", {"power above 40 Hz": probes.power(high)}, "muscles")
    else:
        cause = "has been filtered out" if _density(high) else "the sampling rate does not reach"
        notes.append(f"analysis=artefacts cannot look above 40 Hz, which {cause}.")
    pattern, warning, remark = _of_pattern(subject, subject.in_regions(trials))
    return {
        "probes": [
            {"name": name, "accuracy": own.accuracy, "interval": own.interval}
            for name, own in readings.items()
        ],
        "chance": probes.chance,
        "limit": probes.limit,
        "pattern": pattern,
        "checks": [*checks, *(["pattern"] if pattern else [])],
        "warnings": [*filter(None, [warning]), *warnings],
        "notes": [*notes, *filter(None, [remark])],
    }
