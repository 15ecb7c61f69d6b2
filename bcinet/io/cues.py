"""Events in a recording, and which of them are the cues of classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bcinet.errors import InputError, listing, one_line
from bcinet.progress import note

GRAZ_CLASSES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
HIDDEN_CUE = "783"
GRAZ_CUES = frozenset({HIDDEN_CUE, *GRAZ_CLASSES})
REJECTED_TRIAL = "1023"
# Types of BrainVision markers that are never cues.
BRAINVISION_MARKS = BAD_INTERVAL, NEW_SEGMENT = "Bad Interval", "New Segment"
MOST_CLASSES = 8
# A code that lasts longer than this many samples labels every row, and is not a mark.
LONGEST_MARK = 50
_HOUSEKEEPING = re.compile(
    r"\b(bad|edge|boundary|new segment|sync\w*|start\w*|begin\w*|end|ends|ended|stop\w*|complete\w*"
    r"|fix\w*|cross|beep|ping|pause|break|ready|prepare|feedback|response|impedance|keyboard"
    r"|muse (elements|event))\b"
)
_ENDING = re.compile(r"\b(end|ends|ended|stop|stopped|off|offset|done|finished)\b", re.I)
_MOVEMENT = re.compile(
    r"(left|right|both)?(hands?|fists?|arms?|legs?|f[eo]{2}t|wrist|elbow)?|tongue|up|down|push|pull"
    r"|forward|backward|neutral|[lr][hf]|open|closed?|tap|grasp|grip|clench|flex\w*|exten\w*"
)
# These qualify a movement, and are none.
_MANNER = re.compile(r"imag(ery|ined?)|execut\w+|real|fast|slow")
_REST = re.compile(r"(rest\w*|t0|idle|baseline|relax\w*|none|iti|blank)$")

# `dataset.events`: each cue's code, and its class. A user may type either as a number.
Events = Mapping[Any, object]


class Cues(NamedTuple):
    """Event codes as text, and their samples. Trials that are cut already have no samples."""

    codes: list[str]
    samples: np.ndarray | None = None
    # The samples that each lasts, where the file says.
    lengths: np.ndarray | None = None
    # Which came while the recording was paused. They have the sample at which it goes on.
    lost: np.ndarray | None = None
    # Why no trial can be cut at them.
    flaw: str = ""
    remarks: tuple[str, ...] = ()
    # The keys of `dataset.events` that chose the events which a list of labels then renamed.
    chosen_by: tuple[object, ...] = ()
    # Whether each code is known to be a class, as a folder's name is, however rare or restful.
    are_classes: bool = False

    @property
    def places(self) -> Sequence[int]:
        """Each one's sample, or the number of its trial."""
        return range(len(self.codes)) if self.samples is None else self.samples.tolist()


def code_text(value: object) -> str:
    """769, 769.0 and "769.0" are one code."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    text = unicodedata.normalize("NFC", one_line(text))
    whole = re.fullmatch(r"(-?\d+)[.,]0*", text)
    if not whole and re.fullmatch(r"-?\d\.\d+e[+-]\d+", text):
        return f"{float(text):.15g}"
    return whole[1] if whole else text


def code_texts(values: Iterable[Any]) -> list[str]:
    """MATLAB's empty array gives an empty text."""
    return [code_text(value) if np.size(value) else "" for value in values]


def spellings(code: str) -> set[str]:
    """The ways to name a code: `Stimulus/S  1` is also `S1` and `1`."""
    whole = code.lower().replace(" ", "")
    last = whole.rpartition("/")[2]
    return {whole, last, re.sub(r"^s0*(?=\d+$)", "", last)}


def natural_order(text: str) -> list[int | str]:
    """A sort key that puts -1 before 2, and 2 before 10."""
    if re.fullmatch(r"-\d+", text):
        return ["", int(text)]
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def counted(codes: Sequence[str]) -> str:
    counts = Counter(codes)
    return listing((f"{code} ({counts[code]})" for code in sorted(counts, key=natural_order)), 20)


def mapped(codes: Sequence[str], events: Events) -> dict[str, str]:
    """The class of each code that `events` names, in its order."""
    present = {code: spellings(code) for code in dict.fromkeys(codes)}
    return {
        code: code_text(name)
        for key, name in events.items()
        for code, known in present.items()
        if code_text(key).lower().replace(" ", "") in known
    }


def holds(codes: Sequence[str], key: object) -> bool:
    """Whether `key` names any of the codes."""
    return bool(mapped(codes, {key: ""}))


def codes_of(cues: Sequence[Cues]) -> list[str]:
    return [code for part in cues for code in part.codes]


