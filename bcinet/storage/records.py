"""The types of what a run and a sweep store. `Results` says what each field means.

A file that is missing or damaged is refused by name, with the field at fault.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from bcinet.errors import counted
from bcinet.storage import (
    CsvTable,
    DamagedFileError,
    Row,
    as_rows,
    filenames,
    migrate,
    read_csv,
    read_json,
    write_json,
)


def _single(value: Any) -> Any:
    if isinstance(value, list | dict):
        raise ValueError("should be a single value")
    return value


def _not_empty(value: Sized) -> Sized:
    if not len(value):
        raise ValueError("should not be empty")
    return value


_Rate = Annotated[float, Field(ge=0, le=1)]
_Positive = Annotated[float, Field(gt=0)]
_Count = Annotated[int, Field(ge=0, lt=2**63)]
_PositiveCount = Annotated[int, Field(gt=0, lt=2**63)]
_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_Single = Annotated[Any, AfterValidator(_single)]
_Size = Annotated[float, Field(ge=0)]
_Analysis = Literal["erd", "time_course", "training_size", "artefacts", "importance"]
# What a value should be, where pydantic's own words name a Python type or a bare length.
_WANTED = {
    **dict.fromkeys(("model_type", "dict_type"), "should be a mapping"),
    **dict.fromkeys(("too_short", "too_long"), "should be two numbers"),
    "string_type": "should be text",
    "bool_type": "should be true or false",
    "float_type": "should be a number",
    "int_type": "should be a whole number",
    "list_type": "should be a list",
}


class _FieldError(ValueError):
    """Its arguments are a field that does not fit the others of its record, and how."""


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    place, cause = fault["loc"], fault.get("ctx", {}).get("error")
    if isinstance(cause, _FieldError):
        place, problem = (*place, cause.args[0]), cause.args[1]
    else:
        wanted = cause or _WANTED.get(fault["type"], fault["msg"].removeprefix("Input "))
        problem = f"is {json.dumps(fault['input'])[:40]}, and {wanted}"
    field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)[1:]
    if fault["type"] == "missing":
        return f"it has no field {field}"
    return f"its field {field} {problem}"


class _Model(BaseModel):
    """It keeps the fields that a later release adds, and is built when it is first used.

    `_AXES` has, for each array, the fields whose lengths give its shape. None may be empty.
    """

    model_config = ConfigDict(
        extra="allow", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )
    _AXES: ClassVar[dict[str, str]] = {}

    @model_validator(mode="after")
    def _has_its_shapes(self) -> Self:
        for name, axes in self._AXES.items():
            shape = tuple(len(getattr(self, axis)) for axis in axes.split())
            if not all(shape):
                raise _FieldError(name, "is empty, or has nothing to name its values")
            if np.array(getattr(self, name), dtype=object).shape[: len(shape)] != shape:
                raise _FieldError(name, f"should hold {' × '.join(map(str, shape))} values")
        return self


class _File(_Model):
    """The content of the JSON file `FILE`. The `_OPTIONAL` fields are left out where None."""

    FILE: ClassVar[str]
    _OPTIONAL: ClassVar[tuple[str, ...]] = ()
    _INDENT: ClassVar[int | None] = 2

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls.model_validate(read_json(folder / cls.FILE), strict=True)
        except ValidationError as error:
            raise DamagedFileError(folder / cls.FILE, _first_fault(error)) from error

    def to_dict(self) -> dict[str, Any]:
        """Plain data, laid out as in the file."""
        absent = {name for name in self._OPTIONAL if getattr(self, name) is None}
        return self.model_dump(by_alias=True, exclude=absent)

    def write(self, folder: Path) -> None:
        write_json(folder / self.FILE, self.to_dict(), self._INDENT)


def _holding(model: type[_Model]) -> AfterValidator:
    """For a dict that stays as it is, but must have what the pages read of it."""

    def check(content: dict[str, Any]) -> dict[str, Any]:
        model.model_validate(content, strict=True)
        return content

    return AfterValidator(check)


class _Choice(_Model):
    name: _Single = None


class _AnyConfig(_Model):
    """A job may have failed for its very keys, so little can be asked of them."""

    dataset: _Choice | None = None
    model: _Choice | None = None
    filter: _Choice | None = None
    preprocess: _Choice | None = None
    head: _Choice | None = None
    optimizer: _Choice | None = None
    protocol: _Choice | None = None


class _Part(_Choice):
    target: str | None = Field(alias="_target_")


class _Config(_AnyConfig):
    model: _Part
    head: _Part
    features: Any
    ensemble: Any
    preset: Any
    seed: _Single = None

    @field_validator("features")
    @classmethod
    def _are_named(cls, features: Any) -> Any:
        for feature in features if isinstance(features, list) else [features]:
            name = feature.get("_target_", "") if isinstance(feature, dict) else feature
            if not isinstance(name, str):
                raise ValueError("should name features")
        return features


class _Metadata(_Model):
    channels: list[str]
    sfreq: _Positive
    unit: str
    tmin: float
    n_times: _Count
    window: _Pair


class TransferRate(_Model):
    bits_per_trial: float
    seconds_per_trial: _Positive
    bits_per_minute: float
    assumption: str


class Permutations(_Model):
    """The distinct `accuracies` of `count` shuffles, with the `counts` of each."""

    count: _Count
    blocks: bool
    accuracies: list[_Rate]
    counts: list[_PositiveCount]

    _AXES: ClassVar = {"counts": "accuracies"}


class Day(_Model):
    day: str
    trained_on: list[str]
    n_train: _Count
    n_test: _Count
    accuracy: _Rate
    accuracy_interval: _Pair
    chance: _Rate


class Transfer(_Model):
    method: str
    people: list[str]
    n_people: _Count
    n_trials: _Count
    simulated: bool
    channels: list[str]
    by_position: bool
    own_channels: list[str]
    classes: dict[str, str]
    own_classes: list[str]
    left_over: list[str]
    labelled: bool
    trust: float
    mirrored: list[str] = []
    credit: str = ""


class SearchSummary(_Model):
    winner: dict[str, Any]
    optimistic_accuracy: _Rate
    cells: _Count
    fold_winners: list[dict[str, Any]]


class Taken(_Model):
    """What was read. `train` and `test` count the trials of each class."""

    channels: list[str]
    sfreq: _Positive
    train: dict[str, _Count]
    test: dict[str, _Count] | None
    train_files: list[str] = []
    test_files: list[str] = []
    remarks: list[str]


class ChannelLevels(_Model):
    """One file's 8-30 Hz amplitude on each channel, and the `faults` of the bad ones."""

    file: str
    part: Literal["train", "test"]
    levels: dict[str, Annotated[float, Field(ge=0)]]
    faults: dict[str, str]


