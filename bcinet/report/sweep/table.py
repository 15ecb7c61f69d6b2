"""A folder of runs as a table of subjects by settings."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bcinet import values
from bcinet.config.catalog import PARTS, Catalog, Config, merged
from bcinet.errors import InputError, counted, listing, suggestion
from bcinet.io.cues import natural_order
from bcinet.report.layouts import find_plans, find_runs
from bcinet.storage import FORMAT, write_csv
from bcinet.storage.filenames import StoredRun, SweepPlan, stamp
from bcinet.storage.records import StoredResults

_NOT_SETTINGS = (
    *("dataset", "subject", "data_dir", "download"),
    *("report", "device", "workers", "export", "permutations", "analysis"),
)


def _flat(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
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


def _shown(key: str, value: Any) -> str:
    """Bands and windows get their units, which also stops a spreadsheet from seeing dates."""
    try:
        if key == "band" and value is not None:
            return "+".join(map(str, values.intervals(values.band)(key, value))) + " Hz"
        if key == "window" and value is not None:
            return f"{values.window(key, value)} s"
    except InputError:
        pass
    if isinstance(value, list):
        return ("x" if key == "hidden" else "+").join(map(str, value))
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _as_text(config: Config) -> dict[str, str]:
    return {key: _shown(key, value) for key, value in _flat(config)}


def _defaults(config: Config, catalog: Catalog) -> dict[str, str]:
    """The options that a run gets from its choices alone."""
    found = dict(catalog.feature_sections)
    for group in PARTS:
        name = (config.get(group) or {}).get("name")
        chosen = catalog.node(group, name) if name in catalog.paths(group) else {}
        found[group] = catalog.options(group) | chosen
    found["model"] = merged(catalog.node("model", "custom"), found["model"])
    return {key: value for key, value in _as_text(found).items() if "." in key}


def _as_stored_today(config: Config, catalog: Catalog) -> Config:
    """A key that an earlier release lacked gets its default, which does what that release did."""
    is_first, name = "model" not in config, (config.get("dataset") or {}).get("name")
    of_data = catalog.node("dataset", name) if name in catalog.paths("dataset") else {}
    defaults = merged(catalog.base, {"dataset": of_data})
    config = merged(config, merged(defaults, config))
    # A protocol that gave way to cv ran with cv's defaults, and stored none of them.
    protocol = config.get("protocol") or {}
    if protocol.get("name") == "cv" and not protocol.get("trials"):
        config["protocol"] = protocol | {"trials": catalog.node("protocol", "cv")["trials"]}
    # The first release stored the options of every choice, with its own defaults for them.
    for group in PARTS if is_first else ():
        node = config.get(group)
        if isinstance(node, dict) and node.get("name") in catalog.paths(group):
            chosen = catalog.node(group, node["name"])
            foreign = set(catalog.options(group)) - set(chosen) if chosen["_target_"] else set()
            config[group] = {key: None if key in foreign else v for key, v in node.items()}
    return config


def varied_keys(runs: Sequence[StoredRun]) -> list[dict[str, str]]:
    """Each run's values of the keys that differ. An option that follows its choice does not."""
    catalog, stored = Catalog(), [run.record["config"] for run in runs]
    # The first release had no other model.
    configs = [{"model": "pipeline"} | _as_text(_as_stored_today(c, catalog)) for c in stored]
    defaults = [_defaults(config, catalog) for config in stored]
    # A job that failed early had not yet chosen its protocol.
    chosen = {run.record["dataset"]: run.record["protocol"] for run in runs if not run.error}
    for config, run in zip(configs, runs, strict=True):
        if config.get("protocol") == "auto":
            config["protocol"] = chosen.get(run.record["dataset"], "auto")

    def differs(key: str) -> bool:
        departures, by_choice = set(), defaultdict(set)
        for config, default, whole in zip(configs, defaults, stored, strict=True):
            value = config.get(key, "")
            departures.add("" if value == default.get(key) else value)
            by_choice[config.get(key.partition(".")[0]), "model" in whole].add(value)
        return len(departures) > 1 or any(len(found) > 1 for found in by_choice.values())

    keys = dict.fromkeys(key for config in configs for key in config if key not in _NOT_SETTINGS)
    varied = list(filter(differs, keys))
    return [{key: config.get(key, "") for key in varied} for config in configs]


