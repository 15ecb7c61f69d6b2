"""Between the shell and Hydra: quoting what its grammar rejects, and wording its errors."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from bcinet.errors import InputError, listing, suggestion
from bcinet.settings import Settings
from bcinet.settings.compose import groups

_OVERRIDE = re.compile(r"(\+{0,2}[\w./@]+)=(.*)", re.S)
# Keys whose values are text, even where they look like numbers, sweeps or functions.
_TEXT_KEYS = re.compile(r"subject|data_dir|dataset\.(train|test)(_cues)?|hydra\.(run|sweep)\.dir")
_OFF = ("none", "false", "null", "off", "no")
_WORD = r"(?!(true|false|null|nan|inf)$)[a-z]\w*"
_LABELS = {"preset": "experiment"} | {
    f"{group}.name": group for group in ("head", "optimizer", "preprocess", "search")
}


def quoted(text: str) -> str:
    """Any text as one Hydra value."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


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
    keys = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    for label, group in _LABELS.items():
        if label in keys and f"{group}._target_" not in keys:
            raise InputError(f"{label} only records a choice. Make the choice with {group}=.")


def _group_choice(group: str, value: str, sweeping: bool) -> str:
    """Hydra takes only text as a group's choice. `search=false` means `search=none`."""
    if value.startswith(("[", "{")) and group != "experiment":
        raise InputError(f"{group} takes one choice. To try several, add -m: {group}=a,b.")
    if value.startswith("[") or (sweeping and re.match(r"\w+\(", value)):
        return f"{group}={value}"
    choices = [choice.strip("'\" ") for choice in value.split(",")]
    if "none" in groups()[group]:
        choices = ["none" if choice.lower() in _OFF else choice for choice in choices]
    choices = [c if re.fullmatch(_WORD, c, re.I) else quoted(c) for c in choices]
    return f"{group}={','.join(choices)}"


def prepare(arguments: Sequence[str]) -> list[str]:
    _refuse_labels(arguments)
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    # An unquoted dataset.events={a:b,c:d} comes out of the shell as two arguments.
    loose = [a for a in arguments if re.fullmatch(r"dataset\.events=[^{}'\"]+:[^{}]+", a)]
    arguments = [a for a in arguments if a not in loose[1:]]
    prepared = []
    for argument in arguments:
        if loose and argument == loose[0]:
            argument = "dataset.events={" + ",".join(a.partition("=")[2] for a in loose) + "}"
        match = _OVERRIDE.fullmatch(argument)
        if match and match[1] in groups():
            argument = _group_choice(match[1], match[2], sweeping)
        elif match and not _survives(match[1], match[2], sweeping):
            choices = (
                match[2].split(",")
                if sweeping and not match[2].startswith(("[", "{"))
                else [match[2]]
            )
            argument = f"{match[1]}={','.join(map(quoted, choices))}"
        prepared.append(argument)
    # Hydra's parser refuses an option that stands between two keys.
    return sorted(prepared, key=lambda argument: bool(_OVERRIDE.fullmatch(argument)))


def as_dict(arguments: Sequence[str]) -> dict[str, Any]:
    """Keys and values for a command that is not a Hydra app, in the same grammar."""
    try:
        overrides = OverridesParser.create().parse_overrides(prepare(arguments))
    except HydraException as error:
        raise reword(error) from error
    found: dict[str, Any] = {}
    for override in overrides:
        if override.is_sweep_override():
            found[override.key_or_group] = list(override.sweep_string_iterator())
        else:
            found[override.key_or_group] = override.value()
    return found


def known_keys() -> list[str]:
    keys = ["experiment"]
    for key, value in Settings.defaults().items():
        keys += [key, *(f"{key}.{name}" for name in value)] if isinstance(value, dict) else [key]
    return keys


def reword(error: Exception) -> InputError:
    """Hydra's error in the words of the keys that the user typed."""
    text = str(error)
    if match := re.search(r"Could not (?:override|append to config\.? ?).*?'([^']+)'", text):
        return InputError(
            f"There is no key {match[1]}.{suggestion(match[1], known_keys())} --help lists the "
            "keys."
        )
    if match := re.search(r"Could not find '([\w/]+)/([^'/]*)'", text):
        group, choice = match.groups()
        if group == "hydra/launcher":
            extra = "joblib" if choice == "joblib" else "slurm"
            return InputError(
                f"{group}={choice} is not installed. "
                f'In the bcinet folder, run: pip install ".[{extra}]"'
            )
        if choices := groups().get(group):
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
