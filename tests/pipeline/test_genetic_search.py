from dataclasses import replace

import numpy as np
import pytest

import bcinet
from bcinet.config import compose
from bcinet.errors import InputError
from bcinet.evaluation.search import fitting_axes, run_search
from bcinet.io.channels import in_region
from bcinet.pipeline import scoring
from bcinet.pipeline.engine import Batching
from bcinet.pipeline.scoring import Labelling, score_many
from bcinet.pipeline.search_space import search_space
from bcinet.training import fold_data
from bcinet.trials import Trials
from bcinet.trials.folds import make_folds
from bcinet.values import Interval
from tests.support import signals

QUICK = {"search.method": "ga", "search.population": 6, "search.generations": 2}
TYPED = [f"{key}={value}" for key, value in QUICK.items()]
TRIALS = signals.trials(count=60, classes=3, channels=8, depth=0.2)


def space(keys):
    return search_space(compose({"device": "cpu"} | QUICK | keys))


def planted(seed, count=60, strength=0.8):
    """Simulated noise in 16 channels. A class adds 18-24 Hz to E3 or to E11, from 2 to 3.5 s."""
    rng, hertz = np.random.default_rng(seed), np.fft.rfftfreq(320, 1 / 64)
    y, x = rng.permutation(count) % 2, rng.normal(size=(count, 16, 320))
    rhythm = np.fft.irfft(np.fft.rfft(rng.normal(size=(count, 320))) * (abs(hertz - 21) < 3))
    x[np.arange(count), np.where(y, 3, 11), 160:256] += strength * rhythm[:, 160:256] / rhythm.std()
    return Trials.of(x, y, ("left", "right"), 64, -0.5, [f"E{number}" for number in range(16)])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"filter": "fft", "dataset.reference": "average", "search.memory_mb": 1},
        {"filter": "butterworth", "filter.before_cue": False, "csp.pairs": 1},
    ],
    ids=str,
)
def test_a_batched_genome_scores_as_the_single_run_with_its_settings(keys):
    bands, windows, names = ["8-30", ["8-12", "12-20"]], ["-0.25-1", "0.5-4.5"], TRIALS.channels
    sets = [names, names[:2], names[1:4], names[::2], names[:7], names[2:]]
    cells = [(channels, number // 3, number % 2) for number, channels in enumerate(sets)]
    cells += [(channels, 0, 0) for channels in sets[3:]]
    genomes = [{"region": list(c), "band": bands[b], "window": windows[w]} for c, b, w in cells]
    decoders, folds = list(map(space(keys).proxy, genomes)), make_folds(TRIALS, 3)
    memory = keys.get("search.memory_mb", 256)
    scores = score_many(decoders, TRIALS, [Labelling(TRIALS.y, folds)], memory_mb=memory)
    assert len(np.unique(scores.probability)) == len(genomes)
    for accuracy, probability, genome in zip(*map(np.ravel, scores), genomes, strict=True):
        single = signals.outcome(keys | genome | {"head": "lda", "protocol.folds": 3}, TRIALS)
        assert accuracy == pytest.approx((single.probabilities.argmax(1) == TRIALS.y).mean())
        expected = single.probabilities[range(60), TRIALS.y].mean()
        assert probability == pytest.approx(expected, abs=1e-3)


def test_the_memory_budget_bounds_the_covariances_and_changes_no_score(monkeypatch):
    trials, held, put = planted(0, count=200), [], fold_data.cache.put
    keys = {"head": "lda", "search.band": ["8-14", "14-30"], "search.window": ["0-2", "1-3", "2-4"]}

    def recording(key, value):
        put(key, value)
        held.append(sum(getattr(kept, "nbytes", 0) for kept in fold_data.cache.entries.values()))
        return value

    monkeypatch.setattr(fold_data.cache, "put", recording)
    fold_data.cache.entries.clear()
    tight = run_search(space(keys | {"search.memory_mb": 1}), trials)
    assert max(held) <= 2**19
    roomy = run_search(space(keys), trials)
    assert max(held) > 2**19
    assert list(tight.cells()) == list(roomy.cells())


def test_whole_decoders_evolve_the_same_genomes(monkeypatch):
    keys = {"head": "lda", "search.folds": 2, "search.band": ["8-14", "14-30"], "window": "0-2"}
    batched = run_search(space(keys), TRIALS)
    monkeypatch.setattr(scoring, "batching", lambda _: Batching())
    plain = run_search(space(keys | {"search.proxy": False}), TRIALS)
    assert list(batched.cells()) == list(plain.cells())
    assert batched.winner == plain.winner
    assert len(batched.blocks) > 6
    assert "window" not in batched.winner


def test_planted_channels_band_and_window_are_found():
    keys = {"search.band": ["6-12", "12-17", "17-25"], "search.window": ["0-1.5", "1-2.5", "2-3.5"]}
    keys |= {"head": "lda", "search.method": "ga"}
    outcome = signals.outcome(keys, planted(0), planted(1, count=200))
    winner = outcome.searches["final"].winner
    assert (winner["band"], winner["window"]) == ((Interval(17, 25),), Interval(2, 3.5))
    assert {"E3", "E11"} <= set(winner["region"])
    assert len(winner["region"]) <= 6
    assert (outcome.probabilities.argmax(1) == outcome.trials.y).mean() > 0.93


def test_noise_scores_chance_although_its_best_genome_does_not():
    keys = {"head": "lda", "search.method": "ga", "search.generations": 4, "protocol.folds": 3}
    outcome = signals.outcome(keys, planted(2, count=90, strength=0))
    assert (outcome.probabilities.argmax(1) == outcome.trials.y).mean() < 0.6
    assert list(outcome.searches) == [0, 1, 2, "final"]
    assert min(search.accuracy for search in outcome.searches.values()) > 0.6


def test_no_scored_label_reaches_the_search():
    keys, test = QUICK | {"head": "lda", "protocol.folds": 2}, planted(1)
    train = replace(planted(0), run=np.arange(60) // 30)
    given, flipped = (
        signals.outcome(keys, train, replace(test, y=y)) for y in (test.y, 1 - test.y)
    )
    assert np.array_equal(given.probabilities, flipped.probabilities)
    changed = replace(train, y=np.where(train.run == 0, 1 - train.y, train.y))
    before, after = (signals.outcome(keys, trials) for trials in (train, changed))
    assert list(before.searches[0].cells()) == list(after.searches[0].cells())
    assert list(before.searches["final"].cells()) != list(after.searches["final"].cells())


def test_default_candidates_yield_to_the_trials_and_typed_ones_do_not():
    short = planted(0).crop(0, 1.5)
    axes = fitting_axes(space({}), short)
    assert axes["window"] == (Interval(0, 1.5),)
    assert (Interval(8, 40),) not in axes["band"]
    assert "band" not in space({"features": "fbcsp"}).axes
    with pytest.raises(InputError, match="lies outside"):
        fitting_axes(space({"search": "ga", "search.window": ["0-1", "1-3"]}), short)


@pytest.mark.parametrize(
    ("keys", "fewest"),
    [
        ({"preprocess": "ssa", "preprocess.n_stationary": 6, "features": "hjorth"}, 7),
        ({"features": "tangent", "head": "svm", "filter": "none", "normalize": "none"}, 2),
        ({"model._target_": "bcinet.models.EEGNet", "finetune": True}, 2),
        ({"csp.segments": 2, "select.keep": 2, "adapt": True, "region": ["C3", "c4", "Pz"]}, 2),
    ],
    ids=str,
)
def test_other_decoders_are_chosen_for_by_the_proxy(keys, fewest):
    search = run_search(space(keys), TRIALS)
    cells = [cell for _, cell, _ in search.cells()]
    assert {cell["proxy"] for cell in cells} == {"CSP and LDA"}
    assert min(len(cell["region"]) for cell in cells) >= fewest
    assert max(len(cell["region"]) for cell in cells) == len(keys.get("region", TRIALS.channels))
    rest = replace(search.unfitted.members[0], region="all", bands=None, window=None)
    assert rest == replace(signals.unfitted(keys).members[0], region="all")
    assert search.unfitted.members[0].region == search.winner["region"]


def test_flat_channels_are_never_chosen_and_fixed_channels_are_left_alone():
    flat = replace(TRIALS, x=TRIALS.x * (np.arange(8) != 2)[:, None].astype(np.float32))
    assert not [
        cell for _, cell, _ in run_search(space({}), flat).cells() if "Cz" in cell["region"]
    ]
    assert set(run_search(space({"features": "average_power"}), TRIALS).winner) <= {
        "band",
        "window",
    }


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"experiment": "best"}, "ensemble"),
        ({"search.other": {"region": ["all", "motor"]}}, "Take region out"),
        ({"search.method": "anneal"}, "grid, ga"),
        ({"search.population": 1}, "from 2 up"),
        ({"region": "C3"}, r"region=\[C3,C4\]"),
        ({"region": ["C3", "C44"]}, "no channel C44"),
        (
            {"search.proxy": False, "preprocess": "ssa", "preprocess.n_stationary": 8},
            "would remove nothing",
        ),
    ],
    ids=str,
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        run_search(space(keys), TRIALS)


