"""Results and sweeps in a notebook, as figures, and in an MNE report."""

import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import matplotlib
import mne
import numpy as np
import pytest
from jupyter_client import KernelManager
from matplotlib import pyplot
from pydantic import BaseModel

import bcinet
from bcinet import InputError
from bcinet.report.sweep import page_of
from bcinet.report.sweep.table import read_sweep
from bcinet.storage.records import StoredResults
from tests.support import signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRAIN, TEST = (signals.trials(seed, 24, depth=0.2) for seed in (0, 1))
NAMES = "<script>alert(1)</script>", "$x$ & y"


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def results():
    parts = (replace(part, classes=NAMES) for part in (TRAIN, TEST))
    return bcinet.evaluate(*parts, head="lda", subject="<b>")


@pytest.fixture(scope="module")
def swept():
    grid = {"band": [(8, 14), "8-99"], "csp.pairs": np.array([1, 2])}
    return bcinet.sweep(grid, TRAIN, TEST, head="lda", workers=1)


def test_a_cell_has_the_score_and_the_figures_names_and_keeps_names_as_text(results):
    html = results._repr_html_()
    assert f"<dd>{results.accuracy:.1%}</dd>" in html
    assert re.findall(r"<code>(\w+)</code>", html) == results.figure_names
    assert "subject &lt;b&gt;" in html
    assert not re.search(r"<(script|b|h\d)>|SIMULATED", html)
    assert len(html) < 100_000
    assert f"accuracy {results.accuracy:.1%}" in repr(results)


def test_simulated_data_say_so_in_every_form(results):
    simulated, report = results.model_copy(update={"simulated": True}), mne.Report()
    simulated.add_to_report(report)
    for text in (simulated._repr_html_(), repr(simulated), str(simulated), *report.html):
        assert "SIMULATED" in text


def test_no_rule_of_the_style_reaches_outside(results):
    (style,) = re.findall(r"<style>(.*)</style>", results._repr_html_(), re.S)
    selectors = re.findall(r"([^{}]+)\{", re.sub(r"/\*.*?\*/|\([^)]*\)", "", style))
    assert selectors
    assert all(s.lstrip().startswith("div.bcinet ") and "," not in s for s in selectors)


def test_only_plot_opens_a_figure_and_nothing_changes_the_users_settings(results):
    pyplot.close(pyplot.figure())
    before = matplotlib.rcParams.copy()
    results.save("out")
    results._repr_html_()
    assert not pyplot.get_fignums()
    assert set(results.figure_names) == {path.stem for path in Path("out").glob("*/*.svg")}
    figure = results.plot("confusion")
    assert pyplot.get_fignums() == [figure.number]
    assert matplotlib.rcParams == before
    figure.savefig("confusion.pdf")
    figure.savefig("confusion.png")
    assert pyplot.imread("confusion.png").shape[1] == 670
    assert pickle.loads(pickle.dumps(figure)).axes[0].get_xlabel() == "predicted"


# A page that needs no torch, whose import would take most of the test's time.
FIRST_CELL = """
import sys
from bcinet.report import display, page, plots

class Shown(display.HasPage):
    def _page(self):
        pictures = [page.Picture(name, name, plots.curve([1, 2], [3, 4], name)) for name in "ab"]
        return page.Page("title", "", [page.Section("", pictures)])

    def _main_items(self, page):
        return page.items

results = Shown()
assert "<img" in results._repr_html_()
assert "matplotlib.pyplot" not in sys.modules
"""


