import pickle
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from mne.decoding import get_coef
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import bcinet
from bcinet import BCINetClassifier, InputError, StreamingDecoder, layers
from bcinet.deploy import export
from bcinet.evaluation import search
from tests.support import pretend_device, signals

TRAIN, TEST, OTHER = map(signals.trials, range(3))
NAMES = np.array(TRAIN.classes)
ARRAYS = {"sfreq": 128, "tmin": -0.5}


def epochs(trials):
    events = np.c_[np.arange(len(trials)), 0 * trials.y, trials.y + 1]
    return mne.EpochsArray(
        trials.x * 1e-6, mne.create_info(list(trials.channels), 128, "eeg"), events, -0.5
    )


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("option", ["learnable_csp.windows", "csp.pairs"])
def test_it_equals_the_command_line(evaluate, small, option, adapt):
    model = BCINetClassifier(**ARRAYS, band=(8, 14), hidden=5, adapt=adapt, options={option: 2})
    model.fit(TRAIN.x, NAMES[TRAIN.y])
    keys = "band=8-14", "hidden=5", f"adapt={adapt}", f"{option}=2"
    expected = evaluate(*small, *keys).probabilities
    np.testing.assert_allclose(model.predict_proba(TEST.x), expected, atol=1e-6)
    assert model.predict(TEST.x).tolist() == NAMES[expected.argmax(1)].tolist()


def test_epochs_bring_their_rate_times_channels_and_labels():
    model = BCINetClassifier(head="lda").fit(epochs(TRAIN))
    expected = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y).predict_proba(TEST.x)
    reordered = epochs(TEST).reorder_channels(TEST.channels[::-1])
    np.testing.assert_allclose(model.predict_proba(reordered), expected, atol=1e-3)
    assert model.classes_.tolist() == [1, 2]


@pytest.mark.parametrize("as_epochs", [False, True])
def test_scikit_learns_tools(as_epochs):
    x, model = (
        (epochs(TRAIN), BCINetClassifier(head="lda"))
        if as_epochs
        else (TRAIN.x, BCINetClassifier(**ARRAYS))
    )
    assert clone(model).get_params() == model.get_params()
    assert (
        cross_val_score(model, x, TRAIN.y, cv=3, scoring="roc_auc", error_score="raise").mean()
        > 0.85
    )
    grid = GridSearchCV(model, {"band": ["20-30", "8-14"]}, cv=3, error_score="raise").fit(
        x, TRAIN.y
    )
    assert grid.best_params_ == {"band": "8-14"}


def test_presets_searches_pickling_and_saving(tmp_path):
    keys = {
        "experiment": "morlet_fisher",
        "ch_names": TRAIN.channels,
        "options": {"search.hidden": np.arange(2, 4)},
    }
    model = BCINetClassifier(**ARRAYS, **keys, epochs=5).fit(TRAIN.x, TRAIN.y)
    assert model.best_params_["hidden"] in (2, 3)
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).predict_proba(TEST.x), model.predict_proba(TEST.x)
    )
    model.save(tmp_path / "mine.pt")
    assert StreamingDecoder(tmp_path / "mine.pt").channels == ["C3", "C4"]


@pytest.mark.slow
def test_a_moabb_evaluation(tmp_path, monkeypatch):
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    data = FakeDataset(("left_hand", "right_hand"), n_sessions=1, n_runs=1, n_subjects=1, seed=0)
    evaluation = WithinSessionEvaluation(
        LeftRightImagery(), [data], hdf5_path=str(tmp_path), overwrite=True, return_epochs=True
    )
    results = evaluation.process({"bcinet": make_pipeline(BCINetClassifier(head="lda"))})
    # The fake set is noise. A constant prediction would score exactly one half.
    assert len(results) == 1
    assert 0 < abs(results["score"].item() - 0.5) < 0.3


def test_misuse_is_named():
    with pytest.raises(InputError, match="sfreq"):
        BCINetClassifier().fit(TRAIN.x, TRAIN.y)
    with pytest.raises(InputError, match="belongs to the command line"):
        BCINetClassifier(**ARRAYS, options={"dataset.reject_above": 9}).fit(TRAIN.x, TRAIN.y)
    with pytest.raises(NotFittedError):
        BCINetClassifier(**ARRAYS).predict(TEST.x)
    with pytest.raises(InputError, match="Cut it as the training trials"):
        BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y).predict(TEST.x[..., :300])


