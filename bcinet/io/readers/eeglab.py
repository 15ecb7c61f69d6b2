"""The events and channel types of an EEGLAB struct, in a .set or a .mat file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcinet.io import cues
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Markers, Recording


def records(value: Any) -> list[dict[str, Any]]:
    """A struct array as dicts, however its reader laid it out."""
    if not isinstance(value, dict):
        return [item for item in np.ravel(np.array(value, object)) if isinstance(item, dict)]
    lists = [item for item in value.values() if isinstance(item, list)]
    if not lists or len(lists) < len(value):
        return [value]
    return [dict(zip(value, row, strict=True)) for row in zip(*lists, strict=True)]


def describe_channels(recording: Recording, eeg: Mapping[str, Any]) -> None:
    """MNE calls a channel of a type that it does not know EEG."""
    types = [place.get("type") for place in records(eeg.get("chanlocs", []))]
    kinds = [kind.strip().upper() if isinstance(kind, str) else "" for kind in types]
    if "EEG" in kinds and len(kinds) == len(recording.names):
        recording.state_types(kinds)


def _timed_events(eeg: Mapping[str, Any]) -> list[dict[str, Any]]:
    events = records(eeg.get("event", []))
    return [e for e in events if np.size(e.get("latency", [])) == 1 and np.isfinite(e["latency"])]


def _code(event: Mapping[str, Any], field: str) -> str:
    value = event.get(field, "")
    code = cues.code_text(value) if np.size(value) else ""
    # Where types are numbers, this one marks a splice.
    return "boundary" if (field, code) == ("type", "-99") else code


def _field(events: list[dict[str, Any]], options: DatasetOptions) -> str:
    """`dataset.label` may name a field of the events that holds the class."""
    return options.label if options.label and events and options.label in events[0] else "type"


def markers(
    eeg: Mapping[str, Any], sfreq: float, options: DatasetOptions, name: str
) -> dict[str, Markers]:
    """The events' types under `name`, and any other field that is asked for under its own."""
    events = sorted(_timed_events(eeg), key=lambda event: event["latency"])
    field, found = _field(events, options), {}
    for source, key in (
        {name: "type"} | ({field: field} if field == options.label else {})
    ).items():
        own = [event for event in events if _code(event, key)]
        samples = np.array([event["latency"] for event in own], float) - 1
        lengths = np.array([np.nansum(event.get("duration", 0)) for event in own], float)
        found[source] = Markers(
            [_code(event, key) for event in own], samples / sfreq, lengths / sfreq
        )
    return found


def epoch_cues(recording: Recording, eeg: Mapping[str, Any], options: DatasetOptions) -> None:
    """Label each epoch by one event: the one that it is locked to, unless another is asked for."""
    count, length = len(recording.signal), recording.signal.shape[-1]
    zero = -(recording.tmin or 0) * recording.rate
    found: list[list[tuple[float, str]]] = [[] for _ in range(count)]
    field = _field(events := _timed_events(eeg), options)
    for event in (event for event in events if _code(event, field)):
        sample = float(event["latency"]) - 1
        epoch = (
            int(event["epoch"]) - 1 if np.size(event.get("epoch", [])) else int(sample // length)
        )
        if 0 <= epoch < count:
            found[epoch].append((sample - epoch * length - zero, _code(event, field)))
    if not any(found):
        return
    codes = [code for own in found for _, code in own]
    wanted = cues.mapped(codes, options.events or {})
    everywhere = set.intersection(*({code for _, code in own} for own in found if own))

    def fitness(event: tuple[float, str]) -> tuple[bool, bool, bool, float]:
        offset, code = event
        idle = code in everywhere or cues.is_housekeeping(code)
        return code not in wanted, abs(offset) > 1.5, idle, abs(offset)

    chosen = [min(own, key=fitness, default=(0.0, "")) for own in found]
    remarks: tuple[str, ...] = ()
    if late := [offset / recording.rate for offset, _ in chosen if abs(offset) > 1.5]:
        remarks = (
            f"in {len(late)} epochs the event comes {np.median(late):.3g} s from time zero, from "
            "which windows still count (dataset.tmin)",
        )
    # MNE joins an epoch's events into one name, which dataset.events may hold.
    if not any(
        "/" in str(key) and not cues.mapped(codes, {key: ""}) for key in options.events or ()
    ):
        recording.sources = {
            field if field == options.label else "events": cues.Cues(
                [code for _, code in chosen], remarks=remarks
            ),
            **{
                name: own
                for name, own in recording.sources.items()
                if name == options.label != "events"
            },
        }
