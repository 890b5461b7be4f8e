"""Finds where along the habitat an expression jumps or has a corner."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp

from .._checks import Array
from .._errors import InputError
from .._notation import TIME
from .._symbolic import Symbols, derivative, on_arrays, on_floats

POSITION = sp.Symbol("position")

_MOST_EDGES = 20_000
# Nine cuts into 64 narrow any bracket to the spacing of floats.
_CUTS, _ROUNDS = np.linspace(0, 1, 65), 9


class _Marker(NamedTuple):
    """The place of an edge, if it is `solved`; or else a function that is level between edges."""

    formula: sp.Expr
    solved: bool


def edges(
    expr: sp.Expr, params: Symbols, values: Sequence[float], time: float, grid: Array
) -> Array:
    """The edges of `expr` within the span of `grid`, however close together they are."""
    found = np.empty(0)
    for formula, solved in _markers(expr):
        if solved:
            # An edge with no slope, as in a*position > 1 at a = 0, is nowhere.
            with suppress(ArithmeticError, ValueError):
                found = np.append(found, on_floats((formula,), TIME, params)(time, values))
            continue
        function = on_arrays((formula,), POSITION, TIME, params)
        # What changes twice between two points of the grid does so around an earlier edge.
        known = found[(found > grid[0]) & (found < grid[-1])]
        margin = 1e-13 * grid[-1]
        points = np.unique(np.concatenate([grid, known - margin, known, known + margin]))
        changes = _changes(lambda x, f=function: f(x, time, values)[0], points)  # type: ignore[misc]
        found = np.append(found, changes)
    return found[(found > grid[0]) & (found < grid[-1])]


def has_edges(expr: sp.Expr) -> bool:
    return bool(_markers(expr))


@lru_cache(maxsize=256)
def _markers(expr: sp.Expr) -> tuple[_Marker, ...]:
    parts = (part for part in sp.postorder_traversal(expr) if part.has(POSITION))
    return tuple(dict.fromkeys(marker for part in parts for marker in _own_markers(part)))


def _own_markers(part: sp.Basic) -> Iterator[_Marker]:
    if isinstance(part, sp.Mod):
        yield _Marker(sp.floor(part.args[0] / part.args[1]), solved=False)
    elif isinstance(part, sp.floor):
        yield _Marker(part, solved=False)
    elif isinstance(part, sp.sign | sp.Abs):
        yield from _zeros(part.args[0])
    elif isinstance(part, sp.core.relational.Relational):
        yield from _zeros(part.lhs - part.rhs)
    elif isinstance(part, sp.Min | sp.Max):
        for first, second in combinations(part.args, 2):
            yield from _zeros(first - second)


def _zeros(expr: sp.Expr) -> Iterator[_Marker]:
    slope = derivative(expr, POSITION)
    if slope.has(POSITION):
        yield _Marker(sp.sign(slope, evaluate=False), solved=False)
    if slope != 0 and expr.is_polynomial(POSITION) and not slope.has(POSITION):
        yield _Marker(-expr.xreplace({POSITION: sp.S.Zero}) / slope, solved=True)
    elif expr.has(POSITION):
        yield _Marker(sp.sign(expr, evaluate=False), solved=False)


def _changes(marker: Callable[[Array], Array], points: Array) -> Array:
    def levels(at: Array) -> Array:
        return np.nan_to_num(marker(at))

    brackets = points[None, :]
    for _ in range(_ROUNDS):
        level = levels(brackets)
        row, column = np.nonzero(level[:, 1:] != level[:, :-1])
        if len(row) > _MOST_EDGES:
            raise InputError(f"An expression has over {_MOST_EDGES:,} edges along the habitat.")
        low, high = brackets[row, column], brackets[row, column + 1]
        if not len(row) or (high - low).max() < 1e-14 * points[-1]:
            break
        brackets = low[:, None] + (high - low)[:, None] * _CUTS
        brackets[:, -1] = high
    return (low + high) / 2
