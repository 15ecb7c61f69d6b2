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
from bcinet.layers.input import BandAxis, ChannelScaler, Crop, Pick
from bcinet.layers.recentre import Realign, Recentre, RunningMean, Unadapted
from bcinet.layers.state import declared
from bcinet.models import jit, patterns
from bcinet.models.importance import Importance, importance
from bcinet.models.prediction import Predicts, decoder_input
from bcinet.storage import migrate

_EXPLAINING = ("filters_", "patterns_", "pattern_names_", "pattern_weights_")


def picked_by(pick: nn.Module) -> list[int] | slice:
    return pick.indices.tolist() if isinstance(pick, Pick) else slice(None)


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


class Decoder(Predicts, nn.Module):
    """A fitted decoder, from `bcinet.load`, `Results.decoder` or `BCINetClassifier.decoder_`.

    `predict`, `predict_proba`, `score` and `importance` take Epochs, a Raw or an array. As a torch
    module, it maps unfiltered trials of shape (n_trials, n_channels, n_times) to probabilities of
    shape (n_trials, n_classes). A trial in another of V, mV and µV than the training trials is
    converted, unlike in an export.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        The classes, in the order of the probabilities.
    metadata : dict
        The channels, rate, classes and span of the trials that it takes.
    patterns_ : ndarray, shape (n_patterns, n_channels)
        How each source that it reads shows on the scalp. Size and sign are arbitrary, and channels
        that it does not read are zero. See the Notes.
    pattern_names_ : list of str, shape (n_patterns,)
        Each pattern's source and band. "left low" means that its power is low in that class.
    pattern_weights_ : ndarray, shape (n_patterns,)
        Each pattern's estimated share in the decisions. They add up to 1.
    filters_ : ndarray, shape (n_filters, n_channels)
        The spatial filter of each pattern, in the input's unit. A filter may weigh a channel only
        to cancel noise, so plot the patterns. Features of single channels have no filters.

    Notes
    -----
    The patterns are those of Haufe et al. (2014). They follow the weights as they are now, and use
    the statistics of the trials that the decoder was first fitted on.

    ======================== ==============================================================
    layer                    its patterns
    ======================== ==============================================================
    CSP, learnable or fixed  One for each spatial filter in each band.
    tangent space            For each band and class, the three eigenvectors from either
                             end of the head's pattern in that space, as scalp maps.
    EEGNet, shallow network  One for each map of the first convolutions, in its own band.
    features of each channel For each feature, band and class, how it changes on each
                             channel. Here the sign counts: positive is more in that class.
    ======================== ==============================================================

    Two classes need only the first one's rows. An ensemble has those of all its members. A layer
    of your own adds its `filters_` and `patterns_`, and a network may give its first convolution
    as `kernels_` instead, of shape (n_maps, n_channels, n_taps). `importance` needs none of them.

    References
    ----------
    Haufe, Meinecke, Görgen, Dähne, Haynes, Blankertz and Bießmann (2014). On the interpretation of
    weight vectors of linear models in multivariate neuroimaging. NeuroImage 87.

    Examples
    --------
    A simulated 12 Hz rhythm under C3 tells the classes apart.

    >>> import numpy as np
    >>> from bcinet import BCINetClassifier
    >>> rng, y = np.random.default_rng(0), np.arange(60) % 2
    >>> X = rng.normal(size=(60, 3, 512))
    >>> X[y == 1, 0] += np.sin(2 * np.pi * (12 * np.arange(512) / 128 + rng.random((30, 1))))
    >>> classifier = BCINetClassifier(sfreq=128, ch_names=["C3", "Cz", "C4"], head="lda")
    >>> decoder = classifier.fit(X[:40], y[:40]).decoder_
    >>> decoder.score(X[40:], y[40:])
    1.0
    >>> best = decoder.pattern_weights_.argmax()
    >>> decoder.pattern_names_[best], int(abs(decoder.patterns_[best]).argmax())
    ('CSP 0 low 1, 8-30 Hz', 0)
    >>> importance = decoder.importance(X[40:])
    >>> importance.channels[importance.channel_importance.argmax()]
    'C3'
    >>> float(importance.frequencies[importance.frequency_importance.argmax()])
    12.0
    """

    __jit_unused_properties__: ClassVar = ["classes_", *_EXPLAINING]
    __jit_ignored_attributes__: ClassVar = [*__jit_unused_properties__, "metadata", "_learnt"]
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
        return patterns.filters(self)

    @property
    def patterns_(self) -> np.ndarray:
        return patterns.patterns(self).values

    @property
    def pattern_names_(self) -> list[str]:
        return patterns.patterns(self).names

    @property
    def pattern_weights_(self) -> np.ndarray:
        return patterns.patterns(self).weights

    def __getattr__(self, name: str) -> Any:
        # Python comes here after a property's AttributeError, whose reason torch would hide.
        if name in _EXPLAINING:
            return getattr(Decoder, name).fget(self)
        return super().__getattr__(name)

    def importance(
        self,
        X: Any,
        *,
        sfreq: float | None = None,
        tmin: float | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> Importance:
        """How much the output depends on each channel and each frequency, whatever the layers.

        One part of each trial is swapped for that of another trial. The part's importance is the
        mean squared change of the logits, over that from swapping the whole trials. A frequency's
        part is a band of 2 Hz on all channels. A channel's part is its signal together with what
        the other channels share with it, so one that only cancels noise gets no credit.

        It needs no labels, since it asks what the decoder relies on and not whether it is right.
        If the decoder scores at chance, it shows noise. Adaptation is left out.

        Parameters
        ----------
        X : mne.Epochs, mne.io.Raw, Trials or array of shape (n_trials, n_channels, n_times)
            At least 8 unfiltered trials, among which all the classes occur. Up to 96 are used,
            and they are decoded once for each channel and each band.
        sfreq, tmin : float, optional
            An array's timing, as for `predict_proba`.
        ch_names : list of str, optional
            An array's channel names, as for `predict_proba`.

        Returns
        -------
        Importance
            A named tuple of `channels` and `channel_importance`, shape (n_channels,), and of
            `frequencies` and `frequency_importance`, shape (n_frequencies,). An importance is 0 for
            a part that changes nothing, and they need not add up to 1.
        """
        x = decoder_input(self, X, sfreq, tmin, ch_names)
        return importance(self, x, self.metadata["sfreq"], self.metadata["channels"])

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
