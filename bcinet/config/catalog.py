"""The config files of conf/ and of the user's own folders, and what Hydra composes from them.

Hydra alone follows defaults lists and packages. A composition takes longer than a small fit, so
each is kept for as long as no file changes.
"""

import copy
import hashlib
import os
import re
import threading
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, reduce
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import hydra
import yaml
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.caching import per_object
from bcinet.errors import InputError, one_line, suggestion
from bcinet.storage import migrate
from bcinet.values import unknown

Config = dict[str, Any]
_Layer = tuple[str, Config]

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package. In a clone it lies beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf/config.yaml").is_file() else _PACKAGE.parent / "conf"
# Groups whose choices each name one class.
PARTS = ("model", "filter", "preprocess", "head", "optimizer", "protocol")
# `features=` takes lists, classes and mappings, which Hydra would not allow a group of that name.
FEATURE = "feature"
# Keys of a choice's file that describe it, and are no arguments of its class.
_DESCRIPTIVE = {
    "model": ("prefers",),
    "filter": ("before_cue",),
    "protocol": ("train_trials",),
    FEATURE: ("covariances", "prefers", "needs", "section", "features"),
}
# The extra that brings each of Hydra's plug-ins.
_EXTRAS = {
    "hydra/launcher=joblib": "joblib",
    "hydra/launcher=submitit_local": "slurm",
    "hydra/launcher=submitit_slurm": "slurm",
    "hydra/sweeper=optuna": "optuna",
}
# Hydra's state belongs to the whole process.
_HYDRA_LOCK = threading.RLock()


def merged(base: Mapping[Any, Any], overlay: Mapping[Any, Any]) -> Config:
    """`overlay` laid over `base`, at every depth. What it does not touch stays the same object."""
    result = dict(base)
    for key, value in overlay.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both else value
    return result


def at_path(path: Sequence[Any], value: object) -> Config:
    """`("head", "c")` and 2 as `{"head": {"c": 2}}`."""
    return {path[0]: at_path(path[1:], value) if path[1:] else value}


def nested(dotted: Mapping[str, Any]) -> Config:
    """`{"head.c": 2}` as `{"head": {"c": 2}}`."""
    return reduce(merged, (at_path(key.split("."), value) for key, value in dotted.items()), {})


def options_of(group: str, node: Mapping[str, Any]) -> Config:
    """The keys of a choice that are meant for its class."""
    descriptive = ("name", "_target_", *_DESCRIPTIVE.get(group, ()))
    return {key: value for key, value in node.items() if key not in descriptive}


def quoted(text: str) -> str:
    """Any text as one Hydra value."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def class_for_choice(group: str, name: str) -> InputError:
    return InputError(f"{group} takes a choice's name. For a class, write {group}._target_={name}.")


def _departures(config: Config, defaults: Config) -> Config:
    """The keys of a config whose values are not the defaults."""
    changed = {k: value for k, value in config.items() if k not in defaults or value != defaults[k]}
    for key, value in changed.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            changed[key] = _departures(value, defaults[key])
    return changed


class _File(NamedTuple):
    path: Path
    content: bytes


@lru_cache(maxsize=512)
def _read(file: _File) -> Config:
    """A file's own keys. For a slip, Hydra gives a traceback or a message without its name."""
    try:
        keys = OmegaConf.to_container(OmegaConf.create(file.content.decode("utf-8")))
    except UnicodeDecodeError as error:
        raise InputError(f"{file.path} is not UTF-8 text. Save it in that encoding.") from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        detail = one_line(error).replace('in "<unicode string>", ', "at ")
        raise InputError(f"{file.path} is not valid YAML ({detail}). Mend it.") from error
    # Without a space after its colon, a line is one word and no key.
    if not isinstance(keys, dict) or any(re.search("[:=]", str(key)) for key in keys):
        raise InputError(
            f"{file.path} holds no keys. Write a line for each, like `_target_: a.Class`."
        )
    defaults = keys.get("defaults", [])
    if not isinstance(defaults, list) or not all(
        isinstance(entry, str) or (isinstance(entry, dict) and len(entry) == 1)
        for entry in defaults
    ):
        raise InputError(
            f"{file.path} has defaults that are no list. Give each a line, like `  - svm` or "
            "`  - override /head: svm`."
        )
    return migrate.config(keys)


