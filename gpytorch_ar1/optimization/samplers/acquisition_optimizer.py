"""Find the run with the highest acquisition value per cost, away from pending and failed runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.optimization.maximizer import Score
from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.goals import Limits
from gpytorch_ar1.optimization.problems.spaces import SearchSpace
from gpytorch_ar1.optimization.samplers.costs import costs_at
from gpytorch_ar1.optimization.samplers.failures import FailureModel
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.samplers.trust_region import TrustRegion

Choice = tuple[Tensor, int]
"""The point of a run, and the index of its level."""

# The penalty around a pending run. Its radius is in units of the inputs' ranges, and it has gone by three times that.
_RADIUS, _HEIGHT = 0.01, 100.0
# While a level has few runs, the radius is this share of the cube's diagonal over their number. That spreads a batch.
_EARLY_RADIUS = 0.25
# Once the target has failed, it is not run where a cheap run could foretell a failure of more than this chance.
_MOST_AVOIDABLE_RISK = 0.1


@dataclass(frozen=True)
class AcquisitionOptimizer:
    """Searches the allowed runs that repeat no earlier one and are not all but sure to fail.

    Attributes:
        open_levels: The levels that may be run now.
        final_level: A level whose runs are not repeated at any other level either. A cheaper run is also worth the
            failure that it may spare this level.
        checks: The limits of the pass-or-fail results, by their column.
        region: The part of the space to search; by default all of it.
    """

    space: SearchSpace
    runs: Runs
    open_levels: list[int]
    budget: Budget
    seed: int
    final_level: int | None = None
    checks: Mapping[int, Limits] | None = None
    region: TrustRegion | None = None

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
        failures, is_open = (
            FailureModel(runs, len(prices), self.checks),
            torch.tensor([level in self.open_levels for level in levels]),
        )
        tried = [runs.points[(runs.levels == level) | (runs.levels == self.final_level)] for level in levels]
        pending, indices = runs[runs.pending], runs.levels.new_tensor(levels)
        radii = (_EARLY_RADIUS * math.sqrt(space.dimension) / runs.levels.bincount()[pending.levels]).clamp_min(_RADIUS)

        def log_value_per_cost(points: Tensor) -> Tensor:
            score = log_value(points)
            if failures:
                log_chance, warning = (table[:, levels] for table in failures(points))
                if levels[-1] == self.final_level:
                    score = _with_warnings(score, warning)
                score = score + log_chance
            score = score - costs_at(points, self.budget)[:, levels].log()
            if len(pending):
                score = score + log_pending_penalty(points[:, None], indices, pending.points, pending.levels, radii)
            is_new = torch.stack([space.is_new(points, others) for others in tried], dim=-1)
            return score.masked_fill(~(is_new & is_open) | score.isnan(), -math.inf)

        generator = torch.Generator().manual_seed(step_seed(self.seed, runs))
        point, column, score = (self.region or space).maximize(log_value_per_cost, starts, generator, is_rough)
        choice = (point, levels[column]) if math.isfinite(score) else None
        return choice, math.exp(min(score, 700)) * prices[self.open_levels[-1]]


def step_seed(seed: int, runs: Runs) -> int:
    """The seed of the choice that follows these runs."""
    return int(np.random.SeedSequence([seed, len(runs)]).generate_state(1)[0])


def _with_warnings(log_value: Tensor, warning: Tensor) -> Tensor:
    """A cheap run is also worth the target's run that it may save from failing, and that run waits for it."""
    cheap, target = log_value.tensor_split([-1], dim=-1)
    cheap = cheap.logaddexp(target + warning[:, :-1].clamp_min(1e-300).log())
    must_wait = (warning[:, :-1] > _MOST_AVOIDABLE_RISK).any(dim=-1, keepdim=True) & (warning[:, -1:] > 0)
    return torch.cat([cheap, target.masked_fill(must_wait, -math.inf)], dim=-1)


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
