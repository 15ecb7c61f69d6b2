"""A loaded decoder takes Epochs, a Raw and arrays, as bcinet-predict takes their files."""

import pickle

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import bcinet
from bcinet import BCINetClassifier, InputError
from tests.support import signals, writers

TRAIN, TEST = signals.trials(0), signals.trials(1)
NAMES = np.array(TRAIN.classes)


def raw_of(seed, codes=("T1", "T2")):
    x, onsets, y = signals.continuous(seed)
    return writers.raw(x, onsets, [codes[label] for label in y]), y


def epochs_of(trials, event_id=None):
    event_id = event_id or {"left": 1, "right": 2}
    numbers = np.array(list(event_id.values()))[trials.y]
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    events = np.c_[np.arange(len(trials)), 0 * numbers, numbers]
    return mne.EpochsArray(trials.x * 1e-6, info, events, trials.tmin, event_id, verbose=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    results = bcinet.evaluate(TRAIN, TEST, head="lda", report=False)
    results.save(folder := tmp_path_factory.mktemp("run"))
    return results, folder


@pytest.fixture
def decoder(run):
    return bcinet.load(run[1])


def test_every_form_of_the_test_trials_gives_the_runs_probabilities(run, decoder):
    expected = signals.stored_probabilities(run[1] / "predictions.csv")
    start = TEST.sample(decoder.metadata["tmin"])
    span = TEST.x[..., start : start + decoder.n_times]
    backwards = epochs_of(TEST).reorder_channels(TEST.channels[::-1])
    for X in (TEST, TEST.x, 1e-6 * TEST.x, torch.from_numpy(TEST.x), span, backwards):
        np.testing.assert_allclose(decoder.predict_proba(X), expected, atol=1e-3)
    described = {"tmin": 0, "ch_names": TEST.channels[::-1]}
    given = decoder.predict_proba(TEST.x[:, ::-1, 64:-8], **described)
    np.testing.assert_allclose(given, expected, atol=0.02)
    assert decoder.predict(TEST).tolist() == NAMES[expected.argmax(1)].tolist()
    assert isinstance(decoder, torch.nn.Module)


def test_it_scores_as_the_run_did(run, decoder):
    renumbered = epochs_of(TEST, {"left": 7, "right": 3})
    scores = {
        decoder.score(TEST),
        decoder.score(renumbered),
        decoder.score(renumbered, renumbered.events[:, 2]),
        decoder.score(TEST.x, NAMES[TEST.y]),
        decoder.score(epochs_of(TEST, {"T1": 1, "T2": 2}), events={"T1": "left", "T2": "right"}),
        run[0].decoder.score(TEST),
        pickle.loads(pickle.dumps(decoder)).score(TEST),
    }
    assert scores == {run[0].accuracy}
    assert run[0].accuracy > 0.85


def test_trials_that_were_dropped_in_reading_are_no_obstacle(decoder):
    assert len(decoder.predict(TEST.drop(np.arange(48) == 3, "cut short"))) == 47


def test_another_rate_is_resampled(decoder):
    faster = epochs_of(TEST).resample(200)
    expected = decoder.predict_proba(TEST)
    with pytest.warns(UserWarning, match="resampled from 200 to 128 Hz"):
        np.testing.assert_allclose(decoder.predict_proba(faster), expected, atol=0.05)
    given = decoder.predict_proba(faster.get_data(), sfreq=200)
    np.testing.assert_allclose(given, expected, atol=0.05)


def test_a_raw_is_decoded_as_its_file_is(run, decoder, command, tmp_path):
    raw, y = raw_of(5, TRAIN.classes)
    raw.resample(160).save("day_raw.fif")
    assert command("predict", run[1], "day_raw.fif", "--out", "out.csv").status == 0
    expected = signals.stored_probabilities(tmp_path / "out.csv")
    np.testing.assert_allclose(decoder.predict_proba(raw), expected, atol=1e-4)
    assert decoder.score(raw) == np.mean(expected.argmax(1) == y) > 0.75


def test_a_raws_events_can_be_named(decoder):
    raw, y = raw_of(5)
    score = decoder.score(raw, events={"T1": "left", "T2": "right"})
    assert score == np.mean(decoder.predict(raw) == NAMES[y])
    with pytest.raises(InputError, match=r"include T1, T2, .* events="):
        decoder.score(raw)
    with pytest.raises(InputError, match=r"no cue to decode at.*StreamingDecoder"):
        decoder.predict(raw.set_annotations(None))


def test_its_training_trials_are_not_scored(run, decoder):
    for fitted in (decoder, run[0].decoder):
        with pytest.raises(InputError, match="trained on 48 of the 48 trials"):
            fitted.score(epochs_of(TRAIN))
    assert len(decoder.predict(TRAIN)) == 48


@pytest.mark.parametrize(
    ("arguments", "named", "words"),
    [
        ((TEST.x,), {}, "no labels"),
        ((TEST.x, TEST.y), {}, r"knows only left, right.*classes_\[y\]"),
        ((TEST.x, NAMES), {}, "one label for each"),
        ((TEST.x.repeat(2, -1), NAMES[TEST.y]), {}, "timing is not known"),
        ((TEST.x[:, :5], NAMES[TEST.y]), {}, "5 channels without names"),
        ((TEST.x[0], NAMES[:1]), {}, r"X\[None\]"),
        ((TEST.crop(0, 1.5),), {}, "cut them longer"),
        ((TEST,), {"sfreq": 128}, "brings its own"),
        ((0 * TEST.x, NAMES[TEST.y]), {}, "has no signal"),
        (("day.edf",), {}, "read_trials"),
    ],
)
def test_what_could_be_misread_is_refused(decoder, arguments, named, words):
    with pytest.raises(InputError, match=words):
        decoder.score(*arguments, **named)


def test_a_bad_channel_is_replaced_and_a_lacking_one_is_named(decoder):
    epochs = epochs_of(TEST)
    epochs.info["bads"] = ["Oz"]
    with pytest.warns(UserWarning, match="goes on without Oz"):
        assert decoder.score(epochs) > 0.8
    with pytest.raises(InputError, match="no channel C3"):
        decoder.predict(epochs.drop_channels("C3"))


def test_a_network_in_training_mode_predicts_without_dropout():
    model = BCINetClassifier(model="eegnet", epochs=1).fit(epochs_of(TRAIN))
    expected, decoder = model.predict_proba(TEST.x), model.decoder_.train()
    np.testing.assert_allclose(decoder.predict_proba(TEST.x), expected, atol=1e-5)
    assert decoder.training


@pytest.mark.parametrize("offset", [0, -1])
def test_an_estimators_file_keeps_its_labels_and_their_events(offset):
    train = epochs_of(TRAIN)
    model = BCINetClassifier(head="lda").fit(train, train.events[:, 2] + offset)
    model.save("decoder.pt")
    decoder, swapped = bcinet.load("decoder.pt"), epochs_of(TEST, {"left": 2, "right": 1})
    assert decoder.predict(TEST.x).tolist() == model.predict(TEST.x).tolist()
    expected = model.score(TEST.x, TEST.y + 1 + offset)
    assert decoder.score(swapped) == model.score(swapped) == expected > 0.85
    assert decoder.score(epochs_of(TEST, {"1": 1, "2": 2})) == expected
    assert decoder.score(raw_of(5, TRAIN.classes)[0]) > 0.75
    for fitted in (decoder, model):
        with pytest.raises(InputError, match="feet"):
            fitted.score(epochs_of(TEST, {"feet": 1, "tongue": 2}))


def test_what_is_simulated_says_so_to_the_end():
    raw = bcinet.simulate_raw(subject=8, n_trials=8)
    raw.save("simulated_raw.fif")
    epochs = mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, verbose=False)
    assert bcinet.evaluate(epochs, head="lda").simulated
    again = bcinet.read_trials("simulated_raw.fif").to_epochs()
    assert BCINetClassifier(head="lda").fit(again).metadata_["simulated"]
    assert not BCINetClassifier(head="lda").fit(epochs_of(TRAIN)).metadata_["simulated"]


