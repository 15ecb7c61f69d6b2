"""Which keys differ between stored runs, and their values as a table shows them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from bcinet import values
from bcinet.config.catalog import PARTS, Catalog, Config, merged
from bcinet.errors import InputError
from bcinet.report.stored import StoredRun

_NOT_SETTINGS = (
    *("dataset", "subject", "data_dir", "download"),
    *("report", "device", "workers", "export", "permutations", "analysis"),
)


def _flat(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and not prefix:
            yield from _flat(value, f"{key}.")
        elif isinstance(value, dict) and "_target_" in value:
            # A callback or a scheduler goes by its class, and its arguments are keys of their own.
            yield prefix + key, str(value["_target_"]).rpartition(".")[2]
            yield from ((f"{prefix}{key}.{k}", v) for k, v in value.items() if k != "_target_")
        elif key != "_target_" or not str(value).startswith(("bcinet.", "None")):
            name = prefix.rstrip(".") if key == "name" else prefix + key
            yield name.replace("preset", "experiment"), value


def _shown(key: str, value: Any) -> str:
    """Bands and windows get their units, which also stops a spreadsheet from seeing dates."""
    try:
        if key == "band" and value is not None:
            return "+".join(map(str, values.intervals(values.band)(key, value))) + " Hz"
        if key == "window" and value is not None:
            return f"{values.window(key, value)} s"
    except InputError:
        pass
    if isinstance(value, list):
        return ("x" if key == "hidden" else "+").join(map(str, value))
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _as_text(config: Config) -> dict[str, str]:
    return {key: _shown(key, value) for key, value in _flat(config)}


def _defaults(config: Config, catalog: Catalog) -> dict[str, str]:
    """The options that a run gets from its choices alone."""
    found = dict(catalog.feature_sections)
    for group in PARTS:
        name = (config.get(group) or {}).get("name")
        chosen = catalog.node(group, name) if name in catalog.paths(group) else {}
        found[group] = catalog.options(group) | chosen
    found["model"] = merged(catalog.node("model", "custom"), found["model"])
    return {key: value for key, value in _as_text(found).items() if "." in key}


def _as_stored_today(config: Config, catalog: Catalog) -> Config:
    """A key that an earlier release lacked gets its default, which does what that release did."""
    is_first, name = "model" not in config, (config.get("dataset") or {}).get("name")
    of_data = catalog.node("dataset", name) if name in catalog.paths("dataset") else {}
    defaults = merged(catalog.base, {"dataset": of_data})
    config = merged(config, merged(defaults, config))
    # A protocol that gave way to cv ran with cv's defaults, and stored none of them.
    protocol = config.get("protocol") or {}
    if protocol.get("name") == "cv" and not protocol.get("trials"):
        config["protocol"] = protocol | {"trials": catalog.node("protocol", "cv")["trials"]}
    # The first release stored the options of every choice, with its own defaults for them.
    for group in PARTS if is_first else ():
        node = config.get(group)
        if isinstance(node, dict) and node.get("name") in catalog.paths(group):
            chosen = catalog.node(group, node["name"])
            foreign = set(catalog.options(group)) - set(chosen) if chosen["_target_"] else set()
            config[group] = {key: None if key in foreign else v for key, v in node.items()}
    return config


def varied_keys(runs: Sequence[StoredRun]) -> list[dict[str, str]]:
    """Each run's values of the keys that differ. An option that follows its choice does not."""
    catalog, stored = Catalog(), [run.record["config"] for run in runs]
    # The first release had no other model.
    configs = [{"model": "pipeline"} | _as_text(_as_stored_today(c, catalog)) for c in stored]
    defaults = [_defaults(config, catalog) for config in stored]
    # A job that failed early had not yet chosen its protocol.
    chosen = {run.record["dataset"]: run.record["protocol"] for run in runs if not run.error}
    for config, run in zip(configs, runs, strict=True):
        if config.get("protocol") == "auto":
            config["protocol"] = chosen.get(run.record["dataset"], "auto")

    def differs(key: str) -> bool:
        departures, by_choice = set(), defaultdict(set)
        for config, default, whole in zip(configs, defaults, stored, strict=True):
            value = config.get(key, "")
            departures.add("" if value == default.get(key) else value)
            by_choice[config.get(key.partition(".")[0]), "model" in whole].add(value)
        return len(departures) > 1 or any(len(found) > 1 for found in by_choice.values())

    keys = dict.fromkeys(key for config in configs for key in config if key not in _NOT_SETTINGS)
    varied = list(filter(differs, keys))
    return [{key: config.get(key, "") for key in varied} for config in configs]
