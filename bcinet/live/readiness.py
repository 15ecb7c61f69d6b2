"""Whether the signal is worth recording."""

from collections.abc import Set
from pathlib import Path

import numpy as np

from bcinet.errors import counted, listing
from bcinet.io import units
from bcinet.io.readers.brainvision import LiveRun
from bcinet.live.feed import Connection, verdicts
from bcinet.live.journal import Journal
from bcinet.live.sources import Replay

# The seconds of each piece in which a quiet run is judged.
_PIECE = 2


def dead_electrodes(connection: Connection, left_out: Set[str]) -> str | None:
    """What to do, if most of the ticked electrodes give no signal."""
    if not (connection.monitor and connection.verdicts):
        return None
    judged = zip(connection.monitor.facts.channels, connection.verdicts, strict=True)
    if not (ticked := [verdict for name, verdict in judged if name not in left_out]):
        return "No electrode is ticked. Tick some under Signal."
    if 2 * (dead := sum(verdict in ("flat", "railed") for verdict in ticked)) <= len(ticked):
        return None
    return (
        f"The signal is flat or railed on {dead} of {counted(len(ticked), 'ticked electrode')}. "
        "Check that the cap is on and plugged in, and check the reference and the ground."
    )


def why_unfit(connection: Connection | None, left_out: Set[str], is_quiet: bool) -> str | None:
    """Why a run cannot start or resume at present."""
    if not connection:
        return "No signal is arriving. Choose a source under Signal."
    if isinstance(connection.source, Replay) and not is_quiet:
        return (
            "A file cannot follow cues. Choose an amplifier or the simulated participant, or "
            "train on the file's own cues with: bcinet-train experiment=live."
        )
    if connection.trouble:
        return "No signal is arriving. Check the source, and wait for it."
    if not connection.verdicts:
        return "The signal has only just begun. Wait a moment."
    return dead_electrodes(connection, left_out)


def doubt_about_quiet(header: Path, left_out: Set[str]) -> str | None:
    """A decoder leaves out what stands out in a quiet run, and cannot know noise that fills it."""
    facts = Journal.read(header).heading
    signal = LiveRun(header).signal() * units.stated_conversion(facts.unit, "uV")
    length = round(_PIECE * facts.sfreq)
    starts = range(0, signal.shape[1] - length + 1, length)
    judged = np.array([verdicts(signal[:, at : at + length], facts.sfreq) for at in starts])
    shares = zip(facts.channels, (judged == "noisy").mean(0), strict=True)
    if not (noisy := [name for name, share in shares if share > 0.5 and name not in left_out]):
        return None
    return (
        f"The signal was noisy on {listing(noisy)} for most of the quiet, which misleads the "
        "decoder. Relax your face, check those electrodes, and sit quietly again."
    )
