"""mri_glmfit's folders, FSGD files, and contrasts in .mtx and CSV files."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from spheres import AFFINE, FLAGS, QUICK, N, save
from studies import accepted, said

import nipype_dlm as dlm
from nipype_dlm.inputs.designs import load_design, typed_contrasts
from nipype_dlm.inputs.software.freesurfer import from_sig
from nipype_dlm.model.statistic import Statistic

FRAMES = [f"/d/y.mgh,{n + 1}" for n in range(12)]
IS_PATIENT = np.arange(12) % 3 == 0
AGE = np.array([31.0, 45, 22, 58, 37, 49, 26, 63, 41, 29, 53, 34])
IQ = np.array([99.0, 112, 104, 91, 120, 87, 108, 95, 116, 101, 93, 110])
CLASSES = np.column_stack([IS_PATIENT, ~IS_PATIENT]).astype(float)
DODS = np.hstack([CLASSES, CLASSES * AGE[:, None]])


def mgh(rows, path):
    frames = np.asarray(rows, np.float32).T
    return save(nib.MGHImage(frames.reshape(N, 1, 1, *frames.shape[1:]), AFFINE), path)


def fsgd(*lines, variables=("Age",), path="study.fsgd"):
    inputs = [
        f"Input s{n:02} {'Patient' if IS_PATIENT[n] else 'Control'} "
        + " ".join(f"{values[n]:g}" for values in (AGE, IQ)[: len(variables)])
        for n in range(12)
    ]
    opening = ["GroupDescriptorFile 1", "Title a study", "Class Patient plus red", "Class Control"]
    opening += ["# A comment", f"Variables {' '.join(variables)}", *lines]
    Path(path).write_text("\n".join(opening + inputs) + "\n")
    return path


def least_squares(matrix, weights, data):
    """t for one row of weights, and F for several."""
    beta, squares = np.linalg.lstsq(matrix, data.astype(float))[:2]
    variance = squares / (len(matrix) - matrix.shape[1])
    weights = np.atleast_2d(weights)
    effect = weights @ beta
    covariance = weights @ np.linalg.inv(matrix.T @ matrix) @ weights.T
    if len(weights) == 1:
        return effect[0] / np.sqrt(covariance[0, 0] * variance)
    return (effect * np.linalg.solve(covariance, effect)).mean(axis=0) / variance


def glmdir(data, weights, write=mgh, suffix=".mgh"):
    """What mri_glmfit writes for a DODS model, by its own definitions."""
    statistic = least_squares(DODS, weights, data)
    n_rows = len(np.atleast_2d(weights))
    f = statistic**2 if n_rows == 1 else statistic
    p = stats.f.sf(f, n_rows, 8)
    maps = {"F": f, "sig": -np.log10(p) * np.sign(statistic)}
    maps["z"] = stats.norm.isf(p / 2) * np.sign(statistic)
    for name, values in maps.items():
        write(values, f"lh.glmdir/age/{name}{suffix}")
    write(data - DODS @ np.linalg.lstsq(DODS, data)[0], f"lh.glmdir/eres{suffix}")
    np.savetxt("lh.glmdir/age/C.dat", np.atleast_2d(weights))
    Path("lh.glmdir/dof.dat").write_text("8\n")
    return statistic, f


def fitted(spheres, name, **options):
    return dlm.peak_inference_from_map(
        f"lh.glmdir/age/{name}.mgh",
        residuals="lh.glmdir/eres.mgh",
        mesh=spheres.meshes,
        **QUICK | options,
    )


@pytest.mark.parametrize("name", ["sig", "z", "F"])
@pytest.mark.parametrize("weights", [[0, 0, 1, -1], [[0, 0, 1, 0], [0, 0, 0, 1]]])
def test_each_map_gives_the_models_statistic(spheres, name, weights):
    statistic, f = glmdir(spheres.data["L"], weights)
    result = fitted(spheres, name)
    expected = f if name == "F" else statistic
    np.testing.assert_allclose(result.stat_img.get_fdata().ravel(), expected, rtol=1e-4, atol=1e-5)
    assert set(result.peaks["structure"]) == {"CORTEX_LEFT"}
    assert said(result) == ""


def test_sig_as_a_volume(study):
    t = stats.ttest_1samp(study.data.astype(float), 0, axis=-1).statistic
    sig = study.save(-np.log10(2 * stats.t.sf(abs(t), 11)) * np.sign(t), "sig.nii.gz")
    residuals = study.save(study.residuals(), "eres.nii.gz")
    result = dlm.peak_inference_from_map(sig, 11, residuals, **QUICK)
    np.testing.assert_allclose(result.stat_img.get_fdata(), t, rtol=1e-5, atol=1e-6)


@given(st.floats(3, 500), st.lists(st.floats(-30, 30).filter(lambda t: abs(t) > 1e-3), min_size=1))
def test_sig_turns_back_into_t(df, heights):
    t = np.array(heights)
    sig = -(stats.t.logsf(abs(t), df) + np.log(2)) / np.log(10) * np.sign(t)
    np.testing.assert_allclose(from_sig(sig, Statistic((df,)), "sig"), t, rtol=1e-4, atol=1e-5)


def test_what_cannot_be_turned_back_is_refused(spheres):
    glmdir(spheres.data["L"], [[0, 0, 1, 0], [0, 0, 0, 1]])
    Path("lh.glmdir/age/C.dat").unlink()
    with pytest.raises(dlm.InputError, match="Give --df P N"):
        fitted(spheres, "sig")
    mgh(np.r_[1e10, np.ones(N - 1)], "lh.glmdir/age/sig.mgh")
    with pytest.raises(dlm.InputError, match="too small to store"):
        fitted(spheres, "sig", df=(2, 8))
    for name in ("gamma", "cache.th30.abs.sig.masked"):
        mgh(spheres.t[:N], f"lh.glmdir/age/{name}.mgh")
        with pytest.raises(dlm.InputError, match="something other than"):
            fitted(spheres, name, df=8)


def test_a_renamed_sig_needs_a_flag(spheres):
    t, _ = glmdir(spheres.data["L"], [0, 0, 1, -1])
    Path("lh.glmdir/age/sig.mgh").rename("lh.glmdir/age/age_sig_copy.mgh")
    assert "--stat sig" in said(accepted("map-kind", fitted, spheres, "age_sig_copy", df=8))
    result = fitted(spheres, "age_sig_copy", df=8, stat="sig")
    assert result.peaks["stat"].max() == pytest.approx(t.max(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["0 0 1 -1\n", "0\t0 1 0 \r\n0 0 0 1\r\n"])
def test_a_stack_an_fsgd_and_an_mtx_give_least_squares(spheres, cli, text):
    Path("slopes.mtx").write_text(text)
    words = ["--design", fsgd(), "--contrast", "slopes.mtx", "--mesh", spheres.mesh_files()[0]]
    result = cli("run", mgh(spheres.data["L"], "lh.y.mgh"), *words, *FLAGS)["slopes"]
    expected = least_squares(DODS, np.loadtxt("slopes.mtx"), spheres.data["L"])
    np.testing.assert_allclose(result.stat_img.get_fdata().ravel(), expected, rtol=1e-4, atol=1e-6)
    assert said(result) == ""


@pytest.mark.parametrize(
    ("line", "slopes"),
    [
        ("", [CLASSES * AGE[:, None], CLASSES * IQ[:, None]]),
        ("DOSS", [AGE, IQ]),
        ("DesignMatFile fsgd.X.mat doss", [AGE, IQ]),
        ("demeanflag 1", [CLASSES * (x - x.mean())[:, None] for x in (AGE, IQ)]),
    ],
)
def test_the_columns_are_mri_glmfits(line, slopes):
    path = fsgd(line, variables=("Age", "full-IQ"), path="study.txt")
    design = load_design(FRAMES, path, contrast="Patient - Control")
    np.testing.assert_allclose(design.values, np.column_stack([CLASSES, *slopes]))


def test_inputs_are_matched_to_named_files_and_contrasts_are_read():
    path = fsgd("Contrast a 0 0 1 0", "Contrast b 0 0 0 1", "FContrast both a b")
    design = load_design([f"/d/s{n:02}/lh.thickness.mgh" for n in range(12)][::-1], path)
    np.testing.assert_array_equal(design.values, DODS[::-1])
    assert [(one.label, one.kind) for one in design.contrasts] == [
        ("a", "t"),
        ("b", "t"),
        ("both", "F"),
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Input s99 Other 30", "line 7 needs a subject"),
        ("Input s99 Control", "line 7 needs a subject"),
        ("Input s99 Control old", "must be a number"),
        ("Inputs99 Control 30", "line 7 starts with Inputs99"),
        ("Class Other", "nobody is in the class Other"),
        ("VariableFromASeg Left-Hippocampus", "are not read"),
        ("Contrast a 1 -1", "has 2 weights, but the design has 4"),
    ],
)
def test_a_faulty_fsgd_is_refused(line, words):
    with pytest.raises(dlm.InputError, match=words):
        load_design(FRAMES, fsgd(line))


@pytest.mark.parametrize("text", ["1,-1,0,0\n0,0,.5,0.5\n", "\ufeff1;-1;0;0;\r\n0;0;0,5;0,5;\r\n"])
def test_each_row_of_a_csv_is_a_t_test(text):
    np.savetxt("design.csv", DODS, delimiter=",")
    Path("con.csv").write_text(text)
    first, second = load_design(FRAMES, "design.csv", contrast="con.csv").contrasts
    assert (first.label, first.kind, first.weights.tolist()) == ("con1", "t", [[1, -1, 0, 0]])
    assert second.weights.tolist() == [[0, 0, 0.5, 0.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["1,-1,0\n", "1,-1,0\n0.5,0.5,0\n", "-1,1,0"])
def test_a_few_weights_may_have_a_typographic_minus(text, encoding):
    Path("con.csv").write_text(text.replace("-", "\N{MINUS SIGN}"), encoding=encoding)
    weights = [contrast.weights[0] for contrast in typed_contrasts("con.csv")]
    np.testing.assert_array_equal(weights, np.loadtxt(text.split(), delimiter=",", ndmin=2))


@pytest.mark.parametrize("text", ["", "a,b\n1,-1\n", "1,-1\n1,0,0\n"])
def test_a_csv_that_is_no_matrix_is_refused(text):
    Path("con.csv").write_text(text)
    with pytest.raises(dlm.InputError, match=r"con\.csv is no matrix of weights"):
        load_design(FRAMES, CLASSES, contrast="con.csv")


@pytest.mark.parametrize("name", ["z", "gamma", "PCC"])
def test_other_programs_maps_may_have_freesurfers_names(study, name):
    t = stats.ttest_1samp(study.data.astype(float), 0, axis=-1).statistic
    values, df = (stats.norm.isf(stats.f.sf(t**2, 1, 11)), (1, 11)) if name == "z" else (t, 11)
    residuals = study.save(study.residuals(), "res.nii")
    result = dlm.peak_inference_from_map(study.save(values, f"{name}.nii"), df, residuals, **QUICK)
    assert result.peaks["stat"].max() == pytest.approx(t.max() ** np.size(df), rel=1e-4)
    assert said(result) == ""
