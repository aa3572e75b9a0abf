"""The covariance of δ: a sum of terms, averaged over a level's candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.kernels.discretization import Discretization
from gpytorch_ar1.kernels.inputs import Clipped, InputView
from gpytorch_ar1.kernels.stationary import Stationary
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
        merged: ``… x n x f``, the polynomials and then the features of the linear terms. None without such terms.
    """

    points: Points
    merged: Tensor | None

    @property
    def unit(self) -> Tensor:
        """What a user's kernel sees: ``… x n x d`` points of the unit cube."""
        return self.points.x + 0.5


@dataclass(frozen=True)
class WeightedTerm:
    """A term with its ``K`` variances, each already multiplied by its candidate's weight, and their ``total``."""

    kind: KernelTerm
    variances: Tensor
    total: Tensor

    @classmethod
    def of(cls, kind: KernelTerm, variances: Tensor) -> "WeightedTerm":
        return cls(kind, variances, variances.sum())


@dataclass(frozen=True)
class LinkTerms:
    """The terms with k_u, under the ``L`` candidates that have any. The other tensors are ``L x 1 x 1``.

    Attributes:
        candidates: Their places.
        squared_lengthscale: In the units of the level below.
        alone: The variances of k_u alone.
        composed: Those of k_u times r.
    """

    candidates: Tensor
    squared_lengthscale: Tensor
    alone: Tensor
    composed: Tensor

    @classmethod
    def of(cls, terms: Sequence[WeightedTerm], squared_lengthscale: Tensor) -> "LinkTerms":
        alone, composed = (
            sum((term.variances for term in terms if term.kind.correlations == key), 0 * terms[0].variances)
            for key in (Correlation.LINK, Correlation.INPUTS | Correlation.LINK)
        )
        used = (alone + composed).nonzero()[:, 0]
        return cls(used, squared_lengthscale[used], alone[used, None, None], composed[used, None, None])


