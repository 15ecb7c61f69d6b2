"""A run from its first sample to the decoder that it leaves, and its recovery after a crash."""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from pathlib import Path

from bcinet.deploy.loading import decoder_file
from bcinet.errors import InputError
from bcinet.io.readers import sample_hashes
from bcinet.io.readers.brainvision import CUE, LiveRun
from bcinet.live.decoders import Record
from bcinet.live.feed import BEHIND, Break, Chunk, Item
from bcinet.live.folder import Folder
from bcinet.live.journal import (
    FEEDBACK,
    QUIET,
    Command,
    Done,
    End,
    Gap,
    Heading,
    Journal,
    Plan,
    claimed,
)
from bcinet.live.learning import Learner, after_quiet
from bcinet.live.recorder import TRIALS, CuedRun, Pace, restore_markers
from bcinet.live.sources import Facts
from bcinet.progress import note
from bcinet.self_paced.trigger import Tick
from bcinet.storage.staging import PATIENCE, patiently
from bcinet.trials.continuous import REST

_QUIET = Pace(1.0, 30.0, (0.0, 0.0))
# A run goes on through a gap of so many seconds, or a radio link would pause it all the time.
_BRIEF = 0.5


def _keep(folder: Folder, journal: Journal, learner: Learner | None) -> Path | None:
    """Save the decoder that a run leaves, if any. Only a failure to write leaves the run undone."""
    header, heading, done = journal.header, journal.heading, Done(sample=journal.events[-1].sample)
    record = Record(origin="learnt", made=heading.started, parent=heading.decoder, run=header.name)
    decoder, kept = None, None
    if heading.kind == QUIET:
        record.origin = "recentred" if heading.decoder else "started"
        try:
            decoder = after_quiet(LiveRun(header), heading, journal.parent)
        except InputError:
            journal.add(done)
            raise
    elif learner and learner.has_learnt:
        decoder = learner.decoder
        record.score, record.trials = learner.against_chance(), learner.trials
    if decoder:
        seen = sample_hashes([header])
        kept = folder.keep(
            partial(decoder.save, trained_on=seen, simulated=heading.simulated), record
        )
        folder.choose(kept.name)
    journal.add(done)
    return kept


class Run(CuedRun):
    """Records what the `plan` says, in the `unit` that the signal was judged to have.

    With feedback, the `learner` is given exactly the samples that are recorded.
    """

    def __init__(
        self, folder: Folder, plan: Plan, facts: Facts, unit: str, speed: float, rng: random.Random
    ) -> None:
        is_quiet, file = plan.kind == QUIET, plan.decoder and decoder_file(plan.decoder)
        order = [REST] if is_quiet else plan.order
        stated = facts._asdict() | plan._asdict() | {"order": order, "unit": unit, "decoder": None}
        heading = Heading.model_validate(stated | {"started": datetime.now()})
        if file or is_quiet:
            _check_ticked(heading)
        learner = Learner(file, heading, facts.name) if file else None
        if is_quiet and learner and not learner.decoder.can_learn:
            raise InputError(f"{file} cannot be re-centred. Use it as it is, or start a new one.")
        heading.decoder = folder.holding(file).name if file else None
        recorder = folder.new_recorder(facts, unit, speed, "quiet" if is_quiet else "run")
        super().__init__(
            recorder, order, speed, rng, time.monotonic(), _QUIET if is_quiet else TRIALS
        )
        self.plan, self.learner = plan, learner if plan.kind == FEEDBACK else None
        self._folder, self._claim = folder, ExitStack()
        self._claim.enter_context(claimed(recorder.path))
        self._journal = Journal.new(recorder.path, heading)

    def take(self, item: Item) -> list[Tick]:
        """Record it, and return any ticks. Whoever gets other `Facts` must end the run."""
        if isinstance(item, Break):
            self._interrupt(item)
            return self._skip(item.why, 0)
        if not isinstance(item, Chunk):
            return []
        self.recorder.write(item.signal, item.time)
        self._count_if_whole()
        if not (learner := self.learner):
            return []
        given = len(learner.commands)
        ticks = (
            self._skip(BEHIND, item.signal.shape[1]) if item.stale else learner.push(item.signal)
        )
        self._journal.add(*learner.commands[given:])
        self._journal.add(*learner.learn_due(self.recorder.markers))
        return ticks

    def _interrupt(self, gap: Break) -> None:
        if 0 < gap.seconds <= _BRIEF:
            note(f"{self.recorder.path.name} has brief gaps, which training leaves out.")
        else:
            self.pause(f"{gap.why[0].upper()}{gap.why[1:].rstrip('.')}.", time.monotonic())
        self.splice(gap.seconds)

    def _skip(self, why: str, count: int) -> list[Tick]:
        if not self.learner:
            return []
        self._journal.add(gap := Gap(sample=self.learner.count, why=why, skipped=count))
        return self.learner.skip(gap)

    def close(self, now: float) -> None:
        try:
            super().close(now)
        finally:
            last = (
                self.learner.learn_due(self.recorder.markers, at_end=True) if self.learner else []
            )
            self._journal.add(*last, End(sample=self.recorder.count))

    def finish(self) -> Path | None:
        """After `close`. It takes seconds, and gives the folder of any decoder that it saved."""
        with self._claim:
            try:
                patiently(self.recorder.save_markers, PATIENCE)
                patiently(self._journal.save, PATIENCE)
            except PermissionError as error:
                raise InputError(
                    f"Could not write {error.filename}. Close any program that has it open, and "
                    "start bcinet-live on this folder again, which then completes the run."
                ) from error
            return _keep(self._folder, self._journal, self.learner)


