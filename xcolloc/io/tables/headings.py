"""A column's heading: the name that its variable gets, its unit, and the words that it had."""

import re
from dataclasses import dataclass

from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.units import is_usual_unit
from xcolloc.data.conventions.variables import UNREDUCED
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.quantities import QUANTITIES

# What was put right in each variable, by its name.
Notes = dict[str, list[str]]
EDGES = ("west", "east", "south", "north")
# Columns of these names hold numbers, whatever their cells look like.
NUMBERS = {*POSITION_ATTRS, *EDGES, *QUANTITIES, *map(error_name, QUANTITIES)}
NUMBERS |= {"easting", "northing", "elevation", "altitude", *UNREDUCED}
_ALIASES = {"longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
_ALIASES |= {"decimallongitude": "lon", "decimallatitude": "lat", "lond": "lon", "latd": "lat"}
# What a heading may add to the unit of a height.
_ABOVE = re.compile(
    r"[ ,]*\b(a\.?m?\.?s\.?l|msl|above .*|over .*|wgs ?84|grs ?80|navd ?88)\b\.?", re.I
)


@dataclass(frozen=True)
class Heading:
    """`text` is as the file or the user wrote it, and `in_file` is what the user's text replaced.

    A column with no `name` is skipped. One with a `second_name` is given under both.
    """

    name: str
    unit: str | None
    text: str
    in_file: str = ""
    second_name: str | None = None

    @classmethod
    def of(cls, text: str, unit_below: str = "") -> "Heading":
        name, unit = name_and_unit(text)
        if unit_below and not unit:
            return cls(name, unit_below, f"{text} ({unit_below})")
        return cls(name, unit, text)

    def renamed(self, text: str) -> "Heading":
        name, unit = name_and_unit(text)
        return Heading(name, unit or self.unit, text, self.text)


def stem_and_note(text: str) -> tuple[str, str | None]:
    """The note is what stands in brackets at the end."""
    text = text.strip().removeprefix("'")
    found = re.fullmatch(r"(.*?)\s*[(\[（［](.*)[)\]）］]", text)
    return (found[1], found[2].strip()) if found else (text, None)


def name_and_unit(cell: str) -> tuple[str, str | None]:
    """From forms such as "Gravity anomaly (mGal)", "lat [deg]" or "height_m"."""
    text, unit = stem_and_note(cell)
    name = re.sub(r"[\s\-]+", "_", text.strip().lower()).strip("_.:*")
    if found := re.fullmatch(r"(.+?)_*(?:_in_|[_/,])_*([^_/]+)", name):
        is_known = _ALIASES.get(found[1], found[1]) in NUMBERS
        if (
            unit is None
            and is_known
            and (is_usual_unit(found[2]) or found[2] in ("d", "dd", "wgs84"))
        ):
            name, unit = found[1], found[2]
    if _ALIASES.get(name, name) == "lat" or _ALIASES.get(name, name) == "lon":
        # "lat_m" beside "lat_d" is the minutes, since no latitude is in metres.
        name, unit = (f"{name}_min", None) if unit in ("m", "min") else (name, unit)
        name, unit = (f"{name}_sec", None) if unit in ("s", "sec") else (name, unit)
    elif unit:
        unit = _ABOVE.sub("", re.sub(r"^m(?=a\.?m?\.?s\.?l)", "m ", unit)).strip()
    return _ALIASES.get(name, name).replace("/", "_"), unit or None


class Vocabulary:
    """Reads headings that consist only of known words, which may be run together as in "zWGS84".

    Each keyword is a kind of word, with its pattern. Of two that fit, the earlier is taken.
    """

    def __init__(self, **kinds: str) -> None:
        self._word = re.compile("|".join(f"(?P<{kind}>{words})" for kind, words in kinds.items()))

    def words_in(self, text: str) -> dict[str, list[str]] | None:
        """By their kind; None if anything else is there."""
        plain = re.sub(r"[\W_]+", " ", text.lower())
        if self._word.sub("", plain).strip():
            return None
        found: dict[str, list[str]] = {}
        for each in self._word.finditer(plain):
            found.setdefault(str(each.lastgroup), []).append(each[0])
        return found
