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
from bcinet.config.build import build_recipe
from bcinet.data.folds import make_folds
from bcinet.data.sets.simulated import simulate
from bcinet.data.trials import Trials
from bcinet.evaluation.grid import Grid, fold_problems, score_networks
from bcinet.models.recipes import Recipe
from bcinet.training.problems import Problem
from benchmarks.measure import against_machine, device, row, side_by_side, timed

WIDTHS, EPOCHS, BATCH, RATE, DECAY = range(1, 61), 100, 32, 0.01, 0.03
KEYS = {"optimizer.batch_size": BATCH, "optimizer.lr": RATE, "optimizer.weight_decay": DECAY}
RECIPE = build_recipe(compose(KEYS | {"device": device()}))
ON_CPU = build_recipe(compose(KEYS | {"device": "cpu"}))


def problems(recipe: Recipe = ON_CPU) -> list[Problem]:
    day = simulate(3, 0)
    # Without runs, the four folds are of one size, as the paper's are.
    trials = Trials.of(day.x, day.y, day.classes, day.sfreq, day.tmin, day.channels)
    return fold_problems(recipe, trials, make_folds(trials, 4))


def ours(folds: Sequence[Problem]) -> np.ndarray:
    grid = Grid([None], [None], list(WIDTHS), list(range(1, EPOCHS + 1)))
    return score_networks(RECIPE.members[0], grid, folds, 4)[..., -1].sum(0)


def with_scikit_learn(folds: Sequence[Problem]) -> np.ndarray:
    """One fit a width and fold, scored at the end only."""
    hits = np.zeros(len(WIDTHS))
    for problem in folds:
        assert problem.scored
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
            ).fit(problem.x.numpy(), problem.y.numpy())
            hits[index] += (
                network.predict(problem.scored[0].numpy()) == problem.scored[1].numpy()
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


def with_lightning(problem: Problem, width: int) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(_Plain(width), DataLoader(TensorDataset(problem.x, problem.y), BATCH, shuffle=True))


def run() -> None:
    folds, on_device = problems(), problems(RECIPE)
    (seconds, found), (theirs, expected) = side_by_side(
        5, lambda: ours(on_device), lambda: with_scikit_learn(folds)
    )
    operations = len(folds) * EPOCHS * sum(WIDTHS) * (216 * (4 * 24 + 6 * 4) + 72 * 2 * 28)
    row("bcinet", f"{seconds:.2f} s; {against_machine(operations, seconds)}")
    row("scikit-learn", f"{theirs:.1f} s: {theirs / seconds:.1f} x (target: 20 x)")
    row(
        "  mean accuracy: bcinet, scikit-learn",
        f"{found.mean() / 288:.1%}, {expected.mean() / 288:.1%}",
    )
    if abs(found.mean() - expected.mean()) > 0.02 * 288:
        raise SystemExit("bcinet and scikit-learn disagree")
    widths = (8, 23, 38, 53)
    theirs = 60 * sum(timed(partial(with_lightning, folds[0], width), 1)[0] for width in widths)
    row("a Lightning loop (4 fits timed, times 60)", f"{theirs:.0f} s: {theirs / seconds:.0f} x")
