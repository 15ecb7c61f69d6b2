"""The zip archives in which torch stores checkpoints and decoders. Torch checks none of them."""

import io
import zipfile
from collections.abc import Mapping

from bcinet.errors import one_line

_DOS_FOLDER = 0x10


def unpack(content: bytes) -> dict[str, bytes]:
    """Each member by name, once it has matched its CRC. Raises `BadZipFile` for any damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
            members = {entry.filename: archive.read(entry) for entry in entries}
    except MemoryError:
        raise
    except Exception as error:
        # A damaged header may claim any compression, encoding or offset, each with its own error.
        raise zipfile.BadZipFile(one_line(error) or "it is cut short") from error
    for entry in entries:
        # Torch leaves a tensor unfilled if it is marked as a folder. A comment hides later entries.
        if (entry.external_attr & _DOS_FOLDER and entry.file_size) or entry.comment:
            raise zipfile.BadZipFile(f"Bad directory entry for file {entry.filename!r}")
    return members


def pack(members: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()
