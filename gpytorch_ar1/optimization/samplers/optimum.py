"""The sampler of a study that seeks an optimum or a Pareto front."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import AcquisitionOptimizer, Choice, step_seed
from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.costs import CostModel, ModelledBudget, costs_at
from gpytorch_ar1.optimization.samplers.failures import log_chance_of_success, measured_limits, pass_or_fail
from gpytorch_ar1.optimization.samplers.gain import Gain, LinearObjectives, ranking
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.samplers.surrogate import Surrogate
from gpytorch_ar1.optimization.samplers.trust_region import TrustRegion

# The default inflates the variance of a level with few rows so far that the dearest runs go to the corners of the box.
_UPPER_INTEGRATE = "coefficients"
# The exploration weight of the last target-level run that a budget pays for, and that of runs in a trust region.
_LAST_RUN_WEIGHT, _LOCAL_WEIGHT = 0.1, 0.3
# In a trust region, this share of the cheap runs samples the slopes, and the others try the best step.
_SLOPE_SHARE = 0.7
# Below this expected gain, as a share of the spread, a search is only refining.
_SMALL_GAIN = 1e-3
# Two points lie in different basins if the prediction between them is worse by this share of the objective's spread.
_LEAST_BARRIER = 0.02
# A run of an upper level's initial design may cost this many typical runs.
_DEAREST_DESIGN_RUN = 2.0
_NUM_PROBES = 256


class OptimumSampler(Sampler):
    """Chooses the run with the most `Gain` per cost, and with many inputs does so in a `TrustRegion`."""

    # A level that turns out to be useless should have cost little.
    cheap_runs_per_input, cheap_design_cost = 4, 2
    max_cheap_runs, max_cheap_cost = 20, 2

    def __init__(self, problem: Problem, seed: int, options: SurrogateOptions) -> None:
        super().__init__(problem, seed, options)
        goals = problem.goals
        self._objectives = LinearObjectives.of(goals.objectives, goals.constraints, goals.outputs)
        self._surrogate = Surrogate(self.space.categorical, seed, options, _UPPER_INTEGRATE, output_power=1)
        self._cost_model = CostModel(problem, seed)

    def sample(self, runs: Runs, budget: Budget) -> Choice | None:
        budget = self._cost_model.budget(runs, budget)
        choice = super().sample(runs, budget)
        return choice and self._within(math.inf, choice, runs, budget)

    def sample_at(self, runs: Runs, level: int, budget: Budget) -> Choice | None:
        return super().sample_at(runs, level, self._cost_model.budget(runs, budget))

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
            choice = self.from_design(runs, level)
            is_lowest = level == self.fidelities.runnable[0]
            return choice if is_lowest or not choice else self._within(_DEAREST_DESIGN_RUN, choice, runs, budget)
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
        choice, gain = self._best(self._surrogate.predictor(runs), self._optimizer(runs, [level], budget))
        return None if may_stop and gain < _SMALL_GAIN else choice

    def choose_by_model(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        target = self.fidelities.target
        if target not in levels:
            return self._below_target(runs, levels, budget)
        region = TrustRegion.of(self.space, runs.at(target), self._objectives, self.design_size(target, budget))
        if region is not None and not self.fidelities.dials and (choice := self._locally(region, runs, levels, budget)):
            return choice
        predictor, optimizer = self._surrogate.predictor(runs), self._optimizer(runs, levels, budget)
        if not budget.can_pay(target, target):
            return self._best(predictor, optimizer, _LAST_RUN_WEIGHT)[0]
        choice, gain = self._best(predictor, optimizer)
        # The cheap levels may have ranked the basins wrongly. Every other target-level run still refines the best.
        if gain < _SMALL_GAIN and len(predictor.levels) > 1 and len(runs.at(target)) % 2:
            elsewhere, its_gain = self._best_in_another_basin(predictor, optimizer)
            if its_gain > _SMALL_GAIN:
                return elsewhere
        return choice

    def _below_target(self, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        """Where a dial's target cannot be run, a forced or last run at its finest setting is there to be the answer."""
        predictor, finest = self._surrogate.predictor(runs), self.fidelities.answer_level
        choice = self._best(predictor, self._optimizer(runs, levels, budget))[0]
        if choice and choice[1] == finest and (len(levels) == 1 or not budget.can_pay(finest, finest)):
            return self._best(predictor.up_to(finest), self._optimizer(runs, [finest], budget), _LAST_RUN_WEIGHT)[0]
        return choice

    def expected_gain(self, runs: Runs, budget: Budget) -> float:
        """The most that one more target-level run is expected to improve the one objective, in its own units."""
        predictor = self._surrogate.predictor(runs)
        optimizer = self._optimizer(runs, [self.fidelities.answer_level], budget)
        return self._best(predictor, optimizer)[1] * float(predictor.spreads[0])

    def _locally(self, region: TrustRegion, runs: Runs, levels: list[int], budget: Budget) -> Choice | None:
        """Up to ``d`` cheap runs for a target run's price, then that run. The last cheap ones try its point first."""
        if len(levels) == 1:
            return self._best_in_region(region, region.nearest(runs), runs, budget)
        level, cheap = levels[-2], runs.at(levels[-2])
        count = min(self.space.dimension, math.floor(budget.costs[-1] / budget.costs[level]))
        since, num_slopes = cheap.numbers[cheap.numbers > runs.at(levels[-1]).numbers[-1]], round(_SLOPE_SHARE * count)
        if len(since) < num_slopes and (choice := self._sample_slopes(region, runs, level, budget)):
            return choice
        # The runs that try the step only update the local model, which spares each of them a fit.
        tries_step = torch.isin(runs.numbers, since[num_slopes:])
        local = runs[torch.isin(runs.numbers, region.nearest(runs[~tries_step]).numbers) | tries_step]
        choice = self._best_in_region(region, local, runs, budget)
        if choice and num_slopes <= len(since) < count and self.space.is_new(choice[0][None], cheap.points):
            return choice[0], level
        return choice

    def _best_in_region(self, region: TrustRegion, local: Runs, runs: Runs, budget: Budget) -> Choice | None:
        """The best target run, by a model of the ``local`` runs."""
        optimizer = replace(self._optimizer(runs, [self.fidelities.target], budget), region=region)
        return self._best(self._surrogate.predictor(local), optimizer, _LOCAL_WEIGHT)[0]

    def _sample_slopes(self, region: TrustRegion, runs: Runs, level: int, budget: Budget) -> Choice | None:
        """A cheap run at the target's last point, or else at a random one around the best."""
        own, cheap = runs.at(self.fidelities.target), runs.at(level)
        generator = torch.Generator().manual_seed(step_seed(self.seed, runs))
        points = torch.cat([self.space.nearest_allowed(own.points[-1:]), region.cheap_points(cheap, own, generator)])
        is_likely = log_chance_of_success(points, runs, len(budget.costs))[:, level] > math.log(0.5)
        points = points[is_likely & self.space.is_new(points, cheap.points)]
        return (points[0], level) if len(points) else None

    def _within(self, factor: float, choice: Choice, runs: Runs, budget: Budget) -> Choice | None:
        """The run, or else the design's first, that the budget pays for and that costs under ``factor`` usual ones."""
        if not isinstance(budget, ModelledBudget):
            return choice
        point, level = choice
        design = self.space.design(_NUM_PROBES, self.seed)[:_NUM_PROBES]
        points = torch.cat([point[None], design[self.space.is_new(design, runs.at(level).points)]])
        with torch.no_grad():
            points = points[costs_at(points, budget)[:, level] < factor * budget.costs[level]]
        return (points[0], level) if len(points) else None

    def _optimizer(self, runs: Runs, levels: list[int], budget: Budget) -> AcquisitionOptimizer:
        # Once the target level has been run at a point, a cheaper run there has nothing to add.
        checks = pass_or_fail(runs, self.problem.goals)
        return AcquisitionOptimizer(self.space, runs, levels, budget, self.seed, self.fidelities.target, checks)

    def _best(
        self, predictor: SurrogatePredictor, optimizer: AcquisitionOptimizer, weight: float = 1.0
    ) -> tuple[Choice | None, float]:
        """The best run under an exploration weight, and its gain as a share of the spread."""
        probes = self.space.design(_NUM_PROBES, self.seed + 1)[:_NUM_PROBES]
        goals = self.problem.goals
        objectives = LinearObjectives.of(goals.objectives, measured_limits(optimizer.runs, goals), goals.outputs)
        gain = Gain(predictor, objectives, self._baseline(optimizer.runs), probes, weight)
        return optimizer.best(lambda x: gain(x) - gain.log_scale, predictor.levels, gain.best_points)

    def _best_in_another_basin(
        self, predictor: SurrogatePredictor, optimizer: AcquisitionOptimizer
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
        gain = Gain(predictor, objectives, torch.cat([baseline[is_elsewhere(baseline)], ranked[-1:]]))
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
