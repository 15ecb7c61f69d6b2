"""Hydra's multirun. A launcher of bcinet's own goes in front of the chosen one, to batch jobs."""

import copy
import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import count
from pathlib import Path
from statistics import mean
from typing import Any, ClassVar

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from bcinet import terminal
from bcinet.config import compose, limits
from bcinet.config.arguments import key_of
from bcinet.config.spec import Validation
from bcinet.errors import InputError, listing
from bcinet.progress import note
from bcinet.storage import ownership
from bcinet.sweeps.composer import Composer, Origin, is_swept, typed
from bcinet.sweeps.jobs import Ending
from bcinet.sweeps.launchers import Delegate
from bcinet.sweeps.sweep import Sweep, count_runs
from bcinet.terminal import fallback_notice


def _is_basic(node: DictConfig) -> bool:
    return node._target_.startswith("hydra._internal.")


def validation_for(hydra: Any) -> Validation:
    """A sweeper that optimises needs each job's score, and a user's callback may read it."""
    if not _is_basic(hydra.sweeper):
        return "required"
    return "optional" if len(hydra.callbacks) > 1 else None


def score_of(endings: Sequence[Ending]) -> float:
    """What a job returns. A failed one gets the worst, so that a sweeper goes on without it."""
    return mean(ending.validation_accuracy or 0.0 for ending in endings)


def _needs_hydras_jobs(hydra: DictConfig) -> list[str]:
    """The settings that only Hydra's own way of starting each job can honour."""
    found = {
        "hydra.callbacks": len(hydra.callbacks) > 1,
        "hydra.job.chdir": hydra.job.chdir,
        "hydra.job.env_set": hydra.job.env_set,
        "hydra.output_subdir": hydra.output_subdir,
        "hydra/job_logging": hydra.job_logging and hydra.job_logging.get("root"),
        # Only a launcher knows its own ids.
        "hydra.job.id": "job.id" in str(hydra.sweep) and not _is_basic(hydra.launcher),
    }
    return [key for key, is_set in found.items() if is_set]


def _notice(config: DictConfig) -> str | None:
    # Swept keys are not in this config yet, so a sweep over data sets shows only here.
    swept = {key_of(o) for o in typed(config.hydra.overrides.task) if is_swept(o)}
    dataset: Any = OmegaConf.to_container(config.dataset)
    is_named = dataset["name"] != "auto" or dataset["train"] or dataset["moabb"]
    if is_named or swept & {"dataset", "dataset.train", "experiment"}:
        return None
    return fallback_notice(compose({"data_dir": config.data_dir}))


def _count_values(override: Override) -> int:
    """Without listing them, which is what a huge range must be spared."""
    sweep = override.value()
    if not isinstance(sweep, RangeSweep):
        return len(sweep.list) if isinstance(sweep, ChoiceSweep) else 1
    steps = (Decimal(str(sweep.stop)) - Decimal(str(sweep.start))) / Decimal(str(sweep.step or 1))
    if not sweep.step or not steps.is_finite():
        raise InputError(
            f"{override.input_line} never ends. Give it an end, and a step other than 0."
        )
    return max(math.ceil(steps), 0)


def _checked_size(hydra: DictConfig) -> int:
    """The basic sweeper lists every job before it launches one."""
    params = [f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items()]
    overrides = OverridesParser.create().parse_overrides([*params, *typed(hydra.overrides.task)])
    counts = {override.key_or_group: _count_values(override) for override in overrides}
    name = f"The sweep over {listing(key for key, size in counts.items() if size > 1)}"
    # One key's values are listed even if another has none.
    jobs = math.prod(filter(None, counts.values()))
    limits.check_count(name, jobs, limits.MOST_JOBS, "jobs", "Sweep fewer values")
    return jobs


def _command(hydra: DictConfig) -> str:
    """What repeats the sweep, into a folder of its own."""
    left_out = ("hydra.mode", "hydra.sweep.dir", "hydra.run.dir")
    own = [word for word in typed(hydra.overrides.hydra) if key_of(word) not in left_out]
    words = [*Origin(hydra).options, *typed(hydra.overrides.task), *own]
    return terminal.shell_command(["bcinet-train", "-m", *words])


