"""60 widths x 4 folds x 100 epochs, scored after every epoch."""

import logging
from collections.abc import Sequence
from functools import partial

import lightning
import numpy as np
import torch
from sklearn.neural_network import MLPClassifier
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from bcinet.config import compose
from bcinet.datasets.simulated import simulate
from bcinet.optimizers.base import TrainingSet
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.scoring import Sizes, count_stacked
from bcinet.training.features import fit_front
from bcinet.training.fold_data import FoldData
from bcinet.training.plan import Unfitted, make_plan
from bcinet.trials import Trials
from bcinet.trials.folds import make_folds
from benchmarks.measure import against_machine, device, row, side_by_side, timed

WIDTHS, EPOCHS, BATCH, RATE, DECAY = range(1, 61), 100, 32, 0.01, 0.03
KEYS = {
    "features": "csp",
    "adapt": False,
    "optimizer.batch_size": BATCH,
    "optimizer.lr": RATE,
    "optimizer.weight_decay": DECAY,
}
UNFITTED = build_decoder(compose(KEYS | {"device": device()}))
ON_CPU = build_decoder(compose(KEYS | {"device": "cpu"}))


def training_sets(unfitted: Unfitted = ON_CPU) -> list[TrainingSet]:
    day = simulate(3, 0)
    # Without runs, the four folds are of one size, as the paper's are.
    trials = Trials.of(day.x, day.y, day.classes, day.sfreq, day.tmin, day.channels)
    plan, sets = make_plan(unfitted, trials), []
    for fold in make_folds(trials, 4):
        front = fit_front(plan.members[0], data := FoldData(unfitted, trials, fold, plan.span))
        scored = front.of(trials, fold.test), torch.from_numpy(trials.y[fold.test]).to(data.device)
        sets.append(TrainingSet(front.features, data.y, data.seed, scored))
    return sets


def ours(folds: Sequence[TrainingSet]) -> np.ndarray:
    sizes = Sizes(list(WIDTHS), list(range(1, EPOCHS + 1)))
    return count_stacked(UNFITTED.members[0], sizes, folds, 4)[..., -1].sum(0)


def with_scikit_learn(folds: Sequence[TrainingSet]) -> np.ndarray:
    """One fit a width and fold, scored at the end only."""
    hits = np.zeros(len(WIDTHS))
    for training_set in folds:
        assert training_set.scored
        for index, width in enumerate(WIDTHS):
            network = MLPClassifier(
                (width,),
                "tanh",
                alpha=DECAY * BATCH,
                batch_size=BATCH,
                learning_rate_init=RATE,
                max_iter=EPOCHS,
                n_iter_no_change=EPOCHS,
                random_state=0,
            ).fit(training_set.x.numpy(), training_set.y.numpy())
            hits[index] += (
                network.predict(training_set.scored[0].numpy()) == training_set.scored[1].numpy()
            ).sum()
    return hits


class _Plain(lightning.LightningModule):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(24, width), nn.Tanh(), nn.Linear(width, 4))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), RATE, weight_decay=DECAY)


def with_lightning(training_set: TrainingSet, width: int) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(
        _Plain(width),
        DataLoader(TensorDataset(training_set.x, training_set.y), BATCH, shuffle=True),
    )


def run() -> None:
    folds, on_device = training_sets(), training_sets(UNFITTED)
    (seconds, hits), (theirs, expected) = side_by_side(
        5, lambda: ours(on_device), lambda: with_scikit_learn(folds)
    )
    operations = len(folds) * EPOCHS * sum(WIDTHS) * (216 * (4 * 24 + 6 * 4) + 72 * 2 * 28)
    row("bcinet", f"{seconds:.2f} s; {against_machine(operations, seconds)}")
    row("scikit-learn", f"{theirs:.1f} s: {theirs / seconds:.1f} x (target: 20 x)")
    row(
        "  mean accuracy: bcinet, scikit-learn",
        f"{hits.mean() / 288:.1%}, {expected.mean() / 288:.1%}",
    )
    if abs(hits.mean() - expected.mean()) > 0.02 * 288:
        raise SystemExit("bcinet and scikit-learn disagree")
    widths = (8, 23, 38, 53)
    theirs = 60 * sum(timed(partial(with_lightning, folds[0], width), 1)[0] for width in widths)
    row("a Lightning loop (4 fits timed, times 60)", f"{theirs:.0f} s: {theirs / seconds:.0f} x")
