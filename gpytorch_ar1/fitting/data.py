"""What stays fixed while one level of one output is searched: its rows, and the levels below at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.inference.conditional import Support
from gpytorch_ar1.kernels.discretization import polynomial_kernels
from gpytorch_ar1.kernels.inputs import Clipped
from gpytorch_ar1.kernels.link import gap_variance
from gpytorch_ar1.kernels.terms import Correlation, KernelTerm, needs_of
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.regression import relative_jitter, with_diagonal


@dataclass(frozen=True)
class FitShape:
    """What the data of several searches must share to be searched in one batch.

    Attributes:
        terms: All that a candidate may have.
        categories: The places of the categorical inputs.
        dials: The places of the dials that vary on the level.
        num_prior_rows: The rows that the coefficients' prior adds to the regression.
        follows_variance: Whether that prior scales with σ².
        is_non_nested: Whether the level below is uncertain at any row. γ is then in the covariance too.
        variance_shape: That of the user's prior on σ², or None.
        noise_varies: Whether the slopes of the noise are searched.
    """

    terms: tuple[KernelTerm, ...]
    categories: tuple[int, ...]
    dials: tuple[int, ...]
    num_rows: int
    num_trend: int
    num_free: int
    num_prior_rows: int
    degrees_of_freedom: int
    follows_variance: bool
    is_non_nested: bool
    has_given_noise: bool
    variance_shape: float | None
    noise_varies: bool = False

    @property
    def searches_scale(self) -> bool:
        return self.is_non_nested and self.num_free > self.num_trend

    @property
    def has_common_factor(self) -> bool:
        """Whether the whole covariance scales with the variances, so that a common factor can be profiled out."""
        return (
            not (self.is_non_nested or self.has_given_noise or self.dials)
            and self.degrees_of_freedom > 0
            and self.variance_shape is None
        )


@dataclass(frozen=True)
class FitData:
    """The data of ``O`` searches of one shape, in units of each output's spread and of typical coefficients.

    Attributes:
        x: ``O x n x d`` coordinates.
        codes: ``O x n x c`` categories.
        t: ``O x n x k`` distances from the dials' targets.
        error_polynomials: ``O x 2 x n x n``, the polynomial kernels of their errors, if any dial varies.
        table: ``O x n x (k+1)``: the basis of the free coefficients, then what they are to explain.
        prior_table: ``O x r x (k+1)``, the rows of their prior.
        given_noise: ``O x n``.
        estimates_noise: ``O x n``, 1 for the rows that have the level's noise instead.
        plain_grams: ``O x J x n x n``, the terms without correlations at unit variance.
        grams: Per term with correlations, the ``O x n x n`` kernel of its features, if it has any.
        inherited: ``O x n x n``, the covariance of the level below, if it is uncertain.
        rho: ``O x n x 1``, where it is not searched.
        scale_basis: ``O x n x q``, where it is.
        gap: ``O x n x n``, ``u - u'``, if a term has k_u.
        gap_variance: Its variance.
        rate: ``O``, that of the user's prior on σ².
    """

    x: Clipped
    codes: Tensor | None
    t: Tensor
    error_polynomials: Tensor | None
    table: Tensor
    prior_table: Tensor
    given_noise: Tensor
    estimates_noise: Tensor
    plain_grams: Tensor
    grams: tuple[Tensor | None, ...]
    inherited: Tensor | None
    rho: Tensor
    scale_basis: Tensor
    gap: Tensor | None
    gap_variance: Tensor | None
    rate: Tensor

    @classmethod
    def joined(cls, batches: Sequence["FitData"]) -> "FitData":
        def join(*values: Any) -> Any:
            first = values[0]
            if isinstance(first, tuple):
                return tuple(map(join, *values))
            if isinstance(first, FitData | Clipped):
                return type(first)(*join(*(tuple(vars(value).values()) for value in values)))
            return None if first is None else torch.cat(values)

        return batches[0] if len(batches) == 1 else join(*batches)


def prepare(
    prior: LevelPrior, terms: Sequence[KernelTerm], support: Support, rows: Rows
) -> tuple[FitShape, FitData, list[float]]:
    """A level's data, and the mean of each term's kernel over the rows. The values in ``prior`` do not matter."""
    kernel, spread, size = prior.kernel, prior.spread, len(rows)
    points = kernel.points(rows.x, support.below, needs_of(terms), True)
    grams, sizes = [], []
    for term in terms:
        features = term.features(points)
        gram = None if features is None else term.gram(features, features)
        grams.append(None if gram is None else with_diagonal(gram, relative_jitter(size) * gram.diagonal()))
        sizes.append(float(gram.diagonal().mean()) if gram is not None and term.is_normalised else 1.0)
    plain = [gram for term, gram in zip(terms, grams, strict=True) if not term.correlations and gram is not None]

    table = prior.regression_table(prior.basis(rows.x, support.below.mean), rows.y)
    coefficient_prior = replace(prior, held_rho=None).coefficient_prior(table)
    unit = torch.nn.functional.pad(prior.coefficient_unit[: prior.num_free], (0, 1), value=1.0)
    inherited = gap = variance = None
    if support.covariance is not None:
        inherited = with_diagonal(support.covariance.clone(), support.floor())
    if any(Correlation.LINK in term.correlations for term in terms):
        gap = points.u[:, None] - points.u
        lower = torch.zeros_like(gap) if inherited is None else inherited / kernel.lower.spread.square()
        variance = gap_variance(lower.diagonal(), lower.diagonal(), lower)

    dials = () if kernel.discretization is None else tuple(error.dial for error in kernel.discretization.errors)
    shape = FitShape(
        tuple(terms),
        kernel.view.categories,
        dials,
        size,
        prior.num_trend,
        prior.num_free,
        len(coefficient_prior.table),
        coefficient_prior.degrees_of_freedom,
        coefficient_prior.follows_variance,
        inherited is not None,
        bool(rows.noise.nan_to_num(0.0).any()),
        prior.conjugate.shape,
    )
    data = FitData(
        x=Clipped.of(points.x * kernel.view.counts),
        codes=points.codes,
        t=points.t,
        error_polynomials=torch.stack(polynomial_kernels(points, points)) if dials else None,
        table=table * (unit / spread),
        prior_table=coefficient_prior.table * (unit / spread if coefficient_prior.follows_variance else unit),
        given_noise=rows.noise.nan_to_num(0.0) / spread.square(),
        estimates_noise=rows.noise.isnan().to(rows.y),
        plain_grams=torch.stack(plain) if plain else rows.y.new_zeros(0, size, size),
        grams=tuple(gram for term, gram in zip(terms, grams, strict=True) if term.correlations),
        inherited=None if inherited is None else inherited / spread.square(),
        rho=prior.rho(rows.x)[:, None],
        scale_basis=prior.scale(rows.x) * prior.coefficient_unit[prior.num_trend :],
        gap=gap,
        gap_variance=variance,
        rate=(prior.conjugate.rate or 0.0) / spread.square(),
    )
    return shape, map_tensors(data, lambda values: values[None]), sizes
