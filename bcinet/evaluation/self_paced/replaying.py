"""Replaying a recording through a stored self-paced decoder, as if it came live."""

from typing import Any

from bcinet.data import continuous
from bcinet.data.continuous import Cued
from bcinet.data.recording import Recording
from bcinet.data.trials import Trials
from bcinet.deploy.commands import Commands, Tick, outage_in_words, outages
from bcinet.deploy.conforming import Conformed
from bcinet.deploy.offline import classes_of_cues
from bcinet.errors import InputError
from bcinet.evaluation.self_paced.fitting import as_replay
from bcinet.evaluation.self_paced.scoring import Judged, Referee
from bcinet.evaluation.self_paced.study import EXTENT, in_classes
from bcinet.progress import note


def replay(recording: Recording, decoder: Commands) -> list[Tick]:
    where, signal = str(recording.path), continuous.unbroken(recording)
    decoder.reset()
    ticks = Conformed(decoder, recording.names, recording.rate, recording.unit, where).push(signal)
    faults = outages(ticks)
    if all(tick.fault for tick in ticks):
        cause = max(faults, key=faults.__getitem__, default="it is shorter than one window")
        raise InputError(f"Nothing of {where} was decoded: {cause}. Check it with bcinet-inspect.")
    if faults:
        note(outage_in_words(faults, where))
    return ticks


def verdict(
    recording: Recording, decoder: Commands, ticks: list[Tick], events: dict[Any, Any] | None
) -> tuple[Referee, list[Judged], Trials] | None:
    """What each command meant, and the trials, if there are cues of the decoder's classes."""
    metadata, own = decoder.metadata, decoder.metadata["commands"]
    found = recording.cues(events or metadata["events"] or None)
    if not (classes := classes_of_cues(found, dict(metadata), events)):
        return None
    names = continuous.chosen_classes(list(dict.fromkeys(classes.values())), None)
    run = continuous.as_run(Cued(recording, found, classes), names, own["imagery"])
    if not (run := in_classes(run, decoder.classes)).trials:
        return None
    replayed, commands = as_replay(run, ticks, len(decoder.classes))
    referee = Referee(replayed, decoder.timing.hop, own["pauses"])
    return referee, referee.judge(commands), continuous.cued_trials([run], decoder.classes, EXTENT)
