"""`methods.md`: what ran, in paragraphs for a paper, from stored results alone."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, combinations, zip_longest
from pathlib import Path, PurePath
from typing import TYPE_CHECKING

import numpy as np
import yaml

from bcinet.errors import counted, in_words, listing
from bcinet.io.cues import natural_order
from bcinet.report import wording
from bcinet.report.wording import each, seconds
from bcinet.storage import FORMAT, filenames
from bcinet.storage.records import StoredResults

if TYPE_CHECKING:
    from bcinet.report.sweep.table import Sweep

_Runs = Sequence[StoredResults]
_SETS = {
    "bci4_2a": "data set 2a of BCI Competition IV [@tangermann2012]",
    "bci4_2b": "data set 2b of BCI Competition IV [@leeb2007; @tangermann2012]",
    "bci2_iii": "data set III of BCI Competition II [@blankertz2004]",
    "bci3_iiib": "data set IIIb of BCI Competition III [@blankertz2006]",
    "physionet": "PhysioNet's EEG Motor Movement/Imagery set [@schalk2004; @goldberger2000]",
    "simulated": "bcinet's simulation",
}
_ANALYSES = {
    "erd": (
        "ERD and ERS [@pfurtscheller1999] were computed from multitaper power with MNE-Python "
        "[@gramfort2013], against each class's power before the cue."
    ),
    "time_course": (
        "To describe the time course, CSP and LDA were cross-validated on stretches of one second; "
        "no window was chosen from them."
    ),
    "training_size": "The procedure was repeated on the first few training trials of each class.",
    "importance": (
        "To describe the final decoder, each 2 Hz band and each channel was swapped between "
        "trials, a channel together with the other channels' regression on it. Its importance was "
        "the mean squared change of the logits, relative to that from swapping whole trials; no "
        "label was read, and nothing was chosen from it."
    ),
}
_HITS_TESTED = (
    "Hits were tested against 9999 shuffles of the cues within each recording, or of whole blocks "
    "where the cues came in blocks."
)
_LONE_HITS_TESTED = (
    "The hits of a single movement were tested against as many commands at random times."
)
_MAIN_EFFECTS = (
    "A key's main effect is the difference in accuracy between one of its values and its first, "
    "averaged over the other keys within each subject. It was tested by a two-sided paired t-test "
    "over subjects, with Holm's correction [@holm1979] over all the main effects; its 95% interval "
    "is uncorrected, and its size is Cohen's d for pairs. Any band around a curve is a "
    "within-subject interval [@morey2008]."
)
# The topic of what one run's decoder has learnt, which a sweep leaves to its jobs.
FITTED = "fitted"
_PHYSIONET_RUN = re.compile(r"S\d+R(\d+)\.edf$")
_MOABB_SUBJECT = re.compile(r"^\S+ subject \S+ ")
# How a data set's remark ends if its movements were executed.
_NO_IMAGERY = "no evidence of accuracy on imagery."
_CITATION = re.compile(r"\[(@\w+(?:; @\w+)*)\]")
_MOST_NAMED = 12
_MOST_FILES = 40


@cache
def references() -> dict[str, dict[str, str]]:
    """Each work that `[@key]` can cite: its in-text form, its entry and any DOI."""
    text = Path(__file__).with_name("references.yaml").read_text("utf-8")
    return yaml.load(text, yaml.CSafeLoader)


def _keys(match: re.Match[str]) -> list[str]:
    """Nothing, where a name of the user's only looks like a citation."""
    keys = re.findall(r"\w+", match[1])
    return keys if set(keys) <= set(references()) else []


def plain(text: str) -> str:
    """With its citations as authors and years."""

    def cited(match: re.Match[str]) -> str:
        works = "; ".join(references()[key]["cited"] for key in _keys(match))
        return f"({works})" if works else match[0]

    return _CITATION.sub(cited, text)


def _span(values: Sequence[float]) -> str:
    low, high = min(values), max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _distinct(items: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(items))
    if len(distinct) > _MOST_NAMED:
        return f"{len(distinct)} values, from {distinct[0]} to {distinct[-1]}"
    return in_words(distinct)


