"""Source subjects as a self-paced decoder learns from them: in sliding windows, and with rest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bcinet.transfer.sources import Group, Tally
from bcinet.trials import Trials, concatenate
from bcinet.trials.continuous import REST
from bcinet.values import Interval

# The seconds after a cue for which every usual paradigm has imagery, and those between two windows.
_IMAGERY, _STEP = 3.0, 0.5
# A causal filter settles in so many seconds before a window.
_LEAD = 0.5


def _windows(trials: Trials, window: Interval) -> Trials:
    """Those of the imagery, and as rest the one that ends at each cue, where it was recorded."""
    # Scores drift from run to run, so each is aligned as a day of its own.
    trials = replace(trials, day=np.array(list(map("{} {}".format, trials.day, trials.run))))
    length = trials.sample(window.high) - trials.sample(window.low - _LEAD)
    ends = np.arange(window.high, max(_IMAGERY, window.high) + 1e-9, _STEP).tolist()
    start, parts = window.high - length / trials.sfreq, []
    since = np.maximum(trials.recorded, trials.unbroken)[:, 0]
    until = np.minimum(trials.recorded, trials.unbroken)[:, 1]
    for end in [*ends, 0.0]:
        stop, first = trials.sample(end), end - length / trials.sfreq
        if length <= stop <= trials.x.shape[-1]:
            y = trials.y if end else np.full(len(trials), trials.classes.index(REST))
            part = replace(trials, x=trials.x[..., stop - length : stop], y=y, tmin=start)
            parts.append(part.take((since <= first) & (end <= until)))
    # Trials that are cut too short for any of these still teach the movements.
    return concatenate(parts) if sum(map(len, parts)) else trials


class WithRest(Group):
    def read(
        self, like: Trials, window: Interval, extent: Interval, tally: Tally
    ) -> Iterator[Trials]:
        # Half a second more is cut, so that no rounding loses the window of rest.
        earliest = min(extent.low, window.low - window.high - _LEAD - 0.5)
        for trials in super().read(like, window, Interval(earliest, extent.high), tally):
            windows = _windows(trials, window)
            if like.classes.index(REST) in windows.y:
                tally.classes |= {REST: REST}
            yield windows