class LearntBand(_Model):
    """Its edges in Hz at half power, and its share in the decisions."""

    low: float
    high: float
    weight: _Rate


class DroppedTrial(_Model):
    part: str
    trial: _Count
    reason: str


class CommandCounts(_Model):
    """How a self-paced decoder's commands fared against the cues."""

    trials: _Count
    hits: _Count
    wrong: _Count
    missed: _Count
    false: _Count
    rest_minutes: float
    false_per_minute: float | None
    median_delay: float | None


class CommandScore(CommandCounts):
    """The counts, against those of guessing."""

    chance_hits: float
    chance_limit: _Count
    p: float
    above_chance: bool


class ReplayedRun(CommandCounts):
    file: str
    start: float
    fold: _Count
    threshold: _Rate


class TradeOff(_Model):
    """The counts at each threshold."""

    threshold: list[float]
    hits: list[_Count]
    wrong: list[_Count]
    false_per_minute: list[float | None]
    median_delay: list[float | None]

    _AXES: ClassVar = dict.fromkeys(
        ("hits", "wrong", "false_per_minute", "median_delay"), "threshold"
    )


class Commands(CommandScore):
    runs: list[ReplayedRun]
    validation: CommandCounts
    trade_off: TradeOff


class StoredResults(_File):
    """A run's `results.json`, whose fields `Results` describes.

    Rates run from 0 to 1, and what is undefined is None. `metadata` is the file's field `decoder`:
    the dict that the run's exports carry. `config` is the resolved config, as nested dicts.
    """

    FILE = filenames.RESULTS
    _OPTIONAL: ClassVar = ("itr", "commands", "artefact_checks", "unfinished")

    format: int = migrate.current(filenames.RESULTS)
    dataset: str
    subject: str
    protocol: str
    simulated: bool
    adapted: bool
    accuracy: _Rate
    # None where an earlier release adapted.
    accuracy_frozen: _Rate | None
    accuracy_interval: _Pair
    chance: _Rate
    chance_limit: _Rate | None
    n_independent: float
    balanced_accuracy: _Rate
    kappa: float
    roc_auc: float | None
    false_positive_rate: float | None
    confidence: _Rate | None = None
    n_test: _PositiveCount
    confusion: list[list[_Count]]
    itr: TransferRate | None = None
    commands: Commands | None = None
    permutation_p: _Rate | None = None
    permutations: Permutations | None = None
    days: list[Day] | None = None
    analyses: list[_Analysis] = []
    artefact_checks: list[str] | None = None
    warnings: list[str] = []
    notes: list[str] = []
    fold_accuracies: list[_Rate]
    classes: list[str]
    n_train: _Count
    train_subjects: list[str]
    transfer: Transfer | None = None
    search: SearchSummary | None
    features: list[str]
    learnt_bands: list[LearntBand] = []
    ssa_removed: _Count | None = None
    metadata: Annotated[dict[str, Any], _holding(_Metadata), Field(alias="decoder")]
    # None in what the first release stored.
    taken: Taken | None = None
    channel_levels: list[ChannelLevels] = []
    n_dropped: _Count
    dropped: list[DroppedTrial]
    command: str
    config: Annotated[dict[str, Any], _holding(_Config)]
    unused_keys: list[str] = []
    device: str
    versions: dict[str, _Single]
    inputs: dict[str, str]
    validation_accuracy: _Rate | None = None
    fingerprint: str = ""
    unwritten: dict[str, str] = {}
    unfinished: list[str] | None = None
    methods: dict[str, str] = {}
    seconds: float = 0.0
    files: list[str] = []

    _AXES: ClassVar = {"confusion": "classes classes"}

    @model_validator(mode="after")
    def _has_its_p(self) -> Self:
        if self.permutations and self.permutation_p is None:
            raise _FieldError("permutation_p", "is null, though there are permutations")
        return self

    @property
    def is_above_chance(self) -> bool:
        if self.commands:
            return self.commands.above_chance
        return self.chance_limit is not None and self.accuracy > self.chance_limit

    @property
    def why_unwritten(self) -> str | None:
        """Why the run lacks some of its files, if it does."""
        return " ".join(dict.fromkeys(self.unwritten.values())) or None