def _check_ticked(heading: Heading) -> None:
    if set(heading.channels) <= set(heading.left_out):
        raise InputError("Every electrode is left out. Tick some under Signal.")


def _complete(folder: Folder, journal: Journal, run: LiveRun) -> str | None:
    """Do what a crash left undone, and name any decoder that the run has made."""
    header, learner = journal.header, None
    if saved := [entry.name for entry in folder.listed() if entry.run == header.name]:
        journal.add(Done(sample=run.count))
        return saved[0]
    if journal.heading.kind == FEEDBACK and journal.parent:
        learner = Learner(journal.parent, journal.heading, header.name)
        learner.replay(run.signal()[:, : journal.of(End)[0].sample], journal.events)
        journal.add(*learner.commands[len(journal.of(Command)) :])
        journal.add(*learner.learn_due(run.markers, at_end=True))
    kept = _keep(folder, journal, learner)
    return kept.name if kept else None


def _recover(folder: Folder, journal: Journal) -> Iterator[str]:
    restore_markers(journal.header)
    run, name = LiveRun(journal.header), journal.header.name
    journal.cut_back(run.count)
    if not journal.of(End):
        journal.add(End(sample=run.count, interrupted=True))
        whole = sum(marker.kind == CUE for marker in run.markers)
        if journal.heading.kind != QUIET:
            yield (
                f"{name} was interrupted after {whole} of {len(journal.heading.order)} trials. "
                "The whole ones are kept, and any that was cut short is marked as bad."
            )
        elif not whole:
            yield f"{name} was interrupted. Record the quiet signal again."
    if saved := _complete(folder, journal, run):
        yield f"What {name} had taught is saved as {saved}."


def recover(folder: Folder) -> list[str]:
    """Complete the runs that a crash cut off, and say what became of each."""
    folder.tidy()
    sentences: list[str] = []
    for header in folder.journalled():
        try:
            if Journal.read(header).of(Done):
                continue
            with claimed(header) as is_free:
                # Its writer may have ended it meanwhile.
                if is_free and not (journal := Journal.read(header)).of(Done):
                    sentences += _recover(folder, journal)
        except (InputError, OSError) as error:
            sentences.append(f"{header.name} could not be completed. {error}")
    return sentences
