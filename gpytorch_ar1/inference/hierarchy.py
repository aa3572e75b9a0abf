"""All levels of one output, with their observations and the posteriors that are cached from both."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import takewhile
from typing import Any

import gpytorch
import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Observations, Rows, group_rows
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.inference.exact import ExactConditioner
from gpytorch_ar1.inference.migration import upgrade_hierarchy
from gpytorch_ar1.inference.outliers import OutlierTable
from gpytorch_ar1.inference.posterior import OutputPosterior
from gpytorch_ar1.inference.recursion import LevelPosterior, Recursion, support_of_rows
from gpytorch_ar1.inference.variational import condition_sparsely
from gpytorch_ar1.levels.initial import initial_parameters
from gpytorch_ar1.levels.module import Buffers, Level
from gpytorch_ar1.levels.noise import estimates_noise
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.levels.space import ModelSpace
from gpytorch_ar1.transforms.power import NAMED_FLOOR, PowerTransform

# Beyond this many added rows, a low-rank update is no longer low in rank.
_MOST_UPDATE_ROWS = 2000


@dataclass
class _Cache:
    """Results that hold for as long as the data stay and the module's values equal ``values``.

    Attributes:
        grouped_by: The box, the power and the outliers, on which alone the ``rows`` depend.
        plain: The levels' posteriors without the variance inflation.
        integrated: The same, with every level's coefficients integrated out.
    """

    values: tuple[Tensor, ...]
    grouped_by: Tensor
    rows: tuple[Rows, ...] | None = None
    plain: tuple[LevelPosterior, ...] | None = None
    integrated: tuple[LevelPosterior, ...] | None = None
    posterior: OutputPosterior | None = None


class Hierarchy(gpytorch.Module):
    """The levels of one output. Its methods take raw inputs without the level column.

    Args:
        data: The output's observations.
        spaces: Each level's model space.
        exponent: The power of the output that the user named, or None to leave it to the fit.

    Attributes:
        base_rows: Per level, the fingerprint of the rows on which it is conditioned by the recursion. Rows that were
            added after those enter as a low-rank update.
    """

    power_state: Tensor
    base_rows: Tensor

    def __init__(self, data: Observations, spaces: Sequence[ModelSpace], exponent: float | None) -> None:
        super().__init__()
        self.data, self.spaces, self.named_exponent = data, tuple(spaces), exponent
        self._cache: _Cache | None = None
        self._views: tuple[list[int], list[list[Tensor]]] | None = None
        self.outlier_table = Buffers(OutlierTable.empty(data), is_table=True)
        box, power = self.default_scaling(data)
        rows = self.group(data, box, power)
        self.bounding_box = Buffers(box)
        self.register_buffer("power_state", data.y.new_tensor(astuple(power)))
        self.register_buffer("base_rows", data.level.new_zeros(len(spaces), 2))
        self.level_modules = torch.nn.ModuleList(Level(initial_parameters(space, box, rows)) for space in spaces)
        self.rebase(rows)

    @property
    def levels(self) -> list[Level]:
        return list(self.level_modules)  # type: ignore[arg-type]

    @property
    def box(self) -> Box:
        return self.bounding_box.read()

    @property
    def power(self) -> PowerTransform:
        """The map to the units in which the levels are modelled."""
        return PowerTransform(*self.power_state.tolist())

    @property
    def outliers(self) -> OutlierTable:
        return self.outlier_table.read()

    @property
    def rows(self) -> tuple[Rows, ...]:
        cache = self._valid_cache()
        if cache.rows is None:
            cache.rows = self.group(self.data, self.box, self.power)
        return cache.rows

    def default_scaling(self, data: Observations) -> tuple[Box, PowerTransform]:
        """The box of some data, and the power that holds unless a fit chooses another."""
        exponent = 1.0 if self.named_exponent is None else self.named_exponent
        return Box.around(data.x, self.spaces[0].num_dials), PowerTransform.of(exponent, data.y, NAMED_FLOOR)

    def group(
        self, data: Observations, box: Box, power: PowerTransform, outliers: OutlierTable | None = None
    ) -> tuple[Rows, ...]:
        """Each level's rows, in the unit cube of ``box`` and in the powered units."""
        data = (self.outliers if outliers is None else outliers).applied(data)
        data = replace(data, y=power(data.y), noise=data.noise / power.gain(data.y).square())
        specs = [space.spec for space in self.spaces]
        noises = [None if spec.estimates_noise else float(spec.noise) for spec in specs]
        dials = list(range(self.spaces[0].width, data.x.shape[-1]))
        return group_rows(data, box, noises, [spec.inputs and spec.inputs + dials for spec in specs])

    def rows_under(self, box: Box, power: PowerTransform, outliers: OutlierTable) -> tuple[Rows, ...]:
        """The present data, grouped in another way. That costs nothing if it is the present one."""
        pairs = zip(
            [*vars(box).values(), *vars(outliers).values()],
            [*self.bounding_box.buffers(), *self.outlier_table.buffers()],
            strict=True,
        )
        is_present = power == self.power and all(torch.equal(*pair) for pair in pairs)
        return self.rows if is_present else self.group(self.data, box, power, outliers)

    def set_grouping(self, box: Box, power: PowerTransform, outliers: OutlierTable) -> None:
        self.bounding_box.write(box)
        self.power_state.copy_(self.power_state.new_tensor(astuple(power)))
        self.outlier_table.write(outliers)

    def rebase(self, rows: tuple[Rows, ...], plain: tuple[LevelPosterior, ...] | None = None) -> None:
        """Make all present rows the base of the posterior, and keep what the caller has computed of it."""
        self.base_rows.copy_(self.base_rows.new_tensor([self.data.fingerprint(space.index) for space in self.spaces]))
        self._cache = _Cache(self._values(), self._scaling_values(), rows, plain)

    def set_data(self, data: Observations, rows: tuple[Rows, ...]) -> None:
        """Replace the data by others, which are grouped as ``rows``, and keep the parameters."""
        self.data = data
        for level, own in zip(self.levels, rows, strict=True):
            if len(own) and not estimates_noise(level.spec, own):
                level.write(level.read().with_starting_noise(own))
        self.rebase(rows)

    def restate_data(self, data: Observations) -> None:
        """Replace the data by the same rows in other coordinates, and change nothing else."""
        self.data, self._cache = data, None

    def extended(self, new: Observations) -> "Hierarchy":
        """A copy that has seen more rows, through a low-rank update where one is valid."""
        posterior, count = self.posterior(), len(self.data.y)
        extended = copy.deepcopy(self)
        extended.data = self.data.joined(new)
        if (index := extended._added_rows()) is not None:
            extended._valid_cache().posterior = _updated(
                posterior, self.outliers.applied(new.select(index[index >= count] - count))
            )
        return extended

    def level_posteriors(self, integrated: bool = False) -> tuple[LevelPosterior, ...]:
        """The levels at their plain estimates. With ``integrated``, all coefficients are integrated out."""
        cache = self._valid_cache()
        if integrated and any(level.spec.integrate == "none" for level in self.levels):
            if cache.integrated is None:
                priors = [replace(prior, integrated=True) for prior in self._frozen_priors(self.rows)]
                cache.integrated = condition(priors, self.rows)
            return cache.integrated
        if cache.plain is None:
            cache.plain = condition(self._frozen_priors(self.rows), self.rows)
        return cache.plain

    def posterior(self) -> OutputPosterior:
        """What predictions come from. Rows that were added since the last fit enter as a low-rank update."""
        cache = self._valid_cache()
        if cache.posterior is None:
            box, power, index = self.box, self.power, self._added_rows()
            if index is None or not len(index):
                cache.posterior = OutputPosterior(box, power, Recursion.of(self.inflated_posteriors(self.rows)))
            else:
                base = self.inflated_posteriors(self.group(self.data.select(self._is_base()), box, power))
                added = self.outliers.applied(self.data.select(index))
                cache.posterior = _updated(OutputPosterior(box, power, Recursion.of(base)), added)
        return cache.posterior

    def inflated_posteriors(self, rows: Sequence[Rows]) -> tuple[LevelPosterior, ...]:
        cache, uninflated = self._valid_cache(), list(takewhile(lambda level: level.inflation == 1, self.levels))
        known = cache.plain[: len(uninflated)] if cache.plain and rows is cache.rows else ()
        return condition(self._frozen_priors(rows, inflated=True), rows, known)

    def _frozen_priors(self, rows: Sequence[Rows], inflated: bool = False) -> list[LevelPrior]:
        box = self.box
        return [level.read().frozen_prior(box, own, inflated) for level, own in zip(self.levels, rows, strict=True)]

    def _is_base(self) -> Tensor:
        is_base = torch.zeros_like(self.data.level, dtype=torch.bool)
        for index, (count, _) in enumerate(self.base_rows):
            at_level = self.data.level == index
            is_base |= at_level & (at_level.cumsum(0) <= count)
        return is_base

    def _added_rows(self) -> Tensor | None:
        """The rows that follow the base rows and are no repeats. None if all rows must be factorised anew."""
        for level, rows, base in zip(self.levels, self.rows, self.base_rows.tolist(), strict=True):
            if self.data.fingerprint(level.index, base[0]) != base:
                return None
            if rows.replicate_variance and not level.read().is_noisy:
                return None
        index, is_base = torch.cat([rows.index for rows in self.rows]).sort().values, self._is_base()
        if any(rows.replicate_variance for rows in self.rows) and not is_base.all():
            # New replicates that differ turn the equal ones among the base rows from copies into measurements.
            base_rows = self.group(self.data.select(is_base), self.box, self.power)
            if sum(map(len, base_rows)) < is_base[index].sum():
                return None
        index = index[~is_base[index]]
        return index if len(index) <= _MOST_UPDATE_ROWS else None

    def _values(self) -> tuple[Tensor, ...]:
        """All values, in one vector per dtype. The flat views that those join hold until a tensor moves in memory."""
        tensors = _tensors_of(self)
        addresses = list(map(Tensor.data_ptr, tensors))
        if self._views is None or self._views[0] != addresses:
            views = [t.detach().reshape(-1) for t in tensors]
            dtypes = dict.fromkeys(view.dtype for view in views)
            # A tensor that is not contiguous has been copied instead.
            self._views = [v.data_ptr() for v in views], [[v for v in views if v.dtype == own] for own in dtypes]
        return tuple(map(torch.cat, self._views[1]))

    def _scaling_values(self) -> Tensor:
        return torch.cat([*self.bounding_box.buffers(), self.power_state, self.outliers.y, self.outliers.noise])

    def _valid_cache(self) -> _Cache:
        # Values are compared because optimisers and GPyTorch's setters change parameters without a trace.
        values, cache = self._values(), self._cache
        if cache is None or not (values[0].is_meta or all(map(torch.equal, values, cache.values))):
            scaling = self._scaling_values()
            rows = cache.rows if cache is not None and torch.equal(scaling, cache.grouped_by) else None
            cache = self._cache = _Cache(values, scaling, rows)
        return cache

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        upgrade_hierarchy(self.levels, OutlierTable.empty(self.data), state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Hierarchy":
        self.data, self._cache = map_tensors(self.data, fn), map_tensors(self._cache, fn)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_cache": None, "_views": None}


def condition(
    priors: Sequence[LevelPrior], rows: Sequence[Rows], known: Sequence[LevelPosterior] = ()
) -> tuple[LevelPosterior, ...]:
    """Condition each level on its rows, cheapest first, after those that are ``known`` already."""
    posteriors = list(known)
    for index, prior in list(enumerate(priors))[len(known) :]:
        if prior.inducing_points is None:
            support = support_of_rows(rows[index], posteriors, rows[index - 1] if index else None, prior.kernel.needs)
            posteriors.append(ExactConditioner(prior, support, rows[index])())
        else:
            posteriors.append(condition_sparsely(prior, rows[index], posteriors))
    return tuple(posteriors)


def _tensors_of(module: torch.nn.Module) -> list[Tensor]:
    """All parameters and buffers. Torch's own iterators take several times as long, as they build every name."""
    tensors = [t for t in (*module._parameters.values(), *module._buffers.values()) if t is not None]
    for child in module._modules.values():
        tensors += [] if child is None else _tensors_of(child)
    return tensors


def _updated(posterior: OutputPosterior, added: Observations) -> OutputPosterior:
    return posterior.conditioned(added.x, added.level.to(added.x), added.y, added.noise)
