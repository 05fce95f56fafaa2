"""The dynamic topography as a reduction. All data are simulated."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, R, scatter, tracks, with_added

MARK, SLOPE = "dynamic_topography_removed", "along_track_slope"


def current(lat):
    """A step of 1 m, as across the Gulf Stream."""
    return -0.5 * np.tanh((lat - 40) * 111 / 45)


CELLS = xc.grid((8, 22, 33, 47), 0.125).drop_vars("height")
MDT = (current(CELLS.lat) + 0 * CELLS.lon).assign_attrs(units="m")


@pytest.fixture(scope="module")
def calm():
    ds = tracks(arcs=10)
    return ds.rename({N: "ssh", f"{N}_error": "ssh_error"}) if N in ds else ds


@pytest.fixture(scope="module")
def flowing(calm):
    return with_added(calm, "ssh", current(calm.lat.values))


@pytest.mark.parametrize("form", ["metres", "centimetres", "file", "from the north", "lazy"])
def test_it_is_removed_once_and_restored(calm, flowing, form, tmp_path):
    given = {
        "centimetres": (100 * MDT).assign_attrs(units="cm"),
        "file": tmp_path / "mdt.nc",
        "from the north": MDT.isel(lat=slice(None, None, -1)).T,
    }.get(form, MDT)
    xr.Dataset({"mdt": MDT, "u": 0 * MDT}).to_netcdf(tmp_path / "mdt.nc")
    ds = flowing.chunk(100) if form == "lazy" else flowing
    removed = ds.colloc.remove(dynamic_topography=given)
    assert bool(removed.ssh.chunks) == (form == "lazy")
    assert removed.ssh.values == pytest.approx(calm.ssh.values, abs=2e-4)
    assert removed.colloc.remove(dynamic_topography=MDT).ssh.equals(removed.ssh)
    restored = removed.colloc.restore(dynamic_topography=given)
    assert restored.ssh.values == pytest.approx(flowing.ssh.values)
    assert MARK not in restored.ssh.attrs and restored.colloc.dynamic_topography is None


def test_a_slope_loses_the_slope_of_the_sea():
    at = scatter(50, (12, 18, 39, 41))
    found = at.assign({SLOPE: ("point", np.zeros(50))}).colloc.remove(dynamic_topography=MDT)
    northward = (current(at.lat + 1e-4) - current(at.lat - 1e-4)) / (R * np.radians(2e-4))
    expected = -1e6 * northward * np.cos(np.radians(at.azimuth))
    assert found[SLOPE].values == pytest.approx(expected.values, abs=0.03)


def test_predict_takes_it_out_and_says_so(calm, flowing, tmp_path):
    at = scatter(20, (13, 17, 39, 41))
    expected = calm.colloc.predict([G, N], at, covariance=MODEL)
    result = flowing.colloc.predict([G, N], at, covariance=MODEL, dynamic_topography=MDT)
    result.to_netcdf(tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc")
    assert found[G].values == pytest.approx(expected[G].values, abs=2e-3)
    assert found[N].values == pytest.approx(expected[N].values, abs=2e-4)
    assert found.colloc.dynamic_topography["name"] == "given grid"
    assert expected.colloc.dynamic_topography is None


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.colloc.thin(spacing=0.5),
        lambda ds: ds.colloc.slopes(),
        lambda ds: ds.colloc.remove(xc.ReferenceField.builtin(4)),
        lambda ds: xc.combine(ds, xc.simulate(MODEL, scatter(5), G, noise=1.0)),
    ],
    ids=["thin", "slopes", "remove", "combine"],
)
@pytest.mark.filterwarnings("ignore:.*residuals")
def test_it_is_not_removed_twice_after_another_step(flowing, change):
    once = change(flowing.colloc.remove(dynamic_topography=MDT))
    xr.testing.assert_equal(once.colloc.remove(dynamic_topography=MDT), once)
    assert once.colloc.dynamic_topography is not None


def test_benchmarks_beside_the_sea_are_left_alone(flowing):
    marks = xc.points([15.0], [45.0], [300.0]).assign(height_anomaly=("point", [2.0]))
    both = xc.combine(flowing, marks).colloc.remove(dynamic_topography=MDT)
    assert both.height_anomaly.max() == 2.0 and MARK in both.ssh.attrs


def test_a_gap_at_the_coast_is_bridged_and_a_wide_one_is_not():
    ds = xc.points([15.2, 19.0, 30.0], [36.0] * 3).assign({N: ("point", np.zeros(3))})
    with pytest.warns(xc.CollocWarning, match="outside the dynamic topography"):
        found = ds.colloc.remove(dynamic_topography=MDT.where(MDT.lon < 15))[N].values
    assert found == pytest.approx([-0.5, np.nan, np.nan], abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MDT + 40, "A mean sea surface will not do"),
        (MDT.isel(lon=0), "one grid on longitude and latitude"),
        ("dtu22", "the name 'cnes-cls22'"),
        (0.5, "is a float"),
    ],
    ids=range(4),
)
def test_what_is_no_dynamic_topography_is_refused(flowing, given, message):
    with pytest.raises(xc.CollocError, match=message):
        flowing.colloc.remove(dynamic_topography=given)


def test_data_that_are_not_of_the_sea_surface_are_refused():
    with pytest.raises(xc.CollocError, match="Leave dynamic_topography out"):
        xc.simulate(MODEL, scatter(5), G).colloc.remove(dynamic_topography=MDT)


@pytest.mark.parametrize("about", [{"source": "MDT_CNES_CLS-2013"}, {"w0": 62_636_858.57}])
def test_a_model_of_known_level_is_brought_to_that_of_our_geoid(calm, flowing, about):
    """The ellipsoid of TOPEX is 0.7 m smaller than WGS84, and so is the geoid of its potential."""
    removed = flowing.colloc.remove(dynamic_topography=(MDT + 0.7).assign_attrs(about))
    assert removed.ssh.values == pytest.approx(calm.ssh.values, abs=2e-3)
    restored = xc.combine(removed).colloc.restore(dynamic_topography=MDT + 0.7)
    assert restored.ssh.values == pytest.approx(flowing.ssh.values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "group", "surface", "topography"),
    [
        ("JA1*", None, "mean_sea_surface", "mean_topography"),
        ("S6A*", "data_01", "mean_sea_surface_sol1", "mean_dynamic_topography"),
        ("S3B*", None, "mean_sea_surf_sol1_01", "mean_dyn_topo_01"),
    ],
)
def test_real_mean_sea_surfaces_less_cnes_are_level_with_our_geoid(
    data, pattern, group, surface, topography
):
    path = next((data / "formats").glob(pattern))
    product, ds = (
        xr.load_dataset(path, group=group, decode_times=False),
        xc.open_tracks(path).compute(),
    )
    ds["ssh"] = ds.ssh.copy(data=(product[surface] - product[topography]).values)
    # The pass holds the model's values, so a model of zeros shows what its level adds.
    world = xc.grid((-180, 180, -90, 90), 30).drop_vars("height")
    zeros = (0.0 * world.lon * world.lat).assign_attrs(units="m", source="CNES-CLS")
    rest = ds.colloc.remove(xc.ReferenceField.builtin(name="EGM2008"), dynamic_topography=zeros)
    assert abs(rest.ssh.median()) < 0.07
