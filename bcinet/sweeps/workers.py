"""Running jobs on this machine. Unlike a library's pool, this one outlives a killed worker."""

import _thread
import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection, wait
from threading import Thread
from typing import Any, ClassVar

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import InputError, one_line
from bcinet.sweeps import jobs, summary
from bcinet.sweeps.jobs import Group, NeedsGpu, Replies, Superseded

# From a group to each of its jobs' numbers, with its reply.
Task = Callable[[Group], Iterator[tuple[int, Any]]]
_NOTE, _REPLY, _IDLE = "note", "reply", "idle"
_SECONDS_TO_STOP = 5
# Windows waits on at most 63 handles, and Python keeps two for itself.
_MOST_ON_WINDOWS = 61
# From so many jobs, loading the summary early saves too little time to be worth its 100 MB.
_LONG_SWEEP = 1000


def count_workers(asked: int | None, n_jobs: int) -> int:
    """By default, one for each core that a scheduler or a container lets this process use."""
    import joblib

    size = min(asked or joblib.cpu_count(), n_jobs)
    return min(size, _MOST_ON_WINDOWS) if sys.platform == "win32" else size


def can_fork() -> bool:
    """A fork cannot use a GPU that its parent has looked at."""
    torch = sys.modules.get("torch")
    return sys.platform == "linux" and not (torch and torch.cuda.device_count())


