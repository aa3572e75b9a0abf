"""Predict the circuit board's temperature at mesh size zero from coarse meshes, and check it on a very fine one."""

import math
import os

import numpy as np
import pandas as pd
from circuit_board import temperature_on
from matplotlib import pyplot as plt

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1, nested_design
from gpytorch_ar1.plots import plot_convergence

VERY_FINE, CHECKS = (96, 2) if os.environ.get("SMOKE_TEST") else (256, 8)
BOX = {"patch x": (0.3, 0.6), "conductance": (10, 50)}


def simulate(points: pd.DataFrame, cells: int) -> pd.DataFrame:
    """The points, with the mesh and the chips' temperature rise on it."""
    rise = [temperature_on(cells, [x, 0.55, 1.5, 0], conductance) for x, conductance in points[list(BOX)].to_numpy()]
    return points.assign(cells=cells, rise=rise)


# 1. Run four coarse meshes, the finer ones at fewer points.
designs = [pd.DataFrame(design.numpy(), columns=list(BOX)) for design in nested_design(BOX, sizes=[30, 16, 8, 4])]
runs = pd.concat(map(simulate, designs, [10, 14, 20, 28]), ignore_index=True)

# 2. The solver would be exact with infinitely many cells. Linear elements should show an order near 2.
model = fit_ar1(AR1MultiFidelityGP.from_dataframe(runs, list(BOX), "rise", target_fidelities={"cells": math.inf}))
print(model.estimates())

# 3. Check the limit at new points against a very fine mesh, beside running the finest of the four there.
new = pd.DataFrame({name: np.random.default_rng(seed).uniform(*BOX[name], CHECKS) for seed, name in enumerate(BOX)})
check = model.predict(new).to_frame(backend="pandas")
check["very fine"], check["28 cells"] = simulate(new, VERY_FINE)["rise"], simulate(new, 28)["rise"]
errors = check[["mean", "28 cells"]].sub(check["very fine"], axis=0).abs().mean()
print(check.round(3), f"Mean error: {errors['mean']:.3f} K, and {errors['28 cells']:.3f} K on 28 cells.", sep="\n")

# 4. Look at a point that all four meshes have run.
point, ax = designs[-1].head(1), plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
ax.axhline(simulate(point, VERY_FINE)["rise"].item(), color="C1", linestyle="--", label=f"a run on {VERY_FINE} cells")
plot_convergence(model, point, ax=ax).figure.savefig("mesh_size_zero.png", dpi=100)
