"""The fit of one level: on which rows it is searched, from which starts, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.fitting.batching import MANY_ROWS, FitControl, SearchJob, run_jobs
from gpytorch_ar1.fitting.candidates import CandidateBatch
from gpytorch_ar1.fitting.descent import polish_bound, search_custom_kernel
from gpytorch_ar1.fitting.fixed_point import iterate_to_fixed_point
from gpytorch_ar1.fitting.search import LevelSearch
from gpytorch_ar1.inference.conditional import Support
from gpytorch_ar1.inference.exact import ExactConditioner
from gpytorch_ar1.inference.recursion import LevelPosterior, support_of_rows
from gpytorch_ar1.inference.variational import choose_inducing_points, condition_sparsely
from gpytorch_ar1.kernels.curvature import curvature_coefficients
from gpytorch_ar1.kernels.terms import Needs, needs_of
from gpytorch_ar1.levels.initial import source_map
from gpytorch_ar1.levels.module import WarmStart
from gpytorch_ar1.levels.noise import estimates_noise, possible_noise
from gpytorch_ar1.levels.parameters import LevelParameters
from gpytorch_ar1.levels.prior import LevelPrior

# Larger levels are searched on subsets that grow by this factor, so that few steps are taken at full size.
_SUBSET_GROWTH = 3
# With several structures to choose from, that begins sooner.
_MANY_ROWS_FOR_STRUCTURES = 120
# A variational level is searched exactly on this many rows, and its bound is polished on at least the second count.
_SPARSE_SEARCH_ROWS, _SPARSE_POLISH_ROWS = 750, 4096


@dataclass(frozen=True)
class FitResult:
    """What the fit of one level found.

    Attributes:
        posterior: The level, conditioned at the ``parameters``.
        optima: The starts of the next fit, as in a `WarmStart`.
        has_converged: Whether ρ in the covariance equals its own least squares estimate.
    """

    parameters: LevelParameters
    posterior: LevelPosterior
    optima: Tensor
    has_converged: bool = True


class LevelFit:
    """The fit of one level of one output, above levels that are frozen. `fit_levels` runs it.

    Args:
        start: The parameters that it starts from.
        box: The scaling of the inputs.
        rows: Those of all levels.
        lower: The levels below.
        control: How the fit runs.
        optima: Those of the last fit, to start from on all rows. Without them the search starts afresh.
    """

    def __init__(
        self,
        start: LevelParameters,
        box: Box,
        rows: Sequence[Rows],
        lower: Sequence[LevelPosterior],
        control: FitControl,
        optima: Tensor | None = None,
    ) -> None:
        space, own = start.space, rows[start.space.index]
        self.box, self.lower, self.control = box, tuple(lower), control
        self.rows, self._lower_rows = own, rows[space.index - 1] if space.index else None
        self._needs, self._resumes = needs_of(space.searched_terms), optima is not None
        self._support: Support | None = None
        # Without a spare row there is no evidence for any other structure.
        may_choose = control.objective == "map" and start.degrees_of_freedom(box, own) > 0
        models = space.rivals if may_choose else space.plain
        self._has_choice = models is not space.plain
        self.parameters = start
        if not estimates_noise(space.spec, own):
            self.parameters = self.parameters.with_starting_noise(own)

        self._optima = WarmStart.empty(space, box.width).optima if optima is None else optima
        models = [
            model for model in models if model.is_noisy in possible_noise(space.spec, own, self.parameters.is_noisy)
        ]
        flags = self._optima[space.places(models), 0].tolist()
        self._models = [model for model, flag in zip(models, flags, strict=True) if flag >= 0] or models
        self._generator = torch.Generator("cpu").manual_seed(control.seed)
        self._order = torch.randperm(len(own), generator=self._generator, device="cpu").to(own.x.device)
        self._sizes = self._subset_sizes() if len(own) else []

    @property
    def is_searching(self) -> bool:
        return bool(self._sizes)

    def next_job(self, group: int) -> SearchJob:
        """The search on the next subset."""
        size = self._sizes.pop(0)
        rows = self.rows if size == len(self.rows) else self.rows.select(self._order[:size])
        support, scaling = self._support_of(rows), self.parameters.scaling
        if Needs.SOURCES in self._needs and not self._resumes:
            scaling = replace(scaling, source_map=source_map(scaling, support.below))
            self.parameters = replace(self.parameters, scaling=scaling)
        lower = [posterior.prior for posterior in self.lower]
        self._search = search = LevelSearch(
            self.parameters, self._prior(), lower, support, rows, self.control.objective
        )
        if self._resumes:
            starts = search.warm_starts(self._models, self._optima)
        else:
            starts = search.cold_starts(self._models, self._generator, self._has_choice)
        return SearchJob(search, starts, group, self._resumes, has_choice=self._has_choice)

    def take(self, ends: CandidateBatch, values: list[float]) -> None:
        """Keep what the last job found. The next one goes on from there."""
        self.parameters, self._optima = (
            self._search.averaged(ends, values),
            self._search.optima(ends, values, self._optima),
        )
        self._models, self._resumes = self._search.promising(ends.models, values), True

    def finish(self) -> FitResult:
        self.parameters = self.parameters.with_inflation(self.box, self.rows, self._has_choice)
        if not len(self.rows):
            return FitResult(self.parameters, self._condition(self._prior()), self._optima)
        if self.parameters.is_sparse(self.rows):
            self._polish_variational_level()
        result = self._solve_for_coefficients()
        is_open = (
            self._has_choice and self.parameters.space.spec.is_automatic and not self.parameters.is_sparse(self.rows)
        )
        return self._with_unseen_curvature(result) if is_open else result

    def _subset_sizes(self) -> list[int]:
        space, count = self.parameters.space, len(self.rows)
        sizes = [min(count, _SPARSE_SEARCH_ROWS) if self.parameters.is_sparse(self.rows) else count]
        many = _MANY_ROWS_FOR_STRUCTURES if self._has_choice and space.index else MANY_ROWS
        least = max(many, 15 * space.width, 12 * space.num_free)
        while not self._resumes and sizes[0] > least:
            sizes.insert(0, max(sizes[0] // _SUBSET_GROWTH, least // 2))
        return sizes

    def _prior(self) -> LevelPrior:
        return self.parameters.frozen_prior(self.box, self.rows)

    def _support_of(self, rows: Rows) -> Support:
        if rows is not self.rows:
            return support_of_rows(rows, self.lower, self._lower_rows, self._needs)
        self._support = self._support or support_of_rows(rows, self.lower, self._lower_rows, self._needs)
        return self._support

    def _condition(self, prior: LevelPrior) -> LevelPosterior:
        self.control.on_step()
        if prior.inducing_points is not None:
            return condition_sparsely(prior, self.rows, self.lower)
        return ExactConditioner(prior, self._support_of(self.rows), self.rows)()

    def _with_unseen_curvature(self, result: FitResult) -> FitResult:
        parameters, residual = self.parameters, self.rows.y
        if self.lower:
            rho = parameters.coefficients[parameters.space.num_trend]
            residual = residual - rho * self._support_of(self.rows).below.mean
        curvature = curvature_coefficients(parameters.view(self.box).coordinates(self.rows.x), residual)
        if torch.equal(curvature, parameters.scaling.curvature):
            return result
        self.parameters = replace(parameters, scaling=replace(parameters.scaling, curvature=curvature))
        return self._solve_for_coefficients()

    def _polish_variational_level(self) -> None:
        count = len(self.parameters.inducing_points)
        sample = self.rows.select(self._order[: max(_SPARSE_POLISH_ROWS, 8 * count)])
        if isinstance(self.parameters.space.spec.inducing_points, int):
            points = choose_inducing_points(self._prior().kernel, self.lower, sample.x, count)
            self.parameters = replace(self.parameters, inducing_points=self.box.to_raw(points))
        self.parameters = polish_bound(self._search, self.parameters, self.box, sample, self.lower, self.control)

    def _solve_for_coefficients(self) -> FitResult:
        """Make the γ that scales the lower covariance equal the least squares γ that it leads to."""
        prior, is_sparse = self._prior(), self.parameters.is_sparse(self.rows)
        exact = None if is_sparse else ExactConditioner(prior, self._support_of(self.rows), self.rows)
        if (
            self.control.objective == "ml"
            and not prior.integrated
            and exact
            and exact.conditional.support.lower is not None
        ):
            # Plain maximum likelihood has found γ already, and nothing will be integrated around it.
            flat = replace(prior.conjugate, mean=None, covariance=None)
            given_scale = self._condition(replace(prior, num_free=prior.num_trend, conjugate=flat))
            self.parameters = self.parameters.with_coefficients(given_scale.regression.coefficients)
            return FitResult(self.parameters, self._condition(self._prior()), self._optima)
        posteriors: list[LevelPosterior] = []

        def condition() -> LevelPosterior:
            return self._condition(self._prior()) if exact is None else exact(self.parameters.coefficients)

        def least_squares_scale(scale: Tensor) -> Tensor:
            self.parameters = replace(self.parameters, scale=scale)
            posteriors[:] = [posterior := condition()]
            self.parameters = self.parameters.with_coefficients(posterior.regression.coefficients)
            return scale if posterior.conditional.support.lower is None else self.parameters.scale

        has_converged = iterate_to_fixed_point(least_squares_scale, self.parameters.scale)
        posterior = posteriors[0] if has_converged and prior.integrated else condition()
        return FitResult(self.parameters, posterior, self._optima, has_converged)


def fit_levels(fits: Sequence[LevelFit], control: FitControl) -> list[FitResult]:
    """Fit the same level of several outputs, searching their subsets together."""
    while running := [fit for fit in fits if fit.is_searching]:
        jobs = [fit.next_job(group) for group, fit in enumerate(running)]
        if running[0].parameters.kernel is None:
            results = run_jobs(jobs, control)
        else:
            results = [search_custom_kernel(job, control) for job in jobs]
        for fit, (ends, values) in zip(running, results, strict=True):
            fit.take(ends, values)
    return [fit.finish() for fit in fits]
