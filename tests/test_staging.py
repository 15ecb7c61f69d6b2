"""Replacing a folder's files is all or nothing, and reaches the disk."""

import errno
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

from bcinet import InputError
from bcinet.storage import staging

OWNED = ("results", "stale", "table", "figures/a", "extra")
OLD = dict.fromkeys(("results", "stale", "table", "figures/a", "config/a", "sums", "notes"), "old")
NEW = dict.fromkeys(("results", "table", "figures/b", "config/a", "sums", "extra"), "new")
OUT = Path("out")


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def content(hidden=False):
    files = {p.relative_to(OUT).as_posix(): p.read_text() for p in OUT.rglob("*") if p.is_file()}
    return {name: text for name, text in files.items() if hidden or not name.startswith(".")}


def write(folder=OUT, **keys):
    with staging.staged_folder(folder, OWNED, **keys) as stage:
        fill(stage, NEW)


def attempt(is_locked, error=PermissionError):
    """Replace OLD by NEW while moves and removals fail if `is_locked`. Returns any message."""

    def guarded(function):
        def call(*paths, **keys):
            if is_locked([Path(path) for path in paths]):
                raise error(errno.EACCES, "Access is denied")
            return function(*paths, **keys)

        return call

    shutil.rmtree(OUT, ignore_errors=True)
    fill(OUT, OLD)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        try:
            write()
        except InputError as refusal:
            return str(refusal)
    return None


@pytest.mark.parametrize("name", ["results", "stale", "table", "figures/a", "config/a", "sums"])
@pytest.mark.parametrize("ends", [slice(None), slice(-1, None)], ids=["any move", "moving in"])
def test_a_locked_file_is_named_and_everything_stays(name, ends):
    message = attempt(lambda paths: OUT / name in paths[ends])
    if name in ("stale", "figures/a") and ends.start:
        assert message is None
        return
    assert str(OUT / name) in message
    assert "Close any program" in message
    assert message.endswith("Earlier results there are kept.")
    assert content(hidden=True) == OLD


@pytest.mark.parametrize("lasts", [False, True], ids=["once", "from then on"])
def test_a_failure_at_any_step_leaves_the_old_or_the_new(lasts):
    outcomes = set()
    for step in range(40):
        calls = itertools.count()
        message = attempt(lambda _, c=calls, s=step: next(c) >= s if lasts else next(c) == s)
        outcomes.add(message is None)
        if message is None:
            assert content() == NEW | {"notes": "old"}
            staging.clear_stages(OUT)
            assert lasts or content(hidden=True) == content()
        else:
            assert "Earlier results there are kept" in message
            assert content().items() >= OLD.items()
            assert lasts or content(hidden=True) == OLD
            assert ("extra" in content()) == ("extra" in message.partition("Delete the new")[2])
    assert outcomes == {False, True}


def test_what_cannot_be_put_back_is_kept_and_named(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(shutil, "copy2", refuse)
    message = attempt(lambda paths: paths[-1] == OUT / "table")
    staging.clear_stages(OUT)
    (kept,) = OUT.glob(".earlier-*")
    assert "are kept" not in message
    assert "table, results must be moved back from" in message
    assert kept.name in message
    assert not (OUT / "results").exists()
    assert (kept / "results").read_text() == "old"


def test_any_other_exception_also_puts_everything_back():
    with pytest.raises(KeyboardInterrupt):
        attempt(lambda paths: paths[-1] == OUT / "extra" and len(paths) == 2, KeyboardInterrupt)
    assert content(hidden=True) == OLD


def test_a_signal_waits_until_the_files_have_moved(monkeypatch):
    def interrupted(*paths, replace=os.replace):
        signal.raise_signal(signal.SIGTERM)
        replace(*paths)

    fill(OUT, OLD)
    monkeypatch.setattr(os, "replace", interrupted)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write()
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert content(hidden=True) == NEW | {"notes": "old"}


@pytest.fixture
def synced(monkeypatch):
    """The inode of each thing that is synced, and whether the results were in place by then."""
    syncs = []
    monkeypatch.setattr(
        os, "fsync", lambda file: syncs.append((os.fstat(file).st_ino, (OUT / "results").exists()))
    )
    return syncs


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot sync a folder")
def test_files_are_synced_before_they_move_and_folders_after(synced):
    write()
    paths = [Path(), OUT, *OUT.rglob("*")]
    assert sorted(synced) == sorted((path.stat().st_ino, path.is_dir()) for path in paths)


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.ENOSYS])
def test_a_file_system_that_cannot_sync_is_written_all_the_same(monkeypatch, code):
    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    assert attempt(lambda _: False) is None
    assert content(hidden=True) == NEW | {"notes": "old"}


def test_a_sync_that_fails_keeps_the_old_files(monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    assert "Input/output error" in attempt(lambda _: False)
    assert content(hidden=True) == OLD


@pytest.mark.parametrize("has_syncfs", [True, False])
def test_a_batch_is_synced_at_its_end_and_keeps_the_old_files_until_then(
    synced, monkeypatch, has_syncfs
):
    calls = []
    monkeypatch.setattr(
        staging, "_sync_file_systems", lambda _: calls.append(content(hidden=True)) or has_syncfs
    )
    fill(OUT, OLD)
    with staging.syncing_together():
        for folder in (OUT, Path("other")):
            write(folder, checksummed=True)
        assert not synced
        assert not calls
    (at_sync,) = calls
    assert list(at_sync.values()).count("old") == len(OLD)
    assert content(hidden=True) == NEW | {"notes": "old"}
    files = {path.stat().st_ino for path in Path().rglob("results")}
    assert not synced if has_syncfs else files <= {inode for inode, _ in synced}
