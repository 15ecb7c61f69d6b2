"""Writing a decoder as TorchScript, torch.export or ONNX, each checked against what was scored."""

import contextlib
import copy
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from itertools import chain
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from packaging.version import Version
from torch import Tensor, nn

from bcinet import __version__, storage
from bcinet.caching import per_object
from bcinet.deploy import plain, torchscript
from bcinet.errors import InputError, import_extra, listing, one_line
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import SIMULATED
from bcinet.io.units import level
from bcinet.layers.state import declared
from bcinet.models import jit
from bcinet.models.decoder import AdaptiveDecoder, Decoder
from bcinet.optimizers.backprop import Backprop
from bcinet.progress import note
from bcinet.storage import migrate
from bcinet.storage.migrate import LAYERS, METADATA, TRAINING
from bcinet.training.fitted import Fitted
from bcinet.training.plan import Unfitted
from bcinet.training.plug_ins import name_of, plug_in_places
from bcinet.trials import Trials
from bcinet.trials.leaks import Learnt
from bcinet.trials.stretches import recordings
from bcinet.values import Interval

FILES = {"torchscript": "decoder.pt", "pt2": "decoder.pt2", "onnx": "decoder.onnx"}
_TOLERANCE = 1e-4
# A GPU adds in another order.
_ACROSS_DEVICES = 1e-3
_TRIALS_AT_ONCE = 8
# torch 2.6 cannot export an FFT with an open batch size, and every band filter has one.
_PT2_TORCH = "2.7"
# Earlier ones fail beside today's onnx-ir, which they do not bound.
ONNXSCRIPT = "0.6.1"
_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "batch_size", "scheduler")

# The JSON files that go inside a decoder's file, by name.
_Records = dict[str, str]
_checked_fronts: WeakSet[nn.Module] = WeakSet()


@per_object
def _level(trials: Trials) -> float:
    return level(trials.x, trials.sfreq)


def describe(fitted: Fitted, trials: Trials, options: DatasetOptions) -> dict[str, Any]:
    """What a program needs to know to feed the decoder."""
    span, used = fitted.span, fitted.decoder.montage.kept
    # A decoder that was trained further keeps its filters, its reference and its past.
    init = fitted.unfitted.init
    earlier = init.metadata if init else {}
    events = options.events or trials.renamed
    others = sorted(fitted.transferred.learnt.files) if fitted.transferred else []
    return {
        "format": migrate.current(METADATA),
        "bcinet": __version__,
        "sfreq": trials.sfreq,
        "channels": list(trials.channels),
        "ignored_channels": [name for i, name in enumerate(trials.channels) if i not in used],
        "classes": list(trials.classes),
        "unit": trials.unit,
        "tmin": (round(trials.tmin * trials.sfreq) + span.start) / trials.sfreq,
        "n_times": len(span),
        "trial_tmin": trials.tmin,
        "trial_n_times": trials.x.shape[-1],
        "window": list(fitted.window),
        "level": _level(trials),
        "adaptive": isinstance(fitted.decoder, AdaptiveDecoder),
        "call_adapts": fitted.decoder.call_adapts,
        "transferred": bool(fitted.transferred or earlier.get("transferred")),
        "notch": earlier.get("notch", options.notch),
        "reference": earlier.get("reference", options.reference),
        "events": {str(code): trials.renamed.get(str(name), name) for code, name in events.items()},
        "label": options.label,
        "file_tmin": options.tmin,
        "trained_on": [*earlier.get("trained_on", ()), *others],
        "simulated": options.name == "simulated"
        or earlier.get("simulated", False)
        or any(SIMULATED in remark for remark in trials.remarks),
    }


def inherited(fitted: Fitted) -> Learnt:
    """What a decoder knows without having been fitted on it: from `init`, or from other people."""
    learnt, earlier = Learnt(fitted.window), fitted.unfitted.init
    if earlier:
        learnt |= earlier.learnt
    return learnt | fitted.transferred.learnt if fitted.transferred else learnt


def provenance(fitted: Fitted, learnt: Learnt) -> dict[str, Any]:
    """The training record of a decoder that was fitted on the `learnt` trials."""
    pipeline, earlier = fitted.unfitted.members[0], fitted.unfitted.init
    training: dict[str, Any] = {}
    if earlier and fitted.unfitted.updates:
        training = earlier.training
    elif pipeline.optimizer.factory is Backprop:
        options = {name: pipeline.optimizer.value(name) for name in _OPTIONS}
        simple = {k: value for k, value in options.items() if isinstance(value, str | int | float)}
        training = {"epochs": pipeline.epochs, "optimizer": simple}
    return {
        "format": migrate.current(TRAINING),
        "training": training,
        "n_train": fitted.n_train + (earlier.n_train if earlier else 0),
        **(inherited(fitted) | learnt).stored(),
        "lists_all_trials": earlier.lists_all_trials if earlier else True,
    }


