import pytest
import torch

from bcinet import layers


@pytest.mark.parametrize("leading", [(), (5,), (2, 5)])
def test_only_each_channels_mean_is_removed(leading):
    signal = torch.randn(*leading, 3, 40)
    signal -= signal.mean(-1, keepdim=True)
    layer = layers.Unfiltered()
    output = layer(signal + torch.randn(*leading, 3, 1))
    torch.testing.assert_close(output, signal.reshape(*leading, 1, 3, 40))
    assert layer.margin == torch.jit.script(layer).margin == 0
