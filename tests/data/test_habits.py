"""Ordinary habits with xarray and pandas give the right value, or a message with the cause."""

import cftime
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, scatter, stations, tracks, with_added

AT = xc.grid((11, 13, 41, 43), 1)


def predicted(ds, at=AT, **options):
    return ds.colloc.predict(G, at, **{"covariance": MODEL} | options)


def assert_same(a, b):
    for name in G, f"{G}_error":
        np.testing.assert_allclose(a[name].values, b[name].values, atol=1e-5)


@pytest.mark.parametrize("name", ["elevation", "Elev", "altitude", "upward"])
def test_a_height_under_another_name_is_used(name):
    ds, high = stations(80, height=(0, 3000)), xc.grid((11, 13, 41, 43), 1, 9000)
    assert_same(predicted(ds.drop_attrs().rename(height=name)), predicted(ds))
    assert_same(predicted(ds, high.drop_attrs().rename(height=name)), predicted(ds, high))


def test_depth_is_down_where_cf_says_so_and_is_the_waters_otherwise():
    ds = stations(80).drop_vars("height")
    depth = (), 800.0, {"standard_name": "depth", "positive": "down", "units": "m"}
    assert_same(predicted(ds.assign_coords(depth=depth)), predicted(ds.assign_coords(height=-800)))
    under_a_ship = predicted(ds.assign(depth=("point", np.full(80, 4000.0))))
    with pytest.raises(xc.CollocError, match="'z' may or may not hold them"):
        predicted(ds.assign(z=("point", np.full(80, 4000.0))))
    assert_same(under_a_ship, predicted(ds))


def test_a_satellites_altitude_is_not_the_height_of_the_sea():
    ds = stations(80, N, 0.05).drop_vars("height")
    attrs = {"standard_name": "height_above_reference_ellipsoid", "units": "m"}
    assert_same(predicted(ds.assign(alt=("point", np.full(80, 8e5), attrs))), predicted(ds))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_each_epoch_gets_its_own_result(is_lazy):
    first = xc.simulate(MODEL, xc.grid((10, 14, 40, 44), 0.5), G, noise=1)
    second = with_added(first, G, 5.0)
    both = xr.concat([first, second], pd.Index([2020, 2021], name="year"))
    result = predicted(both.chunk(year=1) if is_lazy else both)
    assert_same(result.sel(year=2020), predicted(first))
    assert_same(result.sel(year=2021), predicted(second))
    for pooling in lambda: both.colloc.fit(MODEL), lambda: both.colloc.thin(spacing=1):
        with pytest.raises(xc.CollocError, match="along 'year'"):
            pooling()


def test_a_variable_that_inherited_its_quantity_is_no_observation():
    ds = stations(80)
    both = ds.assign(less_30=ds[G].copy(data=ds[G].values - 30))
    with pytest.warns(xc.CollocWarning, match="'less_30' has the attributes"):
        assert_same(predicted(both), predicted(ds))
    with pytest.raises(xc.CollocError, match="Drop one"):
        both.colloc.declare("less_30", noise=1)


def test_a_products_own_geoid_is_no_observation():
    ds = stations(80, N, 0.05).rename({N: "ssh", f"{N}_error": "ssh_error"})
    attrs = {"standard_name": "geoid_height_above_reference_ellipsoid", "units": "m"}
    assert_same(predicted(ds.assign(geoid=("point", np.ones(80), attrs))), predicted(ds))


def test_fill_values_and_packing_are_decoded():
    ds = stations(80)
    packed = np.round((ds[G].values - 7) * 100).astype("i2")
    packed[:5] = -9999
    attrs = {"scale_factor": 0.01, "add_offset": 7.0, "_FillValue": -9999}
    decoded = ds.assign({G: ("point", packed / 100 + 7)}).isel(point=slice(5, None))
    assert_same(predicted(ds.assign({G: ("point", packed, attrs)})), predicted(decoded))


def test_observed_gravity_is_no_anomaly():
    with pytest.raises(xc.CollocError, match='quantity="gravity"'):
        predicted(with_added(stations(30), G, 980_000))


@pytest.mark.parametrize(
    ("unit", "per_mgal"),
    [
        ("milligalileo", 1),
        ("N kg-1", 1e-5),
        ("0.1 mGal", 10),
        ("meter / second ** 2", 1e-5),
        ("um.s-2", 10),
        ("1e-5 m s^-2", 1),
    ],
)
def test_units_as_udunits_and_pint_spell_them(unit, per_mgal):
    ds = stations(30)
    scaled = scatter(30).assign(g=("point", ds[G].values * per_mgal))
    scaled = scaled.colloc.declare("g", quantity=G, units=unit, noise=per_mgal)
    assert_same(predicted(scaled), predicted(ds))


def test_arrays_that_carry_their_unit():
    units = pint.UnitRegistry()
    assert xc.points([1.0], [2.0], np.array([3.0]) * units.km).height.item() == 3000
    ds = stations(30)
    in_si = ds.assign({G: ("point", ds[G].values * 1e-5 * units("m/s**2"))})
    assert_same(predicted(in_si), predicted(ds))
    with pytest.raises(xc.CollocError, match="plain number"):
        predicted(ds, cap=100 * units.km)


