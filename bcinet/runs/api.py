"""`bcinet.evaluate`, and the keys as Python gives them to it, to a sweep and to the estimator."""

import re
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bcinet.config import PARTS, RunSpec, compose
from bcinet.config.arguments import quoted
from bcinet.config.spec import plain
from bcinet.datasets import InMemory
from bcinet.errors import InputError
from bcinet.io.options import DatasetOptions
from bcinet.parts import dotted_name
from bcinet.progress import notes_as_warnings
from bcinet.terminal import fallback_notice
from bcinet.trials.arrays import Layout
from bcinet.values import parsers

if TYPE_CHECKING:
    from bcinet.runs.results import Results

# The keys of `dataset` that need no prefix, as `read_trials` takes them.
_OF_DATASET = set(parsers(DatasetOptions)) - {"name", "_target_", "train", "test"}
_NAMED = (*PARTS, "dataset", "search", "transfer")
_BARE = re.compile(r"(?!(true|false|null|nan|inf)$)([a-z_/]|\d+-\d)[\w./-]*", re.I | re.A)


def _names_people(transfer: object) -> bool:
    """Whether `transfer` gives other people, or their prior, and not a choice or its options."""
    if isinstance(transfer, str):
        return transfer not in ("none", "others", "pretrained") and (
            not transfer.isidentifier() or Path(transfer).exists()
        )
    return not (transfer is None or isinstance(transfer, Mapping))


def _dotted(key: str, value: object) -> dict[str, Any]:
    """The command's keys that one argument stands for."""
    if key in _OF_DATASET:
        return {f"dataset.{key}": value}
    if key == "transfer" and _names_people(value):
        from bcinet.transfer.keys import transfer_keys

        return transfer_keys(value)
    if key == "init" and not isinstance(value, str | PathLike | None):
        raise InputError("init takes a run's folder or a decoder's file. Save the decoder first.")
    if key in PARTS and hasattr(value, "state_dict") and not isinstance(value, type):
        raise InputError(
            f"{key} takes a class, since each fit needs new weights. Give "
            f"{key}={type(value).__name__}, and its arguments as the keys {key}.NAME."
        )
    if key in PARTS and (callable(value) or (isinstance(value, str) and "." in value)):
        return {f"{key}._target_": value}
    if key == "callbacks" and hasattr(value, "on_fit_start"):
        value = [value]
    if key == "callbacks" and isinstance(value, list | tuple):
        value = dict(enumerate(value, start=1))
    if isinstance(value, Mapping) and "." not in key and key != "features":
        return {f"{key}.{name}": item for name, item in value.items()}
    return {key: value}


