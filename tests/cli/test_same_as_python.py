"""Inputs on which the command could part from the API, each with its right result."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm import interfaces


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--allow-extra-rows", "--drop-incomplete"])
def test_a_warning_may_be_longer_than_a_file_name(study, cli, flag, capsys):
    table = study.table
    if flag == "--allow-extra-rows":
        absent = pd.DataFrame({"participant_id": [f"sub-{n}" for n in range(20, 80)], "age": 30})
        table = pd.concat([table, absent])
    else:
        table = table.assign(participant_id=[name + "x" * 60 for name in study.ids])
        for path, name in zip(study.paths, table["participant_id"], strict=True):
            Path(path).rename(study.folder / f"{name}_con.nii.gz")
        table.loc[:4, "age"] = None
    table.to_csv("table.tsv", sep="\t", index=False)
    words = ["--design", "table.tsv", "--formula", "age", "--contrast", "age", flag]
    result = cli("run", "study/sub-*", *words, "--rtol", 0.2)["age"]
    assert any(len(line) > 300 for line in capsys.readouterr().err.splitlines())
    assert result.summary["model"]["df"] == (10 if flag == "--allow-extra-rows" else 5)


def test_a_name_that_is_too_long_is_refused(refused):
    assert "does not exist" in refused("run", "x" * 300 + ".nii")


def accuracies(study, steps=4):
    """Coarse values about chance, whose mean is exactly chance at many voxels."""
    values = np.clip(np.round(steps * (0.5 + 0.2 * study.data)), 1, steps) / steps
    return [study.save(values[..., n], f"{name}_acc.nii") for n, name in enumerate(study.ids)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"null_value": 0.5},
        {"null_value": 0.5, "method": "flips", "flips": 100},
        {"formula": "group", "contrast": "patient - control", "covariance": "local"},
    ],
)
def test_a_t_of_exactly_0_is_a_value(study, cli, options):
    paths = accuracies(study)
    options = {"rtol": 0.2, **options}
    if "formula" in options:
        options["design"] = study.table_path
    expected = dlm.peak_inference(paths, **options)
    assert np.count_nonzero(expected.stat_img.get_fdata() == 0) > 27
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    (result,) = cli("run", *paths, *flags).values()
    assert np.array_equal(result.mask_img.get_fdata(), expected.mask_img.get_fdata())
    assert_same_peaks(result.peaks, expected.peaks, rtol=0)


def test_a_nodes_map_that_was_edited_is_read_as_anyones(study):
    fit = interfaces.FitModel(in_files=study.paths).run().outputs
    image = nib.load(fit.stat_files[0])
    nib.Nifti1Image(image.get_fdata() * study.mask, None, image.header).to_filename("cut.nii")
    assert nib.load("cut.nii").header.extensions
    found = interfaces.FindPeaks(stat_file="cut.nii").run().outputs
    assert found.facts["mask"]["n_voxels"] == study.mask.sum()


@pytest.mark.slow
def test_connectivity_is_refused_on_a_mesh(spheres, refused):
    words = [*spheres.gifti_stacks(), "--mesh", *spheres.mesh_files(), "--connectivity", 6]
    assert "--connectivity is for voxels" in refused("run", *words)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("second_level_contrast", "contrast"), ("n_perm", "flips")]
)
def test_a_keyword_of_nilearn_is_answered_with_ours(theirs, ours):
    with pytest.raises(dlm.InputError, match=f"Did you mean {ours}\\?"):
        dlm.peak_inference_from_model(None, **{theirs: 1})
