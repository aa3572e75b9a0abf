"""The distribution function of a chain of Student-t distributions, by one-dimensional quadrature per level.

Each conditional turns the deviation ``u`` of the level below into ``slope u + scale(u) T``, with ``T`` Student-t.
Of the two terms the narrower is summed over fixed nodes, and the wider enters through its distribution function,
so that the integrand is smooth whichever dominates. Distributions are tables of normal scores over ``asinh(z /
width)``, in which Gaussian and heavy tails are both nearly linear.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.special import ndtr, ndtri

from gpytorch_ar1.data.tensors import map_tensors

_NODE_STEP = 0.3
_STUDENT_STEPS_PER_NODE = 6
# The probability beyond the outermost node, and the least that a table resolves.
_NODE_TAIL, _LEAST_PROBABILITY = 1e-6, 1e-15
_ENTRIES_PER_CHUNK = 2**16


@dataclass(frozen=True)
class StudentConditional:
    """One level at ``N`` points: ``scale(u)² = own² + (shift + growth u)²``, where growth is ρ's uncertainty."""

    slope: Tensor
    own: Tensor
    shift: Tensor
    growth: Tensor
    degrees_of_freedom: float

    def scale(self, lower: Tensor) -> Tensor:
        """At ``N x K`` deviations of the level below."""
        return torch.hypot(self.own[:, None], self.shift[:, None] + self.growth[:, None] * lower)

    def reach(self, lower: Tensor, student: Tensor | float) -> Tensor:
        """A rough size of the conditional's result, from sizes (``N x K``) of the level below and of T."""
        scale = torch.hypot(torch.hypot(self.own, self.shift)[:, None], self.growth[:, None] * lower)
        return torch.hypot(self.slope[:, None] * lower, scale * student)


