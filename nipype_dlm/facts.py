"""What each step reports about its work. Merged, the facts are a run's summary.

``warnings`` are things that may make the results wrong; ``notes`` say what was done.
"""

from typing import Any

Facts = dict[str, Any]


def merge(*parts: Facts) -> Facts:
    """Join sections key by key, and messages without repeats.

    >>> merge({"counts": {"a": 1}, "notes": ["x"]}, {"counts": {"b": 2}, "notes": ["x", "y"]})
    {'counts': {'a': 1, 'b': 2}, 'notes': ['x', 'y']}
    """
    merged: Facts = {}
    for part in parts:
        for key, value in part.items():
            if key in ("warnings", "notes"):
                merged[key] = list(dict.fromkeys([*merged.get(key, []), *value]))
            elif isinstance(value, dict):
                merged[key] = {**merged.get(key, {}), **value}
            else:
                merged[key] = value
    return merged
