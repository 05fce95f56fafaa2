"""Benchmarks, the two surfaces, and converted heights. All data are simulated."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G, N, rms, scatter
from xcolloc.cli import main

Z = "height_anomaly"
REGION = 10.1, 10.9, 46.1, 46.9


def surface(lon, lat):
    return 48 + 2 * np.sin(3 * np.asarray(lon)) * np.cos(2 * np.asarray(lat))


def geoid_on(at):
    values = surface(*xr.broadcast(at.lon, at.lat))
    dims = xr.broadcast(at.lon, at.lat)[0].dims
    return at.assign({N: (dims, values), f"{N}_error": (dims, 0.03 + 0 * values)})


GEOID = geoid_on(xc.grid((10, 11, 46, 47), 0.05))
GNSS = scatter(20, REGION, height=(500, 2500)).drop_vars("azimuth")
MARKS = GNSS.drop_vars("height").assign({N: ("point", surface(GNSS.lon, GNSS.lat) + 0.4)})


@pytest.mark.parametrize(
    "geoid",
    [
        GEOID,
        GEOID.isel(lat=slice(None, None, -1)).transpose("lat", "lon").chunk(),
        geoid_on(xc.grid((570e3, 660e3, 5090e3, 5210e3), 3000, crs=32632)),
    ],
)
def test_gnss_heights_become_levelled_ones_and_come_back(geoid):
    points = GNSS.assign(height_error=("point", np.full(20, 4.0), {"units": "cm"}))
    levelled = geoid.colloc.convert_heights(points)
    np.testing.assert_allclose(
        levelled.height, GNSS.height - surface(GNSS.lon, GNSS.lat), atol=1e-4
    )
    np.testing.assert_allclose(levelled.height_error, 0.05)
    np.testing.assert_array_equal(levelled.ellipsoidal_height, GNSS.height)
    back = geoid.colloc.convert_heights(levelled, to="ellipsoid")
    np.testing.assert_allclose(back.height, GNSS.height, atol=1e-9)
    with pytest.raises(xc.CollocError, match="above sea level already"):
        geoid.colloc.convert_heights(levelled)
    with pytest.raises(xc.CollocError, match="1 points lie outside the surface"):
        geoid.colloc.convert_heights(xc.points([10.5, 11.4], [46.5, 46.5], 900))


def test_feet_gaps_other_ellipsoids_and_holes():
    feet = xr.Dataset(
        {"h": ("point", [3000.0, np.nan, 10.0], {"units": "ft", "standard_name": "altitude"})},
        {"lon": ("point", [10.5, 10.5, np.nan]), "lat": ("point", [46.5] * 3)},
    )
    heights = GEOID.colloc.convert_heights(feet).height.values
    np.testing.assert_allclose(heights, [914.4 - surface(10.5, 46.5), np.nan, np.nan])
    on_topex = GEOID.colloc.declare(N, ellipsoid="TOPEX").colloc.convert_heights(feet)
    assert on_topex.height[0] - heights[0] == pytest.approx(0.707, abs=0.002)
    assert GEOID[[N]].colloc.convert_heights(feet).height_error.isnull().all()
    with pytest.raises(xc.CollocError, match="in its holes"):
        GEOID.where(abs(GEOID.lon - 10.5) > 0.01).colloc.convert_heights(feet)


def test_the_command_goes_both_ways_and_agrees_with_proj(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    GEOID.colloc.write("geoid.nc"), GEOID.colloc.write("geoid.gtx"), GNSS.colloc.write("gnss.csv")
    assert main(["heights", "geoid.nc", "gnss.csv", "-o", "levelled.csv"]) == 0
    assert "20 rows of orthometric height; errors up to 0.030 m" in capsys.readouterr().out
    shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={tmp_path / 'geoid.gtx'}")
    by_proj = shift.transform(GNSS.lon.values, GNSS.lat.values, GNSS.height.values)[2]
    # PROJ interpolates linearly.
    np.testing.assert_allclose(xc.read_table("levelled.csv").height, by_proj, atol=0.01)
    assert main(["heights", "geoid.gtx", "levelled.csv", "-o", "back.csv"]) == 0
    np.testing.assert_allclose(xc.read_table("back.csv").height, GNSS.height, atol=1e-4)
    assert main(["heights", "geoid.nc", "gnss.csv", "-o", "gnss.csv"]) == 1


@pytest.mark.parametrize(
    ("factor", "message"),
    [(-1, "wrong sign"), (1 / 0.3048, "not the metre"), (0.3048, "not in feet"), (100, "unit")],
)
def test_benchmarks_with_the_wrong_sign_or_unit_are_refused(factor, message):
    with pytest.raises(xc.CollocError, match=message):
        GEOID.colloc.fit_levelling(MARKS * factor)


@pytest.mark.slow
def test_a_small_geoid_shows_a_wrong_sign_or_unit_too():
    for level, factor, message in (0, -1, "wrong sign"), (20, 1 / 0.3048, "are in feet"):
        lower = float(MARKS[N].median()) - level
        with pytest.raises(xc.CollocError, match=message):
            (GEOID[[N]] - lower).colloc.fit_levelling((MARKS - lower) * factor)
    with pytest.warns(xc.CollocWarning, match=r"\+7.4 m off the surface"):
        GEOID.colloc.fit_levelling(MARKS + 7)


def test_a_surface_is_moved_to_that_of_the_benchmarks_before_the_fit():
    """Hills make a gap that is too rough for any corrector."""
    hills = 1500 + 900 * np.sin(17 * GEOID.lon) * np.cos(13 * GEOID.lat)
    gap = -150 * hills / 980_400
    gravity = {G: 0.11197 * hills - 150}
    geoid = GEOID.assign_coords(height=hills).assign(gravity)
    quasigeoid = geoid.drop_vars([N, f"{N}_error"]).assign({Z: geoid[N] - gap})
    rows = {
        axis: xr.Variable("point", np.arange(20) * step % 21)
        for axis, step in (("lon", 1), ("lat", 8))
    }
    marks = {N: geoid[[N]].isel(rows) + 0.4, Z: quasigeoid[[Z]].isel(rows) + 0.4}
    for given, name, truth in (quasigeoid, N, geoid), (geoid, Z, quasigeoid):
        hybrid = given.colloc.fit_levelling(marks[name].colloc.declare(name, noise=0.005))
        np.testing.assert_allclose(hybrid[name] - truth[name], 0.4, atol=1e-3)
        assert hybrid[name].surface == "hybrid " + "quasi" * (name == Z) + "geoid"
    misnamed = marks[Z].rename({Z: N}).colloc.declare(N, noise=0.005)
    assert quasigeoid.colloc.fit_levelling(misnamed)[Z].surface == "hybrid quasigeoid"


def in_the_alps(count, seed):
    """The field is the Earth's, and the Bouguer anomaly about that of the Alps."""
    at = scatter(count, REGION, seed, height=(600, 2800)).drop_vars("azimuth")
    zeta = xc.ReferenceField.named("EGM2008-rebuilt").evaluate(Z, at)[Z].values
    return at, zeta, -160 * at.height.values / 980_000


