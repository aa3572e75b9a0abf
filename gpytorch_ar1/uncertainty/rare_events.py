"""Weighted samples of the inputs that resolve rare events. An event is where a function, its margin, is positive.

Subset simulation (Au and Beck, 2001) finds the event in standard normal space. A Gaussian mixture that is fitted to its
last points is then the density for importance sampling, which is unbiased however well or badly the mixture fits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from gpytorch_ar1.uncertainty.distributions import InputDistribution
from gpytorch_ar1.uncertainty.mixture import GaussianMixture, scatter_matrix, split_into_clusters

# A sample consists of this many independent groups, whose scatter measures the error of integration.
NUM_GROUPS = 16
# No smaller probability is looked for.
LEAST_PROBABILITY = 1e-12
# Each stage of subset simulation keeps the best 256 of 4,096 points, and grows a Markov chain from each.
_CHAINS, _CHAIN_LENGTH = 256, 16
_MOST_CLUSTERS = 8

# From ``n x d`` inputs to ``n`` values.
Margin = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class WeightedSample:
    """``n x d`` inputs, over which the sum of ``weights`` times a function estimates that function's expectation.

    Point ``i`` is in group ``i % NUM_GROUPS``.
    """

    x: np.ndarray
    weights: np.ndarray

    def without_each_group(self) -> np.ndarray:
        """``k x n`` weights, each row of which leaves out one group, for the jackknife."""
        count = min(NUM_GROUPS, len(self.x))
        is_kept = np.arange(len(self.x)) % count != np.arange(count)[:, None]
        return self.weights * is_kept / is_kept.mean(1, keepdims=True)


def importance_sample(
    distribution: InputDistribution,
    margins: Sequence[Margin],
    size: int,
    rng: np.random.Generator,
    least_probability: float = LEAST_PROBABILITY,
) -> WeightedSample:
    """A sample of the inputs, most of which lies in or near the events. With no event it is a plain sample.

    Args:
        distribution: That of the inputs.
        margins: One function for each event.
        size: The number of points, which is rounded up to a power of two.
        rng: Decides the points.
        least_probability: The search for an event ends with the region of this probability where its margin is highest.

    Example:
        >>> sample = importance_sample(distribution, [lambda x: stress(x) - 170], 2**15, rng)
        >>> probability = sample.weights @ (stress(sample.x) > 170)
    """
    width = len(distribution)
    found = [_proposal(_subset_simulation(distribution, m, least_probability, rng), rng) for m in margins]
    # The inputs' own density bounds the weights, and a wider one looks for regions that the search has missed.
    defences = [GaussianMixture.isotropic(width, variance) for variance in (1, 1 + 8 / width**0.5)]
    shares = [*(8 / len(found) for _ in found), 1, 1]
    proposal = GaussianMixture.blend([*found, *defences], shares) if found else defences[0]
    exponent = (-(-size // NUM_GROUPS) - 1).bit_length()
    groups = [qmc.Sobol(1 + width, seed=rng).random_base2(exponent) for _ in range(NUM_GROUPS)]
    # Sobol' points lie on a grid that includes zero.
    unit = np.stack(groups, 1).reshape(-1, 1 + width) + 2**-31
    points = proposal.sample(unit[:, 0], ndtri(unit[:, 1:]))
    return WeightedSample(distribution.from_normal(points), np.exp(proposal.log_ratio(points)) / len(points))


def _subset_simulation(
    distribution: InputDistribution, margin: Margin, least_probability: float, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal points, conditioned on the event, or on coming as near to it as any can."""
    points = rng.standard_normal((_CHAINS * _CHAIN_LENGTH, len(distribution)))
    values, probability, step = margin(distribution.from_normal(points)), 1.0, 0.6
    while True:
        best = np.argsort(-values)[:_CHAINS]
        threshold, probability = values[best[-1]], probability / _CHAIN_LENGTH
        if threshold > 0:
            return points[values > 0]
        if probability <= least_probability:
            return points[values >= np.quantile(values, 1 - min(least_probability / probability / _CHAIN_LENGTH, 1))]
        chain, chain_values = [points[best]], [values[best]]
        for _ in range(_CHAIN_LENGTH - 1):
            # This move keeps the standard normal distribution, so only the margin decides, in any dimension.
            moved = np.sqrt(1 - step**2) * chain[-1] + step * rng.standard_normal(chain[-1].shape)
            moved_values = margin(distribution.from_normal(moved))
            is_accepted = moved_values >= threshold
            chain.append(np.where(is_accepted[:, None], moved, chain[-1]))
            chain_values.append(np.where(is_accepted, moved_values, chain_values[-1]))
            step = min(step * np.exp(is_accepted.mean() - 0.4), 1.0)
        points, values = np.vstack(chain), np.concatenate(chain_values)


def _proposal(points: np.ndarray, rng: np.random.Generator) -> GaussianMixture:
    """No Gaussian is narrower than the inputs' own in any direction, which keeps the weights' variance finite."""
    clusters, covariances = split_into_clusters(points, _MOST_CLUSTERS, rng), []
    for cluster in clusters:
        variances, axes = np.linalg.eigh(scatter_matrix(cluster))
        # A chain counts as about four independent points, and by chance alone so few would show this variance.
        by_chance = (1 + np.sqrt(points.shape[1] * _CHAIN_LENGTH / 4 / len(cluster))) ** 2
        covariances.append(axes * np.where(variances > by_chance, variances, 1) @ axes.T)
    return GaussianMixture.of_clusters(clusters, covariances)
