"""Hits, false commands and delay of self-paced decoders, in replays of real recordings.

Each of PhysioNet's people gets a pretrained start that has learnt from the other 13.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

import bcinet
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.devices import limit_threads
from bcinet.progress import muted
from bcinet.report.plots import COLOURS
from bcinet.report.wording import COMMAND_COLUMNS, command_cells, usability
from bcinet.self_paced import scoring
from bcinet.self_paced.partition import prepare
from bcinet.self_paced.trigger import Tick
from bcinet.storage.records import CommandCounts, Commands
from bcinet.transfer import pretrained
from bcinet.trials.continuous import GRACE, REST, Run
from benchmarks.measure import ROOT, row
from scripts import pretrained as script

FIGURE = ROOT / "docs" / "commands.png"
_SENSORIMOTOR = {"region": list(script.WIDE_CAP)}
METHODS: dict[str, dict[str, Any]] = {
    "pretrained, no label": {"transfer": "pretrained", "protocol.train_trials": 0},
    "pretrained, with labels": {"transfer": "pretrained"},
    "labels alone": {},
    "labels alone, FC, C and CP rows": _SENSORIMOTOR,
    "labels alone, adapt=false": {"adapt": False},
}
_DRAWN, _ASKED, _READ_AT = list(METHODS)[:3], (1.5, 3.0), 2.2
_QUIET, _LONG_REST, _BLOCK = 30, 600, 7
_ON_A_CURVE = "false_per_minute", "hits", "wrong"
_Curve = tuple[np.ndarray, np.ndarray, np.ndarray]


def _keys(folder: Path, subject: str) -> dict[str, Any]:
    return {"experiment": "live", "subject": subject, **script.physionet_keys(folder)}


@contextmanager
def _starting_from(start: pretrained.Start) -> Iterator[None]:
    with (
        mock.patch.object(pretrained, "read", return_value=start),
        mock.patch.object(pretrained, "refuse_its_people"),
        muted(),
    ):
        yield


def _scored(keys: dict[str, Any]) -> Commands:
    commands = bcinet.evaluate(None, **keys).commands
    assert commands
    return commands


def _total(records: Sequence[CommandCounts]) -> CommandCounts:
    names = ("trials", "hits", "wrong", "missed", "false", "rest_minutes")
    sums = {name: sum(getattr(record, name) for record in records) for name in names}
    rate = sums["false"] / sums["rest_minutes"]
    return CommandCounts(**sums, false_per_minute=rate, median_delay=None)


def _curve(records: Sequence[Commands]) -> _Curve:
    """False commands a minute, hits and wrong commands, as one threshold for all people falls."""
    minutes = np.array([record.rest_minutes for record in records])
    false, hits, wrong = (
        np.array([getattr(record.trade_off, name)[::-1] for record in records], float)
        for name in _ON_A_CURVE
    )
    return np.maximum.accumulate(minutes @ false / minutes.sum()), hits.sum(0), wrong.sum(0)


def _print_row(name: str, counts: CommandCounts, *more: object) -> None:
    print(f"| {' | '.join(map(str, (name, *command_cells(counts), *more)))} |", flush=True)


def _print_on_curve(curve: _Curve) -> None:
    at = (np.interp(_READ_AT, curve[0], counts) for counts in curve[1:])
    row(f"  on its curve at {_READ_AT}", "{:.0f} hits, {:.0f} wrong".format(*at))


def _trade_offs(folder: Path, starts: dict[str, pretrained.Start]) -> dict[str, _Curve]:
    curves = {}
    print(f"| decoder, asked rate | {' | '.join(COMMAND_COLUMNS)} | verdicts |")
    for name, keys in METHODS.items():
        for rate in _ASKED if name in _DRAWN else _ASKED[:1]:
            records = []
            for subject, start in starts.items():
                with _starting_from(start):
                    asked = {"commands.false_per_minute": rate}
                    records.append(_scored(_keys(folder, subject) | keys | asked))
            labels = [usability(record).label for record in records]
            verdicts = {label: labels.count(label) for label in sorted(labels)}
            above = sum(record.above_chance for record in records)
            delay = np.median([record.median_delay for record in records if record.hits])
            rates = sorted(round(record.false_per_minute or 0, 1) for record in records)
            more = f"{above} above chance", verdicts, f"{delay:.1f} s", rates
            _print_row(f"{name}, {rate}", _total(records), *more)
        curves[name] = _curve(records)
        _print_on_curve(curves[name])
    return curves


def _later_days(folder: Path) -> None:
    for person, last in (("A", 3), ("B", 2)):
        days = folder / "openbci" / person
        keys: dict[str, Any] = {
            "dataset.train": f"{days}/day[1-{last - 1}]_*",
            "dataset.test": f"{days}/day{last}_*",
        }
        keys |= {"dataset.events": "{1:right,2:left,3:rest}", "commands.imagery": 3}
        for name in _DRAWN:
            with muted():
                record = _scored({"experiment": "live", **keys, **METHODS[name]})
            _print_row(f"openbci {person}, {name}", record, f"p = {record.p:.2f}")


def _trial_by_trial(decoder: bcinet.CommandDecoder, run: Run, learns: bool) -> scoring.Verdict:
    """Each trial is scored before it is learnt from."""
    signal, done = run.with_channels(decoder.channels, "").signal, 0
    ticks: list[Tick] = []
    decoder.reset()
    for start, stop, name in run.trials:
        end = round((stop + GRACE - run.start) * run.sfreq)
        ticks, done = ticks + decoder.push(signal[:, done:end]), end
        if learns:
            decoder.learn(name, start - run.start, stop - run.start)
    return scoring.judged_ticks(run, decoder.metadata, ticks + decoder.push(signal[:, done:]))


def _long_rest(runs: Sequence[Run], rng: np.random.Generator) -> np.ndarray:
    """The pauses from a second after the imagery, drawn at random and faded into one another."""
    fade, sfreq = round(0.125 * runs[0].sfreq), runs[0].sfreq
    pauses = [
        run.signal[:, round((before.stop + GRACE) * sfreq) : round(after.start * sfreq)]
        for run in runs
        for before, after in zip(run.trials, run.trials[1:], strict=False)
    ]
    rest, end = np.zeros((len(pauses[0]), round((_LONG_REST + 10) * sfreq)), np.float32), 0
    # The squares of the two gains add up to 1, so the power stays.
    rise = np.sin(np.linspace(0, np.pi / 2, fade))
    while end < _LONG_REST * sfreq:
        pause = pauses[rng.integers(len(pauses))]
        gains = np.r_[rise, np.ones(pause.shape[1] - 2 * fade), rise[::-1]]
        rest[:, end : end + len(gains)] += gains * (pause - pause.mean(1, keepdims=True))
        end += len(gains) - fade
    return rest[:, : round(_LONG_REST * sfreq)]


def _shares(verdicts: scoring.Verdicts, n_people: int) -> np.ndarray:
    """(2, blocks): the percentages of hits and of wrong commands, in each block of trials."""
    cues = np.array([trial.name for matcher, _ in verdicts for trial in matcher.trials])
    answers = np.concatenate([matcher.answers(judged) for matcher, judged in verdicts])
    outcomes = np.array([answers == cues, (answers != cues) & (answers != REST)])
    by_trial = 100 * outcomes.reshape(2, n_people, -1).mean(1)
    blocks = np.hsplit(by_trial, range(_BLOCK, by_trial.shape[1], _BLOCK))
    return np.column_stack([block.mean(1) for block in blocks])


def _loop(folder: Path, starts: dict[str, pretrained.Start]) -> dict[str, np.ndarray]:
    """For each way, its `_shares`. The first 30 s only centre it."""
    ways = {"learns each trial": True, "only re-centres": False}
    verdicts: dict[str, list[scoring.Verdict]] = {way: [] for way in ways}
    at_rest: dict[str, list[float]] = {way: [] for way in ways}
    for subject, start in starts.items():
        with _starting_from(start):
            spec = compose(_keys(folder, subject))
            first, *later = runs = prepare(spec, open_data_set(spec), subject).train_runs
            quiet, scored = first.part(0, _QUIET, 0), [first.part(_QUIET, first.stop, 0), *later]
            facts = first.channels, first.sfreq, ("left_hand", "right_hand")
            for way, learns in ways.items():
                decoder = bcinet.CommandDecoder.start(quiet.signal, *facts, unit=first.unit)
                verdicts[way] += [_trial_by_trial(decoder, run, learns) for run in scored]
                decoder.reset()
                same = [run.with_channels(decoder.channels, "") for run in runs]
                ticks = decoder.push(_long_rest(same, np.random.default_rng(0)))
                at_rest[way] += [tick.time for tick in ticks if tick.command]
    shares = {}
    for way, by_run in verdicts.items():
        _print_row(way, CommandCounts(**scoring.counts(by_run)))
        matchers = [matcher for matcher, _ in by_run]
        points = scoring.trade_off(matchers, decoder.classes, decoder.timing)[::-1]
        false, hits, wrong = ([point[name] for point in points] for name in _ON_A_CURVE)
        _print_on_curve((np.maximum.accumulate(false), np.array(hits), np.array(wrong)))
        shares[way] = _shares(by_run, len(starts))
        row(f"  hits and wrong in each {_BLOCK} trials, %", shares[way].round().tolist())
        halves, _ = np.histogram(at_rest[way], 2, (0, _LONG_REST))
        rates = halves / (len(starts) * _LONG_REST / 120)
        row("  false a minute in each half of a long rest", rates.round(1))
    return shares


def _draw(curves: dict[str, _Curve], shares: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, colour in zip(_DRAWN, COLOURS, strict=False):
        false, hits, wrong = curves[name]
        left.plot(false, hits, color=colour, label=name)
        left.plot(false, wrong, color=colour, linestyle=":")
    left.set(xlim=(0, 4), ylim=(0, 380), xlabel="false commands a minute of rest")
    left.set_ylabel("hits in 630 trials")
    for (name, (hits, wrong)), colour in zip(shares.items(), COLOURS[1::-1], strict=True):
        seen = _BLOCK * (np.arange(len(hits)) + 0.5)
        right.plot(seen, hits, "o-", color=colour, label=name)
        right.plot(seen, wrong, color=colour, linestyle=":")
    right.set(xlim=(0, None), ylim=(0, 40), xlabel="trials seen", ylabel="hits (% of trials)")
    for axes in (left, right):
        axes.plot([], [], ":", color="black", label="wrong commands")
        axes.legend(frameon=False, loc="upper left")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FIGURE, dpi=110, metadata={"Software": None})


def run(folder: Path, seeds: int) -> None:
    """The decoders draw nothing at random, so one seed serves."""
    limit_threads(1)
    with muted():
        people = script.sliding_windows(folder)
        priors = (script.learn_self_paced([p for p in people if p is not one]) for one in people)
        starts = {
            subject: replace(pretrained.Start(**vars(prior)), path=pretrained.SELF_PACED_FILE)
            for subject, prior in zip(pretrained.SUBJECTS, priors, strict=True)
        }
    curves = _trade_offs(folder, starts)
    _later_days(folder.absolute())
    _draw(curves, _loop(folder, starts))
