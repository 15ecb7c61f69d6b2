"""Hydra's multirun: its jobs share their work, and still end as single runs would."""

import json
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import bcinet
from bcinet.runs import runner
from tests.support import signals
from tests.support.sweep_parts import FILES, MOODY, reused, summary

pytestmark = pytest.mark.slow

CALLBACK = "+hydra.callbacks.own._target_=tests.support.sweep_parts.Returns"
OPTUNA = ("hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=1")
QUICK_SSA = ("preprocess.n_stationary=2", "preprocess.restarts=1")
# Any setting that makes Hydra start each job itself.
BY_HYDRA = "+hydra.job.env_set.ANYTHING=1"


def read(path):
    return json.loads(Path(path).read_text())


def folders():
    return sorted(path.parent for path in Path("out").rglob("results.json"))


@pytest.mark.parametrize(
    "keys",
    [
        ("subject=1,2", "hidden=3,9", "epochs=4,12"),
        ("hidden=4,[5,3]", "seed=0,1", "epochs=8"),
        ("head=rbf", "hidden=3,8", "epochs=2,5", "protocol=cv", "protocol.folds=2"),
        ("preprocess=none,ssa", *QUICK_SSA, "region=all,motor", "head=lda"),
        ("adapt=false,true", "optimizer.patience=null,2", "epochs=8"),
        ("head=svm,mlp", "optimizer=backprop,ga", "optimizer.population=6", "epochs=3"),
        ("window=0-2,1-3", "calibrate=false,true", "head=lda"),
    ],
    ids=" ".join,
)
def test_a_job_equals_its_single_run(sweep, train, keys):
    sweep(*keys)
    assert len(folders()) >= 4
    for folder in (folders()[-1], folders()[1]):
        results = read(folder / "results.json")
        words = shlex.split(results["command"])[1:]
        alone = train(*(word for word in words if not word.startswith("report=")))
        together = signals.stored_probabilities(folder / "predictions.csv")
        np.testing.assert_allclose(together, alone.probabilities, atol=1e-3)
        for name in ("config", "fingerprint", "decoder", "features", "files", "unused_keys"):
            assert results[name] == alone.results[name], name
        swept, single = (read(path / "diagnostics.json") for path in (folder, alone.folder))
        # A job without a page keeps only a CSP's patterns.
        patterns = single["patterns"] if single["patterns"]["kind"] == "csp" else None
        assert (swept["patterns"], swept["removed"]) == (patterns, single["removed"])
        assert swept["curves"].keys() == single["curves"].keys()
        for name, curve in single["curves"].items():
            np.testing.assert_allclose(swept["curves"][name], curve, atol=2e-3)
        x = torch.from_numpy(signals.trials(5).x[:4, :, : results["decoder"]["n_times"]])
        torch.testing.assert_close(
            bcinet.load(folder)(x), bcinet.load(alone.folder)(x), atol=1e-3, rtol=0
        )


def test_a_subjects_file_is_read_once_and_its_jobs_reach_the_engine_together(sweep, monkeypatch):
    from bcinet.io import readers

    reads, read_file = [], readers.read
    monkeypatch.setattr(readers, "read", lambda *args: reads.append(1) or read_file(*args))
    calls, fit_many = [], runner.fit_many
    monkeypatch.setattr(runner, "fit_many", lambda *a: calls.append(len(a[0])) or fit_many(*a))
    signals.save("s1.npz", signals.trials(77))
    sweep("dataset.test=null", "protocol.folds=2", "band=8-14,8-30", "head=rbf,mlp", "epochs=2")
    assert (len(reads), calls) == (1, [4])


def test_a_job_fails_alone_inside_a_batch(sweep):
    keys = ("optimizer.method=sgd", "optimizer.lr=1000,0.1", "band=8-99,8-14", "hidden=3,0")
    ended = sweep(*keys, status=1)
    *errors, sound, last = summary("error")
    words = ["Nyquist", "hidden=0", "diverged", "hidden=0", "Nyquist", "hidden=0", "hidden=0"]
    assert all(word in error for word, error in zip(words, [*errors, last], strict=True))
    assert not sound
    assert "Traceback" not in ended.err


def test_a_head_cannot_spoil_the_features_of_the_next(sweep):
    sweep(MOODY, "head.mood=scribbles,calm")
    first, second = (signals.stored_probabilities(f / "predictions.csv") for f in folders())
    np.testing.assert_allclose(first, second)


def test_quick_composition_gives_what_hydra_composes(sweep):
    keys = ("head=lda,knn", "head.k=5", "features=csp,[csp,hjorth]", "+csp.pairs=2")
    keys += ("seed=${head.k}", "augment=${hydra:job.num}")
    subdir = "hydra.sweep.subdir=${hydra.job.num}_${head.name}_${seed}_${hydra:job.num}"

    def configs():
        return {f.name: yaml.safe_load((f / ".hydra/config.yaml").read_text()) for f in folders()}

    sweep(*keys, subdir)
    quick = configs()
    assert quick["3_knn_5_3"]["features"] == ["csp", "hjorth"]
    assert quick["3_knn_5_3"]["augment"] == 3
    ended = sweep(*keys, subdir, BY_HYDRA)
    assert "Hydra starts each job alone" in ended.out
    assert reused(ended) == [True] * 4
    assert configs() == quick


