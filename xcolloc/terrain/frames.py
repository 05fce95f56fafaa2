"""Where a grid's cells lie in its coordinate system, and its warping onto degrees by GDAL."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.data.places.coordinate_systems import (
    area_of_use,
    degrees_outside,
    from_lon_lat,
    horizontal,
    lon_lat_if_any,
    parsed_crs,
)
from xcolloc.data.places.map_coordinates import SAME_DATUM
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import METRES_PER_DEGREE, Array, Box, lon_span, wrap
from xcolloc.support.extras import optional
from xcolloc.support.limits import require_memory
from xcolloc.support.rasters import WGS84, Raster, quiet_gdal

_SAMPLES = 129
# Metres. Assumed: smaller cells are degrees.
_FINEST_CELL = 0.2
_OPTIONS = {
    # In cells. GDAL's own limit, an eighth of a cell, would move a steep slope by metres.
    "tolerance": 1e-4,
    # GDAL would widen its kernel where the grid is turned, and smooth the terrain.
    "XSCALE": 1,
    "YSCALE": 1,
    # The outline of a polar grid does not show which cells it needs.
    "SAMPLE_GRID": "YES",
    "SAMPLE_STEPS": 65,
    "SOURCE_EXTRA": 8,
}


@dataclass(frozen=True, eq=False)
class Frame:
    """The shape, the placement and the coordinate system of a grid.

    `placement` turns (column, row, 1), counted from the first cell's corner, into x and y. `system`
    is a horizontal pyproj.CRS, or None for degrees on WGS84 along meridians and parallels.
    """

    shape: tuple[int, int]
    placement: Array
    system: Any = None

    @classmethod
    def upright(cls, shape: Any, corner: Any, steps: Any) -> "Frame":
        """Make a frame that is not rotated. `corner` and `steps` are in x and y."""
        placement = np.array([[steps[0], 0, corner[0]], [0, steps[1], corner[1]]], dtype=float)
        return cls((int(shape[0]), int(shape[1])), placement)

    def in_system(self, system: Any, name: str) -> "Frame":
        """Attach a pyproj.CRS, or None for WGS84. One that makes no difference is dropped."""
        is_upright = not (self.placement[0, 1] or self.placement[1, 0])
        if system is None:
            return self if is_upright else replace(self, system=parsed_crs(WGS84))
        is_placed = system.is_geographic or system.is_projected
        if not is_placed or not 6.3e6 < system.ellipsoid.semi_major_metre < 6.4e6:
            raise CollocError(
                f"{name} is in {system.name}, which is tied to no place on the Earth. Correct "
                "its coordinate system."
            )
        placed = replace(self, system=horizontal(system))
        if not (is_upright and system.is_geographic):
            return placed
        places = self._lattice(5)
        (x, y), (lon, lat) = self.coordinates(*places), placed.lon_lat(*places)
        if np.abs(y).max() * degrees_in_unit(system) > 90 + np.abs(self.placement[1, 1]):
            raise CollocError(
                f"{name} is said to be in {system.name}, and has a latitude of "
                f"{np.abs(y).max():,.0f}. Correct its coordinate system."
            )
        shifts = np.hypot(wrap(lon - x) * np.cos(np.radians(y)), lat - y)[np.abs(y) < 90]
        return self if np.all(shifts * METRES_PER_DEGREE < SAME_DATUM) else placed

    def part(self, rows: range, columns: range, coarsening: int = 1) -> "Frame":
        """Return the frame of a window, whose cells are means of `coarsening` rows and columns."""
        corner = self.coordinates(columns.start, rows.start)
        placement = np.column_stack([self.placement[:, :2] * coarsening, corner])
        shape = -(-len(rows) // coarsening), -(-len(columns) // coarsening)
        return Frame(shape, placement, self.system)

    def coordinates(self, column: Any, row: Any) -> tuple[Array, Array]:
        x, y = (a * column + b * row + c for a, b, c in self.placement)
        return x, y

    def lon_lat(self, column: Any, row: Any) -> tuple[Array, Array]:
        """Return the longitude and latitude, with NaN where the projection has no Earth."""
        x, y = self.coordinates(column, row)
        return (x, y) if self.system is None else lon_lat_if_any(self.system, x, y)

    def places(self, lon: Any, lat: Any) -> tuple[Array, Array]:
        """Return the column and the row, as fractions."""
        x, y = (lon, lat) if self.system is None else from_lon_lat(self.system, lon, lat)
        x, y = (np.where(np.isfinite(axis), axis, np.nan) for axis in (x, y))
        if self.system is None or self.system.is_geographic:
            unit = 1 if self.system is None else degrees_in_unit(self.system)
            x = wrap(x * unit, self.coordinates(*self._middle)[0] * unit) / unit
        x, y = x - self.placement[0, 2], y - self.placement[1, 2]
        column, row = (a * x + b * y for a, b in np.linalg.inv(self.placement[:, :2]))
        return column, row

    @property
    def _middle(self) -> tuple[float, float]:
        return self.shape[1] / 2, self.shape[0] / 2

    def _lattice(self, count: int) -> tuple[Array, Array]:
        column, row = np.meshgrid(*(np.linspace(0, length, count) for length in self.shape[::-1]))
        return column.ravel(), row.ravel()

    @functools.cached_property
    def box(self) -> Box:
        """Return the meridians and parallels that enclose all of it."""
        lon, lat = self.lon_lat(*self._lattice(_SAMPLES))
        if self.system is None:
            return Box(lon.min(), lon.max(), lat.min(), lat.max())
        lon, lat = lon[np.isfinite(lon + lat)], lat[np.isfinite(lon + lat)]
        if len(lon) < 4:
            raise CollocError(
                f"The grid's coordinates lie outside {self.system.name}. Check its coordinate "
                "system, and the unit of its axes."
            )
        column, row = self.places(np.zeros(2), np.array([-90.0, 90.0]))
        poles = (column >= 0) & (column <= self.shape[1]) & (row >= 0) & (row <= self.shape[0])
        west, east = lon_span(lon)
        if poles.any() or east - west > 350:
            west, east = -180, 180
        south, north = np.where(poles, [-90, 90], np.clip([lat.min(), lat.max()], -90, 90))
        return Box(wrap(west), wrap(west) + east - west, south, north)

    @functools.cached_property
    def steps(self) -> tuple[float, float]:
        """Return the degrees of longitude and of latitude in which one cell is crossed."""
        if self.system is None:
            return float(self.placement[0, 0]), float(self.placement[1, 1])
        # The middle, and the edges, since a degree of longitude is longest nearest the equator.
        rows, columns = self.shape
        lon, lat = self.lon_lat(
            columns * np.array([0.5, 0.5, 0.5, 0.01, 0.99]),
            rows * np.array([0.5, 0.01, 0.99, 0.5, 0.5]),
        )
        lon, lat, small = lon[np.isfinite(lat)], lat[np.isfinite(lat)].clip(-89.99, 89.99), 1e-5
        here = np.array(self.places(lon, lat))
        east = np.hypot(*(self.places(lon + small, lat) - here))
        north = np.hypot(*(self.places(lon, lat + small) - here))
        return float(small / np.nanmax(east)), float(small / north[0])


def degrees_in_unit(system: Any) -> float:
    """Return the unit of a geographic system's axes, in degrees."""
    return round(float(np.degrees(system.axis_info[0].unit_conversion_factor)), 12)


