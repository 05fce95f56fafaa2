"""From a table's cells and headings to a Dataset of points."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import is_unit, unit_factor
from xcolloc.data.observed.combining import POINT
from xcolloc.data.places.coordinate_systems import parsed_crs
from xcolloc.data.places.map_coordinates import with_crs
from xcolloc.data.places.positions import POSITION_ATTRS, Positions
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.tables.angles import with_plain_angles
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.headings import EDGES, NUMBERS, Heading, Notes
from xcolloc.io.tables.height_headings import HeightHeading
from xcolloc.io.tables.position_headings import has_positions, is_map_axis, old_datum
from xcolloc.io.tables.station_heights import with_depths_on_the_floor, with_station_heights

_LABELS = re.compile(r"(.*_)?(arc|station|id|name|label|line|site|point|survey|cruise)")


# The attribute that says what was made of each column, on a line each.
AS_READ = "as_read"


def table_dataset(reader: ColumnReader, headings: list[Heading], crs: Any = None) -> xr.Dataset:
    table, listed = reader.table, [each.name for each in headings if each.name]
    if len(set(listed)) < len(listed) or not has_positions(set(listed), crs is not None):
        raise table.file.error(
            None,
            f"the columns {listed} must include lon and lat, and no name twice. Rename them with "
            "columns=.",
        )
    variables = _variables(reader, headings)
    if table.segments is not None and "arc" not in variables:
        variables["arc"] = xr.Variable(POINT, table.segments.astype(np.int32), {"long_name": "arc"})
    if POINT in variables:
        variables["point_label"] = variables.pop(POINT)
    ds = xr.Dataset(variables).set_coords(
        [name for name in variables if name in (*POSITION_ATTRS, "time", "arc")]
    )
    try:
        ds = with_station_heights(with_plain_angles(ds), headings, reader.notes)
        ds = _placed(_with_bounds(ds), headings, crs, reader.notes)
        # Only now, so that the coordinate system could give what the heading does not.
        if "height" in ds:
            ds.variables["height"].attrs = POSITION_ATTRS["height"] | ds["height"].attrs
        if "lon" in ds and "lat" in ds:
            ds = with_depths_on_the_floor(_in_degrees(ds), headings)
        return ds.assign_attrs({AS_READ: _account(ds, headings, reader.notes)})
    except CollocError as error:
        raise table.file.error(None, str(error)) from error


def _account(ds: xr.Dataset, headings: list[Heading], notes: Notes) -> str:
    texts = {heading.name: heading.in_file or heading.text for heading in headings if heading.name}
    lines = []
    for name in texts | notes:
        unit = ds[name].attrs.get("units") if name in ds else None
        facts = [name, *[f"in {unit}"] * bool(unit), *notes.get(name, ())]
        lines.append(f"{texts.get(name) or name} -> {', '.join(facts)}")
    return "\n".join(lines)


def _placed(ds: xr.Dataset, headings: list[Heading], crs: Any, notes: Notes) -> xr.Dataset:
    """Apply the datum that the headings name, unless `crs` declares one for the degrees."""
    if (crs is None or not parsed_crs(crs).is_geographic) and (datum := old_datum(headings)):
        ds = with_crs(ds, datum)
        for role in "lon", "lat":
            notes[role].append(f"shifted from {parsed_crs(datum).name} to WGS84")
    return ds if crs is None else with_crs(ds, crs)


def _kind(heading: Heading) -> tuple[str, float]:
    """Return what the column measures, for its marks for no data, and the size of its unit."""
    height = HeightHeading.of(heading)
    if heading.name in ("lon", "lat", "time"):
        return heading.name, 1.0
    if _LABELS.fullmatch(heading.name):
        return "", 1.0
    if is_map_axis(heading):
        return "map", 1.0
    kind, unit, usual = ("height", height.unit, "m") if height else ("value", heading.unit, "mGal")
    try:
        return kind, unit_factor(unit, usual, heading.name)
    except CollocError:
        return kind, 1.0


def _variables(reader: ColumnReader, headings: list[Heading]) -> dict[str, xr.Variable]:
    named = {k: each for k, each in enumerate(headings) if each.name}
    numeric = [
        k
        for k, each in named.items()
        if each.name in NUMBERS or _holds_numbers(reader, k, each.name)
    ]
    variables = {}
    for k, heading in named.items():
        name = heading.name
        attrs = {} if name == "height" else dict(POSITION_ATTRS.get(name, {}))
        if k in numeric:
            values = _as_labels(reader.numbers(k, name, numeric, *_kind(heading)), name)
            attrs |= {"units": heading.unit} if heading.unit else {}
        elif name == "time" and not _is_clock(reader, k):
            values = reader.dates(k, name)
        else:
            values = reader.text(k, name)
        variables[name] = xr.Variable(POINT, values, attrs)
        if heading.second_name:
            variables[heading.second_name] = xr.Variable(POINT, values.copy())
    return variables


def _holds_numbers(reader: ColumnReader, column: int, name: str) -> bool:
    if _LABELS.fullmatch(name):
        # Labels such as 007 or 1.10 would not survive as numbers.
        return bool(reader.present(column).str.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?").all())
    return reader.is_numeric(column)


def _as_labels(values: Array, name: str) -> Array:
    return (
        values.astype(np.int64) if _LABELS.fullmatch(name) and np.isfinite(values).all() else values
    )


def _is_clock(reader: ColumnReader, column: int) -> bool:
    return bool(
        reader.present(column).str.fullmatch(r"\d{1,2}:\d\d(:[\d.]+)?( ?[AaPp][Mm])?").all()
    )


def _in_degrees(ds: xr.Dataset) -> xr.Dataset:
    height = Positions.of(ds).height
    if height and not is_unit(ds[height].attrs.get("units", "m")):
        raise CollocError(
            f"the unit {ds[height].units!r} of {height!r} is not known. Name the column again with "
            f'one that is, as in columns={{"{height}": "{height} (m)"}}.'
        )
    sites = Target(ds).sites
    return ds.assign_coords(
        {
            role: (POINT, getattr(sites, role), ds[role].attrs | POSITION_ATTRS[role])
            for role in ("lon", "lat")
        }
    )


def _with_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Make the four columns of edges the bounds of block means."""
    if not {"lon", "lat", *EDGES} <= set(ds.variables):
        return ds
    for role, edges in ("lon", EDGES[:2]), ("lat", EDGES[2:]):
        ds.coords[f"{role}_bounds"] = (
            (POINT, "bounds"),
            np.column_stack([ds[edge] for edge in edges]),
        )
        ds[role].attrs["bounds"] = f"{role}_bounds"
    ds = ds.drop_vars(EDGES)
    for variable in ds.data_vars.values():
        if variable.dtype.kind == "f" and not str(variable.name).endswith("_error"):
            variable.attrs["cell_methods"] = "area: mean"
    return ds
