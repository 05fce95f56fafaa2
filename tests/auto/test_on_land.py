import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xcolloc as xc
from tests.support import G, N, normalised_errors, rms, scatter, with_added
from xcolloc.cli import main

Z, DEFLECTIONS = "height_anomaly", ["deflection_north", "deflection_east"]


def repeated(result, ds, at, terrain=None):
    names = {"np": np, "xc": xc, "ds": ds, "at": at, "result": result, "terrain": terrain}
    exec(result.same_as, names)
    return names["same"]


@pytest.fixture(scope="module")
def terrain():
    return xc.Terrain(xc.open_sample("terrain"))


def test_the_samples_geoid_meets_its_benchmarks(terrain):
    """The sample's terrain effects are harmonica's, and its datum is off by a known plane."""
    ds, marks = xc.open_sample("stations"), xc.open_sample("benchmarks")
    result = ds.colloc.estimate([Z, G], marks, terrain=terrain, progress=False)
    misses = result.colloc.to_geoid(terrain)[N] - marks[N] + 0.4 + 0.1 * (marks.lat - 46.5)
    assert misses.std() < 0.017 and abs(misses.mean()) < 2 * result[f"{Z}_error"].mean()
    assert "shared over 20 km" in result.choices and "with atmospheric" in result.choices
    xr.testing.assert_allclose(repeated(result, ds, marks, terrain)[Z], result[Z])


@pytest.mark.slow
def test_without_a_terrain_the_grid_lies_on_the_ground_and_gravity_follows_it(terrain):
    ds = xc.open_sample("stations").isel(point=slice(450))
    held = xc.open_sample("stations").isel(point=slice(450, None)).colloc.reduce_gravity()
    result = ds.colloc.estimate(G, held, progress=False)
    assert rms(result[G] - held[G]) < 0.2 * held[G].std()
    assert 0.7 < rms(normalised_errors(result, held, G)) < 1.4
    xr.testing.assert_allclose(repeated(result, ds, held)[f"{G}_error"], result[f"{G}_error"])
    at, known = xc.grid((10.2, 10.8, 46.2, 46.8), 0.1), {"covariance": result.colloc.covariance}
    # The model was fitted beside the trend, so the check would rightly find it too smooth here.
    geoid = ds.colloc.estimate(Z, at, **known, reference=None, progress=False, check=False)
    assert "target heights: on the ground" in geoid.choices
    assert rms(geoid.height - terrain.surface(at).height) < 150
    assert "HeightTrend" not in geoid.parameters


@pytest.mark.slow
def test_a_disturbance_from_anomalies_holds_the_geoid_also_with_no_terrain(tmp_path):
    ds, name = xc.open_sample("stations").isel(point=slice(200)), "gravity_disturbance"
    at = ds.isel(point=slice(5))
    anomaly, result = (ds.colloc.estimate(each, at, progress=False) for each in (G, name))
    geoid = xc.open_sample("benchmarks")[N].mean().item()
    assert (result[name] - anomaly[G]).values == pytest.approx(0.3086 * geoid, abs=1)
    xr.testing.assert_allclose(repeated(result, ds, at)[name], result[name])
    result.colloc.report(tmp_path / "a.html", ds)
    assert "could not be checked" not in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_heights_above_the_ellipsoid_beside_a_terrain_are_taken_as_such(terrain):
    levelled = xc.open_sample("stations").isel(point=slice(100))
    places = xc.points(levelled.lon.values, levelled.lat.values)
    geoid = xc.ReferenceField.builtin(name="EGM2008").evaluate("geoid_height", places).geoid_height
    heights = levelled.height.values + geoid.values
    by_gnss = places.assign(height=("point", heights), gravity=levelled.gravity.variable)
    right, found = (ds.colloc.reduce_gravity(terrain=terrain) for ds in (levelled, by_gnss))
    np.testing.assert_allclose(found.bouguer_anomaly, right.bouguer_anomaly, atol=0.01)
    assert "taken as above the ellipsoid" in found.put_right


