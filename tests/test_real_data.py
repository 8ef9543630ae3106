"""The 30 subjects of Wager, Davidson, Hughes, Lindquist and Ochsner (2008), Neuron 59:1037."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel

import nipype_dlm as dlm
from nipype_dlm.domains.neighborhoods import neighbor_offsets

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("mask", "counts", "top", "voxel", "p", "exact", "interior"),
    [
        ("brain", (34685, 166, 80), 7.2547, [21, 40, 23], 2.5e-6, (36, 36), (28, 29)),
        ("gm", (20205, 230, 225), 7.2356, [21, 40, 22], 1.05e-6, (46, 47), (37, 40)),
    ],
)
def test_reference_table(wager, cli, mask, counts, top, voxel, p, exact, interior):
    images, mask_path = wager / "con_*.img", wager / f"mask_{mask}.nii.gz"
    result = cli("run", images, "--mask", mask_path, "--flips", 0)["intercept"]
    peaks, summary = result.peaks, result.summary
    assert (summary["mask"]["n_voxels"], len(peaks), summary["counts"]["n_on_edge"]) == counts
    assert peaks.loc[0, "stat"] == pytest.approx(top, abs=1e-4)
    assert peaks.loc[0, ["i", "j", "k"]].tolist() == voxel
    # The reference is good to 4%; a precise law keeps our own error out of that allowance.
    offsets = neighbor_offsets("full", 3)
    own = offsets[(result.mask_img.get_fdata() > 0)[tuple((offsets + voxel).T)]]
    precise = dlm.mcdlm(result.covariance, 29, own, rtol=0.0015).sf(peaks.loc[0, "stat"])
    assert precise == pytest.approx(p, rel=0.04)
    assert peaks.loc[0, "p_peak"] == pytest.approx(precise, abs=3.5 * peaks.loc[0, "p_peak_se"])
    assert exact[0] <= peaks["significant"].sum() <= exact[1]
    by_name = dlm.peak_inference(images, mask, boundary="interior", flips=0)
    np.testing.assert_array_equal(by_name.mask_img.dataobj, result.mask_img.dataobj)
    plain = by_name.peaks
    assert interior[0] <= plain["significant"].sum() <= interior[1]
    if mask == "brain":
        np.testing.assert_allclose(result.covariance.rho, [0.9529, 0.9528, 0.9176], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Non-finite")
@pytest.mark.parametrize("weights", [None, [0, 1, 0], [[1, 0, 0], [0, 1, 0]]])
def test_maps_equal_nilearns(wager, weights):
    paths, mask = sorted(wager.glob("con_*.img")), wager / "mask_brain.nii.gz"
    table = wager / "behavior.txt" if weights else None
    ours = dlm.peak_inference(paths, mask, table, weights, rtol=0.1).stat_img.get_fdata()
    design = (pd.read_table(table) if table else pd.DataFrame(index=range(30))).assign(
        intercept=1.0
    )
    images = [nib.Nifti1Image(i.get_fdata()[..., 0], i.affine) for i in map(nib.load, paths)]
    model = SecondLevelModel(mask_img=str(mask)).fit(images, design_matrix=design)
    theirs = model.compute_contrast(np.array(weights or [1]), output_type="stat")
    np.testing.assert_allclose(ours, theirs.get_fdata(), atol=1e-8)


def test_a_local_covariance_evens_out_the_calibration(wager):
    files = sorted(wager.glob("con_*.img"))
    fit = dlm.peak_inference(files, wager / "mask_brain.nii.gz", flips=0, rtol=0.2)
    values = np.stack([np.squeeze(nib.load(path).get_fdata()) for path in files], axis=-1)
    residuals = nib.Nifti1Image(values - values.mean(axis=-1, keepdims=True), fit.stat_img.affine)

    def thirds(covariance):
        options = {"check_calibration": 300, "covariance": covariance}
        result = dlm.peak_inference_from_map(
            fit.stat_img, 29, residuals, mask=fit.mask_img, **options
        )
        check = result.summary["calibration"]
        return check["roughest_third"]["share"][0] / check["smoothest_third"]["share"][0]

    assert thirds("stationary") > 1.3
    assert 0.9 / 1.1 < thirds("local") < 1.1 / 0.9


@pytest.mark.slow
def test_corrected_effects_replicate_in_the_subjects_who_were_left_out(wager):
    images = sorted(wager.glob("con_*.img"))
    values = np.array([np.squeeze(nib.load(path).get_fdata()) for path in images])
    errors = []
    halves = [np.split(np.random.default_rng(seed).permutation(30), 2) for seed in range(5)]
    # Each half chooses in turn, so that one half's being higher everywhere cancels.
    for chosen, others in (
        both for first, second in halves for both in [(first, second), (second, first)]
    ):
        with warnings.catch_warnings(action="ignore"):
            result = dlm.peak_inference(
                [images[n] for n in chosen], wager / "mask_brain.nii.gz", rtol=0.2
            )
        peaks = result.peaks.head(40)
        at_peaks = values[:, peaks["i"], peaks["j"], peaks["k"]]
        excess = peaks[["effect", "effect_corrected"]].sub(at_peaks[others].mean(axis=0), axis=0)
        errors.append(excess.div(at_peaks.std(axis=0, ddof=1), axis=0))
    plain, corrected = pd.concat(errors).mean()
    assert plain > 0.25
    assert abs(corrected) < 0.15
