"""Sweeps on a real SLURM, which has only loopback."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.conftest import ROOT, lacking
from tests.support import slurm
from tests.support.sweep_parts import MOODY, TRAIN, reused, summary

KEYS = ("subject=1,2,3", MOODY, "head.mood=overruns")
ON_SLURM = (*TRAIN, *KEYS, "hydra/launcher=submitit_slurm")
PIPED = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.fixture(scope="module")
def cluster(isolating):
    """Starts a command on the cluster's node."""
    if not (slurm.PACKAGES / "usr/bin/sbatch").exists():
        lacking("no SLURM: run .ci/fetch-slurm")
    if os.geteuid():
        lacking("SLURM's daemons need root")
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder:
        env = slurm.environment(Path(folder)) | {"PYTHONPATH": str(ROOT)}
        words = [*isolating, sys.executable, slurm.__file__, folder]
        with subprocess.Popen(words, env=env, stdin=subprocess.PIPE, **PIPED) as server:
            assert server.stdout.readline() == "ready\n", server.stderr.read()
            inside = ["nsenter", "--net", f"--target={server.pid}"]
            yield lambda *words: subprocess.Popen([*inside, *words], env=env, **PIPED)
            server.communicate()


def test_more_groups_than_an_array_holds_of_which_one_meets_the_time_limit(cluster, sweep):
    started = cluster(*ON_SLURM, "hydra.launcher.timeout_min=5")
    out, err = started.communicate(timeout=300)
    assert re.findall(r"Submitted (\d) tasks? as SLURM job \d+", out) == ["2", "1"], out + err
    pickles = [path.read_bytes() for path in Path("out/.submitit").glob("*/*_submitted.pkl")]
    assert [content.count(b"subject=") for content in pickles] == [1, 1, 1]

    assert started.returncode == 1
    assert "1 of 3 jobs did not end. A task met its time limit" in err
    assert not list(Path("out").rglob("failure.json"))
    assert summary("status") == ["ok", "ok"]
    assert sorted(reused(sweep(*KEYS))) == [False, True, True]


def test_ctrl_c_cancels_the_tasks_whose_id_was_printed(cluster):
    # A shell's background job ignores Ctrl-C, and would pass that on to the sweep.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    started = cluster(*ON_SLURM, "+hydra.launcher.additional_parameters.hold=true")
    signal.signal(signal.SIGINT, previous)
    try:
        line = next(line for line in started.stdout if line.startswith("Submitted"))
        job = re.search(r"SLURM job (\d+)", line)[1]
        queue = ("squeue", "--noheader", "--array", "--format=%i")
        assert cluster(*queue).communicate()[0].split() == [f"{job}_0", f"{job}_1"]
        started.send_signal(signal.SIGINT)
        out, err = started.communicate(timeout=60)
    finally:
        started.kill()
    assert started.returncode == 130, err
    assert f"Cancelled SLURM job {job}" in out
    assert cluster(*queue).communicate()[0] == ""
