"""The terms of δ's kernel.

A term is a variance, times a fixed kernel of features, times any of two correlations. Those correlations hold all
hyperparameters except the variances, so a term's derivatives follow from theirs by the product rule, and its sample
paths are its `KernelTerm.feature_map` times their Fourier features.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from operator import or_

import torch
from torch import Tensor
from torch.linalg import vecdot

from gpytorch_ar1.kernels.inputs import Clipped, mismatches


class Correlation(Flag):
    """What may multiply a term: the stationary r(x, x') of the inputs, and k_u along the level below."""

    NONE = 0
    INPUTS = auto()
    LINK = auto()


class Needs(Flag):
    """What a term reads of the levels below. Only what some term needs is computed."""

    NOTHING = 0
    MEAN = auto()
    VARIANCE = auto()
    GRADIENT = auto()
    SOURCES = auto()
    SIZE = auto()


@dataclass(frozen=True)
class Points:
    """``… x n`` points, with all that a term may know of them. The levels below are frozen, so they count as known.

    Attributes:
        x: ``… x n x d`` numeric coordinates in the centred unit cube.
        t: ``… x n x k``, each dial's distance from its target, over the largest in the data.
        clipped: Those coordinates, split at the faces of the cube.
        codes: ``… x n x c`` categories.
        legendre: ``… x n x 3 x d`` polynomials of degrees 1 to 3, over √d.
        mean: ``… x n``, that of the level below.
        variance: ``… x n``, its variance.
        u: ``… x n``, that mean, standardised.
        size: ``… x n x 2``, that mean over its root mean square (not centred), and the slope of that in ``u``.
        gradient: ``… x n x d``, that of the cheapest level's standardised mean.
        sources: ``… x n x (t-1)``, the means of the still lower levels, less what ``(1, u)`` explains.
    """

    x: Tensor
    t: Tensor
    clipped: Clipped
    codes: Tensor | None
    legendre: Tensor
    mean: Tensor
    variance: Tensor
    u: Tensor
    size: Tensor
    gradient: Tensor
    sources: Tensor


class KernelTerm:
    """A term of the kernel. Subclasses give it features; without any it is a product of correlations alone.

    Args:
        name: What structures and `estimates` call it.
        offset: The prior mean of its log variance, relative to the log variance of the level's least squares residual.
        correlations: Those that multiply it.

    Attributes:
        is_linear: Whether `gram` is a plain inner product. Without correlations, such terms share one matrix product,
            and must give their `num_features`.
        is_normalised: Whether the features' size depends on the data, so that the variance's prior must allow for it.
    """

    needs = Needs.NOTHING
    is_linear = True
    is_normalised = False

    def __init__(self, name: str, offset: float, correlations: Correlation = Correlation.NONE) -> None:
        self.name, self.offset, self.correlations = name, offset, correlations
        self.parameter = "log_variance" if name == "own" else f"log_{name}_variance"
        if Correlation.LINK in correlations:
            self.needs |= Needs.MEAN | Needs.VARIANCE

    def features(self, points: Points) -> Tensor | None:
        """The ``… x n x f`` features of the points, if the term has any."""
        return None

    def num_features(self, num_inputs: int, num_sources: int) -> int:
        raise NotImplementedError

    def feature_slopes(self, points: Points) -> Tensor | None:
        """The derivative of `features` in ``u``, unless it is zero."""
        return None

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        """The ``… x n x m`` kernel of two sets of features."""
        return left @ right.mT

    def gram_diagonal(self, features: Tensor) -> Tensor:
        return vecdot(features, features)

    def feature_map(self, features: Tensor) -> Tensor:
        """``n x F`` functions whose plain inner product is `gram`. A sample path gives them normal weights."""
        return features

    def __reduce__(self) -> tuple[object, tuple[str]]:
        # Terms are known by their identity, so a copy looks its term up again.
        return term_named, (self.name,)


class Polynomial(KernelTerm):
    """``(Σ_k Σ_j share_j P_j(x_k) P_j(x'_k) / d)^power``. The power 2 gives the products of pairs of inputs."""

    def __init__(self, name: str, offset: float, shares: tuple[float, float, float], power: int = 1) -> None:
        super().__init__(name, offset)
        self.shares, self.is_linear = shares, power == 1

    def features(self, points: Points) -> Tensor:
        return (points.legendre * points.x.new_tensor(self.shares).sqrt()[:, None]).flatten(-2)

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        gram = left @ right.mT
        return gram if self.is_linear else gram * gram

    def feature_map(self, features: Tensor) -> Tensor:
        return features if self.is_linear else (features[:, :, None] * features[:, None]).flatten(1)


class MainEffects(KernelTerm):
    """The share of the categorical inputs in which two points agree, which gives each category a shrunken effect."""

    is_linear = False

    def features(self, points: Points) -> Tensor:
        return points.x[..., :0] if points.codes is None else points.codes

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        return 1 - mismatches(left, right).sum(-1) / max(left.shape[-1], 1)

    def gram_diagonal(self, features: Tensor) -> Tensor:
        return features.new_ones(features.shape[:-1])

    def feature_map(self, features: Tensor) -> Tensor:
        """With no categorical input the term is one constant. Otherwise each code gets a draw of its own."""
        return features.new_ones(len(features), 1)


class Relative(KernelTerm):
    """``w w' r``, with w the level below over its root mean square. It is an error in proportion to the value."""

    needs = Needs.MEAN | Needs.SIZE
    is_linear = False

    def features(self, points: Points) -> Tensor:
        return points.size[..., :1]

    def feature_slopes(self, points: Points) -> Tensor:
        return points.size[..., 1:]


class Slope(KernelTerm):
    """Features ``u P₁(x)``, which make ρ linear in the inputs."""

    needs = Needs.MEAN

    def num_features(self, num_inputs: int, num_sources: int) -> int:
        return num_inputs

    def features(self, points: Points) -> Tensor:
        return points.u[..., None] * self.feature_slopes(points)

    def feature_slopes(self, points: Points) -> Tensor:
        return points.legendre[..., 0, :]


class Shift(KernelTerm):
    """Features ``∂m/∂x_k`` and ``x_k ∂m/∂x_k``, for a cheap code that is right at shifted and stretched inputs."""

    needs = Needs.GRADIENT
    is_normalised = True

    def num_features(self, num_inputs: int, num_sources: int) -> int:
        return 2 * num_inputs

    def features(self, points: Points) -> Tensor:
        return torch.cat([points.gradient, math.sqrt(12) * points.x * points.gradient], -1)


class Sources(KernelTerm):
    """The still lower levels as features, for cheap codes that have no natural order or that converge with a mesh."""

    needs = Needs.SOURCES
    is_normalised = True

    def num_features(self, num_inputs: int, num_sources: int) -> int:
        return num_sources

    def features(self, points: Points) -> Tensor:
        return points.sources


OWN = KernelTerm("own", 0.5, Correlation.INPUTS)
# Terms with correlations come first.
TERMS = (
    OWN,
    KernelTerm("curve", 0.0, Correlation.LINK),
    KernelTerm("composed", 0.0, Correlation.INPUTS | Correlation.LINK),
    Relative("relative", 0.0, Correlation.INPUTS),
    Polynomial("linear", -1.0, (1.0, 0.0, 0.0)),
    Polynomial("curved", -4.0, (0.0, 0.8, 0.2)),
    Polynomial("interaction", -1.0, (0.72, 0.25, 0.03), power=2),
    MainEffects("categories", -1.0),
    Slope("slope", -1.0),
    Shift("shift", -1.0),
    Sources("sources", -1.0),
)
POLYNOMIALS = tuple(term.name for term in TERMS if isinstance(term, Polynomial))


def term_named(name: str) -> KernelTerm:
    return next(term for term in TERMS if term.name == name)


def needs_of(terms: Iterable[KernelTerm]) -> Needs:
    return reduce(or_, (term.needs for term in terms), Needs.NOTHING)
