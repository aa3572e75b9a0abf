"""A level given the levels below but not yet its own rows: the prediction step of a Kalman filter.

With ``m`` and ``C`` the mean and covariance of the level below, the level's covariance is

    k⁻(x, x') = (ρ + s)(x) C(x, x') (ρ + s)(x') + k(x, x')

The link's slope ``s(x) = Σ_j α_j ∂k(x, x_j)/∂m(x)`` is that of δ's posterior mean in the level below. It is zero
under a linear link. Under a curved one it is frozen at the α of a first conditioning, which has ``s = 0``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.inference.state import RecursionState, weighted
from gpytorch_ar1.kernels.kernel import Embedding, LowerLevels
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.regression import VARIANCE_FLOOR, relative_jitter


@dataclass(frozen=True)
class Support:
    """The ``n`` points through which a level is conditioned (its rows or inducing points), and the levels below there.

    Attributes:
        uncertain: The points at which the level below is uncertain: all but those that are nested in noise-free rows.
        lower: The uncertain points, taken through the levels below. None when there are none.
        covariance: ``n x n``, of the level below. None where it is all zero, and once the level is conditioned.
    """

    x: Tensor
    below: LowerLevels
    uncertain: Tensor
    lower: RecursionState | None
    covariance: Tensor | None

    def floor(self) -> Tensor:
        """The rounding error that ``covariance`` may carry, per point."""
        floor = self.x.new_zeros(len(self.x))
        if self.lower is None:
            return floor
        return floor.index_copy(0, self.uncertain, VARIANCE_FLOOR * self.lower.prior_variance())

    def lower_covariance(self, state: RecursionState) -> Tensor | None:
        """``q x n``, the covariance of the level below at ``state`` and here."""
        if self.lower is None:
            return None
        block = state.covariance(self.lower)
        if len(self.uncertain) == len(self.x):
            return block
        return block.new_zeros(len(block), len(self.x)).index_copy(1, self.uncertain, block)


@dataclass(frozen=True)
class ConditionalPrior:
    """A level's prior given the levels below, at its support.

    Attributes:
        embedding: The support, as the kernel sees it.
        link_weights: α, or None for no slope.
        link_slope: ``s`` at the support, or None where it is zero or multiplies nothing.
    """

    prior: LevelPrior
    support: Support
    embedding: Embedding
    link_weights: Tensor | None = None
    link_slope: Tensor | None = None

    @classmethod
    def of(cls, prior: LevelPrior, support: Support) -> "ConditionalPrior":
        return cls(prior, support, prior.kernel.embed(support.x, support.below))

    def own_covariance(self) -> tuple[Tensor, Tensor | None]:
        """``k`` on the support and, where the slope is needed there, its derivative in ``m``."""
        lower = self.support.covariance
        return self.prior.kernel.with_slope(self.embedding, self.embedding, lower, lower is not None)

    def scale(self) -> Tensor:
        """``ρ + s`` at the support."""
        rho = self.prior.rho(self.support.x)
        return rho if self.link_slope is None else rho + self.link_slope

    def covariance(self, own: Tensor) -> Tensor:
        """``k⁻`` on the support, as a new tensor, from ``k``."""
        if self.support.covariance is None:
            return own.clone()
        scale = self.scale()
        return own.addcmul(self.support.covariance, scale[:, None] * scale)

    def jitter(self) -> Tensor:
        """What keeps `covariance` positive definite."""
        own = relative_jitter(len(self.support.x)) * self.prior.kernel.diagonal(self.embedding)
        return own if self.support.lower is None else own + self.scale().square() * self.support.floor()

    def at(self, state: RecursionState, weight: Tensor | None) -> tuple[Embedding, Tensor, Tensor]:
        """For ``q`` points: their embedding, their scale, and the ``q x n`` values of ``k⁻`` with the support."""
        kernel, lower = self.prior.kernel, self.support.lower_covariance(state)
        embedding, scale = kernel.embed(state.x, state.below(kernel.needs)), self.prior.rho(state.x)
        own, derivative = kernel.with_slope(embedding, self.embedding, lower, self.link_weights is not None)
        if derivative is not None and self.link_weights is not None:
            scale = scale.addmv(derivative, self.link_weights)
        if weight is not None:
            own, scale = weighted(own, weight), torch.ones_like(scale).lerp(scale, weight)
        return embedding, scale, own if lower is None else own.addcmul(lower * self.scale(), scale[:, None])

    def with_gradient(self, state: RecursionState, weights: Tensor) -> tuple[Embedding, Tensor, Tensor, Tensor]:
        """`at` on the cheapest level, and the gradient of the covariances' sum with these ``weights``."""
        kernel = self.prior.kernel
        embedding = kernel.embed(state.x, state.below(kernel.needs))
        return embedding, state.mean, *kernel.with_gradient(embedding, self.embedding, weights)

    def without_lower_covariance(self) -> "ConditionalPrior":
        """Drops the ``n x n`` matrix that only conditioning needs."""
        return replace(self, support=replace(self.support, covariance=None))
