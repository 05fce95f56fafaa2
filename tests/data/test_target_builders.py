import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, stations


def test_grids_include_their_edges_and_cross_180():
    grid = xc.grid(region=(170, -170, -0.3, 0.3), spacing=0.1)
    assert dict(grid.sizes) == {"lat": 7, "lon": 201}
    assert (grid.lon[0], grid.lon[-1], grid.lat[-1]) == (170, 190, 0.3)


def test_blocks_are_centred_in_their_bounds():
    blocks = xc.blocks(region=(289, 295, 30, 35), spacing=1)
    assert (blocks.lon[0], blocks.lat[-1]) == (289.5, 34.5)
    assert blocks[blocks.lon.bounds].values[0].tolist() == [289, 290]


def test_equal_area_blocks_are_those_of_the_report():
    def listed(region):
        blocks = xc.equal_area_blocks(region=region, size=5)
        return np.hstack([blocks.lon_bounds, blocks.lat_bounds]).tolist()

    for table in "table_6_1", "table_two":
        known = xc.open_sample(table).isel(block=slice(6 if table == "table_6_1" else 3))
        assert all(
            b in listed((280, 310, 25, 45))
            for b in np.hstack([known.lon_bounds, known.lat_bounds]).tolist()
        )
    assert [b[0] for b in listed((129, 152, 25, 30))] == [129, 135, 141, 146]
    assert len(listed((0, 360, -90, 90))) == 1654


@pytest.mark.parametrize(
    "make",
    [
        lambda: xc.grid((0, 1, 5, 4), 1),
        lambda: xc.grid((0, 1, 0, 1), 0),
        lambda: xc.grid((0, 360, -90, 90), 1e-5),
        lambda: xc.grid((0, 1, 0), 1),
        lambda: xc.points(0, 95),
        lambda: xc.points([1, 2], [1, 2, 3]),
        lambda: xc.block_list([(0, 0, 1, 2)]),
        lambda: xc.blocks((0, 1, 0, 1), 2),
    ],
)
def test_bad_targets(make):
    with pytest.raises(xc.CollocError):
        make()


@pytest.mark.parametrize("cap", [None, 3])
@pytest.mark.parametrize("chunks", [None, "auto", 2])
def test_any_dataset_is_a_target_and_keeps_its_coordinates(cap, chunks):
    ds, lon, lat = stations(80), np.float32([13.1, 12.3, 11.7]), np.float32([43.3, 41.1])
    mesh = np.meshgrid(lon, lat, indexing="ij")
    flat = ds.colloc.predict(G, xc.points(*mesh), covariance=MODEL, cap=cap)[G].values.reshape(3, 2)
    swapped = xr.Dataset(
        {"mask": (("Longitude", "Latitude"), np.ones((3, 2)))}, {"Longitude": lon, "Latitude": lat}
    )
    curved = xr.Dataset(coords={"lon": (("i", "j"), mesh[0]), "lat": (("i", "j"), mesh[1])})
    for at in swapped, curved:
        result = ds.colloc.predict(G, at, covariance=MODEL, cap=cap, chunks=chunks)
        assert result[G].values == pytest.approx(flat, abs=1e-9)
        assert all(result[name].values.tobytes() == at[name].values.tobytes() for name in at.coords)


@pytest.mark.parametrize("cap", [None, 3])
def test_a_target_with_no_position_gets_nan(cap):
    result = stations(20).colloc.predict(G, xc.points([11, np.nan], 41), covariance=MODEL, cap=cap)
    assert np.isnan(result[G].values).tolist() == [False, True]
