"""A model in words."""

from collections.abc import Sequence

import torch

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.inference.field import FieldOutputs
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.interface.preprocessing import Preprocessor
from gpytorch_ar1.transforms.field import BASIS_NAMES

_MOST_NAMES = 12


def summarize(
    title: str, dataset: Dataset, preprocessor: Preprocessor, outputs: Outputs, fantasies: torch.Size | None
) -> str:
    """What ``print(model)`` shows. ``fantasies`` is the batch shape of a fantasy model."""
    names, categories = dataset.schema.names, dataset.schema.categories
    inputs = [
        f"{name} ({len(categories[at].codes)} categories)" if at in categories else name
        for at, name in enumerate(names.inputs)
    ]
    levels = list(names.levels)
    if not dataset.X.is_meta:
        counts = torch.bincount(outputs.data.members()[0].level, minlength=len(levels)).tolist()
        levels = [f"{name} ({count:,} row{'s' * (count != 1)})" for name, count in zip(levels, counts, strict=True)]
    lines = [f"inputs: {_some(inputs)}", f"outputs: {_some(names.outputs)}", f"levels: {' → '.join(levels)}"]
    dials = zip(names.dials, dataset.schema.column.dials, strict=True)
    lines += [f"continuous fidelity: {name} → {dial.target:g}" for name, dial in dials]
    lines += [f"{name}: {type(transform).__name__}" for name, transform in preprocessor.transforms.items()]
    if isinstance(outputs, FieldOutputs):
        bases = zip(outputs.field.bases, BASIS_NAMES, strict=False)
        lines.append(f"components: {', '.join(f'{len(basis.directions)} {name}' for basis, name in bases)}")
    if batch_shape := fantasies or dataset.X.shape[:-2]:
        kind = "training sets, with the rows of the first above" if fantasies is None else "fantasies"
        lines.append(f"a batch of {' x '.join(map(str, batch_shape))} {kind}")
    if outputs.is_unfitted():
        lines.append("not fitted")
    return "\n".join([f"{title}(", *(f"  {line}" for line in lines), ")"])


def _some(names: Sequence[str]) -> str:
    if len(names) <= _MOST_NAMES:
        return ", ".join(names)
    return f"{', '.join(names[:3])}, …, {names[-1]} ({len(names):,} in all)"