def _is_older(release: str, wanted: str) -> bool:
    """A vendor's build, such as 2.7.0a0+git1234, counts as its release."""
    return Version(Version(release).base_version) < Version(wanted)


def check_formats(formats: Sequence[str]) -> None:
    """Refuse, before any training, a format that the installed libraries cannot write."""
    if "pt2" in formats and _is_older(torch.__version__, _PT2_TORCH):
        raise InputError(
            f"export=pt2 needs torch {_PT2_TORCH} or later, and this is {torch.__version__}. "
            "Upgrade torch, or use export=torchscript or export=onnx."
        )
    if "onnx" not in formats:
        return
    for module in ("onnx", "onnxscript", "onnxruntime"):
        import_extra(module, "onnx", "export=onnx")
    if _is_older(release := version("onnxscript"), ONNXSCRIPT):
        raise InputError(
            f"export=onnx needs onnxscript {ONNXSCRIPT} or later, and this is {release}. "
            'In the bcinet folder, run: pip install ".[onnx]"'
        )


def _compare(given: Tensor, expected: Tensor, tolerance: float = _TOLERANCE) -> None:
    if not (error := (given - expected).abs().max()) <= tolerance:
        raise ValueError(f"the export's probabilities differ from the decoder's by {error:.2g}.")


class _Examples:
    """A few trials, with their probabilities as the run's own device gave them."""

    def __init__(self, fitted: Fitted, trials: Trials, scored: np.ndarray | None) -> None:
        self.fitted, self._trials, self._given = fitted, trials, scored
        # Adaptation starts afresh where the first recording ends.
        self._rows = recordings(trials, np.arange(len(trials)))[0][:_TRIALS_AT_ONCE]
        # A shared front scores from kept covariances, which round otherwise than the layers do.
        is_same_arithmetic = fitted.decoder.start.is_cpu and not fitted.shared
        self._tolerance = _TOLERANCE if is_same_arithmetic else _ACROSS_DEVICES

    @cached_property
    def _scored(self) -> Tensor:
        if self._given is None:
            return torch.from_numpy(self.fitted.probabilities(self._trials, self._rows))
        return torch.from_numpy(self._given[self._rows])

    @cached_property
    def _called(self) -> Tensor:
        """What a plain call must give."""
        if self.fitted.decoder.call_adapts or not self.fitted.adapts:
            return self._scored
        return torch.from_numpy(self.fitted.probabilities(self._trials, self._rows, adapt=False))

    @cached_property
    def decoder(self) -> Decoder:
        """A copy on the CPU, as it is exported."""
        decoder = copy.deepcopy(self.fitted.decoder).cpu()
        # An export takes its trials in the training unit, and converts none.
        decoder.metadata = {}
        vars(decoder).pop("_learnt", None)
        for tensor in (*decoder.parameters(), *decoder.buffers()):
            # A view would drag the whole of a larger tensor into the file.
            tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
        return decoder

    def inputs(self, start: int = 0) -> Tensor:
        span, rows = self.fitted.span, slice(start, start + _TRIALS_AT_ONCE)
        return torch.from_numpy(self._trials.x[rows, :, span.start : span.stop].copy())

    def check(self, exported: Callable[[Tensor], Tensor], on_all: bool = False) -> None:
        """Raise unless it gives the scored probabilities, and the decoder's for a single trial."""
        x = self.inputs()[: len(self._rows)]
        _compare(exported(x), self._called, self._tolerance)
        if step := getattr(exported, "step", None):
            _compare(step(x)[0], self._scored, self._tolerance)
        starts = range(_TRIALS_AT_ONCE, len(self._trials), _TRIALS_AT_ONCE) if on_all else ()
        for x in chain(map(self.inputs, starts), [self.inputs()[:1]]):
            _compare(exported(x), self.decoder(x))

    def check_layers(self) -> None:
        """Raise unless the fitted decoder's own layers give the scored probabilities.

        Decoders that share a front were each scored by their own head, so one speaks for them all.
        """
        shared = self.fitted.shared
        if shared and shared.front in _checked_fronts:
            return
        given = replace(self.fitted, shared=None).probabilities(self._trials, self._rows)
        _compare(torch.from_numpy(given), self._scored, self._tolerance)
        if shared:
            _checked_fronts.add(shared.front)


