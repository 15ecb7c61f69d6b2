"""A channel is EEG on evidence: its name, its stated type, its amplifier, or its signal."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import channels, units
from bcinet.io.channels import is_generic
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.recording import STIMULUS, Recording
from bcinet.io.rules.timing import UNIX_TIMES, Stamps, counts_samples

_NOT_EEG = {
    "EOG": r"eog|\beye|\b[lr]oc\b|\b[hv]eo[uglr]?\b|^([ils]o[12]?|[lr]he|[lu]ve|e[12] m[12])$",
    "EMG": (
        r"emg|\b(fdi|apb|adm|fcr|fcu|ecr|ecu|fds|edc|chin|[bt]r?iceps|deltoid|masseter|forearm"
        r"|flexor|extensor|tibialis|muscle)\d?\b"
    ),
    "body sensor": (
        r"ecg|ekg|\b(resp|gsr|eda|temp(?!oral)|ppg|spo2|pulse|heart|plet|erg\d|breath|pupil|gaze)"
    ),
    "motion sensor": r"\b(acc|gyr|mag|quat|imu)|\b[xyz] dir\b|^a?[xyz]$",
    "kinematics": (
        r"\b(vel|speed|pos\b|posi|force|torque|angle|cursor|joystick|mouse|grip|roll|pitch|yaw)"
        r"|^(v|g|p|pos) ?[xyz]$"
    ),
    "band power": r"\b(delta|theta|alpha|beta|gamma|psd|power|attention|meditation)",
    STIMULUS: r"\b(sti|status|trig|trg|mark|event|label|class|cue|annot|target|condition)",
    "counter": (
        r"count|index|\b(sample|package|packet|time|frame|trial|epoch|unnamed|row|elapsed|interval)"
        r"|^dt$"
    ),
    "headset metric": (
        r"\b((raw)?cq|eq|hsi|interpolated?)\b|head ?band|quality|^(pow|pm|mc|fe|mot) "
    ),
    "auxiliary": r"\b(aux|analog|digital|other|battery|valid|impedance|not used|photo)",
}
# A cap's electrodes by number: BioSemi's A1 to H32, EGI's E1, Neuroscan's CB1, or any "EEG ...".
_BY_NUMBER = re.compile(r"eeg.*|(\d-)?(el\w*|ch\w*|col\w*|[a-hlmr]|cb)[\s_-]*\d+", re.I)
_EXTERNAL = re.compile(r"(\d-)?ex[gt]?[\s_-]*\d+", re.I)
# A column that gives each event's length or time looks like one of codes.
_SPAN = re.compile(r"(?<![a-z])(dur|latency|onset|rt(?![a-z])|(reaction|response)[ _]?time)", re.I)
_PIECES, _LENGTH, _FEWEST_SAMPLES = 32, 512, 64
# How many times louder or softer than its neighbours a channel may be: with a number for its
# name, and with any other name. The latter must also be correlated with one of them.
_NUMBERED_LEVEL, _NAMED_LEVEL = 50, 5
_CORRELATED = 0.25
_UNLIKE = "unlike the EEG"

_UNICORN = ["accel x", "accel y", "accel z", "gyro x", "gyro y", "gyro z", "battery", "counter"]
_ROWS = 4096


def kind_by_name(name: str) -> str | None:
    """What a channel is, if its name says that it is not EEG."""
    spellings = (name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    words = [re.sub(r"[_.:-]", " ", spelling.lower()) for spelling in spellings]
    kinds = (k for k, pattern in _NOT_EEG.items() if any(re.search(pattern, w) for w in words))
    return None if channels.is_electrode(name) else next(kinds, None)


def _is_numbered(name: str) -> bool:
    return bool(_BY_NUMBER.fullmatch(name)) or is_generic(name)


def _kind_by_values(values: np.ndarray) -> str | None:
    """What a channel (..., times) is, if it counts up or holds a few steady codes."""
    rows = values.reshape(-1, values.shape[-1])[:64]
    # Most channels are neither, which their start shows.
    start = np.diff(rows[:, :4096])
    if min(np.count_nonzero(start > 0), np.count_nonzero(start < 0)) > 0.2 * start.size:
        return None
    steps = np.diff(rows[:, :2_000_000])
    moves = steps[np.isfinite(steps) & (steps != 0)]
    if moves.size > 20 and np.mean(moves > 0) > 0.95:
        return "counter"
    if 0 < moves.size < 0.1 * steps.size and len(np.unique(moves)) <= 256:
        return STIMULUS
    return None


def keep_eeg(recording: Recording, options: DatasetOptions, needed: Collection[str]) -> None:
    """Leave the EEG in the signal, and name the rest in `others`."""
    nameless, wanted = recording.channels is None, options.channels
    names = recording.columns
    kinds = _plain_kinds(recording, names, options.label)
    candidates = [index for index, kind in enumerate(kinds) if kind is None]
    # Numbers are given before any judgement by behaviour, which may differ from file to file.
    tidied, numbers = channels.tidy_all(names), channels.numbered(len(candidates))
    if nameless:
        for index, name in zip(candidates, numbers, strict=True):
            tidied[index] = name
    judged = _by_behaviour(recording, tidied, candidates)
    for index, kind in judged.items():
        kinds[index] = kind
    eeg = [index for index, kind in enumerate(kinds) if kind is None]
    if wanted:
        _take_names(tidied, wanted, (eeg, candidates))
        remedy = "Check dataset.channels; to name a file's unnamed channels, list them all."
        eeg = channels.find(wanted, tidied, str(recording.path), remedy)
    else:
        known = set(map(channels.key, needed))
        spared = [i for i, name in enumerate(tidied) if channels.key(name) in known]
        eeg = sorted({*eeg, *(i for i in spared if names[i] not in recording.others)})
        if guessed := [tidied[index] for index, kind in judged.items() if kind is None]:
            recording.remarks.append(
                f"no electrode is named {listing(guessed)}, and only the signal's behaviour shows "
                "it to be EEG (dataset.channels)"
            )
    listed = set(map(channels.key, options.bads or ()))
    marked = [i for i, name in enumerate(tidied) if channels.key(name) in listed]
    if eeg and not (eeg := [index for index in eeg if index not in marked]):
        raise InputError(f"dataset.bads leaves no channel of {recording.path}. List fewer.")
    for index in marked:
        kinds[index] = MARKED
    if not eeg:
        raise InputError(
            f"No channel of {recording.path} looks like EEG: {listing(names)}. "
            "Name the ones to use with dataset.channels."
        )
    left_out = {names[i]: kind for i, kind in enumerate(kinds) if kind and i not in eeg}
    recording.others = left_out | {n: k for n, k in recording.others.items() if n not in names}
    marked = [index for index, kind in enumerate(kinds) if kind == MARKED]
    recording.bads = {tidied[index]: MARKED for index in marked if index not in eeg}
    recording.overruled = [tidied[index] for index in marked if index in eeg]
    recording.channels = tidied
    recording.keep_channels(eeg)
    if nameless and recording.channels == channels.numbered(len(eeg)):
        recording.channels = None


def strays_in_stream(
    names: Sequence[str],
    candidates: list[int],
    types: Sequence[str],
    first: np.ndarray | None = None,
) -> set[int]:
    """The candidates that `keep_eeg` would leave out, by a stream's `first` samples if it has any.

    A cap's numbered electrodes stay whatever their level, since they may not be on the head yet.
    """
    signal = np.zeros((len(names), 0)) if first is None else first
    recording = Recording(Path(), signal, channels=list(names))
    # A program that calls every channel EEG has not looked at any.
    if len(set(types)) > 1:
        recording.stated = {
            n for n, kind in zip(names, types, strict=True) if kind.upper() == "EEG"
        }
    with np.errstate(all="ignore"):
        if recording.n_times >= _FEWEST_SAMPLES:
            recognise(recording)
        names = recording.names
        rest = [i for i in candidates if not (kind_by_name(names[i]) or counts_samples(signal[i]))]
        judged = _by_behaviour(recording, names, rest)
    has_places = any(channels.is_electrode(names[i]) for i in rest)
    loose = {i for i in rest if judged.get(i) == _UNLIKE and _is_numbered(names[i])}
    eeg = {i for i in rest if not judged.get(i) or (i in loose and not has_places)}
    return set(candidates) - eeg


def _take_names(names: list[str], wanted: Sequence[str], choices: Sequence[list[int]]) -> None:
    """As many names as there are channels that only count are those channels' names."""
    for indices in choices:
        counting = all(is_generic(names[index]) for index in indices)
        are_numbered = [names[index] for index in indices] == channels.numbered(len(indices))
        if len(wanted) == len(indices) and (
            are_numbered or (counting and not any(map(is_generic, wanted)))
        ):
            for index, name in zip(indices, channels.tidy_all(wanted), strict=True):
                names[index] = name
            return


