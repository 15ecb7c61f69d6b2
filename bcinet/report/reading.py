"""Reading runs' stored files. One that is missing or damaged is refused with its name."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bcinet.data.cues import natural_order
from bcinet.errors import InputError, counted
from bcinet.progress import note
from bcinet.report import layouts, stored
from bcinet.report.stored import StoredRun, SweepPlan
from bcinet.storage import DamagedFileError, read_csv, read_json

Row = dict[str, str]
# Other programs write a results.json too. Beside one of these, it is bcinet's.
_SIGNS_OF_A_RUN = (stored.DIAGNOSTICS, stored.CHECKSUMS, stored.FAILURE, "decoder.pt")


def _check(path: Path, faults: Iterable[str]) -> None:
    if fault := next(iter(faults), None):
        raise DamagedFileError(path, fault)


def _is_rate(text: str) -> bool:
    try:
        # A float32 softmax may round to just above 1.
        return 0 <= float(text) <= 1.001 or math.isnan(float(text))
    except ValueError:
        return False


def _cell_faults(
    rows: Sequence[Row], columns: Mapping[str, Callable[[str], bool]]
) -> Iterator[str]:
    for line, row in enumerate(rows, start=2):
        for name, is_sound in columns.items():
            if name not in row:
                yield f"it has no column {name}"
            elif not is_sound(row[name]):
                yield f"its column {name} holds {row[name][:40]!r} in row {line}"


def read_predictions(folder: Path, results: Mapping[str, Any]) -> list[Row]:
    path, classes = folder / stored.PREDICTIONS, results["classes"]
    rows = read_csv(path)
    if len(rows) != results["n_test"]:
        cause = f"it has {counted(len(rows), 'row')}, and {stored.RESULTS} has {results['n_test']}"
        raise DamagedFileError(path, f"{cause} scored trials")
    columns: dict[str, Callable[[str], bool]] = {"fold": str.isdecimal}
    columns |= {f"p_{name}": _is_rate for name in classes}
    columns |= dict.fromkeys(("label", "predicted"), classes.__contains__)
    _check(path, _cell_faults(rows, columns))
    return rows


def read_diagnostics(folder: Path, results: Mapping[str, Any]) -> dict[str, Any]:
    diagnostics = read_json(path := folder / stored.DIAGNOSTICS)
    _check(path, layouts.diagnostics_faults(diagnostics, len(results["classes"])))
    if diagnostics.get("removed") and results.get("ssa_removed") is None:
        raise DamagedFileError(folder / stored.RESULTS, "it has no count in its field ssa_removed")
    return diagnostics


def read_analyses(folder: Path, results: Mapping[str, Any]) -> dict[str, Any]:
    if not (names := results.get("analyses")):
        return {}
    analyses = read_json(path := folder / stored.ANALYSES)
    _check(path, layouts.analyses_faults(analyses, names))
    return analyses


def final_cells(folder: Path, results: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The cells of the search that chose the exported decoder."""
    rows = read_csv(path := folder / stored.SEARCH)
    columns: dict[str, Callable[[str], bool]] = {"outer_fold": bool, "accuracy": _is_rate}
    if rows and "generation" in rows[0]:
        columns["generation"] = lambda text: not text or text.isdecimal()
    _check(path, _cell_faults(rows, columns))
    final = [row for row in rows if row["outer_fold"] == "final"]
    if len(final) != (wanted := results["search"]["cells"]):
        cause = f"it has {counted(len(final), 'final cell')}, and {stored.RESULTS} has {wanted}"
        raise DamagedFileError(path, cause)
    return [row | {"accuracy": float(row["accuracy"])} for row in final]


def _read_run(folder: Path) -> StoredRun:
    """A failure hides any older results in its folder, since they answer another question."""
    if (path := folder / stored.FAILURE).is_file():
        record = read_json(path)
        _check(path, layouts.faults(record, layouts.FAILURE))
    else:
        record = read_json(path := folder / stored.RESULTS)
        _check(path, layouts.results_faults(record))
    return StoredRun(folder, record)


def find_runs(root: Path, earlier: Mapping[Path, int] | None = None) -> list[StoredRun]:
    """The runs under `root`, less any that still has its `earlier` stamp.

    A damaged run is refused, since a summary without it would mislead. Only the summary that ends
    a sweep, which gives `earlier`, goes on without it.
    """
    found = stored.stamps(root)
    folders = {folder for folder in found if found[folder] != (earlier or {}).get(folder)}
    if left := len(found) - len(folders):
        note(f"Left out of the summary: {left} earlier runs in {root}. bcinet-report takes in all.")
    if earlier is None:
        # Runs that have lost their results.
        others = (path.parent for path in root.rglob(stored.DIAGNOSTICS))
        folders.update(folder for folder in others if (folder / stored.PREDICTIONS).is_file())
    runs, damaged = [], []
    for folder in sorted(folders, key=lambda folder: natural_order(str(folder))):
        if any(part.startswith(".") for part in folder.relative_to(root).parts):
            continue
        try:
            runs.append(_read_run(folder))
        except InputError as error:
            is_ours = any((folder / name).is_file() for name in _SIGNS_OF_A_RUN)
            if earlier is None and is_ours and isinstance(error, DamagedFileError):
                damaged.append(error)
            else:
                note(f"{error} It is left out.")
    if damaged:
        more = f" {counted(len(damaged) - 1, 'more run')} under {root} cannot be read either."
        raise InputError(f"{damaged[0]}{more if damaged[1:] else ''}")
    return runs


def find_plans(root: Path, runs: Sequence[StoredRun]) -> list[SweepPlan]:
    """Those of the sweeps that the runs lie in. The first release stored none."""
    above = (path for run in runs for path in run.folder.relative_to(root).parents)
    plans = []
    for folder in (root / path for path in dict.fromkeys(above)):
        if not (path := folder / stored.PLAN).is_file():
            continue
        try:
            _check(path, layouts.faults(plan := read_json(path), layouts.PLAN))
        except DamagedFileError as error:
            note(f"{error} Without it, nothing tells whether the sweep has finished.")
            continue
        earlier = {folder / name: stamp for name, stamp in plan["earlier"].items()}
        inside = (run.folder for run in runs if run.folder.is_relative_to(folder))
        ended = frozenset(own for own in inside if stored.stamp(own) != earlier.get(own))
        plans.append(SweepPlan(folder, plan["command"], plan["jobs"], ended, plan.get("notes", [])))
    return plans
