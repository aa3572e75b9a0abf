"""Find the run with the highest acquisition value per cost, away from pending and failed runs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.optimization.maximizer import Score, distance_to_nearest
from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.spaces import SearchSpace
from gpytorch_ar1.optimization.samplers.runs import Runs

Choice = tuple[Tensor, int]
"""The point of a run, and the index of its level."""

_CAUTIOUS_CHANCE = 0.99
# The penalty around a pending run. Its radius is in units of the inputs' ranges, and it has gone by three times that.
_RADIUS, _HEIGHT = 0.01, 100.0
# While a level has few runs, the radius is this share of the cube's diagonal over their number. That spreads a batch.
_EARLY_RADIUS = 0.25
# The odds of success are (distance to a failure / distance to a success) to this power.
_SHARPNESS = 12.0
# Below this a run is ruled out. A model stays uncertain where runs fail, and in the end that outweighs any odds.
_LEAST_CHANCE = 0.05
# Stands in for the distance to a success while a level has none, in units of the cube's diagonal.
_REACH_OF_A_LONE_FAILURE = 0.25


@dataclass(frozen=True)
class AcquisitionOptimizer:
    """Searches the allowed runs that repeat no earlier one and are not all but sure to fail.

    Attributes:
        open_levels: The levels that may be run now.
        final_level: A level whose runs are not repeated at any other level either.
        is_cautious: Whether to keep well away from failures.
    """

    space: SearchSpace
    runs: Runs
    open_levels: list[int]
    budget: Budget
    seed: int
    final_level: int | None = None
    is_cautious: bool = False

    def best(
        self, log_value: Score, levels: list[int], starts: Tensor, is_rough: bool = False
    ) -> tuple[Choice | None, float]:
        """The run of the highest value per cost, if there is one, and its value per run of the dearest open level.

        Args:
            log_value: The log of the acquisition function, with a column for each of ``levels``.
            levels: The levels that it knows.
            starts: ``n x d``, promising points to search around.
            is_rough: Whether to search only there.
        """
        runs, space, prices = self.runs, self.space, self.budget.costs
        costs = runs.costs.new_tensor([prices[level] if level in self.open_levels else math.inf for level in levels])
        tried = [runs.points[(runs.levels == level) | (runs.levels == self.final_level)] for level in levels]
        pending, indices = runs[runs.pending], runs.levels.new_tensor(levels)
        radii = (_EARLY_RADIUS * math.sqrt(space.dimension) / runs.levels.bincount()[pending.levels]).clamp_min(_RADIUS)

        def log_value_per_cost(points: Tensor) -> Tensor:
            log_chance = log_chance_of_success(points, runs, len(prices))[:, levels]
            if self.is_cautious:
                log_chance = log_chance.masked_fill(log_chance < math.log(_CAUTIOUS_CHANCE), -math.inf)
            score = log_value(points) + log_chance - costs.log()
            if len(pending):
                score = score + log_pending_penalty(points[:, None], indices, pending.points, pending.levels, radii)
            is_new = torch.stack([space.is_new(points, others) for others in tried], dim=-1)
            return score.masked_fill(~is_new | score.isnan(), -math.inf)

        step_seed = int(np.random.SeedSequence([self.seed, len(runs)]).generate_state(1)[0])
        generator = torch.Generator().manual_seed(step_seed)
        point, column, score = space.maximize(log_value_per_cost, starts, generator, is_rough)
        choice = (point, levels[column]) if math.isfinite(score) else None
        return choice, math.exp(min(score, 700)) * prices[self.open_levels[-1]]


def log_pending_penalty(
    points: Tensor, levels: Tensor, pending: Tensor, pending_levels: Tensor, radii: Tensor | float = _RADIUS
) -> Tensor:
    """A smooth barrier, ``Σ h log(1 − exp(−(distance/r)²))``, over the pending runs of a point's own level.

    A model that is sure of an optimum would otherwise send every worker to all but the same point.

    Args:
        points: ``... x d``, scaled to the unit cube.
        levels: Their level indices, which broadcast with ``...``.
        pending: ``p x d``.
        pending_levels: ``p``.
        radii: ``r``, for all pending runs or for each.
    """
    squares = (points[..., None, :] - pending).square().sum(dim=-1) / radii**2
    barriers = _HEIGHT * (-(-squares).expm1()).clamp_min(1e-30).log()
    return (barriers * (levels[..., None] == pending_levels)).sum(dim=-1)


def log_chance_of_success(points: Tensor, runs: Runs, num_levels: int) -> Tensor:
    """``n x num_levels``, the log chance that a run at each point and level returns a result, and one of use.

    A point is as likely to fail as not halfway between a failure and a success, so a study closes in on the edge of
    a failing region by bisection. A cheap run is of no use where the target level fails. A cheap level's failures
    only warn a level that has never failed itself, because its code may cope.
    """
    levels = torch.arange(num_levels)
    has_failed = torch.isin(levels, runs.levels[runs.failed])
    total = points.new_zeros(len(points), num_levels)
    for level in levels[has_failed].tolist():
        own = _log_chance_from_one_level(points, runs.at(level)).unsqueeze(-1)
        is_shared = has_failed & (level in runs.levels_with_results)
        is_binding = (levels == level) | (level == num_levels - 1) | is_shared
        binding = own.masked_fill(own < math.log(_LEAST_CHANCE), -math.inf)
        total = total + torch.where(is_binding, binding, own.clamp_min(math.log(_LEAST_CHANCE)))
    return total


def _log_chance_from_one_level(points: Tensor, runs: Runs) -> Tensor:
    to_failure = distance_to_nearest(points, runs.points[runs.failed]).clamp_min(1e-12)
    to_success = distance_to_nearest(points, runs.points[runs.complete]).clamp_min(1e-12)
    to_success = to_success.nan_to_num(posinf=_REACH_OF_A_LONE_FAILURE * math.sqrt(points.shape[-1]))
    return torch.nn.functional.logsigmoid(_SHARPNESS * (to_failure / to_success).log())
