from dataclasses import replace

import numpy as np
import pytest
import torch

from bcinet.config import compose
from bcinet.devices import resolve_device
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.search_space import placed, search_space
from tests.support import signals

SMALL = signals.trials()


@pytest.mark.parametrize(
    ("keys", "shape", "expected"),
    [
        ({}, (288, 22, 1500), "cpu"),
        ({}, (2880, 64, 1500), "cuda"),
        ({"search": "quick"}, (48, 6, 640), "cpu"),
        ({"search": "quick"}, (288, 22, 1500), "cuda"),
        ({"model": "eegnet"}, (48, 6, 640), "cpu"),
        ({"model": "eegnet"}, (288, 22, 1500), "cuda"),
        ({"device": "cuda"}, (48, 6, 640), "cuda"),
        ({"trainer.devices": 2}, (48, 6, 640), "cuda"),
    ],
)
def test_auto_leaves_small_work_on_the_cpu(keys, shape, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_arch_list", list)
    spec, trials = compose(keys), replace(SMALL, x=np.broadcast_to(np.float32(0), shape))
    spec = placed(spec, trials)
    unfitted = space.candidate({}) if (space := search_space(spec)) else build_decoder(spec)
    assert unfitted.device.type == expected


def test_mps_is_used_only_by_name(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert (resolve_device("auto").type, resolve_device("mps").type) == ("cpu", "mps")
