"""Dividing a sweep's jobs into groups, each of which one process runs together."""

import json
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from bcinet.cli.jobs import Job
from bcinet.config.catalog import Config

# A larger group would take more memory, and gain little more.
_MOST_JOBS = 48
_OF_DATA = ("dataset", "data_dir", "subject", "protocol")
_SEARCH_OPTIONS = ("name", "method", "population", "generations", "proxy", "folds", "memory_mb")
_OF_HEADS = ("head", "hidden", "optimizer", "epochs", "seed")


def trains_on_signals(config: Config) -> bool:
    model = config["model"]
    is_network = isinstance(model, dict) and model.get("_target_")
    return bool(is_network or config["finetune"] or config["init"])


def transfers(config: Config) -> bool:
    own = config["transfer"] if isinstance(config["transfer"], dict) else {}
    return bool(own.get("name") == "others" or own.get("files") or own.get("prior"))


def is_search(config: Config) -> bool:
    search = config["search"] if isinstance(config["search"], dict) else {}
    axes = [value for key, value in search.items() if key not in _SEARCH_OPTIONS]
    return search.get("method") == "ga" or any(axes)


def _shares_work(config: Config) -> bool:
    """A guess that needs no torch. A wrong one costs time, and changes no result."""
    alone = trains_on_signals(config) or is_search(config)
    return not (alone or config["ensemble"] or config["calibrate"] or transfers(config))


def _text(value: Any) -> str:
    return json.dumps(value, default=str)


def _split(group: list[int], parts: int) -> list[list[int]]:
    edges = [len(group) * part // parts for part in range(parts + 1)]
    return [group[start:stop] for start, stop in pairwise(edges)]


def make_groups(jobs: Sequence[Job], workers: int = 1) -> list[list[int]]:
    """The jobs' positions, by their data. Within a group, those with one front lie side by side.

    The last groups are halved until every one of the `workers` gets as many.
    """
    by_data: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    alone: dict[str, list[list[int]]] = defaultdict(list)
    for number, job in enumerate(jobs):
        config = job.keys.config()
        data = _text([config[key] for key in _OF_DATA])
        fronts = by_data[data]
        if _shares_work(config):
            front = [value for key, value in config.items() if key not in _OF_HEADS]
            fronts[_text(front)].append(number)
        else:
            alone[data].append([number])
    groups = []
    for data, fronts in by_data.items():
        if together := [number for numbers in fronts.values() for number in numbers]:
            groups += _split(together, -(-len(together) // _MOST_JOBS))
        groups += alone[data]
    while len(groups) % max(workers, 1) and len(groups) < len(jobs):
        largest = max(reversed(range(len(groups))), key=lambda index: len(groups[index]))
        groups[largest : largest + 1] = _split(groups[largest], 2)
    return groups
