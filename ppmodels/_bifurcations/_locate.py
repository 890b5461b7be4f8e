"""Finds where eigenvalues cross the imaginary axis along a branch, and says what happens there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from .._checks import Array
from ._samples import Sample, between, sample_between
from ._spectrum import Spectra, eigenvalues, jacobians


@dataclass(frozen=True, eq=False)
class Event:
    """A "corner" is a jump in stability, at a kink in the rates."""

    kind: Literal["branch", "fold", "hopf", "corner"]
    place: Array
    # The sample that it follows, which is close by.
    after: Sample
    frequency: float = 0.0

    def coincides(self, other: Event) -> bool:
        family, gap = self.after.face.family, np.abs(self.place - other.place)
        sizes = np.abs(self.place[:-1]) + family.sizes[0]
        for event in (self, other):
            free = event.after.face.free[:-1]
            sizes[free] = np.maximum(sizes[free], 50 * event.after.units[:-1] - 49 * sizes[free])
        reach = 1e-8 * family.stride(self.place[-1]) + 1e-13 * abs(self.place[-1])
        same = gap[-1] <= reach and bool((gap[:-1] <= 1e-6 * sizes).all())
        return same and abs(self.frequency - other.frequency) <= 1e-6 * self.frequency


def events(samples: list[Sample], found: Spectra) -> Iterator[Event]:
    """One for each eigenvalue that changes side, so a complex pair gives its event twice.

    A neutral saddle, whose real eigenvalues merely sum to 0, changes no side. Nor does a centre
    that stays one.
    """
    for column, signs in enumerate(found.signs.T):
        decided = np.flatnonzero(signs)
        for turn in np.flatnonzero(np.diff(signs[decided])):
            first, last = decided[turn : turn + 2]
            yield _event(samples, found, column, first, last)


def _event(samples: list[Sample], found: Spectra, column: int, first: int, last: int) -> Event:
    before, after, real = samples[first], samples[last], found.eigenvalues[:, column].real

    def eigenvalue(place: Array) -> complex:
        return complex(eigenvalues(jacobians(before.face.family, place), found.blocks)[column])

    i = next(i for i in range(first, last) if not real[i + 1] * real[first] > 0)
    place = root(samples[i], samples[i + 1], lambda place: eigenvalue(place).real)
    value, change = eigenvalue(place), abs(real[last] - real[first])
    inside = found.block_of(column)[0] in before.face.present
    if inside and before.tangent[-1] * after.tangent[-1] < 0:
        spectrum = found.eigenvalues[[first, last], column]
        if before.orientation == after.orientation and not spectrum.imag.all():
            return Event("fold", place, samples[i])
    if not abs(value.real) < 0.01 * change:
        return Event("corner", place, samples[i])
    if abs(value.imag) > 1e-5 * change + 1e3 * found.noise[first : last + 1, column].min():
        return Event("hopf", place, samples[i], abs(value.imag))
    return Event("branch", place, samples[i])


def root(first: Sample, second: Sample, test: Callable[[Array], float]) -> Array:
    """The place between two samples at which a function changes sign.

    The search runs on the cubic between them, and not on the branch, since Newton's method fails
    where branches cross. The samples close in until the cubic is exact to rounding.
    """
    while True:
        ends = test(first.place), test(second.place)
        if not ends[0] * ends[1] < 0:
            return first.place if abs(ends[0]) < abs(ends[1]) else second.place
        share = _share(first, second, test, ends)
        if first.distance(second.place) < 1e-3:
            return between(first, second, share)
        left = sample_between(first, second, share - 0.03) if share > 0.04 else first
        right = sample_between(first, second, share + 0.03) if share < 0.96 else second
        if left is None or right is None:
            return between(first, second, share)
        pairs = pairwise((first, left, right, second))
        first, second = next((a, b) for a, b in pairs if not test(b.place) * ends[0] > 0)


def _share(
    first: Sample, second: Sample, test: Callable[[Array], float], ends: tuple[float, float]
) -> float:
    def along(share: float) -> float:
        if share in (0, 1):
            return ends[int(share)]
        return float(np.nan_to_num(test(between(first, second, share))))

    return float(brentq(along, 0, 1, xtol=1e-13, disp=False))
