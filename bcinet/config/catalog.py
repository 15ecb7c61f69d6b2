"""The choices of each config group: the files of conf/, and of the user's own config folders.

Hydra composes a command once. Searches, ensembles and the estimator change choices afterwards, by
the hundred, and read the same files through this catalog.
"""

import posixpath
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.errors import InputError, listing, one_line, suggestion

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package. In a clone it lies beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf/config.yaml").is_file() else _PACKAGE.parent / "conf"
# Groups whose choices each name one class.
PARTS = ("model", "filter", "preprocess", "head", "optimizer", "protocol")
# `features=` takes lists, classes and mappings, which Hydra would not allow a group of that name.
FEATURE = "feature"
# Keys of a choice's file that describe it, and are no arguments of its class.
DESCRIPTIVE = {
    "model": ("name", "_target_", "prefers"),
    "filter": ("name", "_target_", "before_cue"),
    "protocol": ("name", "_target_", "train_trials"),
    FEATURE: ("name", "_target_", "covariances", "prefers", "needs", "section", "features"),
}
# Configs and tables list their keys in the order in which a trial meets them.
_FIRST_KEYS = (
    "dataset data_dir download subject model band window region filter preprocess features csp "
    "tangent select normalize head hidden optimizer epochs"
)
_GLOBAL = re.compile(r"^#\s*@package\s+_global_", re.M)


class ChoiceFile(NamedTuple):
    """The keys that a file sets, from the config's root, and the choices that it makes."""

    keys: Config
    choices: dict[str, Any]
    built_in: bool


def merged(base: Mapping[Any, Any], overlay: Mapping[Any, Any]) -> Config:
    result = dict(base)
    for key, value in overlay.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both else value
    return result


def options_of(group: str, node: Mapping[str, Any]) -> Config:
    """The keys of a choice that are meant for its class."""
    descriptive = DESCRIPTIVE.get(group, ("name", "_target_"))
    return {key: value for key, value in node.items() if key not in descriptive}


def names_hardware(config: Mapping[str, Any]) -> bool:
    """Whether a config tells Lightning which devices or processes to train on."""
    trainer = config["trainer"] if isinstance(config["trainer"], dict) else {}
    return any(trainer.get(key) for key in ("accelerator", "devices", "strategy", "num_nodes"))


def class_for_choice(group: str, name: str) -> InputError:
    return InputError(f"{group} takes a choice's name. For a class, write {group}._target_={name}.")


@lru_cache(maxsize=512)
def _parse(text: str) -> Any:
    return OmegaConf.to_container(OmegaConf.create(text))


def _read(path: Path) -> tuple[Config, bool]:
    """A file's content, and whether it counts from the config's root."""
    try:
        text = path.read_text(encoding="utf-8")
        content = _parse(text)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it in that encoding.") from error
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        detail = one_line(error).replace('in "<unicode string>", ', "at ")
        raise InputError(f"{path} is not valid YAML ({detail}). Mend it.") from error
    # Without a space after its colon, a line is one word and no key.
    if not isinstance(content, dict) or any(re.search("[:=]", str(key)) for key in content):
        raise InputError(f"{path} holds no keys. Write a line for each, like `_target_: a.Class`.")
    defaults = content.get("defaults", [])
    if not isinstance(defaults, list) or not all(map(_is_default, defaults)):
        raise InputError(
            f"{path} has defaults that are no list. Give each a line, like `  - svm` or "
            "`  - override /head: svm`."
        )
    return dict(content), bool(_GLOBAL.search(text))


def _is_default(entry: Any) -> bool:
    if isinstance(entry, dict) and len(entry) == 1:
        return all(isinstance(choice, str | list | None) for choice in entry.values())
    return isinstance(entry, str)


