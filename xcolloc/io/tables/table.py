"""Tables of text, as people and spreadsheets save them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcolloc.data.observed.files import from_file
from xcolloc.data.observed.write_back import POINT
from xcolloc.data.places.positions import height_name
from xcolloc.errors import CollocError, one_of
from xcolloc.io.cruises.cruise_gravity import FORMULAS, GravitySystem
from xcolloc.io.cruises.mgd77 import is_cruise, read_cruise
from xcolloc.io.tables import geosoft
from xcolloc.io.tables.aseg import aseg_table, data_file
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.dataset import AS_READ, table_dataset
from xcolloc.io.tables.headings import Heading, name_and_unit
from xcolloc.io.tables.height_headings import with_heights_told_apart
from xcolloc.io.tables.position_headings import has_positions, with_positions_named
from xcolloc.io.tables.text_table import TextTable, read_cells
from xcolloc.io.tables.workbook import is_workbook, sheet_as_text
from xcolloc.pipeline.combine import combine
from xcolloc.support.files import PathLike, expand
from xcolloc.support.gravsoft_grid import looks_like_grid
from xcolloc.support.limits import require_memory
from xcolloc.support.text import FORMATS_READ, TextFile, read_text

GRID_SUFFIXES = (".gdf", ".gtx", ".isg")
# For each byte of a table, at least: every cell is a string of its own for a while.
_BYTES_IN_MEMORY = 6
# Text that is laid out like a table of stations, and is none.
_LOOKALIKES = {
    r"/\s*CG-[356]\w* +(survey|autograv)": "a Scintrex gravimeter's readings, which are relative. "
    "Adjust them for drift and tie them to a base, and give a table of the stations.",
    r"(earth_)?gravity_constant\s": "a model's coefficients. Read it with "
    "xc.ReferenceField.from_icgem, or give it as --reference.",
}


class IsGravsoftGrid(CollocError):
    """The error for a GRAVSOFT grid, which often has no suffix and shows by failing as a table."""


def read_table(
    path: PathLike | Iterable[PathLike],
    *,
    columns: Sequence[str | None] | Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: Iterable[float | str] | Literal[False] = (),
    dayfirst: bool | None = None,
    crs: Any = None,
    sheet: str | int | None = None,
    normal_gravity: str | None = None,
    potsdam: bool | None = None,
) -> xr.Dataset:
    """Read a table of text, a workbook or a ship's cruise as points.

    Titles, comments, empty rows, encodings, decimal commas, units in the header, and degrees with
    minutes and seconds are found without help. Where a file is ambiguous, the error names the line
    and the option that settles it. GMT's ``>`` segments and Geosoft's lines become ``arc``. The
    heading of a height gives its unit, its sign and its surface.

    Parameters
    ----------
    path : str, path or list
        CSV, TSV or blank-separated text, Geosoft XYZ, ASEG-GDF2, ``.xlsx`` (with the extra
        ``[excel]``), MGD77T or MGD77. The files of a pattern or a list are joined as by
        `combine`, with the number of each row's file as ``file``.
    columns : list or dict, optional
        A name for each column, with None to skip one; or a mapping from names in the header to new
        ones, which may also be listed as "old:new". It is needed unless the header names the
        positions. A quantity's name makes a column an observation.
    delimiter : str, optional
        One character; " " is any run of blanks. By default it is found.
    decimal : {".", ","}, optional
        The decimal mark. By default it is found.
    encoding : str, optional
        Such as "cp1251". UTF-8, UTF-16 and the cp1252 of Western Windows need none.
    missing : list or False, default ()
        Numbers or words that mean no data, besides NaN, NA, empty cells, and marks such as −999
        that are impossible for their column. False takes every number as it stands.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. It is needed only where the dates do not tell.
    crs : str or pyproj.CRS, optional
        The system of the positions, such as "EPSG:32719", and of the heights if it is a compound
        one. It needs the extra ``[gis]``.
    sheet : str or int, optional
        The sheet of a workbook, by its name or its place from 0. It is needed if several hold
        numbers.
    normal_gravity : {"1924", "1930", "1967", "GRS80"}, optional
        The formula on which a cruise's anomalies rest. By default it is told from the data or the
        header.
    potsdam : bool, optional
        Whether a cruise's gravity is on the Potsdam datum, and so 14 mGal too high. By default it
        is told from the data or the header.

    Returns
    -------
    Dataset
        Along "point", with a variable for each column. Names are in lower case, with underscores.
        The attribute ``as_read`` says what was made of each column, and counts its marks.

    Examples
    --------
    >>> import xcolloc as xc
    >>> with open("a.csv", "w") as file:
    ...     print("Lon;Lat;Gravity anomaly (mGal)", file=file)
    ...     print("10,5;45,25;12,5", file=file)
    >>> xc.read_table("a.csv").gravity_anomaly.item()
    12.5
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise CollocError(f"delimiter is {delimiter!r}; give one character.")
    listed = (missing,) if isinstance(missing, str | int | float) else tuple(missing)
    marks = None if missing is False else listed
    formula = normal_gravity and one_of("normal_gravity", str(normal_gravity).upper(), FORMULAS)
    naming, tables = _Naming.from_columns(columns, crs is not None), []
    for source in dict.fromkeys(map(data_file, expand(path))):
        if source.suffix.lower() in GRID_SUFFIXES:
            raise CollocError(f"{source} is an ICGEM, GTX or ISG grid. Read it with xc.read_grid.")
        numbers = _BYTES_IN_MEMORY * source.stat().st_size / 8
        require_memory(numbers, f"Reading {source}", "Split it, or export fewer columns.")
        is_sheet = is_workbook(source)
        file = sheet_as_text(source, sheet) if is_sheet else read_text(source, encoding)
        if columns is None and is_cruise(file):
            tables.append(read_cruise(file, GravitySystem(formula, potsdam)))
        elif normal_gravity is not None or potsdam is not None:
            raise CollocError(f"normal_gravity and potsdam are for cruises, and {source} is none.")
        else:
            table, headings = _cells_and_headings(file, naming, "\t" if is_sheet else delimiter)
            ds = table_dataset(ColumnReader(table, decimal, marks, dayfirst), headings, crs)
            tables.append(from_file(ds, source))
    return tables[0] if len(tables) == 1 else _joined(tables)