def source(runs: _Runs) -> str:
    """The subjects of each data set."""
    texts = []
    for name in dict.fromkeys(run.dataset for run in runs):
        of_set = [run for run in runs if run.dataset == name]
        title = wording.name_of_data(of_set)
        if name == "moabb":
            title += ", through MOABB [@jayaram2018]"
        if name == "files" and (tests := wording.name_of_test_files(of_set)) not in ("", title):
            title += f" and {tests}"
        subjects = list(dict.fromkeys(run.subject for run in of_set))
        who = f"subject {subjects[0]}" if len(subjects) == 1 else f"{len(subjects)} subjects"
        who += f" ({in_words(subjects)})" if 1 < len(subjects) <= _MOST_NAMED else ""
        texts.append(f"{who} of {_SETS.get(name, title)}")
    return in_words(texts)


def _recordings(runs: _Runs, part: str) -> str:
    """PhysioNet's and MOABB's go by their runs, which their subjects share."""
    numbers, sessions, files = set(), [], []
    for dataset, path in dict.fromkeys(
        (run.dataset, path) for run in runs if run.taken for path in getattr(run.taken, part)
    ):
        if dataset == "moabb":
            sessions.append(_MOABB_SUBJECT.sub("", path))
        elif dataset == "physionet" and (match := _PHYSIONET_RUN.search(path)):
            numbers.add(int(match[1]))
        else:
            files.append(PurePath(path))
    # Files of one name in several folders need those too.
    depth = 1 if len({path.name for path in files}) == len(set(files)) else 2
    named = list(dict.fromkeys("/".join(path.parts[-depth:]) for path in files))
    texts = [f"runs {in_words(sorted(numbers))}"] if numbers else []
    texts += dict.fromkeys(sessions)
    texts += [listing(named, _MOST_FILES)] if len(named) > _MOST_FILES else named
    return in_words(texts)


def _read(runs: _Runs) -> Iterator[str]:
    """The other subjects and the recordings that gave trials."""
    others = {name for run in runs for name in run.train_subjects if name != run.subject}
    if subjects := sorted(others, key=natural_order):
        noun = "subjects" if subjects[1:] else "subject"
        yield f"For training, the trials of {noun} {in_words(subjects)} were read."
    train, test = _recordings(runs, "train_files"), _recordings(runs, "test_files")
    if {train, test} <= {"train", "test", ""}:
        # Trials from Python have no file's name.
        return
    if train and test and test != train:
        yield f"The training trials came from {train}, and the test trials from {test}."
    elif train or test:
        yield f"The trials came from {train or test}."


def _channels(runs: _Runs) -> Iterator[str]:
    given = dict.fromkeys(name for run in runs for name in run.metadata["channels"])
    counts = [len(run.metadata["channels"]) for run in runs]
    rates = _span([run.metadata["sfreq"] for run in runs])
    names = f"among {in_words(given)}" if min(counts) < len(given) else in_words(given)
    yield f"The decoder was given {_span(counts)} channels at {rates} Hz ({names})."
    if ignored := list(filter(None, (run.metadata.get("ignored_channels") for run in runs))):
        where = f", in {len(ignored)} of the runs" if len(ignored) < len(runs) else ""
        yield f"It ignored flat, duplicated or reference channels ({each(chain(*ignored))}){where}."


def _dropped(runs: _Runs) -> str:
    # A subject's jobs mostly drop the same trials, which count once.
    by_subject: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for run in runs:
        by_subject[run.dataset, run.subject] |= Counter(trial.reason for trial in run.dropped)
    if not (reasons := sum(by_subject.values(), Counter())):
        return "No trial was dropped."
    why = "; ".join(f"{count}: {reason}" for reason, count in reasons.items())
    most = "Up to " if len(by_subject) < len(runs) else ""
    verb = "was" if reasons.total() == 1 else "were"
    return f"{most}{counted(reasons.total(), 'trial')} {verb} dropped ({why})."


def _data(runs: _Runs) -> Iterator[str]:
    yield f"The data were those of {source(runs)}."
    if simulated := sum(run.simulated for run in runs):
        which = "They" if simulated == len(runs) else "Some"
        yield f"{which} were simulated, so the scores are no evidence of accuracy on EEG."
    remarks = (text for run in runs if run.taken for text in run.taken.remarks)
    yield from dict.fromkeys(text for text in remarks if text.endswith(_NO_IMAGERY))
    yield from _read(runs)
    classes = dict.fromkeys(in_words(run.classes) for run in runs)
    yield f"The classes were {'; or '.join(classes)}."
    yield from _channels(runs)
    where = "In each run" if runs[1:] else "In all"
    sizes = f"{where}, {_span([run.n_test for run in runs])} trials were scored"
    if all(len(run.fold_accuracies) == 1 and not run.days and run.n_train for run in runs):
        sizes += f", after training on {_span([run.n_train for run in runs])} others"
    yield f"{sizes}."
    yield _dropped(runs)


