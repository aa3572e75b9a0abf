"""The acquisition function for optima: what a run at any level is expected to gain at the target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from gpytorch_ar1.optimization.problems.goals import SIGNS, checked_limits
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor

_NUM_BEST_POINTS = 6
# A chosen reference point lies this share of the front's extent below it, so that its ends are worth finding.
_REFERENCE_MARGIN = 0.3
# An objective's own limit is its reference, unless that is so many spreads away that only the ends would count.
_FARTHEST_REFERENCE = 3.0
# Beyond this many standard deviations a model's error bars mean little, so the distance counts only by its logarithm.
# That keeps scores finite and their gradients useful.
_TAIL_START = 6.0
_FARTHEST = 1e12
# A front of n points in k objectives takes about n^(k/2) boxes. Beyond this many, the objectives are scalarised.
_MOST_CELLS, _NUM_SCALARISATIONS = 2000, 64


@dataclass(frozen=True)
class LinearObjectives:
    """Maximise ``k`` linear functions of a model's ``m`` outputs, and keep ``c`` others within limits.

    Attributes:
        weights: ``(k + c) x m``, the quantities in terms of the outputs, objectives first.
        limits: ``c x 2``, the lower and the upper limits, which may be infinite.
        reference: ``k``, where the hypervolume of several objectives is counted from; NaN to have it chosen.
        floor: ``k``, the least value of each objective that its own constraint permits.
    """

    weights: Tensor
    limits: Tensor
    reference: Tensor
    floor: Tensor

    @classmethod
    def of(cls, objectives: Mapping[Any, str], constraints: Mapping[Any, Any], outputs: list[Any]) -> Self:
        """From the directions and the limits of some of the ``outputs``."""
        if not isinstance(objectives, Mapping) or not isinstance(constraints, Mapping):
            raise ValueError(
                f"objectives is {objectives!r}, and constraints {constraints!r}. "
                "Pass dicts by output, such as {0: 'minimize'} and {1: (None, 0.0)}."
            )
        if unknown := [name for name in [*objectives, *constraints] if name not in outputs]:
            raise ValueError(f"The model has no outputs {unknown}. Pass some of {outputs}.")
        if not objectives or not all(direction in SIGNS for direction in objectives.values()):
            raise ValueError(f"objectives is {objectives}. Map at least one output to 'minimize' or 'maximize'.")
        signs = [
            *((name, SIGNS[direction]) for name, direction in objectives.items()),
            *((name, 1) for name in constraints),
        ]
        limits = {}
        for name, given in constraints.items():
            lower, upper = checked_limits(given, name)
            limits[name] = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        floor = [
            min(sign * end for end in limits.get(name, (-math.inf, math.inf)))
            for name, sign in signs[: len(objectives)]
        ]
        weights = torch.tensor(
            [[sign * (name == other) for other in outputs] for name, sign in signs], dtype=torch.float64
        )
        return cls(
            weights,
            weights.new_tensor(list(limits.values())).reshape(-1, 2),
            weights.new_full((len(objectives),), math.nan),
            weights.new_tensor(floor),
        )

    def to(self, device: torch.device) -> Self:
        return type(self)(*(tensor.to(device, torch.float64) for tensor in vars(self).values()))

    @property
    def num_objectives(self) -> int:
        return len(self.reference)

    def gains(self, outputs: Tensor) -> Tensor:
        """``n x k``, the objectives at ``n x m`` outputs."""
        return outputs @ self.weights[: self.num_objectives].T

    def violations(self, outputs: Tensor) -> Tensor:
        """``n x c``, how far each limited quantity lies beyond its limits; 0 within them."""
        limited = outputs @ self.weights[self.num_objectives :].T
        return (limited - limited.clamp(*self.limits.T)).abs()


class Gain:
    """``log(G(x) P(x) Σᵢ wᵢ ρᵢ²(x, l))``: the value of a run at the point ``x`` and the level ``l``.

    ``G`` is the target's expected improvement, or its expected gain in hypervolume, and ``P`` its chance of being
    feasible. Until a target run is feasible, ``G`` is 1. ``ρᵢ²`` is the share of quantity i's variance at the target
    that the run removes: 1 for a target run without noise, and 0 for a level that is unrelated to it or already known
    at ``x``. The weights sum to 1, and go by how much each quantity's uncertainty matters there, so a cheap run also
    earns its cost by settling feasibility.

    Improvement is counted from points *run* at the target, so an optimum that cheap runs have located stays worth
    confirming.

    Args:
        predictor: The model, conditioned on the pending runs.
        objectives: The objectives and the constraints.
        baseline: ``n x d``, the points run at the target, less any that are known to be infeasible.
        probes: Points spread over the space, which show how far the front of several objectives may reach.
        exploration_weight: Multiplies the objectives' standard deviations; near 0 only the prediction counts.

    Attributes:
        best_points: The points of those runs, at any level, at which the target is predicted to be best.
        log_scale: The log of the product of the objectives' spreads, by which to judge whether a gain is small.
    """

    def __init__(
        self,
        predictor: SurrogatePredictor,
        objectives: LinearObjectives,
        baseline: Tensor,
        probes: Tensor | None = None,
        exploration_weight: float = 1.0,
    ) -> None:
        self._predictor, self._objectives, self._exploration_weight = predictor, objectives, exploration_weight
        x = predictor.split(predictor.X)[0]
        self._squares = objectives.weights.square()
        self._spreads = (self._squares @ predictor.spreads.square()).sqrt().clamp_min(1e-50)
        surveyed = x if probes is None or objectives.num_objectives == 1 else torch.cat([x, probes])
        with torch.no_grad():
            survey, at_baseline = predictor.at_target(torch.cat([surveyed, baseline])).split(
                [len(surveyed), len(baseline)]
            )
        order = ranking(survey[: len(x)], objectives)
        self.best_points = x[order[: _NUM_BEST_POINTS * objectives.num_objectives]]
        front = objectives.gains(at_baseline[~objectives.violations(at_baseline).any(dim=-1)])
        self._cells = None
        self.log_scale = 0.0
        if len(front) or not len(objectives.limits):
            self._cells = nondominated_cells(front, self._reference(front, survey))
            self.log_scale = float(self._spreads[: objectives.num_objectives].log().sum())

    def __call__(self, x: Tensor) -> Tensor:
        """``n x s`` log gains, for ``n x d`` points and the model's ``s`` levels."""
        count = self._objectives.num_objectives
        mean, stddev, shares = self._quantities(x)
        log_chance = log_chance_within(mean[:, count:], stddev[:, count:], self._objectives.limits)
        log_gain, weights = torch.zeros_like(mean[:, 0]), torch.zeros_like(mean[:, :count])
        if self._cells is not None:
            log_gain, weights = self._improvement(
                mean[:, :count], self._exploration_weight * stddev[:, :count], self._cells
            )
        weights = torch.cat([weights, -log_chance.expm1()], dim=-1).clamp_min(1e-9)
        # A front takes many target runs, and cheap ones add nothing to the part of its gain that is sure.
        total = weights.sum(dim=-1, keepdim=True).clamp_min(float(count > 1))
        cheap, target = (weights[..., None] * shares).sum(dim=-2).tensor_split([-1], dim=-1)
        share = torch.cat([cheap / total, target / weights.sum(dim=-1, keepdim=True)], dim=-1)
        return (log_gain + log_chance.sum(dim=-1))[:, None] + share.clamp(1e-100, 1).log()

    def _quantities(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ``n x (k+c)`` means and deviations at the target, and the ``n x (k+c) x s`` shares ``ρ²``."""
        predictor = self._predictor
        distributions = list(predictor.distributions(predictor.at_every_level(x)))
        mean = (
            torch.stack([distribution.mean[:, -1] for distribution in distributions], dim=-1)
            @ self._objectives.weights.T
        )
        covariances = torch.stack([distribution.covariance_matrix for distribution in distributions], dim=1)
        variances = covariances.diagonal(dim1=-2, dim2=-1).maximum(predictor.least_variance[:, None])
        with_target = torch.cat([covariances[..., :-1, -1], variances[..., -1:]], dim=-1)
        removed = self._squares @ (with_target.square() / (variances + predictor.noise))
        variance = variances[..., -1] @ self._squares.T
        return mean, variance.sqrt(), removed / variance[..., None]

    def _improvement(self, mean: Tensor, stddev: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """``log G``, and for each objective the share of ``G`` that would go if its uncertainty did."""
        reach = log_improvement_in_cells(mean, stddev, cells)
        in_cells = reach.sum(dim=-1, keepdim=True)
        log_gain = in_cells.logsumexp(dim=-2)
        sure_reach = (mean[:, None].clamp_max(cells[1]) - cells[0]).clamp_min(1e-300).log()
        log_sure_gain = (in_cells - reach + sure_reach).logsumexp(dim=-2)
        return log_gain[:, 0], -(log_sure_gain - log_gain).clamp_max(0).expm1()

    def _reference(self, front: Tensor, survey: Tensor) -> Tensor:
        """The objectives' limits, or a point just below the front that is predicted over all runs and the probes."""
        objectives = self._objectives
        feasible = objectives.gains(survey[~objectives.violations(survey).any(dim=-1)])
        gains = torch.cat([feasible, front])
        best = gains[is_non_dominated(gains)] if objectives.num_objectives > 1 else gains
        lowest, highest = best.aminmax(dim=0)
        spreads = self._spreads[: objectives.num_objectives]
        margin = _REFERENCE_MARGIN * (highest - lowest).where(highest > lowest, spreads)
        chosen = (lowest - margin.where(objectives.floor.isinf(), _FARTHEST_REFERENCE * spreads)).maximum(
            objectives.floor
        )
        return chosen.where(objectives.reference.isnan(), objectives.reference)


def ranking(outputs: Tensor, objectives: LinearObjectives) -> Tensor:
    """The rows of ``n x m`` outputs from best to worst: by violation, then by the sum of their objectives' ranks."""
    violations = objectives.violations(outputs)
    violation = (violations / violations.amax(dim=0, keepdim=True).clamp_min(1e-300)).sum(dim=-1)
    order = objectives.gains(outputs).argsort(dim=0).argsort(dim=0).sum(dim=-1).argsort(descending=True, stable=True)
    return order[violation[order].argsort(stable=True)]


def nondominated_cells(front: Tensor, reference: Tensor) -> Tensor:
    """``2 x j x k``, the lower and upper corners of boxes that tile what ``n x k`` gains do not dominate."""
    if len(reference) == 1:
        lower = torch.cat([front, reference[None]]).amax(dim=0, keepdim=True)
        return torch.stack([lower, torch.full_like(lower, math.inf)])
    front = front[is_non_dominated(front) & (front > reference).all(dim=-1)] if len(reference) > 2 else front
    if len(reference) > 2 and len(front) and len(reference) / 2 * math.log(max(len(front), 3)) > math.log(_MOST_CELLS):
        return _scalarised_cells(front, reference)
    return FastNondominatedPartitioning(reference, front).get_hypercell_bounds()


def _scalarised_cells(front: Tensor, reference: Tensor) -> Tensor:
    """For each of some random directions, the box of gains that beat the front in that Chebyshev scalarisation.

    The boxes overlap, and nothing in them is dominated.
    """
    generator = torch.Generator().manual_seed(len(front))
    draws = torch.randn(_NUM_SCALARISATIONS, len(reference), generator=generator, dtype=front.dtype, device="cpu")
    directions = draws.abs().to(front.device) * (front - reference).amax(dim=0)
    reach = ((front - reference) / directions[:, None]).amin(dim=-1).amax(dim=-1, keepdim=True)
    lower = reference + reach * directions
    return torch.stack([lower, torch.full_like(lower, math.inf)])


def log_improvement_in_cells(mean: Tensor, stddev: Tensor, cells: Tensor) -> Tensor:
    """``n x j x k``, the log of ``E[(min(Y, u) − l)₊] = σ h((μ − l)/σ) − σ h((μ − u)/σ)``, ``h(z) = φ(z) + z Φ(z)``.

    Its product over the ``k`` objectives, summed over the ``j`` cells ``[l, u]``, is the expected gain in hypervolume.
    With one objective that is the expected improvement. ``mean`` and ``stddev`` are ``n x k``.
    """
    z = _bounded_z(mean[:, None], cells[:, None], stddev[:, None])
    log_h = (torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi) + z * torch.special.log_ndtr(z).exp()).log()
    return stddev.log()[:, None] + _log_difference(log_h[0], log_h[1].masked_fill(cells[1].isinf(), -math.inf))


