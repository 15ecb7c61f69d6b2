import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import mutual_info_score

from bcinet.evaluation.metrics import bits_per_trial, score, transfer_rate
from bcinet.report import methods
from bcinet.report.run import run_page
from bcinet.storage.records import RunRecords, StoredResults
from tests.conftest import ROOT
from tests.support import signals

PLUG_INS = "tests.support.plugins"
CASES = {
    "head=lda band=8-26 window=1-3 csp.pairs=9": (
        ["8-26 Hz", "FIR", "1 to 3 s", "3 pairs", "Ledoit", "48 others", "No trial was dropped"],
        ["Adam", "permutation", "stationary", "perceptron"],
    ),
    "head=rbf hidden=7 optimizer=ga epochs=2 preprocess=ssa protocol=cv protocol.folds=3": (
        ["7 centres", "Moody", "2 generations of 50", "Bünau", "3-fold", "removed 0 sources"],
        ["Adam"],
    ),
    "features=wavelet head=svm head.kernel=rbf dataset.reference=average region=motor": (
        [
            "elliptic filter of order 4",
            "db4",
            "rbf kernel, C = 1.0 and gamma = 1 / features",
            "common average",
            "the motor ones",
        ],
        ["spatial patterns"],
    ),
    "head=lda search.band=[8-14,20-30] permutations=20 protocol.train_trials=10": (
        [
            "a band that the search chose",
            "among 8-14 Hz and 20-30 Hz",
            "20 times",
            "first 10 trials",
            "Ojala",
        ],
        ["No setting was chosen"],
    ),
    "search=ga search.population=4 search.generations=1 epochs=2": (
        ["4 genomes over 1 generation, which CSP and LDA scored"],
        ["grid", "pooled"],
    ),
    "head=lda protocol=cv protocol.trials=all": (["pooled with its training part"], ["motor"]),
    "model=eegnet epochs=1 trainer.max_steps=1": (
        ["EEGNet (Lawhern", "1 epoch,", "max_steps = 1"],
        ["Features were"],
    ),
    "experiment=best": (
        ["tangent space", "averaged the logits", "calibrated", "all or the motor", "perceptron"],
        ["genetic"],
    ),
    f"features={PLUG_INS}.PeakToPeak head=knn adapt=true": (["PeakToPeak", "re-centred"], []),
}


def written(run):
    methods.write_run(run.typed, Path.cwd())
    return Path("methods.md").read_text("utf-8")


@pytest.mark.parametrize("keys", CASES)
def test_the_paragraph_says_what_ran_and_lists_what_it_cites(evaluate, small, keys):
    run, (said, unsaid) = evaluate(*small, *keys.split()), CASES[keys]
    text, listed = written(run).split("## References")
    assert [words for words in said if words not in text] == []
    assert [words for words in (*unsaid, "@", "None") if words in text] == []
    assert f"{run.results['accuracy']:.1%}" in text
    assert run.results["versions"]["torch"] in text
    for work in methods.references().values():
        assert (work["cited"] in text) == (work["entry"] in listed)


@pytest.mark.parametrize(
    ("keys", "topic", "words"),
    [
        ("filter=butterworth", "filter", "a forward and backward Butterworth filter of order 4"),
        ("filter=causal filter.lead=0.5", "filter", "of order 4, whose response was cut at 0.5 s"),
        ("filter=none", "filter", "No filter was applied."),
        ("features=fbcsp", "features", "[@ramoser2000; @ang2012]"),
        ("features=fbcsp", "selection", "each with its partner from the other end of its CSP"),
        ("features=wavelet_rms", "features", "root mean square of level 3 of a db4 wavelet"),
        ("normalize=range", "scaling", "Features were scaled to the range from -1 to 1."),
        ("head=ridge head.penalty=2", "head", "a penalty of 2 times the features' total variance"),
        ("head=ridge", "head", "ridge regression, whose penalty had the least leave-one-out error"),
        ("head=knn head.k=3", "head", "the vote of the 3 nearest neighbours [@cover1967]"),
        ("head=svm", "head", "machine [@chang2011] with the linear kernel and C = 1.0."),
        ("head=mlp hidden=[4,3] epochs=1", "head", "with 4 and 3 hidden tanh units"),
        ("preprocess=ssa preprocess.n_stationary=paper", "preprocess", "kept 16 of every 22"),
        (f"head._target_={PLUG_INS}.PlainLDA", "head", f"was the class {PLUG_INS}.PlainLDA."),
        (f"features={PLUG_INS}.PeakToPeak", "features", f"output of the class {PLUG_INS}.Peak"),
        (f"features={{_target_:{PLUG_INS}.Worded,power:2}}", "features", "were ranges to the 2."),
        (f"features={PLUG_INS}.Reworded", "features", f"of the class {PLUG_INS}.Reworded."),
        (f"protocol._target_={PLUG_INS}.LastThird", "protocol", f"by the class {PLUG_INS}.Last"),
    ],
)
def test_a_class_words_itself_and_a_subclass_is_not_taken_for_it(
    evaluate, small, keys, topic, words
):
    head = [] if keys.startswith("head") else ["head=lda"]
    assert words in evaluate(*small, *head, *keys.split()).results["methods"][topic]


