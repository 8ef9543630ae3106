"""The lists of maps that SPM's and FSL's interfaces give."""

from pathlib import Path

import nibabel as nib
import pytest
from nipype import IdentityInterface, Node, Workflow
from studies import assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm.workflows import init_stat_map_wf

QUICK = {"rtol": 0.2, "no_report": True}


@pytest.fixture
def flameo(study, by_theory):
    """A contrast and its negative, as FLAMEO writes them."""
    t = by_theory.stat_img.get_fdata()
    return {
        "tstats": [study.save(sign * t, f"tstat{n}.nii.gz") for n, sign in ((1, 1), (2, -1))],
        "tdof": [study.save(11.0 * study.mask, f"tdof_t{n}.nii.gz") for n in (1, 2)],
        "res4d": study.save(study.residuals(), "res4d.nii.gz"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("is_connected", [False, True])
def test_each_map_gets_the_result_that_it_has_alone(flameo, is_connected):
    if is_connected:
        model = Node(IdentityInterface(list(flameo)), "flameo")
        model.inputs.trait_set(**flameo)
        peaks = init_stat_map_wf(out_dir="out", **QUICK)
        workflow = Workflow("study")
        for output, field in zip(flameo, ("stat_img", "df", "residuals"), strict=True):
            workflow.connect(model, output, peaks, f"inputnode.{field}")
    else:
        workflow = init_stat_map_wf(*flameo.values(), out_dir="out", **QUICK)
    workflow.base_dir = str(Path("work").absolute())
    workflow.run()
    results = dlm.load_results("out")
    assert list(results) == ["tstat1", "tstat2"]
    for t_map, result in zip(flameo["tstats"], results.values(), strict=True):
        alone = dlm.peak_inference_from_map(t_map, 11, flameo["res4d"], **QUICK)
        assert_same_peaks(result.peaks, alone.peaks)
    assert len(list(Path("work").rglob("covariance/*/*.json"))) == 1


def test_maps_of_one_name_or_of_other_voxels_are_refused(flameo, study):
    t = nib.load(flameo["tstats"][1]).get_fdata()
    (study.folder / "other").mkdir()
    same_name = study.save(t, "other/tstat1.nii.gz")
    t[:7] = float("nan")
    half = study.save(t, "tstat3.nii.gz")
    for second, cause in ((same_name, "share the name"), (half, "at other voxels")):
        workflow = init_stat_map_wf([flameo["tstats"][0], second], 11, fwhm=6, **QUICK)
        with pytest.raises(RuntimeError, match=cause):
            workflow.run()


def test_where_one_result_is_due_a_list_is_refused(flameo):
    with pytest.raises(dlm.InputError, match="2 maps were given"):
        dlm.peak_inference_from_map(*flameo.values())
