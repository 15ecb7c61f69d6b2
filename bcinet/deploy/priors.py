"""A prior's file: a zip archive of JSON and NumPy arrays, with no trial and no code in it."""

import hashlib
import io
import json
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bcinet import __version__, archives, storage
from bcinet import values as v
from bcinet.data.leaks import Learnt
from bcinet.data.people import Tally
from bcinet.errors import InputError
from bcinet.models.prior import Prior, View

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
        "format": storage.FORMATS[_RECORD],
        "bcinet": __version__,
        "classes": prior.classes,
        "channels": prior.channels,
        "views": [view._asdict() for view in prior.views],
        "n_people": tally.n_people,
        "n_trials": tally.n_trials,
        "simulated": tally.simulated,
        "files": tally.files,
        "sketches": learnt["sketches"],
    }
    return archives.pack(
        {
            _RECORD: json.dumps(record).encode(),
            _WEIGHTS: _saved(torch.cat(prior.weights, dim=1).numpy().astype("<f4")),
            # Sorted, they do not show which trials are one person's.
            _DIGESTS: _saved(np.frombuffer(bytes.fromhex("".join(learnt["trials"])), "<u8")),
        }
    )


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
    return Prior(classes, _texts("channels", record["channels"]), views, by_view, tally, path)


@lru_cache(maxsize=4)
def _read(path: Path, digest: str) -> Prior:
    try:
        members = archives.unpack(path.read_bytes())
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
    except (KeyError, TypeError, ValueError, EOFError) as error:
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition(". ")[0]
        )
        raise storage.DamagedFileError(path, cause) from error


def read(path: str | Path) -> Prior:
    """A `prior.pt`, or that of a run's folder."""
    file = Path(path).expanduser()
    file = file / FILE if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"There is no prior {file}. Check the path, or write one: export=prior.")
    return _read(file, hashlib.sha256(file.read_bytes()).hexdigest())
