"""Cutting a recording into trials of the chosen classes. Each cue gives a trial or a reason."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io.cues import HIDDEN_CUE, REJECTED_TRIAL, Cues, mapped
from bcinet.io.recording import Recording
from bcinet.trials import UNLABELLED, Bad, Trials

# Seconds that imagery lasts. An event that is shorter than a block is a mark at the block's start.
IMAGERY = 4.0
SHORTEST_BLOCK = 1.5
# Cues within so many seconds come at once.
_AT_ONCE = 0.05
_MOST_VALUES = 2_000_000_000
# Graz files mark each new run with this code.
_NEW_RUN = "32766"
_FLAW_REMEDY = 'Give a table of the cues with dataset.train_cues, in columns "sample" and "label".'


# In English, German, Dutch, French, Spanish, Portuguese and Italian.
SIDES = {
    "left": "left|link(s|e[rs]?)|gauche|(izquierd|esquerd|sinistr)[ao]",
    "right": "right|recht(s|e[rs]?)|droite?|(derech|direit|destr)[ao]",
}
_HANDS = ("hand", "main", "mano", "mão")


def _words(name: str) -> list[str]:
    plain = name.lower().replace("fist", "hand").replace("foot", "feet")
    return [word for word in re.split(r"[\s_-]+", plain) if word != "both"]


def _matches(wanted: str, classes: Sequence[str]) -> list[str]:
    """By name, first words or MNE tag: `left` finds `left_hand`, and also `imagery/left`."""
    words = _words(wanted)
    exact = [name for name in classes if name == wanted]
    starting = [name for name in classes if _words(name)[: len(words)] == words]
    return exact or starting or [name for name in classes if wanted in name.split("/")]


def match_classes(wanted: Sequence[str], classes: Sequence[str]) -> list[str]:
    for name in wanted:
        if len(_matches(name, classes)) != 1:
            raise InputError(
                f"dataset.classes names {name}, which is not a class here. Choose from: "
                f"{listing(classes)}."
            )
    return list(dict.fromkeys(_matches(name, classes)[0] for name in wanted))


def shared_classes(offered: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Each of their classes that is one of `known`, with that one. A bare side means the hand."""

    def meaning(name: str) -> tuple[str, ...]:
        words = tuple(_words(name.rpartition("/")[2].removesuffix(".0")))
        side = " ".join(word for word in words if word not in _HANDS)
        return next(((way, "hand") for way in SIDES if re.fullmatch(SIDES[way], side)), words)

    shared = {name: name for name in offered if name in known}
    for name in offered:
        alike = [other for other in known if meaning(other) == meaning(name)]
        if name not in shared and len(alike) == 1 and alike[0] not in shared.values():
            shared[name] = alike[0]
    return shared


def class_names(classes: Sequence[str], wanted: Sequence[str]) -> dict[str, str]:
    """The wanted classes, with their names. Where all are mere numbers, they are named in order."""
    numbered = all(re.fullmatch(r"-?\d+", name) for name in classes)
    unknown = not any(_matches(name, classes) for name in wanted)
    if numbered and unknown and len(set(wanted)) == len(classes):
        return dict(zip(classes, wanted, strict=True))
    return {name: name for name in match_classes(wanted, classes)}


def apply_classes(trials: Trials, wanted: Sequence[str]) -> Trials:
    """The trials of the classes that `class_names` keeps, under its names."""
    names = class_names(trials.classes, wanted)
    if list(names) != list(names.values()):
        return replace(trials, classes=tuple(wanted), renamed=names)
    others = [index for index, name in enumerate(trials.classes) if name not in names]
    return (trials.take(~np.isin(trials.y, others)) if others else trials).relabel(list(names))


class _Onsets(NamedTuple):
    """A row for each trial. `ends` is the sample at which its block ends."""

    samples: np.ndarray
    y: np.ndarray
    ends: np.ndarray
    lost: np.ndarray
    contested: np.ndarray


def _merged(cues: Cues, classes: Container[str], sfreq: float) -> np.ndarray:
    """Each cue's sample, or that of the one that it echoes, as a trigger that bounces does."""
    assert cues.samples is not None
    samples, first = cues.samples.copy(), -np.inf
    for index in samples.argsort(kind="stable"):
        if cues.codes[index] in classes and (cues.lost is None or not cues.lost[index]):
            first = first if samples[index] - first <= _AT_ONCE * sfreq else samples[index]
            samples[index] = first
    return samples


