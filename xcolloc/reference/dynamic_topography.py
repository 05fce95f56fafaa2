"""The mean dynamic topography: how far the mean sea surface stands above the geoid."""

import functools
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from xcolloc.data.conventions.netcdf import load_netcdf
from xcolloc.data.conventions.surfaces import W0
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.observed.grid import Grid
from xcolloc.data.places.positions import has_lon_and_lat
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID, ELLIPSOIDS, checked_w0, zero_degree_shift
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import RADIUS, Array, Sites, heading_vectors, lon_lat, wrap
from xcolloc.quantities import SLOPE, Functionals
from xcolloc.support.downloads import GMT_SERVER, fetched
from xcolloc.support.tokens import fingerprint

PUBLISHED = {"cnes-cls22": f"{GMT_SERVER}/server/earth/earth_mdt/earth_mdt_07m_g.grd"}
# Metres. The real one is within 2.2 m of its mean, and a mean sea surface is a hundred.
_LARGEST = 5.0
# Degrees. Such grids stop short of the coasts, where altimeters still measure.
_WIDEST_GAP = 1.0
# Metres, over which the slope at a point is taken.
_SLOPE_STEP = 500.0
_WRAPPED_COLUMNS = 8
# The global models of CNES and CLS, as their names, their files and their attributes call them.
_OF_CNES = re.compile(r"(?i)cnes[-_ ]cls|cnes_obs-sl_glo")
# They are counted from the geoid that has the potential of the TOPEX ellipsoid, 0.70 m under that
# of WGS84. Experiment (tests/pipeline/test_sea_level.py): three missions show 0.66 to 0.71 m.
_W0_OF_CNES = float(ELLIPSOIDS["TOPEX"].reference_normal_gravity_potential)
# Heights less a model of known level get this potential, which a reference field's geoid has.
LEVELLED_TO = float(ELLIPSOIDS[DEFAULT_ELLIPSOID].reference_normal_gravity_potential)


