"""Handing whole groups of jobs to one of Hydra's launchers, and watching their folders."""

import contextlib
import time
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Thread

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from bcinet import terminal
from bcinet.errors import InputError, one_line
from bcinet.storage import filenames, read_json
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import Ending, Job, Superseded, make_groups
from bcinet.sweeps.sweep import Launch
from bcinet.sweeps.workers import core_count


def shares_cores(launcher: DictConfig) -> bool:
    """Whether jobs run side by side, on cores that no scheduler has divided."""
    return "joblib" in launcher._target_.lower() or launcher._target_.endswith("LocalLauncher")


class _Task:
    """What the launcher takes for a job's function. Its job number n runs the nth group."""

    def __init__(self, groups: list[list[Job]], one_thread: bool) -> None:
        self.groups, self.one_thread = groups, one_thread

    def __call__(self, config: DictConfig) -> None:
        jobs.import_libraries()
        from bcinet.devices import one_thread

        with terminal.reporting(), one_thread(self.one_thread), contextlib.suppress(Superseded):
            for _ in jobs.run_group(self.groups[HydraConfig.get().job.num]):
                pass


def _times(folder: Path) -> list[int | None]:
    found: list[int | None] = []
    for name in (filenames.FAILURE, filenames.RESULTS, filenames.CONFIG):
        try:
            found.append((folder / name).stat().st_mtime_ns)
        except OSError:
            found.append(None)
    return found


def _ending(folder: Path, before: list[int | None]) -> Ending | None:
    """How a job ended, if it has done so since its files had these times."""
    failure, results, config = _times(folder)
    with contextlib.suppress(OSError, InputError):
        if failure and failure != before[0]:
            return Ending.of_failure(read_json(folder / filenames.FAILURE))
        if results and not failure and config != before[2]:
            record = read_json(folder / filenames.RESULTS)
            return None if record.get("unfinished") else Ending.of(record, results == before[1])
    return None


def _wait_for_the_rest(error: Exception) -> None:
    """Submitit's launcher raises at the first task that died, while the others still run."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if "submitit_launcher" in frame.f_code.co_filename:
            for task in frame.f_locals.get("jobs", ()):
                task.wait()


class Delegate:
    """The launcher that `config` names. `fallback` runs what a local one has left undone."""

    def __init__(self, context: HydraContext, config: DictConfig, fallback: Launch) -> None:
        self.context, self.config, self.fallback = context, config, fallback
        self._error: Exception | None = None

    def _launch(self, batch: Sequence[Job]) -> None:
        is_local = shares_cores(self.config.hydra.launcher)
        numbers = make_groups(batch, core_count() if is_local else 1)
        groups = [[batch[number] for number in group] for group in numbers]
        # The launcher composes a config for each task, and makes its folder.
        overrides = [
            [*(o for o in group[0].overrides if not o.startswith("--")), "hydra.sweep.subdir=."]
            for group in groups
        ]
        try:
            launcher = Plugins.instance().instantiate_launcher(
                self.context, _Task(groups, is_local), self.config
            )
            for ended in launcher.launch(overrides, initial_job_idx=0):
                _ = ended.return_value
        except Exception as error:
            self._error = error
            _wait_for_the_rest(error)

    def __call__(self, batch: Sequence[Job]) -> Iterator[tuple[int, Ending | Exception]]:
        waiting = {number: _times(job.folder) for number, job in enumerate(batch)}
        launching = Thread(target=self._launch, args=(batch,), daemon=True)
        launching.start()
        running = True
        while running:
            started = time.monotonic()
            running = launching.is_alive()
            for number, before in list(waiting.items()):
                if ending := _ending(batch[number].folder, before):
                    del waiting[number]
                    yield number, ending
            # A cluster's file system is slow, and is shared with other people.
            launching.join(0.5 + 10 * (time.monotonic() - started))
        left, cause = list(waiting), one_line(self._error or "no reason given")[:300].rstrip(".")
        if left and shares_cores(self.config.hydra.launcher):
            # One dead worker makes joblib give up the jobs of all the others.
            terminal.say(f"The launcher left {len(left)} jobs undone ({cause}), so they run here.")
            replies = self.fallback([batch[number] for number in left])
            yield from ((left[position], reply) for position, reply in replies)
        elif left:
            error = InputError(
                f"Its launcher's task ended without a result ({cause}). Check the launcher's "
                "limits and logs, and run the sweep again into the same folder to resume it."
            )
            yield from ((number, error) for number in left)
