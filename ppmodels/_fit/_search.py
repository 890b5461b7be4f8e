"""Looks for the lowest of a fit's many valleys."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from ._collocation import estimates
from ._objective import FINE, ROUGH, Objective, Trial

# A fit that leaves more than this share of the variation has rivals worth looking for.
_DOUBTFUL = 0.12
_SAME = 1e-3


def search(
    objective: Objective,
    starts: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
    *,
    thorough: bool = True,
    also: Array | None = None,
) -> Trial:
    """The best fit found. `tick` is called after each descent."""
    places = _first_places(objective, starts, rng)
    if not places.size:
        return objective.descend(places[0], steps=1, enough=0, tolerance=FINE)
    trials: list[Trial] = []

    def descend(place: Array, gradually: bool = False) -> None:
        if gradually:
            place = _lengthened(objective, place)
        trials.append(objective.descend(place, steps=25, enough=1e-4, tolerance=ROUGH))
        trials.sort(key=lambda trial: trial.cost)
        tick()

    def convincing() -> bool:
        best, second = trials[0].cost, trials[1].cost if trials[1:] else np.inf
        return best < _DOUBTFUL and second < best * (1 + _SAME) + 1e-10

    rounds = estimates(objective, places) if objective.flow.names else []
    descend(places[0] if also is None else also)
    for found, count in zip(rounds[::-1], (2 + starts // 8, 1, 1), strict=False):
        for place in found[:count]:
            descend(place)
    if not convincing():
        for found in rounds:
            descend(found[0], gradually=True)
    if thorough and not convincing():
        for place in places[1 : 1 + starts // 2]:
            descend(place, gradually=True)
        for _ in range(starts):
            leaders = [t for t in trials[:3] if np.isfinite(t.cost)] or trials
            descend(_hop(objective, leaders[rng.integers(len(leaders))].place, rng))
    polished = (
        objective.descend(trial.place, steps=200, enough=1e-12, tolerance=FINE)
        for rank, trial in enumerate(trials[:3])
        if rank == 0 or not (trial.settled or trial.cost > 2 * trials[0].cost)
    )
    return min(polished, key=lambda trial: trial.cost)


def _first_places(objective: Objective, starts: int, rng: np.random.Generator) -> Array:
    """The model's own values, the rough sizes at each likely pace, then random places."""
    unknowns, counts, model = objective.unknowns, objective.counts, objective.flow.model
    shape = (starts, len(unknowns.names))
    scatter = rng.normal(0, 1.2, shape) * rng.uniform(0.3, 1.5, (starts, 1))
    scatter[:2] = 0
    for row, pace in zip(scatter[2 : starts // 3], objective.scales.other_paces, strict=False):
        row[:] = _tempo(objective) * np.log(pace / objective.scales.pace)
    signs = np.where(unknowns.logarithmic | (unknowns.lower >= 0), 1, rng.choice([-1, 1], shape))
    values = unknowns.units * signs * np.exp(scatter)
    for j, name in enumerate(unknowns.names):
        low, high = unknowns.ranges[name]
        outside = (values[:, j] < low) | (values[:, j] > high)
        if np.isfinite(high - low):
            values[outside, j] = rng.uniform(low, high, outside.sum())
        if name in model.params:
            values[0, j] = model.params[name] or 0.01 * unknowns.units[j]
        elif (seen := counts.values[counts.of_variable(name)]).size:
            usable = seen[0] / unknowns.units[j] > 0 or not unknowns.logarithmic[j]
            values[:, j] = seen[0] if usable else 0.02 * unknowns.units[j]
    return unknowns.place(values)


def _lengthened(objective: Objective, place: Array) -> Array:
    """Fits the first cycle or so, then twice as much, so that the model never slips a cycle."""
    counts = objective.counts
    enough_counts = counts.times[min(2 * len(place), len(counts.times) - 1)] - counts.t0
    length = max(1.2 * counts.span / objective.turns, enough_counts)
    while length < 0.8 * counts.span:
        part = objective.until(counts.t0 + length)
        place = part.descend(place, steps=10, enough=1e-2, tolerance=ROUGH).place
        length *= 2
    return place


def _tempo(objective: Objective) -> Array:
    return np.array([objective.scales.tempo.get(name, 0.0) for name in objective.unknowns.names])


def _hop(objective: Objective, place: Array, rng: np.random.Generator) -> Array:
    """A place nearby, with a clock that gains or loses a cycle or so over the record."""
    unknowns = objective.unknowns
    values = unknowns.values(np.clip(place, -4, 4) if rng.random() < 0.5 else place)
    values *= np.exp(_tempo(objective) * rng.normal(0, min(0.4, 1.5 / objective.turns)))
    is_start = np.arange(len(place)) >= unknowns.param_count
    return unknowns.place(values) + rng.normal(0, np.where(is_start, 0.5, rng.uniform(0, 0.5)))
