import matplotlib.pyplot as plt
import numpy as np
import pytest
from cartopy import crs
from matplotlib.colors import to_rgb

import xcolloc as xc
from tests.support import MODEL, G, N, scatter, stations
from xcolloc.plot.colours import Scale
from xcolloc.plot.frames import degree_label
from xcolloc.plot.layers import LAND_COLOUR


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


def geoid(region, spacing, **options):
    return xc.ReferenceField.builtin(60).evaluate(N, xc.grid(region, spacing, **options))


def pixels_at(ax, x, y):
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    column, row = ax.transData.transform((x, y)).astype(int)
    return image[row, column, :3] / 255


def labels(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize(
    ("angle", "letters", "text"),
    [(326, "EW", "34°W"), (-180, "EW", "180°"), (360, "EW", "0°"), (-46.5, "NS", "46°30′S")],
)
def test_degree_labels(angle, letters, text):
    assert degree_label(angle, letters) == text


def test_the_axes_have_degree_labels_and_a_true_aspect():
    ax = geoid((326, 346, 55, 65), 1).colloc.plot().axes[0]
    assert "30°W" in labels(ax.xaxis) and "60°N" in labels(ax.yaxis)
    assert ax.get_aspect() == pytest.approx(2)


def test_land_lies_where_it_should_and_hides_what_is_flagged():
    """Madrid is on land, and the Balearic Sea is not."""
    ds = geoid((-10, 5, 35, 45), 0.5)
    ds["on_land"] = (abs(ds.lon + 4) < 2) * (abs(ds.lat - 40) < 2)
    ds["far_from_data"] = (ds.lon > 3) * (ds.lat < 39)
    ax, land = ds.colloc.plot().axes[0], to_rgb(LAND_COLOUR)
    assert pixels_at(ax, -3.7, 40.4) == pytest.approx(land, abs=0.01)
    assert pixels_at(ax, 2, 40.5) != pytest.approx(land, abs=0.1)
    assert pixels_at(ax, 4, 38) == pytest.approx([0.8] * 3, abs=0.01)
    assert pixels_at(ds.colloc.plot(mask=False).axes[0], -3.7, 40.4) != pytest.approx(land, abs=0.1)


@pytest.mark.parametrize(("region", "greenwich"), [((0, 350, 60, 90), -1), ((0, 350, -90, -60), 1)])
def test_a_polar_map_has_the_pole_in_its_middle_and_is_not_mirrored(region, greenwich):
    ds = geoid(region, (10, 2))
    ds[N] = 10 * np.sin(np.radians(ds.lon)) + 0 * ds.lat
    ds[f"{N}_error"] = 10 * np.cos(np.radians(ds.lon)) + 0 * ds.lat
    east, toward_greenwich = ds.colloc.plot(coastlines=False).axes[:2]
    assert east.get_aspect() == 1 and sum(east.get_xlim()) == pytest.approx(0, abs=1e-9)
    red, _, blue = pixels_at(east, 12, 1)
    assert red > blue
    assert pixels_at(toward_greenwich, 1, 12 * greenwich).sum() < 0.5


def test_colours_suit_the_values_and_arrows_show_what_is_clipped():
    values = np.append(np.linspace(-20, 30, 999), 500)
    signed = Scale.from_values(values, False, None, None, None)
    assert (signed.cmap, signed.extend) == ("RdBu_r", "max") and -signed.low == signed.high < 31
    assert Scale.from_values(values + 100, False, None, None, None).cmap == "viridis"
    assert Scale.from_values(values, False, None, -5, 600).extend == "min"
    assert Scale.from_values(np.full(9, 2.0), True, None, None, None).low < 2


def test_relief_is_lit_from_the_upper_left_and_tracks_are_dots():
    ds = geoid((-31, -29, -1, 1), 0.05)
    ds[N] = np.exp(-((ds.lon + 30) ** 2 + ds.lat**2) / 0.3)
    ship = xc.points([-30.9, 330.9, -30], [0.9, 0.8, 0]).assign({G: ("point", [1, 2, np.nan])})
    ax = ds.colloc.plot(relief=True, tracks=ship).axes[0]
    assert pixels_at(ax, -30.3, 0.3).sum() > pixels_at(ax, -29.7, -0.3).sum() + 0.5
    assert sorted(ax.lines[0].get_xdata()) == pytest.approx([-30.9, -29.1])


def test_very_many_points_are_drawn_as_pixels():
    ds = scatter(60_000, (-40, -30, 0, 10))
    mesh = ds.assign({G: ds.lat * 1}).colloc.plot().axes[0].collections[0]
    rows = mesh.get_coordinates()[:, 0, 1]
    assert np.abs(mesh.get_array().mean(axis=1) - (rows[1:] + rows[:-1]) / 2).max() < 0.02


def test_cartopys_axes():
    ax = plt.figure().add_subplot(projection=crs.Mercator(180))
    ds = geoid((170, -170, -50, -30), 1)
    ds[N] = ds.lat + 40 + 0 * ds.lon
    assert ds.colloc.plot(ax=ax, coastlines=False) is ax.figure
    red, _, blue = pixels_at(ax, *ax.projection.transform_point(-173, -32, crs.PlateCarree()))
    assert red > 2 * blue and np.ptp(ax.get_xlim()) == pytest.approx(21 * 111_319.5, rel=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stations(300).colloc.predict(
            [G, N], xc.grid((10, 14, 40, 44), 1), covariance=MODEL
        ),
        lambda: geoid((0, 355, -90, 90), 5),
        lambda: geoid((10, 11, 30, 50), 0.5),
        lambda: geoid((150, -140, -87, -68), 1),
        lambda: geoid((4e5, 6e5, 5e6, 5.1e6), 1e4, crs="EPSG:32632"),
        lambda: xc.open_sample("stations"),
        lambda: stations(1),
    ],
    ids=["two", "world", "narrow", "sector", "projected", "gravity", "one point"],
)
def test_nothing_is_clipped_or_unlabelled(make):
    figure = make().colloc.plot()
    figure.canvas.draw()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert np.all(drawn.min >= page.min) and np.all(drawn.max <= page.max)
    for ax in figure.axes:
        is_bar = ax.get_label() == "<colorbar>"
        assert (ax.get_xlabel() or ax.get_ylabel()) if is_bar else ax.get_title()
        assert is_bar or (len(labels(ax.xaxis)) > 1 and labels(ax.yaxis))


