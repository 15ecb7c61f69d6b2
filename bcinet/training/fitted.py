"""A fitted decoder, with what its fit leaves for the results and the export."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet.devices import full_precision, one_thread
from bcinet.models.decoder import Decoder, run_in_order
from bcinet.optimizers.base import Curves
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import chunks
from bcinet.training.plan import MemberPlan
from bcinet.training.unfitted import Unfitted
from bcinet.trials import Trials
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

# Trials of more values than this are worth several threads.
LARGE = 3e7


class Transferred(NamedTuple):
    """The members' plans, the results' `transfer` record, and the other people's trials."""

    plans: list[MemberPlan]
    record: dict[str, Any]
    learnt: Learnt


@dataclass
class Fitted:
    """A decoder, with the samples of the trials that it takes and the seconds that it decodes.

    `shared` is its front, if other decoders have the same one. They then share its test features.
    """

    decoder: Decoder
    span: range
    window: Interval
    feature_names: list[str]
    curves: Curves
    n_train: int
    unfitted: Unfitted
    transferred: Transferred | None = None
    shared: FittedFront | None = None

    @torch.no_grad()
    def probabilities(self, trials: Trials, rows: np.ndarray | None = None) -> np.ndarray:
        """(rows, classes) for trials in the training trials' layout, taken in their order."""
        rows = np.arange(len(trials)) if rows is None else rows
        decoder, device = self.decoder, self.decoder.start.device
        with one_thread(trials.x.size < LARGE), full_precision(device):
            if self.shared:
                (member,) = decoder.members
                # A user's head may write into its input.
                logits = member.weight * member.head(self.shared.of(trials, rows).clone())
                return logits.softmax(-1).cpu().numpy()
            inputs = chunks(trials, rows, self.span, device)
            return run_in_order(decoder.advance, decoder.start, inputs).cpu().numpy()


@torch.no_grad()
def trainable_copy(decoder: Decoder) -> Decoder:
    """TorchScript copies its parameters by cloning, which autograd would record."""
    copied = copy.deepcopy(decoder)
    for parameter, original in zip(copied.parameters(), decoder.parameters(), strict=True):
        parameter.requires_grad_(original.requires_grad)
    return copied
