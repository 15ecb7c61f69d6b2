"""A MOABB data set of noise, which needs no download."""

from moabb.datasets.fake import FakeDataset


class Noise(FakeDataset):
    def __init__(self):
        super().__init__(event_list=("left_hand", "right_hand"), n_subjects=2, n_events=24, seed=0)
