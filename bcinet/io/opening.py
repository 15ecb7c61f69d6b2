"""Opening a user's files: each is read, passes through the rules, and gets its cues."""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import channels, cues, readers
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.readers import cue_files, matlab
from bcinet.io.recording import Recording
from bcinet.io.rules import UNTIMED, complete
from bcinet.io.rules.samples import drop_repeats
from bcinet.io.rules.timing import heed_annotations

# Words that count something other than classes, and those that number the classes.
_COUNTING = re.compile(
    r"(day|run|ses|session|s|sub|subj|subject|p|trial|block|take|part|rec|train\w*|test\w*|[ap]m"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\d*",
    re.I,
)
# A word has letters alone. Where those show no classes, it may end in a digit, as T1 does.
_LETTERS, _CODED = r"[^\W\d_]+", r"[^\W\d_]\d(?!\d)|[^\W\d_]+"
_NUMBERED = re.compile(r"(?<![a-z])(class|label|cond(?:ition)?|task|target)[ _-]?(\d+)", re.I)

_NAMES = "file names"
_FROM_NAMES = "each file's class is taken from its name or its folder's (dataset.events)"


def _parts(files: Sequence[Path]) -> list[list[str]]:
    """Each file's name and then its folders' names, up to the one that holds them all."""
    paths = [file.absolute() for file in files]
    root = Path(os.path.commonpath([path.parent for path in paths]))
    return [[path.stem, *reversed(path.parent.relative_to(root.parent).parts)] for path in paths]


def _words(part: str, word: str = _LETTERS) -> list[str]:
    """A number is a word only as a whole folder's name, or after a word like `class`."""
    if part.isdecimal():
        return [part] if len(part) < 4 else []
    numbered = [match[1] + match[2] for match in _NUMBERED.finditer(part)]
    return numbered + re.findall(word, _NUMBERED.sub(" ", part))


def _named(parts: list[str], events: cues.Events) -> str:
    """The longest code of `dataset.events` that the nearest name holds as whole words."""
    for part in parts:
        for code in sorted(map(cues.code_text, events), key=len, reverse=True):
            pattern = r"[\W_]*".join(map(re.escape, re.findall(r"[^\W_]+", code)))
            edge = r"[^\W_]" if code[-1:].isdecimal() else r"[^\W\d_]"
            words = _words(part)
            if code.isdecimal():
                if code in words or any(_NUMBERED.sub(r"\2", word) == code for word in words):
                    return code
            elif pattern and re.search(rf"(?<![^\W\d_]){pattern}(?!{edge})", part, re.I):
                return code
    return ""


def _numbers_among(parts: list[list[str]], events: cues.Events) -> list[str]:
    """The codes, if one place among the names' numbers holds them and nothing else."""
    wanted = set(map(cues.code_text, events))
    numbers = [[str(int(text)) for text in re.findall(r"\d+", names[0])] for names in parts]
    fitting = [list(column) for column in zip(*numbers, strict=False) if set(column) == wanted]
    return fitting[0] if len(fitting) == 1 else []


def _plain_words(name: str, level: int, pattern: str = _LETTERS) -> list[str]:
    words = [word for word in _words(name, pattern) if not _COUNTING.fullmatch(word)]
    return [word for word in words if level or not word.isdecimal()]


def _groupings(names: list[str], level: int, pattern: str) -> list[list[str]]:
    """The ways in which the names' words put the files into classes."""
    words = [_plain_words(name, level, pattern) for name in names]
    # A word that every name holds tells no class from another.
    shared = set.intersection(*map(set, words))
    words = [[word for word in in_name if word not in shared] for in_name in words]
    choices = [["_".join(in_name) for in_name in words]]
    if {len(in_name) for in_name in words} == {2}:
        # Two words that occur in every pairing are two things, such as a person and a task.
        columns = [list(column) for column in zip(*words, strict=True)]
        crossed = len(set(columns[0])) * len(set(columns[1])) == len(set(choices[0]))
        choices = columns if crossed else choices
    return [
        codes
        for codes in choices
        if all(codes)
        and 2 <= len(sizes := Counter(map(str.lower, codes))) <= cues.MOST_CLASSES
        and min(sizes.values()) > 1
    ]


def classes_in_names(files: Sequence[Path], events: cues.Events | None) -> list[str] | None:
    """Each file's code, or an empty text where it has none. None if the names show no classes."""
    parts = _parts(files)
    if events and any(named := [_named(texts, events) for texts in parts]):
        return named
    if events and (numbers := _numbers_among(parts, events)):
        return numbers
    groupings: dict[tuple[int, ...], list[str]] = {}
    for level in range(min(map(len, parts))):
        names = [texts[level] for texts in parts]
        moves = ["_".join(cues.movement(name)) for name in names]
        # A file's name tells of much else. A folder's is its class, whole.
        codes = ["_".join(_plain_words(name, level)) for name in names] if level else moves
        if all(moves) and len(set(map(str.lower, codes))) > 1:
            return codes
        choices = _groupings(names, level, _LETTERS) or _groupings(names, level, _CODED)
        groupings |= {tuple(map(texts.index, texts)): texts for texts in choices}
    if len(groupings) > 1:
        listed = "; or ".join(listing(sorted(set(codes))) for codes in groupings.values())
        raise InputError(
            f"The names of {files[0]} and the other files do not show which words are classes: "
            f'{listed}. Name the classes, like "dataset.events={{a:left,b:right}}".'
        )
    return next(iter(groupings.values()), None)


