import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, scatter, stations

AT = scatter(5, seed=9)


def predicted(ds, **options):
    return ds.colloc.predict(G, AT, covariance=MODEL, **options)


def same(a, b, within=1e-9):
    for name in G, f"{G}_error":
        assert a[name].values == pytest.approx(b[name].values, abs=within)


@pytest.fixture
def ds():
    plain = stations(60)
    return xr.Dataset(
        {name: ("row", plain[name].values) for name in ("lon", "lat", G, f"{G}_error")}
    )


def test_positions_by_name_in_any_case_or_by_attributes(ds):
    same(predicted(ds.rename(lon="LONGITUDE", lat="Lat")), predicted(ds))
    other = ds.rename(lon="x", lat="y")
    other.x.attrs["units"], other.y.attrs["standard_name"] = "degrees_east", "latitude"
    same(predicted(other.assign(lat=("row", np.zeros(60)))), predicted(ds))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("m s-2", 1e-5), ("m/s^2", 1e-5), ("µGal", 1e3), ("Gal", 1e-3), ("MGAL", 1)],
)
def test_units_are_honoured(ds, unit, factor):
    other = (
        ds[["lon", "lat"]]
        .assign(g=ds[G] * factor)
        .colloc.declare("g", quantity=G, units=unit, noise=factor)
    )
    same(predicted(other), predicted(ds))


def test_noise_as_number_array_or_name(ds):
    bare = ds.rename({f"{G}_error": "sigma"})
    for noise in 1, np.ones(60), "sigma", bare.sigma:
        same(predicted(bare.colloc.declare(G, noise=noise)), predicted(ds))


def test_declaring_changes_nothing_in_place_and_survives_a_copy(ds, tmp_path):
    bare = ds.rename({G: "g"}).drop_vars(f"{G}_error")
    before, declared = bare.copy(deep=True), bare.colloc.declare("g", quantity=G, noise=1)
    xr.testing.assert_identical(bare, before)
    declared.copy(deep=True).isel(row=slice(None)).to_netcdf(tmp_path / "a.nc")
    same(predicted(xr.load_dataset(tmp_path / "a.nc")), predicted(ds))


def test_rows_with_nan_are_left_out_and_counted(ds):
    holed = ds.copy(deep=True)
    for row, name in enumerate(("lon", "lat", G, f"{G}_error")):
        holed[name][row] = np.nan
    result = predicted(holed)
    same(result, predicted(ds.isel(row=slice(4, None))))
    assert (result.observations_used, result.observations_left_out) == (56, 4)


def test_grids_in_any_orientation_and_precision():
    grid = xc.simulate(MODEL, xc.grid((10, 14, 40, 44), 0.4), G, noise=1)
    flat = grid.stack(row=("lat", "lon")).reset_index("row")
    same(predicted(flat), predicted(grid))
    same(predicted(grid.isel(lat=slice(None, None, -1)).transpose("lon", "lat")), predicted(grid))
    same(
        predicted(grid.assign_coords(lon=grid.lon.astype("f4"), lat=grid.lat.astype("f4"))),
        predicted(grid),
        1e-3,
    )


def test_block_means_are_observations_only_when_they_say_so():
    means = xc.simulate(MODEL, xc.blocks((10, 14, 40, 44), 1), G, noise=0)
    assert means.colloc.predict(G, means, covariance=MODEL)[G].values == pytest.approx(
        means[G].values, abs=1e-3
    )
    centres = xc.grid((10.5, 13.5, 40.5, 43.5), 1)
    assert means.colloc.predict(G, centres, covariance=MODEL)[f"{G}_error"].min() > 3
    del means[G].attrs["cell_methods"]
    assert means.colloc.predict(G, centres, covariance=MODEL)[f"{G}_error"].max() < 0.01


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds.drop_vars("lat"), "no latitude.*Rename"),
        (lambda ds: ds.assign(latitude=ds.lat), "'lat' and 'latitude'"),
        (lambda ds: ds.assign(lat=ds.lat * 0 + 95), "latitude of 95.*swapped"),
        (lambda ds: ds.drop_vars(f"{G}_error"), "declare"),
        (lambda ds: ds.rename({G: "g"}), "No observations.*declare"),
        (lambda ds: ds.assign({G: ds[G].assign_attrs(units="furlong")}), "furlong.*not known"),
        (lambda ds: ds.assign({G: ds[G].assign_attrs(units="cm")}), "measures length"),
        (lambda ds: ds.assign({G: ds[G] * np.nan}), "No usable"),
        (lambda ds: ds.assign({G: ds[G] * np.inf}), "infinite"),
        (lambda ds: ds.assign({f"{G}_error": -ds[f"{G}_error"]}), "negative"),
        (lambda ds: ds.isel(row=slice(0)), "No usable"),
        (lambda ds: ds.assign({G: ds[G].astype(str)}), "not numbers"),
        (lambda ds: ds.colloc.declare(G, quantity="weight"), "Unknown quantity"),
        (lambda ds: ds.colloc.declare("g"), "no variable"),
        (lambda ds: ds.colloc.declare(G, noise=[1, 2]), "shape"),
        (lambda ds: ds.colloc.declare(G, noise=-np.eye(60)), "positive semi-definite"),
        (lambda ds: ds.colloc.declare(G, quantity="along_track_slope", units="urad"), "azimuth"),
    ],
)
def test_bad_input_names_the_cause(ds, spoil, message):
    with pytest.raises(xc.CollocError, match=message):
        predicted(spoil(ds))


def test_combine_keeps_everything():
    gravity = stations(5).assign(name=("point", list("abcde")))
    heights = xc.simulate(MODEL, xc.grid((10, 11, 40, 41), 1), N, noise=0.1)
    heights = heights.assign({N: heights[N] * 100}).colloc.declare(N, units="cm", noise=10)
    both = xc.combine(gravity, heights)
    assert both[G].notnull().values.tolist() == [True] * 5 + [False] * 4
    assert both[N].values[5:] == pytest.approx(heights[N].values.ravel() / 100)
    assert both[f"{N}_error"].values[5:] == pytest.approx(0.1)
    assert both.lon.values[5:].tolist() == [10, 11, 10, 11]
    assert both["name"].values.tolist() == [*"abcde", "", "", "", ""]
    result = predicted(both)
    assert (result.observations_used, result.observations_left_out) == (9, 0)


def test_combine_keeps_different_ellipsoids_apart():
    one = xc.points(0, 0).assign(ssh=("point", [1.0]))
    both = xc.combine(
        *(one.colloc.declare("ssh", quantity=N, noise=1, ellipsoid=e) for e in ("TOPEX", "WGS84"))
    )
    assert [v.attrs["ellipsoid"] for v in both.data_vars.values() if "quantity" in v.attrs] == [
        "TOPEX",
        "WGS84",
    ]
