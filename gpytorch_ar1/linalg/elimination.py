"""The block Cholesky factorisation of the AR(1) joint covariance, level by level.

Level t's process is needed at its *points*: its own rows, then the points of the levels above that it does not
have. Every point has a parent among the points one level down. A point whose parent is a noise-free row
inherits no uncertainty, so on a nested noise-free design only the levels' own matrices are factorised.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_ar1.linalg.regression import log_determinant, safe_cholesky, solve_lower, solve_upper


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rows and points belong to which level.

    Attributes:
        rows: Per level, the places of its rows in the joint matrix.
        parents: Per level above the first, the place of each of its points among the points below.
    """

    rows: tuple[Tensor, ...]
    parents: tuple[Tensor, ...]

    def split(self, columns: Tensor) -> list[Tensor]:
        """``… x n x k`` columns, as one block per level."""
        return [columns[..., rows, :] for rows in self.rows]

    def join(self, blocks: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        batch_shape = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
        stacked = torch.cat([block.expand(*batch_shape, -1, -1) for block in blocks], -2)
        return stacked[..., torch.cat(self.rows).argsort(), :]


@dataclass(frozen=True)
class Block:
    """One level of the factorisation.

    Attributes:
        factor: The Cholesky factor of the level's innovation covariance S_t.
        parents: The places, among this level's points, of the points one level up.
        uncertain: Which of those are still uncertain after this level's rows.
        gain: ``uncertain x n``, their whitened covariance with the rows.
    """

    factor: Tensor
    parents: Tensor
    uncertain: Tensor
    gain: Tensor

    def innovate(self, prediction: Tensor, observed: Tensor) -> Tensor:
        """The whitened difference between the rows and a ``… x points x k`` prediction."""
        return _as_one_solve(self.factor, observed - prediction[..., : self.factor.shape[-1], :])

    def pass_up(self, prediction: Tensor, observed: Tensor, innovation: Tensor) -> Tensor:
        """The mean at the points one level up, after this level's rows."""
        size = self.factor.shape[-1]
        shape = (*innovation.shape[:-2], -1, -1)
        mean = torch.cat([observed.expand(shape), prediction[..., size:, :].expand(shape)], -2)[..., self.parents, :]
        if not len(self.uncertain):
            return mean
        return mean.index_copy(
            -2, self.uncertain, prediction[..., self.parents[self.uncertain], :] + self.gain @ innovation
        )


@dataclass(frozen=True)
class Elimination:
    """A square root ``L`` of the joint matrix, lower triangular when the rows are sorted by level."""

    layout: Layout
    scales: tuple[Tensor, ...]
    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls, layout: Layout, kernels: Sequence[Tensor], scales: Sequence[Tensor], noise: Tensor | None
    ) -> "Elimination":
        blocks: list[Block] = []
        inherited = kernels[0]
        for level, (rows, covariance) in enumerate(zip(layout.rows, kernels, strict=True)):
            if level and len(uncertain := blocks[-1].uncertain):
                scale = scales[level - 1][..., uncertain, :]
                covariance = covariance.clone()
                covariance[..., uncertain[:, None], uncertain] += inherited * scale * scale.mT
            size = len(rows)
            parents = layout.parents[level] if level < len(layout.parents) else rows[:0]
            innovation_covariance, is_uncertain = covariance[..., :size, :size], parents >= size
            if noise is not None and size and noise[..., rows, 0].any():
                innovation_covariance = innovation_covariance + noise[..., rows, 0].diag_embed()
                is_noisy = (noise[..., rows, 0] != 0).reshape(-1, size).any(0)
                is_uncertain = is_uncertain | is_noisy[parents.clamp_max(size - 1)]
            factor, _ = safe_cholesky(innovation_covariance)
            points = parents[is_uncertain]
            # Reading both triangles makes the gradient symmetric, as a Cholesky factor's is.
            gain = solve_lower(factor, (covariance[..., :size, points] + covariance[..., points, :size].mT) / 2).mT
            inherited = covariance[..., points[:, None], points] - gain @ gain.mT
            blocks.append(Block(factor, parents, is_uncertain.nonzero()[:, 0], gain))
        return cls(layout, tuple(scales), tuple(blocks))

    def log_determinant(self) -> Tensor:
        return torch.stack([log_determinant(block.factor) for block in self.blocks]).sum(0)

    def whiten(self, columns: Tensor) -> Tensor:
        """``L⁻¹ columns``."""
        return self._sweep(columns, inverse=True)

    def colour(self, columns: Tensor) -> Tensor:
        """``L columns``."""
        return self._sweep(columns, inverse=False)

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        """``L⁻ᵀ columns``: the steps of `whiten`, transposed and in reverse."""
        results: list[Tensor] = []
        upper = columns[..., :0, :]
        for level, innovation in reversed(list(enumerate(self.layout.split(columns)))):
            block, size = self.blocks[level], innovation.shape[-2]
            uncertain = upper[..., block.uncertain, :]
            own = solve_upper(block.factor, innovation + block.gain.mT @ uncertain)
            zeros = own.new_zeros(*own.shape[:-2], self._num_points(level), own.shape[-1])
            upper = upper.expand(*own.shape[:-2], -1, -1)
            from_uncertain = zeros.index_add(-2, block.parents[block.uncertain], upper[..., block.uncertain, :])
            from_known = zeros.index_add(-2, block.parents, upper.index_fill(-2, block.uncertain, 0.0))
            results.append(own + from_known[..., :size, :])
            if level:
                upper = self.scales[level - 1] * (from_uncertain - pad_rows(own, zeros.shape[-2]))
        return self.layout.join(results[::-1])

    def _sweep(self, columns: Tensor, inverse: bool) -> Tensor:
        results = []
        prediction = columns.new_zeros(self._num_points(0), columns.shape[-1])
        for level, (block, given) in enumerate(zip(self.blocks, self.layout.split(columns), strict=True)):
            if inverse:
                observed, innovation = given, block.innovate(prediction, given)
            else:
                observed = prediction[..., : given.shape[-2], :] + block.factor @ given
                innovation = given.expand_as(observed)
            results.append(innovation if inverse else observed)
            if level < len(self.scales):
                prediction = self.scales[level] * block.pass_up(prediction, observed, innovation)
        return self.layout.join(results)

    def _num_points(self, level: int) -> int:
        if level:
            return self.scales[level - 1].shape[-2]
        first = self.blocks[0]
        return max(first.factor.shape[-1], int(first.parents.max()) + 1 if len(first.parents) else 0)


def arrange(
    designs: Sequence[Tensor], rows: Sequence[Tensor], match_points: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Layout, list[Tensor]]:
    """The layout of one ``n_t x d`` design per level, and the coordinates of each level's points."""
    points, parents = designs[-1], []
    for design in reversed(designs[:-1]):
        match = match_points(points, design)
        is_new = match < 0
        parents.append(torch.where(is_new, len(design) + is_new.cumsum(0) - 1, match))
        points = torch.cat([design, points[is_new]])
    parents.reverse()
    coordinates = [points]
    for places in parents:
        coordinates.append(coordinates[-1][places])
    return Layout(tuple(rows), tuple(parents)), coordinates


def pad_rows(columns: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(columns, (0, 0, 0, size - columns.shape[-2]))


def _as_one_solve(factor: Tensor, columns: Tensor) -> Tensor:
    """``factor⁻¹ columns``, without a copy of an unbatched factor for each batch of columns."""
    if factor.ndim > 2 or columns.ndim == 2:
        return solve_lower(factor, columns)
    return solve_lower(factor, columns.mT.flatten(0, -2).T).T.reshape(columns.mT.shape).mT
