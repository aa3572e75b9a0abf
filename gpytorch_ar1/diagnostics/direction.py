"""Whether a fitted model's answers settle towards the target of each dial. They do not if that is the wrong end."""

from typing import Any

import torch
from torch import Tensor

_MOST_POINTS = 32
# A step that is a smaller share of the outputs' spread does no harm, whichever way it goes.
_NEGLIGIBLE = 0.02


def review_direction(model: Any) -> None:
    """Warn where the answers move faster, per factor of the dial, among the fine runs than among the coarse ones."""
    schema, column = model.dataset.schema, model.dataset.schema.column
    if not column.dials or not model.advisor.is_enabled or model.batch_shape:
        return
    levels = column.levels(model.dataset.X)
    for level in levels.unique().tolist():
        X = model.dataset.X[levels == level]
        for dial, name, distances in zip(column.dials, schema.names.dials, column.distances(X).T, strict=True):
            if len(distances := distances.unique()) < 3 or distances[0] == 0:
                continue
            marks, rows = distances[[0, len(distances) // 2, -1]], X[:: len(X) // _MOST_POINTS + 1].repeat(3, 1, 1)
            rows[..., dial.index] = dial.value_at(marks)[:, None]
            settings = {place: rows[..., place] for place in schema.dial_places}
            prediction = model.predict(column.drop(rows), level - len(column.values), fidelity=settings)
            steps, (fine, coarse) = _size(prediction.mean.diff(dim=0)), marks.log().diff()
            floor = torch.maximum(
                _NEGLIGIBLE * prediction.mean.flatten(0, 1).std(0), 2 * _size(prediction.stddev).amax(0)
            )
            grows = (steps[0] / fine > steps[1] / coarse) & (steps[0] > floor)
            # Some of a field's many outputs are sure to converge badly.
            if grows.any() if model.options.components is None else grows.double().mean() > 0.5:
                output = schema.names.outputs[int(grows.int().argmax())]
                model.advisor.note(
                    f"{output} changes ever faster as {name!r} nears its target of "
                    f"{dial.target:g}, so its answer there is not to be trusted. Check target_fidelities=: a mesh size "
                    "is exact at 0, and a count of cells at math.inf. If that is right, add finer runs."
                )


def _size(values: Tensor) -> Tensor:
    """The root mean square over the points."""
    return values.square().mean(-2).sqrt()
