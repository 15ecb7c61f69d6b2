"""Every stored format, and the steps that take an earlier one to today's.

A step is chosen by a record's kind and its format number alone, and raises that number by one.
Where releases wrote one format differently, its step fills in what is absent. The rest of the
package sees only today's layout.

A step runs before the record is validated, so it leaves a field that it cannot use as it is.
"""

import io
import json
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bcinet.errors import InputError

Record = dict[str, Any]
# The records inside a decoder.pt. The first one's format is that of the whole file.
METADATA, TRAINING, LAYERS = "bcinet.json", "training.json", "layers.json"
# The format of an ensemble member's part of a state dict.
MEMBER_STATE = 2

# The classes that stored configs name as `_target_`, and where they are today.
_MOVED = {
    "bcinet.data.sets.files": "bcinet.datasets.files",
    "bcinet.data.sets.graz_early": "bcinet.datasets.graz",
    "bcinet.data.sets.graz_iv": "bcinet.datasets.graz",
    "bcinet.data.sets.moabb": "bcinet.datasets.moabb",
    "bcinet.data.sets.physionet": "bcinet.datasets.physionet",
    "bcinet.data.sets.simulated": "bcinet.datasets.simulated",
}


def target(name: str) -> str:
    """Today's dotted name of a class that a config names."""
    module, _, kind = name.rpartition(".")
    return f"{_MOVED[module]}.{kind}" if module in _MOVED else name


