"""What was learnt from a group of people, and its file: a zip archive of JSON and NumPy arrays."""

import hashlib
import io
import json
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import __version__, storage
from bcinet import values as v
from bcinet.errors import InputError, listing
from bcinet.functional.transfer import PENALTY, Embedding, carried_over
from bcinet.io.channels import key, shared_channels
from bcinet.storage import migrate
from bcinet.transfer.sources import Tally
from bcinet.trials import Trials
from bcinet.trials.cutting import shared_classes
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

# Weights serve other bands only if the two have this share of their union in common.
_LEAST_OVERLAP = 0.4


class View(NamedTuple):
    """The signals whose covariances a tangent member reads. `lag` is in seconds."""

    bands: tuple[Interval, ...]
    window: Interval
    channels: tuple[str, ...]
    delays: int
    lag: float

    @property
    def embedding(self) -> Embedding:
        return Embedding(len(self.channels), self.delays, self.lag)

    @property
    def n_features(self) -> int:
        return len(self.bands) * self.embedding.n_features


def _overlap(a: Interval, b: Interval) -> float:
    shared = max(min(a.high, b.high) - max(a.low, b.low), 0)
    return shared / (max(a.high, b.high) - min(a.low, b.low))


def carried(weights: Tensor, old: View, new: View) -> Tensor:
    """Weights (classes, features) for the `new` view, which has as many bands."""
    places = [old.channels.index(name) if name in old.channels else -1 for name in new.channels]
    by_band = weights.unflatten(1, (len(old.bands), -1))
    return carried_over(by_band, old.embedding, new.embedding, places).flatten(1)


def _site(name: str) -> str:
    """A bipolar pair lies at its first electrode, and one across the central row on that row."""
    name = re.sub(r"^ch\d+(?=[a-z])", "", key(name))
    across = re.fullmatch(r"(?:fc?|c?p)(\w)-(?:fc?|c?p)\1", name)
    return f"c{across[1]}" if across else name.partition("-")[0]


@dataclass(frozen=True, eq=False)
class Prior:
    """Each view's weights (classes, features) predict centred one-hot labels.

    `channels` are those of the recording for which it was learnt, and `path` is its file. `credit`
    names its data's authors and licence.
    """

    classes: tuple[str, ...]
    channels: tuple[str, ...]
    views: tuple[View, ...]
    weights: tuple[Tensor, ...]
    tally: Tally
    path: Path | None = None
    credit: str = ""

    remedy = "Use a prior that was made without the target subject."
    # The likeliest ridge penalty on what the target subject's labels add to it.
    penalty = PENALTY
    # The largest shift that adaptation may put down to a block, over the features' variance.
    unfollowed = math.inf

    @property
    def name(self) -> str:
        return f"transfer.prior={self.path}"

    @property
    def files(self) -> list[Path]:
        return [self.path] if self.path else []

    def keep_apart(self, target: Sequence[Trials], digests: Iterable[str] = ()) -> None:
        for trials in target:
            self.tally.learnt.refuse(trials, self.name, self.remedy, digests)

    def check_fits(self, trials: Trials) -> None:
        if len(shared_classes(self.classes, trials.classes)) < 2:
            raise InputError(
                f"{self.name} has the classes {listing(self.classes)}, and two of "
                f"{listing(trials.classes)} are needed. Give the trials' classes those names."
            )
        known = dict.fromkeys(channel for view in self.views for channel in view.channels)
        if not self.channel_names(trials.channels).keys() & known:
            raise InputError(
                f"{self.name} has the channels {listing(known)}, and the recording has none of "
                f"them: {listing(trials.channels)}. Name its channels, or use another prior."
            )

    def channel_names(self, channels: Sequence[str]) -> dict[str, str]:
        """What a recording calls each of the prior's channels that it has."""
        places = zip(channels, shared_channels(channels, self.channels), strict=True)
        names = {self.channels[at]: name for name, at in places if at >= 0}
        by_site = {_site(name): name for name in channels[::-1] if name not in names.values()}
        return {name: by_site[key(name)] for name in self.channels if key(name) in by_site} | names

    def weights_for(self, view: View, names: dict[str, str]) -> Tensor:
        """Those of the nearest view, carried over. They are zero if no view is near enough."""

        def renamed(stored: View) -> View:
            return stored._replace(channels=tuple(names.get(name, "") for name in stored.channels))

        def nearness(stored: View) -> tuple[float, float, float]:
            shared = len(set(renamed(stored).channels) & set(view.channels))
            if not shared or len(stored.bands) != len(view.bands):
                return 0, 0, 0
            in_band = min(map(_overlap, stored.bands, view.bands))
            in_time = _overlap(stored.window, view.window)
            on_scalp = shared / (len(stored.channels) + len(view.channels) - shared)
            return in_band * (in_time > 0), in_time, on_scalp

        index = max(range(len(self.views)), key=lambda index: nearness(self.views[index]))
        if nearness(self.views[index])[0] >= _LEAST_OVERLAP:
            return carried(self.weights[index], renamed(self.views[index]), view)
        if len(view.bands) == 1:
            return torch.zeros(len(self.classes), view.n_features)
        by_band = [self.weights_for(view._replace(bands=(band,)), names) for band in view.bands]
        # Each band is a smaller share of the unit norm, and their scores are averaged.
        return torch.cat(by_band, dim=1) / len(by_band) ** 0.5