def _in_some(texts: Sequence[str]) -> list[str]:
    """Each run's sentence, if it has one, with the number of runs where not all share it."""
    return [
        text if count == len(texts) else f"In {count} of the {len(texts)} runs, {_continuing(text)}"
        for text, count in Counter(filter(None, texts)).most_common()
    ]


def _continuing(sentence: str) -> str:
    """To follow a comma. An abbreviation keeps its capitals."""
    is_abbreviation = sentence[:2].isalpha() and sentence[:2].isupper()
    return sentence if is_abbreviation else sentence[0].lower() + sentence[1:]


def _analysis(run: StoredResults, name: str) -> str:
    if name not in run.analyses:
        return ""
    if name != "artefacts":
        return _ANALYSES[name]
    if run.artefact_checks is None:
        return f"Checks on artefacts were tried, and {filenames.ANALYSES} has those that ran."
    bands = in_words(check for check in run.artefact_checks if check != "pattern")
    ran = [f"the class was decoded {bands}"] if bands else []
    if "pattern" in run.artefact_checks:
        ran.append("the most telling CSP pattern [@haufe2014] was located")
    return f"As a check on artefacts, {', and '.join(ran)}." if ran else ""


def _chance_is_adjusted(run: StoredResults) -> bool:
    sizes = [sum(row) for row in run.confusion]
    return not all(sizes) and not math.isclose(run.chance, max(sizes) / run.n_test)


def _uncertainty(runs: _Runs) -> Iterator[str]:
    """Of cued runs."""
    basis = "which takes trials as independent"
    if any(run.n_independent < run.n_test for run in runs):
        counts = _span([run.n_independent for run in runs])
        basis = (
            f"for an effective number of independent trials ({counts}), which allows for "
            "cross-validation and for the order of the classes"
        )
    yield f"An accuracy's 95% interval is Wilson's [@wilson1927], {basis}."
    if any(map(_chance_is_adjusted, runs)):
        yield "Chance allows for the classes that the scored trials lacked."
    else:
        yield "Chance is the share of the commonest class."


def _statistics(runs: _Runs) -> Iterator[str]:
    if cued := [run for run in runs if not run.commands]:
        yield from _uncertainty(cued)
    yield from dict.fromkeys(
        _HITS_TESTED if len(run.classes) > 2 else _LONE_HITS_TESTED for run in runs if run.commands
    )
    if tests := [run.permutations for run in runs if run.permutations]:
        whole = ", keeping blocks of one class whole" if any(t.blocks for t in tests) else ""
        where = f" of {len(tests)} of the runs" if len(tests) < len(runs) else ""
        yield (
            f"In a permutation test [@ojala2010]{where}, labels were shuffled within runs "
            f"{_span([test.count for test in tests])} times{whole}, and the whole procedure was "
            "repeated each time; the real labels counted as one arrangement [@phipson2010]."
        )
    for name in (*_ANALYSES, "artefacts"):
        yield from _in_some([_analysis(run, name) for run in runs])


def _software(runs: _Runs) -> str:
    def version(name: str) -> str:
        return each(str(run.versions.get(name)) for run in runs)

    devices = each(run.device.upper() for run in runs)
    seeds = list(dict.fromkeys(run.config.get("seed") for run in runs))
    return (
        f"Everything was computed by bcinet {version('bcinet')} on Python {version('python')}, "
        f"with PyTorch {version('torch')} [@paszke2019], Lightning {version('lightning')}, "
        f"MNE-Python {version('mne')} [@gramfort2013], NumPy {version('numpy')}, SciPy "
        f"{version('scipy')} and scikit-learn {version('scikit-learn')} (device {devices}; "
        f"seed{'s' if seeds[1:] else ''} {_distinct(seeds)})."
    )


def _described(run: StoredResults) -> dict[str, str]:
    """Its sentences by topic. Earlier releases stored none."""
    window = seconds(run.metadata["window"])
    return run.methods or {
        "window": f"The decoder read {window} after the cue; its config has the other settings.",
        "protocol": f"The protocol was {run.protocol}.",
    }


