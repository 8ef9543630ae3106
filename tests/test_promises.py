"""What a release stored keeps opening. The manual's examples run in test_manual.py."""

from pathlib import Path

import pandas as pd
import pytest
from studies import DATA, as_saved, described, reference

import nipype_dlm as dlm


def test_results_of_format_version_1_still_open():
    results = dlm.load_results(DATA / "format-1")
    result = results["age"]
    assert list(results) == ["mean", "age"]
    assert result.summary == reference("format-1/contrast-age_summary.json")
    assert len(result.peaks) == result.summary["counts"]["n_peaks"]
    assert len(results["mean"].clusters) == results["mean"].summary["clusters"]["n_clusters"]
    saved = dlm.NeighborhoodCovariance.load(DATA / "format-1" / "covariance.json")
    assert saved.rho.tolist() == pytest.approx(result.summary["covariance"]["rho"])


@pytest.mark.parametrize("name", ["format-1-surface", "format-1-flips"])
def test_surfaces_and_flips_of_format_version_1_still_open(name):
    (result,) = described(dlm.load_results(DATA / name)).values()
    stored = pd.read_table(DATA / name / f"contrast-{result.label}_peaks.tsv")
    assert result.summary == reference(f"{name}/contrast-{result.label}_summary.json")
    assert result.peaks["p_fwe"].tolist() == pytest.approx(stored["p_fwe"].tolist())
    at_peaks = result.domain.voxels_of(result.peaks)
    for image, column in ((result.stat_img, "stat"), (result.effect_img, "effect")):
        assert result.domain.values_of(image)[at_peaks] == pytest.approx(stored[column], rel=1e-6)
    assert result.subject_values.shape == (12, 1 + len(stored))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["format-1", "format-1-surface", "format-1-flips", "format-1-people"]
)
def test_they_are_saved_again_whole_with_a_report(name):
    before = dlm.load_results(DATA / name)
    before.save("again")
    assert Path("again/report.html").exists()
    for old in (DATA / name).iterdir():
        again = Path("again", old.name).read_bytes()
        if old.name.endswith(("_peaks.tsv", "_clusters.tsv", "covariance.json")):
            assert again == old.read_bytes()
    for label, result in dlm.load_results("again").items():
        expected = as_saved(before[label].summary) | {"format_version": 2}
        # Who was left out is known only by number now, and the messages and the command say less.
        for summary in (expected, result.summary):
            summary.get("inputs", {}).pop("surface_files", None)
            summary["model"]["dropped"] = len(summary["model"].get("dropped", []))
            summary |= {key: len(summary[key]) for key in ("warnings", "notes")}
            for part, key in [("subjects", "coverage"), ("arrangement", "group")]:
                if key in summary.get(part, {}):
                    summary[part][key] = [
                        summary[part][key][n] for n in summary["subjects"]["rows"]
                    ]
            effects = summary.get("effects", {})
            effects["why_not_corrected"] = effects.get("why_not_corrected", "")[:40]
            summary["command"] = (summary.get("command") or "")[:14]
        assert result.summary == expected
        for table in ("design", "subject_values"):
            if (old := getattr(before[label], table)) is not None:
                names = [Path(image).name for image in old["image"]]
                pd.testing.assert_frame_equal(getattr(result, table), old.assign(image=names))
