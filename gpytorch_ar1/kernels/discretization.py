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
class MeshFeatures:
    """What ``mesh`` needs of ``… x K x n`` settings. Its matrices, ``… x K x n x m``, then take few passes.

    Attributes:
        regular: The three terms of Richardson's expansion, in one more dimension.
        irregular: ``c t^(2p)``, in a last dimension of size 1.
        log_power: ``p log t``, likewise.
    """

    regular: Tensor
    irregular: Tensor
    log_power: Tensor

    def irregular_part(self, right: "MeshFeatures") -> Tensor:
        return torch.minimum(self.irregular, right.irregular.mT)

    def mesh(self, right: "MeshFeatures", irregular_part: Tensor | None = None) -> Tensor:
        part = self.irregular_part(right) if irregular_part is None else irregular_part
        return (self.regular @ right.regular.mT).add_(part)

    def diagonal(self) -> Tensor:
        return vecdot(self.regular, self.regular)[..., None] + self.irregular

    def order_slope(self, right: "MeshFeatures", irregular_part: Tensor) -> Tensor:
        """The derivative of ``mesh`` in ``log p``."""
        first = torch.cat([self.log_power * self.regular, self.regular], -1)
        second = torch.cat([right.regular, right.log_power * right.regular], -1)
        return (first @ second.mT).addcmul_(torch.minimum(self.log_power, right.log_power.mT), irregular_part, value=2)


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

    def features(self, t: Tensor) -> MeshFeatures:
        """At the ``… x n x k`` distances of all dials. The floors keep logs and gradients finite at the target."""
        t, (a, b, c) = t[..., self.dial, None], self.expansion
        log_power = (self.order * t.clamp_min(1e-300).log()).clamp_min(-60.0)
        power = log_power.exp()
        regular = torch.cat([power, power * t * a.sqrt(), power * t.square() * b.sqrt()], -1)
        return MeshFeatures(regular, c * power.square(), log_power)

    def shape(self, kernels: Sequence[Tensor]) -> Tensor:
        """From r and the two `polynomial_kernels`."""
        first, second, third = self.variances
        return (first * kernels[0]).addcmul_(second, kernels[1]).addcmul_(third, kernels[2])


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
        products = [own.shape(kernels) * _features(own, left).mesh(_features(own, right)) for own in self.errors]
        return _total(products).sum(-3)

    def diagonal(self, points: Points) -> Tensor:
        linear, paired = (vecdot(own, own)[..., None, :, None] for own in polynomial_features(points))
        kernels = torch.ones_like(linear), linear, paired.square()
        return _total([own.shape(kernels) * _features(own, points).diagonal() for own in self.errors]).sum(-3)[..., 0]

    def sensitivities(self, left: Points, right: Points, weights: Tensor) -> Tensor:
        """How ``Σ_j weights_j k(x, x_j)`` depends on what extrapolation assumes: ``n x errors x 3``.

        The columns are its derivative in the log of the order, the error itself, and one deviation of the step beyond
        the finest run.
        """
        kernels, columns = self._kernels(left, right), []
        for own in self.errors:
            shape, first, second = own.shape(kernels), _features(own, left), _features(own, right)
            part = first.irregular_part(second)
            mesh, at_finest = first.mesh(second, part), own.features(left.t.maximum(self.finest)).mesh(second)
            factors = first.order_slope(second, part), mesh, _DISTRUST * (mesh - at_finest)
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
        self._kernels, self._errors = [self._stationary.matrix, *polynomials.unbind(1)], []
        for dial in dials:
            error = DialError.of(dial, values)
            features = error.features(t)
            part = features.irregular_part(features)
            self._errors.append((error, features, part, error.shape(self._kernels), features.mesh(features, part)))
        self.matrix = _total([shape * mesh for *_, shape, mesh in self._errors])

    def contract(self, weights: Tensor, vector: Tensor) -> Derivatives:
        """As `StationaryBatch.contract`, but ``weights`` is left as it is."""
        derivatives, spare = {}, torch.empty_like(self.matrix)

        def of_product(first: Tensor, second: Tensor, factor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
            slope = torch.mul(first, second, out=spare)
            return factor * (weights.flatten(1)[:, None] @ slope.flatten(1)[..., None]), factor * (slope @ vector)

        for error, features, part, shape, mesh in self._errors:
            # The terms of a and b have rank one, so they need no matrix of their own.
            further = features.regular[..., 1:]
            further_traces = (further * (torch.mul(weights, shape, out=spare) @ further)).sum(-2, keepdim=True)
            pairs = [
                of_product(shape, features.order_slope(features, part)),
                (further_traces, further * (shape @ (further * vector))),
                of_product(shape, part),
                *(of_product(mesh, *own) for own in zip(self._kernels, error.variances, strict=True)),
            ]
            traces, products = (torch.cat(side, -1) for side in zip(*pairs, strict=True))
            derivatives[dial_names(error.dial)[0]] = traces[:, 0], products
        multiplier = _total([error.variances[0] * mesh for error, *_, mesh in self._errors])
        shared = self._stationary.contract(spare.copy_(weights), vector, multiplier)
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


def _features(error: DialError, points: Points) -> MeshFeatures:
    return error.features(points.t.unsqueeze(-3))


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
