import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import Node
from studies import assert_same_peaks

import nipype_dlm as dlm
from nipype_dlm import interfaces
from nipype_dlm.outputs.tsv import load_table


def test_a_new_version_invalidates_the_cache(monkeypatch):
    inputs = interfaces.FDRCorrect(peaks_file="peaks.tsv").inputs
    before = inputs.get_hashval()[1]
    monkeypatch.setattr(interfaces.base, "source_digest", lambda: "another")
    assert inputs.get_hashval()[1] != before


def test_interfaces_chained_by_hand(study, by_theory):
    def run(interface):
        return Node(interface, name=type(interface).__name__, base_dir="work").run().outputs

    fit = run(interfaces.FitModel(in_files=study.paths, mask_file=study.mask_path))
    noise = run(interfaces.EstimateCovariance(residuals=fit.residuals, df=fit.df))
    on_map = {"stat_file": fit.stat_files[0], "mask_file": fit.mask_file}
    found = run(interfaces.FindPeaks(**on_map))
    testing = {**on_map, "peaks_file": found.peaks_file, "covariance_file": noise.covariance_file}
    tested = run(interfaces.MCDLMPValues(**testing))
    table = load_table(run(interfaces.FDRCorrect(peaks_file=tested.peaks_file)).peaks_file)
    assert_same_peaks(table, by_theory.peaks[table.columns])
    for other in ({"connectivity": 6}, {"height_threshold": 2.0}, {"two_sided": True}):
        with pytest.raises(dlm.InputError, match="the same mask_file, connectivity"):
            interfaces.MCDLMPValues(**testing, **other).run()


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_trait_is_described(name):
    interface = getattr(interfaces, name)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert all(spec.trait(trait).desc for trait in spec.editable_traits())
    assert interface.__doc__


def test_an_interface_run_by_hand_overwrites_nothing(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    before = Path(study.save(study.mask * 0.9, "mask.nii")).read_bytes()
    runs = [interfaces.ComputeMask(in_files=study.paths, mask="mask.nii").run() for _ in range(2)]
    assert Path("mask.nii").read_bytes() == before
    assert runs[0].outputs.mask_file != runs[1].outputs.mask_file


def test_content_hashing_follows_bytes_and_not_dates():
    path = Path("peaks.tsv")
    path.write_text("one")
    inputs = interfaces.FDRCorrect(peaks_file=path).inputs
    before = {method: inputs.get_hashval(method)[1] for method in ("content", "timestamp")}
    os.utime(path, (1e9, 1e9))
    assert inputs.get_hashval("content")[1] == before["content"]
    assert inputs.get_hashval("timestamp")[1] != before["timestamp"]
    path.write_text("two")
    os.utime(path, (1e9, 1e9))
    assert inputs.get_hashval("content")[1] != before["content"]


@pytest.mark.parametrize(
    "container", [tuple, iter, pd.Series, np.array, lambda paths: map(nib.load, paths)]
)
def test_paths_and_untouched_images_in_any_container(study, container):
    assert interfaces.ComputeMask(in_files=container(study.paths)).inputs.in_files == study.paths
