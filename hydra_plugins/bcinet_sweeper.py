"""bcinet's sweeper. Every Hydra app imports this module, so bcinet is imported only to sweep."""

from collections.abc import Sequence
from typing import Any

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class BcinetSweeper(Sweeper):
    """Runs a grid, or the jobs that another sweeper picks, so that they share their work."""

    def __init__(self, **keys: Any) -> None:
        """The keys are read from the config, where a chosen sweeper's lie too."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.app = hydra_context, task_function, config

    def sweep(self, arguments: list[str]) -> None:
        from bcinet.sweeps.sweeper import Multirun

        Multirun(*self.app).sweep(arguments)


class BatchLauncher(Launcher):
    """Hands another sweeper's jobs back to bcinet's, whose task function takes a whole batch."""

    def setup(self, *, hydra_context: HydraContext, task_function: Any, config: DictConfig) -> None:
        self.run_batch = task_function

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        return self.run_batch(job_overrides, initial_job_idx)
