"""The refusals that ``--accept`` can lift: a number may be wrong, and only the user can tell.

A check puts its doubt into the summary. Those of a run are refused together, before the null maps.
"""

from collections.abc import Collection
from enum import Enum

from .errors import InputError
from .summary import Summary, merge

ALL = "all"


class Doubt(Enum):
    """Each has the sign that raises it, and the case in which that sign is innocent."""

    ROW_ORDER = (
        "the design's rows go by position, and something speaks against their order",
        "each row is at its image's position",
    )
    ROW_NUMBERS = ("a modelled column seems only to number the rows", "it is a covariate")
    STRAY_VALUE = (
        "a modelled value looks like a code for a missing one, or a slip",
        "the value is real",
    )
    ALIKE_LEVELS = ("two levels of a factor look like spellings of one", "they are two groups")
    CODES_AS_SLOPE = (
        "a covariate's numbers look like codes for sites or groups",
        "you mean a straight line",
    )
    REUSED_IDS = (
        "rows with one id differ in sex, age or group as one person's do not",
        "they are one person's",
    )
    REPEATED_PEOPLE = (
        "images that count as independent seem to be of one person",
        "they are of different people",
    )
    SMALL_SETS = (
        "images that count as independent come in sets that may be people or families",
        "the sets are sites or groups of unrelated people",
    )
    NO_INTERCEPT = (
        "the design fits no constant, although the images' mean is not 0",
        "you mean a fit through the origin",
    )
    UNCENTRED = (
        "a contrast is the effect at a covariate's 0, which lies outside the sample",
        "you mean that extrapolation",
    )
    ACCURACIES = (
        "a mean of what look like accuracies is tested against 0",
        "0 is the value under the null hypothesis",
    )
    NOT_EFFECTS = (
        "the images hold statistics or variances, which bias this contrast",
        "your hypothesis is about those very values",
    )
    MIXED_MAPS = (
        "the images seem to be of different kinds or contrasts",
        "only their names or signs differ",
    )
    COPIES = ("an image seems to be given twice", "the design allows for that")
    OTHER_SCALE = ("some images are on another scale than the rest", "all are in one unit")
    COVERAGE = (
        "a few images lack much of the region, which is then lost for all",
        "you can do without that part",
    )
    WIDE_MASK = (
        "no mask is given, and the data reach far beyond a brain",
        "you mean to search all of it",
    )
    MASK_VALUES = (
        "the mask holds graded values that are neither probabilities nor per cent",
        "every value but 0 is inside",
    )
    MASK_SPACE = ("the mask seems to lie in another space than the data", "it fits them")
    ATLAS_SPACE = ("the atlas is in MNI space, and the data seem not to be", "they are")
    MIXED_SPACES = ("the images declare different spaces", "all are in one")
    LEFT_RIGHT = ("a header's sform and qform disagree on left and right", "the sform is right")
    HEMISPHERES = (
        "a folder, a name or a mesh contradicts a surface map's hemisphere",
        "the sides that the message gives are right",
    )
    VERTEX_ORDER = (
        "neighbouring vertices are hardly more alike than distant ones",
        "the mesh is the data's own, and they are unsmoothed",
    )
    MAP_KIND = (
        "the fitted map's name or values do not suit the statistic that it is taken for",
        "it is that statistic",
    )
    DF = (
        "the fitted map's degrees of freedom disagree with its header or its residuals",
        "those that you gave are right",
    )
    FLAT_TOP = (
        "the fitted map is cut off at its top or bottom, so its extreme peaks are misplaced",
        "you report neither their places nor their heights",
    )
    REFIT_DIFFERS = (
        "the refitted map is not the one that SPM or FSL made",
        "you know why, and mean the present images",
    )
    FIXED_EFFECTS = (
        "the FEAT analysis is of fixed effects, as for one subject's runs",
        "its inputs are different people",
    )
    METHOD_MISFIT = (
        "the data or the options break an assumption of the method",
        "you will not rely on these p-values",
    )

    def __init__(self, sign: str, innocent_if: str) -> None:
        self.sign = sign
        self.innocent_if = innocent_if
        #: Its name for ``--accept``.
        self.word = self.name.lower().replace("_", "-")

    def raised(self, evidence_and_fix: str) -> Summary:
        """Make the part of a summary that raises this doubt."""
        return {"doubts": {evidence_and_fix: self.word}}


DOUBTS = {doubt.word: doubt for doubt in Doubt}


def checked_names(accept: object) -> tuple[str, ...]:
    """Check what a user gave for ``accept``: one name, or several."""
    names = list(accept) if isinstance(accept, list | tuple | set | frozenset) else [accept]
    for name in names:
        if not isinstance(name, str) or name not in (ALL, *DOUBTS):
            raise InputError(f"accept must be {ALL} or among {', '.join(DOUBTS)}, not {name!r}.")
    return tuple(sorted(set(map(str, names))))


def with_accepted(summary: Summary, accept: Collection[str]) -> Summary:
    """Turn the doubts that the user accepts, here or at an earlier step, into warnings."""
    if "doubts" not in summary:
        return summary
    names = {*(DOUBTS if ALL in accept else accept), *summary.get("accepted", [])}
    settled = summary.copy()
    for message, name in settled.pop("doubts").items():
        if name in names:
            warning = f"{message} You accepted this (--accept {name})."
            settled = merge(settled, {"warnings": [warning], "accepted": [name]})
        else:
            settled = merge(settled, {"doubts": {message: name}})
    return settled


def describe_doubts(summary: Summary) -> list[str]:
    """Word each doubt that is left, with the way to lift it."""
    return [
        f"{message} If {DOUBTS[name].innocent_if}, give --accept {name}."
        for message, name in summary.get("doubts", {}).items()
    ]


def refuse_doubts(*summaries: Summary) -> None:
    """Refuse all the doubts that are left, at once."""
    messages = describe_doubts(merge(*summaries))
    if len(messages) > 1:
        raise InputError("\n- ".join([f"There are {len(messages)} doubts to settle.", *messages]))
    if messages:
        raise InputError(messages[0])
