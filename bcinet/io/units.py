"""Units of voltage, stated or inferred."""

import math

import numpy as np

from bcinet.errors import InputError
from bcinet.progress import note

UNKNOWN = "unknown"
VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
_PREFIXES = {"": "V", "m": "mV", "milli": "mV", "u": "uV", "micro": "uV", "n": "nV", "nano": "nV"}
# How many decades from a power of 1000 a mismatch may lie, and how far levels may differ at all.
_NEAR = 0.7
_PLAUSIBLE = 1.5
_NOTABLE = 0.25
# So many times a signal's level are explained by no offset, and by no change of unit.
IMPOSSIBLE = 1e12


def parse(text: str) -> str:
    """`µV`, `microvolts` and the like as a key of VOLTS, or UNKNOWN."""
    word = text.strip().lower().replace("µ", "u").replace("μ", "u")
    for ending in ("volts", "volt", "v"):
        if word.endswith(ending):
            return _PREFIXES.get(word.removesuffix(ending), UNKNOWN)
    return UNKNOWN


def amplitudes(x: np.ndarray, sfreq: float) -> np.ndarray:
    """The 8-30 Hz amplitude along the last axis."""
    x, length = x.astype(float), x.shape[-1]
    x -= x.mean(-1, keepdims=True)
    bins = np.fft.rfftfreq(length, 1 / sfreq)
    band = (bins >= 8) & (bins <= 30) if sfreq > 20 else bins > 0
    power = np.abs(np.fft.rfft(x * np.hanning(length))[..., band]) ** 2
    return np.sqrt(power.sum(-1) * 16 / 3) / length


def pieces(x: np.ndarray, length: int, count: int) -> np.ndarray:
    """Up to `count` stretches from all along the last axis, on a new first one."""
    starts = np.unique(np.linspace(0, max(x.shape[-1] - length, 0), count).astype(int))
    return np.stack([x[..., start : start + length] for start in starts])


def level(x: np.ndarray, sfreq: float) -> float:
    """The typical 8-30 Hz amplitude of (..., channels, times), whatever the rate and length."""
    few, count = (x, 16) if x.ndim == 2 else (x[:: max(1, len(x) // 16)], 3)
    sizes = amplitudes(pieces(few, max(round(sfreq), 8), count), sfreq)
    sizes = sizes[sizes > 0]
    return float(np.median(sizes)) if sizes.size else 0.0


def likeliest(x: np.ndarray, sfreq: float) -> str:
    """The unit of a signal that states none. Only volts give such small numbers."""
    return "V" if level(x, sfreq) < 1e-3 else "uV"


def note_gain(measured: float, target: float, where: str) -> None:
    if measured and target and abs(math.log10(measured / target)) > _NOTABLE:
        ratio = measured / target
        note(f"The signal in {where} is {ratio:.2g} times the training signal. Check its gain.")


def stated_conversion(unit: str, target_unit: str) -> float:
    return VOLTS[unit] / VOLTS[target_unit] if UNKNOWN not in (unit, target_unit) else 1.0


def is_plausible(measured: float, target: float) -> bool:
    """Whether two levels can be in the same unit."""
    return abs(math.log10(measured / target)) < _PLAUSIBLE


def conversion(unit: str, measured: float, target_unit: str, target: float, where: str) -> float:
    """The factor that takes a signal of level `measured` to the unit of one of level `target`.

    Stated units are believed unless the levels then lie a power of 1000 apart.
    """
    factor = stated_conversion(unit, target_unit)
    if not measured or not target or is_plausible(measured * factor, target):
        return factor
    decades = math.log10(measured * factor / target)
    thousands = round(decades / 3)
    if abs(decades - 3 * thousands) > _NEAR:
        raise InputError(
            f"The signal in {where} is {10**decades:.3g} times the training signal, which no "
            "change between V, mV and µV explains. Save both in the same unit."
        )
    note(
        f"{where} seems to be in another unit than the training data: scaled by 1e{-3 * thousands}."
    )
    return factor * 1000.0**-thousands
