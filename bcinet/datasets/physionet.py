"""PhysioNet's EEG Motor Movement/Imagery set (Schalk et al. 2004; Goldberger et al. 2000)."""

from dataclasses import replace
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path

import numpy as np

from bcinet.datasets.base import Split, numbers
from bcinet.datasets.published import MissingFileError, PublishedSet, Remote
from bcinet.io import readers
from bcinet.io.channels import tidy_all
from bcinet.io.options import DatasetOptions
from bcinet.io.rules import timing
from bcinet.progress import Noted, note
from bcinet.trials import concatenate
from bcinet.trials.align import align
from bcinet.trials.continuous import Cued
from bcinet.trials.cutting import cut, match_classes
from bcinet.values import Interval

_URL = "https://physionet.org/files/eegmmidb/1.0.0"
_ONE_SIDE = {"T1": "left_hand", "T2": "right_hand"}
_BOTH_SIDES = {"T1": "hands", "T2": "feet"}
_RUNS = {run: _BOTH_SIDES if run % 4 else _ONE_SIDE for run in (4, 6, 8, 10, 12, 14)}
_IMAGERY = (*_ONE_SIDE.values(), *_BOTH_SIDES.values())


@cache
def _hashes() -> dict[str, str]:
    listed = files("mne").joinpath("data", "eegbci_checksums.txt")
    lines = listed.read_text().splitlines() if listed.is_file() else []
    return dict(line.split() for line in lines if line)


class PhysioNet(PublishedSet):
    """A run holds two of the four classes, so each pair of runs counts as one run here."""

    folds = 3

    def subjects(self) -> list[str]:
        return numbers(109)

    def _runs(self) -> dict[int, dict[str, str]]:
        wanted = match_classes(self.options.classes or _IMAGERY, (*_IMAGERY, "rest"))
        rest = {"T0": "rest"} if "rest" in wanted else {}
        needed = {run: codes for run, codes in _RUNS.items() if set(codes.values()) & set(wanted)}
        return {run: codes | rest for run, codes in (needed or _RUNS).items()}

    def remotes(self, subject: str) -> list[Remote]:
        names = [f"S{int(subject):03}/S{int(subject):03}R{run:02}.edf" for run in self._runs()]
        return [Remote(self.folder / name, f"{_URL}/{name}", _hashes().get(name)) for name in names]

    @cached_property
    def _fetched(self) -> dict[str, Noted[list[Path]]]:
        """By subject, so that a download that has failed is not tried again."""
        return {}

    def _fetch(self, subject: str) -> list[Path]:
        try:
            return self.all_files(subject)
        except MissingFileError:
            runs = zip(self.remotes(subject), self._runs().values(), strict=True)
            paths = [remote.path for remote, codes in runs if codes == _ONE_SIDE]
            if self.options.classes or not all(path.is_file() for path in paths):
                raise
            note(
                f"Subject {subject} is decoded as left_hand against right_hand, since its runs of "
                f"hands and feet (6, 10 and 14) are not all in {self.folder}."
            )
            return paths

    def inputs(self, subject: str) -> list[Path]:
        if subject not in self._fetched:
            self._fetched[subject] = Noted(lambda: self._fetch(subject))
        return self._fetched[subject].get()

    def training_inputs(self, subject: str) -> list[Path]:
        return self.inputs(subject)

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        runs, paths = [], self.inputs(subject)
        for remote, (run, codes) in zip(self.remotes(subject), self._runs().items(), strict=True):
            if remote.path not in paths:
                continue
            recording = readers.read(remote.path, self.options)
            timing.settle(recording, DatasetOptions())
            recording.channels = tidy_all(recording.names)
            runs.append(Cued(recording, recording.sources["annotations"], codes, run // 4))
        return runs, []

    def load(self, subject: str, extent: Interval) -> Split:
        runs, _ = self.continuous(subject)
        # A trial lasts 4.1 s, and so does the rest before it.
        parts = [cut(run.recording, run.cues, run.classes, (-2, 4.1)) for run in runs]
        trials = concatenate(align(parts, [str(run.recording.path) for run in runs]))
        pairs = np.repeat(np.array([run.group for run in runs]), [len(part) for part in parts])
        return Split(replace(trials, run=pairs))
