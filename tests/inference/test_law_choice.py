import numpy as np
import pytest
from studies import accepted, said

import nipype_dlm as dlm
from nipype_dlm.domains.neighborhoods import neighbor_offsets


@pytest.mark.slow
def test_methods_in_an_analysis(study, cli):
    common = ["run", *study.paths, "--mask", study.mask_path, "--connectivity", 6, "--kappa", 0.8]
    compared = cli(*common, "--compare")["intercept"]
    table, rho = compared.peaks, compared.covariance.rho
    for method in ("adlm", "rft", "lookup", "mcdlm-z"):
        alone, column = (
            cli(*common, "--method", method)["intercept"].peaks,
            method.replace("-", "_"),
        )
        np.testing.assert_array_equal(
            table[[f"p_{column}", f"q_{column}"]], alone[["p_peak", "q_fdr"]]
        )
        assert (
            compared.summary["comparison"]["methods"][method]["n_fdr"] == alone["significant"].sum()
        )
    np.testing.assert_allclose(table["p_rft"], dlm.continuous_rft(3, 0.8).sf(table["zscore"]))
    offsets = neighbor_offsets(6, 3)
    for peak in table.drop_duplicates("n_neighbors").itertuples():
        inside = study.mask[tuple((offsets + np.array([peak.i, peak.j, peak.k])).T)]
        assert peak.p_adlm == pytest.approx(dlm.adlm(rho, inside @ np.abs(offsets)).sf(peak.zscore))


@pytest.mark.slow
def test_methods_say_when_they_do_not_apply(study):
    misfit = accepted("method-misfit", dlm.peak_inference, study.paths, method="adlm")
    assert "partial connectivity only" in said(misfit)
    result = dlm.peak_inference(study.paths, contrast="F:intercept", compare=True, rtol=0.1)
    assert list(result.summary["comparison"]["methods"]) == ["mcdlm"]
    assert "Gaussianized F" in said(result, "notes")
