"""The target subject's training trials, as transfer reads them, and the record of what it did."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet.errors import counted, in_words, listing
from bcinet.functional.labels import trial_weights
from bcinet.layers.recentre import Realign
from bcinet.models.decoder import Member
from bcinet.optimizers.base import Curves
from bcinet.progress import note
from bcinet.training.adaptation import decoder_of
from bcinet.training.fitted import Fitted, Transferred
from bcinet.training.fold_data import CALIBRATION_FOLDS, FoldData
from bcinet.training.members import distinct_members
from bcinet.training.mirror import mirror_note
from bcinet.training.plan import MemberPlan, Transfer, Unfitted, make_plan
from bcinet.transfer.pretrained import Start
from bcinet.transfer.sources import Tally, days_of
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, come_in_blocks, runs_hold_own_classes

# Without labels, the first so many trials align the target subject: about a minute of signal.
UNLABELLED_TRIALS = 10
# For a network, the training alignment counts as so many test trials.
_START_WEIGHT = 2.0
# Where source subjects stand in for the new one, so many of their trials give the first alignment.
_STAND_INS = 120
# That alignment counts as this share of a trial, so the target subject's first trial replaces it.
_STAND_IN_WEIGHT = 0.1


def _aligning_fold(transfer: Transfer, trials: Trials, fold: Fold) -> tuple[Trials, Fold]:
    """Without labels, a few training trials serve, and their labels are wiped."""
    if transfer.labelled:
        return trials, fold
    step = len(fold.train) // _STAND_INS + 1
    rows = fold.train[::step] if transfer.stand_ins else fold.train[:UNLABELLED_TRIALS]
    if not transfer.stand_ins and come_in_blocks(trials.y[fold.train]):
        # The first trials would all be of one class, which alignment would take for no imagery.
        rows = fold.train[np.unique(np.linspace(0, len(fold.train) - 1, len(rows)).astype(int))]
    few = replace(trials.take(rows), y=np.zeros(len(rows), np.int64))
    return few, Fold(np.arange(len(rows)), fold.test[:0], fold.number)


class Target:
    """The decoder's `plan` for the target, its distinct `members`, and their training `data`.

    `days` has positions among the training rows, and `start` those that align the first test.
    """

    def __init__(self, unfitted: Unfitted, trials: Trials, fold: Fold, name: str | None) -> None:
        transfer = unfitted.transfer
        assert transfer
        self.unfitted, self.plan = unfitted, make_plan(unfitted, trials)
        self.members = distinct_members(self.plan.members, trials.channels)
        self.labelled, self.stand_ins = transfer.labelled, transfer.stand_ins
        self.balance = unfitted.balance
        trials, fold = _aligning_fold(transfer, trials, fold)
        self.data, rows = FoldData(unfitted, trials, fold, self.plan.span, name), fold.train
        y, days = trials.y[rows], trials.day[rows]
        if self.stand_ins:
            days = np.array(list(map("{} {}".format, trials.run[rows], days)))
        self.days, self.folds_between_runs = days_of(days, y), self.data.folds_between_runs
        self.start = np.arange(len(rows)) if self.stand_ins else self.days[-1]
        # Whether there are enough trials to fit a member on them alone, and to test it.
        self.can_fit = self.labelled and len(y) >= 2 * len(trials.classes)
        self.can_test = self.labelled and np.bincount(y).min() >= CALIBRATION_FOLDS
        unmixed = come_in_blocks(y) or runs_hold_own_classes(trials.without_signals().take(rows))
        self.adapts = not (transfer.may_stop_adapting and self.labelled and unmixed)
        if not self.adapts:
            note(
                "The training trials' classes come in long blocks or in runs of their own, so the "
                "alignment does not follow the test trials. If those come mixed, give adapt=true."
            )

    @property
    def day_numbers(self) -> Tensor:
        """Each training row's place in `days`."""
        numbers = torch.zeros_like(self.data.y)
        for number, rows in enumerate(self.days):
            numbers[rows] = number
        return numbers

    def mean(self, x: Tensor, rows: np.ndarray) -> Tensor:
        """(1, features) of x, which has these training rows. A common class does not pull it."""
        weights = trial_weights(
            self.data.y[rows], len(self.data.trials.classes), x.dtype, self.balance
        )
        return (weights[:, None] * x).mean(0, keepdim=True)

    def memory(self, plan: MemberPlan) -> float | None:
        return plan.pipeline.adapt_memory if self.adapts else None

    def plan_for(self, plan: MemberPlan) -> MemberPlan:
        return replace(plan, pipeline=replace(plan.pipeline, adapt_memory=self.memory(plan)))

    def fitted(self, members: list[Member], curves: Curves, transferred: Transferred) -> Fitted:
        """The decoder of these members, set to follow the test trials from its first alignment."""
        for layer in (member.front.recentre for member in members):
            if isinstance(layer, Realign):
                layer.prior = _START_WEIGHT
                if self.stand_ins:
                    # Two people differ by far more than an artefact does.
                    layer.prior, layer.farthest = _STAND_IN_WEIGHT, 1e6
        span, window = self.plan.span, self.plan.window
        decoder = decoder_of(self.unfitted, self.data, members, self.start)
        n_train = len(self.data.y) if self.labelled else 0
        return Fitted(decoder, span, window, [], curves, n_train, self.unfitted, transferred)


