"""Runs one job in a process of its own, so that its memory is its own."""

import json
import os
import subprocess
import sys
import threading
import time
from importlib import import_module
from typing import NamedTuple

import psutil

_MOST_REPEATS = 25
_ENOUGH_SECONDS = 3


class Measure(NamedTuple):
    seconds: float
    first_seconds: float
    megabytes: float
    error: float | None


def watched(command, **settings):
    """A command's output, its time, and the peak memory in MB of it and its children together."""
    quiet = {"PPMODELS_PROGRESS": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    began, peak, done = time.perf_counter(), 0, threading.Event()
    process = psutil.Popen(command, stdout=subprocess.PIPE, env=os.environ | quiet | settings)

    def watch():
        nonlocal peak
        while not done.wait(0.05):
            try:
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            except psutil.Error:
                continue

    threading.Thread(target=watch, daemon=True).start()
    output, _ = process.communicate()
    done.set()
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{output.decode()}")
    return output.decode(), time.perf_counter() - began, peak / 1e6


def measured(job, engine="", check=None, **options):
    """`job` is "module.function". `check` names the function in `jobs` that gives its error."""
    command = [sys.executable, "-m", __name__, job, check or "", json.dumps(options)]
    output, _, megabytes = watched(command, PPMODELS_ENGINE=engine)
    seconds, first, error = json.loads(output.splitlines()[-1])
    return Measure(seconds, first, megabytes, error)


def _main(job, check, options):
    module, name = job.split(".")
    run = getattr(import_module(f"benchmarks.{module}"), name)(**json.loads(options))
    times = []
    # The first run compiles, and is reported apart. One that takes very long is not repeated.
    while len(times) < _MOST_REPEATS and sum(times[1:]) < _ENOUGH_SECONDS and sum(times) < 60:
        began = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - began)
    judge = getattr(import_module("benchmarks.jobs"), check) if check.endswith("error") else float
    print(json.dumps([min(times), times[0], float(judge(answer)) if check else None]))


if __name__ == "__main__":
    _main(*sys.argv[1:])
