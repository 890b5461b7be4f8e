"""The misfit between a model and the counts, its derivatives, and the way downhill."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

from .._checks import Array
from .._engine import Breakdown, Problem, System, solve
from .._errors import AnalysisError, InputError
from .._flow import Flow
from .._symbolic import derivative
from ._counts import Counts
from ._scales import Scales
from ._unknowns import Unknowns

ROUGH, FINE = 1e-7, 1e-11
# A larger system of sensitivities takes longer to compile than differences take to run.
_MOST_SENSITIVITIES = 150
_NUDGE = 1e-5
_LARGEST_MISFIT = 1e30


class Trial(NamedTuple):
    """A place and its sum of squares, in units of `Objective.spread`. Infinite if unsolvable."""

    cost: float
    place: Array
    settled: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    """The solver's states are logarithms, or values divided by their rough sizes."""

    flow: Flow
    counts: Counts
    unknowns: Unknowns
    fixed: Mapping[str, float]
    scales: Scales
    spread: float  # divides the residuals, so that tolerances mean the same in any units

    @cached_property
    def turns(self) -> float:
        """About how many cycles the record holds."""
        return self.scales.pace * self.counts.span / (2 * np.pi)

    @cached_property
    def state_units(self) -> Array:
        return np.where(self.flow.logged, 1.0, [self.scales.sizes[x] for x in self.flow.names])

    @cached_property
    def free(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Where the unknowns are among the parameters, and among the states."""
        names, count = self.unknowns.names, self.unknowns.param_count
        params = list(self.flow.model.params)
        return tuple(map(params.index, names[:count])), (
            *map(self.flow.names.index, names[count:]),
        )

    @cached_property
    def system(self) -> System:
        """The flow in scaled states. Their units follow the model's parameters."""
        return _scaled(self.flow.system, tuple(self.flow.logged.tolist()))

    @cached_property
    def _sensitivities(self) -> System | None:
        """None where they would be too many, or would miss the effect of moving a jump."""
        system, (params, starts) = self.system, self.free
        moving = {*system.states, *(system.params[i] for i in params)}
        kinds = (sp.core.relational.Relational, sp.sign, sp.floor, sp.Mod)
        jumps = any(j.free_symbols & moving for rate in system.rates for j in rate.atoms(*kinds))
        if jumps or len(system.states) * len(self.unknowns.names) > _MOST_SENSITIVITIES:
            return None
        return _with_sensitivities(system, params, len(starts))

    @property
    def precision(self) -> float:
        """The relative error to allow for in the Jacobian."""
        return 1e-4 if self._sensitivities is None else 1e-7

    @cached_property
    def _sampling(self) -> tuple[Array, Array, Array]:
        """The distinct times; for each observation, its place among them and its variable."""
        times, when = np.unique(self.counts.times, return_inverse=True)
        variables = np.array([self.flow.model.variables.index(x) for x in self.counts.variables])
        return times, when, variables[self.counts.series]

    @cached_property
    def _fished(self) -> Array:
        """The states that a quota may take to 0."""
        return np.isin(self.flow.names, [x.name for x, _ in self.flow.model._equations.quotas])

    def fine_times(self) -> Array:
        """Times close enough to draw the curve."""
        count = int(np.clip(80 * self.turns, 400, 10_000)) + 1
        return np.linspace(self.counts.t0, self.counts.row_times[-1], count)

    def until(self, time: float) -> Objective:
        return replace(self, counts=self.counts.until(time))

    def named(self, place: Array) -> tuple[dict[str, float], dict[str, float]]:
        """All the parameters, and the whole start."""
        values = dict(zip(self.unknowns.names, self.unknowns.values(place).tolist(), strict=True))
        values |= self.fixed
        model = self.flow.model
        return {p: values[p] for p in model.params}, {x: values[x] for x in model.variables}

    def curve(self, place: Array, times: Array, tolerance: float = FINE) -> Array:
        """All variables at sorted times, as the loss sees them: logarithms for the log loss."""
        states = self._solve(self.system, place, np.empty(0), np.empty(0), times, tolerance)
        if states is not None:
            return self._seen(states)[0]
        params, start = self.named(place)
        grid = np.union1d(times, self.counts.t0)
        values = self.flow.model.with_params(params).simulate(start, grid).values[-len(times) :]
        return np.log(np.maximum(values, 1e-300)) if self.counts.loss == "log" else values

    def _solve(
        self,
        system: System,
        place: Array,
        more_states: Array,
        more_params: Array,
        times: Array,
        tolerance: float,
    ) -> Array | None:
        """None if a species dies out on the way, which only `simulate` can follow."""
        params, start = self.named(place)
        first = self.flow.state(np.array(list(start.values()))) / self.state_units
        problem = Problem(
            system,
            np.concatenate([first, more_states]),
            np.concatenate([list(params.values()), self.state_units, more_params]),
            self.counts.t0,
            float(times[-1]),
            tolerance=tolerance,
        )
        count = len(first)
        try:
            states = solve(problem, times)
        except Breakdown as stop:
            last = stop.state[:count]
            lost = np.where(self.flow.logged, last < first - 20, self._fished & (last < 0))
            if stop.too_many_steps or not lost.any():
                raise
            return None
        return None if (states[:, :count][:, self._fished] < 0).any() else states

    def _seen(self, states: Array) -> tuple[Array, Array]:
        """All variables as the loss sees them, and their derivatives by their own states."""
        logged, present = self.flow.logged, self.flow.present
        log_loss = self.counts.loss == "log"
        shape = (len(states), len(self.flow.model.variables))
        seen, slopes = np.full(shape, np.log(1e-300) if log_loss else 0.0), np.zeros(shape)
        if log_loss:
            # Below this floor the logarithm goes on as a straight line, which leads back up.
            floor = np.maximum(states, 1e-9)
            plain = np.log(floor * self.state_units) + np.arcsinh((states - floor) / 1e-9)
            seen[:, present] = np.where(logged, states, plain)
            slopes[:, present] = np.where(logged, 1.0, 1 / np.hypot(floor, states - floor))
        else:
            seen[:, present] = np.where(logged, np.exp(states), states * self.state_units)
            slopes[:, present] = np.where(logged, seen[:, present], self.state_units)
        return seen, slopes

    def predictions(self, place: Array, tolerance: float = FINE) -> Array:
        times, when, variable = self._sampling
        return self.curve(place, times, tolerance)[when, variable]

    def _linearised(self, place: Array, tolerance: float) -> tuple[Array, Array]:
        times, when, variable = self._sampling
        count, (params, starts) = len(self.state_units), self.free
        if self._sensitivities is not None:
            slopes = self.unknowns.slopes(place)
            seeds = np.zeros((len(place), count))
            for j, i in enumerate(starts, len(params)):
                seeds[j, i] = 1.0 if self.flow.logged[i] else slopes[j] / self.state_units[i]
            extras = seeds.ravel(), slopes[: len(params)]
            states = self._solve(self._sensitivities, place, *extras, times, tolerance)
            if states is not None:
                seen, gains = self._seen(states[:, :count])
                effects = np.zeros((*seen.shape, len(place)))
                by_state = states[:, count:].reshape(len(times), len(place), count)
                effects[:, self.flow.present] = by_state.transpose(0, 2, 1)
                return seen[when, variable], (gains[..., None] * effects)[when, variable]
        tolerance = min(tolerance, 1e-10)
        here = self.predictions(place, tolerance)
        nudges = np.where(place + _NUDGE > self.unknowns.upper, -_NUDGE, _NUDGE)
        moved = [self.predictions(place + step, tolerance) for step in np.diag(nudges)]
        return here, (np.reshape(moved, (len(place), len(here))) - here).T / nudges

    def residuals(self, predictions: Array) -> Array:
        """Counted less predicted, as the loss sees them."""
        misses = self.counts.targets - predictions
        return np.where(self.counts.censored & (misses > 0), 0.0, misses)

    def misfit(self, place: Array, tolerance: float = FINE) -> tuple[Array, Array] | None:
        """The scaled residuals and their Jacobian, or None where the model cannot be solved."""
        try:
            with np.errstate(all="ignore"):
                predictions, effects = self._linearised(place, tolerance)
                misses, effects = self.residuals(predictions) / self.spread, effects / -self.spread
        except (Breakdown, AnalysisError, InputError):
            return None
        effects[self.counts.censored & (misses == 0)] = 0
        sound = (np.abs(misses) < _LARGEST_MISFIT).all() and (abs(effects) < _LARGEST_MISFIT).all()
        return (misses, effects) if sound else None

    def descend(
        self, place: Array, *, steps: int, enough: float, tolerance: float, held: int | None = None
    ) -> Trial:
        """Least squares from `place`, until a step gains less than the share `enough`."""
        place = np.clip(place, self.unknowns.lower, self.unknowns.upper)
        moving = np.arange(len(place)) != held
        first = self.misfit(place, tolerance)
        if first is None:
            return Trial(np.inf, place)
        if not moving.any():
            return Trial(float(first[0] @ first[0]), place, True)
        latest = first

        # The trust region starts as wide as the first point is long, so that is made a unit vector.
        origin = place[moving] - 1 / np.sqrt(moving.sum()) / 4

        def placed(shift: Array) -> Array:
            moved = place.copy()
            moved[moving] = origin + shift
            return moved

        begin = place[moving] - origin

        def misses(shift: Array) -> Array:
            nonlocal latest
            found = first if np.array_equal(shift, begin) else self.misfit(placed(shift), tolerance)
            if found is None:
                return np.full(len(first[0]), 10 * _LARGEST_MISFIT)
            latest = found
            return found[0]

        with np.errstate(all="ignore"):
            result = least_squares(
                misses,
                begin,
                lambda _: latest[1][:, moving],
                (self.unknowns.lower[moving] - origin, self.unknowns.upper[moving] - origin),
                ftol=enough,
                xtol=tolerance * 10,
                gtol=1e-14,
                max_nfev=steps,
            )
        return Trial(2 * float(result.cost), placed(result.x), result.status > 0)


def spread_of(counts: Counts) -> float:
    """The root of the sum of squares that flat lines through the series would leave."""
    departures = counts.targets - counts.series_means(counts.targets)
    size = 1.0 if counts.loss == "log" else float(np.abs(counts.targets).max()) or 1.0
    return size * max(float(np.linalg.norm(departures / size)), 1e-3)


@lru_cache(maxsize=64)
def _scaled(system: System, logged: tuple[bool, ...]) -> System:
    units = tuple(sp.Symbol(f"unit[{i}]", positive=True) for i in range(len(logged)))
    factors = [1 if log else unit for log, unit in zip(logged, units, strict=True)]
    change = {state: state * factor for state, factor in zip(system.states, factors, strict=True)}
    rates = (rate.xreplace(change) / f for rate, f in zip(system.rates, factors, strict=True))
    return System(system.states, tuple(rates), system.params + units)


@lru_cache(maxsize=64)
def _with_sensitivities(system: System, params: tuple[int, ...], starts: int) -> System:
    """Adds the derivative of each state by each coordinate, and each parameter's own slope."""
    slopes = tuple(sp.Symbol(f"slope[{j}]") for j in range(len(params)))
    jacobian = [[derivative(rate, state) for state in system.states] for rate in system.rates]
    states, rates = list(system.states), list(system.rates)
    for j in range(len(params) + starts):
        effects = [sp.Symbol(f"effect[{i},{j}]") for i in range(len(system.states))]
        states += effects
        for rate, row in zip(system.rates, jacobian, strict=True):
            direct = derivative(rate, system.params[params[j]]) * slopes[j] if params[j:] else 0
            rates.append(sp.Add(direct, *(a * s for a, s in zip(row, effects, strict=True))))
    return System(tuple(states), tuple(rates), system.params + slopes)
