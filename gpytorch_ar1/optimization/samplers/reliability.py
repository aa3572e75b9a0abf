"""The sampler of a study that estimates a failure probability."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr

from gpytorch_ar1.optimization.problems.distributions import Distribution, joint_distribution
from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.goals import checked_limits
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import AcquisitionOptimizer, Choice
from gpytorch_ar1.optimization.samplers.exploration import ExplorationSampler, variance_reductions
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.uncertainty.rare_events import importance_sample
from gpytorch_ar1.uncertainty.weighted import thinned

# The sample of the inputs, and the part of it that a run's value is summed over.
_SAMPLE_SIZE, _NUM_POINTS = 4096, 96
# The sample is drawn anew when the runs have grown by this factor.
_GROWTH_BEFORE_RESAMPLING = 1.3
# The initial design fills the box of this many deviations on each side, since failures lie in the tails.
_DESIGN_DEVIATIONS = 3.5
# A model that is surer than this many deviations at all points is taken to be only so sure.
_MOST_DEVIATIONS = 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class ReliabilitySampler(ExplorationSampler):
    """Chooses the run that does the most per cost to settle on which side of the limits the likely inputs fall."""

    # The levels need only be known near the limits, so the designs are smaller than those for exploring.
    cheap_runs_per_input = 6

    def __init__(self, problem: Problem, seed: int, options: SurrogateOptions) -> None:
        super().__init__(problem, seed, options)
        self._limits = limits_of(problem.goals.constraints, problem.goals.outputs)
        # The last sample, under the number of runs that it was drawn at. Restricted copies of the sampler share it.
        self._samples: dict[int, tuple[Tensor, Tensor]] = {}

    def target_design_size(self) -> int:
        return min(self.space.dimension + 3, 10) if len(self.fidelities.runnable) == 1 else 2

    def preferred_design_points(self, runs: Runs, level: int) -> Tensor:
        count = self.cheap_runs_per_input * (self.space.dimension + 1)
        uniform = SobolEngine(self.space.dimension, scramble=True, seed=self.seed).draw(count, dtype=torch.float64)
        tails = ndtr(uniform.new_tensor([-_DESIGN_DEVIATIONS, _DESIGN_DEVIATIONS]))
        columns = [
            torch.lerp(kind.spread(tails[:1]), kind.spread(tails[1:]), own)
            if isinstance(kind, Distribution)
            else kind.spread(own)
            for kind, own in zip(self.space.varying.values(), uniform.T, strict=True)
        ]
        return self.space.nearest_allowed(torch.stack(columns, dim=-1))

    def choose_by_model(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        if nested := self.missing_nested_run(runs, levels, budget):
            return nested
        predictor = self.surrogate.predictor(runs)
        criterion = FailureUncertainty(predictor, self._limits, *self._sample(predictor, len(runs)), seed=len(runs))
        if not len(starts := self.space.nearest_allowed(criterion.points)):
            starts = self.space.design(_NUM_POINTS, self.seed)[:_NUM_POINTS]
        optimizer = AcquisitionOptimizer(self.space, runs, levels, budget, self.seed)
        return optimizer.best(criterion, predictor.levels, starts, is_rough=True)[0]

    def _sample(self, predictor: SurrogatePredictor, count: int) -> tuple[Tensor, Tensor]:
        """Points and weights that resolve the failures, as large as the model thinks that they may be."""
        space = self.problem.space

        def points_of(x: np.ndarray) -> Tensor:
            return space.to_points(torch.from_numpy(x))

        def margin(x: np.ndarray) -> np.ndarray:
            mean, stddev = _moments(predictor, points_of(x))
            excess = torch.maximum(self._limits[:, 0] - mean, mean - self._limits[:, 1]) + stddev
            return (excess / predictor.spreads.clamp_min(1e-100)).amax(dim=-1).numpy()

        if count > _GROWTH_BEFORE_RESAMPLING * max(self._samples, default=0):
            rng = np.random.default_rng([self.seed, count])
            sample = importance_sample(joint_distribution(space.parameters), [margin], _SAMPLE_SIZE, rng)
            self._samples.clear()
            self._samples[count] = points_of(sample.x), torch.from_numpy(sample.weights)
        return next(iter(self._samples.values()))


class FailureUncertainty:
    """The expected fall of ``Σ w p(z) (1 − p(z))``, where ``p`` is the model's chance that the target fails at ``z``.

    That is the criterion of Bect et al. (2012), which Stroh et al. (arXiv:2007.13553) take to several fidelities. The
    fall at ``z`` is the variance of what ``p(z)`` will be after the run.

    Args:
        predictor: The model, conditioned on the pending runs.
        limits: ``m x 2``, each output's lower and upper limit, which may be infinite.
        points: ``r x d``, a sample of the inputs.
        weights: ``r``, the ``w``.
        seed: Decides which of a large sample's points stand in for all.

    Attributes:
        points: Those that do, which lie where the model is unsure.
    """

    def __init__(
        self, predictor: SurrogatePredictor, limits: Tensor, points: Tensor, weights: Tensor, seed: int = 0
    ) -> None:
        mean, stddev = _moments(predictor, points)
        scores = (limits - mean[..., None]) / stddev[..., None]
        scores = scores / (scores.abs().min() / _MOST_DEVIATIONS).clamp_min(1)
        safe = (ndtr(scores[..., 1]) - ndtr(scores[..., 0])).prod(dim=-1)
        chances = (weights * (safe * (1 - safe)).clamp_min(1e-100)).cpu().numpy()
        keys, rng = points[:, 0].cpu().numpy(), np.random.default_rng(seed)
        kept, new_weights = thinned(weights.cpu().numpy(), chances, keys, _NUM_POINTS, rng)
        self.points, self._weights, self._scores = points[kept], weights.new_tensor(new_weights), scores[kept]
        self._predictor, self._limits, self._variance = predictor, limits, stddev[kept].square()

    def __call__(self, x: Tensor) -> Tensor:
        """``n x s`` logs of the fall, for ``n x d`` points and the model's ``s`` levels."""
        falls = variance_reductions(self._predictor, self.points, x)
        squared_mean, variance = x.new_ones(()), x.new_zeros(())
        # The chance of being safe is a product over independent outputs.
        for output in self._limits.isfinite().any(dim=-1).nonzero().flatten().tolist():
            scores, share = self._scores[:, output], (falls[output] / self._variance[:, output]).clamp(0, 1 - 1e-9)
            covariance = partial(_covariance_of_sides, scores, share)
            pairs = combinations_with_replacement(self._limits[output].isfinite().nonzero().flatten().tolist(), 2)
            own = sum((1 if first == second else -2) * covariance(first, second) for first, second in pairs)
            own_squared_mean = (ndtr(scores[:, 1]) - ndtr(scores[:, 0])).square()
            variance = variance * (own_squared_mean + own) + squared_mean * own
            squared_mean = squared_mean * own_squared_mean
        return (variance @ self._weights).clamp_min(1e-300).log()


