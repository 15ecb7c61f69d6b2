"""A composed config, checked and typed. Defaults are in conf/, and a part checks its own values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

from bcinet import values as v
from bcinet.config import limits
from bcinet.config.catalog import FEATURE, PARTS, Catalog, Config, options_of
from bcinet.datasets.base import DataSet
from bcinet.errors import InputError, suggestion
from bcinet.io.channels import REGIONS, Region
from bcinet.io.options import DatasetOptions
from bcinet.parts import Part, dotted_name
from bcinet.values import Interval, checked

if TYPE_CHECKING:
    from bcinet.config.composition import Keys

# Arguments that bcinet works out for a part, and that a key with + may still replace.
_FACTS = ("hidden", "epochs", "seed", "n_features", "n_classes")
# Options whose values may be mappings with a _target_ of their own.
_NESTED = {"optimizer": ("logger", "scheduler")}
# The key that each axis of `search` varies.
AXES = {
    "window": "window",
    "band": "band",
    "hidden": "hidden",
    "epochs": "epochs",
    "head": "head",
    "lr": "optimizer.lr",
    "momentum": "optimizer.momentum",
    "n_stationary": "preprocess.n_stationary",
    "trials_per_epoch": "preprocess.trials_per_epoch",
    "keep": "select.keep",
}

ANALYSES = ("erd", "time_course", "training_size", "artefacts")

parse_criterion = v.one_of("fisher", "mutual_information")


def parse_report(key: str, value: Any) -> bool | str:
    if str(value).lower() == "sweep":
        return "sweep"
    try:
        return v.flag(key, value)
    except InputError:
        raise InputError(f"{key}={value} is not allowed. Give true, false or sweep.") from None


def _parse_analysis(key: str, value: Any) -> tuple[str, ...]:
    if value in (None, False, []):
        return ()
    spellings = {"artifacts": "artefacts", "true": "all"}
    typed = (spellings.get(name.lower(), name) for name in v.several(v.text)(key, value))
    names = {v.one_of(*ANALYSES, "all", "none")(key, name) for name in typed}
    return tuple(name for name in ANALYSES if names & {name, "all"})


def parse_region(key: str, value: Any) -> Region:
    if isinstance(value, list | tuple) or str(value).startswith("["):
        return tuple(v.several(v.text)(key, value))
    try:
        return str(v.one_of(*REGIONS)(key, value))
    except InputError as error:
        raise InputError(f"{error} Or list channels, as in {key}=[C3,C4].") from None


def _parse_sources(key: str, value: Any) -> tuple[int | str, ...]:
    """Numbers and ranges of them, and SSA's two rules by name."""
    found: list[int | str] = []
    for item in v.several(v.anything)(key, value):
        rule = str(item).lower()
        found += [rule] if rule in ("auto", "paper") else v.wholes(key, item)
    return tuple(dict.fromkeys(found))


# Whether a run also scores itself on its training trials alone, and whether it fails if it cannot.
Validation = Literal["required", "optional"] | None
_CONTEXT = ("folder", "overrides", "validation", "membership", "data_set", "people")


class Membership(Protocol):
    """What a run knows of its sweep. `inputs` are the files that any of its jobs start from."""

    @property
    def inputs(self) -> tuple[Path, ...]: ...

    def check(self) -> None:
        """Raise if the run's folder is no longer this sweep's to write."""


@dataclass(frozen=True, kw_only=True)
class SelectSpec:
    keep: int | None = checked(v.whole())
    criterion: str | None = checked(parse_criterion)


@dataclass(frozen=True, kw_only=True)
class CommandSpec:
    false_per_minute: float = checked(v.number(0, 60), ...)
    threshold: float | None = checked(v.fraction)
    hop: float = checked(v.number(0.01, 1), ...)
    smoothing: float = checked(v.number(0, 60), ...)
    dwell: float = checked(v.number(0, 60), ...)
    refractory: float = checked(v.number(0, 600), ...)
    imagery: float | None = checked(v.number(0.5, 3600))
    pauses: bool = checked(v.flag, ...)


@dataclass(frozen=True, kw_only=True)
class TransferSpec:
    name: str = checked(v.one_of("none", "others"), ...)
    files: tuple[str, ...] | None = checked(v.several(v.text))
    options: dict[str, Any] | None = checked(v.mapping)
    prior: str | None = checked(v.text)
    share_own: bool = checked(v.flag, ...)


