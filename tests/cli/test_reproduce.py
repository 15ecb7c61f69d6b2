from pathlib import Path

import pytest

from bcinet.config import compose, data_sets
from bcinet.data.sets.base import DataSet, Split
from bcinet.reproduce.study import Paper
from tests.support import signals

pytestmark = pytest.mark.slow

QUICK = ("epochs=3", "protocol.folds=2")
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


@pytest.mark.parametrize("name", OUTPUTS)
def test_on_other_data_every_output_is_made_without_published_figures(command, small, name):
    assert command("reproduce", name, *small, *QUICK, *SMALL_SEARCH, "-o", "out").status == 0
    made = {path.stem for path in Path("out").glob("report_*/*")}
    documented = (Path(__file__).parents[2] / "docs" / "papers.md").read_text()
    assert set(OUTPUTS[name]) <= made and all(f"`{stem}`" in documented for stem in made)
    assert not any(
        "published" in path.read_text() for path in Path("out").glob("report_tables/*.csv")
    )


class StandIn(DataSet):
    """Simulated trials under 2a's name, since its time series are not at hand."""

    def subjects(self):
        return [str(number) for number in range(1, 10)]

    def load(self, subject, extent):
        return Split(signals.trials(0), signals.trials(1))


@pytest.mark.parametrize(
    ("name", "table", "row", "expected"),
    [
        ("gamma_bands", "table_5", 1, "83.33"),
        ("gamma_bands", "table_9", 2, "0.75"),
        ("ssa_ga", "table_1", 0, "70"),
    ],
)
def test_on_the_papers_data_the_subjects_published_figure_stands_beside(
    command, monkeypatch, name, table, row, expected
):
    monkeypatch.setattr(data_sets, "locate", lambda target: StandIn)
    assert (
        command(
            "reproduce", name, "dataset=bci4_2a", "subject=3", *QUICK, *SMALL_SEARCH, "-o", "out"
        ).status
        == 0
    )
    assert signals.rows(Path(f"out/report_tables/{table}.csv"))[row]["S3, published"] == expected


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


def test_morlet_fisher_on_its_own_data(command, shared):
    assert (
        command("reproduce", "morlet_fisher", f"data_dir={shared}", "epochs=20", "-o", "out").status
        == 0
    )
    (row,) = signals.rows(Path("out/report_tables/table_4.csv"))
    assert row["published"] == "100" and float(row["accuracy (%)"]) < 93


def test_pooled_trials_leave_no_unseen_score(command, small):
    keys = (*small, *QUICK, *SMALL_SEARCH, "protocol.trials=all")
    ended = command("reproduce", "gamma_bands", *keys, "-o", "out")
    assert "with gamma" in ended.out and "unseen" not in ended.out
