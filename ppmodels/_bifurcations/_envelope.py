"""Follows cycles as the parameter varies: from Hopf points, and from round unstable equilibria."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from .._checks import Array
from .._cycles import limit_cycle
from .._errors import AnalysisError
from .._flow import Flow
from .._frozen import FrozenDict, read_only
from .._progress import progress
from ._collocation import Collocation, Orbit, log_radius, node_times
from ._family import Family
from ._results import Bifurcation, Branch, CycleBranch
from ._spectrum import jacobians

_MOST_STEPS = 600
_MOST_BRANCHES = 12
_MOST_SEARCHES = 6
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.004, 0.12, 1e-4
_NEUTRAL = 1e-8
_LONGEST_STRETCH = 1_000


def cycles(
    family: Family, branches: Sequence[Branch], points: Sequence[Bifurcation]
) -> tuple[CycleBranch, ...]:
    found: list[CycleBranch] = []
    hopfs = [point for point in points if point.kind == "hopf"][:_MOST_BRANCHES]
    with progress("cycles", len(hopfs) + 1) as bar, np.errstate(all="ignore"):
        waiting = hopfs.copy()
        while waiting:
            found.append(_from_hopf(family, waiting.pop(0), waiting))
            bar.update()
        searches = 0
        for place in _repellers(family, branches):
            if searches < _MOST_SEARCHES and not any(_surrounds(c, place) for c in found):
                searches += 1
                found += _from_search(family, place, found)
    return tuple(found)


@dataclass(frozen=True, eq=False)
class _Tracker:
    family: Family
    equations: Collocation

    @classmethod
    def at(cls, family: Family, point: Array, value: float) -> _Tracker:
        flow = Flow.of(family.at(value), point, varied=[family.parameter])
        return cls(family, Collocation(flow, family.parameter))

    def units(self, orbit: Orbit) -> Array:
        """For the states, the logarithm of the period and the parameter."""
        flow = self.equations.flow
        least = self.family.sizes[0][flow.present]
        sizes = np.where(flow.logged, 1, np.abs(orbit.states).mean(axis=0) + least)
        sizes = sizes + np.ptp(orbit.states, axis=0) / 2
        return np.append(sizes, [2, 2 * self.family.stride(orbit.value)])

    def swing(self, orbit: Orbit) -> Array:
        """The orbit about its mean, weighted so that a plain norm gives its amplitude."""
        about = (orbit.states - orbit.shares @ orbit.states) / self.units(orbit)[:-2]
        return (about * np.sqrt(orbit.shares)[:, None]).ravel()

    def pinned(self, guess: Orbit) -> tuple[Orbit, Orbit] | None:
        """The cycle at the guess's own value of the parameter, and its tangent."""
        normal = np.append(np.zeros(guess.states.size + 1), 1)
        return self.equations.solve(guess, self.units(guess), normal)

    def onward(self, here: Orbit, tangent: Orbit, step: float) -> tuple[Orbit, Orbit] | None:
        units = self.units(here)
        scales = here.spread(units)
        weights = np.append(np.repeat(here.shares, here.states.shape[1]), [1, 1])
        heading = tangent.vector / scales
        heading /= np.sqrt(weights @ heading**2)
        guess = Orbit.of(here.mesh, here.vector + step * heading * scales)
        if (found := self.equations.solve(guess, units, weights * heading)) is None:
            return None
        miss = np.sqrt(weights @ ((found[0].vector - guess.vector) / scales) ** 2)
        return found if miss < abs(step) / 3 + _SHORTEST_STEP else None

    def follow(self, here: Orbit, tangent: Orbit) -> tuple[list[Orbit], str]:
        orbits, step, family = [here], 2 * _FIRST_STEP, self.family
        for _ in range(_MOST_STEPS):
            found = self.onward(here, tangent, step)
            # A swing that changes sign has passed through a Hopf point.
            if found is None or self.swing(found[0]) @ self.swing(here) <= 0:
                if (step := step / 2.5) < _SHORTEST_STEP:
                    break
                continue
            there, tangent = found
            if not family.low < there.value < family.high:
                end = min(max(there.value, family.low), family.high)
                share = (end - here.value) / (there.value - here.value)
                guess = Orbit.of(here.mesh, here.vector + share * (there.vector - here.vector))
                last = self.pinned(replace(guess, value=end))
                return [*orbits, last[0]] if last else orbits, "range"
            orbits.append(there)
            before, after = (float(np.linalg.norm(self.swing(o))) for o in (here, there))
            if after < min(before, 1.5 * _FIRST_STEP):
                return orbits, "hopf"
            if reason := self._limit(orbits, step):
                return orbits, reason
            step = min(1.5 * step, _LONGEST_STEP, after / 2 if after < before else np.inf)
            mesh = there.better_mesh(self.units(there)[:-2])
            here, tangent = there.on(mesh), tangent.on(mesh)
        near = min(here.value - family.low, family.high - here.value)
        return orbits, "range" if near < 1e-3 * (family.high - family.low) else "lost"

    def _limit(self, orbits: list[Orbit], step: float) -> str | None:
        """Why to stop, if the parameter has ceased to move while something else runs away."""
        first, last, family = orbits[0], orbits[-1], self.family
        if family.low * family.high == 0 and abs(last.value) < 1e-3 * abs(first.value):
            return "range"
        stretch = last.log_period - min(orbit.log_period for orbit in orbits)
        if stretch > np.log(_LONGEST_STRETCH):
            return "long period"
        recent = [orbit.value for orbit in orbits[-4:]]
        if len(recent) < 4 or np.ptp(recent) > 2e-3 * step * family.stride(last.value):
            return None
        falls = first.states.max(axis=0) - last.states.max(axis=0)
        if (falls[self.equations.flow.logged] > 7).any():
            return "extinction"
        growing = last.log_period - orbits[-2].log_period > step / 2
        return "long period" if growing and stretch > 2.3 else None

    def growth(self, orbit: Orbit) -> float:
        """Positive if the cycle repels, or if an absent species can invade it."""
        flow = self.equations.flow
        own = self.equations.growth(orbit, self.units(orbit)[:-2])
        absent = np.setdiff1d(np.arange(len(flow.model.variables)), flow.present)
        if not absent.size:
            return own
        points = flow.point(orbit.gauss_states).reshape(-1, len(flow.model.variables))
        places = np.column_stack([points, np.full(len(points), orbit.value)])
        slopes = jacobians(self.family, places)[:, absent[:, None], absent]
        slopes = slopes * orbit.gauss_durations.reshape(-1, 1, 1)
        if not (slopes * (1 - np.eye(len(absent)))).any():
            return max(own, float(np.einsum("tii->i", slopes).max()))
        return max(own, log_radius(expm(slopes)))

    def result(self, orbits: list[Orbit], ends: tuple[str, str]) -> CycleBranch:
        flow, extremes, growths = self.equations.flow, [], []
        for orbit in orbits:
            mesh = np.append(node_times(orbit.mesh), 1)
            points = flow.point(orbit.at(node_times(mesh)))
            extremes.append((points.min(axis=0), points.max(axis=0)))
            growths.append(self.growth(orbit) if np.ptp(orbit.states, axis=0).any() else np.nan)
        least, most = np.array(extremes).transpose(1, 2, 0)
        names, growth = flow.model.variables, np.array(growths)
        return CycleBranch(
            self.family.parameter,
            read_only([orbit.value for orbit in orbits]),
            read_only(np.exp([orbit.log_period for orbit in orbits])),
            FrozenDict(zip(names, map(read_only, least), strict=True)),
            FrozenDict(zip(names, map(read_only, most), strict=True)),
            read_only(growth < -_NEUTRAL),
            read_only(growth > _NEUTRAL),
            ends,
        )

    def resting(self, hopf: Bifurcation) -> Orbit:
        """A Hopf point, as a cycle of no size."""
        mesh, state = np.linspace(0, 1, 17), self.equations.flow.state(_state(hopf))
        states = np.tile(state, (len(node_times(mesh)), 1))
        return Orbit(mesh, states, float(np.log(hopf.period or np.nan)), hopf.value)


