"""`bcinet.sweep`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bcinet
from bcinet.runs import runner
from bcinet.sweeps import workers
from tests.support import signals

FILES = "s${subject}.npz", "t${subject}.npz"


def test_each_row_is_that_runs_result_and_nothing_is_written():
    before = sorted(Path().rglob("*"))
    grid = {"head": ["lda", {"name": "knn", "k": 3}], "csp.pairs": np.array([1, 2])}
    table = bcinet.sweep(grid, *FILES, subject=2, band=(8, 14), workers=2).table
    assert sorted(Path().rglob("*")) == before
    assert list(table["csp.pairs"]) == [1, 2, 1, 2]
    assert table.error.isna().all()
    for row in table.to_dict("records"):
        alone = bcinet.evaluate(*FILES, subject=2, band=(8, 14), **{key: row[key] for key in grid})
        assert (row["subject"], row["accuracy"]) == ("2", alone.accuracy)
        assert (row["accuracy_low"], row["accuracy_high"]) == tuple(alone.accuracy_interval)
        assert row["roc_auc"] == pytest.approx(alone.roc_auc, abs=1e-2)


def test_a_job_that_fails_on_its_trials_is_a_row_with_its_error():
    grid = {"band": ["8-99", "8-14"]}
    table = bcinet.sweep(grid, *FILES, subject="all", head="lda", workers=1).table
    assert list(table.subject) == list("123123")
    assert table.error[:3].str.contains("Nyquist").all()
    assert list(table.accuracy.isna()) == [True] * 3 + [False] * 3


@pytest.mark.parametrize("as_epochs", [False, True])
def test_jobs_on_trials_in_memory_share_their_work(monkeypatch, as_epochs):
    parts = [signals.trials(seed) for seed in (1, 2)]
    expected = bcinet.evaluate(*parts, head="lda", classes=["right", "left"]).accuracy
    calls, fit_many = [], runner.fit_many
    monkeypatch.setattr(runner, "fit_many", lambda *a: calls.append(len(a[0])) or fit_many(*a))
    grid = {"classes": [["right", "left"], ["left"]], "head": ["lda", "knn"]}
    given = [part.to_epochs() for part in parts] if as_epochs else parts
    table = bcinet.sweep(grid, *given, workers=1).table
    assert (calls, table.accuracy[0]) == ([2], expected)
    assert table.error[2:].str.contains("one class").all()


@pytest.mark.parametrize(
    ("grid", "keys", "words"),
    [
        ({"bnad": ["8-30"]}, {}, "Did you mean band?"),
        ({"head": ["lda", "mpl"]}, {}, "Did you mean mlp?"),
        ({"hidden": [3, 0]}, {}, "hidden=0"),
        ({"seed": [0]}, {"hiden": 3}, "Did you mean hidden?"),
        ({"head": "lda"}, {}, "no list"),
        ({"head": []}, {}, "no value"),
        ({"head": ["lda"]}, {"head": "svm"}, "both swept and given"),
        ({"seed": range(10**12)}, {}, "Sweep fewer values"),
        ("s1.npz", {}, "grid comes first"),
    ],
)
def test_a_slip_is_refused_before_anything_runs(monkeypatch, grid, keys, words):
    monkeypatch.setattr(workers.Workers, "run", lambda *_: pytest.fail("a job ran"))
    with pytest.raises(bcinet.InputError, match=words.replace("?", r"\?")):
        bcinet.sweep(grid, *FILES, **keys)


@pytest.mark.slow
def test_an_unguarded_script_runs_once_where_processes_cannot_be_forked():
    Path("script.py").write_text(
        "import bcinet\n"
        "from bcinet.sweeps import workers\n"
        "print('started')\n"
        "workers.can_fork = lambda: False\n"
        "table = bcinet.sweep({'head': ['lda', 'knn']}, 's1.npz', 't1.npz', workers=2).table\n"
        "print(table.accuracy.count())\n"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "started\n2\n"
