"""A self-paced decoder that starts from other people, and learns trial by trial."""

import mne
import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import bcinet
from bcinet import CommandDecoder, InputError
from bcinet.datasets.participant import CHANNELS, SFREQ, Participant
from bcinet.io.readers import sample_hashes
from bcinet.progress import collected
from bcinet.self_paced import learning
from tests.support import live

QUIET = Participant(9).signal(round(30 * SFREQ))
SIGNAL, TRIALS = live.cued(1)
NO_LABEL = "experiment=live", "transfer=pretrained", "protocol.train_trials=0", "report=false"
OTHER = {"left": "right", "right": "left"}


@pytest.mark.parametrize("count", [8, 40])
def test_a_step_is_ridge_regression_on_the_errors(count):
    rng, y = np.random.default_rng(0), np.arange(count) % 3
    x, start = 0.1 * rng.normal(size=(count, 20)), rng.normal(size=(3, 20))
    wanted = start + Ridge(5).fit(x, np.eye(3)[y] - x @ start.T).coef_
    actual = learning.regressed(*map(torch.from_numpy, (start, x + 7, y)), 5)
    np.testing.assert_allclose(actual, wanted, atol=1e-9)


def answers(decoder, signal=SIGNAL, trials=TRIALS, learns=True):
    """Each trial's first command, given before that trial is learnt."""
    first, done, sfreq = [], 0, decoder.sfreq
    for name, start, length in trials:
        end = start + length + round(sfreq)
        ticks, done = decoder.push(signal[:, done:end]), end
        given = (tick.command for tick in ticks if tick.command and tick.time > start / sfreq)
        first.append(next(given, None))
        assert not learns or decoder.learn(name, start / sfreq, (start + length) / sfreq)
    return first


def test_real_trials_teach_two_movements_that_the_start_does_not_know(shared):
    decoder, pairs = None, []
    for path in sorted(shared.glob("physionet/S007/*.edf")):
        raw = mne.io.read_raw(path, verbose="error")
        mne.datasets.eegbci.standardize(raw)
        quiet = raw.get_data(tmax=30), raw.ch_names, 160
        decoder = decoder or CommandDecoder.start(*quiet, ("T1", "T2"), unit="V")
        cues = [cue for cue in raw.annotations if cue["description"] != "T0"]
        trials = [(cue["description"], round(160 * cue["onset"]), 656) for cue in cues]
        decoder.reset()
        given = answers(decoder, raw.get_data(decoder.channels), trials)
        pairs += zip(given, (name for name, *_ in trials), strict=True)
    assert len(pairs) == 45
    # Steps that each see one trial alone give 11 hits.
    assert sum(given == cue for given, cue in pairs) >= 22
    assert sum(given not in (cue, None) for given, cue in pairs) <= 4


def named(names):
    return [(names[name], *rest) for name, *rest in TRIALS]


@pytest.mark.parametrize("hands", [("left", "right"), ("main gauche", "Rechts")])
def test_the_hands_are_commanded_from_the_first_trial(hands):
    decoder = CommandDecoder.start(QUIET, CHANNELS, SFREQ, hands)
    trials = named(dict(zip(OTHER, hands, strict=True)))[:4]
    assert answers(decoder, trials=trials, learns=False) == [name for name, *_ in trials]
    decoder.reset()
    decoder.threshold = 1
    assert answers(decoder, trials=trials[:2]) == [None, None]


@pytest.mark.parametrize("gain", [0, 200])
def test_a_start_does_without_an_electrode_that_is_dead_or_loose(gain):
    quiet = QUIET.copy()
    quiet[3] = gain * np.random.default_rng(0).normal(size=quiet.shape[1])
    with collected(notes := []):
        decoder = CommandDecoder.start(quiet, CHANNELS, SFREQ)
    assert "made without C3" in str(notes)
    # The left hand shows at C4. The right one must be learnt from the electrodes beside C3.
    given = answers(decoder, np.delete(SIGNAL, 3, 0))
    assert given[0] == TRIALS[0][0] == "left"
    assert given[-4:] == [name for name, *_ in TRIALS[-4:]]


def test_other_movements_are_silent_for_three_trials_each_and_then_commanded(tmp_path):
    trials = named({"left": "feet", "right": "tongue"})
    decoder = CommandDecoder.start(QUIET, CHANNELS, SFREQ, ["feet", "tongue"])
    assert decoder.untaught == {"feet": 3, "tongue": 3}
    given, names = answers(decoder, trials=trials), [name for name, *_ in trials]
    assert given[:3] == [None] * 3
    assert given[-6:] == names[-6:]
    decoder.save(tmp_path / "learnt.pt")
    again = CommandDecoder(tmp_path / "learnt.pt")
    assert (again.trials, again.threshold) == (decoder.trials, decoder.threshold)
    assert again.trials == {"feet": 8, "tongue": 8, "rest": 0}
    # On the next day each electrode has another gain.
    gains = np.geomspace(1, 6, len(CHANNELS), dtype=np.float32)[:, None]
    again.recentre(gains * QUIET)
    assert answers(again, gains * SIGNAL, trials[:6], learns=False) == names[:6]


def test_a_persons_labels_overrule_a_start_that_has_the_hands_swapped():
    trials = named(OTHER)
    given = answers(CommandDecoder.start(QUIET, CHANNELS, SFREQ), trials=trials)
    assert given[0] == OTHER[trials[0][0]]
    assert given[-4:] == [name for name, *_ in trials[-4:]]


