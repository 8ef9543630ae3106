"""The design of a model that SPM or FSL fitted, with SPM's own scaling and whitening."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..doubts import describe_doubts
from ..errors import InputError, listing
from ..summary import Summary
from .base import Adjustment, Contrast, Design, TransformedModel
from .blocks import joined
from .build import Rows, build_design
from .contrasts import GivenContrast, TypedContrast, check_count, file_label, parse_contrasts
from .linear_model import RANK_TOLERANCE, LinearModel
from .path_ids import subject_labels
from .people import VarianceGroups, find_subjects, lie_within, shared_sets_are_fitted
from .regressors import Regressors
from .repeated_measures import is_within
from .table import fold

# SPM's identity matrices and whole degrees of freedom are exact only to about 1e-13.
_ROUNDING = 1e-7
_FEWEST_BLOCKS = 4
_MIXES_SUBJECTS = "SPM's whitening mixes different subjects, so their signs cannot be flipped."
_LEAVES_UNEQUAL = "SPM's whitening leaves the errors unequal, which sign flips of it would miss."


@dataclass(frozen=True, eq=False)
class Weighting:
    """SPM fits W diag(scaling) y to W X. V is the covariance that its errors then have."""

    scaling: np.ndarray
    whitening: np.ndarray
    covariance: np.ndarray
    error_df: float

    @cached_property
    def blocks(self) -> np.ndarray:
        """For each image, the number of the set of images that the whitening mixes it with."""
        from scipy.sparse.csgraph import connected_components

        size = np.abs(self.whitening)
        return connected_components(size > _ROUNDING * size.max(), directed=False)[1]

    def applied_to(self, design: Design, name: str) -> Design:
        """Scale and whiten a design of one contrast, as the model ``name`` was."""
        (contrast,) = design.contrasts
        matrix = self.whitening @ design.matrix.to_numpy()
        adjustment = self._adjustment(LinearModel(matrix), contrast)
        operator = self.whitening * self.scaling
        if adjustment is None and np.allclose(operator, np.eye(len(operator)), atol=_ROUNDING):
            return design
        blocks = self.blocks
        people = design.subject_of_image
        # Images that are mixed, or are one participant's, must take the same sign.
        subject_of_row = blocks if len(set(blocks)) < len(set(people)) else people
        why_no_flips = ""
        is_one_each = lie_within(blocks, subject_labels(design.images))
        are_people = is_one_each and len(set(subject_of_row)) >= _FEWEST_BLOCKS
        are_nested = lie_within(blocks, subject_of_row) and lie_within(people, subject_of_row)
        if not (are_nested and are_people):
            why_no_flips = _MIXES_SUBJECTS
        elif adjustment is not None:
            why_no_flips = _LEAVES_UNEQUAL
        level = TransformedModel(
            transform=sparse.csr_array(operator),
            matrix=matrix,
            weights=contrast.weights,
            row_names=design.images,
            subject_of_row=subject_of_row.tolist(),
            why_no_flips=why_no_flips,
            models_repeats=lie_within(subject_of_row, blocks)
            or shared_sets_are_fitted(subject_of_row, design.model),
        )
        note = f"The images were scaled and whitened as {name} records."
        contrast = replace(contrast, transformed=level, adjustment=adjustment)
        contrast = contrast.noting({"notes": [note], "source": {"whitened": True}})
        # Where neither the names nor the columns show who repeats, the whitening does.
        if are_people:
            people = joined(people, subject_of_row)
        units = joined(design.block_of_image, people)
        return replace(design, contrasts=[contrast], subject_of_image=people, block_of_image=units)

    def _adjustment(self, model: LinearModel, contrast: Contrast) -> Adjustment | None:
        """Compute Satterthwaite's correction, for errors that the whitening has not made white.

        With R and M the projections on the residuals and on the tested effect, SPM divides their
        sums of squares by tr(RV) and tr(MV), not by the ranks, and gives F tr(MV)^2 / tr(MVMV) df.
        """
        v = self.covariance
        estimators = model.estimators(contrast.weights)
        left, values, _ = np.linalg.svd(estimators.T, full_matrices=False)
        tested = left[:, values > RANK_TOLERANCE * values[0]]
        in_effect = tested.T @ v @ tested
        in_residuals = np.trace(v) - np.trace(model.basis.T @ v @ model.basis)
        f_scale = (in_residuals / model.df) / (np.trace(in_effect) / len(in_effect))
        effect_df = np.trace(in_effect) ** 2 / np.square(in_effect).sum()
        found = [f_scale, effect_df, self.error_df]
        if np.allclose(found, [1, len(in_effect), model.df], rtol=_ROUNDING):
            return None
        if contrast.kind == "t":
            return Adjustment(float(np.sqrt(f_scale)), [self.error_df])
        return Adjustment(float(f_scale), [float(effect_df), self.error_df])


@dataclass(frozen=True, eq=False)
class ImportedDesign:
    """``contrasts`` are in the program's own order, by which users number them."""

    name: str
    matrix: pd.DataFrame
    contrasts: list[Contrast]
    weighting: Weighting | None = None
    variance_groups: VarianceGroups | None = None
    #: The program's own map of some contrasts, by their number.
    original_maps: dict[int, str] = field(default_factory=dict)

    def build(
        self, images: list[str], asked: Sequence[GivenContrast], origin: Summary, uses_flips: bool
    ) -> Design:
        """Build the design with the contrasts asked for or, by default, all that can be tested.

        ``origin`` is what every summary says of the analysis.
        """
        designs = []
        warnings = []
        chosen = self._chosen(asked)
        check_count(chosen)
        for number, contrast in enumerate(chosen, 1):
            contrast = contrast.noting(origin)
            if contrast.original_map:
                contrast = contrast.noting({"inputs": {"own_map": contrast.original_map}})
            try:
                designs.append(self._with_one(images, contrast, uses_flips))
            except InputError as error:
                if asked or len(chosen) < 2:
                    raise
                warnings.append(f"Contrast {number} of {self.name} was not tested. {error}")
        if not designs:
            raise InputError(warnings[0])
        contrasts = _labelled_apart([design.contrasts[0] for design in designs])
        return replace(designs[0], contrasts=contrasts).noting({"warnings": warnings})

    def _chosen(self, asked: Sequence[GivenContrast]) -> list[Contrast]:
        """Pick among the program's contrasts, by name or number, and parse any new ones."""
        own = []
        for number, contrast in enumerate(self.contrasts, 1):
            label = file_label(contrast.label) or f"c{number}"
            numbered = replace(contrast, label=label, original_number=number, file=self.name)
            own.append(replace(numbered, original_map=self.original_maps.get(number)))
        if not asked and own:
            return own
        if not asked and self.matrix.shape[1] > 1:
            raise InputError(
                f"{self.name} has no contrasts yet. Give one as --contrast, with a weight for each "
                f"of its columns: {listing(self.matrix, 20)}."
            )
        asked = self._with_numbers_apart(asked) or [TypedContrast(self.matrix.columns[0])]
        typed = [given for given in asked if isinstance(given, TypedContrast)]
        # A file's contrasts are parsed together, so that those without a name get their numbers.
        batches = [[given] for given in asked] if typed else [list(asked)]
        chosen = []
        for batch in batches:
            given = batch[0]
            if isinstance(given, TypedContrast) and (picked := self._picked(given.spec, own)):
                chosen.append(replace(picked, label=file_label(given.label) or picked.label))
                continue
            try:
                chosen += parse_contrasts(batch, Regressors(self.matrix))
            except InputError as error:
                choices = listing((f"{one.original_number}: {one.description}" for one in own), 30)
                hint = f"Or pick one of {self.name} by name or number: {choices}."
                raise InputError(f"{error} {hint}") from None
        return chosen

    def _with_numbers_apart(self, asked: Sequence[GivenContrast]) -> Sequence[GivenContrast]:
        """Take a list such as [1, 2] for contrasts' numbers, unless it can only be weights."""
        if len(asked) != 1 or not isinstance(asked[0], TypedContrast) or asked[0].label:
            return asked
        spec = asked[0].spec
        if not isinstance(spec, list | tuple | range | np.ndarray) or not self.contrasts:
            return asked
        numbers = [int(item) for item in spec if isinstance(item, int | np.integer) and item > 0]
        if len(set(numbers)) < len(spec):
            return asked
        if len(numbers) == self.matrix.shape[1] > 1:
            if max(numbers) > len(self.contrasts):
                return asked
            raise InputError(
                f"The contrast {numbers} could be numbers of contrasts in {self.name}, or weights "
                f"for its columns. Give {[str(n) for n in numbers]} for numbers, or "
                f"{[float(n) for n in numbers]} for weights."
            )
        return [TypedContrast(str(number)) for number in numbers]

    def _picked(self, spec: object, own: list[Contrast]) -> Contrast | None:
        """Return the program's contrast of this number or name, if there is one."""
        if not own or not isinstance(spec, str | int | np.integer):
            return None
        text = str(spec).strip()
        if text.isdecimal():
            if not 1 <= int(text) <= len(own):
                raise InputError(f"{self.name} has no contrast {text}. It has {len(own)}.")
            return own[int(text) - 1]
        alike = [one for one in own if fold(text) in (fold(one.description), fold(one.label))]
        named = [one for one in alike if one.description == text] or alike
        if len(named) > 1:
            which = f"the contrasts {listing(one.original_number for one in named)} of {self.name}"
            raise InputError(f"{text!r} names {which}. Pick one by number.")
        return named[0] if named else None

    def _with_one(self, images: list[str], contrast: Contrast, uses_flips: bool) -> Design:
        """Build the design of one contrast, with the program's whitening where that is valid."""
        weighting = self.weighting
        regressors = Regressors(self.matrix)
        if weighting and len(set(weighting.blocks)) < len(images):
            matrix = self.matrix.to_numpy()
            subjects = find_subjects(images, [], matrix)
            # A person's own column leaves only the error within people, however it is whitened.
            has_own_means = subjects.repeated and subjects.have_own_means(regressors.model)
            if not has_own_means or is_within(contrast, matrix, subjects.of_image):
                # The whitening allows for repeated measures, so the design is taken as it is.
                if not (contrast.weights.any() and regressors.model.can_estimate(contrast.weights)):
                    text = contrast.description
                    raise InputError(f"The contrast {text!r} cannot be estimated in {self.name}.")
                people = subjects.surely_of_image
                pairing = pd.DataFrame({"image": images})
                design = Design(self.matrix, pairing, [contrast], people, people)
                return weighting.applied_to(design.noting({"model": {"formula": None}}), self.name)
        rows = Rows(self.name, images, regressors, groups=self.variance_groups)
        design = build_design(rows, [contrast], uses_flips)
        (checked,) = design.contrasts
        level = checked.transformed
        if level is None:
            return weighting.applied_to(design, self.name) if weighting else design
        if weighting:
            # The weights are those of the errors within participants, which this test does not use.
            level = replace(level, transform=(level.transform * weighting.scaling).tocsr())
        reason = "varies between participants, so it was tested on one value for each"
        if level.is_of_condition_means:
            reason = "has repeats of a condition, so it was tested on each participant's means"
        warning = (
            f"The contrast {contrast.name} {reason}. {self.name} does not judge it by how people "
            "differ, which is not valid for this contrast: the two maps differ."
        )
        checked = replace(checked, transformed=level, original_map=None)
        return replace(design, contrasts=[checked.noting({"warnings": [warning]})])


