"""Ax's own ask-and-tell loop, with this model and two mesh sizes as the levels."""

import math
import os

from ax.api.client import Client
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy

from gpytorch_ar1 import nested_design
from gpytorch_ar1.ax import ar1_generator_spec

MESHES = [0.1, 0.05]
NUM_TRIALS = 2 if os.environ.get("SMOKE_TEST") else 12


def drag(x: float, mesh: float) -> float:
    exact = (6 * x - 2) ** 2 * math.sin(12 * x - 4)
    return exact if mesh == MESHES[-1] else 0.5 * exact + 10 * x - 10


# The level is an ordered choice. Without log_scale=False, Ax may take the logarithm of its values.
mesh = ChoiceParameter(
    "mesh",
    ParameterType.FLOAT,
    MESHES,
    is_ordered=True,
    is_fidelity=True,
    target_value=MESHES[-1],
    log_scale=False,
    sort_values=True,
)
client = Client()
client.set_experiment(Experiment(SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0.0, 1.0), mesh]), name="drag"))
client.configure_optimization(objective="-drag")
node = GenerationNode(name="AR1", generator_specs=[ar1_generator_spec(costs=[1, 10])])
client.set_generation_strategy(GenerationStrategy(nodes=[node]))

for size, design in zip(MESHES, nested_design([[0.0], [1.0]], sizes=[10, 5]), strict=True):
    for x in design[:, 0].tolist():
        client.complete_trial(client.attach_trial({"x": x, "mesh": size}), {"drag": drag(x, size)})

for _ in range(NUM_TRIALS):
    for index, parameters in client.get_next_trials(max_trials=1).items():
        client.complete_trial(index, {"drag": drag(**parameters)})

grid = [{"x": step / 200, "mesh": MESHES[-1]} for step in range(201)]
means = [prediction["drag"][0] for prediction in client.predict(grid)]
best = grid[means.index(min(means))]["x"]
print(client.summarize()[["x", "mesh", "drag"]].tail(NUM_TRIALS))
print(f"Predicted optimum: x = {best:.3f}, drag = {min(means):.3f} (true: 0.757, -6.021)")
