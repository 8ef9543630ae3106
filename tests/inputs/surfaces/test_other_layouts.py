"""Surface data as FreeSurfer's fMRI stream, CAT12, SUMA and the HCP's pipelines leave them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from nibabel.gifti import GiftiDataArray
from spheres import (
    COORDINATES,
    FACES,
    FLAGS,
    POINTS,
    QUICK,
    N,
    analyse,
    assert_same_table,
    cifti,
    cortex_axis,
    gifti,
    gifti_mesh,
    save,
)
from studies import accepted, said, without_effects

import nipype_dlm as dlm
from nipype_dlm.inputs.surfaces import open_surface


def write_mgh(path, row, side):
    save(nib.MGHImage(row[:, None, None], np.eye(4)), path)


def write_nifti(path, row, side):
    save(nib.Nifti1Image(row.reshape(N // 2, 1, 2, order="F"), np.eye(4)), path)


def series(rows):
    return nib.Cifti2Image(rows, (cifti2.SeriesAxis(0, 1, len(rows)), cortex_axis()))


@pytest.mark.parametrize("pattern", ["{id}/task.sm5.{s}h/faces/ces.mgh", "hemi-{S}/a/{id}/b/c.mgh"])
def test_any_folder_names_the_side(spheres, on_spheres, pattern):
    paths = spheres.each(pattern, write_mgh)
    assert_same_table(analyse(paths, spheres.meshes).peaks, on_spheres.peaks)
    with pytest.raises(dlm.InputError, match="for the right hemisphere"):
        analyse(paths[12:], spheres.meshes[0])


def test_a_folder_of_the_other_side_is_doubted_unless_it_holds_both(spheres, on_spheres):
    paths = spheres.each("rh.study/{id}/surf/{s}h.thickness.mgh", write_mgh)
    assert_same_table(analyse(paths, spheres.meshes).peaks, on_spheres.peaks)
    result = accepted("hemispheres", dlm.peak_inference, paths[:12], mesh=spheres.meshes, **QUICK)
    assert "its folder rh.study says right" in said(result)


def test_sides_that_only_a_letter_shows_are_not_averaged_in_silence(spheres):
    paths = spheres.each("{id}thickness{S}.mgh", write_mgh)
    with pytest.raises(dlm.InputError, match=r"left and right hemi.*--accept hemispheres"):
        dlm.peak_inference(paths, mesh=spheres.meshes[0], **QUICK)


@pytest.mark.parametrize("centre", [-30, 30])
def test_an_unnamed_mesh_on_the_other_side_is_doubted(spheres, centre):
    mesh = gifti_mesh(1.5 * POINTS + np.float32([centre, 0, 0]))
    result = dlm.peak_inference(spheres.giftis()[:12], mesh=mesh, accept="hemispheres", **QUICK)
    assert ("lies to the right of the midline" in said(result)) == (centre > 0)
    assert ("accepted" in result.summary) == (centre > 0)


@pytest.mark.slow
def test_gifti_with_its_mesh_needs_no_other(spheres, on_spheres, cli):
    def write(path, row, side):
        save(
            nib.GiftiImage(
                darrays=[*gifti_mesh(COORDINATES[side], FACES, side).darrays, GiftiDataArray(row)]
            ),
            path,
        )

    paths = spheres.each("s12.{s}h.thickness.resampled.{id}.gii", write)
    assert_same_table(cli("run", *paths, *FLAGS)["intercept"].peaks, on_spheres.peaks)
    assert_same_table(analyse(list(map(nib.load, paths)), None).peaks, on_spheres.peaks)


@pytest.mark.slow
def test_nifti_of_vertices_is_read_and_written_back(
    spheres, on_spheres, spheres_by_theory, cli, refused
):
    paths = spheres.each("{id}/{s}h.ces.nii.gz", write_nifti)
    mesh = ["--mesh", "mesh?.surf.gii"]
    spheres.mesh_files()
    result = cli("run", *paths, *mesh, *FLAGS, "--save-residuals")["intercept"]
    assert_same_table(result.peaks, on_spheres.peaks)
    saved = "out/contrast-intercept_hemi-?_stat-t_statmap.nii.gz"
    assert nib.load(saved.replace("?", "L")).shape == (N // 2, 1, 2)
    again = dlm.peak_inference_from_map(
        saved, residuals="out/hemi-?_stat-errorts*", mesh=spheres.meshes, **QUICK
    )
    assert_same_table(again.peaks, without_effects(spheres_by_theory.peaks), rtol=1e-3)


def test_folded_vertices_are_no_slice():
    rows = np.random.default_rng(0).normal(size=(6827, 1, 6, 5)).astype(np.float32)
    with pytest.raises(dlm.InputError, match=r"holds surface data.* --mesh"):
        dlm.peak_inference(nib.Nifti1Image(rows, np.eye(4)))


@pytest.mark.parametrize("intent", ["node index", "none"])
def test_vertex_numbers_are_never_data(spheres, intent):
    order = np.random.default_rng(0).permutation(N) if intent != "none" else np.arange(N)

    def numbered(rows, path):
        image = gifti(np.atleast_2d(rows)[:, order], "L")
        image.darrays.insert(0, GiftiDataArray(order.astype(np.int32), intent))
        return save(image, path)

    region = POINTS[:, 2] > 0
    mask = numbered(region, "mask.gii")
    expected = analyse(gifti(spheres.data["L"], "L"), spheres.meshes, mask=gifti(region, "L")).peaks
    each = [numbered(row, f"s{n}.gii") for n, row in enumerate(spheres.data["L"])]
    for images in (numbered(spheres.data["L"], "all.gii"), each):
        assert_same_table(analyse(images, spheres.meshes, mask=mask).peaks, expected)
    with pytest.raises(dlm.InputError, match="holds the vertices' numbers"):
        analyse(each, spheres.meshes, mask=f"{mask},1")


def test_a_dtseries_may_hold_subjects_or_residuals(spheres, on_spheres):
    merged = analyse(save(series(spheres.both), "merged.dtseries.nii"), spheres.meshes)
    assert_same_table(merged.peaks, on_spheres.peaks)
    assert "taken to be subjects' maps" in said(merged, "notes")
    residuals = save(series(spheres.both - spheres.both.mean(axis=0)), "res4d.dtseries.nii")
    t = save(series(spheres.t[None]), "tstat1.dtseries.nii")
    result = dlm.peak_inference_from_map(t, 11, residuals, mesh=spheres.meshes, **QUICK)
    by_theory = analyse(spheres.surface_images(), None, flips=0)
    assert_same_table(result.peaks, without_effects(by_theory.peaks), rtol=1e-3)
    with pytest.raises(dlm.InputError, match="is a time series"):
        analyse(save(series(spheres.both), "sub-01_task-a_bold.dtseries.nii"), spheres.meshes)


@pytest.fixture
def named(spheres):
    """Each subject's file of contrasts, of which one lacks the first."""
    paths = []
    for n, row in enumerate(spheres.both):
        maps = {"CUE": row[::-1], "LH": row, "neg_LH-AVG": -row}
        if n == 4:
            del maps["CUE"]
        names = [f"{100300 + n}_MOTOR_{name}_hp200" for name in maps]
        paths.append(
            save(cifti(list(maps.values()), cortex_axis(), names), f"{100300 + n}.dscalar.nii")
        )
    return paths


