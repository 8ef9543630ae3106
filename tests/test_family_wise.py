import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from studies import reference, said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.classical.random_field import RandomField
from nipype_dlm.classical.worsley import log_expected_peaks
from nipype_dlm.domains.neighborhoods import neighbor_offsets
from nipype_dlm.domains.stack import Stack
from nipype_dlm.inference.peak_count import PeakCount
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.simulation import GaussianNoise
from nipype_dlm.noise.smoothness import Smoothness, estimate_smoothness, resel_counts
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
def test_the_bound_at_simulated_thresholds_of_a_periodic_lattice(df, rho, u, bonferroni, bound):
    law = dlm.mcdlm(Covariance.from_rho(rho), df, rtol=0.004)
    assert 32**3 * law.peak_rate * law.sf(u) == pytest.approx(bound, abs=0.0015)
    assert 32**3 * np.exp(Statistic.from_df(df).logsf(u)) == pytest.approx(bonferroni, abs=0.001)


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
    mask, cov, u = (
        np.random.default_rng(0).random((5, 6)) > 0.3,
        Covariance.from_rho([0.9, 0.8]),
        4.0,
    )
    offsets, padded = neighbor_offsets("full", 2), np.pad(mask, 1)
    laws = [
        dlm.mcdlm(cov, 12, offsets[padded[tuple((v + offsets).T)]]) for v in np.argwhere(padded)
    ]
    count = PeakCount(cov, Statistic.from_df(12), mask, offsets, Options(rtol=0.003))
    expected = sum(law.peak_rate * law.sf(u) for law in laws)
    assert np.exp(count.log_above(np.array(u))) == pytest.approx(expected, rel=0.015)


def test_p_fwe_in_the_table(study, baseline):
    both = dlm.peak_inference(study.paths, study.mask_path, two_sided=True, compare=True)
    table = both.peaks
    assert table.loc[0, "p_fwe"] == pytest.approx(2 * baseline.peaks.loc[0, "p_fwe"])
    bonferroni = np.minimum(2 * 1680 * stats.t.sf(table["stat"] * table["sign"], 11), 1)
    np.testing.assert_allclose(table["p_fwe_bonferroni"], bonferroni)
    for column in ("p_fwe", "p_fwe_worsley", "p_fwe_worsley_voxelwise"):
        assert (table[column] <= bonferroni * (1 + 1e-6)).all()
    assert all(table[column].is_monotonic_increasing for column in table.filter(like="p_fwe"))
    values = baseline.stat_img.get_fdata().copy()
    values[10, 10, 8] = baseline.summary["thresholds"]["fwe_height"]
    again = dlm.peak_inference_from_map(
        nib.Nifti1Image(values, study.affine), 11, covariance=baseline.covariance
    )
    assert again.peaks.loc[1, "p_fwe"] == pytest.approx(0.05)


@pytest.mark.parametrize("row", reference("spm12_rft.json"))
def test_spm12s_own_numbers(row):
    df = {"Z": None, "T": row["df"][1], "F": row["df"]}[row["stat"]]
    field, u = RandomField(Statistic.from_df(df), np.array(row["resels"], float)), row["u"]
    ours = {
        "p_fwe_peak": field.p_fwe_peak(np.array([u]))[0],
        "expected_clusters": field.expected_clusters(u),
        "expected_resels_per_cluster": field.expected_extent(u),
        "p_cluster_k0.5": field.p_cluster(u, 0.5),
        "p_fwe_cluster_k0.5": field.p_set(u, 0.5),
        "p_set_c3_k0.15": field.p_set(u, 0.15, 3),
    }
    # SPM takes 1 - cdf, which rounds at about 1e-16.
    assert ours == pytest.approx({key: row[key] for key in ours}, rel=1e-6, abs=5e-16)


@given(st.lists(st.tuples(st.integers(2, 9), st.floats(0.5, 8)), min_size=1, max_size=3))
def test_resel_counts_of_a_box(axes):
    shape, fwhm = zip(*axes, strict=True)
    sides = (np.array(shape) - 1) / fwhm
    counts = resel_counts(np.pad(np.ones(shape, bool), 1), np.array(fwhm))
    np.testing.assert_allclose(counts, np.poly(-sides), atol=1e-9)


def test_a_hollow_box_has_euler_characteristic_two():
    assert (
        resel_counts(np.pad(np.zeros((3, 3, 3), bool), 2, constant_values=True), np.ones(3))[0] == 2
    )


def test_the_fwhm_of_simulated_noise_is_recovered():
    fwhm, shape = np.array([5.0, 7, 6]), (64, 64, 64)
    noise = smooth_noise(21, shape, fwhm / np.sqrt(8 * np.log(2)))
    mask = np.linalg.norm(np.indices(shape) - 31.5, axis=0) < 31
    estimate = estimate_smoothness(Stack((noise - noise.mean(axis=0))[:, mask]), mask)
    np.testing.assert_allclose(estimate.fwhm, fwhm, rtol=0.04)
    np.testing.assert_allclose(np.nanmean(estimate.rho, axis=1), 4 ** -(fwhm**-2), atol=0.005)


