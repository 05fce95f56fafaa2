"""The field that `estimate` starts from, and what it adds for hills and currents.

The data are simulated: a field of the package, plus a random one.
"""

import numpy as np
import pytest

import xcolloc as xc
from tests.support import G, N, normalised_errors, rms, scatter, with_added
from xcolloc.geometry import Sites
from xcolloc.reference.smooth_heights import smooth_heights, smooth_relief

UNKNOWN = xc.TscherningRapp(4, 24, 0.9994).above(360)
REGIONS = {
    "tropics": (79, 80.5, 3, 4.5),
    "arctic": (-2, 8, 78, 79.5),
    "antarctic": (-45, -37, -69, -67.5),
}


def observed(at, field, quantity=G, noise=0.0):
    values = xc.simulate(UNKNOWN, at, quantity, noise=noise, seed=1)[quantity].values
    if field is not None:
        values = values + xc.ReferenceField.named(field).evaluate(quantity, at)[quantity].values
    return at.drop_vars("azimuth", errors="ignore").assign({quantity: ("point", values)})


@pytest.mark.slow
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("field", [None, "EGM2008", "EGM2008-rebuilt"])
def test_the_field_that_the_data_hold_is_chosen(field, region):
    ds = observed(scatter(300, REGIONS[region]), field, noise=0.5)
    truth = observed(scatter(100, REGIONS[region], seed=1), field)
    result = ds.colloc.estimate(G, truth, progress=False)
    assert result.reference_field.attrs["name"] == (field or "none")
    assert 0.6 < rms(normalised_errors(result, truth, G)) < 1.4


def test_a_few_rows_get_the_full_field():
    ds = observed(scatter(30, REGIONS["tropics"]), "EGM2008-rebuilt").colloc.declare(G, noise=1.0)
    assert "EGM2008-rebuilt" in str(ds.colloc.plan(G, ds, progress=False))


def test_a_smooth_surface_that_is_too_coarse_for_the_field_is_refused():
    heights, ds = xc.open_sample("terrain"), xc.open_sample("stations").isel(point=slice(5))
    ds, full = ds.colloc.reduce_gravity()[[G]], xc.ReferenceField.named("EGM2008-rebuilt")
    options = {"covariance": xc.TscherningRapp(4, 24, 0.9999).above(2190), "reference": full}
    ds = ds.colloc.declare(G, noise=100.0)
    ds.colloc.predict(G, ds, terrain=xc.Terrain(heights), **options)
    with pytest.raises(xc.CollocError, match=r"count twice.*at degree 360"):
        ds.colloc.predict(G, ds, terrain=xc.Terrain(heights, smooth=0.5), **options)


def test_stations_in_valleys_do_not_pull_a_geoid_down():
    at = scatter(200, (10, 11, 46, 47)).drop_vars("azimuth")
    below = np.random.default_rng(0).uniform(0, 600, 200)
    ground = smooth_heights(Sites.at(at.lon, at.lat)) - below
    at = at.assign_coords(height=at.height.copy(data=ground))
    level = xc.simulate(UNKNOWN, at, G, noise=0.5, seed=1)
    valleys, middle = with_added(level, G, -0.11 * below), xc.points(10.5, 46.5, 2000)
    options = {"covariance": UNKNOWN, "parameters": [xc.ReliefTrend()]}
    expected = level.colloc.predict("height_anomaly", middle, **options).height_anomaly.item()
    found = valleys.colloc.predict("height_anomaly", middle, **options).height_anomaly.item()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module")
def valleys():
    """Stations in the Alps, and sites among them, whose gravity follows the ground."""
    at = scatter(330, (10, 11, 46, 47)).drop_vars("azimuth")
    sites = Sites.at(at.lon, at.lat)
    above = np.random.default_rng(0).uniform(-300, 0, 330)
    above[-1] = 1.5 * smooth_relief(sites)[-1]
    at = at.assign_coords(height=at.height.copy(data=smooth_heights(sites) + above))
    ds, truth = (
        with_added(observed(at, "EGM2008-rebuilt", noise=noise), G, 0.11 * above)
        for noise in (0.5, 0.0)
    )
    return ds.isel(point=slice(300)), truth.isel(point=slice(300, None))


@pytest.mark.slow
def test_a_lone_summit_does_not_lift_a_target_off_the_ground(valleys):
    ds, truth = valleys
    result = ds.colloc.estimate(G, truth, progress=False)
    assert 0.5 < rms(normalised_errors(result, truth, G)) < 1.5
    assert abs(result[G][-1] - truth[G][-1]) < 0.2 * 0.11 * (truth.height[-1] - ds.height.mean())


@pytest.mark.slow
def test_a_target_that_is_partly_in_the_air_is_refused(valleys):
    ds, truth = valleys
    at = truth.assign_coords(height=truth.height.where(np.arange(30) > 0, 12_000))
    with pytest.raises(xc.CollocError, match="partly in the air"):
        ds.colloc.estimate(G, at, progress=False)


def test_a_solution_with_a_relief_trend_is_stored(tmp_path):
    at = scatter(50, (10, 11, 46, 47)).drop_vars("azimuth")
    ds = xc.simulate(UNKNOWN, at, G, noise=0.5, seed=1)
    solution = ds.colloc.fit(UNKNOWN, parameters=[xc.ReliefTrend()])
    solution.to_netcdf(tmp_path / "a.nc")
    found = xc.open_solution(tmp_path / "a.nc").predict(G, at)[G]
    assert found.values == pytest.approx(solution.predict(G, at)[G].values, abs=1e-6)


@pytest.mark.slow
def test_a_current_makes_no_false_gravity_once_it_is_given():
    def current(lat):
        return -0.5 * np.tanh((lat - 37.5) * 111 / 45)

    passes = xc.Orbit(98.5, 790e3).tracks((296, 299, 36, 39), arcs=24, spacing=0.08)
    calm = observed(passes, "EGM2008", N, 0.02)
    flowing = with_added(calm, N, current(calm.lat.values))
    cells = xc.grid((294, 301, 34, 41), 0.125).drop_vars("height")
    known = (current(cells.lat) + 0 * cells.lon).assign_attrs(units="m")
    at = xc.points(np.full(41, 297.5), np.linspace(36.5, 38.5, 41))
    expected, ignored = (ds.colloc.estimate(G, at, progress=False) for ds in (calm, flowing))
    given = flowing.colloc.estimate(G, at, dynamic_topography=known, progress=False)
    assert abs(given[G] - expected[G]).max() < 0.5
    false = ignored[G] - expected[G]
    assert abs(false).max() > 3 and rms(false / ignored[f"{G}_error"]) < 1.5
