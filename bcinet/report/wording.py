"""A run's facts in words, for the terminal, the pages and `methods.md` alike."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from os.path import commonprefix
from typing import Any, Literal, NamedTuple

from bcinet.errors import counted, in_words, listing
from bcinet.storage.records import (
    CommandCounts,
    CommandScore,
    Failure,
    LearntBand,
    SearchSummary,
    StoredResults,
    Taken,
    Transfer,
)

SIMULATED = (
    "Simulated data. These scores test the software, and are no evidence of accuracy on EEG."
)
_ADAPTED = (
    "Adapted: the decoder followed the unlabelled test trials in their order. Compare it only "
    "with other adaptive results."
)
# The weightiest bands matter, up to so many, until they hold this share of the weight.
_MOST_BANDS, _ENOUGH_WEIGHT = 3, 2 / 3
COMMAND_COLUMNS = ("hits", "wrong", "missed", "false a minute", "median delay")
_VARYING = re.compile(r"[*?]|\$\{")
# A folder of such a name says little without the one above it.
_VAGUE = re.compile(r".{0,2}|data|raw|eeg|files|train\w*|(s|sub|subject|ses|day)[-_]?\d+", re.I)


class _Bar(NamedTuple):
    """The least hits, of trials and of first commands, and the most false commands a minute."""

    hits: float
    right: float
    false: float


_USABLE, _PARTLY_USABLE = _Bar(0.7, 0.8, 3), _Bar(0.4, 0.7, 6)
FEWEST_JUDGED = 10
_LEVELS = {"good": "usable", "fair": "partly usable", "poor": "not usable", "unknown": "unproven"}
_PRACTISE = (
    "Check the electrodes around C3, Cz and C4, record more runs with feedback, imagine how the "
    "movement feels and not how it looks, or try a hand against the feet."
)
_KEEP_STILL = "Keep still and relaxed between commands, record more rest, or raise the threshold."
_COMMON = "Even with a sound signal, many people cannot drive a BCI at first."


def minus(number: str) -> str:
    return number.replace("-", "−")


def signed(points: float) -> str:
    return minus(f"{points:+.1f}") if round(points, 1) else "0.0"


def tenths(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.1f}{unit}"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2f}" if p >= 0.095 else f"p = {p:.3f}"


def each(items: Iterable[object], joint: str = "and") -> str:
    """The distinct items in words, less any that is empty."""
    return in_words(dict.fromkeys(filter(None, items)), joint)


def seconds(window: Sequence[float]) -> str:
    return "{:g} to {:g} s".format(*window)


def chosen(search: SearchSummary) -> list[str]:
    return [f"{key} {value}" for key, value in search.winner.items()]


def cautions(runs: Sequence[StoredResults]) -> Iterator[str]:
    """What must be said above their scores."""
    if any(run.simulated for run in runs):
        yield SIMULATED
    if any(run.accuracy_frozen is None for run in runs):
        yield _ADAPTED


def both_scores(run: StoredResults) -> str:
    """The adapting and the frozen score, and which call gives each. Empty if there is only one."""
    if not run.adapted or run.accuracy_frozen is None:
        return ""
    text = (
        f"The decoder scores {run.accuracy:.1%} as it adapts to the scored trials, in their order "
        f"and without labels, and {run.accuracy_frozen:.1%} frozen."
    )
    return f"{text} {export_calls(run.metadata)}"


def export_calls(metadata: Mapping[str, Any]) -> str:
    """Which ways of decoding with the export adapt."""
    if (commands := metadata.get("commands")) and commands["adapt"]:
        return "Its commands come from re-centred scores. The export's plain call is frozen."
    if not metadata.get("adaptive"):
        return "The export does not adapt."
    if metadata.get("call_adapts"):
        return "The export adapts in its step, and in its plain call through the trials of a batch."
    return "The export's step, bcinet-predict and streams adapt. Its plain call is frozen."


def hertz(low: float, high: float) -> str:
    return f"{low:.3g}-{high:.3g} Hz"


def bands_that_matter(weights: Sequence[float]) -> int:
    """How many do, of bands that come in the order of their weights."""
    before = accumulate(weights[: _MOST_BANDS - 1], initial=0.0)
    return min(len(weights), sum(share < _ENOUGH_WEIGHT for share in before))


def weighted(bands: Sequence[LearntBand]) -> str:
    return in_words(f"{hertz(band.low, band.high)} ({band.weight:.0%})" for band in bands)


def learnt_summary(bands: Sequence[LearntBand]) -> str:
    count = bands_that_matter([band.weight for band in bands])
    return f"Of the bands that the decoder learnt, the most weight is on {weighted(bands[:count])}."


def command_cells(counts: CommandCounts) -> list[str]:
    """A self-paced decoder's score, under COMMAND_COLUMNS."""
    rest = f"{counts.false} in {counts.rest_minutes:.1f} min"
    return [
        f"{counts.hits} of {counts.trials}",
        str(counts.wrong),
        str(counts.missed),
        f"{tenths(counts.false_per_minute)} ({rest})",
        tenths(counts.median_delay, " s"),
    ]


