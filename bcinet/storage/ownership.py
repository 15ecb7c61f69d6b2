"""Writing results into a folder without losing a file that is not as bcinet wrote it."""

import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from functools import cached_property
from pathlib import Path

from bcinet.errors import InputError, listing
from bcinet.progress import note
from bcinet.storage import digest, filenames, read_json, staging, write_json
from bcinet.storage.filenames import CHECKSUMS, METHODS, PAGE, PAGE_FILES, PLAN, RESULTS, SUMMARY

LOCK, OWNER, STUDY = ".lock", ".owner", "study.json"
MULTIRUN, OPTIMIZATION = "multirun.yaml", "optimization_results.yaml"
# The folders of a page, with the kinds of file that bcinet writes into them.
_ENDINGS = {filenames.TABLES: (".csv", ".tex"), filenames.FIGURES: (".svg",)}
_JSON = rb'\A\{\s*"format": \d+,'
_HYDRAS = rb"bcinet\.(cli\.sweep|sweeps)\."
# What bcinet's own file of each name holds.
_MARKS = {
    filenames.RESULTS: _JSON + rb'.*"bcinet": "',
    filenames.FAILURE: _JSON + rb'.*"error": .*"traceback": ',
    STUDY: _JSON + rb'.*"bcinet": "',
    filenames.SUMMARY: rb"\Aformat,dataset,subject,",
    filenames.METHODS: rb"\A<!-- format: \d+ -->",
    filenames.PAGE: rb"bcinet",
    ".hydra/hydra.yaml": _HYDRAS,
    MULTIRUN: _HYDRAS,
    OWNER: rb"\A([0-9a-f]{32})?\Z",
    LOCK: rb"\A\Z",
}
# No checksum lists these, and each is bcinet's if one of its witnesses has the mark.
_WITNESSES = {
    filenames.FAILURE: [filenames.FAILURE],
    # With hydra.output_subdir, Hydra writes it as each run starts.
    filenames.CONFIG: [".hydra/hydra.yaml"],
    MULTIRUN: [MULTIRUN],
    OPTIMIZATION: [OWNER],
    OWNER: [OWNER],
    LOCK: [LOCK, OWNER],
}
_MARKED_WITHIN = 2**24


def _is_blank(path: Path) -> bool:
    """As a power cut leaves a file."""
    with path.open("rb") as file:
        return not any(block.strip(b"\0") for block in iter(lambda: file.read(2**16), b""))


def _listed(folder: Path) -> dict[str, str] | None:
    """Each file's digest, or None without a whole list of them."""
    try:
        return dict(read_json(folder / CHECKSUMS)["sha256"])
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None


def are_intact(folder: Path, page: bool = False) -> bool:
    """Whether a run's files are as they were written: those of its page, or else the others."""
    digests = {
        name: wanted
        for name, wanted in (_listed(folder) or {}).items()
        if (name.partition("/")[0] in PAGE_FILES) == page and name not in (SUMMARY, PLAN)
    }
    try:
        unchanged = all(
            # The methods are there to be edited, and nothing reads them back.
            not _is_blank(folder / name) if name == METHODS else digest(folder / name) == wanted
            for name, wanted in digests.items()
        )
    except OSError:
        return False
    return unchanged and (PAGE if page else RESULTS) in digests


class _Whose(Enum):
    OURS = auto()
    # Bcinet wrote it, but no checksum tells whether it was edited since.
    UNSURE = auto()
    CHANGED = auto()
    FOREIGN = auto()
    INPUT = auto()


def _has_mark(folder: Path, name: str) -> bool:
    if not (folder / name).is_file():
        return False
    with (folder / name).open("rb") as file:
        return bool(re.search(_MARKS[name], file.read(_MARKED_WITHIN), re.S))


def _is_among(name: str, files_and_folders: Sequence[str]) -> bool:
    return name in files_and_folders or name.partition("/")[0] in files_and_folders


