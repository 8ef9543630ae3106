"""Contrasts as users write them."""

import ast
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, TypeGuard

import numpy as np

from ..errors import InputError, listing
from ..options import MOST_CONTRASTS
from .base import Contrast
from .regressors import Regressors
from .table import fold, is_number, tidy

_LONGEST_LABEL = 80
_QUOTED = re.compile(r"""([`'"])(.+?)\1""")
_SPELLED = {"-": " minus ", "+": " plus ", ">": " gt ", "<": " lt ", ";": " and "}


@dataclass(frozen=True, eq=False)
class TypedContrast:
    """An expression, weights or ``NamedWeights``, not yet checked, and the user's label if any."""

    spec: object
    label: str = ""

    @classmethod
    def each_of(cls, contrast: object) -> list[Self]:
        """Make a list of no, one or several contrasts."""
        if isinstance(contrast, Mapping):
            return [cls(spec, str(label)) for label, spec in contrast.items()]
        if isinstance(contrast, list | tuple) and (not contrast or names_several(contrast)):
            return [cls(spec) for spec in contrast]
        return [] if contrast is None else [cls(contrast)]


@dataclass(frozen=True)
class NamedWeights:
    """For each row of a contrast, the weights of some columns or levels, by their names.

    As text, it is the expression that means the same.

    >>> print(NamedWeights("F", [{"a": 0.5, "b": 0, "c": -1}, {"b": -1}]))
    0.5 * a - c; -b
    """

    kind: Literal["t", "F"]
    rows: list[dict[str, float]]

    def __str__(self) -> str:
        sums = []
        for row in self.rows:
            text = ""
            for name, weight in row.items():
                term = name if abs(weight) == 1 else f"{abs(weight):g} * {name}"
                if weight > 0:
                    text += f" + {term}" if text else term
                elif weight < 0:
                    text += f" - {term}" if text else f"-{term}"
            sums.append(text or "0")
        is_one_row_f = self.kind == "F" and len(sums) == 1
        return f"F:{sums[0]}" if is_one_row_f else "; ".join(sums)


#: A contrast as the user wrote it, or as a file of weights holds it.
GivenContrast: TypeAlias = TypedContrast | Contrast


def is_contrast_file(spec: object) -> TypeGuard[str | os.PathLike[str]]:
    """Tell whether this is the path of FSL's, FreeSurfer's or PALM's file of contrasts."""
    if not isinstance(spec, str | os.PathLike):
        return False
    return os.fspath(spec).lower().endswith((".con", ".fts", ".mtx", ".csv"))


def is_nipype_contrast(spec: object) -> TypeGuard[Sequence[object]]:
    """Tell whether this starts as Nipype's contrasts do, even if it is a list and not a tuple.

    >>> is_nipype_contrast(["up", "T", ["age"], [1]]), is_nipype_contrast(["age", "T", "F"])
    (True, False)
    """
    match spec:
        case [str(), "T" | "F" | "t" | "f", [str() | [str(), *_], *_], *_]:
            return True
    return False


def names_several(contrast: object) -> bool:
    """Tell whether this is a collection of contrasts, as opposed to one contrast's weights."""
    if isinstance(contrast, list | tuple) and not is_nipype_contrast(contrast):
        return any(isinstance(c, str | os.PathLike) or is_nipype_contrast(c) for c in contrast)
    return isinstance(contrast, Mapping)


def parse_contrasts(given: Sequence[GivenContrast], regressors: Regressors) -> list[Contrast]:
    """Turn contrasts into weights, with labels that are safe in file names and differ."""
    check_count(given)
    # Labels are compared without letter case, as the file systems of macOS and Windows do.
    by_label: dict[str, Contrast] = {}
    for number, contrast in enumerate(map(_Parser(regressors).parse, given), 1):
        label = file_label(contrast.label) or f"c{number}"
        if other := by_label.get(label.casefold()):
            raise InputError(
                f"The contrasts {other.description!r} and {contrast.description!r} would both be "
                f"saved as {label}. Give them different labels, as in label=expression."
            )
        by_label[label.casefold()] = replace(contrast, label=label)
    return list(by_label.values())


def check_count(contrasts: Sized) -> None:
    """Refuse more contrasts than one run and one report can hold."""
    if len(contrasts) > MOST_CONTRASTS:
        raise InputError(
            f"There are {len(contrasts):,} contrasts, past the limit of {MOST_CONTRASTS:,}. Test "
            "fewer in each run, by --contrast."
        )


def file_label(text: str) -> str:
    """Keep only letters and digits, as BIDS wants.

    >>> file_label("patient - control"), file_label("../âge")
    ('patientMinusControl', 'age')
    """
    spelled = re.sub(r"[-+><;]", lambda sign: _SPELLED[sign[0]], text)
    plain = unicodedata.normalize("NFKD", spelled).encode("ascii", "ignore").decode()
    first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:_LONGEST_LABEL]


