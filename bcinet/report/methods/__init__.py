"""`methods.md`: what ran, in paragraphs for a paper, from stored results alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations, zip_longest
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import yaml

from bcinet.errors import counted, in_words, listing
from bcinet.io.cues import natural_order
from bcinet.report import commands, names
from bcinet.storage import FORMAT, filenames

if TYPE_CHECKING:
    from bcinet.report.sweep.table import Sweep

Record = Mapping[str, Any]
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
}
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
    return yaml.safe_load(Path(__file__).with_name("references.yaml").read_text("utf-8"))


def _keys(match: re.Match[str]) -> list[str]:
    """Nothing, where a name of the user's only looks like a citation."""
    keys = re.findall(r"\w+", match[1])
    return keys if set(keys) <= set(references()) else []


def plain(text: str) -> str:
    """With its citations as authors and years."""

    def cited(match: re.Match[str]) -> str:
        found = "; ".join(references()[key]["cited"] for key in _keys(match))
        return f"({found})" if found else match[0]

    return _CITATION.sub(cited, text)


def _span(values: Sequence[float]) -> str:
    low, high = min(values), max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _some(items: Sequence[Any]) -> str:
    items = list(dict.fromkeys(items))
    if len(items) > _MOST_NAMED:
        return f"{len(items)} values, from {items[0]} to {items[-1]}"
    return in_words(items)


def source(records: Sequence[Record]) -> str:
    found = []
    for name in dict.fromkeys(record["dataset"] for record in records):
        own = [record for record in records if record["dataset"] == name]
        title, subjects = names.of_runs(own), list(dict.fromkeys(r["subject"] for r in own))
        title = f"{title}, through MOABB [@jayaram2018]" if name == "moabb" else title
        if name == "files" and (tests := names.of_test_files(own)) not in ("", title):
            title += f" and {tests}"
        who = f"subject {subjects[0]}" if len(subjects) == 1 else f"{len(subjects)} subjects"
        who += f" ({in_words(subjects)})" if 1 < len(subjects) <= _MOST_NAMED else ""
        found.append(f"{who} of {_SETS.get(name, title)}")
    return in_words(found)


def _recordings(records: Sequence[Record], part: str) -> str:
    """PhysioNet's and MOABB's go by their runs, which their subjects share."""
    runs, sessions, files = set(), [], []
    for record in records:
        for path in record.get("taken", {}).get(part, ()):
            if record["dataset"] == "moabb":
                sessions.append(_MOABB_SUBJECT.sub("", path))
            elif record["dataset"] == "physionet" and (run := _PHYSIONET_RUN.search(path)):
                runs.add(int(run[1]))
            else:
                files.append(PurePath(path))
    # Files of one name in several folders need those too.
    parts = 1 if len({path.name for path in files}) == len(set(files)) else 2
    named = list(dict.fromkeys("/".join(path.parts[-parts:]) for path in files))
    found = [f"runs {in_words(sorted(runs))}"] if runs else []
    found += dict.fromkeys(sessions)
    found += [listing(named, _MOST_FILES)] if len(named) > _MOST_FILES else named
    return in_words(found)


def _read(records: Sequence[Record]) -> list[str]:
    """The other subjects and the recordings that gave trials."""
    found = []
    others = (s for r in records for s in r["train_subjects"] if s != r["subject"])
    if subjects := sorted(set(others), key=natural_order):
        noun = "subjects" if subjects[1:] else "subject"
        found.append(f"For training, the trials of {noun} {in_words(subjects)} were read.")
    train, test = (_recordings(records, part) for part in ("train_files", "test_files"))
    if test and test != train:
        found.append(f"The training trials came from {train}, and the test trials from {test}.")
    elif train:
        found.append(f"The trials came from {train}.")
    return found


def _channels(records: Sequence[Record]) -> list[str]:
    decoders = [record["decoder"] for record in records]
    given = dict.fromkeys(name for own in decoders for name in own["channels"])
    counts = [len(own["channels"]) for own in decoders]
    found = [
        f"The decoder was given {_span(counts)} channels at "
        f"{_span([own['sfreq'] for own in decoders])} Hz "
        f"({'among ' * (min(counts) < len(given))}{in_words(given)})."
    ]
    ignored = [own["ignored_channels"] for own in decoders if own.get("ignored_channels")]
    if ignored:
        some = f", in {len(ignored)} of the runs" if len(ignored) < len(records) else ""
        which = in_words(dict.fromkeys(name for own in ignored for name in own))
        found.append(f"It ignored flat, duplicated or reference channels ({which}){some}.")
    return found


