"""A board that BrainFlow drives."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np

from bcinet.errors import InputError, import_extra, listing, one_line, suggestion
from bcinet.live.sources.base import AbsentError, Facts, LostError, Samples, Source, eeg_among

_POLL = 0.005
# These pass on another board's samples, from a file or over the network.
RELAYS = ("playback_file", "streaming")


def _library() -> Any:
    shim: Any = import_extra("brainflow.board_shim", "brainflow", "A BrainFlow board")
    # On Python 3.11 it would look for its library with pkg_resources, which is gone.
    shim.files = lambda _: files("brainflow")
    shim.BoardShim.disable_board_logger()
    return shim


def boards() -> dict[str, int]:
    found = {own.name.lower().removesuffix("_board"): own.value for own in _library().BoardIds}
    return {name: number for name, number in found.items() if name != "no"}


def _number(board: str) -> int:
    known, name = boards(), board.lower().removesuffix("_board")
    if name not in known and board not in map(str, known.values()):
        raise InputError(
            f"BrainFlow has no board {board}.{suggestion(name, known)} "
            f"It has: {listing(known, 99)}."
        )
    return known[name] if name in known else int(board)


class Board(Source):
    """`settings` are fields of BrainFlowInputParams, such as `serial_port`."""

    def __init__(self, name: str, settings: Mapping[str, str], names: Sequence[str] | None) -> None:
        self._flow, self._number, self._names = _library(), _number(name), names
        self._name, self._parameters = f"the board {name}", self._flow.BrainFlowInputParams()
        self._board: Any = None
        known = vars(self._parameters)
        for key, text in settings.items():
            if key not in known:
                raise InputError(
                    f"A board has no setting {key}. Choose from: {listing(known, 20)}."
                )
            if key == "master_board":
                known[key] = _number(text)
            elif isinstance(known[key], int) and not text.isdecimal():
                raise InputError(f"The board's {key}={text} must be a whole number.")
            else:
                known[key] = type(known[key])(text)

    def open(self) -> Facts:
        try:
            self._board = self._flow.BoardShim(self._number, self._parameters)
            number = self._board.get_board_id()
            about = self._flow.BoardShim.get_board_descr(number)
            if not (eeg := about.get("eeg_channels")):
                raise InputError(f"{self._name} has no EEG channels. Choose another.")
            labels = (about.get("eeg_names", "").split(",") + [""] * len(eeg))[: len(eeg)]
            rows, names = eeg_among(labels, [""] * len(eeg), self._names, self._name)
            self._board.prepare_session()
            self._board.start_stream()
        except self._flow.BrainFlowError as error:
            raise AbsentError(
                f"BrainFlow cannot start {self._name} ({one_line(error)}). Check that it is on, "
                "and give its settings, like brainflow:cyton,serial_port=/dev/ttyUSB0."
            ) from error
        self._rows, self._stamps = [eeg[row] for row in rows], about["timestamp_channel"]
        simulated = self._number == self._flow.BoardIds.SYNTHETIC_BOARD
        return Facts(self._name, names, float(about["sampling_rate"]), "uV", simulated)

    def read(self, timeout: float) -> Samples | None:
        end = time.monotonic() + timeout
        try:
            while not self._board.get_board_data_count():
                if time.monotonic() > end:
                    return None
                time.sleep(_POLL)
            table = self._board.get_board_data()
        except self._flow.BrainFlowError as error:
            raise LostError from error
        stamps = table[self._stamps]
        taken = time.monotonic() - (time.time() - stamps[-1])
        return Samples(table[self._rows].astype(np.float32), taken, stamps)

    def close(self) -> None:
        if self._board is not None:
            with suppress(self._flow.BrainFlowError):
                self._board.release_session()
        self._board = None
