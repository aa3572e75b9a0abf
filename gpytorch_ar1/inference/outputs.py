"""All outputs of a model, each modelled on its own."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.errors import rows_placed
from gpytorch_ar1.inference.batch import Batch, PosteriorBatch
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.moments import IndependentMoments, Queries, independent_moments
from gpytorch_ar1.levels.space import ModelSpace
from gpytorch_ar1.linalg.distributions import IndependentOutputs


class Outputs(torch.nn.Module):
    """One `Hierarchy` for each output. With a batch of training sets, those of one set follow those of the last.

    A subclass may model other quantities in place of the outputs. It maps the rows to them in `project`, and maps
    moments and sample paths back.

    Args:
        data: The observations of all outputs.
        spaces: Each level's model space.
        exponent: The power of the outputs that the user named, or None to leave it to the fit.
    """

    joint_distribution: Any = IndependentOutputs

    def __init__(self, data: Observations, spaces: Sequence[ModelSpace], exponent: float | None) -> None:
        super().__init__()
        self.data, self.spaces, self.exponent = data, tuple(spaces), exponent
        self._build()

    @property
    def hierarchies(self) -> list[Hierarchy]:
        return [module for module in self.children() if isinstance(module, Hierarchy)]

    def names(self, outputs: tuple[str, ...]) -> tuple[str, ...]:
        """What the hierarchies model, given the outputs' names."""
        return outputs

    def project(self, data: Observations) -> Observations:
        """What the hierarchies see of some rows."""
        return data

    def require_independent(self, what: str, cure: str) -> None:
        """Refuse something that is defined only where each output has its own hierarchy."""

    def posteriors(self) -> tuple[Any, ...]:
        """An `OutputPosterior` for each modelled quantity, or a `PosteriorBatch` with a batch of training sets."""
        posteriors = tuple(hierarchy.posterior() for hierarchy in self.hierarchies)
        if self.data.x.ndim == 2:
            return posteriors
        batch, count = Batch(list(self.data.x.shape[:-2])), self.data.y.shape[-1]
        return tuple(PosteriorBatch(batch, posteriors[output::count]) for output in range(count))

    def moments(
        self,
        posteriors: Sequence[Any],
        queries: Queries,
        wanted: Sequence[int],
        added: Tensor | bool,
        is_pointwise: bool,
    ) -> Any:
        """The moments of one ``wanted`` output, or of several as a batch. `OutputMoments` explains the arguments."""
        parts = independent_moments([posteriors[output] for output in wanted], queries, added, is_pointwise)
        return parts[0] if len(parts) == 1 else IndependentMoments(parts)

    def fantasized(self, posteriors: Sequence[Any], new: Observations, is_draw: bool) -> tuple[Any, ...]:
        """The posteriors given a batch of imagined rows. ``is_draw`` says that those were drawn from the model."""
        return tuple(
            posterior.conditioned(new.x, new.level, new.y[..., at], new.noise[..., at])
            for at, posterior in enumerate(posteriors)
        )

    def extended(self, new: Observations) -> Self:
        """A copy that has also seen these rows."""
        modelled = self.project(new)
        hierarchies = [own.extended(modelled.of_output(at)) for at, own in enumerate(self.hierarchies)]
        return self._copy_with(self.data.joined(new), hierarchies)

    def subset(self, outputs: list[int], data: Observations) -> Self:
        """A copy with some of the outputs, whose observations are ``data``."""
        hierarchies, count = self.hierarchies, self.data.y.shape[-1]
        kept = [hierarchies[first + index] for first in range(0, len(hierarchies), count) for index in outputs]
        return self._copy_with(data, [copy.deepcopy(hierarchy) for hierarchy in kept])

    def set_data(self, data: Observations) -> None:
        """Replace the rows, and keep the parameters. If the rows are refused, nothing has changed."""
        modelled, groups = self.project(data), []
        for output, hierarchy in enumerate(self.hierarchies):
            with rows_placed(modelled.rows_of(output)):
                own = modelled.of_output(output)
                groups.append((own, hierarchy.group(own, hierarchy.box, hierarchy.power)))
        for hierarchy, group in zip(self.hierarchies, groups, strict=True):
            hierarchy.set_data(*group)
        self.data = data

    def follow_loaded_state(self, x: Tensor | None) -> None:
        """Call after loading a state dict, with the rows' new inputs if the state had an input transform."""
        self.mark_fitted()
        if x is not None:
            self.data = replace(self.data, x=x)
            members = self.project(self.data).members()
            observations = (data.of_output(output) for data in members for output in range(data.y.shape[-1]))
            for hierarchy, own in zip(self.hierarchies, observations, strict=True):
                hierarchy.restate_data(own)

    def saved_extras(self) -> dict[str, Any]:
        """What a file must hold beside the rows and the state dict, for `restore_extras`."""
        return {}

    def restore_extras(self, content: Mapping[str, Any]) -> None:
        """Take back what `saved_extras` gave."""

    def check_powers(self, state: Mapping[str, Any], prefix: str, what: str) -> None:
        """Parameters hold in the units in which they were fitted, so a state must not override a named power."""
        for index in range(len(self.hierarchies) if self.exponent is not None else 0):
            power = state.get(f"{prefix}{index}.power_state")
            if power is not None and not power.is_meta and float(power[0]) != self.exponent:
                raise ValueError(
                    f"{what} models its output in the power {float(power[0]):g}, and this model in {self.exponent:g}. "
                    "Build both with the same output_power."
                )

    def is_unfitted(self) -> bool:
        """Whether the parameters are still at their starts. Optimisers leave no other trace."""
        if self._starts is not None and (self.data.x.is_meta or not self._starts.issuperset(self._fingerprints())):
            self.mark_fitted()
        return self._starts is not None

    def mark_fitted(self, is_fitted: bool = True) -> None:
        self._starts = None if is_fitted else set(self._fingerprints())

    def _fingerprints(self) -> list[tuple[int, ...]]:
        return [tuple(level.read().fingerprint() for level in hierarchy.levels) for hierarchy in self.hierarchies]

    def _build(self, leading: Sequence[Hierarchy] = ()) -> None:
        """Give each modelled quantity a new hierarchy, except the first few, which have theirs."""
        hierarchies = list(leading)
        for data in self.project(self.data).members():
            for output in range(len(leading), data.y.shape[-1]):
                with rows_placed(data.rows_of(output)):
                    hierarchies.append(Hierarchy(data.of_output(output), self.spaces, self.exponent))
        self._hold(hierarchies)
        self.mark_fitted(all(space.spec.fixes_everything and not space.num_dials for space in self.spaces))

    def _hold(self, hierarchies: Sequence[Hierarchy]) -> None:
        for index in range(len(self.hierarchies)):
            delattr(self, str(index))
        for index, hierarchy in enumerate(hierarchies):
            self.add_module(str(index), hierarchy.train(self.training))

    def _copy_with(self, data: Observations, hierarchies: Sequence[Hierarchy]) -> Self:
        copied = copy.deepcopy(self, {id(self.data): data, **{id(own): own for own in self.hierarchies}})
        copied._hold(hierarchies)
        return copied

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.data = map_tensors(self.data, fn)
        return super()._apply(fn, recurse)
