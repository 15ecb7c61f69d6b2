"""Time is checked against a second source: the stated rate, the stamps and the mains line."""

import re

import numpy as np

from bcinet.data.clock import Clock
from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording
from bcinet.data.rules.counters import lost_before
from bcinet.data.rules.mains import Spectrum
from bcinet.data.rules.stamps import COMMON_RATES, SHORTEST_BREAK, Stamps, common_rate
from bcinet.errors import counted

# Late or lost samples slow the stamps by up to this share.
_SLOWED = 0.25
# As EEGLAB, MNE and BrainVision mark one.
_SPLICE = re.compile(r"(.*/)?((bad|edge)[ _])?boundary$|new segment", re.I)


def settle(recording: Recording, options: DatasetOptions) -> None:
    """Set the rate and the breaks, and place the markers."""
    stamps = None if recording.stamps is None else Stamps.of(recording.stamps, recording.breaks)
    # Without stamps, a file's events are timed by the rate that it states.
    counted_at = recording.sfreq
    rough = options.sfreq or recording.sfreq or (stamps and stamps.rate)
    if not rough or not 0 < rough < np.inf:
        recording.sfreq = None
        return
    spectrum = Spectrum.of(recording.signal, rough)
    own, doubt = _own_rate(recording.sfreq, stamps, spectrum)
    if options.sfreq and own and abs(options.sfreq / own - 1) > 1e-3:
        recording.remarks.append(f"dataset.sfreq replaces its own rate of {own:g} Hz")
    elif doubt and not options.sfreq:
        recording.remarks.append(doubt)
    recording.sfreq = options.sfreq or own
    if spectrum:
        _check_mains(recording, spectrum)
    if stamps:
        _follow(recording, stamps)
    elif recording.counter is not None and not recording.files:
        _count(recording, lost_before(recording.counter))
    recording.stamps = recording.counter = None
    if recording.markers:
        length = recording.signal.shape[-1]
        clock = recording.clock or Clock.steady(length, counted_at or recording.rate)
        placed = {name: clock.place(own, name) for name, own in recording.markers.items()}
        recording.sources, recording.markers = placed | recording.sources, {}
    heed_annotations(recording)


def _count(recording: Recording, lost: np.ndarray) -> None:
    is_long = lost > SHORTEST_BREAK * recording.rate
    if rows := np.flatnonzero(is_long).tolist():
        recording.breaks = sorted({*recording.breaks, *rows})
        recording.remarks.append(f"its counter skips ahead at {_places(recording, rows)}")
    if (share := lost[~is_long].sum() / (len(lost) + lost[~is_long].sum())) > 0.01:
        recording.remarks.append(f"its counter shows that {share:.0%} of the samples were lost")


def heed_annotations(recording: Recording) -> None:
    """Take note of the events that mark a splice, a stretch that was skipped, or a bad one."""
    rate, length, splices = recording.rate, recording.signal.shape[-1], set()
    for found in recording.sources.values():
        if found.samples is None:
            continue
        lengths = 0 * found.samples if found.lengths is None else found.lengths
        for code, start, count in zip(found.codes, found.samples.tolist(), lengths, strict=True):
            if _SPLICE.match(code):
                splices.add(start)
            elif code.lower() == "bad_acq_skip":
                splices |= {start, start + count}
                recording.signal[:, max(start, 0) : max(start + count, 0)] = np.nan
            elif re.match("(.*/)?bad", code, re.I):
                recording.bad_spans.append((start / rate, (start + count) / rate))
    recording.bad_spans = list(dict.fromkeys(recording.bad_spans))
    if rows := sorted({row for row in splices if 1 < row < length} - set(recording.breaks)):
        recording.breaks = sorted([*recording.breaks, *rows])
        recording.remarks.append(f"it was spliced at {_places(recording, rows)}")


def _own_rate(
    stated: float | None, stamps: Stamps | None, spectrum: Spectrum | None
) -> tuple[float | None, str]:
    """The file's rate, and what a user should know about it."""
    if not stamps or (stated and stamps.shows(stated)):
        return stated, ""
    usual = common_rate(stamps.rate, stamps.error)
    shown = usual or round(stamps.rate, 2)
    heard = [rate for rate in (stated, shown) if rate and spectrum and spectrum.confirms(rate)]
    if spectrum and not heard and not stamps.steady:
        faster = COMMON_RATES[(shown < COMMON_RATES) & (shown > COMMON_RATES * (1 - _SLOWED))]
        for rate in spectrum.rates(shown, faster)[:1]:
            return rate, (
                f"its rate is {rate:g} Hz, as its mains line shows, though its times advance as if "
                f"it were {shown:.4g} (dataset.sfreq)"
            )
    if not stated:
        unusual = ", and is no usual rate: if samples came late or were lost, give dataset.sfreq"
        sure = usual or heard or (stamps.steady and shown > COMMON_RATES[0])
        return shown, f"its rate of {shown:g} Hz comes from its times{'' if sure else unusual}"
    # Lost samples would seldom leave the stamps at exactly a usual rate.
    exact = stamps.steady or (usual and abs(stamps.rate / usual - 1) < 0.001)
    slowed = not exact and shown < stated and (shown / stated > 1 - _SLOWED or not usual)
    if heard == [stated] or (slowed and heard != [shown]):
        return stated, (
            f"its times show {shown:.4g} samples a second, which is taken for lost samples or a "
            f"bad clock: the stated {stated:g} Hz is used (dataset.sfreq)"
        )
    return shown, (
        f"its rate is {shown:g} Hz, as its times show, and not the stated {stated:g} Hz "
        "(dataset.sfreq)"
    )


def _check_mains(recording: Recording, spectrum: Spectrum) -> None:
    """Other things hum too, so the line alone overrules nobody."""
    rate = recording.rate
    if spectrum.confirms(rate):
        return
    near = COMMON_RATES[np.abs(np.log2(COMMON_RATES / rate)) < 1.1]
    if others := spectrum.rates(rate, near):
        hertz = (spectrum.line(rate) or 0) * rate
        recording.remarks.append(
            f"at {rate:g} Hz it hums at {hertz:.3g} Hz, which is not the mains. It would be if the "
            f"rate were {' or '.join(f'{r:g}' for r in others)} Hz: check that (dataset.sfreq)"
        )


def _follow(recording: Recording, stamps: Stamps) -> None:
    clock = Clock(stamps.smoothed(recording.rate), stamps.starts, recording.rate)
    found = np.setdiff1d(stamps.starts[1:], recording.breaks)
    ahead = stamps.seconds[found] > stamps.seconds[found - 1]
    for rows, words in ((found[ahead], "skip ahead"), (found[~ahead], "step back")):
        if len(rows):
            recording.remarks.append(f"its times {words} at {_places(recording, rows.tolist())}")
    if stamps.lost > 0.01:
        recording.remarks.append(f"its times show that {stamps.lost:.0%} of the samples were lost")
    recording.clock, recording.breaks = clock, stamps.starts[1:].tolist()


def _places(recording: Recording, rows: list[int]) -> str:
    return f"{counted(len(rows), 'place')}, first after {rows[0] / recording.rate:.5g} s"
