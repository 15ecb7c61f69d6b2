"""`RunSpec`: a run's keys, validated and typed.

The defaults are in conf/. None means that a key is not set, and pipeline/build.py resolves it. A
part validates its own options.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from importlib import resources
from itertools import pairwise
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, Self

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    SkipValidation,
    TypeAdapter,
    ValidationError,
)

from bcinet import values as v
from bcinet.config.catalog import (
    CONF,
    FEATURE,
    PARTS,
    Catalog,
    Composition,
    Config,
    nested,
    open_catalog,
    options_of,
    quoted,
)
from bcinet.config.composition import Keys, parsed, picked, sorted_out
from bcinet.datasets.base import DataSet
from bcinet.errors import InputError
from bcinet.io.channels import REGIONS, Region
from bcinet.io.options import DatasetOptions
from bcinet.parts import Part
from bcinet.values import Interval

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
ANALYSES = ("erd", "time_course", "training_size", "artefacts", "importance")
_EXPORTS = ("torchscript", "pt2", "onnx", "prior")
# Stands for a field's key in a parser's message, until pydantic tells where the field lies.
_KEY = "\0"

parse_criterion = v.one_of("fisher", "mutual_information")
parse_window = v.limited(v.window, 3600)


def parse_bands(key: str, value: object) -> tuple[Interval, ...]:
    bands = v.limited(v.intervals(v.band), 50_000, 1e-6)(key, value)
    v.check_count(key, len(bands), 1000, "bands", "List fewer")
    return bands


def _adapt(key: str, value: object) -> bool | str:
    if str(value).lower() == "auto":
        return "auto"
    try:
        return v.flag(key, value)
    except InputError:
        raise InputError(f"{key}={value} is not allowed. Give auto, true or false.") from None


def parse_report(key: str, value: object) -> bool | str:
    if str(value).lower() == "sweep":
        return "sweep"
    try:
        return v.flag(key, value)
    except InputError:
        raise InputError(f"{key}={value} is not allowed. Give true, false or sweep.") from None


def _region(key: str, value: object) -> Region:
    if isinstance(value, list | tuple) or str(value).startswith("["):
        return tuple(v.several(v.text)(key, value))
    try:
        return str(v.one_of(*REGIONS)(key, value))
    except InputError as error:
        raise InputError(f"{error} Or list channels, as in {key}=[C3,C4].") from None


def _hidden(key: str, value: object) -> tuple[int, ...]:
    widths = v.limited(v.several(v.whole()), 100_000)(key, value)
    v.check_count(key, len(widths), 100, "layers", "List fewer")
    weights = sum(a * b for a, b in pairwise(widths))
    v.check_count(key, weights, 10**8, "weights between its layers", "Narrow them")
    return widths


def _members(key: str, value: object) -> tuple[Config, ...]:
    members = v.several(v.mapping)(key, value)
    v.check_count(key, len(members), 1000, "members", "List fewer")
    return members


def _analyses(key: str, value: object) -> tuple[str, ...]:
    if value in (None, False, []):
        return ()
    spellings = {"artifacts": "artefacts", "true": "all"}
    typed = (spellings.get(name.lower(), name) for name in v.several(v.text)(key, value))
    names = {v.one_of(*ANALYSES, "all", "none")(key, name) for name in typed}
    return tuple(name for name in ANALYSES if names & {name, "all"})


def _augment(key: str, value: object) -> int | tuple[str, ...]:
    """A number of recombined copies, or names."""
    if value in (None, "none", []):
        return 0
    if isinstance(value, dict):
        raise InputError(
            f"{key} takes names, and no mapping. Write it like {key}=shift "
            "augment_strength.shift=0.2."
        )
    if isinstance(value, int | float):
        return int(v.whole(0, 1000)(key, value))
    return tuple(v.several(v.one_of(*_StrengthSpec.model_fields))(key, value))


def _layer_names(key: str, value: object) -> tuple[str, ...]:
    return tuple(v.several(v.text)(key, value)) if v.is_given(value) and value != [] else ()


def _sources(key: str, value: object) -> tuple[int | str, ...]:
    """Numbers and ranges of them, and SSA's two rules by name."""
    sources: list[int | str] = []
    for item in v.several(v.anything)(key, value):
        rule = str(item).lower()
        sources += [rule] if rule in ("auto", "paper") else v.wholes(key, item)
    return tuple(dict.fromkeys(sources))


