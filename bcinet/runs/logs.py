"""What a run tells `trainer.logger`: its keys as hyperparameters, and its scores."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bcinet.config import RunSpec
from bcinet.evaluation.partition import FINAL
from bcinet.storage.records import StoredResults

_OF_TEST_TRIALS = (
    *("accuracy", "accuracy_frozen", "balanced_accuracy", "kappa", "roc_auc"),
    *("false_positive_rate", "confidence"),
)
_OF_COMMANDS = ("hits", "wrong", "missed", "false_per_minute", "median_delay")
_OTHERS = ("chance", "permutation_p", "validation_accuracy", "n_train", "n_test", "seconds")


def with_log(spec: RunSpec, is_shared: bool = True) -> RunSpec:
    """The spec with its logger, to which nothing is written yet. See `RunLog`."""
    if spec.log or not (choice := spec.trainer.get("logger")):
        return spec
    from bcinet.optimizers.lightning.logs import RunLog

    root = spec.trainer.get("default_root_dir")
    log = RunLog(choice, Path(str(root)) if root else spec.folder, FINAL, is_shared)
    return spec.bound(log=log)


def hyperparameters(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config by the keys that a command takes, with lists and mappings as JSON."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_section = isinstance(value, dict) and key != "features"
        flat |= {f"{key}.{name}": value[name] for name in value} if is_section else {key: value}
    # A logger's arguments may hold a password.
    return {
        key: json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        for key, value in flat.items()
        if key not in ("trainer.logger", "optimizer.logger")
    }


def scores(results: StoredResults) -> dict[str, float]:
    """Those that are undefined for the run are left out."""
    named = {f"test_{name}": getattr(results, name) for name in _OF_TEST_TRIALS}
    named["test_accuracy_low"], named["test_accuracy_high"] = results.accuracy_interval
    if results.itr:
        named["test_itr_bits_per_minute"] = results.itr.bits_per_minute
    if results.commands:
        named |= {f"test_{name}": getattr(results.commands, name) for name in _OF_COMMANDS}
    named |= {name: getattr(results, name) for name in _OTHERS}
    named |= {"significance_threshold": results.chance_limit, "simulated": results.simulated}
    return {name: float(value) for name, value in named.items() if value is not None}
