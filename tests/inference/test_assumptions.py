"""The check of whether Gaussian theory suits the subjects and the design."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from brute_flips import all_maps, as_image
from studies import assert_same_peaks, said, smooth_noise

import nipype_dlm as dlm

SHAPE = (10, 10, 10)
GROUPS = pd.DataFrame({"group": ["patient"] * 8 + ["control"] * 22})


def noise(n=30, seed=0):
    return smooth_noise(n, SHAPE, 0.7, seed)


def unequal():
    fields = noise()
    fields[:8] *= 1.7
    return fields


def compared(fields, **options):
    matrix = pd.get_dummies(GROUPS["group"]).astype(float)
    return dlm.peak_inference(
        as_image(fields), None, matrix, "patient - control", rtol=0.2, **options
    )


def test_a_small_and_more_variable_group_is_named():
    with pytest.warns(dlm.AnalysisWarning, match="probably too small"):
        result = compared(unequal())
    check = result.summary["assumption_check"]
    assert not check["passed"]
    assert f"about {check['fwe']:.0%} instead of 5%" in said(result)
    assert "the 8 subjects in patient are more variable than the other 22" in said(result)
    assert "Rerun with --method flips" in said(result)


def test_the_subject_with_leverage_on_a_skewed_covariate_is_named(study):
    fields = noise(20)
    fields[6] *= 1.8
    scores = np.random.default_rng(0).lognormal(size=20)
    scores[6] = 15
    paths = [study.save(field, f"skew/s{n:02d}.nii") for n, field in enumerate(fields)]
    table = pd.DataFrame({"file": paths, "score": scores})
    result = dlm.peak_inference(paths, None, table, "score", rtol=0.2)
    (warning,) = [own for own in result.summary["warnings"] if "probably too small" in own]
    assert "rests on 1 of the 20 subjects, who have high leverage" in warning
    assert "s06.nii" in warning
    assert "--method flips" in warning


@pytest.mark.parametrize("two_sided", [False, True])
def test_the_figure_is_the_share_of_null_maps_past_the_threshold(two_sided):
    fields = noise(9)
    fields[:3] *= 1.6
    groups = np.repeat(np.eye(2), [3, 6], axis=0)
    image = as_image(fields)
    result = dlm.peak_inference(image, None, groups, [1, -1], rtol=0.2, two_sided=two_sided)
    maps = all_maps(fields, groups[:, :1], np.ones((9, 1)))
    maxima = (np.abs(maps) if two_sided else maps).max(axis=(1, 2, 3))
    share = np.mean(maxima >= result.summary["thresholds"]["fwe_height"])
    error = np.sqrt(share * (1 - share) / 200)
    assert result.summary["assumption_check"]["fwe"] == pytest.approx(share, abs=3.5 * error)


def test_the_figure_does_not_depend_on_alpha():
    usual, strict = (compared(unequal(), alpha=alpha).summary for alpha in (0.05, 0.001))
    assert strict["assumption_check"] == usual["assumption_check"]


@pytest.mark.parametrize("seed", range(3))
def test_clean_groups_get_no_warning(seed):
    result = compared(noise(seed=seed))
    assert result.summary["assumption_check"]["passed"]
    assert said(result) == ""


def test_the_check_can_be_skipped_and_changes_no_p_value():
    skipped = compared(unequal(), no_assumption_check=True)
    assert "assumption_check" not in skipped.summary
    assert "too small" not in said(skipped)
    assert_same_peaks(skipped.peaks, compared(unequal()).peaks, rtol=0)


def test_a_plain_mean_and_sign_flips_need_no_check(baseline):
    assert "assumption_check" not in baseline.summary
    result = compared(unequal(), method="flips", flips=100)
    assert "assumption_check" not in result.summary
    assert said(result) == ""


@pytest.mark.slow
def test_the_warning_is_in_the_terminal_and_at_the_top_of_the_report(cli, capsys):
    nib.save(as_image(unequal()), "stack.nii")
    GROUPS.to_csv("groups.tsv", sep="\t", index=False)
    words = ["--design", "groups.tsv", "--contrast", "patient - control", "--rtol", 0.2]
    cli("run", "stack.nii", *words, report=True)
    assert "Rerun with --method flips" in capsys.readouterr().err
    top = Path("out/report.html").read_text().split('<section class="contrast"')[0]
    assert "Check of the assumptions: failed" in top
    assert "are more variable than the other 22" in top


@pytest.mark.slow
def test_the_calibration_sees_the_design_unless_it_rotates():
    flips = compared(unequal(), check_calibration=40)
    rotations = compared(unequal(), check_calibration=40, calibration_null="rotations")
    assert flips.summary["calibration"]["null"] == "flips"
    assert rotations.summary["calibration"]["null"] == "rotations"
    assert flips.summary["calibration"]["all"]["share"][0] > 0.1
    assert rotations.summary["calibration"]["all"]["share"][0] < 0.1
    assert "too small for these data" in said(flips)
