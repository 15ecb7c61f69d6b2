"""bcinet-train: the Hydra app."""

import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.cli import arguments, jobs, terminal
from bcinet.cli.sweep import SweepWatcher
from bcinet.config.catalog import CONF, Catalog
from bcinet.config.composition import Keys, from_hydra
from bcinet.config.help import describe_keys
from bcinet.data.sets.paths import SUBJECT
from bcinet.errors import InputError

_PLACEHOLDER = "\0subject"
_PATH_KEYS = ("train", "test", "train_cues", "test_cues")


def plain_config(config: DictConfig) -> dict[str, Any]:
    """The resolved config, in which data paths still say ${subject}: bcinet expands that itself."""
    try:
        resolved: Any = OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key}: {str(error).splitlines()[0]}. Check its ${{...}}."
        ) from error
    held = OmegaConf.merge(config, {"subject": _PLACEHOLDER})
    for key in _PATH_KEYS:
        value = OmegaConf.select(held, f"dataset.{key}")
        if isinstance(value, str):
            resolved["dataset"][key] = value.replace(_PLACEHOLDER, SUBJECT)
        elif OmegaConf.is_list(value):
            resolved["dataset"][key] = [str(item).replace(_PLACEHOLDER, SUBJECT) for item in value]
    return resolved


def job(config: DictConfig) -> None:
    run = HydraConfig.get()
    folder = Path(run.runtime.output_dir)
    # As typed: reading them one by one would resolve a ${subject} in them.
    overrides: Any = OmegaConf.to_container(run.overrides.task, resolve=False)
    sources = run.runtime.config_sources
    catalog = Catalog([source.path for source in sources if source.schema == "file"])
    typed = [arguments.key_of(override) for override in overrides if not override.startswith("~")]
    chosen: Any = OmegaConf.to_container(run.runtime.choices)
    overrides += [f"--config-dir={s.path}" for s in sources if s.provider == "command-line"]

    def keys() -> Keys:
        return from_hydra(plain_config(config), chosen, typed, catalog)

    if run.mode == RunMode.MULTIRUN:
        with terminal.reporting():
            jobs.sweep_job(keys(), overrides, folder, shares_cores=_shares_cores(run))
    else:
        with terminal.command(), jobs.removed_if_empty(folder):
            jobs.single_job(keys(), overrides, folder)


def _shares_cores(run: Any) -> bool:
    """Whether other jobs run beside this one, on cores that no scheduler has divided."""
    return "joblib" in run.launcher._target_.lower() or run.launcher._target_.endswith(
        "LocalLauncher"
    )


def main() -> None:
    typed, full_error = sys.argv[1:], os.environ.get("HYDRA_FULL_ERROR")
    # Hydra then raises its errors, where it would print them with its own advice.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    SweepWatcher.forget()
    with terminal.command():
        catalog = Catalog([CONF, *arguments.config_dirs(typed)])
        try:
            ConfigStore.instance().store(name="schema", node=catalog.schema)
            # Hydra fills in the help as a string.Template, in which $ is special.
            OmegaConf.register_new_resolver(
                "bcinet_keys", lambda: describe_keys(catalog).replace("$", "$$"), replace=True
            )
            sys.argv[1:] = arguments.prepare(typed, catalog)
            hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise arguments.reword(error, catalog) from error
        finally:
            sys.argv[1:] = typed
            if full_error is None:
                del os.environ["HYDRA_FULL_ERROR"]
        SweepWatcher.finish()
