import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats
from studies import reference, said

import nipype_dlm as dlm
from nipype_dlm.classical.random_field import RandomField
from nipype_dlm.model.statistic import Statistic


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
    assert "report p_fwe_size or p_fwe_mass" in said(result, "notes")


@pytest.mark.slow
def test_no_cluster_and_bad_thresholds(study, cli, refused):
    assert "stricter" in refused("run", *study.paths, "--cluster-threshold", 0.4, "--flips", 0)
    assert "without cluster_threshold" in refused("run", *study.paths, "--extent", 5)
    result = cli(
        "run", *study.paths, "--cluster-threshold", 500, "--height-threshold", 500, "--compare"
    )
    assert result["intercept"].clusters.empty


def test_a_flat_topped_cluster_is_listed_at_its_peak():
    values = np.zeros((9, 9, 9))
    values[0:3, 4, 4] = 6
    image, mask = (nib.Nifti1Image(one, np.eye(4)) for one in (values + 0.1, np.ones((9, 9, 9))))
    result = dlm.peak_inference_from_map(image, df=20, fwhm=3, mask=mask, cluster_threshold=0.001)
    # Of a plateau, the peak is the first voxel with the most neighbours.
    assert result.clusters[["i", "j", "k"]].to_numpy().tolist() == [[1, 4, 4]]
    assert result.clusters["q_fdr_peak"].notna().all()
