"""SPM's scaling and whitening of the images, and the degrees of freedom that go with them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..summary import Summary, merge
from .algebra import RANK_TOLERANCE, LinearModel
from .path_words import subject_labels
from .specification import Adjustment, Contrast, Design, SubjectLevel

# SPM's identity matrices and whole degrees of freedom are exact only to about 1e-13.
_ROUNDING = 1e-7
_FEWEST_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Weighting:
    """SPM fits W diag(scaling) y to W X. V is the covariance that its errors then have."""

    scaling: np.ndarray
    whitening: np.ndarray
    covariance: np.ndarray
    error_df: float

    @property
    def is_plain(self) -> bool:
        operator = self.whitening * self.scaling
        return np.allclose(operator, np.eye(len(operator)), atol=_ROUNDING)

    @property
    def blocks(self) -> np.ndarray:
        """For each image, the number of the set of images that the whitening mixes it with."""
        from scipy.sparse.csgraph import connected_components

        size = np.abs(self.whitening)
        return connected_components(size > _ROUNDING * size.max(), directed=False)[1]


def whitened(design: Design, weighting: Weighting, name: str) -> Design:
    """A design of one contrast, fitted as the model ``name`` was."""
    (contrast,) = design.contrasts
    matrix = weighting.whitening @ design.matrix.to_numpy()
    adjustment = _adjustment(LinearModel(matrix), contrast, weighting)
    if weighting.is_plain and adjustment is None:
        return design
    blocks = weighting.blocks
    person = design.person_of_image
    # Images that are mixed, or are one participant's, must take the same sign.
    if len(set(blocks)) < len(set(person)):
        person = blocks
    is_one_each = _lie_within(blocks, subject_labels(design.images))
    are_nested = _lie_within(blocks, person) and _lie_within(design.person_of_image, person)
    no_flips = ""
    if not (are_nested and is_one_each) or len(set(person)) < _FEWEST_BLOCKS:
        no_flips = "SPM's whitening mixes different subjects, so their signs cannot be flipped."
    elif adjustment is not None:
        no_flips = "SPM's whitening leaves the errors unequal, which sign flips of it would miss."
    operator = weighting.whitening * weighting.scaling
    level = SubjectLevel(
        operator, matrix, contrast.weights, design.images, [], person.tolist(), no_flips
    )
    facts: Summary = {"notes": [f"The images were scaled and whitened as {name} records."]}
    return replace(
        design,
        contrasts=[replace(contrast, subject_level=level, adjustment=adjustment)],
        facts=[merge(design.facts[0], facts, {"source": {"whitened": True}})],
    )


def _lie_within(sets: Iterable[object], larger: Iterable[object]) -> bool:
    """Given each image's set in two groupings, whether no set of the first is split."""
    pairs = set(zip(sets, larger, strict=True))
    return len(pairs) == len({own for own, _ in pairs})


def _adjustment(model: LinearModel, contrast: Contrast, weighting: Weighting) -> Adjustment | None:
    """Satterthwaite's correction, for errors that the whitening has not made white.

    With R and M the projections on the residuals and on the tested effect, SPM divides their sums
    of squares by tr(RV) and tr(MV) instead of by the ranks, and gives F tr(MV)^2 / tr(MVMV) df.
    """
    v = weighting.covariance
    estimators = model.estimators(contrast.weights)
    left, values, _ = np.linalg.svd(estimators.T, full_matrices=False)
    tested = left[:, values > RANK_TOLERANCE * values[0]]
    in_effect = tested.T @ v @ tested
    in_residuals = np.trace(v) - np.trace(model.basis.T @ v @ model.basis)
    f_scale = (in_residuals / model.df) / (np.trace(in_effect) / len(in_effect))
    effect_df = np.trace(in_effect) ** 2 / np.square(in_effect).sum()
    found = [f_scale, effect_df, weighting.error_df]
    if np.allclose(found, [1, len(in_effect), model.df], rtol=_ROUNDING):
        return None
    if contrast.kind == "t":
        return Adjustment(float(np.sqrt(f_scale)), [weighting.error_df])
    return Adjustment(float(f_scale), [float(effect_df), weighting.error_df])