def _body(file: _File) -> Config:
    """A file's keys, less those that are meant for Hydra."""
    return {key: value for key, value in _read(file).items() if key not in ("defaults", "hydra")}


def _files_in(folder: Path) -> Iterator[tuple[str, _File]]:
    """Each file, by Hydra's name for it. A folder such as `.` is not searched to its depths."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        prefix = parent[len(str(folder)) :].replace(os.sep, "/").strip("/")
        if "/" in prefix and not (CONF / prefix.partition("/")[0]).is_dir():
            folders.clear()
        for path in (Path(parent, name) for name in sorted(names) if name.endswith(".yaml")):
            with suppress(OSError):
                yield f"{prefix}/{path.stem}".lstrip("/"), _File(path, path.read_bytes())


class _FurtherFolders(SearchPathPlugin):
    """Does what --config-dir does. It has `folders` only while a catalog composes."""

    folders: ClassVar[tuple[Path, ...]] = ()

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("bcinet", f"file://{folder}")


class Composition(NamedTuple):
    """What Hydra composed, with its interpolations still in it.

    `stated` holds the keys that no choice of a group sets, but an experiment or another file.
    """

    config: Config
    choices: dict[str, str]
    stated: Config


class Catalog:
    """The files of `folders` as they are now, and then bcinet's own if it is not among them.

    The first file of a name is the one that counts. Nothing that a catalog returns may be changed.
    """

    def __init__(self, folders: Sequence[str | Path] = ()) -> None:
        self.folders = tuple(dict.fromkeys(Path(folder).resolve() for folder in (*folders, CONF)))
        self._listed = tuple(entry for folder in self.folders for entry in _files_in(folder))
        self._files = dict(reversed(self._listed))
        root = next(file for _, file in self._listed if file.path == CONF / "config.yaml")
        self.base = _body(root)
        self.default_choices: dict[str, str] = {
            group: name
            for entry in _read(root)["defaults"]
            if isinstance(entry, dict)
            for group, name in entry.items()
            if "/" not in group
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return open_catalog, (self.folders,)

    @cached_property
    def digest(self) -> str:
        """Of the choices that features, ensembles and searches may read beside a run's config."""
        names = [f"{group}/{name}" for group in (FEATURE, *PARTS) for name in self.paths(group)]
        contents = b"".join(name.encode() + self._files[name].content for name in names)
        return hashlib.sha256(contents).hexdigest()

    @cached_property
    def hidden_files(self) -> list[Path]:
        """The user's files that are never read, since one of bcinet's has their name."""
        shadowed = ((name, file) for name, file in self._listed if file is not self._files[name])
        return [file.path for name, file in shadowed if "/" in name and self.is_built_in(name)]

    @per_object
    def is_built_in(self, name: str) -> bool:
        """Whether a file, such as `head/svm`, is bcinet's own."""
        return name in self._files and self._files[name].path.is_relative_to(CONF)

    @per_object
    def paths(self, group: str) -> dict[str, Path]:
        """Each choice's file, by its name. It is empty for a key that is no group."""
        names = sorted(name for name in self._files if name.startswith(f"{group}/"))
        return {name.removeprefix(f"{group}/"): self._files[name].path for name in names}

    def name(self, group: str, typed: Any) -> str:
        """The choice that was meant, whatever its case."""
        names = self.paths(group)
        for name in (str(typed), str(typed).lower()):
            if name in names:
                return name
        if group in PARTS and "." in str(typed):
            raise class_for_choice(group, typed)
        if group == FEATURE and str(typed) in self.paths("features"):
            raise self.no_such_key("features")
        raise unknown("features" if group == FEATURE else group, typed, names)

    @per_object
    def choice(self, group: str, typed: str) -> Config:
        """What one choice sets, from the config's root."""
        name = self.name(group, typed)
        file = self._files[f"{group}/{name}"]
        if "defaults" not in _read(file) and b"@package" not in file.content:
            return {group: _read(file)}
        defaults = [{key: choice} for key, choice in (self.default_choices | {group: name}).items()]
        with self._hydra(bcinet_choices={"defaults": defaults}) as loader:
            layers = self._layers(loader, "bcinet_choices", ())
        return reduce(merged, (keys for path, keys in layers if path.startswith(f"{group}/")), {})

    def node(self, group: str, name: str) -> Config:
        """What one choice sets under its own group."""
        return self.choice(group, name).get(group) or {}

    def _nodes(self, group: str, built_in: bool = False) -> Iterator[tuple[str, Config]]:
        for name in self.paths(group):
            # A damaged file is only an error for the run that chooses it.
            with suppress(InputError):
                if self.is_built_in(f"{group}/{name}") or not built_in:
                    yield name, self.node(group, name)

    @per_object
    def options(self, group: str, built_in: bool = False, /) -> Config:
        """Every option of the group's choices, or of its built-in ones, with a default."""
        nodes = self._nodes(group, built_in)
        return {key: value for _, node in nodes for key, value in options_of(group, node).items()}

    @cached_property
    def built_in_classes(self) -> list[Any]:
        return [node.get("_target_") for group in PARTS for _, node in self._nodes(group, True)]

    def _sections(self, built_in: bool) -> dict[str, Config]:
        sections: dict[str, Config] = {}
        for name, node in self._nodes(FEATURE, built_in):
            if options := options_of(FEATURE, node):
                section = node.get("section", name)
                sections[section] = options | sections.get(section, {})
        return sections

    @cached_property
    def feature_sections(self) -> dict[str, Config]:
        """The options of each feature that has any, by the key under which they are set."""
        return self._sections(built_in=False)

    @cached_property
    def schema(self) -> Config:
        """The base config, with every built-in choice's options declared as null."""
        schema: Config = {}
        for key, value in self.base.items():
            schema[key] = value
            if key in ("dataset", *PARTS):
                # A network's null is a value of its own, such as no limit.
                options = dict.fromkeys(self.options(key, True) if key != "model" else ())
                schema[key] = {"name": "custom", "_target_": None} | options | value
            elif key == "features":
                schema |= {name: dict.fromkeys(keys) for name, keys in self._sections(True).items()}
        return schema

    def all_keys(self) -> list[str]:
        """Every key that works without a class of one's own, but those of Lightning's Trainer."""
        sections = merged(self.schema, self.feature_sections)
        for group in PARTS:
            sections[group] = sections[group] | self.options(group)
        keys = ["experiment"]
        for key, value in sections.items():
            keys += [key, *(f"{key}.{n}" for n in value)] if isinstance(value, dict) else [key]
        return keys

    def no_such_key(self, key: str) -> InputError:
        if key == "features":
            return InputError(f"Features' files belong in {FEATURE}/. Rename the folder features/.")
        # A file of the user's may hold the very key.
        known = [name for name in self.all_keys() if name != key]
        section = [name for name in known if name.startswith(f"{key.partition('.')[0]}.")]
        hint = suggestion(key, section if "." in key and section else known)
        return InputError(f"There is no key {key}.{hint} --help lists the keys.")

    @per_object
    def compose(self, overrides: tuple[str, ...], config_name: str = "config", /) -> Composition:
        """Hydra's composition for the choices, in its grammar. Other keys need a `++`."""
        return self.compose_anew(overrides, config_name, {})[1]

    def compose_anew(
        self, overrides: Sequence[str], config_name: str, schema: Config
    ) -> tuple[DictConfig, Composition]:
        """Hydra's config with its own node, and what it means for bcinet."""
        with self._hydra(schema=schema) as loader:
            config = hydra.compose(config_name, list(overrides), return_hydra_config=True)
            made = config.hydra.runtime.choices
            # Following the defaults list again takes as long, and is only for what a user states.
            is_plain = self.folders == (CONF,) and made.get("experiment") == "none"
            layers = [] if is_plain else self._layers(loader, config_name, overrides)
        choices = {g: made[g] for g in self.default_choices if made.get(g) in self.paths(g)}
        stated: Config = {}
        for path, layer in layers:
            group = path.partition("/")[0]
            if "/" not in path:
                # A whole config, such as a run stores, also holds all that nobody set.
                stated = merged(stated, _departures(layer, self.schema))
            elif group == "experiment" or group not in choices:
                stated = merged(stated, layer)
        keys = migrate.config(OmegaConf.to_container(config))
        del keys["hydra"]
        return config, Composition(keys, choices, stated)

    def experiment(self, name: str) -> Config:
        """An experiment's choices and keys, as `RunSpec.with_keys` takes them."""
        _, choices, stated = self.compose((f"experiment={quoted(name)}",))
        made = _departures(choices, self.default_choices | {"experiment": name})
        sections = {key: value for key, value in stated.items() if key in made}
        options = {f"{g}.{key}": value for g in sections for key, value in sections[g].items()}
        return stated | made | options

    def _layers(self, loader: ConfigLoader, name: str, overrides: Sequence[str]) -> list[_Layer]:
        """Each file that Hydra merges, in its order, with its keys where Hydra places them."""
        layers = []
        for entry in loader.compute_defaults_list(name, list(overrides), RunMode.RUN).defaults:
            path = entry.config_path.removesuffix(".yaml")
            if path in self._files and not path.startswith("hydra/"):
                body = _body(self._files[path])
                layers.append((path, nested({entry.package: body}) if entry.package else body))
        return layers

    @contextmanager
    def _hydra(self, **configs: Config) -> Iterator[ConfigLoader]:
        """A Hydra for these folders and the stored `configs`.

        An app that is running keeps its own Hydra, and its stored configs are not mistaken for
        the schemas of bcinet's files.
        """
        with _HYDRA_LOCK, self.worded_errors():
            app, version, store = GlobalHydra.instance(), VersionBase.instance(), ConfigStore()
            stored, idle = store.repo, copy.copy(app)
            idle.clear()
            GlobalHydra.set_instance(idle)
            VersionBase.set_instance(copy.copy(version))
            clashing = ("config.yaml", FEATURE, *self.default_choices)
            store.repo = {name: node for name, node in stored.items() if name not in clashing}
            for name, config in configs.items():
                store.store(name=name, node=config)
            Plugins.instance().register(_FurtherFolders)
            _FurtherFolders.folders = self.folders[1:]
            job = JobRuntime().get("name")
            try:
                with hydra.initialize_config_dir(str(self.folders[0]), job, version_base="1.3"):
                    yield GlobalHydra.instance().config_loader()
            finally:
                GlobalHydra.set_instance(app)
                VersionBase.set_instance(version)
                store.repo, _FurtherFolders.folders = stored, ()

    @contextmanager
    def worded_errors(self) -> Iterator[None]:
        """Turns what Hydra raises for bad keys or files into one message in the user's words."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            # A damaged file makes Hydra raise whatever its reader does.
            frames = {frame.name for frame in traceback.extract_tb(error.__traceback__)}
            is_of_files = bool(frames & {"load_configuration", "compute_defaults_list"})
            if not (is_of_files or isinstance(error, HydraException | OmegaConfBaseException)):
                raise
            raise self._worded(error, is_of_files) from error

    def _worded(self, error: Exception, is_of_files: bool) -> InputError:
        text = str(error) or str(error.__cause__)
        if match := re.search(r"Could not (?:override|append to config\.? ?).*?'([^']+)'", text):
            return self.no_such_key(match[1])
        if match := re.search(r"Could not find '([\w/]+)/([^'/]*)'", text):
            group, choice = match.groups()
            if extra := _EXTRAS.get(f"{group}={choice}"):
                return InputError(
                    f"{group}={choice} is not installed. "
                    f'In the bcinet folder, run: pip install ".[{extra}]"'
                )
            if self.paths(group) and not group.startswith("hydra/"):
                return unknown(group, choice, self.paths(group))
        if match := re.search(r"Ambiguous value for argument '((.+?)=(.*))'", text):
            return InputError(
                f"{match[1]} has several values. Add -m to sweep them, or write "
                f"{match[2]}=[{match[3]}] for a list."
            )
        if match := re.search(r"Error parsing override '(.*)'", text):
            return InputError(f"{match[1]} is not of the form key=value. --help lists the keys.")
        # Of several damaged files, one that Hydra names comes first.
        for name in sorted(self._files if is_of_files else (), key=lambda name: name not in text):
            try:
                _read(self._files[name])
            except InputError as damage:
                return damage
        return InputError(one_line(text.split("Config search path")[0]))


@lru_cache(maxsize=16)
def _kept(folders: tuple[Path, ...], files: tuple[tuple[str, _File], ...]) -> Catalog:
    return Catalog(folders)


def open_catalog(folders: Sequence[str | Path] = ()) -> Catalog:
    """The folders' catalog: the same one, with all that it has worked out, until a file changes."""
    current = Catalog(folders)
    return _kept(current.folders, current._listed)
