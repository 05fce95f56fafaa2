"""A variable on a grid, with its axes put in rising order whichever way they were stored."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xcolloc.data.places.positions import POSITION_ATTRS, Positions, own_target
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites, lon_span, wrap

# Of a step. Coordinates in single precision, or printed to a few digits, are this uneven.
_EVEN = 0.01


@dataclass(frozen=True, eq=False)
class Axis:
    """Rising centres, their cells' edges, and where each is in the Dataset."""

    centres: Array
    edges: Array  # (centre, 2)
    order: Array
    step: float | None  # None if uneven

    @classmethod
    def from_coordinate(cls, values: Array, order: Array, sides: Array | None) -> "Axis":
        centres = values[order]
        even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
        is_even = np.abs(centres - even).max() <= _EVEN * step
        if sides is not None:
            is_even &= np.abs(sides[order].sum(axis=1) - step).max() <= _EVEN * step
        if is_even:
            return cls(even, even[:, None] + np.array([-0.5, 0.5]) * step, order, float(step))
        if sides is None:
            halves = np.pad(np.diff(centres) / 2, 1, mode="edge")
            return cls(
                centres, np.column_stack([centres - halves[:-1], centres + halves[1:]]), order, None
            )
        return cls(centres, centres[:, None] + sides[order] * [-1, 1], order, None)

    def __len__(self) -> int:
        return len(self.centres)


@dataclass(frozen=True, eq=False)
class Grid:
    lon: Axis
    lat: Axis
    is_block_mean: bool
    shape: tuple[int, ...]  # as stored
    lon_first: bool

    @classmethod
    def from_variable(cls, ds: xr.Dataset, name: str) -> "Grid | None":
        """Return the variable's grid of latitude and longitude, or None if it lies on none."""
        variable = ds.variables[name].squeeze()
        single = [dim for dim in ds.variables[name].dims if dim not in variable.dims]
        target = Target(own_target(ds.squeeze(single), name))
        if not target.is_grid or set(variable.dims) != set(target.dims) or min(target.shape) < 2:
            return None
        lon, lat = target.along_axis("lon"), target.along_axis("lat")
        if (
            not np.isfinite(np.append(lon, lat)).all()
            or min(len(set(a)) / len(a) for a in (lon, lat)) < 1
        ):
            raise CollocError(f"The axes of {name!r} have NaN or repeat a value. Correct them.")
        lon_sides = lat_sides = None
        if target.has_blocks:
            row, column = (_line(target, axis) for axis in (target.lon_axis, 1 - target.lon_axis))
            lon_sides = np.abs(row.boxes[:, :2] - row.lon[:, None])
            lat_sides = np.abs(column.boxes[:, 2:] - column.lat[:, None])
        lon = _unwrapped(lon)
        axes = (
            Axis.from_coordinate(lon, np.argsort(lon), lon_sides),
            Axis.from_coordinate(lat, np.argsort(lat), lat_sides),
        )
        lon_first = variable.dims[0] in ds.variables[Positions.from_dataset(ds).lon].dims
        return cls(*axes, target.has_blocks, variable.shape, lon_first)

    @classmethod
    def regular(cls, ds: xr.Dataset, name: str, needed_by: str) -> "Grid":
        grid = cls.from_variable(ds, name)
        if grid is None or grid.lon.step is None or grid.lat.step is None:
            raise CollocError(
                f"{needed_by} needs {name!r} on an evenly spaced grid of latitude and longitude. "
                "Grid it first: ds.colloc.predict(quantity, at=xc.grid(...))."
            )
        return grid

    def once_around(self) -> "Grid":
        """Drop a last column that repeats the first, 360° on."""
        lon = self.lon
        kept = lon.centres < lon.centres[0] + 360 - _EVEN * np.diff(lon.centres).min()
        return replace(
            self, lon=Axis(lon.centres[kept], lon.edges[kept], lon.order[kept], lon.step)
        )

    @property
    def is_cyclic(self) -> bool:
        step = self.lon.step
        return step is not None and abs(step * len(self.lon) - 360) <= 2 * _EVEN * step

    def arranged(self, stored: Array) -> Array:
        """Arrange stored values as (lat, lon), from the south-west."""
        values = stored.reshape(self.shape)
        return np.asarray(
            (values.T if self.lon_first else values)[np.ix_(self.lat.order, self.lon.order)]
        )

    def filled(self, rows: Array, values: Array) -> Array:
        """Put values at these flat indices, with NaN elsewhere, and arrange them."""
        stored = np.full(self.shape, np.nan)
        stored.flat[rows] = values
        return self.arranged(stored)


def _line(target: Target, axis: int) -> Sites:
    return target.patch(*(range(n if k == axis else 1) for k, n in enumerate(target.axes))).sites


def _unwrapped(lon: Array) -> Array:
    """Remove any jump at 180° or 0° inside the grid."""
    for candidate in np.unwrap(lon, period=360), np.sort(lon):
        steps = np.diff(candidate)
        if np.all(steps * steps[0] > 0) and np.abs(steps).max() < 1.5 * np.abs(steps).min():
            return lon if np.array_equal(candidate, np.sort(lon)) else candidate
    west = lon[np.argmin(np.abs((lon - lon_span(lon)[0] + 180) % 360 - 180))]
    return np.asarray(lon if np.ptp(lon) >= 360 else west + (lon - west) % 360)


def as_grid_if_lattice(ds: xr.Dataset) -> xr.Dataset:
    """Make a grid of points that are each node of an even lattice once, in any order."""
    layout = Positions.from_dataset(ds)
    dims = layout.dims(ds)
    if len(dims) != 1 or layout.has_bounds(ds) or ds.sizes[dims[0]] < 4:
        return ds
    sites = Target(ds).sites
    if not sites.is_placed.all():
        return ds
    lon = sites.lon if np.ptp(sites.lon) >= 360 else wrap(sites.lon, np.mean(lon_span(sites.lon)))
    east, north = _axis(lon), _axis(sites.lat)
    if east is None or north is None:
        return ds
    rows = np.full((len(north[0]), len(east[0])), -1)
    rows[north[1], east[1]] = np.arange(len(sites))
    if rows.size != len(sites) or rows.min() < 0:
        return ds
    rest = ds.drop_vars([layout.lon, layout.lat, dims[0]], errors="ignore")
    axes = {"lat": north[0], "lon": east[0]}
    return rest.isel({dims[0]: xr.Variable(("lat", "lon"), rows)}).assign_coords(
        {role: (role, values, POSITION_ATTRS[role]) for role, values in axes.items()}
    )


def _axis(values: Array) -> tuple[Array, Array] | None:
    """Find the even axis that holds the values, to a text file's digits, and their indices."""
    gaps = np.diff(np.unique(values))
    if not len(gaps):
        return None
    count = int(np.sum(gaps > gaps.max() / 2)) + 1
    axis, step = np.linspace(values.min(), values.max(), count, retstep=True)
    places = np.round((values - axis[0]) / step).astype(int)
    return (axis, places) if np.abs(values - axis[places]).max() <= 0.05 * step else None
