"""The simulated data set as MNE's Raw, for trying things out without a recording."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bcinet import values
from bcinet.datasets.simulated import DESYNCHRONISATION, simulate
from bcinet.io.cues import GRAZ_CLASSES
from bcinet.io.recording import SIMULATED
from bcinet.trials.cutting import IMAGERY

if TYPE_CHECKING:
    import mne

_MOST_TRIALS = 72


def simulate_raw(
    subject: int = 1,
    session: int = 1,
    classes: Sequence[str] = ("left_hand", "right_hand"),
    n_trials: int = 40,
) -> "mne.io.RawArray":
    """A SIMULATED recording of motor imagery, with 22 channels at 250 Hz.

    Imagery weakens a mu and a beta rhythm from 0.5 to 4 s after its cue: under C4 for the left
    hand, under C3 for the right, under Cz for the feet, and at both sides for the tongue. A score
    on it tests the software, and says nothing about people. The Raw and its Epochs carry a mark,
    by which results and decoders say that they are simulated.

    Parameters
    ----------
    subject : int
        From 1 to 9. Subject 8 has the strongest ERD, and subject 5 has next to none.
    session : int
        From 1. In each session the cap sits a little differently.
    classes : list of str
        Any of `"left_hand"`, `"right_hand"`, `"feet"` and `"tongue"`.
    n_trials : int
        The trials of each class, up to 72.

    Returns
    -------
    mne.io.Raw
        It has a montage, and an annotation with the class at each cue, every 6 s.

    Examples
    --------
    >>> raw = simulate_raw(subject=3, n_trials=10)
    >>> raw.annotations.count()
    {'left_hand': 10, 'right_hand': 10}
    """
    import mne

    subject = values.whole(1, len(DESYNCHRONISATION))("subject", subject)
    classes = values.several(values.one_of(*GRAZ_CLASSES.values()))("classes", classes)
    n_trials = values.whole(1, _MOST_TRIALS)("n_trials", n_trials)
    trials = simulate(subject, values.whole(1)("session", session) - 1)
    names = np.array(trials.classes)[trials.y]
    rows = np.unique([np.flatnonzero(names == name)[:n_trials] for name in classes])
    info = mne.create_info(trials.ch_names, trials.sfreq, "eeg").set_montage("easycap-M1")
    info["description"] = SIMULATED
    raw = mne.io.RawArray(1e-6 * np.hstack(trials.x[rows]), info, verbose="ERROR")
    onsets = np.arange(len(rows)) * (trials.tmax - trials.tmin) - trials.tmin
    return raw.set_annotations(mne.Annotations(onsets, IMAGERY, names[rows].tolist()))