def _by(parse: v.Parser) -> PlainValidator:
    return PlainValidator(lambda value: parse(_KEY, value))


def _unset_or(parse: v.Parser) -> PlainValidator:
    return _by(v.optional(parse))


_Flag = Annotated[bool, _by(v.flag)]
_Name = Annotated[str, _by(v.text)]
_Text = Annotated[str | None, _unset_or(v.text)]
_Texts = Annotated[tuple[str, ...] | None, _unset_or(v.several(v.text))]
_Mapping = Annotated[Config, _by(v.mapping)]
_UpTo60 = Annotated[float, _by(v.number(0, 60))]
_SECTION = BeforeValidator(lambda value: v.mapping(_KEY, value))


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


class _SelectSpec(_Frozen):
    keep: Annotated[int | None, _unset_or(v.whole())]
    criterion: Annotated[str | None, _unset_or(parse_criterion)]


class _StrengthSpec(_Frozen):
    segments: Annotated[float, _by(v.fraction)]
    shift: _UpTo60


class _CommandSpec(_Frozen):
    false_per_minute: _UpTo60
    threshold: Annotated[float | None, _unset_or(v.fraction)]
    hop: Annotated[float, _by(v.number(0.01, 1))]
    smoothing: _UpTo60
    dwell: _UpTo60
    refractory: Annotated[float, _by(v.number(0, 600))]
    imagery: Annotated[float | None, _unset_or(v.number(0.5, 3600))]
    pauses: _Flag


class _TransferSpec(_Frozen):
    name: Annotated[str, _by(v.one_of("none", "others", "pretrained"))]
    files: _Texts
    options: Annotated[Config | None, _unset_or(v.mapping)]
    prior: _Text
    share_own: _Flag


class SearchSpec(_Frozen):
    name: _Name
    method: Annotated[str, _by(v.one_of("grid", "ga"))]
    population: Annotated[int, _by(v.whole(2, 10_000))]
    generations: Annotated[int, _by(v.whole(0, 100_000))]
    proxy: _Flag
    window: Annotated[tuple[Interval, ...] | None, _unset_or(v.intervals(parse_window))]
    band: Annotated[tuple[tuple[Interval, ...], ...] | None, _unset_or(v.intervals(parse_bands))]
    hidden: Annotated[tuple[int, ...] | None, _unset_or(v.limited(v.wholes, 100_000))]
    epochs: Annotated[tuple[int, ...] | None, _unset_or(v.limited(v.wholes, 10**6))]
    head: _Texts
    lr: Annotated[tuple[float, ...] | None, _unset_or(v.limited(v.several(v.positive), 1000))]
    momentum: Annotated[tuple[float, ...] | None, _unset_or(v.several(v.number(0, 0.9999)))]
    n_stationary: Annotated[tuple[int | str, ...] | None, _unset_or(v.limited(_sources, 10_000))]
    trials_per_epoch: Annotated[tuple[int, ...] | None, _unset_or(v.limited(v.wholes, 10**6))]
    keep: Annotated[tuple[int, ...] | None, _unset_or(v.wholes)]
    other: Annotated[Config | None, _unset_or(v.mapping)]
    stages: Annotated[tuple[tuple[str, ...], ...] | None, _unset_or(v.several(v.several(v.text)))]
    folds: Annotated[int | None, _unset_or(v.whole(2, 10**6))]
    memory_mb: Annotated[int, _by(v.whole())]


# Whether a run also scores itself on its training trials alone, and whether it fails if it cannot.
Validation = Literal["required", "optional"] | None


class _Membership(Protocol):
    """What a run knows of its sweep. `inputs` are the files that any of its jobs start from."""

    @property
    def inputs(self) -> tuple[Path, ...]: ...

    def check(self) -> None:
        """Raise if the run's folder is no longer this sweep's to write."""


