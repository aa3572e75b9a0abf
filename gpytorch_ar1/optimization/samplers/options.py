"""A study's ``model_options``, as the arguments of each model that it builds."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.names import index_of
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.problems.parameters import Categorical, Float
from gpytorch_ar1.optimization.problems.problem import Problem

_ACCEPTED = ("levels", "output_power", "max_exact_rows", "warn")
# A level with more rows than this takes inducing points, unless the user has set them or max_exact_rows.
_MOST_EXACT_ROWS, _INDUCING_POINTS = 2000, 512


class SurrogateOptions:
    """The user's options. Their numbers are in the units of `Study.model`, which has the log10 of a log parameter."""

    def __init__(self, options: Any, problem: Problem) -> None:
        if not isinstance(options, Mapping | None) or any(name not in _ACCEPTED for name in options or ()):
            raise ValueError(f"model_options is {options!r}. Pass a dict with some of {list(_ACCEPTED)}.")
        self.fidelities, self._space, self._others = problem.fidelities, problem.space, dict(options or {})
        count = 1 if self.fidelities.dials else len(self.fidelities.costs)
        given = self._others.pop("levels", None) or LevelSpec()
        specs = list(given) if isinstance(given, list | tuple) else [given] * count
        if len(specs) != count or not all(isinstance(spec, LevelSpec) for spec in specs):
            raise ValueError(f"model_options has levels={given!r}. Pass one LevelSpec, or a list of {count}.")
        self._specs = [self._without_names(spec) for spec in specs]
        self._search_specs = [self._in_coordinates(spec) for spec in self._specs]
        if options:  # The model's own checks come now, and not after the initial design has been paid for.
            X = torch.arange(3.0, dtype=torch.float64)[:, None].repeat(1, self._space.width)
            levels = torch.tensor([0, 1, 1] if self.fidelities.dials else [0, 0, 0])
            arguments: dict[str, Any] = self.for_answers(levels) | {"warn": False}
            AR1MultiFidelityGP(torch.cat([X, self.fidelities.settings()[levels]], dim=-1), X[:, :1] + 1, **arguments)

    def for_answers(self, levels: Tensor) -> dict[str, Any]:
        """The arguments of a model of all levels, whose rows are at ``levels``."""
        specs = self._sized(self._specs, levels)
        columns = self.of_dials(specs, self._space.width, list(self.fidelities.dials))
        return {"warn": False, "levels": specs, "fidelities": list(range(len(specs)))} | columns | self._others

    def for_search(self, levels: Tensor, fidelities: list[int]) -> dict[str, Any]:
        """The same for a model of points, which has only the levels ``fidelities``."""
        specs = self._sized(self._search_specs, levels)
        return self._others | {
            "warn": False,
            "levels": specs if self.fidelities.dials else [specs[level] for level in fidelities],
        }

    def of_dials(self, specs: list[LevelSpec], width: int, names: list[str]) -> dict[str, Any]:
        """The arguments that differ for a model whose ``width`` inputs are followed by the dials of these names."""
        if not self.fidelities.dials:
            return {}
        columns, targets = dict(enumerate(names, width)), self.fidelities.labels[-1]
        orders = {at: specs[0].order[name] for at, name in columns.items() if name in (specs[0].order or ())}
        return {
            "levels": [replace(specs[0], order=orders or None)],
            "fidelities": None,
            "target_fidelities": {at: targets[name] for at, name in columns.items()} or None,
        }

    def _sized(self, specs: list[LevelSpec], levels: Tensor) -> list[LevelSpec]:
        levels = levels.clamp_max(len(specs) - 1)  # All settings of the dials are rows of one level.
        is_large = (levels.bincount(minlength=len(specs)) > _MOST_EXACT_ROWS) & ("max_exact_rows" not in self._others)
        return [
            replace(spec, inducing_points=_INDUCING_POINTS) if large and spec.inducing_points is None else spec
            for spec, large in zip(specs, is_large.tolist(), strict=True)
        ]

    def _without_names(self, spec: LevelSpec) -> LevelSpec:
        names, dials = list(self._space.parameters), list(self.fidelities.dials)
        if dials and spec.order is not None:
            orders = spec.order if isinstance(spec.order, Mapping) else dict.fromkeys(dials, spec.order)
            spec = replace(spec, order={dials[index_of(key, dials, "order")]: own for key, own in orders.items()})
        if spec.inputs is not None:
            spec = replace(spec, inputs=[index_of(key, names, "inputs") for key in spec.inputs])
        if isinstance(spec.lengthscale, Mapping):
            if set(spec.lengthscale) != set(names):
                raise ValueError(f"lengthscale names {list(spec.lengthscale)}. Give one for each of {names}.")
            spec = replace(spec, lengthscale=[spec.lengthscale[name] for name in names])
        return spec

    def _in_coordinates(self, spec: LevelSpec) -> LevelSpec:
        varying, changes = self._space.varying, dict[str, Any]()
        if spec.prior is not None and {spec.trend, spec.scale} & {"linear", "quadratic"}:
            raise ValueError("A study cannot rescale a prior on a polynomial. Pass the basis as a function.")
        if not isinstance(spec.inducing_points, int | None):
            raise ValueError("A study places the inducing points itself. Pass their number.")
        if spec.inputs is not None:
            changes["inputs"] = [at for at, column in enumerate(varying) if column in spec.inputs]
        if spec.lengthscale is not None:
            lengths = torch.as_tensor(spec.lengthscale, dtype=torch.float64).flatten()
            if len(lengths) not in (1, self._space.width):
                raise ValueError(f"lengthscale has {len(lengths)} numbers. Pass 1, or {self._space.width}.")
            changes["lengthscale"] = (lengths / self._affine()[1])[list(varying)]
        changes |= {
            name: self._on_points(basis) for name in ("trend", "scale") if callable(basis := getattr(spec, name))
        }
        return replace(spec, **changes)

    def _affine(self) -> tuple[Tensor, Tensor]:
        """The inputs of `Study.model` at the coordinate 0, and their change up to the coordinate 1."""
        kinds = self._space.parameters.values()
        ends = [(0, 1) if isinstance(kind, Categorical) else (kind.low, kind.high) for kind in kinds]
        low, high = torch.tensor(ends, dtype=torch.float64).T
        is_log = torch.tensor([isinstance(kind, Float) and kind.log for kind in kinds])
        low, high = (end.log10().where(is_log, end) for end in (low, high))
        return low, high - low

    def _on_points(self, basis: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        low, width = self._affine()
        spread = torch.diag(width)[list(self._space.varying)]
        return lambda points: basis(low + points @ spread)
