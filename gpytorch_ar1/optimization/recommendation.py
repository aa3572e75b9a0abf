"""The best point of a study's model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.errors import warn
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.failures import FailureModel, measured_limits, pass_or_fail
from gpytorch_ar1.optimization.samplers.gain import LinearObjectives, log_chance_within
from gpytorch_ar1.optimization.samplers.runs import Runs

# A recommended point keeps the constraints with this chance. If none does, the likeliest will do, down to the second.
_WANTED_CHANCE, _LEAST_CHANCE = 0.95, 0.5
# Without noise, a point must be predicted to beat the best run by this many standard deviations.
_SURE_DEVIATIONS = 3.0


@dataclass(frozen=True)
class Recommendation:
    """The model's best point at the target level, which need not have been run.

    Attributes:
        params: The inputs by name, as in a `Trial`.
        x: The inputs as an array, as in a `Trial`.
        mean: The objective's predicted value there.
        stddev: The standard deviation of that prediction, without a run's noise.
        values: The predicted value of every objective and constraint.
        feasibility: The chance that the point keeps all constraints.
        index: The row of ``candidates`` that ``x`` is; otherwise None.
    """

    params: dict[str, Any]
    x: Tensor | np.ndarray
    mean: float
    stddev: float
    values: dict[str, float]
    feasibility: float
    index: int | None


def recommend(
    model: AR1MultiFidelityGP, runs: Runs, problem: Problem, objective: str, seed: int, risk: float, fixed: Any
) -> Recommendation:
    """The best point by ``objective`` less ``risk`` deviations, of those that are allowed and likely to be feasible."""
    space, goals = problem.space.restricted(fixed, runs.points), problem.goals
    if len(space.design(1, seed)) == 0:
        raise ValueError("No point passes allowed, linear_constraints and fixed. Check their sense.")
    device = model.train_inputs[0].device
    objectives = LinearObjectives.of(
        {objective: goals.objectives[objective]}, measured_limits(runs, goals), goals.outputs
    )
    target, num_levels = runs.at(problem.fidelities.answer_level), len(problem.fidelities.costs)
    crashes = FailureModel(runs, num_levels)
    checks = FailureModel(runs[runs.complete], num_levels, pass_or_fail(runs, goals))

    def predict(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs' means and deviations, and the log chance of feasibility."""
        posterior = model.posterior(model.dataset.schema.column.insert(space.to_x(points), -1)[:, None].to(device))
        mean, stddev = posterior.mean[:, 0].cpu(), posterior.variance[:, 0].cpu().clamp_min(1e-200).sqrt()  # type: ignore[attr-defined]
        limited = objectives.weights[1:].T
        log_chance = log_chance_within(mean @ limited, stddev @ limited, objectives.limits).sum(dim=-1)
        is_untried = space.is_new(points, target.points[target.feasible])
        return mean, stddev, log_chance + checks(points)[0][:, -1].where(is_untried, 0.0)

    def best(score: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
        def score_where_runs_succeed(points: Tensor) -> Tensor:
            fails = crashes(points)[0][:, -1] < least_success
            return score(points).masked_fill(fails & space.is_new(points, succeeded), -math.inf)[:, None]

        return space.maximize(score_where_runs_succeed, starts, torch.Generator().manual_seed(seed))[0][None]

    succeeded = target.points[target.complete]
    # Where runs crash by chance, no point is as safe as is wanted.
    least_success = min(math.log(_WANTED_CHANCE), float(crashes(succeeded)[0][:, -1].median()))
    starts, wanted = runs.points[runs.complete], math.log(_WANTED_CHANCE)
    if goals.constraints:
        safest = best(lambda points: predict(points)[2], starts)
        starts, wanted = torch.cat([safest, starts]), min(wanted, float(predict(safest)[2].detach()) - 1e-9)
        _review_chance(math.exp(wanted), goals.constraints)
    at = goals.outputs.index(objective)
    gains = goals.signs[objective] * runs.values[runs.values[:, at].isfinite(), at]
    centre, spread = gains.mean(), gains.std(correction=0).clamp_min(1e-200)

    def gain_if_feasible(points: Tensor, risk: float = risk) -> Tensor:
        mean, stddev, log_chance = predict(points)
        return ((objectives.gains(mean)[:, 0] - risk * stddev[:, at] - centre) / spread).masked_fill(
            log_chance < wanted, -math.inf
        )

    point = best(gain_if_feasible, starts)
    known = target[target.feasible]
    known = known[~space.is_new(known.points, space.nearest_allowed(known.points))]
    is_answerable = len(known) > 0 and problem.fidelities.answer_level == problem.fidelities.target
    if is_answerable and _is_run_surer(model, at, predict(point)[1][0, at]):
        gains = objectives.gains(known.values)[:, 0]
        sure_gain = partial(gain_if_feasible, risk=max(risk, _SURE_DEVIATIONS))
        if sure_gain(point) <= (to_beat := (gains.max() - centre) / spread):
            point = best(sure_gain, starts)
        if sure_gain(point) <= to_beat:
            point = known.points[gains.argmax()][None]
    means, stddevs, log_chance = predict(point)
    mean, stddev = means[0].tolist(), stddevs[0].tolist()
    x, index = space.locate(space.to_x(point)[0])
    values = dict(zip(goals.outputs, mean, strict=True))
    return Recommendation(
        space.as_params(x.tolist()),
        space.as_array(x.tolist()),
        mean[at],
        stddev[at],
        values,
        log_chance.exp().item(),
        index,
    )


def _is_run_surer(model: AR1MultiFidelityGP, output: int, stddev: Tensor) -> bool:
    """Whether a target-level result is surer than a prediction of that deviation, and was not declared to be noisy.

    A fit may take a kink for a little noise, so it is not asked to find none.
    """
    estimate = model.estimates()[(output + 1) * len(model.fidelities) - 1]
    return estimate._spec.noise in ("auto", 0) and bool(estimate.noise <= stddev.square())


def _review_chance(chance: float, constraints: dict[str, Any]) -> None:
    message = f"No point is predicted to keep the constraints {constraints} with a chance above {chance:.0%}."
    if chance < _LEAST_CHANCE:
        raise ValueError(f"{message} The feasible set may be empty. Run more trials, or relax the limits.")
    if chance < _WANTED_CHANCE - 1e-6:
        warn(f"{message} The recommendation is the likeliest point, so confirm it with a run.")
