"""The ask-and-tell interface of multi-fidelity optimisation."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, Literal, Self, cast

import numpy as np

from gpytorch_ar1.errors import warn
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.convergence import Convergence, convergence
from gpytorch_ar1.optimization.failure_probability import FailureProbability, checked_tolerance
from gpytorch_ar1.optimization.problems.goals import Goals, Limits
from gpytorch_ar1.optimization.problems.parameters import Float
from gpytorch_ar1.optimization.problems.problem import Problem, fidelities_of, space_of
from gpytorch_ar1.optimization.problems.spaces import Allowed
from gpytorch_ar1.optimization.recommendation import Recommendation, recommend
from gpytorch_ar1.optimization.running.loop import OptimizationLoop
from gpytorch_ar1.optimization.running.scheduler import Scheduler
from gpytorch_ar1.optimization.running.simulator import Simulator
from gpytorch_ar1.optimization.running.workers import Workers
from gpytorch_ar1.optimization.samplers import SAMPLERS
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.storage.penalties import contradicted, is_penalty
from gpytorch_ar1.optimization.storage.sheets import add_runs, frame_of, tell_sheet
from gpytorch_ar1.optimization.storage.summaries import pareto_front
from gpytorch_ar1.optimization.storage.trials import TrialStorage
from gpytorch_ar1.optimization.study_model import StudyModel
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import finite_tensor, on_cpu_with_gradients
from gpytorch_ar1.uncertainty.estimate import Estimate

Level = int | str | Mapping[str, float]
"""A level's index or name, or the value of each continuous fidelity."""

# What a warning says of a result that the other runs contradict, by whether it is a penalty.
_VERDICTS = {
    True: "so far from the other results that it looks like a penalty. The search, the model and best_trial take such "
    "runs as failed. Return None for a failed run, or pass penalties=False if the result is true.",
    False: "far from what the other runs suggest. It counts as a result: if it is none, amend or discard the trial.",
}


