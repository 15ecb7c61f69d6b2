"""Opening a user's file: read it, supply what it lacks, and keep only its EEG."""

from pathlib import Path

import numpy as np

from bcinet.data import channels, columns, readers, units
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import cue_table
from bcinet.data.recording import Recording, mark_saturation
from bcinet.errors import InputError, listing

# A channel that lacks more than this share of its samples is dead, not interrupted.
_DEAD = 0.5
UNTIMED = "its trials are taken to start at the cue (dataset.tmin)"


def open_recording(path: Path, options: DatasetOptions, cue_file: Path | None = None) -> Recording:
    recording = readers.read(readers.main_file(path), options)
    complete(recording, options)
    recording.sources = columns.join_indicators(recording.sources)
    if cue_file:
        cue_table.attach(recording, cue_file, options)
    elif options.label:
        _keep_source(recording, options.label)
    return recording


def complete(recording: Recording, options: DatasetOptions) -> None:
    """Apply the options that supply facts, and take out the channels that are not EEG."""
    if options.sfreq and recording.sfreq and abs(options.sfreq / recording.sfreq - 1) > 1e-3:
        recording.remarks.append(f"dataset.sfreq replaces its own rate of {recording.sfreq:g} Hz")
    recording.sfreq = options.sfreq or recording.sfreq
    if options.tmin is not None:
        recording.tmin = options.tmin
    elif recording.is_cut and recording.tmin is None:
        recording.remarks.append(UNTIMED)
    if recording.is_cut and recording.sfreq and recording.tmin:
        _check_tmin(recording, recording.tmin)
    if options.unit:
        _state_unit(recording, options.unit)
    _sort_channels(recording, options)
    if recording.sfreq and (marked := mark_saturation(recording.signal, recording.rate)):
        recording.remarks.append(f"{marked} samples are saturated")
    for name, channel in zip(recording.names, np.moveaxis(recording.signal, -2, 0), strict=True):
        if np.isnan(channel).mean() > _DEAD:
            channel[...] = 0
            recording.remarks.append(f"{name} is mostly missing or saturated, and counts as flat")


def _check_tmin(recording: Recording, tmin: float) -> None:
    seconds = recording.signal.shape[-1] / recording.rate
    if abs(tmin) >= 100 and abs(tmin) > seconds:
        raise InputError(
            f"The trials of {recording.path} last {seconds:.3g} s, and start {tmin:g} s from the "
            f"cue. If that is milliseconds, give dataset.tmin={tmin / 1000:g}."
        )


def _state_unit(recording: Recording, text: str) -> None:
    unit = units.parse(text)
    if unit == units.UNKNOWN:
        raise InputError(f"dataset.unit={text} is not known. Choose from: {listing(units.VOLTS)}.")
    if recording.unit == units.UNKNOWN:
        recording.unit = unit
    elif recording.unit != unit:
        recording.remarks.append(f"it is read in {recording.unit}, so dataset.unit is not needed")


def _kinds(recording: Recording, names: list[str], options: DatasetOptions) -> list[str | None]:
    """What each channel is, or None for EEG. Channels of codes become sources of cues."""
    rows, label = np.moveaxis(recording.signal, -2, 0), options.label
    by_values = [channels.kind_by_values(row) for row in rows]
    kinds = []
    for name, row, found in zip(names, rows, by_values, strict=True):
        kind = recording.others.get(name) or channels.kind_by_name(name)
        # Where every channel looks like codes, the look means nothing.
        kind = "stimulus" if name == label else kind or (None if all(by_values) else found)
        holds_codes = name == label or (found == "stimulus" and kind in (found, "auxiliary"))
        if holds_codes and not recording.is_cut:
            recording.sources[name] = columns.from_column(row, options.events)
        kinds.append(kind)
    return kinds


def _sort_channels(recording: Recording, options: DatasetOptions) -> None:
    nameless, wanted = recording.channels is None, options.channels
    names = (
        [f"column {i + 1}" for i in range(len(recording.names))] if nameless else recording.names
    )
    kinds = _kinds(recording, names, options)
    eeg = [index for index, kind in enumerate(kinds) if kind is None]
    own, numbers = channels.tidy_all(names), channels.numbered(len(eeg))
    renamed = (
        len(wanted or ()) == len(eeg)
        and all(channels.is_generic(names[index]) for index in eeg)
        and not any(map(channels.is_generic, wanted or ()))
    )
    if nameless or renamed or [own[index] for index in eeg] == numbers:
        given = channels.tidy_all(wanted) if wanted and len(wanted) == len(eeg) else numbers
        for index, name in zip(eeg, given, strict=True):
            own[index] = name
    if wanted:
        remedy = "Check dataset.channels; to name a file's unnamed channels, list them all."
        eeg = channels.find(wanted, own, str(recording.path), remedy)
    if not eeg:
        raise InputError(
            f"No channel of {recording.path} looks like EEG: {listing(names)}. "
            "Name the ones to use with dataset.channels."
        )
    recording.channels = None if nameless and not wanted else own
    recording.others = {names[i]: kind for i, kind in enumerate(kinds) if kind and i not in eeg}
    recording.keep_channels(eeg)


def _keep_source(recording: Recording, label: str) -> None:
    chosen = {
        name: found for name, found in recording.sources.items() if name.lower() == label.lower()
    }
    if not chosen:
        raise InputError(
            f"{recording.path} has no source of cues named {label}, which dataset.label asks for. "
            f"It has: {listing(recording.sources)}."
        )
    recording.sources = chosen
