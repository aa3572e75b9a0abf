"""The paper's full predictive, with every level's coefficients, ρ and variance integrated out."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.linalg import vecdot

from gpytorch_ar1.data.frames import as_frame, as_mapping
from gpytorch_ar1.data.tensors import as_float_tensor, map_tensors
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.recursion import level_noise, level_weight, run_recursion
from gpytorch_ar1.inference.state import squared_norm
from gpytorch_ar1.inference.student_chain import StudentChain, StudentConditional, student_factor
from gpytorch_ar1.linalg.regression import safe_cholesky, solve_lower


class StudentPredictive:
    """One output's chain of Student-t distributions at ``batch_shape x q`` queries.

    The conditionals come from the Gaussian posterior at the estimates, by regressing each level on the one below.
    On a nested noise-free design that gives the paper's distributions exactly. Under a ``power`` the chain is
    that of the powered output, and `in_own_units` maps its values back.
    """

    def __init__(self, hierarchy: Hierarchy, x: Tensor, position: Tensor) -> None:
        self.posteriors, self.x = hierarchy.level_posteriors(integrated=True), hierarchy.box.to_unit(x)
        self.power, self.noise = hierarchy.power, level_noise(self.posteriors, self.x, position)
        self.positions = [position.clamp_max(level) for level in range(math.ceil(position.detach().max()) + 1)]
        self.states = [run_recursion(self.posteriors, self.x, position) for position in self.positions]
        self.mean = self.states[-1].mean
        self.weights = [level_weight(position, level) for level in range(len(self.states))]

        self.degrees_of_freedom: list[float] = []
        self.gains: list[float] = []
        for level, posterior in zip(hierarchy.levels, self.posteriors, strict=True):
            shape, rate = posterior.variance_posterior()
            is_given = level.spec.variance is not None
            self.degrees_of_freedom.append(math.inf if is_given else 2 * shape)
            # The Student-t's scale uses Q/ν where the Gaussian uses the fitted σ².
            ratio = rate / shape / float(posterior.prior.kernel.variance)
            self.gains.append(1.0 if is_given else math.sqrt(max(ratio, 1e-12)))
        variances = [state.variance() for state in self.states]
        regressions = [self._regress(level, variances) for level in range(len(self.states))]
        self.slopes, self.residuals, self.rho_roots = zip(*regressions, strict=True)
        self.conditionals = self._conditionals()

    def in_own_units(self, z: Tensor) -> Tensor:
        return self.power.expected(z, self.noise)[0]

    def density(self, y: Tensor) -> Tensor:
        """At ``… x batch_shape x q`` values of the output."""
        mean = self.mean.detach().expand_as(y).reshape(-1, self.mean.numel())
        with torch.enable_grad():
            values = y.reshape(mean.shape).clone().requires_grad_()
            deviation = self.power.centre(values, self.noise.detach().flatten()) - mean
            (slope,) = torch.autograd.grad(self.chain.cdf(deviation.T).sum(), values)
        return slope.clamp_min(0).reshape(y.shape)

    def _regress(self, level: int, variances: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The slope on the level below, the variance that remains, and a root of the slope's variance."""
        posterior, state, weight = self.posteriors[level], self.states[level], self.weights[level]
        roots, prior = state.roots[level], posterior.prior
        if not level:
            return torch.zeros_like(state.mean), variances[0], torch.zeros_like(roots.restored)
        covariance = state.pointwise_covariance(self.states[level - 1])
        slope = torch.where(weight > 0, covariance / variances[level - 1], 1.0)
        residual = (variances[level] - slope * covariance).maximum(1e-14 * variances[level])
        scale_rows = posterior.restoring_basis[prior.num_trend :]
        scale_basis = prior.scale(self.x.flatten(0, -2))[:, : len(scale_rows)].unflatten(0, self.x.shape[:-1])
        # Where the level's own rows have loosened its tie to the level below, ρ's uncertainty matters less.
        tie = (slope / torch.where(roots.scale == 0, 1.0, roots.scale)).clamp(0, 1)
        return slope, residual, (tie * weight)[..., None] * (scale_basis @ scale_rows)

    def _conditionals(self) -> list[StudentConditional]:
        conditionals = []
        for level, (slope, residual, rho_root) in enumerate(
            zip(self.slopes, self.residuals, self.rho_roots, strict=True)
        ):
            growth = (squared_norm(rho_root) + 1e-300).sqrt()
            shift = vecdot(self.states[level].roots[level].restored, rho_root) / growth
            shift = shift.clamp(-(1 - 1e-9) * residual.sqrt(), (1 - 1e-9) * residual.sqrt())
            own = (residual - shift.square()).sqrt()
            own, shift, growth = (self.gains[level] * field.flatten() for field in (own, shift, growth))
            conditionals.append(StudentConditional(slope.flatten(), own, shift, growth, self.degrees_of_freedom[level]))
        return conditionals

    def variance(self) -> Tensor:
        variance = torch.zeros_like(self.mean).flatten()
        is_infinite = torch.zeros_like(self.mean, dtype=torch.bool)
        for conditional, weight in zip(self.conditionals, self.weights, strict=True):
            is_heavy = conditional.degrees_of_freedom <= 2
            is_infinite |= is_heavy & (weight > 0)
            student_variance = 1.0 if is_heavy else 1 / (1 - 2 / conditional.degrees_of_freedom)
            squared_scale = (
                conditional.own.square() + conditional.shift.square() + conditional.growth.square() * variance
            )
            variance = conditional.slope.square() * variance + student_variance * squared_scale
        gain = self.power.expected(self.mean, self.noise)[1]
        return (gain**2 * variance.view_as(self.mean)).masked_fill(is_infinite, math.inf)

    @cached_property
    def chain(self) -> StudentChain:
        return StudentChain([map_tensors(conditional, Tensor.detach) for conditional in self.conditionals])

    @property
    def num_base_samples(self) -> int:
        """Per level: one normal for each query, one for σ², and one for each direction of the coefficients."""
        return sum(self.mean.shape[-1] + 1 + root.shape[-1] for root in self.rho_roots)

    def sample(self, base_samples: Tensor) -> Tensor:
        """Joint draws from ``… x batch_shape x num_base_samples`` standard normals."""
        size, count = self.mean.shape[-1], len(self.states)
        joint = run_recursion(self.posteriors, torch.cat([self.x] * count, -2), torch.cat(self.positions, -1))
        factor, _ = safe_cholesky(joint.joint_covariance(), joint.prior_variance())
        sizes = [size] * count + [1] * count + [root.shape[-1] for root in self.rho_roots]
        parts = base_samples.split(sizes, -1)

        # The innovations of each level are scaled by its draw of σ. What a Gaussian cannot hold, the product
        # of ρ's error and the lower level's, is added beside them.
        innovations, deviation, product_term = [], torch.zeros_like(self.mean), torch.zeros_like(self.mean)
        for level in range(count):
            normals, score, rest = parts[level], parts[count + level], parts[2 * count + level]
            sigma = self.gains[level] * student_factor(self.degrees_of_freedom[level], score)
            innovations.append(sigma * normals)
            block = factor[..., level * size : (level + 1) * size, : (level + 1) * size]
            if level:
                errors = _coefficient_errors(
                    block[..., -size:], self.states[level].roots[level].restored, normals, rest
                )
                product_term = (
                    self.slopes[level] * product_term + sigma * _apply(self.rho_roots[level], errors) * deviation
                )
            deviation = _apply(block, torch.cat(innovations, -1)) + product_term
        return self.in_own_units(self.mean + deviation)


