"""Downloads: tried again, checked, and put in place only when whole."""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bcinet.errors import InputError
from bcinet.progress import note
from bcinet.storage import file_hash, staged_folder

_TIMEOUT = 20
# Seconds before each further attempt, and the most that a server may ask for instead.
_PAUSES = (1.0, 2.0, 4.0)
_LONGEST_PAUSE = 60
_CUT_SHORT = "the file was cut short"
_NO_CONNECTION = "no connection"

# Offline, a sweep would otherwise sit through the pauses once for each of its jobs.
_unreachable: set[str] = set()


class Remote(NamedTuple):
    path: Path
    url: str
    sha256: str | None = None

    @property
    def by_hand(self) -> str:
        return f"Get {self.path.name} from {self.url} and save it as {self.path}"


class MissingFileError(InputError):
    """A data set's file is not on disk and was not fetched."""


class _Failure(NamedTuple):
    """Why an attempt failed, whether another may succeed, and the pause that the server wants."""

    cause: str
    is_passing: bool = True
    pause: float = 0
    advice: str = ""


def is_web_page(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(512).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    return start.startswith((b"<!doctype", b"<html", b"<head", b"<body")) or b"<html" in start


def require(remote: Remote, download: bool) -> Path:
    """The file's path, after fetching it if that is needed and allowed."""
    if not remote.path.is_file():
        if not download:
            raise MissingFileError(
                f"{remote.path} is missing. {remote.by_hand}, or name the data set with "
                "download=true."
            )
        _download(remote)
    if is_web_page(remote.path):
        raise InputError(f"{remote.path} is a web page, not the data. {remote.by_hand}.")
    return remote.path


def _download(remote: Remote) -> None:
    note(f"Downloading {remote.url}")
    host = urlsplit(remote.url).netloc
    with tempfile.TemporaryDirectory() as scratch:
        fetched = Path(scratch, remote.path.name)
        failure = _attempt(remote, fetched)
        for pause in _PAUSES:
            if not (failure and failure.is_passing):
                break
            if failure.cause == _NO_CONNECTION and host in _unreachable:
                break
            pause = max(pause, failure.pause)
            note(f"Trying {remote.path.name} again in {pause:g} s ({failure.cause}).")
            time.sleep(pause)
            failure = _attempt(remote, fetched)
        if failure and failure.cause == _NO_CONNECTION:
            _unreachable.add(host)
        else:
            _unreachable.discard(host)
        if failure:
            raise MissingFileError(
                f"The download failed ({failure.cause}). {remote.by_hand}.{failure.advice}"
            )
        with staged_folder(remote.path.parent) as stage:
            # A new file takes its permissions from the umask and the folder. A moved one does not.
            shutil.copyfile(fetched, stage / remote.path.name)


def _attempt(remote: Remote, fetched: Path) -> _Failure | None:
    import pooch
    import requests

    responses: list[Any] = []
    downloader = pooch.HTTPDownloader(
        progressbar=sys.stderr.isatty(),
        timeout=_TIMEOUT,
        hooks={"response": lambda response, **_: responses.append(response)},
    )
    try:
        downloader(remote.url, fetched, None)
    except requests.RequestException as error:
        return _network_failure(error)
    except OSError as error:
        cause = f"{fetched.parent.parent} could not hold it: {error.strerror or error}"
        return _Failure(cause, is_passing=False)
    finally:
        for response in responses:
            response.close()
    return _content_failure(remote, fetched, responses[-1].raw.length_remaining)


def _network_failure(error: Any) -> _Failure:
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        status, asked = error.response.status_code, error.response.headers.get("Retry-After", "")
        pause = min(float(asked), _LONGEST_PAUSE) if asked.isdecimal() else 0
        is_passing = status >= 500 or status in (408, 429)
        return _Failure(f"the server answered {status}", is_passing, pause)
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return _Failure("the server's certificate is not trusted", is_passing=False)
    # Only the errors of a connection that was never made come wrapped with a reason.
    if error.args and hasattr(error.args[0], "reason"):
        return _Failure(_NO_CONNECTION)
    if "timed out" in str(error):
        return _Failure(f"the server was silent for {_TIMEOUT:g} s")
    if isinstance(error, exceptions.ChunkedEncodingError | exceptions.ContentDecodingError):
        return _Failure(_CUT_SHORT)
    if isinstance(error, exceptions.ConnectionError):
        return _Failure("the connection dropped")
    return _Failure(str(error).rstrip("."), is_passing=False)


def _content_failure(remote: Remote, fetched: Path, owed: int | None) -> _Failure | None:
    """`owed` is the bytes that the server promised and did not send, if it promised any."""
    if owed or not fetched.stat().st_size:
        return _Failure(_CUT_SHORT)
    if is_web_page(fetched):
        return _Failure("the server sent a web page in place of the file", is_passing=False)
    if remote.sha256 and file_hash(fetched) != remote.sha256:
        return _Failure(
            "the file does not match its known SHA-256, so it was not kept",
            # With no stated length, this is the only sign of a file that was cut short.
            is_passing=owed is None,
            advice=" A file saved by hand is used without that check.",
        )
    return None
