"""Variables as their file spells them, and the abbreviations that gravity surveys use."""

import re

import xarray as xr

from xcolloc.data.conventions.units import size_of
from xcolloc.data.conventions.variables import BOUGUER, GRAVITY
from xcolloc.data.places.positions import Positions, map_axes
from xcolloc.errors import CollocError
from xcolloc.io.tables.headings import name_and_unit
from xcolloc.quantities import ANOMALY

_ANOMALY = "(an|anom|anomaly)"
_CUSTOMARY = {
    ANOMALY.name: rf"[ge]?faa|fa{_ANOMALY}|freeair(gravity)?{_ANOMALY}?",
    BOUGUER: rf"[cs]ba|(tc|complete|simple)?boug(uer|er)?(gravity)?{_ANOMALY}|bouguer",
    GRAVITY: "og|gobs|obs(erved)?(g|grav|gravity)",
}
# mGal. A meter's own readings go by the same names as absolute gravity.
_LEAST_GRAVITY, _MOST_GRAVITY = 970_000, 990_000


def measured_variables(ds: xr.Dataset) -> list[str]:
    """Name what could be observed: numbers that are no errors, and if possible no places."""
    numbers = [
        str(k)
        for k, v in ds.data_vars.items()
        if v.dtype.kind == "f" and not str(k).endswith("_error")
    ]
    try:
        places = {*Positions.from_dataset(ds).roles.values(), *(map_axes(ds) or ())}
    except CollocError:
        return numbers
    return [name for name in numbers if name not in places] or numbers


def variable_spelled(ds: xr.Dataset, text: str) -> str:
    """Find a variable by its name, or by the heading that it had, in any letter case."""
    if text in ds:
        return text
    wanted = name_and_unit(text)[0]
    names = [str(name) for name in ds.data_vars if str(name).lower() in (wanted, text.lower())]
    if len(names) != 1:
        raise CollocError(f"There is no variable {text!r}; use one of {measured_variables(ds)}.")
    return names[0]


def customary_quantity(ds: xr.Dataset, name: str) -> str | None:
    """Return the quantity that a name such as "FAA" or "CBA" stands for, or None."""
    letters = re.sub(r"[\W_]|([muµ]gals?|gu|ums2)$", "", name.lower())
    quantity = next((k for k, names in _CUSTOMARY.items() if re.fullmatch(names, letters)), None)
    if quantity != GRAVITY:
        return quantity
    level = float(ds[name].mean()) * (size_of(ds[name].attrs.get("units"), "mGal") or 0)
    return quantity if _LEAST_GRAVITY < level < _MOST_GRAVITY else None
