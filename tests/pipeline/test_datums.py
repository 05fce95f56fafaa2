"""Ellipsoidal heights, two normal gravities and the plumb line's bend, on every way to a result."""

import boule
import numpy as np
import pytest

import xcolloc as xc
from tests.releases import stored_results as made
from tests.support import G, scatter
from xcolloc.ellipsoids import normal_zonals

XI = "deflection_north"
FIELD, MODEL = made.FIELD, made.SIGNAL
PLACES = scatter(40, (10.3, 10.7, 46.3, 46.7)).drop_vars("azimuth")


def by_gnss(ds):
    geoid = FIELD.evaluate("geoid_height", ds.drop_vars("height")).geoid_height.values
    raised = ds.assign_coords(height=("point", ds.height.values + geoid))
    return raised.colloc.declare(heights="ellipsoid")


@pytest.fixture(scope="module")
def terrain():
    return made.coarse_terrain()


@pytest.fixture(scope="module")
def levelled(terrain):
    return xc.simulate(MODEL, terrain.surface(PLACES), G, noise=0.5).colloc.restore(terrain=terrain)


def test_the_terrain_is_the_same_for_either_kind_of_height(terrain, levelled, tmp_path):
    at = terrain.surface(xc.points([10.45, 10.55], [46.45, 46.5]))
    options = {"covariance": MODEL, "terrain": terrain}
    expected = levelled.colloc.predict(G, at, **options)[G].values
    by_gnss(levelled).colloc.fit(**options).to_netcdf(tmp_path / "solution.nc")
    unlabelled = xc.points(at.lon, at.lat, by_gnss(at).height)
    for ds, target in (
        (levelled, by_gnss(at)),
        (by_gnss(levelled), at),
        (by_gnss(levelled).chunk(point=15), by_gnss(at)),
        (by_gnss(levelled), unlabelled),
    ):
        result = ds.colloc.predict(G, target, **options)
        # The signal is taken 50 m higher up, where it is a little smoother.
        np.testing.assert_allclose(result[G], expected, atol=0.05)
        np.testing.assert_array_equal(result.height, target.height)
    np.testing.assert_allclose(
        xc.open_solution(tmp_path / "solution.nc").predict(G, at)[G], expected, atol=0.05
    )
    both = levelled, by_gnss(levelled)
    np.testing.assert_allclose(*(ds.colloc.remove(terrain=terrain)[G] for ds in both), atol=1e-6)
    np.testing.assert_allclose(*(terrain.correction(ds).to_dataarray() for ds in both), atol=1e-6)


def test_combining_and_thinning_keep_what_heights_are_counted_from(levelled):
    first, second = levelled.isel(point=slice(20)), levelled.isel(point=slice(20, None))
    mixed = xc.combine(by_gnss(first), second)
    np.testing.assert_allclose(mixed.height, levelled.height, atol=1e-6)
    assert mixed.height.counted_from == "sea_level" and "EGM2008" in mixed.height.comment
    for ds in (
        xc.combine(by_gnss(first), by_gnss(second)),
        by_gnss(levelled).colloc.thin(spacing=0.1),
    ):
        assert ds.height.counted_from == "ellipsoid"


def test_heights_that_are_declared_against_the_terrain_stay_so_and_are_noted(terrain, levelled):
    for surface, ds in ("sea_level", by_gnss(levelled)), ("ellipsoid", levelled):
        vetted = ds.colloc.declare(heights=surface).colloc.vet(terrain=terrain)
        assert vetted.height.counted_from == surface
        assert "as declared, though beside the terrain" in vetted.put_right


@pytest.mark.parametrize("ellipsoid", ["GRS80", "WGS84"])
def test_the_field_is_removed_on_the_normal_gravity_of_the_reduction(ellipsoid, tmp_path):
    at = PLACES.assign_coords(height=("point", np.linspace(0, 900, 40)))
    place = None, at.lat.values, at.height.values
    gravity = boule.WGS84.normal_gravity(place) + FIELD.evaluate(G, at)[G].values
    ds = at.assign(gravity=("point", gravity)).colloc.reduce_gravity(ellipsoid=ellipsoid)
    ds, truth = (
        ds.colloc.declare(G, noise=50),
        gravity - getattr(boule, ellipsoid).normal_gravity(place),
    )
    residuals = xc.combine(ds.colloc.remove(FIELD))
    np.testing.assert_allclose(residuals[G], 0, atol=1e-3)
    ds.colloc.fit(MODEL, reference=FIELD).to_netcdf(tmp_path / "solution.nc")
    for result in (
        residuals.colloc.restore(FIELD),
        residuals.colloc.predict(G, at, covariance=MODEL).colloc.restore(FIELD),
        ds.colloc.predict(G, at, covariance=MODEL, reference=FIELD),
        xc.open_solution(tmp_path / "solution.nc").predict(G, at),
    ):
        np.testing.assert_allclose(result[G], truth, atol=1e-3)
        assert result[G].normal_gravity == ellipsoid


@pytest.mark.parametrize("lat", [45.0, -20.0])
def test_the_normal_field_alone_bends_the_plumb_line(lat):
    body, (cosine, sine) = boule.WGS84, np.zeros((2, 13, 13))
    for degree, value in normal_zonals("WGS84").items():
        cosine[degree, 0] = value
    normal = xc.ReferenceField.from_coefficients(
        cosine, sine, gm=body.geocentric_grav_const, radius=body.semimajor_axis
    )
    potentials = [body.normal_gravity_potential((None, lat + step, 3000)) for step in (-0.01, 0.01)]
    northward_pull = np.diff(potentials)[0] / np.radians(0.02) / 6_367_000
    arcsec = (
        -np.degrees(northward_pull / body.normal_gravity((None, lat, 3000), si_units=True)) * 3600
    )
    found = normal.evaluate([XI, "deflection_east"], xc.points(10, lat, 3000))
    assert found[XI].item() == pytest.approx(arcsec, rel=0.01)
    assert found.deflection_east.item() == pytest.approx(0, abs=1e-6)


def test_residuals_of_format_2_are_restored_as_they_were_made():
    """That release took off the field's anomaly on WGS84, and a deflection with no bend."""
    at = xc.points([10.0], [45.0], 2000)
    field, bend = FIELD.evaluate([G, XI], at), 0.17 * 2
    ds = at.assign({G: ("point", [30.0], {"normal_gravity": "GRS80"}), XI: ("point", [4.0])})
    old = ds.colloc.remove(FIELD)
    for name, value in (G, 30 - field[G].item()), (XI, 4 - field[XI].item() + bend):
        attrs = {k: v for k, v in old[name].attrs.items() if k != "normal_field_removed"}
        old[name] = "point", [value], attrs
    restored = old.colloc.restore(FIELD)
    assert (restored[G].item(), restored[XI].item()) == pytest.approx((30, 4), abs=0.005)