@dataclass(frozen=True)
class _DistributionTable:
    """``N`` distribution functions, or one for all, as normal scores on a grid in ``asinh(z / width)``."""

    width: Tensor
    scores: Tensor
    slopes: Tensor
    step: float
    node_places: slice

    @classmethod
    def of(cls, width: Tensor, scores: Tensor, step: float, node_places: slice = slice(None)) -> "_DistributionTable":
        slopes = torch.gradient(scores, dim=-1)[0]
        slopes[:, 2:-2] = (8 * (scores[:, 3:-1] - scores[:, 1:-3]) - (scores[:, 4:] - scores[:, :-4])) / 12
        return cls(width, scores, slopes.clamp_min(0), step, node_places)

    def select(self, index: Tensor) -> "_DistributionTable":
        return map_tensors(self, lambda values: values[index] if len(values) > 1 else values)

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Values and weights of the trapezoidal rule."""
        values = _grid(self.scores.shape[-1] // 2, self.step, self.scores)[self.node_places]
        weights = (self.slopes * (-0.5 * self.scores.square()).exp())[:, self.node_places]
        return self.width[:, None] * values, weights / weights.sum(-1, keepdim=True)

    def cdf(self, z: Tensor) -> Tensor:
        """At ``N x …`` values, by cubic Hermite interpolation."""
        size = self.scores.shape[-1]
        place = _asinh(z.flatten(1) / self.width[:, None]) / self.step + size // 2
        cell = place.detach().clamp(0, size - 2).long()
        offset = place - cell
        inside = offset.clamp(0, 1)
        rise, first, last = self.scores.diff(), self.slopes[:, :-1], self.slopes[:, 1:]
        cubic, square, linear, constant = (
            coefficient.expand(len(z), -1).gather(1, cell)
            for coefficient in (first + last - 2 * rise, 3 * rise - 2 * first - last, first, self.scores)
        )
        # Beyond the table only the linear term goes on.
        score = constant.addcmul(linear, offset).addcmul(square.addcmul(cubic, inside), inside.square())
        return ndtr(score).reshape(z.shape)


class StudentChain:
    """The distribution of the last conditional's deviation from its mean, at ``N`` points."""

    def __init__(self, conditionals: Sequence[StudentConditional]) -> None:
        self.conditionals = conditionals
        first = conditionals[0]
        self.width = torch.hypot(first.own, first.shift)
        self._lower = _student(first.degrees_of_freedom, self.width)
        for count, conditional in enumerate(conditionals[1:], 2):
            self.width = conditional.reach(self._lower.width[:, None], 1.0)[:, 0]
            if count < len(conditionals):
                heaviest = min(passed.degrees_of_freedom for passed in conditionals[:count])
                grid = _grid(_num_steps(heaviest, _NODE_TAIL, _NODE_STEP), _NODE_STEP, self.width)
                scores = _score(_conditional_cdf(conditional, self._lower, self.width[:, None] * grid))
                self._lower = _DistributionTable.of(self.width, scores, _NODE_STEP)

    def cdf(self, z: Tensor) -> Tensor:
        """At ``N x P`` deviations."""
        return (
            self._lower.cdf(z)
            if len(self.conditionals) == 1
            else _conditional_cdf(self.conditionals[-1], self._lower, z)
        )

    def quantile(self, probabilities: np.ndarray) -> Tensor:
        """``N x P`` deviations, by the secant method inside a bracket."""
        scores = special.ndtri(probabilities)
        target = self.width.new_tensor(scores)
        place = self._guess(scores)
        slope = 0.1 / (self._guess(scores + 0.05) - self._guess(scores - 0.05))
        low, high = torch.full_like(place, -60.0), torch.full_like(place, 60.0)
        last_place = last_error = None
        for _ in range(60):
            error = _score(self.cdf(self.width[:, None] * place.sinh())) - target
            low, high = torch.where(error < 0, place, low), torch.where(error > 0, place, high)
            if last_place is not None and last_error is not None:
                secant = (error - last_error) / (place - last_place)
                slope = torch.where((secant > 0) & secant.isfinite(), secant, slope)
            last_place, last_error = place, error
            place = place - (error / slope).clamp(-2, 2)
            place = torch.where((place >= low) & (place <= high), place, (low + high) / 2)
            # The step just taken gains about three more digits.
            if not (error.abs() > 3e-4).any():
                break
        return self.width[:, None] * place.sinh()

    def _guess(self, scores: np.ndarray) -> Tensor:
        """The quantiles' places if the conditionals' sizes added in squares."""
        size = self.width.new_zeros(len(self.width), len(scores))
        for conditional in self.conditionals:
            size = conditional.reach(
                size, self.width.new_tensor(_student_quantile(conditional.degrees_of_freedom, scores))
            )
        return _asinh(size * self.width.new_tensor(np.sign(scores)) / self.width[:, None])


def student_factor(degrees_of_freedom: float, scores: Tensor) -> Tensor:
    """``√(ν / χ²_ν)``, which turns a normal distribution into a Student-t, at the given normal scores."""
    if math.isinf(degrees_of_freedom):
        return torch.ones_like(scores)
    probability = ndtr(scores.detach().double()).clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    chi_squared = special.chdtri(degrees_of_freedom, probability.cpu().numpy())
    return torch.from_numpy(np.sqrt(degrees_of_freedom / chi_squared)).to(scores)