class Failure(_File):
    """The `failure.json` of a sweep's job that gave no score."""

    FILE = filenames.FAILURE

    dataset: str
    subject: str
    error: Annotated[str, AfterValidator(_not_empty)]
    traceback: str | None = None
    config: Annotated[dict[str, Any], _holding(_AnyConfig)]


class Plan(_File):
    """A sweep's `sweep.json`. `earlier` has the stamp of each run that was in its folder before."""

    FILE = filenames.PLAN

    command: str
    jobs: _Count
    earlier: dict[str, _Count]
    notes: list[str] = []


class Spectra(_Model):
    """`decibels` is (classes, channels, frequencies)."""

    channels: list[str]
    hertz: list[_Positive]
    decibels: list[list[list[float]]]

    _AXES: ClassVar = {"decibels": "decibels channels hertz"}


class Patterns(_Model):
    """Maps over the channels. The first release stored no `bands`.

    Their `kind` is the sources of one CSP, the weightiest sources or per-channel features of any
    other decoder with their `weights`, or else the classes' powers.
    """

    kind: Literal["csp", "sources", "features", "classes"] = "csp"
    names: list[str]
    bands: list[_Pair] = []
    channels: list[str]
    values: list[list[float]]
    weights: list[_Rate] = []
    members: _Count = 1

    _AXES: ClassVar = {"values": "names channels"}


