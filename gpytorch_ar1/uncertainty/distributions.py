"""The distribution of independent inputs, as a map from the unit cube or from standard normal space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpytorch_ar1.data.cells import as_label
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import listed

# Nearer to 0 or 1 than this, a probability has too few digits for a quantile.
_LEAST_TAIL = 1e-15
_PROBES = np.linspace(1e-4, 1 - 1e-4, 101)


@dataclass(frozen=True)
class Marginal:
    """The distribution of one input, by its quantile function and, where designs need it, the inverse of that."""

    quantile: Callable[[np.ndarray], np.ndarray]
    cdf: Any = None

    @property
    def is_fixed(self) -> bool:
        low, high = self.quantile(np.array([_LEAST_TAIL, 1 - _LEAST_TAIL]))
        return bool(low == high)


@dataclass(frozen=True)
class InputDistribution:
    """Independent inputs, with one `Marginal` each. Its methods map ``n x d`` arrays to ``n x d`` arrays."""

    marginals: tuple[Marginal, ...]

    def __len__(self) -> int:
        return len(self.marginals)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Uniform points of the unit cube become samples of the inputs."""
        columns = zip(self.marginals, points.T.clip(_LEAST_TAIL, 1 - _LEAST_TAIL), strict=True)
        return np.column_stack([marginal.quantile(column) for marginal, column in columns]).astype(float)

    def from_normal(self, points: np.ndarray) -> np.ndarray:
        """Standard normal points become samples of the inputs."""
        return self.from_unit(ndtr(points))

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([marginal.cdf(column) for marginal, column in zip(self.marginals, x.T, strict=True)])


def is_distribution(entry: Any) -> bool:
    return hasattr(entry, "ppf") or hasattr(entry, "icdf")


def read_marginal(entry: Any, name: str, codes: Mapping[str, int] | None = None) -> Marginal:
    """Read what a user says of one input.

    Args:
        entry: A SciPy distribution, ``(low, high)``, a number that fixes the input, or a list of its categories.
        name: The input's name, for error messages.
        codes: If the input is categorical, the code of each category.
    """
    if is_distribution(entry):
        marginal = _of_distribution(entry, name)
        if codes is not None and not np.isin(marginal.quantile(_PROBES), list(codes.values())).all():
            raise ValueError(
                f"{name} holds categories, and its distribution gives other values than their codes "
                f"{dict(codes)}. List some of them, or pass a discrete distribution over the codes."
            )
        return marginal
    if codes is not None:
        labels = [as_label(label) for label in np.atleast_1d(np.array(entry, dtype=object))]
        if not labels or not all(label in codes for label in labels):
            raise ValueError(f"The bounds of {name} are {labels}. List some of its categories {listed(codes)}.")
        return choice_of(np.array([codes[label] for label in labels], dtype=float))
    ends = as_float_tensor(entry, f"The bounds of {name}").flatten().tolist()
    if len(ends) not in (1, 2) or not np.isfinite(ends).all() or ends[0] > ends[-1]:
        found = ends if len(ends) < 10 else f"{len(ends)} numbers"
        raise ValueError(
            f"The bounds of {name} are {found}. Pass finite (low, high), a number to fix it, or a SciPy distribution."
        )
    return Marginal(partial(_uniform_quantile, ends[0], ends[-1]), partial(_uniform_cdf, ends[0], ends[-1]))


def choice_of(values: np.ndarray) -> Marginal:
    """Each of the values has the same probability."""
    return Marginal(partial(_choice_quantile, np.sort(values)), partial(_choice_cdf, np.sort(values)))


def _of_distribution(distribution: Any, name: str) -> Marginal:
    quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        is_valid = np.isfinite(values := quantile(np.array([0.25, 0.5, 0.75]))).all() and values.shape == (3,)
    except (AttributeError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"The distribution of {name} has no finite quantiles. Pass a SciPy distribution of one variable, with "
            "its parameters, such as scipy.stats.norm(2.0, 0.1)."
        )
    return Marginal(quantile, partial(_cdf_of, distribution))


def _cdf_of(distribution: Any, x: np.ndarray) -> np.ndarray:
    """Looked up late, since most uses need only the quantiles."""
    return distribution.cdf(x)


def _uniform_quantile(low: float, high: float, probabilities: np.ndarray) -> np.ndarray:
    return low + (high - low) * probabilities


def _uniform_cdf(low: float, high: float, x: np.ndarray) -> np.ndarray:
    return (x - low) / (high - low or 1.0)


def _choice_quantile(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    return values[(probabilities * len(values)).astype(int)]


def _choice_cdf(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (np.searchsorted(values, x) + 0.5) / len(values)
