"""Between the shell and Hydra: quoting what its grammar rejects, and wording its errors."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, pairwise
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from bcinet.config.catalog import PARTS, Catalog, class_for_choice
from bcinet.config.limits import MOST_JOBS
from bcinet.config.spec import no_such_key
from bcinet.errors import InputError, listing, suggestion

_OVERRIDE = re.compile(r"(\+{0,2}[\w./@]+)=(.*)", re.S)
# Keys whose values are text, even where they look like numbers, sweeps or functions.
_TEXT_KEYS = re.compile(
    r"subject|data_dir|init|transfer\.(files|prior)|dataset\.(train|test)(_cues)?|hydra\.(run|sweep)\.dir"
)
_MAPPING_KEYS = ("dataset.events", "dataset.moabb_options", "transfer.options")
_EXTRAS = {
    "hydra/launcher=joblib": "joblib",
    "hydra/launcher=submitit_local": "slurm",
    "hydra/launcher=submitit_slurm": "slurm",
    "hydra/sweeper=optuna": "optuna",
}
_OFF = ("none", "false", "null", "off", "no")
_WORD = r"(?!(true|false|null|nan|inf)$)[a-z]\w*"
_LABELS = {"preset": "experiment", "filter.kind": "filter"} | {
    f"{group}.name": group
    for group in ("head", "optimizer", "preprocess", "search", "model", "transfer")
}


@contextmanager
def lazy_help_allowed() -> Iterator[None]:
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


def quoted(text: str) -> str:
    """Any text as one Hydra value."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def config_dirs(arguments: Sequence[str]) -> list[str]:
    """The folders that --config-dir names."""
    return _values_of(arguments, "--config-dir", "-cd")


def _values_of(arguments: Sequence[str], *options: str) -> list[str]:
    words = [word for a in arguments for word in (a.split("=", 1) if a[:1] == "-" else [a])]
    return [value for option, value in pairwise(words) if option in options]


def _survives(key: str, value: str, sweeping: bool) -> bool:
    """Whether Hydra would read the value as it was meant."""
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return False
    if not _TEXT_KEYS.fullmatch(key) or value.startswith(("'", '"', "[")) or value == "null":
        return True
    if parsed.is_sweep_override():
        return sweeping or key == "subject"
    return str(parsed.value()) == value


def _refuse_labels(arguments: Sequence[str]) -> None:
    """These keys only record a choice. Set by hand, they would mislabel the results."""
    keys = set(map(key_of, arguments))
    for label, group in _LABELS.items():
        if label in keys and f"{group}._target_" not in keys:
            raise InputError(f"{label} only records a choice. Make the choice with {group}=.")


def _group_choice(group: str, value: str, sweeping: bool, catalog: Catalog) -> str:
    """Hydra takes only text as a group's choice. `search=false` means `search=none`."""
    if value.startswith(("[", "{")) and group not in ("experiment", "callbacks"):
        raise InputError(f"{group} takes one choice. To try several, add -m: {group}=a,b.")
    if value.startswith("[") or (sweeping and re.match(r"\w+\(", value)):
        return f"{group}={value}"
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
    choices = [c if re.fullmatch(_WORD, c, re.I) else quoted(c) for c in choices]
    return f"{group}={','.join(choices)}"


def _addable(typed: str, arguments: Sequence[str], catalog: Catalog) -> str:
    """The key with ++, where it may belong to a class or a file that Hydra cannot know yet."""
    key = typed.lstrip("+")
    section, *inner = key.split(".")
    if not inner or section == "hydra":
        return typed
    has_plug_ins = len(catalog.folders) > 1 or f"{section}._target_" in map(key_of, arguments)
    is_open = (
        section in ("model", "callbacks", *catalog.feature_sections)
        or (section in PARTS and has_plug_ins)
        or (section in (*PARTS, "trainer") and len(inner) > 1)
    )
    is_declared = len(inner) == 1 and inner[0] in (catalog.schema.get(section) or ())
    return f"++{key}" if typed != key or (is_open and not is_declared) else typed


def _refuse_script_blocks(arguments: Sequence[str]) -> None:
    """PowerShell takes unquoted braces for code, and passes it on behind an option of its own."""
    for before, argument in pairwise(arguments):
        if argument == "-encodedCommand":
            raise InputError(
                f'PowerShell took the braces for code. Quote the whole key: "{before}{{...}}".'
            )


