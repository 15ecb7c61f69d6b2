"""bcinet-inspect: show what a recording holds, and the command that trains on it."""

import argparse
import json
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from bcinet import terminal, values
from bcinet.cli.file_options import (
    add_file_options,
    cue_files,
    files_in,
    given_keys,
    keys_as_options,
    options_of,
)
from bcinet.config import arguments
from bcinet.datasets import paths
from bcinet.datasets.inspection import inspect
from bcinet.errors import counted, listing

# The version of the JSON's layout.
_FORMAT = 1
_MOST_EVENTS = 30
_LITERAL_DOLLAR = "\\${"


def _argument(key: str, value: object) -> str:
    """key=value, with Hydra's quotes only where it would otherwise read something else."""
    if isinstance(value, list):
        return f"{key}=[{','.join(value)}]"
    if isinstance(value, dict):
        texts = [f'"{t}"' if re.search(r"[,:{}]", t) else t for pair in value.items() for t in pair]
        text = "{" + ",".join(map(":".join, zip(texts[::2], texts[1::2], strict=True))) + "}"
        read = values.mapping(key, arguments.as_dict([f"{key}={text}"])[key])
        plain = {str(code): str(name) for code, name in read.items()} == value
    else:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        plain = not re.search(r"^['\"[]|\$\{", text)
    return f"{key}={text if plain else arguments.quoted(text.replace('${', _LITERAL_DOLLAR))}"


def _pairs(mapping: dict[str, object], most: int = 12) -> str:
    return listing((f"{name} ({value})" for name, value in mapping.items()), most)


def _hertz(rate: float | None) -> str:
    return f"{rate:g} Hz" if rate else "not stated"


def _facts(recording: dict[str, Any]) -> dict[str, str]:
    rate, names = recording["sfreq"], recording["channels"]
    count = recording["n_samples"]
    length = f"{count} samples, {count / rate:.5g} s" if rate else f"{count} samples"
    if recording["n_trials"] is not None:
        length = f"{recording['n_trials']} trials of {length}, from {recording['tmin'] or 0:g} s"
    elif recording["files"]:
        length += f", in {counted(len(recording['files']), 'file')} of one trial each"
    unnamed = "" if recording["named"] else " (unnamed: dataset.channels names them)"
    return {
        "EEG channels": f"{len(names)}: {listing(names, 300)}{unnamed}",
        "Not used": _pairs(recording["left_out"], 300),
        "Rate": _hertz(rate),
        "Unit": recording["unit"],
        "Length": length,
    }


def _show_events(recording: dict[str, Any]) -> None:
    rows = []
    for name, counts in recording["events"].items():
        classes = recording["classes"] if name == recording["cue_source"] else {}
        codes = sorted(counts, key=lambda code: code not in classes)
        rows += [
            [name, code[:60], counts[code], classes.get(code, "")] for code in codes[:_MOST_EVENTS]
        ]
        if len(codes) > _MOST_EVENTS:
            rows.append([name, f"and {len(codes) - _MOST_EVENTS} more", "", ""])
    if rows:
        terminal.show_table(["source", "event", "count", "class"], rows)
    else:
        terminal.say("No events.")


def _show(report: dict[str, Any], shown: int) -> None:
    recordings = report["recordings"]
    if report["subjects"]:
        terminal.say(f"Subjects: {listing(report['subjects'])}. Showing the first.")
    if len(recordings) > 1:
        rows = [
            [each["path"], len(each["channels"]), _hertz(each["sfreq"]), _pairs(each["cues"])]
            for each in recordings
        ]
        columns = ["recording", "channels", "rate", "cues"]
        if any(each["faults"] for each in recordings):
            columns.append("faults")
            for row, each in zip(rows, recordings, strict=True):
                row.append(_pairs(each["faults"], 4) if each["faults"] else "")
        terminal.show_table(columns, rows)
        terminal.say()
    terminal.say(recordings[shown]["path"], "bold")
    for name, value in _facts(recordings[shown]).items():
        terminal.say(f"  {name + ':':<14}{value}")
    terminal.say()
    _show_events(recordings[shown])
    terminal.say()
    for remark in recordings[shown]["notes"]:
        terminal.say(f"Note: {remark}.", "yellow")
    for other in recordings:
        for remark in other["notes"]:
            if remark not in recordings[shown]["notes"]:
                terminal.say(f"Note: {Path(other['path']).name}: {remark}.", "yellow")
    for obstacle in report["missing"]:
        terminal.say(f"Missing: {obstacle}", "red")
    terminal.say("\nWith that settled, train with:" if report["missing"] else "\nTrain with:")
    terminal.say(f"  {report['command']}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bcinet-inspect", description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE", help="a recording, or a folder of them")
    parser.add_argument("--json", action="store_true", help="print it as JSON, for programs")
    add_file_options(parser)
    parsed = parser.parse_args()
    with terminal.command(), keys_as_options():
        # Nothing but the JSON may reach a program that reads it.
        with redirect_stdout(sys.stderr if parsed.json else sys.stdout):
            options = options_of(parsed)
            subjects = paths.find_subjects([str(parsed.file)]) if parsed.file.is_dir() else []
            files = files_in(parsed.file, (subjects or [""])[0])
            inspection = inspect(files, options, cue_files(parsed, len(files)))
        keys = {"dataset": "files", "dataset.train": parsed.file} | given_keys(parsed)
        keys |= inspection.keys
        if parsed.cues:
            keys["dataset.train_cues"] = parsed.cues
        if options.events:
            keys["dataset.events"] = options.events
        report = {
            "format": _FORMAT,
            "subjects": subjects,
            "recordings": inspection.recordings,
            "missing": inspection.missing,
            "command": terminal.train_command([_argument(*item) for item in keys.items()]),
        }
        if parsed.json:
            print(json.dumps(report, indent=2))
        else:
            _show(report, inspection.shown)
