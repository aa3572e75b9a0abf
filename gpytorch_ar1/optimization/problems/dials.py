"""A study's continuous fidelities. The search sees some of their settings as its levels; a run may have any."""

import math
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.dials import read_targets
from gpytorch_ar1.optimization.problems.fidelities import LEAST_SHARE_OF_COST, Fidelities
from gpytorch_ar1.optimization.problems.parameters import Float, from_description
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import as_plain, is_number, named_entries, read_table

Setting = dict[str, Any]
"""The value of each dial, by its name."""

_STEPS = 7
# Until costs are measured, in whatever unit, runs are all but free, and the finest setting is ten times the coarsest.
_UNMEASURED_COST, _UNMEASURED_RATIO = 1e-12, 10.0


class ContinuousFidelities(Fidelities):
    """Settings from the coarsest to the finest, and after them the target if that cannot be run.

    Attributes:
        targets: The value at which each dial is exact.
        is_measured: Whether the costs come from the results alone.
    """

    def __init__(self, dials: Any, costs: Any, targets: Any) -> None:
        self.dials, self.is_named = _checked_dials(dials), False
        self.is_measured = isinstance(costs, str) and costs == "measured"
        if not self.is_measured and not callable(costs):
            raise ValueError(f"costs is {costs!r}. With fidelities, pass a function of a level's dict, or 'measured'.")
        self._cost_of, names = None if self.is_measured else costs, list(self.dials)
        self._given = {names[at]: target for at, target in read_targets(targets, names).items()}
        self._is_finer_above = {name: self._is_finer_at_high_end(name) for name in names}
        settings = map(self._setting_at, _grid(len(names)))
        self.labels = [dict(items) for items in dict.fromkeys(tuple(setting.items()) for setting in settings)]
        self.labels.sort(key=lambda setting: self._fineness(setting).sum())
        self.runnable = list(range(len(self.labels)))
        self.answer_level = top = self.runnable[-1]
        self.design_levels = sorted({0, top // 2, top})
        self.costs = tuple(map(self._declared_cost, self.labels))
        self._finenesses = np.array([self._fineness(setting) for setting in self.labels])
        self.targets = self.labels[top] | self._given
        if self.targets != self.labels[top]:
            self.labels, self.costs = [*self.labels, self.targets], (*self.costs, self.costs[top])
        self.target = len(self.labels) - 1
        self._indices = {self.numbers(setting): at for at, setting in enumerate(self.labels[: top + 1])}

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> Self:
        """A journal holds the costs of the levels, and not the function that gave them."""
        dials = cls(dials_of(header), "measured", header["target_fidelities"] | header["default_targets"])
        if header["costs"] != "measured":
            dials.costs = tuple(header["costs"])
        return dials

    def label(self, level: Any) -> Setting:
        """A new dict of a run's setting, which may lie outside the ranges. -1 stands for the finest."""
        if is_number(level) and level == -1:
            return dict(self.labels[self.answer_level])
        entries = named_entries(level)
        if entries is None or set(entries) != set(self.dials):
            raise ValueError(f"level is {level!r}. Pass a dict with each fidelity, such as {self.labels[0]}.")
        setting = {
            name: kind.value_of(kind.number_of(as_plain(entries[name]), name)) for name, kind in self.dials.items()
        }
        for name, value in setting.items():
            target, coarsest = self.targets[name], self.labels[0][name]
            if (value * target <= 0) if math.isinf(target) else ((value - target) * (coarsest - target) < 0):
                raise ValueError(
                    f"{name} = {value} and its range do not lie on one side of its target, {target}. "
                    "Correct that run, or target_fidelities."
                )
        return setting

    def index(self, level: Any) -> int:
        """The level nearest to a setting. Only the finest setting itself counts as the finest level."""
        if (index := self._indices.get(self.numbers(setting := self.label(level)))) is not None:
            return index
        return int(np.square(self._finenesses[:-1] - self._fineness(setting)).sum(axis=-1).argmin())

    def numbers(self, label: Setting) -> tuple[float, ...]:
        return tuple(float(label[name]) for name in self.dials)

    def record(self, label: Setting) -> Setting:
        return label

    def can_run(self, label: Setting) -> bool:
        return all(kind.contains(label[name]) for name, kind in self.dials.items())

    def columns(self, labels: list[Setting]) -> dict[str, list[Any]]:
        return {name: [label[name] for label in labels] for name in self.dials}

    def read(self, levels: Any) -> list[Any]:
        """A dict, a list of dicts, or a table with a column for each dial."""
        if isinstance(levels, list | tuple) or (frame := read_table(levels)) is None:
            return list(levels) if isinstance(levels, list | tuple) else [levels]
        if missing := [name for name in self.dials if not frame.has([name])]:
            raise ValueError(f"level lacks {missing}. {frame.advice_on_absent(missing[0])}")
        columns = [frame.select([name]).floats(may_be_blank=True) for name in self.dials]
        return [dict(zip(self.dials, row, strict=True)) for row in zip(*columns, strict=True)]

    def predictable(self, levels: Tensor, settings: Tensor) -> list[int]:
        """All levels, except that a dial which has had only one value is known only there."""
        if not len(levels):
            return []
        grid = self.settings()
        is_varied = (settings != settings[0]).any(dim=0)
        return ((grid == grid[levels[0]]) | is_varied).all(dim=-1).nonzero().flatten().tolist()

    def expected_costs(self, trials: list[Trial]) -> tuple[float, ...]:
        costs = self._expected(self.labels[: self.answer_level + 1], trials)
        return costs + costs[-1:] * (self.target - self.answer_level)

    def expected_cost(self, label: Setting, trials: list[Trial]) -> float:
        return self._expected([label], trials)[0]

    def check_result(self, values: dict[str, float], trials: list[Trial]) -> None:
        if self.is_measured and "cost" not in values and not any("cost" in trial.values for trial in trials):
            raise ValueError("costs is 'measured', and no result has had a cost. Return a dict with the key 'cost'.")

    def check_costs(self, trials: list[Trial]) -> None:
        """Without a function or a target, the high end of a range was only assumed to be the dearest."""
        for name in self.dials if self.is_measured else ():
            finest = self.labels[self.answer_level]
            low, high = self._expected([finest | {name: self.labels[0][name]}, finest], trials)
            if name not in self._given and low > 2 * high:
                raise ValueError(
                    f"The runs cost less at a higher {name}, so its high end is hardly its target. Open the study "
                    f"with target_fidelities={{{name!r}: ...}}, the value at which it is exact. A journal resumes so."
                )

    def description(self) -> dict[str, Any]:
        targets = {name: str(target) if math.isinf(target) else target for name, target in self.targets.items()}
        return {
            "fidelities": {name: kind.description() for name, kind in self.dials.items()},
            "target_fidelities": {name: target for name, target in targets.items() if name in self._given},
            "default_targets": {name: target for name, target in targets.items() if name not in self._given},
            "costs": "measured" if self.is_measured else list(self.costs),
        }

    def _expected(self, settings: list[Setting], trials: list[Trial]) -> tuple[float, ...]:
        """The mean cost measured at each setting. Elsewhere, the declared cost times a power law fitted to those."""
        declared = np.array([self._declared_cost(setting) for setting in settings])
        measured: dict[tuple[float, ...], list[float]] = {}
        for trial in trials:
            if trial.state == "complete" and trial.values.get("cost", 0) > 0:
                measured.setdefault(self.numbers(trial.level), []).append(trial.values["cost"])
        if not measured:
            return tuple(declared.tolist())
        means = {numbers: fmean(costs) for numbers, costs in measured.items()}
        known = [self.label(dict(zip(self.dials, numbers, strict=True))) for numbers in means]
        ratios = np.log([*means.values()]) - np.log([self._declared_cost(setting) for setting in known])
        features = np.array([self._log_position(setting) for setting in known])
        centre = features.mean(axis=0)
        # Settings that hardly differ say little of the slope.
        moments = (features - centre).T @ (features - centre) + 1e-3 * np.eye(len(centre))
        slopes = np.linalg.solve(moments, (features - centre).T @ ratios)
        positions = np.array([self._log_position(setting) for setting in settings])
        fitted = declared * np.exp(ratios.mean() + (positions - centre) @ slopes)
        fitted = fitted.clip(min=LEAST_SHARE_OF_COST * min(means.values())).tolist()
        return tuple(means.get(self.numbers(setting), cost) for setting, cost in zip(settings, fitted, strict=True))

    def _declared_cost(self, setting: Setting) -> float:
        if self._cost_of is None:
            return float(_UNMEASURED_COST * _UNMEASURED_RATIO ** self._log_position(setting).mean())
        if not (is_number(cost := as_plain(self._cost_of(dict(setting)))) and 0 < cost < math.inf):
            raise ValueError(f"costs returned {cost!r} for {setting}. Let it return one positive number.")
        return float(cost)

    def _is_finer_at_high_end(self, name: str) -> bool:
        kind = self.dials[name]
        if (target := self._given.get(name)) is not None:
            if kind.low < target < kind.high or (
                math.isinf(target) and min(kind.low * target, kind.high * target) <= 0
            ):
                raise ValueError(
                    f"{name} lies in {kind.summary()}, with a target of {target:g}. Keep the range on one side of its "
                    "target, and away from 0 if that is infinite."
                )
            return target >= kind.high
        if self._cost_of is None:
            return True
        middle = {other: _value_at(own, 0.5) for other, own in self.dials.items()}
        low, high = (self._declared_cost(middle | {name: _value_at(kind, end)}) for end in (0.0, 1.0))
        if low == high:
            raise ValueError(f"Both ends of {name} cost the same. Say where it is exact, in target_fidelities.")
        return high > low

    def _setting_at(self, fineness: Iterable[float]) -> Setting:
        return {
            name: _value_at(kind, share if self._is_finer_above[name] else 1 - share)
            for (name, kind), share in zip(self.dials.items(), fineness, strict=True)
        }

    def _fineness(self, setting: Setting) -> np.ndarray:
        """For each dial, 0 at the coarse end of its range and 1 at the fine end."""
        return self._position(setting, [kind.log for kind in self.dials.values()])

    def _log_position(self, setting: Setting) -> np.ndarray:
        """As `_fineness`, on a log scale for every range that has one."""
        return self._position(setting, [kind.low > 0 for kind in self.dials.values()])

    def _position(self, setting: Setting, are_log: list[bool]) -> np.ndarray:
        shares = []
        for (name, kind), is_log in zip(self.dials.items(), are_log, strict=True):
            numbers = np.array([kind.low, kind.high, setting[name]], dtype=float)
            low, high, own = np.log(numbers.clip(min=1e-3 * kind.low)) if is_log else numbers
            shares.append((own - low if self._is_finer_above[name] else high - own) / (high - low))
        return np.array(shares)


def dials_of(header: dict[str, Any]) -> dict[str, Any]:
    return {name: from_description(kind) for name, kind in header["fidelities"].items()}


def _checked_dials(dials: Any) -> dict[str, Float]:
    if not isinstance(dials, Mapping) or not dials:
        raise ValueError(f"fidelities is {dials!r}. Pass a dict such as {{'cells': Integer(4, 64, log=True)}}.")
    for name, kind in dials.items():
        if not isinstance(name, str) or not isinstance(kind, Float) or kind.count < 2:
            raise ValueError(
                f"fidelities has {name!r}: {kind!r}. Map names to a Float or an Integer with several values. "
                "For a few named levels, pass a dict as costs."
            )
    return dict(dials)


def _grid(count: int) -> list[list[float]]:
    """Finenesses of ``count`` dials: all turned together, and each turned alone from either end."""
    together = [[step / (_STEPS - 1)] * count for step in range(_STEPS)]
    alone = [
        [own if dial == turned else others for dial in range(count)]
        for turned in range(count)
        for others in (0.0, 1.0)
        for own in (0.0, 0.5, 1.0)
    ]
    return together + alone


def _value_at(kind: Float, coordinate: float) -> Any:
    """Between the ends, a continuous dial is set to three digits of its range."""
    number = kind.to_numbers(torch.tensor(coordinate, dtype=torch.float64)).item()
    if 0 < coordinate < 1 and not kind.spacing:
        number = round(number, 2 - math.floor(math.log10(min(kind.high - kind.low, number if kind.log else math.inf))))
    return kind.value_of(number)
