"""Space-filling designs in which each level's points are among those of the level below."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from gpytorch_ar1.data.frames import as_frame, as_mapping
from gpytorch_ar1.data.tables import as_columns, check_finite
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.uncertainty.distributions import InputDistribution, is_distribution, read_marginal

# Beyond this many new points a scrambled Sobol sequence fills space as well, and far faster.
_MOST_POINTS_PLACED = 1000
_TRIES_PER_POINT = 20


def nested_design(
    bounds: Any, sizes: Sequence[int], seed: int = 0, *, existing: Sequence[Any] | None = None
) -> list[Tensor]:
    """One space-filling design per level, each inside the one before it.

    Each level adds points to the level above: along every input they take the slices that are still empty,
    as in a Latin hypercube, and among those they keep their distance from the other points.

    Args:
        bounds: ``2 x d``: the lower ends of the inputs, then the upper ends. Or a dict of each input's
            ``(low, high)``, SciPy distribution or fixed value, by whose names frames in ``existing`` are read.
            The slices along a distribution are equally likely, so the points lie where the inputs do.
        sizes: The number of points per level, cheapest level first.
        seed: The same seed gives the same designs.
        existing: Designs to grow, one per level. They stay as the first rows of the result, so the runs still
            to make are ``design[len(old):]``. A growing level takes points of the level below first.

    Returns:
        One ``size x d`` tensor per level.

    Example:
        >>> coarse, fine = nested_design([[0, 0], [1, 5]], sizes=[40, 10])
        >>> coarse, fine = nested_design([[0, 0], [1, 5]], sizes=[60, 15], existing=[coarse, fine])
    """
    distribution, names, like = _read_bounds(bounds)
    if not len(sizes) or not all(isinstance(size, Integral) and size >= 0 for size in sizes):
        raise ValueError(f"sizes={sizes!r} is not valid. Pass one whole number of points per level.")
    if any(lower < upper for lower, upper in pairwise(sizes)):
        raise ValueError(f"sizes={list(sizes)} cannot be nested. List the cheapest, largest level first.")
    old = _read_existing(existing, names, len(sizes), len(distribution))
    generator, designs, above, to_unit = np.random.default_rng(seed), [], old[0][:0], distribution.to_unit

    def without(x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return x[KDTree(to_unit(held)).query(to_unit(x))[0] > 1e-6] if len(held) and len(x) else x

    for level in reversed(range(len(sizes))):
        design = np.concatenate([old[level], without(above, old[level])])
        if len(design) > sizes[level]:
            raise ValueError(
                f"Level {level} needs {len(design)} points to keep its own and hold those above it, "
                f"but its size is {sizes[level]}. Raise that size."
            )
        for lower in reversed(old[:level]):
            candidates = without(lower, design)
            count = min(sizes[level] - len(design), len(candidates))
            design = np.concatenate([design, candidates[_farthest(to_unit(candidates), to_unit(design), count)]])
        new = distribution.from_unit(_fill(to_unit(design), sizes[level], generator))
        above = np.concatenate([design, new])
        designs.append(torch.from_numpy(above).to(like))
    return designs[::-1]


def _read_bounds(bounds: Any) -> tuple[InputDistribution, Sequence[str] | None, Tensor]:
    """The inputs' distribution, their names if they have any, and a tensor of the designs' dtype and device."""
    mapping = as_mapping(bounds)
    entries = [*mapping.values()] if mapping else bounds if isinstance(bounds, list | tuple) else [bounds]
    names: Sequence[str] | None
    if any(map(is_distribution, entries)):
        names = None if mapping is None else [str(name) for name in mapping]
        like = torch.zeros(0, dtype=torch.float64, device="cpu")
    else:
        bounds, names = _by_name(bounds, None)
        like = as_float_tensor(bounds, "bounds")
        box = like[:, None] if like.ndim == 1 else like
        if box.ndim != 2 or len(box) != 2 or not box.numel() or not box.isfinite().all() or (box[0] > box[1]).any():
            raise ValueError(
                f"bounds of shape {tuple(box.shape)} must be 2 x d and finite: lower ends, then upper ends."
            )
        entries = box.T.tolist()
    marginals = (read_marginal(entry, names[at] if names else f"input {at}") for at, entry in enumerate(entries))
    return InputDistribution(tuple(marginals)), names, like


def _by_name(table: Any, names: Sequence[str] | None) -> tuple[Any, Sequence[str] | None]:
    """A table with named columns as an array in the order of ``names``, which by default are its own."""
    if (frame := as_frame(table)) is None or not frame.is_named or frame.is_series:
        return table, names
    return frame.select(names or frame.names).numbers(), names or frame.names


def _read_existing(
    existing: Sequence[Any] | None, names: Sequence[str] | None, num_levels: int, width: int
) -> list[np.ndarray]:
    if existing is None:
        return [np.empty((0, width))] * num_levels
    tables = []
    for design in existing:
        design, names = _by_name(design, names)
        tables.append(as_columns(design, "An existing design"))
    if len(tables) != num_levels or any(table.numel() and table.shape[1:] != (width,) for table in tables):
        raise ValueError(f"existing must hold {num_levels} designs, one per size, each with {width} columns.")
    for table in tables:
        check_finite(table, "An existing design")
    return [table.detach().double().cpu().numpy().reshape(-1, width) for table in tables]


def _farthest(candidates: np.ndarray, held: np.ndarray, count: int) -> list[int]:
    """Pick, one after another, the candidate farthest from the points held so far."""
    if not count:
        return []
    distance = KDTree(held).query(candidates)[0] if len(held) else np.full(len(candidates), np.inf)
    picked: list[int] = []
    for _ in range(count):
        picked.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(candidates - candidates[picked[-1]], axis=-1))
    return picked


def _fill(held: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
    """The points of the unit cube that bring ``held`` to ``size``."""
    count, width = size - len(held), held.shape[-1]
    if count > _MOST_POINTS_PLACED:
        return qmc.Sobol(width, seed=generator).random_base2(int(np.ceil(np.log2(count))))[:count]
    empty = [np.setdiff1d(np.arange(size), (column * size).astype(int)) for column in held.T]
    slices = np.stack([generator.permutation(free)[:count] for free in empty], -1)
    points = np.concatenate([(slices + generator.random((count, width))) / max(size, 1), held])

    def crowding(pair: np.ndarray) -> float:
        squared = ((points[pair, None] - points) ** 2).sum(-1)
        squared[[0, 1], pair] = np.inf
        return float(((squared + 1e-12) ** -6.0).sum())

    # Swapping one coordinate between two new points keeps the slices; keep each swap that spreads them out.
    for _ in range(_TRIES_PER_POINT * min(count, 200) if count > 1 and width > 1 else 0):
        pair, axis = generator.choice(count, 2, replace=False), generator.integers(width)
        before = crowding(pair)
        points[pair, axis] = points[pair[::-1], axis]
        if crowding(pair) >= before:
            points[pair, axis] = points[pair[::-1], axis]
    return points[:count]
