"""All that defines a study, and how a journal's first line records it."""

from dataclasses import dataclass
from typing import Any, Self

from gpytorch_ar1.optimization.problems.candidates import Candidates, UnlistedCandidates
from gpytorch_ar1.optimization.problems.dials import ContinuousFidelities, dials_of
from gpytorch_ar1.optimization.problems.distributions import Distribution
from gpytorch_ar1.optimization.problems.fidelities import Fidelities
from gpytorch_ar1.optimization.problems.goals import Goals
from gpytorch_ar1.optimization.problems.parameters import Float, Parameter, from_description
from gpytorch_ar1.optimization.problems.ranges import Ranges
from gpytorch_ar1.optimization.problems.spaces import Allowed, SearchSpace

_COMPARED = ("bounds", "parameters", "candidates", "costs", "levels", "objectives", "constraints", "direction")
# Readers of version 1 would overlook these, and give wrong answers.
_OF_VERSION_2 = ("linear_constraints", "penalties", "fidelities", "target_fidelities", "inputs_are_random")
# The columns that a study's table has for itself.
FIRST_COLUMNS, LAST_COLUMNS = ("number", "level", "state", "cost"), ("is_feasible", "error")


@dataclass(frozen=True)
class Problem:
    """Where to search, at which levels, and for what. With ``penalties``, error codes count as failed runs."""

    space: SearchSpace
    fidelities: Fidelities
    goals: Goals
    penalties: bool = True

    def __post_init__(self) -> None:
        taken = {*self.space.parameters, *self.goals.outputs, *FIRST_COLUMNS, *LAST_COLUMNS, "index"} - {"level"}
        if clashing := [name for name in self.fidelities.dials if name in taken]:
            raise ValueError(f"The fidelities {clashing} share a name with another column of a trial. Rename them.")
        if self.inputs_are_random and self.goals.signs:
            raise ValueError(
                "A study that seeks an optimum chooses its inputs, so they have ranges and no distributions. For a "
                "robust optimum, use the model with BoTorch's InputPerturbation and its risk measures, such as CVaR."
            )
        if self.inputs_are_random and (len(self.space.linear) or not isinstance(self.space, Ranges)):
            raise ValueError(
                "Random inputs are independent, so they take no candidates or linear_constraints. Pass parameters, "
                "and use allowed= to keep runs out of a region."
            )

    @property
    def inputs_are_random(self) -> bool:
        """Whether the parameters stand for a distribution, and not for a space to search."""
        has_distributions = any(isinstance(kind, Distribution) for kind in self.space.parameters.values())
        return has_distributions or self.goals.direction == "reliability"

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> Self:
        """The problem as far as a journal holds it: without ``allowed``, ``runnable`` and the rows of a table."""
        parameters, names = _parameters_of(header), list(_by_name(header.get("parameters", [])))
        linear = [
            ({names[at] if names else at: weight for at, weight in enumerate(weights) if weight}, limits)
            for weights, limits in header.get("linear_constraints", [])
        ]
        space: SearchSpace
        if "candidates" in header:
            count, width = header["candidates"]["shape"]
            space = UnlistedCandidates(parameters, count, width, linear)
        else:
            space = space_of(header.get("bounds"), None, parameters if names else None, None, linear)
        costs = dict(zip(header["levels"], header["costs"], strict=True)) if "levels" in header else header["costs"]
        goals = Goals(header.get("objectives"), header.get("constraints"), header.get("direction", "minimize"))
        fidelities = ContinuousFidelities.from_header(header) if "fidelities" in header else Fidelities(costs)
        return cls(space, fidelities, goals, header.get("penalties", True))

    def header(self) -> dict[str, Any]:
        header = self.space.description() | self.space.linear.description()
        header |= self.fidelities.description() | self.goals.description()
        header |= {} if self.penalties else {"penalties": False}
        header |= {"inputs_are_random": True} if self.inputs_are_random else {}
        return header | ({"version": 2} if any(name in header for name in _OF_VERSION_2) else {})

    def revises(self, header: dict[str, Any]) -> bool:
        """Whether a journal with this header, which it may resume, has to record a change."""
        own, ranges = self.header(), () if "candidates" in header else ("bounds", "parameters")
        return any(own.get(name) != header.get(name) for name in (*ranges, *_OF_VERSION_2))

    def difference_from(self, header: dict[str, Any]) -> str | None:
        """How a journal with this header was started otherwise, with the cure; None if this problem may resume it."""
        own = self.header()
        if any(limit not in own.get("linear_constraints", []) for limit in header.get("linear_constraints", [])):
            return f"linear_constraints={header['linear_constraints']}. Pass the same ones, or more, to resume it"
        if difference := self._dial_difference(header):
            return f"{difference} to resume it"
        has_other_settings = any(own.get(name) != header.get(name) for name in ("fidelities", "target_fidelities"))
        for name in _COMPARED:
            theirs, ours = header.get(name), own.get(name)
            if name == "costs" and has_other_settings:
                continue
            if name == "parameters" and theirs and "candidates" in header:  # Earlier releases kept a header's padding.
                theirs = [entry | {"name": entry["name"].strip()} for entry in theirs]
            may_widen = name in ("bounds", "parameters") and theirs and ours and "candidates" not in header | own
            if may_widen and header.get("inputs_are_random"):
                given, recorded = self.space.parameters, _parameters_of(header)
                if detail := _parameter_difference(recorded, given, may_widen=False):
                    return f"{detail}. Pass the same distributions to resume it"
                continue
            if may_widen:
                if detail := _parameter_difference(_parameters_of(header), self.space.parameters):
                    return f"{detail}. Pass the same {name}, or wider ones, to resume it"
                continue
            # Names may be given later to what had none: a table's columns, or the levels.
            is_naming = theirs is None and (name == "levels" or (name == "parameters" and "candidates" in header))
            if theirs != ours and not is_naming:
                both_named = name == "parameters" and theirs and ours
                detail = _parameter_difference(_parameters_of(header), self.space.parameters) if both_named else None
                argument = "candidates" if name == "parameters" and "candidates" in header else name
                argument = "names in costs" if name == "levels" else argument
                cure = f"Leave {argument} out" if theirs is None else f"Pass the same {argument}"
                return f"{detail or f'{name}={theirs}, not {ours}'}. {cure} to resume it"
        return None

    def _dial_difference(self, header: dict[str, Any]) -> str | None:
        """A range may be widened, and a target that was left to its default may be given."""
        if "fidelities" not in header:
            return "levels, not with fidelities. Pass the same costs" if self.fidelities.dials else None
        if detail := _parameter_difference(dials_of(header), dict(self.fidelities.dials), "fidelities"):
            return f"{detail}. Pass the same fidelities, or wider ones,"
        own = self.fidelities.description()
        targets = own["target_fidelities"] | own["default_targets"]
        if any(targets[name] != target for name, target in header["target_fidelities"].items()):
            return f"target_fidelities={header['target_fidelities']}. Pass the same ones"
        return None


