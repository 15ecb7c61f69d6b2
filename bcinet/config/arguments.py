"""Between the shell and Hydra: quoting and mending a command's words."""

import argparse
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from bcinet.config.catalog import (
    CONF,
    PARTS,
    Catalog,
    class_for_choice,
    open_catalog,
    quoted,
)
from bcinet.config.composition import parsed
from bcinet.config.help import help_text
from bcinet.errors import InputError

MOST_JOBS = 10**5
_OVERRIDE = re.compile(r"(\+{0,2}[\w./@]+)=(.*)", re.S)
# Keys whose values are text, even where they look like numbers, sweeps or functions.
_TEXT_KEYS = re.compile(
    r"subject|data_dir|init|transfer\.(files|prior)|dataset\.(train|test)(_cues)?|hydra\.(run|sweep)\.dir"
)
_MAPPING_KEYS = ("dataset.events", "dataset.moabb_options", "transfer.options")
_OFF = ("none", "false", "null", "off", "no")
_WORD = r"(?!(true|false|null|nan|inf)$)[a-z]\w*"
# These keys only record a choice. Set by hand, they would mislabel the results.
_LABELS = {"preset": "experiment", "filter.kind": "filter"} | {
    f"{group}.name": group
    for group in ("head", "optimizer", "preprocess", "search", "model", "transfer")
}


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """Python 3.14's argparse refuses help that is no string, as one of Hydra's options has."""
    parser: Any = argparse.ArgumentParser
    if (check := getattr(parser, "_check_help", None)) is None:
        yield
        return
    parser._check_help = lambda self, action: isinstance(action.help, str) and check(self, action)
    try:
        yield
    finally:
        parser._check_help = check


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def config_dirs(arguments: Sequence[str]) -> list[str]:
    """The folders that --config-dir names."""
    words = [word for a in arguments for word in (a.split("=", 1) if a[:1] == "-" else [a])]
    return [value for option, value in pairwise(words) if option in ("--config-dir", "-cd")]


def _survives(key: str, value: str, sweeping: bool) -> bool:
    """Whether Hydra would read the value as it was meant."""
    try:
        override = parsed(f"{key}={value}")
    except HydraException:
        return False
    if not _TEXT_KEYS.fullmatch(key) or value.startswith(("'", '"', "[")) or value == "null":
        return True
    if override.is_sweep_override():
        return sweeping or key == "subject"
    return str(override.value()) == value


def _group_choice(group: str, value: str, sweeping: bool, catalog: Catalog) -> str:
    """Hydra takes only text as a group's choice. `search=false` means `search=none`."""
    if value.startswith(("[", "{")) and group not in ("experiment", "callbacks"):
        raise InputError(f"{group} takes one choice. To try several, add -m: {group}=a,b.")
    if value.startswith("[") or (sweeping and re.match(r"\w+\(", value)):
        return value
    choices = [choice.strip("'\" ") for choice in value.split(",")]
    if group in PARTS and len(choices) == 1 and "." in value and value not in catalog.paths(group):
        raise class_for_choice(group, value)
    if group == "transfer" and re.search(r"[./\\]", value) and value not in catalog.paths(group):
        key = "prior" if value.endswith(".pt") else "files"
        raise InputError(
            f"transfer takes none or others. For a path, write transfer.{key}={value}."
        )
    if "none" in catalog.paths(group):
        choices = ["none" if choice.lower() in _OFF else choice for choice in choices]
    return ",".join(c if re.fullmatch(_WORD, c, re.I) else quoted(c) for c in choices)


def _addable(typed: str, keys: set[str], catalog: Catalog) -> str:
    """The key with ++, where it may belong to a class or a file that Hydra cannot know yet."""
    key = typed.lstrip("+")
    section, *inner = key.split(".")
    if section == "hydra" or not re.fullmatch(r"[\w.]+", key) or (not inner and typed == key):
        return typed
    if not inner:
        return f"++{key}" if key in catalog.base and not catalog.paths(key) else typed
    has_plug_ins = len(catalog.folders) > 1 or f"{section}._target_" in keys
    is_open = section in ("model", "trainer", "callbacks", *catalog.feature_sections) or (
        section in PARTS and (has_plug_ins or len(inner) > 1)
    )
    is_declared = len(inner) == 1 and inner[0] in (catalog.schema.get(section) or ())
    return f"++{key}" if typed != key or (is_open and not is_declared) else typed