def _joined(tables: list[xr.Dataset]) -> xr.Dataset:
    """Join tables by `combine`, which needs an observed column, so an empty one stands in."""
    empty = [(POINT, np.full(ds.sizes[POINT], np.nan), {"quantity": "potential"}) for ds in tables]
    ds = combine(*(ds.assign(_empty=column) for ds, column in zip(tables, empty, strict=True)))
    accounts = (line for table in tables for line in table.attrs.get(AS_READ, "").splitlines())
    ds = ds.drop_vars(["_empty"] if any(map(height_name, tables)) else ["_empty", "height"])
    return ds.assign_attrs({AS_READ: "\n".join(accounts)})


def _cells_and_headings(
    file: TextFile, naming: "_Naming", delimiter: str | None
) -> tuple[TextTable, list[Heading]]:
    for pattern, contents in () if naming.names or naming.renames else _LOOKALIKES.items():
        if any(re.match(pattern, line, re.IGNORECASE) for line in file.lines[:200]):
            raise file.error(None, f"it holds {contents}")
    plain, records = geosoft.as_plain_table(file)
    try:
        count = len(naming.names or ())
        table = aseg_table(file) or read_cells(plain, naming.is_header, delimiter, named=count)
    except CollocError as error:
        if looks_like_grid(file):
            message = f"{file.path} is a GRAVSOFT grid. Read it with xc.read_grid."
            raise IsGravsoftGrid(message) from error
        raise
    headings = naming.headings(table)
    for name in (name for name in records if all(h.name != name for h in headings)):
        latest = np.searchsorted(list(records[name]), table.lines)
        table.cells[len(headings)] = np.array(["", *records[name].values()], dtype=object)[latest]
        headings.append(Heading.from_text(name))
    return table, headings


