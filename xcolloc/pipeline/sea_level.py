"""The dynamic topography, taken out of a Dataset's sea surface heights or put back.

Unlike the other reductions it is no part of the gravity field, so no estimator restores it.
"""

from dataclasses import replace
from typing import Any

import xarray as xr

from xcolloc.data.conventions.metadata import SEA_SURFACE_STANDARD_NAME, SURFACE, storable
from xcolloc.data.conventions.reduction import DYNAMIC
from xcolloc.data.conventions.surfaces import (
    HEIGHT_SYSTEM,
    MEAN_SEA_SURFACE,
    SEA_SURFACE_LABELS,
    TOPOGRAPHY_OFFSET,
    U0,
    without_level,
)
from xcolloc.data.conventions.variables import observed, value_factor
from xcolloc.data.observed.arcs import with_azimuths
from xcolloc.data.observed.write_back import changed_by
from xcolloc.data.places.positions import own_target
from xcolloc.data.results.request import Request
from xcolloc.errors import CollocError
from xcolloc.quantities import GEOID, SLOPE
from xcolloc.reference.dynamic_topography import LEVELLED_TO, DynamicTopography


def without_dynamic_topography(ds: xr.Dataset, given: Any) -> xr.Dataset:
    """Subtract the model that is `given` as a DataArray, a file or a name. None does nothing."""
    if given is None:
        return ds
    ds, model = with_azimuths(ds), DynamicTopography.from_argument(given)
    done = _marked(ds, model)
    changed = {name: _lowered(ds, name, model) for name in _of_the_sea(ds) if name not in done}
    return ds.assign(changed).assign_coords(
        {DYNAMIC.coordinate: DYNAMIC.scalar_coord(model.description)}
    )


def with_dynamic_topography(ds: xr.Dataset, given: Any) -> xr.Dataset:
    """Add the model to the variables that it was removed from, or else to a geoid."""
    if given is None:
        return ds
    ds, model = with_azimuths(ds), DynamicTopography.from_argument(given)
    names = _marked(ds, model) or _of_the_sea(ds)
    changed = {name: _raised(ds, name, model) for name in names}
    return ds.assign(changed).drop_vars(DYNAMIC.coordinate, errors="ignore")


def _lowered(ds: xr.Dataset, name: str, model: DynamicTopography) -> xr.Variable:
    variable = changed_by(ds, name, -_effect(ds, name, model), {DYNAMIC.mark: model.checksum})
    if variable.attrs.get(SURFACE) == MEAN_SEA_SURFACE:
        stale = {
            key for key, label in SEA_SURFACE_LABELS.items() if variable.attrs.get(key) == label
        }
        variable.attrs = {
            k: v for k, v in variable.attrs.items() if k not in stale - {"standard_name"}
        }
    if HEIGHT_SYSTEM not in variable.attrs:
        variable.attrs = without_level(variable.attrs)
        variable.attrs |= {} if model.offset is None else {U0: LEVELLED_TO}
    variable.attrs |= storable({TOPOGRAPHY_OFFSET: model.offset})
    return variable


def _raised(ds: xr.Dataset, name: str, model: DynamicTopography) -> xr.Variable:
    """Add the model with the offset that it was removed with. Early releases stored none."""
    attrs = ds[name].attrs
    if DYNAMIC.mark in attrs:
        model = replace(model, offset=attrs.get(TOPOGRAPHY_OFFSET))
    is_geoid = DYNAMIC.mark not in attrs and observed(ds)[name].is_geoid
    labels = SEA_SURFACE_LABELS if is_geoid else {SURFACE: MEAN_SEA_SURFACE}
    variable = changed_by(ds, name, _effect(ds, name, model), labels)
    variable.attrs = {k: v for k, v in without_level(variable.attrs).items() if k != DYNAMIC.mark}
    return variable


def removed_checksums(ds: xr.Dataset) -> dict[str, str]:
    """Return the checksum of the removed dynamic topography, by variable."""
    marks = {str(name): variable.attrs.get(DYNAMIC.mark) for name, variable in ds.data_vars.items()}
    return {name: str(checksum) for name, checksum in marks.items() if checksum}


def _marked(ds: xr.Dataset, model: DynamicTopography) -> list[str]:
    removed = {name: mark for name, mark in removed_checksums(ds).items() if name in observed(ds)}
    if others := [name for name, checksum in removed.items() if checksum != model.checksum]:
        raise CollocError(
            f"A different dynamic topography was removed from {others[0]!r} (see "
            "ds.colloc.dynamic_topography). Use that one, or restore it first."
        )
    return list(removed)


def _of_the_sea(ds: xr.Dataset) -> list[str]:
    """List the slopes and sea surface heights; if none are labelled so, all geoid heights."""
    quantities = {name: quantity.name for name, quantity in observed(ds).items()}
    heights = [name for name, quantity in quantities.items() if quantity == GEOID.name]
    labelled = [n for n in heights if ds[n].attrs.get("standard_name") == SEA_SURFACE_STANDARD_NAME]
    names = (labelled or heights) + [
        name for name, quantity in quantities.items() if quantity == SLOPE.name
    ]
    if not names:
        raise CollocError(
            "A dynamic topography is removed from sea surface heights or their slopes, and "
            f"{list(map(str, ds.data_vars))} are neither. Leave dynamic_topography out."
        )
    return names


def _effect(ds: xr.Dataset, name: str, model: DynamicTopography) -> xr.Variable:
    quantity = observed(ds)[name]
    effect = Request(quantity.name, own_target(ds, name)).evaluated(model).variables[quantity.name]
    return effect / value_factor(ds, name, quantity)
