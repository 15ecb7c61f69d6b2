"""MOABB data sets of noise, which need no download."""

import mne
import numpy as np
from moabb.datasets.fake import FakeDataset


class Noise(FakeDataset):
    def __init__(self):
        super().__init__(event_list=("left_hand", "right_hand"), n_subjects=2, n_events=24, seed=0)


class Timed(FakeDataset):
    """One run, whose events lie wherever `onsets` says, in seconds."""

    def __init__(self, interval=(0, 3), onsets=(5, 15, 25, 35), stim=True, sfreq=125):
        super().__init__(
            ("left_hand", "right_hand"),
            n_sessions=1,
            n_runs=1,
            n_subjects=1,
            duration=50,
            seed=0,
            sfreq=sfreq,
            stim=stim,
            annotations=not stim,
        )
        self.interval, self.onsets = list(interval), onsets

    def _generate_events(self, n_events, duration):
        rows = [(round(s * self.sfreq), 0, 1 + i % 2) for i, s in enumerate(self.onsets)]
        return np.array(rows)


class Licensed(Noise):
    """It refuses as Shin2017A does: when it is asked for data, with an AttributeError."""

    def __init__(self, accept=False, **kwargs):
        super().__init__()
        self.accept = accept

    def _get_single_subject_data(self, subject):
        if not self.accept:
            raise AttributeError("Set accept=True when instantiating the dataset.")
        return super()._get_single_subject_data(subject)


RATE, CHANNELS = 100, ["C3", "Cz", "C4"]


def run_of(signal, onsets, labels):
    raw = mne.io.RawArray(1e-5 * signal, mne.create_info(CHANNELS, RATE, "eeg"), verbose=False)
    return raw.set_annotations(mne.Annotations(onsets, 0, labels))


def noise_run(labels, spacing=12):
    signal = np.random.default_rng(len(labels)).normal(size=(3, RATE * spacing * (len(labels) + 1)))
    return run_of(signal, 4 + spacing * np.arange(len(labels)), labels)


def like(kind, sessions):
    """One of MOABB's sets with its own events and interval, whose runs are made up.

    Each session is a list of its runs' names, or a mapping from those to the runs.
    """

    class Like(kind):
        # MOABB would otherwise fetch the files from that mirror before it asks for them.
        nemar_id = None

        def _get_single_subject_data(self, subject):
            return {
                session: runs
                if isinstance(runs, dict)
                else {run: noise_run(2 * list(self.event_id)) for run in runs}
                for session, runs in sessions.items()
            }

    return Like
