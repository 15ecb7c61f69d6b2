"""Hydra's multirun, as `hydra_plugins.bcinet_sweeper` runs it: from overrides to a sweep's jobs."""

import contextlib
import copy
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from bcinet import terminal, values
from bcinet.config import Composer, InvalidKeys, RunSpec, arguments, compose
from bcinet.config.arguments import key_of
from bcinet.config.composition import parsed
from bcinet.config.spec import Validation, parse_report
from bcinet.errors import InputError, listing
from bcinet.progress import note
from bcinet.storage import ownership
from bcinet.sweeps import launchers
from bcinet.sweeps.jobs import Ending, Refused
from bcinet.sweeps.sweep import Sweep, runs_of
from bcinet.sweeps.workers import Workers

_SWEEPER = "hydra_plugins.bcinet_sweeper.BcinetSweeper"
_LAUNCHER = "hydra_plugins.bcinet_sweeper.BatchLauncher"
_BATCHING = (launchers.BASIC, launchers.JOBLIB, launchers.LOCAL, launchers.SLURM)


class TakeOver(Callback):
    """Puts bcinet's sweeper around any other, such as Optuna's, which then only picks the jobs."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if (chosen := config.hydra.sweeper)._target_ != _SWEEPER:
            config.hydra.sweeper = {"_target_": _SWEEPER, "_recursive_": False, "chosen": chosen}


def _is_grid(sweeper: DictConfig) -> bool:
    return sweeper._target_.endswith((_SWEEPER, ".BasicSweeper"))


def validation_for(hydra: Any) -> Validation:
    """A sweeper that optimises needs each job's score, and a user's callback may read it."""
    if not _is_grid(hydra.sweeper):
        return "required"
    return "optional" if len(hydra.callbacks) > 1 else None


def score_of(endings: Iterable[Ending]) -> float:
    """What a job returns. A failed one gets the worst, so that a sweeper goes on without it."""
    return fmean([ending.facts.get("validation_accuracy") or 0.0 for ending in endings] or [0.0])


def needs_hydras_jobs(hydra: Any) -> list[str]:
    """The keys that only Hydra's own way of starting a job can honour."""
    is_set = {
        "hydra.callbacks": len(hydra.callbacks) > 1,
        "hydra.job.chdir": hydra.job.chdir,
        "hydra.job.env_set": hydra.job.env_set,
        "hydra.output_subdir": hydra.output_subdir,
        "hydra/job_logging": hydra.job_logging and hydra.job_logging.get("root"),
    }
    return [key for key, value in is_set.items() if value]


def typed(overrides: Any) -> list[str]:
    """As they were typed: reading them one by one would resolve a ${subject} in them."""
    plain: Any = OmegaConf.to_container(overrides, resolve=False)
    return plain


@contextlib.contextmanager
def running(config: DictConfig) -> Iterator[None]:
    """Make it the config that ${hydra:...} reads, as Hydra does for a job that it starts."""
    current: Any = HydraConfig.instance()
    before, current.cfg = current.cfg, config
    try:
        yield
    finally:
        current.cfg = before


def job_of(
    composer: Composer, overrides: Sequence[str], folder: str, validation: Validation
) -> RunSpec | Refused:
    try:
        return composer.spec(overrides).bound(folder=Path(folder), validation=validation)
    except InvalidKeys as error:
        return Refused(error.config, tuple(overrides), Path(folder), error)


def _count_values(override: Override) -> int:
    """Without listing them, which is what a huge range must be spared."""
    sweep = override.value()
    if not isinstance(sweep, RangeSweep):
        return len(sweep.list) if isinstance(sweep, ChoiceSweep) else 1
    steps = (Decimal(str(sweep.stop)) - Decimal(str(sweep.start))) / Decimal(str(sweep.step or 1))
    if not sweep.step or not steps.is_finite():
        raise InputError(
            f"{override.input_line} never ends. Give it an end, and a step other than 0."
        )
    return max(math.ceil(steps), 0)


def _axis(override: Override) -> list[str]:
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [f"{key}={override.get_value_element_as_str()}"]
    if not override.is_discrete_sweep():
        raise InputError(
            f"{override.input_line} has no list of values. List them, or add hydra/sweeper=optuna."
        )
    return [f"{key}={value}" for value in override.sweep_string_iterator()]


def _grid(overrides: Sequence[Override]) -> list[tuple[str, ...]]:
    """Each job's overrides, in the order of Hydra's basic sweeper. A key's last override counts."""
    last = {override.get_key_element(): override for override in overrides}
    counts = {override.key_or_group: _count_values(override) for override in last.values()}
    name = f"The sweep over {listing(key for key, size in counts.items() if size > 1)}"
    # One key's values are listed even if another has none.
    size = math.prod(filter(None, counts.values()))
    values.check_count(name, size, arguments.MOST_JOBS, "jobs", "Sweep fewer values")
    if not (grid := list(product(*map(_axis, last.values())))):
        raise InputError("The sweep has no job, since a key has no value. Check its range.")
    return grid


