"""Pages show both scores, the learnt filters and the channels' levels."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bcinet
from bcinet import storage, terminal
from bcinet.report import levels, methods, wording
from bcinet.report.run import run_page
from bcinet.storage.records import ChannelLevels, Learnt, RunRecords, StoredResults
from tests.conftest import ROOT
from tests.support import signals, stored_sweeps

STORED = ROOT / "tests/stored/format_3"


def records(**changes):
    return RunRecords.read(STORED, StoredResults.read(STORED).model_copy(update=changes))


def test_both_scores_are_reported_with_the_call_that_gives_each(capsys):
    run = records(accuracy=0.875, accuracy_frozen=0.625)
    assert "in its plain call through" in wording.both_scores(run.results)
    run.results.metadata["call_adapts"] = False
    page = run_page(run)
    assert [tile[1] for tile in page.tiles[:2]] == ["87.5%", "62.5%"]
    assert re.search(
        r"87\.5% as it adapts.* 62\.5% frozen.* step.*call is frozen", page.verdicts[1]
    )
    assert "frozen, the decoder scored 62.5%" in methods.of_run(run.results)[1]
    terminal.show_run(run.results, None)
    assert page.verdicts[1] in capsys.readouterr().out


def test_an_earlier_adapting_run_is_given_no_frozen_score():
    run = records()
    page = run_page(run)
    assert page.warnings[0].startswith("Adapted")
    assert "frozen" not in f"{page.tiles}{page.verdicts}{page.methods}".lower()


def test_a_sweep_has_both_scores():
    def scores(subject, hidden, model):
        both = {"accuracy": 0.8 + subject / 100, "accuracy_frozen": hidden / 10 + subject / 100}
        return both | {"format": 4, "n_independent": 48, "device": "cpu"}

    folder = stored_sweeps.write(scores, 3, hidden=[5, 6], model=[{"_target_": None}])
    report = stored_sweeps.Report(folder)
    *_, mean, frozen = ([*row.values()] for row in report.table("accuracy"))
    assert (mean, frozen) == (["mean", "81", "81"], ["mean, frozen", "51", "61"])
    assert [row["hidden=6"] for row in report.table("accuracy_frozen")] == ["60", "61", "62", "61"]
    assert storage.read_csv(folder / "summary.csv")[0]["accuracy_frozen"] == "0.5"
    assert "(51.0% frozen)" in report.out


@pytest.mark.parametrize(
    ("weights", "count"), [([0.7, 0.3], 1), ([0.5, 0.3, 0.2], 2), ([0.2] * 5, 3), ([1.0], 1)]
)
def test_the_bands_that_matter_hold_most_of_the_weight(weights, count):
    assert wording.bands_that_matter(weights) == count


def test_the_area_under_each_band_and_window_is_its_weight():
    hertz, times = np.arange(4, 40, 0.25), np.arange(0.5, 4, 0.25)
    learnt = Learnt(
        edges=[[9, 11], [17, 23]],
        weights=[0.6, 0.4],
        frequencies=hertz.tolist(),
        responses=(0.5 ** ((hertz - [[10], [20]]) / [[1], [3]]) ** 2).tolist(),
        times=times.tolist(),
        windows=[[1 / len(times)] * len(times)],
        window_weights=[1.0],
        classes=["left", "right"],
        channels=["C3", "C4"],
        patterns=[[[1, -2], [-1, 2]], [[0, 0], [0, 0]]],
    )
    run = records()
    page = run_page(replace(run, diagnostics=run.diagnostics.model_copy(update={"learnt": learnt})))
    areas = [
        0.25 * line.get_ydata().sum()
        for name in ("frequencies", "windows")
        for line in page.figure(name).axes[0].lines
    ]
    np.testing.assert_allclose(areas, [60, 40, 100])
    titles = [text.get_text() for text in page.figure("band_patterns").axes[0].texts]
    assert {"left, 9-11 Hz", "right, 17-23 Hz"} <= set(titles)


def with_levels(n_channels, files):
    names = ["<b>", *(f"E{number}" for number in range(1, n_channels))]
    stored = [
        ChannelLevels(
            file=file,
            part="test" if file == files[-1] else "train",
            levels=dict.fromkeys(names, 5e-6) | ({"E1": 8e-5} if file == files[-1] else {}),
            faults={"E1": "noisy", "Fz": "marked bad"} if file == files[-1] else {},
        )
        for file in files
    ]
    metadata = StoredResults.read(STORED).metadata | {"unit": "V"}
    return records(channel_levels=stored, metadata=metadata)


def test_a_bad_channel_is_marked_in_words():
    run = with_levels(3, ["a/day1_raw.fif", "a/day2_raw.fif"])
    (table,) = levels.tables(run.results)
    assert table.columns == ["channel", "day1 (train)", "day2 (test)"]
    assert table.rows[2:] == [
        ["E1", "5.0", "(noisy) 80.0"],
        ["E2", "5.0", "5.0"],
        ["Fz", None, "(marked bad)"],
    ]
    run_page(run).write(Path())
    page = Path("report.html").read_text("utf-8")
    assert re.search(r'class="number bad[^>]*>\(noisy\) 80\.0', page)
    assert "<b>" not in page


def test_many_channels_and_files_show_the_bad_ones_and_fold_the_rest():
    files = [f"s{number}/run.edf" for number in range(30)]
    summary, whole = levels.tables(with_levels(64, files).results)
    assert [row[0] for row in summary.rows] == ["median", "E1", "Fz"]
    assert (len(summary.columns), summary.columns[-1]) == (21, "s29/run (test)")
    assert (whole.folded, len(whole.csv[1])) == (True, 64 * 30 + 1)


def test_a_default_run_stores_and_shows_what_it_learnt(train, small):
    run = train(*small, "epochs=20", "report=true")
    bands, stored = run.results["learnt_bands"], storage.read_json(run.folder / "diagnostics.json")
    weights = [band["weight"] for band in bands]
    assert weights == sorted(weights, reverse=True)
    assert sum(weights) == pytest.approx(1)
    assert bands[0]["low"] < 13
    assert bands[0]["high"] > 9
    # Each class weakens the rhythm under an electrode of its own: left at C3, and right at C4.
    assert np.argmin(stored["learnt"]["patterns"][0], axis=1).tolist() == [0, 1]
    page, text = ((run.folder / name).read_text("utf-8") for name in ("report.html", "methods.md"))
    first = wording.hertz(bands[0]["low"], bands[0]["high"])
    assert [first in place for place in (run.out, page, text)] == [True] * 3
    assert "learnable_csp into MLP" in page
    assert run.results["confidence"] == pytest.approx(run.probabilities.max(1).mean())
    assert [(row["file"], row["part"]) for row in run.results["channel_levels"]] == [
        ("train.npz", "train"),
        ("test.npz", "test"),
    ]


def test_methods_say_what_trained_and_which_channels_were_kept():
    parts = [signals.trials(seed, count=24, channels=30) for seed in (0, 1)]
    usual, evolved = (
        bcinet.evaluate(*parts, epochs=2, optimizer=name).methods for name in ("backprop", "ga")
    )
    assert "nearness to the sensorimotor cortex" in usual["sources"]
    assert "into the 12 sources" in usual["sources"]
    assert "the kept channels were C3, C4, Cz" in usual["fitted"]
    assert "once in 5 steps" in usual["pace"]
    assert "spatial filters" in usual["finetune"]
    assert "spatial filters" not in evolved["finetune"]
    assert {"pace", "tempering"} & set(evolved) == {"tempering"}
