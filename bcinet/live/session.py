"""All that the page shows, with the decoder in use and its game. A reload loses none of it."""

import random
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import RLock, Thread
from typing import Any

from bcinet.deploy.loading import decoder_file
from bcinet.errors import InputError, listing
from bcinet.io.recording import SIMULATED
from bcinet.live.decoding import Decoding, Outlets
from bcinet.live.feed import Break, Chunk, Connection, Item
from bcinet.live.folder import Folder, Origin, Ticks, Training
from bcinet.live.game import Game
from bcinet.live.recorder import CuedRun, balanced_order, movements_of
from bcinet.live.sources import Replay, Simulated, Sources
from bcinet.live.ways import arrows_of, imagined
from bcinet.report.wording import COMMAND_COLUMNS, command_cells, command_sentence
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.trigger import Tick
from bcinet.self_paced.watch import FILLING
from bcinet.storage.filenames import RESULTS
from bcinet.storage.records import StoredResults
from bcinet.trials.continuous import REST

STEPS = ("signal", "calibrate", "train", "use")
_MOST_TRIALS, _COMMANDS_LISTED = 50, 8
# A run goes on through a gap of so many seconds, or a radio link would pause it all the time.
_BRIEF = 0.5


def score_of(run: Path) -> dict[str, Any] | None:
    """The held-out score beside a decoder, in the page's words."""
    results = StoredResults.read(run) if (run / RESULTS).is_file() else None
    if not results or not (score := results.commands):
        return None
    remarks = dict.fromkeys([*results.notes, *(results.taken.remarks if results.taken else ())])
    return {
        "above_chance": score.above_chance,
        "figures": list(zip(COMMAND_COLUMNS, command_cells(score), strict=True)),
        "sentence": command_sentence(score),
        "warnings": results.warnings + [remark for remark in remarks if SIMULATED not in remark],
    }


class _Use:
    """A decoder in use. `commands` has the latest, each with what was wanted at its time."""

    def __init__(self, path: Path, threshold: float | None, rng: random.Random) -> None:
        self.file = decoder_file(path).absolute()
        self.decoder = CommandDecoder(self.file, threshold=threshold)
        self.decoding, self.movements = Decoding(self.decoder), self.decoder.classes[:-1]
        self.game, self._score = Game(self.movements, rng), score_of(self.file.parent)
        if self._score and threshold is not None:
            self._score["warnings"].append(
                "This score is at the threshold that training chose. In step 4, --threshold "
                f"{threshold:g} takes its place."
            )
        self.imagined = imagined(self.movements)
        self.outlets: Outlets | None = None
        self.latest = Tick(0.0, fault=FILLING)
        self.commands: deque[tuple[Tick, str | None]] = deque(maxlen=_COMMANDS_LISTED)

    @property
    def is_refractory(self) -> bool:
        since = self.latest.time - self.commands[0][0].time if self.commands else float("inf")
        return since < self.decoder.timing.refractory

    def view(self, trouble: str | None) -> dict[str, object]:
        evidence, fault = self.latest.evidence, trouble or self.latest.fault
        return {
            "name": self.file.parent.name if self.file.name == "decoder.pt" else self.file.name,
            "simulated": self.decoder.metadata["simulated"],
            "score": self._score,
            "has_report": self.file.with_name("report.html").is_file(),
            "classes": self.decoder.classes,
            "channels": self.decoder.channels,
            "threshold": self.decoder.threshold,
            "evidence": None if trouble or evidence is None else evidence.round(3).tolist(),
            "fault": fault,
            "is_filling": fault == FILLING,
            "refractory": self.is_refractory,
            "commands": [
                {"time": t.time, "name": t.command, "wanted": w} for t, w in self.commands
            ],
            "game": self.game.view(),
        }


