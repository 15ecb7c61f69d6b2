"""A decoder as plain data, and back: JSON that says how to build its layers, and raw arrays.

Each layer is a node with these fields:

| field | meaning |
|---|---|
| `class` | the bare name of its class |
| `built_in` | whether it is one of bcinet's layers |
| `origin` | the target and the arguments that it was built from, as JSON text, or "" |
| `state` | its public attributes, parameters and buffers |
| `layers` | the nodes of its children |

A tensor is `{"file", "dtype", "shape"}`, and its file holds its values in row-major order.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.deploy.torchscript import raw_bytes, state_of, untraced, without_folders
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.layers.gains import Gains
from bcinet.layers.input import ChannelScaler, Crop, Decimate, Pick, Standardize
from bcinet.layers.learnable import Sources
from bcinet.layers.recentre import Realign, Rescale, RunningMean, Unadapted
from bcinet.models.decoder import Branch, Decoder, Front, Member, assemble
from bcinet.parts import ORIGIN, PLACEHOLDER_FACTS, Part, is_built_in, locate
from bcinet.training.plug_ins import REFUSALS

_Node = dict[str, Any]

# The classes that a file may hold without saying how they were built.
_KNOWN: dict[str, Any] = (
    {name: getattr(layers, name) for name in layers.__all__}
    | {kind.__name__: kind for kind in (ChannelScaler, Crop, Pick, Sources, Decimate, Standardize)}
    | {kind.__name__: kind for kind in (Gains, Realign, Rescale, RunningMean, Unadapted)}
)
# Arguments to build those with. The stored state replaces all that they set.
_PLACEHOLDERS = PLACEHOLDER_FACTS | {"keep": 1, "start": 0, "stop": 1, "step": 1, "indices": [0]}


def _is_built_in(layer: nn.Module) -> bool:
    """One of bcinet's classes is not, if a user's function has made it."""
    origin, kind = getattr(layer, ORIGIN, ""), type(untraced(layer)[1])
    if origin and not json.loads(origin)["target"].startswith("bcinet."):
        return False
    return is_built_in(kind) or kind is nn.Identity


def has_plug_ins(decoder: Decoder) -> bool:
    holders = (layer for layer in decoder.modules() if isinstance(layer, Member | Front | Branch))
    steps = (step for holder in holders for step in holder.children())
    return not all(type(step) is nn.ModuleList or _is_built_in(step) for step in steps)


class Writer:
    """Makes nodes. A tensor whose bytes are among the `shared` files is not stored again.

    Attributes
    ----------
    files
        The arrays that had to be added, by name.
    """

    def __init__(self, shared: Mapping[str, bytes]) -> None:
        self._names = {content: name for name, content in shared.items()}
        self.files: dict[str, bytes] = {}

    def node(self, layer: nn.Module) -> _Node:
        (name, content), state = untraced(layer), {}
        for key, value in state_of(content).items():
            # A value of another type is left to the constructor.
            with suppress(TypeError):
                if not key.startswith("_") and key != "training":
                    state[key] = self._encoded(value)
        # Unlike `named_children`, this lists a layer under each of its names.
        below = content.named_modules(remove_duplicate=False)
        return {
            "class": name,
            "built_in": _is_built_in(layer),
            "origin": without_folders(getattr(layer, ORIGIN, "")),
            "state": state,
            "layers": {key: self.node(child) for key, child in below if key and "." not in key},
        }

    def _encoded(self, value: Any) -> Any:
        if type(value) is list:
            return [self._encoded(item) for item in value]
        if type(value) is str:
            return without_folders(value)
        if type(value) in (bool, int) or isinstance(value, float):
            return value
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_quantized:
            raise TypeError(type(value))
        if (raw := raw_bytes(value)) not in self._names:
            self._names[raw] = f"arrays/{len(self.files)}"
            self.files[self._names[raw]] = raw
        dtype = str(value.dtype).removeprefix("torch.")
        return {"file": self._names[raw], "dtype": dtype, "shape": list(value.shape)}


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


def _from_placeholders(node: _Node) -> nn.Module:
    if node["class"] == "Identity":
        return nn.Identity()
    kind, facts = _KNOWN[node["class"]], dict(_PLACEHOLDERS)
    if kind is layers.Recentre and "readout" not in node["state"]:
        kind = RunningMean
    if kind is layers.MLP:
        hidden = node["layers"]["hidden"]["layers"].values()
        facts["hidden"] = [dense["state"]["bias"]["shape"][0] for dense in hidden]
    layer = Part(kind, "init").build(**facts)
    delattr(layer, ORIGIN)
    return layer


class Builder:
    """Builds each layer of a decoder anew, and gives it the stored state.

    Parameters
    ----------
    files
        The archive's members, among which are the arrays.
    script
        The decoder as TorchScript, or None. A user's layer that is not built is taken from it.
    with_plug_ins
        Whether to try building users' layers.

    Attributes
    ----------
    plug_ins, unbuilt
        The classes of the users' layers that were met, and of those that were not built.
    """

    def __init__(self, files: Mapping[str, bytes], script: Any, with_plug_ins: bool) -> None:
        self._files, self._script, self._with_plug_ins = files, script, with_plug_ins
        self.plug_ins: list[str] = []
        self.unbuilt: list[str] = []

    def decoder(self, node: _Node) -> Decoder:
        members = node["layers"]["members"]["layers"]
        # Constructors draw starting weights, which must not move the caller's generator.
        with seeded(0):
            return assemble(
                self._layers(node, "", "montage")[0],
                [self._member(member, f"members.{key}.") for key, member in members.items()],
                node["state"]["n_times"],
                self._layers(node, "", "gains")[0] if "gains" in node["layers"] else None,
                node["state"].get("call_adapts", True),
            )

    def _member(self, node: _Node, path: str) -> Member:
        front, branches = node["layers"]["front"], []
        for key, branch in front["layers"]["branches"]["layers"].items():
            steps = "pick", "crop", "filter", "summary", "feature"
            branches.append(Branch(*self._layers(branch, f"{path}front.branches.{key}.", *steps)))
        steps = "preprocess", "select", "normalize", "recentre", "pick"
        preprocess, *others = self._layers(front, f"{path}front.", *steps)
        (head,) = self._layers(node, path, "head")
        weight = float(self._decoded(node["state"]["weight"]))
        return Member(Front(preprocess, branches, *others), head, weight)

    def _layers(self, parent: _Node, path: str, *names: str) -> list[Any]:
        return [self._layer(parent["layers"][name], path + name) for name in names]

    def _layer(self, node: _Node, path: str) -> nn.Module:
        origin = node["origin"]
        if node["built_in"]:
            return self._filled(_from_origin(origin) if origin else _from_placeholders(node), node)
        self.plug_ins.append(node["class"])
        if origin and self._with_plug_ins:
            # Its class, or a file that it reads, may be gone or changed.
            with suppress(InputError, AttributeError, OSError, TypeError):
                return self._filled(_from_origin(origin), node)
        self.unbuilt.append(node["class"])
        if self._script is None:
            return nn.Identity()
        layer = attrgetter(path)(self._script)
        for parameter in layer.parameters():
            parameter.requires_grad_(parameter.is_floating_point())
        return layer

    def _filled(self, layer: nn.Module, node: _Node) -> nn.Module:
        """The layer with the stored state, whatever its tensors' shapes."""
        fresh = state_of(layer)
        for name in fresh.keys() & node["state"].keys():
            value = self._decoded(node["state"][name])
            if nn.parameter.is_lazy(fresh[name]) and isinstance(fresh[name], nn.Parameter):
                setattr(layer, name, nn.Parameter(value))
            elif isinstance(fresh[name], nn.Parameter):
                # Another layer may share this object.
                fresh[name].data = value
            else:
                setattr(layer, name, value)
        for name, child in layer.named_children():
            if name in node["layers"]:
                self._filled(child, node["layers"][name])
        return layer

    def _decoded(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._decoded(item) for item in value]
        if not isinstance(value, dict):
            return value
        raw = np.frombuffer(self._files[value["file"]], np.uint8)
        content = torch.empty(len(raw), dtype=torch.uint8)
        content.numpy()[:] = raw
        return content.view(getattr(torch, value["dtype"])).reshape(value["shape"])


@torch.no_grad()
def fingerprint(decoder: Any) -> list[list[float]] | None:
    """The probabilities of fixed noise of the training trials' size, or None if it is refused."""
    # NumPy promises that this generator's numbers never change.
    noise = np.random.RandomState(0).standard_normal((3, decoder.n_channels, decoder.n_times))
    try:
        return decoder(
            torch.from_numpy(noise).float() / decoder.montage.matrix.abs().max()
        ).tolist()
    except (*REFUSALS, AttributeError, TypeError):
        return None
