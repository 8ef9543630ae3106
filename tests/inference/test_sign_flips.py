"""P-values from sign flips, against a count over every pattern and against nilearn."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from brute_flips import all_maps, all_paired_maps, as_image, is_peak
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.inference import null_tally
from nipype_dlm.inference.null_maps import Batch, NullMaps, PeakSearch
from nipype_dlm.inference.reduced_model import ReducedModel
from nipype_dlm.inference.shuffles import SignFlips
from nipype_dlm.model.study import Fit
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.arguments import start_group

SHAPE = (10, 10, 10)
# The cube's pools: 0 is its interior, 1 its faces, and 2 its edges with its corners.
POOLS = np.minimum(np.isin(np.indices(SHAPE), [0, 9]).sum(axis=0), 2)


def subjects(n, seed=0, effect=2.5):
    fields = smooth_noise(n, SHAPE, 0.7, seed)
    fields[:, 4, 5, 5] += effect
    fields[:, 7, 2, 2] -= effect
    return fields


def covariates(n):
    rng = np.random.default_rng(5)
    return np.column_stack([rng.lognormal(size=n), rng.standard_normal((n, 2)), np.ones(n)])


def flipped(fields, design=None, contrast=None, **options):
    return dlm.peak_inference(as_image(fields), None, design, contrast, method="flips", **options)


def assert_counted(result, maps, two_sided=False, boundary="exact", height_threshold=-np.inf):
    """The table has the first map's peaks, and p-values that are shares of all the maps'."""
    peaks = result.peaks
    places = tuple(peaks[["i", "j", "k"]].to_numpy().T)
    observed = np.array([maps[0], -maps[0]] if two_sided else [maps[0]])
    is_tested = is_peak(observed) & (observed > height_threshold)
    if boundary == "exclude":
        is_tested &= POOLS == 0
    heights = np.sort(observed[is_tested])[::-1]
    assert len(heights) > 3
    np.testing.assert_allclose(peaks["stat"] * peaks.get("sign", 1), heights, rtol=1e-9)
    maxima = (np.abs(maps) if two_sided else maps).max(axis=(1, 2, 3))
    reached = [np.mean(maxima >= height - 1e-9) for height in heights]
    np.testing.assert_allclose(peaks["p_fwe"], reached, rtol=1e-12)
    is_null_peak = is_peak(maps) & (maps > height_threshold)
    pools = [maps[is_null_peak & (pool == POOLS)] for pool in range(3)]
    for height, pool, p in zip(heights, POOLS[places], peaks["p_peak"], strict=True):
        null = pools[pool if boundary == "exact" else 0]
        # Residuals are stored as 32-bit floats, so a tie this near may fall either way.
        fewest, most = (max(np.sum(null >= height + near), 1) for near in (2e-6, -2e-6))
        assert fewest - 1e-6 <= p * len(null) <= most + 1e-6
    assert (peaks["p_peak_se"] == 0).all()
    assert result.summary["flips"]["exact"]
    assert result.summary["flips"]["n_maps"] == len(maps)


@pytest.fixture(scope="module")
def ten():
    fields = subjects(10)
    return fields, all_maps(fields)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"two_sided": True},
        {"height_threshold": 2.0},
        {"height_threshold": 2.0, "two_sided": True},
        {"boundary": "interior"},
        {"boundary": "exclude"},
    ],
    ids=str,
)
def test_ten_subjects_against_all_1024_patterns(ten, options):
    fields, maps = ten
    assert_counted(flipped(fields, **options), maps, **options)


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_covariate_with_nuisance_columns(two_sided):
    fields = subjects(8, seed=1)
    matrix = covariates(8)
    result = flipped(fields, matrix, [1, 0, 0, 0], two_sided=two_sided)
    assert_counted(result, all_maps(fields, matrix[:, :1], matrix[:, 1:]), two_sided)


def test_a_difference_of_two_columns():
    fields = subjects(8, seed=2)
    groups = np.repeat(np.eye(2), [3, 5], axis=0)
    maps = all_maps(fields, groups[:, 1:], np.ones((8, 1)))
    assert_counted(flipped(fields, groups, [-1, 1]), maps)


def test_an_f_test():
    fields = subjects(8, seed=3)
    matrix = covariates(8)
    result = flipped(fields, matrix, np.eye(4)[:2])
    assert_counted(result, all_maps(fields, matrix[:, :2], matrix[:, 2:]))


def test_repeated_measures_flip_whole_subjects(study):
    own = 3 * subjects(7, seed=4)
    visits = {"pre": own + subjects(7, seed=5, effect=0), "post": own + subjects(7, seed=6)}
    rows = [
        (study.save(fields[n], f"visits/sub-{n + 1}_{name}.nii"), f"sub-{n + 1}", name)
        for name, fields in visits.items()
        for n in range(7)
    ]
    table = pd.DataFrame(rows, columns=["file", "participant_id", "condition"])
    contrasts = {"change": "post - pre", "mean": "mean"}
    results = dlm.peak_inference(list(table["file"]), None, table, contrasts, method="flips")
    assert_counted(results["change"], all_paired_maps(visits["pre"], visits["post"]))
    assert_counted(results["mean"], all_maps((visits["pre"] + visits["post"]) / 2))


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    lowest=st.floats(0.05, 0.99),
    connectivity=st.sampled_from([6, 18, 26]),
    n_tested=st.integers(1, 2),
)
def test_the_high_peaks_are_all_the_peaks_above_a_height(seed, lowest, connectivity, n_tested):
    is_inside = np.random.default_rng(seed).random(SHAPE) < 0.8
    mask = nib.Nifti1Image(is_inside.astype(np.uint8), np.eye(4))
    design = {"design": covariates(9), "contrast": np.eye(4)[:n_tested]}
    start = start_group({"images": as_image(subjects(9, seed)), "mask": mask, **design})
    steps = pipeline.steps_named("design", "mask", "fit")
    (fit,) = pipeline.run_steps(steps, *start)
    model = ReducedModel(Fit(fit.stat_map, fit.effect, fit.residuals, fit.model))
    flips = SignFlips(model.sign_of_row, model.n_signs, 20, in_pairs=False, seed=seed)
    directions = (1, -1) if model.statistic.kind == "t" else (1,)
    maps = NullMaps(model, flips, np.float64)
    search = PeakSearch(maps, fit.domain.neighbors(connectivity), directions, lowest, np.inf)
    numbers = range(1, 11)
    batches = [Batch(numbers, flips.draw(numbers), is_whole) for is_whole in (True, False)]
    every, high = map(search.searched, search.scan(batches, n_threads=1))

    def rows(peaks):
        table = np.column_stack([peaks.values, peaks.voxels, peaks.maps])
        return table[np.lexsort(table.T)]

    expected = rows(every.peaks)
    np.testing.assert_allclose(rows(high.peaks), expected[expected[:, 0] > lowest])
    n_sides = len(directions)
    np.testing.assert_allclose(high.extremes[:n_sides], every.extremes[:n_sides])


def test_random_flips_with_the_shortcut_estimate_the_exact_count(monkeypatch):
    fields = subjects(13, seed=7, effect=1.5)
    exact = flipped(fields, flips=2**13).peaks
    # As for a whole brain, where most maps give only their high peaks.
    monkeypatch.setattr(null_tally, "_WHOLE_VALUES", 0)
    drawn = flipped(fields, flips=4000).peaks
    is_common = exact["p_peak"].between(0.001, 0.99)
    errors = ((drawn["p_peak"] - exact["p_peak"]) / drawn["p_peak_se"])[is_common]
    assert len(errors) > 20
    assert 0.3 < errors.abs().max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("two_sided", [False, True])
def test_one_sample_agrees_with_nilearns_permutations(two_sided):
    from nilearn.mass_univariate import permuted_ols

    n_maps = 3000
    fields = subjects(20, seed=8, effect=1)
    peaks = flipped(fields, flips=n_maps, two_sided=two_sided).peaks
    theirs = permuted_ols(
        np.ones((20, 1)),
        fields.reshape(20, -1),
        model_intercept=False,
        n_perm=n_maps,
        two_sided_test=two_sided,
        random_state=0,
        output_type="dict",
    )
    places = tuple(peaks[["i", "j", "k"]].to_numpy().T)
    np.testing.assert_allclose(peaks["stat"], theirs["t"].reshape(SHAPE)[places])
    p = 10 ** -theirs["logp_max_t"].reshape(SHAPE)[places]
    middle = (p + peaks["p_fwe"]) / 2
    error = np.sqrt(2 * middle * (1 - middle) / n_maps)
    assert middle.between(0.005, 0.95).sum() >= 2
    assert (abs(peaks["p_fwe"] - p) <= 4 * error + 1 / n_maps).all()


@pytest.mark.parametrize("boundary", ["exact", "interior"])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("flips", [10, 201])
def test_no_p_value_is_zero_and_the_summary_gives_the_smallest(flips, two_sided, boundary):
    fields = subjects(20, effect=6)
    fields[:, 0, 0, 0] += 20
    result = flipped(fields, flips=flips, two_sided=two_sided, boundary=boundary)
    record = result.summary["flips"]
    assert result.peaks["p_fwe"].min() == record["smallest_p_fwe"] == 1 / flips
    assert 0 < record["smallest_p_peak"] <= result.peaks["p_peak"].min()
    assert np.isfinite(result.peaks["p_peak_se"]).all()
    assert not record["exact"]


@pytest.mark.parametrize(
    ("n", "options", "remedy"),
    [
        (4, {}, "0.0625. It takes more subjects."),
        (5, {"two_sided": True}, "0.0625. It takes more subjects."),
        (12, {"flips": 19}, "0.0526. Ask for more --flips."),
        (5, {}, None),
        (12, {"flips": 20}, None),
    ],
)
def test_too_few_flips_to_reach_alpha(n, options, remedy):
    result = flipped(subjects(n, effect=100), **options)
    assert ("too few sign flips" in said(result)) == (remedy is not None)
    assert (result.summary["thresholds"]["fwe_height"] is None) == (remedy is not None)
    assert remedy is None or remedy in said(result)


def test_no_peak_above_the_threshold():
    assert flipped(subjects(12), flips=100, height_threshold=100).peaks.empty


def test_a_fitted_map_is_refused(baseline, refused):
    reason = "Null maps need the subjects' images"
    with pytest.raises(dlm.InputError, match=reason):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, method="flips")
    nib.save(baseline.stat_img, "t.nii")
    assert reason in refused("map", "t.nii", "--fwhm", 6, "--method", "flips")


def test_only_the_seed_changes_the_result():
    def peaks(**options):
        return flipped(subjects(14), covariates(14), [1, 0, 0, 0], flips=1500, **options).peaks

    expected = peaks(n_procs=1)
    assert_same_peaks(peaks(n_procs=2), expected, rtol=0)
    assert_same_peaks(peaks(flip_jobs=3), expected, rtol=0)
    assert not peaks(seed=1)["p_peak"].equals(expected["p_peak"])


@pytest.mark.parametrize("flips", [10, 100])
def test_results_are_saved_and_loaded(flips):
    result = flipped(subjects(12), flips=flips, no_report=True)
    result.save("out")
    loaded = dlm.load_results("out")["intercept"]
    assert_same_peaks(loaded.peaks, result.peaks)
    for key in ("flips", "thresholds", "warnings"):
        assert loaded.summary[key] == result.summary[key]


def test_a_noisy_image_is_named_without_doubting_the_flips():
    fields = subjects(12)
    fields[3] *= 4
    warnings = said(flipped(fields, flips=100))
    assert "times the usual size" in warnings
    assert "assumes equal variances" not in warnings
