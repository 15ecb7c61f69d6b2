"""BCI Competition II set III (Blankertz et al. 2004) and III set IIIb (Blankertz et al. 2006)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues
from bcinet.data.cutting import cut
from bcinet.data.fetch import MissingFileError, Remote, require
from bcinet.data.readers import cue_files
from bcinet.data.sets import archives, graz
from bcinet.data.sets.base import PublishedSet, Split, damaged
from bcinet.data.trials import UNLABELLED, Trials
from bcinet.values import Interval

BBCI = "https://www.bbci.de/competition"
_II_URLS = (
    f"{BBCI}/download/competition_ii/graz/dataset_BCIcomp1.mat",
    f"{BBCI}/ii/results/labels_data_set_iii.mat",
)


class CompetitionII(PublishedSet):
    """One subject: 140 training and 140 test trials of 9 s, with the cue at 3 s."""

    def subjects(self) -> list[str]:
        return ["1"]

    def remotes(self, subject: str) -> list[Remote]:
        """A file that was put there by hand has the path of wherever it lies, or of its archive."""
        wanted = [graz.remote(self.folder, url) for url in _II_URLS]
        return [r._replace(path=archives.find(self.folder, r.path.name) or r.path) for r in wanted]

    def inputs(self, subject: str) -> list[Path]:
        try:
            return [
                remote.path if archives.is_archive(remote.path) else require(remote, self.download)
                for remote in self.remotes(subject)
            ]
        except MissingFileError as error:
            raise MissingFileError(
                f"{error} That address is unconfirmed, so you may need to start from {BBCI}/ii/. "
                "An archive of the files, such as dataset_BCIcomp1.zip or a .tar.gz, may be put "
                f"in {self.folder} as it is. The test labels are a download of their own."
            ) from error

    def _variables(self, remote: Remote, *names: str) -> list[Any]:
        with archives.opened(remote.path, remote.url.rpartition("/")[2]) as file:
            return graz.load_variables(file, self.options, *names)

    def load(self, subject: str, extent: Interval) -> Split:
        signals, labels = self.remotes(subject)
        x_train, y_train, x_test = self._variables(signals, "x_train", "y_train", "x_test")
        (y_test,) = self._variables(labels, "y_test")
        parts = []
        for x, y, path in ((x_train, y_train, signals.path), (x_test, y_test, labels.path)):
            if np.shape(x)[1:] != (3, np.size(y)) or not np.isin(y, (1, 2)).all():
                raise damaged(path, "its trials and labels do not match")
            classes = list(graz.TWO_HANDS.values())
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
            graz.remote(self.folder, f"{BBCI}/download/competition_iii/graz/{signals}.gdf"),
            graz.remote(self.folder, f"{BBCI}/iii/results/graz_IIIb/true_labels_{labels}.txt"),
        ]

    def load(self, subject: str, extent: Interval) -> Split:
        signals, label_file = (remote.path for remote in self.remotes(subject))
        recording = graz.read_gdf(signals, self.options, ("C3", "C4"))
        trials = cut(recording, recording.cues(), graz.TWO_HANDS, (-3, 4.5))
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
