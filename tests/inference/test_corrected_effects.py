"""Effects at peaks, corrected for their selection, against truths that are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, stats
from studies import said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.inference import corrected_effects
from nipype_dlm.inference.corrected_effects import HighestPeaks
from nipype_dlm.inference.deconvolution import deconvolved_maps
from nipype_dlm.inference.drawn_errors import estimate_skew
from nipype_dlm.inference.sandwich import CR2Scaling
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.options import Options
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.step import Products
from validation.contest import as_images

SHAPE = (20, 20, 18)
LATTICE = Lattice(np.ones(SHAPE, bool), np.eye(4))
STEPS = pipeline.steps_named("fit", "find_peaks", "effects", "correct_effects")
ROW = np.arange(24)
TABLE = pd.DataFrame(
    {
        "group": np.array(["a", "b"])[ROW % 2],
        "arm": np.array(["x", "y", "z"])[ROW % 3],
        "age": np.random.default_rng(0).normal(40, 10, 24),
        "who": ROW // 2,
    }
)
QUICK = {"rtol": 0.2, "no_report": True, "no_assumption_check": True}


def noise(n=24, seed=0):
    return smooth_noise(n, SHAPE, 1.2, seed).reshape(n, -1)


def analysed(rows, formula=None, contrast=None, options=None, table=TABLE, **columns):
    data = as_images(rows, LATTICE)
    table = None if formula is None else table
    design = load_design(data.names, table, formula, contrast, uses_flips=True, **columns)
    start = Products(data=data, design=design)
    (done,) = pipeline.run_steps(STEPS, start, options or Options(n_procs=1))
    return done.peaks, LATTICE.voxels_of(done.peaks), done.summary


def pooled_d(first, second):
    variances = first.var(axis=0, ddof=1), second.var(axis=0, ddof=1)
    return (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(np.mean(variances, axis=0))


@pytest.mark.parametrize(
    ("formula", "contrast"),
    [("group", "a - b"), ("0 + group", "2 -2"), ("C(group, contr.sum)", "0 1")],
)
def test_d_of_a_difference_is_the_textbooks_in_any_coding(formula, contrast):
    rows = noise()
    peaks, voxels, _ = analysed(rows, formula, contrast)
    np.testing.assert_allclose(peaks["cohens_d"], pooled_d(rows[::2], rows[1::2])[voxels])


def test_d_of_a_mean_and_of_pairs():
    rows = noise()
    peaks, voxels, _ = analysed(rows)
    np.testing.assert_allclose(peaks["cohens_d"], (rows.mean(0) / rows.std(0, ddof=1))[voxels])
    peaks, voxels, summary = analysed(rows, "who + group", "a - b", subject="who")
    gaps = rows[::2] - rows[1::2]
    np.testing.assert_allclose(peaks["cohens_d"], (gaps.mean(0) / gaps.std(0, ddof=1))[voxels])
    assert summary["effects"]["relative_to"] == "the SD of the participants' own differences"


def test_r_and_r_squared_are_the_textbooks():
    rows = noise()
    peaks, voxels, _ = analysed(rows, "age", "age")
    r = [stats.pearsonr(TABLE["age"], rows[:, voxel]).statistic for voxel in voxels]
    np.testing.assert_allclose(peaks["partial_r"], r)
    assert "cohens_d" not in peaks
    peaks, voxels, _ = analysed(rows, "arm", "F:arm")
    values = pd.DataFrame(rows[:, voxels])
    between = values.groupby(TABLE["arm"]).transform("mean")
    np.testing.assert_allclose(peaks["partial_r2"], between.var() / values.var())
    assert "effect_corrected" not in peaks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "contrast", "columns"),
    [
        ("1", "mean", {}),
        ("group", "b - a", {}),
        ("age", "age", {}),
        ("who + group", "b - a", {"subject": "who"}),
        ("1", "mean", {"blocks": "who"}),
    ],
)
def test_the_interval_covers_a_known_truth_and_little_bias_is_left(formula, contrast, columns):
    regressor = {"mean": 1 + 0 * ROW, "b - a": ROW % 2, "age": TABLE["age"]}[contrast]
    size = {"mean": 0.3, "b - a": 0.6, "age": 0.03}[contrast]
    errors = []
    for seed in range(12):
        truth = size * smooth_noise(1, SHAPE, 2.0, 100 + seed).ravel()
        rows = noise(seed=seed) + np.outer(regressor, truth)
        if columns:
            rows += noise(12, 200 + seed)[ROW // 2]
        peaks, voxels, _ = analysed(rows, formula, contrast, Options(two_sided=True), **columns)
        own = peaks[["effect", "effect_corrected", "effect_low", "effect_high"]]
        errors.append(
            own.sub(truth[voxels], axis=0).assign(se=peaks["effect_se"], sign=peaks["sign"])[:40]
        )
    errors = pd.concat(errors)
    assert 0.90 <= np.mean((errors["effect_low"] <= 0) & (errors["effect_high"] >= 0)) <= 0.99
    plain, corrected = (
        np.mean(errors[name] * errors["sign"] / errors["se"])
        for name in ("effect", "effect_corrected")
    )
    assert plain > 1
    assert abs(corrected) < plain / 4


def blobs(centres, sigma):
    distances = np.square(np.argwhere(LATTICE.mask)[:, None] - centres).sum(axis=-1).min(axis=1)
    return np.exp(-distances / (2 * sigma**2))


@pytest.mark.slow
def test_the_peaks_that_rough_noise_puts_on_a_broad_effect_are_corrected_too():
    truth = 1.2 * blobs([[6, 6, 8], [14, 14, 9]], sigma=3)
    errors = []
    for seed in range(12):
        peaks, voxels, _ = analysed(smooth_noise(24, SHAPE, 0.5, seed).reshape(24, -1) + truth)
        own = peaks[["effect", "effect_corrected"]].sub(truth[voxels], axis=0)
        errors.append(own.div(peaks["effect_se"], axis=0)[:30])
    plain, corrected = pd.concat(errors).mean()
    assert plain > 1
    assert abs(corrected) < plain / 4


@pytest.mark.slow
def test_narrow_effects_beside_a_broad_one_are_not_smoothed_away_as_noise(monkeypatch):
    narrow = 8 * blobs([[16, 16, 3], [16, 3, 14], [3, 16, 14], [16, 16, 14]], sigma=0.8)
    truth = (5 * blobs([[6, 6, 6]], sigma=4) + narrow) / np.sqrt(50)

    def errors_at_narrow_effects():
        for seed in range(12):
            peaks, voxels, _ = analysed(noise(50, seed) + truth)
            own = (peaks["effect_corrected"] - truth[voxels]) / peaks["effect_se"]
            yield from own[narrow[voxels] > 4]

    smoothed = list(errors_at_narrow_effects())
    monkeypatch.setattr(corrected_effects, "without_rough_noise", lambda heights, *_: heights)
    unsmoothed = list(errors_at_narrow_effects())
    assert len(smoothed) == 48
    # No more than another seed may move an effect.
    assert np.mean(smoothed) == pytest.approx(np.mean(unsmoothed), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("n_people", [8, 48, 128])
def test_a_seed_matters_little_where_clear_effects_end_and_noise_begins(n_people):
    centres = np.random.default_rng(0).integers(2, 16, (8, 3))
    rows = noise(n_people) + 6 / np.sqrt(n_people) * blobs(centres, sigma=1)
    runs = [analysed(rows, options=Options(seed=seed))[0][:60] for seed in range(4)]
    in_errors = [peaks["effect_corrected"] / peaks["effect_se"] for peaks in runs]
    assert np.ptp(in_errors, axis=0).max() < 0.2


@pytest.mark.slow
def test_the_corrected_r_squared_is_near_the_truth():
    arm = np.eye(3)[ROW % 3]
    errors = []
    for seed in range(10):
        means = 0.5 * smooth_noise(3, SHAPE, 2.0, 100 + seed).reshape(3, -1)
        peaks, voxels, _ = analysed(noise(seed=seed) + arm @ means, "arm", "F:arm")
        spread = means.var(axis=0)[voxels]
        errors.append(
            peaks[["partial_r2", "partial_r2_corrected"]].sub(spread / (1 + spread), axis=0)[:30]
        )
    plain, corrected = pd.concat(errors).mean()
    assert plain > 0.2
    assert abs(corrected) < plain / 4


@pytest.mark.slow
def test_strong_narrow_effects_in_a_large_study_are_hardly_changed():
    truth = 0.7 * blobs([[4, 4, 4], [15, 5, 12], [9, 15, 8]], sigma=1)
    peaks, _, _ = analysed(noise(500) + truth)
    changes = (peaks["effect"] - peaks["effect_corrected"]) / peaks["effect_se"]
    assert changes[:3].abs().max() < 1
    assert changes[3:10].min() > 1


def test_cores_change_nothing_and_a_seed_little():
    rows = noise() + 0.3
    first, again, other = (
        analysed(rows, options=Options(n_procs=n_procs, seed=seed))[0]
        for n_procs, seed in ((1, 0), (2, 0), (1, 1))
    )
    assert first.equals(again)
    moved = (first["effect_corrected"] - other["effect_corrected"]).abs() / first["effect_se"]
    assert 0 < moved.max() < 0.2


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_datas_unit_does_not_matter(scale):
    plain, scaled = (analysed(noise() * factor)[0] for factor in (1, scale))
    np.testing.assert_allclose(scaled["cohens_d_corrected"], plain["cohens_d_corrected"], atol=2e-3)


def test_minima_mirror_maxima():
    rows = noise() + 0.1
    up, down = (analysed(sign * rows, options=Options(two_sided=True))[0][:100] for sign in (1, -1))
    tolerance = 0.05 * up["effect_se"].max()
    np.testing.assert_allclose(down["effect_corrected"], -up["effect_corrected"], atol=tolerance)
    np.testing.assert_allclose(down["effect_low"], -up["effect_high"], atol=tolerance)
    assert (up["effect_low"] < up["effect_corrected"]).all()


def test_every_significant_peak_and_the_hundred_highest_are_filled():
    image = LATTICE.to_image(smooth_noise(16, SHAPE, 0.5).reshape(16, -1))
    peaks = dlm.peak_inference(image, **QUICK).peaks
    assert peaks["effect_corrected"].notna().tolist() == [n < 100 for n in range(len(peaks))]
    peaks = dlm.peak_inference(image, null_value=-0.6, **QUICK).peaks
    assert peaks["significant"].sum() > 100
    assert peaks.loc[peaks["significant"], "effect_low"].notna().all()
    assert "cohens_d" not in dlm.peak_inference(image, no_effect_correction=True, **QUICK).peaks


def test_where_it_cannot_be_done_the_columns_are_empty_and_a_note_says_why(study, baseline):
    small = np.zeros(study.mask.shape, np.uint8)
    small[2:7, 4:9, 3:8] = 1
    results = {
        "needs 8 independent people": dlm.peak_inference(study.paths[:6], **QUICK),
        "needs a mask of 200": dlm.peak_inference(
            study.paths, study.save(small, "box.nii"), **QUICK
        ),
        "a fitted map has none": dlm.peak_inference_from_map(
            baseline.stat_img, fwhm=6, rtol=0.2, no_report=True
        ),
    }
    for words, result in results.items():
        assert result.peaks[["effect_corrected", "effect_low", "effect_high"]].isna().all(axis=None)
        assert words in said(result, "notes")
        assert "Davenport and Nichols" not in dlm.report.methods_text(result)
    assert "Davenport and Nichols (2020)" in dlm.report.methods_text(baseline)


@pytest.mark.parametrize("df", [(20,), (3, 20)])
def test_the_deconvolved_map_has_the_spread_of_the_truth(df):
    rng = np.random.default_rng(0)
    truth = np.abs(rng.normal(2, 1.5, 50_000))
    errors = rng.normal(size=(int(df[0]) if len(df) > 1 else 1, len(truth)))
    errors[0] += truth
    lengths = np.linalg.norm(errors, axis=0) if len(df) > 1 else errors[0]
    heights = lengths / np.sqrt(rng.chisquare(20, len(truth)) / 20)
    (found,) = deconvolved_maps(heights, heights, Statistic(df), [1.0])
    shares = [0.25, 0.5, 0.9, 0.99]
    assert np.quantile(found, shares) == pytest.approx(np.quantile(truth, shares), abs=0.25)


@given(st.integers(0, 1000), st.integers(1, 60), st.floats(-3, 5))
def test_the_highest_peaks_are_those_of_a_maximum_filter(seed, n_ranks, lowest):
    rng = np.random.default_rng(seed)
    lattice = Lattice(rng.random((7, 6, 8)) < 0.8, np.eye(4))
    maps = rng.normal(size=(3, lattice.n_voxels))
    found = HighestPeaks(lattice.neighbors(26), lattice.n_voxels, False).highest(
        maps, n_ranks, lowest
    )
    for values, voxels in zip(maps, found, strict=True):
        volume = np.full(lattice.mask.shape, -np.inf)
        volume[lattice.mask] = values
        tops = values[values == ndimage.maximum_filter(volume, 3)[lattice.mask]]
        expected = np.sort(tops)[::-1][np.minimum(np.arange(n_ranks), len(tops) - 1)]
        assert values[voxels].tolist() == expected.tolist()


@given(st.lists(st.integers(0, 7), min_size=20, max_size=20))
def test_residuals_are_restored_block_by_block(labels):
    blocks = np.unique(labels, return_inverse=True)[1]
    basis = 0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(20, 2)))[0]
    within = np.where(blocks[:, None] == blocks, np.eye(20) - basis @ basis.T, 0)
    expected = np.linalg.inv(linalg.sqrtm(within))
    np.testing.assert_allclose(CR2Scaling(basis, blocks)(np.eye(len(blocks))), expected, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_skew_ties_the_error_of_a_mean_to_that_of_its_variance(sign):
    n = 200
    rng = np.random.default_rng(0)
    values = sign * rng.gamma(9, size=(n, 2000)) if sign else rng.normal(size=(n, 2000))
    heights = np.arange(2000.0)
    weights = np.full(n, n**-0.5)
    slope, _ = estimate_skew(stats.zscore(values, ddof=1), weights, np.arange(n), heights, heights)
    # A gamma of shape 9 has the skewness 2 / 3, and a square with the variance 2 + 6 / 9.
    expected = sign * (2 / 3) / (2 + 6 / 9) / np.sqrt(n)
    assert slope.mean() == pytest.approx(expected, abs=0.001)


def test_d_is_the_effect_over_the_residual_sd_beside_unbalanced_factors():
    patient = ROW < 11
    table = pd.DataFrame(
        {
            "x": patient,
            "site": (ROW < 9) | (ROW == 20),
            "sex": (ROW < 8) | (ROW == 10) | (ROW == 21),
        }
    ).astype(float)
    rows = noise()
    peaks, voxels, summary = analysed(rows, "x + site + sex", "x", table=table)
    squares = np.linalg.lstsq(table.assign(one=1), rows[:, voxels])[1]
    np.testing.assert_allclose(peaks["cohens_d"], peaks["effect"] / np.sqrt(squares / 20))
    assert summary["effects"]["relative_to"] == "the residual SD"


@pytest.mark.slow
def test_the_unit_says_when_weights_are_scaled_or_conditions_pooled():
    table = TABLE.assign(who=ROW // 3, half=np.where(ROW < 12, "p", "q"), dose=ROW % 3 - 1)

    def unit(*model, **columns):
        return analysed(noise(), *model, table=table, **columns)[2]["effects"]

    assert unit("group * half", "0 0 0 1")["relative_to"].endswith("weights divided by 2")
    assert "pooled over all" in unit("who + arm", "x - y", subject="who")["relative_to"]
    assert unit("dose", "dose")["measure"] == "partial_r"
    assert unit("C(arm, contr.sum)", "0 1 0")["measure"] == "cohens_d"
