"""Every key, with its default and its parser. A default of None means "the part's own"."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

from bcinet.errors import InputError, suggestion
from bcinet.settings import values as v
from bcinet.settings.values import Interval


def _key(default: Any, parse: v.Parser) -> Any:
    return field(metadata={"default": default, "parse": parse})


def _section(kind: type["Section"]) -> Any:
    return field(metadata={"section": kind})


@dataclass(frozen=True, kw_only=True)
class Section:
    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The section as plain data."""
        return {
            key.name: spec["section"].defaults() if "section" in spec else spec["default"]
            for key in dataclasses.fields(cls)
            if (spec := key.metadata)
        }

    @classmethod
    def parse(
        cls, config: dict[str, Any], prefix: str = "", known: dict[str, Any] | None = None
    ) -> Self:
        """`known` holds values that are parsed already."""
        specs = {key.name: key.metadata for key in dataclasses.fields(cls) if key.metadata}
        parsed: dict[str, Any] = {}
        for name, spec in specs.items():
            value = config.get(name, spec.get("default"))
            if known and name in known:
                parsed[name] = known[name]
            elif "section" in spec:
                content = v.mapping(prefix + name, value)
                parsed[name] = spec["section"].parse(content, f"{prefix}{name}.")
            elif spec["default"] is None and (value is None or str(value) == "none"):
                parsed[name] = None
            else:
                parsed[name] = spec["parse"](prefix + name, value)
        extra = {name: value for name, value in config.items() if name not in specs}
        if issubclass(cls, Part):
            parsed["extra"] = extra
        elif extra:
            name = next(iter(extra))
            raise InputError(f"There is no key {prefix}{name}.{suggestion(name, specs)}")
        if cls is Settings:
            parsed["config"] = config
        return cls(**parsed)


@dataclass(frozen=True, kw_only=True)
class Part(Section):
    """A class chosen by `_target_`. Keys that bcinet does not know go to its constructor."""

    name: str = _key("custom", v.text)
    _target_: str | None = _key(None, v.text)
    extra: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class DatasetSettings(Section):
    name: str = _key("auto", v.text)
    train: tuple[str, ...] | None = _key(None, v.several(v.text))
    test: tuple[str, ...] | None = _key(None, v.several(v.text))
    train_cues: tuple[str, ...] | None = _key(None, v.several(v.text))
    test_cues: tuple[str, ...] | None = _key(None, v.several(v.text))
    events: dict[Any, Any] | None = _key(None, v.mapping)
    signal: str | None = _key(None, v.text)
    label: str | None = _key(None, v.text)
    axes: tuple[str, ...] | None = _key(None, v.several(v.one_of("trial", "channel", "time")))
    sfreq: float | None = _key(None, v.positive)
    tmin: float | None = _key(None, v.number())
    unit: str | None = _key(None, v.text)
    max_samples: int = _key(2_000_000_000, v.whole())
    moabb: str | None = _key(None, v.text)
    classes: tuple[str, ...] | None = _key(None, v.several(v.text))
    channels: tuple[str, ...] | None = _key(None, v.several(v.text))
    resample: float | None = _key(None, v.positive)
    notch: float | None = _key(None, v.positive)
    reference: tuple[str, ...] | None = _key(None, v.several(v.text))
    reject_flagged: bool = _key(False, v.flag)
    reject_above: float | None = _key(None, v.positive)


@dataclass(frozen=True, kw_only=True)
class FilterSettings(Section):
    name: str = _key("auto", v.one_of("auto", "fft", "fir", "butterworth", "elliptic", "learnable"))
    order: int | None = _key(None, v.whole())
    margin: float | None = _key(None, v.number(0.05, 10))
    before_cue: bool = _key(True, v.flag)


@dataclass(frozen=True, kw_only=True)
class PreprocessSettings(Part):
    n_stationary: int | None = _key(None, v.whole())
    trials_per_epoch: int | None = _key(None, v.whole())
    restarts: int = _key(5, v.whole())


@dataclass(frozen=True, kw_only=True)
class CSPSettings(Section):
    pairs: int | None = _key(None, v.whole())
    shrinkage: float = _key(0.001, v.fraction)
    segments: int = _key(1, v.whole())


@dataclass(frozen=True, kw_only=True)
class TangentSettings(Section):
    shrinkage: float = _key(0.001, v.number(0, 1, above=True))
    delays: int | None = _key(None, v.whole())


@dataclass(frozen=True, kw_only=True)
class SelectSettings(Section):
    keep: int | None = _key(None, v.whole())
    criterion: str | None = _key(None, v.one_of("fisher", "mutual_information"))


@dataclass(frozen=True, kw_only=True)
class HeadSettings(Part):
    activation: str = _key("tanh", v.one_of("tanh", "sigmoid", "relu"))
    shrinkage: float | None = _key(None, v.fraction)
    k: int = _key(5, v.whole())
    variant: str = _key("c", v.one_of("c", "nu"))
    kernel: str = _key("linear", v.one_of("linear", "poly", "rbf", "sigmoid"))
    c: float = _key(1.0, v.positive)
    nu: float = _key(0.5, v.number(0, 1, above=True))
    gamma: float | None = _key(None, v.positive)
    degree: int = _key(3, v.whole())
    coef0: float = _key(0.0, v.number())


