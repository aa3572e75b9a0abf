"""The kinds of parameter that a study varies.

A parameter has three forms. Its *value* is what users and simulators see. Its *number* is that value as a float, or a
category's position. Its *coordinate* is what the search works on: the number scaled to [0, 1], or again the position.
"""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.cells import as_label, as_number, is_blank
from gpytorch_ar1.data.names import plain_key
from gpytorch_ar1.optimization.values import as_plain, is_number

# Relative error that float32 or a CSV file of six digits may have put on an input, and the share of a range above
# which no difference counts as rounding.
ROUNDING, VISIBLE_SHARE = 5e-6, 1e-3


@dataclass(frozen=True)
class Float:
    """A real number from ``low`` to ``high``. Equal ends hold it there.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search and model its logarithm, as suits a range of several decades.
        step: If given, the study proposes only ``low``, ``low + step``, and so on, as a dial can be set.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        low, high = as_plain(self.low), as_plain(self.high)
        if not all(is_number(end) and math.isfinite(end) for end in (low, high)) or low > high:
            raise ValueError(f"{self} is not a range. Pass two finite numbers, the lower one first.")
        if self.log and low <= 0:
            raise ValueError(f"{self} has a bound of {low} on a log scale. Pass a positive one, or log=False.")
        for name, value in {"low": self.value_of(low), "high": self.value_of(high), "log": bool(self.log)}.items():
            object.__setattr__(self, name, value)
        if (step := as_plain(self.step)) is not None:
            if not (is_number(step) and step > 0 and (low == high or step <= (high - low) * (1 + 1e-9))):
                raise ValueError(f"{self} has a bad step. Pass a positive number that fits into the range, or None.")
            object.__setattr__(self, "step", self.value_of(step))

    @property
    def spacing(self) -> float:
        """The distance between its values; 0 if it is continuous."""
        return self.step or 0

    @property
    def count(self) -> float:
        """How many values it can take."""
        if self.spacing:
            return math.floor((self.high - self.low) / self.spacing + 1e-9) + 1
        return math.inf if self.high > self.low else 1

    def value_of(self, number: float) -> Any:
        return float(number)

    def number_of(self, value: Any, name: str) -> float:
        """The number of a value that was run. It may lie between steps, or outside the bounds."""
        if not is_number(value) or not math.isfinite(value):
            raise ValueError(f"{name} is {value!r}. Pass a finite number.")
        inside = min(max(float(value), self.low), self.high)
        if self.is_same(value, inside):
            return float(inside)
        if self.count == 1:
            raise ValueError(f"{name} = {value}, but the study holds it at {self.low}. Widen its bounds.")
        if self.log and value <= 0:
            raise ValueError(f"{name} = {value} has no logarithm. Correct that run, or pass log=False.")
        return float(value)

    def is_same(self, number: float, other: float) -> bool:
        """Whether ``number`` is ``other`` up to rounding, on that number's own scale."""
        width = self.high - self.low
        return abs(number - other) <= min(ROUNDING * (abs(other) or 1e-6 * width), VISIBLE_SHARE * width or math.inf)

    def contains(self, number: float) -> bool:
        return self.low <= number <= self.high

    def to_coordinates(self, numbers: Tensor) -> Tensor:
        low, high = self._scaled(numbers.new_tensor([self.low, self.high]))
        return (self._scaled(numbers) - low) / (high - low)

    def to_numbers(self, coordinates: Tensor) -> Tensor:
        return self.nearest(_between(self.low, self.high, coordinates, self.log))

    def nearest(self, numbers: Tensor) -> Tensor:
        """The nearest of its steps, with no more decimals than they were given with."""
        if not self.spacing:
            return numbers
        steps = ((numbers - self.low) / self.spacing).round().clamp(0, self.count - 1)
        decimals = max(-int(Decimal(repr(number)).as_tuple().exponent) for number in (self.low, self.spacing))
        return (self.low + steps * self.spacing).round(decimals=max(decimals, 0)).clamp(self.low, self.high)

    def all_coordinates(self) -> Tensor:
        """Those of all its values, if it has steps."""
        return self.to_coordinates(
            self.nearest(self.low + self.spacing * torch.arange(self.count, dtype=torch.float64))
        )

    def spread(self, uniform: Tensor) -> Tensor:
        """Coordinates that cover its values evenly, from numbers that cover [0, 1] evenly."""
        if not self.spacing:
            return uniform
        low = max(self.low - self.spacing / 2, self.low / 2 if self.log else -math.inf)
        high = self.low + (self.count - 0.5) * self.spacing
        return self.to_coordinates(self.nearest(_between(low, high, uniform, self.log)))

    def covers(self, other: "Parameter") -> bool:
        """Whether it is ``other``, perhaps with wider bounds or another step."""
        is_alike = isinstance(other, Float) and type(other) is type(self) and other.log == self.log
        return is_alike and self.contains(other.low) and self.contains(other.high)  # type: ignore[union-attr]

    def description(self) -> dict[str, Any]:
        step = {} if self.step is None else {"step": self.step}
        return {"type": type(self).__name__, "low": self.low, "high": self.high, "log": self.log} | step

    def summary(self) -> str:
        return f"[{self.low:.10g}, {self.high:.10g}]"

    def _scaled(self, numbers: Tensor) -> Tensor:
        return numbers.log() if self.log else numbers


@dataclass(frozen=True)
class Integer(Float):
    """A whole number from ``low`` to ``high``, both included. The arguments are those of `Float`."""

    def __post_init__(self) -> None:
        if not all(is_number(end) and end % 1 == 0 for end in as_plain([self.low, self.high, self.spacing])):
            raise ValueError(f"{self} has a bound or a step that is not a whole number. Round it, or use Float.")
        super().__post_init__()

    @property
    def spacing(self) -> float:
        return self.step or 1

    def value_of(self, number: float) -> int:
        return round(number)

    def number_of(self, value: Any, name: str) -> float:
        if super().number_of(value, name) != value or value % 1:
            raise ValueError(f"{name} is {value!r}. Pass a whole number.")
        return float(value)

    def is_same(self, number: float, other: float) -> bool:
        return number == other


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
        """A choice's position. A file may have padded the choice, changed its case, or made a number of its text."""
        if value in self.choices:
            return float(self.choices.index(value))
        found = [at for at, choice in enumerate(self.choices) if _spelling(choice) == _spelling(value)]
        if len(found) != 1:
            raise ValueError(f"{name} has no category {value!r}. Pass one of {list(self.choices)}.")
        return float(found[0])

    def is_same(self, number: float, other: float) -> bool:
        return number == other

    def contains(self, number: float) -> bool:
        return True

    def all_coordinates(self) -> Tensor:
        return torch.arange(self.count, dtype=torch.float64)

    def covers(self, other: "Parameter") -> bool:
        """Whether it has all the choices of ``other``."""
        return isinstance(other, Categorical) and set(other.choices) <= set(self.choices)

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


def _spelling(choice: Any) -> str:
    if is_blank(choice):
        return "none"
    number = math.nan if isinstance(choice, bool) else as_number(choice)
    return as_label(number) if math.isfinite(number) else plain_key(choice)


def _between(low: float, high: float, fractions: Tensor, log: bool) -> Tensor:
    """Exactly ``low`` at 0, and exactly ``high`` at 1."""
    if log:
        return (low ** (1 - fractions) * high**fractions).clamp(low, high)
    return torch.lerp(fractions.new_tensor(low), fractions.new_tensor(high), fractions)