def test_bounds_that_were_left_behind():
    fine = xc.simulate(MODEL, xc.blocks((10, 14, 40, 44), 0.5), G, noise=1)
    with pytest.raises(xc.CollocError, match="After coarsen"):
        predicted(fine.coarsen(lon=2, lat=2).mean())
    with pytest.raises(xc.CollocError, match="change their bounds too"):
        predicted(stations(30), fine.assign_coords(lon=fine.lon.copy(data=fine.lon + 1)))


@pytest.mark.parametrize("late", [{"ellipsoid": "TOPEX"}, {"units": "cm"}, {"quantity": G}])
def test_what_a_removal_rests_on_cannot_be_declared_after_it(late):
    residuals = stations(30, N, 0.05).colloc.remove(xc.ReferenceField.builtin(20))
    with pytest.raises(xc.CollocError):
        residuals.colloc.declare(N, **late)
    assert residuals.colloc.declare(N, noise=0.1)[f"{N}_error"][0] == 0.1


def test_a_noise_follows_a_unit_that_is_declared_later():
    ds = xc.points([0], [0]).assign(h=("point", [100.0])).colloc.declare("h", quantity=N, noise=5)
    error = ds.colloc.declare("h", units="cm").h_error
    assert (error.item(), error.units) == (5, "cm")


def test_concat_of_residuals_and_other_values():
    field = xc.ReferenceField.builtin(60)
    a, b = (stations(60, seed=seed).colloc.restore(field) for seed in (0, 5))
    left, right = a.colloc.remove(field), b.colloc.remove(field)

    def joined(*parts):
        return predicted(xr.concat(parts, "point"), reference=field)

    assert_same(joined(left, right), joined(a, b))
    with pytest.raises(xc.CollocError, match=r"xc\.combine"):
        joined(left, b)
    for mixed in (b, left), (left, b.colloc.remove(field.truncate(20))):
        with pytest.raises(xc.CollocError, match="Join them with xc"):
            joined(*mixed)
    plain = [each.drop_vars("azimuth", errors="ignore") for each in (left, right)]
    assert joined(plain[0], plain[1].colloc.thin(spacing=1e-4)).observations_used == 120


def test_merged_or_edited_metadata_are_not_believed():
    first = predicted(stations(30), covariance=xc.TscherningRapp(100))
    second = stations(30).colloc.predict(N, AT, covariance=xc.Kaula())
    with pytest.raises(xc.CollocError, match="results were merged"):
        _ = xr.merge([first, second], compat="override").colloc.covariance
    del first.covariance_model.attrs["amplitude"]
    with pytest.raises(xc.CollocError, match="it was edited"):
        _ = first.colloc.covariance
    with pytest.raises(xc.CollocError, match="Upgrade xcolloc"):
        predicted(stations(30).assign_attrs(xcolloc_format=99))


def test_an_edited_solution_is_refused(tmp_path):
    stations(30).colloc.fit(MODEL, xc.ReferenceField.builtin(20)).to_netcdf(tmp_path / "a.nc")
    saved = xr.load_dataset(tmp_path / "a.nc")
    saved.assign(reference_real=saved.reference_real * 2).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xc.CollocError, match="edited or damaged"):
        xc.open_solution(tmp_path / "b.nc")


def test_compare_needs_the_same_heights_and_blocks():
    field, nodes = xc.ReferenceField.builtin(20), (2.5, 7.5, 2.5, 7.5)
    points = field.evaluate(G, xc.grid(nodes, 5))
    for other in xc.blocks((0, 10, 0, 10), 5), xc.grid(nodes, 5, height=250e3):
        with pytest.raises(xc.CollocError, match="at=other"):
            points.colloc.compare(field.evaluate(G, other))


def test_columns_of_pandas_are_written(tmp_path):
    when = pd.date_range("2020-01-01 02:00", periods=2, tz="Etc/GMT-2")
    table = pd.DataFrame({"lon": [11, 12], "lat": [41, 42], "time": when})
    at = table.assign(survey=pd.Categorical(["a", "b"])).to_xarray().set_coords(["survey", "time"])
    predicted(stations(30), at).colloc.write(tmp_path / "a.nc")
    saved = xr.load_dataset(tmp_path / "a.nc")
    assert saved.survey.values.tolist() == ["a", "b"]
    assert saved.time.values[0] == np.datetime64("2020-01-01T00:00")


def test_a_multiindex(tmp_path):
    stacked = xc.simulate(MODEL, AT, G, noise=1).stack(node=("lat", "lon"))
    assert xc.combine(stacked, stations(30)).sizes["point"] == 39
    predicted(stations(30), stacked, chunks=4).colloc.to_netcdf(tmp_path / "a.nc")
    expected = predicted(stations(30))[G].values.ravel()
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc")[G], expected)


def test_cftime_stays_dates():
    ds = tracks(arcs=2)
    dates = cftime.num2date(np.arange(ds.sizes["point"]), "seconds since 2015-03-01")
    thinned = ds.assign_coords(time=("point", dates)).colloc.thin(spacing=0.3, by_arc=True)
    assert set(thinned.time.values.astype("M8[D]")) == {np.datetime64("2015-03-01")}


def test_a_dataarray_is_pointed_to_its_dataset():
    with pytest.raises(AttributeError, match="to_dataset"):
        stations(3)[G].colloc.predict(G, AT)
