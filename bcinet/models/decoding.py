"""Bringing a recording to a fitted decoder's channels, unit, rate and window, and decoding it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet.devices import one_thread
from bcinet.errors import InputError, listing
from bcinet.io import cues, units
from bcinet.io.channels import tidy
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Recording
from bcinet.progress import note
from bcinet.trials import Trials, align, screening
from bcinet.trials.cutting import cut, reach
from bcinet.trials.quality import note_faults, note_missing
from bcinet.trials.stretches import recordings

_TRIALS_AT_ONCE = 64


def replaces_channels(module: Any) -> bool:
    """Whether a decoder goes on without a missing channel. Those before 0.4.0 do not."""
    repair = getattr(module.montage, "repair", None)
    return repair is not None and repair.levels.numel() > 0


def classes_of_cues(
    marked: cues.Cues, metadata: Mapping[str, Any], events: dict[Any, Any] | None
) -> dict[str, str]:
    """The class of each code: by the `events`, or as in training, or by its name, or by a guess."""
    events = cues.naming([marked], events)
    known = cues.mapped(marked.codes, events or cues.naming([marked], metadata["events"]))
    if events or known:
        return known
    by_name = cues.mapped(marked.codes, {name: name for name in metadata["classes"]})
    return cues.guess([marked]) | by_name


class Decoding:
    """A decoder with its metadata. `bcinet-predict` and `Decoder.predict` both decode through it.

    Attributes
    ----------
    module
        A `Decoder`, or its TorchScript.
    needed, decoded
        For each channel, whether it enters the result at all, and whether by a signal of its own.
    """

    def __init__(self, module: Any, metadata: dict[str, Any]) -> None:
        self.module, self.metadata = module, metadata
        self.needed: np.ndarray = module.montage.matrix.ne(0).any(0).cpu().numpy()
        self.decoded = ~np.isin(metadata["channels"], metadata["ignored_channels"])

    def _tensor(self, x: np.ndarray) -> Tensor:
        trials = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
        return trials.to(self.module.montage.matrix)

    def missing(self, x: np.ndarray) -> np.ndarray:
        """(trials, channels): those that the decoder replaces in these trials."""
        if not replaces_channels(self.module):
            return np.zeros(x.shape[:2], bool)
        trials, repair = self._tensor(x), self.module.montage.repair
        with torch.no_grad(), one_thread():
            return repair.judged(repair.frames(trials - trials[..., :1]))[0].cpu().numpy()

    def step(self, x: np.ndarray, state: Tensor | None = None) -> tuple[np.ndarray, Tensor | None]:
        """Probabilities for trials in order, and an adaptive decoder's next state."""
        with torch.no_grad(), one_thread():
            if not self.metadata["adaptive"]:
                return self.module(self._tensor(x)).cpu().numpy(), None
            probabilities, state = self.module.step(self._tensor(x), state)
        return probabilities.cpu().numpy(), state

    def check_has_signal(self, x: np.ndarray, where: str) -> None:
        """Refuse (..., channels, times) with more flat channels than the decoder can replace."""
        flat = screening.flat_channels(x) & self.decoded
        can_replace = replaces_channels(self.module) and 2 * flat.sum() <= self.decoded.sum()
        if flat.any() and not can_replace:
            names = listing(np.array(self.metadata["channels"])[flat])
            raise InputError(
                f"{where} has no signal on {names}, which the decoder needs. Train one on the "
                "other channels (dataset.channels)."
            )

    def conform(self, recording: Recording, to_use_others: str) -> None:
        """Give the recording the decoder's channels and unit, in place."""
        metadata = self.metadata
        where, wanted = str(recording.path), metadata["channels"]
        remedy = (
            "Use a recording with the decoder's channels, or train on the shared ones "
            "(dataset.channels)."
        )
        if unused := [f"{n} ({kind})" for n, kind in recording.others.items() if tidy(n) in wanted]:
            remedy = f"Left out: {listing(unused)}. To use that anyway, {to_use_others}."
        recording.signal = align.picked(
            recording.signal, recording.names, recording.bads, wanted, where, remedy
        )
        self.check_has_signal(recording.signal, where)
        level = units.level(recording.signal, recording.rate)
        factor = units.conversion(recording.unit, level, metadata["unit"], metadata["level"], where)
        units.note_gain(level * factor, metadata["level"], where)
        recording.signal = recording.signal * np.float32(factor)
        recording.channels, recording.unit = list(wanted), metadata["unit"]
        if not align.same_rate(recording.rate, metadata["sfreq"]):
            note(f"{where} is resampled from {recording.rate:g} to {metadata['sfreq']:g} Hz.")

    def has_cues(self, recording: Recording, events: dict[Any, Any] | None) -> bool:
        marked = recording.cues(events or self.metadata["events"] or None)
        classes = classes_of_cues(marked, self.metadata, events)
        return recording.is_cut or bool(classes) or cues.HIDDEN_CUE in marked.codes

    def check_holds_window(self, trials: Trials, where: object, tmin: str) -> None:
        low, high = self.metadata["window"]
        if trials.sample(low) < 0 or trials.sample(high) > trials.x.shape[-1]:
            raise InputError(
                f"The decoder reads {low:g} to {high:g} s from the cue, and the trials of {where} "
                f"run from {trials.tmin:g} to {trials.tmax:.4g} s. Check {tmin}, or cut them "
                "longer."
            )

    def cued_trials(self, recording: Recording, options: DatasetOptions) -> Trials:
        """The signal around each cue. Labels index the file's own classes, or are unlabelled."""
        metadata, events, step = self.metadata, options.events, options.step
        marked = recording.cues(events or metadata["events"] or None)
        sfreq, start, length = metadata["sfreq"], metadata["tmin"], metadata["n_times"]
        stop = start + length / sfreq
        # The extra seconds keep the resampling filter's edges out of the span.
        extent = (math.floor(start) - 1.0, stop + 1)
        if recording.files and not step:
            # As in training, a margin that the files lack is mirrored in.
            before, after = reach(recording, marked, {})
            extent = (max(extent[0], before), max(min(extent[1], after), before + 0.1))
        trials = cut(recording, marked, classes_of_cues(marked, metadata, events), extent, step)
        if not len(trials) and not trials.dropped:
            raise InputError(
                f"{recording.path} has no cue to decode at. Its events: "
                f"{cues.counted(marked.codes)}. Map them to {listing(metadata['classes'])} with "
                "--events, give a table of them with --cues, or slide a window with --hop."
            )
        trials = align.resample(trials, sfreq)
        self.check_holds_window(trials, recording.path, "--tmin")
        unused, mends = np.flatnonzero(~self.needed).tolist(), replaces_channels(self.module)
        window = tuple(metadata["window"])
        trials = screening.drop_damaged(trials, window, strict=True, unused=unused, mends=mends)
        if not len(trials):
            raise InputError(
                f"Every trial of {recording.path} is unusable: {trials.dropped[0].reason}. Check "
                "it with bcinet-inspect."
            )
        return trials

    def over_span(self, trials: Trials) -> np.ndarray:
        """The samples that the decoder takes."""
        start, length = trials.sample(self.metadata["tmin"]), self.metadata["n_times"]
        before, after = max(0, -start), max(0, start + length - trials.x.shape[-1])
        if not (before or after):
            return trials.x[..., start : start + length]
        note("The trials lack part of the filter's margin, which is mirrored in.")
        x = np.pad(trials.x, [(0, 0), (0, 0), (before, after)], mode="reflect")
        return x[..., start + before : start + before + length]

    def probabilities(self, trials: Trials, x: np.ndarray, bads: str) -> np.ndarray:
        """Of the `trials`, whose span is x. Adaptation starts afresh at each recording.

        `bads` says where the user lists bad channels.
        """
        note_faults({"the recording": trials}, bads)
        note_missing(self.missing(x), trials.channels, f"trials of {Path(trials.file[0]).name}")
        chunks = []
        for rows in recordings(trials, np.arange(len(trials))):
            state = None
            for first in range(0, len(rows), _TRIALS_AT_ONCE):
                probabilities, state = self.step(x[rows[first : first + _TRIALS_AT_ONCE]], state)
                chunks.append(probabilities)
        return np.concatenate(chunks)
