"""Vetting in front of an estimator, for the use that its arguments show."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from xcolloc.data.conventions.metadata import PUT_RIGHT
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.pipeline.vetting.groups import measured_in
from xcolloc.pipeline.vetting.verdicts import Use
from xcolloc.pipeline.vetting.vet import vetted, with_notes
from xcolloc.quantities import GRAVITY_KINDS, Quantity, quantities_named
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.model import Terrain, checked_terrain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def use_for(
    ds: xr.Dataset, wanted: Sequence[Quantity], at: xr.Dataset | None, terrain: Terrain | None
) -> Use:
    """Tell what the rows are used for. Grids have no heights by custom, so they need none."""
    measured = {quantity for _, quantity in measured_in(ds).values()}
    alike = measured | (set(GRAVITY_KINDS) if measured & set(GRAVITY_KINDS) else set())
    converts = any(quantity not in alike and not quantity.is_gradient for quantity in wanted)
    is_raised = terrain is not None or (at is not None and Target(at).has_heights)
    is_list = len(Positions.from_dataset(ds).dims(ds)) == 1
    return Use(is_list and (converts or is_raised), converts)


def after_vetting(
    estimator: Callable[Concatenate[xr.Dataset, Arguments], Result],
) -> Callable[Concatenate[xr.Dataset, Arguments], Result]:
    """Make an estimator vet its observations first, and note any mends in ``put_right``."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def vetting(ds: xr.Dataset, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = signature.bind(ds, *args, **kwargs).arguments
        # Dask-backed values are read in advance only by work that must fit a model to them.
        fits_model = "covariance" in signature.parameters and given.get("covariance") is None
        if fits_model or not any(ds.variables[name].chunks for name in measured_in(ds)):
            wanted = quantities_named(given["quantity"]) if "quantity" in given else ()
            terrain, field = checked_terrain(given.get("terrain")), given.get("reference")
            use = use_for(ds, wanted, given.get("at"), terrain)
            # With no reference field, anomalies of any kind are simply taken for the signal.
            has_field = isinstance(field, ReferenceField)
            use = replace(use, converts=use.converts and has_field)
            ds = with_notes(vetted(ds, use, terrain))
        result = estimator(ds, *args, **kwargs)
        if isinstance(result, xr.Dataset) and PUT_RIGHT in ds.attrs:
            lines = f"{ds.attrs[PUT_RIGHT]}\n{result.attrs.get(PUT_RIGHT, '')}".splitlines()
            result.attrs[PUT_RIGHT] = "\n".join(dict.fromkeys(lines))
        return result

    return vetting
