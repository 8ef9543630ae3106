"""The names of structures and regions, as a reader wants them."""

import pandas as pd

from ..summary import Summary
from ..utils.atlas_names import named_atlas


def in_words(structure: str) -> str:
    """Name a structure for a reader.

    >>> in_words("CORTEX_LEFT"), in_words("BRAIN_STEM")
    ('Left cortex', 'Brain stem')
    """
    words = structure.lower().split("_")
    if words[-1] in ("left", "right"):
        words.insert(0, words.pop())
    return " ".join(words).capitalize()


def with_places_in_words(table: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    """Spell out structures, and the regions of a named atlas. A user's own names stay as given."""
    table = table.copy()
    is_named = named_atlas(summary.get("regions", {}).get("atlas")) is not None
    if "region" in table:
        table["region"] = [
            in_words(name) if name == structure else name.replace("_", " ") if is_named else name
            for name, structure in zip(
                table["region"], table.get("structure", [None] * len(table)), strict=True
            )
        ]
    if "structure" in table:
        table["structure"] = table["structure"].map(in_words)
    return table
