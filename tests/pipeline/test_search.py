from functools import partial
from itertools import product

import numpy as np
import pytest
import torch

from bcinet.config import compose
from bcinet.evaluation.search import Grid, score_grid
from bcinet.pipeline.engine import fit_decoders
from bcinet.pipeline.scoring import BatchedFront
from bcinet.pipeline.search_space import variants
from bcinet.training import fold_data
from bcinet.training.plan import cover, wanted_extent
from bcinet.trials.folds import make_folds
from tests.support import signals

TRIALS = signals.trials(count=70, classes=3, depth=0.2)
FOLDS = make_folds(TRIALS, 4)
BANDS, WINDOWS = ["8-30", ["8-12", "12-20"]], ["-0.25-1", "0-2", "0.5-4.5"]


@pytest.mark.parametrize(
    "keys",
    [{"filter": kind} for kind in ("fft", "fir", "elliptic", "causal", "none")]
    + [
        {"filter": "fft", "dataset.notch": 15},
        {"filter.before_cue": False},
        {"search.memory_mb": 1, "dataset.reference": "average"},
    ],
    ids=str,
)
def test_batched_features_equal_the_layers_of_a_single_run(keys):
    cells = product(BANDS, WINDOWS)
    decoders = [signals.unfitted(keys | {"head": "lda", "band": b, "window": w}) for b, w in cells]
    front, seen = BatchedFront(decoders[0], TRIALS, [(TRIALS.y, fold) for fold in FOLDS]), []
    fold_data.cache.entries.clear()
    for batches in front.batches(dict(enumerate(decoders)), keys.get("search.memory_mb", 256)):
        for batch in batches:
            for (number, _, _), features in zip(batch.decoders, front(batch), strict=True):
                seen.append(number)
                fold = FOLDS[number % 4]
                (fitted,) = fit_decoders(decoders[number], TRIALS, [fold])
                x = torch.from_numpy(TRIALS.x[fold.test][..., fitted.span])
                expected = fitted.decoder.members[0].front(fitted.decoder.montage(x))
                torch.testing.assert_close(
                    features[fold.number, fold.test], expected, atol=5e-3, rtol=0
                )
    assert sorted(seen) == list(range(6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"features": "csp"},
        {"features": "csp", "head": "rbf"},
        {"features": "hjorth", "search.memory_mb": 1},
        {"features": "csp", "optimizer": "ga", "optimizer.population": 8},
        {"finetune": True, "filter": "fir"},
        {"head._target_": "tests.support.plugins.Logistic"},
        {"features": "csp", "normalize": "none"},
        {"features": "tests.support.plugins.Convolution"},
        {"features": "csp", "optimizer.scheduler": "cosine"},
    ],
    ids=str,
)
def test_a_cell_equals_the_single_run_with_its_settings(keys):
    # Where each cell is trained by itself, half as many serve.
    is_slow = not {"optimizer", "finetune", "optimizer.scheduler"}.isdisjoint(keys)
    is_slow |= "plugins" in str(keys)
    grid = Grid(["8-30", "9-13"], ["0-2", "1-4"], [1, 6, 3], [2, 5])
    grid = grid._replace(window=["1-4"], hidden=[1, 6], epochs=[1, 3]) if is_slow else grid
    keys, folds = keys | {"protocol.folds": 2}, make_folds(TRIALS, 2)
    accuracy = score_grid(
        partial(signals.unfitted, keys), grid, TRIALS, folds, keys.get("search.memory_mb", 256)
    )
    assert len(np.unique(accuracy)) > 2
    # So that each value of each axis comes up.
    cells = list(zip(accuracy.flat, product(*grid), strict=True))[1 :: 5 if is_slow else 7]
    for score, values in cells:
        single = signals.outcome(keys | dict(zip(grid._fields, values, strict=True)), TRIALS)
        assert score == pytest.approx((single.probabilities.argmax(1) == TRIALS.y).mean())


def test_the_memory_budget_changes_no_score():
    grid = Grid(BANDS, WINDOWS[1:], list(range(1, 30)), [3])
    tight, roomy = (
        score_grid(partial(signals.unfitted, {"features": "csp"}), grid, TRIALS, FOLDS, mb)
        for mb in (1, 256)
    )
    np.testing.assert_allclose(tight, roomy)


@pytest.mark.slow
def test_a_search_finds_the_planted_band_and_its_winner_is_an_ordinary_run(train, evaluate, small):
    run = train(
        *small,
        "search.band=[20-30,8-14]",
        "search.hidden=2-8:3",
        "search.epochs=[5,20]",
        "report=true",
    )
    cells, search = signals.rows(run.folder / "search.csv"), run.results["search"]
    assert len(cells) == search["cells"] == 12
    assert search["winner"]["band"] == "8-14 Hz"
    assert search["optimistic_accuracy"] == pytest.approx(
        max(float(cell["accuracy"]) for cell in cells)
    )
    assert "optimistic" in run.out
    assert "optimistic" in (run.folder / "report.html").read_text()
    single = evaluate(*small, *(f"{key}={value}" for key, value in search["winner"].items()))
    np.testing.assert_allclose(single.probabilities, run.probabilities, atol=1e-6)


def test_under_cv_each_outer_fold_searches_for_itself(evaluate, small):
    run = evaluate(
        *small,
        "protocol=cv",
        "protocol.folds=3",
        "search.head=[lda,knn]",
        "search.other={csp.pairs:[1,2]}",
    )
    cells = signals.rows(run.folder / "search.csv")
    assert [cell["outer_fold"] for cell in cells] == [
        name for name in ("0", "1", "2", "final") for _ in range(4)
    ]


@pytest.mark.slow
def test_a_preset_names_the_cells_it_drops_and_a_typed_cell_is_refused(evaluate, small):
    run = evaluate(
        *small, "search=paper", "dataset.resample=90", "search.hidden=[2,4]", "search.epochs=1-3"
    )
    assert "0-5 s, 1-5 s, 2-5 s, 3-5 s, 4-5 s" in run.out
    assert "8-50 Hz, 30-50 Hz" in run.out
    stages = [cell["stage"] for cell in signals.rows(run.folder / "search.csv")]
    # As in the paper: width, epochs, window, band.
    assert [stages.count(stage) for stage in "1234"] == [2, 3, 10, 2]
    assert "3-9 lies outside" in evaluate.refused(*small, "search.window=[0-2,3-9]")


@pytest.mark.slow
def test_looped_keys(evaluate, small):
    keys = (
        "preprocess=ssa",
        "features=hjorth",
        "epochs=2",
        "search.folds=2",
        "preprocess.restarts=1",
        "search.n_stationary=[4,auto]",
        "search.keep=[2,4]",
        "search.lr=[0.01,0.1]",
    )
    results = evaluate(*small, *keys).results
    assert results["search"]["cells"] == 8
    assert len(results["features"]) == results["search"]["winner"]["select.keep"]


def test_trials_are_cut_long_enough_for_every_candidate():
    searching = compose({"search.other": {"features": ["csp", "morlet"]}})
    extent = cover(map(wanted_extent, variants(searching)))
    assert extent == wanted_extent(signals.unfitted({"features": "morlet"})) == (-0.5, 6.5)
