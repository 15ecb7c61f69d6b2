"""All that the page shows. It lives in the server, so that a reload loses nothing."""

import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock, Thread
from typing import Any

from bcinet.errors import InputError, listing
from bcinet.live import training
from bcinet.live.connection import Connection
from bcinet.live.decoding import Outlets, ways_of
from bcinet.live.feed import Break, Chunk, Item
from bcinet.live.folder import Folder, Origin, Ticks
from bcinet.live.recorder import CuedRun, balanced_order, movements_of
from bcinet.live.sources import Replay, Simulated, Sources
from bcinet.live.use import Use
from bcinet.self_paced.decoder import FILLING, Tick
from bcinet.trials.continuous import REST

STEPS = ("signal", "calibrate", "train", "use")
_MOST_TRIALS = 50
# A run goes on through a gap of so many seconds, or a radio link would pause it all the time.
_BRIEF = 0.5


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
        self.use: Use | None = None
        self._has_feedback = False
        self._ways: dict[str, str] = {}
        self._last_run: dict[str, Any] | None = None
        self._training: training.Training | None = None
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
                self._drop_run()

    def connect(self, text: str, names: Sequence[str] | None) -> None:
        self._refuse_during_run()
        source, self.notes = self.sources.make(text, names), []
        self.connection = Connection(source, self.connection)
        self.connection.start(self.guarded, self._take)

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

    def _heed(self, use: Use, tick: Tick) -> None:
        use.latest = tick
        if not tick.command or self.step != "use":
            return
        if self.run:
            self.run.command(tick.command, time.monotonic())
        use.list_command(tick, self._wanted())
        if not self.run:
            use.game.command(tick.command)

    def _wanted(self) -> str | None:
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
            ways = self.use.ways if self.use and not self.run else self._ways
            self._participant.person.imagining = ways.get(self._wanted() or REST)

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
        self._has_feedback, self._ways, self._last_run = movements is None, ways_of(names), None
        self.step = "use" if self._has_feedback else "calibrate"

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
        run.close(time.monotonic())
        self._recordings = self.folder.recordings()
        self._last_run = {"file": run.recorder.path.name, "trials": len(run.answers)}
        if self._has_feedback:
            moves = [cue == answer for cue, answer in run.answers if cue != REST]
            self._last_run |= {"hits": sum(moves), "movements": len(moves)}

    def _drop_run(self) -> None:
        try:
            self.end_run()
        except OSError:
            self._recordings = self.folder.recordings()

    def advance(self) -> None:
        """Let the time pass."""
        if self.connection:
            self.connection.judge()
        if self.run:
            self.run.advance(time.monotonic())
            if self.run.is_finished:
                self.end_run()

    def load(self, path: Path) -> None:
        use = Use(path, self._threshold, self._rng)
        with self._lock:
            if self._outlets:
                same = self.use and self.use.decoder.classes == use.decoder.classes
                kept = self.use.outlets if self.use and same else None
                use.outlets = kept or Outlets(use.decoder, self.sources.network)
            if self.connection and self.connection.monitor:
                use.latest = (use.decoding.take(self.connection.monitor.facts) or [use.latest])[0]
            self.use = use

    def train(self, names: Sequence[str], prior: str | None, is_update: bool) -> None:
        self._refuse_during_run()
        if self._training:
            raise InputError("Training is under way. Wait for it.")
        chosen = [run for run in self.folder.recordings() if run.name in names]
        self.notes, left_out = [], self.ticks.left_out
        if is_update and self.use:
            origin = self.folder.origin(self.use.file)
            chosen = training.runs_for_update(self.folder.path, chosen, origin, left_out)
        elif prior and prior not in map(str, priors := self.folder.priors()):
            raise InputError(f"That prior is gone. There are: {listing(priors)}.")
        else:
            origin = Origin(prior=Path(prior) if prior else None)
        training.check_runs(chosen)
        channels = None if origin.init else training.kept_channels(chosen, left_out)
        keys = training.keys_for([run.name for run in chosen], channels, origin.prior, origin.init)
        self._training = training.Training(keys, self.folder.new_decoder())
        self._last_run, self.step = None, "train"
        Thread(target=self._await_training, args=(self._training,), daemon=True).start()

    def _await_training(self, started: training.Training) -> None:
        try:
            started.wait()
            self.load(started.target)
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
                self._training.stop()
        if self.connection:
            self.connection.stop()

    def _run_view(self, run: CuedRun) -> dict[str, Any]:
        name = run.screen.name
        return {
            "file": run.recorder.path.name,
            "screen": run.screen.number,
            "cue": name,
            "way": self._ways.get(name or REST),
            "done": len(run.answers),
            "total": run.total,
            "paused": run.paused,
            "feedback": self._has_feedback,
        }

    def view(self) -> dict[str, Any]:
        use = self.use and self.use.view()
        trouble = self.connection.trouble if self.connection else "no source is chosen"
        if use and trouble:
            use |= {"fault": trouble, "evidence": None}
        if use:
            use["is_filling"] = use["fault"] == FILLING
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
            "use": use,
            "imagining": self._wanted() if self._participant else None,
        }
