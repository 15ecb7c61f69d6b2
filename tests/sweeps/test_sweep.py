"""A sweep's folder: its lines, its summary, its pages, and what is reused when it is resumed."""

import errno
import json
import os
import shlex
import shutil
from pathlib import Path

import pytest

from bcinet import storage
from bcinet.runs import reuse
from bcinet.sweeps import jobs
from bcinet.sweeps.sweep import locked
from tests.conftest import ROOT
from tests.support import plugins, signals
from tests.support.sweep_parts import reused, summary

pytestmark = pytest.mark.slow


@pytest.fixture
def sweep(sweep):
    return lambda *keys, **status: sweep("head=lda", *keys, **status)


def stored(name):
    paths = sorted(Path("out").rglob("results.json"))
    return [json.loads(path.read_text())[name] for path in paths]


def test_a_sweep_shows_its_progress_and_ends_with_a_table_a_summary_and_a_page(sweep, command):
    lines = sweep("subject=1,2,3", "band=8-14,20-30", "window=0-2,1-4").out.splitlines()
    assert "Running 12 jobs into out" in lines
    first = next(line for line in lines if line.startswith("[job"))
    assert all(part in first for part in ("subject 1", "band=8-14", "[1 of 12, 0:00:"))
    assert "head=" not in first
    rows = zip(*map(summary, ("subject", "band", "window")), strict=True)
    assert list(rows)[:2] == [("1", "8-14 Hz", "0-2 s"), ("1", "8-14 Hz", "1-4 s")]
    before = Path("out/summary.csv").read_text()
    assert "band=8-14 Hz, window=1-4 s" in command("report", "out").out
    assert Path("out/summary.csv").read_text() == before
    ranks = signals.rows(Path("out/report_tables/ranks.csv"))
    assert ranks[0]["setting"] == "band=8-14 Hz, window=1-4 s"
    assert len(signals.rows(Path("out/report_tables/paired_tests.csv"))) == 6
    assert Path("out/report_figures/sweep_window_band.svg").is_file()


def test_a_failed_job_neither_stops_the_sweep_nor_vanishes(sweep):
    ended = sweep("band=8-14,8-99,20-30", "report=sweep", status=1)
    assert "Nyquist" in ended.err
    assert "Traceback" not in ended.err
    assert summary("status") == ["ok", "failed", "ok"]
    assert "Nyquist" in Path("out/report.html").read_text()
    assert list(Path("out").rglob("report.html")) == [Path("out/report.html")]
    sweep("band=8-14,8-40,20-30")
    assert summary("status") == ["ok"] * 3
    assert not list(Path("out").glob("report.html"))


def test_pages_follow_the_summary_and_a_damaged_one_is_drawn_again_without_training(sweep):
    keys = ("head=lda,knn", "head.k=3")
    sweep(*keys)
    assert stored("unused_keys") == [["head.k"], []]
    assert reused(sweep(*keys, "report=true")) == [True, True]
    page, pages = Path("out/report.html"), sorted(Path("out").glob("*/report.html"))
    assert min(path.stat().st_mtime_ns for path in pages) > page.stat().st_mtime_ns
    assert all("report.html" in files for files in stored("files"))
    assert "head.k had no effect in 1 of 2 runs" in page.read_text()
    assert ["no effect: head.k" in path.read_text() for path in pages] == [True, False]

    figure = Path("out/0/report_figures/roc.svg")
    before = figure.read_bytes()
    figure.write_bytes(b"")
    assert reused(sweep(*keys, "report=true", "workers=2")) == [True, True]
    assert figure.read_bytes() == before


def test_only_unfinished_damaged_or_changed_jobs_are_redone(sweep):
    damaged = ["decoder.pt", "predictions.csv", "diagnostics.json", "results.json"]
    damaged += [".hydra/config.yaml"]
    assert not any(reused(sweep("seed=0,1,2,3,4,5,6,7,8")))
    for number, name in enumerate(damaged):
        path = Path("out", str(number), name)
        path.write_bytes(path.read_bytes().replace(b"1", b"2", 1))
    Path("out/5/results.json").unlink()
    Path("out/6/decoder.pt").unlink()
    for stale in ("out/.writing-a", "out/7/.writing-b/report_tables"):
        Path(stale).mkdir(parents=True)
    assert reused(sweep("seed=0,1,2,3,4,5,6,7,99")) == [False] * 7 + [True, False]
    assert stored("config")[8]["seed"] == 99
    assert not list(Path("out").rglob(".writing-*"))


def test_what_other_data_or_other_code_gave_is_not_reused(sweep, monkeypatch):
    sweep("subject=1,2")
    signals.save("s2.npz", signals.trials(9))
    assert reused(sweep("subject=1,2")) == [True, False]
    file_hash = storage.file_hash
    monkeypatch.setattr(reuse, "code_hash", reuse.code_hash.__wrapped__)
    changed = set()
    monkeypatch.setattr(storage, "file_hash", lambda p: "" if p in changed else file_hash(p))
    for name in ("bcinet/functional/covariance.py", "conf/experiment/best.yaml"):
        changed.add(ROOT / name)
        assert reused(sweep("subject=1")) == [False]


