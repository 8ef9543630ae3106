from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats
from studies import assert_same_peaks, doubted, said

import nipype_dlm as dlm
from nipype_dlm.design.contrasts import file_label
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.inputs.types import ExactDesign


def stat(study, design, contrast, **options):
    result = dlm.peak_inference(study.paths, study.mask_path, design, contrast, rtol=0.2, **options)
    return result.stat_img.get_fdata()[study.mask]


def nilearns(study, columns, weights):
    model = SecondLevelModel(mask_img=study.mask_path)
    model.fit(
        study.images(study.data.astype(float)),
        design_matrix=pd.DataFrame(np.column_stack(columns)).rename(columns=str),
    )
    return model.compute_contrast(np.array(weights), output_type="stat").get_fdata()[study.mask]


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", [None, "age + group", "AGE + Group - 1", "center(age) + C(group)"]
)
def test_covariate_and_groups_equal_nilearn(study, formula):
    age, patient = study.table["age"], (study.table["group"] == "patient") * 1.0
    columns = [age - age.mean(), patient - 0.5, np.ones(12)]
    for contrast, weights in [
        ("patient - control", [0, 1, 0]),
        ("(Patient + control) / 2", [0, 0, 1]),
        ("mean", [0, 0, 1]),
        ("patient", [0, 0.5, 1]),
    ]:
        agree(
            stat(study, study.table, contrast, formula=formula), nilearns(study, columns, weights)
        )


def test_f_tests_equal_nilearn_and_scipy(study):
    columns = [study.table["age"], (study.table["group"] == "patient") * 1.0, np.ones(12)]
    expected = nilearns(study, columns, [[1, 0, 0], [0, 1, 0]])
    agree(stat(study, study.table, "age; patient - control"), expected)
    agree(stat(study, study.table, "age; patient - control; 2 * age"), expected)
    agree(stat(study, study.table, "F:age"), nilearns(study, columns, [1, 0, 0]) ** 2)
    values = study.data[study.mask].astype(float)
    anova = stats.f_oneway(values[:, :4], values[:, 4:8], values[:, 8:], axis=1).statistic
    agree(stat(study, pd.DataFrame({"site": list("aaaabbbbcccc")}), "F:site"), anova)
    coded = pd.DataFrame({"site": np.repeat([1, 2, 3], 4)})
    agree(stat(study, coded, "F:site", formula="C(site)"), anova)


@pytest.mark.parametrize("formula", [None, "participant_id + session"])
def test_paired_design(study, formula):
    people, after = np.repeat(range(6), 2), np.tile([0, 1], 6)
    table = pd.DataFrame({"participant_id": people, "session": np.array(["pre", "post"])[after]})
    table["scan"] = [Path(path).name for path in study.paths]
    ours = stat(study, table.sample(frac=1, random_state=0), "post - pre", formula=formula)
    values = study.data[study.mask].astype(float)
    agree(ours, stats.ttest_rel(values[:, 1::2], values[:, ::2], axis=1).statistic)
    agree(ours, nilearns(study, [after, np.eye(6)[people]], [1] + [0] * 6))
    unpaired = load_design(study.paths, table, "session", "post - pre")
    assert "put that id in the model" in doubted(unpaired.summaries[0], "repeated-people")


def test_df_is_from_the_rank_and_inestimable_contrasts_are_refused(study):
    table = study.table.assign(months=12 * study.table["age"])
    result = dlm.peak_inference(study.paths, None, table, "patient - control", rtol=0.2)
    assert result.summary["statistic"]["df"] == [9]
    with pytest.raises(dlm.InputError, match="cannot be estimated"):
        load_design(study.paths, table, None, "months")


def test_an_intercept_is_added_only_if_needed(study):
    def columns(table):
        return list(load_design(study.paths, pd.DataFrame(table), None, "mean").matrix)

    assert columns({"age": study.table["age"]}) == ["age", "intercept"]
    assert columns({"a": [1, 0] * 6, "b": [0, 1] * 6}) == ["a", "b"]
    assert columns(study.table) == ["age", "group[control]", "group[patient]"]


@pytest.mark.parametrize(
    ("formula", "contrast", "warned"),
    [
        ("age", "intercept", True),
        ("group", "Intercept", False),
        (None, "intercept", True),
        (None, "0 0 1", True),
        (None, "group[patient]", False),
        ("age * group", "group[T.patient]", True),
        ("center(age)", "intercept", False),
        ("age", "age", False),
        (None, "mean", False),
        ("age * group", "patient - control", False),
        ("group - 1", "group[patient]", False),
    ],
)
def test_an_effect_at_a_zero_outside_the_sample_is_doubted(study, formula, contrast, warned):
    facts = load_design(study.paths, study.table, formula, contrast).summaries[0]
    assert bool(doubted(facts, "uncentred")) == warned