def _conditional_cdf(conditional: StudentConditional, lower: _DistributionTable, z: Tensor) -> Tensor:
    student = _student(conditional.degrees_of_freedom, z.new_ones(1))
    own_term = (
        conditional.reach(2 * lower.width[:, None], 1.0)[:, 0].square() - (2 * conditional.slope * lower.width).square()
    )
    lower_is_narrow = own_term >= (0.6 * conditional.slope * lower.width).square()
    size = max(_ENTRIES_PER_CHUNK // (20 * z.shape[-1]), 1)
    result = torch.zeros_like(z)
    for chosen, integrate in ((lower_is_narrow, _sum_over_lower), (~lower_is_narrow, _sum_over_student)):
        for index in chosen.nonzero()[:, 0].split(size):
            if len(index):
                part = map_tensors(conditional, lambda values, index=index: values[index])  # type: ignore[misc]
                result[index] = integrate(part, lower.select(index), student, z[index])
    return result


def _sum_over_lower(
    conditional: StudentConditional, lower: _DistributionTable, student: _DistributionTable, z: Tensor
) -> Tensor:
    values, weights = lower.nodes()
    standardised = (z[..., None] - (conditional.slope[:, None] * values)[:, None]) / conditional.scale(values)[:, None]
    return (student.cdf(standardised) * weights[:, None]).sum(-1)


def _sum_over_student(
    conditional: StudentConditional, lower: _DistributionTable, student: _DistributionTable, z: Tensor
) -> Tensor:
    """For T and -T together, the event is bounded by the two roots of ``(z - slope u)² = T² scale(u)²``."""
    values, weights = student.nodes()
    middle = values.shape[-1] // 2
    t, weights = values[0, middle:], torch.cat([weights[0, middle : middle + 1] / 2, weights[0, middle + 1 :]])
    slope, own, shift, growth = (
        field[:, None, None] for field in (conditional.slope, conditional.own, conditional.shift, conditional.growth)
    )
    z = z[..., None]
    leading = slope.square() - (t * growth).square()
    side = z * growth + slope * shift
    half_gap = (side.square() + own.square() * leading).clamp_min(1e-300).sqrt() * (t / leading)
    centre = (z * slope + t.square() * (growth * shift)) / leading
    first, second = lower.cdf(centre + half_gap), lower.cdf(centre - half_gap)
    monotone = torch.where(slope > 0, first + second, 2 - first - second)
    # Once T times ρ's uncertainty outweighs the slope, both roots belong to the same sign of T.
    return torch.where(leading > 0, monotone, 1 + side.sign() * (first - second).abs()) @ weights


def _student(degrees_of_freedom: float, width: Tensor) -> _DistributionTable:
    scores = width.new_tensor(_student_scores(degrees_of_freedom))[None]
    middle = scores.shape[-1] // 2
    reach = _STUDENT_STEPS_PER_NODE * _num_steps(degrees_of_freedom, _NODE_TAIL, _NODE_STEP)
    places = slice(middle - reach, middle + reach + 1, _STUDENT_STEPS_PER_NODE)
    return _DistributionTable.of(width, scores, _NODE_STEP / _STUDENT_STEPS_PER_NODE, places)


@lru_cache(maxsize=64)
def _student_scores(degrees_of_freedom: float) -> np.ndarray:
    count = _STUDENT_STEPS_PER_NODE * _num_steps(degrees_of_freedom, _LEAST_PROBABILITY, _NODE_STEP)
    values = np.sinh(np.arange(-count, 0) * _NODE_STEP / _STUDENT_STEPS_PER_NODE)
    lower_half = special.ndtri(special.stdtr(degrees_of_freedom, values))
    return np.concatenate([lower_half, [0.0], -lower_half[::-1]])


def _student_quantile(degrees_of_freedom: float, scores: np.ndarray) -> np.ndarray:
    """The size of the Student-t quantile at each normal score."""
    return -special.stdtrit(degrees_of_freedom, special.ndtr(-np.abs(scores)))


def _num_steps(degrees_of_freedom: float, tail: float, step: float) -> int:
    return math.ceil(min(math.asinh(-special.stdtrit(degrees_of_freedom, tail)), 45.0) / step)


def _grid(num_steps: int, step: float, like: Tensor) -> Tensor:
    return (step * torch.arange(-num_steps, num_steps + 1, dtype=like.dtype, device=like.device)).sinh()


def _score(probability: Tensor) -> Tensor:
    return ndtri(probability.clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))


def _asinh(x: Tensor) -> Tensor:
    """Several times faster than torch's, which is not vectorised."""
    sign = x.new_ones(()).copysign(x.detach())
    return sign * (x.square() + 1).sqrt().addcmul(sign, x).log()
