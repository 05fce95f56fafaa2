"""Units with prefixes, powers and quotients, spelled out as udunits and pint write them."""

import math
import re

# Powers of length, time and angle.
Dimension = tuple[int, int, int]

# In radians.
ARCSEC = math.pi / 180 / 3600
_NAMES: dict[str, tuple[float, Dimension]] = {
    name: (size, dimension)
    for names, size, dimension in (
        ("m meter metre", 1.0, (1, 0, 0)),
        ("ft foot feet international_foot international_feet", 0.3048, (1, 0, 0)),
        ("us_survey_foot us_survey_feet survey_foot ftus", 1200 / 3937, (1, 0, 0)),
        ("s sec second", 1.0, (0, 1, 0)),
        ("gal galileo", 0.01, (1, -2, 0)),
        ("eotvos eötvös", 1e-9, (0, -2, 0)),
        # A force or an energy is always for each kilogram here.
        ("n newton", 1.0, (1, -2, 0)),
        ("j joule", 1.0, (2, -2, 0)),
        ("kg kilogram", 1.0, (0, 0, 0)),
        ("rad radian", 1.0, (0, 0, 1)),
        ("deg degree arc_degree arcdeg angular_degree", 3600 * ARCSEC, (0, 0, 1)),
        ("arcmin arcminute arc_minute angular_minute", 60 * ARCSEC, (0, 0, 1)),
        ("arcsec arcsecond arc_second angular_second", ARCSEC, (0, 0, 1)),
    )
    for name in names.split()
}
_PREFIXES = {
    "": 1.0,
    "kilo": 1e3,
    "deci": 0.1,
    "centi": 1e-2,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
}
_PREFIXES |= {"k": 1e3, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_FACTOR = re.compile(
    r"\s*(?P<over>/|per\b)?\s*(?:10(?:\^|\*\*)\(?(?P<tens>[+-]?\d+)\)?|(?P<number>\d*\.?\d+(?:e[+-]?\d+)?)"
    r"|(?P<name>[^\W\d]+)\s*(?:\^|\*\*)?\s*\(?(?P<power>[+-]?\d)?\)?)\s*[.*·]?"
)


def parsed(unit: str) -> tuple[float, Dimension] | None:
    """The size in SI units and the dimension; None if it cannot be read."""
    text = (
        unit.strip().lower().replace("µ", "u").replace("μ", "u").replace("²", "2").replace("⁻", "-")
    )
    text = text.replace("us survey f", "us_survey_f")
    size, powers, place = 1.0, [0, 0, 0], 0
    while place < len(text):
        if (found := _FACTOR.match(text, place)) is None:
            return None
        place, sign = found.end(), -1 if found["over"] else 1
        if not found["name"]:
            size *= (
                10.0 ** int(found["tens"]) if found["tens"] else float(found["number"]) or 1
            ) ** sign
            continue
        if (named := _named(found["name"])) is None:
            return None
        power = sign * int(found["power"] or 1)
        size *= named[0] ** power
        powers = [total + power * each for total, each in zip(powers, named[1], strict=True)]
    return (size, (powers[0], powers[1], powers[2])) if any(powers) else None


def _named(word: str) -> tuple[float, Dimension] | None:
    for name in word, word.removesuffix("s") if len(word) > 3 else word:
        for prefix, factor in _PREFIXES.items():
            if name.startswith(prefix) and (known := _NAMES.get(name[len(prefix) :])):
                return factor * known[0], known[1]
    return None
