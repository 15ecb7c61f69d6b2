"""Writing a decoder as TorchScript, torch.export or ONNX. Each is reloaded and compared."""

import contextlib
import copy
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from bcinet import __version__
from bcinet.data.trials import Trials
from bcinet.data.units import level
from bcinet.decoder import AdaptiveDecoder, Decoder
from bcinet.errors import InputError, import_extra
from bcinet.fitting.decoders import Fitted
from bcinet.settings import Settings
from bcinet.storage import FORMAT

METADATA = "bcinet.json"
FILES = {"torchscript": "decoder.pt", "pt2": "decoder.pt2", "onnx": "decoder.onnx"}
TOLERANCE = 1e-4

Reloaded = Callable[[Tensor], Tensor]


def describe(fitted: Fitted, trials: Trials, settings: Settings) -> dict[str, Any]:
    """What a program needs to know to feed the decoder."""
    span, used = fitted.plan.span, fitted.decoder.montage.kept
    events = settings.dataset.events or trials.renamed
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
        "window": list(fitted.plan.window),
        "level": level(trials.x, trials.sfreq),
        "adaptive": isinstance(fitted.decoder, AdaptiveDecoder),
        "notch": settings.dataset.notch,
        "reference": settings.dataset.reference,
        "events": {str(code): trials.renamed.get(str(name), name) for code, name in events.items()},
        "label": settings.dataset.label,
        "file_tmin": settings.dataset.tmin,
        "trained_on": [],
        "simulated": settings.dataset.name == "simulated",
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


def _torchscript(decoder: Decoder, x: Tensor, metadata: str) -> tuple[bytes, Reloaded]:
    buffer = io.BytesIO()
    torch.jit.save(torch.jit.script(decoder), buffer, _extra_files={METADATA: metadata})
    return buffer.getvalue(), torch.jit.load(io.BytesIO(buffer.getvalue()))


def _program(decoder: Decoder, x: Tensor) -> torch.export.ExportedProgram:
    # The example is saved in the file, so it must not be anyone's EEG.
    example = torch.zeros(3, *x.shape[1:])
    return torch.export.export(decoder, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))


def _pt2(decoder: Decoder, x: Tensor, metadata: str) -> tuple[bytes, Reloaded]:
    buffer = io.BytesIO()
    torch.export.save(_program(decoder, x), buffer, extra_files={METADATA: metadata})
    return buffer.getvalue(), torch.export.load(io.BytesIO(buffer.getvalue())).module()


def _onnx(decoder: Decoder, x: Tensor, metadata: str) -> tuple[bytes, Reloaded]:
    import onnxruntime

    from bcinet.deploy.onnx_filters import without_ffts

    program = torch.onnx.export(
        _program(without_ffts(decoder), x),
        input_names=["x"],
        output_names=["probabilities"],
        dynamo=True,
    )
    assert program is not None
    program.model.metadata_props[METADATA] = metadata
    content = program.model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda trials: torch.from_numpy(session.run(None, {"x": trials.numpy()})[0])


_WRITERS = {"torchscript": _torchscript, "pt2": _pt2, "onnx": _onnx}


def check_exporters(formats: Sequence[str]) -> None:
    if "onnx" in formats:
        for module in ("onnx", "onnxscript", "onnxruntime"):
            import_extra(module, "onnx", "export=onnx")


def export(
    fitted: Fitted, trials: Trials, metadata: dict[str, Any], formats: Sequence[str]
) -> dict[str, bytes]:
    """The content of each file, by name. TorchScript is always among them."""
    decoder, span = copy.deepcopy(fitted.decoder).cpu(), fitted.plan.span
    for tensor in (*decoder.parameters(), *decoder.buffers()):
        # A view would drag the whole of a larger tensor into the file.
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    x = torch.from_numpy(trials.x[:8, :, span.start : span.stop].copy())
    files = {}
    for name in dict.fromkeys(["torchscript", *formats]):
        try:
            with quietly(), torch.no_grad(), torch.jit.optimized_execution(False):
                content, reloaded = _WRITERS[name](decoder, x, json.dumps(metadata))
                error = max(
                    float((reloaded(part) - decoder(part)).abs().max()) for part in (x, x[:1])
                )
        except Exception as failure:
            detail = " ".join(str(failure).split())[:300]
            raise InputError(
                f"The decoder cannot be exported as {name}: {detail} "
                "If it holds a layer of your own, check that torch.jit.script accepts it."
            ) from failure
        if not error <= TOLERANCE:
            raise InputError(
                f"The {name} export differs from the scored decoder by {error:.2g}, so it was not "
                "kept. Try another export, or check any layer of your own for randomness."
            )
        files[FILES[name]] = content
    return files
