"""A mixture of Gaussians that is fitted to points, to propose more points like them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

_CLUSTERING_STEPS = 8


@dataclass(frozen=True)
class GaussianMixture:
    """``k`` Gaussians in ``d`` dimensions: their ``weights``, ``k x d`` means and ``k x d x d`` covariances."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of_clusters(cls, clusters: list[np.ndarray], covariances: list[np.ndarray]) -> "GaussianMixture":
        """Weights follow the roots of the clusters' sizes, so that a small cluster is not neglected."""
        weights = np.sqrt([len(cluster) for cluster in clusters])
        return cls(weights / weights.sum(), np.stack([cluster.mean(0) for cluster in clusters]), np.stack(covariances))

    @classmethod
    def blend(cls, mixtures: list["GaussianMixture"], shares: list[float]) -> "GaussianMixture":
        weights = np.concatenate([share * mixture.weights for mixture, share in zip(mixtures, shares, strict=True)])
        means, covariances = np.vstack([m.means for m in mixtures]), np.vstack([m.covariances for m in mixtures])
        return cls(weights / weights.sum(), means, covariances)

    @classmethod
    def isotropic(cls, width: int, variance: float) -> "GaussianMixture":
        return cls(np.ones(1), np.zeros((1, width)), variance * np.eye(width)[None])

    def sample(self, uniforms: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Each of the ``n`` uniform numbers picks a Gaussian, to which a row of the ``n x d`` normals is moved."""
        picks, points = np.searchsorted(self.weights.cumsum()[:-1], uniforms), np.empty_like(normals)
        for index, (mean, factor) in enumerate(zip(self.means, np.linalg.cholesky(self.covariances), strict=True)):
            points[picks == index] = mean + normals[picks == index] @ factor.T
        return points

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of the standard normal density over this mixture's, at ``n x d`` points."""
        terms = []
        for weight, mean, factor in zip(self.weights, self.means, np.linalg.cholesky(self.covariances), strict=True):
            whitened = solve_triangular(factor, (points - mean).T, lower=True, check_finite=False)
            terms.append(np.log(weight) - np.log(factor.diagonal()).sum() - np.square(whitened).sum(0) / 2)
        return -np.square(points).sum(1) / 2 - logsumexp(terms, 0)


def split_into_clusters(points: np.ndarray, most: int, rng: np.random.Generator) -> list[np.ndarray]:
    """By k-means, from starts that lie as far apart as they can, so that an isolated group gets its own cluster."""
    centres = points[rng.integers(len(points), size=1)]
    for _ in range(most - 1):
        centres = np.vstack([centres, points[_squared_distances(points, centres).min(1).argmax()]])
    for _ in range(_CLUSTERING_STEPS):
        nearest = _squared_distances(points, centres).argmin(1)
        clusters = [points[nearest == index] for index in np.unique(nearest)]
        centres = np.stack([cluster.mean(0) for cluster in clusters])
    return clusters


def scatter_matrix(points: np.ndarray) -> np.ndarray:
    """The ``d x d`` covariance of the points themselves, which is zero for a single one."""
    centred = points - points.mean(0)
    return centred.T @ centred / len(points)


def systematic_sample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Ascending indices, each as often as ``size`` times its share of the weights, rounded up or down at random."""
    cumulative = weights.cumsum()
    return np.searchsorted(cumulative[:-1], (np.arange(size) + rng.random()) / size * cumulative[-1], side="right")


def _squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.square(points).sum(1)[:, None] - 2 * points @ centres.T + np.square(centres).sum(1)
