"""Hydra's multirun. A launcher of bcinet's own goes in front of the chosen one, to batch jobs."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any, ClassVar

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from bcinet.cli import terminal
from bcinet.cli.arguments import key_of
from bcinet.cli.composer import Composer, is_swept, typed
from bcinet.cli.jobs import Ending
from bcinet.cli.launchers import Delegate
from bcinet.cli.notices import fallback_notice
from bcinet.cli.sweeping import Sweep
from bcinet.config import compose
from bcinet.errors import listing
from bcinet.parts import dotted_name
from bcinet.progress import note
from hydra_plugins.bcinet_batches import BatchLauncher, BatchSweeper

_OPTUNAS_RESULT = "optimization_results.yaml"


def _is_basic(node: DictConfig) -> bool:
    return node._target_.startswith("hydra._internal.")


def wants_scores(hydra: Any) -> bool:
    """Whether anything reads what a job returns: a sweeper that optimises, or a callback."""
    return not _is_basic(hydra.sweeper) or len(hydra.callbacks) > 1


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


class Multirun:
    """One command's jobs, as Hydra's sweeper hands them over."""

    def __init__(self, context: HydraContext, task: TaskFunction, config: DictConfig) -> None:
        self.context, self.task, self.config = context, task, config
        self.composer, self.notice = Composer(context.config_loader, config), _notice(config)
        total = config.hydra.sweeper.get("n_trials", 0)
        self.sweep = Sweep(Path(config.hydra.sweep.dir), config.report, total)
        self._say_notice()

    def _say_notice(self) -> None:
        if self.notice:
            terminal.say(self.notice, "bold yellow")

    def finish(self) -> None:
        succeeded = self.sweep.finish()
        if (best := self.sweep.folder / _OPTUNAS_RESULT).is_file() and wants_scores(
            self.config.hydra
        ):
            terminal.say(f"The sweeper's choice, made on the training trials, is in {best}")
        self._say_notice()
        if not succeeded:
            raise SystemExit(1)

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        hydra = self.config.hydra
        if reasons := _needs_hydras_jobs(hydra):
            note(f"Because of {listing(reasons)}, Hydra starts each job alone, which is slower.")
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
                validate=wants_scores(hydra),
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
    """Puts the plug-ins in place. Hydra swallows a callback's errors, so `start` does the rest."""

    multirun: ClassVar[Multirun | None] = None
    _replaced: ClassVar[tuple[DictConfig, str]]

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra = config.hydra
        SweepWatcher._replaced = hydra.launcher, hydra.sweeper._target_
        # Hydra's own scan does not find them in an editable install.
        for plug_in in (BatchLauncher, BatchSweeper):
            Plugins.instance().register(plug_in)
        given = map(key_of, typed(hydra.overrides.hydra))
        if "direction" in hydra.sweeper and "hydra.sweeper.direction" not in given:
            # A job returns an accuracy, and Optuna's own default is to minimise.
            hydra.sweeper.direction = "maximize"
        if _is_basic(hydra.sweeper) and not _needs_hydras_jobs(hydra):
            hydra.sweeper._target_ = dotted_name(BatchSweeper)
        hydra.launcher = {"_target_": dotted_name(BatchLauncher)}

    @classmethod
    def start(cls, context: HydraContext, task: TaskFunction, config: DictConfig) -> Multirun:
        config.hydra.launcher, config.hydra.sweeper._target_ = cls._replaced
        cls.multirun = Multirun(context, task, config)
        return cls.multirun

    @classmethod
    def close(cls) -> None:
        if cls.multirun:
            cls.multirun.sweep.close()
        cls.multirun = None
