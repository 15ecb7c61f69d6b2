"""A run outlasts a file that cannot be made or replaced."""

import json
import os
from pathlib import Path

import pytest

from bcinet.deploy import export
from bcinet.report import run as page
from bcinet.runs import files
from bcinet.storage import staging
from tests.support import signals

KEYS = ("download=false", "head=lda", "report=false")


def fail(*_):
    raise RuntimeError("no such operator")


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.fixture
def quick_pt2(monkeypatch):
    """The real exporter takes seconds."""
    monkeypatch.setitem(export._WRITERS, "pt2", export._WRITERS["torchscript"])


@pytest.mark.parametrize(
    ("broken", "lost", "kept"),
    [("pt2", "decoder.pt2", "decoder.pt"), ("torchscript", "decoder.pt", "decoder.pt2")],
)
def test_an_export_that_fails_loses_nothing_else(
    train_into, small, quick_pt2, monkeypatch, broken, lost, kept
):
    assert train_into("out", *small, *KEYS, "export=pt2").status == 0
    monkeypatch.setitem(export._WRITERS, broken, fail)
    ended = train_into("out", *small, *KEYS[:2], "export=pt2")
    ended.refused(f"as {broken}: no such operator", f"{results('out')['accuracy']:.1%}", kept)
    others = ["diagnostics.json", "methods.md", "predictions.csv", "report.html"]
    assert results("out")["files"] == [kept, *others]
    assert not Path("out", lost).exists()
    assert list(results("out")["unwritten"]) == [lost]
    assert "no such operator" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("module", "name", "lost"),
    [(files, "diagnose", "diagnostics.json"), (page, "run_page", "report.html")],
)
def test_nor_does_a_page_that_fails(train_into, small, monkeypatch, module, name, lost):
    monkeypatch.setattr(module, name, fail)
    ended = train_into("out", *small, *KEYS[:2])
    ended.refused(f"{lost} could not be made", "no such operator")
    assert {"decoder.pt", "predictions.csv"} <= set(results("out")["files"])


def test_a_sweep_keeps_the_score_and_runs_the_job_again(command, small, quick_pt2, monkeypatch):
    keys = ("-m", *small, *KEYS, "export=torchscript,pt2", "workers=1", "hydra.sweep.dir=out")
    with monkeypatch.context() as patch:
        patch.setitem(export._WRITERS, "pt2", fail)
        ended = command("train", *keys)
    assert ended.status == 1
    assert ended.err.count("no such operator") == 1
    whole, lacking = signals.rows(Path("out/summary.csv"))
    assert (whole["status"], lacking["status"]) == ("ok", "failed")
    assert lacking["accuracy"] == whole["accuracy"]
    assert "as pt2" in lacking["error"]
    again = command("train", *keys)
    assert again.status == 0
    assert again.out.count("(reused)") == 1
    assert Path("out/1/decoder.pt2").exists()
    assert not results("out/1")["unwritten"]


def test_a_locked_decoder_keeps_the_earlier_run(train, train_into, small, monkeypatch):
    folder, replace = train(*small, "head=lda").folder, os.replace

    def content():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    def locked(source, destination):
        if folder / "decoder.pt" in (Path(source), Path(destination)):
            raise PermissionError(13, "Access is denied")
        replace(source, destination)

    before = content()
    monkeypatch.setattr(os, "replace", locked)
    ended = train_into(folder, *small, *KEYS, "band=8-12")
    ended.refused(folder / "decoder.pt", "Earlier results there are kept")
    assert content() == before


def test_a_sweeps_syncs_do_not_grow_with_its_jobs(command, small, monkeypatch):
    syncs, counts = [], []
    monkeypatch.setattr(os, "fsync", syncs.append)
    monkeypatch.setattr(staging, "_sync_file_systems", lambda _: syncs.append("all") or True)
    for jobs in (2, 4):
        syncs.clear()
        keys = (*small, *KEYS, f"seed=range({jobs})", "workers=1", f"hydra.sweep.dir=out{jobs}")
        assert command("train", "-m", *keys).status == 0
        counts.append((syncs.count("all"), len(syncs)))
    assert counts[0] == counts[1]
    assert counts[0][0] == 1