def _plain_members(model: Decoder, shared: dict[str, bytes]) -> dict[str, bytes]:
    """The model's layers as JSON, and those of its arrays that TorchScript has not `shared`."""
    writer = plain.Writer({name: raw for name, raw in shared.items() if name.startswith("data/")})
    record: dict[str, Any] = {"decoder": writer.node(model)}
    # Only a user's class can change without a new format.
    record["fingerprint"] = plain.fingerprint(model) if plain.has_plug_ins(model) else None
    return {f"extra/{LAYERS}": json.dumps(record).encode()} | writer.files


def _rebuilt(members: dict[str, bytes]) -> Decoder:
    builder = plain.Builder(members, script=None, with_plug_ins=True)
    decoder = builder.decoder(json.loads(members[f"extra/{LAYERS}"])["decoder"])
    if builder.unbuilt:
        raise ValueError(f"{listing(builder.unbuilt)} cannot be built again from its arguments")
    return decoder


def _packed(members: dict[str, bytes], records: _Records) -> bytes:
    members = {f"extra/{name}": text.encode() for name, text in records.items()} | members
    return storage.pack({f"archive/{name}": content for name, content in members.items()})


def _compiled(model: Decoder, examples: _Examples) -> dict[str, bytes]:
    """The first archive of each structure is reloaded, both as TorchScript and as plain data.

    Reloading would be most of a later one's time. It is enough that its code is the same, that the
    module which was saved predicts rightly, and that every tensor was saved as the model holds it.
    """
    compiled = torchscript.compiled(model)
    added = _plain_members(model, compiled.members)
    members, has_every_tensor = compiled.members | added, len(added) == 1
    if compiled.is_proven and has_every_tensor:
        examples.check(compiled.module)
        return members
    # A trace records one path through the code, so it is compared on all the trials at hand.
    examples.check(jit.load(_packed(members, {})), on_all=model is not examples.decoder)
    if not plain.has_plug_ins(model):
        examples.check(_rebuilt(members))
    compiled.keep()
    return members


def _compiled_or_traced(examples: _Examples) -> dict[str, bytes]:
    decoder, x = examples.decoder, examples.inputs()
    try:
        return _compiled(decoder, examples)
    except Exception:
        if not any(plug_in_places(decoder.members)):
            raise
    with contextlib.suppress(Exception):
        return _compiled(torchscript.with_traced_plug_ins(decoder, x[:3]), examples)
    return _compiled(torchscript.with_traced_plug_ins(decoder, x[:1]), examples)


