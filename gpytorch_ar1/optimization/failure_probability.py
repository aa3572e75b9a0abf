"""A study's failure probability, and when it is known well enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpytorch_ar1.errors import warn
from gpytorch_ar1.optimization.problems.distributions import joint_distribution
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.reliability import limits_of
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.study_model import StudyModel
from gpytorch_ar1.optimization.values import as_plain, is_number, on_cpu_with_gradients
from gpytorch_ar1.uncertainty.emulator import Emulator
from gpytorch_ar1.uncertainty.estimate import Estimate
from gpytorch_ar1.uncertainty.integration import Integrator
from gpytorch_ar1.uncertainty.limits import Limits
from gpytorch_ar1.uncertainty.statistics import estimate_probability

_NUM_PATHS, _NUM_POINTS = 200, 1024


class FailureProbability:
    """Estimates the chance that the target breaks any limit, and remembers the estimates of recent sets of runs."""

    def __init__(self, problem: Problem, seed: int, model_of: StudyModel) -> None:
        self._problem, self._seed, self._model_of = problem, seed, model_of
        self._recent: list[tuple[Runs, Estimate, list[str]]] = []

    @on_cpu_with_gradients()
    def estimate(self, runs: Runs, advise: Callable[[str], Any] = warn) -> Estimate | None:
        runs = runs[runs.has_results]
        found = [entry for entry in self._recent if len(entry[0]) == len(runs) and runs.includes(entry[0])]
        if not found:
            if (model := self._model_of(runs)) is None:
                return None
            advice, emulator, goals = list[str](), Emulator(model), self._problem.goals
            emulator.inputs = replace(emulator.inputs, advise=advice.append)
            inputs = joint_distribution(self._problem.space.parameters)
            below, above = limits_of(goals.constraints, goals.outputs).T.numpy()
            integrator = Integrator(emulator, inputs, _NUM_PATHS, _NUM_POINTS, self._seed)
            found = [(runs, estimate_probability(integrator, Limits(above, below, are_joint=True)), advice)]
            self._recent = [*self._recent[-2:], *found]
        for message in found[0][2]:
            advise(message)
        return found[0][1]

    def is_within(self, tolerance: float, runs: Runs) -> bool:
        """Whether the interval was within this share of the estimate after each of the last two runs of the top level.

        One narrow interval may come from an overconfident model, which the next such run tends to expose.
        """
        is_top = runs.complete & (runs.levels == self._problem.fidelities.runnable[-1])
        ends = is_top.nonzero().flatten().tolist()[-2:]
        return len(ends) == 2 and all(
            relative_width(self.estimate(runs[: end + 1], lambda _: None)) <= tolerance for end in reversed(ends)
        )


def relative_width(estimate: Estimate | None) -> float:
    """How far the 95 % interval reaches from the estimate, as a share of that."""
    if estimate is None or not float(estimate):
        return math.inf
    return max(abs(float(end) / float(estimate) - 1) for end in estimate.interval(0.95))


def checked_tolerance(tolerance: Any, direction: str) -> float:
    if direction != "reliability":
        raise ValueError("tolerance is that of a failure probability. Pass direction='reliability', or leave it out.")
    if not (is_number(share := as_plain(tolerance)) and 0 < share < 1):
        raise ValueError(f"tolerance is {tolerance!r}. Pass a share of the probability between 0 and 1, such as 0.05.")
    return float(share)
