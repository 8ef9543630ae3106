"""Interfaces that read a statistic map, and the one that Gaussianizes it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..facts import Facts
from ..inference.maps import StatMap
from ..io.outputs import make_image, save_image
from ..io.stat_maps import open_map, read_map
from ..io.statistic_info import FROM_Z
from ..io.tables import is_number
from .base import Source, Step, StepInputSpec, is_mask_file


def save_map(stat_map: StatMap, folder: Path, stem: str) -> Path:
    """Write a map for the next node: uncompressed, with its kind and df in the header."""
    space = stat_map.space
    image = make_image(stat_map.values, space.affine, stat_map.statistic, code=space.code)
    if stat_map.given_as_z:
        image.header["intent_name"] = FROM_Z
    return save_image(image, folder / f"{stem}_stat-{stat_map.statistic.kind}_statmap.nii")


def _is_df_file(value: Any) -> bool:
    return not is_number(str(value))


class StatisticInputSpec(StepInputSpec):
    stat_file = Source(mandatory=True, desc="an unthresholded t, F or z map")
    df = Source(
        _is_df_file, desc="N for t, [P, N] for F, or FSL's dof or tdof; else from the header"
    )
    stat = traits.Enum("t", "F", "z", desc="the kind of statistic, if nothing else says so")


class MapInputSpec(StatisticInputSpec):
    mask_file = Source(
        is_mask_file, desc="the mask; by default, the voxels where the map is finite and not 0"
    )


class MapStep(Step):
    """A step that works on one statistic map."""

    def _map(self) -> tuple[StatMap, Facts]:
        source = open_map(self.inputs.stat_file, self._given("df"), self._given("stat"), None)
        stat_map, _, facts = read_map(source, self._given("mask_file"), 1)
        # Once a step before has described the map, these would only repeat it or name a cache.
        return stat_map, {} if "mask" in (self._given("facts") or {}) else facts


class _GaussianizeOutputSpec(TraitedSpec):
    z_file = File(exists=True, desc="the z map")


class Gaussianize(MapStep):
    """Turn a t or F map into the z map of equal tail probabilities, finite however high.

    >>> Gaussianize(stat_file="tstat1.nii.gz", df=11).run().outputs.z_file
    '.../gaussianized_stat-z_statmap.nii'
    """

    input_spec = MapInputSpec
    output_spec = _GaussianizeOutputSpec

    def _step(self, folder: Path) -> dict[str, Any]:
        return {"z_file": save_map(self._map()[0].gaussianized(), folder, "gaussianized")}
