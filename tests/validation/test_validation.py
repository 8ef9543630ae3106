"""The machinery of the simulation study."""

import json
from pathlib import Path

import pytest

from nipype_dlm.cli import main
from nipype_dlm.validation.graph import PARTS


@pytest.mark.slow
def test_the_quick_study():
    assert main(["validate", "--quick", "--out", "out", "--plugin", "MultiProc"]) == 0
    records = {r["part"]: r for r in json.loads(Path("out/validation.json").read_text())["records"]}
    assert tuple(records) == PARTS
    laws = records["table1"]["laws"]
    for name, paper in {"mcdlm": 1, "adlm": 0.55, "rft": 2.05}.items():
        assert laws[name]["ratio"] == pytest.approx(paper, rel=0.1)
    assert Path("out/validation.md").read_text().count("## ") == len(PARTS) + 1
    assert len(list(Path("out").glob("*.png"))) == 6
