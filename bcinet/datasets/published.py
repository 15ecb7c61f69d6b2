"""Data sets with known addresses, and getting their files: by download, or out of an archive."""

import gzip
import logging
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import IO, Any, NamedTuple, cast
from urllib.parse import urlsplit

from urllib3 import Retry, exceptions

from bcinet.datasets.base import DataSet
from bcinet.errors import InputError, listing, one_line
from bcinet.progress import note, track
from bcinet.storage import file_hash, staged_folder

# Seconds: of silence, and the longest pause that a server may ask for.
_TIMEOUT, _LONGEST_PAUSE = 20, 60
_RETRIES = 3
_PASSING_STATUSES = (408, 429, *range(500, 600))
_CHUNK = 2**16
_CUT_SHORT = "the file was cut short"
_NO_CONNECTION = "no connection"

# Offline, a sweep would otherwise sit through the pauses once for each of its jobs.
_unreachable: set[str] = set()

_ARCHIVES = (".zip", ".tar.gz", ".tgz", ".tar")
# A member is held in memory. The sets that come this way are thirty times smaller.
_MOST_BYTES = 2**28
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError)


class Remote(NamedTuple):
    path: Path
    url: str
    sha256: str | None = None

    @property
    def by_hand(self) -> str:
        return f"Get {self.path.name} from {self.url} and save it as {self.path}"

    def failure(self, cause: str, advice: str = "") -> InputError:
        return MissingFileError(f"The download failed ({cause}). {self.by_hand}.{advice}")


class MissingFileError(InputError):
    """A data set's file is not on disk and was not fetched."""


class PublishedSet(DataSet):
    """A set whose files have known names and addresses."""

    @abstractmethod
    def remotes(self, subject: str) -> list[Remote]: ...

    def all_files(self, subject: str) -> list[Path]:
        return [require(remote, self.download) for remote in self.remotes(subject)]

    def inputs(self, subject: str) -> list[Path]:
        return self.all_files(subject)

    def _on_disk(self) -> list[str]:
        return [s for s in self.subjects() if all(r.path.is_file() for r in self.remotes(s))]

    def resolve(self, subject: str | None) -> str:
        """Without downloads, the first subject is the first on disk."""
        if subject is None and not self.download:
            subject = next(iter(self._on_disk()), None)
        return super().resolve(subject)

    def available_subjects(self) -> list[str]:
        """All of them; or, where the rest cannot be fetched, the ones on disk."""
        try:
            for subject in self.subjects():
                self.all_files(subject)
        except MissingFileError:
            if not (present := self._on_disk()):
                raise
            note(
                f"Using the {len(present)} of {len(self.subjects())} subjects whose files are all "
                f"in {self.folder}: {listing(present)}."
            )
            return present
        return self.subjects()


def damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is not the data set's file: {problem}. Replace or delete it.")


def _is_web_page(path: Path) -> bool:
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
    if _is_web_page(remote.path):
        raise InputError(f"{remote.path} is a web page, not the data. {remote.by_hand}.")
    return remote.path


def _download(remote: Remote) -> None:
    """urllib3 repeats a request that fails, and pooch a transfer that breaks off or is damaged."""
    import pooch
    import requests

    note(f"Downloading {remote.url}")
    name, logger = remote.path.name, pooch.get_logger()
    with tempfile.TemporaryDirectory() as scratch:
        files = pooch.Pooch(scratch, "", {name: remote.sha256}, {name: remote.url}, _RETRIES)
        level = logger.level
        logger.setLevel(logging.WARNING)
        try:
            fetched = files.fetch(name, downloader=_transfer)
        except (_LastingError, requests.RequestException, exceptions.HTTPError) as error:
            raise remote.failure(_cause(error)) from error
        except OSError as error:
            cause = f"{Path(scratch).parent} could not hold it: {error.strerror or error}"
            raise remote.failure(cause) from error
        except ValueError as error:
            cause = "the file does not match its known SHA-256, so it was not kept"
            advice = " A file saved by hand is used without that check."
            raise remote.failure(cause, advice) from error
        finally:
            logger.setLevel(level)
        with staged_folder(remote.path.parent) as stage:
            # A new file takes its permissions from the umask and the folder. A moved one does not.
            shutil.copyfile(fetched, stage / name)


class _LastingError(Exception):
    """A failure that pooch is not to try again."""


class _Retry(Retry):
    """It says why it waits, and never waits for long."""

    def parse_retry_after(self, retry_after: str) -> float:
        return min(float(retry_after), _LONGEST_PAUSE) if retry_after.isdecimal() else 0

    def sleep(self, response: Any = None) -> None:
        _, _, error, status, _ = self.history[-1]
        note(f"Trying again ({_cause(error) if error else f'the server answered {status}'}).")
        super().sleep(response)


