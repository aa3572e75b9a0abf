"""Draws of δ from its prior, as functions: each term of the kernel is a sum of features with normal weights."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.kernels.kernel import Embedding, LevelKernel
from gpytorch_ar1.kernels.stationary import Stationary
from gpytorch_ar1.kernels.terms import MainEffects
from gpytorch_ar1.sampling.discretization import ErrorDraws
from gpytorch_ar1.sampling.features import ByCategory, FourierFeatures, NystromFeatures, normals

# A level's paths have this many Fourier features, unless fewer are asked for.
NUM_FEATURES = 2048
# They come from a pool per correlation, which is larger by a factor that falls with the number of correlations.
_POOL_FACTORS = (8, 8, 4, 4, 2)
_FEATURES_PER_CHUNK = 2048


class PriorDraws:
    """``count`` draws of one level's δ, made to be accurate in what the level's rows leave open.

    Args:
        support: The ``n`` points at which δ will be conditioned.
        lower: ``n x k`` draws of the error of the level below there.
        contrasts: ``r x n``, combinations of those points that are typical of what conditioning leaves open.

    Attributes:
        nystrom: What stands in for a user's kernel, or None.
        width: The most numbers that a point needs at once.
    """

    def __init__(
        self,
        kernel: LevelKernel,
        support: Embedding,
        lower: Tensor,
        contrasts: Tensor,
        count: int,
        rng: np.random.Generator,
        num_features: int = NUM_FEATURES,
    ) -> None:
        self.kernel, stationary = kernel, kernel.stationary
        self.nystrom = None if isinstance(stationary, Stationary) else NystromFeatures(stationary, kernel, support, rng)
        weights = kernel.linear_weights
        self.merged = None if weights is None else weights.sqrt()[:, None] * normals(rng, lower, len(weights), count)
        self.products: dict[int, Tensor] = {}
        self.effects: list[tuple[int, int, ByCategory]] = []
        correlations: list[tuple[int, int]] = []
        for place, term in enumerate(kernel.others):
            features = term.kind.features(support.points)
            if term.kind.correlations or features is None:
                correlations += [(place, candidate) for candidate in term.variances.nonzero()[:, 0].tolist()]
            elif isinstance(term.kind, MainEffects) and features.shape[1]:
                deviations = (term.total / features.shape[1]).sqrt().expand(count)
                self.effects += [(place, at, ByCategory.of(deviations, rng)) for at in range(features.shape[1])]
            else:
                size = term.kind.feature_map(features[:0]).shape[1]
                self.products[place] = term.total.sqrt() * normals(rng, lower, size, count)
        size = num_features * (_POOL_FACTORS[-1] if self.nystrom else _POOL_FACTORS[: len(correlations)][-1])
        pools = [FourierFeatures.pool(kernel, *correlation, size, self.nystrom, rng) for correlation in correlations]
        self.fourier = [
            (fourier, fourier.variances.sqrt()[:, None] * normals(rng, lower, 2, len(fourier.variances), count))
            for fourier in _thinned(pools, support, lower / kernel.lower.spread, contrasts, num_features, rng)
        ]
        errors = kernel.discretization
        self.errors = None if errors is None else ErrorDraws(errors, support.points, count, rng)
        self.width = max(
            count, *(len(fourier.numbers) for fourier, _ in self.fourier), *map(len, self.products.values())
        )

    def __call__(self, embedding: Embedding, lower: Tensor) -> Tensor:
        """``n x count``. ``lower`` holds the draws of the error of the level below at these ``n`` points."""
        return sum(self._summands(embedding, lower / self.kernel.lower.spread), lower.new_zeros(()))

    def _summands(self, embedding: Embedding, lower: Tensor) -> Iterator[Tensor]:
        features: list = [term.kind.features(embedding.points) for term in self.kernel.others]
        if embedding.merged is not None and self.merged is not None:
            yield embedding.merged @ self.merged
        if self.errors is not None:
            yield self.errors(embedding.points)
        for place, weights in self.products.items():
            yield self.kernel.others[place].kind.feature_map(features[place]) @ weights
        for place, column, effects in self.effects:
            yield effects(features[place][:, column])
        for fourier, weights in self.fourier:
            cosines, sines = fourier(embedding, lower)
            yield (cosines @ weights[0]).addmm(sines, weights[1])


def _thinned(
    pools: Sequence[FourierFeatures],
    support: Embedding,
    lower: Tensor,
    contrasts: Tensor,
    size: int,
    rng: np.random.Generator,
) -> list[FourierFeatures]:
    """A sample of the pools' features, each with a chance that follows its share in the contrasts' variances."""
    chunks = (pool.select(numbers) for pool in pools for numbers in pool.numbers.split(_FEATURES_PER_CHUNK))
    energies = [
        sum((contrasts @ part).square() for part in fourier(support, lower)) * fourier.variances for fourier in chunks
    ]
    shares, variances = _shares(torch.cat(energies, -1)), torch.cat([pool.variances for pool in pools])
    # Far from the rows the prior variance counts, and very near them any frequency may.
    scores = 7 * _shares(shares.square().sum(0).sqrt()) + _shares(variances) + 2 / len(variances)
    chances = size * _shares(scores)
    for _ in range(5):
        chances = (size * _shares(chances)).clamp_max(1)
    is_kept = torch.nn.functional.pad(chances, (1, 0), value=rng.random()).cumsum(0).floor().diff() > 0
    sizes = [len(pool.variances) for pool in pools]
    parts = zip(pools, is_kept.split(sizes), chances.split(sizes), strict=True)
    return [pool.select(kept, chance) for pool, kept, chance in parts if kept.any()]


def _shares(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True).clamp_min(1e-300)
