import json
import shlex
import shutil
from collections import OrderedDict
from pathlib import Path

import pytest
import torch

from bcinet import storage
from bcinet.runs import reuse, runner
from bcinet.sweeps import jobs
from bcinet.training import fold_data
from tests.conftest import ROOT
from tests.support import plugins, signals

pytestmark = pytest.mark.slow

KEYS = ("dataset.train=s${subject}.npz", "head=lda", "hydra.sweep.dir=out")


@pytest.fixture(autouse=True)
def subjects(isolated):
    for subject in (1, 2, 3):
        signals.save(f"s{subject}.npz", signals.trials(subject, depth=0.2))


@pytest.fixture
def sweep(command):
    return lambda *keys: command("train", "-m", *KEYS, "report=false", *keys)


def summary(*columns):
    return [
        tuple(row[column] for column in columns) for row in signals.rows(Path("out/summary.csv"))
    ]


def test_a_sweep_ends_with_a_table_a_summary_and_a_page(sweep, command):
    assert sweep("subject=1,2,3", "band=8-14,20-30", "window=0-2,1-4").status == 0
    assert summary("subject", "band", "window")[:2] == [
        ("1", "8-14 Hz", "0-2 s"),
        ("1", "8-14 Hz", "1-4 s"),
    ]
    before = Path("out/summary.csv").read_text()
    ended = command("report", "out")
    assert (
        "band=8-14 Hz, window=1-4 s" in ended.out and Path("out/summary.csv").read_text() == before
    )
    ranks = signals.rows(Path("out/report_tables/ranks.csv"))
    assert ranks[0]["setting"] == "band=8-14 Hz, window=1-4 s"
    assert len(signals.rows(Path("out/report_tables/paired_tests.csv"))) == 6
    assert Path("out/report_figures/sweep_window_band.svg").is_file()


def test_a_failed_job_neither_stops_the_sweep_nor_vanishes(sweep):
    ended = sweep("band=8-14,8-99,20-30", "report=true")
    assert ended.status == 1 and "Nyquist" in ended.err and "Traceback" not in ended.err
    assert summary("status") == [("ok",), ("failed",), ("ok",)]
    assert "Nyquist" in Path("out/report.html").read_text()
    assert sweep("band=8-14,8-40,20-30").status == 0 and summary("status") == [("ok",)] * 3


def test_only_unfinished_or_changed_jobs_are_redone(sweep):
    def reused(*keys):
        lines = sorted(sweep(*keys).out.splitlines())
        return ["reused" in line for line in lines if line.startswith("[job")]

    assert reused("subject=1,2", "band=8-14,8-30") == [False] * 4
    Path("out/1/results.json").unlink()
    Path("out/2/decoder.pt").unlink()
    assert reused("subject=1,2", "band=8-14,8-30") == [True, False, False, True]
    assert reused("subject=1,2", "band=8-14,8-40") == [True, False, True, False]
    assert json.loads(Path("out/1/results.json").read_text())["config"]["band"] == "8-40"
    signals.save("s2.npz", signals.trials(9))
    assert reused("subject=1,2", "band=8-14,8-40") == [True, True, False, False]


@pytest.mark.parametrize("name", ["bcinet/functional/csp.py", "conf/experiment/best.yaml"])
def test_what_other_code_computed_is_not_reused(sweep, monkeypatch, name):
    assert "reused" in [sweep("subject=1") for _ in range(2)][1].out
    file_hash = storage.file_hash
    monkeypatch.setattr(storage, "file_hash", lambda p: "" if p == ROOT / name else file_hash(p))
    monkeypatch.setattr(reuse, "code_hash", reuse.code_hash.__wrapped__)
    assert "reused" not in sweep("subject=1").out


def test_data_and_covariances_are_computed_once_for_folds_and_jobs(sweep, monkeypatch):
    from bcinet.io import readers

    reads, read = [], readers.read
    monkeypatch.setattr(readers, "read", lambda *args: reads.append(1) or read(*args))
    signals.save("s1.npz", signals.trials(77))
    computed = []

    class Counting(OrderedDict):
        def __setitem__(self, key, value):
            computed.append(key)
            super().__setitem__(key, value)

    monkeypatch.setattr(fold_data, "_covariances", Counting())
    sweep("head=lda,knn,svm", "workers=1")
    assert (len(reads), len(computed)) == (1, 1)


