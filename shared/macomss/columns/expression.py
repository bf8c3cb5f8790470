"""A schema's formulas, such as `weight / (height / 100)^2` or `sex == "F"`. They are parsed, and never run.

A blank cell makes a result unknown (NaN), unless the rest of an `and` or an `or` settles it.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from keyword import iskeyword
from typing import Any

import numpy as np

from macomss.columns.labels import match_labels
from macomss.columns.names import fold
from macomss.numerics.arrays import Floats

LONGEST = 2000  # characters
_DEEPEST = 60

_QUOTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)""")
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_ORDERS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_OF_ONE: dict[str, Any] = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "log10": np.log10, "exp": np.exp}
_ARGUMENTS = {
    "min": (1, 99),
    "max": (1, 99),
    "round": (1, 2),
    "where": (3, 3),
    "blank": (1, 1),
} | dict.fromkeys(_OF_ONE, (1, 1))


@dataclass(frozen=True)
class Operand:
    """A column's cells. With `labels`, a cell holds the index of its label."""

    values: Floats
    labels: tuple[str, ...] | None = None


Lookup = Callable[[str], Operand | None]


class Expression:
    def __init__(self, text: str) -> None:
        """Raises ValueError, with the cause."""
        if len(text) > LONGEST:
            raise ValueError(f"a formula may have at most {LONGEST:,} characters")
        pieces, self._quoted = _QUOTED.split(text), {}
        for at, piece in enumerate(pieces):
            if piece.startswith("`") and at % 2:
                pieces[at] = f" _quoted_{at} "
                self._quoted[f"_quoted_{at}"] = piece[1:-1]
            elif at % 2:
                pieces[at] = repr(piece[1:-1])
            else:
                pieces[at] = re.sub(r"(?<![<>=!])=(?!=)", "==", re.sub(r"\s", " ", piece)).replace("^", "**")
        try:
            self._tree = ast.parse("".join(pieces).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                "the formula cannot be read. Put a name that has spaces in `backticks`"
            ) from None
        self.names = tuple(dict.fromkeys(self._check(self._tree, 0)))

    def _check(self, node: ast.expr, depth: int) -> list[str]:
        """The names under a node, if everything there is allowed."""
        parts: list[ast.expr]
        match node:
            case _ if depth > _DEEPEST:
                raise ValueError("the formula is nested too deeply")
            case ast.Name(id=name):
                return [self._quoted.get(name, name)]
            case ast.Constant(value=str()):
                return []
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
                return []
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                parts = [left, right]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not(), operand=operand):
                parts = [operand]
            case ast.BoolOp(values=values):
                parts = values
            case ast.Compare(
                left=left,
                ops=[ast.In() | ast.NotIn()],
                comparators=[ast.Tuple(elts=listed) | ast.List(elts=listed)],
            ) if listed:
                parts = [left, *listed]
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in (ast.Eq, ast.NotEq, *_ORDERS) for op in ops
            ):
                parts = [left, *others]
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _ARGUMENTS:
                if not _ARGUMENTS[name][0] <= len(args) <= _ARGUMENTS[name][1]:
                    raise ValueError(f"{name}() has the wrong number of arguments")
                parts = args
            case _:
                raise ValueError(
                    "a formula may hold only columns, numbers, quoted levels, + - * / ^, comparisons, and, "
                    f"or, not, in, and the functions {', '.join(sorted(_ARGUMENTS))}"
                )
        return [name for part in parts for name in self._check(part, depth + 1)]

    def of(self, lookup: Lookup, rows: int) -> Floats:
        """Each row's result. A condition gives 1 or 0. A column that `lookup` lacks is unknown."""
        with np.errstate(all="ignore"):
            result = np.broadcast_to(self._number(self._tree, lookup), rows)
        return np.where(np.isfinite(result), result, np.nan)

    def _operand(self, node: ast.expr, lookup: Lookup) -> Operand | None:
        return lookup(self._quoted.get(node.id, node.id)) if isinstance(node, ast.Name) else None

    def _number(self, node: ast.expr, lookup: Lookup) -> Any:
        def number(part: ast.expr) -> Any:
            return self._number(part, lookup)

        match node:
            case ast.Constant(value=value):
                return np.float64(_as_number(value))
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](number(left), number(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return 1 - _truth(number(operand))
            case ast.UnaryOp(op=op, operand=operand):
                return -number(operand) if isinstance(op, ast.USub) else number(operand)
            case ast.BoolOp(op=op, values=values):
                return _joined([number(value) for value in values], settled_by=float(isinstance(op, ast.Or)))
            case ast.Compare(
                left=left, ops=[op], comparators=[ast.Tuple(elts=listed) | ast.List(elts=listed)]
            ):
                found = _joined([self._equal(left, each, lookup) for each in listed], settled_by=1.0)
                return found if isinstance(op, ast.In) else 1 - found
            case ast.Compare(left=left, ops=ops, comparators=others):
                links = zip([left, *others], ops, others, strict=False)
                return _joined([self._compare(*link, lookup) for link in links], settled_by=0.0)
            case ast.Call(func=ast.Name(id="blank"), args=[ast.Name() as part]):
                column = self._operand(part, lookup)
                return np.nan if column is None else np.isnan(column.values) * 1.0
            case ast.Call(func=ast.Name(id=name), args=args):
                return _call(name, [number(each) for each in args])
        column = self._operand(node, lookup)
        if column is None or not column.labels:
            return np.float64(np.nan) if column is None else column.values
        return _by_label(column, [_as_number(label) for label in column.labels])

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr, lookup: Lookup) -> Any:
        if isinstance(op, ast.Eq | ast.NotEq):
            return np.abs(self._equal(left, right, lookup) - isinstance(op, ast.NotEq))
        first, second = self._number(left, lookup), self._number(right, lookup)
        return np.where(np.isnan(first + second), np.nan, _ORDERS[type(op)](first, second))

    def _equal(self, left: ast.expr, right: ast.expr, lookup: Lookup) -> Any:
        for name, other in ((left, right), (right, left)):
            if (column := self._operand(name, lookup)) and column.labels and isinstance(other, ast.Constant):
                text, number = fold(str(other.value)), _as_number(other.value)
                (place,) = match_labels([str(other.value)], column.labels)
                return _by_label(
                    column,
                    [
                        float(at == place or fold(each) == text or _as_number(each) == number)
                        for at, each in enumerate(column.labels)
                    ],
                )
        first, second = self._number(left, lookup), self._number(right, lookup)
        return np.where(np.isnan(first + second), np.nan, np.isclose(first, second, rtol=1e-9, atol=0))


@lru_cache(maxsize=1024)
def parsed(text: str) -> Expression:
    return Expression(text)


def quoted(name: str) -> str:
    """A column's name as a formula has it."""
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def _as_number(value: Any) -> float:
    try:
        return float({"true": 1, "yes": 1, "false": 0, "no": 0}.get(str(value).casefold(), value))
    except ValueError:
        return np.nan


def _by_label(column: Operand, meanings: list[float]) -> Floats:
    return np.array([*meanings, np.nan])[np.nan_to_num(column.values, nan=-1).astype(np.int64)]


def _truth(values: Any) -> Any:
    return np.abs(np.sign(values))


def _joined(parts: list[Any], *, settled_by: float) -> Any:
    truths = np.array(np.broadcast_arrays(*map(_truth, parts)))
    return np.where((truths == settled_by).any(axis=0), settled_by, truths.max(axis=0))


def _call(name: str, arguments: list[Any]) -> Any:
    first, *others = arguments
    if name in ("min", "max"):
        return reduce(np.minimum if name == "min" else np.maximum, arguments)
    if name == "round":
        size = 10.0 ** (others[0] if others else 0)
        return np.sign(first) * np.floor(np.abs(first) * size + 0.5) / size
    if name == "where":
        return np.where(np.isnan(first), np.nan, np.where(first != 0, *others))
    return np.isnan(first) * 1.0 if name == "blank" else _OF_ONE[name](first)