@pytest.fixture
def images_of(monkeypatch, tmp_path):
    """Runs a cell in a new Jupyter kernel, and counts the images that it shows."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    manager = KernelManager(transport="ipc", ip="kernel")
    manager.start_kernel()
    client = manager.client()
    client.start_channels()

    def run(cell):
        messages = []
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=120)
        assert reply["content"]["status"] == "ok", reply["content"]
        return sum("image/png" in message["content"].get("data", ()) for message in messages)

    try:
        client.wait_for_ready(120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_a_fresh_notebook_shows_each_figure_once(images_of):
    cells = {
        FIRST_CELL: 0,
        "results.plot('a')": 1,
        "for name in results.figure_names: results.plot(name)": 2,
        "figure = results.plot('b')": 1,
        "figure": 1,
        "results.plot('a'); results.plot('b')": 2,
        "from matplotlib import pyplot; results.plot('a'); pyplot.show()": 1,
        "pyplot.plot([1, 2])": 1,
    }
    assert {cell: images_of(cell) for cell in cells} == cells


def test_each_page_is_a_section_of_its_own_in_an_mne_report(results, swept):
    report = mne.Report()
    for shown in (results, results, swept):
        shown.add_to_report(report)
    titles, _, sections = report.get_contents()
    name = "trials in memory, subject <b>"
    assert titles == [name, f"{name} (2)", "Sweep over trials in memory"]
    for shown, html in zip((results, results, swept), sections, strict=True):
        assert html.count("<img") == len(shown.figure_names)
        assert "Everything was computed by bcinet" in html
        assert not re.search('<(script|b)>|href="[^#]', html)
    ids = re.findall(r' id="([^"]+)"', "".join(sections))
    assert len(ids) == len(set(ids))
    with pytest.raises(InputError, match=r"takes an mne\.Report"):
        results.add_to_report("report.html")


def test_a_sweep_plots_its_table_and_shows_why_jobs_failed(swept):
    line = swept.plot("curve_csp_pairs").axes[0].lines[0]
    np.testing.assert_allclose(line.get_data(), [[1, 2], 100 * swept.table.accuracy[:2]])
    assert "Nyquist" in swept._repr_html_()
    assert "4 jobs over band, csp.pairs, of which 2 failed" in repr(swept)
    assert pickle.loads(pickle.dumps(swept)).figure_names == swept.figure_names


def test_a_sweep_in_memory_has_the_page_of_the_command(command):
    for subject in (1, 2):
        signals.save(f"s{subject}.npz", signals.trials(subject, 24, depth=0.2))
    keys = {"subject": "all", "head": "lda", "protocol.folds": 2, "workers": 1}
    grid = {"window": ["0.5-2.5", "1-3"], "search": [{"band": ["8-14", "8-30"]}]}
    page = bcinet.sweep(grid, "s${subject}.npz", **keys)._page()
    words = [*(f"{key}={value}" for key, value in keys.items()), "dataset.train=s${subject}.npz"]
    words += ["window=0.5-2.5,1-3", "search.band=[8-14,8-30]", "report=false"]
    assert command("train", "-m", *words, "hydra.sweep.dir=out").status == 0
    stored = page_of(read_sweep(Path("out")))
    assert (page.title, page.verdicts) == (stored.title, stored.verdicts)
    assert list(page.pictures) == list(stored.pictures)
    assert list(page.tables) == list(stored.tables)
    for name in page.tables.keys() - {"jobs", "winners"}:
        assert page.tables[name].grid == stored.tables[name].grid
    assert "search_band" in page.tables


def test_values_that_a_config_cannot_tell_apart_are_settings_of_their_own():
    grid = {"transfer": [[signals.trials(seed, 24)] for seed in (2, 3)]}
    swept = bcinet.sweep(grid, TRAIN, TEST, features="tangent", head="ridge", workers=1)
    rows = swept._page().tables["settings"].rows
    assert [row[0] for row in rows] == ["transfer=item 0", "transfer=item 1"]
    np.testing.assert_allclose([row[1] for row in rows], 100 * swept.table.accuracy)


def test_a_sweep_without_a_score_still_shows_itself():
    swept = bcinet.sweep({"band": ["8-99"]}, TRAIN, TEST, head="lda", workers=1)
    assert "1 of 1 jobs failed" in swept._repr_html_()
    with pytest.raises(InputError, match="The page has none"):
        swept.plot("settings")


def nested_fields(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield from (name, *nested_fields(field.annotation))
    for inner in get_args(annotation):
        yield from nested_fields(inner)


def test_the_docstring_of_results_names_every_field(results):
    attributes, notes = bcinet.Results.__doc__.split("Notes\n")
    described = dict(re.findall(r"^ *(\w+) : .*((?:\n(?! *\w+ : ).+)+)", attributes, re.M))
    assert set(described) == {*StoredResults.model_fields, "decoder", "figure_names"}
    assert set(results.to_dict()) <= set(described)
    for name, field in StoredResults.model_fields.items():
        assert not [n for n in nested_fields(field.annotation) if f"``{n}``" not in described[name]]
    assert not [key for key in results.metadata if f"``{key}``" not in notes]
