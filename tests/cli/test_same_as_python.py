"""Inputs on which the command could part from the API, each with its right result."""

from pathlib import Path

import pandas as pd
import pytest
from studies import said


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--allow-extra-rows", "--drop-incomplete"])
def test_a_warning_may_be_longer_than_a_file_name(study, cli, flag):
    table = study.table
    if flag == "--allow-extra-rows":
        absent = pd.DataFrame({"participant_id": [f"sub-{n}" for n in range(20, 80)], "age": 30})
        table = pd.concat([table, absent])
    else:
        table = table.assign(participant_id=[name + "x" * 60 for name in study.ids])
        for path, name in zip(study.paths, table["participant_id"], strict=True):
            Path(path).rename(study.folder / f"{name}_con.nii.gz")
        table.loc[:4, "age"] = None
    table.to_csv("table.tsv", sep="\t", index=False)
    words = ["--design", "table.tsv", "--formula", "age", "--contrast", "age", flag]
    result = cli("run", "study/sub-*", *words, "--rtol", 0.2)["age"]
    assert len(said(result)) > 300
    assert result.summary["model"]["df"] == (10 if flag == "--allow-extra-rows" else 5)


def test_a_name_that_is_too_long_is_refused(refused):
    assert "does not exist" in refused("run", "x" * 300 + ".nii")