@pytest.mark.slow
@pytest.mark.parametrize("is_geoid", [True, False])
def test_estimate_finds_which_surface_benchmarks_are_on(is_geoid, rng):
    (at, zeta, gap), (new, new_zeta, new_gap) = in_the_alps(40, 0), in_the_alps(30, 1)
    marks = at.assign({N: ("point", zeta + is_geoid * gap + rng.normal(0, 0.01, 40))})
    result = marks.colloc.estimate([N, Z, G], new, progress=False, check=False)
    assert result[N].surface == "geoid" and ("taken as height anom" in result.choices) != is_geoid
    assert np.std(new_gap) > 0.09
    assert rms(result[N] - new_zeta - new_gap) < (0.04 if is_geoid else 0.07)
    # Unconverted it would be 0.28 m. The true Bouguer anomaly is not quite the model's.
    assert rms(result[Z] - new_zeta) < 0.07
    np.testing.assert_array_equal(result.colloc.to_geoid()[N], result[N])


def test_a_prediction_from_geoid_benchmarks_is_not_converted_again():
    marks = MARKS.assign_coords(height=GNSS.height).colloc.declare(N, noise=0.001)
    model = xc.TscherningRapp(s=0.999)
    result = marks.colloc.predict([N, G], GNSS, covariance=model)
    both = result.colloc.to_geoid()
    np.testing.assert_allclose(both[N], marks[N], atol=0.002)
    bouguer = result[G] - 0.11197 * GNSS.height
    np.testing.assert_allclose(both[N] - both[Z], bouguer * GNSS.height / 980_500, atol=0.002)
    assert marks.chunk().colloc.predict(N, GNSS, covariance=model)[N].surface == "geoid"
    both = marks.colloc.fit(model).predict([Z, G], GNSS).colloc.to_geoid()
    np.testing.assert_allclose(both[N], marks[N], atol=0.002)


def test_heights_in_a_national_datum_need_a_fitted_geoid():
    geoid = xc.ReferenceField.builtin().evaluate("geoid_height", xc.grid((-107, -106, 32, 33), 0.2))
    points = xc.points(-106.5, 32.5, 1191.1)
    points.height.attrs["vertical_datum"] = "NAVD88"
    with pytest.raises(xc.CollocError, match="national system NAVD88"):
        geoid.colloc.convert_heights(points, to="ellipsoid")
