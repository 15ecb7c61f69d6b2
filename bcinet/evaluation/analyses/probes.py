"""Small fixed decoders, cross-validated, that ask where in time and frequency the class shows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, signal, stats
from torch import Tensor

from bcinet import layers
from bcinet.errors import InputError, in_words
from bcinet.evaluation.analyses import Analysed
from bcinet.evaluation.diagnostics import separation
from bcinet.evaluation.metrics import Dependence, chance_limit
from bcinet.evaluation.protocols import UnservedError
from bcinet.io import channels
from bcinet.progress import note
from bcinet.training.fold_data import masked_labels
from bcinet.trials import Trials
from bcinet.trials.folds import make_folds
from bcinet.values import Interval

_FEWEST_TRIALS = 4
_MAINS, _MAINS_WIDTH = (50, 60), 2
_PAIRS, _SHRINKAGE = 2, 0.01
_WAVEFORM_STEPS, _BASELINE = 8, 0.5

# The stretches of the time course, in seconds.
_LENGTH, _STEP, _SHORTEST = 1.0, 0.25, 0.4
_MOST_STRETCHES = 48
# How often a warning may come from noise, over all the stretches that could raise it.
_FALSE_WARNINGS = 0.01
_ONE_SIDED_Z = 1.645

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


class _Reading(NamedTuple):
    """Which trials a probe got right, and how often guessing would do as well."""

    right: np.ndarray
    p: float
    interval: tuple[float, float]

    @property
    def accuracy(self) -> float:
        return float(self.right.mean())


def _samples(trials: Trials, window: Interval) -> np.ndarray:
    return trials.x[..., max(trials.sample(window.low), 0) : trials.sample(window.high)]


def spectra(trials: Trials, window: Interval, band: Interval) -> np.ndarray:
    """The window's DFT bins (trials, channels, bins) in a band, less the mains'.

    A filter would reach outside the window, and an untapered one would let other bands in.
    """
    x = signal.detrend(_samples(trials, window))
    hertz = fft.rfftfreq(x.shape[-1], 1 / trials.sfreq)
    wanted = (hertz >= band.low) & (hertz <= band.high)
    wanted &= np.all([abs(hertz - mains) > _MAINS_WIDTH for mains in _MAINS], axis=0)
    return fft.rfft(x * signal.windows.hann(x.shape[-1]).astype(x.dtype))[..., wanted]


def _covariances(bins: np.ndarray) -> Tensor:
    """(trials, 1, channels, channels), of about unit size."""
    if not bins.size:
        raise UnservedError("the band holds no frequency but the mains'")
    parts = torch.from_numpy(np.concatenate([bins.real, bins.imag], axis=-1)).float()
    parts = parts / parts.square().mean().sqrt().clamp_min(1e-30)
    return layers.Covariance()(parts.unsqueeze(1))


def _fitted_csp(matrices: Tensor, y: Tensor, n_classes: int) -> layers.CSP:
    with torch.random.fork_rng(devices=[]):
        csp = layers.CSP(matrices.shape[-1], n_classes, pairs=_PAIRS, shrinkage=_SHRINKAGE)
    csp.fit(matrices, y)
    return csp.requires_grad_(False)


class Probes:
    """All share the same folds of the trials."""

    def __init__(self, trials: Trials, default_folds: int) -> None:
        sizes = np.bincount(trials.y)
        if len(sizes) < 2 or sizes.min() < _FEWEST_TRIALS:
            raise UnservedError(f"it needs {_FEWEST_TRIALS} cues of each class")
        try:
            self.folds = make_folds(trials, None, default_folds)
        except InputError as error:
            raise UnservedError(f"its trials give no folds. {error}") from error
        self.trials = trials
        self.y = masked_labels(((trials.y, fold.train) for fold in self.folds), torch.device("cpu"))
        self.chance = float(sizes.max() / len(trials))
        self.dependence = Dependence.of(trials, crossed=True)
        # The fewest independent trials that any reading so far was worth.
        self.independent = float(len(trials))

    @property
    def limit(self) -> float:
        """What guessing stays within 95 times in 100."""
        return chance_limit(self.chance, len(self.trials), self.independent)

    @torch.no_grad()
    def _read(self, features: Tensor) -> _Reading:
        size, trials = features.shape[-1], self.trials
        normalize, lda = layers.Normalize(size), layers.LDA(size, len(trials.classes))
        normalize.fit(features, self.y)
        lda.fit(features := normalize(features), self.y)
        right = np.zeros(len(trials), bool)
        for fold, predicted in zip(self.folds, lda(features).argmax(-1).numpy(), strict=True):
            right[fold.test] = (predicted == trials.y)[fold.test]
        independent = self.dependence.independent(right)
        self.independent = min(self.independent, independent)
        # As in `chance_limit`, the stricter of the two counts.
        deviation = np.sqrt(self.chance * (1 - self.chance) / independent)
        by_units = stats.norm.sf(right.mean(), self.chance, deviation)
        p = float(max(by_units, stats.binom.sf(right.sum() - 1, len(right), self.chance)))
        return _Reading(right, p, self.dependence.interval(right))

    def power(self, bins: np.ndarray) -> _Reading:
        """CSP and LDA on `spectra`."""
        matrices = _covariances(bins)
        return self._read(_fitted_csp(matrices, self.y, len(self.trials.classes))(matrices))

    def waveform(self, window: Interval) -> _Reading:
        """LDA on smoothed voltages. Glances to the left and to the right differ only in sign."""
        x = _samples(self.trials, window)
        # Each step's taper is twice as long as the step, and passes little above 4 Hz.
        count = max(1, min(_WAVEFORM_STEPS, int(4 * (window.high - window.low)) - 1))
        step = x.shape[-1] // (count + 1)
        taper = signal.windows.hann(2 * step) / step
        means = np.stack([x[..., n * step : (n + 2) * step] @ taper for n in range(count)], -1)
        before = self.trials.x[..., : max(self.trials.sample(window.low), 0)]
        before = before[..., -round(_BASELINE * self.trials.sfreq) :]
        if before.shape[-1] < _BASELINE * self.trials.sfreq / 2:
            before = x
        weights = signal.windows.hann(before.shape[-1])
        level = before @ (weights * taper.sum() / weights.sum())
        return self._read(torch.from_numpy(means - level[..., None]).float().flatten(1))


def _stretches(start: float, stop: float) -> list[Interval]:
    """One ends at the cue, and is shorter if need be."""
    step = _STEP * np.ceil((stop - start - _LENGTH + 1e-6) / (_STEP * _MOST_STRETCHES)).clip(1)
    first, last = np.ceil((start + _LENGTH) / step - 1e-6), np.floor(stop / step + 1e-6)
    ends = (np.arange(first, last + 1) * step).tolist()
    shorter = [Interval(start, 0.0)] if -_LENGTH + 1e-6 < start <= -_SHORTEST else []
    return shorter + [Interval(end - _LENGTH, end) for end in ends]


def _before_the_cue(readings: dict[Interval, _Reading], chance: float) -> list[str]:
    early = {stretch: reading for stretch, reading in readings.items() if stretch.high <= 0}
    best = min(early, key=lambda stretch: early[stretch].p, default=None)
    if best is None or early[best].p * len(early) > _FALSE_WARNINGS:
        return []
    return [
        f"The class can be decoded before the cue: {early[best].accuracy:.1%} from {best.low:g} to "
        f"{best.high:g} s, where chance is {chance:.1%}. Check that the cues are marked on time, "
        "and that the class was not announced earlier and does not follow from the trial before."
    ]


def _outside_the_window(readings: dict[Interval, _Reading], window: Interval) -> list[str]:
    """A stretch lies where its middle does. The best one must be clearly better, trial by trial."""
    gaps = {s: max(window.low - sum(s) / 2, sum(s) / 2 - window.high, 0) for s in readings}
    inside = [stretch for stretch, gap in gaps.items() if gap == min(gaps.values())]
    best, rival = (max(among, key=lambda s: readings[s].accuracy) for among in (readings, inside))
    gains = readings[best].right.astype(int) - readings[rival].right
    is_clear = gains.sum() > _ONE_SIDED_Z * np.sqrt(np.abs(gains).sum())
    if not is_clear or readings[best].p * len(readings) > _FALSE_WARNINGS:
        return []
    return [
        f"The best stretch, {best.low:g} to {best.high:g} s at {readings[best].accuracy:.1%}, lies "
        f"outside the window of {window.low:g} to {window.high:g} s, whose best is "
        f"{readings[rival].accuracy:.1%}. To choose a window without bias, use search.window."
    ]


def time_course(run: Analysed) -> dict[str, Any]:
    """Accuracy against time from the cue. It describes the data, and never chooses the window."""
    trials, band = run.in_regions(run.around_cues), run.band
    stretches = _stretches(trials.tmin, trials.tmax)
    if len(stretches) < 2:
        raise UnservedError(f"the trials last only {trials.tmax - trials.tmin:.2g} s")
    # A second resolves no narrower band.
    band = Interval(band.low, max(band.high, band.low + 3))
    probes = Probes(trials, run.partition.default_folds)
    readings = {stretch: probes.power(spectra(trials, stretch, band)) for stretch in stretches}
    warnings = _before_the_cue(readings, probes.chance)
    # The windows of dataset.step cover a whole block.
    if not run.has_stepped_windows:
        warnings += _outside_the_window(readings, run.window)
    if stretches[0].high > 0:
        note(
            "The trials hold too little signal before the cue, so analysis=time_course cannot tell "
            "whether the class shows that early."
        )
    return {
        "stretches": stretches,
        "accuracies": [reading.accuracy for reading in readings.values()],
        "intervals": [reading.interval for reading in readings.values()],
        "band": band,
        "chance": probes.chance,
        "limit": probes.limit,
        "trials": len(trials),
        "warnings": warnings,
    }


def _density(bins: np.ndarray) -> float:
    return float(np.median(abs(bins) ** 2)) if bins.shape[-1] >= _FEWEST_BINS else 0.0


def _pattern(trials: Trials, bins: np.ndarray) -> np.ndarray:
    """How the CSP source that best tells the classes apart shows on the scalp, with a peak of 1."""
    matrices = _covariances(bins)
    csp = _fitted_csp(matrices, torch.from_numpy(trials.y), len(trials.classes))
    best = separation(csp(matrices).numpy(), trials.y).argmax()
    # As in the CSP itself, a loud trial weighs no more than the others.
    traces = matrices.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(1e-30)
    pattern = (matrices / traces[..., None, None]).mean((0, 1)).numpy() @ csp.filters_[0, best]
    return pattern / pattern[abs(pattern).argmax()]


def _of_pattern(run: Analysed, trials: Trials) -> tuple[dict[str, Any] | None, list[str]]:
    """The pattern in the decoder's band and channels, with any warning."""
    cannot = "analysis=artefacts cannot judge the scalp pattern, since"
    bins = spectra(trials, run.window, run.band)
    if not {channels.site(name) for name in trials.channels} & set(_SUSPECTS):
        note(f"{cannot} the decoder reads no {in_words(_SUSPECTS, 'or')} electrode.")
        return None, []
    if not bins.size or Probes(trials, run.partition.default_folds).power(bins).p > 0.05:
        note(f"{cannot} the accuracy of CSP and LDA is not significantly above chance.")
        return None, []
    pattern = _pattern(trials, bins)
    peak = trials.channels[pattern.argmax()]
    site, warnings = channels.site(peak), []
    if site in _SUSPECTS:
        warnings.append(
            f"The score may not be imagery: the pattern that best tells the classes apart is "
            f"{site}, and peaks at {peak}, which points to {_SUSPECTS[site]}. Try region=motor."
        )
    drawn = {"channels": list(trials.channels), "values": pattern.round(4).tolist()}
    return drawn | {"peak": peak, "band": run.band}, warnings


