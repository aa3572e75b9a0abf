"""Decide which run comes next."""

import math

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.optimization.acquisition import LogExpectedGain
from gpytorch_ar1.optimization.failures import log_chance_of_success
from gpytorch_ar1.optimization.runs import Runs
from gpytorch_ar1.optimization.spaces import Space
from gpytorch_ar1.optimization.surrogate import Surrogate

Choice = tuple[Tensor, int]

# Between two target-level runs, the cheap levels get at most this many runs, and the price of this many target runs.
_LONGEST_CHEAP_STREAK = 20
_DEAREST_CHEAP_STREAK = 2
# The last target-level run that a budget pays for goes to the predicted optimum, or to the likeliest better point.
_DARING_OF_THE_LAST_RUN = 0.1
# Lets three runs that cost 0.1 fit a budget of 0.3.
_BUDGET_ROUNDING = 1 + 1e-14
# How many untried points of the design sequence to consider, so that some lie away from failures.
_DESIGN_LOOKAHEAD = 64


class Planner:
    """Chooses a point and a level from the runs so far: an opening, and from then on the most gain per cost.

    In the opening each level, cheapest first, gets an initial design. Level 0 then *scouts*: it searches for its own
    optimum, so that the levels above can start there.
    """

    def __init__(self, space: Space, costs: tuple[float, ...], seed: int) -> None:
        self._space, self._costs, self._seed = space, costs, seed
        self._target = len(costs) - 1
        self._surrogate = Surrogate(seed)

    def choose(self, runs: Runs, budget: float) -> Choice | None:
        """The next run, or None if no target-level run is left or ``budget`` cannot pay for one."""
        affordable = self._affordable_levels(runs, budget)
        if not affordable or (fallback := self._from_design(runs, self._target)) is None:
            return None
        for level in affordable:
            if choice := self._from_opening(runs, level, budget):
                return choice
        allowed = self._within_streak_limits(runs, affordable)
        if self._target in runs.levels_with_results:
            is_ending = not _can_pay(runs, budget, self._costs[-1], self._costs[-1])
            return self._from_model(runs, allowed, _DARING_OF_THE_LAST_RUN if is_ending else 1.0) or fallback
        if runs.at(self._target).pending.any():
            # There is nothing to improve on yet, so explore cheaply while the first target-level runs are under way.
            return self._from_design(runs, allowed[0]) or fallback
        return fallback

    def _affordable_levels(self, runs: Runs, budget: float) -> list[int]:
        """A cheap run must leave enough for a target-level run, or what it finds could never be confirmed."""
        extra_costs = [*self._costs[:-1], 0.0]
        return [level for level, extra in enumerate(extra_costs) if _can_pay(runs, budget, self._costs[-1], extra)]

    def _within_streak_limits(self, runs: Runs, levels: list[int]) -> list[int]:
        """However sure the model is that cheap runs pay best, the target level gets its turn to prove it wrong."""
        target_positions = (runs.levels == self._target).nonzero().flatten().tolist()
        streak = runs[max(target_positions, default=-1) + 1 :]
        if len(streak) >= _LONGEST_CHEAP_STREAK:
            return [self._target]
        allowance = _DEAREST_CHEAP_STREAK * self._costs[-1] - float(streak.costs.sum())
        return [level for level in levels if level == self._target or self._costs[level] <= allowance]

    def _from_opening(self, runs: Runs, level: int, budget: float) -> Choice | None:
        """The level's next run of the opening, or None if it has had them all."""
        most = max(budget / (len(self._costs) + 1) / self._costs[level], 1)
        design_size = math.floor(min(self._design_size(level), most))
        tried = runs.at(level)
        # Failed runs are replaced, up to as many again.
        if (~tried.failed).sum() < design_size and len(tried) < 2 * design_size:
            return self._from_design(runs, level)
        may_scout = level == 0 < self._target and len(tried) == len(runs)
        if may_scout and len(tried) + 1 <= min(design_size + self._scouting_size(), most):
            has_enough_results = tried.complete.sum() >= design_size
            return self._from_model(runs, [level]) if has_enough_results else self._from_design(runs, level)
        return None

    def _design_size(self, level: int) -> int:
        dimension = self._space.dimension
        if level == self._target:
            return 2 if level > 0 else min(dimension + 3, 10)
        wanted = 2 * dimension + 2 if level == 0 else dimension + 2
        # A level that turns out useless should have cost little: two target-level runs here, and one to scout.
        return max(3, min(wanted, math.floor(2 * self._costs[-1] / self._costs[level])))

    def _scouting_size(self) -> int:
        return min(self._space.dimension + 2, math.floor(self._costs[-1] / self._costs[0]))

    def _from_design(self, runs: Runs, level: int) -> Choice | None:
        """The first untried point, away from failures, of a sequence that all levels share so that they nest."""
        tried = runs.at(level)
        sequence = self._space.design(len(runs) + _DESIGN_LOOKAHEAD, self._seed)
        points = torch.cat([_extremes_below(runs, level)[len(tried) :], sequence])
        points = points[self._space.is_new(points, tried.points)]
        if len(points) == 0:
            return None
        log_chance = log_chance_of_success(points, runs, len(self._costs))[:, level]
        return points[log_chance.clamp_max(math.log(0.5)).argmax()], level

    def _from_model(self, runs: Runs, allowed: list[int], daring: float = 1.0) -> Choice | None:
        levels = runs.levels_with_results
        gain = LogExpectedGain(self._surrogate.believing(runs), runs[~runs.failed], daring)
        costs = runs.costs.new_tensor([self._costs[level] if level in allowed else math.inf for level in levels])
        # Once the target level has been run at a point, a cheaper run there has nothing to add.
        tried = [runs.points[(runs.levels == level) | (runs.levels == self._target)] for level in levels]

        def log_gain_per_cost(points: Tensor) -> Tensor:
            score = gain(points) + log_chance_of_success(points, runs, len(self._costs))[:, levels] - costs.log()
            is_new = torch.stack([self._space.is_new(points, others) for others in tried], dim=-1)
            return score.masked_fill(~is_new | score.isnan(), -math.inf)

        step_seed = int(np.random.SeedSequence([self._seed, len(runs)]).generate_state(1)[0])
        generator = torch.Generator().manual_seed(step_seed)
        point, column, score = self._space.maximize(log_gain_per_cost, gain.leaders, generator)
        return (point, levels[column]) if math.isfinite(score) else None


def _can_pay(runs: Runs, budget: float, *costs: float) -> bool:
    return math.fsum([*runs.costs.tolist(), *costs]) <= budget * _BUDGET_ROUNDING


def _extremes_below(runs: Runs, level: int) -> Tensor:
    """The best and the worst point of the next level down: a likely optimum, and the most leverage on ρ."""
    below = runs[runs.complete & (runs.levels < level)]
    if len(below) == 0:
        return below.points
    nearest = below.at(below.levels_with_results[-1])
    return nearest.points[torch.stack([nearest.gains.argmax(), nearest.gains.argmin()])]
