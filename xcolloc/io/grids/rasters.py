"""A raster of GDAL as a Dataset: any grid, a GeoTIFF of ours, or PROJ's Geodetic TIFF."""

import re
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import SURFACE, error_attrs, error_name, value_attrs
from xcolloc.data.conventions.no_data import is_no_data
from xcolloc.data.places.coordinate_systems import axis_unit
from xcolloc.data.places.heights import vertical_attrs
from xcolloc.data.places.map_coordinates import AXIS_ATTRS, with_crs
from xcolloc.data.places.positions import height_name
from xcolloc.data.results.target_builders import position_variable
from xcolloc.errors import warn
from xcolloc.geometry import Array
from xcolloc.io.grids.geotiff import GEOID_BAND, GEOID_TYPE, HEIGHT_TAG, KEPT_ATTRS, NAME_TAG
from xcolloc.io.tables.dataset import AS_READ
from xcolloc.quantities import GEOID
from xcolloc.support.limits import require_memory
from xcolloc.support.rasters import Band, Raster
from xcolloc.terrain.frames import Frame, placed_raster

# A grid of more cells is read lazily, in chunks of this side.
MOST_CELLS_AT_ONCE, CHUNK_SIDE = 100_000_000, 4096


def raster_dataset(raster: Raster, crs: Any = None) -> xr.Dataset:
    """Make a Dataset of a raster's bands. `crs` is for a raster that names none."""
    raster, system = placed_raster(raster, crs)
    frame = Frame(raster.shape, raster.placement).in_system(system, str(raster.path))
    dims = ("lat", "lon") if frame.system is None else ("northing", "easting")
    dims = ("row", "column") if raster.is_rotated else dims
    ds = xr.Dataset(
        {
            name: (dims, _values(band, raster.shape), attrs)
            for name, (band, attrs) in _described_bands(raster, system).items()
        }
    )
    ds = _on_a_map(ds, frame, raster) if frame.system else _in_degrees(ds, frame, raster)
    if not raster.is_rotated:
        ds = ds.isel({dim: slice(None, None, -1) for dim in dims if ds[dim][0] > ds[dim][-1]})
    return _at_its_height(without_marks(ds), raster)


def without_marks(ds: xr.Dataset) -> xr.Dataset:
    """Put NaN for the marks such as −9999 that a file does not declare, and count them."""
    for name, grid in ds.data_vars.items():
        is_plain = grid.ndim == 2 and grid.dtype.kind in "fi" and not grid.chunks
        if is_plain and (is_mark := is_no_data(grid.values, "value")).any():
            note = f"{name}: {grid.values[is_mark][0]:g} is no data in {is_mark.sum():,} cells"
            notes = "\n".join(filter(None, [ds.attrs.get(AS_READ), note]))
            ds = ds.assign({name: grid.copy(data=np.where(is_mark, np.nan, grid))})
            ds = ds.assign_attrs({AS_READ: notes})
    return ds


def _values(band: Band, shape: tuple[int, int]) -> Any:
    if shape[0] * shape[1] <= MOST_CELLS_AT_ONCE:
        return band.read(slice(None), slice(None))

    def chunk(block_info: Any) -> Array:
        return band.read(*(slice(*ends) for ends in block_info[None]["array-location"]))

    chunks = dask.array.core.normalize_chunks(CHUNK_SIDE, shape)
    return dask.array.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0)))


def _described_bands(raster: Raster, system: Any) -> dict[str, tuple[Band, dict[str, Any]]]:
    """Return each band with its variable's attributes, under that variable's name."""
    bands: dict[str, tuple[Band, dict[str, Any]]] = {}
    kind = raster.tags.get("TYPE")
    for number, band in enumerate(raster.bands, 1):
        words = re.sub(r"\W+", "_", band.description.lower()).strip("_")
        name = words or ("z" if len(raster.bands) == 1 else f"band_{number}")
        attrs: dict[str, Any] = {"long_name": band.description} if band.description else {}
        if NAME_TAG in band.tags:
            name = band.tags[NAME_TAG]
            attrs = {key: value for key, value in band.tags.items() if key in KEPT_ATTRS}
        elif words == GEOID_BAND or (number == 1 and not words and _is_geoid(raster)):
            name, attrs = GEOID.name, value_attrs(GEOID) | _surface_of(raster)
        elif GEOID.name in bands and re.search("accuracy|uncertainty|error|sigma|std", words):
            name, attrs = error_name(GEOID.name), error_attrs(GEOID)
        elif kind is None and number == 1:
            attrs |= vertical_attrs(system)
        if band.unit:
            attrs["units"] = "m" if band.unit in ("metre", "meter") else band.unit
        bands[f"{name}_{number}" if name in bands else name] = band, attrs
    return bands


def _is_geoid(raster: Raster) -> bool:
    return raster.tags.get("TYPE") == GEOID_TYPE or raster.driver == "NGSGEOID"


def _surface_of(raster: Raster) -> dict[str, str]:
    """Label a quasigeoid by its description, since the format does not tell it from a geoid."""
    is_quasigeoid = re.search("(?i)quasi", raster.tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
    return {SURFACE: "quasigeoid"} if is_quasigeoid else {}


def _in_degrees(ds: xr.Dataset, frame: Frame, raster: Raster) -> xr.Dataset:
    are_blocks = any("mean" in variable.attrs.get("cell_methods", "") for variable in ds.values())
    for role, centres, step in zip(("lon", "lat"), raster.axes, frame.steps, strict=True):
        bounds = {"bounds": f"{role}_bounds"} if are_blocks else {}
        ds = ds.assign_coords({role: position_variable(role, role, centres.round(12), **bounds)})
        if are_blocks:
            edges = centres[:, None] + abs(step) * np.array([-0.5, 0.5])
            ds = ds.assign_coords({bounds["bounds"]: ((role, "edge"), edges)})
    return ds


def _on_a_map(ds: xr.Dataset, frame: Frame, raster: Raster) -> xr.Dataset:
    rows, columns = raster.shape
    require_memory(
        5.0 * rows * columns,
        f"Placing the {rows * columns:,} cells of {raster.path}",
        "Cut out a part with gdal_translate. xc.Terrain reads only what it needs.",
    )
    axes = raster.axes
    if raster.is_rotated:
        axes = frame.coordinates(np.arange(columns) + 0.5, np.arange(rows)[:, None] + 0.5)
    unit = {"units": axis_unit(frame.system)} if frame.system.is_projected else {}
    for name, values in zip(AXIS_ATTRS, axes, strict=True):
        dims = ("row", "column") if raster.is_rotated else name
        ds = ds.assign_coords({name: (dims, values, AXIS_ATTRS[name] | unit)})
    return with_crs(ds, frame.system)


def _at_its_height(ds: xr.Dataset, raster: Raster) -> xr.Dataset:
    """Add the one height that a GeoTIFF of ours states, or warn if it states a range."""
    words = [] if height_name(ds) else raster.tags.get(HEIGHT_TAG, "").split(" to ")
    if len(words) == 1 and words[0]:
        return ds.assign_coords(height=position_variable("height", (), float(words[0])))
    if len(words) == 2 and raster.tags.get("TYPE") != GEOID_TYPE:
        warn(
            f"The values of {raster.path} hold at heights from {' to '.join(words)} m, which a "
            "GeoTIFF does not keep. To compute with them, use the .nc file, or assign 'height'."
        )
    return ds
