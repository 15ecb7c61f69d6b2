"""Any of MOABB's motor-imagery sets, by its class name. MOABB fetches and reads it.

Sets go by their `code`, which a subclass inherits.
"""

import contextlib
import inspect
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet import values
from bcinet.datasets.base import DataSet, Split
from bcinet.errors import InputError, import_extra, in_words, listing, one_line, suggestion
from bcinet.io import cues
from bcinet.io.readers.through_mne import from_mne, quiet
from bcinet.io.recording import Recording
from bcinet.io.rules import complete
from bcinet.io.rules.samples import stretches
from bcinet.parts import locate
from bcinet.progress import note
from bcinet.trials import Trials, concatenate
from bcinet.trials.align import align, pick_channels
from bcinet.trials.cutting import cut
from bcinet.values import Interval

_OVERT = re.compile("execut|realmove|pronounced|(?<!c)overt", re.I)

_EXECUTED = "executed movement"
# MOABB files all of these under imagery, and its metadata do not tell them apart.
_TASKS = {
    "BNCI2019-001": "attempted movement",
    "BNCI2020-001": _EXECUTED,
    "BNCI2024-001": _EXECUTED,
    "BNCI2025-001": _EXECUTED,
    "BNCI2025-002": "attempted movement",
    "GuttmannFlury2025-ME": _EXECUTED,
    "Kaneshiro2015": "responses to pictures",
    "Schirrmeister2017": _EXECUTED,
    "Wairagkar2018": _EXECUTED,
    "Wu2020": _EXECUTED,
}
# No amplifier gives so many samples of zero on all channels, or so many samples twice.
_STRETCH = 16

_KEY = "dataset.moabb_options"


class Run(NamedTuple):
    """MOABB's names start with a number that gives the order of recording, as in `3test`."""

    session: str
    name: str

    def says(self, word: str) -> bool:
        return word in f"{self.session} {self.name}".lower()


def _is_executed(name: str) -> bool:
    """Whether the name of a session, a run or a class says that people moved or spoke."""
    return bool(_OVERT.search(name))


def _in_order(sessions: Mapping[str, Mapping[str, Any]]) -> list[Run]:
    runs = (Run(session, name) for session, names in sessions.items() for name in names)
    return sorted(runs, key=lambda run: [int(re.split(r"\D", name)[0]) for name in run])


def _held_out(runs: Sequence[Run]) -> list[Run]:
    """The test part: the first of these choices that leaves something in each part."""
    training = [place for place, run in enumerate(runs) if run.says("train")]
    choices = (
        [run for run in runs if run.says("test")],
        list(runs[max(training, default=-1) + 1 :]),
        [run for run in runs if run.session == runs[-1].session],
    )
    return next((choice for choice in choices if 0 < len(choice) < len(runs)), [])


def _describe(runs: Sequence[Run]) -> str:
    """Such as `sessions 0train and 1train (run 0)`. Neighbours with the same runs share them."""

    def named(noun: str, names: Sequence[str]) -> str:
        return f"{noun}s {in_words(names)}" if len(names) > 1 else f"{noun} {names[0]}"

    sessions: dict[str, list[str]] = {}
    for run in runs:
        sessions.setdefault(run.session, []).append(run.name)
    return in_words(
        f"{named('session', list(alike))} ({named('run', names)})"
        for names, alike in groupby(sessions, sessions.__getitem__)
    )


def _other_task(source: Any, options: Mapping[str, Any]) -> str | None:
    """What the subjects did, if it was not imagery."""
    chosen = (options.get("paradigm_type"), options.get("condition"))
    if options.get("executed") or "ME" in chosen or "realMove" in chosen:
        return _EXECUTED
    return _TASKS.get(source.code)


