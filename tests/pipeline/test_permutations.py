import math
from dataclasses import replace
from itertools import cycle, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bcinet
from bcinet import layers
from bcinet.config import compose
from bcinet.evaluation.partition import Partition, evaluate
from bcinet.evaluation.permutations import Procedure, permutation_test
from bcinet.pipeline import engine
from bcinet.pipeline.build import build_protocol, train_trials
from bcinet.trials import Trials
from bcinet.trials.folds import Shuffler
from tests.support import signals


def labelled(y, **known):
    return Trials.of(np.zeros((len(y), 1, 1)), y, signals.CLASSES, 128, 0, ["C3"], **known)


def draws(trials, count=200, chains=None):
    shuffler, rng = Shuffler(trials, chains), np.random.default_rng(0)
    return np.array([shuffler.draw(rng) for _ in range(count)])


@given(st.integers(0, 99), st.integers(1, 5))
def test_each_run_keeps_its_class_sizes(seed, runs):
    y, run = np.random.default_rng(seed).permutation(60) % 3, np.arange(60) * runs // 60
    drawn = draws(labelled(y, run=run), 20)
    for number in range(runs):
        assert (np.sort(drawn[:, run == number]) == np.sort(y[run == number])).all()
    assert len(np.unique(drawn, axis=0)) == 20


def test_files_that_are_pooled_into_one_run_keep_their_own_classes():
    y = np.r_[np.arange(10) % 2, 2 + np.arange(10) % 2]
    drawn = draws(labelled(y, file=np.repeat(["a", "b"], 10).astype(object)))
    assert drawn[:, :10].max() == 1
    assert drawn[:, 10:].min() == 2


BLOCK = np.arange(40) // 5


@pytest.mark.parametrize(
    "known", [{"run": BLOCK}, {"file": BLOCK.astype(str).astype(object)}, {}], ids=str
)
def test_blocks_stay_whole_and_every_arrangement_is_as_likely(known):
    trials = labelled(BLOCK % 2, **known)
    drawn = draws(trials, 3500).reshape(-1, 8, 5)
    assert (drawn == drawn[..., :1]).all()
    counts = np.unique(drawn[..., 0], axis=0, return_counts=True)[1]
    assert len(counts) == round(math.exp(Shuffler(trials).log_arrangements)) == math.comb(8, 4)
    assert stats.chisquare(counts).pvalue > 0.001


def test_blocks_are_exchanged_within_their_file():
    y, file = np.array([0, 0, 0, 1, 1, 1, 1, 0])[BLOCK], np.repeat(["a", "b"], 20).astype(object)
    assert (draws(labelled(y, run=BLOCK, file=file))[:, :20].sum(1) == 5).all()


def test_overlapping_windows_keep_one_label_and_a_sorted_array_is_no_two_blocks():
    chains = np.arange(40) // 2
    drawn = draws(labelled(chains % 2), chains=chains)
    assert (drawn[:, ::2] == drawn[:, 1::2]).all()
    assert not Shuffler(labelled(np.repeat([0, 1], 20))).has_blocks


def test_one_class_in_a_single_streak_between_the_others_two_is_a_block():
    assert len(np.unique(draws(labelled(np.repeat([0, 1, 0], [15, 30, 15]))), axis=0)) == 3


def test_a_sorted_array_is_shuffled_freely_and_one_scored_class_gets_no_test(evaluate, small):
    trials = signals.trials(5)
    signals.save("sorted.npz", trials.take(trials.y.argsort(kind="stable")))
    keys = ("head=lda", "permutations=20")
    assert evaluate("dataset.train=sorted.npz", *keys).results["permutation_p"] == 1 / 21
    signals.save("test.npz", trials.take(trials.y == 0))
    run = evaluate(*small, *keys)
    assert run.results["permutation_p"] is None
    assert "hold one class only" in run.out


def run_of(keys, train, test=None):
    spec = compose().with_keys({"device": "cpu"} | keys)
    partition = Partition("auto", build_protocol(spec)[0].build(), train, test, 4, {}, [], [])
    return spec, partition.limited(train_trials(spec))


def accuracy(spec, partition):
    return evaluate(spec, partition).accuracy


class Grouped(layers.LDA):
    def fit(self, x, y, groups):
        assert len(groups) == len(y)
        super().fit(x, y)


