"""Measure what `Study` pays to match its rivals.

    python -m benchmarks.optimization [SUITE ...] --data FOLDER

Every finished run is stored, so the command resumes. Delete a run's file to repeat it. The runs of BoTorch
and SMT-optim in rival_runs.jsonl are not made again unless you pass --fresh.

Choose the search's rules on `tuning` and `wide`. Score `held-out` once, when they are final; it runs only if named.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.optimization import dials, exploring, problems
from benchmarks.optimization.batches import compare_batches
from benchmarks.optimization.multimodal import multimodal_problems
from benchmarks.optimization.noise import compare_answers
from benchmarks.optimization.races import race, run_single_level
from benchmarks.optimization.records import Records, shipped_runs
from benchmarks.optimization.steps import time_pending, time_steps
from benchmarks.optimization.suite import reused_runs, tuning_and_held_out
from benchmarks.optimization.wide import compare_ends, wide_problems
from benchmarks.timing import use_one_thread

SUITES = (
    *("tuning", "held-out", "wide", "batches", "pending", "useless"),
    *("constrained", "smt", "pareto", "tables", "explore", "dials", "noise", "time"),
)


def table_problems(folder: Path | None) -> dict[str, problems.Problem]:
    if folder is None:
        return {}
    return {
        "cof": problems.cof_problem(folder / "cof_xe_kr.csv"),
        "hoip": problems.hoip_problem(folder / "hoip_binding.csv"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; by default all but held-out")
    parser.add_argument("--data", type=Path, help="holds cof_xe_kr.csv and hoip_binding.csv, which are else left out")
    parser.add_argument("--results", type=Path, default=Path(__file__).parents[1] / "results", help="stores the runs")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="leave the suites' other problems out")
    parser.add_argument("--multi", action="store_true", help="on tuning, also race BoTorch's slow multi-fidelity loop")
    parser.add_argument("--fresh", action="store_true", help="ignore the rivals' runs that come with the benchmark")
    parser.add_argument(
        "--rivals",
        nargs="+",
        choices=["single", "target_only"],
        default=["single", "target_only"],
        help="those on the target alone to race: BoTorch's loop, whose runs are stored, and a Study",
    )
    parser.add_argument("--only-single", action="store_true", help="run BoTorch's single-level loop, and no study")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {sorted(unknown)}")
    use_one_thread()

    shipped = {} if arguments.fresh else shipped_runs()
    records = Records(arguments.results, arguments.seeds, shipped | reused_runs(shipped))
    synthetic = problems.synthetic_problems()
    alone, (tuning, held_out) = arguments.rivals, tuning_and_held_out()

    def races(*methods: str) -> object:
        return lambda chosen: race(records, chosen, list(methods))

    def some(*names: str) -> dict[str, problems.Problem]:
        return {name: synthetic[name] for name in names}

    def is_wanted(name: str) -> bool:
        return not arguments.only or name in arguments.only or name.partition("-")[0] in arguments.only

    useless = some("currin", "branin", "hartmann3")
    suites = {
        "tuning": (tuning, races(*alone, *["multi"] * arguments.multi)),
        "held-out": (held_out, races(*alone)),
        "wide": (wide_problems(), partial(compare_ends, records)),
        "batches": (tuning, partial(compare_batches, records)),
        "pending": ({"levy": multimodal_problems()["levy"]}, time_pending),
        "useless": ({f"{name}_useless": problems.with_useless_level(p) for name, p in useless.items()}, races(*alone)),
        "constrained": (problems.constrained_problems(), races("single")),
        "smt": (problems.constrained_problems(), races("smt_optim")),
        "pareto": (problems.two_objective_problems(), races("single")),
        "tables": (table_problems(arguments.data), races("single")),
        "explore": (exploring.PROBLEMS, lambda chosen: exploring.explore(records, chosen)),
        "dials": (dials.PROBLEMS, partial(dials.race_on_dials, records)),
        "noise": (some("forrester", "currin", "branin", "hartmann3"), lambda chosen: compare_answers(records, chosen)),
        "time": (some("currin", "hartmann6"), time_steps),
    }
    for suite in arguments.suites or [suite for suite in SUITES if suite != "held-out"]:
        members, measure = suites[suite]
        if arguments.only_single:
            measure = partial(run_single_level, records)
        if chosen := {name: problem for name, problem in members.items() if is_wanted(name)}:
            print(f"\n## {suite}")
            measure(chosen)


if __name__ == "__main__":
    main()
