"""Decode imagined movement from EEG.

The public names are those below, and those of `bcinet.layers` and `bcinet.optimizers`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bcinet.errors import InputError

if TYPE_CHECKING:
    from bcinet.deploy.stream import StreamingDecoder
    from bcinet.estimator import BCINetClassifier

__version__ = "0.1.0"
__all__ = ["BCINetClassifier", "InputError", "StreamingDecoder"]

# Imported on first use, so that commands that need no torch start quickly.
_HOMES = {"BCINetClassifier": "bcinet.estimator", "StreamingDecoder": "bcinet.deploy.stream"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'bcinet' has no attribute {name!r}")
