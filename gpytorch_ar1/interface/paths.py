"""Sample paths as users call them, and as BoTorch's pathwise sampling does."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from gpytorch_ar1.inference.moments import OutputMoments
from gpytorch_ar1.inference.paths import Paths
from gpytorch_ar1.interface.botorch_model import AR1Base
from gpytorch_ar1.uncertainty.emulator import check_count

_MOST_SHORTFALL = 0.2


class SamplePaths:
    """Draws of the posterior, as functions. They stay as they are when the model is refitted."""

    def __init__(self, model: AR1Base, count: int, seed: int) -> None:
        check_count("count", count, 1)
        check_count("seed", seed, 0)
        if model.batch_shape:
            raise ValueError(
                f"The model is a batch of shape {tuple(model.batch_shape)}, and paths are drawn from a single model. "
                "Condition on one set of observations, or use posterior(X).rsample()."
            )
        self._model, self._count, rng = model, int(count), np.random.default_rng(seed)
        self._snapshots, self._field = model._snapshots(), model.field
        self._outputs = [Paths(snapshot, self._count, rng) for snapshot in self._snapshots]
        if self._field is not None:
            # A path is smooth, so what the basis leaves out is drawn once, for all points.
            size = (self._count, self._field.num_shapes + model.num_outputs)
            self._leftover_normals = self._field.centre.new_tensor(rng.standard_normal(size))
        if (shortfall := max(paths.shortfall(rng) for paths in self._outputs)) > _MOST_SHORTFALL:
            model.advisor.say(
                "paths",
                f"A custom kernel is too rough for sample paths, which miss {shortfall:.0%} of its level's variance. "
                "Use kernel='matern52' or 'rbf', or draw at fixed points with posterior(X).rsample().",
            )

    def __call__(self, X: Any) -> Tensor:
        """The ``count x batch_shape x q x m`` values, differentiable in ``X``.

        Args:
            X: ``batch_shape x q x (d+1)``, with the level column; or a frame. Levels may be mixed.
        """
        return self._values(self._model._read_query(X), is_training_data=False)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"{self._count} sample paths of {', '.join(self._model.names.outputs)}"

    def at_target(self, x: np.ndarray) -> Tensor:
        """At inputs without a level column, as `predict` takes them."""
        model = self._model
        return self._values(model._read(model._column.insert(model._data.X.new_tensor(x), -1)), is_training_data=True)

    def _values(self, X: Tensor, is_training_data: bool) -> Tensor:
        model = self._model
        queries = model._queries(X.double(), is_training_data)
        x, position = queries.x, queries.position
        points, at = x.flatten(0, -2), None if position is None else position.flatten()
        outputs = [torch.cat([points.new_zeros(0, len(self)), *_chunks(p, points, at)]) for p in self._outputs]
        values = torch.stack(outputs, -1).movedim(1, 0).unflatten(1, x.shape[:-1])
        if self._field is not None:
            mean = torch.stack([OutputMoments(own, queries, False, True).mean for own in self._snapshots], -1)
            values = self._field.mean(mean, position) + self._field.deviation(values - mean, position)
            normals = self._leftover_normals.view(len(self), *[1] * (x.ndim - 1), -1)
            values = values + self._field.draw_leftover(normals, position)
        if "outcome_transform" in model._transforms():
            values = model.outcome_transform.untransform(values, X=X)[0]
        return values.to(X.dtype)


def _chunks(paths: Paths, x: Tensor, position: Tensor | None) -> Iterator[Tensor]:
    for start in range(0, len(x), paths.points_per_chunk):
        rows = slice(start, start + paths.points_per_chunk)
        yield paths(x[rows], None if position is None else position[rows])


class _BroadcastPaths(SamplePath):
    """BoTorch's form: ``sample_shape``, and the outputs if there are several, broadcast against the batch of ``X``."""

    def __init__(self, model: AR1Base, sample_shape: torch.Size) -> None:
        super().__init__()
        # BoTorch seeds its paths through torch's global generator.
        self.paths = SamplePaths(model, sample_shape.numel(), int(torch.randint(2**62, (), device="cpu")))
        self.shape = torch.Size([*sample_shape, *[model.num_outputs] * (model.num_outputs > 1)])

    def forward(self, X: Tensor) -> Tensor:
        try:
            values = self.paths(X).movedim(0, -2).flatten(-2)
        except ValueError as error:
            error.add_note("get_optimal_samples cannot take equal bounds. Hold a level with [1 - 1e-6, 1], say.")
            raise
        shape = (*torch.broadcast_shapes(self.shape, values.shape[:-2]), values.shape[-2])
        own = torch.arange(self.shape.numel(), device=values.device).view(*self.shape, 1, 1)
        return values.expand(*shape, -1).gather(-1, own.expand(*shape, 1))[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so this changes nothing."""


@DrawMatheronPaths.register(AR1Base)
def _draw_matheron_paths(
    model: AR1Base, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise ValueError("This model draws its paths level by level. Leave out prior_sampler and update_strategy.")
    return _BroadcastPaths(model, torch.Size(sample_shape))
