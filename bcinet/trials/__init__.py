"""Labelled trials, with time zero at the cue."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

UNLABELLED = -1
# The least of a window that is worth decoding, in seconds.
SHORTEST_WINDOW = 0.5
_PER_TRIAL = (
    *("x", "y", "number", "run", "session", "flagged"),
    *("recorded", "unbroken", "lasts", "file", "day"),
)


class Dropped(NamedTuple):
    trial: int
    reason: str


@dataclass(frozen=True, eq=False)
class Trials:
    """`x` is float32 (trials, channels, times), NaN where a sample is missing.

    `y` indexes `classes`. `number` is a trial's place in the recording before any was dropped,
    `recorded` (trials, 2) the seconds from its cue to the two ends of its file, and `unbroken`
    those to the nearest breaks. A later window of a long block has the seconds left of it in
    `lasts`. `file` and `day` are text, and empty where they are not known. Unlike `run` and
    `session`, they are never regrouped to keep folds apart.
    """

    x: np.ndarray
    y: np.ndarray
    classes: tuple[str, ...]
    sfreq: float
    tmin: float
    channels: tuple[str, ...]
    unit: str
    number: np.ndarray
    run: np.ndarray
    session: np.ndarray
    flagged: np.ndarray
    recorded: np.ndarray
    unbroken: np.ndarray
    lasts: np.ndarray
    file: np.ndarray
    day: np.ndarray
    dropped: tuple[Dropped, ...] = ()
    # The class that `dataset.classes` made of each of the file's numbers.
    renamed: Mapping[str, str] = field(default_factory=dict)
    # What was guessed or left out in reading them, as sentences.
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        classes: Sequence[str],
        sfreq: float,
        tmin: float,
        channels: Sequence[str],
        unit: str = "unknown",
        **known: Any,
    ) -> "Trials":
        """Trials with plain values for whatever per-trial fact is not `known`."""
        count = len(y)
        facts: dict[str, Any] = {
            "number": np.arange(count),
            "run": np.zeros(count, dtype=int),
            "session": np.zeros(count, dtype=int),
            "flagged": np.zeros(count, dtype=bool),
            "recorded": np.tile([-np.inf, np.inf], (count, 1)),
            "unbroken": np.tile([-np.inf, np.inf], (count, 1)),
            "lasts": np.full(count, np.inf),
            "file": np.full(count, "", dtype=object),
            "day": np.full(count, "", dtype=object),
        }
        facts |= {name: value for name, value in known.items() if value is not None}
        x, y = np.ascontiguousarray(x, dtype=np.float32), np.asarray(y, dtype=np.int64)
        return cls(x, y, tuple(classes), float(sfreq), float(tmin), tuple(channels), unit, **facts)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def tmax(self) -> float:
        return self.tmin + self.x.shape[-1] / self.sfreq

    def sample(self, seconds: float) -> int:
        """The index of the sample nearest to a time from the cue, which may lie outside."""
        # Counted from the cue, so that where the trials happen to start never moves a window.
        return round(seconds * self.sfreq) - round(self.tmin * self.sfreq)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the signals alone."""
        digest = hashlib.sha256(np.ascontiguousarray(self.x).data).hexdigest()
        return f"{digest} {self.x.shape} {self.sfreq} {self.tmin}"

    def take(self, rows: np.ndarray) -> "Trials":
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_TRIAL})

    def with_labels(self, y: np.ndarray) -> "Trials":
        """The same signals, which are not digested again."""
        changed = replace(self, y=y)
        vars(changed)["fingerprint"] = self.fingerprint
        return changed

    def without_signals(self) -> "Trials":
        """What folds are made from. Taking rows of it costs next to nothing."""
        return replace(self, x=self.x[..., :0])

    def drop(self, unwanted: np.ndarray, reason: str) -> "Trials":
        if not unwanted.any():
            return self
        dropped = tuple(Dropped(int(number), reason) for number in self.number[unwanted])
        return replace(self.take(~unwanted), dropped=self.dropped + dropped)

    def crop(self, start: float, stop: float) -> "Trials":
        first, last = max(self.sample(start), 0), min(self.sample(stop), self.x.shape[-1])
        if (first, last) == (0, self.x.shape[-1]):
            return self
        tmin = (round(self.tmin * self.sfreq) + first) / self.sfreq
        return replace(self, x=np.ascontiguousarray(self.x[..., first:last]), tmin=tmin)

    def relabel(self, classes: Sequence[str]) -> "Trials":
        """The same labels as indices into `classes`; one that is not there becomes unlabelled."""
        lookup = [classes.index(name) if name in classes else UNLABELLED for name in self.classes]
        return replace(self, y=np.array([*lookup, UNLABELLED])[self.y], classes=tuple(classes))


def concatenate(parts: Sequence[Trials]) -> Trials:
    """Join trials of one layout. Numbers and runs go on counting from part to part."""
    if len(parts) == 1:
        return parts[0]
    shifted, numbers, runs = [], 0, 0
    for part in parts:
        dropped = tuple(Dropped(trial + numbers, reason) for trial, reason in part.dropped)
        run = np.unique(part.run, return_inverse=True)[1] + runs
        shifted.append(replace(part, number=part.number + numbers, run=run, dropped=dropped))
        numbers += 1 + max([*part.number, *(trial for trial, _ in part.dropped)], default=-1)
        runs = int(run.max(initial=runs - 1)) + 1
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in shifted]) for name in _PER_TRIAL
    }
    remarks = tuple(dict.fromkeys(remark for part in parts for remark in part.remarks))
    dropped = sum((part.dropped for part in shifted), ())
    return replace(parts[0], dropped=dropped, remarks=remarks, **joined)