# Paths follow from the subject, and a protocol from the data set: neither is then a setting.
_FOLLOWS = {"dataset": ("dataset", "subject"), "protocol": ("dataset",)}
# What a key that is not set stands for, where that is not its part's default.
_UNSET = {"experiment": "none", "protocol.train_trials": "all"}
_MOST_WARNINGS, _MOST_NOTES = 6, 20
_PRESETS = ("experiment", "model")
_SCORES = (
    "accuracy",
    "kappa",
    "roc_auc",
    "false_positive_rate",
    "chance",
    "n_test",
    "simulated",
    "adapted",
)
# These come last, so that the first release's columns keep their places.
_LATER = ("validation_accuracy", "ssa_removed", "permutation_p")
_OF_COMMANDS = ("hits", "wrong", "false_per_minute", "median_delay")
# `--by` takes these too, though they are no settings.
OF_SUBJECTS = ("dataset", "subject")


def _named(key: str, values: Mapping[str, str]) -> str:
    return values[key] or _UNSET.get(key, "default")


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """Along the last axis, and NaN where all are."""
    counts = (~np.isnan(values)).sum(-1)
    return np.nansum(values, axis=-1) / np.where(counts, counts, np.nan)


@dataclass
class Sweep:
    """`varied` holds each run's values of the keys that differ between runs.

    `accuracy` (subjects, settings) is in percent: the mean over the seeds that a subject's settings
    share, or NaN without a result. Each setting is a row of `values`, which has one for each of the
    `keys`. `places` has each run's subject and setting.
    """

    root: Path
    runs: list[StoredRun]
    varied: list[dict[str, str]]
    subjects: list[str]
    keys: list[str]
    values: list[tuple[str, ...]]
    places: list[tuple[int, int]]
    accuracy: np.ndarray
    plans: Sequence[SweepPlan] = ()

    @cached_property
    def cells(self) -> dict[tuple[int, int], list[StoredRun]]:
        return _by_place(self.runs, self.places)

    @cached_property
    def scored(self) -> list[int]:
        """The settings that have any result."""
        return np.flatnonzero(~np.isnan(self.accuracy).all(0)).tolist()

    def compared_runs(self, setting: int) -> list[StoredRun]:
        """A setting's runs in the `complete` subjects, or where there are none, in all."""
        rows = np.flatnonzero(self.is_complete).tolist() or range(len(self.subjects))
        return [run for row in rows for run in self.cells.get((row, setting), ())]

    def classes(self, setting: int) -> tuple[str, ...]:
        runs = self.compared_runs(setting)
        return tuple(sorted({name for run in runs for name in run.record["classes"]}))

    def chances(self, setting: int) -> list[float]:
        """In percent, for each number of classes that the setting's subjects have."""
        levels = defaultdict(list)
        for record in (run.record for run in self.compared_runs(setting)):
            levels[len(record["classes"])].append(100 * record["chance"])
        return sorted(float(np.mean(own)) for own in levels.values())

    @cached_property
    def settings(self) -> list[str]:
        pairs = (zip(self.keys, values, strict=True) for values in self.values)
        return [", ".join(f"{key}={value}" for key, value in own) or "accuracy" for own in pairs]

    def levels(self, key: str) -> list[str]:
        """A key's values that have any result, in the order of the jobs."""
        scored, column = ~np.isnan(self.accuracy).all(0), self.keys.index(key)
        found = {own[column] for own, any_ in zip(self.values, scored, strict=True) if any_}
        return [level for level in dict.fromkeys(v[column] for v in self.values) if level in found]

    def crossed(self, keys: Sequence[str], cells: Sequence[tuple[str, ...]]) -> np.ndarray:
        """(subjects, cells, combinations of the other keys), for `cells` of values of `keys`."""
        columns, rows = [self.keys.index(key) for key in keys], {c: n for n, c in enumerate(cells)}
        others: dict[tuple[str, ...], int] = {}
        places = []
        for setting, levels in enumerate(self.values):
            if (row := rows.get(tuple(levels[column] for column in columns))) is not None:
                rest = tuple(value for n, value in enumerate(levels) if n not in columns)
                places.append((setting, row, others.setdefault(rest, len(others))))
        found = np.full((len(self.subjects), len(cells), len(others)), np.nan)
        settings, *place = np.array(places, int).reshape(-1, 3).T
        found[:, *place] = self.accuracy[:, settings]
        found[self.is_repeat] = np.nan
        return found

    def means(self, keys: Sequence[str], cells: Sequence[tuple[str, ...]]) -> np.ndarray:
        """(subjects, cells), over those combinations of the other keys that have every cell."""
        crossed = self.crossed(keys, cells)
        return mean_of_known(np.where(np.isnan(crossed).any(1, keepdims=True), np.nan, crossed))

    @property
    def is_sampled(self) -> bool:
        """Whether a sweeper picked the settings, so that they form no grid."""
        sizes = (len(set(column)) for column in zip(*self.values, strict=True))
        return bool(self.validation) and math.prod(sizes) > len(self.values)

    def check_keys(self, keys: Sequence[str]) -> None:
        known = [*dict.fromkeys([*self.keys, *self.varied[0]]), *OF_SUBJECTS]
        for key in (key for key in keys if key not in known):
            raise InputError(
                f"--by {key} names no key that differs between these runs."
                f"{suggestion(key, known)} Choose from: {listing(known, 30)}."
            )

    def regrouped(self, keys: Sequence[str]) -> "Sweep":
        """With a setting for each combination of `keys`, and the mean over the other keys."""
        fine = _tabulated(
            self.root, self.runs, self.varied, list(dict.fromkeys([*keys, *self.keys]))
        )
        cells = list(dict.fromkeys(values[: len(keys)] for values in fine.values))
        crossed = fine.crossed(keys, cells)
        missing = np.isnan(crossed)
        # A subject's cells are averaged over the same settings, wherever they have any in common.
        unshared = (missing & ~missing.all(2, keepdims=True)).any(1, keepdims=True)
        accuracy = mean_of_known(
            np.where(unshared & ~unshared.all(2, keepdims=True), np.nan, crossed)
        )
        places = [(a, cells.index(fine.values[b][: len(keys)])) for a, b in fine.places]
        return replace(fine, keys=list(keys), values=cells, places=places, accuracy=accuracy)

    def split(self, keys: Sequence[str]) -> dict[str, "Sweep"]:
        """The runs of each combination of `keys`, as sweeps over the other keys."""
        groups = defaultdict(list)
        for number, (run, own) in enumerate(zip(self.runs, self.varied, strict=True)):
            values = (run.record[k] if k in OF_SUBJECTS else _named(k, own) for k in keys)
            groups[", ".join(map("{}={}".format, keys, values))].append(number)
        others = [key for key in self.keys if key not in keys]
        return {
            name: _tabulated(
                self.root, [self.runs[n] for n in own], [self.varied[n] for n in own], others
            )
            for name, own in groups.items()
        }

    @property
    def failed(self) -> list[StoredRun]:
        """A run that lacks a file is among these, and among the `finished` too."""
        return [run for run in self.runs if run.trouble]

    @property
    def finished(self) -> list[StoredRun]:
        return [run for run in self.runs if not run.error]

    @cached_property
    def results(self) -> list[StoredResults]:
        return [StoredResults.model_validate(run.record) for run in self.finished]

    @property
    def values_of_results(self) -> list[tuple[str, ...]]:
        places = zip(self.runs, self.places, strict=True)
        return [self.values[setting] for run, (_, setting) in places if not run.error]

    @property
    def has_several_seeds(self) -> bool:
        return any(len({run.seed for run in runs}) > 1 for runs in self.cells.values())

    @property
    def complete(self) -> np.ndarray:
        """The subjects that have every setting which has any result: only these compare fairly."""
        return self.accuracy[self.is_complete]

    @cached_property
    def is_complete(self) -> np.ndarray:
        scored = ~np.isnan(self.accuracy)
        return scored[:, scored.any(0)].all(1) & scored.any(1) & ~self.is_repeat

    @cached_property
    def is_repeat(self) -> np.ndarray:
        """Whether a subject has the very files and scores of an earlier one."""
        files: dict[int, set[str]] = defaultdict(set)
        for (subject, _), runs in self.cells.items():
            for record in (run.record for run in runs):
                if record["protocol"] != "loso" and not record.get("transfer"):
                    files[subject].update(record["inputs"].values())
        firsts: dict[tuple[frozenset[str], bytes], int] = {}
        found = np.zeros(len(self.subjects), bool)
        for subject in sorted(subject for subject in files if files[subject]):
            identity = frozenset(files[subject]), self.accuracy[subject].tobytes()
            found[subject] = firsts.setdefault(identity, subject) != subject
        return found

    @property
    def warnings(self) -> list[str]:
        readers = defaultdict(set)
        for record in (run.record for run in self.finished):
            if record["inputs"] and record["protocol"] != "loso" and not record.get("transfer"):
                readers[frozenset(record["inputs"].values())].add(record["subject"])
        text = "Several subjects read the same files, so they are no independent evidence."
        text += " Those with the same scores count once." * bool(self.is_repeat.any())
        return [text] * any(len(subjects) > 1 for subjects in readers.values())

    @property
    def confounded(self) -> list[str]:
        """Keys that differ only together with the `keys`, and not because a choice sets them."""
        if set(self.keys) & {*_PRESETS, "search"}:
            return []
        explained = {*self.keys, *_FOLLOWS, "seed"}
        return [key for key in self.varied[0] if not {key, key.partition(".")[0]} & explained]

    @cached_property
    def validation(self) -> list[tuple[str, float, float, int]]:
        """The settings that a sweeper scored, best first, if they have the same subjects.

        Each has its mean validation and test accuracy, and the number of those subjects.
        """
        scores: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for (subject, setting), runs in self.cells.items():
            records = [r.record for r in runs if r.record.get("validation_accuracy") is not None]
            if pairs := [[r["validation_accuracy"], r["accuracy"]] for r in records]:
                scores[setting][subject] = 100 * np.mean(pairs, axis=0)
        subjects = max(map(set, scores.values()), key=len, default=set())
        means = {
            n: np.mean(list(own.values()), 0) for n, own in scores.items() if set(own) == subjects
        }
        rows = [
            (self.settings[n], float(a), float(b), len(subjects)) for n, (a, b) in means.items()
        ]
        return sorted(rows, key=lambda row: -row[1])

    @property
    def choice(self) -> str:
        """What the training trials choose, and whether its score can be reported."""
        if not (rows := self.validation):
            return ""
        text = "Validation chooses {}, at {:.1f}%. Its accuracy is {:.1f}%".format(*rows[0])
        records = [run.record for run in self.finished]
        scored = {(r["dataset"], r["subject"]) for r in records}
        # One subject's test trials may be another's training trials.
        overlap = any(
            len(r["fold_accuracies"]) > 1
            or any((r["dataset"], s) in scored for s in r["train_subjects"] if s != r["subject"])
            for r in records
        )
        if overlap:
            return (
                f"{text}, which is optimistic, since the scored trials took part in the choice. "
                "For a score to report, use a search."
            )
        return f"{text}, on test trials that took no part in the choice."

    @property
    def remarks(self) -> list[str]:
        """Why settings may score alike."""
        records = [run.record for run in self.finished]
        unused = Counter(key for record in records for key in record.get("unused_keys", ()))
        found = [
            f"{key} had no effect in {count} of {counted(len(records), 'run')}."
            for key, count in unused.items()
        ]
        removed = [r["ssa_removed"] for r in records if r.get("ssa_removed") is not None]
        if idle := removed.count(0):
            found.append(f"SSA removed nothing in {idle} of {counted(len(removed), 'run')}.")
        if len({self.classes(setting) for setting in self.scored}) > 1:
            found.append(
                "The settings differ in their classes, so their accuracies do not compare. Read "
                "each against its own chance, or compare kappa in summary.csv."
            )
        if any(self.chances(setting)[1:] for setting in self.scored):
            found.append(
                "The subjects differ in their number of classes, so a mean over them has no one "
                "chance. --by dataset gives the effects within each data set."
            )
        if any(len({run.seed for run in runs}) < len(runs) for runs in self.cells.values()):
            found.append("Where runs repeat a subject, setting and seed, the latest counts.")
        if self.keys and self.confounded:
            found.append(
                f"These runs also differ in {listing(self.confounded)}, whose effects cannot be "
                f"told from those of {listing(self.keys)}."
            )
        return found + self._warnings_of_jobs()

    @property
    def notes(self) -> list[str]:
        """What the sweep and its jobs printed, the commonest first."""
        runs = self.finished
        counts = Counter(text for run in runs for text in run.record.get("notes", ()))
        found = [text for plan in self.plans for text in plan.notes if text not in counts]
        found += [
            f"In {count} of {counted(len(runs), 'run')}: {text}"
            for text, count in counts.most_common()
        ]
        if more := len(found[_MOST_NOTES:]):
            found[_MOST_NOTES:] = [f"The jobs' own files hold {counted(more, 'more note')}."]
        return found

    def _warnings_of_jobs(self) -> list[str]:
        """An example of each kind, since the figures in a warning differ from job to job."""
        kinds = defaultdict(list)
        for run in self.finished:
            for text in run.record.get("warnings", ()):
                kinds[re.sub(r"[-\d.]", "", text)].append((run.folder, text))
        found = []
        for own in sorted(kinds.values(), key=len, reverse=True)[:_MOST_WARNINGS]:
            folder, text = own[0]
            found.append(
                f"In {len(own)} of {counted(len(self.finished), 'run')}, as in the one in "
                f"{folder.relative_to(self.root).as_posix()}/: {text}"
            )
        if more := len(kinds) - len(found):
            found.append(f"The jobs' own methods.md give {counted(more, 'more kind')} of warning.")
        return found

    def write_summary(self, path: Path) -> None:
        keys = list(self.varied[0])
        rows = []
        is_self_paced = any("commands" in run.record for run in self.runs)
        of_commands = _OF_COMMANDS if is_self_paced else ()
        for run, own in zip(self.runs, self.varied, strict=True):
            record = run.record
            low, high = record.get("accuracy_interval", (None, None))
            facts = [
                record["dataset"],
                record["subject"],
                *own.values(),
                "failed" if run.trouble else "ok",
            ]
            optimistic = (record.get("search") or {}).get("optimistic_accuracy")
            scores = [*(record.get(name) for name in _SCORES), low, high, optimistic]
            later = [record.get(name) for name in _LATER]
            later.append(record.get("itr", {}).get("bits_per_minute"))
            later += [record.get("commands", {}).get(name) for name in of_commands]
            folder = run.folder.relative_to(self.root).as_posix()
            rows.append([FORMAT, *facts, *scores, folder, run.trouble, *later])
        extras = ["accuracy_low", "accuracy_high", "optimistic_accuracy", "folder", "error"]
        later_names = [*_LATER, "bits_per_minute", *of_commands]
        write_csv(
            path,
            ["format", "dataset", "subject", *keys, "status", *_SCORES, *extras, *later_names],
            rows,
        )


