"""Kills an LSL amplifier half way, starts another, and prints what bcinet-live sent.

It opens outlets, so `test_lsl.py` runs it in a network namespace. It takes a folder, and the
command that starts bcinet-live with a decoder.
"""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks import loopback

if __name__ == "__main__":
    folder, *decode = sys.argv[1:]
    pylsl, lines = loopback.private_lsl(Path(folder)), []
    with ExitStack() as stack:

        def start(*words, **options):
            process = subprocess.Popen(words, **options)
            stack.callback(process.kill)
            return process

        def read_commands(count):
            while sum(bool(line["command"]) for line in lines) < count:
                lines.append(json.loads(decoding.stdout.readline()))

        amplifier = [sys.executable, "-m", "tests.support.amplifier"]
        decoding = start(*decode, "--outlets", "--wait", "60", stdout=subprocess.PIPE)
        inlets = [
            pylsl.StreamInlet(pylsl.resolve_byprop("name", f"bcinet {name}", timeout=60)[0])
            for name in ("probabilities", "commands")
        ]
        for inlet in inlets:
            inlet.open_stream(10)
        first = start(*amplifier)
        read_commands(3)
        first.kill()
        start(*amplifier, "turned")
        read_commands(6)
        sent = [
            inlet.pull_chunk(10, n)[0] for inlet, n in zip(inlets, (len(lines), 6), strict=True)
        ]
        labels = inlets[0].info(10).get_channel_labels()
    print(json.dumps([lines, *sent, labels]))