@dataclass(frozen=True)
class LevelKernel:
    """``k(x, x') = Σ_candidates Σ_terms variance · gram(features, features') · correlations``, plus any dials' errors.

    Terms that can share their arithmetic are gathered here. `KernelColumns` computes the covariances.

    Attributes:
        stationary: The candidates' r, or a user's kernel.
        link_lengthscale: ``K x 1 x 1`` squared length-scales of k_u, if a term has it.
        linear: The terms that are inner products of features.
        others: The other terms. The first is δ's own.
        needs: What the terms read of the levels below.
        main: The place of the heaviest candidate.
        discretization: The errors of the dials that vary on the level, if any do.
        link: The terms with k_u, if there are any.
        linear_weights: The ``f`` variances of the merged features, if there are any.
        pair_weights: For each squared polynomial, the weights on those features of the inner product that it squares.
        separate: The terms beside δ's own that none of those three covers.
        constant: The prior variance of the terms without features.
    """

    view: InputView
    lower: LowerScales
    stationary: Stationary | Kernel
    link_lengthscale: Tensor | None
    linear: tuple[WeightedTerm, ...]
    others: tuple[WeightedTerm, ...]
    needs: Needs
    main: int
    discretization: Discretization | None
    link: LinkTerms | None
    linear_weights: Tensor | None
    pair_weights: tuple[Tensor, ...]
    separate: tuple[WeightedTerm, ...]
    constant: Tensor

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
        linked = [term for term in others if Correlation.LINK in term.kind.correlations]
        link = None if link_lengthscale is None else LinkTerms.of(linked, link_lengthscale * lower.spread.square())
        separate = tuple(
            term
            for term in others[1:]
            if Correlation.LINK not in term.kind.correlations and not isinstance(term.kind, Polynomial)
        )
        linear_weights, pair_weights = _feature_weights(linear, others, len(view.counts), lower.source_map.shape[-1])
        return cls(
            view=view,
            lower=lower,
            stationary=stationary,
            link_lengthscale=link_lengthscale,
            linear=linear,
            others=others,
            needs=needs_of(term.kind for term in terms),
            main=main,
            discretization=discretization,
            link=link,
            linear_weights=linear_weights,
            pair_weights=pair_weights,
            separate=separate,
            constant=sum((term.total for term in linked), others[0].total),
        )

    @property
    def variance(self) -> Tensor:
        """σ²."""
        return self.others[0].total

    @property
    def is_curved(self) -> bool:
        """Whether δ depends on the value of the level below."""
        return Needs.MEAN in self.needs

    def points(
        self, x: Tensor, below: LowerLevels, needs: Needs, has_features: bool, alike: Points | None = None
    ) -> Points:
        """``n x d`` points of the unit cube, as terms with these ``needs`` see them. ``x`` fills the other fields.

        ``alike`` may hold the same points under an equal view, which spares computing the inputs' fields again.
        """
        view, lower = self.view, self.lower
        if alike is None:
            coordinates, t, codes = view.coordinates(x), view.dial_distances(x), view.codes(x)
            clipped = Clipped.of(coordinates)
        else:
            coordinates, t, codes, clipped = alike.x, alike.t, alike.codes, alike.clipped
        legendre = mean = variance = u = size = gradient = sources = x
        if has_features:
            is_known = alike is not None and alike.legendre.ndim > x.ndim
            legendre = alike.legendre if alike and is_known else view.legendre(coordinates, clipped)
        if needs:
            mean, u = below.mean, lower.standardised(below.mean)
        if Needs.VARIANCE in needs:
            variance = below.variance
        if Needs.SIZE in needs:
            size = torch.stack([mean, lower.spread.expand_as(u)], -1) / (lower.mean**2 + lower.spread**2).sqrt()
        if Needs.GRADIENT in needs:
            gradient = below.gradient if view.keeps is None else below.gradient * view.keeps
        if Needs.SOURCES in needs:
            sources = torch.cat([torch.stack([torch.ones_like(u), u], -1), below.sources], -1) @ lower.source_map
        return Points(coordinates, t, clipped, codes, legendre, mean, variance, u, size, gradient, sources)

    def embed(self, x: Tensor, below: LowerLevels, alike: Points | None = None) -> Embedding:
        has_features = bool(self.linear_weights is not None or self.separate or self.discretization)
        points = self.points(x, below, self.needs, has_features, alike)
        if self.linear_weights is None:
            return Embedding(points, None)
        own: list = [term.kind.features(points) for term in self.linear if not isinstance(term.kind, Polynomial)]
        polynomials = points.legendre.flatten(-2)
        return Embedding(points, torch.cat([polynomials, *own], -1) if own else polynomials)

    def diagonal(self, embedding: Embedding) -> Tensor:
        """``… x n`` prior variances."""
        total, points = self.constant, embedding.points
        if not isinstance(self.stationary, Stationary):
            with_inputs = sum(term.total for term in self.others if Correlation.INPUTS in term.kind.correlations)
            total = total + with_inputs * (self.stationary(embedding.unit, diag=True) - 1)
        if embedding.merged is not None and self.linear_weights is not None:
            squares = embedding.merged * embedding.merged
            total = total + squares @ self.linear_weights
            for weights in self.pair_weights:
                norm = squares @ weights
                total = total.addcmul(norm, norm)
        if self.discretization is not None:
            total = total + self.discretization.diagonal(points)
        for term in self.separate:
            features = term.kind.features(points)
            total = total + term.total * (1.0 if features is None else term.kind.gram_diagonal(features))
        return total if total.ndim else total.expand(points.x.shape[:-1])

    def slope_variance(self, embedding: Embedding) -> Tensor:
        """``… x n`` prior variances of δ's derivative in the level below."""
        total = embedding.points.x.new_zeros(embedding.points.x.shape[:-1])
        for term in (*self.linear, *self.separate):
            if (slopes := term.kind.feature_slopes(embedding.points)) is not None:
                total = total + term.total * term.kind.gram_diagonal(slopes) / self.lower.spread.square()
        link = self.link
        return total if link is None else total + ((link.alone + link.composed) / link.squared_lengthscale).sum()


def _feature_weights(
    linear: Sequence[WeightedTerm], others: Sequence[WeightedTerm], num_inputs: int, num_sources: int
) -> tuple[Tensor | None, tuple[Tensor, ...]]:
    """`LevelKernel.linear_weights` and `LevelKernel.pair_weights`."""
    if not linear and not any(isinstance(term.kind, Polynomial) for term in others):
        return None, ()
    like = others[0].total
    shares, own = like.new_zeros(3), []
    for term in linear:
        if isinstance(term.kind, Polynomial):
            shares = shares + term.total * like.new_tensor(term.kind.shares)
        else:
            own.append(term.total.expand(term.kind.num_features(num_inputs, num_sources)))
    pairs = [
        (term.total.sqrt() * like.new_tensor(term.kind.shares)).repeat_interleave(num_inputs)
        for term in others
        if isinstance(term.kind, Polynomial)
    ]
    weights = torch.cat([shares.repeat_interleave(num_inputs), *own])
    return weights, tuple(torch.nn.functional.pad(pair, (0, len(weights) - len(pair))) for pair in pairs)
