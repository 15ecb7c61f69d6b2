"""A self-paced decoder's score in words, for the terminal, the pages and `methods.md`."""

from collections.abc import Mapping, Sequence
from typing import Any

from bcinet.errors import listing

# What is stored for each threshold of the trade-off.
CURVES = ("threshold", "hits", "wrong", "false_per_minute", "median_delay")
AT_CHANCE = "The commands are no better than chance."
ADVICE = (
    "Many people cannot drive a BCI at first. Check the electrodes around C3, Cz and C4, record "
    "more runs, imagine how the movement feels and not how it looks, or try a hand against the "
    "feet."
)
TESTED = (
    "Hits were tested against 9999 shuffles of the cues within each recording, or of whole blocks "
    "where the cues came in blocks."
)
TESTED_ALONE = "The hits of a single movement were tested against as many commands at random times."
IN_A_SWEEP = (
    "In self-paced runs, the accuracy is the share of trials that were hits. Hits can be bought "
    "with false commands and delay, so read it beside those, in the table of commands."
)
COLUMNS = ("hits", "wrong", "missed", "false a minute", "median delay")


def number(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.1f}{unit}"


def cells(counts: Mapping[str, Any]) -> list[str]:
    """Under COLUMNS."""
    rest = f"{counts['false']} in {counts['rest_minutes']:.1f} min"
    return [
        f"{counts['hits']} of {counts['trials']}",
        str(counts["wrong"]),
        str(counts["missed"]),
        f"{number(counts['false_per_minute'])} ({rest})",
        number(counts["median_delay"], " s"),
    ]


def sentence(counts: Mapping[str, Any]) -> str:
    delay = f", after a median of {counts['median_delay']:.1f} s" if counts["hits"] else ""
    return (
        f"The first command was right in {counts['hits']} of {counts['trials']} trials{delay}, and "
        f"wrong in {counts['wrong']}. False commands numbered {counts['false']} in "
        f"{counts['rest_minutes']:.1f} minutes of rest ({number(counts['false_per_minute'])} a "
        f"minute). Guessing would give {counts['chance_hits']:.1f} hits (p = "
        f"{counts['p']:.2g})."
    )


def blocked(names: Sequence[str]) -> str:
    return (
        f"The trials of {listing(names)} come in blocks, so their hits may be due to drift, or to "
        "a difference between the runs. Record runs that mix the movements."
    )
