"""Finds when the rates jump, as at a closed season, so that no solver steps over a short one."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from .._checks import Array
from .._errors import AnalysisError
from .._notation import TIME
from .._symbolic import Expressions, Symbols, on_arrays
from ._problem import Problem

_FIRST_SAMPLES = 20_011
_MOST_SAMPLES = 11_000_000
_SAMPLES_PER_SWITCH = 20


def switch_times(problem: Problem) -> list[tuple[float, float]]:
    """The last instant before, and the first after, each jump that depends on time alone."""
    system = problem.system
    if not system.forced:
        return []
    return jumps(system.rates, system.params, problem.params, problem.t0, problem.t1)


def jumps(
    exprs: Expressions, params: Symbols, values: Array, t0: float, t1: float
) -> list[tuple[float, float]]:
    found: set[tuple[float, float]] = set()
    for marker in markers(exprs, params):
        function = on_arrays((marker,), TIME, params)
        # A condition on mod(t, 12) can flip twice in a moment, on either side of the wrap.
        known = np.array(sorted(found)).ravel()
        found |= set(_changes(lambda t, f=function: f(t, values)[0], t0, t1, known))  # type: ignore[misc]
    return sorted(found)


def markers(exprs: Expressions, params: Symbols) -> list[sp.Expr]:
    """Functions of time that are constant between jumps, inner ones first."""
    markers = []
    for part in (part for expr in exprs for part in sp.postorder_traversal(expr)):
        if isinstance(part, sp.Mod):
            markers.append(sp.floor(part.args[0] / part.args[1]))
        elif isinstance(part, sp.floor | sp.sign):
            markers.append(part)
        elif isinstance(part, sp.core.relational.Relational):
            markers.append(sp.Piecewise((1, part), (0, True)))
    timed = (m for m in markers if m.has(TIME) and m.free_symbols <= {TIME, *params})
    return list(dict.fromkeys(timed))


def _changes(
    marker: Callable[[Array], Array], t0: float, t1: float, known: Array
) -> list[tuple[float, float]]:
    samples = _FIRST_SAMPLES
    while True:
        times = np.union1d(np.linspace(t0, t1, samples), known)
        levels = np.nan_to_num(marker(times))
        changed = np.flatnonzero(np.diff(levels))
        if len(changed) * _SAMPLES_PER_SWITCH < samples:
            break
        samples *= 8
        if samples > _MOST_SAMPLES:
            raise AnalysisError("The rates jump too often to follow. Ask for a shorter time.")
    before, after, level = times[changed], times[changed + 1], levels[changed]
    for _ in range(64):
        middle = (before + after) / 2
        same = np.nan_to_num(marker(middle)) == level
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return list(zip(before.tolist(), after.tolist(), strict=True))
