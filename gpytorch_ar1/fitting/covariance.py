"""The covariance S of a level's rows under a batch of candidates, and its derivatives in their hyperparameters."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.fitting.data import FitData, FitShape
from gpytorch_ar1.kernels.discretization import DiscretizationBatch
from gpytorch_ar1.kernels.hyperparameters import Derivatives
from gpytorch_ar1.kernels.link import LinkBatch
from gpytorch_ar1.kernels.stationary import StationaryBatch
from gpytorch_ar1.kernels.terms import OWN, Correlation
from gpytorch_ar1.levels.noise import NoiseBatch
from gpytorch_ar1.linalg.regression import relative_jitter

SCALE = "scale"


class GivenCorrelation:
    """Stands in for a `StationaryBatch` where a GPyTorch kernel made the matrix, and keeps the gradient in it."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = self.gradient = matrix.detach()[None].clone()

    def contract(self, weights: Tensor, vector: Tensor, multiplier: Tensor) -> Derivatives:
        self.gradient = weights * multiplier
        return {}


class CovarianceBatch:
    """``S = Σ_terms variance · gram ⊙ correlations + the dials' errors + ρρᵀ ⊙ C + noise``, for ``B`` candidates.

    Args:
        shape: That of the data.
        data: Each candidate's data, or one set for all.
        values: The ``B x size`` hyperparameters by name.
        variances: ``B x V``: the terms', then the noise; 0 where a candidate lacks one.
        used: Per term, whether any candidate has it.
        kernels: Each candidate's kernel.
        given: The correlation that a user's kernel puts in their place.
    """

    def __init__(
        self,
        shape: FitShape,
        data: FitData,
        values: dict[str, Tensor],
        variances: Tensor,
        used: Sequence[bool],
        kernels: Sequence[str],
        given: GivenCorrelation | None,
    ) -> None:
        self._shape, self._data, self._variances = shape, data, variances
        self._terms = {place: term for place, term in enumerate(shape.terms) if term.correlations and used[place]}
        # The stationary correlation comes last, because it overwrites the weights when it is differentiated.
        self._correlations: dict[Correlation, Any] = {}
        if any(Correlation.LINK in term.correlations for term in self._terms.values()):
            assert data.gap is not None and data.gap_variance is not None
            self._correlations[Correlation.LINK] = LinkBatch(data.gap, data.gap_variance, values)
        design = data.x, data.codes, shape.categories
        self._correlations[Correlation.INPUTS] = given or StationaryBatch(kernels, *design, values)
        for correlation in self._correlations.values():
            correlation.matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + relative_jitter(shape.num_rows))
        self._products = {place: reduce(torch.mul, self._factors(place)) for place in self._terms}

        first, *others = self._products
        self.matrix = self._products[first] * variances[:, first, None, None]
        for place in others:
            self.matrix.addcmul_(self._products[place], variances[:, place, None, None])
        grams, plain = data.plain_grams.flatten(2), variances[:, len(data.grams) : -1]
        if len(grams) == 1:
            self.matrix.flatten(1).addmm_(plain, grams[0])
        else:
            self.matrix.flatten(1)[:, None].baddbmm_(plain[:, None], grams)
        self._rho = data.scale_basis @ values[SCALE][..., None] if shape.searches_scale else data.rho
        if data.inherited is not None:
            self.matrix.addcmul_(data.inherited * self._rho, self._rho.mT)
        self._noise = NoiseBatch(
            data.given_noise, data.estimates_noise, variances[:, -1:], values, data.x.inside, data.t, shape.dials
        )
        self._errors = None
        if data.error_polynomials is not None:
            self._errors = DiscretizationBatch(kernels, *design, values, data.t, data.error_polynomials, shape.dials)
            self._errors.matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + relative_jitter(shape.num_rows))
            self.matrix.add_(self._errors.matrix)
        self.matrix.diagonal(dim1=-2, dim2=-1).add_(self._noise.variances)

    def derivatives(self, weights: Tensor, alpha: Tensor) -> list[Derivatives]:
        """``tr(weights ∂S)`` and ``∂S α``, as summands. ``weights`` is overwritten."""
        derivatives = {
            OWN.parameter: self._variance_derivatives(weights, alpha),
            **self._noise.contract(weights, alpha),
        }
        if self._shape.searches_scale:
            derivatives[SCALE] = self._scale_derivatives(weights, alpha)
        errors = {} if self._errors is None else self._errors.contract(weights, alpha)
        for kind, correlation in self._correlations.items():
            derivatives |= correlation.contract(weights, alpha, self._multiplier(kind))
        return [derivatives, errors]

    def _factors(self, place: int, left_out: Correlation = Correlation.NONE) -> list[Tensor]:
        """The matrices whose elementwise product is a term at unit variance."""
        wanted, gram = self._terms[place].correlations, self._data.grams[place]
        factors = [own.matrix for kind, own in self._correlations.items() if kind in wanted and kind is not left_out]
        return factors if gram is None else [*factors, gram]

    def _multiplier(self, kind: Correlation) -> Tensor:
        """``∂S / ∂correlation``, entry by entry."""
        total = None
        for place, term in self._terms.items():
            if kind in term.correlations:
                product = reduce(torch.mul, self._factors(place, kind), self._variances[:, place, None, None])
                total = product if total is None else total + product
        assert total is not None
        return total

    def _variance_derivatives(self, weights: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """Those in the log variances of all terms, which follow one another in the packed vector."""
        grams, flat, variances = self._data.plain_grams, weights.flatten(1), self._variances[:, :-1]
        nothing = torch.zeros_like(alpha[:, 0]), torch.zeros_like(alpha)
        pairs = [
            nothing if term is None else ((flat[:, None] @ term.flatten(1)[..., None])[:, 0], term @ alpha)
            for term in map(self._products.get, range(len(self._data.grams)))
        ]
        if len(grams) == 1:
            pairs.append((flat @ grams[0].flatten(1).T, (alpha[..., 0] @ grams[0]).permute(1, 2, 0)))
        else:
            pairs.append(((flat[:, None] @ grams.flatten(2).mT)[:, 0], (alpha.mT[:, None] @ grams)[:, :, 0].mT))
        traces, products = (torch.cat(side, -1) for side in zip(*pairs, strict=True))
        return traces * variances, products * variances[:, None]

    def _scale_derivatives(self, weights: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        inherited, basis, rho = self._data.inherited, self._data.scale_basis, self._rho
        assert inherited is not None
        traces = 2 * (((weights * inherited) @ rho) * basis).sum(-2)
        moved = inherited @ torch.cat([rho * alpha, basis * alpha], -1)
        return traces, basis * moved[..., :1] + rho * moved[..., 1:]
