"""Learn the starts that `transfer=pretrained` ships, from PhysioNet's subjects 1-14.

Run it as `.venv/bin/python scripts/pretrained.py DATA_DIR`, where DATA_DIR holds `physionet/`.
"""

import argparse
import io
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np

from bcinet import storage
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.pipeline.build import build_decoder
from bcinet.self_paced.partition import prepare
from bcinet.self_paced.windows import Windows, training_trials
from bcinet.transfer import pretrained, priors
from bcinet.transfer.fitting import prior_of
from bcinet.transfer.sources import Group, Person, Tally
from bcinet.trials import USUAL_EXTENT, Trials, concatenate
from bcinet.trials.align import pick_channels
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

CREDIT = (
    "PhysioNet's EEG Motor Movement/Imagery Dataset, subjects 1-14; Schalk et al. 2004, "
    "Goldberger et al. 2000; ODC-By 1.0, https://opendatacommons.org/licenses/by/1-0/"
)
# Channels further forward see the gaze, and those further back see the cue, which is on one side.
CHANNELS = ("FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP3", "CPz", "CP4")
WIDE_CAP = tuple(row + column for row in ("FC", "C", "CP") for column in "531z246")
WINDOWS_OF_A_RUN = 120
CAPS = (("C3", "C4"), ("C3", "Cz", "C4"), CHANNELS)
# Each view is scaled to predict people who were left out, and the mean of such views is too timid.
GAIN = 1.6
# Re-centring removes the scale of a self-paced start, so it only sets how soon labels outweigh it.
SELF_PACED_GAIN = 0.8
# Each trial is known by the channels that most caps share, since all would not fit in the file.
SKETCHED, SKETCHED_WINDOW = ("C3", "Cz", "C4"), Interval(0, 4)


def physionet_keys(data_dir: Path) -> dict[str, object]:
    keys = {"dataset": "physionet", "dataset.classes": ["left_hand", "right_hand"]}
    return {**keys, "data_dir": str(data_dir), "download": False}


def recordings(data_dir: Path) -> list[Trials]:
    """Each subject's imagined left and right hand."""
    data_set = open_data_set(compose(physionet_keys(data_dir)))
    people = (data_set.load(subject, USUAL_EXTENT).train for subject in pretrained.SUBJECTS)
    return [_on(CHANNELS, trials) for trials in people]


def _on(channels: Sequence[str], trials: Trials) -> Trials:
    return pick_channels(trials, channels, "PhysioNet", "Use the original files.")


def _with_mirror_image(trials: Trials, extent: Interval) -> Trials:
    """Each trial also counts for the other hand with the hemispheres exchanged, on its own day."""
    sides = str.maketrans("123456", "214365")
    across = _on([name.translate(sides) for name in trials.channels], trials)
    y = np.where(trials.y < 2, 1 - trials.y, trials.y)
    image = replace(trials, x=across.x, y=y, day=trials.day + "image")
    return concatenate([trials, image])


def _digests_of_all_runs() -> frozenset[str]:
    """Of the subjects' published files, also those that are not learnt from."""
    folders = tuple(f"S{int(subject):03}/" for subject in pretrained.SUBJECTS)
    listed = files("mne").joinpath("data", "eegbci_checksums.txt").read_text()
    pairs = (line.split() for line in listed.splitlines() if line.startswith(folders))
    return frozenset(digest for name, digest in pairs if name.endswith(".edf"))


def _prior(keys: dict[str, object], people: Sequence[Trials], gain: float) -> priors.Prior:
    spec = compose(keys | {"device": "cpu"})
    group = [Person(str(n), partial(_with_mirror_image, p)) for n, p in enumerate(people)]
    prior = prior_of(Group(group, spec.dataset), build_decoder(spec), people[0])
    return replace(prior, weights=tuple(gain * w for w in prior.weights), credit=CREDIT)


def learn(people: Sequence[Trials]) -> priors.Prior:
    members = [keys | {"region": list(cap)} for cap in CAPS for keys in pretrained.members()]
    prior, learnt = _prior({"experiment": "best", "ensemble": members}, people, GAIN), Learnt()
    for trials in people:
        learnt = learnt.add(_on(SKETCHED, trials), SKETCHED_WINDOW)
    tally = Tally(n_people=len(people), n_trials=sum(map(len, people)), learnt=learnt)
    return replace(prior, tally=tally)


def sliding_windows(data_dir: Path) -> list[Trials]:
    """Each subject's windows of either hand and of rest."""
    spec = compose({"experiment": "live"} | physionet_keys(data_dir))
    people = []
    for subject in pretrained.SUBJECTS:
        partition = prepare(spec, open_data_set(spec), subject)
        runs = [Windows(run, partition.sliding) for run in partition.train_runs]
        # Each run is aligned as a day of its own, since the scores drift from run to run.
        by_run = [training_trials([run], WINDOWS_OF_A_RUN) for run in runs]
        days = [replace(t, day=np.full(len(t), str(n), object)) for n, t in enumerate(by_run)]
        people.append(_on(WIDE_CAP, concatenate(days)))
    return people


def learn_self_paced(people: Sequence[Trials]) -> priors.Prior:
    """It holds no sketches, since it is read with those of the other start."""
    members = [{"region": list(cap)} for cap in (*CAPS, WIDE_CAP)]
    prior = _prior({"experiment": "live", "ensemble": members}, people, SELF_PACED_GAIN)
    return replace(prior, tally=Tally(n_people=len(people), n_trials=sum(map(len, people))))


def with_all_digests(prior: priors.Prior) -> priors.Prior:
    learnt = replace(prior.tally.learnt, files=_digests_of_all_runs())
    return replace(prior, tally=replace(prior.tally, learnt=learnt))


def packed(prior: priors.Prior) -> bytes:
    members, buffer = storage.unpack(priors.pack(prior)), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    folder = parser.parse_args().data_dir
    for file, prior in {
        pretrained.FILE: with_all_digests(learn(recordings(folder))),
        pretrained.SELF_PACED_FILE: learn_self_paced(sliding_windows(folder)),
    }.items():
        print(f"{file.name} has {file.write_bytes(packed(prior)):,} bytes.")
