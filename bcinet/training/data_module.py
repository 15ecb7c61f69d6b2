"""The LightningDataModule that serves trials in minibatches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Sampler, TensorDataset

from bcinet import values
from bcinet.errors import InputError
from bcinet.training.problems import Labelled, Problem, split_off_validation


class _Batches(Sampler[Tensor]):
    """Each minibatch's rows, so that it is gathered in one step. Without a seed, they are in order.

    An epoch's order depends on the seed and the epoch's number alone, so a resumed fit meets it.
    """

    def __init__(self, count: int, size: int, seed: int | None, drop_last: bool = False) -> None:
        self.count, self.size, self.seed = count, size, seed
        self.used = count - count % size if drop_last and count > size else count
        self.epoch, self._drawn = 0, 0
        self._state = torch.Generator().manual_seed(seed or 0).get_state()

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-self.used // self.size)

    def __iter__(self) -> Iterator[Tensor]:
        if self.seed is None:
            yield from torch.arange(self.count).split(self.size)
            return
        generator = torch.Generator().manual_seed(self.seed)
        skipped = self.epoch
        if self._drawn <= self.epoch:
            skipped -= self._drawn
            generator.set_state(self._state)
        for _ in range(skipped + 1):
            order = torch.randperm(self.count, generator=generator)
        # A loop that never calls set_epoch gets a new order too.
        self.epoch = self._drawn = self.epoch + 1
        self._state = generator.get_state()
        yield from order[: self.used].split(self.size)


def _labelled(name: str, x: Any, y: Any) -> Labelled:
    if not isinstance(y, Tensor) and np.asarray(y).dtype.kind not in "iubf":
        raise InputError(
            f"The {name} labels are not numbers. Number the classes from 0, as "
            "numpy.unique(y, return_inverse=True) does."
        )
    if not isinstance(x, Tensor):
        x = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
    labels = y if isinstance(y, Tensor) else torch.from_numpy(np.array(y))
    if x.ndim < 2 or not len(x) or labels.shape != (len(x),):
        raise InputError(
            f"The {name} trials are {tuple(x.shape)} and their labels {tuple(labels.shape)}. Give "
            "(trials, ...) and one label for each trial."
        )
    if (labels != labels.long()).any() or (labels < 0).any():
        raise InputError(f"The {name} labels must number the classes 0, 1, 2 and so on.")
    return x.detach(), labels.long()


class TrialsDataModule(LightningDataModule):
    """Serves labelled trials, or their features, to a `DecoderModule` in shuffled minibatches.

    The data stay where they are, usually on the host, and Lightning moves one batch at a time to
    the device.

    Parameters
    ----------
    x
        The training trials, as an array or a tensor (trials, ...). An array becomes float32.
    y
        Their labels (trials), which count classes from 0.
    validation
        The share of each class to hold back from x for validation, or other trials as `(x, y)`.
    test
        Trials for `Trainer.test` and `Trainer.predict`, as `(x, y)`. Training never reads them.
    batch_size
        The trials in a minibatch, for each process.
    seed
        Fixes the validation trials and each epoch's order.
    drop_last
        Whether to leave out an epoch's last minibatch if it is smaller than the others.

    Examples
    --------
    >>> import numpy as np
    >>> data = TrialsDataModule(np.zeros((40, 3, 128)), np.arange(40) % 2, validation=0.2)
    >>> x, y = next(iter(data.val_dataloader()))
    >>> tuple(x.shape), y.tolist().count(0)
    ((8, 3, 128), 4)
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        validation: float | tuple[Any, Any] | None = None,
        test: tuple[Any, Any] | None = None,
        batch_size: int = 32,
        seed: int = 0,
        drop_last: bool = False,
    ) -> None:
        super().__init__()
        self.batch_size = values.whole()("batch_size", batch_size)
        self.seed, self.drop_last = seed, drop_last
        problem = Problem(*_labelled("training", x, y), seed)
        if isinstance(validation, tuple | list):
            problem = problem._replace(validation=_labelled("validation", *validation))
        elif validation:
            problem = split_off_validation(problem, values.fraction("validation", validation))
        self.training_trials: Labelled = problem.x, problem.y
        self.validation_trials = problem.validation
        self.test_trials = _labelled("test", *test) if test else None

    def _loader(self, trials: Labelled, seed: int | None = None) -> DataLoader:
        batches = _Batches(
            len(trials[1]), self.batch_size, seed, self.drop_last and seed is not None
        )
        # With a generator of its own, the loader draws nothing from the one that dropout uses.
        return DataLoader(
            TensorDataset(*trials), None, sampler=batches, generator=torch.Generator()
        )

    def train_dataloader(self) -> DataLoader:
        """The training trials, in a new order each epoch."""
        if getattr(self.trainer, "overfit_batches", 0):
            # Lightning then replaces the sampler with one of single trials.
            return DataLoader(TensorDataset(*self.training_trials), self.batch_size)
        return self._loader(self.training_trials, self.seed)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """The validation trials. Without any, Lightning skips validation."""
        return self._loader(self.validation_trials) if self.validation_trials else []

    def test_dataloader(self) -> DataLoader:
        """The test trials, in their order."""
        if not self.test_trials:
            raise InputError("There are no test trials. Give them: TrialsDataModule(test=(x, y)).")
        return self._loader(self.test_trials)

    def predict_dataloader(self) -> DataLoader:
        """The test trials, in their order."""
        return self.test_dataloader()
