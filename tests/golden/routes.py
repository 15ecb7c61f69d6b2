"""Each way of fitting, on simulated trials, and the numbers that it gives.

`python -m tests.golden.routes ROUTE...` stores those anew. Do that only for a change that is meant
to move their predictions, and say so in its commit.
"""

import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

from bcinet.runs import runner
from tests.conftest import _captured, spec_of
from tests.support import live, people, signals

STORED = Path(__file__).with_name("predictions.npz")
CV = "dataset.train=train.npz"
HOLDOUT = f"{CV} dataset.test=test.npz"
FOUR = "dataset.train=four.npz"
STUDY = "dataset.train=study/${subject}_day1.npz dataset.test=study/${subject}_day2.npz"
TANGENT = "features=tangent tangent.delays=2"
GENETIC = "search=ga search.population=6 search.generations=2"
# These keys give what 0.3.0 gave by default.
FIXED = "features=csp adapt=false"
FIXED_ROUTES = {
    "stacked_mlp": f"{HOLDOUT} epochs=20",
    "stacked_folds": f"{FOUR} epochs=10 hidden=[8,4] band=[8-12,12-30]",
    "stacked_rbf": f"{CV} head=rbf hidden=6 epochs=10",
    "stacked_patience": f"{HOLDOUT} epochs=20 optimizer.patience=2",
    "lightning": f"{HOLDOUT} epochs=3 optimizer.scheduler=cosine trainer.gradient_clip_val=1",
    "genetic_weights": f"{HOLDOUT} optimizer=ga epochs=4 optimizer.population=10",
    "lda_region": f"{FOUR} head=lda region=[C3,C4,Cz,Fz] dataset.reference=average",
    "ssa": f"{HOLDOUT} preprocess=ssa preprocess.n_stationary=4 preprocess.restarts=1 head=lda",
    "fbcsp_svm": f"{HOLDOUT} features=fbcsp head=svm",
    "features_knn": f"{HOLDOUT} features=[hjorth,band_power] head=knn select.keep=5",
    "calibrate": f"{HOLDOUT} head=lda calibrate=true",
    "finetune": f"{HOLDOUT} finetune=true epochs=2",
    "eegnet": f"{HOLDOUT} model=eegnet epochs=2 augment=1",
    "loso": f"{STUDY} protocol=loso head=lda",
    "grid": f"{HOLDOUT} search.band=[8-12,8-30] search.window=[0-2,1-3] search.hidden=[2,5] "
    "search.epochs=[2,6]",
    # Some of its inner folds have uneven classes.
    "grid_nested": f"{FOUR} head=lda filter=fft search.band=[8-12,15-30] search.window=[0-2,1-3] "
    "balance=false",
    "grid_features": f"{HOLDOUT} {TANGENT} search.head=[lda,ridge] search.band=[8-12,15-30]",
    "grid_whole": f"{HOLDOUT} finetune=true search.epochs=[1,2] search.folds=2",
    "genetic_search": f"{HOLDOUT} {GENETIC} head=lda",
    "genetic_search_itself": f"{HOLDOUT} {GENETIC} search.proxy=false head=ridge",
    "permutations_lda": f"{FOUR} head=lda permutations=30",
    "permutations_mlp": f"{CV} epochs=5 permutations=10",
    "permutations_tangent": f"{HOLDOUT} {TANGENT} head=ridge permutations=10",
    "permutations_search": f"{HOLDOUT} head=lda search.band=[8-12,15-30] permutations=10",
    "permutations_whole": f"{HOLDOUT} head=lda calibrate=true search.head=[lda,knn] permutations=3",
    "init_all": "dataset.train=more.npz dataset.test=test.npz init=start epochs=2",
    "init_head": "dataset.train=more.npz dataset.test=test.npz init=start update=head",
    "sweep": f"{CV} workers=1 band=8-12,8-30 hidden=3,6 epochs=4,8 head=mlp,lda -m",
}
ROUTES = {route: f"{FIXED} {words}" for route, words in FIXED_ROUTES.items()} | {
    "default": HOLDOUT,
    "default_folds_rbf": f"{FOUR} head=rbf epochs=10",
    "default_genetic": f"{HOLDOUT} optimizer=ga epochs=4 optimizer.population=10",
    "default_sweep": f"{HOLDOUT} workers=1 hidden=3,6 epochs=5,10 -m",
    "adapt": f"{HOLDOUT} {TANGENT} head=ridge adapt=true",
    "best": f"{HOLDOUT} experiment=best tangent.delays=2",
    "transfer_prior": f"{STUDY} {TANGENT} transfer=others protocol.train_trials=4",
    "transfer_pool": f"{STUDY} head=lda transfer=others protocol.train_trials=6",
    "self_paced": "experiment=live dataset.train=train.vhdr dataset.test=test.vhdr",
}


def _train(words, folder):
    keys = [word for word in words.split() if word != "-m"] + ["device=cpu"]
    if not words.endswith(" -m"):
        runner.run(spec_of(*keys).bound(folder=Path(folder).absolute()))
        return
    ended = _captured("train", ["-m", *keys, "report=false", f"hydra.sweep.dir={folder}"])
    assert ended.status == 0, ended.err


def write_inputs():
    """Into the working folder. The effect is weak, so that no probability is saturated."""
    for seed, name in enumerate(("train", "test", "more")):
        signals.save(f"{name}.npz", signals.trials(seed, depth=0.12))
    four = signals.trials(3, 64, classes=4, depth=0.15)
    signals.save("four.npz", four, run=np.arange(64) // 16)
    people.study("abc")
    for seed, part in enumerate(("train", "test")):
        live.record(Path(f"{part}.vhdr"), *live.cued(seed))
    _train(f"{FIXED} {HOLDOUT} epochs=5", "start")


def numbers(route):
    """Its probabilities, with every cell of its search and the accuracies of its shuffles."""
    _train(ROUTES[route], route)
    parts = []
    for file in sorted(Path(route).rglob("predictions.csv")):
        parts.append(signals.stored_probabilities(file).ravel())
        if (search := file.with_name("search.csv")).exists():
            parts.append([float(row["accuracy"]) for row in signals.rows(search)])
        if test := json.loads(file.with_name("results.json").read_text())["permutations"]:
            parts.append(np.repeat(test["accuracies"], test["counts"]))
    return np.concatenate(parts).astype(np.float32)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        with np.load(STORED) as stored:
            routes = dict(stored) | {route: numbers(route) for route in sys.argv[1:]}
        np.savez_compressed(STORED, **routes)
