"""Typos and mix-ups end in a message, and soon."""

import sys

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import xcolloc as xc
from tests.support import MODEL, G, N, run_python, stations
from xcolloc.support import limits, threads

AT = xc.grid((11, 13, 41, 43), 1)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")


@pytest.mark.parametrize(
    ("at", "options", "message"),
    [
        (xc.grid((41, 43, 11, 13), 1), {"cap": 1}, "swapped"),
        (AT, {"cap": 0.001}, "the cap is 0.001"),
        (AT, {"covariance": xc.Gauss(900, 0.5)}, "the model's distance"),
    ],
)
def test_data_that_reach_no_target(at, options, message):
    with pytest.warns(xc.CollocWarning, match=message):
        stations(100).colloc.predict(G, at, **{"covariance": MODEL} | options)


def test_a_spacing_in_metres():
    with pytest.raises(xc.CollocError, match="larger than the region"):
        xc.grid((10, 12, 45, 47), 1000)


@pytest.mark.parametrize(
    "typo",
    [
        lambda: stations().colloc.predict(
            G, xc.grid((10, 14, 40, 44), 0.02), covariance=MODEL, cap=0.001
        ),
        lambda: xc.equal_area_blocks((10, 12, 45, 47), 1e-5),
        lambda: xc.Orbit().tracks((0, 8, 0, 8), arcs=20, spacing=1e-5),
    ],
)
def test_typos_that_would_run_for_hours(typo):
    with pytest.raises(xc.CollocError, match=r"0\.001|1e-05"):
        typo()


def test_a_result_as_input_says_that_its_errors_are_correlated():
    grid = stations().colloc.predict(G, xc.grid((10, 14, 40, 44), 0.25), covariance=MODEL)
    with pytest.warns(xc.CollocWarning, match="itself an estimate"):
        with_errors = grid.colloc.stokes(AT, covariance=MODEL)
    np.testing.assert_allclose(grid.colloc.stokes(AT, errors=False)[N], with_errors[N])


def test_the_limit_of_a_container_counts(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("50000000\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    uncached = limits._of_machine_or_container.__wrapped__
    monkeypatch.setattr(limits, "_of_machine_or_container", uncached)
    with pytest.raises(xc.CollocError, match=r"may use 0\.1 GB"):
        limits.require_exact_system(3_000)


@on_linux
def test_the_limit_of_the_process_counts():
    code = (
        "import resource; from xcolloc.support.limits import memory_size; "
        "resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, -1)); print(memory_size())"
    )
    assert 0 < float(run_python("-c", code)) < 3e9


FULL_DISK = """
import resource, signal, sys
from tests.support import stations
from xcolloc.cli import main
stations(500).colloc.write("in.csv")
command = "predict in.csv --covariance TscherningRapp --reference none --spacing 1 --no-plot -o"
main([*command.split(), "warm.nc"])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, -1))
sys.stderr = sys.stdout
print(main([*command.split(), "a.nc"]))
"""


@pytest.mark.slow
@on_linux
def test_a_full_disk_is_one_line_and_leaves_no_half_file(tmp_path):
    *_, message, status = run_python("-c", FULL_DISK, cwd=tmp_path).splitlines()
    assert "a.nc could not be written" in message and "tiles are kept" in message and status == "1"
    assert not (tmp_path / "a.nc").exists()


def test_threads_are_used_where_no_blas_is_seen(monkeypatch):
    """As with Apple's Accelerate, for which a controller with no library stands in."""
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    assert threads.thread_count() == 3
