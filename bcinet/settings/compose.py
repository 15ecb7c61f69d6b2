"""Build settings from Python, out of the same files that the command line reads."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from bcinet.errors import InputError, suggestion
from bcinet.settings.schema import Settings
from bcinet.settings.values import one_of

CONF = Path(__file__).parent.parent / "conf"


@cache
def groups() -> dict[str, tuple[str, ...]]:
    """Each config group's choices."""
    found = {folder.name: sorted(folder.glob("*.yaml")) for folder in CONF.iterdir()}
    return {name: tuple(file.stem for file in files) for name, files in found.items() if files}


@cache
def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8")) or {}


def _choice(group: str, name: Any) -> dict[str, Any]:
    return _read(f"{group}/{one_of(*groups()[group])(group, name)}")


def _merged(base: dict[str, Any], overlay: dict[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in overlay.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = _merged(base[key], value) if nested else value
    return result


def _overridden(config: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    for key, value in overrides.items():
        if key in groups() and not isinstance(value, dict):
            value = _choice(key, value)
        first, *rest = key.split(".")
        if first not in config:
            raise InputError(f"There is no key {key}.{suggestion(first, config)}")
        for name in reversed(rest):
            value = {name: value}
        config = _merged(config, {first: value})
    return config


def compose(overrides: dict[str, Any] | None = None) -> Settings:
    """The settings for command-line keys given as a dict: `{"head": "svm", "head.c": 2}`."""
    overrides = dict(overrides or {})
    preset = dict(_choice("experiment", overrides.pop("experiment", "none")))
    choices = {
        group.removeprefix("override /"): name
        for entry in [*_read("config")["defaults"], *preset.pop("defaults", [])]
        if isinstance(entry, dict)
        for group, name in entry.items()
    }
    del choices["experiment"]
    choices = {
        group: overrides.pop(group) if isinstance(overrides.get(group), str) else name
        for group, name in choices.items()
        if group in groups()
    }
    config = _merged(_overridden(Settings.defaults(), choices), preset)
    return Settings.parse(_overridden(config, overrides))


def replace(settings: Settings, overrides: dict[str, Any]) -> Settings:
    """The same settings with some keys changed."""
    changed = {key.partition(".")[0] for key in overrides}
    known = {name: value for name, value in vars(settings).items() if name not in changed}
    return Settings.parse(_overridden(settings.config, overrides), known=known)
