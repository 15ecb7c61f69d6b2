"""The chain of layers that is trained, scored and exported.

Adaptation passes a state from trial to trial. It is one flat tensor, empty without adaptation.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.functional.features import unit_factors
from bcinet.functional.linalg import widen
from bcinet.layers.gains import Gains
from bcinet.layers.input import BandAxis, ChannelScaler, Crop, Decimate, Pick
from bcinet.layers.learnable import Sources
from bcinet.layers.recentre import Realign, Recentre, RunningMean, Unadapted
from bcinet.layers.state import declared
from bcinet.models import jit
from bcinet.storage import migrate


def picked_by(pick: nn.Module) -> list[int] | slice:
    return pick.indices.tolist() if isinstance(pick, Pick) else slice(None)


def _over_kept_channels(attribute: str, decoder: "Decoder") -> np.ndarray:
    """Every layer's `filters_` or `patterns_`, as (rows, the channels that the scaler keeps)."""
    by_layer = []
    for member in decoder.members:
        front = member.front
        in_region = np.eye(len(decoder.montage.kept))[picked_by(front.pick)]
        if isinstance(front.preprocess, nn.Identity):
            mixing: Any = np.eye(len(in_region))
        elif (mixing := getattr(front.preprocess, attribute, None)) is None:
            continue
        for branch in front.branches:
            is_network = isinstance(branch.summary, Decimate)
            rows = getattr(member.head if is_network else branch.feature, attribute, None)
            if rows is None:
                continue
            if is_network:
                scale = front.normalize.gain.flatten().cpu().numpy()
                rows = np.asarray(rows) * (scale if attribute == "filters_" else 1 / scale)
            # A network's channels are those of each band in turn.
            width = branch.summary.n_channels if is_network else np.shape(rows)[-1]
            rows = np.asarray(rows).reshape(-1, width)
            if isinstance(branch.pick, Sources):
                sources = branch.pick.matrix if attribute == "filters_" else branch.pick.patterns.T
                rows = rows @ sources.cpu().numpy()
            by_layer.append(rows @ mixing[picked_by(branch.pick)] @ in_region)
    if not by_layer:
        raise AttributeError(f"This decoder has no layer with {attribute}.")
    return np.concatenate(by_layer)


class Branch(nn.Module):
    """One kind of feature, from the channels that `pick` keeps.

    `summary` takes covariances for a feature that wants them, or decimates for a network.
    """

    def __init__(
        self, pick: nn.Module, crop: Crop, filter: nn.Module, summary: nn.Module, feature: nn.Module
    ) -> None:
        super().__init__()
        self.pick, self.crop, self.filter, self.band_axis = pick, crop, filter, BandAxis()
        self.summary, self.feature = summary, feature

    def filtered(self, x: Tensor) -> Tensor:
        """The window of every given channel, as (trials, bands, channels, times)."""
        return self.band_axis(self.filter(self.crop(x)))

    def forward(self, x: Tensor) -> Tensor:
        return self.feature(self.summary(self.filtered(self.pick(x))))


class Front(nn.Module):
    """From scaled signals to what a head sees. `forward` leaves adaptation out.

    `pick` keeps a region's channels where the preprocessing is about to mix them.
    """

    def __init__(
        self,
        preprocess: nn.Module,
        branches: Sequence[Branch],
        select: nn.Module,
        normalize: nn.Module,
        recentre: Any,
        pick: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.pick, self.preprocess = pick or nn.Identity(), preprocess
        self.branches: Any = nn.ModuleList(branches)
        self.select, self.normalize, self.recentre = select, normalize, recentre
        self.state_size = recentre.state_size

    def forward(self, x: Tensor) -> Tensor:
        x = self.preprocess(self.pick(x))
        features = [branch(x) for branch in self.branches]
        return self.normalize(self.select(torch.cat(features, dim=-1)))

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.recentre.step(self.forward(x), state)


class Member(nn.Module):
    """A front and its head. `weight` is its logits' share of the decoder's."""

    # Torch stores this number with a state dict.
    _version = migrate.MEMBER_STATE
    weight: Tensor

    def __init__(self, front: Front, head: nn.Module, weight: float = 1.0) -> None:
        super().__init__()
        self.front, self.head = front, head
        self.register_buffer("weight", torch.tensor(float(weight)))
        self.state_size = front.state_size

    def forward(self, x: Tensor) -> Tensor:
        return self.weight * self.head(self.front(x))

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        features, state = self.front.step(x, state)
        return self.weight * self.head(features), state

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        migrate.member_state(state_dict, prefix, local_metadata, self.weight)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)


