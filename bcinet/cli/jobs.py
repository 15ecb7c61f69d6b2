"""What a Hydra job does: one subject, or all of them."""

import contextlib
import gc
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from bcinet import progress, storage
from bcinet.cli import arguments, terminal
from bcinet.cli.notices import fallback_notice
from bcinet.cli.report import summarise
from bcinet.config import Settings, compose, replace
from bcinet.config.composition import Keys
from bcinet.config.data_sets import choose_name, open_data_set, with_data_set
from bcinet.data.sets.base import DataSet
from bcinet.errors import InputError, listing
from bcinet.report import stored

# Whatever needs torch is imported where it is used, so that a wrong key is refused at once.


def _import_libraries() -> None:
    """They make a great many objects that stay, and searching those for garbage takes seconds."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("bcinet.runs")
        gc.freeze()
    finally:
        gc.enable()


def _note_unused(settings: Settings, overrides: Sequence[str]) -> None:
    from bcinet.config.experiment import AXES, search_axes
    from bcinet.config.unused import unused_keys

    axes = search_axes(settings)
    variants = [
        replace(settings, {key: value})
        for key in ("head", *(settings.search.other or ()))
        for value in axes.get(key, ())
    ]
    unused = set.intersection(*map(unused_keys, variants or [settings]))
    unused |= {f"search.{name}" for name, key in AXES.items() if key in unused}
    if not axes:
        unused |= {"search.stages", "search.folds", "search.memory_mb"}
    if "epochs" in axes:
        unused |= {"optimizer.patience", "optimizer.validation"}
    typed = [arguments.key_of(override) for override in overrides]
    if searched := [key for key in typed if key in axes and key not in unused]:
        progress.note(f"The search chooses {listing(searched)}, in place of the value given.")
    if ignored := [key for key in typed if ".".join(key.split(".")[:2]) in unused]:
        progress.note(f"No effect on the chosen parts: {listing(ignored)}.")


def _checked(settings: Settings, overrides: Sequence[str]) -> tuple[Settings, DataSet]:
    """Everything that can be refused before any data is read."""
    from bcinet.config.build import with_stored_training
    from bcinet.config.checks import check
    from bcinet.deploy.export import check_exporters

    settings, data_set = with_data_set(with_stored_training(settings))
    check(settings)
    check_exporters(settings.export)
    _note_unused(settings, overrides)
    return settings, data_set


def _run(
    settings: Settings, data_set: DataSet, overrides: Sequence[str], folder: Path, reuse: bool
) -> tuple[dict[str, Any], bool]:
    from bcinet.runs import run

    return run(settings, data_set, folder, _command(overrides, settings), reuse)


def _command(overrides: Sequence[str], settings: Settings) -> str:
    subject, chosen = settings.subject or "", settings.keys.choices["dataset"]
    pinned = [
        f"dataset={settings.dataset.name if chosen == 'auto' else chosen}",
        f"subject={subject if subject.isalnum() else arguments.quoted(subject)}",
    ]
    rest = [
        override
        for override in overrides
        if arguments.key_of(override) not in ("dataset", "subject")
    ]
    return terminal.shell_command(["bcinet-train", *pinned, *rest])


def _title(results: dict[str, Any]) -> str:
    marks = " (SIMULATED)" * results["simulated"] + ", adapted" * results["adapted"]
    return f"{results['dataset']}, subject {results['subject']}, {results['protocol']}{marks}"


def _identity(config: dict[str, Any]) -> dict[str, str]:
    """The data set and subject that a failed job was for, as far as its keys can be read."""
    found = {"dataset": config["dataset"]["name"], "subject": str(config["subject"] or "first")}
    with contextlib.suppress(InputError):
        settings = compose({k: config[k] for k in ("dataset", "data_dir", "download", "subject")})
        found["dataset"] = choose_name(settings)
        found["subject"] = open_data_set(settings).resolve(settings.subject)
    return found


@contextlib.contextmanager
def _recording_failure(config: dict[str, Any], folder: Path, label: str) -> Iterator[None]:
    """A failed job says so at once, and leaves a record for the summary."""
    try:
        yield
    except Exception as error:
        terminal.complain(f"{label} failed. {terminal.explain(error)}")
        record = {
            **_identity(config),
            "error": terminal.explain(error),
            "traceback": None if isinstance(error, InputError) else traceback.format_exc(),
            "config": config,
        }
        with storage.staged_folder(folder) as stage:
            storage.write_json(stage / stored.FAILURE, record)
    else:
        (folder / stored.FAILURE).unlink(missing_ok=True)


def _run_in_sweep(
    settings: Settings, data_set: DataSet, overrides: Sequence[str], folder: Path, label: str
) -> None:
    results, reused = _run(settings, data_set, overrides, folder, reuse=True)
    terminal.say(f"{label} {_title(results)}: {results['accuracy']:.1%}" + " (reused)" * reused)


def _run_all_subjects(
    settings: Settings, data_set: DataSet, overrides: Sequence[str], folder: Path, label: str
) -> None:
    subjects = data_set.available_subjects()
    for number, subject in enumerate(subjects, start=1):
        single, heading = (
            replace(settings, {"subject": subject}),
            f"{label}[{number}/{len(subjects)}]",
        )
        subfolder = folder / ("subject_" + re.sub(r'[\\/:*?"<>|]', "_", subject))
        with _recording_failure(single.config, subfolder, f"{heading} subject {subject}"):
            _run_in_sweep(single, data_set, overrides, subfolder, heading)


def _is_all(settings: Settings) -> bool:
    return (settings.subject or "").lower() == "all"


def sweep_job(keys: Keys, overrides: Sequence[str], folder: Path, shares_cores: bool) -> None:
    label = f"[job {folder.name}]"
    with _recording_failure(keys.config(), folder, f"{label} {' '.join(overrides)}"):
        settings = keys.settings()
        _import_libraries()
        from bcinet.devices import one_thread

        with one_thread(shares_cores):
            settings, data_set = _checked(settings, overrides)
            if _is_all(settings):
                _run_all_subjects(settings, data_set, overrides, folder, label)
            else:
                settings = replace(settings, {"subject": data_set.resolve(settings.subject)})
                _run_in_sweep(settings, data_set, overrides, folder, label)


@contextlib.contextmanager
def removed_if_empty(folder: Path) -> Iterator[None]:
    """Hydra makes a run's folder before anything is checked."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def single_job(keys: Keys, overrides: Sequence[str], folder: Path) -> None:
    settings = keys.settings()
    if notice := fallback_notice(settings):
        terminal.say(notice, "bold yellow")
    _import_libraries()
    settings, data_set = _checked(settings, overrides)
    failed = 0
    if _is_all(settings):
        earlier = stored.stamps(folder)
        _run_all_subjects(settings, data_set, overrides, folder, "")
        failed = summarise(folder, bool(settings.report), earlier)
    else:
        settings = replace(settings, {"subject": data_set.resolve(settings.subject)})
        terminal.say(f"Training on {data_set.name}, subject {settings.subject}")
        results, _ = _run(settings, data_set, overrides, folder, reuse=False)
        _show(results, folder)
    if notice:
        terminal.say(notice, "bold yellow")
    if failed:
        raise SystemExit(1)


def _show(results: dict[str, Any], folder: Path) -> None:
    terminal.say(f"\n{_title(results)}", "bold")
    sizes = zip(results["classes"], map(sum, results["confusion"]), strict=True)
    terminal.say(f"Classes: {listing(f'{name} ({size})' for name, size in sizes)}")
    terminal.show_scores(results)
    if (search := results["search"]) and search["winner"]:
        winner = ", ".join(f"{key} {value}" for key, value in search["winner"].items())
        terminal.say(f"\nThe search chose {winner} among {search['cells']} cells.")
        terminal.say(
            f"That cell's own score, {search['optimistic_accuracy']:.1%}, is optimistic: report "
            "the one above."
        )
    terminal.say(f"\nWrote {', '.join([stored.RESULTS, *results['files']])} in {folder}")
