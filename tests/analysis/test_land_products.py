"""Observed gravity reduced, the geoid from the quasigeoid, and the fit to levelling."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import xcolloc as xc
from tests.support import MODEL, G, N, rms, scatter, stations, with_added

Z = "height_anomaly"
FIELD = xc.ReferenceField.builtin(name="EGM2008")


def textbook_normal_gravity(lat, height):
    """GRS80 in mGal: Somigliana's formula and the second-order series in height (Moritz 1980)."""
    sin2 = np.sin(np.radians(lat)) ** 2
    surface = 978032.67715 * (1 + 0.001931851353 * sin2) / np.sqrt(1 - 0.00669438002290 * sin2)
    return surface - (0.3087691 - 0.0004398 * sin2) * height + 7.2125e-8 * height**2


@pytest.fixture
def observed():
    at = xc.points([20, 21, 22], [-30, 0, 60], [0, 1000, 2000])
    gravity = textbook_normal_gravity(at.lat, at.height).values + np.array([10, 20, 30])
    return at.assign(g=("point", gravity / 1e5)).colloc.declare(
        "g", quantity="gravity", units="m s-2", noise=2e-6
    )


def test_anomalies_disturbances_and_the_plate(observed):
    reduced = observed.colloc.reduce_gravity(density=2400)
    np.testing.assert_allclose(reduced[G], [10, 20, 30], atol=0.03)
    plate = 0.04193e-3 * 2400 * observed.height
    np.testing.assert_allclose(reduced.bouguer_anomaly, reduced[G] - plate, atol=0.05)
    assert list(reduced.colloc.noise) == [G]
    assert reduced.colloc.noise[G].white == pytest.approx(0.2)
    lazy = observed.chunk(2).colloc.reduce_gravity(heights="ellipsoid", atmosphere=True)
    assert lazy.gravity_disturbance.chunks
    # The table of GRS80.
    np.testing.assert_allclose(
        lazy.gravity_disturbance - reduced[G], [0.87, 0.77, 0.68], atol=0.012
    )


def test_the_complete_bouguer_anomaly_of_bare_terrain_is_flat():
    terrain = xc.Terrain(xc.open_sample("terrain"), radius=30e3)
    at = terrain.surface(scatter(40, (10.2, 10.8, 46.2, 46.8)))
    attraction = terrain.evaluate("gravity_disturbance", at, kind="topography").gravity_disturbance
    ds = at.assign(gravity=textbook_normal_gravity(at.lat, at.height) + attraction.values)
    simple, complete = (
        ds.colloc.reduce_gravity(terrain=t).bouguer_anomaly for t in (None, terrain)
    )

    def cap(radius):
        return 0.11197 * at.height * (1 - at.height / (2 * radius) + radius / (2 * 6371e3))

    # What is left is the rock that the reduction assumes from 30 km out to 166.7.
    beyond = cap(166.7e3) - cap(30e3)
    assert rms(complete + beyond) < 0.1 < 1 < rms(simple + beyond)


def test_what_is_not_observed_gravity_is_refused(observed):
    with pytest.raises(xc.CollocError, match="reduce_gravity"):
        observed.colloc.predict(G, observed, covariance=MODEL)
    with pytest.raises(xc.CollocError, match="about 980,000"):
        observed.colloc.declare("g", units="mGal").colloc.reduce_gravity()
    with pytest.raises(xc.CollocError, match="height of each station"):
        observed.drop_vars("height").colloc.reduce_gravity()


def test_geoid_height_on_land_is_labelled_and_to_geoid_gives_the_geoid(tmp_path):
    at = xc.grid((11, 12, 41, 42), 0.5, height=2000)
    result = stations(100, height=(2000, 2000)).colloc.predict([N, G], at, covariance=MODEL)
    assert "height anomaly" in result[N].long_name
    geoid = result.colloc.to_geoid(
        xc.Terrain(xc.grid((10, 13, 40, 43), 1, np.full((4, 4), 2e3)).height)
    )
    separation = (result[G] - 0.1119 * 2000) * 2000 / 980_000
    np.testing.assert_allclose(geoid[N] - geoid[Z], separation, atol=1e-3)
    geoid.colloc.write(tmp_path / "b.isg", variable=N)
    result.colloc.write(tmp_path / "a.isg")
    assert ": geoid" in (tmp_path / "a.isg").read_text()
    for name in "a.isg", "b.isg":
        np.testing.assert_allclose(xc.read_grid(tmp_path / name)[N], geoid[N], atol=1e-4)
    xr.testing.assert_equal(geoid.colloc.to_geoid(), geoid)
    with pytest.raises(xc.CollocError, match="needs gravity_anomaly"):
        result[[N]].colloc.to_geoid()


def datum(at):
    return 0.8 + 0.1 * (at.lon.values - 12) + 0.06 * np.sin(3 * at.lat.values + 0 * at.lon.values)


