"""bcinet-predict: decode a new recording with an exported decoder."""

import argparse
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bcinet import terminal
from bcinet.cli.file_options import (
    add_file_options,
    cue_files,
    files_in,
    in_options,
    keys_as_options,
    options_of,
)
from bcinet.datasets import paths
from bcinet.errors import InputError, listing
from bcinet.io.opening import as_trials, classes_in_names, open_all, open_recording, retime
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import main_file, sample_hashes
from bcinet.io.recording import Recording
from bcinet.io.rules import UNTIMED
from bcinet.progress import note
from bcinet.storage import file_hash, staged_folder, write_csv
from bcinet.storage.filenames import RESULTS, RUN_FILES
from bcinet.trials import UNLABELLED, Trials, concatenate
from bcinet.trials.leaks import overlapping

if TYPE_CHECKING:
    from bcinet.deploy.saved import SavedDecoder

# The columns before the probabilities, and the rows. Each starts with its file.
Sheet = tuple[list[str], list[list[Any]]]
# A file without cues is one trial if it is at most so many times as long as one.
_TRIAL_FILE = 3
# A column that the user has added, or a spreadsheet's line ends, make the table theirs.
_HEADER = re.compile(
    rb"(file,)?(trial,time,label,predicted|time,predicted|time,command,outcome,delay)"
    rb'(,p_[^,\r\n]*|,"p_([^"]|"")*")+\n'
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bcinet-predict", description=__doc__)
    parser.add_argument("decoder", type=Path, help="a decoder.pt")
    parser.add_argument("file", type=Path, help="the recording, or a folder of them")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="the CSV to write (default: a new NAME_predictions.csv here)",
    )
    parser.add_argument(
        "--commands",
        action="store_true",
        help="replay the file through a self-paced decoder, and list its commands",
    )
    sliding = parser.add_argument_group("sliding windows, in place of the cues")
    sliding.add_argument("--hop", type=float, help="seconds between decisions")
    sliding.add_argument("--smoothing", type=float, default=0.0, help="time constant in seconds")
    sliding.add_argument(
        "--threshold",
        type=float,
        help="undecided below this probability; with --commands, it replaces the decoder's own",
    )
    add_file_options(parser)
    return parser


def _is_own_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(2**16)
    return not header or bool(_HEADER.fullmatch(header))


def _destination(parsed: argparse.Namespace, files: list[Path]) -> Path:
    if parsed.output:
        if parsed.output.is_dir() or parsed.output.resolve() in {
            p.resolve() for p in (*files, parsed.decoder, parsed.cues) if p
        }:
            raise InputError(
                f"--output {parsed.output} is a folder or an input. Name a new CSV file."
            )
        if parsed.output.name in RUN_FILES and parsed.output.with_name(RESULTS).is_file():
            raise InputError(f"--output {parsed.output} belongs to a run. Name a new CSV file.")
        if parsed.output.exists() and not _is_own_table(parsed.output):
            raise InputError(
                f"--output {parsed.output} exists, and bcinet-predict did not write it. Name a new "
                "CSV file."
            )
        return parsed.output
    stem = parsed.file.resolve().name if parsed.file.is_dir() else parsed.file.stem
    stem += "_commands" if parsed.commands else "_predictions"
    path, number = Path(f"{stem}.csv"), 1
    while path.exists():
        number += 1
        path = Path(f"{stem}_{number}.csv")
    return path


def _files(path: Path) -> list[Path]:
    subjects = paths.find_subjects([str(path)]) if path.is_dir() else []
    return [file for subject in subjects or [""] for file in files_in(path, subject)]


def _open(
    files: list[Path], parsed: argparse.Namespace, options: DatasetOptions, metadata: dict[str, Any]
) -> list[Recording]:
    tables, needed = cue_files(parsed, len(files)), metadata["channels"]
    if parsed.commands:
        pairs = zip_longest(files, tables)
        return [open_recording(file, options, table, needed) for file, table in pairs]
    if parsed.hop is not None:
        return [open_recording(file, options, None, needed) for file in files]
    recordings = open_all(files, options, tables, needed, metadata["classes"])
    longest = _TRIAL_FILE * max(metadata["window"][1], metadata["n_times"] / metadata["sfreq"])
    if all(
        not own.is_cut
        and not own.cues(options.events).codes
        and own.signal.shape[-1] / own.rate <= longest
        for own in recordings
    ):
        codes = classes_in_names(files, options.events or dict.fromkeys(metadata["classes"]))
        return [as_trials(files, codes or [""] * len(files), options, needed)]
    return recordings


