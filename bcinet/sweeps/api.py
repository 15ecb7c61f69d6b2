"""`bcinet.sweep`."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from numbers import Number
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from bcinet import values
from bcinet.config import RunSpec, arguments
from bcinet.errors import InputError, counted, listing
from bcinet.progress import notes_as_warnings
from bcinet.report.display import HasPage
from bcinet.runs.api import spec_for
from bcinet.storage.records import Cell, Failure, StoredResults
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import Ending
from bcinet.sweeps.workers import Workers

if TYPE_CHECKING:
    from pandas import DataFrame

    from bcinet.report.page import Item, Page

_SCORES = (
    *("accuracy", "accuracy_low", "accuracy_high", "chance", "chance_limit", "kappa", "roc_auc"),
    *("n_train", "n_test", "seconds", "accuracy_frozen", "confidence"),
)

# The most rows of a table, and of the figure of the settings, that a notebook's cell shows.
_MOST_ROWS, _MOST_SETTINGS = 6, 12
# A job's record, the cells of its search, and its swept values that no config can tell apart.
_Job = tuple[StoredResults | Failure, Sequence[Cell], Mapping[str, str]]


@dataclass(frozen=True, eq=False, repr=False)
class SweepResults(HasPage):
    """A sweep's scores and page, as `bcinet.sweep` returns them.

    The page is the one that ``bcinet-train -m`` writes, and a notebook shows its top.

    Attributes
    ----------
    table : pandas.DataFrame, shape (n_jobs, n_columns)
        A row for each job, in the order of the grid, whose last key changes fastest. It has the
        swept keys, ``dataset``, ``subject``, ``protocol``, ``accuracy`` with its 95% interval in
        ``accuracy_low`` and ``accuracy_high``, ``chance``, the significance threshold
        ``chance_limit``, ``kappa``, ``roc_auc``, ``n_train``, ``n_test``, ``seconds``,
        ``accuracy_frozen``, ``confidence`` and ``error``. A job that failed has its message there,
        and no scores. Changing the table does not change the page.
    figure_names : list of str
        The names that `plot` takes. ``main_effects`` is the forest plot of the keys' effects,
        ``settings`` shows each of up to 40 settings across subjects, and ``curve_KEY`` is the
        accuracy against the window or a key whose values are numbers.

    Examples
    --------
    >>> import bcinet
    >>> grid = {"csp.pairs": [1, 2]}
    >>> swept = bcinet.sweep(grid, None, dataset="simulated", head="lda", workers=1)
    >>> swept.figure_names
    ['main_effects', 'curve_csp_pairs', 'settings']
    >>> swept.plot("curve_csp_pairs").axes[0].get_xlabel()
    'csp.pairs'
    """

    table: "DataFrame"
    _keys: Sequence[str] = field(kw_only=True)
    _jobs: Sequence[_Job] = field(kw_only=True)

    def __repr__(self) -> str:
        scored = [record for record, *_ in self._jobs if isinstance(record, StoredResults)]
        facts = f"{counted(len(self._jobs), 'job')} over {listing(self._keys)}"
        if any(results.simulated for results in scored):
            facts += " (SIMULATED)"
        if failed := len(self._jobs) - len(scored):
            facts += f", of which {failed} failed: see table.error"
        shown = self.table.filter(dict.fromkeys([*self._keys, "subject", "accuracy", "chance"]))
        rows = shown.to_string(max_rows=20, max_colwidth=40, float_format="%.3f")
        return f"<SweepResults | {facts}>\n{rows}"

    def __getstate__(self) -> dict[str, Any]:
        # A page's drawings cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "_whole_page"}

    @cached_property
    def _whole_page(self) -> "Page":
        from bcinet.report.sweep import page_of
        from bcinet.report.sweep.table import sweep_of

        return page_of(sweep_of(self._jobs))

    def _page(self) -> "Page":
        return self._whole_page

    def _main_items(self, page: "Page") -> list["Item | None"]:
        pictures, tables = page.pictures, page.tables
        are_few = "settings" in pictures and len(tables["settings"].rows) <= _MOST_SETTINGS
        means = tables.get("ranks") or tables.get("settings")
        scores = tables.get("commands") or (means and replace(means, narrow=True))
        return [
            pictures.get("settings" if are_few else "main_effects"),
            *(
                table and replace(table, shown=_MOST_ROWS)
                for table in (scores, tables.get("failures"))
            ),
        ]


def _axes(grid: Mapping[str, Iterable[Any]], keys: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError('The grid comes first, and maps keys to lists: {"head": ["lda", "svm"]}.')
    axes: dict[str, Any] = dict(grid)
    for key, given in axes.items():
        if key in keys:
            raise InputError(f"{key} is both swept and given. Leave one of them out.")
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"The grid gives {key} no list. Write {{{key!r}: [{given!r}]}}.")
        axes[key] = given if hasattr(given, "__len__") else list(given)
        if not len(axes[key]):
            raise InputError(f"The sweep has no job, since {key} has no value. Give it some.")
    count, name = math.prod(map(len, axes.values())), f"The sweep over {listing(axes)}"
    values.check_count(name, count, arguments.MOST_JOBS, "jobs", "Sweep fewer values")
    return {key: list(given) for key, given in axes.items()}


def _holds_objects(value: object) -> bool:
    """Such as trials or callbacks, of which a config keeps at most the class."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_holds_objects, value.values() if isinstance(value, Mapping) else value))
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim > 1
    return not isinstance(value, str | Number | PathLike | range | type | None)