def _without_checks(loader: Any) -> Any:
    """For the basic sweeper, which composes every job's config only to see that it can."""
    loader = copy.copy(loader)
    loader.load_sweep_config = lambda master_config, sweep_overrides: master_config
    return loader


class BatchLauncher(Launcher):
    """Takes all of a command's jobs from the sweeper, whichever launcher the user chose."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        config.hydra.launcher = SweepWatcher.chosen
        self.context, self.task, self.config = copy.copy(hydra_context), task_function, config
        self.composer, self.notice = Composer(self.context.config_loader, config), _notice(config)
        total, hydras = config.hydra.sweeper.get("n_trials", 0), [ownership.MULTIRUN]
        if _is_basic(config.hydra.sweeper):
            total = _checked_size(config.hydra)
        else:
            hydras.append(ownership.OPTIMIZATION)
        if _is_basic(config.hydra.sweeper) and not _needs_hydras_jobs(config.hydra):
            # `launch` checks all the jobs before it runs one.
            hydra_context.config_loader = _without_checks(hydra_context.config_loader)
        # Its line for each trial would repeat the job's own.
        logging.getLogger("optuna").setLevel(logging.WARNING)
        ownership.check(folder := Path(config.hydra.sweep.dir), hydras)
        self.sweep = Sweep(folder, config.report, _command(config.hydra), total)
        SweepWatcher.launcher = self
        self._say_notice()

    def _say_notice(self) -> None:
        if self.notice:
            terminal.say(self.notice, "bold yellow")

    def finish(self) -> None:
        succeeded = self.sweep.finish()
        self._say_notice()
        if not succeeded:
            raise SystemExit(1)

    def _count_runs(self, overrides: Sequence[str], number: int) -> int:
        # Its keys may need what Hydra sets only as the job starts.
        with suppress(InputError):
            if "subject=all" in map(str.lower, overrides):
                return count_runs(self.composer.job(overrides, number))
        return 1

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        hydra = self.config.hydra
        if not job_overrides:
            raise InputError("The sweep has no job, since a key has no value. Check its range.")
        if reasons := _needs_hydras_jobs(hydra):
            note(f"Because of {listing(reasons)}, Hydra starts each job alone, which is slower.")
            runs = sum(map(self._count_runs, job_overrides, count(initial_job_idx)))
            self.sweep.plan(max(self.sweep.total * runs // len(job_overrides), runs))
            launcher = Plugins.instance().instantiate_launcher(self.context, self.task, self.config)
            return launcher.launch(job_overrides, initial_job_idx)
        fixed = {key_of(o) for o in typed(hydra.overrides.task) if not is_swept(o)}
        # A job's line names these anyway.
        fixed |= {"subject", "dataset"}
        batch = [
            self.composer.job(
                overrides,
                number,
                label=f"[job {number}]",
                swept=" ".join(o.lstrip("+") for o in overrides if key_of(o) not in fixed),
                validation=validation_for(hydra),
            )
            for number, overrides in enumerate(job_overrides, start=initial_job_idx)
        ]
        launch = Delegate(self.context, self.config, self.sweep.run_here)
        endings = self.sweep.run(batch, None if _is_basic(hydra.launcher) else launch)
        return [
            JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=score_of(own))
            for overrides, own in zip(job_overrides, endings, strict=True)
        ]


class SweepWatcher(Callback):
    """Puts `BatchLauncher` in place. Hydra swallows a callback's errors, so it does no more."""

    launcher: ClassVar[BatchLauncher | None] = None
    # The config of the launcher that the user chose.
    chosen: ClassVar[DictConfig]

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra = config.hydra
        given = map(key_of, typed(hydra.overrides.hydra))
        if "direction" in hydra.sweeper and "hydra.sweeper.direction" not in given:
            # A job returns an accuracy, and Optuna's own default is to minimise.
            hydra.sweeper.direction = "maximize"
        # Hydra only takes names in this namespace. A package there would load in every Hydra app.
        name = "hydra_plugins.bcinet.BatchLauncher"
        Plugins.instance().class_name_to_class[name] = BatchLauncher
        SweepWatcher.chosen, hydra.launcher = hydra.launcher, {"_target_": name}

    @classmethod
    def close(cls) -> None:
        if cls.launcher:
            cls.launcher.sweep.close()
        cls.launcher = None
