"""Labelled trials, with time zero at the cue."""

import hashlib
import re
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bcinet import values
from bcinet.errors import InputError, counted, listing
from bcinet.io import units
from bcinet.io.recording import ALL_PASS, SIMULATED
from bcinet.values import Interval

if TYPE_CHECKING:
    import mne

UNLABELLED = -1
# The least of a window that is worth decoding, in seconds.
SHORTEST_WINDOW = 0.5
# The seconds from the cue that the default decoder reads, and the least that is cut for any.
USUAL_WINDOW, USUAL_EXTENT = Interval(0.5, 3.0), Interval(-0.5, 4.5)
_PER_TRIAL = (
    *("x", "y", "number", "run", "session", "flagged"),
    *("recorded", "unbroken", "bridged", "lasts", "file", "day", "weight"),
)


class Dropped(NamedTuple):
    trial: int
    reason: str


class Bad(NamedTuple):
    """A channel that is left out, or set to zero in some or all of a file's trials, and why."""

    file: str
    channel: str
    why: str


def _check_arrays(shape: tuple[int, ...], y: np.ndarray, n_classes: int, n_channels: int) -> None:
    if len(shape) != 3 or shape[1] != n_channels or y.shape != shape[:1]:
        raise InputError(
            f"X has the shape {shape}, y has {y.shape}, and there are "
            f"{counted(n_channels, 'channel name')}. Give X as (trials, channels, times), with a "
            "label for each trial and a name for each channel."
        )
    # Trials that are only to be decoded have no classes.
    if n_classes and not set(y.tolist()) <= set(range(UNLABELLED, n_classes)):
        raise InputError(
            f"y holds {listing(dict.fromkeys(y.tolist()), 8)}, but must index the classes, from 0 "
            f"to {n_classes - 1}. Number them: classes, y = np.unique(y, return_inverse=True)."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Labelled trials of EEG, with time zero at the cue, as `read_trials` gives them.

    Attributes
    ----------
    X : ndarray of shape (n_trials, n_channels, n_times)
        The signals, as float32 in `unit`.
    y : ndarray of shape (n_trials,)
        Each trial's class, as an index into `classes`.
    classes : tuple of str
        The names of the classes.
    ch_names : list of str
        The names of the channels.
    sfreq : float
        The samples a second.
    tmin : float
        The time of the first sample, in seconds from the cue.
    unit : str
        `V`, `mV`, `uV`, `nV` or `unknown`.
    run, session : ndarray of shape (n_trials,)
        Each trial's run and session, as numbers. They serve as scikit-learn's `groups`.
    number : ndarray of shape (n_trials,)
        Each trial's place in the recording before any was dropped, from 0.
    dropped : tuple
        The number of each trial that was dropped, with the reason.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(0, 10, size=(4, 2, 500))
    >>> trials = Trials.of(X, [0, 1, 1, 0], ["left", "right"], 100, -1, ["C3", "C4"], unit="uV")
    >>> trials
    <Trials: 4 (left 2, right 2), 2 channels, 100 Hz, -1 to 4 s>
    >>> trials.to_epochs().event_id
    {'left': 1, 'right': 2}
    """

    # Before screening, `x` is NaN where a sample is missing, and `y` may be UNLABELLED.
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
    # (trials, 2): the seconds from the cue to the two ends of its file, to the nearest breaks, and
    # to the nearest samples that `read_trials` has bridged.
    recorded: np.ndarray
    unbroken: np.ndarray
    bridged: np.ndarray
    # For a later window of a long block, the seconds that are left of the block.
    lasts: np.ndarray
    # Text, which is empty where it is not known. Unlike `run` and `session`, these two are never
    # regrouped to keep folds apart.
    file: np.ndarray
    day: np.ndarray
    # What each weighs in a loss: the estimator's `sample_weight`.
    weight: np.ndarray
    dropped: tuple[Dropped, ...] = ()
    # The class that `dataset.classes` made of each of the file's numbers.
    renamed: Mapping[str, str] = field(default_factory=dict)
    # What was guessed or left out in reading them, as sentences.
    remarks: tuple[str, ...] = ()
    bads: tuple[Bad, ...] = ()
    # The seconds from a cue that nine trials in ten have before the next one.
    room: float = np.inf
    # In Hz, what an earlier filter has left of the signal.
    passband: Interval = ALL_PASS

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
        """Trials from arrays, with plain values for whatever per-trial fact is not `known`.

        Parameters
        ----------
        x : array of shape (n_trials, n_channels, n_times)
            The signals.
        y : array of shape (n_trials,)
            Each trial's index into `classes`.
        classes, channels : list of str
            Their names.
        sfreq, tmin : float
            The sampling rate in Hz, and the first sample's time from the cue in seconds.
        unit : str
            `"V"`, `"mV"`, `"uV"`, `"nV"` or `"unknown"`.
        **known
            Arrays of shape (n_trials,), such as `run` and `session`.
        """
        _check_arrays(np.shape(x), np.asarray(y), len(classes), len(channels))
        sfreq, tmin = values.positive("sfreq", sfreq), values.number()("tmin", tmin)
        count = len(y)
        facts: dict[str, Any] = {
            "number": np.arange(count),
            "run": np.zeros(count, dtype=int),
            "session": np.zeros(count, dtype=int),
            "flagged": np.zeros(count, dtype=bool),
            "recorded": np.tile([-np.inf, np.inf], (count, 1)),
            "unbroken": np.tile([-np.inf, np.inf], (count, 1)),
            "bridged": np.tile([-np.inf, np.inf], (count, 1)),
            "lasts": np.full(count, np.inf),
            "file": np.full(count, "", dtype=object),
            "day": np.full(count, "", dtype=object),
            "weight": np.ones(count),
        }
        facts |= {name: value for name, value in known.items() if value is not None}
        x, y = np.ascontiguousarray(x, dtype=np.float32), np.asarray(y, dtype=np.int64)
        return cls(x, y, tuple(classes), sfreq, tmin, tuple(channels), unit, **facts)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        sizes = (f"{name} {np.sum(self.y == label)}" for label, name in enumerate(self.classes))
        channels = counted(len(self.channels), "channel")
        return (
            f"<Trials: {len(self)} ({listing(sizes, 8)}), {channels}, {self.sfreq:g} Hz, "
            f"{self.tmin:.4g} to {self.tmax:.4g} s>"
        )

    @property
    def X(self) -> np.ndarray:
        return self.x

    @property
    def ch_names(self) -> list[str]:
        return list(self.channels)

    def to_epochs(self) -> "mne.EpochsArray":
        """A copy of the trials as MNE's Epochs, in volts, with an event for each class.

        The events are numbered from 1, unless the classes are numbers themselves. Where the unit
        is not known, the signal is taken for microvolts, or for volts if it is as small as they
        are, with a warning.
        """
        import mne

        if (unit := self.unit) == units.UNKNOWN:
            unit = units.likeliest(self.x, self.sfreq)
            warnings.warn(
                f"The trials' unit is not stated, and is taken to be {unit}. State it like "
                'read_trials(..., unit="uV").',
                stacklevel=2,
            )
        are_numbers = all(re.fullmatch(r"0|[1-9]\d{0,8}", name) for name in self.classes)
        codes = {name: int(name) if are_numbers else n for n, name in enumerate(self.classes, 1)}
        if (self.y == UNLABELLED).any():
            codes["unlabelled"] = max(codes.values(), default=0) + 1
        starts, zeros = np.arange(len(self)) * self.x.shape[-1], np.zeros(len(self), int)
        info = mne.create_info(self.ch_names, self.sfreq, "eeg")
        if any(SIMULATED in remark for remark in self.remarks):
            info["description"] = SIMULATED
        return mne.EpochsArray(
            np.multiply(self.x, units.VOLTS[unit], dtype=float),
            info,
            np.c_[starts, zeros, np.array(list(codes.values()))[self.y]],
            self.tmin,
            codes,
            on_missing="ignore",
            verbose="ERROR",
        )

    @property
    def reasons(self) -> str:
        """Why trials were dropped, each reason once."""
        return listing(dict.fromkeys(reason for _, reason in self.dropped))

    @property
    def tmax(self) -> float:
        return self.tmin + self.x.shape[-1] / self.sfreq

    def sample(self, seconds: float) -> int:
        """The index of the sample nearest to a time from the cue, which may lie outside."""
        # Counted from the cue, so that where the trials happen to start never moves a window.
        return round(seconds * self.sfreq) - round(self.tmin * self.sfreq)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the signals alone, for caches. CRCs are the quickest way through them."""
        checks = np.fromiter(map(zlib.crc32, np.ascontiguousarray(self.x)), np.uint32)
        digest = hashlib.sha256(checks.data).hexdigest()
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
        if tuple(classes) == self.classes:
            return self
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
    bads = tuple(dict.fromkeys(bad for part in parts for bad in part.bads))
    room = min(part.room for part in parts)
    lows, highs = zip(*(part.passband for part in parts), strict=True)
    joined |= {"room": room, "passband": Interval(max(lows), min(highs))}
    return replace(parts[0], dropped=dropped, remarks=remarks, bads=bads, **joined)
