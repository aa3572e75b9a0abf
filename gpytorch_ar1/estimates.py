"""The fitted parameters in the user's units, with their posteriors."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from gpytorch.kernels import Kernel
from scipy import stats
from torch import Tensor

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.data.names import Names
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.slopes import link_slopes
from gpytorch_ar1.kernels.kernel import LevelKernel
from gpytorch_ar1.kernels.stationary import Stationary
from gpytorch_ar1.kernels.terms import POLYNOMIALS
from gpytorch_ar1.levels.module import Level
from gpytorch_ar1.levels.noise import estimates_noise
from gpytorch_ar1.levels.parameters import lengthscale_owner
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.levels.structures import STRUCTURES
from gpytorch_ar1.prediction import upper_tail

_POWER_NAMES = {0.5: "square root", 0.0: "logarithm"}
# The mean slope of a level is taken over at most this many of its rows.
_MOST_ROWS_FOR_SLOPE = 2000


@dataclass(frozen=True)
class LevelEstimate:
    """One level's parameters, without the variance inflation and in the user's units. Tensors are float64.

    Under a power of the output, ``trend`` is in the powered units, and each variance is that at a typical row.

    Attributes:
        output: The output's name.
        level: The level's name.
        num_rows: Its distinct rows.
        kernel: The name of the heaviest candidate's kernel.
        lengthscale: That candidate's, one per input, at the middle of its range; ``inf`` for an input that the level
            ignores. None for a user's kernel, unless it is made of GPyTorch's own and has a single length-scale.
        variance: σ².
        noise: The noise variance: 0.0 on a deterministic level, the level's mean where it was given per row, and that
            of the coarsest run where it falls with a continuous fidelity.
        scale: γ, so that ``ρ(x) = g(x)ᵀγ``. Empty on level 0. Under a curved link or a power, the mean
            slope in the level below at the level's rows.
        trend: β. A linear basis is ``(1, x_1, …, x_d)``; a quadratic one goes on with ``x_i x_j`` for ``i ≤ j``.
        coefficient_covariance: The covariance of ``(γ, β)`` at the estimated σ².
        shape: The shape of σ²'s inverse gamma posterior (α in the paper).
        rate: Its rate (Q/2 in the paper).
        trend_variances: The variances of the automatic trend's linear, curved and interaction parts; else empty.
        jitter: The mean variance that was added to the level's rows for numerical reasons.
        link: The weight of each structure, by name, heaviest first. Empty on level 0.
        output_power: The power in which the output is modelled: 1, 0.5, or 0 for the logarithm.
        order: The order of convergence of each continuous fidelity that varies on the level, by its name.
    """

    output: str
    level: str
    num_rows: int
    kernel: str
    lengthscale: Tensor | None
    variance: float
    noise: float
    scale: Tensor
    trend: Tensor
    coefficient_covariance: Tensor
    shape: float
    rate: float
    trend_variances: Tensor
    jitter: float
    _spec: LevelSpec = field(repr=False)
    _inputs: tuple[str, ...] = field(repr=False)
    link: dict[str, float] = field(default_factory=dict)
    output_power: float = 1.0
    _logarithms: tuple[str, ...] = field(default=(), repr=False)
    order: dict[str, float] = field(default_factory=dict)
    _order_deviations: tuple[float, ...] = field(default=(), repr=False)

    def coefficient_interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the credible interval of each of ``(γ, β)``, with σ² integrated out unless it was given."""
        tail, deviation = upper_tail(probability), self.coefficient_covariance.diagonal().sqrt()
        if self._spec.variance is None:
            reach = deviation * stats.t.ppf(tail, 2 * self.shape) * math.sqrt(self.rate / self.shape / self.variance)
        else:
            reach = deviation * stats.norm.ppf(tail)
        mean = torch.cat([self.scale, self.trend])
        return mean - reach, mean + reach

    def variance_interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The ends of the credible interval of σ², under the inverse gamma distribution of ``shape`` and ``rate``.

        That distribution knows neither the fit's priors nor variance that comes from the level below. Where those put
        the estimate outside the 95 % interval, all intervals from 95 % up are stretched to it.
        """
        tail = upper_tail(probability)
        if self._spec.variance is not None:
            return self.variance, self.variance
        lower, upper = self.rate * stats.invgamma.ppf([1 - tail, tail], self.shape)
        if probability >= 0.95:
            lower, upper = min(lower, self.variance), max(upper, self.variance)
        return float(lower), float(upper)

    def __str__(self) -> str:
        lines = [("parameter", "estimate", "95 % interval")]
        for name, value, low, high in self._parameters():
            text = "none" if name == "noise" and not value else f"{value:.2g}" if name == "jitter" else f"{value:.5g}"
            lines.append((name, text, "" if math.isnan(low) else f"[{low:.4g}, {high:.4g}]"))
        width = max(len(line[0]) for line in lines)
        table = [f"  {name:<{width}}  {value:>11}  {interval}".rstrip() for name, value, interval in lines]
        title = f"{self.output}, level {self.level}: {self.num_rows} rows, kernel {self.kernel}"
        return "\n".join([title, *(f"  {finding}" for finding in self._findings()), *table])

    def _findings(self) -> list[str]:
        words = {structure.name: structure.words for structure in STRUCTURES}
        shares = [f"{words[name]} ({name}, {weight:.0%})" for name, weight in self.link.items() if weight >= 0.1]
        findings = [f"{'Or' if at else 'It is'} {share}." for at, share in enumerate(shares)]
        if self.output_power != 1:
            findings.append(
                f"The {_POWER_NAMES[self.output_power]} of the output's size is modelled. The trend is in those "
                "powered units; the other figures are in the output's own."
            )
        if self._logarithms:
            findings.append(f"Read as logarithms: {', '.join(self._logarithms)}.")
        return findings

    def _parameters(self) -> list[tuple[str, float, float, float]]:
        """Each one's name, estimate, and the ends of its 95 % interval, which are NaN where it has none."""
        terms = self._terms("scale", len(self.scale)) + self._terms("trend", len(self.trend))
        columns = (torch.cat([self.scale, self.trend]), *self.coefficient_interval())
        rows = [*zip(terms, *(column.tolist() for column in columns), strict=True)]
        rows.append(("variance", self.variance, *self.variance_interval()))
        for (name, order), deviation in zip(self.order.items(), self._order_deviations, strict=True):
            reach = math.exp(1.96 * deviation) if deviation else math.nan
            rows.append((f"order {name}", order, order / reach, order * reach))
        plain = dict(
            zip((f"{part} trend variance" for part in POLYNOMIALS), self.trend_variances.tolist(), strict=False)
        )
        if self.lengthscale is not None:
            plain |= zip((f"lengthscale {name}" for name in self._inputs), self.lengthscale.tolist(), strict=True)
        plain |= {"noise": self.noise, "jitter": self.jitter}
        return rows + [(name, value, math.nan, math.nan) for name, value in plain.items()]

    def _terms(self, part: str, size: int) -> list[str]:
        if callable(getattr(self._spec, part)):
            return [f"{part} {index}" for index in range(size)]
        products = [f"{first}*{second}" for at, first in enumerate(self._inputs) for second in self._inputs[at:]]
        return [f"{part} {term}".rstrip() for term in ["", *self._inputs, *products][:size]]


