"""A decoder that collapses, or meets far signal, says so first. An ordinary one says nothing."""

import re
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.special import softmax

from bcinet.evaluation.alarms import Cause, alarms, level_causes
from bcinet.evaluation.partition import Outcome
from bcinet.runs.results import _adaptation_warnings
from bcinet.storage.records import ChannelLevels
from tests.support import signals

CLASSES = signals.CLASSES
FIXED = "features=csp", "head=lda", "adapt=false"


def warning(y, lead=2.0, bias=0.0, n_classes=2, seed=0, causes=(), labels=None, **facts):
    """Of a decoder whose true class leads by so many deviations, and class 0 by the `bias` more."""
    logits = np.random.default_rng(seed).normal(size=(len(y), n_classes))
    logits += lead * np.eye(n_classes)[y]
    logits[:, 0] += bias
    known, facts = y if labels is None else labels, {"adapted": False} | facts
    return "".join(alarms(softmax(logits, 1), known, CLASSES[:n_classes], causes, **facts))


@pytest.mark.parametrize("n_classes", [2, 4])
def test_ordinary_decoders_raise_hardly_any_alarm(n_classes):
    rng, raised = np.random.default_rng(0), 0
    for seed in range(600):
        y = rng.permutation(rng.choice([20, 45, 120, 288])) % n_classes
        y = np.sort(y) if seed % 2 else y
        raised += bool(warning(y, rng.uniform(0, 3), rng.normal(0, 0.2), n_classes, seed))
    assert raised <= 3


def test_scored_trials_of_one_class_or_mostly_so_are_no_collapse():
    assert not warning(np.zeros(100, int), lead=4)
    assert not warning(np.zeros(100, int), lead=0, n_classes=4)
    assert not warning((np.arange(100) > 94).astype(int), lead=4)
    assert "gave left to 100 of the 100" in warning(np.ones(100, int), bias=20)


def test_each_symptom():
    y = np.arange(120) % 2
    assert warning(y, bias=20).startswith(
        "The decoder collapsed to one answer: it gave left to 120"
    )
    assert "leans to one answer: it gave left" in warning(y, lead=3, bias=3.2)
    assert "never answered left, though 30 of" in warning(np.arange(120) % 4, 2, -20, 4)
    late = warning(y, lead=9, bias=20.0 * (np.arange(120) >= 70))
    assert "left to 50 of 50 trials in a row, from number 71 of 120" in late


def test_swapped_classes_are_named():
    y = np.arange(60) % 3
    swapped = np.array([1, 0, 2])[y]
    assert "takes left and right for each other" in warning(y, 3, n_classes=3, labels=swapped)
    assert "each other" not in warning(y, 3, n_classes=3, labels=swapped, may_swap=False)


def test_a_class_that_no_one_taught_is_no_shift(evaluate):
    for seed, name in enumerate(("a.npz", "b.npz")):
        signals.save(name, signals.trials(seed, classes=3))
    keys = "transfer=pretrained", "protocol.train_trials=0"
    said = evaluate("dataset.train=a.npz", "dataset.test=b.npz", *keys).results["warnings"]
    # These trials weaken the rhythm on the side of the hand, so the start has them mirrored.
    assert "each other" in said[0]
    assert said[1].startswith("The decoder cannot answer feet")
    assert "shift" not in str(said)


def test_each_cause():
    y, gain = np.arange(120) % 2, Cause("it is louder", "Look.")
    shifted = warning(y, lead=9, bias=20)
    assert "ROC area is 1.00" in shifted
    assert shifted.endswith("give adapt=true.")
    assert "adapt=" not in warning(y, bias=20, adapted=True)
    assert "cause is that it is louder. Look." in warning(y, bias=20, causes=[gain])
    assert "right is a rare class" in warning(y, bias=20, sizes={"left": 80, "right": 16})
    assert "rare" not in warning(y, bias=20, sizes={"left": 16, "right": 80})
    blind = warning(y, lead=0, bias=20, causes=[gain])
    assert "no signal" in blind
    assert "ROC" not in blind
    assert not warning(y, causes=[gain])
    assert warning(y, causes=[gain._replace(is_far=True)]).startswith("The signal is far")


def test_without_labels_only_one_answer_throughout_is_told():
    y, unknown = np.arange(40) % 2, np.full(40, -1)
    assert "Unless they are of that class" in warning(y, bias=20, labels=unknown)
    assert not warning(y, bias=1, labels=unknown)
    assert not warning(y[:10], bias=20, labels=unknown[:10])


def causes_of(levels, faults=None, known=None):
    names = signals.CHANNELS[: len(levels)]
    met = dict(zip(names, levels, strict=True))
    file = ChannelLevels(file="in/b.edf", part="test", levels=met, faults=faults or {})
    causes = level_causes(dict.fromkeys(names, 1.0), [file], known or {})
    return [(cause.clause, cause.is_far) for cause in causes]


def test_a_gain_is_told_from_an_electrode():
    level = "times its training level in b.edf"
    assert causes_of([1.2, 0.8, 1.6]) == []
    assert causes_of([1.7, 1.7, 1.7]) == [(f"the whole signal is at 1.7 {level}", False)]
    assert causes_of([0.1, 0.1, 0.1]) == [(f"the whole signal is at 0.1 {level}", True)]
    assert causes_of([1, 10]) == [(f"C4 is at 10 {level}", True)]
    assert causes_of([0.1, 1]) == [(f"C3 is at 0.1 {level}", True)]


