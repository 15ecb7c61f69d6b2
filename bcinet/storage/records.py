"""The types of what a run and a sweep store. docs/outputs.md says what each field means.

A file that is missing or damaged is refused by name, with the field at fault.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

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


Rate = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_Single = Annotated[Any, AfterValidator(_single)]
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


def _check_shape(field: str, array: Sequence[Any], *shape: int) -> None:
    if not all(shape):
        raise _FieldError(field, "is empty, or has nothing to name its values")
    if np.array(array, dtype=object).shape != shape:
        raise _FieldError(field, f"should hold {' × '.join(map(str, shape))} values")


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    place, cause = fault["loc"], fault.get("ctx", {}).get("error")
    if isinstance(cause, _FieldError):
        place, problem = (*place, cause.args[0]), cause.args[1]
    else:
        wanted = cause or _WANTED.get(fault["type"], fault["msg"].removeprefix("Input "))
        problem = f"is {json.dumps(fault['input'])[:40]}, and {wanted}"
    field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)[1:]
    return (
        f"it has no field {field}" if fault["type"] == "missing" else f"its field {field} {problem}"
    )


class _Model(BaseModel):
    """It keeps the fields that a later release adds, and is built when it is first used."""

    model_config = ConfigDict(
        extra="allow", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )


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
    sfreq: Positive
    unit: str
    tmin: float
    n_times: Count
    window: Pair


class TransferRate(_Model):
    bits_per_trial: float
    seconds_per_trial: Positive
    bits_per_minute: float
    assumption: str


class Permutations(_Model):
    """The distinct `accuracies` of `count` shuffles, with the `counts` of each."""

    count: Count
    blocks: bool
    accuracies: list[Rate]
    counts: list[Count]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("counts", self.counts, len(self.accuracies))
        if not any(self.counts):
            raise _FieldError("counts", "counts no shuffle")
        return self


class Day(_Model):
    day: str
    trained_on: list[str]
    n_train: Count
    n_test: Count
    accuracy: Rate
    accuracy_interval: Pair
    chance: Rate


class Transfer(_Model):
    method: str
    people: list[str]
    n_people: Count
    n_trials: Count
    simulated: bool
    channels: list[str]
    by_position: bool
    own_channels: list[str]
    classes: dict[str, str]
    own_classes: list[str]
    left_over: list[str]
    labelled: bool
    trust: float


class SearchSummary(_Model):
    winner: dict[str, Any]
    optimistic_accuracy: Rate
    cells: Count
    fold_winners: list[dict[str, Any]]


class Taken(_Model):
    """What was read. `train` and `test` count the trials of each class."""

    channels: list[str]
    sfreq: Positive
    train: dict[str, Count]
    test: dict[str, Count] | None
    train_files: list[str] = []
    test_files: list[str] = []
    remarks: list[str]


class DroppedTrial(_Model):
    part: str
    trial: Count
    reason: str


class CommandCounts(_Model):
    """How a self-paced decoder's commands fared against the cues."""

    trials: Count
    hits: Count
    wrong: Count
    missed: Count
    false: Count
    rest_minutes: float
    false_per_minute: float | None
    median_delay: float | None


class CommandScore(CommandCounts):
    """The counts, against those of guessing."""

    chance_hits: float
    chance_limit: Count
    p: float
    above_chance: bool


class ReplayedRun(CommandCounts):
    file: str
    start: float
    fold: Count
    threshold: Rate


class TradeOff(_Model):
    """The counts at each threshold."""

    threshold: list[float]
    hits: list[Count]
    wrong: list[Count]
    false_per_minute: list[float | None]
    median_delay: list[float | None]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for name in TradeOff.model_fields:
            _check_shape(name, getattr(self, name), len(self.threshold))
        return self


class Commands(CommandScore):
    runs: list[ReplayedRun]
    validation: CommandCounts
    trade_off: TradeOff


class StoredResults(_File):
    """A run's `results.json`, whose fields docs/outputs.md describes.

    Rates run from 0 to 1, and what is undefined is None. `metadata` is the file's field `decoder`:
    the dict that the run's exports carry. `config` is the resolved config, as nested dicts.
    """

    FILE = filenames.RESULTS
    _OPTIONAL = ("itr", "commands", "artefact_checks", "unfinished")

    format: int = migrate.current(filenames.RESULTS)
    dataset: str
    subject: str
    protocol: str
    simulated: bool
    adapted: bool
    accuracy: Rate
    accuracy_interval: Pair
    chance: Rate
    chance_limit: Rate | None
    n_independent: float
    balanced_accuracy: Rate
    kappa: float
    roc_auc: float | None
    false_positive_rate: float | None
    n_test: Annotated[Count, Field(gt=0)]
    confusion: list[list[Count]]
    itr: TransferRate | None = None
    commands: Commands | None = None
    permutation_p: Rate | None = None
    permutations: Permutations | None = None
    days: list[Day] | None = None
    analyses: list[Literal["erd", "time_course", "training_size", "artefacts"]] = []
    artefact_checks: list[str] | None = None
    warnings: list[str] = []
    notes: list[str] = []
    fold_accuracies: list[Rate]
    classes: list[str]
    n_train: Count
    train_subjects: list[str]
    transfer: Transfer | None = None
    search: SearchSummary | None
    features: list[str]
    ssa_removed: Count | None = None
    metadata: Annotated[dict[str, Any], _holding(_Metadata), Field(alias="decoder")]
    # None in what the first release stored.
    taken: Taken | None = None
    n_dropped: Count
    dropped: list[DroppedTrial]
    command: str
    config: Annotated[dict[str, Any], _holding(_Config)]
    unused_keys: list[str] = []
    device: str
    versions: dict[str, _Single]
    inputs: dict[str, str]
    validation_accuracy: Rate | None = None
    fingerprint: str = ""
    unwritten: dict[str, str] = {}
    unfinished: list[str] | None = None
    methods: dict[str, str] = {}
    seconds: float = 0.0
    files: list[str] = []

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("confusion", self.confusion, len(self.classes), len(self.classes))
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
    error: str
    traceback: str | None = None
    config: Annotated[dict[str, Any], _holding(_AnyConfig)]

    @model_validator(mode="after")
    def _says_why(self) -> Self:
        if not self.error:
            raise _FieldError("error", "is empty")
        return self