class Catalog:
    """`folders` are searched in order, and then bcinet's own if it is not among them."""

    def __init__(self, folders: Sequence[str | Path] = ()) -> None:
        self.folders = list(dict.fromkeys(Path(folder).resolve() for folder in (*folders, CONF)))
        root = _read(CONF / "config.yaml")[0]
        self.default_choices: dict[str, str] = {
            group: name
            for entry in root.pop("defaults")
            if isinstance(entry, dict)
            for group, name in entry.items()
            if not group.startswith("override ")
        }
        self.base = {key: value for key, value in root.items() if key != "hydra"}
        self._paths: dict[str, dict[str, Path]] = {}
        self._files: dict[tuple[str, str], ChoiceFile] = {}
        self._options: dict[tuple[str, bool], Config] = {}

    def paths(self, group: str) -> dict[str, Path]:
        """Each choice's file, by its name."""
        if group not in self._paths:
            found = {
                path.relative_to(folder / group).with_suffix("").as_posix(): path
                for folder in reversed(self.folders)
                for path in (folder / group).rglob("*.yaml")
            }
            self._paths[group] = dict(sorted(found.items()))
        return self._paths[group]

    def name(self, group: str, typed: Any) -> str:
        """The choice that was meant, whatever its case."""
        names = self.paths(group)
        for name in (str(typed), str(typed).lower()):
            if name in names:
                return name
        if group in PARTS and "." in str(typed):
            raise class_for_choice(group, typed)
        key = "features" if group == FEATURE else group
        if group == FEATURE and any((f / f"features/{typed}.yaml").is_file() for f in self.folders):
            raise InputError(f"Features' files belong in {FEATURE}/. Rename the folder features/.")
        raise InputError(
            f"{key}={typed} is not known.{suggestion(str(typed), names)} "
            f"Choose from: {listing(names, most=30)}."
        )

    def file(self, group: str, name: Any) -> ChoiceFile:
        key = group, self.name(group, name)
        if key not in self._files:
            self._files[key] = self._load(*key)
        return self._files[key]

    def node(self, group: str, name: Any) -> Config:
        """What a choice sets under its own group."""
        return self.file(group, name).keys.get(group) or {}

    def _load(self, group: str, name: str) -> ChoiceFile:
        path = self.paths(group)[name]
        content, is_global = _read(path)
        defaults = list(content.pop("defaults", ()))
        keys: Config = {}
        choices: dict[str, Any] = {}
        for entry in defaults if "_self_" in defaults else [*defaults, "_self_"]:
            if entry == "_self_":
                keys = merged(keys, content if is_global else {group: content})
            elif isinstance(entry, dict):
                choices |= {re.sub(r"^(\w+ )?/?", "", k): value for k, value in entry.items()}
            elif entry != name and entry in self.paths(group):
                parent = self.file(group, entry)
                keys, choices = merged(keys, parent.keys), choices | parent.choices
        return ChoiceFile(keys, choices, self.is_built_in(path))

    def check(self, group: str, name: str) -> None:
        """Refuse a slip in a file of the user's, or in one that it chooses, by that file's name."""
        pending, seen = [(group, name)], set()
        while pending:
            group, name = pending.pop()
            files = (
                folder / group / f"{name.removesuffix('.yaml')}.yaml" for folder in self.folders
            )
            path = next(filter(Path.is_file, files), None)
            if not path or path in seen or self.is_built_in(path):
                continue
            seen.add(path)
            for entry in _read(path)[0].get("defaults", ()):
                [(place, chosen)] = entry.items() if isinstance(entry, dict) else [("", entry)]
                for choice in chosen if isinstance(chosen, list) else [chosen]:
                    # A path counts from the file's group, unless it starts with a slash.
                    parts = (re.sub(r"^(\w+ )+|@.*", "", str(part)) for part in (place, choice))
                    folder, _, stem = posixpath.join(group, *parts).lstrip("/").rpartition("/")
                    pending.append((folder, stem))

    def hidden_files(self) -> list[Path]:
        """The user's files that are never read, since one of bcinet's has their name."""
        later = self.folders[self.folders.index(CONF) + 1 :]
        found = ((folder, path) for folder in later for path in sorted(folder.glob("*/*.yaml")))
        return [path for folder, path in found if (CONF / path.relative_to(folder)).is_file()]

    def is_built_in(self, path: Path) -> bool:
        return path.is_relative_to(CONF)

    def options(self, group: str, built_in: bool = False) -> Config:
        """Every option of the group's choices, with a default that one of them gives it."""
        if (group, built_in) not in self._options:
            found: Config = {}
            for name, path in self.paths(group).items():
                # A damaged file is only an error for the run that chooses it.
                with suppress(InputError):
                    if self.is_built_in(path) or not built_in:
                        found |= options_of(group, self.node(group, name))
            self._options[group, built_in] = found
        return self._options[group, built_in]

    @cached_property
    def feature_sections(self) -> dict[str, Config]:
        """The options of each feature that has any, by the key under which they are set."""
        found: dict[str, Config] = {}
        for name in self.paths(FEATURE):
            with suppress(InputError):
                node = self.node(FEATURE, name)
                section = node.get("section", name)
                if options := options_of(FEATURE, node):
                    found[section] = options | found.get(section, {})
        return found

    @cached_property
    def schema(self) -> Config:
        """The base config, with every built-in choice's options declared as null."""
        declared: Config = {
            group: {"name": "custom", "_target_": None} | dict.fromkeys(self.options(group, True))
            for group in ("dataset", *PARTS)
        }
        declared["model"] = {"name": "custom", "_target_": None}
        declared["trainer"] = dict.fromkeys(self.options("trainer", True))
        declared["callbacks"] = {}
        for section in ("csp", "tangent"):
            declared[section] = dict.fromkeys(options_of(FEATURE, self.node(FEATURE, section)))
        config = merged(declared, self.base)
        return {key: config[key] for key in (*_FIRST_KEYS.split(), *config)}

    def all_keys(self) -> list[str]:
        """Every key that works without a class of one's own."""
        sections = merged(self.schema, self.feature_sections)
        for group in PARTS:
            sections[group] = sections[group] | self.options(group)
        found = ["experiment"]
        for key, value in sections.items():
            found += [key, *(f"{key}.{n}" for n in value)] if isinstance(value, dict) else [key]
        return found
