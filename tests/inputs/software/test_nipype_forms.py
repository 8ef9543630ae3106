"""Nipype's dicts of regressors and its contrast tuples, against plain least squares."""

import numpy as np
import pytest
from nipype import IdentityInterface, Node, Workflow

import nipype_dlm as dlm
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.interfaces import BuildDesign
from nipype_dlm.workflows import init_second_level_wf

FRAMES = [f"/d/stack.nii,{n + 1}" for n in range(12)]
AGE = np.array([21.0, 34, 45, 29, 61, 38, 52, 25, 67, 43, 31, 58])
PATIENT = np.tile([0.0, 1], 6)
REGRESSORS = {
    "patient": PATIENT.tolist(),
    "control": (1 - PATIENT).tolist(),
    "age": (AGE - AGE.mean()).tolist(),
}
GROUPS = ("patients > controls", "T", ["control", "patient"], [-1, 1])
YOUNGER = ("younger", "T", ["age"], [-1])
CONTRASTS = [GROUPS, YOUNGER, ("either", "F", [GROUPS, YOUNGER])]
# On the columns in the dict's order.
WEIGHTS = {
    "patientsGtControls": [[1, -1, 0]],
    "younger": [[0, 0, -1]],
    "either": [[1, -1, 0], [0, 0, -1]],
}
QUICK = {"flips": 0, "rtol": 0.2, "no_effect_correction": True, "no_report": True}


def least_squares(study, columns, weights):
    """Return t for one row of weights, and F for several."""
    x, c = np.column_stack(columns), np.array(weights)
    beta, squares, rank, _ = np.linalg.lstsq(x, study.data[study.mask].T.astype(float))
    variance = squares / (len(x) - rank)
    effect, covariance = c @ beta, c @ np.linalg.inv(x.T @ x) @ c.T
    if len(c) == 1:
        return effect[0] / np.sqrt(variance * covariance[0, 0])
    return (effect * np.linalg.solve(covariance, effect)).sum(axis=0) / len(c) / variance


def assert_fitted(study, results):
    assert list(results) == list(WEIGHTS)
    for label, weights in WEIGHTS.items():
        expected = least_squares(study, list(REGRESSORS.values()), weights)
        found = results[label].stat_img.get_fdata()[study.mask]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_api_fits_them_as_least_squares_does(study):
    inputs = (study.paths, study.mask_path, REGRESSORS)
    assert_fitted(study, dlm.peak_inference(*inputs, CONTRASTS, **QUICK))
    assert isinstance(dlm.peak_inference(*inputs, YOUNGER, **QUICK), dlm.PeakResult)
    assert list(dlm.peak_inference(*inputs, [list(YOUNGER)], **QUICK)) == ["younger"]


@pytest.mark.slow
@pytest.mark.parametrize("is_connected", [False, True])
def test_a_workflow_fits_them_too(study, tmp_path, is_connected):
    model = {"design": REGRESSORS, "contrast": CONTRASTS}
    given = {} if is_connected else model
    analysis = init_second_level_wf(study.paths, study.mask_path, out_dir="out", **given, **QUICK)
    workflow = analysis
    if is_connected:
        source = Node(IdentityInterface(list(model), **model), "source")
        workflow = Workflow("outer")
        workflow.connect([(source, analysis, [(name, f"inputnode.{name}") for name in model])])
    workflow.base_dir = str(tmp_path / "work")
    workflow.run()
    assert_fitted(study, dlm.load_results("out"))


def test_the_interface_takes_them(study):
    covariates = [{"name": "age", "vector": AGE.tolist()}]
    for design in (REGRESSORS, covariates):
        assert BuildDesign(in_files=study.paths, design=design, contrast=YOUNGER).run().outputs
        with pytest.raises(dlm.InputError, match="'aeg' is not the name"):
            BuildDesign(
                in_files=study.paths, design=design, contrast=("a", "T", ["aeg"], [1])
            ).run()


def test_the_columns_are_sorted_as_for_fsl_and_none_is_added():
    ours = load_design(FRAMES, REGRESSORS, contrast=CONTRASTS)
    assert list(ours.matrix.to_dict("list").items()) == sorted(REGRESSORS.items())
    assert [own.kind for own in ours.contrasts] == ["t", "t", "F"]
    assert [own.negated for own in ours.contrasts] == [False, True, False]
    assert "by position" in ours.summaries[0]["notes"][0]


