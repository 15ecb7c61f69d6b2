"""experiment=live: its windows, folds, threshold and score."""

import json
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import bcinet
from bcinet.io.cues import Cues
from bcinet.io.recording import Recording
from bcinet.live import summaries
from bcinet.report.wording import usability
from bcinet.self_paced import scoring, threshold
from bcinet.self_paced.partition import run_folds
from bcinet.self_paced.scoring import AT_CHANCE, Command, CommandMatcher, Replay
from bcinet.self_paced.windows import Sliding, Windows
from bcinet.trials import UNLABELLED
from bcinet.trials.continuous import REST, UNKNOWN, Block, Cued, Run, as_run
from bcinet.values import Interval
from tests.support import live

CLASSES = ("left", "right", REST)


def run_of(blocks, seconds=60, group=0):
    x = np.random.default_rng(group).normal(size=(2, seconds * 64)).astype(np.float32)
    return Run(x, 64.0, ("C3", "C4"), "uV", f"run {group}", tuple(Block(*b) for b in blocks), group)


def matcher(blocks, pauses=True, undecoded=slice(0), group=0):
    times = np.arange(1, 241) / 4
    probabilities = np.zeros((240, 3))
    probabilities[undecoded] = np.nan
    return CommandMatcher(Replay(run_of(blocks, group=group), times, probabilities), 0.25, pauses)


def test_a_trials_first_command_decides_it_until_a_second_after_its_end():
    judge = matcher([(10, 14, "left"), (20, 24, "right"), (30, 34, "left"), (40, 44, UNKNOWN)])
    given = {9.9: "left", 15: "left", 21: "left", 24: "right", 35.1: "left", 42: "left"}
    judged = judge.judge([Command(*pair) for pair in given.items()])
    assert [j.outcome for j in judged] == ["false", "hit", "wrong", "repeat", "false", "unscored"]
    counts = scoring.counts([(judge, judged)])
    assert [counts[name] for name in ("hits", "wrong", "missed", "median_delay")] == [1, 1, 1, 5]
    assert counts["false_per_minute"] == pytest.approx(2 / (40 / 60), rel=0.03)


def test_only_rest_in_which_a_command_could_come_is_counted():
    blocks = [(10, 14, "left"), (30, 50, REST)]
    assert matcher(blocks, pauses=False).rest_minutes * 60 == pytest.approx(20, abs=0.3)
    assert matcher(blocks, undecoded=slice(120, 160)).rest_minutes * 60 == pytest.approx(
        45, abs=0.3
    )


def test_naming_one_class_at_every_cue_is_chance():
    blocks = [(4 + 5.5 * n, 8 + 5.5 * n, CLASSES[n % 2]) for n in range(10)]
    judge = matcher(blocks)
    for names, is_skill in ((["left"] * 10, False), ([name for *_, name in blocks], True)):
        judged = judge.judge(
            [Command(b[0] + 1, name) for b, name in zip(blocks, names, strict=True)]
        )
        assert scoring.against_chance([(judge, judged)])["above_chance"] is is_skill


def test_answering_only_one_classs_trials_is_skill():
    blocks = [(4 + 5.5 * n, 8 + 5.5 * n, CLASSES[n % 2]) for n in range(10)]
    judge = matcher(blocks)
    judged = judge.judge([Command(start + 1, name) for start, _, name in blocks[:8:2]])
    result = scoring.against_chance([(judge, judged)])
    assert result["p"] == pytest.approx(stats.hypergeom.sf(3, 10, 5, 4), abs=0.005)
    assert result["chance_hits"] == pytest.approx(2, abs=0.05)
    assert result["above_chance"]


def test_one_movement_is_judged_by_when_its_commands_come():
    judge = matcher([(4 + 14 * n, 6 + 14 * n, "left") for n in range(4)])
    for times, is_skill in ((np.arange(5, 60, 14), True), (np.arange(0, 60, 3.1), False)):
        judged = judge.judge([Command(time, "left") for time in times])
        assert scoring.against_chance([(judge, judged)])["above_chance"] is is_skill


@pytest.mark.parametrize(("n_files", "p"), [(1, 1 / 2), (2, 1 / 2), (8, 1 / 70)])
def test_trials_in_blocks_are_shuffled_block_by_block(n_files, p):
    names = np.repeat(np.resize(CLASSES[:2], max(2, n_files)), 5).reshape(n_files, -1)
    verdicts = []
    for group, row in enumerate(names.tolist()):
        judge = matcher(
            [(4 + 5.5 * n, 8 + 5.5 * n, name) for n, name in enumerate(row)], group=group
        )
        verdicts.append((judge, judge.judge([Command(b.start + 1, b.name) for b in judge.trials])))
    assert scoring.against_chance(verdicts)["p"] == pytest.approx(p, rel=0.2)
    assert scoring.in_blocks(verdicts) == ["left", "right"]


