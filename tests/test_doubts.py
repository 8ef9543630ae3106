"""Each doubt is refused in every route, until it is accepted; and sound input raises none."""

import re
import runpy
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats
from studies import REPOSITORY, accepted, assert_same_peaks, doubted, said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm import interfaces, workflows
from nipype_dlm.doubts import Doubt
from nipype_dlm.inputs.atlases import load_atlas
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.inputs.masks import load_mask
from nipype_dlm.inputs.volumes import ImageFile

QUICK = {"rtol": 0.2, "flips": 100, "no_report": True, "no_effect_correction": True}
FLAGS = ["--rtol", 0.2, "--flips", 100, "--no-effect-correction"]
NAMES = ["other-scale", "stray-value"]


@pytest.fixture
def two_faults(study):
    """One shows in the table, and the other only in the images."""
    study.table.loc[3, "age"] = 999
    study.table.to_csv(study.table_path, sep="\t", index=False)
    study.save(40 * study.data[..., 7], "sub-08_con.nii.gz")
    return study.paths, study.mask_path, study.table_path, "age"


def asked_for(message):
    return sorted(re.findall(r"--accept ([\w-]+)", str(message)))


def test_the_manuals_list_is_current():
    script = runpy.run_path(str(REPOSITORY / "docs" / "make_doubts.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run python docs/make_doubts.py"


def test_every_doubt_is_raised_somewhere():
    source = " ".join(path.read_text() for path in (REPOSITORY / "nipype_dlm").rglob("*.py"))
    assert [doubt for doubt in Doubt if f"Doubt.{doubt.name}.raised" not in source] == []


def test_python_refuses_all_at_once_and_records_what_is_accepted(two_faults):
    for accept, left in (((), NAMES), (NAMES[0], NAMES[1:]), ([NAMES[1], "df"], NAMES[:1])):
        with pytest.raises(dlm.InputError) as error:
            dlm.peak_inference(*two_faults, accept=accept, **QUICK)
        assert asked_for(error.value) == left
    for accept in (NAMES, "all"):
        result = dlm.peak_inference(*two_faults, accept=accept, **QUICK)
        assert sorted(result.summary["accepted"]) == NAMES
        assert "doubts" not in result.summary
        assert asked_for(said(result)) == asked_for(dlm.report.methods_text(result)) == NAMES
    with pytest.raises(dlm.InputError, match=r"stray-value.*not 'stray'"):
        dlm.peak_inference(*two_faults, accept="stray")


@pytest.mark.slow
def test_the_command(two_faults, cli, refused):
    images, _, table, _ = two_faults
    words = ["run", *images, "--design", table, "--contrast", "age", *FLAGS]
    assert asked_for(refused(*words)) == NAMES
    (result,) = cli(*words, "--accept", NAMES[0], "--accept", NAMES[1], report=True).values()
    assert sorted(result.summary["accepted"]) == NAMES
    assert "You accepted this (--accept stray-value)" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_doubts_of_several_nodes_come_together(study, refused):
    study.save(study.data[..., 0], "sub-02_con.nii.gz")
    Path("design.txt").write_text("\n".join(map(str, study.table["age"])))
    message = refused("run", *study.paths, "--design", "design.txt", "--formula", "0 + EV1", *FLAGS)
    assert asked_for(message) == ["copies", "no-intercept"]
    assert message.count("\n- ") == len(asked_for(message))


@pytest.mark.slow
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_workflow(two_faults, is_nested):
    from nipype import Workflow

    def run(**options):
        workflow = workflows.init_second_level_wf(*two_faults, out_dir="out", **QUICK, **options)
        if is_nested:
            workflow, inner = Workflow("study"), workflow
            workflow.add_nodes([inner])
        workflow.base_dir = "work"
        workflow.config["execution"]["crashdump_dir"] = "work"
        workflow.run()

    with pytest.raises(RuntimeError) as error:
        run()
    assert sorted(set(asked_for(error.value))) == NAMES
    assert not Path("out").exists()
    run(accept="all")
    assert sorted(dlm.load_results("out")["age"].summary["accepted"]) == NAMES


def test_each_interface_refuses_its_own(two_faults):
    images, mask, table, contrast = two_faults
    design = interfaces.BuildDesign(in_files=images, design=table, contrast=contrast)
    for step in (design, interfaces.ComputeMask(in_files=images, mask=mask)):
        with pytest.raises(dlm.InputError, match="--accept"):
            step.run()
    design_file = design.run(accept="stray-value").outputs.design_file
    fit = interfaces.FitModel(in_files=images, mask_file=mask, design_file=design_file)
    fit.inputs.calibrated = True
    with pytest.raises(dlm.InputError) as error:
        fit.run()
    assert asked_for(error.value) == ["other-scale"]
    assert sorted(fit.run(accept=["other-scale"]).outputs.contrast_facts[0]["accepted"]) == NAMES


def test_a_z_map_without_df_is_refused_in_a_chain(study, baseline):
    z = study.save(baseline.z_img.get_fdata(), "zstat1.nii")
    residuals = study.save(study.residuals(), "res4d.nii")
    noise = interfaces.EstimateCovariance(residuals=residuals).run().outputs.covariance_file
    peaks = interfaces.FindPeaks(stat_file=z).run().outputs.peaks_file
    step = interfaces.MCDLMPValues(stat_file=z, peaks_file=peaks, covariance_file=noise, rtol=0.2)
    with pytest.raises(dlm.InputError, match="--accept df"):
        step.run()
    with pytest.raises(dlm.InputError, match=r"200 degrees of freedom.*--accept df"):
        step.run(df=200)
    with pytest.raises(dlm.InputError, match="--accept df"):
        interfaces.EstimateCovariance(residuals=residuals, df=200).run()
    assert not step.run(df=11).outputs.facts["warnings"]


def test_a_z_map_takes_the_residuals_df(study):
    design = np.column_stack([np.ones(12), study.table["age"], np.arange(12) % 2])
    residuals = study.data - study.data @ design @ np.linalg.pinv(design)
    z = study.save(smooth_noise(1, study.mask.shape, 0.85, 4)[0], "zstat1.nii")
    found, given = (
        dlm.peak_inference_from_map(z, df, study.save(residuals, "r.nii"), rtol=0.2)
        for df in (None, 9)
    )
    assert_same_peaks(found.peaks, given.peaks)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_clipped_map_is_refused_and_a_rounded_one_is_not(study, sign):
    t = 3 * smooth_noise(1, study.mask.shape, 1.5)[0]
    clipped = study.save(sign * np.minimum(t, 4), "tstat1.nii")
    result = accepted("flat-top", dlm.peak_inference_from_map, clipped, 20, fwhm=8, rtol=0.2)
    end = "top" if sign == 1 else "bottom"
    assert f"at its {end}: {np.sum(t >= 4)} of its values" in said(result)
    rounded = study.save(t.round(1) + 0.05, "tstat2.nii")
    assert "accepted" not in dlm.peak_inference_from_map(rounded, 20, fwhm=8, accept="all").summary


FRAMES = [f"/d/stack.nii,{n + 1}" for n in range(24)]
SCORE = np.random.default_rng(0).normal(size=24)


@pytest.mark.parametrize(
    ("column", "values", "formula", "contrast", "name"),
    [
        ("batch", [1, 2, 3] * 8, None, "score", "codes-as-slope"),
        ("Scanner", [11, 25, 40] * 8, "score + scanner", "score", "codes-as-slope"),
        ("site_id", [*range(1, 13)] * 2, "score + site_id", "score", "codes-as-slope"),
        ("site", [1, 2, 3] * 8, "score + C(site)", "score", None),
        ("site", [1, 2] * 12, None, "score", None),
        ("dose", [0, 1, 2] * 8, None, "dose", None),
        ("rating", [1, 2, 3] * 8, "score + rating", "score", None),
        ("age", [19, 20, 21] * 8, None, "score", None),
        ("nr", range(1, 25), None, "score", "row-numbers"),
        ("X", range(40, 136, 4), None, "score", "row-numbers"),
        ("nr", range(1, 25), None, "nr", None),
    ],
)
def test_numbers_that_may_be_codes(column, values, formula, contrast, name):
    table = pd.DataFrame({column: values, "score": SCORE})
    (summary,) = load_design(FRAMES, table, formula, contrast).summaries
    assert list(summary.get("doubts", {}).values()) == [name] * bool(name)


AGES = np.array([21, 25, 19, 27, 23, 20, 26, 22])


@pytest.mark.parametrize(
    ("column", "first", "second", "is_doubted"),
    [
        ("age", AGES, AGES[::-1], True),
        ("Age_years", AGES, AGES + 45, True),
        ("age", AGES, AGES + np.arange(8) % 4, False),
        ("age_months", AGES, AGES + 24, False),
        ("age", AGES, AGES + [0.2, -0.2] * 4, False),
        ("gender", ["female", "male"] * 4, ["female"] * 8, True),
        ("sex", ["female", "male"] * 4, ["F", "n/a"] * 4, False),
        ("group", ["asd"] * 8, ["td"] * 8, True),
        ("diagnosis", ["mci"] * 8, ["mci", "ad"] * 4, False),
    ],
)
def test_a_person_whose_sex_or_age_changes_is_not_one(column, first, second, is_doubted):
    files = [f"/d/{folder}/s{n}.nii" for folder in "xy" for n in range(8)]
    table = pd.DataFrame({"subject": [*range(8)] * 2, "file": files, column: [*first, *second]})
    table["arm"] = ["one"] * 8 + ["two"] * 8
    (summary,) = load_design(files, table[::-1], "subject + arm", "one > two").summaries
    assert bool(doubted(summary, "reused-ids")) == is_doubted


@pytest.mark.parametrize("prefix", ["", "w", "s8mwp1"])
def test_a_prefix_hides_no_person_and_folders_may_reuse_labels(prefix):
    runs = [f"/d/{prefix}sub-{n}_run-{run}.nii" for n in range(7) for run in (1, 2)]
    assert load_design(runs).subject_of_image.max() == 6
    files = [f"/d/{group}/{prefix}sub-{n}.nii" for group in ("ms", "hc") for n in range(7)]
    table = pd.DataFrame({"file": files, "group": ["ms"] * 7 + ["hc"] * 7})
    design = load_design(files, table, None, "ms > hc")
    assert (design.subject_of_image.max(), doubted(design.summaries[0])) == (13, "")


@pytest.mark.parametrize(
    ("pattern", "is_doubted"), [("sub-{0}-v{1}", True), ("sub-g{1}_{0}", False)]
)
def test_ids_that_hold_the_visit(pattern, is_doubted):
    ids = [pattern.format(who, visit) for who in range(7) for visit in (1, 2)]
    table = pd.DataFrame({"participant_id": ids, "score": SCORE[:14]})
    (summary,) = load_design([f"/d/{who}.nii" for who in ids], table, None, "score").summaries
    assert bool(doubted(summary, "repeated-people")) == is_doubted


def test_a_design_without_a_constant_needs_a_mean_of_zero(study):
    age = study.table["age"].to_numpy()
    accepted("no-intercept", dlm.peak_inference, study.images(), None, age, "EV1", **QUICK)
    centred = dlm.peak_inference(study.images(study.residuals()), None, age, "EV1", **QUICK)
    assert "mean is near 0" in said(centred, "notes")


@pytest.mark.parametrize(
    ("name", "contrast", "is_refused"),
    [
        ("zstat1", "mean", False),
        ("zstat1", "age", True),
        ("tstat1", "patient > control", True),
        ("varcope1", "mean", True),
        ("varcope1", "patient > control", False),
    ],
)
def test_statistics_in_place_of_effects(study, name, contrast, is_refused):
    paths = [Path(path).rename(path.replace("_con.", f"_{name}.")) for path in study.paths]
    result = dlm.peak_inference(paths, None, study.table, contrast, accept="all", **QUICK)
    assert result.summary.get("accepted", []) == ["not-effects"] * is_refused
    assert "By their headers or names" in said(result)


def test_an_image_that_opposes_the_rest_is_named(study):
    study.data += smooth_noise(1, study.mask.shape, 2, seed=3)[0][..., None]
    assert said(dlm.peak_inference(study.images(), **QUICK)) == ""
    study.data[..., 9] *= -1
    assert "image 10: the map opposes" in said(dlm.peak_inference(study.images(), **QUICK))


@pytest.mark.slow
def test_a_list_file_settles_the_order(study, cli, refused):
    paths = [study.save(study.data[..., n], f"all/p{n + 1}.nii") for n in range(12)]
    np.savetxt("X.txt", np.column_stack([study.table["age"], np.ones(12)]))
    words = ["--design", "X.txt", "--contrast", "EV1", *FLAGS]
    assert "--accept row-order" in refused("run", "study/all/*.nii", *words)
    Path("order.txt").write_text("\n".join(sorted(paths)))
    images = cli("run", "order.txt", *words)["EV1"].design["image"].tolist()
    assert images == [Path(path).name for path in sorted(paths)]


def test_a_fitted_maps_mask_and_method_are_doubted_together(study, baseline):
    t = study.save(baseline.stat_img.get_fdata(), "space-MNI152Lin_tstat.nii")
    mask = study.save(study.mask.astype(np.uint8), "space-T1w_mask.nii")
    with pytest.raises(dlm.InputError) as error:
        dlm.peak_inference_from_map(t, 11, fwhm=6, mask=mask, method="adlm")
    assert asked_for(error.value) == ["mask-space", "method-misfit"]


def test_small_reliable_effects_are_no_accuracies(study):
    assert said(dlm.peak_inference(study.images((study.data + 2.5) / 20), **QUICK)) == ""


def test_the_values_of_a_mask(study):
    grid = ImageFile(study.paths[0]).grid
    smooth = stats.norm.cdf(2 * smooth_noise(1, grid.shape, 2)[0])

    def loaded(values):
        return load_mask(study.save(values.astype(np.float32), "m.nii"), grid)

    for values in (100 * smooth, np.ceil(100 * smooth)):
        np.testing.assert_array_equal(loaded(values).inside, smooth > 0.5)
    distance = np.linalg.norm(np.indices(grid.shape).T - [7, 8, 6], axis=-1).T
    in_steps = 25 * np.clip(4 - distance // 1.7, 0, 4)
    np.testing.assert_array_equal(loaded(in_steps).inside, in_steps > 50)
    labels = np.kron(np.arange(84).reshape(7, 4, 3), np.ones((2, 4, 4))) * study.mask
    np.testing.assert_array_equal(loaded(labels).inside, labels > 0)
    assert not doubted(loaded(labels).summary)
    assert doubted(loaded(255 * smooth).summary, "mask-values")


@pytest.fixture(scope="module")
def unmasked():
    """Images whose noise is weaker, but not 0, all around the brain."""
    affine = nib.affines.from_matvec(8.0 * np.eye(3), [-92, -126, -72])
    box = nib.Nifti1Image(np.zeros((24, 28, 22), np.float32), affine)
    brain = load_mask("brain", ImageFile(box).grid).inside
    return smooth_noise(10, brain.shape, 0.8) * np.where(brain, 1, 0.05), affine


@pytest.mark.slow
@pytest.mark.parametrize("as_map", [False, True])
def test_data_far_beyond_the_brain_get_its_mask_if_they_are_in_mni_space(unmasked, as_map):
    data, affine = unmasked

    def analyse(code, mask=None):
        def image(values):
            made = nib.Nifti1Image(values, affine)
            made.set_sform(affine, code)
            return made

        if not as_map:
            return dlm.peak_inference(map(image, data), mask, **QUICK)
        t = image(stats.ttest_1samp(data, 0).statistic)
        return dlm.peak_inference_from_map(t, 9, map(image, data - data.mean(0)), mask=mask)

    assert_same_peaks(analyse("mni").peaks, analyse("mni", "brain").peaks)
    assert analyse("mni", "auto").summary["mask"]["n_voxels"] == data[0].size
    with pytest.raises(dlm.InputError, match="--mask brain"):
        analyse("aligned")


@pytest.mark.slow
def test_a_talairach_atlas_takes_converted_coordinates():
    top_of_the_motor_strip = pd.DataFrame([[-14, -30, 74]], columns=["x_mm", "y_mm", "z_mm"])
    peaks, summary = load_atlas("talairach-ba", None).add_regions(top_of_the_motor_strip, {}, None)
    assert re.search(r"\D[346]$", peaks.loc[0, "region"])
    assert summary["regions"]["from_mni"]


def test_a_finished_analysis_gives_the_contrasts_that_are_not_in_doubt(study):
    folder = Path("study/group.gfeat/cope1.feat")
    study.save(study.data, "group.gfeat/cope1.feat/filtered_func_data.nii.gz")
    study.save(study.mask.astype(np.uint8), "group.gfeat/cope1.feat/mask.nii.gz")
    matrix = np.column_stack([np.ones(12), study.table["age"]])
    np.savetxt(folder / "design.mat", matrix, header="/Matrix", comments="")
    np.savetxt(folder / "design.con", np.eye(2), header="/Matrix", comments="")
    result = dlm.peak_inference(folder.parent, **QUICK)
    assert result.label == "c2"
    assert re.search("'c1' was not tested.*--accept uncentred", said(result))
    assert list(dlm.peak_inference(folder.parent, accept="uncentred", **QUICK)) == ["c1", "c2"]
    accepted("uncentred", dlm.peak_inference, folder.parent, contrast="1", **QUICK)
    (folder / "design.fsf").write_text("set fmri(level) 2\nset fmri(mixed_yn) 3\n")
    with pytest.raises(dlm.InputError, match="--accept fixed-effects"):
        dlm.peak_inference(folder.parent, **QUICK)


@pytest.mark.parametrize(
    ("name", "advice"), [("a.mif.gz", "mrconvert"), ("a.nrrd", "NRRD"), ("a.v", "Convert it")]
)
def test_an_unread_format_is_not_called_damaged(name, advice):
    Path(name).write_bytes(b"a header of another program")
    with pytest.raises(dlm.InputError, match=advice) as error:
        dlm.peak_inference([name])
    assert "damaged" not in str(error.value)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("as_objects", [False, True])
def test_a_nilearn_model_keeps_its_files_names(study, as_objects):
    paths = [study.save(study.data[..., n], f"sub-{n // 2}/ses-{n % 2}.nii") for n in range(12)]
    model = SecondLevelModel(mask_img=study.mask_path)
    inputs = list(map(nib.load, paths)) if as_objects else paths
    model.fit(inputs, design_matrix=pd.DataFrame({"intercept": np.ones(12)}))
    result = dlm.peak_inference_from_model(model, "intercept", **QUICK)
    assert result.subject_values["image"].tolist() == paths
    assert result.summary["sample"]["description"] == "12 images of 6 people"


def test_nilearns_thresholds_get_the_right_hint(study):
    with pytest.raises(dlm.InputError, match="cluster_threshold here if it forms clusters"):
        dlm.peak_inference(study.paths, threshold=0.001)
    with pytest.raises(dlm.InputError, match="least size is extent"):
        dlm.peak_inference(study.paths, cluster_threshold=0)
    assert "give that as --extent" in said(
        dlm.peak_inference(study.paths, cluster_threshold=100, **QUICK)
    )
