"""What the commands print, and how they end."""

import logging
import os
import re
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.config.data_sets import choose_name, data_folder
from bcinet.errors import InputError, counted, in_words, is_out_of_memory, listing
from bcinet.report import wording
from bcinet.storage import filenames
from bcinet.storage.records import CommandScore, Day, StoredResults

# PowerShell splits an unquoted option at a dot or a colon.
_BARE = re.compile(r"(?!-.*[.:])[\w.:/\\=+-]+")
# PowerShell takes typographic quotes for plain ones.
_LIVE_IN_DOUBLE_QUOTES = re.compile('[$`"\u201c-\u201e]')
_SINGLE_QUOTE = re.compile("['\u2018-\u201b]")


def _windows_word(word: str) -> str:
    """Double quotes serve cmd too, so single ones are kept for what only they can protect."""
    if _BARE.fullmatch(word):
        return word
    # In cmd and PowerShell 5, a folder's last backslash would escape the closing quote.
    word = re.sub(r"\\+\Z", r"\g<0>\g<0>", word)
    if _LIVE_IN_DOUBLE_QUOTES.search(word):
        return "'" + _SINGLE_QUOTE.sub(r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'


def windows_command(words: Sequence[str]) -> str:
    line = " ".join(map(_windows_word, words))
    # Without the &, PowerShell takes a quoted program for a string.
    return line if _BARE.fullmatch(words[0]) else f"& {line}"


def shell_command(words: Sequence[str]) -> str:
    return windows_command(words) if os.name == "nt" else shlex.join(words)


def train_command(keys: Sequence[str]) -> str:
    """A command that trains when it is pasted here, even outside bcinet's environment."""
    scripts = Path(sys.executable).parent
    name, *rest = ["python", "train.py"] if Path("train.py").is_file() else ["bcinet-train"]
    installed = shutil.which(name, path=scripts)
    if installed and shutil.which(name) != installed:
        is_here = scripts == Path.cwd()
        name = installed if is_here else installed.removeprefix(f"{Path.cwd()}{os.sep}")
    return shell_command([name, *rest, *keys])


_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def _console(stderr: bool = False) -> Console:
    # Names are the user's, so nothing in them is markup.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


_out = _console()


def _text(value: object) -> Text:
    return Text(_CONTROL.sub(" ", str(value)))


def say(message: str = "", style: str | None = None) -> None:
    _out.print(_text(message), style=style, soft_wrap=True)


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        say(f"\nWarning: {message}", "bold yellow")


def complain(message: str) -> None:
    _console(stderr=True).print(_text(f"Error: {message}"), style="red", soft_wrap=True)


def show_table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in columns:
        table.add_column(_text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    (_out if _out.is_terminal else Console(width=200)).print(table)


def show_commands(counts: CommandScore | Mapping[str, Any]) -> None:
    score = CommandScore.model_validate(counts)
    guessing = f"{score.chance_hits:.1f} hits (p = {score.p:.2g})"
    show_table([*wording.COMMAND_COLUMNS, "guessing"], [[*wording.command_cells(score), guessing]])
    usability = wording.usability(score)
    say(f"\n{usability}", _COLOURS.get(usability.level))


def show_scores(results: Mapping[str, Any]) -> None:
    low, high = results["accuracy_interval"]
    rates = [results["roc_auc"], results["false_positive_rate"]]
    limit = results["chance_limit"]
    row = [
        f"{results['accuracy']:.1%}",
        f"{low:.1%}-{high:.1%}",
        f"{results['chance']:.1%}",
        f"{results['kappa']:.3f}",
        *("-" if rate is None else f"{rate:.3f}" for rate in rates),
        results["n_test"],
    ]
    columns = ["accuracy", "95% interval", "chance", "kappa", "ROC area", "FP rate", "trials"]
    show_table(columns, [row])
    say(f"\n{_threshold(results['accuracy'], limit).capitalize()}.")


def _threshold(accuracy: float, limit: float | None) -> str:
    if limit is None:
        return "no significance threshold, since no score can be told from chance or drift here"
    side = "above" if accuracy > limit else "not above"
    return f"{side} the significance threshold of {limit:.1%}"


def score(results: StoredResults) -> str:
    """The main figures, in two lines."""
    if commands := results.commands:
        cells = zip(wording.COMMAND_COLUMNS, wording.command_cells(commands), strict=True)
        return f"{', '.join(map(' '.join, cells))}\n {wording.usability(commands).label}"
    low, high = results.accuracy_interval
    frozen = results.accuracy_frozen if results.adapted else None
    return (
        f"accuracy {results.accuracy:.1%} (95% interval {low:.1%}-{high:.1%}) on "
        f"{counted(results.n_test, 'trial')}{'' if frozen is None else f', {frozen:.1%} frozen'}\n"
        f" {_threshold(results.accuracy, results.chance_limit)}; chance is {results.chance:.1%}"
    )


def title(results: StoredResults) -> str:
    simulated = " (SIMULATED)" if results.simulated else ""
    adapted = ", adapted" if results.adapted else ""
    return f"{results.dataset}, subject {results.subject}, {results.protocol}{simulated}{adapted}"


def taken(results: StoredResults) -> str:
    """The channels and the trials that a run took from its files."""
    assert results.taken
    names, sfreq = results.taken.channels, results.taken.sfreq
    lines = [f"Took {counted(len(names), 'channel')} at {sfreq:g} Hz: {listing(names, 64)}"]
    for part, sizes in wording.class_sizes(results.taken).items():
        lines.append(f"{part.capitalize()}: {sizes}")
    return "\n".join(lines)


def _day_row(day: Day) -> list[object]:
    interval = "{:.1%}-{:.1%}".format(*day.accuracy_interval)
    return [day.day, day.n_train, day.n_test, f"{day.accuracy:.1%}", interval, f"{day.chance:.1%}"]


def show_run(results: StoredResults, folder: Path | None) -> None:
    warn(results.warnings)
    say(f"\n{title(results)}", "bold")
    say(taken(results))
    if results.commands:
        show_commands(results.commands)
    else:
        show_scores(vars(results))
    if both := wording.both_scores(results):
        say(f"\n{both}")
    if results.learnt_bands:
        say(f"\n{wording.learnt_summary(results.learnt_bands)}")
    if results.days:
        say()
        columns = ["session", "trained on", "scored", "accuracy", "95% interval", "chance"]
        show_table(columns, list(map(_day_row, results.days)))
    if rate := results.itr:
        bits = f"ITR {rate.bits_per_minute:.1f} bits/min ({rate.bits_per_trial:.2f} bits/trial)"
        say(f"\n{bits}, assuming {rate.assumption}.")
    if commands := results.metadata.get("commands"):
        say(f"\nThe exported decoder's threshold is {commands['threshold']:.3f}.")
    if results.permutations:
        shuffles = counted(results.permutations.count, "shuffle")
        say(f"Permutation test: p = {results.permutation_p:.2g}, from {shuffles}.")
    if results.analyses:
        say(f"For {in_words(results.analyses)}, see {filenames.FIGURES} and {filenames.TABLES}.")
    if results.ssa_removed is not None:
        say(f"\nSSA removed {counted(results.ssa_removed, 'source')}.")
    if results.transfer:
        say(f"\n{wording.transfer_summary(results.transfer)}")
    if (search := results.search) and search.winner:
        winner, score = ", ".join(wording.chosen(search)), search.optimistic_accuracy
        say(f"\nThe search chose {winner} among {counted(search.cells, 'cell')}.")
        say(f"That cell's own score, {score:.1%}, is optimistic: report the one above.")
    say(f"\nWrote {', '.join([filenames.RESULTS, *results.files])} in {folder}")


class _Notes(logging.Handler):
    """Prints each note once, however many folds repeat it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.seen:
            self.seen.add(record.getMessage())
            say(f"Note: {record.getMessage()}", "yellow")


@contextmanager
def reporting() -> Iterator[None]:
    """Show bcinet's notes and progress bars, and none of the libraries' warnings."""
    if progress.logger.handlers:
        yield
        return
    task_name = TextColumn("{task.description}")
    columns = task_name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bars = Progress(
        *columns, console=_out, transient=True, redirect_stdout=False, redirect_stderr=False
    )

    @contextmanager
    def bar(description: str, total: int) -> Iterator[progress.Advance]:
        task = bars.add_task(description, total=total)
        if _out.is_terminal:
            bars.start()
        try:
            yield lambda done: bars.advance(task, done)
        finally:
            bars.remove_task(task)
            if _out.is_terminal and not bars.tasks:
                bars.stop()

    handler, logger = _Notes(), progress.logger
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.propagate = False
    logger.setLevel(logging.INFO)
    try:
        with progress.listening(bar), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


@contextmanager
def command() -> Iterator[None]:
    """A command's body: bad input ends it with one message and a non-zero status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with reporting():
            yield
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python must not flush into its pipe again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except Exception as error:
        if not (isinstance(error, InputError | OSError) or is_out_of_memory(error)):
            raise
        complain(explain(error))
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        complain("Stopped. Finished results are kept.")
        raise SystemExit(130) from None


def explain(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if is_out_of_memory(error):
        on_gpu = re.search("CUDA|CUBLAS|CUDNN|MPS", str(error))
        return (
            f"Out of memory{' on the GPU' if on_gpu else ''}. Lower whichever of hidden, augment, "
            "optimizer.population, optimizer.batch_size, tangent.delays, workers and the model's "
            "sizes is large, or use fewer channels (dataset.channels) or a lower rate "
            f"(dataset.resample){', or device=cpu' if on_gpu else ''}."
        )
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{error.filename or 'A file'}: {error.strerror}. Check the path, its permissions and "
            "the free space."
        )
    return f"{type(error).__name__}: {error}"


def fallback_notice(spec: RunSpec) -> str | None:
    if spec.dataset.name != "auto" or choose_name(spec) != "simulated":
        return None
    keys = {"dataset": "bci4_2a", "subject": spec.subject, "data_dir": spec.data_dir}
    words = [f"{key}={value}" for key, value in keys.items() if value]
    return (
        f"SIMULATED data, since no dataset is named and {data_folder(spec)} has no bci4_2a. "
        f"To fetch the real set: {train_command(words)}"
    )


@contextmanager
def framed_by(notice: str | None) -> Iterator[None]:
    """Print it first and last, where nobody misses it."""
    if notice:
        say(notice, "bold yellow")
    yield
    if notice:
        say(notice, "bold yellow")