class RemovedSources(_Model):
    """What SSA removed. `trials` has the middle of each stretch over which power was taken."""

    channels: list[str]
    patterns: list[list[float]]
    trials: list[_Count]
    decibels: list[list[float]]

    _AXES: ClassVar = {"patterns": "patterns channels", "decibels": "patterns trials"}


class Learnt(_Model):
    """A learnable layer's bands, the weightiest first, and its time windows.

    `responses` are power gains, and `patterns` tell how each class changes a band's power.
    """

    edges: list[_Pair]
    weights: list[_Rate]
    frequencies: list[float]
    responses: list[list[float]]
    times: list[float]
    windows: list[list[float]]
    window_weights: list[_Rate]
    classes: list[str]
    channels: list[str]
    patterns: list[list[list[float]]]

    _AXES: ClassVar = {
        "weights": "edges",
        "responses": "edges frequencies",
        "windows": "window_weights times",
        "patterns": "edges classes channels",
    }


class Diagnostics(_File):
    """A run's `diagnostics.json`: what its page shows of the decoder."""

    FILE = filenames.DIAGNOSTICS
    _INDENT: ClassVar = None

    bands: list[_Pair]
    curves: dict[str, list[float]]
    spectra: Spectra
    patterns: Patterns | None
    removed: RemovedSources | None = None
    learnt: Learnt | None = None


class Erd(_Model):
    classes: list[str]
    channels: list[str]
    hertz: list[float]
    seconds: list[float]
    baseline: _Pair
    maps: list[list[list[list[float]]]]
    rhythms: list[str]
    means: list[list[list[float]]]
    trials: list[_Count]
    left_out: _Count

    _AXES: ClassVar = {
        "maps": "classes channels hertz seconds",
        "means": "classes channels rhythms",
        "trials": "classes",
    }


class TimeCourse(_Model):
    stretches: list[_Pair]
    accuracies: list[_Rate]
    intervals: list[_Pair]
    band: _Pair
    chance: _Rate
    limit: _Rate
    trials: _Count

    _AXES: ClassVar = {"accuracies": "stretches", "intervals": "stretches"}


class _Point(_Model):
    per_class: _Count
    trials: _Count
    accuracy: _Rate
    interval: _Pair


class TrainingSize(_Model):
    points: Annotated[list[_Point], AfterValidator(_not_empty)]


class _Probe(_Model):
    name: str
    accuracy: _Rate
    interval: _Pair


class _TellingPattern(_Model):
    channels: list[str]
    values: list[float]
    peak: str
    band: _Pair | None = None

    _AXES: ClassVar = {"values": "channels"}


class Artefacts(_Model):
    probes: list[_Probe]
    chance: _Rate
    limit: _Rate
    pattern: _TellingPattern | None


class Importance(_Model):
    channels: list[str]
    channel_importance: list[_Size]
    frequencies: list[float]
    frequency_importance: list[_Size]

    _AXES: ClassVar = {"channel_importance": "channels", "frequency_importance": "frequencies"}


class Analyses(_File):
    """A run's `analyses.json`, with those that were made."""

    FILE = filenames.ANALYSES
    _OPTIONAL: ClassVar = get_args(_Analysis)
    _INDENT: ClassVar = None

    on_test_trials: bool
    erd: Erd | None = None
    time_course: TimeCourse | None = None
    training_size: TrainingSize | None = None
    artefacts: Artefacts | None = None
    importance: Importance | None = None


class Predictions(NamedTuple):
    """Each scored trial's fold, class and answer. `probabilities` is (trials, classes)."""

    folds: np.ndarray
    labels: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray


def _predictions(rows: Sequence[Row], classes: Sequence[str]) -> Predictions:
    return Predictions(
        np.array([int(row["fold"]) for row in rows]),
        np.array([row["label"] for row in rows]),
        np.array([row["predicted"] for row in rows]),
        np.array([[float(row[f"p_{name}"]) for name in classes] for row in rows]),
    )


