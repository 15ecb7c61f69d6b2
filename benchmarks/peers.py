"""Other libraries' decoders, untuned. Each predicts the test trials from the training trials."""

import sys
from collections.abc import Sequence
from unittest.mock import MagicMock

import mne
import numpy as np
import torch
from pyriemann.estimation import Covariances, TimeDelayCovariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, TLClassifier, TLScale, encode_domains
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from bcinet.io.channels import in_region
from bcinet.trials import Trials

EPOCHS, BATCH = 100, 32


def band_passed(
    trials: Trials, band: tuple[float, float], window: tuple[float, float]
) -> np.ndarray:
    sections = signal.butter(4, band, "bandpass", fs=trials.sfreq, output="sos")
    x = signal.sosfiltfilt(sections, trials.x.astype(float))
    return x[..., trials.sample(window[0]) : trials.sample(window[1])]


def csp_lda(train: Trials, test: Trials, seed: int) -> np.ndarray:
    x, unseen = (band_passed(part, (8, 30), (0.5, 3.5)) for part in (train, test))
    model = make_pipeline(mne.decoding.CSP(min(6, x.shape[1])), LinearDiscriminantAnalysis())
    with mne.use_log_level("ERROR"):
        return model.fit(x, train.y).predict(unseen)


def tangent_space(train: Trials, test: Trials, seed: int) -> np.ndarray:
    x, unseen = (band_passed(part, (8, 30), (0.5, 3.5)) for part in (train, test))
    model = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000))
    return model.fit(x, train.y).predict(unseen)


def with_delays(train: Trials, test: Trials, seed: int) -> np.ndarray:
    """It has the delays that bcinet's tangent features would choose."""
    x, unseen = (band_passed(part, (8, 30), (0.5, 3.5)) for part in (train, test))
    lag, copies = round(train.sfreq / 75), min(40 // x.shape[1], 10)
    covariances = TimeDelayCovariances([lag * copy for copy in range(1, copies)], "oas")
    model = make_pipeline(covariances, TangentSpace(), LogisticRegression(max_iter=1000))
    return model.fit(x, train.y).predict(unseen)


class Transfer:
    """pyRiemann re-centres and rescales each day of each other person, and the new person.

    Tangent space and logistic regression then learn from them all, on the motor channels.
    """

    def __init__(self, others: Sequence[Trials]) -> None:
        self.x = np.concatenate([self._covariances(trials) for trials in others])
        self.y = np.concatenate([trials.y for trials in others])
        self.domains = [f"{n} {day}" for n, trials in enumerate(others) for day in trials.day]

    @staticmethod
    def _covariances(trials: Trials) -> np.ndarray:
        x = band_passed(trials, (8, 30), (0.5, 3.5))[:, in_region(trials.channels, "motor")]
        return Covariances("oas").transform(x)

    def __call__(self, train: Trials, test: Trials, labelled: bool) -> np.ndarray:
        x, y = np.concatenate([self.x, self._covariances(train)]), np.r_[self.y, train.y]
        x, y = encode_domains(x, y, np.array([*self.domains, *["new"] * len(train)]))
        weights = dict.fromkeys(self.domains, 1.0) | {"new": float(labelled)}
        classifier = make_pipeline(TangentSpace(), LogisticRegression(max_iter=1000))
        model = make_pipeline(
            TLCenter("new"),
            TLScale("new", centered_data=True),
            TLClassifier("new", classifier, weights),
        )
        return model.fit(x, y).predict(self._covariances(test)).astype(int)


def network(name: str, train: Trials, test: Trials, seed: int, epochs: int = EPOCHS) -> np.ndarray:
    # braindecode imports torchaudio, which neither model uses and which needs its own torch build.
    for module in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        sys.modules.setdefault(module, MagicMock())
    from braindecode import models

    signals = [band_passed(part, (4, 38), (0, 4)) for part in (train, test)]
    scale = signals[0].std((0, 2), keepdims=True)
    x, unseen = (torch.from_numpy(part / scale).float() for part in signals)
    y = torch.from_numpy(train.y)
    torch.manual_seed(seed)
    model = getattr(models, name)(
        n_chans=x.shape[1], n_outputs=len(train.classes), n_times=x.shape[2]
    )
    # The faster layout for these convolutions on a CPU.
    model = model.to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(y)).split(BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
    with torch.no_grad():
        return model.eval()(unseen).argmax(1).numpy()
