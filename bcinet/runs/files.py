"""The files of a scored run, and writing them into its folder all together."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from cachetools import LRUCache, cached
from torch import Tensor, nn

from bcinet import storage
from bcinet.config import RunSpec
from bcinet.deploy import export
from bcinet.errors import InputError, one_line
from bcinet.evaluation.diagnostics import diagnose
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.evaluation.search import Search, describe, fitting_axes
from bcinet.parts import Part
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.pipeline.search_space import search_space
from bcinet.report import methods
from bcinet.storage import CsvTable, filenames, ownership
from bcinet.storage.records import Analyses, Diagnostics, RunRecords, StoredResults
from bcinet.storage.staging import uninterrupted
from bcinet.training.learnt import LearntFilters, learnt_filters
from bcinet.transfer import priors
from bcinet.trials import Trials
from bcinet.trials.folds import whole
from bcinet.trials.leaks import Learnt

# What an earlier run may have left, which would pass for this one's.
_STALE = (*filenames.RUN_FILES, filenames.SUMMARY, *export.FILES.values(), priors.FILE)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)[:300]}".rstrip(".: ")


@contextmanager
def spared(name: str, results: StoredResults) -> Iterator[None]:
    """A run is worth keeping without this part. A disk that fails still ends the writing."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        results.unwritten[name] = f"{name} could not be made ({_cause(error)})."


@cached(LRUCache(256), key=pickle.dumps)
def _as_yaml(section: dict[str, Any]) -> str:
    """Most sections of a config are the same in all of a sweep's jobs."""
    return yaml.dump(section, Dumper=_Dumper, allow_unicode=True, sort_keys=False)


def _predictions(outcome: Outcome) -> CsvTable:
    trials, classes = outcome.trials, np.array(outcome.trials.classes, object)
    starts = trials.recorded[:, 0]
    columns = {
        "trial": trials.number,
        "fold": outcome.fold,
        "label": classes[trials.y],
        "predicted": classes[outcome.answers],
        **{f"p_{name}": outcome.probabilities[:, k] for k, name in enumerate(classes)},
        "file": trials.file,
        "onset": np.where(np.isfinite(starts), 0.0 - starts, np.nan),
    }
    return list(columns), list(zip(*(column.tolist() for column in columns.values()), strict=True))


def _cells(searches: Mapping[int | str, Search]) -> CsvTable:
    fixed = (key for search in searches.values() for block in search.blocks for key in block.fixed)
    keys = list(dict.fromkeys(["window", "band", "hidden", "epochs", *fixed]))
    rows = [
        [storage.FORMAT, name, stage, *(describe(key, cell.get(key)) for key in keys), accuracy]
        for name, search in searches.items()
        for stage, cell, accuracy in search.cells()
    ]
    return ["format", "outer_fold", "stage", *keys, "accuracy"], rows


@dataclass(eq=False)
class Scored:
    """What a run's files are made from. Each is made once, and only when it is asked for.

    `contents` has the exports and any prior by the names of their files, and `analyses` the content
    of `analyses.json`.
    """

    spec: RunSpec
    partition: Partition
    outcome: Outcome
    contents: dict[str, bytes] = field(default_factory=dict)
    analyses: dict[str, Any] = field(default_factory=dict)
    _failed_exports: dict[str, str] | None = None

    @cached_property
    def learnt(self) -> LearntFilters | None:
        return learnt_filters(self.outcome.fitted, self.partition.train)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        # Many of a sweep's jobs take only a fraction of a second, and most get no page.
        quick = bool(self.spec.membership) and self.spec.report is not True
        trained = self.outcome.fitted, self.partition.train
        return Diagnostics(**diagnose(*trained, self.learnt, quick))

    @property
    def stored_analyses(self) -> Analyses | None:
        return Analyses(**self.analyses) if self.analyses else None

    @property
    def tables(self) -> dict[str, CsvTable]:
        """The CSV files by name."""
        tables = {filenames.PREDICTIONS: _predictions(self.outcome), **self.outcome.tables}
        searches = self.outcome.searches
        return tables | {filenames.SEARCH: _cells(searches)} if searches else tables

    def records(self, results: StoredResults) -> RunRecords:
        """All that its page is drawn from."""
        return RunRecords.of(results, self.diagnostics, self.stored_analyses, self.tables)

    def export(self, results: StoredResults) -> None:
        """Add the decoder's files to `contents`. Any that fails is `unwritten` in the results."""
        if self._failed_exports is None:
            self._failed_exports = self._try_exports(results.metadata)
        results.unwritten = self._failed_exports | results.unwritten

    def _try_exports(self, metadata: dict[str, Any]) -> dict[str, str]:
        partition, fitted = self.partition, self.outcome.fitted
        formats = ["torchscript", *self.spec.decoder_formats]
        # A self-paced decoder takes windows, such as those that it was trained on.
        trials = partition.train if self.spec.self_paced else self.outcome.trials
        # After cross-validation, the decoders that were scored are not the one that is exported.
        scored = None if partition.test is None else self.outcome.probabilities
        try:
            training = export.provenance(fitted, Learnt(fitted.window).add(partition.learnt()))
            made, errors = export.try_exports(fitted, trials, metadata, formats, training, scored)
        except Exception as error:
            message = f"The decoder cannot be exported ({_cause(error)})."
            return {export.FILES[name]: message for name in formats}
        self.contents |= made
        return {name: str(error) for name, error in errors.items()}


