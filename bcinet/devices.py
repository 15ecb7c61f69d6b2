"""Where a fit runs, on how many threads, and from which random numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from bcinet.errors import InputError, listing


def _has_kernels(gpu: int) -> bool:
    """Whether this build of torch can run on a GPU. One that is too old or too new cannot."""
    builds = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    if not builds:
        # ROCm names its builds in another way.
        return True
    capability = torch.cuda.get_device_capability(gpu)
    # Machine code runs within its major version, and PTX is compiled for any later one.
    return any(
        (int(major), int(minor)) <= capability
        and (kind == "compute" or int(major) == capability[0])
        for kind, major, minor in builds
    )


def resolve_device(name: str) -> torch.device:
    """`auto` is the first GPU that torch can use, but never MPS, on which nothing was tested."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    if name == "auto":
        gpu = next(filter(_has_kernels, gpus), None)
        return torch.device("cpu" if gpu is None else f"cuda:{gpu}" if gpu else "cuda")
    counts = {"cuda": len(gpus), "cpu": 1, "mps": int(torch.backends.mps.is_available())}
    kind, _, index = name.replace("gpu", "cuda").partition(":")
    if not (index or "0").isdigit() or int(index or 0) >= counts.get(kind, 0):
        usable = listing(kind for kind, count in counts.items() if count)
        raise InputError(f"device={name} is not available here. Choose from: auto, {usable}.")
    if kind == "cuda" and not _has_kernels(int(index or 0)):
        raise InputError(
            f"torch {torch.__version__} has no kernels for the GPU of device={name}. Install a "
            "build of torch for that GPU, or give device=cpu."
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


def _older_flag(read: Callable[[], Any], default: Any) -> Any:
    """Torch refuses to read these once `fp32_precision` has been set without them."""
    try:
        return read()
    except RuntimeError:
        return default


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn TF32 off. It keeps ten bits in products and convolutions, and an export keeps all.

    Torch has older and newer flags for it, and raises wherever it finds the two at odds.
    """
    in_products = _older_flag(torch.get_float32_matmul_precision, None)
    # Below "highest", some CPUs round their products too.
    if device.type != "cuda" and in_products == "highest":
        yield
        return
    backends: Any = torch.backends
    cudnn, holders = backends.cudnn, []
    if hasattr(cudnn, "conv"):
        holders = [backends.cuda.matmul, backends.mkldnn.matmul, cudnn.conv, cudnn.rnn]
    precisions = [holder.fp32_precision for holder in holders]
    in_convolutions = _older_flag(lambda: cudnn.allow_tf32, True)
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    for holder in holders:
        holder.fp32_precision = "ieee"
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(in_products or "highest")
        cudnn.allow_tf32 = in_convolutions
        for holder, precision in zip(holders, precisions, strict=True):
            holder.fp32_precision = precision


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


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Without gradients and in evaluation mode. Each layer then has its own mode again."""
    modes = [(layer, layer.training) for layer in model.modules()]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes:
            layer.training = training
