"""Mock amplifiers behind BrainFlow's and LSL's real drivers. Each sample holds its own number.

Run as a program, it opens sockets, so `test_amplifiers.py` runs it in a network namespace.
"""

import json
import os
import select
import socket
import struct
import sys
import time
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from threading import Event, Thread

import numpy as np

from bcinet.live.feed import Break, Chunk, follow
from bcinet.live.sources.board import Board
from bcinet.live.sources.stream import Stream
from benchmarks import loopback

# The microvolts of one step of a Cyton's converter.
CYTON_STEP = 4.5e6 / 24 / (2**23 - 1)


@contextmanager
def running(send):
    """`send` gets the event that stops it."""
    thread = Thread(target=send, args=(stop := Event(),))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Cyton:
    """Its dongle on a pseudo-terminal. It sends `burst` packets at once, but for the `lost` ones.

    `heard` has what was sent to it, and `answers` the reply to each of those texts.
    """

    def __init__(self, burst=4, lost=(), answers=None):
        self._burst, self._lost, self.heard, self.started = burst, set(lost), [], None
        self._answers = {b"v": b"OpenBCI V3$$$", b"d": b"defaults$$$"} | (answers or {})

    @contextmanager
    def plugged_in(self):
        import tty

        self._ours, theirs = os.openpty()
        tty.setraw(theirs)
        try:
            with running(self._serve):
                yield {"serial_port": os.ttyname(theirs)}
        finally:
            os.close(self._ours)
            os.close(theirs)

    def _serve(self, stop):
        sent, is_streaming = 0, False
        while not stop.is_set():
            if select.select([self._ours], [], [], 0.004)[0]:
                self.heard.append(text := os.read(self._ours, 256))
                # On a busy machine, one read may hold several commands.
                answers = (reply for key, reply in self._answers.items() if text.endswith(key))
                os.write(self._ours, next(answers, b""))
                if is_streaming := text.endswith(b"b"):
                    self.started, sent = time.monotonic(), 0
            if is_streaming and (time.monotonic() - self.started) * 250 >= sent + self._burst - 1:
                numbers = [n for n in range(sent, sent + self._burst) if n not in self._lost]
                # A pause in the burst makes sure that it is read in parts.
                for part in (numbers[:2], numbers[2:]):
                    os.write(self._ours, b"".join(map(self._packet, part)))
                    time.sleep(0.02 * (self._burst > 100))
                sent += self._burst

    @staticmethod
    def _packet(number):
        return bytes([0xA0, number % 256]) + number.to_bytes(3, "big") * 8 + bytes(6) + b"\xc0"


def _crown(stop, port=9000):
    """OSC packets that are stamped in milliseconds, 16 at a time. Numbers 600 to 609 are lost."""

    def text(value):
        return value.encode() + bytes(4 - len(value) % 4)

    started = time.time()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for number in count():
            if number % 16 == 0 and stop.wait(started + (number + 16) / 256 - time.time()):
                return
            packet = text("/neurosity/notion/abc/raw") + text(",[ffffffff]sis")
            packet += struct.pack(">8f", *[number] * 8)
            packet += text(f"{1000 * (started + number / 256):.3f}")
            if not 600 <= number < 610:
                sender.sendto(
                    packet + struct.pack(">i", number % 32) + text(""), ("127.0.0.1", port)
                )


def unicorn(eeg, first=0):
    """The EEG, and then motion, the battery, a counter and a flag, as g.tec's programs give it."""
    motion = np.random.default_rng(first).normal(size=(6, eeg.shape[1]))
    ones = np.ones(eeg.shape[1])
    return np.vstack([eeg, motion, 93 * ones, first + ones.cumsum(), ones])


def _unicorn_stream(pylsl):
    """It has no names, and is stamped in microseconds. A channel's sign flips with each sample."""

    def send(stop):
        outlet = pylsl.StreamOutlet(pylsl.StreamInfo("Unicorn", "Data", 17, 250, "float32", "UN"))
        outlet.wait_for_consumers(60)
        started = time.monotonic()
        for first in count(0, 10):
            if stop.wait(started + (first + 10) / 250 - time.monotonic()):
                return
            numbers = np.arange(first, first + 10)
            rows = unicorn(np.tile(numbers * (-1) ** numbers, (8, 1)), first)
            outlet.push_chunk(rows.T.tolist(), (1e9 + 4000.0 * numbers).tolist())

    return send


def read(source, last, step=1.0):
    """Until the sample of that number: the facts, each chunk's numbers and time, and the breaks.

    A break is given by the number of the sample before it, and by the samples that it lacks.
    """
    chunks, breaks = [], []
    with closing(follow(source, Event(), 30)) as items:
        for item in items:
            if isinstance(item, Chunk):
                chunks.append((np.abs(item.signal[0] / step).round().tolist(), item.time))
                if chunks[-1][0][-1] >= last:
                    break
            elif not isinstance(item, Break):
                facts = item
            elif chunks:
                breaks.append([chunks[-1][0][-1], round(item.seconds * facts.sfreq)])
    return facts, chunks, breaks


if __name__ == "__main__":
    pylsl = loopback.private_lsl(Path(sys.argv[1]))
    with running(_crown):
        crown = read(Board("crown", {}, None), 800)
    with running(_unicorn_stream(pylsl)):
        stream = read(Stream("Unicorn", None, network=False), 500)
    print(json.dumps([crown, stream]))
