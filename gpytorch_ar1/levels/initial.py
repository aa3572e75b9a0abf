"""A level's parameters before any fit: scaled to its rows, and at their starting values."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.kernels.discretization import dial_names, discretization_priors
from gpytorch_ar1.kernels.kernel import LowerLevels
from gpytorch_ar1.kernels.stationary import LENGTHSCALE
from gpytorch_ar1.kernels.terms import OWN
from gpytorch_ar1.levels.bases import Basis
from gpytorch_ar1.levels.noise import NOISE_DECAY_PRIOR, noise_decay_name
from gpytorch_ar1.levels.parameters import LevelParameters, LevelScaling, lengthscale_owner
from gpytorch_ar1.levels.space import ModelSpace
from gpytorch_ar1.linalg.regression import with_diagonal

# Fewer rows than this may share an input's value by chance.
_LEAST_ROWS_TO_IGNORE = 5


@torch.no_grad()
def initial_parameters(
    space: ModelSpace, box: Box, rows: Sequence[Rows], log_ratio: Tensor | None = None, kernel: Kernel | None = None
) -> LevelParameters:
    """One candidate at its start, for the ``rows`` of all levels.

    ``kernel`` is the level's present copy of a user's kernel, of which the frozen parameters are kept.
    """
    spec, own = space.spec, rows[space.index]
    inputs = box.leading(space.width)
    scaling = _scaling(space, box, rows, torch.zeros_like(inputs.width) if log_ratio is None else log_ratio)
    log_variance = 2 * math.log(scaling.spread) - (math.log(4) if space.index else 0.0)
    starts: dict[str, Any] = {term.parameter: log_variance - 2 for term in space.terms}
    starts[OWN.parameter] = log_variance if spec.variance is None else math.log(spec.variance)
    starts |= {name: prior.mean for name, prior in discretization_priors(space.num_dials, 0.0).items()}
    starts |= {noise_decay_name(dial): NOISE_DECAY_PRIOR.mean for dial in range(space.num_dials)}
    starts |= {dial_names(dial)[0]: math.log(order) for dial, order in (spec.order or {}).items()}
    values = {
        e.name: box.width.new_tensor(starts.get(e.name, 0.0)).expand(1, e.size).clone() for e in space.hyperparameters
    }
    lengthscale = _given_lengthscale(space, inputs)
    values[LENGTHSCALE] += (0.3 * inputs.num_varying.sqrt() if lengthscale is None else lengthscale).log()
    scale = box.width.new_zeros(space.num_scale)
    scale[:1] = spec.scale * scaling.lower_spread / scaling.spread if isinstance(spec.scale, float) else 1.0
    parameters = LevelParameters(
        space=space,
        scaling=scaling,
        weights={space.plain[0]: 1.0},
        values=values,
        trend=box.width.new_zeros(space.num_trend),
        scale=scale,
        inflation=box.width.new_ones(()),
        inducing_points=_inducing_points(space, box, own),
        kernel=_custom_kernel(spec.kernel, kernel, lengthscale, box) if isinstance(spec.kernel, Kernel) else None,
    )
    return parameters.with_starting_noise(own).with_inflation(box, own)


def ignored_inputs(space: ModelSpace, box: Box, rows: Sequence[Rows]) -> Tensor:
    """The inputs that the level's ``inputs`` leave out. By default they are those that vary only on higher levels."""
    varies, x = box.varies[: space.width], torch.cat([own.x[:, : space.width] for own in rows[: space.index + 1]])
    ignores = torch.zeros_like(varies)
    if space.spec.inputs is not None:
        ignores = ~ignores
        ignores[space.spec.inputs] = False
    elif space.index < len(rows) - 1 and len(x) >= _LEAST_ROWS_TO_IGNORE:
        moves = x.amax(0) - x.amin(0) > 1e-9
        ignores = varies & ~moves & moves.any()
    return ignores


def dial_ranges(space: ModelSpace, rows: Rows) -> tuple[Tensor, Tensor]:
    """The least and the largest distance of each dial from its target, in the unit cube."""
    t = rows.x[:, space.width :] + 0.5
    low, high = (t if len(t) else t.new_zeros(1, space.num_dials)).aminmax(dim=0)
    return low, high


def source_map(scaling: LevelScaling, below: LowerLevels) -> Tensor:
    """What standardises the still lower levels at the rows, after taking out what ``(1, u)`` explains of them."""
    u = (below.mean - scaling.lower_mean) / scaling.lower_spread
    basis = torch.stack([torch.ones_like(u), u], -1)
    fit = torch.linalg.solve(with_diagonal(basis.T @ basis, u.new_tensor([0.0, 1e-6])), basis.T @ below.sources)
    left, whole = ((below.sources - part).square().mean(0).sqrt() for part in (basis @ fit, below.sources.mean(0)))
    size = torch.maximum(left, 1e-3 * whole)
    # With three rows or fewer, next to nothing is left to measure.
    inverse = torch.where((size > 1e-12 * below.sources.abs().amax(0)) & (len(u) > 3), 1 / size, 0.0)
    return torch.cat([-fit * inverse, inverse.diag()])


