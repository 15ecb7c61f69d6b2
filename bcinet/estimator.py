"""The scikit-learn face of bcinet."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from bcinet.config import RunSpec, compose
from bcinet.deploy import export
from bcinet.deploy.loading import stored_decoder
from bcinet.errors import InputError, counted, listing
from bcinet.evaluation.partition import fit_on, in_classes
from bcinet.evaluation.search import needed_window
from bcinet.io import channels, units
from bcinet.io.options import DatasetOptions
from bcinet.models.features import head_inputs
from bcinet.models.prediction import check_peaks, in_unit
from bcinet.pipeline import checks
from bcinet.pipeline.build import build_decoder, with_implied_keys
from bcinet.pipeline.search_space import placed, search_axes
from bcinet.progress import muted, note, notes_as_warnings
from bcinet.runs.api import command_keys, with_people
from bcinet.storage.staging import staged_folder
from bcinet.training.fitted import trainable_copy, updated
from bcinet.training.fold_data import FoldData, missing
from bcinet.training.plan import StoredDecoder
from bcinet.transfer import keys as others
from bcinet.transfer.target import notes_on
from bcinet.trials import Trials, align, arrays
from bcinet.trials.folds import whole
from bcinet.trials.leaks import Learnt
from bcinet.trials.quality import note_faults, note_missing
from bcinet.values import optional, parsers

# The training trials that are kept, on which `save` compares an export with the decoder.
_KEPT_TRIALS = 32
_NOT_KEYS = ("sfreq", "tmin", "ch_names", "options", "transfer", "config_dir")
_COMMAND_ONLY = (
    r"dataset(?!\.(channels|bads|resample|notch|reference)$).*|protocol.*"
    r"|subject|data_dir|download|report|export|permutations|analysis|transfer(\.share_own)?"
)


def _dotted(name: str) -> str:
    return name.removeprefix("options__").replace("__", ".")


def _was_transferred(spec: RunSpec) -> bool:
    return bool(spec.init and stored_decoder(spec.init).metadata["transferred"])


class BCINetClassifier(ClassifierMixin, TransformerMixin, BaseEstimator):
    """A scikit-learn classifier of `mne.Epochs`, or of arrays (trials, channels, times).

    It fits the same decoders as the command line. From `band` on, its arguments are the command's
    keys, and None stands for a key's default. `set_params` and a grid search also reach every
    dotted key, with two underscores for each dot: `head__c` is the key `head.c`.

    Parameters
    ----------
    sfreq : float, optional
        An array's sampling rate in Hz. Epochs bring their own.
    tmin : float, optional
        The first sample's time from the cue, in seconds. It is 0 for arrays unless it is given,
        and for Epochs it replaces their own.
    ch_names : list of str, optional
        An array's channel names.
    band : str, pair of float or list, optional
        The pass band in Hz, as `"8-30"` or `(8, 30)`, or a list of bands.
    window : str or pair of float, optional
        The seconds from the cue that are decoded, as `"0.5-3.5"` or `(0.5, 3.5)`.
    filter : str, optional
        The band filter, such as `"fir"`, `"butterworth"` or `"none"`.
    preprocess : str, optional
        `"none"` or `"ssa"`.
    features : str, type or list, optional
        A feature such as `"csp"` or `"tangent"`, a class of your own, or a list of them.
    head : str or type, optional
        `"mlp"`, `"rbf"`, `"lda"`, `"ridge"`, `"svm"` or `"knn"`.
    hidden : int or list of int, optional
        An MLP's units, with a list for several layers, or an RBF's centres.
    epochs : int, optional
        The epochs, or generations, of training.
    optimizer : str, optional
        `"backprop"` or `"ga"`.
    finetune : bool, optional
        Whether to go on to train the band edges, the spatial filters and the head together.
    experiment : str, optional
        A preset of many keys, such as `"best"`.
    search : str, optional
        `"quick"`, `"paper"` or `"ga"`, to choose settings by cross-validation within `fit`.
    adapt : bool or "auto", optional
        Whether predictions follow drift in the trials, without their labels. It is False unless
        there is `transfer`. With `"auto"` they do too, but a plain call of `decoder_` does not.
    seed : int
        Fixes the result on a given machine.
    device : str
        `"cpu"`, `"cuda"` or `"mps"`. `"auto"` takes CUDA if the trials are many enough to gain.
    options : dict, optional
        Any further keys, such as `{"head.kernel": "rbf"}`.
    model : str or type, optional
        `"pipeline"`, `"eegnet"`, `"shallow"`, or the class of a network, or its dotted name.
    init : str or Path, optional
        A run's folder or a decoder to go on training from.
    callbacks : str or list, optional
        `"checkpoint"`, or a list of Lightning callbacks.
    trainer : dict, optional
        Arguments of Lightning's `Trainer`, such as `{"gradient_clip_val": 1}`.
    transfer : str, Path or list, optional
        Source subjects to learn from: `"pretrained"`, a `prior.pt`, paths in which `${subject}`
        tells them apart, or a list with each one's Epochs or pair `(X, y)`. Classes are matched by
        their labels, and those of Epochs by their `event_id` names where both sides have names. A
        pair takes this estimator's `sfreq`, `tmin` and `ch_names`.
    config_dir : str or Path, optional
        A folder with more choices, as the command's `--config-dir`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of `predict_proba`'s columns.
    n_features_in_ : int
        The number of channels that `fit` was given, which is the second axis of X. An array
        without `ch_names` is refused if it has another number.
    patterns_, filters_ : ndarray of shape (n_components, n_channels)
        Those of `decoder_`, with a column for every channel that `fit` was given, so that
        `mne.EvokedArray(patterns_.T, epochs.info)` holds them. A channel that is not read is zero.
    decoder_ : Decoder
        The fitted torch module.
    metadata_ : dict
        The channels, rate and span of a trial that `decoder_` takes.
    best_params_ : dict
        The winner of a search.
    notes_ : list of str
        What fitting assumed or left out, as the command would print it. Each is a warning too.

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
        adapt: bool | str | None = None,
        seed: int = 0,
        device: str = "auto",
        options: Mapping[str, Any] | None = None,
        model: str | type | None = None,
        init: str | Path | None = None,
        callbacks: str | Sequence[Any] | None = None,
        trainer: Mapping[str, Any] | None = None,
        transfer: Any = None,
        config_dir: str | Path | None = None,
    ) -> None:
        self.sfreq, self.tmin, self.ch_names = sfreq, tmin, ch_names
        self.band, self.window, self.filter = band, window, filter
        self.preprocess, self.features, self.head = preprocess, features, head
        self.hidden, self.epochs, self.optimizer = hidden, epochs, optimizer
        self.finetune, self.experiment, self.search = finetune, experiment, search
        self.adapt, self.seed, self.device, self.options = adapt, seed, device, options
        self.model, self.init, self.config_dir = model, init, config_dir
        self.callbacks, self.trainer, self.transfer = callbacks, trainer, transfer

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        # The features are float32, as the layers compute them.
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments by name.

        Parameters
        ----------
        deep : bool
            Whether to list the dotted keys of `options` too, as in `head__c`.
        """
        options = self.options if deep and isinstance(self.options, Mapping) else {}
        nested = {key.replace(".", "__"): value for key, value in options.items() if "." in key}
        return super().get_params(deep=False) | nested

    def set_params(self, **params: Any) -> Self:
        """Change arguments, or dotted keys.

        Parameters
        ----------
        **params
            The new values. A name such as `head__c` sets the key `head.c` in `options`, and so
            does `options__head__c`. `options__augment` sets a key that has no dot.
        """
        super().set_params(**{name: value for name, value in params.items() if "__" not in name})
        if nested := {_dotted(name): value for name, value in params.items() if "__" in name}:
            # A new dict, since the caller or a clone may hold the old one.
            self.options = {**(self.options or {}), **nested}
        return self

    def __getstate__(self) -> dict[str, Any]:
        """With the decoder on the CPU, so that a pickle loads where its device is not."""
        state = dict(super().__getstate__())
        if hasattr(self, "decoder_") and self._fitted.unfitted.device.type != "cpu":
            state["decoder_"] = decoder = trainable_copy(self.decoder_).cpu()
            unfitted = replace(self._fitted.unfitted, device=torch.device("cpu"))
            state["_fitted"] = replace(self._fitted, decoder=decoder, unfitted=unfitted)
        return state

    def _keys(self) -> dict[str, Any]:
        options = dict(self.options or {})
        given = {k: value for k, value in self.get_params(deep=False).items() if value is not None}
        keys = {key: given[key] for key in given if key not in (*_NOT_KEYS, *options)}
        keys = command_keys(keys) | command_keys(options)
        if unused := [key for key in keys if re.fullmatch(_COMMAND_ONLY, key)]:
            raise InputError(
                f"{unused[0]} belongs to the command line. Choose, screen and split the trials "
                "before you pass them."
            )
        return others.transfer_keys(self.transfer) | keys

    def _layout(self) -> arrays.Layout:
        for name in ("sfreq", "tmin"):
            optional(parsers(DatasetOptions)[name])(name, getattr(self, name))
        return arrays.Layout(self.sfreq, self.tmin, self.ch_names)

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit a decoder on labelled trials.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Unfiltered trials.
        y : array of shape (n_trials,), optional
            Each trial's class. Without it, the labels are the Epochs' event numbers. With
            `transfer`, an array needs no labels: its first ten trials then align the subject.
        groups : array of shape (n_trials,), optional
            Each trial's run, session or subject. The folds of a search keep a group together.
        sample_weight : array of shape (n_trials,), optional
            What each trial weighs in the loss, besides `balance`. Only their ratios count. A trial
            of weight 0 is left out of everything. The steps that have no loss, such as CSP's
            closed form, and a search's scores count the other trials alike.
        """
        with notes_as_warnings() as notes:
            self._fit(X, y, groups, sample_weight)
            self.notes_ = notes
        return self

    def _fit(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> None:
        folders = [self.config_dir] if self.config_dir else []
        keys = self._keys()
        spec, X = compose(keys, folders), arrays.joined(X)
        labels, is_epochs = arrays.labels_of(X, y), hasattr(X, "events")
        if spec.init and arrays.are_event_numbers(X, y):
            earlier = stored_decoder(spec.init).metadata
            known = arrays.event_classes(X, earlier["classes"], earlier["events"])
            labels = arrays.as_labels(known)
        if is_unlabelled := labels is None and spec.transfers and not spec.self_paced:
            spec = spec.with_keys({"protocol.train_trials": 0})
        spec = with_implied_keys(spec)
        # scikit-learn expects an answer not to depend on the other trials.
        if not (spec.is_set("adapt") or spec.transfers or _was_transferred(spec)):
            spec = spec.with_keys({"adapt": False})
        if spec.self_paced:
            raise InputError(
                "A self-paced decoder trains on continuous recordings, and X holds cut trials. "
                "Train it with bcinet-train, or give the option self_paced=False."
            )
        checks.check(spec)
        if spec.transfers and not others.names_a_prior(spec):
            by_name = bool(others.event_names(X, labels)) or np.asarray(labels).dtype.kind in "USO"
            spec = with_people(spec, self.transfer, self._layout(), by_name)
        checks.note_unused_keys(spec, list(keys), search_axes(spec))
        given = trials = arrays.as_trials(X, spec.dataset, self._layout())
        if spec.people:
            others.note_other_lengths(self.transfer, given.x.shape[-1])
        transfer = build_decoder(spec).transfer
        if transfer and transfer.source:
            transfer.source.keep_apart([given])
        if groups is not None:
            if np.shape(groups) != (len(trials),):
                raise InputError(f"groups must hold one for each of the {len(trials)} trials.")
            trials = replace(trials, run=np.unique(groups, return_inverse=True)[1])
        trials = arrays.weighted(trials, sample_weight)
        if is_unlabelled:
            classes, indices = others.their_classes(build_decoder(spec)), trials.y
        else:
            classes, indices = arrays.classes_of(arrays.one_each(labels, len(given))[trials.number])
        align.check_bads(
            spec.dataset.bads, [*trials.channels, *(bad.channel for bad in trials.bads)]
        )
        if spec.dataset.channels:
            remedy = "Give their names with ch_names."
            trials = align.pick_channels(trials, spec.dataset.channels, "X", remedy)
        trials = align.without_bads(trials, spec.dataset.bads)
        check_peaks(trials.x, units.level(trials.x, trials.sfreq))
        trials = replace(trials, y=indices, classes=tuple(map(str, classes)))
        trials = align.resample(trials, spec.dataset.resample or trials.sfreq)
        if stored := build_decoder(spec).init:
            trials = in_classes(trials, stored)
            classes = arrays.in_stored_order(classes, stored.metadata["classes"])
        trials = arrays.without_damaged(trials, needed_window(spec, trials))
        note_faults({"X": trials})
        if np.ptp(trials.weight) and (transfer or build_decoder(spec).updates):
            raise InputError(
                "Transfer and a closed-form update weigh all trials alike. Give sample_weight as "
                "0 or 1, or train anew."
            )
        spec = placed(spec, trials)
        names = others.names_to_match(build_decoder(spec), X, labels)
        named = replace(trials, classes=names) if names else trials
        fitted, search = fit_on(spec, named, whole(trials))
        if transfer:
            # What was read from the other people's files need not stay in memory.
            fitted.unfitted = replace(fitted.unfitted, transfer=replace(transfer, source=None))
        for remark in notes_on(fitted.transferred.record) if fitted.transferred else ():
            note(remark)
        # Only now, so that a fit that fails leaves the earlier one whole.
        self._fitted = fitted
        self._options, self._input_channels = spec.dataset, given.channels
        self._timing, self._length = (given.sfreq, given.tmin), given.x.shape[-1]
        self._examples = trials.take(np.arange(len(trials))[:_KEPT_TRIALS])
        self.classes_, self.decoder_ = classes, self._fitted.decoder
        self.n_features_in_ = len(self._input_channels)
        self.metadata_ = export.describe(self._fitted, trials, spec.dataset)
        self.metadata_["events"] = arrays.classes_by_event(X, labels)
        self._given_channels = channels.tidy_all(X.ch_names) if is_epochs else given.channels
        self._needs_y = is_epochs and not self.metadata_["events"]
        self._learnt = Learnt(fitted.window).add(trials)
        self.decoder_.described(self.metadata_, export.inherited(fitted) | self._learnt)
        self.best_params_ = search.winner if search else {}

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Update the decoder with new labelled trials, in one closed-form step on its last layers.

        The first call fits a decoder, as `fit` does. Later ones may lack some of the classes.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Unfiltered trials, in the order of their recording.
        y : array of shape (n_trials,), optional
            Each trial's class. Without it, the labels are the Epochs' event numbers.
        classes : array of shape (n_classes,), optional
            All the classes, as scikit-learn's own estimators take them. The first call's trials
            must hold every one.
        """
        X = arrays.joined(X)
        labels = arrays.labels_of(X, y)
        if not hasattr(self, "decoder_"):
            if classes is not None and labels is not None and set(classes) - set(labels):
                raise InputError(
                    f"The first trials hold no {listing(set(classes) - set(labels))}. Give "
                    "partial_fit every class at its first call."
                )
            return self.fit(X, labels)
        with notes_as_warnings(self.notes_) as notes:
            trials, labels = self._in_layout(X), self._labels(X, y)
            trials = replace(trials, y=arrays.places_among(self.classes_, labels, len(trials)))
            self._update(self._over_span(arrays.without_damaged(trials, self.metadata_["window"])))
            self.notes_ = notes
        return self

    def _update(self, trials: Trials) -> None:
        unfitted, decoder = self._fitted.unfitted, trainable_copy(self.decoder_)
        span, fitted = range(decoder.n_times), self._fitted
        data = FoldData(unfitted, trials, whole(trials), span, scaler=decoder.montage)
        n_train = fitted.n_train + (unfitted.init.n_train if unfitted.init else 0)
        self.decoder_ = updated(decoder, data, n_train, self.metadata_["transferred"])
        self._fitted = replace(fitted, decoder=self.decoder_, n_train=fitted.n_train + len(trials))
        self._learnt = self._learnt.add(trials)
        self.decoder_.described(self.metadata_, export.inherited(fitted) | self._learnt)

    def _in_layout(self, X: Any) -> Trials:
        """X in the decoder's channels and at its rate."""
        like, span = self._examples, self._fitted.span
        sfreq, tmin = self._timing
        layout = arrays.Layout(sfreq, self.tmin if hasattr(X, "events") else tmin, self.ch_names)
        trials = arrays.as_trials(X, self._options, layout, like.channels)
        if not hasattr(X, "events") and trials.x.shape[-1] > 1.1 * self._length:
            warnings.warn(
                f"X has {trials.x.shape[-1]} samples a trial, and fit saw {self._length}. It is "
                f"read at {trials.sfreq:g} Hz from {trials.tmin:g} s: resample it if it differs.",
                stacklevel=3,
            )
        count, remedy = len(trials.channels), "Give it the channels that fit saw."
        if trials.channels == tuple(channels.numbered(count)):
            if count == self.n_features_in_:
                trials = replace(trials, channels=self._input_channels)
            elif count != len(like.channels):
                raise InputError(
                    f"X has {count} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input. Those are its {count} channels, "
                    f"which have no names. {remedy}"
                )
        with muted():
            # A decoder from `init` may still take a channel of dataset.bads, which is then zero.
            trials = align.without_bads(trials, self._options.bads)
        trials = align.pick_channels(trials, like.channels, "X", remedy)
        trials = align.resample(trials, like.sfreq)
        first = trials.sample(self.metadata_["tmin"])
        if first < 0 or first + len(span) > trials.x.shape[-1]:
            raise InputError(
                f"The decoder reads {len(span) / like.sfreq:g} s from {self.metadata_['tmin']:g} "
                f"s, and X runs from {trials.tmin:g} to {trials.tmax:g} s. Cut it as the training "
                "trials were."
            )
        return replace(trials, classes=like.classes)

    def _over_span(self, trials: Trials) -> Trials:
        """The samples that the decoder takes, in its unit."""
        facts = self.metadata_
        first = trials.sample(facts["tmin"])
        x = in_unit(trials.x[..., first : first + facts["n_times"]], trials.unit, facts)
        return replace(trials, x=x, tmin=facts["tmin"], unit=facts["unit"])

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each trial's probability of each class.

        With `adapt` or `transfer`, the trials are read in order, and each call starts afresh.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Unfiltered trials. An array is cut as those of `fit` were.

        Returns
        -------
        ndarray of shape (n_trials, n_classes)
            The columns are in the order of `classes_`.
        """
        trials = self._to_predict(X := arrays.joined(X))
        for doubt in filter(None, (self._leak(trials), arrays.renumbering(X, self.metadata_))):
            warnings.warn(doubt, stacklevel=2)
        return self._probabilities(trials)

    def predict(self, X: Any) -> np.ndarray:
        """Each trial's most probable class.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_trials,)
            One of `classes_` for each trial.
        """
        chosen = self.predict_proba(X).argmax(1)
        return self.classes_[chosen]

    def decision_function(self, X: Any) -> np.ndarray:
        """Each trial's logits.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_trials,) or (n_trials, n_classes)
            With two classes, the log-odds of `classes_[1]`. With more, the log-probabilities.
        """
        logits = np.log(self.predict_proba(X).clip(np.finfo(np.float32).tiny))
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def transform(self, X: Any) -> np.ndarray:
        """The features that the decoder classifies, without adaptation.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_trials, n_features)
            What a pipeline's head is given, or what a network's last layer is. An ensemble's
            members stand side by side.
        """
        trials = self._to_predict(arrays.joined(X))
        with notes_as_warnings(self.notes_):
            return head_inputs(self.decoder_, self._over_span(trials).x)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy. It refuses trials that only `init` or `transfer` has learnt from.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            As for `predict_proba`.
        y : array of shape (n_trials,), optional
            Each trial's class. Without it, or if it is the Epochs' event numbers, those events are
            matched to `fit`'s by their names, or by number where one side has no names.
        sample_weight : array of shape (n_trials,), optional
            What each trial weighs in the mean.

        Returns
        -------
        float
            The share of the trials that it classifies correctly.
        """
        trials = self._to_predict(X := arrays.joined(X))
        if leak := self._leak(trials):
            raise InputError(leak)
        answers = self.classes_[self._probabilities(trials).argmax(1)]
        return float(accuracy_score(self._labels(X, y), answers, sample_weight=sample_weight))

    def _labels(self, X: Any, y: Any) -> Any:
        """The labels of new trials, among `classes_`."""
        if arrays.are_event_numbers(X, y) and not self._needs_y:
            classes = self.metadata_["classes"]
            by_event = arrays.event_classes(X, classes, self.metadata_["events"])
            if not (foreign := [name for name in dict.fromkeys(by_event) if name not in classes]):
                return self.classes_[list(map(classes.index, by_event))]
            if y is None:
                raise InputError(
                    f"The events of X include {listing(foreign)}, and the decoder knows only "
                    f"{listing(self.metadata_['events'] or classes)}. Give each trial's class as "
                    "y, or leave those trials out."
                )
        if y is None:
            cause = "fit's labels did not follow its events" if self._needs_y else "X is an array"
            raise InputError(f"Give each trial's class as y, since {cause}.")
        return others.respelt(y, self.classes_)

    def _over_given_channels(self, rows: np.ndarray) -> np.ndarray:
        given = list(map(channels.key, self._given_channels))
        taken = list(map(channels.key, self.metadata_["channels"]))
        # With `init`, nameless channels have taken the stored decoder's names.
        if len(given) == len(taken) and not set(given) & set(taken):
            return rows
        return rows @ np.equal.outer(taken, given)

    @property
    def patterns_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._over_given_channels(self.decoder_.patterns_)

    @property
    def filters_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._over_given_channels(self.decoder_.filters_)

    def _to_predict(self, X: Any) -> Trials:
        check_is_fitted(self)
        with notes_as_warnings(self.notes_):
            return arrays.bridged(self._in_layout(X), self.metadata_["window"])

    def _leak(self, trials: Trials) -> str:
        """What `fit` was given is the caller's to keep apart, as with any estimator."""
        held = export.inherited(self._fitted).holds(trials)
        if not held.any() or not (count := int((held & ~self._learnt.holds(trials)).sum())):
            return ""
        learner = "transfer has learnt from" if self._fitted.transferred else "init was trained on"
        return (
            f"X holds {counted(count, 'trial')} that {learner}, so a score on them means nothing. "
            "Score other trials, or leave these out of what the decoder starts from."
        )

    def _probabilities(self, trials: Trials) -> np.ndarray:
        with notes_as_warnings(self.notes_):
            trials = self._over_span(trials)
            span = range(trials.x.shape[-1])
            note_missing(
                missing(self.decoder_.montage, trials, span), trials.channels, "trials of X"
            )
        spanned = replace(self._fitted, span=span)
        probabilities = spanned.probabilities(trials).astype(float)
        # Near 1, float32 has ties that would rank trials otherwise than their logits do.
        return probabilities / probabilities.sum(1, keepdims=True)

    def save(self, path: str | Path) -> None:
        """Write the decoder, for `bcinet.load`, `bcinet-predict` or plain torch.

        Parameters
        ----------
        path : str or Path
            The file. It is TorchScript, unless its name ends in `.pt2` or `.onnx`. Only a decoder
            that bcinet wrote is replaced, and never this estimator's `init`.
        """
        check_is_fitted(self)
        _check_replaceable(Path(path), self._fitted.unfitted.init)
        kind = {".pt2": "pt2", ".onnx": "onnx"}.get(Path(path).suffix.lower(), "torchscript")
        checks.check_export(self._fitted.unfitted, [kind])
        export.check_formats([kind])
        training = export.provenance(self._fitted, self._learnt)
        files, errors = export.try_exports(
            self._fitted, self._examples, self.metadata_, [kind], training
        )
        if errors:
            raise errors[export.FILES[kind]]
        with staged_folder(Path(path).parent) as stage:
            (stage / Path(path).name).write_bytes(files[export.FILES[kind]])


def _check_replaceable(path: Path, init: StoredDecoder | None) -> None:
    if not path.exists():
        return
    if init and init.path.exists() and path.samefile(init.path):
        raise InputError(f"{path} is this decoder's init, and would be lost. Name another file.")
    # Each kind of export holds its metadata under this name.
    name = export.METADATA.encode()
    if not path.is_file() or (path.stat().st_size and name not in path.read_bytes()):
        raise InputError(f"{path} exists, and bcinet did not write it. Name another file.")
