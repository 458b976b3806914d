"""Timing functions and whole commands, and printing the results."""

import compileall
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import hsiscale

HSISCALE = [sys.executable, "-m", "hsiscale"]
ORFEO_THREADS = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "2", "OMP_NUM_THREADS": "2"}
compileall.compile_dir(Path(hsiscale.__file__).parent, quiet=1)  # As an installation would.

# A child's peak counts its parent's memory at the fork, so a small process starts the command.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[2:])
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
open(sys.argv[1], "w").write(f"{time.perf_counter() - start} {peak}")
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    gibibytes: float  # The peak resident memory of the largest process.

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gibibytes:.2f} GiB"


def best_times(functions: Mapping[object, Callable[[], object]], repeats: int = 3) -> dict:
    """Each one's shortest run, after one that warms up. They take turns, so that a slow spell of
    the machine falls on all alike."""
    times = {name: [] for name in functions}
    for _ in range(repeats + 1):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: min(values[1:]) for name, values in times.items()}


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    return best_times({"": function}, repeats)[""]


def command(arguments: Sequence[object], repeats: int = 1, **environment: str) -> Cost:
    """The cost of the fastest run."""
    costs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as result:
            launch = [sys.executable, "-c", _LAUNCHER, result.name, *map(str, arguments)]
            done = subprocess.run(
                launch, env=os.environ | environment, capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(done.stdout[-2000:] + done.stderr[-2000:])
            seconds, kibibytes = map(float, result.read().split())
        costs.append(Cost(seconds, kibibytes / 2**20))
    return min(costs)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def hardware() -> str:
    details = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
    name = re.search(r"model name\s*: (.*)", details)
    vectors = next((kind for kind in ("avx512f", "avx2") if kind in details), "")
    return f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores, {vectors}"
