"""Inputs that vary at random: a SciPy distribution as a parameter, and the distribution of a whole search space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpytorch_ar1.optimization.problems.parameters import Float, Parameter
from gpytorch_ar1.uncertainty.distributions import InputDistribution, Marginal, read_marginal

# A journal holds the quantiles at these normal scores.
_SCORES = np.linspace(-6.5, 6.5, 105)
# No run lies further from the median than this many times the distance between the quartiles.
_REACH = 30


@dataclass(frozen=True)
class Distribution(Float):
    """A random input. Its bounds, within which runs are made, leave out only the farthest tails.

    Attributes:
        quantiles: Those that identify it in a journal.
        name: How it was written, such as ``norm(5, 0.4)``.
        exact: Its quantile function, unless it was read from a journal.
    """

    quantiles: tuple[float, ...] = ()
    name: str = field(default="", compare=False)
    exact: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, distribution: Any, parameter: str) -> Self:
        ppf = read_marginal(distribution, parameter).quantile
        quantiles = np.asarray(ppf(ndtr(_SCORES)), dtype=float)
        is_whole, central = (quantiles % 1 == 0).all(), quantiles[np.abs(_SCORES) < 2]
        if not np.isfinite(quantiles).all() or (not is_whole and len(np.unique(central)) < len(central)):
            raise ValueError(
                f"The distribution of {parameter} has steps that are no whole numbers, or infinite quantiles. Pass a "
                "continuous one, one of whole numbers, or a Categorical."
            )
        first, median, third = ppf(np.array([0.25, 0.5, 0.75]))
        reach = _REACH * max(third - first, is_whole)
        low, high = max(quantiles[0], median - reach), min(quantiles[-1], median + reach)
        return cls(low, high, False, 1 if is_whole else None, tuple(quantiles.tolist()), _name_of(distribution), ppf)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        if self.exact is not None:
            return self.exact(probabilities)
        values = PchipInterpolator(_SCORES, self.quantiles)(ndtri(probabilities).clip(_SCORES[0], _SCORES[-1]))
        return values.round() if self.step else values

    def value_of(self, number: float) -> Any:
        return round(number) if self.step and number % 1 == 0 else float(number)

    def spread(self, uniform: Tensor) -> Tensor:
        """Coordinates that follow the distribution."""
        return self.to_coordinates(uniform.new_tensor(self.quantile(uniform.numpy()).clip(self.low, self.high)))

    def covers(self, other: Parameter) -> bool:
        """Only the same distribution does, up to what another release of SciPy may change in its far tails."""
        is_central, tolerance = np.abs(_SCORES) <= 4, 1e-7 * (self.high - self.low)
        return isinstance(other, Distribution) and bool(
            np.abs(np.subtract(self.quantiles, other.quantiles))[is_central].max() <= tolerance
        )

    def description(self) -> dict[str, Any]:
        return super().description() | {"distribution": self.name, "quantiles": list(self.quantiles)}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        bounds = description["low"], description["high"], False, description.get("step")
        return cls(*bounds, tuple(description["quantiles"]), description["distribution"])

    def summary(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name


def joint_distribution(parameters: Mapping[str, Parameter]) -> InputDistribution:
    """Independent inputs. One without a distribution is uniform over its values, on its own scale."""
    return InputDistribution(tuple(Marginal(partial(_quantile, kind)) for kind in parameters.values()))


def _quantile(kind: Parameter, probabilities: np.ndarray) -> np.ndarray:
    if isinstance(kind, Distribution):
        return kind.quantile(probabilities)
    uniform = torch.tensor(probabilities)
    return kind.to_numbers(kind.spread(uniform) if kind.count > 1 else 0 * uniform).numpy()


def _name_of(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(getattr(distribution, "name", distribution))
    arguments = [*map(str, distribution.args), *(f"{name}={value}" for name, value in distribution.kwds.items())]
    return f"{distribution.dist.name}({', '.join(arguments)})"
