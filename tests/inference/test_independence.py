"""The images' own evidence of who is independent of whom."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import accepted, assert_same_peaks, doubted, said, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.domains.stack import Stack
from nipype_dlm.inference import independence
from nipype_dlm.inference.independence import check_independence
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.model.study import MaskedImages

SHAPE = (16, 16, 14)
LATTICE = Lattice(np.ones(SHAPE, bool), np.eye(4))
PAIR = np.arange(24) // 2


def noise(n, seed=0):
    return smooth_noise(n, SHAPE, 0.9, seed).reshape(n, -1)


def images(rows, domain=LATTICE):
    return MaskedImages(Stack(rows), domain, [f"scan {n}" for n in range(len(rows))])


def check(rows, *design, domain=LATTICE, **options):
    data = images(rows, domain)
    design = load_design(data.names, *design, **options)
    found = check_independence(data, design, calibrated=True)[1]
    return found | {"warnings": [*found.get("warnings", []), *found.get("doubts", {})]}


def twins(shared):
    return np.sqrt(shared) * noise(12, 1)[PAIR] + np.sqrt(1 - shared) * noise(24)


def test_likeness_is_the_share_of_variance_in_common(monkeypatch):
    monkeypatch.setattr(independence, "_TILE_ROWS", 7)
    rows = noise(60)
    rows[1] = 0.4 * rows[0] + np.sqrt(1 - 0.4**2) * rows[1]
    found = independence.Likeness(images(rows), np.arange(60), np.ones((60, 1)))
    whole = np.full((60, 60), -np.inf)
    for tile in found.tiles():
        whole[tile] = found.in_tile(tile)
    assert np.array_equal(np.nonzero(np.isfinite(whole)), np.triu_indices(60, 1))
    values = whole[np.isfinite(whole)]
    assert values[0] == pytest.approx(0.4, abs=0.06)
    assert values[1:].mean() == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_unrelated_subjects_pass_despite_a_noisy_one_broad_patterns_and_small_groups(scale):
    rng = np.random.default_rng(0)
    slope = np.indices(SHAPE)[0].ravel()
    rows = noise(16) * np.where(np.arange(16), 1, 6)[:, None] + np.outer(rng.normal(size=16), slope)
    matrix = np.column_stack([np.arange(16) > 13, rng.lognormal(size=16), np.ones(16)])
    found = check(scale * (rows + 1000), matrix, None, "EV1")
    assert found["warnings"] == []
    assert found["independence_check"]["passed"]


def stack_of(rows):
    return nib.Nifti1Image(rows.T.reshape(*SHAPE, len(rows)), np.eye(4))


@pytest.mark.parametrize("method", ["mcdlm", "flips"])
def test_a_rescan_is_joined_as_if_it_had_been_declared(method):
    rows = noise(25)
    rows[20] = 0.7 * (rows[3] + rows[20])
    options = {"method": method, "flips": 100, "rtol": 0.2}
    checked = dlm.peak_inference(stack_of(rows), **options)
    assert "image 1,4, image 1,21" in said(checked)
    assert checked.summary["independence_check"]["joined"] == [[3, 20]]
    assert "We joined 2 images into 1" in dlm.report.methods_text(checked)
    table = pd.DataFrame({"home": np.insert(np.arange(24), 20, 3)})
    declared = dlm.peak_inference(stack_of(rows), design=table, blocks="home", **options)
    assert_same_peaks(checked.peaks, declared.peaks)
    unchecked = dlm.peak_inference(stack_of(rows), no_assumption_check=True, **options)
    assert said(unchecked) == ""
    assert not checked.peaks["p_fwe"].equals(unchecked.peaks["p_fwe"])


def test_gaussian_theory_cannot_join_and_is_refused():
    result = accepted("method-misfit", dlm.peak_inference, stack_of(twins(0.5)), flips=0, rtol=0.2)
    assert "Gaussian theory ignores that" in said(result)
    assert "joined" not in result.summary["independence_check"]


def test_too_few_blocks_are_refused():
    rows = noise(24) + noise(4, 1).repeat(6, axis=0)
    with pytest.raises(dlm.InputError, match="leaves 4 independent blocks"):
        dlm.peak_inference(stack_of(rows))


def test_two_differences_from_one_image_are_joined():
    rows = noise(24)
    rows[[5, 9]] = (rows[[5, 9]] + [[1], [-1]] * noise(1, seed=1)) / np.sqrt(2)
    assert check(rows)["independence_check"]["joined"] == [[5, 9]]


@pytest.mark.parametrize("shared", [0.1, 0.4])
def test_the_column_that_explains_the_pairs_is_named(shared):
    table = pd.DataFrame({"age": 20 + np.arange(24) % 7, "home": PAIR})
    (warning,) = check(twins(shared), table, "1")["warnings"]
    assert "--blocks home" in warning
    assert check(twins(shared), table, "1", blocks="home", uses_flips=True)["warnings"] == []


def test_a_column_of_families_is_named_even_if_the_images_do_not_show_it():
    table = pd.DataFrame({"family_income": PAIR % 5, "Family ID": PAIR})
    (warning,) = check(noise(24), table, "1")["warnings"]
    assert "--blocks 'Family ID'" in warning


def test_twins_are_found_among_people_with_several_visits():
    person, visit = np.divmod(np.arange(48), 2)
    table = pd.DataFrame({"who": person, "visit": visit, "home": PAIR[person]})
    design = (table, "who + visit", "visit")
    assert check(noise(24, 2)[person] + noise(48, 3), *design, subject="who")["warnings"] == []
    (warning,) = check(twins(0.6)[person] + noise(48, 3), *design, subject="who")["warnings"]
    assert "--blocks home" in warning


@pytest.mark.parametrize("are_people", [True, False])
def test_a_few_large_sets_with_their_own_columns(are_people):
    own = np.eye(4).repeat(6, 0)
    rows = noise(24) + are_people * own @ noise(4, 1)
    found = check(rows, own, None, [1, 1, -1, -1])
    assert ("as alike as one person's" in doubted(found, "small-sets")) == are_people


@pytest.mark.slow
def test_real_unrelated_subjects_pass_and_real_mixtures_do_not():
    folder = os.environ.get("NIPYPE_DLM_WAGER_DIR") or pytest.skip("needs the Wager data")
    files = [nib.load(path) for path in sorted(Path(folder).glob("con_*.img"))]
    volumes = np.array([file.get_fdata().squeeze() for file in files])
    inside = (np.isfinite(volumes) & (volumes != 0)).all(axis=0)
    domain = Lattice(inside, files[0].affine)
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows = rng.permutation(volumes[:, inside])
        assert check(rows[: rng.integers(12, 31)], domain=domain)["warnings"] == []
        related = np.sqrt(0.3) * rows[:8].repeat(2, 0) + np.sqrt(0.7) * rows[8:24]
        assert check(related, domain=domain)["warnings"]


def test_a_modelled_column_of_people_is_found_when_the_ids_name_scans():
    person = np.arange(40) // 5
    table = pd.DataFrame({"scan": range(40), "who": [f"p{number}" for number in person]})
    rows = noise(40) + noise(8, 1)[person]
    (warning,) = check(rows, table, "who", "mean", subject="scan")["warnings"]
    assert "as alike as one person's" in warning


def test_unrelated_subjects_who_differ_in_gain_on_one_anatomy_pass():
    gains = np.random.default_rng(0).uniform(0.8, 1.2, 20)
    rows = noise(20) + 10 * np.outer(gains, noise(1, seed=1)[0])
    assert check(rows)["warnings"] == []
    rows[1] += rows[0] - 10 * gains[0] * noise(1, seed=1)[0]
    assert "scan 0, scan 1." in check(rows)["warnings"][0]
