"""Catch what a formula would drop, or read otherwise than a user means it."""

import re
from collections.abc import Collection, Iterable

from ..errors import InputError

_TERM = r"[\w.]+"
_OPERAND = rf"(?:{_TERM}|(?:\(\s*)+{_TERM}(?:\s*\))+)"
QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*\(?\s*(-?[\d.]+)\s*\)?")


def check_operators(formula: str, typed: str, factors: Collection[str]) -> None:
    """Refuse powers and random effects. ``formula`` is ``typed``, spelled for formulaic."""
    # Of the same length, so that places in one are places in the other.
    bare = re.sub(QUOTED, lambda quoted: "q" * len(quoted[0]), formula)
    outside = _without_calls(bare)
    if random := re.search(r"\|+\s*([\w.]*)", outside):
        who = formula[slice(*random.span(1))].strip("`") or "COLUMN"
        raise InputError(
            f"The formula {typed!r} has a random effect, and mixed models are not fitted here. For "
            f"repeated measures, write {who} + condition and give --subject {who}: each contrast "
            f"is then judged by its own error. For families, leave it out and give --blocks {who}."
        )
    for power in _POWER.finditer(bare):
        start = _start_of_operand(bare, power.start())
        base = formula[start : power.start()].strip()
        is_in_call = outside[power.start()] != bare[power.start()]
        # (a + b)**2 stands for two terms and their interaction. In Python, ^ is no power.
        crosses_terms = re.search(r"[+*]", outside[start : power.start()])
        if "^" in power[0] if is_in_call else not crosses_terms:
            raise _no_power(typed, formula[start : power.end()].strip(), base, power[1])
    for product in re.finditer(rf"{_OPERAND}(\s*[*:]\s*{_OPERAND})+", outside):
        text = formula[slice(*product.span())]
        parts = [text[slice(*part.span())] for part in re.finditer(_TERM, product[0])]
        for part in parts:
            if parts.count(part) > 1 and part.strip("`") not in factors:
                raise _no_power(typed, text, part, "2")


def _no_power(typed: str, text: str, base: str, exponent: str) -> InputError:
    centred = (
        f" or, for the average subject's slope, center({base}) + I(center({base})**{exponent})"
    )
    return InputError(
        f"In the formula {typed!r}, {text} would not be fitted as a power. Write "
        f"I({base}**{exponent}){'' if base.startswith('center(') else centred}."
    )


def _without_calls(formula: str) -> str:
    """Blank out what Python evaluates: a function's arguments, and anything between braces."""
    kept = []
    depth = 0
    for place, character in enumerate(formula):
        opens_call = character == "(" and re.search(r"\w\s*$", formula[:place])
        if character == "{" or opens_call or (depth and character == "("):
            depth += 1
        kept.append("_" if depth else character)
        if depth and character in ")}":
            depth -= 1
    return "".join(kept)


def _start_of_operand(formula: str, end: int) -> int:
    """Go back over a name, a bracket, or a call."""
    start = len(formula[:end].rstrip())
    depth = 0
    while start and (depth or re.match(r"[\w.)}]", formula[start - 1])):
        start -= 1
        depth += (formula[start] in ")}") - (formula[start] in "({")
    return start


def check_all_modelled(typed: str, named: Iterable[str], modelled: Collection[str]) -> None:
    """Refuse a column that the formula names, but that is in none of its terms."""
    if lost := [column for column in named if column not in modelled]:
        raise InputError(
            f"The formula {typed!r} names {lost[0]}, but does not model it: a minus removes a "
            "term. For a difference write I(a - b); for a contrast, use --contrast."
        )
