"""Cross-validating a whole population of channels, bands and windows, with CSP and LDA."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import layers
from bcinet.functional.labels import one_hot
from bcinet.pipeline.grid_features import block_covariances, cell_blocks, fold_labels
from bcinet.training.fold_data import fit_scaler
from bcinet.training.plan import make_plan, span_of
from bcinet.training.unfitted import Unfitted
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

# On a CPU, a larger batch no longer fits the cache, and is no faster.
_CPU_BATCH_BYTES = 2**25


class Choice(NamedTuple):
    """What a genome stands for: channels by name, and the numbers of a band and a window."""

    channels: tuple[str, ...]
    band: int
    window: int


class Score(NamedTuple):
    """Over the folds' test trials: the share that is right, and their classes' mean probability."""

    accuracy: float
    probability: float


class PopulationScorer:
    """The cross-validated scores of many choices, with genomes and folds as tensor axes.

    Each band and window has its covariances computed once, for all the channels. A choice of
    channels is then some of their rows and columns.

    Parameters
    ----------
    recipes
        A decoder of plain CSP and LDA for each band and window: `recipes[band][window]`.
    trials
        Training trials.
    folds
        Their folds.
    memory_mb
        Half of it keeps covariances, and the other half holds a batch of genomes.
    """

    def __init__(
        self,
        candidates: Sequence[Sequence[Unfitted]],
        trials: Trials,
        folds: Sequence[Fold],
        memory_mb: int,
    ) -> None:
        self.unfitted, self.trials = candidates[0][0], trials
        self.views = [
            [make_plan(unfitted, trials).windows[0] for unfitted in row] for row in candidates
        ]
        device, rows = self.unfitted.device, np.arange(len(trials))
        span = span_of(
            [view for row in self.views for view in row], trials, self.unfitted.before_cue
        )
        self.scaler = fit_scaler(self.unfitted.reference, trials, rows, span).to(device)
        self.positions = {trials.channels[kept]: i for i, kept in enumerate(self.scaler.kept)}
        self.labels = fold_labels(trials, folds, device)
        scored = [np.where(np.isin(rows, fold.test), trials.y, -1) for fold in folds]
        self.answers = torch.from_numpy(np.array(scored)).to(device)
        self.n_scored = sum(len(fold.test) for fold in folds)

        budget = memory_mb * 2**19
        self.batch_bytes = min(budget, _CPU_BATCH_BYTES) if device.type == "cpu" else budget
        self.kept_bytes = budget
        self.covariances: OrderedDict[tuple[int, int], Tensor] = OrderedDict()
        widest = max(len(row[0].filter.bands) for row in self.views)
        fitting = budget // (4 * widest * len(trials) * len(self.positions) ** 2)
        # A block is one band's windows, so that the band is filtered once for them all.
        cells = int(np.clip(fitting, 1, len(self.views[0])))
        self.blocks = list(
            cell_blocks(self.views, cells, self.unfitted.before_cue, trials.sample(0))
        )

    @torch.no_grad()
    def __call__(self, choices: Sequence[Choice]) -> list[Score]:
        """Each choice's score."""
        scores: dict[Choice, Score] = {}
        for batch in self._batches(choices):
            for choice, totals in zip(batch, self._totals(batch).tolist(), strict=True):
                scores[choice] = Score(*(total / self.n_scored for total in totals))
        return [scores[choice] for choice in choices]

    def _csp(self, choice: Choice) -> Any:
        part = self.unfitted.members[0].features[0].layer
        assert part
        return part.build(
            n_channels=len(choice.channels),
            n_classes=len(self.trials.classes),
            n_bands=len(self.views[choice.band][0].filter.bands),
        )

    def _batches(self, choices: Sequence[Choice]) -> Iterator[list[Choice]]:
        """Choices with equally many features. Each batch starts with its largest."""
        by_shape = defaultdict(list)
        for choice in sorted(choices, key=lambda choice: -len(choice.channels)):
            csp = self._csp(choice)
            by_shape[csp.n_bands, csp.pairs].append(choice)
        n_classes, n_folds = len(self.trials.classes), len(self.labels)
        for (n_bands, _), waiting in by_shape.items():
            while waiting:
                # Matrices for each trial and for each fold's eigenproblems, then the features.
                matrices = 2 * len(self.trials) + 24 * n_classes * n_folds
                features = 32 * n_classes * n_folds * len(self.trials)
                size = 4 * n_bands * (len(waiting[0].channels) ** 2 * matrices + features)
                count = max(1, self.batch_bytes // size)
                yield waiting[:count]
                del waiting[:count]

    def _of_cell(self, band: int, window: int) -> Tensor:
        """(trials, bands, channels, channels). The least recently used cells make room."""
        if (band, window) not in self.covariances:
            windows = next(w for bands, w in self.blocks if band in bands and window in w)
            views = [self.views[band][index] for index in windows]
            span = span_of(views, self.trials, self.unfitted.before_cue)
            found = block_covariances([views], self.trials, span, self.scaler)
            for index, covariances in zip(windows, found, strict=True):
                self.covariances[band, index] = covariances[0].clone()
        self.covariances.move_to_end((band, window))
        while (
            len(self.covariances) > 1
            and sum(kept.nbytes for kept in self.covariances.values()) > self.kept_bytes
        ):
            self.covariances.popitem(last=False)
        return self.covariances[band, window]

    def _totals(self, batch: Sequence[Choice]) -> Tensor:
        """(choices, 2): the right test trials, and the sum of their classes' probabilities."""
        pipeline, device, csp = self.unfitted.members[0], self.unfitted.device, self._csp(batch[0])
        size = len(batch[0].channels)
        # Smaller choices are padded with channels that hold no signal, which CSP never uses.
        x = torch.zeros(len(batch), 1, csp.n_bands, len(self.trials), size, size, device=device)
        x = x.transpose(2, 3)
        for covariances, choice in zip(x[:, 0], batch, strict=True):
            rows = torch.tensor([self.positions[name] for name in choice.channels]).to(device)
            whole = self._of_cell(choice.band, choice.window)
            covariances[..., : len(rows), : len(rows)] = whole[..., rows[:, None], rows]
        csp.fit(x, self.labels)
        features = csp(x)
        normalize = layers.Normalize(features.shape[-1], pipeline.normalize).to(device)
        normalize.fit(features, self.labels)
        features = normalize(features)
        head = pipeline.head.build(n_features=features.shape[-1], n_classes=csp.n_classes)
        head.to(device).fit(features, self.labels)
        logits = head(features)
        right = (logits.argmax(-1) == self.answers).sum((-2, -1))
        targets = one_hot(self.answers, csp.n_classes, logits.dtype)
        return torch.stack([right, (logits.softmax(-1) * targets).sum((-3, -2, -1))], dim=-1)
