"""Any of MOABB's motor-imagery sets, by its class name. MOABB fetches and keeps the files."""

import contextlib
import io
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues
from bcinet.data.align import align
from bcinet.data.opening import complete
from bcinet.data.readers.through_mne import from_mne
from bcinet.data.recording import cut
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError, import_extra, suggestion
from bcinet.parts import locate
from bcinet.values import Interval


class Moabb(DataSet):
    """With several sessions, the last is the test part."""

    @cached_property
    def _source(self) -> Any:
        sets = import_extra("moabb.datasets", "moabb", "dataset=moabb")
        name = self.options.moabb or ""
        # A data set of the user's own is named with its module.
        kind: Any = locate(name) if "." in name else getattr(sets, name, None)
        if not isinstance(kind, type):
            raise InputError(
                f"dataset.moabb={name} is not a MOABB data set.{suggestion(name, dir(sets))} "
                "Give its class name, like dataset.moabb=BNCI2014_001."
            )
        source = kind()
        if source.paradigm != "imagery":
            raise InputError(f"{name} is a {source.paradigm} set. Choose a motor-imagery one.")
        if not self.download and "." not in name:
            raise InputError(
                f"MOABB fetches {name}'s missing files by itself, and cannot be told not to. "
                "Use dataset=moabb download=true."
            )
        return source

    def subjects(self) -> list[str]:
        return [str(subject) for subject in self._source.subject_list]

    def load(self, subject: str, extent: Interval) -> Split:
        import mne

        with (
            warnings.catch_warnings(),
            mne.use_log_level("ERROR"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            warnings.simplefilter("ignore")
            try:
                sessions = self._source.get_data([int(subject)])[int(subject)]
            except OSError as error:
                raise InputError(
                    f"MOABB could not fetch subject {subject} ({error}). Check the connection."
                ) from error
            runs = [
                (day, raw)
                for day, session in enumerate(sessions.values())
                for raw in session.values()
            ]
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
        # MOABB's annotations begin where imagery does, and are named after the classes.
        found = recording.sources["annotations"]
        classes = {cues.code_text(name): name for name in self._source.event_id}
        start, stop = self._source.interval
        trials = cut(recording, found, classes, (-1, stop - start + 0.5))
        return replace(trials, session=np.full(len(trials), day))