def command_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments as the command's dotted keys, with plain values.

    `head={"name": "svm", "c": 2}` gives `head` and `head.c`, and `sfreq` gives `dataset.sfreq`.
    """
    pairs = [pair for key, value in keys.items() for pair in _dotted(key, value).items()]
    choices = {f"{group}.name": group for group in _NAMED if f"{group}._target_" not in dict(pairs)}
    dotted: dict[str, Any] = {}
    for name, value in pairs:
        if (key := choices.get(name, name)) in dotted:
            raise InputError(f"{key} is given twice, in two spellings. Leave one of them out.")
        if key in ("dataset.train", "dataset.test") and not (value is None or _are_paths(value)):
            raise InputError(f"{key} takes paths only. Give trials as the argument train or test.")
        dotted[key] = plain(value)
    return dotted


def _typed(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_typed, value)) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if not isinstance(value, str):
        return dotted_name(value if callable(value) else type(value))
    return value if _BARE.fullmatch(value) else quoted(value)


def _are_paths(given: object) -> bool:
    items = given if isinstance(given, list | tuple) else [given]
    return all(isinstance(item, str | PathLike) for item in items)


def with_people(spec: RunSpec, transfer: Any, layout: Layout, by_name: bool = True) -> RunSpec:
    """With those of `transfer.files`, and those whose trials the argument `transfer` holds."""
    from bcinet.transfer.keys import as_person, people_in_files
    from bcinet.transfer.sources import Group

    people = people_in_files(spec)
    if spec.transfer.name == "others":
        pairs = enumerate(transfer, start=1)
        people += [as_person(*pair, spec.dataset, layout, by_name) for pair in pairs]
    return spec.bound(people=Group(people, spec.dataset))


def spec_for(train: object, test: object, keys: Mapping[str, Any]) -> RunSpec:
    """The spec of `evaluate`'s arguments. It has no folder."""
    given = {key: value for key, value in keys.items() if value is not None or "." in key}
    folders = [fspath(given.pop("config_dir"))] if "config_dir" in given else []
    dotted = command_keys(given)
    parts = {name: part for name, part in (("train", train), ("test", test)) if part is not None}
    if parts and dotted.setdefault("dataset", "files") != "files":
        raise InputError(
            f"dataset={dotted['dataset']} brings its own trials. Leave it out, or give None for "
            "train and test."
        )
    if twice := [name for name in parts if f"dataset.{name}" in dotted]:
        raise InputError(f"{twice[0]} and dataset.{twice[0]} both give trials. Leave one out.")
    if train is None and parts and "dataset.train" not in dotted:
        raise InputError("There are test trials, and none to train on. Give train too.")
    # The recorded command names a file in the place of trials that have none.
    files = {
        f"dataset.{name}": plain(part) if _are_paths(part) else f"{name.upper()}_FILE"
        for name, part in parts.items()
    }
    overrides = [f"{key}={_typed(value)}" for key, value in (dotted | files).items()]
    overrides += [f"--config-dir={folder}" for folder in folders]
    in_memory = {name: part for name, part in parts.items() if not _are_paths(part)}
    on_disk = {f"dataset.{name}": files[f"dataset.{name}"] for name in parts.keys() - in_memory}
    spec = compose(dotted | on_disk, folders)
    if in_memory:
        data_set = InMemory.of(in_memory.get("train"), in_memory.get("test"), spec.dataset)
        spec = spec.bound(data_set=data_set)
    if _names_people(given.get("transfer")) and dotted.get("transfer") == "others":
        layout = Layout(spec.dataset.sfreq, spec.dataset.tmin, spec.dataset.channels)
        spec = with_people(spec, given["transfer"], layout)
    return spec.bound(overrides=tuple(overrides))


def evaluate(train: Any, test: Any = None, **keys: Any) -> "Results":
    """Train a decoder and score it, as `bcinet-train` does, without writing a file.

    What the command would print as a note or a warning is a `UserWarning`.

    Parameters
    ----------
    train : mne.Epochs, mne.io.Raw, Trials, str, Path, list or None
        The trials to train on, or their files. A path may be a glob, and `${subject}` in it stands
        for the key `subject`. With None, the key `dataset` names them.
    test : mne.Epochs, mne.io.Raw, Trials, str, Path or list, optional
        The trials to score, in any of those forms. Without them, the run cross-validates.
    **keys
        The command's keys, and `config_dir`. A group takes a choice, a class, or a dict of its
        options, as in `head={"name": "svm", "c": 2}` or `**{"head.c": 2}`. The keys of `dataset`
        need no prefix, as in `events=` and `sfreq=`. `transfer` also takes a `prior.pt`, paths, or
        a list with each source subject's trials. None stands for a key's default.

    Returns
    -------
    Results
        The scores and the fitted decoder.

    Examples
    --------
    >>> results = evaluate(None, dataset="simulated", head="lda", band=(8, 30))
    >>> results.protocol, results.accuracy > results.chance_limit
    ('holdout', True)
    """
    spec = spec_for(train, test, keys)
    if str(spec.subject).lower() == "all":
        raise InputError(
            "evaluate makes one run, so it takes one subject. For all of them, use bcinet.sweep."
        )
    from bcinet.runs.runner import run

    with notes_as_warnings() as messages:
        messages += filter(None, [fallback_notice(spec)])
        results = run(spec)
        messages += results.warnings
    return results
