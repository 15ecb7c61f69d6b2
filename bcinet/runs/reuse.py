"""Whether a folder already holds the run that is asked for."""

import hashlib
import json
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

from bcinet import __version__, storage
from bcinet.caching import per_object
from bcinet.config import Settings
from bcinet.config.catalog import Catalog
from bcinet.config.experiment import Experiment
from bcinet.evaluation.studies import Study
from bcinet.parts import locate
from bcinet.report import checksums, stored
from bcinet.runs.request import Request
from bcinet.sources import source_hashes

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "mne", "scikit-learn", "pygad")
# These keys change no result.
_FREE = ("report", "workers")

_installed = cache(version)


def versions() -> dict[str, str]:
    first = {"bcinet": __version__, "python": platform.python_version()}
    return first | {name: _installed(name) for name in _PACKAGES}


def _targets(value: Any, key: str = "") -> list[Any]:
    """Each class that a config names."""
    if isinstance(value, dict):
        return [found for name, item in value.items() for found in _targets(item, str(name))]
    if isinstance(value, list | tuple):
        return [found for item in value for found in _targets(item, key)]
    return [value] if key.endswith(("_target_", "features", "module")) and "." in str(value) else []


@per_object
def _choices_hashes(catalog: Catalog) -> list[str]:
    """Features, ensembles and searches read choices' files that the config does not show."""
    groups = ("feature", "filter", "head", "model")
    return [storage.file_hash(path) for group in groups for path in catalog.paths(group).values()]


def fingerprint(settings: Settings, experiment: Experiment, study: Study) -> str:
    """Equal only for runs that would give the same results."""
    catalog, init = settings.keys.catalog, experiment.recipe.init
    searched = [catalog.node("head", name) for name in settings.search.head or ()]
    targets = _targets([settings.config, searched])
    targets += [part.target for variant in experiment.variants for part in variant.layer_parts]
    facts = [
        {key: value for key, value in settings.config.items() if key not in _FREE},
        study.inputs,
        versions(),
        [source_hashes(locate(target)) for target in dict.fromkeys(targets)],
        _choices_hashes(catalog),
        init and storage.file_hash(init.path),
    ]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def reusable(request: Request, wanted: str) -> dict[str, Any] | None:
    """The results in the run's folder, if they have the `wanted` fingerprint and are whole."""
    if not checksums.are_intact(request.folder):
        return None
    results = storage.read_json(request.folder / stored.RESULTS)
    if results["fingerprint"] != wanted or results.get("unwritten"):
        return None
    if request.validation and results["validation_accuracy"] is None:
        return None
    (request.folder / stored.FAILURE).unlink(missing_ok=True)
    # The stamp tells the summary that this sweep asked for the run.
    (request.folder / stored.CONFIG).touch()
    return results