class _Forwarding(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self.pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self.pipe.send((_NOTE, record.getMessage()))


def _stop(*_: object) -> None:
    # Ctrl-C reaches a worker twice, and the second must not cut its tidying short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def _stop_with_parent() -> None:
    """A killed command must not leave workers that write into a folder that is no longer locked."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    _thread.interrupt_main()
    time.sleep(_SECONDS_TO_STOP)
    os._exit(1)


def _serve(
    pipe: Connection,
    inherited: Sequence[Connection],
    task: Task,
    prepare: Callable[[], contextlib.AbstractContextManager[object]],
) -> None:
    signal.signal(signal.SIGINT, _stop)
    Thread(target=_stop_with_parent, daemon=True).start()
    # Otherwise this process would keep open a pipe that the parent closes.
    for other in inherited:
        other.close()
    warnings.simplefilter("ignore")
    progress.logger.handlers = [_Forwarding(pipe)]
    progress.logger.setLevel(logging.INFO)
    progress.logger.propagate = False
    ended = contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt, Superseded)
    with ended, progress.listening(progress.hidden), prepare():
        while True:
            for reply in task(pipe.recv()):
                pipe.send((_REPLY, reply))
            pipe.send((_IDLE, None))


@dataclass
class _Worker:
    process: Any
    # Its latest group, and the jobs of it that have not ended.
    group: Group = field(default_factory=dict)
    open: Group = field(default_factory=dict)
    is_busy: bool = False


def _death(exit_code: int, spec: RunSpec) -> InputError:
    how = (
        f"was killed by signal {-exit_code}" if exit_code < 0 else f"ended with status {exit_code}"
    )
    resume = " Run the sweep again into the same folder to resume it." if spec.folder else ""
    return InputError(
        f"Its worker {how}. If memory ran out, use fewer workers (workers=1) or fewer channels."
        f"{resume}"
    )


class Pool:
    """Up to `size` processes, each of which does `task` to one group after another.

    They start when they are needed, and each lives within the context that `prepare` gives it.
    """

    def __init__(
        self,
        task: Task,
        size: int,
        prepare: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
    ) -> None:
        self._task, self._size, self._prepare, self._fork = task, size, prepare, can_fork()
        self._workers: dict[Connection, _Worker] = {}

    def start_worker(self) -> Connection:
        context: Any = multiprocessing.get_context("fork" if self._fork else "spawn")
        pipe, far_end = context.Pipe()
        inherited = [*self._workers, pipe] if self._fork else []
        arguments = far_end, inherited, self._task, self._prepare
        process = context.Process(target=_serve, args=arguments)
        process.start()
        far_end.close()
        self._workers[pipe] = _Worker(process)
        return pipe

    def _hand_out(self, waiting: deque[Group]) -> None:
        idle = [pipe for pipe, worker in self._workers.items() if not worker.is_busy]
        # Sending waits for a worker's imports, so all of them are started first.
        while len(idle) < len(waiting) and len(self._workers) < self._size:
            idle.append(self.start_worker())
        for pipe in idle[: len(waiting)]:
            worker, group = self._workers[pipe], waiting.popleft()
            worker.group, worker.open, worker.is_busy = group, dict(group), True
            # A worker that has died is noticed when its pipe is read.
            with contextlib.suppress(ConnectionError):
                pipe.send(group)

    def _bury(self, pipe: Connection, waiting: deque[Group]) -> Replies:
        """Any job of a group may have killed its worker, so each is tried again alone."""
        worker = self._workers.pop(pipe)
        pipe.close()
        worker.process.join()
        if len(worker.group) == 1:
            for number, spec in worker.open.items():
                yield number, _death(worker.process.exitcode, spec)
        elif worker.open:
            progress.note("A worker died. Its unfinished jobs are run again, each on its own.")
            waiting.extend({number: spec} for number, spec in worker.open.items())

    def run(self, groups: Sequence[Group]) -> Iterator[tuple[int, Any]]:
        """Each job's number and reply, as it ends. The reply is an error if its worker died."""
        waiting = deque(groups)
        while waiting or any(worker.is_busy for worker in self._workers.values()):
            self._hand_out(waiting)
            ready: Any = wait(list(self._workers))
            for pipe in ready:
                worker = self._workers[pipe]
                try:
                    kind, content = pipe.recv()
                except (EOFError, OSError):
                    yield from self._bury(pipe, waiting)
                    continue
                if kind == _NOTE:
                    progress.note(content)
                elif kind == _IDLE:
                    worker.is_busy = False
                else:
                    del worker.open[content[0]]
                    yield content

    def close(self) -> None:
        """Stop the workers. One that is busy is interrupted, so that it tidies up."""
        for pipe, worker in self._workers.items():
            pipe.close()
            if not worker.group:
                worker.process.kill()
            elif worker.is_busy and sys.platform != "win32" and worker.process.is_alive():
                os.kill(worker.process.pid, signal.SIGINT)
        for worker in self._workers.values():
            worker.process.join(_SECONDS_TO_STOP)
            worker.process.kill()
        self._workers.clear()


def _on_threads(count: int) -> contextlib.nullcontext[None]:
    jobs.import_libraries()
    from bcinet.devices import limit_threads

    limit_threads(count)
    return contextlib.nullcontext()


def _for_joblib(task: Task, group: Group) -> tuple[list[tuple[int, Any]], list[str]]:
    notes: list[str] = []
    with progress.collected(notes), warnings.catch_warnings(action="ignore"):
        return list(task(group)), notes


def on_joblib(task: Task, groups: Sequence[Group], **keys: Any) -> Replies:
    """As `Pool.run`, on joblib's workers, which give up every group when one of them dies."""
    from joblib import Parallel, delayed

    parallel = Parallel(**keys | {"backend": "loky", "return_as": "generator_unordered"})
    left = {number for group in groups for number in group}
    try:
        for replies, notes in parallel(delayed(_for_joblib)(task, group) for group in groups):
            for message in notes:
                progress.note(message)
            left.difference_update(number for number, _ in replies)
            yield from replies
    except Exception as error:
        cause = InputError(f"joblib's workers stopped ({one_line(error)[:300].rstrip('.')}).")
        yield from ((number, cause) for number in sorted(left))


def _in_place(batch: Group) -> Replies:
    try:
        for group in jobs.make_groups(batch):
            yield from jobs.run_group(group)
    except SystemExit as end:
        raise InputError(
            f"A job's code called sys.exit({end.code}), which ends the sweep. Make it raise an "
            "error, so that the other jobs go on."
        ) from end


def _names_a_gpu(spec: RunSpec) -> bool:
    """Lightning's processes count as one, since a fit takes all the hardware that they name."""
    return spec.device not in ("auto", "cpu") or spec.names_hardware


class Workers:
    """The processes that share a sweep's jobs, as many as the jobs' key `workers` asks for.

    Without that key, jobs on a GPU take turns in this process. What `device=auto` comes to depends
    on the trials, so a worker reads them, and hands back each job that would take the GPU.

    Unless the main script `is_guarded`, no process is spawned that would run that script again.
    """

    # Those that the command started before Hydra composed its sweep.
    early: ClassVar["Workers | None"] = None

    def __init__(self, is_guarded: bool = True) -> None:
        self._is_guarded, self._is_fresh = is_guarded, "torch" not in sys.modules
        self._size = 0
        self._pool: Pool | None = None
        self._foreman: Pool | None = None

    @classmethod
    @contextlib.contextmanager
    def starting_early(cls) -> Iterator[None]:
        """Let a child import torch, while this process composes, plans and readies the summary.

        That child, the foreman, forks the workers and passes their replies on.
        """
        cls.early = workers = cls()
        try:
            if workers._is_fresh and can_fork():
                workers._foreman = Pool(workers._spread, 1, workers._as_foreman)
                workers._foreman.start_worker()
            yield
        finally:
            cls.early = None
            workers.close()

    def _as_foreman(self) -> contextlib.AbstractContextManager["Workers"]:
        self._foreman = None
        jobs.import_libraries()
        return contextlib.closing(self)

    def _spread(self, batch: Group) -> Replies:
        asked = jobs.first(batch).workers
        size = self._size = self._size or count_workers(asked, len(batch))
        groups, task = jobs.make_groups(batch, size), partial(jobs.run_group, use_gpu=bool(asked))
        if not (self._is_guarded or can_fork()):
            return on_joblib(partial(task, shares_cores=True), groups, n_jobs=size)
        if self._pool is None:
            import torch

            # A fork cannot use the threads that its parent has used.
            threads = max(1, torch.get_num_threads() // size) if self._is_fresh else 1
            self._pool = Pool(task, size, partial(_on_threads, threads))
        return self._pool.run(groups)

    def _by_foreman(self, batch: Group) -> Replies:
        """A short sweep imports the summary's libraries meanwhile, and no job waits for them."""
        assert self._foreman
        with ThreadPoolExecutor(1) as beside:
            if len(batch) < _LONG_SWEEP:
                beside.submit(summary.prepare)
            yield from self._foreman.run([batch])

    def run(self, batch: Group) -> Replies:
        asked = jobs.first(batch).workers
        self._size = self._size or count_workers(asked, len(batch))
        here = {
            number: spec
            for number, spec in batch.items()
            if self._size == 1 or (not asked and _names_a_gpu(spec))
        }
        if rest := {number: spec for number, spec in batch.items() if number not in here}:
            jobs.fetch_inputs(rest)
            for number, reply in self._by_foreman(rest) if self._foreman else self._spread(rest):
                if isinstance(reply, NeedsGpu):
                    here[number] = batch[number]
                else:
                    yield number, reply
        if here:
            self.close()
            yield from _in_place(here)

    def close(self) -> None:
        for pool in filter(None, (self._pool, self._foreman)):
            pool.close()
        self._pool = self._foreman = None
        self._is_fresh = False