def test_a_prediction_does_not_depend_on_its_batch():
    model, x = BCINetClassifier(**ARRAYS).fit(TRAIN.x, TRAIN.y), TEST.x.copy()
    x[0] *= 500
    with pytest.warns(UserWarning, match="another unit"):
        alone = model.predict_proba(x[:1])
    np.testing.assert_allclose(alone, model.predict_proba(x)[:1], atol=1e-5)


def test_an_array_that_seems_to_have_another_rate_is_named():
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y)
    with pytest.warns(UserWarning, match="1280 samples a trial, and fit saw 640"):
        model.predict(TEST.x.repeat(2, axis=-1))


def test_the_files_name_chooses_the_export(monkeypatch):
    """The slow writers themselves are tested in tests/deploy."""
    monkeypatch.setattr(export, "check_formats", lambda formats: None)
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y)
    for kind in ("pt2", "onnx"):
        monkeypatch.setitem(export._WRITERS, kind, lambda *_, kind=kind: kind.encode())
        model.save(f"a.{kind}")
        assert Path(f"a.{kind}").read_text() == kind
    with pytest.raises(InputError, match="Tangent"):
        model.set_params(features="tangent").fit(TRAIN.x, TRAIN.y).save("b.onnx")


def test_an_array_is_timed_like_the_epochs_that_were_fitted():
    model = BCINetClassifier(head="lda").fit(epochs(TRAIN))
    expected = model.predict_proba(epochs(TEST))
    np.testing.assert_allclose(model.predict_proba(epochs(TEST).get_data()), expected, atol=1e-6)


@pytest.mark.parametrize("y", [np.linspace(0, 1, 48), np.arange(48.0), TRAIN.y + 0.5])
def test_continuous_targets_are_no_classes(y):
    with pytest.raises(ValueError, match="continuous"):
        BCINetClassifier(**ARRAYS).fit(TRAIN.x, y)


def test_whole_floats_are_classes_and_the_channels_are_counted():
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y.astype(float))
    assert model.classes_.tolist() == [0, 1]
    assert model.n_features_in_ == 6


def test_a_searchs_folds_keep_groups_together(monkeypatch):
    groups, seen = np.arange(48) % 4, []

    def score_many(decoders, trials, labellings, *rest, score=search.score_many):
        seen.extend(labellings[0].folds)
        return score(decoders, trials, labellings, *rest)

    monkeypatch.setattr(search, "score_many", score_many)
    model = BCINetClassifier(**ARRAYS, head="lda", options={"search.band": ["mu", "beta"]})
    model.fit(TRAIN.x, TRAIN.y, groups=groups)
    assert [len(set(groups[fold.test])) for fold in seen] == [1] * 4


@pytest.mark.parametrize("count", [5, 7])
def test_another_number_of_nameless_channels_is_refused(count):
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y)
    with pytest.raises(ValueError, match=f"{count} channels"):
        model.predict(TEST.x[:, np.arange(count) - 1])


def test_a_fit_that_fails_leaves_the_earlier_one_whole():
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y)
    before = model.predict_proba(TEST.x)
    with pytest.raises(InputError):
        model.set_params(sfreq=140).fit(TRAIN.x, TRAIN.y[:3])
    assert np.array_equal(model.predict_proba(TEST.x), before)


def test_a_decoders_state_dict_carries_its_calibration():
    first, second = (
        BCINetClassifier(**ARRAYS, head="lda", options={"calibrate": True}).fit(trials.x, trials.y)
        for trials in (signals.trials(2, depth=0.15), TRAIN)
    )
    assert first.decoder_.members[0].weight != second.decoder_.members[0].weight
    torch.save(first.decoder_.state_dict(), "state.pt")
    second.decoder_.load_state_dict(torch.load("state.pt", weights_only=True))
    np.testing.assert_allclose(second.predict_proba(TEST.x), first.predict_proba(TEST.x), atol=1e-6)


def test_a_class_stands_for_a_choice():
    named, given = (
        BCINetClassifier(**ARRAYS, head=head).fit(TRAIN.x, TRAIN.y) for head in ("lda", layers.LDA)
    )
    np.testing.assert_allclose(given.predict_proba(TEST.x), named.predict_proba(TEST.x), atol=1e-6)


def pickled_on_the_device(keys):
    model = BCINetClassifier(**ARRAYS, **keys, device=pretend_device.NAME).fit(TRAIN.x, TRAIN.y)
    content = pickle.dumps(model)
    assert model.decoder_.start.device.type == pretend_device.NAME
    return content, model.predict_proba(TEST.x)


