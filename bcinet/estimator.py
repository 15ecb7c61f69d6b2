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
from torch import nn

from bcinet.config import checks, compose, limits
from bcinet.config.build import with_stored_training
from bcinet.config.experiment import build_experiment
from bcinet.config.placement import placed
from bcinet.config.unused import unused_keys
from bcinet.data import align, channels, units
from bcinet.data.folds import whole
from bcinet.data.options import DatasetOptions
from bcinet.data.readers.through_mne import from_mne
from bcinet.data.rules import complete
from bcinet.data.trials import Trials
from bcinet.deploy import export
from bcinet.deploy.faults import IMPOSSIBLE
from bcinet.deploy.provenance import provenance, trial_digests
from bcinet.errors import InputError, listing
from bcinet.evaluation import continuation
from bcinet.evaluation.studies import fit_on
from bcinet.models.recipes import StoredDecoder
from bcinet.progress import note
from bcinet.staging import staged_folder

# The training trials that are kept, on which `save` compares an export with the decoder.
_KEPT_TRIALS = 32
_NOT_KEYS = ("sfreq", "tmin", "ch_names", "options", "config_dir")
_COMMAND_ONLY = (
    r"dataset(?!\.(channels|resample|notch|reference)$).*|protocol.*"
    r"|subject|data_dir|download|report|export|permutations|analysis"
)


class BCINetClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier of `mne.Epochs`, or of arrays (trials, channels, times).

    It fits the same decoders as the command line. From `band` on, its arguments are the command's
    keys, and None stands for a key's default.

    Parameters
    ----------
    sfreq
        An array's sampling rate in Hz. Epochs bring their own.
    tmin
        The first sample's time from the cue, in seconds. It is 0 for arrays unless it is given,
        and for Epochs it replaces their own.
    ch_names
        An array's channel names.
    band
        The pass band in Hz, as `"8-30"` or `(8, 30)`, or a list of bands.
    window
        The seconds from the cue that are decoded, as `"0.5-3.5"` or `(0.5, 3.5)`.
    filter
        The band filter, such as `"fir"`, `"butterworth"` or `"none"`.
    preprocess
        `"none"` or `"ssa"`.
    features
        A feature such as `"csp"` or `"tangent"`, a class of your own, or a list of them.
    head
        `"mlp"`, `"rbf"`, `"lda"`, `"ridge"`, `"svm"` or `"knn"`.
    hidden
        An MLP's units, with a list for several layers, or an RBF's centres.
    epochs
        The epochs, or generations, of training.
    optimizer
        `"backprop"` or `"ga"`.
    finetune
        Whether to go on to train the band edges, the spatial filters and the head together.
    experiment
        A preset of many keys, such as `"best"`.
    search
        `"quick"`, `"paper"` or `"ga"`, to choose settings by cross-validation within `fit`.
    adapt
        Whether predictions follow drift in the trials, without their labels.
    seed
        Fixes the result on a given machine.
    device
        `"cpu"`, `"cuda"` or `"mps"`. `"auto"` takes CUDA if the trials are many enough to gain.
    options
        Any further keys, such as `{"head.kernel": "rbf"}`.
    model
        `"pipeline"`, `"eegnet"`, `"shallow"`, or the class of a network, or its dotted name.
    init
        A run's folder or a decoder to go on training from.
    callbacks
        `"checkpoint"`, or a list of Lightning callbacks.
    trainer
        Arguments of Lightning's `Trainer`, such as `{"gradient_clip_val": 1}`.
    config_dir
        A folder with more choices, as the command's `--config-dir`.

    Attributes
    ----------
    classes_
        The labels, in the order of `predict_proba`'s columns.
    n_features_in_
        The number of channels that `fit` was given, which is the second axis of X. An array
        without `ch_names` is refused if it has another number.
    decoder_
        The fitted torch module.
    metadata_
        The channels, rate and span of a trial that `decoder_` takes.
    best_params_
        The winner of a search.

    Examples
    --------
    >>> import numpy as np
    >>> y = np.arange(40) % 2
    >>> X = np.random.default_rng(0).normal(size=(40, 4, 512))
    >>> X[y == 1, 0] *= 3
    >>> classifier = BCINetClassifier(sfreq=128, head="lda").fit(X[:30], y[:30])
    >>> classifier.score(X[30:], y[30:])
    1.0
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
        model: str | type | None = None,
        init: str | Path | None = None,
        callbacks: str | Sequence[Any] | None = None,
        trainer: Mapping[str, Any] | None = None,
        config_dir: str | Path | None = None,
    ) -> None:
        self.sfreq, self.tmin, self.ch_names = sfreq, tmin, ch_names
        self.band, self.window, self.filter = band, window, filter
        self.preprocess, self.features, self.head = preprocess, features, head
        self.hidden, self.epochs, self.optimizer = hidden, epochs, optimizer
        self.finetune, self.experiment, self.search = finetune, experiment, search
        self.adapt, self.seed, self.device, self.options = adapt, seed, device, options
        self.model, self.init, self.config_dir = model, init, config_dir
        self.callbacks, self.trainer = callbacks, trainer

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _keys(self) -> dict[str, Any]:
        given = self.get_params(deep=False)
        keys = {key: given[key] for key in given if given[key] is not None and key not in _NOT_KEYS}
        if isinstance(model := keys.get("model"), nn.Module):
            raise InputError(
                "model takes a class, since each fit needs new weights. Give "
                f"model={type(model).__name__}, and its arguments as options={{'model.NAME': ...}}."
            )
        if callable(model) or "." in str(model):
            keys["model._target_"] = keys.pop("model")
        if hasattr(keys.get("callbacks"), "on_fit_start"):
            keys["callbacks"] = [keys["callbacks"]]
        if isinstance(keys.get("callbacks"), list | tuple):
            keys["callbacks"] = {str(n): item for n, item in enumerate(keys["callbacks"], start=1)}
        if isinstance(keys.get("trainer"), Mapping):
            keys["trainer"] = dict(keys["trainer"])
        keys = {key: _plain(value) for key, value in (keys | dict(self.options or {})).items()}
        if unused := [key for key in keys if re.fullmatch(_COMMAND_ONLY, key)]:
            raise InputError(
                f"{unused[0]} belongs to the command line. Choose, screen and split the trials "
                "before you pass them."
            )
        return keys

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit a decoder on labelled trials.

        Parameters
        ----------
        X
            Epochs, or an array (trials, channels, times).
        y
            Each trial's class. Without it, the labels are the Epochs' event numbers.
        groups
            Each trial's run, day or subject. The folds of a search keep a group together.
        """
        folders = [self.config_dir] if self.config_dir else []
        keys = self._keys()
        settings = with_stored_training(compose(keys, folders))
        checks.check(settings)
        experiment = build_experiment(settings)
        if not experiment.search and (unused := sorted(unused_keys(settings) & set(keys))):
            note(f"No effect on the chosen parts: {listing(unused)}.")
        X = _joined(X)
        given = trials = self._trials(X, settings.dataset, self.sfreq, self.tmin)
        labels = X.events[:, 2] if y is None and hasattr(X, "events") else y
        classes, indices = _classes(labels, len(trials))
        if groups is not None:
            if np.shape(groups) != (len(trials),):
                raise InputError(f"groups must hold one for each of the {len(trials)} trials.")
            trials = replace(trials, run=np.unique(groups, return_inverse=True)[1])
        if settings.dataset.channels:
            trials = align.pick_channels(
                trials, settings.dataset.channels, "X", "Give their names with ch_names."
            )
        _check_peaks(trials.x, units.level(trials.x, trials.sfreq))
        trials = replace(trials, y=indices, classes=tuple(map(str, classes)))
        trials = align.resample(trials, settings.dataset.resample or trials.sfreq)
        if stored := experiment.recipe.init:
            trials, classes = continuation.in_classes(trials, stored), _in_order(classes, stored)
        experiment = placed(experiment, settings, trials)
        self._fitted, search = fit_on(experiment, trials, whole(trials))
        # Only now, so that a fit that fails leaves the earlier one whole.
        self._options, self._input_channels = settings.dataset, given.channels
        self._timing, self._length = (given.sfreq, given.tmin), given.x.shape[-1]
        self._examples = trials.take(np.arange(len(trials))[:_KEPT_TRIALS])
        self.classes_, self.decoder_ = classes, self._fitted.decoder
        self.n_features_in_ = len(self._input_channels)
        self.metadata_ = export.describe(self._fitted, trials, settings.dataset)
        self.decoder_.metadata = self.metadata_
        self._provenance = provenance(self._fitted.recipe, trials, self.metadata_)
        self._seen_before = (
            stored.seen - set(trial_digests(trials, self.metadata_)) if stored else None
        )
        self.best_params_ = search.winner if search else {}
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities (trials, classes) of trials that are cut as those of `fit` were.

        With `adapt=True`, the trials are read in order, and each call starts afresh.
        """
        check_is_fitted(self)
        like, span = self._examples, self._fitted.span
        X = _joined(X)
        trials = self._trials(X, self._options, *self._timing)
        if not hasattr(X, "events") and trials.x.shape[-1] > 1.1 * self._length:
            warnings.warn(
                f"X has {trials.x.shape[-1]} samples a trial, and fit saw {self._length}. It is "
                f"read at {trials.sfreq:g} Hz from {trials.tmin:g} s: resample it if it differs.",
                stacklevel=2,
            )
        count = len(trials.channels)
        if trials.channels == tuple(channels.numbered(count)):
            if count == self.n_features_in_:
                trials = replace(trials, channels=self._input_channels)
            elif count != len(like.channels):
                raise InputError(
                    f"X has {count} channels without names, and fit saw {self.n_features_in_}. "
                    "Give it the channels that fit saw."
                )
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
        if self._seen_before and self._seen_before & set(trial_digests(trials, self.metadata_)):
            warnings.warn(
                "X holds trials that init's decoder was trained on, so a score on them means "
                "nothing. Score other trials.",
                stacklevel=2,
            )
        x = trials.x[..., first : first + len(span)] * np.float32(factor)
        _check_peaks(x, self.metadata_["level"])
        units.warn_of_unit(units.level(x, like.sfreq), self.metadata_["level"], like.unit)
        spanned = replace(self._fitted, span=range(len(span)))
        return spanned.probabilities(replace(trials, x=x)).astype(float)

    def predict(self, X: Any) -> np.ndarray:
        """Each trial's most probable class."""
        chosen = self.predict_proba(X).argmax(1)
        return self.classes_[chosen]

    def save(self, path: str | Path) -> None:
        """Write the decoder: as `pt2` or ONNX if the name ends so, or else as TorchScript."""
        check_is_fitted(self)
        kind = {".pt2": "pt2", ".onnx": "onnx"}.get(Path(path).suffix.lower(), "torchscript")
        checks.check_export(self._fitted.recipe, [kind])
        export.check_exporters([kind])
        files, errors = export.try_exports(
            self._fitted, self._examples, self.metadata_, [kind], self._provenance
        )
        if errors:
            raise errors[export.FILES[kind]]
        with staged_folder(Path(path).parent) as stage:
            (stage / Path(path).name).write_bytes(files[export.FILES[kind]])

    def _trials(
        self, X: Any, options: DatasetOptions, sfreq: float | None, tmin: float | None
    ) -> Trials:
        """`sfreq` and `tmin` are for arrays."""
        limits.check("dataset.sfreq", sfreq, "sfreq")
        limits.check("dataset.tmin", self.tmin, "tmin")
        if hasattr(X, "events"):
            options = replace(options, channels=None)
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


