"""The recursion: queries pass the conditioned levels in turn, as in a Kalman filter.

A query at a lower level passes the levels above it with weight 0: it takes none of their δ and keeps its scale,
but still learns from their rows. A weight between 0 and 1 is the linear blend of two levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.inference.conditional import ConditionalPrior, Support
from gpytorch_ar1.inference.state import CovarianceRoots, RecursionState, weighted
from gpytorch_ar1.kernels.kernel import Embedding, LowerLevels
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.prior import CoefficientPrior, LevelPrior
from gpytorch_ar1.linalg.regression import solve_upper


@dataclass(frozen=True)
class CoefficientFit:
    """What a level's rows say of its coefficients and variance.

    Attributes:
        coefficients: The generalised least squares ``(β, γ)``.
        covariance_root: A root of the free coefficients' covariance.
        quadratic: The generalised residual sum of squares over σ² (Q / σ² in the paper).
        jitter: The mean variance added to the rows for numerical reasons.
    """

    coefficients: Tensor
    covariance_root: Tensor
    quadratic: Tensor
    prior: CoefficientPrior
    jitter: Tensor


@dataclass(frozen=True)
class LevelPosterior:
    """One level, conditioned on its rows and the levels below.

    Attributes:
        factor: The Cholesky factor of the support's covariance (S_t on an exact level).
        weights: The mean's weights on ``explained``.
        restoring: The matrix that turns ``explained`` into its share of ``restored``.
        restoring_basis: The same for the basis of the free coefficients.
        order_deviations: On a level with dials, the deviation of the log of each one's order. It is 0 if that is given.
    """

    conditional: ConditionalPrior
    factor: Tensor
    weights: Tensor
    restoring: Tensor
    restoring_basis: Tensor
    regression: CoefficientFit
    order_deviations: Tensor | None = None

    @property
    def prior(self) -> LevelPrior:
        return self.conditional.prior

    @property
    def coefficients(self) -> Tensor:
        return self.regression.coefficients if self.prior.integrated else self.prior.coefficients

    def dual_weights(self) -> Tensor:
        """α, the mean's weights on the covariances with the support."""
        return solve_upper(self.factor, self.weights[:, None])[:, 0]

    def variance_posterior(self) -> tuple[float, float]:
        """The shape ``ν/2`` and rate ``Q/2`` of σ²'s inverse gamma posterior, plus those of the user's prior."""
        conjugate, variance = self.prior.conjugate, float(self.prior.kernel.variance)
        shape, rate = self.regression.prior.degrees_of_freedom / 2, variance * float(self.regression.quadratic) / 2
        if conjugate.shape is not None and conjugate.rate is not None:
            return conjugate.shape + shape, conjugate.rate + rate
        # Rows that the coefficients use up say nothing of σ²: take the widest distribution with a finite predictive
        # variance.
        return (shape, rate) if shape > 0 else (1.5, 1.5 * variance)

    def advance(self, state: RecursionState, weight: Tensor | None, with_gradient: bool = False) -> RecursionState:
        """Take ``q`` points, without batch dimensions, through this level.

        With ``h`` the basis, ``L`` the factor and ``e`` the whitened residual: ``explained = L⁻¹ k⁻(D, x)``, and the
        mean is ``hᵀλ + explainedᵀ e``.
        """
        prior, lower_mean = self.prior, state.mean
        basis = prior.basis(state.x, lower_mean)
        mean = prior.offset + basis @ self.coefficients
        if weight is not None:
            mean = torch.lerp(lower_mean, mean, weight)
        if with_gradient:
            weights = self.dual_weights() / prior.spread
            embedding, scale, covariance, gradient = self.conditional.with_gradient(state, weights)
        else:
            (embedding, scale, covariance), gradient = self.conditional.at(state, weight), state.gradient
        explained = torch.linalg.solve_triangular(self.factor.mT, covariance, upper=True, left=False)
        free = basis if basis.shape[-1] == prior.num_free else basis[:, : prior.num_free]
        restored = (explained @ self.restoring).addmm(weighted(free, weight), self.restoring_basis)
        if self.order_deviations is not None:
            direct = weighted(self._extrapolation_roots(embedding, self.order_deviations), weight)
            restored = restored + torch.nn.functional.pad(direct, (restored.shape[-1] - direct.shape[-1], 0))
        roots = CovarianceRoots(embedding, weight, scale, explained, restored)
        return state.advanced(prior.kernel, roots, mean.addmv(explained, self.weights), gradient)

    def _extrapolation_roots(self, embedding: Embedding, order_deviations: Tensor) -> Tensor:
        """What the last columns of ``restored`` have beside the rows' share; see `with_extrapolation`."""
        errors = self.prior.kernel.discretization
        assert errors is not None
        columns = errors.sensitivities(embedding.points, self.conditional.embedding.points, self.dual_weights())
        return torch.cat([columns[..., 0] * order_deviations, columns[..., 2]], -1)