def test_a_fault_is_far_unless_it_was_known():
    assert causes_of([1, 0], {"C4": "flat from 9 s"}) == [("C4 is flat from 9 s in b.edf", True)]
    assert causes_of([1, 0], {"C4": "marked bad"}) == [("C4 is marked bad in b.edf", False)]
    assert causes_of([1, 1], {"C4": "noisy"}, {"C4": "noisy"}) == []
    assert causes_of([1, 1], {"C4": "noisy in 6 of 20 trials"}) == []


def save_test(change):
    trials = signals.trials(1)
    signals.save("test.npz", replace(trials, x=change(trials.x)))


def test_a_run_says_it_first_everywhere(train, small):
    save_test(lambda x: x * np.array([5, 1, 1, 1, 1, 1], "f4")[:, None])
    run = train(*small, *FIXED, "report=true")
    first = run.results["warnings"][0]
    assert first.startswith("The decoder collapsed to one answer")
    assert "The likely cause is that C3 is" in first
    assert run.out.index(first) < run.out.index("Took 6 channels")
    page = (run.folder / "report.html").read_text("utf-8")
    assert (
        page.split("</header>")[1].lstrip().startswith('<p class="warning">The decoder collapsed')
    )


def test_far_signal_counts_only_where_the_decoder_reads(evaluate, small):
    assert not evaluate(*small, *FIXED).results["warnings"]
    save_test(lambda x: x * np.array([1, 1, 1, 1, 1, 5], "f4")[:, None])
    assert "Oz is" in evaluate(*small, *FIXED).results["warnings"][0]
    assert not evaluate(*small, *FIXED, "region=[C3,Cz,C4]").results["warnings"]


def test_another_reference_is_far(evaluate, small):
    save_test(lambda x: x + 4 * np.random.default_rng(0).standard_normal(x[:, :1].shape, "f4") * 2)
    assert "same reference" in evaluate(*small, *FIXED).results["warnings"][0]
    assert not evaluate(*small, *FIXED, "dataset.reference=average").results["warnings"]


def test_a_later_day_in_the_same_file_meets_the_first(evaluate):
    trials, session = signals.trials(count=64), np.arange(64) // 32
    signals.save("days.npz", trials, X=trials.x * (1 + 2 * session[:, None, None]), session=session)
    run = evaluate("dataset.train=days.npz", "protocol=cross_session", *FIXED)
    assert re.search(r"whole signal is at (2\.9|3|3\.1) times", run.results["warnings"][0])


def test_an_electrode_that_training_has_met_both_good_and_noisy_is_not_far(evaluate, small):
    for number, gain in enumerate((20, 20, 1)):
        trials = signals.trials(2 + number, count=16)
        signals.save(f"run{number}.npz", trials, X=trials.x * np.c_[[1, 1, 1, 1, 1, gain]])
    keys = *FIXED, "dataset.test=test.npz"
    assert "far" not in str(evaluate("dataset.train=run*.npz", *keys).results["warnings"])
    (said,) = evaluate("dataset.train=[run0.npz,run1.npz]", *keys).results["warnings"]
    assert "Oz, which was noisy in training, is at 0.05" in said.replace("0.04", "0.05")


def test_a_channel_that_is_marked_bad_in_a_file_has_no_level_there(evaluate):
    for seed, name in enumerate(("a", "b")):
        signal, onsets, y = signals.continuous(seed)
        raw = mne.io.RawArray(1e-6 * signal, mne.create_info(list(signals.CHANNELS), 128, "eeg"))
        raw.set_annotations(mne.Annotations(onsets / 128, 0, np.array(CLASSES)[y]))
        raw.info["bads"] = ["Oz"][:seed]
        raw.save(f"{name}_raw.fif")
    run = evaluate("dataset.train=a_raw.fif", "dataset.test=b_raw.fif", *FIXED)
    train, test = run.results["channel_levels"]
    assert train["levels"]["Oz"] > 0
    assert ("Oz" in test["levels"], test["faults"]) == (False, {"Oz": "marked bad"})


def test_long_blocks_are_named_only_if_adaptation_lost_by_them():
    mixed = signals.trials()
    for trials, wrong, is_named in (
        (mixed.take(mixed.y.argsort()), 8, True),
        (mixed.take(mixed.y.argsort()), 0, False),
        (mixed, 8, False),
    ):
        frozen, answers = np.eye(2)[trials.y], np.eye(2)[trials.y ^ (np.arange(48) < wrong)]
        outcome = Outcome(trials, np.zeros(48, int), answers, None, frozen=frozen)
        assert bool(_adaptation_warnings(outcome)) == is_named


def test_predict_warns_too_with_labels_without_them_and_in_sliding_windows(train, command, small):
    decoder = train(*small, *FIXED).folder / "decoder.pt"
    assert "Warning" not in command("predict", decoder, "test.npz").out
    trials, gains = signals.trials(1), np.array([5, 1, 1, 1, 1, 1], "f4")[:, None]
    signals.save("loud.npz", trials, X=gains * trials.x)
    out = command("predict", decoder, "loud.npz").out
    assert out.index("collapsed to one answer") < out.index("cause is that C3") < out.index("kappa")
    assert "--bads" in out.split("Warning")[1]
    signals.save("blind.npz", trials, X=gains * trials.x, y=None)
    assert "Unless they are" in command("predict", decoder, "blind.npz").out
    for factors, is_far in ((1, False), (gains, True)):
        info = mne.create_info(list(signals.CHANNELS), signals.SFREQ, "eeg")
        raw = mne.io.RawArray(1e-6 * factors * signals.continuous()[0], info)
        raw.save("free_raw.fif", overwrite=True)
        out = command("predict", decoder, "free_raw.fif", "--hop", "2").out
        assert ("Warning" in out, "cause is that C3" in out) == (is_far, is_far)
