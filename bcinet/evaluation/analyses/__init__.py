"""What `analysis=` is given: a scored run, and the trials that an analysis may look at.

An analysis describes the run, and changes nothing in it. It returns its part of analyses.json, with
any `warnings`, or raises `UnservedError`. Those that need SciPy's signal module are in `erd` and
`probes`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set
from bcinet.datasets.base import Split
from bcinet.errors import InputError, listing
from bcinet.evaluation.partition import Outcome, Partition, evaluate
from bcinet.evaluation.protocols import Cohort, UnservedError
from bcinet.io import channels, quality
from bcinet.layers.state import declared
from bcinet.models.importance import importance as measure_importance
from bcinet.pipeline.build import build_decoder
from bcinet.training.fold_data import fit_scaler
from bcinet.training.plan import cover, make_plan
from bcinet.trials import Trials
from bcinet.trials.align import pick_channels, same_rate
from bcinet.trials.screening import fill_gaps
from bcinet.values import Interval

# The seconds from the cue that are looked at, where there are so many.
_AROUND_THE_CUE = Interval(-2.0, 5.0)
# A time counts if this share of the trials has signal there.
_COVERED = 0.8
_RHYTHMS = Interval(8, 30)


@dataclass
class Analysed:
    """A scored run. Its spec writes no logs and no checkpoints."""

    spec: RunSpec
    partition: Partition
    outcome: Outcome

    @property
    def window(self) -> Interval:
        return self.outcome.fitted.window

    @property
    def band(self) -> Interval:
        """All that the decoder's filters pass, or else the motor rhythms."""
        plan = make_plan(self.outcome.fitted.unfitted, self.partition.train)
        bands = [band for window in plan.windows for band in window.filter.bands]
        return cover(bands) if bands else _RHYTHMS

    @property
    def looks_at_test_trials(self) -> bool:
        """Only where the training trials are other subjects'."""
        return (
            self.partition.test is not None
            and self.spec.subject not in self.partition.train_subjects
        )

    @cached_property
    def _described(self) -> Trials:
        train, scored = self.partition.train, self.outcome.trials
        if self.partition.by_day:
            # The later sessions train too, but each of them is also a test.
            return train.take(~np.isin(train.day, scored.day))
        return scored if self.looks_at_test_trials else train

    @property
    def inputs(self) -> np.ndarray:
        """The samples of those trials that the decoder takes."""
        span = self.outcome.fitted.span
        return self._described.x[..., span.start : span.stop]

    def _as_decoded(self, trials: Trials) -> Trials:
        """In the decoder's reference, without flat channels or offsets, and at unit scale."""
        rows, span = np.arange(len(trials)), range(trials.x.shape[-1])
        scaler = fit_scaler(self.outcome.fitted.unfitted.reference, trials, rows, span)
        # Only dead channels are replaced. One that is replaced for being loud after the cue would
        # carry the class to before it.
        verdicts = quality.judge(trials.x, trials.sfreq)[1]
        is_dead = np.isin(verdicts, [quality.FLAT, quality.RAILED])[..., None]
        mended = scaler.mended(torch.from_numpy(trials.x)).numpy()
        x = scaler.matrix.numpy() @ np.where(is_dead, mended, trials.x - trials.x[..., :1])
        trials = replace(trials, x=x, channels=tuple(trials.channels[i] for i in scaler.kept))
        return trials.relabel([trials.classes[label] for label in np.unique(trials.y)])

    @cached_property
    def trials(self) -> Trials:
        return self._as_decoded(self._described)

    def in_regions(self, trials: Trials) -> Trials:
        """The channels that any member of the decoder reads."""
        regions = {member.region for member in self.outcome.fitted.unfitted.members}
        read = {row for region in regions for row in channels.in_region(trials.channels, region)}
        picked = sorted(read)
        names = tuple(trials.channels[index] for index in picked)
        return replace(trials, x=trials.x[:, picked], channels=names)

    @property
    def has_stepped_windows(self) -> bool:
        return bool(np.isfinite(self._described.lasts).any())

    @property
    def cue_spacing(self) -> float:
        """The usual seconds from one cue to the next. Trials that came cut do not tell."""
        trials = self._described.without_signals()
        trials = trials.take(np.isinf(trials.lasts) & np.isfinite(trials.recorded[:, 0]))
        gaps = -np.diff(trials.recorded[:, 0])[trials.file[1:] == trials.file[:-1]]
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else np.inf

    def _cut_wider(self, extent: Interval) -> Trials:
        """The same trials, cut from their files again, so that the run's own stay as they are."""
        trials, protocol = self._described, self.partition.splitter
        data_set = open_data_set(self.spec)
        if not data_set.follows_extent or not declared(protocol, "deterministic"):
            return trials
        with suppress(InputError), progress.muted():
            cohort = Cohort(data_set, str(self.spec.subject), extent)
            wide = cohort.pooled() if self.looks_at_test_trials else None
            wide = wide or Split(*protocol.select(cohort)).train
            places = {number: row for row, number in enumerate(wide.number.tolist())}
            if same_rate(wide.sfreq, trials.sfreq) and set(trials.number.tolist()) <= set(places):
                wide = wide.take(np.array([places[number] for number in trials.number.tolist()]))
                x = pick_channels(wide, trials.channels, "The recording", "").x
                return replace(trials, x=fill_gaps(x), tmin=wide.tmin)
        return trials

    @cached_property
    def around_cues(self) -> Trials:
        """The trials that start at a cue, over the time that nearly all of them have unbroken."""
        extent = cover([_AROUND_THE_CUE, Interval(self.window.low, self.window.high + 1)])
        trials = self._cut_wider(extent)
        trials = trials.take(np.isinf(trials.lasts))
        if not len(trials):
            raise UnservedError("no trial starts at a cue")
        starts = np.maximum(trials.unbroken[:, 0], max(trials.tmin, extent.low))
        stops = np.minimum(trials.unbroken[:, 1], min(trials.tmax, extent.high))
        start = float(np.quantile(starts, _COVERED, method="higher"))
        stop = float(np.quantile(stops, 1 - _COVERED, method="lower"))
        return self._as_decoded(trials.take((starts <= start) & (stops >= stop)).crop(start, stop))