@pytest.mark.parametrize(
    "contrast", ["0 -1 1", "0,-1,1", [0, -1, 1], "x=patient-control", "-(control - patient)"]
)
def test_spellings_of_one_contrast(study, contrast):
    (parsed,) = load_design(study.paths, study.table, None, contrast).contrasts
    np.testing.assert_allclose(parsed.weights, [[0, -1, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (None, "Say what to test"),
        ("height", "The names are: control, patient, age"),
        ("group", "write F:group"),
        ("age * age", "not a weighted sum"),
        ("age + 1", "not a weighted sum"),
        ("__import__('os')", "not a weighted sum"),
        ("1 -1", "2 weights, but the design has 3"),
        ("age - age", "all 0"),
        (["a=age", "A=mean"], "different labels"),
    ],
)
def test_bad_contrasts(study, contrast, message):
    with pytest.raises(dlm.InputError, match=message):
        load_design(study.paths, study.table, None, contrast)


@pytest.mark.slow
@given(st.text())
def test_labels_are_safe_file_names(text):
    label = file_label(text)
    assert label == "" or (label.isascii() and label.isalnum() and len(label) <= 80)


AS_GIVEN = ["--accept", "no-intercept", "--accept", "uncentred"]


@pytest.mark.slow
def test_fsl_design_is_used_exactly(study, cli):
    age, patient = study.table["age"], np.tile([0, 1], 6)
    rows = "\n".join(f"{a:e}\t{p:e}\t" for a, p in zip(age, patient, strict=True))
    Path("design.mat").write_text(
        f"/NumWaves\t2\n/NumPoints\t12\n/PPheights\t1 1\n\n/Matrix\n{rows}\n"
    )
    Path("design.con").write_text(
        "/ContrastName1\tage up\n/NumWaves\t2\n/NumContrasts\t2\n/Matrix\n1 0\n0 1\n"
    )
    Path("design.fts").write_text("/NumWaves\t2\n/NumContrasts\t1\n/Matrix\n1 1\n")
    results = cli(
        "run", *study.paths, "--mask", study.mask_path, "--design", "design.mat", *AS_GIVEN
    )
    for label, weights in {"ageUp": [1, 0], "c2": [0, 1], "f1": np.eye(2)}.items():
        agree(
            results[label].stat_img.get_fdata()[study.mask],
            nilearns(study, [age, patient], weights),
        )
    Path("design.mat").write_text(Path("design.mat").read_text()[:-30])
    with pytest.raises(dlm.InputError, match=r"design\.mat is not a whole"):
        load_design(study.paths, "design.mat")


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, 5])
def test_from_a_nilearn_model(study, smoothing):
    design = pd.DataFrame({"age": study.table["age"], "dose": np.arange(12.0)})
    model = SecondLevelModel(mask_img=study.mask_path, smoothing_fwhm=smoothing)
    with pytest.raises(dlm.InputError, match="not been fitted"):
        dlm.peak_inference_from_model(model)
    model.fit(study.paths, design_matrix=design)
    for contrast in ("age - 2 * dose", np.eye(2)):
        result = dlm.peak_inference_from_model(model, contrast, rtol=0.2, accept="no-intercept")
        expected = model.compute_contrast(contrast, output_type="stat").get_fdata()
        np.testing.assert_allclose(result.stat_img.get_fdata(), expected, rtol=1e-4, atol=1e-5)
        assert result.summary["statistic"]["df"][-1] == 10


def test_from_a_nilearn_model_of_a_table_of_maps(study, baseline):
    maps = pd.DataFrame(
        {"subject_label": study.ids, "map_name": "faces", "effects_map_path": study.paths}
    )
    model = SecondLevelModel(mask_img=study.mask_path).fit(maps)
    result = dlm.peak_inference_from_model(model, first_level_contrast="faces")
    assert_same_peaks(result.peaks, baseline.peaks, rtol=1e-4)


def test_an_outlying_subject_is_named(study):
    study.data[..., 6] *= 4
    assert "The residuals of image 7 " in said(dlm.peak_inference(study.images(), rtol=0.2))


@pytest.mark.parametrize("contrast", ["m - f", "sex[M] - sex[F]", "sex[M] - f", "sex[T.M]"])
def test_levels_of_a_later_factor(study, contrast):
    table = study.table.assign(sex=list("FFM") * 4)
    (parsed,) = load_design(study.paths, table, None, contrast).contrasts
    np.testing.assert_allclose(parsed.weights, [[0, 0, 0, 1]], atol=1e-12)


def test_ambiguous_names_are_refused(study):
    with pytest.raises(dlm.InputError, match="names several"):
        load_design(
            study.paths, study.table.rename(columns={"age": "patient"}), None, "patient - control"
        )
    with pytest.raises(dlm.InputError, match="names several"):
        load_design(
            study.paths, ExactDesign(pd.DataFrame({"a": study.table["age"], "A": 1.0})), None, "a"
        )


@pytest.mark.parametrize(
    ("formula", "contrast", "columns"),
    [
        ("age + I(age**2)", "I(age**2)", [2]),
        ("poly(age, 2)", "F:poly(age,2)", [1, 2]),
        ("age * group", "F:group:age", [3]),
    ],
)
def test_contrasts_spelled_as_in_the_formula(study, formula, contrast, columns):
    (parsed,) = load_design(study.paths, study.table, formula, contrast).contrasts
    assert parsed.weights.argmax(axis=1).tolist() == columns


def test_a_redundant_row_of_an_f_test_adds_no_degree_of_freedom(study):
    groups = np.eye(3)[np.arange(len(study.paths)) % 3]
    every_pair = "EV1 - EV2; EV2 - EV3; EV1 - EV3"
    result = dlm.peak_inference(study.paths, study.mask_path, groups, every_pair, rtol=0.2)
    values = study.data[study.mask].T
    anova = stats.f_oneway(*(values[members == 1] for members in groups.T))
    assert result.peaks["p_voxel"].min() == pytest.approx(anova.pvalue.min(), rel=1e-3)
