"""From a table's cells and headings to a Dataset of points."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import is_usual_unit, size_of
from xcolloc.data.observed.write_back import POINT
from xcolloc.data.places.coordinate_systems import parsed_crs
from xcolloc.data.places.heights import SURFACE_WORDS, HeightScale
from xcolloc.data.places.map_coordinates import with_crs
from xcolloc.data.places.positions import POSITION_ATTRS, height_name
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.io.tables.angles import degrees, require_decimal, with_plain_angles
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.headings import EDGES, LABELS, NUMBERS, Heading, Notes
from xcolloc.io.tables.height_headings import HeightHeading
from xcolloc.io.tables.position_headings import has_positions, old_datum, role_named
from xcolloc.io.tables.station_heights import with_depths_on_the_floor, with_station_heights
from xcolloc.io.tables.times import times

# The attribute that says what was made of each column, on a line each.
AS_READ = "as_read"
_WHOLE_NUMBER = r"-?(0|[1-9][0-9]{0,14})(\.0*)?"


def table_dataset(reader: ColumnReader, headings: list[Heading], crs: Any = None) -> xr.Dataset:
    table, listed = reader.table, [heading.name for heading in headings if heading.name]
    if len(set(listed)) < len(listed) or not has_positions(set(listed), crs is not None):
        problem = f"the columns {listed} must include lon and lat, and no name twice."
        raise table.file.error(None, f"{problem} Rename them with columns=.")
    variables = _variables(reader, headings)
    if table.segments is not None and "arc" not in variables:
        variables["arc"] = xr.Variable(POINT, table.segments.astype(np.int32), {"long_name": "arc"})
    if POINT in variables:
        variables["point_label"] = variables.pop(POINT)
    ds = xr.Dataset(variables).set_coords(variables.keys() & {*POSITION_ATTRS, "time", "arc"})
    try:
        require_decimal(ds, headings)
        ds = with_station_heights(with_plain_angles(ds), headings, reader.notes)
        ds = _placed(_with_bounds(ds), headings, crs, reader.notes)
        # Only now, so that the coordinate system could give what the heading does not.
        if "height" in ds:
            ds.variables["height"].attrs = POSITION_ATTRS["height"] | ds["height"].attrs
        if "lon" in ds and "lat" in ds:
            _require_sound_positions(ds)
            ds = with_depths_on_the_floor(ds, headings)
        return ds.assign_attrs({AS_READ: _account(ds, headings, reader.notes)})
    except CollocError as error:
        raise table.file.error(None, str(error)) from error


def _account(ds: xr.Dataset, headings: list[Heading], notes: Notes) -> str:
    texts = {heading.name: heading.in_file or heading.text for heading in headings if heading.name}
    if height := height_name(ds):
        surface = SURFACE_WORDS.get(HeightScale.from_attrs(ds[height].attrs, height).surface or "")
        notes[height].append("the stations' height" + f" above {surface}" * bool(surface))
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
    if role_named(heading.text) not in (None, "lon", "lat"):
        return "map", 1.0
    if height := HeightHeading.from_heading(heading):
        return "height", size_of(height.unit, "m") or 1.0
    return "value", (is_usual_unit(heading.unit or "") and size_of(heading.unit, "mGal")) or 1.0


def _variables(reader: ColumnReader, headings: list[Heading]) -> dict[str, xr.Variable]:
    variables, date = {}, next((k for k, h in enumerate(headings) if h.name == "date"), None)
    for k, heading in ((k, heading) for k, heading in enumerate(headings) if heading.name):
        name, cells = heading.name, reader.present(k)
        attrs = {} if name == "height" else dict(POSITION_ATTRS.get(name, {}))
        if name in ("lon", "lat"):
            values = degrees(reader, k, heading)
        elif name == "time":
            values = times(reader, k, heading, date)
            attrs |= {"units": "s"} if heading.unit and values.dtype.kind == "f" else {}
        # Labels such as 007 or 1.10 would not survive as numbers.
        elif LABELS.fullmatch(name) and cells.str.fullmatch(_WHOLE_NUMBER).all():
            values = reader.numbers(cells, name)
            values = values.astype(np.int64) if np.isfinite(values).all() else values
        elif name in NUMBERS or (not LABELS.fullmatch(name) and reader.is_numeric(k)):
            values = reader.numbers(cells, name, *_kind(heading))
            attrs |= {"units": heading.unit} if heading.unit else {}
        else:
            values = reader.text(k)
        variables[name] = xr.Variable(POINT, values, attrs)
        if heading.second_name:
            variables[heading.second_name] = xr.Variable(POINT, values.copy())
    return variables


def _require_sound_positions(ds: xr.Dataset) -> None:
    if (height := height_name(ds)) and not size_of(ds[height].attrs.get("units"), "m"):
        raise CollocError(
            f"the unit {ds[height].units!r} of {height!r} is not known. Name the column again with "
            f'one that is, as in columns={{"{height}": "{height} (m)"}}.'
        )
    _ = Target(ds).sites


def _with_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Make the four columns of edges the bounds of block means."""
    if not {"lon", "lat", *EDGES} <= set(ds.variables):
        return ds
    for role, edges in ("lon", EDGES[:2]), ("lat", EDGES[2:]):
        ds.coords[f"{role}_bounds"] = (POINT, "bounds"), np.column_stack([ds[e] for e in edges])
        ds[role].attrs["bounds"] = f"{role}_bounds"
    ds = ds.drop_vars(EDGES)
    for variable in ds.data_vars.values():
        if variable.dtype.kind == "f" and not str(variable.name).endswith("_error"):
            variable.attrs["cell_methods"] = "area: mean"
    return ds
