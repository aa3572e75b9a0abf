"""Results, costs and candidates that come out of data frames, and trials that go into them."""

import io

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpytorch_ar1 import AR1Warning, Categorical, Float, Study

UNIT = [[0.0], [1.0]]


def test_the_labels_of_a_series_of_costs_do_not_name_the_levels():
    assert Study(UNIT, costs=pd.Series({"coarse": 1, "fine": 5})).ask().level == 0


@pytest.mark.parametrize(
    "result", [pd.Series({"MOF-5": 2.0}), pd.DataFrame({"uptake": [2.0]}), pl.DataFrame({"uptake": [2.0]})]
)
def test_one_number_from_a_table_is_the_unnamed_result_whatever_its_label(result):
    study = Study(UNIT, costs=[1])
    study.tell(study.ask(), result)
    study.optimize(lambda x, level: result, 2, progress=False)
    assert [trial.values for trial in study.trials] == [{"value": 2.0}] * 2


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_a_frame_of_one_row_is_a_result_by_name(table):
    study = Study(UNIT, costs=[1], objectives=["mass", "sag"])
    study.optimize(lambda x, level: table({"sag": [3.0], "mass": [2.0]}), 1, progress=False)
    assert study.trials[0].values == {"mass": 2.0, "sag": 3.0}
    study = Study(UNIT, costs=[1], objectives=["mass"])
    with pytest.raises(ValueError, match=r"lacks \['mass'\]"):
        study.tell(study.ask(), table({"sag": [3.0]}))


def test_a_blank_result_is_a_failure_and_a_blank_cost_is_not_measured():
    study = Study(UNIT, costs=[1])
    study.add([[0.1], [0.2]], 0, pd.Series([1.0, None], dtype="Float64"))
    study.add([[0.3], [0.4]], 0, pd.DataFrame({"value": [1.0, 2.0], "cost": [4.0, None]}))
    assert [trial.state for trial in study.trials] == ["complete", "failed", "complete", "complete"]
    trial = study.ask()
    assert trial.cost == 4
    with pytest.raises(ValueError, match="bad 'cost'"):
        study.tell(trial, {"value": 1.0, "cost": np.inf})


@pytest.mark.parametrize("space", [{"bounds": UNIT}, {"parameters": {"gap": Float(0, 1)}}])
def test_a_studys_table_goes_into_another_and_makes_no_level_free(space):
    first, second = Study(**space, costs=[1, 5]), Study(**space, costs=[1, 5])
    first.add([[0.25], [0.75]], 1, [2.0, 1.0])
    frame = first.to_frame()
    second.add(frame, frame["level"], frame)
    assert (second.best_trial.x.tolist(), second.best_trial.value) == ([0.75], 1.0)
    second.enqueue([0.5])
    assert second.ask().cost == 5


@pytest.mark.parametrize(
    ("backend", "modes"), [("pandas", [1, "auto"]), ("polars", ["1", "auto"]), ("pyarrow", ["1", "auto"])]
)
def test_categories_of_mixed_types_are_tabulated(backend, modes):
    study = Study(parameters={"rate": Categorical([1, 2.5]), "mode": Categorical([1, "auto"])}, costs=[1])
    study.add({"rate": [1, 2.5], "mode": [1, "auto"]}, 0, [1.0, 2.0])
    frame = study.to_frame(backend)
    assert [np.asarray(frame[name]).tolist() for name in ("rate", "mode")] == [[1, 2.5], modes]


def test_a_table_of_numerals_has_the_journal_of_its_numbers_and_shows_its_text(tmp_path):
    frame, seen = pd.DataFrame({"grade": ["316", "304"], "gap": [0.5, 2.0]}), set()
    Study(candidates=frame.to_numpy(float), costs=[1], storage=tmp_path / "released.jsonl").close()
    for name in ("released.jsonl", "new.jsonl"):
        with Study(candidates=frame, costs=[1], storage=tmp_path / name) as study:
            study.add({"grade": "316", "gap": 0.5}, 0, 400.0)
            study.optimize(lambda x, level: seen.add(x["grade"]) or x[0], 1, progress=False)
        assert (study.best_trial.value, seen) == (304, {"304"})
    assert Study.read(tmp_path / "new.jsonl").best_trial.params == {"grade": "304", "gap": 2.0}


def test_a_frame_with_a_repeated_name_is_an_array():
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], columns=["a", "a"])
    assert Study(candidates=frame, costs=[1]).optimize(lambda x, level: x[1], 2, progress=False).value == 2


def test_a_row_of_numbers_answers_as_a_dict_does():
    seen = []
    study = Study(candidates=[{"ribs": 2, "gap": 0.5}, {"gap": 1.0, "ribs": 2}], costs=[1])
    study.optimize(lambda row, level: seen.append(row) or 0.0, 1, progress=False)
    (row,) = seen
    assert ("ribs" in row, "mass" in row, row.get("mass", 7), row.copy()["ribs"]) == (True, False, 7, 2)


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        (pd.DataFrame({"gap": [1.5, "n/a", 3.0]}), "the text 'n/a' in row 1.*na_values"),
        ([{"gap": 1.0, "ribs": 2}, {"gap": 2.0}], "'ribs' .* a blank, NaN or inf in row 1"),
        (pd.Series({"a": 1, "b": 2}), "n x d"),
    ],
)
def test_bad_candidates_are_named(candidates, message):
    with pytest.raises(ValueError, match=message):
        Study(candidates=candidates, costs=[1])