def _telling_keys(varied: Sequence[dict[str, str]], runs: Sequence[StoredRun]) -> list[str]:
    """The fewest keys that tell settings apart: a preset stands for all that it sets."""
    keys: list[str] = []
    # A sweeper that optimises changes many keys at once, and none stands for the others.
    is_sampled = any(run.record.get("validation_accuracy") is not None for run in runs)
    for key in sorted(
        varied[0], key=lambda key: (key != "experiment", key != "model", key.count("."))
    ):
        causes = _FOLLOWS.get(key.partition(".")[0], ())
        known = [
            (
                *(run.record[cause] for cause in causes),
                *(own[k] for k in keys if not is_sampled or k in _PRESETS),
            )
            for own, run in zip(varied, runs, strict=True)
        ]
        split = set(zip(known, (own[key] for own in varied), strict=True))
        if key != "seed" and len(split) > len(set(known)):
            keys.append(key)
    return keys


def _by_place(
    runs: Sequence[StoredRun], places: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], list[StoredRun]]:
    """The runs that have a score."""
    cells = defaultdict(list)
    for run, place in zip(runs, places, strict=True):
        if not run.error:
            cells[place].append(run)
    return dict(cells)


def _by_seed(runs: Sequence[StoredRun]) -> dict[str, float]:
    """Of runs with one seed, which may have read other files, the latest counts."""
    ordered = sorted(runs, key=lambda run: stamp(run.folder))
    return {run.seed: 100 * run.record["accuracy"] for run in ordered}


