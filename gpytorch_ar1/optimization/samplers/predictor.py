"""The predictions of a sampler's models at every level."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.samplers.dial_levels import DialLevels

# A standard deviation below this share of an output's spread is rounding error.
_LEAST_RELATIVE_STDDEV = 1e-8
_UNINFORMATIVE_NOISE = 1e200


class SurrogatePredictor:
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
