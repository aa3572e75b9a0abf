"""From the columns of ``X`` to the levels' inputs, through any input transform."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from gpytorch_ar1.data.fidelity_columns import FidelityColumns
from gpytorch_ar1.data.names import index_or_name, matches
from gpytorch_ar1.data.schema import Advise, Schema
from gpytorch_ar1.levels.spec import LevelSpec

_MOST_ROWS_PROBED = 64


@dataclass(frozen=True)
class InputMap:
    """Which of a transform's columns are the levels' inputs. A transform may add, drop or move columns.

    Attributes:
        kept: The columns after the transform that do not depend on the level.
        sources: For each of those, the inputs that it is made from.
        width: The number of columns after the transform.
        query_width: The columns of a query, fewer than those of the rows if the transform appends the rest.
    """

    kept: tuple[int, ...]
    sources: tuple[tuple[int, ...], ...]
    width: int
    query_width: int

    @classmethod
    def of(cls, transform: InputTransform | None, X: Tensor, column: FidelityColumns) -> "InputMap":
        """Found by changing one column of the training inputs at a time."""
        width = X.shape[-1]
        inputs, X = tuple(column.input_places(width)), column.finite(X)
        in_place = cls(inputs, tuple((index,) for index in range(len(inputs))), width, width)
        if transform is None:
            return in_place
        rows = X.reshape(-1, width)
        rows = rows[:: len(rows) // _MOST_ROWS_PROBED + 1]
        if X.ndim > 2 and transform.preprocess_transform(rows).ndim > 2:
            raise ValueError("All training sets of a batch share one input transform. Build it without batch_shape.")
        low, high = X.reshape(-1, width).aminmax(dim=0)
        high = high + (high == low) * low.new_tensor([place not in inputs for place in range(width)])
        moved = [_moved_by(transform, rows, place, low[place], high[place]) for place in range(width)]
        by_level = [any(flags) for flags in zip(*(moved[place] for place in column.places), strict=True)]
        moved, new_width = [moved[place] for place in inputs], len(by_level)
        if new_width == width and (all(by_level[place] for place in column.places) or not any(by_level)):
            return replace(in_place, query_width=_query_width(transform, rows, width, column))
        kept = tuple(place for place in range(new_width) if not by_level[place])
        if not kept:
            raise ValueError("Every column that the input transform gives depends on the level. Keep them apart.")
        sources = tuple(tuple(index for index, flags in enumerate(moved) if flags[place]) for place in kept)
        return cls(kept, sources, new_width, _query_width(transform, rows, new_width, column))

    def apply(self, transform: InputTransform, X: Tensor, is_training_data: bool) -> Tensor:
        transformed = transform.preprocess_transform(X) if is_training_data else transform(X)
        if transformed.shape[-1] != self.width:
            raise ValueError(
                f"The input transform gives {transformed.shape[-1]} columns here, and {self.width} for the training "
                "rows. Check its transform_on_train, transform_on_eval and transform_on_fantasize."
            )
        return transformed[..., self.kept]

    def names(self, schema: Schema) -> tuple[str, ...]:
        """An input's own name where it gives one column, and numbered names where it gives several."""
        stems = ["*".join(schema.names.inputs[index] for index in source) or "feature" for source in self.sources]
        return tuple(
            stem if stems.count(stem) == 1 else f"{stem}[{stems[:place].count(stem)}]"
            for place, stem in enumerate(stems)
        )

    def categorical(self, schema: Schema) -> tuple[int, ...]:
        """Those that still hold codes. A category that the transform spreads over several columns is encoded."""
        single = (place for place, source in enumerate(self.sources) if self.sources.count(source) == 1)
        return tuple(place for place in single if self.sources[place] in [(index,) for index in schema.categories])

    def resolved(self, spec: LevelSpec, schema: Schema, advise: Advise) -> LevelSpec:
        """The settings with named values in order, ``inputs`` as indices after the transform, and ``order`` by dial."""
        names = schema.names.inputs
        wanted = {index_or_name(key, names, "inputs", advise) for key in spec.inputs or ()} or set(range(len(names)))
        for setting in ("lengthscale", "inducing_points"):
            if isinstance(named := getattr(spec, setting), dict):
                # Any value will do for an input that the level ignores.
                unused = {
                    name: 1.0 for at, name in enumerate(names) if at not in wanted and not matches([name], [*named])[0]
                }
                plain = replace(schema, categories={})
                table: Any = plain.read_inputs(unused | named, torch.device("cpu"), advise)
                spec = replace(spec, **{setting: table})
        if isinstance(spec.order, dict):
            orders = {
                schema.dial_places.index(schema.dial_place(key, "order")): value for key, value in spec.order.items()
            }
            spec = replace(spec, order=orders)
        elif spec.order is not None:
            schema.dial_place(next(iter(schema.dial_places), None), "order")
            spec = replace(spec, order=dict.fromkeys(range(len(schema.dial_places)), spec.order))
        if spec.inputs is None:
            return spec
        return replace(spec, inputs=[place for place, source in enumerate(self.sources) if wanted.issuperset(source)])


def _moved_by(transform: InputTransform, rows: Tensor, place: int, low: Tensor, high: Tensor) -> list[bool]:
    """Which of the transform's columns change with one of its arguments."""
    results = []
    for value in (low, high):
        changed = rows.clone()
        changed[:, place] = value
        results.append(transform.preprocess_transform(changed))
    return (results[0] != results[1]).reshape(-1, results[0].shape[-1]).any(0).tolist()


def _query_width(transform: InputTransform, rows: Tensor, new_width: int, column: FidelityColumns) -> int:
    if not transform.is_one_to_many:
        return rows.shape[-1]
    for width in range(rows.shape[-1], 0, -1):
        try:
            fits = transform(rows[:, :width]).shape[-1] == new_width
        except Exception:  # Each transform has its own way to refuse a width.
            continue
        if fits and width <= column.places[-1]:
            raise ValueError(
                f"The input transform appends the level column ({column.places[-1]}) to the queries. Put the appended "
                "features last in train_X, and name the level's column with fidelity_feature=."
            )
        if fits:
            return width
    return rows.shape[-1]