def test_a_change_in_a_plug_in_or_in_its_helper_is_noticed(sweep, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("lab_constants.py").write_text("POWER = 2\n")
    Path("lab_feature.py").write_text(
        "import torch\nfrom lab_constants import POWER\n"
        "class Power(torch.nn.Module):\n"
        "    def forward(self, x):\n"
        "        return x.square().mean(-1).log().flatten(1)\n"
    )
    shutil.copy(plugins.__file__, "lab_copy.py")
    features = "features=lab_feature.Power,lab_copy.PeakToPeak"
    sweep(features)
    Path("lab_constants.py").write_text("POWER = 2.5\n")
    assert reused(sweep(features)) == [False, True]
    with Path("lab_copy.py").open("a") as file:
        file.write("# changed\n")
    assert reused(sweep(features)) == [True, False]


def test_all_subjects_inside_a_sweep_and_leaving_one_out(sweep):
    sweep("subject=all", "protocol=holdout,loso")
    assert summary("subject") == list("123123")
    assert summary("protocol") == ["holdout"] * 3 + ["loso"] * 3


def test_subjects_whose_names_differ_get_folders_that_differ(command):
    for seed, name in enumerate(("a:b", "a_b")):
        signals.save(f"p_{name}.npz", signals.trials(seed))
    keys = ("dataset.train=p_${subject}.npz", "head=lda", "report=false", "hydra.run.dir=out")
    assert command("train", *keys, "subject=all", "workers=1").status == 0
    assert sorted(stored("subject")) == ["a:b", "a_b"]
    names = jobs._folder_names(["3", "x:y", "Ann", "ann"])
    assert names[:2] == ["subject_3", "subject_x_y"]
    assert names[2].lower() != names[3].lower()


def test_jobs_that_would_share_a_folder_are_refused(sweep):
    ended = sweep("subject=1", "band=8-14,8-30", "hydra.sweep.subdir=s${subject}", status=1)
    ended.refused("[job 0] and [job 1]", "hydra.sweep.subdir")
    assert not stored("subject")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no flock")
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_stops_no_sweep(sweep, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    # An earlier sweep, from a machine that has locks, has left its file.
    with locked(Path("out")):
        pass
    monkeypatch.setattr("fcntl.flock", refuse)
    assert "cannot be locked" in sweep().out
    assert summary("status") == ["ok"]


def test_a_smaller_sweep_leaves_out_the_jobs_of_an_earlier_one(sweep, command):
    sweep("subject=1,2", "band=8-14,8-99", status=1)
    signals.save("s2.npz", signals.trials(9, depth=0))
    assert "3 earlier runs" in sweep("subject=2", "band=8-14").out
    (accuracy,) = summary("accuracy")
    sweep("subject=2", "band=8-14")
    assert summary("status") == ["ok"]
    command("report", "out")
    table = signals.rows(Path("out/report_tables/accuracy.csv"))
    assert float(table[1]["band=8-14 Hz"]) == pytest.approx(100 * float(accuracy))


def test_tables_neither_invent_subjects_nor_pool_protocols(sweep, command):
    sweep("band=8-14,14-8", status=1)
    assert (summary("dataset"), summary("subject")) == (["files"] * 2, ["1"] * 2)
    assert "same files" in sweep("dataset.train=s1.npz", "dataset.test=t1.npz", "subject=a,b").out
    sweep("subject=1", "protocol=cv", "hydra.sweep.dir=both/a")
    sweep("subject=2", "protocol=loso", "hydra.sweep.dir=both/b")
    assert "protocol=loso" in command("report", "both").out


def test_a_choices_own_options_are_no_columns_of_the_summary(sweep):
    sweep("head=lda,svm", "filter=fir,butterworth", "head.c=1,2")
    columns = list(signals.rows(Path("out/summary.csv"))[0])
    assert columns[3:7] == ["filter", "head", "head.c", "status"]


def test_a_region_or_restarts_that_change_nothing_are_named(sweep):
    sweep("region=all,central,motor", "preprocess=ssa", "preprocess.restarts=2")
    restarts = "preprocess.restarts"
    assert list(map(sorted, stored("unused_keys"))) == [
        [restarts],
        [restarts, "region"],
        [restarts],
    ]


def test_a_run_of_the_first_release_has_the_same_keys_as_today(command, train):
    shutil.copytree(ROOT / "tests/stored/format_1", "old")
    for seed, part in enumerate(("train", "test")):
        signals.save(f"simulated_{part}.npz", signals.trials(seed))
    its_defaults = "features=csp", "filter.before_cue=true", "optimizer.batch_size=32"
    words = shlex.split(json.loads(Path("old/results.json").read_text())["command"])[1:]
    train(*words, *its_defaults)
    assert command("report", ".").status == 0
    first, second = signals.rows(Path("summary.csv"))
    assert list(first)[:4] == ["format", "dataset", "subject", "status"]
    assert second["status"] == "ok"


def test_a_callback_is_shown_by_its_class(sweep):
    assert "callbacks.checkpoint=ModelCheckpoint" in sweep("callbacks=none,checkpoint").out
