"""Where MOABB's loaders give something other than separate, rightly labelled trials of imagery.

Sets go by their `code`, which a subclass inherits.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.data.recording import Recording
from bcinet.data.rules.samples import stretches
from bcinet.data.sets.moabb_runs import Run
from bcinet.data.trials import Trials
from bcinet.errors import InputError

EXECUTED = "executed movement"
# MOABB files all of these under imagery, and its metadata do not tell them apart.
_TASKS = {
    "BNCI2019-001": "attempted movement",
    "BNCI2020-001": EXECUTED,
    "BNCI2024-001": EXECUTED,
    "BNCI2025-001": EXECUTED,
    "BNCI2025-002": "attempted movement",
    "GuttmannFlury2025-ME": EXECUTED,
    "Kaneshiro2015": "responses to pictures",
    "Schirrmeister2017": EXECUTED,
    "Wairagkar2018": EXECUTED,
    "Wu2020": EXECUTED,
}
# No amplifier gives so many samples of zero on all channels, or so many samples twice.
_STRETCH = 16


def other_task(source: Any, options: Mapping[str, Any]) -> str | None:
    """What the subjects did, if it was not imagery."""
    chosen = (options.get("paradigm_type"), options.get("condition"))
    if options.get("executed") or "ME" in chosen or "realMove" in chosen:
        return EXECUTED
    return _TASKS.get(source.code)


def refuse_misread(source: Any) -> None:
    """Each test is of the fault itself, so that a release or a subclass that mends it passes."""
    if source.code == "BNCI2015-004" and "right_hand" not in source.event_id:
        raise InputError(
            "This release of MOABB gives BNCI2015_004 the classes of another study, and starts "
            "its trials 3 s before the cue. Use MOABB 1.4.3 for this set."
        )
    if source.code == "Liu2024" and tuple(source.interval) == (2, 6):
        raise InputError(
            "This release of MOABB puts Liu2024's labels on the wrong triggers. Upgrade it with "
            "pip install --upgrade moabb."
        )


def has_false_labels(source: Any, run: Run) -> bool:
    """BEETL's leaderboard trials have no published labels, and get those of its final phase."""
    return source.code.startswith("Beetl2021") and run.says("leaderboardtest")


def without_merged_class(source: Any, test: Trials) -> Trials:
    """BEETL's test labels have one number for the last two classes, which MOABB calls the third."""
    if not source.code.startswith("Beetl2021") or len(np.unique(test.y)) != 3:
        return test
    third, fourth = list(source.event_id)[2:4]
    merged = np.array(test.classes)[test.y] == third
    return test.drop(merged, f"its label stands for either {third} or {fourth}")


def split_at_padding(recording: Recording) -> Recording:
    """MOABB joins trials that were published already cut, with zeros between them."""
    ends = stretches(np.count_nonzero(recording.signal, axis=0) == 0, _STRETCH).ravel().tolist()
    inner = {edge for edge in ends if 0 < edge < recording.signal.shape[1]}
    return replace(recording, breaks=sorted({*recording.breaks, *inner}))


def without_repeats(trials: Trials, start: float) -> Trials:
    """Some loaders cut one trial into several that overlap, which a fold could then split.

    Each has its own mean taken off, so their slopes are compared, from `start` seconds on.
    """
    x = trials.x[..., trials.sample(start) :]
    if len(x) < 2 or x.shape[-1] <= _STRETCH:
        return trials
    slopes = np.diff(x[:, np.nan_to_num(x[0]).std(-1).argmax()])
    # Trials whose events lie closer than this overlap in the recording itself.
    apart = -np.diff(trials.recorded[:, 0]) * trials.sfreq >= x.shape[-1]
    repeats = np.zeros(len(x), bool)
    for row in np.flatnonzero(apart & (np.diff(trials.y) == 0)) + 1:
        first = slopes[row, :_STRETCH]
        misfits = np.abs(sliding_window_view(slopes[row - 1], _STRETCH) - first).max(-1)
        repeats[row] = (misfits < 1e-3 * first.std()).any()
    return trials.drop(repeats, "MOABB cut it from the same signal as the trial before")
