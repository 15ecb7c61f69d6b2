"""Band filters as matrix products, since ONNX runtimes' DFT is slow and loses digits."""

import copy

import torch
from torch import Tensor, nn

from bcinet.layers import CausalFilter, DFTFilter, FIRFilter, IIRFilter, SincFilter
from bcinet.models.decoder import Branch, Decoder

_WITH_FFT = (CausalFilter, DFTFilter, FIRFilter, IIRFilter, SincFilter)


class _Matrix(nn.Module):
    """A linear filter, read off from its response to an impulse at each sample."""

    response: Tensor

    def __init__(self, layer: nn.Module, times: int) -> None:
        super().__init__()
        self.register_buffer("response", layer(torch.eye(times)).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return x.unsqueeze(1) @ self.response


class _Convolution(nn.Module):
    taps: Tensor

    def __init__(self, layer: nn.Module, used_up: int) -> None:
        super().__init__()
        impulse = torch.zeros(1, 2 * used_up + 1)
        impulse[0, used_up] = 1
        self.register_buffer("taps", layer(impulse).flip(-1).unsqueeze(1))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.conv2d(x.unsqueeze(1), self.taps)


@torch.no_grad()
def without_ffts(decoder: Decoder) -> Decoder:
    """A copy whose band filters compute the same without an FFT."""
    decoder = copy.deepcopy(decoder)
    for branch in list(decoder.modules()):
        if not (isinstance(branch, Branch) and isinstance(branch.filter, _WITH_FFT)):
            continue
        layer, crop = branch.filter, branch.crop
        branch.filter = (
            _Matrix(layer, crop.stop - crop.start)
            if isinstance(layer, DFTFilter)
            else _Convolution(layer, 2 * layer.margin + getattr(layer, "lead", 0))
        )
    return decoder