@dataclass(frozen=True, kw_only=True)
class SearchSpec:
    name: str = checked(v.text, ...)
    method: str = checked(v.one_of("grid", "ga"), ...)
    population: int = checked(v.whole(2), ...)
    generations: int = checked(v.whole(0), ...)
    proxy: bool = checked(v.flag, ...)
    window: tuple[Interval, ...] | None = checked(v.intervals(v.window))
    band: tuple[tuple[Interval, ...], ...] | None = checked(v.intervals(v.intervals(v.band)))
    hidden: tuple[int, ...] | None = checked(v.wholes)
    epochs: tuple[int, ...] | None = checked(v.wholes)
    head: tuple[str, ...] | None = checked(v.several(v.text))
    lr: tuple[float, ...] | None = checked(v.several(v.positive))
    momentum: tuple[float, ...] | None = checked(v.several(v.number(0, 0.9999)))
    n_stationary: tuple[int | str, ...] | None = checked(_parse_sources)
    trials_per_epoch: tuple[int, ...] | None = checked(v.wholes)
    keep: tuple[int, ...] | None = checked(v.wholes)
    other: dict[str, Any] | None = checked(v.mapping)
    stages: tuple[tuple[str, ...], ...] | None = checked(v.several(v.several(v.text)))
    folds: int | None = checked(v.whole(2))
    memory_mb: int = checked(v.whole(), ...)


@dataclass(frozen=True, kw_only=True, eq=False)
class RunSpec:
    """`config` is the plain data that the fields were parsed from, and `keys` what composed it.

    `parts` has the class that each group of PARTS names, or None where it names none.
    """

    data_dir: str | None = checked(v.text)
    download: bool = checked(v.flag, ...)
    subject: str | None = checked(v.text)
    band: tuple[Interval, ...] | None = checked(v.intervals(v.band))
    window: Interval | None = checked(v.window)
    region: Region = checked(parse_region, ...)
    features: tuple[Any, ...] = checked(v.several(v.anything), ...)
    normalize: str = checked(v.one_of("auto", "standard", "range", "centre", "none"), ...)
    hidden: tuple[int, ...] | None = checked(v.several(v.whole()))
    epochs: int | None = checked(v.whole())
    finetune: bool = checked(v.flag, ...)
    augment: int = checked(v.whole(0), ...)
    init: str | None = checked(v.text)
    update: str = checked(v.one_of("auto", "head", "all"), ...)
    ensemble: tuple[dict[str, Any], ...] | None = checked(v.several(v.mapping))
    calibrate: bool = checked(v.flag, ...)
    adapt: bool = checked(v.flag, ...)
    adapt_memory: float = checked(v.number(2), ...)
    self_paced: bool = checked(v.flag, ...)
    preset: str | None = checked(v.text)
    permutations: int = checked(v.whole(0), ...)
    analysis: tuple[str, ...] = checked(_parse_analysis, ...)
    seed: int = checked(v.whole(0, 2**64 - 1), ...)
    device: str = checked(v.text, ...)
    workers: int | None = checked(v.whole())
    report: bool | str = checked(parse_report, ...)
    export: tuple[str, ...] = checked(
        v.several(v.one_of("torchscript", "pt2", "onnx", "prior")), ...
    )
    trainer: dict[str, Any] = checked(v.mapping, ...)
    callbacks: dict[str, Any] = checked(v.mapping, ...)
    dataset: DatasetOptions
    commands: CommandSpec
    select: SelectSpec
    search: SearchSpec
    transfer: TransferSpec
    before_cue: bool
    parts: Mapping[str, Part | None]
    config: Config = field(repr=False, compare=False)
    keys: "Keys" = field(repr=False, compare=False)
    # What no key says: where the run is written, and the words that were typed for it.
    folder: Path | None = None
    overrides: tuple[str, ...] = ()
    validation: Validation = None
    membership: Membership | None = None
    # The opened data set, and the people to transfer from.
    data_set: DataSet | None = None
    people: Any = None

    def bound(self, **context: Any) -> Self:
        """A copy with other values for the fields that are no keys."""
        return replace(self, **context)

    def with_keys(self, changes: Mapping[str, Any]) -> "RunSpec":
        """A copy with some keys changed, as the command line names them."""
        if not changes:
            return self
        context = {name: getattr(self, name) for name in _CONTEXT}
        return self.keys.changed(changes).spec().bound(**context)

    def is_set(self, key: str) -> bool:
        return self.keys.is_set(key)

    @classmethod
    def parse(cls, config: Config, keys: "Keys") -> Self:
        catalog = keys.catalog
        _check_sections(config, catalog)
        if (margin := v.mapping("filter", config["filter"]).get("margin")) is not None:
            v.optional(v.number(0.05, 10))("filter.margin", margin)
        if config["filter"].get("_target_") == "bcinet.layers.CausalFilter":
            v.optional(v.number(0.1, 10))("filter.lead", config["filter"].get("lead"))
        spec = cls(
            **{name: parse(name, config[name]) for name, parse in v.parsers(cls).items()},
            dataset=v.section(DatasetOptions, "dataset", config["dataset"]),
            commands=v.section(CommandSpec, "commands", config["commands"]),
            select=v.section(SelectSpec, "select", config["select"]),
            search=v.section(SearchSpec, "search", config["search"]),
            transfer=v.section(TransferSpec, "transfer", config["transfer"]),
            before_cue=v.flag("filter.before_cue", config["filter"]["before_cue"]),
            parts={group: _part(group, config[group], keys) for group in PARTS},
            config=config,
            keys=keys,
        )
        for item in spec.features:
            if not names_a_class(item):
                catalog.name(FEATURE, item)
        for name in spec.search.head or ():
            catalog.name("head", name)
        _check_limits(spec)
        return spec

    @property
    def transfers(self) -> bool:
        """A stored decoder already holds whatever it has learnt from other people."""
        own = self.transfer
        return not self.init and bool(own.name != "none" or own.files or own.prior)

    @property
    def decoder_formats(self) -> tuple[str, ...]:
        return tuple(name for name in self.export if name != "prior")

    def choice(self, group: str) -> str:
        """The name of a group's choice, as results record it."""
        return str(self.config[group]["name"])