def _state(point: Bifurcation) -> Array:
    return np.array([*point.point.values()])


def _swinging(family: Family, place: Array, target: complex) -> tuple[Array, Array]:
    """The eigenvector nearest a target, and a point that has every species which it moves."""
    values, vectors = np.linalg.eig(jacobians(family, place))
    vector, state = vectors[:, np.abs(values - target).argmin()], place[:-1]
    moved = np.abs(vector / family.sizes[1]) > 1e-12 * np.abs(vector / family.sizes[1]).max()
    return vector, np.where((state == 0) & moved, -family.sizes[0], state)


def _from_hopf(family: Family, hopf: Bifurcation, others: list[Bifurcation]) -> CycleBranch:
    """If the cycles shrink into one of the `others`, it is taken off that list."""
    place = np.append(_state(hopf), hopf.value)
    vector, point = _swinging(family, place, 2j * np.pi / (hopf.period or np.nan))
    tracker = _Tracker.at(family, point, hopf.value)
    flow, rest = tracker.equations.flow, tracker.resting(hopf)
    vector = vector[flow.present] / np.where(flow.logged, place[flow.present], 1)
    wave = (np.exp(2j * np.pi * node_times(rest.mesh))[:, None] * vector).real
    for size in (_FIRST_STEP, _FIRST_STEP / 30):
        if first := tracker.onward(rest, Orbit(rest.mesh, wave, 0, 0), size):
            break
    else:
        return tracker.result([rest], ("hopf", "lost"))
    orbits, end = tracker.follow(*first)
    if end == "hopf":
        last, units = orbits[-1], tracker.units(orbits[-1])
        for other in others:
            closing = tracker.resting(other)
            gaps = np.append(closing.states[0] - last.states[0], closing.vector[-2:])
            gaps[-2:] -= last.vector[-2:]
            alike = np.array_equal(_state(other) == 0, place[:-1] == 0)
            if alike and np.abs(gaps / units).max() < 0.05:
                others.remove(other)
                orbits.append(closing)
                break
    return tracker.result([rest, *orbits], ("hopf", end))