def _data(records: Sequence[Record]) -> list[str]:
    found = [f"The data were those of {source(records)}."]
    if simulated := sum(record["simulated"] for record in records):
        some = "They were" if simulated == len(records) else "Some were"
        found.append(f"{some} simulated, so the scores are no evidence of accuracy on EEG.")
    remarks = (text for record in records for text in record.get("taken", {}).get("remarks", ()))
    found += dict.fromkeys(text for text in remarks if text.endswith(_NO_IMAGERY))
    classes = dict.fromkeys(in_words(record["classes"]) for record in records)
    found += [*_read(records), f"The classes were {'; or '.join(classes)}.", *_channels(records)]
    each = "In each run, " if records[1:] else "In all, "
    scored = _span([record["n_test"] for record in records])
    sizes = f"{each}{scored} trials were scored"
    if all(len(r["fold_accuracies"]) == 1 and not r.get("days") and r["n_train"] for r in records):
        sizes += f", after training on {_span([record['n_train'] for record in records])} others"
    found.append(f"{sizes}.")
    # A subject's jobs mostly drop the same trials, which count once.
    dropped: dict[Any, Counter[str]] = defaultdict(Counter)
    for record in records:
        reasons: Counter[str] = Counter(item["reason"] for item in record["dropped"])
        dropped[record["dataset"], record["subject"]] |= reasons
    if not (total := sum(dropped.values(), Counter())):
        return [*found, "No trial was dropped."]
    why = "; ".join(f"{count}: {reason}" for reason, count in total.items())
    count = counted(total.total(), "trial")
    most = "Up to " if len(dropped) < len(records) else ""
    return [*found, f"{most}{count} {'was' if total.total() == 1 else 'were'} dropped ({why})."]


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


def _analysis(record: Record, name: str) -> str:
    if name not in record.get("analyses", ()):
        return ""
    if name != "artefacts":
        return _ANALYSES[name]
    if "artefact_checks" not in record:
        return f"Checks on artefacts were tried, and {filenames.ANALYSES} has those that ran."
    checks = record["artefact_checks"]
    bands = in_words(check for check in checks if check != "pattern")
    ran = [f"the class was decoded {bands}"] if bands else []
    if "pattern" in checks:
        ran.append("the most telling CSP pattern [@haufe2014] was located")
    return f"As a check on artefacts, {', and '.join(ran)}." if ran else ""


def _uncertainty(records: Sequence[Record]) -> list[str]:
    """Of cued runs. The first release took all trials as independent."""
    counts = [record.get("n_independent", record["n_test"]) for record in records]
    basis = "which takes trials as independent"
    if any(count < record["n_test"] for count, record in zip(counts, records, strict=True)):
        basis = (
            f"for an effective number of independent trials ({_span(counts)}), which allows for "
            "cross-validation and for the order of the classes"
        )
    found = [
        f"An accuracy's 95% interval is Wilson's [@wilson1927], {basis}.",
        "Chance is the share of the commonest class.",
    ]
    if any(not any(row) for r in records if "n_independent" in r for row in r["confusion"]):
        found[1] = "Chance allows for the classes that the scored trials lacked."
    return found


def _statistics(records: Sequence[Record]) -> list[str]:
    paced = [record for record in records if record.get("commands")]
    cued = [record for record in records if not record.get("commands")]
    found = _uncertainty(cued) if cued else []
    found += dict.fromkeys(
        commands.TESTED if len(record["classes"]) > 2 else commands.TESTED_ALONE for record in paced
    )
    if tests := [record["permutations"] for record in records if record.get("permutations")]:
        whole = ", keeping blocks of one class whole" if any(t["blocks"] for t in tests) else ""
        some = f" of {len(tests)} of the runs" if len(tests) < len(records) else ""
        found.append(
            f"In a permutation test [@ojala2010]{some}, labels were shuffled within runs "
            f"{_span([test['count'] for test in tests])} times{whole}, and the whole procedure was "
            "repeated each time; the real labels counted as one arrangement [@phipson2010]."
        )
    for name in (*_ANALYSES, "artefacts"):
        found += _in_some([_analysis(record, name) for record in records])
    return found


