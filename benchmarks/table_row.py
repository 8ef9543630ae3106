"""A row of the table in docs/performance.md."""

from typing import NamedTuple


class Row(NamedTuple):
    work: str
    measured: str
    against: str
    ratio: str
