"""A run's keys before they are validated: Hydra's composition, and plain values laid over it.

What the user gave is kept apart from what the choices' files set. So a choice can be swapped
later, and one choice's defaults never reach the class that replaces it.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import getitem
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.config.catalog import (
    PARTS,
    Catalog,
    Composition,
    Config,
    at_path,
    merged,
    nested,
    options_of,
)
from bcinet.errors import InputError
from bcinet.parts import dotted_name

_CLASS_GROUPS = ("dataset", *PARTS)
# In these groups a choice can also be made by its `name` alone, which `auto` leaves open.
_CHOSEN_BY_NAME = ("dataset", "filter", "protocol")
# In these, ${subject} stays for the data set to expand.
_PATH_KEYS = re.compile(r"dataset\.(train|test)(_cues)?|transfer\.(files|options\.train_cues)")
_SUBJECT, _PLACEHOLDER = "${subject}", "\0subject"
_NOT_PLAIN = re.compile(r"~|[^=]*\.\d+[.=]")
_PARSER = OverridesParser.create()


@lru_cache(maxsize=4096)
def parsed(override: str) -> Override:
    """One `key=value` in Hydra's grammar."""
    return _PARSER.parse_override(override)


def sorted_out(overrides: Sequence[str], catalog: Catalog) -> tuple[list[str], Config, Config]:
    """The overrides for Hydra, the plain values to lay over its config, and the keys that it sets.

    Hydra makes the choices. It also sets each section in which a key is deleted or a list indexed.
    """
    for_hydra, by_section = [], defaultdict(list)
    for text, override in zip(overrides, map(parsed, overrides), strict=True):
        key = override.key_or_group
        if override.package or (catalog.paths(key) and not isinstance(override.value(), dict)):
            for_hydra.append(text)
        else:
            by_section[key.partition(".")[0]].append(text)
    plain: Config = {}
    by_hydra: Config = {}
    for texts in by_section.values():
        values = (nested({o.key_or_group: o.value()}) for o in map(parsed, texts))
        if any(_NOT_PLAIN.match(text) or parsed(text).is_sweep_override() for text in texts):
            for_hydra += [re.sub(r"^\+*(?!~)", "++", text) for text in texts]
            by_hydra = reduce(merged, values, by_hydra)
        else:
            plain = reduce(merged, values, plain)
    return for_hydra, plain, by_hydra


def _lookup(config: object, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name) if isinstance(config, dict) else None
    return config


def picked(config: Config, wanted: Config) -> Config:
    """The config's values for the keys that `wanted` has, at every depth."""
    values = {key: config[key] for key in wanted if key in config}
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(wanted[key], dict):
            values[key] = picked(value, wanted[key])
    return values


def _holds_interpolation(value: object, is_path: bool) -> bool:
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return any(_holds_interpolation(item, is_path) for item in items)
    if not isinstance(value, str):
        return False
    return value == "???" or "${" in (value.replace(_SUBJECT, "") if is_path else value)


