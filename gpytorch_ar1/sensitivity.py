"""Sobol' indices, estimated on each sample path (Le Gratiet, Cannamela and Iooss, 2014)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.data.tensors import median
from gpytorch_ar1.uncertainty.distributions import InputDistribution
from gpytorch_ar1.uncertainty.emulator import Emulator, Functions, check_count, chunks
from gpytorch_ar1.uncertainty.estimate import central_interval

# The points form this many independent designs, whose scatter measures the error of integration.
_NUM_DESIGNS = 8
_MORE_POINTS_FOR_MEAN = 8
# An index averages over the whole box, so its paths need fewer Fourier features than those that are read at one point.
_NUM_FEATURES = 512
# The paths take the kernel's parameters as known. Without this, 95 % intervals held 92 % of known indices.
_WIDENING = 1.25


@dataclass(frozen=True)
class SobolIndices:
    """The shares of the target's variance that are due to each input. Tensors are ``d x m``, inputs by outputs.

    Intervals hold the uncertainty of the model, and the error of integration.

    Attributes:
        first_order: The share that an input explains alone.
        total: The share in which it has any part, interactions included.
        inputs: The inputs' names.
        outputs: The outputs' names.
    """

    first_order: Tensor
    total: Tensor
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    _draws: Tensor = field(repr=False)

    def first_order_interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval of each first-order index."""
        return central_interval(self._draws[0], probability)

    def total_interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The same for the total indices."""
        return central_interval(self._draws[1], probability)

    def to_frame(self, backend: str | None = None) -> Any:
        """A row per output and input, with both indices and the ends of their 95 % intervals.

        ``backend`` is ``"pandas"``, ``"polars"`` or ``"pyarrow"``; by default the first that is installed.
        """
        columns: dict[str, Any] = {
            "output": [output for output in self.outputs for _ in self.inputs],
            "input": self.inputs * len(self.outputs),
        }
        for kind, fields in zip(("first_order", "total"), self._with_intervals(), strict=True):
            columns |= zip((kind, f"{kind}_lower", f"{kind}_upper"), (f.T.flatten() for f in fields), strict=True)
        return make_frame(columns, backend)

    def __repr__(self) -> str:
        width, kinds, blocks = max(map(len, (*self.inputs, "input"))), self._with_intervals(), []
        for output, title in enumerate(self.outputs):
            lines = [
                f"Sobol' indices of {title}, with 95 % intervals",
                f"  {'input':{width}}  {'first order':20}  total",
            ]
            for index, name in enumerate(self.inputs):
                cells = ("{:.3f} [{:.3f}, {:.3f}]".format(*(f[index, output] for f in kind)) for kind in kinds)
                lines.append(f"  {name:{width}}  {'  '.join(cells)}")
            blocks.append("\n".join(lines))
        return "\n\n".join(blocks)

    def _with_intervals(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        return [(self.first_order, *self.first_order_interval()), (self.total, *self.total_interval())]


def sobol_indices(emulator: Emulator, bounds: Any, num_paths: int, num_points: int, seed: int) -> SobolIndices:
    """The arguments are those of `AR1MultiFidelityGP.sobol`."""
    check_count("num_paths", num_paths, _NUM_DESIGNS)
    check_count("num_points", num_points, 8 * _NUM_DESIGNS)
    inputs, Y = emulator.inputs, emulator.train_outputs
    distribution = inputs.distribution(inputs.read_entries(bounds, "bounds"))
    paths = emulator.paths(num_paths, seed, _NUM_FEATURES)
    probes = np.random.default_rng(seed).random((1024, len(distribution)))
    inputs.review_reach(distribution.from_unit(probes), "the inputs' distribution")
    indices, draws = estimate_indices(paths, emulator.mean, distribution, int(num_points), seed)
    # The paths of an output that has never moved differ by a token uncertainty, which no input is to blame for.
    varies = ((Y - median(Y)).abs() > 0).any(0)
    first_order, total = varies * indices
    return SobolIndices(first_order, total, inputs.names, emulator.outputs, draws.mul_(varies))


def estimate_indices(
    paths: Functions, mean: Functions, distribution: InputDistribution, num_points: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The ``2 x d x m`` indices of ``paths`` that scatter around ``mean``, and ``2 x count x d x m`` draws of them.

    An integral over a path is that over the mean, which is cheap, plus a difference, which is small. Each of the two
    gets more points only for the inputs whose error of integration matters beside the scatter of the paths, and
    beside the other inputs.
    """
    most = 1 << (-(-num_points // _NUM_DESIGNS) - 1).bit_length()
    centre = distribution.from_unit(np.full((1, len(distribution)), 0.5))
    origin, count = mean(centre)[0], len(paths(centre))
    is_fixed = origin.new_tensor([marginal.is_fixed for marginal in distribution.marginals]) > 0

    def indices_of(moments: Tensor) -> Tensor:
        return _indices(moments, origin, is_fixed)

    def mean_sums(design: np.ndarray, inputs: list[int]) -> Tensor:
        return _sums(mean, 1, distribution, origin, design, inputs)

    def difference_sums(design: np.ndarray, inputs: list[int]) -> Tensor:
        return _sums(paths, count, distribution, origin, design, inputs).sub_(mean_sums(design, inputs))

    of_mean = _Integral(mean_sums, len(distribution), most, np.random.default_rng([seed, 0]))
    difference = _Integral(difference_sums, len(distribution), max(most // 32, 4), np.random.default_rng([seed, 1]))

    def error_of_mean() -> Tensor:
        return indices_of(of_mean.by_design).var(1).mean((0, 2)) / _NUM_DESIGNS

    # Errors and scatter are variances, one for each input.
    draws = indices_of(of_mean.pooled + difference.pooled)
    while difference.inputs and difference.size < most:
        difference.double()
        rough, draws = draws, indices_of(of_mean.pooled + difference.pooled)
        # The change on doubling the points is about the error that is left.
        scatter, error = draws.var(1).mean((0, 2)), rough.sub_(draws).square_().mean((0, 1, 3))
        difference.continue_with(error > scatter / 3 + error_of_mean() / _MORE_POINTS_FOR_MEAN + scatter.max() / 100)
    while of_mean.size < _MORE_POINTS_FOR_MEAN * most:
        # The last term is about half the error that the worst input will still have in the end.
        error, share = error_of_mean(), of_mean.size / (_MORE_POINTS_FOR_MEAN * most)
        of_mean.continue_with(error > scatter / 25 + error.max() * (share / 2) ** 2)
        if not of_mean.inputs:
            break
        of_mean.double()

    draws = indices_of(of_mean.pooled + difference.pooled)
    by_design, path = indices_of(of_mean.by_design + difference.by_design), torch.arange(count, device=draws.device)
    # Each path is moved by one design's deviation, scaled to the error of the mean of all. That is then doubled,
    # as the few designs seldom show the tails of their own distribution.
    deviation = (by_design - by_design.mean(1, keepdim=True)) * 2 / (_NUM_DESIGNS - 1) ** 0.5
    average = draws.mean(1, keepdim=True)
    draws.sub_(average).add_(deviation[:, path % _NUM_DESIGNS]).mul_(_WIDENING)
    # Where rows are few, paths have interactions that the simulator may lack. So half of them scatter around
    # the indices of their mean, which has none but those that the rows show.
    is_moved = (path // _NUM_DESIGNS % 2 == 1)[:, None, None]
    draws += torch.where(is_moved, indices_of(of_mean.pooled), average)
    return average[:, 0].clamp(0, 1), draws.clamp_(0, 1)


class _Integral:
    """The averages that `_indices` needs, over the first ``size`` points of independently scrambled Sobol' sequences.

    Attributes:
        pooled: ``count x (2 + 3d) x m``, averaged over the sequences.
        by_design: One for each sequence, averaged over the ``count`` functions.
        inputs: The inputs whose averages take in further points.
    """

    def __init__(
        self, sums: Callable[[np.ndarray, list[int]], Tensor], width: int, size: int, rng: np.random.Generator
    ) -> None:
        self._sums, self._width, self.size, self.inputs = sums, width, size, list(range(width))
        self._sequences = [qmc.Sobol(2 * width, seed=rng) for _ in range(_NUM_DESIGNS)]
        self.pooled, self.by_design = self._on_next_points()

    def continue_with(self, is_wanted: Tensor) -> None:
        self.inputs = [index for index in self.inputs if is_wanted[index]]

    def double(self) -> None:
        rows = [0, 1, *(2 + block * self._width + index for block in range(3) for index in self.inputs)]
        for average, new in zip((self.pooled, self.by_design), self._on_next_points(), strict=True):
            average[:, rows] = new.add_(average[:, rows]).div_(2)
        self.size *= 2

    def _on_next_points(self) -> tuple[Tensor, Tensor]:
        pooled: Any = 0
        by_design = []
        for sequence in self._sequences:
            sums = self._sums(sequence.random(self.size), self.inputs)
            pooled += sums
            by_design.append(sums.mean(0))
        return pooled.div_(self.size * _NUM_DESIGNS), torch.stack(by_design) / self.size


def _sums(
    functions: Functions,
    count: int,
    distribution: InputDistribution,
    origin: Tensor,
    design: np.ndarray,
    inputs: list[int],
) -> Tensor:
    """The ``count x (2 + 3k) x m`` sums for ``k`` of the inputs, over ``n x 2d`` points of the unit cube.

    SciPy has the same estimators, but needs all values of all paths at once.
    """
    width, sizes = len(distribution), [1, 1, *3 * [len(inputs)]]
    first, second = (distribution.from_unit(half) for half in np.split(design, 2, 1))
    # The first sample, the second, and then the first with each input in turn from the second.
    takes_second = np.vstack([np.zeros(width), np.ones(width), np.eye(width)[inputs]]).astype(bool)[:, None]
    sums = origin.new_zeros(count, sum(sizes), origin.shape[-1])
    for rows in chunks(len(design), len(takes_second) * max(count * origin.shape[-1], width)):
        x = np.where(takes_second, second[rows], first[rows])
        values = functions(x.reshape(-1, width)).unflatten(1, x.shape[:2])
        both, change = values[:, :2] - origin, values[:, 2:] - values[:, :1]
        terms = both.mean(1, True), both.square().mean(1, True), change, change * both[:, 1:], change.square()
        for total, term in zip(sums.split(sizes, 1), terms, strict=True):
            total += term.sum(2)
    return sums


def _indices(moments: Tensor, origin: Tensor, is_fixed: Tensor) -> Tensor:
    """``2 x count x d x m``: first-order indices as in Saltelli et al. (2010), and total ones as in Jansen (1999)."""
    mean, square, mean_change, product, squared_change = moments.split([1, 1, *3 * [len(is_fixed)]], 1)
    variance = square - mean.square()
    # Rounding is all that moves a constant output, or that a fixed input moves.
    is_void = (variance <= (1e-14 * origin).square()) | is_fixed[:, None] | is_fixed.all()
    return torch.stack([product - mean * mean_change, squared_change / 2]).div_(variance).masked_fill_(is_void, 0.0)