# A search's cell: the texts of its row in search.csv, with the `accuracy` as a number.
Cell = Mapping[str, Any]


def _final_cells(rows: Sequence[Row]) -> list[Cell]:
    final = (row for row in rows if row["outer_fold"] == "final")
    return [{**row, "accuracy": float(row["accuracy"])} for row in final]


def _is_rate(text: str) -> bool:
    try:
        # A float32 softmax may round to just above 1.
        return 0 <= float(text) <= 1.001 or math.isnan(float(text))
    except ValueError:
        return False


def _check_cells(
    path: Path, rows: Sequence[Row], columns: Mapping[str, Callable[[str], bool]]
) -> None:
    for line, row in enumerate(rows, start=2):
        for name, is_sound in columns.items():
            if name not in row:
                raise DamagedFileError(path, f"it has no column {name}")
            if not is_sound(row[name]):
                cause = f"its column {name} holds {row[name][:40]!r} in row {line}"
                raise DamagedFileError(path, cause)


def _read_predictions(folder: Path, results: StoredResults) -> Predictions:
    rows = read_csv(path := folder / filenames.PREDICTIONS)
    if len(rows) != results.n_test:
        cause = f"it has {counted(len(rows), 'row')}, and {results.FILE} has {results.n_test}"
        raise DamagedFileError(path, f"{cause} scored trials")
    columns: dict[str, Callable[[str], bool]] = {"fold": str.isdecimal}
    columns |= {f"p_{name}": _is_rate for name in results.classes}
    columns |= dict.fromkeys(("label", "predicted"), results.classes.__contains__)
    _check_cells(path, rows, columns)
    return _predictions(rows, results.classes)


def read_cells(folder: Path, search: SearchSummary) -> list[Cell]:
    """The cells of the search that chose the exported decoder."""
    rows = read_csv(path := folder / filenames.SEARCH)
    columns: dict[str, Callable[[str], bool]] = {"outer_fold": bool, "accuracy": _is_rate}
    if rows and "generation" in rows[0]:
        columns["generation"] = lambda text: not text or text.isdecimal()
    _check_cells(path, rows, columns)
    cells = _final_cells(rows)
    if len(cells) != search.cells:
        counts = f"{counted(len(cells), 'final cell')}, and {filenames.RESULTS} has {search.cells}"
        raise DamagedFileError(path, f"it has {counts}")
    return cells


@dataclass(frozen=True)
class RunRecords:
    """All that a run's page is drawn from."""

    results: StoredResults
    predictions: Predictions
    diagnostics: Diagnostics
    analyses: Analyses | None
    cells: list[Cell]

    @classmethod
    def read(cls, folder: Path, results: StoredResults) -> Self:
        """The files that lie beside the `results`."""
        predictions, diagnostics = _read_predictions(folder, results), Diagnostics.read(folder)
        if len(diagnostics.spectra.decibels) != len(results.classes):
            cause = f"its field spectra.decibels should hold {len(results.classes)} classes"
            raise DamagedFileError(folder / Diagnostics.FILE, cause)
        if diagnostics.removed and results.ssa_removed is None:
            cause = "it has no count in its field ssa_removed"
            raise DamagedFileError(folder / results.FILE, cause)
        analyses = Analyses.read(folder) if results.analyses else None
        for name in results.analyses:
            if getattr(analyses, name) is None:
                raise DamagedFileError(folder / Analyses.FILE, f"it has no field {name}")
        cells = read_cells(folder, results.search) if results.search else []
        return cls(results, predictions, diagnostics, analyses, cells)

    @classmethod
    def of(
        cls,
        results: StoredResults,
        diagnostics: Diagnostics,
        analyses: Analyses | None,
        tables: Mapping[str, CsvTable],
    ) -> Self:
        """Without a folder. `tables` has the run's CSV files by name, as `write_csv` takes them."""
        predictions = _predictions(as_rows(*tables[filenames.PREDICTIONS]), results.classes)
        cells = _final_cells(as_rows(*tables[filenames.SEARCH])) if results.search else []
        return cls(results, predictions, diagnostics, analyses, cells)
