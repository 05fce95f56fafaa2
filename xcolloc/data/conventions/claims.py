"""Variables that look like observations by their attributes, and are none."""

import re

import xarray as xr

from xcolloc.data.conventions.metadata import error_name
from xcolloc.quantities import QUANTITIES, Quantity

# The name under which a variable was declared. Arithmetic copies it to variables of other names.
DECLARED_AS = "declared_as"

_MODEL = re.compile(r"(geoid|mss|mean_sea_surf)", re.IGNORECASE)
_MEASURED_AT_SEA = re.compile(r"(sla|ssha?|adt)(_\w+)?")


def _is_vouched_for(ds: xr.Dataset, name: str) -> bool:
    is_named = name in QUANTITIES or ds.variables[name].attrs.get(DECLARED_AS) == name
    return is_named or error_name(name) in ds.variables


def products_models(ds: xr.Dataset, candidates: dict[str, Quantity]) -> list[str]:
    """Name the geoid or mean sea surface that a product holds beside its measurements."""
    models = [
        name
        for name in candidates
        if _MODEL.match(name)
        and "quantity" not in ds.variables[name].attrs
        and not _is_vouched_for(ds, name)
    ]
    has_anomalies = any(_MEASURED_AT_SEA.fullmatch(str(name)) for name in ds.data_vars)
    return models if has_anomalies or len(models) < len(candidates) else []


def derived(ds: xr.Dataset, candidates: dict[str, Quantity]) -> dict[str, str]:
    """Map each variable that has only inherited its quantity to the one that it has it from."""
    originals = {}
    order = sorted(candidates, key=lambda name: not _is_vouched_for(ds, name))
    for k, name in enumerate(order):
        for other in order[:k] if not _is_vouched_for(ds, name) else ():
            if other not in originals and _is_copy(ds.variables[name], ds.variables[other]):
                originals[name] = other
                break
    return originals


def _is_copy(variable: xr.Variable, original: xr.Variable) -> bool:
    keys = "quantity", "standard_name", "long_name", DECLARED_AS
    marks = [variable.attrs.get(key) for key in keys]
    if variable.dims != original.dims or marks != [original.attrs.get(key) for key in keys]:
        return False
    if not (variable.attrs.get("long_name") or variable.attrs.get(DECLARED_AS)):
        return False
    is_lazy = variable.chunks or original.chunks
    return bool(is_lazy or (variable.notnull() & original.notnull()).any())
