"""Timing and printing for the benchmarks. Import this first: it limits BLAS to one thread."""

import os
import platform
import sys
import time

for library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

missed = []


def seconds(*works, repeats=5):
    """The best time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    times = [[] for _ in works]
    for _ in range(repeats):
        for work, own in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def row(name, value, *, least=None, most=None, detail=""):
    met = (least is None or value >= least) and (most is None or value <= most)
    target = f"<= {most:g}" if most is not None else f">= {least:g}" if least is not None else ""
    print(f"{'ok  ' if met else 'MISS'}  {name:<68} {value:>9.4g}  {target:<8} {detail}", flush=True)
    if not met:
        missed.append(name)


def run_sections(*sections):
    """Run the sections that the command line names, or all."""
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    for section in sections:
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
    print(f"{len(missed)} targets missed")
