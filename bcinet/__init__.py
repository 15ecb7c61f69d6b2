"""Decode imagined movement from EEG.

The public names are those below, and those of `bcinet.layers`, `bcinet.models` and
`bcinet.optimizers`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bcinet.errors import InputError

if TYPE_CHECKING:
    from bcinet.datasets import read_trials
    from bcinet.datasets.simulated_raw import simulate_raw
    from bcinet.deploy.loading import load
    from bcinet.deploy.stream import StreamingDecoder
    from bcinet.estimator import BCINetClassifier
    from bcinet.models.decoder import Decoder
    from bcinet.optimizers.lightning.module import DecoderModule, TrialsDataModule
    from bcinet.runs.api import evaluate
    from bcinet.runs.results import Results
    from bcinet.self_paced.decoder import CommandDecoder
    from bcinet.sweeps.api import SweepResults, sweep
    from bcinet.trials import Trials

__version__ = "0.6.0"
__all__ = [
    "BCINetClassifier",
    "CommandDecoder",
    "Decoder",
    "DecoderModule",
    "InputError",
    "Results",
    "StreamingDecoder",
    "SweepResults",
    "Trials",
    "TrialsDataModule",
    "evaluate",
    "load",
    "read_trials",
    "simulate_raw",
    "sweep",
]

# Imported on first use, so that commands that need no torch start quickly.
_HOMES = {
    "BCINetClassifier": "bcinet.estimator",
    "CommandDecoder": "bcinet.self_paced.decoder",
    "Decoder": "bcinet.models.decoder",
    "DecoderModule": "bcinet.optimizers.lightning.module",
    "Results": "bcinet.runs.results",
    "StreamingDecoder": "bcinet.deploy.stream",
    "SweepResults": "bcinet.sweeps.api",
    "Trials": "bcinet.trials",
    "TrialsDataModule": "bcinet.optimizers.lightning.module",
    "evaluate": "bcinet.runs.api",
    "load": "bcinet.deploy.loading",
    "read_trials": "bcinet.datasets",
    "simulate_raw": "bcinet.datasets.simulated_raw",
    "sweep": "bcinet.sweeps.api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in ("layers", "models", "optimizers"):
        return import_module(f"bcinet.{name}")
    raise AttributeError(f"module 'bcinet' has no attribute {name!r}")
