"""Running LSL where it can reach nothing: in a network namespace that has only `lo`."""

import os
import subprocess
import sys
import uuid
from functools import cache
from pathlib import Path
from types import ModuleType

from bcinet.live import lsl

# It sets the flags UP and RUNNING (SIOCSIFFLAGS), and then becomes the command.
_ENTER = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))
os.execv(sys.argv[1], sys.argv[1:])
"""


@cache
def isolating() -> list[str] | None:
    """The words that go before a command, or None where no namespace can be made."""
    for options in ("-n", "-rn"):
        words = ["unshare", options, sys.executable, "-c", _ENTER]
        try:
            subprocess.run([*words, sys.executable, "-c", ""], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return words
    return None


def private_lsl(folder: Path) -> ModuleType:
    """pylsl, in a session of its own that child processes share. It refuses any other network."""
    # A new namespace may also list tunnels, which are down and have no route.
    if Path("/proc/self/net/route").read_text().splitlines()[1:]:
        raise RuntimeError("An outlet would listen beyond loopback. Run this in `isolating()`.")
    settings = folder / "lsl_api.cfg"
    settings.write_text(f"[lab]\nSessionID = {uuid.uuid4()}\n")
    os.environ["LSLAPICFG"] = str(settings)
    settings.write_text(lsl.local_settings())
    return lsl.library(network=False)
