"""Principal components: the simplest thing that could do a model's job with as many numbers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mscn_fast.errors import InputError

MOST_BASIS_FLOATS = 1 << 25
SPARE_COMPONENTS = 48  # they speed up the last wanted ones
_COLUMNS_AT_ONCE = 1 << 11
_NOISE = 1e-12  # of the largest variance


class Pca(NamedTuple):
    coords: Tensor  # [N, D], the grid that it was fitted on
    mean: Tensor  # [N * C]
    basis: Tensor  # [N * C, K], orthonormal
    samples: int
    deviations: Tensor  # [K]
    step: float = 0.0  # of the quantiser, in deviations; 0 for none

    def approximate(self, coords: Tensor, targets: Tensor) -> Tensor:
        """The projections of targets [B, N, C]. A missing value counts as what the others suggest."""
        if coords.shape != self.coords.shape or not torch.allclose(coords, self.coords, atol=1e-5):
            raise InputError("PCA needs every item on one grid")
        centred = targets.flatten(1) - self.mean
        is_missing, projected = centred.isnan(), torch.zeros_like(centred)
        for _ in range(20 if is_missing.any() else 1):
            numbers = torch.where(is_missing, projected, centred) @ self.basis
            projected = numbers @ self.basis.T
        if self.step:
            steps = self.step * self.deviations.clamp_min(1e-12)
            projected = (numbers / steps).round() * steps @ self.basis.T
        return (projected + self.mean).view(targets.shape)


def pca_of_few(coords: Tensor, chunks: Sequence[Tensor], components: int) -> Pca:
    """Exact, from the samples' products with each other. Far quicker than `PcaFit` for a few long samples.

    The chunks are [B, N * C]. A component in which the samples do not vary is zero.
    """
    count, length = sum(map(len, chunks)), chunks[0].shape[1]
    blocks = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, length, _COLUMNS_AT_ONCE)]
    mean, gram = torch.empty(length), torch.zeros(count, count, dtype=torch.float64)

    def centred(block: slice) -> Tensor:
        values = torch.cat([chunk[:, block] for chunk in chunks]).double()
        mean[block] = middle = values.nanmean(0).nan_to_num_(0.5)
        return values.sub_(middle).nan_to_num_(0.0)

    for part in map(centred, blocks):
        gram.addmm_(part, part.T)
    energies, axes = (each.flip(-1)[..., : min(components, count - 1, length)] for each in torch.linalg.eigh(gram))
    weights = axes * torch.where(energies > _NOISE * energies[:1], energies.rsqrt(), 0)
    basis = torch.empty(length, len(energies))
    for block in blocks:
        basis[block] = centred(block).T @ weights
    return Pca(coords, mean, basis, count, (energies.clamp_min(0) / count).sqrt().float())


class PcaFit:
    """Subspace iteration, a chunk of samples at a time, so that they need not fit in memory."""

    def __init__(self, coords: Tensor, first: Tensor, components: int) -> None:
        """`first` is a chunk [B, N * C]."""
        self._coords, self._components, self._mean = coords, components, first.nanmean(0).nan_to_num(0.5)
        length = len(self._mean)
        start = torch.randn(
            length, min(length, components + SPARE_COMPONENTS), generator=torch.Generator().manual_seed(0)
        )
        self._basis = torch.linalg.qr(start)[0]
        self._begin_pass()

    def _begin_pass(self) -> None:
        self._product, self._sum, self._count = torch.zeros_like(self._basis), torch.zeros_like(self._mean), 0

    def add(self, chunk: Tensor) -> None:
        centred = (chunk - self._mean).nan_to_num_(0.0)
        self._product.addmm_(centred.T, centred @ self._basis)
        self._sum += centred.sum(0)
        self._count += len(chunk)

    def end_pass(self) -> Pca:
        """The components so far. Each further pass over the samples improves them."""
        drift = self._sum / self._count
        product = self._product.addr_(drift, drift @ self._basis, alpha=-self._count)
        self._basis, triangle = torch.linalg.qr(product)
        self._mean = self._mean + drift
        (axes, energies, _), kept = torch.linalg.svd(triangle), min(self._components, self._count - 1)
        deviations = (energies[:kept] / self._count).sqrt()
        found = Pca(self._coords, self._mean, self._basis @ axes[:, :kept], self._count, deviations)
        self._begin_pass()
        return found

    def refined(self, chunks: Iterable[Tensor]) -> Pca:
        for chunk in chunks:
            self.add(chunk)
        return self.end_pass()
