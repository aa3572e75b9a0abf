"""Find the temperature and the blend of three solvents with the best yield, in batches of four experiments.

Run this script once for each batch. It reads the last batch's sheet, simulates, and writes the next sheet. The journal
carries the campaign from one process to the next.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from gpytorch_ar1 import Float, LevelSpec, Study
from gpytorch_ar1.plots import plot_study

SOLVENTS = ["water", "ethanol", "acetone"]
SHEET = Path("batch.csv")
SIMULATIONS_PER_BATCH = 6 if os.environ.get("SMOKE_TEST") else 16


def true_yield(run: dict, best_temperature: float = 88.0) -> float:
    blend = (run["water"] - 0.2) ** 2 + (run["ethanol"] - 0.5) ** 2
    return 80 * np.exp(-(((run["T"] - best_temperature) / 30) ** 2) - 3 * blend)


def simulate(run: dict) -> float:
    """The simulation is too hopeful, and its optimum is too cool."""
    return 10 + 1.1 * true_yield(run, best_temperature=80.0)


def work_in_the_laboratory() -> None:
    """Stands in for you: make the pending experiments, and type their yields into the sheet."""
    sheet = pd.read_csv(SHEET)
    for row, run in sheet[sheet["state"] == "pending"].iterrows():
        sheet.loc[row, "yield"] = round(true_yield(run) + np.random.default_rng(run["number"]).normal(0, 1.5), 1)
    sheet.to_csv(SHEET, index=False)


with Study(
    parameters={"T": Float(50, 120, step=0.5)} | {name: Float(0, 1, step=0.01) for name in SOLVENTS},
    linear_constraints=[(dict.fromkeys(SOLVENTS, 1), (1, 1))],
    costs={"sim": 1, "lab": 20},
    objectives={"yield": "maximize"},
    model_options={"levels": [LevelSpec(), LevelSpec(noise="learn")]},
    storage="laboratory.jsonl",
) as study:
    if SHEET.exists():
        study.tell_frame(pd.read_csv(SHEET))
    if study.best_trial is not None:
        advice = study.recommend(risk=1.0)
        print(f"So far, use {advice.params}, for a yield of {advice.mean:.1f} ± {advice.stddev:.1f}.")
        plot_study(study).figure.savefig("laboratory.png", dpi=100)

    for _ in range(SIMULATIONS_PER_BATCH):
        trial = study.ask(level="sim")
        study.tell(trial, simulate(trial.params))
    study.ask_batch(4, level="lab")
    study.to_frame("pandas").query("level == 'lab'").to_csv(SHEET, index=False)

work_in_the_laboratory()
