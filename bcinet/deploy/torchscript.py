"""Compiling a decoder to TorchScript, once for each structure and without the writer's paths."""

import copy
import inspect
import io
import json
import os
import pickle
import pickletools
import re
import struct
import zipfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from cachetools import LRUCache
from torch import Tensor, nn

from bcinet.models import jit
from bcinet.models.decoder import Decoder
from bcinet.optimizers.base import REFUSALS
from bcinet.parts import ORIGIN, is_built_in
from bcinet.training.plug_ins import inputs_of, name_of, plug_in_places

_STRING_LITERAL = re.compile(r'"(?:[^"\\\n]|\\.)*"')
_FOR_DEBUGGING = (".debug_pkl", "/serialization_id")
_OF_EVERY_MODULE = frozenset(vars(nn.Module())) - {"training"}


def _is_local_path(text: str) -> bool:
    path = Path(text)
    if not path.is_absolute() or len(path.parts) < 2:
        return False
    # Unlike Path's method, this one never raises.
    return os.path.exists(Path(*path.parts[:2]))  # noqa: PTH110


def without_folders(text: str) -> str:
    """A path as its file's name. Other text, such as JSON or code, has its literals treated so."""
    if "/" not in text and "\\" not in text:
        return text
    if _is_local_path(text):
        return "" if os.path.isdir(text) else Path(text).name  # noqa: PTH112

    def literal(match: re.Match[str]) -> str:
        try:
            value = json.loads(match[0])
        except ValueError:
            return match[0]
        return json.dumps(without_folders(value)) if _is_local_path(value) else match[0]

    return _STRING_LITERAL.sub(literal, text)


def _pickle_without_folders(content: bytes) -> bytes:
    """TorchScript's pickles have no frames or offsets, so a string may change its length."""
    pieces, done = [], 0
    for opcode, text, start in pickletools.genops(content):
        if opcode.name == "BINUNICODE" and (short := without_folders(str(text))) != text:
            assert start is not None
            (length,) = struct.unpack_from("<I", content, start + 1)
            encoded = short.encode()
            header = pickle.BINUNICODE + struct.pack("<I", len(encoded))
            pieces += [content[done:start], header, encoded]
            done = start + len(header) + length
    return b"".join([*pieces, content[done:]])


def _members(module: Any, may_hold_paths: bool) -> dict[str, bytes]:
    """Without the debug records, and without the folders of paths that a user's layer was given."""
    with zipfile.ZipFile(io.BytesIO(jit.save(module))) as archive:
        paths = [path for path in archive.namelist() if not path.endswith(_FOR_DEBUGGING)]
        members = {path.partition("/")[2]: archive.read(path) for path in paths}
    for name, content in members.items() if may_hold_paths else ():
        if name.endswith(".pkl"):
            members[name] = _pickle_without_folders(content)
        elif name.endswith(".py"):
            members[name] = without_folders(content.decode()).encode()
    return members


# What hands a tensor's values to Python, where a trace cannot follow them.
_TO_BOOL = ("__bool__", "__contains__", "allclose", "equal", "is_nonzero")
_TO_NUMBERS = ("__array__", "__float__", "__index__", "__int__", "item", "numpy", "tolist")


def _hide_failing_properties(module: nn.Module) -> None:
    """The tracer reads every attribute, and braindecode's properties raise for what is not set."""
    kind, failing = type(module), []
    for name, _ in inspect.getmembers_static(kind, lambda member: isinstance(member, property)):
        try:
            getattr(module, name)
        except Exception:
            failing.append(name)
    if failing:
        module.__class__ = type(kind.__name__, (kind,), dict.fromkeys(failing))


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) and value.layout == torch.strided else []


class _ValueWatcher(torch.overrides.TorchFunctionMode):
    """Lists where Python reads a value that comes from x. Read number `flip` is answered wrongly.

    A layer's own constants are the same for every trial, so it may read those.
    """

    def __init__(self, x: Tensor, flip: int | None = None) -> None:
        super().__init__()
        # By memory, which views share. Holding the tensors keeps it from being reused.
        self._from_x, self._flip = {x.untyped_storage().data_ptr(): x}, flip
        self.reads: list[str] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        given = _tensors([args, list((kwargs or {}).values())])
        if not any(tensor.untyped_storage().data_ptr() in self._from_x for tensor in given):
            return result
        for tensor in _tensors(args[0] if name == "__setitem__" else result):
            self._from_x[tensor.untyped_storage().data_ptr()] = tensor
        if name in _TO_BOOL or name in _TO_NUMBERS:
            self.reads.append(name)
            return not result if len(self.reads) - 1 == self._flip else result
        return result


