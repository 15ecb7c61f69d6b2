"""Writing a decoder as TorchScript, torch.export or ONNX, each checked against what was scored."""

import contextlib
import copy
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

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
from bcinet.training.plug_ins import name_of, plug_in_places
from bcinet.trials import Trials
from bcinet.trials.leaks import Learnt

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
        "window": list(fitted.window),
        "level": _level(trials),
        "adaptive": isinstance(fitted.decoder, AdaptiveDecoder),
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


class _Examples(NamedTuple):
    """Chunks of trials, and the first one's probabilities as the run's own device gave them."""

    decoder: Decoder
    inputs: Sequence[Tensor]
    scored: Tensor
    tolerance: float

    def check(self, exported: Callable[[Tensor], Tensor], on_all: bool = False) -> None:
        """Raise unless it gives the scored probabilities, and the decoder's for a single trial."""
        first, others = self.inputs[0], self.inputs[1:] if on_all else ()
        comparisons = [(first, self.scored, self.tolerance)]
        comparisons += [(x, self.decoder(x), _TOLERANCE) for x in (*others, first[:1])]
        for x, expected, tolerance in comparisons:
            if not (error := (exported(x) - expected).abs().max()) <= tolerance:
                raise ValueError(
                    f"the export's probabilities differ from the decoder's by {error:.2g}."
                )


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


def _compiled(model: Decoder, examples: _Examples, records: _Records) -> bytes:
    """The first archive of each structure is reloaded, both as TorchScript and as plain data.

    Reloading would be most of a later one's time. It is enough that its code is the same, that the
    module which was saved predicts rightly, and that every tensor was saved as the model holds it.
    """
    compiled = torchscript.compiled(model)
    added = _plain_members(model, compiled.members)
    members = compiled.members | added
    content, has_every_tensor = _packed(members, records), len(added) == 1
    if compiled.is_proven and has_every_tensor:
        examples.check(compiled.module)
        return content
    # A trace records one path through the code, so it is compared on all the trials at hand.
    examples.check(jit.load(content), on_all=model is not examples.decoder)
    if not plain.has_plug_ins(model):
        examples.check(_rebuilt(members))
    compiled.keep()
    return content


def _torchscript(examples: _Examples, records: _Records) -> bytes:
    decoder, x = examples.decoder, examples.inputs[0]
    if not jit.is_available():
        members = _plain_members(decoder, {})
        examples.check(_rebuilt(members), on_all=True)
        return _packed(members, records)
    try:
        return _compiled(decoder, examples, records)
    except Exception:
        if not any(plug_in_places(decoder.members)):
            raise
    with contextlib.suppress(Exception):
        return _compiled(torchscript.with_traced_plug_ins(decoder, x[:3]), examples, records)
    return _compiled(torchscript.with_traced_plug_ins(decoder, x[:1]), examples, records)


def _program(decoder: Decoder) -> torch.export.ExportedProgram:
    # The example is saved in the file, so it must not be anyone's EEG.
    example = torch.zeros(3, decoder.n_channels, decoder.n_times)
    return torch.export.export(decoder, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))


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


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Torch's exporters warn of deprecations and narrate their passes."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def _refusal(name: str, failure: Exception, plug_ins: str) -> InputError:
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


class Exports(NamedTuple):
    """By the name of its file, each export's content, or else why there is none."""

    files: dict[str, bytes]
    errors: dict[str, InputError]


def try_exports(
    fitted: Fitted,
    trials: Trials,
    metadata: dict[str, Any],
    formats: Sequence[str],
    training: dict[str, Any] | None = None,
    scored: np.ndarray | None = None,
) -> Exports:
    """Each of `formats` that agrees with the decoder on `trials`. One fails without the others.

    decoder.pt holds `training`. `scored` has the trials' probabilities, if they are known.
    """
    decoder, span = copy.deepcopy(fitted.decoder).cpu(), fitted.span
    # An export takes its trials in the training unit, and converts none.
    decoder.metadata = {}
    for tensor in (*decoder.parameters(), *decoder.buffers()):
        # A view would drag the whole of a larger tensor into the file.
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    names = dict.fromkeys(name_of(getattr(*place)) for place in plug_in_places(decoder.members))
    plug_ins = listing(names) if names else ""
    x = trials.x[: None if plug_ins else _TRIALS_AT_ONCE, :, span.start : span.stop]
    inputs = torch.from_numpy(x.copy()).split(_TRIALS_AT_ONCE)
    on_cpu = fitted.decoder.start.device.type == "cpu"
    if scored is None:
        scored = fitted.probabilities(trials, np.arange(len(inputs[0])))
    expected = torch.from_numpy(scored[: len(inputs[0])])
    examples = _Examples(decoder, inputs, expected, _TOLERANCE if on_cpu else _ACROSS_DEVICES)
    records = {METADATA: json.dumps(metadata)}
    if training:
        records[TRAINING] = json.dumps(training)
    files, errors = {}, {}
    for name in dict.fromkeys(formats):
        try:
            with _quietly(), torch.no_grad(), jit.unoptimised():
                files[FILES[name]] = _WRITERS[name](examples, records)
        except Exception as failure:
            errors[FILES[name]] = _refusal(name, failure, plug_ins)
    if FILES["torchscript"] in files and not jit.is_available():
        note(
            f"torch {torch.__version__} has no TorchScript, so the decoder is stored as plain data "
            f"alone. bcinet opens it, but {jit.PLAIN_LOAD} does not. export=pt2 needs no bcinet."
        )
    return Exports(files, errors)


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
