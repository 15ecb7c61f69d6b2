"""Composing a config: the base, then the chosen files, then what a model prefers, then the user.

What the user set is kept apart from what the files set. So a choice can be swapped later, and one
choice's defaults never reach the class that replaces it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.config.catalog import CONF, PARTS, Catalog, Config, merged, options_of
from bcinet.config.spec import RunSpec
from bcinet.errors import InputError
from bcinet.parts import dotted_name

# In these groups a built-in choice can also be made by its `name` alone.
_CHOSEN_BY_NAME = ("dataset", "filter", "protocol")


@dataclass(frozen=True)
class Keys:
    """Each group's choice, and the keys that were `given` by the command or its experiment."""

    catalog: Catalog
    choices: Mapping[str, str]
    given: Config

    def changed(self, overrides: Mapping[str, Any]) -> "Keys":
        choices, given = dict(self.choices), dict(self.given)
        values = dict(overrides)
        for group in choices:
            if isinstance(values.get(group, {}), dict):
                continue
            choices[group] = self.catalog.name(group, values.pop(group))
            if group in (*PARTS, "dataset"):
                # The class that is replaced takes its own arguments with it.
                shared = {
                    *self.catalog.options(group),
                    *self.catalog.base.get(group, ()),
                    "prefers",
                }
                shared -= {"name"}
                given[group] = {k: v for k, v in given.get(group, {}).items() if k in shared}
        return Keys(self.catalog, choices, merged(given, nested(values)))

    def is_set(self, key: str) -> bool:
        """Whether the user set a key: in the command, an experiment, or a choice of their own."""
        files = [self.catalog.file(group, name) for group, name in self.choices.items()]
        sources = [self.given, *(file.keys for file in files if not file.built_in)]
        return any(_lookup(source, key) is not None for source in sources)

    def files(self) -> Config:
        """The config as the base and the chosen files give it."""
        config = self.catalog.schema
        for group, name in self.choices.items():
            config = merged(config, self.catalog.file(group, name).keys)
        return config

    def config(self) -> Config:
        config = self.files()
        parts = {group: self._part(group, config[group]) for group in ("dataset", *PARTS)}
        config = merged(config | parts, self.given)
        for group in _CHOSEN_BY_NAME:
            # A null _target_ beside a name leaves the class to that name.
            if isinstance(config[group], dict) and not config[group]["_target_"]:
                config[group] = config[group] | {"_target_": parts[group]["_target_"]}
        if isinstance(config["model"], dict) and config["model"].get("_target_"):
            prefers = merged(
                self.catalog.node("model", "custom")["prefers"], config["model"].get("prefers", {})
            )
            config["model"] = config["model"] | {"prefers": prefers}
            config = merged(config, nested(self.preferred(config, prefers)))
        if isinstance(config["trainer"], dict):
            config["trainer"] = {k: v for k, v in config["trainer"].items() if v is not None}
        return _resolved(config)

    def spec(self) -> RunSpec:
        return RunSpec.parse(self.config(), self)

    def preferred(self, config: Config, prefers: Mapping[str, Any]) -> Config:
        """The keys of a model's way of training by backprop, less those that the user has set."""
        backprop = self.catalog.node("optimizer", "backprop")["_target_"]
        if _lookup(config, "optimizer._target_") != backprop:
            return {}
        # A null that the user gives an option turns it off, as in optimizer.scheduler=null.
        given = self.given.get("optimizer", {})
        options = {k: value for k, value in prefers.get("optimizer", {}).items() if k not in given}
        wanted = {f"optimizer.{name}": value for name, value in options.items()}
        wanted |= {key: prefers[key] for key in ("epochs", "augment") if key in prefers}
        return {key: value for key, value in wanted.items() if not self.is_set(key)}

    def _part(self, group: str, node: Config) -> Config:
        given = self.given.get(group)
        given = given if isinstance(given, dict) else {}
        blank = self.catalog.schema[group]
        target = given.get("_target_")
        if target and target != node["_target_"]:
            name = dotted_name(target) if callable(target) else str(target)
            replaced = options_of(group, node)
            if not self.catalog.file(group, self.choices[group]).built_in:
                # The user's own file may hold the arguments of the class that they name.
                replaced = {}
            kept = {key: value for key, value in node.items() if key not in replaced}
            return merged(blank, kept) | {"name": name.rpartition(".")[2]}
        name = str(given.get("name", node["name"])).lower()
        by_name = group in _CHOSEN_BY_NAME and not target
        if by_name and (name != node["name"] or not node["_target_"]):
            named = self.catalog.node(group, name)
            if not named.get("_target_") and name != "auto":
                named = Catalog().node(group, name)
            rest = {} if node["_target_"] else {k: v for k, v in node.items() if v is not None}
            return merged(merged(blank, named), rest)
        return node


