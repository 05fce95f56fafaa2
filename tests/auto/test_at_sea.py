import dask
import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import (
    G,
    N,
    as_published,
    blunders,
    close_to_published,
    normalised_errors,
    repeat_passes,
    rms,
    with_added,
)
from xcolloc.cli import main

FIELD = xc.ReferenceField.builtin(name="EGM2008")
SIGNAL = xc.TscherningRapp(200, 24, 0.9985).residual_to(FIELD)
REGION = (0, 2, -12, -10)
AT = xc.grid((0.4, 1.6, -11.6, -10.4), 0.06)


def observed(at, quantity=N, noise=0.0):
    """Raw values: no noise is declared, and nothing says that a field was ever removed."""
    ds = xc.simulate(SIGNAL, at, quantity, noise=noise).colloc.restore(FIELD)
    return at.assign({quantity: (ds[quantity].dims, ds[quantity].values)})


def with_sea_level(ds, rng):
    return with_added(ds, N, 0.6 + rng.normal(0, 0.1, ds.arc.values.max() + 1)[ds.arc.values])


@pytest.fixture(scope="module")
def truth():
    return observed(AT, G)


@pytest.fixture(scope="module")
def passes():
    ds = observed(repeat_passes(REGION, 8, 4), noise=0.03)
    return with_sea_level(ds, np.random.default_rng(2))


@pytest.fixture(scope="module")
def result(passes):
    return passes.colloc.estimate(G, AT, progress=False)


@pytest.mark.slow
def test_sea_level_and_blunders_cost_little(truth, rng):
    clean = observed(repeat_passes(REGION, 8, 30), noise=0.03)
    dirty = with_added(with_sea_level(clean, rng), N, blunders(clean.sizes["point"], 0.002, 30))
    best, found = (ds.colloc.estimate(G, AT) for ds in (clean, dirty))
    cost = rms(found[G] - truth[G]) / rms(best[G] - truth[G])
    assert as_published(cost, 1.02)
    assert close_to_published(rms(normalised_errors(found, truth, G)), 0.93)


@pytest.mark.slow
def test_what_it_chose_gives_the_same_through_predict(passes, result):
    names = {"xc": xc, "ds": passes, "at": AT, "result": result}
    exec(result.same_as, names)
    for name in G, f"{G}_error":
        np.testing.assert_allclose(names["same"][name], result[name], atol=1e-6)
    assert "EGM2008" in result.choices and "an arc (fitted)" in result.choices


@pytest.mark.slow
def test_it_is_lazy_and_finds_the_arcs_itself(passes, result, tmp_path):
    seconds = 3000 * passes.arc.values + np.arange(passes.sizes["point"])
    ds = passes.drop_vars("arc").assign_coords(time=("point", seconds.astype("datetime64[s]")))
    lazy = ds.chunk(point=200).colloc.estimate(G, AT, chunks={"lat": 8})
    assert dask.is_dask_collection(lazy[G]) and "split_arcs" in lazy.same_as
    lazy.colloc.to_netcdf(tmp_path / "a.nc", resume=True)
    again = xr.load_dataset(tmp_path / "a.nc")
    assert rms((again[G] - result[G]) / result[f"{G}_error"]) < 0.05


def test_what_is_given_is_kept(passes, truth, capsys):
    noise = xc.Noise(0.03, offset=0.1)
    residuals = passes.colloc.declare(N, noise=noise).colloc.remove(FIELD)
    found = residuals.colloc.estimate(G, AT, covariance=SIGNAL)
    assert found.colloc.covariance == SIGNAL
    assert f"noise of {N}: as declared" in capsys.readouterr().out
    assert 0.8 < rms(normalised_errors(found, truth, G)) < 1.2


@pytest.mark.slow
def test_each_cruise_gets_a_bias_and_the_ship_its_own_noise(passes, result, truth):
    along = np.linspace(0.2, 1.8, 150)
    cruises = [
        with_added(observed(xc.points(along, lat + 0 * along), G, noise=1.5), G, bias)
        for lat, bias in ((-11.3, 12.0), (-10.7, -20.0))
    ]
    cruises = [each.assign_coords(arc=("point", np.zeros(150, int))) for each in cruises]
    both = xc.combine(passes, *cruises).colloc.estimate(G, AT, progress=False)
    assert f"a bias for each cruise of {G}" in both.choices
    white = float(both.choices.split(f"noise of {G}: ")[1].split()[0])
    assert white == pytest.approx(1.5, rel=0.2)
    on_lines = {"lat": [-11.3, -10.7], "method": "nearest"}
    with_ship, without = (rms((each[G] - truth[G]).sel(**on_lines)) for each in (both, result))
    assert with_ship < 0.5 * without


@pytest.mark.slow
def test_a_geoid_keeps_the_dynamic_topography_and_says_so(passes):
    found = passes.colloc.estimate(N, AT, progress=False)
    assert "includes the dynamic topography" in found[N].comment
    assert float((found[N] - observed(AT)[N]).mean()) == pytest.approx(0.6, abs=0.06)


def test_land_and_gaps_are_flagged(passes):
    at = xc.points([1, 8, 16], [-11, -11, -11])
    found = passes.colloc.estimate(G, at, progress=False)
    assert found.on_land.values.tolist() == [0, 0, 1]
    assert found.far_from_data.values.tolist() == [0, 1, 1]


def test_the_gaps_of_a_35_day_orbit_are_no_holes():
    passes = xc.open_sample()
    passes = passes.isel(point=((abs(passes.lon - 295) < 2) & (abs(passes.lat - 33) < 2)).values)
    last = passes.isel(point=int(passes.lat.values.argmax()))
    # Such an orbit crosses the equator northward every 0.72°.
    at = xc.points([last.lon.item()] * 2, last.lat.item() + np.array([0.36, 0.6]))
    model = xc.TscherningRapp().above(2190)
    found = passes.colloc.estimate(G, at, covariance=model, check=False, progress=False)
    assert found.far_from_data.values.tolist() == [0, 1]


@pytest.mark.slow
def test_the_command_covers_the_data_with_a_grid(passes, tmp_path, capsys):
    passes.to_netcdf(tmp_path / "passes.nc")
    assert main(["estimate", str(tmp_path / "passes.nc"), "-o", str(tmp_path / "a.nc")]) == 0
    found = xr.load_dataset(tmp_path / "a.nc")
    assert "target: xc.grid" in capsys.readouterr().out
    assert found.lat.min() <= passes.lat.min() and found.lat.max() >= passes.lat.max()
    assert 0.8 < rms(normalised_errors(found, observed(found[[G]].drop_vars(G), G), G)) < 1.2


@pytest.mark.slow
def test_where_noise_hides_the_short_waves_the_errors_still_allow_for_them(sample):
    """EGM2008, from which the sample is made, has over 10 mGal here above degree 360."""
    assert sample.colloc.estimate(G, xc.points(292, 33), reference=FIELD)[f"{G}_error"].item() > 6


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reference": "EGM"}, "xc.ReferenceField"), ({"at": AT, "spacing": 1}, "not both")],
)
def test_refusals(passes, options, message):
    with pytest.raises(xc.CollocError, match=message):
        passes.colloc.estimate(G, **options)