def _plain_kinds(recording: Recording, names: list[str], label: str | None) -> list[str | None]:
    """What the file, a name or the values say against each channel. Codes are kept for cues."""
    rows = np.moveaxis(recording.signal, -2, 0)
    by_values = [_kind_by_values(row) for row in rows]
    kinds = []
    for name, row, look in zip(names, rows, by_values, strict=True):
        kind = recording.others.get(name) or kind_by_name(name)
        # Where every channel looks like codes, the look means nothing.
        kind = STIMULUS if name == label else kind or (None if all(by_values) else look)
        if look == "counter" and recording.counter is None and not recording.is_cut:
            recording.counter = row.copy() if counts_samples(row) else None
        holds_codes = look == STIMULUS and kind in (look, "auxiliary") and not _SPAN.search(name)
        if (name == label or holds_codes) and not recording.is_cut:
            recording.labels[name] = row.copy()
        kinds.append(kind)
    return kinds


def _by_behaviour(
    recording: Recording, names: list[str], candidates: list[int]
) -> dict[int, str | None]:
    """Judge the candidates that have neither an electrode's name nor a stated type.

    Each that is not EEG gets its kind, and each stranger among electrodes that passes gets None.
    """
    named = [i for i in candidates if channels.is_electrode(names[i])]
    by_number = [i for i in candidates if _is_numbered(names[i])]
    external = [i for i in candidates if _EXTERNAL.fullmatch(names[i])]
    kinds: dict[int, str | None] = {}
    if {*named, *by_number} - {*external}:
        kinds |= dict.fromkeys(external, "external electrode")
    stated = [i for i in candidates if recording.columns[i] in recording.stated]
    unsure = [i for i in candidates if i not in {*named, *stated, *kinds}]
    if not unsure or len(candidates) < 3 or recording.n_times < _FEWEST_SAMPLES:
        return kinds
    steps = _steps(recording.signal)
    level = np.median(steps.std(-1), axis=1)
    held = (steps == 0).mean((1, 2))
    sure = [i for i in named or by_number if level[i] and i not in kinds]
    if not (neighbours := sure or [i for i in unsure if level[i]]):
        return kinds
    if not named:
        # Amplifiers put their EEG first.
        neighbours = [i for i in neighbours if held[i] < 0.5] or neighbours
        neighbours = neighbours[: max(3, len(neighbours) // 2)]
    if len(named) > len(unsure):
        # Among named electrodes, a mere number marks a spare input, and not one of a cap.
        by_number = []
    for index in unsure:
        is_stranger = index not in by_number and len(sure) > 1
        if held[index] == 1 and not is_stranger:
            # A dead electrode keeps its place among its numbered neighbours.
            continue
        times = abs(np.log(max(level[index] / np.median(level[neighbours]), 1e-30)))
        if held[index] > np.median(held[neighbours]) + 0.5 or times > np.log(_NUMBERED_LEVEL):
            kinds[index] = _UNLIKE
        elif is_stranger:
            alike = times < np.log(_NAMED_LEVEL) and _correlation(steps, index, sure) > _CORRELATED
            kinds[index] = None if alike else _UNLIKE
    return kinds


def _steps(signal: np.ndarray) -> np.ndarray:
    """(channels, pieces, samples) from all over the recording. Steps ignore offsets and drift."""
    if signal.ndim == 3:
        pieces = signal[:: max(1, len(signal) // _PIECES), :, :_LENGTH]
    else:
        pieces = units.pieces(signal, _LENGTH, _PIECES)
    return np.nan_to_num(np.diff(pieces.astype(float)), posinf=0, neginf=0).swapaxes(0, 1)


def _correlation(steps: np.ndarray, index: int, others: list[int]) -> float:
    """The largest with any of the others. The scalp spreads each source over many electrodes."""
    # At a high rate, the steps themselves are mostly the amplifier's noise.
    x = steps[[index, *others]].cumsum(-1)
    x = x[..., 8:] - x[..., :-8]
    x -= x.mean(-1, keepdims=True)
    x /= np.linalg.norm(x, axis=-1, keepdims=True).clip(1e-300)
    return float(np.abs(np.median((x[0] * x[1:]).sum(-1), axis=1)).max())


class _Board(NamedTuple):
    """The columns from `first` to `last` are EEG. The times and the marker end a row."""

    name: str
    width: int
    sfreq: float
    first: int
    last: int
    counter: int = 0


# As BrainFlow 5.24 describes its boards. Of two with one width, the commoner comes first.
_BRAINFLOW = [
    _Board("Callibri", 4, 250, 1, 1),
    _Board("Synchroni Trio", 6, 250, 1, 2),
    _Board("Muse 2016 or Enophone", 7, 256, 1, 4),
    _Board("Muse, BrainBit or Explore", 8, 256, 1, 4),
    _Board("PiEEG", 11, 250, 1, 8),
    _Board("Muse S Athena", 11, 256, 1, 4),
    _Board("Crown", 12, 256, 1, 8),
    _Board("Notion or Explore", 12, 250, 1, 8),
    _Board("BrainBit", 12, 250, 1, 4),
    _Board("Knight or BioListener", 13, 125, 1, 8),
    _Board("eego", 14, 2000, 1, 8),
    _Board("Ganglion", 15, 200, 1, 4),
    _Board("BrainAlive or AAVAA", 17, 250, 1, 8),
    _Board("Unicorn", 19, 250, 0, 7, counter=15),
    _Board("Galea of 10 channels", 21, 250, 7, 16),
    _Board("Knight with its motion sensor", 22, 125, 1, 8),
    _Board("eego", 22, 2000, 1, 16),
    _Board("Cyton", 24, 250, 1, 8),
    _Board("Ganglion WiFi", 25, 1600, 1, 4),
    _Board("NTL WiFi", 25, 250, 1, 8),
    _Board("OB3000", 27, 500, 1, 23),
    _Board("Galea", 29, 250, 9, 24),
    _Board("Cyton with Daisy", 32, 125, 1, 16),
    _Board("eego", 34, 4096, 1, 24),
    _Board("FreeEEG32", 35, 512, 1, 32),
    _Board("Explore", 36, 250, 1, 32),
    _Board("eego", 38, 2000, 1, 32),
    _Board("eego", 62, 2000, 1, 32),
    _Board("eego", 70, 2000, 1, 64),
    _Board("eego", 94, 2000, 1, 64),
    _Board("FreeEEG128", 131, 256, 1, 128),
]


def recognise(recording: Recording) -> None:
    """Name the columns of a nameless signal that is laid out as a known device saves it."""
    if recording.is_cut or not all(map(is_generic, recording.channels or ())):
        return
    start = recording.signal[:, :_ROWS]
    # pandas may have put its index first.
    counts_rows = (start[0] == np.arange(start.shape[1])).all() and start[0, -1] > 256
    for index in (["index"], []) if counts_rows and len(start) > 1 else ([],):
        columns = start[len(index) :]
        if layout := _brainflow(recording, columns) or _unicorn(columns):
            break
    else:
        return
    device, names = layout[0], index + layout[1]
    # Names that only count keep their numbers, which decoders know them by.
    pairs = zip(recording.channels or names, names, strict=True)
    recording.channels = [old if is_generic(new) else new for old, new in pairs]
    recording.others, recording.unit = {}, "uV"
    recording.stated = set(filter(is_generic, recording.channels))
    recording.remarks.append(f"its columns are read as those of {device} (dataset.channels)")


def _counts(values: np.ndarray) -> bool:
    """Whether these number the packets. A packet may hold many samples, and some are missed."""
    steps = np.diff(values)
    moves = steps[steps != 0]
    rising = not moves.size or (moves > 0).mean() > 0.8
    return bool((values >= 0).all() and (values % 1 == 0).all() and rising)


def _brainflow(recording: Recording, start: np.ndarray) -> tuple[str, list[str]] | None:
    timed = [((row > UNIX_TIMES[0]) & (row < UNIX_TIMES[1])).all() for row in start[-2:]]
    boards = [b for b in _BRAINFLOW if b.width == len(start) and _counts(start[b.counter])]
    # One board has its marker before its times.
    if not boards or not (timed[0] or (timed[1] and len(start) == 17)):
        return None
    stamps = Stamps.of(recording.stamps, recording.breaks)

    def fitness(board: _Board) -> tuple[bool, bool]:
        moving = (np.diff(start[board.first : board.last + 1]) != 0).mean(1) > 0.2
        return bool(stamps and stamps.shows(board.sfreq)), moving.mean() > 0.6

    board = max(boards, key=fitness)
    names = [f"other {column}" for column in range(board.width - 2)]
    names[board.first : board.last + 1] = channels.numbered(board.last + 1 - board.first)
    ends = ["timestamp", "marker"]
    return f"BrainFlow's {board.name}", names + (ends if timed[0] else ends[::-1])


def _unicorn(start: np.ndarray) -> tuple[str, list[str]] | None:
    """Its recorder may add a trigger, and the time between samples."""
    if not 17 <= len(start) <= 19 or not np.isin(start[16], (0, 1)).all():
        return None
    if not (_counts(start[15]) and np.ptp(start[15])):
        return None
    others = [f"other {column}" for column in range(17, len(start))]
    return "g.tec's Unicorn", [*channels.numbered(8), *_UNICORN, "validation", *others]
