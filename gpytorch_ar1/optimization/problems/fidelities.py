"""A study's levels, what their runs cost, and what a budget can still pay for."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.names import matches
from gpytorch_ar1.optimization.problems.parameters import Float
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import finite_tensor, flat_list

# A level whose runs all report a cost of 0 is planned with this share of its declared cost.
LEAST_SHARE_OF_COST = 1e-6
# Lets three runs that cost 0.1 fit a budget of 0.3.
_ROUNDING = 1 + 1e-14


class Fidelities:
    """The levels, from the cheapest to the target.

    Attributes:
        costs: The declared cost of one run of each.
        labels: What simulators and trials call each: its name, or else its index.
        is_named: Whether the labels are names.
        runnable: The indices of those that can be run, ascending.
        design_levels: Those of them that get an initial design.
        answer_level: The level of the runs that can be a study's answer.
        dials: The range of each continuous fidelity. Plain levels have none.
    """

    def __init__(self, costs: Any, runnable: Any = None) -> None:
        if callable(costs) or (isinstance(costs, str) and costs == "measured"):
            raise ValueError(f"costs is {costs!r}, which needs fidelities=. Without those, pass one cost per level.")
        self.dials: dict[str, Float] = {}
        named = dict(costs) if isinstance(costs, Mapping) else None
        if named is not None and not all(isinstance(name, str) for name in named):
            raise ValueError(f"costs has the keys {list(named)}. Name the levels by strings, or pass a list of costs.")
        self.costs = checked_costs(costs if named is None else list(named.values()))
        if sorted(self.costs) != list(self.costs):
            raise ValueError(f"costs is {named or list(self.costs)}. List the levels from the cheapest to the target.")
        self.is_named = named is not None
        self.labels: list[Any] = list(named or range(len(self.costs)))
        self.target = self.answer_level = len(self.costs) - 1
        if isinstance(runnable, Iterable) and not isinstance(runnable, str):
            runnable = list(runnable)
        chosen = flat_list(self.labels if runnable is None else runnable)
        if not chosen or any(isinstance(level, bool) for level in chosen):
            raise ValueError(f"runnable is {chosen}. List the levels themselves: at least one of {self.labels}.")
        self.runnable = self.design_levels = sorted({self.index(level) for level in chosen})

    def index(self, level: Any) -> int:
        """The index of a level, given by name or by index; negative ones count back from the target, as in a list."""
        if isinstance(level, str) and self.is_named:
            found = [self.labels.index(level)] if level in self.labels else matches([level], self.labels)[0]
            if len(found) == 1:
                return found[0]
        if level not in range(-len(self.costs), len(self.costs)):
            declared = f"the levels {self.labels}" if self.is_named else f"levels 0 to {self.target}"
            raise ValueError(f"level is {level!r}, but costs declares {declared}. Pass one of these.")
        return int(level) % len(self.costs)

    def label(self, level: Any) -> Any:
        """A level as trials have it."""
        return self.labels[self.index(level)]

    def numbers(self, label: Any) -> tuple[float, ...]:
        """What a model's fidelity columns hold for a run."""
        return (self.index(label),)

    def settings(self) -> Tensor:
        """The `numbers` of all levels."""
        return torch.tensor([self.numbers(label) for label in self.labels], dtype=torch.float64)

    def record(self, label: Any) -> Any:
        """A run's level as a journal holds it."""
        return self.index(label)

    def can_run(self, label: Any) -> bool:
        return self.index(label) in self.runnable

    def columns(self, labels: list[Any]) -> dict[str, list[Any]]:
        """The levels of some runs, as the columns of a table."""
        return {"level": labels}

    def read(self, levels: Any) -> list[Any]:
        """One level or several, as a list."""
        return flat_list(levels)

    def predictable(self, levels: Tensor, settings: Tensor) -> list[int]:
        """The levels that a model can choose among, from runs at these levels and with these `numbers`."""
        return levels.unique().tolist()

    def check_result(self, values: dict[str, float], trials: list[Trial]) -> None:
        """Raise if a complete run leaves the study without a cost to charge."""

    def check_costs(self, trials: list[Trial]) -> None:
        """Raise if the measured costs contradict what the study has assumed."""

    def expected_cost(self, label: Any, trials: list[Trial]) -> float:
        return self.expected_costs(trials)[self.index(label)]

    def expected_costs(self, trials: list[Trial]) -> tuple[float, ...]:
        """Each level's mean measured cost, or its declared one while no complete run has reported any."""
        complete = [trial for trial in trials if trial.state == "complete"]
        return tuple(
            _expected_cost([trial for trial in complete if trial.level == label], declared)
            for label, declared in zip(self.labels, self.costs, strict=True)
        )

    def unmeasured_cost(self, level: int, expected: float) -> float:
        """What a run that reports no cost is charged. It is not free just because the runs that did report were."""
        return self.costs[level] if self.is_free(level, expected) else expected

    def is_free(self, level: int, cost: float) -> bool:
        """Whether a cost is next to nothing, beside the level's declared one."""
        return cost <= LEAST_SHARE_OF_COST * self.costs[level]

    def description(self) -> dict[str, Any]:
        return {"costs": list(self.costs)} | ({"levels": self.labels} if self.is_named else {})


def _expected_cost(complete: list[Trial], declared: float) -> float:
    measured = [trial.values["cost"] for trial in complete if "cost" in trial.values]
    # A simulator may report a cost only where it had the result already.
    if not measured or (not any(measured) and any(trial.cost and "cost" not in trial.values for trial in complete)):
        return declared
    return max(fmean(measured), LEAST_SHARE_OF_COST * declared)


def checked_costs(costs: Any) -> tuple[float, ...]:
    tensor = torch.atleast_1d(finite_tensor(costs, "costs"))
    if tensor.ndim != 1 or len(tensor) == 0 or (tensor <= 0).any():
        raise ValueError(f"costs is {tensor.tolist()}. Pass one positive number per level, such as [1, 10].")
    return tuple(tensor.tolist())


@dataclass(frozen=True)
class Budget:
    """The total that may be spent, what has been spent, and the expected cost of one run of each level.

    ``num_designs`` levels get an initial design; by default all.
    """

    total: float
    spent: float
    costs: tuple[float, ...]
    num_designs: int | None = None

    def can_pay(self, *levels: int) -> bool:
        """Whether one more run at each of ``levels`` fits."""
        return self.covers(*(self.costs[level] for level in levels))

    def covers(self, *costs: float) -> bool:
        return math.fsum([self.spent, *costs]) <= self.total * _ROUNDING

    def max_initial_runs(self, level: int) -> int:
        """How many runs of a level fit its share of the total, if one share is kept for after the initial design."""
        shares = (self.num_designs or len(self.costs)) + 1
        return math.floor(min(max(self.total / shares / self.costs[level], 1), 1e9))
