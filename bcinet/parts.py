"""A class that a config names, with the arguments to build it from."""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from typing import Any

from bcinet.errors import InputError, one_line, suggestion
from bcinet.storage import migrate

# The attribute in which a built layer or callback keeps its class and arguments, as JSON.
ORIGIN = "_bcinet_origin"
_Factory = Callable[..., Any]
# Made-up facts about data, with which a layer can be built before any trial is read.
PLACEHOLDER_FACTS = {
    "n_channels": 2,
    "n_chans": 2,
    "ch_names": ["C3", "C4"],
    "n_classes": 2,
    "n_outputs": 2,
    "n_features": 2,
    "n_bands": 1,
    "n_times": 4096,
    "sfreq": 128.0,
    "bands": [(8.0, 30.0)],
    "delays": 1,
    "seed": 0,
}


@cache
def _import(target: str) -> _Factory:
    module, _, name = migrate.target(target).rpartition(".")
    try:
        factory = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, OSError) as error:
        raise InputError(
            f"Cannot import {target} ({error}). Check the name, and that its package is installed "
            "or on PYTHONPATH."
        ) from error
    if not callable(factory):
        raise InputError(f"{target} is not a class. Name one, like package.module.Class.")
    return factory


def locate(target: str | _Factory) -> _Factory:
    return target if callable(target) else _import(str(target))


def dotted_name(target: str | _Factory) -> str:
    if isinstance(target, str):
        return target
    return f"{target.__module__}.{getattr(target, '__qualname__', type(target).__name__)}"


def is_built_in(factory: _Factory) -> bool:
    return factory.__module__.startswith("bcinet.")


@cache
def _signature(factory: _Factory) -> inspect.Signature:
    """A subclass that only forwards *args and **kwargs takes what its parent takes."""
    for candidate in getattr(factory, "__mro__", (factory,)):
        if candidate.__module__.startswith(("torch.nn.modules.module", "builtins")):
            break
        signature = inspect.signature(candidate)
        if not signature.parameters or _named(signature):
            return signature
    return inspect.signature(factory)


def _named(signature: inspect.Signature) -> dict[str, inspect.Parameter]:
    return {
        name: parameter
        for name, parameter in signature.parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


@cache
def _parameters(factory: _Factory) -> dict[str, inspect.Parameter]:
    return _named(_signature(factory))


def instantiate(value: object, key: str) -> Any:
    """`value`, with each mapping that has a `_target_` built, by Hydra's conventions."""
    if isinstance(value, list):
        return [instantiate(item, key) for item in value]
    if not isinstance(value, dict):
        return value
    arguments = {name: instantiate(item, f"{key}.{name}") for name, item in value.items()}
    if "_target_" not in arguments:
        return arguments
    target = arguments.pop("_target_")
    if arguments.pop("_partial_", False):
        return partial(locate(target), **arguments)
    try:
        return Part(target, key, arguments=arguments).build()
    except ImportError as error:
        package = dotted_name(target).rpartition(".")[2].removesuffix("Logger").lower()
        raise InputError(f"{key} needs the package {package}. Install it first.") from error


@dataclass(frozen=True)
class Part:
    """An unbuilt layer, network, optimizer or protocol.

    `key` names it in messages. It gets all of `arguments`, and those `options` that it names.
    The arguments in `nested` are instantiated, and it holds the key of each.
    """

    target: str | _Factory
    key: str
    options: Mapping[str, Any] = field(default_factory=dict)
    arguments: Mapping[str, Any] = field(default_factory=dict)
    nested: Mapping[str, str] = field(default_factory=dict)

    def __hash__(self) -> int:
        return hash(self.target)

    @property
    def factory(self) -> _Factory:
        return locate(self.target)

    @property
    def name(self) -> str:
        return dotted_name(self.target).rpartition(".")[2]

    @property
    def is_plug_in(self) -> bool:
        return not is_built_in(self.factory)

    @property
    def is_iterative(self) -> bool:
        """Whether an optimizer trains it: it has no `fit`, or `fit` only starts it."""
        return bool(self.says("iterative", not self.says("fit")))

    def takes(self, name: str) -> bool:
        return name in _parameters(self.factory)

    def is_given(self, name: str) -> bool:
        """Whether an option of that name would reach the class."""
        return name in self.arguments or self.takes(name)

    def says(self, attribute: str, default: object = None) -> Any:
        """What the class says that it can do, such as `iterative`."""
        return getattr(self.factory, attribute, default)

    def value(self, name: str) -> Any:
        """What an argument will be: the given value, or else the class's default, or None."""
        if (given := self._call_arguments({}).get(name)) is not None:
            return given
        parameter = _parameters(self.factory).get(name)
        return None if not parameter or parameter.default is parameter.empty else parameter.default

    def _call_arguments(self, facts: Mapping[str, Any]) -> dict[str, Any]:
        parameters = _parameters(self.factory)
        chosen: dict[str, Any] = {}
        for offered in (self.options, facts):
            chosen |= {k: v for k, v in offered.items() if v is not None and k in parameters}
        return chosen | dict(self.arguments)

    def check(self, **facts: object) -> None:
        """Refuse arguments that the class does not take, or lacks, without building it."""
        try:
            _signature(self.factory).bind(**self._call_arguments(facts))
        except TypeError as error:
            unknown = [name for name in self.arguments if not self.takes(name)]
            hint = suggestion(unknown[0], _parameters(self.factory)) if unknown else ""
            raise InputError(
                f"Cannot build {self.name}: {error}.{hint} Check its keys ({self.key}.NAME=VALUE)."
            ) from error

    def build(self, **facts: object) -> Any:
        """An instance. `facts` are what only the data or the fit can tell, such as `n_classes`."""
        if self.arguments or self.is_plug_in:
            self.check(**facts)
        plain = self._call_arguments(facts)
        arguments = plain | {
            name: instantiate(plain[name], key)
            for name, key in self.nested.items()
            if name in plain
        }
        try:
            built = self.factory(**arguments)
        except InputError as error:
            raise InputError(self._with_keys(str(error))) from error
        except (ValueError, TypeError, AssertionError, RuntimeError) as error:
            if not self.is_plug_in:
                raise
            raise InputError(
                f"{self.name} refused its arguments: {one_line(error)} "
                f"Check its keys ({self.key}.NAME=VALUE)."
            ) from error
        if hasattr(built, "state_dict"):
            origin = {
                "target": dotted_name(self.target),
                "arguments": plain,
                "nested": list(self.nested),
            }
            # With an object among its arguments, a layer can only be stored as TorchScript.
            with suppress(TypeError, ValueError, AttributeError):
                setattr(built, ORIGIN, json.dumps(origin))
        return built

    def _with_keys(self, message: str) -> str:
        """A class names its arguments bare, and the user typed them after the part's key."""
        names = "|".join(map(re.escape, [*self.options, *self.arguments]))
        return re.sub(rf"(?<![\w.])({names})=", rf"{self.key}.\1=", message) if names else message
