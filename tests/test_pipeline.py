"""A step is a function and a line in the list. All else follows from its signature."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import nipype_dlm as dlm
from nipype_dlm import interfaces, workflows
from nipype_dlm.inference.peak_table import with_columns
from nipype_dlm.model.stat_map import StatMap
from nipype_dlm.options import Options, SearchOptions
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.arguments import start_group
from nipype_dlm.pipeline.step import Products, Step


def add_excess(peaks: pd.DataFrame, stat_map: StatMap, kappa: float):
    """Say by how much each value tops kappa."""
    peaks = peaks.assign(excess=peaks["stat"] - kappa)
    maps = {"desc-excess_statmap": stat_map.values - kappa}
    return peaks, maps, {"columns": {"excess": "stat, less kappa."}}


def add_square(stat_map: StatMap):
    """Square the map."""
    return {"desc-square_statmap": stat_map.values**2}


@pytest.fixture
def _two_new_steps():
    new = [
        Step("excess", add_excess, "Excess", ("peaks", "maps", "summary")),
        Step("square", add_square, "Square", ("maps",)),
    ]
    pipeline.STEPS[-1:-1] = new
    yield
    del pipeline.STEPS[-3:-1]


@pytest.mark.slow
@pytest.mark.usefixtures("_two_new_steps")
@pytest.mark.parametrize("route", ["python", "MultiProc"])
def test_a_new_step_gets_its_interface_its_wiring_and_its_files(study, route):
    given = {"contrast": ["age", "mean"], "kappa": 1.5, "rtol": 0.2, "flips": 0, "no_report": True}
    if route == "python":
        dlm.peak_inference(study.paths, design=study.table, **given).save("out")
    else:
        workflow = workflows.init_second_level_wf(
            study.paths, design=study.table, out_dir="out", **given
        )
        workflow.config["execution"]["poll_sleep_duration"] = 0.05
        workflow.run(route, {"n_procs": 2})
    for label, result in dlm.load_results("out").items():
        np.testing.assert_allclose(result.peaks["excess"], result.peaks["stat"] - 1.5)
        sidecar = json.loads(Path(f"out/contrast-{label}_peaks.json").read_text())
        assert "stat, less kappa." in str(sidecar["excess"])
        inside = result.mask_img.get_fdata() > 0
        t = result.stat_img.get_fdata()[inside]
        for name, expected in (("excess", t - 1.5), ("square", t**2)):
            saved = nib.load(f"out/contrast-{label}_desc-{name}_statmap.nii.gz").get_fdata()
            np.testing.assert_allclose(saved[inside], expected, atol=1e-4)
    inputs = dict(interfaces.Excess.input_spec().items())
    assert {name for name, trait in inputs.items() if trait.mandatory} == {
        "peaks_file",
        "stat_file",
    }
    assert interfaces.Excess().inputs.kappa == 1.0


def test_contrasts_of_one_model_share_its_noise(study):
    given = {"images": study.paths, "design": study.table, "contrast": ["age", "mean"]}
    start = start_group(given | {"rtol": 0.2})
    first, second = pipeline.run_steps(pipeline.steps_for(start.products), *start)
    assert first.noise is second.noise
    assert first.result.label == "age"
    assert not first.peaks.equals(second.peaks)


def test_only_the_last_step_reads_the_summary():
    assert [step.name for step in pipeline.STEPS if "summary" in step.needs] == ["write_results"]


def test_a_step_cannot_read_an_option_that_its_node_would_lack():
    def careless(options: SearchOptions):
        return options.alpha > 0

    with pytest.raises(AttributeError, match="alpha is no option, or none that this step"):
        Step("careless", careless, "Careless", ("in_mni",)).run([Products()], Options())


def test_a_column_must_be_described(baseline):
    with pytest.raises(KeyError, match="in COLUMNS"):
        with_columns(baseline.peaks, unheard_of=0)


def test_nodes_that_use_threads_ask_for_their_cores():
    workflow = workflows.init_second_level_wf(n_procs=3)
    cores = {name: workflow.get_node(name).n_procs for name in ("calibrated_pvalues", "fdr")}
    assert cores == {"calibrated_pvalues": 3, "fdr": 1}


def test_an_option_of_0_asks_for_its_step():
    step = Step("square", add_square, "Square", ("maps",), asked_by="height_threshold")
    assert step.is_wanted(Options(height_threshold=0))
    assert not step.is_wanted(Options())
