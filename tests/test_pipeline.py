from dataclasses import fields

import pytest
from surface import EVERY_STEP

from nipype_dlm import pipeline, workflows
from nipype_dlm.inputs.request import GroupRequest
from nipype_dlm.options import Options
from nipype_dlm.steps import Products

GIVEN_BY_THE_USER = {"group", "fitted_map", "fwhm", "spellings", "summary", "batch"}


def test_each_step_needs_only_what_an_earlier_one_gives():
    known = set(GIVEN_BY_THE_USER)
    for step in pipeline.GROUP_STEPS:
        assert set(step.needs) <= known, step.name
        known |= set(step.gives)
    assert known == {product.name for product in fields(Products)}


@pytest.mark.parametrize("options", [{}, EVERY_STEP])
@pytest.mark.parametrize(
    ("factory", "steps"),
    [
        (workflows.init_second_level_wf, pipeline.GROUP_STEPS),
        (workflows.init_stat_map_wf, pipeline.MAP_STEPS),
    ],
)
def test_a_workflow_has_a_node_for_each_step_that_runs(factory, steps, options):
    running = {step.name for step in steps if step.when(Options(**options))}
    others = {"inputnode", "report", "publish", "outputnode"}
    assert set(factory(**options).list_node_names()) == running | others


def test_contrasts_of_one_model_share_its_noise(study):
    request = GroupRequest(study.paths, design=study.table, contrast=["age", "mean"])
    first, second = pipeline.run_steps(
        pipeline.GROUP_STEPS, Products(group=request), Options(rtol=0.2)
    )
    assert first.noise is second.noise
    assert first.outcome.label == "age"
    assert not first.peaks.equals(second.peaks)
