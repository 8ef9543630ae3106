"""The design of a model that SPM or FSL fitted, with SPM's own scaling and whitening."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..doubts import describe_doubts
from ..errors import InputError, listing
from ..summary import Summary, merge
from .base import Adjustment, Contrast, Design, TransformedModel
from .blocks import joined
from .build import GivenMatrix, build_design
from .contrasts import ContrastFile, TypedContrast, check_count, file_label, parse_contrasts
from .linear_model import RANK_TOLERANCE, LinearModel
from .path_ids import subject_labels
from .people import Subjects, find_subjects, lie_within, shared_sets_are_fitted
from .regressors import Regressors
from .repeated_measures import is_within
from .table import fold
from .variance_groups import VarianceGroups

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
    """Scale and whiten a design of one contrast, as the model ``name`` was."""
    (contrast,) = design.contrasts
    matrix = weighting.whitening @ design.matrix.to_numpy()
    adjustment = _adjustment(LinearModel(matrix), contrast, weighting)
    if weighting.is_plain and adjustment is None:
        return design
    blocks = weighting.blocks
    subject_of_row = design.subject_of_image
    # Images that are mixed, or are one participant's, must take the same sign.
    if len(set(blocks)) < len(set(subject_of_row)):
        subject_of_row = blocks
    why_no_flips = ""
    is_one_each = lie_within(blocks, subject_labels(design.images))
    are_nested = lie_within(blocks, subject_of_row) and lie_within(
        design.subject_of_image, subject_of_row
    )
    if not (are_nested and is_one_each) or len(set(subject_of_row)) < _FEWEST_BLOCKS:
        why_no_flips = "SPM's whitening mixes different subjects, so their signs cannot be flipped."
    elif adjustment is not None:
        why_no_flips = (
            "SPM's whitening leaves the errors unequal, which sign flips of it would miss."
        )
    operator = weighting.whitening * weighting.scaling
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
    summary: Summary = {"notes": [f"The images were scaled and whitened as {name} records."]}
    # Where neither the names nor the columns show who repeats, the whitening does.
    people = design.subject_of_image
    if is_one_each and len(set(subject_of_row)) >= _FEWEST_BLOCKS:
        people = joined(people, subject_of_row)
    return replace(
        design,
        subject_of_image=people,
        block_of_image=joined(design.block_of_image, people),
        contrasts=[replace(contrast, transformed=level, adjustment=adjustment)],
        summaries=[merge(design.summaries[0], summary, {"source": {"whitened": True}})],
    )


def _adjustment(model: LinearModel, contrast: Contrast, weighting: Weighting) -> Adjustment | None:
    """Compute Satterthwaite's correction, for errors that the whitening has not made white.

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


def import_design(
    model: ImportedDesign,
    images: list[str],
    asked: Sequence[TypedContrast | ContrastFile],
    uses_flips: bool,
) -> Design:
    """Build the design with the contrasts asked for or, by default, all that can be tested."""
    if len(images) != len(model.matrix):
        raise InputError(
            f"{model.name} has {len(model.matrix)} rows, but {len(images)} different images were "
            f"found ({listing(images, 2)}). Copy the whole analysis again."
        )
    designs = []
    warnings = []
    chosen = _chosen(model, asked)
    check_count([contrast for _, contrast in chosen])
    for number, contrast in chosen:
        try:
            design = _with_one(model, images, contrast, uses_flips)
        except InputError as error:
            if asked or len(model.contrasts) < 2:
                raise
            warnings.append(f"Contrast {number} of {model.name} was not tested. {error}")
            continue
        designs.append(_with_origin(design, number, model) if number else design)
    if not designs:
        raise InputError(warnings[0])
    contrasts = [design.contrasts[0] for design in designs]
    summaries = [merge(design.summaries[0], {"warnings": warnings}) for design in designs]
    return _numbered(replace(designs[0], contrasts=contrasts, summaries=summaries))


def without_doubted(design: Design) -> Design:
    """Leave out, of all a finished analysis's contrasts, those in doubt, if any others remain."""
    kept = [n for n, summary in enumerate(design.summaries) if "doubts" not in summary]
    warnings = [
        f"The contrast {contrast.name} was not tested. {message}"
        for contrast, summary in zip(design.contrasts, design.summaries, strict=True)
        for message in describe_doubts(summary)
    ]
    if not (kept and warnings):
        return design
    contrasts = [design.contrasts[n] for n in kept]
    summaries = [merge(design.summaries[n], {"warnings": warnings}) for n in kept]
    return _numbered(replace(design, contrasts=contrasts, summaries=summaries))


