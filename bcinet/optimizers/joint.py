"""Backprop for learnable filters with their heads, for many networks on the same trials at once.

It takes the same steps as Lightning's loop, and tests hold the two equal.
"""

import copy
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import count

import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.functional import spectra
from bcinet.functional.labels import one_hot, trial_weights
from bcinet.layers.learnable import LearnableCSP
from bcinet.optimizers import base as shared
from bcinet.optimizers.base import Curves, DescentOptions

# The products in a mean step up to which a CPU core ends it before a GPU has launched its kernels.
_HOST_PRODUCTS = 3e7


class _WithFixedFilters(nn.Module):
    """A `SpectralNetwork` whose input is each spatial filter's spectrogram."""

    def __init__(self, network: "SpectralNetwork", shape: torch.Size) -> None:
        super().__init__()
        self.network, self.shape = network, shape

    def forward(self, x: Tensor) -> Tensor:
        layer, size = self.network.layer, self.shape.numel()
        spectrograms = x[:, :size].unflatten(1, self.shape).unbind(1)
        tiles = layer.tiles(layer.band_moves, layer.window_moves).chunk(len(spectrograms))
        # Band by band, a whole population's tiles meet the trials in one matrix product.
        powers = [
            (of_band @ given.flatten(0, 1).T).unflatten(1, given.shape[:2]).mT
            for of_band, given in zip(tiles, spectrograms, strict=True)
        ]
        features = spectra.as_features(torch.stack(powers))
        return self.network.logits(features, x[:, size:])


class SpectralNetwork(nn.Module):
    """Learnable filters and their head, as the module that an optimizer trains.

    A trial is one row: the layer's `entries` of this `shape`, and then what to add to its
    normalised features, which is how training trials are adapted.
    """

    def __init__(
        self, layer: LearnableCSP, normalize: nn.Module, head: nn.Module, shape: torch.Size
    ) -> None:
        super().__init__()
        self.layer, self.normalize, self.head, self.shape = layer, normalize, head, shape

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self.shape.numel()
        return x.T[:size].unflatten(0, self.shape), x[:, size:]

    def logits(self, features: Tensor, shifts: Tensor) -> Tensor:
        return self.head(self.normalize(features) + shifts)

    def forward(self, x: Tensor) -> Tensor:
        entries, shifts = self.split(x)
        return self.logits(self.layer.log_powers(entries, *self.layer.trainable()), shifts)

    @torch.no_grad()
    def for_evolution(self, x: Tensor) -> tuple[nn.Module, Tensor]:
        """The same model and its input, with the spatial filters fixed at their start.

        Evolving them too would be most of the work of each generation.
        """
        layer, (entries, shifts) = self.layer, self.split(x)
        products = layer.products(layer.directions.requires_grad_(False))
        powers = torch.einsum("tfen,bke->nbktf", entries, products).flatten(3)
        return _WithFixedFilters(self, powers.shape[1:]), torch.cat([powers.flatten(1), shifts], 1)


class _Descent:
    """Steps each group of parameters that share a decay, a rate and a turn."""

    def __init__(self, networks: nn.Module, options: DescentOptions) -> None:
        alike, decay = defaultdict(list), shared.decay_of(networks, options.weight_decay)
        for part in shared.trainable(networks):
            alike[part.every, options.lr * part.scale, part.decays * decay].append(part.parameter)
        self.groups = [
            (every, group, shared.descent(group, options, lr, decay))
            for (every, lr, decay), group in alike.items()
        ]

    def step(self, loss: Tensor, number: int) -> None:
        due = [(group, update) for every, group, update in self.groups if number % every == 0]
        gradients = iter(torch.autograd.grad(loss, [p for group, _ in due for p in group]))
        with torch.no_grad():
            for group, update in due:
                update([next(gradients).contiguous() for _ in group])


