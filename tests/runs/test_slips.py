"""A user's slips with the objects of the Python functions."""

from pathlib import Path

import pytest

import bcinet
from bcinet import InputError
from bcinet.trials import Trials
from tests.support import signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRAIN, TEST = signals.trials(0, 24), signals.trials(1, 24)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ({"y": TRAIN.y + 1}, "must index the classes, from 0 to 1"),
        ({"y": ["left"] * 24}, "y holds left"),
        ({"y": TRAIN.y[:3]}, "a label for each trial"),
        ({"channels": ["C3"]}, "1 channel name"),
        ({"x": TRAIN.x[:, 0]}, r"as \(trials, channels, times\)"),
        ({"sfreq": 0}, "sfreq=0 is not allowed"),
        ({"tmin": None}, "tmin=None is not allowed"),
    ],
)
def test_arrays_that_make_no_trials_are_refused(slip, words):
    sound = {
        name: getattr(TRAIN, name) for name in ("x", "y", "classes", "sfreq", "tmin", "channels")
    }
    with pytest.raises(InputError, match=words):
        Trials.of(**sound | slip)


def test_results_outlast_slips():
    results = bcinet.evaluate(TRAIN, TEST, head="lda", report=False)
    results.decoder.metadata["classes"].append("feet")
    assert results.metadata["classes"] == list(TRAIN.classes)
    Path("script.py").touch()
    with pytest.raises(InputError, match="a file stands where a folder is needed"):
        results.save("script.py")
    with pytest.raises(InputError, match="Choose from: "):
        results.plot(None)


def test_a_failed_job_has_the_subject_of_its_neighbours():
    signals.save("train.npz", TRAIN)
    for given in (TRAIN, "train.npz"):
        table = bcinet.sweep({"band": ["8-30", "8-99"]}, given, TEST, head="lda", workers=1).table
        assert list(table.subject) == ["1", "1"]
        assert table.error[0] is None


def test_a_batched_job_reads_its_own_overrides(command):
    signals.save("train.npz", TRAIN)
    keys = ("dataset.train=train.npz", "head=lda", "seed=1,2", "report=false", "workers=1")
    ended = command(
        "train", "-m", *keys, "hydra.sweep.dir=out", "hydra.sweep.subdir=${hydra:overrides.task.2}"
    )
    assert ended.status == 0, ended.err
    assert sorted(path.parent.name for path in Path("out").glob("*/results.json")) == [
        "seed=1",
        "seed=2",
    ]


def test_a_misspelt_key_of_the_trainer_costs_no_earlier_sweep_its_files(command):
    def files():
        return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}

    signals.save("train.npz", TRAIN)
    keys = ("-m", "dataset.train=train.npz", "head=lda,knn", "report=false", "workers=1")
    assert command("train", *keys, "hydra.sweep.dir=out").status == 0
    before = files()
    for slip in ("trainer.max_epoch=2", "trainer.max_epoch=2,3"):
        ended = command("train", *keys, "hydra.sweep.dir=out", slip)
        assert ended.status == 1
        assert ended.err.count("max_epochs") == 1
        assert files() == before


@pytest.mark.parametrize(
    "grid",
    [{"trainer.gradient_clip": [1, 2]}, {"head.c": [1, -1]}, {"features": ["csp", "no.Such"]}],
)
def test_the_sweep_function_refuses_what_its_parts_refuse(grid):
    with pytest.raises(InputError, match=r"gradient_clip|c=-1|no\.Such"):
        bcinet.sweep(grid, TRAIN, TEST, head="svm", workers=1)
