"""What a page calls its data."""

import re
from collections.abc import Mapping, Sequence
from os.path import commonprefix
from typing import Any

from bcinet.errors import listing

_VARYING = re.compile(r"[*?]|\$\{")
# A folder of such a name says little without the one above it.
_VAGUE = re.compile(r".{0,2}|data|raw|eeg|files|train\w*|(s|sub|subject|ses|day)[-_]?\d+", re.I)


def _patterns(config: Mapping[str, Any], part: str = "train") -> list[str]:
    given = (config.get("dataset") or {}).get(part) or []
    return [str(pattern) for pattern in (given if isinstance(given, list) else [given])]


def _of_paths(patterns: Sequence[str]) -> str:
    """One file's name, or else the folder that holds them all."""
    paths = [[p for p in re.split(r"[\\/]", path) if p.strip(".~")] or [path] for path in patterns]
    fixed = []
    for part in commonprefix(paths):  # noqa: RUF071
        if _VARYING.search(part):
            break
        fixed.append(part)
    if not fixed:
        return listing((path[-1].replace("${subject}", "*") for path in paths), 3)
    is_vague = _VAGUE.fullmatch(fixed[-1].rpartition(".")[0] or fixed[-1])
    return "/".join(fixed[-2:] if is_vague else fixed[-1:])


def data_name(name: str, configs: Sequence[Mapping[str, Any]]) -> str:
    """A data set's own name. The user's files go by theirs, and a MOABB set by its class."""
    if name == "moabb":
        classes = (str((config.get("dataset") or {}).get("moabb")) for config in configs)
        return listing(dict.fromkeys(own.rpartition(".")[2] for own in classes), 3)
    patterns = list(dict.fromkeys(pattern for config in configs for pattern in _patterns(config)))
    return _of_paths(patterns) if name == "files" and patterns else name


def of_runs(records: Sequence[Mapping[str, Any]]) -> str:
    names = dict.fromkeys(str(record["dataset"]) for record in records)
    return ", ".join(
        data_name(name, [r["config"] for r in records if str(r["dataset"]) == name])
        for name in names
    )


def of_test_files(records: Sequence[Mapping[str, Any]]) -> str:
    """What `dataset.test` names, in the runs that used it."""
    patterns = [
        pattern
        for record in records
        if record["protocol"] != "cv"
        or (record["config"].get("protocol") or {}).get("trials") == "all"
        for pattern in _patterns(record["config"], "test")
    ]
    return _of_paths(list(dict.fromkeys(patterns))) if patterns else ""