class Plan(_File):
    """A sweep's `sweep.json`. `earlier` has the stamp of each run that was in its folder before."""

    FILE = filenames.PLAN

    command: str
    jobs: Count
    earlier: dict[str, Count]
    notes: list[str] = []


class Spectra(_Model):
    """`decibels` is (classes, channels, frequencies)."""

    channels: list[str]
    hertz: list[Positive]
    decibels: list[list[list[float]]]


class Patterns(_Model):
    """`values` is (sources, channels). The first release stored no `bands`."""

    names: list[str]
    bands: list[Pair] = []
    channels: list[str]
    values: list[list[float]]
    members: Count = 1

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("values", self.values, len(self.names), len(self.channels))
        return self


class RemovedSources(_Model):
    """`patterns` is (sources, channels), and `decibels` (sources, stretches of `trials`)."""

    channels: list[str]
    patterns: list[list[float]]
    trials: list[Count]
    decibels: list[list[float]]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("patterns", self.patterns, len(self.patterns), len(self.channels))
        _check_shape("decibels", self.decibels, len(self.patterns), len(self.trials))
        return self


class Diagnostics(_File):
    """A run's `diagnostics.json`: what its page shows of the decoder."""

    FILE = filenames.DIAGNOSTICS
    _INDENT = None

    bands: list[Pair]
    curves: dict[str, list[float]]
    spectra: Spectra
    patterns: Patterns | None
    removed: RemovedSources | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        spectra = self.spectra
        sizes = len(spectra.decibels), len(spectra.channels), len(spectra.hertz)
        _check_shape("spectra.decibels", spectra.decibels, *sizes)
        return self


class Erd(_Model):
    """`maps` is (classes, channels, hertz, seconds), and `means` (classes, channels, rhythms)."""

    classes: list[str]
    channels: list[str]
    hertz: list[float]
    seconds: list[float]
    baseline: Pair
    maps: list[list[list[list[float]]]]
    rhythms: list[str]
    means: list[list[list[float]]]
    trials: list[Count]
    left_out: Count

    @model_validator(mode="after")
    def _fits(self) -> Self:
        classes, channels = len(self.classes), len(self.channels)
        _check_shape("maps", self.maps, classes, channels, len(self.hertz), len(self.seconds))
        _check_shape("means", self.means, classes, channels, len(self.rhythms))
        _check_shape("trials", self.trials, classes)
        return self


class TimeCourse(_Model):
    stretches: list[Pair]
    accuracies: list[Rate]
    intervals: list[Pair]
    band: Pair
    chance: Rate
    limit: Rate
    trials: Count

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("accuracies", self.accuracies, len(self.stretches))
        _check_shape("intervals", self.intervals, len(self.stretches), 2)
        return self


class _Size(_Model):
    per_class: Count
    trials: Count
    accuracy: Rate
    interval: Pair


class TrainingSize(_Model):
    points: list[_Size]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.points:
            raise _FieldError("points", "is empty")
        return self


class _Probe(_Model):
    name: str
    accuracy: Rate
    interval: Pair


class _TellingPattern(_Model):
    channels: list[str]
    values: list[float]
    peak: str
    band: Pair | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_shape("values", self.values, len(self.channels))
        return self


class Artefacts(_Model):
    probes: list[_Probe]
    chance: Rate
    limit: Rate
    pattern: _TellingPattern | None


class Analyses(_File):
    """A run's `analyses.json`, with those that were made."""

    FILE = filenames.ANALYSES
    _OPTIONAL = ("erd", "time_course", "training_size", "artefacts")
    _INDENT = None

    on_test_trials: bool
    erd: Erd | None = None
    time_course: TimeCourse | None = None
    training_size: TrainingSize | None = None
    artefacts: Artefacts | None = None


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


def _read_diagnostics(folder: Path, results: StoredResults) -> Diagnostics:
    diagnostics = Diagnostics.read(folder)
    if len(diagnostics.spectra.decibels) != len(results.classes):
        cause = f"its field spectra.decibels should hold {len(results.classes)} classes"
        raise DamagedFileError(folder / diagnostics.FILE, cause)
    if diagnostics.removed and results.ssa_removed is None:
        raise DamagedFileError(folder / results.FILE, "it has no count in its field ssa_removed")
    return diagnostics


def _read_analyses(folder: Path, results: StoredResults) -> Analyses:
    analyses = Analyses.read(folder)
    for name in results.analyses:
        if getattr(analyses, name) is None:
            raise DamagedFileError(folder / analyses.FILE, f"it has no field {name}")
    return analyses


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
        return cls(
            results,
            _read_predictions(folder, results),
            _read_diagnostics(folder, results),
            _read_analyses(folder, results) if results.analyses else None,
            read_cells(folder, results.search) if results.search else [],
        )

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