@pytest.mark.parametrize(
    "keys", [{"epochs": 2}, {"features": "tangent", "transfer": [(OTHER.x, OTHER.y)]}]
)
def test_a_pickle_loads_without_its_device(pretend, keys):
    content, expected = pretend(pickled_on_the_device, keys)
    model = pickle.loads(content)
    np.testing.assert_allclose(model.predict_proba(TEST.x), expected, atol=1e-5)
    model.partial_fit(TEST.x, TEST.y).save("decoder.pt")


def test_notes_are_warnings_and_are_kept():
    model = BCINetClassifier(**ARRAYS, head="lda", hidden=3)
    with pytest.warns(UserWarning, match="No effect") as caught:
        model.fit(TRAIN.x, TRAIN.y)
    assert model.notes_ == ["No effect on the chosen parts: hidden."]
    assert [warning.filename for warning in caught] == [__file__]
    assert model.set_params(hidden=None).fit(TRAIN.x, TRAIN.y).notes_ == []


def fitted_as_its_file(given):
    given.save("given-epo.fif")
    keys = {"head": "lda", "adapt": False, "protocol": {"folds": 2}}
    expected = bcinet.evaluate("given-epo.fif", **keys).decoder
    model = BCINetClassifier(head="lda").fit(given)
    torch.testing.assert_close(model.decoder_.state_dict(), expected.state_dict())
    return model


def test_epochs_have_their_files_projectors_and_channels():
    x = np.concatenate([TRAIN.x, 50 * TRAIN.x[:, :1]], axis=1) * 1e-6
    info = mne.create_info([*TRAIN.channels, "VEOG"], 128, 6 * ["eeg"] + ["eog"])
    info["bads"] = ["Oz"]
    given = mne.EpochsArray(x, info, epochs(TRAIN).events, -0.5, {"left": 1, "right": 2})
    model = fitted_as_its_file(given.set_eeg_reference(projection=True))
    assert "Not used, as they are not good EEG channels: Oz, VEOG." in model.notes_
    assert not given.proj
    whole, split = (model.predict_proba(part) for part in (given[:2], [given[0], given[1]]))
    np.testing.assert_allclose(split, whole, atol=1e-5)


def test_clipped_epochs_are_screened_as_their_file_is():
    x = TRAIN.x.copy()
    # One is clipped before the window, and one inside it.
    x[3, 0, 100:109] = x[7, 0, 300:309] = 300
    given = epochs(replace(TRAIN, x=x))
    model = fitted_as_its_file(given)
    assert "Dropped 1 trial of X (7): missing or saturated samples." in model.notes_
    with pytest.warns(UserWarning, match="bridged in these trials of X: 7"):
        assert model.score(given, TRAIN.y + 1) > 0.9


def test_save_replaces_only_a_decoder_that_is_not_its_init():
    model = BCINetClassifier(**ARRAYS, head="lda").fit(TRAIN.x, TRAIN.y)
    Path("mine.pt").write_text("mine")
    with pytest.raises(InputError, match="bcinet did not write it"):
        model.save("mine.pt")
    assert Path("mine.pt").read_text() == "mine"
    model.save("a.pt")
    model.save("a.pt")
    further = BCINetClassifier(**ARRAYS, init="a.pt", options={"update": "head"})
    with pytest.raises(InputError, match="this decoder's init"):
        further.fit(TEST.x, TEST.y).save("a.pt")


@pytest.mark.parametrize("classes", [2, 3])
def test_the_decision_function_holds_the_logits(classes):
    train, test = (signals.trials(seed, classes=classes, depth=0.15) for seed in (0, 1))
    model = BCINetClassifier(**ARRAYS, head="lda").fit(train.x, train.y)
    start = test.sample(model.metadata_["tmin"])
    logits = model.decoder_.logits(
        torch.from_numpy(test.x[..., start:][..., : model.decoder_.n_times])
    )
    expected = logits[:, 1] - logits[:, 0] if classes == 2 else logits.log_softmax(1)
    np.testing.assert_allclose(model.decision_function(test.x), expected.detach(), atol=1e-3)


def test_transform_gives_what_the_head_classifies():
    model = BCINetClassifier(**ARRAYS, features="csp", head="lda")
    pipeline = make_pipeline(model, LinearDiscriminantAnalysis()).fit(TRAIN.x, TRAIN.y)
    assert pipeline.score(TEST.x, TEST.y) > 0.85
    logits = model.decoder_.members[0].head(torch.from_numpy(model.transform(TEST.x)))
    np.testing.assert_allclose(logits.detach().softmax(1), model.predict_proba(TEST.x), atol=1e-5)


