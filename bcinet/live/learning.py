"""What a run teaches a decoder. A live run and its replay go through the same code."""

from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel

from bcinet.devices import one_thread
from bcinet.errors import InputError
from bcinet.io import cues
from bcinet.io.readers.brainvision import CUE, LiveRun, Marker
from bcinet.live.decoding import Decoding
from bcinet.live.feed import Break, Chunk
from bcinet.live.journal import Command, Event, Gap, Heading, Trial
from bcinet.self_paced import scoring
from bcinet.self_paced.conforming import Conformed
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.trigger import Tick
from bcinet.storage.records import CommandCounts, CommandScore
from bcinet.trials.continuous import GRACE, REST, UNKNOWN, Block, Run


class Outcome(BaseModel):
    """A trial in seconds into its run, and its first command, which came before it was `learnt`."""

    cue: str
    start: float
    stop: float
    outcome: Literal["hit", "wrong", "missed", "quiet", "false"]
    answer: str | None = None
    delay: float | None = None
    learnt: bool


def _spans(markers: Sequence[Marker]) -> list[Marker]:
    """The cues and the bad intervals, in their order."""
    spans = (marker for marker in markers if marker.kind != cues.NEW_SEGMENT)
    return sorted(spans, key=lambda marker: marker.sample)


# The number of threads may change the rounding, and a replay must not depend on it.
@one_thread()
def after_quiet(run: LiveRun, heading: Heading, parent: Path | None) -> CommandDecoder | None:
    """The `parent` re-centred, or a new decoder. None if the run ended before its cue did."""
    if not (cue := next((marker for marker in run.markers if marker.kind == CUE), None)):
        return None
    signal, names = run.signal(), np.array(heading.channels)
    # A missing sample keeps any window from spanning a gap.
    splices = [marker.sample for marker in run.markers if marker.kind == cues.NEW_SEGMENT]
    signal[:, [sample for sample in splices if cue.sample < sample < cue.end]] = np.nan
    quiet = np.ascontiguousarray(signal[:, cue.sample : cue.end])
    ticked = ~np.isin(names, heading.left_out)
    if not parent:
        return CommandDecoder.start(
            *(quiet[ticked], names[ticked].tolist(), heading.sfreq, heading.movements),
            unit=heading.unit,
            simulated=heading.simulated,
        )
    decoder, quiet[~ticked] = CommandDecoder(parent), 0
    facts = heading.channels, heading.sfreq, heading.unit, "The quiet signal"
    Conformed(decoder, *facts).recentre(quiet)
    return decoder


def _outcome(trial: Block, verdict: scoring.Verdict, learnt: bool) -> Outcome:
    (start, stop, cue), (matcher, judged) = trial, verdict
    if cue == REST:
        given = (each for each in judged if start <= each.command.time <= stop)
    else:
        number = matcher.trials.index(trial)
        given = (each for each in judged if each.trial == number)
    fields = {"cue": cue, "start": start, "stop": stop, "learnt": learnt}
    if first := next(given, None):
        outcome = "false" if cue == REST else first.outcome
        fields |= {"outcome": outcome, "answer": first.command.name, "delay": first.delay}
    return Outcome.model_validate({"outcome": "quiet" if cue == REST else "missed"} | fields)


