"""Two studies of `pp.fit` on synthetic counts: does it find the best fit, and do intervals cover?

    python benchmarks/fit_studies.py [search] [coverage] [--model NAME] [--hide] [--sets N]

The counts, and the fits that ours must match, come from SciPy alone. docs/fitting.md has results.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import ppmodels as pp


class Family(NamedTuple):
    """A model with every guess at 1, its relative rates in plain Python, and random true values."""

    model: pp.Model
    growth: Callable
    draw: Callable


class Case(NamedTuple):
    counts: pd.DataFrame
    loss: str
    truth: np.ndarray  # the parameters, then the start


def between(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_lotka_volterra(rng):
    (a1, b1), (prey, predators) = (
        between(rng, 0.3, 1.5, 2),
        between(rng, 5, 500) * between(rng, 0.5, 2, 2),
    )
    angle, distance = rng.uniform(0, 2 * np.pi), rng.uniform(0.5, 1.2)
    start = np.array([prey, predators]) * np.exp(
        distance * np.array([np.cos(angle), np.sin(angle)])
    )
    return np.array([a1, a1 / predators, b1, b1 / prey, *start])


def draw_saturating(rng):
    """Values a little past the Hopf point, so that the populations go on cycling."""
    r, d, prey, busy = *between(rng, 0.4, 1.5, 2), between(rng, 5, 500), rng.uniform(0.2, 0.5)
    half = prey * (1 - busy) / busy
    capacity = (2 * prey + half) * rng.uniform(1.05, 1.4)
    predators = prey * between(rng, 0.5, 2)
    attack = r * (1 - prey / capacity) * (half + prey) / predators
    start = prey * between(rng, 1.5, 2.5), predators * between(rng, 0.5, 1.5)
    return np.array([r, capacity, attack, half, d / busy, d, *start])


def guessless(rates, names):
    return pp.Model(rates, dict.fromkeys(names.split(), 1))


FAMILIES = {
    "lotka-volterra": Family(
        guessless({"x": "a1*x - a2*x*y", "y": "-b1*y + b2*x*y"}, "a1 a2 b1 b2"),
        lambda x, y, a1, a2, b1, b2: (a1 - a2 * y, b2 * x - b1),
        draw_lotka_volterra,
    ),
    "saturating": Family(
        guessless(
            {"x": "r*x*(1 - x/K) - a*x*y/(h + x)", "y": "c*x*y/(h + x) - d*y"}, "r K a h c d"
        ),
        lambda x, y, r, K, a, h, c, d: (r * (1 - x / K) - a * y / (h + x), c * x / (h + x) - d),
        draw_saturating,
    ),
}


def log_solution(family, values, times):
    params = values[:-2].tolist()

    def rates(logs, _):
        return family.growth(*np.exp(logs).tolist(), *params)

    return odeint(rates, np.log(values[-2:]), times, rtol=1e-10, atol=1e-10, mxstep=50_000)


def synthetic(family, seed, cycles=(2, 6)):
    """Even seeds get errors in proportion and the log loss; odd ones, errors of one size."""
    rng = np.random.default_rng(seed)
    truth, grid = family.draw(rng), np.linspace(0, 120, 2_401)
    rising = np.diff(log_solution(family, truth, grid)[:, 0]) > 0
    period = np.diff(grid[1:-1][rising[:-1] & ~rising[1:]]).mean()
    turns = rng.uniform(*cycles)
    times = np.linspace(0, turns * period, round(turns * rng.uniform(8, 14)) + 1)
    exact = np.exp(log_solution(family, truth, times))
    errors = rng.uniform(0.05, 0.25) * rng.normal(size=exact.shape)
    if seed % 2:
        counts, loss = exact + errors * exact.mean(axis=0).min(), "squares"
    else:
        counts, loss = exact * np.exp(errors), "log"
    return Case(pd.DataFrame(counts, times, ["x", "y"]), loss, truth)


def sum_of_squares_from_truth(family, case):
    """What a plain optimiser reaches when it is told the answer."""
    counts, width = case.counts.to_numpy(), case.counts.shape[1]

    def misses(place):
        logs = log_solution(family, np.exp(place), case.counts.index.to_numpy())[:, :width]
        return (logs - np.log(counts) if case.loss == "log" else np.exp(logs) - counts).ravel()

    return 2 * least_squares(misses, np.log(case.truth), diff_step=1e-6, max_nfev=60).cost


def search_study(family, cases):
    missed, seconds = [], []
    for seed, case in enumerate(cases):
        began = time.process_time()
        fit = pp.fit(family.model, case.counts, loss=case.loss)
        seconds.append(time.process_time() - began)
        if fit.sse > sum_of_squares_from_truth(family, case) * (1 + 1e-4):
            missed.append(seed)
    print(f"Best fit found in {len(cases) - len(missed)} of {len(cases)} sets; missed: {missed}")
    print(f"CPU seconds a fit: median {np.median(seconds):.2f}, most {max(seconds):.2f}")


def coverage_study(family, cases):
    names, covered = [*family.model.params, *family.model.variables], Counter()
    for case in cases:
        intervals = pp.fit(family.model, case.counts, loss=case.loss).intervals()
        for name, true in zip(names, case.truth, strict=True):
            covered[name] += intervals[name][0] <= true <= intervals[name][1]
    shares = ", ".join(f"{name} {covered[name] / len(cases):.1%}" for name in names)
    overall = covered.total() / (len(cases) * len(names))
    print(f"95% intervals cover the truth in {overall:.1%} over {len(cases)} sets: {shares}")


STUDIES = {"search": (search_study, 100), "coverage": (coverage_study, 200)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help="search, coverage, or by default both")
    parser.add_argument("--model", choices=FAMILIES, default="lotka-volterra")
    parser.add_argument("--hide", action="store_true", help="leave the predators uncounted")
    parser.add_argument("--cycles", nargs=2, type=float, default=(2, 6), metavar=("LEAST", "MOST"))
    parser.add_argument("--sets", type=int, help="by default 100 for search, 200 for coverage")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study called {unknown.pop()}")
    family = FAMILIES[options.model]
    for name in options.studies or STUDIES:
        study, sets = STUDIES[name]
        cases = [synthetic(family, seed, options.cycles) for seed in range(options.sets or sets)]
        if options.hide:
            cases = [case._replace(counts=case.counts[["x"]]) for case in cases]
        study(family, cases)


if __name__ == "__main__":
    main()