def guess(cues: Sequence[Cues]) -> dict[str, str]:
    """The class of each code that is plainly a cue, or nothing where that is not plain."""
    codes = in_order(cues)
    if all(part.are_classes for part in cues):
        codes = [code for code in codes if not code.startswith(BRAINVISION_MARKS)]
    if graz := mapped(codes, GRAZ_CLASSES):
        return graz
    # Typed labels differ in case. The commonest spelling names the class.
    names = {code.lower(): code for code, _ in reversed(Counter(codes).most_common())}
    typed, codes = set(codes), [names[code.lower()] for code in codes]
    counts = Counter(code for code in codes if code.lower() not in ("", "nan"))
    if holds(codes, HIDDEN_CUE):
        return {}
    if any(part.samples is not None and not part.are_classes for part in cues):
        counts = Counter({c: n for c, n in counts.items() if n > 1 and not is_housekeeping(c)})
        active = [code for code in counts if not is_rest(code)]
        # Zero is a class if it is about as common as the others. Otherwise it marks their ends.
        sizes = [counts[code] for code in active if code != "0"]
        if "0" in active and sizes and not 0.6 < counts["0"] / np.mean(sizes) < 1.4:
            active.remove("0")
        # A code that comes only twice among far commoner ones marks the start and the end.
        usual = [code for code in active if counts[code] > 2 or max(counts.values()) < 8]
        bounds = run_markers([code for code in codes if code in usual])
        usual = [code for code in usual if code not in bounds]
        active = usual if len(usual) >= 2 else active
        if len(active) >= 2:
            counts = Counter({code: counts[code] for code in active})
        if len(counts) > MOST_CLASSES or trial_markers([c for c in codes if c in counts]):
            return {}
    elif sum(bool(re.fullmatch(r"-?\d+\.\d+", code)) for code in counts) > MOST_CLASSES:
        # So many fractions were measured, as reaction times are.
        return {}
    elif any(part.are_classes for part in cues) and sum(n > 2 for n in counts.values()) > 1:
        # A single file among many trials is a baseline, or the like.
        counts = Counter({code: n for code, n in counts.items() if n > 1})
    return {
        code: name
        for name in sorted(counts, key=natural_order)
        for code in sorted(typed)
        if code.lower() == name.lower()
    }


def classes_of(cues: Sequence[Cues], events: Events | None) -> dict[str, str]:
    """The class of each cue's code, from `dataset.events` or else from the codes themselves."""
    events = naming(cues, events)
    return mapped(codes_of(cues), events) if events else guess(cues)


def naming(cues: Sequence[Cues], events: Events | None) -> dict[object, object]:
    """The part of `dataset.events` that names classes."""
    used = {key for part in cues for key in part.chosen_by}
    return {key: name for key, name in (events or {}).items() if key not in used}


def are_graz(classes: Mapping[str, str]) -> bool:
    return classes == mapped(list(classes), GRAZ_CLASSES)


def is_rest(code: str) -> bool:
    return bool(_REST.match(code.lower()))


def movement(text: str) -> list[str]:
    """The words in a name that say what was imagined."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)
    moves = [word for word in words if _MOVEMENT.fullmatch(word.lower()) or is_rest(word)]
    return moves and [word for word in words if word in moves or _MANNER.fullmatch(word.lower())]


def is_housekeeping(code: str) -> bool:
    """Whether a code's words mark something other than a class."""
    words = re.sub(r"[_/]", " ", code.lower())
    if re.search("left|right|f[eo]{2}t|tongue", words):
        return bool(_ENDING.search(re.sub(r"(?<=[a-z])(?=[A-Z])|[_/]", " ", code)))
    return bool(_HOUSEKEEPING.search(words))


def in_order(cues: Sequence[Cues]) -> list[str]:
    """The codes by their time. Of those that come at once, the commonest is first."""
    ordered = []
    for part in cues:
        counts = Counter(part.codes)
        events = zip(part.places, (-counts[code] for code in part.codes), part.codes, strict=True)
        ordered += [code for *_, code in sorted(events)]
    return ordered


def trial_markers(codes: Sequence[str]) -> list[str]:
    """Codes that come once in nearly every trial, as its start does, beside rarer ones."""
    counts, events = Counter(codes), np.array(codes)

    def is_marker(code: str) -> bool:
        rarer = [other for other, count in counts.items() if count + 1 < 0.9 * counts[code]]
        if counts[code] < 4 or len(rarer) < 2:
            return False
        # The rarer events from each of these to the next.
        between = np.diff(np.isin(events, rarer).cumsum()[events == code])
        usual, count = Counter(between.tolist()).most_common(1)[0]
        return usual > 0 and count >= min(len(between), 0.8 * len(between) + 2)

    return sorted(filter(is_marker, counts))


