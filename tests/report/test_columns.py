"""Figures and LaTeX tables fit a journal's column, with whole labels."""

import contextlib
import html
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcinet.report import plots, scalp, wording
from bcinet.report.page import Page, Section, Table
from bcinet.report.sweep import write_summary
from tests.support import stored_sweeps

LONG = "imagined_extension_of_the_left_wrist_against_resistance"


@given(st.text("abW .,=_/-8μ", max_size=80), st.floats(0.3, 2))
def test_a_wrapped_label_loses_nothing_and_fits(label, inches):
    text = plots.wrapped(label, inches)
    assert "".join(text.split()) == "".join(label.split())
    assert plots.width(text) <= inches


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    rng = np.random.default_rng(0)
    swept = {"band": ["8-30", "8-40"], "window": ["0.5-2.5", "0.5-3.5"], "hidden": [10, 20]}
    swept["dataset.reference"] = [LONG, LONG.upper()]
    with contextlib.chdir(tmp_path_factory.mktemp("columns")):
        folder = stored_sweeps.write(lambda subject, **keys: rng.uniform(50, 90), 9, **swept)
        write_summary(folder)
        return folder.absolute()


def test_every_figure_is_a_column_wide_and_sixteen_settings_have_sixteen_labels(sweep):
    for path in sweep.glob("report_figures/*.svg"):
        assert float(ElementTree.parse(path).getroot().get("width").removesuffix("pt")) < 242
    texts = ElementTree.parse(sweep / "report_figures/settings.svg").findall(".//{*}text")
    labels = "".join("".join(node.text for node in texts).split())
    whole = re.findall(rf"8-[34]0Hz,0\.5-[23]\.5s,[12]0,{LONG}", labels, re.I)
    assert len(set(whole)) == 16


def test_a_sweeps_page_is_titled_by_its_data_and_ends_with_its_methods_and_command(sweep):
    page = (sweep / "report.html").read_text("utf-8")
    assert "<h1>Sweep over simulated_train.npz</h1>" in page
    assert re.findall("<h2>(.*)</h2>", page)[-3:] == ["Jobs", "Methods", "Repeat it"]


def test_every_table_keeps_its_cells_within_a_column(sweep):
    for path in sweep.glob("report_tables/*.tex"):
        for layout in re.findall(r"\\begin\{tabular\}\{@(.*)", path.read_text()):
            widths = [float(points) for points in re.findall(r"p\{([\d.]+)pt", layout)]
            assert sum(widths) + 6 * (len(widths) - 1) < 228, path
    text = (sweep / "report_tables/accuracy.tex").read_text()
    assert len(re.findall(r"[ {]\d\d\.\d[ }]", text)) == 16 * 10


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile_without_a_package_or_an_overfull_line(sweep):
    rows = [[LONG, "[μ & β] 5% é", -1.5], ["W" * 60, "<a|b> ^~\\", 1e6]]
    Table("odd", "", ["class", LONG, "±"], rows).write(Path())
    Table("small", "", ["[a]", "*"], [["[b]", 1], ["* ~ \\ ", 2]]).write(Path())
    paths = [*sweep.glob("report_tables/*.tex"), *Path().glob("report_tables/*.tex")]
    body = "\n\n".join(rf"\noindent\input{{{path}}}" for path in paths)
    opening = r"\documentclass[twocolumn]{article}\begin{document}"
    Path("paper.tex").write_text(opening + body + r"\end{document}")
    ended = subprocess.run(
        ["pdflatex", "-draftmode", "-halt-on-error", "paper.tex"], capture_output=True, input=b""
    )
    assert ended.returncode == 0
    assert b"Overfull" not in ended.stdout


CENTRAL = ("C3", "C4", "Cz", "FC1", "FC2", "FC5", "FC6", "CP1", "CP2", "CP5", "CP6", "O1", "O2")


@pytest.mark.parametrize("seed", range(5))
def test_a_scalp_map_shows_colour_only_near_electrodes_and_none_stronger_than_theirs(seed):
    pattern, head = np.random.default_rng(seed).uniform(-1, 1, 13), scalp.head_of(CENTRAL)
    values, (rows, columns) = head.weights @ pattern, np.nonzero(head.opacity)
    places = (np.c_[columns, rows] + 0.5) / len(values)
    # A head is about 0.19 m wide, and fills most of the square.
    assert np.linalg.norm(places[:, None] - head.electrodes, axis=-1).min(1).max() < 0.033 / 0.19
    assert abs(values).max() <= abs(pattern).max() + 1e-9
    columns, rows = (head.electrodes * len(values)).astype(int).T
    np.testing.assert_allclose(values[rows, columns], pattern, atol=0.2)
    (c3, c4, cz), o1 = head.electrodes[:3], head.electrodes[-2]
    assert c3[0] < cz[0] < c4[0]
    assert o1[1] < cz[1]


def test_placed_electrodes_get_a_scalp_map_and_others_bars():
    for channels, is_map in ((CENTRAL, True), (list("abcdefghijklm"), False)):
        (axes,) = scalp.patterns(["source"], channels, [[0.5, *range(12)]]).draw().axes
        assert bool(axes.images) == is_map


@pytest.mark.parametrize(
    ("train", "expected"),
    [
        ("recordings/anna_monday.edf", "anna_monday.edf"),
        ("../thesis/${subject}_run*.npz", "thesis"),
        ("C:\\pilot\\raw\\*.vhdr", "pilot/raw"),
        (["study/a.gdf", "study/b.gdf"], "study"),
        ("s${subject}.npz", "s*.npz"),
        ("./bids_imagery/", "bids_imagery"),
    ],
)
def test_a_users_files_go_by_their_own_name(train, expected):
    assert wording.data_name("files", [{"dataset": {"train": train}}]) == expected


_MEASURE = """<script>
onload = () => {
  const cut = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const cells = [...page.querySelectorAll("th, td")];
    return cells.length > 100 && cells.filter(cell => {
      const edges = [page.documentElement, cell.closest("figure")];
      const right = cell.getBoundingClientRect().right;
      return edges.some(edge => right > edge.getBoundingClientRect().right);
    }).length;
  });
  document.title = `${cut} cut`;
};
</script>"""


def test_no_column_is_cut_on_a_screen_or_on_paper(sweep, chromium, tmp_path):
    wide = [["a=" + LONG, *np.linspace(50, 90, 40).tolist()]]
    extra = Page("", "", [Section("", [Table("t", "", ["setting", *map(str, range(40))], wide)])])
    extra.write(tmp_path)
    page = "".join((folder / "report.html").read_text("utf-8") for folder in (sweep, tmp_path))
    # A4 less its margins is 718 pixels wide.
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{html.escape(text)}"></iframe>'
        for width, text in ((1280, page), (718, page.replace("@media print", "@media screen")))
    )
    (path := tmp_path / "measured.html").write_text(_MEASURE + frames, "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--disable-component-update", f"--user-data-dir={tmp_path / 'browser'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run([chromium, *flags, path.as_uri()], capture_output=True).stdout
    assert b"<title>0,0 cut</title>" in shown
