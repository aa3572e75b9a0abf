"""The recursion: queries pass the conditioned levels in turn, as in a Kalman filter.

A query at a lower level passes the levels above it with weight 0: it takes none of their δ and keeps its scale,
but still learns from their rows. A weight between 0 and 1 is the linear blend of two levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.inference.conditional import ConditionalPrior, CrossCovariance, Support
from gpytorch_ar1.inference.state import CovarianceRoots, RecursionState, weighted
from gpytorch_ar1.kernels.kernel import Embedding, LowerLevels
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.prior import CoefficientPrior, LevelPrior
from gpytorch_ar1.linalg.regression import Whitening, inverse_root, solve_upper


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

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """α and the projected inverse P: a row's residual is ``α_i / P_ii``, with variance ``1 / P_ii``."""
        root = inverse_root(self.factor)
        coefficients = root @ self.restoring[:, : self.prior.num_free * self.prior.integrated]
        return root @ self.weights, root @ root.T - coefficients @ coefficients.T

    def variance_posterior(self) -> tuple[float, float]:
        """The shape ``ν/2`` and rate ``Q/2`` of σ²'s inverse gamma posterior, plus those of the user's prior."""
        conjugate, variance = self.prior.conjugate, float(self.prior.kernel.variance)
        shape, rate = self.regression.prior.degrees_of_freedom / 2, variance * float(self.regression.quadratic) / 2
        if conjugate.shape is not None and conjugate.rate is not None:
            return conjugate.shape + shape, conjugate.rate + rate
        # Rows that the coefficients use up say nothing of σ²: take the widest distribution with a finite predictive
        # variance.
        return (shape, rate) if shape > 0 else (1.5, 1.5 * variance)


@dataclass(frozen=True)
class Step:
    """One level of a `Recursion`.

    With ``h`` the basis, ``L`` the factor and ``e`` the whitened residual: ``explained = L⁻¹ k⁻(D, x)``, and the mean
    is ``hᵀλ + explainedᵀ e``.

    Attributes:
        further: The transposed ``explained`` and ``restored`` of the points that the levels above will need.
        dual_weights: α, on a level with dials.
        is_alike: Whether the level below has the same view of the inputs.
    """

    posterior: LevelPosterior
    cross: CrossCovariance
    whitening: Whitening
    further: tuple[Tensor, Tensor] | None
    dual_weights: Tensor | None
    is_alike: bool

    @classmethod
    def of(cls, posteriors: Sequence[LevelPosterior], level: int, gives_gradient: bool) -> "Step":
        posterior, view = posteriors[level], posteriors[level].prior.kernel.view
        states = (above.conditional.support.lower for above in posteriors[level + 1 :])
        roots = [state.flat_roots[level] for state in states if state is not None]
        cross, further = CrossCovariance.of(posterior.conditional, roots), None
        if roots:
            further = torch.cat([own.explained for own in roots]).T, torch.cat([own.restored for own in roots]).T
        if gives_gradient:
            weights = posterior.dual_weights() / posterior.prior.spread
            columns = cross.columns.with_gradient(pad(weights, (0, len(cross.scale) - len(weights))))
            cross = replace(cross, columns=columns)
        dual_weights = None if posterior.order_deviations is None else posterior.dual_weights()
        is_alike = level > 0 and view.key == posteriors[level - 1].prior.kernel.view.key
        return cls(posterior, cross, Whitening(posterior.factor.mT), further, dual_weights, is_alike)

    def __call__(
        self, state: RecursionState, lower: Tensor | None, weight: Tensor | None
    ) -> tuple[RecursionState, Tensor | None]:
        """Take ``q`` points, without batch dimensions, through this level.

        ``lower`` is their covariance on the level below with the uncertain points of all supports from here up. The
        second result is the same for the next level.
        """
        posterior, prior, lower_mean = self.posterior, self.posterior.prior, state.mean
        alike = state.flat_roots[-1].embedding.points if self.is_alike else None
        embedding, scale, covariance, gradient = self.cross(state, lower, weight, alike)
        if self.further is not None:
            covariance, onward = covariance.split_with_sizes(self.further[0].shape, -1)
        explained, basis = self.whitening(covariance), prior.basis(state.x, lower_mean)
        mean = prior.offset + basis @ posterior.coefficients
        if weight is not None:
            mean = torch.lerp(lower_mean, mean, weight)
        free = basis if basis.shape[-1] == prior.num_free else basis[:, : prior.num_free]
        restored = (weighted(free, weight) @ posterior.restoring_basis).addmm(explained, posterior.restoring)
        if self.dual_weights is not None:
            direct = weighted(self._extrapolation_roots(embedding, self.dual_weights), weight)
            restored = restored + pad(direct, (restored.shape[-1] - direct.shape[-1], 0))
        roots = CovarianceRoots(embedding, weight, scale, explained, restored)
        mean = mean.addmv(explained, posterior.weights)
        state = state.advanced(prior.kernel, roots, mean, state.gradient if gradient is None else gradient)
        if self.further is None:
            return state, None
        return state, onward.addmm(explained, self.further[0], alpha=-1).addmm(restored, self.further[1])

    def _extrapolation_roots(self, embedding: Embedding, dual_weights: Tensor) -> Tensor:
        """What the last columns of ``restored`` have beside the rows' share; see `with_extrapolation`."""
        posterior = self.posterior
        errors, deviations = posterior.prior.kernel.discretization, posterior.order_deviations
        assert errors is not None and deviations is not None
        columns = errors.sensitivities(embedding.points, posterior.conditional.embedding.points, dual_weights)
        return torch.cat([columns[..., 0] * deviations, columns[..., 2]], -1)


@dataclass(frozen=True)
class Recursion:
    """Conditioned levels, with all computed beforehand that does not depend on the queries.

    A query then costs one evaluation of each level's kernel, and takes no branch on a value, so it can be exported.
    """

    steps: tuple[Step, ...]

    @classmethod
    def of(cls, posteriors: Sequence[LevelPosterior], needs: Needs = Needs.NOTHING) -> "Recursion":
        """``needs`` is what a further level's kernel will read of the results."""
        gradient = any(Needs.GRADIENT in own for own in (needs, *(level.prior.kernel.needs for level in posteriors)))
        return cls(tuple(Step.of(posteriors, level, gradient and not level) for level in range(len(posteriors))))

    def __call__(self, x: Tensor, position: Tensor | None = None) -> RecursionState:
        """Take ``batch_shape x q x d`` points through the levels, each as far as its ``position`` (default: all)."""
        state, lower = RecursionState.start(x.flatten(0, -2)), None
        for level, step in enumerate(self.steps):
            weight = None if position is None or level == 0 else level_weight(position.reshape(-1), level)
            state, lower = step(state, lower, weight)
        return state if x.ndim == 2 else state.shaped(x.shape[:-1])


def run_recursion(
    posteriors: Sequence[LevelPosterior], x: Tensor, position: Tensor | None = None, needs: Needs = Needs.NOTHING
) -> RecursionState:
    """A `Recursion` that is used once."""
    return Recursion.of(posteriors, needs)(x, position)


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
    return max(512, 2**20 // max(entries, 1))
