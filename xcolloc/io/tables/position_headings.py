"""Positions whose headings also name a datum or a projection, as "lonWGS84" and "MGA-X" do."""

import re
from dataclasses import dataclass, replace

from xcolloc.errors import CollocError
from xcolloc.io.tables.headings import EDGES, Heading, Vocabulary

# Datums that lie tens or hundreds of metres from WGS84, with their geographic systems.
_OLD_DATUMS = {"nad 27": 4267, "ed 50": 4230, "osgb 36": 4277, "agd 66": 4202, "agd 84": 4203}
_OLD_DATUMS |= {"nzgd 49": 4272, "psad 56": 4248, "sad 69": 4618, "wgs 72": 4322, "ch 03": 4149}
_OLD_DATUMS |= {"arc 50": 4209, "arc 60": 4210, "beijing 54": 4214, "roma 40": 4265, "sk 42": 4284}
_OLD_DATUMS |= {"pulkovo(?: 42)?": 4284, "dhdn": 4314, "potsdam": 4314, "tokyo": 4301, "mgi": 4312}
_OLD_DATUMS |= {"cape": 4222, "monte mario": 4265, "corrego alegre": 4225, "campo inchauspe": 4221}
_OLD_DATUMS = {name.replace(" ", " ?(?:19)?"): code for name, code in _OLD_DATUMS.items()}
POSITION_WORDS = Vocabulary(
    old_datum="|".join([*_OLD_DATUMS, r"epsg ?(?!4326)4\d{3}"]),
    datum=r"(?:wgs|grs|nad|gda|nzgd|jgd|cgcs|rgf|sirgas|sweref) ?\d{2,4}|[ei]tr[fs] ?\d*"
    r"|wgs|gda|84|epsg ?4326",
    projection=r"(?:utm|mga|amg|zone) ?(?:z? ?\d\d?(?:[ns]\b)?)?|nztm|lv ?(?:95|03)|bng|gk",
    lon=r"longitude|long|lon|lng",
    lat=r"latitude|lat",
    packed=r"\b[dg]+ ?m+(?:s+|(?<=\bd m) s)?(?: ss+| mm+)*\b"
    r"|deg(?:rees)? ?min(?:utes)?(?: ?sec(?:onds)?)?",
    positive="positive",
    filler=r"decimal|degrees?|dega?\b|deg|dec|dd+|\bd\b|geodetic|geog(?:raphic)?|gps|gnss|station|stn|site|point"
    r"|coord(?:inate)?s?|pos(?:ition)?|proj(?:ected)?|map|grid|datum|in",
    unit=r"met(?:er|re)s?|km|ft|feet|m",
    easting=r"easting|east|e",
    northing=r"northing|north|n",
    west=r"west|w\b",
    south=r"south|s\b",
    o=r"\bo\b",
    x="x",
    y="y",
)
_GEOGRAPHIC, _ON_A_MAP = [("lon", "lat")], [("easting", "northing"), ("x", "y")]


@dataclass(frozen=True)
class _Axis:
    role: str
    unit: str | None
    old_datum: str | None


def has_positions(names: set[str], has_crs: bool) -> bool:
    pairs = _GEOGRAPHIC + (_ON_A_MAP if has_crs else _ON_A_MAP[:1])
    return any(set(pair) <= names for pair in pairs)


def with_positions_named(headings: list[Heading], has_crs: bool) -> list[Heading]:
    """Name a missing pair of positions from their headings. Plain names always win."""
    names = {heading.name for heading in headings}
    is_placed = has_positions(names, has_crs)
    for pairs in [_GEOGRAPHIC, _ON_A_MAP] if has_crs else [_GEOGRAPHIC]:
        is_there = any(set(pair) <= names for pair in pairs)
        # With a crs, the map coordinates are what it was given for.
        if not is_there and not (is_placed and has_crs and pairs is _GEOGRAPHIC):
            headings = _with_pair(headings, pairs, keeps_names=is_placed)
    return [_without_datum_as_unit(heading) for heading in headings]


def old_datum(headings: list[Heading]) -> str | None:
    """Return the geographic system that the headings of the longitude and latitude name."""
    stated = [heading.statement for heading in headings if heading.name in ("lon", "lat")]
    named = [POSITION_WORDS.words_in(text) or {} for text in stated]
    datums = {_old_system(words) for words in named if {"datum", "old_datum"} & set(words)}
    if len(datums) > 1:
        raise CollocError(f"{stated} name different datums. Say which is right with crs=.")
    return next(iter(datums), None)


def _old_system(words: dict[str, list[str]]) -> str | None:
    word = words.get("old_datum", [""])[0]
    codes = (code for pattern, code in _OLD_DATUMS.items() if re.fullmatch(pattern, word))
    return f"EPSG:{next(codes, word[-4:])}" if word else None


def role_named(text: str) -> str | None:
    """Return "lon", "lat", "easting", "northing", "x" or "y", if the heading is one of those."""
    return getattr(_axis(text), "role", None)


def _axis(text: str) -> _Axis | None:
    words = POSITION_WORDS.words_in(text) or {}
    old, angles = _old_system(words), [role for role in ("lon", "lat") if role in words]
    if len(angles) == 1 and not {"unit", "projection"} & set(words):
        return _Axis(angles[0], None, old)
    roles = [role for pair in _ON_A_MAP for role in pair if role in words]
    if angles or len(roles) != 1 or {"west", "south", "packed", "o"} & set(words):
        return None
    return _Axis(roles[0], words["unit"][0] if "unit" in words else None, old)


def _with_pair(
    headings: list[Heading], pairs: list[tuple[str, str]], keeps_names: bool
) -> list[Heading]:
    axes = {
        k: axis
        for k, heading in enumerate(headings)
        if heading.name and (axis := _axis(heading.text))
    }
    if keeps_names:
        # Beside other positions, "N" is a geoid height and "north" the edge of a block.
        axes = {k: axes[k] for k in axes if headings[k].name not in ("e", "n", *EDGES)}
    # A column that has the plain name comes first, and one on an old datum last.
    order = sorted(axes, key=lambda k: (headings[k].name != axes[k].role, bool(axes[k].old_datum)))
    for pair in pairs:
        places = [next((k for k in order if axes[k].role == role), -1) for role in pair]
        if -1 in places or axes[places[0]].old_datum != axes[places[1]].old_datum:
            continue
        headings = list(headings)
        for k in (k for k in places if headings[k].name != axes[k].role):
            second = headings[k].name if keeps_names else None
            headings[k] = replace(
                headings[k], name=axes[k].role, unit=axes[k].unit, second_name=second
            )
        break
    return headings


def _without_datum_as_unit(heading: Heading) -> Heading:
    """Drop the datum from a unit, as in "Longitude (NAD27)" and "Easting (m, UTM 33N)"."""
    words = POSITION_WORDS.words_in(heading.unit or "") or {}
    axis = _axis(heading.text)
    if axis and axis.role == heading.name and {"old_datum", "datum", "projection"} & set(words):
        return replace(heading, unit=axis.unit)
    return heading
