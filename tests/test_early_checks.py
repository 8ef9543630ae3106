"""Whatever the headers and the design show to be wrong is refused before an image is read."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from spheres import N, analyse, gifti, save

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.inputs import reading
from nipype_dlm.workflows import init_second_level_wf


@pytest.fixture
def no_work(monkeypatch, on_spheres, baseline):
    def fail(*arguments):
        pytest.fail("The work began.")

    monkeypatch.setattr(reading, "read_subjects", fail)
    monkeypatch.setattr(reading, "read_map", fail)


@pytest.mark.parametrize(
    ("n_images", "options", "cause"),
    [
        (12, {"mask": "absent.nii"}, "does not exist"),
        (12, {"atlas": "lh.areas.label.gii"}, "lies on a surface"),
        (12, {"atlas": "volume.mgz"}, "without atlas_labels"),
        (12, {"covariance": "rings.json"}, "for a surface"),
        (12, {"cluster_threshold": 0.4, "flips": 0}, "no cluster sizes"),
        (12, {"method": "rft", "kappa": 5}, "kappa must be"),
        (12, {"compare": True, "kappa": 5}, "kappa must be"),
        (12, {"method": "lookup", "connectivity": 18}, "full and partial"),
        (4, {"compare": True}, "more than 3 degrees"),
    ],
)
def test_for_volumes(study, on_spheres, no_work, n_images, options, cause):
    save(gifti(np.ones(N), "L"), "lh.areas.label.gii")
    save(nib.MGHImage(study.mask.astype(np.float32), study.affine), "volume.mgz")
    on_spheres.covariance.save("rings.json")
    with pytest.raises(dlm.InputError, match=cause):
        dlm.peak_inference(study.paths[:n_images], **options)


@pytest.mark.parametrize(
    ("role", "values", "side", "cause"),
    [
        ("atlas", np.ones(42), "L", "42 vertices"),
        ("atlas", np.ones(N), "R", "Check its side"),
        ("atlas", np.ones(N), "L", "no name for its value 1"),
        ("mask", np.zeros(N), "L", "holds nothing"),
    ],
)
def test_for_surfaces(spheres, no_work, role, values, side, cause):
    with pytest.raises(dlm.InputError, match=cause):
        analyse(gifti(spheres.data["L"], "L"), spheres.meshes, **{role: gifti(values, side)})


def test_for_a_fitted_map(baseline, no_work):
    with pytest.raises(dlm.InputError, match="no cluster sizes"):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, cluster_threshold=0.4)
    with pytest.raises(dlm.InputError, match="Null maps need the subjects"):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, method="flips")


def test_a_file_in_the_way(study, no_work, capsys):
    Path("out").mkdir()
    Path("out/contrast-intercept_values.tsv").write_text("mine")
    assert main(["run", *study.paths, "--out", "out"]) == 2
    assert "values.tsv, which nipype_dlm did not write" in capsys.readouterr().err
    workflow = init_second_level_wf(study.paths, out_dir="out")
    workflow.base_dir = "work"
    workflow.config["execution"]["crashdump_dir"] = "work"
    with pytest.raises(RuntimeError, match="which nipype_dlm did not write"):
        workflow.run()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["demo", "--surface", "--compare"], "regular lattice"),
        (["demo", "--work-dir", "x" * 300], "too long"),
    ],
)
def test_other_subcommands(refused, words, cause):
    assert cause in refused(*words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        ({"fwhm": -1}, "not -1"),
        ({"fwhm": [6, 6]}, "fwhm"),
        ({"covariance": dlm.NeighborhoodCovariance.from_fwhm(2, ndim=2)}, "is 2D"),
    ],
)
def test_a_noise_that_does_not_fit(baseline, no_work, noise, cause):
    with pytest.raises(dlm.InputError, match=cause):
        dlm.peak_inference_from_map(baseline.stat_img, **noise)


def test_a_blank_first_image_is_named_unless_it_is_dropped(study):
    study.save(0 * study.data[..., 0], "sub-01_con.nii.gz")
    table = study.table.assign(age=study.table["age"].mask(study.table.index == 0))
    given = {"cluster_threshold": 0.001, "rtol": 0.2}
    with pytest.raises(dlm.InputError, match=r"sub-01_con\.nii\.gz is all NaN or zero"):
        dlm.peak_inference(study.paths, **given)
    result = dlm.peak_inference(study.paths, None, table, "age", drop_incomplete=True, **given)
    assert result.summary["inputs"]["n_images"] == 11
