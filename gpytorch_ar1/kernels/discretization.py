"""The error that a continuous fidelity leaves in a level: its covariance, its priors and its derivatives.

With ``t`` a dial's distance from its target, over the largest such distance in the data, the error has the covariance

    shape(x, x') · mesh(t, t')
    shape = v₀ r(x, x') + v₁ (1 + linear terms) + v₂ (products of pairs of inputs)
    mesh  = (t t')^p (1 + a t t' + b (t t')²) + c min(t, t')^(2p)

The first part of ``mesh`` is Richardson's expansion of order ``p``, which extrapolates. The second is that of Tuo, Wu
and Yu (2014), and stands for irregular convergence. Each dial adds one such error, and all vanish at ``t = 0``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from gpytorch_ar1.kernels.hyperparameters import Derivatives, Hyperparameter, Normal
from gpytorch_ar1.kernels.inputs import Clipped, mismatches
from gpytorch_ar1.kernels.stationary import LENGTHSCALE, Scaled, Stationary, StationaryBatch
from gpytorch_ar1.kernels.terms import Points, term_named

ERROR_LENGTHSCALE = "log_error_lengthscale"
ORDER_BOUNDS = (0.25, 6.0)
ORDER_PRIOR = Normal(math.log(1.4), 0.5)
# The step from the finest run to the limit has this relative deviation, much as in Roache's grid convergence index.
_DISTRUST = 0.2


def dial_names(dial: int) -> tuple[str, str, str]:
    """Those of the logs of ``p``, of ``(a, b, c)``, and of ``v`` over the level's squared spread."""
    return f"log_order_{dial}", f"log_expansion_{dial}", f"log_error_variances_{dial}"


def discretization_hyperparameters(width: int, num_dials: int) -> list[Hyperparameter]:
    """The logs of the ratios of r's length-scales to the level's own, and then the `dial_names` of each dial."""
    entries = [Hyperparameter(ERROR_LENGTHSCALE, width, (-5.0, 5.0))] if num_dials else []
    for order, expansion, variances in map(dial_names, range(num_dials)):
        entries.append(Hyperparameter(order, 1, (math.log(ORDER_BOUNDS[0]), math.log(ORDER_BOUNDS[1]))))
        # A further term that dwarfed the leading one would make the order mean nothing.
        entries += [Hyperparameter(expansion, 3, (-40.0, 2.0)), Hyperparameter(variances, 3, (-40.0, 12.0))]
    return entries


def discretization_priors(num_dials: int, log_variance: float) -> dict[str, Normal]:
    """For a level whose least squares residual has this log variance."""
    priors = {ERROR_LENGTHSCALE: Normal(0.0, 0.7)} if num_dials else {}
    for order, expansion, variances in map(dial_names, range(num_dials)):
        priors[order], priors[expansion] = ORDER_PRIOR, Normal([-2.0, -3.0, -5.0], 3.0)
        priors[variances] = Normal([log_variance + offset for offset in (-3.0, -3.0, -4.0)], 3.0)
    return priors


@dataclass(frozen=True)
class DialError:
    """One dial's parameters under ``K`` candidates. They have two more dimensions of size 1, for pairs of points.

    Attributes:
        dial: Its place among the model's dials.
        order: ``K``.
        expansion: ``3 x K``: a, b and c.
        variances: ``3 x K``: v, times the candidates' weights.
    """

    dial: int
    order: Tensor
    expansion: Tensor
    variances: Tensor

    @classmethod
    def of(cls, dial: int, values: Mapping[str, Tensor], factor: Tensor | float = 1.0) -> "DialError":
        order, expansion, variances = (values[name].exp().T for name in dial_names(dial))
        return cls(dial, order[0, :, None, None], expansion[..., None, None], (variances * factor)[..., None, None])

    def power(self, t: Tensor) -> Tensor:
        """``t^p``. The floor keeps logarithms and gradients finite at the target."""
        return (self.order * t.clamp_min(1e-300).log()).clamp_min(-60.0).exp()

    def mesh_parts(self, left: Tensor, right: Tensor) -> list[Tensor]:
        """The four summands of ``mesh``, at values of ``t`` that broadcast against ``K x n x m``."""
        first, second, product = self.power(left), self.power(right), left * right
        leading, irregular = first * second, torch.minimum(first, second).square()
        further = leading * product
        return [
            leading,
            self.expansion[0] * further,
            self.expansion[1] * further * product,
            self.expansion[2] * irregular,
        ]

    def order_slope(self, parts: Sequence[Tensor]) -> Tensor:
        """The derivative of ``mesh`` in ``log p``, from its parts."""
        return parts[0].log() * _total(parts[:3]) + (parts[3] / self.expansion[2]).log() * parts[3]

    def shape_parts(self, kernels: Sequence[Tensor | float]) -> list[Tensor]:
        """The three summands of ``shape``, from r and the two `polynomial_kernels`."""
        return [variance * kernel for variance, kernel in zip(self.variances, kernels, strict=True)]