def _scaling(space: ModelSpace, box: Box, rows: Sequence[Rows], log_ratio: Tensor) -> LevelScaling:
    spec, index, typical = space.spec, space.index, _means_and_spreads([own.y for own in rows])
    (mean, spread), (lower_mean, lower_spread) = typical[index], typical[max(index - 1, 0)]
    has_constant = isinstance(spec.trend, str) and spec.trend != "zero"
    rho_is_constant = spec.scale == "constant" or space.scale_is_fixed
    # With ρ(x) centring adds -centre ρ(x) to the mean, which only the automatic trend is free to include.
    may_centre = rho_is_constant or (spec.trend == "auto" and isinstance(spec.scale, str) and spec.prior is None)
    sizes = zip(space.bases(box, None), (space.num_trend, space.num_scale), strict=True)
    trend, scale = (_column_sizes(basis, rows[index].x, size) for basis, size in sizes)
    num_sources, (finest, coarsest) = max(index - 1, 0), dial_ranges(space, rows[index])
    return LevelScaling(
        offset=mean * has_constant,
        centre=lower_mean * (has_constant and may_centre),
        spread=spread,
        lower_mean=lower_mean,
        lower_spread=lower_spread,
        source_map=mean.new_zeros(2 + num_sources, num_sources),
        coefficient_unit=torch.cat([spread / trend, spread / lower_spread / scale]),
        ignores=ignored_inputs(space, box, rows),
        log_ratio=log_ratio * spec.is_automatic,
        has_dial=coarsest > finest,
        finest=finest,
        noise_varies=box.varies.new_tensor(spec.noise == "varying"),
        curvature=mean.new_zeros(4, space.width),
    )


def _means_and_spreads(outputs: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Those of each level. A level with too few distinct values borrows from the one below."""
    pooled = torch.cat(list(outputs))
    mean, spread = pooled.mean(), _spread(pooled) or pooled.abs().max() or pooled.new_ones(())
    typical = []
    for y in outputs:
        own = _spread(y)
        # Two values say little about a spread, unless it is so different that the units must be.
        if own and (len(y) > 2 or not spread / 100 < own < spread * 5):
            spread = own
        mean = y.mean() if len(y) else mean
        typical.append((mean, spread))
    return typical


def _spread(y: Tensor) -> Tensor | None:
    if len(y) < 2:
        return None
    spread = y.std()
    return spread if spread > 1e-14 * y.abs().max() else None


def _column_sizes(basis: Basis, x: Tensor, size: int) -> Tensor:
    """The magnitude of each column. Named bases are of order 1 by construction."""
    if isinstance(basis.form, str) or not len(x):
        return x.new_ones(size)
    magnitude = basis(x).abs().amax(0)
    return torch.where(magnitude > 0, magnitude, 1.0)


def _given_lengthscale(space: ModelSpace, box: Box) -> Tensor | None:
    """The user's, in the unit cube. A category's distance is 0 or 1 whatever its codes."""
    if space.spec.lengthscale is None:
        return None
    width = box.width.clone()
    width[list(space.categorical)] = 1.0
    return width.new_tensor(space.spec.lengthscale) / width


def _custom_kernel(given: Kernel, present: Kernel | None, lengthscale: Tensor | None, box: Box) -> Kernel:
    kernel = copy.deepcopy(given if present is None else present).to(box.width)
    for own, original in zip(kernel.parameters(), given.parameters(), strict=True):
        if own.requires_grad:
            own.copy_(original)
    if lengthscale is not None:
        if (owner := lengthscale_owner(kernel)) is None:
            raise ValueError(
                "lengthscale= needs a kernel with exactly one length-scale parameter. "
                "Set the length-scales on the kernel itself, and freeze them with requires_grad_(False)."
            )
        owner.ard_num_dims = len(lengthscale)
        owner.raw_lengthscale = Parameter(torch.zeros_like(lengthscale)[None], requires_grad=False)
        owner.lengthscale = lengthscale
    return kernel


def _inducing_points(space: ModelSpace, box: Box, rows: Rows) -> Tensor:
    given = space.spec.inducing_points or 0
    count = len(given) if isinstance(given, list) else given
    points = box.width.new_zeros(count, len(box.width))
    if len(rows) and count:
        points = box.to_raw(rows.x[torch.arange(count, device=rows.x.device) * len(rows) // count])
    if isinstance(given, list):
        # The user's locations take their dials' values from the rows.
        points[:, : space.width] = points.new_tensor(given)
    return points