def curve_of(*points, minutes=10):
    return [
        {"threshold": t, "hits": hits, "wrong": 0, "false": false, "rest_minutes": minutes}
        for t, hits, false in points
    ]


def test_a_low_threshold_that_keeps_to_the_rate_by_luck_is_passed_over():
    curve = curve_of((0.2, 20, 5), (0.4, 18, 50), (0.6, 12, 6), (0.8, 6, 0))
    assert threshold.best(curve, 1.5, None)["threshold"] == 0.6


def test_a_threshold_that_just_keeps_to_the_rate_would_pass_it_on_new_rest():
    curve = curve_of((0.4, 20, 3), (0.6, 12, 2), (0.8, 6, 0), minutes=4)
    assert threshold.best(curve, 1.5, None)["threshold"] == 0.6


def test_quiet_pauses_do_not_lower_a_threshold_that_a_long_rest_needs():
    curve, at_rest = curve_of((0.4, 20, 0), (0.6, 12, 0), (0.8, 6, 0)), np.array([9, 1.4, 0])
    assert threshold.best(curve, 1.5, at_rest)["threshold"] == 0.6
    curve[1]["false"] = 20
    assert threshold.best(curve, 1.5, at_rest)["threshold"] == 0.8


def test_a_window_has_a_class_only_if_it_lies_wholly_in_it():
    windows = Windows(
        run_of([(10, 14, "right")]), Sliding(CLASSES, 64, 16, 128, Interval(0, 1.5), True)
    )
    labels = dict(zip(windows.times.tolist(), windows.y.tolist(), strict=True))
    assert [t for t, y in labels.items() if y == 1] == np.arange(11.5, 14.1, 0.25).tolist()
    assert [labels[t] for t in (1.75, 2, 10, 10.25, 15.25, 15.5)] == [
        UNLABELLED,
        2,
        2,
        UNLABELLED,
        UNLABELLED,
        2,
    ]


def run_with(codes, seconds, bad_spans=()):
    signal, starts = run_of([]).signal, 64 * np.array(seconds)
    cues = Cues(codes, starts, np.full(len(codes), 4 * 64))
    recording = Recording(Path("run"), signal, 64.0, ["C3", "C4"], bad_spans=list(bad_spans))
    names = {name: name for name in CLASSES[:2]}
    return as_run(Cued(recording, cues, names), names, None)


def test_no_window_that_touches_a_bad_stretch_is_used_even_inside_a_trial():
    run = run_with(["left", "right"], [10, 20], [(13, 13.2)])
    windows = Windows(run, Sliding(CLASSES, 64, 16, 128, Interval(0, 1.5), True))
    assert windows.times[windows.y == 0].tolist() == np.arange(11.5, 13.1, 0.25).tolist()
    assert not windows.are_sound[(windows.times > 13) & (windows.times < 15.2)].any()


def test_cued_rest_is_rest_although_it_was_not_chosen_as_a_class():
    run = run_with(["left", "Rest", "right", "T0"], [10, 20, 30, 40])
    assert run.blocks == ((10, 14, "left"), (20, 24, REST), (30, 34, "right"))


@pytest.mark.parametrize("n_runs", [1, 2, 6])
def test_no_sample_lies_on_both_sides_of_a_fold(n_runs):
    blocks = [(4 + 7 * n, 8 + 7 * n, CLASSES[n % 2]) for n in range(8)]
    folds = run_folds([run_of(blocks, group=n) for n in range(n_runs)], 4)
    for train, test in folds:
        for a, b in combinations([*train, *test], 2):
            assert a.file != b.file or a.stop <= b.start or b.stop <= a.start
    assert sum(len(run.trials) for _, test in folds for run in test) == 8 * n_runs


def test_a_run_stores_its_score_its_trade_off_and_that_it_is_simulated(self_paced):
    results = json.loads((self_paced / "results.json").read_text())
    record = results["commands"]
    assert record["hits"] >= 15
    assert record["false_per_minute"] <= 2
    assert record["above_chance"]
    assert results["decoder"]["simulated"]
    assert results["accuracy"] == record["hits"] / 16
    assert record["trade_off"]["hits"][-1] == 0 < record["trade_off"]["hits"][0]
    page = (self_paced / "report.html").read_text("utf-8")
    assert "SIMULATED" in page
    assert "false commands" in page


