"""The joint prior of rows at all levels, as the blocks of an `AR1LinearOperator`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import match_points
from gpytorch_ar1.inference.conditional import CrossCovariance
from gpytorch_ar1.inference.hierarchy import Hierarchy, condition
from gpytorch_ar1.inference.recursion import LevelPosterior, run_recursion
from gpytorch_ar1.inference.state import RecursionState
from gpytorch_ar1.kernels.columns import kernel_matrix
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.elimination import Layout, arrange
from gpytorch_ar1.linalg.regression import jitter_beside, relative_jitter, with_diagonal

_VAGUENESS = 300.0


@dataclass(frozen=True)
class JointLevel:
    """``Z(x) = offset + hᵀλ + slope (Z_below(x) - lower_mean) + δ(x)`` at a level's ``n`` points.

    Attributes:
        covariance: ``n x n``, of δ, with the jitter that the posterior uses.
        slope: ``n``, the link's frozen slope.
        lower_mean: ``n``, the frozen mean of the level below, where the slope is not zero.
    """

    prior: LevelPrior
    x: Tensor
    covariance: Tensor
    slope: Tensor
    lower_mean: Tensor

    @property
    def scale(self) -> Tensor:
        return self.prior.rho(self.x) + self.slope

    def link_term(self, lower: Tensor) -> Tensor:
        return self.slope * (lower - self.lower_mean)


def joint_prior(
    hierarchy: Hierarchy, x: Tensor, level: Tensor, is_marginal: bool
) -> tuple[Tensor, list[Tensor], Layout, Tensor]:
    """The prior mean at ``n`` raw rows, their operator's tensors and layout, and their noise, all with gradients.

    Under a power it is the prior of the tangent ``y₀ + gain (Z - h(y₀))``. At the training rows ``y₀`` is the observed
    value, which makes the likelihood the exact one, Jacobian included. Elsewhere it is the posterior mean. A marginal
    prior is inflated and has uncertain coefficients, like the one that the posterior conditions.
    """
    data, box, power, rows = hierarchy.outliers.applied(hierarchy.data), hierarchy.box, hierarchy.power, hierarchy.rows
    priors = [own.read().prior(box, rows[own.index], is_marginal) for own in hierarchy.levels]
    is_training_data = x.shape == data.x.shape and torch.equal(x, data.x) and torch.equal(level, data.level)
    unit, places = box.to_unit(x), [(level == index).nonzero()[:, 0] for index in range(len(priors))]
    layout, points = arrange_levels([unit[index] for index in places], places, box)
    noise = torch.stack([prior.noise.at(unit) for prior in priors]).gather(0, level[None])[0]
    if is_training_data:
        noise = torch.where(data.noise.isnan(), noise, data.noise / power.gain(data.y).square())
    posteriors = condition(priors, rows) if is_marginal or any(prior.kernel.needs for prior in priors) else ()
    levels = [joint_level(prior, posteriors[: t + 1], points[t], noise[places[t]]) for t, prior in enumerate(priors)]
    means = _joint_means(levels, layout)
    mean = layout.join([values[: len(index), None] for values, index in zip(means, places, strict=True)])[:, 0]
    blocks, scales = [joint.covariance for joint in levels], [joint.scale[:, None] for joint in levels[1:]]
    if is_marginal:
        blocks = [block + _coefficient_covariance(posteriors[: t + 1], points[t]) for t, block in enumerate(blocks)]
    if power.is_identity:
        return mean, [*blocks, *scales], layout, noise

    centre = power(data.y) if is_training_data else run_recursion(hierarchy.level_posteriors(), unit, level.to(x)).mean
    value, gain = power.invert(centre)
    # At a point that is no row of its level any gain will do, as it cancels on the way up.
    gains = [
        torch.cat([gain[index], gain.mean().expand(len(at) - len(index))])[:, None]
        for index, at in zip(places, points, strict=True)
    ]
    blocks = [own * block * own.T for own, block in zip(gains, blocks, strict=True)]
    scales = [scales[t] * gains[t + 1] / gains[t][parents] for t, parents in enumerate(layout.parents)]
    return value + gain * (mean - centre), [*blocks, *scales], layout, gain.square() * noise


def arrange_levels(designs: Sequence[Tensor], rows: Sequence[Tensor], box: Box) -> tuple[Layout, list[Tensor]]:
    """The operator's layout for one design per level in the unit cube, and each level's points."""
    return arrange(designs, rows, partial(match_points, box=box))


def joint_level(prior: LevelPrior, posteriors: Sequence[LevelPosterior], x: Tensor, noise: Tensor) -> JointLevel:
    """A level at its points ``x``, of which the first are rows with this ``noise``.

    ``posteriors`` go up to the level itself. They are read only if its kernel depends on the levels below.
    """
    kernel, slope = prior.kernel, x.new_zeros(len(x))
    state = run_recursion(posteriors[:-1], x, needs=kernel.needs) if kernel.needs else RecursionState.start(x)
    embedding = kernel.embed(x, state.below(kernel.needs))
    covariance = kernel_matrix(
        kernel, embedding, embedding, state.covariance(state) if Needs.VARIANCE in kernel.needs else None
    )
    if kernel.is_curved:
        conditional = posteriors[-1].conditional
        scale = CrossCovariance.of(conditional)(state, conditional.support.lower_covariance(state))[1]
        slope = scale - conditional.prior.rho(x)
    wanted = relative_jitter(len(noise)) * kernel.diagonal(embedding)
    jitter = jitter_beside(torch.nn.functional.pad(noise, (0, len(x) - len(noise))), wanted)
    return JointLevel(prior, x, with_diagonal(covariance, jitter), slope, state.mean)


def _coefficient_covariance(posteriors: Sequence[LevelPosterior], x: Tensor) -> Tensor:
    """What the last level's integrated coefficients add to its prior at ``n`` points.

    A flat prior has no covariance, so one that is far wider than the posterior stands in.
    """
    prior, regression = posteriors[-1].prior, posteriors[-1].regression
    if not prior.integrated or not prior.num_free:
        return x.new_zeros(())
    root = regression.covariance_root
    known = regression.prior.whitened(prior.kernel.variance)[:, :-1] @ root
    precision = with_diagonal(known.T @ known, x.new_tensor(1 / _VAGUENESS))
    basis = prior.basis(x, run_recursion(posteriors[:-1], x).mean)[:, : prior.num_free] @ root
    return basis @ torch.linalg.solve(precision, basis.T)


def _joint_means(levels: Sequence[JointLevel], layout: Layout) -> list[Tensor]:
    """Each level's prior mean at its points."""
    means = [levels[0].prior.mean(levels[0].x, torch.zeros_like(levels[0].slope))]
    for level, parents in zip(levels[1:], layout.parents, strict=True):
        means.append(level.prior.mean(level.x, means[-1][parents]) + level.link_term(means[-1][parents]))
    return means
