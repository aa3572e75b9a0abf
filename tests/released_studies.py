"""Record journals and an Ax client with a release: ``PYTHONPATH=RELEASE python tests/released_studies.py FOLDER``."""

import json
import math
import sys
from pathlib import Path

from gpytorch_ar1 import Categorical, Float, Integer, Study

TABLE = {
    "candidates": [[a / 4, 10.0 * b] for a in range(5) for b in range(4)],
    "costs": [1, 5],
    "direction": "maximize",
}
AX_RUNS = [(step / 7, 0.5) for step in range(8)] + [(x, 1.0) for x in (0.05, 0.4, 0.6, 0.95)]


def hill(x, level):
    if x[0] == 0:
        raise RuntimeError("the mesh folded")
    return -((x[0] - 0.75) ** 2) - (x[1] / 30 - 0.3) ** 2 + 0.1 * (1 - level) * x[0]


def panel(params, level):
    if params["ribs"] == 7:
        raise RuntimeError("the mesh folded")
    density = {"steel": 7.8, "titanium": 4.5, None: 6.0}[params["alloy"]]
    mass, sag = density * params["thickness"] * (5 + params["ribs"]), 1e-3 / params["thickness"] / params["ribs"]
    return {"mass": mass, "sag": sag * (0.9 if level == "coarse" else 1), "cost": 1.25 if level == "coarse" else 4}


def solvent(params, level):
    return {"yield": len(params["solvent"]) - (params["heat"] / 30 - 2) ** 2 + 0.3 * level, "steps": params["steps"]}


PANEL = {
    "parameters": {
        "thickness": Float(1e-4, 1e-2, log=True),
        "ribs": Integer(2, 8),
        "alloy": Categorical(["steel", "titanium", None]),
    },
    "costs": {"coarse": 1, "fine": 5},
}
SOLVENTS = [
    {"solvent": name, "heat": heat, "steps": steps}
    for name in ("water", "ethanol", "DMSO")
    for heat in (20.5, 60.0, 95.0)
    for steps in (1, 2)
]
GRADES = [{"grade": grade, "gap": gap} for grade in ("316", "304", "0430") for gap in (0.5, 1.0, 2.0, 4.0)]
# Each study's arguments, its simulator, and two points: one to add and one to enqueue.
DESIGNS = [{"thickness": 2e-3, "ribs": 4, "alloy": None}, {"thickness": 1e-3, "ribs": 7, "alloy": "steel"}]
STUDIES = {
    "constrained": (
        PANEL | {"objectives": ["mass"], "constraints": {"sag": (None, 0.2)}, "allowed": lambda p: p["ribs"] != 3},
        panel,
        DESIGNS,
    ),
    "two_objectives": (PANEL | {"objectives": {"mass": "minimize", "sag": "minimize"}}, panel, DESIGNS),
    "named_candidates": (
        {"candidates": SOLVENTS, "costs": [1, 5], "objectives": {"yield": "maximize"}},
        solvent,
        SOLVENTS[:2],
    ),
    "numerals": (
        {"candidates": GRADES, "costs": [1, 5], "direction": "explore"},
        lambda row, level: row[0] / 100 + row["gap"] ** 2 + level,
        GRADES[:2],
    ),
}


def answers(study):
    """What a user reads from a study, as JSON holds it."""
    trials = [
        {name: value for name, value in vars(trial).items() if not name.startswith("_")} | {"x": trial.x.tolist()}
        for trial in study.trials
    ]
    best = [trial.number for trial in study.pareto_trials]
    goals = {"objectives": study.objectives, "constraints": study.constraints}
    return json.loads(
        json.dumps({"trials": trials, "spent": study.spent, "levels": study.levels, "best": best} | goals)
    )


def record_journals(folder):
    """Each has added, complete, pending and enqueued trials. Those of the panel have a retried failure too."""
    folder.mkdir()
    for name, (arguments, simulate, (first, second)) in STUDIES.items():
        with Study(**arguments, storage=folder / f"{name}.jsonl") as study:
            study.add(first, -1, 7.0 if name == "numerals" else simulate(first, study.levels[-1]))
            study.enqueue(second, 0)
            study.optimize(simulate, budget=26, progress=False, retries=1)
            study.ask()
            study.enqueue(first, 0)
        (folder / f"{name}.json").write_text(json.dumps(answers(study)) + "\n")


def drag(x, mesh):
    return (x - 0.7) ** 2 + 0.03 * math.sin(9 * x) + 0.2 * (1 - mesh) * x


def ax_client(spec, objective="-drag", constraints=None, results=lambda x, mesh: {"drag": drag(x, mesh)}):
    from ax.api.client import Client
    from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
    from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy

    level = {"is_ordered": True, "is_fidelity": True, "target_value": 1.0, "log_scale": False, "sort_values": True}
    mesh = ChoiceParameter("mesh", ParameterType.FLOAT, [0.5, 1.0], **level)
    client = Client()
    client.set_experiment(Experiment(SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), mesh]), name="drag"))
    client.configure_optimization(objective=objective, outcome_constraints=constraints)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode(name="AR1", generator_specs=[spec])]))
    for x, mesh in AX_RUNS:
        client.complete_trial(client.attach_trial({"x": x, "mesh": mesh}), results(x, mesh))
    return client


def record(folder):
    from gpytorch_ar1.ax import ar1_generator_spec

    record_journals(folder / "journals")
    with Study(**TABLE, storage=folder / "journal_v1_candidates.jsonl") as study:
        study.add([1.0, 30.0], 1, hill([1.0, 30.0], 1))
        study.optimize(hill, budget=18, progress=False)
        study.ask()
    client = ax_client(ar1_generator_spec([1, 10]))
    client.get_next_trials(max_trials=1)
    client.save_to_json_file(str(folder / "ax_client_v1.json"))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