def _only_asserts(layer: nn.Module, x: Tensor, read: int) -> bool:
    try:
        with _ValueWatcher(x := x.clone(), flip=read):
            layer(x)
    except REFUSALS:
        return True
    return False


def _reads_values(layer: nn.Module, x: Tensor) -> bool:
    """Whether its Python code sees the input's values, for more than a check that raises."""
    with _ValueWatcher(given := x.clone()) as watcher:
        layer(given)
    reads = enumerate(watcher.reads)
    return not all(name in _TO_BOOL and _only_asserts(layer, x, read) for read, name in reads)


def _holds_for_other_sizes(traced: nn.Module, layer: nn.Module, x: Tensor) -> bool:
    """A branch may also hang on a shape that the values decide, such as that of `x[x > 50]`."""
    for other in (1e3 * x, -1e3 * x, 1e-3 * x):
        try:
            expected = layer(other.clone())
        except REFUSALS:
            continue
        tolerance = 1e-3 * float(expected.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(traced(other), expected, 1e-3, tolerance, equal_nan=True):
            return False
    return True


class Traced(nn.Module):
    """A layer as its recorded operations. It keeps the layer's origin, which tracing would lose.

    With an example of one trial, it takes trials one by one. That serves a layer whose trace has
    the number of trials built in.
    """

    def __init__(self, layer: nn.Module, example: Tensor) -> None:
        super().__init__()
        for module in layer.modules():
            _hide_failing_properties(module)
        self.layer = jit.trace(layer, example)
        self.one_by_one = len(example) == 1
        setattr(self, ORIGIN, getattr(layer, ORIGIN, ""))

    def forward(self, x: Tensor) -> Tensor:
        if self.one_by_one:
            return torch.cat([self.layer(trial) for trial in x.split(1)])
        return self.layer(x)


def untraced(layer: Any) -> tuple[str, nn.Module]:
    """The name of a layer's class, and the module that holds its state."""
    name = layer.original_name if jit.is_compiled(layer) else type(layer).__name__
    is_wrapper = name == Traced.__name__ and hasattr(layer, "one_by_one")
    return untraced(layer.layer) if is_wrapper else (name, layer)


def _scriptable(layer: nn.Module, x: Tensor) -> nn.Module:
    """The layer's trace, or the layer itself if only its compiled source can keep its branches."""
    if not _reads_values(layer, x):
        traced = Traced(layer, x.clone()).eval()
        if _holds_for_other_sizes(traced, layer, x):
            return traced
    try:
        jit.script(layer)
    except Exception as error:
        raise ValueError(
            f"{name_of(layer)} reads its input's values in Python and cannot be compiled, and a "
            "trace would keep only one path through its code"
        ) from error
    return layer


def with_traced_plug_ins(decoder: Decoder, x: Tensor) -> Decoder:
    """A copy in which each plug-in is traced on what it gets from the trials x."""
    decoder = copy.deepcopy(decoder)
    places = list(plug_in_places(decoder.members))
    inputs = inputs_of([getattr(*place) for place in places], decoder, x)
    for parent, name in places:
        layer = getattr(parent, name)
        setattr(parent, name, _scriptable(layer, inputs[layer]))
    return decoder


def state_of(layer: nn.Module) -> dict[str, Any]:
    """A layer's attributes, parameters and buffers, without its children's."""
    state = {name: value for name, value in vars(layer).items() if name not in _OF_EVERY_MODULE}
    state.update(layer.named_parameters(recurse=False, remove_duplicate=False))
    state.update(layer.named_buffers(recurse=False, remove_duplicate=False))
    return state


def raw_bytes(tensor: Tensor) -> bytes:
    """Its values in row-major order."""
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    return flat.copy_(tensor.detach().flatten()).view(torch.uint8).numpy().tobytes()


# A layer's name in its model, its class and its state.
_Layer = tuple[str, type, dict[str, Any]]


def _plain_layers(model: nn.Module) -> list[_Layer]:
    """Empty unless the code is independent of every value. Torch's layers compile theirs in."""
    named = list(model.named_modules(remove_duplicate=False))
    for kind in {type(layer) for _, layer in named}:
        is_plain = is_built_in(kind) and not hasattr(kind, "__constants__")
        if not is_plain and kind not in (nn.Identity, nn.ModuleList):
            return []
    return [(name, type(layer), state_of(layer)) for name, layer in named]


def _kind(value: Any) -> Any:
    """All that TorchScript's type for a value depends on."""
    if isinstance(value, Tensor):
        return type(value)
    if isinstance(value, dict):
        return dict, tuple((name, _kind(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        kinds = tuple(map(_kind, value))
        return type(value), kinds if isinstance(value, tuple) else frozenset(kinds)
    return type(value)


class Compiled(NamedTuple):
    """A model as a TorchScript `module`, and the `members` of its archive by name."""

    module: Any
    members: dict[str, bytes]
    structure: Hashable

    def _code(self) -> dict[str, bytes]:
        return {name: content for name, content in self.members.items() if name.endswith(".py")}

    @property
    def is_proven(self) -> bool:
        """Whether an archive with this very code has been reloaded and found right."""
        return self.structure in _templates and _templates[self.structure]._code() == self._code()

    def keep(self) -> None:
        """Call it once the archive has been reloaded and found right."""
        if self.structure:
            _templates[self.structure] = self


_templates: LRUCache[Hashable, Compiled] = LRUCache(16)


def compiled(model: nn.Module) -> Compiled:
    """A kept module of the same structure only gets new values, so it holds until the next call."""
    layers = _plain_layers(model)
    structure = tuple((name, kind, _kind(state)) for name, kind, state in layers)
    if structure in _templates:
        module = _templates[structure].module
        copies = dict(module.named_modules(remove_duplicate=False))
        for name, _, state in layers:
            for attribute, value in state.items():
                if hasattr(copies[name], attribute):
                    setattr(copies[name], attribute, value)
    else:
        module = jit.script(model)
    return Compiled(module, _members(module, may_hold_paths=not layers), structure)


# A member of an archive, in pieces: each is literal, or the number of one of a model's values.
_Pieces = list[bytes | int]
_archives: LRUCache[Hashable, dict[str, _Pieces]] = LRUCache(64)


class Layout(pickle.Pickler):
    """All that a model's archive depends on, but for the values of its tensors and floats.

    Models of one layout, such as a sweep's for each subject, have archives that differ only in the
    bytes of those values. So one archive that was found right serves for them all.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__(pickled := io.BytesIO())
        # Equal values share a number, so a layout also says which of them are equal.
        self._numbers: dict[bytes, int] = {}
        self._floats: list[bytes] = []
        self.dump(layers := _plain_layers(model))
        self._key = pickled.getvalue() if layers else None

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            raw, facts = raw_bytes(value), [str(value.dtype), value.requires_grad, *value.shape]
        elif isinstance(value, float):
            raw, facts = struct.pack(">d", value), []
            self._floats.append(raw)
        else:
            return None
        return self._numbers.setdefault(raw, len(self._numbers)), type(value), *facts

    def keep(self, members: dict[str, bytes]) -> None:
        """Call it with this model's archive, once that has been found right."""
        # An array beside TorchScript's own shows that those lack one of the model's tensors.
        if not self._key or "arrays/0" in members:
            return
        tensors = {name: raw for name, raw in members.items() if name.startswith("data/")}
        state = members["data.pkl"]
        opcodes = pickletools.genops(state)
        starts = [at + 1 for opcode, _, at in opcodes if at and opcode.name == "BINFLOAT"]
        floats = [state[start : start + 8] for start in starts]
        # TorchScript may have left out or converted a value, which then has no place of its own.
        if sorted(floats) != sorted(self._floats) or set(tensors.values()) - self._numbers.keys():
            return
        kept: dict[str, _Pieces] = {
            name: [self._numbers[raw] if name in tensors else raw] for name, raw in members.items()
        }
        kept["data.pkl"], done = [], 0
        for start, raw in zip(starts, floats, strict=True):
            kept["data.pkl"] += [state[done:start], self._numbers[raw]]
            done = start + len(raw)
        kept["data.pkl"].append(state[done:])
        _archives[self._key] = kept

    def members(self) -> dict[str, bytes]:
        """Those of a kept archive, with this model's values. They are none if none was kept."""
        values = list(self._numbers)
        return {
            name: b"".join(values[piece] if isinstance(piece, int) else piece for piece in pieces)
            for name, pieces in _archives.get(self._key, {}).items()
        }