class _Parser:
    """Turns expressions and numbers into weights on one design's columns."""

    def __init__(self, regressors: Regressors) -> None:
        self.regressors = regressors
        self.columns = list(regressors.matrix.columns)
        self.names = _named_weights(regressors)
        unit = np.eye(len(self.columns))
        #: The weights that test each term, or any difference between a factor's levels.
        self.f_tests = {_term_key(term): unit[own] for term, own in regressors.terms.items()}
        for factor, levels in regressors.levels.items():
            self.f_tests[_term_key(factor)] = np.diff(list(levels.values()), axis=0)
        spellings = []
        for name in sorted(self.names, key=len, reverse=True):
            optional_spaces = re.sub(r"(?<=\W)_|_(?=\W)", " ?", re.escape(name))
            spellings.append(optional_spaces.replace("_", "[ _]"))
        #: Matches a folded name, with spaces or underscores, and never as a part of another.
        self.pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(spellings)})(?![\w.\[])")
        # formulaic puts spaces into names such as I(age ** 2), where the user may not.
        self._spelled = {name.replace("_", ""): name for name in self.names}

    def parse(self, given: GivenContrast) -> Contrast:
        if isinstance(given, Contrast):
            return replace(given, weights=self._fitted(given.weights, given.file))
        if isinstance(given.spec, str):
            return self._from_text(given.spec, given.label)
        if isinstance(given.spec, NamedWeights):
            return self._from_names(given.spec, given.label)
        try:
            rows = np.atleast_2d(np.asarray(given.spec, float))
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim != 2:
            raise InputError(f"The contrast {given.spec!r} is neither text nor rows of weights.")
        # The description has the weights as they were given, without an added intercept's 0.
        text = "; ".join(" ".join(f"{weight:g}" for weight in row) for row in rows)
        return Contrast(given.label, text, self._fitted(rows, text), "F" if len(rows) > 1 else "t")

    def _from_text(self, spec: str, label: str) -> Contrast:
        """Parse text of the form ``[label=][F:]row[; row...]``."""
        text = tidy(spec).replace("\N{MINUS SIGN}", "-")
        named = re.fullmatch(r"([^=\[(]+)=(.*)", text)
        # In "a >= b" the equals sign ends no label.
        is_comparison = re.match(r"[^=<>]+[<>]=", text)
        if named and not is_comparison and fold(text) not in self.names:
            label = label or named[1]
            text = named[2].strip()
        forced = re.match(r"F:\s*", text) if fold(text) not in self.names else None
        rows_text = text[forced.end() :] if forced else text
        parts = [part.strip() for part in rows_text.split(";")]
        is_f = bool(forced) or len(parts) > 1
        weights = np.vstack([self._rows(part, is_f) for part in parts])
        # Weights make a poor file name, so such a contrast is labelled by its number.
        by_names = not any(map(_as_numbers, parts))
        if not label and by_names:
            label = text
        negated = by_names and not is_f and self._negates_its_names(rows_text)
        kind: Literal["t", "F"] = "F" if is_f else "t"
        is_average = by_names and _is_average(text)
        return Contrast(label, text, weights, kind, is_average=is_average, negated=negated)

    def _from_names(self, named: NamedWeights, label: str) -> Contrast:
        """Make the contrast that the expression with these names and weights would give."""
        weights = np.zeros((len(named.rows), len(self.columns)))
        for total, row in zip(weights, named.rows, strict=True):
            for name, weight in row.items():
                own = self.names.get(fold(name))
                if own is None:
                    raise InputError(
                        f"In the contrast {label!r}, {name!r} is not the name of one column or "
                        f"level. The names are: {self._known_names()}."
                    )
                total += weight * own
        text = str(named)
        is_average = _is_average(text)
        negated = named.kind == "t" and all(weight <= 0 for weight in named.rows[0].values())
        return Contrast(label, text, weights, named.kind, is_average=is_average, negated=negated)

    def _fitted(self, weights: np.ndarray, source: str) -> np.ndarray:
        """Check that each column has a weight. The user need not weight one that we added."""
        if not self.regressors.is_order_sure:
            raise InputError(
                f"The contrast {source} could weight the regressors in the dict's order, or in "
                f"FSL's ({listing(self.columns, 20)}). Name them, or put the dict in that order."
            )
        width = weights.shape[1]
        if self.regressors.added_intercept and width == len(self.columns) - 1:
            return np.pad(weights, ((0, 0), (0, 1)))
        if width != len(self.columns):
            raise InputError(
                f"The contrast {source} has {width} weights, but the design has {len(self.columns)}"
                f" columns: {listing(self.columns, 20)}. Give one weight for each."
            )
        return weights

    def _unquoted(self, quoted: re.Match[str]) -> str:
        """Remove the quotes around a known name, which needs none."""
        is_known = fold(quoted[2]) in self.names or _term_key(quoted[2]) in self.f_tests
        return quoted[2] if is_known else quoted[0]

    def _rows(self, text: str, is_f: bool) -> np.ndarray:
        text = _QUOTED.sub(self._unquoted, text)
        if is_f and len(self.f_tests.get(_term_key(text), ())):
            return self.f_tests[_term_key(text)]
        if fold(text) not in self.names and (numbers := _as_numbers(text)):
            return self._fitted(np.array([numbers]), text)
        weights = weighted_sum(*self._with_placeholders(text))
        if weights is not None:
            return weights
        hints = f"The names are: {self._known_names()}."
        if _term_key(text) in self.f_tests:
            hints += f" For any difference between its levels, write F:{text}."
        if os.path.isfile(text):
            hints += " A file of weights must end in .mtx, as FreeSurfer's do, in .csv or in .con."
        raise InputError(f"The contrast {text!r} is not a weighted sum of known names. {hints}")

    def _negates_its_names(self, text: str) -> bool:
        """Go by the expression: a level's or the mean's own weights can have either sign."""
        expression, found = self._with_placeholders(_QUOTED.sub(self._unquoted, text))
        factors = weighted_sum(expression, dict(zip(found, np.eye(len(found)), strict=True)))
        return factors is not None and bool((factors < 0).all())

    def _with_placeholders(self, text: str) -> tuple[str, dict[str, np.ndarray]]:
        """Replace each name by one that is valid Python, and return those names' weights too."""
        found: dict[str, np.ndarray] = {}

        def placeholder(match: re.Match[str]) -> str:
            name = fold(match[0])
            if name not in self.names:
                name = self._spelled[name.replace("_", "")]
            weights = self.names[name]
            if weights is None:
                raise InputError(
                    f"In the contrast {text!r}, {match[0]} names several levels or columns. For a "
                    f"level write column[{match[0]}]; otherwise rename one, or give weights."
                )
            key = f"NAME{len(found)}"
            found[key] = weights
            return key

        return self.pattern.sub(placeholder, text.casefold()), found

    def _known_names(self) -> str:
        levels = [level for levels in self.regressors.levels.values() for level in levels]
        return listing(dict.fromkeys([*levels, *self.columns, "mean"]), 20)


def _is_average(text: str) -> bool:
    # A name such as group[T.b] is that of one coefficient, at the reference level of the rest.
    return "[t." not in text.casefold()


def _named_weights(regressors: Regressors) -> dict[str, np.ndarray | None]:
    """Give each name its weights. None marks a name that could mean two things."""
    matrix = regressors.matrix.to_numpy()
    plain_names = list(zip(regressors.matrix.columns, np.eye(matrix.shape[1]), strict=True))
    full_names = {}
    for factor, levels in regressors.levels.items():
        for level, weights in levels.items():
            full_names[fold(f"{factor}[{level}]")] = weights
            # In an expression, a bare number is a number.
            if not is_number(level):
                plain_names.append((level, weights))
    names: dict[str, np.ndarray | None] = {}
    for name, weights in plain_names:
        names[fold(name)] = None if fold(name) in names else weights
    names.update(full_names)
    average_row = matrix.mean(axis=0)
    names.setdefault("mean", average_row)
    if full_names:
        # The mean over the groups, with every covariate at 0.
        is_indicator = np.isin(matrix, (0, 1)).all(axis=0)
        names.setdefault("intercept", average_row * is_indicator)
    return names


def _term_key(term: str) -> tuple[str, ...]:
    """Return a key that is the same for ``a:b`` and ``B : A``."""
    return tuple(sorted(fold(term).replace("_", "").split(":")))


def _as_numbers(text: str) -> list[float]:
    words = re.split(r"[\s,]+", text.strip("[] "))
    return [float(word) for word in words] if all(map(is_number, words)) else []


def weighted_sum(expression: str, names: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Return the weights that an expression gives, or None if it is not linear in these names.

    >>> weighted_sum("(a - b) / 2", {"a": np.array([1, 0]), "b": np.array([0, 1])}).tolist()
    [0.5, -0.5]
    """
    try:
        tree = ast.parse(expression, mode="eval")
        with np.errstate(all="ignore"):
            value = _evaluate(tree.body, names)
    except InputError:  # It is a ValueError too, but has a message of its own.
        raise
    except (SyntaxError, ValueError, ArithmeticError):
        return None
    return value if isinstance(value, np.ndarray) else None


def _evaluate(node: ast.expr, names: Mapping[str, np.ndarray]) -> np.ndarray | float:
    """Evaluate arithmetic that is linear in the names, and nothing else."""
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
            left = _evaluate(node.left, names)
            right = _evaluate(node.right, names)
            # A number has 0 dimensions and weights have 1. Only like is added to like.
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
    """Return the weights that test "higher > lower". A bare number can only be 0."""
    if any(np.ndim(side) == 0 and side != 0 for side in (higher, lower)):
        raise InputError(
            "A contrast compares effects with each other or with 0. To test a mean against another "
            "number, give that as --null-value."
        )
    return higher - lower
