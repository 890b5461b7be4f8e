"""Stages that can all but vanish together and then return, as the exposed and the infectious do.

No such stage is a factor of its own rate, so none is solved as a logarithm. In a deep trough an
absolute error would decide when the next outbreak comes, or take the stage below 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._flow import Flow, absent
from .._notation import TIME
from .._symbolic import on_arrays

# A trough is deep below this share of the size at which errors become absolute.
_DEEP = 1e-6
_LEAST_SIZE = 1e-100


def sized_for_troughs(flow: Flow, states: Array) -> Flow:
    """The flow with relative errors for stages that sink deep in `states`, or itself if none do."""
    sizes = np.ones(len(flow.start)) if flow.sizes is None else flow.sizes
    sunk = {
        flow.names[i]
        for i in np.flatnonzero(~flow.logged & (sizes > _LEAST_SIZE))
        if _sinks(states[:, i], _DEEP * sizes[i])
    }
    if not sunk or (flow.start[~flow.logged] < 0).any():
        return flow
    stages = _stages(flow)
    if not sunk & stages:
        return flow
    return replace(flow, sizes=np.where(np.isin(flow.names, list(stages)), _LEAST_SIZE, sizes))


def _sinks(values: Array, level: float) -> bool:
    above = values > level
    return bool((above[:-1] & ~above[1:]).any())


def _stages(flow: Flow) -> set[str]:
    """The plain states that would stay at 0 together. Empty if any variable can be pushed below."""
    model, equations = flow.model, flow.model._equations
    size, random = len(model.variables), np.random.default_rng(0)
    rates = on_arrays(equations.rates, TIME, equations.variables, equations.params)
    times, points = random.uniform(0, 1_000, 200), 10 ** random.uniform(-4, 4, (size, 200))
    plain = flow.present[~flow.logged]
    for i in plain:
        on_face = np.where(np.arange(size)[:, None] == i, 0, points)
        if (rates(times, on_face, model.params.values())[i] < 0).any():
            return set()
    at_zero = frozenset(equations.variables[i] for i in plain)
    return {x.name for x in absent(equations, model.params, at_zero)}