class _Folder:
    """What lies in a folder. A sweep that is `resuming` takes a changed file for a damaged one."""

    def __init__(self, path: Path, inputs: Iterable[Path], resuming: bool) -> None:
        self.path, self.inputs, self.resuming = path, inputs, resuming
        self.digests = _listed(path)

    def present(self, names: Iterable[str]) -> list[str]:
        """What stands in the places of these files, and of those in these folders."""
        standing = []
        for name in names:
            top = self.path / name.partition("/")[0]
            if os.path.lexists(top) and not top.is_dir():
                standing.append(top.name)
            elif name in _ENDINGS:
                paths = (path for path in sorted(top.glob("*")) if path.suffix in _ENDINGS[name])
                standing += [f"{name}/{path.name}" for path in paths if path.name[0] != "."]
            elif os.path.lexists(self.path / name):
                standing.append(name)
        return list(dict.fromkeys(standing))

    @cached_property
    def _unlisted_records(self) -> set[str]:
        """Those that an earlier release wrote without checksums, or whose checksums are lost."""
        names = {filenames.RESULTS, filenames.SUMMARY, STUDY} - set(self.digests or ())
        return {name for name in names if _has_mark(self.path, name)}

    def _came_with_a_record(self, name: str) -> bool:
        records, is_listed = self._unlisted_records, name in (self.digests or ())
        if not records or (name in _MARKS and not _has_mark(self.path, name)):
            return False
        # Format 1's bcinet-report drew a run's page again without listing it.
        if name in records or _is_among(name, filenames.PAGE_FILES):
            return True
        return not is_listed and (
            name in (filenames.METHODS, filenames.CHECKSUMS) or filenames.RESULTS in records
        )

    def whose(self, name: str) -> _Whose:
        path, ledger = self.path / name, self.path / filenames.CHECKSUMS
        if path.is_symlink() or not path.is_file():
            return _Whose.FOREIGN
        if any(other.exists() and path.samefile(other) for other in self.inputs):
            return _Whose.INPUT
        wanted = (self.digests or {}).get(name)
        if (
            (wanted and digest(path) == wanted)
            or (path == ledger and self.digests is not None)
            or any(_has_mark(self.path, witness) for witness in _WITNESSES.get(name, ()))
        ):
            return _Whose.OURS
        is_cut_off = ledger.is_file() and _is_blank(ledger)
        if (wanted or is_cut_off) and _is_blank(path):
            return _Whose.OURS
        if is_cut_off or self._came_with_a_record(name):
            return _Whose.UNSURE
        if wanted and self.resuming and name != filenames.METHODS:
            return _Whose.UNSURE
        return _Whose.CHANGED if wanted else _Whose.FOREIGN

    def doomed(self, written: Sequence[str], stale: Sequence[str]) -> dict[str, _Whose]:
        """The files that would go. Only a `written` one takes the place of someone else's."""
        owners = {name: self.whose(name) for name in self.present([*stale, *written])}
        in_the_way = self.present(written) if owners else []
        return {
            name: whose
            for name, whose in owners.items()
            if name in in_the_way or whose not in (_Whose.FOREIGN, _Whose.INPUT)
        }

    def refuse(self, doomed: dict[str, _Whose]) -> None:
        causes = {
            _Whose.INPUT: "which this command reads",
            _Whose.FOREIGN: "which bcinet did not write",
            _Whose.CHANGED: "changed since bcinet wrote there",
        }
        names = {whose: [name for name in doomed if doomed[name] is whose] for whose in causes}
        if lost := [f"{listing(names[w])}, {cause}" for w, cause in causes.items() if names[w]]:
            raise InputError(
                f"Writing into {self.path} would replace {', and '.join(lost)}. Choose another "
                "folder, or move such files out of this one."
            )

    def note_kept(self, names: Collection[str]) -> None:
        if names:
            note(
                f"Earlier files that may have been edited are kept in {self.path / staging.KEPT}: "
                f"{listing(sorted(names), 4)}."
            )


def check(
    folder: Path,
    written: Sequence[str],
    stale: Sequence[str] = (),
    inputs: Collection[Path] = (),
    resuming: bool = False,
) -> None:
    """Refuse, before any work is done, a folder where `replacing` would cost someone a file."""
    content = _Folder(folder, inputs, resuming)
    doomed = content.doomed([*written, filenames.CHECKSUMS], stale)
    content.refuse(doomed)
    content.note_kept([name for name, whose in doomed.items() if whose is _Whose.UNSURE])


@contextmanager
def replacing(
    folder: Path,
    stale: Sequence[str] = (),
    inputs: Collection[Path] = (),
    resuming: bool = False,
    checked: bool = False,
) -> Iterator[Path]:
    """A `staged_folder` whose files get checksums, and which removes bcinet's own `stale` ones.

    A file that may be someone's work is refused. If the folder was `checked` before a training,
    which must not be lost either, the file is kept under another name.
    """
    gone: list[str] = []
    with staging.staged_folder(folder, gone, checksummed=True) as stage:
        yield stage
        content = _Folder(folder, inputs, resuming)
        written = staging.files_in(stage)
        doomed = content.doomed([*written, filenames.CHECKSUMS], stale)
        content.refuse(
            {k: v for k, v in doomed.items() if not (checked and (folder / k).is_file())}
        )
        listed = (content.digests or {}).items()
        staying = {name: wanted for name, wanted in listed if not _is_among(name, stale)}
        digests = staying | {name: digest(stage / name) for name in written}
        write_json(stage / CHECKSUMS, {"sha256": digests})
        kept = [name for name, whose in doomed.items() if whose is not _Whose.OURS]
        for name in kept:
            copy = stage / staging.name_to_keep(folder, name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, copy)
        # The first of them moves last, and vouches for the others.
        gone += [name for name in stale[:1] if name in written]
        gone += [name for name in doomed if _is_among(name, stale)]
    content.note_kept(kept)


def has_failure(folder: Path) -> bool:
    """Whether its failure.json is one that bcinet wrote."""
    return _has_mark(folder, filenames.FAILURE)


def clear_failure(folder: Path) -> None:
    if has_failure(folder):
        (folder / filenames.FAILURE).unlink()
