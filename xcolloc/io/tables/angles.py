"""Longitudes and latitudes as people write them: with minutes, seconds and hemisphere letters."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import is_unit
from xcolloc.errors import CollocError

# Such as 70°30′15″W, -70 30 15, 70:30.25 W or W70.5.
ANGLE = re.compile(
    r"(?P<before>[NSEW])? ?(?P<sign>[+-])?(?P<degrees>\d{1,3}(?:[.,]\d*)?)"
    r"(?:(?: ?[°º:d] ?| )(?P<minutes>\d\d?(?:[.,]\d+)?)"
    r"(?:(?: ?['′’:m] ?| )(?P<seconds>\d\d?(?:[.,]\d+)?)(?: ?(?:[\"″”]|''))?|(?: ?['′’]))?| ?[°º])?"
    r" ?(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_LETTERS = {"lon": "EW", "lat": "NS"}
_MINUTES, _SECONDS = (
    ("min", "mins", "minute", "minutes", "m"),
    ("sec", "secs", "second", "seconds", "s"),
)
_DEGREE_WORDS = (
    r"^d$|dd|dms|d\.d+|dec(imal)?|deg(rees?)?|°|º"
    r"|wgs ?-?84|grs ?80|nad ?83|[ei]trf? ?\d*|etrs ?89"
)


def in_degrees(cell: str, role: str) -> float | None:
    """None if it is no such angle, or contradicts itself."""
    if (found := ANGLE.fullmatch(cell)) is None:
        return None
    letter = ((found["before"] or "") + (found["after"] or "")).upper()
    parts = [
        found[key].replace(",", ".") for key in ("degrees", "minutes", "seconds") if found[key]
    ]
    sizes = [float(part) for part in parts]
    is_sound = letter in ("", *_LETTERS[role]) and not (letter and found["sign"] == "-")
    if not is_sound or any("." in part for part in parts[:-1]) or max(sizes[1:], default=0) > 60:
        return None
    sign = -1 if found["sign"] == "-" or letter in ("W", "S") else 1
    return sign * sum(size / 60**k for k, size in enumerate(sizes))


def with_plain_angles(ds: xr.Dataset) -> xr.Dataset:
    """From a table whose positions are spread over columns, or have a hemisphere in their unit."""
    for role in (role for role in _LETTERS if role in ds):
        values, attrs = ds[role].values, dict(ds[role].attrs)
        used = [] if f"{role}_max" in ds else _fractions(ds, role)
        for k, name in enumerate(used, 1):
            values = values + np.copysign(np.nan_to_num(ds[name].values) / 60**k, ds[role].values)
        unit = re.sub(rf"{_DEGREE_WORDS}|[\W_]", "", str(attrs.get("units", "")).lower())
        letter = (
            unit[:1].upper()
            if unit in ("e", "w", "n", "s", "east", "west", "north", "south")
            else unit
        )
        if letter in ("", *_LETTERS[role]) or not is_unit(str(attrs.get("units"))):
            if letter not in ("", *_LETTERS[role]):
                raise CollocError(
                    f"the unit {attrs['units']!r} of {role!r} is not known. Name the column again "
                    f'with one that is, as in columns={{"{role}": "{role} (degree)"}}.'
                )
            attrs["units"] = "degree"
        hemisphere = _hemisphere_column(ds, role)
        letters: Any = letter if hemisphere is None else np.char.upper(ds[hemisphere].values)
        is_reversed = np.asarray(letters == _LETTERS[role][1])
        if np.any((values < 0) & (letters == _LETTERS[role][0]) & (hemisphere is not None)):
            raise CollocError(
                f"a negative {role} has the letter {_LETTERS[role][0]}. Correct the row."
            )
        values = np.where(is_reversed, -np.abs(values) if hemisphere else -values, values)
        ds = ds.drop_vars([*used, *filter(None, [hemisphere])])
        ds = ds.assign_coords({role: (ds[role].dims, values, attrs)})
    return ds


def _fractions(ds: xr.Dataset, role: str) -> list[str]:
    """The columns of its minutes and then its seconds, as far as there are such."""
    stems = role, {"lon": "longitude", "lat": "latitude"}[role], f"{role}g"
    names: list[str] = []
    for words in _MINUTES, _SECONDS:
        found = [n for s in stems for w in words for n in (f"{s}_{w}", f"{s}{w}") if n in ds]
        if not found:
            break
        fractions, above = ds[found[0]].values, ds[names[-1] if names else role].values
        if fractions.dtype.kind not in "fi" or np.any(
            (fractions < 0) | (fractions > 60) | (above % 1 > 0)
        ):
            raise CollocError(
                f"{found[0]!r} looks like a part of the {role}, but its values do not fit that. "
                "Correct them, or rename the column with columns=."
            )
        names.append(found[0])
    return names


def _hemisphere_column(ds: xr.Dataset, role: str) -> str | None:
    for name, variable in ds.data_vars.items():
        is_named = re.fullmatch(rf"n_?s|e_?w|w_?e|s_?n|{role}.*|hem.*|column_\d+", str(name))
        if is_named and variable.dtype.kind == "U":
            letters = set(np.char.upper(variable.values)) - {""}
            if letters and letters <= set(_LETTERS[role]):
                return str(name)
    return None
