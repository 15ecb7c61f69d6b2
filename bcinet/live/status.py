"""What the page tells its user, and the work that goes on in the background."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock, Thread

from bcinet.errors import InputError

_NOTES_SHOWN = 5


class Status:
    """`busy` says what is being done in the background, which is one thing at a time."""

    def __init__(self) -> None:
        self.error: str | None = None
        self.notes: list[str] = []
        self.busy: str | None = None
        self._noting = Lock()
        self._worker: Thread | None = None

    def note(self, message: str) -> None:
        with self._noting:
            self.notes = list(dict.fromkeys([*self.notes, message]))[-_NOTES_SHOWN:]

    @contextmanager
    def reported(self) -> Iterator[None]:
        """What goes wrong inside is shown on the page."""
        try:
            yield
        except InputError as error:
            self.error = str(error)
        except OSError as error:
            self.error = (
                f"{error.filename or 'The folder'}: {error.strerror}. Check the free space and "
                "the folder's permissions. What was recorded so far is kept."
            )

    def in_background(self, doing: str, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                with self.reported():
                    work()
            except Exception:
                self.error = f"{doing} That failed, and the terminal says why."
                raise
            finally:
                self.busy = None

        self.busy, self._worker = doing, Thread(target=run, daemon=True)
        self._worker.start()

    def refuse_if_busy(self) -> None:
        if doing := self.busy:
            raise InputError(f"{doing} Wait for that.")

    def wait(self) -> None:
        if self._worker:
            self._worker.join()