def _unwrapped(argument: str) -> str:
    """cmd leaves in the single quotes that protect a ${subject} from PowerShell."""
    inner = argument[1:-1].replace("''", "'")
    is_wrapped = argument[:1] == argument[-1:] == "'" and _OVERRIDE.fullmatch(inner)
    return inner if is_wrapped else argument


def _rejoined(key: str, arguments: Sequence[str]) -> list[str]:
    """An unquoted key={a:b,c:d} comes out of bash as two arguments, without the braces."""
    loose = [a for a in arguments if re.fullmatch(rf"{re.escape(key)}=[^{{}}'\"]+:[^{{}}]+", a)]
    joined = f"{key}={{{','.join(a.partition('=')[2] for a in loose)}}}"
    return [joined if a in loose else a for a in arguments if a not in loose[1:]]


def prepare(arguments: Sequence[str], catalog: Catalog) -> list[str]:
    """A command's words as Hydra must be given them."""
    arguments = list(map(_unwrapped, arguments))
    for before, argument in pairwise(arguments):
        # PowerShell takes unquoted braces for code, and passes it on behind an option of its own.
        if argument == "-encodedCommand":
            raise InputError(
                f'PowerShell took the braces for code. Quote the whole key: "{before}{{...}}".'
            )
    keys = set(map(key_of, arguments))
    for label, group in _LABELS.items():
        if label in keys and f"{group}._target_" not in keys:
            raise InputError(f"{label} only records a choice. Make the choice with {group}=.")
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    for key in _MAPPING_KEYS:
        arguments = _rejoined(key, arguments)
    prepared = []
    for argument in arguments:
        if match := _OVERRIDE.fullmatch(argument):
            key, value = match.groups()
            if key in catalog.default_choices:
                value = _group_choice(key, value, sweeping, catalog)
            elif not _survives(key, value, sweeping):
                is_sweep = sweeping and not value.startswith(("[", "{"))
                value = ",".join(map(quoted, value.split(","))) if is_sweep else quoted(value)
            argument = f"{_addable(key, keys, catalog)}={value}"
        prepared.append(argument)
    # Hydra's parser refuses an option that stands between two keys.
    return sorted(prepared, key=lambda argument: bool(_OVERRIDE.fullmatch(argument)))


@contextmanager
def for_hydra() -> Iterator[None]:
    """Within it, `hydra.main` takes bcinet's keys from the command line, and words its errors."""
    words, full_error = sys.argv[1:], os.environ.get("HYDRA_FULL_ERROR")
    catalog = open_catalog([CONF, *config_dirs(words)])
    if {"-h", "--help"} & set(words):
        # Hydra's own help takes seconds to list every group, which this text has no use for.
        print(help_text(catalog))
        raise SystemExit(0)
    ConfigStore.instance().store(name="schema", node=catalog.schema)
    sys.argv[1:] = prepare(words, catalog)
    # Hydra then raises its errors, where it would print them with its own advice.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with catalog.worded_errors(), _lazy_help_allowed():
            yield
    finally:
        sys.argv[1:] = words
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def as_dict(arguments: Sequence[str], folders: Sequence[str | Path] = ()) -> dict[str, Any]:
    """Keys and values for a command that is not a Hydra app, in the same grammar."""
    catalog = open_catalog([CONF, *folders])
    with catalog.worded_errors():
        overrides = OverridesParser.create().parse_overrides(prepare(arguments, catalog))
    keys: dict[str, Any] = {}
    for override in overrides:
        key = override.key_or_group
        if not override.is_sweep_override():
            keys[key] = override.value()
            continue
        keys[key] = list(islice(override.sweep_string_iterator(), MOST_JOBS + 1))
        if len(keys[key]) > MOST_JOBS:
            raise InputError(f"{key} has more than {MOST_JOBS:,} values. List fewer.")
    return keys
