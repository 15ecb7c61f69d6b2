"""From Hydra's configs and overrides to jobs, without composing each job's config anew."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bcinet.config import arguments
from bcinet.config.catalog import Catalog, merged
from bcinet.config.composition import from_hydra, nested
from bcinet.datasets.paths import SUBJECT
from bcinet.errors import InputError
from bcinet.sweeps.jobs import Job

_PLACEHOLDER = "\0subject"
_PATH_KEYS = (
    *(f"dataset.{key}" for key in ("train", "test", "train_cues", "test_cues")),
    *("transfer.files", "transfer.options.train_cues"),
)


def _plain(config: DictConfig, key: Any) -> Any:
    value = config[key]
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def plain_config(config: DictConfig) -> dict[str, Any]:
    """The resolved config, in which data paths still say ${subject}: bcinet expands that itself."""
    try:
        resolved = {str(key): _plain(config, key) for key in config if key != "hydra"}
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key}: {str(error).splitlines()[0]}. Check its ${{...}}."
        ) from error
    unresolved: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, ["subject"]))
    config.subject = _PLACEHOLDER
    for key in _PATH_KEYS:
        value = OmegaConf.select(config, key)
        if isinstance(value, str):
            resolved = merged(resolved, nested({key: value.replace(_PLACEHOLDER, SUBJECT)}))
        elif OmegaConf.is_list(value):
            paths = [str(item).replace(_PLACEHOLDER, SUBJECT) for item in value]
            resolved = merged(resolved, nested({key: paths}))
    config.subject = unresolved["subject"]
    return resolved


class Origin:
    """What Hydra knows of where a composed config came from."""

    def __init__(self, hydra: Any, catalog: Catalog | None = None) -> None:
        sources = hydra.runtime.config_sources
        self.catalog = catalog or Catalog([s.path for s in sources if s.schema == "file"])
        self.chosen: Any = OmegaConf.to_container(hydra.runtime.choices)
        self.options = [f"--config-dir={s.path}" for s in sources if s.provider == "command-line"]

    def job(self, config: DictConfig, overrides: Sequence[str], folder: str, **more: Any) -> Job:
        typed = [arguments.key_of(o) for o in overrides if not o.startswith("~")]
        keys = from_hydra(plain_config(config), self.chosen, typed, self.catalog)
        return Job(keys, (*map(_retypeable, overrides), *self.options), Path(folder), **more)


@lru_cache(maxsize=4096)
def _parsed(override: str) -> Override:
    return OverridesParser.create().parse_override(override)


def _retypeable(override: str) -> str:
    """A sweeper escapes text with backslashes, which bcinet would read as part of a path."""
    if "\\" in override and isinstance(value := _parsed(override).value(), str):
        return f"{override.partition('=')[0]}={arguments.quoted(value)}"
    return override


def is_swept(override: str) -> bool:
    return _parsed(override).is_sweep_override()


def typed(overrides: Any) -> list[str]:
    """As they were typed: reading them one by one would resolve a ${subject} in them."""
    plain: Any = OmegaConf.to_container(overrides, resolve=False)
    return plain


class Composer:
    """Hydra takes 0.15 s to compose a config, which is longer than a batched job takes.

    So it composes once for each combination of choices, and plain values are set in that config.
    """

    def __init__(self, loader: ConfigLoader, master: DictConfig) -> None:
        self.loader, self.master = loader, master
        self.catalog = Origin(master.hydra).catalog
        self._is_group = lru_cache(lambda key: bool(loader.get_group_options(key)))
        self._templates: dict[tuple[str, ...], tuple[DictConfig, Origin, list[str]]] = {}

    def _is_plain(self, override: Override, keys: Sequence[str]) -> bool:
        """Whether it sets one value, whatever was there and whatever the others set."""
        key = override.key_or_group
        related = [k for k in keys if f"{k}.".startswith(f"{key}.") or key.startswith(f"{k}.")]
        is_mapping = isinstance(override.value(), dict)
        is_special = override.is_delete() or override.package or override.is_hydra_override()
        return len(related) == 1 and not (is_mapping or is_special or self._is_group(key))

    def _config(self, overrides: Sequence[str]) -> tuple[DictConfig, Origin]:
        """It holds until the next call."""
        parsed = [_parsed(override) for override in overrides]
        keys = [override.key_or_group for override in parsed]
        structure = tuple(
            text.partition("=")[0] if self._is_plain(override, keys) else text
            for text, override in zip(overrides, parsed, strict=True)
        )
        if structure not in self._templates:
            config = self.loader.load_sweep_config(self.master, list(overrides))
            self._templates[structure] = config, Origin(config.hydra, self.catalog), list(overrides)
        config, origin, applied = self._templates[structure]
        for text, before, override in zip(overrides, applied, parsed, strict=True):
            if text != before:
                OmegaConf.update(config, override.key_or_group, override.value(), merge=True)
        applied[:] = overrides
        return config, origin

    def job(self, overrides: Sequence[str], number: int, **more: Any) -> Job:
        config, origin = self._config(overrides)
        naming = config.hydra.job.config.override_dirname
        config.hydra.job.id = config.hydra.job.num = number
        config.hydra.job.override_dirname = get_overrides_dirname(
            list(map(_parsed, overrides)), naming.exclude_keys, naming.item_sep, naming.kv_sep
        )
        config.hydra.overrides.task = list(overrides)
        # ${hydra:...} reads the running job's config from there, as Hydra's launchers set it.
        running: Any = HydraConfig.instance()
        before, running.cfg = running.cfg, config
        try:
            folder = Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir)).absolute()
            config.hydra.runtime.output_dir = str(folder)
            return origin.job(config, overrides, str(folder), **more)
        finally:
            running.cfg = before
