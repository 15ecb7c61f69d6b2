"""Opening a `decoder.pt`: to decode with it, to inspect it, or to train it further."""

import hashlib
import json
import warnings
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet import storage
from bcinet.deploy import plain
from bcinet.devices import one_thread
from bcinet.errors import InputError, listing
from bcinet.models import jit
from bcinet.models.decoder import Decoder
from bcinet.progress import Noted, note
from bcinet.storage import DamagedFileError, migrate
from bcinet.storage.migrate import LAYERS, METADATA, TRAINING
from bcinet.training.plan import StoredDecoder
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

_TOLERANCE = 1e-4
# A stored fingerprint may come from another machine, which adds in another order.
_ACROSS_MACHINES = 1e-3
# What a record of the wrong shape raises, wherever it is first used.
_MALFORMED = (ValueError, RuntimeError, LookupError, AttributeError, TypeError)
# The fields that are read from each record.
_FIELDS = {
    METADATA: "sfreq channels ignored_channels classes unit tmin n_times window level adaptive "
    "events label file_tmin trained_on simulated",
    TRAINING: "lists_all_trials training n_train",
    LAYERS: "decoder fingerprint",
}


def decoder_file(path: str | Path) -> Path:
    """The file itself, or that of a run's folder."""
    if isinstance(path, torch.nn.Module):
        raise InputError("This takes a decoder's file, not the module. Save it, and give its path.")
    path = Path(path, "decoder.pt") if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Name a decoder.pt that bcinet-train wrote.")
    return path


def _members_of(content: bytes, path: Path) -> dict[str, bytes]:
    """By their names below the archive's one folder."""
    try:
        members = storage.unpack(content)
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{path} is damaged, or is not a TorchScript decoder ({str(error)[:200]}). Copy it "
            "again from where bcinet-train wrote it, or train it again."
        ) from error
    if "prior.json" in members:
        raise InputError(f"{path} is a prior, not a decoder. Train from it: transfer.prior={path}.")
    return {name.partition("/")[2]: member for name, member in members.items()}


def replaces_channels(module: Any) -> bool:
    """Whether a decoder goes on without a missing channel. Those before 0.4.0 do not."""
    repair = getattr(module.montage, "repair", None)
    return repair is not None and repair.levels.numel() > 0


