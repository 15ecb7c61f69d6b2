"""A simulated participant. It lets the live loop be tried, and says nothing of accuracy."""

from pathlib import Path

import numpy as np

from bcinet.io.cues import Cues
from bcinet.io.recording import Recording

SFREQ = 128.0
# Each electrode's place on the scalp: from left to right, and from back to front.
_PLACES = {
    f"{row}{column}": (x, y)
    for row, y in (("FC", 0.7), ("C", 0), ("CP", -0.7))
    for column, x in (("3", -1), ("z", 0), ("4", 1))
}
CHANNELS = tuple(_PLACES)
# Where each movement's rhythm lies. A hand's is on the other side.
_SOURCES = {"left": (1, 0), "right": (-1, 0), "feet": (0, 0), "tongue": (0, 1)}
_MOVEMENTS = tuple(_SOURCES)
_RHYTHMS_HZ, _RHYTHM_MICROVOLTS = (11.0, 22.0), (9.0, 5.0)
# The time constant, in seconds, with which a rhythm follows the imagery.
_REACTION = 0.3
_TRIALS_A_RUN, _IMAGERY, _PAUSES = 16, 4.0, (3.5, 5.0)


class Participant:
    """Imagery takes the share `skill` from the amplitude of a movement's mu and beta rhythms."""

    def __init__(self, seed: int | list[int] | None = None, skill: float = 0.7) -> None:
        self.imagining: str | None = None
        self._rng, self._skill = np.random.default_rng(seed), skill
        places, sources = (np.array(list(table.values()), float) for table in (_PLACES, _SOURCES))
        self._patterns = np.exp(-((places[:, None] - sources) ** 2).sum(-1) / 0.5)
        self._spread = np.exp(-((places[:, None] - places) ** 2).sum(-1))
        self._states: dict[object, np.ndarray] = {}

    def _filtered(self, name: object, b: list[float], a: list[float], x: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter

        state = self._states.get(name, np.zeros((len(x), max(len(a), len(b)) - 1)))
        y, self._states[name] = lfilter(b, a, x, zi=state)
        return y

    def signal(self, count: int) -> np.ndarray:
        """The next samples (channels, count), in microvolts."""
        effort = np.repeat([[float(name == self.imagining)] for name in _MOVEMENTS], count, axis=1)
        inertia = float(np.exp(-1 / (_REACTION * SFREQ)))
        gains = 1 - self._skill * self._filtered("effort", [1 - inertia], [1, -inertia], effort)
        rhythms = np.zeros_like(gains)
        for hertz, microvolts in zip(_RHYTHMS_HZ, _RHYTHM_MICROVOLTS, strict=True):
            radius, angle = 0.88, 2 * np.pi * hertz / SFREQ
            poles = [1, -2 * radius * np.cos(angle), radius**2]
            noise = self._rng.normal(size=gains.shape)
            rhythms += microvolts * self._filtered(hertz, [0.34, 0, -0.34], poles, noise)
        noise = self._rng.normal(size=(2, len(CHANNELS), count))
        background = self._spread @ self._filtered("background", [2.0], [1, -0.95], noise[0])
        return (self._patterns @ (gains * rhythms) + background + noise[1]).astype(np.float32)


def cued_run(name: str, seed: list[int], skill: float) -> Recording:
    """A run of left and right hand trials, with pauses between them."""
    person, rng = Participant(seed, skill), np.random.default_rng([*seed, 1])
    codes = [_MOVEMENTS[number % 2] for number in rng.permutation(_TRIALS_A_RUN)]
    pieces, length = [person.signal(round(_PAUSES[1] * SFREQ))], round(_IMAGERY * SFREQ)
    for code in codes:
        for person.imagining, count in ((code, length), (None, rng.uniform(*_PAUSES) * SFREQ)):
            pieces.append(person.signal(round(count)))
    onsets = np.cumsum([piece.shape[1] for piece in pieces])[:-1:2]
    recording = Recording(Path(name), np.hstack(pieces), SFREQ, list(CHANNELS), "uV")
    recording.sources["cues"] = Cues(codes, onsets, np.full(len(codes), length))
    return recording
