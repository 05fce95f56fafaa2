"""Clocks, peak memory, and the floor: the bare LAPACK calls on matrices of the same sizes."""

import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.linalg import blas, lapack

from tests.support import ROOT

# The last release, which some benchmarks run beside today's code.
RELEASE = "da1e49b"


def real_data():
    """The folder of real data. With none, it says that the benchmark is skipped."""
    if "XCOLLOC_TEST_DATA" not in os.environ:
        print("  skipped: XCOLLOC_TEST_DATA does not name the folder of real data")
        return None
    return Path(os.environ["XCOLLOC_TEST_DATA"])


def checked_out(release, folder):
    """The folder that holds a release's package. It comes from the git history."""
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, release], cwd=ROOT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder / "release", filter="data")
    return folder / "release"


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm_seconds(work, repeats=3):
    work()
    return min(seconds(work) for _ in range(repeats))


def peak_gigabytes():
    # On Linux, getrusage starts from the peak of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _with_peak(function, arguments):
    return function(*arguments), peak_gigabytes()


def apart(function, *arguments):
    """The function's result from a process of its own, and that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def floor(observations, targets):
    """Seconds in dpotrf and dtrsm alone; making the matrices is not counted."""
    matrix = np.full((observations, observations), 0.5, order="F")
    np.fill_diagonal(matrix, 1.0)
    sides = np.random.default_rng(0).random((targets, observations)).T

    def solve():
        factor, _ = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
        blas.dtrsm(1.0, factor, sides, trans_a=True, overwrite_b=True)

    return seconds(solve)


def report(label, value, unit, note=""):
    print(f"  {label:<46}{value:>9.3g} {unit:<3} {note}", flush=True)


def for_any_release(ds):
    """Without the format's number, by which an earlier release would refuse it."""
    plain = ds.copy()
    plain.attrs.pop("xcolloc_format", None)
    return plain
