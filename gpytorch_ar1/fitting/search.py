"""The search for one level's hyperparameters: its starts, and the way from its ends to the level's parameters."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.fitting import defaults
from gpytorch_ar1.fitting.candidates import CandidateBatch
from gpytorch_ar1.fitting.covariance import SCALE
from gpytorch_ar1.fitting.data import prepare
from gpytorch_ar1.fitting.objective import log_variance_bounds
from gpytorch_ar1.inference.conditional import Support
from gpytorch_ar1.kernels.discretization import ERROR_LENGTHSCALE, dial_names
from gpytorch_ar1.kernels.hyperparameters import Hyperparameter, Packing
from gpytorch_ar1.kernels.link import LINK_LENGTHSCALE
from gpytorch_ar1.kernels.stationary import LENGTHSCALE, WARP
from gpytorch_ar1.kernels.terms import Correlation
from gpytorch_ar1.levels.noise import NOISE, NOISE_SLOPES, estimates_noise, noise_slope_prior
from gpytorch_ar1.levels.parameters import LevelParameters
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.levels.space import CandidateModel
from gpytorch_ar1.levels.structures import Structure


class LevelSearch:
    """One level of one output on given rows. Its points hold variances in units of the level's spread.

    Args:
        parameters: The level's present ones, which supply the values that are not searched.
        prior: The prior that follows from those.
        lower: The priors of the levels below.
        support: The levels below at the rows.
        rows: The rows.
        objective: One of `OBJECTIVES`.
    """

    def __init__(
        self,
        parameters: LevelParameters,
        prior: LevelPrior,
        lower: Sequence[LevelPrior],
        support: Support,
        rows: Rows,
        objective: str,
    ) -> None:
        space, view = parameters.space, prior.kernel.view
        self.parameters, self.space, self.objective = parameters, space, objective
        self.shape, self.data, sizes = prepare(prior, space.searched_terms, support, rows)
        # With no spare rows the data alone have no optimum, whatever the objective.
        self.has_priors = objective == "map" or self.shape.degrees_of_freedom <= 0
        self.coordinates = view.coordinates(rows.x)
        self._centres = defaults.PriorCentres.of(self.shape, self.data, view.counts, lower, sizes)
        self._numeric = view.numeric.tolist()
        self._given = space.given | (set() if estimates_noise(space.spec, rows) else {NOISE})
        # The mean and deviation, in typical units, of each prior that holds ρ.
        self._rho_priors = {
            rho: (rho / float(prior.coefficient_unit[-1]), float(prior.rho_deviation(rho) / prior.coefficient_unit[-1]))
            for rho in {model.structure.rho for model in space.candidates}
            if rho is not None
        }

        self._variances = [*(term.parameter for term in space.searched_terms), NOISE]
        bounds = log_variance_bounds(objective)
        entries = [
            replace(e, bounds=bounds) if e.name in self._variances else e for e in space.searched_hyperparameters
        ]
        self.shape = replace(
            self.shape, noise_varies=bool(parameters.scaling.noise_varies) and NOISE not in self._given
        )
        self._slope_prior = noise_slope_prior(lower[-1].noise if lower else None, sum(self._numeric))
        slopes = space.noise_slopes if self.shape.noise_varies else ()
        self.packing = Packing([*entries, Hyperparameter(SCALE, space.num_scale), *slopes])
        self._units = self._tensor(self.packing.fill(dict.fromkeys(self._variances, 2 * math.log(prior.spread)), 0.0))

    def cold_starts(
        self, models: Sequence[CandidateModel], generator: torch.Generator, has_choice: bool
    ) -> CandidateBatch:
        """A few starts for each model around the prior's mean, jittered by the seed."""
        has_lengthscales = LENGTHSCALE not in self._given and any(self._centres.counts)
        starts = [
            (model, shifts)
            for model in models
            for shifts in (
                defaults.start_shifts(model, self.has_priors, has_choice) if has_lengthscales else [(0.0, 0.0)]
            )
        ]
        candidates = self.candidates([model for model, _ in starts])
        moves = self._tensor(
            [self.packing.fill({LENGTHSCALE: s[0], LINK_LENGTHSCALE.name: s[1]}, 0.0) for _, s in starts]
        )
        moves[:, self.packing.span(self._variances[:-1])] += self._tensor([[m.structure.head_start] for m, _ in starts])
        for dial in self.shape.dials:
            self.packing.unpack(moves)[dial_names(dial)[0]][1::2] += defaults.ORDER_SHIFT
        columns = [column for column, counts in enumerate(self._centres.counts) if counts]
        jitter = torch.randn(len(starts), len(columns), generator=generator, dtype=moves.dtype, device="cpu")
        self.packing.unpack(moves)[LENGTHSCALE][:, columns] += 0.1 * jitter.to(moves)
        return replace(candidates, points=candidates.points + moves * candidates.free)

    def warm_starts(self, models: Sequence[CandidateModel], optima: Tensor) -> CandidateBatch:
        """Where each model ended in the `WarmStart`'s ``optima``, or the prior's mean for one that was not searched."""
        candidates, ends = self.candidates(models), optima[self.space.places(models), : 1 + self.packing.size]
        is_known = (ends[:, :1] != 0) & candidates.free
        return replace(candidates, points=torch.where(is_known, ends[:, 1:] - self._units, candidates.points))

    def candidates(self, models: Sequence[CandidateModel]) -> CandidateBatch:
        """The models at their priors' means, with the user's fixed values put in."""
        structures = list(dict.fromkeys(model.structure for model in models))
        places = [structures.index(model.structure) for model in models]
        mean, deviation, pooled, free = self._tensor([self._describe(s) for s in structures])[places].unbind(1)
        present = self._tensor(
            [[*(self.space.has(m.structure, term) for term in self.shape.terms), m.is_noisy] for m in models]
        )
        free, variances = free > 0, self.packing.span(self._variances)
        free[:, variances] &= present > 0
        # What a model lacks rests at the prior's mean, at no cost.
        is_given = self._tensor(self.packing.fill(dict.fromkeys(self._given, 1.0), 0.0)).repeat(len(models), 1)
        is_given[:, variances] *= present
        precision = deviation.pow(-2).diag_embed() - pooled[:, :, None] * pooled[:, None]
        return CandidateBatch(
            models=list(models),
            points=torch.where(is_given > 0, self.points_of(self.parameters)[0].detach(), mean),
            free=free,
            present=present,
            mean=mean,
            precision=precision * self.has_priors,
            penalty=self._tensor([self._penalty(model) for model in models]),
            rho_row=self._tensor([self._rho_row(model.structure) for model in models]),
        )

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each of the ``P`` entries."""
        entries = self.packing.hyperparameters
        lower, upper = self._tensor([entry.bounds for entry in entries for _ in range(entry.size)]).T
        return lower, upper

    def points_of(self, parameters: LevelParameters) -> Tensor:
        """The ``K x P`` points of some parameters, to which gradients flow."""
        scale = parameters.scale.expand(len(parameters.weights), -1)
        return self.packing.pack({**parameters.values, SCALE: scale}) - self._units

    def promising(self, models: Sequence[CandidateModel], values: Sequence[float]) -> list[CandidateModel]:
        """The models to carry to more rows: those near the best, and the best with noise, as noise may yet show."""
        best, limit = models[values.index(min(values))], min(values) + 10 + 0.1 * self.shape.num_rows
        pairs = zip(models, values, strict=True)
        return [model for model, value in pairs if value < limit or model in (best, best.with_noise(True))]

    def averaged(self, ends: CandidateBatch, values: Sequence[float]) -> LevelParameters:
        """The parameters under which the level is the weighted average of the best ends."""
        weights = defaults.weigh(ends.models, values, self.space.most_averaged if self.objective == "map" else 1)
        found = self.packing.unpack(ends.points[list(weights)] + self._units)
        scale = found.pop(SCALE)
        scale = self._tensor(list(weights.values())) @ scale if self.shape.searches_scale else self.parameters.scale
        kept = {name: value[:1].expand(len(weights), -1) for name, value in self.parameters.values.items()}
        # An input that does not count keeps the length-scale that it had.
        found[LENGTHSCALE] = torch.where(self._tensor(self._centres.counts) > 0, found[LENGTHSCALE], kept[LENGTHSCALE])
        return replace(
            self.parameters,
            weights={ends.models[place]: weight for place, weight in weights.items()},
            values=kept | {name: value for name, value in found.items() if name not in self._given},
            scale=scale,
        )

    def optima(self, ends: CandidateBatch, values: Sequence[float], earlier: Tensor) -> Tensor:
        """The ``earlier`` optima of a `WarmStart`, with these ends put in."""
        promising = self.promising(ends.models, values) if self.space.spec.is_automatic else ends.models
        flags = self._tensor([[1.0 if model in promising else -1.0] for model in ends.models])
        optima = earlier.clone()
        optima[self.space.places(ends.models), : 1 + self.packing.size] = torch.cat(
            [flags, ends.points + self._units], -1
        )
        return optima

    def _describe(self, structure: Structure) -> list[list[float]]:
        """Four rows of ``P``: the prior's means and deviations, the root of its pooling, and what is free.

        ``w`` entries of deviation ``s`` that share one of ``c`` have the precision ``(I - 11ᵀ c² / (s² + w c²)) / s²``.
        """
        counts, fill = self._centres.counts, self.packing.fill
        priors = defaults.weak_priors(structure, self.shape, self._centres, self.space.num_dials)
        priors[NOISE_SLOPES] = self._slope_prior
        means = {name: prior.mean for name, prior in priors.items()}
        if self.shape.searches_scale:
            means[SCALE] = self._centres.scale if structure.rho is None else self._rho_priors[structure.rho][0]
        pooled = {}
        for name, prior in priors.items():
            if prior.common and isinstance(prior.deviation, float):
                root = prior.common / prior.deviation / math.hypot(prior.deviation, sum(counts) ** 0.5 * prior.common)
                pooled[name] = [root * flag for flag in counts]
        terms = [term for term in self.shape.terms if self.space.has(structure, term)]
        free: dict[str, float | Sequence[float]] = {
            LENGTHSCALE: counts,
            ERROR_LENGTHSCALE: counts,
            WARP: self._numeric,
            NOISE_SLOPES: self._numeric,
            LINK_LENGTHSCALE.name: any(Correlation.LINK in term.correlations for term in terms),
            SCALE: self.shape.searches_scale,
            **dict.fromkeys(self._given, False),
        }
        deviations = {name: prior.deviation for name, prior in priors.items()}
        return [fill(means, 0.0), fill(deviations, math.inf), fill(pooled, 0.0), fill(free, True)]

    def _penalty(self, model: CandidateModel) -> float:
        # The cheapest level has the most rows, so where its kernels are averaged the evidence alone decides.
        is_averaged = self.objective == "map" and self.space.most_averaged > 1
        penalty = defaults.RBF_PENALTY * (model.kernel == "rbf" and (self.space.index > 0 or not is_averaged))
        rho = model.structure.rho
        # The prior on ρ is a density, beside a flat one of height 1 in typical units.
        return penalty if rho is None else penalty + 2 * math.log(self._rho_priors[rho][1])

    def _rho_row(self, structure: Structure) -> list[float]:
        if structure.rho is None:
            return [0.0, 0.0]
        mean, deviation = self._rho_priors[structure.rho]
        return [1 / deviation, mean / deviation]

    def _tensor(self, values: Sequence[object]) -> Tensor:
        return self.data.table.new_tensor(values)
