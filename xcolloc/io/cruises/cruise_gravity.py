"""A cruise's free-air anomalies, brought from their old formula and datum to GRS80 and IGSN71."""

from dataclasses import dataclass

import numpy as np

from xcolloc.ellipsoids import normal_gravity
from xcolloc.errors import warn
from xcolloc.geometry import Array, Sites, cell_numbers
from xcolloc.quantities import ANOMALY, Functionals
from xcolloc.reference.catalogue import REBUILT
from xcolloc.reference.field import ReferenceField, field_reduction

# In the order of their codes in an MGD77 header, from 1.
FORMULAS = ("1924", "1930", "1967", "GRS80")
# mGal by which gravity in the Potsdam system is too large.
_POTSDAM = 14.0
# mGal. Observed gravity less the anomaly is the formula to this, since both have one decimal.
_CLOSURE = 0.3
# A cruise that crosses so many cells of a reference field's resolution shows its level surely.
_FEWEST_CELLS = 15
# Degrees, by the name of the field. The second takes seconds to build.
_CELL_SIZES = {"EGM2008": 0.5, REBUILT: 0.1}
_CLEAR_OFFSET = 8.0


@dataclass(frozen=True)
class GravitySystem:
    """A cruise's formula of normal gravity and its datum, each None where it is not known."""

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
    survey: str, columns: Array, header: GravitySystem, given: GravitySystem
) -> tuple[Array, str]:
    """Return a survey's anomalies, and what was done. The data count for more than the header."""
    lon, lat, anomalies, observed = columns
    known = np.isfinite(anomalies + lon + lat)
    if not known.any():
        return anomalies, f"{survey}: no gravity"
    formula = given.formula or _formula_in(lon, lat, observed - anomalies) or header.formula
    change = _normal(formula or "GRS80", lon, lat) - _normal("GRS80", lon, lat)
    is_old = formula not in (None, "GRS80")
    potsdam = header.potsdam if given.potsdam is None else given.potsdam
    rows = lon[known], lat[known], (anomalies + change)[known]
    sure = [name for name in _CELL_SIZES if _cells(*rows[:2], name).max() + 1 >= _FEWEST_CELLS]
    is_by_level = is_old and given.potsdam is None and (bool(sure) or potsdam is None)
    field = "EGM2008" if "EGM2008" in sure else REBUILT if is_by_level else None
    offset = _offset(*rows, field) if field else np.nan
    potsdam = offset > _POTSDAM / 2 if is_by_level else potsdam
    steps = [f"from the formula of {formula}"] * is_old + ["from the Potsdam datum"] * bool(potsdam)
    if abs(rest := offset - _POTSDAM * bool(potsdam)) > (_CLEAR_OFFSET if sure else _POTSDAM / 3):
        warn(
            f"The anomalies of {survey} lie {rest:+.0f} mGal from EGM2008 as a whole, and their "
            "file does not say why. If an old formula or datum is the cause, give normal_gravity= "
            "and potsdam= to xc.read_table. estimate takes up a bias for each cruise in any case."
        )
    done = f"converted {' and '.join(steps)}" if steps else "as in the file"
    if is_by_level:
        done += f" (the datum was told from a level of {offset:+.1f} mGal against EGM2008)"
    return anomalies + np.nan_to_num(change) - _POTSDAM * bool(potsdam), f"{survey}: {done}"


def _formula_in(lon: Array, lat: Array, normal: Array) -> str | None:
    known = np.isfinite(normal + lon + lat)
    if not known.any():
        return None
    misses = [np.median(np.abs(normal - _normal(formula, lon, lat))[known]) for formula in FORMULAS]
    return FORMULAS[int(np.argmin(misses))] if min(misses) < _CLOSURE else None


def _cells(lon: Array, lat: Array, field: str) -> Array:
    return np.unique(cell_numbers(lon, lat, _CELL_SIZES[field]), return_inverse=True)[1]


def _offset(lon: Array, lat: Array, anomalies: Array, field: str) -> float:
    """Return the cruise's level against that reference field. Each cell counts once."""
    effect, cells = field_reduction(ReferenceField.named(field)).effect, _cells(lon, lat, field)
    residuals = anomalies - effect(Functionals.from_quantity(ANOMALY, Sites.at(lon, lat)))
    return float(np.median(np.bincount(cells, residuals) / np.bincount(cells)))
