"""Any of MOABB's motor-imagery sets, by its class name. MOABB fetches and keeps the files."""

import contextlib
import inspect
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bcinet import values
from bcinet.data import cues
from bcinet.data.align import align
from bcinet.data.cutting import cut
from bcinet.data.readers.through_mne import from_mne
from bcinet.data.rules import complete
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError, import_extra, listing, one_line, suggestion
from bcinet.parts import locate
from bcinet.progress import note
from bcinet.values import Interval

_KEY = "dataset.moabb_options"


def _defaults(kind: Any) -> dict[str, Any]:
    """The class's arguments and their defaults, with its parents' where it has **kwargs."""
    found: dict[str, Any] = {}
    for parent in kind.__mro__:
        # BaseDataset's own arguments are what each set fixes about itself.
        if parent.__name__ == "BaseDataset":
            break
        if "__init__" in vars(parent):
            _, *parameters = inspect.signature(parent.__init__).parameters.values()
            named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            # What a parent requires is given by the child that has arguments of its own.
            named = [p for p in named if not found or p.default is not p.empty]
            found = {p.name: p.default for p in named} | found
            if all(p.kind != p.VAR_KEYWORD for p in parameters):
                break
    return found


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    import mne

    with (
        warnings.catch_warnings(),
        mne.use_log_level("ERROR"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield


class Moabb(DataSet):
    """With several sessions, the last is the test part."""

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
            if isinstance(error, OSError) and self._arguments:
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
            sessions = source.get_data([subject], process_pipeline=at_events)[subject]
        if not any(sessions.values()):
            raise InputError(f"MOABB gave no run for subject {subject}. Check {_KEY}.")
        return sessions

    def load(self, subject: str, extent: Interval) -> Split:
        sessions = self._sessions(int(subject))
        runs = [
            (day, raw) for day, session in enumerate(sessions.values()) for raw in session.values()
        ]
        if start := self._source.interval[0]:
            place = f"{start:g} s after its event" if start > 0 else "at its event"
            note(
                f"MOABB's interval for {self.options.moabb} starts at {start:g} s, and time zero "
                f"is {place}."
            )
        with _quietly():
            parts = [self._cut(raw, day) for day, raw in runs]
        parts = align(parts, [f"run {number + 1}" for number in range(len(parts))])
        last = [
            part for part, (day, _) in zip(parts, runs, strict=True) if 0 < day == len(sessions) - 1
        ]
        return Split(
            concatenate(parts[: len(parts) - len(last)]), concatenate(last) if last else None
        )

    def _cut(self, raw: Any, day: int) -> Trials:
        recording = from_mne(raw, Path(str(self.options.moabb)), self.options)
        complete(recording, replace(self.options, channels=None))
        # The interval counts from the event. Where it starts later, the event opens a trial whose
        # imagery is still to come. Where it starts earlier, it takes in a baseline.
        start, stop = self._source.interval
        delay = max(start, 0)
        events = recording.sources["annotations"]
        assert events.samples is not None
        found = events._replace(samples=events.samples + round(delay * recording.rate))
        classes = {cues.code_text(name): name for name in self._source.event_id}
        trials = cut(recording, found, classes, (start - delay - 1, stop - delay + 0.5))
        return replace(trials, session=np.full(len(trials), day))
