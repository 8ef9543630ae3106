"""The covariance's bias is corrected by the residuals' degrees of freedom, not the map's."""

from pathlib import Path

import numpy as np
import pytest

import nipype_dlm as dlm

pytestmark = pytest.mark.filterwarnings("ignore::nipype_dlm.AnalysisWarning")


def flame_folder(study, baseline, tdof, weighted):
    residuals = study.residuals()
    if weighted:
        weights = np.random.default_rng(0).uniform(0.5, 2, residuals.shape)
        residuals = residuals - np.average(residuals, -1, weights)[..., None]
    stat = study.save(baseline.stat_img.get_fdata(), "stats/tstat1.nii.gz")
    study.save(float(tdof) * study.mask, "stats/tdof_t1.nii.gz")
    if weighted:
        Path(stat).with_name("dof").write_text("11\n")
    return stat, study.save(residuals * study.mask[..., None], "stats/res4d.nii.gz")


@pytest.mark.parametrize(("tdof", "weighted"), [(6, False), (200, False), (6, True), (200, True)])
def test_each_serves_its_own_purpose(study, baseline, tdof, weighted):
    stat, residuals = flame_folder(study, baseline, tdof, weighted)
    result = dlm.peak_inference_from_map(stat, residuals=residuals, rtol=0.2, accept="df")
    assert ("accepted" in result.summary) == (tdof == 200)
    assert result.summary["statistic"]["df"] == [tdof]
    assert result.covariance.info["df"] == 11


@pytest.mark.slow
def test_in_the_workflow(study, baseline, cli):
    stat, residuals = flame_folder(study, baseline, 200, weighted=True)
    words = ["map", stat, "--residuals", residuals, "--rtol", 0.2, "--work-dir", "work"]
    for dof in (11, 10):
        Path(stat).with_name("dof").write_text(f"{dof}\n")
        (result,) = cli(*words, "--df", 200, "--accept", "df").values()
        assert result.summary["statistic"]["df"] == [200]
        assert result.covariance.info["df"] == dof
