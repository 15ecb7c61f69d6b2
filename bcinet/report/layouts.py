"""Reading runs' stored files. One that is missing or damaged is refused by name.

A layout is a `Kind`, a list with the layout of every item, a dict with that of each field (or under
`str`, of every value), or a tuple of alternatives. `None` stands for null.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.config.catalog import PARTS
from bcinet.errors import InputError, counted
from bcinet.io.cues import natural_order
from bcinet.progress import note
from bcinet.report.commands import CURVES
from bcinet.storage import DamagedFileError, filenames, read_csv, read_json
from bcinet.storage.filenames import StoredRun, SweepPlan


class Kind(NamedTuple):
    name: str
    holds: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return (type(value) is int and abs(value) < 2**63) or (
        type(value) is float and math.isfinite(value)
    )


TEXT = Kind("text", lambda value: isinstance(value, str))
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
NUMBER = Kind("a number", _is_number)
POSITIVE = Kind("a number above 0", lambda value: _is_number(value) and value > 0)
RATE = Kind("a number from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1)
COUNT = Kind("a count", lambda value: type(value) is int and 0 <= value < 2**63)
PAIR = Kind(
    "two numbers",
    lambda value: isinstance(value, list) and len(value) == 2 and all(map(_is_number, value)),
)
_MESSAGE = Kind("a message", lambda value: isinstance(value, str) and bool(value))
_PLAIN = Kind("a single value", lambda value: not isinstance(value, list | dict))
_ANYTHING = Kind("a value", lambda value: True)
# Among a field's alternatives, it lets the field be absent, as one is that a later release added.
ABSENT = Kind("absent", lambda value: False)

_CHOICE = ({"name": (_PLAIN, ABSENT)}, None, ABSENT)
# A job may have failed for its very keys, so little can be asked of them.
_ANY_CONFIG = dict.fromkeys(("dataset", *PARTS), _CHOICE)
_FEATURE = (TEXT, {"_target_": (TEXT, ABSENT)})
_CONFIG = _ANY_CONFIG | {
    "model": ({"name": (_PLAIN, ABSENT), "_target_": (TEXT, None, ABSENT)}, ABSENT),
    "head": {"name": (_PLAIN, ABSENT), "_target_": _PLAIN},
    "features": (*_FEATURE, [_FEATURE]),
    "ensemble": _ANYTHING,
    "preset": _ANYTHING,
    "seed": (_PLAIN, ABSENT),
}
_WINNER = {str: _ANYTHING}
_COMMANDS = {
    **dict.fromkeys(("trials", "hits", "wrong", "missed", "false"), COUNT),
    **dict.fromkeys(("false_per_minute", "median_delay"), (NUMBER, None)),
    "rest_minutes": NUMBER,
}

FAILURE = {"dataset": _PLAIN, "subject": _PLAIN, "config": _ANY_CONFIG, "error": _MESSAGE}
PLAN = {"command": TEXT, "jobs": COUNT, "earlier": {str: COUNT}, "notes": ([TEXT], ABSENT)}
RESULTS = {
    **dict.fromkeys(("dataset", "subject", "protocol", "command"), TEXT),
    **dict.fromkeys(("simulated", "adapted"), FLAG),
    **dict.fromkeys(("accuracy", "balanced_accuracy", "chance"), RATE),
    "chance_limit": (RATE, None),
    **dict.fromkeys(("roc_auc", "false_positive_rate"), (NUMBER, None)),
    **dict.fromkeys(("n_train", "n_test", "n_dropped"), COUNT),
    **{key: [TEXT] for key in ("classes", "train_subjects", "features")},
    "accuracy_interval": PAIR,
    "n_independent": (NUMBER, ABSENT),
    "kappa": NUMBER,
    "fold_accuracies": [RATE],
    "confusion": [[COUNT]],
    "dropped": [{"part": TEXT, "reason": TEXT}],
    "search": (
        {"winner": _WINNER, "optimistic_accuracy": RATE, "cells": COUNT, "fold_winners": [_WINNER]},
        None,
    ),
    "decoder": {
        "channels": [TEXT],
        "sfreq": POSITIVE,
        "unit": TEXT,
        "tmin": NUMBER,
        "n_times": COUNT,
        "window": PAIR,
    },
    "config": _CONFIG,
    "versions": {str: _PLAIN},
    "inputs": {str: TEXT},
    "validation_accuracy": (RATE, None, ABSENT),
    "ssa_removed": (COUNT, None, ABSENT),
    "unused_keys": ([TEXT], ABSENT),
    "taken": (
        {
            "channels": [TEXT],
            "sfreq": POSITIVE,
            "train": {str: COUNT},
            "test": ({str: COUNT}, None),
            "remarks": [TEXT],
            **dict.fromkeys(("train_files", "test_files"), ([TEXT], ABSENT)),
        },
        ABSENT,
    ),
    "transfer": (
        {
            **dict.fromkeys(("n_people", "n_trials"), COUNT),
            **dict.fromkeys(("simulated", "labelled"), FLAG),
            "method": TEXT,
            "trust": NUMBER,
        },
        None,
        ABSENT,
    ),
    "commands": (
        {
            **_COMMANDS,
            **dict.fromkeys(("chance_hits", "p"), NUMBER),
            "above_chance": FLAG,
            "runs": [{**_COMMANDS, "file": TEXT, "start": NUMBER, "threshold": RATE}],
            "trade_off": {name: [(NUMBER, None)] for name in CURVES},
        },
        ABSENT,
    ),
    "unwritten": ({str: TEXT}, ABSENT),
    **dict.fromkeys(("analyses", "artefact_checks", "warnings", "notes"), ([TEXT], ABSENT)),
    "methods": ({str: TEXT}, ABSENT),
    "itr": (
        {
            **dict.fromkeys(("bits_per_trial", "bits_per_minute"), NUMBER),
            "seconds_per_trial": POSITIVE,
            "assumption": TEXT,
        },
        ABSENT,
    ),
    "permutation_p": (RATE, None, ABSENT),
    "permutations": (
        {"count": COUNT, "blocks": FLAG, "accuracies": [RATE], "counts": [COUNT]},
        None,
        ABSENT,
    ),
    "days": (
        [
            {
                **dict.fromkeys(("n_train", "n_test"), COUNT),
                **dict.fromkeys(("accuracy", "chance"), RATE),
                "day": TEXT,
                "trained_on": [TEXT],
                "accuracy_interval": PAIR,
            }
        ],
        None,
        ABSENT,
    ),
}
_SCORE = {"accuracy": RATE, "interval": PAIR}
ANALYSES = {
    "erd": {
        **{key: [TEXT] for key in ("classes", "channels", "rhythms")},
        **{key: [NUMBER] for key in ("hertz", "seconds", "trials")},
        "baseline": PAIR,
        "left_out": COUNT,
        "maps": [[[[NUMBER]]]],
        "means": [[[NUMBER]]],
    },
    "time_course": {
        "stretches": [PAIR],
        "accuracies": [RATE],
        "intervals": [PAIR],
        "band": PAIR,
        "chance": RATE,
        "limit": RATE,
        "trials": COUNT,
    },
    "training_size": {"points": [{"per_class": POSITIVE, "trials": POSITIVE, **_SCORE}]},
    "artefacts": {
        "probes": [{"name": TEXT, **_SCORE}],
        "chance": RATE,
        "limit": RATE,
        "pattern": (
            {"channels": [TEXT], "values": [NUMBER], "peak": TEXT, "band": (PAIR, ABSENT)},
            None,
        ),
    },
}
DIAGNOSTICS = {
    "bands": [PAIR],
    "curves": {str: [NUMBER]},
    "spectra": {"channels": [TEXT], "hertz": [POSITIVE], "decibels": [[[NUMBER]]]},
    "patterns": (
        {
            "names": [TEXT],
            "channels": [TEXT],
            "values": [[NUMBER]],
            "bands": ([PAIR], ABSENT),
            "members": (COUNT, ABSENT),
        },
        None,
    ),
    "removed": (
        {"channels": [TEXT], "patterns": [[NUMBER]], "trials": [NUMBER], "decibels": [[NUMBER]]},
        None,
        ABSENT,
    ),
}


def _kind(layout: Any) -> Kind:
    """What a value must be, whatever it holds."""
    if layout is None:
        return Kind("null", lambda value: value is None)
    if isinstance(layout, Kind):
        return layout
    name = "a list" if isinstance(layout, list) else "a mapping"
    return Kind(name, lambda value: isinstance(value, type(layout)))


def _alternatives(layout: Any) -> tuple[Any, ...]:
    return layout if type(layout) is tuple else (layout,)


def faults(value: Any, layout: Any, field: str = "") -> Iterator[str]:
    """Each way in which a record departs from its layout, as a clause."""
    options = [option for option in _alternatives(layout) if option is not ABSENT]
    fitting = [option for option in options if _kind(option).holds(value)]
    if not fitting:
        wanted = " or ".join(_kind(option).name for option in options)
        yield f"its field {field} is {json.dumps(value)[:40]}, and should be {wanted}"
    elif isinstance(layout := fitting[0], list):
        for position, item in enumerate(value):
            yield from faults(item, layout[0], f"{field}[{position}]")
    elif isinstance(layout, dict):
        for name, inner in (dict.fromkeys(value, layout[str]) if str in layout else layout).items():
            path = f"{field}.{name}" if field else name
            if name in value:
                yield from faults(value[name], inner, path)
            elif ABSENT not in _alternatives(inner):
                yield f"it has no field {path}"


def _shape_faults(field: str, array: list[Any], *shape: int) -> Iterator[str]:
    if not all(shape):
        yield f"its field {field} is empty, or has nothing to name its values"
    elif np.array(array, dtype=object).shape != shape:
        yield f"its field {field} should hold {' × '.join(map(str, shape))} values"


def results_faults(results: dict[str, Any]) -> Iterator[str]:
    """Only the first is sound, since each check relies on those before it."""
    yield from faults(results, RESULTS)
    classes = len(results["classes"])
    yield from _shape_faults("confusion", results["confusion"], classes, classes)
    if not results["n_test"]:
        yield "its field n_test is 0"
    if unknown := set(results.get("analyses", ())) - set(ANALYSES):
        yield f"its field analyses names {min(unknown)[:40]!r}"
    if test := results.get("permutations"):
        yield from _shape_faults("permutations.counts", test["counts"], len(test["accuracies"]))
        if not any(test["counts"]) or results.get("permutation_p") is None:
            yield "its fields permutations and permutation_p do not agree"


def analyses_faults(analyses: dict[str, Any], names: list[str]) -> Iterator[str]:
    """Only the first is sound, as above."""
    yield from faults(analyses, {"on_test_trials": FLAG} | {n: ANALYSES[n] for n in names})
    found = {name: analyses[name] for name in names}
    if own := found.get("erd"):
        sizes = [len(own[key]) for key in ("classes", "channels", "hertz", "seconds")]
        yield from _shape_faults("erd.maps", own["maps"], *sizes)
        yield from _shape_faults("erd.means", own["means"], *sizes[:2], len(own["rhythms"]))
        yield from _shape_faults("erd.trials", own["trials"], sizes[0])
    if own := found.get("time_course"):
        count = len(own["stretches"])
        yield from _shape_faults("time_course.accuracies", own["accuracies"], count)
        yield from _shape_faults("time_course.intervals", own["intervals"], count, 2)
    if own := found.get("training_size"):
        yield from _shape_faults("training_size.points", own["points"], len(own["points"]))
    if own := found.get("artefacts", {}).get("pattern"):
        yield from _shape_faults("artefacts.pattern.values", own["values"], len(own["channels"]))


def diagnostics_faults(diagnostics: dict[str, Any], classes: int) -> Iterator[str]:
    """Only the first is sound, as above."""
    yield from faults(diagnostics, DIAGNOSTICS)
    spectra = diagnostics["spectra"]
    sizes = len(spectra["channels"]), len(spectra["hertz"])
    yield from _shape_faults("spectra.decibels", spectra["decibels"], classes, *sizes)
    if found := diagnostics["patterns"]:
        sizes = len(found["names"]), len(found["channels"])
        yield from _shape_faults("patterns.values", found["values"], *sizes)
    if found := diagnostics.get("removed"):
        count = len(found["patterns"])
        yield from _shape_faults(
            "removed.patterns", found["patterns"], count, len(found["channels"])
        )
        yield from _shape_faults("removed.decibels", found["decibels"], count, len(found["trials"]))


Row = dict[str, str]
# Other programs write a results.json too. Beside one of these, it is bcinet's.
_SIGNS_OF_A_RUN = (filenames.DIAGNOSTICS, filenames.CHECKSUMS, filenames.FAILURE, "decoder.pt")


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
    path, classes = folder / filenames.PREDICTIONS, results["classes"]
    rows = read_csv(path)
    if len(rows) != results["n_test"]:
        cause = (
            f"it has {counted(len(rows), 'row')}, and {filenames.RESULTS} has {results['n_test']}"
        )
        raise DamagedFileError(path, f"{cause} scored trials")
    columns: dict[str, Callable[[str], bool]] = {"fold": str.isdecimal}
    columns |= {f"p_{name}": _is_rate for name in classes}
    columns |= dict.fromkeys(("label", "predicted"), classes.__contains__)
    _check(path, _cell_faults(rows, columns))
    return rows


def read_diagnostics(folder: Path, results: Mapping[str, Any]) -> dict[str, Any]:
    diagnostics = read_json(path := folder / filenames.DIAGNOSTICS)
    _check(path, diagnostics_faults(diagnostics, len(results["classes"])))
    if diagnostics.get("removed") and results.get("ssa_removed") is None:
        raise DamagedFileError(
            folder / filenames.RESULTS, "it has no count in its field ssa_removed"
        )
    return diagnostics


def read_analyses(folder: Path, results: Mapping[str, Any]) -> dict[str, Any]:
    if not (names := results.get("analyses")):
        return {}
    analyses = read_json(path := folder / filenames.ANALYSES)
    _check(path, analyses_faults(analyses, names))
    return analyses


def final_cells(folder: Path, results: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The cells of the search that chose the exported decoder."""
    rows = read_csv(path := folder / filenames.SEARCH)
    columns: dict[str, Callable[[str], bool]] = {"outer_fold": bool, "accuracy": _is_rate}
    if rows and "generation" in rows[0]:
        columns["generation"] = lambda text: not text or text.isdecimal()
    _check(path, _cell_faults(rows, columns))
    final = [row for row in rows if row["outer_fold"] == "final"]
    if len(final) != (wanted := results["search"]["cells"]):
        cause = f"it has {counted(len(final), 'final cell')}, and {filenames.RESULTS} has {wanted}"
        raise DamagedFileError(path, cause)
    return [row | {"accuracy": float(row["accuracy"])} for row in final]


