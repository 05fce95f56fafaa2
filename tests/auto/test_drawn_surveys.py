"""`estimate` on simulated surveys whose truth is Newton's law."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.drawn import BOUGUER, MOST_OF_THE_SPLINE, MOST_OFF, Drawn
from tests.support import G, point_mass, rms, scatter, slow_except

# Scattered stations, with Bouguer anomalies.
SCATTERED = Drawn.of(98)


@functools.cache
def result_of_all():
    return SCATTERED.estimate()


# 61 is smooth with no white noise. 74 is two cruises in one table, on lines that make a lattice.
# 165 has white noise on a field that ends at degree 2190, as if it were filtered.
@pytest.mark.parametrize("seed", slow_except([*range(12), 61, 74, 165], 0))
def test_a_drawn_survey_is_mapped_with_true_errors(seed):
    verdict = Drawn.of(seed).verdict()
    assert verdict.of_the_spline < MOST_OF_THE_SPLINE and not verdict.warnings
    assert 1 / MOST_OFF < verdict.true_over_stated < MOST_OFF


@pytest.mark.slow
def test_a_level_that_a_ship_and_a_grid_agree_on_is_kept():
    drawn = Drawn.of(4015)
    assert drawn.form == "with a grid"
    result = drawn.estimate(drawn.ds.assign({drawn.quantity: drawn.ds[drawn.quantity] + 20}))
    assert np.mean(result[drawn.quantity].values - drawn.truth) == pytest.approx(20, abs=1)


@pytest.mark.slow
@pytest.mark.xfail(reason="known shortfalls: their errors are off by over a factor of two")
@pytest.mark.parametrize("seed", [103, 1077, 4099])
def test_surveys_that_are_still_wrong(seed):
    assert not Drawn.of(seed).verdict().is_wrong


@pytest.mark.slow
def test_more_data_make_it_better():
    half = SCATTERED.estimate(SCATTERED.ds.isel(point=slice(None, None, 2)))
    assert SCATTERED.miss(result_of_all()) < SCATTERED.miss(half)


@pytest.mark.slow
def test_copied_rows_change_nothing():
    ds = SCATTERED.ds
    result = SCATTERED.estimate(xr.concat([ds, ds.isel(point=slice(200))], "point"))
    xr.testing.assert_allclose(result, result_of_all())
    assert "200 rows repeat others" in result.choices


@pytest.mark.slow
def test_split_files_do_no_harm():
    files = [SCATTERED.ds.isel(point=slice(k, None, 3)) for k in range(3)]
    for number, each in enumerate(files):
        each.encoding["source"] = f"day{number}.csv"
    result = SCATTERED.estimate(xc.combine(*files))
    # The fit draws other patches from three variables than from one, and so differs a little.
    assert SCATTERED.miss(result) < 1.05 * SCATTERED.miss(result_of_all())


@pytest.mark.slow
def test_a_thousandth_of_the_size_gives_the_same_picture():
    flat = replace(SCATTERED, base=0.0, stations=SCATTERED.stations * [1, 1, 0])
    flat = replace(flat, targets=flat.targets * [1, 1, 0], sources=flat.sources - [0, 0, 0.05])
    surveys = [replace(flat, width=width) for width in (40e3, 40.0)]
    wide, tiny = results = [each.estimate() for each in surveys]
    assert rms(wide[BOUGUER].values - tiny[BOUGUER].values) < 0.5 * rms(tiny[f"{BOUGUER}_error"])
    for survey, result in zip(surveys, results, strict=True):
        assert survey.miss(result) == pytest.approx(rms(result[f"{BOUGUER}_error"]), rel=0.2)


@pytest.fixture(scope="module")
def buried_sphere():
    def field(name, at):
        return point_mass(name, at, 3e11, 10.015, 0.015, 400)

    stations = scatter(400, (10, 10.03, 0, 0.03)).drop_vars("azimuth")
    values = field(G, stations) - 80 + np.random.default_rng(0).normal(0, 0.02, 400)
    return stations.assign({BOUGUER: ("point", values)}), field


@pytest.mark.slow
def test_the_gradients_of_a_bouguer_map(buried_sphere):
    (ds, field), at = buried_sphere, scatter(60, (10.008, 10.022, 0.008, 0.022), seed=5)
    names = ["gradient_uu", "gradient_nu", "gradient_eu", "gradient_uv"]
    result = ds.colloc.estimate([BOUGUER, *names], at, progress=False)
    for name in names:
        miss = rms(result[name].values - field(name, at))
        assert miss < 0.22 * rms(field(name, at))
        assert miss < 2 * rms(result[f"{name}_error"])
        assert "not of the Earth's whole field" in result[name].comment
    alone = ds.colloc.estimate("gradient_uu", at, progress=False)
    np.testing.assert_allclose(alone.gradient_uu, result.gradient_uu, atol=1)


@pytest.mark.slow
def test_a_bouguer_map_is_continued_upward(buried_sphere):
    (ds, field), at = buried_sphere, xc.grid((10.008, 10.022, 0.008, 0.022), 0.002)
    result = ds.colloc.estimate(BOUGUER, at, height=200, progress=False).stack(point=["lat", "lon"])
    above = xc.points(result.lon.values, result.lat.values, 200)
    misses = result[BOUGUER].values + 80 - field(G, above)
    # What lies beyond the survey cannot be told from its level, and shifts the whole map.
    assert misses.std() < 0.05 * field(G, above).std()
    assert rms(misses) < 2 * rms(result[f"{BOUGUER}_error"])


def test_a_bouguer_map_has_no_geoid(buried_sphere):
    with pytest.raises(xc.CollocError, match="does not follow from bouguer_anomaly"):
        buried_sphere[0].colloc.estimate([BOUGUER, "geoid_height"])


@pytest.mark.slow
def test_a_survey_on_a_local_base_keeps_its_level(buried_sphere):
    (ds, field), at = buried_sphere, scatter(60, (10.008, 10.022, 0.008, 0.022), seed=5)
    result = ds.rename({BOUGUER: G}).colloc.estimate(G, at, progress=False)
    assert rms(result[G].values + 80 - field(G, at)) < 2 * rms(result[f"{G}_error"]) < 0.3
    assert "level: the data lie" in result.choices