def test_weights_without_names_need_one_order_of_the_columns():
    with pytest.raises(dlm.InputError, match=r"dict's order, or in FSL's \(age, control, patient"):
        load_design(FRAMES, REGRESSORS, contrast=[1, -1, 0])
    in_order = dict(sorted(REGRESSORS.items()))
    (contrast,) = load_design(FRAMES, in_order, contrast=[0, -1, 1]).contrasts
    assert contrast.weights.tolist() == [[0, -1, 1]]


def test_spms_covariates_are_centred_beside_a_mean():
    age = {"name": "age", "vector": AGE.tolist(), "interaction": 1}
    patient = {"name": "patient", "vector": PATIENT, "centering": 5}
    design = load_design(FRAMES, [age, patient], contrast=("controls", "T", ["mean"], [1]))
    np.testing.assert_allclose(design.values.T, [np.ones(12), AGE - AGE.mean(), PATIENT])
    assert design.contrasts[0].weights.tolist() == [[1, 0, 0]]
    assert list(load_design(FRAMES, age, contrast="age").matrix) == ["mean", "age"]
    gap = patient | {"vector": [np.nan, *PATIENT[1:]]}
    design = load_design(FRAMES, [age, gap], contrast="age", drop_incomplete=True)
    np.testing.assert_allclose(design.matrix["age"], AGE[1:] - AGE[1:].mean())


@pytest.mark.parametrize(
    ("conditions", "weights", "expression"),
    [(["patient", "control"], [1, -1], "patient - control"), (["age", "mean"], [2, 0], "2 * age")],
)
def test_with_a_table_a_tuple_is_its_expression(study, conditions, weights, expression):
    model = (study.paths, study.table, "group * age")
    named = load_design(*model, ("c", "T", conditions, weights))
    assert named.summaries == load_design(*model, f"c={expression}").summaries


def test_spms_name_for_a_one_sample_test():
    (contrast,) = load_design(FRAMES, contrast=[("Group", "T", ["mean"], [1])]).contrasts
    assert (contrast.label, contrast.weights.tolist()) == ("Group", [[1]])


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (("a", "T", ["aeg"], [1]), "'aeg' is not the name .* are: age, control, patient"),
        (("a", "F", [("b", "T", ["aeg"], [1])]), "'aeg' is not the name"),
        (("a", "T", ["age"], [1, -1]), "2 weights for the conditions age"),
        (("a", "T", ["age", "age"], [1, -1]), "Name each condition once"),
        (("a", "T", ["age"], ["up"]), "must be a list of numbers"),
        (("a", "T", ["age"], [0]), "all 0"),
        (("a", "T", ["age"], [1], [1, 1]), "fifth element"),
        (("a", "F", [(*YOUNGER, [1])]), "fifth element"),
        (("a", "T", ["age"]), "not one of Nipype's"),
        (("a", "t", ["age"], [1]), "not one of Nipype's"),
        (("a", "F", ["younger"]), "not one of Nipype's"),
        ([YOUNGER, YOUNGER], "different labels"),
    ],
)
def test_bad_contrasts_are_refused(contrast, message):
    with pytest.raises(dlm.InputError, match=message):
        load_design(FRAMES, REGRESSORS, contrast=contrast)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({}, "it has none"),
        ({"age": AGE, "iq": AGE[1:]}, "age has 12, iq has 11"),
        ({"age": AGE[1:]}, "11 rows for 12 images"),
        ({"age": ["old", "young"] * 6}, "age must be a list of numbers"),
        ({"age": dict(enumerate(AGE))}, "age must be a list of numbers"),
        ([{"name": "age", "vector": AGE, "centering": 2}], "centering=2, which is not honoured"),
        ([{"name": "age", "vector": AGE, "interaction": 2}], "interaction=2, which is not"),
        ([{"name": "age", "vector": AGE, "centring": 5}], "centring=5, which is not"),
        ([{"name": "age", "vector": AGE}] * 2, "different names"),
        ([{"name": "mean", "vector": AGE}], "several columns of one name"),
        ([[1, 0]] * 12, "Give a matrix as a NumPy array"),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(dlm.InputError, match=message):
        load_design(FRAMES, design, contrast="age")


def test_a_column_that_a_tuple_names_is_a_covariate(study):
    table = study.table.assign(rank=np.roll(np.arange(1, 13), 3))
    (summary,) = load_design(study.paths, table, contrast=("up", "T", ["rank"], [1])).summaries
    assert "doubts" not in summary