def test_the_default_grid_goes_all_the_way_round_a_pole():
    model = xc.TscherningRapp(s=0.99).above(90)
    ds = xc.simulate(model, scatter(60, (0, 360, 87, 90)), G, noise=1)
    result = ds.colloc.estimate(G, covariance=model, reference=None, spacing=1, progress=False)
    assert (result.lon.min(), result.lon.max()) == (0, 360)


@pytest.mark.slow
def test_stations_flights_deflections_and_benchmarks_in_one_call(rng):
    field, region = xc.ReferenceField.builtin(name="EGM2008"), (10, 11, 46, 47)
    model = xc.TscherningRapp(60, 24, 0.998).residual_to(field)

    def observed(at, names, noise):
        ds = xc.simulate(model, at, names, noise=noise).colloc.restore(field)
        return at.assign({name: ("point", ds[name].values) for name in names})

    def raw(ds, name):
        blank = ds.assign(gravity=("point", np.full(ds.sizes["point"], 980_000.0))).drop_vars(name)
        normal = 980_000 - blank.colloc.reduce_gravity(atmosphere=True)[G].values
        return blank.assign(gravity=("point", normal + ds[name].values))

    ground = raw(observed(scatter(120, region, height=(300, 900)), [G], 0.5), G)
    lines = xc.points(
        np.repeat([10.2, 10.5, 10.8], 500), np.tile(np.linspace(46, 47, 500), 3), 4000
    )
    flown, filtered = (
        observed(lines, ["gravity_disturbance"], 0),
        gaussian_filter1d(rng.normal(size=1500), 8),
    )
    flown = raw(
        with_added(flown, "gravity_disturbance", filtered / filtered.std()), "gravity_disturbance"
    )
    marks = with_added(observed(scatter(10, region, 1, (300, 900)), [Z], 0.01), Z, 0.7)
    deflections = observed(scatter(25, region, 2, (300, 900)), DEFLECTIONS, 0.3)
    ds = xc.combine(
        *(
            each.drop_vars("azimuth", errors="ignore")
            for each in (ground, flown, marks, deflections)
        )
    )
    at = scatter(40, (10.1, 10.9, 46.1, 46.9), 3, (300, 900))
    result = ds.colloc.estimate(Z, at, progress=False)
    assert "above the ellipsoid" in result.choices and "one row in" in result.choices
    misses = result[Z] - observed(at, [Z], 0)[Z] - 0.7
    assert rms(misses) < 0.015 and rms(misses / result[f"{Z}_error"]) < 1.3
    xr.testing.assert_allclose(repeated(result, ds, at)[Z], result[Z])


@pytest.mark.slow
@pytest.mark.filterwarnings("default::xcolloc.errors.CollocWarning")
def test_the_commands(tmp_path, monkeypatch, capsys, terrain):
    monkeypatch.chdir(tmp_path)
    few = xc.open_sample("stations").isel(point=slice(150))
    few.colloc.write("g.csv")
    xc.open_sample("terrain").to_netcdf("dem.nc")
    grid = "--region 10.2 10.8 46.2 46.8 --spacing 0.2 --no-plot -o a.nc"
    assert main(f"estimate g.csv --terrain dem.nc {grid}".split()) == 0
    result = xr.load_dataset("a.nc")
    np.testing.assert_allclose(result.height, terrain.surface(result).height)
    few.colloc.reduce_gravity()[[G]].colloc.write("a.csv")
    assert main(f"predict a.csv --noise 1 --covariance TscherningRapp {grid}".split()) == 0
    assert "target heights: on the ground" in capsys.readouterr().out
    assert rms(xr.load_dataset("a.nc").height - result.height) < 250


@pytest.mark.slow
def test_bouguer_anomalies_in_map_coordinates(data):
    names = ["easting", "northing", "height", "bouguer_anomaly", "bouguer_anomaly_error"]
    ds = xc.read_table(data / "land" / "LdM_grav_obs.grv", columns=names, crs="EPSG:32719")
    result = ds.colloc.estimate("bouguer_anomaly", progress=False)
    there = result.bouguer_anomaly.interp(easting=ds.easting, northing=ds.northing)
    assert rms(there.values - ds.bouguer_anomaly.values) < 0.05 * ds.bouguer_anomaly.std()
