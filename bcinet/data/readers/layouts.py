"""Other toolboxes' arrays, renamed to what they hold."""

import re
from collections.abc import Mapping

import numpy as np

Arrays = dict[str, np.ndarray]
_FIRST_SAMPLE = "the samples in {} count from its signal's start: for MNE's, save first_samp too"


def plainly_named(arrays: Mapping[str, np.ndarray]) -> tuple[Arrays, list[str]]:
    """The arrays, and what was assumed about them."""
    arrays, remarks = dict(arrays), []
    for name in list(arrays):
        prefix = name.removesuffix("fsample")
        if prefix != name and {f"{prefix}trial", f"{prefix}label"} <= set(arrays):
            remarks += _fieldtrip(arrays, prefix)
    for name, value in list(arrays.items()):
        if value.ndim == 4 and value.shape.count(1) == 1:
            # Convolutional networks take trials as images of one colour.
            arrays[name] = value.squeeze()
        if re.fullmatch(r"(.*\.)?(events?|y)", name) and are_mne_events(value):
            arrays[name] = value[:, 2]
            first = arrays.get(re.sub(r"[^.]*$", "first_samp", name, count=1))
            arrays[f"{name}.samples"] = value[:, 0] - (0 if first is None else first.item())
            continuous = first is None and all(array.ndim < 3 for array in arrays.values())
            remarks += [_FIRST_SAMPLE.format(name)] * continuous
    return arrays, remarks


def _fieldtrip(arrays: Arrays, prefix: str) -> list[str]:
    """Its `label` names the channels, and each trial has a `time` of its own."""
    arrays[f"{prefix}ch_names"] = arrays.pop(f"{prefix}label")
    times, facts = arrays.get(f"{prefix}time"), arrays.get(f"{prefix}trialinfo")
    if times is not None and times.ndim == 2 and np.ptp(times[:, 0]) < 1e-6:
        arrays[f"{prefix}tmin"] = times[0, 0]
    if facts is None:
        return []
    arrays[f"{prefix}trialinfo"] = facts if facts.ndim < 2 else facts[:, 0]
    return ["its labels are taken from the first column of trialinfo"] * (facts.ndim == 2)


def are_mne_events(value: np.ndarray) -> bool:
    """A row for each event: its sample, the code before it, and its code."""
    if value.dtype.kind not in "fiu" or value.ndim != 2 or value.shape[1] != 3 or len(value) < 4:
        return False
    samples, before, codes = value.T
    chained = (before == 0) | (before == np.r_[before[0], codes[:-1]])
    rising = (samples[1:] >= samples[:-1]).all() and samples[-1] > 1
    return bool((value % 1 == 0).all() and rising and chained.all())