def command_sentence(score: CommandScore) -> str:
    delay = f", after a median of {score.median_delay:.1f} s" if score.hits else ""
    return (
        f"The first command was right in {score.hits} of {score.trials} trials{delay}, and "
        f"wrong in {score.wrong}. False commands numbered {score.false} in "
        f"{score.rest_minutes:.1f} minutes of rest ({tenths(score.false_per_minute)} a minute). "
        f"Guessing would give {score.chance_hits:.1f} hits (p = {score.p:.2g})."
    )


class Usability(NamedTuple):
    """Whether a self-paced decoder can be used. `reason` and `advice` are whole sentences."""

    level: Literal["good", "fair", "poor", "unknown"]
    reason: str
    advice: str = ""

    @property
    def label(self) -> str:
        return _LEVELS[self.level]

    @property
    def verdict(self) -> str:
        return f"This decoder is {self.label}. {self.reason}"

    def __str__(self) -> str:
        return f"{self.verdict} {self.advice}".strip()


def _shortfalls(counts: CommandCounts, bar: _Bar) -> dict[str, str]:
    """Each way in which the counts fall short, and its remedy."""
    first, shortfalls = counts.hits + counts.wrong, {}
    if counts.hits / counts.trials < bar.hits:
        hits = f"only {counts.hits}" if counts.hits else "none"
        shortfalls[f"the right command in {hits} of {counts.trials} trials"] = _PRACTISE
    if first and counts.hits / first < bar.right:
        shortfalls[f"a wrong command in {counted(counts.wrong, 'trial')}"] = _PRACTISE
    # In a short rest, a single false command would pass for a high rate.
    if counts.false - 1 > bar.false * counts.rest_minutes:
        rate = tenths(counts.false_per_minute)
        shortfalls[f"{rate} false commands a minute of rest"] = _KEEP_STILL
    return shortfalls


def usability(counts: CommandCounts) -> Usability:
    """From trials that were scored before they were learnt. A `CommandScore` must beat chance."""
    if counts.trials < FEWEST_JUDGED:
        reason = f"It has been scored on {counted(counts.trials, 'trial')}, too few to tell."
        return Usability("unknown", reason, f"Go on to at least {FEWEST_JUDGED}.")
    at_chance = isinstance(counts, CommandScore) and not counts.above_chance
    right = f"It gave the right command in {counts.hits} of {counts.trials} trials"
    grave = _shortfalls(counts, _PARTLY_USABLE)
    if at_chance and not grave:
        reason = f"{right}, but chance or drift could have done that."
        return Usability("unknown", reason, "Record more runs that mix the movements.")
    if shortfalls := _shortfalls(counts, _USABLE):
        reason = f"It gave {in_words(shortfalls)}."
        advice = " ".join(dict.fromkeys(shortfalls.values()))
        if _PRACTISE in grave.values():
            advice += f" {_COMMON}"
        return Usability("poor" if grave else "fair", reason, advice)
    if not counts.rest_minutes:
        return Usability("unknown", f"{right}, but no rest was scored.", "Record some rest too.")
    return Usability("good", f"{right}, with {counted(counts.false, 'false command')} in rest.")


