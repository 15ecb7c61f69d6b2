"""methods.md and a run's page describe the decoder that was fitted, whatever the keys asked."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from torch import nn

from bcinet import layers
from bcinet.evaluation.diagnostics import diagnose
from bcinet.report import methods
from bcinet.report.run import run_page
from bcinet.storage.records import RunRecords, StoredResults, Taken
from tests.support import signals

STORED = Path(__file__).parents[1] / "stored/format_1"


def text_of(run):
    return " ".join(map(methods.plain, methods.of_run(run.typed)))


@pytest.fixture
def people():
    for subject in (1, 2, 3):
        signals.save(f"s{subject}.npz", signals.trials(subject))
    return "dataset.train=s${subject}.npz", "subject=1"


def test_a_search_names_only_what_it_varied(evaluate, small):
    keys = "search.band=[8-14,8-30]", "search.window=[1-3]", "search.hidden=[5,10]"
    text = text_of(evaluate(*small, "head=lda", *keys, "search.epochs=[1,2]"))
    assert "The band (among 8-14 Hz and 8-30 Hz) was chosen" in text
    assert "read 1 to 3 s" in text
    assert not [words for words in ("width", "epochs", "stage") if words in text]


@pytest.mark.parametrize(("count", "said"), [("null", "2 other subjects"), (3, "1 other subject.")])
def test_loso_counts_the_subjects_that_it_trained_on(evaluate, people, count, said):
    text = text_of(evaluate(*people, "head=lda", "protocol=loso", f"protocol.train_trials={count}"))
    assert said in text
    assert "the test trials from s1.npz" in text


def test_the_channels_that_were_read_are_named(evaluate, small):
    names = signals.trials().channels
    text = text_of(evaluate(*small, "head=lda", f"region=[{names[0]},{names[1]}]"))
    assert f"the decoder read {names[0]} and {names[1]}." in text
    assert f"and {names[-1]})" in text


@pytest.mark.slow
def test_init_names_the_stored_network_and_its_earlier_data(train, evaluate, people):
    first = train(*people, "model=eegnet", "epochs=1").folder
    later = "dataset.train=s2.npz", "epochs=1"
    text = text_of(evaluate(*later, f"init={first}"))
    for words in ("EEGNet (Lawhern", "4-38 Hz", "48 labelled trials", "a run on subject 1 of"):
        assert words in text
    shutil.copy(first / "decoder.pt", "moved.pt")
    assert "48 labelled trials in 1 file." in text_of(evaluate(*later, "init=moved.pt"))


def test_an_ensemble_gives_its_weights(evaluate, small):
    members = "ensemble=[{band:8-14},{band:14-30},{features:tangent,weight:3}]"
    text = text_of(evaluate(*small, "head=ridge", members))
    assert "2 with csp features into Ridge had a weight of 1 each" in text
    assert "had a weight of 3" in text
    assert "multiplied by 0.2, 0.2 and 0.6" in text


@pytest.mark.parametrize(
    ("keys", "said", "unsaid"),
    [
        ("features=tangent", "from a prior", ["Adam", "perceptron", "standardised"]),
        ("features=csp head=lda", "A second decoder learnt", ["prior"]),
        ("features=csp head=lda protocol=loso", "aligned trials alone", ["second", "also learnt"]),
    ],
)
def test_transfer_says_what_was_fitted_on_whom(evaluate, people, keys, said, unsaid):
    text = text_of(evaluate(*people, "transfer=others", *keys.split()))
    assert said in text
    assert "2 source subjects" in text
    assert not [words for words in (*unsaid, "training trials only") if words in text]


def test_an_artefact_check_that_was_skipped_is_not_claimed(evaluate, small):
    run = evaluate(*small, "head=lda", "analysis=artefacts", "dataset.resample=80")
    assert "the class was decoded below 4 Hz, and the" in text_of(run)
    assert "40 Hz" not in text_of(run)


@pytest.mark.parametrize("keys", [{"features": "fbcsp"}, {"experiment": "best"}])
def test_patterns_are_those_of_the_band_that_holds_the_class(keys):
    trials = signals.trials(depth=0)
    seconds = np.arange(trials.x.shape[-1]) / trials.sfreq
    trials.x[trials.y == 1, 4] += 3 * trials.x.std() * np.sin(2 * np.pi * 26 * seconds)
    fitted = signals.fit(trials, head="ridge", **keys)
    diagnostics = diagnose(fitted, trials)
    patterns = diagnostics["patterns"]
    low, high = patterns["bands"][0]
    assert low < 26 < high
    assert patterns["names"][0].endswith(f"{low:g}-{high:g} Hz")
    assert np.argmax(patterns["values"][0]) == 4
    if kept := fitted.feature_names:
        used = {name.split()[-2] for name in kept}
        assert {name.split()[-2] for name in patterns["names"]} == used
        assert {f"{low:g}-{high:g}" for low, high in diagnostics["bands"]} == used


@pytest.mark.parametrize(
    ("accuracy", "limit", "said"),
    [(0.7, 0.6, "is above"), (0.6, 0.6, "no better than"), (0.9, None, "cannot be told from")],
)
def test_the_result_has_a_verdict(accuracy, limit, said):
    changes = {"accuracy": accuracy, "chance_limit": limit}
    results = StoredResults.read(STORED).model_copy(update=changes)
    assert f"{said} chance" in methods.verdict(results)
    assert methods.verdict(results) in methods.of_run(results)[1]


def test_a_runs_page_has_its_verdict_and_its_scores_in_latex():
    results = StoredResults.read(STORED).model_copy(update={"accuracy": 0.6, "chance_limit": 0.6})
    page = run_page(RunRecords.read(STORED, results))
    assert "no better than chance" in page.verdicts[0]
    assert "60.0" in next(item for item in page.items if item.name == "scores").latex()


@pytest.mark.parametrize(
    ("chance", "said"), [(1.0, "is the share of the commonest"), (0.7, "allows for the classes")]
)
def test_chance_is_said_to_allow_for_a_class_that_was_not_scored(chance, said):
    changes = {"confusion": [[7, 3], [0, 0]], "n_test": 10, "chance": chance}
    results = StoredResults.read(STORED).model_copy(update=changes)
    assert f"Chance {said}" in methods.of_run(results)[0]


def test_the_interval_is_said_to_count_independent_trials(evaluate, small):
    assert "takes trials as independent" in text_of(evaluate(*small, "head=lda"))
    run = evaluate(*small, "head=lda", "protocol=cv")
    assert f"independent trials ({run.results['n_independent']:g})" in text_of(run)


def test_moabbs_recordings_go_by_their_sessions_and_executed_movement_is_said():
    remark = "They moved, so the score is no evidence of accuracy on imagery."
    files = ["Set subject 1 session 0 run 1"]
    taken = Taken(channels=[], sfreq=1, train={}, test=None, train_files=files, remarks=[remark])
    results = StoredResults.read(STORED).model_copy(update={"dataset": "moabb", "taken": taken})
    assert f"{remark} The trials came from session 0 run 1." in methods.of_run(results)[0]


def test_a_page_is_headed_by_the_head_that_the_search_chose():
    results = StoredResults.read(STORED)
    results.search.winner["head"] = "knn"
    assert "head knn, as the search chose" in run_page(RunRecords.read(STORED, results)).subtitle


class Talkative(nn.Linear):
    def __init__(self, n_features, n_classes):
        super().__init__(n_features, n_classes)

    def describe(self, verbose):
        return "all about this head" if verbose else "a head"


def test_a_describe_that_is_meant_for_something_else_is_passed_over(evaluate, small):
    text = text_of(evaluate(*small, f"head._target_={__name__}.Talkative", "epochs=1"))
    assert f"The classifier was the class {__name__}.Talkative." in text


def test_a_built_in_head_without_words_goes_by_its_class_and_options(evaluate, small, monkeypatch):
    monkeypatch.delattr(layers.KNN, "describe")
    assert "KNN (k 3, balance True)." in text_of(evaluate(*small, "head=knn", "head.k=3"))
