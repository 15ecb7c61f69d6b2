"""An accuracy's interval. Pages draw it too, and load no torch."""

import math
from statistics import NormalDist

TWO_SIDED = NormalDist().inv_cdf(0.975)


def confidence_interval(correct: float, total: float) -> tuple[float, float]:
    """Wilson's 95% interval, for counts of independent trials, which need not be whole."""
    accuracy, pull = float(correct / total), TWO_SIDED**2 / total
    middle, half = accuracy + pull / 2, math.sqrt(pull * accuracy * (1 - accuracy) + pull**2 / 4)
    low, high = (middle - half) / (1 + pull), (middle + half) / (1 + pull)
    return min(max(low, 0.0), accuracy), max(min(high, 1.0), accuracy)


def interval_of(accuracy: float, independent: float) -> tuple[float, float]:
    """For trials that are worth so many independent ones, and never less than one."""
    count = max(independent, 1)
    return confidence_interval(accuracy * count, count)
