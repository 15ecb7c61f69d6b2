"""Every run's page has patterns, and `analysis=importance` adds its figure and changes nothing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bcinet
from bcinet.evaluation.diagnostics import diagnose
from bcinet.report.run import run_page
from bcinet.storage.records import Patterns, RunRecords, StoredResults
from tests.conftest import ROOT
from tests.support import planted, signals
from tests.support.planted import cosine, field

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRAIN, TEST = planted.trials(), planted.trials(1, count=24)
CSP = {"features": "csp", "head": "lda"}


def maps(trials=TRAIN, **keys):
    return Patterns(**diagnose(signals.fit(trials, **keys), trials)["patterns"])


def test_a_source_is_drawn_on_channels_that_the_decoder_does_not_read_too():
    patterns = maps(features="tangent", head="ridge", region=["C3", "Cz", "C4", "Fz", "FCz", "CP3"])
    assert patterns.kind == "sources"
    assert cosine(np.array(patterns.values[0]), field("C3")) > 0.9
    assert patterns.values[0][planted.CHANNELS.index("FC3")] > 0.1
    assert patterns.weights[0] > 0.5


@pytest.mark.parametrize(
    ("features", "kind"), [("band_power", "features"), ("average_power", "classes")]
)
def test_a_fall_in_power_keeps_its_sign(features, kind):
    patterns = maps(planted.trials(distractor=0.5, hertz=10), features=features, head="lda")
    assert (patterns.kind, "left" in patterns.names[0]) == (kind, True)
    assert patterns.values[0][planted.CHANNELS.index("C3")] == -1


def test_importance_is_stored_and_drawn_and_changes_no_score():
    results = bcinet.evaluate(TRAIN, TEST, analysis="importance", epochs=10, report=False)
    assert results.confusion == bcinet.evaluate(TRAIN, TEST, epochs=10).confusion
    assert results.plot("patterns").axes[0].images
    curve, scalp, _ = results.plot("importance").axes
    hertz, importance = curve.lines[0].get_data()
    assert hertz[importance.argmax()] == 12
    assert [text.get_text() for text in scalp.texts] == ["C3"]
    results.save("run")
    assert "swapped between trials" in Path("run/methods.md").read_text()
    assert signals.rows(Path("run/report_tables/channel_importance.csv"))[0]["channel"] == "C3"


def test_channels_without_places_get_bars():
    unnamed = replace(TRAIN, channels=tuple(f"ch{number}" for number in range(10)))
    results = bcinet.evaluate(unnamed, analysis="importance", features="tangent", head="ridge")
    assert not results.plot("patterns").axes[0].images
    _, bars = results.plot("importance").axes
    heights = [bar.get_height() for bar in bars.patches]
    assert bars.get_xticklabels()[np.argmax(heights)].get_text() == "ch3"


def test_too_few_trials_leave_importance_out():
    results = bcinet.evaluate(planted.trials(count=6), TEST, analysis="importance", **CSP)
    assert results.analyses == []
    assert any("analysis=importance is left out, since" in note for note in results.notes)


@pytest.mark.parametrize(("number", "has_them"), [(5, False), (6, True)])
def test_a_stored_run_has_the_figures_of_its_release(number, has_them):
    folder = ROOT / f"tests/stored/format_{number}"
    page = run_page(RunRecords.read(folder, StoredResults.read(folder)))
    assert [name in page.pictures for name in ("patterns", "importance")] == [has_them] * 2