def log_chance_within(mean: Tensor, stddev: Tensor, limits: Tensor) -> Tensor:
    """``n x c``, the log of ``Φ((u − μ)/σ) − Φ((l − μ)/σ)``, for ``c x 2`` limits ``(l, u)``."""
    lower, upper = limits.T
    # Mirror so that both terms lie in the lower tail, where they are accurate.
    is_low = mean - lower < upper - mean
    near, far = torch.where(is_low, lower, upper), torch.where(is_low, upper, lower)
    sign = 2.0 * is_low - 1
    log_near, log_far = (torch.special.log_ndtr(_bounded_z(sign * mean, sign * end, stddev)) for end in (near, far))
    return _log_difference(log_near, log_far.masked_fill(far.isinf(), -math.inf))


def _bounded_z(mean: Tensor, threshold: Tensor, stddev: Tensor) -> Tensor:
    """``(mean − threshold) / stddev``, with its far lower tail shortened. An infinite threshold gives a stand-in."""
    z = ((mean - threshold.nan_to_num(posinf=0, neginf=0)) / stddev).clamp_min(-_FARTHEST)
    return z.clamp_min(-_TAIL_START) - (-_TAIL_START - z).clamp_min(0).log1p()


def _log_difference(log_larger: Tensor, log_smaller: Tensor) -> Tensor:
    return log_larger + (-(log_smaller - log_larger).clamp_max(-1e-15).expm1()).log()
