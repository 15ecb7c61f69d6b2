import base64
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from bcinet import storage
from bcinet.report.page import Table
from tests.support import signals

HOSTILE = ["=cmd|' /C calc'!A0", "<script>$x^2$ & _"]


def test_names_stay_text_in_pages_figures_and_spreadsheets(train, command):
    trials = signals.trials()
    signals.save(
        "<b>.npz",
        trials,
        y=np.array(HOSTILE)[trials.y],
        ch_names=["<i>", "@x", "$a$", "d", "e", "f"],
    )
    folder = train("dataset.train=<b>.npz", "subject=@SUM(1)", "report=true").folder
    html = (folder / "report.html").read_text()
    assert not re.search(r"<(script|b|i)>|https?://", html) and "&lt;b&gt;.npz" in html
    texts = [
        node.text
        for encoded in re.findall(r"base64,([^\"]+)", html)
        for node in ElementTree.fromstring(base64.b64decode(encoded)).iter(
            "{http://www.w3.org/2000/svg}text"
        )
    ]
    assert {*HOSTILE, "$a$"} <= set(texts)
    assert {row["label"] for row in signals.rows(folder / "predictions.csv")} == {
        "'" + HOSTILE[0],
        HOSTILE[1],
    }
    assert {row["label"] for row in storage.read_csv(folder / "predictions.csv")} == set(HOSTILE)
    command("report", folder)
    assert signals.rows(folder / "summary.csv")[0]["subject"] == "'@SUM(1)"


def test_latex_escapes_every_special_character():
    lines = Table("t", "", ["a_b", "n"], [[r"\input{x} 5% & $", 1.25]]).latex().splitlines()
    assert (
        lines[2] == r"a\_b & n \\" and lines[4] == r"\textbackslash{}input\{x\} 5\% \& \$ & 1.2 \\"
    )


@pytest.mark.slow
def test_a_runs_page_has_every_figure_and_is_rebuilt_from_its_files(train, command):
    folder = train("dataset=simulated", "report=true").folder
    names = {path.stem for path in folder.glob("report_figures/*.svg")}
    assert names == {"accuracy", "confusion", "roc", "patterns", "spectra", "learning"}
    assert "<image" in (folder / "report_figures" / "patterns.svg").read_text()
    page = (folder / "report.html").read_text()
    assert "Simulated data" in page and "bcinet-train dataset=simulated subject=1" in page
    (folder / "report.html").unlink()
    assert command("report", folder).status == 0 and (folder / "report.html").read_text() == page


def test_a_folder_without_runs_or_from_a_later_release(command):
    command("report", ".").refused("no run")
    Path("results.json").write_text('{"format": 99}')
    assert "newer than this bcinet" in command("report", ".").out


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parents[1].glob("stored/format_*")), ids=lambda path: path.name
)
def test_what_each_format_version_stored_still_opens(command, folder):
    shutil.copytree(folder, "run")
    assert (
        command("report", "run").status == 0
        and "Chosen settings" in Path("run/report.html").read_text()
    )
    signals.save("test.npz", signals.trials(seed=1))
    assert command("predict", "run/decoder.pt", "test.npz", "-o", "again.csv").status == 0
    found, expected = (
        signals.stored_probabilities(Path(name)) for name in ("again.csv", "run/predictions.csv")
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
