"""What a sweep's page opens with: what it lacks, its best setting, and each key's effect."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from bcinet.errors import counted, in_words, listing
from bcinet.report.page import Figures, Picture, Section, Significant, Table
from bcinet.report.sweep import figures, statistics
from bcinet.report.sweep.figures import edges
from bcinet.report.sweep.statistics import MOST_SUBJECTS, Effect, signed
from bcinet.report.sweep.table import Sweep
from bcinet.storage.filenames import is_above_chance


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


_MOST_DRAWN_OF_A_KEY = 10
_MOST_CURVES = 6
_BANDS = (
    "A band is the 95% interval over subjects, with each subject's own level taken out, so it "
    "shows how sure the shape is."
)
_STORED = ("key", "value", "baseline", "difference", "low", "high", "p", "p_holm")


def _stored(effect: Effect) -> list[Any]:
    test = effect.test
    return [*effect[:3], test.mean, test.low, test.high, test.p, effect.p_holm]


def _name(effect: Effect) -> str:
    return f"{effect.key}: {effect.value} vs {effect.baseline}"


def _shown(effect: Effect) -> list[Any]:
    test = effect.test
    interval = None if np.isnan(test.low) else Figures(f"{signed(test.low)} to {signed(test.high)}")
    points = Figures(signed(test.mean))
    return [_name(effect), test.subjects, points, interval, Significant(effect.p_holm)]


def effects_table(found: Sequence[Effect]) -> Table:
    """With all that a terminal shows. `d` is Cohen's, for pairs."""
    rows = [[*_shown(own)[:-1], own.test.effect_size, _shown(own)[-1]] for own in found]
    caption = (
        "Each value minus the key's first, averaged over the other keys and paired over subjects. "
        f"The p of each t-test has Holm's correction for {counted(len(found), 'test')}, and the "
        "intervals have none. d is Cohen's: the mean difference over its deviation."
    )
    columns = ["effect", "subjects", "points", "95% interval", "d", "p, Holm"]
    stored = _STORED, list(map(_stored, found))
    return Table(
        "main_effects", "Main effects", columns, rows, caption, 2, stored=stored, narrow=True
    )


def _sizes_table(found: Sequence[Effect]) -> Table:
    rows, stored = [], []
    for effect in found:
        test, needed = effect.test, effect.needed
        stored.append([*effect[:3], test.effect_size, test.subjects, test.higher, needed])
        shown = needed or (None if np.isnan(test.p) else Figures(f"over {MOST_SUBJECTS:,}"))
        higher = Figures(f"{test.higher} of {test.subjects}")
        rows.append([_name(effect), test.effect_size, higher, shown])
    caption = (
        "The subjects with whom an effect of the size that was seen would pass the corrected test "
        "four times in five. A size from few subjects is itself unsure, so this is a rough guide."
    )
    columns = ["effect", "d", "subjects who score higher", "subjects needed"]
    names = (*_STORED[:3], "effect_size", "subjects", "higher", "subjects_needed")
    title = "How many subjects it would take"
    return Table(
        "effect_sizes", title, columns, rows, caption, 2, stored=(names, stored), narrow=True
    )


def _means_table(sweep: Sweep, keys: Sequence[str]) -> Table:
    rows = []
    for key in keys:
        levels = sweep.levels(key)
        means = sweep.means([key], [(level,) for level in levels])
        if len(means := means[~np.isnan(means).any(1)]):
            pairs = zip(levels, means.mean(0).tolist(), strict=True)
            rows += [[key, *pair, len(means)] for pair in pairs]
    caption = "Over the subjects, and the settings of the other keys, that have every value."
    columns = ["key", "value", "accuracy (%)", "subjects"]
    return Table("means", "Mean accuracy by key", columns, rows, caption, narrow=True)


def _drawn(found: Sequence[Effect]) -> list[Effect]:
    """Of a key with many values, those that differ most."""
    kept = []
    for key in dict.fromkeys(effect.key for effect in found):
        own = sorted((e for e in found if e.key == key), key=lambda e: -abs(e.test.mean))
        kept += own[:_MOST_DRAWN_OF_A_KEY]
    return [effect for effect in found if effect in kept]


def main_effects(sweep: Sweep, found: Sequence[Effect]) -> Section:
    answers = statistics.sentences(sweep, found)
    if not found:
        return Section("What each key does", [], answers=answers)
    drawn = _drawn(found)
    caption = "Bars are 95% intervals over subjects. A filled dot holds after Holm's correction."
    if len(drawn) < len(found):
        caption += f" Of each key, only the {_MOST_DRAWN_OF_A_KEY} largest effects are drawn."
    keys = list(dict.fromkeys(effect.key for effect in found))
    tables = [effects_table(found), _means_table(sweep, keys)]
    if any(effect.test.subjects > 1 for effect in found):
        tables.append(_sizes_table(found))
    text = ""
    if np.isnan(sweep.accuracy).any():
        text = "Some runs are missing, so each effect uses the pairs of runs that have both values."
    forest = Picture("main_effects", "Forest plot", figures.forest(drawn), caption)
    return Section("What each key does", [forest, *(t for t in tables if t.rows)], text, answers)


