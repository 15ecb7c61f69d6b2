"""The typed results hold all of results.json, of whatever format."""

import json
from pathlib import Path

import pytest

from bcinet.storage import migrate
from bcinet.storage.records import Failure, StoredResults
from tests.conftest import ROOT

FIRST, SECOND = (
    json.loads((ROOT / f"tests/stored/format_{number}/results.json").read_text())
    for number in (1, 2)
)


def read(record, kind=StoredResults):
    Path(kind.FILE).write_text(json.dumps(record))
    return kind.read(Path())


def test_a_file_is_written_again_as_it_was_with_any_later_fields():
    later = {"taken": SECOND["taken"] | {"new": 1}, "subject": "no text \udcff", "new": [1]}
    record = read(SECOND).to_dict() | {"format": migrate.current("results.json")} | later
    results = read(record)
    assert results.metadata == record["decoder"]
    results.write(Path())
    assert list(json.loads(Path("results.json").read_text()).items()) == list(record.items())


def test_earlier_results_get_what_their_release_assumed():
    results = read(FIRST)
    assert (results.format, results.n_independent, results.device) == (6, 48, "cpu")
    assert results.config["model"] == SECOND["config"]["model"]
    assert results.config["optimizer"]["start"] is None
    assert read(SECOND | {"n_independent": 20.5}).n_independent == 20.5
    assert read(SECOND).config["dataset"]["_target_"] == "bcinet.datasets.files.Files"


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_earlier_run_has_a_frozen_score_only_if_it_did_not_adapt(number):
    record = json.loads((ROOT / f"tests/stored/format_{number}/results.json").read_text())
    adapted, frozen = read(record), read(record | {"adapted": False})
    assert (adapted.adapted, adapted.accuracy_frozen) == (True, None)
    assert frozen.accuracy_frozen == record["accuracy"]
    assert (frozen.confidence, frozen.learnt_bands, frozen.channel_levels) == (None, [], [])


def test_a_failure_of_the_first_release_has_the_config_of_its_results():
    record = {key: FIRST[key] for key in ("format", "dataset", "subject", "config")}
    assert read(record | {"error": "why"}, Failure).config == read(FIRST).config