def _torchscript(examples: _Examples, records: _Records) -> bytes:
    decoder = examples.fitted.decoder
    layout = torchscript.Layout(decoder)
    if not jit.is_available():
        members = _plain_members(examples.decoder, {})
        examples.check(_rebuilt(members), on_all=plain.has_plug_ins(decoder))
    elif members := layout.members():
        members |= _plain_members(decoder, members)
        examples.check_layers()
    else:
        layout.keep(members := _compiled_or_traced(examples))
    return _packed(members, records)


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """Torch's newer exporters narrate their passes."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


def _program(decoder: Decoder) -> torch.export.ExportedProgram:
    # The example is saved in the file, so it must not be anyone's EEG.
    example = torch.zeros(3, decoder.n_channels, decoder.n_times)
    return torch.export.export(decoder, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))


@_unlogged()
def _pt2(examples: _Examples, records: _Records) -> bytes:
    buffer, program = io.BytesIO(), _program(examples.decoder)
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    torch.export.save(program, buffer, extra_files={METADATA: records[METADATA]})
    examples.check(torch.export.load(io.BytesIO(buffer.getvalue())).module())
    return buffer.getvalue()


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
def _without_ffts(decoder: Decoder) -> Decoder:
    """A copy whose band filters compute the same without an FFT."""
    decoder = copy.deepcopy(decoder)
    for branch in (branch for member in decoder.members for branch in member.front.branches):
        layer = branch.filter
        if declared(layer, "masks_bins"):
            branch.filter = _Matrix(layer, branch.crop.stop - branch.crop.start)
        elif declared(layer, "convolves"):
            branch.filter = _Convolution(layer, 2 * layer.margin + getattr(layer, "lead", 0))
    return decoder


def for_onnx(program: torch.export.ExportedProgram) -> torch.export.ExportedProgram:
    """torch 2.6 cannot translate batch normalisation, but it can translate its arithmetic."""
    if not _is_older(torch.__version__, "2.7"):
        return program
    steps = [torch.ops.aten._native_batch_norm_legit_no_training]
    steps += [torch.ops.aten._native_batch_norm_legit]
    return program.run_decompositions(torch._decomp.get_decompositions(steps))


def _clean_onnx(message: Any) -> None:
    """Remove the exporter's remarks from a model's protobuf, at any depth."""
    for field, value in message.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            message.ClearField(field.name)
        elif field.message_type:
            for inner in [value] if hasattr(value, "ListFields") else value:
                _clean_onnx(inner)


@_unlogged()
def _onnx(examples: _Examples, records: _Records) -> bytes:
    import onnxruntime

    program = torch.onnx.export(
        for_onnx(_program(_without_ffts(examples.decoder))),
        input_names=["x"],
        output_names=["probabilities"],
        dynamo=True,
    )
    assert program is not None
    model = program.model_proto
    _clean_onnx(model)
    model.metadata_props.add(key=METADATA, value=records[METADATA])
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    examples.check(lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0]))
    return content


_WRITERS = {"torchscript": _torchscript, "pt2": _pt2, "onnx": _onnx}


def _refusal(name: str, failure: Exception, decoder: Decoder) -> InputError:
    names = dict.fromkeys(name_of(getattr(*place)) for place in plug_in_places(decoder.members))
    plug_ins = listing(names) if names else ""
    text = str(failure).strip()
    # TorchScript puts its own traceback before the cause.
    cause = text.splitlines()[-1] if "TorchScript interpreter" in text else text
    remedy = "Try another export."
    if name == "torchscript" and not jit.is_available():
        remedy = f"Keep the state of {plug_ins} in parameters and buffers, or {jit.INSTALL}."
    elif plug_ins:
        remedy = (
            f"Check that TorchScript can compile {plug_ins}, or that it uses tensor operations "
            "alone, with no randomness and no branch on the values."
        )
    detail = one_line(cause)[:300].rstrip(".") or type(failure).__name__
    error = InputError(f"The decoder cannot be exported as {name}: {detail}. {remedy}")
    error.__cause__ = failure
    return error


def try_exports(
    fitted: Fitted,
    trials: Trials,
    metadata: dict[str, Any],
    formats: Sequence[str],
    training: dict[str, Any] | None = None,
    scored: np.ndarray | None = None,
) -> tuple[dict[str, bytes], dict[str, InputError]]:
    """By file name, each of `formats` that agrees with the decoder on `trials`, and why no other.

    decoder.pt holds `training`. `scored` has the trials' probabilities, if they are known.
    """
    examples = _Examples(fitted, trials, scored)
    records = {METADATA: json.dumps(metadata)}
    if training:
        records[TRAINING] = json.dumps(training)
    files, errors = {}, {}
    for name in dict.fromkeys(formats):
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.redirect_stdout(io.StringIO()),
                torch.no_grad(),
                jit.unoptimised(),
            ):
                files[FILES[name]] = _WRITERS[name](examples, records)
        except Exception as failure:
            errors[FILES[name]] = _refusal(name, failure, fitted.decoder)
    if FILES["torchscript"] in files and not jit.is_available():
        note(
            f"torch {torch.__version__} has no TorchScript, so the decoder is stored as plain data "
            f"alone. bcinet opens it, but {jit.PLAIN_LOAD} does not. export=pt2 needs no bcinet."
        )
    return files, errors


def export(
    fitted: Fitted,
    trials: Trials,
    metadata: dict[str, Any],
    formats: Sequence[str],
    training: dict[str, Any] | None = None,
    scored: np.ndarray | None = None,
) -> dict[str, bytes]:
    """The content of each file by name, with decoder.pt among them. Raises if any fails."""
    files, errors = try_exports(
        fitted, trials, metadata, ["torchscript", *formats], training, scored
    )
    if errors:
        raise next(iter(errors.values()))
    return files


def repacked(decoder: Decoder, metadata: dict[str, Any], training: dict[str, Any]) -> bytes:
    """The decoder.pt of a stored decoder whose weights have changed. It is checked on noise."""
    shape = _TRIALS_AT_ONCE, decoder.n_channels, decoder.n_times
    x = metadata["level"] * np.random.default_rng(0).standard_normal(shape, np.float32)
    facts = (metadata[key] for key in ("classes", "sfreq", "tmin", "channels", "unit"))
    trials, unfitted = (
        Trials.of(x, np.zeros(len(x), int), *facts),
        Unfitted(members=(), device=decoder.start.device),
    )
    fitted = Fitted(
        decoder, range(decoder.n_times), Interval(*metadata["window"]), [], {}, 0, unfitted
    )
    return export(fitted, trials, metadata | {"bcinet": __version__}, (), training)[
        FILES["torchscript"]
    ]