def without_doubted(design: Design) -> Design:
    """Leave out, of all a finished analysis's contrasts, those in doubt, if any others remain."""
    kept = [contrast for contrast in design.contrasts if "doubts" not in contrast.summary]
    warnings = [
        f"The contrast {contrast.name} was not tested. {message}"
        for contrast in design.contrasts
        for message in describe_doubts(contrast.summary)
    ]
    return replace(design, contrasts=kept).noting({"warnings": warnings}) if kept else design


def side_by_side(designs: dict[str, Design]) -> Design:
    """Join models of separate images, by name, in one design whose contrasts keep their own."""
    from scipy.linalg import block_diag  # Slow to import.

    parts = list(designs.values())
    columns = [f"{name} {column}" for name, design in designs.items() for column in design.matrix]
    matrix = pd.DataFrame(block_diag(*(design.matrix for design in parts)), columns=columns)
    contrasts = []
    start = 0
    for place, (name, design) in enumerate(designs.items()):
        picking = sparse.eye_array(len(design.matrix), len(matrix), k=start)
        start += len(design.matrix)
        for contrast in design.contrasts:
            level = contrast.transformed or TransformedModel(
                transform=sparse.eye_array(len(design.matrix), format="csr"),
                matrix=design.matrix.to_numpy(),
                weights=contrast.weights,
                row_names=design.images,
                subject_of_row=design.subject_of_image.tolist(),
            )
            widened = replace(
                contrast,
                label=file_label(f"{name} {contrast.label}"),
                description=f"{name}: {contrast.description}",
                weights=np.kron(np.eye(1, len(designs), place), contrast.weights),
                transformed=replace(level, transform=level.transform @ picking),
            )
            contrasts.append(widened)
    pairing = pd.concat([design.pairing for design in parts], ignore_index=True)
    people = np.concatenate([design.subject_of_image for design in parts])
    blocks = np.concatenate([design.block_of_image for design in parts])
    return Design(matrix, pairing, _labelled_apart(contrasts), people, blocks, parts[0].blocks_name)


def _labelled_apart(contrasts: list[Contrast]) -> list[Contrast]:
    """Add their numbers to the labels of contrasts that the program's user named alike."""
    labels = [contrast.label.casefold() for contrast in contrasts]
    labelled: list[Contrast] = []
    for place, contrast in enumerate(contrasts, 1):
        label = contrast.label
        if labels.count(label.casefold()) > 1:
            label += f"No{contrast.original_number or place}"
        if label.casefold() in (other.label.casefold() for other in labelled):
            raise InputError(
                f"Two contrasts would both be saved as {label}. Give them different labels, as in "
                "label=expression."
            )
        labelled.append(replace(contrast, label=label))
    return labelled
