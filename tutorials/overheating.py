"""Calibrate the circuit board's cooling against a few noisy readings, then find the chance that it overheats."""

import os

import numpy as np
import pandas as pd
from circuit_board import temperature
from scipy import stats

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1, nested_design
from gpytorch_ar1.plots import plot_calibration, plot_distribution

FINE, EFFORT = (1, {"num_paths": 16, "num_points": 256}) if os.environ.get("SMOKE_TEST") else (2, {})
BOX = {"power": (0.6, 1.5), "conductance": (10, 50), "cooling": (0.2, 3.0), "sensor offset": (-2, 2)}


def simulate(runs: pd.DataFrame, level: int) -> pd.DataFrame:
    """The chips' temperature in °C, as a sensor with an offset reads it."""
    rise = [temperature([0.45, 0.55, 1, 0], level, run.conductance, cooling=run.cooling) for run in runs.itertuples()]
    return pd.DataFrame({"temperature": 25 + runs["power"] * rise + runs["sensor offset"]})


# 1. Learn the simulator over everything that varies or is unknown.
designs = [pd.DataFrame(design.numpy(), columns=list(BOX)) for design in nested_design(BOX, sizes=[50, 10])]
model = fit_ar1(AR1MultiFidelityGP.from_levels(designs, [simulate(designs[0], 0), simulate(designs[1], FINE)]))

# 2. Calibrate. These made-up readings come from a board with a cooling of 1.3, and have an error of 0.2 K.
bench = pd.DataFrame({"power": [0.7, 1.0, 1.3] * 2, "conductance": [20] * 3 + [40] * 3})
readings = simulate(bench.assign(**{"cooling": 1.3, "sensor offset": 0.4}), FINE)
readings += np.random.default_rng(0).normal(0, 0.2, readings.shape)
priors = {"cooling": (0.2, 3.0), "sensor offset": stats.norm(0, 0.5)}
fit = model.calibrate(bench, readings, priors, noise=0.2**2, discrepancy=False)
print(fit)
plot_calibration(fit)[0, 0].figure.savefig("calibration.png", dpi=100)

# 3. In service the power and the patch vary too. The chips' own temperature has no offset.
cooling = stats.norm(*stats.norm.fit(fit.to_frame("pandas")["cooling"]))
service = {"power": stats.norm(1, 0.08), "conductance": stats.lognorm(0.15, scale=30), "cooling": cooling}
result = model.propagate(service | {"sensor offset": 0}, **EFFORT)
overheating = result.probability(above=57.5)
print(result, f"The chance of more than 57.5 °C: {overheating}", sep="\n")
plot_distribution(result).figure.savefig("distribution.png", dpi=100)
