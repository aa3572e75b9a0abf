"""A model of the log cost, for simulators whose measured cost depends on the inputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.samplers.surrogate import Surrogate

# A level's mean cost serves until it has this many measured costs, and they differ by this factor.
_LEAST_RUNS, _LEAST_RANGE = 4, 2.0


@dataclass(frozen=True, kw_only=True)
class ModelledBudget(Budget):
    """A budget whose ``costs`` are those at a typical point. It lasts while it pays for runs at the cheapest one.

    Attributes:
        factors: Maps ``n x d`` points to the ``n`` factors by which their runs cost more than typical ones.
        least_factor: The least of them among the points that were run.
    """

    factors: Callable[[Tensor], Tensor]
    least_factor: float

    def can_pay(self, *levels: int) -> bool:
        return self.covers(self.least_factor * sum(self.costs[level] for level in levels))


def costs_at(points: Tensor, budget: Budget) -> Tensor:
    """``n x num_levels``, the expected cost of each run. It is infinite if the rest of a modelled budget is less."""
    costs = points.new_tensor(budget.costs).expand(len(points), -1)
    if not isinstance(budget, ModelledBudget):
        return costs
    costs = costs * budget.factors(points)[:, None]
    return costs.masked_fill(budget.spent + costs > budget.total, torch.inf)


class CostModel:
    """``log cost = a constant for each level + f(x)``, so that cheap runs show where the target's are dear.

    ``f`` is a Gaussian process of the runs of the level that has the most measured costs.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self._has_dials = bool(problem.fidelities.dials)
        self._surrogate = Surrogate(problem.space.categorical, seed, SurrogateOptions(None, problem), output_power=1)

    def budget(self, runs: Runs, budget: Budget) -> Budget:
        """The same budget with the model's costs, if the measured ones vary."""
        measured = runs[runs.complete & (runs.measured_costs > 0)]
        if len(measured) == 0 or self._has_dials:  # Their own model of the cost explains its range.
            return budget
        measured = replace(measured, values=measured.measured_costs.log()[:, None])
        fullest = measured.at(int(measured.levels.bincount().argmax()))
        if len(fullest) < _LEAST_RUNS or fullest.values.max() - fullest.values.min() < math.log(_LEAST_RANGE):
            return budget
        predictor, typical = SurrogatePredictor(self._surrogate.models(fullest)), fullest.values.mean()

        def factors(points: Tensor) -> Tensor:
            return (predictor.at_target(points)[:, 0] - typical).exp()

        with torch.no_grad():
            known = factors(measured.points)
        costs = list(budget.costs)
        for level in measured.levels_with_results:
            costs[level] = float((measured.measured_costs / known)[measured.levels == level].mean())
        return ModelledBudget(
            budget.total,
            budget.spent,
            tuple(costs),
            budget.num_designs,
            factors=factors,
            least_factor=float(known.min()),
        )
