"""The limit on a file's size, checked before its samples are read."""

from pathlib import Path

import numpy as np

from bcinet.data.options import DatasetOptions
from bcinet.errors import InputError


def check_size(samples: float, path: Path, options: DatasetOptions, known: str = "about") -> None:
    if samples > options.max_samples:
        raise InputError(
            f"{path} holds {known} {samples:.3g} samples, and the limit is "
            f"{options.max_samples:.3g}. "
            f"If that is right and there is memory for it ({samples * 12 / 2**30:.3g} GB), "
            "raise dataset.max_samples."
        )


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} expands to more than the memory that is free. Save it with fewer channels, at a "
        "lower rate or in several files, or use a machine with more memory."
    )


def lie_past_the_end(samples: np.ndarray, length: int) -> bool:
    """Whether more events do than a recording that was stopped a little early would leave."""
    late = int((samples >= length).sum())
    return late > max(2, len(samples) / 3)


def truncated(path: Path, evidence: str) -> InputError:
    return InputError(f"{path} is truncated: {evidence}. Copy or export it again.")