def artefacts(run: Analysed) -> dict[str, Any]:
    """Signs that a score comes from the eyes or from muscles, and not from imagery."""
    trials, window, score = run.trials, run.window, run.outcome.accuracy
    probes = Probes(trials, run.partition.default_folds)
    fast = Interval(_FAST.low, min(_FAST.high, 0.45 * trials.sfreq))
    slow, rhythms, high = (spectra(trials, window, band) for band in (_SLOW, _RHYTHMS, fast))
    readings: dict[str, _Reading] = {}
    checks, warnings = [], []

    def judge(where: str, probed: dict[str, _Reading], cause: str) -> None:
        readings.update(probed)
        checks.append(where)
        best = max(probed.values(), key=lambda reading: reading.accuracy)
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
        probed = {"waveform below 4 Hz": probes.waveform(window)}
        probed |= {"power below 4 Hz": probes.power(slow)} if _density(slow) else {}
        judge("below 4 Hz", probed, "eye movements or to the cue's evoked potential")
    else:
        note("analysis=artefacts cannot look below 4 Hz, which has been filtered out.")
    if _density(high) > _FAINTEST_FAST * _density(rhythms):
        judge("above 40 Hz", {"power above 40 Hz": probes.power(high)}, "muscles")
    else:
        cause = "has been filtered out" if _density(high) else "the sampling rate does not reach"
        note(f"analysis=artefacts cannot look above 40 Hz, which {cause}.")
    pattern, of_pattern = _of_pattern(run, run.in_regions(trials))
    return {
        "probes": [
            {"name": name, "accuracy": reading.accuracy, "interval": reading.interval}
            for name, reading in readings.items()
        ],
        "chance": probes.chance,
        "limit": probes.limit,
        "pattern": pattern,
        "checks": [*checks, *(["pattern"] if pattern else [])],
        "warnings": of_pattern + warnings,
    }
