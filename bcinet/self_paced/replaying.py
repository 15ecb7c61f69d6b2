"""Replaying a file through a stored decoder, and what its cues say of the commands."""

from typing import Any

from bcinet.errors import InputError
from bcinet.io.recording import Recording
from bcinet.models.decoding import classes_of_cues
from bcinet.progress import note
from bcinet.self_paced.conforming import Conformed
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.partition import EXTENT, in_classes
from bcinet.self_paced.scoring import CommandMatcher, Judged, judged_ticks, outage_in_words, outages
from bcinet.self_paced.trigger import Tick
from bcinet.trials import Trials, continuous
from bcinet.trials.continuous import Cued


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
