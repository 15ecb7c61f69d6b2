"""The sections with which a sweep's page opens: effects, interactions and curves."""

import math
import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from bcinet.errors import counted, in_words
from bcinet.report import effects, statistics, sweep_figures
from bcinet.report.effects import Effect, signed
from bcinet.report.page import Figures, Picture, Section, Significant, Table
from bcinet.report.search_figures import edges
from bcinet.report.statistics import MOST_SUBJECTS
from bcinet.report.sweep import Sweep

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
    answers = effects.sentences(sweep, found)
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
    forest = Picture("main_effects", "Forest plot", sweep_figures.forest(drawn), caption)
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
    return sweep_figures.curves(key, levels, numbers, means, margins, len(scores), names)


def _file_name(*keys: str) -> str:
    return re.sub(r"\W", "_", "_".join(keys))


def interactions(sweep: Sweep) -> Section:
    found, tested = effects.interactions(sweep)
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
    answers = list(map(effects.interaction_sentence, found))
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
    found = [(name, own) for name, part in groups for own in effects.main_effects(part)]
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
