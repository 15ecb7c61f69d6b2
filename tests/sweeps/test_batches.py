"""A multirun's jobs share their work, and still end as single runs would."""

import json
import shlex
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import bcinet
from bcinet.config import compose
from bcinet.deploy import torchscript
from bcinet.optimizers import stacked
from bcinet.pipeline import engine
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import make_groups
from tests.support import signals

pytestmark = pytest.mark.slow

FILES = ("dataset.train=s${subject}.npz", "dataset.test=t${subject}.npz", "download=false")
CALLBACK = "+hydra.callbacks.own._target_=tests.support.sweep_parts.Returns"
OPTUNA = ("hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=1")


@pytest.fixture(autouse=True)
def subjects(isolated):
    for subject in (1, 2):
        signals.save(f"s{subject}.npz", signals.trials(subject, depth=0.2))
        signals.save(f"t{subject}.npz", signals.trials(10 + subject, depth=0.2))


@pytest.fixture
def sweep(command):
    def run(*keys, status=0):
        ended = command("train", "-m", *FILES, "report=false", "hydra.sweep.dir=out", *keys)
        assert ended.status == status, ended.err
        return ended

    return run


def read(path):
    return json.loads(Path(path).read_text())


def folders():
    return sorted(path.parent for path in Path("out").rglob("results.json"))


@pytest.mark.parametrize(
    "keys",
    [
        ("subject=1,2", "hidden=3,9", "epochs=4,30"),
        ("hidden=4,[5,3]", "seed=0,1", "epochs=20"),
        ("head=rbf", "hidden=3,4,8", "epochs=2,9", "protocol=cv"),
        ("preprocess=none,ssa", "preprocess.n_stationary=2", "region=all,motor", "head=lda"),
        ("adapt=false,true", "optimizer.patience=null,2", "epochs=12"),
        ("head=svm,mlp", "optimizer=backprop,ga", "epochs=3"),
        ("window=0-2,1-3", "calibrate=false,true", "head=lda"),
    ],
    ids=" ".join,
)
def test_each_job_equals_its_single_run(sweep, train, keys):
    sweep(*keys)
    assert len(folders()) >= 4
    for folder in folders():
        results = read(folder / "results.json")
        words = shlex.split(results["command"])[1:]
        alone = train(*(word for word in words if not word.startswith("report=")))
        together = signals.stored_probabilities(folder / "predictions.csv")
        np.testing.assert_allclose(together, alone.probabilities, atol=1e-3)
        for name in ("config", "fingerprint", "decoder", "features", "files", "unused_keys"):
            assert results[name] == alone.results[name], name
        ours, theirs = (read(own / "diagnostics.json") for own in (folder, alone.folder))
        assert ours["patterns"] == theirs["patterns"] and ours["removed"] == theirs["removed"]
        assert ours["curves"].keys() == theirs["curves"].keys()
        for name, curve in theirs["curves"].items():
            np.testing.assert_allclose(ours["curves"][name], curve, atol=2e-3)
        x = torch.from_numpy(signals.trials(5).x[:4, :, : results["decoder"]["n_times"]])
        torch.testing.assert_close(
            bcinet.load(folder)(x), bcinet.load(alone.folder)(x), atol=1e-3, rtol=0
        )


def test_fronts_banks_and_structures_are_computed_once(sweep, monkeypatch):
    calls = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.update([name]) or original(*a, **k))

    count(engine, "trained_front")
    count(stacked._Fit, "run")
    monkeypatch.setattr(torchscript, "_templates", type(torchscript._templates)())
    sweep("band=8-14,8-30", "hidden=3,4,5", "epochs=2,5", "seed=0,1", "workers=1")
    assert len(folders()) == 24 and calls == {"trained_front": 2, "run": 1}
    assert len(torchscript._templates) == 1


def test_a_job_fails_alone_inside_a_batch(sweep):
    keys = ("optimizer.method=sgd", "optimizer.lr=1000,0.1", "band=8-99,8-14", "hidden=3,0")
    ended = sweep(*keys, "workers=1", status=1)
    errors = [row["error"] for row in signals.rows(Path("out/summary.csv"))]
    words = ["Nyquist", "hidden=0", "diverged", "hidden=0", "Nyquist", "hidden=0", "", "hidden=0"]
    assert all(word in error for word, error in zip(words, errors, strict=True)) and not errors[6]
    assert "Traceback" not in ended.err


def test_a_head_cannot_spoil_the_features_of_the_next(sweep):
    sweep("head._target_=tests.support.sweep_parts.Moody", "head.mood=scribbles,calm", "workers=1")
    first, second = (signals.stored_probabilities(f / "predictions.csv") for f in folders())
    np.testing.assert_allclose(first, second)


def test_progress_shows_the_settings_the_total_and_the_time_left(sweep):
    lines = sweep("subject=1,2", "band=8-14,8-30", "head=lda", "workers=1").out.splitlines()
    first = next(line for line in lines if line.startswith("[job"))
    assert "Running 4 jobs into out" in lines and "head=" not in first
    assert "subject 1" in first and "band=8-14" in first and "[1 of 4, 0:00:" in first


def test_pages_follow_the_summary_and_report_sweep_leaves_them_out(sweep):
    sweep("head=lda", "band=8-14,8-30", "report=sweep")
    assert list(Path("out").rglob("report.html")) == [Path("out/report.html")]
    assert sweep("head=lda", "band=8-14,8-30", "report=true").out.count("(reused)") == 2
    summary = Path("out/report.html").stat().st_mtime_ns
    for folder in folders():
        assert (folder / "report.html").stat().st_mtime_ns > summary
        assert "report.html" in read(folder / "results.json")["files"]