def test_every_citation_has_a_reference_and_every_reference_a_use():
    sources = (ROOT / "bcinet").rglob("*.py")
    cited = set(re.findall(r"@([a-z]+\d{4})", "".join(path.read_text("utf-8") for path in sources)))
    assert cited == set(methods.references())


def test_drops_are_counted_and_names_stay_text(evaluate):
    trials = signals.trials()
    trials.x[:2, 0, 200] = np.nan
    signals.save("a.npz", trials, y=np.array(["<b>x</b>", "[y](z) *"])[trials.y])
    text = written(evaluate("dataset.train=a.npz", "head=lda"))
    assert "2 trials were dropped (2: missing or saturated samples)" in text
    assert r"\<b>x\</b>" in text
    assert r"\[y\](z) \*" in text


@pytest.mark.slow
def test_a_sweep_merges_its_jobs_paragraphs_even_without_a_page(command):
    for subject in (1, 2):
        signals.save(f"s{subject}.npz", signals.trials(subject, depth=0.1))
    keys = (
        "subject=1,2",
        "band=8-14,8-30",
        "head=lda,mlp",
        "epochs=1",
        "workers=1",
        "report=false",
        "hydra.sweep.dir=out",
    )
    assert command("train", "-m", "dataset.train=s${subject}.npz", *keys).status == 0
    text = Path("out/methods.md").read_text("utf-8")
    for words in ("2 subjects", "8-14 or 8-30 Hz", "With head=mlp, the classifier", "Holm, 1979"):
        assert words in text
    for words in ("Ledoit", "20 hidden", "epochs had no effect in 4 of 8 runs"):
        assert words in text
    assert len(signals.rows(Path("out/report_tables/main_effects.csv"))) == 2


@pytest.mark.parametrize(("classes", "right", "wrong"), [(2, 8, 2), (4, 7, 1), (3, 5, 0)])
def test_bits_are_the_mutual_information_of_evenly_spread_errors(classes, right, wrong):
    confusion = wrong + (right - wrong) * np.eye(classes)
    expected = mutual_info_score(None, None, contingency=confusion) / np.log(2)
    assert bits_per_trial(right / confusion[0].sum(), classes) == pytest.approx(expected)


def test_naming_the_commonest_class_or_the_wrong_one_transfers_nothing():
    y = np.repeat([0, 1], [90, 10])
    for predicted in (0 * y, 1 - y):
        assert transfer_rate(score(np.eye(2, dtype="f4")[predicted], y), 4)["bits_per_minute"] == 0


def test_uneven_classes_give_the_bits_of_the_balanced_accuracy():
    y, predicted = np.repeat([0, 1], [50, 10]), np.repeat([0, 1], [55, 5])
    rate = transfer_rate(score(np.eye(2, dtype="f4")[predicted], y), 4)
    assert rate["bits_per_trial"] == bits_per_trial(0.75, 2)
    assert "balanced" in rate["assumption"]


def test_a_caveat_reaches_the_page_and_the_paragraph(evaluate, small):
    folder = evaluate(*small, "head=lda", "protocol.train_trials=99", "report=false").folder
    page = run_page(RunRecords.read(folder, StoredResults.read(folder)))
    assert "is more than there are" in " ".join(page.notes)
    assert "is more than there are" in (folder / "methods.md").read_text("utf-8")


def test_the_rate_counts_the_time_to_the_last_sample_that_is_read(train, small):
    run = train(*small, "head=lda", "window=0.5-2")
    rate = run.results["itr"]
    assert rate["bits_per_minute"] == pytest.approx(bits_per_trial(run.results["accuracy"], 2) * 24)
    assert "every 2.5 s" in rate["assumption"]
    assert rate["assumption"] in run.out


@pytest.mark.parametrize(
    ("keys", "said", "unsaid"),
    [
        ("protocol=holdout", "of mon.npz and tue.npz", "The count"),
        ("protocol=cv", "of mon.npz.", "tue.npz"),
        ("protocol=cv protocol.trials=all", "of mon.npz and tue.npz", "The count"),
        ("protocol=cross_session protocol.train_trials=8", "may omit later", "all the earlier"),
    ],
)
def test_it_names_the_data_that_were_used(evaluate, keys, said, unsaid):
    for seed, day in enumerate(("mon", "tue")):
        signals.save(f"{day}.npz", signals.trials(seed))
    run = evaluate("dataset.train=mon.npz", "dataset.test=tue.npz", "head=lda", *keys.split())
    text = written(run)
    assert said in text
    assert unsaid not in text


@pytest.mark.slow
def test_a_sweep_names_what_was_tried_and_quotes_its_warnings(command):
    trials = signals.trials()
    trials.x[trials.y == 1] += 5 * trials.x.std() * np.linspace(0, 1, trials.x.shape[-1])
    signals.save("a.npz", trials)
    keys = ("protocol=cv,cross_session", "band=8-30,8-90", "analysis=artefacts", "head=lda")
    keys += ("workers=1",)
    command("train", "-m", "dataset.train=a.npz", *keys, "report=false", "hydra.sweep.dir=out")
    text = Path("out/methods.md").read_text("utf-8")
    assert "8-30 Hz and 8-90 Hz" in text
    assert "In each run, 48" in text
    assert "In 2 of 2 runs, as in the one in 0/: A score" in text
    assert "below 4 Hz at" in text
    assert "protocol.trials" not in text