class SavedDecoder:
    """A `decoder.pt`, or the run folder that holds one.

    Attributes
    ----------
    module
        What decodes: the file's TorchScript, or its rebuilt layers where the file or this torch
        has none. Neither converts units.
    metadata, training
        The file's records, in today's format.
    needed, decoded
        For each channel, whether it enters the result at all, and whether by a signal of its own.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path = decoder_file(path)
        # Read once, so that what is checked is what is loaded.
        content = path.read_bytes()
        members = _members_of(content, path)
        self._has_script = "data.pkl" in members
        try:
            self._members = migrate.decoder(members, path)
            self.metadata: dict[str, Any] = self._record(METADATA)
            self.training: dict[str, Any] = self._record(TRAINING)
            self._script = jit.load(content) if self._has_script and jit.is_available() else None
            self.module: Any = self.rebuilt() if self._script is None else self._script
            self.needed: np.ndarray = self.module.montage.matrix.ne(0).any(0).numpy()
            self.decoded = ~np.isin(self.metadata["channels"], self.metadata["ignored_channels"])
        except InputError:
            raise
        except _MALFORMED as error:
            raise InputError(
                f"{path} is damaged, or is not a TorchScript decoder. Name a decoder.pt that "
                "bcinet-train wrote."
            ) from error

    def _record(self, name: str) -> dict[str, Any]:
        try:
            record = json.loads(self._members[f"extra/{name}"])
            lacking = sorted(_FIELDS[name].split() - record.keys())
        except _MALFORMED as error:
            raise DamagedFileError(self.path, f"its {name} is missing or unreadable") from error
        if lacking:
            raise DamagedFileError(self.path, f"its {name} lacks {listing(lacking)}")
        return record

    def learnt(self) -> Learnt:
        """The trials and the files that it is known to have been trained on."""
        window, files = Interval(*self.metadata["window"]), self.metadata["trained_on"]
        try:
            return Learnt.from_stored(self.training, window, files)
        except _MALFORMED as error:
            cause = "its list of training trials is unreadable"
            raise DamagedFileError(self.path, cause) from error

    def rebuilt(self) -> Decoder:
        """An eager decoder. A user's class that cannot be built again stays as TorchScript."""
        record = self._record(LAYERS)
        for with_plug_ins in (True, False):
            builder = plain.Builder(self._members, self._script, with_plug_ins)
            with warnings.catch_warnings(), jit.unoptimised():
                warnings.simplefilter("ignore")
                try:
                    decoder = builder.decoder(record["decoder"])
                    if not self._agrees(decoder, builder, record["fingerprint"]):
                        continue
                except InputError:
                    raise
                except _MALFORMED:
                    continue
            if builder.unbuilt:
                note(
                    f"{listing(dict.fromkeys(builder.unbuilt))} cannot be built again here, and "
                    "stays as TorchScript. It trains, but a traced layer does so without dropout."
                )
            return decoder
        if self._script is None and builder.plug_ins:
            remedies = []
            if record["fingerprint"]:
                remedies.append("make its class importable as it was in training")
            if self._has_script:
                remedies.append(jit.INSTALL)
            raise InputError(
                f"{listing(dict.fromkeys(builder.plug_ins))} in {self.path} cannot be built again "
                f"here, nor run as TorchScript. To open it, {', or '.join(remedies)}."
            )
        raise InputError(
            f"{self.path} is damaged: its layers do not add up to its predictions. Train it again."
        )

    def _agrees(self, decoder: Decoder, builder: plain.Builder, stored: Any) -> bool:
        """Whether it predicts as the file does. `stored` is the file's fingerprint, if any."""
        if self._script is not None:
            expected, tolerance = plain.fingerprint(self._script), _TOLERANCE
        elif not builder.plug_ins or builder.unbuilt:
            return not builder.unbuilt
        else:
            expected, tolerance = stored, _ACROSS_MACHINES
        given = plain.fingerprint(decoder)
        if expected is None or given is None or np.shape(given) != np.shape(expected):
            return False
        return np.allclose(given, expected, rtol=0, atol=tolerance)

    def missing(self, x: np.ndarray) -> np.ndarray:
        """(trials, channels): those that the decoder replaces in these trials."""
        if not replaces_channels(self.module):
            return np.zeros(x.shape[:2], bool)
        trials = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
        with torch.no_grad(), one_thread():
            repair = self.module.montage.repair
            return repair.judged(repair.frames(trials - trials[..., :1]))[0].numpy()

    def step(self, x: np.ndarray, state: Tensor | None = None) -> tuple[np.ndarray, Tensor | None]:
        """Probabilities for trials in order, and an adaptive decoder's next state."""
        trials = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
        with torch.no_grad(), one_thread():
            if not self.metadata["adaptive"]:
                return self.module(trials).numpy(), None
            probabilities, state = self.module.step(trials, state)
        return probabilities.numpy(), state


def load(path: str | Path) -> Decoder:
    """Open a stored decoder as an ordinary torch module, which can be inspected and trained.

    Parameters
    ----------
    path
        A run's folder, or a `decoder.pt`.

    Returns
    -------
    Decoder
        A module on the CPU, in evaluation mode, with the exported decoder's input and output:
        unfiltered trials (trials, channels, n_times) to probabilities (trials, classes). Its
        parameters require gradients, and `metadata` says which channels and samples it takes.

    Notes
    -----
    The layers are built anew from the file's plain data. A class of your own is imported by its
    name, and only if it is a torch module. Where it cannot be imported, that layer stays as
    TorchScript.

    Examples
    --------
    >>> import tempfile, numpy as np, torch
    >>> from bcinet import BCINetClassifier
    >>> x, y = np.random.default_rng(0).normal(size=(20, 4, 512)), np.arange(20) % 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     BCINetClassifier(sfreq=128, head="lda").fit(x, y).save(f"{folder}/decoder.pt")
    ...     decoder = load(folder)
    >>> decoder.filters_.shape
    (4, 4)
    >>> decoder(torch.randn(5, 4, decoder.n_times)).shape
    torch.Size([5, 2])
    """
    saved = SavedDecoder(path)
    decoder = saved.rebuilt()
    decoder.metadata = saved.metadata
    return decoder


def stored_decoder(path: str | Path) -> StoredDecoder:
    """What `init` goes on from. It is read once, so it must be copied before it is trained."""
    file = decoder_file(Path(path).expanduser())
    # Not from the cache of hashes, which trusts a file's size and time.
    return _stored_decoder(file, hashlib.sha256(file.read_bytes()).hexdigest()).get()


@lru_cache(maxsize=4)
def _stored_decoder(path: Path, digest: str) -> Noted[StoredDecoder]:
    def read() -> StoredDecoder:
        saved = SavedDecoder(path)
        past = {key: saved.training[key] for key in ("lists_all_trials", "training", "n_train")}
        return StoredDecoder(saved.rebuilt(), saved.metadata, saved.learnt(), path=path, **past)

    return Noted(read)
