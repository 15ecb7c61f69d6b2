"""Downloads: checked, and put in place only when whole."""

import logging
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from bcinet.errors import InputError
from bcinet.progress import note
from bcinet.storage import file_hash, staged_folder

_TIMEOUT = 20


class Remote(NamedTuple):
    path: Path
    url: str
    sha256: str | None = None


class MissingFileError(InputError):
    """A data set's file is not on disk and was not fetched."""


def is_web_page(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(512).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    return start.startswith((b"<!doctype", b"<html", b"<head", b"<body")) or b"<html" in start


def require(remote: Remote, download: bool) -> Path:
    """The file's path, after fetching it if that is needed and allowed."""
    by_hand = f"Get {remote.path.name} from {remote.url} and save it as {remote.path}"
    if not remote.path.is_file():
        if not download:
            raise MissingFileError(
                f"{remote.path} is missing. {by_hand}, or name the data set with download=true."
            )
        _download(remote, by_hand)
    if is_web_page(remote.path):
        raise InputError(f"{remote.path} is a web page, not the data. {by_hand}.")
    return remote.path


def _download(remote: Remote, by_hand: str) -> None:
    import pooch

    pooch.get_logger().setLevel(logging.ERROR)
    note(f"Downloading {remote.url}")
    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=_TIMEOUT)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            fetched = Path(
                pooch.retrieve(remote.url, None, remote.path.name, scratch, None, downloader)
            )
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = f"the server answered {status}" if status else "no connection"
            raise MissingFileError(f"The download failed ({cause}). {by_hand}.") from error
        if is_web_page(fetched):
            raise MissingFileError(f"The server sent a web page in place of the file. {by_hand}.")
        if remote.sha256 and file_hash(fetched) != remote.sha256:
            raise MissingFileError(
                f"The download does not match its known SHA-256, so it was not kept. {by_hand}. "
                "A file saved by hand is used without that check."
            )
        with staged_folder(remote.path.parent) as stage:
            shutil.move(fetched, stage / remote.path.name)
