"""Whether a study is still improving, has converged, or has only stalled."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.optimum import OptimumSampler
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.values import finite_tensor

_LEAST_PATIENCE = 5
# The default tolerance, as a share of the standard deviation of the target's results.
_RELATIVE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Convergence:
    """How far a study of one objective has come.

    Attributes:
        state: ``"improving"`` until five target-level runs in a row, or one per input if that is more, have together
            gained no more than ``tolerance``. From then on it is ``"converged"`` if ``expected_gain`` is no more than
            that either. It is ``"stalled"`` if the model expects more than the runs deliver, or no run is feasible.
        idle_runs: The number of target-level runs since the first that came within ``tolerance`` of the best.
        expected_gain: The largest expected improvement of one more such run. It is infinite while none is feasible.
        tolerance: The least gain that counts, in the objective's units.
    """

    state: Literal["improving", "converged", "stalled"]
    idle_runs: int
    expected_gain: float
    tolerance: float


def convergence(runs: Runs, problem: Problem, seed: int, options: SurrogateOptions, tolerance: Any) -> Convergence:
    """Judge the ``runs`` that have ended."""
    goals, fidelities, runs = problem.goals, problem.fidelities, runs[~runs.pending]
    if not goals.has_one_optimum:
        raise ValueError("Convergence is judged for one objective. Read pareto_trials, or the model's error bars.")
    if tolerance is not None and ((tolerance := finite_tensor(tolerance, "tolerance")).ndim or tolerance < 0):
        raise ValueError(f"tolerance is {tolerance.tolist()}. Pass one number in the objective's units, 0 or more.")
    own = runs.at(fidelities.answer_level)
    gains = goals.signs[goals.outputs[0]] * own.values[:, 0]
    if tolerance is None:
        tolerance = _RELATIVE_TOLERANCE * gains[own.complete].std(correction=0) if own.complete.any() else 0.0
    idle_runs, expected_gain, tolerance = len(own), math.inf, float(tolerance)
    if own.feasible.any():
        is_near_best = own.feasible & (gains >= gains[own.feasible].max() - tolerance)
        idle_runs -= int(is_near_best.nonzero()[0]) + 1
        # A sampler of its own, because each fit of the study's sampler bears on the runs that follow.
        sampler = OptimumSampler(problem, seed, options)
        expected_gain = sampler.expected_gain(runs, Budget(math.inf, 0.0, (1.0,) * len(fidelities.costs)))
    if idle_runs < max(_LEAST_PATIENCE, problem.space.dimension):
        return Convergence("improving", idle_runs, expected_gain, tolerance)
    return Convergence("converged" if expected_gain <= tolerance else "stalled", idle_runs, expected_gain, tolerance)
