"""The sampler of a study that seeks an optimum or a Pareto front."""

import math
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import AcquisitionOptimizer, Choice
from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.gain import Gain, LinearObjectives, ranking
from gpytorch_ar1.optimization.samplers.model_options import ModelOptions
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.samplers.surrogate import Predictor, Surrogate

# The default inflates the variance of a level with few rows so far that the dearest runs go to the corners of the box.
_UPPER_INTEGRATE = "coefficients"
# Exploration weights. The last target-level run that a budget pays for stays near the predicted optimum. A few
# target-level runs leave wide error bars however good the cheap levels are, so every other one is greedy.
_LAST_RUN_WEIGHT, _GREEDY_WEIGHT = 0.1, 0.3
# Expected gains, as shares of the spread. Below the first a search is only refining, and below the second it is over.
_SMALL_GAIN, _NEGLIGIBLE_GAIN = 1e-3, 1e-5
# With fewer target-level results, errors of cross-validation say too little.
_LEAST_RESULTS = 5
# The cheap levels must divide the typical error by this. The larger model fits its own rows better by chance.
_LEAST_ADVANTAGE = 1.5
# Two points lie in different basins if the prediction between them is worse by this share of the objective's spread.
_LEAST_BARRIER = 0.02
_NUM_PROBES = 256


