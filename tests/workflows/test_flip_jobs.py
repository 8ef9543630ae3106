"""Sign flips in the workflow, the command and the interfaces."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import assert_same_peaks, said

import nipype_dlm as dlm
from nipype_dlm import interfaces
from nipype_dlm.workflows import init_second_level_wf, init_stat_map_wf


def run_workflow(*inputs, **options):
    workflow = init_second_level_wf(*inputs, out_dir="from_workflow", no_report=True, **options)
    workflow.base_dir = "work"
    workflow.run()
    return dlm.load_results("from_workflow")


@pytest.fixture
def fsl_design():
    """Two groups, each with its own variance."""
    Path("design.mat").write_text("/Matrix\n" + "1 0\n" * 4 + "0 1\n" * 8)
    Path("design.grp").write_text("/Matrix\n" + "1\n" * 4 + "2\n" * 8)
    return "design.mat"


@pytest.mark.slow
@pytest.mark.parametrize(("flip_jobs", "n_procs"), [(1, 2), (3, 1)])
def test_any_number_of_jobs_gives_the_apis_results(study, flip_jobs, n_procs):
    inputs = (study.paths, study.mask_path, study.table, ["age", "any=F:age; group[patient]"])
    options = {"method": "flips", "flips": 600, "two_sided": True, "seed": 3, "height_threshold": 1}
    expected = dlm.peak_inference(*inputs, n_procs=1, **options)
    results = run_workflow(*inputs, flip_jobs=flip_jobs, n_procs=n_procs, **options)
    for label in ("age", "any"):
        assert_same_peaks(results[label].peaks, expected[label].peaks, rtol=0)
        assert results[label].summary["flips"] == expected[label].summary["flips"]
    assert len(list(Path("work").rglob("flip_tally*.npz"))) == (6 if flip_jobs == 3 else 0)


@pytest.mark.slow
def test_jobs_share_a_pseudo_t_and_its_clusters(study):
    inputs = (study.paths, study.mask_path, study.table, ["age", "any=F:age; group[patient]"])
    options = {"smooth_variance": 8, "cluster_threshold": 0.01, "flips": 600}
    expected = dlm.peak_inference(*inputs, n_procs=1, **options)
    for label, result in run_workflow(*inputs, flip_jobs=2, **options).items():
        assert_same_peaks(result.peaks, expected[label].peaks, rtol=0)
        assert_same_peaks(result.clusters, expected[label].clusters, rtol=0)


def test_flips_keep_the_nodes_of_spms_table():
    workflow = init_second_level_wf(method="flips", cluster_threshold=0.001)
    assert {"smoothness", "clusters", "flip_clusters"} <= set(workflow.list_node_names())


@pytest.mark.slow
def test_the_interface_gives_the_apis_p_values(study):
    expected = dlm.peak_inference(study.paths, study.mask_path, method="flips", flips=300).peaks
    fit = interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path).run().outputs
    found = interfaces.FindPeaks(stat_file=fit.stat_files[0]).run().outputs
    step = interfaces.SignFlipPValues(
        stat_file=fit.stat_files[0],
        peaks_file=found.peaks_file,
        model_file=fit.model_files[0],
        effect_file=fit.effect_files[0],
        residuals=fit.residuals,
        flips=300,
    )
    table = pd.read_csv(step.run().outputs.peaks_file, sep="\t")
    columns = ["stat", "p_peak", "p_peak_se", "p_fwe"]
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-9)


def test_the_workflow_for_a_fitted_map_refuses_flips():
    with pytest.raises(dlm.InputError, match="need the subjects' images"):
        init_stat_map_wf(method="flips")


def test_variance_groups_choose_flips_unless_a_method_is_given(study, fsl_design):
    inputs = (study.paths, study.mask_path, fsl_design, "EV1 - EV2")
    chosen = dlm.peak_inference(*inputs, flips=100)
    assert_same_peaks(chosen.peaks, dlm.peak_inference(*inputs, method="flips", flips=100).peaks)
    assert "2 variance groups, so the p-values come from sign flips" in said(chosen, "notes")
    assert "variance groups" not in said(chosen)
    overruled = dlm.peak_inference(*inputs, method="mcdlm", rtol=0.2)
    assert "flips" not in overruled.summary
    assert "this method pools one variance" in said(overruled)


@pytest.mark.slow
def test_variance_groups_choose_flips_in_the_command_and_workflow(study, fsl_design, cli, capsys):
    contrast = "gap=EV1 - EV2"
    expected = dlm.peak_inference(study.paths, None, fsl_design, contrast, method="flips")
    from_command = cli("run", *study.paths, "--design", fsl_design, "--contrast", contrast)
    assert "come from sign flips" in "".join(capsys.readouterr())
    for results in (from_command, run_workflow(study.paths, None, fsl_design, contrast)):
        assert_same_peaks(results["gap"].peaks, expected.peaks, rtol=0)
        assert "come from sign flips" in said(results["gap"], "notes")
