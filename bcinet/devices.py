"""Where a fit runs, on how many threads, and from which random numbers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from bcinet.errors import InputError


def resolve_device(name: str) -> torch.device:
    # `auto` takes the first that is there, and so never MPS, on which nothing has been tested.
    present = {
        "cuda": torch.cuda.is_available(),
        "cpu": True,
        "mps": torch.backends.mps.is_available(),
    }
    usable = [kind for kind, there in present.items() if there]
    kind, _, index = (usable[0] if name == "auto" else name.replace("gpu", "cuda")).partition(":")
    count = torch.cuda.device_count() if kind == "cuda" else 1
    if kind not in usable or (index and not (index.isdigit() and int(index) < count)):
        raise InputError(
            f"device={name} is not available here. Choose from: auto, {', '.join(usable)}."
        )
    return torch.device(kind, int(index)) if index else torch.device(kind)


def limit_threads(count: int) -> None:
    """For the rest of the process, and for NumPy's libraries as well as torch."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(count)
    torch.set_num_threads(count)


@contextmanager
def one_thread(when: bool = True) -> Iterator[None]:
    """Small operations gain nothing from threads, and on a busy machine lose fifty-fold."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if when else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], device: torch.device
) -> list[Any]:
    """A thread for each item gains more than torch's threads do within small operations."""
    threads = torch.get_num_threads() if device.type == "cpu" else 1
    with one_thread():
        if min(threads, len(items)) == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, items))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """CUDA's convolutions keep only ten bits by default, and an export on the CPU keeps all."""
    if device.type != "cuda":
        yield
        return
    with torch.backends.cudnn.flags(enabled=torch.backends.cudnn.enabled, allow_tf32=False):
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """For layers that draw from torch's global generators. The caller's state is kept."""
    on_cuda = [device] if device and device.type == "cuda" else []
    with torch.random.fork_rng(devices=on_cuda):
        torch.default_generator.manual_seed(seed)
        for gpu in on_cuda:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
