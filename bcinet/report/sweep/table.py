"""The runs in a folder or in memory, as a table of subjects by settings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from bcinet import values
from bcinet.config.catalog import PARTS, Catalog, Config, merged
from bcinet.errors import InputError, counted, listing, suggestion
from bcinet.io.cues import natural_order
from bcinet.progress import note
from bcinet.storage import DamagedFileError, filenames
from bcinet.storage.records import Cell, Failure, Plan, StoredResults

# `--by` takes these too, though they are no settings.
_OF_SUBJECTS = ("dataset", "subject")
_NOT_SETTINGS = (
    *(*_OF_SUBJECTS, "data_dir", "download"),
    *("report", "device", "workers", "export", "permutations", "analysis"),
)
# Paths follow from the subject, and a protocol from the data set: neither is then a setting.
_FOLLOWS = {"dataset": _OF_SUBJECTS, "protocol": ("dataset",)}
# What a key that is not set stands for, where that is not its part's default.
_UNSET = {"experiment": "none", "protocol.train_trials": "all"}
_PRESETS = ("experiment", "model")
# Other programs write a results.json too. Beside one of these, it is bcinet's.
_SIGNS_OF_A_RUN = (filenames.DIAGNOSTICS, filenames.CHECKSUMS, filenames.FAILURE, "decoder.pt")
_Record = TypeVar("_Record", bound=StoredResults | Failure, covariant=True)


@dataclass(eq=False)
class _StoredRun(Generic[_Record]):
    """`varied` has its value, as text, of each key that differs between the folder's runs.

    A run in memory has its row's number for a `folder`, and brings the `cells` of any search.
    """

    folder: Path
    record: _Record
    stamp: int
    cells: Sequence[Cell] = ()
    varied: dict[str, str] = field(default_factory=dict)

    @property
    def results(self) -> StoredResults | None:
        return self.record if isinstance(self.record, StoredResults) else None

    @property
    def seed(self) -> str:
        return str(self.record.config.get("seed"))

    @property
    def trouble(self) -> str | None:
        """Why it has no scores, or else why it lacks a file."""
        record: StoredResults | Failure = self.record
        return record.error if isinstance(record, Failure) else record.why_unwritten

    def value(self, key: str) -> str:
        if key in _OF_SUBJECTS:
            return getattr(self.record, key)
        return self.varied[key] or _UNSET.get(key, "default")


AnyRun = _StoredRun[StoredResults | Failure]
_FinishedRun = _StoredRun[StoredResults]


class _PlannedSweep(NamedTuple):
    """What the latest command into a folder set out to do, and the runs of it that have `ended`."""

    folder: Path
    plan: Plan
    ended: list[AnyRun]


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """Along the last axis, and NaN where all are."""
    counts = (~np.isnan(values)).sum(-1)
    return np.nansum(values, axis=-1) / np.where(counts, counts, np.nan)


@dataclass
class Sweep:
    """The runs under `root`. A setting is a combination of values of the `keys`.

    One that is `regrouped` from a `finer` sweep has that one's means over its further keys.
    `score` names the field of the results that it takes as the accuracy.
    """

    root: Path
    runs: Sequence[AnyRun]
    keys: list[str]
    plans: Sequence[_PlannedSweep] = ()
    finer: "Sweep | None" = None
    score: str = "accuracy"
    in_memory: bool = False

    @cached_property
    def finished(self) -> list[_FinishedRun]:
        return cast(list[_FinishedRun], [run for run in self.runs if run.results])

    @property
    def failed(self) -> list[AnyRun]:
        """A run that lacks a file is among these, and among the `finished` too."""
        return [run for run in self.runs if run.trouble]

    @cached_property
    def results(self) -> list[StoredResults]:
        return [run.record for run in self.finished]

    @cached_property
    def _has_several_sets(self) -> bool:
        return len({run.record.dataset for run in self.runs}) > 1

    def subject_of(self, run: AnyRun) -> str:
        record = run.record
        return f"{record.dataset} {record.subject}" if self._has_several_sets else record.subject

    def values_of(self, run: AnyRun) -> tuple[str, ...]:
        return tuple(map(run.value, self.keys))

    def setting_of(self, run: AnyRun) -> str:
        return ", ".join(f"{key}={run.value(key)}" for key in self.keys) or "accuracy"

    def path_of(self, folder: Path) -> str:
        return folder.relative_to(self.root).as_posix()

    @property
    def place(self) -> str:
        """What `path_of` gives of a run."""
        return "row" if self.in_memory else "folder"

    @cached_property
    def subjects(self) -> list[str]:
        return sorted(set(map(self.subject_of, self.runs)), key=natural_order)

    @cached_property
    def values(self) -> list[tuple[str, ...]]:
        """Each setting's, in the order of the jobs."""
        return list(dict.fromkeys(map(self.values_of, self.runs)))

    @cached_property
    def settings(self) -> list[str]:
        return list({self.values_of(run): self.setting_of(run) for run in self.runs}.values())

    @cached_property
    def cells(self) -> dict[tuple[int, int], list[_FinishedRun]]:
        """The finished runs, by the number of their subject and of their setting."""
        rows = {subject: number for number, subject in enumerate(self.subjects)}
        columns = {setting: number for number, setting in enumerate(self.values)}
        cells = defaultdict(list)
        for run in self.finished:
            cells[rows[self.subject_of(run)], columns[self.values_of(run)]].append(run)
        return dict(cells)

    @cached_property
    def accuracy(self) -> np.ndarray:
        """(subjects, settings), in percent, and NaN without a result.

        A subject's scores are means over the same seeds, or the same settings of the `finer`
        sweep, wherever they have any in common.
        """
        scores = self.finer.crossed(self.keys, self.values) if self.finer else self._by_seed()
        missing = np.isnan(scores)
        unshared = (missing & ~missing.all(2, keepdims=True)).any(1, keepdims=True)
        return mean_of_known(np.where(unshared & ~unshared.all(2, keepdims=True), np.nan, scores))

    def _by_seed(self) -> np.ndarray:
        """(subjects, settings, seeds). Of runs that repeat one of these, the latest counts."""
        seeds = {seed: n for n, seed in enumerate(sorted({run.seed for run in self.runs}))}
        scores = np.full((len(self.subjects), len(self.values), len(seeds)), np.nan)
        for place, runs in self.cells.items():
            for run in sorted(runs, key=lambda run: run.stamp):
                scores[*place, seeds[run.seed]] = getattr(run.record, self.score)
        return 100 * scores

    @property
    def has_frozen_scores(self) -> bool:
        """Whether any run has one beside its adapting score."""
        return any(run.adapted and run.accuracy_frozen is not None for run in self.results)

    @cached_property
    def frozen(self) -> "Sweep":
        """The same runs, scored without adaptation."""
        return replace(self, score="accuracy_frozen", finer=self.finer and self.finer.frozen)

    @cached_property
    def scored(self) -> list[int]:
        """The settings that have any result."""
        return np.flatnonzero(~np.isnan(self.accuracy).all(0)).tolist()

    @cached_property
    def is_repeat(self) -> np.ndarray:
        """Whether a subject has the very files and scores of an earlier one."""
        files: dict[int, set[str]] = defaultdict(set)
        for (subject, _), runs in self.cells.items():
            files[subject].update(*(subjects_files(run.record) for run in runs))
        firsts: dict[tuple[frozenset[str], bytes], int] = {}
        repeats = np.zeros(len(self.subjects), bool)
        for subject in sorted(subject for subject in files if files[subject]):
            identity = frozenset(files[subject]), self.accuracy[subject].tobytes()
            repeats[subject] = firsts.setdefault(identity, subject) != subject
        return repeats

    @cached_property
    def is_complete(self) -> np.ndarray:
        """Whether a subject has every setting that has any result: only these compare fairly."""
        known = ~np.isnan(self.accuracy)
        return known[:, self.scored].all(1) & known.any(1) & ~self.is_repeat

    @property
    def complete(self) -> np.ndarray:
        return self.accuracy[self.is_complete]

    def compared(self, setting: int) -> list[StoredResults]:
        """A setting's runs in the complete subjects, or where there are none, in all."""
        rows = np.flatnonzero(self.is_complete).tolist() or range(len(self.subjects))
        return [run.record for row in rows for run in self.cells.get((row, setting), ())]

    def classes(self, setting: int) -> tuple[str, ...]:
        return tuple(sorted({name for run in self.compared(setting) for name in run.classes}))

    def chances(self, setting: int) -> list[float]:
        """In percent, for each number of classes that the setting's subjects have."""
        levels = defaultdict(list)
        for run in self.compared(setting):
            levels[len(run.classes)].append(100 * run.chance)
        return sorted(map(fmean, levels.values()))

    def levels(self, key: str) -> list[str]:
        """A key's values that have any result, in the order of the jobs."""
        column = self.keys.index(key)
        scored = {self.values[setting][column] for setting in self.scored}
        return list(dict.fromkeys(row[column] for row in self.values if row[column] in scored))

    def crossed(self, keys: Sequence[str], cells: Sequence[tuple[str, ...]] = ()) -> np.ndarray:
        """(subjects, cells, combinations of the other keys), for `cells` of values of `keys`.

        By default, the cells are all the combinations of their `levels`.
        """
        cells = cells or list(product(*map(self.levels, keys)))
        columns, rows = [self.keys.index(key) for key in keys], {c: n for n, c in enumerate(cells)}
        others: dict[tuple[str, ...], int] = {}
        places = []
        for setting, levels in enumerate(self.values):
            if (row := rows.get(tuple(levels[column] for column in columns))) is not None:
                rest = tuple(value for n, value in enumerate(levels) if n not in columns)
                places.append((setting, row, others.setdefault(rest, len(others))))
        scores = np.full((len(self.subjects), len(cells), len(others)), np.nan)
        settings, *place = np.array(places, int).reshape(-1, 3).T
        scores[:, *place] = self.accuracy[:, settings]
        scores[self.is_repeat] = np.nan
        return scores

    def means(self, keys: Sequence[str], cells: Sequence[tuple[str, ...]] = ()) -> np.ndarray:
        """(subjects, cells), of the subjects and the other keys' values that have every cell."""
        crossed = self.crossed(keys, cells)
        means = mean_of_known(np.where(np.isnan(crossed).any(1, keepdims=True), np.nan, crossed))
        return means[~np.isnan(means).any(1)]

    def check_keys(self, keys: Sequence[str]) -> None:
        known = [*dict.fromkeys([*self.keys, *self.runs[0].varied]), *_OF_SUBJECTS]
        for key in keys:
            if key not in known:
                raise InputError(
                    f"--by {key} names no key that differs between these runs."
                    f"{suggestion(key, known)} Choose from: {listing(known, 30)}."
                )

    def regrouped(self, by: Sequence[str]) -> "Sweep":
        """With a setting for each combination of those keys, and the mean over the others."""
        if not (keys := [key for key in by if key not in _OF_SUBJECTS]):
            return self
        finer = replace(self, keys=list(dict.fromkeys([*keys, *self.keys])))
        return replace(self, keys=keys, finer=finer)

    def split(self, keys: Sequence[str]) -> dict[str, "Sweep"]:
        """The runs of each combination of `keys`, as sweeps over the other keys."""
        groups = defaultdict(list)
        for run in self.runs:
            groups[", ".join(f"{key}={run.value(key)}" for key in keys)].append(run)
        others = [key for key in self.keys if key not in keys]
        return {name: Sweep(self.root, runs, others) for name, runs in groups.items()}

    @property
    def confounded(self) -> list[str]:
        """Keys that differ only together with the `keys`, and not because a choice sets them."""
        if set(self.keys) & {*_PRESETS, "search"}:
            return []
        explained = {*self.keys, *_FOLLOWS, "seed"}
        return [key for key in self.runs[0].varied if not {key, key.partition(".")[0]} & explained]

    @cached_property
    def validation(self) -> list[tuple[str, float, float, int]]:
        """The settings that a sweeper scored, best first, if they have the same subjects.

        Each has its mean validation and test accuracy, and the number of those subjects.
        """
        scores: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for (subject, setting), runs in self.cells.items():
            pairs = [(run.record.validation_accuracy, run.record.accuracy) for run in runs]
            if known := [pair for pair in pairs if pair[0] is not None]:
                scores[setting][subject] = 100 * np.array(known).mean(0)
        subjects = max(map(set, scores.values()), key=len, default=set())
        rows = []
        for setting, by_subject in scores.items():
            if set(by_subject) == subjects:
                validation, accuracy = np.mean(list(by_subject.values()), 0).tolist()
                rows.append((self.settings[setting], validation, accuracy, len(subjects)))
        return sorted(rows, key=lambda row: -row[1])

    @property
    def is_sampled(self) -> bool:
        """Whether a sweeper picked the settings, so that they form no grid."""
        sizes = (len(set(column)) for column in zip(*self.values, strict=True))
        return bool(self.validation) and math.prod(sizes) > len(self.values)

    @property
    def grid_keys(self) -> list[str]:
        """The keys whose effects can be told apart."""
        return [] if self.is_sampled else self.keys

    @property
    def choice(self) -> str:
        """What the training trials choose, and whether its score can be reported."""
        if not (rows := self.validation):
            return ""
        text = "Validation chooses {}, at {:.1f}%. Its accuracy is {:.1f}%".format(*rows[0])
        scored = {(run.dataset, run.subject) for run in self.results}
        # One subject's test trials may be another's training trials.
        overlap = any(
            len(run.fold_accuracies) > 1
            or any((run.dataset, s) in scored for s in run.train_subjects if s != run.subject)
            for run in self.results
        )
        if overlap:
            return (
                f"{text}, which is optimistic, since the scored trials took part in the choice. "
                "For a score to report, use a search."
            )
        return f"{text}, on test trials that took no part in the choice."