def _repellers(family: Family, branches: Sequence[Branch]) -> Iterator[Array]:
    """A few equilibria on each branch that repel in two directions, as those inside cycles do."""
    for branch in branches:
        places = np.column_stack([branch.states, branch.values])
        present = np.array(family.face(np.abs(places).max(axis=0)).present, dtype=int)
        inner = np.nan_to_num(jacobians(family, places)[:, present[:, None], present])
        values = np.linalg.eigvals(inner)
        rising = values.real > 1e-6 * np.abs(values)
        rows = np.flatnonzero(rising.sum(axis=1) >= 2)
        inside = np.abs(branch.values[rows] - (family.low + family.high) / 2)
        rows = rows[inside < 0.49 * (family.high - family.low)]
        if len(rows) > 4 and len(present) > 1:
            yield from places[rows[[len(rows) // 2, len(rows) // 8, -len(rows) // 8]]]


def _surrounds(cycles: CycleBranch, place: Array) -> bool:
    """Whether there is already a cycle of the same species at the place's value."""
    absent = np.array([not (cycles.maxima[n] - cycles.minima[n]).any() for n in cycles.maxima])
    same = not place[:-1][absent].any() and (place[:-1][~absent].all() or not absent.any())
    return bool(same and cycles.values.min() <= place[-1] <= cycles.values.max())


def _from_search(family: Family, place: Array, known: list[CycleBranch]) -> list[CycleBranch]:
    value, state = float(place[-1]), place[:-1].copy()
    present = list(family.face(place).present)
    nudges = 0.05 * np.cos(np.arange(len(present)))
    state[present] += nudges * np.where(state == 0, family.sizes[0], state)[present]
    values = np.linalg.eigvals(jacobians(family, place)[np.ix_(present, present)])
    try:
        patience = min(1_000 / np.abs(values[values.real > 0]).min(), 5_000 / np.abs(values).max())
        cycle = limit_cycle(family.at(value), state, t=patience)
    except AnalysisError:
        return []
    points = cycle.run.values
    if any(_surrounds(c, np.append(np.abs(points).max(axis=0), value)) for c in known):
        return []
    tracker = _Tracker.at(family, points[0], value)
    mesh = np.linspace(0, 1, 101)
    for _ in range(5):
        run = family.at(value).simulate(points[0], cycle.period * node_times(mesh))
        guess = Orbit(mesh, tracker.equations.flow.state(run.values), np.log(cycle.period), value)
        if not np.isfinite(guess.states).all():
            return []
        mesh = guess.better_mesh(tracker.units(guess)[:-2])
    if (found := tracker.pinned(guess)) is None:
        return []
    here, tangent = found
    down, first = tracker.follow(here, Orbit.of(here.mesh, -tangent.vector))
    up, last = tracker.follow(here, tangent)
    return [tracker.result(down[:0:-1] + up, (first, last))]
