"""Running many jobs into one folder: its lock, the progress, the summary and the pages."""

import contextlib
import errno
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from textwrap import indent
from typing import Any

from bcinet import progress, terminal
from bcinet.config import RunSpec
from bcinet.config.arguments import key_of
from bcinet.errors import InputError, counted
from bcinet.storage import filenames, ownership, staging
from bcinet.storage.records import Plan
from bcinet.sweeps import jobs, launchers, summary
from bcinet.sweeps.jobs import Ending, Group, Member, Refused, Replies
from bcinet.sweeps.workers import Pool, Workers, count_workers

# What describes the jobs of an earlier sweep.
_STALE = (filenames.SUMMARY, filenames.METHODS, *filenames.PAGE_FILES)
# How NFS, Lustre and FUSE say that they have no locks.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
# A group of pages is a few seconds' work, so the workers end together.
_PAGES_AT_ONCE = 12


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its holder dies, so none is ever stale."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    # A soft lock would take the file of an earlier sweep for that of a running one.
    lock = FileLock(folder / ownership.LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another sweep is running in {folder}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        progress.note(f"{folder} cannot be locked. Start no other sweep into it meanwhile.")
    try:
        yield
    finally:
        lock.release()


def _show(label: str, swept: Sequence[str], ending: Ending, state: str = "") -> None:
    heading = f"{label} {', '.join(filter(None, [ending.title, ' '.join(swept)]))}".strip()
    if ending.error:
        terminal.complain(f"{heading} failed. {ending.error}")
        return
    score = f"{ending.facts['accuracy']:.1%}"
    if ending.facts["adapted"] and (frozen := ending.facts["accuracy_frozen"]) is not None:
        score += f" ({frozen:.1%} frozen)"
    if (validation := ending.facts["validation_accuracy"]) is not None:
        score += f", and {validation:.1%} on the training trials"
    terminal.say(f"{heading}: {score}{' (reused)' if ending.reused else ''}  {state}".strip())


class _Tally:
    """How many jobs have ended, and how long the rest may take."""

    def __init__(self) -> None:
        self.total = self.ended = self.failed = self._computed = 0
        self._started, self._seconds = time.monotonic(), 0.0

    def add(self, ending: Ending) -> str:
        self.ended += 1
        self.failed += bool(ending.error)
        if not (ending.reused or ending.error):
            self._computed += 1
            self._seconds += ending.facts["seconds"]
        if not self._computed or self.ended >= self.total:
            return f"[{self.ended} of {self.total}]"
        # The clock overstates it at first, when a whole group's shared work precedes one job.
        each = min(time.monotonic() - self._started, self._seconds) / self._computed
        left = timedelta(seconds=round(each * (self.total - self.ended)))
        return f"[{self.ended} of {self.total}, {left} left]"


def runs_of(label: str, job: RunSpec | Refused) -> dict[str, RunSpec | Refused]:
    """The job, or one for each subject if it asks for all, by their labels."""
    if isinstance(job, Refused) or not jobs.is_for_all(job):
        return {label: job}
    try:
        specs = jobs.by_subject(job)
    except Exception as error:
        return {label: Refused(job.config, job.overrides, job.folder, error)}
    return {f"{label}[{number}/{len(specs)}]": spec for number, spec in enumerate(specs, start=1)}


def run_alone(label: str, job: RunSpec | Refused, shares_cores: bool) -> Iterator[Ending]:
    """A job that Hydra started itself, with its page."""
    for name, run in runs_of(label, job).items():
        assert run.folder
        staging.clear_stages(run.folder)
        if isinstance(run, Refused):
            ending = jobs.failed(run, run.error)
        else:
            group = {0: run.bound(membership=Member())}
            [(_, reply)] = jobs.run_group(group, shares_cores=shares_cores)
            assert isinstance(reply, Ending)
            if (ending := reply).is_scored and run.report is True:
                jobs.add_page(run.folder)
        if ending.taken:
            terminal.say(ending.taken)
        _show(name, run.overrides, ending)
        yield ending


class Sweep(contextlib.ExitStack):
    """The jobs of one command, which `command` repeats. It locks its folder until it is closed.

    A job's line shows its values of the keys that are not `fixed`. A sweeper that sends its jobs
    in several batches tells their `total`.
    """

    def __init__(
        self, folder: Path, page: bool, command: str, fixed: Collection[str], total: int = 0
    ) -> None:
        super().__init__()
        self.folder, self._page, self._total = folder, page, total
        written = [filenames.SUMMARY, filenames.METHODS, filenames.TABLES, filenames.PLAN]
        written += [ownership.LOCK, ownership.OWNER, *(filenames.PAGE_FILES if page else ())]
        ownership.check(folder, written, _STALE)
        self._command, self._planned, self.notes = command, 0, list[str]()
        # A job's line names these anyway.
        self._fixed = {*fixed, "subject", "dataset", "--config-dir"}
        self.enter_context(locked(folder))
        self.enter_context(progress.collected(self.notes))
        self._owner, self._name = folder.absolute() / ownership.OWNER, uuid.uuid4().hex
        self._owner.write_text(self._name, encoding="ascii")
        staging.clear_stages(folder)
        self._earlier = filenames.stamps(folder)
        self._workers = self.enter_context(contextlib.closing(Workers.early or Workers()))
        self._tally = _Tally()
        # Each run's label by its number, and by its folder.
        self._labels: list[str] = []
        self._claims: dict[Path, str] = {}
        self._without_page: Group = {}
        self._out_of_time: list[Exception] = []
        # Jobs on the same trials say what they took only once.
        self._taken: set[tuple[str, str]] = set()

    def _write_plan(self, stale: Sequence[str] = ()) -> None:
        earlier = {
            folder.relative_to(self.folder).as_posix(): stamp
            for folder, stamp in self._earlier.items()
        }
        plan = Plan(command=self._command, jobs=self._planned, earlier=earlier, notes=self.notes)
        with ownership.replacing(self.folder, stale) as stage:
            plan.write(stage)

    def plan(self, n_runs: int, n_jobs: int) -> None:
        """Record how many runs there will be, judging by a batch of jobs and the runs in it.

        From then on, no earlier page stands over them.
        """
        self._tally.total = max(self._total * n_runs // n_jobs, self._tally.ended + n_runs)
        if self._tally.total != self._planned:
            self._planned = self._tally.total
            self._write_plan(_STALE)

    def _claim(self, label: str, job: RunSpec | Refused) -> int:
        """Returns the run's number."""
        assert job.folder
        if (other := self._claims.setdefault(job.folder, label)) != label:
            raise InputError(
                f"{other} and {label} would both write into {job.folder}. Make "
                "hydra.sweep.subdir differ between jobs, or leave it out."
            )
        staging.clear_stages(job.folder)
        self._labels.append(label)
        return len(self._labels) - 1

    def run(
        self,
        batch: Sequence[Mapping[str, RunSpec | Refused]],
        launch: Callable[[Group], Replies] | None = None,
    ) -> list[list[Ending]]:
        """For each job, whose runs are as `runs_of` gives them, the endings of those runs."""
        numbered = [{self._claim(*pair): pair[1] for pair in job.items()} for job in batch]
        runs = {number: run for job in numbered for number, run in job.items()}
        self.plan(len(runs), len(batch))
        if not self._tally.ended:
            terminal.say(f"Running {counted(self._tally.total, 'job')} into {self.folder}")
        endings = {
            number: self._end(number, run, run.error)
            for number, run in runs.items()
            if isinstance(run, Refused)
        }
        if specs := {number: run for number, run in runs.items() if isinstance(run, RunSpec)}:
            inputs = tuple({path for spec in specs.values() for path in jobs.starts_from(spec)})
            member = Member(inputs, self._owner, self._name)
            specs = {number: spec.bound(membership=member) for number, spec in specs.items()}
            replies: Any = (launch or self._workers.run)(specs)
            with contextlib.closing(replies):
                for number, reply in replies:
                    if isinstance(reply, launchers.OutOfTimeError):
                        self._out_of_time.append(reply)
                    else:
                        endings[number] = self._end(number, specs[number], reply)
        return [[endings[number] for number in job if number in endings] for job in numbered]

    def _end(self, number: int, job: RunSpec | Refused, reply: Ending | Exception) -> Ending:
        ending = reply if isinstance(reply, Ending) else jobs.failed(job, reply)
        if ending.taken and (ending.title, ending.taken) not in self._taken:
            self._taken.add((ending.title, ending.taken))
            terminal.say(f"{ending.title}\n{indent(ending.taken, '  ')}")
        swept = [word.lstrip("+") for word in job.overrides if key_of(word) not in self._fixed]
        _show(self._labels[number], swept, ending, self._tally.add(ending))
        if ending.is_scored and isinstance(job, RunSpec) and job.report is True:
            self._without_page[number] = job
        return ending

    def _draw_pages(self) -> bool:
        batch, succeeded = self._without_page, True
        terminal.say(
            f"Drawing the pages of {counted(len(batch), 'job')}. report=sweep leaves them out."
        )
        size = count_workers(jobs.first(batch).workers, len(batch))
        groups = jobs.split(batch, max(size, len(batch) // _PAGES_AT_ONCE))
        pool = self.enter_context(contextlib.closing(Pool(jobs.draw_pages, size)))
        with progress.track("Pages", len(batch)) as advance:
            for number, error in pool.run(groups) if size > 1 else jobs.draw_pages(batch):
                advance(1)
                if error:
                    succeeded = False
                    terminal.complain(f"{self._labels[number]} has no page. {error}")
        return succeeded

    def finish(self) -> bool:
        """Write the summary, and then the jobs' pages. Returns whether every job succeeded."""
        # The workers' memory is free before the summary needs its own.
        self._workers.close()
        if late := self._out_of_time:
            message = f"{len(late)} of {self._tally.total} jobs did not end. {late[0]}"
            if not self._tally.ended:
                raise InputError(message)
            terminal.complain(message)
        failed = summary.summarise(self.folder, self._page, self._earlier) or self._tally.failed
        has_pages = not self._without_page or self._draw_pages()
        self._write_plan()
        return has_pages and not (failed or late)
