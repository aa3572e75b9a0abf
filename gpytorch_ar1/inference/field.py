"""Outputs that form a field: its coefficients are modelled, and their moments are mapped back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.moments import IndependentMoments, Queries, independent_moments
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.levels.space import ModelSpace
from gpytorch_ar1.linalg.distributions import CorrelatedOutputs
from gpytorch_ar1.linalg.regression import safe_cholesky
from gpytorch_ar1.transforms.components import FieldRows
from gpytorch_ar1.transforms.field import ALL, Columns, Field

# An automatic basis starts with this many components, whose fit shows how many more are worth having.
_LEADING_COMPONENTS = 3


class FieldOutputs(Outputs):
    """One `Hierarchy` for each coefficient of a `Field`. ``components`` is their number, or None for automatic."""

    joint_distribution = CorrelatedOutputs

    def __init__(self, data: Observations, spaces: Sequence[ModelSpace], components: int | None) -> None:
        torch.nn.Module.__init__(self)
        self.data, self.spaces, self.exponent, self.components = data, tuple(spaces), 1.0, components
        self.start_afresh()

    def start_afresh(self) -> FieldRows:
        """Model the leading principal components of the present rows, and return those rows."""
        rows = FieldRows(self.data.x, self.data.level, self.data.y, len(self.spaces))
        self.use_field(Field(rows.centre, [rows.principal.basis(self.components or _LEADING_COMPONENTS)]))
        return rows

    def use_field(self, field: Field, leading: Sequence[Hierarchy] = ()) -> None:
        """Model this field's coefficients, of which the first may have their hierarchies already."""
        self.field = field
        self._build(leading)
        self._rebase()

    def names(self, outputs: tuple[str, ...]) -> tuple[str, ...]:
        return self.field.names

    def project(self, data: Observations) -> Observations:
        return self.field.project(data)

    def require_independent(self, what: str, cure: str) -> None:
        raise ValueError(f"{what} is not for a model with components. {cure}")

    def moments(
        self,
        posteriors: Sequence[Any],
        queries: Queries,
        wanted: Sequence[int],
        added: Tensor | bool,
        is_pointwise: bool,
    ) -> Any:
        exact = replace(queries, dtype=torch.float64)
        coefficients = IndependentMoments(independent_moments(posteriors, exact, added is True, is_pointwise))
        columns = ALL if wanted == range(self.data.y.shape[-1]) else list(wanted)
        moments = FieldMoments(coefficients, self.field, columns, queries, 0.0 if isinstance(added, bool) else added)
        return moments if len(wanted) > 1 else _OnlyOutput(moments)

    def fantasized(self, posteriors: Sequence[Any], new: Observations, is_draw: bool) -> tuple[Any, ...]:
        new = self.project(new)
        if is_draw:
            # A draw holds what the basis misses too, which the coefficients must take for noise.
            own = torch.stack(
                [posterior.noise(posterior.at(new.x, new.level), new.level) for posterior in posteriors], -1
            )
            new = replace(new, noise=own.where(new.noise.isnan(), new.noise) + self.field.projected_leftover(new.level))
        return super().fantasized(posteriors, new, is_draw)

    def subset(self, outputs: list[int], data: Observations) -> Self:
        # BoTorch and Ax go on with the whole model when they meet this error.
        raise NotImplementedError("A field's outputs share their components. Use posterior(X, output_indices=).")

    def set_data(self, data: Observations) -> None:
        super().set_data(data)
        self._rebase()

    def follow_loaded_state(self, x: Tensor | None) -> None:
        super().follow_loaded_state(x)
        self._recognise_base_rows()

    def saved_extras(self) -> dict[str, Any]:
        # If they were projected anew, they might differ in the last digit.
        return {"coefficients": [(hierarchy.data.y, hierarchy.data.noise) for hierarchy in self.hierarchies]}

    def restore_extras(self, content: Mapping[str, Any]) -> None:
        for hierarchy, (y, noise) in zip(self.hierarchies, content["coefficients"], strict=True):
            hierarchy.restate_data(replace(hierarchy.data, y=y, noise=noise))
        self._recognise_base_rows()

    def _rebase(self) -> None:
        fingerprints = [self.data.fingerprint(space.index) for space in self.spaces]
        self.field.base_rows.copy_(self.field.base_rows.new_tensor(fingerprints))

    def _recognise_base_rows(self) -> None:
        """Tell the hierarchies which rows their state was made on, so that later ones enter as an update.

        They cannot tell by themselves, since a coefficient's last digit depends on how many are projected at once.
        """
        for level, base in enumerate(self.field.base_rows.tolist()):
            if self.data.fingerprint(level, base[0]) == base:
                for own in self.hierarchies:
                    own.base_rows[level] = own.base_rows.new_tensor(own.data.fingerprint(level, base[0]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # The state decides how many components there are, and the rows must be projected on its basis.
        if f"{prefix}field.centre" in state_dict:
            field = Field.of_state(state_dict, f"{prefix}field.").to(self.data.x.device)
            if field.centre.shape == self.field.centre.shape:
                self.use_field(field)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class FieldMoments:
    """Those of some of a field's outputs, ``… x m x q``, from those of its ``K`` coefficients in float64.

    Args:
        added: Variances to add to the leftover, ``… x q x m``.
    """

    def __init__(
        self, coefficients: Any, field: Field, outputs: Columns, queries: Queries, added: Tensor | float
    ) -> None:
        self.coefficients, self._field, self._dtype = coefficients, field, queries.dtype
        self._where, self._added = (queries.position, outputs), added
        self._own = field.leftover(*self._where) + added
        mean = field.mean(coefficients.mean.mT, *self._where)
        self.mean = self._result(mean.expand(torch.broadcast_shapes(mean.shape, self._own.shape)))

    def variance(self) -> Tensor:
        return self._result(self._field.variance(self.coefficients.variance().mT, *self._where) + self._own)

    def noise(self) -> Tensor:
        return self._result(self._field.variance(self.coefficients.noise().mT, *self._where))

    def covariance(self) -> Tensor:
        """Each output's own ``q x q``."""
        loadings = self._loadings()
        shared = torch.einsum("k...im,...kij,k...jm->...mij", loadings, self.coefficients.covariance(), loadings)
        return (shared + self._own.expand(self.mean.mT.shape).mT.diag_embed()).to(self._dtype)

    def joint_covariance(self) -> tuple[Tensor, Tensor]:
        """That of all points and outputs, as a ``… x qm x (K+R)q`` root and a ``… x qm`` diagonal to add."""
        (shapes, rest), shape = self._field.leftover_parts(*self._where), self.mean.mT.shape
        roots = [
            torch.einsum("k...im,...kij->...imkj", self._loadings(), self._factor()),
            torch.einsum("...irm,ij->...imrj", shapes.expand(*shape[:-1], -1, -1), rest.new_ones(shape[-2]).diag()),
        ]
        root = torch.cat([part.expand(*shape, -1, -1) for part in roots], -2).flatten(-2).flatten(-3, -2)
        return root.to(self._dtype), (rest + self._added).expand(shape).flatten(-2).to(self._dtype)

    @property
    def normals_per_point(self) -> int:
        return self.coefficients.mean.shape[-2] + self._field.num_shapes + self.mean.shape[-2]

    def sample(self, normals: Tensor) -> Tensor:
        """``… x q x m`` draws, from ``… x q x (K+R+m)`` standard normals."""
        shared, own = normals.double().tensor_split([self.coefficients.mean.shape[-2]], -1)
        deviations = self._field.deviation(torch.einsum("...kij,...jk->...ik", self._factor(), shared), *self._where)
        return self.mean.mT + (deviations + self._field.draw_leftover(own, *self._where, self._added)).to(self._dtype)

    def _factor(self) -> Tensor:
        return safe_cholesky(self.coefficients.covariance())[0]

    def _loadings(self) -> Tensor:
        """``K x … x q x m``, each coefficient's effect on the outputs."""
        *batch, count, size = self.coefficients.mean.shape
        identity = self.coefficients.mean.new_ones(count).diag().view(count, *[1] * len(batch), 1, count)
        return self._field.deviation(identity, *self._where).expand(count, *batch, size, -1)

    def _result(self, values: Tensor) -> Tensor:
        return values.to(self._dtype).mT


class _OnlyOutput:
    """The moments of a batch of one output, without that dimension."""

    def __init__(self, moments: FieldMoments) -> None:
        self._moments, self.mean = moments, moments.mean[..., 0, :]

    def variance(self) -> Tensor:
        return self._moments.variance()[..., 0, :]

    def covariance(self) -> Tensor:
        return self._moments.covariance()[..., 0, :, :]

    def noise(self) -> Tensor:
        return self._moments.noise()[..., 0, :]
