"""A level given the levels below but not yet its own rows: the prediction step of a Kalman filter.

With ``m`` and ``C`` the mean and covariance of the level below, the level's covariance is

    k⁻(x, x') = (ρ + s)(x) C(x, x') (ρ + s)(x') + k(x, x')

The link's slope ``s(x) = Σ_j α_j ∂k(x, x_j)/∂m(x)`` is that of δ's posterior mean in the level below. It is zero
under a linear link. Under a curved one it is frozen at the α of a first conditioning, which has ``s = 0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_ar1.data.tensors import concatenated
from gpytorch_ar1.inference.state import CovarianceRoots, RecursionState, weighted
from gpytorch_ar1.kernels.columns import KernelColumns
from gpytorch_ar1.kernels.kernel import Embedding, LowerLevels
from gpytorch_ar1.kernels.terms import Points
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.regression import VARIANCE_FLOOR, relative_jitter

_CONSTANT_FORMS = ("zero", "constant")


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
        """The covariance of the level below at ``state`` and at the uncertain points."""
        return None if self.lower is None else state.covariance(self.lower)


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
        columns = KernelColumns.of(self.prior.kernel, self.embedding, lower is not None)
        return columns(self.embedding, lower, lower is not None)[:2]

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

    def without_lower_covariance(self) -> "ConditionalPrior":
        """Drops the ``n x n`` matrix that only conditioning needs."""
        return replace(self, support=replace(self.support, covariance=None))


@dataclass(frozen=True)
class CrossCovariance:
    """``k⁻(·, x')`` at ``M`` fixed points: a level's support, and then any points that the levels above will need.

    Attributes:
        scale: ``ρ + s`` at those points.
        places: Each one's column in the covariance of the level below, or one past its last if that level is known
            there. None if each has its own.
        link_weights: α, with zeros for the further points.
        rho: ρ, if it is a constant.
    """

    prior: LevelPrior
    columns: KernelColumns
    scale: Tensor
    places: Tensor | None
    link_weights: Tensor | None
    rho: Tensor | None

    @classmethod
    def of(cls, conditional: ConditionalPrior, further: Sequence[CovarianceRoots] = ()) -> "CrossCovariance":
        prior, support, weights = conditional.prior, conditional.support, conditional.link_weights
        right = concatenated([conditional.embedding, *(roots.embedding for roots in further)])
        scale = torch.cat([conditional.scale(), *(roots.scale for roots in further)])
        size, uncertain, places = len(support.x), support.uncertain, None
        if len(uncertain) < size:
            wanted = torch.cat([uncertain, torch.arange(size, len(scale), device=scale.device)])
            numbers = torch.arange(len(wanted), device=scale.device)
            places = numbers.new_full(scale.shape, len(wanted)).index_copy(0, wanted, numbers)
        return cls(
            prior,
            KernelColumns.of(prior.kernel, right, weights is not None),
            scale,
            places,
            None if weights is None else pad(weights, (0, len(scale) - size)),
            prior.rho(support.x.new_zeros(1, support.x.shape[-1])) if prior.scale.form in _CONSTANT_FORMS else None,
        )

    def at_all_points(self, lower: Tensor | None) -> Tensor | None:
        """``q x M``, from the covariance of the level below with the points at which it is uncertain."""
        return lower if lower is None or self.places is None else pad(lower, (0, 1)).index_select(1, self.places)

    def __call__(
        self, state: RecursionState, lower: Tensor | None, weight: Tensor | None = None, alike: Points | None = None
    ) -> tuple[Embedding, Tensor, Tensor, Tensor | None]:
        """For ``q`` points: their embedding, their scale, the ``q x M`` values of ``k⁻``, and any gradient."""
        kernel, lower = self.prior.kernel, self.at_all_points(lower)
        embedding = kernel.embed(state.x, state.below(kernel.needs), alike)
        scale = self.prior.rho(state.x) if self.rho is None else self.rho.expand(state.x.shape[0])
        own, derivative, gradient = self.columns(embedding, lower, self.link_weights is not None)
        if derivative is not None and self.link_weights is not None:
            scale = scale.addmv(derivative, self.link_weights)
        if weight is not None:
            own, scale = weighted(own, weight), torch.ones_like(scale).lerp(scale, weight)
        return embedding, scale, own if lower is None else own.addcmul(lower * self.scale, scale[:, None]), gradient
