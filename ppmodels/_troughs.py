"""Stages that can all but vanish together and then return, as the exposed and the infectious do.

No such stage is a factor of its own rate, so none is solved as a logarithm. In a deep trough an
absolute error would decide when the next outbreak comes, or take the stage below 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._checks import Array
from ._flow import Flow, absent
from ._notation import TIME
from ._symbolic import on_arrays

# Shares of the size at which errors become absolute: one stage is deep, and its fellows are low.
_DEEP, _LOW = 1e-6, 1e-2
_LEAST_SIZE = 1e-100
_SAMPLES = 200
_FEW = 1e-30


def sized_for_troughs(flow: Flow, states: Array) -> Flow:
    """The flow with relative errors for stages that sink deep in `states`, or itself if none do."""
    sizes = np.ones(len(flow.start)) if flow.sizes is None else flow.sizes
    plain = np.flatnonzero(~flow.logged & (sizes > _LEAST_SIZE))
    sunk = {flow.names[i] for i in plain if _sinks(states[:, i], _DEEP * sizes[i])}
    if not sunk or (flow.start[~flow.logged] < 0).any():
        return flow
    low = {flow.names[i] for i in plain if _sinks(states[:, i], _LOW * sizes[i])} | sunk
    model = flow.model
    at_zero = frozenset(
        model.symbols[x] for x in model.variables if x in low or x not in flow.names
    )
    stages = [x.name for x in absent(model._equations, model.params, at_zero) if x.name in low]
    if not sunk.intersection(stages) or not _can_return(flow, stages):
        return flow
    return replace(flow, sizes=np.where(np.isin(flow.names, stages), _LEAST_SIZE, sizes))


def _sinks(values: Array, level: float) -> bool:
    above = values > level
    return bool(not above[-1] or (above[:-1] & ~above[1:]).any())


def _can_return(flow: Flow, stages: list[str]) -> bool:
    """Whether rare stages only ever feed one another, and multiply at some state of the rest."""
    model, equations = flow.model, flow.model._equations
    rates = on_arrays(equations.rates, TIME, equations.variables, equations.params)
    random, rows = np.random.default_rng(0), np.flatnonzero(np.isin(model.variables, stages))
    times = random.uniform(0, 1_000, _SAMPLES)
    points = 10 ** random.uniform(-4, 12, (len(model.variables), _SAMPLES))
    points[rows] = 0
    slopes = np.empty((_SAMPLES, len(rows), len(rows)))
    for column, row in enumerate(rows):
        seeded = points.copy()
        seeded[row] = _FEW
        slopes[:, :, column] = rates(times, seeded, model.params.values())[rows].T / _FEW
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    if (slopes[:, ~np.eye(len(rows), dtype=bool)] < 0).any():
        return False
    growth = np.linalg.eigvals(slopes).real.max(axis=1)
    return bool((growth > 1e-9 * np.abs(slopes).max(axis=(1, 2))).any())
