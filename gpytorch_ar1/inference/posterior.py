"""The posterior of one output: its conditioned levels, with any power undone, and low-rank updates for later rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.inference.recursion import LevelPosterior, Recursion, level_noise
from gpytorch_ar1.inference.state import RecursionState, inner, squared_norm
from gpytorch_ar1.linalg.regression import VARIANCE_FLOOR, Whitening, safe_cholesky, solve_lower, with_diagonal
from gpytorch_ar1.transforms.power import PowerTransform


@dataclass(frozen=True)
class Predictive:
    """The joint Gaussian distribution of ``batch_shape x q`` queries, in the output's own units.

    Under a power ``z = h(y)`` it is that of ``g(μ) + gain (Z - μ)``. There ``μ`` is the recursion's mean, ``g(z)`` the
    mean of a run, which is ``h⁻¹(z)`` without noise, and ``gain`` the slope of ``g``. That is again one Gaussian
    process.

    Attributes:
        gain: None where it is 1.
        reductions: For each low-rank update, a root of the covariance that it removes.
    """

    state: RecursionState
    mean: Tensor
    gain: Tensor | None
    reductions: tuple[Tensor, ...] = ()

    def variance(self) -> Tensor:
        variance = self.in_own_units(self.state.variance())
        if not self.reductions:
            return variance
        for reduction in self.reductions:
            variance = variance - squared_norm(reduction)
        return torch.maximum(variance, VARIANCE_FLOOR * self.prior_variance())

    def covariance(self, other: "Predictive | None" = None) -> Tensor:
        """The ``batch_shape x q x q`` covariance, or that with ``other`` points of the same posterior."""
        covariance = self.state.joint_covariance() if other is None else self.state.covariance(other.state)
        other = other or self
        if self.gain is not None and other.gain is not None:
            covariance = covariance * (self.gain[..., :, None] * other.gain[..., None, :])
        for left, right in zip(self.reductions, other.reductions, strict=True):
            covariance = covariance - inner(left, right)
        return covariance

    def prior_variance(self) -> Tensor:
        return self.in_own_units(self.state.prior_variance())

    def in_own_units(self, variance: Tensor) -> Tensor:
        """Converts variances at these points from the powered units."""
        return variance if self.gain is None else variance * self.gain.square()


@dataclass(frozen=True)
class LowRankUpdate:
    """New observations. Their covariance has no fantasy dimension, so one factor serves all fantasies."""

    points: Predictive
    whitening: Whitening
    weights: Tensor

    def apply(self, predictive: Predictive) -> Predictive:
        reduction = self.whitening(predictive.covariance(self.points))
        mean = predictive.mean + inner(reduction, self.weights[..., None, :])[..., 0]
        return Predictive(predictive.state, mean, predictive.gain, (*predictive.reductions, reduction))


@dataclass(frozen=True)
class OutputPosterior:
    """An immutable posterior over raw inputs. Nothing in it changes when the model's parameters do.

    In all methods ``position`` has the points' fractional level indices, and None stands for the target.
    """

    box: Box
    power: PowerTransform
    recursion: Recursion
    updates: tuple[LowRankUpdate, ...] = ()

    @property
    def levels(self) -> tuple[LevelPosterior, ...]:
        return tuple(step.posterior for step in self.recursion.steps)

    def at(self, x: Tensor, position: Tensor | None) -> Predictive:
        """The distribution at ``batch_shape x q x d`` points."""
        state = self.recursion(self.box.to_unit(x), position)
        if self.power.is_identity:
            predictive = Predictive(state, state.mean, None)
        else:
            noise = level_noise(self.levels, state.x, position, inflated=False)
            predictive = Predictive(state, *self.power.expected(state.mean, noise))
        for update in self.updates:
            predictive = update.apply(predictive)
        return predictive

    def noise(self, predictive: Predictive, position: Tensor | None) -> Tensor:
        """The noise variance of an observation at each of the points."""
        x = predictive.state.x
        excess = self.power.noise_excess(level_noise(self.levels, x, position, inflated=False))
        return predictive.in_own_units(excess * level_noise(self.levels, x, position))

    def quantile(
        self, x: Tensor, position: Tensor | None, mean: Tensor, variance: Tensor, is_noisy: bool, score: float
    ) -> Tensor:
        """The quantile at a normal score, of a run if ``is_noisy`` and else of its mean, from their moments at ``x``.

        It is taken in the powered units, and mapped back exactly.
        """
        power, x = self.power, self.box.to_unit(x)
        if power.is_identity:
            return mean + score * variance.sqrt()
        noise = level_noise(self.levels, x, position, inflated=False)
        centre = power.centre(mean, noise)
        variance = variance / power.expected(centre, noise)[1].square()
        if not is_noisy:
            return power.expected(centre + score * variance.sqrt(), noise)[0]
        variance = variance - (power.noise_excess(noise) - 1) * level_noise(self.levels, x, position)
        return power.invert(centre + score * variance.clamp_min(0).sqrt())[0]

    def conditioned(self, x: Tensor, position: Tensor, y: Tensor, noise: Tensor) -> "OutputPosterior":
        """This posterior given more observations. Where ``noise`` is NaN, the level's own is used."""
        if not x.shape[-2]:
            return self
        points = self.at(x, position)
        noise = torch.where(noise.isnan(), self.noise(points, position), noise)
        prior_variance = points.prior_variance()
        covariance, diagonal = points.covariance(), noise + VARIANCE_FLOOR * x.shape[-2] * prior_variance
        shape = torch.broadcast_shapes(covariance.shape[:-1], diagonal.shape)
        factor, _ = safe_cholesky(with_diagonal(covariance.expand(*shape, -1).clone(), diagonal), prior_variance)
        weights = solve_lower(factor, (y - points.mean)[..., None])[..., 0]
        return replace(self, updates=(*self.updates, LowRankUpdate(points, Whitening(factor.mT), weights)))