@dataclass(frozen=True)
class Discretization:
    """The errors of all dials that vary on a level.

    Attributes:
        stationary: The candidates' r.
        finest: Per dial of the model, the smallest ``t`` among the level's rows.
        learns_order: Per error, whether its order is estimated.
    """

    stationary: Stationary
    errors: tuple[DialError, ...]
    finest: Tensor
    learns_order: tuple[bool, ...]

    def __call__(self, left: Points, right: Points) -> Tensor:
        """The ``… x n x m`` covariance."""
        kernels = self._kernels(left, right)
        products = [
            _total(own.shape_parts(kernels)) * _total(own.mesh_parts(*_pair(left, right, own))) for own in self.errors
        ]
        return _total(products).sum(-3)

    def diagonal(self, points: Points) -> Tensor:
        linear, paired = polynomial_features(points)
        kernels: list[Tensor | float] = [
            1.0,
            *(values[..., None, :, None] for values in (vecdot(linear, linear), vecdot(paired, paired) ** 2)),
        ]
        ts = [points.t[..., None, :, own.dial, None] for own in self.errors]
        products = [
            _total(own.shape_parts(kernels)) * _total(own.mesh_parts(t, t))
            for own, t in zip(self.errors, ts, strict=True)
        ]
        return _total(products).sum(-3)[..., 0]

    def sensitivities(self, left: Points, right: Points, weights: Tensor) -> Tensor:
        """How ``Σ_j weights_j k(x, x_j)`` depends on what extrapolation assumes: ``n x errors x 3``.

        The columns are its derivative in the log of the order, the error itself, and one deviation of the step beyond
        the finest run.
        """
        kernels, columns = self._kernels(left, right), []
        for own in self.errors:
            shape, (first, second) = _total(own.shape_parts(kernels)), _pair(left, right, own)
            parts = own.mesh_parts(first, second)
            mesh, at_finest = _total(parts), _total(own.mesh_parts(first.maximum(self.finest[own.dial]), second))
            factors = own.order_slope(parts), mesh, _DISTRUST * (mesh - at_finest)
            columns.append(torch.stack([(shape * factor).sum(-3) @ weights for factor in factors], -1))
        return torch.stack(columns, -2)

    def scaled(self, points: Points) -> Scaled:
        return self.stationary.scaled(points.clipped)

    def _kernels(self, left: Points, right: Points) -> list[Tensor]:
        mismatch = None if left.codes is None or right.codes is None else mismatches(left.codes, right.codes)
        correlation = self.stationary(self.scaled(left), self.scaled(right), mismatch)
        return [correlation, *(kernel.unsqueeze(-3) for kernel in polynomial_kernels(left, right))]


class DiscretizationBatch:
    """The errors' ``B x n x n`` covariance ``matrix`` on a design under ``B`` candidates, ready to be differentiated.

    Args:
        names, x, codes, categories, values: As for `StationaryBatch`.
        t: ``B x n x k`` or ``1 x n x k``.
        polynomials: The two `polynomial_kernels` of the design, stacked on dimension 1.
        dials: The places of those that vary.
    """

    def __init__(
        self,
        names: Sequence[str],
        x: Clipped,
        codes: Tensor | None,
        categories: tuple[int, ...],
        values: dict[str, Tensor],
        t: Tensor,
        polynomials: Tensor,
        dials: Sequence[int],
    ) -> None:
        self._width = x.inside.shape[-1]
        self._stationary = StationaryBatch(names, x, codes, categories, error_lengthscales(values))
        kernels, self._errors = [self._stationary.matrix, *polynomials.unbind(1)], []
        for dial in dials:
            error = DialError.of(dial, values)
            shapes, meshes = error.shape_parts(kernels), error.mesh_parts(t[:, :, None, dial], t[:, None, :, dial])
            self._errors.append((error, shapes, meshes, _total(shapes), _total(meshes)))
        self.matrix = _total([shape * mesh for *_, shape, mesh in self._errors])

    def contract(self, weights: Tensor, vector: Tensor) -> Derivatives:
        """As `StationaryBatch.contract`, but ``weights`` is left as it is."""
        derivatives = {}
        for error, shapes, meshes, shape, mesh in self._errors:
            pairs = [(shape, part) for part in (error.order_slope(meshes), *meshes[1:])] + [
                (mesh, part) for part in shapes
            ]
            slopes = [first * second for first, second in pairs]
            traces = torch.stack([vecdot(weights.flatten(1), slope.flatten(1)) for slope in slopes], -1)
            derivatives[dial_names(error.dial)[0]] = traces, torch.cat([slope @ vector for slope in slopes], -1)
        multiplier = _total([error.variances[0] * mesh for error, *_, mesh in self._errors])
        shared = self._stationary.contract(weights.clone(), vector, multiplier)
        traces, products = shared[LENGTHSCALE]
        return derivatives | shared | {ERROR_LENGTHSCALE: (traces[:, : self._width], products[..., : self._width])}


def error_lengthscales(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The hyperparameters, with the error's length-scales in place of the level's."""
    return {**values, LENGTHSCALE: values[LENGTHSCALE] + values[ERROR_LENGTHSCALE]}


def polynomial_features(points: Points) -> tuple[Tensor, Tensor]:
    """Those of the constant and the linear terms, and those whose squared inner product gives the pairs."""
    paired = term_named("interaction").features(points)
    assert paired is not None
    return torch.nn.functional.pad(points.legendre[..., 0, :], (1, 0), value=1.0), paired


def polynomial_kernels(left: Points, right: Points) -> tuple[Tensor, Tensor]:
    linear, paired = (
        own @ other.mT for own, other in zip(polynomial_features(left), polynomial_features(right), strict=True)
    )
    return linear, paired * paired


def _pair(left: Points, right: Points, error: DialError) -> tuple[Tensor, Tensor]:
    return left.t[..., None, :, None, error.dial], right.t[..., None, None, :, error.dial]


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
