"""bcinet-predict: decode a new recording with an exported decoder."""

import argparse
import re
from pathlib import Path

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
from bcinet.errors import InputError
from bcinet.storage import staged_folder, write_csv
from bcinet.storage.filenames import RESULTS, RUN_FILES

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
        _check_mode(parsed)
        files, options = _files(parsed.file), options_of(parsed)
        destination, tables = _destination(parsed, files), cue_files(parsed, len(files))
        # It imports torch, which --help should not wait for.
        from bcinet.runs.prediction import predict

        columns, rows, scores, warnings = predict(
            parsed.decoder,
            files,
            options,
            tables,
            hop=parsed.hop,
            smoothing=parsed.smoothing,
            threshold=parsed.threshold,
            commands=parsed.commands,
            reworded=in_options,
        )
        terminal.warn(warnings)
        if scores:
            (terminal.show_commands if parsed.commands else terminal.show_scores)(scores)
        if parsed.file.is_dir():
            rows = [[file.relative_to(parsed.file).as_posix(), *rest] for file, *rest in rows]
        else:
            columns, rows = columns[1:], [row[1:] for row in rows]
        with staged_folder(destination.parent) as stage:
            write_csv(stage / destination.name, columns, rows)
        terminal.say(f"Wrote {len(rows)} rows to {destination}")