def _inputs(spec: RunSpec, partition: Partition) -> list[Path]:
    init, sweep = build_decoder(spec).init, spec.membership
    return [
        *map(Path, partition.inputs),
        *([init.path] if init else ()),
        *(sweep.inputs if sweep else ()),
    ]


def _has_page(spec: RunSpec) -> bool:
    """A sweep draws its jobs' pages itself, once all are scored."""
    return spec.report is True and not spec.membership


def check(folder: Path, spec: RunSpec, partition: Partition) -> None:
    """Refuse, before the training, to replace an input or a file that is someone's work."""
    has_figures = _has_page(spec) or spec.analysis or partition.by_day
    asked_for = {
        priors.FILE: "prior" in spec.export,
        filenames.SEARCH: search_space(spec),
        filenames.ANALYSES: spec.analysis,
        filenames.COMMANDS: spec.self_paced,
        filenames.PAGE: _has_page(spec),
        filenames.TABLES: has_figures,
        filenames.FIGURES: has_figures,
    }
    written = [
        *(filenames.RESULTS, filenames.FAILURE, filenames.PREDICTIONS, filenames.DIAGNOSTICS),
        *(filenames.METHODS, filenames.CONFIG),
        *(export.FILES[name] for name in ("torchscript", *spec.decoder_formats)),
        *(name for name, is_asked_for in asked_for.items() if is_asked_for),
    ]
    ownership.check(folder, written, _STALE, _inputs(spec, partition), bool(spec.membership))


class _NoTraining:
    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> None:
        pass


def check_exportable(spec: RunSpec, trials: Trials) -> None:
    """Export a user's layers untrained, so that a failure comes before the training, not after."""
    unfitted = build_decoder(spec)
    if space := search_space(spec):
        # The keys that are searched need not fit the trials as they stand.
        axes = fitting_axes(space, trials)
        unfitted = space.candidate({key: axes[key][0] for key in ("band", "window") if key in axes})
    slow = any(member.trains_end_to_end for member in unfitted.members)
    plug_ins = [part for part in unfitted.layer_parts if part.is_plug_in]
    if unfitted.init or spec.self_paced or not any(slow or part.is_iterative for part in plug_ins):
        return
    no_training = Part(_NoTraining, "optimizer")
    members = tuple(
        replace(member, optimizer=no_training, augment=0) for member in unfitted.members
    )
    untrained = replace(unfitted, members=members, calibrate=False, transfer=None)
    (fitted,) = fit_decoders(untrained, trials, [whole(trials)])
    try:
        export.export(fitted, trials, {}, spec.decoder_formats)
    except InputError as error:
        raise InputError(f"{error} Nothing was trained.") from error


def _draw(stage: Path, run: Scored, results: StoredResults) -> None:
    from bcinet.report.run import run_page, write_analyses

    if not _has_page(run.spec):
        # They were asked for by name, so they are there without a page too.
        with spared(filenames.FIGURES, results):
            write_analyses(results, run.stored_analyses, stage)
    elif filenames.DIAGNOSTICS not in results.unwritten:
        with spared(filenames.PAGE, results):
            run_page(run.records(results)).write(stage)


def write(folder: Path, run: Scored, results: StoredResults, figures: bool = True) -> None:
    """All the files or none. `results` gets their names, and those that could not be made."""
    if run.spec.membership:
        run.spec.membership.check()
    inputs = _inputs(run.spec, run.partition)
    with uninterrupted(), ownership.replacing(folder, _STALE, inputs, checked=True) as stage:
        for name, content in run.contents.items():
            (stage / name).write_bytes(content)
        for name, table in run.tables.items():
            storage.write_csv(stage / name, *table)
        with spared(filenames.DIAGNOSTICS, results):
            run.diagnostics.write(stage)
        if analyses := run.stored_analyses:
            analyses.write(stage)
        with spared(filenames.METHODS, results):
            methods.write_run(results, stage)
        if figures and (_has_page(run.spec) or run.analyses or results.days):
            _draw(stage, run, results)
        results.files = sorted(path.name for path in stage.iterdir() if path.is_file())
        (stage / filenames.CONFIG).parent.mkdir()
        text = "".join(_as_yaml({key: value}) for key, value in results.config.items())
        (stage / filenames.CONFIG).write_text(text, encoding="utf-8")
        results.write(stage)
