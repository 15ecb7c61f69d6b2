"""A run of the live loop on a clock of the test's own."""

import random
import shutil
from types import SimpleNamespace
from unittest import mock

import mne
import numpy as np

from bcinet.datasets.participant import Participant
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.live import loop
from bcinet.live.feed import Chunk
from bcinet.live.folder import Folder
from tests.support.live import FACTS

HANDS = ["left", "right"]


class Sitting:
    """A participant, a source of uneven chunks, and a page that reports each screen late."""

    def __init__(self, folder, plan, facts=FACTS, seed=0):
        self.now, self.ticks, self._facts, self._rng = 100.0, [], facts, random.Random(seed)
        self.person, self.is_flowing, self.is_stale = Participant(seed, 0.9), True, False
        with self._clock():
            self.run = loop.Run(folder, plan, facts, "uV", 1, self._rng)
        self.header = self.run.recorder.path

    def _clock(self):
        return mock.patch.object(loop, "time", SimpleNamespace(monotonic=lambda: self.now))

    def give(self, item):
        with self._clock():
            self.ticks += self.run.take(item)

    def play(self, until):
        while not until():
            count, self.person.imagining = self._rng.randint(1, 40), self.run.cue
            self.now += count / FACTS.sfreq
            signal = self.person.signal(count).repeat(round(self._facts.sfreq / FACTS.sfreq), 1)
            if self.is_flowing:
                # Some sources send more digits than the file keeps.
                self.give(Chunk(signal * np.float64(1 + 1e-9), self.now, self.is_stale))
            self.run.shown(self.run.screen.number, self.now - 0.1, self.now)
            self.run.advance(self.now)
        return self

    def wait(self, seconds):
        end = self.now + seconds
        return self.play(lambda: self.now >= end)

    def until_cue(self, number):
        return self.play(lambda: self.run.cue and self.run.done == number - 1)

    def end(self):
        self.run.close(self.now)
        return self.run.finish()

    def complete(self):
        return self.play(lambda: self.run.is_finished).end()

    def killed(self, target):
        """The folder as a kill would leave it now."""
        return Folder(shutil.copytree(self.header.parent, target))


def cues_in(header):
    """As MNE reads them, which must be as bcinet does."""
    notes = mne.read_annotations(header.with_suffix(".vmrk"), FACTS.sfreq).description
    names = [note.removeprefix("Comment/") for note in notes if note.startswith("Comment/")]
    assert names == [
        c for c in open_recording(header, DatasetOptions()).cues().codes if c.islower()
    ]
    return names