def system_of_unnamed(frame: Frame, given: Any, name: str, is_usual: bool = False) -> Any:
    """Choose the system of a grid that names none: the one given, or None for WGS84.

    With `is_usual`, its format has degrees as a rule, and they are assumed without a warning.
    """
    system = None if given is None else parsed_crs(given)
    x, y = frame.coordinates(*np.meshgrid(*([0.5, count - 0.5] for count in frame.shape[::-1])))
    may_be_degrees = np.abs(y).max() <= 90.001 and np.abs(x).max() <= 720
    if system is not None and (system.is_geographic or not may_be_degrees or _suits(system, frame)):
        return system
    if not may_be_degrees:
        raise CollocError(
            f"{name} has no coordinate system, and its coordinates, such as {x.flat[0]:.0f} and "
            f'{y.flat[0]:.0f}, are no degrees. Give it as crs="EPSG:32719" or --crs, or keep the '
            ".prj file beside it."
        )
    if not is_usual:
        warn(
            f"{name} has no coordinate system, and its x and y are taken as longitude and "
            'latitude on WGS84. If they are, say so with crs="EPSG:4326" or a .prj file.'
        )
    return None


def _suits(system: Any, frame: Frame) -> bool:
    """Tell whether small coordinates make sense on that map, as they do around a local origin."""
    area, corner = area_of_use(system), frame.placement[:, 2:]
    if area is None or np.abs(frame.placement[:, :2]).max() < _FINEST_CELL:
        return False
    return bool(degrees_outside(area, *lon_lat_if_any(system, *corner))[0] == 0)


