"""
In a MOABB benchmark
====================

The estimator runs in MOABB's evaluations, beside any other pipeline. So that nothing is downloaded,
a small class wraps **simulated** subjects; put ``moabb.datasets.BNCI2014_001()`` in its place.
"""

import tempfile

import mne
from mne.decoding import CSP
from moabb.datasets.base import BaseDataset
from moabb.evaluations import CrossSessionEvaluation
from moabb.paradigms import LeftRightImagery
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import bcinet

mne.set_log_level("ERROR")


class Simulated(BaseDataset):
    def __init__(self):
        events = {"left_hand": 1, "right_hand": 2}
        super().__init__([1, 4], 2, events, "Simulated", [0, 4], "imagery")

    def _get_single_subject_data(self, subject):
        return {f"{n}": {"0": bcinet.simulate_raw(subject, n + 1, n_trials=25)} for n in (0, 1)}

    def data_path(self, subject, *args, **kwargs):
        return []


def as_array(epochs):
    return epochs.get_data()


# %%
# ``return_epochs=True`` hands over Epochs, which bring their rate and their channels' names.

pipelines = {
    "bcinet": make_pipeline(bcinet.BCINetClassifier()),
    "CSP + LDA": make_pipeline(FunctionTransformer(as_array), CSP(), LinearDiscriminantAnalysis()),
}
evaluation = CrossSessionEvaluation(
    LeftRightImagery(), [Simulated()], return_epochs=True, hdf5_path=tempfile.mkdtemp()
)
scores = evaluation.process(pipelines).pivot_table("score", index="subject", columns="pipeline")
print(f"Simulated ROC AUC of bcinet: {scores['bcinet'].mean():.0%}")

axes = scores.plot.bar(ylabel="simulated ROC AUC", ylim=(0, 1.2), rot=0, figsize=(5, 3.5))
axes.legend(ncols=2)
axes.figure.tight_layout()
