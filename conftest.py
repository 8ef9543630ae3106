"""Keeps Nipype offline, and gives every doctest a small study to work in."""

import gc
import os
import shutil

os.environ["NO_ET"] = os.environ["NIPYPE_NO_ET"] = "1"

import logging

import pytest
from hypothesis import settings

# As in the command: looking for cycles so often would take a tenth of the time.
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def example_folder(tmp_path_factory):
    import nibabel as nib
    from studies import Study

    import nipype_dlm as dlm

    study = Study(tmp_path_factory.mktemp("example"))
    result = dlm.peak_inference(study.paths, study.mask_path)
    nib.save(
        nib.Nifti1Image(result.stat_img.get_fdata(), study.affine), study.folder / "tstat1.nii.gz"
    )
    study.save(study.residuals(), "res4d.nii.gz")
    result.covariance.save(study.folder / "covariance.json")
    found = result.peaks[["peak", "x_mm", "y_mm", "z_mm", "i", "j", "k", "stat", "n_neighbors"]]
    found.to_csv(study.folder / "found.tsv", sep="\t", index=False)
    result.peaks.to_csv(study.folder / "tested.tsv", sep="\t", index=False)
    return study.folder


@pytest.fixture(autouse=True)
def own_directory(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if isinstance(request.node, pytest.DoctestItem):
        shutil.copytree(request.getfixturevalue("example_folder"), tmp_path, dirs_exist_ok=True)
        logging.disable(logging.WARNING)
    yield
    logging.disable(logging.NOTSET)
