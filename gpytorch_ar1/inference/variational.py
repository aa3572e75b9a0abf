"""Conditioning a level through inducing points (Titsias, 2009), in time linear in its rows and bounded memory.

The approximation is applied to the level as a whole, given the levels below, so it yields an ordinary `LevelPosterior`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.inference.conditional import ConditionalPrior, CrossCovariance
from gpytorch_ar1.inference.extrapolation import with_extrapolation
from gpytorch_ar1.inference.recursion import CoefficientFit, LevelPosterior, Recursion, run_recursion, support_at
from gpytorch_ar1.inference.state import squared_norm
from gpytorch_ar1.kernels.columns import KernelColumns
from gpytorch_ar1.kernels.kernel import LevelKernel
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.regression import (
    inverse_root,
    log_determinant,
    relative_jitter,
    safe_cholesky,
    solve_lower,
    solve_upper,
    with_diagonal,
)

_ROWS_PER_CHUNK = 2048
# The normal equations square the ratio of signal to noise, so the noise cannot be arbitrarily small.
_LEAST_NOISE_SHARE = 1e-9


def condition_sparsely(prior: LevelPrior, rows: Rows, lower: Sequence[LevelPosterior]) -> LevelPosterior:
    """The variational posterior. A curved link takes a second pass over the rows, with its slope."""
    conditional = _conditional_prior(prior, lower)
    own, derivative = conditional.own_covariance()
    posterior = _solve(conditional, own, rows, lower)[0]
    if derivative is None:
        return with_extrapolation(posterior)
    alpha = posterior.dual_weights()
    conditional = replace(conditional, link_weights=alpha, link_slope=derivative @ alpha)
    return with_extrapolation(_solve(conditional, own, rows, lower)[0])


def variational_bound(prior: LevelPrior, rows: Rows, lower: Sequence[LevelPosterior]) -> Tensor:
    """-2 times the bound on the log evidence, up to a constant."""
    conditional = _conditional_prior(prior, lower)
    return _solve(conditional, conditional.own_covariance()[0], rows, lower)[1]


def _conditional_prior(prior: LevelPrior, lower: Sequence[LevelPosterior]) -> ConditionalPrior:
    assert prior.inducing_points is not None
    return ConditionalPrior.of(prior, support_at(prior.inducing_points, lower, prior.kernel.needs))


def _solve(
    conditional: ConditionalPrior, own: Tensor, rows: Rows, lower: Sequence[LevelPosterior]
) -> tuple[LevelPosterior, Tensor]:
    """Regress the rows on the whitened inducing values ``v ~ N(0, I)`` and the coefficients, chunk by chunk.

    With ``A = L⁻¹ k⁻(Z, D)`` the model is ``y = Aᵀv + Hλ + noise``, and the bound pays ``(k⁻(x, x) - |A|²) / noise``
    for each row.
    """
    prior, points = conditional.prior, conditional.support.x
    size, free = len(points), prior.num_free
    prior_variance = prior.kernel.diagonal(conditional.embedding)
    factor, _ = safe_cholesky(with_diagonal(conditional.covariance(own), conditional.jitter()))
    recursion, cross = Recursion.of(lower, prior.kernel.needs), CrossCovariance.of(conditional)

    def project(chunk: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' whitened covariance with the inducing values, the variance that it misses, and their table."""
        state = recursion(chunk.x)
        embedding, scale, covariance, _ = cross(state, conditional.support.lower_covariance(state))
        features = solve_lower(factor, covariance.T).T
        missed = prior.kernel.diagonal(embedding) + scale.square() * state.variance() - squared_norm(features)
        return features, missed.clamp_min(0), prior.regression_table(prior.basis(chunk.x, state.mean), chunk.y)

    # Interleaved chunks each cover the whole design, so the first one can speak for all.
    num_chunks = -(-len(rows) // _ROWS_PER_CHUNK)
    gram, penalty, jitter = points.new_zeros(3)
    # Allocated at once: small tensors that outlive the chunks would keep the chunks' memory from being reused.
    whole_table = points.new_empty(len(rows), free + 1)
    for start in range(num_chunks):
        chunk = rows.select(slice(start, None, num_chunks))
        features, missed, table = project(chunk)
        if start == 0:
            # What the inducing points miss acts as noise, even on a deterministic code.
            least_noise = missed.mean() + _LEAST_NOISE_SHARE * prior_variance.mean()
        stated_noise = prior.noise.of_rows(chunk)
        noise = torch.maximum(stated_noise, least_noise)
        whitened = torch.cat([features, table], -1) * noise.rsqrt()[:, None]
        gram = gram + whitened.T @ whitened
        penalty = penalty + (noise.log() + missed / noise).sum()
        jitter = jitter + (noise - stated_noise).sum() / len(rows)
        whole_table[start::num_chunks] = table

    # Unknowns: the whitened inducing values, with a standard normal prior, then the free coefficients.
    coefficient_prior = prior.coefficient_prior(whole_table)
    prior_rows = coefficient_prior.whitened(prior.kernel.variance)
    gram = gram + torch.block_diag(points.new_ones(size).diag(), prior_rows.T @ prior_rows)
    precision_factor, _ = safe_cholesky(gram[:-1, :-1])
    projection = solve_lower(precision_factor, gram[:-1, -1:])
    solution = solve_upper(precision_factor, projection)[:, 0]
    root = inverse_root(precision_factor.detach())
    quadratic = (gram[-1, -1] - projection.square().sum()).clamp_min(0)
    fit = CoefficientFit(
        torch.cat([solution[size:], prior.coefficients[free:]]), root[size:], quadratic, coefficient_prior, jitter
    )

    if not prior.integrated:
        root = root[:, :size]
        target = gram[:size, -1] - gram[:size, size:-1] @ prior.coefficients[:free]
        solution = root @ (root[:size].T @ target)
    posterior = LevelPosterior(
        conditional.without_lower_covariance(), factor, solution[:size], root[:size], root[size:], fit
    )
    bound = penalty + log_determinant(precision_factor) + quadratic
    return posterior, bound + (free * prior.kernel.variance.log() if coefficient_prior.follows_variance else 0)


def choose_inducing_points(
    kernel: LevelKernel, lower: Sequence[LevelPosterior], candidates: Tensor, count: int
) -> Tensor:
    """Pick, one after another, the candidate that those picked so far explain least (a pivoted Cholesky)."""
    # For this choice the level below counts as known.
    below = run_recursion(lower if kernel.needs else (), candidates, needs=kernel.needs).below(
        kernel.needs & ~Needs.VARIANCE
    )
    embedding = kernel.embed(candidates, replace(below, variance=torch.zeros_like(below.mean)))
    prior_variance = kernel.diagonal(embedding)
    jitter = relative_jitter(len(candidates)) * prior_variance
    unexplained = prior_variance + jitter
    factor = candidates.new_zeros(count, len(candidates))
    pivots, columns = [], KernelColumns.of(kernel, embedding)
    for rank in range(count):
        pivot = unexplained.argmax(0, keepdim=True)
        picked = map_tensors(embedding, partial(torch.index_select, dim=0, index=pivot))
        column = columns(picked, None).covariance[0] - factor[:rank, pivot][:, 0] @ factor[:rank]
        factor[rank] = column * torch.maximum(unexplained[pivot], jitter[pivot]).rsqrt()
        unexplained = (unexplained - factor[rank].square()).index_fill(0, pivot, -torch.inf)
        pivots.append(pivot)
    return candidates[torch.cat(pivots)]
