"""A command replaces only what bcinet wrote, and a run that is stopped keeps its score."""

import json
import shutil
import signal
from pathlib import Path

import pytest

from bcinet import InputError
from bcinet.evaluation.analyses import erd
from bcinet.live.folder import Ticks
from bcinet.runs import files, runner, steps
from bcinet.storage import filenames, ownership
from bcinet.sweeps import jobs
from tests.conftest import ROOT
from tests.support import signals

KEYS = ("download=false", "head=lda", "report=false", "workers=1")
OUT = Path("out")


def put(*names, text="mine"):
    for name in names:
        (OUT / name).parent.mkdir(parents=True, exist_ok=True)
        (OUT / name).write_text(text)


def content(folder=OUT):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def results(folder=OUT):
    return json.loads((folder / "results.json").read_text())


def stop(*_):
    raise KeyboardInterrupt


@pytest.fixture
def run(train_into, small):
    return lambda *keys: train_into(OUT, *small, *KEYS, *keys)


@pytest.fixture
def sweep(command, small):
    return lambda *keys: command("train", "-m", *small, *KEYS, "hydra.sweep.dir=out", *keys)


@pytest.fixture
def untrained(monkeypatch):
    monkeypatch.setattr(runner, "fit_many", lambda *_: pytest.fail("it trained"))


def write_page(*names):
    with ownership.replacing(OUT, filenames.PAGE_FILES) as stage:
        for name in names:
            (stage / name).parent.mkdir(exist_ok=True)
            (stage / name).write_text("bcinet's")


def test_a_page_replaces_its_own_files_only():
    write_page("report.html", "report_figures/old.svg", "report_tables/old.csv")
    put("report_figures/mine.svg")
    write_page("report.html", "report_figures/new.svg")
    figures = {"report_figures/mine.svg", "report_figures/new.svg"}
    assert set(content()) == {".checksums.json", "report.html", *figures}
    assert not (OUT / "report_tables").exists()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("report.html", "changed"), ("report_figures/a.svg", "changed"), ("b.csv", "did not write")],
)
def test_an_edited_or_foreign_file_is_refused(name, cause):
    write_page("report.html", "report_figures/a.svg")
    put(name)
    before = content()
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        write_page("report.html", "b.csv")
    assert content() == before


def test_a_file_in_the_way_is_refused_before_the_training(run, untrained):
    names = "report.html", "methods.md", "failure.json", "report_figures/roc.svg", "report_tables"
    put(*names, ".hydra/config.yaml", ".checksums.json")
    before = content()
    run("report=true").refused(*before, "did not write")
    assert content() == before


def test_other_files_stay_through_a_run_and_its_rerun(run):
    put("report.html", "search.csv", "prior.pt", "decoder.onnx", "summary.csv")
    put("report_figures/mine.svg", ".hydra/overrides.yaml")
    before = content()
    assert run("search.band=[8-14,8-30]").status == 1
    assert run().status == run("band=8-14").status == 0
    assert content().items() >= before.items()
    assert "kept" not in str(list(content()))
    put("methods.md")
    run().refused("methods.md, changed")


def test_hydras_record_of_a_run_stays_and_is_no_obstacle(run):
    for _ in range(2):
        assert run("hydra.output_subdir=.hydra").status == 0
    assert {".hydra/hydra.yaml", ".hydra/overrides.yaml"} < set(content())


def test_a_file_that_appears_during_the_training_is_kept(run, monkeypatch):
    fit_many = runner.fit_many
    monkeypatch.setattr(runner, "fit_many", lambda *args: put("methods.md") or fit_many(*args))
    assert run().status == 0
    assert content()["kept/methods-1.md"] == b"mine"


def test_a_run_keeps_its_own_input(run):
    tangent = "features=tangent", "head=ridge"
    signals.save("other.npz", signals.trials(2))
    assert run(*tangent, "export=prior", "dataset.train=other.npz", "dataset.test=null").status == 0
    prior = content()["prior.pt"]
    assert run(*tangent, "transfer.prior=out/prior.pt").status == run().status == 0
    assert content()["prior.pt"] == prior


def test_no_job_replaces_the_decoder_that_one_starts_from(command, train_into, small):
    keys = (*small, "download=false", "report=false", "workers=1", "epochs=2")
    assert command("train", "-m", *keys, "seed=0,1", "hydra.sweep.dir=out").status == 0
    before = content(OUT / "0")["decoder.pt"]
    train_into("out/0", *keys, "init=out/0").refused("decoder.pt, which this")
    ended = command("train", "-m", *keys, "init=out/1,out/0", "hydra.sweep.dir=out")
    assert ended.err.count("which this command reads") == 2
    assert content(OUT / "0")["decoder.pt"] == before


