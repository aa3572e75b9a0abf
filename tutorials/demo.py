"""Predict a fine-mesh finite-element solver from mostly coarse runs, and compare with fine runs alone at equal cost."""

import math
import os
import time

import numpy as np
from circuit_board import BOUNDS, MESHES, temperature

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1, nested_design

SIZES, NUM_TESTS = ([60, 20, 7], 8) if os.environ.get("SMOKE_TEST") else ([150, 40, 10], 100)


def run(design: np.ndarray, level: int) -> tuple[np.ndarray, float]:
    """The outputs, and the seconds per run once the mesh exists."""
    temperature(design[0], level)
    start = time.perf_counter()
    return np.array([temperature(x, level) for x in design]), (time.perf_counter() - start) / len(design)


designs = [design.numpy() for design in nested_design(BOUNDS, SIZES)]
outputs, seconds = zip(*(run(design, level) for level, design in enumerate(designs)), strict=True)
for cells, size, each in zip(MESHES, SIZES, seconds, strict=True):
    print(f"{size:4} runs on a {cells} x {cells} mesh, {1000 * each:.1f} ms each")
model = fit_ar1(AR1MultiFidelityGP.from_levels(designs, outputs))

affordable = math.ceil(np.dot(SIZES, seconds) / seconds[-1])
fine_only = nested_design(BOUNDS, [affordable])[0].numpy()
kriging = fit_ar1(AR1MultiFidelityGP.from_levels([fine_only], [run(fine_only, -1)[0]]))

tests = np.random.default_rng(0).uniform(*BOUNDS, size=(NUM_TESTS, len(BOUNDS[0])))
truth = run(tests, -1)[0][:, None]
print(f"\nOn {NUM_TESTS} held-out fine runs, whose temperatures have a spread of {truth.std():.2f} K:")
errors = []
for name, fitted in [("three meshes", model), (f"{affordable} fine runs alone, at equal cost", kriging)]:
    prediction = fitted.predict(tests)
    lower, upper = (end.numpy() for end in prediction.interval(0.95))
    covered = np.mean((lower < truth) & (truth < upper))
    errors.append(np.sqrt(np.mean((prediction.mean.numpy() - truth) ** 2)))
    print(f"  {name:36} error {errors[-1]:.3f} K, {covered:.0%} inside the 95% interval")
