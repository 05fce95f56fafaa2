"""A cruise's free-air anomalies, brought from their old formula and datum to GRS80 and IGSN71."""

from dataclasses import dataclass

import numpy as np

from xcolloc.ellipsoids import normal_gravity
from xcolloc.errors import warn
from xcolloc.geometry import Array, Sites, cell_numbers
from xcolloc.quantities import ANOMALY, Functionals
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.interface import field_reduction

# In the order of their codes in an MGD77 header, from 1.
FORMULAS = ("1924", "1930", "1967", "GRS80")
# mGal by which gravity in the Potsdam system is too large.
_POTSDAM = 14.0
# mGal. Observed gravity less the anomaly is the formula to this, since both have one decimal.
_CLOSURE = 0.3
# A cruise that crosses so many half-degree cells shows its level against the reference field.
_FEWEST_CELLS = 15
_CLEAR_OFFSET = 8.0


@dataclass(frozen=True)
class GravitySystem:
    """None where it is not known."""

    formula: str | None = None
    potsdam: bool | None = None


def _normal(formula: str, lon: Array, lat: Array) -> Array:
    sin2, double = np.sin(np.radians(lat)) ** 2, np.sin(np.radians(2 * lat)) ** 2
    if formula == "1924":
        triaxial = 27e-6 * (1 - sin2) * np.cos(np.radians(lon - 18)) ** 2
        return np.asarray(978_052 * (1 + 0.005285 * sin2 - 7e-6 * double + triaxial))
    if formula == "1930":
        return np.asarray(978_049 * (1 + 0.0052884 * sin2 - 5.9e-6 * double))
    if formula == "1967":
        return np.asarray(978_031.846 * (1 + 0.005278895 * sin2 + 2.3462e-5 * sin2**2))
    return 1e5 * normal_gravity(lat, 0 * lat, "GRS80")


def modern_anomalies(
    survey: str,
    lon: Array,
    lat: Array,
    anomalies: Array,
    observed: Array,
    header: GravitySystem,
    given: GravitySystem,
) -> tuple[Array, str]:
    """The anomalies of one survey, and what was done. The data count for more than the header."""
    known = np.isfinite(anomalies + lon + lat)
    if not known.any():
        return anomalies, f"{survey}: no gravity"
    formula = given.formula or _formula_in(lon, lat, observed - anomalies) or header.formula
    change = _normal(formula or "GRS80", lon, lat) - _normal("GRS80", lon, lat)
    offset = _offset(lon[known], lat[known], (anomalies + change)[known])
    potsdam = given.potsdam
    if potsdam is None and formula not in (None, "GRS80") and offset is not None:
        potsdam = offset > _POTSDAM / 2
    potsdam = header.potsdam if potsdam is None else potsdam
    remedy = 'Say what it is with read_table(normal_gravity="1930", potsdam=True or False).'
    if potsdam is None and formula in ("1924", "1930"):
        warn(
            f"The anomalies of {survey} rest on the formula of {formula}, and are converted. Its "
            "datum is not stated, and is taken as IGSN71; in Potsdam's they are 14 mGal high. "
            f"{remedy}"
        )
    elif offset is not None and abs(offset - _POTSDAM * bool(potsdam)) > _CLEAR_OFFSET:
        warn(
            f"The anomalies of {survey} lie {offset - _POTSDAM * bool(potsdam):+.0f} mGal from "
            f"EGM2008 as a whole, perhaps through an old gravity formula or datum. {remedy} "
            "estimate takes up a bias for each cruise in any case."
        )
    steps = [f"from the formula of {formula}"] * (formula not in (None, "GRS80"))
    steps += ["from the Potsdam datum"] * bool(potsdam)
    done = f"converted {' and '.join(steps)}" if steps else "as in the file"
    return anomalies + np.nan_to_num(change) - _POTSDAM * bool(potsdam), f"{survey}: {done}"


def _formula_in(lon: Array, lat: Array, normal: Array) -> str | None:
    known = np.isfinite(normal + lon + lat)
    if not known.any():
        return None
    misses = [np.median(np.abs(normal - _normal(each, lon, lat))[known]) for each in FORMULAS]
    return FORMULAS[int(np.argmin(misses))] if min(misses) < _CLOSURE else None


def _offset(lon: Array, lat: Array, anomalies: Array) -> float | None:
    """From the reference field; None if the cruise is too short to tell."""
    cells = np.unique(cell_numbers(lon, lat, 0.5), return_inverse=True)[1]
    if cells.max() + 1 < _FEWEST_CELLS:
        return None
    field = field_reduction(ReferenceField.builtin(name="EGM2008")).effect
    residuals = anomalies - field(Functionals.of(ANOMALY, Sites.at(lon, lat)))
    return float(np.median(np.bincount(cells, residuals) / np.bincount(cells)))
