"""What was released keeps working, and what it stored keeps opening."""

from pathlib import Path

import pytest
from studies import DATA, reference
from surface import public_surface

import nipype_dlm as dlm


def test_every_released_name_is_still_there():
    today = public_surface()
    released = reference("released.json")
    lost = {owner: set(names) - set(today.get(owner, ())) for owner, names in released.items()}
    assert {owner: names for owner, names in lost.items() if names} == {}


def test_results_of_format_version_1_still_open():
    results = dlm.load_results(DATA / "format-1")
    result = results["age"]
    assert list(results) == ["mean", "age"]
    assert result.summary == reference("format-1/contrast-age_summary.json")
    assert len(result.peaks) == result.summary["counts"]["n_peaks"]
    assert len(results["mean"].clusters) == results["mean"].summary["clusters"]["n_clusters"]
    saved = dlm.NeighborhoodCovariance.load(DATA / "format-1" / "covariance.json")
    assert saved.rho.tolist() == pytest.approx(result.summary["covariance"]["rho"])


@pytest.mark.slow
def test_results_of_format_version_1_are_saved_again_whole():
    dlm.load_results(DATA / "format-1").save("again")
    for old in (DATA / "format-1").iterdir():
        assert Path("again", old.name).exists()
    for name in ("contrast-age_peaks.tsv", "contrast-mean_clusters.tsv", "design.tsv"):
        assert Path("again", name).read_bytes() == (DATA / "format-1" / name).read_bytes()
