"""Learn the start that `transfer=pretrained` ships, from PhysioNet's subjects 1-14.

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
CAPS = (("C3", "C4"), ("C3", "Cz", "C4"), CHANNELS)
# Each view is scaled to predict people who were left out, and the mean of such views is too timid.
GAIN = 1.6
# Each trial is known by the channels that most caps share, since all would not fit in the file.
SKETCHED, SKETCHED_WINDOW = ("C3", "Cz", "C4"), Interval(0, 4)


def recordings(data_dir: Path) -> list[Trials]:
    """Each subject's imagined left and right hand."""
    keys = {"dataset": "physionet", "dataset.classes": ["left_hand", "right_hand"]}
    data_set = open_data_set(compose(keys | {"data_dir": str(data_dir), "download": False}))
    people = (data_set.load(subject, USUAL_EXTENT).train for subject in pretrained.SUBJECTS)
    return [_on(CHANNELS, trials) for trials in people]


def _on(channels: Sequence[str], trials: Trials) -> Trials:
    return pick_channels(trials, channels, "PhysioNet", "Use the original files.")


def _with_mirror_image(trials: Trials, extent: Interval) -> Trials:
    """Each trial also counts for the other hand with the hemispheres exchanged, on its own day."""
    across = _on([name.translate(str.maketrans("34", "43")) for name in CHANNELS], trials)
    image = replace(trials, x=across.x, y=1 - trials.y, day=np.full(len(trials), "image", object))
    return concatenate([trials, image])


def _digests_of_all_runs() -> frozenset[str]:
    """Of the subjects' published files, also those that are not learnt from."""
    folders = tuple(f"S{int(subject):03}/" for subject in pretrained.SUBJECTS)
    listed = files("mne").joinpath("data", "eegbci_checksums.txt").read_text()
    pairs = (line.split() for line in listed.splitlines() if line.startswith(folders))
    return frozenset(digest for name, digest in pairs if name.endswith(".edf"))


def learn(people: Sequence[Trials]) -> priors.Prior:
    members = [keys | {"region": list(cap)} for cap in CAPS for keys in pretrained.members()]
    keys = {"experiment": "best", "ensemble": members, "device": "cpu"}
    spec, learnt = compose(keys), Learnt()
    group = [Person(str(n), partial(_with_mirror_image, p)) for n, p in enumerate(people)]
    prior = prior_of(Group(group, spec.dataset), build_decoder(spec), people[0])
    for trials in people:
        learnt = learnt.add(_on(SKETCHED, trials), SKETCHED_WINDOW)
    tally = Tally(n_people=len(people), n_trials=sum(map(len, people)), learnt=learnt)
    return replace(
        prior, weights=tuple(GAIN * w for w in prior.weights), tally=tally, credit=CREDIT
    )


def packed(prior: priors.Prior) -> bytes:
    learnt = replace(prior.tally.learnt, files=_digests_of_all_runs())
    members = storage.unpack(priors.pack(replace(prior, tally=replace(prior.tally, learnt=learnt))))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    size = pretrained.FILE.write_bytes(packed(learn(recordings(parser.parse_args().data_dir))))
    print(f"{pretrained.FILE.name} has {size:,} bytes.")