def _coefficient_errors(factor: Tensor, restored: Tensor, normals: Tensor, rest: Tensor) -> Tensor:
    """Standard normal errors of the coefficients that agree with the innovations ``factor @ normals``."""
    shared = solve_lower(factor, restored)
    if not shared.shape[-1]:
        return rest
    # Its norm is at most 1 on a nested design; elsewhere it is brought back there.
    shared = shared / torch.linalg.matrix_norm(shared.detach(), 2, keepdim=True).clamp_min(1.0) / (1 + 1e-9)
    remainder, _ = safe_cholesky(torch.ones_like(shared[..., 0, :]).diag_embed() - shared.mT @ shared)
    return _apply(shared.mT, normals) + _apply(remainder, rest)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrix, vectors)


class BayesianPosterior(Posterior):
    """The predictive distribution with coefficients, ρ and variances integrated out, of shape ``batch_shape x q x m``.

    Moments and samples are differentiable in ``X``; quantiles and densities are pointwise and are not. Under a power of
    the output, quantiles, densities and samples are mapped back exactly; ``mean`` is then the median of a run's mean,
    and ``variance`` that of the tangent there.
    """

    def __init__(self, outputs: Sequence[StudentPredictive], dtype: torch.dtype, names: Sequence[str]) -> None:
        self._outputs, self._dtype, self._names = outputs, dtype, names

    @property
    def device(self) -> torch.device:
        return self._outputs[0].mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def mean(self) -> Tensor:
        """The mean; where a level has one degree of freedom and no mean exists, the centre of the distribution."""
        return self._stack([output.in_own_units(output.mean) for output in self._outputs])

    @property
    def variance(self) -> Tensor:
        """The variance: ``inf`` where a level has two degrees of freedom or fewer. Use `quantile` there."""
        return self._stack([output.variance() for output in self._outputs])

    @torch.no_grad()
    def quantile(self, value: Any) -> Tensor:
        """The quantiles at one probability, or at several, which then lead the shape."""
        probabilities = as_float_tensor(value, "The probability").double().cpu()
        if not ((probabilities > 0) & (probabilities < 1)).all():
            raise ValueError(f"Quantiles need probabilities strictly between 0 and 1, not {value}.")
        flat = probabilities.flatten().numpy()
        leading = probabilities.shape if len(flat) > 1 else ()
        powered = [o.mean + o.chain.quantile(flat).T.reshape(*leading, *o.mean.shape) for o in self._outputs]
        return self._stack([output.in_own_units(z) for output, z in zip(self._outputs, powered, strict=True)])

    def density(self, value: Any) -> Tensor:
        """The density at a number, at a vector of them (which then leads the shape), or at ``… x q x m`` values."""
        frame = as_frame(value if (row := as_mapping(value)) is None or len(self._names) == 1 else row)
        if frame is not None and frame.is_named and not frame.is_series:
            value = (frame if len(frame.names) == len(self._names) == 1 else frame.select(self._names)).numbers()
        values = as_float_tensor(value, "The value", self.device).detach().double()
        if values.ndim == 1:
            values = values.reshape(*(values.shape if len(values) > 1 else ()), *[1] * self.mean.ndim)
        values = values.expand(torch.broadcast_shapes(values.shape, self.mean.shape))
        return self._stack([output.density(y) for output, y in zip(self._outputs, values.unbind(-1), strict=True)])

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._outputs[0].mean.shape[:-1], sum(o.num_base_samples for o in self._outputs)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._outputs[0].mean.shape, len(self._outputs)])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Joint, reparameterised samples: all points of a draw share its variances and coefficients."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=torch.float64, device=self.device)
        return self.rsample_from_base_samples(shape, normals)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        parts = base_samples.double().split([output.num_base_samples for output in self._outputs], -1)
        return self._stack([output.sample(part) for output, part in zip(self._outputs, parts, strict=True)])

    def _stack(self, outputs: list[Tensor]) -> Tensor:
        return torch.stack(outputs, -1).to(self._dtype)


# Its base samples are standard normal, so BoTorch's choice of sampler for a Gaussian suits it.
GetSampler.add((BayesianPosterior,), GetSampler.dispatch(MultivariateNormal))
