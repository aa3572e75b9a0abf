"""The order of a fit: level by level, skipping or resuming where the last fit still holds."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch

from gpytorch_ar1.fitting.batching import FitControl
from gpytorch_ar1.fitting.level import FitResult, LevelFit, fit_levels
from gpytorch_ar1.fitting.rescaling import Rescaling, choose_rescalings
from gpytorch_ar1.inference.hierarchy import Hierarchy, condition
from gpytorch_ar1.levels.initial import dial_ranges, ignored_inputs, initial_parameters
from gpytorch_ar1.levels.module import WarmStart
from gpytorch_ar1.levels.parameters import FEW_SPARE_ROWS, LevelParameters

# A level is searched afresh once it has grown by this factor. Until then the last optima are good starts.
_GROWTH_BEFORE_NEW_SEARCH = 1.25


@torch.no_grad()
def fit_hierarchies(hierarchies: Sequence[Hierarchy], control: FitControl) -> list[list[FitResult]]:
    """Fit the outputs together, cheapest level first, and store the results once all levels are done."""
    continues = [_continues_last_fit(hierarchy, control) for hierarchy in hierarchies]
    chosen = iter(
        choose_rescalings([own for own, flag in zip(hierarchies, continues, strict=True) if not flag], control)
    )
    outputs = [
        _OutputFit(own, None if flag else next(chosen), control)
        for own, flag in zip(hierarchies, continues, strict=True)
    ]
    for _ in hierarchies[0].levels:
        fits = {output: fit for output in outputs if (fit := output.next_level()) is not None}
        for output, result in zip(fits, fit_levels(list(fits.values()), control), strict=True):
            output.results.append(result)
    for output in outputs:
        output.store()
    return [output.results for output in outputs]


class _OutputFit:
    """One output's fit, as far as it has come. Without a ``rescaling`` it continues the hierarchy's last fit."""

    def __init__(self, hierarchy: Hierarchy, rescaling: Rescaling | None, control: FitControl) -> None:
        self._hierarchy, self._control = hierarchy, control
        self._continues = self._is_unchanged = rescaling is None
        self._rescaling = rescaling or Rescaling(
            hierarchy.box, hierarchy.power, hierarchy.levels[0].scaling.read().log_ratio
        )
        self._rows = hierarchy.rows_under(self._rescaling.box, self._rescaling.power)
        self._searched_rows: list[int] = []
        self.results: list[FitResult] = []

    def next_level(self) -> LevelFit | None:
        """The fit of the next level; or None if its last result still holds, which is then added to the results."""
        level, box, lower = (
            self._hierarchy.levels[len(self.results)],
            self._rescaling.box,
            [own.posterior for own in self.results],
        )
        rows, warm_start = self._rows[level.index], level.warm_start.read()
        present = replace(level.read(), kernel=copy.deepcopy(level.kernel))
        *last_rows, _, searched_rows = warm_start.last_fit.tolist()
        self._is_unchanged = self._is_unchanged and self._hierarchy.data.fingerprint(level.index) == last_rows
        is_warm = self._is_unchanged or (
            self._continues
            and len(rows) <= _GROWTH_BEFORE_NEW_SEARCH * searched_rows
            and present.degrees_of_freedom(box, rows) > FEW_SPARE_ROWS
        )
        self._searched_rows.append(searched_rows if is_warm else len(rows))
        if self._is_unchanged:
            priors = [*(own.prior for own in lower), present.frozen_prior(box, rows)]
            self.results.append(FitResult(present, condition(priors, self._rows, lower)[-1], warm_start.optima))
            return None
        if is_warm:
            present = replace(present, scaling=replace(present.scaling, finest=dial_ranges(level.space, rows)[0]))
            return LevelFit(present, box, self._rows, lower, self._control, warm_start.optima)
        start = initial_parameters(level.space, box, self._rows, self._rescaling.log_ratio, level.kernel)
        return LevelFit(start, box, self._rows, lower, self._control)

    def store(self) -> None:
        hierarchy = self._hierarchy
        hierarchy.set_scaling(self._rescaling.box, self._rescaling.power)
        for level, result, searched_rows in zip(hierarchy.levels, self.results, self._searched_rows, strict=True):
            level.write(result.parameters)
            last_fit = [
                *hierarchy.data.fingerprint(level.index),
                _fingerprint(level.read(), self._control),
                searched_rows,
            ]
            level.warm_start.write(WarmStart(result.optima, level.candidate_codes.new_tensor(last_fit)))
        hierarchy.rebase(self._rows, tuple(result.posterior for result in self.results))


def _continues_last_fit(hierarchy: Hierarchy, control: FitControl) -> bool:
    """Whether the parameters are those of a fit with these settings, and rows like the old have only been added."""
    for level in hierarchy.levels:
        count, rows_digest, fingerprint, _ = level.warm_start.read().last_fit.tolist()
        if not fingerprint or fingerprint != _fingerprint(level.read(), control):
            return False
        if hierarchy.data.fingerprint(level.index, count) != [count, rows_digest]:
            return False
    old, new, data, power = hierarchy.box, hierarchy.default_scaling()[0], hierarchy.data, hierarchy.power
    if not torch.equal(old.varies, new.varies) or (new.width > _GROWTH_BEFORE_NEW_SEARCH * old.width).any():
        return False
    is_chosen = not power.is_identity and hierarchy.named_exponent is None
    if is_chosen and ((power.sign * data.y < power.floor).any() or not data.noise.isnan().all()):
        return False
    cheapest, rows = hierarchy.levels[0], hierarchy.rows
    # The cheapest level chooses the power, so once it is searched afresh, all are.
    searched_rows = int(cheapest.warm_start.read().last_fit[-1])
    if cheapest.spec.is_automatic and len(rows[0]) > _GROWTH_BEFORE_NEW_SEARCH * searched_rows:
        return False
    for level, own in zip(hierarchy.levels, rows, strict=True):
        scaling, (finest, coarsest) = level.scaling.read(), dial_ranges(level.space, own)
        if not torch.equal(scaling.ignores, ignored_inputs(level.space, old, rows)):
            return False
        if not torch.equal(scaling.has_dial, coarsest > finest):
            return False
    return True


def _fingerprint(parameters: LevelParameters, control: FitControl) -> int:
    """0 for a search that may have been cut short, which must not pass for the last fit."""
    is_complete = control.max_steps is None and control.callback is None
    return parameters.fingerprint(f"{control.objective} {control.seed} {parameters.space.spec}") if is_complete else 0