def test_refusals():
    ds = geoid((0, 4, 0, 4), 1)
    with pytest.raises(xc.CollocError, match=r"isel\(time=0\)"):
        ds.expand_dims(time=2).colloc.plot()
    with pytest.raises(xc.CollocError, match="grids only"):
        stations(9).colloc.plot(relief=True)


def test_covariance_curves():
    table = stations().colloc.empirical_covariance(bin_width=0.2, max_distance=2)
    points, curve = table.colloc.plot(model=MODEL).axes[0].lines[:2]
    np.testing.assert_array_equal(points.get_ydata(), table.covariance)
    assert curve.get_ydata()[0] == pytest.approx(sum(MODEL.values))
    degrees, variances = MODEL.plot(kind="degree_variances").lines[0].get_data()
    np.testing.assert_allclose(variances, np.array(MODEL.values)[degrees.astype(int)])


def test_a_small_site_is_drawn_in_metres_and_its_bouguer_map_comes_first():
    site = xc.grid((0, 30, 0, 30), 2, crs="local:10,46")
    values = (site.lon - 10).drop_attrs()
    figure = site.assign(gradient_uu=values, bouguer_anomaly=values).colloc.plot()
    titles = [ax.get_title().lower() for ax in figure.axes if ax.get_title()]
    assert len(titles) == 2 and "bouguer" in titles[0]
    assert "easting (m)" in [ax.get_xlabel() for ax in figure.axes]
