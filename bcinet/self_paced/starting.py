"""A self-paced decoder for a new person, from nothing but some quiet signal."""

from collections.abc import Sequence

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
from bcinet.trials import Trials, continuous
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


def _can_start_from_others(like: Trials) -> bool:
    start = pretrained.read(self_paced=True)
    if not shared_classes(start.classes[:-1], like.classes):
        return False
    try:
        start.check_fits(like)
    except InputError:
        note(
            "The pretrained start needs working channels named C3 and C4, so commands come only "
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
    run = run.with_channels(continuous.live_channels([run]), "") if signal.size else run
    facts = _classes(movements), sfreq, 0.0, run.channels, run.unit
    like = Trials.of(np.zeros((0, len(run.channels), 1), np.float32), np.zeros(0, int), *facts)
    if _can_start_from_others(like):
        spec = spec.with_keys({"transfer": "pretrained", "protocol.train_trials": 0})
    rest = windows.of_quiet(run.signal, run.channels, run.unit, sliding_of(spec, like))
    decoder = Fitting(spec, rest.sliding).decoder([rest.run])
    fitted, examples = decoder.fitted, decoder.windows
    metadata = export.describe(fitted, examples, spec.dataset)
    metadata |= {"commands": decoder.commands, "simulated": simulated}
    training = export.provenance(fitted, Learnt(fitted.window))
    return export.export(fitted, examples, metadata, (), training)[export.FILES["torchscript"]]