@pytest.mark.parametrize("name", ["multirun.yaml", "summary.csv", "sweep.json", ".lock", ".owner"])
def test_a_sweep_refuses_before_it_writes_anything(sweep, untrained, name):
    put(name)
    sweep().refused(name)
    assert content() == {name: b"mine"}


def test_a_resumed_sweep_keeps_what_was_edited_in_its_jobs(sweep):
    sweep("seed=0,1,2")
    put("0/methods.md", "1/predictions.csv", "2/failure.json")
    assert sweep("seed=0,1").out.count("(reused)") == 1
    assert sweep("seed=3,1,4").err.count("Choose another folder") == 2
    kept = "0/methods.md", "1/kept/predictions-1.csv", "2/failure.json"
    assert [content()[name] for name in kept] == [b"mine"] * 3


def test_a_rerun_that_is_stopped_leaves_no_page_of_the_earlier_sweep(sweep, monkeypatch):
    sweep("seed=0,1", "report=sweep")
    monkeypatch.setattr(jobs, "run_group", stop)
    assert sweep("band=8-14,8-20,8-30", "report=sweep").status == 130
    assert {path.name for path in OUT.glob("[!.]*")} == {"0", "1", "multirun.yaml", "sweep.json"}
    plan = json.loads((OUT / "sweep.json").read_text())
    assert plan["jobs"] == 3
    assert "band=8-14,8-20,8-30" in plan["command"]


def test_a_sweep_without_checksums_of_its_own_is_resumed(sweep):
    sweep("seed=0,1")
    for name in (".checksums.json", "sweep.json"):
        (OUT / name).unlink()
    put("methods.md", text=(OUT / "methods.md").read_text() + "mine")
    assert sweep("seed=0,1").out.count("(reused)") == 2
    assert content()["kept/methods-1.md"].endswith(b"mine")


def test_a_run_of_format_1_is_run_again(run):
    shutil.copytree(ROOT / "tests/stored/format_1", OUT)
    before = content()
    assert run().status == 0
    assert not (OUT / "search.csv").exists()
    assert sorted(content(OUT / "kept").values()) == sorted(before.values())


def test_a_run_of_format_2_is_known_by_its_checksums(run):
    shutil.copytree(ROOT / "tests/stored/format_2", OUT)
    assert run().status == 0
    assert not {"search.csv", "kept"} & {path.name for path in OUT.iterdir()}


def test_reproduce_refuses_before_it_computes(command):
    put("report.html")
    command("reproduce", "gamma_bands", "download=false", "-o", "out").refused("report.html")


def test_foreign_ticks_are_kept():
    put("ticks.json")
    Ticks(OUT).change("runs", "run-001.vhdr", False)
    assert content()["kept/ticks-1.json"] == b"mine"


def test_the_scored_run_is_on_the_disk_before_the_permutations_begin(run, command, monkeypatch):
    def killed(*_):
        shutil.copytree(OUT, "killed")
        stop()

    monkeypatch.setattr(steps, "permutation_test", killed)
    assert run("permutations=1000", "report=true").status == 130
    for folder in (OUT, Path("killed")):
        assert results(folder)["permutations"] is None
        assert (folder / "decoder.pt").is_file()
        assert list(results(folder)["unwritten"]) == ["The permutation test"]
        assert "shuffled" not in (folder / "methods.md").read_text()
    assert "not finished the permutation test" in (OUT / "report.html").read_text()
    assert command("report", "killed").out.count("Wrote") == 1


def test_ctrl_c_waits_for_a_scored_run_to_be_written(run, monkeypatch):
    diagnose = files.diagnose
    monkeypatch.setattr(
        files, "diagnose", lambda *args: signal.raise_signal(signal.SIGINT) or diagnose(*args)
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run().status == 130
        assert not results()["unwritten"]
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_job_that_was_stopped_keeps_its_finished_steps_and_is_not_reused(sweep, monkeypatch):
    keys = "permutations=5", "analysis=erd"
    with monkeypatch.context() as patch:
        patch.setattr(erd, "analyse", stop)
        assert sweep(*keys).status == 130
    stopped = results(OUT / "0")
    assert stopped["permutations"]["count"] == 5
    assert stopped["analyses"] == []
    assert "(reused)" not in sweep(*keys).out
    assert "unfinished" not in results(OUT / "0")
