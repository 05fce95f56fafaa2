"""A reference field and a terrain, made to speak of what the observations are counted from."""

import functools
from collections.abc import Callable
from dataclasses import replace

from xcolloc.data.conventions.reduction import FIELD, TERRAIN, Reduction
from xcolloc.data.observed.datum import Datum
from xcolloc.ellipsoids import normal_gravity_shift
from xcolloc.geometry import Array
from xcolloc.quantities import GRAVITY_KINDS, Functionals
from xcolloc.reference.synthesis import normal_deflection
from xcolloc.reference.undulation import at_sea_level_heights


def in_datum(step: Reduction, datum: Datum) -> Reduction:
    """Adapt a reduction to the observations' heights and normal gravity.

    `datum` has the ellipsoid of the reference field.
    """
    if step.kind == TERRAIN and datum.heights == "ellipsoid":
        return replace(step, effect=functools.partial(at_sea_level_heights, step.effect))
    if step.kind == FIELD and (datum.has_other_normal_gravity or not datum.has_bend):
        return replace(step, effect=functools.partial(_field_in_datum, step.effect, datum))
    return step


def _field_in_datum(
    effect: Callable[[Functionals], Array], datum: Datum, functionals: Functionals
) -> Array:
    values = effect(functionals)
    if datum.normal_gravity is not None:
        is_gravity = functionals.map_quantities(lambda quantity: quantity in GRAVITY_KINDS)
        shift = normal_gravity_shift(functionals.sites.lat, datum.ellipsoid, datum.normal_gravity)
        values = values + is_gravity * shift
    return values if datum.has_bend else values - normal_deflection(functionals)