def test_all_subjects_inside_a_sweep_and_leaving_one_out(sweep):
    assert sweep("subject=all", "protocol=cv,loso").status == 0
    assert summary("subject", "protocol") == [(s, p) for p in ("cv", "loso") for s in "123"]


def test_a_launcher_gets_a_task_for_each_group_and_its_jobs_resume(sweep, monkeypatch):
    groups, run_group = [], jobs.run_group
    monkeypatch.setattr(jobs, "run_group", lambda own: groups.append(len(own)) or run_group(own))
    monkeypatch.setattr("bcinet.sweeps.launchers.core_count", lambda: 1)
    keys = (
        "subject=1,2",
        "band=8-14,8-30,8-99",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=1",
    )
    assert "(reused)" not in sweep(*keys).out and groups == [3, 3]
    assert summary("status") == [("ok",), ("ok",), ("failed",)] * 2
    assert sweep(*keys).out.count("(reused)") == 4


def test_a_job_that_shares_the_cores_takes_one_thread(sweep, monkeypatch):
    threads, prepare = [], runner.prepare
    monkeypatch.setattr(
        runner, "prepare", lambda *args: threads.append(torch.get_num_threads()) or prepare(*args)
    )
    torch.set_num_threads(2)
    try:
        sweep("subject=1")
        sweep("subject=1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
    finally:
        torch.set_num_threads(1)
    assert threads == [2, 1]


def test_a_smaller_sweep_leaves_out_the_jobs_of_an_earlier_one(sweep, command):
    assert sweep("subject=1,2", "band=8-14,8-99").status == 1
    signals.save("s2.npz", signals.trials(9, depth=0))
    ended = sweep("subject=2", "band=8-14")
    assert ended.status == 0 and "3 earlier runs" in ended.out
    ((accuracy,),) = summary("accuracy")
    assert sweep("subject=2", "band=8-14").status == 0 and len(summary("status")) == 1
    command("report", "out")
    table = signals.rows(Path("out/report_tables/accuracy.csv"))
    assert float(table[1]["band=8-14 Hz"]) == pytest.approx(100 * float(accuracy))


def test_an_edited_plug_in_is_not_reused(sweep, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(plugins.__file__, "edited.py")
    assert "reused" in [sweep("features=edited.PeakToPeak") for _ in range(2)][1].out
    with Path("edited.py").open("a") as file:
        file.write("# changed\n")
    assert "reused" not in sweep("features=edited.PeakToPeak").out


def test_tables_neither_invent_subjects_nor_pool_protocols(sweep, command):
    sweep("band=8-14,14-8")
    assert summary("dataset", "subject") == [("files", "1")] * 2
    assert "same files" in sweep("dataset.train=s1.npz", "subject=a,b").out
    sweep("subject=1", "protocol=cv", "hydra.sweep.dir=both/a")
    sweep("subject=2", "protocol=loso", "hydra.sweep.dir=both/b")
    assert "protocol=loso" in command("report", "both").out


def test_a_choices_own_options_are_no_columns_of_the_summary(sweep):
    sweep("head=lda,svm", "filter=fir,butterworth", "head.c=1,2")
    assert list(signals.rows(Path("out/summary.csv"))[0])[3:7] == [
        "filter",
        "head",
        "head.c",
        "status",
    ]


def test_a_run_of_the_first_release_has_the_same_settings_as_today(command, train):
    shutil.copytree(ROOT / "tests/stored/format_1", "old")
    for seed, part in enumerate(("train", "test")):
        signals.save(f"simulated_{part}.npz", signals.trials(seed))
    train(*shlex.split(json.loads(Path("old/results.json").read_text())["command"])[1:])
    assert command("report", ".").status == 0
    first, second = signals.rows(Path("summary.csv"))
    assert (
        list(first)[:4] == ["format", "dataset", "subject", "status"] and second["status"] == "ok"
    )


def test_a_callback_is_shown_by_its_class(sweep):
    assert "callbacks.checkpoint=ModelCheckpoint" in sweep("callbacks=none,checkpoint").out
