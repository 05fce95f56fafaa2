"""What is drawn on a map: values as cells, blocks or dots, and relief, land and tracks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from xcolloc.data.results.target import Target
from xcolloc.geometry import Array, Sites
from xcolloc.plot.frames import Geographic, MapFrame, OnCartopy
from xcolloc.reference.land import is_land

LAND_COLOUR = "#d9d4c7"
# Beyond so many points, markers are slow and hide each other.
_MOST_MARKERS = 30_000
_PIXELS = 640
# Degrees.
_MASK_CELL = 1 / 60


@dataclass(frozen=True, eq=False)
class Mesh:
    """The corners of a grid's cells on the map. `order` picks each cell from the flat values."""

    x: Array
    y: Array
    order: Array

    @classmethod
    def from_target(cls, target: Target, sites: Sites, frame: MapFrame) -> "Mesh | None":
        """Return the target's cells on the map, or None unless its positions form a mesh."""
        if len(target.shape) != 2 or min(target.shape) < 2 or not sites.is_placed.all():
            return None
        order = np.arange(target.size).reshape(target.shape)
        if not target.is_grid:
            x, y = frame.to_map(sites.lon[order], sites.lat[order])
            is_torn = max(np.abs(np.diff(x, axis=k)).max() for k in (0, 1)) > 0.7 * np.ptp(x)
            if is_torn and min(target.shape) > 2:
                return None
            return cls(_edges(_edges(x).T).T, _edges(_edges(y).T).T, order)
        order = np.moveaxis(order, target.lon_axis, 1)
        lat, plain = sites.lat[order[:, 0]], Geographic.around(sites.lon[order[0]], np.zeros(1))
        is_plain = isinstance(frame, Geographic | OnCartopy)
        lon = (frame if is_plain else plain).to_map(sites.lon[order[0]], lat)[0]
        order = order[np.ix_(np.argsort(lat), np.argsort(lon))]
        x, y = np.meshgrid(_edges(np.sort(lon)), _edges(np.sort(lat)).clip(-90, 90))
        x, y = (x, y) if is_plain else frame.to_map(x, y)
        return cls(x, y, order)

    def draw(self, ax: Any, frame: MapFrame, values: Array, **style: Any) -> Any:
        return ax.pcolormesh(
            self.x, self.y, values[self.order], rasterized=True, **style, **frame.keywords
        )


def _edges(centres: Array) -> Array:
    """Return the edges between and around the centres, along the first axis."""
    middles = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([2 * centres[:1] - middles[:1], middles, 2 * centres[-1:] - middles[-1:]])


def block_outlines(sites: Sites, frame: MapFrame) -> Array:
    """Return outlines as (block, corner, x or y), with more points where a projection bends."""
    is_plain = isinstance(frame, Geographic | OnCartopy)
    steps = np.linspace(0, 1, 1 if isinstance(frame, Geographic) else 8, endpoint=False)
    east = np.concatenate([steps, 1 + 0 * steps, 1 - steps, 0 * steps])
    boxes = sites.boxes[:, :, None]
    lon = boxes[:, 0] + east * (boxes[:, 1] - boxes[:, 0])
    lat = boxes[:, 2] + np.roll(east, len(steps)) * (boxes[:, 3] - boxes[:, 2])
    if is_plain:
        return np.stack(
            [lon + (frame.to_map(sites.lon, sites.lat)[0] - sites.lon)[:, None], lat], -1
        )
    return np.stack(frame.to_map(lon, lat), -1)


def draw_blocks(ax: Any, frame: MapFrame, sites: Sites, values: Array, **style: Any) -> Any:
    from matplotlib.collections import PolyCollection

    # Small blocks go on top of large ones.
    order = np.argsort(sites.boxes[:, 2] - sites.boxes[:, 3], kind="stable")
    drawn = PolyCollection(
        list(block_outlines(sites, frame)[order]),
        array=values[order],
        cmap=style["cmap"],
        edgecolors="0.3" if len(sites) < 2_000 else "face",
        linewidths=0.4,
        **frame.keywords,
    )
    drawn.set_clim(style["vmin"], style["vmax"])
    ax.add_collection(drawn, autolim=False)
    return drawn


