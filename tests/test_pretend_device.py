"""The pretend device keeps CUDA's rules. If it did not, the runs on it would show nothing."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from bcinet.devices import resolve_device
from bcinet.errors import InputError
from bcinet.layers.state import as_array
from tests.support.pretend_device import NAME


def reloaded(x):
    file = io.BytesIO()
    torch.save(x, file)
    return torch.load(io.BytesIO(file.getvalue()))


def stepped(parameter, gradient):
    parameter.grad = gradient
    torch.optim.SGD([parameter], 0.5, fused=True).step()
    return parameter


def evaluated(code, device):
    """The values of an expression, and the kind of device that they were on."""
    host = torch.arange(12.0).view(4, 3)
    x, rows = host.to(device, copy=True), torch.tensor([2, 0])
    names = {
        "np": np,
        "copy": copy,
        "pickle": pickle,
        "host": host,
        "x": x,
        "rows": rows,
        "device": device,
    }
    result = eval(code, globals() | names)
    return result.tolist(), result.dtype, result.device.type


@pytest.mark.parametrize(
    "code",
    [
        "x + host",
        "host * x",
        "x + torch.ones(1)",
        "x @ host.T",
        "torch.cat([x, host])",
        "torch.stack([x.sum(), host.sum()])",
        "host.sum().add_(x.sum())",
        "x.where(host > 3, 0)",
        "host[rows.to(device)]",
        "x.index_select(0, rows)",
        "x.gather(0, rows[None])",
        "x.__setitem__(rows, host[:2])",
        "nn.Linear(3, 2)(x)",
        "nn.Conv1d(4, 2, 2).to(device)(host)",
        "torch.linalg.solve(torch.eye(4), x)",
    ],
)
def test_mixing_devices_raises(pretend, code):
    with pytest.raises(RuntimeError, match="on the same device"):
        pretend(evaluated, code, NAME)


@pytest.mark.parametrize(
    ("code", "error", "words"),
    [
        ("x.numpy()", TypeError, "to numpy"),
        ("np.asarray(x)", TypeError, "to numpy"),
        ("torch.rand(2, device=device, generator=torch.Generator())", RuntimeError, "generator"),
        ("x.normal_(generator=torch.default_generator)", RuntimeError, "generator"),
        ("torch.multinomial(x, 1, generator=torch.Generator())", RuntimeError, "generator"),
        ("x.long() @ x.long().T", NotImplementedError, "int64"),
        ("stepped(x, x.T.contiguous().T)", RuntimeError, "layout"),
    ],
)
def test_what_only_the_cpu_can_do_is_refused(pretend, code, error, words):
    with pytest.raises(error, match=words):
        pretend(evaluated, code, NAME)


@pytest.mark.parametrize(
    "code",
    [
        "host.sum() * x + 1",
        "x.long() % 5",
        "x.double() ** 0.1",
        "x[rows]",
        "x[host > 3]",
        "x[np.array([1, 3])]",
        "x.copy_(-host)",
        "(x.T[1].zero_(), x)[1]",
        "(copy.deepcopy(x).zero_(), x)[1]",
        "copy.deepcopy(x)",
        "reloaded(x[1:])",
        "pickle.loads(pickle.dumps(x[1:]))",
        "stepped(x, x + 1)",
        "torch.tensor([1, 2], device=device)",
        "torch.eye(3, device=device) + torch.arange(3, device=device)",
        "torch.fft.irfft(torch.fft.rfft(x).conj())",
        "torch.linalg.eigh(x.T @ x).eigenvalues",
        "torch.rand(3, device=device, generator=torch.Generator(device).manual_seed(1))",
    ],
)
def test_what_cuda_allows_gives_the_cpus_values(pretend, code):
    values, dtype, _ = evaluated(code, "cpu")
    assert pretend(evaluated, code, NAME) == (values, dtype, NAME)


def gradients(device):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model, x = nn.Sequential(nn.Conv1d(3, 2, 2), nn.BatchNorm1d(2)), torch.randn(4, 3, 5)
    weight = model[0].weight
    model.to(device)(x.to(device)).relu().sum().backward()
    return weight.grad.device.type, weight.grad.cpu().numpy()


def test_a_module_moves_with_its_own_parameters_and_has_gradients(pretend):
    device, actual = pretend(gradients, NAME)
    assert device == NAME
    np.testing.assert_allclose(actual, gradients("cpu")[1], atol=1e-6)


def fetch():
    x = torch.ones(4, 3, device=NAME)
    x.cpu(), x[0].tolist(), x.sum().item(), torch.empty(4).copy_(x[:, 0]), as_array(x[:2])


def test_each_way_to_the_host_is_recorded(pretend):
    pretend(fetch)
    assert pretend.traffic.to_host == [
        ((4, 3), 48, ""),
        ((3,), 12, ""),
        ((), 4, ""),
        ((4,), 16, ""),
        ((2, 3), 24, "layers/state.py:as_array"),
    ]
    assert pretend.traffic.bytes_to_host == 104
    pretend(evaluated, "host + 1", "cpu")
    assert (pretend.traffic.operations, pretend.traffic.to_host) == (0, [])


def test_the_device_does_not_reach_the_other_tests(pretend):
    assert pretend(evaluated, "torch.ones(1, device=resolve_device(device))", NAME)[2] == NAME
    with pytest.raises(InputError, match="not available"):
        resolve_device(NAME)
    with pytest.raises(RuntimeError, match=NAME):
        torch.device(NAME)
