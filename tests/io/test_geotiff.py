"""GeoTIFF as GDAL and PROJ read ours, and the rasters of others as we read them."""

import json

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import xcolloc as xc
from tests.rasters import write_raster
from tests.support import MODEL, G, N
from xcolloc.cli import main

REGION = -31, -30, 10, 10.5
GEOID_TYPE = "VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL"


def predicted(quantity, at):
    data = xc.points([-30.7, -30.2], [10.1, 10.4]).assign({G: ("point", [30.0, -20.0])})
    field = xc.ReferenceField.builtin(30, w0=62_636_853.4)
    return data.colloc.declare(G, noise=1).colloc.predict(
        quantity, at, covariance=MODEL, reference=field
    )


def sampled(path, x, y):
    with rasterio.open(path) as file:
        return np.array(list(file.sample(zip(x, y, strict=True)))).T


def by_proj(path, lon, lat):
    shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={path} +multiplier=1")
    return shift.transform(lon, lat, np.zeros(len(lon)), errcheck=True)[2]


@pytest.mark.parametrize("target", [xc.grid, xc.blocks])
def test_gdal_and_proj_give_our_values(tmp_path, target):
    result = predicted([G, N], target((329, 330, 10, 10.5), 0.1))
    result.isel(lat=slice(None, None, -1)).transpose("lon", ...).colloc.write(
        path := tmp_path / "a.tif"
    )
    nodes = result.isel(lon=xr.Variable("k", [1, 3, 8]), lat=xr.Variable("k", [1, 3, 2]))
    lon, lat = nodes.lon.values - 360, nodes.lat.values
    expected = [nodes[name] for name in (N, f"{N}_error", G, f"{G}_error")]
    np.testing.assert_allclose(sampled(path, lon, lat), expected, rtol=1e-6)
    between = result[N].interp(lon=nodes.lon + 0.03, lat=nodes.lat - 0.04)
    np.testing.assert_allclose(by_proj(path, lon + 0.03, lat - 0.04), between, atol=1e-5)
    with rasterio.open(path) as file:
        assert (
            file.units == ("metre", "metre", "mGal", "mGal") and file.tags()["TYPE"] == GEOID_TYPE
        )
        assert file.descriptions[::2] == ("geoid_undulation", G)
        assert json.loads(file.tags()["reference_field"])["max_degree"] == 30
    back = xc.read_grid(path)
    np.testing.assert_allclose(back[f"{G}_error"], result[f"{G}_error"], rtol=1e-6)
    assert back[N].ellipsoid == result[N].ellipsoid
    assert ("lon_bounds" in back) == (target is xc.blocks)


def test_a_global_geoid_in_centimetres_with_a_gap(tmp_path):
    field = xc.ReferenceField.builtin(30, w0=62_636_853.4)
    geoid = field.evaluate(N, xc.grid((0, 360, -90, 90), 5))
    stored = geoid.assign(
        {N: (100 * geoid[N]).where(geoid.lat != 60).assign_attrs(geoid[N].attrs, units="cm")}
    )
    stored.colloc.write(path := tmp_path / "a.tif")
    expected = geoid[N].interp(lon=xr.Variable("k", [358, 181]), lat=0)
    np.testing.assert_allclose(by_proj(path, [-2, -179], [0, 0]), expected, atol=1e-5)
    with rasterio.open(path) as file:
        assert file.read(1, masked=True).mask.sum() == 72 and np.isfinite(file.nodata)


def test_a_target_on_a_map(tmp_path):
    result = predicted([G, N], xc.grid((72e4, 76e4, 111e4, 114e4), 1e4, height=300, crs=32625))
    result.colloc.write(path := tmp_path / "a.tiff", variable=G)
    node = result.isel(easting=3, northing=1)
    assert sampled(path, [75e4], [112e4]).ravel() == pytest.approx(
        [node[G].item(), node[f"{G}_error"].item()]
    )
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32625 and "TYPE" not in file.tags()
    back = xc.read_grid(path)
    np.testing.assert_allclose(
        [back.lon, back.lat, back[G]], [result.lon, result.lat, result[G]], rtol=1e-6
    )
    assert back.height == 300
    with pytest.warns(xc.CollocWarning, match="PROJ applies only"):
        result.colloc.write(path)


def test_a_residual_is_no_geoid_for_proj(tmp_path):
    residual = predicted(N, xc.grid(REGION, 0.25)).colloc.remove(xc.ReferenceField.builtin(30))
    residual.colloc.write(path := tmp_path / "a.tif")
    with pytest.raises(pyproj.exceptions.ProjError):
        by_proj(path, [-30.5], [10.2])
    assert xc.read_grid(path)[N].reference_removed == residual[N].reference_removed


def test_heights_that_are_not_kept_are_missed_aloud(tmp_path):
    at = xc.grid(REGION, 0.5, height=np.array([[0, 10, 20], [30, 40, 50]]))
    predicted(G, at).colloc.write(tmp_path / "a.tif")
    with pytest.warns(xc.CollocWarning, match="heights from 0 to 50 m"):
        xc.read_grid(tmp_path / "a.tif")