def run_markers(codes: Sequence[str]) -> list[str]:
    """Rare codes that come first or last, and equally many trials apart, as a run's ends do."""
    counts, events = Counter(codes), np.array(codes)

    def is_marker(code: str) -> bool:
        is_trial = np.isin(events, [other for other, n in counts.items() if n > 2 * counts[code]])
        before = is_trial.cumsum()[events == code]
        is_outermost = before[0] == 0 or before[-1] == is_trial.sum()
        return is_outermost and len(set(np.diff(before))) == 1 and before[1] - before[0] > 4

    return [code for code, count in counts.items() if count > 2 and is_marker(code)]


def cycle(cues: Cues, classes: Mapping[str, str]) -> list[str]:
    """The classes in their order, if they always follow one another as a trial's phases do."""
    if cues.samples is None:
        return []
    codes = [cues.codes[index] for index in cues.samples.argsort(kind="stable")]
    names = np.array([classes[code] for code in codes if code in classes])
    count = len(set(names))
    if count < 2 or len(names) < 6 * count:
        return []
    order = list(dict.fromkeys(names.tolist()))
    follower = dict(zip(order, order[1:] + order[:1], strict=True))
    return order if np.mean([follower[a] == b for a, b in pairwise(names)]) >= 0.95 else []


def phases(cues: Cues, classes: Mapping[str, str]) -> list[str]:
    """The codes that cycle, if they name no movement and differ in length, as classes do not."""
    order = cycle(cues, classes)
    # Zero and one other code are rest and a task.
    if len(set(order) - {"0"}) < 2 or any(map(movement, order)):
        return []
    events = sorted(zip(cues.places, cues.codes, strict=True))
    lasting: dict[str, list[int]] = {name: [] for name in order}
    for (start, code), (stop, _) in pairwise(event for event in events if event[1] in classes):
        lasting[classes[code]].append(stop - start)
    usual = [np.median(lengths) for lengths in lasting.values()]
    return order if max(usual) > 1.4 * min(usual) else []


def phases_remedy(order: Sequence[str]) -> str:
    return (
        f"Its codes {listing(order)} come in a fixed order and differ in length, like a trial's "
        "phases. Give a list of the trials' labels with dataset.train_cues, and the code that "
        f"starts imagery like dataset.events={order[1]}. If they are classes, list them all there."
    )


def choose_classes(cues: Sequence[Cues], events: Events | None, where: str) -> dict[str, str]:
    """`classes_of`, or a message that says why there are none."""
    codes, events = codes_of(cues), naming(cues, events)
    if classes := classes_of(cues, events):
        for part in () if events else cues:
            if order := phases(part, classes):
                raise InputError(f"{where} does not show its classes. {phases_remedy(order)}")
        if absent := [key for key in events if not holds(codes, key)]:
            note(f"dataset.events names {listing(absent)}, but the events are: {counted(codes)}.")
        return classes
    if holds(codes, HIDDEN_CUE):
        raise hidden_only(where, "dataset.train_cues")
    if not codes:
        raise InputError(
            f"{where} has no cues. Name a label column or variable with dataset.label, or give "
            "a table of onsets and labels with dataset.train_cues. If each file is one trial, put "
            "its class in its name or its folder's, and give the folder."
        )
    problem = "has none of dataset.events" if events else "does not show which events are cues"
    raise InputError(
        f"{where} {problem}. Its events: {counted(codes)}. "
        'Name the cues and their classes, like "dataset.events={1:left,2:right}".'
    )


def hidden_only(where: str, key: str) -> InputError:
    return InputError(
        f"{where} has only hidden cues (783), which name no class. Give the file of its true "
        f"labels with {key}, or decode it without labels by bcinet-predict."
    )


def reveal(cues: Cues, labels: Sequence[str], where: str) -> Cues:
    """Replace hidden cues by true labels, listed for the hidden cues alone or for all cues."""
    hidden = [i for i, code in enumerate(cues.codes) if HIDDEN_CUE in spellings(code)]
    every = [i for i, c in enumerate(cues.codes) if spellings(c) & GRAZ_CUES]
    places = hidden if len(labels) == len(hidden) else every
    if len(labels) != len(places):
        raise InputError(
            f"{where} holds {len(labels)} labels for {len(hidden)} hidden cues. "
            "Check that it belongs to this recording, or add a column of onsets to it."
        )
    codes = list(cues.codes)
    for place, label in zip(places, labels, strict=True):
        codes[place] = str(768 + int(label)) if label in ("1", "2", "3", "4") else label
    return cues._replace(codes=codes)
