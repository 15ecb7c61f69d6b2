"""A real SLURM with one node, from the packages that .ci/fetch-slurm unpacks.

Run as a program in a network namespace, it serves until its standard input is closed.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack
from pathlib import Path

PACKAGES = Path(os.environ.get("BCINET_TEST_SLURM", Path.home() / ".cache/bcinet-slurm"))
ARRAY_SIZE = 2
_LIBRARIES = PACKAGES / "usr/lib" / str(sysconfig.get_config_var("MULTIARCH"))
_SET_ADDRESS = 0x8916


def environment(folder):
    """What SLURM's commands need, for a cluster whose files are in `folder`."""
    return os.environ | {
        "LD_LIBRARY_PATH": f"{_LIBRARIES}:{_LIBRARIES / 'slurm-wlm'}",
        "PATH": f"{PACKAGES / 'usr/bin'}:{os.environ['PATH']}",
        "SLURM_CONF": str(folder / "slurm.conf"),
    }


def _configure(folder):
    host = socket.gethostname().partition(".")[0]
    keys = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge",
        "PluginDir": _LIBRARIES / "slurm-wlm",
        "PlugStackConfig": "/dev/null",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "MailProg": "/bin/true",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core",
        "SchedulerParameters": "batch_sched_delay=0,sched_min_interval=0",
        "SlurmdParameters": "config_overrides",
        "MaxArraySize": ARRAY_SIZE,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in keys.items()))
    # The second version wants systemd, and nothing here uses either.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    for name in ("state", "spool"):
        (folder / name).mkdir()


def _wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("SLURM does not answer.")
        time.sleep(0.1)


def _shown(*words):
    return subprocess.run(words, capture_output=True, text=True).stdout


def _serve(folder):
    if Path("/proc/self/net/route").read_text().splitlines()[1:]:
        raise SystemExit("SLURM would listen beyond loopback. Run this in a network namespace.")
    # SLURM resolves names with AI_ADDRCONFIG, for which 127.0.0.1 does not count as an address.
    address = struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, socket.inet_aton("127.0.0.2"))
    fcntl.ioctl(socket.socket(), _SET_ADDRESS, address)
    _configure(folder)
    programs = PACKAGES / "usr/sbin"
    subprocess.run([programs / "mungekey", "--create", f"--keyfile={folder}/key"], check=True)
    with ExitStack() as daemons:

        def start(name, *options):
            log = daemons.enter_context((folder / f"{name}.log").open("w"))
            daemon = subprocess.Popen([programs / name, *options], stdout=log, stderr=log)
            daemons.enter_context(daemon)
            daemons.callback(daemon.kill)

        files = {"key-file": "key", "socket": "munge", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "-f", *(f"--{key}={folder / name}" for key, name in files.items()))
        _wait_until((folder / "munge").exists)
        start("slurmctld-wlm", "-D")
        start("slurmd-wlm", "-D", "-d", programs / "slurmstepd-wlm")
        _wait_until(lambda: "idle" in _shown("sinfo", "--noheader"))
        print("ready", flush=True)
        sys.stdin.read()
        _shown("scancel", "--signal=KILL", "--full", "--user=root")
        _shown("scancel", "--user=root")
        _wait_until(lambda: not _shown("squeue", "--noheader"))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