def _cells(axes: Mapping[str, list[Any]]) -> Iterator[tuple[dict[str, Any], dict[str, str]]]:
    """Each combination of values, and a name for those of the keys that are given objects."""
    unstored = [key for key, given in axes.items() if given[1:] and _holds_objects(given)]
    for numbered in product(*map(enumerate, axes.values())):
        cell = dict(zip(axes, numbered, strict=True))
        names = {key: f"item {cell[key][0]}" for key in unstored}
        yield {key: value for key, (_, value) in cell.items()}, names


def _job(spec: RunSpec, ending: Ending, names: Mapping[str, str]) -> _Job:
    from bcinet.runs.results import as_asked

    if ending.kept:
        return *ending.kept, names
    assert ending.error
    return Failure(**ending.facts, error=ending.error, config=as_asked(spec)["config"]), (), names


def _row(cell: Mapping[str, Any], ending: Ending) -> dict[str, Any]:
    facts = dict(ending.facts)
    facts["accuracy_low"], facts["accuracy_high"] = facts.get("accuracy_interval", (None, None))
    row = dict(cell)
    for name in ("dataset", "subject", "protocol"):
        row.setdefault(name, facts.get(name))
    if str(row["subject"]).lower() == "all":
        row["subject"] = facts["subject"]
    row |= {name: math.nan if facts.get(name) is None else facts[name] for name in _SCORES}
    return row | {"error": ending.error}


def sweep(
    grid: Mapping[str, Iterable[Any]], train: Any, test: Any = None, **keys: Any
) -> SweepResults:
    """Train and score a decoder for every combination of values, without writing a file.

    The jobs share their work and the machine's cores, as those of ``bcinet-train -m`` do. Each is
    scored on the test trials, so the best row's accuracy is optimistic: choose with a search.

    Parameters
    ----------
    grid : dict of str to list
        The values of each swept key, with the keys and values that `evaluate` takes. The page
        calls values that hold objects, such as trials, by their place in the list: ``item 0``.
    train : Trials | mne.Epochs | path-like | list of path-like | None
        The trials to train on, as for `evaluate`. In a path, ``${subject}`` stands for the key
        ``subject``, and ``subject="all"`` gives each combination a job for each subject.
    test : Trials | mne.Epochs | path-like | list of path-like | None
        The trials to score. Without them, each job cross-validates.
    **keys
        The keys that all the jobs have in common. ``workers=1`` runs them in this process.

    Returns
    -------
    results : SweepResults
        The sweep's figures, and its ``table``: a DataFrame with a row for each job, which holds the
        swept keys and ``accuracy``, or the ``error`` of a job that failed on its trials.

    Raises
    ------
    InputError
        Before any job runs, if a key is not known or a value is not allowed.

    Examples
    --------
    >>> import bcinet
    >>> grid = {"band": ["8-14", "8-30"], "head": ["lda", "knn"]}
    >>> table = bcinet.sweep(grid, None, dataset="simulated", workers=1).table
    >>> table[["band", "head"]]
       band head
    0  8-14  lda
    1  8-14  knn
    2  8-30  lda
    3  8-30  knn
    >>> bool((table.accuracy > table.chance).all())
    True
    """
    from pandas import DataFrame, Series

    planned: list[tuple[dict[str, Any], dict[str, str], RunSpec]] = []
    with notes_as_warnings() as messages:
        for cell, names in _cells(_axes(grid, keys)):
            spec = spec_for(train, test, keys | cell)
            specs = jobs.by_subject(spec) if jobs.is_for_all(spec) else [spec]
            planned += [(cell, names, spec) for spec in specs]
        batch = {number: spec for number, (*_, spec) in enumerate(planned)}
        # Trials in memory are opened once for all the jobs that read them in the same way.
        for group in jobs.by_data(batch):
            data_set = jobs.first(group).data_set
            batch |= {number: spec.bound(data_set=data_set) for number, spec in group.items()}
        with contextlib.closing(Workers(is_guarded=False)) as workers:
            jobs.check(batch)
            replies = dict(workers.run(batch))
        rows, kept = [], []
        for number, (cell, names, spec) in enumerate(planned):
            reply = replies[number]
            ending = reply if isinstance(reply, Ending) else jobs.failed(spec, reply)
            rows.append(_row(cell, ending))
            kept.append(_job(spec, ending, names))
            messages += [text for text in ending.facts.get("warnings", ()) if text not in messages]
    # Left to itself, pandas would turn None into NaN only beside a message.
    errors = Series([row["error"] for row in rows], dtype=object)
    return SweepResults(DataFrame(rows).assign(error=errors), _keys=list(grid), _jobs=kept)
