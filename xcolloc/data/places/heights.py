"""What the numbers of a height mean: their unit, their sign and the surface they are counted from.

Stations, targets and terrain models are all read by the rules here.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from xcolloc.data.conventions.units import unit_factor
from xcolloc.errors import one_of

Surface = Literal["sea_level", "ellipsoid"]
SURFACES: tuple[Surface, ...] = ("sea_level", "ellipsoid")
SURFACE_WORDS = {"sea_level": "sea level", "ellipsoid": "the ellipsoid"}
STANDARD_NAMES = {
    "sea_level": "height_above_mean_sea_level",
    "ellipsoid": "height_above_reference_ellipsoid",
}
# The attribute of a height that names its surface. It overrules all other signs.
COUNTED_FROM = "counted_from"

_SURFACE_WORD = re.compile(
    r"\b(?:(?P<ellipsoid>ellips\w*|geometric|geodetic height|hae|h ?ell|ell ?(?:h|ht|height))"
    r"|(?P<sea_level>sea ?level|geoid|orthometric|ortho|normal height|levell?ed|m? ?a ?m? ?s ?l|msl"
    r"|(?:navd|ngvd|cgvd|egm|dhhn|evrf|nzvd) ?\d*|ahd))\b"
)
# A weaker sign: "above the EGM96 geoid, WGS84" is sea level.
_ELLIPSOID_NAME = re.compile(r"\b(wgs ?84|grs ?80)\b")
_TELLING = "standard_name", "vertical_datum", "long_name"
_DEPTH_NAME = re.compile(r"(sea_floor_)?depth(_below_\w+)?")


def surface_named(text: str) -> Surface | None:
    """Return the surface that a name, a heading or a description speaks of first."""
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).lower()
    if match := _SURFACE_WORD.search(words):
        return "ellipsoid" if match["ellipsoid"] else "sea_level"
    return "ellipsoid" if _ELLIPSOID_NAME.search(words) else None


def surface_attrs(surface: Surface | None) -> dict[str, str]:
    """Return the attributes by which a height says what it is counted from."""
    return {} if surface is None else {COUNTED_FROM: surface}


def above(surface: Surface, attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Make the attributes name that surface, and drop any that name the other."""
    contrary = [
        key for key in _TELLING if surface_named(str(attrs.get(key, ""))) not in (None, surface)
    ]
    kept = {k: v for k, v in attrs.items() if k not in contrary} | surface_attrs(surface)
    # The standard name may be all that marks the variable as the height.
    if "standard_name" in contrary and not _DEPTH_NAME.fullmatch(attrs["standard_name"]):
        kept["standard_name"] = STANDARD_NAMES[surface]
    return kept


def vertical_attrs(system: Any) -> dict[str, str]:
    """Return what a pyproj.CRS says of heights, as attributes. A horizontal one says nothing."""
    axes = [] if system is None else system.axis_info
    axis = next((candidate for candidate in axes if candidate.direction in ("up", "down")), None)
    if axis is None:
        return {}
    size = axis.unit_conversion_factor
    unit = {1.0: "m", 0.3048: "ft", 0.30480061: "US_survey_foot"}.get(round(size, 8), f"{size!r} m")
    surface: Surface = "ellipsoid" if "ellipsoidal" in axis.name.lower() else "sea_level"
    return {"units": unit, "positive": axis.direction} | surface_attrs(surface)


def with_vertical(attrs: Mapping[Any, Any], name: str, system: Any) -> dict[Any, Any]:
    """Complete a height's attributes from a pyproj.CRS, wherever they and its name are silent."""
    stated = {key: value for key, value in attrs.items() if str(value).strip()}
    if _DEPTH_NAME.fullmatch(str(stated.get("standard_name"))):
        stated.setdefault("positive", "down")
    of_system = vertical_attrs(system)
    return of_system | stated | surface_attrs(_surface(stated, name) if of_system else None)


@dataclass(frozen=True)
class HeightScale:
    """The metres upward of one stored unit, and the heights' surface if anything tells."""

    metres_up: float = 1.0
    surface: Surface | None = None

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], name: str, system: Any = None) -> "HeightScale":
        """Read a variable's attributes and name, and a pyproj.CRS where those are silent."""
        stated = with_vertical(attrs, name, system)
        sign = -1 if str(stated.get("positive")).lower() == "down" else 1
        return cls(sign * unit_factor(stated.get("units"), "m", name), _surface(stated, name))


def checked_surface(name: str, value: Any) -> Surface:
    return "ellipsoid" if one_of(name, value, SURFACES) == "ellipsoid" else "sea_level"


def _surface(attrs: Mapping[Any, Any], name: str) -> Surface | None:
    if COUNTED_FROM in attrs:
        return checked_surface(f"{COUNTED_FROM} of {name!r}", attrs[COUNTED_FROM])
    texts = [attrs.get(key, "") for key in _TELLING]
    # Free text speaks of horizontal datums too, so only what follows such words counts.
    remarks = " ".join(str(attrs.get(key, "")) for key in ("description", "comment"))
    texts += [name, *re.findall(r"(?i)\b(?:above|relative to) (.{1,40})", remarks)]
    return next((surface for text in texts if (surface := surface_named(str(text)))), None)
