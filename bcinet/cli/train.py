"""bcinet-train: the Hydra app."""

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet import terminal
from bcinet.config import RunSpec, arguments
from bcinet.config.catalog import CONF, Catalog
from bcinet.config.help import describe_keys
from bcinet.errors import counted, in_words
from bcinet.progress import collected
from bcinet.storage import filenames
from bcinet.sweeps import jobs
from bcinet.sweeps.composer import Origin, typed
from bcinet.sweeps.jobs import Job
from bcinet.sweeps.launchers import shares_cores
from bcinet.sweeps.sweep import Sweep, run_alone
from bcinet.sweeps.sweeper import SweepWatcher, score_of, validation_for
from bcinet.terminal import fallback_notice


def _show_evidence(results: dict[str, Any]) -> None:
    if days := results["days"]:
        rows = [
            [
                *(day["day"], day["n_train"], day["n_test"], f"{day['accuracy']:.1%}"),
                *("{:.1%}-{:.1%}".format(*day["accuracy_interval"]), f"{day['chance']:.1%}"),
            ]
            for day in days
        ]
        terminal.say()
        columns = ["day", "trained on", "scored", "accuracy", "95% interval", "chance"]
        terminal.show_table(columns, rows)
    if rate := results.get("itr"):
        terminal.say(
            f"\n{rate['bits_per_minute']:.1f} bits a minute ({rate['bits_per_trial']:.2f} a "
            f"trial), assuming {rate['assumption']}."
        )
    if commands := results["decoder"].get("commands"):
        terminal.say(f"\nThe exported decoder's threshold is {commands['threshold']:.3f}.")
    if test := results["permutations"]:
        shuffles = counted(test["count"], "shuffle")
        terminal.say(f"Permutation test: p = {results['permutation_p']:.2g}, from {shuffles}.")
    if names := results["analyses"]:
        terminal.say(f"For {in_words(names)}, see {filenames.FIGURES} and {filenames.TABLES}.")
    for warning in results["warnings"]:
        terminal.say(f"Warning: {warning}", "bold yellow")


def _show(results: dict[str, Any], folder: Path) -> None:
    terminal.say(f"\n{jobs.title(results)}", "bold")
    terminal.say(jobs.taken(results))
    terminal.show_scores(results)
    _show_evidence(results)
    if (removed := results["ssa_removed"]) is not None:
        terminal.say(f"\nSSA removed {counted(removed, 'source')}.")
    if own := results["transfer"]:
        terminal.say(f"\n{filenames.transfer_summary(own)}")
    if (search := results["search"]) and search["winner"]:
        winner = ", ".join(f"{key} {value}" for key, value in search["winner"].items())
        terminal.say(f"\nThe search chose {winner} among {counted(search['cells'], 'cell')}.")
        terminal.say(
            f"That cell's own score, {search['optimistic_accuracy']:.1%}, is optimistic: report "
            "the one above."
        )
    terminal.say(f"\nWrote {', '.join([filenames.RESULTS, *results['files']])} in {folder}")


def _announce(spec: RunSpec) -> None:
    terminal.say(f"Training on {spec.dataset.name}, subject {spec.subject}")


def _single_run(job: Job) -> None:
    spec, succeeded = job.keys.spec(), True
    if notice := fallback_notice(spec):
        terminal.say(notice, "bold yellow")
    jobs.import_libraries()
    from bcinet.runs.request import checked
    from bcinet.runs.runner import IncompleteRunError, run

    if jobs.is_for_all(job):
        with collected(notes := list[str]()):
            checked(spec)
            each = jobs.by_subject(job)
        command = terminal.shell_command(["bcinet-train", *job.overrides])
        with Sweep(job.folder, spec.report, command) as sweep:
            sweep.notes += notes
            sweep.run(each)
            succeeded = sweep.finish()
    else:
        try:
            results = run(job.spec(), _announce)
        except IncompleteRunError as error:
            _show(error.results, job.folder)
            raise
        _show(results, job.folder)
    if notice:
        terminal.say(notice, "bold yellow")
    if not succeeded:
        raise SystemExit(1)


@contextlib.contextmanager
def _removed_if_empty(folder: Path) -> Iterator[None]:
    """Hydra makes a run's folder before anything is checked."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def job(config: DictConfig) -> float | None:
    """A single run, or a job of a sweep that cannot be batched."""
    run = HydraConfig.get()
    overrides = typed(run.overrides.task)
    if run.mode != RunMode.MULTIRUN:
        with terminal.command(), _removed_if_empty(Path(run.runtime.output_dir)):
            _single_run(Origin(run).job(config, overrides, run.runtime.output_dir))
        return None
    own = Origin(run).job(config, overrides, run.runtime.output_dir)
    own = replace(
        own,
        label=f"[job {run.job.num}]",
        swept=" ".join(own.overrides),
        validation=validation_for(run),
    )
    with terminal.reporting():
        return score_of(run_alone(own, shares_cores(run.launcher)))


def main() -> None:
    words, full_error = sys.argv[1:], os.environ.get("HYDRA_FULL_ERROR")
    # Hydra then raises its errors, where it would print them with its own advice.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with terminal.command(), contextlib.closing(SweepWatcher):
        catalog = Catalog([CONF, *arguments.config_dirs(words)])
        try:
            ConfigStore.instance().store(name="schema", node=catalog.schema)
            # Hydra fills in the help as a string.Template, in which $ is special.
            OmegaConf.register_new_resolver(
                "bcinet_keys", lambda: describe_keys(catalog).replace("$", "$$"), replace=True
            )
            sys.argv[1:] = arguments.prepare(words, catalog)
            with arguments.lazy_help_allowed():
                hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise arguments.reword(error, catalog) from error
        finally:
            sys.argv[1:] = words
            if full_error is None:
                del os.environ["HYDRA_FULL_ERROR"]
        if SweepWatcher.launcher:
            SweepWatcher.launcher.finish()
