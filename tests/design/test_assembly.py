"""Designs built from values in memory, with no file behind them."""

import numpy as np
import pandas as pd
import pytest
from studies import doubted

from nipype_dlm import InputError
from nipype_dlm.design.base import Contrast
from nipype_dlm.design.build import Rows, build_design, rows_of_table
from nipype_dlm.design.contrasts import TypedContrast
from nipype_dlm.design.people import VarianceGroups
from nipype_dlm.design.regressors import Regressors
from nipype_dlm.design.table import Table
from nipype_dlm.inputs.designs import load_design

IMAGES = [f"/data/sub-{n}_con.nii" for n in range(1, 7)]
TWO_GROUPS = pd.DataFrame({"a": [1.0, 1, 1, 0, 0, 0], "b": [0.0, 0, 0, 1, 1, 1]})


def test_no_source_is_a_one_sample_test():
    design = load_design(IMAGES)
    assert design.matrix.to_dict("list") == {"intercept": [1] * 6}
    assert design.contrasts[0].weights.tolist() == [[1]]


def test_a_table_is_matched_by_its_ids():
    cells = pd.DataFrame({"participant_id": list("654321"), "group": list("bbbaaa")})
    rows = rows_of_table(Table("table", cells), IMAGES, None, "a - b")
    design = build_design(rows, [TypedContrast("a - b")])
    np.testing.assert_array_equal(design.matrix, TWO_GROUPS)
    assert design.contrasts[0].weights.tolist() == [[1, -1]]


def test_a_matrix_with_variance_groups_and_ready_contrasts():
    groups = VarianceGroups("design.grp", np.repeat([1, 2], 3))
    ready = Contrast("a>b", "a>b", np.array([[1.0, -1]]), file="design.con")
    design = build_design(
        Rows("design.mat", IMAGES, Regressors(TWO_GROUPS), groups=groups), [ready]
    )
    assert design.contrasts[0].label == "aGtB"
    assert doubted(design.summaries[0], "method-misfit").startswith(
        "design.grp declares 2 variance groups"
    )


def test_ready_contrasts_must_fit_the_design():
    ready = Contrast("c1", "c1", np.ones((1, 3)), file="design.con")
    with pytest.raises(InputError, match=r"design\.con has 3 weights"):
        build_design(Rows("design.mat", IMAGES, Regressors(TWO_GROUPS)), [ready])