def _features(networks: Sequence[SpectralNetwork], entries: Tensor) -> Tensor:
    """(networks, trials, features). Their layers differ in their parameters alone."""
    layers = [network.layer for network in networks]
    parameters = map(torch.stack, zip(*(layer.trainable() for layer in layers), strict=True))
    return networks[0].normalize(layers[0].log_powers(entries, *parameters))


def _epochs(
    options: DescentOptions,
    networks: Sequence[SpectralNetwork],
    x: Tensor,
    y: Tensor,
    sample_weight: Tensor | None = None,
) -> Iterator[list[Tensor]]:
    """Trains an epoch for each item, which holds every epoch's losses (networks,) so far."""
    layer, whole = networks[0].layer, nn.ModuleList(networks)
    home, tiles = layer.directions.device, len(layer.band_moves) * len(layer.window_moves)
    products = len(networks) * tiles * x[: options.batch_size].numel() / layer.step_every
    device = home if products > _HOST_PRODUCTS else torch.device("cpu")
    whole.to(device)
    (entries, shifts), y = networks[0].split(x.to(device)), y.to(device)
    targets = one_hot(y, layer.n_classes, entries.dtype).T
    weights = trial_weights(y, layer.n_classes, entries.dtype, options.balance, sample_weight)
    descent, generator = _Descent(whole, options), torch.Generator().manual_seed(options.seed)
    numbers, losses = count(1), list[Tensor]()
    # Until the filters move, the features stay as they are. So all the trials' are computed once,
    # unless most of them would go unused.
    keeps_all, kept = len(y) <= 2 * layer.step_every * options.batch_size, None
    with progress.track("Training", options.epochs) as advance:
        for _ in range(options.epochs):
            batches: Sequence[Tensor | slice] = [slice(None)]
            if len(y) > options.batch_size:
                order = torch.randperm(len(y), generator=generator)
                batches = order.to(device).split(options.batch_size)
            total = entries.new_zeros(len(networks))
            for rows, number in zip(batches, numbers, strict=False):
                is_filters_turn = number % layer.step_every == 0
                with torch.enable_grad():
                    if keeps_all and kept is None:
                        kept = _features(networks, entries) + shifts
                    if kept is None:
                        features = _features(networks, entries[..., rows]) + shifts[rows]
                    else:
                        features = kept[:, rows]
                    given = features if is_filters_turn else features.detach()
                    pairs = zip(networks, given, strict=True)
                    logits = torch.stack([network.head(part).T for network, part in pairs])
                    each = shared.trial_losses(logits, targets[:, rows], options.loss)
                    sums = each @ weights[rows]
                    descent.step(sums.sum() / each.shape[-1], number)
                total += sums.detach()
                kept = None if is_filters_turn else kept
            losses.append(total / len(y))
            advance(1)
            yield losses
    whole.to(home)


def _curves(losses: list[Tensor], number: int) -> Curves:
    return {shared.TRAINING_LOSS: torch.stack(losses)[:, number].tolist()} if losses else {}


def fit_network(
    options: DescentOptions,
    network: SpectralNetwork,
    x: Tensor,
    y: Tensor,
    sample_weight: Tensor | None = None,
) -> Curves:
    *_, losses = [[], *_epochs(options, [network], x, y, sample_weight)]
    shared.check_finite(network, options.lr)
    return _curves(losses, 0)


def fit_snapshots(
    options: DescentOptions,
    networks: Sequence[SpectralNetwork],
    x: Tensor,
    y: Tensor,
    epochs: Collection[int],
) -> dict[tuple[int, int], tuple[SpectralNetwork, Curves]]:
    """Copies of the networks after these epochs, by number and epoch, less any that diverged."""
    snapshots, home = {}, networks[0].layer.directions.device
    for losses in _epochs(options, networks, x, y):
        for number, network in enumerate(networks if len(losses) in epochs else ()):
            if all(parameter.isfinite().all() for parameter in network.parameters()):
                copied = copy.deepcopy(network).to(home).eval()
                snapshots[number, len(losses)] = copied, _curves(losses, number)
    return snapshots
