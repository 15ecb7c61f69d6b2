"""From a stored decoder back to eager modules that can be trained.

The TorchScript file is the only source, and Python's pickle is never used. Each layer is built
anew and then given the stored layer's tensors.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.deploy import provenance
from bcinet.deploy.saved import SavedDecoder
from bcinet.deploy.torchscript import Traced
from bcinet.devices import seeded
from bcinet.errors import InputError, listing
from bcinet.layers import input as first_layers
from bcinet.layers.recentre import Realign, Recentre, Unadapted
from bcinet.models.decoder import Branch, Decoder, Front, Member, assemble
from bcinet.parts import ORIGIN, PLACEHOLDER_FACTS, Part, locate
from bcinet.progress import Noted, note
from bcinet.training.unfitted import StoredDecoder

# The classes that a file may hold without saying how they were built, by their stored names.
_KNOWN: dict[str, Any] = {
    **{name: getattr(layers, name) for name in layers.__all__},
    **{
        name: getattr(first_layers, name)
        for name in ("ChannelScaler", "Crop", "Pick", "Decimate", "Standardize")
    },
    "Montage": first_layers.ChannelScaler,
    "Realign": Realign,
    "Unadapted": Unadapted,
}
# Arguments to build those with. The stored attributes and tensors replace all that they set.
_PLACEHOLDERS = PLACEHOLDER_FACTS | {"keep": 1, "start": 0, "stop": 1, "step": 1, "indices": [0]}
_TOLERANCE = 1e-4


def _targets(value: Any) -> Iterator[Any]:
    """Every class that nested arguments name."""
    if isinstance(value, dict) and "_target_" in value:
        yield value["_target_"]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _targets(item)


def _from_origin(text: str) -> nn.Module:
    origin = json.loads(text)
    # A file must not be able to call any function that it likes.
    for target in (origin["target"], *_targets(origin["arguments"])):
        kind = locate(str(target))
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise InputError(f"{target} is not a torch module.")
    nested = {name: name for name in origin["nested"]}
    return Part(origin["target"], "init", arguments=origin["arguments"], nested=nested).build()


def _fill(layer: nn.Module, stored: Any) -> nn.Module:
    """Give `layer` the stored one's tensors and plain attributes, whatever their shapes."""
    for name in vars(layer).copy():
        value = None if name.startswith("_") else getattr(stored, name, None)
        if isinstance(value, bool | int | float | str | list | Tensor):
            setattr(layer, name, value)
    for name, parameter in list(layer.named_parameters(recurse=False)):
        value = getattr(stored, name).detach().clone()
        if nn.parameter.is_lazy(parameter):
            setattr(layer, name, nn.Parameter(value))
        else:
            parameter.data = value
    for name, _ in list(layer.named_buffers(recurse=False)):
        if isinstance(value := getattr(stored, name, None), Tensor):
            setattr(layer, name, value.clone())
    for name, child in layer.named_children():
        if hasattr(stored, name):
            _fill(child, getattr(stored, name))
    return layer


class _Rebuilder:
    """A user's class that cannot be built again stays as TorchScript, which trains as well."""

    def __init__(self, with_plug_ins: bool) -> None:
        self.with_plug_ins = with_plug_ins
        self.scripted: list[str] = []

    def layer(self, stored: Any) -> Any:
        name, home = stored.original_name, stored._c.qualified_name
        if name == "Identity" and home.startswith("__torch__.torch."):
            return nn.Identity()
        is_traced = name == Traced.__name__ and home.startswith("__torch__.bcinet.")
        is_ours = home.startswith("__torch__.bcinet.") and not is_traced
        origin, content = getattr(stored, ORIGIN, ""), stored.layer if is_traced else stored
        if is_ours:
            return _fill(_from_origin(origin) if origin else self._blank(stored), stored)
        if origin and self.with_plug_ins:
            try:
                return _fill(_from_origin(origin), content)
            except (InputError, AttributeError, OSError):
                # Its class, or a file that it reads, may be gone.
                pass
        self.scripted.append(content.original_name)
        for parameter in stored.parameters():
            parameter.requires_grad_(parameter.is_floating_point())
        return stored

    def _blank(self, stored: Any) -> nn.Module:
        kind, facts = _KNOWN[stored.original_name], dict(_PLACEHOLDERS)
        if kind is layers.MLP:
            facts["hidden"] = [len(dense.bias) for dense in stored.hidden.children()]
        blank = Part(kind, "init").build(**facts)
        delattr(blank, ORIGIN)
        # The first release kept a fixed filter's taps, and not the bands that they pass.
        if hasattr(blank, "band_edges"):
            blank.band_edges = []
        return blank

    def branch(self, stored: Any) -> Branch:
        if hasattr(stored, "view"):
            # The first release held these in a list, whose pick was optional.
            *picks, crop, band_filter = map(self.layer, stored.view.children())
            first: list[Any] = [picks[0] if picks else nn.Identity(), crop, band_filter]
        else:
            first = [self.layer(step) for step in (stored.pick, stored.crop, stored.filter)]
        pick, crop, band_filter = first
        return Branch(pick, crop, band_filter, *map(self.layer, (stored.summary, stored.feature)))

    def member(self, stored: Any) -> Member:
        front = stored.front
        branches = [self.branch(branch) for branch in front.branches.children()]
        select, normalize, recentre = map(
            self.layer, (front.select, front.normalize, front.recentre)
        )
        pick = self.layer(front.pick) if hasattr(front, "pick") else None
        rebuilt = Front(self.layer(front.preprocess), branches, select, normalize, recentre, pick)
        return Member(rebuilt, self.layer(stored.head), stored.weight)

    def decoder(self, stored: Any) -> Decoder:
        members = [self.member(member) for member in stored.members.children()]
        return assemble(self.layer(stored.montage), members, stored.n_times)


