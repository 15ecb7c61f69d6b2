"""Running groups of jobs as the keys of Hydra's joblib and submitit launchers say."""

import contextlib
import json
import os
import re
import signal
import subprocess
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bcinet import terminal
from bcinet.errors import InputError, counted, listing, one_line
from bcinet.storage.staging import uninterrupted
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import Ending, Group, Replies, Superseded
from bcinet.sweeps.workers import Pool, Task, count_workers, on_joblib

if TYPE_CHECKING:
    from submitit import AutoExecutor, Job, JobEnvironment
    from submitit.helpers import DelayedSubmission

BASIC, JOBLIB, LOCAL, SLURM = "BasicLauncher", "JoblibLauncher", "LocalLauncher", "SlurmLauncher"
# The launchers whose jobs run side by side, on cores that no scheduler has divided.
SHARING_CORES = (JOBLIB, LOCAL)
# SLURM's own MaxArraySize.
_ARRAY_SIZE = 1001
# The last line in the journal of a task that met its time limit.
_OUT_OF_TIME = "out of time"


def kind_of(launcher: Mapping[Any, Any]) -> str:
    return str(launcher["_target_"]).rpartition(".")[2]


class OutOfTimeError(InputError):
    """A task met its time limit, and was not put back into the queue."""


class _TimeIsUp(KeyboardInterrupt):
    """It stops a job as Ctrl-C does, so the job keeps what it has, and is not blamed."""


@contextlib.contextmanager
def time_limit() -> Iterator[None]:
    """In a task of submitit's, whose signal handler would raise an error inside the running job."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        yield
        return
    from submitit import JobEnvironment

    number = getattr(signal, f"SIG{JobEnvironment.USR_SIG}")
    requeue: Any = signal.getsignal(number)

    def stop(*arguments: object) -> None:
        try:
            requeue(*arguments)
        except Exception:
            raise _TimeIsUp from None

    signal.signal(number, stop)
    try:
        yield
    except _TimeIsUp:
        raise OutOfTimeError(
            "A task met its time limit. Run the sweep again into the same folder to resume it, "
            "with a higher hydra.launcher.timeout_min or hydra.launcher.max_num_timeout."
        ) from None
    finally:
        signal.signal(number, requeue)


def _journal(task: "Job[None] | JobEnvironment") -> Path:
    """Where a task lists its jobs' endings, so that they count even if it is killed."""
    return Path(task.paths.result_pickle).with_suffix(".jsonl")


class _Submitted:
    """What each of submitit's tasks does to its own group."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self, group: Group) -> None:
        from submitit import JobEnvironment

        with _journal(JobEnvironment()).open("w", encoding="ascii", buffering=1) as journal:
            try:
                with time_limit(), terminal.reporting(), contextlib.suppress(Superseded):
                    for reply in self.task(group):
                        print(json.dumps(reply), file=journal)
            except OutOfTimeError as error:
                print(json.dumps([_OUT_OF_TIME, str(error)]), file=journal)

    def checkpoint(self, group: Group) -> "DelayedSubmission":
        """A requeued task starts again, and reuses the jobs that had ended."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, group)


def _replies(task: "Job[None]", group: Group) -> Replies:
    """Of a task that has ended."""
    text = _journal(task).read_text(encoding="ascii") if _journal(task).exists() else ""
    # What follows the last line break was cut off.
    lines = dict(map(json.loads, text.split("\n")[:-1]))
    unfinished = InputError(
        f"Its launcher's task {task.job_id} ended without a result. Check the launcher's limits "
        f"and the logs in {task.paths.folder}, and run the sweep again into the same folder to "
        "resume it."
    )
    if _OUT_OF_TIME in lines:
        unfinished = OutOfTimeError(lines[_OUT_OF_TIME])
    for number in group:
        yield number, Ending(*lines[number]) if number in lines else unfinished


def array_size() -> int:
    """The most tasks that this cluster takes in one array."""
    with contextlib.suppress(OSError):
        shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True)
        if match := re.search(r"MaxArraySize\s*=\s*(\d+)", shown.stdout):
            return max(int(match[1]), 1)
    return _ARRAY_SIZE


