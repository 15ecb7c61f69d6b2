"""A sweep in sentences: what it lacks, what to beware of, its best setting, and its effects."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bcinet.errors import counted, in_words, listing
from bcinet.report.sweep import statistics
from bcinet.report.sweep.statistics import ALPHA, MOST_SUBJECTS, NEGLIGIBLE, Effect, Interaction
from bcinet.report.sweep.table import Sweep, subjects_files
from bcinet.report.wording import minus, p_text, signed

_MOST_WARNINGS, _MOST_NOTES = 6, 20


def _unfinished(sweep: Sweep) -> Iterator[str]:
    for folder, plan, ended in sweep.plans:
        name = "This sweep" if folder == sweep.root else f"The sweep in {sweep.path_of(folder)}/"
        if len(ended) < plan.jobs:
            yield (
                f"{name} is unfinished: {len(ended)} of its {plan.jobs} jobs have ended. To "
                "finish it, run its command again into the same folder."
            )
        inside = sum(run.folder.is_relative_to(folder) for run in sweep.runs)
        if earlier := inside - len(ended):
            yield f"{name} shares its folder with {counted(earlier, 'earlier run')}."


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


def shared_files(sweep: Sweep) -> list[str]:
    """A warning, if subjects have the same recordings."""
    readers = defaultdict(set)
    for run in sweep.results:
        readers[subjects_files(run)].add(run.subject)
    if not any(files and len(subjects) > 1 for files, subjects in readers.items()):
        return []
    once = " Those with the same scores count once." if sweep.is_repeat.any() else ""
    return [f"Several subjects read the same files, so they are no independent evidence.{once}"]


def _warnings_of_jobs(sweep: Sweep) -> Iterator[str]:
    """An example of each kind, since the figures in a warning differ from job to job."""
    kinds = defaultdict(list)
    for run in sweep.finished:
        for text in run.record.warnings:
            kinds[re.sub(r"[-\d.]", "", text)].append((run.folder, text))
    for alike in sorted(kinds.values(), key=len, reverse=True)[:_MOST_WARNINGS]:
        folder, text = alike[0]
        yield (
            f"In {len(alike)} of {counted(len(sweep.finished), 'run')}, as in the one in "
            f"{sweep.path_of(folder)}/: {text}"
        )
    if (more := len(kinds) - _MOST_WARNINGS) > 0:
        yield f"The jobs' own methods.md give {counted(more, 'more kind')} of warning."


def remarks(sweep: Sweep) -> Iterator[str]:
    """Why settings may score alike or may not compare, and what the jobs warned of."""
    runs = sweep.results
    for key, count in Counter(key for run in runs for key in run.unused_keys).items():
        yield f"{key} had no effect in {count} of {counted(len(runs), 'run')}."
    removed = [run.ssa_removed for run in runs if run.ssa_removed is not None]
    if idle := removed.count(0):
        yield f"SSA removed nothing in {idle} of {counted(len(removed), 'run')}."
    if len({sweep.classes(setting) for setting in sweep.scored}) > 1:
        yield (
            "The settings differ in their classes, so their accuracies do not compare. Read "
            "each against its own chance, or compare kappa in summary.csv."
        )
    if any(sweep.chances(setting)[1:] for setting in sweep.scored):
        yield (
            "The subjects differ in their number of classes, so a mean over them has no one "
            "chance. --by dataset gives the effects within each data set."
        )
    if any(len({run.seed for run in cell}) < len(cell) for cell in sweep.cells.values()):
        yield "Where runs repeat a subject, setting and seed, the latest counts."
    if sweep.keys and sweep.confounded:
        yield (
            f"These runs also differ in {listing(sweep.confounded)}, whose effects cannot be "
            f"told from those of {listing(sweep.keys)}."
        )
    yield from _warnings_of_jobs(sweep)


def notes(sweep: Sweep) -> list[str]:
    """What the sweep and its jobs printed, the commonest first."""
    runs = sweep.results
    counts = Counter(text for run in runs for text in run.notes)
    texts = [text for _, plan, _ in sweep.plans for text in plan.notes if text not in counts]
    texts += [f"In {n} of {counted(len(runs), 'run')}: {text}" for text, n in counts.most_common()]
    if more := len(texts[_MOST_NOTES:]):
        texts[_MOST_NOTES:] = [f"The jobs' own files hold {counted(more, 'more note')}."]
    return texts


def _best_of(sweep: Sweep, settings: list[int]) -> str:
    means = sweep.complete[:, settings].mean(0)
    tied = np.array(settings)[statistics.is_best(means)].tolist()
    best, subjects = tied[0], counted(len(sweep.complete), "subject")
    chance = in_words((f"{level:.1f}%" for level in sweep.chances(best)), "or")
    score = f"{means.max():.1f}% over {subjects}, where chance is {chance}"
    runs = sweep.compared(best)
    above = sum(run.is_above_chance for run in runs)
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


def _verdict(effect: Effect) -> str:
    test = effect.test
    if effect.holds:
        return ", which holds across subjects"
    if test.subjects == 1:
        return ", but one subject is too few to tell; even a large effect takes about ten"
    if np.isnan(test.p):
        return f", alike in all {test.subjects} subjects, which leaves the t-test undefined"
    if max(-test.low, test.high) < NEGLIGIBLE:
        return ", so any difference is under a point"
    needed = f"about {count}" if (count := effect.needed) else f"over {MOST_SUBJECTS:,}"
    return f", but {test.subjects} subjects are too few to tell; that size would take {needed}"


def _sentence(key: str, effects: Sequence[Effect]) -> str:
    holding = [effect for effect in effects if effect.holds]
    effect = max(holding or effects, key=lambda effect: abs(effect.test.mean))
    test, lead = effect.test, f"{key}: "
    if all(e.test.subjects > 1 and e.test.low == e.test.high == 0 for e in effects):
        return f"{lead}every value gives each subject the same mean accuracy"
    size = f"{abs(test.mean):.1f} points {'higher' if test.mean >= 0 else 'lower'} than"
    size = size if round(test.mean, 1) else "the same on average as"
    text = f"{lead}{effect.value} scores {size} {effect.baseline}"
    text += f" in {counted(test.subjects, 'subject')}"
    if len(effects) > 1 and not holding:
        text += f", the largest of {len(effects)} differences"
    if not np.isnan(test.p):
        text += (
            f" (95% interval {signed(test.low)} to {signed(test.high)}, d = "
            f"{minus(f'{test.effect_size:z.2f}')}, corrected {p_text(effect.p_holm)})"
        )
    others = f", as {len(holding)} of its {len(effects)} differences do" if holding[1:] else ""
    return f"{text}{_verdict(effect)}{others}"


def _dilution(sweep: Sweep, key: str) -> str:
    runs = sweep.results
    unused = sum(key in run.unused_keys for run in runs)
    text = f"; that takes in {unused} of {len(runs)} runs on which the key has no effect"
    return text if 0 < unused < len(runs) else ""


def of_keys(sweep: Sweep, effects: Sequence[Effect]) -> Iterator[str]:
    """What each key does."""
    for key in sweep.grid_keys if sweep.finished else ():
        if of_key := [effect for effect in effects if effect.key == key]:
            yield f"{_sentence(key, of_key)}{_dilution(sweep, key)}."
        elif len(sweep.levels(key)) < 2:
            yield f"{key}: only one of its values has results."
        else:
            yield f"{key}: no subject has two runs that differ in it alone."


def of_interaction(interaction: Interaction) -> str:
    (key, other), ((baseline, value), (first, second)) = interaction.keys, interaction.values
    at_first, at_second = map(signed, interaction.effects)
    subjects, p = counted(interaction.test.subjects, "subject"), interaction.p_holm
    verdict = "which holds" if p < ALPHA else "so it is only a lead"
    return (
        f"{key} and {other}: going from {baseline} to {value} gives {at_first} points with "
        f"{other}={first}, and {at_second} with {other}={second} ({subjects}, corrected "
        f"{p_text(p)}), {verdict}."
    )