def usable_runs(runs: Sequence[StoredResults]) -> list[str]:
    """How many of the self-paced runs are usable, and what to try for the others."""
    verdicts = [usability(run.commands) for run in runs if run.commands]
    if not verdicts:
        return []
    number = Counter(verdict.label for verdict in verdicts)
    shares = in_words(
        f"{number[label]} {'is' if number[label] == 1 else 'are'} {label}"
        for label in _LEVELS.values()
        if number[label]
    )
    text = f"Of {counted(len(verdicts), 'self-paced decoder')}, {shares}."
    for advice, _ in Counter(v.advice for v in verdicts if v.advice).most_common(1):
        text += f" The commonest advice on their own pages is this: {advice}"
    return [text]


def class_sizes(taken: Taken) -> dict[str, str]:
    """The trials of each class, as text for each part."""
    parts = {"trials": taken.train}
    if taken.test:
        parts = {"training trials": taken.train, "test trials": taken.test}
    return {
        part: ", ".join(f"{name} ({size})" for name, size in sizes.items())
        for part, sizes in parts.items()
    }


def transfer_summary(transfer: Transfer) -> str:
    sources = counted(transfer.n_people, "source subject")
    simulated = " (SIMULATED)" if transfer.simulated else ""
    text = f"Transfer from {transfer.n_trials} trials of {sources}{simulated}"
    if transfer.credit:
        text += f" ({transfer.credit})"
    if transfer.mirrored:
        text += f", mirrored, since the labels show {' and '.join(transfer.mirrored)} swapped"
    if not transfer.labelled:
        return f"{text}. No label of the target subject's was used."
    return (
        f"{text}. The trust in the source subjects is {transfer.trust:.2f}, "
        f"where 0 is none and about {-1 if transfer.mirrored else 1} is full."
    )


def _patterns(config: Mapping[str, Any], part: str = "train") -> list[str]:
    given = (config.get("dataset") or {}).get(part) or []
    return [str(pattern) for pattern in (given if isinstance(given, list) else [given])]


def _name_of_paths(patterns: Sequence[str]) -> str:
    """One file's name, or else the folder that holds them all."""
    paths = [[p for p in re.split(r"[\\/]", path) if p.strip(".~")] or [path] for path in patterns]
    fixed = []
    for part in commonprefix(paths):  # noqa: RUF071
        if _VARYING.search(part):
            break
        fixed.append(part)
    if not fixed:
        return listing((path[-1].replace("${subject}", "*") for path in paths), 3)
    is_vague = _VAGUE.fullmatch(fixed[-1].rpartition(".")[0] or fixed[-1])
    return "/".join(fixed[-2:] if is_vague else fixed[-1:])


def data_name(name: str, configs: Sequence[Mapping[str, Any]]) -> str:
    """A data set's own name. The user's files go by theirs, and a MOABB set by its class."""
    if name == "moabb":
        classes = (str((config.get("dataset") or {}).get("moabb")) for config in configs)
        return listing(dict.fromkeys(dotted.rpartition(".")[2] for dotted in classes), 3)
    patterns = list(dict.fromkeys(pattern for config in configs for pattern in _patterns(config)))
    if name != "files":
        return name
    return _name_of_paths(patterns) if patterns else "trials in memory"


def name_of_data(runs: Sequence[StoredResults | Failure]) -> str:
    return ", ".join(
        data_name(name, [run.config for run in runs if run.dataset == name])
        for name in dict.fromkeys(run.dataset for run in runs)
    )


def name_of_test_files(runs: Sequence[StoredResults]) -> str:
    """What `dataset.test` names, in the runs that used it."""
    patterns = [
        pattern
        for run in runs
        if run.protocol != "cv" or (run.config.get("protocol") or {}).get("trials") == "all"
        for pattern in _patterns(run.config, "test")
    ]
    return _name_of_paths(list(dict.fromkeys(patterns))) if patterns else ""