@dataclass(frozen=True)
class _Naming:
    """The user's `columns=`: `names` for all the columns, or `renames` for some of the header's."""

    names: list[str | None] | None
    renames: dict[str, str]
    has_crs: bool

    @classmethod
    def from_columns(cls, columns: Any, has_crs: bool) -> "_Naming":
        if isinstance(columns, str):
            columns = columns.replace(",", " ").split()
        if columns is not None and not isinstance(columns, Mapping):
            pairs = [re.fullmatch(r"(.+):(.+)", name or "") for name in columns]
            if not (pairs and all(pairs)):
                return cls(list(columns), {}, has_crs)
            columns = {pair[1]: pair[2] for pair in pairs if pair}
        return cls(None, dict(columns or {}), has_crs)

    def is_header(self, cells: list[str]) -> bool:
        headings = with_positions_named(
            self._renamed(list(map(Heading.from_text, cells))), self.has_crs
        )
        return has_positions({heading.name for heading in headings}, self.has_crs)

    def headings(self, table: TextTable) -> list[Heading]:
        width = table.cells.shape[1]
        stated = list(map(Heading.from_text, table.header or [""] * width))
        if self.names is None:
            headings = self._from_header(table, stated)
        elif table.cells.iloc[:, len(self.names) :].any(axis=None) or any(self.names[width:]):
            problem = f"{width} cells, but columns has {len(self.names)} names. Give one for each."
            raise table.file.error(int(table.lines[0]), problem)
        else:
            headings = list(map(Heading.renamed, stated, self.names))
        return with_heights_told_apart(with_positions_named(headings, self.has_crs))

    def _renamed(self, headings: list[Heading]) -> list[Heading]:
        """Apply the renames. A key spelled exactly as a heading means that alone, as h beside H."""
        spelled = {heading.text for heading in headings}
        by_name = {name_and_unit(k)[0]: new for k, new in self.renames.items() if k not in spelled}
        renames = by_name | {k: new for k, new in self.renames.items() if k in spelled}
        keys = [
            heading.text if heading.text in self.renames else heading.name for heading in headings
        ]
        pairs = zip(headings, keys, strict=True)
        return [old.renamed(renames[key]) if key in renames else old for old, key in pairs]

    def _from_header(self, table: TextTable, stated: list[Heading]) -> list[Heading]:
        if not table.header:
            raise self._no_header(table)
        names = [heading.name for heading in stated]
        if unknown := sorted({name_and_unit(old)[0] for old in self.renames} - set(names)):
            raise table.file.error(None, f"columns names {unknown}, but the header has {names}.")
        return [
            replace(heading, name=f"column_{k + 1}")
            if not names[k] and any(table.cells[k])
            else heading
            for k, heading in enumerate(self._renamed(stated))
        ]

    def _no_header(self, table: TextTable) -> CollocError:
        start = int(table.lines[0])
        above = [re.split(r"[\s,;|#\"]+", line) for line in table.file.lines[:start][-200:]]
        on_a_map = replace(self, has_crs=True)
        if any(on_a_map.is_header(cells) and not self.is_header(cells) for cells in above):
            return table.file.error(
                None,
                "its header names map coordinates, and no longitude and latitude. Give their "
                'system, as in crs="EPSG:32719"; or if they are degrees, name them with columns=.',
            )
        return table.file.error(
            start,
            "numbers begin here, and no header before them names the longitude and latitude. Name "
            f'the {table.cells.shape[1]} columns, as in columns=["lon", "lat", "gravity_anomaly"]. '
            f"If it is no table: {FORMATS_READ}",
        )
