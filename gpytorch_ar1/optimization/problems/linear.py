"""Linear constraints on a study's inputs, and the polytope that they cut out of its bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import linprog
from torch import Tensor

from gpytorch_ar1.optimization.problems.parameters import ROUNDING, VISIBLE_SHARE, Float, Parameter
from gpytorch_ar1.optimization.values import as_plain, is_number

_FORM = "Pass a list of (weights, (lower, upper)), such as [({'a': 1, 'b': 1}, (None, 1))]."
_STEPS_PER_DIMENSION, _PROJECTIONS = 12, 24


class LinearConstraints:
    """``lower ≤ weights @ x ≤ upper``, in the user's units.

    Attributes:
        weights: ``k x d``.
        limits: ``k x 2``, which may be equal or infinite.
    """

    def __init__(self, given: Any, parameters: dict[str, Parameter], is_named: bool) -> None:
        given = [] if given is None else given
        if not isinstance(given, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], Mapping) for pair in given
        ):
            raise ValueError(f"linear_constraints is {given!r}. {_FORM}")
        self.weights = np.array([_weights(pair[0], parameters, is_named) for pair in given]).reshape(
            -1, len(parameters)
        )
        self.limits = np.array([_limits(pair[1]) for pair in given]).reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.limits)

    def hold(self, x: Any, tolerance: Any) -> np.ndarray:
        """Whether each of ``... x d`` points keeps all limits, to within a share of the size of each sum's terms."""
        sums, slack = x @ self.weights.T, tolerance * (np.abs(x) @ np.abs(self.weights).T)
        return ((self.limits[:, 0] - slack <= sums) & (sums <= self.limits[:, 1] + slack)).all(axis=-1)

    def hold_for_run(self, x: Sequence[float]) -> bool:
        """As `hold`, for inputs that were written down. Those can keep an equality to a few digits only."""
        is_equality = self.limits[:, 0] == self.limits[:, 1]
        return not len(self) or bool(self.hold(np.array(x), np.where(is_equality, VISIBLE_SHARE, ROUNDING)))

    def description(self) -> dict[str, Any]:
        limits = [[end if math.isfinite(end) else None for end in ends] for ends in self.limits.tolist()]
        described = [[weights, ends] for weights, ends in zip(self.weights.tolist(), limits, strict=True)]
        return {"linear_constraints": described} if described else {}


