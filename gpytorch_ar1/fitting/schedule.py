"""The order of a fit: level by level, skipping or resuming where the last fit still holds."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.data.tensors import keep_freed_memory
from gpytorch_ar1.diagnostics.residuals import Residuals, is_confirmed_above
from gpytorch_ar1.fitting.batching import FitControl
from gpytorch_ar1.fitting.level import FitResult, LevelFit, fit_levels
from gpytorch_ar1.fitting.outliers import known_outliers, table_of
from gpytorch_ar1.fitting.rescaling import Rescaling, choose_rescalings, target_doubts, target_misfit
from gpytorch_ar1.inference.hierarchy import Hierarchy, condition
from gpytorch_ar1.inference.outliers import OutlierTable
from gpytorch_ar1.levels.initial import dial_ranges, ignored_inputs, initial_parameters
from gpytorch_ar1.levels.module import WarmStart
from gpytorch_ar1.levels.parameters import FEW_SPARE_ROWS, LevelParameters
from gpytorch_ar1.transforms.power import has_one_sign

# A level is searched afresh once it has grown by this factor. Until then the last optima are good starts.
_GROWTH_BEFORE_NEW_SEARCH = 1.25
# Each round of down-weighing lays smaller outliers bare.
_MOST_ROUNDS = 2


@torch.no_grad()
def fit_hierarchies(hierarchies: Sequence[Hierarchy], control: FitControl) -> list[list[FitResult]]:
    """Fit the outputs together, cheapest level first, and store the results once all levels are done."""
    keep_freed_memory()
    outputs = []
    for hierarchy in hierarchies:
        continues = _continues_last_fit(hierarchy, control)
        outliers = (
            known_outliers(hierarchy, continues) if control.objective == "map" else OutlierTable.empty(hierarchy.data)
        )
        outputs.append(_OutputFit(hierarchy, outliers, continues and _same_rows(outliers, hierarchy.outliers), control))
    _fit_level(outputs, control)
    # The cheapest level chose the power while its outliers still counted, so it chooses again.
    _fit_level([output.restarted() for output in outputs if output.may_choose_again], control)
    for _ in hierarchies[0].levels[1:]:
        _fit_level(outputs, control)
    without_power = {output: output.without_power() for output in outputs if output.doubts_power}
    for _ in hierarchies[0].levels:
        _fit_level(list(without_power.values()), control)
    outputs = [own.or_better(without_power[own]) if own in without_power else own for own in outputs]
    for output in outputs:
        output.store()
    return [output.results for output in outputs]


def _fit_level(outputs: Sequence["_OutputFit"], control: FitControl) -> None:
    """Fit the next level of each output."""
    fresh = [output for output in outputs if output.chooses_rescaling and not output.results]
    chosen = choose_rescalings([own.hierarchy for own in fresh], [own.outliers for own in fresh], control)
    for output, rescaling in zip(fresh, chosen, strict=True):
        output.rescaling = rescaling
    fits = {output: fit for output in outputs if (fit := output.next_level()) is not None}
    for output, result in zip(fits, fit_levels(list(fits.values()), control), strict=True):
        output.results.append(output.reviewed(result) if control.objective == "map" else result)


class _OutputFit:
    """One output's fit, as far as it has come. If it ``continues`` the hierarchy's last fit, it keeps its rescaling."""

    def __init__(self, hierarchy: Hierarchy, outliers: OutlierTable, continues: bool, control: FitControl) -> None:
        self.hierarchy, self.continues, self._control, self._is_unchanged = hierarchy, continues, control, continues
        self.outliers = self._first_outliers = hierarchy.outliers if continues else outliers
        self.rescaling = Rescaling(hierarchy.box, hierarchy.power, hierarchy.levels[0].scaling.read().log_ratio)
        self.chooses_rescaling = not continues
        self._rows: tuple[Rows, ...] = ()
        self._searched_rows: list[int] = []
        self.results: list[FitResult] = []

    @property
    def may_choose_again(self) -> bool:
        is_open = self.hierarchy.named_exponent is None and has_one_sign(self.outliers.applied(self.hierarchy.data).y)
        return is_open and not _same_rows(self.outliers, self._first_outliers)

    @property
    def doubts_power(self) -> bool:
        power, posteriors = self.rescaling.power, [result.posterior for result in self.results]
        is_chosen = self.chooses_rescaling and self.hierarchy.named_exponent is None and not power.is_identity
        return is_chosen and target_doubts(power, posteriors, self._rows)

    def restarted(self) -> "_OutputFit":
        self.continues = self._is_unchanged = False
        self._searched_rows, self.results, self.chooses_rescaling = [], [], True
        return self

    def without_power(self) -> "_OutputFit":
        """A new fit of the same rows as they were given."""
        plain = copy.copy(self).restarted()
        plain.rescaling = replace(self.rescaling, power=self.hierarchy.default_scaling(self.hierarchy.data)[1])
        plain.chooses_rescaling = False
        return plain

    def or_better(self, other: "_OutputFit") -> "_OutputFit":
        """The fit that predicts the target's rows better; the other one in a tie."""

        def misfit(fit: "_OutputFit") -> float:
            return target_misfit(fit.rescaling.power, fit.results[-1].posterior, fit._rows[-1])

        return min(other, self, key=misfit)

    def next_level(self) -> LevelFit | None:
        """The fit of the next level; or None if its last result still holds, which is then added to the results."""
        level, box, lower = (
            self.hierarchy.levels[len(self.results)],
            self.rescaling.box,
            [own.posterior for own in self.results],
        )
        if not level.index:
            self._rows = self.hierarchy.rows_under(box, self.rescaling.power, self.outliers)
        rows, warm_start = self._rows[level.index], level.warm_start.read()
        present = replace(level.read(), kernel=copy.deepcopy(level.kernel))
        *last_rows, _, searched_rows = warm_start.last_fit.tolist()
        self._is_unchanged = self._is_unchanged and self.hierarchy.data.fingerprint(level.index) == last_rows
        is_warm = self._is_unchanged or (
            self.continues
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
        return self._fresh_fit(self._rows)

    def reviewed(self, result: FitResult) -> FitResult:
        """The level's result, or that of another fit if its residuals show outliers or a noise that varies."""
        space, index = result.parameters.space, len(self.results)
        if not space.spec.is_automatic or not Residuals.can_judge(result.posterior, self._rows[index]):
            return result
        if space.spec.seeks_outliers:
            result = self._without_outliers(result)
        parameters = result.parameters
        if not space.noise_slopes or not parameters.is_noisy or parameters.scaling.noise_varies:
            return result
        inherits = index > 0 and self.results[-1].posterior.prior.noise.slopes is not None
        if inherits or self._residuals(result, self._rows, self.outliers).noise_varies(
            result.posterior.prior.kernel.view.numeric
        ):
            start = replace(
                parameters, scaling=replace(parameters.scaling, noise_varies=~parameters.scaling.noise_varies)
            )
            lower = [own.posterior for own in self.results]
            return fit_levels(
                [LevelFit(start, self.rescaling.box, self._rows, lower, self._control, result.optima)], self._control
            )[0]
        return result

    def _without_outliers(self, result: FitResult) -> FitResult:
        """Down-weigh the level's suspects and fit again, until they stay the same. Keep those that are outliers."""
        index, first = len(self.results), (result, self._rows, self.outliers)
        others = self.outliers.select((self.outliers.level != index) | (self.outliers.weight == 0))
        trial = first
        for remaining in reversed(range(_MOST_ROUNDS + 1)):
            result, rows, outliers = trial
            suspects = self._residuals(*trial).suspects(float(result.parameters.inflation))
            table = table_of(suspects, rows[index], self.hierarchy.data, self.rescaling.power)
            is_open = (
                np.ones(len(table), dtype=bool)
                if index + 1 == len(rows)
                else ~is_confirmed_above(suspects, rows[index], rows[index + 1])
            )
            proposed = others.joined(table.select(torch.from_numpy(is_open)))
            if not remaining or _same_rows(proposed, outliers) or _same_rows(proposed, first[2]):
                break
            trial = self._trial(proposed)
        final = others.joined(table.select(torch.from_numpy(is_open & suspects.is_outlier)))
        if trial is not first and _same_rows(final, outliers):
            # The last fit knows better than the one before what those rows should have been.
            trial = result, rows, replace(outliers, predicted=final.predicted, weight=final.weight)
        else:
            trial = first if _same_rows(final, first[2]) else self._trial(final)
        result, self._rows, self.outliers = trial
        return result

    def _trial(self, outliers: OutlierTable) -> tuple[FitResult, tuple[Rows, ...], OutlierTable]:
        rows = self.hierarchy.rows_under(self.rescaling.box, self.rescaling.power, outliers)
        return fit_levels([self._fresh_fit(rows)], self._control)[0], rows, outliers

    def _residuals(self, result: FitResult, rows: tuple[Rows, ...], outliers: OutlierTable) -> Residuals:
        own, places = rows[len(self.results)], outliers.select(outliers.weight > 0).find(self.hierarchy.data)[0]
        return Residuals(result.posterior, own, torch.isin(own.index, places))

    def _fresh_fit(self, rows: tuple[Rows, ...]) -> LevelFit:
        level, box = self.hierarchy.levels[len(self.results)], self.rescaling.box
        start = initial_parameters(level.space, box, rows, self.rescaling.log_ratio, level.kernel)
        return LevelFit(start, box, rows, [own.posterior for own in self.results], self._control)

    def store(self) -> None:
        hierarchy = self.hierarchy
        hierarchy.set_grouping(self.rescaling.box, self.rescaling.power, self.outliers)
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
    old, new, data, power = hierarchy.box, hierarchy.default_scaling(hierarchy.data)[0], hierarchy.data, hierarchy.power
    if not torch.equal(old.varies, new.varies) or (new.width > _GROWTH_BEFORE_NEW_SEARCH * old.width).any():
        return False
    is_chosen = not power.is_identity and hierarchy.named_exponent is None
    if is_chosen and (
        (power.sign * hierarchy.outliers.applied(data).y < power.floor).any() or not data.noise.isnan().all()
    ):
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


def _same_rows(first: OutlierTable, second: OutlierTable) -> bool:
    return torch.equal(first.y.sort().values, second.y.sort().values)


def _fingerprint(parameters: LevelParameters, control: FitControl) -> int:
    """0 for a search that may have been cut short, which must not pass for the last fit."""
    is_complete = control.max_steps is None and control.callback is None
    return parameters.fingerprint(f"{control.objective} {control.seed} {parameters.space.spec}") if is_complete else 0
