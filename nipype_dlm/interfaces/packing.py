"""Hide a summary's lists of thousands of subjects from Nipype, between the nodes of the command.

Nipype goes through every item of a list many times for each node, and compresses it slowly.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from isal import isal_zlib

_LONGEST_OPEN_LIST = 500


@dataclass(frozen=True)
class _Packed:
    content: bytes


def packed(facts: object) -> object:
    """Pack the long lists of a summary, or of several."""
    if isinstance(facts, Mapping):
        return {key: packed(value) for key, value in facts.items()}
    if not isinstance(facts, list):
        return facts
    if len(facts) > _LONGEST_OPEN_LIST and not isinstance(facts[0], Mapping):
        return _Packed(isal_zlib.compress(json.dumps(facts).encode()))
    return list(map(packed, facts))


def unpacked(facts: object) -> Any:  # noqa: ANN401 (whatever was packed)
    """Undo :func:`packed`."""
    if isinstance(facts, Mapping):
        return {key: unpacked(value) for key, value in facts.items()}
    if isinstance(facts, list):
        return list(map(unpacked, facts))
    return json.loads(isal_zlib.decompress(facts.content)) if isinstance(facts, _Packed) else facts
