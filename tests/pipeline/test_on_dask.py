"""Lazy results: under the local schedulers, and on worker processes on loopback."""

import linecache
import os
import pickle
import signal
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import xcolloc as xc
from tests.support import MODEL, PATIENCE, G, N, scatter, stations, tracks, wait_until
from xcolloc.support import lapack
from xcolloc.support.threads import thread_count

FIELD = xc.ReferenceField.builtin(90)
AT = xc.grid((12, 18, 37, 43), 1)
COMMON = {"covariance": MODEL, "reference": FIELD}


def heights():
    return tracks().colloc.restore(FIELD).drop_vars("reference_field")


def grid(region=(10, 20, 35, 45), spacing=0.5):
    return (
        xc.simulate(MODEL, xc.grid(region, spacing), G, noise=1)
        .colloc.restore(FIELD)
        .drop_vars("reference_field")
    )


ESTIMATORS = {
    "exact": (heights, lambda ds, **o: ds.colloc.predict([G, N], AT, cap=None, **COMMON, **o)),
    "tiled": (
        heights,
        lambda ds, **o: ds.colloc.predict(
            G, AT, cap=2, parameters=[xc.ArcBias()], local_scale=True, **COMMON, **o
        ),
    ),
    "stepwise": (
        heights,
        lambda ds, **o: ds.colloc.predict(
            G, AT, parameters=[xc.ArcBias(sigma=1)], local_scale=True, stepwise=True, **COMMON, **o
        ),
    ),
    "crowded": (
        heights,
        lambda ds, **o: ds.colloc.predict(G, AT, cap=3, max_tile_observations=300, **COMMON, **o),
    ),
    "fitted": (heights, lambda ds, **o: ds.colloc.predict(G, AT, reference=FIELD, **o)),
    "interpolate": (
        heights,
        lambda ds, **o: ds.colloc.interpolate(N, AT, method="triangles", **COMMON, **o),
    ),
    "fourier": (heights, lambda ds, **o: ds.colloc.fourier(G, AT, **COMMON, **o)),
    "filter_arcs": (heights, lambda ds, **o: ds.colloc.filter_arcs(G, **COMMON, **o)),
    "inverse_stokes": (heights, lambda ds, **o: ds.colloc.inverse_stokes(AT, **COMMON, **o)),
    "stokes": (grid, lambda ds, **o: ds.colloc.stokes(AT, **COMMON, **o)),
    "spectral": (
        lambda: grid((0, 360, -90, 90), 6),
        lambda ds, **o: ds.colloc.spectral(N, AT, **COMMON, **o),
    ),
    "adjust": (
        heights,
        lambda ds, **o: ds.colloc.adjust(
            G,
            AT,
            basis=xc.AnomalyBlocks(xc.blocks((10, 20, 35, 45), 2)),
            prior=MODEL,
            reference=FIELD,
            **o,
        ),
    ),
}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # The wait for a killed worker is otherwise half a minute.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "8s"}),
        LocalCluster(**options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def chunked(ds):
    return ds.chunk(point=333) if "point" in ds.dims else ds.chunk(lat=7, lon=9)


def assert_same(a, b):
    xr.testing.assert_allclose(a, b, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_values_depend_on_neither_chunks_nor_scheduler(name, client):
    make, estimate = ESTIMATORS[name]
    ds = make()
    computed, lazy = estimate(ds), estimate(ds, chunks=300 if name == "filter_arcs" else {"lat": 3})
    assert not computed.chunks
    assert lazy.chunks
    assert lazy.attrs == computed.attrs
    assert_same(lazy.compute(scheduler="synchronous"), computed)
    with dask.config.set(scheduler=client):
        from_chunks = estimate(chunked(ds))
        assert from_chunks.chunks
        assert_same(from_chunks.compute(), computed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in ESTIMATORS if name not in ("stokes", "spectral")]
)
def test_values_do_not_depend_on_row_order(name, rng):
    make, estimate = ESTIMATORS[name]
    ds = make()
    order = rng.permutation(ds.sizes["point"])
    expected = estimate(ds)
    assert_same(
        estimate(ds.isel(point=order)),
        expected.isel(point=order) if name == "filter_arcs" else expected,
    )


def refuse(block):
    raise AssertionError("values were read")


@pytest.mark.parametrize(
    "name", [name for name in ESTIMATORS if name not in ("fitted", "stepwise")]
)
def test_planning_reads_positions_only(name):
    make, estimate = ESTIMATORS[name]
    ds = chunked(make())
    for variable in ds.data_vars.values():
        variable.data = variable.data.map_blocks(refuse, meta=np.empty(0))
    lazy = estimate(ds)
    with pytest.raises(AssertionError, match="values were read"):
        lazy.compute()


def test_a_tile_is_one_task_that_reads_only_the_chunks_it_needs():
    ds, read = stations(10_000, region=(0, 40, 40, 44)).sortby("lon").chunk(point=1000), set()

    def note(block, block_id=None):
        read.add(block_id[0])
        return block

    ds[G].data = ds[G].data.map_blocks(note, meta=np.empty(0))
    result = ds.colloc.predict(
        G, xc.grid((0, 40, 40, 44), 0.5), covariance=MODEL, cap=1, chunks={"lon": 4}
    )
    assert sum("xcolloc-tile" in key[0] for key in result[G].data.dask) == result.tiles
    result.isel(lon=0).compute()
    assert read == {0} or read == {0, 1}


@pytest.mark.slow
def test_the_graph_holds_the_model_and_the_field_once_and_no_data(tmp_path):
    at = scatter(200_000, (0, 20, 30, 50)).drop_vars("azimuth")
    ds = at.assign(gravity_anomaly=("point", np.zeros(200_000))).colloc.declare(G, noise=1)
    ds.to_netcdf(tmp_path / "a.nc")
    field = xc.ReferenceField.builtin()
    with xr.open_dataset(tmp_path / "a.nc", chunks={"point": 20_000}) as lazy:
        result = lazy.colloc.predict(
            G, xc.grid((0, 20, 30, 50), 0.04), covariance=MODEL.above(360), reference=field, cap=0.7
        )
        tasks = dict(result.__dask_graph__())
        assert result.tiles > 600
        assert sum(len(pickle.dumps(task)) for task in tasks.values()) < 7e6
        assert sum(len(pickle.dumps(task)) > 8_000 for task in tasks.values()) <= 3 + 2 * 4


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", None])
def test_no_thread_pool_runs_inside_a_task(scheduler, monkeypatch):
    seen, factorise = set(), lapack.cholesky

    def blas_threads():
        return max(
            library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
        )

    before = blas_threads()
    monkeypatch.setattr(
        lapack, "cholesky", lambda m: seen.add((blas_threads(), thread_count())) or factorise(m)
    )
    result = stations(100).colloc.predict(
        G, scatter(9), covariance=MODEL, cap=1, chunks="auto" if scheduler else None
    )
    result.compute(scheduler=scheduler)
    assert seen == {(1, 1)}
    assert blas_threads() == before


@pytest.mark.slow
def test_other_lazy_work_on_workers(client):
    ds = tracks(arc_bias=1.0)
    calls = (
        lambda d: d.colloc.thin(spacing=0.4, by_arc=True),
        lambda d: d.colloc.crossovers(),
        lambda d: d.colloc.adjust_arcs(),
        lambda d: d.colloc.screen(covariance=MODEL, parameters=[xc.ArcBias()], cap=3),
    )
    for call in calls:
        expected = call(ds)
        with dask.config.set(scheduler=client):
            assert_same(call(chunked(ds)).compute(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["predict", "estimate"])
def test_killing_a_worker_changes_nothing(client, call):
    ds, at = stations(9000, region=(0, 16, 35, 47)), xc.grid((0, 16, 35, 47), 0.25)
    options = {"cap": 1.5} if call == "predict" else {"reference": None, "check": False}
    solve = getattr(ds.chunk(point=1500).colloc, call)
    lazy = solve(G, at, covariance=MODEL, chunks={"lat": 9}, progress=False, **options)
    client.wait_for_workers(2, timeout=60)
    victim = next(iter(client.run(os.getpid).values()))

    def finished_tiles(dask_scheduler):
        return sum(
            "xcolloc-tile" in str(key) and task.state == "memory"
            for key, task in dask_scheduler.tasks.items()
        )

    future = client.compute(lazy)
    wait_until(lambda: client.run_on_scheduler(finished_tiles) >= 3 or future.done())
    assert not future.done()
    os.kill(victim, signal.SIGKILL)
    xr.testing.assert_equal(future.result(PATIENCE), lazy.compute(scheduler="threads"))


def doubtful(**options):
    """Every tile finds these residuals far too large."""
    ds = stations(400)
    return ds.assign({G: ds[G].copy(data=30 * ds[G].values)}).colloc.predict(
        G, xc.grid((10, 14, 40, 44), 0.5), covariance=MODEL, robust=False, **options
    )


def messages_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [each for each in caught if each.category is xc.CollocWarning]


@pytest.mark.parametrize("how", ["exact", "tiled", "threads", "synchronous", "distributed"])
def test_a_warning_comes_once_and_names_the_users_line(how, client):
    options = {"exact": {"cap": None}, "tiled": {"cap": 1}}.get(how, {"cap": 1, "chunks": 3})
    scheduler = {"distributed": client, "synchronous": how}.get(how, "threads")
    with dask.config.set(scheduler=scheduler):
        (warning,) = messages_of(lambda: doubtful(**options).compute())
    assert "far larger" in str(warning.message)
    assert warning.filename == __file__
    assert ".colloc.predict(" in linecache.getline(__file__, warning.lineno)


@pytest.mark.slow
def test_a_warning_reaches_a_client_that_was_not_there_for_the_planning(client):
    lazy = doubtful(cap=1.1, chunks=3)
    first, *_ = messages_of(lambda: lazy.compute(scheduler=client))
    assert "far larger" in str(first.message) and __file__ in str(first.message)
