"""Choosing the threshold that keeps the false commands to a rate."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bcinet.self_paced.baseline import Baseline
from bcinet.self_paced.trigger import THRESHOLDS, Timing, commanded

# The minutes of simulated rest, and how many of the person's own it counts as.
_SIMULATED, _WORTH = 20, 3.0
# Rhythms wax and wane over so many seconds, by so many times a window's own noise.
_WAXING, _WANING = 4.0, 1.3
# The false commands a minute that the simulation counts well. Others lie on a line through these.
_COUNTED = (0.5, 6.0)
# The threshold rises above the lowest that it may have while it keeps this share of so many hits.
_KEPT, _FEWEST_HITS = 0.9, 8
# Without re-centring, a later run gives about so many times the false commands of left-out ones.
_FROZEN = 2
# In log odds: how far a false command raises a threshold, and a missed trial lowers it.
_RISE, _FALL = 0.2, 0.1

_Point = Mapping[str, Any]


def _moving_average(rng: np.random.Generator, ticks: int, width: int, count: int) -> np.ndarray:
    """(ticks, count) of unit variance."""
    sums = rng.standard_normal((ticks + width, count)).cumsum(0)
    return (sums[width:] - sums[:-width]) / width**0.5


@lru_cache(maxsize=16)
def rates_at_rest(timing: Timing, window: float, n_movements: int) -> np.ndarray:
    """For each of THRESHOLDS, the commands a minute that re-centred scores give in a long rest.

    Re-centring leaves the same noise whatever the person and the weights, so it is simulated.
    """
    rng, ticks = np.random.default_rng(0), round(60 * _SIMULATED / timing.hop)
    quick, slow = (
        _moving_average(rng, ticks, max(1, round(seconds / timing.hop)), n_movements + 1)
        for seconds in (window, window + _WAXING)
    )
    logits = (quick + _WANING * slow).astype(np.float32)
    probabilities = Baseline(timing.hop, window).probabilities(logits)
    by_threshold = commanded(timing.hop * np.arange(ticks), probabilities, timing)
    rates = np.array(list(map(len, by_threshold[:-1]))) / _SIMULATED
    counted = np.flatnonzero((_COUNTED[0] <= rates) & (rates <= _COUNTED[1]))
    if len(set(rates[counted])) > 1:
        line = np.polynomial.Polynomial.fit(counted, np.log(rates[counted]), 1)
        rates[counted[0] :] = np.exp(line(np.arange(counted[0], len(rates))))
    return np.r_[rates, 0.0]


def lowest(at_rest: np.ndarray, false_per_minute: float) -> float:
    return float(THRESHOLDS[np.flatnonzero(at_rest > false_per_minute).max(initial=-1) + 1])


def _is_too_low(point: _Point, at_rest: float | None, rate: float) -> bool:
    false, minutes = point["false"], point["rest_minutes"]
    if at_rest is None:
        # Just above the n loudest moments of some rest, new rest gives n + 1 commands.
        return bool(false and _FROZEN * (false + 1) > rate * minutes)
    # Short pauses between trials give fewer commands than a long rest, so they only raise it.
    return bool(max(at_rest, (false + _WORTH * at_rest) / (minutes + _WORTH)) > rate)


def best(curve: Sequence[_Point], false_per_minute: float, at_rest: np.ndarray | None) -> _Point:
    """Of the counts at each threshold, on left-out signal. `at_rest` is for re-centred scores.

    The refractory period can hide false commands at a low threshold, so every higher one must keep
    to the rate too. Where a higher one costs hardly a hit, the middle of the best is the safest.
    """
    usual = [None] * len(curve) if at_rest is None else at_rest.tolist()
    too_low = [i for i, p in enumerate(curve) if _is_too_low(p, usual[i], false_per_minute)]
    first, *_ = allowed = curve[max(too_low, default=-1) + 1 :]
    if first["hits"] < _FEWEST_HITS:
        return first
    allowed = [point for point in allowed if point["hits"] >= _KEPT * first["hits"]]
    gains = np.array([point["hits"] - point["wrong"] for point in allowed])
    equals = np.flatnonzero(gains == gains.max())
    return allowed[equals[(len(equals) - 1) // 2]]


def follow(commands: dict[str, Any], false: int, minutes: float, is_missed: bool) -> float:
    """Bring a learning decoder's `commands` up to date after a trial, and return its threshold.

    False commands raise it. A missed trial lowers it again, as long as they keep to the rate.
    """
    record = commands["learning"]
    record["false"] += false
    record["rest_minutes"] += minutes
    keeps_to_rate = record["false"] <= commands["false_per_minute"] * record["rest_minutes"]
    step = _RISE * false - _FALL * (is_missed and keeps_to_rate)
    before = commands["threshold"]
    moved = before / (before + (1 - before) * math.exp(-step))
    commands["threshold"] = round(min(max(moved, record["lowest"]), float(THRESHOLDS[-2])), 6)
    return float(commands["threshold"])
