import numpy as np
import pytest

import xcolloc as xc
from tests.support import MODEL, G, stations


def test_a_grid_across_180_is_one_picture_with_north_up_and_its_error_beside_it():
    ds = stations(region=(178, 182, 0, 4))
    result = ds.colloc.predict(G, xc.grid((178, -178, 0, 3), 1), covariance=MODEL)
    figure = result.isel(lat=slice(None, None, -1)).transpose("lon", "lat").colloc.plot()
    for ax, name in zip(figure.axes, (G, f"{G}_error"), strict=False):
        np.testing.assert_array_equal(ax.collections[0].get_array(), result[name])
        assert np.ptp(ax.get_xlim()) == 5


def test_points_and_blocks_are_drawn_where_they_are():
    ds = stations(10)
    offsets = ds.colloc.plot().axes[0].collections[0].get_offsets()
    np.testing.assert_array_equal(offsets, np.column_stack([ds.lon, ds.lat]))
    blocks = xc.open_sample("table_6_1")
    corners = blocks.colloc.plot().axes[0].collections[0].get_paths()[0].vertices
    assert sorted(set(corners[:, 0])) == blocks.lon_bounds.values[0].tolist()


def test_covariance_curves():
    table = stations().colloc.empirical_covariance(bin_width=0.2, max_distance=2)
    points, curve = table.colloc.plot(model=MODEL).axes[0].lines[:2]
    np.testing.assert_array_equal(points.get_ydata(), table.covariance)
    assert curve.get_ydata()[0] == pytest.approx(sum(MODEL.values))
    degrees, variances = MODEL.plot(kind="degree_variances").lines[0].get_data()
    np.testing.assert_allclose(variances, np.array(MODEL.values)[degrees.astype(int)])
