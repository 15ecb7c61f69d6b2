"""What a sweep's page opens with: what it lacks, its best setting, and each key's effect."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, product

import numpy as np
from matplotlib.figure import Figure

from bcinet.errors import counted, in_words, listing
from bcinet.report import plots
from bcinet.report.page import Figures, Picture, Section, Significant, Table
from bcinet.report.plots import COLOURS, COLUMN, wrapped
from bcinet.report.search import edges
from bcinet.report.sweep import statistics
from bcinet.report.sweep.statistics import ALPHA, MOST_SUBJECTS, Effect, Interaction, Paired
from bcinet.report.sweep.table import Sweep, subjects_files
from bcinet.report.wording import minus, p_text, signed

_MOST_WARNINGS, _MOST_NOTES = 6, 20


def _without_a_score(sweep: Sweep) -> Iterator[str]:
    cells = sweep.accuracy[:, sweep.scored]
    if not np.isnan(cells).any():
        return
    shared = [name for name, has in zip(sweep.subjects, sweep.is_complete, strict=True) if has]
    means = "No subject has every setting, so the settings have no means to compare."
    if shared:
        means = (
            f"Each setting's mean is over the same {len(shared)} of {len(sweep.subjects)} subjects "
            f"({listing(shared)}), who have every setting."
        )
    yield f"The scores are incomplete: {np.isnan(cells).sum()} of {cells.size} are missing. {means}"


def gaps(sweep: Sweep) -> Iterator[str]:
    """A sentence for each way in which the sweep is not whole."""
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
    if failed := len(sweep.runs) - len(sweep.finished):
        yield f"{failed} of {len(sweep.runs)} jobs failed, and gave no score."
    yield from _without_a_score(sweep)
    seeds, cells = dict.fromkeys(run.seed for run in sweep.runs), sweep.cells.values()
    short = sum(len({run.seed for run in runs}) < len(seeds) for runs in cells)
    if short and not sweep.is_sampled:
        yield (
            f"Seeds are missing: {short} of {counted(len(cells), 'score')} "
            f"{'lacks' if short == 1 else 'lack'} some of the seeds {listing(seeds)}. Where a "
            "subject's settings have seeds in common, only those are averaged."
        )


def shared_files(sweep: Sweep) -> list[str]:
    """A warning, if subjects have the same recordings."""
    readers = defaultdict(set)
    for run in sweep.results:
        readers[subjects_files(run)].add(run.subject)
    if not any(files and len(subjects) > 1 for files, subjects in readers.items()):
        return []
    once = " Those with the same scores count once." if sweep.is_repeat.any() else ""
    return [f"Several subjects read the same files, so they are no independent evidence.{once}"]


def warnings_of_jobs(sweep: Sweep) -> Iterator[str]:
    """An example of each kind, since the figures in a warning differ from job to job."""
    kinds = defaultdict(list)
    for run in sweep.finished:
        for text in run.record.warnings:
            kinds[re.sub(r"[-\d.]", "", text)].append((run.folder, text))
    for alike in sorted(kinds.values(), key=len, reverse=True)[:_MOST_WARNINGS]:
        folder, text = alike[0]
        place = f"row {folder}" if sweep.in_memory else f"the one in {sweep.path_of(folder)}/"
        yield f"In {len(alike)} of {counted(len(sweep.finished), 'run')}, as in {place}: {text}"
    if (more := len(kinds) - _MOST_WARNINGS) > 0:
        givers = "The jobs" if sweep.in_memory else "The jobs' own methods.md"
        yield f"{givers} give {counted(more, 'more kind')} of warning."


def remarks(sweep: Sweep) -> Iterator[str]:
    """Why settings may score alike or may not compare."""
    runs = sweep.results
    for key, count in Counter(key for run in runs for key in run.unused_keys).items():
        yield f"{key} had no effect in {count} of {counted(len(runs), 'run')}."
    removed = [run.ssa_removed for run in runs if run.ssa_removed is not None]
    if idle := removed.count(0):
        yield f"SSA removed nothing in {idle} of {counted(len(removed), 'run')}."
    if len({sweep.classes(setting) for setting in sweep.scored}) > 1:
        yield (
            "The settings differ in their classes, so their accuracies do not compare. Read "
            "each against its own chance, or compare kappa in "
            f"{'the table' if sweep.in_memory else 'summary.csv'}."
        )
    if any(sweep.chances(setting)[1:] for setting in sweep.scored):
        by = "" if sweep.in_memory else " --by dataset gives the effects within each data set."
        yield (
            "The subjects differ in their number of classes, so a mean over them has no one "
            f"chance.{by}"
        )
    if len({run.adapted for run in runs}) > 1 and "adapt" not in sweep.keys:
        yield "Only some runs adapted. To compare like with like, read the frozen scores."
    if any(len({run.seed for run in cell}) < len(cell) for cell in sweep.cells.values()):
        yield "Where runs repeat a subject, setting and seed, the latest counts."
    if sweep.keys and sweep.confounded:
        yield (
            f"These runs also differ in {listing(sweep.confounded)}, whose effects cannot be "
            f"told from those of {listing(sweep.keys)}."
        )


def notes(sweep: Sweep) -> list[str]:
    """What the sweep and its jobs printed, the commonest first."""
    runs = sweep.results
    counts = Counter(text for run in runs for text in run.notes)
    texts = [text for _, plan, _ in sweep.plans for text in plan.notes if text not in counts]
    texts += [f"In {n} of {counted(len(runs), 'run')}: {text}" for text, n in counts.most_common()]
    if more := len(texts[_MOST_NOTES:]):
        holders = "The jobs gave" if sweep.in_memory else "The jobs' own files hold"
        texts[_MOST_NOTES:] = [f"{holders} {counted(more, 'more note')}."]
    return texts


def _best_of(sweep: Sweep, settings: list[int]) -> str:
    means = sweep.complete[:, settings].mean(0)
    tied = np.array(settings)[statistics.is_best(means)].tolist()
    best, subjects = tied[0], counted(len(sweep.complete), "subject")
    frozen = sweep.frozen.accuracy[sweep.is_complete, best].mean()
    if any(run.adapted for run in sweep.compared(best)) and not np.isnan(frozen):
        subjects += f" with adaptation ({frozen:.1f}% frozen)"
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
    if max(-test.low, test.high) < statistics.NEGLIGIBLE:
        return ", so any difference is under a point"
    needed = f"about {count}" if (count := effect.needed) else f"over {MOST_SUBJECTS:,}"
    return f", but {test.subjects} subjects are too few to tell; that size would take {needed}"


def _sentence(effects: Sequence[Effect]) -> str:
    holding = [effect for effect in effects if effect.holds]
    effect = max(holding or effects, key=lambda effect: abs(effect.test.mean))
    test = effect.test
    if all(e.test.subjects > 1 and e.test.low == e.test.high == 0 for e in effects):
        return "every value gives each subject the same mean accuracy"
    size = f"{abs(test.mean):.1f} points {'higher' if test.mean >= 0 else 'lower'} than"
    size = size if round(test.mean, 1) else "the same on average as"
    text = f"{effect.value} scores {size} {effect.baseline} in {counted(test.subjects, 'subject')}"
    if len(effects) > 1 and not holding:
        text += f", the largest of {len(effects)} differences"
    if not np.isnan(test.p):
        text += (
            f" (95% interval {signed(test.low)} to {signed(test.high)}, d = "
            f"{minus(f'{test.effect_size:z.2f}')}, corrected {p_text(effect.p_holm)})"
        )
    others = f", as {len(holding)} of its {len(effects)} differences do" if holding[1:] else ""
    return f"{text}{_verdict(effect)}{others}"


def of_keys(sweep: Sweep, effects: Sequence[Effect]) -> Iterator[str]:
    """What each key does."""
    for key in sweep.grid_keys if sweep.finished else ():
        if of_key := [effect for effect in effects if effect.key == key]:
            unused, count = sum(key in run.unused_keys for run in sweep.results), len(sweep.results)
            diluted = f"; that takes in {unused} of {count} runs on which the key has no effect"
            yield f"{key}: {_sentence(of_key)}{diluted if 0 < unused < count else ''}."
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


_MOST_TICKS = 8
# Values that span more than this factor get a logarithmic axis.
_WIDE_RANGE = 20
_MOST_DRAWN_OF_A_KEY = 10
_MOST_CURVES = 6
_BANDS = (
    "A band is the 95% interval over subjects, with each subject's own level taken out, so it "
    "shows how sure the shape is."
)
_STORED = ("key", "value", "baseline", "difference", "low", "high", "p", "p_holm")
_SHOWN = ("subjects", "points", "95% interval")


def interval(test: Paired) -> Figures | None:
    """As one cell, so that no block of a LaTeX table ends within it."""
    return None if np.isnan(test.low) else Figures(f"{signed(test.low)} to {signed(test.high)}")


def _shown(test: Paired) -> list[object]:
    return [test.subjects, Figures(signed(test.mean)), interval(test)]


def _stored(effect: Effect) -> list[object]:
    test = effect.test
    return [*effect[:3], test.mean, test.low, test.high, test.p, effect.p_holm]


def _name(effect: Effect) -> str:
    return f"{effect.key}: {effect.value} vs {effect.baseline}"


def effects_table(effects: Sequence[Effect]) -> Table:
    """With all that a terminal shows."""
    rows = [
        [_name(effect), *_shown(effect.test), effect.test.effect_size, Significant(effect.p_holm)]
        for effect in effects
    ]
    caption = (
        "Each value minus the key's first, averaged over the other keys and paired over subjects. "
        f"The p of each t-test has Holm's correction for {counted(len(effects), 'test')}, and the "
        "intervals have none. d is Cohen's: the mean difference over its deviation."
    )
    columns, csv = ["effect", *_SHOWN, "d", "p, Holm"], (_STORED, list(map(_stored, effects)))
    return Table("main_effects", "Main effects", columns, rows, caption, 2, stored=csv, narrow=True)


def _sizes_table(effects: Sequence[Effect]) -> Table:
    rows, stored = [], []
    for effect in effects:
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
    csv = (*_STORED[:3], "effect_size", "subjects", "higher", "subjects_needed"), stored
    title = "How many subjects it would take"
    return Table("effect_sizes", title, columns, rows, caption, 2, stored=csv, narrow=True)


def _means_table(sweep: Sweep, keys: Sequence[str]) -> Table:
    rows = []
    for key in keys:
        if len(means := sweep.means([key])):
            pairs = zip(sweep.levels(key), means.mean(0).tolist(), strict=True)
            rows += [[key, *pair, len(means)] for pair in pairs]
    caption = "Over the subjects, and the settings of the other keys, that have every value."
    columns = ["key", "value", "accuracy (%)", "subjects"]
    return Table("means", "Mean accuracy by key", columns, rows, caption, narrow=True)


def _largest(effects: Sequence[Effect]) -> list[Effect]:
    """Of a key with many values, those that differ most."""
    kept = []
    for _, of_key in groupby(effects, lambda effect: effect.key):
        kept += sorted(of_key, key=lambda effect: -abs(effect.test.mean))[:_MOST_DRAWN_OF_A_KEY]
    return [effect for effect in effects if effect in kept]


@plots.drawing
def _forest(effects: Sequence[Effect]) -> Figure:
    """A row for each effect, under its key. Those that hold are filled."""
    rows: list[Effect | str] = []
    for key, of_key in groupby(effects, lambda effect: effect.key):
        rows += [key, *of_key]
    counts = {effect.test.subjects for effect in effects}
    label = "{0.value} vs {0.baseline}" + (" (n = {0.test.subjects})" if len(counts) > 1 else "")
    labels = [row if isinstance(row, str) else label.format(row) for row in rows]
    figure, axes, places = plots.rows_plot(labels, 1.25, right=0.62)
    axes.axvline(0, color="black", linewidth=0.7)
    reach, beside = 1.0, axes.get_yaxis_transform()
    for row, place, tick in zip(rows, places, axes.get_yticklabels(), strict=True):
        if isinstance(row, str):
            tick.set(color=COLOURS[0], style="italic")
            continue
        test = row.test
        axes.hlines(place, test.low, test.high, linewidth=1.5)
        face = COLOURS[0] if row.holds else "white"
        axes.plot(test.mean, place, "o", color=COLOURS[0], markerfacecolor=face, markersize=5)
        if not np.isnan(row.p_holm):
            axes.text(1.03, place, p_text(row.p_holm), transform=beside, va="center")
        reach = np.nanmax([reach, abs(test.mean), -test.low, test.high])
    if any(not np.isnan(effect.p_holm) for effect in effects):
        axes.text(1.03, places[0], "Holm's", transform=beside, va="center", style="italic")
    subjects = f", in {counted(min(counts), 'subject')}" if len(counts) == 1 else ""
    axes.set(xlim=(-1.1 * reach, 1.1 * reach), xlabel=f"difference (points){subjects}")
    axes.tick_params("y", length=0)
    axes.spines["left"].set_visible(False)
    return figure


def main_effects(sweep: Sweep, effects: Sequence[Effect]) -> Section:
    answers = list(of_keys(sweep, effects))
    if not effects:
        return Section("What each key does", [], answers=answers)
    drawn = _largest(effects)
    caption = "Bars are 95% intervals over subjects. A filled dot holds after Holm's correction."
    if len(drawn) < len(effects):
        caption += f" Of each key, only the {_MOST_DRAWN_OF_A_KEY} largest effects are drawn."
    keys = list(dict.fromkeys(effect.key for effect in effects))
    tables = [effects_table(effects), _means_table(sweep, keys)]
    if any(effect.test.subjects > 1 for effect in effects):
        tables.append(_sizes_table(effects))
    text = ""
    if np.isnan(sweep.accuracy).any():
        text = "Some runs are missing, so each effect uses the pairs of runs that have both values."
    forest = Picture("main_effects", "Forest plot", _forest(drawn), caption)
    return Section("What each key does", [forest, *tables], text, answers)


def _numbers(levels: Sequence[str]) -> list[float] | None:
    """Their values, if they are distinct and finite numbers."""
    try:
        numbers = list(map(float, levels))
    except ValueError:
        return None
    are_plain = all(map(math.isfinite, numbers)) and len(set(numbers)) == len(numbers)
    return numbers if are_plain else None


def _ordered(key: str, levels: list[str]) -> list[str]:
    """Numbers, windows and bands have an order of their own."""
    try:
        return sorted(levels, key=float)
    except ValueError:
        has_edges = key in ("window", "band") and all(map(edges, levels))
        return sorted(levels, key=edges) if has_edges else levels


@plots.drawing
def _curves(key: str, levels: list[str], scores: np.ndarray, names: Sequence[str]) -> Figure:
    """`scores` is (subjects, curves, levels). Levels that are no numbers lie evenly."""
    numbers = _numbers(levels)
    xs, key = numbers or list(range(len(levels))), wrapped(key, COLUMN - 0.7)
    step = 1 if numbers else -(-len(levels) // 22)
    labels, rotation, below = plots.ticks_below(levels[::step], COLUMN - 0.7)
    below = plots.LINE if numbers else below
    figure, axes = plots.plot(1.6, bottom=0.16 + below + plots.height(key), right=0.15)
    means = scores.mean(0)
    drawn = axes.plot(xs, means.T, marker="o" if len(xs) <= 20 else "")
    if len(scores) > 1:
        margins = statistics.within_subject_margins(scores.reshape(len(scores), -1))
        for line, mean, margin in zip(drawn, means, margins.reshape(means.shape), strict=True):
            style = {"color": line.get_color(), "alpha": 0.16, "linewidth": 0}
            axes.fill_between(xs, mean - margin, mean + margin).set(**style)
    if not numbers:
        axes.set_xticks(xs[::step], labels, rotation=rotation)
        axes.set_xlim(-0.5, len(levels) - 0.5)
    else:
        if is_wide := xs[0] > 0 and xs[-1] > _WIDE_RANGE * xs[0] and len(xs) <= _MOST_TICKS:
            axes.set_xscale("log")
            axes.minorticks_off()
        places = np.log(xs) if is_wide else np.array(xs)
        if np.diff(places).min() / np.ptp(places) * 2.4 > plots.width(*levels) + 0.03:
            axes.set_xticks(xs, levels)
        else:
            axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=key, ylabel=f"accuracy (%), {counted(len(scores), 'subject')}")
    if names:
        plots.add_legend(figure, drawn, names)
    return figure


def _against(
    sweep: Sweep, key: str, other: str | None = None, lines: Sequence[str] = ()
) -> plots.Drawing | None:
    """The accuracy against `key`, with a curve for each of the `lines` of the `other` key."""
    levels = _ordered(key, sweep.levels(key))
    cells = list(product(lines, levels)) if other else [(level,) for level in levels]
    scores = sweep.means([other, key] if other else [key], cells)
    if len(levels) < 2 or not len(scores):
        return None
    names = [f"{other}={line}" for line in lines]
    return _curves(key, levels, scores.reshape(len(scores), -1, len(levels)), names)


def _file_name(*keys: str) -> str:
    return re.sub(r"\W", "_", "_".join(keys))


def interactions(sweep: Sweep) -> Section:
    clearest, tested = statistics.interactions(sweep)
    if not clearest:
        text = (
            f"No interaction stands out, in {counted(tested, 'pair')} of keys. That is no proof "
            "that there is none: one takes more subjects to show than a main effect does."
        )
        return Section("Interactions", [], answers=[text] if tested else [])
    pictures, rows, stored = [], [], []
    for (key, other), values, _, test, p_holm in clearest:
        levels = sweep.levels(other)
        lines = levels if len(levels) <= _MOST_CURVES else values[1]
        if drawing := _against(sweep, key, other, lines):
            file = _file_name("interaction", key, other)
            pictures.append(Picture(file, f"{key} by {other}", drawing, _BANDS))
        named = key, *values[0][::-1], other, *values[1][::-1]
        name = "{} ({} vs {}) by {} ({} vs {})".format(*named)
        rows.append([name, *_shown(test), Significant(p_holm)])
        stored.append([*named, test.mean, test.low, test.high, test.p, p_holm, test.subjects])
    names = [*_STORED[:3], *(f"other_{name}" for name in _STORED[:3]), *_STORED[3:], "subjects"]
    caption = (
        "How much the first key's effect changes with the second key. Holm's correction covers "
        f"all the contrasts of {counted(tested, 'pair')} of keys."
    )
    columns = ["interaction", *_SHOWN, "p, Holm"]
    table = Table("interactions", "In numbers", columns, rows, caption, stored=(names, stored))
    answers = list(map(of_interaction, clearest))
    return Section("Interactions worth a look", [*pictures, table], answers=answers)


def curves(sweep: Sweep) -> Section:
    caption = "The mean over the other keys." + (f" {_BANDS}" if sweep.subjects[1:] else "")
    pictures = [
        Picture(_file_name("curve", key), f"Accuracy against {key}", drawing, caption)
        for key in sweep.grid_keys
        if (key == "window" or _numbers(sweep.levels(key))) and (drawing := _against(sweep, key))
    ]
    return Section("Curves", pictures)


def within(sweep: Sweep, keys: Sequence[str]) -> Table:
    """The other keys' effects at each value of `keys`, corrected all together."""
    parts = sweep.split(keys).items()
    grouped = [(group, effect) for group, part in parts for effect in statistics.main_effects(part)]
    rows, stored, effects = [], [], statistics.corrected([effect for _, effect in grouped])
    for (group, _), effect in zip(grouped, effects, strict=True):
        rows.append([group, _name(effect), *_shown(effect.test), Significant(effect.p_holm)])
        stored.append([group, *_stored(effect), effect.test.subjects])
    title = f"The other keys' effects at each {in_words(keys)}"
    caption = f"Holm's correction covers all {counted(len(rows), 'row')}."
    columns, csv = ["at", "effect", *_SHOWN, "p, Holm"], (("group", *_STORED, "subjects"), stored)
    return Table("effects_within", title, columns, rows, caption, stored=csv)
