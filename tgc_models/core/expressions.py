"""Formulas over columns, such as ``mass(jet1 + jet2)``. They are parsed and walked, never executed."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .errors import TGCError, unknown
from .monomials import Array

MAX_FORMULA_CHARACTERS = 2000

_CARTESIAN = ("px", "py", "pz", "e")
_POLAR = ("pt", "eta", "phi", "mass")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_ELEMENTARY = ("abs", "sign", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "isfinite")
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    # The lambdas fix the number of arguments: a NumPy function would write its result into a further one.
    **{name: (lambda function: lambda x: function(x))(getattr(np, name)) for name in _ELEMENTARY},
    "atan2": lambda y, x: np.atan2(y, x),
    "hypot": lambda x, y: np.hypot(x, y),
    "min": lambda x, y, *more: reduce(np.minimum, (x, y, *more)),
    "max": lambda x, y, *more: reduce(np.maximum, (x, y, *more)),
    "where": lambda condition, x, y: np.where(condition, x, y),
    "count": lambda array: np.isfinite(array).sum(axis=1),
    "sum": lambda array: np.nansum(array, axis=1),
}
_OF_PARTICLES: dict[str, Callable[..., Any]] = {
    **{
        name: operator.attrgetter(name)
        for name in ("energy", "px", "py", "pz", "p", "pt", "eta", "phi", "theta", "rapidity", "mass")
    },
    "cos_theta": lambda a: a.costheta,
    "delta_phi": lambda a, b: a.deltaphi(b),
    "delta_eta": lambda a, b: a.deltaeta(b),
    "delta_r": lambda a, b: a.deltaR(b),
    "angle": lambda a, b: a.deltaangle(b),
    "rest_frame": lambda a, frame: a.boostCM_of_p4(frame),
}

#: Gives a column by name, or None.
Lookup = Callable[[str], Array | None]


def _is_particle(value: Any) -> bool:
    return hasattr(value, "deltaphi")


class Formula:
    """A checked formula. `names` are the columns that it may need."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_FORMULA_CHARACTERS:
            raise TGCError(f"A formula is text of at most {MAX_FORMULA_CHARACTERS} characters, not {text!r:.60}.")
        self.text = text
        try:
            self._tree = ast.parse(text.replace("\n", " ").strip(), mode="eval").body
        except (MemoryError, RecursionError, SyntaxError, ValueError) as error:
            hint = " To compare, write ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
            raise TGCError(f"The formula {text!r} is malformed: {getattr(error, 'msg', error)}.{hint}") from error
        called = {id(node.func) for node in ast.walk(self._tree) if isinstance(node, ast.Call)}
        words = [node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name) and id(node) not in called]
        self.names = (*words, *(f"{word}_{part}" for word in words for part in _CARTESIAN + _POLAR))

    def __call__(self, lookup: Lookup, size: int, known: list[str]) -> Array:
        """One value for each of `size` events. `known` are the columns to suggest after a typo."""
        try:
            with np.errstate(all="ignore"):
                value = _Walk(lookup, known).value(self._tree)
        except (AttributeError, IndexError, OverflowError, RecursionError, TypeError, ValueError) as error:
            reason = error if isinstance(error, TGCError) else f"Check the number and kind of its arguments ({error})."
            raise TGCError(f"the formula {self.text!r} fails. {reason}") from error
        if _is_particle(value) or np.ndim(value) > 1:
            raise TGCError(
                f"the formula {self.text!r} gives no single number per event. Take a property of a particle, as in "
                "pt(jet1), or one entry of an array, as in Jet_pt[0]."
            )
        return np.array(np.broadcast_to(value, size))


class _Walk:
    def __init__(self, lookup: Lookup, known: list[str]) -> None:
        self._lookup, self._known = lookup, known

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() as text):
                return np.array(text, dtype=object)
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)  # as a Python integer, 9**9**9 would never finish
            case ast.Name(id=name):
                return self._named(name, None)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                return self._named(name, index)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._arithmetic(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._arithmetic(left), self._arithmetic(right))
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return ~self._condition(operand)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                join = np.logical_and if isinstance(op, ast.BitAnd) else np.logical_or
                return join(self._condition(left), self._condition(right))
            case ast.Compare(
                left=left, ops=[ast.In() | ast.NotIn() as op], comparators=[ast.List(elts) | ast.Tuple(elts)]
            ):
                matches = (self.value(ast.Compare(left, [ast.Eq()], [item])) for item in elts)
                return reduce(np.logical_or, matches, np.False_) ^ isinstance(op, ast.NotIn)
            case ast.BoolOp(op=op, values=values):
                return reduce(_OPERATORS[type(op)], map(self._arithmetic, values))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
                sides = [self.value(side) for side in (left, *rest)]
                if len({side.dtype.kind in "OUS" for side in sides}) > 1 or any(map(_is_particle, sides)):
                    raise TGCError("Compare numbers with numbers, and text with text.")
                steps = zip(ops, sides, sides[1:], strict=False)
                return reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in steps))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments)
        raise TGCError(
            f"{ast.unparse(node)!r} is not allowed. Use columns, numbers, + - * / % **, comparisons, and, or, not, "
            "and the listed functions."
        )

    def _condition(self, node: ast.expr) -> Any:
        value = self.value(node)
        if _is_particle(value) or value.dtype != bool:
            raise TGCError("&, | and ~ take conditions, each in parentheses: (x > 1) & (y < 2). Or write and, or, not.")
        return value

    def _arithmetic(self, node: ast.expr) -> Any:
        value = self.value(node)
        if _is_particle(value):
            return value
        if value.dtype.kind not in "biuf":
            raise TGCError(f"{ast.unparse(node)} is text, which can only be compared.")
        # Unsigned and short integers would wrap around, and True + True would be True.
        return value.astype(np.float64)

    def _call(self, name: str, arguments: list[ast.expr]) -> Any:
        if name not in _OF_NUMBERS | _OF_PARTICLES:
            raise unknown("function", name, _OF_PARTICLES | _OF_NUMBERS)
        values = [(self.value if name == "where" else self._arithmetic)(argument) for argument in arguments]
        if any(_is_particle(value) != (name in _OF_PARTICLES) for value in values):
            raise TGCError(f"{name} takes {'particles' if name in _OF_PARTICLES else 'numbers'}.")
        return (_OF_NUMBERS | _OF_PARTICLES)[name](*values)

    def _column(self, name: str, index: int | None) -> Array | None:
        column = self._lookup(name)
        if column is None or index is None:
            return column
        if column.ndim != 2:
            raise TGCError(f"{name} has one value per event, so it takes no index.")
        return column[:, index] if index < column.shape[1] else np.full(len(column), np.nan)

    def _named(self, name: str, index: int | None) -> Any:
        if (column := self._column(name, index)) is not None:
            return column
        for parts in (_CARTESIAN, _POLAR):
            columns = {part: self._column(f"{name}_{part}", index) for part in parts}
            found = {part: column.astype(np.float64) for part, column in columns.items() if column is not None}
            if len(found) == len(parts):
                import vector

                if any(column.ndim != 1 for column in found.values()):
                    raise TGCError(f"There are several {name} per event. Choose one, as in {name}[0].")
                return vector.array(found)
        if name == "pi":
            return np.float64(np.pi)
        particles = [known.rpartition("_")[0] for known in self._known if known.endswith(("_px", "_pt"))]
        raise unknown("column or particle", name, [*particles, *self._known])