def _open_as_in_training(
    files: list[Path], parsed: argparse.Namespace, options: DatasetOptions, metadata: dict[str, Any]
) -> list[Recording]:
    """What training was told about its files holds for these, unless they say otherwise."""
    options = replace(options, events=options.events or metadata["events"] or None)
    recordings = []
    if metadata.get("label") and not options.label:
        with suppress(InputError):
            options_with_label = replace(options, label=metadata["label"])
            recordings = _open(files, parsed, options_with_label, metadata)
    recordings = recordings or _open(files, parsed, options, metadata)
    if (tmin := metadata.get("file_tmin")) is None or parsed.tmin is not None:
        return recordings
    for recording in recordings:
        if UNTIMED in recording.remarks:
            retime(recording, tmin)
            recording.remarks[recording.remarks.index(UNTIMED)] = (
                f"its trials are taken to start {tmin:g} s from the cue, as in training "
                "(dataset.tmin)"
            )
        elif recording.is_cut and recording.tmin != tmin:
            recording.remarks.append(
                f"it says that its trials start at {recording.tmin:g} s, where training was told "
                f"{tmin:g} s (dataset.tmin)"
            )
    return recordings


def _is_unseen(decoder: "SavedDecoder", parts: list[Trials], files: list[Path]) -> bool:
    """Whether a score on these trials means anything. If not, a note says why there is none."""
    from bcinet.deploy.provenance import learnt_by

    learnt = learnt_by(decoder)
    count = sum(int(learnt.holds(trials).sum()) for trials in parts)
    # A file may also hold trials that were kept for testing, and only sketches tell those apart.
    suspects = [] if learnt.sketches else map(main_file, files)
    seen = [f.name for f in suspects if learnt.files & {file_hash(f), *sample_hashes([f])}]
    if count or seen:
        what = f"{count} of these {sum(map(len, parts))} trials" if count else listing(seen)
        note(f"The decoder was trained on {what}, so a score means nothing and none is given.")
    return not (count or seen)


def _at_cues(
    decoder: "SavedDecoder", recordings: list[Recording], options: DatasetOptions, files: list[Path]
) -> Sheet:
    from bcinet.deploy.offline import cued_trials, decode_trials, has_cues
    from bcinet.evaluation.metrics import Dependence, note_dependence, score

    classes = decoder.metadata["classes"]
    rows, parts, answers = [], [], []
    cued = [own for own in recordings if has_cues(own, decoder, options.events)] or recordings
    if len(cued) < len(recordings):
        idle = sorted({own.path for own in recordings} - {own.path for own in cued})
        note(f"Left out, as they have no cue to decode at: {listing(idle)}.")
    for recording in cued:
        trials = cued_trials(recording, decoder, options.events, options.step)
        where = f" of {recording.path.name}" * (len(recordings) > 1)
        for reason, count in Counter(reason for _, reason in trials.dropped).items():
            note(f"Dropped {count} of the trials{where}: {reason}.")
        if foreign := [name for name in trials.classes if name not in classes]:
            note(
                f"Not scored, since the decoder knows only {listing(classes)}: {listing(foreign)} "
                "(--events maps them)."
            )
        answers.append(decode_trials(decoder, trials))
        parts.append(trials.relabel(classes))
        # Each trial file is one block, which is a run of its own if it gives several windows.
        blocks = trials.run if options.step else trials.number
        for row, answer in enumerate(answers[-1]):
            start = float(trials.recorded[row, 0])
            rows.append(
                [
                    recording.files[blocks[row]] if recording.files else recording.path,
                    int(trials.number[row]),
                    None if np.isinf(start) else 0.0 - start,
                    (*trials.classes, "")[trials.y[row]],
                    classes[answer.argmax()],
                    *answer.tolist(),
                ]
            )
    known = np.concatenate([part.y for part in parts]) != UNLABELLED
    parts = [part.take(part.y != UNLABELLED) for part in parts]
    if known.any() and _is_unseen(decoder, parts, files):
        # Files of trials may be cut to different lengths.
        span = max(part.tmin for part in parts), min(part.tmax for part in parts)
        scored = concatenate([part.crop(*span) for part in parts])
        dependence = Dependence.of(scored, overlapping(scored, tuple(decoder.metadata["window"])))
        note_dependence(dependence, scored.y)
        terminal.show_scores(score(np.concatenate(answers)[known], scored.y, dependence))
    return ["file", "trial", "time", "label", "predicted"], rows


