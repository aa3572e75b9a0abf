"""All that defines a study, and how a journal's first line records it."""

from dataclasses import dataclass
from typing import Any, Self

from gpytorch_ar1.optimization.problems.candidates import Candidates, UnlistedCandidates
from gpytorch_ar1.optimization.problems.fidelities import Fidelities
from gpytorch_ar1.optimization.problems.goals import Goals
from gpytorch_ar1.optimization.problems.parameters import Float, Parameter, from_description
from gpytorch_ar1.optimization.problems.ranges import Ranges
from gpytorch_ar1.optimization.problems.spaces import Allowed, SearchSpace

_COMPARED = ("bounds", "parameters", "candidates", "costs", "levels", "objectives", "constraints", "direction")
# Readers of version 1 would overlook these, and give wrong answers.
_OF_VERSION_2 = ("linear_constraints", "penalties")


@dataclass(frozen=True)
class Problem:
    """Where to search, at which levels, and for what. With ``penalties``, error codes count as failed runs."""

    space: SearchSpace
    fidelities: Fidelities
    goals: Goals
    penalties: bool = True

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
        return cls(space, Fidelities(costs), goals, header.get("penalties", True))

    def header(self) -> dict[str, Any]:
        header = self.space.description() | self.space.linear.description()
        header |= self.fidelities.description() | self.goals.description()
        header |= {} if self.penalties else {"penalties": False}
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
        for name in _COMPARED:
            theirs, ours = header.get(name), own.get(name)
            if name == "parameters" and theirs and "candidates" in header:  # Earlier releases kept a header's padding.
                theirs = [entry | {"name": entry["name"].strip()} for entry in theirs]
            may_widen = name in ("bounds", "parameters") and theirs and ours and "candidates" not in header | own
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
    return {name: from_description(kind) for name, kind in _by_name(header.get("parameters", [])).items()}


def _parameter_difference(theirs: dict[str, Parameter], ours: dict[str, Parameter]) -> str | None:
    """None if ours are the same or wider."""
    if list(theirs) != list(ours):
        return f"the parameters {list(theirs)}, in this order, not {list(ours)}"
    return next(
        (f"{name} as {theirs[name]}, not {ours[name]}" for name in ours if not ours[name].covers(theirs[name])), None
    )