def _tabulated(
    root: Path, runs: list[StoredRun], varied: list[dict[str, str]], keys: list[str]
) -> Sweep:
    several_sets = len({run.record["dataset"] for run in runs}) > 1
    who = [f"{run.record['dataset']} " * several_sets + str(run.record["subject"]) for run in runs]
    what = [tuple(_named(key, own) for key in keys) for own in varied]
    subjects, values = sorted(set(who), key=natural_order), list(dict.fromkeys(what))
    rows, columns = ({name: n for n, name in enumerate(names)} for names in (subjects, values))
    places = [(rows[a], columns[b]) for a, b in zip(who, what, strict=True)]
    scores = {place: _by_seed(own) for place, own in _by_place(runs, places).items()}
    shared: dict[int, set[str]] = {}
    for (subject, _), by_seed in scores.items():
        shared[subject] = shared.get(subject, set(by_seed)) & set(by_seed)
    accuracy = np.full((len(subjects), len(values)), np.nan)
    for place, by_seed in scores.items():
        accuracy[place] = np.mean([by_seed[seed] for seed in sorted(shared[place[0]] or by_seed)])
    return Sweep(root, runs, varied, subjects, keys, values, places, accuracy)


def read_sweep(root: Path, earlier: Mapping[Path, int] | None = None) -> Sweep:
    runs = find_runs(root, earlier)
    if not runs:
        raise InputError(
            f"There is no run under {root}. Name a folder that bcinet-train wrote into."
        )
    varied = varied_keys(runs)
    sweep = _tabulated(root, runs, varied, _telling_keys(varied, runs))
    return replace(sweep, plans=find_plans(root, runs))
