import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from studies import smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.domains.neighborhoods import neighbor_offsets
from nipype_dlm.inference.theory import PeakCount
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.noise_model import NoiseModel
from nipype_dlm.noise.simulation import GaussianNoise
from nipype_dlm.options import Options

Covariance = dlm.NeighborhoodCovariance


@pytest.mark.parametrize(
    ("df", "rho", "u", "bonferroni", "bound"),
    [
        (None, 0.5, 4.656, 0.053, 0.052),
        (None, 0.8572, 4.520, 0.101, 0.051),
        (10, 0.8572, 9.156, 0.058, 0.053),
        (20, 0.96, 5.633, 0.267, 0.050),
    ],
)
@pytest.mark.slow
def test_the_bound_at_simulated_thresholds_of_a_periodic_lattice(df, rho, u, bonferroni, bound):
    law = dlm.mcdlm(Covariance.from_rho(rho), df, rtol=0.004)
    assert 32**3 * law.peak_rate * law.sf(u) == pytest.approx(bound, abs=0.0015)
    assert 32**3 * np.exp(Statistic.from_df(df).logsf(u)) == pytest.approx(bonferroni, abs=0.001)


@pytest.mark.slow
def test_family_wise_error_in_a_thin_folded_mask():
    shape, rng, maxima = (18, 18, 18), np.random.default_rng(0), {10: [], 30: []}
    mask = np.abs(smooth_noise(1, shape, 2)[0]) < 0.6
    noise = GaussianNoise(shape, rho=0.86)
    for _ in range(3000):
        fields = noise.draw(31, rng)[:, mask]
        for df, found in maxima.items():
            found.append((fields[0] / np.sqrt((fields[1 : df + 1] ** 2).mean(axis=0))).max())
    for df, found in maxima.items():
        stat = nib.Nifti1Image(
            fields[0, 0] * mask * 1.0 + rng.standard_normal(shape) * mask, np.eye(4)
        )
        result = dlm.peak_inference_from_map(
            stat, df, covariance=Covariance.from_rho(0.86), rtol=0.02
        )
        assert 0.035 < np.mean(np.array(found) > result.summary["thresholds"]["fwe_height"]) < 0.06


def test_sampling_patterns_equals_summing_them():
    mask = np.random.default_rng(0).random((5, 6)) > 0.3
    cov = Covariance.from_rho([0.9, 0.8])
    u = 4.0
    offsets, padded = neighbor_offsets("full", 2), np.pad(mask, 1)
    laws = [
        dlm.mcdlm(cov, 12, offsets[padded[tuple((v + offsets).T)]]) for v in np.argwhere(padded)
    ]
    noise = NoiseModel(cov, Lattice(mask[..., None], np.eye(4)))
    count = PeakCount(noise, Statistic.from_df(12), Options(rtol=0.003))
    expected = sum(law.peak_rate * law.sf(u) for law in laws)
    assert np.exp(count.log_above(np.array(u))) == pytest.approx(expected, rel=0.015)


def test_p_fwe_in_the_table(study, by_theory):
    both = dlm.peak_inference(study.paths, study.mask_path, two_sided=True, compare=True, flips=0)
    table = both.peaks
    assert table.loc[0, "p_fwe"] == pytest.approx(2 * by_theory.peaks.loc[0, "p_fwe"])
    bonferroni = np.minimum(2 * 1680 * stats.t.sf(table["stat"] * table["sign"], 11), 1)
    np.testing.assert_allclose(table["p_fwe_bonferroni"], bonferroni)
    for column in ("p_fwe", "p_fwe_worsley", "p_fwe_worsley_voxelwise"):
        assert (table[column] <= bonferroni * (1 + 1e-6)).all()
    assert all(table[column].is_monotonic_increasing for column in table.filter(like="p_fwe"))
    values = by_theory.stat_img.get_fdata().copy()
    values[10, 10, 8] = by_theory.summary["thresholds"]["fwe_height"]
    again = dlm.peak_inference_from_map(
        nib.Nifti1Image(values, study.affine), 11, covariance=by_theory.covariance
    )
    assert again.peaks.loc[1, "p_fwe"] == pytest.approx(0.05)