def reach(recording: Recording, cues: Cues, classes: Mapping[str, str]) -> tuple[float, float]:
    """The seconds from a cue that the usual trial has to itself, without its neighbours' cues."""
    if recording.files and cues.lengths is not None:
        return recording.tmin or 0.0, float(np.median(cues.lengths)) / recording.rate
    if cues.samples is None:
        return -np.inf, np.inf
    samples = _merged(cues, classes, recording.rate)[[code in classes for code in cues.codes]]
    gaps = np.diff(np.unique(samples))
    spacing = float(np.median(gaps)) / recording.rate if gaps.size else np.inf
    return -spacing, spacing


def cut(
    recording: Recording,
    cues: Cues,
    classes: Mapping[str, str],
    extent: tuple[float, float],
    step: float | None = None,
) -> Trials:
    """A trial for each cue whose code is in `classes`, over `extent` seconds from it.

    Hidden cues give unlabelled trials. Trials that are cut already keep their own extent. With
    `step`, each cue's block gives a trial every so many seconds, and is a run of its own.
    """
    check_placed(recording, cues)
    if step and cues.samples is None:
        raise InputError(
            f"{recording.path} holds trials that are cut already. Leave dataset.step out."
        )
    names = list(dict.fromkeys(classes.values()))
    labels = {code: names.index(name) for code, name in classes.items()}
    labels = dict.fromkeys(mapped(cues.codes, {HIDDEN_CUE: ""}), UNLABELLED) | labels
    if cues.samples is None:
        return _as_cut(recording, cues, labels, names)

    rate, n_times = recording.rate, recording.n_times
    onsets = onsets_of(cues, labels, recording)
    counts = np.ones(len(onsets.y), int)
    if step:
        usable = ~onsets.lost & ~onsets.contested
        counts = np.where(usable, np.ceil((onsets.ends - onsets.samples) / (step * rate)), 1)
        counts = counts.clip(1).astype(int)
        if (values := counts.sum() * len(recording.signal) * np.ptp(extent) * rate) > _MOST_VALUES:
            raise InputError(
                f"dataset.step={step:g} would cut {values:.3g} samples, and the limit is "
                f"{_MOST_VALUES:.3g}. Give a longer step."
            )
    block = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(block)) - np.repeat(counts.cumsum() - counts, counts)
    samples = onsets.samples[block] + np.round(place * (step or 0) * rate).astype(int)

    edges = np.array([0, *recording.breaks, n_times])
    # A trial's own file may start after its cue.
    lead = round((recording.tmin or 0) * rate) if recording.files else 0
    segment = np.searchsorted(recording.breaks, samples + lead, side="right")
    bounds = np.stack([edges[segment], edges[segment + 1]], axis=1)
    first, last = (round(seconds * rate) for seconds in extent)
    x = np.full((len(samples), len(recording.signal), last - first), np.nan, dtype=np.float32)
    for trial, onset, (low, high) in zip(x, samples, bounds, strict=True):
        fill(trial, recording.signal[:, low:high], onset + first - low)
    seconds = samples / rate
    ends = bounds if recording.files else np.array([0, n_times])
    trials = Trials.of(
        x,
        onsets.y[block],
        *(names, rate, first / rate, recording.names, recording.unit),
        flagged=_flagged(recording, cues, seconds),
        recorded=ends / rate - seconds[:, None],
        unbroken=bounds / rate - seconds[:, None],
        lasts=np.where(place, onsets.ends[block] / rate - seconds, np.inf),
        run=block if step else np.searchsorted(_samples_of(cues, _NEW_RUN), samples, side="right"),
        file=_files(recording, cues, onsets.samples[block]),
        bads=bads_of(recording),
        passband=recording.passband,
    )
    trials = trials.drop(onsets.lost[block], "its cue came while the recording was paused")
    return trials.drop(onsets.contested[block][trials.number], "cues of two classes at once")


def bads_of(recording: Recording) -> tuple[Bad, ...]:
    files = recording.files or [recording.path]
    return tuple(Bad(str(file), *bad) for file in files for bad in recording.bads.items())


def fill(trial: np.ndarray, signal: np.ndarray, start: int) -> None:
    """Copy the signal from `start` on into a trial, which may reach past either of its ends."""
    samples = signal[:, max(start, 0) : max(start + trial.shape[1], 0)]
    trial[:, max(-start, 0) :][:, : samples.shape[1]] = samples


def check_placed(recording: Recording, cues: Cues) -> None:
    if cues.flaw:
        raise InputError(f"In {recording.path}, {cues.flaw}. {_FLAW_REMEDY}")


