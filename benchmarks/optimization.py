"""Measure what `Study` pays to match two BoTorch loops.

    python -m benchmarks.optimization --cof cof_xe_kr.csv

Every finished run is stored, so the command resumes. Delete a run's file to repeat it.
"""

import argparse
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from benchmarks import optimization_rivals as rivals
from benchmarks.optimization_problems import Problem, cof_problem, synthetic_problems, with_useless_level
from benchmarks.timing import use_one_thread
from gpytorch_ar1 import Study

# The last shows how much of a gain is due to the cheap levels, and how much to the model and the search.
METHODS = ("study", "single", "multi", "study_target_only")
USELESS_CASES = ("currin", "branin", "hartmann3")
# Regrets this close count as equal: an optimum in a corner is hit exactly, but for rounding.
REGRET_ROUNDING = 1e-9


@dataclass(frozen=True)
class Curve:
    """After each run of one optimisation, the cost so far and the regret of the best target-level run so far."""

    costs: np.ndarray
    regrets: np.ndarray
    seconds: float

    def cost_to_reach(self, regret: float) -> float:
        return min(self.costs[self.regrets <= regret + REGRET_ROUNDING], default=np.inf)


def optimize(method: str, problem: Problem, seed: int) -> tuple[list[int], list[float]]:
    """The level and the value of each run."""
    if method in ("study", "study_target_only"):
        skipped = 0 if method == "study" else problem.target_level
        space = {"bounds": problem.bounds} if problem.candidates is None else {"candidates": problem.candidates}
        study = Study(**space, costs=problem.costs[skipped:], seed=seed)
        study.optimize(lambda x, level: problem(x, level + skipped), problem.budget, progress=False)
        return [trial.level + skipped for trial in study.trials], [trial.value for trial in study.trials]
    with warnings.catch_warnings(action="ignore"):  # BoTorch reports every retry of its optimisers.
        history = {"single": rivals.single_level, "multi": rivals.multi_fidelity}[method](problem, seed)
    return history.levels, history.values


def stored_curves(results: Path, name: str, method: str, problem: Problem, seeds: int) -> list[Curve]:
    curves = []
    for seed in range(seeds):
        path = results / f"{name}-{method}-{seed}.json"
        if not path.exists():
            start = time.process_time()
            levels, values = optimize(method, problem, seed)
            unfinished = path.with_suffix(".part")
            unfinished.write_text(
                json.dumps({"levels": levels, "values": values, "seconds": time.process_time() - start})
            )
            unfinished.replace(path)
        stored = json.loads(path.read_text())
        levels = np.array(stored["levels"])
        regrets = np.where(levels == problem.target_level, np.array(stored["values"]) - problem.minimum, np.inf)
        costs = np.array(problem.costs)[levels] / problem.costs[-1]
        curves.append(Curve(costs.cumsum(), np.minimum.accumulate(regrets.clip(0)), stored["seconds"]))
    return curves


def median_and_range(values: list[float]) -> str:
    return f"{median(values):.3g} ({min(values):.2g} to {max(values):.3g})".replace("inf", "never")


def print_table(title: str, heads: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in [heads, ["---"] * len(heads), *rows]:
        print("| " + " | ".join(row) + " |")


def print_regrets(curves: dict[str, dict[str, list[Curve]]]) -> None:
    rows = [
        [name] + [median_and_range([curve.regrets[-1] for curve in runs]) for runs in methods.values()]
        for name, methods in curves.items()
    ]
    print_table("Final regret", ["problem", *next(iter(curves.values()))], rows)


def print_costs(curves: dict[str, dict[str, list[Curve]]], rival: str) -> None:
    """The goal of a problem is the rival's median final regret. Costs are in target-level runs."""
    rows, of_total, of_first = [], [], []
    for name, methods in curves.items():
        goal = median(curve.regrets[-1] for curve in methods[rival])
        total = median(curve.costs[-1] for curve in methods[rival])
        theirs, ours = ([curve.cost_to_reach(goal) for curve in methods[method]] for method in (rival, "study"))
        of_total.append(median(ours) / total)
        of_first.append(median(ours) / median(theirs))
        cells = [f"{goal:.2g}", f"{total:.3g}", median_and_range(theirs), median_and_range(ours)]
        rows.append([name, *cells, f"{of_total[-1]:.2f}", f"{of_first[-1]:.2f}"])
    rows.append(["geometric mean", *[""] * 4, f"{geometric_mean(of_total):.2f}", f"{geometric_mean(of_first):.2f}"])
    heads = ["problem", "goal", "rival spent", "rival reached it at", "study reached it at", "÷ spent", "÷ reached"]
    print_table(f"Cost to reach the median final regret of {rival}", heads, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cof", type=Path, help="the COF table as a CSV file; without it that problem is left out")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results", help="where runs are stored")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    use_one_thread()

    problems = synthetic_problems() | ({"cof": cof_problem(arguments.cof)} if arguments.cof else {})
    curves = {
        name: {method: stored_curves(arguments.results, name, method, problem, arguments.seeds) for method in METHODS}
        for name, problem in problems.items()
    }
    print_regrets(curves)
    for rival in METHODS[1:]:
        print_costs(curves, rival)
    for method in METHODS:
        runs = [curve for methods in curves.values() for curve in methods[method]]
        seconds = sum(curve.seconds for curve in runs)
        print(f"\n{method}: {seconds:.0f} CPU seconds for {sum(len(curve.costs) for curve in runs)} simulator runs")

    useless = {}
    for name in USELESS_CASES:
        label, problem = f"{name}_useless", with_useless_level(problems[name])
        study = stored_curves(arguments.results, label, "study", problem, arguments.seeds)
        useless[label] = {"study": study} | {rival: curves[name][rival] for rival in ("single", "study_target_only")}
    print_regrets(useless)
    print_costs(useless, "single")
    print_costs(useless, "study_target_only")


if __name__ == "__main__":
    main()
