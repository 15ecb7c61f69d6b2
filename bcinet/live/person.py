"""One person's folder while the page has it open: its decoders, and training further ones."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from bcinet.deploy.loading import decoder_file
from bcinet.errors import InputError, listing
from bcinet.live import summaries
from bcinet.live.decoders import DECODER, Listed, listed
from bcinet.live.folder import Folder, Origin, Ticks, Training
from bcinet.live.loop import recover
from bcinet.live.status import Status


def _from_elsewhere(file: Path) -> Listed:
    """Its name cannot be taken for that of a decoder in the folder."""
    if file.name == DECODER:
        return listed([file.parent])[0]._replace(name="/".join(file.parts[-3:-1]), origin="copied")
    return Listed(file.name, file, datetime.fromtimestamp(file.stat().st_mtime), "copied")


class Person:
    """`load` puts a decoder to use. Nothing here is quick enough for the session's lock.

    `centred` names the runs and the decoders that were made on the present signal.
    """

    def __init__(
        self,
        folder: Folder,
        status: Status,
        threshold: float | None,
        load: Callable[[Listed], None],
    ) -> None:
        self.folder, self._status, self._threshold, self._load = folder, status, threshold, load
        self.ticks, self.centred = Ticks(folder.path), set[str]()
        self.decoders: dict[str, Listed] = {}
        self._given: Path | None = None
        self._training: Training | None = None
        self._trained: dict[str, object] | None = None
        self._listing: dict[str, object] = {"recordings": [], "priors": [], "decoders": []}

    def open(self, given: Path | None = None) -> None:
        """Take the folder up as it was left, with the decoder that is `given` or else its own."""
        self._given = given and decoder_file(given).resolve()
        with self._status.reported():
            self.ticks.read()
        with self._status.reported():
            for sentence in recover(self.folder):
                self._status.note(sentence)
        self.refresh()
        if self._given:
            entries = self.decoders.values()
            return self._load(next(e for e in entries if e.file.resolve() == self._given))
        with self._status.reported():
            if entry := self.folder.in_use():
                self._load(entry)
        if damaged := [name for name, other in self.decoders.items() if other.damage]:
            instead = f"{entry.name} is in use" if entry else "No decoder is in use"
            self._status.note(f"Damaged: {listing(damaged)}. {instead}. See Decoders.")

    def refresh(self) -> None:
        entries = self.folder.listed()
        if self._given and self._given not in [entry.file.resolve() for entry in entries]:
            with suppress(OSError):
                entries.insert(0, _from_elsewhere(self._given))
        self.decoders = {entry.name: entry for entry in entries}
        self._listing = {
            "recordings": [run._asdict() for run in self.folder.recordings()],
            "priors": list(map(str, self.folder.priors())),
            "decoders": [summaries.of_decoder(entry, self._threshold) for entry in entries],
        }

    def _remember(self, entry: Listed) -> None:
        if entry.file.parent.parent == self.folder.path:
            self.folder.choose(entry.name)

    def choose(self, name: str) -> None:
        self.refresh()
        if not (entry := self.decoders.get(name)):
            raise InputError(f"{name} is gone. Choose another decoder.")
        self._load(entry)
        self._remember(entry)

    @property
    def is_training(self) -> bool:
        return self._training is not None

    def train(
        self, runs: Sequence[str], prior: str | None, in_use: str | None, is_update: bool
    ) -> None:
        """The new decoder takes the place of the one `in_use`, unless it scores worse."""
        self._trained, before = None, self.decoders.get(in_use or "")
        if is_update and before:
            origin = self.folder.origin(before.file)
        elif prior and prior not in map(str, priors := self.folder.priors()):
            raise InputError(f"That prior is gone. There are: {listing(priors)}.")
        else:
            origin = Origin(prior=Path(prior) if prior else None)
        if before:
            # Otherwise the next start would take the newest, however it has scored.
            self._remember(before)
        training = self._training = self.folder.train(runs, origin, self.ticks.left_out)
        if not self.centred.isdisjoint(runs):
            self.centred.add(training.target.name)
        self._status.in_background(
            "Training, and replaying held-out signal…", lambda: self._await(training, runs, before)
        )

    def _await(self, training: Training, runs: Sequence[str], before: Listed | None) -> None:
        try:
            training.wait()
            self.refresh()
            entry = self.decoders[training.target.name]
            if not (before and summaries.is_worse(entry, before)):
                self._load(entry)
                self._remember(entry)
            self._trained = {"name": entry.name, "warnings": summaries.warnings(training.target)}
        except InputError as error:
            # The next decoder takes its name.
            self.centred.discard(training.target.name)
            raise InputError(f"Training on {listing(runs)} failed. {error}") from error
        finally:
            self._training = None

    def stop_training(self) -> None:
        if training := self._training:
            training.stop()

    def view(self) -> dict[str, object]:
        return self._listing | {
            "folder": str(self.folder.path),
            "left_out": sorted(self.ticks.left_out),
            "ticks": self.ticks.of["runs"],
            "trained": self._trained,
        }