def _as_cut(
    recording: Recording, cues: Cues, labels: Mapping[str, int], names: list[str]
) -> Trials:
    codes = cues.codes or [""] * len(recording.signal)
    trials = Trials.of(
        recording.signal,
        np.array([labels.get(code, UNLABELLED) for code in codes]),
        *(names, recording.rate, recording.tmin or 0.0, recording.names, recording.unit),
        run=recording.run,
        session=recording.session,
        day=recording.day,
        file=np.full(len(codes), str(recording.path), object),
        flagged=recording.flagged,
        bads=bads_of(recording),
        passband=recording.passband,
    )
    others = [code for code in codes if code not in labels and code.lower() not in ("", "nan")]
    reason = f"its label ({listing(dict.fromkeys(others), 4)}) is not among the classes"
    return trials.drop(np.isin(codes, others), reason)


def onsets_of(cues: Cues, labels: Mapping[str, int], recording: Recording) -> _Onsets:
    """Cues that come at once are one trial."""
    samples, count = _merged(cues, labels, recording.rate), len(cues.codes)
    lost = np.zeros(count, bool) if cues.lost is None else cues.lost
    together: dict[tuple[int, int], list[int]] = {}
    for index, (sample, code) in enumerate(zip(samples.tolist(), cues.codes, strict=True)):
        if code in labels:
            together.setdefault((sample, index if lost[index] else count), []).append(index)
    groups = [together[place] for place in sorted(together)]
    classes = [{labels[cues.codes[index]] for index in group} for group in groups]
    firsts = np.array([group[0] for group in groups], dtype=int)
    return _Onsets(
        samples[firsts],
        np.array([max(at_once) for at_once in classes], dtype=int),
        _block_ends(cues, firsts, recording),
        lost[firsts],
        np.array([len(at_once - {UNLABELLED}) > 1 for at_once in classes], dtype=bool),
    )


def _are_blocks(lengths: np.ndarray, recording: Recording) -> bool:
    return bool(np.median(lengths) > SHORTEST_BLOCK * recording.rate)


def _block_ends(cues: Cues, chosen: np.ndarray, recording: Recording) -> np.ndarray:
    """A block lasts as long as its label does, or else until the next event."""
    assert cues.samples is not None
    starts, n_times = cues.samples[chosen], recording.n_times
    shortest = SHORTEST_BLOCK * recording.rate
    if not len(chosen):
        return starts
    if recording.files and cues.lengths is not None:
        return starts + cues.lengths[chosen]
    if cues.lengths is not None and _are_blocks(cues.lengths[chosen], recording):
        ends = starts + cues.lengths[chosen]
    else:
        events = np.unique(cues.samples)
        ends = np.r_[events, n_times][np.searchsorted(events, starts + shortest, "right")]
        # What follows a last mark is not labelled for longer than the others are.
        if len(starts) > 1:
            ends = np.minimum(ends, starts + round(np.median((ends - starts)[:-1])))
    return np.minimum(ends, np.r_[starts[1:], n_times])


def states_lengths(cues: Cues, codes: Container[str], recording: Recording) -> bool:
    """Whether these codes' events last as long as their blocks, and are no mere marks."""
    if cues.lengths is None:
        return False
    lengths = cues.lengths[[code in codes for code in cues.codes]]
    return not len(lengths) or _are_blocks(lengths, recording)


def _files(recording: Recording, cues: Cues, onsets: np.ndarray) -> np.ndarray:
    """Each trial's file. Files of one trial each have a cue each."""
    if not recording.files or cues.samples is None:
        return np.full(len(onsets), str(recording.path), object)
    return np.array(list(map(str, recording.files)), object)[np.searchsorted(cues.samples, onsets)]


def _samples_of(cues: Cues, code: str) -> np.ndarray:
    assert cues.samples is not None
    return np.sort(cues.samples[[other == code for other in cues.codes]])


def _flagged(recording: Recording, cues: Cues, seconds: np.ndarray) -> np.ndarray:
    flagged = np.zeros(len(seconds), dtype=bool)
    for first, last in recording.bad_spans:
        flagged |= (first < seconds + IMAGERY) & (last >= seconds)
    # Graz files put the mark at the trial's start, before its cue.
    following = np.searchsorted(seconds, _samples_of(cues, REJECTED_TRIAL) / recording.rate)
    flagged[following[following < len(seconds)]] = True
    return flagged
