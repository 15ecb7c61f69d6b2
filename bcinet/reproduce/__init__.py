"""The papers' studies, and what they share: the trials, the published figures and the page."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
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
from bcinet.report.page import Page, Section, Table
from bcinet.report.wording import SIMULATED, data_name
from bcinet.storage import filenames, ownership
from bcinet.trials.folds import Fold, make_folds

_PUBLISHED = Path(__file__).with_name("published.yaml")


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
        chosen = (
            data_set.available_subjects()
            if "all" in subjects
            else [data_set.resolve(s) for s in subjects]
        )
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
        count = values.optional(values.whole(2))(
            "protocol.folds", self.spec.config["protocol"]["folds"]
        )
        return make_folds(partition.train, count, partition.default_folds)

    def scores(self, partition: Partition, keys: dict[str, Any]) -> dict[str, Any]:
        """The scores of an ordinary run with some keys changed."""
        return evaluate(self.spec.with_keys(keys), partition).scores()

    def by_subject(self, table: str) -> dict[str, list[float]]:
        """A published table's rows, for the subjects at hand."""
        rows = self.published.get(table, {})
        return {
            name: [row[int(subject) - 1] for subject in self.subjects] for name, row in rows.items()
        }

    def write(self, sections: list[Section], folder: Path, command: str, notes: list[str]) -> None:
        source = (
            "Published figures stand beside ours."
            if self.published
            else "This is not the paper's data, so no published figure is shown."
        )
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
    name: str,
    title: str,
    columns: Sequence[str],
    measured: Mapping[str, Sequence[float]],
    published: Mapping[str, Sequence[float]],
    caption: str = "",
    digits: int = 1,
    label: Callable[[str], str] = str,
) -> Table:
    """A row for each of `measured`. Each column but the first gets a published twin."""
    headings = [
        text
        for column in columns[1:]
        for text in (column, f"{column}, published")[: 1 + bool(published)]
    ]
    rows = []
    for key, row in measured.items():
        stated = published.get(key, [np.nan] * len(row))
        pairs = zip(row, stated, strict=True)
        rows.append(
            [label(key), *(float(value) for pair in pairs for value in pair[: 1 + bool(published)])]
        )
    return Table(name, title, [columns[0], *headings], rows, caption, digits)


def with_means(rows: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    return {name: [*row, float(np.mean(row))] for name, row in rows.items()}