def nested(dotted: Mapping[str, Any]) -> Config:
    """`{"head.c": 2}` as `{"head": {"c": 2}}`."""
    config: Config = {}
    for key, value in dotted.items():
        for name in reversed(key.split(".")):
            value = {name: value}
        config = merged(config, value)
    return config


def _lookup(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name) if isinstance(config, dict) else None
    return config


def _leaves(config: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each key and `section.key`. Deeper mappings are values."""
    for key, value in config.items():
        if isinstance(value, dict) and key != "features":
            yield from ((f"{key}.{name}", item) for name, item in value.items())
        else:
            yield key, value


def _resolved(config: Config) -> Config:
    """With the files' interpolations filled in. Data paths keep ${subject} for bcinet to expand."""
    for key, value in list(_leaves(config)):
        if isinstance(value, str) and "${" in value and "${subject}" not in value:
            try:
                root = OmegaConf.create(config, flags={"allow_objects": True})
                value = OmegaConf.select(root, key)
            except OmegaConfBaseException as error:
                detail = str(error).splitlines()[0]
                raise InputError(f"{key}: {detail}. Check its ${{...}}.") from error
            config = merged(config, nested({key: value}))
    return config


def _start(catalog: Catalog) -> Keys:
    choices = {k: name for k, name in catalog.default_choices.items() if k != "experiment"}
    return Keys(catalog, choices, {})


def compose(
    overrides: Mapping[str, Any] | None = None, config_dirs: Sequence[str | Path] = ()
) -> RunSpec:
    """The settings for command-line keys given as a dict: `{"head": "svm", "head.c": 2}`."""
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"There is no config folder {folder}. Check the path.")
    catalog, values = Catalog([CONF, *config_dirs]), dict(overrides or {})
    preset = catalog.file("experiment", values.pop("experiment", "none"))
    keys = _start(catalog)
    chosen = {k: values.pop(k) for k in keys.choices if not isinstance(values.get(k, {}), dict)}
    choices = {k: name for k, name in preset.choices.items() if k in keys.choices} | chosen
    keys = keys.changed(choices)
    return Keys(catalog, keys.choices, merged(keys.given, preset.keys)).changed(values).spec()


def from_hydra(
    config: Config, chosen: Mapping[str, Any], typed: Iterable[str], catalog: Catalog
) -> Keys:
    """Tell apart again, in a config that Hydra composed, what the files set and what the user did.

    `chosen` holds Hydra's choice of each group, and `typed` the keys on the command line.
    """
    keys, marked = _start(catalog), {".".join(key.split(".")[:2]) for key in typed}
    if str(chosen.get("experiment")) in catalog.paths("experiment"):
        marked |= {key for key, _ in _leaves(catalog.file("experiment", chosen["experiment"]).keys)}
    # Callbacks may come from several files, or be deleted, so they are taken as Hydra left them.
    choices = {
        group: chosen[group]
        for group in keys.choices
        if str(chosen.get(group)) in catalog.paths(group) and group != "callbacks"
    }
    keys = keys.changed(choices)
    files, loose = keys.files(), set(keys.choices) - set(choices)
    given = {
        key: value
        for key, value in _leaves(config)
        if key in marked
        or (value is not None and (key.partition(".")[0] in loose or value != _lookup(files, key)))
    }
    return Keys(catalog, keys.choices, nested(given))