def _notice(config: DictConfig, swept: set[str]) -> str | None:
    # Swept keys are not in this config, so a sweep over data sets shows only in its overrides.
    dataset: Any = OmegaConf.to_container(config.dataset)
    is_named = dataset["name"] != "auto" or dataset["train"] or dataset["moabb"]
    if is_named or swept & {"dataset", "dataset.train", "experiment"}:
        return None
    return terminal.fallback_notice(compose({"data_dir": config.data_dir}))


def _check_trainer(config: DictConfig, swept: set[str]) -> None:
    """Only Lightning knows its keys, and a slip must not cost an earlier sweep its summary."""
    names = [key.split(".")[1] for key in swept if key.startswith("trainer.")]
    if names := [*(config.trainer if isinstance(config.trainer, DictConfig) else ()), *names]:
        from bcinet.optimizers.lightning.loop import checked_arguments

        checked_arguments(dict.fromkeys(names))


def _command(config: DictConfig) -> str:
    """What repeats the sweep, into a folder of its own."""
    hydra = config.hydra
    left_out = ("hydra.mode", "hydra.sweep.dir", "hydra.run.dir")
    for_hydra = [word for word in typed(hydra.overrides.hydra) if key_of(word) not in left_out]
    words = [*Composer(config).options, *typed(hydra.overrides.task), *for_hydra]
    return terminal.shell_command(["bcinet-train", "-m", *words])


def _set_words(node: DictConfig, overrides: Sequence[str]) -> None:
    """A new list takes OmegaConf a quarter of a job's planning, and few of its words change."""
    before = typed(task := node.task)
    if len(before) != len(overrides):
        node.task = list(overrides)
        return
    for place, word in enumerate(overrides):
        if word != before[place]:
            task[place] = word


class _Planner:
    """Gives each job its spec and its folder, without Hydra composing a config for it."""

    def __init__(self, context: HydraContext, master: DictConfig, folder: Path) -> None:
        self._load = partial(context.config_loader.load_sweep_config, master)
        self._composer, self._folder = Composer(master), folder.absolute()
        self._validation = validation_for(master.hydra)
        self._naming: Any = OmegaConf.to_object(master.hydra.job.config.override_dirname)
        self._groups = set(master.hydra.runtime.choices)
        self._templates: dict[tuple[str, ...], DictConfig] = {}
        self._master = copy.deepcopy(master)
        subdir: Any = OmegaConf.to_container(master.hydra.sweep, resolve=False)
        text = str(subdir["subdir"])
        self._names_read_keys = text.count("${") != text.count("${hydra.job.")

    def _with_keys(self, overrides: Sequence[str]) -> DictConfig:
        """A config with the job's keys. Hydra composes one for each combination of choices."""
        plain = {
            text: override
            for text, override in zip(overrides, map(parsed, overrides), strict=True)
            if not (override.key_or_group in self._groups or override.package)
            and not (override.is_delete() or isinstance(override.value(), dict))
        }
        structure = tuple(key_of(text) if text in plain else text for text in overrides)
        if structure not in self._templates:
            self._templates[structure] = self._load(list(overrides))
        for override in plain.values():
            OmegaConf.update(self._templates[structure], override.key_or_group, override.value())
        return self._templates[structure]

    def job(self, overrides: Sequence[str], number: int) -> RunSpec | Refused:
        config = self._with_keys(overrides) if self._names_read_keys else self._master
        hydra = config.hydra
        job, runtime, naming = hydra.job, hydra.runtime, self._naming
        named = sorted(text for text in overrides if key_of(text) not in naming.exclude_keys)
        job.override_dirname = naming.item_sep.join(named).replace("=", naming.kv_sep)
        job.id = job.num = number
        _set_words(hydra.overrides, overrides)
        for override in map(parsed, overrides):
            if override.key_or_group in self._groups:
                runtime.choices[override.key_or_group] = override.value()
        with running(config):
            folder = runtime.output_dir = str(self._folder / str(hydra.sweep.subdir))
            return job_of(self._composer, overrides, folder, self._validation)


