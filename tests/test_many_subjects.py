"""Thousands of subjects: the same numbers in bounded memory, a short report, and room on disk."""

import re
import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from brute_flips import as_image, statistic_of
from hypothesis import given
from hypothesis import strategies as st
from studies import assert_same_peaks, smooth_noise

import nipype_dlm as dlm
from nipype_dlm.domains import stack
from nipype_dlm.inference import independence, null_maps, null_tally
from nipype_dlm.inference.sandwich import CR2Scaling
from nipype_dlm.noise import lags
from nipype_dlm.outputs.tsv import save_table
from nipype_dlm.pipeline import scratch_space


def table_of(n):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"age": rng.normal(size=n), "site": rng.choice(list("abcde"), n)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"blocks": "clinic", "flips": 100, "cluster_threshold": 0.01}]
)
def test_memory_is_far_below_that_of_a_subjects_by_subjects_matrix(options):
    n = 6000
    image = as_image(smooth_noise(n, (7, 6, 6), 0.7).astype(np.float32))
    # The large clinic is one block.
    table = table_of(n).assign(clinic=np.maximum(np.arange(n), n // 2))
    table.loc[::2, "site"] = "e"
    tracemalloc.start()
    dlm.peak_inference(image, None, table, "a - b", formula="0 + site", n_procs=1, **options)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 4 * n * n * 0.75


@given(st.integers(0, 99), st.integers(1, 4))
def test_a_large_block_is_restored_as_a_small_one_is(seed, n_columns):
    rng = np.random.default_rng(seed)
    blocks = rng.permutation(np.repeat(np.arange(5), [150, 140, 3, 1, 1]))
    columns = np.linalg.qr(np.column_stack([blocks == 0, rng.normal(size=(295, n_columns))]))[0]
    within = np.eye(295) - (blocks[:, None] == blocks) * (columns @ columns.T)
    restoring = CR2Scaling(columns, blocks)(np.eye(295))
    np.testing.assert_allclose(restoring @ restoring, np.linalg.pinv(within, 1e-8), atol=1e-9)


@pytest.mark.parametrize("method", ["mcdlm", "flips"])
def test_small_batches_give_the_same_numbers(study, monkeypatch, method):
    inputs = (study.paths, study.mask_path, study.table, "age")
    whole = dlm.peak_inference(*inputs, method=method)
    monkeypatch.setattr(null_tally, "PASS_VALUES", 37 * 4096 * 3)
    monkeypatch.setattr(null_tally, "BATCH_VALUES", 2**16)
    monkeypatch.setattr(null_maps, "CHUNK_VALUES", 12 * 500)
    monkeypatch.setattr(stack, "CHUNK_VALUES", 12 * 500)
    monkeypatch.setattr(independence, "_TILE_ROWS", 5)
    monkeypatch.setattr(lags, "_MANY_IMAGES", 2)
    batched = dlm.peak_inference(*inputs, method=method)
    assert_same_peaks(batched.peaks, whole.peaks, rtol=1e-3)
    assert batched.summary["independence_check"] == whole.summary["independence_check"]


@pytest.mark.slow
def test_the_command_gives_a_short_report_of_1200(cli):
    fields = smooth_noise(1200, (7, 6, 6), 0.7).astype(np.float32)
    fields[700] *= 4
    as_image(fields).to_filename("all.nii")
    table = table_of(1200)
    table.to_csv("table.tsv", sep="\t", index=False)
    (result,) = cli(
        "run", "all.nii", "--design", "table.tsv", "--contrast", "age", report=True
    ).values()
    sites = pd.get_dummies(table["site"]).to_numpy(float)
    t = statistic_of(fields.reshape(1200, -1), table[["age"]].to_numpy(), sites)
    np.testing.assert_allclose(result.stat_img.get_fdata().ravel(), t, atol=1e-6)
    assert result.summary["model"]["residual_spread"][700] > 3
    section = re.search(
        '<section id="subjects">.*?</section>', Path("out/report.html").read_text(), re.S
    )[0]
    assert "1 of the 1,200 subjects is unusual" in section
    first_cells = re.findall(r'<tr class[^>]*><td class="text">(.*?)<', section)
    assert first_cells == ["row 701", "lowest", "5%", "median", "95%", "highest"]


@pytest.mark.slow
def test_the_command_reads_each_header_once_and_afresh_in_each_run(study, cli, monkeypatch):
    opened = []
    load = nib.load
    monkeypatch.setattr(nib, "load", lambda path, **how: opened.append(path) or load(path, **how))
    words = ["--rtol", 0.2, "--no-effect-correction"]
    cli("run", *study.paths, *words)
    assert [opened.count(path) for path in study.paths] == [1] * 12
    for number, path in enumerate(study.paths):
        nib.save(nib.Nifti2Image(study.data[1:, ..., number], study.affine), path)
    (again,) = cli("run", *study.paths, *words).values()
    assert again.stat_img.shape == (13, 16, 12)


def with_free_space(monkeypatch, n_bytes):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=n_bytes))


@pytest.mark.slow
def test_a_disk_that_is_too_small_is_refused_by_the_masks_own_size(
    study, cli, refused, monkeypatch
):
    """The command keeps the data and the residuals, of 4 bytes for each image and voxel."""
    words = ["run", *study.paths, "--mask", study.mask_path, "--rtol", 0.2, "--work-dir", "work"]
    needed = 2 * 4 * 12 * int(study.mask.sum())
    with_free_space(monkeypatch, needed - 1)
    assert "12 images of 1,680 voxels or vertices need 0.000161 GB" in refused(*words)
    assert not list(Path().rglob("*.stack"))
    with_free_space(monkeypatch, needed)
    cli(*words)
    # A rerun reuses or replaces those files.
    with_free_space(monkeypatch, 1)
    cli(*words)
    next(Path("work").glob("analysis-*")).rename("work/another")
    shutil.rmtree("out")
    assert "scratch space" in refused(*words)


def test_the_redraws_of_a_small_study_count_too(study, monkeypatch):
    monkeypatch.setattr(scratch_space, "MOST_BYTES_IN_MEMORY", 200_000)
    with_free_space(monkeypatch, 500_000)
    dlm.peak_inference(study.paths, study.mask_path, rtol=0.2, no_effect_correction=True)
    with pytest.raises(dlm.InputError, match=r"scratch space.*--no-effect-correction"):
        dlm.peak_inference(study.paths, study.mask_path)
    too_few_to_redraw = study.paths[:6]
    assert len(dlm.peak_inference(too_few_to_redraw, study.mask_path, rtol=0.2).peaks) > 0


def test_the_api_needs_room_only_for_what_does_not_stay_in_memory(study, monkeypatch):
    with_free_space(monkeypatch, 0)
    dlm.peak_inference(study.paths, rtol=0.2)
    monkeypatch.setattr(scratch_space, "MOST_BYTES_IN_MEMORY", 1000)
    with pytest.raises(
        dlm.InputError, match=r"Set TMPDIR to a larger disk, or use a smaller mask.$"
    ):
        dlm.peak_inference(study.paths)


@given(st.lists(st.floats(), min_size=1, max_size=8))
def test_tables_have_the_digits_that_pandas_writes(values):
    table = pd.DataFrame({"peak": 1, "value": values})
    written = save_table(table, Path("table.tsv")).read_text()
    assert written == table.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n")