FILE = "prior.pt"
_RECORD, _WEIGHTS, _DIGESTS = "prior.json", "weights.npy", "digests.npy"
_texts = v.several(v.text)


def _saved(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def pack(prior: Prior) -> bytes:
    """People are counted, and never named."""
    tally, learnt = prior.tally, prior.tally.learnt.stored()
    record = {
        "format": migrate.current(_RECORD),
        "bcinet": __version__,
        "classes": prior.classes,
        "channels": prior.channels,
        "views": [view._asdict() for view in prior.views],
        "n_people": tally.n_people,
        "n_trials": tally.n_trials,
        "simulated": tally.simulated,
        "credit": prior.credit,
        "files": sorted(tally.learnt.files),
        "sketches": learnt["sketches"],
    }
    weights = torch.cat(prior.weights, dim=1).numpy().astype("<f4")
    # Sorted, they do not show which trials are one person's.
    digests = np.frombuffer(bytes.fromhex("".join(learnt["trials"])), "<u8")
    arrays = {_WEIGHTS: _saved(weights), _DIGESTS: _saved(digests)}
    return storage.pack({_RECORD: json.dumps(record).encode(), **arrays})


def _view(stored: dict[str, Any]) -> View:
    return View(
        v.intervals(v.window)("bands", stored["bands"]),
        v.window("window", stored["window"]),
        _texts("channels", stored["channels"]),
        v.whole()("delays", stored["delays"]),
        v.positive("lag", stored["lag"]),
    )


def _unpacked(record: dict[str, Any], members: dict[str, bytes], path: Path) -> Prior:
    views, classes = tuple(map(_view, record["views"])), _texts("classes", record["classes"])
    weights, digests = (np.load(io.BytesIO(members[name])) for name in (_WEIGHTS, _DIGESTS))
    sizes = [view.n_features for view in views]
    if not views or weights.shape != (len(classes), sum(sizes)) or not np.isfinite(weights).all():
        raise ValueError("its weights do not fit its description")
    trials = digests.astype("<u8").tobytes().hex(" ", 8).split()
    tally = Tally(
        n_people=v.whole()("n_people", record["n_people"]),
        n_trials=v.whole()("n_trials", record["n_trials"]),
        learnt=Learnt.from_stored(record | {"trials": trials}, None, map(str, record["files"])),
        simulated=v.flag("simulated", record["simulated"]),
    )
    by_view = torch.from_numpy(weights.astype(np.float32)).split(sizes, dim=1)
    channels, credit = _texts("channels", record["channels"]), str(record.get("credit", ""))
    return Prior(classes, channels, views, by_view, tally, path, credit)


@lru_cache(maxsize=4)
def _read(path: Path, digest: str) -> Prior:
    try:
        members = storage.unpack(path.read_bytes())
    except zipfile.BadZipFile as error:
        raise storage.DamagedFileError(path, f"it is no whole archive ({error})") from error
    if _RECORD not in members:
        remedy = "Give a file that export=prior wrote"
        if any(name.endswith("bcinet.json") for name in members):
            remedy = "It is a decoder: go on from it with init, or write a prior with export=prior"
        raise InputError(f"transfer.prior={path} is not a prior. {remedy}.")
    record = storage.parse_json(members[_RECORD], path, _RECORD)
    try:
        return _unpacked(record, members, path)
    except KeyError as error:
        raise storage.DamagedFileError(path, f"it lacks {error}") from error
    except (TypeError, ValueError, EOFError) as error:
        raise storage.DamagedFileError(path, str(error).partition(". ")[0]) from error


def read(path: str | Path) -> Prior:
    """A `prior.pt`, or that of a run's folder."""
    file = Path(path).expanduser()
    file = file / FILE if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"There is no prior {file}. Check the path, or write one: export=prior.")
    return _read(file, hashlib.sha256(file.read_bytes()).hexdigest())