def record_of(
    method: str,
    tally: Tally,
    classes: Sequence[str],
    labelled: bool,
    read: Sequence[str],
    shared: Container[str],
) -> dict[str, Any]:
    """The decoder has `read` some channels, and the source subjects have those `shared`."""
    return {
        "method": method,
        "people": list(tally.people),
        "n_people": tally.n_people,
        "n_trials": tally.n_trials,
        "simulated": tally.simulated,
        "channels": [name for name in read if name in shared],
        "by_position": tally.by_position,
        "own_channels": [name for name in read if name not in shared],
        "classes": dict(tally.classes),
        "own_classes": [name for name in classes if name not in tally.classes.values()],
        "left_over": list(tally.left_over),
        "labelled": labelled,
    }


def trusting(
    record: dict[str, Any], classes: Sequence[str], trust: float, order: Sequence[int]
) -> dict[str, Any]:
    """`order` has the source subjects' class that stands for each of the target subject's."""
    mirrored = [name for label, name in enumerate(classes) if order[label] != label]
    return record | {"trust": round(-trust if mirrored else trust, 3), "mirrored": mirrored}


def notes_on(record: Mapping[str, Any]) -> list[str]:
    """The same for each person of a study, where they have the same channels and classes."""
    remarks = [f"Transfer uses the channels in common: {listing(record['channels'], 64)}."]
    if alone := record["own_channels"]:
        remarks[0] += f" It cannot use {listing(alone, 64)}, which source subjects lack."
    if record["by_position"]:
        remarks.append("Channels without names are matched by position, so check their order.")
    if pairs := [f"{a} for {b}" for a, b in record["classes"].items() if a != b]:
        remarks.append(f"Of the source subjects' classes, transfer takes {listing(pairs)}.")
    if left_over := record["left_over"]:
        remarks.append(f"The source subjects' classes that are left over: {listing(left_over)}.")
    if alone := record["own_classes"]:
        taught = "only the target subject's labels teach"
        outcome = taught if record["labelled"] else "cannot be decoded without labels"
        remarks.append(f"The source subjects have no {listing(alone)}, which {outcome}.")
    if mirrored := record["mirrored"]:
        remarks.append(mirror_note(mirrored))
    return remarks


def short_path(path: str | Path) -> str:
    return PurePath(*PurePath(path).parts[-2:]).as_posix()


def _pooled(fitted: Fitted, count: int) -> str:
    """How the `count` members learnt from the pool, and whether each has a twin."""
    unfitted, members = fitted.unfitted, list(fitted.decoder.members)
    assert unfitted.transfer
    if not unfitted.transfer.labelled:
        return "The decoder was fitted on the source subjects' aligned trials alone."
    text = "The decoder was fitted on their aligned trials, pooled with the training trials."
    if any(member.is_network for member in unfitted.members):
        optimizer = unfitted.members[0].optimizer
        gently = "" if optimizer.is_plug_in else " for a third of the epochs"
        if gently and optimizer.takes("lr"):
            gently += ", at a third of the learning rate"
        text = (
            "The network was trained on the source subjects' aligned trials, and fine-tuned on the "
            f"training trials{gently}."
        )
    if len(members) == count:
        return f"{text} The training trials were too few for a decoder of their own."
    return (
        f"{text} A second decoder learnt from the training trials alone, and those trials set the "
        "weights with which the logits of the two were added."
    )


def describe(fitted: Fitted, count: int, files: Sequence[str]) -> dict[str, str]:
    """The topics of methods.md, for `count` members and the `files` that were named."""
    transfer, transferred = fitted.unfitted.transfer, fitted.transferred
    assert transfer
    assert transferred
    record = transferred.record
    people = counted(record["n_people"], "source subject")
    if isinstance(transfer.source, Start):
        people += (
            " through bcinet's pretrained start, which was fitted on subjects 1-14 of PhysioNet's "
            "EEG Motor Movement/Imagery set [@schalk2004; @goldberger2000], used under the Open "
            "Data Commons Attribution License (ODC-By) 1.0"
        )
    elif transfer.source and transfer.source.path:
        people += f" through the stored prior {short_path(transfer.source.path)}"
    elif files:
        people += f" in {listing(map(short_path, files))}"
    also = "also " if transfer.labelled else ""
    simulated = ", some or all of them simulated" if record["simulated"] else ""
    shared = f" ({in_words(record['channels'])})" if record["own_channels"] else ""
    is_prior = record["method"] == "prior"
    source = (
        f"The decoder {also}learnt from {people}{simulated}, on the classes and the channels in "
        f"common{shared}."
    )
    centred = ", which re-centres its covariances [@zanini2018]" if is_prior else ""
    texts = [
        "Euclidean alignment [@he2020] whitened each session of each subject by its own mean "
        f"covariance{centred}."
    ]
    if is_prior:
        texts.append("A ridge regression on the source subjects gave the prior.")
        if transfer.labelled:
            texts.append("The trust in it was set from the training trials.")
        if not all(plan.pipeline.takes_a_prior for plan in transferred.plans):
            texts.append("Members without tangent features learnt from the training trials alone.")
    else:
        texts.append(_pooled(fitted, count))
    if mirrored := record["mirrored"]:
        swapped = in_words(mirrored)
        texts.append(f"The training trials showed {swapped} to be swapped in the source subjects.")
    if not transfer.labelled and not transfer.stand_ins:
        texts.append(
            f"At most {UNLABELLED_TRIALS} of the target subject's training trials served to "
            "align them, without their labels."
        )
    return {"transfer": source, "alignment": " ".join(texts)}