def run_recursion(
    posteriors: Sequence[LevelPosterior], x: Tensor, position: Tensor | None = None, needs: Needs = Needs.NOTHING
) -> RecursionState:
    """Take ``batch_shape x q x d`` points through the levels, each as far as its ``position`` (default: the last).

    ``needs`` is what a further level's kernel will read of the result.
    """
    needs_gradient = Needs.GRADIENT in needs or any(Needs.GRADIENT in level.prior.kernel.needs for level in posteriors)
    state = RecursionState.start(x.reshape(-1, x.shape[-1]))
    for level, posterior in enumerate(posteriors):
        weight = None if position is None or level == 0 else level_weight(position.reshape(-1), level)
        state = posterior.advance(state, weight, needs_gradient and not level)
    return state if x.ndim == 2 else state.shaped(x.shape[:-1])


def support_at(x: Tensor, lower: Sequence[LevelPosterior], needs: Needs, known: Tensor | None = None) -> Support:
    """The levels below at ``n x d`` points. Where ``known`` is not NaN, it is the value of the level just below."""
    zeros = x.new_zeros(len(x))
    known = zeros if not lower else torch.full_like(zeros, torch.nan) if known is None else known
    uncertain = known.isnan().nonzero()[:, 0]
    state = run_recursion(lower, x[uncertain], needs=needs) if len(uncertain) else None
    if state is not None and len(uncertain) == len(x):
        return Support(x, state.below(needs), uncertain, state, state.covariance(state))

    mean, variance, covariance = known, zeros, None
    if state is not None:
        mean = known.index_copy(0, uncertain, state.mean)
        covariance = x.new_zeros(len(x), len(x)).index_put((uncertain[:, None], uncertain), state.covariance(state))
        variance = covariance.diagonal().clone()
    features = needs & (Needs.GRADIENT | Needs.SOURCES)
    below = run_recursion(lower, x, needs=features).below(features) if features else LowerLevels(mean, variance, x, x)
    return Support(x, replace(below, mean=mean, variance=variance), uncertain, state, covariance)


def support_of_rows(rows: Rows, lower: Sequence[LevelPosterior], lower_rows: Rows | None, needs: Needs) -> Support:
    """The levels below at a level's rows. Where a row is nested in a noise-free one, that value is used."""
    if lower_rows is None or not len(lower_rows) or lower[-1].prior.inducing_points is not None:
        return support_at(rows.x, lower, needs)
    is_known = (rows.match >= 0) & (lower[-1].prior.noise.of_rows(lower_rows)[rows.match] == 0)
    return support_at(rows.x, lower, needs, lower_rows.y[rows.match].masked_fill(~is_known, torch.nan))


def level_noise(levels: Sequence[LevelPosterior], x: Tensor, position: Tensor | None, inflated: bool = True) -> Tensor:
    """The noise variance of a run at ``… x q x d`` points of the unit cube. ``position`` is as for queries."""
    if position is None:
        return levels[-1].prior.noise.at(x, inflated)
    noise = levels[0].prior.noise.at(x, inflated)
    for index, level in enumerate(levels[1:], 1):
        noise = torch.lerp(noise, level.prior.noise.at(x, inflated), level_weight(position, index))
    return noise


def level_weight(position: Tensor, level: int) -> Tensor:
    """How much of ``level`` a query at a fractional level index takes."""
    return (position - (level - 1)).clamp(0, 1)


def points_per_chunk(posteriors: Sequence[LevelPosterior]) -> int:
    """How many points to take at once: few enough to stay in the cache, enough to outweigh the calls."""
    entries = sum(len(level.factor) * len(level.prior.kernel.others[0].variances) for level in posteriors)
    return max(512, 2**19 // max(entries, 1))