def test_what_cannot_be_started_or_learnt_is_refused():
    for quiet, words in ((QUIET[:, :1000], "at least 12 s"), (0 * QUIET, "sound signal")):
        with pytest.raises(InputError, match=words):
            CommandDecoder.start(quiet, CHANNELS, SFREQ)
    decoder = CommandDecoder.start(QUIET, CHANNELS, SFREQ)
    decoder.push(np.where(np.arange(1280) < 512, SIGNAL[:, :1280], np.nan))
    with pytest.raises(InputError, match="and not feet"):
        decoder.learn("feet", 5, 9)
    for times in ((640, 1152), (5, np.inf)):
        with pytest.raises(InputError, match="in seconds"):
            decoder.learn("left", *times)
    assert not decoder.learn("left", 5, 9)
    with pytest.raises(InputError, match="each trial once"):
        decoder.learn("left", 5, 9)
    assert not any(decoder.trials.values())


def files(tmp_path, name, signal, trials=()):
    train = live.record(tmp_path / f"{name}.vhdr", signal, trials)
    test = tmp_path / "test.vhdr"
    test.exists() or live.record(test, SIGNAL, TRIALS)
    return f"dataset.train={train}", f"dataset.test={test}"


def test_without_labels_the_training_cues_change_nothing_and_none_is_needed(evaluate, tmp_path):
    signal, trials = live.cued(0)
    moved = [(OTHER[name], start + 200, length) for name, start, length in trials]
    first, *others = (
        evaluate(*NO_LABEL, *files(tmp_path, name, signal, cues))
        for name, cues in {"cued": trials, "moved": moved, "uncued": ()}.items()
    )
    assert first.results["commands"]["hits"] >= 15
    assert first.results["n_train"] == 0
    for other in others:
        states = (run.typed.decoder.state_dict() for run in (first, other))
        torch.testing.assert_close(*states, atol=0, rtol=0)
        assert other.results["commands"]["trade_off"] == first.results["commands"]["trade_off"]
    assert "without its cues" in first.results["methods"]["alignment"]
    refusal = evaluate.refused("experiment=live", *files(tmp_path, "rest", QUIET))
    assert "protocol.train_trials=0" in refusal
    assert "at least 12 s" in evaluate.refused(*NO_LABEL, *files(tmp_path, "brief", QUIET[:, :640]))


def test_the_pretrained_start_serves_a_recording_whose_c3_is_dead(evaluate, tmp_path):
    keys = files(tmp_path, "dead", QUIET * (np.arange(9) != 3)[:, None])
    record = evaluate(*NO_LABEL, *keys).results["commands"]
    assert record["hits"] >= 8
    assert record["wrong"] <= 1


def test_rest_alone_recentres_a_stored_decoder(self_paced, evaluate, tmp_path):
    gains = np.geomspace(1, 6, len(CHANNELS), dtype=np.float32)[:, None]
    live.record(tmp_path / "test.vhdr", gains * live.cued(2)[0], live.cued(2)[1])
    keys = f"init={self_paced}", "protocol.train_trials=0", *files(tmp_path, "quiet", gains * QUIET)
    results = evaluate(*keys, "report=false").results
    assert results["commands"]["hits"] >= 15
    assert "from 16 labelled trials in 1 file" in results["methods"]["start"]


def test_a_run_that_it_has_learnt_gets_no_score_and_unknown_cues_are_named(command, tmp_path):
    trials = [("feet" if n % 3 == 2 else name, *rest) for n, (name, *rest) in enumerate(TRIALS[:9])]
    run = live.record(tmp_path / "run.vhdr", SIGNAL[:, : TRIALS[9][1]], trials)
    answers(decoder := CommandDecoder.start(QUIET, CHANNELS, SFREQ), trials=trials[:1])
    decoder.save("learnt.pt", trained_on=sample_hashes([run]))
    out = command("predict", "learnt.pt", run, "--commands").out
    assert "a score means nothing" in out
    assert "knows only left, right, rest: feet" in out


def test_other_peoples_recordings_teach_rest_and_a_prior_without_it_needs_labels(
    evaluate, tmp_path
):
    other = live.record(tmp_path / "other.vhdr", *live.cued(2))
    keys = "experiment=live", "protocol.train_trials=0", *files(tmp_path, "quiet", QUIET)
    record = evaluate(*keys, f"transfer.files={other}", "report=false").results["commands"]
    assert record["hits"] >= 15
    assert record["false"] <= 3
    prior = evaluate(f"dataset.train={other}", "features=tangent", "head=ridge", "export=prior")
    assert "hold no rest" in evaluate.refused(*keys, f"transfer.prior={prior.folder}")


def test_only_the_first_trials_are_learnt_and_they_show_swapped_hands(evaluate, tmp_path):
    signal, trials = live.cued(0)
    swapped = [(OTHER[name], *rest) for name, *rest in trials]
    keys = "experiment=live", "transfer=pretrained", "protocol.train_trials=5", "report=false"
    results = evaluate(*keys, *files(tmp_path, "swapped", signal, swapped)).results
    assert results["decoder"]["commands"]["learning"]["trials"] == {
        "left": 5,
        "right": 5,
        "rest": 0,
    }
    assert results["transfer"]["mirrored"] == ["left", "right"]
    assert results["commands"]["wrong"] >= 15


@pytest.mark.parametrize("preset", [[], ["experiment=live"]])
def test_a_decoder_that_is_trained_further_can_still_learn(self_paced, evaluate, tmp_path, preset):
    keys = f"init={self_paced}", *files(tmp_path, "new", *live.cued(2)), "report=false"
    run = evaluate(*preset, *keys)
    assert run.results["commands"]["hits"] >= 15
    assert run.results["decoder"]["commands"]["learning"]["trials"]["left"] == 16
    before, after = (d.members[0].head.weight for d in (bcinet.load(self_paced), run.typed.decoder))
    assert 0.8 < torch.cosine_similarity(before.flatten(), after.flatten(), 0) < 1
