"""The BCI Competitions' sets from Graz: II set III, III set IIIb, and IV sets 2a and 2b.

Each comes as the BNCI's .mat files, or as the competition's GDF files with label files.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import yaml

from bcinet.datasets.base import Split, numbers
from bcinet.datasets.published import (
    MissingFileError,
    PublishedSet,
    Remote,
    damaged,
    find,
    is_archive,
    opened,
    require,
)
from bcinet.io import cues, readers
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import cue_files, matlab
from bcinet.io.recording import Recording, reading
from bcinet.io.rules.samples import mark_saturation
from bcinet.io.units import VOLTS
from bcinet.trials import UNLABELLED, Trials, concatenate
from bcinet.trials.continuous import Cued
from bcinet.trials.cutting import cut
from bcinet.values import Interval

_TWO_HANDS = dict(list(cues.GRAZ_CLASSES.items())[:2])

_BBCI = "https://www.bbci.de/competition"
_II_URLS = (
    f"{_BBCI}/download/competition_ii/graz/dataset_BCIcomp1.mat",
    f"{_BBCI}/ii/results/labels_data_set_iii.mat",
)

_BNCI = "https://lampx.tugraz.at/~bci/database"
_COMPETITION = "https://www.bbci.de/competition/iv/"
_IV_EXTENT = (-2.0, 5.5)
CHANNELS_2A = tuple(
    "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
)


@cache
def _hashes() -> dict[str, str]:
    return yaml.safe_load(Path(__file__).with_name("hashes.yaml").read_text(encoding="utf-8"))


def _remote(folder: Path, url: str) -> Remote:
    name = url.rpartition("/")[2]
    return Remote(folder / name, url, _hashes().get(name))


def _load_variables(path: Path, options: DatasetOptions, *names: str) -> list[Any]:
    with reading(path, "the data set's MATLAB file", "Replace or delete it."):
        content = matlab.load(path, options)
    if missing := [name for name in names if name not in content]:
        raise damaged(path, f"it has no variable {missing[0]}")
    return [content[name] for name in names]


def _read_gdf(path: Path, options: DatasetOptions, names: tuple[str, ...]) -> Recording:
    """The first channels in µV, named by position: the files' own names say little."""
    recording = readers.read(path, options)
    if len(recording.names) < len(names):
        raise damaged(path, f"it has {len(recording.names)} channels, not {len(names)}")
    recording.keep_channels(range(len(names)))
    recording.signal *= VOLTS.get(recording.unit, 1e-6) / 1e-6
    recording.channels, recording.unit = list(names), "uV"
    mark_saturation(recording.signal, recording.rate)
    return recording


class CompetitionII(PublishedSet):
    """One subject: 140 training and 140 test trials of 9 s, with the cue at 3 s."""

    def subjects(self) -> list[str]:
        return ["1"]

    def remotes(self, subject: str) -> list[Remote]:
        """A file that was put there by hand has the path of wherever it lies, or of its archive."""
        wanted = [_remote(self.folder, url) for url in _II_URLS]
        return [r._replace(path=find(self.folder, r.path.name) or r.path) for r in wanted]

    def inputs(self, subject: str) -> list[Path]:
        try:
            return [
                remote.path if is_archive(remote.path) else require(remote, self.download)
                for remote in self.remotes(subject)
            ]
        except MissingFileError as error:
            raise MissingFileError(
                f"{error} That address is unconfirmed, so you may need to start from {_BBCI}/ii/. "
                "An archive of the files, such as dataset_BCIcomp1.zip or a .tar.gz, may be put "
                f"in {self.folder} as it is. The test labels are a download of their own."
            ) from error

    def _variables(self, remote: Remote, *names: str) -> list[Any]:
        with opened(remote.path, remote.url.rpartition("/")[2]) as file:
            return _load_variables(file, self.options, *names)

    def load(self, subject: str, extent: Interval) -> Split:
        signals, labels = self.remotes(subject)
        x_train, y_train, x_test = self._variables(signals, "x_train", "y_train", "x_test")
        (y_test,) = self._variables(labels, "y_test")
        parts = []
        for x, y, path in ((x_train, y_train, signals.path), (x_test, y_test, labels.path)):
            if np.shape(x)[1:] != (3, np.size(y)) or not np.isin(y, (1, 2)).all():
                raise damaged(path, "its trials and labels do not match")
            classes = list(_TWO_HANDS.values())
            parts.append(Trials.of(x.T, y - 1, classes, 128, -3, ("C3", "Cz", "C4")))
        return Split(*parts)


class CompetitionIIIb(PublishedSet):
    """Three subjects, each with training and test trials mixed in one file."""

    def subjects(self) -> list[str]:
        return ["O3", "S4", "X11"]

    def resolve(self, subject: str | None) -> str:
        aliases = {"1": "O3", "2": "S4", "3": "X11", "o3vr": "O3", "s4b": "S4", "x11b": "X11"}
        return super().resolve(subject and aliases.get(subject.lower().lstrip("0"), subject))

    def remotes(self, subject: str) -> list[Remote]:
        signals, labels = ("O3VR", "O3VR") if subject == "O3" else (f"{subject}b", subject)
        return [
            _remote(self.folder, f"{_BBCI}/download/competition_iii/graz/{signals}.gdf"),
            _remote(self.folder, f"{_BBCI}/iii/results/graz_IIIb/true_labels_{labels}.txt"),
        ]

    def load(self, subject: str, extent: Interval) -> Split:
        signals, label_file = (remote.path for remote in self.remotes(subject))
        recording = _read_gdf(signals, self.options, ("C3", "C4"))
        trials = cut(recording, recording.cues(), _TWO_HANDS, (-3, 4.5))
        if subject == "O3":
            # The organisers withdrew O3's first 320 trials, and its labels leave them out.
            trials = trials.take(trials.number >= 320)
        hidden = trials.y == UNLABELLED
        labels = cue_files.read(label_file, self.options).labels
        if len(labels) == len(trials):
            labels = [label for label, wanted in zip(labels, hidden, strict=True) if wanted]
        if len(labels) != hidden.sum() or not set(labels) <= {"1", "2"}:
            raise damaged(
                label_file, f"it does not label the {hidden.sum()} hidden cues ({cues.HIDDEN_CUE})"
            )
        test = replace(trials.take(hidden), y=np.array(labels, dtype=np.int64) - 1)
        return Split(trials.take(~hidden), test)


