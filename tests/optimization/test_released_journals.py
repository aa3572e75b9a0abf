"""Journals that a release wrote give the answers that it gave, and their studies go on."""

import json
import shutil
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from gpytorch_ar1 import Study
from tests.released_studies import STUDIES, answers

FOLDER = Path(__file__).parents[1] / "fixtures" / "journals_ddc1f95"


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_journal_gives_the_recorded_answers_and_resumes(name, tmp_path):
    arguments, simulate, _ = STUDIES[name]
    released, expected = FOLDER / f"{name}.jsonl", recorded(name)
    path = Path(shutil.copy(released, tmp_path))
    assert answers(Study.read(path)) == expected
    with Study(**arguments, storage=path) as study:
        assert answers(study) == expected
        assert path.read_bytes() == released.read_bytes()
        study.optimize(simulate, budget=study.spent + 7, progress=False)
    *finished, asked, enqueued = expected["trials"]
    assert answers(study)["trials"][: len(finished)] == finished
    for before in (asked, enqueued):
        trial = study.trials[before["number"]]
        assert (before["state"], trial.state, trial.params) == ("pending", "complete", before["params"])
    assert len(study.trials) > len(expected["trials"])
    assert path.read_bytes().startswith(released.read_bytes())
    assert answers(Study.read(path)) == answers(study)


def dict_of_series(rows):
    return dict(pd.DataFrame(rows).items())


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict_of_series])
@pytest.mark.parametrize("name", ["named_candidates", "numerals"])
def test_released_candidates_are_recognised_in_a_frame(name, table, tmp_path):
    arguments, path = STUDIES[name][0], shutil.copy(FOLDER / f"{name}.jsonl", tmp_path)
    with Study(**arguments | {"candidates": table(arguments["candidates"])}, storage=path) as study:
        assert answers(study) == recorded(name)
