"""BCI Competition IV sets 2a (Brunner et al. 2008) and 2b (Leeb et al. 2007).

Each comes as the BNCI's .mat files, or as the competition's GDF files with label files.
"""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bcinet.data import cues
from bcinet.data.continuous import Cued
from bcinet.data.cutting import cut
from bcinet.data.fetch import MissingFileError, Remote
from bcinet.data.recording import Recording
from bcinet.data.sets import graz
from bcinet.data.sets.base import PublishedSet, Split, damaged, numbers
from bcinet.data.trials import Trials, concatenate
from bcinet.values import Interval

BNCI = "https://lampx.tugraz.at/~bci/database"
COMPETITION = "https://www.bbci.de/competition/iv/"
CHANNELS_2A = tuple(
    "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
)
# A run, and which of its trials the file marks as artefacts, if its events do not.
_Run = tuple[Cued, np.ndarray | None]


class _CompetitionIV(PublishedSet):
    letter: ClassVar[str]
    bnci_number: ClassVar[str]
    channels: ClassVar[tuple[str, ...]]
    classes: ClassVar[dict[str, str]]
    # Seconds from a trial's start to its cue.
    cue_delay: ClassVar[float]
    extent: ClassVar[tuple[float, float]] = (-2.0, 5.5)

    @abstractmethod
    def gdf_names(self, subject: str, part: str) -> list[str]: ...

    def subjects(self) -> list[str]:
        return numbers(9)

    def _part(self, subject: str, part: str) -> list[Remote]:
        """The GDF form if any of it is there, or else the BNCI form."""
        paths = [self.folder / f"{name}.gdf" for name in self.gdf_names(subject, part)]
        if not any(path.is_file() for path in paths):
            url = f"{BNCI}/{self.bnci_number}/{self.letter}0{subject}{part}.mat"
            return [graz.remote(self.folder, url)]
        labels = [self._label_file(path) for path in paths if part == "E"]
        return [Remote(path, COMPETITION) for path in paths + labels]

    def _label_file(self, gdf: Path) -> Path:
        beside = gdf.with_suffix(".mat")
        apart = self.folder / "true_labels" / beside.name
        return beside if beside.is_file() and not apart.is_file() else apart

    def remotes(self, subject: str) -> list[Remote]:
        return self._part(subject, "T") + self._part(subject, "E")

    def all_files(self, subject: str) -> list[Path]:
        for path, url, _ in self.remotes(subject):
            if url == COMPETITION and not path.is_file():
                raise MissingFileError(
                    f"{path} is missing, and the subject's GDF files need it. Get it from the "
                    f"competition's data and true labels at {url} and save it there."
                )
        return super().all_files(subject)

    def load(self, subject: str, extent: Interval) -> Split:
        train, test = self._load_part(subject, "T"), self._load_part(subject, "E")
        return Split(train, replace(test, session=test.session + train.session.max() + 1))

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        train, test = ([cued for cued, _ in self._runs(subject, part)] for part in "TE")
        return train, test

    def _runs(self, subject: str, part: str) -> list[_Run]:
        paths = [remote.path for remote in self._part(subject, part)]
        if paths[0].suffix == ".gdf":
            return [self._from_gdf(path, part) for path in paths if path.suffix == ".gdf"]
        return self._from_bnci(paths[0])

    def _load_part(self, subject: str, part: str) -> Trials:
        pieces = []
        for cued, flagged in self._runs(subject, part):
            trials = cut(cued.recording, cued.cues, self.classes, self.extent)
            are_known = flagged is not None and len(flagged) == len(trials)
            pieces.append(replace(trials, flagged=np.asarray(flagged)) if are_known else trials)
        if not sum(map(len, pieces)):
            raise damaged(self._part(subject, part)[0].path, "it holds no trial")
        if len(self.gdf_names(subject, part)) > 1:
            pieces = [replace(p, session=p.session + day) for day, p in enumerate(pieces)]
        return concatenate(pieces)

    def _from_gdf(self, path: Path, part: str) -> _Run:
        recording = graz.read_gdf(path, self.options, self.channels)
        found = recording.cues()
        if part == "E":
            label_file = self._label_file(path)
            (labels,) = graz.load_variables(label_file, self.options, "classlabel")
            found = cues.reveal(
                found, [cues.code_text(y) for y in np.ravel(labels)], str(label_file)
            )
        return Cued(recording, found, self.classes), None

    def _from_bnci(self, path: Path) -> list[_Run]:
        try:
            (runs,) = graz.load_variables(path, self.options, "data")
            runs = runs if isinstance(runs, list | np.ndarray) else [runs]
            # Calibration runs have no trials, and their number differs between subjects.
            return [self._bnci_run(path, run) for run in runs if np.size(run["trial"])]
        except (KeyError, TypeError, IndexError) as error:
            raise damaged(path, "its runs lack X, trial, y or fs") from error

    def _bnci_run(self, path: Path, run: dict[str, Any]) -> _Run:
        signal = run["X"].T[np.arange(len(self.channels))].astype(np.float32)
        recording = Recording(path, signal, float(run["fs"]), list(self.channels), "uV")
        samples = (
            np.atleast_1d(run["trial"]).astype(int) - 1 + round(self.cue_delay * recording.rate)
        )
        codes = [str(768 + int(label)) for label in np.atleast_1d(run["y"])]
        flagged = np.atleast_1d(run.get("artifacts", [])).astype(bool)
        return Cued(recording, cues.Cues(codes, samples), self.classes), flagged


class Competition2a(_CompetitionIV):
    letter, bnci_number, cue_delay = "A", "001-2014", 2.0
    channels, classes = CHANNELS_2A, cues.GRAZ_CLASSES

    def gdf_names(self, subject: str, part: str) -> list[str]:
        return [f"A0{subject}{part}"]


class Competition2b(_CompetitionIV):
    letter, bnci_number, cue_delay = "B", "004-2014", 3.0
    channels, classes = ("C3", "Cz", "C4"), graz.TWO_HANDS

    def gdf_names(self, subject: str, part: str) -> list[str]:
        return [f"B0{subject}0{day}{part}" for day in ((1, 2, 3) if part == "T" else (4, 5))]