def test_a_file_may_hold_the_sweep_and_name_its_folders_by_their_overrides(command):
    Path("mine/experiment").mkdir(parents=True)
    excluded = ["dataset.train", "dataset.test", "download", "experiment"]
    hydra = {
        "sweeper": {"params": {"seed": "range(1,4)", "head": "svm"}, "max_batch_size": 2},
        "sweep": {"dir": "out", "subdir": "${hydra.job.override_dirname}"},
        "job": {"config": {"override_dirname": {"exclude_keys": excluded, "kv_sep": "-"}}},
    }
    content = yaml.safe_dump({"report": False, "workers": 1, "hydra": hydra})
    Path("mine/experiment/grid.yaml").write_text(f"# @package _global_\n{content}")
    keys = (*FILES, "experiment=grid", "head=lda")
    ended = command("train", "--config-dir=mine", *keys, "hydra.mode=MULTIRUN")
    assert "Running 3 jobs into out" in ended.out, ended.err
    assert [folder.name for folder in folders()] == [f"head-lda,seed-{seed}" for seed in (1, 2, 3)]
    saved = yaml.safe_load(Path("out/multirun.yaml").read_text())["hydra"]
    assert saved["sweeper"]["params"] == hydra["sweeper"]["params"]


def test_hydras_basic_sweeper_is_a_grid_too(sweep):
    sweep("hydra/sweeper=basic", "head=lda,knn")
    assert [read(f / "results.json")["validation_accuracy"] for f in folders()] == [None, None]


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("hidden=range(5,5)", "no job"),
        ("optimizer.lr=interval(0.1,1)", "hydra/sweeper=optuna"),
        ("head=lda,mpl", "Did you mean mlp?"),
    ],
)
def test_a_grid_that_gives_no_jobs_is_refused(sweep, key, words):
    sweep(key, status=1).refused(words)
    assert not folders()


def test_another_hydra_app_finds_the_plug_in_and_imports_no_bcinet():
    script = (
        "import sys; from hydra.core.plugins import Plugins;"
        "print([kind.__name__ for kind in Plugins.instance().discover()]);"
        "assert not {'bcinet', 'numpy'} & set(sys.modules)"
    )
    assert "BcinetSweeper" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_optuna_chooses_on_training_trials_alone(sweep):
    keys = (*OPTUNA, "hydra.sweeper.n_trials=5")
    keys += ("band=8-14,8-30,8-99", "head=lda", "csp.shrinkage=interval(0.01,0.5)")

    def outcome(*more):
        sweep(*keys, *more, status=1)
        chosen = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
        scores = (filter(None, summary(name)) for name in ("validation_accuracy", "accuracy"))
        return chosen, *(list(map(float, column)) for column in scores)

    chosen, scores, accuracies = outcome()
    assert chosen["best_value"] == pytest.approx(max(scores))
    assert len(set(scores)) > 1
    test = signals.trials(11, depth=0.2)
    signals.save("t1.npz", replace(test, y=1 - test.y))
    again = outcome("hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
    assert again[:2] == (chosen, scores)
    assert again[2] == pytest.approx(1 - np.array(accuracies))


def test_a_callback_is_handed_the_cross_validated_score_of_the_training_trials(sweep):
    sweep("head=lda", "band=8-30,8-99", CALLBACK, status=1)
    expected = bcinet.evaluate("s1.npz", head="lda", band="8-30").accuracy
    assert np.loadtxt("returned.txt") == pytest.approx([expected, 0])
    assert Path("ended").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (("protocol=cv", "protocol.folds=2", "report=sweep"), "is optimistic"),
        (("protocol=loso", "subject=all"), "is optimistic"),
        (("protocol=loso", "subject=1"), "took no part"),
    ],
)
def test_the_sweepers_choice_is_called_optimistic_if_scored_trials_made_it(sweep, keys, words):
    sampled = ("hidden=range(2,99)", "optimizer.lr=interval(0.01,0.1)", "epochs=2")
    _, out, err = sweep(*OPTUNA, "hydra.sweeper.n_trials=2", "features=csp", *sampled, *keys)
    assert not err
    (line,) = (line for line in out.splitlines() if line.startswith("Validation chooses"))
    assert all(part in line for part in (words, "hidden=", "optimizer.lr="))
    if "report=sweep" in keys:
        assert line in Path("out/report.html").read_text()


def test_a_sweeper_gets_no_score_from_trials_that_init_has_seen(sweep, train):
    stored = train(*FILES, "epochs=2").folder
    keys = (*OPTUNA, "hydra.sweeper.n_trials=1", f"init={stored}", "epochs=range(1,5)")
    assert "was trained on 48 of the 48" in sweep(*keys, status=1).err
    assert "returns 0" in sweep(f"init={stored}", "epochs=1", CALLBACK).out
