"""Tempered sequential Monte Carlo, under a standard normal prior (Del Moral, Doucet and Jasra, 2006)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from gpytorch_ar1.uncertainty.mixture import GaussianMixture, scatter_matrix, split_into_clusters, systematic_sample

# Each rise of the likelihood's power leaves this share of the particles' effective number.
_KEPT_SHARE = 0.4
# Particles move until no more than this share is still where resampling left it.
_UNMOVED_SHARE = 0.25
_MOST_MOVES = 20

# From ``n x d`` points to ``n`` values.
LogLikelihood = Callable[[np.ndarray], np.ndarray]


def sample_posterior(log_likelihood: LogLikelihood, width: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """``size x width`` samples in random order. The likelihood is switched on gradually, which keeps several modes."""
    particles = _Particles(log_likelihood, rng.standard_normal((max(512, 64 * width), width)), rng)
    while particles.power < 1:
        particles.temper()
        particles.move()
    # The last moves have already spread the particles, so each further round gives a new set of samples.
    rounds = [particles.points.copy()]
    while len(rounds) * len(particles.points) < size:
        particles.move()
        rounds.append(particles.points.copy())
    return rng.permutation(np.vstack(rounds))[:size]


class _Particles:
    """Equally weighted points that follow the prior times the likelihood to some ``power``."""

    def __init__(self, log_likelihood: LogLikelihood, points: np.ndarray, rng: np.random.Generator) -> None:
        self._log_likelihood, self._rng, self._step = log_likelihood, rng, 1 / np.sqrt(points.shape[1])
        self.points, self._values, self.power = points, log_likelihood(points), 0.0

    def temper(self) -> None:
        def spare_share(log_rise: float) -> float:
            return 1 / np.square(softmax(np.exp(log_rise) * self._values)).sum() / len(self._values) - _KEPT_SHARE

        most = np.log(1 - self.power)
        is_last = spare_share(most) >= 0
        rise = np.exp(most if is_last else brentq(spare_share, -700, most, xtol=1e-2))
        kept = systematic_sample(softmax(rise * self._values), len(self.points), self._rng)
        self.points, self._values, self.power = (
            self.points[kept],
            self._values[kept],
            1 if is_last else self.power + rise,
        )

    def move(self) -> None:
        """Metropolis-Hastings steps. Each half moves by what the other half shows, and so never by its own points."""
        halves, has_moved = np.array_split(np.arange(len(self.points)), 2), np.zeros(len(self.points), bool)
        for move in range(_MOST_MOVES):
            propose = self._by_differences if move % 3 == 2 else self._by_mixture
            for own, other in (halves, halves[::-1]):
                moved, log_ratio = propose(self.points[own], self.points[other])
                values = self._log_likelihood(moved)
                log_ratio += self.power * (values - self._values[own])
                is_accepted = -self._rng.exponential(size=len(own)) < log_ratio
                taken = own[is_accepted]
                self.points[taken], self._values[taken], has_moved[taken] = (
                    moved[is_accepted],
                    values[is_accepted],
                    True,
                )
                if move % 3 == 2:
                    self._step *= np.exp(is_accepted.mean() - 0.25)
            if 1 - has_moved.mean() <= _UNMOVED_SHARE:
                return

    def _by_mixture(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent proposals, which jump between modes; and the logarithm of Hastings' ratio with the prior."""
        width, scale = points.shape[1], others.std(0) + 1e-12
        most = min(len(others) // (10 * width), 6)
        clusters = [scale * cluster for cluster in split_into_clusters(others / scale, most, self._rng)]
        own = [scatter_matrix(cluster) for cluster in clusters]
        pooled = np.average(own, 0, [len(cluster) for cluster in clusters]) + np.diag(np.square(1e-4 * scale))
        # A small cluster borrows its shape from all, and all are a little wider than their points.
        shares = [width / (width + len(cluster)) for cluster in clusters]
        covariances = [1.2 * (share * pooled + (1 - share) * one) for share, one in zip(shares, own, strict=True)]
        fitted = GaussianMixture.of_clusters(clusters, covariances)
        # Without heavier tails than the posterior's, the particles far out would seldom move.
        tails = replace(fitted, covariances=(1 + 4 / width**0.5) * fitted.covariances)
        wide = GaussianMixture.of_clusters([others], [2 * (scatter_matrix(others) + pooled)])
        mixture = GaussianMixture.blend([fitted, tails, wide], [0.75, 0.2, 0.05])
        moved = mixture.sample(self._rng.random(len(points)), self._rng.standard_normal(points.shape))
        return moved, mixture.log_ratio(moved) - mixture.log_ratio(points)

    def _by_differences(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local steps along the difference of two other particles, which still succeed where no mixture fits."""
        first, second = others[self._rng.integers(len(others), size=(2, len(points)))]
        moved = points + self._step * (first - second)
        return moved, (np.square(points) - np.square(moved)).sum(1) / 2
