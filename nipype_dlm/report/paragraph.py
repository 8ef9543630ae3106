"""A methods paragraph, written from the options that were really used.

Its words are in templates/methods/. What they need of numbers is computed here.
"""

import tomllib
from functools import partial
from importlib.resources import files
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..domains.neighborhoods import connectivity_offsets
from ..outputs.result import ContrastResult, OneResult, reportable, shufflings_of
from ..summary import Summary
from ..utils.atlas_names import NAMED_ATLASES
from .prose import prose

_MOST_COLUMNS_NAMED = 8


class Elements(NamedTuple):
    """How many vertices and voxels a result has, and what to call them."""

    n_vertices: int
    n_voxels: int
    one: str
    many: str

    @property
    def counted(self) -> str:
        counts = {"vertices": self.n_vertices, "voxels": self.n_voxels}
        return " and ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def elements_in_words(result: ContrastResult) -> Elements:
    n_vertices = int(result.surface.is_vertex.sum()) if result.surface else 0
    n_voxels = result.summary["mask"]["n_voxels"] - n_vertices
    if not n_vertices:
        return Elements(0, n_voxels, "voxel", "voxels")
    if not n_voxels:
        return Elements(n_vertices, 0, "vertex", "vertices")
    return Elements(n_vertices, n_voxels, "vertex or voxel", "vertices and voxels")


def methods_text(result: OneResult) -> str:
    """Write the methods paragraph of a result, for a paper.

    Returns
    -------
    str
        One paragraph of plain text. The report lists the works that it cites.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts.
    """
    return methods_part("paragraph", reportable(result))


def methods_part(part: str, result: ContrastResult) -> str:
    """Fill in one of the templates of the methods, as a single line of plain text."""
    summary = result.summary
    return prose(
        f"methods/{part}.txt",
        result=result,
        summary=summary,
        options=result.settings,
        statistic=result.statistic,
        statistic_in_words=describe_statistic(summary),
        elements=elements_in_words(result),
        n_images=len(images_in_model(result)),
        terms=_terms(result),
        shufflings=shufflings_of(summary),
        # Whether a distribution of heights had a part in the p-values.
        has_law="flips" not in summary or summary["flips"].get("calibrated", False),
        n_neighbours=partial(_n_neighbours, result),
        worst_error=partial(_worst_error, result),
        height=partial(_height, result),
    )


def references(text: str) -> list[str]:
    """Return the works that a text cites."""
    listed = files(__package__).joinpath("templates/methods/references.toml")
    works = tomllib.loads(listed.read_text(encoding="utf-8"))
    works |= {atlas.citation: atlas.reference for atlas in NAMED_ATLASES}
    return sorted(reference for citation, reference in works.items() if citation in text)


def describe_statistic(summary: Summary) -> str:
    statistic = summary["statistic"]
    if width := statistic.get("variance_fwhm_mm"):
        return f"{statistic['kind']} statistic, with the variance smoothed by {width:g} mm"
    degrees = " and ".join(f"{value:g}" for value in statistic["df"])
    name = f"{statistic['kind']} statistic"
    return f"{name} with {degrees} degrees of freedom" if degrees else name


def images_in_model(result: ContrastResult) -> list[int]:
    """Number the images of this contrast's model. Each cope of a .gfeat has a model of its own."""
    if not _is_from_feat(result):
        return list(range(result.summary.get("inputs", {}).get("n_images", 0)))
    is_in_model = np.count_nonzero(result.design_matrix[:, _own_columns(result)], axis=1) > 0
    is_in_model[result.summary["subjects"]["rows"]] = True
    return np.flatnonzero(is_in_model).tolist()


def _is_from_feat(result: ContrastResult) -> bool:
    is_from_fsl = result.summary.get("source", {}).get("program") == "FSL"
    has_rows = "rows" in result.summary.get("subjects", {})
    return is_from_fsl and has_rows and result.design is not None


def _own_columns(result: ContrastResult) -> np.ndarray:
    """Mark the design's columns that go with the images which the contrast uses."""
    used = result.design_matrix[result.summary["subjects"]["rows"]]
    return np.count_nonzero(used, axis=0) > 0


def _terms(result: ContrastResult) -> str:
    """Give the model's formula or, without one, its first columns."""
    model = result.summary.get("model", {})
    columns = model.get("columns", [])
    if _is_from_feat(result):
        columns = list(compress(columns, _own_columns(result)))
    others = " and others" if len(columns) > _MOST_COLUMNS_NAMED else ""
    return model.get("formula") or ", ".join(columns[:_MOST_COLUMNS_NAMED]) + others


def _n_neighbours(result: ContrastResult, connectivity: int) -> int:
    """Count a voxel's neighbours by a connectivity of 6, 18 or 26, in 3, 2 or 1 dimensions."""
    ndim = 3 if result.surface else result.covariance.ndim
    return len(connectivity_offsets(connectivity, ndim))


def _worst_error(result: ContrastResult) -> float:
    """Return the p-values' relative error. Sampling can stop short of the one asked for."""
    errors = result.peaks["p_peak_se"] / result.peaks["p_peak"]
    return max(result.settings.rtol, errors.to_numpy(float).max(initial=0))


def _height(result: ContrastResult, value: float, form: str) -> str:
    statistic = result.statistic
    text = f"{statistic.name} = {value:{form}}"
    if result.summary.get("given_as_z"):
        return f"z = {statistic.to_z(value):{form}}, that is {text},"
    return text
