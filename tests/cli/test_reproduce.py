import re
from pathlib import Path

import numpy as np
import pytest
import pywt
import torch
from scipy import signal
from scipy.io import loadmat

from bcinet.config import compose, data_sets
from bcinet.datasets.base import DataSet, Split
from bcinet.report.page import Table
from bcinet.reproduce import Paper, gamma_bands, morlet_fisher, ssa_ga
from bcinet.reproduce.gamma_bands import headline
from bcinet.trials import Trials
from tests.conftest import spec_of
from tests.support import signals

pytestmark = pytest.mark.slow

QUICK = ("epochs=3", "protocol.folds=2", "preprocess.restarts=1")
SMALL_SEARCH = ("search.hidden=[2,4]", "search.epochs=1-3")
OUTPUTS = {
    "gamma_bands": [*(f"table_{n}" for n in range(1, 11)), *(f"figure_{n}" for n in range(3, 7))],
    "wavelet_features": [
        "table_1",
        "table_4",
        "table_4_roc",
        "table_5",
        *(f"figure_{n}" for n in range(2, 6)),
    ],
    "morlet_fisher": ["tables_2_3", "table_4", "figure_3_wavelet", "figure_3_spectrum", "figure_4"],
    "ssa_ga": ["table_1", "table_1_kappa", "figure_2", "figure_3"],
}


@pytest.fixture(autouse=True)
def few_restarts(monkeypatch):
    monkeypatch.setattr(gamma_bands, "RESTARTS", 2)
    monkeypatch.setattr(ssa_ga, "RESTARTS", 1)
    # Each point of a curve is a cross-validation.
    monkeypatch.setattr(ssa_ga, "_TRIALS_PER_EPOCH", (2, 4, 48))
    monkeypatch.setattr(ssa_ga, "_MOST_SOURCES_REMOVED", 2)


def check_outputs(name):
    made = {path.stem for path in Path("out").glob("report_*/*")}
    assert set(OUTPUTS[name]) <= made
    # The docs say that they are numbered as in the paper.
    assert all(re.match(r"(tables?|figure)_\d|headline$", stem) for stem in made)
    tables = list(Path("out").glob("report_tables/*.csv"))
    assert tables
    assert not any("published" in path.read_text() for path in tables)


@pytest.mark.parametrize("name", ["wavelet_features", "morlet_fisher", "ssa_ga"])
def test_on_other_data_every_output_is_made_without_published_figures(command, small, name):
    assert command("reproduce", name, *small, *QUICK, "-o", "out").status == 0
    check_outputs(name)


def tables_of(module, *keys):
    """Without drawing its figures. The subject is the third of a published set, or the only one."""
    name = module.__name__.rpartition(".")[2]
    spec = spec_of(f"experiment={name}", *keys, *QUICK, *SMALL_SEARCH)
    sections = module.sections(Paper.load(name, spec, ["3"]))
    return {item.name: item for part in sections for item in part.items if isinstance(item, Table)}


class StandIn(DataSet):
    """Simulated trials under 2a's name, since its time series are not at hand."""

    def subjects(self):
        return [str(number) for number in range(1, 10)]

    def load(self, subject, extent):
        return Split(signals.trials(0), signals.trials(1))


@pytest.mark.parametrize(
    ("module", "cells"),
    [(gamma_bands, {("table_5", 1): 83.33, ("table_9", 2): 0.75}), (ssa_ga, {("table_1", 0): 70})],
)
def test_on_the_papers_data_the_subjects_published_figure_stands_beside(monkeypatch, module, cells):
    monkeypatch.setattr(data_sets, "locate", lambda target: StandIn)
    tables = tables_of(module, "dataset=bci4_2a")
    for (name, row), expected in cells.items():
        assert tables[name].rows[row][tables[name].columns.index("S3, published")] == expected


