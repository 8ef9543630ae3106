"""Summaries of format 1 were saved before a message could mark what in it is private."""

# What comes before and after each private part, and what takes its place.
_PRIVATE_PARTS = [
    ("no image matches", ". Those rows were left out", " some rows"),
    ("in a modelled column and were left out", "\n", "."),
    ("has no such effect map for", "\n", " some subjects."),
]


def public_wording(message: str) -> str:
    """Leave out people who are not in the design, a person's own value, and the table's rows.

    >>> public_wording("t.tsv: the column age is 999 for P1 (row 2), P7 (row 8). Correct it.")
    't.tsv: the column age is unusual for P1, P7. Correct it.'
    >>> public_wording("/bids has no such effect map for sub-Meier, sub-7.")
    '/bids has no such effect map for some subjects.'
    """
    for start, end, public in _PRIVATE_PARTS:
        message = _replace_between(message, start, end, public)
    if " (row " not in message:
        return message
    table, column, finding = message.partition(": the column ")
    message = table + column + _replace_between(finding, " is ", " for ", "unusual")
    start, *rows = message.split(" (row ")
    return start + "".join(row.partition(")")[2] for row in rows)


def _replace_between(message: str, start: str, end: str, public: str) -> str:
    before, found, rest = message.partition(start)
    if not found:
        return message
    _, found_end, after = rest.partition(end)
    return before + start + public + found_end + after
