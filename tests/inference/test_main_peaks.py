"""Main peaks, their false discovery rate, and a cluster's further maxima."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshes import flat_mesh
from scipy import ndimage, stats
from scipy.spatial.distance import cdist
from spheres import POINTS, analyse
from studies import smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains.distances import along_mesh
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.inference.main_peaks import find_main
from nipype_dlm.options import Options
from validation.thinning import run_studies

XYZ = ["x_mm", "y_mm", "z_mm"]
QUICK = {"rtol": 0.2, "no_report": True}


def by_brute_force(distances, kinds, reach):
    main = []
    for index, kind in enumerate(kinds):
        near = [m for m in sorted(set(main)) if kinds[m] == kind and distances[index, m] <= reach]
        main.append(min(near, key=lambda m: distances[index, m], default=index))
    return np.array(main, int)


@given(st.integers(0, 10**6), st.floats(0, 30), st.integers(0, 60))
def test_each_peak_lies_under_the_nearest_higher_main_peak(seed, reach, n):
    rng = np.random.default_rng(seed)
    affine = nib.affines.from_matvec(np.diag([2, 3, 4]) + rng.normal(0, 0.3, (3, 3)))
    lattice = Lattice(np.ones((9, 8, 7), bool), affine)
    voxels = rng.choice(lattice.n_voxels, n, replace=False)
    kinds = rng.choice([-1, 1], n)
    places = lattice.positions(voxels)
    expected = by_brute_force(cdist(places, places), kinds, reach)
    assert find_main(lattice, voxels, kinds, reach).tolist() == expected.tolist()


@pytest.mark.parametrize("distance", [0, 9, 20])
def test_the_columns_are_those_of_focused_bh(study, distance):
    result = dlm.peak_inference(
        study.paths, two_sided=True, min_distance=distance, alpha=0.3, **QUICK
    )
    peaks = result.peaks
    main = by_brute_force(cdist(peaks[XYZ], peaks[XYZ]), peaks["sign"].to_numpy(), distance)
    assert peaks["main_peak"].tolist() == (main + 1).tolist()
    is_main = main == np.arange(len(peaks))
    q = stats.false_discovery_control(np.where(is_main, peaks["p_peak"], 1))
    np.testing.assert_allclose(peaks["q_fdr_main"], np.where(is_main, q, np.nan))
    np.testing.assert_allclose(peaks["q_fdr"], stats.false_discovery_control(peaks["p_peak"]))
    assert result.summary["counts"]["n_significant_main"] == (q <= 0.3).sum() == len(result.table)


def test_paths_on_a_flat_mesh_are_nearly_straight():
    mesh = flat_mesh(25)
    middle = np.linalg.norm(mesh.coordinates - mesh.coordinates.mean(axis=0), axis=1).argmin()
    straight = np.linalg.norm(mesh.coordinates - mesh.coordinates[middle], axis=1)
    along, _ = along_mesh(mesh, np.array([middle]), np.inf)
    is_near = (straight > 0) & (straight < straight.max() / 3)
    assert along[is_near] / straight[is_near] == pytest.approx(1.02, abs=0.02001)


def test_on_a_mesh_distance_goes_along_the_surface(spheres):
    # The spheres are 40 mm through, 63 mm round to the far side, and 20 mm apart.
    peaks = analyse(spheres.gifti_stacks(), spheres.meshes, min_distance=45).peaks
    main = peaks.set_index("peak").loc[peaks["main_peak"]]
    assert main["structure"].tolist() == peaks["structure"].tolist()
    directions = POINTS[peaks["vertex"].to_numpy(int)] / 20
    arcs = 20 * np.arccos((directions @ directions.T).clip(-1, 1))
    assert arcs[np.arange(len(peaks)), peaks["main_peak"] - 1].max() < 45 * 1.02
    for _, own in peaks[peaks["q_fdr_main"].notna()].groupby("structure"):
        assert len(own) > 1
        assert arcs[np.ix_(own.index, own.index)][np.triu_indices(len(own), 1)].min() > 45 / 1.05


@pytest.mark.slow
def test_thinning_by_hand_breaks_the_rate_and_main_peaks_keep_it():
    shape = (22, 22, 22)
    cohort = smooth_noise(24, shape, 0.6).reshape(24, -1)
    lattice = Lattice(np.ones(shape, bool), np.diag([4.0, 4, 4, 1]))
    shares = run_studies(cohort - cohort.mean(axis=0), lattice, "signed-24", 40, 22, Options())
    for method in ("mcdlm", "flips"):
        main, by_hand = shares[method, "main peaks"], shares[method, "thinned by hand"]
        assert main.mean() < 0.05 + 2 * main.sem()
        assert by_hand.mean() > 0.05 + 2 * by_hand.sem()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cluster_lists_three_maxima_that_lie_apart(sign):
    values = smooth_noise(1, (30, 30, 12), 1.0)[0] + 2.2
    image = nib.Nifti1Image(sign * values, np.diag([2.0, 2, 2, 1]))
    options = {"cluster_threshold": 3.0, "two_sided": True, "connectivity": 18, **QUICK}
    result = dlm.peak_inference_from_map(image, stat="z", fwhm=5, **options)
    touching = ndimage.generate_binary_structure(3, 2)
    labels, _ = ndimage.label(values > 3, touching)
    is_maximum = values == ndimage.maximum_filter(values, footprint=touching, mode="constant")
    counts = set()
    for cluster in result.clusters.to_dict("records"):
        own = is_maximum & (labels == labels[cluster["i"], cluster["j"], cluster["k"]])
        apart = []
        for place in 2 * np.argwhere(own)[np.argsort(-values[own])]:
            if all(np.linalg.norm(place - other) > 8 for other in apart):
                apart.append(place)
        endings = [end for end in ("", "_2", "_3") if pd.notna(cluster[f"stat{end}"])]
        listed = [[cluster[axis + end] for axis in XYZ] for end in endings]
        assert listed == np.array(apart[:3]).tolist()
        numbers = [cluster[f"peak{end}"] for end in endings]
        assert result.peaks.set_index("peak").loc[numbers, XYZ].to_numpy().tolist() == listed
        counts.add(len(apart))
    assert {1, 2} < counts
    assert max(counts) > 3


@pytest.mark.parametrize("shape", [(5, 5, 5), (30, 30, 30)])
def test_the_interface_refuses_a_mask_on_another_grid(study, baseline, shape):
    baseline.peaks.to_csv("peaks.tsv", sep="\t", index=False)
    mask = study.save(np.ones(shape, np.uint8), "other.nii", np.eye(4))
    with pytest.raises(dlm.InputError, match="same mask_file as FindPeaks"):
        dlm.interfaces.FindMainPeaks(peaks_file="peaks.tsv", mask_file=mask).run()
