"""The covariance of δ: a sum of terms, averaged over a level's candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.linalg import vecdot

from gpytorch_ar1.kernels.discretization import Discretization
from gpytorch_ar1.kernels.inputs import Clipped, InputView, mismatches
from gpytorch_ar1.kernels.link import gap_variance, link_correlation
from gpytorch_ar1.kernels.stationary import Scaled, Stationary
from gpytorch_ar1.kernels.terms import Correlation, KernelTerm, Needs, Points, Polynomial, needs_of


@dataclass(frozen=True)
class LowerLevels:
    """What the levels below say at ``n`` points. A field that no term needs may have no columns, or be zero.

    Attributes:
        mean: ``n``, of the level just below.
        variance: ``n``, of that level.
        gradient: ``n x d``, of the cheapest level's mean over its spread.
        sources: ``n x (t-1)``, the means of the levels under the one just below.
    """

    mean: Tensor
    variance: Tensor
    gradient: Tensor
    sources: Tensor


@dataclass(frozen=True)
class LowerScales:
    """The typical ``mean`` and ``spread`` of the level below, and the map from ``(1, u, sources)`` to features."""

    mean: Tensor
    spread: Tensor
    source_map: Tensor

    def standardised(self, mean: Tensor) -> Tensor:
        return (mean - self.mean) / self.spread


@dataclass(frozen=True)
class Embedding:
    """All that the kernel needs of ``… x n`` points, computed once for each set.

    Attributes:
        scaled: For the candidates' stationary correlations; None under a user's kernel.
        merged: ``… x n x f``, the features of all linear terms, times the roots of their variances.
        features: Those of each other term.
    """

    points: Points
    scaled: Scaled | None
    merged: Tensor | None
    features: tuple[Tensor | None, ...]

    @property
    def unit(self) -> Tensor:
        """What a user's kernel sees: ``… x n x d`` points of the unit cube."""
        return self.points.x + 0.5


@dataclass(frozen=True)
class WeightedTerm:
    """A term with its ``K`` variances, each already multiplied by its candidate's weight, and their ``total``.

    Attributes:
        factor: What multiplies its gram: the variances as ``K x 1 x 1`` if it has correlations, else their total.
        roots: Those of a polynomial's shares, as ``3 x 1``.
    """

    kind: KernelTerm
    variances: Tensor
    total: Tensor
    factor: Tensor
    roots: Tensor | None

    @classmethod
    def of(cls, kind: KernelTerm, variances: Tensor) -> "WeightedTerm":
        total, roots = variances.sum(), variances.new_tensor(kind.roots) if isinstance(kind, Polynomial) else None
        return cls(kind, variances, total, variances[:, None, None] if kind.correlations else total, roots)

    def features(self, points: Points) -> Tensor | None:
        return self.kind.features(points) if self.roots is None else (points.legendre * self.roots).flatten(-2)


