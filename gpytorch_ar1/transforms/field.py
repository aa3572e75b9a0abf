"""A field of outputs as coefficients on a basis that all levels share, and back.

On one basis, level ``t`` has ``y = centre_t + units_t * (c @ directions)`` plus a residual that the basis misses. Two
bases of the same field are mixed, output by output, with shares that sum to 1. Their means are averaged, and their
covariances nearly so.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.errors import RowsError

BASIS_NAMES = ("principal", "local")
_BASIS_TABLES = ("directions", "units", "leftover", "missed", "share")
Columns = list[int] | slice
ALL = slice(None)
# A basis's covariance counts with this power of its share: 1 if the bases made the same errors, and 2 if unrelated
# ones. Their errors have a correlation of about 0.7.
_SHARE_POWER = 1.25


class FieldBasis(torch.nn.Module):
    """One basis for ``m`` outputs on ``L`` levels.

    Attributes:
        directions: ``k x m``, orthonormal.
        units: ``L x m``, what an output is divided by before it is projected.
        leftover: ``L x m``, the variance of what the basis misses at a new point.
        missed: ``L x r x m``, the leading shapes of that, each of one standard deviation. The rest is uncorrelated.
        share: ``m``, this basis's weight in each output.
    """

    directions: Tensor
    units: Tensor
    leftover: Tensor
    missed: Tensor
    share: Tensor

    def __init__(self, directions: Tensor, units: Tensor, leftover: Tensor, missed: Tensor, share: Tensor) -> None:
        super().__init__()
        for name, value in zip(_BASIS_TABLES, (directions, units, leftover, missed, share), strict=True):
            self.register_buffer(name, value.clone())

    def variance(self, variances: Tensor, position: Tensor | None, outputs: Columns = ALL) -> Tensor:
        """That of the outputs, from the ``… x q x k`` variances of the coefficients, without the leftover."""
        return variances @ self.directions[:, outputs].square() * at_levels(self.units[:, outputs], position).square()


class Field(torch.nn.Module):
    """The ``L x m`` means of the levels, and one basis or two. The ``K`` coefficients are those of each basis in turn.

    In all methods ``position`` has the points' fractional level indices, and is None at the target.

    Attributes:
        narrowing: The factor on the coefficients' standard deviations.
        base_rows: ``L x 2``, the fingerprint of each level's rows before any were added.
    """

    centre: Tensor
    base_rows: Tensor
    narrowing: Tensor

    def __init__(self, centre: Tensor, bases: Sequence[FieldBasis]) -> None:
        super().__init__()
        self.register_buffer("centre", centre.clone())
        self.register_buffer("narrowing", centre.new_ones(()))
        self.register_buffer("base_rows", centre.new_zeros(len(centre), 2, dtype=torch.int64))
        self.basis_modules = torch.nn.ModuleList(bases)

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor], prefix: str) -> "Field":
        stems = (f"{prefix}basis_modules.{index}." for index in range(len(BASIS_NAMES)))
        bases = [
            FieldBasis(*(state[stem + name] for name in _BASIS_TABLES)) for stem in stems if f"{stem}share" in state
        ]
        return cls(state[f"{prefix}centre"], bases)

    @property
    def bases(self) -> list[FieldBasis]:
        return list(self.basis_modules)  # type: ignore[arg-type]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the coefficients."""
        pairs = zip(BASIS_NAMES, self.bases, strict=False)
        return tuple(f"{name} component {index}" for name, basis in pairs for index in range(len(basis.directions)))

    def by_basis(self, coefficients: Tensor) -> Iterator[tuple[FieldBasis, Tensor]]:
        return zip(self.bases, coefficients.split([len(basis.directions) for basis in self.bases], -1), strict=True)

    def project(self, data: Observations) -> Observations:
        """The coefficients of the rows, with their noise variances."""
        check_complete(data.y)
        y = self._projected(data.y - at_levels(self.centre, data.level), data.level)
        return replace(data, y=y, noise=self._projected(data.noise, data.level, 2))

    def projected_leftover(self, position: Tensor) -> Tensor:
        """The variance that the leftover of a draw gives its coefficients."""
        shapes, rest = self.leftover_parts(position)
        variance = self._projected(shapes, position[..., None]).square().sum(-2) + self._projected(rest, position, 2)
        return variance / self.narrowing.square()

    def mean(self, means: Tensor, position: Tensor | None, outputs: Columns = ALL) -> Tensor:
        """``… x q x m``, from the coefficients' ``… x q x K``."""
        return at_levels(self.centre[:, outputs], position) + self._spread(means, position, outputs, 1.0)

    def deviation(self, deviations: Tensor, position: Tensor | None, outputs: Columns = ALL) -> Tensor:
        """The same for draws less their mean."""
        return self._spread(self.narrowing * deviations, position, outputs, _SHARE_POWER / 2)

    def variance(self, variances: Tensor, position: Tensor | None, outputs: Columns = ALL) -> Tensor:
        """The same for variances, without the leftover."""
        parts = [
            basis.share[outputs] ** _SHARE_POWER * basis.variance(own, position, outputs)
            for basis, own in self.by_basis(self.narrowing.square() * variances)
        ]
        return sum(parts[1:], parts[0])

    def leftover(self, position: Tensor | None, outputs: Columns = ALL) -> Tensor:
        table = torch.stack([basis.share[outputs] * basis.leftover[:, outputs] for basis in self.bases]).sum(0)
        return at_levels(table, position)

    def leftover_parts(self, position: Tensor | None, outputs: Columns = ALL) -> tuple[Tensor, Tensor]:
        """The leftover's ``… x q x R x m`` shapes, and the ``… x q x m`` variances of its uncorrelated rest."""
        table = torch.cat([basis.share[outputs].sqrt() * basis.missed[..., outputs] for basis in self.bases], 1)
        shapes = at_levels(table.flatten(1), position).unflatten(-1, table.shape[1:])
        return shapes, (self.leftover(position, outputs) - shapes.square().sum(-2)).clamp_min(1e-300)

    @property
    def num_shapes(self) -> int:
        return sum(basis.missed.shape[1] for basis in self.bases)

    def draw_leftover(
        self, normals: Tensor, position: Tensor | None, outputs: Columns = ALL, added: Tensor | float = 0.0
    ) -> Tensor:
        """From ``… x q x (R+m)`` standard normals, with uncorrelated noise of the ``added`` variances."""
        shapes, rest = self.leftover_parts(position, outputs)
        shared, own = normals.tensor_split([self.num_shapes], -1)
        return torch.einsum("...r,...rm->...m", shared, shapes) + (rest + added).sqrt() * own

    def _projected(self, values: Tensor, position: Tensor, power: int = 1) -> Tensor:
        """Deviations from the centre, or at a power of 2 uncorrelated variances."""
        parts = [values / at_levels(basis.units, position) ** power @ basis.directions.T**power for basis in self.bases]
        return torch.cat(parts, -1)

    def _spread(self, coefficients: Tensor, position: Tensor | None, outputs: Columns, power: float) -> Tensor:
        parts = [
            own
            @ basis.directions[:, outputs]
            * at_levels(basis.units[:, outputs] * basis.share[outputs] ** power, position)
            for basis, own in self.by_basis(coefficients)
        ]
        return sum(parts[1:], parts[0])


def at_levels(table: Tensor, position: Tensor | None) -> Tensor:
    """The rows of an ``L x m`` table, blended between levels."""
    if position is None:
        return table[-1]
    levels = torch.arange(len(table), device=table.device)
    return (1 - (position[..., None] - levels).abs()).clamp_min(0).to(table) @ table


def check_complete(Y: Tensor) -> None:
    if not Y.is_meta and (is_missing := Y.isnan().any(-1)).any():
        raise RowsError(
            "With components, a row needs all its outputs, but some are missing in {}. Drop those rows or those "
            "outputs, or leave out components=.",
            is_missing.nonzero()[:, -1].unique().tolist(),
        )