@dataclass(frozen=True, eq=False)
class DynamicTopography:
    """Heights in metres on rising axes, with gaps filled. `is_known` is near a given value.

    `offset` is added to the heights, to count them from the geoid of the potential `LEVELLED_TO`.
    It is None if the model's own level is not known.
    """

    name: str
    lon: Array
    lat: Array
    heights: Array
    is_known: Array
    offset: float | None = None

    @classmethod
    def from_argument(cls, given: Any) -> "DynamicTopography":
        if isinstance(given, cls):
            return given
        if isinstance(given, xr.DataArray):
            return cls._from_dataset(given.to_dataset(name="mdt"), "given grid")
        if isinstance(given, str) and given.lower() in PUBLISHED:
            name = given.lower()
            return fetched(PUBLISHED[name], lambda path: cls._from_dataset(load_netcdf(path), name))
        if isinstance(given, str | os.PathLike) and Path(given).is_file():
            return cls._from_dataset(load_netcdf(Path(given)), f"file {Path(given).name}")
        shown = repr(given) if isinstance(given, str | os.PathLike) else f"a {type(given).__name__}"
        raise CollocError(
            f"dynamic_topography is {shown}; give a DataArray on longitude and latitude, a netCDF "
            f"file that exists, or the name {', '.join(map(repr, PUBLISHED))}."
        )

    @classmethod
    def _from_dataset(cls, ds: xr.Dataset, name: str) -> "DynamicTopography":
        grid, heights, variable = _gridded(ds.squeeze(drop=True))
        if not np.isfinite(heights).any() or np.nanmax(np.abs(heights)) > _LARGEST:
            raise CollocError(
                f"The dynamic topography has no values, or some beyond ±{_LARGEST:g} m. Check its "
                "unit and its fill value. A mean sea surface will not do: it holds the geoid too."
            )
        lon, lat = grid.lon.centres, grid.lat.centres
        if grid.is_cyclic:
            extra = min(_WRAPPED_COLUMNS, len(lon))
            lon = np.concatenate([lon[-extra:] - 360, lon, lon[:extra] + 360])
            heights = np.pad(heights, ((0, 0), (extra, extra)), "wrap")
        steps = [np.median(np.diff(axis)) for axis in (lat, lon)]
        gaps, nearest = ndimage.distance_transform_edt(
            np.isnan(heights), steps, return_indices=True
        )
        offset = _offset(name, ds.attrs | variable.attrs, variable.encoding.get("source", ""))
        return cls(name, lon, lat, heights[tuple(nearest)], gaps <= _WIDEST_GAP, offset)

    @functools.cached_property
    def checksum(self) -> str:
        return fingerprint(np.round(self.lon, 6), np.round(self.lat, 6), self.heights.astype("f4"))

    @property
    def description(self) -> dict[str, Any]:
        return {"name": self.name, "checksum": self.checksum}

    @functools.cached_property
    def _spline(self) -> RectBivariateSpline:
        """Fit a cubic spline, since gravity would show each kink of a linear one."""
        down, across = (min(3, length - 1) for length in self.heights.shape)
        return RectBivariateSpline(self.lat, self.lon, self.heights, kx=down, ky=across)

    def __call__(self, functionals: Functionals) -> Array:
        """Return its share of heights and of slopes along tracks, or NaN where it is unknown."""
        sites, values = functionals.sites, np.empty(len(functionals))
        is_slope = functionals.codes == SLOPE.code
        values[~is_slope] = self._heights(sites[~is_slope]) + (self.offset or 0.0)
        if is_slope.any():
            values[is_slope] = self._slopes(sites[is_slope])
        if (np.isnan(values) & sites.is_placed).any():
            warn(
                f"Some rows lie outside the dynamic topography, or over {_WIDEST_GAP:g}° from its "
                "nearest value, and become NaN. Give a grid that covers them. If they are on land, "
                'declare them as a variable of their own, with quantity="height_anomaly".'
            )
        return values

    def _heights(self, sites: Sites) -> Array:
        if not sites.is_block.any():
            return self._at(sites.lon, sites.lat)
        nodes, weights = sites.area_nodes(6, 6)
        return np.asarray(np.sum(self._at(nodes.lon, nodes.lat).reshape(-1, 36) * weights, axis=1))

    def _slopes(self, sites: Sites) -> Array:
        assert sites.azimuth is not None
        length = np.fmax(0 * sites.lon if sites.baseline is None else sites.baseline, _SLOPE_STEP)
        angle = length[:, None] / (2 * RADIUS)
        step = np.sin(angle) * heading_vectors(sites.lon, sites.lat, sites.azimuth)
        ahead, behind = (
            self._at(*lon_lat(np.cos(angle) * sites.vectors + s)) for s in (step, -step)
        )
        return np.asarray(1e6 * (ahead - behind) / length)

    def _at(self, lon: Array, lat: Array) -> Array:
        lon = wrap(lon, (self.lon[0] + self.lon[-1]) / 2)
        (row, has_row), (column, has_column) = _nearest(self.lat, lat), _nearest(self.lon, lon)
        known, heights = (
            has_row & has_column & self.is_known[row, column],
            np.full(len(lon), np.nan),
        )
        heights[known] = self._spline.ev(lat[known], lon[known])
        return heights


def _offset(name: str, attrs: dict[Any, Any], file: str) -> float | None:
    w0 = attrs.get(W0)
    if w0 is None and _OF_CNES.search(" ".join([name, Path(file).name, *map(str, attrs.values())])):
        w0 = _W0_OF_CNES
    if w0 is None:
        return None
    # The geoid that the model is counted from lies this far above ours.
    return round(float(zero_degree_shift(np.array(45.0), LEVELLED_TO, checked_w0(w0), 0.0)), 4)


def _nearest(axis: Array, values: Array) -> tuple[Array, Array]:
    """Return the nearest node's index, and whether the value is within half a step of the axis."""
    is_within = (values >= 1.5 * axis[0] - axis[1] / 2) & (values <= 1.5 * axis[-1] - axis[-2] / 2)
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values), is_within


def _gridded(ds: xr.Dataset) -> tuple[Grid, Array, xr.DataArray]:
    names = [str(name) for name, variable in ds.data_vars.items() if variable.ndim == 2]
    names = names if len(names) < 2 else [name for name in names if name.lower() in ("mdt", "z")]
    if {"x", "y"} <= set(ds.dims) and not has_lon_and_lat(ds) and abs(ds["y"]).max() <= 90:
        # GMT calls longitude and latitude so.
        ds = ds.rename(x="lon", y="lat")
    grid = Grid.from_variable(ds, names[0]) if len(names) == 1 and has_lon_and_lat(ds) else None
    if grid is None:
        raise CollocError(
            "The dynamic topography must be one grid on longitude and latitude, and this has "
            f"{list(map(str, ds.data_vars))} along {list(map(str, ds.dims))}. Give one "
            "two-dimensional DataArray."
        )
    factor = unit_factor(ds[names[0]].attrs.get("units"), "m", "the dynamic topography")
    grid = grid.once_around()
    return grid, factor * grid.arranged(ds[names[0]].values.astype(float)), ds[names[0]]