def _with_origin(design: Design, number: int, model: ImportedDesign) -> Design:
    """Record that a design's one contrast is the program's own of this number."""
    (contrast,) = design.contrasts
    summary = merge(design.summaries[0], {"contrast": {"original_number": number}})
    original_map = model.original_maps.get(number)
    if original_map:
        summary = merge(summary, {"inputs": {"own_map": original_map}})
    if contrast.transformed and contrast.transformed.is_between_subjects:
        original_map = None
    contrast = replace(contrast, original_number=number, original_map=original_map)
    return replace(design, contrasts=[contrast], summaries=[summary])


def side_by_side(designs: dict[str, Design]) -> Design:
    """Join models of separate images, by name, in one design whose contrasts keep their own."""
    n_images = sum(len(design.matrix) for design in designs.values())
    columns = [f"{name} {column}" for name, design in designs.items() for column in design.matrix]
    contrasts = []
    summaries = []
    start = 0
    for place, (name, design) in enumerate(designs.items()):
        n_own = len(design.matrix)
        picking = sparse.eye_array(n_own, n_images, k=start)
        start += n_own
        for contrast, contrast_summary in zip(design.contrasts, design.summaries, strict=True):
            level = contrast.transformed or _own_rows(design, contrast)
            unit = np.eye(1, len(designs), place)
            widened = replace(
                contrast,
                label=file_label(f"{name} {contrast.label}"),
                description=f"{name}: {contrast.description}",
                weights=np.kron(unit, contrast.weights),
                transformed=replace(level, transform=level.transform @ picking),
            )
            contrasts.append(widened)
            described: Summary = {
                "contrast": {
                    "description": widened.description,
                    "weights": widened.weights.tolist(),
                },
                "model": {"columns": columns},
            }
            summaries.append(merge(contrast_summary, described))
    from scipy.linalg import block_diag  # Slow to import.

    parts = list(designs.values())
    matrix = pd.DataFrame(block_diag(*(design.matrix for design in parts)), columns=columns)
    pairing = pd.concat([design.pairing for design in parts], ignore_index=True)
    subjects = np.concatenate([design.subject_of_image for design in parts])
    blocks = np.concatenate([design.block_of_image for design in parts])
    return _numbered(
        Design(matrix, pairing, contrasts, summaries, subjects, blocks, parts[0].blocks_name)
    )


def _own_rows(design: Design, contrast: Contrast) -> TransformedModel:
    matrix = design.matrix.to_numpy()
    unchanged = sparse.eye_array(len(matrix), format="csr")
    subjects = design.subject_of_image.tolist()
    return TransformedModel(
        transform=unchanged,
        matrix=matrix,
        weights=contrast.weights,
        row_names=design.images,
        subject_of_row=subjects,
    )


def _numbered(design: Design) -> Design:
    """Number the contrasts, and tell apart those that the program's user named alike."""
    labels = [contrast.label.casefold() for contrast in design.contrasts]
    contrasts = []
    summaries = []
    for place, (contrast, own) in enumerate(
        zip(design.contrasts, design.summaries, strict=True), 1
    ):
        label = contrast.label
        if labels.count(label.casefold()) > 1:
            label += f"No{contrast.original_number or place}"
        contrasts.append(replace(contrast, label=label))
        summaries.append(merge(own, {"contrast": {"label": label, "number": place}}))
    return replace(design, contrasts=contrasts, summaries=summaries)


def _chosen(
    model: ImportedDesign, asked: Sequence[TypedContrast | ContrastFile]
) -> list[tuple[int, Contrast]]:
    """Return each contrast with its number in the program, or 0 if it is new."""
    known = {
        number: replace(candidate, label=file_label(candidate.label) or f"c{number}")
        for number, candidate in enumerate(model.contrasts, 1)
    }
    if not asked and not known and model.matrix.shape[1] > 1:
        raise InputError(
            f"{model.name} has no contrasts yet. Give one as --contrast, with a weight for each of "
            f"its columns: {listing(model.matrix, 20)}."
        )
    if not asked and known:
        return list(known.items())
    chosen = []
    for given in _with_numbers_apart(asked, model) or [TypedContrast(model.matrix.columns[0])]:
        if isinstance(given, TypedContrast) and (number := _number_of(given.spec, known, model)):
            label = file_label(given.label) or known[number].label
            chosen.append((number, replace(known[number], label=label)))
            continue
        try:
            new = parse_contrasts([given], Regressors(model.matrix))
        except InputError as error:
            choices = listing(
                (f"{n}: {candidate.description}" for n, candidate in known.items()), 30
            )
            raise InputError(
                f"{error} Or pick one of {model.name} by name or number: {choices}."
            ) from None
        chosen += [(0, candidate) for candidate in new]
    return chosen


