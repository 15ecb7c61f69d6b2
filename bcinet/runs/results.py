"""What a run gives: its record, with its decoder, its figures and a way to save it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import PrivateAttr

from bcinet.errors import InputError, listing
from bcinet.models.decoder import Decoder
from bcinet.report.methods import sentences
from bcinet.runs import files, record
from bcinet.runs.files import Scored
from bcinet.storage import filenames
from bcinet.storage.records import StoredResults
from bcinet.training.fitted import trainable_copy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("dataset", "subject", "protocol", "accuracy", "accuracy_interval", "chance", "n_test")


class Results(StoredResults):
    """What `bcinet.evaluate` returns.

    Each field of `results.json` is an attribute, such as `accuracy`, `chance_limit`, `confusion`
    and `notes`. The file's field `decoder` is `metadata` here. `to_dict` gives them as plain data.

    Parameters
    ----------
    **data
        The fields, which `evaluate` fills in.

    Attributes
    ----------
    decoder
        The fitted torch module, on the CPU and with its `metadata`, as `bcinet.load` gives one.
        After a cross-validation it is fitted on all the trials.

    Examples
    --------
    >>> import bcinet
    >>> results = bcinet.evaluate(None, dataset="simulated", head="lda")
    >>> results.classes == results.decoder.metadata["classes"]
    True
    >>> figure = results.plot("confusion")
    """

    # None where a sweep has `reused` the run in its folder.
    _run: Scored | None = PrivateAttr(None)

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, name)) for name in _SHOWN)

    @property
    def reused(self) -> bool:
        return self._run is None

    @property
    def _scored(self) -> Scored:
        assert self._run
        return self._run

    @cached_property
    def decoder(self) -> Decoder:
        # A copy, so that training it changes nothing that `save` writes.
        decoder = trainable_copy(self._scored.outcome.fitted.decoder).cpu()
        decoder.metadata = self.metadata
        return decoder

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the folder that `bcinet-train` writes, with the exported decoder and the page.

        It replaces an earlier run there, and refuses to replace a file that bcinet did not write.
        """
        run, path = self._scored, Path(folder).expanduser()
        files.check(path, run.spec, run.partition)
        run.export(self)
        files.write(path, run, self)
        check_complete(self, path)

    def plot(self, name: str) -> "Figure":
        """A matplotlib figure of the run's page, such as `"roc"`. An unknown name lists them."""
        from bcinet.report.run import run_page

        return run_page(self._scored.records(self)).figure(name)


class IncompleteRunError(InputError):
    """The run was scored, as its `results` say, but lacks some of its steps or files."""

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


def results_of(run: Scored, facts: Mapping[str, Any]) -> Results:
    """Of a run that has just been scored. `facts` are the fields that were known before."""
    spec, partition, outcome = run.spec, run.partition, run.outcome
    results = Results(**record.fields_of(spec, partition, outcome, facts))
    results._run = run
    with files.spared(filenames.METHODS, results):
        results.methods = sentences.sentences(spec, partition, outcome, results.metadata)
        if spec.self_paced:
            from bcinet.self_paced.results import reworded

            results.methods = reworded(results.methods, partition, outcome)
    return results


def check_complete(results: Results, folder: Path | None) -> None:
    """Raise if a step or a file could not be made."""
    if not (why := results.why_unwritten):
        return
    place = "this error's results"
    if folder:
        place = f"{folder}: {listing([filenames.RESULTS, *results.files])}"
    rest = f"The rest of the run, whose accuracy is {results.accuracy:.1%}, is in {place}."
    raise IncompleteRunError(f"{why} {rest}", results)
