"""The page's source, its run and the decoder in use. A reload of the page loses none of them."""

import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import RLock

from bcinet.errors import InputError
from bcinet.live import summaries
from bcinet.live.decoders import Listed
from bcinet.live.decoding import Outlets
from bcinet.live.feed import Connection, Item
from bcinet.live.folder import Folder
from bcinet.live.journal import CUED, FEEDBACK, QUIET, Plan
from bcinet.live.loop import Run
from bcinet.live.person import Person
from bcinet.live.readiness import dead_electrodes, doubt_about_quiet, why_unfit
from bcinet.live.recorder import balanced_order, movements_of
from bcinet.live.sources import Facts, Replay, Simulated, Sources
from bcinet.live.status import Status
from bcinet.live.use import Use
from bcinet.live.ways import imagined
from bcinet.trials.continuous import REST

STEPS = ("signal", "quiet", "use", "calibrate", "train", "decoders")
_STEP_OF = {QUIET: "quiet", FEEDBACK: "use", CUED: "calibrate"}
_MOST_TRIALS = 50


class Session:
    """The page's requests come one at a time, and it offers the `earlier` people's folders.

    The source's thread needs the lock, so each method does what is slow outside it.
    """

    def __init__(
        self,
        folder: Folder,
        sources: Sources,
        outlets: bool = False,
        threshold: float | None = None,
        earlier: Sequence[Folder] = (),
    ) -> None:
        self.sources, self.step, self.status = sources, STEPS[0], Status()
        self._outlets, self._threshold = outlets, threshold
        self._lock, self._rng = RLock(), random.Random(sources.seed)
        self.person = Person(folder, self.status, threshold, self._load)
        self._folders = {"A new person": folder} | {summaries.of_folder(f): f for f in earlier}
        self.connection: Connection | None = None
        self.run: Run | None = None
        self.use: Use | None = None
        self._chosen_source: tuple[str, Sequence[str] | None, Sequence[str]] | None = None
        self._facts: Facts | None = None
        self._imagined: dict[str, str] = {}

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Hold the lock, and show what goes wrong. A run that cannot be written is ended."""
        with self._lock, self.status.reported():
            try:
                yield
            except OSError:
                with suppress(OSError):
                    self.end_run()
                raise

    def _refuse_during_run(self) -> None:
        with self._lock:
            if self.run:
                raise InputError("A run is being recorded. End it first.")

    def _refuse_unless_idle(self) -> None:
        self._refuse_during_run()
        self.status.refuse_if_busy()

    def go(self, step: str) -> None:
        self._refuse_during_run()
        if step in ("train", "decoders") and not self.status.busy:
            self.person.refresh()
        self.step = step

    def close(self) -> None:
        """It waits until what a run has taught is saved."""
        with self.guarded():
            self.end_run()
        if self.connection:
            self.connection.stop()
        self.person.stop_training()
        self.status.wait()

    # The decoder in use.

    def change_folder(self, path: str) -> None:
        self._refuse_unless_idle()
        if not (folder := next((f for f in self._folders.values() if str(f.path) == path), None)):
            raise InputError("That folder is not on offer. Give it as --folder.")
        with self._lock:
            self.person = Person(folder, self.status, self._threshold, self._load)
            self.use, self.status.notes = None, []
        self.status.in_background(f"Opening {folder.path.name}…", self.person.open)

    def _load(self, entry: Listed) -> None:
        use, before = Use(entry, self._threshold, self._rng), self.use
        if self._outlets:
            kept = before and before.movements == use.movements and before.outlets
            use.outlets = kept or Outlets(use.decoder, self.sources.network)
        with self._lock:
            self.use = use
            self._listen()
            lacks = self._facts and set(use.decoder.channels) & set(self._facts.others)
        if lacks and self._chosen_source:
            # The source has left out channels that this decoder reads.
            self.connect(*self._chosen_source)

    def _listen(self) -> None:
        if self.use:
            self.use.listen(self._facts, self.person.ticks.left_out)

    def choose(self, name: str) -> None:
        self._refuse_unless_idle()
        self.person.choose(name)

    def tick(self, kind: str, name: str, is_ticked: bool) -> None:
        self.person.ticks.change(kind, name, is_ticked)
        if kind == "electrodes":
            with self._lock:
                self._listen()

    def train(self, runs: Sequence[str], prior: str | None, is_update: bool) -> None:
        # A second click asks for nothing new.
        if not self.person.is_training:
            self._refuse_unless_idle()
            self.status.notes, self.step = [], "train"
            self.person.train(runs, prior, self.use.name if self.use else None, is_update)

    # The source.

    def connect(self, text: str, names: Sequence[str] | None, commands: Sequence[str] = ()) -> None:
        self._refuse_during_run()
        needed = self.use.decoder.channels if self.use else ()
        source = self.sources.make(text, names, commands=commands, needed=needed)
        with self._lock:
            if self.connection:
                self.status.notes = []
            self._chosen_source = text, names, commands
            self._begin_signal(None)
            self.connection = Connection(source, self.connection, self.guarded, self._take)

    def _begin_signal(self, facts: Facts | None) -> None:
        self._facts = facts
        self.person.centred.clear()
        if self.use:
            self.use.restart()
            self._listen()

    def _take(self, item: Item) -> None:
        if isinstance(item, Facts) and item != self._facts:
            self._begin_signal(item)
            if self.run:
                self.end_run()
                raise InputError(
                    "The source came back with other channels, another rate or another unit, so "
                    "the run was ended. Its trials are kept. Check the signal, and record another."
                )
        elif self.run:
            if (ticks := self.run.take(item)) and self.use:
                self.use.latest = ticks[-1]
        elif self.use:
            self._play(self.use, item)
        self._prompt_participant()

    def _play(self, use: Use, item: Item) -> None:
        ticks, is_playing = use.decoding.take(item), self.step == "use"
        if use.outlets and is_playing:
            use.outlets.send(ticks)
        for tick in ticks:
            use.latest = tick
            if tick.command and is_playing:
                use.play(tick, self._wanted())
                simulated = bool(self._facts and self._facts.simulated)
                self.person.folder.log_command(use.name, tick, simulated)

    @property
    def _participant(self) -> Simulated | None:
        source = self.connection and self.connection.source
        return source if isinstance(source, Simulated) else None

    def _wanted(self) -> str | None:
        """What the simulated participant is to imagine."""
        if not self._participant:
            return None
        if self.run:
            return self.run.cue
        return self.use.next_move if self.use and self.step == "use" else None

    def _prompt_participant(self) -> None:
        if self._participant:
            movements = self.use.imagined if self.use and not self.run else self._imagined
            self._participant.person.imagining = movements.get(self._wanted() or REST)

    # The run.

    def _ready_for_trials(self) -> Use:
        if not (use := self.use):
            raise InputError("There is no decoder yet. Start one under Quiet.")
        if use.decoding.misfit:
            raise InputError(use.decoding.misfit)
        if use.decoder.can_learn and use.name not in self.person.centred:
            raise InputError(f"{use.name} is not fitted to this signal yet. Go to Quiet first.")
        return use

    def _order(self, movements: Sequence[str], each: int) -> list[str]:
        if not 1 <= each <= _MOST_TRIALS:
            raise InputError(f"A run has 1 to {_MOST_TRIALS} trials of each class.")
        return balanced_order([*movements, REST], each, self._rng)

    def sit_quietly(self, movements: str | None) -> None:
        """For a new decoder of those `movements`, or else to re-centre the one in use."""
        if movements is not None:
            return self._start(Plan(QUIET, movements_of(movements)))
        if not (use := self.use):
            raise InputError("There is no decoder to re-centre. Start a new one.")
        if why_not := use.why_not_recentred(self._facts):
            raise InputError(why_not)
        self._start(Plan(QUIET, use.movements, decoder=use.file))

    def practise(self, each: int) -> None:
        use = self._ready_for_trials()
        self._start(Plan(FEEDBACK, use.movements, self._order(use.movements, each), use.file))

    def calibrate(self, movements: str, each: int) -> None:
        names = movements_of(movements)
        self._start(Plan(CUED, names, self._order(names, each)))

    def repeat(self) -> None:
        """Cue the trials that the last run lacks, since it was interrupted."""
        if not (runs := self.person.folder.recordings()) or not (due := runs[-1].lacking):
            raise InputError("The last run lacks no trial.")
        order, cued = self._rng.sample(due, len(due)), {*due, *runs[-1].trials} - {REST}
        if runs[-1].kind == FEEDBACK and self.use and cued <= set(self.use.movements):
            use = self._ready_for_trials()
            return self._start(Plan(FEEDBACK, use.movements, order, use.file))
        self._start(Plan(CUED, sorted(cued), order))

    def _start(self, plan: Plan) -> None:
        left_out = self.person.ticks.left_out
        with self._lock:
            # A second click asks for nothing new.
            if self.run:
                return
            self.status.refuse_if_busy()
            if unfit := why_unfit(self.connection, left_out, plan.kind == QUIET):
                raise InputError(unfit)
            assert self.connection
            assert self.connection.monitor
            monitor, speed = self.connection.monitor, self.connection.source.speed
        plan = plan._replace(threshold=self._threshold, left_out=sorted(left_out))
        self.status.notes = []
        run = Run(self.person.folder, plan, monitor.facts, monitor.unit, speed, self._rng)
        with self._lock:
            self.run, self.step, self._imagined = run, _STEP_OF[plan.kind], imagined(plan.movements)
            self._listen()
            if monitor.facts != self._facts:
                return self.end_run()
            self.person.centred.add(run.recorder.path.name)

    @property
    def is_cueing(self) -> bool:
        return bool((run := self.run) and not run.paused)

    def shown(self, number: int, moment: float) -> None:
        with self.guarded():
            if self.run:
                self.run.shown(number, moment, time.monotonic())
                self._prompt_participant()

    def pause(self, why: str) -> None:
        with self.guarded():
            if self.run:
                self.run.pause(why, time.monotonic())

    def resume(self) -> None:
        with self.guarded():
            left_out = self.person.ticks.left_out
            if self.run and not why_unfit(self.connection, left_out, self.run.plan.kind == QUIET):
                self.run.resume(time.monotonic())

    def advance(self) -> None:
        """Let the time pass."""
        with self.guarded():
            if self.connection:
                self.connection.judge()
            if not (self.connection and (run := self.run)):
                return
            if dead := dead_electrodes(self.connection, self.person.ticks.left_out):
                run.pause(dead, time.monotonic())
            run.advance(time.monotonic())
            if run.is_finished:
                self.end_run()

    def end_run(self) -> None:
        with self._lock:
            if not (run := self.run):
                return
            self.run = None
            self._listen()
            doing = "Fitting the decoder…" if run.plan.kind == QUIET else "Saving the run…"
            try:
                run.close(time.monotonic())
            finally:
                self.status.in_background(doing, lambda: self._finish(run))

    def _finish(self, run: Run) -> None:
        person, file = self.person, run.recorder.path
        try:
            made = run.finish()
        finally:
            person.refresh()
        if made:
            if file.name in person.centred:
                person.centred.add(made.name)
            self._load(person.decoders[made.name])
        if made and run.plan.kind == QUIET:
            if doubt := doubt_about_quiet(file, person.ticks.left_out):
                self.status.note(doubt)
            elif self.step == "quiet":
                self.step = "use"
        if run.learner and run.learner.trials and self.use:
            self.use.practised = summaries.of_practice(run.learner)

    def view(self) -> dict[str, object]:
        with self._lock:
            person, connection, run, use = self.person, self.connection, self.run, self.use
            view = person.view() | {
                "step": self.step,
                "error": self.status.error,
                "notes": self.status.notes,
                "busy": self.status.busy,
                "folders": [(str(folder.path), words) for words, folder in self._folders.items()],
                "source": connection and connection.view(),
                "can_cue": bool(connection and not isinstance(connection.source, Replay)),
                "unfit": why_unfit(connection, person.ticks.left_out, self.step == "quiet"),
                "imagining": self._wanted(),
                "run": None,
                "use": None,
            }
            if run and connection:
                view["run"] = summaries.of_run(
                    run, connection.source.speed, use.curve if use else []
                )
            if use:
                trouble = connection.trouble if connection else "no source is chosen"
                decoder = run.learner.decoder if run and run.learner else use.decoder
                view["use"] = use.view(decoder, trouble) | {
                    "is_centred": use.name in person.centred,
                    "unread": use.unread(self._facts, person.ticks.left_out),
                    "why_not_recentred": use.why_not_recentred(self._facts),
                }
            return view
