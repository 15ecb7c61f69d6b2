"""A self-paced decoder for a new person, from nothing but some quiet signal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bcinet import values
from bcinet.config import compose
from bcinet.deploy import export
from bcinet.deploy.stream import as_chunk
from bcinet.errors import InputError, listing
from bcinet.io import cues
from bcinet.io.channels import tidy_all
from bcinet.pipeline.build import build_decoder
from bcinet.progress import note
from bcinet.self_paced import windows
from bcinet.self_paced.fitting import Fitting
from bcinet.self_paced.partition import channels_read, sliding_of
from bcinet.transfer import pretrained
from bcinet.trials import Trials, screening
from bcinet.trials.continuous import REST, Run
from bcinet.trials.cutting import shared_classes
from bcinet.trials.leaks import Learnt


def _classes(movements: Sequence[str]) -> tuple[str, ...]:
    names = values.several(values.text)("movements", movements)
    if not names or len(set(names)) < len(names) or any(map(cues.is_rest, names)):
        raise InputError(
            f"movements has {listing(names)}. Name each once, and leave rest out: it is added."
        )
    return *names, REST


def _like(run: Run, classes: Sequence[str]) -> Trials:
    x, y = np.zeros((0, len(run.channels), 1), np.float32), np.zeros(0, int)
    return replace(Trials.of(x, y, classes, run.sfreq, 0.0, run.channels, run.unit), bads=run.bads)


def _without_faulty(run: Run, layout: windows.Sliding) -> Run:
    """Centred on a channel's replacement, a decoder would be misled when the channel returns."""
    given = run.channels
    # A signal that is flat throughout is refused for want of sound windows.
    if run.signal.size and not (flat := screening.flat_channels(run.signal)).all():
        run = run.without(np.array(run.channels)[flat].tolist())
    are_lost = windows.of_quiet(run, layout).lost.mean(0) > 0.5
    run = run.without(np.array(run.channels)[are_lost].tolist())
    if faulty := [name for name in given if name not in run.channels]:
        note(f"The decoder is made without {listing(faulty)}: the quiet signal was faulty there.")
    return run


def _can_start_from_others(like: Trials) -> bool:
    start = pretrained.read(self_paced=True)
    if not shared_classes(start.classes[:-1], like.classes):
        return False
    try:
        start.check_fits(like)
    except InputError:
        note(
            "The pretrained start needs channels named C3 and C4, so commands come only "
            "after a few trials of each movement."
        )
        return False
    return True


def new_decoder(
    quiet: ArrayLike,
    channels: Sequence[str],
    sfreq: float,
    movements: Sequence[str],
    unit: str,
    simulated: bool,
) -> bytes:
    """The content of its decoder.pt. `CommandDecoder.start` describes the arguments."""
    keys = {"experiment": "live", "device": "cpu", "dataset.unit": unit}
    spec, names = compose(keys), tuple(tidy_all(channels))
    signal, sfreq = as_chunk(quiet, len(names)), values.positive("sfreq", sfreq)
    run = Run(signal, sfreq, names, spec.dataset.unit or unit, "The quiet signal", ())
    run = run.with_channels(channels_read(build_decoder(spec), names), "")
    layout = sliding_of(spec, _like(run, classes := _classes(movements)))
    run = _without_faulty(run, layout)
    if _can_start_from_others(_like(run, classes)):
        spec = spec.with_keys({"transfer": "pretrained", "protocol.train_trials": 0})
    rest = windows.of_quiet(run, layout)
    decoder = Fitting(spec, rest.sliding).decoder([rest.run])
    fitted, examples = decoder.fitted, decoder.windows
    metadata = export.describe(fitted, examples, spec.dataset)
    metadata |= {"commands": decoder.commands, "simulated": simulated}
    training = export.provenance(fitted, Learnt(fitted.window))
    return export.export(fitted, examples, metadata, (), training)[export.FILES["torchscript"]]