def placed_raster(raster: Raster, given: Any) -> tuple[Raster, Any]:
    """Return the raster in its system's unit, and that system: its own, or else the one given.

    None is WGS84, so that an SRTM tile needs no pyproj.
    """
    if raster.crs == WGS84:
        return raster, None
    # An engineering system only says what the unit is.
    if raster.crs is not None and not _parsed(raster.crs).is_engineering:
        return raster, _parsed(raster.crs)
    system = system_of_unnamed(Frame(raster.shape, raster.placement), given, str(raster.path))
    if raster.is_in_metres and system is not None and system.is_projected:
        unit = system.axis_info[0].unit_conversion_factor
        raster = replace(raster, placement=raster.placement / unit)
    return raster, system


@functools.lru_cache(maxsize=16)
def _parsed(crs: str) -> Any:
    return parsed_crs(crs)


def warped(frame: Frame, heights: Array, is_covered: Array) -> tuple[Frame, Array, Array]:
    """Warp a grid onto cells as fine as its own, which enclose it. It leaves their corners out."""
    optional("rasterio.vrt", "gis", f"A terrain in {frame.system.name}")
    box = frame.box
    sides = np.array([box.east - box.west, box.north - box.south])
    columns, rows = (max(math.ceil(count - 1e-3), 2) for count in sides / frame.steps)
    require_memory(
        2.0 * rows * columns,
        f"A terrain of {rows * columns:,} cells of longitude and latitude",
        "Read a part of it, with xc.Terrain(..., region=(west, east, south, north)).",
    )
    target = Frame.upright((rows, columns), (box.west, box.south), sides / [columns, rows])
    coverage = _resampled(is_covered.astype(np.uint8), frame, target, "nearest", 0)
    return target, _resampled(heights, frame, target, "bilinear", np.nan), coverage > 0


def _resampled(values: Array, source: Frame, target: Frame, method: str, nodata: float) -> Array:
    # GDAL would look for a longitude of 355° at −5°.
    middle = source.coordinates(source.shape[1] / 2, source.shape[0] / 2)[0]
    settings = {"CENTER_LONG": str(float(middle))} if source.system.is_geographic else {}
    with quiet_gdal(**settings) as rasterio:

        def layout(frame: Frame) -> dict[str, object]:
            transform = rasterio.Affine(*frame.placement.ravel())
            return {"height": frame.shape[0], "width": frame.shape[1], "transform": transform}

        band = {"driver": "GTiff", "count": 1, "dtype": values.dtype, "nodata": nodata}
        # It is given to the warp, and not to the file, which cannot hold every system.
        systems = {"src_crs": rasterio.CRS.from_wkt(source.system.to_wkt()), "crs": WGS84}
        options = _OPTIONS | {"resampling": rasterio.enums.Resampling[method]}
        with rasterio.MemoryFile() as memory:
            with memory.open(**band, **layout(source)) as file:
                file.write(values, 1)
            with (
                memory.open() as file,
                rasterio.vrt.WarpedVRT(file, **systems, **layout(target), **options) as view,
            ):
                return np.asarray(view.read(1))
