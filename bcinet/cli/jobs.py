"""What a Hydra job does: one subject, or all of them."""

import contextlib
import re
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bcinet import progress, storage
from bcinet.cli import arguments, terminal
from bcinet.cli.notices import fallback_notice
from bcinet.cli.report import summarise
from bcinet.data.sets import choose_name, open_data_set
from bcinet.data.sets.base import DataSet
from bcinet.deploy.export import check_exporters
from bcinet.devices import one_thread, resolve_device
from bcinet.errors import InputError, listing
from bcinet.evaluation.search import AXES, search_axes
from bcinet.fitting import compatibility
from bcinet.report import stored
from bcinet.runs import run
from bcinet.settings import Settings, compose, replace


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _checked(config: dict[str, Any], overrides: Sequence[str]) -> tuple[Settings, DataSet]:
    """Everything that can be refused before any data is read."""
    settings = Settings.parse(config)
    data_set = open_data_set(settings)
    settings = replace(settings, {"dataset.name": choose_name(settings)})
    compatibility.check(settings)
    check_exporters(settings.export)
    resolve_device(settings.device)
    axes = search_axes(settings)
    variants = [replace(settings, {"head": head}) for head in axes.get("head", ())] or [settings]
    idle = set.intersection(*map(compatibility.idle_keys, variants))
    idle |= {f"search.{name}" for name, key in AXES.items() if key in idle}
    idle |= set() if axes else {"search.stages", "search.folds", "search.memory_mb"}
    idle |= {"optimizer.patience", "optimizer.validation"} if "epochs" in axes else set()
    if searched := [key for key in map(_key, overrides) if key in axes and key not in idle]:
        progress.note(f"The search chooses {listing(searched)}, in place of the value given.")
    if unused := [key for key in map(_key, overrides) if key in idle]:
        progress.note(f"No effect on the chosen parts: {listing(unused)}.")
    return settings, data_set


def _command(overrides: Sequence[str], settings: Settings) -> str:
    subject = settings.subject or ""
    pinned = [
        f"dataset={settings.dataset.name}",
        f"subject={subject if subject.isalnum() else arguments.quoted(subject)}",
    ]
    rest = [override for override in overrides if _key(override) not in ("dataset", "subject")]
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
    results, reused = run(settings, data_set, folder, _command(overrides, settings), reuse=True)
    terminal.say(f"{label} {_title(results)}: {results['accuracy']:.1%}" + " (reused)" * reused)


def _run_all_subjects(
    settings: Settings, data_set: DataSet, overrides: Sequence[str], folder: Path, label: str
) -> None:
    subjects = data_set.available_subjects()
    for number, subject in enumerate(subjects, start=1):
        own, own_label = (
            replace(settings, {"subject": subject}),
            f"{label}[{number}/{len(subjects)}]",
        )
        own_folder = folder / ("subject_" + re.sub(r'[\\/:*?"<>|]', "_", subject))
        with _recording_failure(own.config, own_folder, f"{own_label} subject {subject}"):
            _run_in_sweep(own, data_set, overrides, own_folder, own_label)


def _is_all(settings: Settings) -> bool:
    return (settings.subject or "").lower() == "all"


def sweep_job(
    config: dict[str, Any], overrides: Sequence[str], folder: Path, shares_cores: bool
) -> None:
    label = f"[job {folder.name}]"
    with (
        _recording_failure(config, folder, f"{label} {' '.join(overrides)}"),
        one_thread(shares_cores),
    ):
        settings, data_set = _checked(config, overrides)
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


def single_job(config: dict[str, Any], overrides: Sequence[str], folder: Path) -> None:
    if notice := fallback_notice(Settings.parse(config)):
        terminal.say(notice, "bold yellow")
    settings, data_set = _checked(config, overrides)
    failed = 0
    if _is_all(settings):
        earlier = stored.stamps(folder)
        _run_all_subjects(settings, data_set, overrides, folder, "")
        failed = summarise(folder, settings.report, earlier)
    else:
        settings = replace(settings, {"subject": data_set.resolve(settings.subject)})
        terminal.say(f"Training on {data_set.name}, subject {settings.subject}")
        results, _ = run(settings, data_set, folder, _command(overrides, settings), reuse=False)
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
