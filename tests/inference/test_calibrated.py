"""The default: MCDLM calibrated by null maps, against counts, and against Gaussian theory."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from brute_flips import all_maps, as_image, is_peak
from scipy import stats
from studies import assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm

QUICK = {"no_effect_correction": True, "no_assumption_check": True}


def analyse(fields, design=None, contrast=None, mask=None, **options):
    return dlm.peak_inference(as_image(fields), mask, design, contrast, **QUICK | options)


@pytest.fixture(scope="module")
def ten():
    fields = smooth_noise(10, (10, 10, 10), 0.7)
    fields[:, 4, 5, 5] += 2.5
    return fields, all_maps(fields)


@pytest.mark.parametrize("two_sided", [False, True])
def test_p_fwe_of_ten_subjects_is_a_count_over_all_1024_patterns(ten, two_sided):
    fields, maps = ten
    result = analyse(fields, two_sided=two_sided, rtol=0.2)
    heights = result.peaks["stat"] * result.peaks.get("sign", 1)
    maxima = (np.abs(maps) if two_sided else maps).max(axis=(1, 2, 3))
    assert result.peaks["p_fwe"].tolist() == [np.mean(maxima >= h - 1e-9) for h in heights]
    assert result.summary["flips"]["exact"]


@pytest.mark.parametrize("above", [None, 2.0])
def test_where_all_peaks_are_alike_p_peak_is_their_share_of_the_null_peaks(ten, above):
    """With one class of noise and of neighbours, carrying a height and judging it cancel."""
    fields, maps = ten
    peaks = analyse(fields, boundary="exclude", height_threshold=above).peaks
    inner = (slice(None), *[slice(1, -1)] * 3)
    null = maps[inner][is_peak(maps)[inner]]
    null = null[null > (above or -np.inf)]
    counted = np.array([np.mean(null >= height - 1e-6) for height in peaks["stat"]])
    assert len(peaks) > 3
    assert (abs(peaks["p_peak"] - counted) <= 4 * peaks["p_peak_se"] + 1e-9).all()
    is_common = counted > 0.01
    np.testing.assert_allclose(peaks["p_peak"][is_common], counted[is_common], rtol=0.06)


def test_for_gaussian_subjects_the_calibration_changes_little():
    shape = (20, 20, 20)
    fields = smooth_noise(24, shape, 0.9)
    mask = nib.Nifti1Image((smooth_noise(1, shape, 1.5, 9)[0] > -0.3).astype("u1"), np.eye(4))
    calibrated, theory = (analyse(fields, mask=mask, flips=n).peaks for n in (5000, 0))
    ratios = np.log(calibrated["p_peak"] / theory["p_peak"])
    assert calibrated["n_neighbors"].nunique() > 10
    assert abs(ratios.mean()) < 0.03
    assert ratios.std() < 0.12


@pytest.mark.slow
def test_a_noisy_small_group_misleads_theory_and_not_the_default():
    is_few = np.arange(30) < 8
    design = np.column_stack([is_few, np.ones(30)])
    p = {0: [], 1000: []}
    for seed in range(12):
        fields = smooth_noise(30, (20, 20, 20), 0.8, seed) * (1 + is_few)[:, None, None, None]
        for flips, found in p.items():
            found += list(analyse(fields, design, [1, 0], flips=flips, rtol=0.1).peaks["p_peak"])
    assert len(p[0]) > 1000
    assert np.mean(np.array(p[0]) <= 0.05) > 0.2
    assert np.mean(np.array(p[1000]) <= 0.05) == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
def test_smooth_and_rough_places_get_the_same_chance_as_they_do_not_by_flips():
    shape = (48, 20, 20)
    blend = np.linspace(0, np.pi / 2, shape[0])[:, None, None]
    tables = {"mcdlm": [], "flips": []}
    for seed in range(25):
        rough, smooth = smooth_noise(16, shape, 0.7, seed), smooth_noise(16, shape, 2, seed + 99)
        fields = np.cos(blend) * rough + np.sin(blend) * smooth
        for method, found in tables.items():
            options = {"method": method, "flips": 200, "rtol": 0.1, "two_sided": True}
            found.append(analyse(fields, **options).peaks)

    def unevenness(method):
        peaks = pd.concat(tables[method])
        return abs(peaks.query("i < 16")["p_peak"].mean() - peaks.query("i >= 36")["p_peak"].mean())

    assert unevenness("flips") > 0.06
    assert unevenness("mcdlm") < unevenness("flips") / 2


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    fields = smooth_noise(20, (12, 12, 12), 0.8)
    runs = [analyse(fields, flips=1000, seed=seed).peaks for seed in range(30)]
    spread = np.std([run["p_peak"] for run in runs], axis=0, ddof=1)
    stated = np.mean([run["p_peak_se"] for run in runs], axis=0)
    ratios = (spread / stated)[runs[0]["p_peak"] < 0.8]
    # The spread of 30 runs is itself known to 13%.
    assert 0.6 < np.median(ratios) < 1.15
    assert ratios.max() < 1.5


def test_no_p_value_goes_beyond_the_highest_null_peak():
    fields = smooth_noise(20, (10, 10, 10), 0.7)

    def top(effect):
        planted = fields.copy()
        planted[:, 5, 5, 5] += effect
        return analyse(planted, flips=200, boundary="exclude").peaks.iloc[0]

    high, higher = top(5), top(50)
    assert higher["stat"] > 5 * high["stat"]
    assert higher["p_peak"] == pytest.approx(high["p_peak"], rel=0.1)
    assert higher["p_fwe"] == high["p_fwe"] == 1 / 200


def test_only_the_seed_changes_the_result():
    fields = smooth_noise(50, (14, 14, 12), 0.8)
    expected = analyse(fields, flips=500, n_procs=1).peaks
    assert_same_peaks(analyse(fields, flips=500, n_procs=2).peaks, expected, rtol=0)
    assert_same_peaks(analyse(fields, flips=500, flip_jobs=3).peaks, expected, rtol=0)
    assert not analyse(fields, flips=500, seed=1).peaks["p_peak"].equals(expected["p_peak"])


@pytest.mark.parametrize("n", [64, 300])
def test_a_large_study_agrees_with_plain_flips(n):
    """It flips by teams and, from 100 subjects, does not refit the nuisance columns."""
    rng = np.random.default_rng(0)
    fields = smooth_noise(n, (8, 8, 8), 0.7) * rng.lognormal(0, 0.3, (n, 1, 1, 1))
    design = np.column_stack([rng.normal(size=(n, 2)), np.ones(n)])
    fields[:, 2:6:3, 2:6:3, 4] += 3 * design[:, :1, None] / np.sqrt(n)
    quick, plain = (
        analyse(fields, design, [1, 0, 0], method=method, flips=8000, rtol=0.2).peaks["p_fwe"]
        for method in ("mcdlm", "flips")
    )
    error = np.sqrt(2 * plain * (1 - plain) / 8000)
    assert plain.between(0.01, 0.95).sum() >= 2
    assert (abs(quick - plain) <= 4 * error + 0.002).all()


@pytest.mark.parametrize(
    ("n", "two_sided", "has_null_maps"), [(4, False, False), (5, False, True), (5, True, False)]
)
def test_theory_serves_only_where_too_few_can_be_flipped(n, two_sided, has_null_maps):
    fields = smooth_noise(n, (10, 10, 10), 0.7)
    result = analyse(fields, two_sided=two_sided, rtol=0.2)
    assert ("flips" in result.summary) == has_null_maps
    for text in (said(result, "notes"), dlm.report.methods_text(result)):
        assert ("Gaussian theory alone" in text) != has_null_maps
    if not has_null_maps:
        by_theory = analyse(fields, two_sided=two_sided, rtol=0.2, flips=0)
        assert_same_peaks(result.peaks, by_theory.peaks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flips", "words"),
    [
        (5000, "MCDLM, calibrated by 4,096 null maps of the subjects (sign flips)"),
        (0, "Gaussian theory alone"),
    ],
)
def test_the_terminal_and_the_report_say_what_was_used(study, cli, capsys, flips, words):
    (result,) = cli("run", *study.paths, "--flips", flips, "--rtol", 0.2).values()
    assert f"P-values of intercept: {words}" in capsys.readouterr().out
    assert f"The p-values rest on {words}" in result._repr_html_()


@pytest.mark.slow
def test_null_p_values_are_uniform_on_a_mesh_with_unequal_variances(spheres):
    rng = np.random.default_rng(0)
    clean = {side: rows - rows.mean(axis=0) for side, rows in spheres.data.items()}
    p = []
    for seed in range(20):
        signs = rng.choice([-1, 1], (12, 1)) * rng.lognormal(0, 0.5, (12, 1))
        spheres.data = {side: rows * signs for side, rows in clean.items()}
        images = spheres.gifti_stacks()
        result = dlm.peak_inference(images, mesh=spheres.meshes, seed=seed, flips=500, **QUICK)
        p += list(result.peaks["p_peak"])
    assert len(p) > 300
    assert stats.kstest(p, "uniform").pvalue > 0.001
