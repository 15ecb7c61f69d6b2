"""The limit on a file's size, checked before its samples are read."""

from pathlib import Path

from bcinet.data.options import DatasetOptions
from bcinet.errors import InputError


def check_size(samples: float, path: Path, options: DatasetOptions) -> None:
    if samples > options.max_samples:
        raise InputError(
            f"{path} holds about {samples:.3g} samples, and the limit is "
            f"{options.max_samples:.3g}. "
            f"If that is right and there is memory for it ({samples * 12 / 2**30:.3g} GB), "
            "raise dataset.max_samples."
        )


def truncated(path: Path, evidence: str) -> InputError:
    return InputError(f"{path} is truncated: {evidence}. Copy or export it again.")