WORSLEYS_TABLE_1 = np.array(
    [
        (5.71, 0.0015, 0.0009),
        (5.29, 0.0098, 0.0057),
        (5.18, 0.0158, 0.0092),
        (5.17, 0.0162, 0.0095),
        (5.17, 0.0164, 0.0096),
        (5.15, 0.0178, 0.0104),
        (5.13, 0.0192, 0.0111),
        (5.11, 0.0211, 0.0123),
        (5.09, 0.0227, 0.0132),
        (4.92, 0.0470, 0.0272),
        (4.77, 0.0862, 0.0495),
        (4.59, 0.1805, 0.1031),
        (4.54, 0.2241, 0.1277),
    ]
)


def test_worsleys_table_1_in_an_ellipsoid_of_his_size():
    mask = (((np.indices((64, 80, 14)).T - [31.5, 39.5, 6.5]) / [30, 38, 6.5]) ** 2).sum(-1).T < 1
    assert mask.sum() == pytest.approx(31_000, rel=0.01)
    t, bonferroni, averaged = WORSLEYS_TABLE_1.T
    rho = Smoothness.uniform(np.array([0.87, 0.89, 0.27]), mask).rho
    np.testing.assert_allclose(mask.sum() * stats.t.sf(t, 110), bonferroni, rtol=0.1)
    ours = np.exp(log_expected_peaks(Statistic.from_df(110), t, mask, rho, averaged=True))
    cov = Covariance.from_rho([0.87, 0.89, 0.27])
    exact = PeakCount(
        cov, Statistic.from_df(110), mask, neighbor_offsets(6, 3), Options(rtol=0.003)
    )
    np.testing.assert_allclose(ours, np.exp(exact.log_above(t)), rtol=0.02)
    # No mask gives the printed DLM column: edges only raise the bound, and even without any it
    # is more than 10% above the paper's highest rows. docs/methods.md has the figures.
    law = dlm.mcdlm(cov, 110, "partial", rtol=0.003)
    least = law.peak_rate * law.sf(t) / stats.t.sf(t, 110)
    assert (least[:9] > 1.1 * (averaged / bonferroni)[:9]).all()


def test_worsleys_voxelwise_bound_is_a_sum_of_adlm_laws():
    rng, mask, u = np.random.default_rng(0), np.ones((3, 4), bool), np.array([2.5, 4])
    rho = rng.uniform(0.2, 0.9, (2, 12))
    counts = [[2 - (i in (0, 2)), 2 - (j in (0, 3))] for i, j in np.argwhere(mask)]
    expected = sum(law.peak_rate * law.sf(u) for law in map(dlm.adlm, rho.T, counts))
    np.testing.assert_allclose(
        np.exp(log_expected_peaks(Statistic(), u, mask, rho, False)), expected, rtol=0.003
    )


def test_the_cluster_table(study, cli):
    result = cli("run", *study.paths, "--cluster-threshold", 0.02, "--extent", 3, "--two-sided")[
        "intercept"
    ]
    clusters, footnote, t = result.clusters, result.summary["clusters"], result.stat_img.get_fdata()
    u, structure = stats.t.isf(0.02, 11), ndimage.generate_binary_structure(3, 2)
    labels = {sign: ndimage.label(sign * t > u, structure)[0] for sign in (1, -1)}
    sizes = np.concatenate([np.bincount(found.ravel())[1:] for found in labels.values()])
    assert sorted(clusters["n_voxels"]) == sorted(sizes[sizes >= 3])
    for row in clusters.itertuples():
        inside = labels[row.sign] == labels[row.sign][row.i, row.j, row.k]
        assert (row.n_voxels, row.volume_mm3) == (inside.sum(), pytest.approx(27 * inside.sum()))
        assert row.sign * row.stat == (row.sign * t[inside]).max()
        own = inside[tuple(result.peaks[["i", "j", "k"]].to_numpy().T)] & (
            result.peaks["sign"] == row.sign
        )
        assert (result.peaks["cluster"] == row.cluster).equals(own)
    field = RandomField(Statistic.from_df(11), np.array(footnote["resel_counts"]))
    p = field.p_cluster(u, sizes / footnote["voxels_per_resel"])
    np.testing.assert_allclose(
        sorted(clusters["q_fdr_cluster"]), sorted(stats.false_discovery_control(p)[sizes >= 3])
    )
    np.testing.assert_allclose(
        clusters["p_fwe_cluster"],
        -np.expm1(-2 * field.expected_clusters(u) * clusters["p_cluster"]),
    )
    assert footnote["p_set"] == pytest.approx(
        stats.poisson.sf(len(clusters) - 1, footnote["expected_clusters"])
    )
    assert footnote["fwe_height"] == pytest.approx(stats.t.isf(0.025 / t.size, 11))
    assert "strict forming threshold" in said(result)


def test_no_cluster_and_bad_thresholds(study, cli, refused):
    assert "stricter" in refused("run", *study.paths, "--cluster-threshold", 0.4)
    assert "without cluster_threshold" in refused("run", *study.paths, "--extent", 5)
    result = cli(
        "run", *study.paths, "--cluster-threshold", 500, "--height-threshold", 500, "--compare"
    )
    assert result["intercept"].clusters.empty
