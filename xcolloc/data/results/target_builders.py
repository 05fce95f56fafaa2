"""Makers of target Datasets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.places.coordinate_systems import axis_unit, parsed_crs
from xcolloc.data.places.heights import vertical_attrs
from xcolloc.data.places.map_coordinates import AXIS_ATTRS, with_crs
from xcolloc.data.places.positions import POSITION_ATTRS, check_positions, float_array
from xcolloc.errors import CollocError, finite, positive, warnings_to
from xcolloc.geometry import Array, Box
from xcolloc.support.limits import MAX_TARGET_NODES, require_positions

Region = Sequence[float]

_SMALLEST_EQUAL_AREA, _MOST_EQUAL_AREAS = 1e-3, 10_000_000


def position_variable(role: str, dims: Any, values: Any, **attrs: str) -> xr.Variable:
    return xr.Variable(dims, values, POSITION_ATTRS[role] | attrs, {"_FillValue": None})


def region_box(region: Any) -> Box:
    """Check a region, and make its east greater than its west, also across 180° or 0°."""
    if float_array("The region", region).shape != (4,):
        raise CollocError(f"The region is {region!r}; give (west, east, south, north).")
    west, east, south, north = (finite("An edge of the region", edge) for edge in region)
    if not -90 <= south <= north <= 90:
        raise CollocError(
            f"The region {west, east, south, north} needs −90 ≤ south ≤ north ≤ 90 in latitude. "
            "The order is (west, east, south, north)."
        )
    east += 360 if east < west else 0
    if not 0 <= east - west <= 360:
        raise CollocError(f"The region {tuple(region)} is wider than 360°. Narrow it.")
    return Box(west, east, south, north)


def _map_box(region: Any) -> Box:
    edges = float_array("The region", region)
    if edges.shape != (4,) or not (edges[0] <= edges[1] and edges[2] <= edges[3]):
        raise CollocError(f"The region is {region!r}; give (west, east, south, north).")
    return Box(*edges)


def _edges(region: Region, spacing: Any, on_a_map: bool = False) -> tuple[Array, Array]:
    box = _map_box(region) if on_a_map else region_box(region)
    steps = [positive("spacing", s) for s in (spacing if np.ndim(spacing) else (spacing, spacing))]
    if len(steps) != 2:
        raise CollocError("spacing is one number, or a pair for longitude and latitude.")
    spans = np.array([box.east - box.west, box.north - box.south]) / steps
    if np.prod(spans + 1) > MAX_TARGET_NODES:
        raise CollocError(
            f"That is {np.prod(spans + 1):.3g} nodes, over the limit of {MAX_TARGET_NODES:,}. "
            "The spacing is in the unit of the region; raise it, or split the region."
        )
    # On a map every node has its own longitude and latitude. Otherwise only the axes are stored.
    require_positions(round(np.prod(spans + 1) if on_a_map else spans.sum()))
    if spans.max() < 0.9 and spans.min() > 0:
        raise CollocError(
            f"The spacing {spacing} is larger than the region {tuple(region)}, which leaves one "
            "node. Give it in the region's unit, which is degrees unless there is a crs=."
        )
    # A spacing typed as 0.0833 for 5′ is stretched to fit.
    counts = np.round(spans).astype(int)
    fits = np.abs(spans - counts) <= np.minimum(1e-3 * counts, 0.25) + 1e-9
    counts = np.where(fits, counts, np.floor(spans)).astype(int)
    east, north = np.where(
        fits, (box.east, box.north), np.array([box.west, box.south]) + counts * steps
    )
    return np.linspace(box.west, east, counts[0] + 1), np.linspace(box.south, north, counts[1] + 1)


def _vertical(crs: Any) -> dict[str, str]:
    return {"units": "m"} | vertical_attrs(None if crs is None else parsed_crs(crs))


def _dataset(coords: dict[str, xr.Variable], height: Any, crs: Any = None) -> xr.Dataset:
    vertical = _vertical(crs)
    dims = tuple(dict.fromkeys(coords["lat"].dims + coords["lon"].dims))
    sizes = dict(coords["lat"].sizes) | dict(coords["lon"].sizes)
    heights = float_array("height", height, vertical["units"])
    if heights.shape not in ((), tuple(sizes[dim] for dim in dims)):
        raise CollocError(f"height has the shape {heights.shape}; give one number or {sizes}.")
    coords["height"] = position_variable(
        "height", dims if heights.ndim else (), heights, **vertical
    )
    check_positions({role: coords[role].values for role in ("lon", "lat", "height")})
    return xr.Dataset(coords=coords)


def points(
    lon: Any, lat: Any, height: Any = 0, *, azimuth: Any = None, crs: Any = None
) -> xr.Dataset:
    """Make a target of scattered points.

    Parameters
    ----------
    lon, lat : float or array
        In degrees. With `crs` they are eastings and northings.
    height : float or array, default 0
        In metres, upward, unless `crs` has a vertical part that says otherwise.
    azimuth : float or array, optional
        In degrees from north. ``along_track_slope`` needs it.
    crs : str or pyproj.CRS, optional
        The system of eastings and northings, such as "EPSG:32719". It needs the extra ``[gis]``.

    Returns
    -------
    Dataset
        Coordinates along the dimension "point". Assign variables to it to make observations.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.points([10.0, 10.5], [45.0, 45.2], height=[300, 1200]).sizes["point"]
    2
    """
    across = "degree" if crs is None else axis_unit(crs)
    units = {"lon": across, "lat": across, "height": _vertical(crs)["units"], "azimuth": "degree"}
    given = {"lon": lon, "lat": lat, "height": height, "azimuth": azimuth}
    arrays = {
        name: float_array(name, value, units[name])
        for name, value in given.items()
        if value is not None
    }
    try:
        columns = dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    except ValueError as error:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise CollocError(f"The shapes {shapes} differ; give one value for each point.") from error
    coords = {name: position_variable(name, "point", c.flatten()) for name, c in columns.items()}
    heights = coords["height"].values
    return _dataset(coords if crs is None else _projected(coords, crs), heights, crs)


def _projected(coords: dict[str, xr.Variable], crs: Any) -> dict[str, xr.Variable]:
    """Take what was given as longitude and latitude for the easting and the northing."""
    for role, name in ("lon", "easting"), ("lat", "northing"):
        given = coords.pop(role)
        dims = (name,) if given.dims == (role,) else given.dims
        coords[name] = xr.Variable(dims, given.values, AXIS_ATTRS[name], given.encoding)
    ds = with_crs(xr.Dataset(coords=coords), crs)
    for name in AXIS_ATTRS:
        ds[name].attrs["units"] = axis_unit(crs)
    return {str(name): variable for name, variable in ds.variables.items()}


def grid(region: Region, spacing: Any, height: Any = 0, *, crs: Any = None) -> xr.Dataset:
    """Make a target of nodes from edge to edge of a region.

    Parameters
    ----------
    region : tuple of float
        (west, east, south, north) in degrees, or with `crs` in its unit. It may cross 180°. If the
        spacing does not divide it, the grid stops short of its east or north edge.
    spacing : float or tuple of float
        In the unit of the region; one number, or one eastward and one northward.
    height : float or array, default 0
        One number, or an array with a row for each latitude. It is in metres, upward, unless `crs`
        has a vertical part that says otherwise.
    crs : str or pyproj.CRS, optional
        The system of eastings and northings, such as "EPSG:32719". It needs the extra ``[gis]``.

    Returns
    -------
    Dataset
        Coordinates on the dimensions "lat" and "lon", or "northing" and "easting".

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.grid((10, 12, 45, 46), 0.5).lon.values
    array([10. , 10.5, 11. , 11.5, 12. ])
    """
    axes = dict(zip(("lon", "lat"), _edges(region, spacing, crs is not None), strict=True))
    coords = {name: position_variable(name, name, axes[name]) for name in ("lat", "lon")}
    return _dataset(coords if crs is None else _projected(coords, crs), height, crs)


def bounded_positions(role: str, dim: str, edges: Array) -> dict[str, xr.Variable]:
    name = f"{role}_bounds"
    return {
        role: position_variable(role, dim, edges.mean(axis=1), bounds=name),
        name: xr.Variable((dim, "bounds"), edges, encoding={"_FillValue": None}),
    }


def blocks(region: Region, spacing: Any, *, height: Any = 0) -> xr.Dataset:
    """Make a target of area means over a grid of blocks.

    Parameters
    ----------
    region : tuple of float
        (west, east, south, north) in degrees. It may cross 180°.
    spacing : float or tuple of float
        In the unit of the region; one number, or one eastward and one northward.
    height : float or array, default 0
        In metres; one number, or an array with a row for each latitude.

    Returns
    -------
    Dataset
        The blocks' centres on the dimensions "lat" and "lon", with their bounds.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.blocks((10, 12, 45, 46), 1).lon.values
    array([10.5, 11.5])
    """
    with warnings_to(lambda message: None):
        lon, lat = _edges(region, spacing)
    if min(len(lon), len(lat)) < 2:
        raise CollocError(f"No block of {spacing}° fits in {tuple(region)}. Lower the spacing.")
    coords: dict[str, xr.Variable] = {}
    for role, edges in ("lat", lat), ("lon", lon):
        coords |= bounded_positions(role, role, np.column_stack([edges[:-1], edges[1:]]))
    return _dataset(coords, height)


def block_list(regions: Sequence[Region], *, height: Any = 0) -> xr.Dataset:
    """Make a target of area means over any blocks.

    Parameters
    ----------
    regions : array
        A row (west, east, south, north) for each block, in degrees.
    height : float or array, default 0
        In metres; one number, or one for each block.

    Returns
    -------
    Dataset
        The blocks' centres along the dimension "block", with their bounds.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.block_list([(10, 12, 45, 46), (10, 15, 40, 45)]).lon.values
    array([11. , 12.5])
    """
    bounds = np.array(
        [region_box(region) for region in np.atleast_2d(float_array("The blocks", regions))]
    ).reshape(-1, 4)
    if not len(bounds) or np.any(bounds[:, ::2] == bounds[:, 1::2]):
        raise CollocError("Give at least one block, each with a width and a height.")
    coords = bounded_positions("lon", "block", bounds[:, :2])
    return _dataset(coords | bounded_positions("lat", "block", bounds[:, 2:]), height)


def equal_area_blocks(region: Region, size: float = 5, *, height: Any = 0) -> xr.Dataset:
    """Make a target of the blocks of the global equal-area scheme whose centres lie in a region.

    A band of latitude φ holds about 360 cos φ / size blocks, counted from Greenwich. As in Rummel,
    Sjöberg and Rapp (1978), the edges of blocks of 2° or more are whole degrees.

    Parameters
    ----------
    region : tuple of float
        (west, east, south, north) in degrees. It may cross 180°.
    size : float, default 5
        The height of a band, in degrees.
    height : float, default 0
        In metres.

    Returns
    -------
    Dataset
        The blocks' centres along the dimension "block", with their bounds.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.equal_area_blocks((0, 360, -90, 90)).sizes["block"]
    1654
    """
    box, size = region_box(region), positive("size", size)
    if abs(90 / size - round(90 / size)) > 1e-6:
        raise CollocError(f"size is {size}; give a size that divides 90°.")
    count = (box.east - box.west) * (box.north - box.south) / size**2
    if size < _SMALLEST_EQUAL_AREA or count > _MOST_EQUAL_AREAS:
        raise CollocError(
            f"size is {size:g}°, which makes {count:.2g} blocks. Give at least "
            f"{_SMALLEST_EQUAL_AREA:g}°, and at most {_MOST_EQUAL_AREAS:,} blocks; or use "
            "xc.blocks."
        )
    regions = []
    for north in np.linspace(90, size - 90, round(180 / size)):
        middle = north - size / 2
        if not box.south <= middle <= box.north:
            continue
        edges = np.linspace(0, 360, max(round(360 * np.cos(np.radians(middle)) / size), 1) + 1)
        edges = np.floor(edges + 0.5) if size >= 2 else edges
        centres = (edges[:-1] + edges[1:]) / 2
        shifts = -360 * np.floor((centres - box.west) / 360)
        inside = np.flatnonzero(centres + shifts <= box.east)
        for k in inside[np.argsort((centres + shifts)[inside])]:
            regions.append((edges[k] + shifts[k], edges[k + 1] + shifts[k], north - size, north))
    if not regions:
        raise CollocError(f"No {size}° block has its centre in {tuple(region)}. Widen the region.")
    return block_list(regions, height=height)