def test_lazy_candidates_are_collected_and_keep_their_integers():
    study = Study(candidates=pl.DataFrame({"ribs": [1, 2], "gap": [1.0, 2.0]}).lazy(), costs=[1])
    best = study.optimize(lambda row, level: -row["gap"], 2, progress=False)
    assert repr(best.params) == "{'ribs': 2, 'gap': 2.0}"


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("alloy,gap\nsteel,#DIV/0!\ntin,1.5\nzinc,2\n", "'#DIV/0!' among them"),
        ('alloy,gap\nsteel,"1,54"\ntin,"2,5"\n', "decimal=','"),
        ("alloy,gap\nsteel,−1.5\ntin,2\n", "numbers written as text"),
        ("alloy,gap\nsteel,1\ntin,2\nTotal,3\n", "summary"),
        ("alloy,gap\nsteel,1\nSteel ,2\n", "case or spaces"),
        (",gap\n0,1\n1,2\n", "have no name"),
        ("alloy;gap\nsteel;1\ntin;2\n", "sep=';'"),
    ],
)
def test_candidates_from_a_misread_file_get_a_warning_with_the_cure(text, cure):
    with pytest.warns(AR1Warning, match=cure):
        Study(candidates=pd.read_csv(io.StringIO(text)), costs=[1])


def add_file(text):
    runs = pd.read_csv(io.StringIO(text))
    study = Study(parameters={"speed": Float(0, 1), "angle": Float(0, 1)}, costs=[1, 10], objectives=["drag"])
    study.add(runs, 1, runs)
    return study


def test_added_runs_may_have_padded_names_and_empty_rows():
    study = add_file("Angle, speed, drag\n0.1, 0.2, 3.0\n,,\n0.4, 0.5, 2.0\n")
    assert [(trial.x.tolist(), trial.value) for trial in study.trials] == [([0.2, 0.1], 3.0), ([0.5, 0.4], 2.0)]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("speed;angle;drag\n0.1;0.2;3\n", "sep=';'"),
        ('speed,angle,drag\n"0,1",0.2,3\n', "decimal=','"),
        ("speed,angle,drag\n0.1,0.2,3\n0.3,0.4,#DIV/0!\n", "'#DIV/0!' in row 1"),
        ("speed,angle,drag\n0.1,0.2,3\n,,4\n", "'speed' .* blank, NaN or inf in row 1"),
    ],
)
def test_added_runs_from_a_misread_file_are_refused_as_by_a_model(text, cure):
    with pytest.raises(ValueError, match=cure):
        add_file(text)


def test_an_empty_row_with_a_result_is_refused():
    study = Study(parameters={"gap": Float(0, 1)}, costs=[1])
    with pytest.raises(ValueError, match="Row 1 of x is empty"):
        study.add(pd.DataFrame({"gap": [0.5, None]}), 0, [1.0, 2.0])
    assert study.trials == []


@pytest.mark.parametrize("name", ["number", "cost", "level", "state"])
def test_a_parameter_may_have_the_name_of_one_of_the_studys_own_columns(name):
    old, new = (Study(parameters={name: Float(0, 20)}, costs=[1, 10], objectives=["error"]) for _ in range(2))
    runs = pd.DataFrame({name: [7.0, 12.0, 3.0], "error": [0.5, 0.2, 0.1]})
    old.add(runs, 1, runs)
    old.discard(2)
    old.ask()
    frame = old.to_frame()
    new.add(frame, frame["level"], frame)
    assert [(trial.params[name], trial.value) for trial in new.trials] == [(7, 0.5), (12, 0.2)]
    assert old.ask(1).cost == new.ask(1).cost == 10


def test_candidates_may_have_padded_names_and_empty_rows_and_columns():
    study = Study(candidates=pd.read_csv(io.StringIO("alloy, gap,\nsteel, 1.5,\n,,\ntin, 2.5,\n")), costs=[1])
    best = study.optimize(lambda row, level: -row["gap"] - row[" gap"], 2, progress=False)
    assert (best.params, best.index) == ({"alloy": "tin", "gap": 2.5}, 2)


def test_categories_and_levels_are_matched_as_a_file_gives_them_back():
    study = Study(parameters={"grade": Categorical(["007", "Steel", None])}, costs={"sim": 1, "lab": 5})
    study.add({"grade": [7, " steel", None], "note": list("abc")}, [" Lab", "sim", "lab"], [1.0, 2.0, 3.0])
    assert [(trial.params["grade"], trial.level) for trial in study.trials] == [
        ("007", "lab"),
        ("Steel", "sim"),
        (None, "lab"),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "wrap", [lambda frame: pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow"), nw.from_native]
)
def test_arrow_dictionaries_and_narwhals_frames_are_read(wrap):
    frame = wrap(pd.DataFrame({"gap": [1.0, 2.0], "alloy": pd.Categorical(["tin", "zinc"]), "y": [4.0, 3.0]}))
    study = Study(candidates=frame[["gap", "alloy"]], costs=[1], objectives=["y"])
    study.add(frame, 0, frame)
    assert (study.best_trial.params, study.best_trial.value) == ({"gap": 2.0, "alloy": "zinc"}, 3)
