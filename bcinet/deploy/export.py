"""Writing a decoder as TorchScript, torch.export or ONNX. Each is reloaded and checked."""

import contextlib
import copy
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import __version__
from bcinet.caching import per_object
from bcinet.deploy import provenance, saved, torchscript
from bcinet.deploy.torchscript import with_traced_plug_ins
from bcinet.errors import InputError, import_extra, listing, one_line
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import SIMULATED
from bcinet.io.units import level
from bcinet.layers import CausalFilter, DFTFilter, FIRFilter, IIRFilter, SincFilter
from bcinet.models.decoder import AdaptiveDecoder, Branch, Decoder
from bcinet.storage import FORMAT
from bcinet.training.fitted import Fitted
from bcinet.training.plug_ins import name_of, plug_in_places
from bcinet.trials import Trials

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


METADATA = "bcinet.json"
FILES = {"torchscript": "decoder.pt", "pt2": "decoder.pt2", "onnx": "decoder.onnx"}
TOLERANCE = 1e-4
# A GPU adds in another order.
_ACROSS_DEVICES = 1e-3
_TRIALS_AT_ONCE = 8

Reloaded = Callable[[Tensor], Tensor]
# The JSON files that go inside a decoder's file, by name.
Records = dict[str, str]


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
        "format": FORMAT,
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


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Torch's exporters warn of deprecations and narrate their passes."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def _torchscript(decoder: Decoder, x: Tensor, records: Records) -> tuple[bytes, Reloaded]:
    buffer = io.BytesIO()
    torch.jit.save(torchscript.scripted(decoder), buffer, _extra_files=records)
    content = torchscript.clean_torchscript(buffer.getvalue())
    return content, torch.jit.load(io.BytesIO(content))


def _program(decoder: Decoder, x: Tensor) -> torch.export.ExportedProgram:
    # The example is saved in the file, so it must not be anyone's EEG.
    example = torch.zeros(3, *x.shape[1:])
    return torch.export.export(decoder, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))


def _pt2(decoder: Decoder, x: Tensor, records: Records) -> tuple[bytes, Reloaded]:
    buffer, program = io.BytesIO(), _program(decoder, x)
    torchscript.clean_program(program)
    torch.export.save(program, buffer, extra_files={METADATA: records[METADATA]})
    return buffer.getvalue(), torch.export.load(io.BytesIO(buffer.getvalue())).module()


def _onnx(decoder: Decoder, x: Tensor, records: Records) -> tuple[bytes, Reloaded]:
    import onnxruntime

    program = torch.onnx.export(
        saved.for_onnx(_program(without_ffts(decoder), x)),
        input_names=["x"],
        output_names=["probabilities"],
        dynamo=True,
    )
    assert program is not None
    model = program.model_proto
    torchscript.clean_onnx(model)
    model.metadata_props.add(key=METADATA, value=records[METADATA])
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda trials: torch.from_numpy(session.run(None, {"x": trials.numpy()})[0])


_WRITERS = {"torchscript": _torchscript, "pt2": _pt2, "onnx": _onnx}


def check_formats(formats: Sequence[str]) -> None:
    if "onnx" in formats:
        for module in ("onnx", "onnxscript", "onnxruntime"):
            import_extra(module, "onnx", "export=onnx")
    saved.check_versions(formats)


def check_exporters(formats: Sequence[str]) -> None:
    """For a run, which writes TorchScript whatever else it is asked for."""
    check_formats(["torchscript", *formats])


class _Examples(NamedTuple):
    """Chunks of trials, and the first one's probabilities as the run's own device gave them."""

    inputs: Sequence[Tensor]
    scored: Tensor
    tolerance: float

    def first(self) -> "_Examples":
        return self._replace(inputs=self.inputs[:1])


def _written(
    name: str, model: Decoder, original: Decoder, examples: _Examples, records: Records
) -> bytes:
    """A file's content, once it has given the scored probabilities and those of the `original`."""
    first, *others = examples.inputs
    content, reloaded = _WRITERS[name](model, first, records)
    comparisons = [(first, examples.scored, examples.tolerance)]
    comparisons += [(x, original(x), TOLERANCE) for x in (*others, first[:1])]
    for x, expected, tolerance in comparisons:
        if not (error := (reloaded(x) - expected).abs().max()) <= tolerance:
            raise ValueError(
                f"the export's probabilities differ from the decoder's by {error:.2g}."
            )
    return content


def _scripted_or_traced(decoder: Decoder, examples: _Examples, records: Records) -> bytes:
    try:
        return _written("torchscript", decoder, decoder, examples.first(), records)
    except Exception:
        if not any(plug_in_places(decoder.members)):
            raise
    # A trace records one path through the code, so it is compared on all the trials at hand.
    with contextlib.suppress(Exception):
        traced = with_traced_plug_ins(decoder, examples.inputs[0][:3])
        return _written("torchscript", traced, decoder, examples, records)
    traced = with_traced_plug_ins(decoder, examples.inputs[0][:1])
    return _written("torchscript", traced, decoder, examples, records)


def _refusal(name: str, failure: Exception, plug_ins: str) -> InputError:
    text = str(failure).strip()
    # TorchScript puts its own traceback before the cause.
    cause = text.splitlines()[-1] if "TorchScript interpreter" in text else text
    remedy = "Try another export."
    if plug_ins:
        remedy = (
            f"Check that torch.jit.script accepts {plug_ins}, or that it uses tensor operations "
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

    TorchScript holds `training`. `scored` has the trials' probabilities, if they are known.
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
    examples = _Examples(inputs, expected, TOLERANCE if on_cpu else _ACROSS_DEVICES)
    records = {METADATA: json.dumps(metadata)}
    if training:
        records[provenance.FILE] = json.dumps(training)
    files, errors = {}, {}
    for name in dict.fromkeys(formats):
        try:
            with quietly(), torch.no_grad(), torch.jit.optimized_execution(False):
                if name == "torchscript":
                    files[FILES[name]] = _scripted_or_traced(decoder, examples, records)
                else:
                    files[FILES[name]] = _written(name, decoder, decoder, examples.first(), records)
        except Exception as failure:
            errors[FILES[name]] = _refusal(name, failure, plug_ins)
    return Exports(files, errors)


def export(
    fitted: Fitted,
    trials: Trials,
    metadata: dict[str, Any],
    formats: Sequence[str],
    training: dict[str, Any] | None = None,
    scored: np.ndarray | None = None,
) -> dict[str, bytes]:
    """The content of each file by name, with TorchScript among them. Raises if any fails."""
    files, errors = try_exports(
        fitted, trials, metadata, ["torchscript", *formats], training, scored
    )
    if errors:
        raise next(iter(errors.values()))
    return files
