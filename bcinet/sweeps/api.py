"""`bcinet.sweep`."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

from bcinet import values
from bcinet.config import RunSpec, arguments
from bcinet.errors import InputError, listing
from bcinet.runs.api import notes_as_warnings, spec_for
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import Ending
from bcinet.sweeps.workers import Workers

if TYPE_CHECKING:
    from pandas import DataFrame

_SCORES = (
    *("accuracy", "accuracy_low", "accuracy_high", "chance", "chance_limit", "kappa", "roc_auc"),
    *("n_train", "n_test", "seconds", "accuracy_frozen", "confidence"),
)


@dataclass(frozen=True, eq=False)
class SweepResults:
    """What `bcinet.sweep` returns.

    Attributes
    ----------
    table
        A row for each job, in the order of the grid, whose last key changes fastest. It has the
        swept keys, `dataset`, `subject`, `protocol`, `accuracy` with its 95% interval in
        `accuracy_low` and `accuracy_high`, `chance`, `chance_limit`, `kappa`, `roc_auc`, `n_train`,
        `n_test`, `seconds`, `accuracy_frozen`, `confidence` and `error`. A job that failed has its
        message there, and no scores.
    """

    table: "DataFrame"


def _cells(grid: Mapping[str, Iterable[Any]], keys: Mapping[str, Any]) -> list[dict[str, Any]]:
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
    return [dict(zip(axes, cell, strict=True)) for cell in product(*axes.values())]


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

    The jobs share their work and the machine's cores, as those of `bcinet-train -m` do. Each is
    scored on the test trials, so the best row's accuracy is optimistic: choose with a search.

    Parameters
    ----------
    grid
        A list of values for each swept key, with the keys and values that `evaluate` takes.
    train, test
        As for `evaluate`: `Trials`, `mne.Epochs`, or paths, in which `${subject}` stands for the
        key `subject`. `subject="all"` gives each combination a job for each subject.
    **keys
        The keys that all the jobs have in common. `workers=1` runs them in this process.

    Returns
    -------
    SweepResults
        Its `table` is a DataFrame with a row for each job, which holds the swept keys and
        `accuracy`, or the `error` of a job that failed on its trials.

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

    planned: list[tuple[dict[str, Any], RunSpec]] = []
    with notes_as_warnings() as messages:
        for cell in _cells(grid, keys):
            spec = spec_for(train, test, keys | cell)
            specs = jobs.by_subject(spec) if jobs.is_for_all(spec) else [spec]
            planned += [(cell, spec) for spec in specs]
        batch = {number: spec for number, (_, spec) in enumerate(planned)}
        # Trials in memory are opened once for all the jobs that read them in the same way.
        for group in jobs.by_data(batch):
            data_set = jobs.first(group).data_set
            batch |= {number: spec.bound(data_set=data_set) for number, spec in group.items()}
        with contextlib.closing(Workers(is_guarded=False)) as workers:
            jobs.check(batch)
            replies = dict(workers.run(batch))
        rows = []
        for number, (cell, spec) in enumerate(planned):
            reply = replies[number]
            ending = reply if isinstance(reply, Ending) else jobs.failed(spec, reply)
            rows.append(_row(cell, ending))
            messages += [text for text in ending.facts.get("warnings", ()) if text not in messages]
    # Left to itself, pandas would turn None into NaN only beside a message.
    errors = Series([row["error"] for row in rows], dtype=object)
    return SweepResults(DataFrame(rows).assign(error=errors))
