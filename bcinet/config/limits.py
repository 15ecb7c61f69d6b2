"""How large each numeric key may be. The limits lie far above real use, and catch slips.

A part checks the kind and the sign of its own values. These are checked first, and without torch.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

from bcinet.errors import InputError

_KEYS_BY_LIMIT = {
    20: "wavelet.level wavelet_rms.level",
    50: "time_domain.order",
    100: "filter.order tangent.delays head.degree",
    256: "trainer.devices model.depth",
    1000: "augment preprocess.restarts csp.segments optimizer.lr optimizer.mutation_scale",
    1024: "workers",
    3600: "window dataset.tmin dataset.step model.kernel model.pool model.stride "
    "model.separable_kernel model.separable_pool",
    4096: "model.temporal_filters model.spatial_filters model.separable_filters",
    10_000: "preprocess.n_stationary search.population",
    20_000: "dataset.resample",
    50_000: "band dataset.notch",
    100_000: "hidden head.k optimizer.population optimizer.elite search.generations dataset.sfreq",
    10**6: "epochs trainer.max_epochs trainer.min_epochs protocol.folds search.folds "
    "permutations "
    "preprocess.trials_per_epoch head.gamma head.coef0 head.penalty optimizer.weight_decay",
    # People give these a huge number for "all" or "never". `weight` is an ensemble member's.
    10**18: "weight csp.pairs select.keep adapt_memory search.memory_mb dataset.max_samples "
    "protocol.train_trials "
    "optimizer.batch_size optimizer.patience callbacks.checkpoint.every_n_epochs "
    "model.spatial_max_norm model.filter_max_norm model.classifier_max_norm "
    "trainer.max_steps trainer.min_steps trainer.gradient_clip_val "
    "trainer.accumulate_grad_batches trainer.val_check_interval trainer.check_val_every_n_epoch "
    "trainer.num_sanity_val_steps trainer.limit_train_batches trainer.limit_val_batches "
    "trainer.limit_test_batches trainer.limit_predict_batches trainer.overfit_batches "
    "trainer.fast_dev_run trainer.log_every_n_steps trainer.reload_dataloaders_every_n_epochs",
    2**64 - 1: "seed",
}
# The greatest magnitude of each key's value, or of each value in its list.
MOST = {key: limit for limit, keys in _KEYS_BY_LIMIT.items() for key in keys.split()}
_KEYS_BY_LEAST = {
    1e-12: "weight",
    1e-6: "band model.spatial_max_norm model.filter_max_norm model.classifier_max_norm",
    0.01: "dataset.step",
    1: "dataset.sfreq dataset.resample",
}
LEAST = {key: limit for limit, keys in _KEYS_BY_LEAST.items() for key in keys.split()}
# How long each list may be, and what it lists.
LONGEST = {"hidden": (100, "layers"), "band": (1000, "bands"), "ensemble": (1000, "members")}
# The weights between hidden layers, the cells of a search's stage, and the jobs of a sweep.
MOST_WEIGHTS, MOST_CELLS, MOST_JOBS = 10**8, 10**7, 10**5


def _numbers(value: Any) -> Iterator[Any]:
    """All the numbers in a value, even as text, which layers take too."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(item)
    elif isinstance(value, str):
        with suppress(ValueError):
            yield float(value)
    elif isinstance(value, Real):
        yield value


def check(key: str, value: Any, name: str | None = None) -> None:
    """Refuse a value that is past the key's limits. `name` is the key as it was typed."""
    if value is None or key not in MOST:
        return
    name, most, least = name or key, MOST[key], LEAST.get(key, 0)
    numbers = list(_numbers(value))
    for number in numbers:
        if abs(number) > most:
            bound = f"{most:,} or less" if number > 0 else f"-{most:,} or more"
        elif 0 < number < least:
            bound = f"{least:g} or more"
        else:
            continue
        shown = f"{number:.15g}" if isinstance(number, float) else number
        subject = f"{name} holds {shown}, which" if len(numbers) > 1 else f"{name}={shown}"
        raise InputError(f"{subject} is past its limit. Give {bound}.")


def check_count(name: str, count: float, most: int, things: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"{name} gives {count:,} {things}, and the limit is {most:,}. {remedy}.")


def check_options(section: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if isinstance(value, dict):
            check_options(f"{section}.{name}", value)
        else:
            check(f"{section}.{name}", value)


def check_list(key: str, items: Sequence[Any]) -> None:
    if key in LONGEST:
        check_count(key, len(items), *LONGEST[key], "List fewer")
    if key == "hidden":
        weights = sum(a * b for a, b in pairwise(items))
        check_count(key, weights, MOST_WEIGHTS, "weights between its layers", "Narrow them")