def _unwrapped(argument: str) -> str:
    """cmd leaves in the single quotes that protect a ${subject} from PowerShell."""
    inner = argument[1:-1].replace("''", "'")
    return (
        inner if argument[:1] == argument[-1:] == "'" and _OVERRIDE.fullmatch(inner) else argument
    )


def _rejoined(key: str, arguments: Sequence[str]) -> list[str]:
    """An unquoted key={a:b,c:d} comes out of bash as two arguments, without the braces."""
    loose = [a for a in arguments if re.fullmatch(rf"{re.escape(key)}=[^{{}}'\"]+:[^{{}}]+", a)]
    joined = f"{key}={{{','.join(a.partition('=')[2] for a in loose)}}}"
    return [joined if a in loose else a for a in arguments if a not in loose[1:]]


def _check_files(arguments: Sequence[str], catalog: Catalog) -> None:
    """For a slip in YAML, Hydra gives a traceback or a message without the file's name."""
    for name in _values_of(arguments, "--config-name", "-cn"):
        catalog.check("", name)
    for match in filter(None, map(_OVERRIDE.fullmatch, arguments)):
        group = key_of(match[1]).partition("@")[0]
        if re.fullmatch(r"\w[\w/]*", group):
            named = re.findall(r"[^,\[\]'\"]+", match[2])
            for name in catalog.paths(group) if match[2].startswith("glob(") else named:
                if name.strip() in catalog.paths(group):
                    catalog.check(group, name.strip())


def prepare(arguments: Sequence[str], catalog: Catalog) -> list[str]:
    arguments = list(map(_unwrapped, arguments))
    _refuse_script_blocks(arguments)
    _refuse_labels(arguments)
    _check_files(arguments, catalog)
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    for key in _MAPPING_KEYS:
        arguments = _rejoined(key, arguments)
    prepared = []
    for argument in arguments:
        match = _OVERRIDE.fullmatch(argument)
        if match and match[1] in catalog.default_choices:
            argument = _group_choice(match[1], match[2], sweeping, catalog)
        elif match and not _survives(match[1], match[2], sweeping):
            choices = (
                match[2].split(",")
                if sweeping and not match[2].startswith(("[", "{"))
                else [match[2]]
            )
            argument = f"{match[1]}={','.join(map(quoted, choices))}"
        if match:
            argument = _addable(match[1], arguments, catalog) + argument[len(match[1]) :]
        prepared.append(argument)
    # Hydra's parser refuses an option that stands between two keys.
    return sorted(prepared, key=lambda argument: bool(_OVERRIDE.fullmatch(argument)))


def as_dict(arguments: Sequence[str], catalog: Catalog) -> dict[str, Any]:
    """Keys and values for a command that is not a Hydra app, in the same grammar."""
    try:
        overrides = OverridesParser.create().parse_overrides(prepare(arguments, catalog))
    except HydraException as error:
        raise reword(error, catalog) from error
    found: dict[str, Any] = {}
    for override in overrides:
        if override.is_sweep_override():
            key = override.key_or_group
            found[key] = list(islice(override.sweep_string_iterator(), MOST_JOBS + 1))
            if len(found[key]) > MOST_JOBS:
                raise InputError(f"{key} has more than {MOST_JOBS:,} values. List fewer.")
        else:
            found[override.key_or_group] = override.value()
    return found


def reword(error: Exception, catalog: Catalog) -> InputError:
    """Hydra's error in the words of the keys that the user typed."""
    text = str(error)
    if match := re.search(r"Could not (?:override|append to config\.? ?).*?'([^']+)'", text):
        return no_such_key(match[1], catalog)
    if match := re.search(r"Could not find '([\w/]+)/([^'/]*)'", text):
        group, choice = match.groups()
        if extra := _EXTRAS.get(f"{group}={choice}"):
            return InputError(
                f"{group}={choice} is not installed. "
                f'In the bcinet folder, run: pip install ".[{extra}]"'
            )
        if choices := catalog.paths(group):
            return InputError(
                f"{group}={choice} is not known.{suggestion(choice, choices)} Choose from: "
                f"{listing(choices)}."
            )
    if match := re.search(r"Ambiguous value for argument '((.+?)=(.*))'", text):
        return InputError(
            f"{match[1]} has several values. Add -m to sweep them, or write "
            f"{match[2]}=[{match[3]}] for a list."
        )
    if match := re.search(r"Error parsing override '(.*)'", text):
        return InputError(f"{match[1]} is not of the form key=value. --help lists the keys.")
    return InputError(" ".join(text.split("Config search path")[0].split()))