class OptimumSampler(Sampler):
    """Chooses the run with the most `Gain` per cost, and guards against cheap levels that mislead."""

    # A level that turns out to be useless should have cost little.
    cheap_runs_per_input, cheap_design_cost = 4, 2
    max_cheap_runs, max_cheap_cost = 20, 2

    def __init__(self, problem: Problem, seed: int, options: ModelOptions) -> None:
        super().__init__(problem, seed, options)
        goals = problem.goals
        self._objectives = LinearObjectives.of(goals.objectives, goals.constraints, goals.outputs)
        self._all_levels, self._target_only = (
            Surrogate(self.space.categorical, seed, options, _UPPER_INTEGRATE, output_power=1) for _ in range(2)
        )

    def target_design_size(self) -> int:
        return 2

    def must_end_at_top(self, runs: Runs) -> bool:
        """Always, or what a cheap run finds could never be confirmed."""
        return True

    def preferred_design_points(self, runs: Runs, level: int) -> Tensor:
        """The best and the worst point of the next level down: a likely optimum, and the most leverage on ρ.

        With several objectives, the best feasible point in each has both merits.
        """
        below = runs[runs.complete & (runs.levels < level)]
        if len(below) == 0:
            return below.points
        nearest = below.at(below.levels_with_results[-1])
        nearest = replace(
            nearest, values=nearest.values.where(nearest.values.isfinite(), nearest.values.nanmean(dim=0).nan_to_num())
        )
        if self._objectives.num_objectives > 1 and len(feasible := nearest[nearest.feasible]):
            extremes = feasible[self._objectives.gains(feasible.values).argmax(dim=0)]
        else:
            extremes = nearest[ranking(nearest.values, self._objectives)[[0, -1]]]
        return self.space.nearest_allowed(extremes.points)

    def initial_run(self, runs: Runs, level: int, budget: Budget) -> Choice | None:
        """After its initial design the cheapest level is optimised, so that the levels above start at its optimum."""
        if self.needs_design(runs, level, budget):
            return self.from_design(runs, level)
        if not level == self.fidelities.runnable[0] < self.top or (runs.levels != level).any():
            return None
        size, fewest = self.design_size(level, budget), self.space.dimension + 2
        most = min(3 * fewest, math.floor(budget.costs[-1] / budget.costs[level]))
        if len(runs) >= min(size + most, budget.max_initial_runs(level)):
            return None
        if runs.complete.sum() < size:
            return self.from_design(runs, level)
        return self.optimize_cheapest_level(runs, level, budget, may_stop=len(runs) >= size + fewest)

    def optimize_cheapest_level(self, runs: Runs, level: int, budget: Budget, may_stop: bool) -> Choice | None:
        """The next run in search of the level's own optimum. None if that is found and the search ``may_stop``."""
        choice, gain = self._best(self._all_levels.predictor(runs), self._optimizer(runs, [level], budget))
        return None if may_stop and gain < _SMALL_GAIN else choice

    def choose_by_model(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        target, optimizer = self.fidelities.target, self._optimizer(runs, levels, budget)
        if target not in levels:
            return self._below_target(runs, levels, budget)
        own = runs.at(target)
        predictor = (
            self._all_levels.predictor(runs) if self._cheap_levels_help(runs) else self._target_only.predictor(own)
        )
        if not budget.can_pay(target, target):
            return self._best(predictor, optimizer, _LAST_RUN_WEIGHT)[0]
        if len(predictor.levels) == 1:
            return self._best(predictor, optimizer)[0]
        is_greedy = len(own) % 2 == 0
        # A target-level run that ends a long series of cheap ones is there to confirm what they have found.
        is_confirming = levels == [target] and not own.pending.any()
        weight = _GREEDY_WEIGHT if is_greedy or is_confirming else 1.0
        # What is only a guess is not worth a failed run.
        cautious = replace(optimizer, is_cautious=True)
        choice, gain = self._best(predictor, optimizer if is_greedy else cautious, weight)
        # The cheap levels may have ranked the basins wrongly, or may lack one.
        if gain < (_NEGLIGIBLE_GAIN if is_greedy else _SMALL_GAIN):
            elsewhere, its_gain = self._best_in_another_basin(predictor, cautious, weight)
            if its_gain > _SMALL_GAIN:
                return elsewhere
        if gain < _NEGLIGIBLE_GAIN and not is_greedy:
            return self._best(self._target_only.predictor(own), cautious)[0] or choice
        return choice

    def _below_target(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        """Where a dial's target cannot be run, a forced or last run at its finest setting is there to be the answer."""
        predictor, finest = self._all_levels.predictor(runs), self.fidelities.answer_level
        choice = self._best(predictor, self._optimizer(runs, levels, budget))[0]
        if choice and choice[1] == finest and (len(levels) == 1 or not budget.can_pay(finest, finest)):
            return self._best(predictor.up_to(finest), self._optimizer(runs, [finest], budget), _LAST_RUN_WEIGHT)[0]
        return choice

    def _optimizer(self, runs: Runs, levels: list[int], budget: Budget) -> AcquisitionOptimizer:
        # Once the target level has been run at a point, a cheaper run there has nothing to add.
        return AcquisitionOptimizer(self.space, runs, levels, budget, self.seed, final_level=self.fidelities.target)

    def _cheap_levels_help(self, runs: Runs) -> bool:
        """Whether they cut the target's leave-one-out error in some output, or it is too early to tell."""
        complete = runs[runs.complete]
        if len(own := complete.at(self.fidelities.target)) < _LEAST_RESULTS or len(own) == len(complete):
            return True
        if self.options.for_search(own.levels, [self.fidelities.target])["levels"][0].inducing_points is not None:
            return True  # Only an exact level has leave-one-out errors.
        alone, together = (
            torch.cat([_log_errors(model) for model in models])
            for models in (self._target_only.models(runs.at(self.fidelities.target)), self._all_levels.models(runs))
        )
        return bool((alone - together).max() > math.log(_LEAST_ADVANTAGE))

    def _best(
        self, predictor: Predictor, optimizer: AcquisitionOptimizer, weight: float = 1.0
    ) -> tuple[Choice | None, float]:
        """The best run under an exploration weight, and its gain as a share of the spread."""
        probes = self.space.design(_NUM_PROBES, self.seed + 1)[:_NUM_PROBES]
        goals, is_known = self.problem.goals, optimizer.runs.values.isfinite().any(dim=0).tolist()
        # While only cheap levels have run, a limited result may be unknown.
        limits = {
            name: goals.constraints[name] for name in compress(goals.outputs, is_known) if name in goals.constraints
        }
        objectives = LinearObjectives.of(goals.objectives, limits, goals.outputs)
        gain = Gain(predictor, objectives, self._baseline(optimizer.runs), probes, weight)
        return optimizer.best(lambda x: gain(x) - gain.log_scale, predictor.levels, gain.best_points)

    def _best_in_another_basin(
        self, predictor: Predictor, optimizer: AcquisitionOptimizer, weight: float
    ) -> tuple[Choice | None, float]:
        """As `_best`, if the basin of the best run did not exist."""
        objectives, runs, categorical = self._objectives, optimizer.runs, self.space.categorical
        feasible = runs[runs.feasible].at(self.fidelities.target)
        if objectives.num_objectives > 1 or not len(feasible):
            return None, 0.0
        incumbent = feasible.points[ranking(feasible.values, objectives)[0]]
        barrier = _LEAST_BARRIER * objectives.gains(predictor.spreads[None]).abs().item()

        @torch.no_grad()
        def is_elsewhere(points: Tensor) -> Tensor:
            """Which points are predicted to be better than halfway to the incumbent, or have other categories."""
            halfway = (points + incumbent) / 2
            halfway[:, categorical] = incumbent[categorical]
            here, between = objectives.gains(predictor.at_target(torch.cat([points, halfway])))[:, 0].chunk(2)
            return (between < here - barrier) | (points[:, categorical] != incumbent[categorical]).any(dim=-1)

        with torch.no_grad():
            ranked = runs.points[ranking(predictor.at_target(runs.points), objectives)]
        baseline = self._baseline(runs)
        gain = Gain(predictor, objectives, torch.cat([baseline[is_elsewhere(baseline)], ranked[-1:]]), None, weight)
        starts = torch.cat([ranked[is_elsewhere(ranked)], ranked[-1:]])[: len(gain.best_points)]

        def gain_elsewhere(points: Tensor) -> Tensor:
            return (gain(points) - gain.log_scale).masked_fill(~is_elsewhere(points)[:, None], -math.inf)

        return optimizer.best(gain_elsewhere, predictor.levels, starts)

    def _baseline(self, runs: Runs) -> Tensor:
        """The points to improve on: those of the highest level with results, less any known to be infeasible.

        They take the fixed inputs' values, since a run cannot be expected to beat those made in better surroundings.
        """
        highest = runs.at(runs.levels_with_results[-1])
        points = highest.points[highest.feasible | highest.pending]
        return self.space.nearest_allowed(points) if self.space.fixed else points


def _log_errors(model: AR1MultiFidelityGP) -> Tensor:
    """Per output, the mean log of the leave-one-out errors. The logarithm lets runs near an optimum count too."""
    folds = model.cross_validate(all_levels=False)
    return ((folds.observed - folds.mean).square() + 1e-12 * folds.observed.var(dim=0) + 1e-300).log().mean(dim=0) / 2