def _refuse_misread(source: Any) -> None:
    """Each test is of the fault itself, so that a release or a subclass that mends it passes."""
    if source.code == "BNCI2015-004" and "right_hand" not in source.event_id:
        raise InputError(
            "This release of MOABB gives BNCI2015_004 the classes of another study, and starts "
            "its trials 3 s before the cue. Use MOABB 1.4.3 for this set."
        )
    if source.code == "Liu2024" and tuple(source.interval) == (2, 6):
        raise InputError(
            "This release of MOABB puts Liu2024's labels on the wrong triggers. Upgrade it with "
            "pip install --upgrade moabb."
        )


def _has_false_labels(source: Any, run: Run) -> bool:
    """BEETL's leaderboard trials have no published labels, and get those of its final phase."""
    return source.code.startswith("Beetl2021") and run.says("leaderboardtest")


def _without_merged_class(source: Any, test: Trials) -> Trials:
    """BEETL's test labels have one number for the last two classes, which MOABB calls the third."""
    if not source.code.startswith("Beetl2021") or len(np.unique(test.y)) != 3:
        return test
    third, fourth = list(source.event_id)[2:4]
    merged = np.array(test.classes)[test.y] == third
    return test.drop(merged, f"its label stands for either {third} or {fourth}")


def _split_at_padding(recording: Recording) -> Recording:
    """MOABB joins trials that were published already cut, with zeros between them."""
    ends = stretches(np.count_nonzero(recording.signal, axis=0) == 0, _STRETCH).ravel().tolist()
    inner = {edge for edge in ends if 0 < edge < recording.n_times}
    return replace(recording, breaks=sorted({*recording.breaks, *inner}))


def _without_repeats(trials: Trials, start: float) -> Trials:
    """Some loaders cut one trial into several that overlap, which a fold could then split.

    Each has its own mean taken off, so their slopes are compared, from `start` seconds on. They
    may share far less than the fifth of a window from which the guard finds an overlap.
    """
    x = trials.x[..., trials.sample(start) :]
    if len(x) < 2 or x.shape[-1] <= _STRETCH:
        return trials
    slopes = np.diff(x[:, np.nan_to_num(x[0]).std(-1).argmax()])
    # Trials whose events lie closer than this overlap in the recording itself.
    apart = -np.diff(trials.recorded[:, 0]) * trials.sfreq >= x.shape[-1]
    repeats = np.zeros(len(x), bool)
    for row in np.flatnonzero(apart & (np.diff(trials.y) == 0)) + 1:
        first = slopes[row, :_STRETCH]
        misfits = np.abs(sliding_window_view(slopes[row - 1], _STRETCH) - first).max(-1)
        repeats[row] = (misfits < 1e-3 * first.std()).any()
    return trials.drop(repeats, "MOABB cut it from the same signal as the trial before")


def _defaults(kind: Any) -> dict[str, Any]:
    """The class's arguments and their defaults, with its parents' where it has **kwargs."""
    defaults: dict[str, Any] = {}
    for parent in kind.__mro__:
        # BaseDataset's own arguments are what each set fixes about itself.
        if parent.__name__ == "BaseDataset":
            break
        if "__init__" in vars(parent):
            _, *parameters = inspect.signature(parent.__init__).parameters.values()
            named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            # What a parent requires is given by the child that has arguments of its own.
            named = [p for p in named if not defaults or p.default is not p.empty]
            defaults = {p.name: p.default for p in named} | defaults
            if all(p.kind != p.VAR_KEYWORD for p in parameters):
                break
    return defaults


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with quiet(), contextlib.redirect_stdout(io.StringIO()):
        yield


