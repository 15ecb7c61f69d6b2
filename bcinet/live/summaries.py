"""Decoders, runs and folders, in the page's words."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from bcinet.errors import InputError, counted, in_words
from bcinet.io.recording import SIMULATED
from bcinet.live.decoders import Listed
from bcinet.live.folder import Folder
from bcinet.live.journal import QUIET
from bcinet.live.learning import Learner, Outcome
from bcinet.live.loop import Run
from bcinet.live.ways import arrows_of
from bcinet.report import wording
from bcinet.storage.filenames import PAGE
from bcinet.storage.records import CommandCounts, CommandScore, StoredResults
from bcinet.trials.continuous import REST

_ORIGINS = {
    "trained": "Trained on recorded runs",
    "started": "Started from 30 s of quiet",
    "recentred": "Re-centred from {parent}",
    "learnt": "Learnt from {parent} in {run}",
    "copied": "Made elsewhere",
}
_UNSCORED = wording.Usability("unknown", "It has no score yet.", "Cued trials will give it one.")
_RANKS = {"poor": 0, "unknown": 0, "fair": 1, "good": 2}


def curve_of(trials: Iterable[Outcome]) -> list[str]:
    """The outcome of each movement's trial."""
    return [trial.outcome for trial in trials if trial.cue != REST]


def is_worse(new: Listed, old: Listed) -> bool:
    """Only decoders of the same movements and the same kind of signal are compared."""
    if (set(new.movements), new.simulated) != (set(old.movements), old.simulated):
        return False
    return bool(new.score and old.score and _merit(new.score) < _merit(old.score))


def _merit(score: CommandCounts) -> tuple[int, float]:
    rank = _RANKS[wording.usability(score).level]
    return rank, (score.hits - score.wrong) / max(score.trials, 1)


def warnings(run: Path) -> list[str]:
    """Those of the training that wrote a `run` folder."""
    with suppress(InputError, OSError):
        results = StoredResults.read(run)
        remarks = dict.fromkeys([*results.notes, *(results.taken.remarks if results.taken else ())])
        return results.warnings + [remark for remark in remarks if SIMULATED not in remark]
    return []


def _basis(entry: Listed, threshold: float | None) -> str:
    """What its score was measured on."""
    if not entry.score:
        return entry.remark or ""
    if entry.scored_on:
        return f"The score is of {entry.scored_on}, taken before each trial was learnt."
    given = f", and not at --threshold {threshold:g}" if threshold is not None else ""
    if entry.parent:
        return "The score is that of the trained decoder from which it comes."
    return f"The score is of held-out signal, at the threshold that training chose{given}."


def of_decoder(entry: Listed, threshold: float | None) -> dict[str, object]:
    score = entry.score
    usability = wording.usability(score) if score else _UNSCORED
    origin = _ORIGINS[entry.origin].format(parent=entry.parent, run=Path(entry.run or "").stem)
    movements = f" For {in_words(entry.movements)}." if entry.movements else ""
    simulated = " SIMULATED." if entry.simulated else ""
    cells = zip(wording.COMMAND_COLUMNS, wording.command_cells(score), strict=True) if score else ()
    return {
        "name": entry.name,
        "about": f"{origin}, {entry.made:%Y-%m-%d %H:%M}.{movements}{simulated}",
        "simulated": entry.simulated,
        "damage": entry.damage,
        "level": "poor" if entry.damage else usability.level,
        "label": "damaged" if entry.damage else usability.label,
        "verdict": usability.verdict,
        "advice": usability.advice,
        "figures": list(cells),
        "basis": _basis(entry, threshold),
        "sentence": wording.command_sentence(score) if isinstance(score, CommandScore) else "",
        "has_report": entry.file.with_name(PAGE).is_file(),
    }


def of_folder(folder: Folder) -> str:
    """A few words by which to know a person's folder again."""
    used = max(path.lstat().st_mtime for path in folder.path.glob("[!.]*"))
    runs, decoders = len(folder.recordings()), len(folder.decoders())
    return (
        f"{folder.path.name}: {counted(runs, 'run')} and {counted(decoders, 'decoder')}, "
        f"last used {datetime.fromtimestamp(used):%Y-%m-%d %H:%M}"
    )


def _running_score(score: CommandCounts) -> str:
    hits = f"{counted(score.hits, 'hit')} in {counted(score.trials, 'movement')}"
    return f"{hits}, {score.wrong} wrong, and {counted(score.false, 'false command')} in rest"


def of_practice(learner: Learner) -> str:
    """A finished run with feedback."""
    unlearnt = sum(not trial.learnt for trial in learner.trials) * learner.decoder.can_learn
    faults = f" A fault kept it from learning {counted(unlearnt, 'trial')}." if unlearnt else ""
    return f"The last run had {_running_score(learner.score)}.{faults}"


def of_run(run: Run, speed: float, earlier: Sequence[str]) -> dict[str, object]:
    """What the stage shows. The curve goes on from the decoder's `earlier` trials."""
    screen, now = run.screen, time.monotonic()
    view: dict[str, object] = {
        "file": run.recorder.path.name,
        "kind": run.plan.kind,
        "screen": screen.number,
        "cue": screen.name,
        "arrow": arrows_of(run.plan.movements).get(screen.name or REST),
        "done": run.done,
        "total": run.total,
        "paused": run.paused,
    }
    if run.plan.kind == QUIET and screen.name:
        passed = now - (screen.shown or now)
        view["seconds_left"] = max(0, round((screen.seconds - passed) * speed))
    if run.learner:
        score = run.learner.score
        view["score"] = {
            "running": _running_score(score),
            # A run's first trials say less than the decoder's earlier ones have.
            "verdict": str(wording.usability(score)) * (score.trials >= wording.FEWEST_JUDGED),
            "outcomes": [*earlier, *curve_of(run.learner.trials)],
        }
    return view
