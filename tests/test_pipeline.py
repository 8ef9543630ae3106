"""Steps get and give only what they declare, and wiring refuses whatever would be lost."""

from dataclasses import fields, replace

import pytest
from surface import EVERY_STEP

from nipype_dlm import interfaces, workflows
from nipype_dlm.inference.peak_table import with_columns
from nipype_dlm.interfaces.products import PRODUCTS
from nipype_dlm.options import Options
from nipype_dlm.pipeline import steps as pipeline
from nipype_dlm.pipeline.arguments import start_group
from nipype_dlm.pipeline.step import Products, Scope, in_order, step
from nipype_dlm.workflows.wiring import WiringError


def test_each_product_has_a_row():
    assert list(PRODUCTS) == [product.name for product in fields(Products)]


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (workflows.init_second_level_wf, {}),
        (workflows.init_second_level_wf, {"flips": 0}),
        *EVERY_STEP.items(),
    ],
)
def test_a_workflow_has_a_node_for_each_step_that_runs(factory, options):
    steps, in_force = pipeline.GROUP_STEPS, Options(**options)
    if factory is workflows.init_stat_map_wf:
        steps, in_force = pipeline.MAP_STEPS, Options(**options, flips=0)
    running = {step.name for step in steps if step.when(in_force)}
    others = {"inputnode", "report", "publish", "outputnode"}
    assert set(factory(**options).list_node_names()) == running | others


def test_contrasts_of_one_model_share_its_noise(study):
    given = {"images": study.paths, "design": study.table, "contrast": ["age", "mean"]}
    first, second = pipeline.run_steps(pipeline.GROUP_STEPS, *start_group(given | {"rtol": 0.2}))
    assert first.noise is second.noise
    assert first.result.label == "age"
    assert not first.peaks.equals(second.peaks)


def test_only_the_last_step_reads_the_summary():
    readers = [step.name for step in pipeline.GROUP_STEPS if "summary" in step.needs]
    assert readers == ["write_results"]


@pytest.mark.parametrize(
    ("interface", "side", "trait"),
    [
        ("WriteResults", "input_spec", "effect_files"),
        ("WriteResults", "input_spec", "clusters_files"),
        ("FindPeaks", "input_spec", "connectivity"),
        ("ComputeMask", "input_spec", "data_root"),
        ("FitModel", "input_spec", "num_threads"),
        ("FDRCorrect", "input_spec", "facts"),
        ("FDRCorrect", "output_spec", "facts"),
        ("PeakEffects", "output_spec", "values_file"),
        ("ClusterTable", "input_spec", "extent"),
    ],
)
def test_wiring_refuses_an_interface_that_lacks_a_trait(monkeypatch, interface, side, trait):
    interface = getattr(interfaces, interface)

    class Lacking(getattr(interface, side)):
        def editable_traits(self):
            return [name for name in super().editable_traits() if name != trait]

    monkeypatch.setattr(interface, side, Lacking)
    with pytest.raises(WiringError, match=f"{interface.__name__} lacks.*{trait[:-1]}"):
        workflows.init_second_level_wf()


def test_wiring_refuses_a_product_without_a_row(monkeypatch):
    monkeypatch.delitem(PRODUCTS, "z_map")
    with pytest.raises(WiringError, match=r"no row.*z_map"):
        workflows.init_second_level_wf()


def test_a_step_is_held_to_what_it_declares():
    def careless(options):
        return Products(in_mni=options.alpha > 0, summary={"notes": ["done"]})

    for gives, uses, fault in [
        (["in_mni", "summary"], ["seed"], "reads the option alpha"),
        (["summary"], ["alpha"], r"must list \['in_mni'\]"),
        (["in_mni"], ["alpha"], r"must list \['summary'\]"),
        (["height"], ["alpha"], "no product or option"),
    ]:
        with pytest.raises((TypeError, RuntimeError), match=fault):
            step(Scope.STUDY, gives, uses)(careless).run([Products()], Options())


def test_a_product_must_be_both_given_and_used():
    steps = list(pipeline.GROUP_STEPS)
    with pytest.raises(TypeError, match=r"before write_results gives \['z_map'\]"):
        in_order(*(step for step in steps if step is not pipeline.gaussianize))
    steps.insert(-1, replace(pipeline.gaussianize, gives=("smoothness",)))
    with pytest.raises(TypeError, match=r"needs \['smoothness'\]"):
        in_order(*steps)


def test_a_column_must_be_described(baseline):
    with pytest.raises(KeyError, match="in COLUMNS"):
        with_columns(baseline.peaks, unheard_of=0)
