"""The arithmetic of contrast expressions, which are parsed as Python and never run."""

import ast
from collections.abc import Mapping

import numpy as np

from ..errors import InputError


def weighted_sum(expression: str, names: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """The weights that an expression gives, or None if it is not linear in these names.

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
    """The weights that test "higher > lower". A bare number can only be 0."""
    if any(np.ndim(side) == 0 and side != 0 for side in (higher, lower)):
        raise InputError(
            "A contrast compares effects with each other or with 0. To test a mean against another "
            "number, give that as --null-value."
        )
    return higher - lower