@dataclass(frozen=True)
class LevelKernel:
    """``k(x, x') = Σ_candidates Σ_terms variance · gram(features, features') · correlations``, plus any dials' errors.

    Attributes:
        stationary: The candidates' r, or a user's kernel.
        link_lengthscale: ``K x 1 x 1`` squared length-scales of k_u, if a term has it.
        linear: The terms that are inner products of features.
        others: The other terms. The first is δ's own.
        linear_roots: ``3 x 1``, the deviations of the linear terms' polynomials of each degree, if there are any.
        needs: What the terms read of the levels below.
        main: The place of the heaviest candidate.
        discretization: The errors of the dials that vary on the level, if any do.
    """

    view: InputView
    lower: LowerScales
    stationary: Stationary | Kernel
    link_lengthscale: Tensor | None
    linear: tuple[WeightedTerm, ...]
    others: tuple[WeightedTerm, ...]
    linear_roots: Tensor | None
    needs: Needs
    main: int
    discretization: Discretization | None

    @classmethod
    def of(
        cls,
        view: InputView,
        lower: LowerScales,
        stationary: Stationary | Kernel,
        link_lengthscale: Tensor | None,
        terms: Sequence[WeightedTerm],
        main: int,
        discretization: Discretization | None,
    ) -> "LevelKernel":
        linear = tuple(term for term in terms if term.kind.is_linear and not term.kind.correlations)
        others = tuple(term for term in terms if not term.kind.is_linear or term.kind.correlations)
        variances = [term.total * term.roots.square() for term in linear if term.roots is not None]
        roots = torch.stack(variances).sum(0).clamp_min(1e-300).sqrt() if variances else None
        needs = needs_of(term.kind for term in terms)
        return cls(view, lower, stationary, link_lengthscale, linear, others, roots, needs, main, discretization)

    @property
    def variance(self) -> Tensor:
        """σ²."""
        return self.others[0].total

    @property
    def is_curved(self) -> bool:
        """Whether δ depends on the value of the level below."""
        return Needs.MEAN in self.needs

    def points(self, x: Tensor, below: LowerLevels, needs: Needs, has_features: bool) -> Points:
        """``n x d`` points of the unit cube, as terms with these ``needs`` see them."""
        coordinates, lower = self.view.coordinates(x), self.lower
        u, variance, size, gradient, sources = below.mean, below.variance, x, below.gradient, below.sources
        if needs:
            u = lower.standardised(below.mean)
        if Needs.VARIANCE in needs:
            variance = variance / lower.spread.square()
        if Needs.MEAN in needs:
            size = torch.stack([below.mean, lower.spread.expand_as(u)], -1) / torch.hypot(lower.mean, lower.spread)
        if Needs.GRADIENT in needs and self.view.keeps is not None:
            gradient = gradient * self.view.keeps
        if Needs.SOURCES in needs:
            sources = torch.cat([torch.stack([torch.ones_like(u), u], -1), sources], -1) @ lower.source_map
        clipped = Clipped.of(coordinates.unsqueeze(-2))
        legendre = self.view.legendre(clipped) if has_features else x
        t = self.view.dial_distances(x)
        return Points(coordinates, t, clipped, self.view.codes(x), legendre, u, variance, size, gradient, sources)

    def embed(self, x: Tensor, below: LowerLevels) -> Embedding:
        points = self.points(
            x, below, self.needs, len(self.linear) + len(self.others) > 1 or self.discretization is not None
        )
        scaled = self.stationary.scaled(points.clipped) if isinstance(self.stationary, Stationary) else None
        linear = [] if self.linear_roots is None else [(points.legendre * self.linear_roots).flatten(-2)]
        linear += [term.features(points) * term.total.sqrt() for term in self.linear if term.roots is None]  # type: ignore[operator]
        merged = None if not linear else linear[0] if len(linear) == 1 else torch.cat(linear, -1)
        return Embedding(points, scaled, merged, tuple(term.features(points) for term in self.others))

    def __call__(self, left: Embedding, right: Embedding, lower_covariance: Tensor | None) -> Tensor:
        """``… x n x m``. ``lower_covariance`` is that of the level below between the two sets; None for zero."""
        return self.with_slope(left, right, lower_covariance, False)[0]

    def with_slope(
        self, left: Embedding, right: Embedding, lower_covariance: Tensor | None, wants_slope: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        """The covariances, and their derivatives in the mean of the level below at the ``left`` points."""
        correlation = self.correlation(left, right)
        factors, slope = self._factors(left, right), None
        inner = factors[Correlation.INPUTS] * correlation
        if self.link_lengthscale is not None:
            first, second = left.points, right.points
            covariance = None if lower_covariance is None else lower_covariance / self.lower.spread.square()
            gap = first.u.unsqueeze(-1) - second.u.unsqueeze(-2)
            variance = gap_variance(first.variance, second.variance, covariance)
            link, pull = link_correlation(gap.unsqueeze(-3), variance.unsqueeze(-3), self.link_lengthscale)
            composed = factors.get(Correlation.INPUTS | Correlation.LINK)
            link = link * _plus(factors.get(Correlation.LINK), None if composed is None else composed * correlation)
            inner, slope = inner + link, -_over_candidates(link * pull) if wants_slope else None
        for term, other in zip(self.others, right.features, strict=True):
            if wants_slope and other is not None and (slopes := term.kind.feature_slopes(left.points)) is not None:
                factor = _over_candidates(term.factor * correlation) if term.kind.correlations else term.factor
                slope = _plus(slope, factor * term.kind.gram(slopes, other))
        return _plus(
            factors.get(Correlation.NONE), _over_candidates(inner)
        ), None if slope is None else slope / self.lower.spread

    def with_gradient(self, left: Embedding, right: Embedding, weights: Tensor) -> tuple[Tensor, Tensor]:
        """On the cheapest level: the covariances, and the ``n x d`` gradient of ``Σ_j weights_j k(x, x_j)``."""
        assert isinstance(self.stationary, Stationary) and left.scaled and right.scaled
        correlation, slopes = self.stationary.with_slope(left.scaled, right.scaled, _mismatches(left, right))
        x, factors = left.points.x, self._factors(left, right)
        gradient = self.stationary.gradient(left.scaled, right.scaled, slopes * (factors[Correlation.INPUTS] * weights))
        # The derivatives in the polynomials at x.
        pull = None
        if self.linear_roots is not None and right.merged is not None:
            pull = (weights @ right.merged).view(3, -1) * self.linear_roots
        for term, own, other in zip(self.others, left.features, right.features, strict=True):
            if term.roots is not None and own is not None and other is not None:
                moments = other.T @ (other * (2 * term.total * weights)[:, None])
                pull = _plus(pull, (own @ moments).unflatten(-1, (3, x.shape[-1])) * term.roots)
        if pull is not None:
            gradient = gradient + (pull * self.view.legendre_slopes(left.points.clipped)).sum(-2)
        return _plus(
            factors.get(Correlation.NONE), _over_candidates(factors[Correlation.INPUTS] * correlation)
        ), gradient

    def _factors(self, left: Embedding, right: Embedding) -> dict[Correlation, Tensor]:
        """What multiplies each product of correlations: the variances times the grams, summed over its terms."""
        factors: dict[Correlation, Tensor] = {}
        if left.merged is not None and right.merged is not None:
            factors[Correlation.NONE] = left.merged @ right.merged.mT
        if self.discretization is not None:
            errors = self.discretization(left.points, right.points)
            factors[Correlation.NONE] = _plus(factors.get(Correlation.NONE), errors)
        for term, own, other in zip(self.others, left.features, right.features, strict=True):
            key = term.kind.correlations
            if own is None or other is None:
                factors[key] = _plus(factors.get(key), term.factor)
                continue
            gram = term.kind.gram(own, other)
            gram = gram.unsqueeze(-3) if key else gram
            factors[key] = torch.addcmul(factors[key], term.factor, gram) if key in factors else term.factor * gram
        return factors

    def correlation(self, left: Embedding, right: Embedding) -> Tensor:
        """``… x K x n x m``: each candidate's r."""
        if isinstance(self.stationary, Stationary):
            assert left.scaled and right.scaled
            return self.stationary(left.scaled, right.scaled, _mismatches(left, right))
        batch_shape = torch.broadcast_shapes(left.points.x.shape[:-2], right.points.x.shape[:-2])
        first, second = (side.unit.expand(*batch_shape, -1, -1) for side in (left, right))
        return self.stationary(first, second).to_dense()[..., None, :, :]

    def diagonal(self, embedding: Embedding) -> Tensor:
        """``… x n`` prior variances."""
        pairs = list(zip(self.others, embedding.features, strict=True))
        total = sum(term.total for term, features in pairs if features is None)
        if not isinstance(self.stationary, Stationary):
            with_inputs = sum(term.total for term in self.others if Correlation.INPUTS in term.kind.correlations)
            total = total + with_inputs * (self.stationary(embedding.unit, diag=True) - 1)
        assert isinstance(total, Tensor)
        if embedding.merged is not None:
            total = total + vecdot(embedding.merged, embedding.merged)
        if self.discretization is not None:
            total = total + self.discretization.diagonal(embedding.points)
        for term, features in pairs:
            if features is not None:
                total = total.addcmul(term.total, term.kind.gram_diagonal(features))
        return total if total.ndim else total.expand(embedding.points.x.shape[:-1])

    def slope_variance(self, embedding: Embedding) -> Tensor:
        """``… x n`` prior variances of δ's derivative in the level below."""
        total = torch.zeros_like(embedding.points.u)
        for term in self.others:
            if Correlation.LINK in term.kind.correlations and self.link_lengthscale is not None:
                total = total + (term.variances / self.link_lengthscale.flatten()).sum()
            elif (slopes := term.kind.feature_slopes(embedding.points)) is not None:
                total = total + term.total * term.kind.gram_diagonal(slopes)
        return total / self.lower.spread.square()


def _mismatches(left: Embedding, right: Embedding) -> Tensor | None:
    first, second = left.points.codes, right.points.codes
    return None if first is None or second is None else mismatches(first, second)


def _over_candidates(matrices: Tensor) -> Tensor:
    return matrices.squeeze(-3) if matrices.shape[-3] == 1 else matrices.sum(-3)


def _plus(first: Tensor | None, second: Tensor | None) -> Tensor:
    """The sum of those that are there."""
    total = second if first is None else first if second is None else first + second
    assert total is not None
    return total
