"""Running many jobs into one folder: its lock, the workers, the progress, the summary and pages."""

import contextlib
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from textwrap import indent

from bcinet import progress, storage, terminal
from bcinet.config.catalog import Config, names_hardware
from bcinet.config.spec import parse_report
from bcinet.errors import InputError, counted
from bcinet.storage import filenames, ownership, staging
from bcinet.sweeps import jobs
from bcinet.sweeps.jobs import Ending, Job, Owner
from bcinet.sweeps.summary import summarise
from bcinet.sweeps.workers import Workers, core_count

# Runs jobs somewhere else, and yields the position and ending of each that it sees end.
Launch = Callable[[Sequence[Job]], Iterator[tuple[int, Ending | Exception]]]
# What describes the jobs of an earlier sweep.
_STALE = (filenames.SUMMARY, filenames.METHODS, *filenames.PAGE_FILES)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its holder dies, so none is ever stale."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ownership.LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another sweep is running in {folder}. Wait for it to end, or choose another folder."
        ) from None
    except NotImplementedError:
        progress.note(f"{folder} cannot be locked. Start no other sweep into it meanwhile.")
    try:
        yield
    finally:
        lock.release()


def _may_use_a_gpu(config: Config, has_gpu: bool) -> bool:
    if str(config["device"]) != "auto":
        return str(config["device"]) != "cpu"
    return has_gpu and (jobs.trains_on_signals(config) or jobs.is_search(config))


