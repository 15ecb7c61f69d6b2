import json
import subprocess
import sys

import numpy as np

from bcinet import CommandDecoder
from bcinet.live.feed import LOST
from tests.conftest import ROOT
from tests.support import live


def test_a_killed_stream_stops_the_commands_and_returns_as_another(isolating, self_paced, tmp_path):
    words = [*isolating, sys.executable, "-m", "tests.support.lsl_loop", tmp_path]
    words += [*live.LIVE, self_paced]
    ended = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=180)
    assert ended.returncode == 0, ended.stderr
    lines, probabilities, commands, labels = json.loads(ended.stdout)
    replayed = CommandDecoder(self_paced).push(live.cued(1)[0][:, :4000] * np.float32(1e-6))
    wanted = [(tick.time, tick.command) for tick in replayed if tick.command][:3]
    assert [(line["time"], line["command"]) for line in lines if line["command"]][:3] == wanted
    # The second stream has twice the rate, and its left and right electrodes have changed places.
    assert commands == [[name] for _, name in wanted] * 2
    assert LOST in [line["fault"] for line in lines]
    assert f"No commands: {LOST}" in ended.stderr
    assert "<b>cap</b> 'é': 9 channels at 256 Hz" in ended.stderr
    rows = [
        list((line["probabilities"] or dict.fromkeys(labels, np.nan)).values()) for line in lines
    ]
    np.testing.assert_allclose(probabilities, rows, atol=1e-6)
    assert labels == ["left", "right", "rest"]
