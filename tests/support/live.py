"""Recordings of the simulated participant, and sources and processes for the live loop's tests."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

from bcinet.datasets import participant
from bcinet.io.options import DatasetOptions
from bcinet.live.folder import Folder
from bcinet.live.recorder import Marker, Recorder
from bcinet.live.requests import obey
from bcinet.live.session import Session
from bcinet.live.sources import Facts, Samples, Source, Sources

FACTS = Facts("a participant", participant.CHANNELS, participant.SFREQ, "uV", True)
LIVE = [sys.executable, "-c", "from bcinet.cli.live import main; main()"]


@cache
def _cued_run(seed, skill):
    return participant.cued_run("run", [seed], skill)


def cued(seed, skill=0.8):
    """A signal in microvolts, and each trial's (class, first sample, length)."""
    recording = _cued_run(seed, skill)
    cues = recording.cues()
    return recording.signal.copy(), list(zip(cues.codes, cues.samples, cues.lengths, strict=True))


def record(path, signal, trials=(), facts=FACTS):
    recorder = Recorder(path, facts, facts.unit)
    recorder.write(signal, 0.0)
    recorder.markers += [Marker("Comment", *trial) for trial in trials]
    recorder.close()
    return path


class Scripted(Source):
    """A step is Facts to open with, a signal, (signal, stamps), an error, or seconds to stall."""

    def __init__(self, *steps):
        self.steps = list(steps)

    def _next(self):
        if not self.steps:
            raise EOFError
        if isinstance(step := self.steps.pop(0), Exception):
            raise step
        return step

    def open(self):
        return self._next()

    def read(self, timeout):
        if isinstance(step := self._next(), float):
            return time.sleep(step)
        signal, stamps = step if isinstance(step, tuple) else (step, None)
        return Samples(signal, time.monotonic(), stamps)


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return value


def session_in(path, decoder=None, **options):
    """As a start of bcinet-live makes it, with a simulated participant at 15 times its pace."""
    session = Session(Folder(path), Sources(DatasetOptions(), speed=15, seed=0), **options)
    session.person.open(decoder)
    return session


def ask(session, **request):
    """The error that the page shows, once any work that this began is done."""
    obey(session, request)
    session.status.wait()
    return session.status.error


def connect(session, kind="simulated", name="", port="", config=""):
    return ask(session, do="connect", kind=kind, name=name, port=port, channels="", config=config)


def connected(session):
    connect(session)
    until(lambda: session.advance() or session.connection.verdicts)


def show_cues(session, stop=lambda: False):
    """Do the page's part in a run, until it ends or pauses."""
    while session.is_cueing and not stop():
        session.shown(session.run.screen.number, time.monotonic())
        session.advance()
        time.sleep(0.01)
    session.status.wait()


@contextmanager
def served(*arguments):
    """bcinet-live with its page, as (process, address)."""
    words = [*LIVE, "--port", "0", *map(str, arguments)]
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            line = next(line for line in process.stdout if line.startswith("Open "))
            yield process, re.search(r"http\S+", line)[0]
        finally:
            process.kill()
