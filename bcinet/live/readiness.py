"""Whether the signal is worth recording."""

from collections.abc import Set

from bcinet.errors import counted
from bcinet.live.feed import Connection
from bcinet.live.sources import Replay


def dead_electrodes(connection: Connection, left_out: Set[str]) -> str | None:
    """What to do, if most of the ticked electrodes give no signal."""
    if not (connection.monitor and connection.verdicts):
        return None
    verdicts = zip(connection.monitor.facts.channels, connection.verdicts, strict=True)
    if not (ticked := [verdict for name, verdict in verdicts if name not in left_out]):
        return "No electrode is ticked. Tick some under Signal."
    if 2 * (dead := sum(verdict in ("flat", "railed") for verdict in ticked)) <= len(ticked):
        return None
    return (
        f"The signal is flat or railed on {dead} of {counted(len(ticked), 'ticked electrode')}. "
        "Check that the cap is on and plugged in, and check the reference and the ground."
    )


def why_unfit(connection: Connection | None, left_out: Set[str]) -> str | None:
    """Why no run can start or resume at present."""
    if not connection:
        return "No signal is arriving. Choose a source under Signal."
    if isinstance(connection.source, Replay):
        return (
            "A file cannot follow cues. Choose an amplifier or the simulated participant, or "
            "train on the file's own cues with: bcinet-train experiment=live."
        )
    if connection.trouble:
        return "No signal is arriving. Check the source, and wait for it."
    if not connection.verdicts:
        return "The signal has only just begun. Wait a moment."
    return dead_electrodes(connection, left_out)
