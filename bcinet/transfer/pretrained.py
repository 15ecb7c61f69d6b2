"""The priors that ship with bcinet, which scripts/pretrained.py learns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from bcinet.errors import InputError, listing
from bcinet.io.channels import is_generic
from bcinet.io.options import DatasetOptions
from bcinet.transfer import priors
from bcinet.trials import Trials
from bcinet.trials.cutting import shared_classes

FILE = Path(__file__).with_name("pretrained.pt")
# For self-paced decoders: from the same trials, on sliding windows, and with rest as a class.
SELF_PACED_FILE = FILE.with_name("pretrained-self-paced.pt")
SUBJECTS = tuple(map(str, range(1, 15)))
_BANDS, _WINDOWS, _DELAYS = ("8-30", "7-14", "18-30"), ("0-2", "0.5-1.5", "0.5-2.5", "0.5-4"), 4
_NEEDED = ("C3", "C4")


class Start(priors.Prior):
    """Its file is part of the package, so a run names it by its key and records no path."""

    name = "transfer=pretrained"
    remedy = (
        "It has learnt from PhysioNet's subjects 1-14. Score another subject, or give these "
        "transfer=others, which leaves the scored one out."
    )
    # With the usual one, a handful of labels adds more noise than it teaches.
    penalty = 8.0
    # A handful of trials would allow more, and their own mean's error would never be corrected.
    unfollowed = 0.2

    @property
    def files(self) -> list[Path]:
        return []

    def _channel_remedy(self, channels: Sequence[str]) -> str:
        if all(map(is_generic, channels)):
            return (
                "Name them all in their order, as in dataset.channels=[C3,Cz,C4], or with ch_names "
                "in Python."
            )
        return "Keep those two, or learn from subjects who wore your cap, with transfer.files."

    def check_fits(self, trials: Trials) -> None:
        if len(shared_classes(self.classes, trials.classes)) < 2:
            raise InputError(
                f"{self.name} tells the left hand from the right, and the classes here are "
                f"{listing(trials.classes)}. Name the two left and right: numbers in their order "
                "with dataset.classes=[left,right], cues with dataset.events, or in Python in y."
            )
        # Channels without names would be matched by position, which says nothing of another cap.
        are_named = not all(map(is_generic, trials.channels))
        on_cap = self.channel_names([*trials.channels, *(bad.channel for bad in trials.bads)])
        is_read = self.channel_names(trials.channels)
        if not (are_named and is_read and on_cap.keys() >= set(_NEEDED)):
            raise InputError(
                f"{self.name} needs the channels C3 and C4, and the recording has "
                f"{listing(trials.channels, 32)}. {self._channel_remedy(trials.channels)}"
            )


def members() -> list[dict[str, Any]]:
    """The keys of the tangent members for which it was learnt."""
    return [
        {"region": "motor", "band": band, "window": window, "tangent.delays": _DELAYS}
        for band, window in product(_BANDS, _WINDOWS)
    ]


@cache
def read(self_paced: bool = False) -> Start:
    cued = priors.read(FILE)
    prior = replace(priors.read(SELF_PACED_FILE), tally=cued.tally) if self_paced else cued
    return Start(**vars(prior))


def refuse_its_people(options: DatasetOptions, subject: str) -> None:
    """By name, since MOABB's runs have no files to know them by."""
    is_physionet = options.name == "physionet" or (options.moabb or "").endswith("PhysionetMI")
    if is_physionet and subject in SUBJECTS:
        raise InputError(
            f"{Start.name} was trained on subject {subject}, so the score would mean nothing. "
            f"{Start.remedy}"
        )
