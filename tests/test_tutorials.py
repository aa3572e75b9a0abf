"""The tutorials, at a small size, and the code in the README and the manual."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parent.parent
matplotlib.use("agg")


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tutorials")

    def run_tutorial(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "tutorials" / name), run_name="__main__")

    yield run_tutorial
    plt.close("all")


def test_demo(run):
    multi_fidelity, fine_alone = run("demo.py")["errors"]
    assert multi_fidelity < fine_alone


def test_first_steps(run):
    new = run("first_steps.py")["new"]
    # The first point lies among the fine runs, and the second beyond them.
    assert abs(new["true"][0] - new["mean"][0]) < 0.02 and Path("first_steps.png").exists()
    assert new["true"].between(new["lower"], new["upper"]).all()


def test_knowledge_gradient(run):
    names = run("knowledge_gradient.py")
    assert len(names["model"].train_targets) == 67 and names["problem"](names["recommended"]) > 1


def test_custom_kernel(run):
    assert run("custom_kernel.py")["loss"] < 0


def test_deep_kernel(run):
    errors = run("deep_kernel.py")["errors"]
    assert errors["both levels"] < 0.6 * errors["the target rows alone"]


def test_parallel_study(run):
    study = run("parallel_study.py")["study"]
    assert study.best_trial.level == 2 and study.spent <= 450
    assert len(run("parallel_study.py")["study"].trials) == len(study.trials)


def test_board_design(run):
    names = run("board_design.py")
    study = names["study"]
    assert study.pareto_trials and study.spent <= names["BUDGET"] and Path("board_design.png").exists()
    for trial in study.pareto_trials:
        assert trial.values == pytest.approx(names["simulate"](trial.params, "fine"))
        assert trial.values["temperature"] <= 42


def test_overheating(run):
    names = run("overheating.py")
    lower, upper = names["fit"].interval()
    assert lower[0] < 1.3 < upper[0] < lower[0] + 0.4 and 1e-6 < float(names["overheating"]) < 1e-3
    assert Path("calibration.png").exists() and Path("distribution.png").exists()


def test_mesh_size_zero(run):
    names = run("mesh_size_zero.py")
    check, errors = names["check"], names["errors"]
    assert check["very fine"].between(check["lower"], check["upper"]).all() and Path("mesh_size_zero.png").exists()
    assert errors["mean"] < errors["28 cells"] / 2


def test_laboratory(run):
    run("laboratory.py")
    names = run("laboratory.py")
    experiments = [trial for trial in names["study"].trials if trial.level == "lab"]
    assert [trial.state for trial in experiments] == ["complete"] * 4 + ["pending"] * 4
    assert all(abs(trial.value - names["true_yield"](trial.params)) < 5 for trial in experiments[:4])


def test_ax_loop(run):
    names = run("ax_loop.py")
    trials = names["client"].summarize().tail(2)
    assert abs(names["best"] - 0.757) < 0.02
    assert (trials["x"] - 0.757).abs().min() < 0.05 and set(trials["mesh"]) <= {0.1, 0.05}
    assert names["node"].generator_spec_to_gen_from.fitted_adapter.generator.surrogate.model.fidelities == [0.1, 0.05]


def test_reproduce_paper(run, capsys):
    # A made-up table in the fluidized bed's form, in which the experiment is exactly 2 T_3 + 1.
    rows = [[number, *((number * step) % 29 for step in (2, 3, 5, 7, 11, 13))] for number in range(1, 29)]
    lines = [
        ",".join(map(str, [*row, sum(row[1:]), sum(row[1:]) + row[1], 2 * (sum(row[1:]) + row[1]) + 1])) for row in rows
    ]
    Path("bed.csv").write_text("\n".join(["run,Hr,Tr,Ta,Rf,Pa,Vf,T_2,T_3,T_exp", *lines]))
    run("reproduce_paper.py", "--bed", "bed.csv")
    printed = capsys.readouterr().out
    assert "ours 0.2491, -3.4946, 32.753" in printed and re.search(r"T_exp .* ours 2, 1\n", printed)
    assert len(list(Path().glob("paper_*.png"))) == 3


def code_of(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_readme(run):
    names = code_of("README.md")
    truth = names["fine"](names["x"])[:, None]
    assert ((names["lower"] < truth) & (truth < names["upper"])).double().mean() >= 0.9
    assert names["study"].best_trial.value < -6.0


def test_the_manuals_guide(run):
    names = code_of("docs/usage.md")
    assert names["model"].cross_validate().q2 > 0.99


def test_the_manuals_meshes(run):
    names = code_of("docs/meshes.md")
    # The least of (exp(r) − 1) / r − 2r.
    assert names["at_the_limit"].params["rate"] == pytest.approx(1.938, abs=0.02)
    rates = names["x"]["rate"].to_numpy()
    exact = np.expm1(rates) / rates
    # The finest mesh is off by 0.028 at the second point.
    assert names["limit"].mean[:, 0].numpy() == pytest.approx(exact, abs=0.003)
    assert names["on_a_mesh"].mean[1].item() == pytest.approx(names["solve"](2.8, 16), abs=0.003)
    assert names["measured"].mean[:, 0].numpy() == pytest.approx(0.9 * exact + 0.2, abs=0.003)
    assert names["order"] == pytest.approx(2, abs=0.2)


def test_the_manuals_study(run):
    names = code_of("docs/optimization.md")
    assert names["best"].value < 1e-3
    design = names["design"]
    assert design.best_trial.value < design.trials[0].value / 2 and design.best_trial.values["load"] <= 1
    assert names["prediction"].mean.item() == pytest.approx(0.29, abs=0.1)


def test_the_manuals_laboratory(run):
    with code_of("docs/laboratory.md")["study"] as study:
        assert [trial.value for trial in study.trials] == [71.2, 64.0, None, 66.1]


def test_the_manuals_sensitivity(run):
    names = code_of("docs/sensitivity.md")
    assert names["indices"].total[:, 0].tolist() == pytest.approx([0.558, 0.442, 0.244], abs=0.06)
    assert names["values"].shape == (16, 2, 1) and (names["best_values"] > 12).all()


def test_the_manuals_uncertainty(run):
    names = code_of("docs/uncertainty.md")
    # The beam's own formula gives this probability.
    assert float(names["failure"]) == pytest.approx(1.643e-4, rel=0.1)
    assert float(names["chance"]) == pytest.approx(1.643e-4, rel=0.05)
    assert names["fit"].mean.item() == pytest.approx(70, abs=0.5)


def test_the_manuals_adapters(run):
    names = code_of("docs/handover.md")
    assert names["mean"] == pytest.approx([names["simulate"](0.3, level) for level in (0, 1)], abs=0.02)
    assert names["model"].predictor()(names["x"])[0][0].item() == pytest.approx(names["simulate"](0.3, 1), abs=0.02)
    # Where the target's slope, 16 cos(8x) + 1, is zero.
    assert names["problem"]["x"].item() == pytest.approx(0.581, abs=0.005)


def test_the_manuals_field(run):
    names = code_of("docs/fields.md")
    truth = names["pressure"](names["x"], 1.0)
    assert abs(names["prediction"].mean.numpy() - truth).max() < 0.1
    assert abs(names["lift"].mean().item() - truth.mean()) < 3 * names["lift"].std()
