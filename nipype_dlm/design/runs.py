"""Average a person's runs: carry a design over from one image for each row to several."""

from dataclasses import replace
from itertools import compress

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
    is_kept = np.array([first in row_of for first in first_runs])
    rows = np.array([row_of[first] for first in compress(first_runs, is_kept)])
    if len(rows) == len(row_of):
        return design
    shares = weights[is_kept]
    means = (indicators_of(rows).T * shares).tocsr()
    is_nested = not np.allclose(shares * np.bincount(rows)[rows], 1)
    how = "node by node, as in the BIDS model" if is_nested else "with equal weights"
    summary: Summary = {"notes": [f"Each person's runs were averaged, {how}."]}
    if is_nested:
        summary["model"] = {"has_nested_means": True}
    contrasts = [_on_means(contrast, design, means, rows) for contrast in design.contrasts]
    pairing = design.pairing.iloc[rows].reset_index(drop=True)
    return replace(
        design,
        matrix=design.matrix.iloc[rows].reset_index(drop=True),
        pairing=pairing.assign(image=list(compress(images, is_kept))),
        contrasts=[contrast.noting(summary) for contrast in contrasts],
        subject_of_image=design.subject_of_image[rows],
        block_of_image=design.block_of_image[rows],
        small_groups={name: groups[rows] for name, groups in design.small_groups.items()},
    )


def _on_means(
    contrast: Contrast, design: Design, means: sparse.csr_array, rows: np.ndarray
) -> Contrast:
    summary: Summary = {}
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
        level = replace(level, is_of_condition_means=True, subject_of_row=people.tolist())
        summary["model"] = {"n_means_of_runs": len(people)}
    if arrangement := contrast.summary.get("arrangement"):
        summary["arrangement"] = {}
        for key in ("group", "covariate"):
            if key in arrangement:
                summary["arrangement"][key] = np.array(arrangement[key])[rows].tolist()
    return replace(contrast, transformed=level).noting(summary)
