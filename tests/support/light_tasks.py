"""A launcher's task that needs no torch. Each of its jobs is the name of what befalls it."""

import os
import signal
import time
from pathlib import Path

from bcinet.sweeps.jobs import Ending


def run(group):
    for number, fate in group.items():
        if fate == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if fate == "overruns" or (fate == "overruns once" and not Path("overran").exists()):
            Path("overran").touch()
            try:
                os.kill(os.getpid(), signal.SIGUSR2)
                time.sleep(120)
            except Exception as error:
                # As a runner books a job's failure.
                fate = f"blamed for {error}"
        yield number, Ending({}, fate)
