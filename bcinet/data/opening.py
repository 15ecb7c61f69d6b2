"""Opening a user's files: each is read, and then passes through the rules."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bcinet.data import channels, cues, readers
from bcinet.data.naming import classes_in_names
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import cue_files, cue_table, toolboxes
from bcinet.data.recording import Recording
from bcinet.data.rules import UNTIMED, complete
from bcinet.data.rules.repeats import drop_repeats
from bcinet.data.rules.timing import heed_annotations
from bcinet.errors import InputError, listing

NAMES = "file names"
_FROM_NAMES = "each file's class is taken from its name or its folder's (dataset.events)"


def open_recording(
    path: Path,
    options: DatasetOptions,
    cue_file: Path | None = None,
    needed: Collection[str] = (),
) -> Recording:
    """`needed` channels are those that a decoder or an earlier file has."""
    header = cue_table.biosig_header(cue_file, options) if cue_file else None
    table = cue_files.read(cue_file, options) if cue_file and not header else None
    # The signal's own file then needs no labels, nor the column that dataset.label names.
    reading = replace(options, train_cues=(str(cue_file),)) if cue_file else options
    if table and table.name == (options.label or "").lower():
        reading = replace(reading, label=None)
    recording = readers.read(readers.main_file(path), reading)
    if cue_file and header and recording.is_cut:
        table = cue_files.read(cue_file, options)
    elif header:
        toolboxes.describe_biosig(recording, header)
    complete(recording, options, needed)
    if table:
        cue_table.attach(recording, table, options)
        heed_annotations(recording)
    elif (
        options.label
        and options.label != NAMES
        and (recording.sources or not recording.whole_label)
    ):
        _keep_source(recording, options.label)
    return recording


def open_all(
    files: Sequence[Path],
    options: DatasetOptions,
    tables: Sequence[Path] = (),
    needed: Collection[str] = (),
    classes: Collection[str] = (),
) -> list[Recording]:
    """The files' recordings. Files without cues get their class from their names, if they can.

    `classes` are codes to look for in the names, where `dataset.events` gives none.
    """
    recordings: list[Recording] = []
    for index, path in enumerate(files):
        known = needed or (recordings[0].channels or () if recordings else ())
        recordings.append(open_recording(path, options, tables[index] if tables else None, known))
    if not tables and options.label != NAMES and _are_labelled_whole(recordings):
        codes = [recording.whole_label for recording in recordings]
        del recordings
        return [as_trials(files, codes, options, needed, remark="each file is taken for one trial")]
    if options.label != NAMES and (
        len(files) < 2 or tables or options.label or _have_cues(recordings, options)
    ):
        return recordings
    named = classes_in_names(files, options.events or dict.fromkeys(classes)) if files else None
    if named is None or (options.events and not cues.mapped(named, options.events)):
        return recordings
    if not any(recording.is_cut for recording in recordings):
        del recordings
        return [as_trials(files, named, options, needed)]
    for recording, code in zip(recordings, named, strict=True):
        count = len(recording.signal) if recording.is_cut else 0
        recording.sources = {NAMES: cues.Cues([code] * count, remarks=(_FROM_NAMES,))}
    return recordings


def _are_labelled_whole(recordings: list[Recording]) -> bool:
    """Whether each file has one label, which some give in a form that makes no cue."""
    labels, counts = (
        {own.whole_label for own in recordings},
        {len(own.cues().codes) for own in recordings},
    )
    return "" not in labels and len(labels) > 1 and 0 in counts and max(counts) <= 1


def _have_cues(recordings: list[Recording], options: DatasetOptions) -> bool:
    """Several events in a file are its own cues, even where it is not plain which ones."""
    found = [recording.cues(options.events) for recording in recordings]
    if any(own.flaw or cues.HIDDEN_CUE in own.codes for own in found):
        return True
    if options.events:
        return bool(cues.classes_of(found, options.events))
    repeated = [
        n
        for own in found
        for code, n in Counter(own.codes).items()
        if not cues.is_housekeeping(code)
    ]
    return len(set(cues.guess(found).values())) > 1 or max(repeated, default=0) > 2


def as_trials(
    files: Sequence[Path],
    codes: Sequence[str],
    options: DatasetOptions,
    needed: Collection[str],
    remark: str = _FROM_NAMES,
) -> Recording:
    """Files of one trial each, as the segments of one recording. The rules then see them all."""
    parts = [readers.read(path, options) for path in files]
    for part in parts:
        drop_repeats(part, options)
    first = parts[0]
    for part in parts[1:]:
        _match(part, first)
    lengths = np.array([part.signal.shape[1] for part in parts])
    starts = lengths.cumsum() - lengths
    recording = replace(
        first,
        path=Path(os.path.commonpath([file.parent for file in files]) or "."),
        signal=np.concatenate([part.signal for part in parts], axis=1),
        breaks=[
            int(start + row)
            for start, part in zip(starts, parts, strict=True)
            for row in (0, *part.breaks)
        ][1:],
        stamps=_joined_stamps(parts),
        remarks=list(dict.fromkeys(remark for part in parts for remark in part.remarks)),
        files=list(files),
        sources={},
        markers={},
        labels={},
        trial_numbers=None,
    )
    complete(recording, replace(options, label=None), needed)
    if options.tmin is None:
        recording.remarks.append(UNTIMED)
    codes, remarks = [code or cues.HIDDEN_CUE for code in codes], (remark,) * any(codes)
    found = cues.Cues(codes, starts, lengths, remarks=remarks, are_classes=True)
    recording.sources = {NAMES: found}
    recording.tmin = None
    retime(recording, options.tmin or 0.0)
    return recording


def retime(recording: Recording, tmin: float) -> None:
    """Say when cut trials, or files of one trial each, start from their cues."""
    if recording.files:
        found = recording.sources[NAMES]
        assert found.samples is not None and found.lengths is not None
        lead = round((tmin - (recording.tmin or 0)) * (recording.sfreq or 0))
        recording.sources[NAMES] = found._replace(
            samples=found.samples - lead, lengths=found.lengths + lead
        )
    recording.tmin = tmin


def _match(part: Recording, first: Recording) -> None:
    """Put a file's channels in the order of the first file's."""
    remedy = "Files of one trial each must be alike: move the odd one away."
    if part.channels and first.channels and part.channels != first.channels:
        part.keep_channels(channels.find(first.channels, part.channels, str(part.path), remedy))
    facts = {
        "channels": (len(part.signal), len(first.signal)),
        "samples a second": (part.sfreq, first.sfreq),
        "as its unit": (part.unit, first.unit),
    }
    for what, (own, usual) in facts.items():
        if own != usual:
            raise InputError(
                f"{part.path} has {own} {what}, and {first.path} has {usual}. {remedy}"
            )


def _joined_stamps(parts: list[Recording]) -> np.ndarray | None:
    """Each file's times go on a second after the last one's."""
    joined, end = [], 0.0
    for part in parts:
        if part.stamps is None:
            return None
        joined.append(part.stamps - np.nanmin(part.stamps) + end + 1)
        end = np.nanmax(joined[-1])
    return np.concatenate(joined)


def _keep_source(recording: Recording, label: str) -> None:
    chosen = {
        name: found for name, found in recording.sources.items() if name.lower() == label.lower()
    }
    if not chosen:
        raise InputError(
            f"{recording.path} has no source of cues named {label}, which dataset.label asks for. "
            f"It has: {listing([*recording.sources, *recording.fields])}."
        )
    recording.sources = chosen
