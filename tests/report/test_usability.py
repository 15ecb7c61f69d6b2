"""A self-paced decoder's score says in plain words whether it can be used."""

import json
import shutil
from pathlib import Path

import pytest

from bcinet.report.wording import usability
from bcinet.storage.records import CommandCounts, CommandScore


def score(hits, trials, wrong=0, false=0, minutes=2.0, above_chance=True):
    counts = {"trials": trials, "hits": hits, "wrong": wrong, "missed": trials - hits - wrong}
    counts |= {"false": false, "rest_minutes": minutes, "median_delay": None}
    counts["false_per_minute"] = false / minutes if minutes else None
    if above_chance is None:
        return CommandCounts(**counts)
    return CommandScore(**counts, chance_hits=1, chance_limit=2, p=0.5, above_chance=above_chance)


@pytest.mark.parametrize(
    ("counts", "level", "words"),
    [
        (score(16, 16), "good", "is usable. It gave the right command in 16 of 16"),
        (score(7, 10, 1, 7), "good", "7 false commands"),
        (score(9, 10, false=1, minutes=0.1, above_chance=None), "good", "1 false command in"),
        (score(21, 45, 2, 7), "fair", "partly usable. It gave the right command in only 21"),
        (score(16, 16, false=8), "fair", "4.0 false commands a minute of rest. Keep still"),
        (score(7, 45, false=3), "poor", "not usable. It gave the right command in only 7 of 45"),
        (score(0, 45, above_chance=False), "poor", "none of 45 trials. Check the electrodes"),
        (score(25, 45, 20), "poor", "and a wrong command in 20 trials"),
        (score(16, 16, false=30), "poor", "raise the threshold"),
        (score(0, 0, minutes=0, above_chance=None), "unknown", "0 trials, too few to tell"),
        (score(9, 9), "unknown", "too few to tell"),
        (score(16, 16, above_chance=False), "unknown", "chance or drift"),
        (score(16, 16, minutes=0), "unknown", "no rest was scored"),
    ],
)
def test_the_counts_decide(counts, level, words):
    verdict = usability(counts)
    assert verdict.level == level
    assert words in str(verdict)
    assert bool(verdict.advice) == (level != "good")


def test_stored_runs_get_the_verdict_on_their_pages(self_paced, command):
    for name in ("good", "poor"):
        shutil.copytree(self_paced, f"runs/{name}")
    path = Path("runs/poor/results.json")
    results = json.loads(path.read_text()) | {"subject": "2"}
    results["commands"] |= {"trials": 45, "hits": 7, "wrong": 0, "missed": 38}
    path.write_text(json.dumps(results))
    assert command("report", "runs/poor").status == 0
    assert 'level="poor">This decoder is not usable' in Path("runs/poor/report.html").read_text()
    assert 'level="good">This decoder is usable' in Path("runs/good/report.html").read_text()
    summary = "Of 2 self-paced decoders, 1 is usable and 1 is not usable."
    assert summary in command("report", "runs").out
    assert summary in Path("runs/report.html").read_text()