class Session:
    """Whoever calls it holds `guarded()`, as the source's thread and training's do."""

    def __init__(
        self,
        folder: Folder,
        sources: Sources,
        outlets: bool = False,
        threshold: float | None = None,
    ) -> None:
        self.folder, self.sources, self.step = folder, sources, STEPS[0]
        self._outlets, self._threshold = outlets, threshold
        self._lock, self._rng = RLock(), random.Random(sources.seed)
        self.error: str | None = None
        self.notes: list[str] = []
        self.connection: Connection | None = None
        self.run: CuedRun | None = None
        self.use: _Use | None = None
        self._arrows: dict[str, str] = {}
        self._imagined: dict[str, str] = {}
        self._last_run: dict[str, object] | None = None
        self._training: Training | None = None
        self._recordings, self._priors = folder.recordings(), folder.priors()
        self.ticks = Ticks(folder.path)
        with self.guarded():
            self.ticks.read()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """What goes wrong inside is shown on the page."""
        with self._lock:
            try:
                yield
            except InputError as error:
                self.error = str(error)
            except OSError as error:
                self.error = (
                    f"{error.filename or self.folder.path}: {error.strerror}. Check the free space "
                    "and the folder's permissions. What was recorded so far is kept."
                )
                with suppress(OSError):
                    self.end_run()

    def connect(self, text: str, names: Sequence[str] | None) -> None:
        self._refuse_during_run()
        source, self.notes = self.sources.make(text, names), []
        self.connection = Connection(source, self.connection, self.guarded, self._take)

    def _take(self, item: Item) -> None:
        if self.run:
            self._record(self.run, item)
        if self.use:
            ticks = self.use.decoding.take(item)
            # An application must not be steered by a calibration's cues.
            if self.use.outlets and self.step == "use" and not self.run:
                self.use.outlets.send(ticks)
            for tick in ticks:
                self._heed(self.use, tick)
        self._prompt_participant()

    def _record(self, run: CuedRun, item: Item) -> None:
        if isinstance(item, Chunk):
            run.recorder.write(item.signal, item.time)
        elif isinstance(item, Break):
            if 0 < item.seconds <= _BRIEF:
                self.note(f"{run.recorder.path.name} has brief gaps, which training leaves out.")
            else:
                run.pause(f"{item.why[0].upper()}{item.why[1:].rstrip('.')}.", time.monotonic())
            run.recorder.splice()
        elif item != run.recorder.facts:
            self.end_run()
            raise InputError(
                "The source came back with other channels, another rate or another unit, so the "
                "run was ended. Its trials are kept. Check the signal, and record another."
            )

    def _heed(self, use: _Use, tick: Tick) -> None:
        use.latest = tick
        if not tick.command or self.step != "use":
            return
        use.commands.appendleft((tick, self._wanted()))
        if self.run:
            self.run.command(tick.command, time.monotonic())
        else:
            use.game.command(tick.command)

    def _wanted(self) -> str | None:
        """The cue, or what the simulated participant is to imagine."""
        if self.run:
            return self.run.cue
        if self.use and self.step == "use" and self._participant:
            return REST if self.use.is_refractory else self.use.game.best_move
        return None

    @property
    def _participant(self) -> Simulated | None:
        source = self.connection and self.connection.source
        return source if isinstance(source, Simulated) else None

    def _prompt_participant(self) -> None:
        if self._participant:
            ways = self.use.imagined if self.use and not self.run else self._imagined
            self._participant.person.imagining = ways.get(self._wanted() or REST)

    @property
    def is_cueing(self) -> bool:
        return bool(self.run and not self.run.paused)

    def _refuse_during_run(self) -> None:
        if self.run:
            raise InputError("A run is being recorded. End it first.")

    def go(self, step: str) -> None:
        self._refuse_during_run()
        self.step, self._priors = step, self.folder.priors()

    def start_run(self, movements: str | None, each: int) -> None:
        """Without `movements`, it cues the decoder's own and gives feedback."""
        self._refuse_during_run()
        connection = self.connection
        if not (connection and connection.monitor and connection.verdicts) or connection.trouble:
            raise InputError("No signal is arriving. Choose a source in step 1, and wait for it.")
        if isinstance(connection.source, Replay):
            raise InputError(
                "A file cannot follow cues. Choose an amplifier or the simulated participant, or "
                "train on the file's own cues with: bcinet-train experiment=live."
            )
        if not 1 <= each <= _MOST_TRIALS:
            raise InputError(f"A run has 1 to {_MOST_TRIALS} trials of each class.")
        if movements is not None:
            names = movements_of(movements)
        elif self.use and self.use.decoding.misfit:
            raise InputError(self.use.decoding.misfit)
        elif self.use:
            names = self.use.movements
        else:
            raise InputError("Feedback needs a decoder. Train one in step 3.")
        order = balanced_order([*names, REST], each, self._rng)
        monitor, speed = connection.monitor, connection.source.speed
        recorder = self.folder.new_recorder(monitor.facts, monitor.unit, speed)
        self.run = CuedRun(recorder, order, speed, self._rng, time.monotonic())
        self._arrows, self._imagined, self._last_run = arrows_of(names), imagined(names), None
        self.step = "use" if movements is None else "calibrate"

    def shown(self, number: int, moment: float) -> None:
        if self.run:
            self.run.shown(number, moment, time.monotonic())
            self._prompt_participant()

    def pause(self, why: str) -> None:
        if self.run:
            self.run.pause(why, time.monotonic())

    def resume(self) -> None:
        if self.run and self.connection and not self.connection.trouble:
            self.run.resume(time.monotonic())

    def end_run(self) -> None:
        if not (run := self.run):
            return
        self.run = None
        try:
            run.close(time.monotonic())
        finally:
            self._recordings = self.folder.recordings()
        self._last_run = {"file": run.recorder.path.name, "trials": len(run.answers)}
        if self.step == "use":
            moves = [cue == answer for cue, answer in run.answers if cue != REST]
            self._last_run |= {"hits": sum(moves), "movements": len(moves)}

    def advance(self) -> None:
        """Let the time pass."""
        if self.connection:
            self.connection.judge()
        if self.run:
            self.run.advance(time.monotonic())
            if self.run.is_finished:
                self.end_run()

    def load(self, path: Path) -> None:
        use = _Use(path, self._threshold, self._rng)
        with self._lock:
            if self._outlets:
                kept = self.use and self.use.movements == use.movements and self.use.outlets
                use.outlets = kept or Outlets(use.decoder, self.sources.network)
            if self.connection and self.connection.monitor:
                use.latest = (use.decoding.take(self.connection.monitor.facts) or [use.latest])[0]
            self.use = use

    def train(self, names: Sequence[str], prior: str | None, is_update: bool) -> None:
        self._refuse_during_run()
        if self._training:
            raise InputError("Training is under way. Wait for it.")
        self.notes = []
        if is_update and self.use:
            origin = self.folder.origin(self.use.file)
        elif prior and prior not in map(str, priors := self.folder.priors()):
            raise InputError(f"That prior is gone. There are: {listing(priors)}.")
        else:
            origin = Origin(prior=Path(prior) if prior else None)
        self._training = self.folder.train(names, origin, self.ticks.left_out)
        self._last_run, self.step = None, "train"
        Thread(target=self._await_training, args=(self._training,), daemon=True).start()

    def _await_training(self, training: Training) -> None:
        try:
            training.wait()
            self.load(training.target)
        except (InputError, OSError) as error:
            self.error = f"Training failed. {error}"
        finally:
            self._training = None

    def note(self, message: str) -> None:
        with self._lock:
            self.notes = list(dict.fromkeys([*self.notes, message]))[-5:]

    def close(self) -> None:
        with self.guarded():
            self.end_run()
            if self._training:
                self._training.process.terminate()
        if self.connection:
            self.connection.stop()

    def _run_view(self, run: CuedRun) -> dict[str, object]:
        name = run.screen.name
        return {
            "file": run.recorder.path.name,
            "screen": run.screen.number,
            "cue": name,
            "arrow": self._arrows.get(name or REST),
            "done": len(run.answers),
            "total": run.total,
            "paused": run.paused,
            "feedback": self.step == "use",
        }

    def view(self) -> dict[str, object]:
        trouble = self.connection.trouble if self.connection else "no source is chosen"
        return {
            "step": self.step,
            "error": self.error,
            "notes": self.notes,
            "folder": str(self.folder.path),
            "source": self.connection and self.connection.view(),
            "left_out": sorted(self.ticks.left_out),
            "ticks": self.ticks.of["runs"],
            "run": self.run and self._run_view(self.run),
            "last_run": self._last_run,
            "recordings": [run._asdict() for run in self._recordings],
            "priors": list(map(str, self._priors)),
            "training": self._training is not None,
            "use": self.use and self.use.view(trouble),
            "imagining": self._wanted() if self._participant else None,
        }
