"""Processes that run groups of jobs. Unlike a library's pool, this one outlives a killed worker."""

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
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from threading import Thread
from typing import Any

from bcinet import progress
from bcinet.errors import InputError
from bcinet.sweeps.jobs import Job, Superseded, import_libraries

# From a group of jobs to each one's position in it, with its reply.
Task = Callable[[Sequence[Job]], Iterator[tuple[int, Any]]]
_NOTE, _REPLY, _IDLE = "note", "reply", "idle"
_SECONDS_TO_STOP = 5


def core_count() -> int:
    """The cores that this process may use, which a scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def _serve(pipe: Connection, inherited: Sequence[Connection], threads: int) -> None:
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
    with ended, progress.listening(progress.hidden):
        import_libraries()
        from bcinet.devices import limit_threads

        limit_threads(threads)
        while True:
            task, jobs = pipe.recv()
            for reply in task(jobs):
                pipe.send((_REPLY, reply))
            pipe.send((_IDLE, None))


@dataclass
class _Worker:
    process: Any
    # The positions of its group's jobs, and those of them that have not ended.
    group: Sequence[int] = ()
    open: list[int] = field(default_factory=list)


def _death(exit_code: int) -> InputError:
    how = (
        f"was killed by signal {-exit_code}" if exit_code < 0 else f"ended with status {exit_code}"
    )
    return InputError(
        f"Its worker {how}. If memory ran out, use fewer workers (workers=1) or fewer channels. "
        "Run the sweep again into the same folder to resume it."
    )


def _in_place(
    task: Task, jobs: Sequence[Job], groups: Sequence[Sequence[int]]
) -> Iterator[tuple[int, Any]]:
    try:
        for group in groups:
            replies = task([jobs[number] for number in group])
            yield from ((group[position], reply) for position, reply in replies)
    except SystemExit as end:
        raise InputError(
            f"A job's code called sys.exit({end.code}), which ends the sweep. Make it raise an "
            "error, so that the other jobs go on."
        ) from end


class Workers:
    """Up to `size` workers, which start when they are needed. A pool of none works in place."""

    def __init__(self, size: int, threads: int = 1, fork: bool = False) -> None:
        self.size, self.threads = size, threads
        self._context: Any = multiprocessing.get_context("fork" if fork else "spawn")
        self._fork = fork
        self._workers: dict[Connection, _Worker] = {}

    def _start(self) -> Connection:
        ours, theirs = self._context.Pipe()
        inherited = [*self._workers, ours] if self._fork else []
        process = self._context.Process(target=_serve, args=(theirs, inherited, self.threads))
        process.start()
        theirs.close()
        self._workers[ours] = _Worker(process)
        return ours

    def _hand_out(self, task: Task, jobs: Sequence[Job], waiting: deque[Sequence[int]]) -> None:
        idle = [pipe for pipe, worker in self._workers.items() if not worker.group]
        while waiting and (idle or len(self._workers) < self.size):
            pipe, group = idle.pop() if idle else self._start(), waiting.popleft()
            self._workers[pipe].group, self._workers[pipe].open = group, list(group)
            # A worker that has died is found when its pipe is read.
            with contextlib.suppress(ConnectionError):
                pipe.send((task, [jobs[number] for number in group]))

    def _bury(self, pipe: Connection, waiting: deque[Sequence[int]]) -> Iterator[tuple[int, Any]]:
        """Any job of a group may have killed its worker, so each is tried again alone."""
        worker = self._workers.pop(pipe)
        pipe.close()
        worker.process.join()
        if len(worker.group) == 1:
            yield from ((number, _death(worker.process.exitcode)) for number in worker.open)
        elif worker.open:
            progress.note("A worker died. Its unfinished jobs are run again, each on its own.")
            waiting.extend([number] for number in worker.open)

    def run(
        self, task: Task, jobs: Sequence[Job], groups: Sequence[Sequence[int]]
    ) -> Iterator[tuple[int, Any]]:
        """Each job's position and reply, as it ends. The reply is an error if its worker died."""
        if not self.size:
            yield from _in_place(task, jobs, groups)
            return
        waiting = deque(groups)
        while waiting or any(worker.group for worker in self._workers.values()):
            self._hand_out(task, jobs, waiting)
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
                    worker.group = ()
                else:
                    worker.open.remove(worker.group[content[0]])
                    yield worker.group[content[0]], content[1]

    def close(self) -> None:
        """Stop the workers. One that is busy is interrupted, so that it tidies up."""
        for pipe, worker in self._workers.items():
            pipe.close()
            if worker.group and sys.platform != "win32" and worker.process.is_alive():
                os.kill(worker.process.pid, signal.SIGINT)
        for worker in self._workers.values():
            worker.process.join(_SECONDS_TO_STOP)
            worker.process.kill()
        self._workers.clear()