def _software(records: Sequence[Record]) -> str:
    def version(name: str) -> str:
        return in_words(dict.fromkeys(str(record["versions"].get(name)) for record in records))

    devices = in_words(dict.fromkeys(str(r.get("device", "cpu")).upper() for r in records))
    seeds = list(dict.fromkeys(record["config"].get("seed") for record in records))
    return (
        f"Everything was computed by bcinet {version('bcinet')} on Python {version('python')}, "
        f"with PyTorch {version('torch')} [@paszke2019], Lightning {version('lightning')}, "
        f"MNE-Python {version('mne')} [@gramfort2013], NumPy {version('numpy')}, SciPy "
        f"{version('scipy')} and scikit-learn {version('scikit-learn')} (device {devices}; "
        f"seed{'s' if seeds[1:] else ''} {_some(seeds)})."
    )


def _described(record: Record) -> dict[str, str]:
    """Earlier releases stored no sentences."""
    window = "{:g} to {:g} s".format(*record["decoder"]["window"])
    return record.get("methods") or {
        "window": f"The decoder read {window} after the cue; its config has the other settings.",
        "protocol": f"The protocol was {record['protocol']}.",
    }


def verdict(results: Record) -> str:
    """Whether a cued run's score is evidence of decoding."""
    accuracy, limit = f"{results['accuracy']:.1%}", results["chance_limit"]
    if filenames.is_above_chance(results):
        return f"The score is above chance: {accuracy}, where luck reaches {limit:.1%}."
    if limit is None:
        return f"The score of {accuracy} cannot be told from chance or drift on these trials."
    found = f"The score is no better than chance: {accuracy}, where luck reaches {limit:.1%}."
    if (p := results.get("permutation_p")) and p <= 0.05:
        return f"{found} The permutation test does find the answers tied to the classes."
    if results["chance"] > 1.2 / len(results["classes"]):
        balanced = results["balanced_accuracy"]
        return f"{found} The classes are uneven, and the balanced accuracy is {balanced:.1%}."
    return f"{found} This run gives no evidence that the classes can be decoded."


def _result(results: Record) -> list[str]:
    if record := results.get("commands"):
        return [commands.sentence(record)]
    low, high = results["accuracy_interval"]
    p = results.get("permutation_p")
    found = [
        f"The accuracy was {results['accuracy']:.1%} (95% interval {low:.1%} to {high:.1%}; chance "
        f"{results['chance']:.1%}{f'; permutation p = {p:.2g}' if p else ''}), and kappa "
        f"[@cohen1960] was {results['kappa']:.2f}.",
        verdict(results),
    ]
    if rate := results.get("itr"):
        found.append(
            f"The information transfer rate [@wolpaw2002] was {rate['bits_per_trial']:.2f} bits a "
            f"trial, or {rate['bits_per_minute']:.1f} bits a minute assuming {rate['assumption']}."
        )
    return found


def of_run(results: Record) -> list[str]:
    """The paragraphs: the method, and the result."""
    chosen = []
    if (search := results["search"]) and search["winner"]:
        winner = in_words(f"{key} {value}" for key, value in search["winner"].items())
        chosen.append(f"On all the training trials, the search chose {winner}.")
    if days := results.get("days"):
        order = dict.fromkeys(name for day in days for name in (*day["trained_on"], day["day"]))
        scored = in_words(day["day"] for day in days)
        chosen.append(f"Of the days {in_words(order)}, in that order, the run scored {scored}.")
    if (removed := results.get("ssa_removed")) is not None:
        chosen.append(f"The final decoder's SSA removed {counted(removed, 'source')}.")
    method = [*_data([results]), *_described(results).values(), *chosen, *_statistics([results])]
    return [" ".join([*method, _software([results])]), " ".join(_result(results))]


def _folded(versions: Sequence[str]) -> str:
    """Sentences that differ in one word alone, as one. It is empty for any others."""
    columns = [dict.fromkeys(words) for words in zip_longest(*map(str.split, versions))]
    if sum(len(words) > 1 for words in columns) > 1 or any(None in words for words in columns):
        return ""
    *_, choices = sorted(columns, key=len)
    if len(choices) > _MOST_NAMED or not all(word[-1].isalnum() for word in choices):
        return ""
    return " ".join(in_words(words, "or") for words in columns)