class Polytope:
    """The ``x`` between ``low`` and ``high`` that keep the constraints.

    Inside, a point is ``centre + basis @ z`` in the unit cube of those bounds, which keeps the equalities, and the
    inequalities are ``normals @ z ≤ slacks``.
    """

    def __init__(self, constraints: LinearConstraints, low: np.ndarray, high: np.ndarray) -> None:
        width, identity = high - low, np.eye(len(low))
        scaled, limits = constraints.weights * width, constraints.limits - (constraints.weights @ low)[:, None]
        A = np.r_[-scaled, scaled, -identity, identity]
        b = np.r_[-limits[:, 0], limits[:, 1], np.zeros(len(low)), width > 0]
        sizes = np.linalg.norm(A, axis=1)
        sizes[sizes == 0] = 1
        A, b = (A / sizes[:, None])[np.isfinite(b)], (b / sizes)[np.isfinite(b)]
        # The mean of the corners farthest from each face lies inside. A face that no corner leaves is an equality.
        solutions = [linprog(normal, A, b, bounds=(None, None)) for normal in A]
        if not all(solution.success for solution in solutions):
            raise ValueError(
                "No point within the bounds, and with the fixed inputs if there are any, keeps linear_constraints. "
                "Check their weights and limits."
            )
        corners = np.array([solution.x for solution in solutions])
        centre = corners.mean(axis=0)
        is_equality = b - A @ centre < 1e-10
        basis = null_space(A[is_equality]) if is_equality.any() else identity
        normals, slacks = A[~is_equality] @ basis, (b - A @ centre)[~is_equality]
        self._low, self._width, self._centre, self._basis = map(torch.tensor, (low, width, centre, basis))
        self._normals, self._slacks = torch.tensor(normals), torch.tensor(slacks)
        self._corners = torch.tensor((corners - centre) @ basis)
        self._equalities = torch.tensor(scaled[limits[:, 0] == limits[:, 1]])

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Nearly uniform points, each the end of its own hit-and-run chain.

        Directions are mostly combinations of the corners, so that a chain also crosses a thin polytope quickly.
        """
        z = self._corners.new_zeros(count, dimension := self._basis.shape[1])
        spanning = torch.cat([self._corners, 0.01 * self._corners.std() * torch.eye(dimension)]) if dimension else z
        for _ in range(_STEPS_PER_DIMENSION * dimension):
            direction = torch.randn(count, len(spanning), generator=generator, dtype=z.dtype) @ spanning
            rates = (direction @ self._normals.T) / (self._slacks - z @ self._normals.T).clamp_min(1e-15)
            backward, forward = (1 / rate for rate in rates.aminmax(dim=-1, keepdim=True))
            z = z + direction * backward.lerp(forward, torch.rand(count, 1, generator=generator, dtype=z.dtype))
        return self._to_x(z)

    def project(self, x: Tensor) -> Tensor:
        """Points inside that are near ``x``. It is differentiable, so that gradients lead along the faces."""
        z = ((x - self._low) / self._width.where(self._width > 0, 1.0) - self._centre) @ self._basis
        if not len(self._slacks):
            return self._to_x(z)
        for _ in range(_PROJECTIONS):
            excess, face = (z @ self._normals.T - self._slacks).clamp_min(0).max(dim=-1)
            if excess.max() < 1e-12:
                break
            normals = self._normals[face]
            z = z - normals * (excess / normals.square().sum(dim=-1).clamp_min(1e-30))[:, None]
        return self._to_x(z / (z @ self._normals.T / self._slacks).amax(dim=-1, keepdim=True).clamp_min(1))

    def rounded(self, x: Tensor, stepped: dict[int, Float]) -> Tensor:
        """Put some columns on their steps, one after another, while the other columns make up for it in the equalities.

        A point may leave the polytope on the way.
        """
        is_free = self._width > 0
        for column, kind in stepped.items():
            change = kind.nearest(x[:, column]) - x[:, column]
            is_free[column] = False
            shares = -torch.linalg.pinv(self._equalities * is_free) @ self._equalities[:, column] / self._width[column]
            shares = shares * self._width
            shares[column] = 1
            x = x + change[:, None] * shares
        return x

    def _to_x(self, z: Tensor) -> Tensor:
        return self._low + self._width * (self._centre + z @ self._basis.T).clamp(0, 1)


def _weights(given: Mapping[Any, Any], parameters: dict[str, Parameter], is_named: bool) -> list[float]:
    names, weights = list(parameters), [0.0] * len(parameters)
    for key, weight in given.items():
        name = names[key] if not is_named and isinstance(key, int | np.integer) and 0 <= key < len(names) else key
        if not isinstance(parameters.get(name), Float):
            known = [name if is_named else at for at, name in enumerate(names) if isinstance(parameters[name], Float)]
            raise ValueError(f"linear_constraints names {key!r}, which is no numeric input. Use some of {known}.")
        if not (is_number(weight := as_plain(weight)) and math.isfinite(weight)):
            raise ValueError(f"linear_constraints gives {key!r} the weight {weight!r}. Pass a finite number.")
        weights[names.index(name)] += float(weight)
    if not any(weights):
        raise ValueError(f"A linear constraint has the weights {dict(given)}. Give it one that is not 0.")
    return weights


def _limits(given: Any) -> tuple[float, float]:
    ends = as_plain(given)
    if isinstance(ends, list) and len(ends) == 2 and all(end is None or is_number(end) for end in ends):
        lower, upper = -math.inf if ends[0] is None else float(ends[0]), math.inf if ends[1] is None else float(ends[1])
        if lower <= upper and (math.isfinite(lower) or math.isfinite(upper)):
            return lower, upper
    raise ValueError(f"A linear constraint has the limits {given!r}. Pass (lower, upper), with None for no limit.")
