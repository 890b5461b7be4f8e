"""The first four jobs with heyoka driven directly, with no checks: the limit for ppmodels."""

import os
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial

import heyoka
import numpy as np
from scipy.optimize import least_squares

from . import jobs

_SETTINGS = {"tol": 1e-12, "fast_math": True}
_PARAMS = [heyoka.par[i] for i in range(6)]


def _system(function, size):
    states = [heyoka.expression(f"s{i}") for i in range(size)]
    return list(zip(states, function(0, states, *_PARAMS, exp=heyoka.exp), strict=True))


def _restart(integrator, state):
    integrator.time = 0
    integrator.state[:] = state


def trajectory():
    start = np.log(jobs.CHAOS_START)
    system = _system(jobs.chain_in_logs, 3)
    integrator = heyoka.taylor_adaptive(system, start, pars=np.array(jobs.CHAOS), **_SETTINGS)

    def run():
        _restart(integrator, start)
        return np.exp(integrator.propagate_grid(jobs.TIMES)[-1])

    return run


class _Peaks:
    def __call__(self, integrator, time, sign, lane):
        if time > jobs.SWEEP_TRANSIENT:
            self.found[lane].append(integrator.update_d_output(time)[2, lane])


def sweep():
    lanes, cores = 2 * heyoka.recommended_simd_size(), os.cpu_count()
    system = _system(jobs.chain_in_logs, 3)
    peak = heyoka.nt_event_batch(system[2][1], _Peaks(), direction=heyoka.event_direction.negative)
    first = heyoka.taylor_adaptive_batch(
        system, np.zeros((3, lanes)), nt_events=[peak], **_SETTINGS
    )
    integrators = [deepcopy(first) for _ in range(cores)]
    shares = np.array_split(jobs.B1_VALUES.reshape(-1, lanes), cores)

    def work(integrator, batches):
        maxima = []
        for batch in batches:
            found = integrator.nt_events[0].callback.found = [[] for _ in batch]
            integrator.set_time(0.0)
            integrator.state[:] = np.log(jobs.TEACUP_START)[:, None]
            integrator.pars[:] = np.transpose([jobs.with_b1(b1) for b1 in batch])
            integrator.propagate_until(float(jobs.SWEEP_END))
            maxima += map(np.exp, found)
        return maxima

    def run():
        with ThreadPoolExecutor(cores) as pool:
            return [peaks for share in pool.map(work, integrators, shares) for peaks in share]

    return run


def lyapunov():
    system = _system(jobs.chain_with_tangents, 12)
    integrator = heyoka.taylor_adaptive(
        system, np.zeros(12), pars=np.array(jobs.TEACUP), **_SETTINGS
    )

    def advance(state, time):
        _restart(integrator, state)
        integrator.propagate_until(float(time))
        return integrator.state

    return partial(jobs.exponents_by_qr, advance, jobs.LYAPUNOV_END)


def fit():
    counts = jobs.pelts().to_numpy()
    years = np.arange(float(len(counts)))
    hares, lynx = heyoka.make_vars("hares", "lynx")
    a1, a2, b1, b2 = map(heyoka.exp, _PARAMS[:4])
    system = [(hares, a1 - a2 * heyoka.exp(lynx)), (lynx, b2 * heyoka.exp(hares) - b1)]
    varied = heyoka.var_ode_sys(system, heyoka.var_args.vars | heyoka.var_args.params)
    integrator = heyoka.taylor_adaptive(varied, np.zeros(2), **_SETTINGS)
    unit, last = integrator.state[2:].copy(), {}

    def residuals(logs):
        _restart(integrator, np.append(logs[:2], unit))
        integrator.pars[:] = logs[2:]
        states = integrator.propagate_grid(years, max_steps=5_000)[-1]
        if len(states) < len(years):
            return np.full(counts.size, 1e6)
        values = np.exp(states[:, :2])
        last["slopes"] = values.reshape(-1, 1) * states[:, 2:].reshape(-1, 6)
        return (values - counts).ravel()

    return lambda: min(
        2
        * least_squares(residuals, guess, lambda _: last["slopes"], method="lm", max_nfev=100).cost
        for guess in jobs.fit_guesses()
    )
