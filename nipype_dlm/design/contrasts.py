"""Contrasts as users write them."""

import ast
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..io.decoding import fold, tidy
from ..io.packages.fsl import read_f_contrasts, read_t_contrasts
from ..io.spreadsheets import is_number
from .regressors import Regressors
from .specification import Contrast

_SPELLED = {"-": " minus ", "+": " plus ", ">": " gt ", "<": " lt ", ";": " and "}


def is_contrast_file(spec: Any) -> bool:
    return isinstance(spec, str | os.PathLike) and os.fspath(spec).lower().endswith(
        (".con", ".fts")
    )


def names_several(contrast: Any) -> bool:
    """Whether this is a collection of contrasts, as opposed to one contrast's weights."""
    if isinstance(contrast, list | tuple):
        return any(isinstance(item, str | os.PathLike) for item in contrast)
    return isinstance(contrast, Mapping)


def parse_contrasts(contrast: Any, regressors: Regressors) -> list[Contrast]:
    """One or several contrasts, with labels that are safe in file names and differ."""
    if isinstance(contrast, Mapping):
        specs = [(str(label), spec) for label, spec in contrast.items()]
    else:
        specs = [("", spec) for spec in (contrast if names_several(contrast) else [contrast])]
    parser, contrasts, from_file = _Parser(regressors), [], []
    for label, spec in specs:
        if not is_contrast_file(spec):
            contrasts.append(parser.parse(spec, label))
        elif os.fspath(spec).lower().endswith(".con"):
            from_file = read_t_contrasts(os.path.expanduser(spec))
            parser.check_width(from_file[0].weights.shape[1], str(spec))
            contrasts += from_file
        else:
            contrasts += read_f_contrasts(os.path.expanduser(spec), from_file)
    labels: dict[str, Contrast] = {}
    for number, item in enumerate(contrasts, 1):
        label = file_label(item.label) or f"c{number}"
        if other := labels.get(label.casefold()):
            raise InputError(
                f"The contrasts {other.description!r} and {item.description!r} would both be saved "
                f"as {label}. Give them different labels, as in label=expression."
            )
        labels[label.casefold()] = replace(item, label=label)
    return list(labels.values())


def file_label(text: str) -> str:
    """Letters and digits only, as BIDS wants.

    >>> file_label("patient - control"), file_label("../âge")
    ('patientMinusControl', 'age')
    """
    spelled = re.sub(r"[-+><;]", lambda sign: _SPELLED[sign[0]], text)
    plain = unicodedata.normalize("NFKD", spelled).encode("ascii", "ignore").decode()
    first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:80]