def open_recording(
    path: Path, options: DatasetOptions, cue_file: Path | None = None, needed: Collection[str] = ()
) -> Recording:
    """`needed` channels are those that a decoder or an earlier file has."""
    header = cue_files.biosig_header(cue_file, options) if cue_file else None
    table = cue_files.read(cue_file, options) if cue_file and not header else None
    # The signal's own file then needs no labels, nor the column that dataset.label names.
    reading = replace(options, train_cues=(str(cue_file),)) if cue_file else options
    if table and table.name == (options.label or "").lower():
        reading = replace(reading, label=None)
    recording = readers.read(readers.main_file(path), reading)
    if cue_file and header and recording.is_cut:
        table = cue_files.read(cue_file, options)
    elif header:
        matlab.describe_biosig(recording, header)
    settle(recording, options, table, needed)
    return recording


def settle(
    recording: Recording,
    options: DatasetOptions,
    table: cue_files.CueFile | None,
    needed: Collection[str],
) -> None:
    """Pass a recording through the rules, and give it the cues of any `table`."""
    complete(recording, options, needed)
    label, sources = options.label, recording.sources
    if table:
        cue_files.attach(recording, table, options)
        heed_annotations(recording)
    elif label and label != _NAMES and (recording.sources or not recording.whole_label):
        recording.sources = {n: s for n, s in sources.items() if n.lower() == label.lower()}
        if not recording.sources:
            raise InputError(
                f"{recording.path} has no source of cues named {label}, which dataset.label asks "
                f"for. It has: {listing([*sources, *recording.fields])}."
            )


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
    recordings, known = [], needed
    for path, table in zip_longest(files, tables):
        recordings.append(open_recording(path, options, table, known))
        known = needed or recordings[0].channels or ()
    if not tables and options.label != _NAMES and _are_labelled_whole(recordings):
        codes = [recording.whole_label for recording in recordings]
        del recordings
        return [as_trials(files, codes, options, needed, remark="each file is taken for one trial")]
    if options.label != _NAMES and (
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
        recording.sources = {_NAMES: cues.Cues([code] * count, remarks=(_FROM_NAMES,))}
    return recordings


def _are_labelled_whole(recordings: list[Recording]) -> bool:
    """Whether each file has one label, which some give in a form that makes no cue."""
    labels = {recording.whole_label for recording in recordings}
    counts = {len(recording.cues().codes) for recording in recordings}
    return "" not in labels and len(labels) > 1 and 0 in counts and max(counts) <= 1


def _have_cues(recordings: list[Recording], options: DatasetOptions) -> bool:
    """Several events in a file are its own cues, even where it is not plain which ones."""
    sources = [recording.cues(options.events) for recording in recordings]
    if any(source.flaw or cues.HIDDEN_CUE in source.codes for source in sources):
        return True
    if options.events:
        return bool(cues.classes_of(sources, options.events))
    return len(set(cues.guess(sources).values())) > 1 or any(
        count > 2 and not cues.is_housekeeping(code)
        for source in sources
        for code, count in Counter(source.codes).items()
    )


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
    breaks = [
        start + np.array([0, *part.breaks]) for start, part in zip(starts, parts, strict=True)
    ]
    recording = replace(
        first,
        path=Path(os.path.commonpath([file.parent for file in files]) or "."),
        signal=np.concatenate([part.signal for part in parts], axis=1),
        breaks=np.concatenate(breaks)[1:].tolist(),
        stamps=_joined_stamps(parts),
        remarks=list(dict.fromkeys(remark for part in parts for remark in part.remarks)),
        files=list(files),
        others=first.others | {n: k for p in parts for n, k in p.others.items() if k == MARKED},
        sources={},
        markers={},
        labels={},
        trial_numbers=None,
    )
    complete(recording, replace(options, label=None), needed)
    if options.tmin is None:
        recording.remarks.append(UNTIMED)
    remarks = (remark,) if any(codes) else ()
    codes = [code or cues.HIDDEN_CUE for code in codes]
    events = cues.Cues(codes, starts, lengths, remarks=remarks, are_classes=True)
    recording.sources = {_NAMES: events}
    recording.tmin = None
    retime(recording, options.tmin or 0.0)
    return recording


def retime(recording: Recording, tmin: float) -> None:
    """Say when cut trials, or files of one trial each, start from their cues."""
    if recording.files:
        _, starts, lengths, *_ = events = recording.sources[_NAMES]
        assert starts is not None
        assert lengths is not None
        lead = round((tmin - (recording.tmin or 0)) * (recording.sfreq or 0))
        recording.sources[_NAMES] = events._replace(samples=starts - lead, lengths=lengths + lead)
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
    for what, (value, usual) in facts.items():
        if value != usual:
            raise InputError(
                f"{part.path} has {value} {what}, and {first.path} has {usual}. {remedy}"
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