class Multirun:
    """One command with `-m`."""

    _sweep: Sweep
    _planner: _Planner

    def __init__(self, context: HydraContext, task: TaskFunction, config: DictConfig) -> None:
        self._context, self._task, self._config = context, task, config
        hydra = config.hydra
        hydra.sweeper = hydra.sweeper.get("chosen", hydra.sweeper)
        self._kind = launchers.kind_of(hydra.launcher)
        self._unbatched = needs_hydras_jobs(hydra)
        if self._kind not in _BATCHING:
            self._unbatched.append("hydra/launcher")
        # Only a launcher knows its own ids.
        if self._kind != launchers.BASIC and "job.id" in str(hydra.sweep):
            self._unbatched.append("hydra.job.id")

    def sweep(self, words: list[str]) -> None:
        """`words` are the command's overrides. Exits with status 1 unless every job succeeds."""
        config, hydra = self._config, self._config.hydra
        params = [f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items()]
        parser = OverridesParser.create(self._context.config_loader)
        overrides = parser.parse_overrides([*params, *words])
        grid = _grid(overrides) if _is_grid(hydra.sweeper) else []
        swept = {override.key_or_group for override in overrides if override.is_sweep_override()}
        folder, notice = Path(hydra.sweep.dir), _notice(config, swept)
        ownership.check(folder, [ownership.MULTIRUN if grid else ownership.OPTIMIZATION])
        _check_trainer(config, swept)
        page, fixed = bool(parse_report("report", config.report)), set(map(key_of, words)) - swept
        total = len(grid) or hydra.sweeper.get("n_trials", 0)
        with Sweep(folder, page, _command(config), fixed, total) as self._sweep:
            if Workers.early and (self._kind != launchers.BASIC or self._unbatched):
                Workers.early.close()
            self._planner = _Planner(self._context, config, folder)
            with terminal.framed_by(notice):
                if grid:
                    OmegaConf.save(config, folder / ownership.MULTIRUN)
                    self._run_grid(grid)
                else:
                    self._optimise(words)
                succeeded = self._sweep.finish()
        if not succeeded:
            # Hydra tells its callbacks only of a sweep that returns.
            self._context.callbacks.on_multirun_end(config, config_name=hydra.job.config_name)
            raise SystemExit(1)

    def _run_grid(self, grid: Sequence[Sequence[str]]) -> None:
        size = max(self._config.hydra.sweeper.max_batch_size or 0, 0) or len(grid)
        if self._unbatched and self._kind == launchers.SLURM:
            size = min(size, launchers.array_size())
        for start in range(0, len(grid), size):
            for ended in self._run_batch(grid[start : start + size], start):
                if ended.status is JobStatus.FAILED:
                    _ = ended.return_value

    def _optimise(self, words: list[str]) -> None:
        config = copy.deepcopy(self._config)
        hydra = config.hydra
        given = map(key_of, typed(hydra.overrides.hydra))
        if "direction" in hydra.sweeper and "hydra.sweeper.direction" not in given:
            # A job returns an accuracy, and Optuna's own default is to minimise.
            hydra.sweeper.direction = "maximize"
        hydra.launcher = {"_target_": _LAUNCHER}
        run_batch: Any = self._run_batch
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=self._context, task_function=run_batch, config=config
        )
        # Optuna's line for each trial would repeat the job's own. Its import sets the level.
        logging.getLogger("optuna").setLevel(logging.WARNING)
        sweeper.sweep(words)

    def _runs(self, overrides: Sequence[str], number: int) -> Mapping[str, RunSpec | Refused]:
        return runs_of(f"[job {number}]", self._planner.job(overrides, number))

    def _run_batch(self, batch: Sequence[Sequence[str]], start: int) -> Sequence[JobReturn]:
        if self._unbatched:
            return self._leave_to_hydra(batch, start)
        launch = None
        if self._kind != launchers.BASIC:
            keys: Any = OmegaConf.to_container(self._config.hydra.launcher, resolve=True)
            launch = partial(launchers.launch, keys)
        planned = [self._runs(overrides, number) for number, overrides in enumerate(batch, start)]
        returns = [JobReturn(overrides, status=JobStatus.COMPLETED) for overrides in batch]
        for returned, endings in zip(returns, self._sweep.run(planned, launch), strict=True):
            returned.return_value = score_of(endings)
        return returns

    def _leave_to_hydra(self, batch: Sequence[Sequence[str]], start: int) -> Sequence[JobReturn]:
        note(
            f"Because of {listing(self._unbatched)}, Hydra starts each job alone, which is slower."
        )
        n_runs = len(batch)
        for number, overrides in enumerate(batch, start):
            # Its keys may need what Hydra sets only as the job starts.
            with contextlib.suppress(InputError):
                n_runs += len(self._runs(overrides, number)) - 1
        self._sweep.plan(n_runs, len(batch))
        launcher = Plugins.instance().instantiate_launcher(self._context, self._task, self._config)
        return launcher.launch([list(overrides) for overrides in batch], start)