def test_the_test_runs_cues_change_neither_the_decoder_nor_its_threshold(
    self_paced, evaluate, tmp_path
):
    signal, trials = live.cued(1)
    swapped = [
        ("left" if name == "right" else "right", start + 200, n) for name, start, n in trials
    ]
    test = live.record(tmp_path / "swapped.vhdr", signal, swapped)
    run = evaluate(
        "experiment=live",
        f"dataset.train={self_paced.parent / 'train.vhdr'}",
        f"dataset.test={test}",
    )
    wanted = json.loads((self_paced / "results.json").read_text())["decoder"]["commands"]
    assert run.results["decoder"]["commands"] == wanted
    states = run.typed.decoder.state_dict(), bcinet.load(self_paced).state_dict()
    torch.testing.assert_close(*states, atol=0, rtol=0)
    assert run.results["commands"]["hits"] <= 2
    assert AT_CHANCE in run.out


def test_a_person_without_skill_is_told_so(evaluate, tmp_path):
    signal, trials = live.cued(2, skill=0)
    path = live.record(tmp_path / "none.vhdr", signal * (np.arange(9) > 0)[:, None], trials)
    run = evaluate("experiment=live", f"dataset.train={path}", "protocol=cv", "protocol.folds=2")
    assert not run.results["commands"]["above_chance"]
    assert "Check the electrodes" in str(usability(run.typed.commands))
    at_chance, *others = summaries.warnings(run.folder)
    assert AT_CHANCE in at_chance
    assert "flat in a recording: FC3" in str(others)


def test_faulty_electrodes_are_named_and_the_person_is_not_blamed(self_paced, evaluate, tmp_path):
    signal, trials = live.cued(1)
    signal[-5:, ::230] += 30_000
    test = live.record(tmp_path / "pops.vhdr", signal, trials)
    files = f"dataset.train={self_paced.parent / 'train.vhdr'}", f"dataset.test={test}"
    at_chance, outage = evaluate("experiment=live", *files, "report=false").results["warnings"]
    assert at_chance == AT_CHANCE
    assert "CP4 is far too large" in outage


def test_going_on_from_a_decoder_refuses_a_cropped_copy_of_its_run(self_paced, evaluate, tmp_path):
    signal, trials = live.cued(0)
    cropped = [(name, start - 131, n) for name, start, n in trials]
    test = live.record(tmp_path / "cropped.vhdr", signal[:, 131:], cropped)
    new = live.record(tmp_path / "new.vhdr", *live.cued(2))
    keys = f"init={self_paced}", f"dataset.train={new}", f"dataset.test={test}"
    assert "16 of the 16 trials" in evaluate.refused(*keys)


@pytest.mark.slow
def test_it_starts_from_a_prior_or_goes_on_from_a_decoder(self_paced, evaluate, command, tmp_path):
    # Their headers are all equal, and equal to that of the decoder's own recording.
    folders = [Path(tempfile.mkdtemp(dir=tmp_path)) for _ in range(3)]
    other, new, later = (
        live.record(folder / "train.vhdr", *live.cued(seed))
        for seed, folder in enumerate(folders, 2)
    )
    prior = evaluate(
        f"dataset.train={other}", "features=tangent", "head=ridge", "export=prior"
    ).folder
    files = f"dataset.train={new}", f"dataset.test={later}"
    from_prior = evaluate("experiment=live", *files, f"transfer.prior={prior}").results
    assert from_prior["transfer"]
    assert from_prior["commands"]["hits"] >= 14
    assert evaluate(f"init={self_paced}", *files).results["commands"]["hits"] >= 14
    signal, trials = live.cued(4)
    brief = live.record(tmp_path / "train.vhdr", signal[:, : trials[3][1]], trials[:3])
    assert brief.read_bytes() == (seen := self_paced.parent / "train.vhdr").read_bytes()
    out = command("predict", self_paced, brief, "--commands").out
    assert "of 3" in out
    assert "means nothing" not in out
    assert "means nothing" in command("predict", self_paced, seen, "--commands").out


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("filter=butterworth", "filter=causal"),
        ("window=0-3", "at most 2 s"),
        ("permutations=100", "cued trials"),
        ("commands.pauses=false", "commands.pauses"),
    ],
)
def test_what_cannot_be_self_paced_is_refused(self_paced, evaluate, key, words):
    path = self_paced.parent / "train.vhdr"
    assert words in evaluate.refused("experiment=live", f"dataset.train={path}", key)


def test_cut_trials_are_refused(evaluate, small):
    assert "continuous recording" in evaluate.refused("experiment=live", *small)


def test_physionet_subject_7_drives_it(shared, evaluate):
    keys = "dataset=physionet", "subject=7", "dataset.classes=[left_hand,right_hand]"
    record = evaluate("experiment=live", *keys, f"data_dir={shared}").results["commands"]
    assert [run["trials"] for run in record["runs"]] == [15, 15, 15]
    assert record["hits"] >= 23
    assert record["wrong"] <= 1
    assert record["false"] <= 7
    assert record["median_delay"] <= 2.5
