"""From a map to a table of peaks with p-values. Each step adds columns to the table."""

from pathlib import Path
from typing import Any

import pandas as pd
from nipype.interfaces.base import File

from ..errors import InputError
from ..facts import Facts
from ..inference.fdr import add_fdr
from ..inference.fwe import add_fwe
from ..inference.maps import StatMap
from ..inference.peak_table import tabulate_peaks
from ..inference.pvalues import add_peak_pvalues
from ..io.atlas import load_atlas
from ..io.outputs import load_table, save_table
from ..options import RULES, Options
from .base import Labels, Source, Step, StepInputSpec, StepOutputSpec, option
from .maps import MapInputSpec, MapStep
from .noise import load_covariance


class TableOutputSpec(StepOutputSpec):
    peaks_file = File(exists=True, desc="the table of peaks, as TSV")


class TableStep(Step):
    """A step that writes a table of peaks."""

    output_spec = TableOutputSpec

    def _outputs_of(self, folder: Path, table: pd.DataFrame, *facts: Facts) -> dict[str, Any]:
        return {"peaks_file": save_table(table, folder / "peaks.tsv"), "facts": self._facts(*facts)}


class SearchInputSpec(MapInputSpec):
    connectivity = option("connectivity")
    boundary = option("boundary")
    two_sided = option("two_sided")
    height_threshold = option("height_threshold")


class FindPeaks(TableStep, MapStep):
    """List the voxels that are higher than all their neighbours in the mask.

    >>> found = FindPeaks(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz").run()
    >>> pd.read_table(found.outputs.peaks_file)[["i", "j", "k"]].iloc[0].tolist()
    [4, 6, 5]
    """

    input_spec = SearchInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        stat_map, described = self._map()
        table, facts = tabulate_peaks(stat_map, stat_map.on_own_scale(self._options))
        return self._outputs_of(folder, table, described, facts)


class PeaksInputSpec(SearchInputSpec):
    peaks_file = Source(mandatory=True, desc="the table of peaks from the step before")


class LawInputSpec(PeaksInputSpec):
    covariance_file = Source(mandatory=True, desc="the covariance from EstimateCovariance")
    seed = option("seed")
    rtol = option("rtol")


class PeaksStep(TableStep, MapStep):
    """A step that needs both a map and its table of peaks."""

    def _peaks(self) -> tuple[pd.DataFrame, StatMap, Options, Facts]:
        """The table must come from a search with these settings, or the law would be wrong."""
        stat_map, facts = self._map()
        options = stat_map.on_own_scale(self._options)
        expected, _ = tabulate_peaks(stat_map, options)
        table = load_table(self.inputs.peaks_file, ["i", "j", "k", "stat", "n_neighbors"])
        same = ["i", "j", "k", "n_neighbors"]
        if table[same].to_numpy().tolist() != expected[same].to_numpy().tolist():
            raise InputError(
                f"{self.inputs.peaks_file} does not list the peaks of {self.inputs.stat_file}. "
                f"Give {type(self).__name__} the same mask_file, connectivity, boundary, "
                "two_sided and height_threshold as FindPeaks."
            )
        return table.assign(stat=expected["stat"]), stat_map, options, facts


class MethodInputSpec(LawInputSpec):
    method = option("method")
    kappa = option("kappa")


class MCDLMPValues(PeaksStep):
    """Give each peak the probability that a null peak with its neighbours is as high.

    ``method`` chooses the law; the default is the exact one.

    >>> step = MCDLMPValues(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> bool(pd.read_table(result.outputs.peaks_file).loc[0, "p_peak"] < 1e-3)
    True
    """

    input_spec = MethodInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table, stat_map, options, described = self._peaks()
        table, facts = add_peak_pvalues(table, stat_map, load_covariance(self), options)
        return self._outputs_of(folder, table, described, facts)


class _FDRCorrectInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns stat and p_peak")
    alpha = option("alpha")


class FDRCorrect(TableStep):
    """Adjust the peaks' p-values by Benjamini-Hochberg.

    >>> FDRCorrect(peaks_file="tested.tsv", alpha=0.01).run().outputs.facts["counts"]
    {'n_significant': 1, 'n_within_monte_carlo_error': 0}
    """

    input_spec = _FDRCorrectInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table = load_table(self.inputs.peaks_file, ["stat", "p_peak"])
        return self._outputs_of(folder, *add_fdr(table, self._options.alpha))


class _FWECorrectInputSpec(LawInputSpec):
    alpha = option("alpha")


class FWECorrect(PeaksStep):
    """Add p_fwe: the expected number of null peaks as high, over the mask's own neighbourhoods.

    >>> step = FWECorrect(stat_file="tstat1.nii.gz", df=11, mask_file="mask.nii.gz")
    >>> result = step.run(peaks_file="found.tsv", covariance_file="covariance.json")
    >>> result.outputs.facts["counts"]
    {'n_significant_fwe': 1}
    """

    input_spec = _FWECorrectInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table, stat_map, options, described = self._peaks()
        table, facts = add_fwe(table, stat_map, load_covariance(self), options)
        return self._outputs_of(folder, table, described, facts)


class _LabelPeaksInputSpec(StepInputSpec):
    peaks_file = Source(mandatory=True, desc="a table with the columns x_mm, y_mm and z_mm")
    atlas = Source(mandatory=True, desc=RULES["atlas"].help)
    atlas_labels = Labels(mandatory=True, desc=RULES["atlas_labels"].help)


class LabelPeaks(TableStep):
    """Name each peak's region from an atlas.

    >>> step = LabelPeaks(peaks_file="found.tsv", atlas="mask.nii.gz", atlas_labels={1: "box"})
    >>> pd.read_table(step.run().outputs.peaks_file).loc[0, "region"]
    'box'
    """

    input_spec = _LabelPeaksInputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        table = load_table(self.inputs.peaks_file, ["x_mm", "y_mm", "z_mm"])
        atlas = load_atlas(self.inputs.atlas, self.inputs.atlas_labels)
        return self._outputs_of(folder, *atlas.add_regions(table))
