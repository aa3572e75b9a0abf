"""The state of the recursion at query points, and the covariances that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.kernels.columns import kernel_matrix
from gpytorch_ar1.kernels.kernel import Embedding, LevelKernel, LowerLevels
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.linalg.regression import VARIANCE_FLOOR, with_diagonal


@dataclass(frozen=True)
class CovarianceRoots:
    """What one level adds to the covariance of ``… x q`` points. Every tensor leads with those dimensions.

    Attributes:
        embedding: The points, as the level's kernel sees them.
        weight: How much of the level each point takes; None for all of it.
        scale: The factor on the level below: at full weight, ρ(x) plus the link's slope.
        explained: ``… x q x n``, a root of the covariance that the level's rows remove.
        restored: ``… x q x r``, a root of the covariance that uncertain coefficients (and inducing values) put back.
    """

    embedding: Embedding
    weight: Tensor | None
    scale: Tensor
    explained: Tensor
    restored: Tensor


@dataclass(frozen=True)
class RecursionState:
    """``batch_shape x q`` points of the unit cube, after the recursion has taken them through some levels.

    Attributes:
        means: Their mean after each level, given the rows up to it.
        prior: Their variance before any rows.
        change: What the rows so far add to that.
        gradient: ``n x d``, that of the cheapest level's standardised mean, where a level above reads it.
        kernels: Each level's kernel.
        flat_roots: Each level's `CovarianceRoots`, with the ``n`` points in one dimension.
    """

    x: Tensor
    means: tuple[Tensor, ...]
    prior: Tensor
    change: Tensor
    gradient: Tensor
    kernels: tuple[LevelKernel, ...]
    flat_roots: tuple[CovarianceRoots, ...]

    @classmethod
    def start(cls, x: Tensor) -> "RecursionState":
        zeros = x.new_zeros(x.shape[0])
        return cls(x, (), zeros, zeros, x, (), ())

    def advanced(self, kernel: LevelKernel, roots: CovarianceRoots, mean: Tensor, gradient: Tensor) -> "RecursionState":
        """These points, without batch dimensions, after one more level."""
        prior, change = _pointwise_step(kernel, roots, roots, (self.prior, self.change) if self.means else None)
        kernels, flat_roots = (*self.kernels, kernel), (*self.flat_roots, roots)
        return RecursionState(self.x, (*self.means, mean), prior, change, gradient, kernels, flat_roots)

    def shaped(self, shape: torch.Size) -> "RecursionState":
        """The points as ``batch_shape x q``."""
        means, prior, change = tuple(m.view(shape) for m in self.means), self.prior.view(shape), self.change.view(shape)
        return RecursionState(
            self.x.unflatten(0, shape), means, prior, change, self.gradient, self.kernels, self.flat_roots
        )

    @cached_property
    def roots(self) -> tuple[CovarianceRoots, ...]:
        """Each level's roots. They are shaped on demand, as means and variances have no need of them."""
        shape = self.prior.shape
        return self.flat_roots if len(shape) == 1 else map_tensors(self.flat_roots, lambda t: t.unflatten(0, shape))

    @property
    def mean(self) -> Tensor:
        return self.means[-1] if self.means else self.change

    def below(self, needs: Needs) -> LowerLevels:
        """What the next level's kernel may know of these points."""
        mean = self.mean
        variance = self.prior + self.change if Needs.VARIANCE in needs else mean
        sources = torch.stack(self.means[:-1], -1) if Needs.SOURCES in needs else self.x
        return LowerLevels(mean, variance, self.gradient, sources)

    def covariance(self, other: "RecursionState") -> Tensor:
        """The ``batch_shape x q x q'`` covariance with other points that have passed the same levels.

        ``c_t(x, x') = scale(x) scale(x') c_{t-1}(x, x') + k_t(x, x') - explained explained'ᵀ + restored restored'ᵀ``.
        """
        total = None
        for kernel, left, right in zip(self.kernels, self.roots, other.roots, strict=True):
            own = weighted(kernel_matrix(kernel, left.embedding, right.embedding, total), left.weight)
            own = own if right.weight is None else own * right.weight[..., None, :]
            own = own - inner(left.explained, right.explained) + inner(left.restored, right.restored)
            total = own if total is None else own.addcmul(left.scale[..., :, None] * total, right.scale[..., None, :])
        assert total is not None
        return total

    def joint_covariance(self) -> Tensor:
        if self.prior.shape[-1] == 1:
            return self.variance()[..., None]
        return with_diagonal(self.covariance(self), VARIANCE_FLOOR * self.prior)

    def variance(self) -> Tensor:
        return (self.prior + self.change).clamp_min(0).add(self.prior, alpha=VARIANCE_FLOOR)

    def prior_variance(self) -> Tensor:
        return self.prior

    def pointwise_covariance(self, other: "RecursionState") -> Tensor:
        """The covariance of each point with the same point, at any level, in ``other``."""
        parts = None
        for kernel, left, right in zip(self.kernels, self.roots, other.roots, strict=True):
            parts = _pointwise_step(kernel, left, right, parts)
        assert parts is not None
        return torch.add(*parts)


def _pointwise_step(
    kernel: LevelKernel, left: CovarianceRoots, right: CovarianceRoots, below: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """One level's step in the diagonal of `RecursionState.covariance`, as its prior value and what the rows change."""
    prior = kernel.diagonal(left.embedding)
    for weight in (left.weight, right.weight):
        prior = prior if weight is None else prior * weight
    change = vecdot(left.restored, right.restored) - vecdot(left.explained, right.explained)
    if below is None:
        return prior, change
    scale = left.scale * right.scale
    return prior.addcmul(scale, below[0]), change.addcmul(scale, below[1])


def inner(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.mT``. Unlike matmul, einsum broadcasts batches without copying them."""
    if left.shape[:-2] == right.shape[:-2] or right.ndim == 2:
        return left @ right.mT
    return torch.einsum("...ir,...jr->...ij", left, right)


def squared_norm(features: Tensor) -> Tensor:
    return vecdot(features, features)


def weighted(matrix: Tensor, weight: Tensor | None) -> Tensor:
    return matrix if weight is None else matrix * weight[..., None]