def _read_run(folder: Path) -> StoredRun:
    """A failure hides any older results in its folder, since they answer another question."""
    if (path := folder / filenames.FAILURE).is_file():
        record = read_json(path)
        _check(path, faults(record, FAILURE))
    else:
        record = read_json(path := folder / filenames.RESULTS)
        _check(path, results_faults(record))
    return StoredRun(folder, record)


def find_runs(root: Path, earlier: Mapping[Path, int] | None = None) -> list[StoredRun]:
    """The runs under `root`, less any that still has its `earlier` stamp.

    A damaged run is refused, since a summary without it would mislead. Only the summary that ends
    a sweep, which gives `earlier`, goes on without it.
    """
    found = filenames.stamps(root)
    folders = {folder for folder in found if found[folder] != (earlier or {}).get(folder)}
    if left := len(found) - len(folders):
        note(f"Left out of the summary: {left} earlier runs in {root}. bcinet-report takes in all.")
    if earlier is None:
        # Runs that have lost their results.
        others = (path.parent for path in root.rglob(filenames.DIAGNOSTICS))
        folders.update(folder for folder in others if (folder / filenames.PREDICTIONS).is_file())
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
        if not (path := folder / filenames.PLAN).is_file():
            continue
        try:
            _check(path, faults(plan := read_json(path), PLAN))
        except DamagedFileError as error:
            note(f"{error} Without it, nothing tells whether the sweep has finished.")
            continue
        earlier = {folder / name: stamp for name, stamp in plan["earlier"].items()}
        inside = (run.folder for run in runs if run.folder.is_relative_to(folder))
        ended = frozenset(own for own in inside if filenames.stamp(own) != earlier.get(own))
        plans.append(SweepPlan(folder, plan["command"], plan["jobs"], ended, plan.get("notes", [])))
    return plans
