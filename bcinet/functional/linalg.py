"""Symmetric matrix functions whose gradients stay finite at repeated eigenvalues."""

from functools import partial

import torch
from torch import Tensor

from bcinet.devices import in_threads


def widen(x: Tensor) -> Tensor:
    """`x` in float64, where the device has it."""
    return x if x.device.type == "mps" else x.double()


def eigh(matrices: Tensor, wide: bool = True) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., n) and eigenvectors (..., n, n), without gradients.

    With `wide` they are float64, where the device has it.
    """
    if matrices.device.type == "mps":
        # Apple's GPU has neither float64 nor this solver.
        values, vectors = torch.linalg.eigh(matrices.detach().cpu().double())
        return values.float().to(matrices.device), vectors.float().to(matrices.device)
    values, vectors = torch.linalg.eigh((matrices.double() if wide else matrices).detach())
    return values, vectors


def eigh_in_parallel(matrices: Tensor, wide: bool = True) -> tuple[Tensor, Tensor]:
    """`eigh`, with a large batch shared among torch's threads: its CPU solver would use one."""
    threads, flat = torch.get_num_threads(), matrices.reshape(-1, *matrices.shape[-2:])
    if matrices.device.type != "cpu" or threads == 1 or len(flat) < 32 * threads:
        return eigh(matrices, wide)
    solved = in_threads(partial(eigh, wide=wide), flat.chunk(threads), matrices.device)
    values, vectors = map(torch.cat, zip(*solved, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def solve_positive(matrices: Tensor, right: Tensor) -> Tensor:
    """A⁻¹B (..., n, k) for symmetric positive definite A (..., n, n), by Cholesky's method."""
    if matrices.device.type == "mps":
        solution = solve_positive(matrices.cpu().double(), right.cpu().double())
        return solution.float().to(right.device)
    return torch.cholesky_solve(right, torch.linalg.cholesky_ex(matrices).L)


def median(x: Tensor) -> Tensor:
    """The upper median over the first axis. Torch's own is not deterministic on a GPU."""
    return x.sort(0).values[len(x) // 2]


def mean_diagonal(matrices: Tensor) -> Tensor:
    """The trace over the size, as (..., 1, 1)."""
    return matrices.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]


def shrink(matrices: Tensor, amount: float) -> Tensor:
    """Move (..., n, n) towards the multiple of the identity that has the same trace."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return (1 - amount) * matrices + amount * mean_diagonal(matrices) * identity


def _assemble(
    matrices: Tensor, values: Tensor, vectors: Tensor, mapped: Tensor, slopes: Tensor
) -> Tensor:
    """f(matrices) from f and f' at the eigenvalues, by the Daleckii-Krein formula."""
    result = (vectors * mapped.unsqueeze(-2)) @ vectors.mT
    if matrices.requires_grad:
        gaps = values.unsqueeze(-1) - values.unsqueeze(-2)
        tied = gaps.abs() <= 1e-6 * values.unsqueeze(-1)
        secants = (mapped.unsqueeze(-1) - mapped.unsqueeze(-2)) / gaps.masked_fill(tied, 1.0)
        secants = torch.where(tied, slopes.unsqueeze(-1), secants)
        # Zero in value, so it adds only the gradient; unlike an autograd.Function, it scripts.
        change = (matrices - matrices.detach()).to(vectors.dtype)
        change = vectors.mT @ (change + change.mT) @ vectors / 2
        result = result + vectors @ (secants * change) @ vectors.mT
    return result.to(matrices.dtype)


def _positive_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eigh(matrices)
    return torch.maximum(values, 1e-12 * values[..., -1:]).clamp_min(1e-30), vectors


def logm(matrices: Tensor) -> Tensor:
    """The logarithm of symmetric positive definite matrices (..., n, n)."""
    values, vectors = _positive_eigh(matrices)
    return _assemble(matrices, values, vectors, values.log(), 1 / values)


def powm(matrices: Tensor, power: float) -> Tensor:
    """A power of symmetric positive definite matrices (..., n, n)."""
    values, vectors = _positive_eigh(matrices)
    return _assemble(matrices, values, vectors, values**power, power * values ** (power - 1))


def expm(matrices: Tensor) -> Tensor:
    """The exponential of symmetric matrices (..., n, n), without gradients."""
    values, vectors = eigh(matrices)
    return ((vectors * values.exp().unsqueeze(-2)) @ vectors.mT).to(matrices.dtype)


def in_range(values: Tensor) -> Tensor:
    """Which ascending eigenvalues of a float32 covariance stand above its rounding error."""
    return values > 1e-6 * values[..., -1:]