def fidelities_of(costs: Any, runnable: Any, dials: Any, targets: Any) -> Fidelities:
    """The levels or the continuous fidelities that a study's arguments describe."""
    if dials is None and targets is not None:
        raise ValueError("target_fidelities needs fidelities, such as {'cells': Integer(4, 64)}. Pass both or neither.")
    if dials is not None and runnable is not None:
        raise ValueError("runnable lists levels. With fidelities, their ranges say what can be run: leave it out.")
    return Fidelities(costs, runnable) if dials is None else ContinuousFidelities(dials, costs, targets)


def space_of(bounds: Any, candidates: Any, parameters: Any, allowed: Allowed | None, linear: Any) -> SearchSpace:
    """The search space that a study's arguments describe."""
    if sum(given is not None for given in (bounds, candidates, parameters)) != 1:
        raise ValueError("Pass exactly one of parameters (a dict), bounds (2 x d) and candidates (n x d).")
    if candidates is not None:
        return Candidates(candidates, allowed, linear)
    return (
        Ranges.of_bounds(bounds, allowed, linear)
        if parameters is None
        else Ranges.of_parameters(parameters, allowed, linear)
    )


def _by_name(described: Any) -> dict[str, dict[str, Any]]:
    return {entry["name"]: {key: value for key, value in entry.items() if key != "name"} for entry in described}


def _parameters_of(header: dict[str, Any]) -> dict[str, Parameter]:
    if "bounds" in header:
        return {f"x{at}": Float(*ends) for at, ends in enumerate(zip(*header["bounds"], strict=True))}
    return {
        name: (Distribution.from_description if "quantiles" in kind else from_description)(kind)
        for name, kind in _by_name(header.get("parameters", [])).items()
    }


def _parameter_difference(
    theirs: dict[str, Parameter], ours: dict[str, Parameter], what: str = "parameters", may_widen: bool = True
) -> str | None:
    """None if ours are the same, or wider where they may be."""
    if list(theirs) != list(ours):
        return f"the {what} {list(theirs)}, in this order, not {list(ours)}"
    for name, own in ours.items():
        if not own.covers(theirs[name]) or not (may_widen or theirs[name].covers(own)):
            return f"{name} as {theirs[name]}, not {own}"
    return None
