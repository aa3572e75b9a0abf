"""The kinds of parameter that a study varies.

A parameter has three forms. Its *value* is what users and simulators see. Its *number* is that value as a float, or a
category's position. Its *coordinate* is what the search works on: the number scaled to [0, 1], or again the position.
"""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.optimization.values import as_plain, is_number

# Relative error that float32 or a CSV file may have put on an input.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Float:
    """A real number from ``low`` to ``high``. Equal ends hold it there.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search and model its logarithm, as suits a range of several decades.
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        low, high = as_plain(self.low), as_plain(self.high)
        if not all(is_number(end) and math.isfinite(end) for end in (low, high)) or low > high:
            raise ValueError(f"{self} is not a range. Pass two finite numbers, the lower one first.")
        if self.log and low <= 0:
            raise ValueError(f"{self} has a bound of {low} on a log scale. Pass a positive one, or log=False.")
        for name, value in {"low": self.value_of(low), "high": self.value_of(high), "log": bool(self.log)}.items():
            object.__setattr__(self, name, value)

    @property
    def count(self) -> float:
        """How many values it can take."""
        return math.inf if self.high > self.low else 1

    def value_of(self, number: float) -> Any:
        return float(number)

    def number_of(self, value: Any, name: str) -> float:
        if not is_number(value) or not math.isfinite(value):
            raise ValueError(f"{name} is {value!r}. Pass a finite number.")
        inside = min(max(float(value), self.low), self.high)
        if abs(value - inside) > ROUNDING * (inside if self.log else max(self.high - self.low, abs(self.low))):
            raise ValueError(
                f"{name} = {value} lies outside the bounds, {self.low} to {self.high}. "
                "Widen them, or leave this run out."
            )
        return float(inside)

    def to_coordinates(self, numbers: Tensor) -> Tensor:
        low, high = self._scaled(numbers.new_tensor([self.low, self.high]))
        return (self._scaled(numbers) - low) / (high - low)

    def to_numbers(self, coordinates: Tensor) -> Tensor:
        return _between(self.low, self.high, coordinates, self.log)

    def spread(self, uniform: Tensor) -> Tensor:
        """Coordinates that cover its values evenly, from numbers that cover [0, 1] evenly."""
        return uniform

    def description(self) -> dict[str, Any]:
        return {"type": type(self).__name__, "low": self.low, "high": self.high, "log": self.log}

    def summary(self) -> str:
        return f"[{self.low:.10g}, {self.high:.10g}]"

    def _scaled(self, numbers: Tensor) -> Tensor:
        return numbers.log() if self.log else numbers


@dataclass(frozen=True)
class Integer(Float):
    """A whole number from ``low`` to ``high``, both included. The arguments are those of `Float`."""

    def __post_init__(self) -> None:
        if not all(is_number(end) and end % 1 == 0 for end in as_plain([self.low, self.high])):
            raise ValueError(f"{self} has a bound that is not a whole number. Round it, or use Float.")
        super().__post_init__()

    @property
    def count(self) -> float:
        return self.high - self.low + 1

    def value_of(self, number: float) -> int:
        return round(number)

    def number_of(self, value: Any, name: str) -> float:
        if super().number_of(value, name) != value or value % 1:
            raise ValueError(f"{name} is {value!r}. Pass a whole number from {self.low} to {self.high}.")
        return float(value)

    def to_numbers(self, coordinates: Tensor) -> Tensor:
        return super().to_numbers(coordinates).round()

    def spread(self, uniform: Tensor) -> Tensor:
        numbers = _between(self.low - 0.5, self.high + 0.5, uniform, self.log)
        return self.to_coordinates(numbers.round().clamp(self.low, self.high))


@dataclass(frozen=True)
class Numerals(Float):
    """A column of candidates whose numbers are written as text. They are searched as numbers, and shown as written."""

    cells: Any = ()

    def __post_init__(self) -> None:
        """The ends are those of the cells, and stay numbers."""

    @cached_property
    def _cell_of(self) -> dict[float, Any]:
        return {float(cell): cell for cell in self.cells}

    def value_of(self, number: float) -> Any:
        return self._cell_of[number]

    def description(self) -> dict[str, Any]:
        return super().description() | {"cells": list(self.cells)}


@dataclass(frozen=True)
class Categorical:
    """One of several choices that have no order.

    Args:
        choices: Distinct strings, numbers, booleans or None: what a journal can hold.
    """

    choices: Any

    def __post_init__(self) -> None:
        if isinstance(self.choices, str | set | frozenset | Mapping) or not isinstance(self.choices, Iterable):
            raise ValueError(f"choices is {self.choices!r}. Pass a list, such as ['steel', 'titanium'].")
        choices = tuple(as_plain(choice) for choice in self.choices)
        for choice in choices:
            if not (isinstance(choice, str | None) or (isinstance(choice, numbers.Real) and math.isfinite(choice))):
                raise ValueError(f"A journal cannot hold the choice {choice!r}. Name it, and look it up when you run.")
        if not choices or len(set(choices)) < len(choices):
            raise ValueError(f"choices is {list(choices)}. List at least one choice, and each one once.")
        object.__setattr__(self, "choices", choices)

    @property
    def count(self) -> float:
        return len(self.choices)

    def value_of(self, number: float) -> Any:
        return self.choices[round(number)]

    def number_of(self, value: Any, name: str) -> float:
        if value not in self.choices:
            raise ValueError(f"{name} has no category {value!r}. Pass one of {list(self.choices)}.")
        return float(self.choices.index(value))

    def to_coordinates(self, numbers: Tensor) -> Tensor:
        return numbers

    def to_numbers(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def spread(self, uniform: Tensor) -> Tensor:
        return (uniform * self.count).floor().clamp_max(self.count - 1)

    def description(self) -> dict[str, Any]:
        return {"type": "Categorical", "choices": list(self.choices)}

    def summary(self) -> str:
        return "{" + ", ".join(map(str, self.choices)) + "}"


Parameter = Float | Categorical


def from_description(description: dict[str, Any]) -> Parameter:
    """The parameter that a journal describes."""
    settings = dict(description)
    kinds = {kind.__name__: kind for kind in (Float, Integer, Numerals, Categorical)}
    return kinds[settings.pop("type")](**settings)


def _between(low: float, high: float, fractions: Tensor, log: bool) -> Tensor:
    """Exactly ``low`` at 0, and exactly ``high`` at 1."""
    if log:
        return (low ** (1 - fractions) * high**fractions).clamp(low, high)
    return torch.lerp(fractions.new_tensor(low), fractions.new_tensor(high), fractions)
