"""Sweeps that are killed, damaged, or started twice."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch

from bcinet.sweeps import jobs
from tests.conftest import ROOT
from tests.support import signals

pytestmark = pytest.mark.slow

KEYS = ("dataset.train=s${subject}.npz", "report=false", "hydra.sweep.dir=out")
MOODY = "head._target_=tests.support.sweep_parts.Moody"
TRAIN = (sys.executable, ROOT / "train.py", "-m", *KEYS)


@pytest.fixture(autouse=True)
def subjects(isolated, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for subject in (1, 2):
        signals.save(f"s{subject}.npz", signals.trials(subject))


@pytest.fixture
def sweep(command):
    return lambda *keys: command("train", "-m", *KEYS, *keys)


def statuses():
    return [row["status"] for row in signals.rows(Path("out/summary.csv"))]


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_killed_worker_fails_its_own_job_only(sweep):
    ended = sweep(MOODY, "subject=1,2", "head.mood=dies,calm,raises", "workers=2")
    assert ended.status == 1 and statuses() == ["failed", "ok", "failed"] * 2
    assert ended.err.count("killed by signal 9") == 2 and ended.err.count("not today") == 2


def test_jobs_run_on_every_core_by_default(sweep, monkeypatch):
    monkeypatch.setattr("bcinet.sweeps.sweep.core_count", lambda: 3)
    assert sweep(MOODY, "seed=0,1,2,3").status == 0
    assert len(list(Path().glob("pid_*"))) == 3


def test_workers_also_start_without_fork(sweep, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert sweep("head=lda", "subject=1,2", "workers=2").status == 0 and statuses() == ["ok"] * 2


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launchers_killed_task_fails_its_own_jobs_only(launcher):
    keys = (MOODY, "subject=1,2", "head.mood=calm,dies", f"hydra/launcher={launcher}")
    ended = subprocess.run([*TRAIN, *keys], capture_output=True, text=True)
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert statuses() == ["ok", "failed"] * 2


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_second_sweep_is_refused_until_the_first_has_stopped(sweep, command, stop, status):
    keys = (MOODY, "head.mood=calm,waits", "workers=2")
    # A shell's background job ignores Ctrl-C, and would pass that on to the sweep.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = subprocess.Popen([*TRAIN, *keys], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, previous)
    try:
        wait_until(lambda: Path("waiting").exists() and Path("out/0/results.json").exists())
        plan, workers = Path("out/multirun.yaml").read_text(), psutil.Process(first.pid).children()
        sweep("head=lda").refused("Another sweep is running in out")
        command("train", *KEYS, "subject=all", "hydra.run.dir=out").refused("Another sweep")
        assert Path("out/multirun.yaml").read_text() == plan
        first.send_signal(stop)
        assert first.wait(60) == status and b"Traceback" not in first.stderr.read()
    finally:
        first.kill()
    assert len(workers) == 2
    wait_until(lambda: not any(map(is_alive, workers)))
    assert "(reused)" in sweep(MOODY, "head.mood=calm").out


@pytest.mark.parametrize(
    "name",
    ["decoder.pt", "predictions.csv", "diagnostics.json", "results.json", ".hydra/config.yaml"],
)
def test_resume_notices_a_damaged_file(sweep, name):
    sweep("head=lda", "subject=1,2", "workers=1")
    path = Path("out/1", name)
    before = path.read_bytes()
    path.write_bytes(before.replace(b"1", b"2", 1))
    lines = sweep("head=lda", "subject=1,2", "workers=1").out.splitlines()
    assert ["(reused)" in line for line in lines if line.startswith("[job")] == [True, False]


def test_a_damaged_page_is_drawn_again_without_training(sweep):
    sweep("head=lda", "report=true")
    figure = Path("out/0/report_figures/roc.svg")
    before = figure.read_bytes()
    figure.write_bytes(b"")
    assert "(reused)" in sweep("head=lda", "report=true").out and figure.read_bytes() == before


def test_resume_clears_what_a_killed_job_was_writing(sweep):
    for stale in ("out/.writing-a", "out/0/.writing-b/report_tables"):
        Path(stale).mkdir(parents=True)
    assert sweep("head=lda").status == 0 and not list(Path("out").rglob(".writing-*"))


def test_resume_notices_a_change_in_a_plug_ins_helper(sweep, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("lab_constants.py").write_text("POWER = 2\n")
    Path("lab_feature.py").write_text(
        "import torch\nfrom lab_constants import POWER\n"
        "class Power(torch.nn.Module):\n"
        "    def forward(self, x):\n"
        "        return x.square().mean(-1).log().flatten(1)\n"
    )
    keys = ("features=lab_feature.Power", "head=lda")
    assert ["(reused)" in sweep(*keys).out for _ in range(2)] == [False, True]
    Path("lab_constants.py").write_text("POWER = 2.5\n")
    assert "(reused)" not in sweep(*keys).out


def test_subjects_whose_names_differ_get_folders_that_differ(command):
    for seed, name in enumerate(("a:b", "a_b")):
        signals.save(f"p_{name}.npz", signals.trials(seed))
    keys = ("dataset.train=p_${subject}.npz", "head=lda", "report=false", "hydra.run.dir=out")
    assert command("train", *keys, "subject=all").status == 0
    found = [json.loads(path.read_text())["subject"] for path in Path("out").rglob("results.json")]
    assert sorted(found) == ["a:b", "a_b"]
    names = jobs._folder_names(["3", "x:y", "Ann", "ann"])
    assert names[:2] == ["subject_3", "subject_x_y"] and names[2].lower() != names[3].lower()


def test_jobs_that_would_share_a_folder_are_refused(sweep):
    ended = sweep("head=lda", "subject=1", "band=8-14,8-30", "hydra.sweep.subdir=s${subject}")
    ended.refused("[job 0] and [job 1]", "hydra.sweep.subdir")
    assert not list(Path("out").rglob("results.json"))


def test_a_launchers_task_writes_nothing_once_another_sweep_has_the_folder(sweep, monkeypatch):
    left_over = []

    def keep(group):
        left_over.extend(group)
        return [(number, jobs.Ending("not yet run")) for number in range(len(group))]

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "run_group", keep)
        sweep("head=knn", "band=8-14,8-99", "workers=1")
    assert sweep("head=lda", "band=8-14,8-30").status == 0 and len(left_over) == 2
    before = {path: path.read_bytes() for path in Path("out").rglob("*.json")}
    for job in left_over:
        with pytest.raises(jobs.Superseded):
            list(jobs.run_group([job]))
    assert {path: path.read_bytes() for path in Path("out").rglob("*.json")} == before


def test_a_sweep_that_ends_early_says_why(sweep):
    sweep("hidden=range(5,5)").refused("no job")
    sweep(MOODY, "head.mood=exits,calm", "workers=1").refused("sys.exit(0)")


def test_a_sweep_without_a_page_removes_the_earlier_one(sweep):
    sweep("head=lda", "report=sweep")
    assert Path("out/report.html").exists()
    assert sweep("head=knn").status == 0 and not list(Path("out").glob("report*"))
