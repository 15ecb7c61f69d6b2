import base64
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn import metrics

from bcinet import InputError, storage
from bcinet.report.page import Table
from bcinet.report.run import run_page
from bcinet.storage.records import RunRecords, StoredResults
from tests.support import signals

STORED = sorted(Path(__file__).parents[1].glob("stored/format_*"))
HOSTILE = ["=cmd|' /C calc'!A0", "<script>$x^2$ & _"]


def test_a_runs_page_keeps_names_as_text_and_is_rebuilt_from_its_files(train, command):
    trials = signals.trials()
    channels = ["<i>", "@x", "$a$", "d", "e", "f"]
    signals.save("<b>.npz", trials, y=np.array(HOSTILE)[trials.y], ch_names=channels)
    keys = "dataset.train=<b>.npz", "dataset.test=test.npz", "subject=@SUM(1)", "epochs=5"
    trials = signals.trials(seed=1)
    signals.save("test.npz", trials, y=np.array(HOSTILE)[trials.y], ch_names=channels)
    folder = train(*keys, "report=true").folder
    names = {path.stem for path in folder.glob("report_figures/*.svg")}
    learnt = {"frequencies", "windows", "band_patterns", "patterns"}
    assert names == {"accuracy", "confusion", "roc", "spectra", "learning", *learnt}
    html = (folder / "report.html").read_text()
    assert re.search("<pre>bcinet-train .*epochs=5", html)
    assert not re.search(r"<(script|b|i)>|https?://", html)
    assert "&lt;b&gt;.npz" in html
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
    (folder / "report.html").unlink()
    assert command("report", folder).status == 0
    assert (folder / "report.html").read_text() == html
    assert signals.rows(folder / "summary.csv")[0]["subject"] == "'@SUM(1)"


def test_latex_escapes_every_special_character():
    rows = [[r"\input{x} 5% & $", 1.25], ["[\1<μ>]", None]]
    lines = Table("t", "", ["a_b", "n"], rows).latex().splitlines()
    assert lines[2] == r"a\_b & n \\"
    assert lines[4] == r"\textbackslash input\{x\} 5\% \& \$ & 1.2 \\"
    assert lines[5] == r"{[} \textless{}$\mu$\textgreater{}{]} & – \\"


def stored_records(folder=STORED[-1], **changes):
    return RunRecords.read(folder, StoredResults.read(folder).model_copy(update=changes))


def test_a_page_is_titled_by_its_data_and_says_if_they_are_simulated():
    page = run_page(stored_records(simulated=True))
    assert page.title == "simulated_train.npz"
    assert page.warnings[0].startswith("Simulated data")


def test_a_figure_comes_by_its_name_from_records_that_were_never_written():
    stored = stored_records()
    tables = {}
    for name in ("predictions.csv", "search.csv"):
        rows = storage.read_csv(STORED[-1] / name)
        tables[name] = list(rows[0]), [list(row.values()) for row in rows]
    records = RunRecords.of(stored.results, stored.diagnostics, None, tables)
    assert records.cells == stored.cells
    page = run_page(records)
    (axes,) = page.figure("roc").axes
    labels, left = records.predictions.labels, records.predictions.probabilities[:, 0]
    expected = metrics.roc_curve(labels == "left", left, drop_intermediate=False)[:2]
    np.testing.assert_allclose(axes.lines[0].get_data(), expected)
    assert {label.get_fontsize() for label in axes.get_xticklabels()} == {7.5}
    assert not list(Path().iterdir())
    with pytest.raises(InputError, match=r"Did you mean confusion\? Choose from: accuracy, "):
        page.figure("confusio")


def test_a_folder_without_runs_or_from_a_later_release(command):
    command("report", ".").refused("no run")
    Path("results.json").write_text('{"format": 99}')
    assert "newer than this bcinet" in command("report", ".").out


@pytest.mark.parametrize("folder", STORED, ids=lambda path: path.name)
def test_what_each_format_version_stored_still_opens(command, folder):
    shutil.copytree(folder, "run")
    assert command("report", "run").status == 0
    assert "Chosen settings" in Path("run/report.html").read_text()
    signals.save("test.npz", signals.trials(seed=1))
    assert command("predict", "run/decoder.pt", "test.npz", "-o", "again.csv").status == 0
    again, expected = (
        signals.stored_probabilities(Path(name)) for name in ("again.csv", "run/predictions.csv")
    )
    np.testing.assert_allclose(again, expected, atol=1e-4)