def initial_state(model: nn.Module, like: Tensor) -> Tensor:
    """The state that `model.step` starts from."""
    kinds = Gains, Recentre, Realign, RunningMean
    adaptive = (layer for layer in model.modules() if isinstance(layer, kinds))
    states = [layer.initial_state() for layer in adaptive]
    return torch.cat([widen(like.new_zeros(0)), *states])


@torch.no_grad()
def run_in_order(
    step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], state: Tensor, inputs: Iterable[Tensor]
) -> Tensor:
    outputs = []
    for chunk in inputs:
        output, state = step(chunk, state)
        outputs.append(output)
    return torch.cat(outputs)


class Decoder(nn.Module):
    """A fitted decoder, as `bcinet.load` and `BCINetClassifier.decoder_` give it.

    It takes unfiltered trials (trials, channels, n_times) to probabilities (trials, classes). A
    trial in another of V, mV and µV than the training trials is converted, unlike in an export.

    Attributes
    ----------
    filters_
        The spatial filters of its CSP layers or its network, as an array (filters, channels) over
        the input's channels, in their unit. A decoder without any has no such attribute.
    patterns_
        How each CSP filter's source shows on the scalp, as an array (filters, channels) whose
        size and sign are arbitrary. Channels that the filter does not read are zero.
    metadata
        The channels, rate, classes and span of the trials that it takes.
    """

    __jit_unused_properties__: ClassVar = ["filters_", "patterns_"]
    __jit_ignored_attributes__: ClassVar = [*__jit_unused_properties__, "metadata"]
    start: Tensor
    metadata: dict[str, Any]

    def __init__(
        self,
        scaler: ChannelScaler,
        members: Sequence[Member],
        n_times: int,
        gains: Gains | None = None,
        call_adapts: bool = False,
    ) -> None:
        super().__init__()
        # Every release reads `montage.matrix` from a stored decoder, so the name is fixed.
        self.montage = scaler
        self.gains, self.call_adapts = gains or Unadapted(), call_adapts
        self.members: Any = nn.ModuleList(members)
        for member in members:
            member.weight = member.weight.to(scaler.matrix)
        self.n_channels, self.n_times = scaler.matrix.shape[1], n_times
        self.metadata = {}
        self.register_buffer("start", initial_state(self, scaler.matrix))

    @property
    def filters_(self) -> np.ndarray:
        return _over_kept_channels("filters_", self) @ self.montage.matrix.cpu().numpy()

    @property
    def patterns_(self) -> np.ndarray:
        return _over_kept_channels("patterns_", self) @ np.eye(self.n_channels)[self.montage.kept]

    def _in_unit(self, x: Tensor) -> Tensor:
        # TorchScript does not compile this block.
        if not jit.is_scripting():  # noqa: SIM102
            if self.metadata.get("level") and x.shape[1:] == (self.n_channels, self.n_times):
                x = x.to(self.montage.matrix.dtype)
                read = x[:, self.montage.kept]
                factors = unit_factors(read, self.metadata["sfreq"], self.metadata["level"])
                x = x * factors[:, None, None]
        return x

    def _checked(self, x: Tensor) -> Tensor:
        if x.dim() != 3 or x.shape[1] != self.n_channels or x.shape[2] != self.n_times:
            raise ValueError(
                f"This decoder takes (trials, {self.n_channels}, {self.n_times}), not {x.shape}."
            )
        return x.to(self.montage.matrix.dtype)

    def frozen_logits(self, x: Tensor) -> Tensor:
        x = self.montage(self._checked(x))
        return torch.stack([member(x) for member in self.members]).sum(0)

    def logits(self, x: Tensor) -> Tensor:
        """The logits (trials, classes), to train on. They leave adaptation out."""
        return self.frozen_logits(self._in_unit(x))

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        start = self.gains.state_size
        x, followed = self.gains.step(self._checked(x), state[:start])
        x, logits, states = self.montage(x), [], [followed]
        for member in self.members:
            member_logits, after = member.step(x, state[start : start + member.state_size])
            logits.append(member_logits)
            states.append(after)
            start += member.state_size
        return torch.stack(logits).sum(0).softmax(-1), torch.cat(states)

    def forward(self, x: Tensor) -> Tensor:
        if self.call_adapts:
            return self.advance(self._in_unit(x), self.start)[0]
        return self.logits(x).softmax(-1)


