"""Where a model's rates are all zero, and what happens near there."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from .._errors import AnalysisError
from .._frozen import FrozenDict, read_only
from .._symbolic import jacobian, on_arrays
from ._results import Equilibria, Equilibrium
from ._search import search

if TYPE_CHECKING:
    from .._model import Model

SymbolicEquilibria = list


def symbolic_equilibria(model: Model) -> list[dict[str, sp.Expr]]:
    equations = model._equations
    found = sp.solve(equations.rates, equations.variables, dict=True)
    return [{x.name: point.get(x, x) for x in equations.variables} for point in found]


def equilibria(model: Model, *, include_negative: bool = False) -> Equilibria:
    equations, values = model._equations, list(model.params.values())
    if equations.forced:
        raise AnalysisError("The rates depend on t, so the model has no equilibria.")
    faces = list(product((0, 1), repeat=len(model.variables)))
    roots, _ = search(equations, values, faces, include_negative)
    entries = tuple(jacobian(equations.rates, equations.variables))
    slopes = on_arrays(entries, equations.variables, equations.params)
    points = []
    for root in sorted(map(tuple, roots), key=lambda r: (np.count_nonzero(r), r)):
        point = FrozenDict(zip(model.variables, map(float, root), strict=True))
        matrix = slopes(root, values).reshape(len(root), -1)
        if not np.isfinite(matrix).all():
            points.append(Equilibrium(point, np.full(len(root), np.nan), "not differentiable", None))
            continue
        spectrum = np.sort_complex(np.linalg.eigvals(matrix))[::-1]
        real = np.where(abs(spectrum.real) < 1e-10 * abs(spectrum).max(), 0, spectrum.real)
        shape = "spiral" if spectrum.imag.any() else "node"
        if not real.all():
            kind = "centre" if shape == "spiral" else "degenerate"
        elif real[0] > 0 > real[-1]:
            kind = "saddle" if shape == "node" else "saddle-focus"
        else:
            kind = f"stable {shape}" if real[0] < 0 else f"unstable {shape}"
        stable = bool(real[0] < 0) if real[0] else None
        points.append(Equilibrium(point, read_only(real + 1j * spectrum.imag), kind, stable))
    return Equilibria(model, tuple(points), False, (), (), False, include_negative)
