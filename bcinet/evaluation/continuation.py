"""What `init` asks of trials: the stored decoder's layout and classes, and never its own trials."""

from collections.abc import Mapping, Sequence, Set
from pathlib import Path

from bcinet.data.align import pick_channels, resample, same_rate
from bcinet.data.readers import sample_hashes
from bcinet.data.trials import Trials
from bcinet.errors import InputError, listing
from bcinet.models.recipes import StoredDecoder
from bcinet.progress import note
from bcinet.storage import file_hash


def in_layout(trials: Trials, stored: StoredDecoder) -> Trials:
    """The trials in the decoder's channels and at its rate."""
    facts = stored.metadata
    remedy = f"init={stored.path} reads them. Give a recording that has them, or train anew."
    trials = pick_channels(trials, facts["channels"], "The recording", remedy)
    if not same_rate(trials.sfreq, facts["sfreq"]):
        note(f"The trials are resampled from {trials.sfreq:g} to init's {facts['sfreq']:g} Hz.")
    return resample(trials, facts["sfreq"])


def in_classes(trials: Trials, stored: StoredDecoder) -> Trials:
    """The labels as indices into the decoder's classes, which are matched by name."""
    classes = stored.metadata["classes"]
    if unknown := [name for name in trials.classes if name not in classes]:
        raise InputError(
            f"init={stored.path} decodes {listing(classes)}, and the trials also hold "
            f"{listing(unknown)}. Choose or rename them with dataset.classes, or train anew."
        )
    # Screening may have left out a channel since the layout was checked.
    return in_layout(trials, stored).relabel(classes)


def scored_files(inputs: Mapping[str, str], training: Sequence[Path], has_test: bool) -> set[str]:
    """Their digests. Some decoders list a BrainVision recording by its header's."""
    own = {*sample_hashes(training), *map(file_hash, training)}
    return set(inputs.values()) - own if has_test else own


def check_unseen(scored: Trials, files: Set[str], stored: StoredDecoder) -> None:
    """Refuse to score a decoder on trials that it has learnt from. `files` are their digests."""
    remedy = (
        "Score another recording with dataset.test, or go on without a score through "
        "BCINetClassifier(init=...)."
    )
    stored.learnt.refuse(scored, f"init={stored.path}", remedy, files)
    if not stored.lists_all_trials:
        note(
            f"{stored.path} does not list its training trials. The score holds only if it has "
            "seen none of the scored ones."
        )