def test_a_listed_region_takes_any_spelling_and_order():
    assert in_region(["Fz", "C3", "T7", "C4"], ("EEG-c4", "T3", "C4")) == [2, 3]


@pytest.mark.slow
def test_a_run_records_its_genomes_and_exports_a_decoder_of_all_the_channels(
    train, evaluate, small
):
    run = train(
        *small,
        *TYPED,
        "search.band=[8-14,20-30]",
        "search.hidden=[2,5]",
        "search.epochs=[5,10]",
        "report=true",
    )
    cells, search = signals.rows(run.folder / "search.csv"), run.results["search"]
    genomes = [cell for cell in cells if cell["stage"] == "1"]
    assert len(genomes) + 4 == len(cells) == search["cells"]
    assert {genome["generation"] for genome in genomes} == {"0", "1", "2"}
    best = max(float(genome["accuracy"]) for genome in genomes)
    assert {key: search["winner"][key] for key in ("region", "band", "window")} in [
        {key: genome[key] for key in ("region", "band", "window")}
        for genome in genomes
        if float(genome["accuracy"]) == best
    ]
    page = (run.folder / "report.html").read_text()
    assert search["winner"]["region"] in page
    assert "Accuracy by generation" in page
    assert "as a proxy" in page
    assert "search.proxy" in run.out
    single = evaluate(*small, *(f"{key}={value}" for key, value in search["winner"].items()))
    np.testing.assert_allclose(single.probabilities, run.probabilities, atol=1e-6)

    decoder = bcinet.load(run.folder).eval()
    chosen = np.isin(signals.CHANNELS, search["winner"]["region"][1:-1].split(", "))
    x = decoder.start.new_empty(2, 6, run.results["decoder"]["n_times"]).normal_()
    louder = x * x.new_tensor(np.where(chosen, 1, 5))[:, None]
    assert not chosen.all()
    assert decoder(louder).allclose(decoder(x), atol=1e-5)


def test_the_estimator_searches_among_nameless_channels():
    trials, options = planted(0, strength=2), {"search.generations": 4}
    model = bcinet.BCINetClassifier(sfreq=64, tmin=-0.5, head="lda", search="ga", options=options)
    assert {"ch4", "ch12"} & set(model.fit(trials.x, trials.y).best_params_["region"])
    assert model.score(planted(1, strength=2).x, planted(1).y) > 0.85
