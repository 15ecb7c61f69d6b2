"""A device that computes on the CPU, keeps CUDA's rules, and records what goes to the host.

It is torch's spare backend, so its tensors are plain ones, and autograd, `Module.to` and the
refusal of `.numpy()` are torch's own. A backend cannot be taken out again, so it lives in a process
of its own: see `Pretend`, and the `pretend` and `train_on_device` fixtures.

It cannot show speed, memory, a GPU's rounding, most gaps in CUDA's kernels, or code that runs only
if `device.type == "cuda"`. Its unseeded random numbers come from the CPU's global generator,
and a CPU tensor does not refuse its generators.
"""

import functools
import inspect
import multiprocessing
import os
import traceback
import weakref
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import torch

NAME = "pretend"
_PACKAGE = str(Path(__file__).parents[2] / "bcinet") + os.sep
_CPU = torch.device("cpu")
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These only describe memory anew, which the CPU's kernels do for any tensor.
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}
# Beside the pointwise operations, these take a CPU tensor without dimensions as a number.
_TAKE_SCALARS = {"fill_", "masked_fill_", "index_fill_", "floor_divide", "where", *_INDEXING}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addmv", "dot"}
# Torch would otherwise break these up into operations that only a backend in C++ has.
_WHOLE = {"convolution", "convolution_backward", "copy_", "native_layer_norm"}


class Transfer(NamedTuple):
    """A tensor that went to the host, and the innermost place in bcinet that asked for it."""

    shape: tuple
    nbytes: int
    place: str


class Traffic:
    def __init__(self):
        self.operations = 0
        self.to_host = []

    @property
    def bytes_to_host(self):
        return sum(transfer.nbytes for transfer in self.to_host)


_traffic = Traffic()
# The device's generators by address, since a kernel is handed another Python object for each.
_generators = weakref.WeakValueDictionary()


def _record(tensor):
    place = ""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_filename.startswith(_PACKAGE):
            file = Path(frame.f_code.co_filename.removeprefix(_PACKAGE)).as_posix()
            place = f"{file}:{frame.f_code.co_name}"
            break
    _traffic.to_host.append(Transfer(tuple(tensor.shape), tensor.nbytes, place))


def _layout(tensor):
    return tensor.storage_offset(), tensor.shape, tensor.stride()


def _borrowed(storage, device):
    return torch._C._construct_storage_from_data_pointer(
        storage.data_ptr(), device, storage.nbytes()
    )


def _as_host(tensor):
    """A CPU tensor over the same memory."""
    storage = tensor.untyped_storage()
    # Pickling makes tensors from a bare address, which own no memory.
    memory = storage.host if hasattr(storage, "host") else _borrowed(storage, _CPU)
    host = torch.empty(0, dtype=tensor.dtype).set_(memory, *_layout(tensor))
    torch._C._set_conj(host, tensor.is_conj())
    torch._C._set_neg(host, tensor.is_neg())
    return host


def _point_at(tensor, host):
    storage = _borrowed(host.untyped_storage(), tensor.device)
    storage.host = host.untyped_storage()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(
        _CPU_KERNEL, tensor, storage, *_layout(host)
    )
    return tensor


def _as_device(host):
    tensor = _point_at(torch._C._acc.create_empty_tensor((0,), host.dtype), host)
    torch._C._set_conj(tensor, host.is_conj())
    return tensor


def _each_tensor(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(_each_tensor(function, item) for item in value)
    return value


def _check_host_tensor(op, name, argument, tensor):
    if name == "copy_" or (name in _INDEXING and argument.name == "indices"):
        return
    takes_scalars = name in _TAKE_SCALARS or torch.Tag.pointwise in op.tags
    is_indexed = name in _INDEXING and argument.name == "self"
    if tensor.ndim or not takes_scalars or argument.is_write or is_indexed:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {op} got {NAME} tensors and "
            f"`{argument.name}` {tuple(tensor.shape)} on cpu."
        )


def _check_cuda_has(name, args):
    """What the CPU's kernels take, and CUDA's do not."""
    if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise NotImplementedError(f"{name} is not implemented for {args[0].dtype}")
    if name.startswith(("_fused_adam", "_fused_sgd")):
        for parameter, gradient in zip(*args[:2], strict=True):
            strides = zip(parameter.shape, parameter.stride(), gradient.stride(), strict=True)
            if any(size > 1 and stride != other for size, stride, other in strides):
                raise RuntimeError("params and grads must have same dtype, device, and layout")


def _has_lost_its_tensor(name, argument, value):
    """Torch wraps the 2 of `x % 2` in a tensor, and unwraps it again on the way to Python."""
    return (
        isinstance(value, int | float | complex)
        and isinstance(argument.type, torch.TensorType)
        and not torch._C._should_allow_numbers_as_tensors(name.rstrip("_"))
    )