class _CompetitionIV(PublishedSet):
    letter: ClassVar[str]
    bnci_number: ClassVar[str]
    channels: ClassVar[tuple[str, ...]]
    classes: ClassVar[dict[str, str]]
    # Seconds from a trial's start to its cue.
    cue_delay: ClassVar[float]

    @abstractmethod
    def gdf_names(self, subject: str, part: str) -> list[str]: ...

    def subjects(self) -> list[str]:
        return numbers(9)

    def _part(self, subject: str, part: str) -> list[Remote]:
        """The GDF form if any of it is there, or else the BNCI form."""
        paths = [self.folder / f"{name}.gdf" for name in self.gdf_names(subject, part)]
        if not any(path.is_file() for path in paths):
            url = f"{_BNCI}/{self.bnci_number}/{self.letter}0{subject}{part}.mat"
            return [_remote(self.folder, url)]
        labels = [self._label_file(path) for path in paths if part == "E"]
        return [Remote(path, _COMPETITION) for path in paths + labels]

    def _label_file(self, gdf: Path) -> Path:
        beside = gdf.with_suffix(".mat")
        apart = self.folder / "true_labels" / beside.name
        return beside if beside.is_file() and not apart.is_file() else apart

    def remotes(self, subject: str) -> list[Remote]:
        return self._part(subject, "T") + self._part(subject, "E")

    def all_files(self, subject: str) -> list[Path]:
        for path, url, _ in self.remotes(subject):
            if url == _COMPETITION and not path.is_file():
                raise MissingFileError(
                    f"{path} is missing, and the subject's GDF files need it. Get it from the "
                    f"competition's data and true labels at {url} and save it there."
                )
        return super().all_files(subject)

    def load(self, subject: str, extent: Interval) -> Split:
        train, test = self._load_part(subject, "T"), self._load_part(subject, "E")
        return Split(train, replace(test, session=test.session + train.session.max() + 1))

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        return self._runs(subject, "T"), self._runs(subject, "E")

    def _runs(self, subject: str, part: str) -> list[Cued]:
        paths = [remote.path for remote in self._part(subject, part)]
        if paths[0].suffix == ".gdf":
            return [self._from_gdf(path, part) for path in paths if path.suffix == ".gdf"]
        try:
            (runs,) = _load_variables(paths[0], self.options, "data")
            runs = runs if isinstance(runs, list | np.ndarray) else [runs]
            # Calibration runs have no trials, and their number differs between subjects.
            return [self._from_bnci(paths[0], run) for run in runs if np.size(run["trial"])]
        except (KeyError, TypeError, IndexError) as error:
            raise damaged(paths[0], "its runs lack X, trial, y or fs") from error

    def _load_part(self, subject: str, part: str) -> Trials:
        pieces = []
        for recording, events, classes, _ in self._runs(subject, part):
            trials, flagged = cut(recording, events, classes, _IV_EXTENT), recording.flagged
            if flagged is not None and len(flagged) == len(trials):
                trials = replace(trials, flagged=flagged)
            pieces.append(trials)
        if not sum(map(len, pieces)):
            raise damaged(self._part(subject, part)[0].path, "it holds no trial")
        if len(self.gdf_names(subject, part)) > 1:
            pieces = [replace(p, session=p.session + day) for day, p in enumerate(pieces)]
        return concatenate(pieces)

    def _from_gdf(self, path: Path, part: str) -> Cued:
        recording = _read_gdf(path, self.options, self.channels)
        events = recording.cues()
        if part == "E":
            label_file = self._label_file(path)
            (labels,) = _load_variables(label_file, self.options, "classlabel")
            events = cues.reveal(events, cues.code_texts(np.ravel(labels)), str(label_file))
        return Cued(recording, events, self.classes)

    def _from_bnci(self, path: Path, run: dict[str, Any]) -> Cued:
        signal = run["X"].T[np.arange(len(self.channels))]
        recording = Recording(path, signal, float(run["fs"]), list(self.channels), "uV")
        recording.flagged = np.ravel(run.get("artifacts", [])).astype(bool)
        samples = np.ravel(run["trial"]).astype(int) - 1 + round(self.cue_delay * recording.rate)
        codes = [str(768 + int(label)) for label in np.ravel(run["y"])]
        return Cued(recording, cues.Cues(codes, samples), self.classes)


class Competition2a(_CompetitionIV):
    letter, bnci_number, cue_delay = "A", "001-2014", 2.0
    channels, classes = CHANNELS_2A, cues.GRAZ_CLASSES

    def gdf_names(self, subject: str, part: str) -> list[str]:
        return [f"A0{subject}{part}"]


class Competition2b(_CompetitionIV):
    letter, bnci_number, cue_delay = "B", "004-2014", 3.0
    channels, classes = ("C3", "Cz", "C4"), _TWO_HANDS

    def gdf_names(self, subject: str, part: str) -> list[str]:
        return [f"B0{subject}0{day}{part}" for day in ((1, 2, 3) if part == "T" else (4, 5))]