def _make_pool(batch: Sequence[Job]) -> Workers:
    # A fork cannot use the threads that its parent has used.
    is_fresh = "torch" not in sys.modules
    jobs.import_libraries()
    import torch

    configs, has_gpu = (job.keys.config() for job in batch), torch.cuda.device_count() > 0
    asked = batch[0].keys.spec().workers
    # Jobs take turns on a GPU, and on the processes that Lightning starts for them.
    if asked == 1 or (
        not asked and any(names_hardware(c) or _may_use_a_gpu(c, has_gpu) for c in configs)
    ):
        return Workers(0)
    size = min(asked or core_count(), len(batch))
    threads = max(1, torch.get_num_threads() // size) if is_fresh else 1
    return Workers(size if size > 1 else 0, threads, fork=sys.platform == "linux" and not has_gpu)


def _show(job: Job, ending: Ending, state: str = "") -> None:
    heading = f"{job.label} {', '.join(filter(None, [ending.title, job.swept]))}".strip()
    if ending.error:
        terminal.complain(f"{heading} failed. {ending.error}")
        return
    score = f"{ending.accuracy:.1%}"
    if ending.validation_accuracy is not None:
        score += f", and {ending.validation_accuracy:.1%} on the training trials"
    terminal.say(f"{heading}: {score}{' (reused)' if ending.reused else ''}  {state}".strip())


class _Tally:
    """How many jobs have ended, and how long the rest may take."""

    def __init__(self) -> None:
        self.total = self.ended = self.failed = self._computed = 0
        self._started = self._seconds = 0.0

    def start(self) -> None:
        self._started = self._started or time.monotonic()

    def add(self, ending: Ending) -> str:
        self.ended += 1
        self.failed += bool(ending.error)
        if not (ending.reused or ending.error):
            self._computed += 1
            self._seconds += ending.seconds
        if not self._computed or self.ended >= self.total:
            return f"[{self.ended} of {self.total}]"
        # The clock overstates it at first, when a whole group's shared work precedes one job.
        each = min(time.monotonic() - self._started, self._seconds) / self._computed
        left = timedelta(seconds=round(each * (self.total - self.ended)))
        return f"[{self.ended} of {self.total}, {left} left]"


def _wants_page(job: Job) -> bool:
    return parse_report("report", job.keys.config()["report"]) is True


def _singles(job: Job) -> list[tuple[Job, Exception | None]]:
    """The job, or one for each subject if it asks for all, with any error in its keys."""
    try:
        job.keys.spec()
        return [(one, None) for one in (jobs.by_subject(job) if jobs.is_for_all(job) else [job])]
    except Exception as error:
        return [(job, error)]


def count_runs(job: Job) -> int:
    return len(_singles(job))


def run_alone(job: Job, shares_cores: bool) -> list[Ending]:
    """A job that Hydra started itself, with its page."""
    jobs.import_libraries()
    from bcinet.devices import one_thread

    endings = []
    for single, error in _singles(job):
        staging.clear_stages(single.folder)
        single = replace(single, sweep_inputs=())
        with one_thread(shares_cores):
            ending = jobs.failed(single, error) if error else dict(jobs.run_group([single]))[0]
        if ending.scored and _wants_page(single):
            jobs.add_page(single.folder)
        if ending.taken:
            terminal.say(ending.taken)
        _show(single, ending)
        endings.append(ending)
    return endings


class Sweep(contextlib.ExitStack):
    """The jobs of one command. It holds its folder's lock until it is closed.

    `command` repeats it. A sweeper that sends its jobs in several batches tells their `total`.
    """

    def __init__(self, folder: Path, report: object, command: str, total: int = 0) -> None:
        super().__init__()
        self.folder, self.page, self.total = folder, bool(parse_report("report", report)), total
        written = [filenames.SUMMARY, filenames.METHODS, filenames.TABLES, filenames.PLAN]
        written += [ownership.LOCK, ownership.OWNER, *(filenames.PAGE_FILES if self.page else ())]
        ownership.check(folder, written, _STALE)
        self._command, self._planned, self.notes = command, 0, list[str]()
        self.enter_context(locked(folder))
        self.enter_context(progress.collected(self.notes))
        self._owner = Owner(folder.absolute() / ownership.OWNER, uuid.uuid4().hex)
        self._owner.path.write_text(self._owner.name, encoding="ascii")
        staging.clear_stages(folder)
        self._earlier = filenames.stamps(folder)
        self._folders: dict[Path, Job] = {}
        self._without_page: list[Job] = []
        self._pool: Workers | None = None
        self._tally = _Tally()
        # Jobs on the same trials say what they took only once.
        self._taken: set[tuple[str, str]] = set()

    def _write_plan(self, stale: Sequence[str] = ()) -> None:
        earlier = {
            folder.relative_to(self.folder).as_posix(): stamp
            for folder, stamp in self._earlier.items()
        }
        plan = {"command": self._command, "jobs": self._planned, "earlier": earlier}
        with ownership.replacing(self.folder, stale) as stage:
            storage.write_json(stage / filenames.PLAN, plan | {"notes": self.notes})

    def plan(self, runs: int) -> None:
        """Record how many runs there will be. From then on, no earlier page stands over them."""
        if runs != self._planned:
            self._planned = runs
            self._write_plan(_STALE)

    def _claim(self, job: Job) -> None:
        if (other := self._folders.setdefault(job.folder, job)) is not job:
            raise InputError(
                f"{other.label} and {job.label} would both write into {job.folder}. Make "
                "hydra.sweep.subdir differ between jobs, or leave it out."
            )
        staging.clear_stages(job.folder)

    def _workers(self, batch: Sequence[Job]) -> Workers:
        if self._pool is None:
            self._pool = _make_pool(batch)
            self.callback(self._pool.close)
        return self._pool

    def run_here(self, batch: Sequence[Job]) -> Iterator[tuple[int, Ending | Exception]]:
        pool = self._workers(batch)
        planned = jobs.make_groups(batch, pool.size)
        for group in planned if pool.size else ():
            jobs.fetch_inputs(batch[group[0]])
        return pool.run(jobs.run_group, batch, planned)

    def run(self, batch: Sequence[Job], launch: Launch | None = None) -> list[list[Ending]]:
        """Each job's ending, or for `subject=all` that of each subject."""
        inputs = tuple({path for job in batch for path in jobs.starts_from(job)})
        batch = [replace(job, owner=self._owner, sweep_inputs=inputs) for job in batch]
        singles = [(number, *one) for number, job in enumerate(batch) for one in _singles(job)]
        for _, job, _ in singles:
            self._claim(job)
        tally = self._tally
        tally.total = max(self.total * len(singles) // len(batch), tally.ended + len(singles))
        self.plan(tally.total)
        if not tally.ended:
            terminal.say(f"Running {counted(tally.total, 'job')} into {self.folder}")
        endings: list[list[Ending]] = [[] for _ in batch]
        for number, job, error in singles:
            if error:
                endings[number].append(self._end(job, error))
        if sound := [(number, job) for number, job, error in singles if not error]:
            replies = (launch or self.run_here)([job for _, job in sound])
            tally.start()
            for position, reply in replies:
                number, job = sound[position]
                endings[number].append(self._end(job, reply))
        return endings

    def _end(self, job: Job, reply: Ending | Exception) -> Ending:
        ending = reply if isinstance(reply, Ending) else jobs.failed(job, reply)
        if ending.taken and (ending.title, ending.taken) not in self._taken:
            self._taken.add((ending.title, ending.taken))
            terminal.say(f"{ending.title}\n{indent(ending.taken, '  ')}")
        _show(job, ending, self._tally.add(ending))
        if ending.scored and _wants_page(job):
            self._without_page.append(job)
        return ending

    def _draw_pages(self) -> bool:
        batch, succeeded = self._without_page, True
        terminal.say(
            f"Drawing the pages of {counted(len(batch), 'job')}. report=sweep leaves them out."
        )
        pool = self._workers(batch)
        replies = pool.run(jobs.draw_pages, batch, jobs.make_groups(batch, pool.size))
        with progress.track("Pages", len(batch)) as advance:
            for number, error in replies:
                advance(1)
                if error:
                    succeeded = False
                    terminal.complain(f"{batch[number].label} has no page. {error}")
        return succeeded

    def finish(self) -> bool:
        """Write the summary, and then the jobs' pages. Returns whether nothing failed."""
        if self._pool:
            # The workers' memory is free before the summary needs its own.
            self._pool.close()
        failed = summarise(self.folder, self.page, self._earlier) or self._tally.failed
        has_pages = not self._without_page or self._draw_pages()
        self._write_plan()
        return has_pages and not failed
