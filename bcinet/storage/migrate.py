"""Every stored format, and the steps that take an earlier one to today's.

A step is chosen by a record's kind and its format number alone, and raises that number by one.
Where releases wrote one format differently, its step fills in what is absent. The rest of the
package sees only today's layout.

A step runs before the record is validated, so it leaves a field that it cannot use as it is.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bcinet.errors import InputError

Record = dict[str, Any]

# The classes that stored configs name as `_target_`, and where they are today.
_MOVED = {
    "bcinet.data.sets.files": "bcinet.datasets.files",
    "bcinet.data.sets.graz_early": "bcinet.datasets.graz",
    "bcinet.data.sets.graz_iv": "bcinet.datasets.graz",
    "bcinet.data.sets.moabb": "bcinet.datasets.moabb",
    "bcinet.data.sets.physionet": "bcinet.datasets.physionet",
    "bcinet.data.sets.simulated": "bcinet.datasets.simulated",
}


def target(name: str) -> str:
    """Today's dotted name of a class that a config names."""
    module, _, kind = name.rpartition(".")
    return f"{_MOVED[module]}.{kind}" if module in _MOVED else name


def config(node: Any) -> Any:
    """A copy of a config with today's `_target_` at every depth."""
    if isinstance(node, list):
        return [config(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: target(value) if key == "_target_" and isinstance(value, str) else config(value)
        for key, value in node.items()
    }


def _with_model(stored: Record) -> Record:
    """The first release had only pipelines, and stored the GA's start under every optimizer."""
    keys = stored.get("config")
    if not isinstance(keys, dict) or "model" in keys:
        return stored
    keys = keys | {"model": {"name": "pipeline", "_target_": None}}
    if isinstance(optimizer := keys.get("optimizer"), dict) and optimizer.get("name") == "backprop":
        keys["optimizer"] = optimizer | {"start": None}
    return stored | {"config": keys}


def _results_1(results: Record) -> Record:
    """It named no device. Its predictions.csv lacks two columns, which nothing reads."""
    return {"device": "cpu"} | _with_model(results)


def _results_2(results: Record) -> Record:
    """The data sets' classes lay elsewhere. Without a count, trials were taken as independent."""
    scored = results.get("n_test")
    return {"n_independent": scored if type(scored) is int else 0} | config(results)


def _failure_1(failure: Record) -> Record:
    return config(_with_model(failure))


# By the name of a kind's file, the step from each format: from 1, from 2, and so on.
_STEPS: dict[str, tuple[Callable[[Record], Record], ...]] = {
    "results.json": (_results_1, _results_2),
    "failure.json": (_failure_1,),
}


def current(kind: str) -> int:
    """The format in which a kind of record is written. It is 1 until a step is added."""
    return 1 + len(_STEPS.get(kind, ()))


def refuse_later(kind: str, number: int, path: Path) -> None:
    if number > current(kind):
        raise InputError(
            f"{path} has format {number}, which is newer than this bcinet. Upgrade it."
        )


def record(kind: str, stored: Record, path: Path) -> Record:
    """A record of the file at `path` in today's format. Its `format` must be a whole number."""
    refuse_later(kind, stored["format"], path)
    for step in _STEPS.get(kind, ())[max(stored["format"], 1) - 1 :]:
        stored = step(stored)
    return stored | {"format": current(kind)}
