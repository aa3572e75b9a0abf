"""Weighted frequencies whose Fourier features add up to a correlation: ``r(x, x') ≈ Σ_f weight_f cos(ω_f · (x - x'))``.

Between close rows, all that is left of the variance lies in frequencies so high that a plain sample has none, and
its paths would be far too sure. So half of the sample is pushed into the spectrum's tails, and weighted down to match.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, gammaincinv, ndtri
from scipy.stats import qmc

# The tails are followed to a probability of exp(-depth), where rounding takes over.
_DEPTH = 28.0


@dataclass(frozen=True)
class Spectrum:
    """``F`` frequencies for unit length-scales.

    Attributes:
        frequencies: ``F x D``.
        stretch: ``F``, the deviation that any further input's Gaussian frequency would have.
        weights: ``F``, with a sum of about 1.
    """

    frequencies: np.ndarray
    stretch: np.ndarray
    weights: np.ndarray


def sample_spectrum(kernel: str, width: int, has_link: bool, size: int, rng: np.random.Generator) -> Spectrum:
    """For ``kernel`` on ``width`` inputs, the most relevant first; with a link, times a Gaussian on one before them."""
    num_stretches = {"rbf": 0, "matern52_product": width}.get(kernel, 1)
    # A Matérn-ν frequency is a Gaussian one times √(2ν / χ²), with 2ν degrees of freedom.
    freedom = 3 if kernel == "matern32" else 5
    total = has_link + width
    # A tail is a large norm of the first few Gaussian coordinates, or a small χ².
    radii = np.arange(1, 1 + (total if kernel == "rbf" else has_link))
    uniform = qmc.Sobol(1 + total + num_stretches, seed=rng).random(size).clip(1e-12, 1 - 1e-12)
    normals, probabilities = ndtri(uniform[:, 1 : 1 + total]), uniform[:, 1 + total :]
    pushed = np.array_split(np.arange(size // 2, size), max(len(radii) + num_stretches, 1))
    tail = np.exp(-_DEPTH * uniform[:, 0])
    for count, rows in zip(radii, pushed, strict=False):
        normals[rows, :count] *= np.sqrt(chdtri(count, tail[rows]) / (normals[rows, :count] ** 2).sum(1))[:, None]
    for column, rows in enumerate(pushed[len(radii) :][:num_stretches]):
        probabilities[rows, column] = tail[rows]
    squares = 2 * gammaincinv(freedom / 2, probabilities)

    tails = np.c_[chdtrc(radii, (normals**2).cumsum(1)[:, : len(radii)]), chdtr(freedom, squares)]
    # How many of the sample's frequencies fall here, for each that a plain sample of one would give.
    counts = np.array([len(rows) for rows in pushed])
    density = size // 2 + (1 / (_DEPTH * tails.clip(np.exp(-_DEPTH)))) @ counts if tails.size else np.full(size, size)
    stretch = np.sqrt(freedom / squares) if num_stretches else np.ones((size, 1))
    normals[:, has_link:] *= stretch
    return Spectrum(normals, stretch[:, 0], 1 / density)
