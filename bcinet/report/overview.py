"""What a sweep's reader must know first: what it lacks, and which setting did best."""

from collections import defaultdict

import numpy as np

from bcinet.errors import counted, in_words, listing
from bcinet.report import statistics
from bcinet.report.stored import is_above_chance
from bcinet.report.sweep import Sweep


def _unfinished(sweep: Sweep) -> list[str]:
    found = []
    for plan in sweep.plans:
        where = plan.folder.relative_to(sweep.root).as_posix()
        name = "This sweep" if where == "." else f"The sweep in {where}/"
        if len(plan.ended) < plan.jobs:
            found.append(
                f"{name} is unfinished: {len(plan.ended)} of its {plan.jobs} jobs have ended. To "
                "finish it, run its command again into the same folder."
            )
        inside = sum(run.folder.is_relative_to(plan.folder) for run in sweep.runs)
        if earlier := inside - len(plan.ended):
            found.append(f"{name} shares its folder with {counted(earlier, 'earlier run')}.")
    return found


def _without_a_score(sweep: Sweep) -> list[str]:
    cells = sweep.accuracy[:, sweep.scored]
    if not np.isnan(cells).any():
        return []
    shared = [name for name, has in zip(sweep.subjects, sweep.is_complete, strict=True) if has]
    means = "No subject has every setting, so the settings have no means to compare."
    if shared:
        means = (
            f"Each setting's mean is over the same {len(shared)} of {len(sweep.subjects)} subjects "
            f"({listing(shared)}), who have every setting."
        )
    return [
        f"The scores are incomplete: {np.isnan(cells).sum()} of {cells.size} are missing. {means}"
    ]


def _without_a_seed(sweep: Sweep) -> list[str]:
    seeds = dict.fromkeys(run.seed for run in sweep.runs)
    cells = sweep.cells.values()
    short = sum(len({run.seed for run in runs}) < len(seeds) for runs in cells)
    if not short or sweep.is_sampled:
        return []
    return [
        f"Seeds are missing: {short} of {counted(len(cells), 'score')} "
        f"{'lacks' if short == 1 else 'lack'} some of the seeds {listing(seeds)}. Where a "
        "subject's settings have seeds in common, only those are averaged."
    ]


def gaps(sweep: Sweep) -> list[str]:
    """A sentence for each way in which the sweep is not whole."""
    failed = len(sweep.runs) - len(sweep.finished)
    failures = [f"{failed} of {len(sweep.runs)} jobs failed, and gave no score."] if failed else []
    return [*_unfinished(sweep), *failures, *_without_a_score(sweep), *_without_a_seed(sweep)]


def _best_of(sweep: Sweep, settings: list[int]) -> str:
    means = sweep.complete[:, settings].mean(0)
    tied = np.array(settings)[statistics.is_best(means)].tolist()
    best, subjects = tied[0], counted(len(sweep.complete), "subject")
    chance = in_words((f"{level:.1f}%" for level in sweep.chances(best)), "or")
    score = f"{means.max():.1f}% over {subjects}, where chance is {chance}"
    runs = sweep.compared_runs(best)
    above = sum(is_above_chance(run.record) for run in runs)
    verdict = f"above chance in {above or 'none'} of its {counted(len(runs), 'run')}"
    if len(settings) == 1:
        name = f" of {sweep.settings[best]}" if sweep.keys else ""
        return f"the mean accuracy{name} is {score}. It is {verdict}."
    tie = f" It ties with {counted(len(tied) - 1, 'other setting')}." if tied[1:] else ""
    return (
        f"the best setting is {sweep.settings[best]}, with a mean accuracy of {score}.{tie} It is "
        f"{verdict}. It was picked among {len(settings)} on the scored trials, so its score is "
        "optimistic."
    )


def best(sweep: Sweep) -> list[str]:
    """A sentence for each set of classes, since accuracies on other classes do not compare."""
    if sweep.is_sampled or not len(sweep.complete):
        return []
    groups = defaultdict(list)
    for setting in sweep.scored:
        groups[sweep.classes(setting)].append(setting)
    texts = {classes: _best_of(sweep, settings) for classes, settings in groups.items()}
    if len(texts) > 1:
        return [f"With {in_words(classes)}, {text}" for classes, text in texts.items()]
    return [text[0].upper() + text[1:] for text in texts.values()]
