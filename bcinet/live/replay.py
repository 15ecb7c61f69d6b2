"""Replaying a folder's runs, to show that each gives the stored commands and decoder again."""

import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bcinet import storage
from bcinet.errors import InputError, counted, in_words
from bcinet.io.readers import sample_hashes
from bcinet.io.readers.brainvision import LiveRun
from bcinet.live.decoders import DECODER, Listed, Record
from bcinet.live.folder import Folder
from bcinet.live.journal import CUED, QUIET, Command, End, Journal
from bcinet.live.learning import Learner, after_quiet
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.storage.migrate import METADATA

# TorchScript's own members of a decoder.pt, whose names for things differ between processes.
_SCRIPT = re.compile(r"code/|\.data/|\w+\.pkl$")


class Replayed(NamedTuple):
    """Whether a `run` gave the `same` commands and `decoder` as are stored, and that in `words`."""

    run: str
    decoder: str | None
    same: bool
    words: str


def _content(file: Path) -> dict[str, object]:
    """All that a decoder computes with or knows of itself, but for the release that wrote it."""
    members = {n.partition("/")[2]: m for n, m in storage.unpack(file.read_bytes()).items()}
    metadata = json.loads(members[f"extra/{METADATA}"]) | {"bcinet": None}
    plain = {name: member for name, member in members.items() if not _SCRIPT.match(name)}
    return plain | {f"extra/{METADATA}": metadata}


def _is_stored(decoder: CommandDecoder | None, journal: Journal, stored: Listed) -> bool:
    if stored.damage:
        raise InputError(stored.damage)
    if not decoder:
        return False
    with tempfile.TemporaryDirectory() as scratch:
        seen, file = sample_hashes([journal.header]), Path(scratch, DECODER)
        decoder.save(file, trained_on=seen, simulated=journal.heading.simulated)
        return _content(file) == _content(stored.file)


def _compare(journal: Journal, stored: Listed | None) -> dict[str, bool]:
    """What the run left, and whether its replay gives the same."""
    run, heading = LiveRun(journal.header), journal.heading
    if heading.kind == QUIET or not journal.parent:
        decoder = after_quiet(run, heading, journal.parent) if stored else None
        return {stored.name: _is_stored(decoder, journal, stored)} if stored else {}
    learner, given = Learner(journal.parent, heading, journal.header.name), journal.of(Command)
    # Of a run that is not ended yet, only so much is known to have been decoded.
    last = max((event.sample for event in journal.of(End) or journal.events), default=0)
    learner.replay(run.signal()[:, :last], journal.events)
    live, again = ([(c.time, c.command) for c in them] for them in (given, learner.commands))
    agree = {counted(len(given), "command"): live == again}
    if stored:
        learner.judge(run.markers)
        trials = Record.read(stored.file.parent).trials
        agree[counted(len(trials), "scored trial")] = trials == learner.trials
        agree[stored.name] = _is_stored(learner.decoder, journal, stored)
    return agree


def _replayed(header: Path, stored: Listed | None) -> Replayed | None:
    names = header.name, stored.name if stored else None
    try:
        journal = Journal.read(header)
        agree = {} if journal.heading.kind == CUED else _compare(journal, stored)
    except (InputError, OSError) as error:
        return Replayed(*names, False, f"{header.name} cannot be replayed. {error}")
    if differing := [what for what, is_same in agree.items() if not is_same]:
        words = (
            f"{header.name} does NOT give the stored {in_words(differing)}. Its files have changed "
            "since, or this machine or release computes otherwise."
        )
        return Replayed(*names, False, words)
    words = f"{header.name} gives the same {in_words(agree)}."
    return Replayed(*names, True, words) if agree else None


def replay(folder: Folder) -> Iterator[Replayed]:
    """Each run from the decoder that it began with. Nothing in the folder is changed."""
    made = {folder.path / entry.run: entry for entry in folder.listed() if entry.run}
    headers, is_empty = dict.fromkeys([*made, *folder.journalled()]), True
    for header in headers:
        if replayed := _replayed(header, made.get(header)):
            is_empty = False
            yield replayed
    if is_empty:
        raise InputError(
            f"{folder.path} holds no quiet run and no run with feedback, so there is nothing to "
            "replay. Name a person's folder with --folder."
        )