def test_the_stored_published_tables_give_the_papers_own_totals(monkeypatch):
    monkeypatch.setattr(data_sets, "locate", lambda target: StandIn)
    published = Paper.load("gamma_bands", compose({"dataset": "bci4_2a"}), ["all"]).published
    assert [sum(row) for row in published["table_10"].values()] == [12, 17, 9, 0]
    assert [round(sum(row) / 9, 2) for row in published["table_9"].values()] == [
        0.57,
        0.51,
        0.31,
        0.5,
        0.57,
        0.57,
    ]


def test_morlet_fisher_on_its_own_data(command, shared, monkeypatch):
    # Each point of figure 4 is a cross-validation, and the table needs none of them.
    monkeypatch.setattr(morlet_fisher, "_COUNTS", range(1, 2))
    assert (
        command("reproduce", "morlet_fisher", f"data_dir={shared}", "epochs=20", "-o", "out").status
        == 0
    )
    (row,) = signals.rows(Path("out/report_tables/table_4.csv"))
    # Luck reaches 57%, and a score near the published one would mean a leak.
    assert row["published"] == "100"
    assert 72 < float(row["accuracy (%)"]) < 93


def test_the_headline_statistic_gives_the_papers_figures_from_its_own_tables(monkeypatch):
    monkeypatch.setattr(data_sets, "locate", lambda target: StandIn)
    published = Paper.load("gamma_bands", compose({"dataset": "bci4_2a"}), ["all"]).published
    actual = headline(published[f"table_{number}"] for number in (5, 6, 7, 8))
    assert actual == pytest.approx({"with gamma": 72.26, "without gamma": 69.34}, abs=0.005)


def test_the_studys_headline_is_that_statistic_of_its_own_tables(command):
    for subject in (1, 2):
        signals.save(f"s{subject}.npz", signals.trials(subject, depth=0.1))
    keys = ("dataset.train=s${subject}.npz", *QUICK, *SMALL_SEARCH)
    ended = command("reproduce", "gamma_bands", *keys, "-o", "out")
    assert (ended.status, "with gamma" in ended.out) == (0, True)
    check_outputs("gamma_bands")
    rows = [signals.rows(Path(f"out/report_tables/table_{n}.csv")) for n in (5, 6, 7, 8)]
    cells = np.array([[[float(row["S1"]), float(row["S2"])] for row in table] for table in rows])
    actual = [
        float(row["accuracy"]) for row in signals.rows(Path("out/report_tables/headline.csv"))
    ]
    assert actual == pytest.approx([cells[:, 1:].max((0, 1)).mean(), cells[:, 0].max(0).mean()])


@pytest.mark.parametrize("gain", [1, 1e-6, 1e3])
def test_the_presets_entropy_is_equation_8_on_the_files_own_values(shared, gain):
    stored = loadmat(shared / "bci2_iii/dataset_BCIcomp1.mat")
    x, y = gain * stored["x_train"].T[:, [0, 2]], stored["y_train"].ravel() - 1
    trials = Trials.of(x, y, ("left", "right"), 128, -3, ("C3", "C4"))
    fitted = signals.fit(trials, experiment="wavelet_features", head="lda")
    scaled = fitted.decoder.montage(torch.from_numpy(trials.x[..., fitted.span]))
    actual = fitted.decoder.members[0].front(scaled)[
        :, fitted.feature_names.index("C3 wavelet entropy")
    ]
    sections = signal.ellip(4, 0.5, 40, (0.5, 30), "bandpass", fs=128, output="sos")
    window = signal.sosfiltfilt(sections, x[:, 0])[:, trials.sample(0.5) : trials.sample(3.5)]
    squares = pywt.wavedec(window, "db4", level=3)[1] ** 2
    assert np.corrcoef(actual, -(squares * np.log(squares)).sum(-1))[0, 1] > 0.999


def test_pooled_trials_leave_no_unseen_score(small):
    rows = tables_of(gamma_bands, *small, "protocol.trials=all")["headline"].rows
    assert [row[0] for row in rows] == ["with gamma", "without gamma"]
