"""The plug-ins by which bcinet batches a multirun. Hydra takes them only from this namespace.

Every Hydra app imports this module as it starts, so it imports nothing of bcinet's until used.
"""

from collections.abc import Sequence

from hydra._internal.core_plugins import basic_sweeper
from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class BatchSweeper(basic_sweeper.BasicSweeper):
    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        """Hydra would compose every job here. The launcher checks them all before it runs one."""


class BatchLauncher(Launcher):
    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        from bcinet.cli.sweep import SweepWatcher

        self.multirun = SweepWatcher.start(hydra_context, task_function, config)

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        return self.multirun.launch(job_overrides, initial_job_idx)
