"""The scikit-learn face of bcinet."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from bcinet.data import align, channels, units
from bcinet.data.folds import whole
from bcinet.data.opening import complete
from bcinet.data.readers.through_mne import from_mne
from bcinet.data.trials import Trials
from bcinet.deploy import export
from bcinet.errors import InputError
from bcinet.evaluation.protocols import fit_on
from bcinet.fitting import compatibility
from bcinet.settings import compose
from bcinet.settings import replace as with_keys
from bcinet.storage import staged_folder

_NOT_KEYS = ("sfreq", "tmin", "ch_names", "options")
_COMMAND_ONLY = (
    r"dataset(?!\.(channels|resample|notch|reference)$).*|protocol.*"
    r"|subject|data_dir|download|report|export"
)


class BCINetClassifier(ClassifierMixin, BaseEstimator):
    """A decoder over `mne.Epochs`, or over arrays (trials, channels, times).

    Arrays need `sfreq`, and `tmin`, the first sample's time from the cue; for Epochs, `tmin`
    replaces their own. The other arguments are the command line's keys, with None for "the
    default". `options` takes any further key: `{"head.kernel": "rbf"}`.

    After `fit`: `classes_`; `decoder_`, the torch module; `metadata_`, which says what span of a
    trial that module takes; and `best_params_`, the winner of a search.
    """

    def __init__(
        self,
        *,
        sfreq: float | None = None,
        tmin: float | None = None,
        ch_names: Sequence[str] | None = None,
        band: Any = None,
        window: Any = None,
        filter: str | None = None,
        preprocess: str | None = None,
        features: Any = None,
        head: str | None = None,
        hidden: int | Sequence[int] | None = None,
        epochs: int | None = None,
        optimizer: str | None = None,
        finetune: bool | None = None,
        experiment: str | None = None,
        search: str | None = None,
        adapt: bool | None = None,
        seed: int = 0,
        device: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.sfreq, self.tmin, self.ch_names = sfreq, tmin, ch_names
        self.band, self.window, self.filter = band, window, filter
        self.preprocess, self.features, self.head = preprocess, features, head
        self.hidden, self.epochs, self.optimizer = hidden, epochs, optimizer
        self.finetune, self.experiment, self.search = finetune, experiment, search
        self.adapt, self.seed, self.device, self.options = adapt, seed, device, options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Without `y`, the labels are the Epochs' event numbers."""
        keys = {
            k: v
            for k, v in self.get_params(deep=False).items()
            if v is not None and k not in _NOT_KEYS
        }
        keys = {key: _plain(value) for key, value in (keys | dict(self.options or {})).items()}
        if idle := [key for key in keys if re.fullmatch(_COMMAND_ONLY, key)]:
            raise InputError(
                f"{idle[0]} belongs to the command line. Choose, screen and split the trials "
                "before you pass them."
            )
        settings = self._settings = compose(keys)
        compatibility.check(settings)
        X = _joined(X)
        trials = self._trials(X, self.sfreq, self.tmin)
        self._timing, self._length = (trials.sfreq, trials.tmin), trials.x.shape[-1]
        labels = np.asarray(X.events[:, 2] if y is None and hasattr(X, "events") else y)
        if labels.shape != (len(trials),):
            raise InputError(f"y must hold one label for each of the {len(trials)} trials.")
        if (labels != labels).any():
            raise InputError("y holds NaN. Drop the trials that have no label.")
        classes, indices = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise InputError("y holds one class only, and a decoder needs two.")
        self._input_channels = trials.channels
        if settings.dataset.channels:
            trials = align.pick_channels(
                trials, settings.dataset.channels, "X", "Give their names with ch_names."
            )
        trials = replace(trials, y=indices, classes=tuple(map(str, classes)))
        trials = align.resample(trials, settings.dataset.resample or trials.sfreq)
        self._fitted, search = fit_on(settings, trials, whole(trials))
        self._examples = trials.take(np.arange(len(trials))[:8])
        self.classes_, self.decoder_ = classes, self._fitted.decoder
        self.metadata_ = export.describe(self._fitted, trials, settings)
        self.best_params_ = search.winner if search else {}
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """With `adapt=True`, trials are read in order, and each call starts afresh."""
        check_is_fitted(self)
        like, span = self._examples, self._fitted.plan.span
        X = _joined(X)
        trials = self._trials(X, *self._timing)
        if not hasattr(X, "events") and trials.x.shape[-1] > 1.1 * self._length:
            warnings.warn(
                f"X has {trials.x.shape[-1]} samples a trial, and fit saw {self._length}. It is "
                f"read at {trials.sfreq:g} Hz from {trials.tmin:g} s: resample it if it differs.",
                stacklevel=2,
            )
        if trials.channels == tuple(channels.numbered(len(self._input_channels))):
            trials = replace(trials, channels=self._input_channels)
        trials = align.pick_channels(
            trials, like.channels, "X", "Give it the channels that fit saw."
        )
        trials = align.resample(trials, like.sfreq)
        # Stated units only: one inferred from X would make a prediction depend on its batch.
        factor = units.stated_conversion(trials.unit, like.unit)
        first = trials.sample(self.metadata_["tmin"])
        if first < 0 or first + len(span) > trials.x.shape[-1]:
            raise InputError(
                f"The decoder reads {len(span) / like.sfreq:g} s from {self.metadata_['tmin']:g} "
                f"s, and X runs from {trials.tmin:g} to {trials.tmax:g} s. Cut it as the training "
                "trials were."
            )
        x = trials.x[..., first : first + len(span)] * np.float32(factor)
        units.warn_of_unit(units.level(x, like.sfreq), self.metadata_["level"], like.unit)
        spanned = replace(self._fitted, plan=replace(self._fitted.plan, span=range(len(span))))
        return spanned.probabilities(replace(trials, x=x)).astype(float)

    def predict(self, X: Any) -> np.ndarray:
        chosen = self.predict_proba(X).argmax(1)
        return self.classes_[chosen]

    def save(self, path: str | Path) -> None:
        """Write the decoder: as `pt2` or ONNX if the name ends so, or else as TorchScript."""
        check_is_fitted(self)
        kind = {".pt2": "pt2", ".onnx": "onnx"}.get(Path(path).suffix.lower(), "torchscript")
        compatibility.check(with_keys(self._settings, {"export": kind}))
        export.check_exporters([kind])
        files = export.export(self._fitted, self._examples, self.metadata_, [kind])
        with staged_folder(Path(path).parent) as stage:
            (stage / Path(path).name).write_bytes(files[export.FILES[kind]])

    def _trials(self, X: Any, sfreq: float | None, tmin: float | None) -> Trials:
        """`sfreq` and `tmin` are for arrays."""
        if hasattr(X, "events"):
            options = replace(self._settings.dataset, channels=None)
            recording = from_mne(X.load_data(), Path("X"), options)
            complete(recording, options)
            x, sfreq, names, unit = (
                recording.signal,
                recording.rate,
                recording.names,
                recording.unit,
            )
            tmin = recording.tmin if self.tmin is None else self.tmin
        else:
            x, unit = np.asarray(X, dtype=np.float32), units.UNKNOWN
            if x.ndim != 3 or not x.size:
                raise InputError(f"X must be (trials, channels, times), not {x.shape}.")
            if not sfreq:
                raise InputError(
                    "An array has no sampling rate. Give it: BCINetClassifier(sfreq=250)."
                )
            names = (
                channels.numbered(x.shape[1])
                if self.ch_names is None
                else channels.tidy_all(list(self.ch_names))
            )
            if len(names) != x.shape[1]:
                raise InputError(f"ch_names has {len(names)} names for {x.shape[1]} channels.")
        if not np.isfinite(x).all():
            raise InputError("X holds missing or saturated samples. Drop those trials first.")
        return Trials.of(x, np.zeros(len(x)), (), sfreq, tmin or 0.0, names, unit)


def _plain(value: Any) -> Any:
    """Grids made with NumPy hold its own numbers."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _joined(X: Any) -> Any:
    """scikit-learn's splitters hand Epochs over as a list of one-trial Epochs."""
    if not (isinstance(X, list) and X and hasattr(X[0], "events")):
        return X
    import mne

    x = np.concatenate([epochs.get_data(verbose="ERROR") for epochs in X])
    codes = np.concatenate([epochs.events[:, 2] for epochs in X])
    events = np.c_[np.arange(len(codes)), np.zeros_like(codes), codes]
    return mne.EpochsArray(x, X[0].info, events, X[0].tmin, verbose="ERROR")
