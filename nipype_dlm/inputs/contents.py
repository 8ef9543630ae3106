"""Whether the subjects' images hold, by their headers and names, what a design's contrasts need."""

from collections import defaultdict

import numpy as np

from ..design.base import Contrast, Design
from ..doubts import Doubt
from ..errors import InputError, listing
from ..summary import Summary, merge
from . import hints
from .hints import BETA, EFFECT, NEVER_ZERO, SIG, SIGNED_STATISTICS, VARIANCE
from .image_set import AnyImageSet
from .map_names import check_map_names

_UNMARKED = "unmarked"


def check_contents(images: AnyImageSet, design: Design) -> list[Summary]:
    """Doubt, for each contrast, images that are not all effects of one kind."""
    found = {file: hints.find_hints(file) for file in {image.file for image in images.images}}
    by_kind: dict[str, list[str]] = defaultdict(list)
    for image in images.images:
        by_kind[_subject_kind(found[image.file][image.index])].append(image.name)
    of_all = merge(check_map_names(images, design), _check_mixture(by_kind))
    if len(by_kind) > 1:
        return [of_all for _ in design.contrasts]
    (kind,) = by_kind
    return [merge(of_all, _check_kind(kind, design, contrast)) for contrast in design.contrasts]


def _subject_kind(found: list[hints.Hint]) -> str:
    # Loosely used, "sig" may be a stop signal.
    telling = [hint for hint in found if hint.sure or hint.kind != SIG]
    kinds = [hint.kind for hint in telling if hint.kind not in hints.VAGUE_INTENTS]
    # A map that is derived from an effect often keeps part of the effect's name or header.
    derived = [kind for kind in kinds if kind not in (EFFECT, BETA)]
    return (derived or kinds or [_UNMARKED])[0]


def _check_mixture(by_kind: dict[str, list[str]]) -> Summary:
    marked = by_kind.keys() - {_UNMARKED}
    if len(by_kind) == 1 or (len(marked) < 2 and marked <= {EFFECT, BETA}):
        return {}
    counts = "; ".join(
        f"{len(names)} {kind} ({listing(names, 3)})" for kind, names in by_kind.items()
    )
    message = (
        f"By their headers and names, the images are of different kinds: {counts}. Give only the "
        "effect (con, cope) images: narrow the pattern or list."
    )
    # A variance for each effect is the mark of a pattern that caught both.
    if VARIANCE in by_kind and len(by_kind[VARIANCE]) == len(by_kind.get(EFFECT, ())):
        raise InputError(message)
    return Doubt.MIXED_MAPS.raised(message)


def _check_kind(kind: str, design: Design, contrast: Contrast) -> Summary:
    if kind not in (*SIGNED_STATISTICS, *NEVER_ZERO):
        return {}
    start = f"By their headers or names, all the images ({listing(design.images, 3)}) are {kind}"
    fix = "Give the con, cope or effect images."
    tests_a_mean = design.tests_a_mean(contrast)
    if kind in NEVER_ZERO and tests_a_mean:
        return Doubt.NOT_EFFECTS.raised(
            f"{start} maps, whose mean is not 0 even where there is no effect, and the contrast "
            f"{contrast.name} tests a mean. {fix}"
        )
    if kind in SIGNED_STATISTICS and not tests_a_mean and _compares_people(design, contrast):
        return Doubt.NOT_EFFECTS.raised(
            f"{start} statistic maps, so the contrast {contrast.name} would take a shorter or "
            f"noisier scan for a smaller effect. {fix}"
        )
    return {"warnings": [f"{start} maps. The test is about those statistics, not the effects."]}


def _compares_people(design: Design, contrast: Contrast) -> bool:
    estimators = design.estimators_of(contrast)
    by_person = [np.bincount(design.subject_of_image, row) for row in estimators]
    return bool(np.abs(by_person).max() > 1e-6 * np.abs(estimators).max())