def test_renumbered_events_keep_their_meaning_everywhere():
    model = BCINetClassifier(head="lda").fit(epochs_of(TRAIN))
    model.save("numbers.pt")
    swapped, third = epochs_of(TEST, {"left": 2, "right": 1}), epochs_of(signals.trials(2))
    assert model.score(swapped, swapped.events[:, 2]) == model.score(epochs_of(TEST)) > 0.85
    for fitted in (model, bcinet.load("numbers.pt")):
        with pytest.warns(UserWarning, match="answers 1 for left, .* X numbers it 2"):
            fitted.predict(swapped)
    further = BCINetClassifier(init="numbers.pt", epochs=30).fit(swapped)
    assert further.score(third) > 0.85
    assert bcinet.evaluate(swapped, third, init="numbers.pt", epochs=2).accuracy > 0.85


def test_an_estimator_goes_on_from_a_run_by_the_events_names(run):
    model = BCINetClassifier(init=run[1], options={"update": "head"})
    model.fit(epochs_of(signals.trials(2), {"left": 2, "right": 1}))
    assert model.score(TEST.x, NAMES[TEST.y]) > 0.85


def test_labels_come_from_the_column_that_training_read():
    def with_column(trials):
        epochs = epochs_of(trials.with_labels(0 * trials.y), {"cue": 1})
        epochs.metadata = pd.DataFrame({"hand": NAMES[trials.y]})
        return epochs

    results = bcinet.evaluate(with_column(TRAIN), with_column(TEST), label="hand", head="lda")
    assert results.decoder.score(with_column(TEST)) == results.accuracy > 0.85


def test_epochs_that_reject_as_they_load_keep_their_labels_and_stay_lazy():
    raw, y = raw_of(5, TRAIN.classes)
    raw.annotations.append(raw.annotations.onset[3], 1, "BAD_blink")
    epochs = mne.Epochs(raw, tmin=-0.5, tmax=4, baseline=None, verbose=False)
    model = BCINetClassifier(head="lda").fit(epochs)
    assert (len(epochs), epochs.preload) == (len(y) - 1, False)
    with pytest.warns(UserWarning, match="marks them as bad: 3"):
        assert len(model.decoder_.predict(raw)) == len(y)
    with pytest.raises(InputError, match="no epoch"):
        model.decoder_.predict(epochs[[]])


def test_filtered_epochs_give_a_decoder_that_reads_their_band_alone():
    filtered = epochs_of(TRAIN).filter(8, 14, verbose=False)
    with pytest.warns(UserWarning, match="Bands are cut to the 8-14 Hz"):
        results = bcinet.evaluate(filtered, epochs_of(TEST))
    assert all(7 < band.low < band.high < 15 for band in results.learnt_bands)
    assert min(results.accuracy, results.accuracy_frozen) > 0.85
    with pytest.raises(InputError, match=r"filtered to 0\.5-4 Hz, and the decoder reads"):
        bcinet.evaluate(epochs_of(TRAIN).filter(0.5, 4, method="iir", verbose=False))