class InvalidKeys(InputError):
    """Keys that could be composed, and not validated. A failed job records their `config`."""

    config: Config


class RunSpec(_Frozen):
    """All that a run is asked to do. `compose` and `Composer` make one, and `with_keys` varies it.

    The comments in conf/ explain the fields. `parts` has the class that each group of PARTS names,
    or None where it names none.
    """

    # Each field is validated alone, when its key is new or has changed.
    model_config = ConfigDict(defer_build=True)

    dataset: Annotated[DatasetOptions, _by(partial(v.section, DatasetOptions))]
    data_dir: _Text
    download: _Flag
    subject: _Text
    band: Annotated[tuple[Interval, ...] | None, _unset_or(parse_bands)]
    window: Annotated[Interval | None, _unset_or(parse_window)]
    region: Annotated[Region, _by(_region)]
    features: Annotated[tuple[Any, ...], _by(v.several(v.anything))]
    select: Annotated[_SelectSpec, _SECTION]
    normalize: Annotated[str, _by(v.one_of("auto", "standard", "range", "centre", "none"))]
    hidden: Annotated[tuple[int, ...] | None, _unset_or(_hidden)]
    epochs: Annotated[int | None, _unset_or(v.whole(1, 10**6))]
    trainer: _Mapping
    callbacks: _Mapping
    finetune: _Flag
    augment: Annotated[int | tuple[str, ...], _by(_augment)]
    augment_strength: Annotated[_StrengthSpec, _SECTION]
    freeze: Annotated[tuple[str, ...], _by(_layer_names)]
    init: _Text
    update: Annotated[str, _by(v.one_of("auto", "head", "all"))]
    ensemble: Annotated[tuple[Config, ...] | None, _unset_or(_members)]
    balance: _Flag
    calibrate: _Flag
    adapt: Annotated[bool | str, _by(_adapt)]
    adapt_memory: Annotated[float, _by(v.number(2))]
    self_paced: _Flag
    permutations: Annotated[int, _by(v.whole(0, 10**6))]
    analysis: Annotated[tuple[str, ...], _by(_analyses)]
    seed: Annotated[int, _by(v.whole(0, 2**64 - 1))]
    device: _Name
    workers: Annotated[int | None, _unset_or(v.whole(1, 1024))]
    report: Annotated[bool | str, _by(parse_report)]
    export: Annotated[tuple[str, ...], _by(v.several(v.one_of(*_EXPORTS)))]
    preset: _Text
    commands: Annotated[_CommandSpec, _SECTION]
    transfer: Annotated[_TransferSpec, _SECTION]
    search: Annotated[SearchSpec, _SECTION]

    before_cue: bool | None = None
    parts: Mapping[str, Part | None]
    keys: Keys = Field(repr=False)

    # What no key says: where the run is written, and the words that were typed for it.
    folder: Path | None = None
    overrides: tuple[str, ...] = ()
    validation: Validation = None
    membership: SkipValidation[_Membership | None] = None
    # The opened data set, and the people to transfer from.
    data_set: DataSet | None = None
    people: Any = None
    # The run's `RunLog`, once the runner has made `trainer.logger`.
    log: Any = None

    # What is built from a spec is remembered for that very spec.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def bound(self, **context: object) -> Self:
        """A copy with other values for the fields that are no keys."""
        return self.model_copy(update=context)

    def with_keys(self, changes: Mapping[str, Any]) -> "RunSpec":
        """A copy with some keys changed, as the command line names them: `{"head.c": 2}`."""
        return _validated(self.keys.changed(changes), self) if changes else self

    def is_set(self, key: str) -> bool:
        """Whether the user set a key, or made another choice in a group than the default one."""
        return self.keys.is_set(key)

    def choice(self, group: str) -> str:
        """The name of a group's choice, as results record it."""
        return str(self.config[group]["name"])

    @property
    def choices(self) -> Mapping[str, str]:
        """The file that is chosen in each group."""
        return self.keys.choices

    @property
    def catalog(self) -> Catalog:
        return self.keys.catalog

    @property
    def config(self) -> Config:
        """The plain data that the fields were validated from. It must not be changed."""
        return self.keys.config

    @property
    def transfers(self) -> bool:
        """A stored decoder already holds whatever it has learnt from other people."""
        transfer = self.transfer
        return not self.init and bool(transfer.name != "none" or transfer.files or transfer.prior)

    @property
    def names_hardware(self) -> bool:
        """Whether it tells Lightning which devices or processes to train on."""
        return any(map(self.trainer.get, ("accelerator", "devices", "strategy", "num_nodes")))

    @property
    def decoder_formats(self) -> tuple[str, ...]:
        return tuple(name for name in self.export if name != "prior")


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(RunSpec.model_fields[name].rebuild_annotation())


