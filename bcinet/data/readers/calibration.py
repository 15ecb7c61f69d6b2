"""What sets a recording of bcinet-live apart from other BrainVision files."""

import re

from bcinet.data.cues import BRAINVISION_MARKS
from bcinet.data.recording import SIMULATED, Recording
from bcinet.errors import InputError
from bcinet.storage import FORMAT

# The type of a cue's marker, whose description is the class.
CUE = "Comment"
_SIGNATURE = re.compile(r"^; Recorded by bcinet-live, format (\d+)(, SIMULATED)?\s*$", re.M)


def signature(simulated: bool) -> str:
    """The line in the header."""
    return f"; Recorded by bcinet-live, format {FORMAT}{', SIMULATED' * simulated}"


def is_simulated(header: str) -> bool:
    found = _SIGNATURE.search(header)
    return bool(found and found[2])


def describe(recording: Recording) -> bool:
    """Whether it is one. It may then end in the middle of a sample, as a crash leaves it."""
    if not (found := _SIGNATURE.search(recording.path.read_text("utf-8", "replace"))):
        return False
    if int(found[1]) > FORMAT:
        raise InputError(
            f"{recording.path} has format {found[1]}, which is newer than this bcinet. Upgrade it."
        )
    cues = recording.sources["annotations"]
    codes = [code.removeprefix(f"{CUE}/") for code in cues.codes]
    # The classes need no guess, unless someone has added markers of another type.
    is_plain = all(code.startswith((f"{CUE}/", *BRAINVISION_MARKS)) for code in cues.codes)
    recording.sources["annotations"] = cues._replace(codes=codes, are_classes=is_plain)
    recording.stated = set(recording.names) - set(recording.others)
    recording.remarks += [SIMULATED] if found[2] else []
    return True