@dataclass(frozen=True, kw_only=True)
class OptimizerSettings(Part):
    method: str = _key("adam", v.one_of("adam", "sgd"))
    lr: float = _key(0.01, v.positive)
    momentum: float = _key(0.9, v.number(0, 0.9999))
    weight_decay: float | None = _key(None, v.number(0))
    loss: str = _key("cross_entropy", v.one_of("cross_entropy", "squared"))
    batch_size: int = _key(32, v.whole())
    patience: int | None = _key(None, v.whole())
    validation: float = _key(0.2, v.number(0, 0.5, above=True))
    logger: Any = _key(None, v.anything)
    population: int = _key(50, v.whole(4))
    elite: int = _key(2, v.whole(0))
    newcomers: float = _key(0.1, v.number(0, 0.9))
    crossover: float = _key(0.9, v.fraction)
    mutation: float = _key(0.1, v.fraction)
    mutation_scale: float = _key(0.3, v.positive)
    fitness: str = _key("loss", v.one_of("loss", "accuracy"))
    start: str = _key("random", v.one_of("random", "backprop"))


@dataclass(frozen=True, kw_only=True)
class ProtocolSettings(Section):
    name: str = _key("auto", v.one_of("auto", "holdout", "cv", "loso"))
    folds: int | None = _key(None, v.whole(2))
    trials: str = _key("train", v.one_of("train", "all"))


@dataclass(frozen=True, kw_only=True)
class SearchSettings(Section):
    name: str = _key("none", v.text)
    window: tuple[Interval, ...] | None = _key(None, v.intervals(v.window))
    band: tuple[tuple[Interval, ...], ...] | None = _key(None, v.intervals(v.intervals(v.band)))
    hidden: tuple[int, ...] | None = _key(None, v.wholes)
    epochs: tuple[int, ...] | None = _key(None, v.wholes)
    head: tuple[str, ...] | None = _key(None, v.several(v.text))
    lr: tuple[float, ...] | None = _key(None, v.several(v.positive))
    momentum: tuple[float, ...] | None = _key(None, v.several(v.number(0, 0.9999)))
    n_stationary: tuple[int, ...] | None = _key(None, v.wholes)
    trials_per_epoch: tuple[int, ...] | None = _key(None, v.wholes)
    keep: tuple[int, ...] | None = _key(None, v.wholes)
    other: dict[str, Any] | None = _key(None, v.mapping)
    stages: tuple[tuple[str, ...], ...] | None = _key(None, v.several(v.several(v.text)))
    folds: int | None = _key(None, v.whole(2))
    memory_mb: int = _key(256, v.whole())


@dataclass(frozen=True, kw_only=True)
class Settings(Section):
    dataset: DatasetSettings = _section(DatasetSettings)
    data_dir: str | None = _key(None, v.text)
    download: bool = _key(True, v.flag)
    subject: str | None = _key(None, v.text)
    band: tuple[Interval, ...] | None = _key(None, v.intervals(v.band))
    window: Interval | None = _key(None, v.window)
    region: str = _key("all", v.one_of("all", "central", "motor"))
    filter: FilterSettings = _section(FilterSettings)
    preprocess: PreprocessSettings = _section(PreprocessSettings)
    features: tuple[Any, ...] = _key("csp", v.several(v.anything))
    csp: CSPSettings = _section(CSPSettings)
    tangent: TangentSettings = _section(TangentSettings)
    select: SelectSettings = _section(SelectSettings)
    normalize: str = _key("auto", v.one_of("auto", "standard", "range", "centre", "none"))
    head: HeadSettings = _section(HeadSettings)
    hidden: tuple[int, ...] | None = _key(None, v.several(v.whole()))
    optimizer: OptimizerSettings = _section(OptimizerSettings)
    epochs: int | None = _key(None, v.whole())
    finetune: bool = _key(False, v.flag)
    augment: int = _key(0, v.whole(0))
    ensemble: tuple[dict[str, Any], ...] | None = _key(None, v.several(v.mapping))
    calibrate: bool = _key(False, v.flag)
    adapt: bool = _key(False, v.flag)
    adapt_memory: float = _key(50, v.number(2))
    protocol: ProtocolSettings = _section(ProtocolSettings)
    search: SearchSettings = _section(SearchSettings)
    preset: str | None = _key(None, v.text)
    seed: int = _key(0, v.whole(0))
    device: str = _key("auto", v.text)
    report: bool = _key(True, v.flag)
    export: tuple[str, ...] = _key("torchscript", v.several(v.one_of("torchscript", "pt2", "onnx")))
    # The plain data that the fields above were parsed from.
    config: dict[str, Any] = field(repr=False, compare=False)
