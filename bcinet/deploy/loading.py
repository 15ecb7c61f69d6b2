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

from bcinet import storage
from bcinet.deploy import plain
from bcinet.errors import InputError, listing
from bcinet.models import jit
from bcinet.models.decoder import Decoder
from bcinet.models.decoding import Decoding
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


class SavedDecoder(Decoding):
    """A `decoder.pt`, or the run folder that holds one.

    Attributes
    ----------
    module
        What decodes: the file's TorchScript, or its rebuilt layers where the file or this torch
        has none. Neither converts units.
    metadata, training
        The file's records, in today's format.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path = decoder_file(path)
        # Read once, so that what is checked is what is loaded.
        content = path.read_bytes()
        members = _members_of(content, path)
        self._has_script = "data.pkl" in members
        try:
            self._members = migrate.decoder(members, path)
            metadata = self._record(METADATA)
            self.training: dict[str, Any] = self._record(TRAINING)
            self._script = jit.load(content) if self._has_script and jit.is_available() else None
            super().__init__(self.rebuilt() if self._script is None else self._script, metadata)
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


def load(path: str | Path) -> Decoder:
    """Open a stored decoder, to predict with it, to explain it or to train it further.

    Parameters
    ----------
    path : str or Path
        A run's folder, or a `decoder.pt`.

    Returns
    -------
    Decoder
        A torch module on the CPU, in evaluation mode, whose parameters require gradients. Its
        `predict`, `predict_proba` and `score` take Epochs, a Raw or an array. A call takes what
        the export takes: unfiltered trials of shape (n_trials, n_channels, n_times), with the
        channels and samples that its `metadata` names.

    Notes
    -----
    The layers are built anew from the file's plain data. A class of your own is imported by its
    name, and only if it is a torch module. Where it cannot be imported, that layer stays as
    TorchScript.

    Examples
    --------
    >>> import numpy as np
    >>> from bcinet import BCINetClassifier
    >>> X, y = np.random.default_rng(0).normal(size=(40, 4, 512)), np.arange(40) % 2
    >>> X[y == 1, 0] *= 2
    >>> BCINetClassifier(sfreq=128, head="lda").fit(X[:30], y[:30]).save("decoder.pt")
    >>> decoder = load("decoder.pt")
    >>> decoder.predict(X[30:34])
    array([0, 1, 0, 1])
    >>> decoder.score(X[30:], y[30:])
    1.0
    """
    saved = SavedDecoder(path)
    return saved.rebuilt().described(saved.metadata, saved.learnt())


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