class Study:
    """Optimise or explore the most expensive level of a simulator, with the help of its cheaper levels.

    Example:
        >>> study = Study(bounds=[[0.0], [1.0]], costs=[1, 10])
        >>> best = study.optimize(lambda x, level: (x[0] - 0.3) ** 2 + 0.1 * (1 - level), budget=80, progress=False)
        >>> round(float(best.x[0]), 1), best.level
        (0.3, 1)

    Args:
        bounds: ``2 x d``, the lower and the upper bounds of the inputs. The simulator gets an array.
        candidates: In place of ``bounds``, a table to choose rows from: ``n x d``, or a data frame, whose text
            columns are categories and whose rows the simulator can read by name.
        costs: The cost of one run of each level, from the cheapest to the target, in any unit. A dict names the levels.
            With ``fidelities``, a function of a level, or ``"measured"`` to learn it from the results' ``"cost"``.
        direction: ``"minimize"``, ``"maximize"``, ``"explore"`` to make the target's prediction accurate everywhere,
            or ``"reliability"`` to find the probability that the target breaks any of the ``constraints``.
        seed: The same seed and the same results give the same trials.
        storage: The path of a journal, which records each trial at once. An existing one is resumed, also with
            wider bounds or more categories.
        parameters: In place of ``bounds``, a `Float`, `Integer` or `Categorical` by name. The simulator gets a dict.
            A study that seeks no optimum also takes SciPy distributions.
        objectives: The direction of each named result, or a list of names that all take ``direction``. By default
            there is one unnamed result.
        constraints: ``(lower, upper)`` limits on named results, with None for no limit, judged at the target level.
        allowed: A quick function of what the simulator would get. No run is made where it returns False.
        runnable: The levels that can be run; by default all. The others only have results from `add`.
        linear_constraints: Pairs of weights and ``(lower, upper)`` limits on the inputs, such as
            ``[({"a": 1, "b": 1}, (1, 1))]`` for a sum of one. Under ``bounds``, the weights go by index.
        model_options: ``levels``, ``output_power``, ``max_exact_rows`` or ``warn``, for the models that search and
            answer. A journal does not hold them.
        penalties: Whether a run whose result looks like an error code, such as -999 or a stray 0, counts as failed.
        fidelities: In place of levels, the range of each continuous fidelity by name, such as
            ``{"cells": Integer(4, 64, log=True)}``. A level is then a dict such as ``{"cells": 24}``.
        target_fidelities: The value at which each of those is exact, which may lie beyond its range:
            ``{"cells": math.inf}``. By default the dearest end of the range, or under ``"measured"`` the high end.
    """

    _loop: OptimizationLoop | None

    @on_cpu_with_gradients()
    def __init__(
        self,
        bounds: Any = None,
        *,
        candidates: Any = None,
        costs: Any,
        direction: Literal["minimize", "maximize", "explore", "reliability"] = "minimize",
        seed: int = 0,
        storage: str | os.PathLike[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        objectives: Mapping[str, str] | Sequence[str] | None = None,
        constraints: Mapping[str, Limits] | None = None,
        allowed: Allowed | None = None,
        runnable: Iterable[int | str] | None = None,
        linear_constraints: Sequence[tuple[Mapping[Any, float], Limits]] | None = None,
        model_options: Mapping[str, Any] | None = None,
        penalties: bool = True,
        fidelities: Mapping[str, Float] | None = None,
        target_fidelities: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
            raise ValueError(f"seed is {seed!r}. Pass an integer from 0 to 2**63 - 1.")
        space = space_of(bounds, candidates, parameters, allowed, linear_constraints)
        levels = fidelities_of(costs, runnable, fidelities, target_fidelities)
        problem = Problem(space, levels, Goals(objectives, constraints, direction), bool(penalties))
        options = SurrogateOptions(model_options, problem)
        self._open(TrialStorage(problem, storage), int(seed), options)

    @classmethod
    @on_cpu_with_gradients()
    def read(cls, path: str | os.PathLike[str], *, model_options: Mapping[str, Any] | None = None) -> Self:
        """A read-only view of what a journal holds by now, even while its writer runs. Read again for newer trials."""
        study, storage = cls.__new__(cls), TrialStorage.read(path)
        study._open(storage, 0, SurrogateOptions(model_options, storage.problem))
        return study

    @property
    def costs(self) -> list[float]:
        """The declared cost of one run of each of the `levels`. With continuous fidelities, the expected one."""
        fidelities = self._problem.fidelities
        has_learned = fidelities.dials and any("cost" in trial.values for trial in self.trials)
        costs = fidelities.expected_costs(self.trials) if has_learned else fidelities.costs
        return list(costs[: fidelities.answer_level + 1])

    @property
    def levels(self) -> list[Any]:
        """The levels as trials have them, cheapest first: their names, or else their indices.

        With continuous fidelities, the settings that the study chooses among, coarsest first.
        """
        fidelities = self._problem.fidelities
        return copy.deepcopy(fidelities.labels[: fidelities.answer_level + 1])

    @property
    def direction(self) -> str:
        """``"minimize"``, ``"maximize"``, ``"explore"`` or ``"reliability"``; ``"mixed"`` if the objectives differ."""
        return self._problem.goals.direction

    @property
    def objectives(self) -> dict[str, str]:
        """Each objective's direction. An unnamed one is ``"value"``."""
        return dict(self._problem.goals.objectives)

    @property
    def constraints(self) -> dict[str, Limits]:
        """Each limited result's lower and upper limit."""
        return dict(self._problem.goals.constraints)

    @property
    def trials(self) -> list[Trial]:
        """All trials, in the order they were asked for, enqueued or added."""
        return list(self._storage.trials)

    @property
    def spent(self) -> float:
        """The cost of all trials, pending, failed and discarded ones included."""
        return math.fsum(trial.cost for trial in self._storage.trials)

    @property
    def best_trial(self) -> Trial | None:
        """The feasible target-level run with the best result. None before there is one, and when exploring.

        If the target of a continuous fidelity cannot be run, it is the best run at the finest setting that can.
        """
        if len(self._problem.goals.signs) > 1:
            raise ValueError(f"No one trial is best in all of {list(self.objectives)}. Read pareto_trials.")
        return next(iter(self.pareto_trials), None)

    @property
    def pareto_trials(self) -> list[Trial]:
        """The feasible target-level runs that no other matches in every objective and beats in one."""
        return pareto_front(self.trials, self._problem)

    @property
    @on_cpu_with_gradients()
    def model(self) -> AR1MultiFidelityGP | None:
        """A model of all results, in their own units and sign, or None before each output has one.

        It takes trials' ``x``, or their ``params`` by name, and knows the levels' names. Its outputs are the
        objectives, then the other results that have constraints. Each continuous fidelity needs two values first.
        """
        return self._model_of(self._runs())

    @on_cpu_with_gradients()
    def recommend(
        self, objective: str | None = None, *, risk: float = 0.0, fixed: Mapping[Any, Any] | None = None
    ) -> Recommendation:
        """The best point of `model` at the target level: the answer when results are noisy.

        Without noise it is the best run, unless another point is predicted to beat that by three standard deviations.

        Args:
            objective: With several objectives, the one to be best in.
            risk: Points are judged by their mean, made worse by this many standard deviations of the prediction.
            fixed: The values of the inputs that are not to be chosen, as in `ask`.
        """
        if (deviations := finite_tensor(risk, "risk")).ndim or deviations < 0:
            raise ValueError(f"risk is {risk!r}. Pass a number of standard deviations, 0 or more.")
        goals, runs = self._problem.goals, self._runs()
        if not goals.signs:
            kind = "that explores" if goals.objectives else "of reliability"
            raise ValueError(f"A study {kind} has no optimum. Predict with its model.")
        objective = goals.outputs[0] if objective is None and goals.has_one_optimum else objective
        if objective is None or objective not in goals.objectives:
            raise ValueError(f"Pass one of {list(goals.objectives)} as the objective, or read pareto_trials.")
        model = self._model_of_target()
        if self._storage.lacks_allowed:
            warn(
                "A journal does not hold its study's allowed, so this recommendation may violate it. "
                "Check it, or open the journal with Study(allowed=..., storage=...)."
            )
        return recommend(model, runs, self._problem, objective, self._seed, float(deviations), fixed)

    @on_cpu_with_gradients()
    def failure_probability(self) -> Estimate:
        """The probability that the target breaks any limit. Its interval holds the uncertainty of `model`."""
        if self.direction != "reliability":
            raise ValueError("Only a study with direction='reliability' has one. Use study.model.propagate(inputs).")
        self._model_of_target()
        return cast(Estimate, self._failure.estimate(self._runs()))

    @on_cpu_with_gradients()
    def convergence(self, tolerance: float | None = None) -> Convergence:
        """Whether the search for one optimum is still improving, has converged, or has only stalled.

        Args:
            tolerance: The least gain that counts, in the objective's units. By default it is a thousandth of the
                standard deviation of the target's results.
        """
        return convergence(self._runs(), self._problem, self._seed, self._options, tolerance)

    def to_frame(self, backend: str | None = None) -> Any:
        """A data frame with a row per trial: its number, level, state and cost, its parameters and its results.

        Text that a spreadsheet would take for a formula gets an apostrophe in front. `tell_frame` reads the frame back.

        Args:
            backend: ``"pandas"``, ``"polars"`` or ``"pyarrow"``. By default the first of these that is installed.
        """
        return frame_of(self.trials, self._problem, backend)

    def ask(self, level: Level | None = None, fixed: Mapping[Any, Any] | None = None) -> Trial:
        """Choose the next run. It is pending until it is told, and further calls choose other runs meanwhile.

        Args:
            level: The level to run. By default the study chooses it.
            fixed: The values of inputs that the surroundings set, by name, or by index under ``bounds``.
        """
        return self.ask_batch(1, level, fixed)[0]

    def ask_batch(self, size: int, level: Level | None = None, fixed: Mapping[Any, Any] | None = None) -> list[Trial]:
        """Choose ``size`` runs that complement each other. The other arguments are those of `ask`."""
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"size is {size!r}. Pass the number of runs, 1 or more.")
        label = None if level is None else self._problem.fidelities.label(level)
        if not (trials := self._scheduler.ask(size, label, fixed)):
            where = "the target level" if level is None else f"level {level!r}"
            raise ValueError(f"Every candidate has been asked for at {where}. Read best_trial, or enqueue a repeat.")
        if len(trials) < size:
            warn(f"Only {len(trials)} of the {size} runs could be chosen, since every other point has been asked for.")
        return trials

    def tell(self, trial: Trial | int, y: Any, params: Any = None) -> None:
        """Record the result of a pending trial, or of the one with that number.

        Args:
            trial: From `ask` or `enqueue`.
            y: One number, or a dict with every objective and constraint, of which a cheap level may leave some out;
                None, NaN or inf if the run failed. A key ``"cost"`` is the run's measured cost. Other entries are kept
                in the trial's ``attrs``, and their numbers also in its ``values``.
            params: The inputs that were run otherwise than asked, by name.
        """
        self._storage.check_writable()
        with self._reviewing():
            self._storage.finish(trial, y, params=params)

    @on_cpu_with_gradients()
    def tell_frame(self, sheet: Any) -> None:
        """Record what has been filled in or changed in the frame from `to_frame`, whose rows go by their ``number``.

        A row without results stays pending, unless its ``state`` says ``"failed"`` or ``"discarded"``. Changed inputs
        are those that were run, and new columns go to ``attrs``. A changed row that was told before is amended, with a
        warning. If any row cannot be read, nothing is recorded.
        """
        self._storage.check_writable()
        with self._reviewing(), self._storage.lock:
            tell_sheet(self._storage, sheet)

    @on_cpu_with_gradients()
    def amend(self, number: Trial | int, y: Any = None, params: Any = None) -> None:
        """Correct a trial that was told, added or discarded. A journal keeps its earlier form too.

        Args:
            number: The trial, or its number.
            y: The right result, or a dict of the entries to correct. NaN makes the run a failed one.
            params: The right values of some inputs, by name.
        """
        if (trial := self._storage.own(number)).state == "pending":
            raise ValueError(f"Trial {trial.number} has not been told. Call tell({trial.number}, y, params).")
        if y is None and params is None:
            raise ValueError("There is nothing to amend. Pass y or params; y=float('nan') marks a failed run.")
        with self._reviewing():
            self._storage.change(trial, **self._storage.amending(trial, y, params))

    def discard(self, number: Trial | int) -> None:
        """Take a trial out of the model and the answers, or give up a pending one. Its cost stays spent."""
        self._storage.change(self._storage.own(number), **self._storage.discarding())

    @on_cpu_with_gradients()
    def add(self, x: Any, level: Any, y: Any) -> None:
        """Record results from elsewhere, at no cost. Replicates all count, but repeating a call adds nothing.

        A run outside the bounds informs the model, and is never the answer. An empty row is skipped.

        Args:
            x: The inputs of one run or of ``n``: an array, or by name a dict, a list of dicts or a frame.
            level: The level of all runs, or of each. Continuous fidelities go by name: a dict, dicts or a frame.
            y: The result of each run, as for `tell`, or a frame or a dict of columns.
        """
        with self._reviewing():
            add_runs(self._storage, x, level, y)

    @on_cpu_with_gradients()
    def enqueue(self, params: Any, level: Level = -1) -> Trial:
        """Have a run made next, by default at the target level. It is charged when it starts.

        One that the budget cannot pay for stays pending. A run that an earlier process enqueued in the journal is not
        enqueued again, so a script can be restarted.
        """
        space = self._problem.space
        inputs = [x for x in space.read(params) if x is not None]
        if isinstance(params, Mapping) and (unknown := [name for name in params if name not in space.parameters]):
            raise ValueError(f"{unknown} are not among the parameters {list(space.parameters)}. Leave them out.")
        if len(inputs) != 1:
            raise ValueError(f"params holds {len(inputs)} runs. Enqueue one at a time.")
        return self._scheduler.enqueue(inputs[0], self._problem.fidelities.label(level))

    def optimize(
        self,
        fn: Simulator,
        budget: float,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        progress: bool = True,
        timeout: float | None = None,
        retries: int = 0,
        callbacks: Iterable[Callable[["Study", Trial], Any]] | None = None,
        tolerance: float | None = None,
    ) -> Trial | None:
        """Ask, run and tell until the budget cannot pay for another target-level run.

        Trials that an interrupted call or an earlier process left pending are run first, at no further cost.

        Args:
            fn: The simulator, ``fn(x, level)`` or ``fn(params, level)``, which returns what `tell` takes. If it
                raises, the run has failed and the study goes on. A few failures in a row stop it and raise the cause.
            budget: The limit on `spent`. It covers the study's whole life, so a script that is started again
                finishes its budget, and a larger budget continues a finished study.
            executor: A ``concurrent.futures`` executor or submitit's. A worker gets a new trial as soon as it is free.
            workers: How many runs to keep under way. By default, as many as the executor has workers.
            progress: Whether to show a progress bar.
            timeout: The seconds from its start after which a run has failed. A signal ends it if it has a process's
                main thread; elsewhere it is left running, and its worker is lost until it ends.
            retries: How often to repeat a failed run. Each try is charged.
            callbacks: Each is called as ``callback(study, trial)`` when a trial has finished, and may call `stop`.
            tolerance: For reliability, stop once the 95 % interval of `failure_probability` has been within this share
                of its value after two target-level runs in a row.

        Returns:
            `best_trial`; None with several objectives.
        """
        self._storage.check_writable()
        listeners = list(callbacks) if isinstance(callbacks, Iterable) else [] if callbacks is None else [None]
        if not all(map(callable, listeners)):
            raise ValueError(f"callbacks is {callbacks!r}. Pass a list of functions callback(study, trial).")

        share = None if tolerance is None else checked_tolerance(tolerance, self.direction)

        @on_cpu_with_gradients()
        def is_accurate() -> bool:
            return share is not None and self._failure.is_within(share, self._runs())

        def on_finish(trial: Trial) -> None:
            self._point_out_penalties()
            for listener in listeners:
                listener(self, trial)  # type: ignore[misc]
            fidelities = self._problem.fidelities
            if fidelities.index(trial.level) == fidelities.runnable[-1] and is_accurate():
                self.stop()

        pool = Workers(fn, executor, workers, timeout)
        loop = OptimizationLoop(self._scheduler, pool, self._checked_budget(budget), retries)
        self._wait_for_running_jobs()
        self._loop, loop.is_stopping = loop, is_accurate()
        try:
            loop.run(on_finish, progress)
        finally:
            self._loop = loop if loop.is_busy else None
        if share is not None and not loop.is_stopping:
            warn(f"The budget ended before the failure probability was known to {share:.1%}. Raise it to go on.")
        if self.objectives and self.constraints and not self.pareto_trials and not loop.is_stopping:
            warn(
                f"No target-level run keeps the constraints {self.constraints}, so the feasible set may be empty. "
                "Raise the budget, or relax the limits."
            )
        return self.best_trial if self._problem.goals.has_one_optimum else None

    def stop(self) -> None:
        """From a callback or another thread: let `optimize` start no more runs, and return once the others end."""
        if (loop := self._loop) is not None:
            loop.is_stopping = True

    def close(self) -> None:
        """Release the journal, once any runs left under way have ended. The trials stay readable."""
        try:
            self._wait_for_running_jobs()
        finally:
            self._storage.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        front = self.pareto_trials
        outcome = f"front={len(front)}" if len(self.objectives) > 1 else f"best={front[0].value if front else None}"
        state = f"trials={len(self.trials)}, spent={self.spent:g}" + f", {outcome}" * bool(self._problem.goals.signs)
        return f"Study({self._problem.space.summary()}; direction={self.direction!r}, {state})"

    def _open(self, storage: TrialStorage, seed: int, options: SurrogateOptions) -> None:
        self._storage, self._problem, self._seed, self._options = storage, storage.problem, seed, options
        self._scheduler = Scheduler(storage, SAMPLERS[self.direction](storage.problem, seed, options))
        self._model_of = StudyModel(storage.problem, seed, options)
        self._failure = FailureProbability(storage.problem, seed, self._model_of)
        self._loop = None
        self._doubted: set[int] = set()

    def _runs(self) -> Runs:
        return Runs.from_trials(self.trials, self._problem)

    def _model_of_target(self) -> AR1MultiFidelityGP:
        fidelities = self._problem.fidelities
        if not fidelities.dials and fidelities.target not in self._runs().levels_with_results:
            raise ValueError("The target level has no result yet. Run or add some first.")
        if (model := self.model) is None:
            raise ValueError("There are no results at two values of each fidelity yet. Run or add some first.")
        return model

    def _checked_budget(self, budget: Any) -> float:
        amount, fidelities = finite_tensor(budget, "budget"), self._problem.fidelities
        top = fidelities.runnable[-1]
        cost = min(fidelities.costs[top], fidelities.expected_costs(self.trials)[top])
        if amount.ndim != 0 or amount < cost:
            level = "the target level" if top == fidelities.target else f"level {fidelities.labels[top]!r}"
            raise ValueError(
                f"budget is {budget}, and one run of {level} costs {cost:g}. "
                "Pass one number of at least that size, in the unit of costs."
            )
        return float(amount)

    def _wait_for_running_jobs(self) -> None:
        if self._loop is not None:
            self._loop.wait_for_running_jobs()

    @contextmanager
    def _reviewing(self) -> Iterator[None]:
        """Point out what is doubtful about the results that are recorded meanwhile."""
        allowed = [trial for trial in self._storage.trials if trial._is_allowed]
        yield
        if moved := [trial.number for trial in allowed if not trial._is_allowed]:
            warn(
                f"The trials {moved} now lie outside the bounds, linear_constraints or allowed. They inform the model, "
                "but cannot be the answer. If that is a slip, amend their params."
            )
        self._point_out_penalties()

    def _point_out_penalties(self) -> None:
        found = contradicted(self.trials, self._problem)
        if new := [number for number in found if number not in self._doubted]:
            self._doubted.update(new)
            for are_penalties, verdict in _VERDICTS.items():
                if numbers := [number for number in new if is_penalty(found[number]) == are_penalties]:
                    others = f" (likewise the trials {numbers[1:11]})" if numbers[1:] else ""
                    warn(f"Trial {numbers[0]} returned {found[numbers[0]]:g}{others}, {verdict}")
