"""Average a person's runs: carry a design over from one image for each row to several."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..summary import Summary
from ..utils.filenames import entities
from .base import Contrast, Design, TransformedModel
from .linear_model import indicators_of
from .people import person_name


def with_runs(
    design: Design, images: list[str], first_runs: list[str], weights: np.ndarray
) -> Design:
    """Give every run its row, and test each contrast on the runs' means.

    Parameters
    ----------
    design
        With a row for each first run, less any that were left out.
    images, first_runs, weights
        All the runs; for each, the first of those with which it is averaged; and its share there.
    """
    row_of = {image: row for row, image in enumerate(design.images)}
    runs = zip(images, first_runs, strict=True)
    kept = {run: row_of[first] for run, first in runs if first in row_of}
    rows = np.array(list(kept.values()))
    if len(rows) == len(row_of):
        return design
    is_kept = [first in row_of for first in first_runs]
    means = (indicators_of(rows).T * weights[is_kept]).tocsr()
    return replace(
        design,
        matrix=design.matrix.iloc[rows].reset_index(drop=True),
        pairing=design.pairing.iloc[rows].reset_index(drop=True).assign(image=list(kept)),
        contrasts=[_on_means(contrast, design, means, rows) for contrast in design.contrasts],
        subject_of_image=design.subject_of_image[rows],
        block_of_image=design.block_of_image[rows],
        small_groups={name: groups[rows] for name, groups in design.small_groups.items()},
    )


def _on_means(
    contrast: Contrast, design: Design, means: sparse.csr_array, rows: np.ndarray
) -> Contrast:
    is_nested = not np.allclose(means.sum(axis=0) * np.bincount(rows)[rows], 1)
    how = "node by node, as in the BIDS model" if is_nested else "with equal weights"
    summary: Summary = {"notes": [f"Each person's runs were averaged, {how}."]}
    people = design.subject_of_image
    if level := contrast.transformed:
        level = replace(level, transform=level.transform @ means)
    elif people.max() + 1 == len(people):
        names = [f"sub-{entities(image)['sub']}" for image in design.images]
        names = list(map(person_name, design.pairing.get("participant_id", names)))
        level = TransformedModel(means, design.values, contrast.weights, names, True)
        summary["model"] = {"participants": names, "n_means_of_runs": len(people)}
    else:
        level = TransformedModel(means, design.values, contrast.weights, design.images)
        level = replace(level, subject_of_row=people.tolist())
        summary["model"] = {"n_means_of_runs": len(people)}
    if is_nested:
        summary.setdefault("model", {})["has_nested_means"] = True
    if arrangement := contrast.summary.get("arrangement"):
        summary["arrangement"] = {}
        for key in ("group", "covariate"):
            if key in arrangement:
                summary["arrangement"][key] = np.array(arrangement[key])[rows].tolist()
    return replace(contrast, transformed=level).noting(summary)
