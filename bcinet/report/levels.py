"""A run's table of channel levels by file."""

from collections.abc import Sequence
from dataclasses import replace
from os.path import commonprefix
from pathlib import PurePath
from statistics import median

from bcinet.io.units import VOLTS
from bcinet.report.page import Figures, Marked, Table
from bcinet.storage.records import ChannelLevels, StoredResults

# A longer table opens on a click, and its CSV file holds any further files.
_MOST_CHANNELS, _MOST_FILES = 24, 20
_FEW_FILES = 3


def _headings(files: Sequence[ChannelLevels]) -> list[str]:
    """The files' names, less the ending that they share. Equal names get their folders."""
    paths = [PurePath(file.file) for file in files]
    depth = 1 if len({path.name for path in paths}) == len(set(paths)) else 2
    names = ["/".join(path.parts[-depth:]) for path in paths]
    shared = commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    ending = len(shared) - min(shared.find(mark) % (len(shared) + 1) for mark in "._")
    names = [name[: len(name) - ending] or name for name in names]
    if all(file.part == "train" for file in files):
        return [name or "all trials" for name in names]
    pairs = zip(names, (file.part for file in files), strict=True)
    return [name if part in name else f"{name} ({part})" if name else part for name, part in pairs]


def _cell(level: float | None, factor: float, fault: str | None = None) -> Figures | None:
    if level is None:
        return Marked(f"({fault})") if fault else None
    value = factor * level
    text = (
        f"{value:.1f}"
        if 1 <= value < 100 or not value
        else f"{value:.0f}"
        if value > 1
        else f"{value:#.2g}"
    )
    return Marked(f"({fault}) {text}") if fault else Figures(text)


def tables(results: StoredResults) -> list[Table]:
    """Of many channels, the bad ones have a table of their own, and the whole is folded."""
    if not (files := results.channel_levels):
        return []
    volts = VOLTS.get(results.metadata["unit"])
    factor, unit = (volts / VOLTS["uV"], "µV") if volts else (1.0, "the files' own units")
    telling = sorted(
        range(len(files)), key=lambda n: (files[n].part != "test", not files[n].faults)
    )
    shown = [files[number] for number in sorted(telling[:_MOST_FILES])]
    typical = ["median", *(_cell(median(file.levels.values() or [0]), factor) for file in shown)]
    rows = {
        name: [name, *(_cell(f.levels.get(name), factor, f.faults.get(name)) for f in shown)]
        for name in dict.fromkeys(name for file in files for name in file.levels | file.faults)
    }
    bad = [row for name, row in rows.items() if any(name in file.faults for file in shown)]
    caption = f"The typical amplitude at 8-30 Hz, in {unit}. "
    caption += "A bad channel is bold, with its fault." if bad else "No channel is bad."
    if len(shown) < len(files):
        caption += f" These are {len(shown)} of {len(files)} files, and channel_levels.csv has all."
    stored = [
        [file.file, file.part, name, file.levels.get(name), file.faults.get(name)]
        for file in files
        for name in file.levels | file.faults
    ]
    whole = Table(
        "channel_levels",
        "Channel levels by file",
        ["channel", *_headings(shown)],
        [typical, *rows.values()],
        caption,
        shown=len(rows) + 1,
        stored=(["file", "part", "channel", "level", "fault"], stored),
    )
    if len(rows) <= _MOST_CHANNELS:
        return [replace(whole, turned="file") if len(shown) <= _FEW_FILES else whole]
    summary = replace(whole, name="channel_faults", rows=[typical, *bad], stored=None)
    return [summary, replace(whole, title="Every channel's level", caption="", folded=True)]
