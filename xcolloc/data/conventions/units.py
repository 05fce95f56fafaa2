"""Units that users write, and their size in the units of the table of quantities."""

import functools
import math
import re
from typing import Any

from xcolloc.errors import CollocError

# In radians.
ARCSEC = math.pi / 180 / 3600
# In metres.
FOOT = 0.3048
# The usual spellings, as `_spelling` leaves them. They spare most runs the import of pint, which
# takes over half a second and knows neither the gravity unit nor most of the others.
_SIZES: dict[str, dict[str, float]] = {
    "length": {
        "m meter meters metre metres mts metros mètres": 1.0,
        "dm": 0.1,
        "cm centimeter centimeters centimetre centimetres": 1e-2,
        "mm millimeter millimeters millimetre millimetres": 1e-3,
        "km kilometer kilometers kilometre kilometres": 1e3,
        "ft foot feet pies pieds pés fuß": FOOT,
        "ftus usft ussurveyfoot ussurveyfeet": 1200 / 3937,
    },
    "acceleration": {
        "mgal mgals milligal milligals 1e-5ms-2": 1e-5,
        "ugal microgal microgals 1e-8ms-2": 1e-8,
        "gal cms-2": 1e-2,
        "ms-2 ms2 mps2": 1.0,
        "mms-2": 1e-3,
        "ums-2 gu ums2 umps2 gravityunits micrometrespersecondsquared": 1e-6,
        "nms-2 nms2 nmps2": 1e-9,
    },
    "angle": {
        'arcsec arcsecs arcsecond arcseconds " ″': ARCSEC,
        "mas milliarcsec milliarcsecond": 1e-3 * ARCSEC,
        "arcmin arcminute arcminutes": 60 * ARCSEC,
        "deg degree degrees ° degreestrue decimaldegrees dega": 3600 * ARCSEC,
        "rad radian radians mm-1": 1.0,
        "mrad milliradian milliradians mkm-1": 1e-3,
        "urad microrad microradian microradians mmkm-1": 1e-6,
    },
    "potential": {"m2s-2 jkg-1": 1.0, "gpu kgalm": 10.0},
    "gradient": {
        "1e-9s-2 e eo eotvos eötvös eoetvoes": 1e-9,
        "me": 1e-12,
        "s-2 1s-2": 1.0,
        "mgalkm-1": 1e-8,
        "mgalm-1": 1e-5,
    },
}
_UNITS = {
    spelling: (kind, size)
    for kind, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_SI_UNITS = {"length": "m", "acceleration": "m/s**2", "angle": "rad", "gradient": "1/s**2"}
_SI_UNITS["potential"] = "m**2/s**2"
# From the spelling of udunits and of geophysicists to that of pint, whose gal is a gallon.
_FOR_PINT = {
    r"gals?\b": "galileo",
    r"\bn\b": "newton",
    "ö": "o",
    "arc_": "arc",
    "international_feet": "foot",
    r"(?<=[a-z\d])\.(?=[a-z])|·": " ",
    r"(?<!\de)(?<=[a-z])(-?\d)": r"**\1",
    r"_(per_|squared)": r" \1",
    " per_": " per ",
}


def _spelling(unit: Any) -> str:
    text = str(unit).lower().replace("µ", "u").replace("μ", "u").replace("²", "2").replace("⁻", "-")
    text = re.sub(r"[\s*^._·]", "", text).replace("arc-", "arc").replace("10-", "1e-")
    return re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)


def is_usual_unit(text: str) -> bool:
    """Tell a unit from other words, of which pint would take many for units too."""
    return _spelling(text) in _UNITS


def size_of(unit: str | None, wanted: str) -> float | None:
    """Return the factor of `unit_factor`, or None where that refuses the unit."""
    (kind, size), (wanted_kind, wanted_size) = map(_kind_and_size, (unit or wanted, wanted))
    return size / wanted_size if kind == wanted_kind else None


def _kind_and_size(unit: Any) -> tuple[str | None, float]:
    return _UNITS.get(_spelling(unit)) or _by_pint(str(unit))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("eotvos = 1e-9 / s**2")
    return registry


def _by_pint(unit: str) -> tuple[str | None, float]:
    text, registry = unit.lower().replace("^", "**"), _registry()
    for written, spelled in _FOR_PINT.items():
        text = re.sub(written, spelled, text)
    try:
        # A tower of powers would take for ever, and a file may come from anyone.
        is_tower = re.search(r"\*\*[^a-z]*\*\*", text)
        # In "mGal 2.67" the number is a density, and "mGal*10" may mean tens or tenths.
        has_remark = re.search(r"[a-z]( *\* *| +)(?!1e-|10\*\*)\d", text)
        size = registry.Quantity("1" if is_tower or has_remark else text).to_base_units()
    except Exception:  # pint's parser raises errors of many kinds
        return None, 0.0
    kinds = (kind for kind, base in _SI_UNITS.items() if size.units == registry.Unit(base))
    return next(kinds, None) if size.magnitude > 0 else None, float(size.magnitude)


def split_unit(values: Any) -> tuple[Any, str | None]:
    """Split a pint or astropy quantity into numbers and unit. Anything else has the unit None."""
    library = type(values).__module__.partition(".")[0]
    if library == "pint" and hasattr(values, "magnitude"):
        return values.magnitude, f"{values.units:D}"
    if library == "astropy" and getattr(values, "unit", None) is not None:
        return values.value, str(values.unit)
    return values, None


def in_unit(values: Any, wanted: str, name: str) -> Any:
    """Convert a pint or astropy quantity. Plain numbers are taken to be in the unit already."""
    numbers, unit = split_unit(values)
    return values if unit is None else numbers * unit_factor(unit, wanted, name)


def unit_factor(given: Any, wanted: str, variable: str) -> float:
    """Return the factor from the unit `given` to the wanted one. No unit means the wanted one."""
    if given is None or not str(given).strip():
        return 1.0
    kind, size = _kind_and_size(wanted)
    assert kind is not None
    given_kind, given_size = _kind_and_size(given)
    if given_kind != kind:
        problem = f"measures {given_kind}, not" if is_usual_unit(given) else "is not known for"
        choices = ", ".join(spellings.split()[0] for spellings in _SIZES[kind])
        raise CollocError(
            f"The unit {given!r} of {variable!r} {problem} {kind}. Correct its 'units' attribute, "
            f"as ds.colloc.declare(..., units={wanted!r}) does for observations. Known: {choices}."
        )
    return given_size / size
