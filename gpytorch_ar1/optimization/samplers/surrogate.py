"""The models that a sampler consults, kept in step with the study's runs."""

from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.samplers.dial_levels import DialLevels
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.runs import Runs

# Until a level has grown by this factor, its new results update the model at the parameters that it has.
_GROWTH_BEFORE_REFIT = 1.1


def with_levels(x: Tensor, levels: Tensor | int) -> Tensor:
    """Append the level column to ``... x d`` inputs."""
    return torch.cat([x, torch.as_tensor(levels).to(x).expand(x.shape[:-1]).unsqueeze(-1)], dim=-1)


class Surrogate:
    """Keeps fitted models in step with a study's runs. Each fit starts from the one before.

    Args:
        categorical: The columns of a point that are categories.
        seed: That of the fits.
        options: The user's.
        upper_integrate: Takes the place of ``integrate="all"`` on every level above the lowest.
        defaults: Further arguments of the model, where the user has not set them.
    """

    def __init__(
        self,
        categorical: list[int],
        seed: int,
        options: SurrogateOptions,
        upper_integrate: str = "all",
        **defaults: Any,
    ) -> None:
        self._defaults: dict[str, Any] = {"categorical": categorical or None} | defaults
        self._seed, self._options, self._upper_integrate = seed, options, upper_integrate
        self._has_dials = bool(options.fidelities.dials)
        # The last fit of each group of outputs, with its runs and the order of its rows.
        self._fits: dict[tuple[int, ...], tuple[AR1MultiFidelityGP, Runs, Tensor]] = {}

    def predictor(self, runs: Runs) -> SurrogatePredictor:
        """Predicts the levels that have results, as if their other runs had returned their predicted values.

        That leaves nothing to learn where a run is pending or has failed, so a search looks elsewhere.
        """
        unfinished = runs[~runs.has_results & torch.isin(runs.levels, runs.levels.new_tensor(self._levels(runs)))]
        return SurrogatePredictor(self.models(runs)).with_pending(with_levels(unfinished.points, unfinished.levels))

    def models(self, runs: Runs) -> list[AR1MultiFidelityGP]:
        """One model of all outputs, or one of each if some runs lack some. An output that no run has is 0."""
        levels = self._levels(runs)
        runs = runs[runs.has_results & torch.isin(runs.levels, runs.levels[runs.complete])]
        outputs = tuple(range(runs.values.shape[-1]))
        groups = [(output,) for output in outputs] if runs.values.isnan().any() else [outputs]
        values = runs.values.masked_fill(runs.values.isnan().all(dim=0), 0.0)
        parts = {group: replace(runs, values=values[:, list(group)]) for group in groups}
        return [self._model(group, own[own.has_results], levels) for group, own in parts.items()]

    def _levels(self, runs: Runs) -> list[int]:
        return self._options.fidelities.predictable(runs.levels[runs.complete], runs.settings[runs.complete])

    def _model(self, group: tuple[int, ...], runs: Runs, levels: list[int]) -> AR1MultiFidelityGP:
        if group not in self._fits:
            return self._fit(group, runs, runs.numbers, levels, None)
        model, old, order = self._fits[group]
        is_varied = _varied(runs)
        if (
            list(model.fidelities) != levels
            or not runs.includes(old)
            or (self._has_dials and is_varied != _varied(old))
        ):
            return self._fit(group, runs, runs.numbers, levels, None)
        new = runs[~torch.isin(runs.numbers, old.numbers)]
        counts, old_counts = (own.levels.bincount(minlength=levels[-1] + 1) for own in (runs, old))
        if (counts > _GROWTH_BEFORE_REFIT * old_counts).any():
            is_alike = (self._has_dials or torch.equal(counts > 0, old_counts > 0)) and self._inducing_points(
                runs, levels
            ) == self._inducing_points(old, levels)
            # A fit continues the last one only if that one's rows come first, and parallel runs end out of order.
            return self._fit(group, runs, torch.cat([order, new.numbers]), levels, model if is_alike else None)
        exact = {"settings": new.settings[:, is_varied]} if self._has_dials else {}
        return (
            model.condition_on_observations(with_levels(new.points, new.levels), new.values, **exact)
            if len(new)
            else model
        )

    def _inducing_points(self, runs: Runs, levels: list[int]) -> list[Any]:
        return [spec.inducing_points for spec in self._options.for_search(runs.levels, levels)["levels"]]

    def _fit(
        self,
        group: tuple[int, ...],
        runs: Runs,
        order: Tensor,
        levels: list[int],
        warm_start: AR1MultiFidelityGP | None,
    ) -> AR1MultiFidelityGP:
        options = self._defaults | self._options.for_search(runs.levels, levels)
        options["levels"] = [
            replace(spec, integrate=self._upper_integrate) if at and spec.integrate == "all" else spec
            for at, spec in enumerate(options["levels"])
        ]
        rows = runs[torch.searchsorted(runs.numbers, order)]
        if self._has_dials:
            model = self._fit_dials(rows, levels, options, warm_start)
        else:
            model = AR1MultiFidelityGP(with_levels(rows.points, rows.levels), rows.values, fidelities=levels, **options)
            fit_ar1(model, seed=self._seed, warm_start=warm_start, progress=False)
        self._fits[group] = model, runs, order
        return model

    def _fit_dials(self, rows: Runs, levels: list[int], options: dict[str, Any], warm_start: Any) -> Any:
        """A model of the dials that vary among the rows. If none does, it has one plain level."""
        fidelities, is_varied, width = self._options.fidelities, _varied(rows), rows.points.shape[-1]
        options = options | self._options.of_dials(
            options["levels"], width, list(compress(fidelities.dials, is_varied))
        )
        X = (
            torch.cat([rows.points, rows.settings[:, is_varied]], dim=-1)
            if any(is_varied)
            else with_levels(rows.points, 0)
        )
        model = AR1MultiFidelityGP(X, rows.values, **options)
        fit_ar1(model, seed=self._seed, warm_start=warm_start and warm_start.model, progress=False)
        return DialLevels(model, levels, fidelities.settings()[levels][:, is_varied], rows.levels.double(), width)


def _varied(runs: Runs) -> list[bool]:
    """Which dials have several values."""
    return (runs.settings != runs.settings[:1]).any(dim=0).tolist()
