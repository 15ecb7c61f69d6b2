"""Building a layer or an optimizer from its class and the keys that it asks for."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from importlib import import_module
from typing import Any

import torch

from bcinet.errors import InputError
from bcinet.settings.schema import Part, Section

_NOT_OPTIONS = ("name", "_target_", "extra")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For plug-ins that draw from torch's global generator. The caller's state is kept."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@cache
def locate(target: str) -> Callable[..., Any]:
    module, _, name = target.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {target} ({error}). Check the name, and that its package is installed "
            "or on PYTHONPATH."
        ) from error


@cache
def parameters(factory: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(factory).parameters)


def options(section: Section) -> dict[str, Any]:
    return {
        key.name: getattr(section, key.name)
        for key in fields(section)
        if key.name not in _NOT_OPTIONS
    }


def build(
    factory: Callable[..., Any],
    offered: Mapping[str, Any],
    required: Mapping[str, Any] | None = None,
) -> Any:
    """Call `factory` with all of `required`, and with what it names of `offered` that is set."""
    arguments = {k: v for k, v in offered.items() if v is not None and k in parameters(factory)}
    arguments |= required or {}
    if not factory.__module__.startswith("bcinet.") or required:
        try:
            inspect.signature(factory).bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"Cannot build {factory.__name__}: {error}. Check its keys."
            ) from error
    return factory(**arguments)


def part_class(part: Part) -> Callable[..., Any]:
    if not part._target_:
        raise InputError(f"The choice {part.name} names no class. Give its config a _target_.")
    return locate(part._target_)


def build_part(part: Part, **facts: Any) -> Any:
    return build(part_class(part), options(part) | facts, part.extra)