class Learner:
    """Decodes a run from its first sample, and learns its trials if the `decoder` can.

    `count` samples have been given to it. `score` and `trials` are as of the last `judge`.
    """

    def __init__(self, file: Path, heading: Heading, where: str) -> None:
        self.decoder = CommandDecoder(file, threshold=heading.threshold)
        self._decoding, self._sfreq = (
            Decoding(self.decoder, heading.left_out),
            heading.sfreq,
        )
        self._decoding.take(heading.facts(where))
        if self._decoding.misfit:
            raise InputError(self._decoding.misfit)
        self.count = 0
        self.commands: list[Command] = []
        self._ticks: list[Tick] = []
        # By each trial's first sample, whether it was learnt.
        self._learnt: dict[int, bool] = {}
        # Those of a movement that could not be commanded yet, and so do not count in the score.
        self._untaught: set[int] = set()
        self.judge([])

    @property
    def has_learnt(self) -> bool:
        return any(self._learnt.values())

    def push(self, signal: np.ndarray) -> list[Tick]:
        # In the precision of the file, which a replay reads.
        ticks = self._decoding.take(Chunk(np.ascontiguousarray(signal, np.float32), 0.0))
        self.count += signal.shape[1]
        self._ticks += ticks
        self.commands += [
            Command(sample=self.count, time=tick.time, command=tick.command)
            for tick in ticks
            if tick.command
        ]
        return ticks

    def skip(self, gap: Gap) -> list[Tick]:
        self.count += gap.skipped
        self._decoding.take(Break(gap.why))
        # The ticks keep to the recording's clock, on which the cues lie, however it is resampled.
        behind = max(self.count / self._sfreq - self.decoder.time, 0.0)
        ticks = self._decoding.take(Break(gap.why, behind))
        self._ticks += ticks
        return ticks

    def learn_due(self, markers: Sequence[Marker], at_end: bool = False) -> list[Trial]:
        """Learn each whole trial once no further command can count for it, and renew the score."""
        trials, pauses_are_rest = [], self.decoder.metadata["commands"]["pauses"]
        pause = pauses_are_rest
        for marker in _spans(markers):
            is_over = at_end or self.decoder.time >= marker.end / self._sfreq + GRACE
            if marker.kind == CUE and is_over and marker.sample not in self._learnt:
                cue, start, stop = marker.text, marker.sample, marker.end
                trials.append(
                    Trial(sample=self.count, cue=cue, start=start, stop=stop, pause=pause)
                )
                self._learn(trials[-1])
            pause = pauses_are_rest and marker.kind == CUE
        if trials or at_end:
            self.judge(markers)
        return trials

    def _learn(self, trial: Trial) -> None:
        self._learnt[trial.start] = False
        if trial.cue in self.decoder.untaught:
            self._untaught.add(trial.start)
        seconds = trial.start / self._sfreq, trial.stop / self._sfreq
        # If the decoder cannot learn, or cannot learn this trial, the run goes on.
        with suppress(InputError):
            self._learnt[trial.start] = self.decoder.learn(trial.cue, *seconds, pause=trial.pause)

    def replay(self, signal: np.ndarray, events: Iterable[Event]) -> None:
        """Go through a run's whole `signal` as its journal's `events` say."""
        for event in events:
            if isinstance(event, Gap | Trial):
                self.push(signal[:, self.count : event.sample])
            if isinstance(event, Gap):
                self.skip(event)
            elif isinstance(event, Trial):
                self._learn(event)
        self.push(signal[:, self.count :])

    def _judged(self, markers: Sequence[Marker], starts: Container[int]) -> scoring.Verdict:
        """Only the trials that begin at these samples count. Any other span is not rest either."""
        blocks = tuple(
            self._block(marker, marker.kind == CUE and marker.sample in starts)
            for marker in _spans(markers)
        )
        run = Run(np.empty((0, self.count)), self._sfreq, (), "", "", blocks)
        return scoring.judged_ticks(run, self.decoder.metadata, self._ticks)

    def _block(self, marker: Marker, counts: bool = True) -> Block:
        name = marker.text if counts else UNKNOWN
        return Block(marker.sample / self._sfreq, marker.end / self._sfreq, name)

    def judge(self, markers: Sequence[Marker]) -> None:
        """Score the commands so far, as those of a replayed file are."""
        self._scored = self._judged(markers, self._learnt.keys() - self._untaught)
        self.score = CommandCounts(**scoring.counts([self._scored]))
        every = self._judged(markers, self._learnt) if self._untaught else self._scored
        self.trials = [
            _outcome(self._block(marker), every, self._learnt[marker.sample])
            for marker in _spans(markers)
            if marker.kind == CUE and marker.sample in self._learnt
        ]

    def against_chance(self) -> CommandScore | None:
        """None without a trial of a movement."""
        if not self.score.trials:
            return None
        return CommandScore(**self.score.model_dump(), **scoring.against_chance([self._scored]))