def verdict(run: StoredResults) -> str:
    """Whether a cued run's score is evidence of decoding."""
    accuracy, balanced = f"{run.accuracy:.1%}", f"{run.balanced_accuracy:.1%}"
    if run.chance_limit is None:
        return f"The score of {accuracy} cannot be told from chance or drift on these trials."
    against = f"{accuracy}, against a significance threshold of {run.chance_limit:.1%}"
    if run.is_above_chance:
        return f"The score is above chance: {against}."
    remark = "This run gives no evidence that the classes can be decoded."
    if run.permutation_p and run.permutation_p <= 0.05:
        remark = "The permutation test does find the answers tied to the classes."
    elif run.chance > 1.2 / len(run.classes):
        remark = f"The classes are uneven, and the balanced accuracy is {balanced}."
    return f"The score is no better than chance: {against}. {remark}"


def _result(run: StoredResults) -> Iterator[str]:
    if run.commands:
        yield wording.command_sentence(run.commands)
        return
    low, high = run.accuracy_interval
    tested = f"; permutation p = {run.permutation_p:.2g}" if run.permutation_p else ""
    yield (
        f"The accuracy was {run.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}; chance "
        f"{run.chance:.1%}{tested}), and kappa [@cohen1960] was {run.kappa:.2f}."
    )
    if run.adapted and run.accuracy_frozen is not None:
        yield f"That was with adaptation; frozen, the decoder scored {run.accuracy_frozen:.1%}."
    yield verdict(run)
    if rate := run.itr:
        yield (
            f"The information transfer rate (ITR) [@wolpaw2002] was {rate.bits_per_trial:.2f} "
            f"bits/trial, or {rate.bits_per_minute:.1f} bits/min assuming {rate.assumption}."
        )


def _chosen(run: StoredResults) -> Iterator[str]:
    """What one run settled for itself, which a sweep leaves to its jobs."""
    if run.search and run.search.winner:
        winner = in_words(wording.chosen(run.search))
        yield f"On all the training trials, the search chose {winner}."
    if run.days:
        order = dict.fromkeys(name for day in run.days for name in (*day.trained_on, day.day))
        scored = in_words(day.day for day in run.days)
        yield f"Of the sessions {in_words(order)}, in that order, the run scored {scored}."
    if run.learnt_bands:
        yield (
            "The final decoder's learnt bands, at half power and with their shares in its "
            f"decisions, were {wording.weighted(run.learnt_bands)}."
        )
    if run.ssa_removed is not None:
        yield f"The final decoder's SSA removed {counted(run.ssa_removed, 'source')}."


def of_run(run: StoredResults) -> list[str]:
    """The paragraphs: the method, and the result."""
    method = [*_data([run]), *_described(run).values(), *_chosen(run), *_statistics([run])]
    return [" ".join([*method, _software([run])]), " ".join(_result(run))]


def _folded(versions: Sequence[str]) -> str:
    """Sentences that differ in one word alone, as one. It is empty for any others."""
    columns = [dict.fromkeys(words) for words in zip_longest(*map(str.split, versions))]
    if sum(len(words) > 1 for words in columns) > 1 or any(None in words for words in columns):
        return ""
    *_, choices = sorted(columns, key=len)
    if len(choices) > _MOST_NAMED or not all(word[-1].isalnum() for word in choices):
        return ""
    return " ".join(in_words(words, "or") for words in columns)


def _merged(sweep: "Sweep", rows: Sequence[tuple[tuple[str, ...], str]]) -> str:
    """A topic's sentence, from each run's setting and its version of the sentence.

    Where the versions differ, each goes by the keys that decide it.
    """
    versions = Counter(text for _, text in rows)
    if len(versions) == 1:
        return rows[0][1]
    for columns in (c for size in (1, 2, 3) for c in combinations(range(len(sweep.keys)), size)):
        pairs = {(tuple(values[c] for c in columns), text): None for values, text in rows}
        if len({values for values, _ in pairs}) < len(pairs):
            continue
        keys = [sweep.keys[column] for column in columns]
        if folded := _folded(list(versions)):
            return folded
        worded = []
        for version in list(filter(None, versions))[:_MOST_NAMED]:
            cells = [values for values, text in pairs if text == version]
            # Of the deciding keys, those that this version does not hold at all their values.
            held = [dict.fromkeys(column) for column in zip(*cells, strict=True)]
            told = [
                f"{key}={in_words(levels, 'or')}"
                for key, levels in zip(keys, held, strict=True)
                if len(levels) < len(sweep.levels(key))
            ]
            worded.append(f"With {in_words(told or keys)}, {_continuing(version)}")
        break
    else:
        # It depends on the subject, as a window that is cut to fit does.
        worded = _in_some([text for _, text in rows])[:_MOST_NAMED]
    if more := len(versions) - ("" in versions) - len(worded):
        worded.append(f"The jobs' own methods.md give {counted(more, 'more version')} of this.")
    return " ".join(worded)