def _check_peaks(x: np.ndarray, level: float) -> None:
    """Such a sample's power overflows, and gives NaN or a certain answer."""
    peaks = np.maximum(x.max((1, 2)), -x.min((1, 2))).astype(float)
    if level and peaks.max() > IMPOSSIBLE * level:
        raise InputError(
            f"Trial {peaks.argmax()} of X reaches {peaks.max():.2g}, where the signal's level is "
            f"{level:.2g}. Drop such trials first."
        )


def _classes(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each trial's place among them."""
    labels = np.asarray(y)
    if labels.shape != (count,):
        raise InputError(f"y must hold one label for each of the {count} trials.")
    if (labels != labels).any():
        raise InputError("y holds NaN. Drop the trials that have no label.")
    classes, indices = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise InputError("y holds one class only, and a decoder needs two.")
    fractional = any(isinstance(c, float) and not c.is_integer() for c in classes.tolist())
    if fractional or (len(classes) == count and count > 2):
        raise InputError(
            f"Unknown label type: y is continuous, with {len(classes)} values among {count} "
            "trials. This is a classifier: give each trial's class, as a whole number or a name."
        )
    return classes, indices


def _in_order(classes: np.ndarray, stored: StoredDecoder) -> np.ndarray:
    """The labels in the order of a stored decoder's outputs, which are matched by name."""
    names, wanted = [str(label) for label in classes], stored.metadata["classes"]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"init decodes {missing[0]}, and y has no such trial. Give every class.")
    return classes[[names.index(name) for name in wanted]]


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
