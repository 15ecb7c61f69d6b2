"""The sweep of benchmarks/sweep.py with the default network, job by job in plain PyTorch.

It takes a folder of NAME_train.npz and NAME_test.npz. The network has the default's sizes and takes
its steps. It has no SSA, so that arm repeats the plain one, and no adaptation. It saves nothing.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch
from scipy.signal import butter, sosfiltfilt
from torch import Tensor, nn

SOURCES, PER_CLASS, FILTERS_EVERY = 12, 3, 5
CENTRES, DEVIATIONS = [9.0, 11, 13, 17, 22, 27, 35], [1.4, 1.4, 1.4, 3, 3, 3, 5]


def read(path: Path, band: tuple[int, int]) -> tuple[Tensor, Tensor, float]:
    trials = np.load(path)
    sfreq, tmin = float(trials["sfreq"]), float(trials["tmin"])
    x = sosfiltfilt(butter(4, band, "band", fs=sfreq, output="sos"), trials["X"])
    x = x[..., round(-tmin * sfreq) : round((4 - tmin) * sfreq)]
    return torch.tensor(x / x.std(), dtype=torch.float32), torch.tensor(trials["y"]), sfreq


def csp(covariances: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Three whitened directions for each class, and the whitener."""
    values, vectors = torch.linalg.eigh(covariances.mean(0))
    whitener, directions = vectors * values.rsqrt() @ vectors.T, []
    for label in y.unique():
        values, vectors = torch.linalg.eigh(whitener @ covariances[y == label].mean(0) @ whitener)
        directions.append(vectors.T[values.log().abs().argsort()[-PER_CLASS:]])
    return torch.cat(directions), whitener


def cross_spectra(x: Tensor, sfreq: float, band: tuple[int, int]) -> tuple[Tensor, Tensor]:
    frame = round(0.75 * sfreq)
    hertz = torch.fft.rfftfreq(frame, 1 / sfreq)
    inside = (hertz >= band[0]) & (hertz <= band[1])
    z = torch.fft.rfft(x.unfold(-1, frame, frame // 3) * torch.hann_window(frame))[..., inside]
    z = z[:, :, :14].unflatten(2, (7, 2))
    spectra = torch.einsum("nitsf,njtsf->ntfij", z, z.conj()).real
    return (spectra / frame).contiguous(), hertz[inside]


class Network(nn.Module):
    def __init__(self, spectra: Tensor, y: Tensor, hertz: Tensor, hidden: int) -> None:
        super().__init__()
        count = sum(centre < hertz[-1] for centre in CENTRES)
        self.hertz, self.times = hertz, torch.linspace(0.5, 3.5, 7)
        self.bands = nn.Parameter(torch.tensor([CENTRES[:count], DEVIATIONS[:count]]))
        self.windows = nn.Parameter(torch.tensor([[0.4, 1.4, 3.0], [0.5, 0.6, 0.6]]))
        with torch.no_grad():
            starts = [csp(band, y) for band in self.covariances(spectra).mean(2).unbind(1)]
            directions, self.whitener = map(torch.stack, zip(*starts, strict=True))
            self.directions = nn.Parameter(directions)
            features = self.features(spectra)
        self.mean, self.scale = features.mean(0), features.var(0).mean().sqrt()
        self.head = nn.Sequential(
            nn.Linear(features.shape[1], hidden), nn.Tanh(), nn.Linear(hidden, len(y.unique()))
        )

    def covariances(self, spectra: Tensor) -> Tensor:
        bands, windows = (
            (-0.5 * ((points - shapes[0, :, None]) / shapes[1, :, None]) ** 2).softmax(1)
            for points, shapes in ((self.hertz, self.bands), (self.times, self.windows))
        )
        tiles = torch.einsum("bf,wt->bwtf", bands, windows)
        sums = tiles.flatten(2).flatten(0, 1) @ spectra.flatten(3).flatten(1, 2)
        return sums.unflatten(2, spectra.shape[3:]).unflatten(1, tiles.shape[:2])

    def features(self, spectra: Tensor) -> Tensor:
        filters = nn.functional.normalize(self.directions, dim=-1) @ self.whitener
        outer = torch.einsum("bki,bkj->bkij", filters, filters)
        powers = torch.einsum("nbwij,bkij->nbwk", self.covariances(spectra), outer)
        return (powers + 0.02).log().flatten(1)

    def forward(self, spectra: Tensor, filters_learn: bool = False) -> Tensor:
        with torch.set_grad_enabled(filters_learn):
            features = (self.features(spectra) - self.mean) / self.scale
        return self.head(features)


def job(path: Path, band: tuple[int, int], hidden: int, epochs: int) -> float:
    x, y, sfreq = read(path, band)
    new, answers, _ = read(path.with_name(path.name.replace("_train", "_test")), band)
    directions, whitener = csp(x @ x.mT / x.shape[-1], y)
    sources = torch.linalg.qr((directions @ whitener)[:SOURCES].T).Q.T
    (known, hertz), (unknown, _) = (cross_spectra(sources @ part, sfreq, band) for part in (x, new))
    network = Network(known, y, hertz, hidden)
    filters = [network.bands, network.windows, network.directions]
    groups = [{"params": network.head.parameters(), "weight_decay": 0.15}]
    optimizer = torch.optim.Adam([*groups, {"params": filters, "lr": 0.003}], lr=0.01)
    for step in range(1, epochs + 1):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(known, step % FILTERS_EVERY == 0), y).backward()
        optimizer.step()
    return float((network(unknown).argmax(1) == answers).float().mean())


if __name__ == "__main__":
    for file in sorted(Path(sys.argv[1]).glob("*_train.npz")):
        for band, _, *size in product([(8, 30), (8, 40)], range(2), [10, 20, 40], [50, 100]):
            print(file.name, band, *size, job(file, band, *size))