def draw_points(ax: Any, frame: MapFrame, sites: Sites, values: Array, **style: Any) -> Any:
    """Draw a marker for each point, or for very many the mean in each pixel."""
    x, y = frame.to_map(sites.lon, sites.lat)
    if len(x) <= _MOST_MARKERS:
        area = float(np.clip(25_000 / len(x), 2.5, 40))
        # Along a line the outlines would overlap, and hide the colours.
        is_sparse = len(x) < 3_000 and len(np.unique(_pixels(x, y, 100))) > 0.8 * len(x)
        edges = {"linewidths": 0.25 * is_sparse, "edgecolors": "0.25"}
        return ax.scatter(x, y, area, values, rasterized=True, **edges, **style, **frame.keywords)
    side = _PIXELS
    # Coarse enough that points which cover an area leave no speckle.
    while side > 160 and len(np.unique(_pixels(x, y, side))) > len(x) / 4:
        side = round(side / 1.4)
    pixels = _pixels(x, y, side)
    counts = np.bincount(pixels, minlength=side**2)
    means = np.bincount(pixels, values, side**2) / np.where(counts, counts, np.nan)
    corners = np.meshgrid(*(np.linspace(axis.min(), axis.max(), side + 1) for axis in (x, y)))
    cells = Mesh(corners[0], corners[1], np.arange(side**2).reshape(side, side))
    return cells.draw(ax, frame, means, **style)


def _pixels(x: Array, y: Array, side: int) -> Array:
    column, row = (
        ((axis - axis.min()) / (np.ptp(axis) or 1) * side).astype(int).clip(0, side - 1)
        for axis in (x, y)
    )
    return np.asarray(row * side + column)


def draw_tracks(ax: Any, frame: MapFrame, sites: Sites) -> None:
    x, y = frame.to_map(sites.lon, sites.lat)
    kept = np.unique(_pixels(x, y, 2 * _PIXELS), return_index=True)[1]
    size = float(np.clip(90 / len(kept) ** 0.5, 0.6, 2.5))
    style: dict[str, Any] = {
        "markersize": size,
        "markeredgewidth": 0,
        "alpha": 0.6,
        "rasterized": True,
    }
    if len(kept) < 100:
        style |= {"markersize": 4, "markeredgewidth": 0.6, "markeredgecolor": "white", "alpha": 1}
    ax.plot(x[kept], y[kept], "ko", zorder=3, **style, **frame.keywords)


def draw_relief(ax: Any, frame: MapFrame, mesh: Mesh, heights: Array) -> None:
    """Shade from the upper left, as a veil of black and white, so the colour bar stays true."""
    from matplotlib.colors import LinearSegmentedColormap

    (z_row, z_column), steps = np.gradient(heights[mesh.order]), []
    for axis in 0, 1:
        dx, dy = (np.gradient(corners, axis=axis)[:-1, :-1] for corners in (mesh.x, mesh.y))
        steps.append((dx - dy * frame.aspect) / (dx**2 + (dy * frame.aspect) ** 2 + 1e-300))
    light = np.empty(heights.size)
    light[mesh.order] = z_row * steps[0] + z_column * steps[1]
    usual = np.percentile(np.abs(light[np.isfinite(light)]), 90) if np.isfinite(light).any() else 0
    shades = [(0, 0, 0, 0.45), (0, 0, 0, 0), (1, 1, 1, 0), (1, 1, 1, 0.45)]
    veil = LinearSegmentedColormap.from_list(
        "relief", list(zip((0, 0.5, 0.5, 1), shades, strict=True))
    )
    mesh.draw(ax, frame, np.tanh(light / (usual or 1)), cmap=veil, vmin=-1, vmax=1)


def draw_land(ax: Any, frame: MapFrame, on_top: bool) -> None:
    """Draw land in a neutral colour, and coastlines, from the package's own mask."""
    x, y = (np.linspace(low, high, _PIXELS) for low, high in (ax.get_xlim(), ax.get_ylim()))
    lon, lat = frame.to_globe(*np.meshgrid(x, y))
    is_known = np.isfinite(lon + lat)
    land = is_land(np.where(is_known, lon, np.nan), np.where(is_known, lat, np.nan))
    if not land.any() or land[is_known].all():
        return
    # Smoothing over about a cell of the mask rounds off its steps.
    rises = np.hypot(*np.gradient(np.where(is_known, lat, np.nan)))
    cell = _MASK_CELL / max(float(np.nanmedian(rises)), 1e-9)
    sigma = float(np.clip(0.6 * cell, 0.8, 40))
    share = gaussian_filter(land * 1.0, sigma) / gaussian_filter(is_known * 1.0, sigma).clip(1e-9)
    share = np.ma.masked_array(share, ~is_known)
    if share.min() < 0.5 < share.max():
        ax.contourf(x, y, share, [0.5, 2], colors=[LAND_COLOUR], zorder=2 if on_top else 0.5)
        ax.contour(x, y, share, [0.5], colors="0.15", linewidths=0.5, zorder=2.2)
