"""What a transfer used and left over, as the results' `transfer` field and as notes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bcinet.data.people import Tally
from bcinet.errors import listing


def record_of(
    method: str,
    tally: Tally,
    channels: tuple[Sequence[str], Collection[str]],
    classes: tuple[Sequence[str], Mapping[str, str], Sequence[str]],
    trust: float,
    labelled: bool,
) -> dict[str, Any]:
    """`channels` are those that the decoder reads and those in common.

    `classes` are the new person's, the others' that match one of them, and those left over.
    """
    (read, shared), (own, matches, left_over) = channels, classes
    return {
        "method": method,
        "people": list(tally.people),
        "n_people": tally.n_people,
        "n_trials": tally.n_trials,
        "simulated": tally.simulated,
        "channels": [name for name in read if name in shared],
        "by_position": tally.by_position,
        "own_channels": [name for name in read if name not in shared],
        "classes": dict(matches),
        "own_classes": [name for name in own if name not in matches.values()],
        "left_over": list(left_over),
        "labelled": labelled,
        "trust": round(trust, 3),
    }


def notes_on(record: Mapping[str, Any]) -> list[str]:
    """The same for each person of a study, where they have the same channels and classes."""
    found = [f"Transfer uses the channels in common: {listing(record['channels'], 64)}."]
    if alone := record["own_channels"]:
        found[0] += f" It cannot use {listing(alone, 64)}, which other people lack."
    if record["by_position"]:
        found.append("Channels without names are matched by position, so check their order.")
    if pairs := [f"{a} for {b}" for a, b in record["classes"].items() if a != b]:
        found.append(f"Of the other people's classes, transfer takes {listing(pairs)}.")
    if left_over := record["left_over"]:
        found.append(f"The other people's classes that are left over: {listing(left_over)}.")
    if alone := record["own_classes"]:
        outcome = (
            "only the new person's labels teach" if record["labelled"] else "cannot be decoded"
        )
        found.append(f"The other people have no {listing(alone)}, which {outcome}.")
    return found
