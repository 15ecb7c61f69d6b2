"""bcinet-predict: decode a new recording with an exported decoder."""

import argparse
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bcinet.cli import terminal
from bcinet.cli.file_options import add_file_options, in_options, keys_as_options, open_file
from bcinet.data.opening import UNTIMED
from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording
from bcinet.data.trials import UNLABELLED
from bcinet.errors import InputError, listing
from bcinet.progress import note
from bcinet.report.stored import RESULTS, RUN_FILES
from bcinet.storage import file_hash, staged_folder, write_csv

if TYPE_CHECKING:
    from bcinet.deploy.saved import SavedDecoder

Sheet = tuple[list[str], list[list[Any]]]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bcinet-predict", description=__doc__)
    parser.add_argument("decoder", type=Path, help="a decoder.pt")
    parser.add_argument("file", type=Path, help="the recording")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="the CSV to write (default: a new NAME_predictions.csv here)",
    )
    sliding = parser.add_argument_group("sliding windows, in place of the cues")
    sliding.add_argument("--hop", type=float, help="seconds between decisions")
    sliding.add_argument("--smoothing", type=float, default=0.0, help="time constant in seconds")
    sliding.add_argument(
        "--threshold", type=float, default=0.0, help="undecided below this probability"
    )
    add_file_options(parser)
    return parser


def _destination(parsed: argparse.Namespace) -> Path:
    if parsed.output:
        if parsed.output.is_dir() or parsed.output.resolve() in {
            p.resolve() for p in (parsed.file, parsed.decoder, parsed.cues) if p
        }:
            raise InputError(
                f"--output {parsed.output} is a folder or an input. Name a new CSV file."
            )
        if parsed.output.name in RUN_FILES and parsed.output.with_name(RESULTS).is_file():
            raise InputError(f"--output {parsed.output} belongs to a run. Name a new CSV file.")
        return parsed.output
    path, number = Path(f"{parsed.file.stem}_predictions.csv"), 1
    while path.exists():
        number += 1
        path = Path(f"{parsed.file.stem}_predictions_{number}.csv")
    return path


def _open_as_in_training(
    parsed: argparse.Namespace, metadata: dict[str, Any]
) -> tuple[Recording, DatasetOptions]:
    """What training was told about its files holds for this one, unless it says otherwise."""
    recording, options = open_file(parsed.file, parsed, metadata.get("label"), metadata["events"])
    if (tmin := metadata.get("file_tmin")) is None or parsed.tmin is not None:
        return recording, options
    if UNTIMED in recording.remarks:
        recording.tmin = tmin
        recording.remarks[recording.remarks.index(UNTIMED)] = (
            f"its trials are taken to start {tmin:g} s from the cue, as in training (dataset.tmin)"
        )
    elif recording.is_cut and recording.tmin != tmin:
        recording.remarks.append(
            f"it says that its trials start at {recording.tmin:g} s, where training was told "
            f"{tmin:g} s (dataset.tmin)"
        )
    return recording, options


def _at_cues(decoder: "SavedDecoder", recording: Recording, events: dict[Any, Any] | None) -> Sheet:
    from bcinet.deploy.offline import cued_trials, decode_trials
    from bcinet.evaluation.metrics import score

    classes = decoder.metadata["classes"]
    trials = cued_trials(recording, decoder, events)
    for reason, count in Counter(reason for _, reason in trials.dropped).items():
        note(f"Dropped {count} of the trials: {reason}.")
    probabilities = decode_trials(decoder, trials)
    y = trials.relabel(classes).y
    if foreign := [name for name in trials.classes if name not in classes]:
        note(
            f"Not scored, since the decoder knows only {listing(classes)}: {listing(foreign)} "
            "(--events maps them)."
        )
    if (known := y != UNLABELLED).any():
        terminal.show_scores(score(probabilities[known], y[known]))
    onsets = [None if np.isinf(start) else -float(start) for start in trials.recorded[:, 0]]
    labels = [(*trials.classes, "")[label] for label in trials.y]
    facts = zip(trials.number.tolist(), onsets, labels, probabilities, strict=True)
    rows = [
        [number, onset, label, classes[row.argmax()], *row.tolist()]
        for number, onset, label, row in facts
    ]
    return ["trial", "time", "label", "predicted"], rows


def _sliding(parsed: argparse.Namespace, recording: Recording) -> Sheet:
    from bcinet.deploy.offline import decode_sliding
    from bcinet.deploy.stream import StreamingDecoder

    stream = StreamingDecoder(
        parsed.decoder, hop=parsed.hop, smoothing=parsed.smoothing, threshold=parsed.threshold
    )
    decisions = decode_sliding(stream, recording)
    return ["time", "predicted"], [
        [d.time, d.label or "undecided", *d.probabilities.tolist()] for d in decisions
    ]


def main() -> None:
    parsed = _parser().parse_args()
    with terminal.command(), keys_as_options():
        from bcinet.deploy.offline import conform
        from bcinet.deploy.saved import SavedDecoder

        if parsed.hop is None and (parsed.smoothing or parsed.threshold):
            raise InputError(
                "--smoothing and --threshold apply to sliding windows. Add --hop SECONDS."
            )
        destination, decoder = _destination(parsed), SavedDecoder(parsed.decoder)
        if decoder.metadata["simulated"]:
            note("This decoder was trained on SIMULATED data.")
        if decoder.metadata["adaptive"]:
            note("This decoder adapts to the recording as it goes, without its labels.")
        recording, options = _open_as_in_training(parsed, decoder.metadata)
        if file_hash(recording.path) in decoder.metadata["trained_on"]:
            note(f"The decoder was trained on {parsed.file.name}, so a score on it means nothing.")
        for remark in recording.doubts(options.events or decoder.metadata["events"] or None):
            note(f"{parsed.file.name}: {in_options(remark)}.")
        conform(recording, decoder)
        columns, rows = (
            _at_cues(decoder, recording, options.events)
            if parsed.hop is None
            else _sliding(parsed, recording)
        )
        with staged_folder(destination.parent) as stage:
            write_csv(
                stage / destination.name,
                [*columns, *(f"p_{c}" for c in decoder.metadata["classes"])],
                rows,
            )
        terminal.say(f"Wrote {len(rows)} rows to {destination}")
