"""What `methods.md` says of a self-paced decoder."""

from collections.abc import Mapping
from typing import Any

from bcinet.errors import counted, in_words
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.self_paced import baseline, linear
from bcinet.self_paced.partition import SelfPacedPartition
from bcinet.self_paced.trigger import Timing
from bcinet.training.fitted import Fitted
from bcinet.trials.continuous import GRACE

_RECENTRED = (
    "Without labels, each movement's score was measured against a low quantile of its own latest "
    f"{baseline.MEMORY:g} s, in units of its noise."
)
_FAULTS = (
    "No command was given while the window held a burst of muscle or a very large blink, and a "
    "faulty electrode was replaced from the others."
)


def _alignment(fitted: Fitted) -> str:
    """Of a decoder that `linear` has fitted."""
    aligned = "centred on its own mean covariance by Euclidean alignment [@he2020; @zanini2018]"
    texts = [f"Each training run was {aligned}, and the decoder on the latest training signal."]
    if not fitted.n_train:
        texts = [f"The training signal's latest part, without its cues, was {aligned}."]
    if transferred := fitted.transferred:
        texts.append("A ridge regression on the source subjects gave the prior, at a fixed trust.")
        if mirrored := transferred.record["mirrored"]:
            swapped = in_words(mirrored)
            texts.append(
                f"The training trials showed {swapped} to be swapped in the source subjects."
            )
    return " ".join(texts)


def _ridge(fitted: Fitted) -> str:
    if not fitted.n_train:
        return "The classifier was the prior's linear map."
    start = " from the prior" if fitted.transferred else ""
    return (
        f"The classifier was ridge regression{start}, with a penalty of "
        f"{linear.penalty_of(fitted.unfitted):g}, on windows less the mean of those within "
        f"{linear.AROUND:g} s."
    )


def _threshold(options: Mapping[str, Any], is_validated: bool) -> str:
    if (rate := options["false_per_minute"]) is None:
        return f"The threshold was {options['threshold']:g}."
    aim = f"to keep the false commands to {rate:g} a minute of rest"
    left_out = "on training signal that was left out in turn"
    if options["adapt"]:
        also = f" and {left_out}" if is_validated else ""
        return f"The threshold was chosen on simulated scores of rest{also}, {aim}."
    if is_validated:
        return (
            f"The probabilities were calibrated, and the threshold was chosen, {left_out}, {aim}."
        )
    return f"The threshold was chosen on the training signal, all of which counted as rest, {aim}."


def reworded(cued: dict[str, str], partition: Partition, outcome: Outcome) -> dict[str, str]:
    """By topic, from the sentences that a `cued` decoder would have."""
    assert isinstance(partition, SelfPacedPartition)
    options, (low, high) = outcome.metadata["commands"], partition.sliding.window
    fitted, (hop, smoothing, dwell, refractory) = outcome.fitted, Timing.of(options)
    rest = "the pauses between trials and any cued rest" if options["pauses"] else "the cued rest"
    topics = {topic: text for topic, text in cued.items() if topic not in ("protocol", "search")}
    topics["window"] = f"The decoder read the last {high - low:g} s, every {hop:.3g} s."
    if fitted.n_train:
        since = f" from {low:g} s after the cue" if low else ""
        topics["window"] += (
            f" It was trained on sliding windows of the imagery{since}, and of {rest}."
        )
    if linear.serves(fitted.unfitted, options["adapt"], bool(fitted.n_train)):
        topics["alignment"] = _alignment(fitted)
        if not fitted.unfitted.init:
            topics["head"] = _ridge(fitted)
    if options["adapt"]:
        topics["adapt"] = _RECENTRED
    chosen = _threshold(options, outcome.fields["commands"]["validation"]["trials"] > 0)
    replayed = "The test recordings were"
    if not partition.test_runs:
        folds = counted(int(outcome.fold.max()) + 1, "fold")
        replayed = f"In {folds} of whole runs or consecutive parts of runs, the held-out signal was"
    return topics | {
        "commands": (
            f"A command was given once a movement's probability, smoothed over "
            f"{smoothing:g} s, had stayed above a threshold for {dwell:g} s, and no "
            f"other followed for {refractory:g} s. {chosen} {_FAULTS}"
        ),
        "protocol": (
            f"{replayed} replayed through the decoder without cues. A trial was a hit if its first "
            f"command, from the cue until {GRACE:g} s after the imagery, was right. A command "
            f"during {rest} was a false one."
        ),
    }