@torch.no_grad()
def _agree(decoder: Decoder, stored: Any) -> bool:
    """On noise of the training trials' size."""
    scale = decoder.montage.matrix.abs().max()
    x = torch.randn(3, decoder.n_channels, decoder.n_times) / scale
    try:
        with torch.jit.optimized_execution(False):
            return bool((decoder(x) - stored(x)).abs().max() <= _TOLERANCE)
    except (RuntimeError, AttributeError, TypeError, ValueError):
        return False


def _rebuilt(saved: SavedDecoder) -> Decoder:
    for with_plug_ins in (True, False):
        rebuilder = _Rebuilder(with_plug_ins)
        with seeded(0), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                decoder = rebuilder.decoder(saved.module)
            except (AttributeError, KeyError, ValueError):
                continue
            if not _agree(decoder, saved.module):
                continue
        if rebuilder.scripted:
            note(
                f"{listing(dict.fromkeys(rebuilder.scripted))} cannot be built again here, and "
                "stays as TorchScript. It trains, but a traced layer does so without dropout."
            )
        return decoder
    raise InputError(
        f"{saved.path} is damaged: its layers do not add up to its predictions. Train it again."
    )


def load(path: str | Path) -> Decoder:
    """Open a stored decoder as an ordinary torch module, which can be inspected and trained.

    Parameters
    ----------
    path
        A run's folder, or a `decoder.pt`.

    Returns
    -------
    Decoder
        A module on the CPU, in evaluation mode, with the exported decoder's input and output:
        unfiltered trials (trials, channels, n_times) to probabilities (trials, classes). Its
        parameters require gradients, and `metadata` says which channels and samples it takes.

    Notes
    -----
    Nothing is unpickled. A class of your own is imported by its name, and only if it is a torch
    module. Where it cannot be imported, that layer stays as TorchScript.

    Examples
    --------
    >>> import tempfile, numpy as np, torch
    >>> from bcinet import BCINetClassifier
    >>> x, y = np.random.default_rng(0).normal(size=(20, 4, 512)), np.arange(20) % 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     BCINetClassifier(sfreq=128, head="lda").fit(x, y).save(f"{folder}/decoder.pt")
    ...     decoder = load(folder)
    >>> decoder.filters_.shape
    (4, 4)
    >>> decoder(torch.randn(5, 4, decoder.n_times)).shape
    torch.Size([5, 2])
    """
    saved = SavedDecoder(path)
    decoder = _rebuilt(saved)
    decoder.metadata = saved.metadata
    return decoder


def stored_decoder(path: str | Path) -> StoredDecoder:
    """What `init` goes on from. It is read once, so it must be copied before it is trained."""
    file = SavedDecoder.find(Path(path).expanduser())
    # Not from the cache of hashes, which trusts a file's size and time.
    return _stored_decoder(file, hashlib.sha256(file.read_bytes()).hexdigest()).get()


@lru_cache(maxsize=4)
def _stored_decoder(path: Path, digest: str) -> Noted[StoredDecoder]:
    return Noted(lambda: _read(path))


def _learnt_from_others(decoder: Decoder) -> bool:
    """A file whose metadata does not say so shows it in how fast its alignment starts to adapt."""
    adaptive = (layer for layer in decoder.modules() if isinstance(layer, Recentre | Realign))
    return any(layer.prior in (2.0, 0.1) for layer in adaptive)


def _read(path: Path) -> StoredDecoder:
    saved = SavedDecoder(path)
    record = saved.record(provenance.FILE) or {}
    decoder = _rebuilt(saved)
    return StoredDecoder(
        decoder=decoder,
        metadata={"transferred": _learnt_from_others(decoder)} | saved.metadata,
        learnt=provenance.learnt_by(saved),
        lists_all_trials=record.get("lists_all_trials", False),
        training=record.get("training", {}),
        path=path,
        n_train=record.get("n_train", len(record.get("trials", ()))),
    )
