"""The start and the end of a Hydra multirun."""

from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from bcinet.cli import terminal
from bcinet.cli.notices import fallback_notice
from bcinet.cli.report import summarise
from bcinet.config import compose
from bcinet.config.schema import parse_report
from bcinet.report.stored import stamps


class SweepWatcher(Callback):
    """Notes where a sweep goes. Hydra swallows a callback's errors, so `finish` does the work."""

    _sweep: ClassVar[tuple[Path, bool, str | None, dict[Path, int]] | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        # Swept keys are not in this config yet, so a sweep over data sets shows only here.
        named = any(
            o.lstrip("+").startswith(("dataset=", "dataset.train=", "experiment=")) and "," in o
            for o in config.hydra.overrides.task
        )
        keys = {"data_dir": config.data_dir}
        notice = (
            None
            if named
            or config.dataset.name != "auto"
            or config.dataset.train
            or config.dataset.moabb
            else fallback_notice(compose(keys))
        )
        page = bool(parse_report("report", config.report))
        folder = Path(config.hydra.sweep.dir)
        SweepWatcher._sweep = folder, page, notice, stamps(folder)
        if notice:
            terminal.say(notice, "bold yellow")

    @classmethod
    def forget(cls) -> None:
        cls._sweep = None

    @classmethod
    def finish(cls) -> None:
        if cls._sweep is None:
            return
        folder, page, notice, earlier = cls._sweep
        failed = summarise(folder, page, earlier)
        if notice:
            terminal.say(notice, "bold yellow")
        if failed:
            raise SystemExit(1)
