"""Every surface format gives the same table, and gets its maps back as it came."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer
from scipy import ndimage, stats
from spheres import (
    AFFINE,
    COORDINATES,
    FACES,
    QUICK,
    SIDES,
    WALL,
    N,
    analyse,
    assert_same_table,
    cifti,
    cortex_axis,
    gifti,
    gifti_mesh,
    maxima,
    save,
    vertices,
)

import nipype_dlm as dlm

FORMS = {
    "gifti": lambda s: s.giftis(),
    "gifti in folders": lambda s: s.giftis("{s}h/{id}.func.gii"),
    "gifti stacks": lambda s: s.gifti_stacks(),
    "gifti objects": lambda s: [gifti(row, side) for side in "RL" for row in s.data[side]],
    "mgh": lambda s: s.mghs(),
    "folded mgz": lambda s: s.mghs(".mgz", (27, 1, 6)),
    "mgh stacks": lambda s: s.mgh_stacks(),
    "curv": lambda s: s.curvs(),
    "cifti": lambda s: s.ciftis(),
    "cifti object": lambda s: cifti(s.both, cortex_axis()),
    "cifti objects": lambda s: [cifti(row, cortex_axis()) for row in s.both],
}


def read_back(path):
    if path.suffix == ".curv":
        return freesurfer.read_morph_data(path)
    image = nib.load(path)
    return image.agg_data() if path.suffix == ".gii" else image.get_fdata().ravel("F")


def t_of(result):
    parts = result.stat_img.data.parts
    return np.concatenate([parts["left"], parts["right"]])


def test_the_peaks_are_the_maxima_of_scipys_t(spheres, on_spheres):
    peaks = on_spheres.peaks
    np.testing.assert_allclose(t_of(on_spheres), spheres.t, atol=1e-5)
    assert vertices(peaks, "L") == maxima(spheres.t[:N])
    assert vertices(peaks, "R") == maxima(spheres.t[N:])
    top = peaks.iloc[0]
    np.testing.assert_allclose(
        list(top[["x_mm", "y_mm", "z_mm"]]), COORDINATES["L"][top["vertex"]], atol=1e-3
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_format_gives_the_same_table_and_is_written_back(spheres, on_spheres, form):
    result = analyse(FORMS[form](spheres), spheres.meshes)
    assert_same_table(result.peaks, on_spheres.peaks)
    result.save("out")
    maps = sorted(Path("out").glob("*stat-t_statmap*"))
    np.testing.assert_allclose(np.hstack([read_back(path) for path in maps]), spheres.t, atol=1e-5)
    loaded = dlm.load_results("out")["intercept"]
    assert_same_table(loaded.peaks, result.peaks)
    assert type(loaded.stat_img) is type(result.stat_img)
    if "gifti" in form:
        sides = [nib.load(path).meta["AnatomicalStructurePrimary"] for path in maps]
        assert sides == ["CortexLeft", "CortexRight"]
    if "folded" in form:
        assert nib.load(maps[0]).shape == (27, 1, 6)
        np.testing.assert_allclose(nib.load(maps[0]).affine, AFFINE)


@pytest.mark.slow
def test_each_cifti_structure_is_its_own_domain_and_all_are_corrected_together(spheres):
    rows, axis = spheres.grayordinates()
    paths = spheres.ciftis(rows, axis)
    for path in paths:  # As the HCP's: pixdim is 0.
        with open(path, "r+b") as file:
            file.seek(104)
            file.write(bytes(64))
    result = analyse(paths, spheres.meshes)
    peaks = result.peaks
    assert vertices(peaks, "L") == maxima(spheres.t[:N], ~WALL)
    assert vertices(peaks, "R") == maxima(spheres.t[N:], np.arange(N) >= 3)
    t = stats.ttest_1samp(spheres.volumes, 0).statistic
    for name, start in (("THALAMUS_LEFT", 0), ("THALAMUS_RIGHT", 3)):
        own = t[start : start + 3]
        expected = np.argwhere(own == ndimage.maximum_filter(own, 3)) + np.array([start, 0, 0])
        found = peaks[peaks["structure"] == name]
        voxels = found[["i", "j", "k"]].to_numpy(int)
        assert sorted(voxels.tolist()) == expected.tolist()
        np.testing.assert_allclose(
            found[["x_mm", "y_mm", "z_mm"]], nib.affines.apply_affine(AFFINE, voxels)
        )
    np.testing.assert_allclose(peaks["q_fdr"], stats.false_discovery_control(peaks["p_peak"]))
    left_only = analyse(paths, spheres.meshes, mask=gifti(np.ones(N), "L")).peaks
    assert left_only["vertex"][0] == peaks["vertex"][0]
    assert peaks["p_fwe"][0] > 1.5 * left_only["p_fwe"][0]
    result.save("out")
    for image in (result.stat_img, nib.load(next(Path("out").glob("*stat-t_statmap*")))):
        assert image.header.get_axis(1) == axis
        np.testing.assert_allclose(
            image.get_fdata()[0], stats.ttest_1samp(rows, 0).statistic, atol=1e-4
        )
    assert nib.load(save(result.stat_img, "own.dscalar.nii")).header.get_axis(1) == axis
    assert_same_table(dlm.load_results("out")["intercept"].peaks, peaks)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_the_medial_wall_is_an_edge(spheres, blank):
    spheres.data["L"][:, WALL] = blank
    result = analyse(gifti(spheres.data["L"], "L"), spheres.meshes)
    assert vertices(result.peaks, "L") == maxima(spheres.t[:N], ~WALL)
    np.testing.assert_array_equal(result.mask_img.agg_data() > 0, ~WALL)
    for vertex, count in result.peaks[["vertex", "n_neighbors"]].to_numpy(int):
        assert count == (~WALL[np.unique(FACES[(vertex == FACES).any(axis=1)])]).sum() - 1


@pytest.mark.parametrize("form", ["gifti", "curv", "gifti in folders", "gifti stacks"])
def test_subjects_are_matched_to_a_shuffled_table(spheres, form):
    paths = spheres.gifti_stacks(spheres.ids) if "stacks" in form else FORMS[form](spheres)
    paths = np.random.default_rng(2).permutation(paths).tolist()
    table = spheres.table.sample(frac=1, random_state=3)
    result = analyse(paths, spheres.meshes, design=table, contrast="age")
    np.testing.assert_allclose(t_of(result), spheres.t_age, atol=1e-4)


@pytest.mark.parametrize(
    "pattern", ["{:03}", "sub-{:02}", "1004{:02}", "/data/sub-{:02}/lh.thickness"]
)
def test_array_names_are_ids(spheres, pattern):
    names = [pattern.format(number) for number in range(1, 13)]
    ids = spheres.ids if "/" in pattern else names
    table = spheres.table.assign(participant_id=ids).sample(frac=1, random_state=3)
    path = save(gifti(spheres.data["L"], "L", names), "all.func.gii")
    result = analyse(path, spheres.meshes, design=table, contrast="age")
    np.testing.assert_allclose(result.stat_img.agg_data(), spheres.t_age[:N], atol=1e-4)


@pytest.mark.parametrize("pattern", ["thickness", "#{}", "cope{}", "thickness (map {})"])
def test_array_names_that_are_no_ids_leave_the_order(spheres, pattern):
    paths = spheres.gifti_stacks([pattern.format(number) for number in range(1, 13)])
    result = analyse(paths, spheres.meshes, design=spheres.table[["age"]], contrast="age")
    np.testing.assert_allclose(t_of(result), spheres.t_age, atol=1e-4)


def test_a_bare_letter_names_the_hemisphere(spheres, on_spheres):
    paths = spheres.each("{id}_{S}.func.gii", lambda path, row, side: save(gifti(row), path))
    columns = ["x_mm", "vertex", "p_peak"]
    assert_same_table(analyse(paths, spheres.meshes).peaks[columns], on_spheres.peaks[columns])


def test_a_paired_design(spheres):
    spheres.ids = [f"sub-{n:02}_ses-{when}" for when in ("pre", "post") for n in range(1, 7)]
    paths = np.random.default_rng(2).permutation(spheres.giftis()).tolist()
    table = pd.DataFrame(
        [one.split("_ses-") for one in spheres.ids], columns=["participant_id", "ses"]
    )
    result = analyse(
        paths, spheres.meshes, design=table, formula="ses + participant_id", contrast="post - pre"
    )
    expected = stats.ttest_rel(spheres.both[6:], spheres.both[:6]).statistic
    np.testing.assert_allclose(t_of(result), expected, atol=1e-3)


def test_a_bids_folder(spheres, on_spheres):
    stem = "bids/{id}/{id}_task-a_hemi-{S}_space-fsaverage_contrast-left_stat-"
    spheres.giftis(stem + "effect_statmap.func.gii")
    spheres.giftis(stem + "t_statmap.func.gii")
    for name, volume in zip(spheres.ids, spheres.volumes, strict=True):
        path = f"bids/{name}/{name}_task-a_space-MNI_contrast-left_stat-effect_statmap.nii.gz"
        save(nib.Nifti1Image(volume, AFFINE), path)
    assert_same_table(analyse("bids", spheres.meshes).peaks, on_spheres.peaks)
    assert vertices(analyse("bids", spheres.meshes, select={"hemi": "R"}).peaks, "L") == set()


@pytest.mark.parametrize("form", ["metadata", "names", "freesurfer", "glob", "nilearn"])
def test_meshes_come_in_any_order(spheres, on_spheres, form):
    for side in SIDES:
        freesurfer.write_geometry(f"{side.lower()}h.pial", COORDINATES[side], FACES)
    mesh = {
        "metadata": spheres.mesh_files()[::-1],
        "names": [save(gifti_mesh(COORDINATES[s]), f"a.{s}.surf.gii") for s in "RL"],
        "freesurfer": ["rh.pial", Path("lh.pial")],
        "glob": "?h.pial",
        "nilearn": spheres.nilearn_mesh(),
    }[form]
    assert_same_table(analyse(spheres.gifti_stacks(), mesh).peaks, on_spheres.peaks)


@pytest.mark.slow
def test_fsaverage5_comes_with_nilearn():
    from nilearn.datasets import load_fsaverage

    points = load_fsaverage()["pial"].parts["right"].coordinates
    random = np.random.default_rng(0)
    rows = random.normal(size=(10, 200)) @ np.cos(random.normal(0, 0.1, (200, 3)) @ points.T)
    peaks = dlm.peak_inference(gifti(rows, "R"), mesh="fsaverage5", **QUICK).peaks
    assert peaks["vertex"][0] == stats.ttest_1samp(rows, 0).statistic.argmax()
    np.testing.assert_allclose(peaks["x_mm"], points[peaks["vertex"].to_numpy(int), 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [None, 6])
def test_a_nilearn_model_keeps_its_t(spheres, fwhm):
    from nilearn.glm.second_level import SecondLevelModel

    design = spheres.table[["age"]].assign(intercept=1)
    model = SecondLevelModel(smoothing_fwhm=fwhm).fit(
        spheres.surface_images(), design_matrix=design
    )
    result = dlm.peak_inference_from_model(model, "age", **QUICK)
    expected = model.compute_contrast("age", output_type="stat").data.parts
    for side, values in result.stat_img.data.parts.items():
        np.testing.assert_allclose(values, expected[side].ravel(), atol=1e-4)


@pytest.mark.slow
def test_cocaine_against_control_has_the_t_of_least_squares(sudmex, cli):
    data = sudmex / "left_thalamus_thickness.shape.gii"
    (result,) = cli(
        *("run", data, "--mesh", sudmex / "left_thalamus.surf.gii", "--rtol", 0.2),
        *("--design", sudmex / "participants.tsv", "--formula", "group + age"),
        *("--contrast", "cocaine - control", "--drop-incomplete"),
    ).values()
    table = pd.read_table(sudmex / "participants.tsv").dropna(subset="age")
    rows = np.array([array.data for array in nib.load(data).darrays], float)[table.index]
    design = np.column_stack([table["group"] == "cocaine", table["age"], np.ones(136)])
    slopes, squares = np.linalg.lstsq(design, rows)[:2]
    t = slopes[0] / np.sqrt(squares / 133 * np.linalg.inv(design.T @ design)[0, 0])
    np.testing.assert_allclose(result.stat_img.agg_data(), t, atol=1e-4)
    assert result.peaks["vertex"][0] == t.argmax()
