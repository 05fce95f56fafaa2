"""GRAVSOFT's point lists and grids."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from xcolloc.data.observed.files import from_file
from xcolloc.data.observed.grid import Grid
from xcolloc.data.places.positions import own_target
from xcolloc.data.results.target import Target
from xcolloc.data.results.target_builders import grid as make_grid
from xcolloc.errors import CollocError, one_of, warn, whole_number
from xcolloc.geometry import Array
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.dataset import table_dataset
from xcolloc.io.tables.headings import Heading, name_and_unit
from xcolloc.io.tables.rows import tidied
from xcolloc.io.tables.text_table import read_cells
from xcolloc.support.files import PathLike
from xcolloc.support.gravsoft_grid import UNKNOWN, grids_in, is_unknown, looks_like_grid
from xcolloc.support.text import TextFile, read_text

_POSITION = ("station", "lat", "lon", "height")


def read_gravsoft(
    path: PathLike,
    *,
    columns: str | Sequence[str | None] | None = None,
    kind: Literal["auto", "points", "grid"] = "auto",
    grid: int | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read a point list or a grid of GRAVSOFT.

    A list has the columns station, latitude, longitude, height and then its values. Values from
    9999 up mean no data, unless most of the column is so large, as observed gravity is.

    Parameters
    ----------
    path : str or path
        The file.
    columns : str or list, optional
        Names for the values, with None to skip one. A quantity's name makes a column an
        observation. The default is ``value``, or ``value_1``, ``value_2`` and so on.
    kind : {"auto", "points", "grid"}, default "auto"
        "auto" tells them apart by the contents.
    grid : int, optional
        Which of several grids in one file to read, counted from 1.
    decimal : {".", ","}, optional
        The decimal mark. By default it is found.
    encoding : str, optional
        Such as "cp1251". UTF-8, UTF-16 and the cp1252 of Western Windows need none.

    Returns
    -------
    Dataset
        Along "point", or on "lat" and "lon".

    Examples
    --------
    >>> import numpy as np
    >>> import xcolloc as xc
    >>> np.savetxt("a.dat", [[1, 45.5, 10.25, 830, 12.5], [2, 45.6, 10.3, 910, 9999]], "%g")
    >>> xc.read_gravsoft("a.dat", columns="gravity_anomaly").gravity_anomaly.values
    array([12.5,  nan])
    """
    one_of("kind", kind, ("auto", "points", "grid"))
    file, names = read_text(path, encoding), [columns] if isinstance(columns, str) else columns
    file = replace(file, lines=tidied("\n".join(file.lines)).split("\n"))
    if kind == "grid" or (kind == "auto" and looks_like_grid(file)):
        return _read_grids(file, names, grid)
    table = read_cells(file, _is_header, None)
    count = table.cells.shape[1] - len(_POSITION)
    default = _default_names(count)
    if count < 0 or len(names or default) != count:
        raise table.file.error(
            int(table.lines[0]),
            f"{count + 4} cells, which are not station, latitude, longitude, height and "
            f"{len(names or default)} values. Correct columns=, or use xc.read_table.",
        )
    headings = [Heading.from_text(name or "") for name in (*_POSITION, *(names or default))]
    ds = from_file(table_dataset(ColumnReader(table, decimal), headings), path)
    # The mark for no data is an ordinary station number.
    for name in (name for name in ds.variables if name not in _POSITION[:3]):
        if (values := ds[name].values).dtype.kind == "f":
            values[is_unknown(values, may_be_large=name == "height")] = np.nan
    return ds


def _is_header(cells: list[str]) -> bool:
    return [name_and_unit(cell)[0] for cell in cells[1:3]] == ["lat", "lon"]


def _read_grids(
    file: TextFile, names: Sequence[str | None] | None, number: int | None
) -> xr.Dataset:
    grids = grids_in(file)
    if number is not None:
        grids = [grids[whole_number("grid", number, 1, len(grids)) - 1]]
    alike = [g for g in grids if (g.region, g.steps) == (grids[0].region, grids[0].steps)]
    if names is not None and len(names) not in (1, len(alike)):
        raise file.error(None, f"{len(alike)} grids lie on its lattice; give as many columns=.")
    labels = names or _default_names(len(alike))
    if len(labels) < len(grids):
        warn(
            f"{file.path} holds {len(grids)} grids, one after another, and {len(labels)} of them "
            "were read, from the first. Choose one with grid=, counting from 1."
        )
    nodes = make_grid(grids[0].region, grids[0].steps).drop_vars("height")
    labels = ["value"] if list(labels) == [None] else labels
    pairs = zip(labels, alike, strict=False)
    return nodes.assign({name: (("lat", "lon"), grid.values) for name, grid in pairs if name})


def _default_names(count: int) -> list[str]:
    return ["value"] if count == 1 else [f"value_{k + 1}" for k in range(count)]


def _marked(values: Array, name: str) -> Array:
    if np.any(is_unknown(values)):
        raise CollocError(
            f"{name!r} has a value of 9999 or more, which GRAVSOFT takes for no data. Write netCDF "
            "or CSV."
        )
    return np.where(np.isnan(values), UNKNOWN, values)


def write_grid(grid: Grid, values: Array, name: str, path: Path) -> None:
    lon, lat = grid.lon.centres, grid.lat.centres
    with path.open("w", encoding="ascii") as file:
        limits = lat[0], lat[-1], lon[0], lon[-1], grid.lat.step, grid.lon.step
        file.write(" ".join(f"{x:14.9f}" for x in limits) + "\n")
        for row in _marked(values, name)[::-1]:
            lines = (" ".join(f"{x:12.5f}" for x in row[k : k + 8]) for k in range(0, len(row), 8))
            file.write("\n" + "\n".join(lines) + "\n")


def write_points(ds: xr.Dataset, columns: dict[str, Array], path: Path) -> None:
    """Write a point list. `columns` are flat, in the order of the Dataset's own positions."""
    sites = Target(own_target(ds, next(iter(columns)))).sites
    if not sites.is_placed.all():
        raise CollocError("A GRAVSOFT list cannot hold positions that are NaN. Drop those rows.")
    stations = np.ravel(ds.get("station", []))
    if stations.dtype.kind not in "iu" or len(stations) != len(sites):
        stations = np.arange(1, len(sites) + 1)
    table = np.column_stack(
        [stations, sites.lat, sites.lon, sites.height, *(_marked(v, k) for k, v in columns.items())]
    )
    np.savetxt(path, table, ["%9d", "%13.8f", "%13.8f", "%11.3f", *["%13.5f"] * len(columns)])