def limits_of(constraints: Any, outputs: list[Any]) -> Tensor:
    """``m x 2``, from ``(lower, upper)`` for some of the outputs."""
    if not isinstance(constraints, Mapping) or not constraints or any(name not in outputs for name in constraints):
        raise ValueError(f"constraints is {constraints!r}. Pass a dict of (lower, upper) for some of {outputs}.")
    pairs = [checked_limits(constraints[name], name) if name in constraints else (None, None) for name in outputs]
    ends = [[-math.inf if low is None else low, math.inf if high is None else high] for low, high in pairs]
    return torch.tensor(ends, dtype=torch.float64)


def _covariance_of_sides(scores: Tensor, correlation: Tensor, first: int, second: int) -> Tensor:
    """``Φ₂(a, b; ρ) − Φ(a) Φ(b)`` for two columns of ``r x 2`` scores, by Sheppard's integral over ``asin ρ``."""
    a, b, end = scores[:, first, None], scores[:, second, None], correlation.asin()
    sine = (end[..., None] * scores.new_tensor((_NODES + 1) / 2)).sin()
    density = torch.exp(-((a - b).square() / (2 * (1 - sine)) + a * b) / (1 + sine))
    return density @ scores.new_tensor(_WEIGHTS) * end / (4 * math.pi)


@torch.no_grad()
def _moments(predictor: SurrogatePredictor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The ``n x m`` means and standard deviations of the target."""
    distributions = list(predictor.distributions(predictor.join(points, -1)[:, None]))
    mean, variance = (torch.cat([getattr(own, name) for own in distributions], dim=-1) for name in ("mean", "variance"))
    return mean, variance.maximum(predictor.least_variance).sqrt()
