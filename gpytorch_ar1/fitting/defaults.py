"""The weak priors, penalties, starts and weights of the default fit. ``docs/method.md`` says what each one earns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_ar1.fitting.data import FitData, FitShape
from gpytorch_ar1.kernels.discretization import discretization_priors
from gpytorch_ar1.kernels.hyperparameters import Normal
from gpytorch_ar1.kernels.link import LINK_LENGTHSCALE, LINK_PRIOR
from gpytorch_ar1.kernels.stationary import Stationary, stationary_priors
from gpytorch_ar1.kernels.terms import OWN, Correlation, term_named
from gpytorch_ar1.levels.noise import NOISE, NOISE_DECAY_PRIOR, noise_decay_name
from gpytorch_ar1.levels.parameters import FEW_SPARE_ROWS
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.levels.space import CandidateModel
from gpytorch_ar1.levels.structures import Structure
from gpytorch_ar1.linalg.regression import LeastSquares

# The evidence, in -2 log likelihood, that the squared exponential must gain over a Matérn kernel.
RBF_PENALTY = 4.0
# Every second start has a higher order of convergence, since the expansion's next term can stand in for it at p - 1.
ORDER_SHIFT = 0.6
_NOISE_OFFSET, _LOG_VARIANCE_DEVIATION = -4.0, 3.0
# Candidates are weighed by exp(-value / temperature), and dropped below this share of the heaviest.
_TEMPERATURE, _LEAST_WEIGHT = 3.0, 0.03


@dataclass(frozen=True)
class PriorCentres:
    """What the priors of one level are centred on, in units of its spread.

    Attributes:
        log_variance: That of the ordinary least squares residual.
        scale: That regression's γ, in typical units.
        counts: Which inputs count.
        below: The log length-scales and warps of the level just below, and ``cheapest`` those of level 0.
        sizes: Per term, the mean of its kernel over the rows.
    """

    log_variance: float
    scale: list[float]
    counts: list[bool]
    below: tuple[list[float], list[float]] | None
    cheapest: tuple[list[float], list[float]] | None
    sizes: list[float]

    @classmethod
    def of(
        cls, shape: FitShape, data: FitData, counts: Tensor, lower: Sequence[LevelPrior], sizes: list[float]
    ) -> "PriorCentres":
        spare = shape.degrees_of_freedom
        regression = LeastSquares.solve(torch.cat([data.table[0], data.prior_table[0]]))
        share = float(regression.residual[: shape.num_rows].square().sum()) / max(spare, 1)
        if spare < FEW_SPARE_ROWS:
            # Lean on a discrepancy as large as the spread, lest a chance fit of few rows shrink the intervals.
            share = max(share, 1e-4) ** (max(spare, 0) / FEW_SPARE_ROWS)
        return cls(
            math.log(max(share, 1e-16)),
            regression.coefficients[shape.num_trend :].tolist(),
            counts.tolist(),
            _lengthscales_and_warps(lower[-1]) if lower else None,
            _lengthscales_and_warps(lower[0]) if lower else None,
            sizes,
        )


def weak_priors(structure: Structure, shape: FitShape, centres: PriorCentres, num_dials: int) -> dict[str, Normal]:
    """Normal priors on the warps, and on the logs of length-scales and variances, by name."""
    lower = centres.cheapest if structure.is_alike else centres.below
    priors = stationary_priors(centres.counts, lower, structure.deviations, structure.is_alike)
    deviation = _LOG_VARIANCE_DEVIATION * structure.looseness
    for term, size in zip(shape.terms, centres.sizes, strict=True):
        offset = term.offset + structure.offsets.get(term.name, 0.0) - math.log(max(size, 1e-6))
        priors[term.parameter] = Normal(centres.log_variance + offset, deviation)
    deviation = deviation / 2 if shape.degrees_of_freedom < FEW_SPARE_ROWS else deviation
    priors[OWN.parameter] = Normal(priors[OWN.parameter].mean, deviation if shape.variance_shape is None else math.inf)
    priors[LINK_LENGTHSCALE.name] = LINK_PRIOR
    priors[NOISE] = Normal(centres.log_variance + _NOISE_OFFSET, _LOG_VARIANCE_DEVIATION)
    priors |= {noise_decay_name(dial): NOISE_DECAY_PRIOR for dial in range(num_dials)}
    return priors | discretization_priors(num_dials, centres.log_variance)


def start_shifts(model: CandidateModel, has_priors: bool, has_choice: bool) -> list[tuple[float, float]]:
    """Where the starts lie from the prior's mean, in the logs of the inputs' length-scales and of the link's."""
    if not has_priors:
        return [(shift, 0.0) for shift in (-2.5, -1.5, -0.5, 0.7)]
    if any(Correlation.LINK in term_named(name).correlations for name in model.structure.terms):
        # Start where the curve does the work.
        return [(1.0, -1.0)] if model.is_noisy else [(0.5, -1.0), (0.4, 0.0)]
    if model.structure.is_alike:
        return [(0.0, 0.0)]
    if has_choice and not model.is_noisy and model.kernel != "rbf":
        # A Matérn kernel seldom has a second optimum, and then a rival stands in.
        return [(-0.3, 0.0)]
    return [(-0.5, 0.0)] if model.is_noisy else [(-1.0, 0.0), (0.4, 0.0)]


def weigh(models: Sequence[CandidateModel], values: Sequence[float], most: int) -> dict[int, float]:
    """The places of the candidates to average, ascending, with their weights."""
    best, *others = sorted(range(len(values)), key=values.__getitem__)
    # A level is noisy or not, because any share of noise would keep a deterministic code from being interpolated.
    alike = [place for place in others if models[place].is_noisy == models[best].is_noisy][: most - 1]
    weights = {best: 1.0} | {place: math.exp((values[best] - values[place]) / _TEMPERATURE) for place in alike}
    kept = sorted(place for place, weight in weights.items() if weight >= _LEAST_WEIGHT)
    return {place: weights[place] / sum(weights[other] for other in kept) for place in kept}


def _lengthscales_and_warps(prior: LevelPrior) -> tuple[list[float], list[float]] | None:
    """The log length-scales (NaN for an input that does not count) and the warps of a level's heaviest candidate."""
    stationary = prior.kernel.stationary
    if not isinstance(stationary, Stationary):
        return None
    main = prior.kernel.main
    lengthscales = stationary.inverse_lengthscale[main].log().neg().masked_fill(~prior.kernel.view.counts, math.nan)
    warps = torch.zeros_like(lengthscales) if stationary.strength is None else stationary.strength[main]
    return lengthscales.tolist(), warps.tolist()