def test_quick_composition_gives_what_hydra_composes(sweep):
    keys = (
        *("head=lda,knn", "head.k=5", "features=csp,[csp,hjorth]", "+csp.pairs=2"),
        "seed=${head.k}",
        "workers=1",
    )
    subdir = "hydra.sweep.subdir=${hydra.job.num}_${head.name}_${seed}_${hydra:job.num}"

    def configs():
        return {f.name: yaml.safe_load((f / ".hydra/config.yaml").read_text()) for f in folders()}

    sweep(*keys, subdir)
    quick = configs()
    ended = sweep(*keys, subdir, "+hydra.job.env_set.ANYTHING=1")
    assert "Hydra starts each job alone" in ended.out and ended.out.count("(reused)") == 4
    assert configs() == quick and quick["3_knn_5_3"]["features"] == ["csp", "hjorth"]


def test_folders_can_be_named_by_their_overrides(sweep):
    excluded = "hydra.job.config.override_dirname.exclude_keys=" + str(
        ["dataset.train", "dataset.test", "download", "report"]
    )
    sweep("head=lda", "seed=1,2", "hydra.sweep.subdir=${hydra.job.override_dirname}", excluded)
    assert [folder.name for folder in folders()] == ["head=lda,seed=1", "head=lda,seed=2"]
    saved = yaml.safe_load(Path("out/multirun.yaml").read_text())["hydra"]
    assert "bcinet" not in str([saved["launcher"], saved["sweeper"]])


def test_groups_keep_a_subjects_fronts_together_and_fill_the_workers():
    def job(**keys):
        return jobs.Job(compose(keys).keys, (), Path())

    engine = [
        job(subject=s, band=b, hidden=h) for h in (3, 4) for b in ("mu", "beta") for s in "12"
    ]
    assert make_groups(engine) == [[0, 4, 2, 6], [1, 5, 3, 7]]
    assert make_groups(engine, 4) == [[0, 4], [2, 6], [1, 5], [3, 7]]
    assert make_groups([job(model="eegnet", seed=seed) for seed in (0, 1)]) == [[0], [1]]
    assert max(map(len, make_groups([job(seed=seed) for seed in range(100)]))) < 50


def test_optuna_chooses_on_training_trials_alone(sweep):
    keys = (*OPTUNA, "hydra.sweeper.n_trials=6")
    keys += ("band=8-14,8-30,8-99", "head=lda", "csp.shrinkage=interval(0.01,0.5)")

    def outcome():
        sweep(*keys, status=1)
        chosen = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
        rows = [row for row in signals.rows(Path("out/summary.csv")) if row["status"] == "ok"]
        return chosen, *([float(r[k]) for r in rows] for k in ("validation_accuracy", "accuracy"))

    chosen, scores, accuracies = outcome()
    assert chosen["best_value"] == pytest.approx(max(scores)) and len(set(scores)) > 1
    test = signals.trials(11, depth=0.2)
    signals.save("t1.npz", replace(test, y=1 - test.y))
    again = outcome()
    assert again[:2] == (chosen, scores) and again[2] == pytest.approx(1 - np.array(accuracies))


def test_a_callback_is_handed_the_cross_validated_score_of_the_training_trials(sweep, train):
    sweep("head=lda", CALLBACK)
    expected = train("dataset.train=s1.npz", "head=lda").results["accuracy"]
    assert float(Path("returned.txt").read_text()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (("protocol=cv",), "is optimistic"),
        (("protocol=loso", "subject=all"), "is optimistic"),
        (("protocol=loso", "subject=1"), "took no part"),
    ],
)
def test_the_sweepers_choice_is_called_optimistic_if_scored_trials_made_it(sweep, keys, words):
    sampled = ("hidden=range(2,99)", "optimizer.lr=interval(0.01,0.1)", "epochs=2", "workers=1")
    out = sweep(*OPTUNA, "hydra.sweeper.n_trials=2", *sampled, *keys, "report=sweep").out
    (line,) = (line for line in out.splitlines() if line.startswith("Validation chooses"))
    assert words in line and "hidden=" in line and "optimizer.lr=" in line
    assert line in Path("out/report.html").read_text()


def test_a_sweeper_gets_no_score_from_trials_that_init_has_seen(sweep, train):
    stored = train(*FILES, "epochs=2").folder
    keys = (*OPTUNA, "hydra.sweeper.n_trials=1", f"init={stored}", "epochs=range(1,5)")
    assert "was trained on 48 of the 48" in sweep(*keys, status=1).err
    assert "returns 0" in sweep(f"init={stored}", "epochs=1", CALLBACK).out


def test_a_region_or_restarts_that_change_nothing_are_named(sweep):
    sweep("region=all,central,motor", "head=lda", "preprocess=ssa", "preprocess.restarts=2")
    found = [read(folder / "results.json")["unused_keys"] for folder in folders()]
    assert found == [["preprocess.restarts", *more] for more in ([], ["region"], [])]


def test_keys_without_effect_are_stored_and_shown(sweep):
    sweep("head=lda,knn", "head.k=3", "report=true")
    assert [read(f / "results.json")["unused_keys"] for f in folders()] == [["head.k"], []]
    assert "head.k had no effect in 1 of 2 runs" in Path("out/report.html").read_text()
    assert ["no effect: head.k" in (f / "report.html").read_text() for f in folders()] == [1, 0]
