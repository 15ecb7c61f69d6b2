"""Decoding recordings with a stored decoder: at their cues, in sliding windows, or as commands."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.deploy.loading import SavedDecoder
from bcinet.deploy.stream import StreamingDecoder
from bcinet.errors import InputError, listing
from bcinet.evaluation.alarms import alarms, level_causes
from bcinet.evaluation.metrics import Dependence, note_dependence, score
from bcinet.evaluation.shifts import levels_of
from bcinet.io import units
from bcinet.io.channels import tidy
from bcinet.io.opening import as_trials, classes_in_names, open_all, open_recording, retime
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.readers import main_file, sample_hashes
from bcinet.io.recording import Recording
from bcinet.io.rules import UNTIMED
from bcinet.models.decoding import replaces_channels
from bcinet.progress import note
from bcinet.self_paced import replaying, scoring
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.storage import file_hash
from bcinet.trials import UNLABELLED, Trials, align, concatenate
from bcinet.trials.leaks import overlapping

_MOST_PIECES = 64
_SAMPLES_AT_ONCE = 2**14
# A file without cues is one trial if it is at most so many times as long as one.
_TRIAL_FILE = 3
# The seconds of a recording without cues that stand for one trial.
_PIECE = 4.0


class _Predictions(NamedTuple):
    """A table whose first column is the file, and whose last are the classes' probabilities.

    `scores` is None where there are no labels, or the decoder has learnt from the trials.
    `warnings` tell of a collapse to one answer, or of signal far from the training signal.
    """

    columns: list[str]
    rows: list[list[Any]]
    scores: dict[str, Any] | None = None
    warnings: Sequence[str] = ()


def predict(
    path: Path,
    files: list[Path],
    options: DatasetOptions,
    tables: Sequence[Path] = (),
    *,
    hop: float | None = None,
    smoothing: float = 0.0,
    threshold: float | None = None,
    commands: bool = False,
    reworded: Callable[[str], str] = str,
) -> _Predictions:
    """Decode `files` with the decoder at `path`. By default, each cue gives a row.

    Parameters
    ----------
    options, tables
        How to read the files, and a table of cues for each.
    hop, smoothing, threshold
        With a `hop`, a `StreamingDecoder` with these arguments slides along each file.
    commands
        Replay each file through a `CommandDecoder`, with the `threshold`, and list its commands.
    reworded
        Is applied to the readers' remarks, which name a spec's keys.
    """
    decoder = SavedDecoder(path)
    metadata = decoder.metadata
    if metadata["simulated"]:
        note("This decoder was trained on SIMULATED data.")
    if metadata.get("commands") and not commands:
        note("This decoder is self-paced: --commands gives its commands, and their score.")
    if metadata["adaptive"]:
        note("This decoder adapts to each recording as it goes, without its labels.")
    slides = hop is not None and not commands
    at_cues = not (slides or commands)
    recordings = _open_as_in_training(files, () if slides else tables, options, metadata, at_cues)
    known = (name for each in recordings for name in (*each.names, *each.bads))
    align.check_bads(options.bads, [*metadata["channels"], *known])
    for recording in recordings:
        # A file need not hold a channel that is listed as bad.
        recording.bads |= {tidy(name): MARKED for name in options.bads or ()}
        for remark in recording.doubts(options.events or metadata["events"] or None):
            note(f"{recording.path.absolute().name}: {reworded(remark)}.")
        if not commands:
            decoder.conform(recording, "list all with --channels")
    if commands:
        stream = CommandDecoder(path, threshold=threshold)
        table = _as_commands(stream, decoder, recordings, options, files)
    elif hop is None:
        table = _at_cues(decoder, recordings, options, files)
    else:
        sliding = StreamingDecoder(path, hop=hop, smoothing=smoothing, threshold=threshold or 0.0)
        table = _sliding(sliding, decoder, recordings)
    columns = [*table.columns, *(f"p_{name}" for name in metadata["classes"])]
    return table._replace(columns=columns, warnings=list(map(reworded, table.warnings)))


def _open_as_in_training(
    files: list[Path],
    tables: Sequence[Path],
    options: DatasetOptions,
    metadata: dict[str, Any],
    at_cues: bool,
) -> list[Recording]:
    """What training was told about its files holds for these, unless they say otherwise."""
    options = replace(options, events=options.events or metadata["events"] or None)
    needed, classes = metadata["channels"], metadata["classes"]
    longest = _TRIAL_FILE * max(metadata["window"][1], metadata["n_times"] / metadata["sfreq"])

    def opened(options: DatasetOptions) -> list[Recording]:
        if not at_cues:
            pairs = zip_longest(files, tables)
            return [open_recording(file, options, table, needed) for file, table in pairs]
        recordings = open_all(files, options, list(tables), needed, classes)
        if any(
            each.is_cut
            or each.cues(options.events).codes
            or each.signal.shape[-1] / each.rate > longest
            for each in recordings
        ):
            return recordings
        codes = classes_in_names(files, options.events or dict.fromkeys(classes))
        return [as_trials(files, codes or [""] * len(files), options, needed)]

    recordings = []
    if metadata["label"] and not options.label:
        with suppress(InputError):
            recordings = opened(replace(options, label=metadata["label"]))
    recordings = recordings or opened(options)
    if (tmin := metadata["file_tmin"]) is None or options.tmin is not None:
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


def _is_unseen(decoder: SavedDecoder, parts: list[Trials], files: list[Path]) -> bool:
    """Whether a score on these trials means anything. If not, a note says why there is none."""
    learnt = decoder.learnt()
    count = sum(int(learnt.holds(trials).sum()) for trials in parts)
    # A file may also hold trials that were kept for testing, and only sketches tell those apart.
    # A decoder that has learnt as it ran has no sketches of those trials.
    is_sketched = learnt.sketches and decoder.training["lists_all_trials"]
    suspects = [] if is_sketched else map(main_file, files)
    seen = [f.name for f in suspects if learnt.files & {file_hash(f), *sample_hashes([f])}]
    if count or seen:
        what = f"{count} of these {sum(map(len, parts))} trials" if count else listing(seen)
        note(f"The decoder was trained on {what}, so a score means nothing and none is given.")
    return not (count or seen)


def _warnings(
    decoder: SavedDecoder, parts: list[Trials], probabilities: np.ndarray, y: np.ndarray
) -> list[str]:
    """A decoder that replaces no channels has not stored their levels either."""
    metadata, causes = decoder.metadata, []
    if replaces_channels(decoder.module):
        levels = zip(
            metadata["channels"], decoder.module.montage.repair.levels.tolist(), strict=True
        )
        files = [file for part in parts for file in levels_of(part, "test")]
        causes = level_causes(dict(compress(levels, decoder.decoded)), files, {})
    return alarms(probabilities, y, metadata["classes"], causes, adapted=metadata["adaptive"])


def _at_cues(
    decoder: SavedDecoder, recordings: list[Recording], options: DatasetOptions, files: list[Path]
) -> _Predictions:
    classes = decoder.metadata["classes"]
    rows, parts, answers = [], [], []
    cued = [each for each in recordings if decoder.has_cues(each, options.events)] or recordings
    if len(cued) < len(recordings):
        idle = sorted({each.path for each in recordings} - {each.path for each in cued})
        note(f"Left out, as they have no cue to decode at: {listing(idle)}.")
    for recording in cued:
        trials = decoder.cued_trials(recording, options)
        where = f" of {recording.path.name}" if len(recordings) > 1 else ""
        for reason, count in Counter(reason for _, reason in trials.dropped).items():
            note(f"Dropped {count} of the trials{where}: {reason}.")
        if foreign := [name for name in trials.classes if name not in classes]:
            note(
                f"Not scored, since the decoder knows only {listing(classes)}: {listing(foreign)} "
                "(--events maps them)."
            )
        answers.append(decoder.probabilities(trials, decoder.over_span(trials), "--bads"))
        parts.append(trials.relabel(classes))
        # Each trial file is one block, which is a run of its own if it gives several windows.
        blocks = trials.run if options.step else trials.number
        for row, answer in enumerate(answers[-1]):
            file = recording.files[blocks[row]] if recording.files else recording.path
            start, label = float(trials.recorded[row, 0]), (*trials.classes, "")[trials.y[row]]
            time, predicted = None if np.isinf(start) else 0.0 - start, classes[answer.argmax()]
            rows.append([file, int(trials.number[row]), time, label, predicted, *answer.tolist()])
    y = np.concatenate([part.y for part in parts])
    warnings, known = _warnings(decoder, parts, np.concatenate(answers), y), y != UNLABELLED
    table = _Predictions(["file", "trial", "time", "label", "predicted"], rows, None, warnings)
    parts = [part.take(part.y != UNLABELLED) for part in parts]
    if not (known.any() and _is_unseen(decoder, parts, files)):
        return table
    # Files of trials may be cut to different lengths.
    span = max(part.tmin for part in parts), min(part.tmax for part in parts)
    scored = concatenate([part.crop(*span) for part in parts])
    dependence = Dependence.of(scored, overlapping(scored, tuple(decoder.metadata["window"])))
    note_dependence(dependence, scored.y)
    return table._replace(scores=score(np.concatenate(answers)[known], scored.y, dependence))


def _pieces(recording: Recording) -> Trials:
    """Stretches from all along it, as trials without a label."""
    length = min(round(_PIECE * recording.rate), recording.signal.shape[1])
    count = min(recording.signal.shape[1] // length, _MOST_PIECES)
    starts = np.linspace(0, recording.signal.shape[1] - length, count) / recording.rate
    x, y = units.pieces(recording.signal, length, count), np.full(count, UNLABELLED)
    facts = {
        "file": np.full(count, str(recording.path), object),
        "recorded": -np.c_[starts, starts],
    }
    return Trials.of(x, y, (), recording.rate, 0, recording.names, recording.unit, **facts)


def _sliding(
    stream: StreamingDecoder, decoder: SavedDecoder, recordings: list[Recording]
) -> _Predictions:
    rows: list[list[Any]] = []
    for recording in recordings:
        path, signal = recording.path, recording.signal
        if recording.is_cut:
            raise InputError(f"{path} holds trials that are cut already. Leave --hop out.")
        if not align.same_rate(recording.rate, stream.sfreq):
            signal = align.resample_signal(signal, recording.rate, stream.sfreq)
        if signal.shape[1] < stream.metadata["n_times"]:
            raise InputError(
                f"{path} is shorter than the span that the decoder reads. Use a longer recording."
            )
        stream.reset()
        for start in range(0, signal.shape[1], _SAMPLES_AT_ONCE):
            chunk = signal[:, start : start + _SAMPLES_AT_ONCE]
            for time, probabilities, label in stream.push(chunk):
                rows.append([path, time, label or "undecided", *probabilities.tolist()])
    # Windows that overlap give one answer many times over, so one in each piece counts.
    apart = {(path, time // _PIECE): rest for path, time, _, *rest in rows if np.isfinite(rest[0])}
    answers, unknown = np.array(list(apart.values())), np.full(len(apart), UNLABELLED)
    warnings = _warnings(decoder, list(map(_pieces, recordings)), answers, unknown)
    return _Predictions(["file", "time", "predicted"], rows, None, warnings)


def _as_commands(
    stream: CommandDecoder,
    decoder: SavedDecoder,
    recordings: list[Recording],
    options: DatasetOptions,
    files: list[Path],
) -> _Predictions:
    rows, verdicts, parts = [], [], []
    for recording in recordings:
        ticks = replaying.replay(recording, stream)
        fired = [tick for tick in ticks if tick.command]
        meanings: list[tuple[str | None, float | None]] = [(None, None)] * len(fired)
        if verdict := replaying.verdict(recording, stream, ticks, options.events):
            verdicts.append(verdict[:2])
            parts.append(verdict[2])
            meanings = [(judged.outcome, judged.delay) for judged in verdict[1]]
        for tick, meaning in zip(fired, meanings, strict=True):
            probabilities = np.array(tick.probabilities).tolist()
            rows.append([recording.path, tick.time, tick.command, *meaning, *probabilities])
    table = _Predictions(["file", "time", "command", "outcome", "delay"], rows)
    if not (verdicts and _is_unseen(decoder, parts, files)):
        return table
    if names := scoring.in_blocks(verdicts):
        note(scoring.blocked(names))
    return table._replace(scores=scoring.counts(verdicts) | scoring.against_chance(verdicts))