class AdaptiveDecoder(Decoder):
    """`step` follows a recording. So does `forward`, afresh at each call, if it `call_adapts`."""

    @jit.export
    def initial_state(self) -> Tensor:
        return self.start.clone()

    @jit.export
    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Probabilities and the next state. No state, or an empty one, is the initial one."""
        if state is None or state.numel() == 0:
            state = self.start
        return self.advance(self._in_unit(x), state)


class CausalDecoder(Decoder):
    """`push` decodes a stream, and filters each of its samples once."""

    @jit.export
    def push(self, x: Tensor, state: list[Tensor] | None = None) -> tuple[Tensor, list[Tensor]]:
        """The probabilities (classes) after a chunk (channels, samples), and the next state.

        Once `n_times` samples have come, they are those of `forward` on the last so many.
        """
        if x.dim() != 2 or x.shape[0] != self.n_channels or x.shape[1] == 0:
            raise ValueError(f"push takes ({self.n_channels}, samples), not {x.shape}.")
        x = x.to(self.montage.matrix.dtype).unsqueeze(0)
        # The state is the stream's first sample, and each branch's filter state and output.
        before = [x[..., :1].clone()] if state is None else state
        x, after, logits = self.montage.matrix @ (x - before[0]), [before[0]], []
        for member in self.members:
            signals, features = member.front.preprocess(member.front.pick(x)), []
            for branch in member.front.branches:
                picked, crop = branch.pick(signals), branch.crop
                start = crop.start - crop.padding[0] + branch.filter.lead
                if state is None:
                    new, memory = branch.filter.step(picked, branch.filter.initial_state(picked))
                    old = new.new_zeros(1, new.shape[1], new.shape[2], self.n_times - start)
                else:
                    new, memory = branch.filter.step(picked, before[len(after)])
                    old = before[len(after) + 1]
                filtered = torch.cat([old, new], dim=-1)[..., new.shape[-1] :]
                after += [memory, filtered]
                features.append(branch.feature(branch.summary(filtered[..., : crop.stop - start])))
            joined = member.front.normalize(member.front.select(torch.cat(features, dim=-1)))
            logits.append(member.weight * member.head(joined))
        return torch.stack(logits).sum(0).softmax(-1)[0], after


class CausalAdaptiveDecoder(CausalDecoder, AdaptiveDecoder):
    """`push` leaves adaptation out, since that goes from trial to trial."""


class Logits(nn.Module):
    """A decoder as the module that an optimizer expects."""

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = decoder

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder.logits(x)


def _can_stream(member: Member) -> bool:
    """Whether all that comes before the window's end is done sample by sample."""
    preprocess, branches = member.front.preprocess, member.front.branches
    by_sample = type(preprocess) is nn.Identity or declared(preprocess, "linear")
    return bool(by_sample) and all(declared(branch.filter, "causal") for branch in branches)


def assemble(
    scaler: ChannelScaler,
    members: Sequence[Member],
    n_times: int,
    gains: Gains | None = None,
    call_adapts: bool = True,
) -> Decoder:
    adapts = any(member.state_size for member in members)
    kind = AdaptiveDecoder if adapts else Decoder
    if all(map(_can_stream, members)):
        kind = CausalAdaptiveDecoder if adapts else CausalDecoder
    return kind(scaler, members, n_times, gains, adapts and call_adapts).eval()