def _field(name: str, value: object, catalog: Catalog) -> Any:
    """Has pydantic validate one field of RunSpec, and words its first error."""
    try:
        return _adapter(name).validate_python(value)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, (name, *first["loc"])))
        if first["type"] == "extra_forbidden":
            raise catalog.no_such_key(key) from None
        reason = first["ctx"]["error"] if "ctx" in first else f"{key}: {first['msg']}."
        raise InputError(str(reason).replace(_KEY, key)) from None


def _validated(keys: Keys, before: RunSpec | None = None) -> RunSpec:
    """The spec of `keys`. What they share with the spec `before` is not validated again."""
    config, known = keys.config, before.config if before else {}
    changed = {key: item for key, item in config.items() if item is not known.get(key, known)}
    try:
        fields = [key for key, item in changed.items() if _is_field(key, item, keys.catalog)]
        parts = {group: _part(group, keys) for group in PARTS if group in changed}
        update: Config = {"keys": keys, "parts": {**before.parts, **parts} if before else parts}
        if "filter" in changed:
            v.optional(v.number(0.05, 10))("filter.margin", config["filter"].get("margin"))
            before_cue = config["filter"]["before_cue"]
            update["before_cue"] = v.optional(v.flag)("filter.before_cue", before_cue)
        update |= {key: _field(key, changed[key], keys.catalog) for key in fields}
        spec = before.model_copy(update=update) if before else RunSpec.model_construct(**update)
        for item in spec.features if "features" in changed else ():
            if not names_a_class(item):
                keys.catalog.name(FEATURE, item)
        for name in spec.search.head or ():
            if "." in name and name not in keys.catalog.paths("head"):
                raise InputError(
                    "search.head takes choices' names. For a class, write a file head/NAME.yaml "
                    "with its _target_ in a config folder."
                )
            keys.catalog.name("head", name)
    except InputError as error:
        invalid = InvalidKeys(str(error))
        invalid.config = config
        raise invalid from None
    return spec


def _is_field(key: str, value: object, catalog: Catalog) -> bool:
    """Whether a key at the top is a field, and no part's or feature's section. Others are wrong."""
    if key in catalog.base:
        return key not in PARTS
    if key not in catalog.feature_sections:
        inner = next(iter(value), None) if isinstance(value, dict) else None
        raise catalog.no_such_key(f"{key}.{inner}" if inner else key)
    for name in v.mapping(key, value):
        if name not in catalog.feature_sections[key]:
            raise catalog.no_such_key(f"{key}.{name}")
    return False


def names_a_class(feature: object) -> bool:
    """Whether an item of `features` gives a class itself, and not the name of a file."""
    return isinstance(feature, dict) or callable(feature) or "." in str(feature)