class _Parser:
    def __init__(self, regressors: Regressors) -> None:
        self.regressors = regressors
        self.columns = list(regressors.matrix.columns)
        matrix, unit = regressors.matrix.to_numpy(), np.eye(len(self.columns))
        is_indicator = np.isin(matrix, (0, 1)).all(axis=0)
        # None marks a name that could mean two things.
        self.names: dict[str, np.ndarray | None] = {}
        levels = [(f, n, w) for f, own in regressors.levels.items() for n, w in own.items()]
        bare = [(name, weights) for _, name, weights in levels if not is_number(name)]
        for name, weights in [*zip(self.columns, unit, strict=True), *bare]:
            self.names[fold(name)] = None if fold(name) in self.names else weights
        self.names |= {fold(f"{factor}[{name}]"): weights for factor, name, weights in levels}
        self.names.setdefault("mean", matrix.mean(axis=0))
        if levels:
            self.names.setdefault("intercept", matrix.mean(axis=0) * is_indicator)
        self.f_tests = {
            _term_key(term): unit[[self.columns.index(column) for column in columns]]
            for term, columns in regressors.terms.items()
        }
        for factor, own in regressors.levels.items():
            self.f_tests[_term_key(factor)] = np.diff(list(own.values()), axis=0)
        # formulaic puts spaces into names such as I(age ** 2), where the user may not.
        self._spelled = {name.replace("_", ""): name for name in self.names}
        longest_first = sorted(self.names, key=len, reverse=True)
        spellings = (
            re.sub(r"(?<=\W)_|_(?=\W)", " ?", re.escape(n)).replace("_", "[ _]")
            for n in longest_first
        )
        self.pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(spellings)})(?![\w.\[])")

    def parse(self, spec: Any, label: str) -> Contrast:
        if not isinstance(spec, str):
            weights = self._weights(spec)
            text = "; ".join(" ".join(f"{w:g}" for w in row) for row in np.atleast_2d(spec))
            return Contrast(label, text, weights, "F" if len(weights) > 1 else "t")
        text = tidy(spec).replace("\N{MINUS SIGN}", "-")
        named = re.fullmatch(r"([^=\[(]+)=(.*)", text)
        # In "a >= b" the equals sign ends no label.
        is_comparison = re.match(r"[^=<>]+[<>]=", text)
        if named and not is_comparison and fold(text) not in self.names:
            label, text = label or named[1], named[2].strip()
        forced = re.match(r"F:\s*", text) if fold(text) not in self.names else None
        parts = [part.strip() for part in text[forced.end() if forced else 0 :].split(";")]
        is_f = bool(forced) or len(parts) > 1
        weights = np.vstack([self._rows(part, is_f) for part in parts])
        in_numbers = any(map(_as_numbers, parts))
        return Contrast(label or ("" if in_numbers else text), text, weights, "F" if is_f else "t")

    def check_width(self, width: int, source: str) -> None:
        if width != len(self.columns):
            raise InputError(
                f"The contrast {source} has {width} weights, but the design has "
                f"{len(self.columns)} columns: {listing(self.columns, 20)}. Give one weight for "
                "each."
            )

    def _weights(self, numbers: Any) -> np.ndarray:
        try:
            weights = np.atleast_2d(np.asarray(numbers, float))
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.ndim != 2:
            raise InputError(f"The contrast {numbers!r} is neither text nor rows of weights.")
        if self.regressors.added_intercept and weights.shape[1] == len(self.columns) - 1:
            weights = np.pad(weights, ((0, 0), (0, 1)))
        self.check_width(weights.shape[1], str(np.asarray(numbers).tolist()))
        return weights

    def _unquoted(self, quoted: re.Match[str]) -> str:
        """Names need no quotes, but may have them."""
        is_known = fold(quoted[2]) in self.names or _term_key(quoted[2]) in self.f_tests
        return quoted[2] if is_known else quoted[0]

    def _rows(self, text: str, is_f: bool) -> np.ndarray:
        text = re.sub(r"""([`'"])(.+?)\1""", self._unquoted, text)
        if is_f and len(self.f_tests.get(_term_key(text), ())):
            return self.f_tests[_term_key(text)]
        if fold(text) not in self.names and (numbers := _as_numbers(text)):
            return self._weights(numbers)
        found: dict[str, np.ndarray] = {}

        def placeholder(match: re.Match[str]) -> str:
            name = fold(match[0])
            weights = self.names[
                name if name in self.names else self._spelled[name.replace("_", "")]
            ]
            if weights is None:
                raise InputError(
                    f"In the contrast {text!r}, {match[0]} names several levels or columns. For a "
                    f"level write column[{match[0]}]; otherwise rename one, or give weights."
                )
            found[key := f"NAME{len(found)}"] = weights
            return key

        expression = self.pattern.sub(placeholder, text.casefold())
        try:
            tree = ast.parse(expression, mode="eval")
            with np.errstate(all="ignore"):
                value = _evaluate(tree.body, found)
        except InputError:
            raise
        except (SyntaxError, ValueError, ArithmeticError):
            value = 0.0
        if not isinstance(value, np.ndarray):
            levels = [level for levels in self.regressors.levels.values() for level in levels]
            hint = f" For any difference between its levels, write F:{text}." * (
                _term_key(text) in self.f_tests
            )
            raise InputError(
                f"The contrast {text!r} is not a weighted sum of known names. The names are: "
                f"{listing([*levels, *self.columns, 'mean'], 20)}.{hint}"
            )
        return value


def _term_key(term: str) -> tuple[str, ...]:
    return tuple(sorted(fold(term).replace("_", "").split(":")))


def _as_numbers(text: str) -> list[float]:
    words = re.split(r"[\s,]+", text.strip("[] "))
    return [float(word) for word in words] if all(map(is_number, words)) else []


def _evaluate(node: ast.expr, names: Mapping[str, np.ndarray]) -> Any:
    """Arithmetic that is linear in the names, and nothing else."""
    match node:
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return (-1 if isinstance(sign, ast.USub) else 1) * _evaluate(node.operand, names)
        case ast.Compare(ops=[ast.Gt() | ast.GtE()], left=higher, comparators=[lower]):
            return _excess(_evaluate(higher, names), _evaluate(lower, names))
        case ast.Compare(ops=[ast.Lt() | ast.LtE()], left=lower, comparators=[higher]):
            return _excess(_evaluate(higher, names), _evaluate(lower, names))
        case ast.BinOp():
            left, right = _evaluate(node.left, names), _evaluate(node.right, names)
            match node.op, np.ndim(left), np.ndim(right):
                case ast.Add(), a, b if a == b:
                    return left + right
                case ast.Sub(), a, b if a == b:
                    return left - right
                case ast.Mult(), a, b if a + b < 2:
                    return left * right
                case ast.Div(), _, 0:
                    return left / right
    raise ValueError("not linear")


def _excess(higher: np.ndarray | float, lower: np.ndarray | float) -> np.ndarray | float:
    """The weights that test "higher > lower". A bare number can only be 0."""
    if any(np.ndim(side) == 0 and side != 0 for side in (higher, lower)):
        raise InputError(
            "A contrast compares effects with each other or with 0. To test a mean against another "
            "number, give that as --null-value."
        )
    return higher - lower
