"""The page's source, which a thread of its own reads."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from threading import Event, Thread
from typing import Any

import numpy as np

from bcinet.errors import InputError
from bcinet.live.feed import Break, Item, follow
from bcinet.live.monitor import SHOWN, Monitor
from bcinet.live.sources.base import Facts, Source

Guard = Callable[[], AbstractContextManager[None]]
# In seconds.
_JUDGED_EVERY, _STOPS_WITHIN = 0.5, 3.0


class Connection:
    """`trouble` says why no signal arrives. It takes the place of an `earlier` one."""

    def __init__(self, source: Source, earlier: "Connection | None") -> None:
        self.source, self._earlier = source, earlier
        self.trouble: str | None = "looking for the source"
        self.monitor: Monitor | None = None
        self.verdicts: list[str] | None = None
        self._stop, self._judged = Event(), 0.0
        if earlier:
            earlier._stop.set()

    def start(self, guarded: Guard, take: Callable[[Item], None]) -> None:
        self._thread = Thread(target=self._read, args=(guarded, take), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_STOPS_WITHIN)

    def _read(self, guarded: Guard, take: Callable[[Item], None]) -> None:
        if self._earlier:
            # A board can be opened only once.
            self._earlier.stop()
            self._earlier = None
        ended = "reading failed, and the terminal says why"
        try:
            with closing(follow(self.source, self._stop, math.inf)) as items:
                for item in items:
                    with guarded():
                        if not self._stop.is_set():
                            self._watch(item)
                            take(item)
            ended = "the file has ended"
        except (InputError, OSError) as error:
            ended = str(error)
        finally:
            with guarded():
                if not self._stop.is_set():
                    self._watch(Break(ended))
                    take(Break(ended))

    def _watch(self, item: Item) -> None:
        if isinstance(item, Facts):
            self.monitor, self.verdicts = Monitor(item), None
        elif isinstance(item, Break):
            self.trouble = item.why
        elif self.monitor:
            self.trouble = None
            self.monitor.push(item.signal)

    def judge(self) -> None:
        if self.monitor and time.monotonic() - self._judged > _JUDGED_EVERY:
            self.verdicts, self._judged = self.monitor.judge(), time.monotonic()

    def traces(self, seen: tuple[Monitor, int] | None) -> dict[str, Any] | None:
        """In microvolts, the points that came after those which a page has `seen`."""
        if not (monitor := self.monitor):
            return None
        is_new = seen is None or seen[0] is not monitor
        count = monitor.count - (0 if seen is None or is_new else seen[1])
        points = monitor.traces[:, max(monitor.traces.shape[1] - count, 0) :]
        rows = np.clip(points * monitor.to_microvolts, -1e6, 1e6).round(1).tolist()
        return {"anew": is_new, "length": round(SHOWN * monitor.rate), "rows": rows}

    def view(self) -> dict[str, Any]:
        found = {"trouble": self.trouble, "speed": self.source.speed}
        if not self.monitor:
            return found
        verdicts = None if self.trouble else self.verdicts
        return (
            found
            | self.monitor.facts._asdict()
            | {"verdicts": verdicts, "read_as": self.monitor.unit}
        )
