"""bcinet-train: the Hydra app."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from bcinet import terminal
from bcinet.config import CONF, Composer, RunSpec, arguments
from bcinet.progress import collected
from bcinet.sweeps import jobs, launchers, sweeper
from bcinet.sweeps.sweep import Sweep, run_alone, runs_of
from bcinet.sweeps.workers import Workers


def _announce(spec: RunSpec) -> None:
    terminal.say(f"Training on {spec.dataset.name}, subject {spec.subject}")


def _run_every_subject(spec: RunSpec) -> bool:
    """Returns whether each succeeded. What would fail for them all is refused at the start."""
    from bcinet.runs.runner import checked

    assert spec.folder
    with collected(notes := list[str]()):
        checked(spec)
        runs = runs_of("", spec)
    if isinstance(refused := runs.get(""), jobs.Refused):
        raise refused.error
    command = terminal.shell_command(["bcinet-train", *spec.overrides])
    fixed = set(map(arguments.key_of, spec.overrides))
    with Sweep(spec.folder, bool(spec.report), command, fixed) as sweep:
        sweep.notes += notes
        sweep.run([runs])
        return sweep.finish()


def run_and_show(spec: RunSpec) -> None:
    """A command without `-m`, with all that it prints."""
    with terminal.framed_by(terminal.fallback_notice(spec)):
        jobs.import_libraries()
        from bcinet.runs.results import IncompleteRunError
        from bcinet.runs.runner import run

        if jobs.is_for_all(spec):
            succeeded = _run_every_subject(spec)
        else:
            try:
                results, succeeded = run(spec, _announce), True
            except IncompleteRunError as error:
                terminal.show_run(error.results, spec.folder)
                raise
            terminal.show_run(results, spec.folder)
    if not succeeded:
        raise SystemExit(1)


@contextlib.contextmanager
def _run_folder(path: str) -> Iterator[Path]:
    """One that cannot be made is refused before the training, and an empty one is removed."""
    folder = Path(path)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def job(config: DictConfig) -> float | None:
    """A job that Hydra starts itself: a single run, or one of a sweep that cannot be batched."""
    run, composer = HydraConfig.get(), Composer(config)
    overrides, path = sweeper.typed(run.overrides.task), run.runtime.output_dir
    if run.mode == RunMode.MULTIRUN:
        planned = sweeper.job_of(composer, overrides, path, sweeper.validation_for(run))
        shares_cores = launchers.kind_of(run.launcher) in launchers.SHARING_CORES
        with terminal.reporting(), launchers.time_limit():
            return sweeper.score_of(run_alone(f"[job {run.job.num}]", planned, shares_cores))
    with terminal.command(), _run_folder(path) as folder:
        run_and_show(composer.spec(overrides).bound(folder=folder))
    return None


def _plain_config(composer: Composer, words: list[str]) -> DictConfig | None:
    """That of one run with nothing but keys, for which Hydra's app would compose twice more."""
    if any(word.startswith("-") or "hydra.searchpath" in word for word in words):
        return None
    if any(word.is_sweep_override() for word in OverridesParser.create().parse_overrides(words)):
        return None
    config = composer.hydra_config(words)
    if config.hydra.mode == RunMode.MULTIRUN or sweeper.needs_hydras_jobs(config.hydra):
        return None
    return config


def main() -> None:
    with terminal.command(), arguments.for_hydra():
        words, composer = sys.argv[1:], Composer()
        if (config := _plain_config(composer, words)) is None:
            app = hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)
            has_workers = {"-m", "--multirun"} & set(words) and "workers=1" not in words
            with Workers.starting_early() if has_workers else contextlib.nullcontext():
                app()
            return
        with sweeper.running(config), _run_folder(config.hydra.run.dir) as folder:
            config.hydra.runtime.output_dir = str(folder.absolute())
            run_and_show(composer.spec(words).bound(folder=folder.absolute()))
