"""bcinet-report names a damaged file and its fault in one message, and keeps the old page."""

import json
import shutil
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from bcinet import progress
from bcinet.report.sweep.table import read_sweep
from bcinet.storage import DamagedFileError
from bcinet.storage.records import StoredResults
from tests.conftest import ROOT
from tests.support.stored_sweeps import Report

STORED = ROOT / "tests/stored/format_1"
RESULTS = json.loads((STORED / "results.json").read_text())
FAILURE = {key: RESULTS[key] for key in ("format", "dataset", "subject", "config")} | {"error": "x"}
GONE = object()
# It has the marks of an earlier summary and page.
OLD = "format,dataset,subject,bcinet"
UNREAD = {"fingerprint", "seconds", "files"}


@pytest.fixture
def refused(command):
    """Asserts how a report of `root` is refused. The folder is a sweep's, with the runs a and b."""
    for name in ("a", "b"):
        shutil.copytree(STORED, Path("out", name))
    for folder in ("out", "out/a"):
        for name in ("report.html", "summary.csv"):
            Path(folder, name).write_text(OLD)

    def check(root, *words):
        command("report", root).refused(*words)
        assert {Path(root, name).read_text() for name in ("report.html", "summary.csv")} == {OLD}

    return check


def write_changed(name, field, value, record=None):
    record = json.loads(json.dumps(record) if record else (STORED / name).read_text())
    *parents, last = field.split(".")
    holder = reduce(getitem, parents, record)
    if value is GONE:
        del holder[last]
    else:
        holder[last] = value
    Path("out/a", name).write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("root", "name"),
    [
        *(("out/a", n) for n in ("results.json", "predictions.csv", "diagnostics.json")),
        *(("out", "results.json"), ("out", "search.csv")),
    ],
)
def test_a_file_that_is_missing_empty_cut_or_garbled(refused, root, name):
    path, content = Path("out/a", name), (STORED / name).read_bytes()
    lines = content.splitlines(keepends=True)
    for kept in (content[: len(content) // 2], b"".join(lines[:-1]), b"[]", b"\0\xff" * 20):
        path.write_bytes(kept)
        refused(root, path, "damaged")
    path.write_bytes(b"")
    refused(root, path, "it is empty")
    path.unlink()
    refused(root, path, "it is missing")


def test_every_field_of_the_results_that_is_missing_or_mistyped(refused):
    nested = ["decoder.sfreq", "search.winner", "config.head", "config.features"]
    for field in (*sorted(set(RESULTS) - UNREAD), *nested):
        for value in (GONE, [[None]], float("nan")):
            write_changed("results.json", field, value)
            with pytest.raises(DamagedFileError, match=f"results.json is damaged.* field {field}"):
                StoredResults.read(Path("out/a"))
    for root in ("out/a", "out"):
        refused(root, Path("out/a/results.json"), f"field {field}")


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("results.json", "accuracy", 93.75),
        ("results.json", "confusion", [[24, 0], [3]]),
        ("results.json", "decoder.sfreq", 0),
        ("diagnostics.json", "bands", GONE),
        ("diagnostics.json", "curves", {"loss": ["low"]}),
        ("diagnostics.json", "spectra.decibels", []),
        ("diagnostics.json", "patterns.values", [[1.0]]),
    ],
)
def test_a_field_that_cannot_be_drawn(refused, name, field, value):
    write_changed(name, field, value)
    refused("out/a", name, f"field {field}")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("predictions.csv", "p_left", "left", "no column p_left"),
        ("predictions.csv", "0.15929402", "low", "p_left holds 'low' in row 2"),
        ("predictions.csv", "1,0,right", "1,,right", "fold holds '' in row 3"),
        ("predictions.csv", "1,0,right", "1,0,up", "label holds 'up'"),
        ("search.csv", "0.6875", "", "accuracy holds ''"),
    ],
)
def test_a_damaged_cell(refused, name, old, new, cause):
    Path("out/a", name).write_text((STORED / name).read_text().replace(old, new, 1))
    refused("out/a", name, cause)


def test_a_failures_record_and_several_damaged_runs(refused):
    for field, value in (("error", GONE), ("error", ""), ("config", None), ("config.head", 5)):
        write_changed("failure.json", field, value, FAILURE)
        refused("out", "failure.json", f"field {field}")
    Path("out/b/results.json").write_text("")
    refused("out", "failure.json", "1 more run under out")


def test_another_programs_results_are_only_left_out(refused):
    Path("out/other").mkdir()
    Path("out/other/results.json").write_text('{"loss": 1}')
    with progress.collected(notes := []):
        assert len(read_sweep(Path("out")).runs) == 2
    assert "left out" in notes[0]


@pytest.mark.parametrize("value", [GONE, None])
def test_a_config_without_a_protocol_is_no_damage(refused, value):
    write_changed("results.json", "config.protocol", value, RESULTS | {"protocol": "cv"})
    assert len(Report("out").table("jobs")) == 2


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("accuracy", "0.9", 'its field accuracy is "0.9", and should be a number.'),
        ("chance", 50, "its field chance is 50, and should be less than or equal to 1."),
        ("classes", ["left", 2], "its field classes[1] is 2, and should be text."),
        ("decoder.window", [1], "its field decoder.window is [1], and should be two numbers."),
        ("search", [], "its field search is [], and should be a mapping."),
        ("confusion", [[1]], "its field confusion should hold 2 × 2 values."),
        ("config.head._target_", GONE, "it has no field config.head._target_."),
    ],
)
def test_the_message_says_what_a_field_should_be(refused, field, value, cause):
    write_changed("results.json", field, value)
    refused("out/a", cause)
