"""Decoding a recording with a saved decoder: at its cues, or in sliding windows."""

import math
from typing import Any

import numpy as np

from bcinet.deploy.saved import SavedDecoder
from bcinet.deploy.stream import Decision, StreamingDecoder
from bcinet.errors import InputError, listing
from bcinet.io import cues, units
from bcinet.io.channels import tidy
from bcinet.io.recording import Recording
from bcinet.progress import note
from bcinet.trials import Trials, align, screening
from bcinet.trials.cutting import cut, reach

_TRIALS_AT_ONCE = 64
_SAMPLES_AT_ONCE = 2**14


def conform(recording: Recording, decoder: SavedDecoder) -> None:
    """Give the recording the decoder's channels and unit, in place."""
    metadata = decoder.metadata
    where, wanted = str(recording.path), metadata["channels"]
    remedy = (
        "Use a recording with the decoder's channels, or train on the shared ones "
        "(dataset.channels)."
    )
    if unused := [f"{n} ({kind})" for n, kind in recording.others.items() if tidy(n) in wanted]:
        remedy = f"Left out: {listing(unused)}. To use that anyway, list all with --channels."
    recording.keep_channels(align.channel_positions(wanted, recording.names, where, remedy))
    if (flat := screening.flat_channels(recording.signal) & decoder.decoded).any():
        raise InputError(
            f"{where} has no signal on {listing(np.array(wanted)[flat])}, which the decoder needs. "
            "Train one on the other channels (dataset.channels)."
        )
    found = units.level(recording.signal, recording.rate)
    factor = units.conversion(recording.unit, found, metadata["unit"], metadata["level"], where)
    units.note_gain(found * factor, metadata["level"], where)
    recording.signal = recording.signal * np.float32(factor)
    recording.channels, recording.unit = list(wanted), metadata["unit"]
    if not align.same_rate(recording.rate, metadata["sfreq"]):
        note(f"{where} is resampled from {recording.rate:g} to {metadata['sfreq']:g} Hz.")


def classes_of_cues(
    found: cues.Cues, metadata: dict[str, Any], events: dict[Any, Any] | None
) -> dict[str, str]:
    names = metadata["classes"]
    events = cues.naming([found], events)
    known = cues.mapped(found.codes, events or cues.naming([found], metadata["events"]))
    own = cues.mapped(found.codes, dict(zip(names, names, strict=True)))
    return (
        known
        if events
        else known
        or (cues.guess([found]) | own if found.samples is None else own or cues.guess([found]))
    )


def has_cues(recording: Recording, decoder: SavedDecoder, events: dict[Any, Any] | None) -> bool:
    found = recording.cues(events or decoder.metadata["events"] or None)
    classes = classes_of_cues(found, decoder.metadata, events)
    return recording.is_cut or bool(classes) or cues.HIDDEN_CUE in found.codes


def cued_trials(
    recording: Recording,
    decoder: SavedDecoder,
    events: dict[Any, Any] | None,
    step: float | None = None,
) -> Trials:
    """The signal around each cue. Labels index the file's own classes, or are unlabelled."""
    metadata = decoder.metadata
    found = recording.cues(events or metadata["events"] or None)
    sfreq, start, length = metadata["sfreq"], metadata["tmin"], metadata["n_times"]
    stop = start + length / sfreq
    # The extra seconds keep the resampling filter's edges out of the span.
    extent = (math.floor(start) - 1.0, stop + 1)
    if recording.files and not step:
        # As in training, a margin that the files lack is mirrored in.
        before, after = reach(recording, found, {})
        extent = (max(extent[0], before), max(min(extent[1], after), before + 0.1))
    trials = cut(recording, found, classes_of_cues(found, metadata, events), extent, step)
    if not len(trials) and not trials.dropped:
        raise InputError(
            f"{recording.path} has no cue to decode at. Its events: {cues.counted(found.codes)}. "
            f"Map them to {listing(metadata['classes'])} with --events, give a table of them "
            "with --cues, or slide a window with --hop."
        )
    trials = align.resample(trials, sfreq)
    low, high = metadata["window"]
    if trials.sample(low) < 0 or trials.sample(high) > trials.x.shape[-1]:
        raise InputError(
            f"The decoder reads {low:g} to {high:g} s from the cue, and the trials of "
            f"{recording.path} run from {trials.tmin:g} to {trials.tmax:.4g} s. Check --tmin, or "
            "cut them longer."
        )
    unused = np.flatnonzero(~decoder.needed).tolist()
    trials = screening.drop_damaged(trials, (low, high), strict=True, unused=unused)
    if not len(trials):
        raise InputError(
            f"Every trial of {recording.path} is unusable: {trials.dropped[0].reason}. Check it "
            "with bcinet-inspect."
        )
    return trials


def _over_span(trials: Trials, start: float, length: int) -> np.ndarray:
    first, times = trials.sample(start), trials.x.shape[-1]
    before, after = max(0, -first), max(0, first + length - times)
    if before or after:
        note("The trials lack part of the filter's margin, which is mirrored in.")
    x = np.pad(trials.x, [(0, 0), (0, 0), (before, after)], mode="reflect")
    return x[..., first + before : first + before + length]


def decode_trials(decoder: SavedDecoder, trials: Trials) -> np.ndarray:
    x = _over_span(trials, decoder.metadata["tmin"], decoder.metadata["n_times"])
    state, found = None, []
    for first in range(0, len(trials), _TRIALS_AT_ONCE):
        probabilities, state = decoder.step(x[first : first + _TRIALS_AT_ONCE], state)
        found.append(probabilities)
    return np.concatenate(found)


def decode_sliding(stream: StreamingDecoder, recording: Recording) -> list[Decision]:
    if recording.is_cut:
        raise InputError(f"{recording.path} holds trials that are cut already. Leave --hop out.")
    signal = recording.signal
    if not align.same_rate(recording.rate, stream.sfreq):
        signal = align.resample_signal(signal, recording.rate, stream.sfreq)
    starts = range(0, signal.shape[1], _SAMPLES_AT_ONCE)
    decisions = [
        d for start in starts for d in stream.push(signal[:, start : start + _SAMPLES_AT_ONCE])
    ]
    if not decisions:
        raise InputError(
            f"{recording.path} is shorter than the span that the decoder reads. Use a longer "
            "recording."
        )
    return decisions
