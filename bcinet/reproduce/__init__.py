"""The papers' studies, and what they share: the trials, the published figures and the page."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from bcinet import __version__, progress, storage, values
from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set, with_data_set
from bcinet.errors import InputError
from bcinet.evaluation.partition import Partition, evaluate, prepare
from bcinet.pipeline import checks
from bcinet.report.page import Cells, Page, Section
from bcinet.report.sweep import statistics
from bcinet.report.wording import SIMULATED, data_name
from bcinet.storage import filenames, ownership
from bcinet.trials.folds import Fold, make_folds

_PUBLISHED = Path(__file__).with_name("published.yaml")
Rows = Mapping[str, Sequence[float]]
_LAST_COLUMNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda cells: cells.mean(1),
    "total": lambda cells: cells.sum(1),
    "mean rank": lambda cells: statistics.mean_ranks(cells.T),
}


def _with_last(rows: Rows, last: str) -> Rows:
    ends = _LAST_COLUMNS[last](np.array(list(rows.values()))) if rows else ()
    return {name: [*row, end] for (name, row), end in zip(rows.items(), ends, strict=True)}


@dataclass
class Paper:
    """A paper's study on some subjects. `published` is empty unless the data are the paper's."""

    name: str
    spec: RunSpec
    subjects: list[str]
    published: dict[str, Any]

    @classmethod
    def load(cls, name: str, spec: RunSpec, subjects: Sequence[str]) -> "Paper":
        spec = with_data_set(spec)
        data_set = open_data_set(spec)
        foreign = {"ensemble": spec.ensemble, "init": spec.init, "model": spec.parts["model"]}
        for key in filter(foreign.get, foreign):
            raise InputError(f"A paper's study has no {key}. Leave that key out.")
        checks.check(spec)
        is_all = "all" in subjects
        chosen = data_set.available_subjects() if is_all else list(map(data_set.resolve, subjects))
        published = yaml.safe_load(_PUBLISHED.read_text("utf-8"))[name]
        comparable = data_set.name in published["dataset"] and not spec.dataset.classes
        return cls(name, spec, chosen, published if comparable else {})

    def each_subject(self) -> Iterator[str]:
        with progress.track("Subjects", len(self.subjects)) as advance:
            for subject in self.subjects:
                yield subject
                advance(1)

    def partition(self, subject: str, **keys: Any) -> Partition:
        return prepare(self.spec.with_keys(keys), open_data_set(self.spec), subject)

    def folds(self, partition: Partition) -> list[Fold]:
        """Folds of the training trials, also where the protocol is not cross-validation."""
        given = self.spec.config["protocol"]["folds"]
        count = values.optional(values.whole(2))("protocol.folds", given)
        return make_folds(partition.train, count, partition.default_folds)

    def scores(self, partition: Partition, keys: dict[str, Any]) -> dict[str, Any]:
        """The scores of an ordinary run with some keys changed."""
        return evaluate(self.spec.with_keys(keys), partition).scores()

    def by_subject(self, name: str) -> dict[str, list[float]]:
        """A published table's rows, for the subjects at hand."""
        rows = self.published.get(name, {}).items()
        return {key: [row[int(subject) - 1] for subject in self.subjects] for key, row in rows}

    def cells(self, name: str, heading: str, rows: Rows, unit: str = "", last: str = "") -> Cells:
        """A column for each subject, beside the published table of that `name`.

        `last` is one of `_LAST_COLUMNS`, which sums up each row.
        """
        columns = [heading, *(f"S{subject}" for subject in self.subjects)]
        published: Rows = self.by_subject(name)
        if last:
            columns.append(last)
            rows, published = _with_last(rows, last), _with_last(published, last)
        return beside_published(columns, rows, published, unit)

    def write(self, sections: list[Section], folder: Path, command: str, notes: list[str]) -> None:
        source = "Published figures stand beside ours."
        if not self.published:
            source = "This is not the paper's data, so no published figure is shown."
        page = Page(
            title=f"{self.name} on {data_name(self.spec.dataset.name, [self.spec.config])}",
            subtitle=f"Subjects: {', '.join(self.subjects)}. {source}",
            sections=sections,
            warnings=[SIMULATED] if self.spec.dataset.name == "simulated" else [],
            command=command,
        )
        with ownership.replacing(folder, filenames.PAGE_FILES, checked=True) as stage:
            page.write(stage)
            record = {
                "paper": self.name,
                "bcinet": __version__,
                "subjects": self.subjects,
                "config": self.spec.config,
                "notes": notes,
            }
            storage.write_json(stage / ownership.STUDY, record)


def beside_published(
    columns: Sequence[str], measured: Rows, published: Rows, unit: str = ""
) -> Cells:
    """A row for each of `measured`. With `published` rows, each column but the first has a twin."""
    if not published:
        return columns, [[key + unit, *map(float, row)] for key, row in measured.items()]
    rows = []
    for key, row in measured.items():
        pairs = zip(row, published.get(key, [np.nan] * len(row)), strict=True)
        rows.append([key + unit, *map(float, chain(*pairs))])
    twins = ((column, f"{column}, published") for column in columns[1:])
    return [columns[0], *chain(*twins)], rows
