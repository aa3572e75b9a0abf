"""The chance that a run is of use: that it does not crash, and that it passes the pass-or-fail constraints."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.goals import Goals, Limits
from gpytorch_ar1.optimization.samplers.classifier import fit_classifier
from gpytorch_ar1.optimization.samplers.runs import Runs

# Below this a run is ruled out. A model stays uncertain where runs fail, and in the end that outweighs any odds.
_LEAST_CHANCE = 0.05


def pass_or_fail(runs: Runs, goals: Goals) -> dict[int, Limits]:
    """The limits on those results that are no objective and have only ever been 0 or 1, by their column."""
    is_binary = ((runs.values == 0) | (runs.values == 1) | runs.values.isnan()).all(dim=0).tolist()
    return {
        column: goals.constraints[name]
        for column, name in enumerate(goals.outputs)
        if is_binary[column] and name not in goals.objectives
    }


def measured_limits(runs: Runs, goals: Goals) -> dict[str, Limits]:
    """The other constraints, which a regression can judge. A result that no run has yet is not among them."""
    verdicts = [goals.outputs[column] for column in pass_or_fail(runs, goals)]
    return {name: limits for name, limits in goals.constraints.items() if name not in verdicts}


class FailureModel:
    """What the runs so far say about crashes, and about the ``checks`` from `pass_or_fail`."""

    def __init__(self, runs: Runs, num_levels: int, checks: Mapping[int, Limits] | None = None) -> None:
        self._levels, ended = torch.arange(num_levels), runs[~runs.pending]
        verdicts = [(ended, ended.complete)]
        for column, (lower, upper) in (checks or {}).items():
            known = runs[runs.values[:, column].isfinite()]
            results = known.values[:, column]
            verdicts.append((known, results == results.clamp(-math.inf if lower is None else lower, upper)))
        self._kinds = [
            (fit_classifier(own.points, own.levels, passed), torch.isin(self._levels, own.levels[~passed]))
            for own, passed in verdicts
            if not passed.all()
        ]

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log chance that a run is of use, and the chance of a failure at the target that it would foretell.

        Both are ``n x num_levels``. A cheap run is of no use where the target level fails. A level that has never
        failed is not ruled out by the others' failures, because its code may cope.
        """
        log_chance = warning = points.new_zeros(len(points), len(self._levels))
        for classifier, has_failed in self._kinds:
            own, shares = classifier(points, len(self._levels))
            is_ruled_out = (own < math.log(_LEAST_CHANCE)) & has_failed
            own = own.clamp_min(math.log(_LEAST_CHANCE))
            warning = warning - own[:, -1:].expm1() * shares * has_failed
            log_chance = log_chance + own.minimum(own[:, -1:])
            log_chance = log_chance.masked_fill(is_ruled_out | is_ruled_out[:, -1:], -math.inf)
        return log_chance, warning


def log_chance_of_success(points: Tensor, runs: Runs, num_levels: int) -> Tensor:
    """``n x num_levels``, the log chance that neither a run at each point and level crashes, nor the target there."""
    return FailureModel(runs, num_levels)(points)[0]