def _check_limits(spec: RunSpec) -> None:
    """A class of the user's own may mean something else by an option's name, and has no limits."""
    config, catalog = spec.config, spec.keys.catalog
    for key in v.parsers(RunSpec):
        limits.check(key, value := getattr(spec, key))
        if isinstance(value, tuple):
            limits.check_list(key, value)
    for key in ("dataset", "select"):
        limits.check_options(key, vars(getattr(spec, key)))
    for name, value in vars(spec.search).items():
        limits.check(AXES.get(name, f"search.{name}"), value, f"search.{name}")
    for key in ("trainer", "callbacks", *catalog.feature_sections):
        limits.check_options(key, config.get(key) or {})
    for group, part in spec.parts.items():
        if not part or dotted_name(part.target).startswith("bcinet."):
            limits.check_options(group, config[group])
    for group in ("head", "optimizer"):
        # An argument that is added with + replaces the key of that name.
        for name in ("hidden", "epochs", "seed"):
            limits.check(name, config[group].get(name), f"{group}.{name}")


def names_a_class(feature: Any) -> bool:
    """Whether an item of `features` gives a class itself, and not the name of a file."""
    return isinstance(feature, dict) or callable(feature) or "." in str(feature)


def no_such_key(key: str, catalog: Catalog) -> InputError:
    # A file of the user's may hold the very key.
    known = [name for name in catalog.all_keys() if name != key]
    section = [name for name in known if name.startswith(f"{key.partition('.')[0]}.")]
    hint = suggestion(key, section if "." in key and section else known)
    return InputError(f"There is no key {key}.{hint} --help lists the keys.")


def _check_sections(config: Config, catalog: Catalog) -> None:
    """The keys at the top, and those of the features' sections, such as `csp`."""
    for key, value in config.items():
        if key in catalog.feature_sections and key not in catalog.base:
            for name in v.mapping(key, value):
                if name not in catalog.feature_sections[key]:
                    raise no_such_key(f"{key}.{name}", catalog)
        elif key not in catalog.schema:
            inner = next(iter(value), None) if isinstance(value, dict) else None
            raise no_such_key(f"{key}.{inner}" if inner else key, catalog)


def _part(group: str, node: Any, keys: "Keys") -> Part | None:
    """Another choice's option is only offered to the class, so that a sweep over choices works."""
    catalog, node = keys.catalog, v.mapping(group, node)
    built_in = catalog.options(group, built_in=True)
    in_file = catalog.node(group, keys.choices[group])
    target = node["_target_"]
    target = target if callable(target) else v.optional(v.text)(f"{group}._target_", target)
    # A built-in class's file shows all its options, so it need not be imported to refuse another.
    is_built_in = not target or target in _built_in_targets(group, catalog)
    options: Config = {}
    arguments: Config = {}
    for name, value in options_of(group, node).items():
        if group == "model":
            # A network's null is a value of its own, such as no limit.
            offered = is_built_in and name in catalog.options(group) and name not in in_file
        else:
            offered = name in built_in or (name in catalog.options(group) and name not in in_file)
        (options if offered else arguments)[name] = value
    unknown = [name for name in arguments if name not in _FACTS and name not in built_in]
    if unknown and is_built_in:
        raise no_such_key(f"{group}.{unknown[0]}", catalog)
    if not target:
        if group in ("head", "optimizer", "protocol"):
            raise InputError(f"The {group} {node['name']} names no class. Give it a _target_.")
        if group == "model" and node["name"] != "pipeline":
            raise InputError(f"model={node['name']} needs a class: model._target_=package.Class.")
        return None
    nested = {
        n: f"{group}.{n}" for n in (arguments if group == "model" else _NESTED.get(group, ()))
    }
    return Part(target, group, options, arguments, nested)


def _built_in_targets(group: str, catalog: Catalog) -> list[Any]:
    names = [name for name, path in catalog.paths(group).items() if catalog.is_built_in(path)]
    return [catalog.node(group, name).get("_target_") for name in names]
