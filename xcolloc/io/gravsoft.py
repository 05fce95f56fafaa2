"""GRAVSOFT's point lists and grids."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xcolloc.data.grid import Grid
from xcolloc.data.positions import own_target
from xcolloc.data.target import Target
from xcolloc.data.target_builders import grid as make_grid
from xcolloc.errors import CollocError, one_of
from xcolloc.geometry import Array
from xcolloc.io.columns import ColumnReader
from xcolloc.io.table import name_and_unit, table_dataset
from xcolloc.io.text_table import read_cells
from xcolloc.support.files import PathLike
from xcolloc.support.text import TextFile, is_number, read_text

UNKNOWN = 9999.0
_POSITION = ("station", "lat", "lon", "height")


def read_gravsoft(
    path: PathLike,
    *,
    columns: str | Sequence[str | None] | None = None,
    kind: str = "auto",
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read a point list (station, latitude, longitude, height, values) or a grid. 9999 is no data.

    Parameters
    ----------
    columns : names for the values, None to skip one
        A quantity's name makes a column an observation. The default is ``value``, or ``value_1``,
        ``value_2`` and so on.
    kind : "auto", "points" or "grid"
    decimal, encoding : as for `read_table`
    """
    one_of("kind", kind, ("auto", "points", "grid"))
    file, names = read_text(path, encoding), [columns] if isinstance(columns, str) else columns
    if kind == "grid" or (kind == "auto" and _looks_like_grid(file)):
        if names is not None and len(names) != 1:
            raise file.error(None, "a grid holds one variable; give one name in columns.")
        return _read_grid(file, (names[0] if names else None) or "value")
    table = read_cells(
        file, lambda cells: [name_and_unit(cell)[0] for cell in cells[1:3]] == ["lat", "lon"]
    )
    count = table.cells.shape[1] - len(_POSITION)
    default = ["value"] if count == 1 else [f"value_{k + 1}" for k in range(count)]
    if count < 0 or len(names or default) != count:
        raise table.file.error(
            int(table.lines[0]),
            f"{count + 4} cells, which are not station, latitude, longitude, height and "
            f"{len(names or default)} values. Correct columns=, or use xc.read_table.",
        )
    # The mark for no data is an ordinary station number.
    ds = table_dataset(
        ColumnReader(table, decimal),
        [name_and_unit(name or "") for name in (*_POSITION, *(names or default))],
        warn_of_fills=False,
    )
    measured = [
        name
        for name, variable in ds.variables.items()
        if name not in _POSITION[:3] and variable.dtype.kind == "f"
    ]
    for name in measured:
        ds[name].values[_is_unknown(ds[name].values)] = np.nan
    return ds


def _is_unknown(values: Array) -> Array:
    return np.asarray(np.trunc(np.abs(values)) == UNKNOWN)


def _words(file: TextFile) -> list[tuple[int, list[str]]]:
    lines = ((k, line.replace(";", " ").split()) for k, line in enumerate(file.lines))
    return [(k, words) for k, words in lines if words and not words[0].startswith("#")]


def _shape(header: Sequence[float]) -> tuple[int, int] | None:
    south, north, west, east, lat_step, lon_step = header
    if not (
        -90 <= south < north <= 90
        and west < east <= west + 360.5
        and min(lat_step, lon_step) > 1e-7
    ):
        return None
    counts = np.array([(north - south) / lat_step, (east - west) / lon_step])
    fits = np.all((np.abs(counts - np.round(counts)) <= 0.05 + 1e-4 * counts) & (counts > 0.5))
    return (round(counts[0]) + 1, round(counts[1]) + 1) if fits else None


def _looks_like_grid(file: TextFile) -> bool:
    """Six numbers that describe a lattice; if they could be a station too, the count decides."""
    lines = _words(file)
    head = [word for _, words in lines[:6] for word in words][:6]
    if len(head) < 6 or not all(map(is_number, head)):
        return False
    shape = _shape([file.number(lines[0][0], word) for word in head])
    if shape is None:
        return False
    is_whole = sum(len(words) for _, words in lines) == 6 + shape[0] * shape[1]
    return is_whole or not head[0].isdigit() or len({len(words) for _, words in lines[:-1]}) > 1


def _read_grid(file: TextFile, name: str) -> xr.Dataset:
    lines = _words(file)
    numbers = np.array([file.number(k, word) for k, words in lines for word in words])
    shape = _shape(numbers[:6].tolist()) if len(numbers) >= 6 else None
    if shape is None:
        raise file.error(
            lines[0][0] if lines else 0,
            "the header is not south, north, west, east and two steps in degrees. UTM grids are "
            "not read.",
        )
    if len(numbers) != 6 + shape[0] * shape[1]:
        raise file.error(
            lines[-1][0],
            f"the file ends after {len(numbers) - 6:,} values, and its header asks for {shape[0]} "
            f"× {shape[1]}. It is truncated or corrupt.",
        )
    south, north, west, east = numbers[:4]
    values = numbers[6:].reshape(shape)[::-1]
    nodes = make_grid(
        (west, east, south, north),
        ((east - west) / (shape[1] - 1), (north - south) / (shape[0] - 1)),
    )
    return nodes.drop_vars("height").assign(
        {name: (("lat", "lon"), np.where(_is_unknown(values), np.nan, values))}
    )


def _marked(values: Array, name: str) -> Array:
    if np.any(_is_unknown(values)):
        raise CollocError(
            f"{name!r} has a value of 9999, which GRAVSOFT takes for no data. Write netCDF or CSV."
        )
    return np.where(np.isnan(values), UNKNOWN, values)


def write_grid(grid: Grid, values: Array, name: str, path: Path) -> None:
    lon, lat = grid.lon.centres, grid.lat.centres
    with path.open("w", encoding="ascii") as file:
        file.write(
            " ".join(
                f"{x:14.9f}"
                for x in (lat[0], lat[-1], lon[0], lon[-1], grid.lat.step, grid.lon.step)
            )
            + "\n"
        )
        for row in _marked(values, name)[::-1]:
            lines = (" ".join(f"{x:12.5f}" for x in row[k : k + 8]) for k in range(0, len(row), 8))
            file.write("\n" + "\n".join(lines) + "\n")


def write_points(ds: xr.Dataset, columns: dict[str, Array], path: Path) -> None:
    """`columns` are flat, in the order of the Dataset's own positions."""
    sites = Target(own_target(ds, next(iter(columns)))).sites
    if not sites.is_placed.all():
        raise CollocError(
            "Some positions are NaN, which a GRAVSOFT list cannot hold. Drop those rows."
        )
    has_numbers = (
        "station" in ds and ds["station"].dtype.kind in "iu" and ds["station"].size == len(sites)
    )
    stations = ds["station"].values.ravel() if has_numbers else np.arange(1, len(sites) + 1)
    table = np.column_stack(
        [stations, sites.lat, sites.lon, sites.height, *(_marked(v, k) for k, v in columns.items())]
    )
    np.savetxt(path, table, ["%9d", "%13.8f", "%13.8f", "%11.3f", *["%13.5f"] * len(columns)])