def _interpolations(node: Config, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """The path to each value that OmegaConf must resolve."""
    for name, value in node.items():
        if isinstance(value, dict):
            yield from _interpolations(value, (*path, name))
        elif _holds_interpolation(value, is_path=False):
            is_path = bool(_PATH_KEYS.fullmatch(".".join(map(str, (*path, name)))))
            if _holds_interpolation(value, is_path):
                yield *path, name


def _with_subject(value: object) -> Any:
    if isinstance(value, list):
        return list(map(_with_subject, value))
    return value.replace(_PLACEHOLDER, _SUBJECT) if isinstance(value, str) else value


def _resolved(keys: Config, config: Config, app: DictConfig | None = None) -> Config:
    """Some of a config's `keys`, with their interpolations filled in.

    A resolver such as ${now:...} gives what it gave the Hydra `app`.
    """
    root = None
    for path in list(_interpolations(keys)):
        key = ".".join(map(str, path))
        try:
            if root is None:
                root = OmegaConf.create(config, flags={"allow_objects": True})
                OmegaConf.set_cache(root, OmegaConf.get_cache(root if app is None else app))
            root.subject = _PLACEHOLDER if _PATH_KEYS.fullmatch(key) else config["subject"]
            value: Any = reduce(getitem, path, root)
            if OmegaConf.is_config(value):
                value = OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
        except OmegaConfBaseException as error:
            raise InputError(f"{key}: {str(error).splitlines()[0]}. Check its ${{...}}.") from error
        keys = merged(keys, at_path(path, _with_subject(value)))
    return keys


@dataclass(frozen=True, eq=False)
class Keys:
    """Each group's choice, and the keys that were `given` by the command or its experiment.

    `laid` holds all the keys, but for what a network prefers. A section that a change leaves alone
    stays the same object, which tells `RunSpec` that it need not be validated again.
    """

    catalog: Catalog
    choices: Mapping[str, str]
    given: Config
    laid: Config

    @classmethod
    def of_composition(
        cls, catalog: Catalog, composed: Composition, values: Config, app: DictConfig | None = None
    ) -> "Keys":
        config, choices = catalog.schema, dict(composed.choices)
        for group, default in catalog.default_choices.items():
            if group not in (*choices, "experiment"):
                # A stored config has no defaults list, and names each choice in its section.
                name = str(_lookup(composed.config, f"{group}.name"))
                choices[group] = name if name in catalog.paths(group) else default
                config = merged(config, catalog.choice(group, choices[group]))
        choices.pop("experiment", None)
        config = merged(merged(config, composed.config), values)
        config = _resolved(config, config, app)
        given = picked(config, merged(composed.stated, values))
        return cls(catalog, choices, given, config)._settled(given | {"trainer": {}})

    def changed(self, changes: Mapping[str, Any]) -> "Keys":
        keys, values = self, dict(changes)
        for group in self.choices:
            if not isinstance(values.get(group, {}), dict):
                keys = keys._choosing(group, self.catalog.name(group, values.pop(group)))
        values = nested(values)
        keys = replace(keys, given=merged(keys.given, values), laid=merged(keys.laid, values))
        return keys._settled(values)

    def _choosing(self, group: str, name: str) -> "Keys":
        catalog, given = self.catalog, self.given.get(group, {})
        if group in _CLASS_GROUPS:
            # The class that is replaced takes its own arguments with it.
            shared = {*catalog.options(group), *catalog.base[group], "prefers"} - {"name"}
            given = {key: value for key, value in given.items() if key in shared}
        chosen, given = catalog.choice(group, name), self.given | {group: given}
        laid = merged(self.laid | {group: catalog.schema[group]}, chosen)
        # A choice with `@package _global_` sets keys outside its group too.
        kept = {key: given[key] for key in (group, *chosen) if key in given}
        laid = merged(merged(laid, _resolved(chosen, laid)), kept)
        return Keys(catalog, {**self.choices, group: name}, given, laid)

    def _settled(self, values: Config) -> "Keys":
        """With what follows from newly laid `values`. Validation refuses those of a wrong shape."""
        laid = dict(self.laid)
        for group in _CLASS_GROUPS:
            if not isinstance(laid[group], dict):
                continue
            # A user's file may leave the class to a choice's name, as `name: files` does.
            is_open = group in _CHOSEN_BY_NAME and laid[group].get("name") != "auto"
            is_named = {"name", "_target_"} & set(values.get(group, ()))
            if is_named or (is_open and not laid[group].get("_target_")):
                laid[group] = self._section(group)
        if "trainer" in values and isinstance(laid["trainer"], dict):
            # An argument that is not set is left to Lightning.
            laid["trainer"] = {k: item for k, item in laid["trainer"].items() if item is not None}
        return replace(self, laid=laid)

    def _section(self, group: str) -> Config:
        """A group's keys, where those that are given may name another class than its choice's."""
        catalog, blank = self.catalog, self.catalog.schema[group]
        given = dict(self.given.get(group, {}))
        chosen = {group: merged(blank, catalog.node(group, self.choices[group]))}
        node = _resolved(chosen, self.laid | chosen)[group]
        target, name = given.pop("_target_", None), str(given.get("name", node["name"])).lower()
        is_complete = node["_target_"] and name == node["name"]
        if target and target != node["_target_"]:
            # The user's own file may hold the arguments of the class that they name.
            replaced = options_of(group, node) if self._is_built_in(group) else {}
            node = blank | {key: value for key, value in node.items() if key not in replaced}
            class_name = dotted_name(target) if callable(target) else str(target)
            node |= {"name": class_name.rpartition(".")[2], "_target_": target}
        elif group in _CHOSEN_BY_NAME and not target and not is_complete:
            rest = {} if node["_target_"] else {k: v for k, v in node.items() if v is not None}
            node = merged(merged(blank, catalog.node(group, name)), rest)
        return merged(node, given)

    def _is_built_in(self, group: str) -> bool:
        return self.catalog.is_built_in(f"{group}/{self.choices[group]}")

    def is_set(self, key: str) -> bool:
        """Whether the user set a key: in the command, an experiment, or a choice of their own."""
        if self.choices.get(key) != self.catalog.default_choices.get(key):
            return True
        custom = (group for group in self.choices if not self._is_built_in(group))
        files = (self.catalog.choice(group, self.choices[group]) for group in custom)
        # An experiment leaves an empty section for each group that it does not touch.
        return any(_lookup(source, key) not in (None, {}) for source in (self.given, *files))

    @cached_property
    def config(self) -> Config:
        """All the keys, as results record them."""
        if not _lookup(self.laid, "model._target_"):
            return self.laid
        stated = self.laid["model"].get("prefers", {})
        if not isinstance(stated, dict) or not isinstance(stated.get("optimizer", {}), dict):
            raise InputError("model.prefers takes keys. Write it like model.prefers.epochs=50.")
        prefers = merged(self.catalog.node("model", "custom")["prefers"], stated)
        return merged(self.laid, nested({"model.prefers": prefers} | self.preferred(prefers)))

    def preferred(self, prefers: Mapping[str, Any]) -> Config:
        """The keys of a model's way of training by backprop, less those that the user has set."""
        backprop = self.catalog.node("optimizer", "backprop")["_target_"]
        if _lookup(self.laid, "optimizer._target_") != backprop:
            return {}
        # A null that the user gives an option turns it off, as in optimizer.scheduler=null.
        given = self.given.get("optimizer", {})
        options = {k: value for k, value in prefers.get("optimizer", {}).items() if k not in given}
        wanted = {f"optimizer.{name}": value for name, value in options.items()}
        wanted |= {key: prefers[key] for key in ("epochs", "augment") if key in prefers}
        return {key: value for key, value in wanted.items() if not self.is_set(key)}