def test_a_networks_features_are_its_last_layers_input():
    model = BCINetClassifier(**ARRAYS, model="eegnet", epochs=1).fit(TRAIN.x, TRAIN.y)
    network, features = model.decoder_.members[0].head, torch.from_numpy(model.transform(TEST.x))
    logits = features @ network.classifier.renorm(2, 0, 0.25).T + network.bias
    np.testing.assert_allclose(logits.detach().softmax(1), model.predict_proba(TEST.x), atol=1e-4)


def test_a_grid_search_reaches_the_dotted_keys():
    options = {"head.kernel": "rbf"}
    model = BCINetClassifier(**ARRAYS, features="csp", head="svm", options=options)
    grid = GridSearchCV(model, {"head__gamma": [1e4, 0.1], "csp__pairs": [1]}, cv=2)
    best = grid.fit(TRAIN.x, TRAIN.y).best_estimator_
    assert best.options == {"head.kernel": "rbf", "head.gamma": 0.1, "csp.pairs": 1}
    assert best.get_params()["head__gamma"] == 0.1
    assert best.transform(TEST.x).shape == (48, 2)
    assert options == {"head.kernel": "rbf"}
    assert clone(best).set_params(**best.get_params()).options == best.options
    with pytest.raises(ValueError, match=r"head\.gama"):
        best.set_params(head__gama=1).fit(TRAIN.x, TRAIN.y)


def test_patterns_fit_the_epochs_info_whatever_is_left_out():
    x = np.concatenate([50 * TRAIN.x[:, :1], TRAIN.x], axis=1) * 1e-6
    info = mne.create_info(
        ["VEOG", *(f"{n}.." for n in TRAIN.channels)], 128, ["eog"] + 6 * ["eeg"]
    )
    info["bads"] = ["Fz.."]
    given = mne.EpochsArray(x, info, epochs(TRAIN).events, -0.5)
    model = make_pipeline(BCINetClassifier(features="csp", head="lda", options={"csp.pairs": 1}))
    evoked = mne.EvokedArray(get_coef(model.fit(given), "patterns_").T, given.info)
    assert {evoked.ch_names[row] for row in abs(evoked.data).argmax(0)} == {"C3..", "C4.."}
    assert not evoked.get_data(["VEOG", "Fz.."]).any()
    assert get_coef(model).shape == (2, 7)
    assert not hasattr(BCINetClassifier(), "patterns_")


def test_score_needs_y_only_where_the_events_do_not_tell():
    model = BCINetClassifier(head="lda").fit(epochs(TRAIN))
    assert model.score(epochs(TEST)) == model.score(epochs(TEST), TEST.y + 1) > 0.85
    assert cross_val_score(model, epochs(TRAIN), cv=2, error_score="raise").min() > 0.75
    with pytest.raises(InputError, match="X is an array"):
        model.score(TEST.x)
    with pytest.raises(InputError, match="did not follow its events"):
        model.fit(epochs(TRAIN), np.arange(48) % 2 + 1).score(epochs(TEST))


WEIGHTED = [
    {},
    *({"head": name} for name in ("lda", "ridge", "svm", "knn")),
    {"features": "csp", "head": "mlp", "epochs": 30},
    {"features": "csp", "optimizer": "ga", "epochs": 10},
    {"model": "shallow", "epochs": 4},
]


@pytest.mark.parametrize("keys", WEIGHTED, ids=str)
def test_sample_weight_moves_the_answers_toward_the_heavy_trials(keys):
    train, test = (signals.trials(seed, depth=0.05, channels=3) for seed in (0, 1))

    def share_of_ones(weights):
        model = BCINetClassifier(**ARRAYS, **keys).fit(train.x, train.y, sample_weight=weights)
        return model.predict_proba(test.x)[:, 1].mean()

    assert share_of_ones(1 + 9 * train.y) > share_of_ones(10 - 9 * train.y) + 0.15


def test_a_trial_without_weight_is_left_out_and_only_ratios_count():
    wrong = np.arange(48) < 12
    y, model = np.where(wrong, 7, TRAIN.y), BCINetClassifier(**ARRAYS)
    weighted = clone(model).fit(TRAIN.x, y, sample_weight=np.where(wrong, 0, 5))
    expected = model.fit(TRAIN.x[~wrong], y[~wrong]).predict_proba(TEST.x)
    assert np.array_equal(weighted.predict_proba(TEST.x), expected)


@pytest.mark.parametrize("weights", [-np.ones(48), np.zeros(48), np.ones(3), np.full(48, np.nan)])
def test_impossible_weights_are_refused(weights):
    with pytest.raises(InputError, match="sample_weight"):
        BCINetClassifier(**ARRAYS).fit(TRAIN.x, TRAIN.y, sample_weight=weights)
