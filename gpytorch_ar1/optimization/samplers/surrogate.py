"""The model that a sampler consults, and its predictions at every level."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.samplers.dial_levels import DialLevels
from gpytorch_ar1.optimization.samplers.model_options import ModelOptions
from gpytorch_ar1.optimization.samplers.runs import Runs

# A standard deviation below this share of an output's spread is rounding error.
_LEAST_RELATIVE_STDDEV = 1e-8
_UNINFORMATIVE_NOISE = 1e200
# Until a level has grown by this factor, its new results update the model at the parameters that it has.
_GROWTH_BEFORE_REFIT = 1.1


class Predictor:
    """Predicts the ``m`` independent outputs of some models at ``s`` levels. Points ``x`` have no level column.

    Attributes:
        fidelities: ``s``, the values of the level column.
        column: Its place in ``X``.
        X: The rows of the first output, with their level column.
        spreads: ``m``, the standard deviation of each output's predictions at the target, over those rows.
        noise: ``m x s``, the variance of a run's noise. It is huge for an output that a level does not report.
        least_variance: ``m``, the variance that is only rounding error.
    """

    def __init__(self, models: list[AR1MultiFidelityGP]) -> None:
        self.models, first = models, models[0]
        if first.fidelity_feature is None or first.target_fidelities:
            raise ValueError("This takes a model of discrete levels, and no continuous fidelity.")
        self.X, self.column = first.train_inputs[0].double(), first.fidelity_feature
        self.fidelities = self.X.new_tensor(first.fidelities)
        with torch.no_grad():
            x = self.split(self.X)[0]
            self.spreads = self.at_target(x).std(dim=0, correction=0)
            X = self.at_every_level(x[0])
            distributions = zip(self.distributions(X, observation_noise=True), self.distributions(X), strict=True)
            self.noise = torch.stack([noisy.variance - latent.variance for noisy, latent in distributions]).clamp_min(0)
        counts = torch.tensor([model.num_outputs for model in models], device=self.X.device)
        self._is_unreported = self._unreported_levels()
        self.noise = self.noise.masked_fill(self._is_unreported.repeat_interleave(counts, dim=0), _UNINFORMATIVE_NOISE)
        self.least_variance = (_LEAST_RELATIVE_STDDEV * self.spreads).square().clamp_min(1e-100)

    @classmethod
    def of(cls, model: Model | list[DialLevels]) -> Self:
        models: list[Any] = (
            list(model.models) if isinstance(model, ModelList) else model if isinstance(model, list) else [model]
        )
        if not all(isinstance(member, AR1MultiFidelityGP | DialLevels) and not member.batch_shape for member in models):
            raise ValueError("Pass an AR1MultiFidelityGP, or a model list of them. A fantasy model will not do.")
        if len({(member.fidelity_feature, *member.fidelities) for member in models}) > 1:
            raise ValueError("The models differ in their levels or their level column. Give them the same.")
        return cls(models)

    @property
    def levels(self) -> list[int]:
        """The `fidelities` of a study's model, which are indices."""
        return self.fidelities.long().tolist()

    def up_to(self, level: int) -> Self:
        """For models of `DialLevels`, the predictor whose target is this level."""
        models: list[Any] = self.models
        return type(self)([model.up_to(level) for model in models])

    def with_pending(self, X: Tensor | None) -> Self:
        """Conditioned on runs at ``X`` that return their predictions, which is known as the kriging believer."""
        if X is None or len(X) == 0:
            return self
        X = X.double()
        reported = [X[~is_unreported] for is_unreported in self._is_unreported[:, self.split(X)[1]]]
        return type(self)([_with_pending(model, runs) for model, runs in zip(self.models, reported, strict=True)])

    def distributions(self, X: Tensor, observation_noise: bool = False) -> Iterator[Any]:
        """Each output's normal distribution at ``batch_shape x q x (d+1)`` points."""
        for model in self.models:
            for output in range(model.num_outputs):
                posterior = model.posterior(X, output_indices=[output], observation_noise=observation_noise)
                if not isinstance(posterior, GPyTorchPosterior):
                    raise ValueError(
                        "The outcome transform makes the posterior non-Gaussian. Transform train_Y yourself."
                    )
                yield posterior.distribution

    def at_target(self, x: Tensor) -> Tensor:
        """``n x m``, the target's predicted outputs at ``n x d`` points."""
        return torch.stack(
            [distribution.mean[..., 0] for distribution in self.distributions(self.join(x, -1).unsqueeze(-2))], dim=-1
        )

    def at_every_level(self, x: Tensor) -> Tensor:
        """``... x s x (d+1)``, from ``... x d``."""
        return torch.stack([self.join(x, level) for level in range(len(self.fidelities))], dim=-2)

    def join(self, x: Tensor, level: int) -> Tensor:
        fidelity = self.fidelities[level].expand(*x.shape[:-1], 1)
        return torch.cat([x[..., : self.column], fidelity, x[..., self.column :]], dim=-1)

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The points of ``X``, and the index of the nearest level for each."""
        x = torch.cat([X[..., : self.column], X[..., self.column + 1 :]], dim=-1)
        return x, (X[..., self.column, None] - self.fidelities).abs().argmin(dim=-1)

    def _unreported_levels(self) -> Tensor:
        """For each model, the cheap levels at which it has no rows although another has."""
        levels = torch.arange(len(self.fidelities), device=self.X.device)
        has_rows = torch.stack([torch.isin(levels, self.split(model.train_inputs[0])[1]) for model in self.models])
        return ~has_rows & has_rows.any(dim=0) & (levels < levels[-1])


@torch.no_grad()
def _with_pending(model: AR1MultiFidelityGP, X: Tensor) -> AR1MultiFidelityGP:
    return model.condition_on_observations(X, model.posterior(X).mean) if len(X) else model  # type: ignore[attr-defined]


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
        self, categorical: list[int], seed: int, options: ModelOptions, upper_integrate: str = "all", **defaults: Any
    ) -> None:
        self._defaults: dict[str, Any] = {"categorical": categorical or None} | defaults
        self._seed, self._options, self._upper_integrate = seed, options, upper_integrate
        self._has_dials = bool(options.fidelities.dials)
        # The last fit of each group of outputs, with its runs and the order of its rows.
        self._fits: dict[tuple[int, ...], tuple[AR1MultiFidelityGP, Runs, Tensor]] = {}

    def predictor(self, runs: Runs) -> Predictor:
        """Predicts the levels that have results, as if their other runs had returned their predicted values.

        That leaves nothing to learn where a run is pending or has failed, so a search looks elsewhere.
        """
        unfinished = runs[~runs.has_results & torch.isin(runs.levels, runs.levels.new_tensor(self._levels(runs)))]
        return Predictor(self.models(runs)).with_pending(with_levels(unfinished.points, unfinished.levels))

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
