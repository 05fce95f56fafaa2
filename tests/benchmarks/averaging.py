"""Tiles with means, beside the last release and GPBoost. Each job runs in a process of its own.

The release is taken from the git history, so this needs a clone. The jobs use public names only.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xcolloc as xc
from tests.benchmarks.measuring import RELEASE, apart, checked_out, for_any_release, report, seconds
from tests.benchmarks.tiles import simulated_tracks
from tests.support import ROOT, G, N, R, run_python

LAND = (-109, -103, 36, 40)
JOB = """
import json, sys, time, xarray as xr, xcolloc as xc
ds, at, name, cap = xr.load_dataset("ds.nc"), xr.load_dataset("at.nc"), *json.loads(sys.argv[1])
options = {"covariance": xc.TscherningRapp(), "reference": xc.ReferenceField.builtin(), "cap": cap}
options["parameters"] = [xc.Bias()] * (name == "gravity_anomaly")
ds.colloc.predict(name, at.isel(lon=slice(9), lat=slice(9)), **options)
start = time.perf_counter()
result = ds.colloc.predict(name, at, progress=False, **options)
result.assign_attrs(seconds=time.perf_counter() - start).to_netcdf("result.nc")
"""


def _now_and_then(ds, at, name, cap):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for_any_release(ds).to_netcdf(folder / "ds.nc")
        for_any_release(at).to_netcdf(folder / "at.nc")
        results = []
        for code in ROOT, checked_out(RELEASE, folder):
            run_python("-c", JOB, json.dumps([name, cap]), cwd=folder, PYTHONPATH=str(code))
            results.append(xr.load_dataset(folder / "result.nc"))
    return results


def _gpboost():
    """Vecchia's approximation with a fixed covariance: heights from heights, on a plane."""
    import gpboost

    def plane(lon, lat):
        lon, lat = np.broadcast_arrays(lon, lat)
        return np.radians(np.column_stack([lon.ravel(), lat.ravel()])) * R / 1e3

    ds, at = simulated_tracks(0.1)
    values = ds.colloc.remove(xc.ReferenceField.builtin())[N].values
    known, wanted = (
        plane(ds.lon.values, ds.lat.values),
        plane(at.lon.values, at.lat.values[:, None]),
    )

    def predict(count):
        model = gpboost.GPModel(
            gp_coords=known[:count],
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=30,
        )
        given = {"y": values[:count], "cov_pars": np.array([0.05**2, 0.05, 25.0])}
        return model.predict(gp_coords_pred=wanted[:count], predict_var=True, **given)

    predict(1000)
    return seconds(lambda: predict(None))


def sea():
    """100,000 altimeter points onto 100,000 nodes, with errors and a bias, in memory"""
    peer = apart(_gpboost)[0]
    report("GPBoost, 30 neighbours", peer, "s")
    for cap in "auto", 1:
        now, then = _now_and_then(*simulated_tracks(0.1), G, cap)
        report(f"cap={cap}: {RELEASE}", then.seconds, "s")
        ratios = f"{then.seconds / now.seconds:.1f} × as fast; {peer / now.seconds:.1f} × GPBoost"
        report(f"cap={cap}: now", now.seconds, "s", ratios)
        excess = now[f"{G}_error"].mean() / then[f"{G}_error"].mean() - 1
        report("  mean stated error over the release's", 100 * excess.item(), "%")


def land():
    """a geoid from 60,000 gravity stations on 6° × 4°, at heights of 800 to 3,600 m"""

    def ground(lon, lat):
        return 2200 + 900 * np.sin(5 * lon) * np.cos(7 * lat) + 500 * np.sin(31 * lon + 17 * lat)

    field, nodes = xc.ReferenceField.builtin(), xc.grid(LAND, 0.05)
    model = xc.TscherningRapp().residual_to(field)
    lon, lat = np.random.default_rng(0).uniform(LAND[::2], LAND[1::2], (60_000, 2)).T
    ds = xc.simulate(model, xc.points(lon, lat, ground(lon, lat)), G, noise=1)
    at = xc.grid(LAND, 0.05, ground(nodes.lon.values, nodes.lat.values[:, None]))
    truth = xc.simulate(model, at, N).colloc.restore(field)[N]
    results = _now_and_then(ds.colloc.restore(field), at, N, "auto")
    for label, result in zip(("now", RELEASE), results, strict=True):
        inner = (result[N] - truth)[20:-20, 20:-20].std().item()
        dropped = result.thinned_count.max().item()
        about = f"a tile drops up to {dropped:,}; {100 * inner:.1f} cm a degree inside the edge"
        report(f"{label}, cap {result.cap}", result.seconds, "s", about)