def test_what_is_no_even_grid_is_refused(tmp_path, capsys):
    grid, points = predicted(G, xc.grid(REGION, 0.1)), predicted(G, xc.points([-30, -31], [10, 11]))
    for ds in points, grid.drop_isel(lon=3), xr.concat([grid[[G]]] * 2, "epoch"):
        with pytest.raises(xc.CollocError, match="one evenly spaced grid"):
            ds.colloc.write(tmp_path / "a.tif")
    points.colloc.write(table := tmp_path / "a.csv")
    assert main(["estimate", str(table), "--at", str(table), "-o", str(tmp_path / "a.tif")]) != 0
    assert "one evenly spaced grid" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [table]


def test_the_command_writes_a_geotiff(tmp_path):
    predicted(G, xc.grid(REGION, 0.25))[[G]].drop_attrs().colloc.write(table := tmp_path / "a.csv")
    line = f"predict {table} --noise 1 --covariance TscherningRapp --spacing 0.5 --no-plot -o"
    for name in "a.tif", "a.nc":
        assert main([*line.split(), str(tmp_path / name)]) == 0
    node = xr.load_dataset(tmp_path / "a.nc").sel(lon=-30.5, lat=10)
    found = sampled(tmp_path / "a.tif", [-30.5], [10]).ravel()
    assert found == pytest.approx([node[G].item(), node[f"{G}_error"].item()])


def test_a_national_geoid_in_scaled_integers(tmp_path, rng):
    stored = rng.integers(0, 2000, (2, 6, 8))
    stored[0, 0, 0] = -32768
    about = {
        "scales": [0.001, 0.0001],
        "offsets": [45, 0],
        "units": ["metre"] * 2,
        "descriptions": ["geoid_undulation", "geoid_undulation_accuracy"],
    }
    path = write_raster(
        *(tmp_path / "a.tif", stored, "EPSG:4937", (9.95, 50.05, 0.1)),
        **{"dtype": "int16", "nodata": -32768, "about": about},
        tags={"TYPE": GEOID_TYPE, "AREA_OR_POINT": "Point"},
    )
    geoid, lon, lat = xc.read_grid(path), np.array([10.23, 10.61]), np.array([49.58, 49.87])
    found = geoid[N].interp(lon=xr.Variable("k", lon), lat=xr.Variable("k", lat))
    np.testing.assert_allclose(found, by_proj(path, lon, lat), atol=1e-5)
    np.testing.assert_allclose(geoid[f"{N}_error"][::-1], stored[1] / 1e4)
    assert geoid[N].isnull().sum() == 1 and "counted_from" not in geoid[N].attrs
    with pytest.raises(xc.CollocError, match="no terrain"):
        xc.Terrain(path)


def test_a_shift_between_height_systems_is_no_geoid(tmp_path):
    tags, about = (
        {"TYPE": "VERTICAL_OFFSET_VERTICAL_TO_VERTICAL"},
        {"descriptions": ["vertical_offset"]},
    )
    path = write_raster(
        tmp_path / "a.tif", np.ones((3, 3)), 4326, (10, 50, 1), tags=tags, about=about
    )
    assert list(xc.read_grid(path)) == ["vertical_offset"]


@pytest.mark.parametrize("start", [b"LASF", b"\x07\x01\x02", b"II*\x00"])
def test_a_file_of_another_format_gets_the_list_of_those_that_are_read(tmp_path, start):
    (path := tmp_path / "a.grd").write_bytes(start + bytes(600))
    for read in xc.read_grid, xc.Terrain:
        with pytest.raises(xc.CollocError, match=r"no grid format that xcolloc knows.*GeoTIFF"):
            read(path)


ESRI = "ncols 2\nnrows 2\nxllcenter 10\nyllcenter 46\ncellsize 1\n7 8\n{} 6\n"
XYZ = "x y z\n10 47 7\n11 47 8\n10 46 {}\n11 46 6\n"


@pytest.mark.parametrize("text", [ESRI, XYZ])
def test_a_word_that_is_no_number_is_not_read_as_0(tmp_path, text):
    (path := tmp_path / "a.txt").write_text(text.format("-1040.5"))
    assert xc.read_grid(path, crs=4326).z.values.tolist() == [[-1040.5, 6], [7, 8]]
    for word in "n/a", "1,040.5", "1 040.5":
        path.write_text(text.format(word), encoding="utf-8")
        with pytest.raises(xc.CollocError, match=r"plain numbers|5 values for|not a number"):
            xc.read_grid(path, crs=4326)


def test_a_mean_sea_surface_is_sea_surface_heights(tmp_path, capsys):
    axes = {
        "x": ("x", 122 + np.arange(5.0), {"units": "degrees_east"}),
        "lat": ("lat", 35 + np.arange(4.0)),
    }
    described = {"z": "mean sea surface height", "err": "error of the mean sea surface"}
    variables = {k: (("lat", "x"), np.ones((4, 5)), {"long_name": v}) for k, v in described.items()}
    xr.Dataset(variables, axes, {"comment": "above the TOPEX ellipsoid"}).to_netcdf(
        path := tmp_path / "a.nc"
    )
    ds = xc.read_grid(path)
    assert ds.z.standard_name == "sea_surface_height_above_reference_ellipsoid"
    assert "standard_name" not in ds.err.attrs
    assert main(["info", str(path)]) == 0
    assert "geoid_height, TOPEX, mean_tide" in capsys.readouterr().out