def importance(run: Analysed) -> dict[str, Any]:
    """How much the exported decoder depends on each channel and frequency. It reads no label."""
    trials, decoder = run.partition.train, run.outcome.fitted.decoder
    try:
        measured = measure_importance(decoder, run.inputs, trials.sfreq, trials.channels)
    except InputError as error:
        cause = str(error).partition(". ")[0]
        raise UnservedError(cause[0].lower() + cause[1:]) from error
    return {
        "channels": measured.channels,
        "channel_importance": measured.channel_importance.round(4).tolist(),
        "frequencies": measured.frequencies.tolist(),
        "frequency_importance": measured.frequency_importance.round(4).tolist(),
    }


_SMALLEST, _POINTS = 5, 6


def _point(size: int, partition: Partition, outcome: Outcome) -> dict[str, Any]:
    fits = partition.folds() or partition.fits()
    return {
        "per_class": size,
        "trials": round(np.mean([len(fit.train) for fit in fits])),
        "accuracy": outcome.accuracy,
        "interval": outcome.interval(),
    }


def training_size(run: Analysed) -> dict[str, Any]:
    """Accuracy against the number of training trials. Each point is a run with so many."""
    partition = run.partition
    if (transfer := build_decoder(run.spec).transfer) and not transfer.labelled:
        raise UnservedError("the decoder has no labelled trial of the target subject to take away")
    fits = partition.folds() or partition.fits()
    most = max(int(np.bincount(partition.train.y[fit.train]).max()) for fit in fits)
    smallest = _SMALLEST if most >= 2 * _SMALLEST else 2
    sizes = sorted({round(size) for size in np.geomspace(smallest, most, _POINTS)})
    points, failures = [], {}
    with progress.track("Training sizes", len(sizes) - 1) as advance:
        for size in (size for size in sizes if size < most):
            smaller = partition.limited(size)
            try:
                with progress.muted():
                    outcome = evaluate(run.spec, smaller)
                    points.append(_point(size, smaller, outcome))
            except InputError as error:
                failures[size] = error
            advance(1)
    if not points:
        raise UnservedError(f"{most} training trials of a class are too few to take any away")
    if failures:
        sizes_left_out, cause = listing(failures), next(iter(failures.values()))
        progress.note(f"analysis=training_size leaves out {sizes_left_out} trials a class. {cause}")
    return {"points": [*points, _point(most, partition, run.outcome)]}
