"""The model of a study's results that its user sees: in their units, and under their names."""

from dataclasses import replace

import torch
from botorch.models.transforms.input import Log10

from gpytorch_ar1.data.categories import Categories
from gpytorch_ar1.data.cells import as_label
from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.problems.parameters import Categorical, Float
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.runs import Runs


class StudyModel:
    """Fits a model to a study's runs, and keeps it until their results change."""

    def __init__(self, problem: Problem, seed: int, options: SurrogateOptions) -> None:
        self._problem, self._seed, self._options = problem, seed, options
        self._fitted: tuple[Runs, AR1MultiFidelityGP] | None = None

    def __call__(self, runs: Runs) -> AR1MultiFidelityGP | None:
        """None until each output has a result, and each continuous fidelity two values."""
        if not (runs := runs[runs.has_results]).values.isfinite().any(dim=0).all():
            return None
        if self._problem.fidelities.dials and (runs.settings == runs.settings[0]).all(dim=0).any():
            return None
        if self._fitted is None or len(runs) != len(self._fitted[0]) or not runs.includes(self._fitted[0]):
            self._fitted = runs, fit_study_model(runs, self._problem, self._seed, self._options)
        return self._fitted[1]


def fit_study_model(runs: Runs, problem: Problem, seed: int, options: SurrogateOptions) -> AR1MultiFidelityGP:
    """A model of runs that have results, with the study's levels or continuous fidelities."""
    kinds = list(problem.space.parameters.values())
    logarithmic = [column for column, kind in enumerate(kinds) if isinstance(kind, Float) and kind.log]
    categories = {column: _categories(kind) for column, kind in enumerate(kinds) if isinstance(kind, Categorical)}
    model = AR1MultiFidelityGP(
        torch.cat([runs.x, runs.settings], dim=-1),
        runs.values,
        input_transform=Log10(logarithmic) if logarithmic else None,
        categorical=list(categories) or None,
        **options.for_answers(runs.levels),
    )
    _name(model, problem, categories)
    model = fit_ar1(model, seed=seed, progress=False)
    # It takes the trials' x where they lie, unless that is Apple's MPS, which has no float64.
    return model if problem.space.device.type in ("cpu", "mps") else model.to(problem.space.device)


def _name(model: AR1MultiFidelityGP, problem: Problem, categories: dict[int, Categories]) -> None:
    """Give a model the study's names. Built from a frame, it would not use the category codes of a trial's x."""
    names = model.names
    if problem.space.is_named:
        names = replace(names, inputs=tuple(problem.space.parameters), inputs_are_given=True)
    if not problem.goals.is_one_number:
        names = replace(names, outputs=tuple(problem.goals.outputs), outputs_are_given=True)
    if problem.fidelities.is_named:
        names = replace(names, levels=tuple(problem.fidelities.labels), levels_are_words=True)
    names = replace(names, dials=tuple(problem.fidelities.dials))
    model.dataset = replace(model.dataset, schema=replace(model.dataset.schema, names=names, categories=categories))


def _categories(kind: Categorical) -> Categories:
    labels = [as_label(choice) for choice in kind.choices]
    if len(set(labels)) < len(labels):  # A table cannot tell 1 from "1".
        labels = [repr(choice) for choice in kind.choices]
    return Categories({label: position for position, label in enumerate(labels)})