def test_a_map_is_picked_by_its_name(spheres, on_spheres, named):
    assert_same_table(analyse("1*.dscalar.nii[LH]", spheres.meshes).peaks, on_spheres.peaks)
    with pytest.raises(dlm.InputError, match=r"has no map \[RH\].*MOTOR_CUE"):
        analyse("1*.dscalar.nii[RH]", spheres.meshes)


def test_a_pick_by_number_that_takes_another_contrast_is_named(spheres, named):
    result = accepted(
        "mixed-maps", dlm.peak_inference, "1*.dscalar.nii,2", mesh=spheres.meshes, **QUICK
    )
    odd = Path("100304.dscalar.nii,2").absolute()
    assert f"but not {odd} (100304_MOTOR_neg_LH-AVG_hp200)" in said(result)


@pytest.mark.parametrize("pattern", ["sub-{who:02}", "10030{who}_{visit}", "P{who}"])
def test_one_person_several_times_in_a_stack_is_doubted_unless_modelled(spheres, pattern):
    table = pd.DataFrame({"who": np.arange(12) // 2, "visit": ["pre", "post"] * 6})
    names = [pattern.format(**row) for row in table.to_dict("records")]
    stack = save(cifti(spheres.both, cortex_axis(), names), "all.dscalar.nii")
    assert "several maps are of one person" in said(
        accepted("repeated-people", dlm.peak_inference, stack, mesh=spheres.meshes, **QUICK)
    )
    paired = dlm.peak_inference(
        stack, None, table, "post - pre", subject="who", mesh=spheres.meshes, **QUICK
    )
    assert "By their names" not in said(paired)


def test_one_persons_contrasts_are_no_sample(spheres):
    names = [f"100307_MOTOR_{part}_hp200" for part in ("CUE", "LF", "LH", "RF", "RH", "T")]
    stack = cifti(spheres.both[:6], cortex_axis(), names)
    with pytest.raises(dlm.InputError, match=r"of one person \(100307\)"):
        dlm.peak_inference(stack, mesh=spheres.meshes, **QUICK)


@pytest.mark.parametrize("pattern", ["20{n:02}_s1", "{group}_{n:02}", "{group}_00500{n:02}"])
def test_a_stack_of_unrelated_subjects_gets_no_warning(spheres, pattern):
    names = [pattern.format(n=n, group="con" if n < 10 else "pat") for n in range(12)]
    assert len(analyse(cifti(spheres.both, cortex_axis(), names), spheres.meshes).peaks)


def test_groups_called_left_and_right_need_the_hemisphere_in_the_names(spheres):
    paths = [f"tle/{'left' if n < 5 else 'right'}/sub-{n:02}/thick.gii" for n in range(12)]
    for path, row in zip(paths, spheres.data["L"], strict=True):
        save(gifti(row), path)
    with pytest.raises(dlm.InputError, match="If left and right name groups"):
        analyse(paths, spheres.meshes[0])
    named = [str(Path(path).rename(path.replace("thick", "lh.thick"))) for path in paths]
    result = analyse(named, spheres.meshes[0])
    np.testing.assert_allclose(result.stat_img.agg_data(), spheres.t[:N], rtol=1e-4)


def test_a_cifti_file_of_scaled_integers_is_read_as_nibabel_reads_it(tmp_path):
    rows = np.random.default_rng(0).normal(5, 1, (3, 2 * N))
    image = cifti(rows, cortex_axis())
    image.to_filename(tmp_path / "scaled.dscalar.nii", dtype=np.int16)
    saved = nib.load(tmp_path / "scaled.dscalar.nii")
    assert saved.dataobj.slope != 1
    np.testing.assert_array_equal(open_surface(saved.get_filename()).read_all(), saved.get_fdata())
