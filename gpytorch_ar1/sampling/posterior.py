"""Draws of a posterior as functions, by Matheron's rule through the recursion.

A path is the posterior mean plus an error. Level by level, and in the terms of `RecursionState`, that error is

    e(x) = f(x) - explained(x) L⁻¹ (f(D) + ε) + restored(x) ξ,    f(x) = scale(x) e_below(x) + δ(x)

with δ, the noise ε and the standard normals ξ drawn from their priors. Only δ is approximate.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.inference.posterior import OutputPosterior, Predictive
from gpytorch_ar1.inference.recursion import LevelPosterior, points_per_chunk
from gpytorch_ar1.inference.state import CovarianceRoots, RecursionState, squared_norm, weighted
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.linalg.regression import solve_lower
from gpytorch_ar1.sampling.features import normals
from gpytorch_ar1.sampling.prior import PriorDraws

# A curved link is averaged over at least this many draws of the level below.
_LEAST_DRAWS_BELOW_LINK = 128
_MOST_CONTRASTS = 64
_ENTRIES_PER_CHUNK = 2**19


class OutputPaths:
    """``count`` draws of one output's posterior.

    Attributes:
        points_per_chunk: How many points to evaluate at once.
    """

    @torch.no_grad()
    def __init__(self, output: OutputPosterior, count: int, rng: np.random.Generator, num_features: int) -> None:
        self.output, self.count = output, count
        self.levels: list[_LevelErrors] = []
        self.updates: list[Tensor] = []
        for index, posterior in enumerate(output.levels):
            is_below_link = any(Needs.VARIANCE in above.prior.kernel.needs for above in output.levels[index + 1 :])
            size = max(count, _LEAST_DRAWS_BELOW_LINK * is_below_link)
            self.levels.append(_LevelErrors(posterior, self.levels, size, rng, num_features))
        for update in output.updates:
            variance = update.points.covariance().diagonal()
            self.updates.append(_whitened(update.whitening.upper.mT, self._errors(update.points), variance, rng))
        width = max(level.prior.width for level in self.levels)
        self.points_per_chunk = min(points_per_chunk(output.levels), max(_ENTRIES_PER_CHUNK // width, 128))

    def __call__(self, x: Tensor, position: Tensor | None) -> Tensor:
        """``n x count``, at ``n x d`` raw inputs and their fractional level indices (default: the target)."""
        chunks = [x.new_zeros(0, self.count)]
        for start in range(0, len(x), self.points_per_chunk):
            rows = slice(start, start + self.points_per_chunk)
            predictive = self.output.at(x[rows], None if position is None else position[rows])
            chunks.append(predictive.mean[:, None] + self._errors(predictive))
        return torch.cat(chunks)

    @torch.no_grad()
    def shortfall(self, rng: np.random.Generator) -> float:
        """The largest share of a level's variance in the box that the stand-in for a user's kernel leaves out."""
        shares, box = [0.0], self.output.box
        for index, level in enumerate(self.levels):
            if level.prior.nystrom is not None:
                x = box.to_raw(box.width.new_tensor(rng.random((64, len(box.width))) - 0.5) * box.varies)
                state = self.output.at(x, x.new_full((len(x),), index)).state
                missed = level.prior.kernel.variance * level.prior.nystrom.missed(state.roots[index].embedding)
                shares.append(float(missed.mean() / state.variance().mean()))
        return max(shares)

    def _errors(self, predictive: Predictive) -> Tensor:
        errors = weighted(_errors_of(predictive.state, self.levels), predictive.gain)
        for reduction, whitened in zip(predictive.reductions, self.updates, strict=True):
            errors = errors - reduction @ whitened
        return errors


class _LevelErrors:
    """One level's step in ``count`` draws of the error."""

    count: int
    prior: PriorDraws

    def __init__(
        self,
        posterior: LevelPosterior,
        lower: Sequence["_LevelErrors"],
        count: int,
        rng: np.random.Generator,
        num_features: int,
    ) -> None:
        conditional, support, kernel = posterior.conditional, posterior.conditional.support, posterior.prior.kernel
        below = support.x.new_zeros(len(support.x), lower[-1].count if lower else 1)
        scale, variance = conditional.scale(), kernel.diagonal(conditional.embedding)
        if support.lower is not None:
            below[support.uncertain] = _errors_of(support.lower, lower)
            below_variance = support.lower.pointwise_covariance(support.lower)
            variance = variance.index_add(0, support.uncertain, scale[support.uncertain].square() * below_variance)
        contrasts = _leave_one_out_contrasts(posterior.factor, rng)
        self.count = count
        self.prior = PriorDraws(kernel, conditional.embedding, below, contrasts, count, rng, num_features)
        at_support = scale[:, None] * below[:, :count] + self.prior(conditional.embedding, below)
        self.whitened = _whitened(posterior.factor, at_support, variance, rng)
        self.coefficients = normals(rng, below, posterior.restoring.shape[-1], count)

    def __call__(self, roots: CovarianceRoots, below: Tensor) -> Tensor:
        own = weighted(self.prior(roots.embedding, below), roots.weight)
        prior = own.addcmul(roots.scale[:, None], below[:, : self.count])
        return prior - roots.explained @ self.whitened + roots.restored @ self.coefficients


def _errors_of(state: RecursionState, levels: Sequence[_LevelErrors]) -> Tensor:
    errors = state.x.new_zeros(len(state.x), 1)
    for level, roots in zip(levels, state.roots, strict=True):
        errors = level(roots, errors)
    return errors


def _leave_one_out_contrasts(factor: Tensor, rng: np.random.Generator) -> Tensor:
    """Some rows of ``(L Lᵀ)⁻¹``: each is in proportion to a point's value less its prediction from the others."""
    rows = torch.as_tensor(rng.permutation(len(factor))[:_MOST_CONTRASTS], device=factor.device)
    picks = torch.arange(len(factor), device=factor.device)[:, None] == rows
    return torch.cholesky_solve(picks.to(factor), factor).T


def _whitened(factor: Tensor, values: Tensor, variance: Tensor, rng: np.random.Generator) -> Tensor:
    """``L⁻¹ (values + ε)``. The noise, jitter included, is whatever ``L Lᵀ`` has beyond the values' ``variance``."""
    noise = (squared_norm(factor) - variance).clamp_min(0)
    return solve_lower(factor, values + noise.sqrt()[:, None] * normals(rng, values, *values.shape))
