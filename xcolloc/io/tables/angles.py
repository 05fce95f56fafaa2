"""Longitudes and latitudes as people write them: with minutes, seconds and hemisphere letters."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.units import is_usual_unit, unit_factor
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.headings import Heading, stem_and_note
from xcolloc.io.tables.position_headings import POSITION_WORDS
from xcolloc.io.tables.rows import ANGLE
from xcolloc.io.tables.times import is_sexagesimal

_LETTERS, _LIMITS = {"lon": "EW", "lat": "NS"}, {"lon": 720, "lat": 90}
# O is Ost in German, and west in Spanish, French and Portuguese, where L is east.
_OTHER_LETTERS = {"l(ä|ae|a)nge": {"O": "E"}, "longitud": {"O": "W", "L": "E"}}
# As in "(+E/-W)", which says nothing but that east is positive.
_NEGATIVE_SIDE = re.compile(r"(?<![a-z\d])-[nsew][a-z]*|\b[nsew]-(?!\w)")
_SIDES = {"NORTH": "N", "SOUTH": "S", "EAST": "E", "WEST": "W", "OESTE": "W", "SUR": "S"}
_FRACTIONS = "(min|mins|minutes?|m)", "(sec|secs|seconds?|s)"


def degrees(reader: ColumnReader, column: int, heading: Heading) -> Array:
    """Return a column of longitudes or latitudes in degrees to the east or to the north."""
    role, cells = heading.name, reader.present(column)
    said = re.sub(r"(?<=ss)\.s+|(?<=mm)\.m+", "", heading.statement.lower())
    said = _NEGATIVE_SIDE.sub("", said).replace("+", " positive ")
    words = POSITION_WORDS.words_in(said) or POSITION_WORDS.words_in(heading.unit or "")
    # The German Grad is a degree, but the French and English grad is not.
    words = None if heading.unit == "grad" and not re.search("nge|breite", said) else words
    if words is None and not is_usual_unit(heading.unit or ""):
        raise reader.table.file.error(
            None,
            f"the unit {heading.unit!r} of {role!r} is not known. Name the column again with one "
            f'that is, as in columns={{"{role}": "{role} (DD.MMSS)"}}, (DDMM.mm), (W) or (degree). '
            "If it is a datum, give that as crs= too.",
        )
    is_plain = cells.str.fullmatch(r"[+-]?[\d.,']*(?:[eEdD][+-]?\d+)?") & (
        cells.str.count(r"\.") < 2
    )
    values = reader.numbers(cells[is_plain], role, role)
    if words is None:
        values, words = values * unit_factor(heading.unit, "degree", role), {}
    letters = next((table for word, table in _OTHER_LETTERS.items() if re.search(word, said)), {})
    written = cells[~is_plain].str.upper().str.translate(str.maketrans(letters))
    values[written.index] = [_written_angle(cell, role) for cell in written.tolist()]
    if np.any(is_wrong := np.isnan(values[written.index])):
        problem = "is not a number, nor an angle such as -70.5, 70.5W, 70:30:15W or -70 30 15."
        raise reader.error(written, is_wrong, role, f"{problem} Correct it.")
    if "packed" in words:
        packed = cells[cells.str.fullmatch(r"\D*\d*[.,]?\d*\D*") | is_plain]
        has_seconds = "s" in "".join(words["packed"])
        values[packed.index] = _unpacked(reader, packed, values[packed.index], said, has_seconds)
    if np.any(is_wrong := np.abs(values[cells.index]) > _LIMITS[role]):
        problem = (
            f'Are the columns in another order, or is it packed, as "{role} (DDMMSS)" would say?'
        )
        raise reader.error(cells, is_wrong, role, f"is out of range. {problem}")
    # A heading that names both hemispheres, as "(E/W)" does, leaves the side to the sign.
    sides = set(words) & ({"easting", "west", "o"} if role == "lon" else {"northing", "south"})
    if sides in ({"west"}, {"south"}) or (sides == {"o"} and letters.get("O") != "E"):
        # A letter in the cell overrules the heading, and a minus sign says the same again.
        rows = cells.index.difference(written.index[written.str.contains("[NSEW]")])
        is_signed = "positive" not in words and np.any(values[rows] < 0)
        if is_signed and np.any(values[rows] > 0):
            side = "west" if role == "lon" else "south"
            problem = f'Say which way they count: columns={{"{role}": "{role} (positive {side})"}}'
            problem = (
                f"is negative among positive values, under a hemisphere. {problem} or (degree)."
            )
            raise reader.error(cells, values[cells.index] < 0, role, problem)
        values[rows] *= 1 if is_signed else -1
        reader.notes[role] += ["with its sign changed"] * (not is_signed and len(rows) > 0)
    return values


def _written_angle(cell: str, role: str) -> float:
    """Read an angle in degrees. Return NaN if the cell is none, or contradicts itself."""
    if (angle := ANGLE.fullmatch(cell)) is None:
        return np.nan
    letter = (angle["before"] or "") + (angle["after"] or "")
    parts = [
        part.replace(",", ".") for part in angle.group("degrees", "minutes", "seconds") if part
    ]
    sizes = list(map(float, parts))
    is_sound = letter in ("", *_LETTERS[role]) and not (letter and angle["sign"] == "-")
    if not is_sound or "." in "".join(parts[:-1]) or max(sizes[1:], default=0) > 60:
        return np.nan
    sign = -1 if angle["sign"] == "-" or letter in ("W", "S") else 1
    return sign * sum(size / 60**k for k, size in enumerate(sizes))


def _unpacked(
    reader: ColumnReader, cells: pd.Series, packed: Array, said: str, has_seconds: bool
) -> Array:
    """Read DD.MMSS and DDMMSS.s, or DD.MMmm and DDMM.mm. Under a bare "DMS" their size tells."""
    is_whole = "ddmm" in said or (not re.search(r"d[.,]m", said) and np.any(np.abs(packed) > 360))
    fields = np.abs(packed) * (1 if is_whole else 10_000 if has_seconds else 100)
    rest, seconds = np.divmod(np.round(fields, 7), 100) if has_seconds else (np.round(fields, 9), 0)
    whole, minutes = np.divmod(rest, 100)
    if np.any(is_wrong := (minutes > 60) | (seconds > 60)):
        problem = 'has over 60 minutes or seconds. If the column is decimal, head it "(degree)".'
        raise reader.error(cells, is_wrong, said, problem)
    return np.asarray(np.copysign(whole + minutes / 60 + seconds / 3600, packed))


def require_decimal(ds: xr.Dataset, headings: list[Heading]) -> None:
    """Refuse positions that are packed as DD.MMSS, under headings that do not say so."""
    bare = [h.name for h in headings if h.name in _LETTERS and not stem_and_note(h.statement)[1]]
    if len(bare) == 2 and all(is_sexagesimal(10_000 * ds[role].values) for role in bare):
        raise CollocError(
            "no position has 60 or more where DD.MMSS has its minutes and seconds, so they seem to "
            'be packed. Say so with columns={"lon": "lon (DD.MMSS)", "lat": "lat (DD.MMSS)"}, or '
            "else with (degree)."
        )


def with_plain_angles(ds: xr.Dataset) -> xr.Dataset:
    """Add to the positions the minutes, seconds and hemispheres that have columns of their own."""
    for role in (role for role in _LETTERS if role in ds):
        values = above = ds[role].values
        for k, word in enumerate(() if f"{role}_max" in ds else _FRACTIONS, 1):
            names = (str(n) for n in ds if re.fullmatch(rf"{role}(g|g?itude)?_?{word}", str(n)))
            if (name := next(names, None)) is None:
                break
            part = ds[name].values
            if part.dtype.kind != "f" or np.any((part < 0) | (part > 60) | (above % 1 > 0)):
                raise CollocError(
                    f"{name!r} looks like a part of the {role}, but its values do not fit that. "
                    "Correct them, or rename the column with columns=."
                )
            values = values + np.copysign(np.nan_to_num(part) / 60**k, values)
            ds, above = ds.drop_vars(name), part
        if name := _hemisphere_column(ds, role):
            letters, ds = _hemispheres(ds[name].values), ds.drop_vars(name)
            if np.any((values < 0) & (letters == (letter := _LETTERS[role][0]))):
                raise CollocError(f"a negative {role} has the letter {letter}. Correct the row.")
            values = np.where(letters == _LETTERS[role][1], -np.abs(values), values)
        ds = ds.assign_coords({role: ds[role].variable.copy(data=values)})
    return ds


def _hemispheres(cells: Array) -> Array:
    return np.array([_SIDES.get(cell, cell) for cell in np.char.upper(cells).tolist()])


def _hemisphere_column(ds: xr.Dataset, role: str) -> str | None:
    for name, variable in ds.data_vars.items():
        is_named = re.fullmatch(rf"n_?s|e_?w|w_?e|s_?n|{role}.*|hem.*|column_\d+", str(name))
        if is_named and variable.dtype.kind == "U":
            letters = set(_hemispheres(variable.values)) - {""}
            if letters and letters <= set(_LETTERS[role]):
                return str(name)
    return None
