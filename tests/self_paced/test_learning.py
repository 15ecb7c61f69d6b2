"""A self-paced decoder that starts from other people, and learns trial by trial."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import bcinet
from bcinet import CommandDecoder, InputError
from bcinet.datasets.participant import CHANNELS, SFREQ, Participant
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
    first, done = [], 0
    for name, start, length in trials:
        end = start + length + round(SFREQ)
        ticks, done = decoder.push(signal[:, done:end]), end
        given = (tick.command for tick in ticks if tick.command and tick.time > start / SFREQ)
        first.append(next(given, None))
        assert not learns or decoder.learn(name, start / SFREQ, (start + length) / SFREQ)
    return first


def named(names):
    return [(names[name], *rest) for name, *rest in TRIALS]


def test_the_hands_are_commanded_from_the_first_trial():
    decoder = CommandDecoder.start(QUIET, CHANNELS, SFREQ)
    assert not decoder.untaught
    assert answers(decoder, trials=TRIALS[:6], learns=False) == [name for name, *_ in TRIALS[:6]]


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
    for quiet, words in ((QUIET[:, :1000], "at least 12 s"), (0 * QUIET, "flat")):
        with pytest.raises(InputError, match=words):
            CommandDecoder.start(quiet, CHANNELS, SFREQ)
    decoder = CommandDecoder.start(QUIET, CHANNELS, SFREQ)
    decoder.push(np.where(np.arange(1280) < 512, SIGNAL[:, :1280], np.nan))
    with pytest.raises(InputError, match="and not feet"):
        decoder.learn("feet", 5, 9)
    with pytest.raises(InputError, match="in seconds"):
        decoder.learn("left", 640, 1152)
    assert not decoder.learn("left", 5, 9)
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
