"""What bcinet asks of CUDA, with torch's own flags and a described GPU. None needs a real one."""

import subprocess
import sys

import pytest
import torch

from bcinet import InputError
from bcinet.devices import resolve_device

BUILD = ["sm_75", "sm_80", "sm_86", "sm_90a"]


@pytest.fixture
def gpus(monkeypatch):
    def install(builds, *capabilities):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(capabilities))
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: builds)
        monkeypatch.setattr(torch.cuda, "get_device_capability", capabilities.__getitem__)

    return install


@pytest.mark.parametrize(
    ("builds", "capabilities", "expected"),
    [
        (BUILD, [(8, 9)], "cuda"),
        (BUILD, [(9, 0)], "cuda"),
        (BUILD, [(6, 1)], "cpu"),
        (BUILD, [(7, 0)], "cpu"),
        (BUILD, [(12, 0)], "cpu"),
        ([*BUILD, "compute_90"], [(12, 0)], "cuda"),
        (["sm_100", "sm_120"], [(12, 1)], "cuda"),
        (BUILD, [(6, 1), (8, 6)], "cuda:1"),
        (["gfx90a"], [(9, 0)], "cuda"),
    ],
)
def test_auto_takes_only_a_gpu_that_torch_has_kernels_for(gpus, builds, capabilities, expected):
    gpus(builds, *capabilities)
    assert str(resolve_device("auto")) == expected


def test_a_named_gpu_without_kernels_is_refused(gpus):
    gpus(BUILD, (6, 1))
    with pytest.raises(InputError, match=r"no kernels.*device=cpu"):
        resolve_device("cuda")
    with pytest.raises(InputError, match="not available"):
        resolve_device("cuda:1")


FLAGS = """
import os, torch
from bcinet.devices import full_precision

backends = torch.backends
matmul, cudnn = backends.cuda.matmul, backends.cudnn

def state():
    reads = [lambda: matmul.allow_tf32, lambda: cudnn.allow_tf32]
    reads += [lambda h=h: h.fp32_precision for h in (matmul, cudnn.conv, cudnn.rnn)]
    values = []
    for read in [*reads, torch.get_float32_matmul_precision]:
        try:
            values.append(read())
        except RuntimeError:
            values.append("at odds")
    return values

for setting in [
    "pass",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "matmul.allow_tf32 = True; cudnn.allow_tf32 = False",
    "backends.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'ieee'",
    "matmul.fp32_precision = 'tf32'",
    "cudnn.conv.fp32_precision = 'ieee'",
]:
    # The flags cannot be unset, so each setting gets a process.
    if not os.fork():
        exec(setting)
        before = state()
        with full_precision(torch.device("cuda")):
            inside = state()
        is_off = inside == [False, False, "ieee", "ieee", "ieee", "highest"]
        passed = is_off and state() == before
        print("passed" if passed else (setting, before, inside, state()), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="torch has no fp32_precision")
def test_full_precision_turns_tf32_off_and_restores_whatever_the_user_has_set():
    ended = subprocess.run([sys.executable, "-c", FLAGS], capture_output=True, text=True)
    assert ended.stdout.splitlines() == ["passed"] * 8, ended.stderr
