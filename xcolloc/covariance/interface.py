"""What other folders may ask of a covariance model, beyond its public methods.

These are functions and not methods, because every method without an underscore is a promise to
users.
"""

from typing import Any

import xarray as xr

from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.geometry import LAST_LONG_DEGREE, Array, Sites
from xcolloc.quantities import Quantity


def own_quantity(model: Model) -> Quantity:
    """The one quantity that it describes, or the gravity anomaly if it describes them all."""
    return model._own_quantity


def distance_to_fall(model: Model, quantity: Quantity, share: float) -> float:
    """Degrees at which the covariance first drops below a share of the variance."""
    return model._falls_to(quantity, share)


def parts_of(model: CovarianceModel) -> tuple[CovarianceModel, ...]:
    """Independent fields whose sum it is, each of which sees the sites in one way."""
    return model._parts


def sites_as_seen(model: Model, sites: Sites) -> Sites:
    """With the heights that the rule of one such part takes."""
    return model._as_seen(sites)


def potential_variances(model: CovarianceModel, degrees: Array) -> Array:
    """Of the potential in m⁴/s⁴, with the low degrees that replace the rule's."""
    return model._variances(degrees)


def listed_degrees(model: CovarianceModel) -> int:
    """How many of the first degrees come from a list and not from a rule."""
    return model._listed_degrees()


def last_long_degree(model: CovarianceModel) -> int:
    """Of those low degrees that are alike everywhere; 0 if it has none.

    What a reference field lacks above degree 360 is as local as the signal beyond it.
    """
    return min(max(len(model.low_degrees) - 1, 0), LAST_LONG_DEGREE)


def with_low_degrees(model: CovarianceModel, gravity_variances: Array) -> CovarianceModel:
    return model._with_low(gravity_variances)


def describes_whole_field(model: Model) -> bool:
    """Whether it describes a field from which no low degrees were removed."""
    return model._is_whole


def beside_reference(model: Model, error_degree_variances: Array) -> Model:
    """The model for what is left once a field with these errors is removed."""
    return model._given_reference(error_degree_variances)


def model_scalar_coord(model: Model, **notes: Any) -> xr.Variable:
    """The coordinate that describes the model in a Dataset."""
    return model._scalar_coord(**notes)


def model_description(model: Model) -> dict[str, Any]:
    """Its kind and its arguments."""
    return {"model": type(model).__name__} | model._parameters()


def rebuilt_model(description: dict[str, Any]) -> Model:
    """From `model_description`, or from the attributes of its scalar coordinate."""
    return Model._rebuilt(description)


def model_kinds() -> dict[str, type[Model]]:
    """Every class of model that has been defined, by its name."""
    return dict(Model._kinds)
