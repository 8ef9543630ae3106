"""Interfaces chained by hand, where each step can be given other options than the last."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nipype_dlm as dlm
from nipype_dlm import interfaces


class Chain:
    def __init__(self, study):
        self.fit = (
            interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path).run().outputs
        )
        noise = interfaces.EstimateCovariance(residuals=self.fit.residuals, df=11).run().outputs
        self.shared = {
            "stat_file": self.fit.stat_files[0],
            "stat_files": self.fit.stat_files,
            "mask_file": self.fit.mask_file,
            "covariance_file": noise.covariance_file,
        }
        self.last = {}

    def run(self, interface_class, with_facts=True, **inputs):
        interface = interface_class(**inputs)
        passed = {k: v for k, v in self.last.items() if with_facts or "facts" not in k}
        names = interface.inputs.editable_traits()
        outputs = interface.run(**{k: v for k, v in (self.shared | passed).items() if k in names})
        outputs = outputs.outputs
        if hasattr(outputs, "peaks_file"):
            self.last = dict.fromkeys(("peaks_file", "peaks_files"), outputs.peaks_file)
            self.last |= dict.fromkeys(("facts", "contrast_facts"), outputs.facts)
        return outputs


@pytest.fixture
def chain(study):
    chain = Chain(study)
    chain.run(interfaces.FindPeaks)
    return chain


def test_a_comparison_does_not_take_the_tables_p_for_its_own(chain, by_theory):
    chain.run(interfaces.MCDLMPValues, method="rft")
    smooth = interfaces.EstimateSmoothness(residuals=chain.fit.residuals).run().outputs
    compared = chain.run(interfaces.CompareMethods, smoothness_file=smooth.smoothness_file)
    table = pd.read_table(compared.peaks_file)
    np.testing.assert_allclose(table["p_mcdlm"], by_theory.peaks["p_peak"])
    np.testing.assert_allclose(table["p_rft"], table["p_peak"])
    assert compared.facts["options"]["method"] == "rft"


def test_options_that_disagree_are_refused(chain):
    with pytest.raises(dlm.InputError, match="the same boundary"):
        chain.run(interfaces.MCDLMPValues, boundary="interior")
    chain.run(interfaces.MCDLMPValues, method="rft")
    chain.run(interfaces.FDRCorrect, alpha=0.01)
    with pytest.raises(dlm.InputError, match=r"alpha=0\.05, but an earlier step had 0\.01"):
        chain.run(interfaces.FWECorrect)
    with pytest.raises(dlm.InputError, match="the same method"):
        chain.run(interfaces.CheckCalibration, check_calibration=10)


@pytest.mark.slow
def test_a_report_of_a_chain(chain):
    chain.run(interfaces.MCDLMPValues, method="rft")
    chain.run(interfaces.FDRCorrect, alpha=0.01)
    files = chain.run(interfaces.WriteResults).out_files
    page = Path(interfaces.PeakReport(in_files=files).run().outputs.out_report).read_text()
    assert "method rft" in page
    assert "false discovery rate of 0.01" in page


@pytest.mark.parametrize("broken", ["MCDLMPValues", "FDRCorrect", "WriteResults"])
def test_no_report_without_a_record_of_every_step(chain, broken):
    for name in ("MCDLMPValues", "FDRCorrect", "WriteResults"):
        outputs = chain.run(getattr(interfaces, name), with_facts=name != broken)
    with pytest.raises(dlm.InputError, match="Connect facts"):
        interfaces.PeakReport(in_files=outputs.out_files).run()
    saved = dlm.load_results(Path(outputs.out_files[0]).parent).save("copy")
    assert {path.suffix for path in saved} == {".tsv", ".json", ".gz"}


def test_publishing_one_file(chain):
    published = interfaces.PublishResults(in_files=chain.last["peaks_file"], out_dir="out").run()
    assert published.outputs.out_files == [str(Path("out/peaks.tsv").absolute())]


def test_a_mask_by_name(chain):
    found = interfaces.FindPeaks(stat_file=chain.fit.stat_files[0], mask_file="auto").run().outputs
    assert Path(found.peaks_file).read_text() == Path(chain.last["peaks_file"]).read_text()


def test_a_nodes_map_within_a_smaller_mask(chain, study):
    smaller = study.mask.copy()
    smaller[7:] = False
    mask = study.save(smaller.astype(np.uint8), "smaller.nii")
    found = interfaces.FindPeaks(stat_file=chain.fit.stat_files[0], mask_file=mask).run().outputs
    assert pd.read_table(found.peaks_file)["i"].max() == 6
    assert found.facts["mask"]["n_voxels"] == smaller.sum()


def test_a_file_that_no_node_wrote_is_named(study):
    with pytest.raises(dlm.InputError, match=r"participants\.tsv holds no Design"):
        interfaces.FitModel(in_files=study.paths, design_file=study.table_path).run()


def test_a_displaced_mask_on_a_nodes_map(chain, study):
    def find_peaks(shift_mm, **inputs):
        affine = study.affine.copy()
        affine[0, 3] += shift_mm
        mask = study.save(study.mask.astype(np.uint8), "displaced.nii", affine)
        return interfaces.FindPeaks(stat_file=chain.fit.stat_files[0], mask_file=mask).run(**inputs)

    with pytest.raises(dlm.InputError, match="--accept mask-space"):
        find_peaks(15)
    assert find_peaks(15, accept="mask-space").outputs.facts["accepted"] == ["mask-space"]
    with pytest.raises(dlm.InputError, match="barely overlaps"):
        find_peaks(33)


def test_a_chain_through_a_gaussianized_map_gives_the_exact_p_values(study, by_theory):
    chain = Chain(study)
    z_file = chain.run(interfaces.Gaussianize).z_file
    chain.shared |= {"stat_file": z_file, "stat_files": [z_file]}
    for name in ("FindPeaks", "MCDLMPValues", "FDRCorrect", "WriteResults"):
        outputs = chain.run(getattr(interfaces, name))
    (result,) = dlm.load_results(Path(outputs.out_files[0]).parent).values()
    np.testing.assert_allclose(result.peaks["p_peak"], by_theory.peaks["p_peak"], rtol=1e-4)
    assert result.summary["warnings"] == []
    assert result.summary["inputs"]["stat_map"] == Path(z_file).name
    assert "1,680 voxels" in dlm.report.methods_text(result)


def test_main_peaks_are_never_stale_or_misstated(chain):
    chain.run(interfaces.MCDLMPValues)
    facts = chain.run(interfaces.FDRCorrect).facts
    assert "q_fdr_main" in pd.read_table(
        chain.run(interfaces.FindMainPeaks, min_distance=8).peaks_file
    )
    chain.last |= {"facts": facts, "contrast_facts": facts}
    files = chain.run(interfaces.WriteResults).out_files
    with pytest.raises(dlm.InputError, match="FindMainPeaks"):
        dlm.report.methods_text(dlm.load_results(Path(files[0]).parent))
    assert "q_fdr_main" not in pd.read_table(chain.run(interfaces.MCDLMPValues, seed=0).peaks_file)


@pytest.mark.parametrize("covariance", ["stationary", "local", "isotropic"])
def test_the_covariance_need_not_be_chosen_twice(wager, covariance):
    images, mask = str(wager / "con_*.img"), str(wager / "mask_brain.nii.gz")
    quick = {"flips": 100, "rtol": 0.2}
    fit = interfaces.FitModel(in_files=images, mask_file=mask).run().outputs
    noise = interfaces.EstimateCovariance(residuals=fit.residuals, covariance=covariance).run()
    found = interfaces.FindPeaks(stat_file=fit.stat_files[0]).run().outputs
    step = interfaces.CalibratedPValues(
        stat_file=fit.stat_files[0], residuals=fit.residuals, **quick
    )
    step.inputs.trait_set(model_file=fit.model_files[0], effect_file=fit.effect_files[0])
    tested = step.run(peaks_file=found.peaks_file, covariance_file=noise.outputs.covariance_file)
    whole = dlm.peak_inference(
        images, mask, covariance=covariance, no_effect_correction=True, **quick
    )
    by_hand = pd.read_table(tested.outputs.peaks_file)
    np.testing.assert_allclose(by_hand["p_peak"], whole.peaks["p_peak"])


@pytest.mark.parametrize("theory", [interfaces.MCDLMPValues, interfaces.FWECorrect])
def test_theory_replaces_no_calibrated_p_even_without_facts(chain, theory):
    fit = chain.fit
    fitted = {"model_file": fit.model_files[0], "effect_file": fit.effect_files[0]}
    chain.run(interfaces.CalibratedPValues, residuals=fit.residuals, flips=200, rtol=0.2, **fitted)
    with pytest.raises(dlm.InputError, match="would replace"):
        chain.run(theory, with_facts=False)


@pytest.mark.parametrize("is_gaussianized", [False, True])
def test_theory_ignores_no_blocks_even_without_facts(study, is_gaussianized):
    pd.DataFrame({"file": study.paths, "family": np.arange(12) // 2}).to_csv("kin.csv", index=False)
    design = interfaces.BuildDesign(in_files=study.paths, design="kin.csv", calibrated=True)
    design_file = design.run(formula="1", blocks="family").outputs.design_file
    model = interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path, calibrated=True)
    fit = model.run(design_file=design_file).outputs
    noise = interfaces.EstimateCovariance(residuals=fit.residuals).run().outputs.covariance_file
    stat_file = fit.stat_files[0]
    if is_gaussianized:
        stat_file = interfaces.Gaussianize(stat_file=stat_file).run().outputs.z_file
    peaks = interfaces.FindPeaks(stat_file=stat_file).run().outputs.peaks_file
    with pytest.raises(dlm.InputError, match="ignores the blocks of family"):
        interfaces.MCDLMPValues(stat_file=stat_file, peaks_file=peaks, covariance_file=noise).run()