def _sliding(parsed: argparse.Namespace, recordings: list[Recording]) -> Sheet:
    from bcinet.deploy.offline import decode_sliding
    from bcinet.deploy.stream import StreamingDecoder

    stream = StreamingDecoder(
        parsed.decoder,
        hop=parsed.hop,
        smoothing=parsed.smoothing,
        threshold=parsed.threshold or 0.0,
    )
    rows = []
    for recording in recordings:
        stream.reset()
        rows += [
            [recording.path, d.time, d.label or "undecided", *d.probabilities.tolist()]
            for d in decode_sliding(stream, recording)
        ]
    return ["file", "time", "predicted"], rows


def _commands(
    parsed: argparse.Namespace,
    saved: "SavedDecoder",
    recordings: list[Recording],
    options: DatasetOptions,
    files: list[Path],
) -> Sheet:
    from bcinet.report import commands as worded
    from bcinet.self_paced import fitting, scoring
    from bcinet.self_paced.decoder import CommandDecoder

    decoder = CommandDecoder(parsed.decoder, threshold=parsed.threshold)
    rows, verdicts, parts = [], [], []
    for recording in recordings:
        ticks = fitting.replay(recording, decoder)
        fired = [tick for tick in ticks if tick.command]
        meanings: list[tuple[str | None, float | None]] = [(None, None)] * len(fired)
        if verdict := fitting.verdict(recording, decoder, ticks, options.events):
            verdicts.append(verdict[:2])
            parts.append(verdict[2])
            meanings = [(judged.outcome, judged.delay) for judged in verdict[1]]
        rows += [
            [
                recording.path,
                tick.time,
                tick.command,
                *meaning,
                *np.array(tick.probabilities).tolist(),
            ]
            for tick, meaning in zip(fired, meanings, strict=True)
        ]
    if verdicts and _is_unseen(saved, parts, files):
        terminal.show_commands(scoring.counts(verdicts) | scoring.against_chance(verdicts))
        if names := scoring.in_blocks(verdicts):
            note(worded.blocked(names))
    return ["file", "time", "command", "outcome", "delay"], rows


def _check_mode(parsed: argparse.Namespace) -> None:
    if parsed.commands and (parsed.hop is not None or parsed.smoothing or parsed.step):
        raise InputError(
            "--commands takes its timing from the decoder. Leave --hop, --smoothing and --step out."
        )
    if not parsed.commands and parsed.hop is None and (parsed.smoothing or parsed.threshold):
        raise InputError("--smoothing and --threshold apply to sliding windows. Add --hop SECONDS.")


def main() -> None:
    parsed = _parser().parse_args()
    with terminal.command(), keys_as_options():
        from bcinet.deploy.offline import conform
        from bcinet.deploy.saved import SavedDecoder

        _check_mode(parsed)
        files, options = _files(parsed.file), options_of(parsed)
        destination, decoder = _destination(parsed, files), SavedDecoder(parsed.decoder)
        if decoder.metadata["simulated"]:
            note("This decoder was trained on SIMULATED data.")
        if decoder.metadata.get("commands") and not parsed.commands:
            note("This decoder is self-paced: --commands gives its commands, and their score.")
        if decoder.metadata["adaptive"]:
            note("This decoder adapts to the recording as it goes, without its labels.")
        recordings = _open_as_in_training(files, parsed, options, decoder.metadata)
        for recording in recordings:
            for remark in recording.doubts(options.events or decoder.metadata["events"] or None):
                note(f"{recording.path.absolute().name}: {in_options(remark)}.")
            if not parsed.commands:
                conform(recording, decoder)
        if parsed.commands:
            columns, rows = _commands(parsed, decoder, recordings, options, files)
        elif parsed.hop is None:
            columns, rows = _at_cues(decoder, recordings, options, files)
        else:
            columns, rows = _sliding(parsed, recordings)
        if parsed.file.is_dir():
            rows = [[file.relative_to(parsed.file).as_posix(), *rest] for file, *rest in rows]
        else:
            columns, rows = columns[1:], [row[1:] for row in rows]
        with staged_folder(destination.parent) as stage:
            write_csv(
                stage / destination.name,
                [*columns, *(f"p_{c}" for c in decoder.metadata["classes"])],
                rows,
            )
        terminal.say(f"Wrote {len(rows)} rows to {destination}")
