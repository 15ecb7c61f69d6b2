"""Replaying a file through a stored decoder, and what its cues say of the commands."""

from collections.abc import Mapping
from typing import Any

from bcinet.errors import InputError
from bcinet.io import cues
from bcinet.io.recording import Recording
from bcinet.progress import note
from bcinet.self_paced.conforming import Conformed
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.partition import EXTENT, in_classes
from bcinet.self_paced.scoring import CommandMatcher, Judged, judged_ticks, outage_in_words, outages
from bcinet.self_paced.trigger import Tick
from bcinet.trials import Trials, continuous
from bcinet.trials.continuous import Cued


def classes_of_cues(
    marked: cues.Cues, metadata: Mapping[str, Any], events: dict[Any, Any] | None
) -> dict[str, str]:
    """The class of each code: by the `events`, or as in training, or by its name, or by a guess."""
    events = cues.naming([marked], events)
    known = cues.mapped(marked.codes, events or cues.naming([marked], metadata["events"]))
    if events or known:
        return known
    by_name = cues.mapped(marked.codes, {name: name for name in metadata["classes"]})
    return cues.guess([marked]) | by_name


def replay(recording: Recording, decoder: CommandDecoder) -> list[Tick]:
    where, signal = str(recording.path), continuous.unbroken(recording)
    decoder.reset()
    facts = recording.names, recording.rate, recording.unit, where, recording.bads
    ticks = Conformed(decoder, *facts).push(signal)
    faults = outages([ticks])
    if all(tick.fault for tick in ticks):
        cause = max(faults, key=faults.__getitem__, default="it is shorter than one window")
        raise InputError(f"Nothing of {where} was decoded: {cause}. Check it with bcinet-inspect.")
    if faults:
        note(outage_in_words(faults, where))
    return ticks


def verdict(
    recording: Recording, decoder: CommandDecoder, ticks: list[Tick], events: dict[Any, Any] | None
) -> tuple[CommandMatcher, list[Judged], Trials] | None:
    """What each command meant, and the trials, if there are cues of the decoder's classes."""
    metadata = decoder.metadata
    cues = recording.cues(events or metadata["events"] or None)
    if not (classes := classes_of_cues(cues, metadata, events)):
        return None
    names = continuous.chosen_classes(list(dict.fromkeys(classes.values())), None)
    run = continuous.as_run(Cued(recording, cues, classes), names, metadata["commands"]["imagery"])
    if not (run := in_classes(run, decoder.classes)).trials:
        return None
    trials = continuous.cued_trials([run], decoder.classes, EXTENT)
    return *judged_ticks(run, metadata, ticks), trials
