"""The decoders in a person's folder: where each came from, how it scored, and whether it opens."""

import zipfile
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from statistics import median
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from bcinet import storage
from bcinet.errors import InputError
from bcinet.live.learning import Outcome
from bcinet.report.wording import FEWEST_JUDGED
from bcinet.storage.filenames import RESULTS
from bcinet.storage.migrate import METADATA
from bcinet.storage.records import CommandCounts, CommandScore, StoredResults

DECODER, RECORD = "decoder.pt", "learning.json"
# Short runs are scored together, until they hold so many trials of movements.
_ENOUGH = 20


class Record(BaseModel):
    """Beside a decoder that bcinet-train did not write: the `parent` and the `run` that made it."""

    origin: Literal["started", "recentred", "learnt", "copied"]
    made: datetime
    parent: str | None = None
    run: str | None = None
    score: CommandScore | None = None
    trials: list[Outcome] = []

    @classmethod
    def read(cls, folder: Path) -> "Record":
        try:
            return cls.model_validate(storage.read_json(folder / RECORD))
        except ValidationError as error:
            raise storage.DamagedFileError(folder / RECORD, "a field is unreadable") from error

    def write(self, folder: Path) -> None:
        storage.write_json(folder / RECORD, self.model_dump(mode="json"))


class Listed(NamedTuple):
    """`damage` says why it cannot be used, and `remark` why only its score is unknown.

    `outcomes` are those of all its lineage. The `score` is of held-out signal, or else of the
    feedback in the runs that it was `scored_on`.
    """

    name: str
    file: Path
    made: datetime
    origin: str = "trained"
    parent: str | None = None
    run: str | None = None
    movements: Sequence[str] = ()
    simulated: bool = False
    score: CommandCounts | None = None
    scored_on: str | None = None
    outcomes: Sequence[Outcome] = ()
    damage: str | None = None
    remark: str | None = None


def metadata_of(file: Path) -> dict[str, Any]:
    """Once every member has matched its checksum, which is far quicker than loading it."""
    try:
        members = storage.unpack(file.read_bytes())
        (text,) = (members[name] for name in members if name.endswith(f"/extra/{METADATA}"))
    except (OSError, zipfile.BadZipFile, ValueError) as error:
        state = "damaged" if file.exists() else "missing"
        raise InputError(f"{file} is {state}. Restore it from a copy, or use another.") from error
    metadata = storage.parse_json(text, file, METADATA)
    if not metadata.get("commands"):
        raise InputError(f"{file} is no self-paced decoder. Use another.")
    return metadata


def _pooled(lineage: Sequence[Record]) -> dict[str, Any]:
    """The score of the latest runs with feedback, as fields of `Listed`."""
    latest: list[tuple[Record, CommandScore]] = []
    for record in reversed(lineage):
        if record.run and record.score and sum(score.trials for _, score in latest) < _ENOUGH:
            latest.insert(0, (record, record.score))
    names = [Path(str(record.run)).stem for record, _ in latest]
    if len(latest) < 2:
        return {"score": latest[0][1], "scored_on": names[0]} if latest else {}
    summed = ("trials", "hits", "wrong", "missed", "false", "rest_minutes")
    counts = {field: sum(getattr(score, field) for _, score in latest) for field in summed}
    delays = [t.delay or 0.0 for record, _ in latest for t in record.trials if t.outcome == "hit"]
    minutes = counts["rest_minutes"]
    counts["false_per_minute"] = counts["false"] / minutes if minutes else None
    counts["median_delay"] = median(delays) if delays else None
    return {"score": CommandCounts(**counts), "scored_on": f"{names[0]} to {names[-1]}"}


def _history(
    folder: Path, earlier: Mapping[str, Listed], lineages: dict[str, list[Record]]
) -> dict[str, Any]:
    """Fields of `Listed`. It adds the decoder's records, oldest first, to `lineages`."""
    if (folder / RESULTS).exists():
        return {"score": StoredResults.read(folder).commands}
    record = Record.read(folder)
    lineage = lineages[folder.name] = [*lineages.get(record.parent or "", ()), record]
    parent, pooled = earlier.get(record.parent or ""), _pooled(lineage)
    if parent and parent.score and pooled:
        # A few new trials do not replace the score of a training.
        pooled = pooled if pooled["score"].trials >= min(FEWEST_JUDGED, parent.score.trials) else {}
    return {
        **record.model_dump(include={"made", "origin", "parent", "run"}),
        "score": parent.score if parent else record.score,
        "outcomes": [trial for ancestor in lineage for trial in ancestor.trials],
        **pooled,
    }


def listed(folders: Sequence[Path]) -> list[Listed]:
    """A parent must come before the decoders that came from it."""
    entries: dict[str, Listed] = {}
    lineages: dict[str, list[Record]] = {}
    for folder in folders:
        file = folder / DECODER
        written = (file if file.exists() else folder).stat().st_mtime
        entry = Listed(folder.name, file, datetime.fromtimestamp(written))
        try:
            entry = entry._replace(**_history(folder, entries, lineages))
        except (InputError, OSError) as error:
            entry = entry._replace(remark=f"Its score is unknown. {error}")
        try:
            facts = metadata_of(file)
            entry = entry._replace(movements=facts["classes"][:-1], simulated=facts["simulated"])
        except InputError as error:
            entry = entry._replace(damage=str(error))
        entries[folder.name] = entry
    return list(entries.values())