def _executor(launcher: Mapping[str, Any], cluster: str) -> "AutoExecutor":
    """submitit takes the keys that are one cluster's own with that cluster's name in front."""
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
    from submitit import AutoExecutor

    common = {key.name for key in fields(BaseQueueConf)}
    keys = {
        key if key in common else f"{cluster}_{key}": value
        for key, value in launcher.items()
        if key != "_target_"
    }
    requeues = {key: keys.pop(key) for key in [f"{cluster}_max_num_timeout"] if key in keys}
    executor = AutoExecutor(keys.pop("submitit_folder"), cluster, **requeues)
    executor.update_parameters(**keys)
    return executor


def _submit(launcher: Mapping[str, Any], task: Task, groups: Sequence[Group]) -> "list[Job[None]]":
    cluster = "slurm" if kind_of(launcher) == SLURM else "local"
    try:
        return list(_executor(launcher, cluster).map_array(_Submitted(task), groups))
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"The tasks could not be submitted ({one_line(error).rstrip('.')}). Check the keys of "
            "hydra.launcher."
        ) from error


def _ids(tasks: "Sequence[Job[None]]") -> list[str]:
    """An array's tasks share the first half of their ids."""
    return list(dict.fromkeys(task.job_id.partition("_")[0] for task in tasks))


def _cancel(tasks: "Sequence[Job[None]]", on_slurm: bool) -> None:
    if not on_slurm:
        for task in tasks:
            task.cancel()
    elif subprocess.run(["scancel", *_ids(tasks)]).returncode == 0:
        terminal.say(f"Cancelled SLURM job {listing(_ids(tasks))}.")


def on_submitit(task: Task, groups: Sequence[Group], launcher: Mapping[str, Any]) -> Replies:
    """A task for each group. Those that are still out are cancelled when this is stopped.

    SLURM gets one array at a time, so that its limits and `array_parallelism` hold.
    """
    on_slurm, waiting = kind_of(launcher) == SLURM, deque(groups)
    most = array_size() if on_slurm else count_workers(None, len(groups))
    running: dict[Job[None], Group] = {}
    try:
        while waiting or running:
            room = min(most - len(running), len(waiting))
            if room and not (on_slurm and running):
                array = [waiting.popleft() for _ in range(room)]
                with uninterrupted():
                    running.update(zip(_submit(launcher, task, array), array, strict=True))
                if on_slurm:
                    ids = listing(_ids(list(running)))
                    terminal.say(f"Submitted {counted(room, 'task')} as SLURM job {ids}.")
            started = time.monotonic()
            ended = [submitted for submitted in running if submitted.done()]
            if not ended:
                # A cluster's file system is slow, and is shared with other people.
                time.sleep(0.2 + 10 * (time.monotonic() - started))
            for submitted in ended:
                yield from _replies(submitted, running.pop(submitted))
    finally:
        if running:
            _cancel(list(running), on_slurm)


def _with_joblib(task: Task, batch: Group, launcher: Mapping[str, Any]) -> Replies:
    # The launcher's config holds some numbers as text.
    keys = {key: int(value) if str(value).isdigit() else value for key, value in launcher.items()}
    del keys["_target_"]
    size = count_workers(keys["n_jobs"] if keys["n_jobs"] > 0 else None, len(batch))
    undone: Group = {}
    for number, reply in on_joblib(task, jobs.make_groups(batch, size), **keys):
        if isinstance(reply, Ending):
            yield number, reply
        else:
            undone[number], cause = batch[number], reply
    if undone:
        terminal.say(f"{cause} The {counted(len(undone), 'job')} left undone will run here.")
        with contextlib.closing(Pool(task, size)) as pool:
            yield from pool.run(jobs.make_groups(undone, size))


def launch(launcher: Mapping[str, Any], batch: Group) -> Replies:
    """Run jobs with the keys of `hydra.launcher`, which names joblib or submitit."""
    jobs.fetch_inputs(batch)
    task = partial(jobs.run_group, shares_cores=kind_of(launcher) in SHARING_CORES)
    if kind_of(launcher) == JOBLIB:
        return _with_joblib(task, batch, launcher)
    size = 1 if kind_of(launcher) == SLURM else count_workers(None, len(batch))
    return on_submitit(task, jobs.make_groups(batch, size), launcher)