def subjects_files(run: StoredResults) -> frozenset[str]:
    """The hashes of a run's files, unless other subjects' are among them."""
    return frozenset(() if run.protocol == "loso" or run.transfer else run.inputs.values())


def _flat(config: Config, prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in config.items():
        if isinstance(value, dict) and not prefix:
            yield from _flat(value, f"{key}.")
        elif isinstance(value, dict) and "_target_" in value:
            # A callback or a scheduler goes by its class, and its arguments are keys of their own.
            yield prefix + key, str(value["_target_"]).rpartition(".")[2]
            yield from ((f"{prefix}{key}.{k}", v) for k, v in value.items() if k != "_target_")
        elif key != "_target_" or not str(value).startswith(("bcinet.", "None")):
            name = prefix.rstrip(".") if key == "name" else prefix + key
            yield name.replace("preset", "experiment"), value


def _shown(key: str, value: object) -> str:
    """Bands and windows get their units, which also stops a spreadsheet from seeing dates."""
    if value is None:
        return ""
    if key in ("band", "window"):
        with suppress(InputError):
            if key == "window":
                return f"{values.window(key, value)} s"
            return "+".join(map(str, values.intervals(values.band)(key, value))) + " Hz"
    if isinstance(value, list):
        return ("x" if key == "hidden" else "+").join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _as_text(config: Config) -> dict[str, str]:
    return {key: _shown(key, value) for key, value in _flat(config)}


def _defaults(choices: tuple[Any, ...], catalog: Catalog) -> dict[str, str]:
    """The options that a run gets from its choice in each of the PARTS alone."""
    options = dict(catalog.feature_sections)
    for group, name in zip(PARTS, choices, strict=True):
        chosen = catalog.node(group, name) if name in catalog.paths(group) else {}
        options[group] = catalog.options(group) | chosen
    options["model"] = merged(catalog.node("model", "custom"), options["model"])
    return {key: value for key, value in _as_text(options).items() if "." in key}


def _choice(config: Config, group: str) -> Any:
    return (config.get(group) or {}).get("name")


def _settings(run: AnyRun, catalog: Catalog) -> dict[str, str]:
    """A key that its config lacks gets the default, which does what was done without the key."""
    config, name = run.record.config, _choice(run.record.config, "dataset")
    of_data = catalog.node("dataset", name) if name in catalog.paths("dataset") else {}
    defaults = merged(catalog.base, {"dataset": of_data})
    settings = _as_text(merged(config, merged(defaults, config)))
    # A protocol that gave way to cv ran with cv's defaults, and stored none of them.
    if not settings.get("protocol.trials"):
        settings["protocol.trials"] = catalog.node("protocol", "cv")["trials"]
    return settings


def _fill_varied(runs: Sequence[AnyRun]) -> None:
    """An option that only follows its choice does not count as varied."""
    catalog = Catalog()
    settings = [_settings(run, catalog) for run in runs]
    choices = [tuple(_choice(run.record.config, group) for group in PARTS) for run in runs]
    defaults = {chosen: _defaults(chosen, catalog) for chosen in set(choices)}
    # One release stores a default where another leaves the option unset.
    releases = [run.results and run.results.versions.get("bcinet") for run in runs]
    # A job that failed early had not yet chosen its protocol.
    protocols = {run.record.dataset: run.results.protocol for run in runs if run.results}
    for setting, run in zip(settings, runs, strict=True):
        if setting.get("protocol") == "auto":
            setting["protocol"] = protocols.get(run.record.dataset, "auto")

    def differs(key: str) -> bool:
        departures, by_choice, group = set(), defaultdict(set), key.partition(".")[0]
        for setting, chosen, release in zip(settings, choices, releases, strict=True):
            value = setting.get(key, "")
            departures.add("" if value == defaults[chosen].get(key) else value)
            by_choice[setting.get(group), release].add(value)
        return len(departures) > 1 or any(len(texts) > 1 for texts in by_choice.values())

    keys = dict.fromkeys(key for setting in settings for key in setting if key not in _NOT_SETTINGS)
    varied = list(filter(differs, keys))
    for run, setting in zip(runs, settings, strict=True):
        run.varied = {key: setting.get(key, "") for key in varied}


def _telling_keys(runs: Sequence[AnyRun]) -> list[str]:
    """The fewest keys that tell settings apart: a preset stands for all that it sets."""
    # A sweeper that optimises changes many keys at once, and none stands for the others.
    is_sampled = any(run.results and run.results.validation_accuracy is not None for run in runs)

    def kinds(keys: Sequence[str]) -> int:
        return len({tuple(map(run.value, keys)) for run in runs})

    telling: list[str] = []
    varied = sorted(runs[0].varied, key=lambda k: (k != "experiment", k != "model", k.count(".")))
    for key in varied:
        known = [*_FOLLOWS.get(key.partition(".")[0], ())]
        known += [earlier for earlier in telling if not is_sampled or earlier in _PRESETS]
        if key != "seed" and kinds([*known, key]) > kinds(known):
            telling.append(key)
    return telling


def _read_runs(root: Path, earlier: Mapping[Path, int] | None) -> list[AnyRun]:
    stamps = filenames.stamps(root)
    folders = {folder for folder in stamps if stamps[folder] != (earlier or {}).get(folder)}
    if left := len(stamps) - len(folders):
        note(f"Left out of the summary: {left} earlier runs in {root}. bcinet-report takes in all.")
    if earlier is None:
        # Runs that have lost their results.
        others = (path.parent for path in root.rglob(filenames.DIAGNOSTICS))
        folders.update(folder for folder in others if (folder / filenames.PREDICTIONS).is_file())
    runs: list[AnyRun] = []
    damaged = []
    for folder in sorted(folders, key=lambda folder: natural_order(str(folder))):
        if any(part.startswith(".") for part in folder.relative_to(root).parts):
            continue
        # A failure hides any older results in its folder, since they answer another question.
        kind = Failure if (folder / Failure.FILE).is_file() else StoredResults
        try:
            runs.append(_StoredRun(folder, kind.read(folder), stamps[folder]))
        except InputError as error:
            is_a_run = any((folder / name).is_file() for name in _SIGNS_OF_A_RUN)
            if earlier is None and is_a_run and isinstance(error, DamagedFileError):
                damaged.append(error)
            else:
                note(f"{error} It is left out.")
    if damaged:
        more = f" {counted(len(damaged) - 1, 'more run')} under {root} cannot be read either."
        raise InputError(f"{damaged[0]}{more if damaged[1:] else ''}")
    return runs


def _read_plans(root: Path, runs: Sequence[AnyRun]) -> Iterator[_PlannedSweep]:
    """Those of the sweeps that the runs lie in."""
    above = dict.fromkeys(path for run in runs for path in run.folder.relative_to(root).parents)
    for folder in (root / path for path in above if (root / path / Plan.FILE).is_file()):
        try:
            plan = Plan.read(folder)
        except DamagedFileError as error:
            note(f"{error} Without it, nothing tells whether the sweep has finished.")
            continue
        earlier = {folder / name: stamp for name, stamp in plan.earlier.items()}
        inside = (run for run in runs if run.folder.is_relative_to(folder))
        yield _PlannedSweep(folder, plan, [r for r in inside if r.stamp != earlier.get(r.folder)])


def read_sweep(root: Path, earlier: Mapping[Path, int] | None = None) -> Sweep:
    """The runs under `root`, less any that still has its `earlier` stamp.

    A damaged run is refused, since a summary without it would mislead. Only the summary that ends
    a sweep, which gives `earlier`, goes on without it.
    """
    if not (runs := _read_runs(root, earlier)):
        raise InputError(
            f"There is no run under {root}. Name a folder that bcinet-train wrote into."
        )
    _fill_varied(runs)
    return Sweep(root, runs, _telling_keys(runs), list(_read_plans(root, runs)))


def sweep_of(
    jobs: Sequence[tuple[StoredResults | Failure, Sequence[Cell], Mapping[str, str]]],
) -> Sweep:
    """Of jobs in memory: each one's record, its search's cells, and values that no config shows."""
    runs = [_StoredRun(Path(str(n)), record, n, cells) for n, (record, cells, _) in enumerate(jobs)]
    _fill_varied(runs)
    for run, (*_, unstored) in zip(runs, jobs, strict=True):
        run.varied = {**unstored, **run.varied, **unstored}
    return Sweep(Path(), runs, _telling_keys(runs), in_memory=True)