@pytest.fixture(scope="module")
def model():
    return FIELD.truncate(120).evaluate(Z, xc.grid((10, 14, 40, 44), 0.1))


def benchmarks(count, seed=0):
    at = scatter(count, seed=seed)
    noise = np.random.default_rng(seed).normal(0, 0.01, count)
    return with_added(FIELD.truncate(120).evaluate(Z, at), Z, datum(at) + noise)


def test_the_hybrid_surface_meets_new_benchmarks_through_proj(model, tmp_path):
    marks = with_added(benchmarks(80), Z, 0.3 * (np.arange(80) == 7))
    with pytest.warns(xc.CollocWarning, match=r"rows \[7\]"):
        hybrid = model.colloc.fit_levelling(marks)
    assert hybrid.benchmark_residual[7] == pytest.approx(0.3, abs=0.04)
    assert hybrid.benchmark_noise == pytest.approx(0.01, rel=0.3)
    assert 0.01 < hybrid.leave_one_out_rms < 0.018
    truth = datum(model.stack(point=("lat", "lon"))).reshape(41, 41)
    assert 0.6 < rms((hybrid.corrector - truth) / hybrid[f"{Z}_error"]) < 1.3
    hybrid.colloc.write(tmp_path / "a.gtx")
    new, shift = benchmarks(50, 1), f"+proj=vgridshift +grids={tmp_path / 'a.gtx'} +multiplier=1"
    found = pyproj.Transformer.from_pipeline(shift).transform(new.lon, new.lat, 0 * new.lon)[2]
    assert rms(found - new[Z].values) < 0.018
    hybrid.colloc.write(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").benchmark_blunder.sum() == 1


def test_the_corrector_has_the_most_probable_shape(model):
    """The oracle is the normal density of contrasts, times the priors, and a simplex search."""
    marks = benchmarks(30)
    hybrid = model.colloc.fit_levelling(marks, trend="constant")
    lon, lat = np.radians([marks.lon, marks.lat])
    places = 6371e3 * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    chords, contrasts = cdist(places.T, places.T), np.diff(np.eye(30), axis=0)
    values, typical = contrasts @ hybrid.benchmark_misfit.values, np.log([0.03, 30e3, 0.015])

    def cost(logarithms):
        signal, length, noise = np.exp(logarithms)
        matrix = signal**2 * (1 + chords / length) * np.exp(-chords / length) + noise**2 * np.eye(
            30
        )
        density = multivariate_normal.logpdf(values, cov=contrasts @ matrix @ contrasts.T)
        return -density - norm.logpdf(logarithms, typical, [1.5, 1.0, 0.8]).sum()

    fitted = hybrid.corrector_signal, hybrid.corrector_length, hybrid.benchmark_noise
    best = minimize(cost, typical, method="Nelder-Mead").x
    np.testing.assert_allclose(fitted, np.exp(best), rtol=0.03)


def test_one_benchmark_shifts_and_those_outside_are_reported(model):
    marks = benchmarks(2).assign_coords(lon=lambda ds: ds.lon + np.array([0, 20]))
    with pytest.warns(xc.CollocWarning, match="1 benchmarks lie outside"):
        hybrid = model.colloc.fit_levelling(marks)
    np.testing.assert_allclose(hybrid.corrector, datum(marks)[0], atol=0.01)


def test_a_plane_through_benchmarks_on_one_line_is_refused(model):
    marks = benchmarks(12)
    marks = marks.assign_coords(lon=marks.lon.copy(data=np.full(12, marks.lon.values[0])))
    with pytest.raises(xc.CollocError, match="on one line"):
        model.colloc.fit_levelling(marks, trend="plane")


def test_compare_takes_out_a_plane_or_four_parameters():
    marks = benchmarks(30)
    lon, lat = np.radians([marks.lon, marks.lat])
    shifted = with_added(marks, Z, 1 + 30 * np.cos(lat) * np.cos(lon) + 20 * np.sin(lat))
    left = [
        float(shifted.colloc.compare(marks, trend=t).rms)
        for t in (None, "plane", "four_parameters")
    ]
    assert left[0] > 30 and 1e-3 < left[1] < 0.03 and left[2] < 1e-8


def test_w0_gives_the_usual_offset_of_egm96(tmp_path):
    """Lemoine et al. (1998) give −0.53 m for W₀ = 62,636,856.88 m²/s²."""
    at, field = xc.points(10, 45), xc.ReferenceField.builtin(20, w0=62_636_856.88)
    shift = field.evaluate([N, G], at) - xc.ReferenceField.builtin(20).evaluate([N, G], at)
    assert shift[N] == pytest.approx(-0.53, abs=0.005)
    assert shift[G] == pytest.approx(0.3086 * 0.53, abs=0.003)
    solution = stations(30).colloc.fit(MODEL, field)
    solution.to_netcdf(tmp_path / "a.nc")
    assert xc.open_solution(tmp_path / "a.nc").reference == field != xc.ReferenceField.builtin(20)