SEARCH = {"search.band": ["8-14", "20-30"], "search.window": ["0-2", "1-4"], "search.folds": 2}
SIZES = {"search.hidden": [2, 6], "search.epochs": [1, 4], "search.stages": ["hidden", "band"]}
DESIGNS = ("one run", "four runs", "holdout")
PROCEDURES = {
    "lda": ({"head": "lda"}, True),
    "ridge in a region": ({"head": "ridge", "region": "motor", "filter": "fft"}, True),
    "mlp": ({"features": "csp", "epochs": 5}, True),
    "knn on few trials": ({"head": "knn", "protocol.train_trials": 8}, True),
    "tangent": ({"features": "tangent", "head": "ridge"}, True),
    "selected": ({"features": "hjorth", "select.keep": 2, "head": "lda"}, True),
    "adapted": ({"head": "lda", "adapt": True}, True),
    "search": ({"head": "lda", **SEARCH}, True),
    "staged search": ({"features": "csp", **SEARCH, **SIZES}, True),
    "search over heads": ({"search.head": ["lda", "knn"], "search.folds": 2}, False),
    "a head that takes groups": ({"head._target_": f"{__name__}.Grouped"}, True),
    "ensemble": ({"head": "lda", "ensemble": [{"band": "8-14"}, {"band": "14-30"}]}, False),
    "learnable filters": ({"epochs": 5}, False),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "design"),
    # Each procedure meets one design in turn, and those that make or share folds meet them all.
    sorted(
        {
            *zip(PROCEDURES, cycle(DESIGNS)),
            *product(
                ["lda", "knn on few trials", "tangent", "search", "learnable filters"], DESIGNS
            ),
        }
    ),
)
def test_each_shuffle_scores_as_a_whole_run_on_those_labels_does(name, design):
    keys, is_batched = PROCEDURES[name]
    train = replace(signals.trials(0, classes=3), run=np.arange(48) // 12 * (design == "four runs"))
    test = signals.trials(1, classes=3) if design == "holdout" else None
    spec, partition = run_of(keys, train, test)
    procedure, parts = Procedure(spec, partition), [p for p in (partition.train, test) if p]
    assert procedure.is_batched == is_batched
    shuffles = list(zip(*(draws(part, 2) for part in parts), strict=True))
    scores = procedure.accuracies([procedure.labelling(np.concatenate(y)) for y in shuffles])
    for score, labels in zip(scores, shuffles, strict=True):
        shuffled = [replace(part, y=y) for part, y in zip(parts, labels, strict=True)]
        assert score == pytest.approx(accuracy(*run_of(keys, *shuffled)))


def noise(seed, design):
    """No class shows, but each channel's gain drifts, which makes neighbours in time alike."""
    rng, block = np.random.default_rng(seed), np.arange(48) // 4
    gains = np.exp(0.15 * rng.normal(size=(48, 3, 1)).cumsum(0))
    y = rng.permutation(12)[block] % 2 if design == "blocks" else rng.permutation(48) % 2
    run = {"blocks": block, "runs": np.arange(48) // 12}.get(design)
    x = gains * rng.normal(size=(48, 3, 64))
    return Trials.of(x, y, ("a", "b"), 64, 0, ("C3", "Cz", "C4"), run=run)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["one run", "runs", "blocks", "holdout with a search"])
def test_on_noise_p_falls_below_the_level_about_one_time_in_twenty(design):
    keys = {"head": "lda", "window": "0-1", "band": "8-28", "filter": "fft", "protocol.folds": 2}
    keys |= {"search.band": ["8-16", "16-28"], "search.folds": 2} if "search" in design else {}
    spec, partition = run_of(keys, noise(0, design))
    p = []
    for seed in range(100):
        test = noise(1000 + seed, design) if "holdout" in design else None
        drawn = replace(partition, train=noise(seed, design), test=test)
        # Each recording has shuffles of its own, or the trials would not be independent.
        seeded = spec.with_keys({"seed": seed})
        procedure = Procedure(seeded, drawn)
        (score,) = procedure.accuracies([procedure.labelling(procedure.trials.y)])
        p.append(permutation_test(seeded, drawn, 19, score, None)["p"])
    # Five and 25 are expected, and ties between accuracies make them a little fewer.
    assert 1 <= np.sum(np.array(p) <= 0.05) <= 8
    assert 12 <= np.sum(np.array(p) <= 0.25) <= 32
    assert 0.45 < np.mean(p) < 0.65


def test_a_run_stores_its_p_and_the_same_score_as_without(train, evaluate, small):
    run, plain = train(*small, "head=lda", "permutations=99"), evaluate(*small, "head=lda")
    assert (run.results["permutation_p"], plain.results["permutation_p"]) == (0.01, None)
    assert sum(run.results["permutations"]["counts"]) == 99
    assert "p = 0.01" in run.out
    np.testing.assert_allclose(run.probabilities, plain.probabilities, atol=1e-7)


def test_too_few_blocks_are_named_and_give_no_small_p(evaluate):
    trials = signals.trials(depth=0.6)
    trials = trials.take(trials.y.argsort(kind="stable"))
    signals.save("blocks.npz", trials, run=np.arange(48) // 12)
    run = evaluate("dataset.train=blocks.npz", "head=lda", "permutations=200")
    assert run.results["accuracy"] > 0.9
    assert run.results["permutation_p"] > 0.2
    assert "only 6 ways" in run.out


@pytest.mark.slow
def test_shuffled_fits_write_no_logs_or_checkpoints(train, small):
    keys = (*small, "epochs=1", "callbacks=checkpoint", "optimizer.logger=csv")
    folders = train(*keys).folder, train(*keys, "permutations=2", "analysis=training_size").folder
    plain, tested = ({p.relative_to(f) for p in f.glob("[cl][ho]*/*")} for f in folders)
    assert plain
    assert plain == tested


@pytest.mark.parametrize("value", ["-1", "2.5", "many"])
def test_a_bad_count_is_refused(evaluate, small, value):
    message = evaluate.refused(*small, f"permutations={value}")
    assert "permutations" in message
    assert "whole number" in message


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("count", "updates"), [(24, True), (28, False)])
def test_shuffles_and_analyses_go_on_from_init_as_the_run_chose_to(count, updates, monkeypatch):
    bcinet.evaluate(signals.trials(0), signals.trials(1), epochs=1).save("start")
    seen = []

    def go_on(unfitted, *rest, original=engine.go_on):
        seen.append(unfitted.updates)
        # The closed form is the quicker one.
        return original(replace(unfitted, updates=True), *rest)

    monkeypatch.setattr(engine, "go_on", go_on)
    new, keys = signals.trials(2, count), {"permutations": 2, "analysis": "training_size"}
    results = bcinet.evaluate(new, signals.trials(3), init="start", **keys)
    assert (results.config["update"], results.analyses) == ("auto", ["training_size"])
    # The run, two shuffles and five smaller sizes.
    assert seen == [updates] * 8
