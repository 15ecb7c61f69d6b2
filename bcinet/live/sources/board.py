"""A board that BrainFlow drives."""

import re
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np

from bcinet.errors import InputError, import_extra, listing, one_line, suggestion
from bcinet.live.sources.base import (
    AbsentError,
    Facts,
    LostError,
    Samples,
    Source,
    eeg_among,
    left_out,
)

_POLL = 0.005
# These pass on another board's samples, from a file or over the network.
RELAYS = ("playback_file", "streaming")
# These take commands only while they stream, and need so many seconds between two.
_COMMANDED_LATE, _BETWEEN_COMMANDS = ("neuropawn_knight", "explore"), 2.0
# How OpenBCI's boards answer a command that they do not take. BrainFlow reports success.
_REFUSAL = re.compile(r"(failure|timeout)\b[^$\n]*", re.I)
# These number their packages from 100 or 101 if they send no motion. Some still start with a 0.
_FROM_100 = ("ganglion", "ganglion_native")


def _library() -> Any:
    shim: Any = import_extra("brainflow.board_shim", "brainflow", "A BrainFlow board")
    # On Python 3.11 it would look for its library with pkg_resources, which is gone.
    shim.files = lambda _: files("brainflow")
    shim.BoardShim.disable_board_logger()
    return shim


def boards() -> dict[str, int]:
    numbers = {
        board.name.lower().removesuffix("_board"): board.value for board in _library().BoardIds
    }
    return {name: number for name, number in numbers.items() if name != "no"}


def _number(board: str) -> int:
    known, name = boards(), board.lower().removesuffix("_board")
    if name not in known and board not in map(str, known.values()):
        raise InputError(
            f"BrainFlow has no board {board}.{suggestion(name, known)} "
            f"It has: {listing(known, 99)}."
        )
    return known[name] if name in known else int(board)


def _name(number: int) -> str:
    return next(name for name, known in boards().items() if known == number)


class Board(Source):
    """`parameters` are fields of BrainFlowInputParams, such as `serial_port`.

    The `commands` go to `config_board` whenever it is opened.
    """

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, str],
        names: Sequence[str] | None,
        commands: Sequence[str] = (),
        needed: Collection[str] = (),
    ) -> None:
        # BrainFlow would end a command at a zero byte, and cannot encode a surrogate.
        if any(not command or re.search("[\0\ud800-\udfff]", command) for command in commands):
            raise InputError("A command for the board is empty, or is no text. Type it anew.")
        self._commands, self._needed = commands, needed
        self._flow, self._number, self._names = _library(), _number(name), names
        self._name, self._parameters = f"the board {name}", self._flow.BrainFlowInputParams()
        self._board: Any = None
        known = vars(self._parameters)
        for key, text in parameters.items():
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
            rows, names = eeg_among(labels, [""] * len(eeg), self._names, self._name, self._needed)
            self._start()
            # A command may have changed it.
            sfreq = float(self._board.get_board_sampling_rate())
        except self._flow.BrainFlowError as error:
            raise AbsentError(
                f"BrainFlow cannot start {self._name} ({one_line(error)}). Check that it is on, "
                "and give its settings, like brainflow:cyton,serial_port=/dev/ttyUSB0."
            ) from error
        self._rows, self._stamps = [eeg[row] for row in rows], about["timestamp_channel"]
        self._counter, self._from_100 = about["package_num_channel"], _name(number) in _FROM_100
        simulated = self._number == self._flow.BoardIds.SYNTHETIC_BOARD
        return Facts(self._name, names, sfreq, "uV", simulated, left_out(labels, rows))

    def _start(self) -> None:
        self._board.prepare_session()
        if not (self._commands and _name(self._number).startswith(_COMMANDED_LATE)):
            for command in self._commands:
                self._send(command)
            self._board.start_stream()
            return
        self._board.start_stream()
        for command in self._commands:
            time.sleep(_BETWEEN_COMMANDS)
            self._send(command)
        # What came meanwhile had the old settings.
        self._board.get_board_data()

    def _send(self, command: str) -> None:
        try:
            refusal = _REFUSAL.search(self._board.config_board(command))
            why = refusal and refusal[0].strip()
        except UnicodeDecodeError:
            # The command was sent, and the answer is no text.
            return
        except self._flow.BrainFlowError as error:
            why = one_line(error)
        if why:
            raise InputError(
                f"The command {command!r} was refused by {self._name} ({why}). Check it against "
                "the board's manual, or leave it out. Some boards take no commands."
            )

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
        counter = table[self._counter]
        if self._from_100:
            counter = np.where(counter > 100, counter - 100, counter)
        # Its stamps are either the arrival's, or from a clock that nothing sets by ours.
        signal = table[self._rows].astype(np.float32)
        return Samples(signal, time.monotonic(), table[self._stamps], counter)

    def close(self) -> None:
        if self._board is not None:
            with suppress(self._flow.BrainFlowError):
                self._board.release_session()
        self._board = None