def _transfer(url: str, target: str, _: Any) -> None:
    """A downloader for pooch, whose own takes no `Retry`."""
    import requests

    host = urlsplit(url).netloc
    retry = _Retry(
        total=_RETRIES,
        connect=0 if host in _unreachable else _RETRIES,
        other=0,
        status_forcelist=_PASSING_STATUSES,
        backoff_factor=1,
        raise_on_status=False,
    )
    with requests.Session() as session, Path(target).open("wb") as file:
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
        try:
            response = session.get(url, stream=True, timeout=_TIMEOUT)
        except requests.RequestException as error:
            if (cause := _cause(error)) == _NO_CONNECTION:
                _unreachable.add(host)
            raise _LastingError(cause) from error
        _unreachable.discard(host)
        with response:
            if not response.ok:
                raise _LastingError(f"the server answered {response.status_code}")
            with track("Downloading", response.raw.length_remaining or 0) as advance:
                for chunk in response.iter_content(_CHUNK):
                    advance(file.write(chunk))
    if not Path(target).stat().st_size:
        raise requests.RequestException(_CUT_SHORT)
    if _is_web_page(Path(target)):
        raise _LastingError("the server sent a web page in place of the file")


def _cause(error: Exception) -> str:
    """In plain words. requests wraps urllib3's errors, and that wraps the last of its attempts."""
    inner = next((part for part in error.args if isinstance(part, exceptions.HTTPError)), error)
    inner = getattr(inner, "reason", inner)
    if "CERTIFICATE_VERIFY_FAILED" in str(inner):
        return "the server's certificate is not trusted"
    if isinstance(inner, exceptions.ConnectTimeoutError | exceptions.ProxyError):
        return _NO_CONNECTION
    if isinstance(inner, exceptions.ReadTimeoutError):
        return f"the server was silent for {_TIMEOUT:g} s"
    if isinstance(inner, exceptions.DecodeError) or "IncompleteRead" in str(inner):
        return _CUT_SHORT
    if isinstance(inner, exceptions.ProtocolError):
        return "the connection dropped"
    return str(error).rstrip(".")


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVES)


def find(folder: Path, name: str) -> Path | None:
    """The file of that name in `folder` or below, or else an archive there that holds it."""
    if (folder / name).is_file():
        return folder / name
    # Hidden names are a download under way, or what macOS adds to a copy.
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(part[0] == "." for part in path.relative_to(folder).parts)
    ]
    # Where each version of the file lies, by its digest or its content.
    versions: list[tuple[str | bytes, Path]]
    versions = [(file_hash(path), path) for path in paths if path.name.lower() == name.lower()]
    refusals = []
    for archive in () if versions else filter(is_archive, paths):
        try:
            versions += [(copy, archive) for copy in _contents(archive, file_hash(archive), name)]
        except InputError as refusal:
            refusals.append(refusal)
    if len(dict(versions)) > 1:
        raise InputError(
            f"{folder} holds different files named {name}. Save the right one as {folder / name}."
        )
    if refusals and not versions:
        raise refusals[0]
    return versions[0][1] if versions else None


def _members(path: Path, name: str) -> Iterator[tuple[int, IO[bytes]]]:
    """With their sizes. They are never unpacked, so the folders in their names lead nowhere."""

    def is_wanted(member: str) -> bool:
        return PureWindowsPath(member).name.lower() == name.lower()

    # Browsers unzip a .tar.gz and keep its name, so the content says what it is.
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"PK":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if is_wanted(entry.filename):
                    yield entry.file_size, zipped.open(entry)
        return
    with (gzip.open if start == b"\x1f\x8b" else open)(path, "rb") as stream:
        with tarfile.open(fileobj=stream, mode="r:") as tarred:
            for member in tarred:
                if is_wanted(member.name) and member.isfile():
                    yield member.size, cast(IO[bytes], tarred.extractfile(member))
        # gzip checks its sum only at the very end, which tar does not reach.
        while stream.read(2**20):
            pass


@lru_cache(maxsize=8)
def _contents(path: Path, digest: str, name: str) -> frozenset[bytes]:
    contents = set()
    try:
        for size, member in _members(path, name):
            if size >= _MOST_BYTES:
                raise damaged(path, f"its {name} unpacks to over {_MOST_BYTES // 2**20} MB")
            contents.add(member.read(size + 1))
    except (*_DAMAGE, RuntimeError) as error:
        problem = "it is a web page" if _is_web_page(path) else None
        raise damaged(path, problem or f"it cannot be unpacked ({one_line(error)})") from error
    return frozenset(contents)


@contextmanager
def opened(path: Path, name: str) -> Iterator[Path]:
    """The file that `find` found. An archive's is copied, since `data_dir` may be read-only."""
    if not is_archive(path):
        yield path
        return
    (content,) = _contents(path, file_hash(path), name)
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, name)
        copy.write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), f"{name} in {path}")) from error
