"""The values of one level's parameters, and the prior that follows from them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.data.tensors import digest
from gpytorch_ar1.kernels.curvature import UnseenCurvature
from gpytorch_ar1.kernels.discretization import DialError, Discretization, dial_names, error_lengthscales
from gpytorch_ar1.kernels.inputs import InputView
from gpytorch_ar1.kernels.kernel import LevelKernel, LowerScales, WeightedTerm
from gpytorch_ar1.kernels.link import LINK_LENGTHSCALE
from gpytorch_ar1.kernels.stationary import Stationary
from gpytorch_ar1.kernels.terms import Correlation
from gpytorch_ar1.levels.noise import NOISE, NOISE_SLOPES, NoiseModel, estimates_noise, noise_decay_name, starting_noise
from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.levels.space import CandidateModel, ModelSpace

# With fewer degrees of freedom than this, a level's residual says little about its variance.
FEW_SPARE_ROWS = 3
# A smaller inflation is left out, which spares a large level a second pass over its rows.
_LEAST_INFLATION = 0.002
# With fewer spare rows than this, the choice of a structure is often wrong.
_ROWS_TO_CHOOSE = 14
# Few rows check a dial's limit, or none, so the kernel's variances get this further factor. The noise does not.
_DIAL_INFLATION = 2.0


@dataclass(frozen=True)
class LevelScaling:
    """What the rows fix before any search, so that the parameters are of order 1.

    Attributes:
        offset: The level's typical output, which is taken out of its trend.
        centre: The same for the level below, which is taken out before it is scaled by ρ.
        spread: The typical deviation of the level's outputs.
        lower_mean: With ``lower_spread``, what standardises the level below for the kernel.
        source_map: The map from ``(1, u)`` and the still lower levels to their features.
        coefficient_unit: A typical size of each of ``(β, γ)``.
        ignores: Per input, whether the level does not depend on it.
        log_ratio: See `InputView`.
        has_dial: Per dial, whether it varies on the level, which then has an error of its own.
        finest: Per dial, the smallest distance from its target among the level's rows, in the unit cube.
        noise_varies: Whether the noise changes over the inputs.
        curvature: The coefficients of `UnseenCurvature`, which are zero for an input with many values.
    """

    offset: Tensor
    centre: Tensor
    spread: Tensor
    lower_mean: Tensor
    lower_spread: Tensor
    source_map: Tensor
    coefficient_unit: Tensor
    ignores: Tensor
    log_ratio: Tensor
    has_dial: Tensor
    finest: Tensor
    noise_varies: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class LevelParameters:
    """All that makes one level what it is, given the rows.

    Attributes:
        weights: Those of the ``K`` candidates whose covariances are averaged, grouped by kernel.
        values: The ``K x size`` hyperparameters by name. Length-scales are logs in the unit cube, and variances are
            logs in the output's units.
        trend: β, in typical units, so that one learning rate suits all parameters.
        scale: γ, in the same way.
        inflation: The factor on the estimated variances by which predictions allow for uncertain hyperparameters.
        inducing_points: ``m x d`` raw inputs; none on an exact level.
        kernel: The level's copy of a user's GPyTorch kernel, or None.
    """

    space: ModelSpace
    scaling: LevelScaling
    weights: Mapping[CandidateModel, float]
    values: Mapping[str, Tensor]
    trend: Tensor
    scale: Tensor
    inflation: Tensor
    inducing_points: Tensor
    kernel: Kernel | None

    @property
    def is_noisy(self) -> bool:
        return any(candidate.is_noisy for candidate in self.weights)

    @property
    def coefficients(self) -> Tensor:
        """``(β, γ)`` in the output's units."""
        return torch.cat([self.trend, self.scale]) * self.scaling.coefficient_unit

    @property
    def dials(self) -> tuple[int, ...]:
        """The places of those that vary on the level."""
        return tuple(place for place, flag in enumerate(self.scaling.has_dial.tolist()) if flag)

    def orders(self) -> dict[int, tuple[float, float]]:
        """For each of the ``dials``, the heaviest candidate's order, and how far the others' logs lie from its."""
        weights, orders = self.trend.new_tensor(list(self.weights.values())), {}
        for dial in self.dials:
            logs = self.values[dial_names(dial)[0]][:, 0].detach()
            main = logs[weights.argmax()]
            orders[dial] = math.exp(main), math.sqrt(weights @ (logs - main).square())
        return orders

    def is_sparse(self, rows: Rows) -> bool:
        """Inducing points are used once there are more rows than points. Until then the exact level is cheaper."""
        return 0 < len(self.inducing_points) < len(rows)

    def degrees_of_freedom(self, box: Box, rows: Rows) -> int:
        """The rows that are left after one is spent on each coefficient that the data can move."""
        bases = self.space.bases(box, ~self.scaling.ignores)
        trend, scale = (int(basis(rows.x).any(0).sum()) if len(rows) else 1 for basis in bases)
        return len(rows) - trend - (0 if self.space.scale_is_fixed else scale)

    def fingerprint(self, *context: str) -> int:
        custom = () if self.kernel is None else self.kernel.parameters()
        return digest(*context, *self.values.values(), self.trend, self.scale, *custom)

    def view(self, box: Box) -> InputView:
        return InputView.of(
            box.varies[: self.space.width], self.scaling.ignores, self.space.categorical, self.scaling.log_ratio
        )

    def prior(self, box: Box, rows: Rows, inflated: bool = False) -> LevelPrior:
        """The level at these parameters, to which gradients flow."""
        space, scaling, view = self.space, self.scaling, self.view(box)
        is_inflated = inflated and space.spec.integrate == "all"
        inflation = self.inflation if is_inflated else 1.0
        noise_inflation = inflation / _DIAL_INFLATION if is_inflated and self.dials else inflation
        trend, scale = space.bases(box, view.keeps)
        return LevelPrior(
            kernel=self._kernel(view, inflation),
            noise=self._noise(view, rows, noise_inflation),
            trend=trend,
            scale=scale,
            offset=scaling.offset,
            centre=scaling.centre,
            spread=scaling.spread,
            coefficients=self.coefficients,
            coefficient_unit=scaling.coefficient_unit,
            num_trend=space.num_trend,
            num_free=space.num_free,
            conjugate=space.spec.prior or NormalInverseGamma(),
            held_rho=self._held_rho(),
            integrated=space.spec.integrate != "none",
            inducing_points=box.to_unit(self.inducing_points) if self.is_sparse(rows) else None,
        )

    @torch.no_grad()
    def frozen_prior(self, box: Box, rows: Rows, inflated: bool = False) -> LevelPrior:
        """The prior without gradients, and detached from a user's kernel, which may go on training."""
        kernel = None if self.kernel is None else copy.deepcopy(self.kernel).requires_grad_(False)
        return replace(self, kernel=kernel).prior(box, rows, inflated)

    def with_coefficients(self, coefficients: Tensor) -> "LevelParameters":
        trend, scale = (coefficients / self.scaling.coefficient_unit).split([len(self.trend), len(self.scale)])
        return replace(self, trend=trend, scale=self.scale if self.space.scale_is_fixed else scale)

    def with_noise(self, variance: float) -> "LevelParameters":
        """With this noise variance in every candidate."""
        weights = {candidate.with_noise(variance > 0): weight for candidate, weight in self.weights.items()}
        log_noise = torch.full_like(self.values[NOISE], math.log(variance) if variance else 0.0)
        return replace(self, weights=weights, values={**self.values, NOISE: log_noise})

    def with_starting_noise(self, rows: Rows) -> "LevelParameters":
        return self.with_noise(starting_noise(self.space.spec, rows, float(self.scaling.spread)))

    def with_inflation(self, box: Box, rows: Rows, has_choice: bool = False) -> "LevelParameters":
        """With the factor ``1 + (6 + d) / max(ν - 2, 1)``, a rule of thumb that counts the hyperparameters.

        Dials and a choice of structure add to it, as ``docs/method.md`` says.
        """
        width = max(int((box.varies[: self.space.width] & ~self.scaling.ignores).sum()), 1)
        spare = max(self.degrees_of_freedom(box, rows) - 2, 1)
        excess = (6 + width + (7 + width) * len(self.dials)) / spare
        excess += has_choice * (4 / spare + 1.5 / (1 + (spare / _ROWS_TO_CHOOSE) ** 2))
        factor = (1 + excess * (excess > _LEAST_INFLATION)) * (_DIAL_INFLATION if self.dials else 1)
        return replace(self, inflation=torch.full_like(self.inflation, factor))

    def _averaged(self, name: str, shares: list[float]) -> Tensor:
        """Each candidate's share of the variance whose log has this name."""
        return self.values[name][:, 0].exp() * self.trend.new_tensor(shares)

    def _noise(self, view: InputView, rows: Rows, inflation: Tensor | float) -> NoiseModel:
        is_estimated = estimates_noise(self.space.spec, rows)
        if not self.is_noisy:
            # Repeats that disagree prove noise, whatever an earlier fit found.
            return NoiseModel(self.trend.new_tensor([rows.replicate_variance]), inflation if is_estimated else 1.0)
        variances = self._averaged(NOISE, [weight * own.is_noisy for own, weight in self.weights.items()])
        if not is_estimated:
            return NoiseModel(variances)
        decays = tuple((self.space.width + dial, self.values[noise_decay_name(dial)].clone()) for dial in self.dials)
        slopes = (view, self.values[NOISE_SLOPES].clone()) if self.scaling.noise_varies else None
        return NoiseModel(variances, inflation, decays, slopes)

    def _discretization(self, view: InputView, inflation: Tensor | float) -> Discretization | None:
        if not (dials := self.dials):
            return None
        factor = self.trend.new_tensor(list(self.weights.values())) * self.scaling.spread.square() * inflation
        return Discretization(
            Stationary.of([own.kernel for own in self.weights], error_lengthscales(self.values), view.categories),
            tuple(DialError.of(dial, self.values, factor) for dial in dials),
            self.scaling.finest,
            tuple(dial_names(dial)[0] not in self.space.given for dial in dials),
        )

    def _kernel(self, view: InputView, inflation: Tensor | float) -> LevelKernel:
        space, scaling, weights, terms = self.space, self.scaling, list(self.weights.values()), []
        for term in space.terms:
            shares = [weight * space.has(own.structure, term) for own, weight in self.weights.items()]
            if any(shares):
                variances = self._averaged(term.parameter, shares)
                terms.append(
                    WeightedTerm.of(term, variances if term.parameter in space.given else variances * inflation)
                )
        if scaling.curvature.any():
            terms.append(WeightedTerm.of(UnseenCurvature(scaling.curvature), self.trend.new_tensor(weights)))
        stationary: Stationary | Kernel | None = self.kernel
        if stationary is None:
            stationary = Stationary.of([own.kernel for own in self.weights], self.values, view.categories)
        has_link = any(Correlation.LINK in term.kind.correlations for term in terms)
        return LevelKernel.of(
            view,
            LowerScales(scaling.lower_mean, scaling.lower_spread, scaling.source_map),
            stationary,
            (2 * self.values[LINK_LENGTHSCALE.name][..., None]).exp() if has_link else None,
            terms,
            weights.index(max(weights)),
            self._discretization(view, inflation),
        )

    def _held_rho(self) -> tuple[float, float] | None:
        for rho in {candidate.structure.rho for candidate in self.weights}:
            weight = sum(weight for candidate, weight in self.weights.items() if candidate.structure.rho == rho)
            if rho is not None and weight > 0.5:
                return rho, weight
        return None


def lengthscale_owner(kernel: Kernel | None) -> Kernel | None:
    """The part of a user's kernel that has the length-scale, if exactly one part has."""
    parts = [] if kernel is None else [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
    return parts[0] if len(parts) == 1 else None
