"""Follows a habitat through time, in legs between which the error bounds are set afresh.

A density that sinks to 1e-100 must come back on time, so errors are held relative to each density.
That would be ruinously slow in a cell that is being flooded from nothing, or emptied by a quota or
a current. There errors are held relative to the species' peak, and a leg ends if that falls far.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from .._checks import Array
from .._engine import Breakdown, jumps, solve_banded
from .._errors import AnalysisError
from .._flow import Names, absent
from .._model import Equations
from .._notation import TIME
from ._edges import POSITION
from ._habitat import Habitat
from ._scheme import Scheme

_TOLERANCE = 1e-8
# Corners in the rates (a limited slope, an emptied cell) spoil the solver's high orders.
_ROUGH_TOLERANCE = 1e-6
# Errors are absolute below this share of a species' peak, where they cannot be relative.
_DEPTH = 1e-6
# A species whose peak falls below this is lost.
SMALLEST = 1e-240
# Shares of the span: the time in which a quota fades out, and the longest step when forced.
_MOMENT, _LONGEST_STEP = 1e-8, 1e-3
_CHECKS_PER_LEG = 32
_MOST_RATES_PER_LEG = 2_000_000


def follow(
    sea: Habitat,
    equations: Equations,
    params: Mapping[str, float],
    start: Array,
    times: Array,
    bar: Any = None,
) -> Array:
    """The densities at `times`, with shape (times, cells, species). `bar` counts time."""
    solver = _Solver(sea, equations, params, start, float(times[0]), float(times[-1]), bar)
    film, done = np.empty((len(times), *start.shape)), 1
    film[0] = start
    with np.errstate(all="ignore"):
        for begin, end in _smooth_spans(sea, equations, params, solver.now, float(times[-1])):
            solver.now = begin
            while True:
                found = solver.leg(times[done : np.searchsorted(times, end, side="right")], end)
                film[done : done + len(found)] = found
                done += len(found)
                if solver.now >= end:
                    break
    film[done:] = solver.state
    return film


def in_time(sea: Habitat, equations: Equations) -> tuple[sp.Expr, ...]:
    """Everything that varies in time, as it does at the two ends and in the middle."""
    given = (
        *map(sea._with_fields, equations.rates),
        *sea.diffusion.values(),
        *sea.velocity.values(),
    )
    places = [sp.Float(sea.length * share) for share in (1e-9, 0.5, 1 - 1e-9)]
    timed = (expr.xreplace({POSITION: x}) for expr in given if expr.has(TIME) for x in places)
    return tuple(dict.fromkeys(timed))


def _smooth_spans(
    sea: Habitat, equations: Equations, params: Mapping[str, float], t0: float, t1: float
) -> Iterator[tuple[float, float]]:
    symbols, values = tuple(map(sp.Symbol, params)), np.array(list(params.values()))
    for before, after in jumps(in_time(sea, equations), symbols, values, t0, t1):
        if before >= t0:
            yield t0, before
        t0 = max(t0, after)
    yield t0, t1


class _Solver:
    def __init__(
        self,
        sea: Habitat,
        equations: Equations,
        params: Mapping[str, float],
        start: Array,
        t0: float,
        t1: float,
        bar: Any,
    ) -> None:
        self.now, self.state = t0, start.copy()
        self._sea, self._equations, self._params, self._bar = sea, equations, params, bar
        self._span, self._stride, self._shown = t1 - t0, (t1 - t0) / 64, t0
        self._longest_step = _LONGEST_STEP * self._span if in_time(sea, equations) else 0.0
        self._schemes: dict[Names, Scheme] = {}

    def leg(self, wanted: Array, end: float) -> Array:
        """Moves `now` toward `end`, and gives the densities at the `wanted` times passed."""
        scheme = self._scheme()
        if scheme is None or end <= self.now:
            self.now = end
            return np.broadcast_to(self.state, (len(wanted), *self.state.shape))
        start = self.state[:, scheme.present]
        limited, last_catch = self._survey(scheme, end)
        fished = last_catch.any(axis=0)
        tolerance = _ROUGH_TOLERANCE if limited.any() or fished.any() else _TOLERANCE
        peaks = start.max(axis=0)
        least = np.maximum(1e-2 * last_catch.max(axis=0) / tolerance, SMALLEST * _DEPTH)
        sizes = np.maximum(_DEPTH * self._scales(scheme, start), least)
        relative = self._relative(scheme, start, sizes) & ~limited & ~fished
        watched = ~relative.all(axis=0) & (peaks > 0) & (sizes > least)

        stop = end if relative.all() else min(end, self.now + self._stride)
        stop = end if end - stop < 1e-3 * self._stride else stop
        times = np.union1d(wanted[wanted <= stop], np.linspace(self.now, stop, _CHECKS_PER_LEG + 1))
        times = times[times > self.now] if stop > self.now else np.array([end])
        cell_sizes = np.where(relative, SMALLEST * _DEPTH, sizes)
        states = self._solved(scheme, start, times, limited.any(), tolerance, cell_sizes)

        fallen = (watched & (states.max(axis=1) < 100 * sizes)).any(axis=1)
        # Once a quota has taken the last of a species, rounding errors must not revive it.
        emptied = (states <= 3 * last_catch + SMALLEST).all(axis=1) & (peaks > 0)
        kept = _leading(~fallen)
        if not kept and times[0] - self.now > max(1e-10 * self._span, 1e3 * np.spacing(abs(end))):
            self._stride = times[0] - self.now
            return np.empty((0, *self.state.shape))
        self._stride = max(
            4 * (times[max(kept, 1) - 1] - self.now), 0 if fallen.any() else self._stride
        )
        kept = min(max(kept, 1), _leading(~(emptied & fished).any(axis=1)) + 1)
        times, states = times[:kept], states[:kept]
        self._refuse_negative(scheme, times, states, np.maximum(sizes, 10 * least))
        lost = emptied[kept - 1] | (fallen[0] & watched & (states[-1].max(axis=0) < sizes))
        self.now = float(times[-1])
        self.state[:, scheme.present] = np.where(lost | (states[-1] < 0), 0, states[-1])
        shown = states[np.searchsorted(times, np.maximum(wanted[wanted <= self.now], times[0]))]
        found = np.zeros((len(shown), *self.state.shape))
        found[:, :, scheme.present] = np.where(shown > 3 * last_catch + SMALLEST, shown, 0)
        return found

    def _scheme(self) -> Scheme | None:
        """The equations of the species that are still present, if any is."""
        sea, equations = self._sea, self._equations
        pairs = zip(equations.variables, self.state.any(axis=0), strict=True)
        at_zero = frozenset(x for x, present in pairs if not present)
        gone = absent(equations, self._params, at_zero, sea.fields) if at_zero else at_zero
        if len(gone) == len(equations.variables):
            return None
        if gone not in self._schemes:
            moment = _MOMENT * self._span
            self._schemes[gone] = Scheme(sea, equations, self._params, gone, self.now, moment)
        return self._schemes[gone]

    def _survey(self, scheme: Scheme, end: float) -> tuple[NDArray[np.bool_], Array]:
        """Which species will need limited slopes before `end`, and `last_catch` at its largest."""
        limited = np.zeros(len(scheme.names), dtype=bool)
        last_catch = np.zeros((self._sea.cells, len(limited)))
        # Squares space the times unevenly, so that they cannot all meet one phase of a cycle.
        shares = np.linspace(1, 0, 24) ** 2 if self._longest_step else [0.0]
        for share in shares:
            scheme.set_time(min(self.now + share * (end - self.now), end))
            limited[list(scheme.transport.limited)] = True
            last_catch = np.maximum(last_catch, scheme.last_catch(self._sea.cells))
        return limited, last_catch

    def _scales(self, scheme: Scheme, start: Array) -> Array:
        """Each species' peak, or a low guess at the peak of one that is yet to appear."""
        peaks = start.max(axis=0)
        if peaks.all():
            return peaks
        growth = np.abs(scheme.births_and_deaths(start.ravel())).reshape(start.shape).max(axis=0)
        others = peaks[peaks > 0].min() if peaks.any() else 1.0
        return np.where(
            peaks > 0, peaks, _DEPTH * np.where(growth > 0, growth * self._stride, others)
        )

    def _relative(self, scheme: Scheme, start: Array, sizes: Array) -> NDArray[np.bool_]:
        """The densities that can be followed to full relative accuracy, however low they sink."""
        flat = start.ravel()
        local = np.abs(scheme.transport(flat)) <= 10 * np.abs(scheme.births_and_deaths(flat))
        settled = local.reshape(start.shape) & ((start > SMALLEST) | scheme.transport.still)
        return scheme.proportional & (settled | (start > sizes)) & start.any(axis=0)

    def _solved(
        self, scheme: Scheme, start: Array, times: Array, wide: Any, tolerance: float, sizes: Array
    ) -> Array:
        calls = 0

        def rates(state: Array, time: float) -> Array:
            nonlocal calls
            calls += 1
            if not calls % 512:
                if calls > _MOST_RATES_PER_LEG:
                    raise Breakdown(time, state.copy(), too_many_steps=True)
                if self._bar is not None and time > self._shown:
                    self._bar.update(time - self._shown)
                    self._shown = time
            return scheme(state, time)

        try:
            states = solve_banded(
                rates,
                start.ravel(),
                self.now,
                times,
                band=min((2 if wide else 1) * len(scheme.names), start.size - 1),
                tolerance=tolerance,
                sizes=sizes.ravel(),
                longest_step=self._longest_step,
            )
        except Breakdown as breakdown:
            raise self._explained(scheme, breakdown, start) from None
        return states.reshape(len(times), *start.shape)

    def _refuse_negative(self, scheme: Scheme, times: Array, states: Array, sizes: Array) -> None:
        # What the solver's errors leave below 0 is far less than this.
        below = states < -np.maximum(sizes, _DEPTH * states.max(axis=(0, 1)))
        if below.any():
            when, cell, i = np.argwhere(below)[0]
            raise AnalysisError(
                f"The density of {scheme.names[i]} goes negative by t = {times[when]:.6g}, near "
                f"position {self._sea._centres[cell]:.4g}: its rate removes animals that are not "
                "there. For a fixed catch that stops at 0, use model.harvested(quota=...)."
            )

    def _explained(self, scheme: Scheme, breakdown: Breakdown, start: Array) -> AnalysisError:
        state = np.nan_to_num(breakdown.state).reshape(start.shape)
        self._refuse_negative(scheme, np.array([breakdown.time]), state[None], start.max(axis=0))
        when, centres = f"t = {breakdown.time:.6g}", self._sea._centres
        rates = scheme(state.ravel(), breakdown.time).reshape(start.shape)
        racing = np.nan_to_num(rates / state) * (breakdown.time - self.now) > 1e6
        if (runaway := (state > 1e100) | (racing & (state > 1e3 * start.max(axis=0)))).any():
            cell, i = np.unravel_index(np.where(runaway, state, 0).argmax(), state.shape)
            return Overflow(
                f"The solution blows up at {when}: {scheme.names[i]} grows without bound, near "
                f"position {centres[cell]:.4g}."
            )
        if breakdown.too_many_steps:
            return AnalysisError(
                f"The solver ran out of steps at {when}. Either the rates jump back and forth "
                "there, or the run is too long for such fast change."
            )
        cell, i = np.unravel_index(np.nan_to_num(abs(rates), nan=np.inf).argmax(), state.shape)
        return AnalysisError(
            f"The rate of {scheme.names[i]} has no finite value at or just after {when}, near "
            f"position {centres[cell]:.4g}. Look for a division by zero, or for a root or "
            "logarithm of a negative number."
        )


class Overflow(AnalysisError):
    """A density has grown past what can be computed."""


def _leading(flags: NDArray[np.bool_]) -> int:
    """How many flags are true before the first that is false."""
    return len(flags) if flags.all() else int(flags.argmin())
