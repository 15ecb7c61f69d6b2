"""What the analyses are given: a finished run, and the trials that they may look at."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set
from bcinet.datasets.base import Split
from bcinet.errors import InputError
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.evaluation.protocols import Cohort, UnservedError
from bcinet.io import channels
from bcinet.layers.state import declared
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
class Subject:
    spec: RunSpec
    partition: Partition
    outcome: Outcome

    @property
    def name(self) -> str:
        return str(self.spec.subject)

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.outcome.probabilities.argmax(1) == self.outcome.trials.y))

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
        """Only where the training trials are other people's."""
        return self.partition.test is not None and self.name not in self.partition.train_subjects

    @cached_property
    def _own(self) -> Trials:
        train, scored = self.partition.train, self.outcome.trials
        if self.partition.by_day:
            # The later days train too, but each of them is also a test.
            return train.take(~np.isin(train.day, scored.day))
        return scored if self.looks_at_test_trials else train

    def _as_decoded(self, trials: Trials) -> Trials:
        """In the decoder's reference, without flat channels or offsets, and at unit scale."""
        rows, span = np.arange(len(trials)), range(trials.x.shape[-1])
        scaler = fit_scaler(self.outcome.fitted.unfitted.reference, trials, rows, span)
        x = scaler.matrix.numpy() @ (trials.x - trials.x[..., :1])
        trials = replace(trials, x=x, channels=tuple(trials.channels[i] for i in scaler.kept))
        return trials.relabel([trials.classes[label] for label in np.unique(trials.y)])

    @cached_property
    def trials(self) -> Trials:
        return self._as_decoded(self._own)

    def in_regions(self, trials: Trials) -> Trials:
        """The channels that any member of the decoder reads."""
        regions = {member.region for member in self.outcome.fitted.unfitted.members}
        picked = sorted({i for own in regions for i in channels.in_region(trials.channels, own)})
        names = tuple(trials.channels[index] for index in picked)
        return replace(trials, x=trials.x[:, picked], channels=names)

    @property
    def has_stepped_windows(self) -> bool:
        return bool(np.isfinite(self._own.lasts).any())

    @property
    def cue_spacing(self) -> float:
        """The usual seconds from one cue to the next. Trials that came cut do not tell."""
        own = self._own.without_signals()
        own = own.take(np.isinf(own.lasts) & np.isfinite(own.recorded[:, 0]))
        gaps = -np.diff(own.recorded[:, 0])[own.file[1:] == own.file[:-1]]
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else np.inf

    def _cut_wider(self, extent: Interval) -> Trials:
        """The same trials, cut from their files again, so that the run's own stay as they are."""
        own, protocol = self._own, self.partition.splitter
        data_set = open_data_set(self.spec)
        if not data_set.follows_extent or not declared(protocol, "deterministic"):
            return own
        with suppress(InputError), progress.muted():
            cohort = Cohort(data_set, self.name, extent)
            wide = cohort.pooled() if self.looks_at_test_trials else None
            wide = wide or Split(*protocol.select(cohort)).train
            places = {number: row for row, number in enumerate(wide.number.tolist())}
            if same_rate(wide.sfreq, own.sfreq) and set(own.number.tolist()) <= set(places):
                wide = wide.take(np.array([places[number] for number in own.number.tolist()]))
                x = pick_channels(wide, own.channels, "The recording", "").x
                return replace(own, x=fill_gaps(x), tmin=wide.tmin)
        return own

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