def _ordered(key: str, levels: list[str]) -> tuple[list[str], list[float] | None]:
    """Numbers, windows and bands in their order, and the numbers' values."""
    try:
        numbers = sorted((float(level), level) for level in levels)
    except ValueError:
        has_edges = key in ("window", "band") and all(map(edges, levels))
        return (sorted(levels, key=edges) if has_edges else levels), None
    values = [number for number, _ in numbers]
    are_plain = all(map(math.isfinite, values)) and len(set(values)) == len(values)
    return [level for _, level in numbers], values if are_plain else None


def _curve(sweep: Sweep, key: str, other: str | None = None, lines: Sequence[str] = ()) -> str:
    """Against `key`, with a curve for each of the `lines` of the `other` key. It may be empty."""
    levels, numbers = _ordered(key, sweep.levels(key))
    cells = list(product(lines, levels)) if other else [(level,) for level in levels]
    scores = sweep.means([other, key] if other else [key], cells)
    if len(levels) < 2 or not len(scores := scores[~np.isnan(scores).any(1)]):
        return ""
    shape = -1, len(levels)
    margins = statistics.within_subject_margins(scores).reshape(shape) if scores[1:].size else None
    names = [f"{other}={line}" for line in lines]
    means = scores.mean(0).reshape(shape)
    return figures.curves(key, levels, numbers, means, margins, len(scores), names)


def _file_name(*keys: str) -> str:
    return re.sub(r"\W", "_", "_".join(keys))


def interactions(sweep: Sweep) -> Section:
    found, tested = statistics.interactions(sweep)
    if not found:
        text = (
            f"No interaction stands out, in {counted(tested, 'pair')} of keys. That is no proof "
            "that there is none: one takes more subjects to show than a main effect does."
        )
        return Section("Interactions", [], answers=[text] if tested else [])
    items: list[Picture | Table] = []
    for own in found:
        key, other = own.keys
        levels = sweep.levels(other)
        if svg := _curve(
            sweep, key, other, levels if len(levels) <= _MOST_CURVES else own.values[1]
        ):
            name = _file_name("interaction", key, other)
            items.append(Picture(name, f"{key} by {other}", svg, _BANDS))
    rows, stored = [], []
    for own in found:
        test, pairs = own.test, list(zip(own.keys, own.values, strict=True))
        name = " by ".join(f"{key} ({value} vs {baseline})" for key, (baseline, value) in pairs)
        interval = Figures(f"{signed(test.low)} to {signed(test.high)}")
        points = Figures(signed(test.mean))
        rows.append([name, test.subjects, points, interval, Significant(own.p_holm)])
        named = [text for key, (baseline, value) in pairs for text in (key, value, baseline)]
        stored.append([*named, test.mean, test.low, test.high, test.p, own.p_holm, test.subjects])
    names = [*_STORED[:3], *(f"other_{name}" for name in _STORED[:3]), *_STORED[3:], "subjects"]
    caption = (
        "How much the first key's effect changes with the second key. Holm's correction covers "
        f"all the contrasts of {counted(tested, 'pair')} of keys."
    )
    columns = ["interaction", "subjects", "points", "95% interval", "p, Holm"]
    table = Table("interactions", "In numbers", columns, rows, caption, stored=(names, stored))
    answers = list(map(statistics.interaction_sentence, found))
    return Section("Interactions worth a look", [*items, table], answers=answers)


def curves(sweep: Sweep) -> Section:
    pictures = []
    for key in () if sweep.is_sampled else sweep.keys:
        is_numeric = key == "window" or _ordered(key, sweep.levels(key))[1]
        if is_numeric and (svg := _curve(sweep, key)):
            caption = "The mean over the other keys." + f" {_BANDS}" * (len(sweep.subjects) > 1)
            pictures.append(
                Picture(_file_name("curve", key), f"Accuracy against {key}", svg, caption)
            )
    return Section("Curves", pictures)


def within(sweep: Sweep, keys: Sequence[str]) -> Table | None:
    """The other keys' effects at each value of `keys`, corrected all together."""
    groups = sweep.split(keys).items()
    found = [(name, own) for name, part in groups for own in statistics.main_effects(part)]
    if not found:
        return None
    corrected = statistics.holm(np.array([effect.test.p for _, effect in found]))
    found = [
        (name, e._replace(p_holm=float(p))) for (name, e), p in zip(found, corrected, strict=True)
    ]
    return Table(
        "effects_within",
        f"The other keys' effects at each {in_words(keys)}",
        ["at", "effect", "subjects", "points", "95% interval", "p, Holm"],
        [[name, *_shown(effect)] for name, effect in found],
        f"Holm's correction covers all {counted(len(found), 'row')}.",
        stored=(
            ("group", *_STORED, "subjects"),
            [[name, *_stored(effect), effect.test.subjects] for name, effect in found],
        ),
    )