def _decoders(sweep: "Sweep", runs: _Runs) -> Iterator[str]:
    """The runs' own sentences, merged topic by topic."""
    described = list(map(_described, runs))
    topics: list[str] = []
    for order in dict.fromkeys(map(tuple, described)):
        # A topic that some runs lack keeps its place among the others.
        for number, topic in enumerate(order):
            if topic not in topics:
                topics.insert(topics.index(order[number - 1]) + 1 if number else 0, topic)
    pairs = list(zip(map(sweep.values_of, sweep.finished), described, strict=True))
    for topic in topics:
        if topic != FITTED:
            yield _merged(sweep, [(values, texts.get(topic, "")) for values, texts in pairs])


def _comparison(sweep: "Sweep") -> Iterator[str]:
    if sweep.keys:
        tried = zip(sweep.keys, zip(*sweep.values, strict=True), strict=True)
        varied = in_words(f"{key} ({_distinct(values)})" for key, values in tried)
        yield f"The sweep varied {varied}, in {counted(len(sweep.runs), 'run')}."
    if any(len({run.seed for run in runs}) > 1 for runs in sweep.cells.values()):
        yield "Accuracies were averaged over seeds."
    scores_of_each = np.isfinite(sweep.accuracy).sum(1)
    if (scores_of_each > 1).sum() > 1 and not sweep.is_sampled:
        yield _MAIN_EFFECTS
    if sweep.has_frozen_scores:
        yield "Accuracies are with adaptation where a run adapted, and frozen ones are named so."
    yield sweep.choice


def of_sweep(sweep: "Sweep", gaps: Iterable[str], answers: Sequence[str]) -> list[str]:
    """The paragraphs: any `gaps` in the sweep, the method, the comparison, and its `answers`."""
    if not (runs := sweep.results):
        return []
    method = [*_data(runs), *_decoders(sweep, runs), *_statistics(runs)]
    if not sweep.in_memory and any(FITTED in run.methods or run.learnt_bands for run in runs):
        method.append("Each job's own methods.md says what its final decoder learnt.")
    paragraphs = gaps, [*method, _software(runs)], _comparison(sweep), answers
    return list(filter(None, (" ".join(filter(None, texts)) for texts in paragraphs)))


def _escaped(text: str) -> str:
    """Names are the user's, so nothing in them is Markdown."""
    text = re.sub(r"[\\`*\[\]$~|]|<(?! )|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return " ".join(text.replace("://", r"\://").split())


def caveats_of_run(run: StoredResults) -> list[str]:
    return list(dict.fromkeys([*run.unwritten.values(), *run.warnings, *run.notes]))


def write(paragraphs: Sequence[str], caveats: Sequence[str], folder: Path) -> None:
    keys = {key for text in paragraphs for m in _CITATION.finditer(text) for key in _keys(m)}
    works = sorted((references()[key] for key in keys), key=lambda work: work["entry"].lower())
    entries = [f"- {w['entry']}{' doi:' + w['doi'] if 'doi' in w else ''}" for w in works]
    blocks = [f"<!-- format: {FORMAT} -->", "# Methods", *(_escaped(plain(p)) for p in paragraphs)]
    if caveats:
        blocks += ["## Caveats", "\n".join(f"- {_escaped(caveat)}" for caveat in caveats)]
    text = "\n\n".join([*blocks, "## References", "\n".join(entries)])
    (folder / filenames.METHODS).write_text(text + "\n", encoding="utf-8")


def write_run(run: StoredResults, folder: Path) -> None:
    write(of_run(run), caveats_of_run(run), folder)
