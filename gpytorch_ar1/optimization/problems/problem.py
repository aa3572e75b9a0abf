"""All that defines a study, and how a journal's first line records it."""

from dataclasses import dataclass
from typing import Any, Self

from gpytorch_ar1.optimization.problems.candidates import Candidates, UnlistedCandidates
from gpytorch_ar1.optimization.problems.fidelities import Fidelities
from gpytorch_ar1.optimization.problems.goals import Goals
from gpytorch_ar1.optimization.problems.parameters import from_description
from gpytorch_ar1.optimization.problems.spaces import Allowed, Ranges, SearchSpace

_COMPARED = ("bounds", "parameters", "candidates", "costs", "levels", "objectives", "constraints", "direction")


@dataclass(frozen=True)
class Problem:
    """Where to search, at which levels, and for what."""

    space: SearchSpace
    fidelities: Fidelities
    goals: Goals

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> Self:
        """The problem as far as a journal holds it: without ``allowed``, ``runnable`` and the rows of a table."""
        parameters = {name: from_description(kind) for name, kind in _by_name(header.get("parameters", [])).items()}
        space: SearchSpace
        if "candidates" in header:
            space = UnlistedCandidates(parameters, *header["candidates"]["shape"])
        else:
            space = Ranges.of_parameters(parameters, None) if parameters else Ranges.of_bounds(header["bounds"], None)
        costs = dict(zip(header["levels"], header["costs"], strict=True)) if "levels" in header else header["costs"]
        goals = Goals(header.get("objectives"), header.get("constraints"), header.get("direction", "minimize"))
        return cls(space, Fidelities(costs), goals)

    def header(self) -> dict[str, Any]:
        return self.space.description() | self.fidelities.description() | self.goals.description()

    def difference_from(self, header: dict[str, Any]) -> str | None:
        """How a journal with this header was started otherwise, with the cure; None if it is this problem's."""
        own = self.header()
        for name in _COMPARED:
            theirs, ours = header.get(name), own.get(name)
            # Names may be given later to what had none: a table's columns, or the levels.
            is_naming = theirs is None and (name == "levels" or (name == "parameters" and "candidates" in header))
            if theirs != ours and not is_naming:
                both_named = name == "parameters" and theirs and ours
                detail = _parameter_difference(_by_name(theirs), _by_name(ours)) if both_named else None
                argument = "candidates" if name == "parameters" and "candidates" in header else name
                argument = "names in costs" if name == "levels" else argument
                cure = f"Leave {argument} out" if theirs is None else f"Pass the same {argument}"
                return f"{detail or f'{name}={theirs}, not {ours}'}. {cure} to resume it"
        return None


def space_of(bounds: Any, candidates: Any, parameters: Any, allowed: Allowed | None) -> SearchSpace:
    """The search space that a study's arguments describe."""
    if sum(given is not None for given in (bounds, candidates, parameters)) != 1:
        raise ValueError("Pass exactly one of parameters (a dict), bounds (2 x d) and candidates (n x d).")
    if candidates is not None:
        return Candidates(candidates, allowed)
    return Ranges.of_bounds(bounds, allowed) if parameters is None else Ranges.of_parameters(parameters, allowed)


def _by_name(described: Any) -> dict[str, dict[str, Any]]:
    return {entry["name"]: {key: value for key, value in entry.items() if key != "name"} for entry in described}


def _parameter_difference(theirs: dict[str, dict[str, Any]], ours: dict[str, dict[str, Any]]) -> str:
    if list(theirs) != list(ours):
        return f"the parameters {list(theirs)}, in this order, not {list(ours)}"
    name = next(name for name in ours if theirs[name] != ours[name])
    known = theirs[name].get("choices")
    if known and (new := [choice for choice in ours[name].get("choices", []) if choice not in known]):
        return f"{name} among {known}, and lacks the categories {new}"
    return f"{name} as {from_description(theirs[name])}, not {from_description(ours[name])}"
