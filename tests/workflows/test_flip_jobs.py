"""Null maps in the workflow, the command and the interfaces."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import accepted, assert_same_peaks, said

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
    Path("design.mat").write_text("/Matrix\n" + "1 0\n" * 5 + "0 1\n" * 7)
    Path("design.grp").write_text("/Matrix\n" + "1\n" * 5 + "2\n" * 7)
    return "design.mat"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "flip_jobs", "n_procs"), [("flips", 1, 2), ("flips", 3, 1), ("mcdlm", 3, 2)]
)
def test_any_number_of_jobs_gives_the_apis_results(study, method, flip_jobs, n_procs):
    inputs = (study.paths, study.mask_path, study.table, ["age", "any=F:age; group[patient]"])
    options = {"method": method, "flips": 600, "two_sided": True, "seed": 3, "height_threshold": 1}
    expected = dlm.peak_inference(*inputs, n_procs=1, **options)
    results = run_workflow(*inputs, flip_jobs=flip_jobs, n_procs=n_procs, **options)
    for label in ("age", "any"):
        assert_same_peaks(results[label].peaks, expected[label].peaks, rtol=0)
        assert results[label].summary["flips"] == expected[label].summary["flips"]
    assert len(list(Path("work").rglob("flip_tally*.pkl"))) == (6 if flip_jobs == 3 else 0)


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
@pytest.mark.parametrize("method", ["mcdlm", "flips"])
def test_the_interface_gives_the_apis_p_values(study, method):
    expected = dlm.peak_inference(study.paths, study.mask_path, method=method, flips=300).peaks
    fit = interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path).run().outputs
    found = interfaces.FindPeaks(stat_file=fit.stat_files[0]).run().outputs
    noise = interfaces.EstimateCovariance(residuals=fit.residuals, df=fit.df).run().outputs
    interface = interfaces.SignFlipPValues
    if method == "mcdlm":
        interface = partial(interfaces.CalibratedPValues, covariance_file=noise.covariance_file)
    step = interface(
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


def test_variance_groups_need_null_maps(study, fsl_design):
    inputs = (study.paths, study.mask_path, fsl_design, "EV1 - EV2")
    by_default = dlm.peak_inference(*inputs, flips=100)
    assert by_default.summary["flips"]["shuffling"] == ["flips", "permutations"]
    assert "2 variance groups. The null maps" in said(by_default, "notes")
    assert "variance groups" not in said(by_default)
    assert "pools one variance" in said(
        accepted("method-misfit", dlm.peak_inference, *inputs, flips=0, rtol=0.2)
    )


@pytest.mark.slow
def test_the_graph_does_not_depend_on_a_design_that_arrives_later(study):
    table = study.table.assign(family=np.arange(12) * 2 // 3)
    table.to_csv("families.csv", index=False)
    given = {"formula": "1", "blocks": "family", "rtol": 0.2}
    expected = dlm.peak_inference(study.paths, design="families.csv", **given)
    workflow = init_second_level_wf(out_dir="late", no_report=True, **given)
    workflow.inputs.inputnode.images = study.paths
    workflow.inputs.inputnode.design = str(Path("families.csv").absolute())
    workflow.base_dir = "work"
    workflow.run()
    (result,) = dlm.load_results("late").values()
    assert result.summary["flips"]["n_maps"] == 2**8
    assert_same_peaks(result.peaks, expected.peaks, rtol=0)


@pytest.mark.parametrize("interface", [interfaces.MCDLMPValues, interfaces.FWECorrect])
@pytest.mark.parametrize(
    ("facts", "cause"),
    [({"flips": {"n_maps": 5000}}, "would replace"), ({"sample": {"blocks": "family"}}, "ignores")],
)
def test_gaussian_theory_follows_neither_null_maps_nor_blocks(study, interface, facts, cause):
    fit = interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path).run().outputs
    found = interfaces.FindPeaks(stat_file=fit.stat_files[0]).run().outputs
    noise = interfaces.EstimateCovariance(residuals=fit.residuals, df=fit.df).run().outputs
    step = interface(stat_file=fit.stat_files[0], covariance_file=noise.covariance_file)
    with pytest.raises(dlm.InputError, match=cause):
        step.run(peaks_file=found.peaks_file, facts=facts)