def _with_numbers_apart(
    asked: Sequence[TypedContrast | ContrastFile], model: ImportedDesign
) -> Sequence[TypedContrast | ContrastFile]:
    """Take a list such as [1, 2] for contrasts' numbers, unless it can only be weights."""
    if len(asked) != 1 or not isinstance(asked[0], TypedContrast) or asked[0].label:
        return asked
    spec = asked[0].spec
    if not isinstance(spec, list | tuple | range | np.ndarray) or not model.contrasts:
        return asked
    numbers = [int(item) for item in spec if isinstance(item, int | np.integer) and item > 0]
    if len(set(numbers)) < len(spec):
        return asked
    if len(numbers) == model.matrix.shape[1] > 1:
        if max(numbers) > len(model.contrasts):
            return asked
        raise InputError(
            f"The contrast {numbers} could be numbers of contrasts in {model.name}, or weights for "
            f"its columns. Give {[str(n) for n in numbers]} for numbers, or "
            f"{[float(n) for n in numbers]} for weights."
        )
    return [TypedContrast(str(number)) for number in numbers]


def _number_of(spec: object, known: dict[int, Contrast], model: ImportedDesign) -> int | None:
    if not isinstance(spec, str | int | np.integer):
        return None
    text = str(spec).strip()
    if text.isdecimal() and known:
        if int(text) not in known:
            raise InputError(f"{model.name} has no contrast {text}. It has {len(known)}.")
        return int(text)
    exact = [number for number, contrast in known.items() if contrast.description == text]
    alike = [
        n
        for n, contrast in known.items()
        if fold(text) in (fold(contrast.description), fold(contrast.label))
    ]
    numbers = exact or alike
    if len(numbers) > 1:
        raise InputError(
            f"{text!r} names the contrasts {listing(numbers)} of {model.name}. Pick one by number."
        )
    return numbers[0] if numbers else None


def _with_one(
    model: ImportedDesign, images: list[str], contrast: Contrast, uses_flips: bool
) -> Design:
    weighting = model.weighting
    if weighting is not None and len(set(weighting.blocks)) < len(images):
        matrix = model.matrix.to_numpy()
        subjects = find_subjects(images, [], matrix)
        # Each person's own column leaves only the error within people, however it is whitened.
        has_own_means = subjects.repeated and subjects.have_own_means(LinearModel(matrix))
        if not has_own_means or is_within(contrast, matrix, subjects.of_image):
            return _as_declared(model, images, contrast, weighting, subjects)
    source = GivenMatrix(model.matrix, model.name, model.variance_groups, is_paired=True)
    wanted = [ContrastFile(model.name, [contrast])]
    design = build_design(images, source, None, wanted, name=model.name, uses_flips=uses_flips)
    if level := design.contrasts[0].transformed:
        warning = (
            f"The contrast {contrast.name} varies between participants, so it was tested "
            f"on one value for each. {model.name} does not judge it by how people differ, "
            "which is not valid for this contrast: the two maps differ."
        )
        design = replace(design, summaries=[merge(design.summaries[0], {"warnings": [warning]})])
    if weighting is None:
        return design
    if level:
        # The weights are those of the errors within participants, which this test does not use.
        scaled = replace(level, transform=(level.transform * weighting.scaling).tocsr())
        return replace(design, contrasts=[replace(design.contrasts[0], transformed=scaled)])
    return whitened(design, weighting, model.name)


def _as_declared(
    model: ImportedDesign,
    images: list[str],
    contrast: Contrast,
    weighting: Weighting,
    subjects: Subjects,
) -> Design:
    """Take a design as it is, since its whitening allows for repeated measures."""
    linear = LinearModel(model.matrix.to_numpy())
    text = contrast.description
    if not contrast.weights.any() or not linear.can_estimate(contrast.weights):
        raise InputError(f"The contrast {text!r} cannot be estimated in {model.name}.")
    summary: Summary = {
        "contrast": contrast.record(),
        "model": {"formula": None, "columns": list(model.matrix.columns)},
    }
    subject_of_row = subjects.of_image if subjects.is_certain else np.arange(len(images))
    pairing = pd.DataFrame({"image": images})
    design = Design(model.matrix, pairing, [contrast], [summary], subject_of_row, subject_of_row)
    return whitened(design, weighting, model.name)
