"""The sampler of a study that explores, which makes the target's prediction accurate everywhere."""

from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import AcquisitionOptimizer, Choice
from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.samplers.surrogate import Surrogate

# Each step averages over one block of a long sequence, and tries another, so that no fixed points are fitted to.
_BLOCK, _SEQUENCE = 128, 2048
# A run is repeated on the level below if that adds no more than this share to its cost.
_MOST_NESTING_COST = 0.2


class ExplorationSampler(Sampler):
    """Chooses the run that takes the most off the target's variance per cost, under the default model."""

    # A cheap level must be resolved before its use can be judged, and an emulator takes more runs than an optimum.
    cheap_runs_per_input, cheap_design_cost = 12, 4
    max_cheap_runs, max_cheap_cost = 40, 4

    def __init__(self, problem: Problem, seed: int, options: SurrogateOptions) -> None:
        super().__init__(problem, seed, options)
        self.surrogate = Surrogate(self.space.categorical, seed, options)

    def target_design_size(self) -> int:
        return min(self.space.dimension + 3, 10) if len(self.fidelities.runnable) == 1 else 4

    def choose_by_model(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        if nested := self.missing_nested_run(runs, levels, budget):
            return nested
        predictor = self.surrogate.predictor(runs)
        # Fixed inputs limit the run, and not where the model is to be accurate.
        everywhere = self.problem.space.restricted(None, runs.points) if self.space.fixed else self.space
        targets, sequence = (
            space.design(_SEQUENCE, self.seed + 1)[:_SEQUENCE].roll(-2 * _BLOCK * len(runs), dims=0)
            for space in (everywhere, self.space)
        )
        reduction = partial(log_variance_reduction, predictor, targets[:_BLOCK])
        optimizer = AcquisitionOptimizer(self.space, runs, levels, budget, self.seed)
        return optimizer.best(reduction, predictor.levels, sequence[-_BLOCK:], is_rough=True)[0]

    def missing_nested_run(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        """A run below one that the study has made. Such pairs reveal a link that the model has not yet found."""
        for lower, upper in pairwise(self.fidelities.design_levels):
            is_cheap = budget.costs[lower] <= _MOST_NESTING_COST * budget.costs[upper]
            if is_cheap and lower in levels and lower in runs.levels_with_results:
                points = runs[runs.complete & (runs.costs > 0)].at(upper).points
                missing = points[self.space.is_new(points, runs.at(lower).points)]
                missing = missing[~self.space.is_new(missing, self.space.nearest_allowed(missing))]
                if len(missing):
                    return missing[-1], lower
        return None


def log_variance_reduction(predictor: SurrogatePredictor, points: Tensor, x: Tensor) -> Tensor:
    """``log mean_z cov(Z_target(z), Z_l(x))² / (var Z_l(x) + noise)``: what a run takes off the target's variance.

    Args:
        predictor: The model, conditioned on the pending runs.
        points: ``r x d``, the ``z`` to average over.
        x: ``n x d``, the points of the runs.

    Returns:
        ``n x s``, a column for each level. Several outputs are summed, each in units of its own spread.
    """
    spreads = predictor.spreads.where(predictor.spreads > 0, 1.0)
    units = spreads.square() if len(spreads) > 1 else torch.ones_like(spreads)
    falls = variance_reductions(predictor, points, x).mean(dim=-1) / units[:, None, None]
    return falls.sum(dim=0).clamp_min(1e-300).log()


def variance_reductions(predictor: SurrogatePredictor, points: Tensor, x: Tensor) -> Tensor:
    """``m x n x s x r``: what a run at each of ``x`` and each level takes off each output's variance at ``points``."""
    targets, count = predictor.join(points, -1), len(points)

    def reductions(X: Tensor) -> Tensor:
        falls = []
        for output, distribution in enumerate(predictor.distributions(torch.cat([targets, X.flatten(0, 1)]))):
            covariance = distribution.covariance_matrix
            variance = covariance.diagonal()[count:].view(X.shape[:2]).maximum(predictor.least_variance[output])
            shared = covariance[count:, :count].square().unflatten(0, X.shape[:2])
            falls.append(shared / (variance + predictor.noise[output])[..., None])
        return torch.stack(falls)

    # The joint covariance costs least per run if it has as many runs as points.
    chunks = predictor.at_every_level(x).split(max(count // len(predictor.fidelities), 16))
    return torch.cat([reductions(chunk) for chunk in chunks], dim=1)