class Estimates(list[LevelEstimate]):
    """One `LevelEstimate` per level, cheapest first. It prints as a table."""

    notes: tuple[str, ...] = ()
    units: str = ""

    def __repr__(self) -> str:
        return "\n\n".join([*self.notes, *map(str, self)])

    def to_frame(self, backend: str | None = None) -> Any:
        """A row per output, level and parameter, with its estimate and 95 % interval.

        Under a transform, a column ``units`` says so. ``backend`` is ``"pandas"``, ``"polars"`` or ``"pyarrow"``; by
        default the first that is installed.
        """
        rows = []
        for record in self:
            found = {**{f"link {name}": weight for name, weight in record.link.items()}, "power": record.output_power}
            parameters = [*record._parameters(), *((*pair, math.nan, math.nan) for pair in found.items())]
            rows += [(record.output, record.level, *parameter) for parameter in parameters]
        names = ("output", "level", "parameter", "estimate", "lower", "upper")
        columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
        return make_frame(columns | ({"units": [self.units] * len(rows)} if self.units else {}), backend)


def estimate_levels(hierarchy: Hierarchy, names: Names, output: int) -> list[LevelEstimate]:
    return [_estimate(hierarchy, level, names, output) for level in hierarchy.levels]


@torch.no_grad()
def _estimate(hierarchy: Hierarchy, level: Level, names: Names, output: int) -> LevelEstimate:
    posteriors, rows, power = (
        hierarchy.level_posteriors()[: level.index + 1],
        hierarchy.rows[level.index],
        hierarchy.power,
    )
    posterior = posteriors[-1]
    prior, kernel = posterior.prior, posterior.prior.kernel
    matrix, shift = prior.to_user()
    scale, trend = (matrix @ posterior.coefficients + shift).split([level.space.num_scale, level.space.num_trend])
    root = matrix[:, : prior.num_free] @ posterior.regression.covariance_root
    if level.space.num_scale == 1 and not callable(level.spec.scale) and (kernel.is_curved or not power.is_identity):
        x = rows.x[:: len(rows) // _MOST_ROWS_FOR_SLOPE + 1] if len(rows) else rows.x.new_zeros(1, rows.x.shape[-1])
        slopes, deviations = link_slopes(posteriors, power, x)
        scale = slopes.mean()[None]
        root[0] *= deviations.mean() / root[0].norm().clamp_min(1e-300)
    unit = float(power.invert(rows.y if len(rows) else prior.offset)[1].square().mean())
    noise = unit * float(prior.noise.variances.sum())
    if not power.is_identity and len(rows) and not estimates_noise(level.spec, rows):
        noise = float((rows.noise * power.invert(rows.y)[1].square()).mean())
    shape, rate = posterior.variance_posterior()
    totals = {term.kind.name: float(term.total) for term in (*kernel.linear, *kernel.others)}
    trend_variances = [totals.get(name, 0.0) for name in POLYNOMIALS if level.spec.trend == "auto"]
    stationary, orders = kernel.stationary, level.read().orders()
    laplace = [] if posterior.order_deviations is None else posterior.order_deviations.tolist()
    return LevelEstimate(
        output=names.outputs[output],
        level=names.levels[level.index],
        num_rows=len(rows),
        kernel=stationary.names[kernel.main] if isinstance(stationary, Stationary) else type(stationary).__name__,
        lengthscale=_lengthscale(level, kernel, hierarchy.box.width[: level.space.width]),
        variance=unit * float(kernel.variance),
        noise=noise,
        scale=scale,
        trend=trend,
        coefficient_covariance=root @ root.T,
        shape=shape,
        rate=unit * rate,
        trend_variances=unit * trend.new_tensor(trend_variances),
        jitter=unit * float(posterior.regression.jitter),
        _spec=level.spec,
        _inputs=names.inputs,
        link=_link_weights(level) if level.index else {},
        output_power=power.exponent,
        _logarithms=tuple(
            name for name, ratio in zip(names.inputs, level.scaling.read().log_ratio, strict=False) if ratio
        ),
        order={names.dials[dial]: order for dial, (order, _) in orders.items()},
        _order_deviations=tuple(map(math.hypot, laplace, (spread for _, spread in orders.values()))),
    )


def _link_weights(level: Level) -> dict[str, float]:
    weights: dict[str, float] = {}
    for candidate, weight in level.read().weights.items():
        weights[candidate.structure.name] = weights.get(candidate.structure.name, 0.0) + weight
    return dict(sorted(weights.items(), key=lambda pair: -pair[1]))


def _lengthscale(level: Level, kernel: LevelKernel, width: Tensor) -> Tensor | None:
    ignores = level.scaling.read().ignores
    if isinstance(kernel.stationary, Stationary):
        unit = width / kernel.view.midpoint_slopes()
        unit[list(kernel.view.categories)] = 1.0
        return (unit / kernel.stationary.inverse_lengthscale[kernel.main]).masked_fill(ignores, math.inf)
    owner = lengthscale_owner(level.kernel)
    # A kernel of the user's own class may map the inputs to anything before its length-scale sees them.
    parts = [part for part in kernel.stationary.modules() if isinstance(part, Kernel)]
    if owner is None or any(
        part.active_dims is not None or type(part).forward.__module__.split(".")[0] != "gpytorch" for part in parts
    ):
        return None
    return (owner.lengthscale.flatten() * width).masked_fill(ignores, math.inf)
