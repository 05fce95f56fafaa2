"""`estimate` on many rows, beside the last release. Each job runs in a process of its own."""

import multiprocessing
import pickle
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import xcolloc as xc
from tests.benchmarks.measuring import (
    RELEASE,
    apart,
    checked_out,
    for_any_release,
    peak_gigabytes,
    real_data,
    report,
)
from tests.real_sets import ship_line
from tests.support import ROOT, G, rms, run_python
from tests.swaths import SOUTH, WEST, Sea

# A small job comes first, so that loading and compiling the code are not counted.
JOB = """
import time, xarray as xr, xcolloc as xc
ds, at = xr.load_dataset("ds.nc"), xr.load_dataset("at.nc")
few = ds.isel({ds.lon.dims[0]: slice(1500)})
few.colloc.estimate("gravity_anomaly", xc.points(few.lon.values[:9], few.lat.values[:9]))
start = time.perf_counter()
result = ds.colloc.estimate("gravity_anomaly", at, progress=False)
result.assign_attrs(seconds=time.perf_counter() - start).to_netcdf("result.nc")
"""


def _estimated(ds, at, code, folder, **variables):
    for_any_release(ds).to_netcdf(folder / "ds.nc")
    for_any_release(at).to_netcdf(folder / "at.nc")
    run_python("-c", JOB, cwd=folder, PYTHONPATH=str(code), **variables)
    return xr.load_dataset(folder / "result.nc")


def year():
    """a year of real SARAL heights onto a 0.1° grid with errors, and against the ship"""
    if not (data := real_data()):
        return
    (trial,), at = ship_line(data), xc.grid((326, 359.9, -33, 0), 0.1)
    with tempfile.TemporaryDirectory() as name:
        codes = {RELEASE: checked_out(RELEASE, Path(name)), "now": ROOT}
        times = {k: _estimated(trial.ds, at, code, Path(name)).seconds for k, code in codes.items()}
        for label, code in codes.items():
            miss = trial.misses(_estimated(trial.ds, trial.truth, code, Path(name)), G).std()
            about = f"{times[RELEASE] / times[label]:.1f} × as fast; {miss:.2f} mGal from the ship"
            report(label, times[label], "s", about)


def _inner_square():
    sea = Sea(1.6)
    return sea, xc.grid((WEST + 0.3, WEST + 1.3, SOUTH + 0.3, SOUTH + 1.3), 0.02)


def swaths():
    """two cycles of a simulated 2 km swath and twenty, onto a square degree at 0.02°"""
    sea, at = _inner_square()
    with tempfile.TemporaryDirectory() as name:
        for label, code in (RELEASE, checked_out(RELEASE, Path(name))), ("now", ROOT):
            few, many = (_estimated(sea.cycles(n), at, code, Path(name)) for n in (2, 20))
            for count, result in (2, few), (20, many):
                miss = rms(result[G] - sea.truth(at)[G])
                about = f"{result.seconds / few.seconds:.2f} × two cycles; {miss:.2f} mGal off"
                report(f"{label}: {count} cycles", result.seconds, "s", about)


def _spin():
    while True:
        pass


def busy():
    """two cycles of that swath while other processes keep every core busy"""
    sea, at = _inner_square()
    others = [multiprocessing.Process(target=_spin) for _ in range(multiprocessing.cpu_count())]
    with tempfile.TemporaryDirectory() as name:
        try:
            for each in others:
                each.start()
            one, usual = (
                _estimated(sea.cycles(2), at, ROOT, Path(name), **threads).seconds
                for threads in ({"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}, {})
            )
        finally:
            for each in others:
                each.kill()
    report("one thread", one, "s")
    report("the default threads", usual, "s", f"{usual / one:.2f} × one thread")


def _on_two_workers(folder, at):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        start = time.perf_counter()
        ds = xc.open_tracks(str(folder / "cycle-*.nc"), progress=False)
        result = ds.colloc.estimate(G, at, progress=False)
        result.colloc.to_netcdf(folder / "g.nc", progress=False)
        took = time.perf_counter() - start
        graphs = [len(pickle.dumps(dict(each.__dask_graph__()))) / 1e6 for each in (ds, result)]
        return ds.sizes["point"], took, max(client.run(peak_gigabytes).values()), sum(graphs)


def cluster():
    """five million simulated swath rows in forty files, onto 3° × 3° at 0.02° on two workers"""
    sea = Sea(3.0)
    at = xc.grid(sea.region, 0.02)
    with tempfile.TemporaryDirectory() as name:
        for number in range(40):
            sea.cycle(number, pixel=1.14).to_netcdf(Path(name) / f"cycle-{number:02}.nc")
        (rows, took, worker, graph), client = apart(_on_two_workers, Path(name), at)
        misses = xr.load_dataset(Path(name) / "g.nc")[G] - sea.truth(at)[G]
    about = f"{client:.2f} GB on the client, {worker:.2f} GB a worker, {graph:.1f} MB of graphs"
    report(f"{rows:,} rows", took, "s", about)
    report("  the miss, 0.3° inside the edge", rms(np.asarray(misses)[15:-15, 15:-15]), "mGal")
