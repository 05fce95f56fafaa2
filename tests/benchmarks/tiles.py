"""Tiled runs on single-threaded worker processes, from track files to a netCDF grid."""

import pickle
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import xcolloc as xc
from tests.benchmarks.measuring import floor, peak_gigabytes, report, seconds
from tests.support import G, N
from xcolloc.collocation.system import System

SIDE, SPACING, CAP = 60, 0.06, 1.0
FLOOR_SAMPLE = 400
_sizes = []


def simulated_tracks(share):
    """A million points for each `share` of 1, in track order, and a grid over them."""
    half = SIDE * share**0.5 / 2
    region = (180 - half, 180 + half, -half, half)
    passes = xc.Orbit(98.5, 790e3).tracks(region, arcs=round(1300 * share**0.5), spacing=0.06)
    passes = passes.isel(point=slice(round(1e6 * share)))
    ds = xc.ReferenceField.builtin().evaluate(N, passes).drop_vars("reference_field")
    ds[N].values += np.random.default_rng(0).normal(0, 0.05, ds.sizes["point"])
    ds[N].attrs = {"units": "m"}
    return ds.colloc.declare(N, noise=0.05), xc.grid(region, SPACING)


def write_tracks(folder, share):
    """In files of 25,000."""
    ds, at = simulated_tracks(share)
    for start in range(0, ds.sizes["point"], 25_000):
        part = ds.isel(point=slice(start, start + 25_000))
        part.to_netcdf(folder / f"tracks-{start:07}.nc")
    return at


def _record_sizes():
    predict = System.predict

    def recording(system, wanted, *more):
        _sizes.append((len(system), len(wanted)))
        return predict(system, wanted, *more)

    System.predict = recording


def _take_sizes():
    taken, _sizes[:] = list(_sizes), []
    return taken


def _floor_of(client, sizes, count):
    """Timed on a sample of the tiles, on the same workers, and scaled by the operations."""
    n, m = np.array(sizes, dtype=float).T
    operations, step = n**3 / 3 + n**2 * m, max(len(sizes) // FLOOR_SAMPLE, 1)
    took = sum(client.gather(client.map(floor, *zip(*sizes[::step], strict=True), pure=False)))
    return took * operations.sum() / operations[::step].sum() / count


def _lazy_result(folder, at):
    ds = xr.open_mfdataset(sorted(folder.glob("tracks-*.nc")), combine="nested", concat_dim="point")
    return ds.sizes["point"], ds.colloc.predict(
        G,
        at,
        covariance=xc.TscherningRapp(),
        reference=xc.ReferenceField.builtin(),
        parameters=[xc.Bias()],
        cap=CAP,
    )


def run(share, count):
    """Seconds, and the largest worker's peak memory."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        # The scheduler shares the workers' cores here, so its sampling profiler would count.
        dask.config.set({"distributed.worker.profile.enabled": False}),
        tempfile.TemporaryDirectory() as name,
        LocalCluster(n_workers=count, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        folder = Path(name)
        at = write_tracks(folder, share)
        client.run(_record_sizes)
        _lazy_result(folder, xc.grid((178, 182, -2, 2), 0.5))[1].compute()
        client.run(_take_sizes)
        start = time.perf_counter()
        rows, result = _lazy_result(folder, at)
        planning = time.perf_counter() - start
        took = planning + seconds(lambda: result.colloc.to_netcdf(folder / "g.nc", progress=False))
        peak = max(client.run(peak_gigabytes).values())
        sizes = [size for found in client.run(_take_sizes).values() for size in found]
        least = _floor_of(client, sizes, count)
        graph = len(pickle.dumps(dict(result.__dask_graph__()))) / 1e6
    label = f"{rows:,} → {result[G].size:,} on {count} worker{'s' * (count > 1)}"
    report(label, took, "s", f"{peak:.2f} GB a worker, {took / least:.2f} × floor")
    median = np.median(sizes, axis=0)[0]
    report(f"  graph: {len(sizes):,} tiles of {median:,.0f} rows", planning, "s", f"{graph:.1f} MB")
    return took, peak


def workers():
    """a tenth of the million, on one worker and on two"""
    report("one worker over two", run(0.1, 1)[0] / run(0.1, 2)[0], "×")


def million():
    """a million altimeter points onto a million nodes, with errors, and a tenth of that area"""
    small, large = run(0.1, 2), run(1, 2)
    report("ten times the area: time", large[0] / small[0], "×")
    report("ten times the area: peak memory", large[1] / small[1], "×")
