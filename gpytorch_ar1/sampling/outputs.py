"""Sample paths of all outputs of a model."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.inference.moments import OutputMoments, Queries
from gpytorch_ar1.inference.posterior import OutputPosterior
from gpytorch_ar1.sampling.posterior import OutputPaths
from gpytorch_ar1.transforms.field import Field


class ModelPaths:
    """``count`` draws of some posteriors, which are those of a ``field``'s coefficients if there is one.

    Attributes:
        shortfall: The largest share of a level's variance that the paths of a user's kernel leave out.
    """

    def __init__(
        self, posteriors: Sequence[OutputPosterior], field: Field | None, count: int, seed: int, num_features: int
    ) -> None:
        rng = np.random.default_rng(seed)
        self.count, self._field = count, field
        self._outputs = [OutputPaths(posterior, count, rng, num_features) for posterior in posteriors]
        if field is not None:
            # A path is smooth, so what the basis leaves out is drawn once, for all points.
            size = (count, field.num_shapes + field.centre.shape[-1])
            self._leftover_normals = field.centre.new_tensor(rng.standard_normal(size))
        self.shortfall = max(paths.shortfall(rng) for paths in self._outputs)

    def __call__(self, queries: Queries) -> Tensor:
        """The ``count x … x q x m`` values."""
        x, position, field = queries.x, queries.position, self._field
        points, at = x.flatten(0, -2), None if position is None else position.flatten()
        values = (
            torch.stack([paths(points, at) for paths in self._outputs], -1).movedim(1, 0).unflatten(1, x.shape[:-1])
        )
        if field is None:
            return values
        mean = torch.stack([OutputMoments(paths.output, queries, False, True).mean for paths in self._outputs], -1)
        normals = self._leftover_normals.view(self.count, *[1] * (x.ndim - 1), -1)
        return (
            field.mean(mean, position)
            + field.deviation(values - mean, position)
            + field.draw_leftover(normals, position)
        )
