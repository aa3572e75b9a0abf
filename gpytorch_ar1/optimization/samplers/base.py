"""The interface of a sampler, and the steps that all samplers share."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.problems.spaces import SearchSpace
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import Choice
from gpytorch_ar1.optimization.samplers.failures import log_chance_of_success
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.runs import Runs

# How many untried points of the design sequence to consider, so that some lie away from failures.
_DESIGN_LOOKAHEAD = 64


class Sampler(ABC):
    """Chooses a study's next run. Each level gets an initial design, cheapest first, and then a model chooses.

    A subclass implements `choose_by_model` and `target_design_size`, and sets the attributes below. The *top* level
    is the highest that can be run, which is usually the target.

    Attributes:
        cheap_runs_per_input: The cheapest level's initial design has this many runs for each input, and for one more.
        cheap_design_cost: The most that the initial design of a cheap level may cost, in target-level runs.
        max_cheap_runs: The most cheap runs between two runs of the top level.
        max_cheap_cost: The most that those may cost, in runs of the top level.
    """

    cheap_runs_per_input: int
    cheap_design_cost: float
    max_cheap_runs: int
    max_cheap_cost: float

    def __init__(self, problem: Problem, seed: int, options: SurrogateOptions) -> None:
        self.problem, self.space, self.fidelities, self.seed = problem, problem.space, problem.fidelities, seed
        self.top, self.options = problem.fidelities.runnable[-1], options

    def within(self, space: SearchSpace) -> Self:
        """This sampler, with its models, for a restricted space."""
        sampler = copy.copy(self)
        sampler.space = space
        return sampler

    def sample_at(self, runs: Runs, level: int, budget: Budget) -> Choice | None:
        """The next run of a level that the user has chosen, or None if its points are used up."""
        if self.needs_design(runs, level, budget) or level not in self.predictable(runs):
            return self.from_design(runs, level)
        return self.choose_by_model(runs, [level], budget) or self.from_design(runs, level)

    def sample(self, runs: Runs, budget: Budget) -> Choice | None:
        """The point and the level of the next run, or None if the budget or the top level's points are used up."""
        target = self.fidelities.target
        if self.top < self.fidelities.answer_level and target not in runs.levels_with_results:
            raise ValueError(
                f"The target level {self.fidelities.labels[-1]!r} is not runnable and has no results. Add some first."
            )
        reserved = [self.top] if self.must_end_at_top(runs) else []
        affordable = [level for level in self.fidelities.runnable if budget.can_pay(*{level, *reserved})]
        if not affordable or self.from_design(runs, self.top) is None:
            return None
        for level in affordable:
            if choice := self.initial_run(runs, level, budget):
                return choice
        if not (levels := self._within_cheap_limits(runs, affordable, budget)):
            return None
        if self.fidelities.answer_level in runs.levels_with_results:
            choice = self.choose_by_model(runs, levels, budget)
        else:
            # There is nothing to improve on yet, so explore cheaply while the first target-level runs are under way.
            choice = self.from_design(runs, levels[0]) if runs.at(self.top).pending.any() else None
        return choice or self.from_design(runs, levels[-1])

    @abstractmethod
    def choose_by_model(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        """The best run at one of ``levels``, of which some have results. None falls back on the design sequence."""

    @abstractmethod
    def target_design_size(self) -> int:
        """The number of runs in the initial design of the target level, if it lies above other levels."""

    def predictable(self, runs: Runs) -> list[int]:
        """The levels that the model knows."""
        return self.fidelities.predictable(runs.levels[runs.complete], runs.settings[runs.complete])

    def must_end_at_top(self, runs: Runs) -> bool:
        """Whether a cheap run has to leave enough of the budget for a run of the top level."""
        return self.top not in runs.levels_with_results

    def preferred_design_points(self, runs: Runs, level: int) -> Tensor:
        """The points that a level's initial design starts with. By default there are none."""
        return runs.points[:0]

    def initial_run(self, runs: Runs, level: int, budget: Budget) -> Choice | None:
        """The level's next run of the initial design, or None if it has had them all."""
        return self.from_design(runs, level) if self.needs_design(runs, level, budget) else None

    def needs_design(self, runs: Runs, level: int, budget: Budget) -> bool:
        """Whether the level's initial design lacks runs. Failed ones are replaced, up to as many again."""
        tried, size = runs.at(level), self.design_size(level, budget)
        return bool((~tried.failed).sum() < size) and len(tried) < 2 * size

    def design_size(self, level: int, budget: Budget) -> int:
        """The number of runs in the level's initial design."""
        dimension, is_lowest = self.space.dimension, level == self.fidelities.runnable[0]
        if level not in self.fidelities.design_levels:
            return 0
        if level < self.fidelities.target:
            wanted = self.cheap_runs_per_input * (dimension + 1) if is_lowest else dimension + 2
            size = max(3, min(wanted, math.floor(self.cheap_design_cost * budget.costs[-1] / budget.costs[level])))
        else:
            size = min(dimension + 3, 10) if level == 0 else self.target_design_size()
        return min(size, budget.max_initial_runs(level))

    def from_design(self, runs: Runs, level: int) -> Choice | None:
        """The first untried point, away from failures, of a sequence that all levels share so that they nest."""
        tried = runs.at(level)
        sequence = self.space.design(len(tried) + int(runs.failed.sum()) + _DESIGN_LOOKAHEAD, self.seed)
        if len(sequence) == 0:
            raise ValueError(
                f"No point that was tried in {self.space.summary()} passes allowed, linear_constraints and fixed, "
                "so the feasible set is empty or tiny. Check their sense, or add or enqueue a point that passes."
            )
        points = torch.cat([self.preferred_design_points(runs, level)[len(tried) :], sequence])
        points = points[self.space.is_new(points, tried.points)]
        if len(points) == 0:
            return None
        log_chance = log_chance_of_success(points, runs, len(self.fidelities.costs))[:, level]
        return points[log_chance.clamp_max(math.log(0.5)).argmax()], level

    def _within_cheap_limits(self, runs: Runs, levels: list[int], budget: Budget) -> list[int]:
        """The levels that may run next. However well cheap runs seem to pay, the top level gets its turn."""
        top_positions = (runs.levels == self.top).nonzero().flatten().tolist()
        since_top = runs[max(top_positions, default=-1) + 1 :]
        if len(since_top) >= self.max_cheap_runs:
            return [level for level in levels if level == self.top]
        if self.top not in levels:
            return levels
        allowance = self.max_cheap_cost * budget.costs[self.top] - float(since_top.costs.sum())
        return [level for level in levels if level == self.top or budget.costs[level] <= allowance]
