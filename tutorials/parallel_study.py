"""Find the coolest circuit board with three meshes, on several processes, in a study that survives a crash.

Stop it at any moment and start it again: it goes on from its journal.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from circuit_board import BOUNDS, INPUTS, temperature

from gpytorch_ar1 import Study
from gpytorch_ar1.plots import plot_study

COSTS = [1, 3, 100]
BUDGET = 450 if os.environ.get("SMOKE_TEST") else 2000

if __name__ == "__main__":
    # Any concurrent.futures executor will do. On a cluster, pass Dask's client.get_executor().
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor,
        Study(BOUNDS, costs=COSTS, storage="circuit_board.jsonl") as study,
    ):
        study.optimize(temperature, BUDGET, executor)

    counts = [sum(trial.level == level for trial in study.trials) for level in range(len(COSTS))]
    print(f"Runs per level: {counts}, at a cost of {study.spent:g}")
    print(
        f"Coolest board: {study.best_trial.value:.2f} K at",
        dict(zip(INPUTS, study.best_trial.x.round(3).tolist(), strict=True)),
    )
    plot_study(study).figure.savefig("parallel_study.png", dpi=110)