def _part(group: str, keys: Keys) -> Part | None:
    """Another choice's option is only offered to the class, so that a sweep over choices works."""
    catalog, node = keys.catalog, v.mapping(group, keys.config[group])
    built_in, of_any_file = catalog.options(group, True), catalog.options(group)
    in_file = catalog.node(group, keys.choices[group])
    target = node["_target_"]
    target = target if callable(target) else v.optional(v.text)(f"{group}._target_", target)
    # A built-in class's file shows all its options, so it need not be imported to refuse another.
    is_built_in = not target or target in catalog.built_in_classes
    options: Config = {}
    arguments: Config = {}
    for name, value in options_of(group, node).items():
        is_foreign = name in of_any_file and name not in in_file
        # A network's null is a value of its own, such as no limit.
        offered = is_built_in and is_foreign if group == "model" else is_foreign or name in built_in
        (options if offered else arguments)[name] = value
    unknown = [name for name in arguments if name not in _FACTS and name not in built_in]
    if unknown and is_built_in:
        raise catalog.no_such_key(f"{group}.{unknown[0]}")
    if not target:
        if group in ("head", "optimizer", "protocol"):
            raise InputError(f"The {group} {node['name']} names no class. Give it a _target_.")
        if group == "model" and node["name"] != "pipeline":
            raise InputError(f"model={node['name']} needs a class: model._target_=package.Class.")
        return None
    names = arguments if group == "model" else _NESTED.get(group, ())
    return Part(target, group, options, arguments, {name: f"{group}.{name}" for name in names})


def plain(value: Any) -> Any:
    """Python's and NumPy's kinds of data as a config's. Classes and other objects stay."""
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    # A longer range stays one, and is refused as it is.
    is_short_range = isinstance(value, range) and not value[v.LONGEST_RANGE :]
    if is_short_range or isinstance(value, list | tuple | ListConfig):
        return list(map(plain, value))
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" else value


def compose(
    keys: Mapping[str, Any] | None = None, config_dirs: Sequence[str | Path] = ()
) -> RunSpec:
    """The spec for the command's keys, given as Python values: `{"head": "svm", "head.c": 2}`."""
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"There is no config folder {folder}. Check the path.")
    catalog, values = open_catalog([CONF, *config_dirs]), plain(keys or {})
    choices = [
        f"{group}={quoted(catalog.name(group, values.pop(group)))}"
        for group in catalog.default_choices
        if not isinstance(values.get(group, {}), dict)
    ]
    return _validated(Keys.of_composition(catalog, catalog.compose(tuple(choices)), nested(values)))


class Composer:
    """Makes the specs of a Hydra app's run or jobs, from the files that the app was started with.

    `config` is a sweeper's config, or that of a task that is running. Without one, the files are
    those of conf/.
    """

    def __init__(self, config: DictConfig | None = None) -> None:
        self._config, self._name = config, "config"
        self._composed: dict[tuple[str, ...], Composition] = {}
        sources: list[Any] = []
        if config is not None:
            hydra = config.hydra if "hydra" in config else HydraConfig.get()
            self._name, sources = str(hydra.job.config_name), hydra.runtime.config_sources
        folders = [
            source.path if source.schema == "file" else str(resources.files(source.path))
            for source in sources
            if source.provider != "hydra" and source.schema != "structured"
        ]
        self._catalog = open_catalog(folders)
        # The options of the command that find the same files again.
        self.options = [f"--config-dir={s.path}" for s in sources if s.provider == "command-line"]

    def hydra_config(self, overrides: Sequence[str]) -> DictConfig:
        """What `hydra.main` would compose. `spec` then needs no composition for these overrides."""
        catalog = self._catalog
        self._config, composed = catalog.compose_anew(overrides, self._name, catalog.schema)
        self._composed = {tuple(overrides): composed}
        return self._config

    def spec(self, overrides: Sequence[str]) -> RunSpec:
        """For overrides in Hydra's grammar. A ${hydra:...} is that of the current `HydraConfig`."""
        typed = [text for text in overrides if not parsed(text).is_hydra_override()]
        for_hydra, values, by_hydra = sorted_out(typed, self._catalog)
        composed = self._composed.get(tuple(overrides))
        composed = composed or self._catalog.compose(tuple(for_hydra), self._name)
        values |= picked(composed.config, by_hydra)
        spec = _validated(Keys.of_composition(self._catalog, composed, values, self._config))
        return spec.bound(overrides=(*map(_retypeable, typed), *self.options))


def _retypeable(override: str) -> str:
    """A sweeper escapes text with backslashes, which bcinet would read as part of a path."""
    if "\\" in override and isinstance(value := parsed(override).value(), str):
        return f"{override.partition('=')[0]}={quoted(value)}"
    return override