def _compute(op, name, *args, **kwargs):
    _traffic.operations += 1
    _check_cuda_has(name, args)
    schema = {argument.name: argument for argument in op._schema.arguments}
    # The device's tensors by their stand-ins, which an operation in place returns.
    given = {}

    def lowered(key, value):
        def stand_in(tensor):
            if tensor.is_cpu:
                _check_host_tensor(op, name, schema[key], tensor)
                return tensor
            host = _as_host(tensor)
            given[id(host)] = tensor
            return host

        if key == "generator" and value is not None and value._cdata not in _generators:
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
        if _has_lost_its_tensor(name, schema[key], value):
            other = next(item for item in args if isinstance(item, torch.Tensor))
            return torch.tensor(value, dtype=torch.result_type(other, value))
        return _CPU if key == "device" else _each_tensor(stand_in, value)

    def lifted(host):
        if (tensor := given.get(id(host))) is None:
            return _as_device(host)
        moved = host.untyped_storage().data_ptr() != tensor.untyped_storage().data_ptr()
        return _point_at(tensor, host) if moved or _layout(host) != _layout(tensor) else tensor

    result = op(
        *[lowered(key, value) for key, value in zip(schema, args, strict=False)],
        **{key: lowered(key, value) for key, value in kwargs.items()},
    )
    if name == "copy_" and args[0].is_cpu:
        _record(args[1])
        return args[0]
    if name == "_local_scalar_dense":
        _record(args[0])
    return _each_tensor(lifted, result)


def _kernels():
    """One for each operation that the CPU has. Torch composes the rest of them, as for CUDA."""
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        on_cpu = torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU")
        if space == "aten" and (on_cpu or name in _WHOLE):
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            if name in _VIEWS or name == "set_":
                yield op, functools.partial(op.redispatch, _CPU_KERNEL)
            else:
                yield op, functools.partial(_compute, op, name)


class _Generator(torch.Generator):
    """A backend in Python cannot make generators, so this is the CPU's under another name."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        if torch.device(device).type == NAME:
            _generators[generator._cdata] = generator
        return generator

    @property
    def device(self):
        return torch.device(NAME) if self._cdata in _generators else _CPU


def _storage_on_device(host):
    return _as_device(torch.empty(0, dtype=torch.uint8).set_(host)).untyped_storage()


def _teach_storages():
    """Copying and loading would ask for an allocator, which a backend in Python lacks."""
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda storage: (
        _storage_on_device(clone(storage.host)) if storage.device.type == NAME else clone(storage)
    )
    torch.serialization.register_package(
        0,
        lambda storage: None,
        lambda storage, place: _storage_on_device(storage) if place.startswith(NAME) else None,
    )


def _teach_lightning():
    from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy
    from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            assert device.type == NAME

    choose = _AcceleratorConnector._choose_strategy
    AcceleratorRegistry.register(NAME, Accelerator)
    # Lightning would quietly train on the CPU for any accelerator but its own.
    _AcceleratorConnector._choose_strategy = lambda connector: (
        SingleDeviceStrategy(f"{NAME}:0")
        if connector._accelerator_flag == NAME
        else choose(connector)
    )


def _teach_bcinet():
    from bcinet import devices

    # The modules that import it by name have not been imported yet.
    resolve = devices.resolve_device
    devices.resolve_device = lambda name, *rest, **options: (
        torch.device(NAME) if name == NAME else resolve(name, *rest, **options)
    )


# The kernels last only as long as their library does.
_libraries = []


def _install():
    """Register the device, for the rest of this process."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for op, kernel in _kernels():
        library.impl(op, kernel, "PrivateUse1")
    # As with CUDA, a module that moves keeps its parameters, and only their data are replaced.
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        library.impl("_has_compatible_shallow_copy_type", lambda *tensors: True, key)
    torch.Generator = _Generator
    _teach_storages()
    _teach_lightning()
    _teach_bcinet()


def _call(folder, environment, function, arguments):
    global _traffic
    _traffic = Traffic()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    return function(*arguments), _traffic


class Pretend:
    """The process that has the device. `traffic` is that of the last call."""

    def __init__(self):
        self._process, self.traffic = None, Traffic()

    def __call__(self, function, *arguments):
        """Call a module's function there, in this folder. It must return no device tensor."""
        if self._process is None:
            self._process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _install)
        call = self._process.submit(_call, Path.cwd(), dict(os.environ), function, arguments)
        try:
            result, self.traffic = call.result()
        except BrokenProcessPool:
            # A crash fails one test, and the next gets a new process.
            self.close()
            raise
        return result

    def close(self):
        if self._process is not None:
            self._process.shutdown()
        self._process = None