def config(node: Any) -> Any:
    """A copy of a config with today's `_target_` at every depth."""
    if isinstance(node, list):
        return [config(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: target(value) if key == "_target_" and isinstance(value, str) else config(value)
        for key, value in node.items()
    }


def _with_model(stored: Record) -> Record:
    """The first release had only pipelines, and stored the GA's start under every optimizer."""
    keys = stored.get("config")
    if not isinstance(keys, dict) or "model" in keys:
        return stored
    keys = keys | {"model": {"name": "pipeline", "_target_": None}}
    if isinstance(optimizer := keys.get("optimizer"), dict) and optimizer.get("name") == "backprop":
        keys["optimizer"] = optimizer | {"start": None}
    return stored | {"config": keys}


def _with_targets(stored: Record) -> Record:
    return stored | {"config": config(stored["config"])} if "config" in stored else stored


def _results_1(results: Record) -> Record:
    """It named no device. Its predictions.csv lacks two columns, which nothing reads."""
    return {"device": "cpu"} | _with_model(results)


def _results_2(results: Record) -> Record:
    """The data sets' classes lay elsewhere. Without a count, trials were taken as independent."""
    scored = results.get("n_test")
    return {"n_independent": scored if type(scored) is int else 0} | _with_targets(results)


def _results_3(results: Record) -> Record:
    """A run that adapted was never scored frozen, so that score stays unknown."""
    frozen = None if results.get("adapted") else results.get("accuracy")
    results = results | {"accuracy_frozen": frozen}
    metadata = results.get("decoder")
    return results | {"decoder": _metadata_2(metadata)} if isinstance(metadata, dict) else results


def _results_4(results: Record) -> Record:
    metadata = results.get("decoder")
    return results | {"decoder": _metadata_3(metadata)} if isinstance(metadata, dict) else results


def _results_5(results: Record) -> Record:
    """Its analyses could not include importance, and only a CSP's patterns lay beside it."""
    metadata = results.get("decoder")
    return results | {"decoder": _metadata_4(metadata)} if isinstance(metadata, dict) else results


def _failure_1(failure: Record) -> Record:
    return _with_targets(_with_model(failure))


def _metadata_1(metadata: Record) -> Record:
    return {"label": None, "file_tmin": None, "transferred": False} | metadata


def _metadata_2(metadata: Record) -> Record:
    """A decoder that adapted did so in its plain call too."""
    return {"call_adapts": metadata.get("adaptive", False)} | metadata


def _metadata_3(metadata: Record) -> Record:
    """A self-paced decoder neither re-centred nor learnt as it ran."""
    if not isinstance(commands := metadata.get("commands"), dict):
        return metadata
    return metadata | {"commands": {"adapt": False, "learning": None} | commands}


def _metadata_4(metadata: Record) -> Record:
    """Its layers kept no statistics for patterns. Built anew, they hold empty ones.

    Nor did it say how its training trials were cut.
    """
    return {"trial_tmin": None, "trial_n_times": None} | metadata


# By the name of a kind's file, the step from each format: from 1, from 2, and so on.
_STEPS: dict[str, tuple[Callable[[Record], Record], ...]] = {
    METADATA: (_metadata_1, _metadata_2, _metadata_3, _metadata_4),
    "results.json": (_results_1, _results_2, _results_3, _results_4, _results_5),
    "failure.json": (_failure_1,),
}


def current(kind: str) -> int:
    """The format in which a kind of record is written. It is 1 until a step is added."""
    return 1 + len(_STEPS.get(kind, ()))


def refuse_later(kind: str, number: int, path: Path) -> None:
    if number > current(kind):
        raise InputError(
            f"{path} has format {number}, which is newer than this bcinet. Upgrade it."
        )


def record(kind: str, stored: Record, path: Path) -> Record:
    """A record of the file at `path` in today's format. Its `format` must be a whole number."""
    refuse_later(kind, stored["format"], path)
    for step in _STEPS.get(kind, ())[max(stored["format"], 1) - 1 :]:
        stored = step(stored)
    return stored | {"format": current(kind)}


def member_state(state: dict[str, Any], prefix: str, about: Mapping[str, Any], weight: Any) -> None:
    """Bring a member's part of a state dict to today's format, in place.

    Format 1 held the weight in what torch stores `about` a module, or else left it as it is.
    """
    if about.get("version", 1) < MEMBER_STATE:
        earlier = weight.new_tensor(about["weight"]) if "weight" in about else weight
        state.setdefault(f"{prefix}weight", earlier)


def decoder(members: dict[str, bytes], path: Path) -> dict[str, bytes]:
    """The members of a decoder.pt in today's format, by their names below its one folder."""
    metadata = json.loads(members[f"extra/{METADATA}"])
    refuse_later(METADATA, metadata["format"], path)
    if metadata["format"] == 1:
        return _decoder_1(members, metadata, path)
    return members | {f"extra/{METADATA}": json.dumps(record(METADATA, metadata, path)).encode()}


def _decoder_1(members: dict[str, bytes], metadata: Record, path: Path) -> dict[str, bytes]:
    """It was TorchScript alone, so its plain data are read off from TorchScript's own record."""
    layers = _Format1Layers(members)
    # Transfer shows in how fast Euclidean alignment starts to adapt.
    priors = [node["state"]["prior"] for node in layers.of_class("Recentre", "Realign")]
    transferred = any(prior in (2.0, 0.1) for prior in priors)
    # The first release had no training record, and the next listed no sketches.
    training = json.loads(members.get(f"extra/{TRAINING}", "{}"))
    blank = {"format": 1, "training": {}, "trials": [], "sketches": [], "lists_all_trials": False}
    records = {
        METADATA: record(METADATA, {"transferred": transferred} | metadata, path),
        TRAINING: blank | {"n_train": len(training.get("trials", ()))} | training,
        LAYERS: {"decoder": layers.decoder, "fingerprint": None},
    }
    written = {f"extra/{name}": json.dumps(content).encode() for name, content in records.items()}
    return members | layers.arrays | written


class _Inert:
    """Stands for any class or function that a pickle names, and only notes what it is given."""

    home = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _InertReader(pickle.Unpickler):
    """It imports nothing, and calls nothing that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        if module.endswith("._pickle"):
            # TorchScript's helpers only tell its own reader what type a list has.
            return lambda value, *_: value
        return type(name, (_Inert,), {"home": module})

    def persistent_load(self, storage: Any) -> Any:
        return storage


_DTYPES = {
    "FloatStorage": "float32",
    "DoubleStorage": "float64",
    "HalfStorage": "float16",
    "LongStorage": "int64",
    "IntStorage": "int32",
    "ShortStorage": "int16",
    "CharStorage": "int8",
    "ByteStorage": "uint8",
    "BoolStorage": "bool",
    "ComplexFloatStorage": "complex64",
    "ComplexDoubleStorage": "complex128",
}


class _Format1Layers:
    """The `decoder` of a file of format 1 as today's nodes, with the `arrays` that they name."""

    def __init__(self, members: Mapping[str, bytes]) -> None:
        self._members = members
        self._nodes: list[Record] = []
        self.arrays: dict[str, bytes] = {}
        try:
            root = _InertReader(io.BytesIO(members["data.pkl"])).load()
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError("data.pkl is not TorchScript's") from error
        self.decoder = self._node(root)
        self._fill_in()

    def of_class(self, *names: str) -> Iterator[Record]:
        return (node for node in self._nodes if node["class"] in names and node["built_in"])

    def _node(self, module: _Inert) -> Record:
        name, is_built_in = type(module).__name__, module.home.startswith("__torch__.bcinet.")
        attributes = module.state if isinstance(module.state, dict) else {}
        origin = attributes.get("_bcinet_origin", "")
        if is_built_in and name == "Traced":
            return self._node(attributes["layer"]) | {"origin": origin, "built_in": False}
        is_identity = name == "Identity" and module.home.startswith("__torch__.torch.")
        node = {"class": name, "built_in": is_built_in or is_identity, "origin": origin}
        state, layers = {}, {}
        for key, value in attributes.items():
            if isinstance(value, _Inert) and value.home.startswith("__torch__"):
                layers[key] = self._node(value)
            elif not key.startswith("_") and key != "training":
                with suppress(LookupError):
                    state[key] = self._plain(value)
        self._nodes.append(node := node | {"state": state, "layers": layers})
        return node

    def _plain(self, value: Any) -> Any:
        """Raises LookupError for a value that is left to the layer's constructor."""
        # Commands that only print help import this module too.
        import numpy as np

        if isinstance(value, list):
            return [self._plain(item) for item in value]
        if isinstance(value, bool | int | float | str):
            return value
        if type(value).__name__ != "_rebuild_tensor_v2":
            raise LookupError(type(value))
        (_, kind, key, *_), offset, shape, strides = value.arguments[:4]
        dtype = np.dtype(_DTYPES[kind.__name__])
        steps = [stride * dtype.itemsize for stride in strides]
        array = np.ndarray(
            shape, dtype, self._members[f"data/{key}"], offset * dtype.itemsize, steps
        )
        self.arrays[file := f"arrays/{len(self.arrays)}"] = array.tobytes()
        return {"file": file, "dtype": dtype.name, "shape": list(shape)}

    def _fill_in(self) -> None:
        """What the first release named or laid out otherwise."""
        identity = {"class": "Identity", "built_in": True, "origin": "", "state": {}, "layers": {}}
        for node in self.of_class("Montage"):
            node["class"] = "ChannelScaler"
        for node in self.of_class("FIRFilter", "IIRFilter"):
            node["state"].setdefault("band_edges", [])
        for node in self.of_class("Front", "Branch"):
            # A branch held its first steps in a list, whose pick was optional.
            if view := node["layers"].pop("view", None):
                steps = reversed(view["layers"].values())
                node["layers"].update(zip(("filter", "crop", "pick"), steps, strict=False))
            node["layers"].setdefault("pick", identity)