def _merged(sweep: "Sweep", topic: str) -> str:
    """A topic's sentence. Where runs differ in it, each version goes by the keys that decide it."""
    rows = [
        (sweep.values[setting], _described(run.record).get(topic, ""))
        for run, (_, setting) in zip(sweep.runs, sweep.places, strict=True)
        if not run.error
    ]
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
        for text in list(filter(None, versions))[:_MOST_NAMED]:
            cells = [values for values, own in pairs if own == text]
            # Of the deciding keys, those that this version does not hold at all their values.
            sets = [dict.fromkeys(column) for column in zip(*cells, strict=True)]
            told = [
                f"{key}={in_words(own, 'or')}"
                for key, own in zip(keys, sets, strict=True)
                if len(own) < len(sweep.levels(key))
            ]
            worded.append(f"With {in_words(told or keys)}, {_continuing(text)}")
        break
    else:
        # It depends on the subject, as a window that is cut to fit does.
        worded = _in_some([text for _, text in rows])[:_MOST_NAMED]
    if more := len(versions) - ("" in versions) - len(worded):
        worded.append(f"The jobs' own methods.md give {counted(more, 'more version')} of this.")
    return " ".join(worded)


def of_sweep(sweep: "Sweep", gaps: Sequence[str], answers: Sequence[str]) -> list[str]:
    """The paragraphs: any `gaps` in the sweep, the method, the comparison, and its `answers`."""
    if not (records := [run.record for run in sweep.finished]):
        return []
    topics: list[str] = []
    for own in dict.fromkeys(tuple(_described(record)) for record in records):
        # A topic that some runs lack keeps its place among the others.
        for number, topic in enumerate(own):
            if topic not in topics:
                topics.insert(topics.index(own[number - 1]) + 1 if number else 0, topic)
    merged = (_merged(sweep, topic) for topic in topics if topic != FITTED)
    method = [*_data(records), *merged, *_statistics(records)]
    if FITTED in topics:
        method.append("Each job's own methods.md says what its final decoder learnt.")
    compared = []
    if sweep.keys:
        tried = zip(sweep.keys, zip(*sweep.values, strict=True), strict=True)
        varied = in_words(f"{key} ({_some(values)})" for key, values in tried)
        compared.append(f"The sweep varied {varied}, in {counted(len(sweep.runs), 'run')}.")
    if any(len({run.seed for run in runs}) > 1 for runs in sweep.cells.values()):
        compared.append("Accuracies were averaged over seeds.")
    scores_of_each = Counter(subject for subject, _ in sweep.cells).values()
    if sum(count > 1 for count in scores_of_each) > 1 and not sweep.is_sampled:
        compared.append(
            "A key's main effect is the difference in accuracy between one of its values and its "
            "first, averaged over the other keys within each subject. It was tested by a two-sided "
            "paired t-test over subjects, with Holm's correction [@holm1979] over all the main "
            "effects; its 95% interval is uncorrected, and its size is Cohen's d for pairs. Any "
            "band around a curve is a within-subject interval [@morey2008]."
        )
    compared.append(sweep.choice)
    paragraphs = gaps, [*method, _software(records)], compared, answers
    return list(filter(None, (" ".join(filter(None, own)) for own in paragraphs)))


def _escaped(text: str) -> str:
    """Names are the user's, so nothing in them is Markdown."""
    text = re.sub(r"[\\`*\[\]$~|]|<(?! )|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return " ".join(text.replace("://", r"\://").split())


def caveats_of_run(results: Record) -> list[str]:
    found = [*results.get("unwritten", {}).values(), *results.get("warnings", ())]
    return list(dict.fromkeys([*found, *results.get("notes", ())]))


def write(paragraphs: Sequence[str], caveats: Sequence[str], folder: Path) -> None:
    keys = {key for text in paragraphs for m in _CITATION.finditer(text) for key in _keys(m)}
    works = sorted((references()[key] for key in keys), key=lambda work: work["entry"].lower())
    entries = [f"- {w['entry']}{' doi:' + w['doi'] if 'doi' in w else ''}" for w in works]
    blocks = [f"<!-- format: {FORMAT} -->", "# Methods", *(_escaped(plain(p)) for p in paragraphs)]
    if caveats:
        blocks += ["## Caveats", "\n".join(f"- {_escaped(caveat)}" for caveat in caveats)]
    text = "\n\n".join([*blocks, "## References", "\n".join(entries)])
    (folder / filenames.METHODS).write_text(text + "\n", encoding="utf-8")


def write_run(results: Record, folder: Path) -> None:
    write(of_run(results), caveats_of_run(results), folder)
