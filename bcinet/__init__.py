"""Decode imagined movement from EEG.

The public names are those below, and those of `bcinet.layers`, `bcinet.models` and
`bcinet.optimizers`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bcinet.errors import InputError

if TYPE_CHECKING:
    from bcinet.deploy.loading import load
    from bcinet.deploy.stream import StreamingDecoder
    from bcinet.estimator import BCINetClassifier
    from bcinet.optimizers.lightning.module import DecoderModule, TrialsDataModule
    from bcinet.self_paced.decoder import CommandDecoder

__version__ = "0.2.0"
__all__ = [
    "BCINetClassifier",
    "CommandDecoder",
    "DecoderModule",
    "InputError",
    "StreamingDecoder",
    "TrialsDataModule",
    "load",
]

# Imported on first use, so that commands that need no torch start quickly.
_HOMES = {
    "BCINetClassifier": "bcinet.estimator",
    "CommandDecoder": "bcinet.self_paced.decoder",
    "DecoderModule": "bcinet.optimizers.lightning.module",
    "StreamingDecoder": "bcinet.deploy.stream",
    "TrialsDataModule": "bcinet.optimizers.lightning.module",
    "load": "bcinet.deploy.loading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'bcinet' has no attribute {name!r}")
