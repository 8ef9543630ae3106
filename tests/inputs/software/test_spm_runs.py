"""Models that SPM12 itself estimated, against its own maps and tables."""

import os
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import accepted, said

import nipype_dlm as dlm

pytestmark = pytest.mark.slow
QUICK = {"rtol": 0.2, "no_report": True, "no_assumption_check": True}
MODELS = [
    *("one_sample_covariate", "two_sample", "between_anova", "paired", "within_anova"),
    *("full_factorial", "flexible_factorial", "flexible_independent", "flexible_relabelled"),
    *("vbm_regression", "vbm_ancova", "vbm_unmasked_pet", "surface_two_sample"),
]
#: The maps that are meant to differ from SPM's, and the words in which the run says why.
DIFFERENT = {
    ("paired", 2): "tested on one value for each",
    ("within_anova", 3): "tested on one value for each",
    ("flexible_factorial", 3): "tested on one value for each",
    ("flexible_independent", 3): "tested on one value for each",
    ("flexible_relabelled", 2): "tested on one value for each",
    ("vbm_unmasked_pet", 1): "adds a floor to the residual variance",
}


@pytest.fixture
def runs():
    if "NIPYPE_DLM_SPM_RUNS_DIR" not in os.environ:
        pytest.skip("NIPYPE_DLM_SPM_RUNS_DIR is not set")
    return Path(os.environ["NIPYPE_DLM_SPM_RUNS_DIR"])


def with_relabelled_copies(runs):
    for group, first in (("controls", 1), ("patients", 13)):
        for n in range(8):
            shutil.copytree(runs / f"images/sub-{first + n:02}", f"{group}/sub-{n + 1:02}")
    return Path(shutil.copytree(runs / "flexible_relabelled", "flexible_relabelled"))


def values(image):
    return image.agg_data() if isinstance(image, nib.GiftiImage) else image.get_fdata()


@pytest.mark.parametrize("model", MODELS)
def test_maps_masks_and_tables_are_spms(runs, model):
    folder = with_relabelled_copies(runs) if model == "flexible_relabelled" else runs / model
    on_surface = model.startswith("surface")
    suffix = ".gii" if on_surface else ".nii"
    clusters = {} if on_surface else {"cluster_threshold": 0.001}
    maps = sorted(folder.glob(f"spm[TF]_*{suffix}"), key=lambda path: path.stem[-4:])
    numbers = [str(number) for number in range(1, len(maps) + 1)]
    results = dlm.peak_inference(folder, contrast=numbers, **QUICK, **clusters)
    mask = values(nib.load(folder / f"mask{suffix}")) > 0
    for number, (path, result) in enumerate(zip(maps, results.values(), strict=True), 1):
        assert np.array_equal(values(result.mask_img) > 0, mask)
        ours, theirs = values(result.stat_img)[mask], values(nib.load(path))[mask]
        if reason := DIFFERENT.get((model, number)):
            assert reason in said(result) + said(result, "notes")
            assert np.abs(ours - theirs).max() > 0.1
            continue
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)
        footnote = (folder / f"footnote_{number:04}.txt").read_text()
        df = [float(text) for text in re.search(r"freedom = \[(.*)\]", footnote)[1].split(",")]
        own_df = result.summary["statistic"]["df"]
        assert own_df == pytest.approx(df[-len(own_df) :], abs=0.051)
        assert_same_table(result, pd.read_csv(folder / f"table_{number:04}.tsv", sep="\t"))


def assert_same_maxima(clusters, table):
    """SPM gives a cluster's further maxima rows of their own."""
    names = ["x_mm", "y_mm", "z_mm", "stat", "p_fwe_peak"]
    rows = [row[[n + end for n in names]] for row in clusters.iloc for end in ("", "_2", "_3")]
    ours = np.array(rows, float)
    ours = ours[~np.isnan(ours[:, 0])]
    np.testing.assert_allclose(ours[:, :4], table[["x", "y", "z_mm", "stat"]], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(ours[:, 4], table["peak_p_fwe"], rtol=0.1, atol=1e-9)


def assert_same_table(result, table):
    if result.clusters is not None and len(result.clusters):
        assert_same_maxima(result.clusters, table)
    table = table.dropna(subset="cluster_k")
    places = result.peaks[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
    for row in table.itertuples():
        (peak,) = result.peaks[np.abs(places - [row.x, row.y, row.z_mm]).max(axis=1) < 0.01].iloc
        assert peak["stat"] == pytest.approx(row.stat, rel=1e-4)
    if result.clusters is None or table.empty:
        assert result.clusters is None or result.clusters.empty
        return
    ours = result.clusters
    assert ours["n_voxels"].tolist() == table["cluster_k"].tolist()
    np.testing.assert_allclose(ours["p_voxel"], table["peak_p"], rtol=0.01, atol=1e-15)
    # SPM counts about 5% fewer resels, as these masks touch the edge of the box.
    np.testing.assert_allclose(ours["p_fwe_peak"], table["peak_p_fwe"], rtol=0.1, atol=1e-9)
    np.testing.assert_allclose(ours["p_fwe_cluster"], table["cluster_p_fwe"], atol=0.04)


def test_a_map_that_differs_otherwise_is_not_put_down_to_the_floor(runs):
    folder = Path(shutil.copytree(runs / "vbm_unmasked_pet", "model"))
    image = nib.load(folder / "spmT_0001.nii", mmap=False)
    changed = nib.Nifti1Image(0.9 * image.get_fdata(), image.affine)
    (folder / "spmT_0001.nii").unlink()
    changed.to_filename(folder / "spmT_0001.nii")
    result = accepted("refit-differs", dlm.peak_inference, folder, data_root=runs, **QUICK)
    assert "floor" not in said(result, "notes")


def test_the_command_refits_a_model_of_surfaces(runs, cli):
    (result,) = cli("run", runs / "surface_two_sample/SPM.mat", report=True).values()
    assert result.summary["source"]["largest_difference"] < 1e-4
    assert said(result) == ""


def test_two_contrasts_never_share_their_files(runs):
    contrasts = ["patientsGtControls=1 0", "1"]
    with pytest.raises(dlm.InputError, match="both be saved as patientsGtControlsNo1"):
        dlm.peak_inference(runs / "two_sample/SPM.mat", contrast=contrasts, **QUICK)


def test_a_files_contrasts_are_numbered_if_their_names_cannot_be_saved(runs):
    Path("own.con").write_text(
        "/ContrastName1 \u60a3\u8005\n/ContrastName2 \u5bf9\u7167\n/NumWaves 2\n/NumContrasts 2\n"
        "/Matrix\n1 0\n0 1\n",
        encoding="utf-8",
    )
    results = dlm.peak_inference(runs / "two_sample/SPM.mat", contrast="own.con", flips=0, **QUICK)
    assert list(results) == ["c1", "c2"]
