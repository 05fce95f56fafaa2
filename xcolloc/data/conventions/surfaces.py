"""The attributes that say which surface a geoid height is on, and what sets its level.

A surface has one of three levels. With `w0` or `u0` it is a level surface of the Earth's field, of
that potential. With `height_system` it is the difference of two kinds of height, to be applied as
it stands. With none of them its level is not known.
"""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xcolloc.data.conventions.metadata import (
    FOLLOWS,
    GEOID_STANDARD_NAME,
    REFERENCE,
    SEA_SURFACE_STANDARD_NAME,
    SURFACE,
    declared_platform,
    description_in,
    storable,
)
from xcolloc.data.conventions.reduction import DYNAMIC
from xcolloc.ellipsoids import ELLIPSOIDS
from xcolloc.quantities import Quantity

MEAN_SEA_SURFACE = "mean sea surface"
SURFACE_NAMES = "geoid", "quasigeoid", MEAN_SEA_SURFACE
# In m²/s²: a potential that was chosen for the geoid, and an ellipsoid's that stands in for one.
W0, U0 = "w0", "u0"
# In m³/s²: the Earth's GM less the ellipsoid's, where the values lack its term of degree 0.
GM_LEFT_OUT = "gm_left_out"
HEIGHT_SYSTEM, OF_BENCHMARKS = "height_system", "that of the benchmarks"
# That of observed heights, which an estimator converted to the result's if they stated it.
OBSERVED_TIDES, UNSTATED = "observed_tide_system", "unstated"
# Metres that were added to a dynamic topography before it was removed.
TOPOGRAPHY_OFFSET = "dynamic_topography_offset"
# On heights from `simulate` that were joined to other data.
SIMULATED = "simulated"
# Each with its type, since some formats hold only text.
LEVEL_ATTRS: dict[str, type] = dict.fromkeys((W0, U0, GM_LEFT_OUT, TOPOGRAPHY_OFFSET), float)
LEVEL_ATTRS |= dict.fromkeys((HEIGHT_SYSTEM, OBSERVED_TIDES), str)

SEA_SURFACE_LABELS = {
    "long_name": "mean sea surface height",
    "standard_name": SEA_SURFACE_STANDARD_NAME,
    SURFACE: MEAN_SEA_SURFACE,
    "comment": "From sea surface heights, so it includes the dynamic topography of the ocean, "
    "which is up to 2 m. For the geoid itself, give a mean one as dynamic_topography=.",
}
SEA_ERROR_LABELS = {"long_name": "standard error of mean sea surface height"}
_NAME_OF_THE_SEA = re.compile(r"(?i)(^|[\W_])(ssh|mssh?|sea[\W_]surface)($|[\W_\d])")


def is_named_as_sea(name: str) -> bool:
    return _NAME_OF_THE_SEA.search(name) is not None


def surface_of(ds: xr.Dataset, name: str, quantity: Quantity, has_arcs: bool) -> str | None:
    """Return the surface that a variable's heights or slopes are on, if anything tells."""
    attrs = ds.variables[name].attrs
    label = str(attrs[SURFACE]) if SURFACE in attrs else _label_in_a_table(ds, name)
    if not quantity.has_datum:
        return None
    if DYNAMIC.mark in attrs:
        return None if label == MEAN_SEA_SURFACE else label
    if label is None and _is_unlabelled_result_of_heights(ds, attrs):
        has_comment = attrs.get("comment") == SEA_SURFACE_LABELS["comment"]
        if has_comment or is_named_as_sea(str(ds.attrs.get("observed_variables"))):
            return MEAN_SEA_SURFACE
    is_said_to_be_geoid = attrs.get("standard_name") == GEOID_STANDARD_NAME or "method" in ds.attrs
    is_of_the_sea = (
        attrs.get("standard_name") == SEA_SURFACE_STANDARD_NAME
        or declared_platform(attrs) == "satellite"
        or is_named_as_sea(name)
        # Only an altimeter measures heights or their slopes along arcs.
        or (has_arcs and not is_said_to_be_geoid)
    )
    return label or (MEAN_SEA_SURFACE if is_of_the_sea else None)


def surface_column(name: str) -> str:
    """Return the heading under which a table, which has no attributes, holds the label."""
    return f"{name}_{SURFACE}"


def _label_in_a_table(ds: xr.Dataset, name: str) -> str | None:
    column = ds.variables.get(surface_column(name))
    if column is None or column.chunks or not column.size:
        return None
    return next((label for label in SURFACE_NAMES if (column.values == label).all()), None)


def level_of(ds: xr.Dataset, name: str) -> dict[str, Any]:
    """Return the attributes that give a surface's level, which are none if it is not known."""
    attrs = ds.variables[name].attrs
    level = {key: kind(attrs[key]) for key, kind in LEVEL_ATTRS.items() if key in attrs}
    if HEIGHT_SYSTEM not in level and (FOLLOWS in attrs or "hybrid" in str(attrs.get(SURFACE))):
        return {HEIGHT_SYSTEM: OF_BENCHMARKS}
    if _is_unlabelled_result_of_heights(ds, attrs):
        return {HEIGHT_SYSTEM: "that of the observed heights", OBSERVED_TIDES: UNSTATED}
    # A result that was restored later, or stored by da1e49b, has only the field's description.
    if not level and is_from_gravity_alone(ds):
        return field_level(description_in(ds, REFERENCE) or {})
    return level


def is_from_gravity_alone(ds: xr.Dataset) -> bool:
    """Return whether it is a result of ours into which no observed heights went."""
    return "method" in ds.attrs and "height_datum" not in ds.attrs


def _is_unlabelled_result_of_heights(ds: xr.Dataset, attrs: Mapping[Any, Any]) -> bool:
    """Recognise a result of da1e49b, which does not say what observed heights made of it."""
    is_labelled = any(key in attrs for key in LEVEL_ATTRS) or DYNAMIC.coordinate in ds.variables
    return "height_datum" in ds.attrs and not is_labelled


def field_level(description: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the level of the geoid of the reference field that is so described."""
    if "gm" not in description:
        return {}
    if description.get("w0") is not None:
        return {W0: float(description["w0"])}
    body = ELLIPSOIDS[description["ellipsoid"]]
    lacking = None if description["zero_degree"] else description["gm"] - body.geocentric_grav_const
    return storable({U0: float(body.reference_normal_gravity_potential), GM_LEFT_OUT: lacking})


def without_level(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in (*LEVEL_ATTRS, FOLLOWS)}
