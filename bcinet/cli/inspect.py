"""bcinet-inspect: show what a recording holds, and the command that trains on it."""

import argparse
import re
from collections import Counter
from pathlib import Path
from typing import Any

from bcinet import values
from bcinet.cli import arguments, shell, terminal
from bcinet.cli.file_options import add_file_options, given_keys, keys_as_options, open_file
from bcinet.config.catalog import Catalog
from bcinet.data.cues import natural_order
from bcinet.data.inspection import advise, signal_warnings
from bcinet.data.recording import Recording
from bcinet.data.sets import paths
from bcinet.errors import listing

_MOST_EVENTS = 30
_LITERAL_DOLLAR = "\\${"


def _argument(key: str, value: Any) -> str:
    """key=value, with Hydra's quotes only where it would otherwise read something else."""
    if isinstance(value, list):
        return f"{key}=[{','.join(value)}]"
    if isinstance(value, dict):
        texts = [f'"{t}"' if re.search(r"[,:{}]", t) else t for pair in value.items() for t in pair]
        text = "{" + ",".join(map(":".join, zip(texts[::2], texts[1::2], strict=True))) + "}"
        read = values.mapping(key, arguments.as_dict([f"{key}={text}"], Catalog())[key])
        plain = {str(code): str(name) for code, name in read.items()} == value
    else:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        plain = not re.search(r"^['\"[]|\$\{", text)
    return f"{key}={text if plain else arguments.quoted(text.replace('${', _LITERAL_DOLLAR))}"


def _facts(recording: Recording) -> list[tuple[str, str]]:
    samples = recording.signal.shape[-1]
    length = f"{samples} samples" + (
        f", {samples / recording.rate:.5g} s" if recording.sfreq else ""
    )
    if recording.is_cut:
        length = f"{len(recording.signal)} trials of {length}, from {recording.tmin or 0:g} s"
    unnamed = " (unnamed: dataset.channels names them)" * (recording.channels is None)
    return [
        ("EEG channels", f"{len(recording.names)}: {listing(recording.names, 300)}{unnamed}"),
        ("Not used", listing((f"{name} ({kind})" for name, kind in recording.others.items()), 40)),
        ("Rate", f"{recording.rate:g} Hz" if recording.sfreq else "not stated"),
        ("Unit", recording.unit),
        ("Length", length),
    ]


def _show_events(recording: Recording, chosen: object, classes: dict[str, str]) -> None:
    rows = []
    for name, source in recording.sources.items():
        counts = Counter(source.codes)
        codes = sorted(counts, key=lambda code: (code not in classes, natural_order(code)))
        rows += [
            [name, code[:60], counts[code], classes.get(code, "") * (source is chosen)]
            for code in codes[:_MOST_EVENTS]
        ]
        rows += [[name, f"and {len(codes) - _MOST_EVENTS} more", "", ""]] * (
            len(codes) > _MOST_EVENTS
        )
    terminal.say()
    if rows:
        terminal.show_table(["source", "event", "count", "class"], rows)
    else:
        terminal.say("No events.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bcinet-inspect", description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE", help="a recording, or a folder of them")
    add_file_options(parser)
    parsed = parser.parse_args()
    with terminal.command(), keys_as_options():
        path = parsed.file
        if path.is_dir():
            subjects = paths.find_subjects([str(path)])
            files = paths.expand([str(path)], (subjects or [""])[0], "FILE")
            terminal.say(
                f"Subjects: {listing(subjects)}. Showing the first of {len(files)} recordings."
            )
            path = files[0]
        recording, options = open_file(path, parsed)
        terminal.say(str(path), "bold")
        for name, value in _facts(recording):
            terminal.say(f"  {name + ':':<14}{value}")
        classes, advice = advise(recording, options)
        _show_events(recording, recording.cues(options.events), classes)
        terminal.say()
        for warning in [*recording.doubts(options.events), *signal_warnings(recording)]:
            terminal.say(f"Note: {warning}.", "yellow")
        for obstacle in advice.obstacles:
            terminal.say(f"Missing: {obstacle}", "red")

        keys = {
            "dataset": "files",
            "dataset.train": parsed.file,
            **given_keys(parsed),
            **advice.keys,
        }
        keys |= {"dataset.train_cues": parsed.cues} if parsed.cues else {}
        if options.events:
            keys["dataset.events"] = options.events
        terminal.say("\nWith that settled, train with:" if advice.obstacles else "\nTrain with:")
        terminal.say(
            "  " + shell.train_command([_argument(key, value) for key, value in keys.items()])
        )
