"""Whether a folder already holds the run that is asked for."""

import hashlib
import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any

from bcinet import __version__, storage
from bcinet.config import CONF, RunSpec
from bcinet.evaluation.partition import Partition
from bcinet.parts import locate
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.search_space import variants
from bcinet.runs.results import Results
from bcinet.sources import source_hashes
from bcinet.storage import filenames, ownership

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "mne", "scikit-learn", "pygad")
# These shape only some runs, and need not be installed.
_FURTHER = ("PyWavelets", "pandas", "torchmetrics", "braindecode", "moabb", "pyxdf", "pymatreader")
# These keys change no result.
_FREE = ("report", "workers")

_installed = cache(version)


def versions() -> dict[str, str]:
    first = {"bcinet": __version__, "python": platform.python_version()}
    return first | {name: _installed(name) for name in _PACKAGES}


@cache
def code_hash() -> str:
    """Of bcinet's code and configs, which change without its version, and further libraries."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder, patterns in ((root, ("*.py", "*.yaml")), (CONF, ("*.yaml",))):
        for path in sorted(path for pattern in patterns for path in folder.rglob(pattern)):
            name = path.relative_to(folder).as_posix()
            digest.update(f"{name} {storage.file_hash(path)}".encode())
    for name in _FURTHER:
        installed = [package.version for package in distributions(name=name)]
        digest.update(f"{name} {installed}".encode())
    return digest.hexdigest()


def _targets(value: Any, key: str = "") -> list[Any]:
    """Each class that a config names."""
    if isinstance(value, dict):
        return [target for name, item in value.items() for target in _targets(item, str(name))]
    if isinstance(value, list | tuple):
        return [target for item in value for target in _targets(item, key)]
    names_a_class = key.endswith(("_target_", "features", "module", "moabb"))
    return [value] if names_a_class and "." in str(value) else []


def fingerprint(spec: RunSpec, config: Mapping[str, Any], partition: Partition) -> str:
    """Equal only for runs that would give the same results. `config` is the spec's, as stored."""
    catalog, init = spec.catalog, build_decoder(spec).init
    searched = [catalog.node("head", name) for name in spec.search.head or ()]
    targets = _targets([spec.config, searched])
    targets += [part.target for variant in variants(spec) for part in variant.layer_parts]
    # The code's hash covers bcinet's own classes.
    plug_ins = [name for name in dict.fromkeys(targets) if not str(name).startswith("bcinet.")]
    facts = [
        {key: value for key, value in config.items() if key not in _FREE},
        partition.inputs,
        versions(),
        code_hash(),
        [source_hashes(locate(target)) for target in plug_ins],
        # Features, ensembles and searches read choices' files that the config does not show.
        catalog.digest,
        init and storage.file_hash(init.path),
    ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def reusable(spec: RunSpec, wanted: str) -> Results | None:
    """The results in the spec's folder, if they have the `wanted` fingerprint and are whole."""
    if not spec.folder or not ownership.are_intact(spec.folder):
        return None
    stored = storage.read_json(spec.folder / filenames.RESULTS)
    if stored.get("fingerprint") != wanted or stored["unwritten"]:
        return None
    if spec.validation and stored["validation_accuracy"] is None:
        return None
    ownership.clear_failure(spec.folder)
    # The stamp tells the summary that this sweep asked for the run.
    (spec.folder / filenames.CONFIG).touch()
    return Results(**stored)
