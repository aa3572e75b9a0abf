"""Design a circuit board's heat spreader to be light and cheap, while the chips stay below a temperature limit.

Two processes run the meshes. Stop the script at any moment and start it again: it goes on from its journal.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from circuit_board import temperature
from matplotlib import pyplot as plt

from gpytorch_ar1 import Categorical, Float, Integer, Study
from gpytorch_ar1.plots import plot_pareto, plot_study

# Rough conductivities in W/(m K) and densities in g/cm³, and made-up prices per gram.
MATERIALS = {"aluminium": (235, 2.7, 0.01), "copper": (400, 8.9, 0.005), "graphite": (1200, 2.2, 1.0)}
PARAMETERS = {
    "thickness": Float(0.02, 2.0, log=True),  # mm
    "vias": Integer(0, 12),
    "material": Categorical(list(MATERIALS)),
    "position": Float(0.2, 0.7),
}
BUDGET = 60 if os.environ.get("SMOKE_TEST") else 300


def simulate(params: dict, level: str) -> dict[str, float]:
    conductivity, density, price = MATERIALS[params["material"]]
    mass = density * params["thickness"]
    placement = [params["position"], 0.55, 1.0, 0.0]
    rise = temperature(
        placement, {"coarse": 0, "fine": 1}[level], conductivity * params["thickness"] / 4, params["vias"]
    )
    return {"mass": mass, "price": price * mass + 0.02 * params["vias"], "temperature": 25 + rise}


if __name__ == "__main__":
    study = Study(
        parameters=PARAMETERS,
        costs={"coarse": 1, "fine": 10},
        objectives={"mass": "minimize", "price": "minimize"},
        constraints={"temperature": (None, 42.0)},
        allowed=lambda params: params["vias"] * params["thickness"] <= 12,  # Deep vias are hard to plate.
        storage="board_design.jsonl",
    )
    with study, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        study.optimize(simulate, BUDGET, executor, timeout=60)

    front = [trial.number for trial in study.pareto_trials]
    print(study.to_frame("pandas").loc[front, [*PARAMETERS, "mass", "price", "temperature"]].sort_values("mass"))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    plot_pareto(study, ax=left).set(xscale="log")
    plot_study(study, result="mass", ax=right).set(yscale="log")
    figure.savefig("board_design.png", dpi=100)
