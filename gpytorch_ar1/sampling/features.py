"""Random Fourier features of the kernel's terms that have correlations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.random import Generator
from scipy.stats import qmc
from torch import Tensor

from gpytorch_ar1.kernels.kernel import Embedding, LevelKernel, WeightedTerm
from gpytorch_ar1.kernels.stationary import Stationary
from gpytorch_ar1.kernels.terms import Correlation, KernelTerm
from gpytorch_ar1.linalg.regression import relative_jitter, safe_cholesky, solve_lower, with_diagonal
from gpytorch_ar1.sampling.spectra import sample_spectrum

_NUM_LANDMARKS = 1024


def normals(rng: Generator, like: Tensor, *shape: int) -> Tensor:
    return like.new_tensor(rng.standard_normal(shape))


@dataclass(frozen=True)
class ByCategory:
    """Independent normals with these ``deviations`` for every code, seen or not: the code is part of their seed."""

    deviations: Tensor
    seed: int

    @classmethod
    def of(cls, deviations: Tensor, rng: Generator) -> "ByCategory":
        return cls(deviations, int(rng.integers(2**63)))

    def __call__(self, codes: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        if not len(codes):
            return self.deviations[columns].expand(0, -1)
        keys, places = (codes * 1e9).round().long().unique(return_inverse=True)
        return torch.stack([self._draw(key)[columns] for key in keys.tolist()])[places]

    def _draw(self, key: int) -> Tensor:
        rng = np.random.default_rng([self.seed, key % 2**64])
        return self.deviations * normals(rng, self.deviations, len(self.deviations))


class NystromFeatures:
    """Features of a user's kernel, whose spectrum is unknown. They are exact at the support and at a filling design."""

    def __init__(self, stationary: Kernel, kernel: LevelKernel, support: Embedding, rng: Generator) -> None:
        filling = support.unit.new_tensor(qmc.Sobol(support.unit.shape[-1], seed=rng).random(_NUM_LANDMARKS))
        self.stationary = stationary
        self.landmarks = torch.cat([support.unit, kernel.view.coordinates(1.1 * (filling - 0.5)) + 0.5])
        matrix = stationary(self.landmarks).to_dense().clone()
        self.factor, _ = safe_cholesky(with_diagonal(matrix, relative_jitter(1) * matrix.diagonal()))

    def features(self, embedding: Embedding) -> Tensor:
        return solve_lower(self.factor, self.stationary(self.landmarks, embedding.unit).to_dense()).T

    def missed(self, embedding: Embedding) -> Tensor:
        """The part of the kernel's diagonal that the features leave out."""
        return self.stationary(embedding.unit, diag=True) - self.features(embedding).square().sum(-1)


@dataclass(frozen=True)
class FourierFeatures:
    """``F`` random Fourier features that add up to one candidate's share of one of the kernel's ``others``.

    Attributes:
        kind: That term.
        stationary: The candidates' r, unless the kernel is a user's.
        variances: ``F``.
        numbers: ``F``, each feature's place in the pool that it came from.
        inputs: ``d x F`` frequencies in the candidate's scaled coordinates, or None.
        link: ``F`` frequencies in the level below, or None.
        corners: Per categorical input, its phases.
        envelopes: Under a user's kernel, its features and their ``M x F`` weights in each feature's amplitude.
    """

    kind: KernelTerm
    stationary: Stationary | None
    candidate: int
    variances: Tensor
    numbers: Tensor
    inputs: Tensor | None
    link: Tensor | None
    corners: Sequence[ByCategory]
    envelopes: tuple[NystromFeatures, Tensor] | None

    @classmethod
    def pool(
        cls, kernel: LevelKernel, term: int, candidate: int, size: int, nystrom: NystromFeatures | None, rng: Generator
    ) -> "FourierFeatures":
        """Many more features than a path can afford."""
        own: WeightedTerm = kernel.others[term]
        like, name, relevance, scales = own.total, "rbf", own.variances[:0], own.variances[:0]
        has_inputs, has_link = (
            correlation in own.kind.correlations for correlation in (Correlation.INPUTS, Correlation.LINK)
        )
        if has_inputs and isinstance(kernel.stationary, Stationary):
            name, inverse_lengthscale = kernel.stationary.names[candidate], kernel.stationary.inverse_lengthscale
            relevance = inverse_lengthscale[candidate] * kernel.view.numeric
            # Categories are the corners of a simplex with edges of 1.
            scales = inverse_lengthscale[candidate, kernel.view.categories] / math.sqrt(2)
        spectrum = sample_spectrum(name, len(relevance), has_link, size, rng)
        frequencies, link, envelopes = like.new_tensor(spectrum.frequencies.T), None, None
        if has_link and kernel.link_lengthscale is not None:
            link, frequencies = frequencies[0] * kernel.link_lengthscale[candidate, 0].rsqrt(), frequencies[1:]
        if has_inputs and nystrom is not None:
            envelopes = nystrom, normals(rng, like, len(nystrom.landmarks), size)
        return cls(
            own.kind,
            kernel.stationary if isinstance(kernel.stationary, Stationary) else None,
            candidate,
            own.variances[candidate] * like.new_tensor(spectrum.weights),
            torch.arange(size, device=like.device),
            frequencies[relevance.argsort(descending=True).argsort()] if len(relevance) else None,
            link,
            [ByCategory.of(scale * like.new_tensor(spectrum.stretch), rng) for scale in scales],
            envelopes,
        )

    def select(self, kept: Tensor, chances: Tensor | float = 1.0) -> "FourierFeatures":
        """The ``kept`` features. They stand in for the others, if they were picked with these ``chances``."""
        return replace(
            self,
            variances=(self.variances / chances)[kept],
            numbers=self.numbers[kept],
            inputs=None if self.inputs is None else self.inputs[:, kept],
            link=None if self.link is None else self.link[kept],
            envelopes=self.envelopes and (self.envelopes[0], self.envelopes[1][:, kept]),
        )

    def __call__(self, embedding: Embedding, lower: Tensor) -> tuple[Tensor, Tensor]:
        """The ``n x F`` cosines and sines, times the term's feature if it has one.

        k_u is a mean over errors of the level below. ``lower`` has draws of those, of which each feature takes one.
        """
        points, amplitude = embedding.points, self.kind.features(embedding.points)
        if self.inputs is None or self.stationary is None:
            phase = lower.new_zeros(len(lower), len(self.numbers))
        else:
            phase = self.stationary.scaled(points.clipped).points[self.candidate] @ self.inputs
        if self.link is not None:
            phase = phase.addcmul((points.u[:, None] + lower)[:, self.numbers % lower.shape[-1]], self.link)
        for column, corners in enumerate(self.corners):
            phase = phase + corners(points.codes[:, column], self.numbers)  # type: ignore[index]
        if self.envelopes is not None:
            envelope = self.envelopes[0].features(embedding) @ self.envelopes[1]
            amplitude = envelope if amplitude is None else amplitude * envelope
        return (phase.cos(), phase.sin()) if amplitude is None else (amplitude * phase.cos(), amplitude * phase.sin())
