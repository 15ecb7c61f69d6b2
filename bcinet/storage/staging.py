"""Putting files into a folder all together or not at all, and syncing them to the disk."""

import ctypes
import errno
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

from bcinet.errors import InputError, listing
from bcinet.progress import note

# Scratch folders, and those that hold the files that are being replaced.
_STAGE, _EARLIER = ".writing-", ".earlier-"
# Where a file goes that was in the way, and may be someone's work.
KEPT = "kept"
# The seconds that are worth waiting for a file that another program has open, and between tries.
PATIENCE, _RETRY = 3.0, 0.05


def patiently(action: Callable[[], object], seconds: float) -> None:
    """Try again for so long, since Windows refuses a file while a virus scanner reads it."""
    for _ in range(round(seconds / _RETRY)):
        with suppress(PermissionError):
            action()
            return
        time.sleep(_RETRY)
    action()


def _sync_file(path: Path) -> None:
    # Windows syncs only what is open for writing.
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems have no way to sync.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)


def _sync(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir():
            # Windows, and some network file systems, cannot sync a folder.
            with suppress(OSError):
                _sync_file(path)
        elif path.is_file():
            _sync_file(path)


def _sync_file_systems(folders: Iterable[Path]) -> bool:
    """With one call for each, which only Linux has. Returns whether that worked."""
    if sys.platform != "linux":
        return False
    for folder in {folder.stat().st_dev: folder for folder in folders}.values():
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            if ctypes.CDLL(None).syncfs(descriptor):
                return False
        finally:
            os.close(descriptor)
    return True


class _Unsynced(threading.local):
    """What `syncing_together` has yet to sync, and the replaced files that it keeps until then."""

    def __init__(self) -> None:
        self.is_open = False
        self.paths: dict[Path, None] = {}
        self.replaced: list[Path] = []


_unsynced = _Unsynced()


@contextmanager
def syncing_together() -> Iterator[None]:
    """Sync the folders that are staged with `checksummed` once, at the end, and not one by one."""
    _unsynced.is_open = True
    try:
        yield
    finally:
        paths, replaced = _unsynced.paths, _unsynced.replaced
        _unsynced.is_open, _unsynced.paths, _unsynced.replaced = False, {}, []
        try:
            if not _sync_file_systems(path for path in paths if path.is_dir()):
                _sync(paths)
        except OSError as error:
            note(
                f"Some results may not have reached the disk: {error.strerror}. Run the sweep "
                "again into the same folder, which checks them."
            )
        else:
            for folder in replaced:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal to stop waits until the end."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    waiting: list[int] = []
    previous = {
        stop: signal.signal(stop, lambda number, _: waiting.append(number))
        for stop in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
        for number in waiting[:1]:
            signal.raise_signal(number)


def files_in(folder: Path) -> list[str]:
    """Those of a stage, at any depth, by their names within it."""
    return sorted(
        Path(parent, name).relative_to(folder).as_posix()
        for parent, _, names in os.walk(folder)
        for name in names
    )


def name_to_keep(folder: Path, name: str) -> Path:
    """A free name within `folder`, for an earlier file that someone may still want."""
    path = Path(KEPT, name)
    names = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    return next(free for free in names if not os.path.lexists(folder / free))


def keep_aside(path: Path) -> None:
    """Make way for a file of bcinet's, where one of that name is damaged or someone else's."""
    kept = _with_parent(path.parent / name_to_keep(path.parent, path.name))
    path.replace(kept)
    note(f"{path} is not as bcinet writes it, so it is moved to {kept}.")


def _with_parent(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


class _Swap:
    """Moves the files of `stage` into `folder`, and keeps what it replaces in `earlier`."""

    def __init__(self, stage: Path, folder: Path, owned: Sequence[str], patience: float) -> None:
        self.stage, self.folder, self.owned, self.patience = stage, folder, owned, patience
        self.earlier = stage.with_name(stage.name.replace(_STAGE, _EARLIER))
        # The names that have changed in `folder`, in order, and the one whose turn it is.
        self.changed: dict[str, None] = {}
        self.current = ""

    def run(self, written: Sequence[str]) -> None:
        try:
            self._move(sorted(written, key=lambda name: name in self.owned[:1]))
        except OSError as error:
            raise _write_error(self.folder, error, self._undo(), self.current) from error
        except BaseException:
            self._undo()
            raise

    def _replace(self, source: Path, target: Path) -> None:
        patiently(partial(source.replace, target), self.patience)

    def _move(self, names: Sequence[str]) -> None:
        for name in self.owned:
            if (old := self.folder / name).is_file():
                self.current = name
                self._replace(old, _with_parent(self.earlier / name))
                self.changed[name] = None
        for name in names:
            self.current, old = name, self.folder / name
            # Any other file is replaced in one step, so that it is never absent.
            if old.is_file() and name != names[-1]:
                shutil.copy2(old, _with_parent(self.earlier / name))
            self._replace(self.stage / name, _with_parent(old) if "/" in name else old)
            self.changed[name] = None
        self._remove_emptied()

    def _remove_emptied(self) -> None:
        parents = {parent for name in self.changed for parent in Path(name).parents[:-1]}
        for parent in sorted(parents, reverse=True):
            with suppress(OSError):
                (self.folder / parent).rmdir()

    def _put_back(self, name: str) -> None:
        old, place = self.earlier / name, self.folder / name
        if not os.path.lexists(old):
            place.unlink(missing_ok=True)
            return
        try:
            old.replace(place)
        except OSError:
            # A file that a scanner has opened can still be read.
            shutil.copy2(old, place)

    def _undo(self) -> str:
        """Returns a sentence that says what became of the earlier files."""
        stuck: list[str] = []
        strays: list[str] = []
        for name in reversed(self.changed):
            if stuck and name in self.owned[:1]:
                # It would vouch for the others.
                stuck.append(name)
                continue
            try:
                self._put_back(name)
            except OSError:
                (stuck if os.path.lexists(self.earlier / name) else strays).append(name)
        self._remove_emptied()
        remove = f" Delete the new {listing(strays)} there." if strays else ""
        if stuck:
            return f"The earlier {listing(stuck)} must be moved back from {self.earlier}.{remove}"
        _sync([self.folder])
        self.discard_earlier()
        return f"Earlier results there are kept.{remove}"

    def discard_earlier(self, later: bool = False) -> None:
        if not self.earlier.exists():
            return
        # Under this name, whatever outlasts this process is scratch for `clear_stages`.
        scratch = self.earlier
        with suppress(OSError):
            scratch = scratch.replace(self.stage.with_name(f"{self.stage.name}-earlier"))
        if later:
            _unsynced.replaced.append(scratch)
        else:
            shutil.rmtree(scratch, ignore_errors=True)


def _write_error(folder: Path, error: OSError, fate: str, name: str = "") -> InputError:
    cause, remedy = error.strerror or error, "Free some space, or choose another folder."
    if isinstance(error, PermissionError) or error.errno == errno.EBUSY:
        remedy = "Close any program that has it open, check its permissions, or choose another."
    elif isinstance(error, FileExistsError | NotADirectoryError):
        cause, remedy = "a file stands where a folder is needed", "Choose another folder."
    where = f"write {folder / name}" if name else f"write into {folder}"
    return InputError(f"Could not {where}: {cause}. {remedy} {fate}")


@contextmanager
def staged_folder(
    folder: Path, owned: Sequence[str] = (), checksummed: bool = False, patience: float = 0.0
) -> Iterator[Path]:
    """A scratch folder whose content moves into `folder` once it is on the disk: all, or none.

    The files in `owned`, which is read at the end, are removed first, so that no stale one stays
    beside the new ones. The first of them moves last: it is there only if all the others are.
    Content that is `checksummed` shows any damage from a power cut, so it may wait for
    `syncing_together`. A move that is refused is tried again for `patience` seconds.
    """
    later = checksummed and _unsynced.is_open
    try:
        # A new folder is an entry of its parent.
        made = [path for path in (folder, *folder.parents) if path == folder or not path.exists()]
        folders = [folder, *(path.parent for path in made)]
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE, dir=folder))
        try:
            yield stage
            written = files_in(stage)
            folders += [folder / parent for name in written for parent in Path(name).parents]
            if not later:
                _sync(stage / path for path in written)
            with uninterrupted():
                swap = _Swap(stage, folder, owned, patience)
                swap.run(written)
                if later:
                    paths = [*(folder / path for path in written), *folders]
                    _unsynced.paths |= dict.fromkeys(paths)
                else:
                    _sync(dict.fromkeys(folders))
                swap.discard_earlier(later)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        raise _write_error(folder, error, "Earlier results there are kept.") from error


def clear_stages(folder: Path) -> None:
    """Remove the scratch folders that killed processes left. Nobody may be writing there."""
    for stage in folder.glob(f"{_STAGE}*"):
        shutil.rmtree(stage, ignore_errors=True)