class Moabb(DataSet):
    """The set's imagery, split as its sessions' and runs' names say, or at the last session."""

    @property
    def _name(self) -> str:
        return (self.options.moabb or "").rpartition(".")[2]

    @cached_property
    def _kind(self) -> type:
        sets = import_extra("moabb.datasets", "moabb", "dataset=moabb")
        name = self.options.moabb or ""
        # A data set of the user's own is named with its module.
        kind: Any = locate(name) if "." in name else getattr(sets, name, None)
        if not (isinstance(kind, type) and issubclass(kind, sets.base.BaseDataset)):
            raise InputError(
                f"dataset.moabb={name} is not a MOABB data set.{suggestion(name, dir(sets))} "
                "Give its class name, like dataset.moabb=BNCI2014_001."
            )
        return kind

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        defaults, given = _defaults(self._kind), dict(self.options.moabb_options or {})
        for name, value in given.items():
            # A class with **kwargs could pass over it in silence.
            if name not in defaults:
                raise InputError(
                    f"{self.options.moabb} has no option {name}, which {_KEY} gives it."
                    f"{suggestion(str(name), defaults)} Its options: {listing(defaults, 30)}."
                )
            # To Python, the text "no" is true.
            if isinstance(value, str) and (name == "accept" or isinstance(defaults[name], bool)):
                given[name] = values.flag(f"{_KEY}.{name}", value)
        if defaults.get("executed") is True and given.get("imagined", defaults.get("imagined")):
            given.setdefault("executed", False)
        chosen = defaults | given
        if chosen.get("include_pronounced") or (chosen.get("imagined") and chosen.get("executed")):
            alone = ", or add imagined:false for execution alone" if "imagined" in defaults else ""
            raise InputError(
                f"{self.options.moabb} would mix imagined and executed trials in each class, and a "
                f"score would hold for neither. Leave that option out of {_KEY}{alone}."
            )
        return given

    @property
    def _licence(self) -> str:
        """The sentence for a set whose licence has not been accepted, or else nothing."""
        default = _defaults(self._kind).get("accept", True)
        accepted = self._arguments.get("accept", default is True)
        remedy = f'Read it, and if you accept it, add "{_KEY}={{accept:true}}".'
        return "" if accepted else f" {self.options.moabb} has a licence to accept. {remedy}"

    @contextlib.contextmanager
    def _explained(self, failure: str) -> Iterator[None]:
        """MOABB's sets refuse with errors of any class, and a licence with an AttributeError."""
        try:
            with _quietly():
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            remedy = "the connection" if isinstance(error, OSError) else _KEY
            if isinstance(error, OSError) and self.options.moabb_options:
                remedy += f" and {_KEY}"
            cause = one_line(error)[:300].rstrip(".") or type(error).__name__
            raise InputError(
                f"MOABB could not {failure} ({cause}).{self._licence or f' Check {remedy}.'}"
            ) from error

    @cached_property
    def _source(self) -> Any:
        name, arguments = self.options.moabb or "", self._arguments
        if not self.download and "." not in name:
            raise InputError(
                f"MOABB fetches {name}'s missing files by itself, and cannot be told not to. "
                f"Use dataset=moabb download=true.{self._licence}"
            )
        with self._explained(f"open {name}"):
            source = self._kind(**arguments)
        if source.paradigm != "imagery":
            raise InputError(f"{name} is a {source.paradigm} set. Choose a motor-imagery one.")
        if not len(source.subject_list):
            raise InputError(f"{name} has no subject. Check {_KEY}.")
        _refuse_misread(source)
        return source

    def subjects(self) -> list[str]:
        return [str(subject) for subject in self._source.subject_list]

    def _sessions(self, subject: int) -> dict[str, dict[str, Any]]:
        """The runs, each with an annotation at every event, named after its class."""
        source = self._source
        from moabb.datasets.bids_interface import StepType
        from moabb.datasets.preprocessing import SetRawAnnotations
        from sklearn.pipeline import Pipeline

        # Left to itself, MOABB moves them to the interval's start, and clips them at a run's ends.
        at_events = Pipeline([(StepType.RAW, SetRawAnnotations(source.event_id, (0, 0)))])
        with self._explained(f"load subject {subject}"):
            return source.get_data([subject], process_pipeline=at_events)[subject]

    @cached_property
    def _classes(self) -> list[str]:
        """The imagined ones, if there are any and `dataset.classes` does not choose."""
        names = list(self._source.event_id)
        imagined = [name for name in names if not _is_executed(name)]
        return imagined if imagined and not self.options.classes else names

    def load(self, subject: str, extent: Interval) -> Split:
        source, sessions = self._source, self._sessions(int(subject))
        offered = _in_order(sessions)
        labelled = [run for run in offered if not _has_false_labels(source, run)]
        imagined = [run for run in labelled if not any(map(_is_executed, run))]
        with _quietly():
            parts = {
                run: self._cut(sessions[run.session][run.name], subject, run)
                for run in imagined or labelled
            }
        if not (runs := [run for run, part in parts.items() if len(part)]):
            raise InputError(f"MOABB gave no run with trials for subject {subject}. Check {_KEY}.")
        tested = _held_out(runs)
        trained = [run for run in runs if run not in tested]
        left_out = {
            "no true labels": [run for run in offered if run not in labelled],
            "not imagery": [run for run in labelled if run not in parts],
            "no trials": [run for run in parts if run not in runs],
        }
        remarks = self._remarks(trained, tested, left_out, bool(imagined))
        for remark in remarks:
            note(remark)
        days = list(dict.fromkeys(run.session for run in runs))
        aligned = align([parts[run] for run in runs], [_describe([run]) for run in runs])
        for run, part in zip(runs, aligned, strict=True):
            session = np.full(len(part), days.index(run.session))
            parts[run] = replace(part, session=session, remarks=remarks)
        train = concatenate([parts[run] for run in trained])
        if not tested:
            return Split(train)
        test = concatenate([parts[run] for run in tested])
        return Split(train, _without_merged_class(source, test))

    def _remarks(
        self, trained: list[Run], tested: list[Run], left_out: dict[str, list[Run]], imagined: bool
    ) -> tuple[str, ...]:
        source, name = self._source, self._name
        test = f"its test part is {_describe(tested)}" if tested else "it has no test part"
        start, stop = source.interval
        zero = f"{start:g} s after the event" if start > 0 else "at the event"
        remarks = [
            f"The training part of {name} is {_describe(trained)}, and {test}.",
            f"MOABB's interval for {name} is {start:g} to {stop:g} s from its event. Time zero is "
            f"{zero}, and trials end at {stop - max(start, 0):g} s.",
        ]
        remarks += [
            f"Left out ({why}): {_describe(runs)}." for why, runs in left_out.items() if runs
        ]
        if executed := [label for label in source.event_id if label not in self._classes]:
            remarks.append(f"Left out (not imagery): {listing(executed)}.")
        task = _other_task(source, _defaults(self._kind) | self._arguments)
        if task or not imagined:
            remarks.append(
                f"These trials of {name} are of {task or _EXECUTED}, so the scores are "
                "no evidence of accuracy on imagery."
            )
        return tuple(remarks)

    def _cut(self, raw: Any, subject: str, run: Run) -> Trials:
        where = f"{self._name} subject {subject} session {run.session} run {run.name}"
        recording = _split_at_padding(from_mne(raw, Path(where), self.options))
        complete(recording, replace(self.options, channels=None, bads=None))
        # The interval counts from the event. Where it starts later, the event opens a trial whose
        # imagery is still to come. Where it starts earlier, it takes in a baseline.
        start, stop = self._source.interval
        delay = max(start, 0)
        events = recording.sources["annotations"]
        assert events.samples is not None
        delayed = events._replace(samples=events.samples + round(delay * recording.rate))
        classes = {cues.code_text(name): name for name in self._classes}
        # What follows the interval may be feedback, or the next trial. A window is cut to fit.
        trials = cut(recording, delayed, classes, (start - delay - 1, stop - delay))
        if self.options.channels and len(trials):
            trials = pick_channels(trials, self.options.channels, where, "Check dataset.channels.")
        return _without_repeats(trials, start - delay)
