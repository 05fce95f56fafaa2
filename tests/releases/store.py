"""Store what a user may keep from a release: results, plans, residuals and solutions.

Run this once, at the release's commit: python -m tests.releases.store tests/releases/COMMIT
All data are simulated. Every input is stored too, so the tests need nothing from this file.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xcolloc as xc
from tests.auto import test_routes as routes
from tests.releases import stored_objects
from tests.releases import stored_results as made
from tests.support import G, N, scatter

Z, XI = "height_anomaly", "deflection_north"
REGION = 10, 10.6, 46, 46.6


def stored(ds, file):
    ds.to_netcdf(file)
    return xr.load_dataset(file)


def estimates(folder, terrain):
    """One for each route of `estimate`, which between them take every kind of step."""
    for route, (make, quantity, at, has_terrain, steps) in routes.ROUTES.items():
        case = re.sub(r"\W+", "_", route.lower())
        ds = stored(make(), folder / f"observations_{case}.nc")
        options = {"terrain": terrain if has_terrain else None, "progress": False}
        if at is None:
            options["spacing"] = 0.2
        else:
            options["at"] = stored(at, folder / f"target_{case}.nc")
        if "RemoveDynamicTopography" in steps:
            options["dynamic_topography"] = routes.SEA_LEVEL
        yield f"estimate_{case}", ds.colloc.estimate(quantity, **options)


def predictions(folder, terrain):
    """Results of the other estimators, and of the steps that follow one."""
    ds = stored(made.stations().colloc.reduce_gravity(), folder / "observations_predict.nc")
    ds, at = ds.colloc.declare(G, noise=1), terrain.surface(xc.grid(REGION, 0.2))
    known = {"covariance": made.SIGNAL, "reference": made.FIELD, "terrain": terrain}
    exact = ds.colloc.predict([Z, G], at, **known)
    yield "predict_exact", exact
    yield "predict_tiled", ds.colloc.predict(G, at, cap=0.2, robust=True, **known)
    yield "predict_stepwise", ds.colloc.predict(G, at, stepwise=True, cap=0.3, **known)
    yield "predict_interpolated", ds.colloc.interpolate(G, at, method="nearest", **known)
    yield "predict_geoid", exact.colloc.to_geoid(terrain)
    marks = terrain.surface(scatter(12, REGION).drop_vars("azimuth"))
    heights = ds.colloc.predict(Z, marks, **known)[Z].values
    levelled = heights + 0.4 + np.random.default_rng(0).normal(0, 0.01, 12)
    yield "predict_hybrid", exact.colloc.fit_levelling(marks.assign({Z: ("point", levelled)}))


def residuals(terrain):
    """The observations, and the keywords of `remove`."""
    stations = made.stations().colloc.reduce_gravity(ellipsoid="GRS80")
    deflections = made.simulated(terrain.surface(scatter(20, REGION)), XI, 0.1)
    rebuilt = xc.ReferenceField.named("EGM2008-rebuilt")
    return {
        "field": (stations, {"field": xc.ReferenceField.builtin()}),
        "terrain": (stations, {"field": made.FIELD, "terrain": terrain}),
        "rebuilt": (stations, {"field": rebuilt}),
        "cut": (stations, {"field": rebuilt.truncate(720)}),
        "deflections": (deflections, {"field": made.FIELD, "terrain": terrain}),
        "sea": (made.passes(), {"field": made.FIELD, "dynamic_topography": routes.SEA_LEVEL}),
    }


def solutions():
    ds = made.stations().colloc.reduce_gravity(ellipsoid="GRS80").colloc.declare(G, noise=1)
    parameters = [xc.ReliefTrend(), xc.Bias(sigma=5)]
    field = xc.ReferenceField.builtin(12)
    robust = ds.colloc.fit(xc.TscherningRapp().residual_to(field), field, parameters, robust=True)
    terrain = stored_objects.solution_with_terrain()
    return stored_objects.solutions() | {"terrain": terrain, "robust": robust}


def store(folder):
    stored(routes.SEA_LEVEL.to_dataset(name="mdt"), folder / "dynamic_topography.nc")
    heights = xc.open_sample("terrain").coarsen(lon=4, lat=4, boundary="trim").mean()
    heights.drop_encoding().to_netcdf(folder / "terrain.nc")
    terrain, described = xc.Terrain(folder / "terrain.nc"), {}
    for name, result in (*estimates(folder, terrain), *predictions(folder, terrain)):
        result.colloc.write(folder / f"{name}.nc")
        described[name] = stored_objects.description(result)
    (folder / "descriptions.json").write_text(json.dumps(described, indent=1) + "\n")
    for case, (ds, known) in residuals(terrain).items():
        (name,) = {G, N, XI} & set(ds)
        before = ds[name].dims, ds[name].values, {"of": name}
        ds.colloc.remove(**known).assign(before=before).to_netcdf(folder / f"residuals_{case}.nc")
    predicted = {}
    for case, solution in solutions().items():
        solution.to_netcdf(folder / f"solution_{case}.nc")
        predicted[case] = stored_objects.predicted_by(solution)
    (folder / "objects.json").write_text(json.dumps(predicted, indent=1) + "\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
